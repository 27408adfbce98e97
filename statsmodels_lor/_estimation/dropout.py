"""Inverse probability weights for dropout, and the sandwich that allows for them."""

import numpy as np

from .._typing import BoolArray, FloatArray
from .blocks import Block, Equations, Totals
from .sandwich import cluster_df, sandwich


def dropout_weights(
    staying: FloatArray, observed: BoolArray, by_cluster: bool
) -> FloatArray:
    """(n, T) weights, zero where unobserved, from the probabilities of staying.

    ``staying`` is one at the first occasion and after the occasion of dropout.
    """
    if not by_cluster:
        return observed / np.cumprod(staying, axis=1)
    left = np.zeros_like(observed)
    left[:, 1:] = observed[:, :-1] & ~observed[:, 1:]
    return observed / np.where(left, 1 - staying, staying).prod(axis=1, keepdims=True)


def weighted_covariance(
    kind: str,
    equations: Equations,
    working: FloatArray,
    totals: Totals,
    dropout_scores: FloatArray,
    weights: FloatArray | None,
) -> FloatArray:
    """The sandwich of the scores less their projection on the dropout model's scores.

    Those come as orthonormal columns. ``weights`` for the rows, if given, enter
    the outer factor too.
    """
    scores = equations.by_cluster(equations.map(Block.scores, working))
    scores -= dropout_scores @ (dropout_scores.T @ scores)
    information = totals.information
    if weights is not None:

        def outer(block: Block) -> FloatArray:
            entries = np.repeat(weights[block.batch.rows], block.width, axis=0)
            return np.einsum(
                "pdn,qdn->pq", block.weighted[:-1], block.system[:-1] * entries
            )

        information = np.sum(equations.map(outer, working), axis=0)
    count = len(scores)
    factor = count / cluster_df(count, len(working)) if kind == "df_adjusted" else 1.0
    return factor * sandwich(information, scores.T @ scores)
