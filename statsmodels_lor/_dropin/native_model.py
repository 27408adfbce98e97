"""Read statsmodels' ``OrdinalGEE`` or ``NominalGEE`` as a native model's `Problem`.

statsmodels has expanded each response into K indicator rows. This undoes the expansion, and
recovers the variables of the formula, so that `MultinomialLORGEE` can do the work.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.genmod.generalized_estimating_equations import GEE, OrdinalGEE

from .._compat import internals
from .._data import library_internals
from .._data.columns import as_frame, is_dataframe, row_index, row_labels
from .._data.covariates import Columns, SuppliedColumns, default_names
from .._data.formula_design import Design, misread_factor
from .._data.intake import Observations, column_name
from .._data.link_argument import check_link
from .._data.namespace import Variables
from .._data.sample import Sample, make_sample
from .._data.specification import Specification
from .._fit.sampling_scheme import SamplingScheme
from .._model.problem import Problem
from .._notes import warn_of
from .._structures.base import Association
from .._typing import FloatArray
from .input_checks import (
    check_input,
    formula_design,
    given_labels,
    given_time,
    input_error,
    response_name,
    rows_in,
)


def read_sample(model: GEE, ties: bool) -> Sample:
    """Return the responses and their clusters. ``ties`` lets rows share a time."""
    check_input(model)
    width = len(model.endog_values) - 1
    if width < 1:
        raise ValueError("The response takes only one value. A model needs two.")
    indicators = model.endog.reshape(-1, width)
    if isinstance(model, OrdinalGEE):
        codes = indicators.sum(axis=1)
    elif hasattr(model.family, "ncut"):
        codes = np.where(indicators.any(axis=1), indicators.argmax(axis=1), width)
    else:
        raise ValueError("Leave out family=: a nominal model is multinomial.")
    if len(np.unique(codes)) <= width:
        raise input_error(
            "A category is left only in rows with missing values. Drop those rows first, "
            "as with data.dropna().",
            model,
        )
    # Rows that statsmodels dropped still count for the positions that stand for ``time``.
    used, given = internals.used_rows(model), np.ravel(model.groups_orig)
    cluster = pd.Index(model.group_labels).get_indexer(given)
    cluster[used] = np.searchsorted(model.group_labels, model.groups[::width])
    groups = pd.Series(
        pd.Categorical.from_codes(cluster, model.group_labels, ordered=True),
        name=getattr(model.groups_orig, "name", None),
    )
    endog = pd.Series(model.endog_values[codes.astype(int)], used).reindex(groups.index)
    time = given_time(model)
    time = None if time is None else time.set_axis(used).reindex(groups.index)
    sample = make_sample(endog, groups, time, True, model.endog_values, ties=True)
    panel = replace(sample.panel, combines_groups=False)
    if not ties:
        panel.refuse_ties()
    return replace(sample, panel=panel)


def read_model(
    model: GEE, sample: Sample, structure: Association, frame: Any = None
) -> Problem:
    """Return the native form of statsmodels' model, whose responses are ``sample``.

    ``frame`` is the data of its formula, as `internals.frame_of` gives it. Without it, or
    if it does not give the model's design, the result has only columns.
    """
    ordinal, width = isinstance(model, OrdinalGEE), len(model.endog_values) - 1
    used = internals.used_rows(model)
    supplied = np.asarray(model.exog_orig, dtype=float)[used]
    names = [str(name) for name in getattr(model.exog_orig, "columns", [])]
    if len(set(names)) < supplied.shape[1]:
        names = default_names(supplied.shape[1])

    frame = library_internals.snapshot(as_frame(frame)) if is_dataframe(frame) else None
    rows = None if frame is None else rows_in(frame, model)
    formula, design, variables = getattr(model, "formula", None), None, {}
    if frame is not None and rows is not None:
        if recovered := formula_design(model):
            design, variables = replace(recovered[0], columns=names), recovered[1]
            _warn_of_misread_factors(design, variables)
        response = frame.get(response_name(model))
        if isinstance(response, pd.Series) and response.dtype.kind in "iu":
            sample = replace(sample, categories=sample.categories.astype(np.int64))

    # The first indicator row of a response has its covariates, after any cut points.
    first_rows, labels = model.exog[::width], given_labels(model)
    index = labels if len(labels) else row_index(model.endog_orig)
    if ordinal:
        exog = np.delete(first_rows, np.arange(1, width), axis=1)
    else:
        exog = np.array(first_rows[:, : first_rows.shape[1] // width])
    data = Observations(
        sample,
        exog,
        None if model.offset_orig is None else np.array(model.offset)[::width],
        row_labels(index, used),
        {name: library_internals.snapshot(values) for name, values in variables.items()},
        None if rows is None else frame,
        rows,
        (index, used) if frame is None or rows is None else (frame.index, rows),
    )
    columns = _columns(SuppliedColumns(supplied, names, design, variables), exog, ordinal)
    text = formula.describe() if isinstance(formula, patsy.ModelDesc) else str(formula)
    link = model.family.link if ordinal else "baseline"
    spec = Specification(
        link_name=check_link(link, ordinal, None, None),
        reverse=ordinal,
        reference=width,
        categories=sample.categories,
        columns=columns,
        specific=np.array(columns.source) < 0,
        constraint=None,
        response=response_name(model),
        formula=None if design is None else text,
        stock=True,
        labelled=True,
        has_offset=data.offset is not None,
        offset_column=column_name(model.offset_orig, frame),
        weighted=False,
        size_counts=sample.panel.clusters.size_counts,
        weight_columns={},
    )
    notes = getattr(model, "_build_notes", ())
    return Problem(spec, data, structure, SamplingScheme(), notes=notes)


def _columns(supplied: SuppliedColumns, exog: FloatArray, ordinal: bool) -> Columns:
    """Return how the user's columns became ``exog``, which may have its own intercept."""
    if ordinal:
        return Columns.of(supplied, _absorbed(supplied.matrix, exog[:, 1:]), True)
    if not (exog[:, 0] == 1).all():
        return Columns.of(supplied, [], False)
    return replace(Columns.of(supplied, [0], True), intercept=supplied.names[0])


def _absorbed(supplied: FloatArray, kept: FloatArray) -> list[int]:
    """Return the positions of the supplied columns that the cut points absorbed."""
    absorbed: list[int] = []
    for c, column in enumerate(supplied.T):
        at = c - len(absorbed)
        if at == kept.shape[1] or not np.array_equal(column, kept[:, at]):
            absorbed.append(c)
    return absorbed


def _warn_of_misread_factors(design: Design, variables: Variables) -> None:
    """Warn of any column of numbers that became a factor because it holds some text."""
    for factor in design.factors:
        names = design.variables_of(factor)
        bare = len(names) == 1 and (factor.code == names[0] or factor.code[:2] == "Q(")
        if bare and factor.levels:
            message = misread_factor(factor.code, variables[names[0]], factor.levels)
            if message:
                warn_of("numbers_as_factor", message, [factor.code])
