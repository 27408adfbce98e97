"""Signs that a structure would bias the coefficients.

Odds ratios estimated from a cluster's own responses make its weight matrix depend on its
residuals. With P such parameters and N responses, that biases a coefficient by about
``0.6 P / sqrt(N)`` standard deviations; ``benchmarks/designs.py`` measures it.
"""

import numpy as np

from ..._data.sample import Sample
from ..._typing import BoolArray, FloatArray, IntArray

#: Beyond this `association_load`, the bias costs coverage.
RICH_LOAD = 0.6
#: In simulations, a parameter of estimated scores brings this share of the usual bias.
SCORE_WEIGHT = 2 / 3
# No structure that allows for time has fewer parameters than this.
_FEWEST_PARAMS = 3
# Rows count as sorted if this many changes of response go one way, and few go back.
_LEAST_CHANGES = 10
_STRAY_SHARE = 0.08
_ROWS_READ = 20_000


def association_load(n_params: float, n_responses: float) -> float:
    """Return ``P / sqrt(N)``, which measures the bias from estimating the association."""
    return n_params / float(np.sqrt(n_responses)) if n_responses else 0.0


def is_too_rich(n_params: float, n_responses: float) -> bool:
    """Return whether this many association parameters would bias the coefficients."""
    return n_params > _FEWEST_PARAMS and association_load(n_params, n_responses) > RICH_LOAD


def too_rich_message(name: str, n_params: int, n_responses: float, alternative: str) -> str:
    """Return the message for a structure with too many parameters."""
    return (
        f"{name} is too rich for these data: {n_params} association parameters from "
        f"{n_responses:.0f} responses bias the coefficients, and their intervals cover too "
        f"seldom. Use {alternative}."
    )


def _mostly_forward(forward: int, backward: int, least: int) -> bool:
    """Return whether nearly all changes go forward. A few rows may postdate a sort."""
    return forward >= least and backward <= _STRAY_SHARE * (forward - least)


def _follows_one_order(
    before: IntArray, after: IntArray, size: int, copies: FloatArray | None
) -> bool:
    """Return whether the changes from ``before`` to ``after`` follow one category order."""
    counts = np.bincount(before * size + after, copies, size**2).reshape(size, size)
    np.fill_diagonal(counts, 0)
    up, down = int(np.triu(counts).sum()), int(np.tril(counts).sum())
    if _mostly_forward(max(up, down), min(up, down), _LEAST_CHANGES):
        return True
    if up + down < _LEAST_CHANGES + size**2:
        return False
    # A sort by label has another order. Guess it: the least entered category comes first.
    remaining, backward = list(range(size)), 0
    while remaining:
        part = counts[np.ix_(remaining, remaining)]
        entered = part.sum(axis=0)
        first = int(np.argmin(entered / (entered + part.sum(axis=1) + 1)))
        backward += int(entered[first])
        del remaining[first]
    return _mostly_forward(up + down - backward, backward, _LEAST_CHANGES + size**2)


def sorted_responses(endog: FloatArray, residuals: FloatArray, cluster: IntArray) -> bool:
    """Return whether single responses, listed by cluster, are sorted within clusters.

    Growth is no sign of it if the model explains it, so the residuals must follow too.
    """
    inside = np.diff(cluster) == 0
    changes = np.diff(endog)[inside]
    up, down = int(np.sum(changes > 0)), int(np.sum(changes < 0))
    if not _mostly_forward(max(up, down), min(up, down), _LEAST_CHANGES):
        return False
    drift = np.bincount(cluster[1:][inside], np.diff(residuals)[inside])
    return bool(abs(drift.sum()) > 3 * np.linalg.norm(drift))


def sorted_rows_message(name: str, alternative: str) -> str:
    """Return the message for a structure that takes the order of sorted rows for time."""
    return (
        f"{name} takes the order of the rows for an order in time, but they are sorted by "
        f"the response, which biases the coefficients. Pass time=, or use {alternative}."
    )


def sorted_by_response(sample: Sample, exog: FloatArray) -> bool:
    """Return whether there is no ``time``, and each cluster's rows are sorted by response.

    The rows may first be sorted by discrete covariates.
    """
    if sample.panel.timed:
        return False
    clusters, size = sample.panel.clusters, len(sample.categories)
    order = clusters.order[:_ROWS_READ]
    inside = np.diff(clusters.cluster[order]) == 0
    before, after = order[:-1][inside], order[1:][inside]
    same: BoolArray = exog[before] == exog[after]
    discrete = same.sum(axis=0) > len(same) / 5
    for chosen in slice(None), same[:, discrete].all(axis=1):
        first, second = before[chosen], after[chosen]
        copies = None if clusters.row_copies is None else clusters.row_copies[first]
        if _follows_one_order(sample.codes[first], sample.codes[second], size, copies):
            return True
    return False


def simple_structure(sample: Sample, ordinal: bool) -> str:
    """Return, as text, the call for a structure with few parameters that suits the data."""
    if ordinal:
        fades = sample.panel.timed and sample.panel.ordered
        return "SharedShift(fading=True)" if fades else "SharedShift()"
    if is_too_rich(SCORE_WEIGHT * (len(sample.categories) - 1), sample.n_paired):
        return "LORIndependence()"
    return 'LORTimeExchangeable(method="pooled")'
