"""Inverse probability weights for dropout, and the sandwich that allows for them."""

from dataclasses import replace

import numpy as np
from scipy import special

from ..._core.covariance.estimators import CovarianceInputs
from ..._core.equations.blocks import Block
from ..._typing import BoolArray, FloatArray

_MAX_ITERATIONS = 100
_MAX_STEP = 5.0
_TOLERANCE = 1e-11


def fit_staying(
    terms: FloatArray,
    stayed: BoolArray,
    weights: FloatArray,
    start: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Fit a logistic regression on (rows, a) terms. Return coefficients and information.

    Convergence is judged on the probabilities, since an occasion at which nobody leaves has
    an infinite coefficient. Weights may be zero or negative.
    """
    params = np.zeros(terms.shape[1]) if start is None else start
    fitted, weights = special.expit(terms @ params), weights / np.abs(weights).mean()
    for _ in range(_MAX_ITERATIONS):
        information = (terms.T * (weights * fitted * (1 - fitted))) @ terms
        score = terms.T @ (weights * (stayed - fitted))
        step = np.linalg.lstsq(information, score, rcond=1e-15)[0]
        params = params + step / max(np.abs(terms @ step).max() / _MAX_STEP, 1)
        before, fitted = fitted, special.expit(terms @ params)
        if np.abs((fitted - before)[weights != 0]).max() < _TOLERANCE:
            break
    return params, information


def dropout_weights(
    staying: FloatArray, observed: BoolArray, by_cluster: bool
) -> FloatArray:
    """Return (clusters, occasions) inverse probability weights, zero where unobserved.

    ``staying`` is one at the first occasion and after the occasion of dropout.
    """
    if not by_cluster:
        return observed / np.cumprod(staying, axis=1)
    left = np.zeros_like(observed)
    left[:, 1:] = observed[:, :-1] & ~observed[:, 1:]
    return observed / np.where(left, 1 - staying, staying).prod(axis=1, keepdims=True)


def weight_slopes(
    design: FloatArray, staying: FloatArray, observed: BoolArray, by_cluster: bool
) -> FloatArray:
    """Return the derivatives of the log weights in the dropout model's a coefficients.

    They and ``design``, which is zero where not at risk, are (clusters, occasions, a).
    """
    scores = design * (observed - staying)[..., None]
    if by_cluster:
        return np.broadcast_to(-scores.sum(axis=1, keepdims=True), scores.shape)
    return -np.cumsum(scores, axis=1)


def allow_for_weights(
    at: CovarianceInputs,
    dropout_scores: FloatArray,
    weights: FloatArray | None,
    gains: FloatArray | None = None,
) -> CovarianceInputs:
    """Adjust the scores and information for the estimation of the dropout weights.

    The scores lose their projection on ``dropout_scores``, which has orthonormal columns.
    Any row ``weights`` enter the information too.

    The projection stands for the derivative of the equations in the dropout model, which
    holds only for inverse probabilities. Capped weights need that derivative itself:
    ``gains`` (rows, a) take a cluster's dropout scores to its effect on each log weight.
    """
    equations, coords, totals = at.equations, at.coords, at.totals
    scores = equations.scores(coords)
    if gains is None:
        scores -= dropout_scores @ (dropout_scores.T @ scores)
    else:

        def by_residual(block: Block) -> FloatArray:
            return block.by_observation(block.weighted[:-1] * block.system[-1])

        terms = equations.by_row(equations.map(by_residual, coords))
        scores += dropout_scores @ (gains.T @ terms)
    information = totals.information
    if weights is not None:

        def outer(block: Block) -> FloatArray:
            entries = np.repeat(weights[block.batch.rows], block.width, axis=0)
            return np.einsum(
                "pdn,qdn->pq", block.weighted[:-1], block.system[:-1] * entries
            )

        information = np.sum(equations.map(outer, coords), axis=0)
    return at._replace(totals=replace(totals, information=information)).with_scores(scores)
