"""Impute the responses of a panel visit by visit, each from the visits before it.

The joint model is the product of one regression for each visit. Responses after dropout are
drawn forward from it. A gap must also agree with the later responses, so gaps and
parameters are drawn in turn, as in Tang's monotone data augmentation.

Shapes: n clusters, T visits, J categories, q columns and p parameters.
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

# Scoring stops at a step of this many standard errors, as the fit only centres a draw.
_STEP_TOLERANCE = 0.3
_MOST_STEPS = 100
# Beyond this mean leverage the prior, more than the responses, decides the fit.
_MOST_LEVERAGE = 0.5
#: This many earlier visits are separate predictors. Older ones enter by their mean.
LAGS = 3
# Prior standard deviations of the coefficient of a standardised column, and of the effect
# of the previous visit's category beyond its linear score.
_PRIOR_SD, _CATEGORY_PRIOR_SD = 2.5, 0.7
_MOST_CATEGORY_EFFECTS = 12  # On a longer scale, only the linear score is used.
# The chain is thinned until successive imputations have about this correlation.
_AUTOCORRELATION = 0.05
_MOST_THINNING = 20


@dataclass(frozen=True)
class Posterior:
    """A normal approximation, with the upper Cholesky ``factor`` of its precision.

    Draws are centred on ``mean``, which is the ``mode`` less a Jensen correction.
    """

    mode: FloatArray
    mean: FloatArray
    factor: FloatArray


def _extra_precision(coefficients: int, responses: FloatArray) -> FloatArray:
    """Return added prior precision: zero given about two responses for each coefficient."""
    ratio = coefficients / (1 + responses)
    return np.asarray(np.clip(2 * ratio - 1, 0, ratio))


class VisitRegression:
    """Cumulative logits, or baseline logits, on (q, n) columns of which the first is one.

    The other columns are centred, and ``prior_sd`` has the prior standard deviations of
    their coefficients. One pseudo-response at the centre keeps the intercepts finite. It
    is divided among the categories by their ``shares`` over all the visits.
    """

    def __init__(
        self, shares: FloatArray, prior_sd: FloatArray, proportional: bool
    ) -> None:
        self._shares, n_categories = shares, len(shares)
        width, size = n_categories - 1, 1 + len(prior_sd)
        self._proportional, self._prior_sd = proportional, prior_sd
        self._link: MultinomialLink = BaselineLink(n_categories, width)
        self._slots = Slots.by_category(width, size)
        if proportional:
            self._link = CumulativeLink(n_categories, DISTRIBUTIONS["logit"])
            self._slots = Slots.by_column(width, np.arange(size) == 0)

    def probabilities(self, params: FloatArray, columns: FloatArray) -> FloatArray:
        """Return the (J, n) probabilities of the categories."""
        return self._link.probabilities(self._slots.linear_predictor(params, columns))

    def _prior_precision(self, counts: FloatArray) -> FloatArray:
        """Return the (p, p) prior precision, which is greater for a rare category.

        Few responses bound such coefficients on one side only, which a normal approximation
        cannot show: its draws would make the category common.
        """
        index, size = self._slots.index[:, 1:], self._slots.n_params
        precision, count = np.zeros((size, size)), len(self._prior_sd)
        if self._proportional:
            rare = _extra_precision(count, counts.sum() - counts.max())
            precision[index[0], index[0]] = self._prior_sd**-2 + rare
            return precision
        # Each category has its own coefficients, and the parameters are their differences.
        variances = 1 / (self._prior_sd[:, None] ** -2 + _extra_precision(count, counts))
        precisions = 1 / variances
        blocks = precisions[:, :-1, None] * (
            np.eye(len(index))
            - precisions[:, None, :-1] / precisions.sum(axis=1)[:, None, None]
        )
        precision[index.T[:, :, None], index.T[:, None]] = blocks
        return precision

    def fit(
        self, columns: FloatArray, codes: IntArray, start: FloatArray | None
    ) -> Posterior:
        """Approximate the posterior by Fisher scoring, with step halving."""
        size, slots = self._link.n_categories, self._slots
        counts = np.bincount(codes, minlength=size).astype(np.float64)
        precision, centre = self._prior_precision(counts), np.eye(len(columns), 1)
        columns = np.hstack([columns, centre])
        observed = np.hstack([np.eye(size)[:, codes], self._shares[:, None]])
        resumed = start is not None
        if start is None:
            start, shares = np.zeros(slots.n_params), counts + self._shares
            start[slots.index[:, 0]] = self._link.linear_predictor(shares / shares.sum())

        def evaluate(params: FloatArray) -> tuple[float, FloatArray, FloatArray]:
            cells, jacobian = self._link.evaluate(slots.linear_predictor(params, columns))
            if not cells.min() >= 0:
                return -np.inf, cells, jacobian
            cells = np.maximum(cells, 1e-100)
            value = np.vdot(observed, np.log(cells)) - params @ precision @ params / 2
            return float(value), cells, jacobian

        params, (value, cells, jacobian) = start, evaluate(start)
        for _ in range(_MOST_STEPS):
            roots = np.sqrt(cells)
            slopes = slots.chain(jacobian.swapaxes(0, 1) / roots, columns[:, None])
            # The likelihood of an empty category is flat on one side. Without this added
            # information, some draws would make that category common.
            unseen = slopes[:, counts == 0, -1] / roots[counts == 0, -1]
            slopes = slopes.reshape(len(params), -1)
            score = slopes @ (observed / roots).ravel() - precision @ params
            information = slopes @ slopes.T + precision + unseen @ unseen.T
            try:
                factor = linalg.cholesky(information, check_finite=False)
            except linalg.LinAlgError:
                # After a warm start, the cut points around an empty category can meet.
                if resumed:
                    return self.fit(columns[:, :-1], codes, None)
                break
            step = linalg.cho_solve((factor, False), score, check_finite=False)
            if step @ score < _STEP_TOLERANCE**2:
                mode = self._sort_cut_points(params + step)
                deflation = 1 - self._mean_leverage(factor, precision, len(codes) + 1)
                # The correction is in proportion to the variance of the draws.
                correction = self._jensen_correction(cells, slopes, factor) / deflation**2
                return Posterior(mode, mode - correction, factor * deflation)
            while not (trial := evaluate(params + step))[0] >= value:
                step = step / 2
            params, (value, cells, jacobian) = params + step, trial
        raise ValueError(
            "A regression for the imputation did not converge. Merge rare categories, or "
            "use fewer auxiliary columns."
        )

    def _mean_leverage(
        self, factor: FloatArray, precision: FloatArray, count: int
    ) -> float:
        """Return the mean leverage h: the effective number of columns for each response.

        A fit to few responses follows them too closely, so that draws around it would vary
        less than the fit does between samples. As in Mancl and DeRouen's covariance, their
        standard deviation is divided by 1 - h.
        """
        prior_df = np.trace(
            linalg.cho_solve((factor, False), precision, check_finite=False)
        )
        logits, columns = self._slots.index.shape
        free = columns - prior_df / (1 if self._proportional else logits)
        return min(float(free) / count, _MOST_LEVERAGE)

    def _jensen_correction(
        self, cells: FloatArray, slopes: FloatArray, factor: FloatArray
    ) -> FloatArray:
        """Return the change in the parameters that mimics the bias of random draws.

        Probabilities are not linear in the parameters, so on average draws around the mode
        even them out, by half the trace of their Hessian times the covariance. ``slopes``
        is the (p, J n) gradient of the probabilities ``cells``, over their square roots.
        """
        roots = np.sqrt(cells)
        whitened = linalg.solve_triangular(factor, slopes, "T", check_finite=False)
        whitened = whitened.reshape(-1, *cells.shape)
        if self._proportional:
            below, above = cells.cumsum(axis=0)[:-1], tail_sums(cells)[1:]
            variances = ((whitened * roots).cumsum(axis=1)[:, :-1] ** 2).sum(axis=0)
            curvatures = (above - below) * variances / (below * above)
            traces = np.diff(curvatures, axis=0, prepend=0, append=0)
        else:
            leverages = (whitened**2).sum(axis=0)
            traces = leverages - cells * leverages.sum(axis=0)
        score = slopes @ (traces / roots).ravel() / 2
        return np.asarray(linalg.cho_solve((factor, False), score, check_finite=False))

    def _sort_cut_points(self, params: FloatArray) -> FloatArray:
        """Sort the cut points in place, since those around a rare category may cross."""
        if self._proportional:
            params[self._slots.index[:, 0]] = np.sort(params[self._slots.index[:, 0]])
        return params

    def draw(self, posterior: Posterior, rng: np.random.Generator) -> FloatArray:
        """Draw parameters from the approximate posterior."""
        noise = rng.standard_normal(len(posterior.mode))
        change = linalg.solve_triangular(posterior.factor, noise, check_finite=False)
        return self._sort_cut_points(posterior.mean + change)


class AbsorbingRegression:
    """The risk of entering an absorbing category, and a regression for the others.

    It has the methods of `VisitRegression`. The parameters are those of the logistic
    regression for the risk, and then those of the other one. The columns have a further
    last row, which is one for the clusters that had entered before.
    """

    def __init__(
        self, category: int, risk: VisitRegression, others: VisitRegression | None
    ) -> None:
        self._category, self._risk, self._others = category, risk, others

    def probabilities(self, params: FloatArray, columns: FloatArray) -> FloatArray:
        """Return the (J, n) probabilities of the categories."""
        columns, entered = columns[:-1], columns[-1]
        size = len(columns)
        escapes = (1 - entered) * self._risk.probabilities(params[:size], columns)[:1]
        others = escapes
        if self._others is not None:
            others = escapes * self._others.probabilities(params[size:], columns)
        return np.insert(others, self._category, 1 - escapes[0], axis=0)

    def fit(
        self, columns: FloatArray, codes: IntArray, start: FloatArray | None
    ) -> Posterior:
        """Approximate the two posteriors, which are independent, as one."""
        columns, at_risk = columns[:-1], columns[-1] == 0
        enters = codes == self._category
        starts = (None, None) if start is None else np.split(start, [len(columns)])
        fits = [self._risk.fit(columns[:, at_risk], 1 * enters[at_risk], starts[0])]
        if self._others is not None:
            renumbered = (codes - (codes > self._category))[~enters]
            fits.append(self._others.fit(columns[:, ~enters], renumbered, starts[1]))
        return Posterior(
            np.concatenate([fit.mode for fit in fits]),
            np.concatenate([fit.mean for fit in fits]),
            linalg.block_diag(*(fit.factor for fit in fits)),
        )

    def draw(self, posterior: Posterior, rng: np.random.Generator) -> FloatArray:
        """Draw parameters from the approximate posterior."""
        params = self._risk.draw(posterior, rng)
        if self._others is not None:
            self._others._sort_cut_points(params[self._risk._slots.n_params :])
        return params


def draw_responses(
    probabilities: FloatArray, uniforms: FloatArray, shifts: FloatArray | None = None
) -> IntArray:
    """Draw n categories from (J, n) weights. ``shifts`` favour the higher, in log odds."""
    below = np.cumsum(probabilities, axis=0)
    if shifts is not None:
        uniforms = special.expit(special.logit(uniforms) + shifts)
    return np.asarray((below[:-1] < uniforms * below[-1]).sum(axis=0))


def independent_columns(matrix: FloatArray) -> list[int]:
    """Return the earliest columns that, with a constant, span a (rows, q) matrix."""
    centred, kept = matrix - matrix.mean(axis=0), []
    for c, scale in enumerate(np.linalg.norm(matrix, axis=0)):
        if (length := np.linalg.norm(centred[:, c])) > 1e-7 * scale:
            unit = centred[:, c] / length
            centred = centred - np.outer(unit, unit @ centred)
            kept.append(c)
    return kept


class ImputedScale(NamedTuple):
    """The categories that the regressions impute, and the code of any absorbing one."""

    n_categories: int
    ordinal: bool
    proportional: bool
    absorbing: int | None = None


class VisitModel:
    """One visit's regression in one arm, and the columns that it takes."""

    def __init__(
        self,
        visit: int,
        covariates: FloatArray,
        codes: IntArray,
        scale: ImputedScale,
        n_unlagged: int = 0,
    ) -> None:
        """Set up from an arm's (n, T, q) covariates and (n, T) codes, with -1 if missed.

        The last ``n_unlagged`` covariates are used at this visit only.
        """
        n_categories, ordinal, proportional, absorbing = scale
        self.visit, self._n_lags = visit, min(visit, LAGS)
        self._absorbing, self._n_unlagged = absorbing, n_unlagged
        lagged = self._covariates(covariates)
        self._kept = independent_columns(lagged)
        self._mean = lagged[:, self._kept].mean(axis=0)
        self._scale = lagged[:, self._kept].std(axis=0)

        # Each earlier visit's response has a (J, k) coding, centred among those seen.
        counts = np.bincount(codes[codes >= 0], minlength=n_categories)
        if absorbing is not None:
            counts, n_categories = np.delete(counts, absorbing), n_categories - 1
        shares = (counts + 0.5) / (counts + 0.5).sum()
        indicators = np.eye(n_categories) - shares
        centred = indicators @ np.arange(n_categories)
        scores = centred[:, None] / (np.sqrt(shares @ centred**2) or 1)
        self._coding = scores if ordinal else indicators
        self._previous_coding = indicators[:, :0]
        if ordinal and visit and 2 < n_categories <= _MOST_CATEGORY_EFFECTS:
            self._previous_coding = indicators
        count = len(self._kept) + self._coding.shape[1] * min(visit, LAGS + 1)
        prior_sd = np.r_[
            np.full(count, _PRIOR_SD),
            np.full(self._previous_coding.shape[1], _CATEGORY_PRIOR_SD),
        ]
        self.regression: VisitRegression | AbsorbingRegression
        if absorbing is None:
            self.regression = VisitRegression(shares, prior_sd, proportional)
            return
        self._coding = np.insert(self._coding, absorbing, 0, axis=0)
        self._previous_coding = np.insert(self._previous_coding, absorbing, 0, axis=0)
        outcomes = np.array([counts.sum(), np.sum(codes[:, -1] == absorbing)]) + 0.5
        self.regression = AbsorbingRegression(
            absorbing,
            VisitRegression(outcomes / outcomes.sum(), prior_sd, True),
            VisitRegression(shares, prior_sd, proportional) if n_categories > 1 else None,
        )

    def _covariates(self, covariates: FloatArray) -> FloatArray:
        """Return the covariates at this visit and the `LAGS` before it, side by side."""
        count = covariates.shape[2] - self._n_unlagged
        lags = range(1, self._n_lags + 1)
        earlier = (covariates[:, self.visit - lag, :count] for lag in lags)
        return np.hstack([covariates[:, self.visit], *earlier])

    def fixed(self, covariates: FloatArray) -> FloatArray:
        """Return the (1 + q, n) standardised columns that do not depend on responses."""
        scaled = (self._covariates(covariates)[:, self._kept] - self._mean) / self._scale
        return np.vstack([np.ones(len(scaled)), scaled.T])

    def columns(self, fixed: FloatArray, codes: IntArray) -> FloatArray:
        """Return the ``fixed`` columns, then those of the earlier visits' ``codes``."""
        visit, older = self.visit, self.visit - self._n_lags
        parts = [fixed, *(self._coding[codes[:, t]].T for t in range(older, visit))]
        if older:
            parts.append(self._coding[codes[:, :older]].mean(axis=1).T)
        if visit:
            parts.append(self._previous_coding[codes[:, visit - 1]].T)
        if self._absorbing is not None:
            parts.append(1.0 * (codes[:, :visit] == self._absorbing).any(axis=1))
        return np.vstack(parts)


class Draw(NamedTuple):
    """An arm's (n, T) codes with the gaps filled, and the parameters of each visit."""

    codes: IntArray
    params: list[FloatArray | None]


def last_seen(codes: IntArray) -> IntArray:
    """Return each cluster's last visit with a response, or -1 if it has none."""
    return np.asarray(np.where(codes >= 0, np.arange(codes.shape[1]), -1).max(axis=1))


@dataclass
class ArmModel:
    """The regressions of one arm, with its (n, T) codes and its fixed columns."""

    visits: list[VisitModel]
    codes: IntArray
    fixed: list[FloatArray]
    scale: ImputedScale

    @classmethod
    def of(
        cls, covariates: FloatArray, codes: IntArray, scale: ImputedScale, n_unlagged: int
    ) -> "ArmModel":
        visits = [
            VisitModel(t, covariates, codes, scale, n_unlagged)
            for t in range(codes.shape[1])
        ]
        return cls(visits, codes, [v.fixed(covariates) for v in visits], scale)

    def draws(self, wanted: BoolArray, rng: np.random.Generator) -> Iterator[Draw]:
        """Yield nearly independent draws, with parameters for the ``wanted`` visits."""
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

        # To start the chain, each gap is drawn given only the visits before it.
        used = np.flatnonzero(wanted | after_gap).tolist()
        for t in used:
            fit(t, self.codes[:, t] >= 0)
            if (rows := np.flatnonzero(gaps[:, t])).size:
                probs = self._probabilities(t, fits[t].mode, rows, codes[rows])
                if (
                    self.scale.absorbing is not None
                ):  # It might contradict a later response.
                    probs[self.scale.absorbing] = 0
                codes[rows, t] = draw_responses(probs, rng.random(len(rows)))
        thinning = _thinning(gaps, present)
        steps, uniforms = 3 * thinning, np.zeros(gaps.shape)
        # The clusters are independent, so each round draws the next gap of every one.
        rank = np.cumsum(gaps, axis=1) * gaps
        rounds = [np.nonzero(rank == k + 1) for k in range(rank.max(initial=0))]
        while True:
            for _ in range(steps):
                for t in used:
                    if after_gap[t]:
                        fit(t, present[:, t])
                    params[t] = self.visits[t].regression.draw(fits[t], rng)
                uniforms.T[gaps.T] = rng.random(np.count_nonzero(gaps))
                for rows, visits in rounds:
                    codes[rows, visits] = draw_responses(
                        self._at_gaps(codes[rows], rows, visits, last[rows], params),
                        uniforms[rows, visits],
                    )
            yield Draw(codes.copy(), list(params))
            steps = thinning

    def _probabilities(
        self, t: int, params: FloatArray | None, rows: IntArray, codes: IntArray
    ) -> FloatArray:
        """Return the (J, rows) probabilities at visit ``t``, given the rows' ``codes``."""
        assert params is not None
        visit = self.visits[t]
        return visit.regression.probabilities(
            params, visit.columns(self.fixed[t][:, rows], codes)
        )

    def _at_gaps(
        self,
        codes: IntArray,
        rows: IntArray,
        visits: IntArray,
        last: IntArray,
        params: list[FloatArray | None],
    ) -> FloatArray:
        """Return (J, rows) relative probabilities at ``visits``, given the other responses.

        ``codes`` and the ``last`` visits seen are those of the rows.
        """
        category, which = np.indices((self.scale.n_categories, len(rows))).reshape(2, -1)
        candidates, logs = codes[which], np.zeros(len(which))
        candidates[np.arange(len(which)), visits[which]] = category
        for t in range(visits.min(), last.max() + 1):
            if (at := np.flatnonzero(((visits <= t) & (t <= last))[which])).size:
                probs = self._probabilities(t, params[t], rows[which[at]], candidates[at])
                logs[at] += np.log(probs[candidates[at, t], np.arange(len(at))] + 1e-300)
        by_category = logs.reshape(-1, len(rows))
        return np.asarray(np.exp(by_category - by_category.max(axis=0)))


def _thinning(gaps: BoolArray, present: BoolArray) -> int:
    """Return the number of steps of the chain between two imputations.

    The autocorrelation of a step is about the share of a visit's responses that are gaps.
    """
    share = (gaps.sum(axis=0) / np.maximum(present.sum(axis=0), 1)).max()
    if not share:
        return 1
    steps = np.log(_AUTOCORRELATION) / np.log(min(1.5 * share, (1 + share) / 2))
    return int(np.clip(np.ceil(steps), 1, _MOST_THINNING))


def draw_forward(
    model: ArmModel,
    params: list[FloatArray | None],
    fixed: list[FloatArray],
    codes: IntArray,
    uniforms: FloatArray,
    shift: float,
) -> IntArray:
    """Return the (n, T) codes with the visits after dropout drawn from an arm's model.

    ``fixed`` has the clusters' columns in that model. ``shift`` applies at every visit.
    """
    codes = codes.copy()
    for t, (visit, visit_params) in enumerate(zip(model.visits, params, strict=True)):
        if (rows := np.flatnonzero(codes[:, t] < 0)).size:
            assert visit_params is not None
            columns = visit.columns(fixed[t][:, rows], codes[rows])
            probs = visit.regression.probabilities(visit_params, columns)
            shifts = np.full(len(rows), shift) if shift else None
            codes[rows, t] = draw_responses(probs, uniforms[rows, t], shifts)
    return codes
