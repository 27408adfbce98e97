"""What the models for single responses share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod import families
from statsmodels.genmod.cov_struct import CategoricalCovStruct, CovStruct, Independence

from .. import _progress
from .._compat import internals
from .._core.equations.solver import Solution
from .._data import storage
from .._data.intercept import INTERCEPT
from .._fit.checks.convergence import failure_notes
from .._fit.checks.drift import drift_notes
from .._fit.checks.estimability import naming_collinear
from .._fit.checks.few_clusters import covariance_notes
from .._fit.checks.observed_information import positivity_notes
from .._fit.conclusion import conclude
from .._fit.fit_options import FitOptions
from .._fit.fit_state import FitLabels
from .._fit.sampling_scheme import SamplingScheme
from .._fit.solving import SolverOptions, checked_start, iterate
from .._messages import between, checks_keywords, require_data, whole
from .._notes import Note
from .._sampling.dropout.dropout_model import DropoutResults, dropout_of, scheme_of
from .._support.features import Feature, features, require
from .._typing import FloatArray, State
from .ordinary_equations import (
    UNIT_SCALE,
    Correlation,
    OrdinaryEquations,
    Predictor,
    check_response,
    mean_bounds,
)
from .single_results import OrdinaryGEEResults
from .single_view import Responses, drift_references
from .working_correlation import WorkingCorrelation

_INNER_MAXITER = 30

_AT_BOUNDARY = (
    "the means reached the edge of the family's range. Check for separation, or try "
    "other start_params or another link."
)


@_progress.task("Fitting", "passes")
def solve_ordinary(
    equations_at: Callable[[FloatArray], OrdinaryEquations],
    update: Callable[[OrdinaryEquations, FloatArray], Correlation | None],
    params: FloatArray,
    control: SolverOptions,
) -> tuple[OrdinaryEquations, Solution]:
    """Solve under independence, then update the correlation and solve again in turn."""
    equations = equations_at(params)
    solution = iterate(equations, equations.locate(params), control)
    if not solution.converged:
        return equations, solution
    inner = SolverOptions(_INNER_MAXITER, control.ctol)
    for _ in range(control.maxiter):
        # New coordinates keep the steps well scaled when the Jacobian changes.
        old = equations.coordinates
        params = old.params(solution.coords)
        equations = equations_at(params)
        change = np.linalg.solve(old.basis, equations.coordinates.basis)
        solution.iterates = [equations.locate(old.params(w)) for w in solution.iterates]
        solution.scores = [score @ change for score in solution.scores]
        start = equations.locate(params)
        equations.correlation = update(equations, start)
        latest = iterate(equations, start, inner)
        settled = len(latest.iterates) == 1
        solution = Solution.continued(solution, latest)
        if settled or not solution.converged:
            return equations, solution
    solution.converged = False
    return equations, solution


class OrdinaryModel(ABC):
    """A marginal model for one response at each occasion.

    A subclass sets the attributes below. ``_rows`` is None after ``remove_data``.
    """

    exog_names: list[str]
    endog_names: str
    nobs: int
    num_group: int
    family: families.Family
    cov_struct: CovStruct
    dropout: DropoutResults | None = None
    _rows: Responses | None
    #: The notes from building the model.
    _notes: tuple[Note, ...] = ()

    def _keep_notes(self, notes: list[Note]) -> None:
        self._notes = tuple(notes)

    def _configure(self, family: Any, cov_struct: Any, endog: FloatArray) -> None:
        """Set the family and the structure, or their defaults, and check the response."""
        self.family = families.Gaussian() if family is None else family
        self.cov_struct = Independence() if cov_struct is None else cov_struct
        if not isinstance(self.family, families.Family):
            raise TypeError("family must be an instance such as sm.families.Binomial().")
        if not isinstance(self.cov_struct, CovStruct) or isinstance(
            self.cov_struct, CategoricalCovStruct
        ):
            raise TypeError(
                "cov_struct must be a working correlation for single responses, such as "
                "Exchangeable() or AutoregressiveM(1)."
            )
        check_response(self.family, endog)

    @property
    def _bounds(self) -> tuple[float, float]:
        return mean_bounds(self.family)

    @property
    def _data(self) -> Responses:
        return require_data(self._rows)

    @property
    def _sampling(self) -> SamplingScheme:
        return scheme_of(self.dropout)

    @property
    def data(self) -> Any:
        """The names that statsmodels' tools look up."""
        return internals.model_data(xnames=self.exog_names, ynames=self.endog_names)

    @abstractmethod
    def _start(self) -> FloatArray:
        """Return the default starting values."""

    @abstractmethod
    def _independent_equations(self, params: FloatArray) -> OrdinaryEquations:
        """Return the equations under independence, in coordinates that suit ``params``."""

    @abstractmethod
    def _correlation(self, structure: CovStruct) -> WorkingCorrelation:
        """Bind a structure to the rows of the equations. Raise if it does not suit them."""

    @abstractmethod
    def _predictor_for(
        self, params: FloatArray, exog: Any, offset: Any
    ) -> tuple[FloatArray, pd.Index | None]:
        """Return the predictor and row labels of new data; None means the fit's rows."""

    @property
    def _terms(self) -> dict[str, list[int]]:
        return {name: [i] for i, name in enumerate(self.exog_names)}

    def _equations_at(self, params: FloatArray) -> OrdinaryEquations:
        """Return `_independent_equations`, with the family's bounds on the means."""
        with naming_collinear(self.exog_names):
            equations = self._independent_equations(params)
        equations.bounds = self._bounds
        return equations

    def _predictor(self, params: FloatArray, exog: Any) -> Predictor:
        """Return the `Predictor` with ``exog`` as the covariates, checked at ``params``."""
        raise NotImplementedError

    @checks_keywords
    def fit(
        self,
        maxiter: int = 100,
        ctol: float = 1e-8,
        start_params: ArrayLike | None = None,
        *,
        cov_type: str = "robust",
        scale: float | str | None = None,
        information: str | None = None,
        use_t: bool | None = None,
        df: float | str | None = None,
    ) -> OrdinaryGEEResults:
        """Solve the estimating equations, updating the correlation in turn.

        Parameters
        ----------
        maxiter : int
            The most updates of the correlation, and the most steps under independence.
        ctol : float
            The fit has converged when a step would change the predictor by less than
            this share of its size.
        start_params : array_like, optional
            Starting values.
        cov_type : str
            As in `MultinomialLORGEE.fit`. A fit weighted for dropout takes only ``"auto"``,
            ``"robust"`` and ``"df_adjusted"``.
        scale : float or "X2", optional
            A known scale, or ``"X2"`` for Pearson's estimate. The default is one for the
            binomial, Poisson and negative binomial families, and ``"X2"`` for others.
        information, use_t, df : optional
            As in `MultinomialLORGEE.fit`.

        Returns
        -------
        OrdinaryGEEResults
            The results.
        """
        control = SolverOptions.checked(whole("maxiter", maxiter), ctol)
        require(features(Feature.SINGLE_RESPONSE, bootstrap=cov_type == "bootstrap"))
        count, size, sampling = self.num_group, len(self.exog_names), self._sampling
        fit_options = FitOptions(control, cov_type, use_t, df, information=information)
        fit_options = fit_options.checked(count, count, size, size, sampling)
        if scale is None:
            scale = 1.0 if isinstance(self.family, UNIT_SCALE) else "X2"
        known_scale = None if scale == "X2" else between("scale", scale)
        start = checked_start(start_params, self.exog_names)

        correlation = self._correlation(self.cov_struct)
        equations, solution = solve_ordinary(
            self._equations_at,
            correlation.update,
            self._start() if start is None else start,
            control,
        )
        estimate = known_scale or correlation.scale(equations, solution.coords)
        if known_scale is None and sampling.estimated and equations.weights is not None:
            estimate /= float(equations.weights.mean())  # These weights are no precisions.
        labels = FitLabels(
            self.exog_names, self._terms.get(INTERCEPT, []), self._data.groups
        )
        state = conclude(
            equations,
            solution,
            solution.converged,
            fit_options,
            labels,
            sampling,
            estimate,
            known_scale is None,
        )
        timed = self._data.timed
        notes = correlation.notes(equations, solution.coords, timed)
        biased = any(note.kind == "association_bias" for note in notes)
        notes += failure_notes(solution, control, _AT_BOUNDARY)
        notes += covariance_notes(state, equations.clusters, labels, sampling)
        notes += positivity_notes(state, solution.point)
        if solution.converged and not biased:
            references = drift_references(equations, timed and not sampling.estimated)
            notes += drift_notes(
                equations, solution.point, state, labels, sampling, references
            )
        state.report(notes, self._notes)
        return OrdinaryGEEResults(self, correlation.fitted(), state, known_scale)

    def _without_data(self) -> "OrdinaryModel":
        stripped = copy.copy(self)
        stripped._rows, stripped.dropout = None, dropout_of(self._sampling.without_data())
        return stripped

    def __copy__(self) -> "OrdinaryModel":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> State:
        return storage.stamp(**vars(self) | {"_rows": self._rows and self._rows.state()})

    def __setstate__(self, state: State) -> None:
        state = {k: v for k, v in storage.current(state).items() if k != "format"}
        rows = state["_rows"]
        vars(self).update(state, _rows=rows and Responses.from_state(rows))
