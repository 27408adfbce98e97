"""Linear predictors whose columns have one coefficient, or one for each category."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ..._typing import BoolArray, FloatArray, IntArray
from ..stacks import mix

# The QR decomposition works on pieces small enough to stay in the cache.
_QR_ENTRIES = 4000
_QR_PIECES = 16
_RANK_TOLERANCE = 1e-11


class Collinear(Exception):
    """The design's columns with these indices are linearly dependent."""

    def __init__(self, columns: list[int]) -> None:
        self.columns = columns


@dataclass(frozen=True)
class Slots:
    """Where each coefficient sits in the parameter vector.

    ``params[index]`` is the (K, q) matrix with the coefficient of each column of
    the design in each linear predictor.
    """

    index: IntArray

    @classmethod
    def by_column(cls, n_predictors: int, specific: BoolArray) -> "Slots":
        """Order the parameters by column: K for a ``specific`` column, otherwise one."""
        widths = np.where(specific, n_predictors, 1)
        first = np.cumsum(widths) - widths
        return cls(first + np.outer(np.arange(n_predictors), specific))

    @classmethod
    def by_category(cls, n_predictors: int, n_columns: int) -> "Slots":
        """Order the parameters by linear predictor, with none shared."""
        return cls(np.arange(n_predictors * n_columns).reshape(n_predictors, -1))

    @cached_property
    def n_params(self) -> int:
        return int(self.index.max()) + 1

    @cached_property
    def shared(self) -> BoolArray:
        """Which columns have one coefficient in all the predictors."""
        return np.asarray(self.index[0] == self.index[-1])

    @property
    def n_cut_points(self) -> int:
        """K if only the first column has a coefficient for each predictor, or else 0."""
        return len(self.index) if self.shared[1:].all() and not self.shared[0] else 0

    def linear_predictor(
        self, params: FloatArray, columns: FloatArray, offset: FloatArray | None = None
    ) -> FloatArray:
        """Return the (K, ...) linear predictors for a design stored as (q, ...)."""
        eta = mix(params[self.index], columns)
        if offset is not None:
            eta += offset
        return eta

    def chain(
        self, jacobian: FloatArray, columns: FloatArray, out: FloatArray | None = None
    ) -> FloatArray:
        """Turn derivatives in eta, (K, ...), into derivatives in params, (p, ...).

        ``columns[c]`` must broadcast against ``jacobian[k]``.
        """
        if out is None:
            shape = np.broadcast_shapes(jacobian.shape[1:], columns.shape[1:])
            out = np.empty((self.n_params, *shape))
        shared = self.shared
        total = jacobian.sum(axis=0) if shared.any() else jacobian
        for column, slots, is_shared in zip(
            columns, self.index.T.tolist(), shared, strict=True
        ):
            if is_shared:
                np.multiply(total, column, out=out[slots[0]])
            else:
                evenly_spaced = slice(slots[0], slots[-1] + 1, slots[1] - slots[0])
                np.multiply(jacobian, column, out=out[evenly_spaced])
        return out


def triangular_factor(exog: FloatArray) -> FloatArray:
    """Return R of the QR decomposition of a (rows, q) matrix, without copying it whole."""
    width = exog.shape[1]
    height = max(_QR_ENTRIES // width, 8 * width)
    while len(exog) > height:
        chunk = min(len(exog) // height, _QR_PIECES) * height
        pieces = [
            np.linalg.qr(exog[start : start + chunk].reshape(-1, height, width), mode="r")
            for start in range(0, len(exog) - chunk + 1, chunk)
        ]
        exog = np.vstack([*np.concatenate(pieces), exog[len(pieces) * chunk :]])
    padded = np.vstack([exog, np.zeros((width, width))])
    return np.triu(lapack.dgeqrf(padded, overwrite_a=True)[0][:width])


def orthonormaliser(
    exog: FloatArray, slots: Slots, copies: FloatArray | None = None
) -> tuple[FloatArray, FloatArray]:
    """Find well-conditioned solver coordinates for the same model, or raise `Collinear`.

    Return a (q, q) matrix M, such that ``exog @ M`` has orthogonal columns of mean
    square one, and the (p, p) matrix that takes their parameters to those of ``exog``.
    Each row counts ``copies`` times.
    """
    if copies is not None:
        exog = exog * np.sqrt(copies / copies.mean())[:, None]
    # With the shared columns last, no shared coefficient mixes with a specific one.
    order = np.argsort(slots.shared, kind="stable")
    factor = triangular_factor(triangular_factor(exog)[:, order])
    norms = np.linalg.norm(factor, axis=0)
    for c in np.flatnonzero(np.abs(np.diag(factor)) <= _RANK_TOLERANCE * norms):
        parts = np.linalg.solve(factor[:c, :c], factor[:c, c]) * norms[:c]
        involved = np.flatnonzero(np.abs(parts) > 1e-7 * norms[c])
        raise Collinear(sorted(order[[*involved, c]].tolist()))
    mixing = np.empty(factor.shape)
    root = np.sqrt(len(exog)) * np.diag(np.sign(np.diag(factor)))
    # A triangular solve would wake OpenBLAS's threads, which then spin on the other cores.
    mixing[np.ix_(order, order)] = np.linalg.solve(factor, root)
    transform = np.zeros((slots.n_params, slots.n_params))
    for index in slots.index:
        transform[np.ix_(index, index)] = mixing
    return mixing, transform
