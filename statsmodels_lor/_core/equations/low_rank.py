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
# Sums run over pieces of about this many entries, but at least this many responses.
_CACHED_NUMBERS, _SHORTEST_PIECE = 100_000, 200
# Newton's method squares the error, so a step of this size is the last that matters.
_LAST_STEP = 2e-5


class Features(NamedTuple):
    """The features U as (r, width, ...) values, and (r,) signs S, the negative first."""

    values: FloatArray
    signs: FloatArray

    def cross_blocks(self, other: FloatArray) -> FloatArray:
        """Return the (width, width, ...) blocks ``U_a S U_b'``, with ``other`` as U_b."""
        split = np.count_nonzero(self.signs < 0)
        negative, positive = (
            np.einsum("rj...,rk...->jk...", self.values[part], other[part])
            for part in (slice(split), slice(split, None))
        )
        return np.asarray(positive - negative)


def _inner(left: FloatArray, right: FloatArray) -> FloatArray:
    """Return each cluster's (n, k, l) inner products of two sets of vectors."""
    return (left.transpose(1, 2, 0, 3) @ right.transpose(1, 2, 3, 0)).sum(axis=0)


def _combine(vectors: FloatArray, weights: NDArray[np.floating]) -> FloatArray:
    """Return the l combinations of k vectors that each cluster's (n, k, l) weights give."""
    return (weights.swapaxes(1, 2) @ vectors.transpose(1, 2, 0, 3)).transpose(2, 0, 1, 3)


class _Shifted:
    """``V - c I``, for an (n,) shift c; ``valid`` if ``B - c I`` is positive definite.

    Within this class, B stands for the shifted blocks.
    """

    def __init__(self, features: Features, blocks: FloatArray, shift: FloatArray) -> None:
        (self.features, self.signs), self.shift = features, shift
        self.blocks = blocks - np.eye(len(blocks))[..., None, None] * shift[:, None]
        self.factor = cholesky(self.blocks.reshape(len(blocks), len(blocks), -1))
        self.valid = bool((self.factor[-1, -1] > 0).all())

    def divide(self, vectors: FloatArray) -> FloatArray:
        """Return ``B^-1 x`` for each vector x."""
        flat = vectors.reshape(len(vectors), *self.factor.shape[1:])
        return solve_factored(self.factor, flat).reshape(vectors.shape)

    @cached_property
    def gram(self) -> FloatArray:
        """The (n, r, r) matrices ``U' B^-1 U``, summed in pieces that fit the CPU cache."""
        rank, width, count, size = self.features.shape
        unit = np.broadcast_to(np.eye(width)[..., None], self.factor.shape)
        inverse = solve_lower(self.factor, unit).reshape(self.blocks.shape)
        stride = max(_CACHED_NUMBERS // (rank * width * count), _SHORTEST_PIECE)
        total = np.zeros((count, rank, rank))
        for start in range(0, size, stride):
            part = self.features[..., start : start + stride]
            left = inverse[..., start : start + stride]
            for j in range(width):
                rows = np.einsum("knm,rknm->nrm", left[: j + 1, j], part[:, : j + 1])
                total += rows @ rows.swapaxes(1, 2)
        return total

    @cached_property
    def capacitance(self) -> FloatArray:
        """The matrices ``S + U' B^-1 U``, which Woodbury's identity inverts."""
        return self.gram + np.diag(self.signs)

    @cached_property
    def negative_part(self) -> tuple[FloatArray, FloatArray]:
        """The (n,) greatest eigenvalue of ``N' A^-1 N``, and (n, r, 1) weights.

        N holds the negative features, so ``V - c I = A - N N'``. That is positive definite
        exactly if the eigenvalue is under one. With z its eigenvector, the weights combine
        the features to ``B A^-1 N z``.
        """
        split, gram = np.count_nonzero(self.signs < 0), self.gram
        if not split:
            return np.zeros(len(gram)), np.zeros((*gram.shape[:2], 1))
        solved = np.linalg.solve(
            self.capacitance[:, split:, split:], gram[:, split:, :split]
        )
        schur = gram[:, :split, :split] - gram[:, :split, split:] @ solved
        values, vectors = np.linalg.eigh(schur)
        vector = vectors[..., -1:]
        return values[:, -1], np.concatenate([vector, -solved @ vector], axis=1)

    def rayleigh_quotient(self) -> FloatArray:
        """Return V's Rayleigh quotient at ``A^-1 N z``, as `negative_part` defines it.

        It is a Newton step to V's least eigenvalue from above, or infinity without an N.
        """
        value, weights = self.negative_part
        lengths = (self.divide(_combine(self.features, weights)) ** 2).sum(axis=(0, 1, 3))
        step = (value - value**2) / np.maximum(lengths, 1e-300)
        return np.where(value > 1e-9, self.shift + step, np.inf)


@dataclass(frozen=True)
class LowRank(WeightMatrices):
    """Weight matrices ``s (V - c I)``, with V block diagonal plus low rank."""

    shifted: _Shifted

    @property
    def _scale(self) -> FloatArray:
        """Each cluster's shrinkage factor ``s = 1 / (1 - c)``."""
        return 1 / (1 - self.shifted.shift)

    def _inward(self, vectors: FloatArray) -> FloatArray:
        """Rearrange a block's (k, m width, n) vectors as (k, width, n, m)."""
        _, width, count, size = self.shifted.features.shape
        split = vectors.reshape(len(vectors), size, width, count)
        return np.ascontiguousarray(split.transpose(0, 2, 3, 1))

    def _outward(self, vectors: FloatArray) -> FloatArray:
        """Rearrange (k, width, n, m) vectors as a block's (k, m width, n)."""
        return vectors.transpose(0, 3, 1, 2).reshape(len(vectors), -1, vectors.shape[2])

    def times(self, vectors: FloatArray) -> FloatArray:
        shifted, x = self.shifted, self._inward(vectors)
        weights = shifted.signs[:, None] * _inner(shifted.features, x)
        block_part = np.einsum("jknm,pknm->pjnm", shifted.blocks, x)
        return self._outward(block_part + _combine(shifted.features, weights)) * self._scale

    def solve(self, vectors: FloatArray) -> FloatArray:
        shifted, x = self.shifted, self._inward(vectors)
        along = _inner(shifted.features, shifted.divide(x))
        correction = _combine(shifted.features, np.linalg.solve(shifted.capacitance, along))
        return self._outward(shifted.divide(x - correction)) / self._scale

    def whiten(self, vectors: FloatArray) -> FloatArray:
        shifted, x = self.shifted, self._inward(vectors)
        divided = shifted.divide(x)
        along = _inner(shifted.features, divided)
        correction = along.swapaxes(1, 2) @ np.linalg.solve(shifted.capacitance, along)
        products = (_inner(x, divided) - correction) / self._scale[:, None, None]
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
        divided = shifted.divide(shifted.features)
        correction = _combine(divided, np.linalg.inv(shifted.capacitance))
        blocks = shifted.divide(unit) - np.einsum("rjnm,rknm->jknm", divided, correction)
        return np.asarray(blocks.swapaxes(2, 3) / self._scale)


def _plainly_safe(unshifted: _Shifted, floor: float) -> bool:
    """Return whether a cheap bound shows that no V has an eigenvalue under the floor."""
    width, _, count, _ = unshifted.blocks.shape
    # The other eigenvalues of a block multiply to no more than their mean's power.
    others = (np.trace(unshifted.blocks) / max(width - 1, 1)) ** (width - 1)
    determinant = diagonals(unshifted.factor).prod(axis=0).reshape(count, -1) ** 2
    least = (determinant / others).min(axis=1)
    return bool(((1 - unshifted.negative_part[0]) * least > floor).all())


def safe_low_rank(
    features: Features, floor: float, warm_start: WarmStart | None = None
) -> tuple[LowRank, IntArray] | None:
    """Build V from (r, width, n, m) features, and list the clusters that were shrunk.

    V is shrunk by the rule of `safe_factor`. Return None for an association so strong that
    B itself has an eigenvalue under the floor.
    """
    width, count = features.values.shape[1:3]
    blocks = np.eye(width)[..., None, None] - features.cross_blocks(features.values)
    unshifted = _Shifted(features, blocks, np.zeros(count))
    warm_start = warm_start or WarmStart()
    if not unshifted.valid:
        return None
    if (least := warm_start.least) is None:
        if _plainly_safe(unshifted, floor):
            return LowRank(unshifted), np.zeros(0, dtype=np.intp)
        least = np.minimum(unshifted.rayleigh_quotient(), floor)
    for _ in range(_MOST_STEPS):
        if not (shifted := _Shifted(features, blocks, least)).valid:
            return None
        previous, least = least, np.minimum(shifted.rayleigh_quotient(), floor)
        if (np.abs(least - previous) < _LAST_STEP * (1 - least)).all():
            break
    unsafe = least < floor
    warm_start.least = least if unsafe.any() else None
    shift = np.where(unsafe, 1 - 1 / shrinkage(least, floor), 0)
    shrunk = _Shifted(features, blocks, shift) if unsafe.any() else unshifted
    return LowRank(shrunk), np.flatnonzero(unsafe)
