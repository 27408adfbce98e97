"""Predictions averaged over rows, with the covariates taken as fixed or as sampled."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.columns import as_frame, named_column
from .._data.order import as_reported
from .._estimation.covariances import COVARIANCES
from .._fitting.solved import Solved
from .._inference.fit import Fit
from .._linalg import group_sums, square_root
from .._messages import listing, suggestion
from .._specification.specification import Specification
from .._typing import FloatArray, IntArray
from .estimates import Estimates
from .marginal import Marginal
from .meaning import Order
from .pairs import Key, index_of, names_of
from .prediction import Quantity, Rows, rows_for, variables

#: Values by variable. There is an average for each combination.
Grid = dict[str, list[Any]]


class Population(NamedTuple):
    """Rows to average, each with a weight and a group, or -1. ``keys`` label the groups."""

    frame: pd.DataFrame
    weights: FloatArray
    offset: Any
    groups: IntArray
    keys: list[Key]
    by: list[Any]
    orders: tuple[Order, ...] = ()

    @classmethod
    def of(
        cls, frame: pd.DataFrame, weights: FloatArray, offset: Any, by: list[Any]
    ) -> "Population":
        if not by:
            return cls(frame, weights, offset, np.zeros(len(frame), np.intp), [()], by)
        orders = tuple(order_of(named_column(frame, name, "by=")) for name in by)
        ranks = [
            pd.Index(order[1], dtype=object).get_indexer(frame[order[0]].astype(object))
            for order in orders
        ]
        kept, groups = np.min(ranks, axis=0) >= 0, np.full(len(frame), -1)
        shape = [max(len(values), 1) for _, values, _ in orders]
        cells, groups[kept] = np.unique(
            np.ravel_multi_index([rank[kept] for rank in ranks], shape), return_inverse=True
        )
        places = zip(orders, np.unravel_index(cells, shape), strict=True)
        keys = zip(*([order[1][i] for i in at] for order, at in places), strict=True)
        return cls(frame, weights, offset, groups, list(keys), by, orders)


def order_of(column: pd.Series) -> Order:
    """The values of a column, in the order in which to report them."""
    levels = pd.factorize(column, sort=True)[1].tolist()
    declared = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    values, real = (levels, True) if declared else as_reported(levels)
    return column.name, tuple(values), real


def settable(spec: Specification) -> list[str]:
    """The variables of a model."""
    design = spec.columns.design
    return spec.columns.supplied if design is None else design.variables


def grid_of(spec: Specification, at: Mapping[str, Any] | None, by: list[Any]) -> Grid:
    """The user's ``at``, checked."""
    if not isinstance(at, Mapping | pd.Series | None):
        raise TypeError(
            'at= must be a dict of values by variable, such as {"trt": [1, 2]}.'
        )
    grid = {name: names_of(values) for name, values in ({} if at is None else at).items()}
    known = settable(spec)
    for name, values in grid.items():
        if name not in known or name in by or not values:
            raise ValueError(
                f"at= needs values for variables of the model ({listing(known)}) that "
                f"are not in by=, but got {name!r}."
                + suggestion(name, set(known) - {name})
                + (" Set the offset with offset=." if name == spec.offset_column else "")
            )
    return grid


def average_prediction(
    model: Marginal,
    solved: Solved,
    quantity: Quantity,
    at: Mapping[str, Any] | None,
    by: Any,
    data: Any = None,
    offset: Any = None,
    sampled: Fit | None = None,
) -> Estimates:
    """Average over the rows of ``data`` or of the model, which may be ``sampled``."""
    spec, by = model.spec, names_of(by)
    grid = grid_of(spec, at, by)
    if data is None:
        frame, weights = variables(model, by), model.population_weights
        if offset is None and spec.offset_column not in grid:
            offset = model.data.offset
    elif sampled is None:
        frame = as_frame(data).reset_index(drop=True)
        weights = np.ones(len(frame))
    else:
        raise ValueError(
            "unconditional=True allows for the sampling of the fit's own rows, and how "
            "data= was sampled is not known. Leave one of them out."
        )
    population = Population.of(frame, weights, offset, by)
    return averages(
        model, solved, quantity, grid, population, "average predictions", sampled
    )


def averages(
    model: Marginal,
    solved: Solved,
    quantity: Quantity,
    grid: Grid,
    population: Population,
    how: str,
    sampled: Fit | None = None,
    unordered: Collection[Any] = (),
) -> Estimates:
    """The average in each group of a population, at each point of a grid.

    The values of the ``unordered`` variables of the grid are only in alphabetical order.
    """
    labels, means, spreads = [], [], []
    for setting in itertools.product(*grid.values()):
        changed = population.frame.assign(**dict(zip(grid, setting, strict=True)))
        rows = rows_for(model, changed, True, population.offset)
        complete = np.isfinite(rows.exog).all(axis=1) & np.isfinite(rows.offset)
        kept = np.flatnonzero(complete & (population.groups >= 0))
        rows = Rows(rows.exog[kept], rows.offset[kept], None)
        groups, weights = population.groups[kept], population.weights[kept]
        totals = np.bincount(groups, weights, len(population.keys))
        shares = weights / totals[groups]

        parts, mean = [], np.where(totals > 0, 0.0, np.nan)[:, None, None]
        for part, values, gradient in quantity.evaluate(solved.params, rows, True):
            assert gradient is not None
            both = np.concatenate([values[None], gradient]).T
            mean = mean + group_sums(both, groups[part], len(totals), shares[part])
            parts.append(values.T)
        means.append(mean)
        labels += [(*setting, *key) for key in population.keys]
        if sampled is not None:
            cell = sampled.row_clusters[kept] * len(totals) + groups
            deviations = np.concatenate(parts) - mean[groups, :, 0]
            sums = group_sums(deviations, cell, solved.n_clusters * len(totals), shares)
            spreads.append(sums.reshape(solved.n_clusters, -1))
    stacked = np.concatenate(means)
    gradient = solved.coordinates.contrasts(stacked[..., 1:])
    error, meaning = solved.sampling_error(gradient), quantity.meaning(solved, how)
    orders = [(name, tuple(values), name not in unordered) for name, values in grid.items()]
    meaning = meaning._replace(orders=(*orders, *population.orders))
    if sampled is not None:
        error = error._replace(values=_unconditional(sampled, gradient, np.hstack(spreads)))
        meaning = meaning._replace(unconditional=True)
    predicted = quantity.labelled(
        stacked[..., 0], index_of(labels, [*grid, *population.by])
    )
    return Estimates(predicted, error.errors(), meaning, solved.df_of(gradient), error)


def _unconditional(fit: Fit, gradient: FloatArray, spreads: FloatArray) -> FloatArray:
    """The `SamplingError.values` of averages over sampled rows.

    A cluster moves an average through the estimates, by its step, and through its own
    rows, by its ``spreads`` (clusters, averages): their share of the deviations from it.
    """
    kind, count = COVARIANCES[fit.solved.cov_type], fit.solved.n_clusters
    if not kind.robust and fit.weight_unit != 1:
        raise ValueError(
            "unconditional=True takes the weights for sampling weights, and the naive "
            "covariance does not. Use a robust one."
        )
    flat, steps = gradient.reshape(-1, gradient.shape[-1]), fit.cluster_steps()
    spreads = fit.weighting.allowed_for(spreads)
    if kind.robust and kind.corrected:
        spreads = spreads * np.sqrt(count / (count - 1))
    beyond = square_root(fit.covariance() - steps.T @ steps)
    influence = np.vstack([spreads + steps @ flat.T, (flat @ beyond).T])
    compact = np.asarray(np.linalg.qr(np.nan_to_num(influence), mode="r")).T
    return (compact + 0 * influence.sum(axis=0)[:, None]).reshape(*gradient.shape[:-1], -1)
