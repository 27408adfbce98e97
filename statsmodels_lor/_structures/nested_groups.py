"""The groups within clusters that ``SharedShift(nested=...)`` names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.association.shift_correlations import intersect
from .._data import storage
from .._data.columns import as_frame, as_series, is_dataframe, missing_rows
from .._data.labels import code_groups
from .._data.sample import Panel
from .._messages import label
from .._typing import IntArray, State
from .base import Lookup

_MOST_COLUMNS = 6
_IF_MISSING = "give each such row a label of its own, or drop those rows"


def named_columns(nested: Any) -> dict[str, Any]:
    """Return ``nested=`` as values by name, with None for a column to find in the data."""
    if nested is None:
        return {}
    if not (isinstance(nested, str) or is_dataframe(nested) or _has_items(nested)):
        raise TypeError(
            "nested must be a column's name, an array with a label for each row, or a list "
            f"or dict of those, not {nested!r}."
        )
    if is_dataframe(nested):
        frame = nested if isinstance(nested, Mapping) else as_frame(nested)
        pairs = [(str(name), values) for name, values in frame.items()]
    else:
        short = isinstance(nested, list | tuple) and len(nested) <= 2 * _MOST_COLUMNS
        several = short and all(isinstance(item, str) or np.ndim(item) for item in nested)
        given = list(nested) if several else [nested]
        pairs = [
            (item, None)
            if isinstance(item, str)
            else (str(getattr(item, "name", None) or f"nested {at}"), item)
            for at, item in enumerate(given, 1)
        ]
    columns = {name: _copy_column(values) for name, values in pairs}
    if len(columns) < len(pairs) or len(columns) > _MOST_COLUMNS:
        raise ValueError(
            f"nested takes up to {_MOST_COLUMNS} columns, with different names. Give a "
            "name, an array with a label for each row, or a list of those."
        )
    return columns


def _has_items(values: Any) -> bool:
    """Return whether ``values`` is a sequence with an order, and not a scalar or a set."""
    return hasattr(values, "__len__") and not isinstance(values, set | frozenset)


def _copy_column(values: Any) -> Any:
    if values is None:
        return None
    column = as_series(values, "nested").copy()
    return column if hasattr(values, "iloc") else column.array


def pack_columns(columns: Mapping[str, Any]) -> State:
    """Return `named_columns` as plain values for a pickle, each with any index."""

    def one(values: Any) -> Any:
        return storage.pack(pd.Series(values)), storage.pack(getattr(values, "index", None))

    return {name: None if v is None else one(v) for name, v in columns.items()}


def unpack_columns(state: State) -> dict[str, Any]:
    """Return the columns that `pack_columns` packed."""

    def one(values: Any, index: Any) -> Any:
        return values.array if index is None else values.set_axis(index)

    return {name: v and one(*map(storage.unpack, v)) for name, v in state.items()}


def code_nested(columns: Mapping[str, Any], panel: Panel, lookup: Lookup) -> IntArray:
    """Return (columns, rows) codes of the groups. Labels may restart in each cluster."""
    cluster = panel.clusters.cluster
    coded: dict[str, IntArray] = {}
    for name, values in columns.items():
        column = lookup(name, values)
        if column is None:
            raise ValueError(
                f"nested= needs the column {name!r}, which is not in the data. Check its "
                "name. For a model built from arrays, pass the labels themselves."
            )
        if (gaps := missing_rows(column)).any():
            raise ValueError(
                f"The nested column {name!r} is missing in {gaps.sum()} rows, as in "
                f"cluster {label(panel.groups[cluster[gaps.argmax()]])}. Fill them in, "
                "with a label of its own for a row that is in no group, or drop them."
            )
        codes = code_groups(
            pd.Series(column), f"The nested column {name!r}", _IF_MISSING
        ).codes
        groups = intersect(np.array([cluster, codes]))
        _check_informative(name, groups, cluster, coded)
        coded[name] = groups
    return np.array(list(coded.values()), dtype=np.intp).reshape(-1, len(cluster))


def _check_informative(
    name: str, groups: IntArray, cluster: IntArray, others: Mapping[str, IntArray]
) -> None:
    """Refuse groups whose correlation could not be told from another."""
    if groups.max() == cluster.max():
        raise ValueError(
            f"The nested column {name!r} has one value in each cluster, so it marks no "
            "groups within them. groups= takes the largest unit, such as the school, and "
            "nested= the smaller ones, such as the class."
        )
    if groups.max() + 1 == len(groups):
        raise ValueError(
            f"No two rows of a cluster share a value of the nested column {name!r}. Leave "
            "it out of nested=."
        )
    for other, known in others.items():
        if known.max() == groups.max() == intersect(np.array([known, groups])).max():
            raise ValueError(
                f"The nested columns {other!r} and {name!r} mark the same groups. Leave "
                "one out."
            )
