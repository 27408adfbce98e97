"""Local odds ratio GEE for correlated ordinal and nominal responses."""

from . import diagnostics, graphics, planning, simulation
from ._compat.text_tables import TextSummary as _TextSummary
from ._compat.text_tables import TextTable as _TextTable
from ._data import old_names as _old_names
from ._data import pickles as _pickles
from ._data.link_argument import Link
from ._missing.impute import Imputations, impute
from ._missing.missing_patterns import missing_patterns, plot_missing_patterns
from ._missing.pooling import PooledResults, pool
from ._missing.rubin import PooledEstimates
from ._missing.tipping_point import TippingPoint
from ._model.model import MultinomialLORGEE
from ._model.results import MultinomialLORGEEResults
from ._model.statsmodels_api import NominalGEE, OrdinalGEE, nominal_gee, ordinal_gee
from ._notes import Note
from ._progress import show_progress
from ._results.effects.combined import CombinedEstimates as _CombinedEstimates
from ._results.effects.combined import combine
from ._results.effects.estimates import Estimates
from ._results.effects.margeff import MarginalEffects
from ._results.joint_tests import ComparisonResult
from ._results.summary_tables import Report as _Report
from ._sampling.dropout.dropout_model import Dropout, DropoutResults
from ._sampling.survey.survey_design import SurveyDesign
from ._single.correlations import (
    AutoregressiveM,
    FixedCorrelation,
    NonStationaryM,
    StationaryM,
)
from ._single.nonlinear import NonlinearGEE
from ._single.single_results import OrdinaryGEEResults
from ._single.weighted import WeightedGEE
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
from ._structures.odds_ratio_tools import intrinsic_parameters, table_from_odds_ratios
from ._structures.shared_shift import SharedShift

__version__ = "0.4.0"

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
    "NominalGEE",
    "NonStationaryM",
    "NonlinearGEE",
    "Note",
    "OrdinalGEE",
    "OrdinaryGEEResults",
    "PooledEstimates",
    "PooledResults",
    "SharedShift",
    "StationaryM",
    "SurveyDesign",
    "TippingPoint",
    "WeightedGEE",
    "combine",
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
# These have no public class, so saved files find theirs here. Keep these names.
_pickles.name_class(__name__, "_CombinedEstimates", _CombinedEstimates)
_pickles.name_class(__name__, "_Report", _Report)
_pickles.name_class(__name__, "_TextSummary", _TextSummary)
_pickles.name_class(__name__, "_TextTable", _TextTable)
_old_names.install(
    __name__,
    {name: globals()[name] for name in __all__}
    | {"Report": _Report, "TextSummary": _TextSummary, "TextTable": _TextTable},
)
