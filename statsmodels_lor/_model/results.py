"""The results of a multinomial fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from .._compat import internals
from .._data.specification import Specification
from .._messages import checks_keywords
from .._notes import collect_notes
from .._results import nested_tests
from .._results.joint_tests import ComparisonResult, Wald
from .._results.pairwise import Coding
from .._results.summary_tables import Table, facts_table
from .._support.features import Feature
from .._support.members import NATIVE_RESULTS, Unsupported, unsupported
from .._typing import FloatArray, State
from .attributes import ModelAttributes
from .multinomial_view import MultinomialFitView, MultinomialModelView
from .problem import FittedProblem, Problem
from .reporting import Predictions


def _null_test_line(wald: Wald) -> str:
    test, f = wald
    name = f"F({test.df:.3g}, {round(f.df, 1):.12g})" if f else f"chi2({test.df})"
    statistic = f"{name} = {wald.statistic:.3f}"
    kind = "Wald" if isinstance(test.df, int) else "Rao-Scott"
    return f"{kind} test that no covariate matters: {statistic}, p = {test.pvalue:.3g}"


def _describe(
    fit: MultinomialFitView, yname: str | None, null_test: Wald | None
) -> tuple[Table, list[str]]:
    """Return a summary's table of facts, and the lines that describe the model."""
    spec, state = fit.problem.spec, fit.state
    sizes, link = np.flatnonzero(spec.size_counts), spec.link_name
    left: dict[str, object] = {
        "Dep. Variable": yname or spec.response,
        "Link": link if isinstance(link, str) else type(link).__name__,
        "Structure": fit.structure_name,
        "Covariance type": state.cov_type,
        "Converged": state.converged,
    }
    right: dict[str, object] = {
        "No. Observations": spec.nobs,
        "No. clusters": spec.n_clusters,
        "Cluster size": " to ".join(map(str, sorted({sizes[0], sizes[-1]}))),
        "Mean cluster size": f"{spec.nobs / spec.n_clusters:.1f}",
        "Num. iterations": len(state.history["params"]),
    }
    lines = spec.lines()
    if null_test is not None:
        lines.append(_null_test_line(null_test))
    if sizes[-1] == 1 and (spec.weighted or Feature.DESIGN in fit.features):
        # A survey with one row for each respondent has no association to describe.
        del left["Structure"], right["Mean cluster size"]
    else:
        lines.append(fit.structure.summary())
        if fit.problem.choice:
            lines.append(fit.problem.choice)
    # Files from release 0.3.0 and before have no note of this.
    lines += map(str, fit.structure._shrinkage_notes())
    if spec.constraint is not None:
        lines.append(
            f"The parameters obey {spec.slots.n_params - spec.n_free} linear constraint(s)."
        )
    if spec.weighted and Feature.DESIGN not in fit.features:
        kind = "frequencies" if state.cov_type == "naive" else "sampling weights"
        lines.append(f"The standard errors treat the weights as {kind}.")
    return facts_table(left, right), lines


@unsupported(NATIVE_RESULTS)
class MultinomialLORGEEResults(Predictions):
    """The results of `MultinomialLORGEE.fit`.

    Values are pandas objects when the model had a formula or pandas input, and arrays
    otherwise. Those with one row for each response follow the order and the index of
    the rows that the fit used.

    Attributes
    ----------
    model : MultinomialLORGEE
        The model.
    cov_struct : LocalOddsRatio
        The fitted association.
    converged : bool
        Whether the estimating equations were solved.
    cov_type : str
        The covariance behind the standard errors.
    fit_history : dict
        Lists with an entry for each iteration: the ``"score"`` at its start, the
        ``"step_size"`` that is compared with ``ctol``, and the ``"params"`` reached.

    See Also
    --------
    MultinomialLORGEE : The model.
    statsmodels_lor.diagnostics : Checks of a fit.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> results.odds_ratios()["odds_ratio"].round(2).to_dict()
    {'x1': 0.18, 'time': 1.0}
    >>> results.predict({"x1": 0, "time": 1}).iloc[0].round(2).tolist()
    [0.07, 0.24, 0.41, 0.22, 0.06]
    """

    family = None
    k_constant = 1

    def __init__(self, model: ModelAttributes, outcome: FittedProblem) -> None:
        super().__init__(model, outcome.structure, outcome.state)
        self._floor = outcome.floor

    def _view(self) -> MultinomialFitView:
        outcome = FittedProblem(self.cov_struct, self._floor, self._state)
        return MultinomialFitView(self, self._problem, outcome)

    @property
    def _terms(self) -> dict[str, list[int]]:
        spec = self._problem.spec
        return {name: spec.params_of(term) for name, term in spec.columns.terms.items()}

    def _coding(self, term: str) -> Coding:
        spec = self._problem.spec
        slots = spec.slots.index[:, spec.columns.terms[term]]
        if (slots == slots[0]).all():
            return Coding.of(spec.columns, term, {"": slots[0]})
        by_event = {
            f"[{e}]": positions for e, positions in zip(spec.events, slots, strict=True)
        }
        return Coding.of(spec.columns, term, by_event)

    @property
    def _table_spec(self) -> Specification:
        return self._problem.spec

    @property
    def _labelled(self) -> bool:
        return bool(self._problem.spec.labelled)

    @property
    def smoothed(self) -> bool:
        """Whether the association was estimated from smoothed tables."""
        return self.cov_struct.smoothed

    @property
    def n_shrunk(self) -> int:
        """How many clusters' weight matrices were shrunk to be positive definite."""
        return int(self.cov_struct._n_shrunk)

    # Fitted values and residuals.

    def _by_row(self, values: FloatArray) -> Any:
        """Label (rows,) or (rows, J) values, if the model's input had labels."""
        if not self._labelled:
            return values
        index = self._problem.data.index
        if values.ndim == 1:
            return pd.Series(values, index)
        columns = self.model.categories.rename(self.model.endog_names)
        return pd.DataFrame(values, index, columns)

    def _indicators_and_fitted(self) -> tuple[FloatArray, FloatArray]:
        """Return the (rows, J) indicators of the responses, and their probabilities."""
        fitted = self._view().fitted
        return np.eye(fitted.shape[1])[self._problem.data.sample.codes], fitted

    @property
    def fittedvalues(self) -> Any:
        """The fitted probabilities, with one column for each category."""
        return self.predict()

    mu = fittedvalues

    @property
    def resid_response(self) -> Any:
        """The indicator of each category less its fitted probability."""
        return self._by_row(np.subtract(*self._indicators_and_fitted()))

    resid = resid_response

    @property
    def resid_pearson(self) -> Any:
        """Each column of `resid_response` over its standard deviation."""
        return self._by_row(self._view().unweighted_residuals("pearson"))

    @property
    def resid_deviance(self) -> Any:
        """The root of each response's deviance, ``-2 log P(Y = y)``.

        With ordered or two categories it has the sign of ``P(Y < y) - P(Y > y)``.
        """
        return self._by_row(self._view().unweighted_residuals("deviance"))

    @property
    def resid_centered(self) -> Any:
        """`resid_response` less its mean in each cluster."""
        residuals = pd.DataFrame(np.asarray(self.resid))
        means = residuals.groupby(self._problem.data.sample.panel.clusters.cluster)
        return self._by_row((residuals - means.transform("mean")).to_numpy())

    @property
    def resid_split(self) -> list[FloatArray]:
        """`resid_response` as a list with an array for each cluster."""
        return list(self.model.cluster_list(self.resid))

    @property
    def resid_centered_split(self) -> list[FloatArray]:
        """`resid_centered` as a list with an array for each cluster."""
        return list(self.model.cluster_list(self.resid_centered))

    centered_resid, split_resid = resid_centered, resid_split
    split_centered_resid = resid_centered_split

    @property
    def deviance(self) -> float:
        """Minus twice the quasi-likelihood: the log likelihood under independence."""
        return -2 * self._view().with_counted_clusters().quasi_likelihood()

    @property
    def pearson_chi2(self) -> float:
        """The sum of ``(y - p) ** 2 / p`` over responses and categories."""
        fit = self._view().with_counted_clusters()
        codes, weights = fit.sample.codes, fit.sample.counted_weights
        terms = 1 / fit.fitted[np.arange(len(codes)), codes] - 1
        return float(terms.sum() if weights is None else terms @ weights)

    # Tests and tables.

    def wald_test_null(self) -> ComparisonResult:
        """Test that no covariate matters.

        Returns
        -------
        ComparisonResult
            The Wald test of all the parameters but the intercepts.
        """
        return self._test_null().test

    def _test_null(self) -> Wald:
        spec = self._problem.spec
        if spec.columns.covariates.start:
            return self._test_zero(spec.params_of(spec.columns.covariates))
        # Some columns may add up to a constant, and that combination is the intercept.
        exog = self._problem.with_counted_clusters().data.exog
        constant = np.linalg.lstsq(exog, np.ones(len(exog)), rcond=None)[0]
        tested = np.eye(len(constant))
        if np.allclose(exog @ constant, 1, atol=1e-8):
            tested = linalg.null_space(constant[None]).T
        unit = np.eye(spec.slots.n_params)
        return self._test_free(np.vstack([tested @ unit[row] for row in spec.slots.index]))

    def compare_wald_test(self, restricted: "MultinomialLORGEEResults") -> ComparisonResult:
        """Test a smaller model against this one, from this fit's covariance.

        Parameters
        ----------
        restricted : MultinomialLORGEEResults
            The fit of a nested model to the same rows. Both are checked.

        Returns
        -------
        ComparisonResult
            The ``statistic``, ``df`` and ``pvalue``.
        """
        small = _restricted_view(restricted)
        nested_tests.warn_unless_converged(self.converged)
        return nested_tests.wald_test(small, self._view())

    def compare_score_test(
        self, restricted: "MultinomialLORGEEResults"
    ) -> ComparisonResult:
        """Test a smaller model against this one by the generalised score test.

        Parameters
        ----------
        restricted : MultinomialLORGEEResults
            The fit of a nested model to the same rows.

        Returns
        -------
        ComparisonResult
            The ``statistic``, ``df`` and ``pvalue``.
        """
        return _score_test(restricted, self._problem)

    def score_test(self) -> dict[str, float]:
        """Test the model's constraint by the generalised score test.

        Returns
        -------
        dict
            The ``"statistic"``, ``"df"`` and ``"p-value"``, as for ``GEE``.
        """
        if self.model.constraint is None:
            raise Unsupported(
                "score_test tests a constraint, and this model has none. Use "
                "compare_score_test with the fit of a smaller model."
            )
        return score_comparison(self, self._problem.variant(constraint=None))

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the covariates' odds ratios.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``odds_ratio``, ``ci_lower``, ``ci_upper`` and ``pvalue``. The name of the
            index says which odds they multiply, and that of the columns gives a nominal
            model's reference category.
        """
        spec = self._problem.spec
        if not spec.link.log_odds:
            raise ValueError(
                f"The coefficients of {spec.link.equation()} are not log odds ratios. Use "
                'link="logit", or get_margeff for effects on the probabilities.'
            )
        ratios = np.exp(np.column_stack([self._state.params, self.conf_int(alpha)]))
        table = pd.DataFrame(
            np.column_stack([ratios, self.pvalues]),
            pd.Index(spec.param_names, name=spec.link.equation()),
            ["odds_ratio", "ci_lower", "ci_upper", "pvalue"],
        )
        if spec.reference_label is not None:
            table.columns.name = f"Reference category: {spec.reference_label}"
        return table.iloc[spec.params_of(spec.columns.covariates)]

    @checks_keywords
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Summarise the fit.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, the parameters and the table.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            The tables, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        try:
            with collect_notes(quiet=True):  # The fit has a note on this test.
                null_test = self._test_null()
        except ValueError:
            null_test = None
        facts, lines = _describe(self._view(), yname, null_test)
        title = title or "MultinomialLORGEE Regression Results"
        return self._report(title, facts, lines, xname, alpha)

    # Storage.

    def remove_data(self) -> None:
        """Discard the data, keeping what summaries, tests and predictions need.

        Other results of the same model are not affected. With ``df="satterthwaite"`` a
        matrix for each cluster stays, and with a long scale every value of the response.
        Each brings a warning.
        """
        self._warn_if_data_remain()
        # A refit reveals something of the units that it leaves out, so it counts as data.
        self._state = replace(self._state, refits=None)
        self.cov_struct = self._view().structure._without_data()
        self.model = self.model._with(self._problem.without_data(self.cov_struct))

    def __getstate__(self) -> State:
        return super().__getstate__() | {"floor": self._floor}

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        self._floor = state["floor"]


def _restricted_view(results: object) -> MultinomialFitView:
    """Return the view of the smaller fit in a comparison, which may be a drop-in's."""
    results = internals.native_results(results)
    if not isinstance(results, MultinomialLORGEEResults):
        raise TypeError(
            "The restricted model must be the results of MultinomialLORGEE.fit."
        )
    return results._view()


def _score_test(restricted: object, larger: Problem) -> ComparisonResult:
    small = _restricted_view(restricted)
    test = nested_tests.score_test(small, MultinomialModelView(larger))
    nested_tests.warn_unless_converged(small.state.converged)
    return test


def score_comparison(restricted: object, larger: Problem) -> dict[str, float]:
    """Return the score test against a larger model, as the dict that ``GEE`` gives."""
    test = _score_test(restricted, larger)
    return {"statistic": test.statistic, "df": test.df, "p-value": test.pvalue}
