"""The sandwich, deletion steps and test statistics, in solver coordinates."""

import numpy as np

from ..._typing import FloatArray, IntArray
from ..equations.blocks import Block, Equations
from ..stacks import cholesky, diagonals, mix, solve_factored
from .leverage import Leverages, inverse_root

# A deletion is singular if it leaves a pivot under this share of the information.
_LEAST_REMAINING = 1e-10
# With more parameters, a small cluster's leverages are faster than its (p, p) information.
_FEW_PARAMETERS = 40


def sandwich(information: FloatArray, meat: FloatArray) -> FloatArray:
    """Return the robust covariance ``I^-1 meat I^-1``, for the information I."""
    return np.asarray(np.linalg.solve(information, np.linalg.solve(information, meat).T))


def deletion_steps(
    block: Block, information: FloatArray, score: FloatArray | None = None
) -> FloatArray:
    """Return the (p, n) one-step fall in the estimate when each cluster is left out.

    This is ``(I - I_i)^-1 U_i``, which equals Preisser and Qaqish's form with the
    cluster's hat matrix. It is NaN for a cluster that alone determines a parameter.
    Away from a solution, pass the ``score`` of all the clusters.
    """
    rows = block.derivatives()
    scores = block.scores() if score is None else block.scores() - score[:, None]
    if len(rows) > max(_FEW_PARAMETERS, 2 * rows.shape[1]):
        root = inverse_root(information)
        leverages, scores = Leverages.of(mix(root.T, rows)), root.T @ scores
        singular = ~(1 - leverages.values.max(axis=1) > _LEAST_REMAINING)
        gains = leverages.values / np.maximum(1 - leverages.values, _LEAST_REMAINING)
        return np.where(singular, np.nan, root @ leverages.enlarged(scores, gains))
    derivative = np.ascontiguousarray(rows.transpose(2, 0, 1))
    per_cluster = (derivative @ derivative.swapaxes(1, 2)).transpose(1, 2, 0)
    factors = cholesky(np.subtract(information[..., None], per_cluster, order="C"))
    pivots = diagonals(factors) ** 2 / np.diag(information)[:, None]
    singular = ~(pivots.min(axis=0) > _LEAST_REMAINING)
    factors[:, :, singular] = np.eye(len(information))[..., None]
    return np.where(singular, np.nan, solve_factored(factors, scores[None])[0])


def cluster_deletions(
    equations: Equations, coords: FloatArray, information: FloatArray
) -> FloatArray:
    """Return the (clusters, p) one-step fall in the estimate without each cluster."""
    equations = equations.compact()
    parts = equations.map(lambda block: deletion_steps(block, information), coords)
    return equations.by_cluster(parts)


def steps_without_each(
    equations: Equations, coords: FloatArray, clusters: IntArray
) -> FloatArray:
    """Return the (clusters, p) scoring steps from any point, leaving out each of them."""
    totals, equations = equations.totals(coords), equations.compact()
    steps = np.empty((equations.clusters.count, len(coords)))
    for index, batch in enumerate(equations.batches):
        if np.isin(batch.clusters, clusters).any():
            block = equations.block(index, coords)
            steps[batch.clusters] = -deletion_steps(
                block, totals.information, totals.score
            ).T
    return steps[clusters]


def cluster_df(n_clusters: int, n_params: int) -> int:
    """Return clusters minus parameters, or refuse if that leaves no degrees of freedom."""
    if n_clusters <= n_params:
        raise ValueError(
            f"Too few clusters: {n_clusters} clusters leave no degrees of freedom for "
            f'{n_params} parameters. Fit fewer parameters, or use cov_type="auto".'
        )
    return n_clusters - n_params


def quadratic_form(values: FloatArray, covariance: FloatArray) -> float:
    """Return ``values' covariance^-1 values``, or NaN if the covariance is singular."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    if not sd.all():
        return np.nan
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    if not eigenvalues[0] > 1e-13 * eigenvalues[-1]:
        return np.nan
    return float(np.sum((vectors.T @ (values / sd)) ** 2 / eigenvalues))
