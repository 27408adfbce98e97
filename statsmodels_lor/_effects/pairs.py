"""Which rows of some estimates a contrast compares, and the labels of the result."""

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import label, listing, one_of, suggestion
from .._typing import IntArray

Key = tuple[Any, ...]


class Pairs(NamedTuple):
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


def find_pairs(
    index: pd.Index, variable: Any, reference: Any, kind: str, sign: str
) -> Pairs:
    """Compare the rows that differ only in some variables: a later one with an earlier."""
    own = _levels(index, names_of(variable))
    if one_of("pairs", kind, ["reference", "all", "consecutive"]) != "reference" and (
        reference is not None
    ):
        raise ValueError(f'reference= has no part in pairs="{kind}". Leave one out.')
    keys = [key if isinstance(index, pd.MultiIndex) else (key,) for key in index]
    others = [level for level in range(index.nlevels) if level not in own]
    values, groups = (
        [tuple(key[i] for i in part) for key in keys] for part in (own, others)
    )
    place = {both: row for row, both in enumerate(zip(groups, values, strict=True))}
    if len(place) < len(keys):
        raise ValueError("Some rows have the same labels. Give each value once.")
    seen, name = list(dict.fromkeys(values)), ", ".join(str(index.names[i]) for i in own)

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
        # The pairs take the place of the first variable among the levels.
        before = sum(level < own[0] for level in others)
        outer = {
            key: rank for rank, key in enumerate(dict.fromkeys(g[:before] for g in groups))
        }
        found = [
            ((*group[:before], text, *group[before:]), place[group, b], place[group, a])
            for (a, b), text in texts.items()
            for group in dict.fromkeys(groups)
            if (group, a) in place and (group, b) in place
        ]
        found.sort(key=lambda pair: outer[pair[0][:before]])
        names = [index.names[level] for level in others]
        names.insert(before, name if len(own) > 1 else index.names[own[0]])
        rows, words = [pair[1:] for pair in found], None
        labels = index_of([pair[0] for pair in found], names)
    if not rows:
        against = f"{name}={words}" if words else f"along {name}"
        shown = listing(value[0] if len(own) == 1 else value for value in seen)
        raise ValueError(f"Nothing can be compared with {against}. Its values are {shown}.")
    return Pairs(np.transpose(rows), labels, name, words)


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
