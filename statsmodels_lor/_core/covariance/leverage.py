"""Each cluster's share of the information, and the corrections that follow from it.

With R a root of the inverse information, cluster i holds the share ``G_i = R' I_i R``. An
eigenvalue of one marks a direction that the cluster decides alone: its residual there is
zero, and no sandwich can see the variance. The corrections leave such directions out.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import FloatArray, IntArray
from ..equations.blocks import Block, Equations
from ..stacks import mix

#: From this eigenvalue of G on, a cluster counts as deciding a direction alone.
ALONE = 0.999
# Under this trace of every G, a power series is faster than its eigenvectors.
_SMALL_SHARE = 0.05
# The most terms of a series for one vector. They suffice for eigenvalues up to 0.25.
_MOST_TERMS = 24


def series(
    rows: FloatArray, power: float, limit: float = _SMALL_SHARE
) -> list[float] | None:
    """Return the coefficients of ``(1 - G)^-power`` as a power series in G.

    ``rows`` (p, d, n) are each cluster's A, with ``A A' = G``. Return None if the trace of
    some G reaches ``limit``, so that full precision would take too many terms.
    """
    largest = float(np.einsum("pdn,pdn->n", rows, rows).max(initial=0))
    if not largest < limit:
        return None
    coefficients = [1.0]
    while largest ** (k := len(coefficients)) > 1e-14:
        coefficients.append(coefficients[-1] * (power + k - 1) / k)
    return coefficients


def inverse_root(information: FloatArray) -> FloatArray:
    """Return R with ``R R'`` the inverse of a positive definite information."""
    values, vectors = np.linalg.eigh(information)
    return np.asarray(vectors / np.sqrt(values))


class Leverages(NamedTuple):
    """For each of n clusters, the eigenvalues (n, r) and vectors (n, r, p) of G."""

    values: FloatArray
    vectors: FloatArray

    @classmethod
    def of(cls, rows: FloatArray) -> "Leverages":
        """Decompose each cluster's ``G = A A'``, given the (p, d, n) stack of A."""
        if rows.shape[1] >= len(rows):
            stacked = np.ascontiguousarray(rows.transpose(2, 0, 1))
            values, vectors = np.linalg.eigh(stacked @ stacked.swapaxes(1, 2))
            return cls(
                np.maximum(values[:, ::-1], 0), vectors.swapaxes(1, 2)[:, ::-1].copy()
            )
        _, roots, vectors = np.linalg.svd(rows.T, full_matrices=False)
        return cls(roots**2, vectors)

    @property
    def rest(self) -> FloatArray:
        """The eigenvalues of ``1 - G``, and infinity where the cluster decides alone."""
        return np.where(self.values < ALONE, 1 - self.values, np.inf)

    def matrices(self, values: FloatArray) -> FloatArray:
        """Return (n, p, p) matrices with the eigenvectors of G and these (n, r) values."""
        return self.vectors.swapaxes(1, 2) @ (values[..., None] * self.vectors)

    def enlarged(self, scores: FloatArray, gains: FloatArray) -> FloatArray:
        """Add to (p, n) scores their parts along each eigenvector, times (n, r) gains."""
        along = np.einsum("nrp,pn->nr", self.vectors, scores) * gains
        return np.asarray(scores + np.einsum("nrp,nr->pn", self.vectors, along))

    def inverse_root(self) -> FloatArray:
        """Return the (n, p, p) matrices ``(1 - G)^(-1/2)``."""
        return self.matrices(self.rest**-0.5 - 1) + np.eye(self.vectors.shape[2])

    def corrected(self, contrasts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ``s = (1 - G)^(-1/2) c`` and ``h = G s``, in the eigenvectors' basis.

        The contrasts are (p, c), and both results (n, r, c).
        """
        s = self.vectors @ contrasts / np.sqrt(self.rest)[..., None]
        return s, self.values[..., None] * s

    def corrected_in_full(self, contrasts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the s and h of `corrected` in the contrasts' own basis, as (n, p, c)."""
        (s, h), vectors = self.corrected(contrasts), self.vectors.swapaxes(1, 2)
        return contrasts + vectors @ (s - self.vectors @ contrasts), vectors @ h


def corrected_steps(
    equations: Equations,
    coords: FloatArray,
    root: FloatArray,
    power: float,
    only: IntArray | None = None,
    scores: FloatArray | None = None,
) -> FloatArray:
    """Return the (clusters, p) steps ``R (1 - G_i)^-power R' U_i``, for scores U_i.

    A power of 1 gives the deletion steps, and 1/2 Kauermann and Carroll's. If ``only`` is
    given, the other clusters get zero. Any (clusters, p) ``scores`` replace the
    equations' own.
    """
    given, equations = scores, equations.compact()

    def steps(block: Block) -> FloatArray:
        """Return the (p, n) corrected steps of one block, by a series if it converges."""
        clusters, rows = block.batch.clusters, block.derivatives()
        scores = root.T @ (block.scores() if given is None else given[clusters].T)
        if only is not None:
            scores *= np.isin(clusters, only)
        term, total, negligible = scores, scores.copy(), 1e-14 * np.abs(scores).max(axis=0)
        for k in range(1, _MOST_TERMS):
            along = np.einsum("pdn,pn->dn", rows, root @ term)
            term = root.T @ np.einsum("pdn,dn->pn", rows, along) * ((power + k - 1) / k)
            total += term
            if not (slow := np.abs(term).max(axis=0) > negligible).any():
                return root @ total
        leverages = Leverages.of(mix(root.T, rows[..., slow]))
        total[:, slow] = leverages.enlarged(scores[:, slow], leverages.rest**-power - 1)
        return root @ total

    return equations.by_cluster(equations.map(steps, coords))
