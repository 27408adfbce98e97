"""Helpers for errors and warnings that name the cause and the way out."""

import difflib
import functools
import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def user_frame() -> tuple[FrameType, int]:
    """The nearest frame outside this package and statsmodels, and its stack level."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in ("statsmodels_lor", "statsmodels", "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line."""
    warnings.warn(message, category, stacklevel=user_frame()[1])


def label(value: Any) -> str:
    """A user's label as text, with whole numbers free of a decimal point."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


def listing(values: Iterable[Any], most: int = 8) -> str:
    """The first few values, with text quoted."""
    items = list(values)
    shown = ", ".join(
        repr(str(item)) if isinstance(item, str) else label(item) for item in items[:most]
    )
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or nothing."""
    close = difflib.get_close_matches(str(word), [str(c) for c in choices], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """Check an option that takes one of a few words."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    raise ValueError(
        f"{name} must be one of {listing(choices, 20)}, not {value!r}."
        + suggestion(value, choices)
    )


def flag(name: str, value: Any) -> bool:
    """Check an option that is true or false."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """Check an option that is a count."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def between(name: str, value: Any, low: float = 0.0, high: float = np.inf) -> float:
    """Check an option that is a number strictly between two bounds."""
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        bounds = f"above {low:g}" + (f" and below {high:g}" if high < np.inf else "")
        raise ValueError(f"{name} must be a number {bounds}, not {value!r}.")
    return float(value)


def checks_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Answer a misspelt keyword with the nearest right one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]
    name = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for keyword in kwargs:
            if keyword == "freq_weights" and keyword not in known:
                raise TypeError(
                    f"{name}() does not take freq_weights. Give it when you build a "
                    "MultinomialLORGEE. For another model, repeat the clusters."
                )
            if keyword not in known:
                raise TypeError(
                    f"{name}() got an unexpected keyword argument {keyword!r}."
                    + (suggestion(keyword, known) or f" It takes {', '.join(known)}.")
                )
        return function(*args, **kwargs)

    return checked


def require_data(data: T | None, way_out: str = "Fit the model again.") -> T:
    """Some part of a model's data, which ``remove_data`` sets to None."""
    if data is None:
        raise ValueError(f"This needs the data, which remove_data has discarded. {way_out}")
    return data
