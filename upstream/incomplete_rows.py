"""Drop incomplete rows from every argument of OrdinalGEE and NominalGEE."""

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
        The same rows of the other arguments. If `time` was not given and rows
        were dropped, it is each row's former position in its cluster, so that
        the later responses keep their occasions.
    """
    kept = np.ones(len(endog), dtype=bool)
    if missing_idx is not None:
        kept = ~np.asarray(missing_idx)
    given = {name: value for name, value in columns.items() if value is not None}
    for name, value in given.items():
        if len(value) != len(kept):
            raise ValueError(f"{name} has {len(value)} rows, but needs {len(kept)}.")

    def complete(values: Any) -> np.ndarray:
        return pd.notna(np.asarray(values)).reshape(len(values), -1).all(axis=1)

    keep = kept.copy()
    keep[kept] = complete(endog) & complete(exog)
    for value in given.values():
        keep &= complete(value)
    if missing != "drop" and not keep[kept].all():
        raise MissingDataError('Some rows have missing values. Use missing="drop".')
    if keep.all():
        return endog, exog, columns

    if "time" not in given:
        cluster = pd.Series(pd.factorize(np.ravel(given["groups"]))[0])
        given["time"] = cluster.groupby(cluster).cumcount().to_numpy()[:, None]
    given = {name: _take_rows(value, keep) for name, value in given.items()}
    return _take_rows(endog, keep[kept]), _take_rows(exog, keep[kept]), columns | given
