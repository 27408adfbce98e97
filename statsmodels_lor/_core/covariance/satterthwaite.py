"""Degrees of freedom for one contrast (Bell and McCaffrey) and for several (Hotelling).

Under the working model, the Kauermann-Carroll variance of a contrast is a quadratic form.
With c the contrast times R, and ``h_i = G_i (1 - G_i)^(-1/2) c`` (see ``leverage``), its
matrix is ``Q_ij = [i = j] d_i - h_i'h_j``, where ``d_i = c' G_i (1 - G_i)^-1 c``. Only sums
over Q are needed, so it is never formed.

Sampling weights give cluster i's score a variance P_i that is not its share G_i. With
``s_i = (1 - G_i)^(-1/2) c``, then ``d_i = s_i' P_i s_i``, and ``h_i'h_j`` becomes
``u_i'h_j + h_i'u_j`` for ``u_i = P_i s_i - P h_i / 2``. That is again an inner product, of
``(u + h, u - h) / sqrt(2)`` with a minus sign on the second half.

In a survey the clusters are its units, and the variance is that of their steps about the
means of their strata. The form then has the matrix ``C Q``, where the block of C for a
stratum of n units is ``f (1 - 11' / n)``. So each h_i is centred, and each d_i multiplied
by f. In ``tr(CQCQ)`` their squares count ``1 - 2 / n`` times, beside their squared mean.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._typing import FloatArray
from ..equations.blocks import Block, Equations
from ..stacks import gram, group_sums, mix, row_space
from .leverage import Leverages, inverse_root, series
from .sampling_units import Strata

#: The limit on clusters times squared parameters, which is what `Satterthwaite` stores.
MOST_NUMBERS = 20_000_000
# The most array entries for the contrasts that are handled at once.
_CHUNK_NUMBERS = 2_000_000


def signs_of(length: int, n_params: int) -> FloatArray:
    """Return the signs in an inner product of h_i: +1 for the first p entries, then -1.

    An h_i has more than p entries only under sampling weights.
    """
    return np.where(np.arange(length) < n_params, 1.0, -1.0)


def weighted_terms(
    s: FloatArray, h: FloatArray, score_roots: FloatArray, total: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return ``P_i s_i`` and ``(u + h, u - h) / sqrt(2)``, for sampling weights.

    s and h are (n, p, c). ``score_roots`` (p, any, n) are roots of the scores' variances
    P_i, which sum to ``total``, and ``u = P_i s - total h / 2``.
    """
    rows = score_roots.transpose(2, 0, 1)
    variance_s = rows @ (rows.swapaxes(1, 2) @ s)
    u = variance_s - total @ h / 2
    return variance_s, np.concatenate([u + h, u - h], axis=1) / np.sqrt(2)


def total_variance(
    equations: Equations, coords: FloatArray, root: FloatArray
) -> FloatArray:
    """Return ``P = R' var(U) R``, for the total score U under sampling weights."""
    parts = equations.compact().each(
        lambda block: gram(block.batch.sqrt_weighted(equations.score_rows(block))), coords
    )
    return np.asarray(root.T @ sum(parts) @ root)


def square_terms(
    d: FloatArray,
    h: FloatArray,
    signs: FloatArray | None = None,
    kept: FloatArray | float = 1.0,
) -> tuple[FloatArray, FloatArray]:
    """Return the two sums over clusters from which `sum_of_squares` finds ``sum(Q^2)``.

    For (c, n) d and (c, p, n) h, they are ``sum(kept d_i^2 - 2 d_i h_i'h_i)`` and
    ``sum(h_i h_i')``, with the ``signs`` in each product of h.
    """
    signed = h if signs is None else h * signs[:, None]
    lengths = np.einsum("cpn,cpn->cn", h, signed)
    return (kept * d**2 - 2 * d * lengths).sum(axis=1), signed @ h.swapaxes(1, 2)


def sum_of_squares(squares: FloatArray, outer: FloatArray) -> FloatArray:
    """Return each contrast's ``sum(Q^2)``, given the two sums from `square_terms`."""
    return np.asarray(squares + np.einsum("cpq,cqp->c", outer, outer))


def degrees(trace: FloatArray, squares: FloatArray) -> FloatArray:
    """Return Satterthwaite's degrees of freedom, ``tr(Q)^2 / sum(Q^2)``."""
    return trace**2 / np.maximum(squares, 1e-300)


class Satterthwaite(NamedTuple):
    """All that the degrees of freedom of any contrast need, without the data.

    For a contrast c in solver coordinates, multiplied by ``root``, ``d_i = c' own[i] c``,
    ``h_i = half[i] c`` and ``tr(Q) = c' trace c``. Under strata or for counted clusters,
    ``kept`` says how many times each ``d_i^2`` counts. ``means`` has the strata's means of
    ``own``.
    """

    root: FloatArray
    trace: FloatArray
    own: FloatArray
    half: FloatArray
    kept: FloatArray | None = None
    means: FloatArray | None = None

    @classmethod
    def of(
        cls,
        equations: Equations,
        coords: FloatArray,
        information: FloatArray,
        strata: Strata | None = None,
    ) -> "Satterthwaite":
        """Compute every cluster's matrices from the equations at a solution."""
        equations = equations.compact()
        root, unit = inverse_root(information), np.eye(len(information))
        weighted = equations.sampling_weights is not None
        total = total_variance(equations, coords, root) if weighted else unit

        def matrices(block: Block) -> tuple[FloatArray, FloatArray]:
            """Return one block's stacks of ``own`` and ``half``."""
            rows = mix(root.T, block.derivatives())
            if coefficients := series(rows, 0.5):
                stacked = np.ascontiguousarray(rows.transpose(2, 0, 1))
                share, inverse = stacked @ stacked.swapaxes(1, 2), coefficients.pop() * unit
                while coefficients:
                    inverse = share @ inverse + coefficients.pop() * unit
                half = share @ inverse
            else:
                leverages = Leverages.of(rows)
                inverse, half = (
                    leverages.inverse_root(),
                    leverages.matrices(leverages.values / leverages.rest**0.5),
                )
            if not weighted:
                return half @ inverse, half
            score_roots = mix(root.T, equations.score_rows(block))
            variance_s, doubled = weighted_terms(
                inverse + 0 * half, half, score_roots, total
            )
            return inverse @ variance_s, doubled

        own, half = map(np.concatenate, zip(*equations.map(matrices, coords), strict=True))
        kept = means = None
        if (copies := equations.clusters.copies) is not None:
            kept = copies[np.concatenate([batch.clusters for batch in equations.batches])]
            half *= np.sqrt(kept)[:, None, None]
            trace = np.tensordot(kept, own, 1)
        elif strata is None:
            trace = own.sum(axis=0)
        else:
            order = np.argsort(np.concatenate([b.clusters for b in equations.batches]))
            own, half = strata.of_all(own[order]), strata.of_all(half[order])
            own *= strata.factors[strata.of_unit, None, None]
            half = strata.centred(half.reshape(len(half), -1)).reshape(half.shape)
            shares = np.where(strata.counts > 1, 1 / strata.counts, 0)
            means = group_sums(own, strata.of_unit, len(shares), shares[strata.of_unit])
            trace, kept = (
                own.sum(axis=0) - means.sum(axis=0),
                1 - 2 * shares[strata.of_unit],
            )
        signed = half * signs_of(half.shape[1], len(root))[:, None]
        trace -= np.tensordot(half, signed, ([0, 1], [0, 1]))
        return cls(root, trace, own, half, kept, means)

    @property
    def _strata(self) -> tuple[FloatArray, FloatArray]:
        """``kept`` and ``means``, with ones and an empty stack in place of None."""
        kept = np.ones(len(self.own)) if self.kept is None else self.kept
        return kept, self.own[:0] if self.means is None else self.means

    @property
    def _signs(self) -> FloatArray:
        """The sign of each entry of h_i in an inner product."""
        return signs_of(self.half.shape[1], len(self.root))

    def _sum_of_squares(self, c: FloatArray, products: FloatArray) -> FloatArray:
        """Return ``sum(Q^2)`` for (k, p) contrasts, given their (k, p^2) outer products."""
        (kept, means), size = self._strata, c.shape[1]
        d, mean = (products @ m.reshape(-1, size**2).T for m in (self.own, means))
        h = (c @ self.half.reshape(-1, size).T).reshape(len(c), len(self.own), -1)
        sums, outer = square_terms(d, h.swapaxes(1, 2), self._signs, kept)
        return sum_of_squares(sums + (mean**2).sum(axis=1), outer)

    def _quartic(self) -> FloatArray:
        """Return the (p^2, p^2) quadratic form in ``vec(c c')`` that gives ``sum(Q^2)``.

        It takes one pass over the clusters, however many contrasts there are.
        """
        kept, means = self._strata
        signs = self._signs
        count, length, size = self.half.shape
        own, means = (m.reshape(-1, size**2) for m in (self.own, means))
        lengths = self.half.swapaxes(1, 2) @ (self.half * signs[:, None])
        flat = self.half.reshape(count, -1)
        crossed = (flat.T @ flat).reshape(length, size, length, size)
        outer = crossed.swapaxes(1, 2).reshape(length**2, size**2)
        return np.asarray(
            own.T @ (kept[:, None] * own - 2 * lengths.reshape(count, -1))
            + means.T @ means
            + outer.T @ (outer * np.outer(signs, signs).reshape(-1, 1))
        )

    def _within(self, span: FloatArray) -> "Satterthwaite":
        """Restrict to contrasts that ``root`` takes into the orthonormal (p, s) span."""
        trace, own, means = (
            span.T @ m @ span for m in (self.trace, self.own, self._strata[1])
        )
        return Satterthwaite(
            self.root @ span, trace, own, self.half @ span, self.kept, means
        )

    def each(self, contrasts: FloatArray) -> FloatArray:
        """Return the degrees of freedom of each (..., p) contrast; infinity if it is 0."""
        rows, width = contrasts.reshape(-1, len(self.root)), self.root.shape[1]
        used = self.root[rows.any(axis=0)]
        if 0 < 2 * len(used) < min(len(rows), width):
            return self._within(np.linalg.qr(used.T)[0]).each(contrasts)
        rows = rows @ self.root
        lengths, squared = np.linalg.norm(rows, axis=1), width**2
        df, wanted = np.where(lengths == 0, np.inf, np.nan), np.flatnonzero(lengths > 0)
        pays = len(wanted) > squared + squared**2 / len(self.own)
        many = pays and self.half[0].size ** 2 < MOST_NUMBERS
        quartic = self._quartic() if many else None
        per_contrast = squared if many else max(self.half.shape) * len(self.root)
        size = max(_CHUNK_NUMBERS // per_contrast, 1)
        for start in range(0, len(wanted), size):
            part = wanted[start : start + size]
            c = rows[part] / lengths[part, None]
            products = (c[:, :, None] * c[:, None]).reshape(len(c), -1)
            if quartic is None:
                total = self._sum_of_squares(c, products)
            else:
                total = ((products @ quartic) * products).sum(axis=1)
            df[part] = degrees(products @ self.trace.ravel(), total)
        return np.where(df > 0, df, np.nan).reshape(contrasts.shape[:-1])

    def joint(self, contrasts: FloatArray) -> tuple[float, int]:
        """Return the Wishart df of the covariance of (q, p) contrasts, and their rank."""
        c = row_space(contrasts @ self.root).T
        if not (q := c.shape[1]):
            return np.inf, 0
        # Under weights or strata their variance is not the identity.
        if self.half.shape[1] > len(c) or self.means is not None:
            c = c @ inverse_root(c.T @ self.trace @ c)
        h, signs = self.half @ c, self._signs
        d, lengths = c.T @ self.own @ c, h.swapaxes(1, 2) @ (h * signs[:, None])
        kept, means = self._strata

        def products(first: FloatArray, second: FloatArray) -> Any:
            """Return the sum over two stacks of ``tr(A'B) + tr(A) tr(B)``."""
            traces = (np.trace(m, axis1=1, axis2=2) for m in (first, second))
            return np.sum(first * second) + np.dot(*traces)

        means = c.T @ means @ c
        total = products(d, kept[:, None, None] * d - 2 * lengths) + products(means, means)
        for a in range(q):
            outer = h[:, :, a].T @ h.transpose(2, 0, 1)  # (q, p, p)
            total += np.sum(outer * (outer + outer.swapaxes(1, 2)) * np.outer(signs, signs))
        return q * (q + 1) / float(total), q
