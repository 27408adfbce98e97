"""The variables that a formula names: columns of the data, and values of the caller."""

import ast
import contextlib
import functools
import importlib
import pickle
from collections.abc import Iterable, Mapping, Sequence, Set
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from .._messages import user_frame, warn
from .._typing import BoolArray, IntArray, State
from . import library_internals
from .columns import is_numeric, missing_rows, plain, renumbered, take

_HANDLE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}

#: Row-aligned values by name: columns, or matrices from the caller's namespace.
Variables = dict[str, Any]


def _names_under(tree: ast.AST) -> list[str]:
    """Return the distinct names in a syntax tree, with the columns quoted by ``Q``."""
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            names.append(node.id)
        elif _callee(node) == "Q":
            quoted = getattr(node, "args", [])
            names += [str(n.value) for n in quoted if isinstance(n, ast.Constant)]
    return list(dict.fromkeys(names))


def _callee(node: ast.AST) -> str | None:
    if not isinstance(node, ast.Call):
        return None
    return getattr(node.func, "id", getattr(node.func, "attr", None))


@functools.lru_cache(maxsize=1024)
def names_in(code: str) -> tuple[Sequence[str], Set[str], Set[str]]:
    """Return an expression's names: all, those it calls, and those whose NaN it handles."""
    try:
        tree = ast.parse(code, mode="eval")
    except SyntaxError:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a column whose name is not a "
            "Python name as Q('the name')."
        ) from None
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = {node.func.id for node in calls if isinstance(node.func, ast.Name)}
    handled = {
        n for node in calls if _callee(node) in _HANDLE_MISSING for n in _names_under(node)
    }
    return _names_under(tree), called, handled


class NamedFactor(patsy.EvalFactor):
    """A factor whose name may differ from its code."""

    def __init__(self, code: str, name: str) -> None:
        super().__init__(code)
        self._name = name

    def name(self) -> str:
        return self._name


def with_quoted_names(factor: Any, namespace: Mapping[str, Any]) -> Any:
    """Return a factor with each ``Q(variable)`` replaced by ``Q('its value')``."""
    if "Q(" not in factor.code:
        return factor
    names_in(factor.code)  # Raise a clear error if the syntax is wrong.
    tree, changed = ast.parse(factor.code, mode="eval"), False
    for node in ast.walk(tree):
        if not (isinstance(node, ast.Call) and _callee(node) == "Q" and node.args):
            continue
        if not isinstance(node.args[0], ast.Constant):
            with contextlib.suppress(NameError):
                name = patsy.EvalEnvironment([namespace]).eval(ast.unparse(node.args[0]))
                node.args[0], changed = ast.Constant(str(name)), True
    return NamedFactor(ast.unparse(tree), factor.name()) if changed else factor


def caller_namespace(eval_env: Any = 0) -> Mapping[str, Any]:
    """Return the namespace that ``eval_env`` selects, as ``from_formula`` describes."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    if eval_env == -1:
        return {}
    frame = user_frame()[0]
    for _ in range(eval_env or 0):
        frame = frame.f_back or frame
    return {"np": np, **frame.f_globals, **frame.f_locals}


def store(namespace: Mapping[str, Any]) -> dict[str, str | bytes | None]:
    """Serialise a namespace: modules by name, other values pickled, and failures None."""
    stored: dict[str, str | bytes | None] = {}
    for name, value in namespace.items():
        try:
            module = isinstance(value, ModuleType)
            stored[name] = value.__name__ if module else pickle.dumps(value)
        except (pickle.PicklingError, AttributeError, TypeError):
            stored[name] = None
            warn(
                f"The formula uses {name!r}, which cannot be pickled, so the loaded "
                "results cannot predict from a data frame. Define it in a module, or "
                "compute the term as a column of the data.",
                ValueWarning,
            )
    return stored


def restore(stored: Iterable[tuple[str, str | bytes | None]]) -> dict[str, Any]:
    """Rebuild a namespace from the items that `store` returned, or raise."""
    namespace = {}
    for name, value in stored:
        try:
            module = isinstance(value, str)
            load: Any = importlib.import_module if module else pickle.loads
            namespace[name] = load(value)
        except (ImportError, AttributeError, TypeError):
            raise ValueError(
                f"The formula uses {name!r}, which was not saved or is not defined in "
                "this process. Define it as it was, or pass the design matrix with "
                "transform=False."
            ) from None
    return namespace


def evaluate(
    expression: str,
    variables: Variables,
    namespace: Mapping[str, object],
    learned: State | None = None,
) -> Any:
    """Evaluate an expression, given what its stateful transforms have ``learned``."""
    if expression.isidentifier() and expression in variables:
        return variables[expression]
    if learned and library_internals.FORMULAIC in learned:
        return library_internals.formulaic_value(
            learned[library_internals.FORMULAIC], {**namespace, **variables}
        )
    evaluator = patsy.EvalFactor(expression)
    environment = patsy.EvalEnvironment([namespace])
    try:
        state = library_internals.factor_state(evaluator, environment, learned or {})
        with np.errstate(divide="ignore", invalid="ignore"):
            return evaluator.eval(state, variables)
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot evaluate {expression}: {error.message}") from error


def variable_rows(variables: Variables, rows: IntArray) -> Variables:
    """Return some rows of each variable, renumbered, with complete columns `plain`."""
    part = {}
    for name, values in variables.items():
        values = take(values, rows)
        if isinstance(values, pd.Series) and not is_numeric(values) and not values.hasnans:
            values = plain(values)
            if values.dtype.kind in "iu" and values.dtype.itemsize < 8:
                values = values.astype(np.int64)  # A square would overflow in silence.
        part[name] = renumbered(values) if hasattr(values, "iloc") else values
    return part


def variable_copies(
    variables: Variables, names: Iterable[str], rows: IntArray
) -> Variables:
    """Return some rows, which may repeat, of the named variables."""
    return {name: copies_of(variables[name], rows) for name in names}


def copies_of(values: Any, rows: IntArray) -> Any:
    """Return some rows, which may repeat, of a column or matrix. None stays None."""
    if hasattr(values, "iloc"):
        return values.iloc[rows].reset_index(drop=True)
    return None if values is None else np.asanyarray(values)[rows]


def gaps_in(variables: Variables, codes: Iterable[str]) -> dict[str, BoolArray]:
    """Return a mask of missing rows for each column whose NaN the expressions pass on."""
    gaps = {}
    for used, _, handled in map(names_in, codes):
        for name in used:
            # A frame's missing values may be in columns that the term does not use.
            column = name in variables and not isinstance(variables[name], pd.DataFrame)
            if column and name not in gaps and name not in handled:
                gaps[name] = missing_rows(variables[name])
    return gaps
