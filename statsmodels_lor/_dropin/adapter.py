"""The drop-in: fit statsmodels' ``OrdinalGEE`` or ``NominalGEE`` through the native model.

statsmodels' constructor calls ``cov_struct.initialize``, which leads to `DropIn.attach`.
That replaces ``fit`` and a few other methods on that one instance of the model.
"""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np
from pandas.errors import PerformanceWarning
from statsmodels.genmod.generalized_estimating_equations import (
    GEE,
    GEEResults,
    NominalGEE,
    OrdinalGEE,
)

from .. import _progress
from .._compat import internals
from .._core.association.joint import IPF_MAXITER, IPF_TOLERANCE
from .._core.covariance.effective_df import find_effective_df
from .._core.covariance.sandwich import sandwich
from .._core.equations.multinomial import MultinomialEquations
from .._core.equations.penalised import Scad, solve_penalised
from .._core.equations.solver import Point, Solution
from .._data.limits import LARGE_CLUSTER
from .._fit import solving
from .._fit.checks.few_clusters import LONE_HYPOTHESIS, LoneClusterError, covariance_notes
from .._fit.conclusion import conclude
from .._fit.fit_options import FitOptions
from .._fit.fit_state import FitLabels, FitState
from .._messages import between, checks_keywords, require_data, warn
from .._model.model import MultinomialLORGEE
from .._model.multinomial_view import MultinomialFitView
from .._model.problem import FittedProblem, Problem
from .._model.results import MultinomialLORGEEResults
from .._notes import as_warning, collect_notes, report
from .._results.fit_view import quietly
from .._structures.drop_in_base import DropInAssociation
from .._support import members
from .._support.features import Feature
from .._typing import FloatArray
from . import dropin_results
from .indicator_rows import IndicatorRows
from .input_checks import column_names, data_column, prepare, refuse_empty_levels
from .native_model import read_model, read_sample

_IGNORED_BY_PENALTY = (
    "ddof_scale, scale and update_assoc have no effect: the scale is one, and the "
    "association is estimated once. Leave them out."
)


class DropIn:
    """Adapts the statsmodels model of one structure to the native model.

    It holds nothing but the structure, through which it is also pickled. A saved model
    refers to the methods that were put on it by name, so they must keep their names.
    """

    def __init__(self, structure: DropInAssociation) -> None:
        self.structure = structure

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.structure, "_drop_in")

    @property
    def model(self) -> GEE:
        """The statsmodels model that has the structure."""
        return self.structure.model

    # Building a model.

    def attach(self, model: GEE) -> None:
        """Check a model that is being built, and give it its own copy of the structure."""
        given = self.structure
        with collect_notes() as notes:
            prepare(model)
            sample = read_sample(model, given._takes_ties)
            suited = given._suited_to(sample)
            report(suited._tie_notes(sample))
        model._build_notes = tuple(notes)
        problem = read_model(model, sample, suited)
        suited._check(sample, problem.spec.link.ordinal)
        attached = suited._for_statsmodels(sample)
        try:
            problem.independent_equations()  # This names any collinear columns.
        except ValueError:
            refuse_empty_levels(model)
            raise
        if len(set(model.exog_names)) < len(model.exog_names):
            # statsmodels rounds the categories in its names to one decimal.
            model.data.xnames = list(problem.spec.param_names)
        DropIn(attached).patch(model)
        if attached._estimate is not None:
            DropIn(attached)._keep_rows(problem)
        given._show(attached)

    def patch(self, model: GEE) -> None:
        """Make the structure that of a model, and replace methods on that one instance."""
        self.structure.model, model.cov_struct = model, self.structure
        internals.replace_start(model, self.starting_params)
        base = OrdinalGEE if isinstance(model, OrdinalGEE) else NominalGEE
        methods: dict[str, Any] = {
            "fit": self.fit,
            "fit_regularized": self.fit_regularized,
            "compare_score_test": self.compare_score_test,
        }
        refused = members.ORDINAL_DROP_IN
        if base is NominalGEE:
            model.mean_deriv = self.mean_deriv
            refused = members.NOMINAL_DROP_IN
        for names, advice in refused.items():
            for name in names.split():
                methods[name] = functools.partial(self.refuse, name, advice)
        for name, method in methods.items():
            # A subclass keeps the methods that it has overridden.
            if getattr(type(model), name, None) is getattr(base, name, False):
                setattr(model, name, method)

    def _current(self) -> "DropIn":
        """Return the drop-in of the model's structure, which a user may have replaced."""
        model = self.model
        if not isinstance(model.cov_struct, DropInAssociation):
            raise ValueError("cov_struct has been replaced. Build a new model with it.")
        if model.cov_struct.model is None or not model.cov_struct._owned:
            model.cov_struct.initialize(model)
        return DropIn(model.cov_struct)

    def with_dep_params(self, values: Any) -> GEE:
        """Return a copy of the model, whose structure has these parameters."""
        structure = copy.copy(self.structure)
        DropIn(structure).patch(copy.copy(self.model))
        structure.dep_params = values
        return structure.model

    # The native model.

    def native_model(self) -> MultinomialLORGEE:
        """Return the `MultinomialLORGEE` with the same rows, columns and structure."""
        model, structure = self.model, self.structure
        require_data(model.exog)
        internals.release_frame(model)
        with collect_notes() as notes:
            rows = structure._indicator_rows
            sample = rows.sample if rows else read_sample(model, structure._takes_ties)
            prepared = structure._prepared(
                sample, functools.partial(data_column, model), {}
            )
            problem = read_model(model, sample, prepared, internals.frame_of(model))
        native = object.__new__(MultinomialLORGEE)
        native._problem, native.missing = problem.with_notes(notes), "drop"
        return native

    def _fit_native(self, keep_estimate: bool, **options: Any) -> MultinomialLORGEEResults:
        """Fit the native model, with the structure's present estimate or a new one."""
        native = self.native_model()
        problem = replace(native._problem, finish=True)
        if keep_estimate:
            problem = replace(problem, structure=self.structure, fixed=True)
        results = native._with(problem).fit(**options)
        results.model = native._with(
            replace(native._problem, sampling=results._problem.sampling)
        )
        native.cov_struct._estimate = results.cov_struct._estimate
        return results

    def native_results(self, results: GEEResults) -> MultinomialLORGEEResults:
        """Return native results for statsmodels' results that were made without them."""
        require_data(self.model.exog)
        self.rows()  # This estimates the structure if need be.
        start = np.asarray(results.params)
        with quietly():
            return self._fit_native(True, start_params=start, cov_type=results.cov_type)

    # statsmodels' indicator rows.

    def rows(self) -> IndicatorRows:
        """Return the model's indicator rows, estimating the structure first if need be."""
        structure = self.structure
        if structure._indicator_rows is None:
            if self.model is None:
                raise NotImplementedError(
                    "Matrices for single clusters exist only on a stock OrdinalGEE or "
                    "NominalGEE. See local_odds_ratios for the fitted association."
                )
            with collect_notes(quiet=True):  # They were reported when the model was built.
                sample = read_sample(self.model, structure._takes_ties)
            problem = read_model(self.model, sample, structure)
            if structure._estimate is None:
                self._estimate(problem)
            self._keep_rows(problem)
        rows: IndicatorRows = structure._indicator_rows
        return rows

    def _estimate(self, problem: Problem) -> None:
        """Estimate the structure from the fit under independence."""
        sample, equations = problem.data.sample, problem.independent_equations()
        names = problem.spec.columns.names
        task = solving.Task(equations, equations, names, None, solving.PRECISE)
        lookup = functools.partial(data_column, self.model)
        prepared = self.structure._prepared(sample, lookup, {})
        coords = solving.independence_estimate(task)
        self.structure._adopt(prepared._reweighted(sample, equations, coords))

    def _keep_rows(self, problem: Problem) -> None:
        """Cache the model's indicator rows on the structure, under its present estimate."""
        structure = self.structure
        joint = structure._joint(problem.data.sample)
        structure._indicator_rows = IndicatorRows(
            self.model, problem, joint, structure._floor
        )

    def _has_large_clusters(self) -> bool:
        return bool(self.rows().sample.panel.clusters.sizes.max() > LARGE_CLUSTER)

    def n_shrunk(self) -> int:
        """Count the shrunk weight matrices: at the model's means, or else in its fit."""
        if getattr(self.model, "cached_means", None) is None or self._has_large_clusters():
            return self.structure._n_shrunk
        return self.rows().n_shrunk()

    # The methods that `patch` puts on the model.

    @checks_keywords
    def fit(
        self,
        maxiter: int = 100,
        ctol: float = 1e-6,
        start_params: Any = None,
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
        rng: Any = None,
        ipf_maxiter: int = IPF_MAXITER,
        ipf_tol: float = IPF_TOLERANCE,
        n_threads: int | None = None,
    ) -> Any:
        """Fit the model, with the arguments of ``MultinomialLORGEE.fit``."""
        self = self._current()
        updates = {"params_niter": params_niter, "first_dep_update": first_dep_update}
        native = self._fit_native(
            self.structure._keeps_estimate,
            maxiter=maxiter,
            ctol=ctol,
            start_params=solving.checked_start(start_params, self.model.exog_names),
            cov_type=cov_type if cov_type is None else str(cov_type).lower(),
            crossed=crossed,
            information=information,
            use_t=use_t,
            df=df,
            firth=firth,
            n_resamples=n_resamples,
            rng=rng,
            ipf_maxiter=ipf_maxiter,
            ipf_tol=ipf_tol,
            n_threads=n_threads,
            **updates,
        )
        self.structure._adopt(native.cov_struct)
        self._leave_fitted(native._state, native._floor)
        return dropin_results.wrapped_results(
            self.model, native, native.score_norm, updates
        )

    def _leave_fitted(self, state: FitState, floor: float) -> None:
        """Leave the model and its weight matrices as statsmodels' own ``fit`` would."""
        self.structure._floor = self.rows().floor = floor
        internals.mark_fitted(self.model, state.params)

    @checks_keywords
    @_progress.task("Fitting", "passes")
    def fit_regularized(
        self,
        pen_wt: float,
        scad_param: float = 3.7,
        maxiter: int = 100,
        ddof_scale: None = None,
        update_assoc: int = 5,
        ctol: float = 1e-5,
        ztol: float = 1e-3,
        eps: float = 1e-6,
        scale: None = None,
    ) -> Any:
        """Fit with the SCAD penalty on every parameter, as ``GEE.fit_regularized`` does."""
        self = self._current()
        weight = 0.0 if pen_wt == 0 else between("pen_wt", pen_wt)
        penalty = Scad(weight, between("scad_param", scad_param, 1), between("eps", eps))
        options = FitOptions(solving.SolverOptions.checked(maxiter, ctol))
        model, structure = self.native_model(), self.structure
        problem, data = model._problem, model._problem.data
        equations = problem.independent_equations().with_joint(self.rows().joint)
        path = solve_penalised(equations, _null_start(equations), penalty, maxiter, ctol)

        zeroed = np.abs(path.iterates[-1]) < ztol
        coords = equations.locate(np.where(zeroed, 0, path.iterates[-1]))
        totals, labels = equations.totals(coords), self._penalised_labels(problem)
        solution = Solution(coords, Point(coords, totals, np.zeros(len(coords)), 0.0))
        state = conclude(
            equations, solution, path.converged, options, labels, problem.sampling
        )
        state.covariances = {"robust": sandwich(path.information, totals.meat)}
        state.history = {"params": path.iterates[1:]}
        structure._n_shrunk = totals.n_shrunk
        self._leave_fitted(state, equations.floor)

        ordinal = problem.spec.link.ordinal
        notes = structure._notes(structure._bias_reasons(data.sample, ordinal, data.exog))
        if ddof_scale is not None or scale not in (None, 1) or update_assoc != 5:
            notes.insert(0, as_warning("ignored_argument", _IGNORED_BY_PENALTY))
        if not path.converged:
            message = "fit_regularized did not converge. Raise maxiter."
            notes.append(as_warning("convergence", message))
        notes += covariance_notes(state, equations.clusters, labels, problem.sampling)
        state.report(notes, problem.notes)

        model.cov_struct._estimate = structure._estimate
        outcome = FittedProblem(model.cov_struct, equations.floor, state)
        score_norm = float(np.linalg.norm(equations.coordinates.score(totals.score)))
        results = dropin_results.wrapped_results(
            self.model,
            MultinomialLORGEEResults(model, outcome),
            score_norm,
            {"regularized": True},
        )
        internals.unwrap(results).params[zeroed] = 0  # The change of coordinates rounds.
        return results

    def _penalised_labels(self, problem: Problem) -> FitLabels:
        """Return the names by which a penalised fit's notes refer to things."""
        spec, groups = problem.spec, problem.data.sample.panel.groups
        usual_names = "Intercept", "const"
        constant = spec.link.ordinal or column_names(self.model)[0] in usual_names
        intercepts = spec.slots.index[:, 0].tolist() if constant else []
        to_fit = "the terms that remain, by fit,"
        return FitLabels(self.model.exog_names, intercepts, groups, to_fit)

    def compare_score_test(self, submodel: Any) -> Any:
        """Run statsmodels' score test, unless one cluster decides part of it."""
        native = internals.native_results(submodel)
        if isinstance(native, MultinomialLORGEEResults) and (
            Feature.CROSSED in native._problem.features
        ):
            raise members.refusal(
                "The model's compare_score_test with crossed=",
                "Fit both models, and use the larger fit's compare_score_test.",
            )
        if self._has_large_clusters():
            warn(
                "statsmodels' score test forms each cluster's weight matrix whole, so its "
                "time is not linear in the cluster size. That of diagnostics.anova(small, "
                'large, test="score") is.',
                PerformanceWarning,
            )
        smaller = submodel.cov_struct
        if (
            isinstance(smaller, DropInAssociation)
            and self._n_lone() > DropIn(smaller)._n_lone()
        ):
            raise LoneClusterError(LONE_HYPOTHESIS)
        return type(self.model).compare_score_test(self.model, submodel)

    def _n_lone(self) -> int:
        """Return how many directions of the parameters a single cluster decides."""
        equations = self.rows().problem.independent_equations()
        start = equations.start()
        return int(find_effective_df(equations, start, equations.totals(start)).lone.size)

    def mean_deriv(self, exog: FloatArray, lin_pred: FloatArray) -> FloatArray:
        """Return the right derivative of one cluster's means in a nominal model."""
        return self.rows().nominal_mean_deriv(exog, lin_pred)

    def starting_params(self) -> FloatArray:
        """Return the solution, as the start for statsmodels' own solver."""
        return np.array(self.fit().params)

    def refuse(self, name: str, advice: str, /, *args: Any, **kwargs: Any) -> Any:
        """Raise the error for a method of statsmodels that would give a wrong answer."""
        raise members.refusal(name, advice)

    def blank_results(self, ordinal: bool, wrapper: bool = False) -> Any:
        """Return the empty object into which saved results of the drop-in are loaded."""
        return dropin_results.blank_results(ordinal, wrapper)


def _null_start(equations: MultinomialEquations) -> FloatArray:
    """Return parameters of zero, except for cut points that fit the overall proportions."""
    regression, start = equations.regression, np.zeros(len(equations.coordinates.basis))
    link, counts = regression.link, np.bincount(regression.codes)
    if link.ordinal and link.n_categories > 2:  # Equal cut points are no start.
        start[: link.n_categories - 1] = link.linear_predictor(counts / counts.sum())
    return start


def native_view(results: GEEResults) -> MultinomialFitView:
    """Return the view of the native fit behind the results of statsmodels' model."""
    model, structure = results.model, results.cov_struct
    if not isinstance(structure, DropInAssociation):
        raise TypeError(
            f"The diagnostics need {type(model).__name__} to have a local odds ratio "
            "structure. Refit it with cov_struct=LORIndependence() or another."
        )
    native = getattr(results, "_full", None) or DropIn(structure).native_results(results)
    outcome = FittedProblem(native.cov_struct, native._floor, native._state)
    return MultinomialFitView(native, native._problem, outcome, model)
