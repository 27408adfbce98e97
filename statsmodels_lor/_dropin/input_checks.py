"""Check and repair what statsmodels' OrdinalGEE or NominalGEE has made of its input."""

import inspect
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEE, NominalGEE, OrdinalGEE

from .._compat import internals
from .._compat.formula_engines import LearnedFormula, description_in, design_of, terms_of
from .._data import limits
from .._data.columns import (
    as_frame,
    as_series,
    is_dataframe,
    named_column,
    reordered,
    row_index,
)
from .._data.formula_design import Design
from .._data.intercept import INTERCEPT, absorbed_columns
from .._data.labels import warn_of_stray_codes
from .._data.namespace import Variables
from .._messages import listing, require_data, suggestion
from .._model.model import MultinomialLORGEE
from .._notes import warn_of
from .._support.features import Feature, features, require
from .._typing import IntArray

#: Arguments that statsmodels discards, each with the values that are harmless to discard.
_NATIVE_ONLY_ARGUMENTS: dict[str, tuple[object, ...]] = {
    "dropout": (),
    "nonparallel": (False,),
    "link": (),
    "reverse": (True,),
    "categories": (),
    "reference": (),
}
#: The other keywords that `_check_keywords` knows.
_KNOWN_KEYWORDS = {
    *("formula", "design_info", "model_spec", "missing_idx"),  # from_formula adds these.
    *("hasconst", "n_trials"),  # These say nothing about the model.
    *(
        "weights",
        "freq_weights",
        "design",
        "exposure",
        "update_dep",
    ),  # Their values decide.
}
#: Arguments of ``fit`` that steer the solver, and leave the solution as it is.
_SOLVER_OPTIONS = "maxiter", "ctol", "start_params", "params_niter", "first_dep_update"


def _native_name(model: GEE) -> str:
    """Return the name of the function that builds the native form of this model."""
    ordinal = isinstance(model, OrdinalGEE)
    return f"statsmodels_lor.{'ordinal' if ordinal else 'nominal'}_gee"


def input_error(problem: str, model: GEE) -> ValueError:
    """Return an error that states a problem, and offers the native model instead."""
    return ValueError(f"{problem} Or use {_native_name(model)}, which handles this.")


def given_time(model: GEE) -> pd.Series | None:
    """Return each response's time, or None. Dates are as given, not statsmodels' floats."""
    width = max(len(model.endog_values) - 1, 1)
    if model.time_orig is None:
        return None
    given = pd.DataFrame(model.time_orig).iloc[internals.used_rows(model), 0]
    time = pd.Series(model.time[::width, 0])
    dated = given.dtype.kind in "mM" and len(given) == len(time)
    return given.reset_index(drop=True) if dated else time


def response_name(model: GEE) -> str:
    """Return the name of the response, which statsmodels loses if there is a formula."""
    given = model.endog_orig
    name = given.columns[0] if hasattr(given, "columns") else getattr(given, "name", None)
    return "y" if name is None else str(name)


def check_input(model: GEE) -> None:
    """Raise if the model is of the wrong kind, or statsmodels has damaged its input."""
    if not isinstance(model, OrdinalGEE | NominalGEE):
        raise TypeError(
            f"A local odds ratio structure does not suit {type(model).__name__}. Use "
            "MultinomialLORGEE, OrdinalGEE or NominalGEE; each takes a binary response."
        )
    require_data(model.exog)
    for name in ("groups", "time", "offset"):
        values = getattr(model, f"{name}_orig")
        if values is not None and len(values) != len(model.endog_orig):
            raise input_error(
                f"{name} has {len(values)} rows but the response has "
                f"{len(model.endog_orig)}: statsmodels dropped rows (for missing values "
                f"or subset=) and left {name} out of step. Drop those rows first, as "
                "with data.dropna(), and pass time=data[['time']].",
                model,
            )
    for name in ("groups", "time", "offset"):
        if reordered(
            getattr(model, f"{name}_orig"), getattr(model.endog_orig, "index", None)
        ):
            raise input_error(
                f"{name} is out of step with the response: its index is in another order. "
                "Select and sort the rows first, and leave out subset=.",
                model,
            )
    if pd.isna(model.endog_values).any() or pd.isna(model.groups).any():
        raise input_error(
            "The response or groups has missing values, which statsmodels took for a "
            "category or a cluster. Drop those rows first, as with data.dropna().",
            model,
        )
    original = pd.Series(np.ravel(model.groups_orig)).dropna().drop_duplicates()
    if model.groups.dtype.kind == "f" and not original.astype(float).is_unique:
        raise input_error(
            "statsmodels turned the cluster labels into floats, and some have merged. "
            "Number the clusters first, as with pd.factorize.",
            model,
        )
    # statsmodels passes constraint= on as dep_data=, and dep_data= as exposure=.
    constrained = model.dep_data is not None or model.constraint is not None
    weighted = _has_effect(model.weights)
    require(features(Feature.DROP_IN, constraint=constrained, weights=weighted))
    if getattr(model, "exposure", None) is not None:
        raise input_error(
            "OrdinalGEE and NominalGEE misplace dep_data=. Leave it out.", model
        )
    if model.time.shape[1] != 1:
        raise ValueError("time must be one column, as in time=data[['time']].")
    time = given_time(model)
    if time is not None and time.hasnans:
        raise input_error("time has missing values. Drop those rows first.", model)
    if not np.isfinite(model.offset).all():
        raise ValueError("offset has missing or infinite values. Drop those rows first.")


def column_names(model: GEE) -> list[str]:
    """Return the names of the columns, as they were before statsmodels expanded them."""
    width, names = len(model.endog_values) - 1, [str(name) for name in model.exog_names]
    if isinstance(model, OrdinalGEE):
        return names[width:]
    return [name.rpartition("[")[0] for name in names[: len(names) // max(width, 1)]]


def _has_effect(values: Any) -> bool:
    """Return whether ignoring these weights or exposures would change anything."""
    return values is not None and bool(np.ndim(values) == 0 or np.ptp(np.asarray(values)))


def _is_among(value: Any, values: tuple[object, ...]) -> bool:
    return isinstance(value, str | bool) and value in values


def _check_unknown_keyword(name: str, value: Any, model: GEE) -> None:
    """Refuse a keyword that no constructor takes. Only warn if it changes no result."""
    fit_options = inspect.signature(MultinomialLORGEE.fit).parameters
    if name not in fit_options:
        known = [*inspect.signature(MultinomialLORGEE).parameters, "family"]
        raise TypeError(
            f"{type(model).__name__}() got an unexpected keyword argument {name!r}, which "
            "statsmodels would ignore." + (suggestion(name, known) or " Leave it out.")
        )
    message = f"statsmodels ignores {name}= when it builds a model. Pass it to fit()."
    default = "robust" if name == "cov_type" else fit_options[name].default
    if name not in _SOLVER_OPTIONS and not _is_among(value, (default,)):
        raise TypeError(message)
    warn_of("ignored_argument", message)


def _check_keywords(keywords: dict[str, Any], model: GEE) -> None:
    """Refuse the keywords that statsmodels' constructor discards, if they would matter."""
    known = {*_KNOWN_KEYWORDS, *_NATIVE_ONLY_ARGUMENTS}
    for name, value in keywords.items():
        if name not in known and value is not None:
            _check_unknown_keyword(name, value, model)
    given = {name: keywords.get(name) is not None for name in ("freq_weights", "design")}
    require(
        features(Feature.DROP_IN, weights=_has_effect(keywords.get("weights")), **given)
    )
    for name, harmless in _NATIVE_ONLY_ARGUMENTS.items():
        if keywords.get(name) is not None and not _is_among(keywords[name], harmless):
            raise ValueError(
                f"statsmodels ignores {name}= here. Use {_native_name(model)}, which "
                "takes it, and otherwise the same arguments."
            )
    if _has_effect(keywords.get("exposure")):
        raise input_error("statsmodels ignores exposure= here. Leave it out.", model)
    if not keywords.get("update_dep", True):
        warn_of(
            "ignored_argument",
            "update_dep=False has no effect here. LORFixed fixes the odds ratios.",
        )


def formula_design(model: GEE) -> tuple[Design, Variables] | None:
    """Return the design of a model's formula and its variables, or None if unknown."""
    frame = internals.frame_of(model)
    if not is_dataframe(frame) or (rows := rows_in(as_frame(frame), model)) is None:
        return None
    learned = getattr(model, "_learned_formula", None)
    supplied = np.asarray(model.exog_orig, dtype=float)[internals.used_rows(model)]
    formula = getattr(model, "formula", None)  # statsmodels sets it after the constructor.
    return design_of(learned, formula, as_frame(frame), rows, supplied)


def refuse_empty_levels(model: GEE) -> None:
    """Raise if a factor has a level with no rows, which statsmodels codes all the same."""
    if (recovered := formula_design(model)) is None:
        return
    design, variables = recovered
    for factor in design.factors:
        codes = design.values(factor, variables, len(internals.used_rows(model)))
        if empty := [
            level for k, level in enumerate(factor.levels or []) if k not in codes
        ]:
            raise input_error(
                f"{factor.code} has no rows at the level {listing(empty)}. Remove that "
                "level, as with .cat.remove_unused_categories().",
                model,
            ) from None


def prepare(model: GEE) -> None:
    """Check a model that is being built, and drop what its cut points make redundant."""
    check_input(model)
    keywords = internals.discarded_keywords(model)
    # A model that has this package's fit was checked when it was built.
    if keywords is None and "fit_regularized" not in vars(model):
        warn_of(
            "ignored_argument",
            f"The keywords given to {type(model).__name__} could not be read, so they were "
            "not checked. statsmodels ignores weights=, and any other that it does not "
            f"know. Use {_native_name(model)}, which reads them all.",
        )
    keywords = keywords or {}
    _check_keywords(keywords, model)
    ordinal, width = isinstance(model, OrdinalGEE), len(model.endog_values) - 1
    names = column_names(model)
    description = description_in(keywords)
    if description is not None:
        model._learned_formula = LearnedFormula.of(description)
        internals.keep_frame(model)
    terms = terms_of(description, names)
    limits.check_parameters(
        {name: len(term) * (1 if ordinal else width) for name, term in terms.items()}
    )
    if ordinal and width:
        matrix = model.exog[::width, width:]
        # Only a formula without an intercept has a reference level to drop.
        recovered = None if INTERCEPT in names else formula_design(model)
        reference_of = recovered and partial(recovered[0].reference_column, recovered[1])
        absorbed = absorbed_columns(
            matrix, names, terms, "formula" in keywords, reference_of
        )
        if absorbed:
            internals.drop_columns(model, [width + c for c in absorbed])
    response = model.data.ynames = response_name(model)
    advice = "number the categories 1, 2, ..."
    counts = np.unique(np.asarray(model.endog_orig), return_counts=True)[1]
    warn_of_stray_codes(pd.Index(model.endog_values), counts, response, ordinal, advice)


def given_labels(model: GEE) -> pd.Index:
    """Return the index of the responses as the user gave them, or an empty one."""
    return model.endog_orig.index if hasattr(model.endog_orig, "iloc") else pd.Index([])


def rows_in(frame: pd.DataFrame, model: GEE) -> IntArray | None:
    """Return the responses' positions in ``frame``, or None if their labels do not tell."""
    labels, count = given_labels(model), len(model.endog_orig)
    used = internals.used_rows(model)
    if frame.index.equals(labels) or (len(frame) == count and not len(labels)):
        return used
    known = len(labels) and frame.index.is_unique and labels.isin(frame.index).all()
    return frame.index.get_indexer(labels[used]) if known else None


def data_column(model: GEE, name: str, values: Any = None) -> pd.Series | None:
    """Return ``values``, or else a named column of the model's data, as a `Lookup` does."""
    labels, frame = given_labels(model), internals.frame_of(model)
    count, width = len(model.endog_orig), len(model.endog_values) - 1
    if values is not None:
        index = labels if len(labels) else row_index(range(count))
        return as_series(values, name, index).iloc[internals.used_rows(model)]
    if is_dataframe(frame) and name in (frame := as_frame(frame)).columns:
        column = named_column(frame, name, "nested=")
        if (rows := rows_in(frame, model)) is None:
            raise input_error(
                f"{name!r} is out of step with the response: rows were dropped or moved. "
                "Reset the data's index, and build the model again.",
                model,
            )
        return column.iloc[rows]
    names = column_names(model)
    return (
        pd.Series(model.exog[::width, width + names.index(name)]) if name in names else None
    )
