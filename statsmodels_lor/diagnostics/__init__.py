"""Covariances, tests, criteria, residuals, influence and selection for GEE fits.

Every function takes the results of this package's models, of statsmodels' ``GEE``,
and of ``OrdinalGEE`` or ``NominalGEE`` with a local odds ratio structure.
"""

from .._data import pickles as _pickles
from ._criteria import criteria
from ._goodness import goodness_of_fit
from ._influence import Influence, influence
from ._residuals import plot_residuals, residuals
from ._selection import Selection, select_structure
from ._stepwise import stepwise
from ._tests import anova, covariance, estimating_equations, proportional_odds_test

__all__ = [
    "Influence",
    "Selection",
    "anova",
    "covariance",
    "criteria",
    "estimating_equations",
    "goodness_of_fit",
    "influence",
    "plot_residuals",
    "proportional_odds_test",
    "residuals",
    "select_structure",
    "stepwise",
]

_pickles.name_publicly(__name__, [globals()[name] for name in __all__])
