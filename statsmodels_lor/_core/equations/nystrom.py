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
# As shares of the tolerance: the error allowed in a joint table, the least eigenvalue that
# gives a feature, and the least term that a series keeps.
_TABLE_ERROR, _LEAST_EIGENVALUE, _LAST_TERM = 1e-3, 0.03, 0.03
# The numbers of Chebyshev nodes that are tried in turn.
_NODES = (64, 256)


class _Unsolved(Exception):
    """A joint table could not be fitted to its margins."""


def _blocks(
    joint: ExchangeableOdds, first: FloatArray, second: FloatArray, tolerance: float
) -> FloatArray:
    """Return the (K, K, L, N) blocks of V for probabilities that broadcast to (J, L, N)."""
    _, length, count = np.broadcast_shapes(first.shape, second.shape)
    blocks = np.empty((len(first) - 1, len(first) - 1, length, count))
    stride = max(_TABLES_AT_ONCE // length, 1)
    for start in range(0, count, stride):
        rows, columns = (
            side[..., start : start + stride] if side.shape[2] > 1 else side
            for side in (first, second)
        )
        tables, unsolved = joint.between(rows, columns, _TABLE_ERROR * tolerance)
        if unsolved:
            raise _Unsolved
        half = ResponseCoding.at(columns).apply(tables.swapaxes(0, 1))
        ResponseCoding.at(rows).apply(
            half.swapaxes(0, 1), out=blocks[..., start : start + stride]
        )
    return blocks


def _nystrom(columns: FloatArray, landmarks: list[int], tolerance: float) -> Features:
    """Return features, from the (L, K, K, N) blocks between landmarks and all responses."""
    size, width = len(landmarks) * columns.shape[1], columns.shape[1]
    core = columns[..., landmarks].swapaxes(2, 3).reshape(size, size)
    values, vectors = np.linalg.eigh((core + core.T) / 2)
    kept = np.abs(values) > _LEAST_EIGENVALUE * tolerance
    kept[-1] = True
    lengths = np.sqrt(np.maximum(np.abs(values[kept]), tolerance * _LEAST_EIGENVALUE))
    features = (vectors[:, kept] / lengths).T @ columns.reshape(size, -1)
    return Features(
        features.reshape(len(features), width, -1), np.where(values[kept] < 0, -1.0, 1)
    )


def by_landmarks(
    joint: ExchangeableOdds, cells: FloatArray, tolerance: float, most: int
) -> Features | None:
    """Return features for (J, N) probabilities, or None if ``most`` landmarks are too few.

    Landmarks are added until every response's block with itself, and with its neighbour,
    is right to the tolerance. They go where the error is large and no landmark is near.
    """
    points = np.sqrt(cells)
    distance = np.ones(cells.shape[1])
    partners = np.stack([cells, np.roll(cells, 1, axis=1)], axis=1)
    landmarks: list[int] = []
    try:
        exact = _blocks(joint, cells[:, None], partners, tolerance)
        error = np.abs(exact).max(axis=(0, 1, 2)) + tolerance
        columns = np.empty((0, *exact[:, :, 0].shape))
        while len(landmarks) < most:
            for _ in range(
                min(max(len(landmarks) // 3, _FIRST_LANDMARKS), most - len(landmarks))
            ):
                if (priority := np.sqrt(error) * distance).any():
                    landmarks.append(int(priority.argmax()))
                    away = ((points - points[:, landmarks[-1:]]) ** 2).sum(axis=0)
                    distance = np.minimum(distance, away)
            if not (added := landmarks[len(columns) :]):
                break
            new_columns = _blocks(joint, cells[:, added, None], cells[:, None], tolerance)
            columns = np.concatenate([columns, new_columns.transpose(2, 0, 1, 3)])
            features = _nystrom(columns, landmarks, tolerance)
            others = features.values, np.roll(features.values, 1, axis=2)
            error = np.maximum(
                *(
                    np.abs(features.cross_blocks(other) - exact[:, :, side]).max(
                        axis=(0, 1)
                    )
                    for side, other in enumerate(others)
                )
            )
            if error.max() <= tolerance:
                return features
    except _Unsolved:
        pass
    return None


class ChebyshevSeries(NamedTuple):
    """Features as a series in the first linear predictor, within ``middle +- reach``.

    The values of ``coefficients`` are (r, K, terms).
    """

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
        """Fit the series for predictors from (K,) ``lowest`` up to ``lowest + span``.

        Return None if no short series reaches the tolerance.
        """
        reach = span / 2 + 1e-9
        for count in _NODES:
            nodes = chebyshev.chebpts1(count)
            cells = link.evaluate(lowest[:, None] + span / 2 + reach * nodes)[0]
            if not cells.min() >= 0:
                return None
            features = by_landmarks(joint, np.maximum(cells, 1e-150), tolerance, count)
            if features is None:
                return None
            terms = features.values @ chebyshev.chebvander(nodes, count - 1) * (2 / count)
            terms[..., 0] /= 2
            # A feature's error enters a block times that feature's own size.
            sizes = np.abs(terms) * np.abs(features.values).max(axis=(1, 2), keepdims=True)
            needed = np.flatnonzero(sizes.max(axis=(0, 1)) > _LAST_TERM * tolerance)
            if (length := needed.max(initial=0) + 1) < 0.9 * count:
                kept = features._replace(values=terms[..., :length].copy())
                return cls(kept, float(lowest[0]) + span / 2, reach)
        return None

    def at(self, first: FloatArray) -> Features:
        """Return responses' features, from the (N,) values of their first predictor."""
        terms, signs = self.coefficients
        powers = chebyshev.chebvander(
            (first - self.middle) / self.reach, terms.shape[2] - 1
        )
        values = terms.reshape(-1, terms.shape[2]) @ powers.T
        return Features(values.reshape(*terms.shape[:2], -1), signs)
