"""The base class of users' own local odds ratio structures."""

from abc import ABC, abstractmethod
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.association.goodman import Scores, estimate_log_odds
from .._data import limits
from .._data.sample import Sample
from .._typing import FloatArray
from .local_base import LocalOdds, LocalOddsRatio, occasion_tables, pair_labels

# The attributes that the base classes set. All others are the user's, and are saved.
_INHERITED = [
    "model",
    "cov_adjust",
    "cov_nearest_method",
    "_estimate",
    "_owned",
    "_n_shrunk",
    "_indicator_rows",
    "_floor",
]
#: The tables that `LORCustom.uniform` has smoothed, during one ``estimate``.
_SMOOTHED: ContextVar[list[bytes]] = ContextVar("smoothed")


class LORCustom(LocalOddsRatio, ABC):
    """Base class of a local odds ratio structure of your own.

    Override `estimate` and `count_params`. The structure then works wherever this
    package's do, in data whose clusters share their occasions. Its attributes are saved
    with it, and should not change during `estimate`.

    Attributes
    ----------
    ordinal : bool
        Whether the structure needs ordered categories. The default is True.

    See Also
    --------
    LORFixed : Odds ratios that are not estimated.
    Link : The base class of a link of your own.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_lor as lor
    >>> class LORNeighbours(lor.LORCustom):
    ...     '''One odds ratio for consecutive visits, and one for the rest.'''
    ...     def estimate(self, tables, pairs):
    ...         near = ~pairs.get_level_values("first").duplicated()
    ...         ratios = self.uniform(tables[near]), self.uniform(tables[~near])
    ...         return np.where(near, *ratios)
    ...     def count_params(self, n_categories, n_occasions):
    ...         return 2
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=LORNeighbours()).fit()
    >>> results.cov_struct.local_odds_ratios[:, 0, 0].round(1)
    array([3.5, 1.7, 1.7, 3.5, 1.7, 3.5])
    """

    ordinal = True
    _title = "custom"
    _by_pair = True

    @abstractmethod
    def estimate(self, tables: FloatArray, pairs: pd.MultiIndex) -> ArrayLike:
        """Estimate the local odds ratios.

        Parameters
        ----------
        tables : ndarray
            The (pairs, J, J) counts of the responses at each pair of occasions, with the
            earlier in the rows. Weights are scaled to a mean of one.
        pairs : MultiIndex
            The ``first`` and ``second`` occasion of each table, as ``time`` has them. They
            come in the order (1, 2), (1, 3), ..., (2, 3), ...

        Returns
        -------
        array_like
            Positive odds ratios: one number, one for each pair, a (J - 1, J - 1) matrix,
            or a (pairs, J - 1, J - 1) array.
        """

    @abstractmethod
    def count_params(self, n_categories: int, n_occasions: int) -> int:
        """Count the free parameters, for the criteria and the check of a rich structure."""

    @staticmethod
    def uniform(tables: FloatArray) -> float:
        """Fit one local odds ratio to (n, J, J) tables, as `LORUniform` does.

        If they are too sparse for that, they are smoothed, and the fit says so.
        """
        tables = np.asarray(tables, float)
        if tables.ndim != 3 or not len(tables):
            raise ValueError(
                "uniform needs one or more (J, J) tables, but got the shape "
                f"{tables.shape}. Check that estimate picks some of the pairs of occasions "
                "that the data have."
            )
        log_odds, smoothed = estimate_log_odds(tables, Scores(), "joint")
        _SMOOTHED.get([]).extend(table.tobytes() for table in tables[smoothed])
        return float(np.exp(log_odds[0, 0, 0]))

    @property
    def _needs_order(self) -> bool:
        return True

    @property
    def _needs_shared_times(self) -> bool:
        return True

    def _check(self, sample: Sample, ordinal: bool) -> None:
        if self.ordinal and not ordinal:
            raise ValueError(
                f"{self!r} needs an ordinal response. If it suits a nominal one, set its "
                "attribute ordinal to False."
            )
        if not sample.panel.timed:
            limits.check_positions(len(sample.panel.occasions))
        super()._check(sample, ordinal)

    def _estimate_from(self, sample: Sample) -> LocalOdds:
        occasions, steps = sample.panel.occasions, len(sample.categories) - 1
        if len(occasions) < 2:
            return LocalOdds(np.zeros((0, steps, steps)), occasions)
        tables = occasion_tables(sample) / sample.mean_weight
        sparse: list[bytes] = []
        keys = [table.tobytes() for table in tables]
        token = _SMOOTHED.set(sparse)
        try:
            ratios = np.asarray(self.estimate(tables, pair_labels(occasions)), dtype=float)
        finally:
            _SMOOTHED.reset(token)
        # Tables that the user has changed or added up cannot be traced to their pairs.
        untraced = not set(sparse) <= set(keys)
        smoothed = np.flatnonzero([untraced or key in sparse for key in keys])
        shape = len(tables), steps, steps
        valid_shape = ratios.shape in [(), shape[:1], shape[1:], shape]
        if not (valid_shape and (np.isfinite(ratios) & (ratios > 0)).all()):
            raise ValueError(
                f"{type(self).__name__}.estimate must return positive, finite odds ratios "
                f"with the shape (), {shape[:1]}, {shape[1:]} or {shape}. It returned the "
                f"shape {ratios.shape}."
            )
        ratios = ratios[:, None, None] if ratios.ndim == 1 else ratios
        return LocalOdds(np.log(ratios) * np.ones(shape), occasions, smoothed)

    def _count_for(self, n_categories: int, n_occasions: int) -> int:
        return int(self.count_params(n_categories, n_occasions))

    def _option_values(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _INHERITED}

    def _restore(self, options: dict[str, Any]) -> None:
        LocalOddsRatio.__init__(self)
        self.__dict__.update(options)
