"""The safer associations with which a multinomial fit is compared, to see if it drifted."""

from .._data.sample import Sample, shift_layout
from .._fit.checks.association_bias import (
    follows_sorting,
    is_too_rich,
    simple_structure,
    sorted_by_response,
    too_rich,
)
from .._fit.checks.drift import NOT_INDEPENDENCE, DriftReference, may_be_dropout
from .._fit.solving import Task
from .._structures.base import Association
from .._typing import FloatArray

_NOT_EXACT = (
    "This structure leans on the exact form of the model, so the likely causes are odds "
    "that are not proportional, the wrong link, or a curve or an interaction that the "
    "formula leaves out. Use cov_struct={}, or mend the model; see "
    "diagnostics.proportional_odds_test."
)


def objections(
    structure: Association, sample: Sample, ordinal: bool, exog: FloatArray
) -> list[str]:
    """Why a fitted structure may bias the coefficients, each with the way out."""
    name, simple = type(structure).__name__, simple_structure(sample, ordinal)
    found = []
    if is_too_rich(structure._effective_n_params(sample), sample.n_paired):
        found.append(too_rich(name, structure._n_params, sample.n_paired, simple))
    if structure._follows_occasions and sorted_by_response(sample, exog):
        found.append(follows_sorting(name, simple))
    return found


def references(
    structure: Association,
    task: Task,
    observed: Sample,
    planned: Sample,
    coords: FloatArray,
) -> list[DriftReference]:
    """Those for a solution under a structure, in the order in which to report them."""
    sizes, panel = planned.panel.clusters.sizes, observed.panel
    if structure._independent or sizes.max() < 2:
        return []
    advice = NOT_INDEPENDENCE.format("LORIndependence()")
    independence = DriftReference("independence", task.independent, advice)
    if not task.independent.regression.link.ordinal:
        return [independence]
    missed = (panel.timed or not structure._pooled) and sizes.min() < sizes.max()
    missed = missed and may_be_dropout(panel.clusters, observed.codes)
    if missed:
        independence = independence._replace(trusted=False)
    if not structure._sensitive_to_misspecification:
        return [independence._replace(warns=False)]

    fading = structure._follows_occasions and panel.ordered
    if task.observed is not task.independent:
        coords = task.observed.locate(task.independent.coordinates.params(coords))
    shift = task.observed.estimate_shift(coords, shift_layout(observed, fading), rough=True)
    equations = task.independent.with_joint(
        shift._replace(layout=shift_layout(planned, fading))
    )
    advice = _NOT_EXACT.format(simple_structure(observed, True))
    shifted = DriftReference("a shared shift", equations, advice)
    if missed:  # Structures then differ a little in how far they make up for dropout.
        advice += " If visits are missed because of earlier responses, use impute."
        shifted = shifted._replace(advice=advice, material=1.0)
    return [shifted, independence]
