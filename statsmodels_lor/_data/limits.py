"""Limits on the size of a problem, checked before anything large is allocated."""

import pandas as pd

MAX_CATEGORIES = 50
MAX_OCCASIONS = 100
#: These two bound clusters under any structure but independence.
MAX_CLUSTER_SIZE = 2000
MAX_CLUSTER_ENTRIES = 6000

# A few values, each seen less than twice on average, are a measurement too.
_FEW = 15
_ROWS_SAMPLED = 10_000


def _too_many(values: pd.Series, limit: int, quick: bool) -> int:
    """The number of distinct values if it is too many, else 0.

    A quick count looks at evenly spaced rows, and so gives a lower bound.
    """
    stride = max(len(values) // _ROWS_SAMPLED, 1) if quick else 1
    distinct = int(values.iloc[::stride].nunique())
    return distinct if distinct > min(limit, max(_FEW, len(values) / 2)) else 0


def check_categories(response: pd.Series, quick: bool = False) -> None:
    if distinct := _too_many(response, MAX_CATEGORIES, quick):
        raise ValueError(
            f"The response has at least {distinct} distinct values, so it looks "
            f"continuous; the limit is {MAX_CATEGORIES} categories, seen at least twice "
            "on average. Bin it into categories with pd.cut, or fit it with "
            "statsmodels' GEE."
        )


def check_occasions(time: pd.Series, quick: bool = False) -> None:
    if distinct := _too_many(time, MAX_OCCASIONS, quick):
        raise ValueError(
            f"time has at least {distinct} distinct values, so it looks continuous; the "
            f"limit is {MAX_OCCASIONS} occasions that the clusters share. Pass the visit "
            "number as time= and keep the exact time as a covariate, or leave out time= "
            'and use LORUniform(method="pooled").'
        )


def check_positions(n_occasions: int) -> None:
    if n_occasions > MAX_OCCASIONS:
        raise ValueError(
            f"A cluster has {n_occasions} rows, each taken as an occasion; the limit is "
            f"{MAX_OCCASIONS} occasions. For clusters with no time order use "
            'LORUniform(method="pooled") or LORTimeExchangeable(method="pooled").'
        )


def check_cluster_size(name: str, size: int, n_categories: int) -> None:
    most = min(MAX_CLUSTER_SIZE, MAX_CLUSTER_ENTRIES // (n_categories - 1))
    if size > most:
        raise ValueError(
            f"Cluster {name} has {size} responses; with {n_categories} categories the "
            f"limit is {most}. Check groups=, or use LORIndependence(), which has no "
            "limit and still gives cluster-robust standard errors."
        )
