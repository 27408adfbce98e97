"""The diagnostics' view of a fit of single responses."""

from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.genmod import families

from .._association.correlation import Moments
from .._cov_struct.correlation import by_moments, too_many_correlations
from .._estimation.clusters import Batch
from .._estimation.ordinary import OrdinaryEquations
from .._estimation.sandwich import steps_without_each
from .._models.ordinary import UNIT_SCALE
from .._typing import FloatArray, IntArray
from ._fit import Fit


def quasi_likelihood(family: Any, y: FloatArray, mean: FloatArray) -> FloatArray:
    """Each row's quasi-likelihood, with the constants of McCullagh and Nelder's table."""
    powers = {families.Poisson: 1, families.Gamma: 2, families.InverseGaussian: 3}
    power = getattr(family, "var_power", powers.get(type(family)))
    if power == 1:
        return y * np.log(mean) - mean
    if power == 2:
        return -y / mean - np.log(mean)
    if power:
        return y * mean ** (1 - power) / (1 - power) - mean ** (2 - power) / (2 - power)
    if isinstance(family, families.Binomial):
        return y * np.log(mean) + (1 - y) * np.log1p(-mean)
    if isinstance(family, families.NegativeBinomial):
        k = 1 / family.alpha
        return y * np.log(mean / (k + mean)) + k * np.log(k / (k + mean))
    return -(family.resid_dev(y, mean) ** 2) / 2


class OrdinaryFit(Fit):
    """What follows from `OrdinaryEquations`, whichever model made them."""

    equations: OrdinaryEquations
    #: The structure, and each row's time.
    structure: Any
    time: FloatArray
    estimated_scale: bool

    @cached_property
    def _mean(self) -> FloatArray:
        return self.equations.rows(self.working)[0]

    @cached_property
    def _spread(self) -> FloatArray:
        return self.equations.spread(self._mean)

    @property
    def _weights(self) -> FloatArray:
        weights = self.equations.weights
        return np.ones(len(self._mean)) if weights is None else weights

    @property
    def continuous(self) -> bool:
        return not isinstance(self.equations.family, UNIT_SCALE)

    @property
    def scale_fits_the_data(self) -> bool:
        family = self.equations.family
        return self.estimated_scale and not isinstance(family, families.Binomial)

    def objections(self) -> list[str]:
        sizes = self.equations.clusters.sizes
        return too_many_correlations(self.structure_name, self.n_association, sizes)

    def roots(self, batch: Batch) -> FloatArray:
        return self._spread[batch.rows][:, None, None]

    def indicator_means(self) -> FloatArray:
        binomial = isinstance(self.equations.family, families.Binomial)
        if not (binomial and np.isin(self.equations.endog, [0, 1]).all()):
            raise ValueError(
                "This test is for binary and multinomial responses. For others, look at "
                "the residuals."
            )
        if self.equations.weights is not None:
            raise NotImplementedError("This test needs a fit without weights.")
        return self._mean[:, None]

    def quasi_likelihood(self) -> float:
        equations = self.equations
        return float(
            self._weights @ quasi_likelihood(equations.family, equations.endog, self._mean)
        )

    def residuals(self, kind: str) -> FloatArray:
        family: Any = self.equations.family
        if kind == "pearson":
            return (self.equations.endog - self._mean) / self._spread / np.sqrt(self.scale)
        return family.resid_dev(self.equations.endog, self._mean, self._weights, self.scale)

    def deleted_steps(self, clusters: IntArray) -> FloatArray:
        """Clusters with the same visits share sums of products, so each step is cheap."""
        equations, size = self.equations, len(self.working)
        if equations.correlation is None:
            return steps_without_each(equations, self.working)[clusters]
        structure = by_moments(self.structure)
        if structure is None:
            raise NotImplementedError(
                f'method="full" cannot estimate {self.structure_name} again. Use '
                'method="preisser_qaqish", or a structure such as AutoregressiveM.'
            )
        layout, system = equations.clusters, equations.rows(self.working)[1]
        visits = structure._visits(self.time, layout.cluster)
        moments = Moments.of(system[:, -1], layout.cluster, visits)
        members = np.split(
            np.lexsort([visits, layout.cluster]), np.cumsum(layout.sizes)[:-1]
        )
        patterns: dict[tuple[int, ...], list[IntArray]] = {}
        for rows in members:
            patterns.setdefault(tuple(visits[rows]), []).append(rows)
        sums = [
            (
                np.ix_(pattern, pattern),
                np.einsum("nsp,ntq->stpq", system[rows], system[rows], optimize=True),
            )
            for pattern, rows in patterns.items()
        ]
        steps = np.empty((len(clusters), size))
        for at, cluster in enumerate(clusters):
            own, cells = system[members[cluster]], np.ix_(*[visits[members[cluster]]] * 2)
            rest = Moments(moments.products.copy(), moments.counts.copy())
            rest.products[cells] -= np.outer(own[:, -1], own[:, -1])
            rest.counts[cells] -= 1
            structure._estimate(rest.standardised(rest.scale(size)), size)
            matrix = structure.correlation
            total = sum(
                np.tensordot(np.linalg.inv(matrix[ix]), part, 2) for ix, part in sums
            )
            total = total - own.T @ np.linalg.solve(matrix[cells], own)
            singular = np.linalg.matrix_rank(total[:-1, :-1]) < size
            steps[at] = (
                np.nan if singular else np.linalg.solve(total[:-1, :-1], total[:-1, -1])
            )
        return steps

    def identity(self) -> tuple[list[Any], Any]:
        equations = self.equations
        order, family = equations.clusters.order, equations.family
        rows = [equations.endog[order], equations.clusters.sizes, self.cluster_labels]
        constants = [getattr(family, name, None) for name in ("alpha", "var_power")]
        link = type(family.link), getattr(family.link, "power", None)
        return [*rows, self._weights[order]], (type(family), constants, link)
