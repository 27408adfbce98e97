"""Fisher scoring with step control.

The first step is a plain scoring step. Later ones are corrected by Anderson's
secant method, which repairs both the slow and the oscillating convergence that come
from leaving the derivatives of D and V out of the information. A trial is kept if
its means are valid and it makes progress; otherwise the scoring step is halved.
"""

from dataclasses import dataclass, field

import numpy as np

from .._typing import FloatArray
from .blocks import Equations, InvalidMean, Totals

_SECANTS = 6
_HALVINGS = 30
_LONGEST_STEP = 10.0
_LOOSEST_ACCURACY = 1e-4


@dataclass(frozen=True)
class Point:
    """The equations at one value of the working coordinates, and the step from it."""

    working: FloatArray
    totals: Totals
    step: FloatArray
    accuracy: float

    @property
    def decrement(self) -> float:
        """The squared length of the score, in standard errors."""
        return float(self.step @ self.totals.score)


@dataclass
class Solution:
    """Where the iteration stopped, with the iterates and the step proposed at each."""

    point: Point
    converged: bool = False
    #: Whether the last iteration was held back by invalid means.
    at_boundary: bool = False
    iterates: list[FloatArray] = field(default_factory=list)
    scores: list[FloatArray] = field(default_factory=list)
    step_sizes: list[float] = field(default_factory=list)


def _evaluate(equations: Equations, working: FloatArray, accuracy: float) -> Point:
    totals = equations.totals(working, accuracy)
    try:
        step = np.linalg.solve(totals.information, totals.score).astype(float)
    except np.linalg.LinAlgError:
        raise InvalidMean from None
    if not np.isfinite(step).all():
        raise InvalidMean
    return Point(working, totals, step, accuracy)


def _secant_step(recent: list[Point]) -> FloatArray:
    """The mixture of the recent steps whose predicted score is least."""
    last = recent[-1]
    moves = np.diff([point.working for point in recent], axis=0).T
    changes = np.diff([point.step for point in recent], axis=0).T
    values, vectors = np.linalg.eigh(last.totals.information)
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    lengths = np.linalg.norm(root @ changes, axis=0) + 1e-300
    mixture = np.linalg.lstsq(root @ changes / lengths, root @ last.step, rcond=1e-6)[0]
    return np.asarray(last.step - (moves + changes) @ (mixture / lengths))


def _progress(old: Point, new: Point, scoring: bool) -> bool:
    """Whether to keep a trial.

    Without a likelihood, a scoring step need not shorten the score however small it
    is. It is then enough that it does not overshoot along its own direction.
    """
    before, after = old.totals.loglike, new.totals.loglike
    if before is not None and after is not None:
        return after >= before - 1e-13 * abs(before)
    if new.decrement < old.decrement:
        return True
    along = float(old.step @ new.totals.score) / old.decrement
    return scoring and along > -0.5 and new.decrement < 4 * old.decrement


def solve(equations: Equations, start: FloatArray, maxiter: int, ctol: float) -> Solution:
    """Iterate until the scoring step is below ``ctol``, or ``maxiter`` steps are taken.

    Raises `InvalidMean` if the start is invalid.
    """
    point = _evaluate(equations, start, 0.0)
    solution, recent = Solution(point), [point]
    size = equations.step_size(point.step)
    blocked = 0
    while size >= ctol and len(solution.iterates) < maxiter:
        # V need be no more accurate than the iterate that it is computed at.
        final = len(solution.iterates) + 1 == maxiter or size * size < ctol / 100
        accuracy = 0.0 if final else min(size * size, _LOOSEST_ACCURACY)
        length = min(1.0, _LONGEST_STEP / size)
        trials = [length * point.step / 2**k for k in range(_HALVINGS)]
        secant = len(recent) > 1 and length == 1
        if secant:
            trials.insert(0, _secant_step(recent[-_SECANTS:]))
        solution.at_boundary = False
        for attempt, step in enumerate(trials):
            try:
                new = _evaluate(equations, point.working + step, accuracy)
            except InvalidMean:
                solution.at_boundary = True
                continue
            if maxiter == 1 or _progress(point, new, attempt >= secant):
                break
        else:
            break
        recent = [*recent, new] if attempt == 0 else [point, new]
        point = new
        size = equations.step_size(point.step)
        if size < ctol and point.accuracy:
            point = _evaluate(equations, point.working, 0.0)
            size = equations.step_size(point.step)
        solution.iterates.append(point.working)
        solution.scores.append(point.totals.score)
        solution.step_sizes.append(size)
        blocked = blocked + 1 if solution.at_boundary and attempt > 10 else 0
        if blocked == 3:
            break
    if point.accuracy:
        point = _evaluate(equations, point.working, 0.0)
    solution.point = point
    solution.converged = size < ctol
    return solution
