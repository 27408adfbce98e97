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
# The max-t distribution is integrated over so many Sobol points.
_POINTS = 2**17
_POINTS_AT_ONCE = 2**12
# The points are merged into so many bins by their `MaxT.reach`.
_BINS = 1000


def reference_distribution(df: DegreesOfFreedom) -> Any:
    """Return the t distribution with these degrees of freedom, or the normal for None."""
    return stats.norm if df is None else stats.t(df)


def critical_value(alpha: float, df: DegreesOfFreedom) -> FloatArray:
    """Return the two-sided critical value at level alpha, in the shape of ``df``."""
    return np.asarray(reference_distribution(df).isf(between("alpha", alpha, 0, 1) / 2))


def adjusted(
    method: str,
    abs_t: FloatArray,
    df: FloatArray,
    alpha: float,
    influence: FloatArray | None = None,
    n_means: int = 0,
) -> tuple[FloatArray, FloatArray]:
    """Return the adjusted p-values and critical values for absolute t statistics.

    ``"max_t"`` needs their ``influence``, and ``"tukey"`` the number of means.
    """
    unadjusted = 2 * stats.t.sf(abs_t, df)
    n_tests = len(abs_t)
    if method in ("holm", "bonferroni"):
        # Holm's method has no intervals of its own.
        return multipletests(unadjusted, alpha, method)[1], stats.t.isf(
            alpha / 2 / n_tests, df
        )

    def tukey_sf(size: float, df: float) -> float:
        return float(stats.studentized_range.sf(np.sqrt(2) * size, n_means, df))

    sf = tukey_sf if influence is None else MaxT.of(influence).sf
    distinct, inverse = np.unique(df.round(9), return_inverse=True)
    critical = np.array(
        [_solve_critical(sf, alpha, test_df, n_tests) for test_df in distinct]
    )[inverse]
    pvalues = [sf(size, test_df) for size, test_df in zip(abs_t, df, strict=True)]
    # These bounds hold exactly, and mend the integrals far in the tail.
    return np.clip(pvalues, unadjusted, np.minimum(n_tests * unadjusted, 1)), critical


def _solve_critical(
    sf: Callable[[float, float], float], alpha: float, df: float, n_tests: int
) -> float:
    """Solve ``sf(c, df) = alpha``, between one test's critical value and Bonferroni's."""
    low, high = stats.t.isf([alpha / 2, alpha / 2 / n_tests], df)
    excess = functools.cache(lambda size: np.log(max(sf(size, df), 1e-300) / alpha))
    if excess(low) <= 0 or excess(high) >= 0:
        return float(low if excess(low) <= 0 else high)
    return float(optimize.brentq(excess, low, high, xtol=1e-9))


class MaxT(NamedTuple):
    """The distribution of the largest absolute value of correlated normal or t statistics.

    The statistics are ``L u`` times a radius, for u uniform on the sphere of ``rank``
    dimensions. The radius has a known distribution, so only the ``reach`` ``max |L u|`` is
    integrated, over seeded Sobol points, which fall in bins with these ``shares``. A
    singular correlation makes that easier.
    """

    rank: int
    reach: FloatArray
    shares: FloatArray

    @classmethod
    def of(cls, influence: FloatArray) -> "MaxT":
        """Integrate for statistics whose covariances are these rows' inner products."""
        unit = influence / np.linalg.norm(influence, axis=1, keepdims=True)
        vectors, singular, _ = np.linalg.svd(unit, full_matrices=False)
        root = (vectors * singular)[:, singular > 1e-7]
        points = stats.qmc.Sobol(root.shape[1], seed=0)
        parts = []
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
        """Return the chance that some statistic exceeds ``size`` in absolute value."""
        squares = (size / self.reach) ** 2
        if df == np.inf:
            return float(self.shares @ special.chdtrc(self.rank, squares))
        return float(self.shares @ special.fdtrc(self.rank, df, squares / self.rank))
