"""From a model's arguments to the validated rows that it fits.

`select` checks the arguments and drops incomplete rows, and `observe` codes the rest.
``chosen`` has the positions of the rows in any subset or domain, and ``rows`` of
those that are also complete. A "gap" is a missing value.
"""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, Protocol, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.clusters import Clusters
from .._typing import BoolArray, FloatArray, IntArray, State
from . import library_internals, limits, storage
from .columns import (
    as_frame,
    as_series,
    missing_rows,
    named_column,
    numbers,
    row_index,
    row_labels,
    subset_rows,
    take,
)
from .covariates import (
    ArrayCovariates,
    Columns,
    FormulaCovariates,
    SuppliedColumns,
    arrange,
)
from .formula import BoundFormula
from .groups import one_label
from .labels import code_response
from .missed_visits import MissedVisits
from .namespace import Variables, caller_namespace, copies_of, variable_rows
from .sample import Panel, Sample, complete_rows, make_panel

P = ParamSpec("P")
T = TypeVar("T")


@dataclass(frozen=True)
class Observations:
    """The rows that a model uses, in the user's order.

    ``variables`` holds the formula's variables. ``frame`` is the user's data and ``rows``
    the positions in it; they serve to fit other formulas, and are not saved. Nor is
    ``origin``: the data's index and the rows' positions, before any were repeated.
    ``excluded`` has the cells, ``cluster * occasions + occasion``, that are empty because
    ``subset``, a domain or a weight of zero left their rows out.
    """

    sample: Sample
    exog: FloatArray
    offset: FloatArray | None
    index: pd.Index
    variables: Variables
    frame: pd.DataFrame | None = None
    rows: IntArray | None = None
    origin: tuple[pd.Index, IntArray] | None = None
    missed: MissedVisits | None = None
    excluded: IntArray | None = None

    def used(self, values: pd.Series | ArrayLike, role: str) -> pd.Series:
        """Take a value for each row of the user's data, and keep the rows used."""
        if self.origin is None:
            return as_series(values, role, self.index)
        index, positions = self.origin
        return as_series(values, role, index).iloc[positions]

    def column(self, name: str) -> pd.Series | None:
        """Return a named variable in the rows used, or None if it is unknown."""
        if name in self.variables:
            return as_series(self.variables[name], name)
        if self.frame is None or self.rows is None or name not in self.frame:
            return None
        return as_series(self.frame[name], name).iloc[self.rows].reset_index(drop=True)

    def taken(self, rows: IntArray, panel: Panel) -> "Observations":
        """Return some of the rows, perhaps repeated, with ``panel`` as their panel."""
        take_rows = functools.partial(copies_of, rows=rows)
        sample = self.sample
        return Observations(
            Sample(sample.codes[rows], sample.categories, panel, take_rows(sample.weights)),
            self.exog[rows],
            take_rows(self.offset),
            self.index[rows],
            {name: take_rows(values) for name, values in self.variables.items()},
            self.frame,
            take_rows(self.rows),
            self.origin and (self.origin[0], self.origin[1][rows]),
        )

    def state(self) -> State:
        panel = self.sample.panel
        return {
            "codes": self.sample.codes,
            "weights": self.sample.weights,
            "cluster": panel.clusters.cluster,
            "occasion": panel.clusters.occasion,
            "copies": panel.clusters.copies,
            "groups": storage.pack(panel.groups),
            "occasions": storage.pack(panel.occasions),
            "ordered": panel.ordered,
            "timed": panel.timed,
            "exog": self.exog,
            "offset": self.offset,
            "index": storage.pack(self.index),
            "table": {name: storage.pack(value) for name, value in self.variables.items()},
            "missed": self.missed and self.missed.state(),
            "excluded": self.excluded,
        }

    @classmethod
    def from_state(cls, state: State, categories: pd.Index) -> "Observations":
        layout = state["cluster"], state["occasion"]
        copies = state.get("copies")
        panel = Panel(
            Clusters(*layout) if copies is None else Clusters.with_counts(*layout, copies),
            storage.unpack(state["groups"]),
            storage.unpack(state["occasions"]),
            state["ordered"],
            state.get("timed", True),
        )
        return cls(
            Sample(state["codes"], categories, panel, state["weights"]),
            state["exog"],
            state["offset"],
            storage.unpack(state["index"]),
            {name: storage.unpack(value) for name, value in state["table"].items()},
            missed=MissedVisits.from_state(state["missed"])
            if state.get("missed")
            else None,
            excluded=state.get("excluded"),
        )


def data_may_come_second(from_formula: Callable[P, T]) -> Callable[P, T]:
    """Also accept ``from_formula(formula, data, groups=...)``, as ``MICE`` calls it."""

    @functools.wraps(from_formula)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        if len(args) == 3 and "groups" in kwargs and "data" not in kwargs:
            call: Any = args[:2], kwargs | {"data": args[2]}
            return from_formula(*call[0], **call[1])
        return from_formula(*args, **kwargs)

    return wrapper


def column_name(values: Any, frame: pd.DataFrame | None) -> Hashable:
    """Return the name of the column that an argument names or equals, or else None."""
    if isinstance(values, pd.Series) and frame is not None and values.name in frame.columns:
        return values.name if values.equals(frame[values.name]) else None
    return values if isinstance(values, str) else None


def formula_arguments(
    formula: Any, data: Any, subset: Any, eval_env: Any, **columns: Any
) -> dict[str, Any]:
    """Turn ``from_formula``'s arguments into the constructor's. Look up named columns."""
    frame = library_internals.snapshot(as_frame(data))
    namespace = caller_namespace(eval_env)
    bound = BoundFormula(formula, frame, namespace)
    endog, levels = bound.response()
    chosen = subset_rows(subset, frame.index)
    offset_column = column_name(columns.get("offset"), frame)
    exog = FormulaCovariates(bound, frame, chosen, offset_column, namespace)
    arguments = {"endog": endog, "exog": exog}
    for role, value in columns.items():
        value = one_label(value, role, frame.index, frame) if role == "groups" else value
        is_name = isinstance(value, str)
        arguments[role] = named_column(frame, value, f"{role}=") if is_name else value
    return arguments | ({} if levels is None else {"categories": levels})


def _numeric_column(
    values: Any, role: str, index: pd.Index, chosen: IntArray
) -> FloatArray | None:
    """Return a column or a scalar as floats at full length, zero outside ``chosen``."""
    if values is None:
        return None
    if np.ndim(values) == 0 and not isinstance(values, str):
        values = np.full(len(index), values)
    column = np.zeros(len(index))
    column[chosen] = numbers(take(as_series(values, role, index), chosen), role)
    return column


class Source(Protocol):
    def gaps(self) -> dict[str, BoolArray]:
        """Return, for each variable, a mask of the rows in which it is missing."""


@dataclass(frozen=True)
class CheckedColumns:
    """A model's columns at full length, its ``chosen`` rows, and the complete ones."""

    response: pd.Series
    groups: pd.Series
    time: pd.Series | None
    offset: FloatArray | None
    weights: FloatArray | None
    index: pd.Index
    chosen: IntArray
    rows: IntArray

    @property
    def labels(self) -> pd.Index:
        """The index of the complete rows."""
        return row_labels(self.index, self.rows)


def require_groups(groups: T | None) -> T:
    """Return the argument ``groups``, or raise if it is None."""
    if groups is None:
        raise ValueError(
            "groups is required: give the cluster of each row. A survey with one row for "
            "each respondent can do without, if it has a design=, even SurveyDesign(). For "
            "a table of counts of independent responses, pass groups=np.arange(len(data))."
        )
    return groups


def check_columns(
    given: Mapping[str, Any],
    source: Source,
    index: pd.Index,
    chosen: IntArray,
    missing: str,
) -> CheckedColumns:
    """Check the ``given`` endog, groups, time, offset and weights; find complete rows."""
    require_groups(given["groups"])
    response = as_series(given["endog"], "The response", index)
    groups = as_series(one_label(given["groups"], "groups", index, None), "groups", index)
    time = None if given["time"] is None else as_series(given["time"], "time", index)
    offset, weights = (
        _numeric_column(given.get(k), k, index, chosen) for k in ("offset", "weights")
    )
    columns = {"the response": response, "groups": groups, "time": time}
    columns |= {"offset": offset, "weights": weights}
    gaps = {name: missing_rows(v) for name, v in columns.items() if v is not None}
    rows = complete_rows(gaps | source.gaps(), missing, chosen)
    return CheckedColumns(response, groups, time, offset, weights, index, chosen, rows)


@dataclass(frozen=True)
class SelectedRows(CheckedColumns):
    """A model's columns and complete rows, with the covariates of those rows."""

    source: ArrayCovariates | FormulaCovariates
    #: The covariates of the complete rows.
    built: SuppliedColumns
    #: With counted clusters, how many copies each row of the data stands for.
    copies: FloatArray | None = None

    @property
    def n_responses(self) -> int:
        return _count_responses(self.rows, self.copies)

    @property
    def namespace(self) -> Mapping[str, Any]:
        """Where the model's formulas find the names that are not columns."""
        if isinstance(self.source, FormulaCovariates):
            return self.source.namespace
        return caller_namespace()

    def variables(self) -> dict[Any, Any]:
        """Return every named column at full length, with the occasions as ``time``."""
        time = {} if self.time is None else {"time": self.time}
        return time | self.source.variables()


def _count_responses(rows: IntArray, copies: FloatArray | None) -> int:
    return len(rows) if copies is None else int(copies[rows].sum())


def all_rows(endog: Any, exog: Any) -> tuple[pd.Index, IntArray]:
    """Return the index of a model's data, and the rows that any ``subset`` chose."""
    as_series(endog, "The response")  # Raise a clear error if its shape is wrong.
    if isinstance(exog, FormulaCovariates):
        return exog.frame.index, exog.chosen
    index = exog.index if isinstance(exog, ArrayCovariates) else row_index(endog, exog)
    return index, np.arange(len(index))


def select(
    endog: Any,
    exog: Any,
    groups: Any,
    time: Any,
    offset: Any,
    weights: Any,
    missing: str,
    categorical: bool = True,
    shared_times: bool = False,
    within: BoolArray | None = None,
    parallel: bool = True,
    obstacle: str = "",
    copies: FloatArray | None = None,
) -> SelectedRows:
    """Check the data, find the complete rows, and build their covariates.

    ``within`` is the mask of a domain. ``shared_times`` limits the number of distinct
    times. Unless some terms are ``parallel``, each has a parameter for every category but
    one. ``obstacle`` is as in `limits.check_categories`.
    """
    index, chosen = all_rows(endog, exog)
    is_source = isinstance(exog, ArrayCovariates | FormulaCovariates)
    source = exog if is_source else ArrayCovariates(exog, index)
    if within is not None:
        chosen = chosen[within[chosen]]
    given = {
        "endog": endog,
        "groups": groups,
        "time": time,
        "offset": offset,
        "weights": weights,
    }
    checked = check_columns(given, source, index, chosen, missing)
    time, weights, rows = checked.time, checked.weights, checked.rows
    if weights is not None:
        if weights[rows].min() < 0 or not weights[rows].any():
            raise ValueError("weights must not be negative, and some must be positive.")
        rows = rows[weights[rows] > 0]
    # Check limits on a sample before the design is built, and on all the rows later.
    n_predictors = 1
    n_responses = _count_responses(rows, copies)
    if categorical:
        response = take(checked.response, rows)
        n_categories = limits.check_categories(response, True, obstacle, n_responses)
        n_predictors = max(n_categories - 1, 1)
    if time is not None and shared_times:
        limits.check_occasions(limits.count_distinct(take(time, rows), True), n_responses)

    per_column, n_extra = (1, n_predictors - 1) if parallel else (n_predictors, 0)
    built = source.build(
        rows, per_column, n_extra, None if copies is None else copies[rows]
    )
    if np.isnan(built.matrix).any():
        undefined = dict(zip(built.names, np.isnan(built.matrix).T, strict=True))
        kept = complete_rows(undefined, missing, np.arange(len(rows)))
        variables = built.variables and variable_rows(built.variables, kept)
        built = built._replace(matrix=built.matrix[kept], variables=variables)
        rows = rows[kept]
    return SelectedRows(
        **vars(replace(checked, rows=rows)), source=source, built=built, copies=copies
    )


def _missed_visits(data: SelectedRows, panel: Panel) -> MissedVisits | None:
    """Collect the incomplete rows that have a cluster and no zero weight, if any."""
    if len(data.rows) == len(data.chosen):
        return None
    dropped = (
        np.ones(len(data.index), dtype=bool) if data.weights is None else data.weights != 0
    )
    dropped[data.rows] = False
    rows = data.chosen[dropped[data.chosen]]
    rows = rows[~missing_rows(data.groups)[rows]]
    if not rows.size:
        return None
    labels = data.groups.iloc[rows].astype(object)
    cluster = panel.groups.get_indexer(labels)
    cluster[cluster < 0] = len(panel.groups) + pd.factorize(labels[cluster < 0])[0]
    occasion = np.full(len(rows), -1)
    if data.time is not None:
        occasion = panel.occasions.get_indexer(data.time.iloc[rows].astype(object))
    columns, built = data.source.variables(), data.built
    names = built.names if built.design is None else built.design.variables
    variables = {
        n: pd.Series(take(columns[n], rows)) for n in names if np.ndim(columns[n]) == 1
    }
    offset, weights = (None if v is None else v[rows] for v in (data.offset, data.weights))
    n_answered = _count_responses(rows[~missing_rows(data.response)[rows]], data.copies)
    copies = None if data.copies is None else data.copies[rows]
    return MissedVisits(
        cluster, occasion, variables, offset, weights, rows, n_answered, copies
    )


def _excluded_cells(data: SelectedRows, panel: Panel) -> IntArray | None:
    """Return the cells for `Observations.excluded`, or None if there are none."""
    layout = panel.clusters
    left_out = np.ones(len(data.index), dtype=bool)
    zero_weight = False if data.weights is None else data.weights[data.chosen] == 0
    left_out[data.chosen] = zero_weight
    if data.time is None or not left_out.any():
        return None
    cluster = panel.groups.get_indexer(data.groups[left_out].astype(object))
    occasion = panel.occasions.get_indexer(data.time[left_out].astype(object))
    cells = (cluster * layout.n_occasions + occasion)[(cluster >= 0) & (occasion >= 0)]
    cells = np.setdiff1d(cells, layout.cluster * layout.n_occasions + layout.occasion)
    return cells if cells.size else None


def observe(
    data: SelectedRows,
    ordinal: bool,
    categories: Any,
    ties: bool = False,
    obstacle: str = "",
) -> tuple[Observations, Columns]:
    """Code the complete rows for a multinomial model. ``ties`` is as in `make_panel`."""
    rows, built = data.rows, data.built
    response = take(data.response, rows)
    limits.check_categories(response, False, obstacle, data.n_responses)
    codes, levels, _ = code_response(response, ordinal, categories)
    columns, design = arrange(built, add_intercept=ordinal or not data.source.stock)
    panel = make_panel(data.groups, data.time, rows, data.chosen, ties, data.copies)
    observations = Observations(
        Sample(codes, levels, panel, None if data.weights is None else data.weights[rows]),
        design,
        None if data.offset is None else data.offset[rows],
        data.labels,
        {
            name: library_internals.snapshot(values)
            for name, values in (built.variables or {}).items()
        },
        getattr(data.source, "frame", None),
        rows,
        (data.index, rows),
        _missed_visits(data, panel),
        _excluded_cells(data, panel),
    )
    return observations, columns
