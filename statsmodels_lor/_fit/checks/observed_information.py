"""Whether the expected information makes a standard error too small.

That happens when the spread of the responses varies with the covariates. The observed
information shows it, but costs a good part of a fit. So it is computed only after a cheap
test has found such a variation.
"""

import numpy as np
from scipy import stats

from ..._core.covariance.estimators import COVARIANCES, CovarianceInputs
from ..._core.equations.multinomial import MultinomialEquations
from ..._core.equations.solver import Point
from ..._core.stacks import group_sums
from ..._notes import Note, as_warning
from ..._typing import FloatArray
from ..conclusion import is_positive
from ..fit_state import FitLabels, FitState
from ..sampling_scheme import SamplingScheme

# The level of the cheap test, over all the columns.
_LEVEL = 0.02
# The least excess in the squared scores, and then in a standard error, that matters.
_MATERIAL_SPREAD = 0.1
_MATERIAL_RATIO = 1.1
_MOST_NAMED = 4

_NOT_POSITIVE = (
    "The observed information is not positive definite, so its standard errors cannot be "
    'trusted. Use a simpler structure or fewer terms, or information="expected".'
)


def _spread_varies(
    equations: MultinomialEquations, coords: FloatArray, sampling: SamplingScheme, df: float
) -> bool:
    """Return whether the responses' spread varies, beyond chance, with some column.

    A response's standardised score for a shift should have the same mean square in every
    row. This tests for a trend in each column, given the others, and in its square.
    """
    data, clusters = equations.regression, equations.clusters
    scores, information = equations.shift_scores(coords).T
    for weights in data.weights, data.residual_weights:
        information = information if weights is None else information * weights
    copies = 1 if clusters.row_copies is None else clusters.row_copies
    information = information / np.sum(information * copies)
    counted = information * copies
    excess = information * (scores**2 - np.sum(counted * scores**2))
    transform, columns = equations.design_transform, data.exog @ equations.design_transform
    columns *= np.sqrt(counted)[:, None]
    inverse = np.linalg.inv(columns.T @ columns)
    # These are the columns of the design, each given the others, and of unit length.
    dual = transform @ inverse @ transform.T
    columns = np.matmul(data.exog, dual / np.sqrt(np.diag(dual)), out=columns)
    trends = group_sums(columns, clusters.cluster, clusters.count, excess)
    columns **= 2
    sums = np.hstack(
        [trends, group_sums(columns, clusters.cluster, clusters.count, excess)]
    )
    totals = np.abs(sums.sum(axis=0) if clusters.copies is None else clusters.copies @ sums)
    if not (material := totals > _MATERIAL_SPREAD).any():
        return False
    rows = sampling.design_scores(clusters.sqrt_weighted(sums, centred=True))
    critical = stats.t.isf(_LEVEL / 2 / len(totals), df)
    return bool((material & (totals > critical * np.linalg.norm(rows, axis=0))).any())


def information_notes(
    equations: MultinomialEquations,
    point: Point,
    state: FitState,
    labels: FitLabels,
    sampling: SamplingScheme,
) -> list[Note]:
    """Return a warning on standard errors that the observed information would raise."""
    robust = COVARIANCES[state.cov_type].robust and not sampling.uses_refits(state.cov_type)
    if state.to_observed is not None or state.auto or state.firth or not robust:
        return []
    if not equations.regression.link.ordinal:
        return []
    df = max(sampling.independent_units(state.n_clusters) - 1, 1)
    if not _spread_varies(equations, point.coords, sampling, df):
        return []
    inputs = CovarianceInputs(equations, point.coords, point.totals, state.effective_df)
    to_observed = sampling.to_observed(inputs)
    if not is_positive(to_observed, point.totals.information):
        return []
    observed = COVARIANCES["robust"].observed(
        state.covariances[state.cov_type], to_observed
    )
    errors = np.sqrt(np.maximum(np.diag(state.shown(state.cov_type)), 0))
    larger = np.sqrt(np.maximum(np.diag(state.coordinates.covariance(observed)), 0))
    suspects = set(range(len(errors))) - set(labels.intercepts)
    ratios = {at: larger[at] / errors[at] for at in suspects if errors[at] > 0}
    raised = sorted(
        (at for at in ratios if ratios[at] > _MATERIAL_RATIO), key=lambda at: -ratios[at]
    )
    if not raised:
        return []
    shown = ", ".join(
        f"{labels.names[at]!r} ({errors[at]:.3g} against {larger[at]:.3g})"
        for at in raised[:_MOST_NAMED]
    )
    more = f" and {len(raised) - _MOST_NAMED} more" if len(raised) > _MOST_NAMED else ""
    message = (
        f"The standard errors are smaller than with the observed information for {shown}"
        f"{more}. The spread of the responses varies more than the model allows, so these "
        'intervals are too short. Fit with cov_type="auto".'
    )
    return [as_warning("information", message, (labels.names[at] for at in raised))]


def positivity_notes(state: FitState, point: Point) -> list[Note]:
    """Return a warning if the fit's observed information is not positive definite."""
    if state.to_observed is None or is_positive(
        state.to_observed, point.totals.information
    ):
        return []
    return [as_warning("information", _NOT_POSITIVE)]
