"""The operations that a block needs of its weight matrices V, however they are stored."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..._typing import FloatArray
from ..stacks import cholesky, diagonals, solve_factored, solve_lower


class WeightMatrices(ABC):
    """The matrices V of n clusters, each of m observations with ``width`` entries.

    They act on (k, d, n) arrays of k vectors for each cluster, where d = m * width.
    """

    @abstractmethod
    def times(self, vectors: FloatArray) -> FloatArray:
        """Return ``V x`` for each vector x."""

    @abstractmethod
    def solve(self, vectors: FloatArray) -> FloatArray:
        """Return ``V^-1 x`` for each vector x."""

    @abstractmethod
    def whiten(self, vectors: FloatArray) -> FloatArray:
        """Return (k, any, n) vectors whose plain inner products are ``x' V^-1 y``."""

    @abstractmethod
    def log_determinants(self) -> FloatArray:
        """Return the (n,) values of ``log det V``, or one value that all clusters share."""

    def inverse_blocks(self, size: int, width: int, count: int) -> FloatArray:
        """Return the (width, width, m, n) blocks on the diagonal of V^-1."""
        inverse = self.whiten(_unit(size * width, count)).reshape(size, width, -1, count)
        return np.asarray(np.einsum("mjdn,mkdn->jkmn", inverse, inverse))

    def root(self, entries: int, count: int) -> FloatArray:
        """Return the (d, d, n) lower Cholesky factors of V, for d ``entries``."""
        return cholesky(self.times(_unit(entries, count)))


def _unit(entries: int, count: int) -> FloatArray:
    """Return a read-only stack of ``count`` identity matrices of order ``entries``."""
    return np.broadcast_to(np.eye(entries)[..., None], (entries, entries, count))


class IdentityMatrices(WeightMatrices):
    """The weight matrices of independent observations: ``V = I``."""

    def times(self, vectors: FloatArray) -> FloatArray:
        return vectors

    solve = whiten = times

    def log_determinants(self) -> FloatArray:
        return np.zeros(1)

    def inverse_blocks(self, size: int, width: int, count: int) -> FloatArray:
        return _unit(width, size * count).reshape(width, width, size, count)

    def root(self, entries: int, count: int) -> FloatArray:
        return _unit(entries, count)


IDENTITY = IdentityMatrices()


@dataclass(frozen=True)
class Dense(WeightMatrices):
    """V as (d, d, n) Cholesky factors, whose first ``width`` rows are the identity's."""

    factor: FloatArray
    width: int = 1
    #: An array of vectors and its whitened form, if that came with the factorisation.
    known: tuple[FloatArray, FloatArray] | None = None

    def times(self, vectors: FloatArray) -> FloatArray:
        half = np.einsum("den,kdn->ken", self.factor, vectors)
        return np.asarray(np.einsum("den,ken->kdn", self.factor, half))

    def solve(self, vectors: FloatArray) -> FloatArray:
        return solve_factored(self.factor, vectors)

    def whiten(self, vectors: FloatArray) -> FloatArray:
        if self.known and vectors is self.known[0]:
            return self.known[1]
        return solve_lower(self.factor, vectors, self.width)

    def log_determinants(self) -> FloatArray:
        return np.asarray(2 * np.log(diagonals(self.factor)).sum(axis=0))

    def root(self, entries: int, count: int) -> FloatArray:
        return self.factor
