"""What all the plots share."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.equations.cut_points import MAX_CATEGORIES
from .._data.sample import bands_of
from .._messages import label
from .._typing import BoolArray

_BANDS = 5


def axes(ax: Any) -> Any:
    """The user's axes, or new ones."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or the extra statsmodels-lor[plot]."
        ) from None
    return pyplot.subplots(layout="constrained")[1]


def text(value: Any) -> str:
    """A user's label, safe from being read as mathematics."""
    return label(value).replace("$", r"\$")


def colours(size: int, ordered: bool) -> list[Any]:
    """A ramp for ordered categories, and distinct colours for others."""
    from matplotlib import colormaps

    if ordered:
        return list(colormaps["viridis"](np.linspace(0, 0.88, size)))
    return [f"C{j}" for j in range(size)]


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
        share, (low, high) = min(taken.height / room.height + 0.04, 0.6), ax.get_ylim()
        ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
        if ax.get_yscale() == "log":
            ax.set_ylim(low, low * (high / low) ** (1 / (1 - share)))
        else:
            ax.set_ylim(low, low + (high - low) / (1 - share))
            ax.set_yticks(ticks)


def category_bands(shares: pd.Series) -> list[tuple[str, BoolArray]]:
    """The labels and categories of what to draw: each, or a long scale's fifths."""
    count, values = len(shares), shares.index
    band = np.arange(count)
    if count > MAX_CATEGORIES:
        band = bands_of(band, _BANDS, shares.to_numpy(float))
    members = [band == one for one in range(band[-1] + 1)]
    ends = (dict.fromkeys(map(text, values[own][[0, -1]])) for own in members)
    return list(zip(map(" to ".join, ends), members, strict=True))
