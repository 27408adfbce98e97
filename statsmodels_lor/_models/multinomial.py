"""The marginal model for correlated ordinal and nominal responses."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._association.joint import IPF_MAXITER, IPF_TOLERANCE, Joint
from .._cov_struct import fitting
from .._cov_struct.association import Association
from .._cov_struct.base import LocalOddsRatio
from .._cov_struct.checks import build_equations
from .._cov_struct.choice import default_structure
from .._cov_struct.global_odds import GlobalOddsRatioModel
from .._cov_struct.objections import objections
from .._data import limits, storage
from .._estimation.multinomial import MultinomialEquations, Regression
from .._estimation.sandwich import COVARIANCES, cluster_df
from .._estimation.solver import Solution
from .._messages import between, checks_keywords, flag, one_of, warn, whole
from .._typing import FloatArray
from . import comparison, prediction
from .attributes import StockAttributes
from .covariates import FormulaCovariates
from .dropout import Dropout, DropoutResults, check_covariance
from .dropout_fit import fit_dropout
from .intake import Observations, formula_arguments, observe, select
from .results import MultinomialLORGEEResults
from .specification import (
    Specification,
    check_constraint,
    check_link,
    reference_position,
    specific_columns,
)


class MultinomialLORGEE(StockAttributes):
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
    cov_struct : LocalOddsRatio or GlobalOddsRatioModel, optional
        The working association. The default is `LORCategoryExchangeable`, or
        `LORTimeExchangeable` for ``link="baseline"``, if the data suffice for it.
        Otherwise it is `LORDecay` for an ordinal response with ``time``, and else a
        pooled structure. The summary says which, and why.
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
    dropout : Dropout, optional
        A model for dropout, by which the fit is weighted.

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
    ratios [1]_. Without ``dropout``, responses must be missing completely at random.

    References
    ----------
    .. [1] Touloumis, A., Agresti, A. and Kateri, M. (2013). GEE for multinomial
       responses using a local odds ratios parameterization. Biometrics 69, 633-640.
    """

    #: The user's own instance of the structure.
    _given: Association | None = None
    #: Why the structure was chosen, if the user gave none.
    _choice: str | None = None
    #: A stock fit's structure, to use as it is where this model stands in for that fit.
    _held: Any = None
    #: The fitted dropout model, or None.
    dropout: DropoutResults | None = None

    @checks_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: Any,
        groups: ArrayLike,
        time: ArrayLike | None = None,
        *,
        link: Any = "logit",
        cov_struct: LocalOddsRatio | GlobalOddsRatioModel | None = None,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        missing: str = "drop",
        constraint: Any = None,
        categories: Iterable[Any] | None = None,
        reverse: bool = False,
        reference: Any = None,
        nonparallel: Iterable[str] | bool | None = None,
        dropout: Dropout | None = None,
    ) -> None:
        link = check_link(link, reverse, reference, nonparallel)
        ordinal = link != "baseline"
        shared = isinstance(cov_struct, Association) and cov_struct._needs_shared_times
        selected = select(
            endog, exog, groups, time, offset, weights, missing, shared_times=shared
        )
        data, columns = observe(selected, ordinal, categories)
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
        limits.check_parameters(
            {name: len(spec.params_of(term)) for name, term in columns.terms.items()}
        )
        if constraint is not None:
            spec = replace(spec, constraint=check_constraint(constraint, spec.param_names))
        self._spec, self.missing = spec, missing
        self._observations = data
        choice = None
        if cov_struct is None:
            cov_struct, choice = default_structure(sample, ordinal, data.exog)
        self._use_structure(cov_struct, selected.namespace, choice)
        if dropout is not None:
            if isinstance(cov_struct, GlobalOddsRatioModel):
                raise ValueError(
                    "The equations of GlobalOddsRatioModel are not weighted for dropout. "
                    "Use a local odds ratio structure with dropout=."
                )
            numeric = ordinal and sample.categories.dtype.kind in "iuf"
            previous = pd.Series(pd.Categorical.from_codes(sample.codes, sample.categories))
            self.dropout = fit_dropout(
                dropout,
                selected,
                sample.panel,
                previous.astype(sample.categories.dtype) if numeric else previous,
                columns,
                data.exog,
                cov_struct._independent,
            )

    def _use_structure(
        self, structure: Any, namespace: Mapping[str, Any], choice: str | None = None
    ) -> None:
        """Check that a structure suits the model, and take a copy of it."""
        if not isinstance(structure, Association):
            raise TypeError(
                "cov_struct must be an instance of a local odds ratio structure, such as "
                "LORUniform() or LORIndependence(), or GlobalOddsRatioModel(); not "
                f"{structure!r}."
            )
        sample = self._data.sample
        structure._check(sample, self._spec.link.ordinal)
        self.cov_struct, self._given = (
            structure._prepared(sample, self._variable, namespace),
            structure,
        )
        self._choice = choice
        weights, clusters = sample.weights, sample.panel.clusters
        if weights is not None and not structure._independent and clusters.varies(weights):
            warn(
                "weights vary within clusters. Under this structure that is valid only if "
                "they depend on the covariates alone. For weights that correct for "
                "non-response, use LORIndependence() or dropout=.",
                SpecificationWarning,
            )

    def _variable(self, name: str) -> pd.Series | None:
        columns = self._spec.columns
        if columns.design is None and name in columns.names:
            return pd.Series(self._data.exog[:, columns.names.index(name)])
        return self._data.column(name)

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
            caller, nowhere for -1, or in the given namespace. It also serves the formulas
            of ``dropout`` and ``cov_struct``.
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
            Threads to use. By default a large fit uses up to four, but no more than
            ``OMP_NUM_THREADS`` or a joblib worker allows. The results do not depend on it.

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
        spec = self._spec
        if self.dropout is not None:
            check_covariance(cov_type)
        if flag("use_t", use_t) or cov_type == "df_adjusted":
            cluster_df(spec.n_clusters, spec.n_free)
        fitting.warn_of_update_options(params_niter, first_dep_update)
        start = fitting.checked_start(start_params, spec.param_names)
        threads = None if n_threads is None else whole("n_threads", n_threads)
        structure, equations, solution = self._solve(start, control, threads)
        objected = self._objections(structure)
        structure._warn_about_estimate(objected)
        if self.dropout is not None:
            self.dropout._warn_if_extreme()
        structure._n_shrunk = solution.point.totals.n_shrunk
        self.cov_struct._estimate = structure._estimate
        if self._given is not None:
            self._given._show(structure)
        converged = fitting.report_multinomial(equations, solution, control)
        results = MultinomialLORGEEResults(
            self, structure, equations, solution, control, converged, cov_type, use_t
        )
        results._cautions += objected
        return results

    def _solve(
        self, start: FloatArray | None, control: fitting.Control, threads: int | None
    ) -> tuple[Any, MultinomialEquations, Solution]:
        """The fitted structure, the equations under it, and their solution."""
        sample, names = self._data.sample, self._spec.columns.names
        # Starting values and the check for separation use the observed rows alone.
        observed = self._equations_of(self._regression())
        independent = observed if self.dropout is None else self._independent_equations()
        observed.threads = independent.threads = threads
        working = fitting.starting_point(observed, independent, names, start, control)
        if isinstance(self.cov_struct, GlobalOddsRatioModel):
            both = fitting.solve_global(
                independent, self.cov_struct, names, working, control
            )
            return self.cov_struct._solved(both), both.equations, both.solution
        structure = self._held or self.cov_struct._fitted(sample)
        equations = independent.with_joint(self._joint(structure, control))
        equations.floor = structure._floor
        return (
            structure,
            equations,
            fitting.solve_multinomial(observed, equations, names, working, control),
        )

    def _objections(self, structure: Association) -> list[str]:
        """Why a fitted structure may bias this model's coefficients."""
        data = self._data
        return objections(structure, data.sample, self._spec.link.ordinal, data.exog)

    def _joint(self, structure: Association, control: fitting.Control) -> Joint | None:
        """A fitted structure's joint probabilities, for the rows of the equations."""
        sample = self._data.sample
        if self.dropout is not None and self.dropout._planned is not None:
            sample = replace(
                sample, panel=replace(sample.panel, clusters=self.dropout._planned.clusters)
            )
        return structure._joint(sample, control.ipf_tol, control.ipf_maxiter)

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

    def _variant(self, **changes: Any) -> "MultinomialLORGEE":
        """A model of the same data with another specification."""
        model = object.__new__(type(self))
        model._spec = replace(self._spec, **changes)
        model._observations = self._observations
        model.cov_struct, model.missing = self.cov_struct._blank(), self.missing
        model.dropout, model._choice = self.dropout, self._choice
        return model

    def _regression(self) -> Regression:
        spec, data = self._spec, self._data
        return Regression(
            spec.link,
            spec.slots,
            data.exog,
            data.sample.codes,
            data.sample.panel.clusters,
            data.offset,
            data.sample.weights,
            spec.constraint,
        )

    def _equations_of(self, regression: Regression) -> MultinomialEquations:
        return build_equations(
            regression, self._spec.columns.names, self.cov_struct._independent
        )

    def _independent_equations(self) -> MultinomialEquations:
        regression = self._regression()
        if self.dropout is not None and (planned := self.dropout._planned) is not None:
            regression = replace(
                regression,
                exog=planned.exog,
                codes=regression.codes[planned.source],
                clusters=planned.clusters,
                offset=planned.offset,
                weights=planned.weights,
                residual_weights=planned.residual_weights,
            )
        return self._equations_of(regression)

    def __getstate__(self) -> dict[str, Any]:
        return storage.stamp(
            specification=self._spec.state(),
            observations=self._observations and self._observations.state(),
            cov_struct=self.cov_struct,
            missing=self.missing,
            dropout=self.dropout,
            choice=self._choice,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = storage.current(state)
        self._spec = Specification.from_state(state["specification"])
        data = state["observations"]
        self._observations = data and Observations.from_state(data, self.categories)
        self.cov_struct, self.missing = state["cov_struct"], state["missing"]
        self.dropout, self._choice = state["dropout"], state.get("choice")
