"""A scale of many values is imputed in two steps: the band, and then a value within it."""

from dataclasses import dataclass

import numpy as np

from .._data.sample import bands_of
from .._typing import FloatArray, IntArray

# Grouping into so many bands loses under half a percent of the variance of the ranks.
_MOST_CATEGORIES, _BANDS = 20, 15
# A band of rarer values should have so many responses for each arm and visit.
_LEAST_IN_A_CELL = 2


@dataclass(frozen=True)
class Bands:
    """The (clusters, visits) codes with -1 for those missed, and each category's band."""

    codes: IntArray
    of_category: IntArray

    @classmethod
    def of(cls, codes: IntArray, n_categories: int, ordinal: bool, n_arms: int) -> "Bands":
        """On a short or a nominal scale, each category is a band.

        A common value, such as a spike at zero, takes up one band and leaves the others.
        """
        if not ordinal or n_categories <= _MOST_CATEGORIES:
            return cls(codes, np.arange(n_categories))
        sizes = np.bincount(codes[codes >= 0]).astype(float)
        for _ in range(_BANDS):
            least = _LEAST_IN_A_CELL * n_arms * codes.shape[1]
            sizes = np.minimum(sizes, max(sizes.sum() / _BANDS, least))
        count = int(np.clip(sizes.sum() / least, _BANDS // 3, _BANDS))
        return cls(codes, bands_of(np.arange(n_categories), count, sizes))

    @property
    def count(self) -> int:
        return int(self.of_category[-1]) + 1

    @property
    def merges(self) -> bool:
        return self.count < len(self.of_category)

    @property
    def banded(self) -> IntArray:
        """The `codes` as bands."""
        return np.where(self.codes < 0, -1, self.of_category[self.codes])

    def values(
        self, completed: IntArray, arm: IntArray, followed: IntArray, uniforms: FloatArray
    ) -> IntArray:
        """From completed bands to categories, each drawn from the responses in its band.

        The donors are those at the same visit, in the ``arm`` that a missed visit
        ``followed``. The band's other responses together count as one more. The
        ``uniforms`` of the responses give them the weights of a Bayesian bootstrap.
        """
        codes, seen = self.codes.copy(), self.codes >= 0
        visits = np.arange(codes.shape[1])
        cell = np.where(seen, arm[:, None], followed) * len(visits) + visits
        weights = -np.log1p(-uniforms)
        for band in range(self.count):
            donors, takers = seen & (completed == band), ~seen & (completed == band)
            values, cells, own = self.codes[donors], cell[donors], weights[donors]
            for one in np.unique(cell[takers]):
                drawing = takers & (cell == one)
                ends = np.cumsum(own * np.where(cells == one, 1, 1 / len(own)))
                codes[drawing] = values[np.searchsorted(ends, uniforms[drawing] * ends[-1])]
        return codes
