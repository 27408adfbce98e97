"""Impute the responses of a panel visit by visit, each from the visits before it.

The joint model is the product of one regression for each visit. Those who left are drawn
forward from it. A gap also has a later response to agree with, so gaps and parameters are
drawn in turn, as in Tang's monotone data augmentation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from .._core.marginal.links import (
    DISTRIBUTIONS,
    BaselineLink,
    CumulativeLink,
    MultinomialLink,
)
from .._core.marginal.predictor import Slots
from .._core.stacks import tail_sums
from .._typing import BoolArray, FloatArray, IntArray

# The fit is only the centre of a random draw, so a step of this many standard errors is its
# last.
_CLOSE_ENOUGH = 0.3
_MOST_STEPS = 100
# Beyond this mean leverage the prior, more than the responses, decides the fit.
_MOST_LEVERAGE = 0.5


#: So many earlier visits enter one by one, and the others by their mean.
LAGS = 3
# Prior standard deviations: for a standardised column, and for a category's own effect
# beside that of its score.
_SPREAD, _SPREAD_OF_CATEGORY = 2.5, 0.7
_MOST_OWN_EFFECTS = 12
# Between two imputations, what the gaps carry over from one draw fades to this.
_CARRIED_OVER = 0.05
_MOST_THINNING = 20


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
                pull = self._jensen_correction(cells, slopes, factor) / unfitted**2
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

    def _jensen_correction(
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


def independent_columns(matrix: FloatArray) -> list[int]:
    """The first columns that, with a constant, span a (rows, q) matrix."""
    centred, kept = matrix - matrix.mean(axis=0), []
    for c, scale in enumerate(np.linalg.norm(matrix, axis=0)):
        if (length := np.linalg.norm(centred[:, c])) > 1e-7 * scale:
            unit = centred[:, c] / length
            centred = centred - np.outer(unit, unit @ centred)
            kept.append(c)
    return kept


class VisitModel:
    """One visit's regression in one arm, and the columns that it takes."""

    def __init__(
        self,
        visit: int,
        covariates: FloatArray,
        codes: IntArray,
        n_categories: int,
        ordinal: bool,
        proportional: bool,
    ) -> None:
        """From the arm's (n, T, q) covariates, and its (n, T) codes with -1 if missed."""
        self.visit, self._recent = visit, min(visit, LAGS)
        own = self._covariates(covariates)
        self._kept = independent_columns(own)
        self._mean, self._scale = (
            own[:, self._kept].mean(axis=0),
            own[:, self._kept].std(axis=0),
        )

        # Each earlier visit's response has a (J, k) coding, centred among those seen.
        counts = np.bincount(codes[codes >= 0], minlength=n_categories)
        shares = (counts + 0.5) / (counts + 0.5).sum()
        indicators = np.eye(n_categories) - shares
        centred = indicators @ np.arange(n_categories)
        scores = centred[:, None] / np.sqrt(shares @ centred**2)
        self._coding = scores if ordinal else indicators
        self._last = indicators[:, :0]
        if ordinal and visit and 2 < n_categories <= _MOST_OWN_EFFECTS:
            self._last = indicators
        count = len(self._kept) + self._coding.shape[1] * min(visit, LAGS + 1)
        spreads = np.r_[
            np.full(count, _SPREAD), np.full(self._last.shape[1], _SPREAD_OF_CATEGORY)
        ]
        self.regression = VisitRegression(shares, spreads, proportional)

    def _covariates(self, covariates: FloatArray) -> FloatArray:
        """Those at the visit, and at the recent ones."""
        own = covariates[:, self.visit - np.arange(self._recent + 1)]
        return own.reshape(len(own), own.shape[1] * own.shape[2])

    def fixed(self, covariates: FloatArray) -> FloatArray:
        """The (1 + q, n) columns that do not depend on the responses."""
        own = (self._covariates(covariates)[:, self._kept] - self._mean) / self._scale
        return np.vstack([np.ones(len(own)), own.T])

    def columns(self, fixed: FloatArray, codes: IntArray) -> FloatArray:
        """All of them, given (n, T) codes that are complete before the visit."""
        visit, older = self.visit, self.visit - self._recent
        parts = [fixed, *(self._coding[codes[:, t]].T for t in range(older, visit))]
        if older:
            parts.append(self._coding[codes[:, :older]].mean(axis=1).T)
        if visit:
            parts.append(self._last[codes[:, visit - 1]].T)
        return np.vstack(parts)


class Draw(NamedTuple):
    """An arm's (n, T) codes with the gaps filled, and the parameters of each visit."""

    codes: IntArray
    params: list[FloatArray | None]


def last_seen(codes: IntArray) -> IntArray:
    """Each cluster's last visit with a response, or -1."""
    return np.asarray(np.where(codes >= 0, np.arange(codes.shape[1]), -1).max(axis=1))


@dataclass
class ArmModel:
    """The regressions of one arm, with its (n, T) codes and its fixed columns."""

    visits: list[VisitModel]
    codes: IntArray
    fixed: list[FloatArray]
    n_categories: int

    @classmethod
    def of(
        cls,
        covariates: FloatArray,
        codes: IntArray,
        n_categories: int,
        ordinal: bool,
        proportional: bool,
    ) -> "ArmModel":
        visits = [
            VisitModel(t, covariates, codes, n_categories, ordinal, proportional)
            for t in range(codes.shape[1])
        ]
        return cls(visits, codes, [v.fixed(covariates) for v in visits], n_categories)

    def draws(self, wanted: BoolArray, rng: np.random.Generator) -> Iterator[Draw]:
        """Nearly independent draws, with parameters for the ``wanted`` visits."""
        last, count = last_seen(self.codes), len(self.visits)
        present = np.arange(count) <= last[:, None]
        gaps, codes = present & (self.codes < 0), self.codes.copy()
        after_gap = np.cumsum(gaps.any(axis=0)) > 0
        fits: dict[int, Posterior] = {}
        params: list[FloatArray | None] = [None] * count

        def fit(t: int, rows: BoolArray) -> None:
            visit = self.visits[t]
            columns = visit.columns(self.fixed[t][:, rows], codes[rows])
            start = fits[t].mode if t in fits else None
            fits[t] = visit.regression.fit(columns, codes[rows, t], start)

        # The gaps start from the visits before them alone.
        used = np.flatnonzero(wanted | after_gap).tolist()
        for t in used:
            fit(t, self.codes[:, t] >= 0)
            if (rows := np.flatnonzero(gaps[:, t])).size:
                chances = self._chances(t, fits[t].mode, rows, codes[rows])
                codes[rows, t] = draw_responses(chances, rng.random(len(rows)))
        thinning = _thinning(gaps, present)
        steps = 3 * thinning
        while True:
            for _ in range(steps):
                for t in used:
                    if after_gap[t]:
                        fit(t, present[:, t])
                    params[t] = self.visits[t].regression.draw(fits[t], rng)
                for t in np.flatnonzero(gaps.any(axis=0)).tolist():
                    self._draw_gaps(t, np.flatnonzero(gaps[:, t]), codes, last, params, rng)
            yield Draw(codes.copy(), list(params))
            steps = thinning

    def _chances(
        self, t: int, params: FloatArray | None, rows: IntArray, codes: IntArray
    ) -> FloatArray:
        assert params is not None
        visit = self.visits[t]
        return visit.regression.probabilities(
            params, visit.columns(self.fixed[t][:, rows], codes)
        )

    def _draw_gaps(
        self,
        t: int,
        rows: IntArray,
        codes: IntArray,
        last: IntArray,
        params: list[FloatArray | None],
        rng: np.random.Generator,
    ) -> None:
        """Draw some responses at a visit, given all the others up to their last."""
        size = self.n_categories
        logs = np.log(self._chances(t, params[t], rows, codes[rows]) + 1e-300)
        each = np.tile(rows, size)
        tried = codes[each]
        tried[:, t] = np.repeat(np.arange(size), len(rows))
        for later in range(t + 1, int(last[rows].max()) + 1):
            at = np.flatnonzero(last[each] >= later)
            chances = self._chances(later, params[later], each[at], tried[at])
            logs.flat[at] += np.log(chances[tried[at, later], np.arange(len(at))] + 1e-300)
        codes[rows, t] = draw_responses(
            np.exp(logs - logs.max(axis=0)), rng.random(len(rows))
        )


def _thinning(gaps: BoolArray, present: BoolArray) -> int:
    """How many steps to take for each imputation.

    A step carries over about the share of a regression's responses that are gaps.
    """
    share = (gaps.sum(axis=0) / np.maximum(present.sum(axis=0), 1)).max()
    if not share:
        return 1
    steps = np.log(_CARRIED_OVER) / np.log(min(1.5 * share, (1 + share) / 2))
    return int(np.clip(np.ceil(steps), 1, _MOST_THINNING))


def draw_forward(
    model: ArmModel,
    params: list[FloatArray | None],
    fixed: list[FloatArray],
    codes: IntArray,
    uniforms: FloatArray,
    shift: float,
) -> IntArray:
    """Complete the (n, T) codes of those who left, under an arm's model.

    ``fixed`` are their own columns in that model. The shift applies at every visit.
    """
    codes = codes.copy()
    for t, (visit, own) in enumerate(zip(model.visits, params, strict=True)):
        if (rows := np.flatnonzero(codes[:, t] < 0)).size:
            assert own is not None
            columns = visit.columns(fixed[t][:, rows], codes[rows])
            chances = visit.regression.probabilities(own, columns)
            shifts = np.full(len(rows), shift) if shift else None
            codes[rows, t] = draw_responses(chances, uniforms[rows, t], shifts)
    return codes
