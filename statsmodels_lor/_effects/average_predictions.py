"""Predictions averaged over rows, with the covariates taken as fixed or as sampled."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .. import _progress
from .._estimation.covariances import COVARIANCES
from .._fitting.fit_state import FitState
from .._inference.refits import quietly
from .._inference.view import FitView
from .._linalg import group_sums, square_root
from .._messages import label, listing, one_of, suggestion, warn
from .._specification.specification import Specification
from .._support.features import Feature
from .._typing import FloatArray, IntArray
from . import population
from .estimates import Estimates
from .linked import warn_of_linked_variables
from .pairs import Key, index_of, names_of
from .population import Population
from .prediction import ModelData, Quantity, Rows, rows_for

#: Values by variable. There is an average for each combination.
Grid = dict[str, list[Any]]
# Two averages differ by so many standard errors of one, and of their difference.
_MATERIAL, _BEYOND_CHANCE = 0.5, 3.5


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


class AverageOptions(NamedTuple):
    """The arguments of ``get_average_prediction`` that say which rows to average."""

    data: Any = None
    offset: Any = None
    weights: Any = None
    population: str | None = None


def average_prediction(
    model: ModelData,
    state: FitState,
    quantity: Quantity,
    at: Mapping[str, Any] | None,
    by: Any,
    options: AverageOptions,
    sampled: FitView | None = None,
) -> Estimates:
    """Average over the rows of some data or of the model, which may be ``sampled``."""
    (data, offset, weights, kind), spec, by = options, model.spec, names_of(by)
    grid, how = grid_of(spec, at, by), "average predictions"
    if kind is not None:
        one_of("population", kind, ["observed", "enrolled"])
        if data is not None or (kind == "enrolled" and weights is not None):
            other = "weights" if data is None else "data"
            raise ValueError(
                f"population= is of the fit's own clusters. Leave out it or {other}=."
            )
    if data is not None and sampled is not None:
        raise ValueError(
            "unconditional=True allows for the sampling of the fit's own rows, and how "
            "data= was sampled is not known. Leave one of them out."
        )
    if data is not None:
        rows = population.of_data(model, data, by, offset, weights)
    elif kind == "enrolled":
        rows, how = (
            population.enrolled(model, by, list(grid), offset),
            f"{how} of all enrolled",
        )
    else:
        own = (
            model.data.offset
            if offset is None and spec.offset_column not in grid
            else offset
        )
        rows = population.observed(model, by, own, weights)
    warn_of_linked_variables(model, grid)
    estimates = averages(model, state, quantity, grid, rows, how, sampled)
    default = data is None and weights is None and kind is None
    if default and population.may_differ_from_enrolled(model, rows, list(grid)):
        gap, average = "", functools.partial(_average, model, state, quantity, grid)
        # The covariates of the missed visits may be unknown.
        with contextlib.suppress(ValueError), quietly():
            everyone = population.enrolled(model, by, list(grid), offset)
            gap = _largest_gap(average, rows, everyone, estimates)
        if gap:
            warn(
                "These averages describe only the clusters seen at each visit, whose "
                f"covariates differ from those of everyone enrolled: {gap}. For everyone, "
                'pass population="enrolled". If those seen are meant, pass "observed".',
                ValueWarning,
            )
    return estimates


class _Averaged(NamedTuple):
    """The (cells, c, 1 + p) averages with their gradients, and the cells' labels.

    ``spreads`` (clusters, cells c) are each cluster's share of the deviations from them.
    """

    stacked: FloatArray
    labels: list[Key]
    spreads: FloatArray


class _Cells(NamedTuple):
    """The rows of a population that count at one point of a grid, with their design."""

    kept: IntArray
    rows: Rows

    @classmethod
    def of(cls, model: ModelData, over: Population, setting: dict[str, Any]) -> "_Cells":
        rows = rows_for(model, over.frame.assign(**setting), True, over.offset)
        complete = np.isfinite(rows.exog).all(axis=1) & np.isfinite(rows.offset)
        kept = np.flatnonzero(complete & (over.groups >= 0) & (over.weights > 0))
        return cls(kept, Rows(rows.exog[kept], rows.offset[kept], None))


def _average(
    model: ModelData,
    state: FitState,
    quantity: Quantity,
    grid: Grid,
    over: Population,
    with_spreads: bool,
) -> _Averaged:
    labels, means, spreads = [], [], [np.zeros((0, 0))] * (not with_spreads)
    for setting in itertools.product(*grid.values()):
        kept, rows = _Cells.of(model, over, dict(zip(grid, setting, strict=True)))
        groups, weights = over.groups[kept], over.weights[kept]
        totals = np.bincount(groups, weights, len(over.keys))
        shares = weights / totals[groups]

        parts, mean = [], np.where(totals > 0, 0.0, np.nan)[:, None, None]
        for part, values, gradient in quantity.evaluate(state.params, rows, True):
            assert gradient is not None
            both = np.concatenate([values[None], gradient]).T
            mean = mean + group_sums(both, groups[part], len(totals), shares[part])
            parts.append(values.T)
        means.append(mean)
        labels += [(*setting, *key) for key in over.keys]
        if with_spreads:
            assert over.clusters is not None
            count = max(state.n_clusters, int(over.clusters.max()) + 1)
            cell = over.clusters[kept] * len(totals) + groups
            deviations = np.concatenate(parts) - mean[groups, :, 0]
            sums = group_sums(deviations, cell, count * len(totals), shares)
            spreads.append(sums.reshape(count, -1))
    return _Averaged(np.concatenate(means), labels, np.hstack(spreads))


def averages(
    model: ModelData,
    state: FitState,
    quantity: Quantity,
    grid: Grid,
    over: Population,
    how: str,
    sampled: FitView | None = None,
    unordered: Collection[Any] = (),
) -> Estimates:
    """The average in each group of a population, at each point of a grid.

    The values of the ``unordered`` variables of the grid are only in alphabetical order.
    """
    stacked, labels, spreads = _average(model, state, quantity, grid, over, bool(sampled))
    gradient = state.coordinates.contrasts(stacked[..., 1:])
    error, info = state.sampling_error(gradient), quantity.info(state, how)
    orders = [(name, tuple(values), name not in unordered) for name, values in grid.items()]
    origin = (*info.origin, *model.sampling.definition().items())
    info = info._replace(orders=(*orders, *over.orders), origin=origin)
    if sampled is not None:
        # Dropout weights have no part in which rows are enrolled.
        weighted = len(over.frame) == model.spec.nobs or not sampled.sampling.estimated
        if weighted:
            sampled.require(Feature.UNCONDITIONAL)
        if sampled.resampling is not None:
            found = _resampled(sampled, model, quantity, grid, over, stacked[..., 0])
            # A cluster that was never seen is in no resample.
            values = _root(
                sampled, gradient, np.vstack([found, spreads[state.n_clusters :]])
            )
        else:
            spreads = sampled.sampling.allowed_for(spreads) if weighted else spreads
            values = _unconditional(sampled, gradient, spreads)
        error = error._replace(values=values)
        info = info._replace(unconditional=True)
    predicted = quantity.labelled(stacked[..., 0], index_of(labels, [*grid, *over.by]))
    return Estimates(predicted, error.errors(), info, state.df_of(gradient), error)


def _largest_gap(
    average: Callable[[Population, bool], _Averaged],
    seen: Population,
    everyone: Population,
    estimates: Estimates,
) -> str:
    """Words for the average that differs most from everyone's, by more than chance."""
    other = average(everyone, False)
    labels = [
        key if isinstance(key, tuple) else (key,) for key in estimates.predicted.index
    ]
    place = {key: at for at, key in enumerate(other.labels)}
    cells = np.array([place[key] for key in labels])
    full = other.stacked[cells, :, 0]
    own, errors = (
        np.reshape(v.to_numpy(), full.shape) for v in (estimates.predicted, estimates.se)
    )
    gaps = np.abs(own - full)
    if not (material := gaps > _MATERIAL * errors + 1e-12).any():
        return ""
    chance = average(everyone, True).spreads.reshape(-1, *other.stacked.shape[:2])[:, cells]
    spreads = average(seen, True).spreads
    chance[: len(spreads)] -= spreads.reshape(len(spreads), *full.shape)
    material &= gaps > _BEYOND_CHANCE * np.linalg.norm(chance, axis=0)
    if not material.any():
        return ""
    at = np.unravel_index(np.argmax(np.where(material, gaps, 0)), gaps.shape)
    names = estimates.predicted.index.names
    where = ", ".join(f"{n}={label(v)}" for n, v in zip(names, labels[at[0]], strict=True))
    return f"{own[at]:.3g} against {full[at]:.3g} at {where}"


def _unconditional(fit: FitView, gradient: FloatArray, spreads: FloatArray) -> FloatArray:
    """The `SamplingError.values` of averages over sampled rows.

    A cluster moves an average through the estimates, by its step, and through its own
    rows, by its ``spreads`` (clusters, averages): their share of the deviations from it.
    """
    kind, count = COVARIANCES[fit.state.cov_type], fit.state.n_clusters
    if not kind.robust and fit.dispersion != fit.scale:
        raise ValueError(
            "unconditional=True takes the weights for sampling weights, and the naive "
            "covariance does not. Use a robust one."
        )
    flat, steps = gradient.reshape(-1, gradient.shape[-1]), fit.cluster_steps()
    if kind.robust and kind.corrected:
        spreads = spreads * np.sqrt(count / (count - 1))
    spreads[: len(steps)] += steps @ flat.T  # A cluster that was never seen has no step.
    return _root(fit, gradient, spreads)


def _root(fit: FitView, gradient: FloatArray, influence: FloatArray) -> FloatArray:
    """The `SamplingError.values` of averages, from their (any, averages) influence.

    They gain whatever the fit's covariance has beyond the squares of its steps.
    """
    flat, steps = gradient.reshape(-1, gradient.shape[-1]), fit.cluster_steps()
    beyond = square_root(fit.covariance() - steps.T @ steps)
    influence = np.vstack([influence, (flat @ beyond).T])
    compact = np.asarray(np.linalg.qr(np.nan_to_num(influence), mode="r")).T
    return (compact + 0 * influence.sum(axis=0)[:, None]).reshape(*gradient.shape[:-1], -1)


def _resampled(
    fit: FitView,
    model: ModelData,
    quantity: Quantity,
    grid: Grid,
    over: Population,
    whole: FloatArray,
) -> FloatArray:
    """The (sets, averages) deviations of the ``whole`` averages, computed again for each.

    Each replicate or resample has its own estimate and its own weights of the rows.
    """
    resampling, state = fit.resampling, fit.state
    assert resampling is not None and state.refits is not None
    settings = [dict(zip(grid, s, strict=True)) for s in itertools.product(*grid.values())]
    size, done = len(over.keys), np.flatnonzero(~np.isnan(state.refits[:, 0]))
    found = np.full((len(state.refits), len(settings), size, whole.shape[1]), np.nan)
    for at, setting in enumerate(settings):
        kept, rows = _Cells.of(model, over, setting)
        groups = over.groups[kept]
        for index in done.tolist():
            weights = population.reweighted(model, over, resampling.multipliers(index))[
                kept
            ]
            totals, sums = np.bincount(groups, weights, size), np.zeros(found.shape[2:])
            params = state.coordinates.params(state.refits[index])
            for part, values, _ in quantity.evaluate(params, rows, False):
                sums += group_sums(values.T, groups[part], size, weights[part])
            found[index, at] = sums / np.where(totals > 0, totals, np.nan)[:, None]
            _progress.count()
    flat = found.reshape(len(found), -1)
    if (lost := np.isnan(flat[done]) & ~np.isnan(whole.ravel())).any():
        index = int(done[lost.any(axis=1).argmax()])
        warn(
            f"Some of the averages do not exist under {resampling.name(index)}, as when it "
            "leaves a group of by= with no rows, so they have no standard error. Merge the "
            "small groups, or leave out unconditional=True.",
            ValueWarning,
        )
    return resampling.deviations(flat, whole.ravel(), ~np.isnan(state.refits[:, 0]))
