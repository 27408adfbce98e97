"""Convert and check users' columns and frames. ``role`` names a value in messages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._messages import listing, suggestion
from .._typing import BoolArray, FloatArray, IntArray
from .suspect_values import numbers_as_text

#: The name that marks an index as made up for arrays that have none.
UNLABELLED = "position of the row"
_NUMERIC_DTYPES = np.dtype(np.float64), np.dtype(np.int64)


def _is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    if type(column.dtype).__name__ == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, True), name=column.name)
    if column.dtype.is_integer() and column.null_count():
        # Floats would merge large identifiers.
        kind = "UInt64" if column.dtype.is_unsigned_integer() else "Int64"
        wide = "128" in str(column.dtype)
        return pd.Series(column.to_list(), dtype=object if wide else kind, name=column.name)
    return _without_decimals(pd.Series(column.to_numpy(), name=column.name))


def _without_decimals(series: pd.Series) -> pd.Series:
    """Convert ``Decimal`` values to floats or, if all are whole, to exact integers."""
    if series.dtype.kind != "O" or isinstance(series.dtype, pd.CategoricalDtype):
        return series
    if "decimal" not in str(series.dtype) and not (
        series.dtype == object and pd.api.types.infer_dtype(series) == "decimal"
    ):
        return series
    values = series.to_numpy(object)
    missing = pd.isna(values)
    floats = np.where(missing, np.nan, values).astype(float)
    if np.isfinite(floats[~missing]).all() and (floats[~missing] % 1 == 0).all():
        whole = [None if gap else int(v) for v, gap in zip(values, missing, strict=True)]
        exact = pd.Series(whole, series.index, object, series.name)
        return exact if missing.any() else exact.infer_objects()
    return pd.Series(floats, series.index, name=series.name)


def as_frame(data: Any) -> pd.DataFrame:
    """Convert a pandas or Polars frame, a mapping or a record array to a pandas frame."""
    if isinstance(data, pd.DataFrame):
        return data
    if _is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({c.name: _from_polars(c) for c in data.get_columns()})
    if isinstance(data, Mapping):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame(dict(data), index=[0] if scalars else None)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(
        f"Expected a data frame or a dict of columns, not {type(data).__name__}."
    )


def is_dataframe(value: Any) -> bool:
    """Return whether a value is a pandas or Polars frame, or a mapping of columns."""
    return isinstance(value, pd.DataFrame | Mapping) or hasattr(value, "get_columns")


def is_numeric(values: Any) -> bool:
    """Return whether a value is a Series of float64 or int64."""
    return isinstance(values, pd.Series) and values.dtype in _NUMERIC_DTYPES


def renumbered(values: Any) -> Any:
    """Return a Series or a frame with the index 0, 1, ..."""
    index = values.index
    numbered = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    return values if numbered and index.name is None else values.reset_index(drop=True)


def named_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """Return a frame's column. Raise if no column has the name, or if two have."""
    if name not in frame.columns:
        raise ValueError(
            f"{role} needs the column {name!r}, which is not in the data."
            + (suggestion(name, frame.columns) or f" It has {listing(frame.columns, 12)}.")
        )
    column = frame[name]
    if not isinstance(column, pd.Series):
        raise ValueError(f"The data has two columns named {name!r}. Rename one.")
    return column


def as_series(values: Any, role: str, index: pd.Index | None = None) -> pd.Series:
    """Convert one column of any kind to a Series, and check it against any ``index``."""
    if index is None and is_numeric(values):
        return values
    if is_dataframe(values):
        values = as_frame(values).squeeze(axis="columns")
    elif _is_polars(values):
        values = _from_polars(values)
    if isinstance(values, list | tuple):
        values = np.array(values, dtype=object)
    if isinstance(values, np.ma.MaskedArray):
        values = np.array(values.tolist(), dtype=object)
    if isinstance(values, np.ndarray) and values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if np.ndim(values) != 1:
        way_out = f"Pass an array or a Series, not {type(values).__name__}."
        if isinstance(values, str):
            way_out = "A column's name works only in from_formula."
        elif np.ndim(values):
            way_out = "Choose one of its columns."
        raise ValueError(
            f"{role} must be one column with a value for each row, but has shape "
            f"{np.shape(values)}. {way_out}"
        )
    if index is not None:
        check_rows(values, role, index)
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(series.dtype, pd.ArrowDtype) and "dictionary" in str(series.dtype):
        converted = series.array.__arrow_array__().to_pandas()
        return pd.Series(converted.array, series.index, name=series.name)
    if series.dtype.kind == "f" and not isinstance(series.dtype, np.dtype):
        floats = series.to_numpy(float, na_value=np.nan)
        return pd.Series(floats, series.index, name=series.name)
    if series.dtype == object and pd.api.types.infer_dtype(series).startswith("mixed"):
        _refuse_stata_codes(series, role)
    return _without_decimals(series)


def _refuse_stata_codes(series: pd.Series, role: str) -> None:
    code = next((v for v in series if type(v).__name__ == "StataMissingValue"), None)
    if code is not None:
        raise ValueError(
            f"The column {series.name or role!r} holds Stata's code {str(code)!r} for a "
            "missing value. Read the file without convert_missing=True, which makes it NaN."
        )


def row_labels(index: pd.Index, rows: IntArray) -> pd.Index:
    """Return the index of some rows, without the `UNLABELLED` marker."""
    labels = take(index, rows)
    return labels.rename(None) if labels.name == UNLABELLED else labels


def reordered(values: Any, index: Any) -> bool:
    """Return whether values carry the labels of an index, but in another order."""
    if not (isinstance(values, pd.Series | pd.DataFrame) and isinstance(index, pd.Index)):
        return False
    return not values.index.equals(index) and bool(values.index.isin(index).all())


def check_rows(values: Any, role: str, index: pd.Index) -> None:
    """Refuse values of the wrong length, or labelled in another order than the rows."""
    if len(values) != len(index):
        raise ValueError(
            f"{role} has length {len(values)}, but the data has {len(index)} rows. "
            "Give one value for each row, before any are dropped."
        )
    if index.name != UNLABELLED and reordered(values, index):
        raise ValueError(
            f"{role} has the data's index in another order. Reindex it like the data, "
            "or pass .to_numpy() to match the rows by position."
        )


def by_parameter(values: Any, names: list[str], role: str) -> Any:
    """Sort a Series, or a frame's columns, by the parameters' names. Return others as is.

    For the ``role`` "cov_p" the rows are sorted too. Raise if the labels are incomplete and
    put some parameter in the wrong place.
    """
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    labels = values.keys().tolist()
    if set(labels) == set(names):
        square = values.ndim == 2 and set(values.index) == set(names)
        return values.loc[names, names] if square and role == "cov_p" else values[names]
    if any(label in names and names.index(label) != at for at, label in enumerate(labels)):
        raise ValueError(
            f"{role} has the labels {listing(labels)}, but the parameters are "
            f"{listing(names, 20)}. Label each of them, or pass .to_numpy() in their order."
        )
    return values


def row_index(*values: Any) -> pd.Index:
    """Return the first pandas index that is as long as ``values[0]``, or else make one."""
    for value in values:
        if isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(values[0]):
            return value.index
    return pd.RangeIndex(len(values[0]), name=UNLABELLED)


def plain(series: pd.Series) -> pd.Series:
    """Renumber a complete column, and convert nullable and object types to NumPy's."""
    series = renumbered(series)
    if isinstance(series.dtype, pd.CategoricalDtype | pd.StringDtype):
        return series
    if not isinstance(series.dtype, np.dtype):
        series = pd.Series(series.to_numpy(), name=series.name)
    return series.infer_objects() if series.dtype == object else series


def take(values: Any, rows: IntArray) -> Any:
    """Return some rows of a Series, frame or array. ``rows`` must strictly increase."""
    if len(rows) == len(values):
        return values
    return values.iloc[rows] if hasattr(values, "iloc") else values[rows]


def missing_rows(values: Any) -> BoolArray:
    """Return a mask of the rows that hold NaN, None, NaT or ``pd.NA``."""
    missing = np.asarray(pd.isna(values.array if isinstance(values, pd.Series) else values))
    return missing if missing.ndim == 1 else np.asarray(missing.any(axis=1))


def numbers(series: pd.Series, role: str) -> FloatArray:
    """Return a column as new floats, NaN where missing. Raise on text or infinities."""
    try:
        if series.dtype.kind in "mMc":
            raise TypeError
        if series.dtype.kind == "O":
            series = series.astype(object).mask(series.isna(), np.nan)
        values = series.to_numpy(float, copy=True, na_value=np.nan)
    except (TypeError, ValueError):
        levels = series.dropna().drop_duplicates().tolist()
        misread = numbers_as_text(levels, declared=False)
        evidence = f"holds {listing(levels[:3])}" if misread is None else misread.evidence
        remedy = "Convert it to numbers, or use a formula, which codes categories"
        remedy = misread.remedy if misread else remedy
        raise ValueError(f"{role} must be numeric, but {evidence}. {remedy}.") from None
    refuse_infinite(values, role)
    return values


def refuse_infinite(values: FloatArray, role: str) -> None:
    count = int(np.isinf(values).sum())
    if count:
        raise ValueError(
            f"{role} has {count} infinite value(s). Correct them, or make them NaN to "
            "drop their rows."
        )


def subset_rows(subset: Any, index: pd.Index) -> IntArray:
    """Return the sorted positions of the rows that a mask or index labels choose."""
    if subset is None:
        return np.arange(len(index))
    if isinstance(subset, slice):
        return np.sort(pd.Series(np.arange(len(index)), index).loc[subset].to_numpy())
    if isinstance(subset, pd.MultiIndex):
        return np.flatnonzero(index.isin(subset))
    if isinstance(subset, str):
        raise ValueError(f"subset must be a mask or labels. Pass data.eval({subset!r}).")
    chosen = as_series(subset, "subset")
    if pd.api.types.infer_dtype(chosen) == "boolean":
        check_rows(subset, "subset", index)
        return np.flatnonzero(chosen.astype("boolean").fillna(False).to_numpy(bool))
    absent = chosen[~chosen.isin(index)]
    if len(absent):
        raise ValueError(
            f"subset has labels that are not in the data's index: {listing(absent)}. "
            "Give labels of the index, or True and False for each row."
        )
    if index.is_unique and not chosen.is_unique:
        raise ValueError(
            "subset repeats labels of the index. A mask must be True and False, not 1 "
            "and 0."
        )
    return np.flatnonzero(index.isin(chosen))
