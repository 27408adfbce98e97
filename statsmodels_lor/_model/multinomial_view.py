"""The view that tests and diagnostics take of a multinomial model or fit."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults

from .. import _progress
from .._compat import internals
from .._core.clusters import Batch
from .._core.covariance.sandwich import steps_without_each
from .._core.equations.multinomial import (
    SMALLEST_PROBABILITY,
    MultinomialEquations,
    multinomial_residuals,
)
from .._core.equations.nesting import LinearPredictor
from .._core.marginal.coding import ResponseCoding, ResponseRoots
from .._data.columns import take
from .._data.formula import term_key
from .._data.intake import formula_arguments
from .._data.intercept import INTERCEPT
from .._data.namespace import caller_namespace
from .._data.sample import Sample
from .._fit.resampling import Resampling
from .._messages import listing
from .._results.effects import prediction
from .._results.fit_view import (
    FitView,
    ModelView,
    NestingKey,
    TermDesign,
    Terms,
    no_formula_error,
)
from .._structures.base import Association, check_structure
from .._support.features import Feature, Features, features
from .._typing import FloatArray, IntArray
from .problem import FittedProblem, Problem

V = TypeVar("V", bound="MultinomialModelView")


class MultinomialModelView(ModelView):
    """The view of a `Problem`, solved or not. Its `equations` assume independence."""

    equations: MultinomialEquations

    def __init__(self, problem: Problem) -> None:
        self.problem, self.sampling = problem, problem.sampling

    @property
    def sample(self) -> Sample:
        return self.problem.data.sample

    @property
    def features(self) -> Features:
        return self.problem.features

    @property
    def has_counted_clusters(self) -> bool:
        return self.problem.reads_counts and self.sample.panel.clusters.copies is not None

    def with_counted_clusters(self: V) -> V:
        data = self.problem.observations
        if (
            self.problem.reads_counts
            or data is None
            or data.sample.panel.clusters.copies is None
        ):
            return self
        return self._for_problem(self.problem.with_counted_clusters())

    def _for_problem(self: V, problem: Problem) -> V:
        return type(self)(problem)

    def build_equations(self) -> MultinomialEquations:
        return self.problem.independent_equations()

    def identity(self) -> NestingKey:
        sample, spec = self.sample, self.problem.spec
        clusters, order = sample.panel.clusters, sample.panel.clusters.order
        weights = np.ones(len(order)) if sample.weights is None else sample.weights[order]
        rows = [sample.codes[order], clusters.sizes, sample.panel.groups, weights]
        rows += [] if clusters.copies is None else [clusters.copies]
        return NestingKey(
            rows + self.sampling.identity(), (spec.link.equation(), spec.reference)
        )

    def linear(self) -> LinearPredictor:
        data, order = self.problem.data, self.sample.panel.clusters.order
        offset = np.zeros(len(order)) if data.offset is None else data.offset[order]
        return LinearPredictor(
            data.exog[order], self.problem.spec.slots.index, offset, self.coordinates
        )

    def equations_under(self, smaller: FitView) -> MultinomialEquations:
        assert isinstance(smaller, MultinomialFitView)
        return smaller.under_association(self.equations, self.problem)


class MultinomialFitView(MultinomialModelView, FitView):
    """The view of a native fit. For a drop-in, ``statsmodels_model`` gives the names."""

    structure: Association

    def __init__(
        self,
        results: GEEResults,
        problem: Problem,
        outcome: FittedProblem,
        statsmodels_model: GEE | None = None,
    ) -> None:
        super().__init__(problem)
        self.results, self.statsmodels_model = results, statsmodels_model
        self.structure, self.floor, self.state = outcome
        self.names = (
            problem.spec.param_names
            if statsmodels_model is None
            else list(statsmodels_model.exog_names)
        )

    @property
    def features(self) -> Features:
        return self.problem.features | features(firth=self.state.firth)

    def _for_problem(self, problem: Problem) -> "MultinomialFitView":
        if self.state.bootstrap is not None:  # Resamples draw each copy of a cluster apart.
            return self
        outcome = FittedProblem(self.structure, self.floor, self.state)
        return MultinomialFitView(self.results, problem, outcome, self.statsmodels_model)

    def under_association(
        self, equations: MultinomialEquations, problem: Problem
    ) -> MultinomialEquations:
        """Return the equations of ``problem``, under the association of this fit."""
        control = self.state.control
        joint = self.structure._joint(problem.planned, control.ipf_tol, control.ipf_maxiter)
        return equations.with_joint(joint, self.floor)

    @property
    def resampling(self) -> Resampling | None:
        return self.problem.resampling(self.state.bootstrap)

    def build_equations(self) -> MultinomialEquations:
        independent = self.problem.independent_equations(self.state.firth)
        return self.under_association(independent, self.problem)

    @property
    def formula(self) -> str | None:
        return getattr(self.statsmodels_model or self.results.model, "formula", None)

    @property
    def formula_variables(self) -> Collection[str]:
        design = self.problem.spec.columns.design
        if self.statsmodels_model is not None:
            return internals.column_names_of(self.statsmodels_model)
        return [] if design is None else design.variables

    @property
    def aligned(self) -> bool:
        return not self.structure._pooled and self.sample.panel.shared

    @property
    def n_association(self) -> int:
        return self.structure._n_params

    @property
    def cluster_labels(self) -> pd.Index:
        return self.sample.panel.groups

    @property
    def row_labels(self) -> pd.Index:
        return self.problem.data.index

    @property
    def row_clusters(self) -> IntArray:
        return self.sample.panel.clusters.cluster

    @property
    def folded(self) -> int:
        return self.problem.spec.folded

    def model_lines(self) -> list[str]:
        return self.problem.spec.lines()

    def definition(self) -> dict[str, Any]:
        spec = self.problem.spec
        factors = [] if spec.columns.design is None else spec.columns.design.factors
        return super().definition() | {
            "weights": sorted(spec.weight_columns),
            "offset": spec.has_offset,
            "model": spec.link.equation(),
            "categories": (spec.categories.tolist(), spec.reference),
            "constraint": spec.constraint,
            "design or df=": self.state.df,
            "levels": {factor.code: factor.levels for factor in factors if factor.levels},
            "knots or centres": {f.code: f.learned for f in factors if f.learned},
        }

    def terms(self) -> Terms:
        columns = self.problem.spec.columns
        if columns.design is None:
            return Terms.of(columns.names, self.problem.with_counted_clusters().data.exog)
        others = dict(columns.terms)
        return Terms(others.pop(INTERCEPT, []), others)

    def term_design(self) -> TermDesign:
        problem = self.problem
        slots, weights = problem.spec.slots.index, problem.population_weights
        return TermDesign(problem.data.exog, slots, self.terms().others, weights)

    def bias_reasons(self) -> list[str]:
        data = self.problem.with_counted_clusters().data
        ordinal = self.problem.spec.link.ordinal
        return self.structure._bias_reasons(data.sample, ordinal, data.exog)

    @cached_property
    def fitted(self) -> FloatArray:
        """The (rows, J) fitted probabilities."""
        rows = prediction.rows_for(self.problem, None, True, None)
        spec, params = self.problem.spec, self.state.params
        return np.asarray(prediction.predict(spec, params, rows, "prob", None))

    @cached_property
    def _floored_probabilities(self) -> FloatArray:
        """The (J, rows) fitted probabilities, kept away from zero."""
        return np.maximum(self.fitted.T, SMALLEST_PROBABILITY)

    def roots(self, batch: Batch) -> ResponseRoots:
        cells = self._floored_probabilities.take(batch.rows, axis=1)
        # The root is the covariance of the indicators with the standardised contrasts.
        coding, means = ResponseCoding.at(cells), cells[:-1]
        if self.sample.weights is not None:
            means = means / np.sqrt(self.sample.weights[batch.rows])
        parts = coding.level * means, means, coding.above
        return ResponseRoots(*(part.swapaxes(0, 1) for part in parts))

    def indicator_means(self) -> FloatArray:
        return self._floored_probabilities[:-1].T

    def quasi_likelihood(self) -> float:
        logs = np.log(
            np.take_along_axis(self._floored_probabilities, self.sample.codes[None], 0)[0]
        )
        weights = self.sample.counted_weights
        return float(logs.sum() if weights is None else logs @ weights)

    def unweighted_residuals(self, kind: str) -> FloatArray:
        ordinal = self.problem.spec.link.ordinal
        return multinomial_residuals(kind, self.sample.codes, self.fitted, ordinal)

    def residuals(self, kind: str) -> FloatArray | pd.DataFrame:
        values = self.unweighted_residuals(kind)
        if self.sample.weights is not None:
            values = (values.T * np.sqrt(self.sample.weights)).T
        if values.ndim == 1:
            return values
        return pd.DataFrame(values, self.row_labels, self.sample.categories)

    def deleted_steps(self, clusters: IntArray) -> FloatArray:
        sample, layout, control = self.sample, self.equations.clusters, self.state.control
        self.require(Feature.FULL_DELETION)
        weights = np.ones(len(sample.codes)) if sample.weights is None else sample.weights
        record = np.column_stack([layout.occasion, sample.codes, weights])[layout.order]
        records = np.split(record, np.cumsum(layout.sizes)[:-1])
        # Deleting clusters with equal responses gives equal pair tables, so one fit serves.
        equivalent: dict[bytes | int, list[int]] = {}
        for at, cluster in enumerate(clusters):
            key = records[cluster].tobytes() if self.structure._from_tables else at
            equivalent.setdefault(key, []).append(at)
        steps = np.empty((len(clusters), len(self.coords)))
        for members in equivalent.values():
            kept_weights = weights * (layout.cluster != clusters[members[0]])
            fitted = self.structure._reweighted(
                replace(sample, weights=kept_weights), self.equations, self.coords
            )
            joint = fitted._joint(sample, control.ipf_tol, control.ipf_maxiter)
            equations = self.equations.with_joint(joint)
            steps[members] = steps_without_each(equations, self.coords, clusters[members])
            _progress.count("clusters", len(members))
        return steps

    def covariate(self, name: str) -> FloatArray:
        columns = self.problem.spec.columns
        if name not in columns.names[columns.covariates]:
            raise ValueError(
                "covariate must be one of "
                f"{listing(columns.names[columns.covariates], 20)}."
            )
        return self.problem.data.exog[:, columns.names.index(name)]

    def perturbed(self, name: str, amounts: FloatArray) -> MultinomialEquations:
        return self.equations.shifted(self.problem.spec.columns.names.index(name), amounts)

    # Related fits.

    def solve(self, problem: Problem) -> GEEResults:
        """Fit a related problem with the options of this fit, and return its results."""
        return self._fit(self.results.model._with(problem))

    def _fit(self, model: GEE) -> GEEResults:
        """Fit another model with the options of this fit."""
        state = self.state
        return model.fit(
            crossed=self.sampling if Feature.CROSSED in self.features else None,
            firth=state.firth,
            rng=state.bootstrap,
            **state.refit_options(),
            **vars(state.control.for_refit()),
        )

    def known_names(self) -> Mapping[str, Any]:
        """Return the names and values that the formula took from outside the data."""
        design = self.problem.spec.columns.design
        return {} if design is None or design.stored else design.namespace

    def with_structure(self, structure: CovStruct) -> GEEResults:
        if structure is self.problem.structure:
            return self.solve(replace(self.problem.variant(), choice=None))
        namespace = {**caller_namespace(), **self.known_names()}
        return self.solve(
            self.problem.with_structure(check_structure(structure), namespace)
        )

    def restricted(self, lhs: FloatArray) -> GEEResults:
        existing = self.problem.spec.constraint or (lhs[:0], np.zeros(0))
        combined = np.vstack([existing[0], lhs]), np.r_[existing[1], np.zeros(len(lhs))]
        return self.solve(self.problem.variant(constraint=combined))

    def with_columns(self, columns: list[int]) -> GEEResults:
        self.require(Feature.TERM_REFITS)
        return self.solve(self.problem.with_columns(columns))

    def source(self) -> tuple[str, pd.DataFrame]:
        formula = self.formula
        data = self.problem.data
        if formula is not None and self.statsmodels_model is not None:
            return formula, internals.frame_of(self.statsmodels_model)
        if formula is None or data.frame is None or data.rows is None:
            raise no_formula_error()
        self.require(Feature.TERM_REFITS)
        return formula, data.frame.iloc[data.rows]

    def _row_arguments(self, rows: IntArray) -> dict[str, Any]:
        """Return the ``groups``, ``time``, offset and weights for a model of some rows."""
        data, structure = self.problem.data, self.structure
        panel = data.sample.panel
        columns = {
            "groups": pd.Categorical.from_codes(panel.clusters.cluster, panel.groups, True),
            "time": pd.Categorical.from_codes(
                panel.clusters.occasion, panel.occasions, panel.ordered
            ),
            "offset": data.offset,
            "weights": data.sample.weights,
            "freq_weights": panel.clusters.row_copies,
        }
        unordered = structure._pooled or structure._independent
        if unordered and (panel.tied or not panel.timed):
            columns["time"] = None
        columns = {name: None if v is None else v[rows] for name, v in columns.items()}
        return columns | {"offset": self.problem.spec.offset_column or columns["offset"]}

    def with_formula(
        self, formula: str, rows: IntArray, namespace: Mapping[str, object]
    ) -> GEEResults:
        spec, frame = self.problem.spec, take(self.source()[1], rows)
        arguments = formula_arguments(
            formula, frame, None, namespace, **self._row_arguments(rows)
        )
        arguments["exog"].stock = spec.stock
        arguments |= {"link": spec.link_name, "categories": spec.categories}
        if spec.link.ordinal:
            terms = self.terms().others
            nonparallel = {
                term_key(name) for name, term in terms.items() if spec.specific[term].all()
            }
            new_terms = [
                t.name() for t in arguments["exog"].formula.description.rhs_termlist
            ]
            arguments["nonparallel"] = [
                name for name in new_terms if term_key(name) in nonparallel
            ]
            arguments["reverse"] = spec.reverse
        elif spec.link.directed:
            arguments["reference"] = spec.categories[spec.reference]
        model = self.results.model._built_from(
            **arguments, cov_struct=self.problem.structure._for_rows(rows)
        )
        new_spec = replace(
            model._problem.spec, weight_columns=spec.weight_columns, scores=spec.scores
        )
        problem = replace(model._problem, spec=new_spec, choice=self.problem.choice)
        return self._fit(model._with(problem))
