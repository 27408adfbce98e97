"""Rao and Scott's test, which inverts only the model-based covariance.

For q estimates b with a model-based covariance V0 and a robust one V, the statistic is
``X = b' V0^-1 b``. Its mean under the hypothesis is ``t = tr(M)``, for ``M = V0^-1 V``, and
``nu X / t`` is close to chi-squared on ``nu = tr(M)^2 / tr(M^2)`` degrees of freedom.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import FloatArray, IntArray
from .leverage import inverse_root
from .two_way import TwoWay


class RaoScottTerms(NamedTuple):
    """The (q,) estimates, their model-based and robust covariances, and ``nu``."""

    values: FloatArray
    model_based: FloatArray
    covariance: FloatArray
    nu: float

    def trace(self, matrix: FloatArray) -> float:
        """Return ``tr(V0^-1 matrix)``."""
        root = _inverse_root(self.model_based)
        return float(np.trace(root.T @ matrix @ root))

    @property
    def ratio(self) -> float:
        """``X / t``, which has a mean of about one if the estimates' true values are 0."""
        return self.trace(np.outer(self.values, self.values)) / self.trace(self.covariance)


def _inverse_root(covariance: FloatArray) -> FloatArray:
    """Return R with ``R R'`` the inverse of a covariance, whatever its units."""
    sd = np.sqrt(np.diag(covariance))
    return inverse_root(covariance / np.outer(sd, sd)) / sd[:, None]


class RaoScott(NamedTuple):
    """What the test of any contrasts needs, in solver coordinates.

    The squares of the (rows, p) ``steps`` sum to the robust covariance. A row's product
    with itself would bias ``nu`` down, so only products of independent rows are used. Rows
    with the same number in ``groups`` are not independent, and a row with ``copies`` stands
    for that many independent ones. If no rows are independent, as with replicates, the
    covariance is taken as Wishart on ``wishart_df`` degrees of freedom. Under crossed
    clusters the steps are those of both clusterings, and ``cells`` is the sandwich to
    subtract.
    """

    model_based: FloatArray
    steps: FloatArray
    groups: IntArray | None = None
    copies: FloatArray | None = None
    wishart_df: float | None = None
    cells: FloatArray | None = None

    def terms(
        self,
        contrasts: FloatArray,
        values: FloatArray,
        covariance: FloatArray | None = None,
    ) -> RaoScottTerms:
        """Return the terms for (q, p) contrasts. ``covariance`` replaces the steps' own."""
        model_based = contrasts @ self.model_based @ contrasts.T
        steps = self.steps @ contrasts.T
        if covariance is None and self.cells is not None:
            mean, cells = steps.T @ steps / 2, contrasts @ self.cells @ contrasts.T
            information = np.linalg.inv(model_based).astype(float)
            covariance = TwoWay(mean, mean, cells, information).for_a_test()
        covariance = steps.T @ steps if covariance is None else covariance
        nu = self._nu(steps @ _inverse_root(model_based))
        return RaoScottTerms(values, model_based, covariance, nu)

    def _nu(self, steps: FloatArray) -> float:
        """Estimate ``nu`` from (rows, q) steps in units of the model-based covariance."""
        lengths = np.einsum("nq,nq->n", steps, steps)
        squared_trace, trace_of_square = lengths.sum() ** 2, np.sum((steps.T @ steps) ** 2)
        if self.wishart_df is not None:
            above = (self.wishart_df + 1) * squared_trace - 2 * trace_of_square
            below = self.wishart_df * trace_of_square - squared_trace
        elif self.groups is None:
            with_itself = np.sum(lengths**2 / (1 if self.copies is None else self.copies))
            above, below = squared_trace - with_itself, trace_of_square - with_itself
        else:
            above = squared_trace - np.sum(np.bincount(self.groups, lengths) ** 2)
            below = trace_of_square - _products_within(steps, self.groups)
        count = steps.shape[1]
        return float(max(above / below, 1) if above < count * below else count)


def _products_within(steps: FloatArray, groups: IntArray) -> float:
    """Return the sum of the squared inner products of all pairs of rows in one group."""
    order = np.argsort(groups, kind="stable")
    steps, groups = steps[order], groups[order]
    total = float(np.sum(np.einsum("nq,nq->n", steps, steps) ** 2))
    for lag in range(1, np.bincount(groups).max()):
        products = np.einsum("nq,nq->n", steps[lag:], steps[:-lag])
        total += 2 * float(np.sum(products[groups[lag:] == groups[:-lag]] ** 2))
    return total
