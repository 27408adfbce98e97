"""The covariance estimators by name. Each gives a matrix in solver coordinates.

To add one, subclass `Covariance` and enter it in `COVARIANCES`. Our models, tests and
diagnostics then take its name. A stock model's ``fit`` keeps to statsmodels' names.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from .._typing import FloatArray
from .blocks import Equations, Totals
from .sandwich import cluster_deletions, cluster_df, sandwich
from .support import Support, lone_steps

_NO_DELETION = (
    "This covariance leaves out each cluster in turn, but one cluster alone determines a "
    "parameter. Merge the level that only that cluster has, or drop the term."
)


class Evaluated(NamedTuple):
    """Equations at a solution. The totals are for a scale of one."""

    equations: Equations
    coords: FloatArray
    totals: Totals
    support: Support
    scale: float = 1.0


class Covariance(ABC):
    """An estimator of the covariance of the parameters."""

    #: Whether it comes from the clusters' residuals, and so needs many clusters.
    robust = True
    #: Whether it corrects for having few.
    corrected = True
    #: Whether it needs only the information and the meat, which dropout weights adjust.
    from_totals = False

    def check(self, n_clusters: int, n_params: int) -> None:  # noqa: B027
        """Refuse, before the fit, a model for which the estimator does not exist."""

    @abstractmethod
    def compute(self, at: Evaluated) -> FloatArray:
        """The (p, p) covariance."""


class Naive(Covariance):
    """The inverse information, which is right only if the association is."""

    robust = False

    def compute(self, at: Evaluated) -> FloatArray:
        return np.asarray(np.linalg.inv(at.totals.information)) * at.scale


class Robust(Covariance):
    """The sandwich."""

    corrected, from_totals = False, True

    def compute(self, at: Evaluated) -> FloatArray:
        return sandwich(at.totals.information, at.totals.meat)


class DfAdjusted(Robust):
    """The sandwich times K / (K - p), for K clusters."""

    corrected = True

    def check(self, n_clusters: int, n_params: int) -> None:
        cluster_df(n_clusters, n_params)

    def compute(self, at: Evaluated) -> FloatArray:
        count = at.equations.clusters.count
        return super().compute(at) * count / cluster_df(count, len(at.coords))


class BiasReduced(Covariance):
    """Mancl and DeRouen's: the sum of squares of the steps that delete each cluster."""

    def _steps(self, at: Evaluated) -> FloatArray:
        steps = cluster_deletions(at.equations, at.coords, at.totals.information)
        if (lone := at.support.lone).size:
            steps[lone] = lone_steps(at.equations, at.coords, at.support)[lone]
        if np.isnan(steps).any():
            raise ValueError(_NO_DELETION)
        return steps

    def compute(self, at: Evaluated) -> FloatArray:
        steps = self._steps(at)
        return steps.T @ steps


class Jackknife(BiasReduced):
    """The same sum, about the mean step."""

    def _steps(self, at: Evaluated) -> FloatArray:
        if at.support.lone.size:
            raise ValueError(_NO_DELETION)
        steps = super()._steps(at)
        return steps - steps.mean(axis=0)


COVARIANCES: dict[str, Covariance] = {
    "robust": Robust(),
    "naive": Naive(),
    "bias_reduced": BiasReduced(),
    "df_adjusted": DfAdjusted(),
    "jackknife": Jackknife(),
}
