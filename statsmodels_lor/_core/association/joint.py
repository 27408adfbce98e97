"""Joint probabilities of the pairs of responses in a batch of clusters."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._typing import FloatArray, IntArray
from .ipf import Kernel, fit_margins
from .pair_tables import interaction, pair_index, pairs_of

IPF_TOLERANCE = 1e-10
IPF_MAXITER = 500


@dataclass
class WarmStart:
    """What a batch keeps from one iteration to start the next."""

    #: The column scaling v of the batch's joint tables.
    scaling: FloatArray | None = None
    #: The least eigenvalue of each low-rank weight matrix, if any had to be shrunk.
    least: FloatArray | None = None


class JointDistribution(ABC):
    """A working association, which gives the joint tables of pairs from their margins."""

    #: Whether every table is a distribution, with no negative cell.
    proper = True
    #: Whether tables are cheaper at a coarser accuracy.
    approximates = False
    #: Whether a table keeps its local odds ratios when its margins change.
    local = False
    #: The common odds ratios, if all pairs have one symmetric set; otherwise None.
    exchangeable: "ExchangeableOdds | None" = None

    @abstractmethod
    def tables(
        self,
        probabilities: FloatArray,
        rows: IntArray,
        accuracy: float = 0.0,
        warm_start: WarmStart | None = None,
    ) -> tuple[FloatArray, int]:
        """Return the (J, J, pairs, n) joint tables, and how many miss their margins.

        ``probabilities`` (J, m, n) belong to the data's ``rows`` (m, n), in time
        order. A relative error of ``accuracy`` is good enough.
        """


@dataclass(frozen=True)
class ExchangeableOdds:
    """One symmetric kernel for all pairs, with the limit on iterations to scale it."""

    kernel: Kernel
    maxiter: int

    def between(
        self, first: FloatArray, second: FloatArray, tolerance: float
    ) -> tuple[FloatArray, int]:
        """Return (J, J, a, b) tables for (J, a, b) margins, and how many miss them."""
        first, second = map(np.ascontiguousarray, np.broadcast_arrays(first, second))
        tables, _, unsolved = fit_margins(
            self.kernel, first, second, tolerance, self.maxiter
        )
        return tables, unsolved


class _ScaledJoint(JointDistribution):
    """Tables that are kernels with the wanted odds ratios, scaled to the margins."""

    approximates = local = True

    def __init__(self, tolerance: float, maxiter: int) -> None:
        self._tolerance, self._maxiter = tolerance, maxiter

    @abstractmethod
    def _kernel(self, rows: IntArray) -> Kernel:
        """Return the kernels of the pairs among (m, n) rows."""

    def tables(
        self,
        probabilities: FloatArray,
        rows: IntArray,
        accuracy: float = 0.0,
        warm_start: WarmStart | None = None,
    ) -> tuple[FloatArray, int]:
        first, second = pairs_of(len(rows))
        warm_start = warm_start or WarmStart()
        tables, warm_start.scaling, unsolved = fit_margins(
            self._kernel(rows),
            probabilities.take(first, axis=1),
            probabilities.take(second, axis=1),
            max(accuracy, self._tolerance),
            self._maxiter,
            warm_start.scaling,
        )
        return tables, unsolved


class LocalOddsJoint(_ScaledJoint):
    """Tables with (pairs or 1, K, K) log local odds ratios, given each row's occasion."""

    def __init__(
        self,
        log_odds: FloatArray,
        occasions: IntArray,
        tolerance: float = IPF_TOLERANCE,
        maxiter: int = IPF_MAXITER,
    ) -> None:
        super().__init__(tolerance, maxiter)
        logs = interaction(log_odds)
        # Scaling rows and columns keeps the odds ratios. Make the table symmetric in
        # size, with its largest entries near one, which is close to where IPF ends.
        logs -= logs.max(axis=2, keepdims=True) / 2 + logs.max(axis=1, keepdims=True) / 2
        self._logs = np.ascontiguousarray(logs.transpose(1, 2, 0))
        self._values = np.exp(self._logs)
        self._occasions = occasions
        self._n_occasions = int(occasions.max()) + 1
        if len(logs) == 1 and np.abs(logs[0] - logs[0].T).max() < 1e-10:
            self.exchangeable = ExchangeableOdds(self._kernel(occasions), maxiter)

    def _kernel(self, rows: IntArray) -> Kernel:
        if self._logs.shape[2] == 1:
            return Kernel(self._values[..., None], self._logs[..., None])
        occasions = self._occasions[rows]
        if (occasions == occasions[:, :1]).all():
            occasions = occasions[:, :1]
        index = pair_index(occasions, self._n_occasions)
        return Kernel(self._values.take(index, axis=2), self._logs.take(index, axis=2))


def uniform_kernel(log_odds: FloatArray, size: int) -> Kernel:
    """Return (J, J, pairs, n) kernels, each with one uniform log local odds ratio."""
    distance = np.subtract.outer(np.arange(size), np.arange(size))[..., None, None] ** 2 / 2
    # A positive association peaks on the diagonal, a negative one on the antidiagonal.
    logs = -np.abs(log_odds) * np.where(log_odds < 0, distance[::-1], distance)
    return Kernel(np.exp(logs), logs)


class LagJoint(_ScaledJoint):
    """Tables whose one log odds ratio is a function of the lag, given each row's time."""

    def __init__(
        self,
        curve: Callable[[FloatArray], FloatArray],
        times: FloatArray,
        n_categories: int,
        tolerance: float = IPF_TOLERANCE,
        maxiter: int = IPF_MAXITER,
    ) -> None:
        super().__init__(tolerance, maxiter)
        self._curve, self._times, self._size = curve, times, n_categories

    def _kernel(self, rows: IntArray) -> Kernel:
        times = self._times[rows] - self._times[rows[0]]
        if (times == times[:, :1]).all():
            times = times[:, :1]
        first, second = pairs_of(len(rows))
        return uniform_kernel(self._curve(times[second] - times[first]), self._size)
