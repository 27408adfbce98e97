"""The one seam through which dropout weights or a survey design reach a fit."""

from collections.abc import Sequence

import pandas as pd

from .._core.clusters import Clusters
from .._core.covariance.effective_df import EffectiveDF, find_effective_df
from .._core.covariance.estimators import COVARIANCES, CovarianceInputs
from .._core.covariance.sampling_units import Strata
from .._core.equations.blocks import Equations, Totals
from .._core.equations.multinomial import Regression
from .._messages import one_of
from .._notes import Note
from .._support.features import Feature, Features, require, supports
from .._typing import FloatArray, IntArray, State
from .fit_state import FitState
from .resampling import Resampling


def _feature_of(kind: str) -> Feature:
    return Feature.__members__.get(kind.upper(), Feature.OTHER_COVARIANCE)


class SamplingScheme:
    """How the rows came to be observed: here, as independent clusters with no gaps to mend.

    ``_dropout`` and ``_survey`` have the subclasses. One that only changes the variance of
    a total overrides `design_scores` and `adjusted`. One under which the model is fitted
    again has a `resampling`, and finds the outcome in ``at.deviations``.
    """

    #: What the support table knows this scheme by.
    features: Features = frozenset()
    #: Whether the fit has estimated weights, which most measures would take as known.
    estimated = False
    #: Whether an average over everyone enrolled can have clusters with no response.
    counts_unseen_clusters = True
    #: Labels for the units that were sampled, if those are not the clusters.
    labels: pd.Index | None = None
    #: Other weights, under each of which the model is fitted again.
    resampling: Resampling | None = None

    @property
    def strata(self) -> Strata | None:
        """The strata of the units that `sampled` gives."""
        return None

    @property
    def weighting(self) -> "SamplingScheme":
        """The part of the scheme that weights the rows, without any replicates."""
        return self

    def reweighted(self, weights: FloatArray) -> "SamplingScheme":
        """The `weighting`, with whatever it estimates estimated again under row weights."""
        return self

    @property
    def df(self) -> float | None:
        """The degrees of freedom that tests have by default, if they are not normal."""
        return None

    def by_sampling_unit(
        self, equations: Equations, coords: FloatArray, totals: Totals
    ) -> tuple[Equations, Totals]:
        """The same, with the units that were sampled for their clusters."""
        return equations, totals

    def effective_df(
        self,
        equations: Equations,
        coords: FloatArray,
        totals: Totals,
        bases: Sequence[list[int]] = (),
    ) -> EffectiveDF:
        """How many of the units that were sampled stand behind each standard error."""
        own, own_totals = equations, totals
        if reduced := equations.reduced():
            own, own_totals = reduced[0], reduced[0].totals(coords)
        units, over_units = self.by_sampling_unit(own, coords, own_totals)
        found = find_effective_df(units, coords, over_units, self.residual_weights, bases)
        return found.lifted(reduced[1], totals.information) if reduced else found

    def identity(self) -> list[FloatArray | IntArray]:
        """What nested models must share."""
        return []

    def definition(self) -> dict[str, object]:
        """What the fits to several imputations must share."""
        return {
            "dropout weights": self.estimated,
            "survey design": Feature.DESIGN in self.features,
            "replicate weights": Feature.REPLICATES in self.features,
        }

    def n_units(self, n_clusters: int) -> int:
        """How many units were sampled."""
        return n_clusters

    def independent_units(self, n_clusters: int) -> int:
        """How many independent clusters would give a sandwich as stable as this one."""
        return n_clusters if self.df is None else int(self.df) + 1

    @property
    def covariances(self) -> list[str]:
        """The covariances that are valid."""
        return [kind for kind in COVARIANCES if supports(self.features, _feature_of(kind))]

    def check_covariance(self, kind: str, option: str = "cov_type") -> None:
        wanted = _feature_of(one_of(option, kind, COVARIANCES))
        require(self.features, wanted, called=f"the {kind} covariance")

    def covariance(self, kind: str, at: CovarianceInputs) -> FloatArray:
        """A covariance that allows for the weights."""
        self.check_covariance(kind)
        return COVARIANCES[kind].compute(self.adjusted(at))

    def steps(self, kind: str, at: CovarianceInputs) -> FloatArray:
        """The `Covariance.steps`, in the rows that `design_scores` gives."""
        return COVARIANCES[kind].steps(self.adjusted(at))

    def adjusted(self, at: CovarianceInputs) -> CovarianceInputs:
        """The totals and scores whose sandwich allows for the weights."""
        return at

    def design_scores(self, sums: FloatArray) -> FloatArray:
        """The influence of (clusters, k) sums, in the rows of the `adjusted` scores."""
        return sums

    @property
    def residual_weights(self) -> FloatArray | None:
        """Weights that multiply the residuals alone: zero in the rows after dropout."""
        return None

    def clusters(self, observed: Clusters) -> Clusters:
        """The layout of the rows of the equations."""
        return observed

    def regression(self, observed: Regression) -> Regression:
        """A multinomial regression on the rows of the equations."""
        return observed

    def population_weights(self, weights: FloatArray | None) -> FloatArray | None:
        """Weights under which the observed rows stand for the population."""
        return weights

    def for_columns(self, columns: list[int]) -> "SamplingScheme":
        """The same weights, for a model with some of the design's columns."""
        return self

    def for_rows(self, rows: IntArray) -> "SamplingScheme":
        """The same, for other rows of the same clusters. Each is like one of ``rows``."""
        return self

    def without_data(self) -> "SamplingScheme":
        return self

    def state(self) -> State | None:
        """Plain values for a model's pickle, if the scheme is saved by itself."""
        return None

    def check(self, state: FitState, names: Sequence[str]) -> list[Note]:
        """Return notes on weights or a design that may spoil a fit of these parameters."""
        return []

    def summary_lines(self) -> list[str]:
        """Return lines that describe the scheme in a summary."""
        return []
