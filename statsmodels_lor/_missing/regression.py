"""The regression of one visit's response on what came before it, with a weak prior."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._core.marginal.distributions import DISTRIBUTIONS
from .._core.marginal.links import BaselineLink, CumulativeLink, MultinomialLink
from .._core.marginal.predictor import Slots
from .._core.stacks import tail_sums
from .._typing import FloatArray, IntArray

# The fit is only the centre of a random draw, so a step of this many standard errors is its
# last.
_CLOSE_ENOUGH = 0.3
_MOST_STEPS = 100
# Beyond this mean leverage the prior, more than the responses, decides the fit.
_MOST_LEVERAGE = 0.5


@dataclass(frozen=True)
class Posterior:
    """A normal approximation, with the upper Cholesky factor of its precision."""

    mode: FloatArray
    mean: FloatArray
    factor: FloatArray


def _scarcity(coefficients: int, responses: FloatArray) -> FloatArray:
    """The prior's extra precision, which is none from two responses to a coefficient."""
    ratio = coefficients / (1 + responses)
    return np.asarray(np.clip(2 * ratio - 1, 0, ratio))


class VisitRegression:
    """Cumulative logits, or baseline logits, on (q, n) columns of which the first is one.

    The other columns are centred, and ``spreads`` are the prior standard deviations of
    their coefficients. One imagined response at the centre keeps the intercepts finite. It
    is divided among the categories by their ``shares`` over all the visits.
    """

    def __init__(self, shares: FloatArray, spreads: FloatArray, proportional: bool) -> None:
        self._shares, n_categories = shares, len(shares)
        width, size = n_categories - 1, 1 + len(spreads)
        self._proportional, self._spreads = proportional, spreads
        self._link: MultinomialLink = BaselineLink(n_categories, width)
        self._slots = Slots.by_category(width, size)
        if proportional:
            self._link = CumulativeLink(n_categories, DISTRIBUTIONS["logit"])
            self._slots = Slots.by_column(width, np.arange(size) == 0)

    def probabilities(self, params: FloatArray, columns: FloatArray) -> FloatArray:
        """The (J, n) probabilities."""
        return self._link.probabilities(self._slots.linear_predictor(params, columns))

    def _precision(self, counts: FloatArray) -> FloatArray:
        """That of the prior. It is tighter for a category that few have.

        Few responses bound such coefficients on one side only, which a normal approximation
        cannot show: its draws would make the category common.
        """
        index, size = self._slots.index[:, 1:], self._slots.n_params
        precision, count = np.zeros((size, size)), len(self._spreads)
        if self._proportional:
            rare = _scarcity(count, counts.sum() - counts.max())
            precision[index[0], index[0]] = self._spreads**-2 + rare
            return precision
        # Each category has its own coefficients, and the parameters are their differences.
        variances = 1 / (self._spreads[:, None] ** -2 + _scarcity(count, counts))
        shares = 1 / variances
        blocks = shares[:, :-1, None] * (
            np.eye(len(index)) - shares[:, None, :-1] / shares.sum(axis=1)[:, None, None]
        )
        precision[index.T[:, :, None], index.T[:, None]] = blocks
        return precision

    def fit(
        self, columns: FloatArray, codes: IntArray, start: FloatArray | None
    ) -> Posterior:
        """By Fisher scoring, with steps that are halved until the posterior rises."""
        size, slots = self._link.n_categories, self._slots
        counts = np.bincount(codes, minlength=size).astype(np.float64)
        precision, centre = self._precision(counts), np.eye(len(columns), 1)
        columns = np.hstack([columns, centre])
        observed = np.hstack([np.eye(size)[:, codes], self._shares[:, None]])
        resumed = start is not None
        if start is None:
            start, shares = np.zeros(slots.n_params), counts + self._shares
            start[slots.index[:, 0]] = self._link.linear_predictor(shares / shares.sum())

        def evaluated(params: FloatArray) -> tuple[float, FloatArray, FloatArray]:
            cells, jacobian = self._link.evaluate(slots.linear_predictor(params, columns))
            if not cells.min() >= 0:
                return -np.inf, cells, jacobian
            cells = np.maximum(cells, 1e-100)
            value = np.vdot(observed, np.log(cells)) - params @ precision @ params / 2
            return float(value), cells, jacobian

        params, (value, cells, jacobian) = start, evaluated(start)
        for _ in range(_MOST_STEPS):
            roots = np.sqrt(cells)
            slopes = slots.chain(jacobian.swapaxes(0, 1) / roots, columns[:, None])
            # The likelihood of a category that nobody has is flat on one side. Taken at its
            # word, it would let some draws make that category common.
            unseen = slopes[:, counts == 0, -1] / roots[counts == 0, -1]
            slopes = slopes.reshape(len(params), -1)
            score = slopes @ (observed / roots).ravel() - precision @ params
            information = slopes @ slopes.T + precision + unseen @ unseen.T
            try:
                factor = linalg.cholesky(information, check_finite=False)
            except linalg.LinAlgError:
                # From fit to fit, the cut points around an empty category can meet.
                if resumed:
                    return self.fit(columns[:, :-1], codes, None)
                break
            step = linalg.cho_solve((factor, False), score, check_finite=False)
            if step @ score < _CLOSE_ENOUGH**2:
                mode = self._ordered(params + step)
                unfitted = 1 - self._leverage(factor, precision, len(codes) + 1)
                # The pull is in proportion to the variance of the draws.
                pull = self._pull(cells, slopes, factor) / unfitted**2
                return Posterior(mode, mode - pull, factor * unfitted)
            while not (trial := evaluated(params + step))[0] >= value:
                step = step / 2
            params, (value, cells, jacobian) = params + step, trial
        raise ValueError(
            "A regression for the imputation did not converge. Merge rare categories, or "
            "use fewer auxiliary columns."
        )

    def _leverage(self, factor: FloatArray, precision: FloatArray, count: int) -> float:
        """The mean leverage h: the columns, less what the prior holds, for each response.

        A fit to few responses follows them too closely, so that draws around it would vary
        less than the fit does between samples. As in Mancl and DeRouen's covariance, their
        spread is divided by 1 - h.
        """
        held = np.trace(linalg.cho_solve((factor, False), precision, check_finite=False))
        logits, columns = self._slots.index.shape
        free = columns - held / (1 if self._proportional else logits)
        return min(float(free) / count, _MOST_LEVERAGE)

    def _pull(
        self, cells: FloatArray, slopes: FloatArray, factor: FloatArray
    ) -> FloatArray:
        """How far draws around the mode would move the parameters, in effect.

        Probabilities are not linear in the parameters, so on average such draws even them
        out, by half the trace of their Hessian times the covariance. ``slopes`` is their
        (p, J n) gradient over their roots.
        """
        roots = np.sqrt(cells)
        whitened = linalg.solve_triangular(factor, slopes, "T", check_finite=False)
        whitened = whitened.reshape(-1, *cells.shape)
        if self._proportional:
            below, above = cells.cumsum(axis=0)[:-1], tail_sums(cells)[1:]
            variances = ((whitened * roots).cumsum(axis=1)[:, :-1] ** 2).sum(axis=0)
            bends = (above - below) * variances / (below * above)
            traces = np.diff(bends, axis=0, prepend=0, append=0)
        else:
            leverages = (whitened**2).sum(axis=0)
            traces = leverages - cells * leverages.sum(axis=0)
        score = slopes @ (traces / roots).ravel() / 2
        return np.asarray(linalg.cho_solve((factor, False), score, check_finite=False))

    def _ordered(self, params: FloatArray) -> FloatArray:
        """With the cut points in order, as those around a rare category may not be."""
        if self._proportional:
            params[self._slots.index[:, 0]] = np.sort(params[self._slots.index[:, 0]])
        return params

    def draw(self, posterior: Posterior, rng: np.random.Generator) -> FloatArray:
        """Parameters from the approximate posterior."""
        noise = rng.standard_normal(len(posterior.mode))
        change = linalg.solve_triangular(posterior.factor, noise, check_finite=False)
        return self._ordered(posterior.mean + change)


def draw_responses(
    probabilities: FloatArray, uniforms: FloatArray, shifts: FloatArray | None = None
) -> IntArray:
    """Categories from (J, n) weights. ``shifts`` raise the log odds of the higher ones."""
    below = np.cumsum(probabilities, axis=0)
    if shifts is not None:
        uniforms = special.expit(special.logit(uniforms) + shifts)
    return np.asarray((below[:-1] < uniforms * below[-1]).sum(axis=0))
