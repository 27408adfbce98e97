"""The estimating equations of a marginal model for multinomial responses."""

import copy
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._association.joint import Joint, Memory
from .._linalg import mix
from .._marginal.contrasts import Contrasts
from .._marginal.links import CumulativeLink, MultinomialLink
from .._marginal.predictor import Slots, orthonormaliser
from .._typing import FloatArray, IntArray
from .blocks import Block, Coordinates, Equations, InvalidMean
from .clusters import Clusters
from .weight_matrix import FLOORS, correlation, safe_factor

#: Probabilities are kept above this, so that products of them cannot underflow.
SMALLEST_PROBABILITY = 1e-150
# Cumulative predictors closer than this could cross by rounding.
_LEAST_GAP = 1e-10
# Numbers that all the batches together may keep from one iteration to the next.
_MEMORY_NUMBERS = 40_000_000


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

    @property
    def can_cross(self) -> bool:
        """Whether covariates can change the order of cumulative probabilities."""
        return isinstance(self.link, CumulativeLink) and bool(
            (~self.slots.shared).sum() > 1
        )


class MultinomialEquations(Equations):
    """Blocks in the orthonormal coding of the response, over an orthonormal design.

    The responses are independent until `with_joint` gives them an association.
    """

    def __init__(self, regression: Regression, independent: bool = False) -> None:
        self.regression = regression
        self.clusters = regression.clusters
        self.joint: Joint | None = None
        self.floor = FLOORS[0]
        slots, size = regression.slots, regression.link.n_categories

        def numbers(m: int) -> int:
            square = 0 if independent else (m * size) ** 2
            return square + m * size * (slots.n_params + size)

        self.batches = self.clusters.batches(numbers)
        self._mixing, self._transform = orthonormaliser(regression.exog, slots)
        self._columns = [
            mix(self._mixing.T, regression.exog.take(batch.rows, 0).transpose(2, 0, 1))
            for batch in self.batches
        ]
        self._memory: list[Memory | None] = [None] * len(self.batches)
        self._shift = np.zeros(slots.n_params)
        self._free: FloatArray | None = None
        self.coordinates = Coordinates(self._transform, self._shift)
        if regression.constraint is not None:
            self._constrain(*regression.constraint)

    def _constrain(self, lhs: FloatArray, rhs: FloatArray) -> None:
        lhs = lhs @ self._transform
        norms = np.linalg.norm(lhs, axis=1)
        lhs, rhs = lhs / norms[:, None], rhs / norms
        self._shift = np.linalg.pinv(lhs) @ rhs
        self._free = linalg.null_space(lhs)
        basis = self._transform @ self._free
        lengths = np.linalg.norm(self._transform, axis=1)
        basis[np.linalg.norm(basis, axis=1) < 1e-12 * lengths] = 0
        self.coordinates = Coordinates(basis, self._transform @ self._shift)

    def with_joint(
        self, joint: Joint | None, floor: float | None = None
    ) -> "MultinomialEquations":
        """The same regression under a working association, and perhaps another floor."""
        other = copy.copy(self)
        other.joint, other.floor = joint, floor or self.floor
        size = self.regression.link.n_categories
        kept = np.cumsum(
            [b.rows.size * (len(b.rows) - 1) // 2 * size for b in self.batches]
        )
        other._memory = [Memory() if n < _MEMORY_NUMBERS else None for n in kept]
        return other

    def thinned(self, stride: int) -> "MultinomialEquations":
        """Independence equations over every so-manyth batch, for starting values."""
        other = copy.copy(self)
        other.batches, other._columns = self.batches[::stride], self._columns[::stride]
        return other

    def _project(self, full: FloatArray) -> FloatArray:
        return full if self._free is None else self._free.T @ (full - self._shift)

    def _expand(self, step: FloatArray) -> FloatArray:
        return step if self._free is None else self._free @ step

    def locate(self, params: FloatArray) -> FloatArray:
        return self._project(np.linalg.inv(self._transform) @ params)

    def start(self) -> FloatArray:
        """Solver coordinates that come closest to the overall proportions."""
        data = self.regression
        counts = np.bincount(data.codes, data.weights, data.link.n_categories)
        eta = data.link.linear_predictor(counts / counts.sum())
        moments = np.outer(eta, np.einsum("nq->q", data.exog))
        if data.offset is not None:
            moments -= np.einsum("n,nq->q", data.offset, data.exog)
        coefficients = moments @ self._mixing / len(data.exog)
        full = np.empty(data.slots.n_params)
        full[data.slots.index] = coefficients
        return self._project(full)

    def step_size(self, step: FloatArray) -> float:
        """The largest change in any linear predictor."""
        change = self._expand(step)[self.regression.slots.index]
        return max(float(np.abs(mix(change, columns)).max()) for columns in self._columns)

    def clear_of_boundary(self, coords: FloatArray, step: FloatArray) -> bool:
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
        """The equations with an amount added to one column of the design in each row."""
        other = self.with_joint(self.joint)
        other._columns = [
            columns + self._mixing[column][:, None, None] * amounts[batch.rows]
            for columns, batch in zip(self._columns, self.batches, strict=True)
        ]
        return other

    def _predictors(self, index: int, coords: FloatArray) -> FloatArray:
        data, rows = self.regression, self.batches[index].rows
        return data.slots.linear_predictor(
            self._shift + self._expand(coords),
            self._columns[index],
            None if data.offset is None else data.offset[rows],
        )

    def marginal(self, index: int, coords: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A batch's probabilities (J, m, n) and their Jacobian in eta (J, K, m, n)."""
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
        return np.maximum(cells, SMALLEST_PROBABILITY, out=cells), jacobian

    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        data, batch = self.regression, self.batches[index]
        cells, jacobian = self.marginal(index, coords)
        width, (size, count) = len(cells) - 1, batch.rows.shape
        observed = data.codes[batch.rows] == np.arange(width + 1)[:, None, None]
        indicators = observed.astype(float)
        likelihood = np.einsum("jmn,jmn->mn", indicators, cells)
        if likelihood.min() <= SMALLEST_PROBABILITY:
            raise InvalidMean

        contrasts = Contrasts.at(cells)
        system = np.empty((data.slots.n_params + 1, size, width, count))
        slopes = contrasts.apply(jacobian).transpose(1, 2, 0, 3)
        data.slots.chain(slopes, self._columns[index][:, :, None], out=system[:-1])
        contrasts.apply(indicators, out=system[-1].swapaxes(0, 1))
        weights: FloatArray | float = 1.0
        if data.weights is not None:
            weights = data.weights[batch.rows]
            system *= np.sqrt(weights)[:, None]
        if data.residual_weights is not None:
            weights = data.residual_weights[batch.rows]
            system[-1] *= weights[:, None]
        if self._free is not None:
            free = np.tensordot(self._free.T, system[:-1], 1)
            system = np.concatenate([free, system[-1:]])

        block = Block(batch, system.reshape(len(system), size * width, count), None)
        if self.joint is None:
            block.loglike = float(np.sum(weights * np.log(likelihood)))
        elif size > 1:
            tables, block.n_unsolved = self.joint.tables(
                cells, batch.rows, accuracy, self._memory[index]
            )
            if block.n_unsolved and not np.isfinite(tables.sum()):
                raise InvalidMean
            matrices = correlation(tables, contrasts)
            block.factor, block.n_shrunk = safe_factor(
                matrices, width, self.floor, self.joint.proper
            )
        return block
