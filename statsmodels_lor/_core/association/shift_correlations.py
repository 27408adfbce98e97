"""The correlations of a shared shift, from the products of standardised scores.

Response a has a score e_a for a shift of all its linear predictors, scaled to a variance of
one, and a loading h_a: the root of its information about the shift, over the mean of all.
The working covariance of two scores is a sum over the levels that they share, of which the
first is the cluster itself. Each level adds a steady part, times ``h_a h_b``, and a part
that fades with the lag. The fading part has no loadings, since they would reweight the
responses by their covariates, and so move the slope of a curve that is not quite straight.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._typing import BoolArray, FloatArray, IntArray
from .pair_tables import LAG_CLASSES, lag_classes, pairs_of

#: The estimated correlations add up to no more than this, so no matrix is nearly singular.
GREATEST_CORRELATION = 0.95
# How many half-lives are tried in a full search, and in a rough one.
_GRID_POINTS, _ROUGH_POINTS = 16, 6
_RIDGE = 1e-7
# The weight of the extra row that holds the sum of the correlations at its bound.
_BOUND_WEIGHT = 1e4


class ShiftLayout(NamedTuple):
    """The (levels, rows) groups of the rows, and their times if the correlation fades.

    The groups of the first level are the clusters. No group spans two clusters.
    """

    groups: IntArray
    times: FloatArray | None = None

    def between(self, first: IntArray, second: IntArray) -> tuple[BoolArray, FloatArray]:
        """Return which (levels, ...) levels pairs of rows share, and their lags."""
        shared = self.groups[:, first] == self.groups[:, second]
        if self.times is None:
            return shared, np.zeros(shared.shape[1:])
        return shared, np.abs(self.times[first] - self.times[second])

    def one_pattern(self, rows: IntArray) -> IntArray:
        """Cut (m, n) rows to the first cluster if all have one level and equal lags."""
        if len(self.groups) > 1 or self.times is None:
            return rows
        times = self.times[rows] - self.times[rows[0]]
        return rows[:, :1] if (times == times[:, :1]).all() else rows


class Correlations(NamedTuple):
    """What each level adds to the correlation: a steady part, and one that fades.

    ``fading`` is its value at a lag of zero, and halves with every ``half_life``.
    """

    steady: FloatArray
    fading: FloatArray
    half_life: float = np.inf

    @property
    def total(self) -> float:
        """The correlation of two responses that share every level, at a lag of zero."""
        return float(self.steady.sum() + self.fading.sum())

    def between(
        self, shared: BoolArray, lags: FloatArray, loadings: FloatArray
    ) -> FloatArray:
        """Return pairs' covariances, given their shared levels, lags and ``h_a h_b``."""
        steady = loadings * np.einsum("l,l...->...", self.steady, shared)
        if not self.fading.any():
            return np.asarray(steady)
        remaining = np.exp2(lags / -self.half_life)
        return np.asarray(
            steady + remaining * np.einsum("l,l...->...", self.fading, shared)
        )


class Shift(NamedTuple):
    """A fitted shared shift: all that is needed to build the weight matrices."""

    correlations: Correlations
    layout: ShiftLayout
    #: The mean information about the shift, by which the loadings are scaled.
    mean_information: float


class PairSums(NamedTuple):
    """Classes of pairs, with the (levels, classes) levels that they share and their lags.

    Each class has its sums of ``h_a h_b e_a e_b`` and of ``(h_a h_b)^2``.
    """

    shared: BoolArray
    lags: FloatArray
    products: FloatArray
    squares: FloatArray


def _patterns(n_levels: int) -> BoolArray:
    """Return the (levels, patterns) sets of levels a pair can share, in binary order."""
    others = itertools.product([False, True], repeat=n_levels - 1)
    return np.array([(True, *pattern) for pattern in others]).T


def intersect(groups: IntArray) -> IntArray:
    """Number each row by its combination of (levels, rows) groups."""
    cells = groups[0]
    for level in groups[1:]:
        cells = np.unique(cells * (level.max() + 1) + level, return_inverse=True)[1]
    return np.asarray(cells)


def exactly_shared(at_least: FloatArray) -> tuple[BoolArray, FloatArray]:
    """Convert sums over pairs that share at least some levels to exactly those levels.

    ``at_least`` has a row for each of `_patterns`. Return the patterns and the new sums.
    """
    n_others = len(at_least).bit_length() - 1
    cube = at_least.reshape((2,) * n_others + at_least.shape[1:])
    for axis in range(n_others):
        cube = -np.diff(cube, axis=axis, append=0)
    return _patterns(n_others + 1), cube.reshape(at_least.shape)


def shared_cells(groups: IntArray) -> list[IntArray]:
    """For each of `_patterns`, give one number to the rows that share all its levels."""
    return [
        intersect(groups[1:][pattern[1:]]) if pattern[1:].any() else groups[0]
        for pattern in _patterns(len(groups)).T
    ]


def _sums_by_level(groups: IntArray, values: FloatArray) -> PairSums:
    """Sum products of (2, rows) values over pairs, by shared levels, in linear time."""
    at_least = [
        [np.sum(np.bincount(cells, v) ** 2) - np.sum(v * v) for v in values]
        for cells in shared_cells(groups)
    ]
    shared, sums = exactly_shared(np.array(at_least))
    return PairSums(shared, np.zeros(len(sums)), *sums.T)


def _sums_by_lag(
    layout: ShiftLayout, values: FloatArray, batches: Iterable[IntArray]
) -> PairSums:
    """Sum products of (2, rows) values over pairs, by shared levels and class of lag."""
    assert layout.times is not None
    patterns, batches = _patterns(len(layout.groups)), list(batches)
    longest = (
        max(float(np.ptp(layout.times[rows], axis=0).max()) for rows in batches) or 1.0
    )
    bits, size = 2 ** np.arange(len(patterns) - 1)[::-1], patterns.shape[1] * LAG_CLASSES
    sums = np.zeros((3, size))
    for rows in batches:
        first, second = pairs_of(len(rows))
        in_batch = values[:, rows]
        rows = layout.one_pattern(rows)
        if rows.shape[1] == 1:
            terms = (in_batch @ in_batch.swapaxes(1, 2))[:, first, second]
        else:
            terms = (in_batch[:, first] * in_batch[:, second]).reshape(2, -1)
        shared, lags = layout.between(rows[first].ravel(), rows[second].ravel())
        cell = bits @ shared[1:] * LAG_CLASSES + lag_classes(lags, longest)
        sums += [np.bincount(cell, v, size) for v in (*terms, terms[1] * lags)]
    lags = sums[2] / np.maximum(sums[1], 1e-300)
    return PairSums(np.repeat(patterns, LAG_CLASSES, axis=1), lags, *sums[:2])


def estimate_shift(
    layout: ShiftLayout,
    scores: FloatArray,
    information: FloatArray,
    weights: FloatArray | None,
    batches: Iterable[IntArray],
    copies: FloatArray | None = None,
    rough: bool = False,
) -> Shift:
    """Estimate a shared shift from each row's standardised score and information.

    A pair counts with the geometric mean of its weights, over the number of other responses
    in the cluster. So a cluster counts by its size, and not by the square of that. Each row
    counts ``copies`` times. The (m, n) ``batches`` of rows are needed only for fading.
    """
    if weights is not None:
        weights = weights / np.average(weights, weights=copies)
    if copies is not None:
        weights = copies if weights is None else weights * copies
    mean_information = float(np.average(information, weights=weights))
    cluster = layout.groups[0]
    shares = 1 / np.maximum(np.bincount(cluster) - 1, 1)[cluster]
    loadings = np.sqrt(information / mean_information)
    values = np.array([scores, loadings]) * loadings
    values *= np.sqrt(shares if weights is None else shares * weights)
    if layout.times is None:
        sums = _sums_by_level(layout.groups, values)
    else:
        sums = _sums_by_lag(layout, values, batches)
    return Shift(fit_correlations(sums, rough), layout, mean_information)


def _least_squares(design: FloatArray, target: FloatArray) -> tuple[FloatArray, float]:
    """Return non-negative least squares coefficients with a bounded sum, and the loss."""
    size = design.shape[1]
    design = np.vstack([design, _RIDGE * np.eye(size)])
    target = np.concatenate([target, np.zeros(size)])
    coefficients = optimize.nnls(design, target)[0]
    if coefficients.sum() > GREATEST_CORRELATION:
        bounded = np.vstack([design, np.full(size, _BOUND_WEIGHT)])
        bounded_target = np.append(target, _BOUND_WEIGHT * GREATEST_CORRELATION)
        coefficients = optimize.lsq_linear(bounded, bounded_target, (0, np.inf), "bvls").x
        coefficients *= GREATEST_CORRELATION / coefficients.sum()
    residuals = design @ coefficients - target
    return coefficients, float(residuals @ residuals)


def fit_correlations(sums: PairSums, rough: bool = False) -> Correlations:
    """Regress the products on the levels shared, with the half-life found by a search.

    If ``rough``, take the best of a few half-lives and do not refine it.
    """
    n_levels, total = len(sums.shared), sums.squares.sum()
    nonempty = sums.squares > 1e-11 * max(total, 1.0)
    if not nonempty.any():
        return Correlations(np.zeros(n_levels), np.zeros(n_levels))
    shared, lags, products, squares = (values[..., nonempty] for values in sums)
    roots = np.sqrt(squares / total)
    design, target = roots[:, None] * shared.T, roots * products / squares
    steady, steady_loss = _least_squares(design, target)
    flat = Correlations(steady, np.zeros(n_levels))

    longest = lags.max() or 1.0
    relative = (lags / longest).round(10)
    n_lags = np.array([len(np.unique(relative[level])) for level in shared])
    if not (fades := n_lags > 1).any():
        return flat

    def fit_at(log_half_life: float) -> tuple[FloatArray, float]:
        """Return the steady and then the fading coefficients, and the loss."""
        remaining = np.exp2(-relative / np.exp(log_half_life))[:, None]
        return _least_squares(np.hstack([design, remaining * design[:, fades]]), target)

    # Two lags cannot tell the half-life, which is then the shortest lag. It never exceeds
    # the longest, so that what lasts is left to the steady part.
    point = np.log(relative[relative > 0].min())
    if n_lags.max() > 2:
        grid = np.linspace(point - np.log(4), 0, _ROUGH_POINTS if rough else _GRID_POINTS)
        point = grid[best := int(np.argmin([fit_at(point)[1] for point in grid]))]
    if n_lags.max() > 2 and not rough:
        bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        point = optimize.minimize_scalar(
            lambda point: fit_at(point)[1], bounds=bounds, options={"xatol": 1e-9}
        ).x
    coefficients, loss = fit_at(point)
    fading = np.zeros(n_levels)
    fading[fades] = coefficients[n_levels:]
    if not (loss < steady_loss - 1e-12 and fading.any()):
        return flat
    return Correlations(coefficients[:n_levels], fading, float(np.exp(point) * longest))
