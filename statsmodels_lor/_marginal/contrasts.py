"""The orthonormal coding of a multinomial response.

Contrast j compares category j with all the categories above it. Under the fitted
probabilities the J - 1 contrasts have mean zero and an identity covariance. The
estimator is the same in every coding; in this one the weight matrix of a cluster is
a correlation matrix, whose eigenvalues do not depend on the order of the categories.
"""

from dataclasses import dataclass

import numpy as np

from .._linalg import tail_sums
from .._typing import FloatArray, IntArray


@dataclass(frozen=True)
class Contrasts:
    """Contrast j is ``own[j]`` at category j, ``-above[j]`` above it, else zero."""

    own: FloatArray
    above: FloatArray

    @classmethod
    def at(cls, probabilities: FloatArray) -> "Contrasts":
        """The contrasts for (J, ...) positive probabilities."""
        tails = tail_sums(probabilities)
        ratio = np.sqrt(tails[1:] / probabilities[:-1])
        scale = 1 / np.sqrt(tails[:-1])
        return cls(scale * ratio, scale / ratio)

    def __getitem__(self, index: IntArray) -> "Contrasts":
        return Contrasts(self.own.take(index, axis=1), self.above.take(index, axis=1))

    def apply(self, cells: FloatArray, out: FloatArray | None = None) -> FloatArray:
        """Map the leading axis of ``cells`` from J categories to K contrasts."""
        if out is None:
            shape = np.broadcast_shapes(cells.shape[1:], self.own.shape[1:])
            out = np.empty((len(self.own), *shape))
        tail = cells[-1].copy()
        for j in range(len(self.own) - 1, -1, -1):
            np.multiply(self.own[j], cells[j], out=out[j])
            out[j] -= self.above[j] * tail
            if j:
                tail += cells[j]
        return out
