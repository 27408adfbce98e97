"""The estimating equations of a marginal model for multinomial responses.

Shapes use J categories, K = J - 1 linear predictors, q columns of the design and p
parameters. A batch has n clusters of m responses.
"""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._typing import FloatArray, IntArray
from ..association.joint import JointDistribution
from ..association.shift_correlations import Shift, ShiftLayout, estimate_shift
from ..clusters import Batch, Clusters
from ..marginal.coding import ResponseCoding
from ..marginal.links import CumulativeLink, MultinomialLink
from ..marginal.predictor import Slots, orthonormaliser
from ..stacks import mix
from . import observed
from .blocks import (
    Block,
    Coordinates,
    Equations,
    InvalidMean,
    Totals,
    check_block,
)
from .matrices import Dense
from .shared_covariates import Patterns
from .shift_matrices import shift_matrices
from .weight_matrix import FLOORS
from .working_covariance import WorkingCovariance, matrix_numbers

#: Probabilities are kept above this, so that products of them cannot underflow.
SMALLEST_PROBABILITY = 1e-150
# Cumulative predictors closer than this could cross by rounding.
_LEAST_GAP = 1e-10
# The most responses in one batch of `MultinomialEquations.thinned`.
_THINNED_BATCH = 16_000
# The latest blocks are cached if together they have no more entries than this.
_KEPT_NUMBERS = 10_000_000
# The limit under independence, where blocks cost little more to make than to keep.
_KEPT_INDEPENDENT = 1_000_000

#: The kinds of `multinomial_residuals`.
KINDS = ("pearson", "deviance")


@dataclass(frozen=True)
class Regression:
    """The data and the marginal model: everything but the association.

    ``exog`` is (rows, q) and includes any intercept. ``constraint`` is (L, R) with
    ``L @ params = R``. ``weights`` divide the variances, and ``residual_weights``
    multiply the residuals alone.
    """

    link: MultinomialLink
    slots: Slots
    exog: FloatArray
    codes: IntArray
    clusters: Clusters
    offset: FloatArray | None = None
    weights: FloatArray | None = None
    constraint: tuple[FloatArray, FloatArray] | None = None
    residual_weights: FloatArray | None = None

    @cached_property
    def can_cross(self) -> bool:
        """Whether covariates can change the order of cumulative probabilities."""
        return isinstance(self.link, CumulativeLink) and bool(
            (~self.slots.shared).sum() > 1
        )


class MarginalProbabilities(NamedTuple):
    """(K, m, n) predictors, (J, m, n) probabilities, and the (J, K, m, n) Jacobian."""

    eta: FloatArray
    cells: FloatArray
    jacobian: FloatArray


class _Coded(NamedTuple):
    """The part of a batch's `Block` that is the same under every association.

    ``slopes`` (K, m, K, n) are the derivatives of the coded responses in each predictor,
    and ``likelihood`` (m, n) the probabilities of the observed responses.
    """

    marginal: MarginalProbabilities
    coding: ResponseCoding
    slopes: FloatArray
    likelihood: FloatArray
    system: FloatArray


def shift_score(slopes: FloatArray, log_slopes: FloatArray, codes: IntArray) -> FloatArray:
    """Return each response's standardised score for a shift of all its predictors.

    ``slopes`` (J, m, n) are the derivatives of the probabilities in the shift, and
    ``log_slopes`` those of their logs. For (c, m, n) responses the result is (2, c, m, n):
    the scores, and then the information about the shift.
    """
    information = np.maximum(np.einsum("jmn,jmn->mn", log_slopes, slopes), 1e-300)
    standardised = np.take_along_axis(log_slopes, codes, 0) / np.sqrt(information)
    return np.array(np.broadcast_arrays(standardised, information))


class MultinomialEquations(Equations):
    """The GEE for multinomial responses, in an orthonormal coding and design.

    The responses are independent until `with_joint` gives them an association.
    """

    #: After `share`: the patterns of covariates, and equations with one cluster for each.
    _shared: "tuple[Patterns, MultinomialEquations] | None"

    def __init__(self, regression: Regression) -> None:
        self.regression = regression
        self.clusters, self.weights = regression.clusters, regression.weights
        self.joint: JointDistribution | Shift | None = None
        self.floor = FLOORS[0]
        self._working_covariance: WorkingCovariance | None = None
        slots = regression.slots
        self._mixing, self._transform = orthonormaliser(
            regression.exog, slots, self.clusters.row_copies
        )
        self._lay_out(self.clusters.batches(self._numbers))
        # The orthonormal design has the coefficients ``_shift + _free @ coords``.
        self._shift = np.zeros(slots.n_params)
        self._free: FloatArray | None = None
        self.coordinates = Coordinates(self._transform, self._shift)
        if regression.constraint is not None:
            self._constrain(*regression.constraint)

    @cached_property
    def sampling_weights(self) -> FloatArray | None:
        weights = self.weights
        if weights is None or not np.ptp(weights):
            return None
        return weights / self.clusters.mean(weights)

    @property
    def n_cut_points(self) -> int:
        link, slots = self.regression.link, self.regression.slots
        return slots.n_cut_points if link.ordinal else 0

    def _numbers(self, size: int) -> int:
        """Estimate the array entries in the block of one cluster of ``size`` responses."""
        data, n_categories = self.regression, self.regression.link.n_categories
        in_system = size * n_categories * (data.slots.n_params + n_categories)
        return in_system + matrix_numbers(self.joint, size, n_categories)

    def _lay_out(
        self, batches: list[Batch], columns: list[FloatArray] | None = None
    ) -> None:
        """Adopt these batches and their (q, m, n) orthonormal columns; clear the caches."""
        self.batches, self._columns = batches, columns or self._columns_of(batches)
        numbers = sum(self._numbers(len(b.rows)) * len(b.clusters) for b in batches)
        self._keeps = numbers <= (_KEPT_NUMBERS if self.joint else _KEPT_INDEPENDENT)
        self._scored, self._shared = None, None
        self._shared_scores: tuple[bytes, FloatArray] | None = None
        self._kept: dict[int, tuple[tuple[bytes, float], Block]] = {}
        self._kept_coded: dict[int, tuple[bytes, _Coded]] = {}

    def _columns_of(self, batches: list[Batch]) -> list[FloatArray]:
        """Return each batch's (q, m, n) columns of the orthonormal design."""
        exog = self.regression.exog
        return [
            mix(self._mixing.T, exog.take(batch.rows, 0).transpose(2, 0, 1))
            for batch in batches
        ]

    def _constrain(self, lhs: FloatArray, rhs: FloatArray) -> None:
        """Restrict the solver coordinates to parameters with ``lhs @ params = rhs``."""
        lhs = lhs @ self._transform
        norms = np.linalg.norm(lhs, axis=1)
        lhs, rhs = lhs / norms[:, None], rhs / norms
        self._shift = np.linalg.pinv(lhs) @ rhs
        self._free = linalg.null_space(lhs)
        basis = self._transform @ self._free
        lengths = np.linalg.norm(self._transform, axis=1)
        fixed = np.linalg.norm(basis, axis=1) < 1e-12 * lengths
        origin, origin_length = self._transform @ self._shift, np.linalg.norm(self._shift)
        basis[fixed] = origin[
            fixed & (np.abs(origin) < 1e-12 * lengths * origin_length)
        ] = 0
        self.coordinates = Coordinates(basis, origin)

    def with_joint(
        self, joint: JointDistribution | Shift | None, floor: float | None = None
    ) -> "MultinomialEquations":
        """Return a copy under this working association, or independence for None.

        ``floor`` replaces the least eigenvalue that V may have before it is shrunk.
        """
        equations = copy.copy(self)
        equations.joint, equations.floor = joint, floor or self.floor
        equations.approximates = isinstance(joint, JointDistribution) and joint.approximates
        batches = self.clusters.batches(equations._numbers)
        same_batches = [b.rows.shape for b in batches] == [
            b.rows.shape for b in self.batches
        ]
        equations._lay_out(batches, self._columns if same_batches else None)
        if same_batches:  # The checks evaluate a fit's solution under other associations.
            equations._kept_coded = self._kept_coded
        equations._prepare_matrices()
        if self._shared is not None:
            equations.share(self._shared[0])
        return equations

    def _prepare_matrices(self) -> None:
        """Set up the `WorkingCovariance`, if the association is one of joint tables."""
        self._working_covariance = None
        if isinstance(self.joint, JointDistribution):
            self._working_covariance = WorkingCovariance(
                self.joint, self.floor, self.regression.link, self.batches
            )

    def share(self, patterns: Patterns) -> None:
        """Compute all later totals from one cluster for each pattern of covariates."""
        by_pattern = object.__new__(MultinomialEquations)
        vars(by_pattern).update(vars(self))
        by_pattern._lay_out(patterns.batches)
        by_pattern._prepare_matrices()
        self._shared = patterns, by_pattern

    @property
    def counts_clusters(self) -> bool:
        """Whether identical clusters, or their D and V, are evaluated only once."""
        return self._shared is not None or self.clusters.copies is not None

    def totals(self, coords: FloatArray, accuracy: float = 0.0) -> Totals:
        if self._shared is None:
            return super().totals(coords, accuracy)
        (patterns, by_pattern), self._shared_scores = self._shared, None
        blocks = by_pattern.map(lambda block: block, coords, accuracy)
        cells = [by_pattern.marginal(index, coords).cells for index in range(len(blocks))]
        totals, scores = patterns.totals(blocks, cells, self.weights, SMALLEST_PROBABILITY)
        if not (accuracy and self.approximates):
            self._shared_scores = coords.tobytes(), scores
        return totals

    def scores(self, coords: FloatArray) -> FloatArray:
        if self._shared is None:
            return super().scores(coords)
        if self._shared_scores is None or self._shared_scores[0] != coords.tobytes():
            MultinomialEquations.totals(self, coords)
        assert self._shared_scores is not None
        return self._shared_scores[1].copy()

    def reweighted(self, regression: Regression) -> "MultinomialEquations":
        """Copy these independence equations for the same regression with new weights."""
        equations = copy.copy(self)
        equations.regression, equations.weights = regression, regression.weights
        vars(equations).pop("sampling_weights", None)
        equations._lay_out(self.batches, self._columns)
        return equations

    def regrouped(self, clusters: Clusters) -> "MultinomialEquations":
        """Return independence equations for other clusters, in the same coordinates."""
        equations = type(self)(replace(self.regression, clusters=clusters))
        equations.threads = self.threads
        return equations

    def thinned(self, stride: int) -> "MultinomialEquations":
        """Copy these independence equations for one row in ``stride``, to find a start."""
        equations, rows = copy.copy(self), np.arange(0, len(self.clusters.cluster), stride)
        parts = np.array_split(rows, -(-len(rows) // _THINNED_BATCH))
        equations._lay_out([Batch(part, part[None]) for part in parts])
        return equations

    @property
    def design_transform(self) -> FloatArray:
        """The (q, q) matrix that turns the design into its orthonormal form."""
        return self._mixing

    def _project(self, full: FloatArray) -> FloatArray:
        """Convert coefficients of the orthonormal design to the nearest coordinates."""
        return full if self._free is None else self._free.T @ (full - self._shift)

    def _expand(self, step: FloatArray) -> FloatArray:
        """Convert a step in solver coordinates to one in the orthonormal coefficients."""
        return step if self._free is None else self._free @ step

    def locate(self, params: FloatArray) -> FloatArray:
        return self._project(np.linalg.inv(self._transform) @ params)

    def start(self) -> FloatArray:
        """Return the solver coordinates that come closest to the overall proportions."""
        data = self.regression
        weights, copies = self.clusters.counted(data.weights), self.clusters.row_copies
        counts = np.bincount(data.codes, weights, data.link.n_categories)
        eta = data.link.linear_predictor(counts / counts.sum())
        exog = data.exog if copies is None else data.exog * copies[:, None]
        moments = np.outer(eta, np.einsum("nq->q", exog))
        if data.offset is not None:
            moments -= np.einsum("n,nq->q", data.offset, exog)
        coefficients = moments @ self._mixing / self.clusters.n_responses
        full = np.empty(data.slots.n_params)
        full[data.slots.index] = coefficients
        return self._project(full)

    def step_size(self, step: FloatArray) -> float:
        """Return the largest change that a step makes in any linear predictor."""
        if self._shared is not None:
            return self._shared[1].step_size(step)
        change = self._expand(step)[self.regression.slots.index]
        return max(float(np.abs(mix(change, columns)).max()) for columns in self._columns)

    def clear_of_boundary(self, coords: FloatArray, step: FloatArray) -> bool:
        """Return whether a step moves every gap between cumulative predictors under 1%."""
        if not self.regression.can_cross:
            return True
        index = self.regression.slots.index
        gap = np.diff((self._shift + self._expand(coords))[index], axis=0)
        change = np.diff(self._expand(step)[index], axis=0)
        return all(
            (np.abs(mix(change, columns)) < 0.01 * np.abs(mix(gap, columns))).all()
            for columns in self._columns
        )

    def shifted(self, column: int, amounts: FloatArray) -> "MultinomialEquations":
        """Return a copy with one amount per row added to a column of the design."""
        equations = self.with_joint(self.joint)
        equations._shared, equations._kept_coded = None, {}
        equations._columns = [
            columns + self._mixing[column][:, None, None] * amounts[batch.rows]
            for columns, batch in zip(self._columns, self.batches, strict=True)
        ]
        return equations

    def _predictors(self, index: int, coords: FloatArray) -> FloatArray:
        """Return the (K, m, n) linear predictors of batch ``index``."""
        data, rows = self.regression, self.batches[index].rows
        return data.slots.linear_predictor(
            self._shift + self._expand(coords),
            self._columns[index],
            None if data.offset is None else data.offset[rows],
        )

    def marginal(self, index: int, coords: FloatArray) -> MarginalProbabilities:
        """Evaluate the marginal model for batch ``index``, or raise `InvalidMean`."""
        if coded := self._cached(index, coords):
            return coded.marginal
        data, eta = self.regression, self._predictors(index, coords)
        cells, jacobian = data.link.evaluate(eta)
        if not cells.min() >= 0:
            raise InvalidMean
        if (
            data.can_cross
            and len(eta) > 1
            and np.abs(np.diff(eta, axis=0)).min() < _LEAST_GAP
        ):
            raise InvalidMean
        return MarginalProbabilities(
            eta, np.maximum(cells, SMALLEST_PROBABILITY, out=cells), jacobian
        )

    def check_means(self, coords: FloatArray) -> None:
        """Raise `InvalidMean` if the cut points of a parallel model are out of order."""
        self.marginal(0, coords)

    def shift_scores(self, coords: FloatArray) -> FloatArray:
        """Return the (rows, 2) standardised scores for a shift, and their information."""
        if self._shared is None:
            parts = []
            for index, batch in enumerate(self.batches):
                _, cells, jacobian = self.marginal(index, coords)
                slopes, codes = jacobian.sum(axis=1), self.regression.codes[batch.rows]
                parts.append(shift_score(slopes, slopes / cells, codes[None])[:, 0])
            return self.by_row(parts)
        (patterns, by_pattern), parts = self._shared, []
        for index in range(len(by_pattern.batches)):
            _, cells, jacobian = by_pattern.marginal(index, coords)
            slopes, codes = jacobian.sum(axis=1), np.indices(cells.shape)[0]
            parts.append(shift_score(slopes, slopes / cells, codes))
        return patterns.lookup(parts).take(patterns.entries, 0)

    def estimate_shift(
        self, coords: FloatArray, layout: ShiftLayout, rough: bool = False
    ) -> Shift:
        """Estimate the correlations of a shared shift from the responses' scores."""
        batches = () if layout.times is None else self.clusters.batches(lambda m: 4 * m * m)
        scores, information = self.shift_scores(coords).T
        rows = (batch.rows for batch in batches)
        return estimate_shift(
            layout, scores, information, self.weights, rows, self.clusters.row_copies, rough
        )

    def _weights(self, batch: Batch) -> tuple[FloatArray, FloatArray]:
        """Return the (m, n) weights and residual weights of a batch, or ones for None."""
        data, ones = self.regression, np.ones(batch.rows.shape)
        weights, residual_weights = (
            ones if v is None else v[batch.rows]
            for v in (data.weights, data.residual_weights)
        )
        return weights, residual_weights

    def _row_batches(self) -> tuple[list[Batch], list[FloatArray]]:
        """Return batches and their columns for work that needs no `Block`."""
        return self.batches, self._columns

    def _restricted(self, matrix: FloatArray) -> FloatArray:
        """Convert an information in the orthonormal coefficients to solver coordinates."""
        return matrix if self._free is None else self._free.T @ matrix @ self._free

    def observed_information(self, coords: FloatArray) -> FloatArray:
        if isinstance(self.joint, JointDistribution):
            parts = list(
                self._stream(lambda i: self._observed_part(i, coords), self.batches)
            )
            others = [index for index, part in enumerate(parts) if part is None]
            rest = self._by_differences(coords, others) if others else 0
            return np.asarray(sum((part for part in parts if part is not None), rest))
        data, shift = self.regression, self.joint
        batches, columns = self._row_batches()
        coefficients = self._shift + self._expand(coords)

        def part(index: int) -> FloatArray:
            batch = batches[index]
            offset = None if data.offset is None else data.offset[batch.rows]
            eta = data.slots.linear_predictor(coefficients, columns[index], offset)
            link = observed.LinkDerivatives.at(data.link, eta)
            codes, weights = data.codes[batch.rows], self._weights(batch)
            return observed.under_shift(
                link, data.slots, columns[index], batch, codes, *weights, shift
            )

        return self._restricted(sum(self._stream(part, batches), np.zeros(())))

    def _observed_part(self, index: int, coords: FloatArray) -> FloatArray | None:
        """Return a batch's observed information under odds ratios, if it has a closed form.

        It has none for global odds ratios, or for a V that is shrunk or of low rank.
        """
        working, data = self._working_covariance, self.regression
        if working is None or not working.joint.local:
            return None
        block = self.block(index, coords)
        paired = len(block.batch.rows) > 1
        if block.n_shrunk or (paired and not isinstance(block.matrices, Dense)):
            return None
        link = observed.LinkDerivatives.at(data.link, self._predictors(index, coords))
        tables = working.tables(index, link.cells)[0] if paired else np.zeros(0)
        total, matrices = observed.under_odds_ratios(
            link, block, tables, *self._weights(block.batch)
        )
        return total + self._restricted(
            link.summed(matrices, data.slots, self._columns[index])
        )

    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        point = coords.tobytes(), accuracy if self.approximates else 0.0
        if index in self._kept and self._kept[index][0] == point:
            return self._kept[index][1]
        self._kept.pop(index, None)
        block = self._new_block(index, coords, accuracy)
        if self._keeps:
            self._kept[index] = point, block
        return block

    def _cached(self, index: int, coords: FloatArray) -> _Coded | None:
        """Return a batch's D and r, if they were last evaluated at ``coords``."""
        point, coded = self._kept_coded.get(index, (None, None))
        return coded if point == coords.tobytes() else None

    def _new_coded(self, index: int, coords: FloatArray) -> _Coded:
        """Compute the D and r of batch ``index``, or raise `InvalidMean`."""
        data, batch = self.regression, self.batches[index]
        check_block(len(batch.rows), data.link.n_categories, data.slots.n_params)
        self._kept_coded.pop(index, None)
        _, cells, jacobian = marginal = self.marginal(index, coords)
        width, (size, count) = len(cells) - 1, batch.rows.shape
        observed = data.codes[batch.rows] == np.arange(width + 1)[:, None, None]
        indicators = observed.astype(float)
        likelihood = np.einsum("jmn,jmn->mn", indicators, cells)
        if likelihood.min() <= SMALLEST_PROBABILITY:
            raise InvalidMean

        coding = ResponseCoding.at(cells)
        system: FloatArray = np.empty((data.slots.n_params + 1, size, width, count))
        slopes = coding.apply(jacobian).transpose(1, 2, 0, 3)
        data.slots.chain(slopes, self._columns[index][:, :, None], out=system[:-1])
        coding.apply(indicators, out=system[-1].swapaxes(0, 1))
        if data.weights is not None:
            system *= np.sqrt(data.weights[batch.rows])[:, None]
        if data.residual_weights is not None:
            system[-1] *= data.residual_weights[batch.rows][:, None]
        if self._free is not None:
            free = np.tensordot(self._free.T, system[:-1], 1)
            system = np.concatenate([free, system[-1:]])

        system = system.reshape(len(system), size * width, count)
        coded = _Coded(marginal, coding, slopes, likelihood, system)
        if self._keeps:
            self._kept_coded[index] = coords.tobytes(), coded
        return coded

    def _new_block(self, index: int, coords: FloatArray, accuracy: float) -> Block:
        """Compute the D, V and r of batch ``index``, or raise `InvalidMean`."""
        data, batch = self.regression, self.batches[index]
        coded = self._cached(index, coords) or self._new_coded(index, coords)
        (eta, cells, _), coding, slopes, likelihood, system = coded
        if isinstance(self.joint, Shift):
            row_weights = None if data.weights is None else data.weights[batch.rows]
            return Block(
                batch, system, shift_matrices(self.joint, batch.rows, slopes, row_weights)
            )
        if self._working_covariance is None:
            weights, residual_weights = self._weights(batch)
            loglike = batch.counted(weights * residual_weights * np.log(likelihood)).sum()
            return Block(batch, system, loglike=float(loglike))
        self._working_covariance.prepare(
            coords.tobytes(), lambda i: self._predictors(i, coords), accuracy
        )
        return Block(
            batch,
            system,
            *self._working_covariance.weigh(index, eta, cells, coding, system, accuracy),
        )


def multinomial_residuals(
    kind: str, codes: IntArray, fitted: FloatArray, ordered: bool
) -> FloatArray:
    """Return (rows, J) Pearson or (rows,) deviance residuals from fitted probabilities.

    For ordered or binary responses, a deviance residual has the sign of
    ``P(Y < y) - P(Y > y)``. Otherwise it is positive.
    """
    size = fitted.shape[1]
    observed = np.eye(size)[codes]
    if kind == "pearson":
        complement = fitted @ (1 - np.eye(size))  # This is 1 - p, free of cancellation.
        return (observed - fitted) / np.sqrt(np.maximum(fitted * complement, 1e-300))
    roots = np.sqrt(-2 * np.log((observed * fitted).sum(axis=1)))
    if not ordered and size > 2:
        return roots
    side = np.sign(codes[:, None] - np.arange(size))
    return np.copysign(roots, (side * fitted).sum(axis=1))
