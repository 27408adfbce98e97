"""The order that text labels have by their numbers, as "Week 2" comes before "Week 10"."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._typing import FloatArray, IntArray

_NUMBERED = re.compile(r"(\D*?)((?:(?<!\S)-)?\d+(?:\.\d+)?)(\D*)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
#: These come before any numbered visit.
_FIRST = ["screening", "baseline"]


def numbers_in(labels: Sequence[Any]) -> FloatArray | None:
    """The number in each of some texts that are otherwise alike, or else None.

    Dates, and spans of time in different units, are in days.
    """
    if not all(isinstance(text, str) for text in labels):
        return None
    if all(_ISO_DATE.fullmatch(text) for text in labels):
        return np.array(labels, dtype="datetime64[D]").astype(float)
    parts = [m for text in labels if (m := _NUMBERED.fullmatch(text.strip().lower()))]
    words = [(m[1] + m[3]).strip(" _-.").removesuffix("s") for m in parts]
    if len(parts) < len(labels) or not (len(set(words)) == 1 or set(words) <= set(_DAYS)):
        return None
    values = np.array([float(m[2]) for m in parts])
    values *= [_DAYS[word] for word in words] if len(set(words)) > 1 else 1
    return values if len(set(values)) == len(values) else None


def natural_order(labels: Sequence[Any]) -> IntArray | None:
    """The positions that put texts in order, or None if they have none."""
    names = [str(text).strip().lower() for text in labels]
    first = [names.index(name) for name in _FIRST if name in names]
    rest = np.setdiff1d(np.arange(len(labels)), first)
    values = numbers_in([labels[at] for at in rest])
    if values is None:
        return None
    return np.concatenate([first, rest[np.argsort(values)]]).astype(np.intp)


def as_reported(levels: Sequence[Any]) -> tuple[list[Any], bool]:
    """Some levels in the order in which to report them, and whether that order is real.

    Text in alphabetical order is taken to be so by default, and any other order as chosen.
    """
    levels = list(levels)
    if not all(isinstance(level, str) for level in levels) or levels != sorted(levels):
        return levels, True
    order = natural_order(levels)
    return (levels, False) if order is None else ([levels[at] for at in order], True)
