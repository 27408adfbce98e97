"""Wald and score tests between nested multinomial models."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._cov_struct.few_clusters import refuse_lone
from .._estimation.blocks import Coordinates, Equations
from .._estimation.multinomial import MultinomialEquations
from .._estimation.nesting import Embedding, Linear, embed
from .._estimation.sandwich import quadratic_form, score_statistic
from .._estimation.support import find_support
from .._messages import warn
from .._typing import FloatArray

if TYPE_CHECKING:
    from .multinomial import MultinomialLORGEE
    from .results import MultinomialLORGEEResults


class ComparisonResult(NamedTuple):
    """A test between nested models.

    With ``use_t=True`` the p-value refers ``statistic / df`` to an F distribution.
    """

    #: The chi-squared statistic.
    statistic: float
    #: The p-value.
    pvalue: float
    #: The number of restrictions.
    df: int


def comparison(statistic: float, df: int, df_denom: int | None = None) -> ComparisonResult:
    """Refer a statistic to chi-squared, or to F if it has ``df_denom``."""
    if np.isnan(statistic):
        raise ValueError(
            f"The covariance of the {df} restrictions is singular, so they cannot be "
            "tested together. There are too few clusters for so many restrictions."
        )
    if df_denom is None:
        return ComparisonResult(statistic, float(stats.chi2.sf(statistic, df)), df)
    return ComparisonResult(statistic, float(stats.f.sf(statistic / df, df, df_denom)), df)


def warn_unless_converged(*results: Any) -> None:
    if not all(getattr(result, "converged", True) for result in results):
        warn("This uses a fit that did not converge. Refit it first.", ConvergenceWarning)


def strictly_inside(small: Linear, large: Linear) -> Embedding:
    """Embed the smaller model in the larger, or say why it cannot be."""
    embedding = embed(small, large)
    if embedding is None:
        swapped = embed(large, small) is not None
        raise ValueError(
            "The models are not nested: "
            + (
                "the restricted model is the larger one. Swap them."
                if swapped
                else "the larger model must contain every term of the restricted one."
            )
        )
    if not len(embedding.contrast):
        raise ValueError(
            "The models are the same, not strictly nested, so there is nothing to test."
        )
    return embedding


def check_same_kind(first: tuple[list[Any], Any], second: tuple[list[Any], Any]) -> None:
    """Refuse two fits unless the descriptions of their rows and their kind agree."""
    if not all(np.array_equal(a, b) for a, b in zip(first[0], second[0], strict=True)):
        raise ValueError(
            f"The models were not fitted to the same rows ({len(first[0][0])} and "
            f"{len(second[0][0])} responses), or differ in their clusters or weights. Drop "
            "the rows with a missing value in either model, then fit both."
        )
    if first[1] != second[1]:
        raise ValueError(
            "The models are not nested: they differ in link, family, reverse or reference."
        )


def identity(model: "MultinomialLORGEE") -> tuple[list[Any], Any]:
    """What `check_same_kind` compares."""
    sample, spec = model._data.sample, model._spec
    clusters, order = sample.panel.clusters, sample.panel.clusters.order
    weights = np.ones(len(order)) if sample.weights is None else sample.weights[order]
    rows = [sample.codes[order], clusters.sizes, sample.panel.groups, weights]
    return rows, (spec.link.equation(), spec.reference)


def linear(model: "MultinomialLORGEE", coordinates: Coordinates) -> Linear:
    data = model._data
    order = data.sample.panel.clusters.order
    offset = np.zeros(len(order)) if data.offset is None else data.offset[order]
    return Linear(data.exog[order], model._spec.slots.index, offset, coordinates)


def _embedding(
    model: "MultinomialLORGEE", coordinates: Coordinates, small: Any
) -> Embedding:
    if not hasattr(getattr(small, "model", None), "_spec"):
        raise TypeError(
            "The restricted model must be the results of MultinomialLORGEE.fit."
        )
    check_same_kind(identity(model), identity(small.model))
    return strictly_inside(
        linear(small.model, small._coordinates), linear(model, coordinates)
    )


def equations_under(
    model: "MultinomialLORGEE", equations: MultinomialEquations, small: Any
) -> MultinomialEquations:
    """A model's equations, with the association of a smaller fit."""
    equations = equations.with_joint(model._joint(small.cov_struct, small._control))
    equations.floor = small._floor
    return equations


def score_comparison(
    equations: Equations, embedding: Embedding, restricted: FloatArray
) -> ComparisonResult:
    """The score test of a larger model's equations, at a smaller one's estimate."""
    working, contrast = embedding.shift + embedding.matrix @ restricted, embedding.contrast
    totals = equations.totals(working)
    refuse_lone(find_support(equations, working, totals), contrast)
    return comparison(score_statistic(totals, contrast), len(contrast))


def wald_test(large: "MultinomialLORGEEResults", small: Any) -> ComparisonResult:
    embedding = _embedding(large.model, large._coordinates, small)
    warn_unless_converged(large)
    contrast = embedding.contrast
    refuse_lone(large._support_of(), contrast)
    statistic = quadratic_form(
        contrast @ (large._working - embedding.shift),
        contrast @ large._working_covariance(large.cov_type) @ contrast.T,
    )
    return comparison(statistic, len(contrast), large._df_denom)


def score_test(model: "MultinomialLORGEE", small: Any) -> ComparisonResult:
    """The test at the smaller fit, under its association."""
    if model.dropout is not None or getattr(small, "dropout", None) is not None:
        raise NotImplementedError(
            "The score test would take the dropout weights as known. Use a Wald test."
        )
    independent = model._independent_equations()
    embedding = _embedding(model, independent.coordinates, small)
    warn_unless_converged(small)
    equations = equations_under(model, independent, small)
    return score_comparison(equations, embedding, small._working)
