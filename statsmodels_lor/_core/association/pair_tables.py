"""Two-way tables of the responses at pairs of occasions."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from ..._typing import BoolArray, FloatArray, IntArray

#: The number of narrow classes into which `lag_classes` sorts lags.
LAG_CLASSES = 400
# Classes have this width in the logarithm of the lag. It is irrational, so that no lag of
# a regular design falls on an edge, where rounding would place it.
_LOG_WIDTH = np.sqrt(2) / 30


@lru_cache(maxsize=64)
def pairs_of(size: int) -> tuple[IntArray, IntArray]:
    """Return the earlier and later members of the pairs (0, 1), (0, 2), ..., in order."""
    first, second = np.triu_indices(size, 1)
    return first, second


def pair_index(occasions: IntArray, n_occasions: int) -> IntArray:
    """Locate the pairs of (m, n) increasing occasions in ``pairs_of(n_occasions)``."""
    first, second = pairs_of(len(occasions))
    before = occasions * (2 * n_occasions - occasions - 3) // 2 - 1
    return before[first] + occasions[second]


def lag_classes(lags: FloatArray, longest: float) -> IntArray:
    """Return each lag's class on a log scale. The last class holds ``longest``."""
    below = np.log(longest / np.maximum(lags, 1e-30 * longest)) / _LOG_WIDTH
    return LAG_CLASSES - 1 - np.minimum(below, LAG_CLASSES - 1).astype(np.intp)


def pair_tables(
    batches: Iterable[IntArray],
    codes: IntArray,
    occasions: IntArray,
    n_categories: int,
    weights: FloatArray | None = None,
) -> FloatArray:
    """Cross-tabulate each pair of occasions, as (pairs, J, J), the earlier in the rows.

    Each batch holds the (m, n) row numbers of n clusters, in time order. A pair of
    responses counts with the geometric mean of their weights.
    """
    n_occasions = int(occasions.max()) + 1
    counts = np.zeros(n_occasions * (n_occasions - 1) // 2 * n_categories**2)
    for rows in batches:
        first, second = pairs_of(len(rows))
        response = codes[rows]
        cell = pair_index(occasions[rows], n_occasions) * n_categories + response[first]
        cell = cell * n_categories + response[second]
        weight = None
        if weights is not None:
            weight = np.sqrt(weights[rows[first]] * weights[rows[second]]).ravel()
        counts += np.bincount(cell.ravel(), weight, len(counts))
    return counts.reshape(-1, n_categories, n_categories)


def pooled_table(
    clusters: IntArray,
    codes: IntArray,
    n_categories: int,
    weights: FloatArray | None = None,
) -> FloatArray:
    """Count all pairs within clusters, in both orders, as one (1, J, J) table."""
    cell = clusters * n_categories + codes
    length = (int(clusters.max()) + 1) * n_categories

    def by_cluster(values: FloatArray | None) -> FloatArray:
        return np.bincount(cell, values, length).reshape(-1, n_categories).astype(float)

    totals = by_cluster(None if weights is None else np.sqrt(weights))
    table = totals.T @ totals
    agreeing = (totals**2 - by_cluster(weights)) * (by_cluster(None) > 1)
    np.fill_diagonal(table, agreeing.sum(axis=0))
    return table[None]


def concordance(tables: FloatArray) -> tuple[BoolArray, BoolArray]:
    """Return whether each (..., J, J) table has a concordant pair, and a discordant one."""

    def concordant(occupied: BoolArray) -> BoolArray:
        earlier = np.logical_or.accumulate(np.logical_or.accumulate(occupied, -1), -2)
        return np.asarray((earlier[..., :-1, :-1] & occupied[..., 1:, 1:]).any((-2, -1)))

    return concordant(tables > 0), concordant(tables[..., ::-1] > 0)


def score_basis(n_categories: int) -> FloatArray:
    """Return the (J, K) matrix that maps steps between neighbours to centred scores."""
    cumulative = np.tri(n_categories, n_categories - 1, -1)
    return np.asarray(cumulative - cumulative.mean(axis=0))


def interaction(log_odds: FloatArray) -> FloatArray:
    """Return the centred (..., J, J) log table with these (..., K, K) log odds ratios."""
    basis = score_basis(log_odds.shape[-1] + 1)
    return basis @ log_odds @ basis.T


def local_log_odds(log_tables: FloatArray) -> FloatArray:
    """Return the (..., K, K) log local odds ratios of (..., J, J) log tables."""
    return np.diff(np.diff(log_tables, axis=-1), axis=-2)
