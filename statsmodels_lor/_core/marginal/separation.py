"""Find the columns of a design that separate the categories of a response.

No finite estimate exists when some direction in the parameters makes no observed
response less likely and some more likely. Linear programs look for such directions,
each using as few columns as it can.
"""

import numpy as np
from scipy import optimize

from ..._typing import BoolArray, FloatArray, IntArray
from .links import MultinomialLink
from .predictor import Slots

# A linear program takes in about this many inequalities at a time.
_ROWS_ADDED = 500
# An inequality counts as met if it fails by less than this.
_SLACK = 1e-7


def separating_columns(
    link: MultinomialLink,
    slots: Slots,
    exog: FloatArray,
    codes: IntArray,
    constraint: FloatArray | None = None,
) -> list[int]:
    """Return the columns that separate the response, or none if the estimate exists.

    Only directions d with ``constraint @ d = 0`` count. A user's link is not checked.
    """
    if not link.directed:
        return []
    constant = np.ptp(exog, axis=0) == 0
    centre = exog.mean(axis=0) * ~constant * (constant.any() and constraint is None)
    columns = exog - centre
    scale = np.sqrt(np.mean(columns**2, axis=0))
    columns /= scale
    # A direction d makes no response less likely if ``gains @ d >= 0``.
    gains = np.hstack(
        [
            slots.chain(row[:, None], columns[codes == category].T)
            for category in range(link.n_categories)
            for row in link.favouring(category)
        ]
    ).T
    column_of = np.empty(slots.n_params, dtype=np.intp)
    column_of[slots.index] = np.arange(exog.shape[1])
    fixed = np.zeros((0, slots.n_params)) if constraint is None else constraint
    cost = np.where(constant[column_of], 1e-3, 1.0)

    fixed = fixed / scale[column_of]

    def search(allowed: list[int]) -> tuple[int, list[int]]:
        """Return how many rows of gains these columns separate, and the columns used."""
        free = np.isin(column_of, allowed) | constant[column_of]
        count, used = _separated(gains[:, free], cost[free], fixed[:, free])
        return count, np.unique(column_of[free][used]).tolist()

    n_separated, involved = search(list(range(exog.shape[1])))
    covariates = [c for c in involved if not constant[c]]
    for c in covariates.copy():
        others = [other for other in covariates if other != c]
        if others and search(others)[0] >= n_separated:
            covariates = others
    return covariates or involved


def _separated(
    gains: FloatArray, cost: FloatArray, fixed: FloatArray
) -> tuple[int, BoolArray]:
    """Return how many rows of ``gains`` can be positive with none negative.

    The second result flags the parameters that move to bring this about.
    """
    moved = np.zeros(len(cost), dtype=bool)
    tied = np.ones(len(gains), dtype=bool)
    while tied.any():
        direction = _sparse_direction(gains, tied, np.where(moved, 1e-3, cost), fixed)
        if direction is None:
            break
        moved |= np.abs(direction) > 1e-6 * np.abs(direction).max()
        tied &= gains @ direction <= 10 * _SLACK
    return int((~tied).sum()), moved


def _sparse_direction(
    gains: FloatArray, tied: BoolArray, cost: FloatArray, fixed: FloatArray
) -> FloatArray | None:
    """Return the d of least ``cost @ |d|`` with ``gains @ d >= 0``, or None if none.

    It must also have ``fixed @ d = 0``, and a mean gain of one over the ``tied`` rows.
    The program starts from a few rows and takes in those that its answer violates.
    """
    equalities = np.vstack([gains[tied].mean(axis=0), fixed])
    used = np.arange(0, len(gains), max(len(gains) // _ROWS_ADDED, 1))
    while True:
        solution = optimize.linprog(
            np.tile(cost, 2),
            A_ub=np.hstack([-gains[used], gains[used]]),
            b_ub=np.zeros(len(used)),
            A_eq=np.hstack([equalities, -equalities]),
            b_eq=np.eye(len(equalities))[0],
        )
        if not solution.success or solution.x is None:
            return None
        direction: FloatArray = np.subtract(*np.split(solution.x, 2))
        margins = gains @ direction
        violated = np.setdiff1d(np.flatnonzero(margins < -_SLACK), used)
        if not violated.size:
            return direction
        worst = violated[np.argsort(margins[violated])[:_ROWS_ADDED]]
        used = np.concatenate([used, worst])
