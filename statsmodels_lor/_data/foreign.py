"""Every use of a private or version-dependent part of patsy and pandas."""

from typing import Any

import pandas as pd
import patsy
import patsy.builtins

from .._typing import State

_CATEGORICAL_BOX = type(patsy.builtins.C([]))


def unbox(value: Any) -> tuple[Any, Any, Any] | None:
    """The data, contrast and levels of the value of patsy's ``C(...)``, if it is one."""
    if isinstance(value, _CATEGORICAL_BOX):
        return value.data, value.contrast, value.levels
    return None


def learned_state(state: State) -> dict[str, dict[str, Any]]:
    """What the stateful transforms of a patsy factor have learned, as plain values."""
    return {name: dict(vars(obj)) for name, obj in state["transforms"].items()}


def factor_state(
    factor: Any, environment: Any, learned: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    """The state with which a patsy factor evaluates, rebuilt from `learned_state`."""
    state: State = {}
    factor.memorize_passes_needed(state, environment)
    for name, values in learned.items():
        vars(state["transforms"][name]).update(values)
    return state


def snapshot(values: Any) -> Any:
    """Values that later edits of the original leave alone. pandas 3 copies on write."""
    lazy = isinstance(values, pd.Series) and int(pd.__version__.split(".")[0]) >= 3
    return values.copy(deep=False) if lazy else values.copy()
