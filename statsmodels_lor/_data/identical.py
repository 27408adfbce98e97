"""Find the clusters that are the same in their covariates, or in all but their labels."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._core.clusters import Clusters
from .._core.equations.shared_covariates import Patterns
from .._typing import FloatArray, IntArray
from .intake import Observations
from .limits import LARGE_CLUSTER

# Fewer rows cost less to fit than to compare.
_LEAST_ROWS = 5_000
_ROWS_TRIED = 2_000
# A table pays if it has at most this share of the clusters.
_WORTHWHILE = 0.25
# Patterns of covariates pay if they have on average so many clusters for each category.
_CLUSTERS_IN_A_PATTERN = 2


def _row_kinds(columns: list[FloatArray]) -> IntArray:
    """Number rows so that equal ones have one number. Unequal ones seldom do."""
    rng = np.random.default_rng(0)
    sums = sum(np.einsum("nq,q->n", c, rng.random(c.shape[1])) for c in columns)
    return np.asarray(pd.factorize(sums)[0])


def alike(clusters: Clusters, kinds: IntArray) -> tuple[IntArray, IntArray] | None:
    """Number the clusters by the ``kinds`` of their rows at each occasion.

    This also gives the first cluster of each number, or None if the hashes collide.
    """
    keys = pd.factorize(kinds * clusters.n_occasions + clusters.occasion)[0][clusters.order]
    starts = np.cumsum(clusters.sizes) - clusters.sizes
    hashes = np.random.PCG64(0).random_raw(keys.max() + 1)
    number = pd.factorize(np.add.reduceat(hashes[keys], starts))[0]
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))
    if (clusters.sizes != clusters.sizes[firsts[number]]).any():
        return None
    twins = np.arange(len(keys)) + np.repeat(
        starts[firsts[number]] - starts, clusters.sizes
    )
    return (number, firsts) if (keys == keys[twins]).all() else None


def _repeats(rows: FloatArray, one: IntArray, kinds: IntArray) -> bool:
    """Whether each row is the ``one`` of its kind."""
    distinct, starts = rows[one], range(0, len(rows), _ROWS_TRIED)
    parts = (slice(start, start + _ROWS_TRIED) for start in starts)
    return all((distinct.take(kinds[part], 0) == rows[part]).all() for part in parts)


def covariate_kinds(exog: FloatArray, *further: FloatArray | None) -> IntArray | None:
    """Number the rows by their design and further columns, if many rows have the same."""
    if len(exog) < _LEAST_ROWS:
        return None
    columns = [exog, *(values[:, None] for values in further if values is not None)]
    tried = np.random.default_rng(0).integers(len(exog), size=_ROWS_TRIED)
    if _row_kinds([c[tried] for c in columns]).max() > _ROWS_TRIED / 2:
        return None
    kinds = _row_kinds(columns)
    one = np.empty(kinds.max() + 1, dtype=np.intp)
    one[kinds] = np.arange(len(kinds))
    return kinds if all(_repeats(c, one, kinds) for c in columns) else None


def as_table(data: Observations) -> Observations | None:
    """One of each set of identical clusters with its count, if that saves enough."""
    sample, panel, clusters = data.sample, data.sample.panel, data.sample.panel.clusters
    if clusters.copies is not None or data.excluded is not None:
        return None
    if (kinds := covariate_kinds(data.exog, data.offset, sample.weights)) is None:
        return None
    found = alike(clusters, kinds * len(sample.categories) + sample.codes)
    if found is None or len(found[1]) > _WORTHWHILE * clusters.count:
        return None
    number, firsts = found
    rows = np.flatnonzero((firsts[number] == np.arange(clusters.count))[clusters.cluster])
    table = Clusters(
        number[clusters.cluster[rows]],
        clusters.occasion[rows],
        np.bincount(number).astype(float),
        firsts,
    )
    panel = replace(panel, clusters=table, groups=panel.groups[firsts])
    return replace(data.taken(rows, panel), missed=data.missed)


def covariate_patterns(data: Observations) -> Patterns | None:
    """Those of the clusters, if there are few."""
    sample, clusters = data.sample, data.sample.panel.clusters
    if clusters.sizes.max() > LARGE_CLUSTER:
        return None
    kinds, size = (
        covariate_kinds(data.exog, data.offset, sample.weights),
        len(sample.categories),
    )
    found = None if kinds is None else alike(clusters, kinds)
    if found is None or _CLUSTERS_IN_A_PATTERN * size * len(found[1]) > clusters.count:
        return None
    return Patterns(clusters, *found, sample.codes, size)
