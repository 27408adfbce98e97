"""The index plot behind the residual and influence plots."""

from typing import Any

import numpy as np
import pandas as pd

from .._messages import whole
from .._results.axes import axes, text

#: The height of a line of text, in points.
_LINE = 13


def index_plot(
    values: pd.Series, owners: pd.Index | None, title: str, identify: int, ax: Any
) -> Any:
    """Plot values by cluster, or by row if ``owners`` gives each row's cluster."""
    heights = values.to_numpy()
    ax = axes(ax)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.plot(np.arange(len(heights)), heights, ".", color="C0")
    ax.set(xlabel="Cluster" if owners is None else "Observation", ylabel=text(title))
    ax.autoscale_view()
    named = np.argsort(-np.nan_to_num(np.abs(heights)))[: whole("identify", identify, 0)]
    named = named[np.isfinite(heights[named])]
    ax.plot(named, heights[named], "o", color="C3", markersize=5)
    points = ax.transData.transform(np.column_stack([named, heights[named]]))
    boxes: list[Any] = []
    for at in named:
        name = text(values.index[at])
        if owners is not None:
            name = f"{text(owners[at])} (row {name})"
        boxes.append(_name_point(ax, name, (at, heights[at]), boxes, points))
    return ax.figure


def _name_point(
    ax: Any, name: str, point: tuple[float, float], boxes: list[Any], points: Any
) -> Any:
    """Write a name clear of some boxes and points, and return the box that it takes."""
    from matplotlib.lines import Line2D
    from matplotlib.transforms import ScaledTranslation

    frame = ax.get_window_extent()
    style = {"textcoords": "offset points", "va": "center", "size": "small"}
    backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5}
    written = ax.annotate(name, point, (0, 0), bbox=backing, **style)

    def faults(place: tuple[int, int]) -> tuple[int, bool, int]:
        line, side = place
        written.xyann = side * (14 if line else 5), _LINE * line
        written.set_ha("left" if side > 0 else "right")
        box = written.get_window_extent()
        outside = frame.count_contains(box.corners()) < 4
        return box.padded(2).count_overlaps(boxes), outside, box.count_contains(points)

    lines = sorted(
        range(-len(boxes) - 1, len(boxes) + 2), key=lambda line: (abs(line), -line)
    )
    places = [(line, side) for line in lines for side in (1, -1)]
    place = next((p for p in places if not any(faults(p))), None) or min(places, key=faults)
    faults(place)
    if place[0]:
        inches = ax.figure.dpi_scale_trans + ScaledTranslation(*point, ax.transData)
        x, y = np.outer(written.xyann, [0, 1 / 72])
        ax.add_artist(Line2D(x, y, transform=inches, color="0.5", linewidth=0.6))
    return written.get_window_extent()
