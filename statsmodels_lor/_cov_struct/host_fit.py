"""Fit a stock OrdinalGEE or NominalGEE by the driver of the full model."""

import copy
import functools
from collections import defaultdict
from typing import Any

import numpy as np
from statsmodels.genmod.generalized_estimating_equations import NominalGEE, OrdinalGEE
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from .. import _compat
from .._estimation.blocks import Totals
from .._estimation.multinomial import MultinomialEquations
from .._estimation.penalised import Scad, solve_penalised
from .._estimation.sandwich import covariance, sandwich
from .._estimation.solver import Solution, solve
from .._estimation.support import find_support
from .._messages import between, checks_keywords, one_of, warn, whole
from .._typing import FloatArray
from . import fitting
from .few_clusters import Sandwich, basis_parameters
from .host import Host
from .host_input import full_model, require_data, warn_of_misread_factors
from .host_results import Estimated, host_results
from .unsupported import NO_LIKELIHOOD, refusal

_COVARIANCES = ("robust", "naive", "bias_reduced")
# statsmodels' ctol bounds the score, which asks for a more exact solution than a step does.
_FINISHING_STEPS, _FINISHED = 8, 1e-10

#: Members of the stock models that would take the indicators for independent responses.
_REFUSED = {
    "loglike loglike_mu hessian hessian_factor information qic": NO_LIKELIHOOD,
    "score score_obs score_factor": "Use statsmodels_lor.diagnostics.estimating_equations.",
    "score_test": "Use compare_score_test.",
    "fit_constrained": "Use {full} with constraint=.",
    "estimate_tweedie_power": "Use statsmodels' GLM for a Tweedie response.",
    "get_distribution": "Use {full}, whose predict gives the probabilities.",
}


class HostMethods:
    """The methods that a structure lends to the one stock model that it is attached to.

    A pickled stock model refers to them by name, so they keep their names.
    """

    model: Any
    _n_shrunk: int
    _floor: float
    _owned: bool

    def _attached(self) -> Host:
        raise NotImplementedError

    def _objections(self) -> list[str]:
        """Warn of whatever is wrong with the estimate, and return what may bias the fit."""
        raise NotImplementedError

    def _lend(self, model: Any) -> None:
        """Make this the structure of a model, and change that one instance to suit it."""
        self.model, model.cov_struct = model, self
        _compat.replace_start(model, self._start_host)
        stock = OrdinalGEE if isinstance(model, OrdinalGEE) else NominalGEE
        lent: dict[str, Any] = {
            "fit": self._fit_host,
            "fit_regularized": self._fit_host_regularized,
        }
        refused = dict(_REFUSED)
        if stock is NominalGEE:
            model.mean_deriv = self._nominal_mean_deriv
            refused["mean_deriv_exog"] = "Use {full}, and get_margeff."
        for names, advice in refused.items():
            for name in names.split():
                advice = advice.format(full=full_model(model))
                lent[name] = functools.partial(self._refuse_host, name, advice)
        for name, method in lent.items():
            # A subclass keeps the methods that it has overridden.
            if getattr(type(model), name, None) is getattr(stock, name, False):
                setattr(model, name, method)

    def _refuse_host(self, name: str, advice: str, /, *args: Any, **kwargs: Any) -> Any:
        raise refusal(name, advice)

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

    def _equations(self) -> tuple[MultinomialEquations, MultinomialEquations, list[str]]:
        """The equations under independence and under the structure, and their columns."""
        require_data(self.model)
        warn_of_misread_factors(self.model)
        host = self._attached()
        independent = host.equations()
        return independent, independent.with_joint(host.joint), host.regression()[1]

    @checks_keywords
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
        control = fitting.Control(whole("maxiter", maxiter, 0), between("ctol", ctol))
        cov_type = one_of("cov_type", str(cov_type).lower(), _COVARIANCES)
        fitting.warn_of_update_options(params_niter, first_dep_update)
        independent, equations, columns = self._equations()
        start = fitting.checked_start(start_params, self.model.exog_names)
        working = fitting.starting_point(independent, independent, columns, start, control)
        solution = fitting.solve_multinomial(
            independent, equations, columns, working, control
        )
        objections = self._objections()
        converged = fitting.report_multinomial(equations, solution, control)
        if converged:
            last = solve(
                equations, solution.working, _FINISHING_STEPS, min(ctol, _FINISHED)
            )
            solution = Solution.continued(solution, last) if last.converged else solution
        totals, coordinates = solution.point.totals, equations.coordinates
        covariances = {
            kind: covariance(kind, equations, solution.working, totals)
            for kind in {"robust", "naive", cov_type}
        }
        history = {
            "params": [coordinates.params(iterate) for iterate in solution.iterates],
            "score": [coordinates.score(score) for score in solution.scores],
        }
        options = {"maxiter": maxiter, "ctol": ctol, "converged": converged}
        options |= {"params_niter": params_niter, "first_dep_update": first_dep_update}
        params = coordinates.params(solution.working)
        return self._results(
            equations, params, totals, covariances, cov_type, history, objections, options
        )

    @checks_keywords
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
        equations = self._equations()[1]
        link, coordinates = equations.regression.link, equations.coordinates
        start = np.zeros(len(coordinates.basis))
        if link.ordinal and link.n_categories > 2:  # Equal cut points are no start.
            cuts = slice(link.n_categories - 1)
            counts = np.bincount(equations.regression.codes)
            start[cuts] = link.linear_predictor(counts / counts.sum())
        found = solve_penalised(
            equations, start, penalty, whole("maxiter", maxiter), between("ctol", ctol)
        )
        objections = self._objections()
        if not found.converged:
            warn("fit_regularized did not converge. Raise maxiter.", ConvergenceWarning)
        params = np.where(np.abs(found.iterates[-1]) < ztol, 0, found.iterates[-1])
        totals = equations.totals(equations.working(params))
        covariances = {"robust": sandwich(found.information, totals.meat)}
        options = {"converged": found.converged, "regularized": True}
        history = {"params": found.iterates[1:]}
        return self._results(
            equations, params, totals, covariances, "robust", history, objections, options
        )

    def _results(
        self,
        equations: MultinomialEquations,
        params: FloatArray,
        totals: Totals,
        covariances: dict[str, FloatArray],
        cov_type: str,
        history: dict[str, list[FloatArray]],
        objections: list[str],
        options: dict[str, Any],
    ) -> Any:
        """Stock results for a solution, with the model left as a stock fit leaves it."""
        model, host, coordinates = self.model, self._attached(), equations.coordinates
        names, panel = model.exog_names, host.sample.panel
        support = find_support(
            equations, equations.working(params), totals, bases=basis_parameters(names)
        )
        asked = Sandwich(
            cov_type, panel.clusters.count, use_t=f"{full_model(model)}'s use_t=True"
        )
        slots, columns = equations.regression.slots, host.regression()[1]
        intercepts = slots.index[:, 0].tolist() * (columns[0] in ("Intercept", "const"))
        cautions = asked.notes(support, coordinates.basis, names, intercepts, panel.groups)
        for caution in cautions:
            warn(caution, ValueWarning)
        self._n_shrunk, self._floor = totals.n_shrunk, equations.floor
        host.floor = equations.floor
        _compat.leave_fitted(model, params)
        dep_params = [model.cov_struct.dep_params] * len(history["params"])
        options = options | {
            "fit_history": defaultdict(list, history, dep_params=dep_params),
            "score_norm": float(np.linalg.norm(coordinates.score(totals.score))),
        }
        matrices = {k: coordinates.covariance(v) for k, v in covariances.items()}
        estimated = Estimated(matrices, coordinates.basis, support, cautions + objections)
        return host_results(model, params, estimated, cov_type, options)

    def _with_dep_params(self, values: Any) -> Any:
        """A copy of the model, whose structure has these parameters."""
        other: Any = copy.copy(self)
        other._lend(copy.copy(self.model))
        other.dep_params = values
        return other.model
