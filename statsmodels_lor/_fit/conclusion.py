"""The last step of a fit: from a solution to the `FitState` with its covariances."""

from .._core.covariance.estimators import CovarianceInputs
from .._core.covariance.satterthwaite import Satterthwaite
from .._core.equations.blocks import Equations
from .._core.equations.solver import Solution
from .._typing import FloatArray
from .checks.few_clusters import basis_parameters
from .fit_options import FitOptions
from .fit_state import FitLabels, FitState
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
    )
    if df == "satterthwaite":
        units = sampling.by_sampling_unit(equations, point.coords, point.totals)[0]
        state.satterthwaite = Satterthwaite.of(
            units, coords, point.totals.information, sampling.strata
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
    # These are computed now, so that they survive remove_data.
    for kind in {"robust", "naive", fit_options.cov_type} & set(sampling.covariances):
        state.covariances[kind] = sampling.covariance(kind, inputs)
    state.history = {
        "params": [coordinates.params(iterate) for iterate in solution.iterates],
        "score": [coordinates.score(score) for score in solution.scores],
        "step_size": solution.step_sizes,
    }
    return state
