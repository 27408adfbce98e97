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

ALONE = 0.999
# Under this trace of every G, a power series is faster than its eigenvectors.
_SMALL_SHARE = 0.05


def series(rows: FloatArray, power: float) -> list[float] | None:
    """The coefficients of ``(1 - G)^-power`` in G, if few reach the last digit.

    ``rows`` are as in `Leverages.of`.
    """
    largest = float(np.einsum("pdn,pdn->n", rows, rows).max(initial=0))
    if not largest < _SMALL_SHARE:
        return None
    coefficients = [1.0]
    while largest ** (k := len(coefficients)) > 1e-14:
        coefficients.append(coefficients[-1] * (power + k - 1) / k)
    return coefficients


def inverse_root(information: FloatArray) -> FloatArray:
    """An R with ``R R'`` the inverse of a positive definite information."""
    values, vectors = np.linalg.eigh(information)
    return np.asarray(vectors / np.sqrt(values))


class Leverages(NamedTuple):
    """For each of n clusters, the eigenvalues (n, r) and vectors (n, r, p) of G."""

    values: FloatArray
    vectors: FloatArray

    @classmethod
    def of(cls, rows: FloatArray) -> "Leverages":
        """From (p, d, n) rows A with ``A'A = G``."""
        _, roots, vectors = np.linalg.svd(rows.T, full_matrices=False)
        return cls(roots**2, vectors)

    @property
    def rest(self) -> FloatArray:
        """The eigenvalues of ``1 - G``, and infinity where the cluster decides alone."""
        return np.where(self.values < ALONE, 1 - self.values, np.inf)

    def matrices(self, values: FloatArray) -> FloatArray:
        """The (n, p, p) matrices with the vectors of G and these (n, r) eigenvalues."""
        return self.vectors.swapaxes(1, 2) @ (values[..., None] * self.vectors)

    def inverse_root(self) -> FloatArray:
        """The (n, p, p) matrices ``(1 - G)^(-1/2)``."""
        return self.matrices(self.rest**-0.5 - 1) + np.eye(self.vectors.shape[2])

    def corrected(self, contrasts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For (p, c) contrasts, ``s = (1 - G)^(-1/2) c`` and ``h = G s`` in the vectors."""
        s = self.vectors @ contrasts / np.sqrt(self.rest)[..., None]
        return s, self.values[..., None] * s


def corrected_steps(
    equations: Equations,
    coords: FloatArray,
    root: FloatArray,
    power: float,
    only: IntArray | None = None,
) -> FloatArray:
    """The (clusters, p) values of ``R (1 - G_i)^-power R' U_i``.

    A power of one gives the deletion steps. Clusters that are not in ``only`` get zero.
    """

    def steps(block: Block) -> FloatArray:
        clusters = block.batch.clusters
        taken = np.isin(clusters, clusters if only is None else only)
        rows, scores = mix(root.T, block.whitened[:-1]), root.T @ block.scores()
        if coefficients := series(rows, power):
            total = coefficients.pop() * scores
            while coefficients:
                total = np.einsum("pdn,dn->pn", rows, np.einsum("pdn,pn->dn", rows, total))
                total += coefficients.pop() * scores
            return root @ total * taken
        leverages = Leverages.of(rows[..., taken])
        along = np.einsum("nrp,pn->nr", leverages.vectors, scores[:, taken])
        along /= leverages.rest**power
        found = np.zeros((len(root), len(clusters)))
        found[:, taken] = root @ np.einsum("nrp,nr->pn", leverages.vectors, along)
        return found

    return equations.by_cluster(equations.map(steps, coords))
