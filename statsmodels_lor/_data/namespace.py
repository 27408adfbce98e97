"""The names that a formula uses: columns of the data, and values of the caller."""

import ast
import importlib
import pickle
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import patsy
from statsmodels.tools.sm_exceptions import ValueWarning

from .._messages import user_frame, warn

_HANDLE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


def names_in(code: str) -> tuple[list[str], set[str], bool]:
    """A term's names, those that it calls, and whether it handles missing values."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        raise ValueError(
            f"Cannot read {code!r} in the formula. Write a column whose name is not a "
            "Python name as Q('the name')."
        ) from None
    names, called, attributes = [], set(), set()
    for node in nodes:
        if isinstance(node, ast.Name):
            names.append(node.id)
        elif isinstance(node, ast.Attribute):
            attributes.add(node.attr)
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            called.add(node.func.id)
            if node.func.id == "Q" and isinstance(node.args[0], ast.Constant):
                names.append(str(node.args[0].value))
    return list(dict.fromkeys(names)), called, bool(_HANDLE_MISSING & (attributes | called))


def caller_namespace(eval_env: Any = 0) -> Mapping[str, Any]:
    """Where a formula looks for names that are not columns; see ``from_formula``."""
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
    """Modules by name and other values pickled, so that none is needed at loading."""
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
    """The inverse of `store`."""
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
