"""The covariates that a cluster would have had in the reference arm.

The reference arm's regressions cannot tell apart columns that agree in that arm, such as
``base`` and ``control * base``. So the other arms' columns must be made to agree too, or
the imputations would depend on how the formula is spelled.
"""

from typing import Any

import numpy as np
import pandas as pd

from .._messages import listing
from .._notes import warn_of
from .._results.effects.population import OFFSET, WEIGHTS
from .._typing import FloatArray
from .arms import Arms
from .completed_data import ModelVisits
from .sequential_regression import independent_columns

# A rare level may be absent from an arm by chance. More clusters than this are no chance.
_RARE_COUNT, _RARE_SHARE = 10, 0.1


def _arm_variables(visits: ModelVisits, arms: Arms, reference: int) -> dict[Any, Any]:
    """Return the reference arm's value of each variable that the arm and visit decide."""
    shape, values = visits.row.shape, {}
    cells = np.arange(visits.row.size).reshape(shape)
    source = np.tile(cells[arms.members[reference][0]], shape[0])
    for name, column in visits.variables.drop(
        columns=[OFFSET, WEIGHTS], errors="ignore"
    ).items():
        codes = pd.factorize(column)[0].reshape(shape)
        if all((codes[rows] == codes[rows[0]]).all() for rows in arms.members):
            values[name] = column.array.take(source)
    return values


def _aligned(reference: FloatArray, other: FloatArray) -> tuple[FloatArray, list[int]]:
    """Return another arm's (n, q) columns at one visit, and those that remain in doubt.

    A column that is constant in that arm is replaced by whatever combination of the
    others it equals in the reference arm.
    """

    def often_differ(first: FloatArray, second: FloatArray) -> bool:
        count = np.count_nonzero(~np.isclose(first, second))
        return bool(count > max(_RARE_COUNT, _RARE_SHARE * len(first)))

    constant = np.ptp(other, axis=0) == 0
    order = np.argsort(constant, kind="stable")
    basis = order[independent_columns(reference[:, order])]
    centre = reference.mean(axis=0)
    centred = reference - centre
    scale = centred[:, basis].std(axis=0)
    slopes = np.linalg.lstsq(centred[:, basis] / scale, centred, rcond=None)[0]
    implied = centre + (other - centre)[:, basis] / scale @ slopes
    aligned, doubtful = other.copy(), []
    for c in np.flatnonzero(np.ptp(reference, axis=0) > 0).tolist():
        if constant[c] and c not in basis:
            aligned[:, c] = implied[:, c]
        elif often_differ(implied[:, c], other[:, c]) or (
            constant[c] and often_differ(reference[:, c], other[0, c])
        ):
            doubtful.append(c)
    return aligned, doubtful


def as_in_reference(
    visits: ModelVisits, arms: Arms, reference: int, covariates: FloatArray
) -> FloatArray:
    """Return the (clusters, visits, q) ``covariates`` as if all were in the reference arm.

    Warn of any column whose value there cannot be told.
    """
    exog = visits.exog(_arm_variables(visits, arms, reference))
    moved, doubtful = covariates.copy(), set()
    moved[..., : exog.shape[1]] = exog.reshape(*visits.row.shape, -1)
    for arm, rows in enumerate(arms.members):
        for t in range(moved.shape[1]) if arm != reference else ():
            own = covariates[arms.members[reference], t]
            moved[rows, t], columns = _aligned(own, moved[rows, t])
            doubtful.update(columns)
    if doubtful:
        names = dict(enumerate(visits.problem.spec.columns.names))
        unnamed = "an auxiliary column, offset or weight"
        terms = dict.fromkeys(names.get(c, unnamed) for c in sorted(doubtful))
        warn_of(
            "imputation",
            "reference= needs the covariates that the other arms would have had in the "
            f"reference arm, but {listing(terms)} seems to depend on the arm, and was left "
            "as it is. If it is a product with the arm, write that in the formula, as in "
            f"{arms.name}:x. Otherwise leave it out of the model that you impute from.",
        )
    return moved
