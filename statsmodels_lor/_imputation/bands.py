"""A scale of many values is imputed in two steps: the band, and then a value within it."""

from dataclasses import dataclass

import numpy as np

from .._data.sample import bands_of
from .._typing import FloatArray, IntArray

# Grouping into so many bands loses under half a percent of the variance of the ranks.
_MOST_CATEGORIES, _BANDS = 20, 15


@dataclass(frozen=True)
class Bands:
    """The (clusters, visits) codes with -1 for those missed, and each category's band."""

    codes: IntArray
    of_category: IntArray

    @classmethod
    def of(cls, codes: IntArray, n_categories: int, ordinal: bool) -> "Bands":
        """On a short or a nominal scale, each category is a band."""
        if not ordinal or n_categories <= _MOST_CATEGORIES:
            return cls(codes, np.arange(n_categories))
        return cls(codes, bands_of(codes[codes >= 0], _BANDS))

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

    def values(self, completed: IntArray, uniforms: FloatArray) -> IntArray:
        """From completed bands to categories, each drawn from the responses in its band."""
        seen = np.sort(self.codes[self.codes >= 0])
        sizes = np.bincount(self.of_category[seen])
        starts = np.cumsum(sizes) - sizes
        drawn = seen[starts[completed] + (uniforms * sizes[completed]).astype(np.intp)]
        return np.where(self.codes < 0, drawn, self.codes)
