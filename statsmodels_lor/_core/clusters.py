"""Which rows form each cluster, and batches of clusters of one size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import FloatArray, IntArray

# Numbers that the arrays of one batch may hold.
_BATCH_NUMBERS = 2_400_000


def mean_weight(weights: FloatArray | None, copies: FloatArray | None = None) -> float:
    """The unit of some weights. Rows of no weight are not there."""
    if weights is None:
        return 1.0
    there = weights > 0
    return float(
        np.average(weights[there], weights=None if copies is None else copies[there])
    )


@dataclass(frozen=True)
class Batch:
    """n clusters of m rows: their numbers (n,) and rows (m, n), in time order.

    ``copies`` are as in `Clusters`.
    """

    clusters: IntArray
    rows: IntArray
    copies: FloatArray | None = None

    def counted(self, values: FloatArray) -> FloatArray:
        """(..., n) values whose sum is that over all the copies."""
        return values if self.copies is None else values * self.copies

    def sqrt_weighted(self, values: FloatArray) -> FloatArray:
        """(..., n) values whose sum of squares is that over all the copies."""
        return values if self.copies is None else values * np.sqrt(self.copies)


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster and occasion, both numbered from zero.

    In a table, each cluster stands for so many identical ``copies``. ``firsts`` then has
    the number that its first copy has among all of them, and is increasing.
    """

    cluster: IntArray
    occasion: IntArray
    copies: FloatArray | None = None
    firsts: IntArray | None = None

    @classmethod
    def with_counts(
        cls, cluster: IntArray, occasion: IntArray, copies: FloatArray
    ) -> "Clusters":
        """A table in which the copies of each cluster are numbered in a row."""
        return cls(cluster, occasion, copies, (np.cumsum(copies) - copies).astype(np.intp))

    @cached_property
    def row_copies(self) -> FloatArray | None:
        return None if self.copies is None else self.copies[self.cluster]

    def total(self, values: FloatArray | IntArray) -> float:
        """The sum over all the copies of a value for each cluster."""
        return float(values.sum() if self.copies is None else values @ self.copies)

    @property
    def n_copies(self) -> int:
        """The number of clusters that these stand for."""
        return self.count if self.copies is None else int(self.copies.sum())

    @cached_property
    def n_responses(self) -> int:
        """The number of rows that these stand for."""
        return int(self.total(self.sizes))

    def counted(self, weights: FloatArray | None) -> FloatArray | None:
        """The rows' weights, if any, times their copies."""
        if self.row_copies is None or weights is None:
            return self.row_copies if weights is None else weights
        return weights * self.row_copies

    def mean_weight(self, weights: FloatArray | None) -> float:
        return mean_weight(weights, self.row_copies)

    def mean(self, values: FloatArray) -> float:
        """The mean of a value for each row."""
        return float(np.average(values, weights=self.row_copies))

    def sqrt_weighted(self, values: FloatArray, centred: bool = False) -> FloatArray:
        """From (clusters, k) values, rows with the sums of squares of all the copies."""
        if centred:
            values = values - np.average(values, axis=0, weights=self.copies)
        return values if self.copies is None else values * np.sqrt(self.copies)[:, None]

    def among_all(self, numbers: IntArray) -> IntArray:
        """The numbers of some clusters' first copies."""
        return numbers if self.firsts is None else self.firsts[numbers]

    def among_counted(self, numbers: IntArray) -> IntArray:
        """The inverse of `among_all`."""
        return numbers if self.firsts is None else np.searchsorted(self.firsts, numbers)

    @cached_property
    def sizes(self) -> IntArray:
        return np.bincount(self.cluster)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @property
    def size_counts(self) -> list[int]:
        """How many clusters have 0, 1, 2, ... rows."""
        return list(map(int, np.bincount(self.sizes, self.copies)))

    @property
    def typical_size(self) -> float:
        """The mean size of the cluster that a row is in."""
        return self.total(self.sizes**2) / self.n_responses

    @cached_property
    def n_occasions(self) -> int:
        return int(self.occasion.max()) + 1

    @cached_property
    def order(self) -> IntArray:
        """The rows sorted by cluster, then by occasion."""
        return np.argsort(self.cluster * self.n_occasions + self.occasion, kind="stable")

    def varies(self, values: FloatArray) -> bool:
        """Whether some cluster has two different values."""
        one = np.empty(self.count)
        one[self.cluster] = values
        return not np.allclose(values, one[self.cluster], rtol=1e-9, atol=0)

    def batches(
        self,
        numbers: Callable[[int], int] = lambda m: m * m,
        chosen: IntArray | None = None,
    ) -> list[Batch]:
        """Split into batches, given the numbers that a cluster of m rows takes up.

        Clusters are grouped by size alone, since there can be as many patterns of
        missing occasions as there are clusters. Only the ``chosen`` are taken, if any are.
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
    """Each row's position among the rows of its cluster."""
    sizes = np.bincount(cluster)
    position = np.empty_like(cluster)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    position[np.argsort(cluster, kind="stable")] = np.arange(len(cluster)) - starts
    return position
