"""The right-hand side of a formula, as learned from data and applied to new data.

patsy chooses the coding and the names. The matrix is built here, from a description
in plain arrays: that can be saved, and it codes categories without a loop over rows.
"""

import functools
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._messages import listing
from .._notes import warn_of
from .._typing import FloatArray, IntArray, State
from . import library_internals
from . import namespace as names
from .columns import as_series, is_numeric, named_column
from .formula import BoundFormula, right_names
from .labels import code
from .limits import (
    MAX_PARAMETERS,
    check_parameters,
    copied_rows,
    count_distinct,
    looks_continuous,
)
from .namespace import Variables, evaluate, gaps_in, variable_copies, variable_rows
from .storage import portable
from .suspect_values import Misread, numbers_as_text

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_MOST_ENTRIES = 2e9


@dataclass
class Factor:
    """One expression of a formula. ``levels`` is None for a numeric one.

    ``rowwise`` is false if a row's value depends on the others, as with ``x - x.mean()``.
    """

    code: str
    learned: dict[str, dict[str, Any]]
    levels: list[Any] | None
    rowwise: bool = True

    def state(self) -> State:
        levels = self.levels and [portable(level) for level in self.levels]
        return asdict(self) | {"levels": levels}


@dataclass
class Term:
    """Columns ``start`` to ``stop``. Each part multiplies some (factor, contrast)."""

    name: str
    start: int
    stop: int
    factors: list[int]
    parts: list[list[tuple[int, FloatArray | None]]]


def _categorical_parts(value: Any) -> tuple[pd.Series, Any, Any] | None:
    """The column, contrast and declared levels of a value that is not numeric."""
    parts = library_internals.unbox(value)
    if parts is None:
        kind = value.dtype.kind if hasattr(value, "dtype") else np.asarray(value).dtype.kind
        if kind in "iuf" or np.ndim(value) != 1:
            return None
        if getattr(value, "dtype", None) == np.dtype(object) and (
            pd.api.types.infer_dtype(value) in _NUMBERS
        ):
            return None
        parts = value, None, None
    return as_series(parts[0], "A categorical term"), parts[1], parts[2]


class _Widths:
    """Refuses a design that is too large, as soon as its factors' sizes show it."""

    def __init__(self, terms: Sequence[Any]) -> None:
        self._terms = terms
        self._known: dict[str, int] = {}

    def add(self, code: str, width: int, cause: str = "") -> None:
        self._known[code] = width
        counts = {
            term.name(): math.prod(self._known.get(f.code, 1) for f in term.factors)
            for term in self._terms
        }
        check_parameters(counts, cause)


class _SniffedFactor(names.NamedFactor):
    """Shows patsy the levels of a categorical factor, and none of its rows."""

    def __init__(self, factor: Any, widths: _Widths) -> None:
        super().__init__(factor.code, factor.name())
        self._widths = widths

    def eval(self, memorize_state: Any, data: Any) -> Any:
        value = super().eval(memorize_state, data)
        parts = _categorical_parts(value)
        if parts is None:
            first = np.atleast_1d(np.asarray(value))[:1]
            self._widths.add(self.code, first.size)
            return first.astype(float) if first.dtype == object else first
        column, contrast, levels = parts
        found, insisted = None, library_internals.unbox(value) is not None
        if levels is None:
            if column.dtype.kind in "mM" and not insisted:
                raise ValueError(
                    f"{self.code} holds dates or durations. Convert it to a number, or "
                    f"write C({self.code}) for one level for each value."
                )
            levels = _levels(column.dropna(), self.code)
            found = None if insisted else misread_factor(self.code, column, levels)
        if contrast is None or np.ndim(contrast) == 0:
            self._widths.add(self.code, max(len(levels) - 1, 1), found or "")
        if found:
            warn_of("numbers_as_factor", found, [self.code])
        return patsy.builtins.C([], contrast, levels)


def misread_factor(name: str, column: pd.Series, levels: list[Any]) -> str | None:
    """What to say of a numeric column that became a factor, as one stray "." makes it."""
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    found, kind = numbers_as_text(levels, declared), pd.api.types.infer_dtype(levels)
    if not declared and kind in (*_NUMBERS, "date", "datetime"):
        evidence = f"holds {kind} objects, such as {listing(levels[:1])}"
        found = Misread(evidence, "Convert it to floats")
    return found and (
        f"{name} {found.evidence}, and became a factor with {len(levels)} levels. "
        f"{found.remedy}, or write C({name}) if a factor is meant."
    )


def _levels(column: pd.Series, name: str) -> list[Any]:
    """The levels that occur, in patsy's order."""
    fractional = column.dtype.kind == "f" and (column != column.round()).any()
    distinct = count_distinct(column, quick=True) if fractional else 0
    if looks_continuous(distinct, len(column), MAX_PARAMETERS):
        raise ValueError(
            f"{name} has at least {distinct} distinct values, so it looks continuous. Use "
            "it as a number or bin it with pd.cut; for a time, use the visit number."
        )
    levels = code(column, name).levels.tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        seen = set(levels)
        return [level for level in column.cat.categories.tolist() if level in seen]
    return sorted(levels) if all(isinstance(v, str) for v in levels) else levels


@dataclass
class Design:
    """Named columns as a function of some named ``variables``."""

    columns: list[str]
    terms: list[Term]
    factors: list[Factor]
    variables: list[str]
    namespace: dict[str, Any]
    #: Whether ``namespace`` is still in the form in which it was saved.
    stored: bool = False

    @classmethod
    def _of_terms(
        cls, terms: Sequence[Any], variables: Variables, namespace: dict[str, Any]
    ) -> "Design":
        """Learn levels, codings and stateful transforms for a list of patsy terms."""
        codes = tuple(tuple(f.code for f in term.factors) for term in terms)
        used = {code for term in codes for code in term}
        if all(code.isidentifier() and is_numeric(variables.get(code)) for code in used):
            known = _of_numbers(codes)
            factors = [replace(factor) for factor in known.factors]
            needed = [name for name in variables if name in used]
            return cls(list(known.columns), list(known.terms), factors, needed, {})
        return cls._by_patsy(terms, variables, namespace)

    @classmethod
    def _by_patsy(
        cls, terms: Sequence[Any], variables: Variables, namespace: dict[str, Any]
    ) -> "Design":
        widths = _Widths(terms)
        sniffed = [
            patsy.Term([_SniffedFactor(f, widths) for f in t.factors]) for t in terms
        ]
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                (info,) = patsy.design_matrix_builders(
                    [sniffed], lambda: iter([variables]), patsy.EvalEnvironment([namespace])
                )
        except patsy.PatsyError as error:
            raise ValueError(f"Cannot evaluate the formula: {error}") from error
        spans = info.term_name_slices
        check_parameters({name: span.stop - span.start for name, span in spans.items()})
        return cls.of_info(info, variables, namespace)

    @classmethod
    def of_info(
        cls, info: Any, variables: Variables, namespace: dict[str, Any]
    ) -> "Design":
        """The design that a patsy ``DesignInfo`` describes."""
        found = list(dict.fromkeys(f for term in info.terms for f in term.factors))
        factors = []
        for factor in found:
            about = info.factor_infos[factor]
            levels = None if about.categories is None else list(about.categories)
            resolved = names.with_quoted_names(factor, namespace).code
            factors.append(
                Factor(resolved, library_internals.learned_state(about.state), levels)
            )
        learned = []
        for term, span in info.term_slices.items():
            parts = [
                [
                    (found.index(f), getattr(part.contrast_matrices.get(f), "matrix", None))
                    for f in part.factors
                ]
                for part in info.term_codings[term]
            ]
            members = [found.index(f) for f in term.factors]
            learned.append(Term(term.name(), span.start, span.stop, members, parts))
        written = [f.name() for f in found] + [f.code for f in factors]
        used = {name for code in written for name in names.names_in(code)[0]}
        return cls(
            list(info.column_names),
            learned,
            factors,
            [name for name in variables if name in used],
            {name: value for name, value in namespace.items() if name in used},
        )

    def values(self, factor: Factor, variables: Variables, n_rows: int) -> Any:
        """A numeric factor's (rows, k) values, or a categorical one's codes (-1: NaN)."""
        if self.stored:
            self.namespace, self.stored = names.restore(self.namespace.items()), False
        value = evaluate(factor.code, variables, self.namespace, factor.learned)
        if factor.levels is None and is_numeric(value) and len(value) == n_rows:
            return value.to_numpy(float)[:, None]
        parts = _categorical_parts(value)
        if np.ndim(value if parts is None else parts[0]) == 0 or n_rows != len(
            value if parts is None else parts[0]
        ):
            raise ValueError(f"{factor.code} does not have one value for each row.")
        if factor.levels is None:
            if parts is not None and parts[0].dtype.kind != "b":
                raise ValueError(
                    f"{factor.code} was numeric when the model was fitted, but now holds "
                    f"{listing(parts[0][:3])}. Convert it to numbers."
                )
            if getattr(value, "dtype", None) == np.dtype(object):
                value = np.where(pd.isna(value), np.nan, value)
            return np.asarray(value, dtype=float).reshape(n_rows, -1)
        codes, seen = pd.factorize(
            as_series(value if parts is None else parts[0], "A term")
        )
        position = {level: i for i, level in enumerate(factor.levels)}
        if new := [level for level in seen.tolist() if level not in position]:
            raise ValueError(
                f"{factor.code} has a new level, {listing(new)}, for which the model has "
                f"no coefficient. Use its levels: {listing(factor.levels, 20)}."
            )
        return np.array([*(position[level] for level in seen.tolist()), -1])[codes]

    def learn_again(self, variables: Variables, copies: FloatArray) -> None:
        """Find the centres and knots of numeric factors from all the copies of the rows."""
        for factor in self.factors:
            if factor.learned and factor.levels is None:
                rows = copied_rows(copies, factor.code)
                own = variable_copies(variables, self.variables_of(factor), rows)
                factor.learned = library_internals.learn(factor.code, own, self.namespace)

    @property
    def depends_on_all_rows(self) -> bool:
        """Whether copies of the rows would change it, even after `learn_again`."""
        return any(
            not f.rowwise or (f.learned and f.levels is not None) for f in self.factors
        )

    def find_rowwise(self, variables: Variables, n_rows: int) -> None:
        """Mark the factors that give other values on a few rows than among them all."""
        for factor in self.factors:
            if re.fullmatch(r"\w+|C\(\w+\)", factor.code):
                continue
            whole = self.values(factor, variables, n_rows)
            first = whole.reshape(n_rows, -1)[:, 0]
            for row in {0, int(np.argmin(first)), int(np.argmax(first))}:
                try:
                    alone = self.values(
                        factor, variable_rows(variables, np.array([row])), 1
                    )
                    same = np.allclose(alone, whole[[row]], 1e-9, 1e-12, equal_nan=True)
                except (ValueError, TypeError):
                    same = False
                factor.rowwise &= bool(same)

    def matrix(self, variables: Variables, n_rows: int) -> FloatArray:
        """The (rows, columns) matrix, with NaN where a term is undefined."""
        if n_rows * len(self.columns) > _MOST_ENTRIES:
            widest = max(self.terms, key=lambda term: term.stop - term.start)
            raise ValueError(
                f"The design would have {n_rows:,} rows and {len(self.columns)} columns, "
                f"which is too large. Merge the levels of {widest.name}, or drop it."
            )
        values = [self.values(factor, variables, n_rows) for factor in self.factors]
        matrix = np.ones((n_rows, len(self.columns)))
        for term in self.terms:
            targets = iter(matrix.T[term.start : term.stop])
            for part in term.parts:
                coded = [
                    values[i] if c is None else np.vstack([c, c[:1] * np.nan])[values[i]]
                    for i, c in part
                ]
                # As in patsy, the first factor's columns vary fastest.
                for columns in itertools.product(*(c.T for c in reversed(coded))):
                    target = next(targets)
                    for column in columns:
                        with np.errstate(invalid="ignore"):
                            target *= column
        return matrix

    @property
    def categorical_variables(self) -> set[str]:
        """The names that enter a categorical factor."""
        coded = (factor for factor in self.factors if factor.levels is not None)
        return {name for factor in coded for name in names.names_in(factor.code)[0]}

    def factors_of(self, name: str) -> list[Factor]:
        """The factors that a variable enters."""
        return [factor for factor in self.factors if name in self.variables_of(factor)]

    def variables_of(self, factor: Factor) -> list[str]:
        return [name for name in names.names_in(factor.code)[0] if name in self.variables]

    def variables_in(self, frame: pd.DataFrame) -> Variables:
        """The columns of a frame that the design needs."""
        return {
            name: as_series(named_column(frame, name, "The formula"), name)
            for name in self.variables
        }

    def apply(self, variables: Variables, n_rows: int) -> FloatArray:
        """`matrix` for new data, with a row of NaN where a variable is missing."""
        for factor in self.factors:
            if not factor.rowwise:
                raise ValueError(
                    f"{factor.code} depends on all the rows that it is given, so it would "
                    "mean something else for new data. Refit with center() or "
                    "standardize(), or compute the term as a column of the data."
                )
        gaps = gaps_in(variables, [factor.code for factor in self.factors])
        rows = np.flatnonzero(
            ~np.logical_or.reduce([np.zeros(n_rows, bool), *gaps.values()])
        )
        matrix = np.full((n_rows, len(self.columns)), np.nan)
        if rows.size:
            matrix[rows] = self.matrix(variable_rows(variables, rows), len(rows))
        return matrix

    def state(self) -> State:
        return {
            "columns": self.columns,
            "terms": [asdict(term) for term in self.terms],
            "factors": [factor.state() for factor in self.factors],
            "variables": self.variables,
            "namespace": self.namespace if self.stored else names.store(self.namespace),
        }

    @classmethod
    def from_state(cls, state: State) -> "Design":
        terms = [Term(**term) for term in state["terms"]]
        factors = [Factor(**factor) for factor in state["factors"]]
        variables, namespace = state["variables"], state["namespace"]
        return cls(state["columns"], terms, factors, variables, namespace, stored=True)


def learn_design(
    formula: BoundFormula,
    rows: IntArray,
    each: int = 1,
    extra: int = 0,
    copies: FloatArray | None = None,
) -> tuple[Design, Variables, FloatArray]:
    """The design learned from some rows, with their variables and their matrix.

    The model will have at least ``each`` parameters for a column, and ``extra`` others.
    Each row may stand for so many ``copies``.
    """
    used = right_names(formula.description)
    variables = variable_rows(
        {k: v for k, v in formula.variables.items() if k in used}, rows
    )
    design = Design._of_terms(
        formula.description.rhs_termlist, variables, formula.namespace
    )
    counts = {term.name: each * (term.stop - term.start) for term in design.terms}
    check_parameters(counts | {"the cut points": extra})
    if copies is not None:
        design.learn_again(variables, copies)
    design.find_rowwise(variables, len(rows))
    return design, variables, design.matrix(variables, len(rows))


@functools.lru_cache(maxsize=64)
def _of_numbers(codes: tuple[tuple[str, ...], ...]) -> Design:
    """The design of products of numeric columns, which does not depend on their values."""
    terms = [patsy.Term(map(patsy.EvalFactor, term)) for term in codes]
    return Design._by_patsy(terms, {c: np.zeros(1) for term in codes for c in term}, {})
