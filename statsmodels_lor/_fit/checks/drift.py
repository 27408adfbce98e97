"""Whether a working association has moved a coefficient, and what to say if it has.

If the model is right, every association estimates the same coefficients. So a fit is
compared with safer ones, as in Hausman's test. The variance of a difference comes from the
clusters' influence on both estimates, and needs neither association to be right.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._core.clusters import Clusters
from ..._core.equations.blocks import Equations, InvalidMean
from ..._core.equations.solver import Point, solve
from ..._notes import Note, as_note, as_warning
from ..._typing import FloatArray, IntArray
from ..fit_state import FitLabels, FitState
from ..sampling_scheme import SamplingScheme

#: Test the first reference at 1.5% if the typical cluster has ten or more responses, where
#: drift is common. Every other test is at 0.05%.
_LEVEL, _STRICT_LEVEL, _LARGE_CLUSTER = 0.015, 0.0005, 10
# This share of the significance level is divided equally among the coefficients.
_EVEN_SHARE = 0.15
# A reference is solved only if one scoring step exceeds this many standard errors of a
# coefficient, and of the difference.
_STEP_MATERIAL, _STEP_Z = 0.5, 2.0
# A difference that misses the 1.5% level still gets a note if it is this many standard
# errors of the coefficient, and significant at this laxer level.
_LARGE_GAP, _NOTE_LEVEL = 0.9, 0.06
_MAXITER, _CTOL = 30, 1e-4
_MOST_NAMED = 4
_LEAST_MISSED_SHARE = 0.02

_DRIFT = "The estimates drift with the working association, by more than chance allows:"
_MAY_DRIFT = (
    "The estimates may drift with the working association, though it could be chance:"
)
NOT_INDEPENDENCE = (
    "The likely causes are a curve or an interaction that the formula leaves out, a "
    "covariate whose effect differs within and between clusters or that reacts to earlier "
    "responses, or an informative cluster size. Then use cov_struct={}, or mend the model. "
    "But if visits are missed because of earlier responses, independence is the biased "
    "one: use impute or dropout=."
)


class DriftReference(NamedTuple):
    """A safer fit: equations under another association, in the fit's coordinates."""

    name: str
    equations: Equations
    #: Text on the likely causes of a difference, and what to do about it.
    advice: str
    #: Whether a difference is more likely the fault of the fit than of these equations.
    trusted: bool = True
    #: A trusted difference of this many standard errors is a warning, and a smaller a note.
    warns_from: float = 0.0
    #: A smaller difference than this many standard errors does not matter.
    material: float = 2 / 3


def may_be_dropout(clusters: Clusters, responses: FloatArray | IntArray) -> bool:
    """Return whether visits are missed, and cluster size correlates with mean response."""
    sizes = clusters.sizes
    means = np.bincount(clusters.cluster, responses) / sizes
    count, typical = clusters.n_copies, clusters.n_responses / clusters.n_copies
    if typical > (1 - _LEAST_MISSED_SHARE) * sizes.max() or not np.ptp(means):
        return False
    both = clusters.sqrt_weighted(np.column_stack([sizes, means]), centred=True)
    products = both.T @ both
    return bool(count * products[0, 1] ** 2 > 2**2 * products[0, 0] * products[1, 1])


def moved_coefficients(
    other: Equations, state: FitState, labels: FitLabels, least: float
) -> dict[str, str]:
    """Describe the coefficients that ``other`` moves by over ``least`` standard errors.

    Those that move furthest come first. Intercepts are left out.
    """
    errors = np.sqrt(np.maximum(np.diag(state.shown(state.cov_type)), 0))
    errors[list(labels.intercepts)] = np.nan
    errors[errors == 0] = np.nan
    with suppress(InvalidMean, np.linalg.LinAlgError):
        totals = other.totals(state.coords)
        step = state.coordinates.basis @ np.linalg.solve(totals.information, totals.score)
        if not (np.abs(step) > least / 2 * errors).any():
            return {}
        solution = solve(other, state.coords, _MAXITER, _CTOL)
        params = state.coordinates.params(solution.coords)
        sizes = np.abs(params - state.params) / errors
        return {
            labels.names[at]: f"{labels.names[at]!r} would be {params[at]:.3g} and not "
            f"{state.params[at]:.3g} ({sizes[at]:.1f} standard errors away)"
            for at in np.argsort(-sizes)
            if solution.converged and sizes[at] > least
        }
    return {}


def _level_shares(noise: FloatArray) -> FloatArray:
    """Return each coefficient's share of the significance level.

    ``noise`` is the standard error of its difference, over that of the coefficient. Most
    goes to the noisy ones: in the others, a material drift is plain at any level.
    """
    chances = stats.norm.sf(1 / np.maximum(noise, 0.1))
    even = _EVEN_SHARE / np.isfinite(chances).sum()
    return np.asarray(even + (1 - _EVEN_SHARE) * chances / np.nansum(chances))


class _Difference(NamedTuple):
    """How far a coefficient is from a reference's, in standard errors and in words."""

    size: float
    significant: bool
    text: str


class _Comparison:
    """Hausman tests of one fit's coefficients against references, taken in turn."""

    def __init__(
        self,
        equations: Equations,
        point: Point,
        state: FitState,
        labels: FitLabels,
        sampling: SamplingScheme,
    ) -> None:
        self.state, self.sampling, self.coords = state, sampling, point.coords
        self.clusters = equations.clusters
        self.basis, self.names = state.coordinates.basis, labels.names
        self.influence = self._influence(equations, point.coords, point.totals.information)
        self.errors = np.sqrt(np.diag(state.shown(state.cov_type)))
        #: The estimates of earlier references that differed, so that none is repeated.
        self.reported: list[FloatArray] = []
        self.errors[list(labels.intercepts)] = np.nan
        self.errors[~(self.errors > 0) | state.effective_df.loses(self.basis)] = np.nan

    def _influence(
        self, equations: Equations, coords: FloatArray, information: FloatArray
    ) -> FloatArray:
        """Return the (clusters, p) influence of each cluster on the user's parameters."""
        return equations.scores(coords) @ np.linalg.solve(information, self.basis.T)

    def _difference_errors(self, influence: FloatArray) -> FloatArray:
        """Return the standard errors of the fit less an estimate with this influence."""
        gaps = self.clusters.sqrt_weighted(influence - self.influence, centred=True)
        # Taking estimated weights as known errs on the safe side.
        gaps = gaps if self.sampling.estimated else self.sampling.design_scores(gaps)
        return np.asarray(np.sqrt(np.einsum("np,np->p", gaps, gaps)))

    def _step_suggests_drift(self, other: Equations, n_units: float) -> bool:
        """Return whether one scoring step under ``other`` moves a coefficient far."""
        totals = other.totals(self.coords)
        moves = np.abs(self.basis @ np.linalg.solve(totals.information, totals.score))
        if not (material := moves > _STEP_MATERIAL * self.errors).any():
            return False
        noise = self._difference_errors(
            self._influence(other, self.coords, totals.information)
        )
        # Away from the solution a true difference inflates the noise, most with few units.
        return bool((material & (moves > min(_STEP_Z, n_units**0.5 / 3) * noise)).any())

    def drifted(self, reference: DriftReference, level: float) -> dict[str, _Difference]:
        """Return the coefficients that differ under a reference, the largest first.

        If none differs significantly, these are any that differ by much.
        """
        other, state = reference.equations, self.state
        df = self.sampling.independent_units(state.n_clusters) - 1
        if not self._step_suggests_drift(other, df + 1):
            return {}
        solution = solve(other, self.coords, _MAXITER, _CTOL)
        if not solution.converged:
            return {}
        point, params = solution.point, state.coordinates.params(solution.coords)
        noise = self._difference_errors(
            self._influence(other, point.coords, point.totals.information)
        )
        dfs = df if state.effective_df.df is None else np.minimum(state.effective_df.df, df)
        shares = _level_shares(noise / self.errors)
        critical = stats.t.isf(level * shares / 2, dfs)
        gaps = np.abs(params - state.params)
        sizes = gaps / self.errors
        new = np.abs(params - np.reshape(self.reported, (-1, len(params)))) > self.errors
        drifts = (sizes > reference.material) & (gaps > critical * noise) & new.all(axis=0)
        if significant := bool(drifts.any()):
            self.reported.append(params)
        elif level == _LEVEL:
            large = sizes > max(_LARGE_GAP, reference.material)
            drifts = large & (gaps > stats.t.isf(_NOTE_LEVEL * shares / 2, dfs) * noise)
        positions = np.flatnonzero(drifts)
        return {
            self.names[at]: _Difference(
                sizes[at],
                significant,
                f"{self.names[at]!r} is {state.params[at]:.3g}, but "
                f"{params[at]:.3g} under {reference.name} "
                f"({sizes[at]:.1f} standard errors away)",
            )
            for at in positions[np.argsort(-sizes[positions])]
        }


def drift_notes(
    equations: Equations,
    point: Point,
    state: FitState,
    labels: FitLabels,
    sampling: SamplingScheme,
    references: Sequence[DriftReference],
) -> list[Note]:
    """Compare a converged fit with each reference in turn, and return notes on any drift.

    All the differences that are worth a warning share one note. This also sets
    ``state.drifted``.
    """
    if not references:
        return []
    comparison = _Comparison(equations, point, state, labels, sampling)
    large = equations.clusters.typical_size >= _LARGE_CLUSTER
    notes: list[Note] = []
    warned_sentences: list[str] = []
    warned_terms: list[str] = []
    for at, reference in enumerate(references):
        level = _LEVEL if large and not at else _STRICT_LEVEL
        drifted: dict[str, _Difference] = {}
        with suppress(InvalidMean, np.linalg.LinAlgError):
            drifted = comparison.drifted(reference, level)
        if not drifted:
            continue
        sizes, (significant, *_), texts = zip(*drifted.values(), strict=True)
        state.drifted |= reference.trusted and significant
        shown = list(texts[:_MOST_NAMED])
        if len(drifted) > _MOST_NAMED:
            shown.append(f"and so for {len(drifted) - _MOST_NAMED} more")
        finding = f"{'; '.join(shown)}. {reference.advice}"
        if not significant:
            notes.append(as_note("drift", f"{_MAY_DRIFT} {finding}", drifted))
        elif reference.trusted and sizes[0] >= reference.warns_from:
            warned_sentences.append(f"{'Besides,' if warned_terms else _DRIFT} {finding}")
            warned_terms += drifted
        else:
            notes.append(as_note("drift", f"{_DRIFT} {finding}", drifted))
    if warned_terms:
        notes.insert(0, as_warning("drift", " ".join(warned_sentences), warned_terms))
    return notes
