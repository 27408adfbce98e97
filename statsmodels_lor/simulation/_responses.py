"""Draw correlated responses through latent normal vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, special

from .._core.marginal.links import MultinomialLink
from .._data.link_argument import check_link, is_ordinal, make_link
from .._messages import as_generator, checks_keywords, whole
from .._typing import FloatArray, IntArray

_CLUSTERS_AT_ONCE = 20_000

#: A function that correlates independent normals along their last axis.
Mixer = Callable[[FloatArray], FloatArray]


def _eigenvalue_roots(values: FloatArray) -> FloatArray:
    """Return the square roots of eigenvalues, with zero for mere rounding."""
    return np.sqrt(np.where(values > 1e-12, values, 0))


def _make_mixer(correlation: ArrayLike, size: int) -> Mixer:
    """Return a function that gives (..., size) independent normals this correlation.

    It uses the symmetric root, which is unique, so a seed gives the same draws everywhere.
    """
    matrix = np.array(correlation, dtype=float)
    if matrix.ndim == 0:
        values = np.array([1 - matrix * (size > 1), 1 + (size - 1) * matrix])
        if values.min() > -1e-10:
            within, between = _eigenvalue_roots(values)
            return lambda z: (
                within * z + (between - within) * z.mean(axis=-1, keepdims=True)
            )
    if not (
        matrix.shape == (size, size)
        and np.allclose(matrix, matrix.T)
        and np.allclose(np.diag(matrix), 1)
        and np.linalg.eigvalsh(matrix)[0] > -1e-10
    ):
        raise ValueError(
            f"correlation must be a number or a ({size}, {size}) matrix that makes a "
            "correlation matrix: symmetric, positive semidefinite, with a unit diagonal."
        )
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * _eigenvalue_roots(values)) @ vectors.T
    return lambda z: z @ root


def _draw_categories(
    link: MultinomialLink, eta: FloatArray, mix: Mixer, generator: np.random.Generator
) -> IntArray:
    """Draw the (n, T) category codes for (K, n, T) linear predictors."""
    cells = link.probabilities(eta)
    if (cells < 0).any():
        raise ValueError(
            "The cumulative probabilities cross. The intercepts must increase (decrease, "
            "with reverse=True), and nonparallel coefficients must keep that order."
        )
    if link.ordinal:
        uniform = special.ndtr(mix(generator.standard_normal(eta.shape[1:])))
        return (uniform > np.cumsum(cells[:-1], axis=0)).sum(axis=0)
    latent = mix(generator.standard_normal(cells.shape))
    with np.errstate(divide="ignore"):
        return np.argmax(np.log(cells) - np.log(-special.log_ndtr(latent)), axis=0)


@checks_keywords
def simulate_responses(
    exog: ArrayLike,
    intercepts: ArrayLike,
    coefficients: ArrayLike,
    *,
    link: Any = "logit",
    correlation: ArrayLike = 0.0,
    offset: ArrayLike = 0.0,
    reverse: bool = False,
    rng: np.random.Generator | int | None = None,
) -> pd.DataFrame:
    """Draw clusters of responses whose marginal model is exactly the one given.

    Parameters
    ----------
    exog : array_like
        The (clusters, occasions, q) covariates, or (clusters, occasions) for one.
    intercepts : array_like
        The J - 1 intercepts.
    coefficients : array_like
        The q coefficients, or a (J - 1, q) matrix for ``link="baseline"`` and for
        nonparallel models.
    link : str, statsmodels link or Link
        As in `~statsmodels_lor.MultinomialLORGEE`. The reference category is the last.
    correlation : float or array_like
        The correlation of the latent normal variables between any two occasions, or
        their correlation matrix.
    offset : array_like
        Added to the linear predictors: a number or (clusters, occasions).
    reverse : bool
        As in `~statsmodels_lor.MultinomialLORGEE`.
    rng : numpy.random.Generator or int, optional
        The generator, or a seed.

    Returns
    -------
    DataFrame
        One row for each response, with ``id`` and ``time`` counted from 1, the
        covariates ``x1``, ``x2``, ..., and ``y`` in 1, ..., J.

    See Also
    --------
    monte_carlo : Measure estimators over such samples.

    Notes
    -----
    An ordinal response cuts one latent variable at the normal quantiles of its
    cumulative probabilities. A nominal one is the category with the greatest log
    probability plus Gumbel noise; each category's noise comes from its own latent
    vector, so the association does not put the categories in any order.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_lor as lor
    >>> exog = np.tile([0, 1, 2], (100, 1))
    >>> data = lor.simulation.simulate_responses(
    ...     exog, [-1, 1], [0.5], correlation=0.6, rng=0
    ... )
    >>> data["y"].value_counts(sort=False).sort_index().tolist()
    [123, 113, 64]
    """
    generator = as_generator(rng)
    x = np.atleast_3d(np.array(exog, dtype=float))
    cuts = np.atleast_1d(np.array(intercepts, dtype=float))
    slopes = np.atleast_1d(np.array(coefficients, dtype=float))
    if np.ndim(exog) not in (2, 3) or cuts.ndim != 1:
        raise ValueError("exog must be (clusters, occasions, q), and intercepts a vector.")
    count, size, width = x.shape
    link = check_link(link, reverse, None, None)
    shapes: list[tuple[int, ...]] = [(len(cuts), width)]
    if is_ordinal(link) or len(cuts) == 1:
        shapes.append((width,))
    if slopes.shape not in shapes:
        raise ValueError(
            f"coefficients must have shape {' or '.join(map(str, shapes))}, not "
            f"{slopes.shape}."
        )
    eta = np.tensordot(np.broadcast_to(slopes, shapes[0]), x, (1, 2))
    eta += cuts[:, None, None] + np.asarray(offset, dtype=float)
    if not np.isfinite(eta).all():
        raise ValueError("exog, intercepts, coefficients and offset must be finite.")
    model = make_link(link, len(cuts) + 1, reverse, len(cuts))
    mix = _make_mixer(correlation, size)
    parts = np.array_split(eta, count // _CLUSTERS_AT_ONCE + 1, axis=1)
    codes = np.concatenate(
        [_draw_categories(model, part, mix, generator) for part in parts]
    )
    return pd.DataFrame(
        {
            "id": np.repeat(np.arange(1, count + 1), size),
            "time": np.tile(np.arange(1, size + 1), count),
            **{f"x{c + 1}": x[..., c].ravel() for c in range(width)},
            "y": codes.ravel() + 1,
        }
    )


def touloumis_scenario(
    scenario: int,
    n_clusters: int,
    correlation: ArrayLike | None = None,
    rng: np.random.Generator | int | None = None,
) -> pd.DataFrame:
    """Draw one sample of the study in Touloumis, Agresti and Kateri (2013).

    The model is ``probit P(Y <= j) = a_j + x1``, with intercepts -1.5, -0.5, 0.5 and
    1.5, at four occasions.

    Parameters
    ----------
    scenario : {1, 2, 3, 4}
        In 1 and 3 the covariate is constant within a cluster; in 2 and 4 it varies,
        with a correlation of 0.8. In 3 and 4 a cluster keeps its first 1, 2, 3 or 4
        occasions with equal probability.
    n_clusters : int
        The number of clusters.
    correlation : float or array_like, optional
        The latent correlation. The default is that of the paper's Table 1: 0.85, 0.5
        and 0.15 at lags 1, 2 and 3.
    rng : numpy.random.Generator or int, optional
        The generator, or a seed.

    Returns
    -------
    DataFrame
        As from `simulate_responses`.

    See Also
    --------
    simulate_responses : Any other design.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> lor.simulation.touloumis_scenario(1, 100, rng=0).shape
    (400, 4)
    """
    if scenario not in (1, 2, 3, 4):
        raise ValueError(f"scenario must be 1, 2, 3 or 4, not {scenario!r}.")
    generator = as_generator(rng)
    count = whole("n_clusters", n_clusters)
    mix = _make_mixer(1.0 if scenario in (1, 3) else 0.8, 4)
    data = simulate_responses(
        mix(generator.standard_normal((count, 4))),
        [-1.5, -0.5, 0.5, 1.5],
        [1.0],
        link="probit",
        correlation=linalg.toeplitz([1, 0.85, 0.5, 0.15])
        if correlation is None
        else correlation,
        rng=generator,
    )
    if scenario in (3, 4):
        last = np.repeat(generator.integers(1, 5, count), 4)
        data = data[data["time"] <= last].reset_index(drop=True)
    return data
