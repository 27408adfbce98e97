"""Power, sample size and the detectable effect, for a study of an ordinal response."""

from .._data import pickles as _pickles
from ._stepped_wedge import stepped_wedge
from ._study import Plan, Study
from ._two_arms import assumptions, detectable_odds_ratio, power, sample_size

__all__ = [
    "Plan",
    "Study",
    "assumptions",
    "detectable_odds_ratio",
    "power",
    "sample_size",
    "stepped_wedge",
]

_pickles.name_publicly(__name__, [globals()[name] for name in __all__])
