"""Local odds ratio GEE for correlated ordinal and nominal responses."""

from . import diagnostics, graphics, simulation
from ._cov_struct.base import LocalOddsRatio
from ._cov_struct.correlation import (
    AutoregressiveM,
    FixedCorrelation,
    NonStationaryM,
    StationaryM,
)
from ._cov_struct.decay import LORDecay
from ._cov_struct.global_odds import GlobalOddsRatioModel
from ._cov_struct.structures import (
    LORCategoryExchangeable,
    LORFixed,
    LORIndependence,
    LORRowColumn,
    LORTimeExchangeable,
    LORUniform,
)
from ._cov_struct.utilities import intrinsic_parameters, table_from_odds_ratios
from ._data import pickles as _pickles
from ._models.comparison import ComparisonResult
from ._models.dropout import Dropout, DropoutResults
from ._models.estimates import Estimates
from ._models.margins import MarginalEffects
from ._models.multinomial import MultinomialLORGEE
from ._models.nonlinear import NonlinearGEE
from ._models.ordinary_results import OrdinaryGEEResults
from ._models.results import MultinomialLORGEEResults
from ._models.stock_api import nominal_gee, ordinal_gee
from ._models.weighted import WeightedGEE

__version__ = "0.1.0"

__all__ = [
    "AutoregressiveM",
    "ComparisonResult",
    "Dropout",
    "DropoutResults",
    "Estimates",
    "FixedCorrelation",
    "GlobalOddsRatioModel",
    "LORCategoryExchangeable",
    "LORDecay",
    "LORFixed",
    "LORIndependence",
    "LORRowColumn",
    "LORTimeExchangeable",
    "LORUniform",
    "LocalOddsRatio",
    "MarginalEffects",
    "MultinomialLORGEE",
    "MultinomialLORGEEResults",
    "NonStationaryM",
    "NonlinearGEE",
    "OrdinaryGEEResults",
    "StationaryM",
    "WeightedGEE",
    "diagnostics",
    "graphics",
    "intrinsic_parameters",
    "nominal_gee",
    "ordinal_gee",
    "simulation",
    "table_from_odds_ratios",
]

_pickles.name_publicly(__name__, [globals()[name] for name in __all__])
