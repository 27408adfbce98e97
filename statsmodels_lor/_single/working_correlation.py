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
from .correlations import VisitCorrelation, moment_structure
from .ordinary_equations import Correlation, OrdinaryEquations, correlation_by_visit
from .statsmodels_gee import StructureEstimator, is_independence, statsmodels_correlation


class WorkingCorrelation:
    """Estimates a structure from the residuals of some equations.

    Structures that follow from moments use only the ``observed`` rows. Any other is
    estimated through statsmodels, by a `StructureEstimator`.
    """

    def __init__(
        self,
        structure: CovStruct,
        clusters: Clusters,
        time: FloatArray,
        observed: BoolArray | None = None,
    ) -> None:
        self.structure = moment_structure(structure) or unfitted(structure)
        self._kind = type(structure)
        self._clusters, self._time = clusters, time
        self._estimator: StructureEstimator | None = None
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
        """Return Pearson's estimate of the scale, from the observed rows."""
        residuals = equations.rows(coords)[1][self._observed, -1]
        return float(residuals @ residuals / (len(residuals) - len(coords)))

    def update(
        self, equations: OrdinaryEquations, coords: FloatArray
    ) -> Correlation | None:
        """Estimate the structure at ``coords``, and return it as `as_fitted` does."""
        mean, system = equations.rows(coords)
        if isinstance(self.structure, VisitCorrelation):
            rows = self._observed
            moments = Moments.of(
                system[rows, -1], self._clusters.cluster[rows], self._visits[rows]
            )
            scale = self.scale(equations, coords)
            self.structure._estimate(moments.standardised(scale), len(coords))
        elif not is_independence(self.structure):
            self._estimator = self._estimator or StructureEstimator(
                equations, self._time, self.structure
            )
            self._estimator.update(mean, equations.coordinates.params(coords))
        return self.as_fitted(self.structure)

    def fitted(self) -> CovStruct:
        """Return the estimated structure, as an instance of the class the user gave."""
        if self._kind is not Exchangeable:
            return self.structure
        exchangeable = Exchangeable()
        exchangeable.dep_params = self.structure.dep_params
        return exchangeable

    def as_fitted(self, structure: CovStruct) -> Correlation | None:
        """Return the `Correlation` of a structure fitted here, or None for independence."""
        if isinstance(structure, VisitCorrelation):
            return correlation_by_visit(structure.correlation, self._visits)
        if type(structure) is Exchangeable:
            matrix = exchangeable_matrix(structure.dep_params, self._visits.max() + 1)
            return correlation_by_visit(matrix, self._visits)
        return statsmodels_correlation(structure)

    def notes(
        self, equations: OrdinaryEquations, coords: FloatArray, timed: bool
    ) -> list[Note]:
        """Return warnings on the estimate. ``timed`` is whether the user gave ``time``."""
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
    """Return the number of parameters that a working correlation estimates."""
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
    """Return a scoring step without each of ``clusters``, re-estimating the correlation.

    Clusters with the same visits share sums of products, so each step is cheap.
    """
    if equations.correlation is None:
        return steps_without_each(equations, coords, clusters)
    structure, size = moment_structure(given), len(coords)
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
        deleted, cells = system[members[cluster]], np.ix_(*[visits[members[cluster]]] * 2)
        rest = Moments(moments.products.copy(), moments.counts.copy())
        rest.products[cells] -= np.outer(deleted[:, -1], deleted[:, -1])
        rest.counts[cells] -= 1
        structure._estimate(rest.standardised(rest.scale(size)), size)
        matrix = structure.correlation
        total = sum(np.tensordot(np.linalg.inv(matrix[ix]), part, 2) for ix, part in sums)
        total = total - deleted.T @ np.linalg.solve(matrix[cells], deleted)
        singular = np.linalg.matrix_rank(total[:-1, :-1]) < size
        steps[at] = np.nan if singular else np.linalg.solve(total[:-1, :-1], total[:-1, -1])
        _progress.count("clusters")
    return steps
