"""Fit a stock OrdinalGEE or NominalGEE through the full model."""

import copy
import functools
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np
from pandas.errors import PerformanceWarning
from statsmodels.genmod.generalized_estimating_equations import GEE, NominalGEE, OrdinalGEE

from .. import _progress
from .._compat import internals
from .._core.association.joint import IPF_MAXITER, IPF_TOLERANCE, JointDistribution
from .._core.association.shift_correlations import Shift
from .._core.covariance.effective_df import find_effective_df
from .._core.covariance.sandwich import sandwich
from .._core.equations.multinomial import MultinomialEquations
from .._core.equations.penalised import Scad, solve_penalised
from .._core.equations.solver import Point, Solution
from .._core.equations.weight_matrix import FLOORS
from .._data.limits import LARGE_CLUSTER
from .._data.sample import Sample
from .._fit import solving
from .._fit.checks.few_clusters import LONE_HYPOTHESIS, LoneClusterError, covariance_notes
from .._fit.conclusion import conclude
from .._fit.fit_options import FitOptions
from .._fit.fit_state import FitLabels, FitState
from .._fit.sampling_scheme import SamplingScheme
from .._messages import between, checks_keywords, require_data, warn
from .._notes import as_warning
from .._support import members
from .._typing import FloatArray
from .dropin_results import blank_results, host_results
from .indicator_rows import Host


class FullFit(NamedTuple):
    """The full model's results, with their state and the floor of their weight matrices."""

    results: Any
    state: FitState
    floor: float


class FullModel(Protocol):
    """What a stock model asks of the full one, which is built on this folder."""

    @property
    def model(self) -> Any: ...

    def fit(self, fixed: bool, **options: Any) -> FullFit: ...

    def results(self, state: FitState, floor: float) -> Any: ...


T = TypeVar("T", bound=Callable[[Host, Any], FullModel])


def fit_hosts_by(full_model: T) -> T:
    """Name the class that makes the full model of a host and a structure."""
    HostMethods._full_model_of = staticmethod(full_model)
    return full_model


class HostMethods:
    """The methods that a structure lends to the one stock model that it is attached to.

    A pickled stock model refers to them by name, so they keep their names.
    """

    model: GEE
    _n_shrunk: int
    _owned: bool
    _nested: bool
    _estimate: Any
    _full_model_of: ClassVar[Any]
    _host: Host | None = None
    #: The floor under which the model's weight matrices are shrunk.
    _floor = FLOORS[0]

    def _joint(self, sample: Sample) -> JointDistribution | Shift | None:
        raise NotImplementedError

    @property
    def _settled(self) -> bool:
        """Whether a fit of the model leaves the estimate as it is."""
        return True

    def _adopt(self, fitted: Any) -> None:
        """Take over what the full model's fit has found."""
        self._n_shrunk = fitted._n_shrunk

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

    def _blank_results(self, ordinal: bool, wrapper: bool = False) -> Any:
        """What the pickle of a stock model's results is loaded into."""
        return blank_results(ordinal, wrapper)

    def _patch_model(self, model: GEE) -> None:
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

    def _full_model(self) -> FullModel:
        require_data(self.model.exog)
        host = self._host or Host(self.model, self._nested)
        full_model: FullModel = self._full_model_of(host, self)
        return full_model

    @checks_keywords
    def _fit_host(
        self,
        maxiter: int = 100,
        ctol: float = 1e-6,
        start_params: Any = None,
        params_niter: int = 1,
        first_dep_update: int = 0,
        cov_type: str | None = None,
        *,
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
        full, state, floor = self._full_model().fit(
            self._settled,
            maxiter=maxiter,
            ctol=ctol,
            start_params=solving.checked_start(start_params, self.model.exog_names),
            cov_type=cov_type if cov_type is None else str(cov_type).lower(),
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
        self._adopt(full.cov_struct)
        self._leave_fitted(state, floor)
        return host_results(self.model, full, state, full.score_norm, updates)

    def _leave_fitted(self, state: FitState, floor: float) -> None:
        self._floor = self._attached().floor = floor
        internals.leave_fitted(self.model, state.params)

    def _refitted(self, results: Any) -> Any:
        """The full model's results, for stock results that were made without them."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start, kind = np.asarray(results.params), results.cov_type
            require_data(self.model.exog)
            self._attached()
            return self._full_model().fit(True, start_params=start, cov_type=kind).results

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
        notes = []
        if ddof_scale is not None or scale not in (None, 1) or update_assoc != 5:
            message = (
                "ddof_scale, scale and update_assoc have no effect: the scale is one, and "
                "the association is estimated once. Leave them out."
            )
            notes.append(as_warning("ignored_argument", message))
        weight = 0.0 if pen_wt == 0 else between("pen_wt", pen_wt)
        penalty = Scad(weight, between("scad_param", scad_param, 1), between("eps", eps))
        control = solving.SolverOptions.checked(maxiter, ctol)
        full_model, host = self._full_model(), self._attached()
        equations = host.equations().with_joint(host.joint)
        link, coordinates = equations.regression.link, equations.coordinates
        start = np.zeros(len(coordinates.basis))
        if link.ordinal and link.n_categories > 2:  # Equal cut points are no start.
            cuts = slice(link.n_categories - 1)
            counts = np.bincount(equations.regression.codes)
            start[cuts] = link.linear_predictor(counts / counts.sum())
        found = solve_penalised(equations, start, penalty, maxiter, ctol)
        if not found.converged:
            notes.append(
                as_warning(
                    "convergence", "fit_regularized did not converge. Raise maxiter."
                )
            )
        zeroed = np.abs(found.iterates[-1]) < ztol
        coords = equations.locate(np.where(zeroed, 0, found.iterates[-1]))
        totals = equations.totals(coords)
        solution = Solution(coords, Point(coords, totals, np.zeros(len(coords)), 0.0))
        options, labels = FitOptions(control), self._labels(equations)
        state = conclude(
            equations, solution, found.converged, options, labels, SamplingScheme()
        )
        self._n_shrunk = totals.n_shrunk
        self._leave_fitted(state, equations.floor)
        state.covariances = {"robust": sandwich(found.information, totals.meat)}
        state.history = {"params": found.iterates[1:]}
        structure: Any = self
        notes += structure._notes(
            structure._bias_reasons(host.sample, link.ordinal, equations.regression.exog)
        )
        notes += covariance_notes(state, equations.clusters, labels, SamplingScheme())
        state.report(notes, full_model.model._problem.notes)
        full = full_model.results(state, equations.floor)
        score_norm = float(np.linalg.norm(coordinates.score(totals.score)))
        results = host_results(self.model, full, state, score_norm, {"regularized": True})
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
        return FitLabels(
            model.exog_names, intercepts, groups, "the terms that remain, by fit,"
        )

    def _with_dep_params(self, values: Any) -> Any:
        """A copy of the model, whose structure has these parameters."""
        other: Any = copy.copy(self)
        other._patch_model(copy.copy(self.model))
        other.dep_params = values
        return other.model


def full_model_of(structure: HostMethods) -> Any:
    """The full model that stands for the stock model of a structure."""
    return structure._full_model().model


def full_results_of(results: Any) -> Any:
    """The full model's results behind any of a stock model with one of our structures."""
    full = getattr(results, "_full", None)
    return results.cov_struct._refitted(results) if full is None else full


def attach(structure: HostMethods, host: Host) -> None:
    """Make a fitted structure that of a model that is being built."""
    host.equations()  # This names any collinear columns.
    structure._patch_model(host.model)
    structure._host = host.under(structure._joint(host.sample), structure._floor)
