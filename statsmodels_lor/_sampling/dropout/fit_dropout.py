"""Fit the model for staying, and lay out the rows of the weighted equations."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._core.clusters import positions
from ..._core.marginal.predictor import Slots, orthonormaliser
from ..._data import limits
from ..._data.columns import as_series, missing_rows, take
from ..._data.covariates import Columns
from ..._data.formula import BoundFormula, resolve, right_names
from ..._data.formula_design import learn_design
from ..._data.intake import SelectedRows
from ..._data.missed_visits import VisitGrid, cell_rows
from ..._data.sample import Panel
from ..._fit.checks.estimability import naming_collinear
from ..._messages import listing
from ..._notes import warn_of
from ..._typing import BoolArray, FloatArray, IntArray
from .dropout_model import LEAST_CHANCE, Dropout, DropoutResults, PlannedRows, StayingModel
from .inverse_probability import dropout_weights, weight_slopes

PREVIOUS = "previous"
_LEAST_SINGULAR_VALUE = 1e-3


def _grid_of(data: SelectedRows, panel: Panel) -> VisitGrid:
    """Lay out the rows by cluster and occasion, with any that lack a response."""
    cluster = panel.groups.get_indexer(take(data.groups, data.chosen).astype(object))
    if data.time is None:
        occasion = panel.occasions.get_indexer(positions(cluster + 1) + 1)
    else:
        occasion = panel.occasions.get_indexer(take(data.time, data.chosen).astype(object))
    # The rows that have a response come first, so that they keep their cells.
    clusters, rows = panel.clusters, np.r_[data.rows, data.chosen[::-1], -1]
    cluster = np.r_[clusters.cluster, cluster[::-1]]
    occasion = np.r_[clusters.occasion, occasion[::-1]]
    return VisitGrid.of(panel, rows[cell_rows(cluster, occasion)])


def _values(
    grid: VisitGrid, column: Any, name: str, advice: str, needed: BoolArray | None = None
) -> pd.Series:
    """Return a variable in the ``needed`` cells of the grid, or raise with ``advice``."""
    problem = f"{name!r} is not known at occasions that the dropout weights need, in the"
    return grid.values(as_series(column, name), problem, advice, needed)


def _at_risk(grid: VisitGrid) -> BoolArray:
    """Mark the cells that follow a response. Raise if anybody returns after a gap."""
    observed = grid.observed
    gaps = ~observed[:, 0] | (observed[:, 1:] & ~observed[:, :-1]).any(axis=1)
    if gaps.any():
        raise ValueError(
            f"The clusters {listing(grid.groups[gaps], 20)} have an intermittent gap: "
            "a response after a missed occasion. The weights correct only for dropout. "
            "Use statsmodels_lor.impute instead, or remove the responses after each gap."
        )
    if observed.all():
        raise ValueError(
            "No cluster drops out, so there is nothing to weight. Leave out dropout=."
        )
    return np.column_stack([np.zeros(len(observed), dtype=bool), observed[:, :-1]])


def _excluded_next_visits(data: SelectedRows, grid: VisitGrid) -> tuple[IntArray, IntArray]:
    """Return the clusters whose first missed visit was excluded, and the rows excluded."""
    n_seen = grid.observed.sum(axis=1)
    others = np.setdiff1d(np.arange(len(data.index)), data.chosen, assume_unique=True)
    if not others.size:
        return others, others
    cluster = grid.groups.get_indexer(data.groups.astype(object))
    others = others[cluster[others] >= 0]
    others = others[n_seen[cluster[others]] < len(grid.occasions)]
    owner = cluster[others]
    if data.time is None:
        before = pd.Series(np.arange(len(cluster))).groupby(cluster).shift().to_numpy()
        first = before[others] == grid.row[owner, n_seen[owner] - 1]
    else:
        when = take(data.time, others).astype(object)
        first = grid.occasions.get_indexer(when) == n_seen[owner]
    first &= grid.row[owner, n_seen[owner]] < 0
    return owner[first], others[first]


def _check_excluded_visits(data: SelectedRows, grid: VisitGrid, survey: bool) -> None:
    """Warn if a subset makes clusters look like dropouts. In a survey, raise instead."""
    clusters, rows = _excluded_next_visits(data, grid)
    if survey and rows.size:
        raise ValueError(
            f"The clusters {listing(grid.groups[np.unique(clusters)])} leave the "
            "domain or subset, which the weights would take for dropout. Define the domain "
            "by each cluster's first visit. If those clusters did drop out, keep their "
            "later rows in the domain, with a missing response."
        )
    if (answered := clusters[~missing_rows(take(data.response, rows))]).size:
        warn_of(
            "dropout",
            "subset= leaves out later responses of the clusters "
            f"{listing(grid.groups[np.unique(answered)])}. The weights take that for "
            "dropout, so the estimates are those of a population in which nobody leaves "
            "the subset. If you mean that, drop those rows from the data. Otherwise choose "
            "whole clusters, as by their first visit.",
        )


def _staying_design(
    formula: str,
    data: SelectedRows,
    grid: VisitGrid,
    at_risk: BoolArray,
    response: pd.Series,
) -> pd.DataFrame:
    """Return the design of the model for staying, with a row for each cell ``at_risk``."""
    used = right_names(resolve(formula, data.namespace))
    columns = data.variables()
    if PREVIOUS in used and PREVIOUS in columns:
        raise ValueError(
            f"The data has a column {PREVIOUS!r}, a name that Dropout uses. Rename it."
        )
    advice = "The dropout model can use only what is known before a cluster leaves."
    filled = {
        name: _values(grid, columns[name], name, advice, at_risk)
        for name in used
        if name in columns
    }
    before = np.searchsorted(data.rows, np.roll(grid.row, 1, axis=1)[at_risk])
    frame = pd.DataFrame(filled | {PREVIOUS: response.iloc[before].reset_index(drop=True)})
    design, _, matrix = learn_design(
        BoundFormula(formula, frame, data.namespace), np.arange(len(frame))
    )
    if not np.isfinite(matrix).all():
        raise ValueError(f"The dropout model {formula!r} has values that are not finite.")
    return pd.DataFrame(matrix, columns=design.columns)


def _planned_rows(
    data: SelectedRows, grid: VisitGrid, columns: Columns
) -> tuple[FloatArray, FloatArray | None]:
    """Return the design and any offset in every cell of the grid, missed or not."""
    variables = data.variables()
    advice = (
        "Observation weights need the covariates after dropout. Supply them, or use "
        'level="clusters", or independence with bread="weighted".'
    )
    design = columns.design
    names = columns.names[columns.covariates] if design is None else design.variables
    filled = {name: _values(grid, variables[name], name, advice) for name in names}
    exog = columns.new(pd.DataFrame(filled, pd.RangeIndex(grid.row.size)))[0]
    if np.isnan(exog).any():
        raise ValueError(f"A term is undefined at an occasion after dropout. {advice}")
    if data.offset is None:
        return exog, None
    return exog, _values(grid, data.offset, "offset", advice).to_numpy()


def _cluster_weights(data: SelectedRows, panel: Panel) -> FloatArray:
    """Return each cluster's survey weight, or ones. Raise if it varies in a cluster."""
    clusters = panel.clusters
    if data.weights is None:
        return np.ones(clusters.count)
    if clusters.varies(weights := data.weights[data.rows]):
        raise ValueError(
            "With dropout=, weights must be the same in all the rows of a cluster. Weights "
            "for each wave usually correct for attrition already. Use them without "
            "dropout=, or give every row its cluster's weight at the first wave."
        )
    return np.asarray(np.bincount(clusters.cluster, weights) / clusters.sizes)


def fit_dropout(
    dropout: object,
    data: SelectedRows,
    panel: Panel,
    response: pd.Series,
    columns: Columns,
    exog: FloatArray,
    independent: bool,
    design_variance: Callable[[FloatArray], FloatArray] | None = None,
) -> DropoutResults:
    """Fit the model for staying. ``response`` and ``exog`` are those of the rows used.

    In a survey, ``design_variance`` is its `SamplingScheme.design_scores`.
    """
    if not isinstance(dropout, Dropout):
        raise TypeError('dropout must be a Dropout, such as Dropout("C(time) + previous").')
    if panel.timed:
        limits.check_occasions(len(panel.occasions), len(data.rows), dropout=True)
    if not panel.ordered:
        raise ValueError("Dropout needs time as numbers, dates or an ordered categorical.")
    grid = _grid_of(data, panel)
    at_risk, observed = _at_risk(grid), grid.observed
    _check_excluded_visits(data, grid, survey=design_variance is not None)
    listed = pd.Index(take(data.groups, data.chosen).dropna().unique()).astype(object)
    if len(unseen := listed[panel.groups.get_indexer(listed) < 0]):
        warn_of(
            "dropout",
            f"The clusters {listing(unseen)} have no complete response, and are left out. "
            "The weights correct only for dropout after the first occasion.",
        )
    design = _staying_design(dropout.formula, data, grid, at_risk, response)
    matrix, layout = design.to_numpy(), panel.clusters
    with naming_collinear(list(design.columns)):
        mixing, _ = orthonormaliser(matrix, Slots.by_category(1, matrix.shape[1]))
    survey_weights = _cluster_weights(data, panel)
    logistic, information = StayingModel(
        matrix @ mixing,
        observed,
        np.ravel_multi_index((layout.cluster, layout.occasion), observed.shape),
        np.zeros(matrix.shape[1]),
        dropout.max_weight or np.inf,
    ).fitted(survey_weights)
    staying, covariance = logistic.staying(), np.linalg.pinv(information, 1e-18, True)
    if staying.min() < LEAST_CHANCE:
        raise ValueError(
            "Under the dropout model some clusters had no chance of staying, so no weight "
            "can stand in for them. Simplify its formula."
        )
    terms = np.zeros((*observed.shape, matrix.shape[1]))
    terms[at_risk] = matrix @ mixing
    scores = np.einsum("nta,nt->na", terms, observed - staying)
    if design_variance is not None:
        unit = survey_weights[np.nonzero(at_risk)[0]].mean()
        steps = design_variance(scores * survey_weights[:, None] / unit) @ covariance
        covariance = steps.T @ steps
    # Where nobody leaves, the score is zero and nothing has been estimated.
    directions, lengths, axes = np.linalg.svd(scores, full_matrices=False)
    estimated = lengths > _LEAST_SINGULAR_VALUE
    by_cluster = dropout.level == "clusters"
    scores = directions[:, estimated]
    uncapped = dropout_weights(staying, observed, by_cluster)
    weights = np.minimum(uncapped, logistic.max_weight)
    row_weights = weights[layout.cluster, layout.occasion]
    gains = None
    capped = uncapped > weights
    if capped.any():
        moves = covariance @ axes[estimated].T * lengths[estimated]
        gains = weight_slopes(terms, staying, observed, by_cluster) @ moves
        gains[capped] = 0

    results = DropoutResults()
    results._staying = logistic
    results.level, results.n_capped = dropout.level, int(capped.sum())
    results.params = pd.Series(mixing @ logistic.params, design.columns)
    errors = np.sqrt(np.diag(mixing @ covariance @ mixing.T))
    results.bse = pd.Series(errors, design.columns)
    n_by_last_visit = np.bincount(layout.sizes - 1, minlength=layout.n_occasions)
    results.patterns = pd.Series(n_by_last_visit, panel.occasions)
    results.weights = pd.Series(row_weights, data.labels)
    results.spread = results.weights.describe()[["min", "25%", "50%", "75%", "max", "mean"]]
    weighted_bread = dropout.bread == "weighted"
    if by_cluster or (independent and weighted_bread):
        offset = None if data.offset is None else take(data.offset, data.rows)
        rows = layout.cluster, layout.occasion, np.arange(len(row_weights)), exog, offset
        gains = None if gains is None else gains[layout.cluster, layout.occasion]
        results._planned = PlannedRows(*rows, row_weights, None, scores, False, gains)
    else:
        source = np.where(observed, np.searchsorted(data.rows, grid.row), -1).ravel()
        cluster, occasion = np.indices(observed.shape).reshape(2, -1)
        rows = cluster, occasion, source, *_planned_rows(data, grid, columns)
        if gains is not None:
            gains, weighted_bread = gains.reshape(observed.size, -1), True
        results._planned = PlannedRows(
            *rows, None, weights.ravel(), scores, weighted_bread, gains
        )
    return results
