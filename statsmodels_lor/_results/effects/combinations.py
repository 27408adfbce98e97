"""Weighted sums of estimates along a variable: a trend, or weights of the user's own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.labels import elapsed
from ..._data.order import numbers_in
from ..._messages import listing
from ..._typing import FloatArray
from .contrasts import Arranged, index_of


class Combination(NamedTuple):
    """The (sums, rows) weights, the labels of the sums, and words for them."""

    weights: FloatArray
    labels: pd.Index
    variable: str
    words: str


def _places(rows: Arranged) -> tuple[FloatArray, str]:
    """Where the values of a variable lie, and what the unit of that is."""
    if len(rows.own) > 1:
        raise ValueError('pairs="trend" needs one variable.')
    values = [value for (value,) in rows.seen]
    index = pd.Index(values)
    if index.dtype.kind in "iuf":
        return index.to_numpy(float), "unit"
    if index.dtype.kind in "mM":
        return elapsed(index.sort_values())[0][index.argsort().argsort()], "day"
    if (numbers := numbers_in(values)) is not None:
        return numbers, "unit of its numbers, or day if the units differ"
    if not rows.ordered:
        raise ValueError(f"{rows.no_order} A trend needs one.")
    return np.arange(float(len(values))), "step"


def _checked(weights: Any, rows: Arranged) -> FloatArray:
    """The user's weights, in the order of the values. Labels that are left out get zero."""
    values = [value if len(value) > 1 else value[0] for value in rows.seen]
    if isinstance(weights, Mapping | pd.Series):
        if unknown := [key for key in weights.keys() if key not in values]:  # noqa: SIM118
            raise ValueError(
                f"weights has the label {listing(unknown)}, but the values of {rows.name} "
                f"are {listing(values, 20)}. Use those, or give a list."
            )
        weights = [dict(weights).get(value, 0) for value in values]
    else:
        rows.warn_without_order()
    try:
        found = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.shape != (len(values),) or not (np.isfinite(found).all() and found.any()):
        raise ValueError(
            f"weights must be {len(values)} numbers, not all zero: one for each of "
            f"{listing(values, 20)}."
        )
    return found


def find_combination(rows: Arranged, weights: Any) -> Combination:
    """One sum for each value of the other variables. Without weights, it is the slope."""
    if weights is None:
        (given, unit), kind = _places(rows), "trend"
        words = f"slope for each {unit}"
    else:
        given, kind = _checked(weights, rows), "weighted"
        words = f"weights {', '.join(f'{weight:g}' for weight in given)}"
    sums, keys = [], []
    for group in dict.fromkeys(rows.groups):
        at = np.array([rows.place.get((group, value), -1) for value in rows.seen])
        own = given[at >= 0]
        if weights is None and len(own) > 1:
            own = (own - own.mean()) / np.sum((own - own.mean()) ** 2)
        elif weights is None or given[at < 0].any():
            continue
        sums.append(np.bincount(at[at >= 0], own, len(rows.place)))
        keys.append(rows.key(group, kind))
    if not sums:
        raise ValueError(f"No group of these estimates has enough values of {rows.name}.")
    return Combination(np.array(sums), index_of(keys, rows.names), rows.name, words)
