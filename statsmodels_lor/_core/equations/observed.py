"""The observed information ``A = -dU/dtheta`` of multinomial equations, in closed form.

The expected information ``D' V^-1 D`` leaves out the terms in the residuals, which average
zero only if the model for the probabilities is exact. A keeps them. The parameters of the
association are held fixed, but V still moves with the probabilities.

Each function gives one batch's part of A. Shapes are as in the module ``multinomial``.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._typing import FloatArray, IntArray
from ..association.pair_tables import pairs_of
from ..association.shift_correlations import Shift
from ..clusters import Batch
from ..marginal.coding import ResponseCoding
from ..marginal.links import CumulativeLink, MultinomialLink
from ..marginal.predictor import Slots
from ..stacks import cholesky, diagonals, solve_factored
from .blocks import Block
from .shift_matrices import score_matrices

# The steps in eta of the central and the forward differences of a link's Jacobian.
_CENTRAL_STEP = 1e-5
_FORWARD_STEP = 1e-7
_SMALLEST_PROBABILITY = 1e-100


class LinkDerivatives(ABC):
    """Products with the first two derivatives of a batch's probabilities p in its eta.

    J is the Jacobian, and J2 its derivative in a shift of all the predictors. Arguments f
    are (J, m, n). A (K, K) matrix for each response is stored as (bands, K, m, n): entry
    [c, k] is in row k and in column ``partner[c, k]``.
    """

    cells: FloatArray
    #: The (J, m, n) derivatives of the probabilities in a shift.
    shift_slopes: FloatArray
    partner: IntArray

    @staticmethod
    def at(link: MultinomialLink, eta: FloatArray) -> "LinkDerivatives":
        """Evaluate a link's derivatives at (K, m, n) predictors."""
        if isinstance(link, CumulativeLink):
            return _TridiagonalDerivatives(link, eta)
        return _DenseDerivatives(link, eta)

    @abstractmethod
    def gradient(self, f: FloatArray, shifted: bool = False) -> FloatArray:
        """Return the (K, m, n) vectors ``J' f``, or ``J2' f`` if ``shifted``."""

    @abstractmethod
    def hessian(self, f: FloatArray) -> FloatArray:
        """Return the matrices of second derivatives of ``f' p``, for a fixed f."""

    @abstractmethod
    def product(self, f: FloatArray, shifted: bool = False) -> FloatArray:
        """Return the matrices ``J' diag(f) J``, or ``J' diag(f) J2`` if ``shifted``."""

    def summed(self, matrices: FloatArray, slots: Slots, columns: FloatArray) -> FloatArray:
        """Return the (p, p) sum of ``X' M X`` over responses with (q, m, n) ``columns``."""
        flat = matrices.reshape(self.partner.size, -1)
        columns = columns.reshape(len(columns), -1)
        total = np.zeros((slots.n_params, slots.n_params))
        for row_slots, column in zip(slots.index.T, columns, strict=True):
            sums = (flat @ (columns * column).T).reshape(*self.partner.shape, -1)
            np.add.at(total, (row_slots[:, None], slots.index[self.partner]), sums)
        return total


class _TridiagonalDerivatives(LinkDerivatives):
    """The derivatives of a cumulative link, in which a category has only two cut points."""

    def __init__(self, link: CumulativeLink, eta: FloatArray) -> None:
        cells, self._density = link.with_density(eta)
        self.cells = np.maximum(cells, _SMALLEST_PROBABILITY)
        above, below = (
            link.with_density(eta + s)[1] for s in (_CENTRAL_STEP, -_CENTRAL_STEP)
        )
        self._slope = (above - below) / (2 * _CENTRAL_STEP)
        self.shift_slopes = np.diff(self._density, axis=0, prepend=0, append=0)
        cuts = np.arange(len(eta))
        self.partner = np.clip([cuts - 1, cuts, cuts + 1], 0, len(eta) - 1)

    def gradient(self, f: FloatArray, shifted: bool = False) -> FloatArray:
        return (self._slope if shifted else self._density) * (f[:-1] - f[1:])

    def hessian(self, f: FloatArray) -> FloatArray:
        bands = np.zeros((3, *self._density.shape))
        bands[1] = self.gradient(f, shifted=True)
        return bands

    def product(self, f: FloatArray, shifted: bool = False) -> FloatArray:
        left, right = self._density, self._slope if shifted else self._density
        bands = np.zeros((3, *left.shape))
        bands[0, 1:] = -left[1:] * f[1:-1] * right[:-1]
        bands[1] = left * (f[:-1] + f[1:]) * right
        bands[2, :-1] = -left[:-1] * f[1:-1] * right[1:]
        return bands


class _DenseDerivatives(LinkDerivatives):
    """The derivatives of any link, with the second ones by differences of its Jacobian."""

    def __init__(self, link: MultinomialLink, eta: FloatArray) -> None:
        self._link, self._eta = link, eta
        cells, self._jacobian = link.evaluate(eta)
        self.cells = np.maximum(cells, _SMALLEST_PROBABILITY)
        self.shift_slopes = self._jacobian.sum(axis=1)
        self.partner = np.indices((len(eta), len(eta)))[0]

    def _moved(self, direction: FloatArray) -> FloatArray:
        """Return the derivative of the Jacobian along a (K,) direction of eta."""
        moved = self._link.evaluate(self._eta + _FORWARD_STEP * direction[:, None, None])[1]
        return (moved - self._jacobian) / _FORWARD_STEP

    def _matrix(self, shifted: bool) -> FloatArray:
        return self._moved(np.ones(len(self._eta))) if shifted else self._jacobian

    def gradient(self, f: FloatArray, shifted: bool = False) -> FloatArray:
        return np.asarray(np.einsum("jkmn,jmn->kmn", self._matrix(shifted), f))

    def hessian(self, f: FloatArray) -> FloatArray:
        directions = np.eye(len(self._eta))
        return np.array([np.einsum("jkmn,jmn->kmn", self._moved(d), f) for d in directions])

    def product(self, f: FloatArray, shifted: bool = False) -> FloatArray:
        weighted = self._jacobian * f[:, None]
        return np.asarray(np.einsum("jkmn,jcmn->ckmn", weighted, self._matrix(shifted)))


def _inner(left: FloatArray, right: FloatArray, batch: Batch) -> FloatArray:
    """Return the (p, p) inner products of two (p, any, n) arrays, counting every copy."""
    return batch.counted(left).reshape(len(left), -1) @ right.reshape(len(right), -1).T


def under_shift(
    link: LinkDerivatives,
    slots: Slots,
    columns: FloatArray,
    batch: Batch,
    codes: IntArray,
    weights: FloatArray,
    residual_weights: FloatArray,
    shift: Shift | None,
) -> FloatArray:
    """Return a batch's part of A under a shared shift, or under independence for None.

    The score is ``X'u + H' (R^-1 - I) e``. Here u are the responses' scores in eta, e their
    standardised scores for a shift, and ``H = X'g / sd``, where g is the covariance of u
    with the score for a shift, and sd the standard deviation of that. ``codes`` and both
    weights are (m, n).
    """
    cells = link.cells
    inverse_likelihood = (codes == np.arange(len(cells))[:, None, None]) / cells
    likelihood_weights = weights * residual_weights
    # The second derivatives in eta are hessian(f) - product(f / cells), for this f.
    f = likelihood_weights * inverse_likelihood
    if shift is None:
        matrices = link.product(f / cells) - link.hessian(f)
        return link.summed(batch.counted(matrices), slots, columns)

    log_slopes = link.shift_slopes / cells
    information = np.maximum((log_slopes * link.shift_slopes).sum(axis=0), 1e-300)
    sd, root_weights = np.sqrt(information), np.sqrt(weights)
    score = (inverse_likelihood * link.shift_slopes).sum(axis=0)
    scale = root_weights * residual_weights / sd
    residuals = scale * score
    # The derivatives in eta of log(sd), and of the standardised scores e.
    sd_slopes = link.gradient(log_slopes, shifted=True) - link.gradient(log_slopes**2) / 2
    sd_slopes /= information
    score_slopes = link.gradient(inverse_likelihood, shifted=True)
    score_slopes -= link.gradient(inverse_likelihood * log_slopes)
    residual_slopes = scale * (score_slopes - score * sd_slopes)

    h = slots.chain(link.gradient(log_slopes) * (root_weights / sd), columns)
    system = np.concatenate([h, residuals[None]])
    solved = score_matrices(shift, batch.rows, information, weights).solve(system)
    # Only the part of R that does not fade has loadings, which are proportional to sd.
    steady = shift.correlations._replace(fading=0 * shift.correlations.fading)
    loaded = score_matrices(
        shift._replace(correlations=steady), batch.rows, information, weights
    )
    shared = loaded.times(solved) - (1 - steady.total) * solved

    change = solved[-1] - residuals
    gains = change * root_weights / sd
    f += gains * log_slopes
    matrices = link.product(f / cells) - link.hessian(f)
    matrices -= link.product(gains / cells, shifted=True)
    through_sd = h * change + solved[:-1] * shared[-1] + shared[:-1] * solved[-1]
    return (
        link.summed(batch.counted(matrices), slots, columns)
        + _inner(through_sd, slots.chain(sd_slopes, columns), batch)
        - _inner(solved[:-1] - h, slots.chain(residual_slopes, columns), batch)
    )


def _times(left: FloatArray, right: FloatArray) -> FloatArray:
    """Multiply stacks of matrices whose first two axes are the rows and the columns."""
    return np.asarray(np.einsum("ij...,jk...->ik...", left, right))


def covariance_slopes(
    tables: FloatArray, coding: ResponseCoding, cells: FloatArray, z: FloatArray
) -> FloatArray:
    """Return the (m K, m K, n) derivative of ``V z`` in the coded probabilities.

    ``z`` (J, m, n) is a fixed function of each response, with a mean of zero. A joint table
    P keeps its local odds ratios if it changes by ``P (a + b)``, for functions a and b of
    its two responses. Its margins then change by ``a + C b`` and ``C' a + b``, where C is
    its block of V, and that gives a and b.
    """
    width, size, count = coding.level.shape
    first, second = pairs_of(size)

    def between(table: FloatArray) -> FloatArray:
        """Return the (K, K, pairs, n) sums of a table times both responses' contrasts."""
        half = coding.apply(table.swapaxes(0, 1), of=second)
        return coding.apply(half.swapaxes(0, 1), of=first)

    def within(values: FloatArray, of: IntArray) -> FloatArray:
        """Return the sums of (J, any, n) values times one response's squared contrasts."""
        return coding.apply(
            coding.matrices.take(of, axis=2).swapaxes(0, 1) * values[:, None], of=of
        )

    everyone = np.arange(size)
    slopes = np.zeros((size, size, width, width, count))
    diagonal = within(cells * z, everyone).transpose(2, 0, 1, 3).copy()
    if size > 1:
        times_second = tables * z.take(second, axis=1)
        times_first = tables * z.take(first, axis=1)[:, None]
        # The change in V z at both responses, for a unit of a and of b.
        of_a = np.concatenate(
            [within(times_second.sum(axis=1), first), between(times_first).swapaxes(0, 1)]
        )
        of_b = np.concatenate(
            [between(times_second), within(times_first.sum(axis=0), second)]
        )
        correlation = between(tables)
        unexplained = -_times(correlation.swapaxes(0, 1), correlation).reshape(
            width, width, -1
        )
        diagonals(unexplained)[:] += 1
        rest = (of_b - _times(of_a, correlation)).reshape(2 * width, width, -1)
        of_second = solve_factored(cholesky(unexplained), rest).reshape(of_b.shape)
        of_first = of_a - _times(of_second, correlation.swapaxes(0, 1))
        of_first, of_second = (
            of_first.transpose(2, 0, 1, 3),
            of_second.transpose(2, 0, 1, 3),
        )
        slopes[first, second], slopes[second, first] = (
            of_second[:, :width],
            of_first[:, width:],
        )
        diagonal += np.tensordot(everyone[:, None] == first, of_first[:, :width], 1)
        diagonal += np.tensordot(everyone[:, None] == second, of_second[:, width:], 1)
    slopes[everyone, everyone] = diagonal
    return slopes.swapaxes(1, 2).reshape(size * width, size * width, count)


def under_odds_ratios(
    link: LinkDerivatives,
    block: Block,
    tables: FloatArray,
    weights: FloatArray,
    residual_weights: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Return a block's part of A under local odds ratios, as two terms.

    With ``z = V^-1 r``, A is ``D' V^-1 (D + d(V z)) - d(D') z``. The first term is (p, p).
    The second is a matrix for each response, which `LinkDerivatives.summed` adds up.
    """
    coding, batch = ResponseCoding.at(link.cells), block.batch
    width, size, count = coding.level.shape
    coded = block.weighted[-1].reshape(size, width, count)
    z = np.einsum("kjmn,mkn->jmn", coding.matrices, coded)
    root_weights = np.sqrt(weights)
    # V does not depend on the weights, which the block's D includes.
    slopes = covariance_slopes(tables, coding, link.cells, z)
    slopes /= np.repeat(np.where(weights > 0, root_weights, 1), width, axis=0)
    diagonals(slopes)[:] += np.repeat(residual_weights, width, axis=0)
    moved = np.einsum("den,pen->pdn", slopes, block.system[:-1])
    curvature = batch.counted(link.hessian(z * root_weights))
    return _inner(block.weighted[:-1], moved, batch), -curvature
