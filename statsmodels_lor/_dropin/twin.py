"""The full model that does the work of a stock OrdinalGEE or NominalGEE."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from .._data.link_argument import check_link
from .._data.specification import Specification
from .._fit.fit_state import FitState
from .._fit.sampling_scheme import SamplingScheme
from .._model.model import MultinomialLORGEE
from .._model.multinomial_view import MultinomialFitView
from .._model.problem import FittedProblem, Problem
from .._model.results import MultinomialLORGEEResults
from .._structures.local_base import LocalOddsRatio
from .indicator_rows import Host
from .input_checks import host_column
from .native_model import host_data
from .patched_methods import FullFit, fit_hosts_by, full_results_of


@fit_hosts_by
class Twin:
    """A stock model's rows, columns and structure, as a `MultinomialLORGEE`."""

    def __init__(self, host: Host, structure: LocalOddsRatio) -> None:
        columns, data, formula, offset_column = host_data(host)
        stock, sample, ordinal = host.model, data.sample, host.link.ordinal
        link = check_link(stock.family.link if ordinal else "baseline", ordinal, None, None)
        spec = Specification(
            link_name=link,
            reverse=ordinal,
            reference=len(sample.categories) - 1,
            categories=sample.categories,
            columns=columns,
            specific=np.array(columns.source) < 0,
            constraint=None,
            response=str(stock.endog_names),
            formula=formula,
            stock=True,
            labelled=True,
            has_offset=data.offset is not None,
            offset_column=offset_column,
            weighted=False,
            size_counts=sample.panel.clusters.size_counts,
            weight_columns={},
        )
        self._structure, self._model = structure, object.__new__(MultinomialLORGEE)
        blank = structure._prepared(sample, partial(host_column, stock), {})
        self._model._problem = Problem(spec, data, blank, SamplingScheme())
        self._model.missing = "drop"

    @property
    def model(self) -> MultinomialLORGEE:
        return self._model

    def fit(self, fixed: bool, **options: Any) -> FullFit:
        """The fit. If ``fixed``, it keeps the estimate that the structure has."""
        problem = replace(self._model._problem, finish=True)
        if fixed:
            problem = replace(problem, structure=self._structure, fixed=True)
        results = self._model._with(problem).fit(**options)
        results.model = self._model
        self._model._problem.structure._estimate = results.cov_struct._estimate
        return FullFit(results, results._state, results._floor)

    def results(self, state: FitState, floor: float) -> MultinomialLORGEEResults:
        """The results at an estimate that was found in another way."""
        structure = self._model._problem.structure
        structure._estimate = self._structure._estimate
        return MultinomialLORGEEResults(self._model, FittedProblem(structure, floor, state))


def twin_of(results: GEEResults) -> MultinomialFitView:
    """The view of the full model's fit behind a stock model's results."""
    host = results.model
    if not isinstance(results.cov_struct, LocalOddsRatio):
        raise TypeError(
            f"The diagnostics need {type(host).__name__} to have a local odds ratio "
            "structure. Refit it with cov_struct=LORIndependence() or another."
        )
    full = full_results_of(results)
    outcome = FittedProblem(full.cov_struct, full._floor, full._state)
    return MultinomialFitView(full, full._problem, outcome, host)
