"""Whether missing a visit depends on the response before it, and what to say if it does.

If visits are missed completely at random, or only because of the covariates, a response's
residual says nothing about whether the next visit takes place. The test is of the sum of
their products, whose variance comes from the clusters.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import stats

from ..._core.clusters import Clusters, positions
from ..._core.covariance.sandwich import quadratic_form
from ..._core.stacks import group_sums
from ..._data.intake import Observations
from ..._data.limits import MAX_OCCASIONS
from ..._data.missed_visits import cell_rows, never_left
from ..._messages import listing
from ..._notes import Note, as_note, as_warning
from ..._support.features import Feature
from ..._typing import FloatArray, IntArray
from ..sampling_scheme import SamplingScheme

#: The chance of a false alarm, for each of three tests.
_LEVEL = 0.0004
_MOST_CATEGORIES = 12
# Fewer missed visits than this share cannot do much harm.
_LEAST_MISSED = 0.03
# A visit that has under this share of the best attended one's responses was not planned.
_LEAST_PLANNED_SHARE = 0.15

_FINDING = (
    "Missing a visit depends on the previous response (p = {:.1g}{}), so the responses are "
    "not missing completely at random."
)


def _in_order(clusters: Clusters) -> IntArray:
    """Number each cluster's rows from zero, in the order of their times."""
    visit = np.empty_like(clusters.cluster)
    visit[clusters.order] = positions(clusters.cluster[clusters.order])
    return visit


def _has_planned_times(data: Observations) -> bool:
    """Return whether ``time`` holds the planned visits, and not their actual dates."""
    panel = data.sample.panel
    # Actual dates scatter around the planned ones, so they far outnumber the visits.
    return panel.shared and panel.clusters.n_occasions <= 2 * panel.clusters.sizes.max()


def _visit_numbers(data: Observations) -> IntArray | None:
    """Return each row's visit, from ``time`` or a variable that numbers them; or None."""
    panel = data.sample.panel
    clusters = panel.clusters
    if panel.timed:
        if panel.tied or not panel.ordered:
            return None
        if _has_planned_times(data):
            return clusters.occasion
        return _in_order(clusters) if data.excluded is None else None
    if clusters.sizes.min() == clusters.n_occasions or clusters.n_occasions > MAX_OCCASIONS:
        return None
    for values in data.variables.values() or data.exog.T:
        ordered = getattr(getattr(values, "dtype", None), "ordered", False)
        numbers = np.asarray(values.cat.codes if ordered else values)
        if numbers.ndim == 1 and numbers.dtype.kind in "iuf":
            levels, visit = np.unique(numbers, return_inverse=True)
            cells = clusters.cluster * len(levels) + visit
            few_levels = len(levels) <= 2 * clusters.n_occasions
            if few_levels and len(np.unique(cells)) == len(cells):
                return np.asarray(visit)
    return None if data.missed is None else clusters.occasion


def _missed_next(data: Observations, visit: IntArray) -> tuple[IntArray, FloatArray]:
    """Return the rows that a planned visit follows, and whether each missed that visit.

    The indicator is centred within visits. Both are empty if few visits are missed.
    """
    clusters = data.sample.panel.clusters
    cluster, copies = clusters.cluster, clusters.row_copies
    copies = np.ones(len(cluster)) if copies is None else copies
    counts = np.bincount(visit, copies)
    planned = np.flatnonzero(counts >= _LEAST_PLANNED_SHARE * counts.max())
    rows = np.flatnonzero(visit < planned[-1])
    following = planned[np.searchsorted(planned, visit[rows], "right")]
    if data.excluded is not None:
        kept = ~np.isin(cluster[rows] * len(counts) + following, data.excluded)
        rows, following = rows[kept], following[kept]
    missed = ~np.isin(
        cluster[rows] * len(counts) + following, cluster * len(counts) + visit
    )
    before, copies = visit[rows], copies[rows]
    if missed @ copies < _LEAST_MISSED * max(copies.sum(), 1):
        return rows[:0], np.zeros(0)
    sums, sizes = (np.bincount(before, v)[before] for v in (missed * copies, copies))
    return rows, missed - sums / sizes


def _is_arm(column: FloatArray, clusters: Clusters) -> bool:
    """Return whether a column has two values, and is constant within each cluster."""
    first = column == column[0]
    counts = np.bincount(clusters.cluster[first], minlength=clusters.count)
    constant = ((counts == 0) | (counts == clusters.sizes)).all()
    return bool(constant and not first.all() and not np.ptp(column[~first]))


def _unknown_when_missed(data: Observations, visit: IntArray, n_missed: int) -> list[str]:
    """Name the variables that ``n_missed`` missed visits lack, and cannot be given."""
    missed, names = data.missed, []
    for name, values in data.variables.items():
        if np.ndim(values) == 1:
            codes = pd.Series(pd.factorize(values)[0])
            units = data.sample.panel.clusters.cluster, visit
            varies = all(codes.groupby(unit).nunique().max() > 1 for unit in units)
            supplied = (
                0 if missed is None else missed.variables.get(name, codes[:0]).count()
            )
            names += [name] if varies and supplied < n_missed else []
    return names


def _remedies(data: Observations, visit: IntArray, sampling: SamplingScheme) -> str:
    """Return the advice to impute or weight, after any steps that these data need first."""
    sample, steps = data.sample, []
    row = cell_rows(sample.panel.clusters.cluster, visit)
    if Feature.CROSSED in sampling.features:
        steps.append("leave out crossed=")
    if data.excluded is not None:
        steps.append("build the model on all the visits, with none left out on purpose")
    if not sample.panel.timed:
        steps.append("give the model the visit as time=")
    elif not _has_planned_times(data):
        steps.append("give the model the planned visit as time=, not the actual time")
    if data.missed is not None and data.missed.n_answered:
        steps.append("fill in the covariates of the rows that have a response")
    if names := _unknown_when_missed(data, visit, int((row < 0).sum())):
        steps.append(
            f"give each missed visit a row with {listing(names)} and no response, or use "
            "the first visit's value in the formula"
        )
    advice = "impute(model), or dropout= if nobody returns after a missed visit."
    if absorbing := never_left(np.where(row < 0, -1, sample.codes[row])):
        name = listing(sample.categories[absorbing[:1]])
        advice = f"impute(model, absorbing={name}), if {name} is never left, as it seems."
    first = f"First {'; and '.join(steps)}. Then use" if steps else "Use"
    return f"{first} statsmodels_lor.{advice}"


def missed_visits_notes(
    data: Observations,
    probabilities: Callable[[], FloatArray],
    sampling: SamplingScheme,
    ordinal: bool,
    independent: bool,
) -> list[Note]:
    """Return a note if missing a visit depends on the response before it.

    Under ``independent`` equations that biases the estimates, so the note is a warning.
    ``probabilities`` gives the (rows, J) fitted probabilities.
    """
    sample, clusters = data.sample, data.sample.panel.clusters
    # Weights that change between the visits are there to correct for this.
    adjusted = sample.weights is not None and clusters.varies(sample.weights)
    complete = clusters.sizes.min() == clusters.n_occasions
    adjusted = adjusted or sampling.estimated
    if complete or adjusted or (visit := _visit_numbers(data)) is None:
        return []
    rows, missed = _missed_next(data, visit)
    if not rows.size:
        return []
    fitted = probabilities()[rows]
    size = fitted.shape[1]
    residuals = np.eye(size)[sample.codes[rows]] - fitted
    weights = missed if sample.weights is None else missed * sample.weights[rows]
    df = sampling.independent_units(clusters.n_copies) - 1
    copies = None if clusters.row_copies is None else clusters.row_copies[rows]

    def hotelling_test(values: FloatArray) -> tuple[float, float]:
        """Test that the clusters' totals of (rows, k) residuals have a mean of zero.

        Return the p-value and the first column's total, or (1, 0) if there is no test.
        """
        sums = group_sums(values, clusters.cluster[rows], clusters.count, weights)
        deviations = sampling.design_scores(clusters.sqrt_weighted(sums, centred=True))
        totals, count = np.array([*map(clusters.total, sums.T)]), values.shape[1]
        statistic = quadratic_form(totals, deviations.T @ deviations)
        if np.isnan(statistic) or df <= count:
            return 1.0, 0.0
        scaled = statistic * (df - count + 1) / ((df + 1) * count)
        return float(stats.f.sf(scaled, count, df - count + 1)), float(totals[0])

    best_pvalue, detail = 1.0, ""
    if size <= _MOST_CATEGORIES or not ordinal:
        best_pvalue = hotelling_test(residuals[:, :-1])[0]
    scores = residuals @ np.arange(size)[:, None] if ordinal else residuals[:, :-1]
    # Patients may leave one arm when they are worse, and the other when they are better.
    arms = [x for x in data.exog.T if _is_arm(x, clusters)][:_MOST_CATEGORIES]
    for x in arms:
        centred = x[rows] - np.average(x[rows], weights=copies)
        pvalue = hotelling_test(scores * centred[:, None])[0] * len(arms)
        if pvalue < min(best_pvalue, _LEVEL):
            best_pvalue, detail = pvalue, "; in a way that differs between groups"
    if ordinal and (trend := hotelling_test(scores))[0] < min(best_pvalue * 10, _LEVEL):
        best_pvalue = trend[0]
        detail = f"; more are missed after {'higher' if trend[1] > 0 else 'lower'} ones"
    if not best_pvalue < _LEVEL:
        return []
    harm = (
        "The estimates under independence are then biased."
        if independent
        else "The working association makes up for some of that, but perhaps not all."
    )
    message = (
        f"{_FINDING.format(best_pvalue, detail)} {harm} {_remedies(data, visit, sampling)}"
    )
    return [(as_warning if independent else as_note)("missed_visits", message)]
