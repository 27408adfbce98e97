"""A fit's coefficients, or linear combinations of them, as `Estimates`."""

from typing import Any

import numpy as np
import pandas as pd

from ..._compat import internals
from ..._core.covariance.effective_df import EffectiveDF
from ..._core.stacks import square_root
from ..._data.intercept import INTERCEPT
from ..._fit.fit_state import SamplingError
from ..._fit.joint_reference import JointReference
from ..._messages import listing, suggestion
from ..._typing import DegreesOfFreedom, FloatArray
from ..base_results import BaseResults, view_of
from ..model_tables import ModelTables
from ..parameter_results import terms_of_results
from .contrasts import names_of
from .estimate_info import RATIO, UNBOUNDED, EstimateInfo, odds_of
from .estimates import Estimates


def as_estimates(
    values: FloatArray, error: SamplingError, df: DegreesOfFreedom, index: pd.Index | None
) -> Estimates:
    """Wrap coefficients and their sampling error as `Estimates`; None df is infinite."""
    return Estimates(
        pd.Series(values, index, name="coefficient"),
        error.errors(),
        EstimateInfo((UNBOUNDED,), "coefficient", linear=True),
        np.zeros(len(values)) + (np.inf if df is None else df),
        error.mapped(lambda values: values[:, None]),
    )


def estimates_of_covariance(
    params: FloatArray,
    covariance: FloatArray,
    lhs: FloatArray,
    rhs: FloatArray,
    df: DegreesOfFreedom = None,
    index: pd.Index | None = None,
    joint: JointReference | None = None,
) -> Estimates:
    """Return `Estimates` of ``lhs @ params - rhs``. A NaN variance gives NaN where used."""
    se = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(se > 0, se, np.inf)
    root = np.nan_to_num(se)[:, None] * square_root(
        np.nan_to_num(covariance / np.outer(unit, unit))
    )
    values = np.where(np.abs(lhs) @ np.isnan(se)[:, None] > 0, np.nan, lhs @ root)
    return as_estimates(
        lhs @ params - rhs,
        SamplingError(values, None, EffectiveDF(), None, joint or JointReference()),
        df,
        index,
    )


def estimates_of_fit(
    results: Any, lhs: FloatArray, rhs: FloatArray, index: pd.Index | None = None
) -> Estimates:
    """Return `Estimates` of ``lhs @ params - rhs``, with the fit's covariance and df."""
    if isinstance(results, BaseResults):
        state = view_of(results).state
        rows = state.coordinates.contrasts(lhs)
        error, df = state.sampling_error(rows), state.df_of(rows)
        return as_estimates(lhs @ state.params - rhs, error, df, index)
    df = results.df_resid if getattr(results, "use_t", False) else None
    params, covariance = (
        np.asarray(v, float) for v in (results.params, results.cov_params())
    )
    return estimates_of_covariance(params, covariance, lhs, rhs, df, index)


def _positions_of_terms(fit: Any, terms: Any) -> list[int]:
    """Return the positions of some terms' or coefficients' names; by default the slopes."""
    names = list(fit.model.exog_names)
    known = {name: [position] for position, name in enumerate(names)}
    by_term = terms_of_results(fit) if isinstance(fit, BaseResults) else known
    if terms is None:
        slopes = (at for name, at in by_term.items() if name not in (INTERCEPT, "const"))
        logistic = None if isinstance(fit, BaseResults) else internals.logistic_slopes(fit)
        return logistic or sorted(at for positions in slopes for at in positions)
    known = by_term | known
    for name in names_of(terms):
        if name not in known:
            raise ValueError(
                f"{name!r} is not one of the terms or coefficients {listing(known, 20)}."
                + suggestion(name, known)
            )
    return list(dict.fromkeys(at for name in names_of(terms) for at in known[name]))


def _linear_predictor(fit: Any) -> tuple[str, bool]:
    """Return words for a fit's linear predictor, and whether it is log odds."""
    ours = isinstance(fit, ModelTables)
    log_odds = (
        fit._log_odds_ratios if ours else internals.logistic_slopes(fit)
    ) is not None
    if ours and fit._table_spec is not None:
        return fit._table_spec.equation, log_odds
    return ("logit P(event)" if log_odds else "the model"), log_odds


def coefficients_of(results: Any, terms: Any, odds_ratios: bool) -> Estimates:
    """Return some coefficients of one fit or of pooled fits, or else their odds ratios.

    ``terms`` names terms of the formula or single coefficients. None means all but the
    intercepts. The estimates have the fit's notes, and keep no covariance.
    """
    native = internals.native_results(results)
    is_pooled = isinstance(native, Estimates)
    fit = native.fits[0] if is_pooled else native
    positions = _positions_of_terms(fit, terms)
    if not positions:
        raise ValueError("There are no coefficients to show. Name some with terms=.")
    names = pd.Index(fit.model.exog_names, name="term")
    rows = np.eye(len(names))[positions]
    if is_pooled:
        chosen = native._take(np.array(positions), np.arange(1))
    else:
        chosen = estimates_of_fit(fit, rows, np.zeros(len(rows)))
    values = pd.Series(chosen.predicted.to_numpy(), names[positions])
    se = chosen.se.to_numpy()
    predictor, log_odds = _linear_predictor(fit)
    info = EstimateInfo((UNBOUNDED,), f"coefficient in {predictor}")
    if odds_ratios and not log_odds:
        raise ValueError(
            f"The coefficients of {predictor} are not log odds ratios. Use the logit link, "
            "or report the coefficients, as combine does by default."
        )
    if odds_ratios:
        values, se = np.exp(values), np.exp(values.to_numpy()) * se
        info = EstimateInfo((RATIO,), f"odds ratio of {odds_of(predictor)}")
    info = info._replace(notes=tuple(getattr(results, "notes", ())))
    return Estimates(values, se, info, chosen._df)
