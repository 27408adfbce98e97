"""Steps of a fit that fail on collinear or separated data, with errors naming the terms."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationError

from ..._core.equations.blocks import InvalidMean
from ..._core.equations.firth import FirthEquations
from ..._core.equations.long_scale import LongScaleEquations, has_many_cut_points
from ..._core.equations.multinomial import MultinomialEquations, Regression
from ..._core.equations.solver import Solution, solve
from ..._core.marginal.predictor import Collinear
from ..._core.marginal.separation import separating_columns
from ..._messages import listing
from ..._typing import FloatArray

_INDEPENDENCE_MAXITER = 60
# Below this, the information left in some direction suggests an infinite estimate.
_SUSPECT_INFORMATION = 1e-4


class SeparationError(PerfectSeparationError, ValueError):
    """Some terms separate the categories, so no finite estimate exists."""


class InvalidStart(ValueError):
    """The default starting values give invalid probabilities."""


def _collinearity_error(columns: list[int], names: list[str]) -> ValueError:
    at_fault = column_listing(columns, names)
    if len(columns) == 1:
        return ValueError(
            f"The column {at_fault} is zero in every row used, so the design is "
            "collinear. Drop that term, or merge its levels."
        )
    return ValueError(
        f"The columns {at_fault} are collinear: one is a combination of the others. "
        "Drop one of them."
    )


@contextmanager
def naming_collinear(names: list[str]) -> Iterator[None]:
    """Report a collinear design by the names of its columns."""
    try:
        yield
    except Collinear as error:
        raise _collinearity_error(error.columns, names) from None


def build_equations(
    regression: Regression, names: list[str], firth: bool = False
) -> MultinomialEquations:
    """Return the equations under independence. Raise if the design is collinear."""
    plain = LongScaleEquations if has_many_cut_points(regression) else MultinomialEquations
    with naming_collinear(names):
        return FirthEquations(regression) if firth else plain(regression)


def independence_fit(
    equations: MultinomialEquations,
    names: list[str],
    ctol: float,
    start: FloatArray | None = None,
) -> Solution:
    """Return the maximum likelihood fit of independent responses. Raise on separation."""
    try:
        start = equations.start() if start is None else start
        solution = solve(equations, start, _INDEPENDENCE_MAXITER, ctol)
    except InvalidMean:
        raise InvalidStart(
            "The default starting values give invalid probabilities. Check the offset "
            "and the constraint, or pass start_params."
        ) from None
    check_separation(equations, names, solution)
    return solution


def separating(data: Regression) -> list[int]:
    """Return the positions of the design's columns that separate the categories."""
    fixed = None if data.constraint is None else data.constraint[0]
    return list(separating_columns(data.link, data.slots, data.exog, data.codes, fixed))


def column_listing(columns: list[int], names: list[str]) -> str:
    """Return the quoted names of some of the design's columns, for a message."""
    return listing([names[c] for c in columns], 12)


def check_separation(
    equations: MultinomialEquations, names: list[str], solution: Solution
) -> None:
    """Raise if a fit failed, or is nearly singular, because terms separate categories."""
    if isinstance(equations, FirthEquations):
        return
    data = equations.regression
    least_eigenvalue = np.linalg.eigvalsh(solution.point.totals.information)[0]
    mean_weight = 1.0 if data.weights is None else data.clusters.mean(data.weights)
    if solution.converged and least_eigenvalue > _SUSPECT_INFORMATION * mean_weight:
        return
    if columns := separating(data):
        raise SeparationError(
            f"Perfect separation by {column_listing(columns, names)}: some categories of "
            "the response never occur on one side, so the coefficients are infinite. Drop "
            "or coarsen these terms, or merge rare categories. Without dropout weights, "
            "fit(firth=True) gives finite estimates."
        )
