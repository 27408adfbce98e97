"""Pearson and unweighted residual tests of a model's fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from .._core.equations.blocks import Block
from .._messages import checks_keywords, one_of, warn
from .._results.fit_view import FitView
from .._support.features import Feature
from .._typing import FloatArray
from ._adapt import with_counted_clusters

_DEGENERATE = 1e-9


def _loadings(fit: FitView, block: Block, coefficients: FloatArray) -> FloatArray:
    """Return g such that ``coefficients' (y - p)`` is g' times the block's residual."""
    values = coefficients[block.batch.rows]  # (m, n, tests, K)
    loadings = fit.roots(block.batch).transposed_times(values.transpose(2, 0, 3, 1))
    return loadings.reshape(len(loadings), *block.residuals.shape)


def _working_variance(block: Block, loadings: FloatArray) -> FloatArray:
    return block.batch.counted(loadings * block.matrices.times(loadings)).sum(axis=(1, 2))


@checks_keywords
def goodness_of_fit(results: Any, covariance: str = "mixed") -> pd.DataFrame:
    r"""Test the marginal model of a multinomial or binary fit by its squared residuals.

    Parameters
    ----------
    results : results
        A multinomial fit, or a ``GEE`` fit of a 0/1 response, without weights.
    covariance : {"mixed", "empirical", "working"}
        The covariance of a cluster's responses. ``"mixed"`` takes the variance of each
        response from the model, and the effect of clustering from the residuals. The
        empirical one rejects too often when categories are rare, and the working one is
        valid only if the association is right.

    Returns
    -------
    DataFrame
        The rows ``pearson`` and ``unweighted``, with ``statistic``, ``mean``,
        ``variance``, ``z`` and a two-sided ``pvalue``. If the design makes a statistic
        equal its mean whatever the data, the last two are NaN, with a warning.

    See Also
    --------
    anova, proportional_odds_test : Tests against a stated alternative.

    Notes
    -----
    The statistics sum :math:`(y - p)^2 / (p (1 - p))` and :math:`(y - p)^2` over the
    responses and all categories but the last (Pan 2002; Lin and Chen). Each differs
    from its mean by :math:`c'(y - \hat p)`, whose variance is
    :math:`c' (I - H) \operatorname{cov}(y) (I - H)' c` with
    :math:`H = D (D' V^{-1} D)^{-1} D' V^{-1}`. The mixed variance is that of independent
    responses, times the ratio of the empirical variance by cluster to that by response.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> lor.diagnostics.goodness_of_fit(results)["pvalue"].round(2).to_dict()
    {'pearson': 0.43, 'unweighted': 0.1}
    """
    one_of("covariance", covariance, ["mixed", "empirical", "working"])
    fit = with_counted_clusters(results)
    fit.require(Feature.GOODNESS_OF_FIT)
    means = fit.indicator_means()
    variances = means * (1 - means)
    coefficients = np.stack(
        [(1 - 2 * means) / np.maximum(variances, 1e-300), 1 - 2 * means], 1
    )

    def projection_terms(block: Block) -> FloatArray:
        loadings = _loadings(fit, block, coefficients)
        products = block.batch.counted(block.transposed_times(loadings)).sum(axis=2)
        excess = block.batch.counted(loadings * block.residuals).sum(axis=(1, 2))
        return np.column_stack([products, excess, _working_variance(block, loadings)])

    equations = fit.equations.compact()
    sums = np.sum(equations.map(projection_terms, fit.coords), axis=0)
    projection = np.linalg.solve(fit.totals.information, sums[:, :-2].T).T
    excess, unadjusted = sums[:, -2], sums[:, -1]

    def variance_terms(block: Block) -> FloatArray:
        """Return a block's working, empirical, independent and unclustered variances."""
        loadings = _loadings(fit, block, coefficients)
        adjusted = loadings - block.matrices.solve(block.times(projection))
        by_row = block.by_observation(adjusted * block.residuals)
        parts = by_row.sum(axis=1, keepdims=True), adjusted, by_row
        squares = [block.batch.counted(part**2).sum(axis=(1, 2)) for part in parts]
        return np.array([_working_variance(block, adjusted), *squares])

    sums = np.sum(equations.map(variance_terms, fit.coords), axis=0)
    working, empirical, independent, unclustered = sums
    mixed = independent * empirical / np.maximum(unclustered, 1e-300)
    variance = {"mixed": mixed, "empirical": empirical, "working": working}[covariance]
    names = np.array(["pearson", "unweighted"])
    degenerate = working <= _DEGENERATE * unadjusted
    if degenerate.any():
        warn(
            f"The {' and the '.join(names[degenerate])} statistic is degenerate: the model "
            "is saturated in this design, so the statistic equals its mean whatever the "
            "data, and there is no p-value. Compare with a larger model by anova instead.",
            ValueWarning,
        )
    layout = fit.equations.clusters
    mean = layout.n_responses * np.array(
        [means.shape[1], layout.mean(variances.sum(axis=1))]
    )
    z = excess / np.sqrt(np.where(degenerate, np.nan, variance))
    table = {"statistic": mean + excess, "mean": mean, "variance": variance, "z": z}
    return pd.DataFrame(table | {"pvalue": 2 * stats.norm.sf(np.abs(z))}, names.tolist())
