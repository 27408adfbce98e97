"""Which rows form each cluster, and batches of clusters of one size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import FloatArray, IntArray

# The most array entries that one batch may take up.
_BATCH_NUMBERS = 2_400_000


def mean_weight(weights: FloatArray | None, copies: FloatArray | None = None) -> float:
    """Return the mean of the positive weights, counting copies, or 1 without weights."""
    if weights is None:
        return 1.0
    positive = weights > 0
    return float(
        np.average(weights[positive], weights=None if copies is None else copies[positive])
    )


@dataclass(frozen=True)
class Batch:
    """A batch of n clusters of m rows each.

    ``clusters`` (n,) are their numbers, and ``rows`` (m, n) their rows in time order.
    ``copies`` (n,) says how many identical clusters each stands for; None means one.
    """

    clusters: IntArray
    rows: IntArray
    copies: FloatArray | None = None

    def counted(self, values: FloatArray) -> FloatArray:
        """Multiply (..., n) values by the copies, so that a sum counts every copy."""
        return values if self.copies is None else values * self.copies

    def sqrt_weighted(self, values: FloatArray) -> FloatArray:
        """Multiply (..., n) values by ``sqrt(copies)``, for use in a sum of squares."""
        return values if self.copies is None else values * np.sqrt(self.copies)


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster and occasion, both numbered from zero.

    Counted clusters each stand for several identical ``copies``. ``firsts`` then has the
    number of each one's first copy among all the copies, and is increasing.
    """

    cluster: IntArray
    occasion: IntArray
    copies: FloatArray | None = None
    firsts: IntArray | None = None

    @classmethod
    def with_counts(
        cls, cluster: IntArray, occasion: IntArray, copies: FloatArray
    ) -> "Clusters":
        """Build counted clusters, numbering the copies of each one consecutively."""
        return cls(cluster, occasion, copies, (np.cumsum(copies) - copies).astype(np.intp))

    @cached_property
    def row_copies(self) -> FloatArray | None:
        """The copies of each row's cluster, or None unless the clusters are counted."""
        return None if self.copies is None else self.copies[self.cluster]

    def total(self, values: FloatArray | IntArray) -> float:
        """Return the sum of one value per cluster, counting every copy."""
        return float(values.sum() if self.copies is None else values @ self.copies)

    @property
    def n_copies(self) -> int:
        """The number of clusters, counting every copy."""
        return self.count if self.copies is None else int(self.copies.sum())

    @cached_property
    def n_responses(self) -> int:
        """The number of rows, counting every copy."""
        return int(self.total(self.sizes))

    def counted(self, weights: FloatArray | None) -> FloatArray | None:
        """Return each row's weight times its copies, or None if there are neither."""
        if self.row_copies is None or weights is None:
            return self.row_copies if weights is None else weights
        return weights * self.row_copies

    def mean_weight(self, weights: FloatArray | None) -> float:
        """Return the mean of the rows' positive weights, or 1 without weights."""
        return mean_weight(weights, self.row_copies)

    def mean(self, values: FloatArray) -> float:
        """Return the mean of one value per row, counting every copy."""
        return float(np.average(values, weights=self.row_copies))

    def sqrt_weighted(self, values: FloatArray, centred: bool = False) -> FloatArray:
        """Multiply (clusters, k) values by ``sqrt(copies)``, for use in a sum of squares.

        If ``centred``, their mean over all the copies is subtracted first.
        """
        if centred:
            values = values - np.average(values, axis=0, weights=self.copies)
        return values if self.copies is None else values * np.sqrt(self.copies)[:, None]

    def among_all(self, numbers: IntArray) -> IntArray:
        """Convert numbers of counted clusters to the numbers of their first copies."""
        return numbers if self.firsts is None else self.firsts[numbers]

    def among_counted(self, numbers: IntArray) -> IntArray:
        """Convert numbers of first copies to the numbers of their counted clusters."""
        return numbers if self.firsts is None else np.searchsorted(self.firsts, numbers)

    @cached_property
    def sizes(self) -> IntArray:
        """The number of rows in each cluster."""
        return np.bincount(self.cluster)

    @property
    def count(self) -> int:
        """The number of clusters, not counting copies."""
        return len(self.sizes)

    @property
    def size_counts(self) -> list[int]:
        """How many clusters have 0, 1, 2, ... rows."""
        return list(map(int, np.bincount(self.sizes, self.copies)))

    @property
    def typical_size(self) -> float:
        """The mean, over the rows, of the size of the row's cluster."""
        return self.total(self.sizes**2) / self.n_responses

    @cached_property
    def n_occasions(self) -> int:
        return int(self.occasion.max()) + 1

    @cached_property
    def order(self) -> IntArray:
        """The row numbers, sorted by cluster and then by occasion."""
        return np.argsort(self.cluster * self.n_occasions + self.occasion, kind="stable")

    def varies(self, values: FloatArray) -> bool:
        """Return whether one value per row differs within any cluster."""
        per_cluster = np.empty(self.count)
        per_cluster[self.cluster] = values
        return not np.allclose(values, per_cluster[self.cluster], rtol=1e-9, atol=0)

    def batches(
        self,
        numbers: Callable[[int], int] = lambda m: m * m,
        chosen: IntArray | None = None,
    ) -> list[Batch]:
        """Split the clusters, or only those ``chosen``, into batches that bound memory.

        ``numbers(m)`` is how many array entries a cluster of m rows takes up. Clusters are
        grouped by size alone, since there can be as many patterns of missing occasions as
        there are clusters.
        """
        starts = np.cumsum(self.sizes) - self.sizes
        batches, chosen = [], np.arange(self.count) if chosen is None else chosen
        sizes = self.sizes[chosen]
        for size in np.flatnonzero(np.bincount(sizes)).tolist():
            members = chosen[sizes == size]
            length = max(_BATCH_NUMBERS // numbers(size), 1)
            for part in np.array_split(members, -(-len(members) // length)):
                rows = self.order[starts[part] + np.arange(size)[:, None]]
                copies = None if self.copies is None else self.copies[part]
                batches.append(Batch(part, rows, copies))
        return batches


def positions(cluster: IntArray) -> IntArray:
    """Return each row's position, from zero, among the rows of its cluster."""
    sizes = np.bincount(cluster)
    position = np.empty_like(cluster)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    position[np.argsort(cluster, kind="stable")] = np.arange(len(cluster)) - starts
    return position
