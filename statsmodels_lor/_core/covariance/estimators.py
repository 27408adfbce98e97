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
    """What a covariance needs: the equations at a solution, and totals at unit scale."""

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
    #: ``A^-1 I``, if the covariance is to use the observed information A.
    to_observed: FloatArray | None = None

    @property
    def dispersion(self) -> float:
        """The factor of the inverse information, if the weights are sampling weights."""
        return self.scale * self.equations.weight_unit(self.estimated_scale)

    def with_scores(self, scores: FloatArray) -> "CovarianceInputs":
        """Return a copy whose sandwich has its meat made from these (units, p) scores."""
        totals = replace(self.totals, meat=scores.T @ scores)
        return self._replace(totals=totals, scores=scores)

    def plain_steps(self) -> FloatArray:
        """Return the (clusters, p) ``I^-1 U_i``, whose squares sum to the sandwich."""
        scores = self.equations.scores(self.coords) if self.scores is None else self.scores
        return np.asarray(np.linalg.solve(self.totals.information, scores.T).T)

    @property
    def clusters(self) -> Clusters:
        return self.equations.clusters


class Covariance(ABC):
    """An estimator of the covariance of the parameters."""

    #: Whether it comes from the clusters' residuals, and so needs many clusters.
    robust = True
    #: Whether it corrects for having few clusters.
    corrected = True

    def check(self, n_clusters: int, n_params: int) -> None:  # noqa: B027
        """Refuse, before the fit, a model for which the estimator does not exist."""

    @abstractmethod
    def steps(self, inputs: CovarianceInputs) -> FloatArray:
        """Return each cluster's share of the error in the estimate, as (clusters, p).

        Their sum of squares is the covariance, or the part of it that the residuals give.
        The steps of counted clusters are multiplied by ``sqrt(copies)``.
        """

    def from_steps(self, steps: FloatArray, inputs: CovarianceInputs) -> FloatArray:
        """Return the covariance, given its `steps` or those of a survey's units."""
        return steps.T @ steps

    def compute(self, inputs: CovarianceInputs) -> FloatArray:
        """Return the (p, p) covariance, in solver coordinates."""
        return self.from_steps(self.steps(inputs), inputs)

    def observed(self, covariance: FloatArray, to_observed: FloatArray) -> FloatArray:
        """Convert a covariance from the expected information to the observed one."""
        return to_observed @ covariance @ to_observed.T


class Naive(Covariance):
    """The inverse information, which is right only if the association is."""

    robust = False

    def steps(self, inputs: CovarianceInputs) -> FloatArray:
        return np.zeros((inputs.equations.clusters.count, len(inputs.coords)))

    def compute(self, inputs: CovarianceInputs) -> FloatArray:
        return np.asarray(np.linalg.inv(inputs.totals.information)) * inputs.scale

    def observed(self, covariance: FloatArray, to_observed: FloatArray) -> FloatArray:
        inverse = to_observed @ covariance
        return (inverse + inverse.T) / 2


class Robust(Covariance):
    """Liang and Zeger's sandwich, with no small-sample correction."""

    corrected = False

    def steps(self, inputs: CovarianceInputs) -> FloatArray:
        return inputs.clusters.sqrt_weighted(inputs.plain_steps())

    def compute(self, inputs: CovarianceInputs) -> FloatArray:
        return sandwich(inputs.totals.information, inputs.totals.meat)


class DfAdjusted(Robust):
    """The sandwich times K / (K - p), for K clusters."""

    corrected = True

    def check(self, n_clusters: int, n_params: int) -> None:
        cluster_df(n_clusters, n_params)

    @staticmethod
    def _factor(inputs: CovarianceInputs) -> float:
        """Return K / (K - p), for K clusters and p parameters."""
        count = inputs.clusters.n_copies
        return count / cluster_df(count, inputs.equations.n_counted)

    def steps(self, inputs: CovarianceInputs) -> FloatArray:
        return super().steps(inputs) * self._factor(inputs) ** 0.5

    def compute(self, inputs: CovarianceInputs) -> FloatArray:
        return super().compute(inputs) * self._factor(inputs)


class BiasReduced(Covariance):
    """Mancl and DeRouen's covariance: the sum of squares of one-step cluster deletions."""

    _centred = False

    def steps(self, inputs: CovarianceInputs) -> FloatArray:
        steps = cluster_deletions(
            inputs.equations, inputs.coords, inputs.totals.information
        )
        if (lone := inputs.clusters.among_counted(inputs.effective_df.lone)).size:
            root = inverse_root(inputs.totals.information)
            steps[lone] = corrected_steps(inputs.equations, inputs.coords, root, 1, lone)[
                lone
            ]
        if np.isnan(steps).any():
            raise ValueError(_NO_DELETION)
        return inputs.clusters.sqrt_weighted(steps, self._centred)


class Jackknife(BiasReduced):
    """The one-step jackknife: the sum of squares of cluster deletions about their mean."""

    _centred = True

    def steps(self, inputs: CovarianceInputs) -> FloatArray:
        if inputs.effective_df.lone.size:
            raise ValueError(_NO_DELETION)
        return super().steps(inputs)


class KauermannCarroll(Covariance):
    """The sandwich of scores corrected for leverage: unbiased under the working model."""

    def steps(self, inputs: CovarianceInputs) -> FloatArray:
        root = inverse_root(inputs.totals.information)
        return inputs.clusters.sqrt_weighted(
            corrected_steps(inputs.equations, inputs.coords, root, 0.5)
        )


class Floored(KauermannCarroll):
    """Kauermann and Carroll's covariance, raised to the model-based one where less.

    The residuals of a separated term are all near zero, and so is its sandwich.
    """

    def from_steps(self, steps: FloatArray, inputs: CovarianceInputs) -> FloatArray:
        information = inputs.totals.information
        root = inverse_root(information)
        steps, directions = steps @ information @ root, np.eye(len(root))
        if uncounted := len(root) - inputs.equations.n_counted:
            # The sandwich is singular in many cut points, so neighbours are taken together.
            n_cuts = inputs.equations.n_cut_points
            cuts, covariates = np.split(inputs.equations.coordinates.basis, [n_cuts])
            merged = [band.sum(axis=0) for band in np.array_split(cuts, n_cuts - uncounted)]
            directions = row_space(np.vstack([*merged, covariates]) @ root)
        values, vectors = np.linalg.eigh(directions @ steps.T @ steps @ directions.T)
        lacking = (
            vectors.T
            @ directions
            * np.sqrt(np.maximum(inputs.dispersion - values, 0))[:, None]
        )
        raised = np.vstack([steps, lacking]) @ root.T
        return np.asarray(raised.T @ raised)


class Bootstrap(Covariance):
    """The covariance of the estimates from resamples of the clusters."""

    corrected = False

    def steps(self, inputs: CovarianceInputs) -> FloatArray:
        if inputs.deviations is None:
            raise ValueError(
                "The bootstrap covariance comes from fits to resamples, which these "
                'results do not have. Fit a multinomial model with cov_type="bootstrap".'
            )
        return inputs.deviations


class Morel(Covariance):
    """Morel, Bokossa and Neerchal's sandwich plus part of the model-based covariance."""

    def check(self, n_clusters: int, n_params: int) -> None:
        cluster_df(n_clusters, n_params)

    def steps(self, inputs: CovarianceInputs) -> FloatArray:
        nobs, count = inputs.clusters.n_responses, inputs.clusters.n_copies
        size = inputs.equations.n_counted
        factor = (nobs - 1) / (nobs - size) * count / (count - 1)
        # Their mean is not zero after one step, or at a solution of adjusted equations.
        return np.asarray(
            inputs.clusters.sqrt_weighted(inputs.plain_steps(), centred=True)
            * np.sqrt(factor)
        )

    def compute(self, inputs: CovarianceInputs) -> FloatArray:
        robust, information = super().compute(inputs), inputs.totals.information
        size, counted = len(robust), inputs.equations.n_counted
        share = min(0.5, counted / cluster_df(inputs.clusters.n_copies, counted))
        design_effect = max(inputs.dispersion, np.trace(information @ robust) / size)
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
