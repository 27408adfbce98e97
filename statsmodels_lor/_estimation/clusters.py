"""Which rows form each cluster, and batches of clusters of one size."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._typing import FloatArray, IntArray

# Numbers that the arrays of one batch may hold.
_BATCH_NUMBERS = 2_400_000


@dataclass(frozen=True)
class Batch:
    """n clusters of m rows: their numbers (n,) and rows (m, n), in time order."""

    clusters: IntArray
    rows: IntArray


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster and occasion, both numbered from zero."""

    cluster: IntArray
    occasion: IntArray

    @cached_property
    def sizes(self) -> IntArray:
        return np.bincount(self.cluster)

    @property
    def count(self) -> int:
        return len(self.sizes)

    @property
    def typical_size(self) -> float:
        """The mean size of the cluster that a row is in."""
        return float(self.sizes @ self.sizes / len(self.cluster))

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

    def batches(self, numbers: Callable[[int], int] = lambda m: m * m) -> list[Batch]:
        """Split into batches, given the numbers that a cluster of m rows takes up.

        Clusters are grouped by size alone, since there can be as many patterns of
        missing occasions as there are clusters.
        """
        starts = np.cumsum(self.sizes) - self.sizes
        batches = []
        for size in np.flatnonzero(np.bincount(self.sizes)).tolist():
            members = np.flatnonzero(self.sizes == size)
            length = max(_BATCH_NUMBERS // numbers(size), 1)
            for part in np.array_split(members, -(-len(members) // length)):
                rows = self.order[starts[part] + np.arange(size)[:, None]]
                batches.append(Batch(part, rows))
        return batches


def positions(cluster: IntArray) -> IntArray:
    """Each row's position among the rows of its cluster."""
    sizes = np.bincount(cluster)
    position = np.empty_like(cluster)
    starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    position[np.argsort(cluster, kind="stable")] = np.arange(len(cluster)) - starts
    return position
