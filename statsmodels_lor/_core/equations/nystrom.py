"""Features of responses, whose products are the blocks of an exchangeable weight matrix.

The block of two responses is one smooth function of their probabilities. A few *landmark*
responses therefore give it for all pairs, by Nyström's formula. If the probabilities
depend on one number, the features are in turn a Chebyshev series in that number.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._typing import FloatArray
from ..association.joint import ExchangeableOdds
from ..marginal.coding import ResponseCoding
from ..marginal.links import MultinomialLink
from .low_rank import Features

_FIRST_LANDMARKS = 4
_TABLES_AT_ONCE = 12_000
# These are shares of the tolerance.
_TABLE_ERROR, _LEAST_EIGENVALUE, _LAST_TERM = 1e-3, 0.03, 0.03
_NODES = (64, 256)


class _Unsolved(Exception):
    """Some table fell short of its margins."""


def _blocks(
    joint: ExchangeableOdds, first: FloatArray, second: FloatArray, tolerance: float
) -> FloatArray:
    """The (K, K, L, N) blocks of V for probabilities that broadcast to (J, L, N)."""
    _, length, count = np.broadcast_shapes(first.shape, second.shape)
    blocks = np.empty((len(first) - 1, len(first) - 1, length, count))
    stride = max(_TABLES_AT_ONCE // length, 1)
    for at in range(0, count, stride):
        rows, columns = (
            side[..., at : at + stride] if side.shape[2] > 1 else side
            for side in (first, second)
        )
        tables, unsolved = joint.between(rows, columns, _TABLE_ERROR * tolerance)
        if unsolved:
            raise _Unsolved
        half = ResponseCoding.at(columns).apply(tables.swapaxes(0, 1))
        ResponseCoding.at(rows).apply(
            half.swapaxes(0, 1), out=blocks[..., at : at + stride]
        )
    return blocks


def _nystrom(columns: FloatArray, chosen: list[int], tolerance: float) -> Features:
    """From the (L, K, K, N) blocks between the ``chosen`` responses and all of them."""
    size, width = len(chosen) * columns.shape[1], columns.shape[1]
    core = columns[..., chosen].swapaxes(2, 3).reshape(size, size)
    values, vectors = np.linalg.eigh((core + core.T) / 2)
    kept = np.abs(values) > _LEAST_EIGENVALUE * tolerance
    kept[-1] = True
    lengths = np.sqrt(np.maximum(np.abs(values[kept]), tolerance * _LEAST_EIGENVALUE))
    found = (vectors[:, kept] / lengths).T @ columns.reshape(size, -1)
    return Features(
        found.reshape(len(found), width, -1), np.where(values[kept] < 0, -1.0, 1)
    )


def by_landmarks(
    joint: ExchangeableOdds, cells: FloatArray, tolerance: float, most: int
) -> Features | None:
    """The features of (J, N) probabilities, or None if ``most`` landmarks are too few.

    Landmarks are added until every response's block with itself, and with its neighbour,
    is right to the tolerance. They go where the error is large and no landmark is near.
    """
    points, distance = np.sqrt(cells), np.ones(cells.shape[1])
    partners = np.stack([cells, np.roll(cells, 1, axis=1)], axis=1)
    chosen: list[int] = []
    try:
        checks = _blocks(joint, cells[:, None], partners, tolerance)
        error = np.abs(checks).max(axis=(0, 1, 2)) + tolerance
        columns = np.empty((0, *checks[:, :, 0].shape))
        while len(chosen) < most:
            for _ in range(
                min(max(len(chosen) // 3, _FIRST_LANDMARKS), most - len(chosen))
            ):
                if (scores := np.sqrt(error) * distance).any():
                    chosen.append(int(scores.argmax()))
                    away = ((points - points[:, chosen[-1:]]) ** 2).sum(axis=0)
                    distance = np.minimum(distance, away)
            if not (added := chosen[len(columns) :]):
                break
            new = _blocks(joint, cells[:, added, None], cells[:, None], tolerance)
            columns = np.concatenate([columns, new.transpose(2, 0, 1, 3)])
            found = _nystrom(columns, chosen, tolerance)
            others = found.values, np.roll(found.values, 1, axis=2)
            error = np.maximum(
                *(
                    np.abs(found.between(other) - checks[:, :, at]).max(axis=(0, 1))
                    for at, other in enumerate(others)
                )
            )
            if error.max() <= tolerance:
                return found
    except _Unsolved:
        pass
    return None


class ChebyshevSeries(NamedTuple):
    """(r, K, terms) coefficients of the features, in a number within an interval."""

    coefficients: Features
    middle: float
    reach: float

    @classmethod
    def of(
        cls,
        joint: ExchangeableOdds,
        link: MultinomialLink,
        lowest: FloatArray,
        span: float,
        tolerance: float,
    ) -> "ChebyshevSeries | None":
        """For (K,) predictors that rise together by up to ``span``, if a series does."""
        reach = span / 2 + 1e-9
        for count in _NODES:
            nodes = chebyshev.chebpts1(count)
            cells = link.evaluate(lowest[:, None] + span / 2 + reach * nodes)[0]
            if not cells.min() >= 0:
                return None
            found = by_landmarks(joint, np.maximum(cells, 1e-150), tolerance, count)
            if found is None:
                return None
            terms = found.values @ chebyshev.chebvander(nodes, count - 1) * (2 / count)
            terms[..., 0] /= 2
            # A feature's error enters a block times that feature's own size.
            sizes = np.abs(terms) * np.abs(found.values).max(axis=(1, 2), keepdims=True)
            needed = np.flatnonzero(sizes.max(axis=(0, 1)) > _LAST_TERM * tolerance)
            if (length := needed.max(initial=0) + 1) < 0.9 * count:
                kept = found._replace(values=terms[..., :length].copy())
                return cls(kept, float(lowest[0]) + span / 2, reach)
        return None

    def at(self, first: FloatArray) -> Features:
        """The features of responses, from the (N,) values of their first predictor."""
        terms, signs = self.coefficients
        powers = chebyshev.chebvander(
            (first - self.middle) / self.reach, terms.shape[2] - 1
        )
        values = terms.reshape(-1, terms.shape[2]) @ powers.T
        return Features(values.reshape(*terms.shape[:2], -1), signs)
