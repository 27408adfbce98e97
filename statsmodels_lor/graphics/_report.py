"""Plots of estimates for a report: a forest, means by arm, and stacked categories."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from .._messages import checks_keywords, flag, label, listing
from .._results.axes import axes, category_bands, colours, legend, panels, text
from .._results.effects.coefficients import coefficients_of
from .._results.effects.combined import FIT
from .._results.effects.contrasts import in_order
from .._results.effects.estimate_info import Scale
from .._results.effects.estimates import Estimates, info_of

# A smaller part of a stacked bar does not show its percentage.
_LEAST_LABELLED_SHARE = 0.08
# A plot of means has a tick at each value, unless there are more than this.
_MOST_TICKS = 15
_MOST_PANELS = 16
# Longer labels are broken into lines of so many characters.
_LABEL_WIDTH = 36


def _require_estimates(estimates: object, name: str) -> None:
    """Refuse anything but `Estimates`, in the name of a plotting function."""
    if not isinstance(estimates, Estimates):
        raise TypeError(
            f"{name} takes Estimates, such as results.marginal_means([...]), not "
            f"{type(estimates).__name__}."
        )


def _common_scale(estimates: Estimates) -> Scale:
    """Return the first column's scale. Refuse columns that cannot share an axis."""
    scales = info_of(estimates).scales
    if len({(scale.is_ratio, str(float(scale.null))) for scale in scales}) > 1:
        raise ValueError(
            "These columns have different scales. Pick one, as with "
            '.select(measure="win_odds").'
        )
    return scales[0]


def _wrapped(words: str, width: int = _LABEL_WIDTH) -> str:
    """Break a label's long lines at their spaces."""
    lines = words.splitlines()
    return "\n".join(textwrap.fill(line, width, break_long_words=False) for line in lines)


def _inches(labels: list[str]) -> float:
    """Return about how wide the longest line of some labels is drawn."""
    return 0.08 * max(len(line) for words in labels for line in words.split("\n"))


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
        named = name not in (None, "predictor", "term", FIT) and not all(
            label(v)[:1].isalpha() for v in values if v != ""
        )
        words = [
            text(f"{name} " * named + label(v) + against.get(name, "")) if v != "" else ""
            for v in values
        ]
        if len(set(words)) > 1:
            varying.append(words)
        elif name in set(estimates.predicted.index.names) - {None} and words[0] != "all":
            shared.append(words[0])
    rows = [", ".join(filter(None, words)) for words in zip(*varying, strict=True)]
    return rows or [""] * len(index), ", ".join(shared)


def _plain_log_ticks(axis: Any, low: float, high: float) -> None:
    """Give a log axis ticks at round numbers, written without exponents."""
    from matplotlib import ticker

    steps = (1, 1.5, 2, 3, 5, 7) if high < 8 * low else (1, 2, 5)
    locator: Any = ticker.LogLocator(subs=steps if high < 300 * low else (1,))
    axis.set_major_locator(locator if high > 2.5 * low else ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _interval_text(row: Any) -> str:
    """Write an estimate and its limits, with enough decimals to tell them apart."""
    decimals = max(2, 1 - int(np.floor(np.log10(4 * row.se)))) if 0 < row.se < 1 else 2
    numbers = (f"{v:.{decimals}f}" for v in (row.predicted, row.ci_lower, row.ci_upper))
    return "{} ({} to {})".format(*numbers)


def _write_numbers(ax: Any, frame: pd.DataFrame, level: float, adjusted: bool) -> None:
    """Write each row's estimate, interval and any p-value to the right of a forest."""
    heading = f"Estimate ({'adjusted ' * adjusted}{100 * level:g}% CI)"
    columns = {heading: [_interval_text(row) for row in frame.itertuples()]}
    if "pvalue" in frame:
        columns["Adjusted p" if adjusted else "p-value"] = [
            "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
            for p in frame["pvalue"]
        ]
    style = {"textcoords": "offset points", "xycoords": ax.get_yaxis_transform()}
    offset = 8.0
    for heading, cells in columns.items():
        written = [
            ax.annotate(cell, (1, row), (offset, 0), va="center", **style)
            for row, cell in enumerate(cells)
        ]
        above = style | {"xycoords": "axes fraction", "weight": "bold"}
        written.append(ax.annotate(heading, (1, 1), (offset, 4), **above))
        pixels = max(cell.get_window_extent().width for cell in written)
        offset += 12 + pixels * 72 / ax.figure.dpi


@checks_keywords
def plot_forest(
    estimates: Any,
    *,
    alpha: float = 0.05,
    adjust: str | None = None,
    null: Any = None,
    alternative: str = "two-sided",
    annotate: bool = False,
    ax: Any = None,
) -> Any:
    """Plot estimates with their intervals, one in each row.

    Parameters
    ----------
    estimates : Estimates or results
        Any contrasts or means, or a table from `~statsmodels_lor.combine`. One fit gives
        its odds ratios. Ratios get a log axis.
    alpha, adjust, null, alternative : optional
        As in `~statsmodels_lor.Estimates.summary_frame`. A margin gets a dashed line, and
        a one-sided interval runs to the edge.
    annotate : bool
        Whether to print each estimate, interval and p-value beside its line.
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
    if hasattr(estimates, "cov_params") and not isinstance(estimates, Estimates):
        estimates = coefficients_of(estimates, None, odds_ratios=True)
    _require_estimates(estimates, "plot_forest")
    scale = _common_scale(estimates)
    frame = estimates.summary_frame(alpha, adjust, null=null, alternative=alternative)
    labels, shared = _row_labels(estimates, frame.index)
    if len(frame) == 1:
        labels, shared = [shared], ""
    labels = [_wrapped(words) for words in labels]
    title = _wrapped(f"{text(_axis_title(estimates))}\n{shared}".strip(), 60)
    width = 4.5 + _inches(labels) + flag("annotate", annotate) * (3.6 if adjust else 2.6)
    row_height = 0.3 + 0.18 * max(words.count("\n") for words in labels)
    ax = axes(ax, (width, 1.3 + len(labels) * row_height))
    rows = np.arange(len(frame))
    if not np.isnan(scale.null):
        ax.axvline(scale.null, color="0.7", linewidth=0.8)
    for margin in [] if null is None else np.atleast_1d(null):
        ax.axvline(margin, color="C3", linewidth=0.8, linestyle="--")
    if scale.is_ratio:
        ax.set_xscale("log")
    limits = frame[["ci_lower", "ci_upper"]].to_numpy()
    if alternative in ("larger", "smaller"):
        closed = limits[:, int(alternative == "smaller")]
        shown = np.r_[closed, frame["predicted"]]
        ax.update_datalim(np.column_stack([shown, np.r_[rows, rows]]))
        ax.autoscale_view()
        limits = np.clip(limits, *ax.set_xlim(ax.get_xlim()))
    ax.hlines(rows, *limits.T, color="C0")
    ax.plot(frame["predicted"].to_numpy(), rows, "s", color="C0")
    ax.set_yticks(rows, labels)
    ax.set(xlabel=title, ylim=(len(rows) - 0.5, -0.5))
    if scale.is_ratio:
        _plain_log_ticks(ax.xaxis, *ax.get_xlim())
    else:
        ax.locator_params("x", nbins=5)
    if annotate:
        level = 1 - alpha * (2 if alternative == "equivalence" else 1)
        _write_numbers(ax, frame, level, adjust is not None)
    return ax.figure


def _axis_title(estimates: Estimates) -> str:
    """Name the quantity for an axis, with its category or measure if there is only one."""
    info = info_of(estimates)
    columns = pd.DataFrame(estimates.predicted).columns
    words = info.quantity
    if len(columns) == 1 < estimates.predicted.ndim and columns[0] != "all":
        name = label(columns[0])
        if " j)" in words and columns.name != "predictor":
            words = words.replace(" j)", f" {name})", 1)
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
        Means or contrasts. If they have a column for each category, each gets a panel.
    x : str, optional
        The variable along the axis. The default is the first. The others make the lines.
        Text that has no order gets points without lines.
    alpha, adjust : optional
        As in `plot_forest`. An adjustment is over all the panels.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw: one for each panel.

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
    columns = pd.DataFrame(estimates.predicted).columns
    count = len(columns)
    if count > _MOST_PANELS or (ax is not None and np.size(ax) != count):
        way_out = (
            f"Give {count} axes or none" if count <= _MOST_PANELS else "That is too many"
        )
        pick = f".select({{{columns.name!r}: {listing(columns[-1:])}}})"
        raise ValueError(
            f"plot_means draws a panel for each of the {count} columns. {way_out}. Or pick "
            f'some, as with {pick}, or use which="mean_score".'
        )
    places, levels, groups, ordered = _split_into_lines(estimates, x)
    frame = estimates.summary_frame(alpha, adjust)
    scales = info_of(estimates).scales if count > 1 else (_common_scale(estimates),)
    names = list(dict.fromkeys(groups))
    ticks = levels.to_numpy(float) if levels.dtype.kind in "iuf" else np.arange(len(levels))
    gap = np.diff(np.sort(ticks)).min() if len(ticks) > 1 else 1
    room = (60 if count == 1 else 28) // len(levels)
    crowded = any(len(word) > room for value in levels for word in text(value).split())
    tick_labels = [_wrapped(text(value), 24 if crowded else room) for value in levels]
    slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    grid = panels(count, len(set(scales)) == 1) if ax is None else np.ravel(ax)
    for j, (panel, scale) in enumerate(zip(grid, scales, strict=True)):
        handles = []
        if not np.isnan(scale.null) and info_of(estimates).comparisons:
            panel.axhline(scale.null, color="0.7", linewidth=0.8)
        for k, name in enumerate(names):
            rows = np.flatnonzero(np.array(groups) == name)
            dodge = gap * (k - (len(names) - 1) / 2) / (6 + len(names))
            positions = ticks[levels.get_indexer(places[rows])] + dodge
            line = frame.iloc[rows[np.argsort(positions)] * count + j]
            positions = np.sort(positions)
            panel.vlines(positions, line["ci_lower"], line["ci_upper"], color=f"C{k}")
            style = "os^Dv"[k % 5] + ("-" if ordered or len(levels) < 3 else "")
            means = line["predicted"].to_numpy()
            handles += panel.plot(positions, means, style, color=f"C{k}")
        if len(levels) <= _MOST_TICKS:
            panel.set_xticks(ticks, tick_labels, **slant)
        panel.set_xlabel(_wrapped(text(levels.name)))
        if j == 0 or ax is not None or panel.get_subplotspec().is_first_col():
            panel.set_ylabel(
                _wrapped(text(_axis_title(estimates)), 50 if count == 1 else 28)
            )
        if count > 1:
            named = "" if columns.name in ("predictor", "measure") else "j = "
            panel.set_title(_wrapped(named + text(columns[j]), 26), size="medium")
        if scale.is_ratio:
            panel.set_yscale("log")
            _plain_log_ticks(panel.yaxis, *panel.get_ylim())
    if any(names):
        # A legend goes inside the user's axes, and otherwise beside the top row of panels.
        top = [p for p in grid if ax is not None or p.get_subplotspec().is_first_row()]
        legend(top[-1], handles, [_wrapped(n, 24) for n in names], None, ax is not None)
    return grid[0].figure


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
    bands, members = zip(*category_bands(shares.mean()), strict=True)
    title = text(shares.columns.name)
    shares = shares @ np.transpose(members)
    index = shares.index
    inside = ax is not None
    row_labels = [_wrapped(words) for words in _row_labels(estimates, index)[0]]
    labels = [_wrapped(words, 24) for words in bands]
    width = 5 + _inches(row_labels) + _inches(labels)
    ax = axes(ax, (width, max(4.8, 0.3 * len(index))))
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
    ax.set_yticks(-rows, row_labels)
    ax.set_xticks(np.linspace(0, 1, 6), range(0, 101, 20))
    ax.set(xlabel="Percent", xlim=(0, 1), ylim=(-rows[-1] - 0.6, 0.6))
    legend(ax, handles, labels, title, inside)
    return ax.figure
