"""The distribution that tests and intervals refer to."""

from typing import Any

import numpy as np
from scipy import stats

from .._messages import between
from .._typing import DegreesOfFreedom, FloatArray


def reference_distribution(df: DegreesOfFreedom) -> Any:
    """The normal distribution, or t with these degrees of freedom."""
    return stats.norm if df is None else stats.t(df)


def critical_value(alpha: float, df: DegreesOfFreedom) -> FloatArray:
    """The two-sided critical value, in the shape of ``df``."""
    return np.asarray(reference_distribution(df).isf(between("alpha", alpha, 0, 1) / 2))
