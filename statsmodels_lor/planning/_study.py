"""A planned study of any design, and what it can find."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from .._data.limits import MAX_OCCASIONS
from .._data.link_argument import check_link, is_ordinal, make_link
from .._messages import between, checks_keywords, warn, whole
from .._results.axes import axes
from .._results.effects.estimate_info import odds_of
from .._structures.default import affords_each_pair
from .._structures.shared_shift import SharedShift
from .._typing import IntArray, State
from ._dependence import Dependence
from ._information import ExpectedEquations, Precision
from ._labelled_input import by_covariate, floats, in_label_order
from ._pair_classes import cluster_lengths, cluster_types

# The range of the number of clusters in a plan.
_FEWEST_CLUSTERS = 4
_MOST_CLUSTERS = 10**9
# The search for an effect ends at twice so many standard errors from the null, or when the
# standard error has grown by half this factor.
_LARGEST_EFFECT = 8.0
_POWER_CURVE_POINTS = 60
# Up to so many clusters are added to make a whole number of each kind.
_MOST_ADDED = 4
# Each kind of answer in words, with the digits that decide whether two answers differ.
_ANSWERS = {
    "n_clusters": "{:,.0f} clusters",
    "power": "a power of {:.1%}",
    "odds_ratio": "an odds ratio of {:.3g}",
}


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
    margin : float or None
        The odds ratio that a non-inferiority trial must rule out.
    call : str
        The analysis that the plan assumes. Another structure has another power.

    See Also
    --------
    sample_size, power, detectable_odds_ratio : Make these for two arms.
    Study : Makes them for any design.

    Examples
    --------
    >>> from statsmodels_lor import planning
    >>> plan = planning.sample_size([0.2, 0.5, 0.3], 2, size=20, icc=0.05, reverse=True)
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
    call: str = field(default="", compare=False)
    margin: float | None = None

    @property
    def odds_ratio(self) -> float:
        """The exponential of the effect, which for a logit is an odds ratio."""
        return float(np.exp(self.effect))

    def __float__(self) -> float:
        return float(getattr(self, self._asked))

    def __repr__(self) -> str:
        test = f"by a two-sided test at {self.alpha:g}"
        if self.margin is not None:
            side = "below" if self.margin > 1 else "above"
            level = f"a one-sided test at {self.alpha / 2:g}"
            test = f"to show it {side} {self.margin:g} by {level}"
        return (
            f"{self.n_clusters:,} clusters with {self.n_responses:,.0f} responses have a "
            f"power of {self.power:.1%}\n"
            f"for {self._study._describe_effect(self.effect)},\n{test} "
            f"with {self.df:.1f} degrees of freedom."
            + (self.call and f"\nThe plan assumes this analysis:\n{self.call}")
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
        counts = np.linspace(
            self._study._min_clusters, 2 * self.n_clusters, _POWER_CURVE_POINTS
        ).round()
        counts = np.unique(counts)
        test = _Test(self.alpha, self.margin)
        powers = [self._study._power(self.effect, count, test) for count in counts]
        ax = axes(ax)
        (line,) = ax.plot(counts, powers, label=label)
        ax.plot(self.n_clusters, self.power, "o", color=line.get_color())
        ax.set(xlabel="Clusters in all", ylabel="Power", ylim=(0, 1))
        ax.grid(True, color="0.9")
        return ax.figure


class _Test(NamedTuple):
    """The two-sided level, and any non-inferiority margin as an odds ratio."""

    alpha: float
    margin: float | None

    @classmethod
    def checked(cls, alpha: float, margin: float | None) -> "_Test":
        """Make the test from the user's arguments, after checking them."""
        if margin is not None and between("margin", margin) == 1:
            raise ValueError("margin=1 is a test of superiority. Leave it out.")
        return cls(between("alpha", alpha, 0, 1), margin)

    @property
    def null(self) -> float:
        """The effect under the null hypothesis: the log of any margin, or else zero."""
        return float(np.log(self.margin or 1))

    def power(self, effect: float, se: float, df: float) -> float:
        """Return the power of the t test at a true effect, one-sided with a margin."""
        noncentrality = np.clip((effect - self.null) / se, -1e3, 1e3)
        df = min(df, 1e7)
        critical = stats.t.isf(self.alpha / 2, df)
        # The square of a noncentral t is a noncentral F, whose tails SciPy gives better.
        both = float(stats.ncf.sf(critical**2, 1, df, noncentrality**2 + 1e-12))
        if self.margin is None:
            return both
        # Only one tail counts. The farther one has next to nothing beyond a few errors.
        farther = (
            float(stats.nct.sf(critical, df, -abs(noncentrality)))
            if abs(noncentrality) < 5
            else 0.0
        )
        return both - farther if noncentrality * self.null < 0 else farther


class Study:
    """A planned study with any covariates, and one contrast of their coefficients to test.

    Parameters
    ----------
    exog : list of array_like
        For each kind of cluster, such as each arm, the (responses, q) covariates of one, in
        time order and with no constant. Data frames, and Series or dicts of coefficients,
        are matched by their names.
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
    nested : dict, optional
        Groups within a cluster, such as ``{"period": labels}``, with a label for each
        response of the largest cluster. The association is then a dict too, with a value
        for ``"cluster"`` and for each name: that of two responses which share that group
        and no smaller one.
    time : array_like, optional
        The times of the visits that a matrix is for. By default they are evenly spaced.
    dropout : float or array_like
        The chance of leaving before each response after the first, or the share that has
        left by each response. Leaving is taken as completely at random.
    link, reverse : optional
        As in `~statsmodels_lor.MultinomialLORGEE`, for an ordinal response. If ``reverse``
        is left out it is false, with a warning where true would give another answer.

    See Also
    --------
    sample_size, stepped_wedge : The short ways for two arms, and for a stepped wedge.

    Notes
    -----
    The variance is that of the structure which `~statsmodels_lor.MultinomialLORGEE` will
    choose by default, or with ``nested`` that of a nested `~statsmodels_lor.SharedShift`.
    Each plan prints that call. The test is that advised for few clusters, with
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
        reverse: bool | None = None,
        nested: Mapping[str, ArrayLike] | None = None,
        time: ArrayLike | None = None,
    ) -> None:
        given: State = {"exog": exog, "intercepts": intercepts}
        given |= {"coefficients": coefficients, "contrast": contrast}
        given |= {"shares": shares, "dropout": dropout}
        dependence = {"association": association, "correlation": correlation, "icc": icc}
        given |= {"link": link, "reverse": reverse, "nested": nested, "time": time}
        self.__setstate__(given | dependence)

    def _build(
        self,
        exog: Sequence[ArrayLike],
        intercepts: ArrayLike,
        coefficients: ArrayLike,
        contrast: ArrayLike,
        shares: ArrayLike | None,
        reverse: bool | None,
        dropout: ArrayLike = 0.0,
        link: Any = "logit",
        sizes: IntArray | None = None,
        formula: str | None = None,
        nested: Any = None,
        time: Any = None,
        whole_kinds: bool = False,
        from_probabilities: bool = False,
        association: Any = 1.0,
        **dependence: Any,
    ) -> None:
        """Check the arguments, which are also the saved state, and set up the study.

        ``sizes``, if given, are those that clusters of every kind are cut to. With
        ``whole_kinds``, a plan must have some clusters of each kind. ``from_probabilities``
        says that the user gave probabilities, whose intercepts depend on ``reverse``.
        """
        self._direction_given = reverse is not None
        self._from_probabilities = from_probabilities
        reverse = False if reverse is None else reverse
        kinds, slopes, weights = by_covariate(exog, coefficients, contrast)
        cuts = np.atleast_1d(floats(intercepts, "intercepts"))
        if isinstance(intercepts, pd.Series) and intercepts.index.dtype.kind in "iuf":
            cuts = cuts[intercepts.index.argsort()]
        dropout = in_label_order(dropout, "dropout")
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
        mix = np.ones(len(kinds)) if shares is None else in_label_order(shares, "shares")
        if mix.shape != (len(kinds),) or not ((mix > 0) & (mix < np.inf)).all():
            raise ValueError(
                f"shares must be {len(kinds)} positive numbers, one for each kind."
            )
        if not is_ordinal(link := check_link(link, reverse, None, None)):
            raise ValueError("Planning is for ordinal responses. Use a link such as logit.")
        self._link = make_link(link, len(cuts) + 1, reverse, len(cuts))
        typical = cuts[:, None] + kinds[0].mean(axis=0) @ slopes
        cells = np.maximum(self._link.evaluate(typical)[0][:, 0], 0)
        self._longest = longest = max(map(len, kinds))
        self._dependence = Dependence.of(
            cells, longest, nested, time, association=association, **dependence
        )
        terms = " + ".join(f"x{column + 1}" for column in range(len(slopes)))
        self._formula = formula or f"y ~ {terms}"
        self._link_options = (link, reverse)
        self._kind_shares = mix / mix.sum()
        self._types = []
        for rows, share in zip(kinds, self._kind_shares, strict=True):
            planned = np.array([len(rows)]) if sizes is None else sizes
            lost = (
                np.asarray(dropout)[: len(rows)]
                if np.shape(dropout) == (longest,)
                else dropout
            )
            lengths, length_shares = cluster_lengths(planned, lost)
            self._types += cluster_types(
                rows, lengths, share * length_shares, self._dependence
            )
        self._min_clusters = max(_FEWEST_CLUSTERS, len(kinds) * whole_kinds)
        self._has_times = time is not None
        self._params = np.r_[cuts, slopes]
        self._contrast = np.r_[0 * cuts, weights]
        self._effect = float(self._contrast @ self._params)
        self._shares = np.concatenate([kind.shares for kind in self._types])
        self._sizes = np.concatenate([kind.counts.sum(axis=1) for kind in self._types])
        self._cached_precision = functools.lru_cache(maxsize=4)(self._compute_precision)
        self._precision(self._effect, _FEWEST_CLUSTERS)  # This checks the assumptions.

    def _compute_precision(self, effect: float, shift: bool) -> Precision:
        """Compute the precision once the contrast has been moved to an effect."""
        contrast = self._contrast
        dependence = self._dependence
        params = self._params + (effect - self._effect) * contrast / (contrast @ contrast)
        systems = [
            ExpectedEquations.of(kind, self._link, params, dependence)
            for kind in self._types
        ]
        return Precision.of(systems, contrast, shift)

    def _uses_shared_shift(self, count: float) -> bool:
        """Tell whether the analysis of so many clusters will use `SharedShift`."""
        paired = count * self._shares @ (self._sizes * (self._sizes > 1))
        short = self._longest <= MAX_OCCASIONS and affords_each_pair(self._longest, paired)
        return bool(self._dependence.nested) or not short

    def _precision(self, effect: float, count: float) -> Precision:
        """Return the precision at an effect, under the structure for so many clusters."""
        return self._cached_precision(effect, self._uses_shared_shift(count))

    def _power(self, effect: float, count: float, test: _Test) -> float:
        """Return the power of so many clusters at an effect, or zero with under one df."""
        precision = self._precision(effect, count)
        df = precision.df(count)
        return 0.0 if df < 1 else test.power(effect, precision.se(count), df)

    def _analysis_code(self, count: int) -> str:
        """Write the code of the analysis that a plan with so many clusters assumes."""
        link, reverse = self._link_options
        dependence = self._dependence
        timed = dependence.times is not None
        structure = "LORCategoryExchangeable()"
        if self._uses_shared_shift(count):
            structure = repr(SharedShift(timed, dependence.nested or None))
        options = ['time="time"'] if timed else []
        if link != "logit":
            options.append(f'link="{link}"' if isinstance(link, str) else "link=link")
        options.append(f"cov_struct=lor.{structure}")
        build = "ordinal_gee" if reverse else "MultinomialLORGEE.from_formula"
        note = "  # The visits are evenly spaced." if timed and not self._has_times else ""
        return (
            f'lor.{build}(\n    "{self._formula}", "id", data,\n'
            f"    {', '.join(options)},{note}\n"
            ').fit(cov_type="auto")'
        )

    def _describe_effect(self, effect: float) -> str:
        """Describe an effect in words, as an odds ratio if the link gives log odds."""
        if not self._link.log_odds:
            return f"an effect of {effect:.3g} on {self._link.equation()}"
        return f"an odds ratio of {np.exp(effect):.3g} for {odds_of(self._link.equation())}"

    def _plan(self, asked: str, effect: float, count: int, test: _Test) -> Plan:
        """Make the `Plan` at an effect and size. ``asked`` names what ``float`` gives."""
        precision = self._precision(effect, count)
        power = self._power(effect, count, test)
        se, df = precision.se(count), precision.df(count)
        n_responses = float(count * self._shares @ self._sizes)
        call = self._analysis_code(count)
        alpha, margin = test
        return Plan(
            count, power, effect, se, df, alpha, n_responses, asked, self, call, margin
        )

    def _answer(self, question: Callable[["Study"], Plan]) -> Plan:
        """Answer a question, and warn if ``reverse`` was left out and would change that."""
        plan = question(self)
        if self._direction_given:
            return plan
        arguments = self._given | {"reverse": True}
        if self._from_probabilities:
            arguments["intercepts"] = -arguments["intercepts"]
        try:
            reversed_study = study_of(**arguments)
        except ValueError:  # The link, or the order of the intercepts, sets the direction.
            return plan
        words = _ANSWERS[plan._asked].format
        try:
            other = words(float(question(reversed_study)))
        except ValueError:
            other = "no answer"
        if other != words(float(plan)):
            warn(
                f"reverse= was not given, so the plan is for "
                f"{self._describe_effect(plan.effect)}, and has {words(float(plan))}. "
                f"ordinal_gee has the opposite direction, which gives {other}. Pass "
                "reverse=True if a positive effect, or an odds ratio above one, means "
                "higher categories, and reverse=False if it means lower ones.",
                ValueWarning,
            )
        return plan

    @checks_keywords
    def power(
        self, n_clusters: int, *, alpha: float = 0.05, margin: float | None = None
    ) -> Plan:
        """Compute the power of so many clusters in all.

        Parameters
        ----------
        n_clusters : int
            The number of clusters.
        alpha : float
            The level of the two-sided test.
        margin : float, optional
            For a non-inferiority trial, the odds ratio that the interval at the level
            ``1 - alpha`` must rule out, on its side of one.

        Returns
        -------
        Plan
            The plan, with its ``power``.
        """
        count = whole("n_clusters", n_clusters, self._min_clusters)
        test = _Test.checked(alpha, margin)
        return self._answer(lambda study: study._plan("power", self._effect, count, test))

    @checks_keywords
    def sample_size(
        self, *, power: float = 0.8, alpha: float = 0.05, margin: float | None = None
    ) -> Plan:
        """Find the fewest clusters that give some power, in whole kinds if that is near.

        Parameters
        ----------
        power : float
            The power wanted.
        alpha, margin : float, optional
            As in `power`.

        Returns
        -------
        Plan
            The plan, with its ``n_clusters``.
        """
        test = _Test.checked(alpha, margin)
        target = between("power", power, alpha, 1)
        return self._answer(lambda study: study._fewest_clusters(target, test))

    def _fewest_clusters(self, target: float, test: _Test) -> Plan:
        """Find the plan with the fewest clusters that has the ``target`` power."""
        margin = test.margin
        low = self._min_clusters - 1
        high = _MOST_CLUSTERS
        if self._power(self._effect, high, test) < target:
            if margin is not None:
                raise ValueError(
                    f"No study can rule out the margin {margin:g} if the truth is "
                    f"{self._describe_effect(self._effect)}. Assume an effect that is "
                    "short of the margin, usually an odds ratio of one."
                )
            raise ValueError(
                f"No study can find {self._describe_effect(self._effect)}, which is no "
                "effect. Give the smallest effect that matters."
            )
        while high - low > 1:
            middle = max(int(np.sqrt(low * high)), low + 1)
            enough = self._power(self._effect, middle, test) >= target
            low, high = (low, middle) if enough else (middle, high)
        counts = np.arange(high, high + max(_MOST_ADDED + 1, self._min_clusters))
        by_kind = np.outer(counts, self._kind_shares)
        exact = np.abs(by_kind - by_kind.round()).max(axis=1) < 1e-6
        return self._plan("n_clusters", self._effect, int(counts[exact.argmax()]), test)

    @checks_keywords
    def detectable(
        self,
        n_clusters: int,
        *,
        power: float = 0.8,
        alpha: float = 0.05,
        margin: float | None = None,
    ) -> Plan:
        """Find the smallest effect, with the sign of the assumed one, that has some power.

        Parameters
        ----------
        n_clusters : int
            The number of clusters.
        power, alpha, margin : float, optional
            As in `sample_size`. With a margin, the effect is the one nearest to it.

        Returns
        -------
        Plan
            The plan, with its ``effect`` and ``odds_ratio``.
        """
        count = whole("n_clusters", n_clusters, self._min_clusters)
        test = _Test.checked(alpha, margin)
        target = between("power", power, alpha, 1)
        return self._answer(lambda study: study._smallest_effect(count, target, test))

    def _smallest_effect(self, count: int, target: float, test: _Test) -> Plan:
        """Find the plan with the effect nearest the null that has the ``target`` power."""
        null = test.null

        def excess(gap: float) -> float:
            return self._power(null + gap, count, test) - target

        # The power of a Wald test falls again for huge effects, so approach from the null.
        null_se = self._precision(null, count).se(count)
        low, high = 0.0, (-2 if (-null or self._effect) < 0 else 2) * null_se
        while excess(high) < 0:
            low, high = high, 1.25 * high
            if abs(high) > _LARGEST_EFFECT * null_se * np.sqrt(_FEWEST_CLUSTERS) or (
                self._precision(null + low, count).se(count) > _LARGEST_EFFECT * null_se / 2
            ):
                raise ValueError(
                    f"No effect has a power of {target:g} with {count} clusters. Plan more."
                )
        gap = float(optimize.brentq(excess, low, high, rtol=1e-9))
        return self._plan("odds_ratio", null + gap, count, test)

    def __getstate__(self) -> State:
        return self._given

    def __setstate__(self, state: State) -> None:
        self._given = copy.deepcopy(state)
        self._build(**self._given)


def study_of(**arguments: Any) -> Study:
    """Make a study from the arguments of `Study._build`, which are more than a user's."""
    study = object.__new__(Study)
    study.__setstate__(arguments)
    return study
