"""The clusters and working correlation of a stock GEE model, as the blocks need them."""

from typing import Any

import numpy as np
from statsmodels.genmod.cov_struct import Independence, Stationary, Unstructured

from .._data.limits import MAX_OCCASIONS
from .._estimation.clusters import Batch, Clusters, positions
from .._estimation.ordinary import Correlation
from .._typing import FloatArray
from .correlation import VisitCorrelation


def stock_layout(model: Any) -> tuple[Clusters, Any]:
    """A model's clusters, and each row's time.

    Times that the clusters do not share are replaced by their ranks in the cluster.
    """
    cluster = np.unique(model.groups, return_inverse=True)[1].ravel()
    stacked = np.concatenate(model.time_li)[:, 0]
    time = np.empty_like(stacked)
    time[np.argsort(cluster, kind="stable")] = stacked
    return layout(cluster, time), time


def layout(cluster: Any, time: Any) -> Clusters:
    seen, occasion = np.unique(time, return_inverse=True)
    repeats = len(np.unique(cluster * len(seen) + occasion)) < len(cluster)
    if repeats or len(seen) > min(MAX_OCCASIONS, len(cluster) / 2):
        order = np.argsort(occasion, kind="stable")
        occasion[order] = positions(cluster[order])
    return Clusters(cluster, occasion)


def stock_correlation(structure: Any) -> Correlation | None:
    """Ask a structure that is attached to a stock model for each cluster's matrix."""
    if isinstance(structure, Independence):
        return None
    known: dict[int, FloatArray] = {}

    def correlation(batch: Batch, mean: FloatArray) -> FloatArray:
        if int(batch.clusters[0]) in known:
            return known[int(batch.clusters[0])]
        size, count = batch.rows.shape
        matrices, constant = np.empty((count, size, size)), True
        for matrix, cluster, rows in zip(
            matrices, batch.clusters, batch.rows.T, strict=True
        ):
            # The host keeps a cluster's rows in the order of the data.
            own = np.sort(rows)
            place = np.searchsorted(own, rows)
            values, is_correlation = structure.covariance_matrix(mean[own], cluster)
            if not is_correlation:
                spread = np.sqrt(structure.model.family.variance(mean[own]))
                values, constant = values / np.outer(spread, spread), False
            matrix[:] = values[place[:, None], place]
        stack = np.ascontiguousarray(matrices.transpose(1, 2, 0))
        if constant:
            known[int(batch.clusters[0])] = stack
        return stack

    return correlation


def count_parameters(structure: Any) -> int:
    """How many parameters an ordinary structure estimates."""
    if isinstance(structure, VisitCorrelation):
        return structure._n_params
    if isinstance(structure, Stationary):
        return int(structure.max_lag)
    if isinstance(structure, Unstructured):
        size = len(np.unique(structure.model.time))
        return size * (size - 1) // 2
    return 0 if structure.dep_params is None else int(np.size(structure.dep_params))
