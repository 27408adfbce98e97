"""Estimating equations ``sum D' V^-1 r = 0``, evaluated a batch of clusters at a time.

For each cluster, r holds the residuals, D the derivatives of the means in the parameters,
and V is the working covariance, or weight matrix. A block has all three for one batch.
"""

import multiprocessing
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np

from ... import _progress
from ..._typing import FloatArray
from ..clusters import Batch, Clusters
from ..stacks import gram, mix, without_rounding
from .matrices import IDENTITY, WeightMatrices

T = TypeVar("T")

#: The most threads that are used unless the user asks for more.
MOST_THREADS = 4
# The clusters in a long and in a very long batch. Shorter ones gain nothing from threads.
_LONG_BATCHES = 200, 1_500
# The largest move of a linear predictor in a central difference of the score.
_DIFFERENCE_STEP = 2e-4

#: A scale of more categories is long. Only a parallel cumulative model takes one.
MAX_CATEGORIES = 50
# The most cut points that each cost a degree of freedom.
_COUNTED_CUT_POINTS = 10
# The most entries that the D of one cluster may have on a long scale.
_MOST_NUMBERS = 50_000_000


class InvalidMean(Exception):
    """The parameters give a mean outside its range, such as a negative probability."""


@dataclass
class Block:
    """The terms of ``D' V^-1 r`` for a batch of n clusters of m observations.

    An observation takes ``width`` consecutive of the d = m * width entries, and is
    standardised, so that V is the identity under independence.

    Attributes
    ----------
    system : (p + 1, d, n) array
        The p columns of D, then r.
    matrices : WeightMatrices
        V.
    n_shrunk, n_unsolved : int
        How many clusters had V shrunk, and how many joint tables missed their margins.
    loglike : float or None
        A function of which the score is the gradient, if there is one.
    """

    batch: Batch
    system: FloatArray
    matrices: WeightMatrices = IDENTITY
    n_shrunk: int = 0
    n_unsolved: int = 0
    loglike: float | None = None

    @property
    def width(self) -> int:
        """The number of entries that one observation takes in r."""
        return len(self.residuals) // len(self.batch.rows)

    @property
    def residuals(self) -> FloatArray:
        """The (d, n) residuals r."""
        return np.asarray(self.system[-1])

    def times(self, steps: FloatArray) -> FloatArray:
        """Return the (k, d, n) products ``D s``, for (k, p) steps s."""
        return np.tensordot(steps, self.system[:-1], 1)

    def transposed_times(self, vectors: FloatArray) -> FloatArray:
        """Return the (k, p, n) products ``D' x``, for (k, d, n) vectors x."""
        return np.asarray(np.einsum("kdn,pdn->kpn", vectors, self.system[:-1]))

    def distances(self) -> FloatArray:
        """Return the (n,) squared lengths ``r' V^-1 r`` of the residuals."""
        return np.asarray(
            (self.matrices.whiten(self.residuals[None]) ** 2).sum(axis=(0, 1))
        )

    def independent_information(self) -> FloatArray:
        """Return the (p, p) sum of ``D' D`` over the batch."""
        return gram(self.batch.sqrt_weighted(self.system[:-1]))

    @cached_property
    def whitened(self) -> FloatArray:
        """``[D, r]`` as (p + 1, any, n) vectors with inner products ``x' V^-1 y``."""
        return self.matrices.whiten(self.system)

    @cached_property
    def weighted(self) -> FloatArray:
        """The (p + 1, d, n) product ``V^-1 [D, r]``."""
        return self.matrices.solve(self.system)

    def by_observation(self, values: FloatArray) -> FloatArray:
        """Sum (..., d, n) values over each observation's entries, to (..., m, n)."""
        size, count = self.batch.rows.shape
        return values.reshape(*values.shape[:-2], size, self.width, count).sum(axis=-2)

    def response_terms(self, vectors: FloatArray) -> FloatArray:
        """Return the (p, m, n) terms of ``D' x``, one for each observation."""
        return self.by_observation(self.system[:-1] * vectors)

    def residual_terms(self) -> FloatArray:
        """Return the (p, m, n) terms of ``D' V^-1 r``, split by the observations in r."""
        return self.by_observation(self.weighted[:-1] * self.residuals)

    def leverages(self, covariance: FloatArray) -> FloatArray:
        """Return each observation's trace in ``D C D' V^-1`` for a covariance C, (m, n)."""
        projected = mix(covariance, self.system[:-1])
        return self.by_observation((projected * self.weighted[:-1]).sum(axis=0))

    def scores(self) -> FloatArray:
        """Return the (p, n) scores ``D' V^-1 r`` of the clusters."""
        return np.asarray(np.einsum("pdn,dn->pn", self.whitened[:-1], self.whitened[-1]))

    def derivatives(self, weights: FloatArray | None = None) -> FloatArray:
        """Return the whitened (p, any, n) D, its rows first scaled by ``sqrt(weights)``."""
        if weights is None:
            return self.whitened[:-1]
        row_weights = weights[self.batch.rows]
        if (row_weights == row_weights[0]).all():
            return np.asarray(self.whitened[:-1] * np.sqrt(row_weights[0]))
        return self.matrices.whiten(
            self.system[:-1] * np.repeat(row_weights, self.width, 0) ** 0.5
        )

    def information(self) -> FloatArray:
        """Return the (p, p) sum of ``D' V^-1 D`` over the batch."""
        return gram(self.batch.sqrt_weighted(self.derivatives()))


@dataclass(frozen=True)
class Totals:
    """The score, the information and the other sums over one or more blocks.

    ``meat`` is the sum of the outer products of the clusters' scores. ``heaviest`` is the
    greatest trace of one cluster's information, or infinity if that was not computed.
    """

    score: FloatArray
    information: FloatArray
    meat: FloatArray
    n_shrunk: int
    n_unsolved: int
    loglike: float | None
    heaviest: float

    @classmethod
    def with_scores(cls, block: Block) -> tuple["Totals", FloatArray]:
        """Return the totals of one block, and its clusters' (p, n) scores."""
        scores, derivative = block.scores(), block.whitened[:-1]
        totals = cls(
            block.batch.counted(scores).sum(axis=1),
            block.information(),
            gram(block.batch.sqrt_weighted(scores)[:, None]),
            block.n_shrunk,
            block.n_unsolved,
            block.loglike,
            float(np.einsum("pdn,pdn->n", derivative, derivative).max()),
        )
        return totals, scores

    def __add__(self, other: "Totals") -> "Totals":
        loglikes = self.loglike, other.loglike
        return Totals(
            self.score + other.score,
            self.information + other.information,
            self.meat + other.meat,
            self.n_shrunk + other.n_shrunk,
            self.n_unsolved + other.n_unsolved,
            None
            if loglikes[0] is None or loglikes[1] is None
            else loglikes[0] + loglikes[1],
            max(self.heaviest, other.heaviest),
        )


@dataclass(frozen=True)
class Coordinates:
    """Solver coordinates: the user's parameters are ``origin + basis @ coords``."""

    basis: FloatArray
    origin: FloatArray

    def params(self, coords: FloatArray) -> FloatArray:
        """Convert solver coordinates to the user's parameters."""
        return self.origin + self.basis @ coords

    @cached_property
    def _dual(self) -> FloatArray:
        """A right inverse of ``basis.T`` that is free of the parameters' units."""
        lengths = np.linalg.norm(self.basis, axis=1)
        lengths[lengths == 0] = 1
        return np.linalg.pinv(self.basis.T / lengths) / lengths[:, None]

    def score(self, solver_score: FloatArray) -> FloatArray:
        """Convert a score from solver coordinates to the user's free parameters."""
        return self._dual @ solver_score

    def contrasts(self, rows: FloatArray, part: Any = ...) -> FloatArray:
        """Convert (..., p) contrasts to solver coordinates; zero if fully constrained.

        ``part`` indexes the ``basis``, for contrasts of only some of the parameters.
        """
        basis = self.basis[part]
        if len(self.basis) == self.basis.shape[1]:
            return rows @ basis
        return without_rounding(rows @ basis, np.abs(rows) @ np.abs(basis))

    def covariance(self, solver_covariance: FloatArray) -> FloatArray:
        """Convert a covariance from solver coordinates to the user's parameters."""
        product = self.basis @ solver_covariance @ self.basis.T
        return (product + product.T) / 2


class Equations(ABC):
    """Estimating equations in solver coordinates, evaluated one `Block` at a time."""

    clusters: Clusters
    batches: list[Batch]
    coordinates: Coordinates
    #: The rows' weights, which divide their variances.
    weights: FloatArray | None = None
    #: Threads to use, or None to choose.
    threads: int | None = None
    #: The size beyond which the solver does not try an extrapolated step, if any.
    longest_secant: float | None = None
    #: Whether blocks are cheaper at a coarser accuracy.
    approximates = False
    #: The coordinates of the latest exact `totals`, and each batch's scores there.
    _scored: tuple[bytes, tuple[FloatArray, ...]] | None = None

    @property
    def n_counted(self) -> int:
        """The number of parameters that small-sample corrections count."""
        return counted_parameters(self.coordinates.basis.shape[1], self.n_cut_points)

    @property
    def n_cut_points(self) -> int:
        """The number of leading parameters that are a parallel ordinal model's cuts."""
        return 0

    def reduced(self) -> "tuple[Equations, FloatArray] | None":
        """Return cheaper equations with the same leverages for the covariates, or None.

        They come with the (p, r) matrix that maps their r directions to solver coordinates.
        """
        return None

    def compact(self) -> "Equations":
        """Return equal equations, for work that needs only the methods of their blocks.

        Those blocks may lack ``system``, ``whitened`` and ``weighted``.
        """
        return self

    def weight_unit(self, estimated_scale: bool) -> float:
        """Return the factor that frees the model-based covariance of the weights' unit.

        It is the mean weight, or 1 if the scale was estimated and so has that unit already.
        """
        return 1.0 if estimated_scale else self.clusters.mean_weight(self.weights)

    @property
    def sampling_weights(self) -> FloatArray | None:
        """The rows' weights over their mean; None if absent, all equal, or precisions."""
        return None

    def score_rows(self, block: Block) -> FloatArray:
        """Return (p, any, n) vectors whose inner products are each score's model variance.

        Under `sampling_weights` w, that variance is the sum of ``w^2 I``, and not of
        ``w I``.
        """
        return block.derivatives(self.sampling_weights)

    @abstractmethod
    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        """Return the block of batch ``index``, with a relative error ``accuracy`` in V."""

    @abstractmethod
    def step_size(self, step: FloatArray) -> float:
        """Return the size of a step, free of the covariates' units and the sample size."""

    @abstractmethod
    def locate(self, params: FloatArray) -> FloatArray:
        """Return the solver coordinates nearest to the user's parameters."""

    def clear_of_boundary(self, coords: FloatArray, step: FloatArray) -> bool:
        """Return whether a step is small beside the distance to invalid means.

        The information grows without bound near them, so steps shrink there whether
        or not the equations are solved.
        """
        return True

    def map(
        self, function: Callable[[Block], T], coords: FloatArray, accuracy: float = 0.0
    ) -> list[T]:
        """Return the results of a function on the block of every batch, in order.

        Neither the batches nor their order depends on the number of threads, so
        neither does any sum over them.
        """
        return list(self.each(function, coords, accuracy))

    def each(
        self, function: Callable[[Block], T], coords: FloatArray, accuracy: float = 0.0
    ) -> Iterator[T]:
        """Yield the results of `map` one at a time, so that large ones need not be kept."""
        return self._stream(
            lambda index: function(self.block(index, coords, accuracy)), self.batches
        )

    def _stream(self, run: Callable[[int], T], batches: list[Batch]) -> Iterator[T]:
        """Yield ``run(index)`` for each batch in order, with threads and progress."""
        _keep_freed_memory()
        threads = self.threads or self._useful_threads(batches)
        with ThreadPoolExecutor(threads) if threads > 1 else nullcontext() as pool:
            for part in (pool.map if pool else map)(run, range(len(batches))):
                yield part
                _progress.count()
        _progress.count("passes")

    def _useful_threads(self, batches: list[Batch] | None = None) -> int:
        """Return the threads worth using, within limits.

        That is one for each very long batch, or for every three long ones. Batches of a few
        large clusters gain nothing, since LAPACK has its own threads.
        """
        lengths = [len(batch.clusters) for batch in batches or self.batches]
        n_long, n_very_long = (sum(n >= least for n in lengths) for least in _LONG_BATCHES)
        useful = max(n_long // 3, n_very_long)
        return min(allowed_threads(), MOST_THREADS, useful) if useful > 1 else 1

    def totals(self, coords: FloatArray, accuracy: float = 0.0) -> Totals:
        """Sum the score, information and meat over all clusters, in one pass."""
        self._scored = None
        parts = self.map(Totals.with_scores, coords, accuracy)
        (first, *rest), scores = zip(*parts, strict=True)
        if not (accuracy and self.approximates):
            self._scored = coords.tobytes(), scores
        return sum(rest, first)

    def scores(self, coords: FloatArray) -> FloatArray:
        """Return the (clusters, p) scores ``D' V^-1 r``, reusing those of `totals`."""
        if self._scored is not None and self._scored[0] == coords.tobytes():
            return self.by_cluster(self._scored[1])
        return self.by_cluster(self.map(Block.scores, coords))

    def observed_information(self, coords: FloatArray) -> FloatArray:
        """Return ``-dU/dtheta`` with the association held fixed. It may be asymmetric."""
        return self._by_differences(coords, range(len(self.batches)))

    def _by_differences(self, coords: FloatArray, indices: Sequence[int]) -> FloatArray:
        """Return some batches' part of the observed information, in 2p passes over them."""

        def score(point: FloatArray) -> FloatArray:
            blocks = (self.block(index, point) for index in indices)
            return np.sum([b.batch.counted(b.scores()).sum(axis=1) for b in blocks], axis=0)

        slopes = []
        for direction in np.eye(len(coords)):
            length = _DIFFERENCE_STEP / self.step_size(direction)
            step = length * direction
            slopes.append((score(coords - step) - score(coords + step)) / (2 * length))
            _progress.count("passes")
        return np.column_stack(slopes)

    def by_cluster(
        self, parts: Sequence[FloatArray], batches: list[Batch] | None = None
    ) -> FloatArray:
        """Gather each batch's (..., n) values into one (clusters, ...) array."""
        gathered = np.empty((self.clusters.count, *parts[0].shape[:-1]))
        for batch, part in zip(batches or self.batches, parts, strict=True):
            gathered[batch.clusters] = np.moveaxis(part, -1, 0)
        return gathered

    def by_row(
        self, parts: Sequence[FloatArray], batches: list[Batch] | None = None
    ) -> FloatArray:
        """Gather each batch's (..., m, n) values into one (rows, ...) array."""
        gathered = np.empty((len(self.clusters.cluster), *parts[0].shape[:-2]))
        for batch, part in zip(batches or self.batches, parts, strict=True):
            gathered[batch.rows] = np.moveaxis(part, (-2, -1), (0, 1))
        return gathered


@cache
def _keep_freed_memory() -> None:
    """Make glibc keep one batch's memory for the next, and not fault it in again.

    Freeing one large array raises its thresholds for good. Doing so twice would only
    grow the heap to the size at which it is given back.
    """
    np.empty(30_000_000, dtype=np.uint8)


def allowed_threads() -> int:
    """Return how many cores may be used, within any limit set by a pool of workers."""
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    # joblib and Dask set this variable in their worker processes.
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if threading.current_thread() is not threading.main_thread():
        return 1
    if limit.isdigit():
        return min(cores, int(limit))
    return cores if multiprocessing.parent_process() is None else 1


def counted_parameters(n_params: int, n_cut_points: int) -> int:
    """Count the parameters that cost degrees of freedom, in a parallel ordinal model.

    Up to ten cut points all count, as is the convention. More only refine the ranks, and
    counting them would make intervals far too wide. So from there the count falls by one
    for each further cut point, with no jump, until they count as one together.
    """
    counted = min(n_cut_points, max(2 * _COUNTED_CUT_POINTS - n_cut_points, 1))
    return max(n_params - n_cut_points + counted, 1)


def check_block(size: int, n_categories: int, n_params: int) -> None:
    """Refuse a cluster on a long scale whose matrix D would take too much memory."""
    if n_categories > MAX_CATEGORIES and size * n_categories * n_params > _MOST_NUMBERS:
        raise ValueError(
            f"This needs the leverage of a cluster of {size:,} responses on {n_params:,} "
            "parameters, which takes too much memory on a scale of "
            f"{n_categories} categories. Round the response to fewer values, or keep to "
            "the robust covariance."
        )
