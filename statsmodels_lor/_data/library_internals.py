"""Every use of a private or version-dependent part of patsy, formulaic and pandas."""

import copy
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .._typing import State

_CATEGORICAL_BOX = type(patsy.builtins.C([]))
#: The key under which a factor that formulaic evaluates keeps its code and its state.
FORMULAIC = "formulaic"


def unbox(value: Any) -> tuple[Any, Any, Any] | None:
    """The data, contrast and levels of the value of patsy's ``C(...)``, if it is one."""
    if isinstance(value, _CATEGORICAL_BOX):
        return value.data, value.contrast, value.levels
    return None


def learned_state(state: State) -> dict[str, dict[str, Any]]:
    """What the stateful transforms of a patsy factor have learned, as plain values."""
    return {name: dict(vars(obj)) for name, obj in state["transforms"].items()}


def learn(
    code: str, variables: dict[str, Any], namespace: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """The `learned_state` of an expression, without its values."""
    factor, state = patsy.EvalFactor(code), State()
    for which in range(
        factor.memorize_passes_needed(state, patsy.EvalEnvironment([namespace]))
    ):
        factor.memorize_chunk(state, which, variables)
        factor.memorize_finish(state, which)
    return learned_state(state)


def factor_state(
    factor: Any, environment: Any, learned: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    """The state with which a patsy factor evaluates, rebuilt from `learned_state`."""
    state: State = {}
    factor.memorize_passes_needed(state, environment)
    for name, values in learned.items():
        vars(state["transforms"][name]).update(values)
    return state


def patsy_namespace(info: Any) -> dict[str, Any]:
    """What the factors of a ``DesignInfo`` have found outside the data and patsy."""
    found: dict[str, Any] = {}
    for factor, about in info.factor_infos.items():
        known = about.state["eval_env"].namespace
        found |= {n: known[n] for n in patsy.eval.ast_names(factor.code) if n in known}
    own = vars(patsy.builtins)
    return {name: value for name, value in found.items() if value is not own.get(name, own)}


def formulaic_transforms() -> dict[str, Any]:
    """The functions that every formula of that engine knows."""
    from formulaic.transforms import TRANSFORMS

    return dict(TRANSFORMS)


def formulaic_value(factor: State, names: dict[str, Any]) -> Any:
    """The values of a factor's ``"code"``, given its transforms' ``"state"``."""
    from formulaic.utils.layered_mapping import LayeredMapping
    from formulaic.utils.stateful_transforms import stateful_eval

    # Its Q() looks in the layer that is named "data".
    known = LayeredMapping(LayeredMapping(names, name="data"), formulaic_transforms())
    state = copy.deepcopy(factor["state"])
    with np.errstate(divide="ignore", invalid="ignore"):
        value = stateful_eval(factor["code"], known, None, state, None)
    value = getattr(value, "__wrapped__", value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else value


def snapshot(values: Any) -> Any:
    """Values that later edits of the original leave alone. pandas 3 copies on write."""
    lazy = isinstance(values, pd.Series) and int(pd.__version__.split(".")[0]) >= 3
    return values.copy(deep=False) if lazy else values.copy()
