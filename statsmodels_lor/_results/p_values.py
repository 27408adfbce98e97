"""Critical values and p-values, for one test or adjusted for a family of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats
from statsmodels.stats.multitest import multipletests, multitest_alias

from .._messages import between, one_of
from .._typing import DegreesOfFreedom, FloatArray

#: Each alternative hypothesis, with how many tails share the level of its test.
TAILS = {"two-sided": 2, "larger": 1, "smaller": 1, "equivalence": 1}
# The adjustments that use the joint distribution of the statistics.
_SINGLE_STEP = ("tukey", "max_t")
_USUAL_ADJUSTMENTS = ("holm", "bonferroni", "sidak", "hommel", "fdr_bh", "fdr_by")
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


def t_statistics(
    estimates: FloatArray, errors: FloatArray, null: FloatArray, alternative: str
) -> FloatArray:
    """Return t statistics, signed so that large values favour the alternative.

    For equivalence, ``null`` stacks the lower and upper margins, and the statistic is the
    lesser of those of the two one-sided tests.
    """
    t = (estimates - null) / errors
    if alternative == "equivalence":
        return np.asarray(np.minimum(t[0], -t[1]))
    return {"two-sided": np.abs(t), "larger": t, "smaller": -t}[alternative]


def hypothesis_text(null: Any, alternative: str) -> str:
    """Put an alternative hypothesis in words. A ``null`` of None stands for no effect."""
    if alternative == "equivalence":
        return "between {:g} and {:g}".format(*null)
    relation = "different from" if alternative == "two-sided" else f"{alternative} than"
    return f"{relation} {'no effect' if null is None else format(null, 'g')}"


def adjustment_named(adjust: Any, alternative: str) -> str:
    """Return statsmodels' short name for an adjustment, or "tukey" or "max_t"."""
    names = {"fdr": "fdr_bh", **multitest_alias}
    if isinstance(adjust, str) and adjust.lower() in names:
        return str(names[adjust.lower()])
    method = one_of("adjust", adjust, (*_SINGLE_STEP, *_USUAL_ADJUSTMENTS))
    if alternative == "equivalence" or (method == "tukey" and alternative != "two-sided"):
        instead = "holm" if alternative == "equivalence" else "max_t"
        raise ValueError(
            f'adjust="{method}" does not suit alternative="{alternative}". Use '
            f'adjust="{instead}".'
        )
    return method


def adjustment_line(adjust: str) -> str:
    """Say, for a summary, how the p-values and the intervals were adjusted."""
    if adjustment_named(adjust, "two-sided") in ("b", "s", *_SINGLE_STEP):
        return f"P-values and intervals are adjusted by {adjust}."
    return f"P-values are adjusted by {adjust}, and intervals by bonferroni."


def adjusted(
    method: str,
    t: FloatArray,
    df: FloatArray,
    alpha: float,
    tails: int,
    influence: FloatArray | None = None,
    n_means: int = 0,
) -> tuple[FloatArray, FloatArray]:
    """Return the adjusted p-values and critical values for some `t_statistics`.

    ``method`` is from `adjustment_named`. ``"max_t"`` needs the statistics' ``influence``,
    and ``"tukey"`` the number of means. A statistic is NaN if only its interval is wanted.
    """
    unadjusted = tails * stats.t.sf(t, df)
    n_tests = len(t)
    if method not in _SINGLE_STEP:
        # Stepwise methods have no intervals of their own, and get Bonferroni's.
        level = 1 - (1 - alpha) ** (1 / n_tests) if method == "s" else alpha / n_tests
        if (tested := ~np.isnan(t)).any():
            with np.errstate(divide="ignore"):  # Sidak's methods take the log of 1 - p.
                unadjusted[tested] = multipletests(unadjusted[tested], alpha, method)[1]
        return unadjusted, stats.t.isf(level / tails, df)

    def tukey_sf(size: float, df: float) -> float:
        return float(stats.studentized_range.sf(np.sqrt(2) * size, n_means, df))

    sf = tukey_sf if influence is None else MaxT.of(influence, tails).sf
    distinct, inverse = np.unique(df.round(9), return_inverse=True)
    critical = np.array(
        [_solve_critical(sf, alpha, test_df, n_tests, tails) for test_df in distinct]
    )[inverse]
    pvalues = [sf(*test) for test in zip(np.nan_to_num(t), df, strict=True)]
    # These bounds hold exactly, and mend the integrals far in the tail.
    return np.clip(pvalues, unadjusted, np.minimum(n_tests * unadjusted, 1)), critical


def _solve_critical(
    sf: Callable[[float, float], float], alpha: float, df: float, n_tests: int, tails: int
) -> float:
    """Solve ``sf(c, df) = alpha``, between one test's critical value and Bonferroni's."""
    low, high = stats.t.isf([alpha / tails, alpha / tails / n_tests], df)
    excess = functools.cache(lambda size: np.log(max(sf(size, df), 1e-300) / alpha))
    if excess(low) <= 0 or excess(high) >= 0:
        return float(low if excess(low) <= 0 else high)
    return float(optimize.brentq(excess, low, high, xtol=1e-9))


class MaxT(NamedTuple):
    """The distribution of the largest of some correlated normal or t statistics.

    The statistics are ``L u`` times a radius, for u uniform on the sphere of ``rank``
    dimensions. The radius has a known distribution, so only the ``reach`` is integrated:
    ``max |L u|`` for two tails, and ``max L u`` for one. That is done over seeded Sobol
    points, which fall in bins with these ``shares``. Any rank serves.
    """

    rank: int
    reach: FloatArray
    shares: FloatArray

    @classmethod
    def of(cls, influence: FloatArray, tails: int = 2) -> "MaxT":
        """Integrate for statistics whose covariances are these rows' inner products."""
        unit = influence / np.linalg.norm(influence, axis=1, keepdims=True)
        vectors, singular, _ = np.linalg.svd(unit, full_matrices=False)
        root = (vectors * singular)[:, singular > 1e-7]
        points = stats.qmc.Sobol(root.shape[1], seed=0)
        parts = []
        for _ in range(_POINTS // _POINTS_AT_ONCE):
            normal = special.ndtri(points.random(_POINTS_AT_ONCE) + 2.0**-31)
            values = normal @ root.T
            highest, lowest = values.max(axis=1), values.min(axis=1)
            # Each point stands for its mirror image too.
            largest = [np.maximum(highest, -lowest)] if tails == 2 else [highest, -lowest]
            parts += [side / np.linalg.norm(normal, axis=1) for side in largest]
        reach = np.concatenate(parts)
        bins = np.rint(reach * _BINS).astype(np.intp) + _BINS
        counts, sums = np.bincount(bins), np.bincount(bins, reach)
        return cls(
            root.shape[1],
            sums[counts > 0] / counts[counts > 0],
            counts[counts > 0] / len(reach),
        )

    def sf(self, size: float, df: float) -> float:
        """Return the chance that the largest statistic exceeds ``size``."""
        squares = (size / self.reach) ** 2
        if df == np.inf:
            beyond = special.chdtrc(self.rank, squares)
        else:
            beyond = special.fdtrc(self.rank, df, squares / self.rank)
        if size < 0:
            return float(1 - self.shares @ np.where(self.reach < 0, beyond, 0))
        return float(self.shares @ np.where(self.reach > 0, beyond, 0))
