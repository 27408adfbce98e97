"""The weight matrices of statsmodels' indicator rows, for its methods that ask for them.

statsmodels expands each response into K indicator rows, ``Y > j`` or ``Y == j``, and asks
for one cluster's matrix at a time, as in its score test. Here they are all computed in
batches, at the first request after the model has changed its means. A fit needs none.
"""

from typing import Any

import numpy as np
from statsmodels.genmod.generalized_estimating_equations import GEE

from .._core.association.joint import JointDistribution
from .._core.association.shift_correlations import Shift
from .._core.equations.shift_matrices import shift_matrices
from .._core.equations.weight_matrix import correlation, largest_whole, safe_factor
from .._core.marginal.coding import ResponseCoding
from .._core.marginal.links import CumulativeLink
from .._core.stacks import solve_lower
from .._model.problem import Problem
from .._typing import FloatArray, IntArray
from .input_checks import input_error

# statsmodels subtracts means from indicators, so a probability below this is noise.
_RESOLUTION = 1e-15


class IndicatorRows:
    """The indicator rows of statsmodels' ``model``, under one working association.

    ``problem`` is the native form of the model, and ``joint`` is None for independence.
    """

    def __init__(
        self,
        model: GEE,
        problem: Problem,
        joint: JointDistribution | Shift | None,
        floor: float,
    ) -> None:
        self.model, self.problem = model, problem
        self.joint, self.floor = joint, floor
        self.sample, self.link = problem.data.sample, problem.spec.link
        self._width = width = len(model.endog_values) - 1
        # Cell probabilities are recoding @ means, plus one in a single cell.
        self._recoding = np.eye(width + 1, width)
        if self.link.ordinal:
            self._recoding = np.eye(width + 1, width, -1) - self._recoding
        else:
            self._recoding[-1] = -1
        # The model's cached means, and the `_inverse_roots` of every cluster at them.
        self._means: Any = None
        self._roots: list[FloatArray] = []
        self._n_shrunk = 0

    def nominal_mean_deriv(self, exog: FloatArray, lin_pred: FloatArray) -> FloatArray:
        """Return the derivative of a cluster's means, with terms between categories."""
        _, jacobian = self.link.evaluate(lin_pred.reshape(-1, self._width).T)
        rows = exog.reshape(-1, self._width, exog.shape[1])
        return np.asarray(jacobian[:-1].transpose(2, 0, 1) @ rows).reshape(exog.shape)

    def _inverse_roots(self, means: FloatArray, rows: IntArray) -> tuple[FloatArray, int]:
        """Return (n, d, d) matrices W with ``W' W = V^-1``, and how many V were shrunk.

        ``means`` (K, m, n) and ``rows`` (m, n) are in time order, and the columns of
        W in the order of statsmodels' rows.
        """
        width, size, count = means.shape
        if size > largest_whole(width + 1):
            raise input_error(
                f"This method of statsmodels needs the whole weight matrix of a cluster of "
                f"{size:,} responses, which is too large.",
                self.model,
            )
        cells = np.tensordot(self._recoding, means, 1)
        cells[0 if self.link.ordinal else -1] += 1
        if not cells.min() > -1e-12:
            raise input_error(
                "statsmodels' solver reached invalid probabilities. Leave out "
                "start_params, or give better ones.",
                self.model,
            )
        cells = np.maximum(cells, _RESOLUTION)
        contrasts = ResponseCoding.at(cells)
        recoded = contrasts.apply(self._recoding[:, :, None, None])
        columns = np.zeros((size, width, size, width, count))
        place = np.argsort(np.argsort(rows, axis=0), axis=0)
        at = place, slice(None), np.arange(size)[:, None], slice(None), np.arange(count)
        columns[at] = recoded.transpose(2, 3, 1, 0)
        roots, n_shrunk = columns.reshape(size * width, size * width, count), 0
        if isinstance(self.joint, Shift):
            assert isinstance(self.link, CumulativeLink)
            eta = self.link.distribution.quantile(np.clip(means, 1e-300, 1 - _RESOLUTION))
            slopes = contrasts.apply(self.link.evaluate(eta)[1]).transpose(1, 2, 0, 3)
            matrices = shift_matrices(self.joint, rows, slopes)
            roots = solve_lower(matrices.root(size * width, count), roots)
        elif self.joint is not None and size > 1:
            tables, _ = self.joint.tables(cells, rows)
            factors, shrunk = safe_factor(correlation(tables, contrasts), width, self.floor)
            roots, n_shrunk = solve_lower(factors, roots, width), len(shrunk)
        return np.ascontiguousarray(roots.transpose(2, 1, 0)), n_shrunk

    def _refresh(self) -> None:
        """Compute every cluster's matrix, unless the model's means are unchanged."""
        cached = self.model.cached_means
        if cached is self._means:
            return
        clusters = self.sample.panel.clusters
        means = np.empty((len(clusters.cluster), self._width))
        stacked = np.concatenate([mean for mean, _ in cached]).reshape(means.shape)
        means[np.argsort(clusters.cluster, kind="stable")] = stacked
        by_cluster: dict[int, FloatArray] = {}
        self._n_shrunk = 0
        for batch in clusters.batches(lambda m: 3 * (m * self._width) ** 2):
            roots, n_shrunk = self._inverse_roots(means.T[:, batch.rows], batch.rows)
            by_cluster.update(zip(batch.clusters.tolist(), roots, strict=True))
            self._n_shrunk += n_shrunk
        self._means, self._roots = cached, [by_cluster[i] for i in range(clusters.count)]

    def n_shrunk(self) -> int:
        """Return how many clusters' matrices are shrunk at the model's present means."""
        self._refresh()
        return self._n_shrunk

    def inverse_root(self, means: FloatArray, index: int) -> FloatArray:
        """Return W with ``W' W = V^-1`` for the weight matrix V of one cluster."""
        cached = self.model.cached_means
        if cached is not None and means is cached[index][0]:
            self._refresh()
            return self._roots[index]
        clusters = self.sample.panel.clusters
        rows = np.flatnonzero(clusters.cluster == index)
        order = np.argsort(clusters.occasion[rows])
        ordered = means.reshape(-1, self._width)[order].T
        return self._inverse_roots(ordered[..., None], rows[order, None])[0][0]

    def covariance(self, means: FloatArray, index: int) -> FloatArray:
        """Return the weight matrix V of one cluster, at these means of its indicators."""
        root = np.linalg.inv(self.inverse_root(means, index))
        return root @ root.T
