"""A formula bound to a data frame, before any row is dropped."""

import builtins
import contextlib
import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._messages import listing, suggestion
from .._typing import BoolArray
from . import library_internals
from .columns import as_series, check_rows, named_column
from .namespace import Variables, evaluate, gaps_in, names_in, with_quoted_names


def parse(formula: Any) -> Any:
    """Return a formula as a patsy ``ModelDesc``, or raise if it cannot be read."""
    if isinstance(formula, patsy.ModelDesc):
        return formula
    if not isinstance(formula, str):
        raise TypeError(f'The formula must be text such as "y ~ x", not {formula!r}.')
    return _parse_text(formula)


@functools.lru_cache(maxsize=256)
def _parse_text(formula: str) -> Any:
    try:
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the formula: {error}") from None


def resolve(formula: Any, namespace: Mapping[str, Any]) -> Any:
    """Parse a formula, and replace each ``Q(variable)`` by ``Q('its value')``."""
    description = parse(formula)
    left, right = (
        [patsy.Term([with_quoted_names(f, namespace) for f in t.factors]) for t in terms]
        for terms in (description.lhs_termlist, description.rhs_termlist)
    )
    return patsy.ModelDesc(left, right)


def term_key(term: Any) -> frozenset[str]:
    """Return a key for a term that ignores spaces and the order of its factors."""
    return frozenset(str(term).replace(" ", "").split(":"))


def _factor_codes(terms: list[Any]) -> list[str]:
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))


def right_names(formula: Any) -> list[str]:
    """Return the names of the variables and functions on a formula's right-hand side."""
    codes = _factor_codes(parse(formula).rhs_termlist)
    return list(dict.fromkeys(name for code in codes for name in names_in(code)[0]))


class BoundFormula:
    """The terms of a formula, with the columns and other values that they name.

    ``variables`` has the values with one entry for each row, and ``namespace`` the rest.
    """

    def __init__(
        self, formula: Any, frame: pd.DataFrame, namespace: Mapping[str, Any]
    ) -> None:
        self.description = resolve(formula, namespace)
        self.index = frame.index
        self.variables: Variables = {}
        self.namespace: dict[str, Any] = {}
        for term in self.description.lhs_termlist + self.description.rhs_termlist:
            # Keep the variables in Q(variable), so that the text can be parsed again.
            quoting = (f.name() for f in term.factors if f.name() != f.code)
            quoted = [name for text in quoting for name in names_in(text)[0]]
            self.namespace |= {n: namespace[n] for n in quoted if n in namespace}
        self._left = _factor_codes(self.description.lhs_termlist)
        self._right = _factor_codes(self.description.rhs_termlist)
        for expression in self._left + self._right:
            used, called, _ = names_in(expression)
            for name in used:
                self._bind(name, name in called, name == expression, frame, namespace)
            self._release_constants(expression, used, frame, namespace)

    def _release_constants(
        self,
        expression: str,
        used: Sequence[str],
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
    ) -> None:
        """Move arrays that only give a constant, as in ``x - d.x.mean()``, to namespace."""
        outside = {n: namespace[n] for n in used if n in self.variables and n not in frame}
        columns = [n for n in used if n in self.variables and n not in outside]
        if not outside or not columns:
            return
        first_row = {n: self.variables[n].iloc[:1] for n in columns}
        with contextlib.suppress(ValueError, TypeError, KeyError):
            value = evaluate(expression, first_row, self.namespace | outside)
            if np.shape(value)[:1] == (1,):
                self.namespace |= outside
                self.variables = {
                    k: v for k, v in self.variables.items() if k not in outside
                }

    def _bind(
        self,
        name: str,
        called: bool,
        alone: bool,
        frame: pd.DataFrame,
        namespace: Mapping[str, Any],
    ) -> None:
        """Put a name's value in ``variables`` or ``namespace``, or raise if it has none.

        ``called`` says that the name is used as a function, and ``alone`` as a whole
        factor.
        """
        if name in frame.columns and not called:
            self.variables[name] = as_series(named_column(frame, name, "The formula"), name)
        elif name in namespace and not (alone and callable(namespace[name])):
            value = namespace[name]
            is_array = isinstance(value, np.ndarray | pd.Series | pd.DataFrame | list)
            if is_array and np.ndim(value) and len(value) == len(frame):
                check_rows(value, name, frame.index)
                self.variables[name] = (
                    as_series(value, name) if np.ndim(value) == 1 else value
                )
            elif not (called and hasattr(patsy.builtins, name) and not callable(value)):
                self.namespace[name] = value
        elif name == "offset" and called:
            raise ValueError('Formulas have no offset(). Pass offset="column" instead.')
        elif alone or not (hasattr(patsy.builtins, name) or hasattr(builtins, name)):
            raise ValueError(
                f"The formula uses {name!r}, which is neither a column of the data nor "
                "defined where the model is built."
                + (
                    suggestion(name, frame.columns)
                    or f" The data has {listing(frame, 12)}."
                )
            )

    def with_variables(self, variables: Variables, index: pd.Index) -> "BoundFormula":
        """Return a copy of the formula that is bound to other rows."""
        other = copy.copy(self)
        other.variables, other.index = variables, index
        return other

    @property
    def text(self) -> str:
        return str(self.description.describe())

    def response(self) -> tuple[pd.Series, Any]:
        """Return the uncoded left-hand side, and any levels declared there with ``C``."""
        if len(self._left) != 1:
            raise ValueError(
                f'The formula needs one response on the left, as in "y ~ x": {self.text}'
            )
        (expression,) = self._left
        value = evaluate(expression, self.variables, self.namespace)
        value, _, levels = library_internals.unbox(value) or (value, None, None)
        series = as_series(value, "The response", self.index).rename(expression)
        if expression not in self.variables:
            # A comparison such as y > 2 would turn a missing value into False.
            for gap in gaps_in(self.variables, self._left).values():
                if gap.any():
                    series = series.astype(object if series.dtype == bool else series.dtype)
                    series = series.mask(gap)
        return series, levels

    def gaps(self) -> dict[str, BoolArray]:
        """Return a mask of the missing rows of each variable on the right-hand side."""
        return gaps_in(self.variables, self._right)
