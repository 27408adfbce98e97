"""Criteria for choosing a working association or a set of terms."""

import operator
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._core.clusters import Batch
from .._core.equations.blocks import Block
from .._core.equations.shift_matrices import ShiftMatrices
from .._core.marginal.coding import ResponseRoots
from .._core.stacks import gram
from .._messages import between, warn
from .._results.fit_view import FitView
from .._support.features import Feature
from .._typing import FloatArray, IntArray
from ._adapt import adapt

CRITERIA = ["QIC", "QICu", "CIC", "RJC", "GHYC", "PAC", "AGPC", "SGPC"]
_MAX_COVARIANCE_SIZE = 2000


class _Sums(NamedTuple):
    """Sums over clusters: of ``D' D``, ``r' V^-1 r``, ``log det V``, and the moments."""

    independent: FloatArray
    distance: float
    log_determinant: float
    moments: FloatArray | float


def _shift_moments(
    block: Block, roots: ResponseRoots, occasions: IntArray, n_occasions: int
) -> FloatArray:
    """Return `_moments_by_occasion` under a shared shift, without any cluster's V.

    Responses a and b have the covariance ``z_a (R - I)_ab z_b'``, where z is the
    unstandardised direction of the shift. If a is b, the multinomial covariance is added.
    """
    batch, matrices = block.batch, block.matrices
    assert isinstance(matrices, ShiftMatrices)
    size, width, count = roots.means.shape
    cluster, unit = np.arange(count), np.eye(size)[..., None].repeat(count, axis=2)

    def padded(values: FloatArray) -> FloatArray:
        """Lay (m, k, n) values out by occasion, with zeros for those missed."""
        result = np.zeros((n_occasions, values.shape[1], count))
        result[occasions, :, cluster] = values.swapaxes(1, 2)
        return result

    residuals, z, means, root_variances, seen = (
        batch.sqrt_weighted(padded(values))
        for values in (
            roots.times(block.residuals.reshape(size, width, count)),
            roots.times(matrices.direction),
            roots.means,
            np.sqrt(roots.variances()),
            np.ones((size, 1, count)),
        )
    )
    excess = padded(padded(matrices.inner.times(unit) - unit).swapaxes(0, 1))
    sums = np.empty((3, n_occasions, width, n_occasions, width))
    for a in range(n_occasions):
        multinomial = -means[a] @ means[a].T
        np.fill_diagonal(multinomial, (root_variances[a] ** 2).sum(axis=1))
        sums[0, a] = np.tensordot(residuals[a], residuals, (1, 2))
        sums[1, a] = np.tensordot(z[a], excess[a, :, None] * z, (1, 2))
        sums[1, a, :, a] += multinomial
        sums[2, a] = seen @ seen[a, 0]
    return sums.reshape(3, n_occasions * width, -1)


def _moments_by_occasion(fit: FitView, block: Block, roots: ResponseRoots) -> FloatArray:
    """Return the sums of ``r r'``, of V and of the counts, for each pair of occasions."""
    (size, width, count), layout = roots.means.shape, fit.equations.clusters
    occasions = layout.occasion[block.batch.rows]
    if isinstance(block.matrices, ShiftMatrices):
        return _shift_moments(block, roots, occasions, layout.n_occasions)
    entries, total = size * width, layout.n_occasions * width
    residual = roots.times(block.residuals.reshape(size, width, count))
    residual = residual.reshape(entries, count)
    factor = block.matrices.root(entries, count).swapaxes(0, 1)
    root = roots.times(factor.reshape(entries, size, width, count))
    root = root.reshape(entries, entries, count).swapaxes(0, 1)
    residual, root = block.batch.sqrt_weighted(residual), block.batch.sqrt_weighted(root)
    copies = block.batch.counted(np.ones(count))
    place = occasions[:, None] * width + np.arange(width)[:, None]
    place = place.reshape(entries, count)
    sums = np.zeros((3, total, total))
    if (place == place[:, :1]).all():
        cells = np.ix_(place[:, 0], place[:, 0])
        sums[0][cells], sums[1][cells] = gram(residual[:, None]), gram(root)
        sums[2][cells] = copies.sum()
        return sums
    stacked = np.ascontiguousarray(root.transpose(2, 0, 1))
    products = (
        residual.T[:, :, None] * residual.T[:, None],
        stacked @ stacked.swapaxes(1, 2),
        copies.repeat(entries**2),
    )
    cell = (place.T[:, :, None] * total + place.T[:, None]).ravel()
    for target, values in zip(sums, products, strict=True):
        target.flat = np.bincount(cell, values.ravel(), total**2)
    return sums


def _block_sums(fit: FitView, block: Block, by_occasion: bool) -> _Sums:
    batch, roots = block.batch, fit.roots(block.batch)
    # Each root is triangular, so its determinant is the product of its diagonal.
    log_variances = 2 * np.log(np.abs(roots.diagonal)).sum(axis=(0, 1))
    return _Sums(
        block.independent_information(),
        float(batch.counted(block.distances()).sum()),
        float(batch.counted(log_variances + block.matrices.log_determinants()).sum()),
        _moments_by_occasion(fit, block, roots) if by_occasion else 0.0,
    )


def _ghyc_and_pac(moments: FloatArray, scale: float) -> tuple[float, float]:
    """Return GHYC and PAC, which compare the mean empirical and working covariances."""
    empirical, working = moments[:2] / np.maximum(moments[2], 1)
    try:
        ratio = np.linalg.solve(scale * working, empirical)
    except np.linalg.LinAlgError:
        return np.nan, np.nan
    gap = ratio - np.eye(len(ratio))
    return float(np.sum(gap * gap.T)), float(abs(np.linalg.det(ratio) - 1))


def measure(fit: FitView, common_scale: float | None = None) -> dict[str, float]:
    """Compute a fit's criteria. Any ``common_scale`` is used for QIC, QICu and CIC."""
    fit.require(Feature.CRITERIA)
    fit = fit.with_counted_clusters()
    layout, n_params = fit.equations.clusters, len(fit.coords)
    scale = fit.dispersion
    common_scale = common_scale and common_scale * scale / float(fit.results.scale)
    width = fit.roots(Batch(np.zeros(1, int), np.zeros((1, 1), int))).means.shape[1]
    by_occasion = fit.aligned and layout.n_occasions * width <= _MAX_COVARIANCE_SIZE
    parts = fit.equations.compact().each(
        lambda block: _block_sums(fit, block, by_occasion), fit.coords
    )
    sums: Any = reduce(lambda a, b: _Sums._make(map(operator.iadd, a, b)), parts)
    robust = fit.covariance("robust")

    cic = float(np.trace(sums.independent @ robust)) / (common_scale or scale)
    deviance = -2 * fit.quasi_likelihood() / (common_scale or scale)
    ratio = fit.totals.information @ robust / scale
    rjc = np.hypot(1 - np.trace(ratio) / n_params, 1 - np.trace(ratio @ ratio) / n_params)
    ghyc, pac = _ghyc_and_pac(sums.moments, scale) if by_occasion else (np.nan, np.nan)
    entries = layout.n_responses * width
    gaussian = (
        entries * np.log(2 * np.pi * scale) + sums.distance / scale + sums.log_determinant
    )
    estimated = n_params + fit.n_association
    values = [deviance + 2 * cic, deviance + 2 * n_params, cic, rjc, ghyc, pac]
    values += [gaussian + 2 * estimated, gaussian + np.log(layout.n_copies) * estimated]
    return dict(zip(CRITERIA, map(float, values), strict=True))


def criteria(*results: Any, scale: float | None = None) -> pd.DataFrame:
    """Compute eight criteria for each fit. Smaller is better for all of them.

    Parameters
    ----------
    *results : results
        Fits to the same rows.
    scale : float, optional
        One scale for QIC, QICu and CIC, in place of each fit's own. To compare the terms
        of fits that estimate a scale, pass that of the largest: with its own scale, a
        Gaussian fit has the same quasi-likelihood whatever its terms.

    Returns
    -------
    DataFrame
        A row for each fit, named by its structure, with QIC, QICu, CIC, RJC, GHYC,
        PAC, AGPC and SGPC. GHYC and PAC are NaN for clusters with no order.

    See Also
    --------
    select_structure, stepwise : Choose by these criteria.

    Notes
    -----
    The definitions are those of Vanegas, Rondón and Paula (2023), section 3.7. QICu
    suits the choice of terms alone, and CIC, RJC, GHYC and PAC that of a structure.
    Weights are rescaled to a mean of one, so their unit changes nothing.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> lor.diagnostics.criteria(results)["QIC"].round().to_dict()
    {'LORIndependence': 2031.0}
    """
    if not results:
        raise TypeError("criteria needs at least one fit.")
    scale = None if scale is None else between("scale", scale)
    rows, names, sizes, n_params = [], [], set(), set()
    for fit in map(adapt, results):
        rows.append(measure(fit, scale))
        names.append(fit.structure_name)
        sizes.add(fit.with_counted_clusters().equations.clusters.n_responses)
        if fit.scale_fits_the_data:
            n_params.add(len(fit.coords))
    if len(n_params) > 1 and scale is None:
        warn(
            "QIC and QICu cannot compare terms when each fit has its own scale. Pass the "
            "largest model's as scale=.",
            ValueWarning,
        )
    if len(sizes) > 1:
        warn(
            "The fits use different rows, so their criteria cannot be compared.",
            ValueWarning,
        )
    return pd.DataFrame(rows, distinct(names))


def distinct(names: list[str]) -> list[str]:
    """Return the names, with its position added to each that occurs more than once."""
    return [f"{n} ({i + 1})" if names.count(n) > 1 else n for i, n in enumerate(names)]
