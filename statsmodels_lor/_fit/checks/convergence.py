"""Notes on an iteration that failed, or whose solution may be one of several."""

from ..._core.equations.multinomial import MultinomialEquations
from ..._core.equations.solver import Solution
from ..._core.equations.weight_matrix import FLOORS
from ..._notes import Note, as_warning
from ..solving import SolverOptions

# A fit has wandered if it took more than _DIRECT_STEPS steps of at least _LONG_STEP.
_DIRECT_STEPS = 8
_LONG_STEP = 1e-3

_CROSSING = (
    "the cumulative probabilities of the nonparallel model cross, or meet, in the range of "
    "the data. Make fewer terms nonparallel, merge rare categories, or use "
    'link="adjacent" or "continuation", which cannot cross.'
)
_ZERO_PROBABILITY = (
    "the fitted probability of an observed response falls to zero. Look for outlying "
    'covariates, or use a link with heavier tails, such as "logit".'
)
_UNSTABLE = (
    "The fit converged only with difficulty, because some weight matrices are nearly "
    "singular. Its equations may have other solutions, which another machine or other "
    "start_params could find. Use a simpler structure or weaker odds ratios, or compare "
    "with LORIndependence()."
)


def has_converged(solution: Solution) -> bool:
    """Return whether the iteration converged, with every joint table fitted as well."""
    return solution.converged and not solution.point.totals.n_unsolved


def failure_notes(
    solution: Solution, control: SolverOptions, at_boundary: str
) -> list[Note]:
    """Return warnings that say why a fit did not converge, or none if it did.

    ``at_boundary`` is the cause to give if it stopped at the edge of the valid means.
    """
    steps, causes = len(solution.iterates), []
    if unsolved := solution.point.totals.n_unsolved:
        causes.append(
            f"IPF missed ipf_tol={control.ipf_tol:g} in {unsolved} tables. Raise "
            "ipf_maxiter or ipf_tol, or weaken the odds ratios."
        )
    stopped_early = not solution.converged and steps < control.maxiter
    if not solution.converged and solution.at_boundary:
        causes.append(at_boundary)
    elif stopped_early:
        causes.append(
            f"after {steps} iterations no step improved it. Try a simpler structure, other "
            "start_params or a larger ctol."
        )
    notes = [as_warning("convergence", f"The fit did not converge: {c}") for c in causes]
    if not (solution.converged or solution.at_boundary or stopped_early):
        advice = "This is the one-step estimator." if steps == 1 else "Raise maxiter."
        limit = f"Iteration limit reached (maxiter={control.maxiter}) before convergence."
        notes.append(as_warning("iteration_limit", f"{limit} {advice}"))
    return notes


def convergence_notes(
    equations: MultinomialEquations, solution: Solution, control: SolverOptions
) -> list[Note]:
    """Return warnings on a multinomial fit that failed, or that may have several roots.

    Nearly singular weight matrices change steeply with the parameters. The iteration then
    wanders, and rounding can decide where it ends.
    """
    if not has_converged(solution):
        cause = _CROSSING if equations.regression.can_cross else _ZERO_PROBABILITY
        return failure_notes(solution, control, cause)
    wandered = sum(size >= _LONG_STEP for size in solution.step_sizes) > _DIRECT_STEPS
    if equations.floor > FLOORS[0] or (wandered and solution.ever_shrunk):
        return [as_warning("unstable_solution", _UNSTABLE)]
    return []
