"""How much each cluster or observation moves a fit."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.tools.sm_exceptions import ValueWarning

from .. import _progress
from .._core.covariance import deletion as measures
from .._core.covariance.estimators import COVARIANCES
from .._core.covariance.sandwich import cluster_deletions
from .._data import storage
from .._data.limits import LARGE_CLUSTER
from .._messages import checks_keywords, listing, one_of, suggestion, warn
from .._results.axes import index_plot
from .._results.fit_view import FitView, quietly
from .._support.features import Feature
from .._typing import FloatArray, State
from ._adapt import adapt

LEVELS = ("clusters", "observations")
PERTURBATIONS = ("cluster_weights", "observation_weights", "response", "covariate")
# The step of the numerical derivative in a covariate, in its standard deviations.
_STEP = 1e-4

Coefficients = str | Sequence[str] | None


def _migrated(old: State) -> State:
    """Return the state of a release up to 0.3.0, which saved its view, as plain data."""
    view = old["_fit"]
    results = view.results
    model_state = results.model.__getstate__()
    if model_state["observations"] is None:  # After remove_data, only the view has rows.
        results = copy.copy(results)
        if view.problem is None:  # Release 0.1.0.
            results.model, results.cov_struct = view.model, view.model.cov_struct
        else:
            rows = view.problem.observations
            vars(rows).update(variables=rows.table, missed=None)
            # Release 0.2.0 wrapped the structure in an association.
            results.cov_struct = view.structure or view.association.structure
            model_state |= {"observations": rows.state(), "cov_struct": results.cov_struct}
            results.model = copy.copy(results.model)
            results.model.__setstate__(model_state)
    return storage.stamp(results=results, names=view.names, level=old["_level"])


class Influence:
    """Influence measures of one fit, as returned by `influence`.

    Every method takes ``level``, ``"clusters"`` or ``"observations"``, whose default is
    that given to `influence`. A multinomial observation is a whole response.

    See Also
    --------
    influence : Makes this object.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> lor.diagnostics.influence(results).cooks_distance().nlargest(2).index.tolist()
    [24, 74]
    """

    def __init__(self, fit: FitView, level: str) -> None:
        fit.require(Feature.INFLUENCE)
        self._fit = fit
        self._level = one_of("level", level, LEVELS)
        self._equations = fit.equations
        # A copy is saved, so that a later remove_data of the results does not reach it.
        self._results = copy.copy(fit.results)

    def __getstate__(self) -> State:
        # The drop-in's names may differ from those of the native results behind it.
        names = self._fit.names
        return storage.stamp(results=self._results, names=names, level=self._level)

    def __setstate__(self, state: State) -> None:
        state = storage.current(state if "format" in state else _migrated(state))
        with quietly():
            fit = adapt(state["results"])
        fit.names = state["names"]
        Influence.__init__(self, fit, state["level"])

    def _by_cluster(self, level: str | None) -> bool:
        """Return whether a level, or the default for None, is that of clusters."""
        return one_of("level", level or self._level, LEVELS) == "clusters"

    def _labels(self, by_cluster: bool) -> pd.Index:
        return self._fit.cluster_labels if by_cluster else self._fit.row_labels

    def _contrast(self, coefs: Coefficients) -> FloatArray:
        """Return orthonormal rows, in solver coordinates, that span some coefficients."""
        if coefs is None:
            return np.eye(len(self._fit.coords))
        names = self._fit.names
        wanted = [coefs] if isinstance(coefs, str) else list(coefs)
        for name in wanted:
            if name not in names:
                raise ValueError(
                    f"{name!r} is not one of the coefficients {listing(names, 20)}."
                    + suggestion(name, names)
                )
        rows = self._equations.coordinates.basis[[names.index(name) for name in wanted]]
        rows = rows[rows.any(axis=1)]
        if not len(rows):
            raise ValueError("coefs must name a coefficient that is free to change.")
        return np.asarray(linalg.orth((rows / np.linalg.norm(rows, axis=1)[:, None]).T).T)

    def _deletions(
        self, by_cluster: bool, method: str, chosen: Any = None
    ) -> tuple[FloatArray, pd.Index]:
        """Return the (units, p) change without each unit, and the units' labels.

        ``chosen`` has the labels of the clusters wanted, or is None for all.
        """
        fit = self._fit
        labels = self._labels(by_cluster)
        method = one_of(
            "method", str(method).lower().replace("-", "_"), ["preisser_qaqish", "full"]
        )
        if not by_cluster and (method == "full" or chosen is not None):
            raise ValueError('method="full" and clusters= are for level="clusters".')
        at = np.arange(len(labels)) if chosen is None else labels.get_indexer(list(chosen))
        if (at < 0).any():
            raise ValueError(
                f"The fit has no cluster {listing(np.array(list(chosen))[at < 0])}."
            )
        information = fit.totals.information
        if method == "full":
            with _progress.task("Leaving out", "clusters", len(at)):
                steps = -fit.deleted_steps(at)
        elif by_cluster:
            steps = cluster_deletions(self._equations, fit.coords, information)[at]
        else:
            steps = measures.observation_deletions(self._equations, fit.coords, information)
        if (undefined := np.isnan(steps).any(axis=1)).any():
            warn(
                f"Without {listing(labels[at][undefined])} some parameter cannot be "
                "estimated, so the deletion measures there are NaN.",
                ValueWarning,
            )
        return steps, labels[at]

    @checks_keywords
    def dfbeta(
        self,
        level: str | None = None,
        method: str = "preisser_qaqish",
        *,
        clusters: Any = None,
    ) -> pd.DataFrame:
        """Approximate the estimate less the estimate without each cluster or observation.

        Parameters
        ----------
        level : {"clusters", "observations"}, optional
            What to leave out.
        method : {"preisser_qaqish", "full"}
            Both take one scoring step from the estimate. ``"full"``, for clusters,
            first estimates the association again. For a multinomial fit that costs a
            pass over the data for each distinct pattern of responses.
        clusters : list, optional
            The labels of the clusters wanted. The default is all.

        Returns
        -------
        DataFrame
            A column for each parameter.
        """
        steps, labels = self._deletions(self._by_cluster(level), method, clusters)
        return pd.DataFrame(
            steps @ self._equations.coordinates.basis.T, labels, self._fit.names
        )

    @checks_keywords
    def cooks_distance(
        self,
        level: str | None = None,
        method: str = "preisser_qaqish",
        *,
        cov_type: str = "robust",
        coefs: Coefficients = None,
    ) -> pd.Series:
        """Compute the squared length of `dfbeta`, over the number of coefficients.

        Parameters
        ----------
        level, method : str, optional
            As in `dfbeta`.
        cov_type : str
            The covariance that measures length; see `covariance`.
        coefs : str or list of str, optional
            The coefficients of interest. The default is all.

        Returns
        -------
        Series
            The distances.
        """
        contrast = self._contrast(coefs)
        covariance = self._fit.covariance(one_of("cov_type", cov_type, COVARIANCES))
        covariance = contrast @ covariance @ contrast.T
        if np.linalg.matrix_rank(covariance) < len(covariance):
            raise ValueError(
                'Too few clusters: the covariance is singular. Use cov_type="naive".'
            )
        steps, labels = self._deletions(self._by_cluster(level), method)
        steps = steps @ contrast.T
        values = (steps @ np.linalg.inv(covariance) * steps).mean(axis=1)
        return pd.Series(values, labels, name="cooks_distance")

    @checks_keywords
    def leverage(self, level: str | None = None) -> pd.Series:
        """Compute the diagonal of the hat matrix.

        Parameters
        ----------
        level : {"clusters", "observations"}, optional
            A cluster's leverage is the mean over its observations.

        Returns
        -------
        Series
            The leverages. Those of the observations sum to the number of parameters.
        """
        by_cluster = self._by_cluster(level)
        layout = self._equations.clusters
        information = self._fit.totals.information
        values = measures.leverages(self._equations, self._fit.coords, information)
        if by_cluster:
            values = np.bincount(layout.cluster, values) / layout.sizes
        return pd.Series(values, self._labels(by_cluster), name="leverage")

    @cached_property
    @_progress.task("Differentiating", "passes")
    def _observed_information(self) -> FloatArray:
        """The (p, p) observed information, in solver coordinates."""
        return self._equations.observed_information(self._fit.coords)

    def _covariate_derivative(self, name: str) -> FloatArray:
        """Return the (rows, p) derivative of the score in each row's value of a covariate.

        Clusters do not interact, so one position is moved in every cluster at once.
        """
        fit = self._fit
        layout = self._equations.clusters
        values = fit.covariate(name)
        if len(np.unique(values)) <= 2:
            raise ValueError(
                f"{name!r} takes at most two values. Perturb a continuous covariate."
            )
        if (size := layout.sizes.max()) > LARGE_CLUSTER:
            warn(
                "Perturbing a covariate takes two passes over the data for each response "
                f"of the largest cluster, {2 * size:,} in all, so its time is not linear "
                'in the cluster size. That of "observation_weights" is.',
                pd.errors.PerformanceWarning,
            )
        derivative = np.empty((len(values), len(fit.coords)))
        starts = np.cumsum(layout.sizes) - layout.sizes
        for position in range(layout.sizes.max()):
            _progress.count("positions")
            members = np.flatnonzero(layout.sizes > position)
            rows = layout.order[starts[members] + position]
            amounts = np.zeros(len(values))
            amounts[rows] = _STEP * values.std(ddof=1)
            up, down = (
                fit.perturbed(name, a).scores(fit.coords) for a in (amounts, -amounts)
            )
            derivative[rows] = (up - down)[members] / (2 * _STEP)
        return derivative

    def _perturbation_name(self, name: str | None, covariate: str | None) -> str:
        """Return the name of the perturbation that was asked for, or of the default."""
        weights = "cluster_weights" if self._by_cluster(None) else "observation_weights"
        default = "covariate" if covariate else weights
        name = one_of("perturbation", name or default, PERTURBATIONS)
        if (name == "covariate") != (covariate is not None):
            raise ValueError('perturbation="covariate" and covariate="name" go together.')
        return name

    def _perturbation(
        self, name: str | None, covariate: str | None
    ) -> tuple[FloatArray, bool]:
        """Return the score's derivative in a perturbation, and whether it is by cluster."""
        fit = self._fit
        name = self._perturbation_name(name, covariate)
        if covariate is not None:
            size = int(self._equations.clusters.sizes.max())
            with _progress.task("Perturbing", "positions", size):
                return self._covariate_derivative(covariate), False
        if name == "cluster_weights":
            return self._equations.scores(fit.coords), True
        if name == "observation_weights":
            return measures.observation_scores(self._equations, fit.coords), False
        if not fit.continuous:
            raise ValueError(
                'perturbation="response" needs a continuous response. Use '
                '"observation_weights".'
            )
        parts = self._equations.map(lambda block: block.weighted[:-1], fit.coords)
        return np.sqrt(fit.scale) * self._equations.by_row(parts), False

    @checks_keywords
    def local(
        self,
        kind: str = "local",
        perturbation: str | None = None,
        *,
        covariate: str | None = None,
        coefs: Coefficients = None,
        hessian: str = "exact",
    ) -> pd.Series:
        r"""Measure the effect of small perturbations, after Cook (1986).

        Parameters
        ----------
        kind : {"local", "total"}
            The direction of greatest curvature, with its largest entry positive, or the
            curvature for each cluster or observation alone.
        perturbation : str, optional
            ``"cluster_weights"``, ``"observation_weights"``, ``"response"`` (if it is
            continuous) or ``"covariate"``. The last two move a value by one standard
            deviation for each unit. The default is the weights of the level.
        covariate : str, optional
            The continuous column of the design to perturb.
        coefs : str or list of str, optional
            The coefficients of interest. The default is all.
        hessian : {"exact", "glmtoolbox"}
            The derivative in the parameters is not symmetric. ``"glmtoolbox"`` mirrors
            its upper triangle, which gives that package's numbers but makes them depend
            on the order of the terms.

        Returns
        -------
        Series
            By cluster for ``"cluster_weights"``, and otherwise by observation.

        Notes
        -----
        These are the leading eigenvector and the diagonal of
        :math:`\Delta' (-\ddot Q)^{-1} \Delta`, where :math:`\Delta` and :math:`\ddot Q`
        are the derivatives of the estimating equations in the perturbation and in the
        parameters. The parameters of the association are held fixed.
        """
        one_of("kind", kind, ["local", "total"])
        nuisance = linalg.null_space(self._contrast(coefs))
        derivative, by_cluster = self._perturbation(perturbation, covariate)
        observed = self._observed_information
        if one_of("hessian", hessian, ["exact", "glmtoolbox"]) == "glmtoolbox":
            basis = self._equations.coordinates.basis
            inverse = np.linalg.pinv(basis)
            upper = np.triu(inverse.T @ observed @ inverse)
            observed = basis.T @ (upper + np.triu(upper, 1).T) @ basis
        direction, total = measures.curvature(derivative, observed, nuisance)
        values = direction if kind == "local" else total
        return pd.Series(values, self._labels(by_cluster), name=kind)

    def _plot(
        self, values: pd.Series, by_cluster: bool, title: str, identify: int, ax: Any
    ) -> Any:
        row_clusters = self._fit.cluster_labels[self._equations.clusters.cluster]
        return index_plot(values, None if by_cluster else row_clusters, title, identify, ax)

    def plot_dfbeta(
        self, coef: str, *, identify: int = 3, ax: Any = None, **options: Any
    ) -> Any:
        """Plot `dfbeta` for one coefficient, naming the extreme clusters.

        Parameters
        ----------
        coef : str
            The coefficient.
        identify : int
            How many points to name.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        **options
            Passed to `dfbeta`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure.
        """
        self._contrast(coef)
        values = self.dfbeta(**options)[coef]
        by_cluster = self._by_cluster(options.get("level"))
        return self._plot(values, by_cluster, f"dfbeta of {coef}", identify, ax)

    def plot_cooks_distance(
        self, *, identify: int = 3, ax: Any = None, **options: Any
    ) -> Any:
        """Plot `cooks_distance`, which takes the ``options``, as `plot_dfbeta` does."""
        values = self.cooks_distance(**options)
        by_cluster = self._by_cluster(options.get("level"))
        return self._plot(values, by_cluster, "Cook's distance", identify, ax)

    def plot_leverage(
        self, level: str | None = None, *, identify: int = 3, ax: Any = None
    ) -> Any:
        """Plot `leverage`, as `plot_dfbeta` does."""
        return self._plot(
            self.leverage(level), self._by_cluster(level), "Leverage", identify, ax
        )

    def plot_local(
        self, kind: str = "local", *, identify: int = 3, ax: Any = None, **options: Any
    ) -> Any:
        """Plot `local`, which takes ``kind`` and the ``options``, as `plot_dfbeta` does."""
        values = self.local(kind, **options)
        by_cluster = (
            self._perturbation_name(options.get("perturbation"), options.get("covariate"))
            == "cluster_weights"
        )
        title = (
            "Total local influence"
            if kind == "total"
            else "Direction of greatest curvature"
        )
        return self._plot(values, by_cluster, title, identify, ax)


def influence(results: Any, level: str = "clusters") -> Influence:
    """Prepare the influence measures of a fit.

    Parameters
    ----------
    results : results
        The fit.
    level : {"clusters", "observations"}
        The default level of the measures.

    Returns
    -------
    Influence
        An object with ``dfbeta``, ``cooks_distance``, ``leverage``, ``local``, and a plot
        of each.

    See Also
    --------
    Influence : The measures.
    residuals : How far each response is from the fit.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> round(float(lor.diagnostics.influence(results, "observations").leverage().sum()))
    6
    """
    return Influence(adapt(results), level)
