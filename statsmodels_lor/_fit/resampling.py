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

# Up to this share of a bootstrap's resamples may fail. They are left out, with a warning.
_MOST_FAILED = 0.1


class FailedRefit(ValueError):
    """A model has no estimate under some weights."""

    def __init__(self, cause: str, advice: str) -> None:
        super().__init__(f"{cause}. {advice}")


class Resampling(ABC):
    """Sets of weights to refit under. The scatter of the estimates gives a variance."""

    #: What messages call one set.
    noun = "replicate"
    #: The (sets,) factors of the squared deviations in the variance.
    factors: FloatArray
    #: Whether deviations are from the whole sample's estimate, not from the refits' mean.
    mse: bool

    @abstractmethod
    def multipliers(self, index: int) -> FloatArray:
        """Return the (rows,) ratios of one set's weights to the whole sample's."""

    @abstractmethod
    def name(self, index: int) -> str:
        """Return the name of one set, for a message."""

    def counted(self, done: BoolArray) -> FloatArray:
        """Return the `factors` to use if only the sets that are ``done`` were fitted."""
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
        """Return scaled deviations of (sets, k) estimates: ``D' D`` is their covariance.

        Only the sets that are ``done`` count: by default, those without NaN.
        """
        done = ~np.isnan(estimates[:, 0]) if done is None else done
        factors = self.counted(done)[done]
        estimates = estimates[done]
        centre = whole if self.mse else estimates[factors > 0].mean(axis=0)
        return np.asarray((estimates - centre) * np.sqrt(factors)[:, None])

    def estimates(
        self, refit: Callable[[FloatArray], FloatArray], size: int, threads: int
    ) -> tuple[FloatArray, list[Note]]:
        """Return the (sets, size) results of ``refit``, and notes on any that failed."""

        def attempt(index: int) -> FloatArray | FailedRefit:
            try:
                return refit(self.multipliers(index))
            except FailedRefit as error:
                return error

        wanted = np.flatnonzero(self.factors > 0).tolist()
        estimates = np.full((len(self.factors), size), np.nan)
        failures = {}
        pool = ThreadPoolExecutor(threads) if threads > 1 else None
        with _progress.task("Refitting", f"{self.noun}s", len(wanted), replaces=True):
            try:
                outcomes = (pool.map if pool else map)(attempt, wanted)
                for index, outcome in zip(wanted, outcomes, strict=True):
                    if isinstance(outcome, FailedRefit):
                        failures[index] = outcome
                        self.check(failures)
                    else:
                        estimates[index] = outcome
                    _progress.count(f"{self.noun}s")
            finally:
                if pool:
                    pool.shutdown(cancel_futures=True)
        return estimates, self.check(failures)


@dataclass(frozen=True)
class BootstrapOptions:
    """How many resamples to draw, and the seed from which each can be drawn again."""

    n_resamples: int
    seed: int


class ClusterBootstrap(Resampling):
    """Resamples of as many clusters as the sample has, drawn with replacement."""

    noun, mse = "resample", False

    def __init__(self, options: BootstrapOptions, clusters: Clusters) -> None:
        self._seed, self._clusters = options.seed, clusters
        self.factors = np.full(options.n_resamples, 1 / (options.n_resamples - 1))

    def multipliers(self, index: int) -> FloatArray:
        # NumPy keeps the raw stream the same in every release, as saved results need.
        count = self._clusters.count
        drawn = np.random.PCG64([self._seed, index]).random_raw(count) % np.uint64(count)
        n_draws = np.bincount(drawn.astype(np.intp), minlength=count)
        return n_draws[self._clusters.cluster].astype(float)

    def name(self, index: int) -> str:
        return f"resample {index + 1}"

    def counted(self, done: BoolArray) -> FloatArray:
        return np.full(len(done), 1 / (done.sum() - 1))

    def check(self, failures: dict[int, FailedRefit]) -> list[Note]:
        if not failures:
            return []
        index, error = next(iter(failures.items()))
        count = len(self.factors)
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
