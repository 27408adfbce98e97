"""The covariance estimators by name. Each gives a matrix in solver coordinates.

To add one, subclass `Covariance` and enter it in `COVARIANCES`. Our models, tests and
diagnostics then take its name.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._typing import FloatArray
from ..clusters import Clusters
from ..equations.blocks import Equations, Totals
from ..stacks import row_space
from .effective_df import EffectiveDF
from .leverage import corrected_steps, inverse_root
from .sandwich import cluster_deletions, cluster_df, sandwich

_NO_DELETION = (
    "This covariance leaves out each cluster in turn, but one cluster alone determines a "
    "parameter. Merge the level that only that cluster has, or drop the term."
)


class CovarianceInputs(NamedTuple):
    """Equations at a solution. The totals are for a scale of one."""

    equations: Equations
    coords: FloatArray
    totals: Totals
    effective_df: EffectiveDF
    scale: float = 1.0
    estimated_scale: bool = False
    #: The (units, p) scores, if a way of sampling has adjusted them.
    scores: FloatArray | None = None
    #: For a model that was fitted again under other weights, (fits, p) changes in the
    #: estimate whose sum of squares is its covariance.
    deviations: FloatArray | None = None

    @property
    def dispersion(self) -> float:
        """What multiplies the inverse information, with the weights as sampling weights."""
        return self.scale * self.equations.weight_unit(self.estimated_scale)

    def with_scores(self, scores: FloatArray) -> "CovarianceInputs":
        """The same, with the middle of the sandwich made from these (units, p) scores."""
        totals = replace(self.totals, meat=scores.T @ scores)
        return self._replace(totals=totals, scores=scores)

    def plain_steps(self) -> FloatArray:
        """The (clusters, p) scores over the information, whose squares are the sandwich."""
        scores = self.equations.scores(self.coords) if self.scores is None else self.scores
        return np.asarray(np.linalg.solve(self.totals.information, scores.T).T)

    @property
    def clusters(self) -> Clusters:
        return self.equations.clusters


class Covariance(ABC):
    """An estimator of the covariance of the parameters."""

    #: Whether it comes from the clusters' residuals, and so needs many clusters.
    robust = True
    #: Whether it corrects for having few.
    corrected = True

    def check(self, n_clusters: int, n_params: int) -> None:  # noqa: B027
        """Refuse, before the fit, a model for which the estimator does not exist."""

    @abstractmethod
    def steps(self, at: CovarianceInputs) -> FloatArray:
        """Each cluster's (clusters, p) share of the error in the estimate.

        Their sum of squares is the covariance, or the part of it that the residuals give.
        Those of a table are as `Clusters.sqrt_weighted` gives them.
        """

    def from_steps(self, steps: FloatArray, at: CovarianceInputs) -> FloatArray:
        """The covariance, given its own `steps` or those of a survey's units."""
        return steps.T @ steps

    def compute(self, at: CovarianceInputs) -> FloatArray:
        """The (p, p) covariance."""
        return self.from_steps(self.steps(at), at)


class Naive(Covariance):
    """The inverse information, which is right only if the association is."""

    robust = False

    def steps(self, at: CovarianceInputs) -> FloatArray:
        return np.zeros((at.equations.clusters.count, len(at.coords)))

    def compute(self, at: CovarianceInputs) -> FloatArray:
        return np.asarray(np.linalg.inv(at.totals.information)) * at.scale


class Robust(Covariance):
    """The sandwich."""

    corrected = False

    def steps(self, at: CovarianceInputs) -> FloatArray:
        return at.clusters.sqrt_weighted(at.plain_steps())

    def compute(self, at: CovarianceInputs) -> FloatArray:
        return sandwich(at.totals.information, at.totals.meat)


class DfAdjusted(Robust):
    """The sandwich times K / (K - p), for K clusters."""

    corrected = True

    def check(self, n_clusters: int, n_params: int) -> None:
        cluster_df(n_clusters, n_params)

    @staticmethod
    def _factor(at: CovarianceInputs) -> float:
        count = at.clusters.n_copies
        return count / cluster_df(count, at.equations.n_counted)

    def steps(self, at: CovarianceInputs) -> FloatArray:
        return super().steps(at) * self._factor(at) ** 0.5

    def compute(self, at: CovarianceInputs) -> FloatArray:
        return super().compute(at) * self._factor(at)


class BiasReduced(Covariance):
    """Mancl and DeRouen's: the sum of squares of the steps that delete each cluster."""

    _centred = False

    def steps(self, at: CovarianceInputs) -> FloatArray:
        steps = cluster_deletions(at.equations, at.coords, at.totals.information)
        if (lone := at.clusters.among_counted(at.effective_df.lone)).size:
            root = inverse_root(at.totals.information)
            steps[lone] = corrected_steps(at.equations, at.coords, root, 1, lone)[lone]
        if np.isnan(steps).any():
            raise ValueError(_NO_DELETION)
        return at.clusters.sqrt_weighted(steps, self._centred)


class Jackknife(BiasReduced):
    """The same sum, about the mean step."""

    _centred = True

    def steps(self, at: CovarianceInputs) -> FloatArray:
        if at.effective_df.lone.size:
            raise ValueError(_NO_DELETION)
        return super().steps(at)


class KauermannCarroll(Covariance):
    """The sandwich of scores corrected for leverage: unbiased under the working model."""

    def steps(self, at: CovarianceInputs) -> FloatArray:
        root = inverse_root(at.totals.information)
        return at.clusters.sqrt_weighted(
            corrected_steps(at.equations, at.coords, root, 0.5)
        )


class Floored(KauermannCarroll):
    """Kauermann and Carroll's, raised to the model-based variance where it is less.

    The residuals of a separated term are all near zero, and so is its sandwich.
    """

    def from_steps(self, steps: FloatArray, at: CovarianceInputs) -> FloatArray:
        information = at.totals.information
        root = inverse_root(information)
        steps, judged = steps @ information @ root, np.eye(len(root))
        if uncounted := len(root) - at.equations.n_counted:
            # The sandwich is singular in a long scale's cut points, which are taken as one.
            cuts, others = np.split(at.equations.coordinates.basis, [uncounted + 1])
            judged = row_space(np.vstack([cuts.sum(axis=0), others]) @ root)
        values, vectors = np.linalg.eigh(judged @ steps.T @ steps @ judged.T)
        lacking = (
            vectors.T @ judged * np.sqrt(np.maximum(at.dispersion - values, 0))[:, None]
        )
        raised = np.vstack([steps, lacking]) @ root.T
        return np.asarray(raised.T @ raised)


class Bootstrap(Covariance):
    """The spread of the fits to resamples of the clusters."""

    corrected = False

    def steps(self, at: CovarianceInputs) -> FloatArray:
        if at.deviations is None:
            raise ValueError(
                "The bootstrap covariance comes from fits to resamples, which these "
                'results do not have. Fit a multinomial model with cov_type="bootstrap".'
            )
        return at.deviations


class Morel(Covariance):
    """Morel, Bokossa and Neerchal's: the sandwich plus some of the model-based matrix."""

    def check(self, n_clusters: int, n_params: int) -> None:
        cluster_df(n_clusters, n_params)

    def steps(self, at: CovarianceInputs) -> FloatArray:
        nobs, count = at.clusters.n_responses, at.clusters.n_copies
        size = at.equations.n_counted
        factor = (nobs - 1) / (nobs - size) * count / (count - 1)
        # Their mean is not zero after one step, or at a solution of adjusted equations.
        return np.asarray(
            at.clusters.sqrt_weighted(at.plain_steps(), centred=True) * np.sqrt(factor)
        )

    def compute(self, at: CovarianceInputs) -> FloatArray:
        robust, information = super().compute(at), at.totals.information
        size, counted = len(robust), at.equations.n_counted
        share = min(0.5, counted / cluster_df(at.clusters.n_copies, counted))
        design_effect = max(at.dispersion, np.trace(information @ robust) / size)
        return np.asarray(robust + share * design_effect * np.linalg.inv(information))


COVARIANCES: dict[str, Covariance] = {
    "robust": Robust(),
    "naive": Naive(),
    "bias_reduced": BiasReduced(),
    "df_adjusted": DfAdjusted(),
    "jackknife": Jackknife(),
    "kauermann_carroll": KauermannCarroll(),
    "morel": Morel(),
    "floored": Floored(),
    "bootstrap": Bootstrap(),
}
