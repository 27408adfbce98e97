"""The rows of estimates: their labels, and the pairs or weighted sums of a contrast."""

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

#: The label of a row: its value of each of some variables.
Key = tuple[Any, ...]


def names_of(variables: Any) -> list[Any]:
    """Return one name or value, a list of them or None, as a list."""
    if variables is None:
        return []
    return list(variables) if pd.api.types.is_list_like(variables) else [variables]


def index_of(keys: Sequence[Key], names: Sequence[Hashable]) -> pd.Index:
    """Make an index with one level for each name, or the one label "overall" if none."""
    if not names:
        return pd.Index(["overall"])
    index = pd.MultiIndex.from_tuples(keys, names=list(names))
    return index.get_level_values(0) if len(names) == 1 else index


def in_order(index: pd.Index, name: Any, orders: Sequence[Order]) -> tuple[list[Any], bool]:
    """Return a level's values in order, and whether that is more than alphabetical."""
    present = index.get_level_values(name).unique().tolist()
    for variable, values, ordered in orders:
        ranks = {value: rank for rank, value in enumerate(values)}
        if variable == name and all(value in ranks for value in present):
            return sorted(present, key=ranks.__getitem__), ordered
    return present, True


def _parse_if_date(value: Any, example: Any) -> Any:
    """Return a user's value, with text read as a date if the example label is a date."""
    if isinstance(value, str) and isinstance(example, pd.Timestamp):
        return pd.Timestamp(value, tz=example.tz)
    return value


def positions_of(labels: pd.Index, wanted: Any) -> IntArray:
    """Return the positions of the labels that are ``wanted``: one value, or a list."""
    values = [_parse_if_date(value, labels[0]) for value in names_of(wanted)]
    if absent := [value for value in values if value not in labels.tolist()]:
        raise ValueError(
            f"{labels.name} has no value {listing(absent)}. Its values are "
            f"{listing(labels.unique(), 20)}."
        )
    if not values:
        raise ValueError(f"Give at least one value of {labels.name}.")
    return np.flatnonzero([value in values for value in labels.tolist()])


def _level_positions(index: pd.Index, variables: list[Any]) -> list[int]:
    """Return the positions of variables among the levels of an index, or refuse them."""
    known = [name for name in index.names if name is not None]
    for name in variables or [None]:
        if name not in known:
            raise ValueError(
                "contrast needs a variable of marginal_means, or one given in at= or by= "
                f"of get_average_prediction, and {name!r} is not one."
                + (suggestion(name, known) or f" These have {listing(known) or 'none'}.")
            )
    return [index.names.index(name) for name in dict.fromkeys(variables)]


class ContrastLayout(NamedTuple):
    """The rows of estimates, laid out by the variables to contrast and by the others.

    A *value* combines the contrasted variables, and a *group* all the others. Contrasts are
    between the values within each group.
    """

    labels: pd.Index
    #: The positions of the contrasted variables among the levels of ``labels``.
    contrasted: list[int]
    #: The distinct values, in order.
    values: list[Key]
    #: The group of each row.
    groups: list[Key]
    #: The row of each (group, value).
    row_of: dict[tuple[Key, Key], int]
    #: Whether the order of the values is more than alphabetical.
    ordered: bool

    @classmethod
    def of(
        cls, index: pd.Index, variable: Any, orders: Sequence[Order]
    ) -> "ContrastLayout":
        """Lay out the rows of an index for a contrast of one variable, or of a list."""
        contrasted = _level_positions(index, names_of(variable))
        keys = [key if isinstance(index, pd.MultiIndex) else (key,) for key in index]
        others = [level for level in range(index.nlevels) if level not in contrasted]
        values, groups = (
            [tuple(key[i] for i in part) for key in keys] for part in (contrasted, others)
        )
        row_of = {cell: row for row, cell in enumerate(zip(groups, values, strict=True))}
        if len(row_of) < len(keys):
            raise ValueError("Some rows have the same labels. Give each value once.")
        levels, ordered = zip(
            *(in_order(index, index.names[i], orders) for i in contrasted), strict=True
        )
        ranks = [{value: rank for rank, value in enumerate(level)} for level in levels]
        distinct = sorted(set(values), key=lambda key: list(map(dict.get, ranks, key)))
        return cls(index, contrasted, distinct, groups, row_of, all(ordered))

    @property
    def name(self) -> str:
        """The names of the contrasted variables, joined by commas."""
        return ", ".join(str(self.labels.names[i]) for i in self.contrasted)

    @property
    def n_before(self) -> int:
        """How many levels precede the contrasted one in the index of the result."""
        return sum(level not in self.contrasted for level in range(self.contrasted[0]))

    @property
    def result_names(self) -> list[Hashable]:
        """The names of the levels in the index of the result."""
        names = [
            name for i, name in enumerate(self.labels.names) if i not in self.contrasted
        ]
        contrast_name = (
            self.name if len(self.contrasted) > 1 else self.labels.names[self.contrasted[0]]
        )
        return [*names[: self.n_before], contrast_name, *names[self.n_before :]]

    def result_label(self, group: Key, text: str) -> Key:
        """Return a result's label: its group, with the contrast's text put in place."""
        return (*group[: self.n_before], text, *group[self.n_before :])

    @property
    def no_order_message(self) -> str:
        """The message for values that are only in alphabetical order."""
        return (
            f"{self.name} holds text that has no order, so it is alphabetical: "
            f"{listing(value[0] if len(value) == 1 else value for value in self.values)}. "
            "Make it an ordered categorical, or list its values in order in at=."
        )

    def warn_without_order(self) -> None:
        """Warn if there are more than two values, and they have no real order."""
        if not self.ordered and len(self.values) > 2:
            warn(self.no_order_message, ValueWarning)


class ComparedRows(NamedTuple):
    """The (2, pairs) positions of rows and of their bases, and the pairs' labels.

    ``reference`` is words for the base value, or None unless all the pairs share one.
    """

    rows: IntArray
    labels: pd.Index
    variable: str
    reference: str | None


def _value_text(value: Key) -> str:
    """Write a value for a label such as "3 - 1", in brackets if it could be misread."""
    words = ", ".join(map(label, value))
    compound = len(value) > 1 or " - " in words or " / " in words or words[:1] == "-"
    return f"({words})" if compound else words


def find_pairs(
    layout: ContrastLayout, reference: Any, kind: str, sign: str
) -> ComparedRows:
    """Pair the rows of each group that a contrast compares.

    ``kind`` is "reference", for each value against one (by default the first), or "all" or
    "consecutive", for later values against earlier. Their labels are joined by ``sign``.
    """
    index, contrasted, values, groups, row_of, _ = layout
    name = layout.name
    if pd.api.types.is_list_like(reference) and len(reference) > len(contrasted):
        raise ValueError(
            f"reference= is one value of {name}. To weight its values, pass weights=."
        )
    if kind == "reference":
        base = values[0] if reference is None else tuple(names_of(reference))
        if len(base) == len(values[0]):
            base = tuple(map(_parse_if_date, base, values[0]))
        rows = [
            (row, row_of[group, base])
            for (group, value), row in row_of.items()
            if value != base and (group, base) in row_of
        ]
        labels = index[[row for row, _ in rows]]
        words = _value_text(base)
    else:
        value_pairs = (
            itertools.combinations(values, 2)
            if kind == "all"
            else itertools.pairwise(values)
        )
        texts = {
            (a, b): f"{_value_text(b)} {sign} {_value_text(a)}" for a, b in value_pairs
        }
        if kind == "consecutive":
            layout.warn_without_order()
        n_before = layout.n_before
        outer_rank = {
            key: rank
            for rank, key in enumerate(dict.fromkeys(g[:n_before] for g in groups))
        }
        pairs = [
            (layout.result_label(group, text), row_of[group, b], row_of[group, a])
            for (a, b), text in texts.items()
            for group in dict.fromkeys(groups)
            if (group, a) in row_of and (group, b) in row_of
        ]
        pairs.sort(key=lambda pair: outer_rank[pair[0][:n_before]])
        rows = [pair[1:] for pair in pairs]
        words = None
        labels = index_of([pair[0] for pair in pairs], layout.result_names)
    if not rows:
        against = f"{name}={words}" if words else f"along {name}"
        shown = listing(value[0] if len(contrasted) == 1 else value for value in values)
        raise ValueError(f"Nothing can be compared with {against}. Its values are {shown}.")
    return ComparedRows(np.transpose(rows), labels, name, words)


class Combination(NamedTuple):
    """The (sums, rows) weights of some sums of rows, their labels, and words for them."""

    weights: FloatArray
    labels: pd.Index
    variable: str
    words: str


def _trend_positions(layout: ContrastLayout) -> tuple[FloatArray, str]:
    """Return the numbers on which a trend regresses, one for each value, and their unit."""
    if len(layout.contrasted) > 1:
        raise ValueError('pairs="trend" needs one variable.')
    values = [value for (value,) in layout.values]
    index = pd.Index(values)
    if index.dtype.kind in "iuf":
        return index.to_numpy(float), "unit"
    if index.dtype.kind in "mM":
        return elapsed(index.sort_values())[0][index.argsort().argsort()], "day"
    if (numbers := numbers_in(values)) is not None:
        return numbers, "unit of its numbers, or day if the units differ"
    if not layout.ordered:
        raise ValueError(f"{layout.no_order_message} A trend needs one.")
    return np.arange(float(len(values))), "step"


def _checked_weights(weights: Any, layout: ContrastLayout) -> FloatArray:
    """Return the user's weights in the order of the values, with zero for any left out."""
    values = [value if len(value) > 1 else value[0] for value in layout.values]
    if isinstance(weights, Mapping | pd.Series):
        if unknown := [key for key in weights.keys() if key not in values]:  # noqa: SIM118
            raise ValueError(
                f"weights has the label {listing(unknown)}, but the values of "
                f"{layout.name} are {listing(values, 20)}. Use those, or give a list."
            )
        weights = [dict(weights).get(value, 0) for value in values]
    else:
        layout.warn_without_order()
    try:
        numbers = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if numbers.shape != (len(values),) or not (
        np.isfinite(numbers).all() and numbers.any()
    ):
        raise ValueError(
            f"weights must be {len(values)} numbers, not all zero: one for each of "
            f"{listing(values, 20)}."
        )
    return numbers


def find_combination(layout: ContrastLayout, weights: Any) -> Combination:
    """Weight the rows of each group by ``weights`` or, if None, for a least-squares slope.

    A group is left out if it lacks a value with a nonzero weight, or has one value only for
    a slope.
    """
    if weights is None:
        by_value, unit = _trend_positions(layout)
        kind = "trend"
        words = f"slope for each {unit}"
    else:
        by_value = _checked_weights(weights, layout)
        kind = "weighted"
        words = f"weights {', '.join(f'{weight:g}' for weight in by_value)}"
    sums, keys = [], []
    for group in dict.fromkeys(layout.groups):
        rows = np.array([layout.row_of.get((group, value), -1) for value in layout.values])
        row_weights = by_value[rows >= 0]
        if weights is None and len(row_weights) > 1:
            row_weights = (row_weights - row_weights.mean()) / np.sum(
                (row_weights - row_weights.mean()) ** 2
            )
        elif weights is None or by_value[rows < 0].any():
            continue
        sums.append(np.bincount(rows[rows >= 0], row_weights, len(layout.row_of)))
        keys.append(layout.result_label(group, kind))
    if not sums:
        raise ValueError(f"No group of these estimates has enough values of {layout.name}.")
    return Combination(
        np.array(sums), index_of(keys, layout.result_names), layout.name, words
    )
