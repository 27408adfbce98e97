"""A fit as a stream of blocks: batches of clusters with their D, V and r."""

import multiprocessing
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from ... import _progress
from ..._typing import FloatArray
from ..clusters import Batch, Clusters
from ..stacks import gram, without_rounding
from .matrices import IDENTITY, WeightMatrices

T = TypeVar("T")

MOST_THREADS = 4
_LONG_BATCH = 200


#: A scale of more categories is long. Only a parallel cumulative model takes one.
MAX_CATEGORIES = 50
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
        Clusters whose V was shrunk, and joint tables that fell short.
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
        return int(self.system.shape[1] // len(self.batch.rows))

    @cached_property
    def whitened(self) -> FloatArray:
        """(p + 1, any, n) vectors with the inner products of ``[D, r]`` under V^-1."""
        return self.matrices.whiten(self.system)

    @cached_property
    def weighted(self) -> FloatArray:
        """``V^-1 [D, r]``."""
        return self.matrices.solve(self.system)

    def by_observation(self, values: FloatArray) -> FloatArray:
        """Sum (..., d, n) values over each observation's entries, to (..., m, n)."""
        size, count = self.batch.rows.shape
        return values.reshape(*values.shape[:-2], size, self.width, count).sum(axis=-2)

    def scores(self) -> FloatArray:
        """Each cluster's (p, n) term of the estimating equations."""
        return np.asarray(np.einsum("pdn,dn->pn", self.whitened[:-1], self.whitened[-1]))

    def derivatives(self, weights: FloatArray | None = None) -> FloatArray:
        """The whitened (p, any, n) derivatives, with each row of the data weighted."""
        if weights is None:
            return self.whitened[:-1]
        own = weights[self.batch.rows]
        if (own == own[0]).all():
            return np.asarray(self.whitened[:-1] * np.sqrt(own[0]))
        return self.matrices.whiten(self.system[:-1] * np.repeat(own, self.width, 0) ** 0.5)

    def information(self) -> FloatArray:
        """The (p, p) sum of ``D' V^-1 D`` over the batch."""
        return gram(self.batch.sqrt_weighted(self.whitened[:-1]))


@dataclass(frozen=True)
class Totals:
    """Sums over all the blocks. ``meat`` is the sum of the squared cluster scores.

    ``heaviest`` is the greatest trace of one cluster's information.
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
        """Those of one block, and its clusters' scores."""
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
        both = self.loglike, other.loglike
        return Totals(
            self.score + other.score,
            self.information + other.information,
            self.meat + other.meat,
            self.n_shrunk + other.n_shrunk,
            self.n_unsolved + other.n_unsolved,
            None if both[0] is None or both[1] is None else both[0] + both[1],
            max(self.heaviest, other.heaviest),
        )


@dataclass(frozen=True)
class Coordinates:
    """Solver coordinates: the user's parameters are ``origin + basis @ coords``."""

    basis: FloatArray
    origin: FloatArray

    def params(self, coords: FloatArray) -> FloatArray:
        return self.origin + self.basis @ coords

    @cached_property
    def _dual(self) -> FloatArray:
        lengths = np.linalg.norm(self.basis, axis=1)
        lengths[lengths == 0] = 1
        return np.linalg.pinv(self.basis.T / lengths) / lengths[:, None]

    def score(self, coords: FloatArray) -> FloatArray:
        """A score in the user's parameters, within the directions that are free."""
        return self._dual @ coords

    def contrasts(self, rows: FloatArray) -> FloatArray:
        """(..., p) contrasts of the parameters, as zeros if a constraint fixes them."""
        found = rows @ self.basis
        if len(self.basis) == self.basis.shape[1]:
            return found
        return without_rounding(found, np.abs(rows) @ np.abs(self.basis))

    def covariance(self, coords: FloatArray) -> FloatArray:
        product = self.basis @ coords @ self.basis.T
        return (product + product.T) / 2


class Equations(ABC):
    """Estimating equations: the maker of blocks, in solver coordinates."""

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
    #: The point of the latest exact `totals`, and each batch's scores there.
    _scored: tuple[bytes, tuple[FloatArray, ...]] | None = None

    @property
    def n_counted(self) -> int:
        """How many parameters a correction for few clusters counts."""
        return int(self.coordinates.basis.shape[1])

    def reduced(self) -> "tuple[Equations, FloatArray] | None":
        """Cheaper equations with the same leverages for the covariates, if there are any.

        The (p, r) matrix takes their directions to the solver coordinates of these.
        """
        return None

    def weight_unit(self, estimated_scale: bool) -> float:
        """What frees the model-based covariance of the unit of the weights.

        That is their mean, unless the scale was estimated and so has the unit already.
        """
        return 1.0 if estimated_scale else self.clusters.mean_weight(self.weights)

    @property
    def sampling_weights(self) -> FloatArray | None:
        """The rows' weights over their mean, if they are uneven and not precisions."""
        return None

    def score_rows(self, block: Block) -> FloatArray:
        """(p, any, n) vectors whose inner products are the variance of a cluster's score.

        For the `sampling_weights` w, that is the sum of ``w^2 I``, and not of ``w I``.
        """
        return block.derivatives(self.sampling_weights)

    @abstractmethod
    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        """The block of one batch, with V right to a relative error of ``accuracy``."""

    @abstractmethod
    def step_size(self, step: FloatArray) -> float:
        """The size of a step, free of the covariates' units and the sample size."""

    @abstractmethod
    def locate(self, params: FloatArray) -> FloatArray:
        """The solver coordinates nearest to the user's parameters."""

    def clear_of_boundary(self, coords: FloatArray, step: FloatArray) -> bool:
        """Whether a step is small beside the distance to invalid means.

        The information grows without bound near them, so steps shrink there whether
        or not the equations are solved.
        """
        return True

    def map(
        self, function: Callable[[Block], T], coords: FloatArray, accuracy: float = 0.0
    ) -> list[T]:
        """Apply a function to every block.

        Neither the batches nor their order depends on the number of threads, so
        neither does any sum over them.
        """
        return list(
            self._stream(
                lambda index: function(self.block(index, coords, accuracy)), self.batches
            )
        )

    def _stream(self, run: Callable[[int], T], batches: list[Batch]) -> Iterator[T]:
        """One pass over the data: a function of the position of each of some batches."""
        # Freeing one large array makes glibc keep the memory of a batch for the next,
        # where it would otherwise return it and fault every page in again.
        np.empty(30_000_000, dtype=np.uint8)
        threads = self.threads or self._useful_threads(batches)
        with ThreadPoolExecutor(threads) if threads > 1 else nullcontext() as pool:
            for part in (pool.map if pool else map)(run, range(len(batches))):
                yield part
                _progress.count()
        _progress.count("passes")

    def _useful_threads(self, batches: list[Batch] | None = None) -> int:
        """Threads pay on many batches of many clusters; LAPACK has its own."""
        full = sum(len(batch.clusters) >= _LONG_BATCH for batch in batches or self.batches)
        return min(allowed_threads(), MOST_THREADS, full // 3) if full else 1

    def totals(self, coords: FloatArray, accuracy: float = 0.0) -> Totals:
        self._scored = None
        parts = self.map(Totals.with_scores, coords, accuracy)
        (first, *rest), scores = zip(*parts, strict=True)
        if not (accuracy and self.approximates):
            self._scored = coords.tobytes(), scores
        return sum(rest, first)

    def scores(self, coords: FloatArray) -> FloatArray:
        """The (clusters, p) terms of the score."""
        if self._scored is not None and self._scored[0] == coords.tobytes():
            return self.by_cluster(self._scored[1])
        return self.by_cluster(self.map(Block.scores, coords))

    def by_cluster(
        self, parts: Sequence[FloatArray], batches: list[Batch] | None = None
    ) -> FloatArray:
        """Gather each batch's (..., n) values into one (clusters, ...) array."""
        whole = np.empty((self.clusters.count, *parts[0].shape[:-1]))
        for batch, part in zip(batches or self.batches, parts, strict=True):
            whole[batch.clusters] = np.moveaxis(part, -1, 0)
        return whole

    def by_row(
        self, parts: Sequence[FloatArray], batches: list[Batch] | None = None
    ) -> FloatArray:
        """Gather each batch's (..., m, n) values into one (rows, ...) array."""
        whole = np.empty((len(self.clusters.cluster), *parts[0].shape[:-2]))
        for batch, part in zip(batches or self.batches, parts, strict=True):
            whole[batch.rows] = np.moveaxis(part, (-2, -1), (0, 1))
        return whole


def allowed_threads() -> int:
    """The cores that this process may use, within any limit that a pool of workers set."""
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


def counted_parameters(n_params: int, n_categories: int) -> int:
    """The parameters that cost degrees of freedom: a long scale's cut points count as one.

    A cut point between two values that are seen once says nothing that the ranks do not.
    """
    return max(n_params - (n_categories - 2) * (n_categories > MAX_CATEGORIES), 1)


def check_block(size: int, n_categories: int, n_params: int) -> None:
    """Refuse to write out the derivatives of a large cluster on a long scale."""
    if n_categories > MAX_CATEGORIES and size * n_categories * n_params > _MOST_NUMBERS:
        raise ValueError(
            f"This needs the leverage of a cluster of {size:,} responses on {n_params:,} "
            "parameters, which takes too much memory on a scale of "
            f"{n_categories} categories. Round the response to fewer values, or keep to "
            "the robust covariance."
        )
