"""The last step of a fit: from a solution to its covariances and its cautions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._core.covariance.estimators import COVARIANCES, CovarianceInputs
from .._core.covariance.satterthwaite import Satterthwaite
from .._core.equations.blocks import Equations
from .._core.equations.solver import Point, Solution
from .._messages import warn
from .._support.features import features
from .._typing import FloatArray
from .checks.few_clusters import FewClusterAdvice, basis_parameters
from .fit_options import FitOptions
from .fit_state import FitState
from .sampling_scheme import SamplingScheme

# In standard errors, of any combination of the coefficients.
_MATERIAL_SHIFT = 0.5


class FitLabels(NamedTuple):
    """The names of the parameters, the positions of the intercepts, and the clusters."""

    names: Sequence[str]
    intercepts: Sequence[int]
    clusters: pd.Index
    #: What to fit with the options for few clusters, which a penalised fit lacks.
    to_fit: str = "it"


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
    """The last step of every fit: its covariances, and whether they can be trusted."""
    coordinates, coords, totals = (
        equations.coordinates,
        solution.coords,
        solution.point.totals,
    )
    layout = equations.clusters
    state = FitState(
        coordinates,
        coords,
        len(labels.clusters) if layout.copies is None else layout.n_copies,
        fit_options.control,
        fit_options.cov_type,
        bool(fit_options.use_t) or fit_options.df is not None,
        converged,
        scale,
        df=fit_options.df
        if isinstance(fit_options.df, str | None)
        else float(fit_options.df),
        firth=fit_options.firth,
        bootstrap=fit_options.bootstrap,
    )
    point, bases = solution.point.coords, basis_parameters(labels.names)
    state.n_counted = equations.n_counted
    state.effective_df = sampling.effective_df(equations, point, totals, bases)
    if fit_options.df == "satterthwaite":
        units = sampling.by_sampling_unit(equations, point, totals)[0]
        state.satterthwaite = Satterthwaite.of(
            units, coords, totals.information, sampling.strata
        )
    at = CovarianceInputs(
        equations,
        coords,
        totals,
        state.effective_df,
        scale,
        estimated_scale,
        None,
        deviations,
    )
    # These survive remove_data.
    for kind in {"robust", "naive", fit_options.cov_type} & set(sampling.covariances):
        state.covariances[kind] = sampling.covariance(kind, at)
    state.history = {
        "params": [coordinates.params(iterate) for iterate in solution.iterates],
        "score": [coordinates.score(score) for score in solution.scores],
        "step_size": solution.step_sizes,
    }
    own_df = state.satterthwaite is not None
    asked = FewClusterAdvice(
        COVARIANCES[fit_options.cov_type],
        sampling.independent_units(state.n_clusters),
        state.common_df if state.use_t and not own_df else None,
        own_df,
        sampling.features | features(firth=fit_options.firth),
        labels.to_fit,
        equations.n_counted,
    )
    clusters = labels.clusters if sampling.labels is None else sampling.labels
    state.remarks = asked.remarks(
        state.effective_df, coordinates.basis, labels.names, labels.intercepts
    )
    lone = replace(state.effective_df, lone=layout.among_counted(state.effective_df.lone))
    state.cautions = asked.notes(
        lone, coordinates.basis, labels.names, labels.intercepts, clusters
    )
    sampling.warn()
    if (bootstrap := fit_options.bootstrap) is not None:
        state.remarks.append(
            f"The covariance is that of {bootstrap.n_resamples} resamples of the clusters."
        )
    for caution in state.cautions:
        warn(caution, ValueWarning)
    return state


def note_separation(state: FitState, columns: str | None) -> None:
    """Say that a fit is adjusted, and whether it rests on that. None is for not known."""
    state.separating = (
        "any term that" if columns is None else columns and f"{columns}, which"
    )
    state.remarks.append("The estimates are bias-reduced (firth=True).")
    if columns:
        state.remarks.append(
            f"The categories are separated by {columns}. Only the adjustment keeps those "
            "coefficients finite: the data bound them on one side, so trust the limit of "
            "an interval that is nearer to zero."
        )
    state.cautions += state.warn_if_separated(state.cov_type)


def warn_if_counts(
    state: FitState, equations: Equations, point: Point, weights: FloatArray | None
) -> None:
    """Warn if the weights of an adjusted fit may be counts, and that would matter."""
    if weights is None or (weights % 1).any() or not np.ptp(weights):
        return
    # The plain score is minus the adjustment, which counts would divide by their mean.
    clusters, scores = equations.clusters, equations.scores(point.coords)
    plain = np.average(scores, axis=0, weights=clusters.copies) * clusters.n_copies
    excess = plain * (1 - 1 / clusters.mean(weights))
    if excess @ np.linalg.solve(point.totals.information, excess) > _MATERIAL_SHIFT**2:
        state.cautions.append(
            "The weights are whole numbers, but firth=True takes them as sampling weights, "
            "and adjusts as if each row were one response. If they are counts, the "
            "estimates are shrunk too far: pass them as freq_weights=. If not, divide them "
            "by their mean."
        )
        warn(state.cautions[-1], ValueWarning)
