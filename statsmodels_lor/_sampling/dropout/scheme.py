"""Dropout weights, as a fit uses them."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from ..._core.clusters import Clusters
from ..._core.covariance.estimators import CovarianceInputs
from ..._core.equations.multinomial import Regression
from ..._core.stacks import tail_sums
from ..._fit.resampling import FailedRefit
from ..._fit.sampling_scheme import SamplingScheme
from ..._messages import undiscarded, warn
from ..._support.features import Feature, features
from ..._typing import FloatArray
from .dropout_model import LEAST_CHANCE, DropoutResults, PlannedRows
from .inverse_probability import allow_for_weights, dropout_weights

# A weight this many times the mean is extreme.
_EXTREME = 10.0


class DropoutScheme(SamplingScheme):
    """The inner interface of `DropoutResults`."""

    estimated, counts_unseen_clusters = True, False

    def __init__(self, results: DropoutResults) -> None:
        self.results = results
        self.features = features(Feature.DROPOUT, capped_weights=results.n_capped)

    @property
    def planned(self) -> PlannedRows:
        return undiscarded(self.results._planned)

    def adjusted(self, at: CovarianceInputs) -> CovarianceInputs:
        planned = self.planned
        weights = planned.residual_weights if planned.weighted_bread else None
        return allow_for_weights(at, planned.scores, weights, planned.gains)

    def allowed_for(self, sums: FloatArray) -> FloatArray:
        return sums - self.planned.scores @ (self.planned.scores.T @ sums)

    @property
    def residual_weights(self) -> FloatArray | None:
        return self.planned.residual_weights

    def clusters(self, observed: Clusters) -> Clusters:
        return self.planned.clusters

    def regression(self, observed: Regression) -> Regression:
        planned, clusters = self.planned, observed.clusters

        def times(own: FloatArray | None, given: FloatArray | None) -> FloatArray | None:
            """Weights of the planned rows, and those that their clusters were given."""
            if given is None:
                return own
            means = np.bincount(clusters.cluster, given) / clusters.sizes
            return np.asarray(means[planned.cluster] * (1 if own is None else own))

        return replace(
            observed,
            exog=planned.exog,
            codes=observed.codes[planned.source],
            clusters=planned.clusters,
            offset=planned.offset,
            weights=times(planned.weights, observed.weights),
            residual_weights=times(planned.residual_weights, observed.residual_weights),
        )

    def reweighted(self, weights: FloatArray) -> "DropoutScheme":
        model, planned, other = self.results._staying, self.planned, copy.copy(self.results)
        if model is None:
            raise ValueError(
                "This model was saved without the terms of its model for dropout. Build it "
                "again from the data."
            )
        sampled = np.zeros(len(model.observed))
        sampled[model.cells // model.observed.shape[1]] = weights
        staying = model.fitted(sampled)[0].staying()
        staying[sampled == 0] = 0.5  # Whatever it is, it does not count.
        if staying.min() < LEAST_CHANCE:
            raise FailedRefit(
                "some clusters have no chance of staying", "Simplify the dropout model."
            )
        found = dropout_weights(staying, model.observed, other.level == "clusters")
        found = np.minimum(found, model.max_weight).ravel()
        other.weights = pd.Series(found[model.cells])
        if planned.residual_weights is None:
            other._planned = replace(planned, weights=found[model.cells])
        else:
            other._planned = replace(planned, residual_weights=found)
        return DropoutScheme(other)

    def representing(self, weights: FloatArray | None) -> FloatArray:
        occasion, own = self.planned.occasion, np.asarray(self.results.weights)
        own = own if weights is None else own * weights
        if self.results.level == "observations":
            return own
        # Each pattern stands for everyone, and has the occasions up to its last.
        seen = (self.results.patterns.to_numpy() > 0).astype(float)
        return own / tail_sums(seen)[occasion]

    def for_columns(self, columns: list[int]) -> "DropoutScheme":
        other = copy.copy(self.results)
        other._planned = replace(self.planned, exog=self.planned.exog[:, columns])
        return DropoutScheme(other)

    def without_data(self) -> "DropoutScheme":
        other = copy.copy(self.results)
        other.weights = other._planned = other._staying = None
        return DropoutScheme(other)

    def warn(self) -> None:
        greatest, mean = self.results.spread[["max", "mean"]]
        if greatest > _EXTREME * mean:
            warn(
                f"The dropout weights are extreme: the greatest is {greatest:.1f} and the "
                f"mean {mean:.1f}, so a few responses dominate the fit. Simplify the "
                "dropout model, or cap them with max_weight=.",
                EstimationWarning,
            )

    def notes(self) -> list[str]:
        return [self.results.summary()]


def scheme_of(dropout: DropoutResults | None) -> SamplingScheme:
    """The weighting of a model with this ``dropout`` attribute."""
    return SamplingScheme() if dropout is None else DropoutScheme(dropout)


def dropout_of(sampling: SamplingScheme) -> DropoutResults | None:
    """The inverse of `scheme_of`."""
    weighting = sampling.weighting
    return weighting.results if isinstance(weighting, DropoutScheme) else None
