"""Drawing that plots share: axes, labels, colours, legends, and the index plot."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._core.equations.blocks import MAX_CATEGORIES
from .._data.sample import bands_of
from .._messages import label, whole
from .._typing import BoolArray

# The categories of a long scale are merged into so many bands.
_BANDS = 5
# The height of a line of text, in points.
_LINE_HEIGHT = 13


def _new_figure(size: tuple[float, float] | None) -> Any:
    """Return a new figure of a size in inches, or of matplotlib's default for None."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or the extra statsmodels-lor[plot]."
        ) from None
    return pyplot.figure(figsize=size, layout="constrained")


def axes(ax: Any, size: tuple[float, float] | None = None) -> Any:
    """Return the user's axes or, for None, those of a new figure of this size."""
    return _new_figure(size).subplots() if ax is None else ax


def panels(count: int, share_y: bool) -> list[Any]:
    """Return so many axes of a new figure, in rows of at most four."""
    n_rows = math.ceil(count / 4)
    n_columns = math.ceil(count / n_rows)
    figure = _new_figure((2 + 2.6 * n_columns, 0.4 + 2.8 * n_rows) if count > 1 else None)
    grid = figure.subplots(n_rows, n_columns, sharey=share_y, squeeze=False).ravel()
    for spare in grid[count:]:
        spare.remove()
    return list(grid[:count])


def text(value: Any) -> str:
    """Write a user's label so that matplotlib does not read it as mathematics."""
    return label(value).replace("$", r"\$")


def colours(size: int, ordered: bool) -> list[Any]:
    """Return a ramp of colours for ordered categories, and distinct colours for others."""
    from matplotlib import colormaps

    if ordered:
        return list(colormaps["viridis"](np.linspace(0, 0.88, size)))
    return [f"C{j}" for j in range(size)]


def category_bands(shares: pd.Series) -> list[tuple[str, BoolArray]]:
    """Return a label and a mask of the categories for each curve or bar to draw.

    Each category has its own, but a long scale is merged into fifths by its ``shares``.
    """
    count = len(shares)
    values = shares.index
    band = np.arange(count)
    if count > MAX_CATEGORIES:
        band = bands_of(band, _BANDS, shares.to_numpy(float))
    members = [band == number for number in range(band[-1] + 1)]
    ends = (dict.fromkeys(map(text, values[mask][[0, -1]])) for mask in members)
    return list(zip(map(" to ".join, ends), members, strict=True))


def legend(
    ax: Any, handles: list[Any], labels: list[str], title: str | None, inside: bool
) -> None:
    """Draw a legend beside the axes or, if they may have neighbours, inside at the top."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    if inside:
        place = {"loc": "upper center", "fontsize": "small", "title_fontsize": "small"}
        place |= {"columnspacing": 1, "handlelength": 1.2, "handletextpad": 0.4}
    room = ax.get_window_extent()
    for columns in range(len(handles) if inside else 1, 0, -1):
        # matplotlib leaves out a label that starts with an underscore, so set them later.
        drawn = ax.legend(
            handles,
            ["label"] * len(handles),
            title=title,
            frameon=False,
            ncols=columns,
            **place,
        )
        for entry, name in zip(drawn.get_texts(), labels, strict=True):
            entry.set_text(name)
        if not inside or (taken := drawn.get_window_extent()).width < 0.95 * room.width:
            break
    if inside:
        share = min(taken.height / room.height + 0.04, 0.6)
        low, high = ax.get_ylim()
        ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
        if ax.get_yscale() == "log":
            ax.set_ylim(low, low * (high / low) ** (1 / (1 - share)))
        else:
            ax.set_ylim(low, low + (high - low) / (1 - share))
            ax.set_yticks(ticks)


def index_plot(
    values: pd.Series, row_clusters: pd.Index | None, title: str, identify: int, ax: Any
) -> Any:
    """Plot values against their position, and name the ``identify`` largest in size.

    They are of clusters, or of rows if ``row_clusters`` gives each row's cluster.
    """
    heights = values.to_numpy()
    ax = axes(ax)
    ax.axhline(0, color="0.7", linewidth=0.8)
    ax.plot(np.arange(len(heights)), heights, ".", color="C0")
    ax.set(xlabel="Cluster" if row_clusters is None else "Observation", ylabel=text(title))
    ax.autoscale_view()
    named = np.argsort(-np.nan_to_num(np.abs(heights)))[: whole("identify", identify, 0)]
    named = named[np.isfinite(heights[named])]
    ax.plot(named, heights[named], "o", color="C3", markersize=5)
    points = ax.transData.transform(np.column_stack([named, heights[named]]))
    boxes: list[Any] = []
    for position in named:
        name = text(values.index[position])
        if row_clusters is not None:
            name = f"{text(row_clusters[position])} (row {name})"
        boxes.append(_name_point(ax, name, (position, heights[position]), boxes, points))
    return ax.figure


def _name_point(
    ax: Any, name: str, point: tuple[float, float], boxes: list[Any], points: Any
) -> Any:
    """Label a point, clear of earlier labels and of points. Return the box it takes."""
    from matplotlib.lines import Line2D
    from matplotlib.transforms import ScaledTranslation

    frame = ax.get_window_extent()
    style = {"textcoords": "offset points", "va": "center", "size": "small"}
    backing = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 0.5}
    written = ax.annotate(name, point, (0, 0), bbox=backing, **style)

    def try_place(place: tuple[int, int]) -> tuple[int, bool, int]:
        """Move the label to a (line, side), and count what it overlaps or overruns."""
        line, side = place
        written.xyann = side * (14 if line else 5), _LINE_HEIGHT * line
        written.set_ha("left" if side > 0 else "right")
        box = written.get_window_extent()
        outside = frame.count_contains(box.corners()) < 4
        return box.padded(2).count_overlaps(boxes), outside, box.count_contains(points)

    lines = sorted(
        range(-len(boxes) - 1, len(boxes) + 2), key=lambda line: (abs(line), -line)
    )
    places = [(line, side) for line in lines for side in (1, -1)]
    place = next((p for p in places if not any(try_place(p))), None) or min(
        places, key=try_place
    )
    try_place(place)
    if place[0]:
        inches = ax.figure.dpi_scale_trans + ScaledTranslation(*point, ax.transData)
        x, y = np.outer(written.xyann, [0, 1 / 72])
        ax.add_artist(Line2D(x, y, transform=inches, color="0.5", linewidth=0.6))
    return written.get_window_extent()
