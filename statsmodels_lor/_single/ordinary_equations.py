"""The estimating equations for one response at each occasion."""

import copy
from collections.abc import Callable
from typing import Protocol

import numpy as np
from statsmodels.genmod import families

from .._core.clusters import Batch, Clusters
from .._core.equations.blocks import Block, Coordinates, Equations, InvalidMean
from .._core.equations.matrices import Dense
from .._core.marginal.predictor import Slots, orthonormaliser
from .._core.stacks import cholesky
from .._typing import FloatArray, IntArray

_RELATIVE_STEP = 2e-5

#: The (m, m, n) correlations of a batch, given the means of all the rows.
Correlation = Callable[[Batch, FloatArray], FloatArray]
#: Every row's linear predictor (rows,) and its Jacobian (rows, p), at some parameters.
Predictor = Callable[[FloatArray], tuple[FloatArray, FloatArray]]

#: The families whose scale is one unless the user says otherwise.
UNIT_SCALE = families.Binomial, families.Poisson, families.NegativeBinomial


class MeanLink(Protocol):
    def inverse(self, eta: FloatArray) -> FloatArray: ...
    def inverse_deriv(self, eta: FloatArray) -> FloatArray: ...


class Family(Protocol):
    link: MeanLink

    def variance(self, mean: FloatArray) -> FloatArray: ...
    def resid_dev(self, endog: FloatArray, mean: FloatArray) -> FloatArray: ...


def linear_predictor(exog: FloatArray, offset: FloatArray) -> Predictor:
    return lambda params: (exog @ params + offset, exog)


def numeric_jacobian(
    function: Callable[[FloatArray], FloatArray], near: FloatArray
) -> Callable[[FloatArray], FloatArray]:
    """Return a Jacobian by central differences, with steps tuned at the point ``near``."""
    lengths = _RELATIVE_STEP * np.where(near == 0, 1, np.abs(near))

    def changes(at: FloatArray) -> FloatArray:
        return np.column_stack(
            [function(at + h) - function(at - h) for h in np.diag(lengths)]
        )

    wanted = _RELATIVE_STEP * (np.abs(function(near)).max() or 1.0)
    for _ in range(3):
        largest = np.abs(changes(near)).max(axis=0)
        ratio = np.clip(wanted / np.where(largest > 0, largest, 1e-4 * wanted), 1e-4, 1e4)
        lengths *= np.where(np.isfinite(largest), ratio, 1e-4)
        if (np.abs(np.log10(ratio)) < 1).all():
            break
    return lambda at: changes(at) / (2 * lengths)


def correlation_by_visit(matrix: FloatArray, visits: IntArray) -> Correlation:
    """Return the `Correlation` that takes each cluster's block of a matrix over visits."""
    return lambda batch, _: matrix[visits[batch.rows][:, None], visits[batch.rows]]


class OrdinaryEquations(Equations):
    """Blocks of Pearson residuals, for a scale of one.

    The solver coordinates make the Jacobian orthonormal at ``params``. ``weights``
    divide the variances, and ``residual_weights`` multiply the residuals alone.
    """

    threads = 1
    #: The range of valid means.
    bounds = (-np.inf, np.inf)
    #: The working correlation, or None for independence.
    correlation: Correlation | None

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
        self._cached_rows: tuple[FloatArray, FloatArray, FloatArray] | None = None
        # Steps are measured against the size of the predictor, which may have units.
        with np.errstate(all="ignore"):
            noise = np.median(
                np.abs((endog - family.link.inverse(eta)) / family.link.inverse_deriv(eta))
            )
        self._predictor_size = (
            float(max(np.abs(eta).max(), noise if np.isfinite(noise) else 0)) or 1.0
        )

    def changed(self, **attributes: object) -> "OrdinaryEquations":
        """Return a copy with other attributes, such as ``correlation`` or ``predictor``."""
        other = copy.copy(self)
        vars(other).update(attributes)
        other._cached_rows = other._scored = None
        return other

    def locate(self, params: FloatArray) -> FloatArray:
        """Convert the user's parameters to solver coordinates."""
        return np.asarray(np.linalg.solve(self.coordinates.basis, params))

    def step_size(self, step: FloatArray) -> float:
        """Return the largest change in the predictor, as a share of its size."""
        return (
            float(np.abs(self._jacobian @ (self.coordinates.basis @ step)).max())
            / self._predictor_size
        )

    def rows(self, coords: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the means, and the standardised (rows, p + 1) derivatives and residual."""
        if self._cached_rows is None or not np.array_equal(self._cached_rows[0], coords):
            with np.errstate(all="ignore"):
                eta, jacobian = self.predictor(self.coordinates.params(coords))
                mean = self.family.link.inverse(eta)
                slope = self.family.link.inverse_deriv(eta)[:, None]
                system = np.column_stack(
                    [slope * jacobian @ self.coordinates.basis, self.endog - mean]
                )
                system /= self.response_sd(mean)[:, None]
            inside = self.bounds[0] <= mean.min() and mean.max() <= self.bounds[1]
            if not (inside and np.isfinite(system).all()):
                raise InvalidMean
            self._cached_rows = coords.copy(), mean, system
        return self._cached_rows[1:]

    def response_sd(self, mean: FloatArray) -> FloatArray:
        """Return the standard deviation of each response, for a scale of one."""
        variance = self.family.variance(mean)
        return np.sqrt(variance if self.weights is None else variance / self.weights)

    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        batch = self.batches[index]
        mean, system = self.rows(coords)
        system = np.ascontiguousarray(system[batch.rows].transpose(2, 0, 1))
        if self.residual_weights is not None:
            system[-1] *= self.residual_weights[batch.rows]
        if self.correlation is None:
            rows, deviances = batch.rows.ravel(), np.ones(batch.rows.size)
            for weights in (self.weights, self.residual_weights):
                deviances = deviances * (1.0 if weights is None else weights[rows])
            deviances = deviances * self.family.resid_dev(self.endog[rows], mean[rows]) ** 2
            return Block(batch, system, loglike=-float(np.sum(deviances)) / 2)
        factor = cholesky(self.correlation(batch, mean))
        if not (factor[-1, -1] > 0).all():
            raise InvalidMean
        return Block(batch, system, Dense(factor))


def ordinary_residuals(
    kind: str,
    family: Family,
    endog: FloatArray,
    mean: FloatArray,
    weights: FloatArray | None,
) -> FloatArray:
    """Return Pearson residuals, or else deviance residuals, for a scale of one."""
    if kind == "pearson":
        unweighted = (endog - mean) / np.sqrt(family.variance(mean))
    else:
        unweighted = family.resid_dev(endog, mean)
    return unweighted if weights is None else unweighted * np.sqrt(weights)


def mean_bounds(family: families.Family) -> tuple[float, float]:
    """Return the least and the greatest mean that a family allows."""
    if isinstance(family, families.Gaussian):
        return -np.inf, np.inf
    return 0.0, 1.0 if isinstance(family, families.Binomial) else np.inf


def check_response(family: families.Family, endog: FloatArray) -> None:
    """Raise if the response has values that the family does not allow."""
    low, high = mean_bounds(family)
    positive = isinstance(family, families.Gamma | families.InverseGaussian)
    if endog.min() < low or endog.max() > high or (positive and endog.min() == 0):
        allowed = "be positive" if positive else "not be negative"
        allowed = "be 0 or 1, or a proportion" if high == 1 else allowed
        raise ValueError(
            f"The response runs from {endog.min():g} to {endog.max():g}, which the "
            f"{type(family).__name__} family does not allow: it must {allowed}. Recode it, "
            "or choose another family."
        )
