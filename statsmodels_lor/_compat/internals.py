"""Small uses of the private and version-dependent parts of statsmodels."""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from types import FrameType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import statsmodels
from statsmodels.base.data import handle_data
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.genmod.cov_struct import CovStruct, Exchangeable, Independence
from statsmodels.genmod.generalized_estimating_equations import GEE, NominalGEE, OrdinalGEE

from .._data.columns import as_frame, is_dataframe
from .._data.library_internals import snapshot
from .._typing import BoolArray, FloatArray, IntArray
from .formula_engines import description_in


def replace_start(model: GEE, start: Callable[[], FloatArray]) -> None:
    """Make one statsmodels GEE take its default starting values from ``start``."""
    model._starting_params = start


def _running_calls() -> Iterator[FrameType]:
    """Yield the frames of the call stack, from the innermost outwards."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def _constructor_arguments(model: GEE, *classes: Any) -> dict[str, Any]:
    """Return the locals of the running ``__init__`` of ``model`` in one of ``classes``.

    The result is empty if there is none on the stack. A constructor calls ``super``, so its
    frame knows its class, whatever decorates it.
    """
    for frame in _running_calls():
        if frame.f_code.co_name == "__init__":
            variables = frame.f_locals
            if variables.get("__class__") in classes and variables.get("self") is model:
                return dict(variables)
    return {}


def discarded_keywords(model: GEE) -> dict[str, Any] | None:
    """Return the keywords that an OrdinalGEE or NominalGEE being built would ignore.

    statsmodels' constructor passes them to nothing, so only its frame has them. Return None
    if they cannot be read there.
    """
    return _constructor_arguments(model, OrdinalGEE, NominalGEE).get("kwargs")


def keep_frame(model: GEE) -> None:
    """Give a model that ``from_formula`` is building a copy of its data, for `frame_of`.

    statsmodels attaches the data only after the constructor has run, and makes no copy.
    """
    code = inspect.unwrap(Model.from_formula.__func__).__code__
    call = next((frame for frame in _running_calls() if frame.f_code is code), None)
    data = call and call.f_locals.get("data")
    if is_dataframe(data):
        model._given_frame = snapshot(as_frame(data))


def release_frame(model: GEE) -> None:
    """Put `keep_frame`'s copy in place of the user's data, so that a pickle has only "
    "one."""
    if "_given_frame" in vars(model):
        model.data.frame = vars(model).pop("_given_frame")


def used_rows(model: GEE) -> IntArray:
    """Return the positions in ``model.endog_orig`` that ``missing="drop"`` has kept."""
    width = max(len(model.endog_values) - 1, 1)
    dropped = np.array(getattr(model.data, "missing_row_idx", []), dtype=np.intp)
    return np.delete(np.arange(len(model.endog_orig)), dropped // width)


def was_given_time(model: GEE) -> bool:
    """Return whether a GEE being built was given ``time``; True if that is unknown.

    statsmodels fills in positions for a missing ``time``, so the attribute cannot tell.
    """
    return _constructor_arguments(model, GEE).get("time", True) is not None


def drop_columns(model: GEE, columns: list[int]) -> None:
    """Remove columns from the design of statsmodels' OrdinalGEE while it is being built."""
    kept = np.delete(np.arange(model.exog.shape[1]), columns)
    exog = pd.DataFrame(model.exog[:, kept], model.data.row_labels)
    exog.columns = [model.exog_names[c] for c in kept]
    endog = model.endog
    if isinstance(model.data.orig_endog, pd.Series):
        endog = pd.Series(endog, exog.index, name=model.data.orig_endog.name)
    dropped = getattr(model.data, "missing_row_idx", [])
    model.data = handle_data(endog, exog, "none", None)
    model.data.missing_row_idx = dropped
    model.exog, model.exog_li = model.data.exog, model.cluster_list(model.data.exog)


def mark_fitted(model: GEE, params: FloatArray) -> None:
    """Set the attributes that statsmodels' ``GEE.fit`` sets, which other methods read."""
    model.scaletype, model.scaling_factor, model.ddof_scale = None, 1.0, len(params)
    with np.errstate(over="ignore", invalid="ignore"):
        model.update_cached_means(params)


def _without_rows(holder: Any, keep: tuple[str, ...] = ()) -> Any:
    """Copy a model or its ``data``, with None for each array, list, dict or frame.

    The attributes named in ``keep`` are left as they are.
    """
    stripped = copy.copy(holder)
    containers = (np.ndarray, list, dict, pd.Series, pd.DataFrame)
    for name, value in vars(holder).items():
        if isinstance(value, containers) and name not in keep:
            setattr(stripped, name, None)
    return stripped


def remove_data(results: Any) -> None:
    """Strip the data from statsmodels' GEE results, leaving the original model intact.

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
    """A stand-in for ``model.data`` whose row labels are computed on demand."""

    @property
    def row_labels(self) -> Any:
        return self.find_labels()


def model_data(
    labels: Callable[[], Any] | None = None, **attributes: Any
) -> SimpleNamespace:
    """Return a stand-in for ``model.data``, with the names that statsmodels' tools read.

    ``labels()`` gives the row labels. It is called only on demand, since counted clusters
    must first be expanded to one row for each response.
    """
    names = attributes["xnames"]
    attributes |= {"param_names": names, "cov_names": names}
    return (
        SimpleNamespace(**attributes)
        if labels is None
        else _StandIn(find_labels=labels, **attributes)
    )


def bare_results(
    params: FloatArray, covariance: FloatArray, use_t: bool, df: float | FloatArray
) -> Any:
    """Return bare statsmodels results, to run its t and Wald tests on plain arrays."""
    model = SimpleNamespace(data=model_data(xnames=[f"p{i}" for i in range(len(params))]))
    results = LikelihoodModelResults(model, params, covariance, use_t=use_t)
    results.df_resid = df
    return results


def estimates_only(fit: Any) -> Any:
    """Return bare results with the estimates of any statsmodels fit, and none of its rows.

    The fit's own ``remove_data`` would change its model in place, and keep the data frame.
    """
    names = list(fit.model.exog_names)
    model = SimpleNamespace(
        data=model_data(xnames=names),
        exog_names=names,
        endog_names=fit.model.endog_names,
        num_group=getattr(fit.model, "num_group", ""),
    )
    use_t = getattr(fit, "use_t", False)
    bare = LikelihoodModelResults(model, fit.params, fit.cov_params(), use_t=use_t)
    for name in ("nobs", "df_model", "df_resid", "cov_type", "notes"):
        if hasattr(fit, name):
            setattr(bare, name, getattr(fit, name))
    bare.structure_name = structure_name(fit)
    bare.logistic_slopes = logistic_slopes(fit)
    bare.n_responses = n_responses(fit)
    return bare


def n_responses(fit: Any) -> int | None:
    """Return the number of responses in statsmodels' results, if they have one.

    The ``nobs`` of its OrdinalGEE and NominalGEE counts indicator rows instead.
    """
    if not hasattr(fit, "nobs"):
        return None
    if isinstance(fit.model, OrdinalGEE | NominalGEE):
        return int(fit.nobs) // (len(fit.model.endog_values) - 1)
    return getattr(fit, "n_responses", int(fit.nobs))


def logistic_slopes(fit: Any) -> list[int] | None:
    """Return the positions of a logistic regression's slopes; None for other models."""
    family = getattr(fit.model, "family", None)
    kind = family and (type(family).__name__, type(family.link).__name__.lower())
    if kind != ("Binomial", "logit"):
        return getattr(fit, "logistic_slopes", None)
    names = fit.model.exog_names
    n_cuts = len(fit.model.endog_values) - 1 if isinstance(fit.model, OrdinalGEE) else 0
    return [
        at for at in range(n_cuts, len(names)) if names[at] not in ("Intercept", "const")
    ]


def structure_name(fit: Any) -> str:
    """Return the name of the class of a fit's ``cov_struct``, or "none"."""
    structure = getattr(fit, "cov_struct", None)
    if structure is None:
        return getattr(fit, "structure_name", "none")
    return type(structure).__name__


def blank_tests(tests: Any, rows: BoolArray, sd: float = np.nan) -> Any:
    """Set the flagged rows of a t or Wald test to NaN, with ``sd`` as standard error."""
    for name in ("sd", "tvalue", "fvalue", "statistic", "pvalue"):
        if rows.any() and getattr(tests, name, None) is not None:
            values = np.asarray(getattr(tests, name))
            blank = sd if name == "sd" else np.nan
            setattr(tests, name, np.where(rows.reshape(values.shape), blank, values)[()])
    return tests


def total_offset(model: GEE) -> FloatArray:
    """Return the offset plus the log exposure of statsmodels' GEE, for each row."""
    return np.zeros(len(model.endog)) + model._offset_exposure


def frame_of(model: GEE) -> Any:
    """Return the data given to ``from_formula`` for statsmodels' model, or None."""
    return vars(model).get("_given_frame", getattr(model.data, "frame", None))


def description_of(model: GEE) -> Any:
    """Return the formula engine's description of the design of a model, or None."""
    return description_in(vars(model.data))


def column_names_of(model: GEE) -> list[str]:
    """Return the column names of the data frame given to ``from_formula``, if any."""
    frame = frame_of(model)
    return list(as_frame(frame).columns) if is_dataframe(frame) else []


def share_formula(source: GEE, target: GEE) -> None:
    """Copy any formula from one statsmodels model to another with the same design."""
    if hasattr(source, "formula"):
        target.formula = source.formula
        for name in ("formula", "frame", "design_info", "model_spec"):
            if name in vars(source.data):
                setattr(target.data, name, getattr(source.data, name))


def formula_environment(namespace: Mapping[str, Any]) -> Any:
    """Wrap a namespace as the ``eval_env`` that this statsmodels version accepts."""
    if statsmodels.__version__.startswith("0.14."):
        return patsy.EvalEnvironment([namespace])
    return dict(namespace)


def unfitted(structure: CovStruct) -> CovStruct:
    """Copy a statsmodels ``CovStruct`` so that another model can use it."""
    if type(structure) in (Independence, Exchangeable):
        return type(structure)()
    blank = copy.copy(structure)
    blank.cov_adjust, blank.dep_params = [], copy.deepcopy(structure.dep_params)
    if hasattr(blank, "designx"):
        blank.designx = None  # Autoregressive keeps the distances of its last model.
    return blank


def native_results(results: Any) -> Any:
    """Return the native model's results behind the drop-in's; others pass through."""
    to_native = getattr(unwrap(results), "_as_native", None)
    return (to_native and to_native()) or results


def unwrap(results: Any) -> Any:
    """Return the results inside a statsmodels wrapper; others pass through."""
    return getattr(results, "_results", results)
