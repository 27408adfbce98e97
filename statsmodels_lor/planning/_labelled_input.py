"""A planner's numbers, read by their labels if they have any."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._data.labels import natural_order
from .._messages import listing, warn
from .._typing import FloatArray, IntArray


def floats(values: Any, name: str) -> FloatArray:
    """Copy an argument to an array of floats, or refuse it by its name."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be numbers, such as 0.05 for 5%, in rows of one length; got "
            f"{str(values)[:60]!r}."
        ) from None


def _label_order(index: pd.Index, name: str, by_frequency: bool = False) -> IntArray:
    """Return the positions that sort some labels.

    Text with no order is kept with a warning, or refused if ``value_counts`` sorted it.
    """
    declared = isinstance(index, pd.CategoricalIndex) and index.ordered
    labels = index.tolist()
    if declared or not any(isinstance(label, str) for label in labels):
        return np.asarray(index.argsort() if declared else pd.Index(labels).argsort())
    if (order := natural_order(labels)) is not None:
        return order
    problem = f"{name} has the labels {listing(labels)}, which have no order of their own"
    way_out = "Put the values in order, and pass them as a list"
    if by_frequency:
        raise ValueError(f"{problem}, and value_counts sorts by frequency. {way_out}.")
    warn(f"{problem}, so they are taken in the order given. {way_out}.", ValueWarning)
    return np.arange(len(labels))


def in_label_order(values: Any, name: str) -> FloatArray:
    """Return numbers as an array, sorted by label if a Series, dict or square frame."""
    if isinstance(values, Mapping):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        by_frequency = values.name in ("count", "proportion")
        values = values.iloc[_label_order(values.index, name, by_frequency)]
    elif isinstance(values, pd.DataFrame) and values.shape[0] == values.shape[1]:
        if set(values.index) != set(values.columns):
            raise ValueError(f"The rows and the columns of {name} need the same labels.")
        labels = values.index[_label_order(values.index, name)]
        values = values.loc[labels, labels]
    return floats(values, name)


def by_covariate(
    exog: Sequence[Any], coefficients: Any, contrast: Any
) -> tuple[list[FloatArray], FloatArray, FloatArray]:
    """Return each kind's (responses, q) covariates and both vectors, matched by name."""
    if isinstance(exog, Mapping | pd.DataFrame):
        raise TypeError("exog must be a list, with the covariates of each kind of cluster.")
    vectors = {"coefficients": coefficients, "contrast": contrast}
    vectors = {k: pd.Series(v) if isinstance(v, Mapping) else v for k, v in vectors.items()}
    labelled = [rows.columns for rows in exog if isinstance(rows, pd.DataFrame)]
    labelled += [v.index for v in vectors.values() if isinstance(v, pd.Series)]
    # The labels 0, 1, ... are only positions.
    named = [index for index in labelled if not index.equals(pd.RangeIndex(len(index)))]

    def matched(values: Any, role: str) -> FloatArray:
        """Return an argument as floats, in the order of the first one that has names."""
        labels = values.keys() if isinstance(values, pd.DataFrame | pd.Series) else None
        if labels is not None and any(labels is index for index in named):
            if role == "contrast" and labels.isin(named[0]).all():
                values = values.reindex(named[0], fill_value=0)
            elif set(labels) != set(named[0]) or not labels.is_unique:
                raise ValueError(
                    f"{role} has the labels {listing(labels)}, but the covariates are "
                    f"{listing(named[0])}. Use the same names, or give plain lists."
                )
            values = values[named[0]]
        return np.atleast_1d(floats(values, role))

    kinds = [matched(rows, "exog") for rows in exog]
    slopes, weights = (matched(values, role) for role, values in vectors.items())
    return [rows[:, None] if rows.ndim == 1 else rows for rows in kinds], slopes, weights
