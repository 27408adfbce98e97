"""The distribution that tests and intervals refer to."""

from typing import Any

from scipy import stats

from .._messages import between


def reference_distribution(df: int | None) -> Any:
    """The normal distribution, or t with these degrees of freedom."""
    return stats.norm if df is None else stats.t(df)


def critical_value(alpha: float, df: int | None) -> float:
    return float(reference_distribution(df).isf(between("alpha", alpha, 0, 1) / 2))
