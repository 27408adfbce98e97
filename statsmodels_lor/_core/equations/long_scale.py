"""The equations of a parallel cumulative model, in time linear in the number of categories.

A response touches two neighbouring cut points, so under independence their block of the
information is tridiagonal. A shared shift adds ``H' (R^-1 - I) e`` to the score and
``H' (R^-1 - I) H`` to the information, where e are the responses' standardised scores for
a shift of their predictors, and H the derivatives of their means.
"""

import copy
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._typing import FloatArray
from ..association.joint import JointDistribution
from ..association.shift_correlations import Shift
from ..clusters import Batch
from ..marginal.links import CumulativeLink
from ..stacks import gram, mix
from .blocks import Block, Coordinates, Equations, InvalidMean, Totals
from .matrices import IDENTITY, WeightMatrices
from .multinomial import SMALLEST_PROBABILITY, MultinomialEquations, Regression, shift_score
from .shift_matrices import score_matrices, shift_numbers

#: From so many categories on, these equations are the faster.
MANY_CATEGORIES = 8
# A batch is as large as if it held so many arrays of probabilities, which keeps it in
# cache.
_ARRAYS = 40
# Thinned rows give a start only if each category has so many of them.
_LEAST_THINNED = 10
# The probabilities at the last point are kept if there are no more than so many.
_KEPT_NUMBERS = 2_500_000


def has_many_cut_points(regression: Regression) -> bool:
    """Whether `LongScaleEquations` apply: the cut points, and then parallel covariates."""
    link, slots = regression.link, regression.slots
    return (
        isinstance(link, CumulativeLink)
        and link.n_categories >= MANY_CATEGORIES
        and bool(slots.shared[1:].all() and not slots.shared[0])
        and not np.ptp(regression.exog[:, 0])
    )


class _Responses(NamedTuple):
    """The (J, m, n) probabilities of a batch, and the slopes of their logs in a shift.

    ``density`` (K, m, n) is as in `CumulativeLink.with_density`. ``residuals`` and
    ``information`` (m, n) are those of `shift_score`.
    """

    cells: FloatArray
    scores: FloatArray
    density: FloatArray
    residuals: FloatArray
    information: FloatArray


class LongScaleEquations(MultinomialEquations):
    """The same equations, whose totals under independence or a shift need no blocks.

    Those totals have batches of their own, which hold many more clusters.
    """

    def __init__(self, regression: Regression) -> None:
        super().__init__(regression)
        self._take(self._long_batches_for(None))

    def _long_batches_for(self, joint: JointDistribution | Shift | None) -> list[Batch]:
        each = (
            _ARRAYS * self.regression.link.n_categories + 4 * self.regression.exog.shape[1]
        )

        def numbers(size: int) -> int:
            return max(
                size * each, shift_numbers(joint, size) if isinstance(joint, Shift) else 0
            )

        return self.clusters.batches(numbers)

    def _take(self, batches: list[Batch]) -> None:
        self._long_batches, self._long_columns = batches, self._columns_of(batches)
        # Equations that differ only in their association or weights share these.
        self._known: dict[int, tuple[bytes, _Responses]] = {}
        self._long_scores: tuple[bytes, tuple[FloatArray, ...]] | None = None

    def _lay_out(
        self, batches: list[Batch], columns: list[FloatArray] | None = None
    ) -> None:
        super()._lay_out(batches, columns)
        self._long_scores = None

    @property
    def _needs_blocks(self) -> bool:
        return isinstance(self.joint, JointDistribution) or self._shared is not None

    def with_joint(
        self, joint: JointDistribution | Shift | None, floor: float | None = None
    ) -> MultinomialEquations:
        other = super().with_joint(joint, floor)
        assert isinstance(other, LongScaleEquations)
        batches = self._long_batches_for(joint)
        if [b.rows.shape for b in batches] != [b.rows.shape for b in self._long_batches]:
            other._take(batches)
        return other

    def thinned(self, stride: int) -> MultinomialEquations:
        data = self.regression
        rows = np.arange(0, len(data.codes), stride)
        if (
            np.bincount(data.codes[rows], None, data.link.n_categories).min()
            < _LEAST_THINNED
        ):
            return self
        other, length = copy.copy(self), max(b.rows.size for b in self._long_batches)
        parts = np.array_split(rows, -(-len(rows) // length))
        other._take([Batch(part, part[None]) for part in parts])
        return other

    def shifted(self, column: int, amounts: FloatArray) -> MultinomialEquations:
        other = super().shifted(column, amounts)
        assert isinstance(other, LongScaleEquations)
        other._take(other._long_batches)
        for columns, batch in zip(other._long_columns, other._long_batches, strict=True):
            columns += self._mixing[column][:, None, None] * amounts[batch.rows]
        return other

    @property
    def _constant(self) -> float:
        """The first column of the orthonormal design."""
        return float(self._long_columns[0].flat[0])

    def _split(self, full: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The cut points, and the coefficients of the other columns."""
        width = len(self.regression.slots.index)
        return full[:width] * self._constant, full[width:]

    def step_size(self, step: FloatArray) -> float:
        cuts, slopes = self._split(self._expand(step))
        moves = [mix(slopes[None], columns[1:]) for columns in self._long_columns]
        return float(max(max(cuts.max() + m.max(), -cuts.min() - m.min()) for m in moves))

    def check_means(self, coords: FloatArray) -> None:
        self._responses(0, coords)

    def _responses(self, index: int, coords: FloatArray) -> _Responses:
        data, known = self.regression, self._known.get(index)
        if known is None or known[0] != coords.tobytes():
            known = coords.tobytes(), self._new_responses(index, coords)
            if len(data.codes) * data.link.n_categories <= _KEPT_NUMBERS:
                self._known[index] = known
        return known[1]

    def _new_responses(self, index: int, coords: FloatArray) -> _Responses:
        data, rows = self.regression, self._long_batches[index].rows
        assert isinstance(data.link, CumulativeLink)
        cuts, slopes = self._split(self._shift + self._expand(coords))
        eta = mix(slopes[None], self._long_columns[index][1:])
        if data.offset is not None:
            eta += data.offset[rows]
        cells, density = data.link.with_density(cuts[:, None, None] + eta)
        if not cells.min() >= 0:
            raise InvalidMean
        np.maximum(cells, SMALLEST_PROBABILITY, out=cells)
        moved = np.empty(cells.shape)
        moved[0], moved[-1] = density[0], -density[-1]
        np.subtract(density[1:], density[:-1], out=moved[1:-1])
        scores = moved / cells
        return _Responses(
            cells,
            scores,
            density,
            *shift_score(moved, scores, data.codes[rows][None])[:, 0],
        )

    def _shift_scores(self, coords: FloatArray) -> FloatArray:
        if self._shared is not None:
            return super()._shift_scores(coords)
        batches = self._long_batches
        parts = self._stream(lambda i: np.array(self._responses(i, coords)[-2:]), batches)
        return self.by_row(list(parts), batches)

    def _weights(self, batch: Batch) -> tuple[FloatArray, FloatArray]:
        """The (m, n) weights of the variances, and those of the residuals alone."""
        data, ones = self.regression, np.ones(batch.rows.shape)
        own, further = (
            ones if v is None else v[batch.rows]
            for v in (data.weights, data.residual_weights)
        )
        return own, further

    def _correlations(self, batch: Batch, information: FloatArray) -> WeightMatrices:
        if not isinstance(self.joint, Shift):
            return IDENTITY
        weights = None if self.weights is None else self.weights[batch.rows]
        return score_matrices(self.joint, batch.rows, information, weights)

    def _batch_totals(self, index: int, coords: FloatArray) -> tuple[Totals, FloatArray]:
        """Those of one long batch, and its clusters' scores."""
        batch, columns = self._long_batches[index], self._long_columns[index][1:]
        cells, logs, density, residuals, information = self._responses(index, coords)
        codes, (weights, further) = self.regression.codes[batch.rows], self._weights(batch)
        weights = batch.counted(weights)
        likelihood = np.take_along_axis(cells, codes[None], 0)[0]
        if likelihood.min() <= SMALLEST_PROBABILITY:
            raise InvalidMean
        width, count, roots = len(density), len(batch.clusters), np.sqrt(weights)
        size, lengths = width + len(columns), np.sqrt(information)

        # Under independence a response scores at the cut point above it and the one below.
        places, gains = np.arange(count), weights * further / likelihood
        scores = np.zeros((size, count))
        for cuts, sign in (codes, 1), (codes - 1, -1):
            within = np.clip(cuts, 0, width - 1)
            own = np.take_along_axis(density, within[None], 0)[0] * (cuts == within)
            at = (within * count + places).ravel()
            sums = np.bincount(at, (sign * own * gains).ravel(), scores.size)
            scores += sums.reshape(size, count)
        residuals = residuals * roots * further
        along = np.empty((size, *codes.shape))
        np.multiply(columns, lengths * roots, out=along[width:])
        scores[width:] = np.einsum("qmn,mn->qn", along[width:], residuals)

        np.subtract(logs[:-1], logs[1:], out=along[:width])
        along[:width] *= density
        along[:width] *= roots / lengths
        flat, total = along.reshape(size, -1), np.zeros((size, size))
        total[width:] = flat[width:] @ flat.T
        total[:width, width:] = total[width:, :width].T
        inverse, steps = weights / cells, np.arange(width)
        below, above = density * inverse[:-1], density * inverse[1:]
        neighbours = -np.einsum("kmn,kmn->k", above[:-1], density[1:])
        total[steps[1:], steps[:-1]] = total[steps[:-1], steps[1:]] = neighbours
        total[steps, steps] = np.einsum(
            "kmn,kmn->k", np.add(below, above, out=below), density
        )

        loglike = None
        if self.joint is None:
            loglike = float(np.sum(weights * further * np.log(likelihood)))
        else:
            change = self._correlations(batch, information).solve(along)
            change -= along
            scores += np.einsum("pmn,mn->pn", change, residuals)
            added = flat @ change.reshape(size, -1).T
            total += (added + added.T) / 2
        total[:width] *= self._constant
        total[:, :width] *= self._constant
        scores[:width] *= self._constant
        if self._free is not None:
            scores, total = self._free.T @ scores, self._free.T @ total @ self._free
        each = scores if batch.copies is None else scores / batch.copies
        meat = gram(batch.sqrt_weighted(each)[:, None])
        return Totals(scores.sum(axis=1), total, meat, 0, 0, loglike, np.inf), each

    def totals(self, coords: FloatArray, accuracy: float = 0.0) -> Totals:
        if self._needs_blocks:
            return super().totals(coords, accuracy)
        self._long_scores, total, scores = None, None, []
        for part, own in self._stream(
            lambda index: self._batch_totals(index, coords), self._long_batches
        ):
            total = part if total is None else total + part
            scores.append(own)
        assert total is not None
        self._long_scores = coords.tobytes(), tuple(scores)
        return total

    def scores(self, coords: FloatArray) -> FloatArray:
        if self._needs_blocks:
            return super().scores(coords)
        if self._long_scores is None or self._long_scores[0] != coords.tobytes():
            self.totals(coords)
        assert self._long_scores is not None
        return self.by_cluster(self._long_scores[1], self._long_batches)

    def reduced(self) -> tuple[Equations, FloatArray] | None:
        if isinstance(self.joint, JointDistribution):
            return None
        index = self.regression.slots.index
        together = np.zeros((self.regression.slots.n_params, index.shape[1]))
        together[index, np.arange(index.shape[1])] = 1
        if self._free is None:
            return _Level(self, together, np.eye(index.shape[1])), together
        outside = together - self._free @ (self._free.T @ together)
        _, lengths, directions = linalg.svd(outside, full_matrices=False)
        if not (free := directions[lengths < 1e-9].T).size:
            return None
        embedding = self._free.T @ together @ free
        return _Level(self, embedding, free), embedding


class _Level(Equations):
    """One residual for each response, and all the cut points moving as one intercept.

    How the cut points are spaced has next to no bearing on a covariate's leverage. The
    blocks are taken at the coordinates of the whole equations.
    """

    def __init__(
        self, whole: LongScaleEquations, embedding: FloatArray, free: FloatArray
    ) -> None:
        self._whole, self._embedding, self._free = whole, embedding, free
        self.clusters, self.batches = whole.clusters, whole._long_batches
        self.weights, self.threads = whole.weights, whole.threads
        self.coordinates = Coordinates(
            whole.coordinates.basis @ embedding, whole.coordinates.origin
        )

    @property
    def sampling_weights(self) -> FloatArray | None:
        return self._whole.sampling_weights

    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        whole, batch = self._whole, self.batches[index]
        *_, residuals, information = whole._responses(index, coords)
        weights, further = whole._weights(batch)
        slopes = mix(self._free.T, whole._long_columns[index]) * np.sqrt(information)
        system = np.concatenate([slopes, [residuals * further]]) * np.sqrt(weights)
        return Block(batch, system, whole._correlations(batch, information))

    def step_size(self, step: FloatArray) -> float:
        return self._whole.step_size(self._embedding @ step)

    def locate(self, params: FloatArray) -> FloatArray:
        return self._whole.locate(params)
