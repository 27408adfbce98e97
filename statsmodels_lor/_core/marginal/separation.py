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

_ROWS_ADDED = 500
_SLACK = 1e-7


def separating_columns(
    link: MultinomialLink,
    slots: Slots,
    exog: FloatArray,
    codes: IntArray,
    constraint: FloatArray | None = None,
) -> list[int]:
    """Indices of the columns at fault, or none if the estimate exists.

    Directions are limited to those on which the rows of ``constraint`` vanish.
    """
    if not link.directed:
        return []
    constant = np.ptp(exog, axis=0) == 0
    centre = exog.mean(axis=0) * ~constant * (constant.any() and constraint is None)
    columns = exog - centre
    scale = np.sqrt(np.mean(columns**2, axis=0))
    columns /= scale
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
        """How many rows some columns separate, and which of the columns it took."""
        free = np.isin(column_of, allowed) | constant[column_of]
        count, used = _separated(gains[:, free], cost[free], fixed[:, free])
        return count, np.unique(column_of[free][used]).tolist()

    most, found = search(list(range(exog.shape[1])))
    covariates = [c for c in found if not constant[c]]
    for c in covariates.copy():
        others = [other for other in covariates if other != c]
        if others and search(others)[0] >= most:
            covariates = others
    return covariates or found


def _separated(
    gains: FloatArray, cost: FloatArray, fixed: FloatArray
) -> tuple[int, BoolArray]:
    """The number of rows that can gain while none loses, and the parameters moved."""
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
    """Least ``cost @ |d|`` with ``gains @ d >= 0`` and a mean gain of one on ``tied``.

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
