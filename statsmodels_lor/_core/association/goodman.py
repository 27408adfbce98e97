"""Local odds ratios from pair tables, by fitting Goodman's association models.

The log local odds ratio at cuts j and k is ``sign * a_j * b_k``, where a and b are the
steps between the scores of neighbouring rows and columns. Many problems are fitted at once.
Counts are (problems, G, J, J): a problem's G tables share odds ratios, but not margins.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ... import _progress
from ..._typing import BoolArray, FloatArray
from .pair_tables import concordance, interaction, local_log_odds, score_basis

_MAXITER = 200
_TOLERANCE = 1e-9
_LONGEST_STEP = 3.0
# With fixed scores, a Newton step under this size is the last one.
_LAST_STEP = 1e-5
# Beyond this log odds ratio, or below this curvature, a fit counts as diverging.
_LARGEST_LOG_ODDS = 50.0
_FLATTEST = 1e-8
_CELLS_AT_ONCE = 2_000_000


Sharing = Literal["separate", "joint", "average"]


@dataclass(frozen=True)
class Scores:
    """Whether category scores are estimated, alike in rows and columns, and monotone."""

    estimated: bool = False
    homogeneous: bool = True
    monotone: bool = False

    def n_params(self, n_steps: int) -> int:
        """Return the number of free parameters in one (K, K) set, for K = ``n_steps``."""
        if not self.estimated:
            return 1
        return n_steps if self.homogeneous else 2 * n_steps - 1


class _Form(NamedTuple):
    """The scores' steps in terms of theta: ``a = left theta + base, b = right theta``."""

    left: FloatArray
    base: float
    right: FloatArray

    @classmethod
    def of(cls, scores: Scores, n_steps: int) -> "_Form":
        """Build the form for these scores. With fixed scores, theta is one number."""
        if not scores.estimated:
            return cls(np.zeros((n_steps, 1)), 1.0, np.ones((n_steps, 1)))
        unit = np.eye(n_steps if scores.homogeneous else 2 * n_steps)
        return cls(unit[:n_steps], 0.0, unit[-n_steps:])

    def steps(self, theta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the (n, K) steps a and b of the row and column scores."""
        return theta @ self.left.T + self.base, theta @ self.right.T

    def log_odds(self, theta: FloatArray, sign: FloatArray) -> FloatArray:
        """Return the (n, K, K) log local odds ratios ``sign * a_j * b_k``."""
        a, b = self.steps(theta)
        return sign[:, None, None] * a[:, :, None] * b[:, None, :]


def fit_association(counts: FloatArray, scores: Scores) -> tuple[FloatArray, BoolArray]:
    """Return the (problems, K, K) fitted log odds ratios, and whether each estimate exists.

    An estimate exists when the likelihood has a finite maximum that determines
    every odds ratio. Where it does not, the odds ratios mean nothing.
    """
    n_steps = counts.shape[-1] - 1
    if n_steps == 1:
        scores = Scores()
    concordant, discordant = concordance(counts)
    if scores.estimated:
        in_rows, in_columns = counts.any(axis=(1, 3)), counts.any(axis=(1, 2))
        observed = in_rows | in_columns if scores.homogeneous else in_rows & in_columns
        exists: Any = np.all(observed, axis=1) & (concordant | discordant).any(axis=1)
    else:
        exists = concordant.any(axis=1) & discordant.any(axis=1)

    log_odds = np.zeros((len(counts), n_steps, n_steps))
    todo = np.flatnonzero(exists)
    batch = max(_CELLS_AT_ONCE // (counts[0].size * 16 * n_steps), 1)
    for first in range(0, len(todo), batch):
        part = todo[first : first + batch]
        log_odds[part], finite = _best_of_starts(counts[part], scores)
        if scores.estimated:
            exists[part] = finite | counts[part].all(axis=(1, 2, 3))
    return log_odds, exists


def _best_of_starts(counts: FloatArray, scores: Scores) -> tuple[FloatArray, BoolArray]:
    """Return each problem's best log odds ratios over its starts, and if they converged."""
    counts = counts / counts.sum(axis=(1, 2, 3), keepdims=True)
    form = _Form.of(scores, counts.shape[-1] - 1)
    theta, sign = _starts(counts, scores)
    problems, starts = sign.shape
    theta, sign = theta.reshape(sign.size, -1), sign.ravel()
    search = _Search(np.repeat(counts, starts, axis=0), form, scores, theta, sign)
    search.run()
    # A maximum that was reached beats a search that was still on its way there.
    merit = (search.loglike + 1e-11 * search.converged).reshape(problems, starts)
    best = np.argmax(merit >= merit.max(axis=1, keepdims=True) - 1e-13, axis=1)
    best += starts * np.arange(problems)
    return form.log_odds(search.theta, sign)[best], search.converged[best]


def _normal_log_odds(counts: FloatArray) -> FloatArray:
    """Return a start: the clipped log odds ratio of a normal with the tables' moments."""
    table, scores = counts.sum(axis=1), np.arange(counts.shape[-1])
    rows, columns = table.sum(axis=2), table.sum(axis=1)
    a, b = (scores - margin @ scores[:, None] for margin in (rows, columns))
    covariance = (table * a[:, :, None] * b[:, None]).sum(axis=(1, 2))
    variances = (rows * a**2).sum(axis=1) * (columns * b**2).sum(axis=1)
    limit = _LONGEST_STEP / scores[-1]
    return np.clip(covariance / (variances - covariance**2 + 1e-300), -limit, limit)


def _starts(counts: FloatArray, scores: Scores) -> tuple[FloatArray, FloatArray]:
    """Return (problems, starts, d) starting values of theta, and their signs.

    They are equal spacing, the leading factors of the smoothed log table, and each
    category (or, for monotone scores, each cut) against the rest.
    """
    problems, _, size, _ = counts.shape
    if not scores.estimated:
        return _normal_log_odds(counts)[:, None, None], np.ones((problems, 1))
    table = counts.sum(axis=1)
    expected = table.sum(axis=2)[:, :, None] * table.sum(axis=1)[:, None, :]
    logs = interaction(local_log_odds(np.log(table + 0.05 * expected + 1e-3 / size**2)))
    if scores.homogeneous:
        logs = (logs + logs.swapaxes(1, 2)) / 2
    u, values, vt = np.linalg.svd(logs)
    root = np.sqrt(values[:, : min(size - 1, 3), None] + 1e-2)
    a = np.diff(u.swapaxes(1, 2)[:, : root.shape[1]] * root)
    b = np.diff(vt[:, : root.shape[1]] * root)

    single = np.eye(size - 1) + 0.1 if scores.monotone else np.diff(np.eye(size))
    fixed = np.vstack([np.full(size - 1, 2 / size), single])
    fixed = np.broadcast_to(fixed, (problems, *fixed.shape))
    a, b = np.hstack([fixed, a]), np.hstack([fixed, b])
    if scores.monotone:
        a, b = np.abs(a) + 1e-2, np.abs(b) + 1e-2
    theta = a if scores.homogeneous else np.concatenate([a, b], axis=2)
    sign = np.ones(theta.shape[:2])
    return np.hstack([theta, theta]), np.hstack([sign, -sign])


class _Search:
    """Projected Newton ascent with backtracking, for many problems at once.

    The likelihood is that of the column given the row, and the columns' ``effects`` are
    profiled out. In every method, ``active`` numbers the problems to work on.
    """

    def __init__(
        self,
        counts: FloatArray,
        form: _Form,
        scores: Scores,
        theta: FloatArray,
        sign: FloatArray,
    ) -> None:
        self.counts, self.form, self.scores = counts, form, scores
        self.theta, self.sign = theta, sign
        self.basis = score_basis(counts.shape[-1])
        self.row_totals, self.column_totals = counts.sum(axis=3), counts.sum(axis=2)
        # An empty column gets an effect so low that it stays out of the fit.
        with np.errstate(divide="ignore"):
            self.effects = np.maximum(np.log(self.column_totals), -1e4)
        self.smallest = np.where(counts > 0, counts, 1).min(axis=(1, 2, 3))
        self.converged = np.zeros(len(theta), dtype=bool)
        everything = np.arange(len(theta))
        self.loglike, self.given_row = self._evaluate(everything, theta, self.effects)

    def _evaluate(
        self, active: np.ndarray, theta: FloatArray, effects: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Rescale ``effects`` in place, and return the loglike and P(column | row)."""
        log_odds = self.form.log_odds(theta, self.sign[active])
        kernel = (self.basis @ log_odds @ self.basis.T)[:, None]
        for sweep in (True, False):
            logits = kernel + effects[:, :, None]
            logits -= logits.max(axis=3, keepdims=True)
            given_row = np.exp(logits)
            totals = given_row.sum(axis=3, keepdims=True)
            given_row /= totals
            if sweep:
                fitted = (self.row_totals[active][:, :, None] @ given_row)[:, :, 0]
                effects += np.log((self.column_totals[active] + 1e-300) / (fitted + 1e-300))
        loglike = (self.counts[active] * (logits - np.log(totals))).sum(axis=(1, 2, 3))
        return loglike, given_row

    def _derivatives(
        self, active: np.ndarray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """Return the profile gradient and negative Hessian, and how the effects move.

        After a step t in theta, the column effects move by ``offset - slope @ t``.
        """
        given_row, rows = self.given_row[active], self.row_totals[active]
        sign = self.sign[active][:, None, None]
        size = given_row.shape[-1]
        fitted = rows[..., None] * given_row
        residual = self.counts[active] - fitted

        a, b = (steps @ self.basis.T for steps in self.form.steps(self.theta[active]))
        left, right = self.basis @ self.form.left, self.basis @ self.form.right
        design = left[:, None] * b[:, None, :, None] + a[:, :, None, None] * right
        design *= sign[..., None]  # (n, row, column, d)
        flat = design.reshape(len(active), size * size, -1)
        row_means = (given_row.swapaxes(1, 2) @ design).swapaxes(1, 2)
        cross = (fitted.transpose(0, 3, 1, 2) @ design.swapaxes(1, 2)).swapaxes(1, 2)
        cross -= fitted.swapaxes(2, 3) @ row_means  # (n, G, column, d)

        margins = -fitted.swapaxes(2, 3) @ given_row
        diagonal = np.einsum("ngjj->ngj", margins)
        diagonal[:] = 0
        diagonal[:] = 1e-11 * self.column_totals[active] - margins.sum(axis=3)
        diagonal += self.column_totals[active] == 0
        mismatch = residual.sum(axis=2)[..., None]
        solved = np.linalg.solve(margins, np.concatenate([mismatch, cross], axis=3))
        offset, slope = solved[..., 0], solved[..., 1:]

        def cross_product(x: FloatArray, y: FloatArray) -> FloatArray:
            """Return each problem's ``x'y``, summed over all the middle axes."""
            x, y = (z.reshape(len(active), -1, z.shape[-1]) for z in (x, y))
            return x.swapaxes(1, 2) @ y

        total = residual.sum(axis=1)
        profiled = cross_product(cross, solved)
        gradient = cross_product(flat, total[..., None])[..., 0] - profiled[..., 0]
        bilinear = sign * (left.T @ total @ right)
        curvature = cross_product(design * fitted.sum(axis=1)[..., None], design)
        curvature -= (
            cross_product(row_means * rows[..., None], row_means) + profiled[..., 1:]
        )
        return gradient, curvature - bilinear - bilinear.swapaxes(1, 2), offset, slope

    def _direction(
        self, theta: FloatArray, gradient: FloatArray, curvature: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return an ascent step, and the least curvature in the free directions."""
        if not self.scores.estimated:
            least = np.abs(gradient) / _LONGEST_STEP + 1e-15
            return gradient / np.maximum(np.abs(curvature[:, 0]), least), curvature[:, 0, 0]
        if not self.scores.homogeneous:
            # Stretching a while shrinking b changes nothing, so do not move that way.
            gauge = theta * np.repeat([1.0, -1.0], theta.shape[1] // 2)
            gauge /= np.linalg.norm(gauge, axis=1, keepdims=True) + 1e-300
            curvature = curvature + gauge[:, :, None] * gauge[:, None]
        at_bound = np.zeros(theta.shape, dtype=bool)
        if self.scores.monotone:
            at_bound = theta * np.abs(np.einsum("njj->nj", curvature)) + gradient < 0
            unit = np.eye(theta.shape[1])
            curvature = np.where(at_bound[:, :, None] | at_bound[:, None], unit, curvature)
        values, vectors = np.linalg.eigh(curvature)
        along = (np.where(at_bound, 0, gradient)[:, None] @ vectors)[:, 0]
        along /= np.maximum(np.abs(values), np.abs(along) / _LONGEST_STEP + 1e-15)
        step = (vectors @ along[..., None])[..., 0]
        return np.where(at_bound, -theta, step), values[:, 0]

    def _advance(
        self, active: np.ndarray, step: FloatArray, offset: FloatArray, slope: FloatArray
    ) -> None:
        """Take the longest of step, step / 3, ... that keeps the likelihood up."""
        todo = np.arange(len(active))
        for length in 3.0 ** -np.arange(20):
            trying = active[todo]
            theta = self.theta[trying] + length * step[todo]
            if self.scores.monotone:
                theta = np.maximum(theta, 0)
            change = (theta - self.theta[trying])[:, None, :, None]
            shift = length * offset[todo] - (slope[todo] @ change)[..., 0]
            effects = self.effects[trying] + np.clip(shift, -200, 200)
            loglike, given_row = self._evaluate(trying, theta, effects)
            improved = loglike >= self.loglike[trying] - 1e-14
            accepted = trying[improved]
            self.theta[accepted], self.effects[accepted] = (
                theta[improved],
                effects[improved],
            )
            self.loglike[accepted], self.given_row[accepted] = (
                loglike[improved],
                given_row[improved],
            )
            todo = todo[~improved]
            if not todo.size:
                return

    def run(self) -> None:
        """Iterate until every problem has converged, stalled or diverged."""
        active = np.arange(len(self.theta))
        idle = np.zeros(len(active), dtype=int)
        for _ in range(_MAXITER):
            _progress.count("steps")
            gradient, curvature, offset, slope = self._derivatives(active)
            step, flattest = self._direction(self.theta[active], gradient, curvature)
            length, effect_change = (
                np.abs(step).max(axis=1),
                np.ptp(offset, axis=2).max(axis=1),
            )
            if (
                not self.scores.estimated
                and max(length.max(), effect_change.max()) < _LAST_STEP
            ):
                # The likelihood is concave, so the error is now the square of the step.
                self.theta[active] += step
                self.converged[active] = True
                return
            old_loglike = self.loglike[active]
            self._advance(active, step, offset, slope)
            idle[active] = np.where(
                self.loglike[active] - old_loglike < 1e-13, idle[active] + 1, 0
            )
            log_odds = self.form.log_odds(self.theta[active], self.sign[active])
            size = np.abs(log_odds).max(axis=(1, 2))
            curved = (flattest > _FLATTEST * self.smallest[active]) | (size < _TOLERANCE)
            stalled = idle[active] >= 4
            stationary = (length < _TOLERANCE) & (effect_change < 1e3)
            stationary &= idle[active] > 0
            self.converged[active] = curved & (stationary | (stalled & (length < 1e-5)))
            active = active[~(stationary | stalled | (size > _LARGEST_LOG_ODDS))]
            if not active.size:
                return


def intrinsic(log_odds: FloatArray, scores: Scores) -> FloatArray:
    """Return the intrinsic parameter phi of each of (n, K, K) sets of log odds ratios.

    Estimated scores are centred with a sum of squares of one. Heterogeneous scores
    leave the sign of phi open, and it is then taken as positive.
    """
    if not scores.estimated:
        return log_odds[:, 0, 0].copy()
    table = interaction(log_odds)
    if scores.homogeneous:
        return np.asarray(np.trace(table, axis1=1, axis2=2))
    return np.asarray(np.linalg.norm(table, axis=(1, 2)))


def estimate_log_odds(
    tables: FloatArray,
    scores: Scores,
    sharing: Sharing,
    add: float = 0.0,
    unit: float = 1.0,
) -> tuple[FloatArray, BoolArray]:
    """Estimate log odds ratios from (L, J, J) tables, and flag those that were smoothed.

    ``"separate"`` gives (L, K, K). ``"joint"`` fits one set to all the tables and
    ``"average"`` averages the separate fits; both give (1, K, K). If any cell is empty,
    every cell gains ``add``. Where no estimate exists, the tables are smoothed with
    `pseudo_counts`, of which each has the weight ``unit``.
    """
    if not tables.all():
        tables = tables + add
    if sharing == "joint":
        nonempty = tables.any(axis=(1, 2))
        counts = tables[nonempty if nonempty.any() else slice(1)][None]
    else:
        counts = tables[:, None]
    log_odds, exists = fit_association(counts, scores)
    if not exists.all():
        smoothed = counts[~exists] + unit * pseudo_counts(tables)
        log_odds[~exists] = fit_association(smoothed, scores)[0]
    if sharing == "average":
        log_odds = log_odds.mean(axis=0, keepdims=True)
    return log_odds, np.broadcast_to(~exists, len(tables)).copy()


def pseudo_counts(tables: FloatArray) -> FloatArray:
    """Return (J, J) counts for smoothing: J pairs like the pooled table, and one even pair.

    The even pair makes the estimate exist. The others draw a thin table toward the
    rest, not toward independence, which would make weight matrices indefinite.
    """
    size = tables.shape[-1]
    overall = tables.sum(axis=0)
    return np.asarray(size * overall / (overall.sum() or 1.0) + 1 / size**2)
