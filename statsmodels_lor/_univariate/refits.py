"""Further fits of a model for single responses."""

import copy
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults

from .._inference.refits import Refits, Terms, no_formula
from .._structures.options import unfitted
from .._typing import FloatArray, IntArray
from .results import OrdinaryGEEResults
from .stock_view import StockFitView
from .view import OwnFitView

_STOCK_MAXITER = 60


class ModelRefits(Refits):
    """For `WeightedGEE` and `NonlinearGEE`, whose terms cannot change."""

    def __init__(self, fit: OwnFitView) -> None:
        self.fit = fit

    def with_structure(self, structure: CovStruct) -> OrdinaryGEEResults:
        state, model = self.fit.state, copy.copy(self.fit.results.model)
        model._configure(model.family, structure, model._data.endog)
        return model.fit(
            state.control.maxiter,
            state.control.ctol,
            state.params,
            cov_type=state.cov_type,
            scale="X2" if self.fit.estimated_scale else state.scale,
            use_t=state.use_t,
            df=state.df if state.use_t else None,
        )


class StockRefits(Refits):
    """For statsmodels' ``GEE``."""

    def __init__(self, fit: StockFitView) -> None:
        self.fit, self.stock = fit, fit.stock

    def _same_structure(self) -> tuple[CovStruct, bool]:
        """A copy of the structure, and whether to estimate it: a fixed one stays so."""
        structure, update = unfitted(self.fit.structure), bool(self.stock.model.update_dep)
        if not update:
            structure.dep_params = self.fit.structure.dep_params
        return structure, update

    def _fit(self, model: GEE) -> GEEResults:
        state = self.fit.state
        return model.fit(
            max(state.control.maxiter, _STOCK_MAXITER),
            state.control.ctol,
            cov_type=state.cov_type,
            scale=self.stock.scale_option,
        )

    def with_structure(self, structure: CovStruct) -> GEEResults:
        return self._fit(self.stock.with_columns(None, unfitted(structure), True))

    def terms(self) -> Terms:
        return Terms.by_name(self.fit.names, self.fit.exog)

    def with_columns(self, columns: list[int]) -> GEEResults:
        return self._fit(self.stock.with_columns(columns, *self._same_structure()))

    def restricted(self, lhs: FloatArray) -> GEEResults:
        sizes = np.linalg.norm(self.fit.exog, axis=0)
        free = linalg.null_space(lhs / sizes) / sizes[:, None] * np.sqrt(len(self.fit.exog))
        return self._fit(self.stock.with_columns(free, *self._same_structure()))

    def source(self) -> tuple[str, pd.DataFrame]:
        if self.fit.formula is None:
            raise no_formula()
        return self.fit.formula, self.stock.frame()

    def with_formula(
        self, formula: str, rows: IntArray, namespace: Mapping[str, object]
    ) -> GEEResults:
        return self._fit(
            self.stock.with_formula(formula, rows, namespace, *self._same_structure())
        )
