"""Fits of one model under many sets of weights: replicates, or bootstrap resamples."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from .. import _progress
from .._core.clusters import Clusters
from .._notes import Note, as_warning
from .._typing import BoolArray, FloatArray

# A bootstrap does without so many of its resamples, with a warning.
_MOST_FAILED = 0.1


class FailedRefit(ValueError):
    """A model has no estimate under some weights."""

    def __init__(self, cause: str, way_out: str) -> None:
        super().__init__(f"{cause}. {way_out}")


class Resampling(ABC):
    """Sets of weights, and how the spread of the estimates under them gives a variance."""

    #: What one of them is called.
    noun = "replicate"
    #: What multiplies each one's squared deviation.
    factors: FloatArray
    #: Whether deviations are from the estimate of the whole sample, or from their mean.
    mse: bool

    @abstractmethod
    def multipliers(self, index: int) -> FloatArray:
        """One set of weights over those of the whole sample, for each row."""

    @abstractmethod
    def name(self, index: int) -> str:
        """Words for one set."""

    def counted(self, done: BoolArray) -> FloatArray:
        """The `factors`, if only the sets that are ``done`` have an estimate."""
        return self.factors

    def check(self, failures: dict[int, FailedRefit]) -> list[Note]:
        """Raise if too many refits have failed, and otherwise return notes on any."""
        if failures:
            index, error = next(iter(failures.items()))
            raise ValueError(
                f"The model has no estimate under {self.name(index)}, and the variance "
                f"needs every replicate: {error}"
            )
        return []

    def deviations(
        self, estimates: FloatArray, whole: FloatArray, done: BoolArray | None = None
    ) -> FloatArray:
        """From (sets, k) estimates, rows whose sum of squares is their covariance.

        The sets that are not ``done`` have NaN.
        """
        done = ~np.isnan(estimates[:, 0]) if done is None else done
        factors = self.counted(done)[done]
        estimates = estimates[done]
        centre = whole if self.mse else estimates[factors > 0].mean(axis=0)
        return np.asarray((estimates - centre) * np.sqrt(factors)[:, None])

    def estimates(
        self, refit: Callable[[FloatArray], FloatArray], size: int, threads: int
    ) -> tuple[FloatArray, list[Note]]:
        """The (sets, size) values of ``refit(multipliers)``, and notes on any failures."""

        def attempt(index: int) -> FloatArray | FailedRefit:
            try:
                return refit(self.multipliers(index))
            except FailedRefit as error:
                return error

        wanted = np.flatnonzero(self.factors > 0).tolist()
        found, failures = np.full((len(self.factors), size), np.nan), {}
        pool = ThreadPoolExecutor(threads) if threads > 1 else None
        with _progress.task("Refitting", f"{self.noun}s", len(wanted), replaces=True):
            try:
                outcomes = (pool.map if pool else map)(attempt, wanted)
                for index, outcome in zip(wanted, outcomes, strict=True):
                    if isinstance(outcome, FailedRefit):
                        failures[index] = outcome
                        self.check(failures)
                    else:
                        found[index] = outcome
                    _progress.count(f"{self.noun}s")
            finally:
                if pool:
                    pool.shutdown(cancel_futures=True)
        return found, self.check(failures)


@dataclass(frozen=True)
class BootstrapOptions:
    """How many resamples to draw, and the seed from which each can be drawn again."""

    n_resamples: int
    seed: int


class ClusterBootstrap(Resampling):
    """Each resample has as many clusters as the sample, drawn with replacement."""

    noun, mse = "resample", False

    def __init__(self, options: BootstrapOptions, clusters: Clusters) -> None:
        self._seed, self._clusters = options.seed, clusters
        self.factors = np.full(options.n_resamples, 1 / (options.n_resamples - 1))

    def multipliers(self, index: int) -> FloatArray:
        # NumPy keeps the raw stream the same in every release, as saved results need.
        count = self._clusters.count
        drawn = np.random.PCG64([self._seed, index]).random_raw(count) % np.uint64(count)
        times = np.bincount(drawn.astype(np.intp), minlength=count)
        return times[self._clusters.cluster].astype(float)

    def name(self, index: int) -> str:
        return f"resample {index + 1}"

    def counted(self, done: BoolArray) -> FloatArray:
        return np.full(len(done), 1 / (done.sum() - 1))

    def check(self, failures: dict[int, FailedRefit]) -> list[Note]:
        if not failures:
            return []
        (index, error), count = next(iter(failures.items())), len(self.factors)
        first = f"In {self.name(index)}, {error}"
        if len(failures) > _MOST_FAILED * count:
            raise ValueError(
                f"The model has no estimate in over {_MOST_FAILED:.0%} of the {count} "
                f"resamples, so the bootstrap gives no standard errors. {first}"
            )
        message = (
            f"The model has no estimate in {len(failures)} of the {count} resamples. They "
            f"were left out, so some standard errors may be too small. {first}"
        )
        return [as_warning("bootstrap", message)]
