"""The private names that the files of releases up to 0.3.0 hold, and what they load as.

A public class or function keeps its meaning under its former module. Any other loads as a
`Retired`, from which the ``__setstate__`` of the public object that held it takes what it
needs.
"""

import importlib
import importlib.abc
import importlib.machinery
import sys
import types
from collections.abc import Mapping
from typing import Any

#: Former folders and modules. No new one can have one of these names.
_FORMER_MODULES = """
    _association _dropout _effects _estimation _fitting _imputation _inference _marginal
    _models _multinomial _specification _stock _survey _univariate _data.design _data.missed
    _missing.patterns _missing.tipping _structures.correlation _structures.shift
    _structures.utilities _structures.working_association diagnostics._multinomial_fit
"""
#: Private classes that files name in modules that still exist. Each loads as itself while
#: its module has it, so a named tuple among them needs a new name if its fields change.
_FORMER_CLASSES = {
    "_data.covariates": ["Columns"],
    "_data.intake": ["Observations"],
    "_data.sample": ["Panel", "Sample"],
    "_missing.arms": ["Arms"],
    "_missing.impute": ["_Drawn"],
}


class Retired(tuple[Any, ...]):
    """An instance of a former class: its attributes, or the values of a named tuple."""

    def __new__(cls, *values: Any) -> "Retired":
        return super().__new__(cls, values)

    def __getattr__(self, name: str) -> None:
        # A pickle looks up any bound method that it holds.
        if name.startswith("__"):
            raise AttributeError(name)


class _FormerModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """The importer of the former modules, and of any module in a former folder."""

    def __init__(self, package: str, current: Mapping[str, Any]) -> None:
        self._prefixes = tuple(f"{package}.{name}." for name in _FORMER_MODULES.split())
        self._current = current

    def find_spec(self, name: str, *_: Any, **__: Any) -> Any:
        if f"{name}.".startswith(self._prefixes):
            return importlib.machinery.ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module)["__getattr__"] = self._member

    def _member(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that scan sys.modules ask for __file__.
            raise AttributeError(name)
        return self._current.get(name, Retired)


def install(package: str, current: Mapping[str, Any]) -> None:
    """Let pickle find the former names. ``current`` has those that keep their meaning."""
    sys.meta_path.insert(0, _FormerModules(package, current))
    for module, names in _FORMER_CLASSES.items():
        for name in names:
            vars(importlib.import_module(f"{package}.{module}")).setdefault(name, Retired)
