"""How a batch's weight matrices are made: whole, or from features if that is faster."""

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

#: Features pay in clusters of so many responses: by a series, and by landmarks.
SERIES_SIZE, LANDMARK_SIZE = 20, 100
#: A series costs about as much to find as so many tables.
SERIES_PAIRS = 15_000
# The greatest error in an entry of V.
_TOLERANCE = 3e-8
# Errors add up in a large cluster, so an entry gets this share of an accuracy.
_ENTRY_SHARE = 0.1
_MOST_LANDMARKS = 200
_LANDMARK_NUMBERS = 100_000_000
# Numbers that all the batches together may keep from one iteration to the next.
_MEMORY_NUMBERS = 40_000_000


class BatchMatrices(NamedTuple):
    """A batch's matrices, how many were shrunk, and how many tables fell short."""

    matrices: WeightMatrices = IDENTITY
    n_shrunk: int = 0
    n_unsolved: int = 0


def matrix_numbers(
    joint: JointDistribution | Shift | None, size: int, n_categories: int
) -> int:
    """About how many numbers the weight matrix of one cluster takes."""
    whole = (size * n_categories) ** 2
    if size < SERIES_SIZE:  # Small clusters keep their batches under every association.
        return whole
    if isinstance(joint, Shift):
        return shift_numbers(joint, size)
    if joint is None or joint.exchangeable is None:
        return 0 if joint is None else whole
    # If the features fail, the whole matrices must still fit.
    return max(whole // 10, 100 * size * n_categories)


def _tolerance(accuracy: float) -> float:
    return max(_ENTRY_SHARE * accuracy, _TOLERANCE)


class WorkingCovariance:
    """The maker of the weight matrices of some batches, under one association."""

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
        pays = joint.exchangeable is not None and pairs[large].sum() >= SERIES_PAIRS
        self._large = large if pays else []
        self._series: tuple[object, ChebyshevSeries | None] = None, None

    def prepare(
        self, point: bytes, predictors: Callable[[int], FloatArray], accuracy: float
    ) -> None:
        """Find the series at a point, if the large batches' (K, m, n) predictors allow."""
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
        self, eta: FloatArray, cells: FloatArray, accuracy: float, must: bool
    ) -> Features | None:
        """The (r, K, n m) features of a batch, if they pay or ``must`` be used."""
        assert self.joint.exchangeable is not None
        (width, size, _), series = eta.shape, self._series[1]
        if series is not None:
            pays = 2 * len(series.coefficients.signs) <= size * width
            return series.at(eta[0].T.ravel()) if pays or must else None
        if size < LANDMARK_SIZE:
            return None
        most = min(_MOST_LANDMARKS, _LANDMARK_NUMBERS // (eta.size * width))
        return by_landmarks(
            self.joint.exchangeable,
            cells.swapaxes(1, 2).reshape(len(cells), -1),
            _tolerance(accuracy),
            most if must else min(most, size // 6),
        )

    def _count(self, index: int, chosen: IntArray) -> int:
        """How many clusters some of those in a batch stand for."""
        copies = self.batches[index].copies
        return len(chosen) if copies is None else int(copies[chosen].sum())

    def weigh(
        self,
        index: int,
        eta: FloatArray,
        cells: FloatArray,
        contrasts: ResponseCoding,
        system: FloatArray,
        accuracy: float,
    ) -> BatchMatrices:
        """From a batch's (K, m, n) predictors, (J, m, n) probabilities, and block."""
        width, size, count = eta.shape
        if size == 1:
            return BatchMatrices()
        too_large = size > largest_whole(width + 1)
        if index in self._large and (
            found := self._features(eta, cells, accuracy, too_large)
        ):
            found = found._replace(values=found.values.reshape(-1, width, count, size))
            if low_rank := safe_low_rank(found, self.floor, self._memory[index]):
                return BatchMatrices(low_rank[0], self._count(index, low_rank[1]))
        if too_large:
            raise ValueError(
                f"The weight matrix of a cluster of {size:,} responses is too large to "
                "form, and has no short form here: the association is too strong for so "
                "many different probabilities, or ipf_maxiter is too small. Use "
                "LORIndependence(), which still gives cluster-robust standard errors."
            )
        warm_start = self._memory[index] if self._keeps_tables[index] else None
        tables, unsolved = self.joint.tables(
            cells, self.batches[index].rows, accuracy, warm_start
        )
        if unsolved and not np.isfinite(tables.sum()):
            raise InvalidMean
        whole = correlation(tables, contrasts)
        factor, whitened = factor_and_solve(whole, system, width)
        factor, shrunk = safe_factor(whole, width, self.floor, self.joint.proper, factor)
        n_shrunk = self._count(index, shrunk)
        known = None if n_shrunk else (system, whitened)
        return BatchMatrices(Dense(factor, width, known), n_shrunk, unsolved)
