"""A model for dropout: its description, its results, and the weights that a fit takes."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from ..._core.clusters import Clusters
from ..._core.covariance.estimators import CovarianceInputs
from ..._core.equations.multinomial import Regression
from ..._core.stacks import tail_sums
from ..._data import storage
from ..._data.formula import parse
from ..._fit.fit_state import FitState
from ..._fit.resampling import FailedRefit
from ..._fit.sampling_scheme import SamplingScheme
from ..._messages import between, checks_keywords, label, one_of, require_data
from ..._notes import Note, as_warning
from ..._support.features import Feature, features
from ..._typing import BoolArray, FloatArray, IntArray, State
from .inverse_probability import allow_for_weights, dropout_weights, fit_staying

#: A chance of staying below this is refused, since its inverse is no usable weight.
LEAST_CHANCE = 1e-6

# A weight this many times the mean is extreme.
_EXTREME_RATIO = 10.0


class Dropout:
    r"""A logistic model for staying in the study, to correct a fit for dropout.

    Pass it as ``dropout`` to `MultinomialLORGEE` or `WeightedGEE`. The weighted fit is
    consistent when dropout depends only on what was observed before it (missing at
    random) and this model is right.

    Parameters
    ----------
    formula : str
        The terms for the probability of being observed at an occasion, given a response
        at the one before. ``previous`` is that response, as in ``"C(time) + previous"``.
    level : {"observations", "clusters"}
        Weight each response by the inverse probability of staying that long, or each
        cluster by that of its whole pattern. The first is usually more efficient.
    max_weight : float, optional
        Cap the weights here, which trades some bias for variance.
    bread : {"expected", "weighted"}
        With observation weights, whether the sandwich's outer factor is
        :math:`\sum D' V^{-1} D` over all planned occasions, as in glmtoolbox, or
        :math:`\sum D' V^{-1} \Lambda D`, as in its paper. Both are consistent. Cluster
        weights are always in the outer factor, and so are weights of which some were
        capped, since those no longer average one.

    See Also
    --------
    DropoutResults : The fitted model for staying.
    WeightedGEE : The same weights for single responses.

    Notes
    -----
    The observation-weighted equations are :math:`\sum D' V^{-1} \Lambda (y - \mu) = 0`
    [1]_, with :math:`V` over all planned occasions. They need the covariates after
    dropout, which are filled in if they depend only on the cluster or the occasion.

    References
    ----------
    .. [1] Vanegas, L. H., Rondón, L. M. and Paula, G. A. (2023). Generalized estimating
       equations using the new R package glmtoolbox. The R Journal 15(2).

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> data = data[data["time"] <= 1 + data["id"] % 6]
    >>> dropout = lor.Dropout("previous + C(time)")
    >>> results = lor.ordinal_gee("y ~ time", "id", data, dropout=dropout).fit()
    >>> results.bse.round(2).tolist()
    [0.21, 0.17, 0.18, 0.2, 0.06]
    """

    @checks_keywords
    def __init__(
        self,
        formula: str,
        level: str = "observations",
        *,
        max_weight: float | None = None,
        bread: str = "expected",
    ) -> None:
        if parse(formula).lhs_termlist or not parse(formula).rhs_termlist:
            raise ValueError('Give the terms alone, as in Dropout("C(time) + previous").')
        self.formula = formula
        self.level = one_of("level", level, ["observations", "clusters"])
        self.max_weight = (
            max_weight if max_weight is None else between("max_weight", max_weight, 1)
        )
        self.bread = one_of("bread", bread, ["expected", "weighted"])

    def __repr__(self) -> str:
        return f"Dropout({self.formula!r}, level={self.level!r})"


@dataclass(frozen=True)
class PlannedRows:
    """The rows of the weighted equations, and what their sandwich needs.

    ``source`` is each row's position among the observed rows, or -1 after dropout.
    ``residual_weights`` is None when the weights act as ordinary ones on observed rows.
    ``gains`` is None unless some weights were capped; see `allow_for_weights`.
    """

    cluster: IntArray
    occasion: IntArray
    source: IntArray
    exog: FloatArray
    offset: FloatArray | None
    weights: FloatArray | None
    residual_weights: FloatArray | None
    scores: FloatArray
    weighted_bread: bool
    gains: FloatArray | None = None

    @property
    def clusters(self) -> Clusters:
        return Clusters(self.cluster, self.occasion)


@dataclass(frozen=True)
class StayingModel:
    """The logistic model for staying, with the data needed to fit it again.

    ``terms`` has a row for each cell of the (clusters, occasions) grid that follows a
    response. ``cells`` are the observed rows' places in that grid.
    """

    terms: FloatArray
    observed: BoolArray
    cells: IntArray
    params: FloatArray
    max_weight: float

    @property
    def at_risk(self) -> BoolArray:
        return np.column_stack([np.zeros(len(self.observed), bool), self.observed[:, :-1]])

    def staying(self) -> FloatArray:
        """Return the (clusters, occasions) chances of staying; one where not at risk."""
        chances = np.ones(self.observed.shape)
        chances[self.at_risk] = special.expit(self.terms @ self.params)
        return chances

    def fitted(self, weights: FloatArray) -> tuple["StayingModel", FloatArray]:
        """Refit with a weight for each cluster. Return the model and its information."""
        rows = np.nonzero(self.at_risk)
        params, information = fit_staying(
            self.terms, self.observed[rows], weights[rows[0]], self.params
        )
        return replace(self, params=params), information


class DropoutResults:
    """The fitted dropout model, which is ``results.dropout`` of a weighted fit.

    Attributes
    ----------
    params, bse : Series
        The coefficients for the log odds of staying, and their standard errors.
    patterns : Series
        The number of clusters by their last observed occasion.
    weights : Series or None
        The weight of each observed response; None after ``remove_data``.
    spread : Series
        The least, the quartiles and the greatest of the weights, and their mean.
    n_capped : int
        How many weights were capped.

    See Also
    --------
    Dropout : The description of the model.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> data = data[data["time"] <= 1 + data["id"] % 6]
    >>> model = lor.ordinal_gee("y ~ time", "id", data, dropout=lor.Dropout("1"))
    >>> model.fit().dropout.patterns.to_dict()
    {1: 33, 2: 34, 3: 34, 4: 99}
    """

    level: str
    params: pd.Series
    bse: pd.Series
    patterns: pd.Series
    weights: pd.Series | None
    spread: pd.Series
    n_capped: int
    _planned: PlannedRows | None
    _staying: StayingModel | None = None

    @property
    def notes(self) -> list[Note]:
        """A warning if the weights are extreme. The weighted fit lists it too."""
        greatest, mean = self.spread[["max", "mean"]]
        if not greatest > _EXTREME_RATIO * mean:
            return []
        message = (
            f"The dropout weights are extreme: the greatest is {greatest:.1f} and the mean "
            f"{mean:.1f}, so a few responses dominate the fit. Simplify the dropout model, "
            "or cap them with max_weight=."
        )
        return [as_warning("extreme_weights", message)]

    def summary(self) -> str:
        """Return the dropout model, the patterns and the spread of the weights, as text."""
        table = pd.DataFrame(
            {"coef": self.params, "std err": self.bse, "z": self.params / self.bse}
        )
        lines = table.to_string(float_format="{:.4f}".format).splitlines()
        patterns = ", ".join(
            f"{label(last)}: {count}" for last, count in self.patterns.items()
        )
        quantiles = ", ".join(f"{name} {value:.2f}" for name, value in self.spread.items())
        if self.n_capped:
            quantiles += f"; {self.n_capped} capped"
        return "\n".join(
            [
                f"Weighted for dropout by {self.level}. Log odds of staying:",
                *(f"  {line}" for line in lines),
                f"Clusters by last observed occasion: {patterns}",
                f"Weights: {quantiles}",
            ]
        )

    def __getstate__(self) -> State:
        values = vars(self).copy()
        planned, staying = values.pop("_planned"), values.pop("_staying", None)
        series = {k: v for k, v in values.items() if isinstance(v, pd.Series)}
        return storage.stamp(
            plain={k: v for k, v in values.items() if k not in series},
            series={k: (v.to_numpy(), storage.pack(v.index)) for k, v in series.items()},
            planned=planned and {k: v for k, v in vars(planned).items() if k != "gains"},
            gains=planned and planned.gains,
            staying=staying and vars(staying),
        )

    def __setstate__(self, state: State) -> None:
        vars(self).update(storage.current(state)["plain"])
        for name, (values, index) in state["series"].items():
            setattr(self, name, pd.Series(values, storage.unpack(index)))
        planned = state["planned"]
        if planned and self.n_capped:
            planned = planned | {"weighted_bread": True, "gains": state.get("gains")}
        self._planned = planned and PlannedRows(**planned)
        self._staying = StayingModel(**state["staying"]) if state.get("staying") else None


class DropoutScheme(SamplingScheme):
    """The sampling scheme through which `DropoutResults` weight a fit."""

    estimated = True
    counts_unseen_clusters = False

    def __init__(self, results: DropoutResults) -> None:
        self.results = results
        self.features = features(Feature.DROPOUT, capped_weights=results.n_capped)

    @property
    def planned(self) -> PlannedRows:
        return require_data(self.results._planned)

    def adjusted(self, at: CovarianceInputs) -> CovarianceInputs:
        planned = self.planned
        weights = planned.residual_weights if planned.weighted_bread else None
        return allow_for_weights(at, planned.scores, weights, planned.gains)

    def to_observed(self, at: CovarianceInputs) -> FloatArray:
        return super().to_observed(self.adjusted(at))

    def design_scores(self, sums: FloatArray) -> FloatArray:
        return sums - self.planned.scores @ (self.planned.scores.T @ sums)

    @property
    def residual_weights(self) -> FloatArray | None:
        return self.planned.residual_weights

    def clusters(self, observed: Clusters) -> Clusters:
        return self.planned.clusters

    def regression(self, observed: Regression) -> Regression:
        planned, clusters = self.planned, observed.clusters

        def combined(
            dropout: FloatArray | None, user: FloatArray | None
        ) -> FloatArray | None:
            """Multiply the dropout weights by each cluster's mean user weight."""
            if user is None:
                return dropout
            means = np.bincount(clusters.cluster, user) / clusters.sizes
            return np.asarray(means[planned.cluster] * (1 if dropout is None else dropout))

        return replace(
            observed,
            exog=planned.exog,
            codes=observed.codes[planned.source],
            clusters=planned.clusters,
            offset=planned.offset,
            weights=combined(planned.weights, observed.weights),
            residual_weights=combined(planned.residual_weights, observed.residual_weights),
        )

    def reweighted(self, weights: FloatArray) -> "DropoutScheme":
        model, planned, other = self.results._staying, self.planned, copy.copy(self.results)
        if model is None:
            raise ValueError(
                "This model was saved without the terms of its model for dropout. Build it "
                "again from the data."
            )
        cluster_weights = np.zeros(len(model.observed))
        cluster_weights[model.cells // model.observed.shape[1]] = weights
        staying = model.fitted(cluster_weights)[0].staying()
        staying[cluster_weights == 0] = 0.5  # Any chance will do at a weight of zero.
        if staying.min() < LEAST_CHANCE:
            raise FailedRefit(
                "some clusters have no chance of staying", "Simplify the dropout model."
            )
        grid_weights = dropout_weights(staying, model.observed, other.level == "clusters")
        grid_weights = np.minimum(grid_weights, model.max_weight).ravel()
        other.weights = pd.Series(grid_weights[model.cells])
        if planned.residual_weights is None:
            other._planned = replace(planned, weights=grid_weights[model.cells])
        else:
            other._planned = replace(planned, residual_weights=grid_weights)
        return DropoutScheme(other)

    def population_weights(self, weights: FloatArray | None) -> FloatArray:
        occasion, combined = self.planned.occasion, np.asarray(self.results.weights)
        combined = combined if weights is None else combined * weights
        if self.results.level == "observations":
            return combined
        # Each dropout pattern is weighted up to everyone, so divide by the number of
        # patterns that include the row's occasion.
        occurs = (self.results.patterns.to_numpy() > 0).astype(float)
        return combined / tail_sums(occurs)[occasion]

    def for_columns(self, columns: list[int]) -> "DropoutScheme":
        other = copy.copy(self.results)
        other._planned = replace(self.planned, exog=self.planned.exog[:, columns])
        return DropoutScheme(other)

    def without_data(self) -> "DropoutScheme":
        other = copy.copy(self.results)
        other.weights = other._planned = other._staying = None
        return DropoutScheme(other)

    def check(self, state: FitState, names: Sequence[str]) -> list[Note]:
        return self.results.notes

    def summary_lines(self) -> list[str]:
        return [self.results.summary()]


def scheme_of(dropout: DropoutResults | None) -> SamplingScheme:
    """Return the sampling scheme for a model's ``dropout``, which may be None."""
    return SamplingScheme() if dropout is None else DropoutScheme(dropout)


def dropout_of(sampling: SamplingScheme) -> DropoutResults | None:
    """Return the dropout results inside a sampling scheme, or None if it has none."""
    weighting = sampling.weighting
    return weighting.results if isinstance(weighting, DropoutScheme) else None
