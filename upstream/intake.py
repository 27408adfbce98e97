"""The second change: what OrdinalGEE and NominalGEE do before they expand the rows."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import MissingDataError


def _take_rows(values: Any, keep: np.ndarray) -> Any:
    """The rows of an array or a pandas object where `keep` is true."""
    return values.iloc[keep] if hasattr(values, "iloc") else np.asarray(values)[keep]


def _complete_rows(
    endog: Any, exog: Any, missing: str, missing_idx: Any, **columns: Any
) -> tuple[Any, Any, dict[str, Any]]:
    """
    Bring the arguments of a categorical GEE into step, without incomplete rows.

    Parameters
    ----------
    endog, exog : array_like
        The response and the covariates.
    missing : {"none", "drop", "raise"}
        What to do with an incomplete row. Only "drop" accepts one, since a
        missing value would become a category or a cluster of its own.
    missing_idx : array_like or None
        True for the rows that a formula has taken out of `endog` and `exog`.
    **columns : array_like or None
        The other arguments with a value for each row, `groups` and `time`
        among them.

    Returns
    -------
    endog, exog : array_like
        Their complete rows.
    columns : dict
        The same rows of the other arguments. `time` has two dimensions. If it
        was not given and rows were dropped, it is each row's former position
        in its cluster, so that the later responses keep their occasions.
    """
    kept = np.ones(len(endog), dtype=bool)
    if missing_idx is not None:
        kept = ~np.asarray(missing_idx)
    given = {name: value for name, value in columns.items() if value is not None}
    for name, value in given.items():
        if len(value) != len(kept):
            raise ValueError(f"{name} has {len(value)} rows, but needs {len(kept)}.")
    if "time" in given and np.ndim(given["time"]) == 1:
        given["time"] = np.asarray(given["time"])[:, None]

    def complete(values: Any) -> np.ndarray:
        return pd.notna(np.asarray(values)).reshape(len(values), -1).all(axis=1)

    keep = kept.copy()
    keep[kept] = complete(endog) & complete(exog)
    for value in given.values():
        keep &= complete(value)
    if missing != "drop" and not keep[kept].all():
        raise MissingDataError('Some rows have missing values. Use missing="drop".')
    if keep.all():
        return endog, exog, columns | given

    if "time" not in given:
        cluster = pd.Series(pd.factorize(np.ravel(given["groups"]))[0])
        given["time"] = cluster.groupby(cluster).cumcount().to_numpy()[:, None]
    given = {name: _take_rows(value, keep) for name, value in given.items()}
    return _take_rows(endog, keep[kept]), _take_rows(exog, keep[kept]), columns | given


def _without_constant(exog: Any) -> Any:
    """
    Drop the column that the thresholds of an ordinal model make redundant.

    That is a constant, or else the first of the columns that add up to one, as
    those of a factor do in a formula without an intercept.
    """
    matrix = np.asarray(exog, dtype=np.float64)
    if not matrix.shape[1]:
        return exog
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
    weights = np.linalg.lstsq(scaled, np.ones(len(matrix)), rcond=None)[0]
    if np.abs(scaled @ weights - 1).max() > 1e-10:
        return exog
    keep = np.arange(matrix.shape[1]) != np.argmax(np.abs(weights) > 1e-6)
    return exog.iloc[:, keep] if hasattr(exog, "iloc") else matrix[:, keep]


def _indicator_keywords(
    columns: dict[str, Any], ncut: int, kwargs: dict[str, Any]
) -> dict[str, Any]:
    """
    The further keywords of GEE, for `ncut` indicator rows to each response.

    A formula's description is left out, since it is not that of those rows.
    """
    keywords = {k: v for k, v in kwargs.items() if k not in ("formula", "model_spec")}
    for name in ("weights", "dep_data"):
        if columns[name] is not None:
            keywords[name] = np.repeat(np.asarray(columns[name]), ncut, axis=0)
    return keywords
