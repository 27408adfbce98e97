"""The weight matrices of a shared shift.

In the coding of a block, a shift of its linear predictors moves response a along a unit
vector u_a. Only that direction is correlated, so ``V = I + U (R - I) U'`` for an (m, m)
matrix R: the covariances of `Correlations.between`, with the *nugget*, one minus the total
correlation, added to the diagonal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._typing import FloatArray, IntArray
from ..association.shift_correlations import Shift
from ..stacks import cholesky, diagonals
from .matrices import Dense, WeightMatrices

# Up to this size, a nested cluster's R is faster as a dense matrix than as a sparse one.
_LARGEST_DENSE = 24


def shift_direction(slopes: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the (m, K, n) unit vectors u, and the (m, n) information about the shift.

    ``slopes`` (K, m, K, n) are the derivatives of the coded responses in each predictor.
    """
    shift_slopes = slopes.sum(axis=0)
    information = np.maximum(np.einsum("mkn,mkn->mn", shift_slopes, shift_slopes), 1e-300)
    return shift_slopes / np.sqrt(information)[:, None], information


@dataclass(frozen=True)
class _RankOne(WeightMatrices):
    """``R = nugget I + z z'``, for (m, n) columns z. Its powers have the same form."""

    nugget: float
    columns: FloatArray

    @property
    def _lengths(self) -> FloatArray:
        """The (n,) squared lengths ``z'z``, kept above zero."""
        return np.maximum(np.einsum("mn,mn->n", self.columns, self.columns), 1e-300)

    def _gain(self, power: float) -> FloatArray:
        """Return the (n,) g with ``R^power = nugget^power (I + g z z')``."""
        lengths = self._lengths
        return np.asarray(np.expm1(power * np.log1p(lengths / self.nugget)) / lengths)

    def _power(self, vectors: FloatArray, power: float) -> FloatArray:
        """Return ``R^power x`` for each of the (k, m, n) vectors x."""
        along = np.einsum("kmn,mn->kn", vectors, self.columns) * self._gain(power)
        return np.asarray(self.nugget**power * (vectors + along[:, None] * self.columns))

    def times(self, vectors: FloatArray) -> FloatArray:
        return self._power(vectors, 1)

    def solve(self, vectors: FloatArray) -> FloatArray:
        return self._power(vectors, -1)

    def whiten(self, vectors: FloatArray) -> FloatArray:
        return self._power(vectors, -0.5)

    def log_determinants(self) -> FloatArray:
        return np.asarray(
            len(self.columns) * np.log(self.nugget) + np.log1p(self._lengths / self.nugget)
        )

    def inverse_blocks(self, size: int, width: int, count: int) -> FloatArray:
        return ((1 + self._gain(-1) * self.columns**2) / self.nugget)[None, None]


class _Grouped(WeightMatrices):
    """``R = nugget (I + Z Z')``, where Z has a column for each group of each level.

    Woodbury's identity leaves ``I + Z'Z`` to factor. With the finest level first, its
    factor is as sparse as itself, in a hierarchy and where many groups cross a few.
    """

    def __init__(self, nugget: float, groups: IntArray, entries: FloatArray) -> None:
        """Build and factor Z from each response's (levels, m, n) groups and entries."""
        codes = [np.unique(level.ravel(), return_inverse=True)[1] for level in groups]
        counts = np.array([level.max() + 1 for level in codes])
        order = np.argsort(-counts, kind="stable")
        starts = (np.cumsum(counts[order]) - counts[order])[np.argsort(order)]
        self._nugget, self._columns = nugget, np.array(codes) + starts[:, None]
        self._shape = groups[0].shape
        rows = np.tile(np.arange(groups[0].size), len(groups))
        self._design = sparse.csr_matrix(
            (entries.ravel() / np.sqrt(nugget), (rows, self._columns.ravel()))
        )
        inner = self._design.T @ self._design + sparse.identity(counts.sum())
        self._factor = splu(
            inner.tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def _regress(self, vectors: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the residuals and (groups, k) effects of a ridge regression on Z."""
        flat = vectors.reshape(len(vectors), -1).T
        effects = self._factor.solve(self._design.T @ flat)
        return (flat - self._design @ effects).T.reshape(vectors.shape), effects

    def times(self, vectors: FloatArray) -> FloatArray:
        flat = vectors.reshape(len(vectors), -1).T
        product = flat + self._design @ (self._design.T @ flat)
        return np.asarray(self._nugget * product.T.reshape(vectors.shape))

    def solve(self, vectors: FloatArray) -> FloatArray:
        return self._regress(vectors)[0] / self._nugget

    def whiten(self, vectors: FloatArray) -> FloatArray:
        """Stack the ridge residuals on the groups' effects, shared among their rows."""
        residuals, effects = self._regress(vectors)
        per_response = effects.T / np.sqrt(np.bincount(self._columns.ravel()))
        below = per_response[:, self._columns].reshape(len(vectors), -1, vectors.shape[2])
        return np.concatenate([residuals, below], axis=1) / np.sqrt(self._nugget)

    def log_determinants(self) -> FloatArray:
        (size, count), pivots = self._shape, self._factor.U.diagonal()[self._factor.perm_c]
        cluster = np.empty(len(pivots), dtype=np.intp)
        cluster[self._columns] = np.tile(np.arange(count), size)
        return np.asarray(
            size * np.log(self._nugget) + np.bincount(cluster, np.log(pivots))
        )

    def inverse_blocks(self, size: int, width: int, count: int) -> FloatArray:
        # With L = I - N, the inverse of L is (I + N)(I + N^2)(I + N^4)...
        # The product is finite, since N is strictly triangular.
        factor = self._factor
        solved = self._design.T.tocsr()[np.argsort(factor.perm_r)]
        power = -sparse.tril(factor.L, -1, "csr")
        while power.nnz:
            solved, power = solved + power @ solved, power @ power
        correction = solved.multiply(solved).T @ (1 / factor.U.diagonal())
        return np.asarray((1 - correction).reshape(1, 1, size, count) / self._nugget)


@dataclass(frozen=True)
class ShiftMatrices(WeightMatrices):
    """``V = I + U (R - I) U'``, with (m, K, n) ``direction`` as U and ``inner`` as R."""

    direction: FloatArray
    inner: WeightMatrices

    def _along(self, vectors: FloatArray) -> FloatArray:
        """Return the (k, m, n) components ``U' x`` of each vector x."""
        split = vectors.reshape(len(vectors), *self.direction.shape)
        return np.asarray(np.einsum("pmkn,mkn->pmn", split, self.direction))

    def _moved(self, vectors: FloatArray, amounts: FloatArray) -> FloatArray:
        """Return ``x + U amounts`` for each vector x."""
        moved = (amounts[:, :, None] * self.direction).reshape(vectors.shape)
        return np.add(moved, vectors, out=moved)

    def times(self, vectors: FloatArray) -> FloatArray:
        along = self._along(vectors)
        return self._moved(vectors, self.inner.times(along) - along)

    def solve(self, vectors: FloatArray) -> FloatArray:
        along = self._along(vectors)
        return self._moved(vectors, self.inner.solve(along) - along)

    def whiten(self, vectors: FloatArray) -> FloatArray:
        along = self._along(vectors)
        whitened, extra_rows = np.split(self.inner.whiten(along), [along.shape[1]], axis=1)
        moved = self._moved(vectors, whitened - along)
        return np.concatenate([moved, extra_rows], axis=1) if extra_rows.size else moved

    def log_determinants(self) -> FloatArray:
        return self.inner.log_determinants()

    def inverse_blocks(self, size: int, width: int, count: int) -> FloatArray:
        unit = self.direction.swapaxes(0, 1)
        gain = self.inner.inverse_blocks(size, 1, count) - 1
        return np.asarray(np.eye(width)[..., None, None] + gain * unit * unit[:, None])


def shift_numbers(shift: Shift, size: int) -> int:
    """Estimate the array entries in the R of one cluster of ``size`` responses."""
    n_levels = len(shift.layout.groups)
    dense = shift.layout.times is not None or (n_levels > 1 and size <= _LARGEST_DENSE)
    return 4 * size * size if dense else 20 * size * n_levels


def shift_matrices(
    shift: Shift, rows: IntArray, slopes: FloatArray, weights: FloatArray | None = None
) -> ShiftMatrices:
    """Return V for (m, n) rows, given the (K, m, K, n) slopes of their coded responses."""
    direction, information = shift_direction(slopes)
    return ShiftMatrices(direction, score_matrices(shift, rows, information, weights))


def score_matrices(
    shift: Shift, rows: IntArray, information: FloatArray, weights: FloatArray | None
) -> WeightMatrices:
    """Return the matrices R of (m, n) rows, given their information about the shift.

    Weights that vary within a cluster scale the loadings as they do the derivatives.
    Otherwise the gap between heavy and light rows would seem to tell of a shared shift.
    """
    if weights is not None:
        information = information * weights / np.maximum(weights.mean(axis=0), 1e-300)
    loadings = np.sqrt(information / shift.mean_information)
    parts = shift.correlations
    nugget = 1 - parts.total
    levels = np.flatnonzero(parts.steady)
    if not (parts.fading.any() or levels.any()):
        return _RankOne(nugget, np.sqrt(parts.steady[0]) * loadings)
    if not parts.fading.any() and len(rows) > _LARGEST_DENSE:
        entries = np.sqrt(parts.steady[levels])[:, None, None] * loadings
        return _Grouped(nugget, shift.layout.groups[:, rows][levels], entries)
    distinct = shift.layout.one_pattern(rows)
    pairs = shift.layout.between(distinct[:, None], distinct[None])
    dense = parts.between(*pairs, loadings[:, None] * loadings)
    diagonals(dense)[:] += nugget
    return Dense(cholesky(dense), 0)
