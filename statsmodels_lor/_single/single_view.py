"""The view that tests and diagnostics take of a fit of single responses."""

import copy
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from statsmodels.genmod import families
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from .._core.clusters import Batch, Clusters
from .._core.marginal.coding import ResponseRoots
from .._data import storage
from .._data.intercept import INTERCEPT
from .._fit.checks.drift import NOT_INDEPENDENCE, DriftReference, may_be_dropout
from .._fit.fit_state import FitState
from .._messages import listing
from .._results.fit_view import FitView, NestingKey, TermDesign, no_term_refits
from .._support.features import Feature, Features, features
from .._typing import FloatArray, IntArray, State
from .correlations import too_many_correlations
from .ordinary_equations import UNIT_SCALE, OrdinaryEquations, ordinary_residuals
from .working_correlation import count_parameters, deleted_steps


@dataclass(frozen=True)
class Responses:
    """The rows that have a response.

    ``exog`` is a design matrix, or whatever a nonlinear predictor takes. ``time`` has each
    row's time, except in `WeightedGEE`, which has each occasion's in ``times``.
    """

    endog: FloatArray
    exog: Any
    clusters: Clusters
    groups: pd.Index
    index: pd.Index
    offset: FloatArray | None = None
    weights: FloatArray | None = None
    time: NDArray[Any] | None = None
    times: NDArray[Any] | None = None
    #: Whether the user gave the times.
    timed: bool = True

    def state(self) -> State:
        layout = {"cluster": self.clusters.cluster, "occasion": self.clusters.occasion}
        others = {k: storage.pack(v) for k, v in vars(self).items() if k != "clusters"}
        return layout | others

    @classmethod
    def from_state(cls, state: State) -> "Responses":
        values = {name: storage.unpack(value) for name, value in state.items()}
        return cls(
            clusters=Clusters(values.pop("cluster"), values.pop("occasion")), **values
        )


def drift_references(equations: OrdinaryEquations, timed: bool) -> list[DriftReference]:
    """Return independence as the fit to test drift against, if there is a correlation."""
    sizes = equations.clusters.sizes
    if equations.correlation is None or sizes.max() < 2:
        return []
    missed = timed and may_be_dropout(equations.clusters, equations.endog)
    advice = NOT_INDEPENDENCE.format("Independence()")
    return [
        DriftReference(
            "independence", equations.changed(correlation=None), advice, not missed
        )
    ]


def quasi_likelihood(family: Any, y: FloatArray, mean: FloatArray) -> FloatArray:
    """Return each row's quasi-likelihood, with McCullagh and Nelder's constants."""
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


class OrdinaryFitView(FitView):
    """The base of the views of fits that solve `OrdinaryEquations`."""

    equations: OrdinaryEquations

    def __init__(self, results: GEEResults, estimated_scale: bool) -> None:
        self.results, self.estimated_scale = results, estimated_scale
        self.structure = results.cov_struct
        self.names, self.family = list(results.model.exog_names), results.model.family
        self.continuous = not isinstance(self.family, UNIT_SCALE)
        binomial = isinstance(self.family, families.Binomial)
        self.scale_fits_the_data = estimated_scale and not binomial

    @property
    @abstractmethod
    def rows(self) -> Responses:
        """The rows that have a response."""

    @property
    def cluster_labels(self) -> pd.Index:
        return self.rows.groups

    @property
    def row_labels(self) -> pd.Index:
        return self.rows.index

    @property
    def row_clusters(self) -> IntArray:
        return self.rows.clusters.cluster

    @property
    def n_association(self) -> int:
        return count_parameters(self.structure)

    @cached_property
    def _mean(self) -> FloatArray:
        return self.equations.rows(self.coords)[0]

    @cached_property
    def _response_sd(self) -> FloatArray:
        return self.equations.response_sd(self._mean)

    @property
    def _weights(self) -> FloatArray:
        weights = self.equations.weights
        return np.ones(len(self._mean)) if weights is None else weights

    def bias_reasons(self) -> list[str]:
        sizes = self.equations.clusters.sizes
        return too_many_correlations(self.structure_name, self.n_association, sizes)

    def roots(self, batch: Batch) -> ResponseRoots:
        sd = self._response_sd[batch.rows][:, None]
        return ResponseRoots(sd, np.zeros(sd.shape), np.zeros(sd.shape))

    def indicator_means(self) -> FloatArray:
        binomial = isinstance(self.equations.family, families.Binomial)
        if not (binomial and np.isin(self.equations.endog, [0, 1]).all()):
            raise ValueError(
                "This test is for binary and multinomial responses. For others, look at "
                "the residuals."
            )
        return self._mean[:, None]

    def quasi_likelihood(self) -> float:
        equations = self.equations
        return float(
            self._weights @ quasi_likelihood(equations.family, equations.endog, self._mean)
        )

    @property
    def _fitted(self) -> FloatArray:
        """The fitted means of the `rows`. `_mean` may also cover visits after dropout."""
        return self._mean

    def unscaled_residuals(self, kind: str) -> FloatArray:
        rows = self.rows
        return ordinary_residuals(kind, self.family, rows.endog, self._fitted, rows.weights)

    def residuals(self, kind: str) -> FloatArray:
        return self.unscaled_residuals(kind) / np.sqrt(self.scale)

    def _frame(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows.exog).rename(columns=str)

    def covariate(self, name: str) -> FloatArray:
        if name not in self._frame():
            raise ValueError(f"covariate must be one of {listing(self._frame(), 20)}.")
        return self._frame()[name].to_numpy(float)

    def deleted_steps(self, clusters: IntArray) -> FloatArray:
        return deleted_steps(
            self.structure,
            self.equations,
            self.coords,
            np.asarray(self.rows.time),
            clusters,
        )

    def identity(self) -> NestingKey:
        equations, family = self.equations, self.family
        order = equations.clusters.order
        rows = [equations.endog[order], equations.clusters.sizes, self.cluster_labels]
        constants = [getattr(family, name, None) for name in ("alpha", "var_power")]
        link = type(family.link), getattr(family.link, "power", None)
        return NestingKey([*rows, self._weights[order]], (type(family), constants, link))


class NativeFitView(OrdinaryFitView):
    """The view of a fit of `WeightedGEE` or `NonlinearGEE`."""

    def __init__(
        self, results: GEEResults, state: FitState, known_scale: float | None
    ) -> None:
        super().__init__(results, known_scale is None)
        self.model = results.model
        self.state, self.sampling = state, self.model._sampling

    @property
    def features(self) -> Features:
        rows = self.model._rows
        weighted = rows is not None and rows.weights is not None
        return self.sampling.features | features(Feature.SINGLE_RESPONSE, weights=weighted)

    def build_equations(self) -> OrdinaryEquations:
        correlation = self.model._correlation(self.structure).as_fitted(self.structure)
        equations = self.model._equations_at(self.state.params)
        return equations.changed(coordinates=self.coordinates, correlation=correlation)

    @property
    def rows(self) -> Responses:
        return self.model._data

    @property
    def _fitted(self) -> FloatArray:
        return np.asarray(self.results.predict())

    def perturbed(self, name: str, amounts: FloatArray) -> OrdinaryEquations:
        exog, moved = self.rows.exog.copy(), self.covariate(name) + amounts
        if isinstance(exog, pd.DataFrame):
            exog[exog.columns[self._frame().columns.get_loc(name)]] = moved
        elif exog.ndim == 1:
            exog = exog + amounts
        else:
            exog = exog.astype(float)
            exog[:, int(name)] = moved
        return self.equations.changed(
            predictor=self.model._predictor(self.state.params, exog)
        )

    def definition(self) -> dict[str, Any]:
        """Add whether the model has weights to the facts that pooled fits must share."""
        rows = self.model._rows
        return super().definition() | (
            {"weights": rows.weights is not None} if rows else {}
        )

    @property
    def formula_variables(self) -> Collection[str]:
        design = getattr(getattr(self.model, "_columns", None), "design", None)
        return [] if design is None else list(design.variables)

    def term_design(self) -> TermDesign:
        if not hasattr(self.model, "_columns"):
            raise no_term_refits()
        exog, slots = np.asarray(self.rows.exog), np.arange(len(self.names))[None]
        terms = {
            name: term for name, term in self.model._terms.items() if name != INTERCEPT
        }
        weights = self.sampling.population_weights(None)
        return TermDesign(
            exog, slots, terms, np.ones(len(exog)) if weights is None else weights
        )

    def with_structure(self, structure: CovStruct) -> GEEResults:
        state, model = self.state, copy.copy(self.model)
        model._configure(model.family, structure, model._data.endog)
        return model.fit(
            state.control.maxiter,
            state.control.ctol,
            state.params,
            scale="X2" if self.estimated_scale else state.scale,
            **state.refit_options(),
        )
