"""What the results of all the models share: inference, tables and storage."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEEResults
from statsmodels.stats.contrast import WaldTestResults
from statsmodels.tools.sm_exceptions import ValueWarning

from .._compat import internals
from .._core.covariance.estimators import COVARIANCES
from .._data import pickles, specification, storage
from .._data.columns import by_parameter
from .._fit.checks.few_clusters import refuse_lone
from .._fit.fit_state import FitState
from .._messages import listing, one_of, suggestion, warn
from .._notes import Note, summary_text
from .._support.members import Unsupported
from .._typing import DegreesOfFreedom, FloatArray, State
from .fit_view import FitView
from .nested_tests import Wald, wald
from .p_values import critical_value, reference_distribution
from .pairwise import Coding, pairwise
from .summary_tables import Report, Table, coefficient_table


def _state_field(name: str, doc: str) -> Any:
    """An attribute of the results that is kept in their `FitState`."""
    return property(
        lambda self: getattr(self._state, name),
        lambda self, value: setattr(self._state, name, value),
        doc=doc,
    )


def _free_combinations(rows: FloatArray) -> FloatArray:
    """The independent combinations of (q, p) contrasts in solver coordinates."""
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        raise ValueError("The model fixes all of this, so there is nothing free to test.")
    lengths[lengths == 0] = np.inf
    mixing = linalg.orth(rows / lengths[:, None], 1e-13).T / lengths
    return np.asarray(mixing / np.linalg.norm(mixing @ rows, axis=1, keepdims=True))


class BaseResults(GEEResults):
    """The public face of a `FitState`. Whatever needs the data goes through `_view`."""

    converged = _state_field("converged", "Whether the estimating equations were solved.")
    cov_type = _state_field("cov_type", "The covariance behind the standard errors.")
    use_t = _state_field("use_t", "Whether tests refer to t and F distributions.")
    scale = _state_field("scale", "The scale.")
    fit_history = _state_field("history", "Lists with an entry for each iteration.")

    def __init__(self, model: Any, structure: CovStruct, state: FitState) -> None:
        self.model, self.cov_struct, self._state = model, structure, state

    def _view(self) -> FitView:
        raise NotImplementedError

    @property
    def _terms(self) -> dict[str, list[int]]:
        """The positions of each term's parameters."""
        raise NotImplementedError

    @property
    def _labelled(self) -> bool:
        return True

    def _covariance(self, kind: str) -> FloatArray:
        return self._view().shown_covariance(one_of("cov_type", kind, COVARIANCES))

    def _covariance_of(self, contrasts: FloatArray) -> FloatArray:
        """The covariance of (q, p) combinations of the parameters, with NaN if lost."""
        rows = self._state.coordinates.contrasts(contrasts)
        matrix = rows @ self._view().covariance() @ rows.T
        return self._state.effective_df_of().masked(matrix, rows)

    def _in_order(self, values: Any, role: str) -> Any:
        """A user's vector or matrix as an array, in the order of the parameters."""
        if values is None:
            return None
        return np.asarray(by_parameter(values, self.model.exog_names, role))

    def _by_param(self, values: FloatArray, square: bool = False) -> Any:
        names = self.model.exog_names
        if not self._labelled:
            return values
        if values.ndim == 1:
            return pd.Series(values, names)
        return pd.DataFrame(values, names, names if square else None)

    @property
    def _results(self) -> "BaseResults":
        """Itself, for code that unwraps statsmodels' results."""
        return self

    @property
    def params(self) -> Any:
        """The estimates."""
        return self._by_param(self._state.params)

    @property
    def notes(self) -> list[Note]:
        """Everything that the model and the fit have to say, with the warnings first."""
        return list(self._state.notes)

    @property
    def maxiter(self) -> int:
        """The iteration limit of the fit."""
        return self._state.control.maxiter

    @property
    def ctol(self) -> float:
        """The tolerance of the fit."""
        return self._state.control.ctol

    @property
    def estimating_equations(self) -> Any:
        """The score at the estimates, in the free directions: zero at a solution."""
        score = self._view().with_counted_clusters().totals.score
        return self._by_param(self._state.coordinates.score(score) / self.scale)

    @property
    def score_norm(self) -> float:
        """The length of `estimating_equations`."""
        return float(np.linalg.norm(self.estimating_equations))

    @property
    def dropout(self) -> Any:
        """The `DropoutResults` of a fit weighted for dropout, and otherwise None."""
        return self.model.dropout

    @property
    def nobs(self) -> int:
        """The number of responses."""
        return int(self.model.nobs)

    @property
    def df_model(self) -> int:
        """The number of free parameters besides the intercepts."""
        return int(self.model.df_model)

    @property
    def df_resid(self) -> int:
        """The number of responses less the number of free parameters."""
        return self.nobs - len(self._state.coords)

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F: by default, clusters less free parameters."""
        if self._state.satterthwaite:
            raise Unsupported(
                "Each contrast has its own degrees of freedom. See df_params."
            )
        return self._state.common_df

    @property
    def _df(self) -> DegreesOfFreedom:
        return self._state.df_of(self._state.coordinates.basis)

    @property
    def df_params(self) -> Any:
        """The degrees of freedom of each coefficient's t; infinite for a normal test."""
        df = np.where(np.isnan(self.bse), np.nan, np.inf if self._df is None else self._df)
        return self._by_param(df)

    @property
    def cov_robust(self) -> FloatArray:
        """The sandwich covariance."""
        return self._covariance("robust")

    @property
    def cov_naive(self) -> FloatArray:
        """The model-based covariance, which is right only if the association is."""
        return self._covariance("naive")

    @property
    def cov_robust_bc(self) -> FloatArray:
        """Mancl and DeRouen's bias-reduced covariance."""
        return self._covariance("bias_reduced")

    @property
    def cov_params_default(self) -> FloatArray:
        """The covariance chosen by ``cov_type``."""
        return self._covariance(self.cov_type)

    @property
    def normalized_cov_params(self) -> Any:
        """The covariance over the scale."""
        return self._by_param(self.cov_params_default / self.scale, square=True)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the parameters, or of combinations of them.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other : optional
            As in statsmodels' results.

        Returns
        -------
        DataFrame or ndarray
            The covariance chosen by ``cov_type``.
        """
        r_matrix, other = (
            self._in_order(r_matrix, "r_matrix"),
            self._in_order(other, "other"),
        )
        if r_matrix is not None and all(a is None for a in (column, scale, cov_p, other)):
            rows = np.asarray(r_matrix, dtype=float)
            matrix = self._covariance_of(np.atleast_2d(rows))
            return matrix if rows.ndim == 2 else matrix[0, 0]
        machinery = internals.wald_machinery(
            self._state.params, self.cov_params_default, False, 0
        )
        cov_p = self._in_order(cov_p, "cov_p")
        matrix = machinery.cov_params(r_matrix, column, scale, cov_p, other)
        whole = r_matrix is None and column is None
        return self._by_param(matrix, square=True) if whole else matrix

    def standard_errors(self, cov_type: str | None = None) -> FloatArray:
        """Return the standard errors under any covariance.

        Parameters
        ----------
        cov_type : str, optional
            As in ``fit``. The default is ``"robust"``, with a warning if the fit has
            another. `bse` always follows the fit.

        Returns
        -------
        ndarray
            The standard errors.
        """
        kind = self._state.default_errors() if cov_type is None else cov_type
        return np.sqrt(np.maximum(np.diag(self._covariance(kind)), 0))

    @property
    def bse(self) -> Any:
        """The standard errors."""
        return self._by_param(self.standard_errors(self.cov_type))

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors; NaN for one that is fixed."""
        errors = self.standard_errors(self.cov_type)
        return self._by_param(self._state.params / np.where(errors > 0, errors, np.nan))

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values."""
        size = np.abs(np.asarray(self.tvalues))
        return self._by_param(2 * reference_distribution(self._df).sf(size))

    def conf_int(
        self, alpha: float = 0.05, cols: Any = None, cov_type: str | None = None
    ) -> Any:
        """Compute Wald confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        cols : array_like, optional
            The names or positions of the parameters wanted.
        cov_type : str, optional
            A covariance other than that of the fit.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limits.
        """
        errors = self.standard_errors(cov_type or self.cov_type)
        reach = np.outer(critical_value(alpha, self._df) * errors, [-1, 1])
        limits = self._by_param(self._state.params[:, None] + reach)
        if cols is None:
            return limits
        names = self.model.exog_names
        wanted = [names.index(c) if c in names else c for c in np.atleast_1d(cols).tolist()]
        return limits.take(wanted, axis=0)

    def _machinery(self, df: DegreesOfFreedom) -> LikelihoodModelResults:
        matrix = self._state.coordinates.covariance(self._view().covariance())
        return internals.wald_machinery(
            self._state.params, matrix, df is not None, self.df_resid if df is None else df
        )

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            The hypotheses, as in statsmodels: ``"x1 = x2"``, a matrix, or (L, R).
        cov_p : array_like, optional
            A covariance other than that of the fit.
        use_t : bool, optional
            Whether to use the t distribution. The default follows the fit.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The tests.
        """
        hypothesis = specification.linear_hypothesis(r_matrix, self.model.exog_names)
        cov_p = self._in_order(cov_p, "cov_p")
        rows, use_t = (
            self._state.coordinates.contrasts(hypothesis[0]),
            self.use_t if use_t is None else use_t,
        )
        df = self._state.t_df(rows) if use_t else None
        if isinstance(df, np.ndarray) and df.size == 1:
            df = df.item()
        lost = self._state.effective_df_of().loses(rows)
        with np.errstate(invalid="ignore"):  # A fixed row's variance may round below zero.
            test = self._machinery(df).t_test(hypothesis, cov_p)
        if cov_p is not None:
            return test
        fixed = np.linalg.norm(rows, axis=1) == 0
        return internals.blank_tests(internals.blank_tests(test, lost), fixed, 0)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses together.

        Parameters
        ----------
        r_matrix : array_like, str or tuple
            The hypotheses, as in `t_test`.
        cov_p, invcov, df_constraints, scalar : optional
            As in statsmodels' results.
        use_f : bool, optional
            Whether to use the F distribution. The default follows ``use_t``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The test.
        """
        lhs, rhs = specification.linear_hypothesis(r_matrix, self.model.exog_names)
        rows = self._state.coordinates.contrasts(lhs)
        if cov_p is None and invcov is None:
            if rows.shape[1] < lhs.shape[1]:
                mixing = _free_combinations(rows)
                lhs, rhs, rows = mixing @ lhs, mixing @ rhs, mixing @ rows
            refuse_lone(self._state.effective_df_of(), rows)
        use_f = self.use_t if use_f is None else use_f
        df, factor = self._state.f_reference(rows) if use_f else (None, 1.0)
        machinery = self._machinery(df)
        cov_p = (
            machinery.cov_params() if cov_p is None else self._in_order(cov_p, "cov_p")
        ) / factor
        if invcov is None:
            # statsmodels judges the rank of the covariance, so remove the units first.
            spread = np.sqrt(np.maximum(np.diag(lhs @ cov_p @ lhs.T), 0))
            spread[spread == 0] = 1
            lhs, rhs = lhs / spread[:, None], rhs / spread
        else:
            invcov = np.asarray(invcov) * factor
        return machinery.wald_test(
            (lhs, rhs), cov_p, invcov, df_constraints=df_constraints, scalar=scalar
        )

    def _test_zero(self, positions: list[int]) -> Wald:
        """Test that some parameters are zero, as far as a constraint leaves them free."""
        rows = self._state.coordinates.basis[positions]
        mixing = _free_combinations(rows)
        return wald(self._view(), mixing @ rows, mixing @ self._state.params[positions])

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the model, over all its parameters.

        Beside an interaction, a term is tested at the reference levels of the other
        factors, and at zero of other covariates, so the test depends on those. The tests of
        ``diagnostics.anova(results, type=3)`` do not.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one parameter.
        extra_constraints : list of (str, hypothesis), optional
            Further tests, each as in `wald_test`.
        combine_terms : list of str, optional
            For each, test together the terms whose names contain it.
        scalar : bool
            As in statsmodels; the table always holds numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            The tests, in ``.table``. A term that cannot be tested has NaN.
        """
        tests = [(k, v) for k, v in self._terms.items() if len(v) > 1 or not skip_single]
        for part in combine_terms or []:
            found = [i for name, term in self._terms.items() if part in name for i in term]
            if not found:
                raise ValueError(
                    f"No term of {listing(self._terms, 20)} contains {part!r}."
                )
            tests.append((part, found))
        rows = []
        for _, positions in tests:
            try:
                zero = self._test_zero(positions)
            except ValueError:
                common = self._df if np.isscalar(self._df) else np.nan
                rows.append([np.nan, np.nan, len(positions), common])
            else:
                test, f = zero
                rows.append([zero.statistic, test.pvalue, test.df, f.df if f else np.nan])
        for name, hypothesis in extra_constraints or []:
            extra = self.wald_test(hypothesis)
            df = extra.df_num if self.use_t else extra.df_denom
            rows.append(
                [float(extra.statistic), float(extra.pvalue), int(df), extra.df_denom]
            )
            tests.append((name, []))
        names = [name for name, _ in tests]
        table = pd.DataFrame(
            rows, names, ["statistic", "pvalue", "df_constraint", "df_denom"]
        )
        if not self.use_t:
            del table["df_denom"]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _coding(self, term: str) -> Coding:
        """How a term is coded, if it is the main effect of a factor."""
        raise Unsupported("This model has no factors to compare. Use t_test.")

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> Any:
        """Test the differences between the coefficients of all the levels of a factor.

        Beside an interaction these are the differences at the other factors' reference
        levels. For those on average, take a contrast of ``marginal_means``.

        Parameters
        ----------
        term_name : str
            The term, such as ``"C(time)"``.
        method : str or list of str
            The adjustment, as in statsmodels' ``multipletests``.
        alpha : float
            The level of the tests.
        factor_labels : list of str, optional
            Other labels for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            The tests, in ``.result_frame``. A term with coefficients for each category or
            cut point has rows for each.
        """
        coding = coding_of(self, term_name)
        return pairwise(self, term_name, coding, method, alpha, factor_labels)

    def _report(
        self, title: str, facts: Table, lines: list[str], xname: Any, alpha: float
    ) -> Report:
        """Return a summary of ``facts``, the coefficients, the notes and ``lines``."""
        names = self.model.exog_names if xname is None else [str(name) for name in xname]
        if len(names) != len(self._state.params):
            raise ValueError(
                f"xname needs {len(self._state.params)} names, not {len(names)}."
            )
        columns = [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        df = np.asarray(self.df_params) if isinstance(self._df, np.ndarray) else self._df
        table = coefficient_table(names, np.column_stack(columns), alpha, df)
        del table.rows[: self._view().folded]
        lines = [*lines, *self._view().sampling.summary_lines()]
        if self.use_t:
            which = "Satterthwaite's" if isinstance(df, np.ndarray) else f"{df:.12g}"
            lines.append(f"Tests and intervals use {which} degrees of freedom.")
        text = self._state.headlines + summary_text(self.notes, lines)
        return Report(title, [facts, table], text)

    def _warn_of_what_stays(self) -> None:
        """For ``remove_data``."""
        if self._state.satterthwaite is not None:
            least = np.nanmin(np.asarray(self.df_params), initial=self._state.n_clusters)
            warn(
                'With df="satterthwaite" the results keep a matrix for each cluster, from '
                "which its covariates can be recovered, even after remove_data. To share "
                f"them, fit again with a number, such as df={np.floor(10 * least) / 10:g}, "
                "the least of the coefficients'.",
                ValueWarning,
            )

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results, in a form that other versions of NumPy and pandas can load.

        Parameters
        ----------
        fname : path or file
            Where to write.
        remove_data : bool
            Whether to call `remove_data` first.
        """
        if remove_data:
            self.remove_data()
        pickles.save(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Load saved results. As with any pickle, load only files that you trust.

        Parameters
        ----------
        fname : path or file
            Where to read.

        Returns
        -------
        results
            The results.
        """
        return pickles.load(fname)

    def __getstate__(self) -> State:
        return storage.stamp(
            model=self.model, cov_struct=self.cov_struct, **self._state.state()
        )

    def __setstate__(self, state: State) -> None:
        state = storage.current(state)
        self.model, self.cov_struct = state["model"], state["cov_struct"]
        self._state = FitState.from_state(
            state, self.model.num_group, self.model.exog_names
        )


def view_of(results: BaseResults) -> FitView:
    """The view of this package's own results."""
    return results._view()


def terms_of_results(results: BaseResults) -> dict[str, list[int]]:
    """The positions of each term's parameters."""
    return results._terms


def coding_of(results: BaseResults, term: str) -> Coding:
    """How the main effect of a factor is coded."""
    if term not in results._terms:
        raise ValueError(
            f"{term!r} is not one of the terms {listing(results._terms, 20)}."
            + suggestion(term, results._terms)
        )
    return results._coding(term)
