"""Fisher scoring with step control.

The first step is a plain scoring step. Later ones are corrected by Anderson's
secant method, which repairs both the slow and the oscillating convergence that come
from leaving the derivatives of D and V out of the information. A trial is kept if
its means are valid and it makes progress; otherwise the scoring step is halved.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from ..._typing import FloatArray
from .blocks import Equations, InvalidMean, Totals

# The most recent points that Anderson's method combines.
_SECANTS = 6
# Multiplies the diagonal of the normal equations in Anderson's method.
_RIDGE = 1 + 1e-12
# The most lengths of one scoring step that are tried.
_HALVINGS = 30
# The solver stops after this many iterations in a row are cut short by invalid means.
_PATIENCE = 3
# A step under this size that is still not clear of invalid means ends the iteration.
_PRESSED = 1e-9
# Scoring steps are cut to this size, as `Equations.step_size` measures it.
_LONGEST_STEP = 10.0
# The relative error allowed in V while far from the solution.
_LOOSEST_ACCURACY = 1e-3
# An approximate V may move the squared score by this multiple of its nominal error.
_ERROR_REACH = 4.0


@dataclass(frozen=True)
class Point:
    """The totals and scoring step at some coordinates, and the error allowed in V."""

    coords: FloatArray
    totals: Totals
    step: FloatArray
    accuracy: float

    @property
    def decrement(self) -> float:
        """The Newton decrement ``U' I^-1 U``: the squared score, in standard errors."""
        return float(self.step @ self.totals.score)

    @property
    def blurred(self) -> bool:
        """Whether the score is within the error that an approximate V leaves in it."""
        score_variance = np.trace(
            np.linalg.solve(self.totals.information, self.totals.meat)
        )
        return bool(self.decrement < _ERROR_REACH * self.accuracy**2 * score_variance)


@dataclass
class Solution:
    """The estimate, and the last point at which the equations were evaluated.

    After convergence the two differ by one last step, of about ``ctol`` at most.
    """

    coords: FloatArray
    point: Point
    converged: bool = False
    #: Whether the last iteration was held back by invalid means.
    at_boundary: bool = False
    #: Whether any iteration began from a point at which some V was shrunk.
    ever_shrunk: bool = False
    #: For each iteration: the score and its step's size, and the iterate it led to.
    scores: list[FloatArray] = field(default_factory=list)
    step_sizes: list[float] = field(default_factory=list)
    iterates: list[FloatArray] = field(default_factory=list)

    @staticmethod
    def continued(earlier: "Solution | None", latest: "Solution") -> "Solution":
        """Prepend an earlier solution's history to the latest, and return the latest."""
        if earlier is not None:
            latest.scores[:0], latest.iterates[:0] = earlier.scores, earlier.iterates
            latest.step_sizes[:0] = earlier.step_sizes
        return latest

    def record(self, size: float, coords: FloatArray) -> None:
        """Log an iteration: a step of this size from the current point to ``coords``."""
        self.ever_shrunk |= bool(self.point.totals.n_shrunk)
        self.scores.append(self.point.totals.score)
        self.step_sizes.append(size)
        self.iterates.append(coords)
        self.coords = coords


def _evaluate(equations: Equations, coords: FloatArray, accuracy: float) -> Point:
    """Return the totals and scoring step at ``coords``; raise `InvalidMean` if singular."""
    totals = equations.totals(coords, accuracy)
    _, _, step, singular = lapack.dgesv(totals.information, totals.score)
    if singular or not np.isfinite(step).all():
        raise InvalidMean
    return Point(coords, totals, step, accuracy if equations.approximates else 0.0)


def _refine(equations: Equations, solution: Solution) -> bool:
    """Re-evaluate the solution's point with an exact V, and return whether that worked.

    It can fail where the information is nearly singular.
    """
    try:
        solution.point = _evaluate(equations, solution.coords, 0.0)
    except InvalidMean:
        return False
    return True


def _secant_step(recent: list[Point]) -> FloatArray:
    """Return Anderson's step: the mix of recent steps with the least predicted score."""
    last = recent[-1]
    history = np.array([(point.coords, point.step) for point in recent])
    moves, changes = (history[1:] - history[:-1]).transpose(1, 2, 0)
    weighted = changes.T @ last.totals.information
    products = weighted @ changes
    # A slight ridge leaves out the changes that repeat one another.
    products.flat[:: len(products) + 1] = _RIDGE * np.abs(products.diagonal()) + 1e-300
    mixture = lapack.dgesv(products, weighted @ last.step)[2]
    return np.asarray(last.step - (moves + changes) @ mixture)


def _progress(old: Point, new: Point, scoring: bool) -> bool:
    """Return whether a trial point improves on the old one, by likelihood or by score.

    Without a likelihood, a scoring step need not shorten the score however small it
    is. It is then enough that it does not overshoot along its own direction.
    """
    before, after = old.totals.loglike, new.totals.loglike
    if before is not None and after is not None:
        rounding = 1e-11 * abs(before)
        if not abs(after - before) <= rounding:
            return after > before
    if new.decrement < old.decrement:
        return True
    along = float(old.step @ new.totals.score)
    return scoring and along > -0.5 * old.decrement and new.decrement < 4 * old.decrement


def _trials(recent: list[Point], size: float) -> Iterator[tuple[FloatArray, bool]]:
    """Yield Anderson's step, then ever shorter scoring steps, flagging the latter True."""
    if len(recent) > 1 and size < _LONGEST_STEP:
        yield _secant_step(recent[-_SECANTS:]), False
    for halvings in range(_HALVINGS):
        yield recent[-1].step * min(1.0, _LONGEST_STEP / size) / 2**halvings, True


def solve(equations: Equations, start: FloatArray, maxiter: int, ctol: float) -> Solution:
    """Iterate until the scoring step is below ``ctol``, or ``maxiter`` steps are taken.

    Raises `InvalidMean` if the start is invalid.
    """
    accuracy = _LOOSEST_ACCURACY if maxiter > 1 else 0.0
    solution = Solution(start, _evaluate(equations, start, accuracy))
    recent, blocked = [solution.point], 0
    while len(solution.iterates) < maxiter and blocked < _PATIENCE:
        point = solution.point
        size = equations.step_size(point.step)
        if point.accuracy and (size < ctol or (size < point.accuracy and point.blurred)):
            if not _refine(equations, solution):
                return solution
            recent[-1] = solution.point
            continue
        if size < ctol and not equations.clear_of_boundary(point.coords, point.step):
            if size < _PRESSED:
                solution.at_boundary = True
                break
        elif size < ctol:
            step = next(_trials(recent, size))[0] if size else point.step
            step = step if equations.step_size(step) < 2 * ctol else point.step
            solution.record(size, point.coords + step)
            solution.converged = True
            return solution

        # V need be no more accurate than the iterate that it is computed at.
        final = len(solution.iterates) + 1 == maxiter or size < 1e3 * ctol
        accuracy = 0.0 if final else min(size * size / 10, _LOOSEST_ACCURACY)
        solution.at_boundary, rejected = False, 0
        for step, scoring in _trials(recent, size):
            limit = None if scoring else equations.longest_secant
            if limit and equations.step_size(step) > limit:
                continue
            try:
                new = _evaluate(equations, point.coords + step, accuracy)
                if maxiter == 1 or _progress(point, new, scoring):
                    break
            except InvalidMean:
                solution.at_boundary = True
            rejected += 1
        else:
            break
        recent = [point, new] if rejected else [*recent, new]
        blocked = blocked + 1 if solution.at_boundary and rejected > 10 else 0
        solution.record(size, new.coords)
        solution.point = new
    if solution.point.accuracy:
        _refine(equations, solution)
    return solution
