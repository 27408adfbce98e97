"""Limits on the size of a problem, checked before anything large is allocated."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._core.equations.blocks import MAX_CATEGORIES
from .._typing import FloatArray, IntArray

MAX_LONG_SCALE = 500
MAX_OCCASIONS = 100
MAX_PARAMETERS = 1000
#: The most rows to which counted clusters may be expanded.
MAX_REPEATED_ROWS = 20_000_000
#: The most entries in an (averages, parameters) or (averages, clusters) array.
MAX_NUMBERS = 50_000_000
#: Work on more numbers than this is done in pieces.
NUMBERS_AT_ONCE = 4_000_000
ONLY_CUMULATIVE = 'An ordered scale may be longer under a cumulative link, such as "logit".'
IMPUTED = "If it was imputed, make it NaN again, or use a method that imputes categories"

# More distinct values than this look continuous if they average under two rows each.
_FEW_VALUES = 15
_ROWS_SAMPLED = 10_000
#: Beyond this size, work that is not linear in the cluster size is announced or avoided.
LARGE_CLUSTER = 100


def looks_continuous(distinct: int, rows: int, limit: float = float("inf")) -> bool:
    """Return whether a column has too many values to be categories or occasions."""
    return distinct > min(limit, max(_FEW_VALUES, rows / 2))


def count_distinct(values: pd.Series, quick: bool = False) -> int:
    """Count distinct values. ``quick`` samples the rows, and so gives a lower bound."""
    stride = max(len(values) // _ROWS_SAMPLED, 1) if quick else 1
    return int((values.iloc[::stride] if stride > 1 else values).nunique())


def is_long(distinct: int, rows: int) -> bool:
    """Return whether a response has too many categories for contingency tables."""
    return looks_continuous(distinct, rows, MAX_CATEGORIES)


def check_categories(
    response: pd.Series, quick: bool = False, obstacle: str = "", n_responses: int = 0
) -> int:
    """Return the response's `count_distinct`, or raise if it has too many categories.

    ``obstacle`` is empty if the model takes a long scale, and otherwise says what to
    change. ``n_responses`` replaces the number of rows for counted clusters.
    """
    distinct = count_distinct(response, quick)
    if not is_long(distinct, n_responses or len(response)):
        return distinct
    if response.dtype.kind == "f":
        whole = response % 1 == 0
        counts = response[whole].value_counts().sort_index()
        # A measurement may have a floor and a ceiling. Ratings are common between them too.
        between = obstacle or 2 * counts.iloc[1:-1].sum() > (~whole).sum()
        if whole.mean() > 0.5 and len(counts) <= _FEW_VALUES and between:
            raise ValueError(
                f"The response {response.name!r} has {(~whole).sum()} fractions, such as "
                f"{response[~whole].iloc[0]:.4g}, among whole numbers, which make too many "
                f"categories. {IMPUTED}. If they are real, make all the values whole, as "
                "with (10 * y).round()."
            )
    if distinct > MAX_LONG_SCALE:
        raise ValueError(
            f"The response has at least {distinct} distinct values, so it looks "
            f"continuous; the limit is {MAX_LONG_SCALE} categories. Round it, as with "
            ".round(1), or bin it with pd.cut. A hundred categories lose next to nothing."
            + (f" The limit here is {MAX_CATEGORIES}. {obstacle}" if obstacle else "")
        )
    if obstacle:
        raise too_long(distinct, obstacle)
    return distinct


def too_long(distinct: int, obstacle: str) -> ValueError:
    """Return the error for a scale that is too long, with ``obstacle`` as the remedy."""
    return ValueError(
        f"The response has at least {distinct} distinct values, so it looks continuous; "
        f"the limit here is {MAX_CATEGORIES} categories, seen at least twice on average. "
        f"{obstacle} Or round the response, or bin it with pd.cut."
    )


def check_occasions(distinct: int, rows: int, dropout: bool = False) -> None:
    """Raise if there are too many distinct times for them to be shared occasions."""
    if looks_continuous(distinct, rows, MAX_OCCASIONS):
        needs = "dropout weights need" if dropout else "this structure needs"
        others = ', or use SharedShift(fading=True), LORDecay() or method="pooled"'
        raise ValueError(
            f"time has at least {distinct} distinct values, so it looks continuous; "
            f"{needs} at most {MAX_OCCASIONS} occasions that the clusters share. Pass the "
            "visit number as time= and keep the exact time as a covariate"
            + ("." if dropout else f"{others}.")
        )


def check_positions(n_occasions: int) -> None:
    """Raise if a cluster has too many rows for each to count as an occasion."""
    if n_occasions > MAX_OCCASIONS:
        raise ValueError(
            f"A cluster has {n_occasions} rows, each taken as an occasion; the limit is "
            f"{MAX_OCCASIONS} occasions. For clusters with no time order use "
            'SharedShift(), or a structure with method="pooled".'
        )


def check_parameters(counts: Mapping[str, int], cause: str = "") -> None:
    """Refuse a model with too many parameters, given how many each term has."""
    if (total := sum(counts.values())) > MAX_PARAMETERS:
        term = max(counts, key=counts.__getitem__)
        advice = (
            "Merge its levels or drop it. The clusters themselves belong in groups=, not "
            "in the formula."
        )
        raise ValueError(
            f"The model would have at least {total:,} parameters, {counts[term]:,} of them "
            f"for {term}; the limit is {MAX_PARAMETERS:,}. {cause or advice}"
        )


def check_cluster_size(name: str, size: int, most: int, ordinal: bool) -> None:
    """Raise if the cluster called ``name`` is larger than its structure allows."""
    if size > most:
        other = "SharedShift() without fading" if ordinal else 'method="pooled"'
        raise ValueError(
            f"Cluster {name} has {size} responses; with these categories the limit is "
            f"{most} for this structure. Check groups=, or use {other} or "
            "LORIndependence(), which have no limit."
        )


def check_averages(count: int, n_params: int) -> None:
    """Raise if the (averages, parameters) Jacobian would be too large."""
    if count > (most := MAX_NUMBERS // n_params):
        raise ValueError(
            f"That asks for {count:,} averages; with {n_params:,} parameters the limit is "
            f"{most:,}. Ask for fewer variables or values at a time."
        )


def check_influence(clusters: int, averages: int) -> None:
    """Raise if the (clusters, averages) matrix of influences would be too large."""
    if clusters * averages > MAX_NUMBERS:
        raise ValueError(
            f"unconditional=True needs the influence of {clusters:,} clusters on "
            f"{averages:,} averages, which is over {MAX_NUMBERS:,} numbers. Ask for fewer "
            "groups or values at a time, or leave out unconditional=True."
        )


def copied_rows(copies: FloatArray, needed_by: str) -> IntArray:
    """Repeat each row's number ``copies`` times, or raise if that makes too many rows."""
    if copies.sum() > MAX_REPEATED_ROWS:
        raise ValueError(
            f"{needed_by} needs a row for each of the {copies.sum():,.0f} responses that "
            f"freq_weights stands for, and the limit is {MAX_REPEATED_ROWS:,}. Do without "
            "it. If these are survey weights and not counts, use weights=."
        )
    return np.repeat(np.arange(len(copies)), copies.astype(np.intp))
