"""Members inherited from GLM and GEE that have no meaning for a model."""

from collections.abc import Callable
from typing import Any, TypeVar

C = TypeVar("C", bound=type)


class Unsupported(NotImplementedError, AttributeError):
    """A member does not apply. ``hasattr`` and ``getattr`` take that for its absence."""


def refusal(name: str, alternative: str) -> Unsupported:
    return Unsupported(f"{name} does not apply to this model. {alternative}")


def unsupported(alternatives: dict[str, str]) -> Callable[[C], C]:
    """Make inherited members raise, given the way out for each group of names."""

    def decorate(cls: C) -> C:
        for names, alternative in alternatives.items():
            for name in names.split():
                owner = next((base for base in cls.__mro__ if name in vars(base)), None)
                if owner is not None:
                    member = _raiser(name, alternative)
                    is_method = callable(vars(owner)[name])
                    setattr(cls, name, member if is_method else property(member))
        return cls

    return decorate


def _raiser(name: str, alternative: str) -> Callable[..., Any]:
    def member(self: Any, *args: Any, **kwargs: Any) -> Any:
        raise refusal(name, alternative)

    member.__doc__ = f"Not available. {alternative}"
    return member


NO_LIKELIHOOD = (
    "A GEE fit has no likelihood. Use statsmodels_lor.diagnostics.criteria or anova to "
    "compare fits."
)
