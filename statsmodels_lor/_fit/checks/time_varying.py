"""Covariates that change within a cluster in ways that a working association gets wrong.

No test of the fit finds these reliably, so they are recognised from the design.
"""

import numpy as np

from ..._core.clusters import Clusters
from ..._core.equations.blocks import Equations, InvalidMean
from ..._core.equations.solver import solve
from ..._core.stacks import group_sums
from ..._data.sample import Sample
from ..._notes import Note, as_note
from ..._typing import FloatArray, IntArray
from ..fit_state import FitState

# A column is taken for the previous response if that explains this share of its variance.
_EXPLAINED = 0.9
_ROWS_READ = 2_000
_LEAST_SPARE_PAIRS = 20
_MAXITER, _CTOL = 30, 1e-4
_MOST_NAMED = 3


def has_previous_response(sample: Sample, exog: FloatArray) -> bool:
    """Return whether a column of the design is a function of the response before it."""
    clusters, size = sample.panel.clusters, len(sample.categories)
    order = clusters.order[:_ROWS_READ]
    same_cluster = np.diff(clusters.cluster[order]) == 0
    before, after = order[:-1][same_cluster], order[1:][same_cluster]
    if len(after) < 2 * size + _LEAST_SPARE_PAIRS:
        return False
    values, previous = exog[after], sample.codes[before]
    changing = (values != exog[before]).any(axis=0) & (np.ptp(values, axis=0) > 0)
    if not changing.any():
        return False
    values = values[:, changing] - values[:, changing].mean(axis=0)
    counts = np.bincount(previous, minlength=size)
    explained = (group_sums(values, previous, size) ** 2).T @ (1 / np.maximum(counts, 1))
    total = (values**2).sum(axis=0)
    unexplained = (total - explained) / (len(values) - size) / (total / (len(values) - 1))
    return bool((unexplained < 1 - _EXPLAINED).any())


def _starts_and_stays(column: FloatArray, when: IntArray, clusters: Clusters) -> bool:
    """Return whether a 0/1 column switches on within clusters, at times of their own.

    It must never switch off, and must stay on for more than one value of ``when``.
    """
    starts = np.cumsum(clusters.sizes) - clusters.sizes
    on, when = column[clusters.order] > 0, when[clusters.order]
    last_off = np.maximum.reduceat(np.where(on, -1, when), starts)
    first_on = np.minimum.reduceat(np.where(on, when, when.max() + 1), starts)
    last_on = np.maximum.reduceat(np.where(on, when, -1), starts)
    switches = (last_off >= 0) & (last_on >= 0)
    if (last_off >= first_on).any() or not (switches & (last_on > first_on)).any():
        return False
    # A column that is off until one occasion, and then on in every cluster, is only time.
    shares = np.bincount(when, on)[np.unique(when)] / np.unique(when, return_counts=True)[1]
    return bool((shares % 1).any() or np.count_nonzero(np.diff(shares)) > 1)


def starting_columns(
    exog: FloatArray, clusters: Clusters, orders: list[IntArray]
) -> list[int]:
    """Return the 0/1 columns that look like a treatment that starts within the clusters.

    Each of the ``orders`` numbers the rows of a cluster in what may be the order of time.
    """
    binary = np.flatnonzero(((exog == 0) | (exog == 1)).all(axis=0)).tolist()
    return [
        c
        for c in binary
        if clusters.varies(exog[:, c])
        and any(_starts_and_stays(exog[:, c], when, clusters) for when in orders)
    ]


def gradual_effect_notes(
    positions: list[int], names: list[str], independent: Equations, state: FitState
) -> list[Note]:
    """Return a note on such treatments' coefficients, beside those under independence."""
    try:
        solution = solve(independent, state.coords, _MAXITER, _CTOL)
    except InvalidMean:
        return []
    others = state.coordinates.params(solution.coords)
    shown = "; ".join(
        f"{names[at]!r} is {state.params[at]:.3g}"
        + (f", and {others[at]:.3g} under independence" if solution.converged else "")
        for at in positions[:_MOST_NAMED]
    )
    message = (
        "A treatment seems to start within the clusters, and this structure takes its "
        f"effect mostly from the responses just before and after the start: {shown}. If "
        "the effect builds gradually, that understates it. Then give the model a factor "
        "for the time on treatment, or use cov_struct=LORIndependence()."
    )
    return [as_note("gradual_effect", message, (names[at] for at in positions))]
