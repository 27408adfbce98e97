"""Build a batch's weight matrices: dense, or from low-rank features if that is faster."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._typing import FloatArray, IntArray
from ..association.joint import JointDistribution, WarmStart
from ..association.shift_correlations import Shift
from ..clusters import Batch
from ..marginal.coding import ResponseCoding
from ..marginal.links import MultinomialLink
from ..stacks import factor_and_solve
from .blocks import InvalidMean
from .low_rank import Features, safe_low_rank
from .matrices import IDENTITY, Dense, WeightMatrices
from .nystrom import ChebyshevSeries, by_landmarks
from .shift_matrices import shift_numbers
from .weight_matrix import correlation, largest_whole, safe_factor

#: The cluster sizes from which features save time: by a series, and by landmarks.
SERIES_SIZE, LANDMARK_SIZE = 20, 100
#: A series costs about as much to find as this many joint tables.
SERIES_PAIRS = 15_000
# The greatest error in an entry of V.
_TOLERANCE = 3e-8
# Errors add up in a large cluster, so one entry gets this share of the error allowed.
_ENTRY_SHARE = 0.1
_MOST_LANDMARKS = 200
# The most array entries in the blocks between the landmarks and all responses.
_LANDMARK_NUMBERS = 100_000_000
# The most array entries that all batches together may keep as warm starts.
_MEMORY_NUMBERS = 40_000_000


class BatchMatrices(NamedTuple):
    """A batch's V, how many were shrunk, and how many joint tables missed their margins."""

    matrices: WeightMatrices = IDENTITY
    n_shrunk: int = 0
    n_unsolved: int = 0


def matrix_numbers(
    joint: JointDistribution | Shift | None, size: int, n_categories: int
) -> int:
    """Estimate the array entries in the V of one cluster of ``size`` responses."""
    dense = (size * n_categories) ** 2
    if size < SERIES_SIZE:  # Small clusters keep their batches under every association.
        return dense
    if isinstance(joint, Shift):
        return shift_numbers(joint, size)
    if joint is None or joint.exchangeable is None:
        return 0 if joint is None else dense
    # If the features fail, the dense matrices must still fit in memory.
    return max(dense // 10, 100 * size * n_categories)


def _tolerance(accuracy: float) -> float:
    """Return the error allowed in one entry of V, for this relative error overall."""
    return max(_ENTRY_SHARE * accuracy, _TOLERANCE)


class WorkingCovariance:
    """Builds each batch's weight matrices under one association, and keeps warm starts."""

    def __init__(
        self,
        joint: JointDistribution,
        floor: float,
        link: MultinomialLink,
        batches: list[Batch],
    ) -> None:
        self.joint, self.floor, self.link, self.batches = joint, floor, link, batches
        pairs = np.array([b.rows.size * (len(b.rows) - 1) // 2 for b in batches])
        self._memory = [WarmStart() for _ in batches]
        self._keeps_tables = np.cumsum(pairs) * link.n_categories < _MEMORY_NUMBERS
        large = [i for i, batch in enumerate(batches) if len(batch.rows) >= SERIES_SIZE]
        saves_time = joint.exchangeable is not None and pairs[large].sum() >= SERIES_PAIRS
        self._large = large if saves_time else []
        self._series: tuple[object, ChebyshevSeries | None] = None, None

    def prepare(
        self, point: bytes, predictors: Callable[[int], FloatArray], accuracy: float
    ) -> None:
        """Fit the Chebyshev series of the features, if the linear predictors are parallel.

        ``predictors(index)`` gives a batch's (K, m, n) predictors. ``point`` identifies the
        coordinates, so that the series is fitted only once for each.
        """
        if not self._large or self._series[0] == (point, accuracy):
            return
        assert self.joint.exchangeable is not None
        eta = np.hstack([e.reshape(len(e), -1) for e in map(predictors, self._large)])
        series = None
        if np.ptp(eta - eta[0], axis=1).max() < 1e-10:
            lowest, span = eta[:, eta[0].argmin()], float(np.ptp(eta[0]))
            tolerance = _tolerance(accuracy)
            series = ChebyshevSeries.of(
                self.joint.exchangeable, self.link, lowest, span, tolerance
            )
        self._series = (point, accuracy), series

    def _features(
        self, eta: FloatArray, cells: FloatArray, accuracy: float, required: bool
    ) -> Features | None:
        """Return a batch's (r, K, n m) features, or None if none are found.

        Unless ``required``, also return None where dense matrices would be faster.
        """
        assert self.joint.exchangeable is not None
        (width, size, _), series = eta.shape, self._series[1]
        if series is not None:
            saves_time = 2 * len(series.coefficients.signs) <= size * width
            return series.at(eta[0].T.ravel()) if saves_time or required else None
        if size < LANDMARK_SIZE:
            return None
        most = min(_MOST_LANDMARKS, _LANDMARK_NUMBERS // (eta.size * width))
        return by_landmarks(
            self.joint.exchangeable,
            cells.swapaxes(1, 2).reshape(len(cells), -1),
            _tolerance(accuracy),
            most if required else min(most, size // 6),
        )

    def _count(self, index: int, chosen: IntArray) -> int:
        """Count the ``chosen`` clusters of batch ``index``, with their copies."""
        copies = self.batches[index].copies
        return len(chosen) if copies is None else int(copies[chosen].sum())

    def tables(
        self, index: int, cells: FloatArray, accuracy: float = 0.0
    ) -> tuple[FloatArray, int]:
        """Return the joint tables of batch ``index``, and how many miss their margins."""
        warm_start = self._memory[index] if self._keeps_tables[index] else None
        return self.joint.tables(cells, self.batches[index].rows, accuracy, warm_start)

    def weigh(
        self,
        index: int,
        eta: FloatArray,
        cells: FloatArray,
        coding: ResponseCoding,
        system: FloatArray,
        accuracy: float,
    ) -> BatchMatrices:
        """Return the weight matrices of batch ``index``, shrunk where needed.

        ``eta`` is (K, m, n), and the probabilities ``cells`` (J, m, n). The block's
        ``system`` is whitened along the way if V is dense.
        """
        width, size, count = eta.shape
        if size == 1:
            return BatchMatrices()
        too_large = size > largest_whole(width + 1)
        if index in self._large and (
            features := self._features(eta, cells, accuracy, too_large)
        ):
            features = features._replace(
                values=features.values.reshape(-1, width, count, size)
            )
            if low_rank := safe_low_rank(features, self.floor, self._memory[index]):
                return BatchMatrices(low_rank[0], self._count(index, low_rank[1]))
        if too_large:
            raise ValueError(
                f"The weight matrix of a cluster of {size:,} responses is too large to "
                "form, and has no short form here: the association is too strong for so "
                "many different probabilities, or ipf_maxiter is too small. Use "
                "LORIndependence(), which still gives cluster-robust standard errors."
            )
        tables, unsolved = self.tables(index, cells, accuracy)
        if unsolved and not np.isfinite(tables.sum()):
            raise InvalidMean
        dense = correlation(tables, coding)
        factor, whitened = factor_and_solve(dense, system, width)
        factor, shrunk = safe_factor(dense, width, self.floor, self.joint.proper, factor)
        n_shrunk = self._count(index, shrunk)
        known = None if n_shrunk else (system, whitened)
        return BatchMatrices(Dense(factor, width, known), n_shrunk, unsolved)
