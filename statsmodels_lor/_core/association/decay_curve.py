"""A log local odds ratio that fades with the lag, by maximum likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._typing import FloatArray, IntArray
from .goodman import Scores, estimate_log_odds, pseudo_counts
from .ipf import fit_margins
from .joint import IPF_MAXITER, uniform_kernel
from .pair_tables import LAG_CLASSES, concordance, lag_classes, pairs_of

# Neighbouring lags are merged into classes of at least this many pairs of responses.
_LEAST_PAIRS = 30
_MOST_CLASSES = 40
# The number of half-lives that are tried before the best is refined.
_GRID_POINTS = 40
_MAXITER = 60
_TOLERANCE = 1e-7


class DecayCurve(NamedTuple):
    """The log odds ratio: ``near`` up to the lag ``shortest``, then fading to ``floor``."""

    near: float
    floor: float
    half_life: float
    shortest: float

    def at(self, lags: FloatArray) -> FloatArray:
        """Return the log local odds ratio at each lag."""
        remaining = np.exp2(-np.maximum(lags - self.shortest, 0) / self.half_life)
        return self.floor + (self.near - self.floor) * remaining


def lag_tables(
    batches: Sequence[IntArray],
    codes: IntArray,
    times: FloatArray,
    n_categories: int,
    weights: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Count pairs of responses by class of lag: (classes, J, J) tables and mean lags.

    Each batch holds the (m, n) row numbers of n clusters, in time order. A pair counts with
    the geometric mean of its ``weights``, which should average one.
    """
    longest = max(float((times[rows[-1]] - times[rows[0]]).max()) for rows in batches)
    counts, lag_sums = np.zeros(LAG_CLASSES * n_categories**2), np.zeros(LAG_CLASSES)
    for rows in batches:
        first, second = (rows[side].ravel() for side in pairs_of(len(rows)))
        lags = times[second] - times[first]
        weight = np.sqrt(weights[first] * weights[second])
        lag_class = lag_classes(lags, longest)
        cell = (lag_class * n_categories + codes[first]) * n_categories + codes[second]
        counts += np.bincount(cell, weight, len(counts))
        lag_sums += np.bincount(lag_class, weight * lags, LAG_CLASSES)
    tables = counts.reshape(-1, n_categories, n_categories)
    starts = _class_starts(tables.sum(axis=(1, 2)))
    tables = np.add.reduceat(tables, starts)
    return tables, np.add.reduceat(lag_sums, starts) / tables.sum(axis=(1, 2))


def _class_starts(sizes: FloatArray) -> list[int]:
    """Merge neighbouring classes until each has enough pairs; return where each starts."""
    least = max(_LEAST_PAIRS, sizes.sum() / _MOST_CLASSES) * (1 - 1e-9)
    starts, n_pairs = [0], 0.0
    for index, size in enumerate(sizes):
        n_pairs += size
        if n_pairs >= least:
            starts.append(index + 1)
            n_pairs = 0.0
    return starts[:-1] or [0]


class _Profile(NamedTuple):
    """The log likelihood, and each table's score and information for its odds ratio."""

    loglike: float
    score: FloatArray
    information: FloatArray


def _profile(tables: FloatArray, log_odds: FloatArray) -> _Profile:
    """Return the profile likelihood of (G, J, J) tables at their (G,) log odds ratios."""
    rows, columns = tables.sum(axis=2), tables.sum(axis=1)
    padding = 1e-12 * rows.sum(axis=1, keepdims=True)  # Keeps an empty margin positive.
    kernel = uniform_kernel(log_odds[None], tables.shape[-1])
    margins = (rows + padding).T[:, None], (columns + padding).T[:, None]
    fitted = fit_margins(kernel, *margins, 1e-11, IPF_MAXITER).tables[:, :, 0]
    fitted = np.maximum(fitted.transpose(2, 0, 1), 1e-300)

    # The odds ratio multiplies the product of the scores. The information is the sum of
    # squares of what is left of that product once rows and columns are regressed out.
    scores = np.arange(tables.shape[-1]) - (tables.shape[-1] - 1) / 2
    product = np.outer(scores, scores)
    given_row = fitted / fitted.sum(axis=2, keepdims=True)
    centred = product - (given_row * product).sum(axis=2, keepdims=True)
    by_column = (fitted * centred).sum(axis=1)
    gram = np.eye(len(scores)) * (fitted.sum(axis=1) + 1e3 * padding)[:, None]
    gram -= fitted.swapaxes(1, 2) @ given_row
    effects = np.linalg.solve(gram, by_column[..., None])[..., 0]
    information = (fitted * centred**2).sum(axis=(1, 2)) - (effects * by_column).sum(axis=1)
    return _Profile(
        float((tables * np.log(fitted)).sum()),
        ((tables - fitted) * product).sum(axis=(1, 2)),
        np.maximum(information, 1e3 * padding[:, 0]),
    )


def _nearest_curve(
    excess_lags: FloatArray,
    target: FloatArray,
    weights: FloatArray,
    lowest: float,
    free_floor: bool,
) -> tuple[float, float, float]:
    """Fit (near, floor, half-life) to ``target`` by weighted least squares.

    ``excess_lags`` are the lags less the shortest. The curve has near >= floor >= lowest,
    and floor = lowest unless ``free_floor``. It is flat if no decay fits better.
    """
    weights = weights / weights.sum()
    mean = weights @ target

    def fit_at(log_half_life: float) -> tuple[float, float, float]:
        """Return the loss less that of a constant, ``near - floor``, and the floor."""
        remaining = np.exp2(-excess_lags / np.exp(log_half_life))
        centred = remaining - weights @ remaining
        height = (weights * centred) @ target / (weights @ centred**2)
        floor = mean - height * (weights @ remaining)
        if floor < lowest or not free_floor:
            height = (weights * remaining) @ (target - lowest) / (weights @ remaining**2)
            floor = lowest
        change = floor + height * remaining - mean
        loss = weights @ (change * (change - 2 * (target - mean)))
        return (loss if height > 0 else 0.0), height, floor

    quickest, slowest = excess_lags[excess_lags > 0].min() / 15, 1000 * excess_lags.max()
    grid = np.log(np.geomspace(quickest, slowest, _GRID_POINTS))
    best = int(np.argmin([fit_at(point)[0] for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    optimum = optimize.minimize_scalar(
        lambda point: fit_at(point)[0], bounds=bounds, options={"xatol": 1e-10}
    )
    loss, height, floor = fit_at(optimum.x)
    if not loss < -1e-14:
        return float(mean), float(mean), np.inf
    return float(floor + height), float(floor), float(np.exp(optimum.x))


class Decay(NamedTuple):
    """A fitted curve, how many parameters it has, and whether counts were smoothed."""

    curve: DecayCurve
    n_params: int
    smoothed: bool


def fit_decay(tables: FloatArray, lags: FloatArray) -> Decay:
    """Fit a decay curve to (G, J, J) tables at these lags, taking them as independent.

    Each step fits the curve to the tables' working responses, by least squares. The
    floor is at least zero, or the uniform estimate if that is lower.
    """
    nonempty = tables.any(axis=(1, 2))
    tables, longest = tables[nonempty], lags[nonempty].max()
    lags = (lags[nonempty] / longest).round(10)
    # A rare lag does not get an odds ratio of its own.
    order = np.argsort(lags)
    pairs = np.cumsum(tables.sum(axis=(1, 2))[order])
    enough = pairs >= min(_LEAST_PAIRS, pairs[-1] / 4) * (1 - 1e-9)
    shortest = lags[order][np.argmax(enough)]
    excess_lags = np.maximum(lags - shortest, 0)
    n_params = min(len(np.unique(excess_lags)), 3)

    log_odds, smoothed = estimate_log_odds(tables, Scores(), "joint")
    uniform = float(log_odds[0, 0, 0])
    curve = DecayCurve(uniform, uniform, np.inf, shortest)
    if n_params > 1:
        if not concordance(tables[excess_lags == 0])[1].any():
            smoothed |= excess_lags == 0
        tables = tables + smoothed[:, None, None] * pseudo_counts(tables)
        curve = _ascend(tables, lags, curve, n_params > 2)
    curve = curve._replace(half_life=curve.half_life * longest, shortest=shortest * longest)
    return Decay(curve, n_params, bool(smoothed.any()))


def _ascend(
    tables: FloatArray, lags: FloatArray, curve: DecayCurve, free_floor: bool
) -> DecayCurve:
    """Maximise the likelihood from a flat curve, shortening any step that lowers it."""
    excess_lags = np.maximum(lags - curve.shortest, 0)
    lowest = min(curve.floor, 0.0)
    profile = _profile(tables, curve.at(lags))
    length = 1.0
    for _ in range(_MAXITER):
        target = curve.at(lags) + length * profile.score / profile.information
        nearest = _nearest_curve(
            excess_lags, target, profile.information, lowest, free_floor
        )
        trial = DecayCurve(*nearest, curve.shortest)
        if np.abs(trial.at(lags) - curve.at(lags)).max() < _TOLERANCE:
            return trial
        trial_profile = _profile(tables, trial.at(lags))
        if trial_profile.loglike >= profile.loglike - 1e-10 * abs(profile.loglike):
            curve, profile, length = trial, trial_profile, 1.0
        else:
            length /= 3
    return curve
