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
    """Return the nearest frame outside this package and statsmodels, and its level."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in ("statsmodels_lor", "statsmodels", "patsy", "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line of code."""
    warnings.warn(message, category, stacklevel=user_frame()[1])


def label(value: Any) -> str:
    """Format a user's label, without a trailing ".0" or a time of midnight."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).removesuffix(" 00:00:00")


def listing(values: Iterable[Any], most: int = 8) -> str:
    """Join the first ``most`` values for a message, with text quoted."""
    items = list(values)
    shown = ", ".join(
        repr(str(item)) if isinstance(item, str) else label(item) for item in items[:most]
    )
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def suggestion(word: object, choices: Iterable[object]) -> str:
    """Return " Did you mean ...?" with the nearest choice, or "" if none is near."""
    close = difflib.get_close_matches(str(word), [str(c) for c in choices], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """Return the option called ``name``, or raise unless it is one of the choices."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    raise ValueError(
        f"{name} must be one of {listing(choices, 20)}, not {value!r}."
        + suggestion(value, choices)
    )


def flag(name: str, value: Any) -> bool:
    """Return the option called ``name``, or raise unless it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """Return the option called ``name``, or raise unless it is an integer >= least."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def as_generator(rng: Any) -> np.random.Generator:
    """Return the source of random numbers that the option ``rng`` is or seeds."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "rng must be a numpy.random.Generator, a whole number from zero up, or None; "
            f"not {rng!r}."
        ) from None


def between(name: str, value: Any, low: float = 0.0, high: float = np.inf) -> float:
    """Return the option called ``name``, or raise unless ``low < value < high``."""
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        bounds = f"above {low:g}" + (f" and below {high:g}" if high < np.inf else "")
        wanted = "finite number" if low == -np.inf else f"number {bounds}"
        raise ValueError(f"{name} must be a {wanted}, not {value!r}.")
    return float(value)


def checks_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that an unknown keyword raises with the nearest known one."""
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
    """Return ``data``, or raise if ``remove_data`` has set it to None."""
    if data is None:
        raise ValueError(f"This needs the data, which remove_data has discarded. {way_out}")
    return data
