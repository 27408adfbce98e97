"""The diagnostics' view of a fit of single responses."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.cov_struct import Independence
from statsmodels.genmod.generalized_estimating_equations import GEE

from .. import _compat
from .._association.correlation import Moments
from .._cov_struct.checks import collinearity_error
from .._cov_struct.correlation import by_moments, unfitted
from .._cov_struct.stock_correlation import (
    count_parameters,
    stock_correlation,
    stock_layout,
)
from .._data.columns import as_frame, missing_rows, take
from .._data.formula import BoundFormula
from .._data.namespace import caller_namespace
from .._estimation.blocks import InvalidMean, Totals
from .._estimation.clusters import Batch
from .._estimation.nesting import Linear
from .._estimation.ordinary import OrdinaryEquations, linear_predictor
from .._estimation.sandwich import steps_without_each
from .._marginal.predictor import Collinear
from .._messages import listing
from .._typing import FloatArray, IntArray
from ._fit import Fit, no_formula, terms_by_name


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
        discrete = families.Binomial, families.Poisson, families.NegativeBinomial
        return not isinstance(self.equations.family, discrete)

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


class StockFit(OrdinaryFit):
    """Results of statsmodels' ``GEE``."""

    def __init__(self, results: Any) -> None:
        self.results, model = results, results.model
        self.model, self.structure = model, results.cov_struct
        if model.exog is None:
            raise ValueError("This needs the data, which remove_data has discarded.")
        if model.constraint is not None:
            raise NotImplementedError(
                "The diagnostics do not take a GEE fit with constraint=. Fit the smaller "
                "model that the constraint describes."
            )
        clusters, self.time = stock_layout(model)
        weights = None if model.weights is None else np.asarray(model.weights, float)
        independent = isinstance(self.structure, Independence)
        if weights is not None and not independent and clusters.varies(weights):
            raise NotImplementedError(
                "With weights that vary within a cluster, GEE's equations have no weight "
                "matrix to diagnose. Use weights by cluster, or Independence()."
            )
        self._offset = _compat.total_offset(model)
        self.names, params = list(model.exog_names), np.asarray(results.params)
        predictor = linear_predictor(model.exog, self._offset)
        try:
            self.equations = OrdinaryEquations(
                np.asarray(model.endog, float),
                predictor,
                model.family,
                clusters,
                params,
                weights,
            )
        except Collinear as error:
            raise collinearity_error(error.columns, self.names) from None
        self.equations.correlation = stock_correlation(self.structure)
        self.working, self.scale = self.equations.working(params), float(results.scale)
        self.cluster_labels = pd.Index(model.group_labels)
        labels = model.data.row_labels
        self.row_labels = pd.RangeIndex(len(model.endog)) if labels is None else labels
        self.structure_name = type(self.structure).__name__
        self.n_association = count_parameters(self.structure)
        self._check_solution()

    def _check_solution(self) -> None:
        """statsmodels' structures are shared, and a later fit may have changed this one."""
        if getattr(self.structure, "model", self.model) is not self.model:
            raise ValueError(
                "This fit's cov_struct has since been used in another model, which "
                "replaced its estimates. Give each model its own instance, and refit."
            )
        try:
            _ = self.totals
        except InvalidMean:
            raise ValueError(
                "The fit has invalid means, or a working correlation that is not positive "
                "definite. Refit it with another structure."
            ) from None

    def covariate(self, name: str) -> FloatArray:
        if name not in self.names:
            raise ValueError(f"covariate must be one of {listing(self.names, 20)}.")
        return self.model.exog[:, self.names.index(name)]

    def perturbed(self, name: str, amounts: FloatArray) -> OrdinaryEquations:
        exog = np.array(self.model.exog, float)
        exog[:, self.names.index(name)] += amounts
        return self.equations.changed(predictor=linear_predictor(exog, self._offset))

    def linear(self) -> Linear:
        order, slots = self.equations.clusters.order, np.arange(len(self.names))[None]
        return Linear(
            self.model.exog[order], slots, self._offset[order], self.equations.coordinates
        )

    def totals_under(self, smaller: Any, working: FloatArray) -> Totals:
        # The two fits may hold their rows in different orders.
        own, other = self.equations.clusters.order, smaller.equations.clusters.order
        exog, offset = np.empty(self.model.exog.shape), np.empty(len(own))
        exog[other], offset[other] = self.model.exog[own], self._offset[own]
        predictor, coordinates = linear_predictor(exog, offset), self.equations.coordinates
        return smaller.equations.changed(
            predictor=predictor, coordinates=coordinates
        ).totals(working)

    def terms(self) -> tuple[list[int], dict[str, list[int]]]:
        return terms_by_name(self.names, self.model.exog)

    def _arguments(self, rows: IntArray, structure: Any) -> dict[str, Any]:
        model = self.model
        columns = {"groups": model.groups, "time": self.time, "offset": self._offset}
        columns |= {"weights": model.weights, "dep_data": model.dep_data}
        arguments = {k: np.asarray(v)[rows] for k, v in columns.items() if v is not None}
        if not self._offset.any():
            del arguments["offset"]
        structure = unfitted(self.structure if structure is None else structure)
        return arguments | {"family": model.family, "cov_struct": structure}

    def _fit(self, model: Any) -> Any:
        results = self.results
        return model.fit(
            max(results.maxiter, 60),
            results.ctol,
            cov_type=self.cov_type,
            scale=self.model.scaletype,
        )

    def refit(self, columns: list[int] | None = None, structure: Any = None) -> Any:
        exog = pd.DataFrame(self.model.exog, self.row_labels, self.names)
        endog = pd.Series(self.model.endog, self.row_labels, name=self.model.endog_names)
        rows = np.arange(len(endog))
        if (
            columns is None
            and hasattr(self.model, "formula")
            and self.model.dep_data is None
        ):
            return self.fit_formula(self.model.formula, rows, caller_namespace(), structure)
        exog = exog if columns is None else exog.iloc[:, columns]
        return self._fit(GEE(endog, exog, **self._arguments(rows, structure)))

    def source(self) -> tuple[str, pd.DataFrame]:
        if not hasattr(self.model, "formula"):
            raise no_formula()
        frame = as_frame(self.model.data.frame)
        if frame.index.is_unique:
            frame = frame.loc[self.row_labels]
        elif len(frame) > len(self.row_labels):
            # Labels that repeat cannot say which rows statsmodels dropped.
            used = BoundFormula(self.model.formula, frame, caller_namespace()).table
            frame = frame[~np.logical_or.reduce([missing_rows(v) for v in used.values()])]
        if not frame.index.equals(self.row_labels):
            raise ValueError(
                "Cannot tell which rows the fit used. Reset the index, and refit."
            )
        return self.model.formula, frame

    def fit_formula(
        self,
        formula: str,
        rows: IntArray,
        namespace: Mapping[str, Any],
        structure: Any = None,
    ) -> Any:
        arguments = self._arguments(rows, structure)
        if "dep_data" in arguments:
            raise NotImplementedError(
                "A model with dep_data= cannot be refitted by formula."
            )
        frame, environment = (
            take(self.source()[1], rows),
            _compat.formula_environment(namespace),
        )
        return self._fit(
            GEE.from_formula(formula, data=frame, eval_env=environment, **arguments)
        )
