"""The arms of a trial, and the covariates from which its responses are imputed."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.labels import code
from .._data.suspect_values import numbers_as_text
from .._messages import label, listing
from .._notes import warn_of
from .._results.effects.contrasts import names_of
from .._results.effects.population import OFFSET, WEIGHTS, order_of
from .._typing import BoolArray, FloatArray, IntArray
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
        _check_levels(column, f"by={by!r}", declared=True)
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


def read_affected(
    visits: ModelVisits, affected: Any, after_leaving: BoolArray
) -> BoolArray:
    """Return a mask of the clusters to which ``delta`` and ``reference`` apply.

    The column ``affected`` must be known for those with a visit ``after_leaving``.
    """
    left = np.any(after_leaving, axis=1)
    if affected is None:
        return np.ones(len(visits.row), dtype=bool)
    column = visits.of_clusters(affected, "affected=").astype(object)
    values, unknown = column.dropna().unique(), column.isna().to_numpy()
    if others := [value for value in values if value not in (True, False)]:
        raise ValueError(
            f"affected={affected!r} must be True or False, but holds {listing(others, 3)}. "
            f"Make a column such as data[{affected!r}] == {listing(others[:1])}."
        )
    if (unknown & left).any():
        raise ValueError(
            f"affected={affected!r} is missing for the clusters "
            f"{listing(visits.groups[unknown & left])}, which left. Give them True or "
            "False."
        )
    return np.asarray(column.mask(unknown, False), dtype=bool)


def _check_levels(column: pd.Series, role: str, declared: bool) -> None:
    """Give a factor the warnings that it would get in a formula.

    ``declared`` says that a factor is meant, even if its levels are numbers.
    """
    levels = code(column, role).levels.tolist()
    misread = numbers_as_text(levels, declared)
    if misread and not (declared and misread.plain):
        otherwise = "" if declared else ", or make it categorical if a factor is meant"
        warn_of(
            "numbers_as_factor",
            f"{role} {misread.evidence}, and became a factor with {len(levels)} levels. "
            f"{misread.remedy}{otherwise}.",
            [column.name],
        )


def _as_numbers(column: pd.Series) -> FloatArray:
    """Return numbers or dates as one column, and anything else as level indicators."""
    kind = pd.api.types.infer_dtype(column) if column.dtype.kind == "O" else None
    if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
        column = column.astype(float)
    elif kind in ("date", "datetime"):
        column = pd.to_datetime(column, utc=True)
    elif kind == "timedelta":
        column = pd.to_timedelta(column)
    if column.dtype.kind in "mM":
        column = (column - column.min()).dt.total_seconds()
    if column.dtype.kind in "iufb":
        values = column.to_numpy(float)
        if not np.isfinite(values).all():
            raise ValueError(f"The auxiliary column {column.name!r} has infinite values.")
        return values[:, None]
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    _check_levels(column, f"The auxiliary column {column.name!r}", declared)
    codes, levels = pd.factorize(column)
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"The auxiliary column {column.name!r} has {len(levels):,} levels, which is "
            "too many. Convert it to numbers, or merge its levels."
        )
    return np.eye(len(levels))[codes]


def covariates_of(visits: ModelVisits, auxiliary: Any) -> FloatArray:
    """Return the (clusters, visits, q) predictors of the imputation model.

    They are the design, any offset, the logarithm of any weights, and the auxiliary
    columns.
    """
    offset, weights = visits.numbers(OFFSET), visits.numbers(WEIGHTS)
    parts = [visits.exog()]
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
