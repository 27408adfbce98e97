"""Which structures the data can bear, and the one that a model gets by default.

Odds ratios estimated from a cluster's own responses make its weight matrix depend on its
residuals. With P such parameters and N responses, that biases a coefficient by about
``0.6 P / sqrt(N)`` standard deviations; ``benchmarks/designs.py`` measures it.
"""

import numpy as np
from scipy.sparse import csgraph

from .._data import limits
from .._data.sample import Sample
from .._typing import BoolArray, FloatArray, IntArray
from .association import Association
from .base import LocalOddsRatio
from .checks import association_load, is_too_rich, too_rich
from .decay import LORDecay
from .structures import (
    LORCategoryExchangeable,
    LORIndependence,
    LORTimeExchangeable,
    LORUniform,
)

#: The default has an odds ratio for each pair of occasions up to this load.
DEFAULT_LOAD = 1 / 3
_LEAST_CHANGES = 10


def _one_way(before: IntArray, after: IntArray, size: int) -> bool:
    """Whether many changes of category all follow one order of the categories."""
    counts = np.bincount(before * size + after, minlength=size**2).reshape(size, size)
    np.fill_diagonal(counts, 0)
    ascending_or_descending = not (np.tril(counts).any() and np.triu(counts).any())
    if counts.sum() < _LEAST_CHANGES + (0 if ascending_or_descending else 3 * size):
        return False
    return bool(csgraph.connected_components(counts, connection="strong")[0] == size)


def sorted_by_response(sample: Sample, exog: FloatArray) -> bool:
    """Whether rows that stand for time are sorted by the response within clusters.

    They may first be sorted by discrete covariates.
    """
    if sample.panel.timed:
        return False
    clusters, size = sample.panel.clusters, len(sample.categories)
    order = clusters.order[:20_000]
    inside = np.diff(clusters.cluster[order]) == 0
    before, after = order[:-1][inside], order[1:][inside]
    same: BoolArray = exog[before] == exog[after]
    discrete = same.sum(axis=0) > len(same) / 5
    return any(
        _one_way(sample.codes[before[chosen]], sample.codes[after[chosen]], size)
        for chosen in (slice(None), same[:, discrete].all(axis=1))
    )


def simple_structure(sample: Sample, ordinal: bool) -> LocalOddsRatio:
    """A structure with few parameters, whatever the number of occasions."""
    if not ordinal:
        scored = LORTimeExchangeable("pooled")
        rich = is_too_rich(scored._burden(sample), sample.n_paired)
        return LORIndependence() if rich else scored
    panel = sample.panel
    return LORDecay() if panel.timed and panel.ordered else LORUniform("pooled")


def call(structure: LocalOddsRatio) -> str:
    """How a user would write a structure that has default options, or is pooled."""
    return type(structure).__name__ + ('(method="pooled")' if structure._pooled else "()")


def _choose(sample: Sample, ordinal: bool, exog: FloatArray) -> tuple[LocalOddsRatio, str]:
    panel, simple = sample.panel, simple_structure(sample, ordinal)
    if panel.clusters.sizes.max() > limits.largest_cluster(len(sample.categories)):
        return LORIndependence(), "the clusters are too large for any other structure"
    if sorted_by_response(sample, exog):
        return simple, "there is no time= and the rows are sorted by the response"
    usual = LORCategoryExchangeable() if ordinal else LORTimeExchangeable()
    count = usual._count(sample)
    if not panel.shared:
        reason = "there are too many distinct occasions for a table of each pair"
    elif not ordinal and simple._independent:
        reason = f"scores for {count + 1} categories would bias the fit"
    elif not ordinal and not panel.fills_its_tables and panel.clusters.sizes.max() > 1:
        reason = "too few clusters share each pair of occasions"
    elif ordinal and count > 1 and association_load(count, sample.n_paired) > DEFAULT_LOAD:
        reason = f"{count} odds ratios, one for each pair of occasions, would bias the fit"
    else:
        return usual, f"the data suffice for its {count} association parameter(s)"
    if ordinal and simple._pooled:
        reason += "; with time= as numbers or dates, the association could fade"
    return simple, reason


def default_structure(
    sample: Sample, ordinal: bool, exog: FloatArray
) -> tuple[LocalOddsRatio, str]:
    """The structure for a model that was given none, and a sentence that says why."""
    structure, reason = _choose(sample, ordinal, exog)
    return structure, f"{call(structure)} was chosen by default, because {reason}."


def objections(
    structure: Association, sample: Sample, ordinal: bool, exog: FloatArray
) -> list[str]:
    """Why a fitted structure may bias the coefficients, each with the way out."""
    name, simple = type(structure).__name__, call(simple_structure(sample, ordinal))
    found = []
    if is_too_rich(structure._burden(sample), sample.n_paired):
        found.append(too_rich(name, structure._n_params, sample.n_paired, simple))
    if structure._follows_occasions and sorted_by_response(sample, exog):
        found.append(
            f"{name} takes the order of the rows for an order in time, but they are "
            "sorted by the response, which biases the coefficients. Pass time=, or use "
            f"{simple}."
        )
    return found
