"""The last step of a fit: from a solution to the `FitState` with its covariances."""

import functools

import numpy as np

from .._core.covariance.estimators import COVARIANCES, CovarianceInputs
from .._core.equations.blocks import Equations
from .._core.equations.solver import Solution
from .._support.features import Feature
from .._typing import FloatArray
from .checks.few_clusters import FewClusterAdvice, basis_parameters
from .fit_options import FitOptions
from .fit_state import FitLabels, FitState
from .joint_reference import JointReference
from .sampling_scheme import SamplingScheme


def conclude(
    equations: Equations,
    solution: Solution,
    converged: bool,
    fit_options: FitOptions,
    labels: FitLabels,
    sampling: SamplingScheme,
    scale: float = 1.0,
    estimated_scale: bool = False,
    deviations: FloatArray | None = None,
) -> FitState:
    """Return the state of a solved fit, with its covariances and degrees of freedom.

    ``deviations`` are the scaled differences of any refits from the estimate.
    """
    coordinates, clusters = equations.coordinates, equations.clusters
    coords, point, df = solution.coords, solution.point, fit_options.df
    bases = basis_parameters(labels.names)
    state = FitState(
        coordinates=coordinates,
        coords=coords,
        n_clusters=len(labels.clusters) if clusters.copies is None else clusters.n_copies,
        control=fit_options.control,
        cov_type=fit_options.cov_type,
        use_t=bool(fit_options.use_t) or df is not None,
        converged=converged,
        scale=scale,
        effective_df=sampling.effective_df(equations, point.coords, point.totals, bases),
        df=df if isinstance(df, str | None) else float(df),
        firth=fit_options.firth,
        bootstrap=fit_options.bootstrap,
        n_counted=equations.n_counted,
        auto=fit_options.auto,
    )
    inputs = CovarianceInputs(
        equations,
        coords,
        point.totals,
        state.effective_df,
        scale,
        estimated_scale,
        deviations=deviations,
    )
    if fit_options.wants_observed:
        to_observed = sampling.to_observed(inputs._replace(coords=point.coords))
        if fit_options.information or is_positive(to_observed, point.totals.information):
            state.to_observed = to_observed
            inputs = inputs._replace(to_observed=to_observed)
    if df == "satterthwaite":
        state.satterthwaite = sampling.contrast_df(fit_options.cov_type, inputs)
    # These are computed now, so that they survive remove_data.
    for kind in {"robust", "naive", fit_options.cov_type} & set(sampling.covariances):
        state.covariances[kind] = sampling.covariance(kind, inputs)
    state.report(sampling.covariance_notes(fit_options.cov_type, inputs))
    state.joint = _joint_reference(state, inputs, sampling)
    if COVARIANCES[state.cov_type].robust:
        advice = FewClusterAdvice.of(state, labels, sampling)
        state.contrast_check = functools.partial(
            advice.contrast_warnings, state.effective_df
        )
    state.history = {
        "params": [coordinates.params(iterate) for iterate in solution.iterates],
        "score": [coordinates.score(score) for score in solution.scores],
        "step_size": solution.step_sizes,
    }
    return state


def is_positive(to_observed: FloatArray, information: FloatArray) -> bool:
    """Return whether the observed information A is positive definite, given ``A^-1 I``."""
    inverse = to_observed @ np.linalg.inv(information)
    return bool(
        np.isfinite(inverse).all() and np.linalg.eigvalsh(inverse + inverse.T)[0] > 0
    )


def _joint_reference(
    state: FitState, inputs: CovarianceInputs, sampling: SamplingScheme
) -> JointReference:
    """Return how a fit with these covariances tests several restrictions together."""
    if not COVARIANCES[state.cov_type].robust:
        return JointReference()
    rao_scott = None
    if state.auto and state.satterthwaite:
        rao_scott = sampling.rao_scott(inputs, sampling.steps(state.cov_type, inputs))
    adjusted = state.auto or Feature.DESIGN in sampling.features
    return JointReference(
        sampling.independent_units(state.n_clusters) - 1, adjusted, rao_scott
    )
