"""A fit's coefficients, or linear combinations of them, as `Estimates`."""

import contextlib
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import OrdinalGEE

from ..._compat import internals
from ..._core.covariance.effective_df import EffectiveDF
from ..._core.stacks import square_root
from ..._data.intercept import INTERCEPT
from ..._fit.fit_state import SamplingError
from ..._fit.joint_reference import JointReference
from ..._messages import label, listing, suggestion
from ..._support.members import Unsupported
from ..._typing import DegreesOfFreedom, FloatArray
from ..base_results import BaseResults, view_of
from ..model_tables import ModelTables
from ..parameter_results import coding_of, terms_of_results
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
        return _log_odds_ratios(fit) or sorted(
            at for positions in slopes for at in positions
        )
    known = by_term | known
    for name in names_of(terms):
        if name not in known:
            raise ValueError(
                f"{name!r} is not one of the terms or coefficients {listing(known, 20)}."
                + suggestion(name, known)
            )
    return list(dict.fromkeys(at for name in names_of(terms) for at in known[name]))


def _log_odds_ratios(fit: Any) -> list[int] | None:
    """Return the positions of a fit's log odds ratios, or None if it has no such scale."""
    ours = isinstance(fit, ModelTables)
    return fit._log_odds_ratios if ours else internals.logistic_slopes(fit)


def _linear_predictor(fit: Any) -> str:
    """Return words for what a fit's coefficients act on."""
    if isinstance(fit, ModelTables) and fit._table_spec is not None:
        return fit._table_spec.equation
    if _log_odds_ratios(fit) is None:
        return "the model"
    return "logit P(Y > j)" if isinstance(fit.model, OrdinalGEE) else "logit P(event)"


def _references(fit: Any, shown: pd.Index) -> dict[str, object]:
    """Return what some coefficients compare with, where their names do not say."""
    references: dict[str, object] = {}
    if isinstance(fit, ModelTables) and (spec := fit._table_spec):
        labels = [label(category) for category in spec.categories]
        if spec.reference_label is not None:
            references[f"the reference category of {spec.response}"] = spec.reference_label
        elif spec.link.ordinal:
            references[f"the order of {listing(sorted(labels))}"] = " < ".join(labels)
    for term in terms_of_results(fit) if isinstance(fit, BaseResults) else ():
        if any(part.startswith(f"{term}[") for name in shown for part in name.split(":")):
            with contextlib.suppress(ValueError, Unsupported):
                levels, codes, _ = coding_of(fit, term)
                bases = [v for v, row in zip(levels, codes, strict=True) if not row.any()]
                references[f"the reference level of {term}"] = listing(bases or levels)
    return references


def coefficients_of(results: Any, terms: Any, odds_ratios: bool) -> Estimates:
    """Return some coefficients of one fit or of pooled fits, or else their odds ratios.

    ``terms`` names terms of the formula or single coefficients. None means all but the
    intercepts. The estimates have the fit's notes, and keep no covariance. Their
    ``origin`` has the reference levels.
    """
    native = internals.native_results(results)
    is_pooled = isinstance(native, Estimates)
    fit = internals.unwrap(native.fits[0] if is_pooled else native)
    names = pd.Index(fit.model.exog_names, name="term")
    if np.shape(fit.params) != names.shape:
        raise ValueError("These results do not have one coefficient for each column.")
    positions = _positions_of_terms(fit, terms)
    if not positions:
        raise ValueError("There are no coefficients to show. Name some with terms=.")
    predictor = _linear_predictor(fit)
    others = np.setdiff1d(positions, _log_odds_ratios(fit) or [])
    if odds_ratios and others.size:
        raise ValueError(
            f"The coefficients {listing(names[others], 3)} of {predictor} are not log odds "
            "ratios. Those are the slopes under a logit link, with no penalty. Report the "
            "coefficients, as combine does by default."
        )
    if is_pooled:
        chosen = native._take(np.array(positions), np.arange(1))
    else:
        rows = np.eye(len(names))[positions]
        chosen = estimates_of_fit(fit, rows, np.zeros(len(rows)))
    values = pd.Series(chosen.predicted.to_numpy(), names[positions])
    se = chosen.se.to_numpy()
    info = EstimateInfo((UNBOUNDED,), f"coefficient in {predictor}")
    if odds_ratios:
        values, se = np.exp(values), np.exp(values.to_numpy()) * se
        info = EstimateInfo((RATIO,), f"odds ratio of {odds_of(predictor)}")
    info = info._replace(
        notes=tuple(getattr(results, "notes", ())),
        origin=(("references", _references(fit, values.index)),),
    )
    return Estimates(values, se, info, chosen._df)
