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

_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "decimal")
_MAX_MATRIX_ENTRIES = 2e9


@dataclass
class Factor:
    """One expression of a formula. ``levels`` is None for a numeric one.

    ``learned`` is the state of transforms such as ``center`` and ``bs``. ``rowwise`` is
    false if a row's value depends on the others, as with ``x - x.mean()``.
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
    """A term of a formula, which fills the columns from ``start`` up to ``stop``.

    Each of the ``parts`` is a product of (factor's position, contrast matrix or None).
    """

    name: str
    start: int
    stop: int
    factors: list[int]
    parts: list[list[tuple[int, FloatArray | None]]]


def _categorical_parts(value: Any) -> tuple[pd.Series, Any, Any] | None:
    """Return a factor's column, contrast and declared levels, or None if numeric."""
    parts = library_internals.unbox(value)
    if parts is None:
        kind = value.dtype.kind if hasattr(value, "dtype") else np.asarray(value).dtype.kind
        if kind in "iuf" or np.ndim(value) != 1:
            return None
        if getattr(value, "dtype", None) == np.dtype(object) and (
            pd.api.types.infer_dtype(value) in _NUMERIC_KINDS
        ):
            return None
        parts = value, None, None
    return as_series(parts[0], "A categorical term"), parts[1], parts[2]


def _contrast(subterm: Any, factor: Any) -> FloatArray | None:
    return getattr(subterm.contrast_matrices.get(factor), "matrix", None)


class _SizeGuard:
    """Refuses a design that is too large, as soon as its factors' sizes show it."""

    def __init__(self, terms: Sequence[Any]) -> None:
        self._terms = terms
        self._column_counts: dict[str, int] = {}

    def add(self, code: str, width: int, cause: str = "") -> None:
        """Record a factor's number of columns, and raise if the design is too wide."""
        self._column_counts[code] = width
        counts = {
            term.name(): math.prod(self._column_counts.get(f.code, 1) for f in term.factors)
            for term in self._terms
        }
        check_parameters(counts, cause)


class _LevelsOnlyFactor(names.NamedFactor):
    """A factor that gives patsy only its levels, or one row if it is numeric."""

    def __init__(self, factor: Any, size_guard: _SizeGuard) -> None:
        super().__init__(factor.code, factor.name())
        self._size_guard = size_guard

    def eval(self, memorize_state: Any, data: Any) -> Any:
        value = super().eval(memorize_state, data)
        parts = _categorical_parts(value)
        if parts is None:
            first = np.atleast_1d(np.asarray(value))[:1]
            self._size_guard.add(self.code, first.size)
            return first.astype(float) if first.dtype == object else first
        column, contrast, levels = parts
        message = None
        written_with_c = library_internals.unbox(value) is not None
        if levels is None:
            if column.dtype.kind in "mM" and not written_with_c:
                raise ValueError(
                    f"{self.code} holds dates or durations. Convert it to a number, or "
                    f"write C({self.code}) for one level for each value."
                )
            levels = _observed_levels(column.dropna(), self.code)
            message = None if written_with_c else misread_factor(self.code, column, levels)
        if contrast is None or np.ndim(contrast) == 0:
            self._size_guard.add(self.code, max(len(levels) - 1, 1), message or "")
        if message:
            warn_of("numbers_as_factor", message, [self.code])
        return patsy.builtins.C([], contrast, levels)


def misread_factor(name: str, column: pd.Series, levels: list[Any]) -> str | None:
    """Return a message if numbers became a factor, as through a stray ".", or None."""
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    misread = numbers_as_text(levels, declared)
    kind = pd.api.types.infer_dtype(levels)
    if not declared and kind in (*_NUMERIC_KINDS, "date", "datetime"):
        evidence = f"holds {kind} objects, such as {listing(levels[:1])}"
        misread = Misread(evidence, "Convert it to floats")
    return misread and (
        f"{name} {misread.evidence}, and became a factor with {len(levels)} levels. "
        f"{misread.remedy}, or write C({name}) if a factor is meant."
    )


def _observed_levels(column: pd.Series, name: str) -> list[Any]:
    """Return the levels that occur, in patsy's order. Raise if they look continuous."""
    fractional = column.dtype.kind == "f" and (column != column.round()).any()
    distinct = count_distinct(column, quick=True) if fractional else 0
    if looks_continuous(distinct, len(column), MAX_PARAMETERS):
        raise ValueError(
            f"{name} has at least {distinct} distinct values, so it looks continuous. Use "
            "it as a number or bin it with pd.cut; for a time, use the visit number."
        )
    levels = code(column, name).levels.tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        observed = set(levels)
        return [level for level in column.cat.categories.tolist() if level in observed]
    return sorted(levels) if all(isinstance(v, str) for v in levels) else levels


@dataclass
class Design:
    """The recipe that turns a formula's ``variables`` into its design matrix."""

    columns: list[str]
    terms: list[Term]
    factors: list[Factor]
    variables: list[str]
    namespace: dict[str, Any]
    #: Whether ``namespace`` is still in the form in which it was saved.
    stored: bool = False

    @classmethod
    def _from_terms(
        cls, terms: Sequence[Any], variables: Variables, namespace: dict[str, Any]
    ) -> "Design":
        """Learn levels, codings and stateful transforms for a list of patsy terms."""
        codes = tuple(tuple(f.code for f in term.factors) for term in terms)
        used = {code for term in codes for code in term}
        if all(code.isidentifier() and is_numeric(variables.get(code)) for code in used):
            cached = _numeric_design(codes)
            factors = [replace(factor) for factor in cached.factors]
            needed = [name for name in variables if name in used]
            return cls(list(cached.columns), list(cached.terms), factors, needed, {})
        return cls._from_patsy(terms, variables, namespace)

    @classmethod
    def _from_patsy(
        cls, terms: Sequence[Any], variables: Variables, namespace: dict[str, Any]
    ) -> "Design":
        """Let patsy choose the codings and column names, without building a matrix."""
        size_guard = _SizeGuard(terms)
        stubs = [
            patsy.Term([_LevelsOnlyFactor(f, size_guard) for f in t.factors]) for t in terms
        ]
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                (info,) = patsy.design_matrix_builders(
                    [stubs], lambda: iter([variables]), patsy.EvalEnvironment([namespace])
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
        """Build the design that a patsy ``DesignInfo`` describes."""
        patsy_factors = list(dict.fromkeys(f for term in info.terms for f in term.factors))
        factors = []
        for factor in patsy_factors:
            factor_info = info.factor_infos[factor]
            categories = factor_info.categories
            levels = None if categories is None else list(categories)
            resolved = names.with_quoted_names(factor, namespace).code
            factors.append(
                Factor(resolved, library_internals.learned_state(factor_info.state), levels)
            )
        terms = []
        for term, span in info.term_slices.items():
            parts = [
                [(patsy_factors.index(f), _contrast(part, f)) for f in part.factors]
                for part in info.term_codings[term]
            ]
            members = [patsy_factors.index(f) for f in term.factors]
            terms.append(Term(term.name(), span.start, span.stop, members, parts))
        written = [f.name() for f in patsy_factors] + [f.code for f in factors]
        used = {name for code in written for name in names.names_in(code)[0]}
        return cls(
            list(info.column_names),
            terms,
            factors,
            [name for name in variables if name in used],
            library_internals.snapshots(namespace, used),
        )

    def values(self, factor: Factor, variables: Variables, n_rows: int) -> Any:
        """Return a factor's (rows, k) values or, if categorical, codes with -1 for NaN."""
        if self.stored:
            self.namespace, self.stored = names.restore(self.namespace.items()), False
        value = evaluate(factor.code, variables, self.namespace, factor.learned)
        if factor.levels is None and is_numeric(value) and len(value) == n_rows:
            return value.to_numpy(float)[:, None]
        parts = _categorical_parts(value)
        column = value if parts is None else parts[0]
        if np.ndim(column) == 0 or n_rows != len(column):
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
        codes, observed = pd.factorize(as_series(column, "A term"))
        position = {level: i for i, level in enumerate(factor.levels)}
        if new := [level for level in observed.tolist() if level not in position]:
            raise ValueError(
                f"{factor.code} has a new level, {listing(new)}, for which the model has "
                f"no coefficient. Use its levels: {listing(factor.levels, 20)}."
            )
        return np.array([*(position[level] for level in observed.tolist()), -1])[codes]

    def _reference_level(self, factor: Factor, variables: Variables) -> int | None:
        """Return the position of a factor's reference level, or None if it has none."""
        if formulaic := factor.learned.get(library_internals.FORMULAIC):
            return formulaic.get("reference")
        value = evaluate(factor.code, variables, self.namespace, factor.learned)
        return library_internals.patsy_reference(value, factor.levels or [])

    def reference_column(self, variables: Variables, term_name: str) -> int | None:
        """Return the position within a term of the column for its factors' references.

        It is None if a factor's coding, such as a sum coding, has no reference level.
        """
        term = next(term for term in self.terms if term.name == term_name)
        row: list[float] = []
        for part in term.parts:
            product = np.ones(1)
            for position, coding in part:
                if coding is None:  # A numeric basis, such as a spline's, has no levels.
                    return 0
                level = self._reference_level(self.factors[position], variables)
                if level is None:
                    return None
                product = np.kron(coding[level], product)
            row.extend(product)
        return int(np.argmax(row))

    def learn_from_copies(self, variables: Variables, copies: FloatArray) -> None:
        """Relearn the centres and knots of numeric factors, with each row repeated."""
        for factor in self.factors:
            if factor.learned and factor.levels is None:
                rows = copied_rows(copies, factor.code)
                copied = variable_copies(variables, self.variables_of(factor), rows)
                factor.learned = library_internals.learn(
                    factor.code, copied, self.namespace
                )

    @property
    def depends_on_all_rows(self) -> bool:
        """Whether repeating rows changes the design, even after `learn_from_copies`."""
        return any(
            not f.rowwise or (f.learned and f.levels is not None) for f in self.factors
        )

    def find_rowwise(self, variables: Variables, n_rows: int) -> None:
        """Clear ``rowwise`` for each factor whose value changes when a row is alone."""
        for factor in self.factors:
            if re.fullmatch(r"\w+|C\(\w+\)", factor.code):
                continue
            together = self.values(factor, variables, n_rows)
            first = together.reshape(n_rows, -1)[:, 0]
            for row in {0, int(np.argmin(first)), int(np.argmax(first))}:
                try:
                    alone = self.values(
                        factor, variable_rows(variables, np.array([row])), 1
                    )
                    same = np.allclose(alone, together[[row]], 1e-9, 1e-12, equal_nan=True)
                except (ValueError, TypeError):
                    same = False
                factor.rowwise &= bool(same)

    def matrix(self, variables: Variables, n_rows: int) -> FloatArray:
        """Return the (rows, columns) matrix, with NaN where a term is undefined."""
        if n_rows * len(self.columns) > _MAX_MATRIX_ENTRIES:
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
        """Return the factors that use a variable."""
        return [factor for factor in self.factors if name in self.variables_of(factor)]

    def variables_of(self, factor: Factor) -> list[str]:
        return [name for name in names.names_in(factor.code)[0] if name in self.variables]

    def variables_in(self, frame: pd.DataFrame) -> Variables:
        """Return the columns of a frame that the design needs."""
        return {
            name: as_series(named_column(frame, name, "The formula"), name)
            for name in self.variables
        }

    def apply(self, variables: Variables, n_rows: int) -> FloatArray:
        """Return the matrix for new data, with NaN in rows that lack a variable."""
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
    per_column: int = 1,
    n_extra: int = 0,
    copies: FloatArray | None = None,
) -> tuple[Design, Variables, FloatArray]:
    """Learn the design from some rows, and return it with their variables and matrix.

    Raise early if ``per_column`` parameters for each column and ``n_extra`` others are too
    many. ``copies`` is how many rows each one stands for.
    """
    used = right_names(formula.description)
    variables = variable_rows(
        {k: v for k, v in formula.variables.items() if k in used}, rows
    )
    design = Design._from_terms(
        formula.description.rhs_termlist, variables, formula.namespace
    )
    counts = {term.name: per_column * (term.stop - term.start) for term in design.terms}
    check_parameters(counts | {"the cut points": n_extra})
    if copies is not None:
        design.learn_from_copies(variables, copies)
    design.find_rowwise(variables, len(rows))
    return design, variables, design.matrix(variables, len(rows))


@functools.lru_cache(maxsize=64)
def _numeric_design(codes: tuple[tuple[str, ...], ...]) -> Design:
    """Return the design of products of numeric columns, which needs no data."""
    terms = [patsy.Term(map(patsy.EvalFactor, term)) for term in codes]
    return Design._from_patsy(terms, {c: np.zeros(1) for term in codes for c in term}, {})
