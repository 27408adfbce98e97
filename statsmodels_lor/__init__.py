"""Local odds ratio GEE for correlated ordinal and nominal responses."""

from . import diagnostics, graphics, planning, simulation
from ._data import pickles as _pickles
from ._dropout.results import Dropout, DropoutResults
from ._effects.estimates import Estimates
from ._effects.margeff import MarginalEffects
from ._imputation.pool import pool
from ._imputation.results import PooledResults
from ._imputation.rubin import PooledEstimates
from ._inference.nested import ComparisonResult
from ._missing.impute import Imputations, impute
from ._missing.patterns import missing_patterns, plot_missing_patterns
from ._missing.tipping import TippingPoint
from ._multinomial import twin as _twin  # noqa: F401  (It fits the stock models.)
from ._multinomial.formulas import nominal_gee, ordinal_gee
from ._multinomial.model import MultinomialLORGEE
from ._multinomial.results import MultinomialLORGEEResults
from ._progress import show_progress
from ._specification.links import Link
from ._structures.correlation import (
    AutoregressiveM,
    FixedCorrelation,
    NonStationaryM,
    StationaryM,
)
from ._structures.custom import LORCustom
from ._structures.decay import LORDecay
from ._structures.global_odds import GlobalOddsRatioModel
from ._structures.local import (
    LORCategoryExchangeable,
    LORFixed,
    LORIndependence,
    LORRowColumn,
    LORTimeExchangeable,
    LORUniform,
)
from ._structures.local_base import LocalOddsRatio
from ._structures.shift import SharedShift
from ._structures.utilities import intrinsic_parameters, table_from_odds_ratios
from ._survey.design import SurveyDesign
from ._univariate.nonlinear import NonlinearGEE
from ._univariate.results import OrdinaryGEEResults
from ._univariate.weighted import WeightedGEE

__version__ = "0.3.0"

__all__ = [
    "AutoregressiveM",
    "ComparisonResult",
    "Dropout",
    "DropoutResults",
    "Estimates",
    "FixedCorrelation",
    "GlobalOddsRatioModel",
    "Imputations",
    "LORCategoryExchangeable",
    "LORCustom",
    "LORDecay",
    "LORFixed",
    "LORIndependence",
    "LORRowColumn",
    "LORTimeExchangeable",
    "LORUniform",
    "Link",
    "LocalOddsRatio",
    "MarginalEffects",
    "MultinomialLORGEE",
    "MultinomialLORGEEResults",
    "NonStationaryM",
    "NonlinearGEE",
    "OrdinaryGEEResults",
    "PooledEstimates",
    "PooledResults",
    "SharedShift",
    "StationaryM",
    "SurveyDesign",
    "TippingPoint",
    "WeightedGEE",
    "diagnostics",
    "graphics",
    "impute",
    "intrinsic_parameters",
    "missing_patterns",
    "nominal_gee",
    "ordinal_gee",
    "planning",
    "plot_missing_patterns",
    "pool",
    "show_progress",
    "simulation",
    "table_from_odds_ratios",
]

_pickles.name_publicly(__name__, [globals()[name] for name in __all__])
# Marginal effects and summaries that 0.1.0 pickled name these private modules.
_pickles.alias(
    __name__,
    {
        "_models.covariates": "_data.covariates",
        "_models.specification": "_specification.specification",
        "_models.tables": "_inference.tables",
    },
)
