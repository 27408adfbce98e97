"""What the results of all the models share: inference, tables and storage."""

from typing import Any

import numpy as np
from scipy import linalg
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEEResults
from statsmodels.tools.sm_exceptions import ValueWarning

from .._compat import internals
from .._core.covariance.estimators import COVARIANCES
from .._core.stacks import row_space
from .._data import specification, storage
from .._data.limits import is_long
from .._fit.checks.few_clusters import refuse_lone
from .._fit.fit_state import FitState
from .._messages import one_of, warn
from .._notes import Note, report, summary_text
from .._sampling.crossed import CrossedClusters
from .._support.members import Unsupported
from .._typing import DegreesOfFreedom, FloatArray, State
from .fit_view import FitView
from .joint_tests import Wald
from .model_tables import basic_facts
from .nested_tests import wald
from .p_values import critical_value, reference_distribution
from .parameter_results import ParameterResults
from .summary_tables import Report, Table, coefficient_table


def _state_field(name: str, doc: str) -> Any:
    """Return a property that reads and writes the field ``name`` of the `FitState`."""
    return property(
        lambda self: getattr(self._state, name),
        lambda self, value: setattr(self._state, name, value),
        doc=doc,
    )


def _free_combinations(rows: FloatArray) -> FloatArray:
    """Return an (r, q) matrix that combines (q, p) contrasts into r independent ones.

    The contrasts are in solver coordinates, where one that a constraint fixes is zero.
    """
    lengths = np.linalg.norm(rows, axis=1)
    if not lengths.any():
        raise ValueError("The model fixes all of this, so there is nothing free to test.")
    lengths[lengths == 0] = np.inf
    mixing = linalg.orth(rows / lengths[:, None], 1e-13).T / lengths
    return np.asarray(mixing / np.linalg.norm(mixing @ rows, axis=1, keepdims=True))


class BaseResults(ParameterResults, GEEResults):
    """The base of this package's results, which present a `FitState` as `GEEResults`.

    Members that need the data read it through the `FitView` that `_view` returns.
    """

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
    def _names(self) -> list[str]:
        return self.model.exog_names

    @property
    def _table_facts(self) -> dict[str, Any]:
        facts, sampling = basic_facts(self, self._table_spec), self._view().sampling
        if isinstance(sampling, CrossedClusters):
            facts["Crossed clusters"] = sampling.count
        return facts

    @property
    def _shared_df(self) -> float:
        return float(self._df) if isinstance(self._df, float | int) else np.nan

    def _covariance(self, kind: str) -> FloatArray:
        return self._view().shown_covariance(one_of("cov_type", kind, COVARIANCES))

    def _covariance_of(self, contrasts: FloatArray) -> FloatArray:
        """Return the covariance of (q, p) contrasts; NaN if one rests on a lone cluster."""
        rows = self._state.coordinates.contrasts(contrasts)
        matrix = rows @ self._view().covariance() @ rows.T
        return self._state.effective_df_of().masked(matrix, rows)

    @property
    def _results(self) -> "BaseResults":
        """These results themselves, for code that unwraps statsmodels' results."""
        return self

    @property
    def params(self) -> Any:
        """The estimates."""
        return self._by_param(self._state.params)

    @property
    def notes(self) -> list[Note]:
        """The notes from building and fitting the model, with the warnings first."""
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
        """The degrees of freedom: one number, one for each parameter, or None if normal."""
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
        kind = self._state.default_cov_type() if cov_type is None else cov_type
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
            The names or positions of the parameters wanted. The name of a covariance here
            is taken as ``cov_type``, which comes second in statsmodels 0.15.
        cov_type : str, optional
            A covariance other than that of the fit.

        Returns
        -------
        DataFrame or ndarray
            The lower and upper limits.
        """
        names_covariance = isinstance(cols, str) and cols in COVARIANCES
        if names_covariance and cov_type is None and cols not in self._names:
            return self.conf_int(alpha, cov_type=cols)
        errors = self.standard_errors(cov_type or self.cov_type)
        margins = np.outer(critical_value(alpha, self._df) * errors, [-1, 1])
        limits = self._by_param(self._state.params[:, None] + margins)
        return limits if cols is None else limits.take(self._positions(cols), axis=0)

    def _bare_results(self, df: DegreesOfFreedom) -> LikelihoodModelResults:
        """Return statsmodels results that test on ``df``; None means normal tests."""
        matrix = self._state.coordinates.covariance(self._view().covariance())
        return internals.bare_results(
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
        rows = self._state.coordinates.contrasts(hypothesis[0])
        use_t = self.use_t if use_t is None else use_t
        df = self._state.t_df(rows) if use_t else None
        if isinstance(df, np.ndarray) and df.size == 1:
            df = df.item()
        lost = self._state.effective_df_of().loses(rows)
        with np.errstate(invalid="ignore"):  # A fixed row's variance may round below zero.
            test = self._bare_results(df).t_test(hypothesis, cov_p)
        if cov_p is not None:
            return test
        self._state.check_rows(rows)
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
            if rows.shape[1] < lhs.shape[1] or (
                self._state.auto and len(row_space(rows)) < len(rows)
            ):
                mixing = _free_combinations(rows)
                lhs, rhs, rows = mixing @ lhs, mixing @ rhs, mixing @ rows
            refuse_lone(self._state.effective_df_of(), rows)
            self._state.check_rows(rows)
        use_f = self.use_t if use_f is None else use_f
        state, usual = self._state, all(x is None for x in (cov_p, invcov, df_constraints))
        if usual and use_f and state.joint.rao_scott_df(state.satterthwaite, rows):
            return wald(self._view(), rows, lhs @ state.params - rhs).in_statsmodels_form()
        f = state.f_reference(rows) if use_f else None
        report(state.joint.notes(len(row_space(rows)), f) if usual else [])
        df, factor = f or (None, 1.0)
        bare = self._bare_results(df)
        cov_p = (
            bare.cov_params() if cov_p is None else self._in_order(cov_p, "cov_p")
        ) / factor
        if invcov is None:
            # statsmodels judges the rank of the covariance, so remove the units first.
            errors = np.sqrt(np.maximum(np.diag(lhs @ cov_p @ lhs.T), 0))
            errors[errors == 0] = 1
            lhs, rhs = lhs / errors[:, None], rhs / errors
        else:
            invcov = np.asarray(invcov) * factor
        return bare.wald_test(
            (lhs, rhs), cov_p, invcov, df_constraints=df_constraints, scalar=scalar
        )

    def _test_zero(self, positions: list[int]) -> Wald:
        """Test that some parameters are zero, as far as a constraint leaves them free."""
        return self._test_free(np.eye(len(self._state.params))[positions])

    def _test_free(self, contrasts: FloatArray) -> Wald:
        """Test that (q, p) contrasts are zero, as far as a constraint leaves them free."""
        rows = contrasts @ self._state.coordinates.basis
        mixing = _free_combinations(rows)
        return wald(self._view(), mixing @ rows, mixing @ contrasts @ self._state.params)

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
        if self._state.auto:
            lines.append('The corrections were chosen by cov_type="auto".')
        if self._state.to_observed is not None:
            lines.append("The standard errors use the observed information.")
        if self.use_t:
            which = "Satterthwaite's" if isinstance(df, np.ndarray) else f"{df:.12g}"
            lines.append(f"Tests and intervals use {which} degrees of freedom.")
        text = self._state.headlines + summary_text(self.notes, lines)
        return Report(title, [facts, table], text)

    def _warn_if_data_remain(self) -> None:
        """Warn if a long scale or Satterthwaite's matrices outlast ``remove_data``."""
        n_categories = len(getattr(self.model, "categories", ()))
        if is_long(n_categories, self.model.nobs):
            warn(
                f"The results keep all {n_categories} values of the response as its "
                "categories, even after remove_data, and the cut points tell about how "
                "often each occurs. If those values must not be shared, share a table such "
                "as odds_ratios(), or round the response into a few bands and fit again.",
                ValueWarning,
            )
        if self._state.satterthwaite is not None:
            least = np.nanmin(np.asarray(self.df_params), initial=self._state.n_clusters)
            warn(
                'With df="satterthwaite" the results keep a matrix for each cluster, from '
                "which its covariates can be recovered, even after remove_data. To share "
                f"them, fit again with a number, such as df={np.floor(10 * least) / 10:g}, "
                "the least of the coefficients'.",
                ValueWarning,
            )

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
    """Return the `FitView` of results from one of this package's models."""
    return results._view()
