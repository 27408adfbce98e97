"""Plots of estimates for a report: a forest, means by arm, and stacked categories."""

from typing import Any

import numpy as np
import pandas as pd

from .._compat import internals
from .._messages import checks_keywords, label, listing
from .._model.results import MultinomialLORGEEResults
from .._results.axes import axes, category_bands, colours, legend, text
from .._results.effects.contrasts import in_order
from .._results.effects.estimate_info import RATIO, Scale, odds_of
from .._results.effects.estimates import Estimates, info_of

# A smaller part of a stacked bar does not show its percentage.
_LEAST_LABELLED_SHARE = 0.08
# A plot of means has a tick at each value, unless there are more than this.
_MOST_TICKS = 15


def _require_estimates(estimates: object, name: str) -> None:
    """Refuse anything but `Estimates`, in the name of a plotting function."""
    if not isinstance(estimates, Estimates):
        raise TypeError(
            f"{name} takes Estimates, such as results.marginal_means([...]), not "
            f"{type(estimates).__name__}."
        )


def _common_scale(estimates: Estimates) -> Scale:
    """Return the scale that all the columns share, or refuse estimates with several."""
    first, *rest = set(info_of(estimates).scales)
    if rest:
        raise ValueError(
            "These columns have different scales. Pick one, as with "
            '.select(measure="win_odds").'
        )
    return first


def _row_labels(estimates: Estimates, index: pd.Index) -> tuple[list[str], str]:
    """Return a label for each row of an index, and words for what all the rows share."""
    comparisons = info_of(estimates).comparisons
    against = {
        name: f" {sign} {base}"
        for name, sign, base in comparisons
        if base is not None and sign not in "+*"
    }
    varying = []
    shared = []
    for level, name in enumerate(index.names):
        values = index.get_level_values(level)
        # A word speaks for itself, and a number needs the name of its variable.
        named = name not in (None, "predictor") and not all(
            label(v)[:1].isalpha() for v in values
        )
        words = [
            text(f"{name} " * named + label(v) + against.get(name, "")) for v in values
        ]
        if len(set(words)) > 1:
            varying.append(words)
        elif name in estimates.predicted.index.names:
            shared.append(words[0])
    rows = [", ".join(words) for words in zip(*varying, strict=True)]
    return rows or [""] * len(index), ", ".join(shared)


def _plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """Give a log axis ticks at round numbers, written without exponents."""
    from matplotlib import ticker

    steps = (1, 1.5, 2, 3, 5, 7) if high < 8 * low else (1, 2, 5)
    locator: Any = ticker.LogLocator(subs=steps if high < 300 * low else (1,))
    axis.set_major_locator(locator if high > 2.5 * low else ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


@checks_keywords
def plot_forest(
    estimates: Any, *, alpha: float = 0.05, adjust: str | None = None, ax: Any = None
) -> Any:
    """Plot estimates with their intervals, one in each row.

    Parameters
    ----------
    estimates : Estimates or MultinomialLORGEEResults
        Any contrasts or means. A fit gives its odds ratios. Ratios get a log axis.
    alpha : float
        One minus the confidence level.
    adjust : str, optional
        Make the intervals of `~statsmodels_lor.Estimates` simultaneous.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_means : Estimates along time.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> lor.graphics.plot_forest(results).axes[0].get_xscale()
    'log'
    """
    estimates = internals.native_results(estimates)
    if isinstance(estimates, MultinomialLORGEEResults):
        if adjust is not None:
            raise ValueError("adjust= needs Estimates. Take a contrast of marginal_means.")
        frame = estimates.odds_ratios(alpha)
        scale = RATIO
        labels = [text(name) for name in frame.index]
        title = text(f"odds ratio of {odds_of(frame.index.name)}")
    else:
        _require_estimates(estimates, "plot_forest")
        frame = estimates.summary_frame(alpha, adjust)
        scale = _common_scale(estimates)
        labels, shared = _row_labels(estimates, frame.index)
        title = f"{text(_axis_title(estimates))}\n{shared}".strip()
    if frame.empty:
        raise ValueError("The model has no covariates, so there is nothing to plot.")
    ax = axes(ax)
    rows = np.arange(len(frame))
    if not np.isnan(scale.null):
        ax.axvline(scale.null, color="0.7", linewidth=0.8)
    ax.hlines(rows, frame["ci_lower"], frame["ci_upper"], color="C0")
    ax.plot(frame.iloc[:, 0].to_numpy(), rows, "s", color="C0")
    ax.set_yticks(rows, labels)
    ax.set(xlabel=title, ylim=(len(rows) - 0.5, -0.5))
    if scale.is_ratio:
        ax.set_xscale("log")
        _plain_log_ticks(ax.xaxis, *ax.get_xlim())
    return ax.figure


def _axis_title(estimates: Estimates) -> str:
    """Name the quantity for an axis, with its category or measure if there is only one."""
    info = info_of(estimates)
    columns = pd.DataFrame(estimates.predicted).columns
    words = info.quantity
    if len(columns) == 1 < estimates.predicted.ndim and columns[0] != "all":
        name = label(columns[0])
        if words.endswith(" j)") and columns.name != "predictor":
            words = f"{words[:-2]}{name})"
        else:
            words = f"{name.replace('_', ' ')} ({words})"
    signs = {sign for _, sign, _ in info.comparisons}
    kind = {"-": "difference in ", "+": "contrast of "}.get("".join(signs), "")
    return kind + words


def _split_into_lines(
    estimates: Estimates, along: Any
) -> tuple[pd.Index, pd.Index, list[str], bool]:
    """Split the rows of estimates into positions ``along`` one variable, and lines.

    Return each row's value of it, its distinct values in order, each row's line in words,
    and whether the order is more than alphabetical.
    """
    index = estimates.predicted.index
    along = index.names[0] if along is None else along
    if along is None or along not in index.names:
        known = listing(name for name in index.names if name is not None)
        raise ValueError(
            f"x must be a variable of the estimates: {known or 'they have none'}."
        )
    places = index.get_level_values(along)
    groups = [""] * len(index)
    if index.nlevels > 1:
        groups, shared = _row_labels(estimates, index.droplevel(along))
        groups = [words or shared for words in groups]
    values, ordered = in_order(index, along, info_of(estimates).orders)
    return places, pd.Index(values, name=along), groups, ordered


@checks_keywords
def plot_means(
    estimates: Estimates,
    x: str | None = None,
    *,
    alpha: float = 0.05,
    adjust: str | None = None,
    ax: Any = None,
) -> Any:
    """Plot means along time with their intervals, with a line for each arm.

    Parameters
    ----------
    estimates : Estimates
        Means or contrasts with one column, such as a mean score. Use their ``select`` to
        pick a category.
    x : str, optional
        The variable along the axis. The default is the first. The others make the lines.
        Text that has no order gets points without lines.
    alpha, adjust, ax : optional
        As in `plot_forest`.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_categories : The whole distribution.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0).eval("arm = id % 2")
    >>> results = lor.ordinal_gee("y ~ C(time) * C(arm)", "id", data).fit()
    >>> means = results.marginal_means(["time", "arm"], which="mean_score")
    >>> lor.graphics.plot_means(means).axes[0].get_ylabel()
    'mean score'
    """
    _require_estimates(estimates, "plot_means")
    if len(info_of(estimates).scales) > 1:
        columns = estimates.predicted.columns
        raise ValueError(
            f"plot_means draws one column. Pick one, as with .select({{{columns.name!r}: "
            f'{listing(columns[-1:])}}}), or use which="mean_score".'
        )
    places, levels, groups, ordered = _split_into_lines(estimates, x)
    scale = _common_scale(estimates)
    frame = estimates.summary_frame(alpha, adjust)
    names = list(dict.fromkeys(groups))
    ticks = levels.to_numpy(float) if levels.dtype.kind in "iuf" else np.arange(len(levels))
    gap = np.diff(np.sort(ticks)).min() if len(ticks) > 1 else 1
    inside = ax is not None
    ax = axes(ax)
    handles = []
    if not np.isnan(scale.null) and info_of(estimates).comparisons:
        ax.axhline(scale.null, color="0.7", linewidth=0.8)
    for k, name in enumerate(names):
        rows = np.flatnonzero(np.array(groups) == name)
        dodge = gap * (k - (len(names) - 1) / 2) / (6 + len(names))
        positions = ticks[levels.get_indexer(places[rows])] + dodge
        line = frame.iloc[rows[np.argsort(positions)]]
        positions = np.sort(positions)
        ax.vlines(positions, line["ci_lower"], line["ci_upper"], color=f"C{k}")
        style = "os^Dv"[k % 5] + ("-" if ordered or len(levels) < 3 else "")
        handles += ax.plot(positions, line["predicted"].to_numpy(), style, color=f"C{k}")
    if len(levels) <= _MOST_TICKS:
        ax.set_xticks(ticks, [text(value) for value in levels])
    ax.set(xlabel=text(levels.name), ylabel=text(_axis_title(estimates)))
    if scale.is_ratio:
        ax.set_yscale("log")
        _plain_log_ticks(ax.yaxis, *ax.get_ylim())
    if any(names):
        legend(ax, handles, names, None, inside)
    return ax.figure


@checks_keywords
def plot_categories(estimates: Estimates, *, ax: Any = None) -> Any:
    """Plot the probabilities of the categories as stacked bars, by visit and arm.

    Parameters
    ----------
    estimates : Estimates
        Marginal means or average predictions with ``which="prob"``. There is a bar for each
        row, in groups by the first variable.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_means : One summary of each bar, with its interval.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0).eval("arm = id % 2")
    >>> results = lor.ordinal_gee("y ~ C(time) * C(arm)", "id", data).fit()
    >>> figure = lor.graphics.plot_categories(results.marginal_means(["time", "arm"]))
    >>> len(figure.axes[0].patches)
    40
    """
    _require_estimates(estimates, "plot_categories")
    shares = estimates.predicted
    info = info_of(estimates)
    if shares.ndim < 2 or info.comparisons or not np.allclose(shares.sum(axis=1), 1):
        raise ValueError(
            'plot_categories needs the probabilities of all the categories: which="prob".'
        )
    labels, members = zip(*category_bands(shares.mean()), strict=True)
    title = text(shares.columns.name)
    shares = shares @ np.transpose(members)
    index = shares.index
    inside = ax is not None
    ax = axes(ax)
    first = pd.factorize(index.get_level_values(0))[0]
    changes = np.r_[0, np.diff(first) != 0] * (index.nlevels > 1)
    rows = np.arange(len(index)) + 0.5 * np.cumsum(changes)
    handles = []
    ends = shares.cumsum(axis=1).to_numpy()
    for j, colour in enumerate(colours(shares.shape[1], info.ordered)):
        widths = shares.iloc[:, j].to_numpy()
        bars = ax.barh(
            -rows, widths, left=ends[:, j] - widths, color=colour, edgecolor="white"
        )
        words = [f"{100 * w:.0f}" if w >= _LEAST_LABELLED_SHARE else "" for w in widths]
        dark = np.dot(bars[0].get_facecolor()[:3], [0.3, 0.6, 0.1]) < 0.55
        ink = "white" if dark else "black"
        ax.bar_label(bars, words, label_type="center", color=ink, size="small")
        handles.append(bars)
    ax.set_yticks(-rows, _row_labels(estimates, index)[0])
    ax.set_xticks(np.linspace(0, 1, 6), range(0, 101, 20))
    ax.set(xlabel="Percent", xlim=(0, 1), ylim=(-rows[-1] - 0.6, 0.6))
    legend(ax, handles, list(labels), title, inside)
    return ax.figure
