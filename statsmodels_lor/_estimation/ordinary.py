"""The estimating equations for one response at each occasion."""

import copy
from collections.abc import Callable
from typing import Protocol

import numpy as np

from .._linalg import cholesky
from .._marginal.predictor import Slots, orthonormaliser
from .._typing import FloatArray, IntArray
from .blocks import Block, Coordinates, Equations, InvalidMean
from .clusters import Batch, Clusters

#: The (m, m, n) correlations of a batch, given the means of all the rows.
Correlation = Callable[[Batch, FloatArray], FloatArray]
#: Every row's linear predictor (rows,) and its Jacobian (rows, p), at some parameters.
Predictor = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


class Link(Protocol):
    def inverse(self, eta: FloatArray) -> FloatArray: ...
    def inverse_deriv(self, eta: FloatArray) -> FloatArray: ...


class Family(Protocol):
    link: Link

    def variance(self, mean: FloatArray) -> FloatArray: ...


def linear_predictor(exog: FloatArray, offset: FloatArray) -> Predictor:
    return lambda params: (exog @ params + offset, exog)


def over_visits(matrix: FloatArray, visits: IntArray) -> Correlation:
    """Each cluster's part of one matrix over all the visits."""
    return lambda batch, _: matrix[visits[batch.rows][:, None], visits[batch.rows]]


class OrdinaryEquations(Equations):
    """Blocks of Pearson residuals, for a scale of one.

    The working coordinates make the Jacobian orthonormal at ``params``. ``weights``
    divide the variances, and ``residual_weights`` multiply the residuals alone.
    """

    threads = 1

    def __init__(
        self,
        endog: FloatArray,
        predictor: Predictor,
        family: Family,
        clusters: Clusters,
        params: FloatArray,
        weights: FloatArray | None = None,
        residual_weights: FloatArray | None = None,
    ) -> None:
        self.endog, self.predictor, self.family = endog, predictor, family
        self.clusters, self.correlation = clusters, None
        self.weights, self.residual_weights = weights, residual_weights
        self.batches = clusters.batches(lambda m: m * (2 * m + 2 * len(params)))
        eta, self._jacobian = predictor(params)
        basis, _ = orthonormaliser(self._jacobian, Slots.by_category(1, len(params)))
        self.coordinates = Coordinates(basis, np.zeros(len(params)))
        self._last: tuple[FloatArray, FloatArray, FloatArray] | None = None
        # Steps are measured against the size of the predictor, which may have units.
        self._unit = float(np.abs(eta).max()) or 1.0

    correlation: Correlation | None

    def changed(self, **attributes: object) -> "OrdinaryEquations":
        """The same equations with another ``correlation`` or ``predictor``."""
        other = copy.copy(self)
        vars(other).update(attributes, _last=None)
        return other

    def working(self, params: FloatArray) -> FloatArray:
        return np.asarray(np.linalg.solve(self.coordinates.basis, params))

    def step_size(self, step: FloatArray) -> float:
        """The largest change in the predictor, as a share of its largest value."""
        return (
            float(np.abs(self._jacobian @ (self.coordinates.basis @ step)).max())
            / self._unit
        )

    def rows(self, working: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Every row's mean, and its standardised (rows, p + 1) derivative and residual."""
        if self._last is None or not np.array_equal(self._last[0], working):
            with np.errstate(all="ignore"):
                eta, jacobian = self.predictor(self.coordinates.params(working))
                mean = self.family.link.inverse(eta)
                slope = self.family.link.inverse_deriv(eta)[:, None]
                system = np.column_stack(
                    [slope * jacobian @ self.coordinates.basis, self.endog - mean]
                )
                system /= self.spread(mean)[:, None]
            if not np.isfinite(system).all():
                raise InvalidMean
            self._last = working.copy(), mean, system
        return self._last[1:]

    def spread(self, mean: FloatArray) -> FloatArray:
        """The standard deviations, for a scale of one."""
        variance = self.family.variance(mean)
        return np.sqrt(variance if self.weights is None else variance / self.weights)

    def block(self, index: int, working: FloatArray, accuracy: float = 0.0) -> Block:
        batch = self.batches[index]
        mean, system = self.rows(working)
        system = np.ascontiguousarray(system[batch.rows].transpose(2, 0, 1))
        if self.residual_weights is not None:
            system[-1] *= self.residual_weights[batch.rows]
        if self.correlation is None:
            return Block(batch, system, None)
        factor = cholesky(self.correlation(batch, mean))
        if not (factor[-1, -1] > 0).all():
            raise InvalidMean
        return Block(batch, system, factor)
