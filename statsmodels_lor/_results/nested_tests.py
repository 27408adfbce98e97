"""Wald and score tests between nested models."""

from typing import NamedTuple, TypeVar

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._core.covariance.estimators import CovarianceInputs
from .._core.covariance.sandwich import quadratic_form, sandwich, score_statistic
from .._core.equations.blocks import Totals
from .._core.equations.nesting import Embedding, embed
from .._fit.checks.few_clusters import refuse_lone
from .._fit.fit_state import FReference
from .._messages import warn
from .._support.features import Feature
from .._typing import FloatArray
from .fit_view import FitView, ModelView

M = TypeVar("M", bound=ModelView)


class ComparisonResult(NamedTuple):
    """A test between nested models.

    With ``use_t=True`` the p-value refers ``statistic / df`` to an F distribution.
    With ``df="satterthwaite"`` that ratio is first shrunk, as in Hotelling's test. A score
    test always refers to chi-squared.

    See Also
    --------
    MultinomialLORGEEResults.compare_wald_test : Test against a smaller fit.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> statistic, pvalue, df = results.wald_test_null()
    >>> df
    2
    """

    #: The chi-squared statistic.
    statistic: float
    #: The p-value.
    pvalue: float
    #: The number of restrictions.
    df: int


def comparison(statistic: float, df: int, f: FReference | None = None) -> ComparisonResult:
    """Return the test of a statistic: by F if ``f`` is given, otherwise by chi-squared."""
    if np.isnan(statistic):
        raise ValueError(
            f"The covariance of the {df} restrictions is singular, so they cannot be "
            "tested together. There are too few clusters for so many restrictions. "
            "Test fewer at a time."
        )
    if f is None:
        return ComparisonResult(statistic, float(stats.chi2.sf(statistic, df)), df)
    pvalue = stats.f.sf(statistic * f.factor / df, df, f.df)
    return ComparisonResult(statistic, float(pvalue), df)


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
    if not same:
        raise ValueError(
            f"The models were not fitted to the same rows ({len(first.rows[0])} and "
            f"{len(second.rows[0])} responses), or differ in clusters, weights or design. "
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


class Wald(NamedTuple):
    """A Wald test, with the F distribution that its p-value comes from, if any."""

    test: ComparisonResult
    f: FReference | None

    @property
    def statistic(self) -> float:
        """The F statistic if the test refers to F, and otherwise the chi-squared one."""
        return self.test.statistic * (self.f.factor / self.test.df if self.f else 1)


def wald(fit: FitView, contrast: FloatArray, values: FloatArray) -> Wald:
    """Test that (q, p) contrasts in solver coordinates, estimated as ``values``, are 0."""
    refuse_lone(fit.state.effective_df_of(), contrast)
    statistic = quadratic_form(values, contrast @ fit.covariance() @ contrast.T)
    f = fit.state.f_reference(contrast) if fit.state.use_t else None
    return Wald(comparison(statistic, len(contrast), f), f)


def wald_test(small: FitView, large: FitView) -> ComparisonResult:
    """Return the Wald test of the smaller model, from the larger fit and its covariance."""
    embedding = _embedding(small, large)
    contrast = embedding.contrast
    return wald(large, contrast, contrast @ (large.coords - embedding.shift)).test


def _totals_at_smaller(
    small: FitView, large: ModelView
) -> tuple[Embedding, FloatArray, Totals]:
    """Return the embedding, and the larger model's coordinates and totals at ``small``.

    The totals use the association of the smaller fit.
    """
    for model in (small, large):
        model.require(Feature.SCORE_TEST)
    small, large = _in_same_layout(small, large)
    embedding, equations = _embedding(small, large), large.equations_under(small)
    coords = embedding.shift + embedding.matrix @ small.coords
    totals = equations.totals(coords)
    effective_df = small.sampling.effective_df(equations, coords, totals)
    refuse_lone(effective_df, embedding.contrast)
    inputs = CovarianceInputs(equations, coords, totals, effective_df)
    return embedding, coords, small.sampling.adjusted(inputs).totals


def score_test(small: FitView, large: ModelView) -> ComparisonResult:
    """Return the score test of the larger model at the smaller fit and its association."""
    embedding, _, totals = _totals_at_smaller(small, large)
    return comparison(score_statistic(totals, embedding.contrast), len(embedding.contrast))


def restriction(small: FitView, large: ModelView) -> tuple[FloatArray, FloatArray]:
    """Return (L, R) such that the smaller model is ``L @ params = R`` in the larger."""
    embedding, coordinates = _embedding(small, large), large.coordinates
    lhs = coordinates.score(embedding.contrast.T).T
    return lhs, lhs @ coordinates.params(embedding.shift)


def score_step(small: FitView, large: ModelView) -> tuple[FloatArray, FloatArray]:
    """Return the larger model's parameters one step from ``small``, and their covariance.

    The Wald test of these parameters equals the score test.
    """
    _, coords, totals = _totals_at_smaller(small, large)
    step, coordinates = np.linalg.solve(totals.information, totals.score), large.coordinates
    covariance = coordinates.covariance(sandwich(totals.information, totals.meat))
    return coordinates.params(coords + step), covariance
