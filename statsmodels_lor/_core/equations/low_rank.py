"""Weight matrices that are block diagonal plus low rank, in time linear in their size.

With features U and signs S, the block of V for two responses a and b is ``U_a S U_b'``.
So ``V = B + U S U'``, where B has the blocks ``I - U_a S U_a'``. Shrinking V is the same
as shifting it: ``I + s (V - I) = s (V - c I)``, with ``c = 1 - 1 / s``.

Features and vectors are stored as (k, width, n, m), a cluster's responses side by side.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._typing import FloatArray, IntArray
from ..association.joint import WarmStart
from ..stacks import cholesky, diagonals, solve_factored, solve_lower, square_root
from .matrices import WeightMatrices
from .weight_matrix import shrinkage

_MOST_STEPS = 50
_CACHED_NUMBERS, _SHORTEST_PIECE = 100_000, 200
# Newton's method squares the error, so a step of this size is the last that matters.
_LAST_STEP = 2e-5


class Features(NamedTuple):
    """(r, width, ...) values, and their (r,) signs, the negative ones first."""

    values: FloatArray
    signs: FloatArray

    def between(self, other: FloatArray) -> FloatArray:
        """The (width, width, ...) blocks between each response and another's values."""
        split = np.count_nonzero(self.signs < 0)
        negative, positive = (
            np.einsum("rj...,rk...->jk...", self.values[part], other[part])
            for part in (slice(split), slice(split, None))
        )
        return np.asarray(positive - negative)


def _inner(left: FloatArray, right: FloatArray) -> FloatArray:
    """Each cluster's (n, k, l) inner products of two sets of vectors."""
    return (left.transpose(1, 2, 0, 3) @ right.transpose(1, 2, 3, 0)).sum(axis=0)


def _combine(vectors: FloatArray, weights: NDArray[np.floating]) -> FloatArray:
    """The l combinations of k vectors that each cluster's (n, k, l) weights give."""
    return (weights.swapaxes(1, 2) @ vectors.transpose(1, 2, 0, 3)).transpose(2, 0, 1, 3)


class _Shifted:
    """``V - c I``, for an (n,) shift c. It is ``valid`` if that leaves B positive."""

    def __init__(self, features: Features, blocks: FloatArray, shift: FloatArray) -> None:
        (self.features, self.signs), self.shift = features, shift
        self.blocks = blocks - np.eye(len(blocks))[..., None, None] * shift[:, None]
        self.factor = cholesky(self.blocks.reshape(len(blocks), len(blocks), -1))
        self.valid = bool((self.factor[-1, -1] > 0).all())

    def divide(self, vectors: FloatArray) -> FloatArray:
        """``B^-1 x``."""
        flat = vectors.reshape(len(vectors), *self.factor.shape[1:])
        return solve_factored(self.factor, flat).reshape(vectors.shape)

    @cached_property
    def gram(self) -> FloatArray:
        """``U' B^-1 U``, summed over pieces that stay in the cache."""
        rank, width, count, size = self.features.shape
        unit = np.broadcast_to(np.eye(width)[..., None], self.factor.shape)
        inverse = solve_lower(self.factor, unit).reshape(self.blocks.shape)
        stride = max(_CACHED_NUMBERS // (rank * width * count), _SHORTEST_PIECE)
        total = np.zeros((count, rank, rank))
        for at in range(0, size, stride):
            part, left = (
                self.features[..., at : at + stride],
                inverse[..., at : at + stride],
            )
            for j in range(width):
                rows = np.einsum("knm,rknm->nrm", left[: j + 1, j], part[:, : j + 1])
                total += rows @ rows.swapaxes(1, 2)
        return total

    @cached_property
    def capacitance(self) -> FloatArray:
        """``S + U' B^-1 U``, by which Woodbury's identity divides."""
        return self.gram + np.diag(self.signs)

    @cached_property
    def negative_part(self) -> tuple[FloatArray, FloatArray]:
        """The (n,) greatest eigenvalue of ``N' A^-1 N``, and (n, r, 1) weights.

        Here ``V - c I = A - N N'``, which is positive exactly if that eigenvalue is under
        one. With z its vector, the weights combine the features to ``B A^-1 N z``.
        """
        split, gram = np.count_nonzero(self.signs < 0), self.gram
        if not split:
            return np.zeros(len(gram)), np.zeros((*gram.shape[:2], 1))
        held = np.linalg.solve(self.capacitance[:, split:, split:], gram[:, split:, :split])
        rest = gram[:, :split, :split] - gram[:, :split, split:] @ held
        values, vectors = np.linalg.eigh(rest)
        vector = vectors[..., -1:]
        return values[:, -1], np.concatenate([vector, -held @ vector], axis=1)

    def rayleigh_quotient(self) -> FloatArray:
        """That of V at ``A^-1 N z``: a Newton step to its least eigenvalue, from above."""
        value, weights = self.negative_part
        lengths = (self.divide(_combine(self.features, weights)) ** 2).sum(axis=(0, 1, 3))
        step = (value - value**2) / np.maximum(lengths, 1e-300)
        return np.where(value > 1e-9, self.shift + step, np.inf)


@dataclass(frozen=True)
class LowRank(WeightMatrices):
    """The matrices ``s (V - c I)``."""

    shifted: _Shifted

    @property
    def _scale(self) -> FloatArray:
        return 1 / (1 - self.shifted.shift)

    def _inward(self, vectors: FloatArray) -> FloatArray:
        _, width, count, size = self.shifted.features.shape
        split = vectors.reshape(len(vectors), size, width, count)
        return np.ascontiguousarray(split.transpose(0, 2, 3, 1))

    def _outward(self, vectors: FloatArray) -> FloatArray:
        return vectors.transpose(0, 3, 1, 2).reshape(len(vectors), -1, vectors.shape[2])

    def times(self, vectors: FloatArray) -> FloatArray:
        shifted, given = self.shifted, self._inward(vectors)
        weights = shifted.signs[:, None] * _inner(shifted.features, given)
        own = np.einsum("jknm,pknm->pjnm", shifted.blocks, given)
        return self._outward(own + _combine(shifted.features, weights)) * self._scale

    def solve(self, vectors: FloatArray) -> FloatArray:
        shifted, given = self.shifted, self._inward(vectors)
        along = _inner(shifted.features, shifted.divide(given))
        taken = _combine(shifted.features, np.linalg.solve(shifted.capacitance, along))
        return self._outward(shifted.divide(given - taken)) / self._scale

    def whiten(self, vectors: FloatArray) -> FloatArray:
        shifted, given = self.shifted, self._inward(vectors)
        divided = shifted.divide(given)
        along = _inner(shifted.features, divided)
        taken = along.swapaxes(1, 2) @ np.linalg.solve(shifted.capacitance, along)
        products = (_inner(given, divided) - taken) / self._scale[:, None, None]
        lengths = np.sqrt(np.maximum(np.einsum("nkk->nk", products), 1e-300))[..., None]
        roots = lengths * square_root(products / lengths / lengths.swapaxes(1, 2))
        return np.ascontiguousarray(roots.transpose(1, 2, 0))

    def log_determinants(self) -> FloatArray:
        _, width, _, size = self.shifted.features.shape
        return np.asarray(
            2
            * np.log(diagonals(self.shifted.factor))
            .reshape(width, -1, size)
            .sum(axis=(0, 2))
            + np.linalg.slogdet(self.shifted.capacitance)[1]
            + size * width * np.log(self._scale)
        )

    def inverse_blocks(self, size: int, width: int, count: int) -> FloatArray:
        shifted = self.shifted
        unit = np.broadcast_to(np.eye(width)[..., None, None], (width, width, count, size))
        spread = shifted.divide(shifted.features)
        taken = _combine(spread, np.linalg.inv(shifted.capacitance))
        blocks = shifted.divide(unit) - np.einsum("rjnm,rknm->jknm", spread, taken)
        return np.asarray(blocks.swapaxes(2, 3) / self._scale)


def _plainly_safe(plain: _Shifted, floor: float) -> bool:
    """Whether a bound shows that no V has an eigenvalue under the floor."""
    width, _, count, _ = plain.blocks.shape
    # The other eigenvalues of a block multiply to no more than their mean's power.
    others = (np.trace(plain.blocks) / max(width - 1, 1)) ** (width - 1)
    determinant = diagonals(plain.factor).prod(axis=0).reshape(count, -1) ** 2
    least = (determinant / others).min(axis=1)
    return bool(((1 - plain.negative_part[0]) * least > floor).all())


def safe_low_rank(
    features: Features, floor: float, warm_start: WarmStart | None = None
) -> tuple[LowRank, IntArray] | None:
    """V from (r, width, n, m) features, shrunk as `safe_factor` does, and which were.

    This gives None for an association so strong that B itself falls under the floor.
    """
    width, count = features.values.shape[1:3]
    blocks = np.eye(width)[..., None, None] - features.between(features.values)
    plain, warm_start = (
        _Shifted(features, blocks, np.zeros(count)),
        warm_start or WarmStart(),
    )
    if not plain.valid:
        return None
    if (least := warm_start.least) is None:
        if _plainly_safe(plain, floor):
            return LowRank(plain), np.zeros(0, dtype=np.intp)
        least = np.minimum(plain.rayleigh_quotient(), floor)
    for _ in range(_MOST_STEPS):
        if not (shifted := _Shifted(features, blocks, least)).valid:
            return None
        last, least = least, np.minimum(shifted.rayleigh_quotient(), floor)
        if (np.abs(least - last) < _LAST_STEP * (1 - least)).all():
            break
    unsafe = least < floor
    warm_start.least = least if unsafe.any() else None
    shift = np.where(unsafe, 1 - 1 / shrinkage(least, floor), 0)
    shrunk = _Shifted(features, blocks, shift) if unsafe.any() else plain
    return LowRank(shrunk), np.flatnonzero(unsafe)
