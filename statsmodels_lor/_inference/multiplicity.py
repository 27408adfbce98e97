"""P-values and critical values for a family of two-sided tests."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats
from statsmodels.stats.multitest import multipletests

from .._typing import FloatArray

ADJUSTMENTS = ("holm", "bonferroni", "tukey", "max_t")
_POINTS, _POINTS_AT_ONCE, _BINS = 2**17, 2**12, 1000


class Maximum(NamedTuple):
    """The distribution of the greatest of some correlated normal or t statistics in size.

    The statistics are ``L u`` times a radius, for u uniform on the sphere of ``rank``
    dimensions. The radius has a known distribution, so only the ``reach`` ``max |L u|`` is
    integrated, over seeded Sobol points. A singular correlation makes that easier.
    """

    rank: int
    reach: FloatArray
    shares: FloatArray

    @classmethod
    def of(cls, influence: FloatArray) -> "Maximum":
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

    def isf(self, alpha: float, df: float) -> float:
        most = np.sqrt(self.rank * stats.f.isf(alpha / 2, self.rank, min(df, 1e6)))
        return float(optimize.brentq(lambda size: self.sf(size, df) - alpha, 0, most))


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
    distinct, at = np.unique(df, return_inverse=True)
    if method == "tukey":
        critical = stats.studentized_range.isf(alpha, n_means, distinct)[at] / np.sqrt(2)
        pvalues = stats.studentized_range.sf(np.sqrt(2) * sizes, n_means, df)
    elif method == "max_t":
        assert influence is not None
        maximum = Maximum.of(influence)
        critical = np.array([maximum.isf(alpha, one) for one in distinct])[at]
        pvalues = np.array([maximum.sf(*both) for both in zip(sizes, df, strict=True)])
    else:
        # Holm's method has no intervals of its own.
        return multipletests(plain, alpha, method)[1], stats.t.isf(alpha / 2 / count, df)
    # These bounds hold exactly, and mend the integrals far in the tail.
    return np.clip(pvalues, plain, np.minimum(count * plain, 1)), critical
