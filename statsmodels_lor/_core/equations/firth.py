"""Equations adjusted for the bias of order 1/n, whose solution is finite under separation.

Each residual gains half the trace of B times the Hessian of its mean, where B is the
inverse information. Only the total score is adjusted. The blocks, and with them the
covariances, stay those of the plain equations.
"""

from dataclasses import replace

import numpy as np

from ..._typing import FloatArray
from ..marginal.coding import ResponseCoding
from ..marginal.links import CumulativeLink, MultinomialLink
from .blocks import Block, InvalidMean, Totals
from .multinomial import MultinomialEquations

# The step in eta of the central differences that give the Hessians.
_STEP = 1e-4


def curvature(link: MultinomialLink, eta: FloatArray, covariance: FloatArray) -> FloatArray:
    """Return ``tr(C H_j) / 2`` as (J, ...), for the Hessian H_j of probability j in eta.

    C is the (K, K, ...) ``covariance`` of eta.
    """
    if isinstance(link, CumulativeLink):  # Each cumulative probability has its own eta.
        second_order = link.with_density(eta + _STEP)[1] - link.with_density(eta - _STEP)[1]
        second_order *= np.einsum("kk...->k...", covariance) / (4 * _STEP)
        return np.diff(second_order, axis=0, prepend=0, append=0)
    total = np.zeros((link.n_categories, *eta.shape[1:]))
    for k, step in enumerate(_STEP * np.eye(len(eta))[..., None, None]):
        change = link.evaluate(eta + step)[1] - link.evaluate(eta - step)[1]
        total += (change * covariance[k]).sum(axis=1)
    return total / (4 * _STEP)


class FirthEquations(MultinomialEquations):
    """The GEE with Firth's adjustment to the score. Weights count as if they averaged 1."""

    # With no likelihood to reject it, a long step could end where I is singular.
    longest_secant = 3.0

    def totals(self, coords: FloatArray, accuracy: float = 0.0) -> Totals:
        plain, data = super().totals(coords, accuracy), self.regression
        try:
            inverse = np.linalg.inv(plain.information).astype(float)
        except np.linalg.LinAlgError:
            raise InvalidMean from None
        if data.weights is not None:
            inverse *= self.clusters.mean(data.weights)
        slots = data.slots.index
        coefficients = self._expand(self._expand(inverse).T)[slots[..., None, None], slots]
        position = {id(batch): index for index, batch in enumerate(self.batches)}

        def adjustment(block: Block) -> FloatArray:
            """Return one block's (p,) addition to the score."""
            index = position[id(block.batch)]
            columns, (eta, cells, _) = self._columns[index], self.marginal(index, coords)
            covariance = np.einsum(
                "kclmn,cmn->klmn", np.tensordot(coefficients, columns, 1), columns
            )
            added = ResponseCoding.at(cells).apply(curvature(data.link, eta, covariance))
            added = block.batch.counted(added)
            if data.weights is not None:
                added *= np.sqrt(data.weights[block.batch.rows])
            return np.tensordot(
                block.weighted[:-1], added.swapaxes(0, 1).reshape(block.system.shape[1:])
            )

        score = plain.score + np.sum(self.map(adjustment, coords, accuracy), axis=0)
        return replace(plain, score=score, loglike=None)
