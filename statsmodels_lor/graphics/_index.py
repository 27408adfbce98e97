"""The index plot behind the residual and influence plots."""

from typing import Any

import numpy as np
import pandas as pd

from .._messages import whole
from ._axes import axes, text


def index_plot(
    values: pd.Series, owners: pd.Index | None, title: str, identify: int, ax: Any
) -> Any:
    """Plot values by cluster, or by row if ``owners`` gives each row's cluster."""
    heights = values.to_numpy()
    ax = axes(ax)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.plot(np.arange(len(heights)), heights, ".", color="C0")
    for at in np.argsort(-np.nan_to_num(np.abs(heights)))[: whole("identify", identify, 0)]:
        name = text(values.index[at])
        if owners is not None:
            name = f"{text(owners[at])} (row {name})"
        side = -1 if at > 0.8 * len(heights) else 1
        ax.plot(at, heights[at], "o", color="C3", markersize=5)
        ax.annotate(
            name,
            (at, heights[at]),
            xytext=(5 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            size="small",
        )
    ax.set(xlabel="Cluster" if owners is None else "Observation", ylabel=text(title))
    return ax.figure
