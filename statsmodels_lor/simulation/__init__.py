"""Correlated responses with an exact marginal model, and Monte Carlo studies."""

from .._data import pickles as _pickles
from ._monte_carlo import MonteCarloResults, monte_carlo
from ._responses import simulate_responses, touloumis_scenario

__all__ = ["MonteCarloResults", "monte_carlo", "simulate_responses", "touloumis_scenario"]

_pickles.name_publicly(__name__, [globals()[name] for name in __all__])
