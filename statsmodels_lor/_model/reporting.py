"""The methods of multinomial results that predict, average and compare."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._messages import checks_keywords, flag, one_of
from .._results.base_results import BaseResults
from .._results.effects import average_predictions, marginal_means, prediction, settings
from .._results.effects.contrasts import names_of
from .._results.effects.estimates import Estimates
from .._results.effects.margeff import MarginalEffects, marginal_effects
from .._results.effects.slopes import Slope
from .._results.effects.win_odds import win_measures
from .._results.nested_tests import warn_unless_converged
from .attributes import ModelAttributes
from .problem import Problem


class Predictions(BaseResults):
    """The base of `MultinomialLORGEEResults` that holds its predictions and effects."""

    model: ModelAttributes

    @property
    def _problem(self) -> Problem:
        return self.model._problem

    @property
    def _counted_problem(self) -> Problem:
        """The problem to average over, with counted clusters unless bootstrapped."""
        problem = self._problem
        return problem if self._state.bootstrap else problem.with_counted_clusters()

    @checks_keywords
    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "prob",
        offset: Any = None,
        scores: Any = None,
    ) -> Any:
        """Predict for each row of the data.

        Parameters
        ----------
        exog : DataFrame, dict or array_like, optional
            New data. By default, the rows of the fit.
        transform : bool
            Whether to apply the model's formula. If not, ``exog`` is a design matrix.
        which : str
            ``"prob"`` for P(Y = j); ``"cumulative"`` for P(Y <= j) and
            ``"exceedance"`` for P(Y > j), each for all categories but the last;
            ``"linear"`` for the linear predictors; ``"category"`` for the most likely
            category; ``"mean_score"`` for the expected score.
        offset : array_like or str, optional
            The offset. One that the model took from a column is read from that column.
        scores : array_like or dict, optional
            The categories' scores for ``"mean_score"``. The default is the numbers that
            their labels are or begin with, as in "0: none". Other labels get their places
            from 1 on the declared scale, whether or not every label was used.

        Returns
        -------
        DataFrame, Series or ndarray
            One row for each row of ``exog``, with NaN where a covariate is missing.
        """
        rows = prediction.rows_for(self._problem, exog, transform, offset)
        return prediction.predict(
            self._problem.spec, self._state.params, rows, which, scores
        )

    @checks_keywords
    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "prob",
        offset: Any = None,
        scores: Any = None,
    ) -> Estimates:
        """Predict with standard errors and confidence intervals.

        Parameters
        ----------
        exog, transform, which, offset, scores : optional
            As in `predict`. The most likely category has no interval.

        Returns
        -------
        Estimates
            The predictions; see their ``summary_frame``.
        """
        rows = prediction.rows_for(self._problem, exog, transform, offset)
        return prediction.get_prediction(
            self._problem.spec, self._state, rows, which, scores
        )

    @checks_keywords
    def get_average_prediction(
        self,
        at: Mapping[str, Any] | None = None,
        by: str | Sequence[str] | None = None,
        *,
        data: Any = None,
        which: str = "prob",
        offset: Any = None,
        scores: Any = None,
        unconditional: bool = False,
        weights: Any = None,
        population: str | None = None,
    ) -> Estimates:
        """Average the predictions over rows, by group or at chosen values.

        Parameters
        ----------
        at : dict, optional
            Values to give variables in every row, such as ``{"trt": [1, 2]}``. There
            is one average for each combination, all over the same rows, so they are
            adjusted for the other covariates. A function, as in
            ``{"age": lambda age: age + 10}``, takes the variable's column and returns
            each row's new value. List several, or label them in a dict.
        by : str or list of str, optional
            Columns that divide the rows into groups, each averaged as it is.
        data : DataFrame, optional
            The rows to average; incomplete ones are left out. By default, those of the
            fit.
        which, offset, scores : optional
            As in `predict`.
        unconditional : bool
            Whether the standard errors allow for the sampling of the covariates. They are
            then for the average in the population, and otherwise for that over these rows.
        weights : str, array_like or float, optional
            The rows' weights, or their column. The default is the fit's weights. For
            ``data`` they are read from the same column, with a warning if it has none.
        population : {"observed", "enrolled"}, optional
            Whether to average over the visits that took place, or over every cluster at
            each visit, seen or not. The default is the first, with a warning if averages by
            visit would differ under the second.

        Returns
        -------
        Estimates
            The averages. Their ``contrast`` method compares them.
        """
        quantity = prediction.with_intervals(self._problem.spec, which, scores)
        options = average_predictions.AverageOptions(data, offset, weights, population)
        return self._average(quantity, at, by, options, unconditional)

    @checks_keywords
    def get_average_slope(
        self,
        variable: str,
        by: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        which: str = "prob",
        offset: Any = None,
        scores: Any = None,
        unconditional: bool = False,
        weights: Any = None,
        population: str | None = None,
    ) -> Estimates:
        """Average over rows the derivative of the prediction in a numeric variable.

        The variable changes in every term that it enters, such as a square, a spline or
        an interaction. A row on a kink takes the mean of the slopes on its two sides.

        Parameters
        ----------
        variable : str
            The variable, by its name in the data. A factor or a step function has no
            slope, and is refused. The offset changes with it only if it is that column.
        by : str or list of str, optional
            Columns that divide the rows into groups, each with its own average.
        at : dict, optional
            Values or functions for any variables, including ``variable``, as in
            `get_average_prediction`.
        data, which, offset, scores, unconditional, weights, population : optional
            As in `get_average_prediction`.

        Returns
        -------
        Estimates
            The average slopes, per unit of the variable, with tests of zero. Their
            ``contrast`` method compares them.

        See Also
        --------
        get_average_prediction : The effect of a change of a given size, or of a factor.
        get_margeff : The slope in each column of the design.

        Examples
        --------
        >>> import statsmodels_lor as lor
        >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
        >>> results = lor.ordinal_gee("y ~ x1 * time + I(x1**2)", "id", data).fit()
        >>> results.get_average_slope("x1", which="mean_score").predicted.round(1).tolist()
        [-0.8]
        """
        slope = Slope(self._counted_problem, variable, which, scores, offset)
        options = average_predictions.AverageOptions(data, offset, weights, population)
        return self._average(slope, at, by, options, unconditional)

    def _average(
        self,
        quantity: prediction.Quantity,
        at: Mapping[str, Any] | None,
        by: Any,
        options: average_predictions.AverageOptions,
        unconditional: bool,
    ) -> Estimates:
        """Average a quantity over rows, with counted clusters where those serve."""
        problem, fit = self._counted_problem, self._view().with_counted_clusters()
        grid = average_predictions.grid_of(problem.spec, at, names_of(by))
        # An offset for each row, or a function of a column, needs every row repeated.
        by_row = np.ndim(options.offset) or settings.with_functions(grid)
        if options.data is None and by_row:
            problem, fit = self._problem, self._view()
        unconditional_fit = fit if flag("unconditional", unconditional) else None
        return average_predictions.average_prediction(
            problem, self._state, quantity, grid, by, options, unconditional_fit
        )

    @checks_keywords
    def marginal_means(
        self,
        variables: str | Sequence[str] | None,
        *,
        at: Mapping[str, Any] | None = None,
        which: str = "prob",
        weights: str = "equal",
        offset: float | None = None,
        scores: Any = None,
    ) -> Estimates:
        """Average the predictions over a grid of the factors, as R's emmeans does.

        The grid has every combination of the factors' levels, with numeric variables at
        their mean, even 0/1 ones. The quantity is computed in each cell, and then averaged
        over the factors that were not asked for.

        Parameters
        ----------
        variables : str or list of str
            The variables to give means for, by their names in the data. A numeric one takes
            each of its values, if it has at most 12. None gives one overall mean.
        at : dict, optional
            Other values for any variables. Several values of one that is not in
            ``variables`` are averaged.
        which, scores : optional
            As in `predict`.
        weights : {"equal", "proportional"}
            Whether the cells count equally, or by their joint shares in the data.
        offset : float, optional
            The offset in every cell. The default is its mean.

        Returns
        -------
        Estimates
            The means, indexed by the variables, of which the first changes slowest.
        """
        quantity = prediction.with_intervals(self._problem.spec, which, scores)
        warn_unless_converged(self.converged)
        return marginal_means.marginal_means(
            self._counted_problem, self._state, quantity, variables, at, weights, offset
        )

    @checks_keywords
    def win_odds(
        self,
        variable: str,
        by: str | Sequence[str] | None = None,
        *,
        reference: Any = None,
        at: Mapping[str, Any] | None = None,
        better: str = "higher",
        unconditional: bool = False,
        population: str | None = None,
    ) -> Estimates:
        """Compare two arms by how often a response in one beats a response in the other.

        Each arm's probabilities are averaged over all the rows of the fit, as by
        `get_average_prediction`, so the comparison is adjusted for the covariates.

        Parameters
        ----------
        variable : str
            The variable whose values are each compared with the reference.
        by : str or list of str, optional
            Columns, such as the visit, within whose groups to compare.
        reference : scalar, optional
            The value to compare with. The default is the first.
        at : dict, optional
            Values for ``variable`` or for others, as in `get_average_prediction`.
        better : {"higher", "lower"}
            Which categories win, whatever ``reverse`` is.
        unconditional, population : optional
            As in `get_average_prediction`.

        Returns
        -------
        Estimates
            The columns are the Mann-Whitney ``probability`` of a win, with a tie as half;
            the ``net_benefit``, wins less losses; the ``win_odds``, which are the odds of
            that probability; and the ``win_ratio``, wins over losses.
        """
        problem = self._counted_problem
        higher_wins = one_of("better", better, ["higher", "lower"]) == "higher"
        if not problem.spec.link.ordinal:
            raise ValueError(
                "Win odds need ordered categories, and this model takes them as nominal. "
                "Use an ordinal link, or contrast the get_average_prediction of each."
            )
        marginal_means.require_variable(problem, variable)
        if variable in names_of(by):
            raise ValueError(f"{variable!r} is compared, so it cannot be in by= too.")
        warn_unless_converged(self.converged)
        grid = average_predictions.grid_of(problem.spec, at, names_of(by))
        column = prediction.variables(problem)[variable]
        arms = grid.pop(variable, None) or marginal_means.values_of(problem, column)[0]
        cells = self.get_average_prediction(
            {variable: arms, **grid}, by, unconditional=unconditional, population=population
        )
        return win_measures(cells, variable, reference, higher_wins)

    @checks_keywords
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Compute the effect of each column of the design on each category's probability.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average the effects over the rows, take them at one point, or keep them all.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity or one of the semi-elasticities.
        atexog : dict or array_like, optional
            Values to hold columns at, by name or by position in ``model.exog``; or
            whole rows of the design, which take the mean offset.
        dummy : bool
            For a 0/1 column, give the change from 0 to 1. The level of a factor is
            compared with its reference level.
        count : bool
            For a column of counts, give half the change from one less to one more.

        Returns
        -------
        MarginalEffects
            The effects, with delta-method standard errors.
        """
        problem = self._problem if at == "all" else self._counted_problem
        return marginal_effects(problem, self._state, at, method, atexog, dummy, count)
