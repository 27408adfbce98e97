"""The diagnostics' view of a fit of statsmodels' GEE."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import Independence
from statsmodels.genmod.generalized_estimating_equations import GEE

from .. import _compat
from .._cov_struct.checks import naming_collinear
from .._cov_struct.correlation import unfitted
from .._cov_struct.stock_correlation import (
    count_parameters,
    stock_correlation,
    stock_layout,
)
from .._data.columns import as_frame, missing_rows, take
from .._data.formula import BoundFormula
from .._data.namespace import caller_namespace
from .._estimation.blocks import InvalidMean
from .._estimation.nesting import Linear
from .._estimation.ordinary import OrdinaryEquations, linear_predictor
from .._messages import listing
from .._typing import FloatArray, IntArray
from ._fit import no_formula, split_terms
from ._ordinary_fit import OrdinaryFit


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
        if weights is not None and not weights.min() > 0:
            raise ValueError(
                "The weights must be positive. Drop the other rows, and refit."
            )
        independent = isinstance(self.structure, Independence)
        if weights is not None and not independent and clusters.varies(weights):
            raise NotImplementedError(
                "With weights that vary within a cluster, GEE's equations have no weight "
                "matrix to diagnose. Use weights by cluster, or Independence()."
            )
        self._offset = _compat.total_offset(model)
        self.names, params = list(model.exog_names), np.asarray(results.params)
        predictor = linear_predictor(model.exog, self._offset)
        with naming_collinear(self.names):
            self.equations = OrdinaryEquations(
                np.asarray(model.endog, float),
                predictor,
                model.family,
                clusters,
                params,
                weights,
            )
        self.equations.correlation = stock_correlation(self.structure)
        self.working, self.scale = self.equations.working(params), float(results.scale)
        kind = model.scaletype
        self.estimated_scale = (
            self.continuous if kind is None else not isinstance(kind, float)
        )
        self.weight_unit = 1.0 if weights is None else float(weights.mean())
        if self.estimated_scale:
            # statsmodels' scale is that of weights with a mean of one.
            self.scale *= self.weight_unit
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

    def equations_under(self, smaller: Any) -> OrdinaryEquations:
        # The two fits may hold their rows in different orders.
        own, other = self.equations.clusters.order, smaller.equations.clusters.order
        exog, offset = np.empty(self.model.exog.shape), np.empty(len(own))
        exog[other], offset[other] = self.model.exog[own], self._offset[own]
        predictor, coordinates = linear_predictor(exog, offset), self.equations.coordinates
        return smaller.equations.changed(predictor=predictor, coordinates=coordinates)

    def terms(self) -> tuple[list[int], dict[str, list[int]]]:
        return split_terms(self.names, self.model.exog)

    def _arguments(self, rows: IntArray, structure: Any) -> dict[str, Any]:
        model = self.model
        columns = {"groups": model.groups, "time": self.time, "offset": self._offset}
        columns |= {"weights": model.weights, "dep_data": model.dep_data}
        arguments = {k: np.asarray(v)[rows] for k, v in columns.items() if v is not None}
        if not self._offset.any():
            del arguments["offset"]
        # A correlation that the user fixed stays fixed.
        fixed = structure is None and not model.update_dep
        structure = unfitted(self.structure if structure is None else structure)
        if fixed:
            structure.dep_params = self.structure.dep_params
        return arguments | {
            "family": model.family,
            "cov_struct": structure,
            "update_dep": not fixed,
        }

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
        endog = pd.Series(
            self.model.endog, self.row_labels, name=str(self.model.endog_names)
        )
        exog = exog if columns is None else exog.iloc[:, columns]
        model = GEE(endog, exog, **self._arguments(np.arange(len(endog)), structure))
        if columns is None:
            _compat.share_formula(self.model, model)
        return self._fit(model)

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
        self, formula: str, rows: IntArray, namespace: Mapping[str, Any]
    ) -> Any:
        arguments = self._arguments(rows, None)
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
