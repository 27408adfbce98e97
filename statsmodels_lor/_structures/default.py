"""The structure that a model gets by default."""

from collections.abc import Callable

from .._core.equations.weight_matrix import largest_whole
from .._data.sample import Sample
from .._fit.checks.association_bias import (
    association_load,
    simple_structure,
    sorted_by_response,
)
from .._fit.checks.time_varying import has_previous_response
from .._notes import as_note, report
from .._typing import FloatArray
from .local import LORCategoryExchangeable, LORIndependence, LORTimeExchangeable
from .local_base import LocalOddsRatio
from .shared_shift import SharedShift

#: The default has an odds ratio for each pair of occasions up to this `association_load`.
DEFAULT_LOAD = 1 / 3
# Beyond this typical cluster size, nominal odds ratios cost more by drift than they gain.
_LARGE_NOMINAL = 200
_STRUCTURES: dict[str, Callable[[], LocalOddsRatio]] = {
    "LORCategoryExchangeable()": LORCategoryExchangeable,
    "LORTimeExchangeable()": LORTimeExchangeable,
    "SharedShift()": SharedShift,
    "SharedShift(fading=True)": lambda: SharedShift(fading=True),
    "LORIndependence()": LORIndependence,
    'LORTimeExchangeable(method="pooled")': lambda: LORTimeExchangeable("pooled"),
}


def affords_each_pair(n_occasions: int, n_responses: float) -> bool:
    """Return whether this many paired responses suffice for an odds ratio per pair."""
    count = n_occasions * (n_occasions - 1) // 2
    return count <= 1 or association_load(count, n_responses) <= DEFAULT_LOAD


def _usual_call(ordinal: bool) -> str:
    """Return the call for the default structure, where the data suffice for it."""
    return "LORCategoryExchangeable()" if ordinal else "LORTimeExchangeable()"


def _choose(sample: Sample, ordinal: bool, exog: FloatArray) -> tuple[str, str]:
    """Return the call for the default structure, as text, and the reason for it."""
    panel, simple = sample.panel, simple_structure(sample, ordinal)
    if has_previous_response(sample, exog):
        return "LORIndependence()", "a covariate is the previous response"
    if sample.long and panel.clusters.sizes.max() <= largest_whole(2):
        reason = f"{len(sample.categories)} categories are too many for tables of them"
        return simple, reason
    if panel.clusters.sizes.max() > largest_whole(len(sample.categories)):
        if ordinal:
            return "SharedShift()", "the clusters are too large for any order"
        return "LORIndependence()", "a pooled nominal fit of such large clusters is slow"
    if not ordinal and panel.clusters.typical_size > _LARGE_NOMINAL:
        reason = "odds ratios bias a slightly wrong model of such large clusters"
        return "LORIndependence()", reason
    if sorted_by_response(sample, exog):
        return simple, "there is no time= and the rows are sorted by the response"
    usual = _usual_call(ordinal)
    count = _STRUCTURES[usual]()._count_in(sample)
    if simple == "LORIndependence()":
        reason = f"scores for {count + 1} categories would bias the fit"
    elif not panel.shared:
        reason = "there are too many distinct occasions for a table of each pair"
    elif not ordinal and not panel.fills_its_tables and sample.n_paired:
        reason = "too few clusters share each pair of occasions"
    elif ordinal and not affords_each_pair(len(panel.occasions), sample.n_paired):
        reason = f"{count} odds ratios, one for each pair of occasions, would bias the fit"
    else:
        return usual, f"the data suffice for its {count} association parameter(s)"
    if simple == "SharedShift()":
        reason += "; with time= as numbers or dates, the association could fade"
    return simple, reason


def default_structure(
    sample: Sample, ordinal: bool, exog: FloatArray
) -> tuple[LocalOddsRatio, str]:
    """Return the structure for a model that was given none, and a sentence that says why.

    If the data rule out the usual structure, that sentence is also reported as a note.
    """
    call, reason = _choose(sample, ordinal, exog)
    choice = f"{call} was chosen by default, because {reason}."
    if call != _usual_call(ordinal):
        report([as_note("default_structure", choice)])
    return _STRUCTURES[call](), choice
