"""The weight matrix V of clusters of multinomial responses, and its factor."""

import numpy as np

from ..._typing import FloatArray, IntArray
from ..association.pair_tables import pairs_of
from ..marginal.coding import ResponseCoding
from ..stacks import cholesky, diagonals

#: V is left as it is when its least eigenvalue is at least the first of these. The
#: others are for fits that had to shrink some V and still did not converge.
FLOORS = (0.01, 0.1, 0.4)
# Shrinking raises the least eigenvalue no further than this, unless the floor is higher.
_RESTORED_EIGENVALUE = 0.2
# The floor for a V that is known to be positive definite but for rounding.
_NUMERICALLY_SAFE = 1e-8
# The limits on a V that is formed as a dense matrix: its responses, and its order.
_MOST_RESPONSES, _MOST_ENTRIES = 2000, 6000


def largest_whole(n_categories: int) -> int:
    """Return the most responses that a cluster may have for V to be formed densely."""
    return min(_MOST_RESPONSES, _MOST_ENTRIES // (n_categories - 1))


def correlation(tables: FloatArray, coding: ResponseCoding) -> FloatArray:
    """Return the lower triangle of V, (m K, m K, n), from (J, J, pairs, n) joint tables."""
    width, size, count = coding.level.shape
    first, second = pairs_of(size)
    half = coding.apply(tables, of=first)
    blocks = coding.apply(half.swapaxes(0, 1), of=second)
    matrices = np.zeros((size, width, size, width, count))
    matrices[second, :, first] = blocks.transpose(2, 0, 1, 3)
    stack = matrices.reshape(size * width, size * width, count)
    diagonals(stack)[:] = 1
    return stack


def shrinkage(least: FloatArray, floor: float) -> FloatArray:
    """Return s for ``I + s (V - I)``, given a least eigenvalue of V below the floor.

    The eigenvalue is reflected in the floor, so a matrix that was far from positive
    definite does not end up nearly singular, with a large weight.
    """
    target = np.minimum(2 * floor - least, max(floor, _RESTORED_EIGENVALUE))
    return (1 - target) / (1 - least)


def safe_factor(
    matrices: FloatArray,
    width: int,
    floor: float = FLOORS[0],
    proper: bool = True,
    factors: FloatArray | None = None,
) -> tuple[FloatArray, IntArray]:
    """Return Cholesky factors of V, shrunk where needed, and which clusters were shrunk.

    Tables for all the pairs of three or more responses need not belong to any joint
    distribution, so V may be indefinite. It then becomes ``I + s (V - I)``. The
    factor s is a continuous function of V alone: the equations have no jumps for
    the iteration to cycle around, and do not depend on its path.

    ``width`` is K, and ``proper`` says that every joint table is a distribution. The
    ``factors`` of the unshrunk V may be given, and are then changed in place.
    """
    if proper and len(matrices) == 2 * width and floor == FLOORS[0]:
        floor = _NUMERICALLY_SAFE  # One table that is a distribution gives a valid V.
    factors = cholesky(matrices, width) if factors is None else factors
    # The other eigenvalues of a correlation matrix multiply to less than e.
    determinant = diagonals(factors).prod(axis=0) ** 2
    doubtful = np.flatnonzero(~(determinant > np.e * floor))
    if not doubtful.size:
        return factors, doubtful
    lowered = matrices.take(doubtful, axis=2)
    diagonals(lowered)[:] = 1 - floor
    unsafe = doubtful[~(cholesky(lowered)[-1, -1] > 0)]
    if not unsafe.size:
        return factors, unsafe
    shrunk = matrices.take(unsafe, axis=2)
    least = np.linalg.eigvalsh(shrunk.transpose(2, 0, 1))[:, 0]
    shrunk *= shrinkage(least, floor)
    diagonals(shrunk)[:] = 1
    factors[:, :, unsafe] = cholesky(shrunk, width)
    return factors, unsafe
