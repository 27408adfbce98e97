"""Marginal means: predictions on a grid of the factors, averaged over some of them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._data.labels import as_reported
from ..._fit.fit_state import FitState
from ..._messages import listing, one_of, suggestion
from ..._typing import FloatArray
from .average_predictions import averages, grid_of, settable_variables
from .contrasts import names_of
from .estimates import Estimates
from .population import Population, order_of
from .prediction import ModelData, Quantity, variables, warn_of_linked_variables
from .settings import refuse_columns, with_functions

# A numeric variable with no more values than this can be compared at each.
_FEW_VALUES = 12
# The most combinations of the factors that a mean may average over.
_MOST_CELLS = 2_000_000


def require_variable(model: ModelData, name: Any) -> None:
    """Refuse a name that is not a variable of the model."""
    if name not in (known := settable_variables(model.spec)):
        raise ValueError(
            f"{name!r} is not a variable of the model, which has {listing(known, 20)}."
            + suggestion(name, known)
        )


def _is_factor(model: ModelData, column: pd.Series) -> bool:
    """Tell whether the formula codes a variable as categorical, or it holds labels."""
    design = model.spec.columns.design
    coded = design is not None and column.name in design.categorical_variables
    return coded or column.dtype.kind not in "iufmM"


def values_of(model: ModelData, column: pd.Series) -> tuple[list[Any], bool]:
    """Return the values at which to compare a variable by default.

    The second result is whether their order is more than alphabetical.
    """
    _, values, ordered = order_of(column)
    design = model.spec.columns.design
    for factor in [] if design is None else design.factors_of(str(column.name)):
        if factor.levels is not None and set(factor.levels) == set(values):
            declared = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
            return (list(factor.levels), True) if declared else as_reported(factor.levels)
    if len(values) > _FEW_VALUES and column.dtype.kind in "iufmM":
        raise ValueError(
            f"{column.name!r} has {len(values)} values. Say which to compare, as in "
            f"at={{{column.name!r}: [{listing([values[0], values[-1]])}]}}."
        )
    return list(values), ordered


def _one_value_per_level(model: ModelData, column: pd.Series) -> pd.DataFrame:
    """Return a variable's values, keeping one of any that its factors put in one level."""
    design = model.spec.columns.design
    name = str(column.name)
    values = column.drop_duplicates().reset_index(drop=True)
    assert design is not None
    factors = design.factors_of(name)
    if coded_alone := [f for f in factors if f.levels and design.variables_of(f) == [name]]:
        codes = pd.DataFrame(
            [design.values(f, {name: values}, len(values)) for f in coded_alone]
        ).T
        first = ~codes.duplicated().to_numpy()
        if first.all() or len(coded_alone) == len(factors):
            return values[first].to_frame()
    if len(values) > _FEW_VALUES:
        raise ValueError(
            f"{name!r} enters a factor, but its values are not that factor's levels, so "
            'they have no equal weights. Give some in at=, or use weights="proportional".'
        )
    return values.to_frame()


def _observed_combinations(
    frame: pd.DataFrame, weights: FloatArray, held: Mapping[str, list[Any]]
) -> tuple[pd.DataFrame, FloatArray]:
    """Return the distinct rows among the ``held`` values, and the total weight of each."""
    kept = np.ones(len(frame), dtype=bool)
    for name in set(held) & set(frame):
        kept &= frame[name].isin(held[name]).to_numpy()
    frame = frame[kept]
    for name in (name for name in frame if name in held):
        if absent := [value for value in held[name] if not frame[name].isin([value]).any()]:
            raise ValueError(
                f"No row has {name}={listing(absent)} with the other values in at=, so "
                'it has no proportions. Leave it out of at=, or use weights="equal" if '
                "the model can predict there."
            )
    cell = frame.groupby(list(frame), observed=True, dropna=False).ngroup().to_numpy()
    shares = np.bincount(cell, weights[kept]).astype(float)
    return frame.iloc[np.unique(cell, return_index=True)[1]], shares


def _weighted_mean(column: pd.Series, weights: FloatArray) -> Any:
    """Return the weighted mean of numbers, dates or durations, ignoring missing ones."""
    seen = column.notna().to_numpy()
    least = column.min()
    shares = weights[seen] / weights[seen].sum()
    return least + ((column[seen] - least) * shares).sum()


def marginal_means(
    model: ModelData,
    state: FitState,
    quantity: Quantity,
    wanted: Any,
    at: Mapping[str, Any] | None,
    weighting: str,
    offset: Any,
) -> Estimates:
    """Estimate the mean at each combination of the ``wanted`` variables.

    The other factors are averaged over, with a ``weighting`` that is "equal" or
    "proportional". Other numeric variables are held at their means, unless set in ``at``.
    """
    spec = model.spec
    wanted = list(dict.fromkeys(names_of(wanted)))
    proportional = one_of("weights", weighting, ["equal", "proportional"]) == "proportional"
    for name in wanted:
        require_variable(model, name)
    held = grid_of(spec, at, [])
    if by_function := with_functions(held):
        raise ValueError(
            f"at= has a function or a dict for {listing(by_function)}, but marginal means "
            "are over a grid of plain values. List those, or use get_average_prediction."
        )
    frame = variables(model)
    refuse_columns(held, spec.nobs, len(frame))
    weights = model.population_weights
    defaults = {name: values_of(model, frame[name]) for name in wanted if name not in held}
    warn_of_linked_variables(model, [*wanted, *held])
    grid = {name: held.pop(name, []) or defaults[name][0] for name in wanted}
    unordered = [name for name, (_, ordered) in defaults.items() if not ordered]

    others = [name for name in frame if name not in grid]
    factors = [name for name in others if _is_factor(model, frame[name])]
    # A factor that is held at one value has no proportions to follow.
    single = [name for name, values in held.items() if len(values) == 1]
    by_proportion = [name for name in factors if proportional and name not in single]
    cells, shares = pd.DataFrame(index=[0]), np.ones(1)
    if by_proportion:
        cells, shares = _observed_combinations(frame[by_proportion], weights, held)
    parts = []
    for name in (name for name in others if name not in by_proportion):
        if name in factors and name not in held:
            parts.append(_one_value_per_level(model, frame[name]))
        else:
            parts.append(
                pd.DataFrame(
                    {name: held.get(name) or [_weighted_mean(frame[name], weights)]}
                )
            )
    if (size := math.prod(map(len, [cells, *parts]))) > _MOST_CELLS:
        raise ValueError(
            f"The levels of {listing(factors)} have {size:,} combinations, which is too "
            'many to average. Hold some in at=, or use weights="proportional".'
        )
    for part in parts:
        cells, shares = cells.merge(part, how="cross"), np.repeat(shares, len(part))

    if np.ndim(offset) or isinstance(offset, str):
        raise ValueError("offset must be one number, since the grid has no rows of data.")
    if offset is None and spec.has_offset and spec.offset_column not in [*grid, *frame]:
        offset = np.average(np.asarray(model.data.offset), weights=weights)
    population = Population.of(cells.reset_index(drop=True), shares, offset, [])
    method = f"marginal means with {weighting} weights, at {held}"
    return averages(model, state, quantity, grid, population, method, None, unordered)
