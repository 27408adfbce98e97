"""The marginal model for correlated ordinal and nominal responses."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from .. import _compat
from .._association.joint import IPF_MAXITER, IPF_TOLERANCE
from .._cov_struct.base import LocalOddsRatio
from .._cov_struct.checks import build_equations, warn_of_few_clusters
from .._cov_struct.structures import LORCategoryExchangeable, LORTimeExchangeable
from .._data import storage
from .._estimation.multinomial import MultinomialEquations, Regression
from .._estimation.sandwich import COVARIANCES, cluster_df
from .._messages import between, checks_keywords, flag, one_of, warn, whole
from .._typing import FloatArray, IntArray
from . import comparison, fitting, prediction
from .covariates import FormulaCovariates
from .intake import Observations, formula_arguments, observe
from .results import MultinomialLORGEEResults
from .specification import (
    Specification,
    check_constraint,
    check_link,
    reference_position,
    specific_columns,
)
from .unsupported import NO_LIKELIHOOD, unsupported


@unsupported(
    {
        "loglike loglike_mu hessian hessian_factor information qic": NO_LIKELIHOOD,
        "score score_obs score_factor": "Use results.estimating_equations.",
        "score_test": "Use compare_score_test, or fit with constraint=.",
        "fit_regularized": "Use statsmodels_lor.diagnostics.stepwise to select terms.",
        "estimate_tweedie_power": "Use statsmodels' GLM for a Tweedie response.",
        "get_distribution update_cached_means": "Use predict for the probabilities.",
        "mean_deriv mean_deriv_exog": "Use results.get_margeff for derivatives.",
    }
)
class MultinomialLORGEE(GEE):
    r"""Marginal regression for correlated ordinal or nominal responses.

    Parameters
    ----------
    endog : array_like
        The response: one category for each row.
    exog : array_like or None
        The covariates. The model has its own intercepts, which absorb any constant
        column.
    groups : array_like
        The cluster of each row.
    time : array_like, optional
        The occasion of each row: numbers, dates or an ordered categorical. By default
        it is the row's position in its cluster, counted before missing rows are
        dropped.
    link : str or statsmodels link
        ``"logit"``, ``"probit"``, ``"cloglog"``, ``"loglog"``, ``"cauchit"`` or a
        statsmodels CDF link for a cumulative model; ``"adjacent"``,
        ``"continuation"``, or ``"baseline"`` for a nominal response.
    cov_struct : LocalOddsRatio, optional
        The working association. The default is `LORCategoryExchangeable`, or
        `LORTimeExchangeable` for ``link="baseline"``.
    offset : array_like, optional
        Added to every linear predictor.
    weights : array_like, optional
        Weights of the rows, usually constant within a cluster. Whole numbers give
        the estimates of repeated clusters. The robust covariance treats them as
        sampling weights, and the naive one as frequencies.
    missing : {"drop", "raise", "none"}
        Whether to drop rows with a missing value. ``"none"`` also raises.
    constraint : tuple or str, optional
        ``(L, R)`` to require ``L @ params = R``, or text in the parameter names.
    categories : list, optional
        The categories, from the lowest to the highest. An ordinal link needs it for
        a response of text.
    reverse : bool
        Model the upper event, such as :math:`P(Y > j)`, as ``OrdinalGEE`` does.
    reference : category, optional
        The reference category of ``link="baseline"``. The default is the last.
    nonparallel : list of str or bool, optional
        The terms, or True for all, that get a coefficient for each cut point.

    Notes
    -----
    With J categories, and :math:`j = 1, \ldots, J - 1`, the models are

    ================  =========================================================
    cumulative        :math:`F^{-1}(P(Y \le j)) = a_j + x'b`
    ``adjacent``      :math:`\log(p_j / p_{j+1}) = a_j + x'b`
    ``continuation``  :math:`\operatorname{logit} P(Y = j \mid Y \ge j) = a_j + x'b`
    ``baseline``      :math:`\log(p_j / p_{\mathrm{ref}}) = a_j + x'b_j`
    ================  =========================================================

    The estimates solve :math:`\sum_i D_i' V_i^{-1} (y_i - p_i) = 0`, where the weight
    matrices :math:`V_i` follow from the fitted probabilities and the local odds
    ratios [1]_. Responses must be missing completely at random.

    References
    ----------
    .. [1] Touloumis, A., Agresti, A. and Kateri, M. (2013). GEE for multinomial
       responses using a local odds ratios parameterization. Biometrics 69, 633-640.
    """

    # What a GLM has, and this model does not.
    family = exposure = dep_data = freq_weights = var_weights = scaletype = None
    _exposure_name = _freq_weights_name = _var_weights_name = None
    k_constant = 1
    update_dep = False
    #: The user's own instance of the structure.
    _given: LocalOddsRatio | None = None

    @checks_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: Any,
        groups: ArrayLike,
        time: ArrayLike | None = None,
        *,
        link: Any = "logit",
        cov_struct: LocalOddsRatio | None = None,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        missing: str = "drop",
        constraint: Any = None,
        categories: Iterable[Any] | None = None,
        reverse: bool = False,
        reference: Any = None,
        nonparallel: Iterable[str] | bool | None = None,
    ) -> None:
        link = check_link(link, reverse, reference, nonparallel)
        ordinal = link != "baseline"
        if cov_struct is None:
            cov_struct = LORCategoryExchangeable() if ordinal else LORTimeExchangeable()
        data, columns = observe(
            endog, exog, groups, time, offset, weights, missing, ordinal, categories
        )
        sample = data.sample
        source = exog if isinstance(exog, FormulaCovariates) else None
        name = getattr(endog, "name", None)
        spec = Specification(
            link_name=link,
            reverse=bool(reverse),
            reference=reference_position(reference, sample.categories),
            categories=sample.categories,
            columns=columns,
            specific=specific_columns(nonparallel, columns),
            constraint=None,
            response="y" if name is None else str(name),
            formula=None if source is None else source.formula.text,
            stock=getattr(exog, "stock", False) is True,
            labelled=hasattr(endog, "iloc")
            or hasattr(exog, "columns")
            or hasattr(exog, "iloc"),
            has_offset=offset is not None,
            offset_column=None if source is None else source.offset_column,
            weighted=weights is not None,
            size_counts=np.bincount(sample.panel.clusters.sizes).tolist(),
        )
        if constraint is not None:
            spec = replace(spec, constraint=check_constraint(constraint, spec.param_names))
        self._spec, self.missing = spec, missing
        self._observations: Observations | None = data
        self._use_structure(cov_struct)

    def _use_structure(self, structure: Any) -> None:
        """Check that a structure suits the model, and take a copy of it."""
        if not isinstance(structure, LocalOddsRatio):
            raise TypeError(
                "cov_struct must be an instance of a local odds ratio structure, such as "
                f"LORUniform() or LORIndependence(), not {structure!r}."
            )
        sample = self._data.sample
        structure._check(sample, self._spec.link.ordinal)
        self.cov_struct, self._given = structure._blank(), structure
        weights, clusters = sample.weights, sample.panel.clusters
        if weights is not None and not structure._independent and clusters.varies(weights):
            warn(
                "weights vary within clusters. Under this structure that is valid only if "
                "they depend on the covariates alone. For weights that correct for "
                "non-response, use LORIndependence() or dropout=.",
                SpecificationWarning,
            )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        groups: Any,
        data: Any,
        subset: Any = None,
        time: Any = None,
        offset: Any = None,
        *,
        weights: Any = None,
        eval_env: Any = 0,
        **kwargs: Any,
    ) -> "MultinomialLORGEE":
        """Build a model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            A patsy formula. Its intercept is absorbed into the model's intercepts.
        groups : str or array_like
            The cluster of each row, or the name of that column.
        data : DataFrame
            A pandas or Polars frame, or a dict of columns, with one row for each
            response.
        subset : array_like, optional
            The rows to use: a Boolean mask, or labels of the index.
        time, offset, weights : str or array_like, optional
            As in the constructor, or the names of columns.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to find the names that are not columns: that many frames above the
            caller, nowhere for -1, or in the given namespace.
        **kwargs
            The constructor's other arguments. Unknown ones are refused.

        Returns
        -------
        MultinomialLORGEE
            The model.

        Notes
        -----
        Rows with a missing value in any column used are dropped first. Levels and
        stateful terms, such as splines, are learned from the rows that remain.
        """
        columns = {"groups": groups, "time": time, "offset": offset, "weights": weights}
        return cls(**formula_arguments(formula, data, subset, eval_env, **columns) | kwargs)

    @checks_keywords
    def fit(
        self,
        maxiter: int = 100,
        ctol: float = 1e-6,
        start_params: ArrayLike | None = None,
        params_niter: int = 1,
        first_dep_update: int = 0,
        cov_type: str = "robust",
        *,
        use_t: bool = False,
        ipf_maxiter: int = IPF_MAXITER,
        ipf_tol: float = IPF_TOLERANCE,
        n_threads: int | None = None,
    ) -> MultinomialLORGEEResults:
        """Estimate the association, then solve the estimating equations.

        Parameters
        ----------
        maxiter : int
            The most iterations. ``maxiter=1`` gives the one-step estimator.
        ctol : float
            The fit has converged when a scoring step would change no linear predictor
            by this much.
        start_params : array_like, optional
            Starting values. The default is the fit under independence.
        params_niter, first_dep_update : int
            Accepted as in ``GEE.fit``. The association is estimated only once, so a
            value other than the default brings a warning.
        cov_type : {"robust", "naive", "bias_reduced", "df_adjusted", "jackknife"}
            The covariance behind standard errors, tests and intervals.
        use_t : bool
            Refer tests to t and F distributions, with the number of clusters minus
            the number of parameters as degrees of freedom.
        ipf_maxiter : int
            The most iterations of proportional fitting for one table.
        ipf_tol : float
            The largest relative error in a margin of a fitted table.
        n_threads : int, optional
            Threads to use. By default a large fit uses up to four. The results do not
            depend on it.

        Returns
        -------
        MultinomialLORGEEResults
            The results. Their ``converged`` is False, with a warning, if the
            iteration failed.

        Raises
        ------
        ValueError
            If columns are collinear, or separate the categories.
        """
        control = fitting.Control(
            whole("maxiter", maxiter, 0),
            between("ctol", ctol),
            whole("ipf_maxiter", ipf_maxiter),
            between("ipf_tol", ipf_tol, 0, 1),
        )
        one_of("cov_type", cov_type, COVARIANCES)
        spec, sample = self._spec, self._data.sample
        if flag("use_t", use_t) or cov_type == "df_adjusted":
            cluster_df(spec.n_clusters, spec.n_free)
        if (params_niter, first_dep_update) != (1, 0):
            warn(
                "params_niter and first_dep_update have no effect: the association is "
                "not updated during the iteration. Leave them out.",
                ValueWarning,
            )
        start = None
        if start_params is not None:
            start = fitting.parameter_vector(start_params, spec.param_names, "start_params")

        independent = self._independent_equations()
        independent.threads = None if n_threads is None else whole("n_threads", n_threads)
        structure = self.cov_struct._fitted(sample)
        joint = structure._joint(sample, control.ipf_tol, control.ipf_maxiter)
        equations = independent.with_joint(joint)
        solution = fitting.solve_multinomial(
            independent, equations, spec.columns.names, start, control
        )
        structure._warn_if_sparse()
        structure._n_shrunk = solution.point.totals.n_shrunk
        self.cov_struct._estimate = structure._estimate
        if self._given is not None:
            self._given._show(structure)
        converged = fitting.report(solution, control, fitting.boundary_advice(equations))
        if cov_type != "naive":
            warn_of_few_clusters(spec.n_clusters, spec.n_free, cov_type != "robust")
        return MultinomialLORGEEResults(
            self, structure, equations, solution, control, converged, cov_type, use_t
        )

    def fit_constrained(
        self, constraints: Any, start_params: ArrayLike | None = None, **fit_kwds: Any
    ) -> MultinomialLORGEEResults:
        """Fit the model with linear restrictions on its parameters.

        Parameters
        ----------
        constraints : tuple or str
            As the constructor's ``constraint``, to which they are added.
        start_params : array_like, optional
            Starting values for all the parameters.
        **fit_kwds
            Passed to `fit`.

        Returns
        -------
        MultinomialLORGEEResults
            The results.
        """
        lhs, rhs = check_constraint(constraints, self.exog_names)
        if self.constraint is not None:
            lhs, rhs = np.vstack([self.constraint[0], lhs]), np.r_[self.constraint[1], rhs]
        model = self._variant(constraint=check_constraint((lhs, rhs), self.exog_names))
        return model.fit(start_params=start_params, **fit_kwds)

    @checks_keywords
    def predict(
        self,
        params: ArrayLike,
        exog: Any = None,
        *,
        which: str = "prob",
        offset: ArrayLike | None = None,
    ) -> Any:
        """Predict at given parameters.

        Parameters
        ----------
        params : array_like
            The parameters.
        exog : array_like, optional
            The covariates as numeric columns. By default, those of the model.
        which : str
            See `MultinomialLORGEEResults.predict`.
        offset : array_like, optional
            The offset of the new rows.

        Returns
        -------
        ndarray
            One row for each row of ``exog``.
        """
        vector = fitting.parameter_vector(params, self.exog_names, "params")
        rows = prediction.rows_for(self, exog, False, offset)
        return np.asarray(prediction.predict(self._spec, vector, rows, which, None))

    def compare_score_test(self, submodel: MultinomialLORGEEResults) -> dict[str, float]:
        """Test a fitted smaller model against this one, which need not be fitted.

        Parameters
        ----------
        submodel : MultinomialLORGEEResults
            The fit of a nested model to the same rows.

        Returns
        -------
        dict
            The generalised score test's ``"statistic"``, ``"df"`` and ``"p-value"``.
        """
        test = comparison.score_test(self, submodel)
        return {"statistic": test.statistic, "df": test.df, "p-value": test.pvalue}

    def estimate_scale(self) -> float:
        """Return the scale, which is one for a multinomial response."""
        return 1.0

    def initialize(self) -> None:
        """Do nothing: the constructor has prepared the model."""

    @property
    def _data(self) -> Observations:
        if self._observations is None:
            raise ValueError(
                "This needs the data, which remove_data has discarded. Pass new data, or "
                "fit the model again."
            )
        return self._observations

    def _variant(self, **changes: Any) -> "MultinomialLORGEE":
        """A model of the same data with another specification."""
        model = object.__new__(type(self))
        model._spec = replace(self._spec, **changes)
        model._observations = self._observations
        model.cov_struct, model.missing = self.cov_struct._blank(), self.missing
        return model

    def _independent_equations(self) -> MultinomialEquations:
        spec, data = self._spec, self._data
        regression = Regression(
            spec.link,
            spec.slots,
            data.exog,
            data.sample.codes,
            data.sample.panel.clusters,
            data.offset,
            data.sample.weights,
            spec.constraint,
        )
        return build_equations(regression, spec.columns.names, self.cov_struct._independent)

    # The attributes of a statsmodels model. Those of the data are made on demand.

    @cached_property
    def data(self) -> Any:
        """The names and labels that statsmodels' tools look up."""
        data = self._observations
        return _compat.model_data(
            xnames=list(self._spec.param_names),
            ynames=self._spec.response,
            row_labels=None if data is None else data.index,
            frame=None if data is None else data.frame,
        )

    @property
    def formula(self) -> str:
        """The formula, for a model that has one."""
        if self._spec.formula is None:
            raise AttributeError("This model was built from arrays, and has no formula.")
        return self._spec.formula

    @property
    def link(self) -> Any:
        """The link's name, or the statsmodels link if it has none."""
        return self._spec.link_name

    @property
    def categories(self) -> pd.Index:
        """The categories of the response, in order."""
        return self._spec.categories

    @property
    def endog_values(self) -> Any:
        """The categories as an array, as in ``OrdinalGEE``."""
        return self.categories.to_numpy(copy=True)

    @property
    def constraint(self) -> tuple[FloatArray, FloatArray] | None:
        """The pair (L, R) of ``L @ params = R``, or None."""
        return self._spec.constraint

    @property
    def nobs(self) -> int:
        """The number of responses."""
        return self._spec.nobs

    @property
    def num_group(self) -> int:
        """The number of clusters."""
        return self._spec.n_clusters

    @property
    def df_resid(self) -> int:
        """The number of responses less the number of free parameters."""
        return self.nobs - self._spec.n_free

    @property
    def df_model(self) -> int:
        """The number of free parameters besides the intercepts."""
        intercepts = (len(self.categories) - 1) * self._spec.columns.covariates.start
        return int(max(self._spec.n_free - intercepts, 0))

    @property
    def _offset_name(self) -> Any:
        return self._spec.offset_column or ("offset" if self._spec.has_offset else None)

    @property
    def endog(self) -> Any:
        """The responses used."""
        return self.endog_values[self._data.sample.codes]

    @property
    def exog(self) -> FloatArray:
        """The covariates of the rows used, without the intercept."""
        return self._data.exog[:, self._spec.columns.covariates]

    @property
    def group_labels(self) -> Any:
        """The clusters' labels, sorted."""
        return self._data.sample.panel.groups.to_numpy(copy=True)

    @property
    def groups(self) -> Any:
        """The cluster of each row used."""
        return self.group_labels[self._data.sample.panel.clusters.cluster]

    @property
    def time(self) -> Any:
        """The occasion of each row used, as one column."""
        panel = self._data.sample.panel
        return panel.occasions.to_numpy()[panel.clusters.occasion, None]

    @property
    def offset(self) -> FloatArray | None:
        """The offset of the rows used, or None."""
        return self._data.offset

    @property
    def weights(self) -> FloatArray | None:
        """The weights of the rows used, or None."""
        return self._data.sample.weights

    @cached_property
    def group_indices(self) -> dict[Any, IntArray]:
        """The rows of each cluster, in time order."""
        clusters = self._data.sample.panel.clusters
        rows = np.split(clusters.order, np.cumsum(clusters.sizes)[:-1])
        return dict(zip(self.group_labels, rows, strict=True))

    def cluster_list(self, array: Any) -> list[Any]:
        """Split values, one for each row used, by cluster.

        Parameters
        ----------
        array : array_like
            The values.

        Returns
        -------
        list of ndarray
            Each cluster's values, in time order.
        """
        values = np.asarray(array)
        return [values[rows] for rows in self.group_indices.values()]

    def __getattr__(self, name: str) -> Any:
        if name not in ("endog_li", "exog_li", "time_li", "offset_li", "weights_li"):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")
        values = getattr(self, name.removesuffix("_li"))
        vars(self)[name] = None if values is None else self.cluster_list(values)
        return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return storage.stamp(
            specification=self._spec.state(),
            observations=self._observations and self._observations.state(),
            cov_struct=self.cov_struct,
            missing=self.missing,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = storage.current(state)
        self._spec = Specification.from_state(state["specification"])
        data = state["observations"]
        self._observations = data and Observations.from_state(data, self.categories)
        self.cov_struct, self.missing = state["cov_struct"], state["missing"]
