"""Critical values and p-values, for one test or adjusted for a family of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats
from statsmodels.stats.multitest import multipletests

from .._messages import between
from .._typing import DegreesOfFreedom, FloatArray

ADJUSTMENTS = ("holm", "bonferroni", "tukey", "max_t")
_POINTS, _POINTS_AT_ONCE, _BINS = 2**17, 2**12, 1000


def reference_distribution(df: DegreesOfFreedom) -> Any:
    """The normal distribution, or t with these degrees of freedom."""
    return stats.norm if df is None else stats.t(df)


def critical_value(alpha: float, df: DegreesOfFreedom) -> FloatArray:
    """The two-sided critical value, in the shape of ``df``."""
    return np.asarray(reference_distribution(df).isf(between("alpha", alpha, 0, 1) / 2))


class MaxT(NamedTuple):
    """The distribution of the greatest of some correlated normal or t statistics in size.

    The statistics are ``L u`` times a radius, for u uniform on the sphere of ``rank``
    dimensions. The radius has a known distribution, so only the ``reach`` ``max |L u|`` is
    integrated, over seeded Sobol points. A singular correlation makes that easier.
    """

    rank: int
    reach: FloatArray
    shares: FloatArray

    @classmethod
    def of(cls, influence: FloatArray) -> "MaxT":
        """For statistics whose covariances are the inner products of these rows."""
        unit = influence / np.linalg.norm(influence, axis=1, keepdims=True)
        axes, lengths, _ = np.linalg.svd(unit, full_matrices=False)
        root = (axes * lengths)[:, lengths > 1e-7]
        points, parts = stats.qmc.Sobol(root.shape[1], seed=0), []
        for _ in range(_POINTS // _POINTS_AT_ONCE):
            normal = special.ndtri(points.random(_POINTS_AT_ONCE) + 2.0**-31)
            parts.append(
                np.abs(normal @ root.T).max(axis=1) / np.linalg.norm(normal, axis=1)
            )
        reach = np.concatenate(parts)
        bins = np.rint(reach * _BINS).astype(np.intp)
        counts, sums = np.bincount(bins), np.bincount(bins, reach)
        return cls(
            root.shape[1],
            sums[counts > 0] / counts[counts > 0],
            counts[counts > 0] / _POINTS,
        )

    def sf(self, size: float, df: float) -> float:
        squares = (size / self.reach) ** 2
        if df == np.inf:
            return float(self.shares @ special.chdtrc(self.rank, squares))
        return float(self.shares @ special.fdtrc(self.rank, df, squares / self.rank))


def _critical(
    sf: Callable[[float, float], float], alpha: float, df: float, count: int
) -> float:
    """Where a tail reaches alpha: between the value for one test and Bonferroni's."""
    low, high = stats.t.isf([alpha / 2, alpha / 2 / count], df)
    excess = functools.cache(lambda size: np.log(max(sf(size, df), 1e-300) / alpha))
    if excess(low) <= 0 or excess(high) >= 0:
        return float(low if excess(low) <= 0 else high)
    return float(optimize.brentq(excess, low, high, xtol=1e-9))


def adjusted(
    method: str,
    sizes: FloatArray,
    df: FloatArray,
    alpha: float,
    influence: FloatArray | None = None,
    n_means: int = 0,
) -> tuple[FloatArray, FloatArray]:
    """The p-values of statistics with these sizes and df, and their critical values.

    ``"max_t"`` needs their ``influence``, and ``"tukey"`` the number of means.
    """
    plain, count = 2 * stats.t.sf(sizes, df), len(sizes)
    if method in ("holm", "bonferroni"):
        # Holm's method has no intervals of its own.
        return multipletests(plain, alpha, method)[1], stats.t.isf(alpha / 2 / count, df)

    def of_range(size: float, df: float) -> float:
        return float(stats.studentized_range.sf(np.sqrt(2) * size, n_means, df))

    sf = of_range if influence is None else MaxT.of(influence).sf
    distinct, at = np.unique(df.round(9), return_inverse=True)
    critical = np.array([_critical(sf, alpha, one, count) for one in distinct])[at]
    pvalues = [sf(size, one) for size, one in zip(sizes, df, strict=True)]
    # These bounds hold exactly, and mend the integrals far in the tail.
    return np.clip(pvalues, plain, np.minimum(count * plain, 1)), critical
