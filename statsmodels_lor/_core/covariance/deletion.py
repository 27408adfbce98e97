"""Leverage, deletion and local influence of clusters and observations."""

import numpy as np

from ..._typing import FloatArray
from ..clusters import Batch
from ..equations.banded import BandedBlock
from ..equations.blocks import Block, Equations
from ..stacks import cholesky, solve_lower
from .sandwich import deletion_steps


def leverages(
    equations: Equations, coords: FloatArray, information: FloatArray
) -> FloatArray:
    """Return each observation's trace in the hat matrix ``D I^-1 D' V^-1``."""
    equations, covariance = equations.compact(), np.asarray(np.linalg.inv(information))
    return equations.by_row(
        equations.map(lambda block: block.leverages(covariance), coords)
    )


def observation_deletions(
    equations: Equations, coords: FloatArray, information: FloatArray
) -> FloatArray:
    """Return the (rows, p) one-step fall in the estimate without each observation."""
    compact, covariance = equations.compact(), np.asarray(np.linalg.inv(information))

    def fastest(block: Block) -> FloatArray:
        if isinstance(block, BandedBlock):
            return block.response_deletions(covariance)
        return _deletions_in(block, information)

    steps = compact.by_row(compact.map(fastest, coords))
    if compact is not equations:
        for index, batch in enumerate(equations.batches):
            if np.isnan(steps[batch.rows]).any():
                exact = _deletions_in(equations.block(index, coords), information)
                steps[batch.rows] = exact.transpose(1, 2, 0)
    return steps


def _deletions_in(block: Block, information: FloatArray) -> FloatArray:
    """Return the `observation_deletions` of a block that holds D, as (p, m, n).

    Given the rest of its cluster, an observation acts as a cluster of its own, with
    the rows of ``V^-1 [D, r]`` that belong to it, weighted by its block of ``V^-1``.
    """
    (size, count), width = block.batch.rows.shape, block.width
    split = block.weighted.reshape(-1, size, width, count).swapaxes(1, 2)
    precision = block.matrices.inverse_blocks(size, width, count).reshape(width, width, -1)
    rows = solve_lower(cholesky(precision), split.reshape(len(split), width, size * count))
    single = block.batch.rows.reshape(1, -1)
    alone = Block(Batch(single[0], single), rows)
    return deletion_steps(alone, information).reshape(-1, size, count)


def observation_scores(equations: Equations, coords: FloatArray) -> FloatArray:
    """Return the (rows, p) terms of ``D' V^-1 r``, split by the observations in D."""

    def terms(block: Block) -> FloatArray:
        return block.response_terms(block.matrices.solve(block.residuals[None])[0])

    equations = equations.compact()
    return equations.by_row(equations.map(terms, coords))


def curvature(
    perturbation: FloatArray, observed: FloatArray, nuisance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the leading eigenvector and the diagonal of Cook's local influence matrix.

    The matrix, which is never formed, is ``P B P'``. P is the (units, p) derivative of the
    score in the perturbation, and B inverts the ``observed`` information, less its part in
    the ``nuisance`` directions (p, k).
    """
    inner = np.linalg.inv(observed)
    inner -= nuisance @ np.linalg.solve(nuisance.T @ observed @ nuisance, nuisance.T)
    values, vectors = np.linalg.eig(inner @ (perturbation.T @ perturbation))
    direction = perturbation @ vectors[:, np.argmax(np.abs(values))]
    direction = (direction / direction[np.argmax(np.abs(direction))]).real
    diagonal = (perturbation @ inner * perturbation).sum(axis=1)
    return direction / np.linalg.norm(direction), diagonal
