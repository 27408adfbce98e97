"""The local odds ratio structures of Touloumis, Agresti and Kateri."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from .._core.association.goodman import Scores, Sharing, estimate_log_odds
from .._core.association.pair_tables import local_log_odds, pooled_table
from .._data import limits
from .._data.sample import Sample
from .._messages import checks_keywords, flag, listing, one_of
from .._typing import FloatArray
from .local_base import LocalOdds, LocalOddsRatio, listed_occasions, occasion_tables


def positive_squares(values: ArrayLike, name: str, shapes: str) -> FloatArray:
    """Return a checked copy of a positive number, square matrix or stack of matrices."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be {shapes}.") from None
    square = array.ndim in (2, 3) and array.shape[-1] == array.shape[-2] and array.size
    if array.ndim and not square:
        raise ValueError(f"{name} must be {shapes}, but has shape {array.shape}.")
    if not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(f"Every entry of {name} must be positive and finite.")
    return array


class _Estimated(LocalOddsRatio):
    """A structure that fits one of Goodman's models to the pair tables."""

    method: str
    add: float
    homogeneous: bool
    monotone: bool
    _estimated_scores: bool

    def __init__(self, method: str, add: float, scores: Scores) -> None:
        super().__init__()
        if not (isinstance(add, numbers.Real) and 0 <= float(add) < np.inf):
            raise ValueError(f"add must be zero or a positive number, not {add!r}.")
        self.method = one_of("method", method, ["3way", "2way", "pooled"])
        self.add = add
        self._estimated_scores = scores.estimated
        if scores.estimated:
            self.homogeneous = flag("homogeneous", scores.homogeneous)
            self.monotone = flag("monotone", scores.monotone)
        if method == "pooled" and not scores.homogeneous:
            raise ValueError(
                "A pooled table is symmetric, so its row and column scores are the same. "
                'Leave out homogeneous=False, or use method="3way".'
            )

    @property
    def _scores(self) -> Scores:
        if self._estimated_scores:
            return Scores(True, self.homogeneous, self.monotone)
        return Scores()

    @property
    def _pooled(self) -> bool:
        return self.method == "pooled"

    @property
    def _needs_order(self) -> bool:
        return not (self._by_pair or self._scores.homogeneous)

    @property
    def _needs_shared_times(self) -> bool:
        return not self._pooled

    def _pooled_form(self) -> "_Estimated | None":
        if self._pooled or self._by_pair or not self._scores.homogeneous:
            return None
        pooled = self._blank()
        pooled.method = "pooled"
        return pooled

    def _check(self, sample: Sample, ordinal: bool) -> None:
        if not ordinal and (self._scores.monotone or not self._scores.estimated):
            raise ValueError(
                f"{self!r} gives the categories ordered scores, which a nominal response "
                "does not have. Use LORTimeExchangeable() or LORRowColumn(), without "
                "monotone=True."
            )
        if not (self._pooled or sample.panel.timed):
            limits.check_positions(len(sample.panel.occasions))
        super()._check(sample, ordinal)

    def _estimate_from(self, sample: Sample) -> LocalOdds:
        clusters, size = sample.panel.clusters, len(sample.categories)
        codes, weights = sample.codes, sample.counted_weights
        if clusters.n_occasions < 2:
            sets = 0 if self._by_pair else 1
            return LocalOdds(np.zeros((sets, size - 1, size - 1)), sample.panel.occasions)
        if self._pooled:
            tables = pooled_table(clusters.cluster, codes, size, weights)
        else:
            tables = occasion_tables(sample)
        sharing: Sharing = "average" if self.method == "2way" else "joint"
        log_odds, smoothed = estimate_log_odds(
            tables,
            self._scores,
            "separate" if self._by_pair else sharing,
            self.add * min(sample.mean_weight, 1.0),
            unit=sample.mean_weight,
        )
        fragile = self._by_pair and self._scores.estimated and size > 2 and not self.add
        empty_cells = int((tables == 0).sum()) if fragile else 0
        return LocalOdds(
            log_odds, listed_occasions(sample.panel), np.flatnonzero(smoothed), empty_cells
        )


class LORIndependence(LocalOddsRatio):
    """Working independence: every local odds ratio is one.

    The estimates are those of maximum likelihood for independent responses, and the
    robust standard errors allow for the clusters.

    See Also
    --------
    LORUniform : The simplest association.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.LORIndependence()
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=structure)
    >>> fitted = model.fit().cov_struct
    >>> print(fitted.summary())
    Local odds ratios: independence, LORIndependence()
    All pairs: 1.000
    """

    _title = "independence"
    _independent = True

    def _estimate_from(self, sample: Sample) -> LocalOdds:
        steps = len(sample.categories) - 1
        return LocalOdds(np.zeros((1, steps, steps)), listed_occasions(sample.panel))


class LORUniform(_Estimated):
    r"""One local odds ratio for all categories and occasions (ordinal responses).

    Parameters
    ----------
    method : {"3way", "2way", "pooled"}
        ``"3way"`` fits one model to all the pair tables. ``"2way"`` fits each table
        and averages the log odds ratios. ``"pooled"`` fits one symmetric table of all
        the pairs within clusters, for clusters with no order.
    add : float
        Added to every cell of every table when any cell is empty.

    See Also
    --------
    LORDecay : An odds ratio that fades with the lag.
    LORTimeExchangeable : The counterpart for a nominal response.

    Notes
    -----
    .. math:: \log \theta_{jk}^{(st)} = \phi

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.LORUniform()
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=structure)
    >>> fitted = model.fit().cov_struct
    >>> round(fitted.dep_params, 2)
    0.78
    """

    _title = "uniform"
    _options = ("method", "add")

    @checks_keywords
    def __init__(self, method: str = "3way", add: float = 0.0) -> None:
        super().__init__(method, add, Scores())


class LORCategoryExchangeable(_Estimated):
    r"""One local odds ratio for each pair of occasions (ordinal responses).

    Parameters
    ----------
    add : float
        Added to every cell of every table when any cell is empty.

    See Also
    --------
    LORDecay : Fewer parameters, for many occasions.
    LORUniform : One odds ratio for all the pairs.

    Notes
    -----
    .. math:: \log \theta_{jk}^{(st)} = \phi^{(st)}

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.LORCategoryExchangeable()
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=structure)
    >>> fitted = model.fit().cov_struct
    >>> fitted.local_odds_ratios[:, 0, 0].round(1).tolist()
    [3.1, 1.8, 1.5, 3.7, 2.0, 3.7]
    """

    _title = "category exchangeable"
    _options = ("add",)
    _by_pair = True

    @checks_keywords
    def __init__(self, add: float = 0.0) -> None:
        super().__init__("3way", add, Scores())


class LORTimeExchangeable(_Estimated):
    r"""Estimated category scores, the same for every pair of occasions.

    Parameters
    ----------
    method : {"3way", "2way", "pooled"}
        See `LORUniform`.
    add : float
        Added to every cell of every table when any cell is empty.
    homogeneous : bool
        Whether the earlier and the later occasion have the same scores.
    monotone : bool
        Whether the scores must follow the order of the categories. This maximises
        the likelihood under that constraint, and is for ordinal responses.

    See Also
    --------
    LORUniform : Equally spaced scores.
    LORRowColumn : Scores for each pair of occasions.

    Notes
    -----
    .. math:: \log \theta_{jk}^{(st)} = \phi (\mu_j - \mu_{j+1}) (\nu_k - \nu_{k+1}),

    where homogeneous scores have :math:`\nu = \mu`.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.LORTimeExchangeable()
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=structure)
    >>> fitted = model.fit().cov_struct
    >>> fitted.local_odds_ratios[0].diagonal().round(1).tolist()
    [2.5, 1.8, 2.0, 3.8]
    """

    _title = "time exchangeable"
    _options = ("method", "add", "homogeneous", "monotone")

    @checks_keywords
    def __init__(
        self,
        method: str = "3way",
        add: float = 0.0,
        homogeneous: bool = True,
        monotone: bool = False,
    ) -> None:
        super().__init__(method, add, Scores(True, homogeneous, monotone))


class LORRowColumn(_Estimated):
    r"""Estimated category scores for each pair of occasions. It needs many clusters.

    Parameters
    ----------
    add : float
        Added to every cell of every table when any cell is empty.
    homogeneous : bool
        Whether the earlier and the later occasion have the same scores.
    monotone : bool
        Whether the scores must follow the order of the categories.

    See Also
    --------
    LORTimeExchangeable : The same scores for all the pairs.

    Notes
    -----
    .. math:: \log \theta_{jk}^{(st)} = \phi^{(st)} (\mu_j^{(st)} - \mu_{j+1}^{(st)})
              (\nu_k^{(st)} - \nu_{k+1}^{(st)})

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.LORRowColumn(add=0.5)
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=structure)
    >>> fitted = model.fit().cov_struct
    >>> fitted.local_odds_ratios.shape
    (6, 4, 4)
    """

    _title = "row-column"
    _options = ("add", "homogeneous", "monotone")
    _by_pair = True

    @checks_keywords
    def __init__(
        self, add: float = 0.0, homogeneous: bool = True, monotone: bool = False
    ) -> None:
        super().__init__("3way", add, Scores(True, homogeneous, monotone))


class LORFixed(LocalOddsRatio):
    """Local odds ratios that you supply.

    Parameters
    ----------
    odds_ratios : array_like
        One number, one (J - 1, J - 1) matrix, or a (pairs, J - 1, J - 1) array. Pairs
        are ordered (1, 2), (1, 3), ..., with the earlier occasion in the rows.

    See Also
    --------
    table_from_odds_ratios : The table that some odds ratios describe.
    LORCustom : Odds ratios that you estimate yourself.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.LORFixed(2.5)
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=structure)
    >>> fitted = model.fit().cov_struct
    >>> fitted.local_odds_ratios.shape
    (6, 4, 4)
    """

    _title = "fixed"
    _options = ("odds_ratios",)

    def __init__(self, odds_ratios: ArrayLike) -> None:
        super().__init__()
        shapes = "a number, a (J-1, J-1) matrix or a (pairs, J-1, J-1) array"
        self.odds_ratios = positive_squares(odds_ratios, "odds_ratios", shapes)

    @classmethod
    def from_tables(cls, tables: ArrayLike) -> "LORFixed":
        """Fix the odds ratios at those of probability tables.

        Parameters
        ----------
        tables : array_like
            One (J, J) table or a (pairs, J, J) array. The margins do not matter.

        Returns
        -------
        LORFixed
            The structure.
        """
        shapes = "a (J, J) table or a (pairs, J, J) array; reshape flattened tables"
        array = positive_squares(tables, "tables", shapes)
        if array.ndim == 0 or array.shape[-1] < 2:
            raise ValueError(f"tables must be {shapes}.")
        return cls(np.exp(local_log_odds(np.log(array))))

    @property
    def _needs_order(self) -> bool:
        ratios = self.odds_ratios
        return ratios.ndim == 3 or not np.allclose(ratios, ratios.T)

    @property
    def _takes_any_size(self) -> bool:
        return not self._needs_order

    @property
    def _needs_shared_times(self) -> bool:
        return self.odds_ratios.ndim == 3 and len(self.odds_ratios) > 1

    def _check(self, sample: Sample, ordinal: bool) -> None:
        shape, steps = self.odds_ratios.shape, len(sample.categories) - 1
        occasions = sample.panel.occasions
        pairs = len(occasions) * (len(occasions) - 1) // 2
        if shape not in [(), (steps, steps), (1, steps, steps), (pairs, steps, steps)]:
            raise ValueError(
                f"odds_ratios has shape {shape}, but {steps + 1} categories at the "
                f"occasions {listing(occasions)} need a number, a ({steps}, {steps}) "
                f"matrix or a ({pairs}, {steps}, {steps}) array. For probability tables "
                "use LORFixed.from_tables."
            )
        super()._check(sample, ordinal)

    def _estimate_from(self, sample: Sample) -> LocalOdds:
        steps = len(sample.categories) - 1
        log_odds = np.log(self.odds_ratios) * np.ones((1, steps, steps))
        return LocalOdds(log_odds, listed_occasions(sample.panel))

    def __repr__(self) -> str:
        ratios = self.odds_ratios
        return f"LORFixed({ratios:g})" if not ratios.ndim else f"LORFixed(<{ratios.shape}>)"
