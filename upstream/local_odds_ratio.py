"""
Local odds ratio dependence structures for OrdinalGEE and NominalGEE.

This is the last change. Its code goes into statsmodels.genmod.cov_struct, so it
imports nothing that imports that module.

References
----------
A Touloumis, A Agresti and M Kateri (2013). GEE for multinomial responses
using a local odds ratios parameterization. Biometrics 69, 633-640.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize
from statsmodels.genmod.cov_struct import CategoricalCovStruct
from statsmodels.tools.sm_exceptions import ConvergenceWarning
from statsmodels.tools.validation import bool_like, float_like, string_like

_ORDINAL_STRUCTURES = ("uniform", "category_exchangeable")
_LOCAL_STRUCTURES = (*_ORDINAL_STRUCTURES, "time_exchangeable", "row_column")
# Times are irregular if their tables hold fewer pairs of responses, on average.
_MIN_PAIRS_PER_TABLE = 5
# The largest score, for each pair of responses, that counts as a maximum.
_MAX_SCORE = 1e-6


def fit_margins(
    odds_ratios: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    tol: float = 1e-14,
    maxiter: int = 10000,
) -> np.ndarray:
    """
    Find the tables with given local odds ratios and margins.

    Parameters
    ----------
    odds_ratios : ndarray
        The (..., J - 1, J - 1) local odds ratios.
    rows, columns : ndarray
        The two (..., J) margins, which have the same totals.
    tol : float
        The largest error in a margin, as a share of the total.
    maxiter : int
        The most sweeps of iterative proportional fitting.

    Returns
    -------
    ndarray
        The (..., J, J) tables.
    """
    start = np.ones((*rows.shape, rows.shape[-1]))
    start[..., 1:, 1:] = np.cumprod(np.cumprod(odds_ratios, axis=-1), axis=-2)
    # A table is its start, times a factor for each row and one for each column.
    tiny, limit = np.finfo(float).tiny, tol * rows.sum(axis=-1, keepdims=True)
    sums = start.sum(axis=-1)
    for _ in range(maxiter):
        left = rows / np.maximum(sums, tiny)
        right = columns / np.maximum(np.einsum("...j,...jk->...k", left, start), tiny)
        sums = np.einsum("...jk,...k->...j", start, right)
        if (np.abs(left * sums - rows) <= limit).all():
            break
    else:
        warnings.warn(
            "Iterative proportional fitting did not converge.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return start * left[..., :, None] * right[..., None, :]


def indicator_covariance(
    probs: np.ndarray, table_of: Callable[[int, int], np.ndarray]
) -> np.ndarray:
    """
    Covariance of the indicators of all categories but the last.

    Parameters
    ----------
    probs : ndarray
        The (m, J) probabilities of the m responses of a cluster.
    table_of : callable
        Takes the positions s < t of two responses, and returns their
        (J, J) joint probabilities, with s in the rows.

    Returns
    -------
    ndarray
        The covariance, with J - 1 consecutive rows for each response.
    """
    size, ncut = probs.shape[0], probs.shape[1] - 1
    mean = probs[:, :-1].ravel()
    moments = np.diag(mean).reshape(size, ncut, size, ncut)
    for s, t in itertools.combinations(range(size), 2):
        block = table_of(s, t)[:-1, :-1]
        moments[s, :, t] = block
        moments[t, :, s] = block.T
    return moments.reshape(len(mean), len(mean)) - np.outer(mean, mean)


def _log_odds(
    theta: np.ndarray, ncut: int, scores: str
) -> tuple[np.ndarray, np.ndarray]:
    """
    Log local odds ratios of Goodman's models, and their derivative in theta.

    They are a product of the steps between neighbouring row scores and those
    between neighbouring column scores. Homogeneous steps come with a factor
    theta[-1], which gives the association its sign.
    """
    eye = np.eye(ncut)
    if scores == "unit":
        return np.full((ncut, ncut), theta[0]), np.ones((1, ncut, ncut))
    if scores == "homogeneous":
        steps, factor = theta[:-1], theta[-1]
        product = np.outer(steps, steps)
        deriv = [factor * (np.outer(e, steps) + np.outer(steps, e)) for e in eye]
        return factor * product, np.array([*deriv, product])
    rows, columns = theta[:ncut], theta[ncut:]
    deriv = [np.outer(e, columns) for e in eye] + [np.outer(rows, e) for e in eye]
    return np.outer(rows, columns), np.array(deriv)


def _fit_association(tables: np.ndarray, scores: str = "unit") -> np.ndarray:
    """
    Fit one set of local odds ratios to some tables, by maximum likelihood.

    Parameters
    ----------
    tables : ndarray
        The (n, J, J) counts. Each table has its own margins.
    scores : {"unit", "homogeneous", "heterogeneous"}
        Whether the category scores are equally spaced, estimated and the same
        for rows and columns, or estimated for each.

    Returns
    -------
    ndarray
        The (J - 1, J - 1) log local odds ratios.

    Notes
    -----
    The margins are profiled out. Estimated scores give the likelihood local
    maxima, so the search starts from equal spacing and from each step alone.
    """
    ncut = tables.shape[-1] - 1
    tables = tables / tables.sum()
    seen = tables > 0
    n_rows, n_columns = seen.any(axis=2).sum(axis=1), seen.any(axis=1).sum(axis=1)
    if not ((n_rows > 1) & (n_columns > 1)).any():
        raise ValueError(
            "The odds ratios of some pair of times cannot be estimated, since the "
            "responses at one of them are all alike. Use a positive `add`."
        )

    def loss(theta: np.ndarray, sweeps: int = 300) -> tuple[float, np.ndarray]:
        log_odds, deriv = _log_odds(theta, ncut, scores)
        ratios = np.exp(np.clip(log_odds, -15, 15))
        fitted = fit_margins(
            ratios, tables.sum(axis=2), tables.sum(axis=1), maxiter=sweeps
        )
        # A local odds ratio multiplies every cell below and to the right of it.
        resid = (tables - fitted).sum(axis=0)[:0:-1, :0:-1]
        score = resid.cumsum(axis=0).cumsum(axis=1)[::-1, ::-1]
        return -np.sum(tables[seen] * np.log(fitted[seen])), -np.tensordot(
            deriv, score, 2
        )

    steps = 0.3 + 0.5 * np.vstack([np.zeros(ncut), np.eye(ncut)])
    starts = {
        "unit": [np.zeros(1)],
        "homogeneous": [np.r_[step, sign] for step in steps for sign in (1, -1)],
        "heterogeneous": [
            np.r_[step, sign * step] for step in steps for sign in (1, -1)
        ],
    }[scores]
    with warnings.catch_warnings():
        # A trial step may have extreme odds ratios.
        warnings.simplefilter("ignore", ConvergenceWarning)
        fits = [optimize.minimize(loss, start, jac=True, tol=1e-10) for start in starts]
    best = min(fits, key=lambda fit: np.nan_to_num(fit.fun, nan=np.inf))
    log_odds = _log_odds(best.x, ncut, scores)[0]
    if np.abs(log_odds).max() > 10:
        raise ValueError(
            "The tables are too sparse for finite local odds ratios. Use a positive "
            "`add`, or a structure with fewer parameters."
        )
    # BFGS often reports a loss of precision at the maximum, so judge by the score.
    if not np.abs(loss(best.x, sweeps=10000)[1]).max() < _MAX_SCORE:
        warnings.warn(
            f"The local odds ratios did not converge: {best.message} Use a positive "
            "`add`, or a structure with fewer parameters.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return log_odds


class LocalOddsRatio(CategoricalCovStruct):
    """
    Local odds ratio dependence for ordinal and nominal responses.

    Parameters
    ----------
    structure : str, optional
        One of "uniform" (one odds ratio), "category_exchangeable" (one for
        each pair of times), "time_exchangeable" (estimated category scores)
        and "row_column" (estimated scores for each pair of times). The first
        two need an ordinal response. The default is "uniform" for an ordinal
        response, and "time_exchangeable" for a nominal one.
    method : {"3way", "2way"}
        For the structures that all pairs of times share, whether to fit one
        model to all their tables, or to average separate fits.
    add : float
        Added to every cell of every table if any cell is empty.
    homogeneous : bool
        Whether estimated scores are the same at the earlier and later time.

    Attributes
    ----------
    dep_params : ndarray
        The (pairs, J - 1, J - 1) local odds ratios. The pairs of times are in
        the order (1, 2), (1, 3), ..., with the earlier time in the rows.

    See Also
    --------
    statsmodels.genmod.cov_struct.GlobalOddsRatio

    Notes
    -----
    The odds ratios are estimated once, from the tables that cross-classify
    the responses at each pair of times. Without `time`, a response's time is
    its position in its cluster. The clusters must share their times, so give
    the number of the visit, and not its date. Irregular times are refused.

    Structures with an estimate for each pair of times bias the regression
    coefficients unless there are many clusters. Keep the number of their
    parameters below a third of the square root of the number of responses.

    The structures are meant for a few responses in each cluster. In clusters of
    dozens, a small error in the mean model, such as odds that are not quite
    proportional, can move the coefficients far. Compare them with those under
    independence.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.api as sm
    >>> rng = np.random.default_rng(0)
    >>> groups, x = np.repeat(np.arange(100), 3), rng.normal(size=(300, 1))
    >>> latent = x[:, 0] + rng.normal(size=100)[groups] + rng.normal(size=300)
    >>> y = np.digitize(latent, [-1, 1])
    >>> result = sm.OrdinalGEE(y, x, groups, cov_struct=LocalOddsRatio()).fit()
    >>> print(result.cov_struct.summary())
    Local odds ratios (uniform): from 1.555 to 1.555
    """

    def __init__(
        self,
        structure: str | None = None,
        method: str = "3way",
        add: float = 0.0,
        homogeneous: bool = True,
    ) -> None:
        super().__init__()
        self.structure = string_like(
            structure, "structure", optional=True, options=_LOCAL_STRUCTURES
        )
        self.method = string_like(method, "method", options=("3way", "2way"))
        self.add = float_like(add, "add")
        self.homogeneous = bool_like(homogeneous, "homogeneous")
        if self.add < 0:
            raise ValueError("`add` must not be negative.")

    def initialize(self, model: Any) -> None:
        """
        Estimate the odds ratios. The model calls this method itself.

        Parameters
        ----------
        model : OrdinalGEE or NominalGEE
            The model.
        """
        if not hasattr(model, "endog_values"):
            raise TypeError("LocalOddsRatio needs OrdinalGEE or NominalGEE.")
        super().initialize(model)
        self._ordinal = hasattr(model, "setup_ordinal")
        default = "uniform" if self._ordinal else "time_exchangeable"
        self._kind = self.structure or default
        if not self._ordinal and self._kind in _ORDINAL_STRUCTURES:
            raise ValueError(f"The {self._kind} structure needs an ordinal response.")

        # Each response has been expanded into ncut rows of indicators.
        ncut = self._ncut
        if model.time_orig is None:
            times = [np.arange(len(endog) // ncut) for endog in model.endog_li]
        else:
            times = [time[::ncut, 0] for time in model.time_li]
        if any(len(np.unique(time)) < len(time) for time in times):
            raise ValueError("A cluster has two responses at the same time.")
        sizes = np.array([len(time) for time in times])
        if sizes.max() < 2:
            raise ValueError("No cluster has two responses.")

        # The pairs of responses, cluster by cluster, with the earlier one first.
        levels, occasion = np.unique(np.concatenate(times), return_inverse=True)
        self._first_row = np.r_[0, np.cumsum(sizes)]
        self._first_pair = np.r_[0, np.cumsum(sizes * (sizes - 1) // 2)]
        spans = itertools.starmap(range, itertools.pairwise(self._first_row))
        pairs = np.array([p for rows in spans for p in itertools.combinations(rows, 2)])
        self._swapped = occasion[pairs[:, 0]] > occasion[pairs[:, 1]]
        self._pairs = np.where(self._swapped[:, None], pairs[:, ::-1], pairs)
        # The position of each among the pairs of times (1, 2), (1, 3), ...
        (s, t), count = occasion[self._pairs.T], len(levels)
        self._time_pair = s * count - s * (s + 1) // 2 + t - s - 1

        n_tables = count * (count - 1) // 2
        if count > sizes.max() and len(pairs) < _MIN_PAIRS_PER_TABLE * n_tables:
            raise ValueError(
                f"`time` has {count} values, and too few clusters share each pair of "
                "them to estimate odds ratios. Pass the number of the visit as `time`."
            )
        self._cached: tuple[Any, Any, np.ndarray] | None = None
        self.dep_params = np.exp(self._estimate(self._counts(n_tables)))

    def _probabilities(self, means: np.ndarray) -> np.ndarray:
        """The (m, J) category probabilities from the means of the indicators."""
        means = means.reshape(-1, self._ncut)
        if self._ordinal:
            above = np.zeros((len(means), self._ncut + 2))
            above[:, 0], above[:, 1:-1] = 1, means
            return above[:, :-1] - above[:, 1:]
        return np.column_stack([means, 1 - means.sum(axis=1)])

    def _counts(self, n_tables: int) -> np.ndarray:
        """The (pairs, J, J) counts of the responses at each pair of times."""
        model, ncut = self.model, self._ncut
        categories = self._probabilities(np.concatenate(model.endog_li)).argmax(axis=1)
        weights = np.ones(len(categories))
        if model.weights is not None:
            weights = np.concatenate(model.weights_li)[::ncut]
        tables = np.zeros((n_tables, ncut + 1, ncut + 1))
        cells = self._time_pair, *categories[self._pairs.T]
        np.add.at(tables, cells, np.sqrt(weights[self._pairs].prod(axis=1)))
        return tables if tables.all() else tables + self.add

    def _estimate(self, tables: np.ndarray) -> np.ndarray:
        """The (pairs, J - 1, J - 1) log odds ratios."""
        scores = "homogeneous" if self.homogeneous else "heterogeneous"
        if self._kind in _ORDINAL_STRUCTURES:
            scores = "unit"
        shape = (len(tables), self._ncut, self._ncut)
        shared = self._kind in ("uniform", "time_exchangeable")
        if shared and self.method == "3way":
            return np.broadcast_to(_fit_association(tables, scores), shape)
        if not tables.any(axis=(1, 2)).all():
            raise ValueError(
                "Some pair of times is in no cluster. Use a positive `add`."
            )
        separate = np.array([_fit_association(table[None], scores) for table in tables])
        return np.broadcast_to(separate.mean(axis=0), shape) if shared else separate

    def update(self, params: np.ndarray) -> None:
        """
        Do nothing, since the odds ratios do not depend on the regression.

        Parameters
        ----------
        params : ndarray
            The current regression parameters.
        """

    def _joint(self, means: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The (pairs, J, J) joint probabilities in the clusters start to stop."""
        probs = self._probabilities(means)
        if probs.min() < 0:
            raise ValueError(
                "The cumulative probabilities cross. Try other start_params."
            )
        own = slice(self._first_pair[start], self._first_pair[stop])
        margins = probs[self._pairs[own].T - self._first_row[start]]
        tables = fit_margins(self.dep_params[self._time_pair[own]], *margins)
        return np.where(self._swapped[own, None, None], tables.swapaxes(1, 2), tables)

    def _joint_of(self, means: np.ndarray, index: int) -> np.ndarray:
        """Those of one cluster. At the model's own means, all are fitted at once."""
        every = self.model.cached_means
        if every is None or means is not every[index][0]:
            return self._joint(means, index, index + 1)
        cached = self._cached
        if cached is None or cached[0] is not every or cached[1] is not self.dep_params:
            stacked = np.concatenate([mean for mean, _ in every])
            cached = every, self.dep_params, self._joint(stacked, 0, len(every))
            self._cached = cached
        return cached[2][self._first_pair[index] : self._first_pair[index + 1]]

    def covariance_matrix(
        self, endog_expval: np.ndarray, index: int
    ) -> tuple[np.ndarray, bool]:
        """
        Return the working covariance of one cluster's indicators.

        Parameters
        ----------
        endog_expval : ndarray
            The means of the indicators.
        index : int
            The position of the cluster.

        Returns
        -------
        M : ndarray
            The covariance matrix.
        is_cor : bool
            False.
        """
        probs = self._probabilities(endog_expval)
        pairs = itertools.combinations(range(len(probs)), 2)
        tables = dict(zip(pairs, self._joint_of(endog_expval, index), strict=True))
        cov = indicator_covariance(probs, lambda s, t: tables[s, t])
        if self._ordinal:
            # The indicator of y > j is one less those of the categories up to j.
            blocks = cov.reshape(len(probs), self._ncut, len(probs), self._ncut)
            cov = blocks.cumsum(axis=1).cumsum(axis=3).reshape(cov.shape)
        return cov, False

    def summary(self) -> str:
        """Return a description of the odds ratios."""
        low, high = self.dep_params.min(), self.dep_params.max()
        return f"Local odds ratios ({self._kind}): from {low:.3f} to {high:.3f}"
