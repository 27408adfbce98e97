"""An ordinary working correlation, bound to the rows of this package's own models."""

import numpy as np
from statsmodels.genmod.cov_struct import (
    CovStruct,
    Exchangeable,
    Nested,
    Stationary,
    Unstructured,
)

from .. import _progress
from .._core.association.moments import Moments, exchangeable_matrix
from .._core.clusters import Clusters
from .._core.covariance.sandwich import steps_without_each
from .._notes import Note
from .._structures.base import unfitted
from .._support.features import Feature, features, refusal_of, require
from .._typing import BoolArray, FloatArray, IntArray
from .correlations import VisitCorrelation, by_moments
from .ordinary_equations import Correlation, OrdinaryEquations, over_visits
from .statsmodels_gee import Shadow, is_independence, statsmodels_correlation


class WorkingCorrelation:
    """Estimates a structure from the residuals of some equations.

    Structures that follow from moments use only the ``observed`` rows. Any other is
    attached to a stock model that serves only to hold the means for it.
    """

    def __init__(
        self,
        structure: CovStruct,
        clusters: Clusters,
        time: FloatArray,
        observed: BoolArray | None = None,
    ) -> None:
        self.structure = by_moments(structure) or unfitted(structure)
        self._kind = type(structure)
        self._clusters, self._time = clusters, time
        self._shadow: Shadow | None = None
        self._observed = slice(None) if observed is None else observed
        if isinstance(self.structure, VisitCorrelation):
            self.structure._refuse_overrides("Subclass statsmodels' CovStruct instead.")
            self._visits = self.structure._visits(time, clusters.cluster)
            self.structure._start(int(self._visits.max()) + 1)
        elif isinstance(structure, Nested):
            raise TypeError("Nested needs dep_data=, which only statsmodels' GEE takes.")
        elif observed is not None and not is_independence(structure):
            require(features(Feature.DROPOUT), Feature.STATSMODELS_CORRELATION)

    def scale(self, equations: OrdinaryEquations, coords: FloatArray) -> float:
        """Pearson's estimate."""
        residuals = equations.rows(coords)[1][self._observed, -1]
        return float(residuals @ residuals / (len(residuals) - len(coords)))

    def update(
        self, equations: OrdinaryEquations, coords: FloatArray
    ) -> Correlation | None:
        """Estimate the structure at a point."""
        mean, system = equations.rows(coords)
        if isinstance(self.structure, VisitCorrelation):
            rows = self._observed
            moments = Moments.of(
                system[rows, -1], self._clusters.cluster[rows], self._visits[rows]
            )
            scale = self.scale(equations, coords)
            self.structure._estimate(moments.standardised(scale), len(coords))
        elif not is_independence(self.structure):
            self._shadow = self._shadow or Shadow(equations, self._time, self.structure)
            self._shadow.update(mean, equations.coordinates.params(coords))
        return self.as_fitted(self.structure)

    def fitted(self) -> CovStruct:
        """The estimated structure, of the class that the user gave."""
        if self._kind is not Exchangeable:
            return self.structure
        stock = Exchangeable()
        stock.dep_params = self.structure.dep_params
        return stock

    def as_fitted(self, structure: CovStruct) -> Correlation | None:
        """The matrices of a structure that was estimated on these rows."""
        if isinstance(structure, VisitCorrelation):
            return over_visits(structure.correlation, self._visits)
        if type(structure) is Exchangeable:
            matrix = exchangeable_matrix(structure.dep_params, self._visits.max() + 1)
            return over_visits(matrix, self._visits)
        return statsmodels_correlation(structure)

    def notes(
        self, equations: OrdinaryEquations, coords: FloatArray, timed: bool
    ) -> list[Note]:
        """Return warnings on the estimate at a solution. ``timed`` rows have a time."""
        if not isinstance(self.structure, VisitCorrelation):
            return []
        cluster, notes = self._clusters.cluster, []
        rows = np.arange(len(cluster))[self._observed]
        if not timed:
            rows = rows[np.argsort(cluster[rows], kind="stable")]
            residuals = equations.rows(coords)[1][rows, -1]
            notes = self.structure._sorting_notes(
                equations.endog[rows], residuals, cluster[rows]
            )
        return notes + self.structure._notes(np.bincount(cluster[rows]))


def count_parameters(structure: CovStruct) -> int:
    """How many parameters an ordinary structure estimates."""
    if isinstance(structure, VisitCorrelation):
        return structure._n_params
    if isinstance(structure, Stationary):
        return int(structure.max_lag)
    if isinstance(structure, Unstructured):
        size = len(np.unique(structure.model.time))
        return size * (size - 1) // 2
    return 0 if structure.dep_params is None else int(np.size(structure.dep_params))


def deleted_steps(
    given: CovStruct,
    equations: OrdinaryEquations,
    coords: FloatArray,
    time: FloatArray,
    clusters: IntArray,
) -> FloatArray:
    """Scoring steps without each of some clusters, with the correlation estimated anew.

    Clusters with the same visits share sums of products, so each step is cheap.
    """
    if equations.correlation is None:
        return steps_without_each(equations, coords)[clusters]
    structure, size = by_moments(given), len(coords)
    if structure is None:
        raise refusal_of(features(Feature.STATSMODELS_CORRELATION), Feature.FULL_DELETION)
    layout, system = equations.clusters, equations.rows(coords)[1]
    visits = structure._visits(time, layout.cluster)
    moments = Moments.of(system[:, -1], layout.cluster, visits)
    members = np.split(np.lexsort([visits, layout.cluster]), np.cumsum(layout.sizes)[:-1])
    patterns: dict[tuple[int, ...], list[IntArray]] = {}
    for rows in members:
        patterns.setdefault(tuple(visits[rows]), []).append(rows)
    sums = [
        (
            np.ix_(pattern, pattern),
            np.einsum("nsp,ntq->stpq", system[rows], system[rows], optimize=True),
        )
        for pattern, rows in patterns.items()
    ]
    steps = np.empty((len(clusters), size))
    for at, cluster in enumerate(clusters):
        own, cells = system[members[cluster]], np.ix_(*[visits[members[cluster]]] * 2)
        rest = Moments(moments.products.copy(), moments.counts.copy())
        rest.products[cells] -= np.outer(own[:, -1], own[:, -1])
        rest.counts[cells] -= 1
        structure._estimate(rest.standardised(rest.scale(size)), size)
        matrix = structure.correlation
        total = sum(np.tensordot(np.linalg.inv(matrix[ix]), part, 2) for ix, part in sums)
        total = total - own.T @ np.linalg.solve(matrix[cells], own)
        singular = np.linalg.matrix_rank(total[:-1, :-1]) < size
        steps[at] = np.nan if singular else np.linalg.solve(total[:-1, :-1], total[:-1, -1])
        _progress.count("clusters")
    return steps
