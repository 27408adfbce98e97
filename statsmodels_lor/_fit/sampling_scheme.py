"""The interface through which dropout weights or a survey design reach a fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.clusters import Clusters
from .._core.covariance.effective_df import EffectiveDF, find_effective_df
from .._core.covariance.estimators import COVARIANCES, CovarianceInputs
from .._core.covariance.rao_scott import RaoScott
from .._core.covariance.sampling_units import Strata
from .._core.covariance.satterthwaite import Satterthwaite
from .._core.covariance.two_way import ContrastDF
from .._core.equations.blocks import Equations, Totals
from .._core.equations.multinomial import Regression
from .._messages import one_of
from .._notes import Note
from .._support.features import Feature, Features, require, supports
from .._typing import FloatArray, IntArray, State
from .fit_state import FitState
from .resampling import Resampling


def _feature_of(kind: str) -> Feature:
    """Return the `Feature` under which support for a kind of covariance is listed."""
    return Feature.__members__.get(kind.upper(), Feature.OTHER_COVARIANCE)


class SamplingScheme:
    """How the rows came to be observed. This base class is for independent clusters.

    The subclasses are in ``_sampling``. One that only changes the variance of a total
    overrides `design_scores` and `adjusted`. One under which the model is fitted again has
    a `resampling`, and finds the outcome in `CovarianceInputs.deviations`.
    """

    #: The scheme's features, by which unsupported combinations are refused.
    features: Features = frozenset()
    #: Whether the weights were estimated, as by a dropout model.
    estimated = False
    #: Whether an average over everyone enrolled can have clusters with no response.
    counts_unseen_clusters = True
    #: Labels for the units that were sampled, if those are not the clusters.
    labels: pd.Index | None = None
    #: Any replicate weights, under each set of which the model is fitted again.
    resampling: Resampling | None = None

    @property
    def strata(self) -> Strata | None:
        """The strata of the sampling units, or None without a design that has them."""
        return None

    @property
    def weighting(self) -> "SamplingScheme":
        """The part of the scheme that weights the rows, without any replicates."""
        return self

    def reweighted(self, weights: FloatArray) -> "SamplingScheme":
        """Return the `weighting`, with any dropout model refitted under row weights."""
        return self

    @property
    def df(self) -> float | None:
        """The default degrees of freedom of tests, or None for normal tests."""
        return None

    def by_sampling_unit(
        self, equations: Equations, coords: FloatArray, totals: Totals
    ) -> tuple[Equations, Totals]:
        """Return the equations and their totals, with sampling units as the clusters."""
        return equations, totals

    def effective_df(
        self,
        equations: Equations,
        coords: FloatArray,
        totals: Totals,
        bases: Sequence[list[int]] = (),
    ) -> EffectiveDF:
        """Return how many sampling units stand behind each standard error."""
        cheapest, cheapest_totals = equations, totals
        if reduced := equations.reduced():
            cheapest, cheapest_totals = reduced[0], reduced[0].totals(coords)
        units, unit_totals = self.by_sampling_unit(cheapest, coords, cheapest_totals)
        result = find_effective_df(units, coords, unit_totals, self.residual_weights, bases)
        return result.lifted(reduced[1], totals.information) if reduced else result

    def identity(self) -> list[FloatArray | IntArray]:
        """Return the arrays that must be equal for two models to be nested."""
        return []

    def definition(self) -> dict[str, object]:
        """Return the facts, by name, that fits must share for them to be pooled."""
        return {
            "dropout weights": self.estimated,
            "survey design": Feature.DESIGN in self.features,
            "replicate weights": Feature.REPLICATES in self.features,
            # Estimates saved by release 0.3.0 lack this key, so False is left as None.
            "crossed=": Feature.CROSSED in self.features or None,
        }

    def n_units(self, n_clusters: int) -> int:
        """Return the number of sampling units."""
        return n_clusters

    def independent_units(self, n_clusters: int) -> int:
        """Return how many independent clusters would give an equally stable sandwich."""
        return n_clusters if self.df is None else int(self.df) + 1

    @property
    def covariances(self) -> list[str]:
        """The kinds of covariance that are valid under this scheme."""
        return [kind for kind in COVARIANCES if supports(self.features, _feature_of(kind))]

    def check_covariance(self, kind: str, option: str = "cov_type") -> None:
        """Raise unless ``kind``, given as the argument ``option``, is valid here."""
        wanted = _feature_of(one_of(option, kind, COVARIANCES))
        require(self.features, wanted, called=f"the {kind} covariance")

    def uses_refits(self, kind: str) -> bool:
        """Return whether a kind of covariance comes from refits, and not a sandwich."""
        return kind == "bootstrap" or self.resampling is not None

    def to_observed(self, at: CovarianceInputs) -> FloatArray:
        """Return ``A^-1 I``, for the observed information A and the expected one I."""
        observed = at.equations.observed_information(at.coords)
        return np.asarray(np.linalg.solve(observed, at.totals.information))

    def covariance(self, kind: str, at: CovarianceInputs) -> FloatArray:
        """Return a (p, p) covariance in solver coordinates that allows for the scheme."""
        self.check_covariance(kind)
        matrix = self._expected_covariance(kind, at)
        if at.to_observed is None or self.uses_refits(kind):
            return matrix
        return COVARIANCES[kind].observed(matrix, at.to_observed)

    def steps(self, kind: str, at: CovarianceInputs) -> FloatArray:
        """Return the `Covariance.steps`, in the rows that `design_scores` gives."""
        steps = self._expected_steps(kind, at)
        if at.to_observed is None or self.uses_refits(kind):
            return steps
        return steps @ at.to_observed.T

    def rao_scott(self, at: CovarianceInputs, steps: FloatArray) -> RaoScott:
        """Return what Rao and Scott's test needs, given steps in the scheme's rows."""
        model_based = np.linalg.inv(at.totals.information).astype(float)
        return RaoScott(model_based, steps, copies=at.clusters.copies)

    def score_variance(self, at: CovarianceInputs) -> RaoScott:
        """Return the covariances of a scoring step, as a score test needs them."""
        steps = COVARIANCES["robust"].steps(self.adjusted(at))
        return self.rao_scott(
            at, steps if at.to_observed is None else steps @ at.to_observed.T
        )

    def contrast_df(self, kind: str, at: CovarianceInputs) -> ContrastDF:
        """Return what gives Satterthwaite's df of any contrast, under this covariance."""
        units = self.by_sampling_unit(at.equations, at.coords, at.totals)[0]
        plain = Satterthwaite.of(units, at.coords, at.totals.information, self.strata)
        root = plain.root if at.to_observed is None else at.to_observed @ plain.root
        return plain._replace(root=root)

    def covariance_notes(self, kind: str, at: CovarianceInputs) -> list[Note]:
        """Return notes on anything in a covariance that had to be mended."""
        return []

    def _expected_covariance(self, kind: str, at: CovarianceInputs) -> FloatArray:
        """Return the `covariance` around the expected information."""
        if Feature.DESIGN in self.features:
            return COVARIANCES[kind].from_steps(self._expected_steps(kind, at), at)
        return COVARIANCES[kind].compute(self.adjusted(at))

    def _expected_steps(self, kind: str, at: CovarianceInputs) -> FloatArray:
        """Return the `steps` around the expected information."""
        return COVARIANCES[kind].steps(self.adjusted(at))

    def adjusted(self, at: CovarianceInputs) -> CovarianceInputs:
        """Return inputs whose totals and scores give a sandwich valid for the scheme."""
        return at

    def design_scores(self, sums: FloatArray) -> FloatArray:
        """Map (clusters, k) sums to rows S such that ``S' S`` is their total's variance."""
        return sums

    @property
    def residual_weights(self) -> FloatArray | None:
        """Weights of the residuals alone, which are zero after dropout; or None."""
        return None

    def clusters(self, observed: Clusters) -> Clusters:
        """Return the clusters of the equations: under dropout, with missed visits too."""
        return observed

    def regression(self, observed: Regression) -> Regression:
        """Return the regression on the rows of `clusters`, with the scheme's weights."""
        return observed

    def population_weights(self, weights: FloatArray | None) -> FloatArray | None:
        """Return weights under which the observed rows stand for the population."""
        return weights

    def for_columns(self, columns: list[int]) -> "SamplingScheme":
        """Return the scheme for a model with only these columns of the design."""
        return self

    def for_rows(self, rows: IntArray) -> "SamplingScheme":
        """Return the scheme for new rows, of which row i is sampled as ``rows[i]`` was."""
        return self

    def without_data(self) -> "SamplingScheme":
        return self

    def state(self) -> State | None:
        """Return plain values for a model's pickle, or None if there is no design."""
        return None

    def check(self, state: FitState, names: Sequence[str]) -> list[Note]:
        """Return notes on weights or a design that may spoil a fit of these parameters."""
        return []

    def summary_lines(self) -> list[str]:
        """Return lines that describe the scheme in a summary."""
        return []
