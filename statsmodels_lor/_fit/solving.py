"""The steps of a fit up to its solution: the starting values and the iteration."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.association.joint import IPF_MAXITER, IPF_TOLERANCE, JointDistribution
from .._core.association.plackett import PairDesign
from .._core.association.shift_correlations import Shift
from .._core.equations.alternating import JointSolution, solve_both
from .._core.equations.blocks import Equations, InvalidMean
from .._core.equations.multinomial import MultinomialEquations
from .._core.equations.solver import Solution, solve
from .._core.equations.weight_matrix import FLOORS
from .._data.columns import by_parameter
from .._messages import between, listing, whole
from .._typing import FloatArray
from .checks.estimability import InvalidStart, check_separation, independence_fit

# Tolerances of the fit that gives a start. Global odds with cut effects need a close one.
# They are under 1, which is how far a step moves the logit of separated data.
_ROUGH_START, _CLOSE_START = 0.8, 0.05
# A shared shift is estimated at its start, so the result depends on that a little.
_EXACT_START = 1e-4
# From _MANY_ROWS rows on, the first steps use one row in _THINNING. That is a prime, so
# that every occasion has its turn.
_MANY_ROWS, _THINNING = 20_000, 11
# With fewer iterations than this, a failure says nothing about the weight matrices.
_LEAST_MAXITER_TO_RETRY = 20
_LEAST_REFIT_MAXITER = 100


@dataclass(frozen=True)
class SolverOptions:
    """The limits and tolerances of a fit."""

    maxiter: int
    ctol: float
    ipf_maxiter: int = IPF_MAXITER
    ipf_tol: float = IPF_TOLERANCE

    @classmethod
    def checked(
        cls,
        maxiter: int,
        ctol: float,
        ipf_maxiter: int = IPF_MAXITER,
        ipf_tol: float = IPF_TOLERANCE,
    ) -> "SolverOptions":
        """Build the options from a user's arguments, raising if any is invalid."""
        return cls(
            whole("maxiter", maxiter, 0),
            between("ctol", ctol),
            whole("ipf_maxiter", ipf_maxiter),
            between("ipf_tol", ipf_tol, 0, 1),
        )

    def for_refit(self) -> "SolverOptions":
        """Return these options with enough iterations, even if the fit had fewer."""
        return replace(self, maxiter=max(self.maxiter, _LEAST_REFIT_MAXITER))


#: For a fit under independence from which an association is estimated.
PRECISE = SolverOptions(maxiter=60, ctol=1e-9)


class Task(NamedTuple):
    """A multinomial regression to solve, before it has an association.

    ``observed`` are the equations of the observed rows, which give the start and show any
    separation. ``independent`` are those to solve; they differ under dropout weights.
    """

    observed: MultinomialEquations
    independent: MultinomialEquations
    #: The names of the design's columns.
    names: list[str]
    start: FloatArray | None
    control: SolverOptions
    #: `SamplingScheme.design_scores`, for the standard errors of an association.
    design_scores: Callable[[FloatArray], FloatArray] = np.asarray


def parameter_vector(values: object, names: list[str], role: str) -> FloatArray:
    """Check a vector of parameters. A Series with their names is matched by name."""
    vector = np.array(by_parameter(values, names, role), dtype=float)
    if vector.shape != (len(names),) or not np.isfinite(vector).all():
        raise ValueError(
            f"{role} must be {len(names)} finite numbers, for {listing(names, 20)}; got "
            f"shape {vector.shape}."
        )
    return vector


def checked_start(values: object, names: list[str]) -> FloatArray | None:
    return None if values is None else parameter_vector(values, names, "start_params")


def _starting_point(task: Task, tolerance: float = _ROUGH_START) -> FloatArray:
    """Return the user's start or the default, in the coordinates of ``independent``."""
    if task.start is not None:
        return task.independent.locate(task.start)
    coords = _default_start(task.observed, task.names, task.control, tolerance)
    if task.independent is task.observed:
        return coords
    return task.independent.locate(task.observed.coordinates.params(coords))


def _default_start(
    independent: MultinomialEquations,
    names: list[str],
    control: SolverOptions,
    tolerance: float,
) -> FloatArray:
    """Return the estimate under independence, to ``tolerance`` unless ``maxiter`` <= 1."""
    if control.maxiter > 1 and not independent.regression.can_cross:
        with contextlib.suppress(InvalidMean):
            start = independent.start()
            large = len(independent.regression.codes) >= _MANY_ROWS
            if large and not independent.counts_clusters:
                thinned = independent.thinned(_THINNING)
                start = solve(thinned, start, 8, _ROUGH_START).coords
            solution = solve(independent, start, 8, tolerance)
            independent.check_means(solution.coords)
            if solution.converged:
                return solution.coords
    solution = independence_fit(independent, names, 1e-6)
    if solution.converged:
        return solution.coords
    # It stopped against the edge of the valid region, which is no place to start.
    return 0.9 * solution.coords + 0.1 * independent.start()


def independence_estimate(task: Task) -> FloatArray:
    """Return the fit of the observed rows under independence, in their coordinates."""
    observed, tolerance = task.observed, min(task.control.ctol, _EXACT_START)
    try:
        return _default_start(observed, task.names, task.control, tolerance)
    except InvalidStart:
        if task.start is None:
            raise
    return independence_fit(
        observed, task.names, tolerance, observed.locate(task.start)
    ).coords


def iterate(equations: Equations, start: FloatArray, control: SolverOptions) -> Solution:
    """Solve the equations, and blame ``start_params`` if the start is invalid."""
    try:
        return solve(equations, start, control.maxiter, control.ctol)
    except InvalidMean:
        raise ValueError(
            "The starting values give invalid means or a singular information matrix. "
            "Check start_params. The intercepts of a cumulative link must increase (or "
            "decrease, with reverse=True)."
        ) from None


def solve_multinomial(
    task: Task, joint: JointDistribution | Shift | None, floor: float = FLOORS[0]
) -> tuple[MultinomialEquations, Solution]:
    """Return the equations under ``joint`` and their solution. Raise on separation."""
    start, control = _starting_point(task), task.control
    equations = task.independent.with_joint(joint, floor)
    solution = iterate(equations, start, control)
    check_separation(task.observed, task.names, solution)
    shrunk = solution.ever_shrunk or solution.point.totals.n_shrunk
    if shrunk and not solution.converged and control.maxiter >= _LEAST_MAXITER_TO_RETRY:
        # Nearly singular weight matrices can leave the equations without a stable root.
        for higher_floor in FLOORS[1:]:
            safer = task.independent.with_joint(joint, higher_floor)
            retry = iterate(safer, start, control)
            if retry.converged:
                return safer, retry
    return equations, solution


def solve_global(task: Task, design: PairDesign, name: str) -> JointSolution:
    """Solve for the regression and the global odds ratios of a named structure."""
    start = _starting_point(task, _CLOSE_START if design.cuts.size else _ROUGH_START)
    control = task.control
    try:
        joint_solution = solve_both(
            task.independent,
            design,
            start,
            control.maxiter,
            control.ctol,
            task.design_scores,
        )
    except InvalidMean:
        independence_fit(task.independent, task.names, control.ctol)
        raise ValueError(
            f"The equations of {name} cannot be solved: some of its odds ratios have no "
            "finite estimate, or start_params is invalid. Use fewer terms."
        ) from None
    check_separation(task.independent, task.names, joint_solution.solution)
    return joint_solution
