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
from .banded import BandedBlock
from .blocks import Block, Coordinates, Equations, InvalidMean, Totals
from .matrices import IDENTITY, WeightMatrices
from .multinomial import SMALLEST_PROBABILITY, MultinomialEquations, Regression, shift_score
from .shift_matrices import score_matrices, shift_numbers

#: From this many categories on, these equations are faster than the general ones.
MANY_CATEGORIES = 8
# From this many on, a `BandedBlock` is faster than one that holds D.
_BANDED_CATEGORIES = 20
# Batches are sized as if they held this many arrays of probabilities, to fit the CPU cache.
_ARRAYS = 40
# Thinned rows give a start only if each category has at least this many of them.
_LEAST_THINNED = 10
# The latest probabilities are cached if there are no more of them than this.
_KEPT_NUMBERS = 2_500_000


def has_many_cut_points(regression: Regression) -> bool:
    """Return whether a model is cumulative and parallel, with `MANY_CATEGORIES` or more."""
    link, slots = regression.link, regression.slots
    return (
        isinstance(link, CumulativeLink)
        and link.n_categories >= MANY_CATEGORIES
        and slots.n_cut_points > 0
        and not np.ptp(regression.exog[:, 0])
    )


class _Responses(NamedTuple):
    """A batch's (J, m, n) probabilities, and the ``log_slopes`` of them in a shift.

    ``density`` (K, m, n) is the slope of each ``P(Y <= j)``. ``residuals`` (m, n) are the
    standardised scores for a shift, and ``information`` (m, n) is about that shift.
    """

    cells: FloatArray
    log_slopes: FloatArray
    density: FloatArray
    residuals: FloatArray
    information: FloatArray


class LongScaleEquations(MultinomialEquations):
    """A parallel cumulative GEE, whose totals under independence or a shift skip D and V.

    Those totals use separate *long* batches, which hold many more clusters.
    """

    _banded = False

    def __init__(self, regression: Regression) -> None:
        super().__init__(regression)
        self._take(self._long_batches_for(None))

    def _long_batches_for(
        self, joint: JointDistribution | Shift | None, least: int = 0
    ) -> list[Batch]:
        """Split the clusters into long batches, sized for this association.

        Each cluster counts as at least ``least`` array entries.
        """
        per_response = (
            _ARRAYS * self.regression.link.n_categories + 4 * self.regression.exog.shape[1]
        )

        def numbers(size: int) -> int:
            return max(
                least,
                size * per_response,
                shift_numbers(joint, size) if isinstance(joint, Shift) else 0,
            )

        return self.clusters.batches(numbers)

    def _take(self, batches: list[Batch]) -> None:
        """Adopt these long batches, and clear their caches."""
        self._long_batches, self._long_columns = batches, self._columns_of(batches)
        # Copies that differ only in their association or weights share this cache.
        self._known: dict[int, tuple[bytes, _Responses]] = {}
        self._long_scores: tuple[bytes, tuple[FloatArray, ...]] | None = None

    def _lay_out(
        self, batches: list[Batch], columns: list[FloatArray] | None = None
    ) -> None:
        super()._lay_out(batches, columns)
        self._long_scores = None

    @property
    def _needs_blocks(self) -> bool:
        """Whether totals must come from blocks: for joint tables or shared covariates."""
        return isinstance(self.joint, JointDistribution) or self._shared is not None

    def with_joint(
        self, joint: JointDistribution | Shift | None, floor: float | None = None
    ) -> MultinomialEquations:
        equations = super().with_joint(joint, floor)
        assert isinstance(equations, LongScaleEquations)
        batches = self._long_batches_for(joint)
        if [b.rows.shape for b in batches] != [b.rows.shape for b in self._long_batches]:
            equations._take(batches)
        return equations

    def thinned(self, stride: int) -> MultinomialEquations:
        data = self.regression
        rows = np.arange(0, len(data.codes), stride)
        if (
            np.bincount(data.codes[rows], None, data.link.n_categories).min()
            < _LEAST_THINNED
        ):
            return self
        equations = copy.copy(self)
        length = max(b.rows.size for b in self._long_batches)
        parts = np.array_split(rows, -(-len(rows) // length))
        equations._take([Batch(part, part[None]) for part in parts])
        return equations

    def shifted(self, column: int, amounts: FloatArray) -> MultinomialEquations:
        equations = super().shifted(column, amounts)
        assert isinstance(equations, LongScaleEquations)
        equations._take(equations._long_batches)
        for columns, batch in zip(
            equations._long_columns, equations._long_batches, strict=True
        ):
            columns += self._mixing[column][:, None, None] * amounts[batch.rows]
        return equations

    @property
    def _constant(self) -> float:
        """The value of the intercept's column in the orthonormal design."""
        return float(self._long_columns[0].flat[0])

    def _split(self, full: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Split orthonormal coefficients into the cut points and the slopes."""
        width = len(self.regression.slots.index)
        return full[:width] * self._constant, full[width:]

    def step_size(self, step: FloatArray) -> float:
        cuts, slopes = self._split(self._expand(step))
        moves = [mix(slopes[None], columns[1:]) for columns in self._long_columns]
        return float(max(max(cuts.max() + m.max(), -cuts.min() - m.min()) for m in moves))

    def check_means(self, coords: FloatArray) -> None:
        self._responses(0, coords)

    def _responses(self, index: int, coords: FloatArray) -> _Responses:
        """Return a long batch's probabilities and scores, from the cache if possible."""
        data, cached = self.regression, self._known.get(index)
        if cached is None or cached[0] != coords.tobytes():
            cached = coords.tobytes(), self._new_responses(index, coords)
            if len(data.codes) * data.link.n_categories <= _KEPT_NUMBERS:
                self._known[index] = cached
        return cached[1]

    def _new_responses(self, index: int, coords: FloatArray) -> _Responses:
        """Compute the probabilities and scores of a long batch, or raise `InvalidMean`."""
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
        cell_slopes = np.empty(cells.shape)
        cell_slopes[0], cell_slopes[-1] = density[0], -density[-1]
        np.subtract(density[1:], density[:-1], out=cell_slopes[1:-1])
        log_slopes = cell_slopes / cells
        return _Responses(
            cells,
            log_slopes,
            density,
            *shift_score(cell_slopes, log_slopes, data.codes[rows][None])[:, 0],
        )

    def shift_scores(self, coords: FloatArray) -> FloatArray:
        if self._shared is not None:
            return super().shift_scores(coords)
        batches = self._long_batches
        parts = self._stream(lambda i: np.array(self._responses(i, coords)[-2:]), batches)
        return self.by_row(list(parts), batches)

    def _row_batches(self) -> tuple[list[Batch], list[FloatArray]]:
        return self._long_batches, self._long_columns

    def _correlations(self, batch: Batch, information: FloatArray) -> WeightMatrices:
        """Return the matrices R of a batch: the identity under independence."""
        if not isinstance(self.joint, Shift):
            return IDENTITY
        weights = None if self.weights is None else self.weights[batch.rows]
        return score_matrices(self.joint, batch.rows, information, weights)

    def _batch_totals(self, index: int, coords: FloatArray) -> tuple[Totals, FloatArray]:
        """Return the totals of one long batch, and its clusters' (p, n) scores."""
        batch, columns = self._long_batches[index], self._long_columns[index][1:]
        cells, log_slopes, density, residuals, information = self._responses(index, coords)
        codes = self.regression.codes[batch.rows]
        weights, residual_weights = self._weights(batch)
        weights = batch.counted(weights)
        likelihood = np.take_along_axis(cells, codes[None], 0)[0]
        if likelihood.min() <= SMALLEST_PROBABILITY:
            raise InvalidMean
        width, count = len(density), len(batch.clusters)
        size = width + len(columns)
        sqrt_weights, sqrt_information = np.sqrt(weights), np.sqrt(information)

        # Under independence a response scores at the cut point above it and the one below.
        places, gains = np.arange(count), weights * residual_weights / likelihood
        scores = np.zeros((size, count))
        for cuts, sign in (codes, 1), (codes - 1, -1):
            within = np.clip(cuts, 0, width - 1)
            at_cut = np.take_along_axis(density, within[None], 0)[0] * (cuts == within)
            flat_index = (within * count + places).ravel()
            sums = np.bincount(flat_index, (sign * at_cut * gains).ravel(), scores.size)
            scores += sums.reshape(size, count)
        residuals = residuals * sqrt_weights * residual_weights
        h = np.empty((size, *codes.shape))
        np.multiply(columns, sqrt_information * sqrt_weights, out=h[width:])
        scores[width:] = np.einsum("qmn,mn->qn", h[width:], residuals)

        # Complete H, and form the information under independence.
        np.subtract(log_slopes[:-1], log_slopes[1:], out=h[:width])
        h[:width] *= density
        h[:width] *= sqrt_weights / sqrt_information
        flat, total = h.reshape(size, -1), np.zeros((size, size))
        total[width:] = flat[width:] @ flat.T
        total[:width, width:] = total[width:, :width].T
        inverse, diagonal = weights / cells, np.arange(width)
        below, above = density * inverse[:-1], density * inverse[1:]
        neighbours = -np.einsum("kmn,kmn->k", above[:-1], density[1:])
        total[diagonal[1:], diagonal[:-1]] = total[diagonal[:-1], diagonal[1:]] = neighbours
        total[diagonal, diagonal] = np.einsum(
            "kmn,kmn->k", np.add(below, above, out=below), density
        )

        loglike = None
        if self.joint is None:
            loglike = float(np.sum(weights * residual_weights * np.log(likelihood)))
        else:
            change = self._correlations(batch, information).solve(h)
            change -= h
            scores += np.einsum("pmn,mn->pn", change, residuals)
            added = flat @ change.reshape(size, -1).T
            total += (added + added.T) / 2
        total[:width] *= self._constant
        total[:, :width] *= self._constant
        scores[:width] *= self._constant
        if self._free is not None:
            scores, total = self._free.T @ scores, self._restricted(total)
        per_copy = scores if batch.copies is None else scores / batch.copies
        meat = gram(batch.sqrt_weighted(per_copy)[:, None])
        return Totals(scores.sum(axis=1), total, meat, 0, 0, loglike, np.inf), per_copy

    def totals(self, coords: FloatArray, accuracy: float = 0.0) -> Totals:
        if self._needs_blocks:
            return super().totals(coords, accuracy)
        self._long_scores, total, scores = None, None, []
        for part, batch_scores in self._stream(
            lambda index: self._batch_totals(index, coords), self._long_batches
        ):
            total = part if total is None else total + part
            scores.append(batch_scores)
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

    def compact(self) -> Equations:
        data = self.regression
        short = data.link.n_categories < _BANDED_CATEGORIES
        if short or self._banded or isinstance(self.joint, JointDistribution):
            return self
        equations = copy.copy(self)
        equations._take(self._long_batches_for(self.joint, data.slots.n_params**2 // 2))
        equations._lay_out(equations._long_batches, equations._long_columns)
        equations._banded = True
        return equations

    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        if not self._banded:
            return super().block(index, coords, accuracy)
        batch, columns = self.batches[index], self._long_columns[index]
        cells, _, density, _, information = self._responses(index, coords)
        correlations = self._correlations(batch, information)
        return BandedBlock(self, batch, columns, cells, density, information, correlations)

    def reduced(self) -> tuple[Equations, FloatArray] | None:
        """Return equations in which the cut points move as one intercept, or None."""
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
    """Equations with one residual per response, and all cut points moving as one.

    How the cut points are spaced has next to no bearing on a covariate's leverage. `block`
    takes the coordinates of the ``whole`` equations, not the reduced ones.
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
        weights, residual_weights = whole._weights(batch)
        slopes = mix(self._free.T, whole._long_columns[index]) * np.sqrt(information)
        system = np.concatenate([slopes, [residuals * residual_weights]]) * np.sqrt(weights)
        return Block(batch, system, whole._correlations(batch, information))

    def step_size(self, step: FloatArray) -> float:
        return self._whole.step_size(self._embedding @ step)

    def locate(self, params: FloatArray) -> FloatArray:
        return self._whole.locate(params)
