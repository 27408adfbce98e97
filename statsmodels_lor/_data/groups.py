"""Combine several columns, such as centre and patient, into one label for each row."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._messages import label
from .._notes import Note, as_note, as_warning
from .columns import as_frame, as_series, is_dataframe, named_column
from .labels import code_groups
from .sample import Sample

#: Under this many rows for each, the values of a combined label are hardly clusters at all.
FEW_ROWS_EACH = 1.5
_SEPARATOR = " / "


def parts_of(values: Any, role: str, frame: pd.DataFrame | None) -> list[Any] | None:
    """Split an argument into its columns, given by name or value. None if it is one."""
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
    """Combine an argument's columns into one. Return a single column unchanged.

    The result is an ordered categorical with labels such as ``"2 / 17"``, missing where any
    column is.
    """
    parts = parts_of(values, role, frame)
    if parts is None or len(parts) == 1:
        return values if parts is None else parts[0]
    columns = [as_series(part, role, index) for part in parts]
    complete = np.all([column.notna().to_numpy() for column in columns], axis=0)
    coded = [code_groups(column[complete], role) for column in columns]
    combinations, inverse = np.unique([c.codes for c in coded], axis=1, return_inverse=True)
    codes = np.full(len(index), -1)
    codes[complete] = inverse.ravel()
    for to_text in (label, repr):  # Fall back on repr if two labels print alike.
        words = [
            np.array([*map(to_text, c.levels.tolist())])[at]
            for c, at in zip(coded, combinations, strict=True)
        ]
        labels = pd.Index([_SEPARATOR.join(each) for each in zip(*words, strict=True)])
        if labels.is_unique:
            break
    name = (
        " / ".join(str(c.name) for c in columns) if all(c.name for c in columns) else None
    )
    combined = pd.Series(
        pd.Categorical.from_codes(codes, labels, ordered=True), index, name=name
    )
    combined.attrs["combined_from"] = [column.name for column in columns]
    return combined


def _both_columns_matter(sample: Sample) -> bool:
    """Return whether the mean response differs by both columns of the clusters' labels.

    It does if the columns cross. A number that merely restarts in each centre has no
    effect.
    """
    clusters = sample.panel.clusters
    means = pd.Series(np.bincount(clusters.cluster, sample.codes) / clusters.sizes)
    parts = sample.panel.groups.astype(str).str.partition(_SEPARATOR).to_frame(index=False)
    for column in parts[0], parts[2]:
        groups = means.groupby(column)
        df = groups.ngroups - 1, len(means) - groups.ngroups
        fitted = groups.transform("mean")
        if min(df) < 1 or not (
            fitted.var() / df[0] > stats.f.isf(0.005, *df) * (means - fitted).var() / df[1]
        ):
            return False
    return True


def combined_groups_notes(groups: Any, sample: Sample) -> list[Note]:
    """Return a note if ``groups`` lists columns that may be meant as two clusterings.

    It is a warning if their combinations have about one row each, or if both columns
    matter.
    """
    names = getattr(groups, "attrs", {}).get("combined_from")
    mean_size = sample.panel.clusters.sizes.mean()
    if not names or (sample.panel.timed and mean_size >= FEW_ROWS_EACH):
        return []
    split = mean_size < FEW_ROWS_EACH or _both_columns_matter(sample)
    first, second = (
        repr(name) if isinstance(name, str) else role
        for name, role in zip(names, ["one column", "the other"], strict=False)
    )
    message = (
        f"groups= makes a cluster of each combination of its columns, with {mean_size:.1f} "
        "rows on average. That is not two-way clustering: rows that share only one column "
        "are taken as independent"
        + (", so the standard errors may be far too small." if split else ".")
        + f" If the columns cross, as raters and items do, pass groups={first} and fit "
        f"with crossed={second}. If one lies within the other, pass the outer one alone."
    )
    return [(as_warning if split else as_note)("combined_labels", message)]
