"""Plots of a multinomial fit. They need matplotlib, which is the extra ``plot``."""

from .._data import pickles as _pickles
from ._plots import plot_fitted_proportions, plot_local_odds_ratios, plot_probabilities
from ._report import plot_categories, plot_forest, plot_means

__all__ = [
    "plot_categories",
    "plot_fitted_proportions",
    "plot_forest",
    "plot_local_odds_ratios",
    "plot_means",
    "plot_probabilities",
]

_pickles.name_publicly(__name__, [globals()[name] for name in __all__])
