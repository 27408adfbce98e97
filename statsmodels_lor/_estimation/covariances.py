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
from .shares import corrected_steps, inverse_root
from .support import Support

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
    #: What frees the model-based covariance of the unit of the weights.
    weight_unit: float = 1.0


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
            root = inverse_root(at.totals.information)
            steps[lone] = corrected_steps(at.equations, at.coords, root, 1, lone)[lone]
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


class KauermannCarroll(Covariance):
    """The sandwich of scores corrected for leverage: unbiased under the working model."""

    def compute(self, at: Evaluated) -> FloatArray:
        root = inverse_root(at.totals.information)
        steps = corrected_steps(at.equations, at.coords, root, 0.5)
        return steps.T @ steps


class Floored(KauermannCarroll):
    """Kauermann and Carroll's, raised to the model-based variance where it is less.

    The residuals of a separated term are all near zero, and so is its sandwich.
    """

    def compute(self, at: Evaluated) -> FloatArray:
        information = at.totals.information
        root = inverse_root(information)
        values, vectors = np.linalg.eigh(
            root.T @ information @ super().compute(at) @ information @ root
        )
        root = root @ vectors * np.sqrt(np.maximum(values, at.scale * at.weight_unit))
        return np.asarray(root @ root.T)


class Morel(Covariance):
    """Morel, Bokossa and Neerchal's: the sandwich plus some of the model-based matrix."""

    def check(self, n_clusters: int, n_params: int) -> None:
        cluster_df(n_clusters, n_params)

    def compute(self, at: Evaluated) -> FloatArray:
        clusters, totals, size = at.equations.clusters, at.totals, len(at.coords)
        count, nobs = clusters.count, len(clusters.cluster)
        share = min(0.5, size / cluster_df(count, size))
        # This is not zero after one step, or at a solution of adjusted equations.
        score = np.sum(
            at.equations.map(lambda b: b.scores().sum(axis=1), at.coords), axis=0
        )
        meat = totals.meat - np.outer(score, score) / count
        meat *= (nobs - 1) / (nobs - size) * count / (count - 1)
        bread = np.linalg.inv(totals.information)
        design_effect = max(at.scale * at.weight_unit, np.trace(bread @ meat) / size)
        return np.asarray(
            sandwich(totals.information, meat) + share * design_effect * bread
        )


COVARIANCES: dict[str, Covariance] = {
    "robust": Robust(),
    "naive": Naive(),
    "bias_reduced": BiasReduced(),
    "df_adjusted": DfAdjusted(),
    "jackknife": Jackknife(),
    "kauermann_carroll": KauermannCarroll(),
    "morel": Morel(),
    "floored": Floored(),
}
