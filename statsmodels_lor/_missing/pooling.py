"""`pool`, and the pooled results of the fits to several imputations."""

import copy
from collections.abc import Iterable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from .._compat import internals
from .._data import specification, storage
from .._data.intercept import INTERCEPT
from .._messages import flag, label
from .._notes import (
    Note,
    merge_notes,
    pack_notes,
    summary_text,
    unpack_notes,
    warnings_first,
)
from .._results.base_results import BaseResults, view_of
from .._results.effects.coefficients import estimates_of_fit
from .._results.effects.combined import CombinedEstimates
from .._results.effects.estimates import Estimates
from .._results.effects.margeff import MarginalEffects
from .._results.joint_tests import ComparisonResult, Wald
from .._results.model_tables import ModelTables, table_facts
from .._results.pairwise import Coding
from .._results.parameter_results import ParameterResults, coding_of, terms_of_results
from .._results.summary_tables import Report, coefficient_table, facts_table
from .._support.members import Unsupported
from .._typing import FloatArray, State
from . import rubin
from .rubin import PooledEstimates, check_same_definition, definition_of


def _pooling_method(name: str) -> Any:
    """Return a method that calls ``name`` on every fit and pools the `Estimates`."""

    def method(self: "PooledResults", *args: Any, **kwargs: Any) -> PooledEstimates:
        each = self._call_each(name, *args, **kwargs)
        check_same_definition([definition_of(one) for one in each])
        for one in each:
            one._info = one._info._replace(notes=(*self._imputation_notes, *one.notes))
        return PooledEstimates(each)

    method.__name__ = name
    method.__doc__ = f"Pool `MultinomialLORGEEResults.{name}`, which has the arguments."
    return method


def _range(values: Sequence[Any]) -> str:
    """Return "least to greatest", or the one value if they are all equal."""
    return " to ".join(label(value) for value in sorted({min(values), max(values)}))


def _without_data(fit: Any) -> Any:
    """Return a copy of a fit that has none of its rows."""
    if not isinstance(fit, BaseResults):
        return internals.estimates_only(fit)
    stripped = copy.copy(fit)
    stripped.remove_data()
    return stripped


class PooledResults(ParameterResults, PooledEstimates):
    """The fits to several imputations, combined by Rubin's rules.

    `pool` and `Imputations.fit` return these. They are the `PooledEstimates` of the
    coefficients, with the methods of a fit's results. Each method works on every fit, and
    pools what it finds. `~statsmodels_lor.diagnostics.anova` and
    `~statsmodels_lor.diagnostics.proportional_odds_test` take them too.

    Attributes
    ----------
    fits : list of results
        The fit to each imputation.

    See Also
    --------
    pool : Makes these from any list of fits.
    impute : Imputes missed visits.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> imputed = [lor.simulation.touloumis_scenario(2, 200, rng=k) for k in range(3)]
    >>> pooled = lor.pool([lor.ordinal_gee("y ~ x1", "id", d).fit() for d in imputed])
    >>> pooled.odds_ratios()["odds_ratio"].round(1).to_dict()
    {'x1': 0.2}
    """

    use_t = converged = True

    def __init__(self, fits: Sequence[Any], notes: Sequence[str | Note] = ()) -> None:
        self.fits = list(fits)
        # ``notes`` mixes the imputation's notes with plain lines that describe it.
        self._imputation_notes = [note for note in notes if isinstance(note, Note)]
        self._lines = [line for line in notes if not isinstance(line, Note)]
        names = pd.Index(self.fits[0].model.exog_names, name="name")
        unit, zeros = np.eye(len(names)), np.zeros(len(names))
        super().__init__([estimates_of_fit(fit, unit, zeros, names) for fit in fits])

    def _first_fit(self, name: str) -> BaseResults:
        """Return the first fit. Raise, naming the method, if it is not this package's."""
        if not isinstance(self.fits[0], BaseResults):
            raise Unsupported(
                f"{name} needs the results of this package's models. Use t_test or "
                "wald_test."
            )
        return self.fits[0]

    def _call_each(self, name: str, *args: Any, **kwargs: Any) -> list[Any]:
        """Call the method ``name`` of every fit, and list what they return."""
        self._first_fit(name)
        return [getattr(fit, name)(*args, **kwargs) for fit in self.fits]

    @property
    def _names(self) -> list[str]:
        return list(self.params.index)

    @property
    def _terms(self) -> dict[str, list[int]]:
        return terms_of_results(self._first_fit("wald_test_terms or t_test_pairwise"))

    def _coding(self, term: str) -> Coding:
        return coding_of(self._first_fit("t_test_pairwise"), term)

    @property
    def _table_spec(self) -> specification.Specification | None:
        first = internals.unwrap(self.fits[0])
        return first._table_spec if isinstance(first, ModelTables) else None

    @property
    def _table_facts(self) -> dict[str, Any]:
        each = [table_facts(fit) for fit in self.fits]
        facts = {}
        for title, value in each[0].items():
            values = [one[title] for one in each]
            facts[title] = value if len(set(values)) == 1 else _range(values)
        return facts | {"Imputations": len(each)}

    @property
    def _log_odds_ratios(self) -> list[int] | None:
        first = internals.unwrap(self.fits[0])
        ours = isinstance(first, ModelTables)
        return first._log_odds_ratios if ours else internals.logistic_slopes(first)

    @property
    def model(self) -> Any:
        """The ``endog_names`` and ``exog_names``, for tables. The models are in `fits`."""
        response = self.fits[0].model.endog_names
        return SimpleNamespace(endog_names=response, exog_names=self._names)

    @property
    def nobs(self) -> int:
        """The number of responses in each fit, or the least if the fits differ."""
        return int(min(fit.nobs for fit in self.fits))

    @property
    def df_model(self) -> int:
        """The number of free parameters besides the intercepts."""
        return int(self.fits[0].df_model)

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of free parameters. Tests use `df_params` instead."""
        return int(min(fit.df_resid for fit in self.fits))

    @property
    def df_params(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t."""
        return self.df.where(self.bse.notna()).rename(None)

    @property
    def cov_type(self) -> str:
        """The covariance of each fit."""
        return str(getattr(self.fits[0], "cov_type", "default"))

    @property
    def notes(self) -> list[Note]:
        """The notes of the imputation and of all the fits, with like ones merged.

        A merged note has the terms of all the fits that gave it, and says how many did.
        """
        merged = merge_notes([getattr(fit, "notes", []) for fit in self.fits])
        return warnings_first([*self._imputation_notes, *merged])

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors; NaN for one that is fixed."""
        return (self.params / self.bse.where(self.bse > 0)).rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return self.summary_frame()["pvalue"].rename(None)

    @property
    def cov_params_default(self) -> FloatArray:
        """The coefficients' covariance, within and between the imputations."""
        return self.cov().to_numpy()

    def _by_param(self, values: FloatArray, square: bool = False) -> pd.DataFrame:
        index = self.params.index
        return pd.DataFrame(values, index, index if square else None)

    def _warn_of_few_clusters(self) -> None:
        """Do nothing: the fits' own notes cover their coefficients."""

    def _combinations(self, lhs: FloatArray, rhs: FloatArray) -> PooledEstimates:
        """Pool ``lhs @ params - rhs`` over the fits."""
        return PooledEstimates([estimates_of_fit(fit, lhs, rhs) for fit in self.fits])

    def _covariance_of(self, contrasts: FloatArray) -> FloatArray:
        return self._combinations(contrasts, np.zeros(len(contrasts))).cov().to_numpy()

    def conf_int(
        self,
        alpha: float = 0.05,
        adjust: str | None = None,
        *,
        cols: Any = None,
        labelled: bool = False,
        null: Any = None,
        alternative: str = "two-sided",
    ) -> Any:
        """Compute confidence intervals for the coefficients.

        Parameters
        ----------
        alpha, adjust, null, alternative : optional
            As in `Estimates.summary_frame`.
        cols : array_like, optional
            The names or positions of the coefficients wanted.
        labelled : bool
            Whether to return a data frame, as the results of one fit do.

        Returns
        -------
        ndarray or DataFrame
            The lower and upper limits.
        """
        limits = super().conf_int(alpha, adjust, null=null, alternative=alternative)
        table: Any = self._by_param(limits) if flag("labelled", labelled) else limits
        return table if cols is None else table.take(self._positions(cols), axis=0)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the odds ratios, as `MultinomialLORGEEResults.odds_ratios` does."""
        first = self._first_fit("odds_ratios").odds_ratios(alpha)
        table = self.summary_frame(alpha).loc[first.index].set_axis(first.index)
        ratios = np.exp(table[["predicted", "ci_lower", "ci_upper"]])
        return ratios.join(table["pvalue"]).set_axis(first.columns, axis=1)

    # Tests.

    def _hypothesis(self, r_matrix: Any) -> tuple[FloatArray, FloatArray]:
        return specification.linear_hypothesis(r_matrix, self._names)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test hypotheses one at a time, as `MultinomialLORGEEResults.t_test` does."""
        lhs, rhs = self._hypothesis(r_matrix)
        pooled = self._combinations(lhs, rhs)
        values, se, df = (np.asarray(v) for v in (pooled.predicted, pooled.se, pooled.df))
        statistic = values / np.where(se > 0, se, np.nan)
        return ContrastResults(effect=values + rhs, t=statistic, sd=se, df_denom=df)

    def wald_test(self, r_matrix: Any = None) -> ComparisonResult:
        """Test linear hypotheses together, by the F test of Li, Raghunathan and Rubin.

        Parameters
        ----------
        r_matrix : array_like, str or tuple, optional
            The hypotheses, as in `t_test`. The default is that every coefficient is zero,
            the intercepts too.

        Returns
        -------
        ComparisonResult
            The test. Its p-value refers ``statistic / df`` to F.
        """
        if r_matrix is None:
            return super().wald_test()
        return rubin.joint_test(self.fits, *self._hypothesis(r_matrix)).test

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Give the test of `wald_test` in statsmodels' form, with its ``fvalue``."""
        return rubin.joint_test(
            self.fits, *self._hypothesis(r_matrix)
        ).in_statsmodels_form()

    def _test_zero(self, positions: list[int]) -> Wald:
        rows = np.eye(len(self.params))[positions]
        return rubin.joint_test(self.fits, rows, np.zeros(len(rows)))

    def wald_test_null(self) -> ComparisonResult:
        """Test that no covariate matters."""
        terms = terms_of_results(self._first_fit("wald_test_null"))
        slopes = [at for name, term in terms.items() if name != INTERCEPT for at in term]
        return self._test_zero(slopes).test

    # Predictions.

    get_prediction = _pooling_method("get_prediction")
    get_average_prediction = _pooling_method("get_average_prediction")
    get_average_slope = _pooling_method("get_average_slope")
    marginal_means = _pooling_method("marginal_means")
    win_odds = _pooling_method("win_odds")

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """Average the fits' `MultinomialLORGEEResults.predict`, which has the arguments."""
        if kwargs.get("which") == "category":
            probs = self.predict(*args, **kwargs | {"which": "prob"})
            table = pd.DataFrame(probs).set_axis(self.fits[0].model.categories, axis=1)
            likeliest = table.fillna(0).idxmax(axis=1).where(table.notna().all(axis=1))
            return likeliest if hasattr(probs, "index") else likeliest.to_numpy()
        first, *others = each = self._call_each("predict", *args, **kwargs)
        index = getattr(first, "index", None)
        if any(
            len(o) != len(first) or not (index is None or index.equals(o.index))
            for o in others
        ):
            raise ValueError("The fits have different rows. Pass the data to predict for.")
        return first * 0 + np.mean(each, axis=0)

    def get_margeff(self, *args: Any, **kwargs: Any) -> MarginalEffects:
        """Pool `MultinomialLORGEEResults.get_margeff`, which has the arguments."""
        first, *_ = each = self._call_each("get_margeff", *args, **kwargs)
        shape, options = first.margeff.shape, first.margeff_options
        if options["at"] == "all":
            mean = np.mean([one.margeff for one in each], axis=0)
            return MarginalEffects(first._spec, mean, None, None, **options)
        pooled = PooledEstimates([rubin.estimates_of_effects(one) for one in each])
        effects, df = (
            np.reshape(v.to_numpy(), shape) for v in (pooled.predicted, pooled.df)
        )
        influence = pooled._error.values.reshape(*shape, -1)
        return MarginalEffects(first._spec, effects, influence, df, **options)

    # Reports and storage.

    def summary(
        self,
        alpha: float = 0.05,
        adjust: str | None = None,
        *,
        null: Any = None,
        alternative: str = "two-sided",
    ) -> Report:
        """Summarise the pooled fit.

        Parameters
        ----------
        alpha, adjust, null, alternative : optional
            As in `Estimates.summary_frame`. A test against a margin gives the short table
            of `Estimates.summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            The coefficients, with the fraction of each one's information that is missing.
        """
        if null is not None or alternative != "two-sided":
            return super().summary(alpha, adjust, null=null, alternative=alternative)
        frame, fits, first = self.summary_frame(alpha, adjust), self.fits, self.fits[0]
        frame["t"], df = self.tvalues, np.minimum(frame["df"].to_numpy(), 1e6)
        columns = ["predicted", "se", "t", "pvalue", "ci_lower", "ci_upper"]
        table = coefficient_table(list(frame.index), frame[columns].to_numpy(), alpha, df)
        table = table.with_column("missing", [f"{v:.2f}" for v in self.missing_information])
        facts = facts_table(
            {
                "Dep. Variable": first.model.endog_names,
                "Structure": internals.structure_name(first),
                "Covariance type": self.cov_type,
            },
            {
                "No. imputations": len(fits),
                "No. Observations": self._table_facts.get("Observations", ""),
                "No. clusters": _range(
                    [getattr(fit.model, "num_group", "") for fit in fits]
                ),
            },
        )
        lines = list(self._lines)
        if isinstance(first, BaseResults):
            view = view_of(first)
            del table.rows[: view.folded]
            lines = [*view.model_lines(), *lines, *view.sampling.summary_lines()]
        lines.append('The column "missing" is the fraction of missing information.')
        lines += self._summary_lines(adjust, null, alternative)
        text = summary_text(self.notes, lines)
        return Report("Results Pooled over Imputations", [facts, table], text)

    def remove_data(self) -> None:
        """Discard the fits' data, keeping what summaries, tests and predictions need.

        The results that were given to `pool` are left as they are. Of fits by statsmodels'
        own models, only the estimates and their covariances stay.
        """
        self.fits = [_without_data(fit) for fit in self.fits]

    def __getstate__(self) -> State:
        return storage.stamp(
            members=self._members,
            fits=self.fits,
            notes=self._lines,
            imputation_notes=pack_notes(self._imputation_notes),
        )

    def __setstate__(self, state: State) -> None:
        super().__setstate__(storage.current(state))
        self.fits = state["fits"]
        self._lines = state["notes"]
        self._imputation_notes = unpack_notes(state.get("imputation_notes", []))


def _weights_in_use(model: Any) -> dict[str, Any]:
    """Return which weights and offsets a model uses; their values may be imputed."""
    in_use = {}
    for name in ("weights", "freq_weights", "var_weights", "offset"):
        neutral = 0 if name == "offset" else 1
        values = getattr(model, name, None)
        in_use[name] = values is not None and bool(np.any(np.asarray(values) != neutral))
    return in_use


def _definition(analysis: Any) -> dict[str, Any]:
    """Return the settings of results or `Estimates` that every imputation must share."""
    if isinstance(analysis, PooledEstimates):
        raise ValueError("These are already pooled. Pool all the imputations in one call.")
    if isinstance(analysis, CombinedEstimates):
        raise ValueError("Pool the imputations of each analysis first, and then combine.")
    if isinstance(analysis, Estimates):
        return {"kind": "Estimates"} | definition_of(analysis)
    if not all(hasattr(analysis, name) for name in ("params", "cov_params", "model")):
        raise TypeError(f"pool takes results or Estimates, not {type(analysis).__name__}.")
    model, family = analysis.model, getattr(analysis.model, "family", None)
    return {
        "kind": type(model).__name__,
        "converged": getattr(analysis, "converged", True),
        "response": model.endog_names,
        "link": family and (type(family).__name__, type(family.link).__name__),
        **(
            view_of(analysis).definition()
            if isinstance(analysis, BaseResults)
            else _weights_in_use(model)
        ),
        "parameters": list(model.exog_names),
        "cov_type": getattr(analysis, "cov_type", None),
    }


def pool(imputations: Iterable[Any]) -> PooledEstimates:
    r"""Combine the analyses of several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    imputations : list of results or of Estimates
        One for each imputation. Their rows may differ, as in a subgroup that an imputed
        variable defines.

    Returns
    -------
    PooledResults or PooledEstimates
        For results, the pooled coefficients, with a summary, tests and predictions. For
        estimates, the pooled ones, with every method of `Estimates`.

    Raises
    ------
    ValueError
        If the fits differ in their model, use of weights or covariance.

    See Also
    --------
    PooledResults : What this returns for results.
    impute : Imputes missed visits.

    Notes
    -----
    With m imputations, a mean variance W and a variance S between the estimates, the total
    is :math:`T = W + (1 + 1/m) S`. For :math:`\lambda = 1 - W / T` the degrees of freedom
    are :math:`(m - 1) / \lambda^2`. If the fits use t with v degrees of freedom, their
    inverse gains :math:`(v + 3) / (v (v + 1) (1 - \lambda))` (Barnard and Rubin). Ratios
    are pooled on the log scale.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> imputed = [lor.simulation.touloumis_scenario(2, 200, rng=k) for k in range(3)]
    >>> fits = [lor.ordinal_gee("y ~ x1", "id", data).fit() for data in imputed]
    >>> round(float(lor.pool(fits).params["x1"]), 1)
    -1.7
    """
    if isinstance(imputations, dict) or not np.iterable(imputations):
        raise TypeError("pool takes a list of results or Estimates.")
    members = [internals.native_results(one) for one in imputations]
    if len(members) < 2:
        raise ValueError(f"Pooling needs at least two imputations, not {len(members)}.")
    check_same_definition([_definition(one) for one in members])
    return (
        PooledEstimates(members)
        if isinstance(members[0], Estimates)
        else PooledResults(members)
    )
