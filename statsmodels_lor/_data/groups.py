"""One label from several columns, as a patient's number is with the centre's."""

from typing import Any

import numpy as np
import pandas as pd

from .._messages import label
from .columns import as_frame, as_series, is_dataframe, named_column
from .labels import code_groups


def parts_of(values: Any, role: str, frame: pd.DataFrame | None) -> list[Any] | None:
    """The columns of an argument that has several, by name or by value."""
    if is_dataframe(values):
        return [column for _, column in as_frame(values).items()]
    if (
        isinstance(values, np.ndarray)
        and values.ndim == 2
        and values.shape[1] < len(values)
    ):
        return list(values.T)
    if not (isinstance(values, list | tuple) and values):
        return None
    if frame is not None and len(values) < max(len(frame), 2):
        named = [isinstance(part, str) for part in values]
        if all(name or np.ndim(part) for name, part in zip(named, values, strict=True)):
            return [
                named_column(frame, part, f"{role}=") if name else part
                for name, part in zip(named, values, strict=True)
            ]
    return (
        list(values) if all(np.ndim(v) and len(v) > len(values) for v in values) else None
    )


def one_label(values: Any, role: str, index: pd.Index, frame: pd.DataFrame | None) -> Any:
    """An argument as it is or, if it has several columns, their combinations.

    Those are an ordered categorical with labels such as ``"2 / 17"``, missing where any
    column is.
    """
    parts = parts_of(values, role, frame)
    if parts is None or len(parts) == 1:
        return values if parts is None else parts[0]
    columns = [as_series(part, role, index) for part in parts]
    known = np.all([column.notna().to_numpy() for column in columns], axis=0)
    coded = [code_groups(column[known], role) for column in columns]
    seen, inverse = np.unique([own.codes for own in coded], axis=1, return_inverse=True)
    codes = np.full(len(index), -1)
    codes[known] = inverse.ravel()
    for text in (label, repr):  # The second tells apart whatever the first cannot.
        words = [
            np.array([*map(text, c.levels.tolist())])[at]
            for c, at in zip(coded, seen, strict=True)
        ]
        labels = pd.Index([" / ".join(each) for each in zip(*words, strict=True)])
        if labels.is_unique:
            break
    name = (
        " / ".join(str(c.name) for c in columns) if all(c.name for c in columns) else None
    )
    return pd.Series(
        pd.Categorical.from_codes(codes, labels, ordered=True), index, name=name
    )
