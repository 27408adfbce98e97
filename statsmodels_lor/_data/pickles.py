"""Pickles that outlive this package's layout, and the versions of pandas and NumPy."""

import copyreg
import datetime
import functools
import importlib
import pickle
import types
import zoneinfo
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from statsmodels.iolib.openfile import get_file_obj

# Under protocol 5, NumPy 2 names a module that NumPy 1 lacks.
_PROTOCOL = 4
#: Replacements for the functions by which pytz pickles its time zones.
_PYTZ: dict[str, Callable[..., datetime.tzinfo]] = {
    "_p": lambda name, *_: zoneinfo.ZoneInfo(name),
    "_UTC": lambda: datetime.timezone.utc,
    "FixedOffset": lambda minutes: datetime.timezone(datetime.timedelta(minutes=minutes)),
}


class _Call(NamedTuple):
    """A value that a pickle loads as ``function(*arguments)``."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class _Maker(NamedTuple):
    """A maker of empty instances of a class, which pickles find as ``module.name``."""

    kind: Any
    module: str
    name: str

    def __call__(self, *arguments: Any) -> Any:
        return self.kind.__new__(self.kind, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        module = _Call(importlib.import_module, (self.module,))
        kind = _Call(getattr, (module, self.name))
        return functools.partial, (copyreg.__newobj__, kind)  # type: ignore[attr-defined]


def name_class(module: str, name: str, kind: type) -> None:
    """Make the pickles of a class's instances look for it as ``module.name``."""

    def reduce(instance: Any) -> Any:
        usual: Any = object.__reduce_ex__(instance, _PROTOCOL)
        _, (_, *arguments), *rest = usual
        return _Maker(kind, module, name), tuple(arguments), *rest

    copyreg.pickle(kind, reduce)


def name_publicly(module: str, members: list[Any]) -> None:
    """Make pickles find classes and functions in a public module, wherever defined."""
    for member in members:
        # A class keeps its __module__, by which editors and inspect find its source.
        if isinstance(member, type):
            name_class(module, member.__name__, member)
        elif isinstance(member, types.FunctionType):
            member.__module__ = module


class _Unpickler(pickle.Unpickler):
    """An unpickler that needs no pytz, and reads NumPy 2's files under NumPy 1."""

    def find_class(self, module: str, name: str) -> Any:
        if module == "pytz" and name in _PYTZ:
            return _PYTZ[name]
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def save(value: Any, file: Any) -> None:
    """Pickle a value to a path or an open file."""
    with get_file_obj(file, "wb") as stream:
        pickle.dump(value, stream, _PROTOCOL)


def load(file: Any) -> Any:
    """Unpickle a value from a path or an open file."""
    with get_file_obj(file, "rb") as stream:
        return _Unpickler(stream).load()
