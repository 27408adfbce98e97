"""Probabilities, fitted proportions and local odds ratios."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._compat import internals
from .._data.sample import Panel
from .._messages import checks_keywords, listing, one_of, suggestion
from .._model.multinomial_view import MultinomialFitView
from .._model.results import MultinomialLORGEEResults
from .._results.axes import axes, category_bands, colours, legend, text
from .._results.base_results import view_of
from .._results.effects.population import order_of
from .._results.effects.prediction import variables
from .._structures.decay import DecayOdds, LORDecay
from .._structures.local_base import LocalOddsRatio
from .._typing import BoolArray, FloatArray

# A smooth curve of probabilities is predicted at so many points.
_GRID_POINTS = 40
# A numeric covariate with more values than this is drawn as a smooth curve.
_MOST_MARKED = 8
_MOST_OCCASION_LABELS = 20
# Times that the clusters do not share are grouped into so many periods.
_PERIODS = 8


def _multinomial_view(results: object) -> MultinomialFitView:
    """Return the view of a multinomial fit, native or drop-in. Refuse other results."""
    results = internals.native_results(results)
    if not isinstance(results, MultinomialLORGEEResults):
        raise TypeError(
            "This plot needs the results of MultinomialLORGEE, or of an ordinal_gee or "
            "nominal_gee with one of this package's structures."
        )
    fit = view_of(results)
    assert isinstance(fit, MultinomialFitView)
    return fit


def _colours(fit: MultinomialFitView, count: int) -> list[Any]:
    """Return so many colours, as a ramp if the fit's response is ordinal."""
    return colours(count, fit.problem.spec.link.ordinal)


@checks_keywords
def plot_probabilities(
    results: MultinomialLORGEEResults,
    variable: str,
    *,
    values: ArrayLike | None = None,
    at: Mapping[str, Any] | None = None,
    which: str = "prob",
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot probabilities along a covariate, with pointwise confidence bands.

    Each point is the prediction with the covariate set to that value, averaged over
    the rows of the fit. A scale of over 50 categories is cut into fifths.

    Parameters
    ----------
    results : MultinomialLORGEEResults
        The fit.
    variable : str
        A variable of the formula, or a column of ``exog``.
    values : array_like, optional
        Where to predict. The default spans a continuous covariate, and takes each
        value of a discrete one.
    at : dict, optional
        One value for each other variable that should be held fixed.
    which : {"prob", "cumulative", "exceedance"}
        The probabilities to show.
    alpha : float
        One minus the confidence level.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_fitted_proportions : Fitted against observed proportions.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> figure = lor.graphics.plot_probabilities(results, "x1", which="cumulative")
    >>> len(figure.axes[0].lines)
    4
    """
    fit = _multinomial_view(results).with_counted_clusters()
    relations = {"prob": "=", "cumulative": "≤", "exceedance": ">"}
    relation = relations[one_of("which", which, relations)]
    frame = variables(fit.problem)
    held = dict(at or {})
    if variable not in frame:
        raise ValueError(
            f"{variable!r} is not one of the model's variables: {listing(frame, 20)}."
            + suggestion(variable, frame)
        )
    if variable in held or any(map(pd.api.types.is_list_like, held.values())):
        raise ValueError("at= takes one value for each variable but the one plotted.")
    column = frame[variable]
    design = fit.problem.spec.columns.design
    numeric = column.dtype.kind in "iuf"
    coded = design is not None and variable in design.categorical_variables
    smooth = numeric and not coded and column.nunique() > _MOST_MARKED
    if values is None and smooth:
        values = np.linspace(column.min(), column.max(), _GRID_POINTS)
    elif values is None:
        values = list(order_of(column)[1])
    grid = pd.Series(values).tolist()
    settings = {variable: grid, **held}
    labels, predicted, limits = _probability_curves(fit, settings, which, alpha)

    inside = ax is not None
    ax = axes(ax)
    handles = []
    x = grid if numeric else range(len(grid))
    for j, colour in enumerate(
        _colours(fit, len(labels) + (which != "prob"))[: len(labels)]
    ):
        style = "-" if smooth else "o-"
        handles += ax.plot(x, predicted[:, j], style, color=colour)
        if smooth:
            ax.fill_between(x, *limits[:, j].T, color=colour, alpha=0.2, linewidth=0)
        else:
            ax.vlines(x, *limits[:, j].T, color=colour, alpha=0.35, linewidth=5)
    if not smooth:
        ax.set_xticks(x, [text(value) for value in grid])
    ax.set(xlabel=text(variable), ylabel="Probability", ylim=(0, None))
    response = text(results.model.endog_names)
    legend(ax, handles, [f"{response} {relation} {c}" for c in labels], None, inside)
    return ax.figure


def _bands(fit: MultinomialFitView) -> list[tuple[str, BoolArray]]:
    """Return the label and category mask of each band to draw for a fit's response."""
    sample = fit.sample
    sizes = np.bincount(sample.codes, sample.counted_weights)
    return category_bands(pd.Series(sizes, sample.categories))


def _probability_curves(
    fit: MultinomialFitView, at: dict[str, Any], which: str, alpha: float
) -> tuple[list[str], FloatArray, FloatArray]:
    """Return the labels, (grid, curves) average probabilities and limits to draw."""
    average = functools.partial(
        fit.results.get_average_prediction, at, population="observed"
    )
    bands = _bands(fit)
    categories = fit.sample.categories
    if which == "prob" and len(bands) < len(categories):
        by_band = [average(which="mean_score", scores=1.0 * mask) for _, mask in bands]
        limits = np.stack(
            [np.reshape(band.conf_int(alpha), (-1, 2)) for band in by_band], 1
        )
        return (
            [name for name, _ in bands],
            np.transpose([band.predicted for band in by_band]),
            limits,
        )
    estimates = average(which=which)
    lasts = [np.flatnonzero(mask)[-1] for _, mask in bands]
    shown = lasts if which == "prob" else lasts[:-1]
    labels = [text(category) for category in categories[shown]]
    return (
        labels,
        estimates.predicted.to_numpy()[:, shown],
        estimates.conf_int(alpha)[:, shown],
    )


def _periods(panel: Panel) -> tuple[Any, pd.Index]:
    """Return each row's occasion and their labels, merged into periods if not shared."""
    occasion = panel.clusters.occasion
    if panel.shared:
        return occasion, panel.occasions
    period = pd.qcut(occasion, _PERIODS, labels=False, duplicates="drop")
    period = np.unique(period, return_inverse=True)[1]
    middle = pd.Series(occasion).groupby(period).quantile(interpolation="lower")
    return period, panel.occasions[middle.to_numpy(int)]


@checks_keywords
def plot_fitted_proportions(results: MultinomialLORGEEResults, *, ax: Any = None) -> Any:
    """Plot each category's observed and mean fitted proportion at each occasion.

    Times that the clusters do not share are grouped into eight periods.

    Parameters
    ----------
    results : MultinomialLORGEEResults
        The fit.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    See Also
    --------
    plot_probabilities : The probabilities along a covariate.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> figure = lor.graphics.plot_fitted_proportions(results)
    >>> figure.axes[0].get_xlabel()
    'Occasion'
    """
    fit = _multinomial_view(results).with_counted_clusters()
    fit = fit if fit.sample.panel.shared else _multinomial_view(results)
    sample = fit.sample
    occasion, occasions = _periods(sample.panel)
    labels, members = zip(*_bands(fit), strict=True)
    row_weights = sample.counted_weights
    weights = np.ones(len(occasion)) if row_weights is None else row_weights
    merging = np.transpose(members)
    observed, fitted = (
        [
            np.bincount(occasion, weights * c) / np.bincount(occasion, weights)
            for c in cells.T
        ]
        for cells in (merging[sample.codes], fit.fitted @ merging)
    )
    inside = ax is not None
    ax = axes(ax)
    handles = []
    x = occasions.to_numpy() if occasions.dtype.kind in "iuf" else np.arange(len(occasions))
    for seen, expected, colour in zip(
        observed, fitted, _colours(fit, len(labels)), strict=True
    ):
        handles += ax.plot(x, expected, "_-", color=colour)
        ax.plot(x, seen, "o", color=colour)
    stride = len(occasions) // _MOST_OCCASION_LABELS + 1
    if sample.panel.shared or occasions.dtype.kind not in "iuf":
        dates = occasions.dtype.kind == "M" and not sample.panel.shared
        names = occasions.date if dates else occasions
        slant = {"rotation": 30, "ha": "right"} if occasions.dtype.kind == "M" else {}
        ax.set_xticks(x[::stride], [text(value) for value in names[::stride]], **slant)
    ax.set(xlabel="Occasion", ylabel="Proportion", ylim=(0, None))
    ax.set_title("Observed (points) and fitted (lines)")
    legend(ax, handles, list(labels), text(results.model.endog_names), inside)
    return ax.figure


def _plot_decay(structure: LORDecay, ax: Any) -> Any:
    """Plot a fitted local odds ratio against the lag, and return the figure."""
    estimate = structure._result
    assert isinstance(estimate, DecayOdds)
    lags = estimate.lags
    grid = np.linspace(lags.min(), lags.max(), 5 * _GRID_POINTS)
    ax.axhline(1, color="0.7", linewidth=0.8)
    ax.plot(grid, structure.at_lag(grid), color="C0")
    ax.plot(np.unique(lags), structure.at_lag(np.unique(lags)), ".", color="C0")
    ax.set(xlabel="Lag in days" if estimate.in_days else "Lag", ylabel="Local odds ratio")
    return ax.figure


@checks_keywords
def plot_local_odds_ratios(results: Any, *, ax: Any = None) -> Any:
    """Show the local odds ratios as a heat map, with a block for each pair of occasions.

    Within a block, the categories rise downward for the earlier occasion and to the
    right for the later one. Odds ratios that all pairs share are shown once. `LORDecay`
    is shown as a curve against the lag. For `SharedShift` the odds ratios are those of the
    data: one for all pairs or, with ``fading=True``, a curve.

    Parameters
    ----------
    results : results or LocalOddsRatio
        A fit with a local odds ratio structure, or that structure.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    See Also
    --------
    statsmodels_lor.intrinsic_parameters : The strength of association, without a fit.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=lor.LORDecay()).fit()
    >>> figure = lor.graphics.plot_local_odds_ratios(results)
    >>> figure.axes[0].get_xlabel()
    'Lag'
    """
    structure = getattr(results, "cov_struct", results)
    if not isinstance(structure, LocalOddsRatio):
        raise TypeError("This plot needs a fit with a local odds ratio structure.")
    structure = structure._odds_ratios
    estimate = structure._result
    ratios = np.exp(estimate.log_odds)
    occasions = estimate.occasions
    if len(occasions) == 1 or not len(ratios):
        raise ValueError("No cluster has two responses, so there are no odds ratios.")
    if isinstance(structure, LORDecay):
        return _plot_decay(structure, axes(ax))
    width = ratios.shape[1]
    count = 1 if len(ratios) == 1 else len(occasions) - 1
    blocks = np.full((count, width, count, width), np.nan)
    earlier, later = np.triu_indices(count)
    blocks[earlier, :, later] = ratios
    image = blocks.reshape(count * width, -1)

    ax = axes(ax)
    reach = max(np.abs(np.log(ratios)).max(), np.log(2))
    shown = ax.imshow(np.log(image), cmap="RdBu_r", vmin=-reach, vmax=reach)
    ticks = np.linspace(-reach, reach, 5)
    bar = ax.figure.colorbar(shown, ax=ax, label="Local odds ratio")
    bar.set_ticks(ticks, labels=[f"{value:.3g}" for value in np.exp(ticks)])
    if len(image) <= 12:
        for row, column in np.argwhere(np.isfinite(image)):
            dark = abs(np.log(image[row, column])) > 0.6 * reach
            style = {"color": "white" if dark else "black", "ha": "center", "va": "center"}
            ax.text(column, row, f"{image[row, column]:.3g}", size="small", **style)
    if len(ratios) == 1:
        steps = [f"{j} | {j + 1}" for j in range(1, width + 1)]
        ax.set_xticks(range(width), steps)
        ax.set_yticks(range(width), steps)
        ax.set(xlabel="Neighbouring categories, later occasion")
        ax.set(ylabel="Neighbouring categories, earlier occasion")
        return ax.figure
    centres = np.arange(count) * width + (width - 1) / 2
    ax.set_xticks(centres, [text(value) for value in occasions[1:]])
    ax.set_yticks(centres, [text(value) for value in occasions[:-1]])
    for edge in np.arange(1, count) * width - 0.5:
        ax.axhline(edge, color="white", linewidth=2)
        ax.axvline(edge, color="white", linewidth=2)
    ax.set(xlabel="Later occasion", ylabel="Earlier occasion")
    return ax.figure
