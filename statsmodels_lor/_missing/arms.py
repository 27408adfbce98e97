"""The arms of a trial, and the covariates from which its responses are imputed."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._messages import label, listing
from .._results.effects.contrasts import names_of
from .._results.effects.population import OFFSET, WEIGHTS, order_of
from .._typing import FloatArray, IntArray
from .completed_data import ModelVisits

_MOST_LEVELS = 100


class Arms(NamedTuple):
    """The arms of a trial: the column's name, and each arm's label and clusters.

    If ``name`` is None, all the clusters form one arm.
    """

    name: Any
    labels: list[Any]
    members: list[IntArray]
    ordinal: bool

    @classmethod
    def of(cls, visits: ModelVisits, by: Any) -> "Arms":
        """Split the clusters by the column ``by``, which must be constant in each."""
        ordinal = visits.problem.spec.link.ordinal
        if by is None:
            return cls(None, [None], [np.arange(len(visits.row))], ordinal)
        if np.ndim(by):
            raise TypeError(
                "by= is the name of one column. Combine several into one first."
            )
        column = visits.columns([by], "by=", "Every cluster needs its arm.")[by]
        labels = list(order_of(column)[1])
        arm = pd.Index(labels, dtype=object).get_indexer(column.astype(object))
        arm = arm.reshape(visits.row.shape)
        if (changes := (arm != arm[:, :1]).any(axis=1)).any():
            raise ValueError(
                f"by={by!r} changes within the clusters {listing(visits.groups[changes])}. "
                "Give the arm that each was assigned to, such as the sequence of a "
                "crossover."
            )
        return cls(
            by,
            labels,
            [np.flatnonzero(arm[:, 0] == k) for k in range(len(labels))],
            ordinal,
        )

    def position(self, arm: Any, role: str) -> int:
        """Return the position of an arm's label. ``role`` names the argument in errors."""
        if self.name is None:
            raise ValueError(
                f"{role} names an arm, so it needs by=, the column of the arms."
            )
        if arm not in self.labels:
            raise ValueError(
                f"{role} names {arm!r}, which is not an arm. {self.name!r} has "
                f"{listing(self.labels, 12)}."
            )
        return self.labels.index(arm)

    def shifts(self, delta: Any, defaults: Sequence[float]) -> list[float]:
        """Return each arm's shift from a user's ``delta``, or else from ``defaults``."""
        shifts = list(defaults)
        if delta is None:
            return shifts
        if not self.ordinal:
            raise ValueError(
                "delta shifts the responses toward higher categories, and a nominal "
                "response has none. Use reference= for a sensitivity analysis."
            )
        given = dict.fromkeys(range(len(shifts)), delta)
        if isinstance(delta, Mapping | pd.Series):
            given = {self.position(arm, "delta"): value for arm, value in delta.items()}
        for position, value in given.items():
            if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
                raise ValueError(f"delta must be a number for each arm, not {value!r}.")
            shifts[position] = float(value)
        return shifts

    def describe_shifts(self, shifts: Sequence[float]) -> str:
        """Return the arms' nonzero shifts as a phrase for a summary."""
        if self.name is None:
            return f"{shifts[0]:g}"
        pairs = zip(shifts, self.labels, strict=True)
        return " and ".join(
            f"{shift:g} in the arm {label(arm)}" for shift, arm in pairs if shift
        )


def _as_numbers(column: pd.Series) -> FloatArray:
    """Return numbers or dates as one column, and anything else as level indicators."""
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    if column.dtype.kind in "iufb":
        values = column.to_numpy(float)
        if not np.isfinite(values).all():
            raise ValueError(f"The auxiliary column {column.name!r} has infinite values.")
        return values[:, None]
    codes, levels = pd.factorize(column)
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"The auxiliary column {column.name!r} has {len(levels):,} levels, which is "
            "too many. Convert it to numbers, or merge its levels."
        )
    return np.eye(len(levels))[codes]


def covariates_of(
    visits: ModelVisits, auxiliary: Any, values: Mapping[Any, Any] | None = None
) -> FloatArray:
    """Return the (clusters, visits, q) predictors of the imputation model.

    They are the design, with any variables in ``values`` set to those values, then any
    offset, the logarithm of any weights, and the auxiliary columns.
    """
    offset, weights = visits.numbers(OFFSET), visits.numbers(WEIGHTS)
    parts = [visits.exog(values)]
    parts += [] if offset is None else [offset[:, None]]
    parts += [] if weights is None else [np.log(weights)[:, None]]
    if names := names_of(auxiliary):
        advice = (
            "An auxiliary column must be known at every visit, missed or not. Use one "
            "value for each cluster, such as that at the first visit, and fill in any that "
            "it lacks."
        )
        frame = visits.columns(names, "auxiliary=", advice)
        parts += [_as_numbers(column) for _, column in frame.items()]
    return np.hstack(parts).reshape(*visits.row.shape, -1)
