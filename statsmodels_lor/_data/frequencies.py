"""Clusters that each stand for several identical ones, written out in full."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._messages import label, listing
from .._typing import BoolArray, IntArray
from .columns import as_frame, as_series, check_rows, is_table, numbers
from .covariates import FormulaCovariates
from .intake import all_rows
from .labels import code_groups

MAX_REPEATED_ROWS = 20_000_000


def _taken(values: Any, rows: IntArray) -> Any:
    return values.iloc[rows] if hasattr(values, "iloc") else np.asanyarray(values)[rows]


def _column(values: Any, role: str, index: pd.Index, rows: IntArray) -> Any:
    """Some rows of a column, with labels only if it had them."""
    column = as_series(values, "The response" if role == "endog" else role, index).iloc[
        rows
    ]
    return column.set_axis(index[rows]) if hasattr(values, "iloc") else column.array


def _counts(
    values: pd.Series, answered: BoolArray, cluster: IntArray, names: pd.Index
) -> IntArray:
    """Each cluster's count, from those of its rows. One with no response needs none."""
    given, counts = numbers(values, "freq_weights"), np.zeros(len(names))
    if (gaps := np.isnan(given) & answered).any():
        raise ValueError(
            "freq_weights must be whole numbers, but is missing (nan) in "
            f"{gaps.sum()} rows with a response, as in cluster "
            f"{label(names[cluster[gaps.argmax()]])}. Fill in the counts, or drop those "
            "rows."
        )
    given, cluster = given[~np.isnan(given)], cluster[~np.isnan(given)]
    if (wrong := ~((given >= 0) & (given % 1 == 0))).any():
        raise ValueError(
            f"freq_weights must be whole numbers, zero or more, but has "
            f"{listing(np.unique(given[wrong]), 3)}. For sampling weights use weights=."
        )
    counts[cluster] = given
    if (differs := counts[cluster] != given).any():
        raise ValueError(
            f"freq_weights counts whole clusters, but varies within cluster "
            f"{label(names[cluster[differs][0]])}. Give each pattern of responses its own "
            "label in groups=, and its count in all its rows."
        )
    if not 0 < given.sum() <= MAX_REPEATED_ROWS:
        raise ValueError(
            f"freq_weights stands for {given.sum():,.0f} responses, and must for 1 to "
            f"{MAX_REPEATED_ROWS:,}. If these are survey weights, use weights=."
        )
    return counts.astype(np.intp)


def repeated(frequencies: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The ``given`` endog, exog, groups and other columns, with each cluster repeated."""
    exog = given["exog"]
    index, chosen = all_rows(given["endog"], exog)
    groups = as_series(given["groups"], "groups", index).iloc[chosen]
    if groups.isna().any():
        raise ValueError(
            "groups has missing values. With freq_weights, drop those rows first."
        )
    cluster, names, _ = code_groups(groups)
    answered = as_series(given["endog"], "The response", index).notna().to_numpy()[chosen]
    values = as_series(frequencies, "freq_weights", index).iloc[chosen]
    counts = _counts(values, answered, cluster, names)

    each = counts[cluster]
    rows, firsts = np.repeat(chosen, each), np.cumsum(counts) - counts
    copies = np.arange(len(rows)) + np.repeat(
        firsts[cluster] - np.cumsum(each) + each, each
    )
    texts = [label(name) for name in names]
    texts = texts if len(set(texts)) == len(texts) else [repr(name) for name in names]
    labels = [
        f"{text} ({k + 1})" for text, n in zip(texts, counts, strict=True) for k in range(n)
    ]
    found = {
        role: _column(values, role, index, rows)
        for role, values in given.items()
        if role not in ("exog", "groups") and np.ndim(values)
    }
    found["groups"] = pd.Series(
        pd.Categorical.from_codes(copies, labels, ordered=True),
        index[rows],
        name=groups.name,
    )
    if isinstance(exog, FormulaCovariates):
        formula = exog.formula.with_table(
            {name: _taken(v, rows) for name, v in exog.formula.table.items()}, index[rows]
        )
        frame, everything = exog.frame.iloc[rows], np.arange(len(rows))
        found["exog"] = replace(exog, formula=formula, frame=frame, chosen=everything)
    elif exog is not None:
        exog = as_frame(exog) if is_table(exog) else exog
        check_rows(exog, "exog", index)
        found["exog"] = _taken(exog, rows)
        if hasattr(exog, "design_info") and not hasattr(exog, "iloc"):
            found["exog"] = pd.DataFrame(
                found["exog"], index[rows], exog.design_info.column_names
            )
    return {**given, **found}
