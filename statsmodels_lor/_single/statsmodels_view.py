"""The view that the diagnostics take of a fit of statsmodels' GEE."""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults

from .._compat import internals
from .._core.clusters import mean_weight
from .._core.covariance.effective_df import find_effective_df
from .._core.equations.blocks import InvalidMean
from .._core.equations.nesting import LinearPredictor
from .._core.equations.solver import Point
from .._fit.checks.drift import drift_notes
from .._fit.checks.estimability import naming_collinear
from .._fit.fit_state import FitLabels, FitState
from .._fit.joint_reference import JointReference
from .._fit.solving import SolverOptions
from .._results.fit_view import FitView, TermDesign, Terms, no_formula_error
from .._structures.base import unfitted
from .._support.features import Feature, Features, features, require
from .._typing import FloatArray, IntArray
from .ordinary_equations import UNIT_SCALE, OrdinaryEquations, linear_predictor
from .single_view import OrdinaryFitView, Responses, drift_references
from .statsmodels_gee import StatsmodelsGEE, is_independence, statsmodels_correlation

_LEAST_MAXITER = 60


class StatsmodelsFitView(OrdinaryFitView):
    """The view of a fit of statsmodels' ``GEE``."""

    def __init__(self, results: GEEResults) -> None:
        self.gee, self.exog = StatsmodelsGEE(results.model), results.model.exog
        option = self.gee.scale_option
        continuous = not isinstance(results.model.family, UNIT_SCALE)
        super().__init__(
            results, continuous if option is None else not isinstance(option, float)
        )
        self._check_model()
        # statsmodels' estimate of the scale is that for weights with a mean of one.
        unit = mean_weight(self.gee.weights) if self.estimated_scale else 1.0
        self.state = FitState(
            self.equations.coordinates,
            self.equations.locate(np.asarray(results.params)),
            self.gee.clusters.count,
            SolverOptions(results.maxiter, results.ctol),
            str(results.cov_type),
            converged=bool(results.converged),
            scale=float(results.scale) * unit,
        )
        if self.state.cov_type != "naive":
            self.state.joint = JointReference(self.state.n_clusters - 1)
        try:
            self.state.effective_df = find_effective_df(
                self.equations, self.coords, self.totals
            )
        except InvalidMean:
            raise ValueError(
                "The fit has invalid means, or a working correlation that is not positive "
                "definite. Refit it with another structure."
            ) from None

    @property
    def features(self) -> Features:
        model, weights = self.gee.model, self.gee.weights
        correlated = not is_independence(self.structure)
        return features(
            Feature.STATSMODELS_GEE,
            weights=weights is not None,
            varying_weights=correlated
            and weights is not None
            and self.gee.clusters.varies(weights),
            constraint=model.constraint is not None,
            dep_data=model.dep_data is not None,
        )

    def _check_model(self) -> None:
        """Raise if the diagnostics cannot use this model, or its structure was reused."""
        model, weights = self.gee.model, self.gee.weights
        require(self.features)
        if weights is not None and not weights.min() > 0:
            raise ValueError(
                "The weights must be positive. Drop the other rows, and refit."
            )
        # statsmodels' structures are shared, and a later fit may have changed this one.
        if getattr(self.structure, "model", model) is not model:
            raise ValueError(
                "This fit's cov_struct has since been used in another model, which "
                "replaced its estimates. Give each model its own instance, and refit."
            )

    def build_equations(self) -> OrdinaryEquations:
        with naming_collinear(self.names):
            equations = self.gee.equations(np.asarray(self.results.params))
        equations.correlation = statsmodels_correlation(self.structure)
        return equations

    def drifted(self) -> bool:
        """Test for drift now, since statsmodels' own ``fit`` has not."""
        intercepts = np.flatnonzero(np.ptp(self.exog, axis=0) == 0).tolist()
        labels = FitLabels(self.names, intercepts, self.cluster_labels)
        references = drift_references(self.equations, timed=True)
        point = Point(self.coords, self.totals, np.zeros(len(self.coords)), 0.0)
        self.covariance()
        drift_notes(self.equations, point, self.state, labels, self.sampling, references)
        return self.state.drifted

    @property
    def formula_variables(self) -> Collection[str]:
        return internals.column_names_of(self.gee.model)

    @cached_property
    def rows(self) -> Responses:
        gee = self.gee
        return Responses(
            self.equations.endog,
            pd.DataFrame(self.exog, columns=self.names, copy=False),
            gee.clusters,
            pd.Index(gee.model.group_labels),
            gee.row_labels,
            weights=gee.weights,
            time=gee.time,
        )

    def perturbed(self, name: str, amounts: FloatArray) -> OrdinaryEquations:
        exog = np.array(self.exog, float)
        exog[:, self.names.index(name)] += amounts
        return self.equations.changed(predictor=linear_predictor(exog, self.gee.offset))

    def term_design(self) -> TermDesign:
        slots = np.arange(len(self.names))[None]
        return TermDesign(self.exog, slots, self.terms().others, self._weights)

    def linear(self) -> LinearPredictor:
        order, slots = self.equations.clusters.order, np.arange(len(self.names))[None]
        return LinearPredictor(
            self.exog[order], slots, self.gee.offset[order], self.equations.coordinates
        )

    def equations_under(self, smaller: FitView) -> OrdinaryEquations:
        assert isinstance(smaller, OrdinaryFitView)
        # The two fits may hold their rows in different orders.
        order = self.equations.clusters.order
        smaller_order = smaller.equations.clusters.order
        exog, offset = np.empty(self.exog.shape), np.empty(len(order))
        exog[smaller_order] = self.exog[order]
        offset[smaller_order] = self.gee.offset[order]
        predictor, coordinates = linear_predictor(exog, offset), self.equations.coordinates
        return smaller.equations.changed(predictor=predictor, coordinates=coordinates)

    # Related fits.

    def _copied_structure(self) -> tuple[CovStruct, bool]:
        """Return a copy of the structure, and whether a refit should estimate it."""
        structure, update = unfitted(self.structure), bool(self.gee.model.update_dep)
        if not update:
            structure.dep_params = self.structure.dep_params
        return structure, update

    def _fit(self, model: GEE) -> GEEResults:
        state = self.state
        return model.fit(
            max(state.control.maxiter, _LEAST_MAXITER),
            state.control.ctol,
            cov_type=state.cov_type,
            scale=self.gee.scale_option,
        )

    def with_structure(self, structure: CovStruct) -> GEEResults:
        return self._fit(self.gee.with_columns(None, unfitted(structure), True))

    def terms(self) -> Terms:
        return Terms.of(self.names, self.exog, internals.description_of(self.gee.model))

    def with_columns(self, columns: list[int]) -> GEEResults:
        return self._fit(self.gee.with_columns(columns, *self._copied_structure()))

    def restricted(self, lhs: FloatArray) -> GEEResults:
        sizes = np.linalg.norm(self.exog, axis=0)
        free = linalg.null_space(lhs / sizes) / sizes[:, None] * np.sqrt(len(self.exog))
        return self._fit(self.gee.with_columns(free, *self._copied_structure()))

    def source(self) -> tuple[str, pd.DataFrame]:
        if self.formula is None:
            raise no_formula_error()
        return self.formula, self.gee.frame()

    def with_formula(
        self, formula: str, rows: IntArray, namespace: Mapping[str, object]
    ) -> GEEResults:
        return self._fit(
            self.gee.with_formula(formula, rows, namespace, *self._copied_structure())
        )
