"""Which visits the clusters missed: a table of the patterns, and a plot."""

from typing import Any

import numpy as np
import pandas as pd

from .._messages import checks_keywords, label
from .._results.axes import axes, text
from .arms import Arms
from .completed_data import ModelVisits
from .sequential_regression import last_seen

_MOST_DRAWN = 25


@checks_keywords
def missing_patterns(model: Any, by: Any = None) -> pd.DataFrame:
    """Count the clusters by the visits at which they have a response.

    Parameters
    ----------
    model : model or results
        An ordinal or nominal model, with the visit as ``time``.
    by : str, optional
        The column of the arm, for a count in each.

    Returns
    -------
    DataFrame
        A row for each pattern, the commonest first. It has a column for each visit, which
        is True for a response. ``kind`` is ``"complete"``, ``"dropout"``, ``"gap"`` if a
        missed visit has a response after it, or ``"never seen"``. ``clusters`` is the
        count.

    See Also
    --------
    plot_missing_patterns : Draws this table.
    statsmodels_lor.impute : Imputes the missed visits.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0).query("time <= 3 + id % 4")
    >>> lor.missing_patterns(lor.ordinal_gee("y ~ x1", "id", data, time="time"))
          1     2     3      4      kind  clusters
    0  True  True  True   True  complete       150
    1  True  True  True  False   dropout        50
    """
    visits = ModelVisits.read(model)
    patterns, which, counts = np.unique(
        visits.codes < 0, axis=0, return_inverse=True, return_counts=True
    )
    n_seen, last = (~patterns).sum(axis=1), last_seen(-1 * patterns)
    kinds = [n_seen == patterns.shape[1], n_seen == 0, n_seen == last + 1]
    table = pd.DataFrame(~patterns, columns=list(visits.occasions))
    table["kind"] = np.select(kinds, ["complete", "never seen", "dropout"], "gap")
    table["clusters"] = counts
    if by is not None:
        arms = Arms.of(visits, by)
        for arm, rows in zip(arms.labels, arms.members, strict=True):
            table[f"{by} = {label(arm)}"] = np.bincount(
                which.ravel()[rows], minlength=len(table)
            )
    return table.sort_values("clusters", ascending=False, kind="stable", ignore_index=True)


@checks_keywords
def plot_missing_patterns(model: Any, *, ax: Any = None) -> Any:
    """Draw the commonest patterns of missed visits, each with its count of clusters.

    Parameters
    ----------
    model : model or results
        An ordinal or nominal model, with the visit as ``time``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        The figure. A dark cell is a response, and a light one a missed visit.

    See Also
    --------
    missing_patterns : The table, with every pattern.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0).query("time <= 3 + id % 4")
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, time="time")
    >>> figure = lor.plot_missing_patterns(model)
    >>> [tick.get_text() for tick in figure.axes[0].get_yticklabels()]
    ['150', '50']
    """
    table, ax = missing_patterns(model), axes(ax)
    shown, others = table.iloc[:_MOST_DRAWN], table["clusters"].iloc[_MOST_DRAWN:]
    cells = shown.iloc[:, :-2]
    ax.pcolormesh(
        cells.to_numpy(float), cmap="Blues", vmin=-0.15, vmax=1.2, edgecolors="white"
    )
    step = -(-cells.shape[1] // 12)
    ax.set_xticks(np.arange(cells.shape[1])[::step] + 0.5, map(text, cells.columns[::step]))
    ax.set_yticks(np.arange(len(cells)) + 0.5, map(str, shown["clusters"]))
    rest = (
        f" ({others.sum()} more have {len(others)} other patterns)" if len(others) else ""
    )
    ax.set(xlabel="Visit (dark: a response; light: missed)", ylabel=f"Clusters{rest}")
    ax.set_ylim(len(cells), 0)
    return ax.figure
