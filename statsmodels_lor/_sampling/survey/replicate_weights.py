"""Replicate weights, supplied or built by the jackknife, as a fit uses them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._core.clusters import Clusters
from ..._core.covariance.estimators import COVARIANCES, CovarianceInputs
from ..._core.equations.blocks import Equations, Totals
from ..._core.equations.multinomial import Regression
from ..._fit.fit_state import FitState
from ..._fit.resampling import Resampling
from ..._fit.sampling_scheme import SamplingScheme
from ..._messages import listing, undiscarded, warn
from ..._support.features import Feature
from ..._typing import FloatArray, IntArray, State
from .linearisation import SurveyScheme

# Of a coefficient's variance, so much may come from the replicates' mean being elsewhere,
# or as much as so many of the replicates give.
_OFF_CENTRE, _OFF_CENTRE_REPLICATES = 0.3, 16


@dataclass(frozen=True)
class SuppliedReplicates(Resampling):
    """The (replicates, rows) weights of a survey's file, over its full weights."""

    ratios: FloatArray
    names: list[str]
    factors: FloatArray
    mse: bool

    def multipliers(self, index: int) -> FloatArray:
        return np.asarray(self.ratios[index])

    def name(self, index: int) -> str:
        return f"the replicate {self.names[index]}"


@dataclass(frozen=True)
class JackknifeReplicates(Resampling):
    """Each replicate omits one unit, and gives its weight to the rest of its stratum.

    ``unit`` is that of each row, and ``stratum`` and ``names`` are those of each unit.
    """

    unit: IntArray
    stratum: IntArray
    names: list[str]
    factors: FloatArray
    mse: bool

    def multipliers(self, index: int) -> FloatArray:
        alike = self.stratum == self.stratum[index]
        by_unit = np.where(alike, alike.sum() / (alike.sum() - 1), 1.0)
        by_unit[index] = 0
        return np.asarray(by_unit[self.unit])

    def name(self, index: int) -> str:
        return f"the replicate that omits unit {self.names[index]}"

    def rank(self) -> int:
        """That of the matrix of the replicates' weights.

        A stratum gives a dimension for each unit with rows, less one if all have rows.
        The full weights add one, unless those already span them.
        """
        counts, varies = np.bincount(self.stratum), np.bincount(self.stratum) > 1
        used = np.bincount(self.stratum[np.unique(self.unit)], minlength=len(counts))
        complete = used == counts
        return int(np.sum((used - complete)[varies]) + complete.any())


@dataclass(frozen=True)
class ReplicateScheme(SamplingScheme):
    """Replicates around the weighting of the rows, which may be one for dropout.

    ``cluster`` and ``weights`` are those of the rows. ``units`` is the design that a
    jackknife was built from. Those and the ``resampling`` are None after ``remove_data``.
    """

    resampling: SuppliedReplicates | JackknifeReplicates | None = field()
    cluster: IntArray | None
    weights: FloatArray | None
    design_df: int
    description: str
    units: SurveyScheme | None = None
    inner: SamplingScheme = field(default_factory=SamplingScheme)

    counts_unseen_clusters = False

    def __post_init__(self) -> None:
        features = self.inner.features | {Feature.DESIGN, Feature.REPLICATES}
        labels = None if self.units is None else self.units.labels
        vars(self).update(features=features, estimated=self.inner.estimated, labels=labels)

    @property
    def df(self) -> float:
        return float(self.design_df)

    # The variance.

    def steps(self, kind: str, at: CovarianceInputs) -> FloatArray:
        return undiscarded(at.deviations)

    def covariance(self, kind: str, at: CovarianceInputs) -> FloatArray:
        self.check_covariance(kind)
        return COVARIANCES[kind].from_steps(self.steps(kind, at), at)

    def allowed_for(self, sums: FloatArray) -> FloatArray:
        """How far each replicate's weights move the total of some (clusters, k) sums."""
        resampling, cluster = undiscarded(self.resampling), undiscarded(self.cluster)
        weights = np.ones(len(cluster)) if self.weights is None else self.weights
        shares = weights / np.bincount(cluster, weights)[cluster]
        totals = np.full((len(resampling.factors), sums.shape[1]), np.nan)
        for index in np.flatnonzero(resampling.factors > 0).tolist():
            totals[index] = (
                np.bincount(cluster, shares * resampling.multipliers(index)) @ sums
            )
        return resampling.deviations(totals, sums.sum(axis=0), resampling.factors > 0)

    def adjusted(self, at: CovarianceInputs) -> CovarianceInputs:
        return at.with_scores(self.allowed_for(at.equations.scores(at.coords)))

    def sampled(
        self, equations: Equations, coords: FloatArray, totals: Totals
    ) -> tuple[Equations, Totals]:
        if self.units is None:
            return equations, totals
        return self.units.sampled(equations, coords, totals)

    def check_refits(self, state: FitState, names: Sequence[str]) -> list[str]:
        """Replicates that belong to other full weights lie to one side of the estimate."""
        resampling, basis = undiscarded(self.resampling), state.coordinates.basis
        if not isinstance(resampling, SuppliedReplicates):
            return []
        used = resampling.factors > 0
        moves = (undiscarded(state.refits)[used] - state.coords) @ basis.T
        allowed = max(_OFF_CENTRE, _OFF_CENTRE_REPLICATES / used.sum())
        off = moves.mean(axis=0) ** 2 > allowed * (moves**2).mean(axis=0) + 1e-20
        if not off.any():
            return []
        named = listing([name for name, is_off in zip(names, off, strict=True) if is_off])
        caution = (
            f"The replicates' estimates of {named} lie to one side of the full sample's, "
            "so the standard errors are wrong. Check "
            "that weights= is the full-sample weight that belongs to these replicates, and "
            "that they are whole weights, not multipliers. Too few responses in some level "
            "can also cause this."
        )
        warn(caution, ValueWarning)
        return [caution]

    def identity(self) -> list[FloatArray | IntArray]:
        resampling = undiscarded(self.resampling)
        sums = np.arange(1.0, undiscarded(self.cluster).max() + 2)[:, None] ** -0.5
        moves = self.allowed_for(sums) / sums.sum()
        return [resampling.factors, moves.round(9)]

    # The weighting of the rows.

    @property
    def weighting(self) -> SamplingScheme:
        return self.inner

    def reweighted(self, weights: FloatArray) -> SamplingScheme:
        return self.inner.reweighted(weights)

    @property
    def residual_weights(self) -> FloatArray | None:
        return self.inner.residual_weights

    def clusters(self, observed: Clusters) -> Clusters:
        return self.inner.clusters(observed)

    def regression(self, observed: Regression) -> Regression:
        return self.inner.regression(observed)

    def representing(self, weights: FloatArray | None) -> FloatArray | None:
        return self.inner.representing(weights)

    def for_columns(self, columns: list[int]) -> "ReplicateScheme":
        return replace(self, inner=self.inner.for_columns(columns))

    def for_rows(self, rows: IntArray) -> "ReplicateScheme":
        replicates, weights = undiscarded(self.resampling), self.weights
        if isinstance(replicates, SuppliedReplicates):
            replicates = replace(replicates, ratios=replicates.ratios[:, rows])
        else:
            replicates = replace(replicates, unit=replicates.unit[rows])
        cluster, weights = (
            undiscarded(self.cluster)[rows],
            None if weights is None else weights[rows],
        )
        return replace(self, resampling=replicates, cluster=cluster, weights=weights)

    def warn(self) -> None:
        self.inner.warn()
        if self.units is not None:
            self.units.warn()

    def notes(self) -> list[str]:
        design = [] if self.units is None else self.units.notes()
        return [*design, self.description, *self.inner.notes()]

    # Storage.

    def without_data(self) -> "ReplicateScheme":
        units = self.units and self.units.without_data()
        words = self.design_df, self.description
        return ReplicateScheme(None, None, None, *words, units, self.inner.without_data())

    def state(self) -> State:
        return {
            "replicates": self.resampling and vars(self.resampling),
            "rows": (self.cluster, self.weights),
            "words": (self.design_df, self.description),
            "units": self.units and self.units.state(),
        }


def survey_from_state(state: State, inner: SamplingScheme) -> SamplingScheme:
    """The scheme of a saved design, around the saved weighting of the rows."""
    if "replicates" not in state:
        return SurveyScheme.from_state(state)
    saved = state["replicates"]
    kind: Any = SuppliedReplicates if saved and "ratios" in saved else JackknifeReplicates
    (cluster, weights), (df, description) = state["rows"], state["words"]
    units = state["units"] and SurveyScheme.from_state(state["units"])
    return ReplicateScheme(
        saved and kind(**saved), cluster, weights, df, description, units, inner
    )
