"""A planned study of any design, and what it can find."""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._effects.meaning import odds_of
from .._messages import between, checks_keywords, warn, whole
from .._specification.links import check_link, is_ordinal, make_link
from .._typing import FloatArray, IntArray, State
from ..graphics._axes import axes
from ._dependence import Dependence
from ._information import Kind, Precision, System, lengths_of, plain_variance

_FEWEST_CLUSTERS = 4
_MOST_CLUSTERS = 10**9
_LARGEST_EFFECT = 8.0
_CURVE_POINTS = 60
_FRAGILE = 1.15
# Up to so many clusters are added to make a whole number of each kind.
_MOST_ADDED = 4


@dataclass(frozen=True, repr=False)
class Plan:
    """A number of clusters, an effect, and the power to find it.

    Attributes
    ----------
    n_clusters : int
        The clusters in all.
    power : float
        The chance that the two-sided test rejects. ``float(plan)`` is whichever of the
        power, the clusters and the odds ratio was asked for.
    effect : float
        The contrast of the coefficients. Its exponential is `odds_ratio`.
    se, df : float
        Its standard error, and the degrees of freedom of its t test.
    alpha : float
        The level of the test.
    n_responses : float
        The responses to expect in all, after any dropout.

    See Also
    --------
    sample_size, power, detectable_odds_ratio : Make these for two arms.
    Study : Makes them for any design.

    Examples
    --------
    >>> from statsmodels_lor import planning
    >>> plan = planning.sample_size([0.2, 0.5, 0.3], 2, size=20, icc=0.05)
    >>> plan.plot().axes[0].get_ylabel()
    'Power'
    """

    n_clusters: int
    power: float
    effect: float
    se: float
    df: float
    alpha: float
    n_responses: float
    _asked: str = field(compare=False)
    _study: "Study" = field(compare=False)

    @property
    def odds_ratio(self) -> float:
        """The exponential of the effect, which for a logit is an odds ratio."""
        return float(np.exp(self.effect))

    def __float__(self) -> float:
        return float(getattr(self, self._asked))

    def __repr__(self) -> str:
        return (
            f"{self.n_clusters:,} clusters with {self.n_responses:,.0f} responses have a "
            f"power of {self.power:.1%}\nfor {self._study._words(self.effect)},\nby a "
            f"two-sided test at {self.alpha:g} with {self.df:.1f} degrees of freedom."
        )

    @checks_keywords
    def plot(self, *, label: str | None = None, ax: Any = None) -> Any:
        """Plot the power against the number of clusters, and mark this plan.

        Parameters
        ----------
        label : str, optional
            The curve's label, for a legend of several plans on one axes.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        counts = np.linspace(_FEWEST_CLUSTERS, 2 * self.n_clusters, _CURVE_POINTS).round()
        counts, precision = np.unique(counts), self._study._precision(self.effect)
        powers = [_power(precision, self.effect, count, self.alpha) for count in counts]
        ax = axes(ax)
        (line,) = ax.plot(counts, powers, label=label)
        ax.plot(self.n_clusters, self.power, "o", color=line.get_color())
        ax.set(xlabel="Clusters in all", ylabel="Power", ylim=(0, 1))
        ax.grid(True, color="0.9")
        return ax.figure


def _power(precision: Precision, effect: float, n_clusters: float, alpha: float) -> float:
    df, shift = precision.df(n_clusters), abs(effect) / precision.se(n_clusters)
    if df < 1:
        return 0.0
    # The square of a noncentral t is a noncentral F, whose tails SciPy gives more reliably.
    critical = stats.t.isf(alpha / 2, df) ** 2
    return float(stats.ncf.sf(critical, 1, min(df, 1e7), min(shift**2, 1e6) + 1e-12))


class Study:
    """A planned study with any covariates, and one contrast of their coefficients to test.

    Parameters
    ----------
    exog : list of array_like
        For each kind of cluster, such as each arm, the (responses, q) covariates of one, in
        time order and with no constant.
    intercepts : array_like
        The J - 1 intercepts.
    coefficients : array_like
        The q coefficients.
    contrast : array_like
        The q weights of the coefficients whose sum is tested against zero.
    shares : array_like, optional
        The relative numbers of clusters of each kind. By default they are equal.
    association : float or array_like
        The local odds ratio of any two responses of a cluster, or a matrix of them.
    correlation : float or array_like, optional
        Instead, the correlation of their latent normal variables.
    icc : float or array_like, optional
        Instead, the correlation of their scores 1, ..., J, at the mean row of the first
        kind.
    dropout : float or array_like
        The chance of leaving before each response after the first, or the share that has
        left by each response. Leaving is taken as completely at random.
    link, reverse : optional
        As in `~statsmodels_lor.MultinomialLORGEE`, for an ordinal response.

    See Also
    --------
    sample_size : The short way for two arms.

    Notes
    -----
    The variance is the inverse of the expected information, so the working association of
    the analysis is taken to be about right. The test is that advised for few clusters, with
    Satterthwaite's degrees of freedom, and its power comes from the noncentral t.

    Examples
    --------
    The difference between two arms in their trend over four visits:

    >>> from statsmodels_lor import planning
    >>> arms = [[[time, arm * time] for time in range(4)] for arm in (0, 1)]
    >>> study = planning.Study(arms, [-1, 1], [0.1, 0.25], [0, 1], correlation=0.5)
    >>> study.sample_size().n_clusters
    148
    """

    @checks_keywords
    def __init__(
        self,
        exog: Sequence[ArrayLike],
        intercepts: ArrayLike,
        coefficients: ArrayLike,
        contrast: ArrayLike,
        *,
        shares: ArrayLike | None = None,
        association: ArrayLike = 1.0,
        correlation: ArrayLike | None = None,
        icc: ArrayLike | None = None,
        dropout: ArrayLike = 0.0,
        link: Any = "logit",
        reverse: bool = False,
    ) -> None:
        given: State = {
            "exog": exog,
            "intercepts": intercepts,
            "coefficients": coefficients,
        }
        given |= {"contrast": contrast, "shares": shares, "dropout": dropout}
        dependence = {"association": association, "correlation": correlation, "icc": icc}
        self.__setstate__(given | dependence | {"link": link, "reverse": reverse})

    def _build(
        self,
        exog: Sequence[ArrayLike],
        intercepts: ArrayLike,
        coefficients: ArrayLike,
        contrast: ArrayLike,
        shares: ArrayLike | None,
        dropout: ArrayLike,
        link: Any,
        reverse: bool,
        sizes: IntArray | None = None,
        **dependence: Any,
    ) -> None:
        """``sizes``, if given, are those that clusters of every kind are cut to."""
        cuts, slopes, weights = (
            np.array(values, dtype=float, ndmin=1)
            for values in (intercepts, coefficients, contrast)
        )
        kinds = [np.array(rows, dtype=float) for rows in exog]
        kinds = [rows[:, None] if rows.ndim == 1 else rows for rows in kinds]
        shaped = all(rows.shape[1:] == slopes.shape and len(rows) for rows in kinds)
        finite = all(
            np.isfinite(values).all() for values in (cuts, slopes, weights, *kinds)
        )
        if not (
            kinds and shaped and finite and weights.shape == slopes.shape and weights.any()
        ):
            raise ValueError(
                "Give finite numbers: in exog a (responses, q) matrix for each kind of "
                "cluster, q coefficients, and a contrast of q weights, not all zero."
            )
        mix = np.ones(len(kinds)) if shares is None else np.array(shares, dtype=float)
        if mix.shape != (len(kinds),) or not ((mix > 0) & (mix < np.inf)).all():
            raise ValueError(
                f"shares must be {len(kinds)} positive numbers, one for each kind."
            )
        if not is_ordinal(link := check_link(link, reverse, None, None)):
            raise ValueError("Planning is for ordinal responses. Use a link such as logit.")
        self._link = make_link(link, len(cuts) + 1, reverse, len(cuts))
        typical = cuts[:, None] + kinds[0].mean(axis=0) @ slopes
        cells = np.maximum(self._link.evaluate(typical)[0][:, 0], 0)
        self._dependence = Dependence.of(**dependence, cells=cells)
        longest, matrix = max(map(len, kinds)), self._dependence.values
        if matrix.ndim and len(matrix) != longest:
            raise ValueError(
                f"The association is a matrix for {len(matrix)} responses, but the largest "
                f"cluster has {longest}."
            )
        self._dependence.check(longest)
        self._mix, self._kinds = mix / mix.sum(), []
        for rows, share in zip(kinds, self._mix, strict=True):
            planned = np.array([len(rows)]) if sizes is None else sizes
            lost = (
                np.asarray(dropout)[: len(rows)]
                if np.shape(dropout) == (longest,)
                else dropout
            )
            lengths, own = lengths_of(planned, lost)
            self._kinds.append(Kind.of(rows, lengths, share * own, bool(matrix.ndim)))
        self._params, self._contrast = np.r_[cuts, slopes], np.r_[0 * cuts, weights]
        self._effect = float(self._contrast @ self._params)
        self._precision = functools.lru_cache(maxsize=2)(
            lambda effect: Precision.of(*self._systems(effect))
        )
        self._precision(self._effect)  # This checks the assumptions.

    def _systems(self, effect: float) -> tuple[list[System], FloatArray, FloatArray]:
        """With the coefficients moved along the contrast until it has this value."""
        contrast, shares = self._contrast, np.concatenate([k.shares for k in self._kinds])
        params = self._params + (effect - self._effect) * contrast / (contrast @ contrast)
        systems = [
            kind.system(self._link, params, self._dependence) for kind in self._kinds
        ]
        return systems, shares, contrast

    def _warn_if_fragile(self, effect: float, count: int) -> None:
        """In large clusters the shape of an association can carry much of the power."""
        if self._dependence.values.ndim:
            return
        ratio = plain_variance(*self._systems(effect)) / self._precision(effect).variance
        if ratio > _FRAGILE:
            warn(
                "This plan gains much from the exact shape of the assumed association, "
                "which real clusters may not have. With its strength alone, as in the "
                f"usual design effect, the same precision takes {ratio * count:,.0f} "
                f"clusters, not {count:,}.",
                SpecificationWarning,
            )

    def _words(self, effect: float) -> str:
        if not self._link.log_odds:
            return f"an effect of {effect:.3g} on {self._link.equation()}"
        return f"an odds ratio of {np.exp(effect):.3g} for {odds_of(self._link.equation())}"

    def _plan(self, asked: str, effect: float, count: int, alpha: float) -> Plan:
        self._warn_if_fragile(effect, count)
        precision = self._precision(effect)
        size = sum(kind.shares @ kind.counts.sum(axis=1) for kind in self._kinds)
        found = _power(precision, effect, count, alpha)
        se, df = precision.se(count), precision.df(count)
        return Plan(count, found, effect, se, df, alpha, float(count * size), asked, self)

    @checks_keywords
    def power(self, n_clusters: int, *, alpha: float = 0.05) -> Plan:
        """Compute the power of so many clusters in all.

        Parameters
        ----------
        n_clusters : int
            The number of clusters.
        alpha : float
            The level of the two-sided test.

        Returns
        -------
        Plan
            The plan, with its ``power``.
        """
        count = whole("n_clusters", n_clusters, _FEWEST_CLUSTERS)
        return self._plan("power", self._effect, count, between("alpha", alpha, 0, 1))

    @checks_keywords
    def sample_size(self, *, power: float = 0.8, alpha: float = 0.05) -> Plan:
        """Find the fewest clusters that give some power, in whole kinds if that is near.

        Parameters
        ----------
        power : float
            The power wanted.
        alpha : float
            The level of the two-sided test.

        Returns
        -------
        Plan
            The plan, with its ``n_clusters``.
        """
        target = between("power", power, between("alpha", alpha, 0, 1), 1)
        precision, low, high = (
            self._precision(self._effect),
            _FEWEST_CLUSTERS - 1,
            _MOST_CLUSTERS,
        )
        if _power(precision, self._effect, high, alpha) < target:
            raise ValueError(
                f"No study can find {self._words(self._effect)}, which is no effect. Give "
                "the smallest effect that matters."
            )
        while high - low > 1:
            middle = max(int(np.sqrt(low * high)), low + 1)
            enough = _power(precision, self._effect, middle, alpha) >= target
            low, high = (low, middle) if enough else (middle, high)
        counts = np.arange(high, high + _MOST_ADDED + 1)
        each = np.outer(counts, self._mix)
        exact = np.abs(each - each.round()).max(axis=1) < 1e-6
        return self._plan("n_clusters", self._effect, int(counts[exact.argmax()]), alpha)

    @checks_keywords
    def detectable(
        self, n_clusters: int, *, power: float = 0.8, alpha: float = 0.05
    ) -> Plan:
        """Find the smallest effect, with the sign of the assumed one, that has some power.

        Parameters
        ----------
        n_clusters : int
            The number of clusters.
        power, alpha : float
            As in `sample_size`.

        Returns
        -------
        Plan
            The plan, with its ``effect`` and ``odds_ratio``.
        """
        count = whole("n_clusters", n_clusters, _FEWEST_CLUSTERS)
        target = between("power", power, between("alpha", alpha, 0, 1), 1)

        def excess(effect: float) -> float:
            return _power(self._precision(effect), effect, count, alpha) - target

        # The power of a Wald test falls again for huge effects, so approach from zero.
        first = self._precision(0.0).se(count)
        low, high = 0.0, (-2 if self._effect < 0 else 2) * first
        while excess(high) < 0:
            low, high = high, 1.25 * high
            if abs(high) > _LARGEST_EFFECT * first * np.sqrt(_FEWEST_CLUSTERS) or (
                self._precision(low).se(count) > _LARGEST_EFFECT * first / 2
            ):
                raise ValueError(
                    f"No effect has a power of {target:g} with {count} clusters. Plan more."
                )
        effect = float(optimize.brentq(excess, low, high, rtol=1e-9))
        return self._plan("odds_ratio", effect, count, alpha)

    def __getstate__(self) -> State:
        return self._given

    def __setstate__(self, state: State) -> None:
        self._given = copy.deepcopy(state)
        self._build(**self._given)


def two_arms(effect: float, sizes: IntArray, allocation: float, **others: Any) -> Study:
    """The study of one covariate, which is 0 or 1 throughout clusters of some sizes."""
    exog: list[FloatArray] = [np.full(sizes.max(), arm) for arm in (0.0, 1.0)]
    study = object.__new__(Study)
    own = {
        "exog": exog,
        "coefficients": effect,
        "contrast": 1,
        "sizes": sizes,
        "link": "logit",
    }
    study.__setstate__(own | {"shares": [1 - allocation, allocation]} | others)
    return study
