"""The fit of a model for single responses."""

from numpy.typing import ArrayLike

from .._data.intercept import INTERCEPT
from .._fitting import driver
from .._fitting.conclusion import FitLabels, conclude
from .._fitting.drift import check_drift
from .._fitting.fit_options import FitOptions
from .._messages import between, checks_keywords, whole
from .base import UNIT_SCALE, OrdinaryBase
from .references import references
from .results import OrdinaryGEEResults

_AT_BOUNDARY = (
    "the means reached the edge of the family's range. Check for separation, or try "
    "other start_params or another link."
)


class OrdinaryModel(OrdinaryBase):
    """A marginal model for one response at each occasion, which can be fitted."""

    @checks_keywords
    def fit(
        self,
        maxiter: int = 100,
        ctol: float = 1e-8,
        start_params: ArrayLike | None = None,
        *,
        cov_type: str = "robust",
        scale: float | str | None = None,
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
            As in `MultinomialLORGEE.fit`. A fit weighted for dropout takes only
            ``"robust"`` and ``"df_adjusted"``.
        scale : float or "X2", optional
            A known scale, or ``"X2"`` for Pearson's estimate. The default is one for the
            binomial, Poisson and negative binomial families, and ``"X2"`` for others.
        use_t, df : optional
            As in `MultinomialLORGEE.fit`.

        Returns
        -------
        OrdinaryGEEResults
            The results.
        """
        control = driver.SolverOptions.checked(whole("maxiter", maxiter), ctol)
        fit_options, sampling = FitOptions(control, cov_type, use_t, df), self._sampling
        fit_options.check(self.num_group, len(self.exog_names), sampling)
        if scale is None:
            scale = 1.0 if isinstance(self.family, UNIT_SCALE) else "X2"
        known = None if scale == "X2" else between("scale", scale)
        start = driver.checked_start(start_params, self.exog_names)

        correlation = self._correlation(self.cov_struct)
        equations, solution = driver.solve_ordinary(
            self._equations_at,
            correlation.update,
            self._start() if start is None else start,
            control,
        )
        correlation.warn(equations, solution.coords, self._data.timed)
        converged = driver.report(solution, control, _AT_BOUNDARY)
        estimate = known or correlation.scale(equations, solution.coords)
        if known is None and sampling.estimated and equations.weights is not None:
            estimate /= float(equations.weights.mean())  # These weights are no precisions.
        labels = FitLabels(
            self.exog_names, self._terms.get(INTERCEPT, []), self._data.groups
        )
        unit = (
            1.0 if known is None or equations.weights is None else equations.weights.mean()
        )
        state = conclude(
            equations,
            solution,
            converged,
            fit_options,
            labels,
            sampling,
            estimate,
            float(unit),
        )
        if converged and not correlation.objected:
            safer = references(equations, self._data.timed and not sampling.estimated)
            check_drift(equations, solution.point, state, labels, sampling, safer)
        return OrdinaryGEEResults(self, correlation.fitted(), state, known)
