"""An ordinary working correlation, bound to the rows of this package's own models."""

import warnings
from typing import Any

import numpy as np
from statsmodels.genmod.cov_struct import Exchangeable, Independence, Nested
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.tools.sm_exceptions import DomainWarning

from .._association.correlation import Moments, exchangeable_matrix
from .._estimation.clusters import Clusters
from .._estimation.ordinary import Correlation, OrdinaryEquations, over_visits
from .._typing import BoolArray, FloatArray
from .correlation import VisitCorrelation, by_moments, unfitted
from .stock_correlation import stock_correlation


class WorkingCorrelation:
    """Estimates a structure from the residuals of some equations.

    Structures that follow from moments use only the ``observed`` rows. Any other is
    attached to a stock model that serves only to hold the means for it.
    """

    def __init__(
        self,
        structure: Any,
        clusters: Clusters,
        time: FloatArray,
        observed: BoolArray | None = None,
    ) -> None:
        self.structure = by_moments(structure) or unfitted(structure)
        self._kind = type(structure)
        self._clusters, self._time, self._host = clusters, time, None
        self._observed = slice(None) if observed is None else observed
        if isinstance(self.structure, VisitCorrelation):
            self._visits = self.structure._visits(time, clusters.cluster)
            self.structure._start(int(self._visits.max()) + 1)
        elif isinstance(structure, Nested):
            raise TypeError("Nested needs dep_data=, which only statsmodels' GEE takes.")
        elif observed is not None and not isinstance(structure, Independence):
            raise TypeError(
                f"{type(structure).__name__} cannot be estimated with dropout weights. Use "
                "Independence, Exchangeable, AutoregressiveM, StationaryM, NonStationaryM "
                "or FixedCorrelation."
            )

    def scale(self, equations: OrdinaryEquations, working: FloatArray) -> float:
        """Pearson's estimate."""
        residuals = equations.rows(working)[1][self._observed, -1]
        return float(residuals @ residuals / (len(residuals) - len(working)))

    def update(
        self, equations: OrdinaryEquations, working: FloatArray
    ) -> Correlation | None:
        """Estimate the structure at a point."""
        mean, system = equations.rows(working)
        if isinstance(self.structure, VisitCorrelation):
            rows = self._observed
            moments = Moments.of(
                system[rows, -1], self._clusters.cluster[rows], self._visits[rows]
            )
            scale = self.scale(equations, working)
            self.structure._estimate(moments.standardised(scale), len(working))
        elif not isinstance(self.structure, Independence):
            host = self._stock_model(equations, len(working))
            host.cached_means = [(part, None) for part in host.cluster_list(mean)]
            self.structure.update(equations.coordinates.params(working))
        return self.as_fitted(self.structure)

    def fitted(self) -> Any:
        """The estimated structure, of the class that the user gave."""
        if self._kind is not Exchangeable:
            return self.structure
        stock = Exchangeable()
        stock.dep_params = self.structure.dep_params
        return stock

    def _stock_model(self, equations: OrdinaryEquations, n_params: int) -> Any:
        if self._host is None:
            endog, cluster = equations.endog, self._clusters.cluster
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DomainWarning)
                host = GEE(
                    endog, np.ones((len(endog), 1)), cluster, self._time, equations.family,
                    self.structure, weights=equations.weights,
                )  # fmt: skip
            host.ddof_scale, host.scaletype, self._host = n_params, "X2", host
        return self._host

    def as_fitted(self, structure: Any) -> Correlation | None:
        """The matrices of a structure that was estimated on these rows."""
        if isinstance(structure, VisitCorrelation):
            return over_visits(structure.correlation, self._visits)
        if type(structure) is Exchangeable:
            matrix = exchangeable_matrix(structure.dep_params, self._visits.max() + 1)
            return over_visits(matrix, self._visits)
        return stock_correlation(structure)

    def warn(self) -> None:
        if isinstance(self.structure, VisitCorrelation):
            observed = self._clusters.cluster[self._observed]
            self.structure._warn_about_estimate(np.bincount(observed))
