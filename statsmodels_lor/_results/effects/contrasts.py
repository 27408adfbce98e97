"""Contrasts of estimates: which rows are compared or summed, and their labels."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._data.labels import elapsed, numbers_in
from ..._messages import label, listing, suggestion, warn
from ..._typing import FloatArray, IntArray
from .estimate_info import Order

Key = tuple[Any, ...]


class ComparedRows(NamedTuple):
    """The (2, pairs) rows and their bases, their labels, and words for the comparison."""

    rows: IntArray
    labels: pd.Index
    variable: str
    reference: str | None


def index_of(keys: Sequence[Key], names: Sequence[Hashable]) -> pd.Index:
    """An index with one level for each name."""
    if not names:
        return pd.Index(["overall"])
    index = pd.MultiIndex.from_tuples(keys, names=list(names))
    return index.get_level_values(0) if len(names) == 1 else index


def names_of(variables: Any) -> list[Any]:
    """One name, a list of them or None, as a list."""
    if variables is None:
        return []
    return list(variables) if pd.api.types.is_list_like(variables) else [variables]


def _as_in(value: Any, example: Any) -> Any:
    """A user's value, with text read as a date if the labels are dates."""
    if isinstance(value, str) and isinstance(example, pd.Timestamp):
        return pd.Timestamp(value, tz=example.tz)
    return value


def _words(value: Key) -> str:
    words = ", ".join(map(label, value))
    compound = len(value) > 1 or " - " in words or " / " in words or words[:1] == "-"
    return f"({words})" if compound else words


def _levels(index: pd.Index, variables: list[Any]) -> list[int]:
    known = [name for name in index.names if name is not None]
    for name in variables or [None]:
        if name not in known:
            raise ValueError(
                "contrast needs a variable of marginal_means, or one given in at= or by= "
                f"of get_average_prediction, and {name!r} is not one."
                + (suggestion(name, known) or f" These have {listing(known) or 'none'}.")
            )
    return [index.names.index(name) for name in dict.fromkeys(variables)]


class Arranged(NamedTuple):
    """The rows of an index, by the values of some variables and those of the others."""

    labels: pd.Index
    #: The levels of those variables, and their values in order.
    own: list[int]
    seen: list[Key]
    groups: list[Key]
    #: The row of each (group, value).
    place: dict[tuple[Key, Key], int]
    ordered: bool

    @classmethod
    def of(cls, index: pd.Index, variable: Any, orders: Sequence[Order]) -> "Arranged":
        own = _levels(index, names_of(variable))
        keys = [key if isinstance(index, pd.MultiIndex) else (key,) for key in index]
        others = [level for level in range(index.nlevels) if level not in own]
        values, groups = (
            [tuple(key[i] for i in part) for key in keys] for part in (own, others)
        )
        place = {both: row for row, both in enumerate(zip(groups, values, strict=True))}
        if len(place) < len(keys):
            raise ValueError("Some rows have the same labels. Give each value once.")
        levels, flags = zip(
            *(in_order(index, index.names[i], orders) for i in own), strict=True
        )
        ranks = [{value: rank for rank, value in enumerate(level)} for level in levels]
        seen = sorted(set(values), key=lambda key: list(map(dict.get, ranks, key)))
        return cls(index, own, seen, groups, place, all(flags))

    @property
    def name(self) -> str:
        return ", ".join(str(self.labels.names[i]) for i in self.own)

    @property
    def before(self) -> int:
        """How many other levels precede the first variable, whose place a result takes."""
        return sum(level not in self.own for level in range(self.own[0]))

    @property
    def names(self) -> list[Hashable]:
        """The levels of a result."""
        names = [name for i, name in enumerate(self.labels.names) if i not in self.own]
        own = self.name if len(self.own) > 1 else self.labels.names[self.own[0]]
        return [*names[: self.before], own, *names[self.before :]]

    def key(self, group: Key, text: str) -> Key:
        """The label of a result."""
        return (*group[: self.before], text, *group[self.before :])

    @property
    def no_order(self) -> str:
        return (
            f"{self.name} holds text that has no order, so it is alphabetical: "
            f"{listing(value[0] if len(value) == 1 else value for value in self.seen)}. "
            "Make it an ordered categorical, or list its values in order in at=."
        )

    def warn_without_order(self) -> None:
        if not self.ordered and len(self.seen) > 2:
            warn(self.no_order, ValueWarning)


def in_order(index: pd.Index, name: Any, orders: Sequence[Order]) -> tuple[list[Any], bool]:
    """The values of a level in their order, and whether that is real."""
    seen = index.get_level_values(name).unique().tolist()
    for known, values, real in orders:
        ranks = {value: rank for rank, value in enumerate(values)}
        if known == name and all(value in ranks for value in seen):
            return sorted(seen, key=ranks.__getitem__), real
    return seen, True


def find_pairs(arranged: Arranged, reference: Any, kind: str, sign: str) -> ComparedRows:
    """Compare the rows that differ only in some variables: a later one with an earlier."""
    (index, own, seen, groups, place, _), name = arranged, arranged.name
    if pd.api.types.is_list_like(reference) and len(reference) > len(own):
        raise ValueError(
            f"reference= is one value of {name}. To weight its values, pass weights=."
        )
    if kind == "reference":
        base = seen[0] if reference is None else tuple(names_of(reference))
        if len(base) == len(seen[0]):
            base = tuple(map(_as_in, base, seen[0]))
        rows = [
            (row, place[group, base])
            for (group, value), row in place.items()
            if value != base and (group, base) in place
        ]
        labels, words = index[[row for row, _ in rows]], _words(base)
    else:
        couples = (
            itertools.combinations(seen, 2) if kind == "all" else itertools.pairwise(seen)
        )
        texts = {(a, b): f"{_words(b)} {sign} {_words(a)}" for a, b in couples}
        if kind == "consecutive":
            arranged.warn_without_order()
        before = arranged.before
        outer = {
            key: rank for rank, key in enumerate(dict.fromkeys(g[:before] for g in groups))
        }
        found = [
            (arranged.key(group, text), place[group, b], place[group, a])
            for (a, b), text in texts.items()
            for group in dict.fromkeys(groups)
            if (group, a) in place and (group, b) in place
        ]
        found.sort(key=lambda pair: outer[pair[0][:before]])
        rows, words = [pair[1:] for pair in found], None
        labels = index_of([pair[0] for pair in found], arranged.names)
    if not rows:
        against = f"{name}={words}" if words else f"along {name}"
        shown = listing(value[0] if len(own) == 1 else value for value in seen)
        raise ValueError(f"Nothing can be compared with {against}. Its values are {shown}.")
    return ComparedRows(np.transpose(rows), labels, name, words)


def chosen(labels: pd.Index, wanted: Any) -> IntArray:
    """The positions that hold a value, or one of a list of values."""
    values = [_as_in(value, labels[0]) for value in names_of(wanted)]
    if absent := [value for value in values if value not in labels.tolist()]:
        raise ValueError(
            f"{labels.name} has no value {listing(absent)}. Its values are "
            f"{listing(labels.unique(), 20)}."
        )
    if not values:
        raise ValueError(f"Give at least one value of {labels.name}.")
    return np.flatnonzero([value in values for value in labels.tolist()])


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
