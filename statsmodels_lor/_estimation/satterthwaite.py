"""Degrees of freedom for one contrast (Bell and McCaffrey) and for several (Hotelling).

Under the working model, the Kauermann-Carroll variance of a contrast is a quadratic form.
With c the contrast times R, and ``h_i = G_i (1 - G_i)^(-1/2) c`` (see ``shares``), its
matrix is ``Q_ij = [i = j] d_i - h_i'h_j``, where ``d_i = c' G_i (1 - G_i)^-1 c``. Only sums
over Q are needed, so it is never formed.
"""

from typing import NamedTuple

import numpy as np

from .._linalg import mix, row_space
from .._typing import FloatArray
from .blocks import Block, Equations
from .shares import Shares, inverse_root, series

#: The most that clusters times the square of the parameters may be.
MOST_NUMBERS = 20_000_000
_CHUNK_NUMBERS = 2_000_000


def spread(own: FloatArray, h: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Two sums over clusters for `degrees`, from (c, n) d_i and (c, p, n) h_i."""
    lengths = np.einsum("cpn,cpn->cn", h, h)
    return (own**2 - 2 * own * lengths).sum(axis=1), h @ h.swapaxes(1, 2)


def degrees(trace: FloatArray, squares: FloatArray, outer: FloatArray) -> FloatArray:
    """``tr(Q)^2 / sum(Q^2)``, from the trace and the sums of `spread`."""
    return trace**2 / np.maximum(squares + (outer**2).sum(axis=(1, 2)), 1e-300)


class Satterthwaite(NamedTuple):
    """All that the degrees of freedom of any contrast need, without the data.

    ``own`` and ``half`` hold each cluster's ``G (1 - G)^-1`` and ``G (1 - G)^(-1/2)``, and
    ``trace`` is the (p, p) matrix of ``tr(Q)``. Contrasts are in solver coordinates.
    """

    root: FloatArray
    trace: FloatArray
    own: FloatArray
    half: FloatArray

    @classmethod
    def of(
        cls, equations: Equations, coords: FloatArray, information: FloatArray
    ) -> "Satterthwaite":
        root = inverse_root(information)

        def matrices(block: Block) -> FloatArray:
            rows = mix(root.T, block.whitened[:-1])
            if coefficients := series(rows, 0.5):
                stacked = np.ascontiguousarray(rows.transpose(2, 0, 1))
                share, unit = stacked @ stacked.swapaxes(1, 2), np.eye(len(rows))
                total = coefficients.pop() * unit
                while coefficients:
                    total = share @ total + coefficients.pop() * unit
                half = share @ total
                return np.array([half @ total, half])
            shares = Shares.of(rows)
            return np.array(
                [shares.matrices(shares.values / shares.rest**k) for k in (1, 0.5)]
            )

        own, half = np.concatenate(equations.map(matrices, coords), axis=1)
        stacked = half.reshape(-1, len(root))
        return cls(root, own.sum(axis=0) - stacked.T @ stacked, own, half)

    def each(self, contrasts: FloatArray) -> FloatArray:
        """The degrees of freedom of (..., p) contrasts. One that is zero has infinity."""
        rows = contrasts.reshape(-1, len(self.root)) @ self.root
        lengths = np.linalg.norm(rows, axis=1)
        df = np.where(lengths == 0, np.inf, np.nan)
        wanted = np.flatnonzero(lengths > 0)
        size = max(_CHUNK_NUMBERS // (max(self.own.shape) * len(self.root)), 1)
        for start in range(0, len(wanted), size):
            part = wanted[start : start + size]
            c = (rows[part] / lengths[part, None]).T
            squares = (c[:, None] * c).reshape(-1, len(part)).T
            own, trace = (
                squares @ m.reshape(-1, len(c) ** 2).T for m in (self.own, self.trace)
            )
            h = (c.T @ self.half.reshape(-1, len(c)).T).reshape(len(part), -1, len(c))
            df[part] = degrees(trace[:, 0], *spread(own, h.swapaxes(1, 2)))
        return np.where(df > 0, df, np.nan).reshape(contrasts.shape[:-1])

    def joint(self, contrasts: FloatArray) -> tuple[float, int]:
        """For (q, p) contrasts, the Wishart degrees of freedom of their covariance, and q.

        Rows that depend on the others do not count.
        """
        c = row_space(contrasts @ self.root).T
        q, h = c.shape[1], self.half @ c
        if not q:
            return np.inf, 0
        own, lengths = c.T @ self.own @ c, h.swapaxes(1, 2) @ h
        own_trace, lengths_trace = (np.trace(m, axis1=1, axis2=2) for m in (own, lengths))
        total = np.sum(own * (own - 2 * lengths)) + own_trace @ (
            own_trace - 2 * lengths_trace
        )
        for a in range(q):
            outer = h[:, :, a].T @ h.transpose(2, 0, 1)  # (q, p, p)
            total += np.sum(outer * (outer + outer.swapaxes(1, 2)))
        return q * (q + 1) / float(total), q
