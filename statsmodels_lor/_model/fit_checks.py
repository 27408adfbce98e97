"""All the checks of a multinomial fit, behind the one call `check_fit`."""

from typing import NamedTuple

import numpy as np

from .._core.equations.multinomial import MultinomialEquations
from .._core.equations.solver import Solution
from .._core.stacks import row_space
from .._data.intake import Observations
from .._data.intercept import INTERCEPT
from .._data.sample import Sample, shift_layout
from .._data.specification import Specification
from .._fit.checks.association_bias import simple_structure
from .._fit.checks.convergence import convergence_notes
from .._fit.checks.drift import (
    NOT_INDEPENDENCE,
    DriftReference,
    drift_notes,
    may_be_dropout,
    moved_coefficients,
)
from .._fit.checks.estimability import column_listing, separating
from .._fit.checks.few_clusters import covariance_notes
from .._fit.checks.missingness import missed_visits_notes
from .._fit.checks.observed_information import information_notes, positivity_notes
from .._fit.checks.time_varying import gradual_effect_notes, starting_columns
from .._fit.fit_state import FitLabels, FitState
from .._fit.joint_reference import FReference
from .._fit.sampling_scheme import SamplingScheme
from .._fit.solving import Task
from .._notes import Note, as_note, as_warning
from .._results.effects import prediction
from .._structures.base import Association
from .._support.features import Feature
from .._typing import FloatArray

# A warning comes if the coefficients would move by this many standard errors: when whole
# weights under firth=True are taken as counts, or when the rows' order is ignored.
_MATERIAL_SHIFT = 0.5
# A shared shift's drift from independence brings a warning from this many standard errors.
_CLEAR_DRIFT = 1.0

_NOT_EXACT = (
    "This structure leans on the exact form of the model, so the likely causes are odds "
    "that are not proportional, the wrong link, or a curve or an interaction that the "
    "formula leaves out. Use cov_struct={}, or mend the model; see "
    "diagnostics.proportional_odds_test."
)


class SolvedModel(NamedTuple):
    """A multinomial model with its fitted structure, its equations and their solution."""

    spec: Specification
    data: Observations
    #: The sample as the equations lay it out: under dropout, with the missed visits too.
    planned: Sample
    sampling: SamplingScheme
    task: Task
    structure: Association
    equations: MultinomialEquations
    solution: Solution

    @property
    def labels(self) -> FitLabels:
        """The names by which notes refer to the parameters and the clusters."""
        spec = self.spec
        intercepts = spec.params_of(spec.columns.terms.get(INTERCEPT, []))
        return FitLabels(spec.param_names, intercepts, self.data.sample.panel.groups)


def check_fit(fit: SolvedModel, state: FitState) -> list[Note]:
    """Run every check of a fit, and return their notes.

    This also records in ``state`` what separates the categories, and whether it drifted.
    """
    data, sampling, structure = fit.data, fit.sampling, fit.structure
    equations, solution = fit.equations, fit.solution
    ordinal = fit.spec.link.ordinal
    bias_reasons = structure._bias_reasons(data.sample, ordinal, data.exog)
    notes = structure._notes(bias_reasons)
    notes += convergence_notes(equations, solution, state.control)
    notes += covariance_notes(state, equations.clusters, fit.labels, sampling)
    notes += positivity_notes(state, solution.point) + _null_test_notes(fit, state)
    if state.firth:
        notes += _firth_notes(fit, state) + _count_weight_notes(fit)
    if not state.converged:
        return notes
    notes += information_notes(equations, solution.point, state, fit.labels, sampling)
    notes += missed_visits_notes(
        data, lambda: _probabilities(fit, state), sampling, ordinal, structure._independent
    )
    # The size of a separated coefficient comes from the adjustment, not from the data.
    if not (bias_reasons or state.separating):
        safer = _drift_references(fit)
        notes += drift_notes(equations, solution.point, state, fit.labels, sampling, safer)
        notes += _gradual_effect_notes(fit, state)
    return notes + _row_order_notes(fit, state)


def _row_order_notes(fit: SolvedModel, state: FitState) -> list[Note]:
    """Return a note if the order of the rows stands for time, or a warning if it matters.

    It matters if pooling all pairs, which uses no order, would move a coefficient far.
    """
    structure, sample = fit.structure, fit.data.sample
    uses_order = structure._needs_shared_times or structure._follows_occasions
    if sample.panel.timed or not uses_order or sample.panel.clusters.sizes.max() < 2:
        return []
    pooled = structure._pooled_form()
    orderless = simple_structure(sample, fit.spec.link.ordinal)
    used = (
        f"There is no time=, so {type(structure).__name__} takes each row's position in "
        "its cluster as its occasion"
    )
    advice = f"Pass time=, or if the rows have no order use {orderless}."
    moved: dict[str, str] = {}
    if pooled is not None and sample.panel.clusters.sizes.max() > 2:
        pooled = pooled._reweighted(sample, fit.task.observed, state.coords)
        equations = fit.equations.with_joint(pooled._joint(fit.planned))
        moved = moved_coefficients(equations, state, fit.labels, _MATERIAL_SHIFT)
    if not moved:
        return [as_note("row_order", f"{used}. {advice}")]
    message = (
        f"{used}, and that order matters. With all pairs of rows pooled, "
        f"{'; '.join(list(moved.values())[:4])}. {advice}"
    )
    return [as_warning("row_order", message, moved)]


def _gradual_effect_notes(fit: SolvedModel, state: FitState) -> list[Note]:
    """Return a note if a treatment starts within clusters, under a structure by time."""
    structure, panel = fit.structure, fit.data.sample.panel
    orders = structure._inner_groups
    if structure._follows_occasions and panel.ordered:
        orders = [panel.clusters.occasion, *orders]
    if not orders or not (
        columns := starting_columns(fit.data.exog, panel.clusters, orders)
    ):
        return []
    positions = fit.spec.params_of(columns)
    return gradual_effect_notes(
        positions, fit.spec.param_names, fit.task.independent, state
    )


def _null_test_notes(fit: SolvedModel, state: FitState) -> list[Note]:
    """Return a note if the summary's test that no covariate matters is far too liberal."""
    if state.satterthwaite or (state.use_t and state.joint.adjusted):
        return []
    rows = state.coordinates.basis[fit.spec.params_of(fit.spec.columns.covariates)]
    q = len(rows) if fit.spec.constraint is None else len(row_space(rows))
    if q > state.joint.covariance_df:  # The summary then has no such test.
        return []
    f = FReference(state.common_df) if state.use_t else None
    notes = state.joint.notes(q, f, "The summary's test that no covariate matters")
    return [as_note(note.kind, note.message) for note in notes]


def _probabilities(fit: SolvedModel, state: FitState) -> FloatArray:
    """Return the (rows, J) fitted probabilities of the observed rows."""
    exog, offset = fit.data.exog, fit.data.offset
    rows = prediction.Rows(exog, np.zeros(len(exog)) if offset is None else offset, None)
    return np.asarray(prediction.predict(fit.spec, state.params, rows, "prob", None))


def _firth_notes(fit: SolvedModel, state: FitState) -> list[Note]:
    """Return notes on a bias-reduced fit, and on terms that separate the categories."""
    spec = fit.spec
    notes = [as_note("firth", "The estimates are bias-reduced (firth=True).")]
    terms = []
    if not spec.link.directed:  # Separation cannot be looked for under a user's link.
        state.separating = "any term that"
    elif columns := separating(fit.task.observed.regression):
        named = column_listing(columns, spec.columns.names)
        terms = [spec.param_names[at] for at in spec.params_of(columns)]
        state.separating = f"{named}, which"
        message = (
            f"The categories are separated by {named}. Only the adjustment keeps those "
            "coefficients finite: the data bound them on one side, so trust the limit of "
            "an interval that is nearer to zero."
        )
        notes.append(as_note("separation", message, terms))
    return notes + state.separation_notes(state.cov_type, terms)


def _count_weight_notes(fit: SolvedModel) -> list[Note]:
    """Return a warning if a bias-reduced fit's weights may be counts, and that matters."""
    weights, point = fit.data.sample.weights, fit.solution.point
    if weights is None or Feature.DESIGN in fit.sampling.features:
        return []
    if (weights % 1).any() or not np.ptp(weights):
        return []
    # The plain score is minus the adjustment, which counts would divide by their mean.
    clusters, scores = fit.equations.clusters, fit.equations.scores(point.coords)
    plain = np.average(scores, axis=0, weights=clusters.copies) * clusters.n_copies
    excess = plain * (1 - 1 / clusters.mean(weights))
    if not excess @ np.linalg.solve(point.totals.information, excess) > _MATERIAL_SHIFT**2:
        return []
    message = (
        "The weights are whole numbers, but firth=True takes them as sampling weights, and "
        "adjusts as if each row were one response. If they are counts, the estimates are "
        "shrunk too far: pass them as freq_weights=. If not, divide them by their mean."
    )
    return [as_warning("count_weights", message)]


def _drift_references(fit: SolvedModel) -> list[DriftReference]:
    """Return the safer fits against which drift is tested, most important first."""
    structure, task, observed = fit.structure, fit.task, fit.data.sample
    sizes, panel = fit.planned.panel.clusters.sizes, observed.panel
    if structure._independent or sizes.max() < 2:
        return []
    advice = NOT_INDEPENDENCE.format("LORIndependence()")
    independence = DriftReference("independence", task.independent, advice)
    if not fit.spec.link.ordinal:
        return [independence]
    possible_dropout = (panel.timed or not structure._pooled) and sizes.min() < sizes.max()
    possible_dropout = possible_dropout and may_be_dropout(panel.clusters, observed.codes)
    if possible_dropout:
        independence = independence._replace(trusted=False)
    if not structure._sensitive_to_misspecification:
        return [independence._replace(warns_from=_CLEAR_DRIFT)]

    fading = structure._follows_occasions and panel.ordered
    coords = fit.solution.point.coords
    if task.observed is not task.independent:
        coords = task.observed.locate(task.independent.coordinates.params(coords))
    shift = task.observed.estimate_shift(coords, shift_layout(observed, fading), rough=True)
    equations = task.independent.with_joint(
        shift._replace(layout=shift_layout(fit.planned, fading))
    )
    advice = _NOT_EXACT.format(simple_structure(observed, True))
    shifted = DriftReference("a shared shift", equations, advice)
    if possible_dropout:  # Structures differ in how far they make up for dropout.
        advice += " If visits are missed because of earlier responses, use impute."
        shifted = shifted._replace(advice=advice, material=1.0)
    return [shifted, independence]
