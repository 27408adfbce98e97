"""The `MultinomialLORGEE` that does the work of statsmodels' model in the drop-in."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from .._compat import internals
from .._compat.formula_engines import design_of
from .._data import library_internals
from .._data.columns import as_frame, is_dataframe
from .._data.covariates import Columns, SuppliedColumns, default_names
from .._data.formula_design import Design, misread_factor
from .._data.intake import Observations, column_name
from .._data.link_argument import check_link
from .._data.namespace import Variables
from .._data.specification import Specification
from .._fit.fit_state import FitState
from .._fit.sampling_scheme import SamplingScheme
from .._model.model import MultinomialLORGEE
from .._model.multinomial_view import MultinomialFitView
from .._model.problem import FittedProblem, Problem
from .._model.results import MultinomialLORGEEResults
from .._notes import warn_of
from .._structures.local_base import LocalOddsRatio
from .._typing import FloatArray
from .indicator_rows import Host
from .input_checks import given_labels, host_column, rows_in
from .patched_methods import FullFit, fit_hosts_by, full_results_of


class HostData(NamedTuple):
    """``formula`` is None unless ``columns`` has its design."""

    columns: Columns
    observations: Observations
    formula: str | None
    offset_column: Hashable


def _absorbed(supplied: FloatArray, kept: FloatArray) -> list[int]:
    """The supplied columns that are not among those kept, which are in the same order."""
    left: list[int] = []
    for c, column in enumerate(supplied.T):
        at = c - len(left)
        if at == kept.shape[1] or not np.array_equal(column, kept[:, at]):
            left.append(c)
    return left


def _warn_of_misread_factors(design: Design, table: Variables) -> None:
    for factor in design.factors:
        names = design.variables_of(factor)
        bare = len(names) == 1 and (factor.code == names[0] or factor.code[:2] == "Q(")
        if bare and factor.levels:
            message = misread_factor(factor.code, table[names[0]], factor.levels)
            if message:
                warn_of("numbers_as_factor", message, [factor.code])


def _columns(host: Host, built: SuppliedColumns, exog: FloatArray) -> Columns:
    if host.link.ordinal:
        return Columns.of(built, _absorbed(built.matrix, exog[:, 1:]), True)
    if not (exog[:, 0] == 1).all():
        return Columns.of(built, [], False)
    return replace(Columns.of(built, [0], True), intercept=built.names[0])


def host_data(host: Host) -> HostData:
    """Read a stock model, with the variables of its formula if its data still hold them."""
    model, sample, regression = host.model, host.sample, host.regression()[0]
    matrix, labels = np.asarray(model.exog_orig, dtype=float), given_labels(model)
    names = [str(name) for name in getattr(model.exog_orig, "columns", [])]
    if len(set(names)) < matrix.shape[1]:
        names = default_names(matrix.shape[1])
    index = labels if len(labels) else pd.RangeIndex(len(matrix))

    frame, formula = internals.frame_of(model), getattr(model, "formula", None)
    frame = as_frame(frame).copy(deep=False) if is_dataframe(frame) else None
    rows = None if frame is None else rows_in(frame, model)
    found = None
    if frame is not None and rows is not None:
        learned = getattr(model, "_learned_formula", None)
        found = design_of(learned, formula, frame, rows, matrix)
        response = frame.get(model.endog_names)
        if isinstance(response, pd.Series) and response.dtype.kind in "iu":
            sample = replace(sample, categories=sample.categories.astype(np.int64))
    design, table = None, {}
    if found is not None:
        design, table = replace(found[0], columns=names), found[1]
        _warn_of_misread_factors(design, table)

    observations = Observations(
        sample,
        np.array(regression.exog),
        None if model.offset_orig is None else np.array(regression.offset),
        index,
        {name: library_internals.snapshot(values) for name, values in table.items()},
        None if rows is None else frame,
        rows,
        None if frame is None or rows is None else (frame.index, rows),
    )
    text = formula.describe() if isinstance(formula, patsy.ModelDesc) else str(formula)
    return HostData(
        _columns(host, SuppliedColumns(matrix, names, design, table), regression.exog),
        observations,
        None if design is None else text,
        column_name(model.offset_orig, frame),
    )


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
