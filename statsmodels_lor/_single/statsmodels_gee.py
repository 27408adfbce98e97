"""Read and refit statsmodels' GEE, and use its structures in this package's equations."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import CovStruct, Independence
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.tools.sm_exceptions import DomainWarning

from .._compat import internals
from .._core.clusters import Batch
from .._core.covariance.effective_df import find_effective_df
from .._core.covariance.estimators import COVARIANCES
from .._core.equations.blocks import InvalidMean
from .._core.marginal.predictor import Collinear
from .._data.columns import as_frame, missing_rows
from .._data.formula import BoundFormula
from .._data.namespace import caller_namespace
from .._data.sample import layout_of
from .._fit.checks.few_clusters import FewClusterAdvice, basis_parameters
from .._messages import listing, require_data
from .._notes import Note, as_warning
from .._support.features import Feature, features
from .._typing import FloatArray, IntArray
from .ordinary_equations import (
    Correlation,
    OrdinaryEquations,
    linear_predictor,
    ordinary_residuals,
)


def is_independence(structure: CovStruct) -> bool:
    """Return whether a structure is independence, with its matrix not overridden."""
    method = type(structure).covariance_matrix
    return isinstance(structure, Independence) and method is Independence.covariance_matrix


def times_by_cluster(model: GEE) -> tuple[FloatArray, IntArray]:
    """Return the (rows, k) times and each row's cluster, listed cluster by cluster."""
    sizes = [len(part) for part in model.time_li]
    return np.concatenate(model.time_li), np.repeat(np.arange(len(sizes)), sizes)


class CurrentRows(NamedTuple):
    """A model's responses and Pearson residuals, listed cluster by cluster."""

    endog: FloatArray
    residuals: FloatArray
    #: The degrees of freedom that the residuals have lost.
    ddof: int


def current_rows(model: GEE) -> CurrentRows:
    """Return the responses and residuals at the means that the model last cached."""
    means = np.concatenate([mean for mean, _ in model.cached_means])
    weights = None if model.weights is None else np.concatenate(model.weights_li)
    endog = np.concatenate(model.endog_li)
    residuals = ordinary_residuals("pearson", model.family, endog, means, weights)
    return CurrentRows(endog, residuals, model.ddof_scale)


def few_cluster_notes(model: GEE, params: FloatArray) -> list[Note]:
    """Return warnings on terms that rest on few clusters, in statsmodels' own GEE."""
    gee = StatsmodelsGEE(model)
    if model.constraint is not None or (gee.weights is not None and not gee.weights.all()):
        return []
    try:
        equations = gee.equations(params)
        coords = equations.locate(params)
        totals = equations.totals(coords)
    except (Collinear, InvalidMean):
        return []
    names, basis = list(model.exog_names), equations.coordinates.basis
    effective_df = find_effective_df(
        equations, coords, totals, bases=basis_parameters(names)
    )
    notes = []
    if lost := [names[at] for at in np.flatnonzero(effective_df.loses(basis))]:
        message = (
            f"A single cluster decides {listing(lost, 12)}, so the robust standard errors "
            "and p-values that statsmodels reports there are far too small. Merge the "
            "level that only that cluster has, or drop the term."
        )
        notes.append(as_warning("lone_cluster", message, lost))
    intercepts = np.flatnonzero(np.ptp(model.exog, axis=0) == 0).tolist()
    advice = FewClusterAdvice(
        COVARIANCES["robust"],
        gee.clusters.count,
        features=features(Feature.STATSMODELS_GEE),
    )
    return notes + advice.warnings(effective_df, basis, names, intercepts)


def statsmodels_correlation(structure: CovStruct) -> Correlation | None:
    """Wrap a structure on statsmodels' model as a `Correlation`; None for independence."""
    if is_independence(structure):
        return None
    cache: dict[int, FloatArray] = {}

    def correlation(batch: Batch, mean: FloatArray) -> FloatArray:
        if int(batch.clusters[0]) in cache:
            return cache[int(batch.clusters[0])]
        size, count = batch.rows.shape
        matrices, constant = np.empty((count, size, size)), True
        for matrix, cluster, rows in zip(
            matrices, batch.clusters, batch.rows.T, strict=True
        ):
            # statsmodels keeps a cluster's rows in the order of the data.
            data_rows = np.sort(rows)
            place = np.searchsorted(data_rows, rows)
            values, is_correlation = structure.covariance_matrix(mean[data_rows], cluster)
            if not is_correlation:
                response_sd = np.sqrt(structure.model.family.variance(mean[data_rows]))
                values, constant = values / np.outer(response_sd, response_sd), False
            matrix[:] = values[place[:, None], place]
        stack = np.ascontiguousarray(matrices.transpose(1, 2, 0))
        if constant:
            cache[int(batch.clusters[0])] = stack
        return stack

    return correlation


class StructureEstimator:
    """Estimates a structure from statsmodels, through a dummy GEE that holds the means."""

    def __init__(
        self, equations: OrdinaryEquations, time: FloatArray, structure: CovStruct
    ) -> None:
        endog, cluster = equations.endog, equations.clusters.cluster
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DomainWarning)
            self._model = GEE(
                endog, np.ones((len(endog), 1)), cluster, time, equations.family, structure,
                weights=equations.weights,
            )  # fmt: skip
        self._model.ddof_scale = len(equations.coordinates.basis)
        self._model.scaletype = "X2"

    def update(self, mean: FloatArray, params: FloatArray) -> None:
        """Have the structure estimate itself at these means."""
        model = self._model
        model.cached_means = [(part, None) for part in model.cluster_list(mean)]
        model.cov_struct.update(params)


class StatsmodelsGEE:
    """Reads the rows of statsmodels' GEE, and builds equations and new models from them."""

    def __init__(self, model: GEE) -> None:
        require_data(model.exog)
        self.model, self.offset = model, internals.total_offset(model)
        self.weights = None if model.weights is None else np.asarray(model.weights, float)
        #: None for the family's default, "X2", or a known scale.
        self.scale_option: str | float | None = model.scaletype
        cluster = np.unique(model.groups, return_inverse=True)[1].ravel()
        stacked = times_by_cluster(model)[0][:, 0]
        self.time = np.empty_like(stacked)
        self.time[np.argsort(cluster, kind="stable")] = stacked
        self.clusters = layout_of(cluster, self.time)
        labels = model.data.row_labels
        self.row_labels = pd.RangeIndex(len(cluster)) if labels is None else labels

    def equations(self, params: FloatArray) -> OrdinaryEquations:
        """Return the equations under independence, in coordinates that suit ``params``."""
        model = self.model
        endog = np.asarray(model.endog, float)
        predictor = linear_predictor(model.exog, self.offset)
        return OrdinaryEquations(
            endog, predictor, model.family, self.clusters, params, self.weights
        )

    def _arguments(
        self, rows: IntArray, structure: CovStruct, update: bool
    ) -> dict[str, Any]:
        """Return the keywords of ``GEE`` for some rows; ``update`` is ``update_dep``."""
        model = self.model
        columns = {"groups": model.groups, "time": self.time, "weights": model.weights}
        columns |= {
            "dep_data": model.dep_data,
            "offset": self.offset if self.offset.any() else None,
        }
        arguments = {k: np.asarray(v)[rows] for k, v in columns.items() if v is not None}
        return arguments | {
            "family": model.family,
            "cov_struct": structure,
            "update_dep": update,
        }

    def with_columns(
        self, columns: list[int] | FloatArray | None, structure: CovStruct, update: bool
    ) -> GEE:
        """Return a model of a list of columns, of ``exog @ columns``, or of all if None."""
        model = self.model
        exog = pd.DataFrame(model.exog, self.row_labels, model.exog_names)
        endog = pd.Series(model.endog, self.row_labels, name=str(model.endog_names))
        if columns is not None:
            exog = exog.iloc[:, columns] if isinstance(columns, list) else exog @ columns
        other = GEE(
            endog, exog, **self._arguments(np.arange(len(endog)), structure, update)
        )
        if columns is None:
            internals.share_formula(model, other)
        return other

    def with_formula(
        self,
        formula: str,
        rows: IntArray,
        namespace: Mapping[str, object],
        structure: CovStruct,
        update: bool,
    ) -> GEE:
        """Return a model with another formula, on some rows of `frame`."""
        arguments = self._arguments(rows, structure, update)
        environment = internals.formula_environment(namespace)
        frame = self.frame().iloc[rows]
        return GEE.from_formula(formula, data=frame, eval_env=environment, **arguments)

    def frame(self) -> pd.DataFrame:
        """Return the rows of the data frame that a model with a formula used."""
        frame = as_frame(internals.frame_of(self.model))
        if frame.index.is_unique:
            frame = frame.loc[self.row_labels]
        elif len(frame) > len(self.row_labels):
            # Labels that repeat cannot say which rows statsmodels dropped.
            used = BoundFormula(self.model.formula, frame, caller_namespace()).variables
            frame = frame[~np.logical_or.reduce([missing_rows(v) for v in used.values()])]
        if not frame.index.equals(self.row_labels):
            raise ValueError(
                "Cannot tell which rows the fit used. Reset the index, and refit."
            )
        return frame
