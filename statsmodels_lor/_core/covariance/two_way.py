"""The covariance and degrees of freedom for two clusterings that cross.

Each cluster's score is split into its responses' terms. Their sums by cluster, by crossed
cluster, and by cell (a pair of those) give the sandwiches V1, V2 and V12. The plain two-way
covariance is ``V1 + V2 - V12`` (Cameron, Gelbach and Miller 2011).
"""

from typing import Any, NamedTuple

import numpy as np

from ..._typing import FloatArray
from ..equations.blocks import Equations
from ..stacks import row_space
from .leverage import inverse_root
from .satterthwaite import Satterthwaite

# A variance under this share of the whole is taken as zero: lone clusters decide it.
_NEGLIGIBLE = 1e-8


def response_scores(equations: Equations, coords: FloatArray) -> FloatArray:
    """Return the (rows, p) terms of ``D' V^-1 r`` that each response's residual brings."""
    equations = equations.compact()
    return equations.by_row(equations.map(lambda block: block.residual_terms(), coords))


class TwoWay(NamedTuple):
    """The (p, p) sandwiches V1, V2 and V12, and the information that sets their scale."""

    first: FloatArray
    second: FloatArray
    cells: FloatArray
    information: FloatArray

    def _eigen(self, covariance: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return d, B and C with ``covariance = B diag(d) B'`` and ``C' B = 1``.

        The columns of B are orthonormal under the information, so nothing that is built
        from them depends on the covariates' units or coding.
        """
        root = inverse_root(self.information)
        dual = self.information @ root
        values, vectors = np.linalg.eigh(dual.T @ covariance @ dual)
        return values, root @ vectors, dual @ vectors

    def plain(self) -> tuple[FloatArray, bool]:
        """Return ``V1 + V2 - V12``, and whether some variance in it was not positive.

        Such a direction gets the greater of its two one-way variances.
        """
        covariance = self.first + self.second - self.cells
        values, directions, contrasts = self._eigen(covariance)
        one_way = [np.diag(contrasts.T @ v @ contrasts) for v in (self.first, self.second)]
        lacking = np.where(values > 0, 0, np.maximum(*one_way) - values)
        return covariance + (directions * lacking) @ directions.T, bool(values[0] < 0)

    def floored(self) -> FloatArray:
        """Return ``V1 + V2 - V12``, raised where it is under the mean M of V1 and V2.

        That is ``M + (M - V12)+``, where + drops the negative eigenvalues. Raising it to
        both V1 and V2 would add their noise in every direction, and cover 99% of the time.
        """
        mean = (self.first + self.second) / 2
        values, directions, _ = self._eigen(mean - self.cells)
        return mean + (directions * np.maximum(values, 0)) @ directions.T

    def for_a_test(self) -> FloatArray:
        """Return `floored`, scaled back to the trace that a floor on traces would give.

        A joint test adds up many directions, and so all that the floor added to each.
        """
        floored = self.floored()
        first, second, cells, raised = (
            np.sum(self.information * matrix) for matrix in (*self[:3], floored)
        )
        return np.asarray(
            floored * max(first + second - cells, (first + second) / 2) / raised
        )


class TwoWayDF(NamedTuple):
    """Satterthwaite's degrees of freedom for a two-way ``covariance``.

    If a contrast has the variance v, and under each clustering alone a variance v_k on d_k
    degrees of freedom, it has ``v^2 / sum(v_k^2 / d_k)``, but at least the lesser d_k.
    ``parts`` has the one-way covariances. ``each_way`` has what gives their d_k, or one
    number for all contrasts if the clusters' matrices would take too much memory.
    """

    covariance: FloatArray
    parts: FloatArray
    each_way: tuple[Satterthwaite | float, ...]

    @staticmethod
    def _combined(shares: FloatArray, df: FloatArray) -> FloatArray:
        """Combine the (2, ...) degrees of freedom, given the ratios ``v_k / v``."""
        df = np.where((shares > _NEGLIGIBLE) & (df > 0), df, np.inf)
        with np.errstate(divide="ignore"):
            return np.maximum(1 / np.sum(shares**2 / df, axis=0), df.min(axis=0))

    def each(self, contrasts: FloatArray) -> FloatArray:
        """Return the degrees of freedom of each (..., p) contrast; infinity if it is 0."""
        whole, *parts = (
            np.sum(contrasts @ matrix * contrasts, axis=-1)
            for matrix in (self.covariance, *self.parts)
        )
        df = [
            way.each(contrasts) if isinstance(way, Satterthwaite) else way + 0 * whole
            for way in self.each_way
        ]
        shares = np.array(parts) / np.maximum(whole, 1e-300)
        return np.asarray(self._combined(shares, np.array(df)) + 0 * whole)

    def joint(self, contrasts: FloatArray) -> tuple[float, int]:
        """Return the Wishart df of the covariance of (q, p) contrasts, and their rank.

        Several contrasts get the lesser df of the two clusterings, since one of those may
        decide the whole test.
        """
        c = row_space(contrasts)
        if not (q := len(c)):
            return np.inf, 0
        if q == 1:
            return float(self.each(c)[0]), q
        return min(
            w.joint(c)[0] if isinstance(w, Satterthwaite) else w for w in self.each_way
        ), q


#: What gives each contrast its own degrees of freedom.
ContrastDF = Satterthwaite | TwoWayDF


def pack_df(df: ContrastDF | float | None) -> Any:
    """Return a `ContrastDF` as plain values, for a pickle. Anything else is unchanged."""
    if isinstance(df, TwoWayDF):
        return df._asdict() | {"each_way": [pack_df(way) for way in df.each_way]}
    return tuple(df) if isinstance(df, Satterthwaite) else df


def unpack_df(packed: Any) -> Any:
    """Rebuild what `pack_df` saved."""
    if isinstance(packed, dict):
        each_way = tuple(map(unpack_df, packed["each_way"]))
        return TwoWayDF(packed["covariance"], packed["parts"], each_way)
    return Satterthwaite(*packed) if isinstance(packed, tuple) else packed
