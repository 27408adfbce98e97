"""What the models for single responses share: checks, and the solver's loop."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod import families
from statsmodels.genmod.cov_struct import CategoricalCovStruct, CovStruct, Independence

from .. import _compat
from .._cov_struct import fitting
from .._cov_struct.checks import check_response, mean_bounds, naming_collinear
from .._cov_struct.working import WorkingCorrelation
from .._data import storage
from .._estimation.clusters import Clusters
from .._estimation.ordinary import OrdinaryEquations
from .._estimation.sandwich import COVARIANCES, cluster_df
from .._estimation.solver import Solution
from .._messages import between, checks_keywords, flag, one_of, whole
from .._typing import FloatArray
from .dropout import DropoutResults, check_covariance
from .ordinary_results import OrdinaryGEEResults

UNIT_SCALE = families.Binomial, families.Poisson, families.NegativeBinomial
_INNER_MAXITER = 30
_AT_BOUNDARY = (
    "the means reached the edge of the family's range. Check for separation, or try "
    "other start_params or another link."
)


class OrdinaryModel(ABC):
    """A marginal model for one response at each occasion.

    A subclass sets the attributes below. ``_rows`` holds whatever has a value for each
    row or cluster, as plain arrays, and is None after ``remove_data``.
    """

    exog_names: list[str]
    endog_names: str
    nobs: int
    num_group: int
    family: Any
    cov_struct: Any
    dropout: DropoutResults | None = None
    _rows: dict[str, Any] | None

    def _configure(self, family: Any, cov_struct: Any, endog: FloatArray) -> None:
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
    def _data(self) -> dict[str, Any]:
        if self._rows is None:
            raise ValueError("This needs the data, which remove_data has discarded.")
        return self._rows

    @property
    def _clusters(self) -> Clusters:
        return Clusters(self._data["cluster"], self._data["occasion"])

    @property
    def group_labels(self) -> Any:
        """The clusters' labels, sorted."""
        return storage.unpack(self._data["groups"]).to_numpy()

    @property
    def data(self) -> Any:
        """The names that statsmodels' tools look up."""
        return _compat.model_data(xnames=self.exog_names, ynames=self.endog_names)

    @abstractmethod
    def _start(self) -> FloatArray:
        """Default starting values."""

    @abstractmethod
    def _independent_equations(self, params: FloatArray) -> OrdinaryEquations:
        """The equations under independence, with coordinates that suit ``params``."""

    @abstractmethod
    def _correlation(self, structure: Any) -> WorkingCorrelation:
        """A structure bound to the rows of the equations."""

    @abstractmethod
    def _predictor_for(
        self, params: FloatArray, exog: Any, offset: Any
    ) -> tuple[FloatArray, Any]:
        """The predictor and the labels of new data, or by default of the rows used."""

    @property
    def _terms(self) -> dict[str, list[int]]:
        return {name: [i] for i, name in enumerate(self.exog_names)}

    def _equations_at(self, params: FloatArray) -> OrdinaryEquations:
        with naming_collinear(self.exog_names):
            equations = self._independent_equations(params)
        equations.bounds = self._bounds
        return equations

    @checks_keywords
    def fit(
        self,
        maxiter: int = 100,
        ctol: float = 1e-8,
        start_params: ArrayLike | None = None,
        *,
        cov_type: str = "robust",
        scale: float | str | None = None,
        use_t: bool = False,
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
            As in `MultinomialLORGEE.fit`. A fit weighted for dropout takes only
            ``"robust"`` and ``"df_adjusted"``.
        scale : float or "X2", optional
            A known scale, or ``"X2"`` for Pearson's estimate. The default is one for the
            binomial, Poisson and negative binomial families, and ``"X2"`` for others.
        use_t : bool
            As in `MultinomialLORGEE.fit`.

        Returns
        -------
        OrdinaryGEEResults
            The results.
        """
        control = fitting.Control(whole("maxiter", maxiter), between("ctol", ctol))
        one_of("cov_type", cov_type, COVARIANCES)
        if self.dropout is not None:
            check_covariance(cov_type)
        if flag("use_t", use_t):
            cluster_df(self.num_group, len(self.exog_names))
        if scale is None:
            scale = 1.0 if isinstance(self.family, UNIT_SCALE) else "X2"
        known = None if scale == "X2" else between("scale", scale)
        if start_params is None:
            params = self._start()
        else:
            params = fitting.parameter_vector(start_params, self.exog_names, "start_params")

        correlation = self._correlation(self.cov_struct)
        equations = self._equations_at(params)
        solution = fitting.iterate(equations, equations.working(params), control)
        inner = fitting.Control(_INNER_MAXITER, ctol)
        for _ in range(maxiter if solution.converged else 0):
            # New coordinates keep the steps well scaled when the Jacobian changes.
            old = equations.coordinates
            params = old.params(solution.working)
            equations = self._equations_at(params)
            change = np.linalg.solve(old.basis, equations.coordinates.basis)
            solution.iterates = [
                equations.working(old.params(w)) for w in solution.iterates
            ]
            solution.scores = [score @ change for score in solution.scores]
            equations.correlation = correlation.update(equations, equations.working(params))
            latest = fitting.iterate(equations, equations.working(params), inner)
            settled, solution = (
                len(latest.iterates) == 1,
                Solution.continued(solution, latest),
            )
            if settled or not latest.converged:
                break
        else:
            solution.converged = False
        correlation.warn()
        converged = fitting.report(solution, control, _AT_BOUNDARY)
        if self.dropout is not None:
            self.dropout._warn_if_extreme()
        estimate = (
            correlation.scale(equations, solution.working) if known is None else known
        )
        if known is None and self.dropout is not None and equations.weights is not None:
            estimate /= float(equations.weights.mean())  # These weights are no precisions.
        return OrdinaryGEEResults(
            self,
            correlation.fitted(),
            equations,
            solution,
            control,
            converged,
            cov_type,
            use_t,
            estimate,
            known,
        )

    def _without_data(self) -> "OrdinaryModel":
        stripped = copy.copy(self)
        stripped._rows, stripped.dropout = (
            None,
            self.dropout and self.dropout._without_data(),
        )
        return stripped

    def __getstate__(self) -> dict[str, Any]:
        return storage.stamp(**vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            {k: v for k, v in storage.current(state).items() if k != "format"}
        )
