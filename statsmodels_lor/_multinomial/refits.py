"""Further fits of a multinomial model, and the twin that stands for a stock one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from .._data.columns import take
from .._data.covariates import ArrayCovariates
from .._data.formula import term_key
from .._data.intake import formula_arguments
from .._data.namespace import caller_namespace
from .._fitting.driver import SolverOptions
from .._fitting.fit_options import FitOptions
from .._inference.refits import Refits, Terms, no_formula, quietly
from .._stock import internals
from .._stock.host_fit import host_of
from .._stock.host_input import given_labels, has_offset
from .._structures.association import check_structure
from .._structures.local_base import LocalOddsRatio
from .._support.features import Feature
from .._typing import FloatArray, IntArray
from .model import MultinomialLORGEE
from .problem import Problem
from .results import MultinomialLORGEEResults
from .view import MultinomialFitView

_LEAST_MAXITER = 100


def twin_of(results: GEEResults) -> MultinomialFitView:
    """Solve a stock fit's equations again in the full model, from its estimates."""
    host, structure = results.model, results.cov_struct
    if not isinstance(structure, LocalOddsRatio):
        raise TypeError(
            f"The diagnostics need {type(host).__name__} to have a local odds ratio "
            "structure. Refit it with cov_struct=LORIndependence() or another."
        )
    attached = host_of(structure)
    (regression, names), sample = attached.regression(), attached.sample
    panel, ordinal, index = sample.panel, regression.link.ordinal, given_labels(host)
    exog = pd.DataFrame(
        regression.exog, index if len(index) == len(sample.codes) else None, names
    )
    with quietly():
        model = MultinomialLORGEE(
            pd.Series(sample.categories[sample.codes], exog.index, name=host.endog_names),
            ArrayCovariates(exog, exog.index, stock=True),
            pd.Categorical.from_codes(panel.clusters.cluster, panel.groups, True),
            panel.occasions[panel.clusters.occasion] if panel.timed else None,
            link=host.family.link if ordinal else "baseline",
            reverse=ordinal,
            cov_struct=structure._for_rows(slice(None)),
            offset=regression.offset if has_offset(host) else None,
        )
        # The odds ratios may be those that a sensitivity sweep has set.
        fixed = replace(model._problem, structure=structure)
        fit_options = FitOptions(SolverOptions(_LEAST_MAXITER, 1e-6), results.cov_type)
        outcome = fixed.solve(fit_options, np.asarray(results.params), fixed=True)
    twin = MultinomialLORGEEResults(model, outcome)
    return MultinomialFitView(twin, model._problem, outcome, host)


class MultinomialRefits(Refits):
    def __init__(self, fit: MultinomialFitView) -> None:
        self.fit, self.problem = fit, fit.problem

    def solve(self, problem: Problem) -> MultinomialLORGEEResults:
        """The results of a related problem."""
        return self._fit(self.fit.results.model._with(problem))

    def _fit(self, model: MultinomialLORGEE) -> MultinomialLORGEEResults:
        state = self.fit.state
        control = replace(state.control, maxiter=max(state.control.maxiter, _LEAST_MAXITER))
        return model.fit(
            cov_type=state.cov_type,
            use_t=state.use_t,
            df=state.df if state.use_t else None,
            firth=state.firth,
            **vars(control),
        )

    def known_names(self) -> Mapping[str, Any]:
        """What the fit's formula took from outside the data."""
        design = self.problem.spec.columns.design
        return {} if design is None or design.stored else design.namespace

    def with_structure(self, structure: CovStruct) -> MultinomialLORGEEResults:
        if structure is self.problem.structure:
            return self.solve(replace(self.problem.variant(), choice=None))
        namespace = {**caller_namespace(), **self.known_names()}
        return self.solve(
            self.problem.with_structure(check_structure(structure), namespace)
        )

    def terms(self) -> Terms:
        return self.fit.terms()

    def restricted(self, lhs: FloatArray) -> MultinomialLORGEEResults:
        old = self.problem.spec.constraint or (lhs[:0], np.zeros(0))
        both = np.vstack([old[0], lhs]), np.r_[old[1], np.zeros(len(lhs))]
        return self.solve(self.problem.variant(constraint=both))

    def with_columns(self, columns: list[int]) -> MultinomialLORGEEResults:
        self.fit.require(Feature.TERM_REFITS)
        return self.solve(self.problem.with_columns(columns))

    def source(self) -> tuple[str, pd.DataFrame]:
        formula, host, data = self.fit.formula, self.fit.host, self.problem.data
        if formula is not None and host is not None:
            return formula, internals.frame_of(host)
        if formula is None or data.frame is None or data.rows is None:
            raise no_formula()
        self.fit.require(Feature.TERM_REFITS)
        return formula, take(data.frame, data.rows)

    def _row_arguments(self, rows: IntArray) -> dict[str, Any]:
        """The clusters, times, offset and weights of some rows."""
        data, structure = self.problem.data, self.fit.structure
        panel = data.sample.panel
        columns = {
            "groups": pd.Categorical.from_codes(panel.clusters.cluster, panel.groups, True),
            "time": pd.Categorical.from_codes(
                panel.clusters.occasion, panel.occasions, panel.ordered
            ),
            "offset": data.offset,
            "weights": data.sample.weights,
        }
        unordered = structure._pooled or structure._independent
        if unordered and (panel.tied or not panel.timed):
            columns["time"] = None
        columns = {name: None if v is None else v[rows] for name, v in columns.items()}
        return columns | {"offset": self.problem.spec.offset_column or columns["offset"]}

    def with_formula(
        self, formula: str, rows: IntArray, namespace: Mapping[str, object]
    ) -> MultinomialLORGEEResults:
        spec, frame = self.problem.spec, take(self.source()[1], rows)
        arguments = formula_arguments(
            formula, frame, None, namespace, **self._row_arguments(rows)
        )
        arguments["exog"].stock = spec.stock
        arguments |= {"link": spec.link_name, "categories": spec.categories}
        if spec.link.ordinal:
            terms = spec.columns.terms
            own = {
                term_key(name) for name, term in terms.items() if spec.specific[term].all()
            }
            present = [t.name() for t in arguments["exog"].formula.description.rhs_termlist]
            arguments["nonparallel"] = [name for name in present if term_key(name) in own]
            arguments["reverse"] = spec.reverse
        elif spec.link.directed:
            arguments["reference"] = spec.categories[spec.reference]
        model = MultinomialLORGEE(
            **arguments, cov_struct=self.problem.structure._for_rows(rows)
        )
        named = replace(model._problem.spec, weight_columns=spec.weight_columns)
        problem = replace(model._problem, spec=named, choice=self.problem.choice)
        return self._fit(model._with(problem))
