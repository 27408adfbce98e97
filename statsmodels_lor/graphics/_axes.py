"""What all the plots share."""

from typing import Any

from .._messages import label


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
