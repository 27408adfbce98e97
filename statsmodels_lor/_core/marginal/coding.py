"""The orthonormal coding of a multinomial response.

Contrast j compares category j with all the categories above it. Under the fitted
probabilities the J - 1 contrasts have mean zero and an identity covariance. The
estimator is the same in every coding; in this one the weight matrix of a cluster is
a correlation matrix, whose eigenvalues do not depend on the order of the categories.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import FloatArray, IntArray
from ..stacks import tail_sums

# Under this many entries, one product with the full matrices is faster than a loop.
_FEW_NUMBERS = 15_000


@cache
def _minus_above(width: int) -> FloatArray:
    """Return the (K, J) matrix that is -1 above the diagonal, and zero elsewhere."""
    return np.tri(width, width + 1) - 1


def _sums_before(values: FloatArray) -> FloatArray:
    """Return the sums of the earlier entries along the last axis but one."""
    sums = np.zeros(values.shape)
    np.cumsum(values[..., :-1, :], axis=-2, out=sums[..., 1:, :])
    return sums


class ResponseRoots(NamedTuple):
    """The triangular matrices L that turn standardised residuals into ``y - mean``.

    L has the ``diagonal``, and ``-means[j] above[k]`` below it. All three are (m, K, n).
    """

    diagonal: FloatArray
    means: FloatArray
    above: FloatArray

    def times(self, vectors: FloatArray) -> FloatArray:
        """Return ``L x`` for (..., m, K, n) vectors x."""
        return self.diagonal * vectors - self.means * _sums_before(self.above * vectors)

    def transposed_times(self, vectors: FloatArray) -> FloatArray:
        """Return ``L' x`` for (..., m, K, n) vectors x."""
        after = _sums_before((self.means * vectors)[..., ::-1, :])[..., ::-1, :]
        return self.diagonal * vectors - self.above * after

    def variances(self) -> FloatArray:
        """Return the diagonal of ``L L'``. Its other entries are ``-means[j] means[k]``."""
        return self.diagonal**2 + self.means**2 * _sums_before(self.above**2)


@dataclass(frozen=True)
class ResponseCoding:
    """Contrast j is ``level[j]`` at category j, ``-above[j]`` above it, else zero."""

    level: FloatArray
    above: FloatArray

    @classmethod
    def at(cls, probabilities: FloatArray) -> "ResponseCoding":
        """Build the contrasts that are orthonormal under (J, ...) probabilities."""
        tails = tail_sums(probabilities)
        ratio = np.sqrt(tails[1:] / probabilities[:-1])
        scale = 1 / np.sqrt(tails[:-1])
        return cls(scale * ratio, scale / ratio)

    @cached_property
    def matrices(self) -> FloatArray:
        """The contrasts written out as (K, J, ...) matrices."""
        width, new_axes = len(self.level), (..., *[None] * (self.level.ndim - 1))
        matrices = self.above[:, None] * _minus_above(width)[new_axes]
        np.einsum("jj...->j...", matrices[:, :-1])[:] = self.level
        return matrices

    def apply(
        self, cells: FloatArray, out: FloatArray | None = None, of: IntArray | None = None
    ) -> FloatArray:
        """Map the leading axis of ``cells`` from J categories to K contrasts.

        ``of`` says which response's contrasts apply at each position on the second axis.
        """
        if self.level.size * len(self.level) < _FEW_NUMBERS:
            matrices = self.matrices if of is None else self.matrices.take(of, axis=2)
            return np.einsum("jk...,k...->j...", matrices, cells, out=out)
        level, above = (
            v if of is None else v.take(of, 1) for v in (self.level, self.above)
        )
        if out is None:
            out = np.empty(
                (len(level), *np.broadcast_shapes(cells.shape[1:], level.shape[1:]))
            )
        tail = cells[-1].copy()
        for j in range(len(level) - 1, -1, -1):
            np.multiply(level[j], cells[j], out=out[j])
            out[j] -= above[j] * tail
            if j:
                tail += cells[j]
        return out
