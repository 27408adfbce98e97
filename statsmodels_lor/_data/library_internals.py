"""Every use of a private or version-dependent part of patsy, formulaic and pandas."""

import copy
from collections.abc import Collection, Mapping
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
    """Return the data, contrast and levels of a ``C(...)`` value, or None for others."""
    if isinstance(value, _CATEGORICAL_BOX):
        return value.data, value.contrast, value.levels
    return None


def reference_level(coding: Any) -> int | None:
    """Return the level with only zeros in a (levels, levels - 1) coding, or None."""
    zeros = np.flatnonzero(~np.asarray(coding).any(axis=1))
    return int(zeros[0]) if zeros.size else None


def patsy_reference(value: Any, levels: list[Any]) -> int | None:
    """Return the position of the reference level of a factor that patsy evaluated."""
    contrast = (unbox(value) or (None, None))[1]
    try:
        coding = patsy.contrasts.code_contrast_matrix(
            False, levels, contrast, patsy.Treatment
        )
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot evaluate the formula: {error}") from error
    return reference_level(coding.matrix)


def learned_state(state: State) -> dict[str, dict[str, Any]]:
    """Return what the stateful transforms of a patsy factor learned, as plain values."""
    return {name: dict(vars(obj)) for name, obj in state["transforms"].items()}


def learn(
    code: str, variables: dict[str, Any], namespace: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Train an expression's stateful transforms, and return their `learned_state`."""
    factor, state = patsy.EvalFactor(code), State()
    n_passes = factor.memorize_passes_needed(state, patsy.EvalEnvironment([namespace]))
    for which in range(n_passes):
        factor.memorize_chunk(state, which, variables)
        factor.memorize_finish(state, which)
    return learned_state(state)


def factor_state(
    factor: Any, environment: Any, learned: dict[str, dict[str, Any]]
) -> dict[str, Any]:
    """Rebuild the state with which a patsy factor evaluates, from `learned_state`."""
    state: State = {}
    factor.memorize_passes_needed(state, environment)
    for name, values in learned.items():
        vars(state["transforms"][name]).update(values)
    return state


def patsy_namespace(info: Any) -> dict[str, Any]:
    """Return the values that a ``DesignInfo`` took from its caller's namespace."""
    used: dict[str, Any] = {}
    for factor, factor_info in info.factor_infos.items():
        known = factor_info.state["eval_env"].namespace
        used |= {n: known[n] for n in patsy.eval.ast_names(factor.code) if n in known}
    builtin = vars(patsy.builtins)
    return {k: v for k, v in used.items() if v is not builtin.get(k, builtin)}


def formulaic_transforms() -> dict[str, Any]:
    """Return the functions that formulaic provides in every formula."""
    from formulaic.transforms import TRANSFORMS

    return dict(TRANSFORMS)


def formulaic_value(factor: State, names: dict[str, Any]) -> Any:
    """Evaluate a formulaic factor's ``"code"``, given its transforms' ``"state"``."""
    from formulaic.utils.layered_mapping import LayeredMapping
    from formulaic.utils.stateful_transforms import stateful_eval

    # formulaic's Q() looks in the layer that is named "data".
    known = LayeredMapping(LayeredMapping(names, name="data"), formulaic_transforms())
    state = copy.deepcopy(factor["state"])
    with np.errstate(divide="ignore", invalid="ignore"):
        value = stateful_eval(factor["code"], known, None, state, None)
    value = getattr(value, "__wrapped__", value)
    return np.column_stack(list(value.values())) if isinstance(value, dict) else value


def snapshot(values: Any) -> Any:
    """Copy values to guard against later edits. In pandas 3 a shallow copy is enough."""
    is_pandas = isinstance(values, pd.Series | pd.DataFrame)
    lazy = is_pandas and int(pd.__version__.split(".")[0]) >= 3
    return values.copy(deep=False) if lazy else values.copy()


def snapshots(namespace: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Return the named values of a namespace, with a `snapshot` of each container."""
    containers = pd.DataFrame, pd.Series, np.ndarray, list, dict
    return {
        name: snapshot(value) if isinstance(value, containers) else value
        for name, value in namespace.items()
        if name in names
    }
