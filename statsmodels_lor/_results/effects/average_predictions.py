"""Predictions averaged over rows, with the covariates taken as fixed or as sampled.

If the rows were sampled too, a cluster moves an average through the estimates, by its step,
and through its own rows, by its *spreads*: their share of the deviations from the average.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from ... import _progress
from ..._core.covariance.estimators import COVARIANCES
from ..._core.stacks import group_sums, square_root
from ..._data import limits
from ..._data.columns import as_series
from ..._data.specification import Specification
from ..._fit.fit_state import FitState
from ..._messages import label, listing, one_of, suggestion, warn
from ..._support.features import Feature
from ..._typing import FloatArray, IntArray
from ..fit_view import FitView, quietly
from . import population
from .contrasts import Key, index_of, names_of
from .estimates import Estimates
from .population import Population
from .prediction import ModelData, Quantity, Rows, rows_for, warn_of_linked_variables

#: Values by variable. There is an average for each combination.
Grid = dict[str, list[Any]]
# Two averages differ by so many standard errors of one, and of their difference.
_MATERIAL, _BEYOND_CHANCE = 0.5, 3.5


def _triangular(rows: FloatArray) -> FloatArray:
    """At most as many rows as columns, with the same inner products. NaN stays in place."""
    return np.asarray(np.linalg.qr(np.nan_to_num(rows), mode="r") + 0 * rows.sum(axis=0))


def _influence(
    spreads: sparse.csr_matrix, steps: FloatArray, flat: FloatArray
) -> FloatArray:
    """Few rows with the inner products of ``spreads + steps @ flat.T``.

    Clusters that share their first average, as those of one site do, are reduced together,
    in the few columns that they have.
    """
    spreads.sort_indices()
    firsts = np.r_[spreads.indices, -1][spreads.indptr[:-1]]
    order, reduced = np.argsort(firsts, kind="stable"), []
    for rows in np.split(order, np.flatnonzero(np.diff(firsts[order])) + 1):
        columns = np.unique(spreads[rows].indices)
        both = np.zeros((0, len(columns) + steps.shape[1]))
        limits.check_influence(min(len(rows), len(columns)), len(columns))
        size = max(limits.NUMBERS_AT_ONCE // both.shape[1], both.shape[1])
        for part in np.split(rows, range(size, len(rows), size)):
            more = np.hstack([spreads[part][:, columns].toarray(), steps[part]])
            both = _triangular(np.vstack([both, more]))
        reduced.append((columns, *np.hsplit(both, [len(columns)])))
    limits.check_influence(sum(len(own) for _, own, _ in reduced), len(flat))
    parts = []
    for columns, own, shared in reduced:
        parts.append(shared @ flat.T)
        parts[-1][:, columns] += own
    return np.vstack(parts)


def from_spreads(
    fit: FitView, gradient: FloatArray, spreads: sparse.csr_matrix, weighted: bool
) -> FloatArray:
    """The `SamplingError.values` of averages, from their (clusters, averages) spreads.

    ``weighted`` is whether the fit's way of sampling applies to the rows averaged.
    """
    kind, count = COVARIANCES[fit.state.cov_type], fit.state.n_clusters
    if not kind.robust and fit.dispersion != fit.scale:
        raise ValueError(
            "unconditional=True takes the weights for sampling weights, and the naive "
            "covariance does not. Use a robust one."
        )
    if weighted and (fit.sampling.estimated or Feature.DESIGN in fit.sampling.features):
        size, parts = limits.NUMBERS_AT_ONCE // spreads.shape[0] + 1, []
        for start in range(0, spreads.shape[1], size):
            part = fit.sampling.design_scores(spreads[:, start : start + size].toarray())
            limits.check_influence(len(part), spreads.shape[1])
            parts.append(sparse.csr_matrix(part))
        spreads = sparse.hstack(parts, format="csr")
    if kind.robust and kind.corrected:
        spreads = spreads * np.sqrt(count / (count - 1))
    flat, steps = gradient.reshape(-1, gradient.shape[-1]), fit.cluster_steps()
    # A cluster that was never seen has no step.
    steps = np.pad(steps, [(0, spreads.shape[0] - len(steps)), (0, 0)])
    return from_influence(fit, gradient, _influence(spreads, steps, flat))


def from_influence(fit: FitView, gradient: FloatArray, influence: FloatArray) -> FloatArray:
    """The same, from their (any, averages) influence.

    They gain whatever the fit's covariance has beyond the squares of its steps.
    """
    flat, steps = gradient.reshape(-1, gradient.shape[-1]), fit.cluster_steps()
    beyond = square_root(fit.covariance() - steps.T @ steps)
    compact = _triangular(np.vstack([influence, (flat @ beyond).T])).T
    return compact.reshape(*gradient.shape[:-1], -1)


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

    ``spreads`` (clusters, cells c), if wanted, are each cluster's share of the deviations
    from them.
    """

    stacked: FloatArray
    labels: list[Key]
    spreads: sparse.csr_matrix


def _pieces(
    model: ModelData, over: Population, setting: dict[str, Any]
) -> Iterator[tuple[IntArray, Rows]]:
    """The rows of a population that count at one point of a grid, and their design."""
    size, own = (
        limits.NUMBERS_AT_ONCE // (len(model.spec.columns.supplied) + 1),
        over.offset,
    )
    each = as_series(own, "offset", over.frame.index).array if np.ndim(own) else None
    for start in range(0, len(over.frame), size):
        part = slice(start, start + size)
        frame, offset = over.frame.iloc[part], own if each is None else each[part]
        rows = rows_for(model, frame.assign(**setting), True, offset)
        complete = np.isfinite(rows.exog).all(axis=1) & np.isfinite(rows.offset)
        kept = np.flatnonzero(
            complete & (over.groups[part] >= 0) & (over.weights[part] > 0)
        )
        yield start + kept, Rows(rows.exog[kept], rows.offset[kept], None)


def _sums_by_group(
    over: Population, kept: IntArray, values: FloatArray, part: slice
) -> FloatArray:
    """The weighted sums of values for a part of the ``kept`` rows."""
    rows = kept[part]
    return group_sums(values, over.groups[rows], len(over.keys), over.weights[rows])


def _by_cluster(
    values: FloatArray, weights: FloatArray, places: IntArray, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """The weighted sums of (rows, c) values, at their flat places in (clusters, groups)."""
    places, place = np.unique(places, return_inverse=True)
    (cluster, group), width = np.divmod(places, shape[1]), values.shape[1]
    columns = (group[:, None] * width + np.arange(width)).ravel()
    starts = np.searchsorted(cluster, np.arange(shape[0] + 1)) * width
    sums = group_sums(values, place, len(places), weights).ravel()
    return sparse.csr_matrix((sums, columns, starts), (shape[0], shape[1] * width))


def _average(
    model: ModelData,
    state: FitState,
    quantity: Quantity,
    grid: Grid,
    over: Population,
    with_spreads: bool,
) -> _Averaged:
    labels, means, spreads, size = [], [], [], len(over.keys)
    for setting in itertools.product(*grid.values()):
        sums = gradients = np.zeros((size, 1, 1))
        used, parts = [], []
        for kept, rows in _pieces(model, over, dict(zip(grid, setting, strict=True))):
            used.append(kept)
            add_up = functools.partial(_sums_by_group, over, kept)
            gradients = gradients + quantity.gradient_sums(state.params, rows, add_up)
            for part, values, _ in quantity.evaluate(state.params, rows, False):
                sums = sums + add_up(values.T[..., None], part)
                parts += [values.T] * with_spreads
        sums = np.concatenate([sums, gradients], axis=2)
        kept = np.concatenate(used)
        groups, weights = over.groups[kept], over.weights[kept]
        totals = np.bincount(groups, weights, size)
        means.append(sums / np.where(totals > 0, totals, np.nan)[:, None, None])
        labels += [(*setting, *key) for key in over.keys]
        if with_spreads:
            assert over.clusters is not None
            count = max(
                model.data.sample.panel.clusters.count, int(over.clusters.max()) + 1
            )
            values = np.concatenate(parts)
            parts.clear()
            values -= means[-1][groups, :, 0]
            shares = weights / totals[groups]
            if over.copies is not None:  # As in `Clusters.sqrt_weighted`.
                shares /= np.sqrt(over.copies[over.clusters[kept]])
            places = over.clusters[kept] * size + groups
            spreads.append(_by_cluster(values, shares, places, (count, size)))
    stacked = sparse.hstack(spreads, format="csr") if with_spreads else None
    return _Averaged(np.concatenate(means), labels, stacked)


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
    info, cells = (
        quantity.info(state, how),
        math.prod(map(len, [over.keys, *grid.values()])),
    )
    limits.check_averages(cells * len(info.scales), len(state.params))
    stacked, labels, spreads = _average(model, state, quantity, grid, over, bool(sampled))
    gradient = state.coordinates.contrasts(stacked[..., 1:])
    error = state.sampling_error(gradient)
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
            unseen = spreads[state.n_clusters :].toarray()
            values = from_influence(sampled, gradient, np.vstack([found, unseen]))
        else:
            values = from_spreads(sampled, gradient, spreads, weighted)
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
    columns = (cells[:, None] * full.shape[1] + np.arange(full.shape[1])).ravel()
    chance, spreads = (
        average(everyone, True).spreads[:, columns],
        average(seen, True).spreads,
    )
    spreads.resize(chance.shape)
    lengths = np.sqrt(np.asarray((chance - spreads).power(2).sum(axis=0)))
    material &= gaps > _BEYOND_CHANCE * lengths.reshape(full.shape)
    if not material.any():
        return ""
    at = np.unravel_index(np.argmax(np.where(material, gaps, 0)), gaps.shape)
    names = estimates.predicted.index.names
    where = ", ".join(f"{n}={label(v)}" for n, v in zip(names, labels[at[0]], strict=True))
    return f"{own[at]:.3g} against {full[at]:.3g} at {where}"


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
    sums = np.zeros((len(state.refits), len(settings), size, whole.shape[1]))
    totals = np.zeros(sums.shape[:-1])
    for at, setting in enumerate(settings):
        for kept, rows in _pieces(model, over, setting):
            groups = over.groups[kept]
            for index in done.tolist():
                multipliers = resampling.multipliers(index)
                weights = population.reweighted(model, over, multipliers)[kept]
                totals[index, at] += np.bincount(groups, weights, size)
                params = state.coordinates.params(state.refits[index])
                for part, values, _ in quantity.evaluate(params, rows, False):
                    sums[index, at] += group_sums(
                        values.T, groups[part], size, weights[part]
                    )
                _progress.count()
    found = sums / np.where(totals > 0, totals, np.nan)[..., None]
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
