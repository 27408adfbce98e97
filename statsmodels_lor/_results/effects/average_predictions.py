"""Predictions averaged over rows, and their errors with the covariates fixed or sampled.

There is an average for each *cell*: a point of the grid ``at=`` and a group of ``by=``.
Each has the c values of a `Quantity`. If the covariates were sampled too, a cluster moves
an average in two ways: through the parameters, by its *step* (its influence on them), and
through its own rows, by their weighted *deviations* from the average.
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
from .settings import applied, labels_of, refuse_columns, settings_of, with_functions

#: Values by variable. There is an average for each combination.
Grid = dict[str, list[Any]]
# The gap between the averages of those seen and of everyone enrolled matters if it is over
# so many standard errors of the first.
_MATERIAL = 0.5
# That gap is beyond chance if it is over so many of its own standard errors.
_BEYOND_CHANCE = 3.5
# A variance under this share of the sum of all is rounding error.
_ROUNDING = 1e-13


def settable_variables(spec: Specification) -> list[str]:
    """Name the variables of a model that ``at=`` may set."""
    design = spec.columns.design
    return spec.columns.supplied if design is None else design.variables


def grid_of(spec: Specification, at: Mapping[str, Any] | None, by: list[Any]) -> Grid:
    """Check the user's ``at``, and return it with a list of values for each variable."""
    if not isinstance(at, Mapping | pd.Series | None):
        raise TypeError(
            'at= must be a dict of values by variable, such as {"trt": [1, 2]}.'
        )
    grid = {name: settings_of(name, v) for name, v in ({} if at is None else at).items()}
    known = settable_variables(spec)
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
    sampled_fit: FitView | None = None,
) -> Estimates:
    """Average the predictions over new data, the fit's rows, or everyone enrolled.

    ``sampled_fit`` is the fit if the errors allow for sampled covariates, and otherwise
    None. By default, warn if the rows seen give other averages than everyone enrolled.
    """
    data, offset, weights, kind = options
    spec = model.spec
    by = names_of(by)
    grid = grid_of(spec, at, by)
    method = "average predictions"
    if kind is not None:
        one_of("population", kind, ["observed", "enrolled"])
        if data is not None or (kind == "enrolled" and weights is not None):
            conflict = "weights" if data is None else "data"
            raise ValueError(
                f"population= is of the fit's own clusters. Leave out it or {conflict}=."
            )
    if data is not None and sampled_fit is not None:
        raise ValueError(
            "unconditional=True allows for the sampling of the fit's own rows, and how "
            "data= was sampled is not known. Leave one of them out."
        )
    # A function needs the variable's own values, even at the missed visits.
    to_set = [name for name in grid if name not in with_functions(grid)]
    if data is None and offset is None and spec.offset_column in with_functions(grid):
        offset = spec.offset_column
    if data is not None:
        rows = population.of_data(model, data, by, offset, weights)
    elif kind == "enrolled":
        rows = population.enrolled(model, by, to_set, offset)
        method = f"{method} of all enrolled"
    else:
        row_offset = (
            model.data.offset
            if offset is None and spec.offset_column not in grid
            else offset
        )
        rows = population.observed(model, by, row_offset, weights)
    refuse_columns(grid, spec.nobs, len(rows.frame))
    warn_of_linked_variables(model, grid)
    estimates = averages(model, state, quantity, grid, rows, method, sampled_fit)
    by_default = data is None and weights is None and kind is None
    if by_default and population.may_differ_from_enrolled(model, rows, list(grid)):
        gap = ""
        average = functools.partial(_cell_averages, model, state, quantity, grid)
        # The covariates of the missed visits may be unknown.
        with contextlib.suppress(ValueError), quietly():
            everyone = population.enrolled(model, by, to_set, offset)
            gap = _describe_largest_gap(average, rows, everyone, estimates)
        if gap:
            warn(
                "These averages describe only the clusters seen at each visit, whose "
                f"covariates differ from those of everyone enrolled: {gap}. For everyone, "
                'pass population="enrolled". If those seen are meant, pass "observed".',
                ValueWarning,
            )
    return estimates


def averages(
    model: ModelData,
    state: FitState,
    quantity: Quantity,
    grid: Grid,
    over: Population,
    method: str,
    sampled_fit: FitView | None = None,
    unordered: Collection[Any] = (),
) -> Estimates:
    """Estimate the average in each group of a population, at each point of a grid.

    ``method`` describes the averages. With ``sampled_fit``, the errors allow for sampled
    covariates. The ``unordered`` variables of the grid have only an alphabetical order.
    """
    info = quantity.info(state, method)
    n_cells = math.prod(map(len, [over.keys, *grid.values()]))
    limits.check_averages(n_cells * len(info.scales), len(state.params))
    stacked, labels, deviations = _cell_averages(
        model, state, quantity, grid, over, bool(sampled_fit)
    )
    means, gradient = stacked[..., 0].copy(), state.coordinates.contrasts(stacked[..., 1:])
    del stacked  # On a long scale it may take hundreds of megabytes.
    orders = [(name, labels_of(v), name not in unordered) for name, v in grid.items()]
    origin = (*info.origin, *model.sampling.definition().items())
    info = info._replace(orders=(*orders, *over.orders), origin=origin)
    values = None
    if sampled_fit is not None:
        # Dropout weights have no part in which rows are enrolled.
        weighted = len(over.frame) == model.spec.nobs or not sampled_fit.sampling.estimated
        if weighted:
            sampled_fit.require(Feature.UNCONDITIONAL)
        if sampled_fit.resampling is not None:
            influence = _resampled_influence(
                sampled_fit, model, quantity, grid, over, means
            )
            # A cluster that was never seen is in no resample.
            unseen = deviations[state.n_clusters :].toarray()
            values = _error_from_influence(
                sampled_fit, gradient, np.vstack([influence, unseen])
            )
        else:
            values = _error_from_deviations(sampled_fit, gradient, deviations, weighted)
        info = info._replace(unconditional=True)
    error = state.sampling_error(gradient, values)
    predicted = quantity.labelled(means, index_of(labels, [*grid, *over.by]))
    return Estimates(predicted, error.errors(), info, state.df_of(gradient), error)


class _Averaged(NamedTuple):
    """The averages in each cell, and the cells' labels.

    ``stacked`` (cells, c, 1 + p) has each average and then its gradient. ``deviations``
    (clusters, cells c) has each cluster's weighted deviations from them, or is None.
    """

    stacked: FloatArray
    labels: list[Key]
    deviations: sparse.csr_matrix


def _cell_averages(
    model: ModelData,
    state: FitState,
    quantity: Quantity,
    grid: Grid,
    over: Population,
    with_deviations: bool,
) -> _Averaged:
    """Compute the weighted average and its gradient in each cell, and any deviations."""
    labels, means, deviations = [], [], []
    n_groups = len(over.keys)
    for setting in itertools.product(*grid.values()):
        sums = gradients = np.zeros((n_groups, 1, 1))
        used, row_values = [], []
        for kept, rows in _design_chunks(
            model, quantity, over, dict(zip(grid, setting, strict=True))
        ):
            used.append(kept)
            add_up = functools.partial(_sums_by_group, over, kept)
            gradients = gradients + quantity.gradient_sums(state.params, rows, add_up)
            for chunk, values in quantity.evaluate(state.params, rows):
                sums = sums + add_up(values.T[..., None], chunk)
                row_values += [values.T] * with_deviations
        sums = np.concatenate([sums, gradients], axis=2)
        kept = np.concatenate(used)
        groups, weights = over.groups[kept], over.weights[kept]
        totals = np.bincount(groups, weights, n_groups)
        means.append(sums / np.where(totals > 0, totals, np.nan)[:, None, None])
        labels += [(*labels_of(setting), *key) for key in over.keys]
        if with_deviations:
            assert over.clusters is not None
            n_clusters = max(
                model.data.sample.panel.clusters.count, int(over.clusters.max()) + 1
            )
            values = np.concatenate(row_values)
            row_values.clear()
            values -= means[-1][groups, :, 0]
            shares = weights / totals[groups]
            if over.copies is not None:  # As in `Clusters.sqrt_weighted`.
                shares /= np.sqrt(over.copies[over.clusters[kept]])
            places = over.clusters[kept] * n_groups + groups
            deviations.append(
                _sums_by_cluster(values, shares, places, (n_clusters, n_groups))
            )
    stacked = sparse.hstack(deviations, format="csr") if with_deviations else None
    return _Averaged(np.concatenate(means), labels, stacked)


def _design_chunks(
    model: ModelData, quantity: Quantity, over: Population, setting: dict[str, Any]
) -> Iterator[tuple[IntArray, Rows]]:
    """Yield a population's rows in chunks: their positions, and design at ``setting``.

    Rows that are incomplete, in no group or of no weight are left out.
    """
    size = limits.NUMBERS_AT_ONCE // (len(model.spec.columns.supplied) + 1)
    whole_offset = over.offset
    by_row = (
        as_series(whole_offset, "offset", over.frame.index).array
        if np.ndim(whole_offset)
        else None
    )
    changed = applied(over.frame, setting, over.row_labels)
    by_function = with_functions({name: [value] for name, value in setting.items()})
    for start in range(0, len(over.frame), size):
        chunk = slice(start, start + size)
        frame = changed.iloc[chunk]
        offset = whole_offset if by_row is None else by_row[chunk]
        rows = rows_for(model, frame, True, offset)
        wanted = (over.groups[chunk] >= 0) & (over.weights[chunk] > 0)
        if by_function and (lost := wanted & ~rows.complete).any():
            before = {n: over.frame[n].iloc[chunk] for n in by_function if n in over.frame}
            if rows_for(model, frame.assign(**before), True, offset).complete[lost].any():
                raise ValueError(
                    f"The function for {listing(by_function)} in at= gives some rows a "
                    "missing value, or one at which the formula is undefined. Keep its "
                    "values in range, as with clip, or leave those rows out of data=."
                )
        kept = np.flatnonzero(wanted & rows.complete)
        rows = Rows(rows.exog[kept], rows.offset[kept], None)
        yield start + kept, quantity.prepared(frame.iloc[kept], rows)


def _sums_by_group(
    over: Population, kept: IntArray, values: FloatArray, chunk: slice
) -> FloatArray:
    """Sum by group, with weights, the values of the population's rows ``kept[chunk]``."""
    rows = kept[chunk]
    return group_sums(values, over.groups[rows], len(over.keys), over.weights[rows])


def _sums_by_cluster(
    values: FloatArray, weights: FloatArray, places: IntArray, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Sum weighted (rows, c) values into a sparse (clusters, groups c) matrix.

    ``shape`` is (clusters, groups), and ``places`` has each row's flat position in it.
    """
    places, place = np.unique(places, return_inverse=True)
    cluster, group = np.divmod(places, shape[1])
    width = values.shape[1]
    columns = (group[:, None] * width + np.arange(width)).ravel()
    starts = np.searchsorted(cluster, np.arange(shape[0] + 1)) * width
    sums = group_sums(values, place, len(places), weights).ravel()
    return sparse.csr_matrix((sums, columns, starts), (shape[0], shape[1] * width))


def _describe_largest_gap(
    average: Callable[[Population, bool], _Averaged],
    seen: Population,
    everyone: Population,
    estimates: Estimates,
) -> str:
    """Describe the average of those seen that differs most from everyone's.

    Return "" unless some gap is both material and beyond chance.
    """
    enrolled = average(everyone, False)
    labels = [
        key if isinstance(key, tuple) else (key,) for key in estimates.predicted.index
    ]
    cell_of = {key: cell for cell, key in enumerate(enrolled.labels)}
    cells = np.array([cell_of[key] for key in labels])
    of_all = enrolled.stacked[cells, :, 0]
    of_seen, errors = (
        np.reshape(v.to_numpy(), of_all.shape) for v in (estimates.predicted, estimates.se)
    )
    gaps = np.abs(of_seen - of_all)
    if not (material := gaps > _MATERIAL * errors + 1e-12).any():
        return ""
    columns = (cells[:, None] * of_all.shape[1] + np.arange(of_all.shape[1])).ravel()
    all_deviations = average(everyone, True).deviations[:, columns]
    seen_deviations = average(seen, True).deviations
    seen_deviations.resize(all_deviations.shape)
    gap_errors = np.sqrt(
        np.asarray((all_deviations - seen_deviations).power(2).sum(axis=0))
    )
    material &= gaps > _BEYOND_CHANCE * gap_errors.reshape(of_all.shape)
    if not material.any():
        return ""
    worst = np.unravel_index(np.argmax(np.where(material, gaps, 0)), gaps.shape)
    names = estimates.predicted.index.names
    where = ", ".join(
        f"{n}={label(v)}" for n, v in zip(names, labels[worst[0]], strict=True)
    )
    return f"{of_seen[worst]:.3g} against {of_all[worst]:.3g} at {where}"


def _error_from_deviations(
    fit: FitView, gradient: FloatArray, deviations: sparse.csr_matrix, weighted: bool
) -> FloatArray:
    """Return the unconditional `SamplingError.values` of averages, by linearisation.

    ``deviations`` are (clusters, averages). ``weighted`` is whether the fit's survey design
    or dropout weights apply to the rows averaged.
    """
    estimator = COVARIANCES[fit.state.cov_type]
    n_clusters = fit.state.n_clusters
    if not estimator.robust and fit.dispersion != fit.scale:
        raise ValueError(
            "unconditional=True takes the weights for sampling weights, and the naive "
            "covariance does not. Use a robust one."
        )
    if weighted and (fit.sampling.estimated or Feature.DESIGN in fit.sampling.features):
        size = limits.NUMBERS_AT_ONCE // deviations.shape[0] + 1
        parts = []
        for start in range(0, deviations.shape[1], size):
            part = fit.sampling.design_scores(deviations[:, start : start + size].toarray())
            limits.check_influence(len(part), deviations.shape[1])
            parts.append(sparse.csr_matrix(part))
        deviations = sparse.hstack(parts, format="csr")
    if estimator.robust and estimator.corrected:
        deviations = deviations * np.sqrt(n_clusters / (n_clusters - 1))
    flat = gradient.reshape(-1, gradient.shape[-1])
    steps = fit.cluster_steps()
    # A cluster that was never seen has no step.
    steps = np.pad(steps, [(0, deviations.shape[0] - len(steps)), (0, 0)])
    return _error_from_influence(fit, gradient, _reduced_influence(deviations, steps, flat))


def _error_from_influence(
    fit: FitView, gradient: FloatArray, influence: FloatArray
) -> FloatArray:
    """Return the `SamplingError.values` of averages, from their (any, averages) influence.

    Whatever the fit's covariance has beyond the squares of its steps is added, through the
    (..., p) gradient.
    """
    flat = gradient.reshape(-1, gradient.shape[-1])
    steps = fit.cluster_steps()
    covariance = fit.covariance()
    beyond = square_root(covariance - steps.T @ steps)
    beyond = beyond[:, (beyond**2).sum(axis=0) > _ROUNDING * np.trace(covariance)]
    rows = np.vstack([influence, (flat @ beyond).T])
    if len(rows) > len(flat):
        rows = _triangular_factor(rows)
    return rows.T.reshape(*gradient.shape[:-1], -1)


def _reduced_influence(
    deviations: sparse.csr_matrix, steps: FloatArray, gradient: FloatArray
) -> FloatArray:
    """Return few rows with the inner products of ``deviations + steps @ gradient.T``.

    The shapes are (clusters, averages), (clusters, p) and (averages, p). Clusters that
    share their first average, as those of one site do, are reduced together, in the few
    columns that they have.
    """
    deviations.sort_indices()
    firsts = np.r_[deviations.indices, -1][deviations.indptr[:-1]]
    order = np.argsort(firsts, kind="stable")
    reduced = []
    for rows in np.split(order, np.flatnonzero(np.diff(firsts[order])) + 1):
        columns = np.unique(deviations[rows].indices)
        factor = np.zeros((0, len(columns) + steps.shape[1]))
        limits.check_influence(min(len(rows), len(columns)), len(columns))
        size = max(limits.NUMBERS_AT_ONCE // factor.shape[1], factor.shape[1])
        for part in np.split(rows, range(size, len(rows), size)):
            block = np.hstack([deviations[part][:, columns].toarray(), steps[part]])
            factor = _triangular_factor(np.vstack([factor, block]))
        reduced.append((columns, *np.hsplit(factor, [len(columns)])))
    limits.check_influence(
        sum(len(deviation_part) for _, deviation_part, _ in reduced), len(gradient)
    )
    parts = []
    for columns, deviation_part, step_part in reduced:
        parts.append(step_part @ gradient.T)
        parts[-1][:, columns] += deviation_part
    return np.vstack(parts)


def _triangular_factor(rows: FloatArray) -> FloatArray:
    """Return the triangular R with ``R'R = rows'rows``. A column with a NaN is all NaN."""
    return np.asarray(np.linalg.qr(np.nan_to_num(rows), mode="r") + 0 * rows.sum(axis=0))


def _resampled_influence(
    fit: FitView,
    model: ModelData,
    quantity: Quantity,
    grid: Grid,
    over: Population,
    whole: FloatArray,
) -> FloatArray:
    """Return (sets, averages) rows whose sum of squares is the averages' covariance.

    The averages are computed again for each replicate or resample, with its own estimate
    and weights, and compared with the ``whole`` sample's.
    """
    resampling = fit.resampling
    state = fit.state
    assert resampling is not None and state.refits is not None
    settings = [dict(zip(grid, s, strict=True)) for s in itertools.product(*grid.values())]
    n_groups = len(over.keys)
    done = np.flatnonzero(~np.isnan(state.refits[:, 0]))
    sums = np.zeros((len(state.refits), len(settings), n_groups, whole.shape[1]))
    totals = np.zeros(sums.shape[:-1])
    for point, setting in enumerate(settings):
        for kept, rows in _design_chunks(model, quantity, over, setting):
            groups = over.groups[kept]
            for index in done.tolist():
                multipliers = resampling.multipliers(index)
                weights = population.reweighted(model, over, multipliers)[kept]
                totals[index, point] += np.bincount(groups, weights, n_groups)
                params = state.coordinates.params(state.refits[index])
                for chunk, values in quantity.evaluate(params, rows):
                    sums[index, point] += group_sums(
                        values.T, groups[chunk], n_groups, weights[chunk]
                    )
                _progress.count()
    means = sums / np.where(totals > 0, totals, np.nan)[..., None]
    flat = means.reshape(len(means), -1)
    if (lost := np.isnan(flat[done]) & ~np.isnan(whole.ravel())).any():
        index = int(done[lost.any(axis=1).argmax()])
        warn(
            f"Some of the averages do not exist under {resampling.name(index)}, as when it "
            "leaves a group of by= with no rows, so they have no standard error. Merge the "
            "small groups, or leave out unconditional=True.",
            ValueWarning,
        )
    return resampling.deviations(flat, whole.ravel(), ~np.isnan(state.refits[:, 0]))
