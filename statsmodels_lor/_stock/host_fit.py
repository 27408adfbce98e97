"""Fit a stock OrdinalGEE or NominalGEE by the driver of the full model."""

import copy
import functools
from typing import Any

import numpy as np
from pandas.errors import PerformanceWarning
from statsmodels.genmod.generalized_estimating_equations import GEE, NominalGEE, OrdinalGEE
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from .. import _progress
from .._association.joint import JointDistribution
from .._association.shift import Shift
from .._data.limits import LARGE_CLUSTER
from .._data.sample import Sample
from .._estimation.effective_df import find_effective_df
from .._estimation.multinomial import MultinomialEquations
from .._estimation.penalised import Scad, solve_penalised
from .._estimation.sandwich import sandwich
from .._estimation.solver import Point, Solution, solve
from .._estimation.weight_matrix import FLOORS
from .._fitting import driver
from .._fitting.conclusion import FitLabels, conclude
from .._fitting.drift import DriftReference, check_drift
from .._fitting.few_clusters import LONE_HYPOTHESIS, LoneClusterError
from .._fitting.fit_options import FitOptions
from .._fitting.fit_state import FitState
from .._fitting.sampling_scheme import SamplingScheme
from .._messages import between, checks_keywords, one_of, undiscarded, warn
from .._support import members
from .._typing import FloatArray
from . import internals
from .host import Host
from .host_input import full_model, warn_of_misread_factors
from .host_results import blank_results, host_results

_COVARIANCES = ("robust", "naive", "bias_reduced")
# statsmodels' ctol bounds the score, which asks for a more exact solution than a step does.
_FINISHING_STEPS, _FINISHED = 8, 1e-10


class HostMethods:
    """The methods that a structure lends to the one stock model that it is attached to.

    A pickled stock model refers to them by name, so they keep their names.
    """

    model: GEE
    _n_shrunk: int
    _owned: bool
    _nested: bool
    _host: Host | None = None
    #: The floor under which the model's weight matrices are shrunk.
    _floor = FLOORS[0]

    def _joint(self, sample: Sample) -> JointDistribution | Shift | None:
        raise NotImplementedError

    def _objections(self) -> list[str]:
        """Warn of whatever is wrong with the estimate, and return what may bias the fit."""
        raise NotImplementedError

    def _references(self, task: driver.Task, coords: FloatArray) -> list[DriftReference]:
        """The safer equations with which to compare a solution."""
        raise NotImplementedError

    def _attached(self) -> Host:
        if self._host is None:
            if self.model is None:
                raise NotImplementedError(
                    "Matrices for single clusters exist only on a stock OrdinalGEE or "
                    "NominalGEE. See local_odds_ratios for the fitted association."
                )
            host = Host(self.model, self._nested)
            self._host = host.under(self._joint(host.sample), self._floor)
        return self._host

    def _shrunk(self) -> int:
        """How many clusters' matrices were shrunk, at the model's means or in its fit."""
        if getattr(self.model, "cached_means", None) is None:
            return self._n_shrunk
        host = self._attached()
        large = host.sample.panel.clusters.sizes.max() > LARGE_CLUSTER
        return self._n_shrunk if large else host.n_shrunk()

    def _without_host(self) -> "HostMethods":
        """A copy that holds nothing with rows."""
        other = copy.copy(self)
        other._host = None
        return other

    def _blank_results(self, ordinal: bool) -> Any:
        """What the pickle of a stock model's results is loaded into."""
        return blank_results(ordinal)

    def _lend(self, model: GEE) -> None:
        """Make this the structure of a model, and change that one instance to suit it."""
        self.model, model.cov_struct = model, self
        internals.replace_start(model, self._start_host)
        stock = OrdinalGEE if isinstance(model, OrdinalGEE) else NominalGEE
        lent: dict[str, Any] = {
            "fit": self._fit_host,
            "fit_regularized": self._fit_host_regularized,
            "compare_score_test": self._compare_host,
        }
        refused = members.ORDINAL_DROP_IN
        if stock is NominalGEE:
            model.mean_deriv = self._nominal_mean_deriv
            refused = members.NOMINAL_DROP_IN
        for names, advice in refused.items():
            for name in names.split():
                lent[name] = functools.partial(self._refuse_host, name, advice)
        for name, method in lent.items():
            # A subclass keeps the methods that it has overridden.
            if getattr(type(model), name, None) is getattr(stock, name, False):
                setattr(model, name, method)

    def _refuse_host(self, name: str, advice: str, /, *args: Any, **kwargs: Any) -> Any:
        raise members.refusal(name, advice)

    def _nominal_mean_deriv(self, exog: FloatArray, lin_pred: FloatArray) -> FloatArray:
        return self._attached().nominal_mean_deriv(exog, lin_pred)

    def _start_host(self) -> FloatArray:
        """The solution, as the start of statsmodels' own solver if that is called."""
        return np.array(self._fit_host().params)

    def _current(self) -> "HostMethods":
        """The model's structure, which a user may have replaced."""
        current = self.model.cov_struct
        if not isinstance(current, HostMethods):
            raise ValueError("cov_struct has been replaced. Build a new model with it.")
        if current.model is None or not current._owned:
            self.model.cov_struct.initialize(self.model)
            current = self.model.cov_struct
        return current

    def _checked_host(self) -> Host:
        undiscarded(self.model.exog)
        warn_of_misread_factors(self.model)
        return self._attached()

    @checks_keywords
    @_progress.task("Fitting", "passes")
    def _fit_host(
        self,
        maxiter: int = 100,
        ctol: float = 1e-6,
        start_params: Any = None,
        params_niter: int = 1,
        first_dep_update: int = 0,
        cov_type: str = "robust",
    ) -> Any:
        """Fit the model, with the arguments of ``MultinomialLORGEE.fit``."""
        self = self._current()
        control = driver.SolverOptions.checked(maxiter, ctol)
        cov_type = one_of("cov_type", str(cov_type).lower(), _COVARIANCES)
        driver.warn_of_update_options(params_niter, first_dep_update)
        host = self._checked_host()
        start = driver.checked_start(start_params, self.model.exog_names)
        independent = host.equations()
        task = driver.Task(independent, independent, host.regression()[1], start, control)
        equations, solution = driver.solve_multinomial(task, host.joint)
        objections = self._objections()
        converged = driver.report_multinomial(equations, solution, control)
        if converged:
            last = solve(equations, solution.coords, _FINISHING_STEPS, min(ctol, _FINISHED))
            solution = Solution.continued(solution, last) if last.converged else solution
        state = self._conclude(
            equations, solution, converged, FitOptions(control, cov_type)
        )
        state.cautions += objections
        if converged and not objections:
            point, labels = solution.point, self._labels(equations)
            safer = self._references(task, point.coords)
            check_drift(equations, point, state, labels, SamplingScheme(), safer)
        options = {"params_niter": params_niter, "first_dep_update": first_dep_update}
        return host_results(self.model, state, solution.point.totals.score, options)

    @checks_keywords
    @_progress.task("Fitting", "passes")
    def _fit_host_regularized(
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
        if ddof_scale is not None or scale not in (None, 1) or update_assoc != 5:
            warn(
                "ddof_scale, scale and update_assoc have no effect: the scale is one, and "
                "the association is estimated once. Leave them out.",
                ValueWarning,
            )
        weight = 0.0 if pen_wt == 0 else between("pen_wt", pen_wt)
        penalty = Scad(weight, between("scad_param", scad_param, 1), between("eps", eps))
        control, host = driver.SolverOptions.checked(maxiter, ctol), self._checked_host()
        equations = host.equations().with_joint(host.joint)
        link, coordinates = equations.regression.link, equations.coordinates
        start = np.zeros(len(coordinates.basis))
        if link.ordinal and link.n_categories > 2:  # Equal cut points are no start.
            cuts = slice(link.n_categories - 1)
            counts = np.bincount(equations.regression.codes)
            start[cuts] = link.linear_predictor(counts / counts.sum())
        found = solve_penalised(equations, start, penalty, maxiter, ctol)
        objections = self._objections()
        if not found.converged:
            warn("fit_regularized did not converge. Raise maxiter.", ConvergenceWarning)
        zeroed = np.abs(found.iterates[-1]) < ztol
        coords = equations.locate(np.where(zeroed, 0, found.iterates[-1]))
        totals = equations.totals(coords)
        solution = Solution(coords, Point(coords, totals, np.zeros(len(coords)), 0.0))
        state = self._conclude(equations, solution, found.converged, FitOptions(control))
        state.covariances = {"robust": sandwich(found.information, totals.meat)}
        state.history = {"params": found.iterates[1:]}
        state.cautions += objections
        results = host_results(self.model, state, totals.score, {"regularized": True})
        internals.unwrap(results).params[zeroed] = 0  # The change of coordinates rounds.
        return results

    def _compare_host(self, submodel: Any) -> Any:
        """statsmodels' score test, unless a lone cluster decides part of the hypothesis."""

        def n_lone(structure: HostMethods) -> int:
            equations = structure._attached().equations()
            start = equations.start()
            return int(
                find_effective_df(equations, start, equations.totals(start)).lone.size
            )

        if self._attached().sample.panel.clusters.sizes.max() > LARGE_CLUSTER:
            warn(
                "statsmodels' score test forms each cluster's weight matrix whole, so its "
                "time is not linear in the cluster size. That of diagnostics.anova(small, "
                'large, test="score") is.',
                PerformanceWarning,
            )
        smaller = submodel.cov_struct
        if isinstance(smaller, HostMethods) and n_lone(self) > n_lone(smaller):
            raise LoneClusterError(LONE_HYPOTHESIS)
        return type(self.model).compare_score_test(self.model, submodel)

    def _labels(self, equations: MultinomialEquations) -> FitLabels:
        model, host = self.model, self._attached()
        has_intercept = host.regression()[1][0] in ("Intercept", "const")
        intercepts = (
            equations.regression.slots.index[:, 0].tolist() if has_intercept else []
        )
        groups = host.sample.panel.groups
        return FitLabels(model.exog_names, intercepts, groups, full_model(model))

    def _conclude(
        self,
        equations: MultinomialEquations,
        solution: Solution,
        converged: bool,
        fit_options: FitOptions,
    ) -> FitState:
        """The shared last step, with the model left as a stock fit would leave it."""
        model, host, labels = self.model, self._attached(), self._labels(equations)
        state = conclude(
            equations, solution, converged, fit_options, labels, SamplingScheme()
        )
        self._n_shrunk = solution.point.totals.n_shrunk
        self._floor = host.floor = equations.floor
        internals.leave_fitted(model, state.params)
        return state

    def _with_dep_params(self, values: Any) -> Any:
        """A copy of the model, whose structure has these parameters."""
        other: Any = copy.copy(self)
        other._lend(copy.copy(self.model))
        other.dep_params = values
        return other.model


def host_of(structure: HostMethods) -> Host:
    """The stock model that a structure is attached to."""
    return structure._attached()


def attach(structure: HostMethods, host: Host) -> None:
    """Make a fitted structure that of a model that is being built."""
    host.equations()  # This names any collinear columns.
    structure._lend(host.model)
    structure._host = host.under(structure._joint(host.sample), structure._floor)
