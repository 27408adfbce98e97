"""The orthonormal coding of a multinomial response.

Contrast j compares category j with all the categories above it. Under the fitted
probabilities the J - 1 contrasts have mean zero and an identity covariance. The
estimator is the same in every coding; in this one the weight matrix of a cluster is
a correlation matrix, whose eigenvalues do not depend on the order of the categories.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ..._typing import FloatArray, IntArray
from ..stacks import tail_sums

# For so few numbers one call with many zeros is faster than several without.
_FEW_NUMBERS = 15_000


@cache
def _minus_above(width: int) -> FloatArray:
    return np.tri(width, width + 1) - 1


@dataclass(frozen=True)
class ResponseCoding:
    """Contrast j is ``own[j]`` at category j, ``-above[j]`` above it, else zero."""

    own: FloatArray
    above: FloatArray

    @classmethod
    def at(cls, probabilities: FloatArray) -> "ResponseCoding":
        """The contrasts for (J, ...) positive probabilities."""
        tails = tail_sums(probabilities)
        ratio = np.sqrt(tails[1:] / probabilities[:-1])
        scale = 1 / np.sqrt(tails[:-1])
        return cls(scale * ratio, scale / ratio)

    @cached_property
    def _matrices(self) -> FloatArray:
        """The (K, J, ...) contrasts in full."""
        width, spread = len(self.own), (..., *[None] * (self.own.ndim - 1))
        matrices = self.above[:, None] * _minus_above(width)[spread]
        np.einsum("jj...->j...", matrices[:, :-1])[:] = self.own
        return matrices

    def apply(
        self, cells: FloatArray, out: FloatArray | None = None, of: IntArray | None = None
    ) -> FloatArray:
        """Map the leading axis of ``cells`` from J categories to K contrasts.

        ``of`` picks the contrasts, by their position on the next axis.
        """
        if self.own.size * len(self.own) < _FEW_NUMBERS:
            matrices = self._matrices if of is None else self._matrices.take(of, axis=2)
            return np.einsum("jk...,k...->j...", matrices, cells, out=out)
        own, above = (v if of is None else v.take(of, 1) for v in (self.own, self.above))
        if out is None:
            out = np.empty((len(own), *np.broadcast_shapes(cells.shape[1:], own.shape[1:])))
        tail = cells[-1].copy()
        for j in range(len(own) - 1, -1, -1):
            np.multiply(own[j], cells[j], out=out[j])
            out[j] -= above[j] * tail
            if j:
                tail += cells[j]
        return out
