"""The variables that a formula names, and the values of its expressions.

Data go one way: ``columns`` reads the user's table, ``formula`` picks these variables from
it, ``design`` turns them into a matrix, and ``covariates`` gives that to a model.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._typing import BoolArray, IntArray, State
from . import library_internals
from .columns import is_numeric, missing_rows, plain, renumbered, take
from .namespace import names_in

#: Row-aligned values by name: columns, or matrices from the caller's namespace.
Variables = dict[str, Any]


def evaluate(
    expression: str,
    table: Variables,
    namespace: Mapping[str, object],
    learned: State | None = None,
) -> Any:
    """The value of an expression, given what its stateful transforms have ``learned``."""
    if expression.isidentifier() and expression in table:
        return table[expression]
    if learned and library_internals.FORMULAIC in learned:
        return library_internals.formulaic_value(
            learned[library_internals.FORMULAIC], {**namespace, **table}
        )
    evaluator = patsy.EvalFactor(expression)
    environment = patsy.EvalEnvironment([namespace])
    try:
        state = library_internals.factor_state(evaluator, environment, learned or {})
        with np.errstate(divide="ignore", invalid="ignore"):
            return evaluator.eval(state, table)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot evaluate {expression}: {error.message}") from error


def table_rows(table: Variables, rows: IntArray) -> Variables:
    """Some rows of a table, renumbered, with complete columns in plain types."""
    part = {}
    for name, values in table.items():
        values = take(values, rows)
        if isinstance(values, pd.Series) and not is_numeric(values) and not values.hasnans:
            values = plain(values)
            if values.dtype.kind in "iu" and values.dtype.itemsize < 8:
                values = values.astype(np.int64)  # A square would overflow in silence.
        part[name] = renumbered(values) if hasattr(values, "iloc") else values
    return part


def table_copies(table: Variables, names: Iterable[str], rows: IntArray) -> Variables:
    """Some variables of a table, in rows that may repeat."""
    return {name: copies_of(table[name], rows) for name in names}


def copies_of(values: Any, rows: IntArray) -> Any:
    """Rows of a column or a matrix that may repeat, renumbered."""
    if hasattr(values, "iloc"):
        return values.iloc[rows].reset_index(drop=True)
    return None if values is None else np.asanyarray(values)[rows]


def gaps_in(table: Variables, codes: Iterable[str]) -> dict[str, BoolArray]:
    """Missing rows of the columns in expressions that do not handle them themselves."""
    gaps = {}
    for used, _, handled in map(names_in, codes):
        for name in used:
            # A frame's missing values may be in columns that the term does not use.
            column = name in table and not isinstance(table[name], pd.DataFrame)
            if column and name not in gaps and name not in handled:
                gaps[name] = missing_rows(table[name])
    return gaps
