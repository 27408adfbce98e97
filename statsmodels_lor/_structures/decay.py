"""The structure whose odds ratio fades with the distance in time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.association.decay_curve import Decay, DecayCurve, fit_decay, lag_tables
from .._core.association.joint import (
    IPF_MAXITER,
    IPF_TOLERANCE,
    JointDistribution,
    LagJoint,
)
from .._core.association.pair_tables import pairs_of
from .._data.labels import elapsed
from .._data.sample import Sample
from .._typing import FloatArray
from .local_base import LocalOdds, LocalOddsRatio, occasion_tables


@dataclass(frozen=True, kw_only=True)
class DecayOdds(LocalOdds):
    """A fitted `DecayCurve`, as a plain tuple. ``log_odds`` are its values at ``lags``."""

    curve: tuple[float, float, float, float]
    lags: FloatArray
    n_params: int
    in_days: bool


def _curve_fields(curve: DecayCurve, lags: FloatArray, steps: int) -> dict[str, Any]:
    """Return the fields of `DecayOdds` that follow from a curve at some lags."""
    log_odds = curve.at(lags)[:, None, None] * np.ones((steps, steps))
    return {"log_odds": log_odds, "curve": tuple(map(float, curve)), "lags": lags}


class LORDecay(LocalOddsRatio):
    r"""One local odds ratio that fades with the distance in time (ordinal responses).

    ``time`` may be numbers or dates, regular or not, and the clusters need share none.
    Lags between dates are in days. Those between the labels of an ordered categorical,
    or between rows if there is no ``time``, count occasions.

    See Also
    --------
    LORUniform : An association that does not fade.
    LORCategoryExchangeable : An odds ratio for each pair of occasions.

    Notes
    -----
    For two responses a lag :math:`d` apart,

    .. math:: \log \theta_{jk} = \phi_\infty + (\phi_0 - \phi_\infty)\,
              2^{-(d - d_0) / h},

    where :math:`d_0` is the shortest lag that the data inform. `dep_params` is
    :math:`(\phi_0, \phi_\infty, h)`. The curve cannot rise: where nothing fades, it is
    the estimate of `LORUniform` and the half-life :math:`h` is infinite.

    If the clusters share their occasions, `pairs` and `local_odds_ratios` list the pairs
    of occasions. Otherwise they list typical lags.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_lor as lor
    >>> lags = np.abs(np.subtract.outer(range(8), range(8)))
    >>> diary = lor.simulation.simulate_responses(
    ...     np.zeros((300, 8)), [-1, 0, 1], [0], correlation=0.8**lags, rng=0
    ... )
    >>> results = lor.MultinomialLORGEE.from_formula(
    ...     "y ~ time", "id", diary, time="time", cov_struct=lor.LORDecay()
    ... ).fit()
    >>> results.cov_struct.at_lag([1, 3, 7]).round(1)
    array([2.5, 1.4, 1.2])
    """

    _title = "fading with the lag"
    _estimate_type = DecayOdds
    _estimate: DecayOdds | None

    @property
    def _needs_order(self) -> bool:
        return True

    @property
    def _n_params(self) -> int:
        return int(self._result.n_params)

    def _check(self, sample: Sample, ordinal: bool) -> None:
        if not ordinal:
            raise ValueError(
                "LORDecay() gives the categories ordered scores, which a nominal response "
                'does not have. Use LORTimeExchangeable(), with method="pooled" if the '
                "clusters do not share their times."
            )
        super()._check(sample, ordinal)

    def _estimate_from(self, sample: Sample) -> DecayOdds:
        panel, size = sample.panel, len(sample.categories)
        clusters = panel.clusters
        times, in_days = elapsed(panel.occasions)
        lags = np.zeros(0)
        if panel.shared:
            first, second = pairs_of(len(times))
            lags = times[second] - times[first]
        if clusters.sizes.max() < 2:
            decay = Decay(DecayCurve(0.0, 0.0, np.inf, 0.0), 0, False)
        elif panel.fills_its_tables:
            decay = fit_decay(occasion_tables(sample) / sample.mean_weight, lags)
        else:
            by_row, batches = times[clusters.occasion], [b.rows for b in clusters.batches()]
            weights = np.ones(len(by_row))
            if (counted := sample.counted_weights) is not None:
                weights = counted / sample.mean_weight
            tables, typical = lag_tables(batches, sample.codes, by_row, size, weights)
            decay = fit_decay(tables, typical)
            lags = lags if panel.shared else typical
        return DecayOdds(
            **_curve_fields(decay.curve, lags, size - 1),
            occasions=panel.occasions if panel.shared else pd.Index([]),
            smoothed=np.argsort(lags)[: int(decay.smoothed)],
            n_params=decay.n_params,
            in_days=in_days,
        )

    def _joint(
        self, sample: Sample, tolerance: float = IPF_TOLERANCE, maxiter: int = IPF_MAXITER
    ) -> JointDistribution:
        times = elapsed(sample.panel.occasions)[0][sample.panel.clusters.occasion]
        curve, size = DecayCurve(*self._result.curve), len(sample.categories)
        return LagJoint(curve.at, times, size, tolerance, maxiter)

    def at_lag(self, lags: ArrayLike) -> FloatArray:
        """Evaluate the fitted local odds ratio.

        Parameters
        ----------
        lags : array_like
            Distances in time, in days if ``time`` holds dates.

        Returns
        -------
        ndarray
            The local odds ratio at each.
        """
        given = np.asarray(lags)
        days = given / np.timedelta64(1, "D") if given.dtype.kind == "m" else given
        return np.exp(DecayCurve(*self._result.curve).at(np.abs(days.astype(float))))

    @property
    def pairs(self) -> pd.Index:
        """The pairs of occasions, or the lags, that label `local_odds_ratios`."""
        if len(self._result.occasions):
            return super().pairs
        return pd.Index(self._result.lags, name="lag")

    @property
    def dep_params(self) -> FloatArray | None:
        """The log odds ratio at the shortest lag, its floor, and the half-life."""
        return None if self._estimate is None else np.array(self._estimate.curve[:3])

    @dep_params.setter
    def dep_params(self, values: ArrayLike) -> None:
        old, given = self._estimate_to_replace(), np.asarray(values, dtype=float)
        if given.shape != (3,) or not (np.isfinite(given[:2]).all() and given[2] > 0):
            raise ValueError(
                "The dep_params of LORDecay are an array of three: the log odds ratio at "
                "the shortest lag, its floor, and a positive half-life."
            )
        assert isinstance(old, DecayOdds)
        curve = DecayCurve(given[0], given[1], given[2], old.curve[3])
        changes = _curve_fields(curve, old.lags, old.log_odds.shape[1])
        self._estimate = replace(old, **changes)
        self._indicator_rows = None

    def _smoothing_sentence(self) -> str:
        return (
            "The local odds ratio has no finite estimate at the shortest lag, because the "
            "tables are too sparse. It was estimated from smoothed tables."
        )

    def _summary_lines(self) -> list[str]:
        near, floor, half_life, shortest = self._result.curve
        if near == floor:
            return [f"All pairs: {np.exp(near):#.4g}, since nothing fades"]
        unit = " day(s)" if self._result.in_days else ""
        return [
            f"{np.exp(near):#.4g} at a lag of {shortest:.3g}{unit}, fading toward "
            f"{np.exp(floor):#.4g} with a half-life of {half_life:.3g}{unit}"
        ]
