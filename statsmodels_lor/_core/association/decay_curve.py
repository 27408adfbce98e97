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

#: A lag is estimated from at least so many pairs of responses.
_LEAST_PAIRS = 30
_MOST_CLASSES = 40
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
        left = np.exp2(-np.maximum(lags - self.shortest, 0) / self.half_life)
        return self.floor + (self.near - self.floor) * left


def lag_tables(
    batches: Sequence[IntArray],
    codes: IntArray,
    times: FloatArray,
    n_categories: int,
    weights: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The (classes, J, J) counts of the pairs in classes of lags, and their mean lags.

    Batches and weights are as in `pair_tables`; the weights should average one.
    """
    longest = max(float((times[rows[-1]] - times[rows[0]]).max()) for rows in batches)
    counts, sums = np.zeros(LAG_CLASSES * n_categories**2), np.zeros(LAG_CLASSES)
    for rows in batches:
        first, second = (rows[side].ravel() for side in pairs_of(len(rows)))
        lags = times[second] - times[first]
        weight = np.sqrt(weights[first] * weights[second])
        fine = lag_classes(lags, longest)
        cell = (fine * n_categories + codes[first]) * n_categories + codes[second]
        counts += np.bincount(cell, weight, len(counts))
        sums += np.bincount(fine, weight * lags, LAG_CLASSES)
    tables = counts.reshape(-1, n_categories, n_categories)
    starts = _class_starts(tables.sum(axis=(1, 2)))
    tables = np.add.reduceat(tables, starts)
    return tables, np.add.reduceat(sums, starts) / tables.sum(axis=(1, 2))


def _class_starts(sizes: FloatArray) -> list[int]:
    """Where classes start, if neighbours are merged until each has enough pairs."""
    least = max(_LEAST_PAIRS, sizes.sum() / _MOST_CLASSES) * (1 - 1e-9)
    starts, held = [0], 0.0
    for at, size in enumerate(sizes):
        held += size
        if held >= least:
            starts.append(at + 1)
            held = 0.0
    return starts[:-1] or [0]


class _Profile(NamedTuple):
    """The log likelihood, and each table's score and information for its odds ratio."""

    loglike: float
    score: FloatArray
    information: FloatArray


def _profile(tables: FloatArray, log_odds: FloatArray) -> _Profile:
    """Fit the margins of (G, J, J) tables, at a (G,) log odds ratio for each."""
    rows, columns = tables.sum(axis=2), tables.sum(axis=1)
    trace = 1e-12 * rows.sum(axis=1, keepdims=True)  # Keeps an empty margin positive.
    kernel = uniform_kernel(log_odds[None], tables.shape[-1])
    margins = (rows + trace).T[:, None], (columns + trace).T[:, None]
    fitted = fit_margins(kernel, *margins, 1e-11, IPF_MAXITER).tables[:, :, 0]
    fitted = np.maximum(fitted.transpose(2, 0, 1), 1e-300)

    # The odds ratio multiplies the product of the scores. The information is the sum of
    # squares of what is left of that product once rows and columns are regressed out.
    scores = np.arange(tables.shape[-1]) - (tables.shape[-1] - 1) / 2
    product = np.outer(scores, scores)
    given_row = fitted / fitted.sum(axis=2, keepdims=True)
    centred = product - (given_row * product).sum(axis=2, keepdims=True)
    by_column = (fitted * centred).sum(axis=1)
    gram = np.eye(len(scores)) * (fitted.sum(axis=1) + 1e3 * trace)[:, None]
    gram -= fitted.swapaxes(1, 2) @ given_row
    effects = np.linalg.solve(gram, by_column[..., None])[..., 0]
    information = (fitted * centred**2).sum(axis=(1, 2)) - (effects * by_column).sum(axis=1)
    return _Profile(
        float((tables * np.log(fitted)).sum()),
        ((tables - fitted) * product).sum(axis=(1, 2)),
        np.maximum(information, 1e3 * trace[:, 0]),
    )


def _nearest_curve(
    beyond: FloatArray, target: FloatArray, weights: FloatArray, lowest: float, free: bool
) -> tuple[float, float, float]:
    """(near, floor, half-life) by weighted least squares, with near >= floor >= lowest.

    ``beyond`` are the lags less the shortest. Unless ``free``, the floor is ``lowest``.
    """
    weights = weights / weights.sum()
    mean = weights @ target

    def at(log_half_life: float) -> tuple[float, float, float]:
        """The loss less that of a constant, the height and the floor."""
        left = np.exp2(-beyond / np.exp(log_half_life))
        centred = left - weights @ left
        height = (weights * centred) @ target / (weights @ centred**2)
        floor = mean - height * (weights @ left)
        if floor < lowest or not free:
            height = (weights * left) @ (target - lowest) / (weights @ left**2)
            floor = lowest
        change = floor + height * left - mean
        loss = weights @ (change * (change - 2 * (target - mean)))
        return (loss if height > 0 else 0.0), height, floor

    quickest, slowest = beyond[beyond > 0].min() / 15, 1000 * beyond.max()
    grid = np.log(np.geomspace(quickest, slowest, _GRID_POINTS))
    best = int(np.argmin([at(point)[0] for point in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(
        lambda point: at(point)[0], bounds=bounds, options={"xatol": 1e-10}
    )
    loss, height, floor = at(found.x)
    if not loss < -1e-14:
        return float(mean), float(mean), np.inf
    return float(floor + height), float(floor), float(np.exp(found.x))


class Decay(NamedTuple):
    """The curve, how many parameters the lags identify, and whether it was smoothed."""

    curve: DecayCurve
    n_params: int
    smoothed: bool


def fit_decay(tables: FloatArray, lags: FloatArray) -> Decay:
    """Fit (G, J, J) tables with these lags, as if the tables were independent.

    Each step fits the curve to the tables' working responses, by least squares. The
    floor is at least zero, or the uniform estimate if that is lower.
    """
    seen = tables.any(axis=(1, 2))
    tables, unit = tables[seen], lags[seen].max()
    lags = (lags[seen] / unit).round(10)
    # A rare lag does not get an odds ratio of its own.
    order = np.argsort(lags)
    pairs = np.cumsum(tables.sum(axis=(1, 2))[order])
    enough = pairs >= min(_LEAST_PAIRS, pairs[-1] / 4) * (1 - 1e-9)
    shortest = lags[order][np.argmax(enough)]
    beyond = np.maximum(lags - shortest, 0)
    n_params = min(len(np.unique(beyond)), 3)

    log_odds, smoothed = estimate_log_odds(tables, Scores(), "joint")
    uniform = float(log_odds[0, 0, 0])
    curve = DecayCurve(uniform, uniform, np.inf, shortest)
    if n_params > 1:
        if not concordance(tables[beyond == 0])[1].any():
            smoothed |= beyond == 0
        tables = tables + smoothed[:, None, None] * pseudo_counts(tables)
        curve = _ascend(tables, lags, curve, n_params > 2)
    curve = curve._replace(half_life=curve.half_life * unit, shortest=shortest * unit)
    return Decay(curve, n_params, bool(smoothed.any()))


def _ascend(
    tables: FloatArray, lags: FloatArray, curve: DecayCurve, free: bool
) -> DecayCurve:
    """Climb from the uniform estimate, shortening a step that lowers the likelihood."""
    beyond, lowest = np.maximum(lags - curve.shortest, 0), min(curve.floor, 0.0)
    here, length = _profile(tables, curve.at(lags)), 1.0
    for _ in range(_MAXITER):
        target = curve.at(lags) + length * here.score / here.information
        nearest = _nearest_curve(beyond, target, here.information, lowest, free)
        trial = DecayCurve(*nearest, curve.shortest)
        if np.abs(trial.at(lags) - curve.at(lags)).max() < _TOLERANCE:
            return trial
        there = _profile(tables, trial.at(lags))
        if there.loglike >= here.loglike - 1e-10 * abs(here.loglike):
            curve, here, length = trial, there, 1.0
        else:
            length /= 3
    return curve
