"""List the public signatures: ``python tests/signatures.py > tests/saved/VERSION.txt``.

Run it with that release installed. Never rewrite the listing of an earlier release.
"""

import inspect

import statsmodels_lor as lor


def _describe(name, member):
    if not callable(member) or (isinstance(member, type) and name.count(".") > 1):
        return name
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(member).parameters.values()
    ]
    return f"{name}{inspect.Signature(parameters)}"


def public():
    """Every public function and class, by its qualified name."""
    for module in (lor, lor.diagnostics, lor.graphics, lor.planning, lor.simulation):
        for name in module.__all__:
            if callable(getattr(module, name)):
                yield f"{module.__name__.split('.')[-1]}.{name}", getattr(module, name)


# Users get these from a fit, and never call their constructors.
RETURNED = ("Results", "Estimates", "MarginalEffects", "Influence", "Plan")


def listing():
    for name, value in public():
        yield name if name.endswith(RETURNED) else _describe(name, value)
        if not isinstance(value, type):
            continue
        ours = [c for c in value.__mro__ if c.__module__.startswith("statsmodels_lor")]
        for member in sorted({m for c in ours for m in vars(c) if m[0] != "_"}):
            found = getattr(value, member)
            # What is refused depends on the release of statsmodels.
            if not str(getattr(found, "__doc__", "")).startswith("Not available"):
                yield _describe(f"{name}.{member}", found)


if __name__ == "__main__":
    print("\n".join(listing()))
