"""Residuals of observations and of clusters."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.equations.multinomial import KINDS
from .._messages import checks_keywords, one_of
from .._results.axes import index_plot
from .._results.fit_view import FitView
from .._support.features import Feature
from ._adapt import adapt


def _residuals(fit: FitView, kind: str) -> pd.Series | pd.DataFrame:
    if one_of("kind", kind, [*KINDS, "mahalanobis"]) == "mahalanobis":
        fit.require(Feature.MAHALANOBIS)
        equations = fit.equations.compact()
        parts = equations.map(lambda b: b.distances() / len(b.residuals), fit.coords)
        return pd.Series(
            equations.by_cluster(parts) / fit.scale, fit.cluster_labels, name=kind
        )
    values = fit.residuals(kind)
    return values if np.ndim(values) == 2 else pd.Series(values, fit.row_labels, name=kind)


def residuals(results: Any, kind: str = "pearson") -> pd.Series | pd.DataFrame:
    r"""Compute residuals, standardised by the scale and any weights.

    Parameters
    ----------
    results : results
        The fit.
    kind : {"pearson", "deviance", "mahalanobis"}
        The first two are by observation, and the last by cluster.

    Returns
    -------
    Series or DataFrame
        The residuals. Pearson residuals of a multinomial fit have a column for each
        category.

    See Also
    --------
    plot_residuals : Plot them.

    Notes
    -----
    The Mahalanobis residual is :math:`r' V^{-1} r` over the length of :math:`r`, and is
    about one when the working covariance is right.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> lor.diagnostics.residuals(results, "mahalanobis").head(3).round(2).tolist()
    [0.46, 0.46, 0.38]
    """
    return _residuals(adapt(results), kind)


@checks_keywords
def plot_residuals(
    results: Any, kind: str = "mahalanobis", *, identify: int = 3, ax: Any = None
) -> Any:
    """Plot residuals in order, naming the clusters of the largest.

    Parameters
    ----------
    results : results
        The fit.
    kind : {"pearson", "deviance", "mahalanobis"}
        As in `residuals`. A multinomial Pearson residual is that of the observed category.
    identify : int
        How many points to name.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    See Also
    --------
    residuals : The values.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> figure = lor.diagnostics.plot_residuals(results)
    >>> figure.axes[0].get_ylabel()
    'Mahalanobis residual'
    """
    fit = adapt(results)
    values = _residuals(fit, kind)
    values = values.max(axis=1) if isinstance(values, pd.DataFrame) else values
    owners = None if kind == "mahalanobis" else fit.cluster_labels[fit.row_clusters]
    return index_plot(values, owners, f"{kind.capitalize()} residual", identify, ax)
