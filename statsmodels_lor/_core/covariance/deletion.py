"""Leverage, deletion and local influence of clusters and observations."""

import numpy as np

from ..._typing import FloatArray
from ..clusters import Batch
from ..equations.blocks import Block, Equations
from ..stacks import cholesky, mix, solve_lower
from .sandwich import deletion_steps

# The step of a central difference, as a share of one observation's standard deviation.
_STEP = 1e-4


def leverage(block: Block, information: FloatArray) -> FloatArray:
    """Return the (m, n) leverages: each observation's trace in ``D I^-1 D' V^-1``."""
    projected = mix(np.asarray(np.linalg.inv(information)), block.system[:-1])
    return block.by_observation((projected * block.weighted[:-1]).sum(axis=0))


def observation_deletions(block: Block, information: FloatArray) -> FloatArray:
    """Return the (p, m, n) one-step fall in the estimate without each observation.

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


def observation_scores(block: Block) -> FloatArray:
    """Return the (p, m, n) terms of ``D' V^-1 r``, split by the observations in D."""
    return block.by_observation(block.system[:-1] * block.weighted[-1])


def observed_information(
    equations: Equations, coords: FloatArray, information: FloatArray, scale: float
) -> FloatArray:
    """Return minus the derivative of the score, with the association held fixed.

    Central differences move a small share of one observation's standard deviation.
    """
    lengths = _STEP * np.sqrt(
        scale * len(equations.clusters.cluster) / np.diag(information)
    )
    return np.column_stack(
        [
            (equations.totals(coords - step).score - equations.totals(coords + step).score)
            / (2 * length)
            for step, length in zip(np.diag(lengths), lengths, strict=True)
        ]
    )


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
