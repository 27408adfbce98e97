"""Pickles that outlive this package's layout, and the versions of pandas and NumPy."""

import copyreg
import datetime
import functools
import importlib
import pickle
import sys
import types
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from statsmodels.iolib.openfile import get_file_obj

# Under protocol 5, NumPy 2 names a module that NumPy 1 lacks.
_PROTOCOL = 4
_PYTZ: dict[str, Callable[..., datetime.tzinfo]] = {
    "_p": lambda name, *_: zoneinfo.ZoneInfo(name),
    "_UTC": lambda: datetime.timezone.utc,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


class _Call(NamedTuple):
    """Is loaded as ``function(*arguments)``."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class _Maker(NamedTuple):
    """Makes an empty instance of a class, which it pickles by its public name."""

    kind: Any
    module: str

    def __call__(self, *arguments: Any) -> Any:
        return self.kind.__new__(self.kind, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        module = _Call(importlib.import_module, (self.module,))
        kind = _Call(getattr, (module, self.kind.__name__))
        return functools.partial, (copyreg.__newobj__, kind)  # type: ignore[attr-defined]


def name_publicly(module: str, members: list[Any]) -> None:
    """Make pickles find these classes in a public module, wherever they are defined."""

    def reduce(instance: Any) -> Any:
        usual: Any = object.__reduce_ex__(instance, _PROTOCOL)
        _, (kind, *arguments), *rest = usual
        return _Maker(kind, module), tuple(arguments), *rest

    for member in members:
        if isinstance(member, type):
            copyreg.pickle(member, reduce)


def alias(package: str, modules: dict[str, str]) -> None:
    """Let old pickles find modules of the package under their former names."""
    for old, new in modules.items():
        folder = f"{package}.{old}".rpartition(".")[0]
        sys.modules.setdefault(folder, types.ModuleType(folder))
        sys.modules[f"{package}.{old}"] = importlib.import_module(f"{package}.{new}")


class _Unpickler(pickle.Unpickler):
    """Stands in for the modules that another environment's pickle may name."""

    def find_class(self, module: str, name: str) -> Any:
        if module == "pytz" and name in _PYTZ:
            return _PYTZ[name]
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def save(value: Any, file: Any) -> None:
    """Write to a path or an open file."""
    with get_file_obj(file, "wb") as stream:
        pickle.dump(value, stream, _PROTOCOL)


def load(file: Any) -> Any:
    """Read from a path or an open file."""
    with get_file_obj(file, "rb") as stream:
        return _Unpickler(stream).load()
