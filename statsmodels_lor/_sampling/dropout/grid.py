"""Variables on the full grid of clusters and occasions, visits that never happened too."""

import numpy as np
import pandas as pd

from ..._core.clusters import positions
from ..._data.columns import take
from ..._data.missed_visits import carried
from ..._data.sample import Panel
from ..._messages import listing
from ..._typing import BoolArray, IntArray


class VisitGrid:
    """The (clusters, occasions) cells of a panel, and the row of the data in each.

    ``rows`` are those of the panel. Other ``chosen`` rows, which lack a response, may
    still hold covariates for the cells after dropout.
    """

    def __init__(
        self,
        panel: Panel,
        groups: pd.Series,
        time: pd.Series | None,
        rows: IntArray,
        chosen: IntArray,
    ) -> None:
        self.panel, clusters = panel, panel.clusters
        cluster = panel.groups.get_indexer(take(groups, chosen).astype(object))
        when = (
            positions(cluster + 1) + 1
            if time is None
            else take(time, chosen).astype(object)
        )
        occasion = panel.occasions.get_indexer(when)
        placed = (cluster >= 0) & (occasion >= 0)
        self.row = np.full((clusters.count, clusters.n_occasions), -1)
        self.row[cluster[placed], occasion[placed]] = chosen[placed]
        self.row[clusters.cluster, clusters.occasion] = rows
        self.observed = np.zeros(self.row.shape, dtype=bool)
        self.observed[clusters.cluster, clusters.occasion] = True

    def values(
        self, column: pd.Series, needed: BoolArray, name: str, advice: str
    ) -> pd.Series:
        """A column's values in the ``needed`` cells, cluster by cluster.

        A value that is absent is filled in if the column depends only on the occasion,
        or only on the cluster.
        """
        source = carried(self.row, column)
        absent = (needed & (source < 0)).any(axis=1)
        if absent.any():
            raise ValueError(
                f"{name!r} is not known at occasions that the dropout weights need, in the "
                f"clusters {listing(self.panel.groups[absent])}. {advice}"
            )
        return column.iloc[source[needed]].reset_index(drop=True)
