"""Where a conclusion changes, as those who left are taken to have done better or worse."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _progress
from .._data.specification import linear_hypothesis
from .._messages import between, label
from .._results.axes import axes, text
from .._results.effects.estimates import Estimates, info_of
from .pooling import PooledResults

_COLUMNS = ["estimate", "ci_lower", "ci_upper", "pvalue"]


class TippingPoint:
    """An analysis repeated under shifts, as returned by `Imputations.tipping_point`.

    Attributes
    ----------
    table : DataFrame
        For each shift, the ``estimate``, its interval and ``pvalue``, and whether it is
        ``significant``.
    point : float or Series
        The shift nearest to zero at which the p-value crosses the level, by interpolation,
        or NaN if it does not. For two arms, the first one's at each shift of the second.

    See Also
    --------
    Imputations.tipping_point : Makes these.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0).query("time <= 2 + id % 4")
    >>> imputed = lor.impute(lor.ordinal_gee("y ~ time", "id", data, time="time"), 5, rng=0)
    >>> imputed.tipping_point("time", [0, 1, 2]).table["significant"].tolist()
    [False, True, True]
    """

    def __init__(self, table: pd.DataFrame, alpha: float, null: float) -> None:
        self.table, self._alpha, self._null = table, alpha, null
        if table.index.nlevels == 1:
            self.point: Any = self._crossing(table)
        else:
            points = {
                k: self._crossing(rows.droplevel(1)) for k, rows in table.groupby(level=1)
            }
            self.point = pd.Series(points, name=table.index.names[0]).rename_axis(
                table.index.names[1]
            )

    def _crossing(self, table: pd.DataFrame) -> float:
        """Return the shift nearest zero at which a confidence limit meets the null."""
        shifts, crossings = table.index.to_numpy(float), []
        for limit in ("ci_lower", "ci_upper"):
            beyond = table[limit].to_numpy() - self._null
            at = np.flatnonzero((beyond[:-1] > 0) != (beyond[1:] > 0))
            crossings += list(
                shifts[at] - beyond[at] * np.diff(shifts)[at] / np.diff(beyond)[at]
            )
        return float(min(crossings, key=abs, default=np.nan))

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the interval by the shift, or for two arms the conclusion at each pair.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        ax, table = axes(ax), self.table
        shifts = table.index.get_level_values(0)
        ax.set_xlabel(text(table.index.names[0]))
        if table.index.nlevels == 1:
            ax.fill_between(
                shifts, table["ci_lower"], table["ci_upper"], alpha=0.2, linewidth=0
            )
            ax.plot(shifts, table["estimate"], "o-")
            ax.axhline(self._null, color="0.4", linewidth=1)
            if not np.isnan(self.point):
                ax.axvline(self.point, color="0.4", linestyle="--", label="Tipping point")
                ax.legend(frameon=False)
            ax.set_ylabel(f"Estimate, with its {100 * (1 - self._alpha):g}% interval")
            return ax.figure
        others = table.index.get_level_values(1)
        significant = table["significant"].to_numpy()
        for rows, marker, sign in [(significant, "o", "<"), (~significant, "x", "≥")]:
            ax.scatter(
                shifts[rows], others[rows], marker=marker, label=f"p {sign} {self._alpha:g}"
            )
        ax.plot(self.point, self.point.index, "--", color="0.4", label="Tipping point")
        ax.set_ylabel(text(table.index.names[1]))
        ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
        return ax.figure

    def __repr__(self) -> str:
        if self.table.index.nlevels > 1:
            return f"{self.table!r}\n\nTipping points:\n{self.point.to_string()}"
        if np.isnan(self.point):
            return f"{self.table!r}\n\nThe conclusion is the same under all these shifts."
        return f"{self.table!r}\n\nThe conclusion changes at a shift of {self.point:.2f}."


def _test_conclusion(
    results: PooledResults, conclusion: Any, alpha: float
) -> tuple[list[float], float]:
    """Return the conclusion's estimate, limits and p-value, and then its null value."""
    if isinstance(conclusion, str):
        names = results.params.index
        row = (names == conclusion) + 0.0 if conclusion in names else conclusion
        test = results.t_test(row)
        if np.size(test.effect) == 1:
            values = [test.effect, *test.conf_int(alpha).T, test.pvalue]
            null = float(linear_hypothesis(row, list(names))[1][0])
            return [np.ravel(v)[0] for v in values], null
    else:
        estimate = conclusion(results)
        if isinstance(estimate, Estimates):
            frame = estimate.summary_frame(alpha).rename(columns={"predicted": "estimate"})
            if len(frame) == 1 and "pvalue" in frame:
                return frame[_COLUMNS].iloc[0].tolist(), info_of(estimate).scales[0].null
    raise ValueError(
        "The conclusion must be one test: a parameter, one hypothesis, or a function that "
        "returns one contrast. Pick one with select, as in lambda results: "
        'results.win_odds("arm", "visit").select(visit=5, measure="win_odds").'
    )


def tipping_point(
    analyse: Callable[[Any], PooledResults],
    conclusion: Any,
    deltas: Any,
    by: Any,
    alpha: float,
) -> TippingPoint:
    """Run ``analyse(delta)`` on a grid of shifts. ``by`` names the arms' column."""
    between("alpha", alpha, 0, 1)
    if not (isinstance(conclusion, str) or callable(conclusion)):
        raise TypeError(
            "conclusion must be a parameter's name, a hypothesis as text, or a function of "
            f"the pooled results, not {conclusion!r}."
        )
    by_arm = isinstance(deltas, Mapping)
    given = dict(deltas) if by_arm else {None: deltas}
    grids = [np.unique(np.asarray(values, dtype=float)) for values in given.values()]
    if len(grids) not in (1, 2) or len(grids[0]) < 2:
        raise ValueError(
            "deltas must give two or more shifts for one arm, and perhaps some for a "
            'second, as in {"drug": [0, -0.5, -1]}.'
        )
    rows, points = [], list(itertools.product(*grids))
    with _progress.task("Trying the shifts", "shifts", len(points)):
        for point in points:
            results = analyse(dict(zip(given, point, strict=True)) if by_arm else point[0])
            values, null = _test_conclusion(results, conclusion, alpha)
            rows.append(values)
            _progress.count("shifts")
    names = [f"Shift for {by} = {label(arm)}" if by_arm else "Shift" for arm in given]
    index = pd.MultiIndex.from_product(grids, names=names)
    table = pd.DataFrame(
        rows, index if len(grids) > 1 else index.get_level_values(0), _COLUMNS
    )
    return TippingPoint(table.assign(significant=table["pvalue"] < alpha), alpha, null)
