"""The marginal model for correlated ordinal and nominal responses."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.association.joint import IPF_MAXITER, IPF_TOLERANCE
from .._core.equations.blocks import counted_parameters
from .._data import limits, storage
from .._data.groups import combined_groups_notes
from .._data.intake import (
    Observations,
    SelectedRows,
    column_name,
    data_may_come_second,
    formula_arguments,
    observe,
    select,
)
from .._data.labels import category_scores
from .._data.link_argument import check_link, is_cumulative, is_ordinal
from .._data.specification import (
    Specification,
    check_constraint,
    reference_position,
    specific_columns,
)
from .._fit import solving
from .._fit.fit_options import FitOptions, bootstrap_options, update_option_notes
from .._fit.sampling_scheme import SamplingScheme
from .._messages import checks_keywords, flag, whole
from .._notes import Note, pack_notes, records_notes, report, unpack_notes
from .._results.effects import prediction
from .._sampling.crossed import CrossedClusters
from .._sampling.dropout.dropout_model import Dropout, scheme_of
from .._sampling.dropout.fit_dropout import fit_dropout
from .._sampling.survey.read_survey import check_design
from .._sampling.survey.replicate_weights import ReplicateScheme, survey_from_state
from .._sampling.survey.survey_design import SurveyDesign
from .._structures.base import LONGER_SCALES, Association, check_structure
from .._structures.default import default_structure
from .._structures.global_odds import GlobalOddsRatioModel
from .._structures.local_base import LocalOddsRatio
from .._support.features import Feature, features, require
from .._typing import State
from .attributes import ModelAttributes
from .model_rows import DataArguments, ModelRows, choose_rows
from .problem import Problem
from .results import MultinomialLORGEEResults, score_comparison


def _build_problem(
    spec: Specification,
    data: Observations,
    rows: ModelRows,
    structure: Association | None,
    dropout: Dropout | None,
) -> Problem:
    """Return a model's `Problem`, with its structure, survey design and dropout weights."""
    choice = None
    if structure is None:
        structure, choice = default_structure(data.sample, spec.link.ordinal, data.exog)
    problem = Problem(spec, data, structure, SamplingScheme())
    problem = problem.with_structure(structure, rows.selected.namespace)
    if rows.survey is not None:
        scheme = rows.survey.scheme(rows.selected, data.sample, dropout is not None)
        problem = replace(problem, sampling=scheme)
    if dropout is not None:
        problem = replace(
            problem, sampling=_dropout_scheme(dropout, problem, rows.selected)
        )
    return replace(problem, choice=choice)


def _dropout_scheme(
    dropout: Dropout, problem: Problem, selected: SelectedRows
) -> SamplingScheme:
    """Fit the dropout model, and return its weights within any replicate design."""
    require(problem.features, Feature.DROPOUT)
    spec, data = problem.spec, problem.data
    data.sample.panel.refuse_ties(
        "leave out dropout=, which is for one response at a visit."
    )
    previous = pd.Series(pd.Categorical.from_codes(data.sample.codes, spec.categories))
    if spec.link.ordinal and spec.categories.dtype.kind in "iuf":
        previous = previous.astype(spec.categories.dtype)
    panel, independent = data.sample.panel, problem.structure._independent
    survey = problem.sampling if isinstance(problem.sampling, ReplicateScheme) else None
    rows = selected, panel, previous, spec.columns, data.exog
    variance = None if survey is None else survey.design_scores
    weighting = scheme_of(fit_dropout(dropout, *rows, independent, variance))
    return weighting if survey is None else replace(survey, inner=weighting)


def _obstacle_to_long_scales(link: Any, nonparallel: Any, given: Association | None) -> str:
    """Return advice on why the model cannot take over 50 categories, or "" if it can."""
    if not is_cumulative(link):
        return limits.ONLY_CUMULATIVE
    if list(nonparallel) if isinstance(nonparallel, Collection) else nonparallel:
        return "A scale may be longer without nonparallel=."
    return "" if given is None or given._takes_long_scales else LONGER_SCALES


class MultinomialLORGEE(ModelAttributes):
    r"""Marginal regression for correlated ordinal or nominal responses.

    Parameters
    ----------
    endog : array_like
        The response: one category for each row. A cumulative link without ``nonparallel``
        takes up to 500 categories under `SharedShift` or `LORIndependence`. Other models
        take 50.
    exog : array_like or None
        The covariates. The model has its own intercepts, which absorb any constant
        column.
    groups : array_like
        The cluster of each row. Several columns, such as the centre and a patient's number
        there, make one label; for two clusterings that cross, see ``crossed`` in `fit`.
        Under a ``design``, None makes each row a cluster.
    time : array_like, optional
        The occasion of each row: numbers, dates or an ordered categorical. By default
        it is the row's position in its cluster, counted before missing rows are
        dropped.
    link : str, statsmodels link or Link
        ``"logit"``, ``"probit"``, ``"cloglog"``, ``"loglog"``, ``"cauchit"`` or a
        statsmodels CDF link for a cumulative model; ``"adjacent"``,
        ``"continuation"``, or ``"baseline"`` for a nominal response; or a `Link` of
        your own.
    cov_struct : LocalOddsRatio, SharedShift or GlobalOddsRatioModel, optional
        The working association. The default, also called ``"auto"``, is
        `LORCategoryExchangeable`, or
        `LORTimeExchangeable` for ``link="baseline"``, if the data suffice for it.
        Otherwise, and with over 50 categories, it is `SharedShift` for an ordinal
        response, fading if there is a ``time``. A nominal one then gets a pooled structure
        or independence. The summary says which, and why.
    offset : array_like, optional
        Added to every linear predictor.
    weights : array_like, optional
        Weights of the rows, usually constant within a cluster. Whole numbers give
        the estimates of repeated clusters. The robust covariance treats them as
        sampling weights, and the naive one as frequencies.
    freq_weights : array_like, optional
        How many identical clusters each cluster stands for, as in a table of response
        patterns with counts. Every result is that of the repeated data, including those
        with a value for each row or cluster.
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
    design : SurveyDesign, optional
        The strata and sampling units of a survey, or its replicate weights, from which the
        covariance and the degrees of freedom then come.

    See Also
    --------
    ordinal_gee, nominal_gee : The same model, with the conventions of statsmodels.
    MultinomialLORGEEResults : What ``fit`` returns.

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

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> model = lor.MultinomialLORGEE.from_formula(
    ...     "y ~ x1", "id", data, time="time", link="probit"
    ... )
    >>> model.fit().params.round(2).tolist()
    [-1.53, -0.52, 0.51, 1.53, 1.0]
    """

    @checks_keywords
    @records_notes
    def __init__(
        self,
        endog: ArrayLike,
        exog: Any,
        groups: ArrayLike,
        time: ArrayLike | None = None,
        *,
        link: Any = "logit",
        cov_struct: LocalOddsRatio | GlobalOddsRatioModel | str | None = None,
        offset: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        missing: str = "drop",
        constraint: Any = None,
        categories: Iterable[Any] | None = None,
        reverse: bool = False,
        reference: Any = None,
        nonparallel: Iterable[str] | bool | None = None,
        dropout: Dropout | None = None,
        freq_weights: ArrayLike | None = None,
        design: SurveyDesign | None = None,
    ) -> None:
        link = check_link(link, reverse, reference, nonparallel)
        ordinal = is_ordinal(link)
        automatic = cov_struct is None or (
            isinstance(cov_struct, str) and cov_struct == "auto"
        )
        structure = None if automatic else check_structure(cov_struct, ordinal)
        if design is not None:
            require(check_design(design) | features(dropout=dropout is not None))
        obstacle = _obstacle_to_long_scales(link, nonparallel, structure)
        select_rows = partial(
            select,
            missing=missing,
            shared_times=structure is not None and structure._needs_shared_times,
            parallel=ordinal and nonparallel is not True,
            obstacle=obstacle,
        )
        given = DataArguments(endog, exog, groups, time, offset, weights)
        rows = choose_rows(given, select_rows, freq_weights, design, dropout is not None)
        ties = structure is not None and structure._takes_ties
        if isinstance(categories, Iterator):
            categories = list(categories)
        data, columns = observe(rows.selected, ordinal, categories, ties, obstacle)
        declared = getattr(rows.selected.response.dtype, "categories", None)
        declared = declared if categories is None else categories
        data = replace(data, origin=rows.origin or data.origin)

        sample, formula = data.sample, given.formula
        if design is None and freq_weights is None:
            report(combined_groups_notes(rows.given.groups, sample))
        name = getattr(rows.given.endog, "name", None)
        stock = getattr(exog, "stock", False) is True
        weight_columns = {"weights": weights, "freq_weights": freq_weights}
        spec = Specification(
            link_name=link,
            reverse=bool(reverse),
            reference=reference_position(reference, sample.categories),
            categories=sample.categories,
            columns=columns,
            specific=specific_columns(nonparallel, columns),
            constraint=None,
            response="y" if name is None else str(name),
            formula=None if formula is None else formula.formula.text,
            stock=stock,
            labelled=rows.given.labelled or stock,
            has_offset=offset is not None,
            offset_column=None if formula is None else formula.offset_column,
            weighted=weights is not None,
            size_counts=sample.panel.clusters.size_counts,
            scores=category_scores(sample.categories, declared),
            weight_columns={
                role: column_name(values, given.frame)
                for role, values in weight_columns.items()
                if values is not None
            },
        )
        limits.check_parameters(
            {name: len(spec.params_of(term)) for name, term in columns.terms.items()}
        )
        if constraint is not None:
            spec = replace(spec, constraint=check_constraint(constraint, spec.param_names))
        self._problem = _build_problem(spec, data, rows, structure, dropout)
        self._given = structure
        self.missing = missing

    def _keep_notes(self, notes: list[Note]) -> None:
        """Store the notes that `records_notes` collected during the constructor."""
        self._problem = self._problem.with_notes(notes)

    @classmethod
    @data_may_come_second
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
        freq_weights: Any = None,
        **kwargs: Any,
    ) -> "MultinomialLORGEE":
        """Build a model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            A patsy formula. Its intercept is absorbed into the model's intercepts.
        groups : str, list of str or array_like
            The cluster of each row, or the names of the columns that make its label.
        data : DataFrame
            A pandas or Polars frame, or a dict of columns, with one row for each
            response.
        subset : array_like, optional
            The rows to use: a Boolean mask, or labels of the index.
        time, offset, weights, freq_weights : str or array_like, optional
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
        if freq_weights is not None:
            columns["freq_weights"] = freq_weights
        return cls(**formula_arguments(formula, data, subset, eval_env, **columns) | kwargs)

    @checks_keywords
    def fit(
        self,
        maxiter: int = 100,
        ctol: float = 1e-6,
        start_params: ArrayLike | None = None,
        params_niter: int = 1,
        first_dep_update: int = 0,
        cov_type: str | None = None,
        *,
        crossed: Any = None,
        information: str | None = None,
        use_t: bool | None = None,
        df: float | str | None = None,
        firth: bool = False,
        n_resamples: int | None = None,
        rng: np.random.Generator | int | None = None,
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
        cov_type : str, optional
            The covariance behind standard errors, tests and intervals. ``"auto"`` takes the
            best corrections that the fit supports: the observed information, Kauermann and
            Carroll's covariance, Satterthwaite's degrees of freedom, and joint tests that
            allow for few clusters. The others are ``"robust"``,
            ``"naive"``, or one corrected for few clusters: ``"kauermann_carroll"``,
            ``"bias_reduced"``, ``"jackknife"``, ``"morel"``, ``"df_adjusted"`` or
            ``"floored"``; see `statsmodels_lor.diagnostics.covariance`. ``"bootstrap"``
            fits the model again to resamples of the clusters. The default is ``"robust"``,
            which follows any survey design. It is ``"auto"`` with ``crossed``, and
            otherwise ``"floored"`` with ``firth=True``.
        crossed : str or array_like, optional
            A second clustering that crosses ``groups``, such as the items that the raters
            rate: a column's name, or a label for each row of the data. The standard errors
            then allow for both, and the estimates are unchanged. With
            ``cov_type="robust"`` they are those of the plain two-way formula.
        information : {"expected", "observed"}, optional
            The outer matrix of the sandwich. The default, ``"expected"``, is multgee's, and
            takes the model for the probabilities as exact. ``"observed"`` is the derivative
            of the estimating equations, and allows for a model that is only roughly right.
        use_t : bool, optional
            Refer tests to t and F distributions, with the number of clusters minus
            the number of parameters as degrees of freedom. By default tests are normal,
            unless there is a ``df`` or a survey design.
        df : "satterthwaite" or float, optional
            Other degrees of freedom, which imply ``use_t``. With ``"satterthwaite"``
            each coefficient, contrast and Wald test has its own, from the clusters that
            inform it.
            Under a survey design the default is the design's.
        firth : bool
            Adjust the equations for bias, which gives finite estimates when terms
            separate the categories.
        n_resamples : int, optional
            How many resamples the bootstrap draws. The default is 500.
        rng : numpy.random.Generator or int, optional
            The bootstrap's source of random numbers, or a seed.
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
            If columns are collinear, or separate the categories without ``firth``.
        """
        model = self._crossed_with(crossed)
        problem, spec = model._problem, self._spec
        control = solving.SolverOptions.checked(maxiter, ctol, ipf_maxiter, ipf_tol)
        firth = flag("firth", firth)
        if cov_type is None:
            cov_type = "floored" if firth else "robust"
            cov_type = cov_type if crossed is None else "auto"
        bootstrap = bootstrap_options(cov_type, n_resamples, rng)
        n_cut_points = spec.slots.n_cut_points if spec.link.ordinal else 0
        n_counted = counted_parameters(spec.n_free, n_cut_points)
        n_distinct = problem.with_counted_clusters().data.sample.panel.clusters.count
        fit_options = FitOptions(
            control, cov_type, use_t, df, firth, bootstrap, information
        )
        fit_options = fit_options.checked(
            spec.n_clusters, n_distinct, spec.n_free, n_counted, problem.sampling
        )
        start = solving.checked_start(start_params, spec.param_names)
        threads = None if n_threads is None else whole("n_threads", n_threads)
        outcome = problem.solve(fit_options, start, threads)
        outcome.state.report(update_option_notes(params_niter, first_dep_update))
        problem.structure._estimate = outcome.structure._estimate
        if self._given is not None:
            self._given._show(outcome.structure)
        return MultinomialLORGEEResults(model, outcome)

    def _crossed_with(self, crossed: Any) -> "MultinomialLORGEE":
        """Return the model with these crossed clusters as its sampling scheme, or none."""
        problem = self._problem
        if crossed is not None:
            counted = features(freq_weights="freq_weights" in problem.spec.weight_columns)
            require(problem.features | counted, Feature.CROSSED)
            scheme = CrossedClusters.read(crossed, problem.data)
            return self._with(replace(problem, sampling=scheme))
        if Feature.CROSSED in problem.features:
            return self._with(replace(problem, sampling=SamplingScheme()))
        return self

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
        constraint = check_constraint((lhs, rhs), self.exog_names)
        model = self._with(self._problem.variant(constraint=constraint))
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
        vector = solving.parameter_vector(params, self.exog_names, "params")
        rows = prediction.rows_for(self._problem, exog, False, offset)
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
        return score_comparison(submodel, self._problem)

    def estimate_scale(self) -> float:
        """Return the scale, which is one for a multinomial response."""
        return 1.0

    def initialize(self) -> None:
        """Do nothing: the constructor has prepared the model."""

    @staticmethod
    def _built_from(**arguments: Any) -> "MultinomialLORGEE":
        """Build a model for a refit, not through a subclass's different constructor."""
        return MultinomialLORGEE(**arguments)

    def __getstate__(self) -> State:
        problem = self._problem
        return storage.stamp(
            specification=problem.spec.state(),
            observations=problem.observations and problem.observations.state(),
            cov_struct=self.cov_struct,
            missing=self.missing,
            dropout=self.dropout,
            choice=problem.choice,
            survey=problem.sampling.state(),
            notes=pack_notes(problem.notes),
        )

    def __setstate__(self, state: State) -> None:
        state = storage.current(state)
        spec, data = Specification.from_state(state["specification"]), state["observations"]
        self.missing, survey = state["missing"], state.get("survey")
        sampling: SamplingScheme = scheme_of(state["dropout"])
        if survey and "crossed" in survey:
            sampling = CrossedClusters.from_state(survey)
        elif survey:
            sampling = survey_from_state(survey, sampling)
        self._problem = Problem(
            spec,
            data and Observations.from_state(data, spec.categories),
            state["cov_struct"],
            sampling,
            state.get("choice"),
            notes=tuple(unpack_notes(state.get("notes", []))),
        )
