"""The terms of ``D' V^-1 r`` on a long scale, from the two bands of each response's D."""

from functools import cached_property

import numpy as np
from scipy import linalg

from ..._typing import FloatArray
from ..clusters import Batch
from ..marginal.coding import ResponseCoding
from ..stacks import gram, mix
from .blocks import Block
from .matrices import WeightMatrices
from .multinomial import MultinomialEquations
from .shift_matrices import ShiftMatrices

# The most terms of the series for a response's deletion.
_MOST_TERMS = 100


class BandedBlock(Block):
    """A block that never forms D, whose entries would grow as the squared categories.

    A response's contrast j moves only with the predictors j and j - 1. The (m, K, n)
    ``_main`` and ``_before`` are those two bands of its derivative.
    """

    matrices: ShiftMatrices

    def __init__(
        self,
        whole: MultinomialEquations,
        batch: Batch,
        columns: FloatArray,
        cells: FloatArray,
        density: FloatArray,
        information: FloatArray,
        correlations: WeightMatrices,
    ) -> None:
        """Set up from a batch's (q, m, n) orthonormal columns, the first of them constant.

        ``cells`` are the probabilities, ``density`` the slopes of the cumulative ones, and
        the last two arguments the responses' information about a shift, and their R.
        """
        self._whole, self.batch = whole, batch
        self._constant, self._columns = float(columns[0, 0, 0]), columns[1:]
        weights, residual_weights = whole._weights(self.batch)
        coding = ResponseCoding.at(cells)
        level, above, density = (
            v.swapaxes(0, 1) for v in (coding.level, coding.above, density)
        )
        main, before = (level + above) * density, np.zeros(density.shape)
        before[:, 1:] = -level[:, 1:] * density[:, :-1]
        self.matrices = ShiftMatrices(
            (main + before) / np.sqrt(information)[:, None],
            correlations,
        )
        sqrt_weights = np.sqrt(weights)[:, None]
        self._main, self._before = main * sqrt_weights, before * sqrt_weights
        codes = whole.regression.codes[self.batch.rows][:, None]
        contrast = np.arange(len(cells) - 1)[:, None]
        coded = level * (codes == contrast) - above * (codes > contrast)
        self._residuals = coded * sqrt_weights * residual_weights[:, None]

    @property
    def residuals(self) -> FloatArray:
        return np.asarray(self._residuals.reshape(-1, len(self.batch.clusters)))

    def _to_predictors(self, vectors: FloatArray) -> FloatArray:
        """Multiply (..., m, K, n) vectors by each response's transposed derivative."""
        products = self._main * vectors
        products[..., :-1, :] += (self._before * vectors)[..., 1:, :]
        return products

    def _to_coords(self, cuts: FloatArray, slopes: FloatArray) -> FloatArray:
        """Join (K, ...) and (q - 1, ...) derivatives as (p, ...) in solver coordinates."""
        free, full = (
            self._whole._free,
            np.concatenate([cuts * self._constant, slopes]),
        )
        return full if free is None else np.tensordot(free.T, full, 1)

    def _split(self, steps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Split (p, k) steps into those of the cut points and those of the slopes."""
        cuts, slopes = np.split(self._whole._expand(steps), [self._main.shape[1]])
        return cuts * self._constant, slopes

    def _moves(self, eta: FloatArray) -> FloatArray:
        """Return how (..., m, K, n) moves of the predictors move the coded responses."""
        return self._main * eta + self._before * np.roll(eta, 1, axis=-2)

    def times(self, steps: FloatArray) -> FloatArray:
        cuts, slopes = self._split(steps.T)
        eta = cuts.T[:, None, :, None] + mix(slopes.T, self._columns)[:, :, None]
        return self._moves(eta).reshape(len(steps), *self.residuals.shape)

    def transposed_times(self, vectors: FloatArray) -> FloatArray:
        products = self._to_predictors(vectors.reshape(-1, *self._main.shape))
        slopes = np.einsum("qmn,kmn->qkn", self._columns, products.sum(axis=2))
        return self._to_coords(products.sum(axis=1).swapaxes(0, 1), slopes).swapaxes(0, 1)

    def scores(self) -> FloatArray:
        return np.asarray(
            self.transposed_times(self.matrices.solve(self.residuals[None]))[0]
        )

    def _split_information(
        self, weights: FloatArray | None
    ) -> tuple[FloatArray, FloatArray]:
        """Split each cluster's ``D' D`` into ``H' H`` and a rest, under any row weights.

        Return the (p, m, n) H and the (n, K, K) rest. The rest concerns only the spacing of
        the cut points, and is the same under any shared shift.
        """
        rows = self.batch.rows
        scale = np.ones(rows.shape) if weights is None else np.sqrt(weights[rows])
        main, before = self._main * scale[:, None], self._before * scale[:, None]
        h = self._to_predictors(self.matrices.direction) * scale[:, None]
        stacked = np.ascontiguousarray(h.T)
        rest, cut = stacked @ -stacked.swapaxes(1, 2), np.arange(h.shape[1])
        rest[:, cut, cut] += (main**2 + np.roll(before, -1, axis=1) ** 2).sum(axis=0).T
        neighbours = (main * before).sum(axis=0).T[:, 1:]
        rest[:, cut[1:], cut[:-1]] += neighbours
        rest[:, cut[:-1], cut[1:]] += neighbours
        return self._to_coords(h.swapaxes(0, 1), self._columns * h.sum(axis=1)), rest

    def _of_cut_points(self, cuts: FloatArray) -> FloatArray:
        """Convert (K, ...) derivatives in the cut points alone to solver coordinates."""
        return self._to_coords(cuts, np.zeros((len(self._columns), *cuts.shape[1:])))

    def independent_information(self) -> FloatArray:
        h, rest = self._split_information(None)
        total = self._of_cut_points(self.batch.counted(rest.T).sum(axis=2))
        return gram(self.batch.sqrt_weighted(h)) + self._of_cut_points(total.T)

    def derivatives(self, weights: FloatArray | None = None) -> FloatArray:
        """Return about K + m vectors with the inner products of the whitened D's m K."""
        h, rest = self._split_information(weights)
        for matrix in rest:  # It is singular, so Cholesky's method needs pivots.
            factor, pivots, rank, _ = linalg.lapack.dpstrf(matrix.T, lower=True)
            factor[:, rank:] = 0
            matrix[pivots - 1] = np.tril(factor)
        roots = self._of_cut_points(rest.transpose(1, 2, 0))
        return np.concatenate([self.matrices.inner.whiten(h), roots], axis=1)

    # The parts of single responses. With u a response's direction of shift, its rows of
    # ``V^-1 D`` are ``(1 - u u') D + u w'``, where w is its entry of ``R^-1 H``.

    def response_terms(self, vectors: FloatArray) -> FloatArray:
        products = self._to_predictors(vectors.reshape(self._main.shape))
        return self._to_coords(
            products.swapaxes(0, 1), self._columns * products.sum(axis=1)
        )

    @cached_property
    def _shifts(self) -> tuple[FloatArray, FloatArray]:
        """The (p, m, n) ``h = D' u`` of each response, and its w."""
        h = self.response_terms(self.matrices.direction)
        return h, self.matrices.inner.solve(h)

    def _along(self, vectors: FloatArray) -> FloatArray:
        """Return the (m, n) components ``u' x`` of (m, K, n) vectors."""
        return np.asarray((self.matrices.direction * vectors).sum(axis=1))

    def residual_terms(self) -> FloatArray:
        h, w = self._shifts
        return self.response_terms(self._residuals) + (w - h) * self._along(self._residuals)

    def leverages(self, covariance: FloatArray) -> FloatArray:
        whole, (h, w) = self._whole, self._shifts
        width, main, before = self._main.shape[1], self._main, self._before
        full = whole._expand(whole._expand(covariance).T)
        cuts, columns = full[:width, :width] * self._constant**2, self._columns
        # Predictors j and k have the covariance ``cuts[j, k] + half[j] + half[k]``.
        common = (mix(full[width:, width:], columns) * columns).sum(axis=0)
        half = mix(full[:width, width:] * self._constant, columns) + common / 2
        half = half.swapaxes(0, 1)
        variances = np.diag(cuts)[:, None] + 2 * half
        neighbours = np.r_[0, np.diag(cuts, 1)][:, None] + half + np.roll(half, 1, axis=1)
        own = main**2 * variances + 2 * main * before * neighbours
        own += before**2 * np.roll(variances, 1, axis=1)
        return np.asarray(own.sum(axis=1) + (mix(covariance, h) * (w - h)).sum(axis=0))

    def response_deletions(self, covariance: FloatArray) -> FloatArray:
        """Return the (p, m, n) one-step fall in the estimate without each response.

        ``covariance`` is the inverse of the information. The steps are sums of a series,
        and are NaN for a response whose leverage is too great for that.
        """
        (h, w), (size, _, count) = self._shifts, self._main.shape
        precision = self.matrices.inner.inverse_blocks(size, 1, count)[0, 0]

        def step(vectors: FloatArray, shifts: FloatArray) -> FloatArray:
            """Return the steps of these residuals, with ``shifts`` as their R^-1 U' r."""
            across = self.response_terms(vectors) - h * self._along(vectors)
            return mix(covariance, across + w * shifts / precision)

        shifts = self.matrices.inner.solve(self._along(self._residuals)[None])[0]
        total = term = step(self._residuals, shifts)
        negligible = 1e-14 * np.abs(total).max(axis=0)
        heavy = (mix(covariance, w) * w).sum(axis=0) > precision / 2
        for _ in range(_MOST_TERMS):
            parts = self._split(term.reshape(len(term), -1))
            cuts, slopes = (v.reshape(-1, size, count) for v in parts)
            eta = (cuts + (slopes * self._columns).sum(axis=0)).swapaxes(0, 1)
            term = step(self._moves(eta), (w * term).sum(axis=0))
            total = total + term
            if not (slow := (np.abs(term).max(axis=0) > negligible) & ~heavy).any():
                break
        return np.where(slow | heavy, np.nan, total)
