"""Wald and score tests between nested models."""

from typing import NamedTuple, TypeVar

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._core.covariance.estimators import CovarianceInputs
from .._core.covariance.rao_scott import RaoScott, RaoScottTerms
from .._core.covariance.sandwich import quadratic_form
from .._core.equations.blocks import Equations, Totals
from .._core.equations.nesting import Embedding, embed
from .._fit.checks.few_clusters import refuse_lone
from .._fit.joint_reference import JointReference
from .._messages import warn
from .._notes import Note, as_warning, report
from .._support.features import Feature
from .._typing import FloatArray
from .fit_view import FitView, ModelView
from .joint_tests import ComparisonResult, Wald, comparison, joint_wald, rao_scott

M = TypeVar("M", bound=ModelView)

# A score test brings a warning if it has more restrictions than this share of the clusters.
_MOST_RESTRICTIONS = 0.25
# It has nearly empty cells if a robust variance is under this share of the model-based one,
# or if a minority of the clusters, and under so many for each restriction, decide it.
_LEAST_VARIANCE = 0.1
_FEWEST_DECIDING = 8


def warn_unless_converged(converged: bool) -> None:
    if not converged:
        warn("This uses a fit that did not converge. Refit it first.", ConvergenceWarning)


def _in_same_layout(small: FitView, large: M) -> tuple[FitView, M]:
    """Return both views with counted clusters if both have them, or else unchanged."""
    counted = small.with_counted_clusters(), large.with_counted_clusters()
    alike = counted[0].has_counted_clusters == counted[1].has_counted_clusters
    return counted if alike else (small, large)


def _embedding(small: FitView, large: ModelView) -> Embedding:
    """Embed the smaller model in the larger. Raise if they are not strictly nested."""
    small, large = _in_same_layout(small, large)
    first, second = small.identity(), large.identity()
    same = len(first.rows) == len(second.rows) and all(
        np.array_equal(a, b) for a, b in zip(first.rows, second.rows, strict=True)
    )
    if (Feature.CROSSED in small.features) != (Feature.CROSSED in large.features):
        raise ValueError("Only one of the models has crossed=. Fit both with it.")
    if not same:
        raise ValueError(
            f"The models were not fitted to the same rows ({len(first.rows[0])} and "
            f"{len(second.rows[0])} responses), or differ in clusters, weights, design or "
            "crossed=. "
            "Drop the rows with a missing value in either model, then fit both."
        )
    if first.kind != second.kind:
        raise ValueError(
            "The models are not nested: they differ in link, family, reverse or reference."
        )
    inner, outer = small.linear(), large.linear()
    embedding = embed(inner, outer)
    if embedding is None:
        reason = "the larger model must contain every term of the restricted one."
        if embed(outer, inner) is not None:
            reason = "the restricted model is the larger one. Swap them."
        raise ValueError(f"The models are not nested: {reason}")
    if not len(embedding.contrast):
        raise ValueError(
            "The models are the same, not strictly nested, so there is nothing to test."
        )
    return embedding


def wald(fit: FitView, contrast: FloatArray, values: FloatArray) -> Wald:
    """Test that (q, p) contrasts in solver coordinates, estimated as ``values``, are 0."""
    refuse_lone(fit.state.effective_df_of(), contrast)
    state, covariance = fit.state, contrast @ fit.covariance() @ contrast.T
    df = state.common_df if state.use_t and not state.satterthwaite else None
    return joint_wald(values, covariance, state.joint, df, state.satterthwaite, contrast)


def wald_test(small: FitView, large: FitView) -> ComparisonResult:
    """Return the Wald test of the smaller model, from the larger fit and its covariance."""
    embedding = _embedding(small, large)
    contrast = embedding.contrast
    return wald(large, contrast, contrast @ (large.coords - embedding.shift)).test


class ScoreStep(NamedTuple):
    """The larger model one scoring step from a smaller fit, under that fit's association.

    A score test is a Wald test of that step. Everything is in the larger model's solver
    coordinates.
    """

    #: The (q, p) contrasts that the smaller model sets to zero.
    contrast: FloatArray
    start: FloatArray
    step: FloatArray
    #: The covariances of the step.
    variance: RaoScott
    #: The degrees of freedom of a survey design that has F tests, or else None.
    df: float | None
    joint: JointReference
    #: Whether the response is continuous, and so has no cells that could be empty.
    continuous: bool

    @classmethod
    def of(cls, small: FitView, large: ModelView) -> "ScoreStep":
        """Take the step, with the information and the design that the smaller fit has."""
        for model in (small, large):
            model.require(Feature.SCORE_TEST)
        small, large = _in_same_layout(small, large)
        embedding, equations = _embedding(small, large), large.equations_under(small)
        coords = embedding.shift + embedding.matrix @ small.coords
        totals, sampling, state = equations.totals(coords), small.sampling, small.state
        effective_df = sampling.effective_df(equations, coords, totals)
        refuse_lone(effective_df, embedding.contrast)
        inputs = CovarianceInputs(equations, coords, totals, effective_df)
        step = np.linalg.solve(totals.information, totals.score).astype(float)
        if state.to_observed is not None:
            # Only the fitted parameters' information is needed, to take out their scores.
            to_observed = _observed_nuisance(equations, coords, totals, embedding.matrix)
            step, inputs = to_observed @ step, inputs._replace(to_observed=to_observed)
        design, df = Feature.DESIGN in sampling.features, None
        if design and state.use_t:
            df = sampling.df if state.satterthwaite else state.common_df
        joint = JointReference(sampling.independent_units(state.n_clusters) - 1, design)
        variance = sampling.score_variance(inputs)
        return cls(embedding.contrast, coords, step, variance, df, joint, small.continuous)

    def terms(self) -> RaoScottTerms:
        """Return the step in the tested contrasts, with its covariances."""
        return self.variance.terms(self.contrast, self.contrast @ self.step)

    def notes(self) -> list[Note]:
        """Return a warning if the score test cannot be referred to its distribution."""
        q, terms = len(self.contrast), self.terms()
        if self.joint.adjusted and self.df is None:
            return self.joint.notes(q, None)
        if q < 2 or self.joint.adjusted:
            return []
        count = self.joint.covariance_df + 1
        if q > _MOST_RESTRICTIONS * count:
            cause = f"with {q} restrictions and so few clusters it has almost no power"
        elif not self.continuous and self._has_empty_cells(terms, count):
            cause = "it has nearly empty cells, so its p-value may be far too small"
        else:
            return []
        advice = 'Use test="rao_scott", in anova or proportional_odds_test.'
        return [
            as_warning("joint_test", f"This score test is unreliable: {cause}. {advice}")
        ]

    def _has_empty_cells(self, terms: RaoScottTerms, count: float) -> bool:
        """Return whether a restriction rests on few or none of the ``count`` clusters."""
        ratios, vectors = linalg.eigh(terms.covariance, terms.model_based)
        if ratios[0] < _LEAST_VARIANCE * min(np.median(ratios), 1):
            return True
        steps, copies = (
            self.variance.steps @ self.contrast.T @ vectors,
            self.variance.copies,
        )
        leverages = (steps**2 / ratios).sum(axis=1)
        q = len(ratios)
        # This many clusters with normal scores would have the same squared leverages.
        deciding = q * (q + 2) / np.sum(leverages**2 / (1 if copies is None else copies))
        return bool(deciding < min(count / 2, _FEWEST_DECIDING * q))


def _observed_nuisance(
    equations: Equations, coords: FloatArray, totals: Totals, fitted: FloatArray
) -> FloatArray:
    """Return ``A^-1 I``, for an A that is observed in the (p, r) ``fitted`` directions.

    The tested directions keep the expected information. That does not change the score
    test, and keeps A invertible away from the larger model's solution.
    """
    information = totals.information
    projection = fitted @ np.linalg.solve(
        fitted.T @ information @ fitted, fitted.T @ information
    )
    mixed = (
        information + (equations.observed_information(coords) - information) @ projection
    )
    return np.asarray(np.linalg.solve(mixed, information))


def score_test(small: FitView, large: ModelView) -> ComparisonResult:
    """Return the score test of the larger model at the smaller fit and its association."""
    score = ScoreStep.of(small, large)
    terms, q = score.terms(), len(score.contrast)
    statistic = quadratic_form(terms.values, terms.covariance)
    test = comparison(statistic, q, score.joint.f(q, score.df))
    report(score.notes())
    return test


def rao_scott_test(small: FitView, large: ModelView) -> ComparisonResult:
    """Return Rao and Scott's score test of the larger model at the smaller fit."""
    score = ScoreStep.of(small, large)
    return rao_scott(score.terms(), score.df).test


def restriction(small: FitView, large: ModelView) -> tuple[FloatArray, FloatArray]:
    """Return (L, R) such that the smaller model is ``L @ params = R`` in the larger."""
    embedding, coordinates = _embedding(small, large), large.coordinates
    lhs = coordinates.score(embedding.contrast.T).T
    return lhs, lhs @ coordinates.params(embedding.shift)
