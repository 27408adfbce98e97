"""The visits that were missed: their rows in the data, and the grid of all visits."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core.clusters import Clusters
from .._messages import listing
from .._typing import BoolArray, FloatArray, IntArray, State
from . import storage
from .sample import Panel

# A category counts as never left if the others' rate predicts this many moves out of it,
# or if it has this many responses before the last visit.
_EXPECTED_MOVES, _MANY_RESPONSES = 8, 50
# A column that breaks a pattern in up to this share of the clusters may hold typos.
_TYPO_SHARE = 0.05


@dataclass(frozen=True)
class MissedVisits:
    """The incomplete rows of the data, with the model's ``variables`` in those rows.

    A cluster with no complete row is numbered after the model's last. ``occasion`` is -1
    for a time that the model lacks. ``rows`` are positions in the user's data, not saved.
    """

    cluster: IntArray
    occasion: IntArray
    variables: dict[str, pd.Series]
    offset: FloatArray | None
    weights: FloatArray | None
    rows: IntArray | None = None
    #: How many of the rows have a response, and lack something else.
    n_answered: int = 0
    #: With counted clusters, how many copies each row stands for.
    copies: FloatArray | None = None

    def of_clusters(self, counted: Clusters) -> FloatArray:
        """Return the copies of each counted cluster, then of those with no complete row."""
        assert counted.copies is not None
        copies = np.zeros(max(counted.count, self.cluster.max() + 1))
        copies[self.cluster] = self.copies
        copies[: counted.count] = counted.copies
        return copies

    def taken(self, rows: IntArray) -> "MissedVisits":
        arrays: State = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        variables = {name: values.iloc[rows] for name, values in self.variables.items()}
        return replace(self, variables=variables, **arrays)

    def state(self) -> State:
        variables = {name: storage.pack(values) for name, values in self.variables.items()}
        state = vars(self) | {"table": variables, "rows": None}
        del state["variables"]
        return state

    @classmethod
    def from_state(cls, state: State) -> "MissedVisits":
        variables = {
            name: storage.unpack(values) for name, values in state["table"].items()
        }
        others = {name: value for name, value in state.items() if name != "table"}
        return cls(variables=variables, **others)


def cell_rows(cluster: IntArray, occasion: IntArray) -> IntArray:
    """Return the first row in each (cluster, occasion) cell, or -1 if there is none.

    Rows whose cluster or occasion is -1 are left out.
    """
    row = np.full((cluster.max() + 1, occasion.max() + 1), -1)
    last_to_first = np.flatnonzero((cluster >= 0) & (occasion >= 0))[::-1]
    row[cluster[last_to_first], occasion[last_to_first]] = last_to_first
    return row


def source_rows(row: IntArray, column: pd.Series) -> IntArray:
    """Return for each cell of `cell_rows` a row that has the column's value, or else -1.

    A value that a cell lacks comes from another row if the column depends only on the
    occasion, or only on the cluster.
    """
    codes = np.where(row >= 0, pd.factorize(column)[0][row], -1)
    source = np.where(codes >= 0, row, -1)
    for axis in (0, 1):
        one = codes.max(axis=axis, keepdims=True)
        if ((codes == one) | (codes < 0)).all():
            return np.where(source < 0, source.max(axis=axis, keepdims=True), source)
    return source


def never_left(codes: IntArray) -> list[int]:
    """Return the categories that clusters enter and, beyond chance, never leave.

    ``codes`` has the (clusters, visits) responses, with -1 for those missed. The rows may
    repeat such a category, or stop at it.
    """
    cluster, visit = np.nonzero(codes >= 0)
    seen, size = codes[cluster, visit], codes.max() + 1
    moves = (np.diff(cluster) == 0) & (np.diff(seen) != 0)
    left = np.bincount(seen[:-1][moves], minlength=size)
    entered = np.bincount(seen[1:][moves], minlength=size)
    chances = np.bincount(seen[visit < codes.shape[1] - 1], minlength=size)
    expected = chances * moves.sum() / np.maximum(chances.sum() - chances, 1)
    # Half the evidence will do if nobody starts in the category, as nobody starts dead.
    expected[~np.isin(np.arange(size), codes[:, 0])] *= 2
    clear = (expected >= _EXPECTED_MOVES) | (chances >= _MANY_RESPONSES)
    return list(np.flatnonzero(clear & (left == 0) & (entered > 0)).tolist())


def _exceptions(row: IntArray, column: pd.Series) -> tuple[str, BoolArray] | None:
    """Find a column that depends on the cluster or the visit alone, but for a few clusters.

    Return "cluster" or "visit" and a mask of those few, or None.
    """
    codes = np.where(row >= 0, pd.factorize(column)[0][row], -1)
    known = pd.DataFrame(codes).where(codes >= 0)
    most = max(1, _TYPO_SHARE * (known.count(axis=1) > 1).sum())
    for axis, unit in [(1, "cluster"), (0, "visit")]:
        usual = np.expand_dims(known.median(axis=axis).to_numpy(), axis)
        differs = ((codes >= 0) & (codes != usual)).any(axis=1)
        if 0 < differs.sum() <= most:
            return unit, differs
    return None


@dataclass(frozen=True)
class VisitGrid:
    """Every cluster at every occasion, as dropout weights and imputation need them.

    ``row`` (clusters, occasions) has the row of the data in each cell, or -1 for none.
    ``observed`` marks the cells that have a response. The other cells may have a row too,
    which then supplies covariates.
    """

    row: IntArray
    observed: BoolArray
    groups: pd.Index
    occasions: pd.Index

    @classmethod
    def of(cls, panel: Panel, row: IntArray) -> "VisitGrid":
        """Return the grid of a panel. Any further clusters in ``row`` have no response."""
        clusters, groups = panel.clusters, panel.groups
        observed = np.zeros(row.shape, dtype=bool)
        observed[clusters.cluster, clusters.occasion] = True
        if unseen := [f"never seen {k + 1}" for k in range(len(row) - len(groups))]:
            groups = pd.Index([*groups, *unseen], name=groups.name)
        return cls(row, observed, groups, panel.occasions)

    def values(
        self, column: pd.Series, problem: str, advice: str, needed: BoolArray | None = None
    ) -> pd.Series:
        """Return a column in the ``needed`` cells, or in all, cluster by cluster.

        If a value is unknown, the error gives ``problem``, the clusters and ``advice``.
        """
        needed = np.ones(self.row.shape, dtype=bool) if needed is None else needed
        source = source_rows(self.row, column)
        if (unknown := (needed & (source < 0)).any(axis=1)).any():
            if exceptions := _exceptions(self.row, column):
                name = "A column" if column.name is None else repr(column.name)
                raise ValueError(
                    f"{name} has one value for each {exceptions[0]}, except in the "
                    f"clusters {listing(self.groups[exceptions[1]])}, so it cannot be "
                    "filled in at missed visits. If that is a mistake, correct it. "
                    f"{advice}"
                )
            raise ValueError(
                f"{problem} clusters {listing(self.groups[unknown])}. {advice}"
            )
        return column.iloc[source[needed]].reset_index(drop=True)
