"""Linear combinations of the coefficients of some fits, pooled."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.covariance.effective_df import EffectiveDF
from .._core.stacks import square_root
from .._fit.checks.few_clusters import refuse_lone
from .._fit.fit_state import SamplingError
from .._results.base_results import BaseResults, view_of
from .._results.effects.estimate_info import UNBOUNDED, EstimateInfo
from .._results.effects.estimates import Estimates
from .._results.effects.margeff import MarginalEffects
from .._results.nested_tests import Wald
from .._typing import DegreesOfFreedom, FloatArray
from .rubin import PooledEstimates


def _estimates(
    values: FloatArray, error: SamplingError, df: DegreesOfFreedom, index: pd.Index | None
) -> Estimates:
    return Estimates(
        pd.Series(values, index, name="coefficient"),
        error.errors(),
        EstimateInfo((UNBOUNDED,), "coefficient", linear=True),
        np.zeros(len(values)) + (np.inf if df is None else df),
        SamplingError(error.masked()[:, None], None, EffectiveDF()),
    )


def of_covariance(
    params: FloatArray,
    covariance: FloatArray,
    lhs: FloatArray,
    rhs: FloatArray,
    df: DegreesOfFreedom = None,
    index: pd.Index | None = None,
) -> Estimates:
    """``lhs @ params - rhs``, which has no error if it takes a parameter that has none."""
    se = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(se > 0, se, np.inf)
    root = np.nan_to_num(se)[:, None] * square_root(
        np.nan_to_num(covariance / np.outer(unit, unit))
    )
    values = np.where(np.abs(lhs) @ np.isnan(se)[:, None] > 0, np.nan, lhs @ root)
    return _estimates(
        lhs @ params - rhs, SamplingError(values, None, EffectiveDF()), df, index
    )


def of_fit(
    results: Any, lhs: FloatArray, rhs: FloatArray, index: pd.Index | None = None
) -> Estimates:
    """``lhs @ params - rhs`` of any results, with their own inference."""
    if isinstance(results, BaseResults):
        state = view_of(results).state
        rows = state.coordinates.contrasts(lhs)
        error, df = state.sampling_error(rows), state.df_of(rows)
        return _estimates(lhs @ state.params - rhs, error, df, index)
    df = results.df_resid if getattr(results, "use_t", False) else None
    params, covariance = (
        np.asarray(v, float) for v in (results.params, results.cov_params())
    )
    return of_covariance(params, covariance, lhs, rhs, df, index)


def of_effects(effects: MarginalEffects) -> Estimates:
    """Marginal effects, in one column."""
    values, df = effects.margeff.ravel(), effects._df
    error = SamplingError(effects._influence.reshape(len(values), -1), None, EffectiveDF())
    return _estimates(values, error, df.ravel() if isinstance(df, np.ndarray) else df, None)


def joint_test(fits: Sequence[Any], lhs: FloatArray, rhs: FloatArray) -> Wald:
    """The pooled Wald test of ``lhs @ params = rhs``."""
    for state in (view_of(fit).state for fit in fits if isinstance(fit, BaseResults)):
        refuse_lone(state.effective_df_of(), state.coordinates.contrasts(lhs))
    return PooledEstimates([of_fit(fit, lhs, rhs) for fit in fits])._wald()
