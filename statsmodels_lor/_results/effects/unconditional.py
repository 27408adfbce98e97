"""The sampling error of averages whose rows were sampled too.

A cluster moves an average through the estimates, by its step, and through its own rows, by
its *spreads*: their share of the deviations from the average.
"""

import numpy as np
from scipy import sparse

from ..._core.covariance.estimators import COVARIANCES
from ..._core.stacks import square_root
from ..._data import limits
from ..._support.features import Feature
from ..._typing import FloatArray
from ..fit_view import FitView


def _triangular(rows: FloatArray) -> FloatArray:
    """At most as many rows as columns, with the same inner products. NaN stays in place."""
    return np.asarray(np.linalg.qr(np.nan_to_num(rows), mode="r") + 0 * rows.sum(axis=0))


def _influence(
    spreads: sparse.csr_matrix, steps: FloatArray, flat: FloatArray
) -> FloatArray:
    """Few rows with the inner products of ``spreads + steps @ flat.T``.

    Clusters that share their first average, as those of one site do, are reduced together,
    in the few columns that they have.
    """
    spreads.sort_indices()
    firsts = np.r_[spreads.indices, -1][spreads.indptr[:-1]]
    order, reduced = np.argsort(firsts, kind="stable"), []
    for rows in np.split(order, np.flatnonzero(np.diff(firsts[order])) + 1):
        columns = np.unique(spreads[rows].indices)
        both = np.zeros((0, len(columns) + steps.shape[1]))
        limits.check_influence(min(len(rows), len(columns)), len(columns))
        size = max(limits.NUMBERS_AT_ONCE // both.shape[1], both.shape[1])
        for part in np.split(rows, range(size, len(rows), size)):
            more = np.hstack([spreads[part][:, columns].toarray(), steps[part]])
            both = _triangular(np.vstack([both, more]))
        reduced.append((columns, *np.hsplit(both, [len(columns)])))
    limits.check_influence(sum(len(own) for _, own, _ in reduced), len(flat))
    parts = []
    for columns, own, shared in reduced:
        parts.append(shared @ flat.T)
        parts[-1][:, columns] += own
    return np.vstack(parts)


def from_spreads(
    fit: FitView, gradient: FloatArray, spreads: sparse.csr_matrix, weighted: bool
) -> FloatArray:
    """The `SamplingError.values` of averages, from their (clusters, averages) spreads.

    ``weighted`` is whether the fit's way of sampling applies to the rows averaged.
    """
    kind, count = COVARIANCES[fit.state.cov_type], fit.state.n_clusters
    if not kind.robust and fit.dispersion != fit.scale:
        raise ValueError(
            "unconditional=True takes the weights for sampling weights, and the naive "
            "covariance does not. Use a robust one."
        )
    if weighted and (fit.sampling.estimated or Feature.DESIGN in fit.sampling.features):
        size, parts = limits.NUMBERS_AT_ONCE // spreads.shape[0] + 1, []
        for start in range(0, spreads.shape[1], size):
            part = fit.sampling.allowed_for(spreads[:, start : start + size].toarray())
            limits.check_influence(len(part), spreads.shape[1])
            parts.append(sparse.csr_matrix(part))
        spreads = sparse.hstack(parts, format="csr")
    if kind.robust and kind.corrected:
        spreads = spreads * np.sqrt(count / (count - 1))
    flat, steps = gradient.reshape(-1, gradient.shape[-1]), fit.cluster_steps()
    # A cluster that was never seen has no step.
    steps = np.pad(steps, [(0, spreads.shape[0] - len(steps)), (0, 0)])
    return from_influence(fit, gradient, _influence(spreads, steps, flat))


def from_influence(fit: FitView, gradient: FloatArray, influence: FloatArray) -> FloatArray:
    """The same, from their (any, averages) influence.

    They gain whatever the fit's covariance has beyond the squares of its steps.
    """
    flat, steps = gradient.reshape(-1, gradient.shape[-1]), fit.cluster_steps()
    beyond = square_root(fit.covariance() - steps.T @ steps)
    compact = _triangular(np.vstack([influence, (flat @ beyond).T])).T
    return compact.reshape(*gradient.shape[:-1], -1)
