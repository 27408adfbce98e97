"""The design matrix of a model, from arrays or from a formula."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import listing
from .._typing import BoolArray, FloatArray, IntArray, State
from .columns import (
    as_frame,
    as_series,
    check_rows,
    is_dataframe,
    missing_rows,
    named_column,
    numbers,
    refuse_infinite,
    take,
)
from .formula import BoundFormula
from .formula_design import Design, learn_design
from .intercept import INTERCEPT, absorbed_columns
from .limits import check_parameters
from .namespace import Variables


@dataclass(frozen=True)
class Columns:
    """How the columns that a user supplies become those of the design.

    ``source[c]`` is the supplied column behind column c, or -1 for the intercept.
    """

    supplied: list[str]
    source: list[int]
    terms: dict[str, list[int]]
    design: Design | None
    #: The name of the intercept's column. A nominal drop-in keeps the user's name for it.
    intercept: str = INTERCEPT

    @classmethod
    def of(
        cls, built: "SuppliedColumns", absorbed: list[int], intercept: bool
    ) -> "Columns":
        """Keep the supplied columns that are not ``absorbed``, after any intercept."""
        source = [-1] if intercept else []
        terms = {INTERCEPT: [0]} if intercept else {}
        for name, span in term_spans(built).items():
            if kept := [c for c in span if c not in absorbed]:
                terms[name] = list(range(len(source), len(source) + len(kept)))
                source += kept
        if not source:
            raise ValueError(
                'The formula has no terms. Write "y ~ 1" for intercepts alone.'
            )
        return cls(built.names, source, terms, built.design)

    @property
    def names(self) -> list[str]:
        return [self.intercept if s < 0 else self.supplied[s] for s in self.source]

    @property
    def covariates(self) -> slice:
        """The columns other than the intercept."""
        return slice(int(self.source[0] < 0), None)

    def state(self) -> State:
        return vars(self) | {"design": self.design and self.design.state()}

    @classmethod
    def from_state(cls, state: State) -> "Columns":
        design = state["design"] and Design.from_state(state["design"])
        intercept = state.get("intercept", INTERCEPT)
        return cls(state["supplied"], state["source"], state["terms"], design, intercept)

    def select(self, matrix: FloatArray) -> FloatArray:
        """Return the design matrix, given all the supplied columns or the covariates."""
        covariates = self.source[self.covariates]
        if matrix.shape[1] == len(self.supplied):
            if len(covariates) < len(self.supplied):
                matrix = matrix[:, covariates]
        elif matrix.shape[1] != len(covariates):
            raise ValueError(
                f"exog has {matrix.shape[1]} columns, but the model needs "
                f"{len(covariates)}: {listing(self.names[self.covariates], 20)}."
            )
        if self.source[0] < 0:
            return np.column_stack([np.ones(len(matrix)), matrix])
        return matrix

    def new(self, data: Any, transform: bool = True) -> tuple[FloatArray, pd.Index | None]:
        """Return new data's design matrix, NaN in incomplete rows, and any index."""
        if isinstance(data, pd.Series):
            needed = self.design.variables if self.design else self.supplied
            one_row = data.index.is_unique and set(needed) <= set(data.index)
            data = (
                pd.DataFrame([data.to_dict()], [data.name]) if one_row else data.to_frame()
            )
        if self.design is not None and transform:
            if not is_dataframe(data):
                raise ValueError(
                    "This model has a formula, so it needs a data frame or a dict with "
                    f"{listing(self.design.variables)}. To give the design matrix itself, "
                    "pass transform=False."
                )
            frame = as_frame(data)
            matrix = self.design.apply(self.design.variables_in(frame), len(frame))
            index: pd.Index | None = frame.index
        elif is_dataframe(data):
            frame = as_frame(data).rename(columns=str)
            names = self.names[self.covariates]
            if self.supplied != default_names(len(self.supplied)) or set(names) <= set(
                frame
            ):
                for name in names:
                    named_column(frame, name, "The model")
                frame = frame[names]
            matrix, index = _as_matrix(frame)[0], frame.index
        else:
            one_row = np.ndim(data) == 1 and len(self.source[self.covariates]) > 1
            matrix, index = _as_matrix([data] if one_row else data)[0], None
        refuse_infinite(matrix, "The new data")
        return self.select(matrix), index


class SuppliedColumns(NamedTuple):
    """The supplied columns for some rows, with any formula's design and variables."""

    matrix: FloatArray
    names: list[str]
    design: Design | None = None
    variables: Variables | None = None


def default_names(count: int) -> list[str]:
    return [f"x{c + 1}" for c in range(count)]


def _as_matrix(exog: Any) -> tuple[FloatArray, list[str]]:
    """Return a copy of ``exog`` as a matrix of floats, and the names of its columns."""
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if is_dataframe(exog):
        frame = as_frame(exog)
        names = [str(name) for name in frame.columns]
    else:
        array = (
            np.ma.filled(exog.astype(float), np.nan)
            if np.ma.isMA(exog)
            else np.asarray(exog)
        )
        if array.ndim not in (1, 2):
            raise ValueError(f"exog must be a matrix, but has shape {array.shape}.")
        frame = pd.DataFrame(array, copy=False)
        info = getattr(exog, "design_info", None)
        names = default_names(frame.shape[1]) if info is None else info.column_names
    check_parameters({"exog": len(names)}, "Use fewer columns.")
    if len(set(names)) < len(names):
        raise ValueError(f"exog repeats a column name: {listing(names)}. Rename one.")
    matrix = np.empty(frame.shape)
    for c, name in enumerate(names):
        role = f"The column {name!r} of exog"
        matrix[:, c] = numbers(as_series(frame.iloc[:, c], role), role)
    return matrix, names


class ArrayCovariates:
    """Covariates given as a matrix or a frame; see `FormulaCovariates` for ``stock``."""

    def __init__(self, exog: Any, index: pd.Index, stock: bool = False) -> None:
        self.stock, self.index = stock, index
        if exog is None:
            exog = np.empty((len(index), 0))
        self._matrix, self._names = _as_matrix(exog)
        check_rows(exog if hasattr(exog, "iloc") else self._matrix, "exog", index)

    def taken(self, rows: IntArray) -> "ArrayCovariates":
        """Return the covariates of some rows, which may repeat."""
        frame = pd.DataFrame(self._matrix[rows], self.index[rows], self._names)
        return ArrayCovariates(frame, frame.index, self.stock)

    def gaps(self) -> dict[str, BoolArray]:
        return {"exog": missing_rows(self._matrix)}

    def variables(self) -> dict[Any, Any]:
        return dict(zip(self._names, self._matrix.T, strict=True))

    def build(
        self, rows: IntArray, per_column: int, n_extra: int, copies: FloatArray | None
    ) -> SuppliedColumns:
        """Return the covariates of some rows. The arguments are as in `learn_design`."""
        check_parameters(
            {"exog": per_column * len(self._names) + n_extra},
            "Use fewer columns.",
        )
        return SuppliedColumns(take(self._matrix, rows), self._names)


@dataclass
class FormulaCovariates:
    """What ``from_formula`` passes as ``exog``.

    ``stock`` asks for the names and intercepts of statsmodels' own classes.
    """

    formula: BoundFormula
    frame: pd.DataFrame
    chosen: IntArray
    offset_column: Any
    #: Where this formula, and the model's others, find the names that are not columns.
    namespace: Mapping[str, object]
    stock: bool = False

    def gaps(self) -> dict[str, BoolArray]:
        return self.formula.gaps()

    def variables(self) -> dict[Any, Any]:
        return dict(self.frame.items()) | self.formula.variables

    def build(
        self, rows: IntArray, per_column: int, n_extra: int, copies: FloatArray | None
    ) -> SuppliedColumns:
        """Learn the design from some rows, and return their finite covariates."""
        design, variables, matrix = learn_design(
            self.formula, rows, per_column, n_extra, copies
        )
        if np.isinf(matrix).any():
            for name, column in zip(design.columns, matrix.T, strict=True):
                refuse_infinite(column, f"The term {name}")
        return SuppliedColumns(matrix, design.columns, design, variables)


def term_spans(built: SuppliedColumns) -> dict[str, range]:
    """Return the positions of each term's columns among the supplied ones."""
    if built.design is None:
        return {name: range(c, c + 1) for c, name in enumerate(built.names)}
    return {term.name: range(term.start, term.stop) for term in built.design.terms}


def arrange(built: SuppliedColumns, add_intercept: bool) -> tuple[Columns, FloatArray]:
    """Absorb constant columns into the intercept. Return the columns and the matrix."""
    matrix, design = built.matrix, built.design
    spans = term_spans(built)
    reference_of = (
        None if design is None else partial(design.reference_column, built.variables or {})
    )
    absorbed = absorbed_columns(
        matrix, built.names, spans, design is not None, reference_of, add_intercept
    )
    if not add_intercept and design is None and (matrix[:, :1] == 1).all() and matrix.size:
        return replace(Columns.of(built, [0], True), intercept=built.names[0]), matrix
    columns = Columns.of(built, absorbed, add_intercept or bool(absorbed))
    if absorbed == [0] and matrix[:, 0].min() == 1 == matrix[0, 0]:
        return columns, matrix
    return columns, columns.select(matrix)
