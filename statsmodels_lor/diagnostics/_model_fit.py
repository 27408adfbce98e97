"""The diagnostics' view of a fit of `WeightedGEE` or `NonlinearGEE`."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._cov_struct.stock_correlation import count_parameters
from .._data import storage
from .._estimation.nesting import Linear
from .._estimation.ordinary import OrdinaryEquations
from .._messages import listing
from .._models.ordinary_results import OrdinaryGEEResults
from .._typing import FloatArray, IntArray
from ._ordinary_fit import OrdinaryFit


def _no_terms() -> NotImplementedError:
    return NotImplementedError(
        "This model cannot be compared or refitted term by term: the nesting of nonlinear "
        "models is unknown, and dropout weights belong to one fit. Use wald_test or "
        "wald_test_terms on the larger fit."
    )


class ModelFit(OrdinaryFit):
    """`OrdinaryGEEResults`."""

    def __init__(self, results: OrdinaryGEEResults) -> None:
        self.results, self.model, self.structure = (
            results,
            results.model,
            results.cov_struct,
        )
        self.equations, self.working = results._equations(), results._working
        data = self.model._data
        self.names, self.scale, self.df_denom = (
            self.model.exog_names,
            results.scale,
            results._df_denom,
        )
        self.cluster_labels = storage.unpack(data["groups"])
        self.row_labels, self.time = storage.unpack(data["index"]), data.get("time")
        self.structure_name = type(self.structure).__name__
        self.estimated_scale = results._known_scale is None
        if self.equations.weights is not None and not self.estimated_scale:
            self.weight_unit = float(self.equations.weights.mean())
        self.n_association = count_parameters(self.structure)

    @property
    def row_clusters(self) -> IntArray:
        return self.model._data["cluster"]

    def residuals(self, kind: str) -> FloatArray:
        return np.asarray(getattr(self.results, f"resid_{kind}")) / np.sqrt(self.scale)

    def _frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.model._exog).rename(columns=str)

    def covariate(self, name: str) -> FloatArray:
        if name not in self._frame():
            raise ValueError(f"covariate must be one of {listing(self._frame(), 20)}.")
        return self._frame()[name].to_numpy(float)

    def perturbed(self, name: str, amounts: FloatArray) -> OrdinaryEquations:
        exog, moved = self.model._exog, self.covariate(name) + amounts
        if isinstance(exog, pd.DataFrame):
            exog[exog.columns[self._frame().columns.get_loc(name)]] = moved
        elif exog.ndim == 1:
            exog = exog + amounts
        else:
            exog = exog.astype(float)
            exog[:, int(name)] = moved
        return self.equations.changed(
            predictor=self.model._predictor(self.results._params, exog)
        )

    def refit(self, columns: list[int] | None = None, structure: Any = None) -> Any:
        results, model = self.results, copy.copy(self.model)
        model._configure(model.family, structure, model._data["endog"])
        scale = results._known_scale or "X2"
        options = {"cov_type": self.cov_type, "scale": scale, "use_t": results.use_t}
        return model.fit(results.maxiter, results.ctol, results._params, **options)

    def linear(self) -> Linear:
        raise _no_terms()

    def equations_under(self, smaller: Any) -> OrdinaryEquations:
        raise _no_terms()

    def terms(self) -> tuple[list[int], dict[str, list[int]]]:
        raise _no_terms()

    def source(self) -> tuple[str, pd.DataFrame]:
        raise _no_terms()

    def fit_formula(
        self, formula: str, rows: IntArray, namespace: Mapping[str, Any]
    ) -> Any:
        raise _no_terms()
