"""What ``at=`` may give a variable: values for every row, or functions of each row's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..._data.columns import named_column
from .contrasts import names_of

# So many values in ``at=`` are a grid in any order, and so many if they are sorted.
_SHORT_GRID = 30
_SORTED_GRID = 1000


@dataclass(frozen=True)
class Labelled:
    """A function of a variable, or a value listed beside one, and its label in tables."""

    label: Any
    value: Any


def settings_of(name: str, given: Any) -> list[Any]:
    """List what ``at=`` gives a variable, with each function as a `Labelled`."""
    if isinstance(given, Mapping):
        return [Labelled(*item) for item in given.items()]
    values = names_of(given)
    places = [i for i, value in enumerate(values) if callable(value)]
    names = [getattr(values[i], "__name__", "") for i in places]
    for number, (i, called) in enumerate(zip(places, names, strict=True)):
        if not called.isidentifier() or names.count(called) > 1:
            # f, g, h and so on, since a trend would read a digit as the value.
            called = chr(ord("f") + number % 21) * (1 + number // 21)
        values[i] = Labelled(f"{called}({name})", values[i])
    return values


def labels_of(values: Any) -> tuple[Any, ...]:
    """Return the label of each of some settings. A plain value is its own label."""
    return tuple(v.label if isinstance(v, Labelled) else v for v in values)


def with_functions(grid: Mapping[str, Any]) -> list[str]:
    """Name the variables of a grid that are given a function."""
    return [name for name in grid if any(isinstance(v, Labelled) for v in grid[name])]


def _by_label(values: pd.Series, labels: pd.Index, name: str) -> pd.Series:
    """Return a function's values for the rows with these labels."""
    if values.index.equals(labels):
        return values
    if values.index.is_unique and labels.nlevels == values.index.nlevels:
        places = values.index.get_indexer(labels)
        if (places >= 0).all():
            return values.iloc[places]
    raise ValueError(
        f"The function for {name!r} in at= must return a value for each row, with the "
        "index that it was given."
    )


def applied(
    frame: pd.DataFrame, setting: Mapping[str, Any], row_labels: pd.Index | None
) -> pd.DataFrame:
    """Return rows with variables set. A function gets the whole of the original column.

    That column has the user's ``row_labels``, so that pandas matches it rightly with their
    other columns. Rows without any get an index with which pandas refuses to match.
    """
    columns = {}
    for name, given in setting.items():
        value = given.value if isinstance(given, Labelled) else given
        if callable(value):
            column = named_column(frame, name, "A function in at=").copy()
            if column.dtype.kind in "iu":  # Small and unsigned integers would wrap around.
                column = column.astype("Int64" if column.hasnans else "int64")
            if row_labels is None:
                row_labels = pd.MultiIndex.from_arrays(
                    [frame.index] * 2, names=["row", "new"]
                )
            value = value(column.set_axis(row_labels))
            if isinstance(value, pd.Series):
                value = _by_label(value, row_labels, name).array
            if value is None or (
                pd.api.types.is_list_like(value) and len(value) != len(frame)
            ):
                raise ValueError(
                    f"The function for {name!r} in at= must return a value for each row."
                )
        columns[name] = value
    return frame.assign(**columns)


def refuse_columns(grid: Mapping[str, list[Any]], n_fitted: int, n_averaged: int) -> None:
    """Refuse a column of the data in place of a grid, given the numbers of rows."""
    for name, values in grid.items():
        count = len(values)
        if count <= _SHORT_GRID:
            continue
        index = pd.Index(labels_of(values))
        in_order = index.is_monotonic_increasing or index.is_monotonic_decreasing
        if count <= _SORTED_GRID and in_order and index.is_unique:
            continue
        long_with_repeats = count > _SORTED_GRID and not index.is_unique
        if count >= n_fitted or count == n_averaged or long_with_repeats:
            raise ValueError(
                f"at= has {count:,} values of {name!r}, which look like a column of the "
                "data. Each would be given to every row in turn. To change each row's own "
                f"value, pass a function, as in at={{{name!r}: lambda x: x + 1}}, to "
                "get_average_prediction. For the derivative, use "
                f"get_average_slope({name!r}). For a grid, give a few sorted values."
            )
