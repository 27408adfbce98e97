"""The rows of the data that a model could not use: mostly, the visits that were missed."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._core.clusters import Clusters
from .._typing import FloatArray, IntArray, State
from . import storage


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


def carried(row: IntArray, column: pd.Series) -> IntArray:
    """Return, for each cell of a (clusters, occasions) grid, a row with its value or -1.

    ``row`` has each cell's row, or -1. A value that is absent there comes from another row
    if the column depends only on the occasion, or only on the cluster.
    """
    codes = np.where(row >= 0, pd.factorize(column)[0][row], -1)
    source = np.where(codes >= 0, row, -1)
    for axis in (0, 1):
        one = codes.max(axis=axis, keepdims=True)
        if ((codes == one) | (codes < 0)).all():
            return np.where(source < 0, source.max(axis=axis, keepdims=True), source)
    return source
