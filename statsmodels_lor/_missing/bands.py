"""A scale of many values is imputed in two steps: the band, and then a value within it."""

from dataclasses import dataclass

import numpy as np

from .._data.sample import bands_of
from .._typing import FloatArray, IntArray

# Longer scales are banded. Fifteen bands lose under 0.5% of the variance of the ranks.
_MOST_CATEGORIES, _BANDS = 20, 15
# A band should average at least this many responses for each arm and visit.
_LEAST_IN_A_CELL = 2


@dataclass(frozen=True)
class Bands:
    """The (clusters, visits) codes with -1 for those missed, and each category's band."""

    codes: IntArray
    of_category: IntArray

    @classmethod
    def of(
        cls,
        codes: IntArray,
        n_categories: int,
        ordinal: bool,
        n_arms: int,
        apart: int | None = None,
    ) -> "Bands":
        """Group adjacent categories into bands. A short or nominal scale is not grouped.

        A common value, such as a spike at zero, counts for no more than one band's share.
        The category ``apart`` has a band to itself.
        """
        if not ordinal or n_categories <= _MOST_CATEGORIES:
            return cls(codes, np.arange(n_categories))
        sizes = np.bincount(codes[codes >= 0]).astype(float)
        for _ in range(_BANDS):
            least = _LEAST_IN_A_CELL * n_arms * codes.shape[1]
            sizes = np.minimum(sizes, max(sizes.sum() / _BANDS, least))
        count = int(np.clip(sizes.sum() / least, _BANDS // 3, _BANDS))
        starts = np.diff(bands_of(np.arange(n_categories), count, sizes)) > 0
        if apart is not None:
            starts[max(apart - 1, 0) : apart + 1] = True
        return cls(codes, np.r_[0, np.cumsum(starts)])

    @property
    def count(self) -> int:
        return int(self.of_category[-1]) + 1

    @property
    def merges_categories(self) -> bool:
        return self.count < len(self.of_category)

    @property
    def banded(self) -> IntArray:
        """The (clusters, visits) band of each response, with -1 for those missed."""
        return np.where(self.codes < 0, -1, self.of_category[self.codes])

    def band_of(self, category: int | None) -> int | None:
        return None if category is None else int(self.of_category[category])

    def values(
        self, completed: IntArray, arm: IntArray, followed: IntArray, uniforms: FloatArray
    ) -> IntArray:
        """Return the (clusters, visits) categories, given the ``completed`` bands.

        A missed response copies a donor in its band, at the same visit and in the arm that
        it ``followed``. Donors from other arms and visits get a total weight of about one.
        The donors' own ``uniforms`` give them the weights of a Bayesian bootstrap.
        """
        codes, observed = self.codes.copy(), self.codes >= 0
        visits = np.arange(codes.shape[1])
        cell = np.where(observed, arm[:, None], followed) * len(visits) + visits
        weights = -np.log1p(-uniforms)
        for band in range(self.count):
            donors = observed & (completed == band)
            recipients = ~observed & (completed == band)
            values, cells = self.codes[donors], cell[donors]
            for target in np.unique(cell[recipients]):
                drawing = recipients & (cell == target)
                closeness = np.where(cells == target, 1, 1 / len(values))
                totals = np.cumsum(weights[donors] * closeness)
                chosen = np.searchsorted(totals, uniforms[drawing] * totals[-1])
                codes[drawing] = values[chosen]
        return codes
