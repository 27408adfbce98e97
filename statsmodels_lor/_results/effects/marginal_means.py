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
from .average_predictions import averages, grid_of, settable
from .contrasts import names_of
from .estimates import Estimates
from .population import Population, order_of
from .prediction import ModelData, Quantity, variables, warn_of_linked_variables

# A numeric variable with no more values than this can be compared at each.
_FEW_VALUES = 12
_MOST_CELLS = 2_000_000


def require_variable(model: ModelData, name: Any) -> None:
    if name not in (known := settable(model.spec)):
        raise ValueError(
            f"{name!r} is not a variable of the model, which has {listing(known, 20)}."
            + suggestion(name, known)
        )


def _is_factor(model: ModelData, column: pd.Series) -> bool:
    design = model.spec.columns.design
    coded = design is not None and column.name in design.categorical_variables
    return coded or column.dtype.kind not in "iufmM"


def values_of(model: ModelData, column: pd.Series) -> tuple[list[Any], bool]:
    """The values at which to compare a variable by default, and if they have an order."""
    _, values, real = order_of(column)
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
    return list(values), real


def _levels(model: ModelData, column: pd.Series) -> pd.DataFrame:
    """One value for each level of a factor, which may merge the values of its variable."""
    design, name = model.spec.columns.design, str(column.name)
    values = column.drop_duplicates().reset_index(drop=True)
    assert design is not None
    factors = design.factors_of(name)
    if own := [f for f in factors if f.levels and design.variables_of(f) == [name]]:
        codes = pd.DataFrame([design.values(f, {name: values}, len(values)) for f in own]).T
        first = ~codes.duplicated().to_numpy()
        if first.all() or len(own) == len(factors):
            return values[first].to_frame()
    if len(values) > _FEW_VALUES:
        raise ValueError(
            f"{name!r} enters a factor, but its values are not that factor's levels, so "
            'they have no equal weights. Give some in at=, or use weights="proportional".'
        )
    return values.to_frame()


def _observed(
    frame: pd.DataFrame, weights: FloatArray, held: Mapping[str, list[Any]]
) -> tuple[pd.DataFrame, FloatArray]:
    """The combinations in a frame, among any ``held`` values, and their weights."""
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


def _mean(column: pd.Series, weights: FloatArray) -> Any:
    seen = column.notna().to_numpy()
    least, shares = column.min(), weights[seen] / weights[seen].sum()
    return least + ((column[seen] - least) * shares).sum()


def marginal_means(
    model: ModelData,
    state: FitState,
    quantity: Quantity,
    wanted: Any,
    at: Mapping[str, Any] | None,
    sampling: str,
    offset: Any,
) -> Estimates:
    spec, wanted = model.spec, list(dict.fromkeys(names_of(wanted)))
    proportional = one_of("weights", sampling, ["equal", "proportional"]) == "proportional"
    for name in wanted:
        require_variable(model, name)
    held, frame, weights = grid_of(spec, at, []), variables(model), model.population_weights
    found = {name: values_of(model, frame[name]) for name in wanted if name not in held}
    warn_of_linked_variables(model, [*wanted, *held])
    grid = {name: held.pop(name, []) or found[name][0] for name in wanted}
    unordered = [name for name, (_, real) in found.items() if not real]

    others = [name for name in frame if name not in grid]
    factors = [name for name in others if _is_factor(model, frame[name])]
    # A factor that is held at one value has no proportions to follow.
    single = [name for name, values in held.items() if len(values) == 1]
    shared = [name for name in factors if proportional and name not in single]
    cells, shares = pd.DataFrame(index=[0]), np.ones(1)
    if shared:
        cells, shares = _observed(frame[shared], weights, held)
    parts = []
    for name in (name for name in others if name not in shared):
        if name in factors and name not in held:
            parts.append(_levels(model, frame[name]))
        else:
            parts.append(
                pd.DataFrame({name: held.get(name) or [_mean(frame[name], weights)]})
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
    how = f"marginal means with {sampling} weights, at {held}"
    return averages(model, state, quantity, grid, population, how, None, unordered)
