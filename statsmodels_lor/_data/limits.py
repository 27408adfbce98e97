"""Limits on the size of a problem, checked before anything large is allocated."""

from collections.abc import Mapping

import pandas as pd

MAX_CATEGORIES = 50
MAX_OCCASIONS = 100
MAX_PARAMETERS = 1000
#: The most that averages times parameters, or times clusters, may be.
MAX_NUMBERS = 50_000_000
IMPUTED = "If it was imputed, make it NaN again, or use a method that imputes categories"

# A few values, each seen less than twice on average, are a measurement too.
_FEW = 15
_ROWS_SAMPLED = 10_000
#: Beyond this size, work that is not linear in the cluster size is announced or avoided.
LARGE_CLUSTER = 100


def looks_continuous(distinct: int, rows: int, limit: float = float("inf")) -> bool:
    """Whether a column has too many distinct values to be categories or occasions."""
    return distinct > min(limit, max(_FEW, rows / 2))


def count_distinct(values: pd.Series, quick: bool = False) -> int:
    """A quick count looks at evenly spaced rows, and so gives a lower bound."""
    stride = max(len(values) // _ROWS_SAMPLED, 1) if quick else 1
    return int((values.iloc[::stride] if stride > 1 else values).nunique())


def check_categories(response: pd.Series, quick: bool = False) -> int:
    """Return their `count_distinct`, if it is not too many."""
    distinct = count_distinct(response, quick)
    if looks_continuous(distinct, len(response), MAX_CATEGORIES):
        whole = response % 1 == 0 if response.dtype.kind == "f" else None
        if whole is not None and whole.mean() > 0.5 and response[whole].nunique() <= _FEW:
            raise ValueError(
                f"The response {response.name!r} has {(~whole).sum()} fractions, such as "
                f"{response[~whole].iloc[0]:.4g}, among whole numbers, which make too many "
                f"categories. {IMPUTED}."
            )
        raise ValueError(
            f"The response has at least {distinct} distinct values, so it looks "
            f"continuous; the limit is {MAX_CATEGORIES} categories, seen at least twice "
            "on average. Bin it into categories with pd.cut, or fit it with "
            "statsmodels' GEE."
        )
    return distinct


def check_occasions(distinct: int, rows: int, dropout: bool = False) -> None:
    """Refuse times that the clusters do not share, where they must."""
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
    if size > most:
        other = "SharedShift() without fading" if ordinal else 'method="pooled"'
        raise ValueError(
            f"Cluster {name} has {size} responses; with these categories the limit is "
            f"{most} for this structure. Check groups=, or use {other} or "
            "LORIndependence(), which have no limit."
        )


def check_averages(count: int, n_params: int) -> None:
    if count > (most := MAX_NUMBERS // n_params):
        raise ValueError(
            f"That asks for {count:,} averages; with {n_params:,} parameters the limit is "
            f"{most:,}. Ask for fewer variables or values at a time."
        )


def check_influence(clusters: int, averages: int) -> None:
    if clusters * averages > MAX_NUMBERS:
        raise ValueError(
            f"unconditional=True needs the influence of {clusters:,} clusters on "
            f"{averages:,} averages, which is over {MAX_NUMBERS:,} numbers. Ask for fewer "
            "groups or values at a time, or leave out unconditional=True."
        )
