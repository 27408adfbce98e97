"""Plots of a multinomial fit. They need matplotlib, which is the extra ``plot``."""

from ._plots import plot_fitted_proportions, plot_local_odds_ratios, plot_probabilities

__all__ = ["plot_fitted_proportions", "plot_local_odds_ratios", "plot_probabilities"]
