"""Small uses of the private and version-dependent parts of statsmodels."""

import copy
import sys
from collections.abc import Callable, Mapping
from types import FrameType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels
from statsmodels.base.data import handle_data
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.genmod.cov_struct import CovStruct, Exchangeable, Independence
from statsmodels.genmod.generalized_estimating_equations import GEE, NominalGEE, OrdinalGEE

from .._data.columns import as_frame, is_dataframe
from .._typing import BoolArray, FloatArray
from .formula_engines import description_in


def replace_start(model: GEE, start: Callable[[], FloatArray]) -> None:
    """Make one stock GEE model take its default starting values from ``start``."""
    model._starting_params = start


def _constructor_arguments(model: GEE, *kinds: Any) -> dict[str, Any]:
    """The variables of the constructor, of one of these kinds, that builds a model.

    A constructor calls ``super``, so its frame knows its class, whatever decorates it.
    """
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if frame.f_code.co_name == "__init__":
            names = frame.f_locals
            if names.get("__class__") in kinds and names.get("self") is model:
                return dict(names)
        frame = frame.f_back
    return {}


def discarded_keywords(model: GEE) -> dict[str, Any]:
    """The keywords that a stock OrdinalGEE or NominalGEE under construction ignores.

    Its constructor passes them to nothing, so only its frame has them.
    """
    return dict(_constructor_arguments(model, OrdinalGEE, NominalGEE).get("kwargs", {}))


def was_given_time(model: GEE) -> bool:
    """Whether a stock GEE under construction has ``time``, for which it puts positions."""
    return _constructor_arguments(model, GEE).get("time", True) is not None


def drop_columns(model: GEE, columns: list[int]) -> None:
    """Take columns out of the design of a stock OrdinalGEE that is being built."""
    kept = np.delete(np.arange(model.exog.shape[1]), columns)
    exog = pd.DataFrame(model.exog[:, kept], model.data.row_labels)
    exog.columns = [model.exog_names[c] for c in kept]
    endog = model.endog
    if isinstance(model.data.orig_endog, pd.Series):
        endog = pd.Series(endog, exog.index, name=model.data.orig_endog.name)
    model.data = handle_data(endog, exog, "none", None)
    model.exog, model.exog_li = model.data.exog, model.cluster_list(model.data.exog)


def leave_fitted(model: GEE, params: FloatArray) -> None:
    """Leave a stock GEE model as its own ``fit`` would, for the methods that rely on it."""
    model.scaletype, model.scaling_factor, model.ddof_scale = None, 1.0, len(params)
    with np.errstate(over="ignore", invalid="ignore"):
        model.update_cached_means(params)


def _without_rows(holder: Any, keep: tuple[str, ...] = ()) -> Any:
    """A copy of a stock model or its ``data``, with None for whatever has rows."""
    other, kinds = copy.copy(holder), (np.ndarray, list, dict, pd.Series, pd.DataFrame)
    for name, value in vars(holder).items():
        if isinstance(value, kinds) and name not in keep:
            setattr(other, name, None)
    return other


def remove_data(results: Any) -> None:
    """Give stock GEE results a model without data.

    statsmodels' own method keeps several copies, and recurses for ever in 0.14.
    """
    model, names = results.model, results.model.exog_names
    results.model = _without_rows(model, ("endog_values", "_data_attr", "_init_keys"))
    results.model.data = _without_rows(model.data)
    vars(results.model).pop("_learned_formula", None)
    results.model.data._cache = {"xnames": names, "ynames": model.endog_names}
    results._cache = {}
    for name in ("_endog", "_freq_weights", "_var_weights", "_iweights", "_n_trials"):
        setattr(results, name, None)


class _StandIn(SimpleNamespace):
    @property
    def row_labels(self) -> Any:
        return self.find_labels()


def model_data(
    labels: Callable[[], Any] | None = None, **attributes: Any
) -> SimpleNamespace:
    """A stand-in for ``model.data``, with the names that statsmodels' tools read.

    The rows' ``labels`` are found only on demand, since a table must be written out.
    """
    names = attributes["xnames"]
    attributes |= {"param_names": names, "cov_names": names}
    return (
        SimpleNamespace(**attributes)
        if labels is None
        else _StandIn(find_labels=labels, **attributes)
    )


def wald_machinery(
    params: FloatArray, covariance: FloatArray, use_t: bool, df: float | FloatArray
) -> Any:
    """statsmodels' own t and Wald tests, over plain arrays."""
    model = SimpleNamespace(data=model_data(xnames=[f"p{i}" for i in range(len(params))]))
    results = LikelihoodModelResults(model, params, covariance, use_t=use_t)
    results.df_resid = df
    return results


def blank_tests(tests: Any, rows: BoolArray, sd: float = np.nan) -> Any:
    """The results of a t or Wald test, in which some rows have this error and no test."""
    for name in ("sd", "tvalue", "fvalue", "statistic", "pvalue"):
        if rows.any() and getattr(tests, name, None) is not None:
            values, blank = np.asarray(getattr(tests, name)), sd if name == "sd" else np.nan
            setattr(tests, name, np.where(rows.reshape(values.shape), blank, values)[()])
    return tests


def total_offset(model: GEE) -> FloatArray:
    """A stock GEE model's offset plus its log exposure."""
    return np.zeros(len(model.endog)) + model._offset_exposure


def frame_of(model: GEE) -> Any:
    """The data that a stock model's formula was given, or None."""
    return getattr(model.data, "frame", None)


def description_of(model: GEE) -> Any:
    """The formula engine's description of a stock model's design, or None."""
    return description_in(vars(model.data))


def column_names_of(model: GEE) -> list[str]:
    """The columns of those data."""
    frame = frame_of(model)
    return list(as_frame(frame).columns) if is_dataframe(frame) else []


def share_formula(source: GEE, target: GEE) -> None:
    """Give a stock model the formula of another with the same design, if it has one."""
    if hasattr(source, "formula"):
        target.formula = source.formula
        for name in ("formula", "frame", "design_info", "model_spec"):
            if name in vars(source.data):
                setattr(target.data, name, getattr(source.data, name))


def formula_environment(namespace: Mapping[str, Any]) -> Any:
    """An ``eval_env`` for the ``from_formula`` of a stock model."""
    if statsmodels.__version__.startswith("0.14."):
        return patsy.EvalEnvironment([namespace])
    return dict(namespace)


def unfitted(structure: CovStruct) -> CovStruct:
    """A copy of a structure on statsmodels' protocol, for another model."""
    if type(structure) in (Independence, Exchangeable):
        return type(structure)()
    blank = copy.copy(structure)
    blank.cov_adjust, blank.dep_params = [], copy.deepcopy(structure.dep_params)
    if hasattr(blank, "designx"):
        blank.designx = None  # Autoregressive keeps the distances of its last model.
    return blank


def native_results(results: Any) -> Any:
    """The full model's results behind those of the drop-in. Any others stay as they are."""
    as_full = getattr(unwrap(results), "_as_full", None)
    return (as_full and as_full()) or results


def unwrap(results: Any) -> Any:
    """The results object inside a statsmodels wrapper."""
    return getattr(results, "_results", results)
