"""From a model's arguments to the validated rows that it fits."""

import contextlib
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
        """Of a value for each row of the user's data, those in the rows used."""
        if self.origin is None:
            return as_series(values, role, self.index)
        index, positions = self.origin
        return as_series(values, role, index).iloc[positions]

    def column(self, name: str) -> pd.Series | None:
        """A named variable in the rows used, if the model knows it."""
        if name in self.variables:
            return as_series(self.variables[name], name)
        if self.frame is None or self.rows is None or name not in self.frame:
            return None
        return as_series(self.frame[name], name).iloc[self.rows].reset_index(drop=True)

    def taken(self, rows: IntArray, panel: Panel) -> "Observations":
        """Some of the rows, perhaps repeated, on their own panel."""
        of = functools.partial(copies_of, rows=rows)
        sample = self.sample
        return Observations(
            Sample(sample.codes[rows], sample.categories, panel, of(sample.weights)),
            self.exog[rows],
            of(self.offset),
            self.index[rows],
            {name: of(values) for name, values in self.variables.items()},
            self.frame,
            of(self.rows),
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
        layout, copies = (state["cluster"], state["occasion"]), state.get("copies")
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
    """Take ``from_formula(formula, data, groups=...)`` too, which is how ``MICE`` calls."""

    @functools.wraps(from_formula)
    def either(*args: P.args, **kwargs: P.kwargs) -> T:
        if len(args) == 3 and "groups" in kwargs and "data" not in kwargs:
            given: Any = args[:2], kwargs | {"data": args[2]}
            return from_formula(*given[0], **given[1])
        return from_formula(*args, **kwargs)

    return either


def column_name(values: Any, frame: pd.DataFrame | None) -> Hashable:
    """The column of a frame that an argument names or is, or else None."""
    if isinstance(values, pd.Series) and frame is not None and values.name in frame.columns:
        return values.name if values.equals(frame[values.name]) else None
    return values if isinstance(values, str) else None


def formula_arguments(
    formula: Any, data: Any, subset: Any, eval_env: Any, **columns: Any
) -> dict[str, Any]:
    """A constructor's data arguments. ``columns`` may be names in ``data``."""
    frame = as_frame(data).copy(deep=False)
    namespace = caller_namespace(eval_env)
    bound = BoundFormula(formula, frame, namespace)
    endog, levels = bound.response()
    chosen, name = (
        subset_rows(subset, frame.index),
        column_name(columns.get("offset"), frame),
    )
    exog = FormulaCovariates(bound, frame, chosen, name, namespace)
    arguments = {"endog": endog, "exog": exog}
    for role, value in columns.items():
        value = one_label(value, role, frame.index, frame) if role == "groups" else value
        named = isinstance(value, str)
        arguments[role] = named_column(frame, value, f"{role}=") if named else value
    return arguments | ({} if levels is None else {"categories": levels})


def _numeric(
    values: Any, role: str, index: pd.Index, chosen: IntArray
) -> FloatArray | None:
    if values is None:
        return None
    if np.ndim(values) == 0 and not isinstance(values, str):
        values = np.full(len(index), values)
    column = np.zeros(len(index))
    column[chosen] = numbers(take(as_series(values, role, index), chosen), role)
    return column


class Source(Protocol):
    def gaps(self) -> dict[str, BoolArray]:
        """The missing rows of each variable."""


@dataclass(frozen=True)
class Complete:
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


def complete(
    given: Mapping[str, Any],
    source: Source,
    index: pd.Index,
    chosen: IntArray,
    missing: str,
) -> Complete:
    """Check the ``given`` endog, groups, time, offset and weights, and drop the gaps."""
    if given["groups"] is None:
        raise ValueError(
            "groups is required: give the cluster of each row. A survey with one row for "
            "each respondent can do without, if it has a design=, even SurveyDesign()."
        )
    response = as_series(given["endog"], "The response", index)
    groups = as_series(one_label(given["groups"], "groups", index, None), "groups", index)
    time = None if given["time"] is None else as_series(given["time"], "time", index)
    offset, weights = (
        _numeric(given.get(k), k, index, chosen) for k in ("offset", "weights")
    )
    columns = {"the response": response, "groups": groups, "time": time}
    columns |= {"offset": offset, "weights": weights}
    gaps = {name: missing_rows(v) for name, v in columns.items() if v is not None}
    rows = complete_rows(gaps | source.gaps(), missing, chosen)
    return Complete(response, groups, time, offset, weights, index, chosen, rows)


@dataclass(frozen=True)
class SelectedRows(Complete):
    """The same for a model with a design matrix."""

    source: ArrayCovariates | FormulaCovariates
    #: The covariates of the complete rows.
    built: SuppliedColumns
    #: In a table, how many copies each row of the data stands for.
    copies: FloatArray | None = None

    @property
    def n_responses(self) -> int:
        return _total(self.rows, self.copies)

    @property
    def namespace(self) -> Mapping[str, Any]:
        """Where the model's formulas find the names that are not columns."""
        if isinstance(self.source, FormulaCovariates):
            return self.source.namespace
        return caller_namespace()

    def variables(self) -> dict[Any, Any]:
        """Every named column, at full length."""
        time = {} if self.time is None else {"time": self.time}
        return time | self.source.variables()


def _total(rows: IntArray, copies: FloatArray | None) -> int:
    return len(rows) if copies is None else int(copies[rows].sum())


def all_rows(endog: Any, exog: Any) -> tuple[pd.Index, IntArray]:
    """The index of a model's data, and the rows that any ``subset`` chose."""
    as_series(endog, "The response")  # This explains a wrong shape.
    if isinstance(exog, FormulaCovariates):
        return exog.frame.index, exog.chosen
    index = row_index(endog, exog)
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
    """Check the data, and find the complete rows, perhaps ``within`` a domain.

    Unless some terms are ``parallel``, each has a parameter for every category but one.
    ``obstacle`` is as in `limits.check_categories`.
    """
    index, chosen = all_rows(endog, exog)
    known = isinstance(exog, ArrayCovariates | FormulaCovariates)
    source = exog if known else ArrayCovariates(exog, index)
    if within is not None:
        chosen = chosen[within[chosen]]
    given = {
        "endog": endog,
        "groups": groups,
        "time": time,
        "offset": offset,
        "weights": weights,
    }
    found = complete(given, source, index, chosen, missing)
    response, time, weights, rows = found.response, found.time, found.weights, found.rows
    if weights is not None:
        if weights[rows].min() < 0 or not weights[rows].any():
            raise ValueError("weights must not be negative, and some must be positive.")
        rows = rows[weights[rows] > 0]
    # These repeat on all the rows later. Here they come before the design is built.
    width, total = 1, _total(rows, copies)
    if categorical:
        width = max(
            limits.check_categories(take(response, rows), True, obstacle, total) - 1, 1
        )
    if time is not None and shared_times:
        limits.check_occasions(limits.count_distinct(take(time, rows), True), total)

    each, extra = (1, width - 1) if parallel else (width, 0)
    built = source.build(rows, each, extra, None if copies is None else copies[rows])
    if np.isnan(built.matrix).any():
        undefined = dict(zip(built.names, np.isnan(built.matrix).T, strict=True))
        kept = complete_rows(undefined, missing, np.arange(len(rows)))
        variables = built.variables and variable_rows(built.variables, kept)
        built, rows = (
            built._replace(matrix=built.matrix[kept], variables=variables),
            rows[kept],
        )
    return SelectedRows(
        **vars(replace(found, rows=rows)), source=source, built=built, copies=copies
    )


def _restarts_within(data: SelectedRows, panel: Panel) -> Hashable:
    """The column with fewest values that gives each row of a cluster and time its own."""
    frame, layout = getattr(data.source, "frame", pd.DataFrame()), panel.clusters
    cell, found = layout.cluster * layout.n_occasions + layout.occasion, {}
    for name, column in frame.items():
        with contextlib.suppress(TypeError):  # Its values may not be hashable.
            codes, values = pd.factorize(take(column, data.rows), use_na_sentinel=False)
            parts = len(np.unique(layout.cluster * len(values) + codes))
            if 1.5 * parts <= len(cell) == len(np.unique(cell * len(values) + codes)):
                found[name] = len(values)
    return min(found, key=found.__getitem__, default=None)


def _missed(data: SelectedRows, panel: Panel) -> MissedVisits | None:
    """The chosen rows that have a cluster, and that no weight of zero left out."""
    if len(data.rows) == len(data.chosen):
        return None
    left = (
        np.ones(len(data.index), dtype=bool) if data.weights is None else data.weights != 0
    )
    left[data.rows] = False
    rows = data.chosen[left[data.chosen]]
    rows = rows[~missing_rows(data.groups.iloc[rows])]
    if not rows.size:
        return None
    labels = data.groups.iloc[rows].astype(object)
    cluster = panel.groups.get_indexer(labels)
    cluster[cluster < 0] = len(panel.groups) + pd.factorize(labels[cluster < 0])[0]
    occasion = np.full(len(rows), -1)
    if data.time is not None:
        occasion = panel.occasions.get_indexer(data.time.iloc[rows].astype(object))
    known, built = data.source.variables(), data.built
    names = built.names if built.design is None else built.design.variables
    variables = {
        n: pd.Series(take(known[n], rows)) for n in names if np.ndim(known[n]) == 1
    }
    offset, weights = (None if v is None else v[rows] for v in (data.offset, data.weights))
    answered = int(np.count_nonzero(~missing_rows(data.response.iloc[rows])))
    copies = None if data.copies is None else data.copies[rows]
    if copies is not None:
        answered = int(copies[~missing_rows(data.response.iloc[rows])].sum())
    return MissedVisits(
        cluster, occasion, variables, offset, weights, rows, answered, copies
    )


def _excluded(data: SelectedRows, panel: Panel) -> IntArray | None:
    """The `Observations.excluded`, if there are any."""
    out, layout = np.ones(len(data.index), dtype=bool), panel.clusters
    out[data.chosen] = False if data.weights is None else data.weights[data.chosen] == 0
    if data.time is None or not out.any():
        return None
    cluster = panel.groups.get_indexer(data.groups[out].astype(object))
    occasion = panel.occasions.get_indexer(data.time[out].astype(object))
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
    """Code the complete rows for a multinomial model."""
    rows, built = data.rows, data.built
    limits.check_categories(take(data.response, rows), False, obstacle, data.n_responses)
    codes, levels, _ = code_response(take(data.response, rows), ordinal, categories)
    columns, design = arrange(built, add_intercept=ordinal or not data.source.stock)
    panel = make_panel(data.groups, data.time, rows, data.chosen, True, data.copies)
    if not ties:
        panel.refuse_ties(lambda: _restarts_within(data, panel))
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
        _missed(data, panel),
        _excluded(data, panel),
    )
    return observations, columns
