"""The last step of a fit: from a solution to its covariances and its cautions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._estimation.blocks import Equations
from .._estimation.covariances import COVARIANCES, Evaluated
from .._estimation.satterthwaite import Satterthwaite
from .._estimation.solver import Point, Solution
from .._estimation.support import find_support
from .._messages import warn
from .._typing import FloatArray
from .few_clusters import Sandwich, basis_parameters
from .request import Request
from .solved import Solved
from .weighting import Weighting

# In standard errors, of any combination of the coefficients.
_MATERIAL_SHIFT = 0.5


class Labels(NamedTuple):
    """The names of the parameters, the positions of the intercepts, and the clusters."""

    names: Sequence[str]
    intercepts: Sequence[int]
    clusters: pd.Index
    #: The function whose model has our options of ``fit``, if this model lacks them.
    full_model: str | None = None


def conclude(
    equations: Equations,
    solution: Solution,
    converged: bool,
    request: Request,
    labels: Labels,
    weighting: Weighting,
    scale: float = 1.0,
    weight_unit: float = 1.0,
) -> Solved:
    """The last step of every fit: its covariances, and whether they can be trusted."""
    coordinates, coords, totals = (
        equations.coordinates,
        solution.coords,
        solution.point.totals,
    )
    solved = Solved(
        coordinates,
        coords,
        len(labels.clusters),
        request.control,
        request.cov_type,
        bool(request.use_t) or request.df is not None,
        converged,
        scale,
        df=request.df if isinstance(request.df, str | None) else float(request.df),
        firth=request.firth,
    )
    bases = basis_parameters(labels.names)
    units, over_units = weighting.sampled(equations, solution.point.coords, totals)
    solved.support = find_support(
        units, solution.point.coords, over_units, weighting.residual_weights, bases
    )
    if request.df == "satterthwaite":
        solved.satterthwaite = Satterthwaite.of(equations, coords, totals.information)
    # These survive remove_data.
    for kind in {"robust", "naive", request.cov_type} & set(weighting.covariances):
        at = Evaluated(equations, coords, totals, solved.support, scale, weight_unit)
        solved.covariances[kind] = weighting.covariance(kind, at)
    solved.history = {
        "params": [coordinates.params(iterate) for iterate in solution.iterates],
        "score": [coordinates.score(score) for score in solution.scores],
        "step_size": solution.step_sizes,
    }
    own_df = solved.satterthwaite is not None
    asked = Sandwich(
        COVARIANCES[request.cov_type],
        solved.n_clusters if weighting.df is None else int(weighting.df) + 1,
        solved.common_df if solved.use_t and not own_df else None,
        own_df,
        weighting.estimated,
        labels.full_model,
        firth=request.firth,
        survey=weighting.df is not None,
    )
    clusters = labels.clusters if weighting.labels is None else weighting.labels
    solved.remarks = asked.remarks(
        solved.support, coordinates.basis, labels.names, labels.intercepts
    )
    solved.cautions = asked.notes(
        solved.support, coordinates.basis, labels.names, labels.intercepts, clusters
    )
    weighting.warn()
    for caution in solved.cautions:
        warn(caution, ValueWarning)
    return solved


def note_separation(solved: Solved, columns: str | None) -> None:
    """Say that a fit is adjusted, and whether it rests on that. None is for not known."""
    solved.separating = (
        "any term that" if columns is None else columns and f"{columns}, which"
    )
    solved.remarks.append("The estimates are bias-reduced (firth=True).")
    if columns:
        solved.remarks.append(
            f"The categories are separated by {columns}. Only the adjustment keeps those "
            "coefficients finite: the data bound them on one side, so trust the limit of "
            "an interval that is nearer to zero."
        )
    solved.cautions += solved.warn_if_separated(solved.cov_type)


def warn_if_counts(
    solved: Solved, equations: Equations, point: Point, weights: FloatArray | None
) -> None:
    """Warn if the weights of an adjusted fit may be counts, and that would matter."""
    if weights is None or (weights % 1).any() or not np.ptp(weights):
        return
    # The plain score is minus the adjustment, which counts would divide by their mean.
    excess = equations.scores(point.coords).sum(axis=0) * (1 - 1 / weights.mean())
    if excess @ np.linalg.solve(point.totals.information, excess) > _MATERIAL_SHIFT**2:
        solved.cautions.append(
            "The weights are whole numbers, but firth=True takes them as sampling weights, "
            "and adjusts as if each row were one response. If they are counts, the "
            "estimates are shrunk too far: pass them as freq_weights=. If not, divide them "
            "by their mean."
        )
        warn(solved.cautions[-1], ValueWarning)
