"""The results of the drop-in, in which each member is either right or refused.

They subclass statsmodels' results, and pass what those cannot do to the native results.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from statsmodels.genmod import generalized_estimating_equations as sm_gee
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.graphics.utils import create_mpl_ax

from .._compat import internals
from .._compat.text_tables import TextSummary, restyled
from .._data import specification
from .._fit.fit_state import FitState
from .._messages import label, listing, require_data, whole
from .._model.results import MultinomialLORGEEResults
from .._notes import Note, report, summary_text
from .._results.model_tables import ModelTables, basic_facts, table_facts
from .._support import members
from .._support.features import Feature
from .._support.members import refusal, unsupported
from .input_checks import column_names

_NO_VARIABLES = (
    "{} needs the variables of the formula, but they no longer give the columns of this "
    "model. They may have changed since the model was built, or drop_cols= took a column "
    "out. Build it again from the formula alone, and fit it."
)
#: The values of ``which`` for statsmodels' indicator rows.
_INDICATOR_WHICH = (None, "mean", "linear", "var_unscaled")


def _by_name(method: Callable[..., Any], *args: Any, **kwargs: Any) -> dict[str, Any]:
    """Return a call's arguments by name, since their order varies with statsmodels."""
    return dict(inspect.signature(method).bind(*args, **kwargs).arguments)


def _native_method(name: str, variables: bool = False) -> Any:
    """Return a method that calls the native one. ``variables`` requires the formula's."""

    def method(self: "_Results", *args: Any, **kwargs: Any) -> Any:
        native = self._native_with_variables(name) if variables else self._native(name)
        return getattr(native, name)(*args, **kwargs)

    method.__name__ = name
    method.__doc__ = f"See ``statsmodels_lor.MultinomialLORGEEResults.{name}``."
    return method


def _native_property(name: str) -> Any:
    doc = f"See ``statsmodels_lor.MultinomialLORGEEResults.{name}``."
    return property(lambda self: getattr(self._native(name), name), doc=doc)


class _Results(ModelTables, sm_gee.GEEResults):
    """The base of the ordinal and nominal results. Rows are statsmodels' indicator rows."""

    #: The fit's `FitState.state`, so that pickles hold plain values.
    _state: dict[str, Any]
    #: The native model's results, under their saved name. Files of format 1 lack them.
    _full: Any = None
    regularized = False

    odds_ratios = _native_method("odds_ratios")
    wald_test_null = _native_method("wald_test_null")
    compare_wald_test = _native_method("compare_wald_test")
    compare_score_test = _native_method("compare_score_test")
    marginal_means = _native_method("marginal_means", variables=True)
    get_average_prediction = _native_method("get_average_prediction", variables=True)
    get_average_slope = _native_method("get_average_slope", variables=True)
    win_odds = _native_method("win_odds", variables=True)
    t_test_pairwise = _native_method("t_test_pairwise", variables=True)
    df_params = _native_property("df_params")
    deviance = _native_property("deviance")
    pearson_chi2 = _native_property("pearson_chi2")

    @property
    def _fit_state(self) -> FitState:
        return FitState.from_state(self._state, self.model.num_group, self.model.exog_names)

    @property
    def notes(self) -> list[Note]:
        """Everything that the model and the fit have to say, with the warnings first."""
        return self._fit_state.notes

    def _native(self, name: str) -> Any:
        """Return the native results, or raise if the member ``name`` ignores a penalty."""
        if self.regularized and (name != "predict" or self._full is None):
            raise members.Unsupported(
                f"{name} does not allow for a penalty. Use the results of fit()."
            )
        if self._full is None:
            self._full = self.cov_struct._drop_in.native_results(self)
        return self._full

    def _as_native(self) -> Any:
        """Return the native results if they can stand for these, and otherwise None."""
        lost = self._full is None and self.model.exog is None
        return None if self.regularized or lost else self._native("")

    def _native_with_variables(self, name: str) -> Any:
        """Return the native results, or raise if they lack the formula's variables."""
        native = self._native(name)
        if hasattr(self.model, "formula") and not hasattr(native.model, "formula"):
            raise ValueError(_NO_VARIABLES.format(name))
        return native

    @property
    def _uses_native_inference(self) -> bool:
        """Whether there are native results whose inference is valid for this fit."""
        return self._full is not None and not self.regularized

    @property
    def _table_spec(self) -> specification.Specification | None:
        native = self._full or self._as_native()
        return None if native is None else native.model._spec

    @property
    def _table_facts(self) -> dict[str, Any]:
        native = self._full or self._as_native()
        return basic_facts(self) if native is None else table_facts(native)

    @property
    def _log_odds_ratios(self) -> list[int] | None:
        return None if self.regularized else super()._log_odds_ratios

    def __reduce__(self) -> tuple[Any, ...]:
        # Loading goes through the structure, so that pickles name no private module.
        ordinal = isinstance(self, OrdinalGEEResults)
        return self.cov_struct._drop_in.blank_results, (ordinal,), vars(self)

    # Inference. statsmodels' own knows three covariances, and no degrees of freedom.

    def _test(self, name: str, hypothesis: Any, cov_p: Any, **options: Any) -> Any:
        """Run the t or Wald test ``name``, with NaN where a single cluster decides it."""
        state, is_t_test = self._fit_state, name == "t_test"
        use_t = options.get("use_t" if is_t_test else "use_f")
        native_df = self._uses_native_inference and (self.use_t if use_t is None else use_t)
        effective_df, coordinates = state.effective_df_of(), state.coordinates
        lone = cov_p is None and effective_df.lone.size
        if not (native_df or cov_p is not None or options.get("invcov") is not None):
            lhs = specification.linear_hypothesis(hypothesis, self.model.exog_names)[0]
            if self._uses_native_inference:
                self._full._state.check_rows(lhs @ coordinates.basis)
            if not is_t_test:
                report(state.joint.notes(int(np.linalg.matrix_rank(lhs)), None))
        if not (lone or native_df):
            return getattr(super(), name)(hypothesis, cov_p, **options)
        hypothesis = specification.linear_hypothesis(hypothesis, self.model.exog_names)
        rows = hypothesis[0] @ coordinates.basis
        lost = np.array((effective_df.loses if is_t_test else effective_df.loses_any)(rows))
        if native_df and (is_t_test or not (lone and lost)):
            options["use_t" if is_t_test else "use_f"] = True
            return getattr(self._full, name)(hypothesis, cov_p, **options)
        unmasked = coordinates.covariance(state.covariances[self.cov_type])
        test = getattr(super(), name)(hypothesis, unmasked, **options)
        return internals.blank_tests(test, lost)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear hypothesis, with the degrees of freedom of the fit."""
        return self._test("t_test", r_matrix, cov_p, use_t=use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Test linear hypotheses jointly, with the degrees of freedom of the fit."""
        options = _by_name(super().wald_test, r_matrix, cov_p, *args, **kwargs)
        del options["r_matrix"], options["cov_p"]
        return self._test("wald_test", r_matrix, cov_p, **options)

    def standard_errors(self, cov_type: str | None = None) -> Any:
        """Return the standard errors, for any ``cov_type`` that ``fit`` takes."""
        if self._uses_native_inference:
            return self._full.standard_errors(cov_type and cov_type.lower())
        return super().standard_errors(cov_type or self._fit_state.default_cov_type())

    @property
    def pvalues(self) -> Any:
        """The two-sided p-values."""
        return np.asarray(self._full.pvalues) if self._has_df else super().pvalues

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F, if the fit has one number for them."""
        if not self._has_df:
            raise members.Unsupported("This fit uses normal tests. Give fit a df=.")
        return float(self._full.df_resid_inference)

    @property
    def _has_df(self) -> bool:
        return bool(self._state["use_t"])

    def conf_int(self, *args: Any, **kwargs: Any) -> Any:
        """Return confidence intervals, with the degrees of freedom of the fit."""
        if not self._has_df:
            return super().conf_int(*args, **kwargs)
        return np.asarray(
            self._full.conf_int(**_by_name(super().conf_int, *args, **kwargs))
        )

    # Predictions.

    def _covariate_at(self, key: Any) -> Any:
        """Return the covariate's name for a position in ``model.exog``; other keys as "
        "is."""
        if not isinstance(key, int | np.integer):
            return key
        spec = self._native("get_margeff").model._spec
        columns = np.nonzero(spec.slots.index == key)[1]
        if not columns.size or spec.columns.source[columns[0]] < 0:
            raise ValueError(
                f"atexog names position {key}, which is not that of a covariate in "
                "model.exog. Use the names "
                f"{listing(spec.columns.names[spec.columns.covariates], 20)}."
            )
        return spec.columns.names[columns[0]]

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Any = None,
        dummy: bool = False, count: bool = False,
    ) -> Any:  # fmt: skip
        """See ``statsmodels_lor.MultinomialLORGEEResults.get_margeff``.

        Positions in ``atexog`` count the columns of ``model.exog``, as in statsmodels.
        """
        native = self._native("get_margeff")
        if isinstance(atexog, Mapping):
            atexog = {self._covariate_at(key): value for key, value in atexog.items()}
        elif (
            isinstance(self, OrdinalGEEResults)
            and not hasattr(atexog, "iloc")
            and np.shape(atexog)[-1:] == self.params.shape
        ):
            atexog = np.atleast_2d(atexog)[:, len(self.model.endog_values) - 1 :]
        return native.get_margeff(at, method, atexog, dummy, count)

    def _is_for_indicator_rows(
        self, exog: Any, transform: bool, options: dict[str, Any]
    ) -> bool:
        """Return whether a prediction is statsmodels' own, for rows like its design's."""
        if options.get("which") not in _INDICATOR_WHICH or "scores" in options:
            return False
        if exog is None:
            require_data(self.model.exog)
            return True
        if isinstance(exog, Mapping) or np.shape(exog)[-1:] != self.params.shape:
            return False
        if transform and hasattr(self.model, "formula"):
            return False
        # A frame of new data may have as many columns as there are parameters.
        given = [str(name) for name in getattr(exog, "columns", [])]
        if not given or self._full is None or given == self.model.exog_names:
            return True
        covariates = self._full.model.covariate_names
        binary = given[1:] == covariates and bool((np.asarray(exog)[:, 0] == 1).all())
        return binary or not set(covariates) <= set(given)

    def _native_prediction(
        self, name: str, exog: Any, transform: bool, **options: Any
    ) -> Any:
        """Call the native results' method ``name``, for a column for each category."""
        native = (
            self._native_with_variables(name)
            if exog is not None and transform
            else self._native(name)
        )
        if options.pop("exposure", None) is not None:
            raise ValueError("exposure= is for counts. Leave it out, or use offset=.")
        if options.get("which", "") in (None, "mean"):
            del options["which"]
        return getattr(native, name)(exog, transform, **options)

    def predict(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Predict for new data, as ``statsmodels_lor.MultinomialLORGEEResults`` does.

        Without data, or for rows like those of ``model.exog``, it gives the means of
        statsmodels' indicator rows. Pass ``which="prob"`` for the fit's own rows with a
        column for each category.
        """
        if self._is_for_indicator_rows(exog, transform, kwargs):
            return super().predict(exog, transform, *args, **kwargs)
        if args:
            raise TypeError("Give predict its other arguments by name, as in offset=.")
        return self._native_prediction("predict", exog, transform, **kwargs)

    def get_prediction(
        self, exog: Any = None, exposure: Any = None, offset: Any = None,
        transform: bool = True, *args: Any, **kwargs: Any,
    ) -> Any:  # fmt: skip
        """Predict as `predict` does, with standard errors and confidence intervals."""
        indicators = args or self._is_for_indicator_rows(exog, transform, kwargs)
        ordinal = isinstance(self, OrdinalGEEResults)
        if not indicators or (exog is None and not ordinal):
            options = kwargs | {"exposure": exposure, "offset": offset}
            return self._native_prediction("get_prediction", exog, transform, **options)
        if not ordinal or self._has_df or self._fit_state.effective_df_of().lone.size:
            raise refusal(
                "get_prediction for statsmodels' indicator rows",
                'Use a frame of new data, or which="prob".',
            )
        if exog is None and offset is None:
            offset = self.model.offset  # statsmodels takes the fit's own rows for new ones.
        return super().get_prediction(exog, exposure, offset, transform, *args, **kwargs)

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' summary, with the notes of the native one.

        Once the data are removed, this returns the native summary itself.
        """
        if not self._uses_native_inference:
            require_data(self.model.exog)
            text = self._fit_state.headlines + summary_text(self.notes)
            if isinstance(self, NominalGEEResults):
                text.append(f"Reference category: {label(self.model.endog_values[-1])}")
            return TextSummary.of(super().summary(*args, **kwargs), text)
        native = self._full.summary(*args, **kwargs)
        if self.model.exog is None:
            return native
        summary, width = super().summary(*args, **kwargs), len(self.model.endog_values) - 1
        if self._has_df or len(native.tables[1]) < len(summary.tables[1]):
            summary.tables[1] = restyled(summary.tables[1], native.tables[1])
        rows_line = (
            f"The observations are statsmodels' indicator rows, {width} for each of "
            f"{self._full.nobs} responses."
        )
        notes = native.extra_txt.splitlines()
        return TextSummary.of(summary, [*notes, rows_line] if width > 1 else notes)

    def remove_data(self) -> None:
        """Discard the data, keeping the estimates, tests and predictions for new data."""
        internals.remove_data(self)
        self.cov_struct: Any = self.cov_struct._without_data()
        self.cov_struct._drop_in.patch(self.model)
        if self._full is not None:
            self._full.remove_data()

    def sensitivity_params(
        self, dep_params_first: Any, dep_params_last: Any, num_steps: int
    ) -> list[Any]:
        """Refit copies of the model at evenly spaced values of ``dep_params``."""
        if self.regularized:
            raise refusal("sensitivity_params", "Use the results of fit.")
        # The half-life of an association that does not fade is infinite, and arbitrary.
        ends = np.array(np.broadcast_arrays(dep_params_first, dep_params_last), dtype=float)
        ends = np.nan_to_num(
            np.where(np.isposinf(ends), ends[::-1], ends), nan=np.nan, posinf=1.0
        )
        steps = np.linspace(ends[0], ends[1], whole("num_steps", num_steps))
        state = self._fit_state
        options = {"maxiter": self.maxiter, "ctol": self.ctol, **state.refit_options()}
        options |= {"rng": state.bootstrap, "firth": state.firth}
        if self._full is not None and Feature.CROSSED in self._full._problem.features:
            options["crossed"] = self._full._problem.sampling
        drop_in = self.cov_struct._drop_in
        return [drop_in.with_dep_params(step).fit(**options) for step in steps]

    params_sensitivity = sensitivity_params

    def plot_distribution(
        self, ax: Any = None, exog_values: Sequence[Mapping[str, float]] | None = None
    ) -> Any:
        """Plot the probabilities, with the columns at given values or at their means."""
        require_data(self.model.exog)
        problem, names = self.cov_struct._drop_in.rows().problem, column_names(self.model)
        spec = problem.spec
        names = ["Intercept", *names] if spec.link.ordinal else names
        figure, ax = create_mpl_ax(ax)
        offset = None if problem.data.offset is None else problem.data.offset.mean()[None]
        for values in exog_values or [{}]:
            point = problem.data.exog.mean(axis=0)
            for name, value in values.items():
                if name not in names:
                    raise ValueError(f"{name!r} is not one of {listing(names, 20)}.")
                point[names.index(name)] = value
            eta = spec.slots.linear_predictor(self.params, point[:, None], offset)
            ax.plot(self.model.endog_values, spec.link.evaluate(eta)[0][:, 0], "o-")
        ax.set(xlabel="Response value", ylabel="Probability", ylim=(0, 1))
        ax.set_xticks(self.model.endog_values)
        return figure


@unsupported(members.ORDINAL_DROP_IN_RESULTS)
class OrdinalGEEResults(_Results, sm_gee.OrdinalGEEResults):
    """The results of ``OrdinalGEE`` with a local odds ratio structure."""


@unsupported(members.NOMINAL_DROP_IN_RESULTS)
class NominalGEEResults(_Results, sm_gee.NominalGEEResults):
    """The results of ``NominalGEE`` with a local odds ratio structure."""


class _Wrapper(sm_gee.GEEResultsWrapper):
    """The wrapper of a fit with t tests, since statsmodels' gives normal intervals."""

    def conf_int(self, *args: Any, **kwargs: Any) -> Any:
        """Return confidence intervals, with the degrees of freedom of the fit."""
        limits = internals.unwrap(self).conf_int(*args, **kwargs)
        return self.model.data.wrap_output(limits, how="columns")

    def __reduce__(self) -> tuple[Any, ...]:
        ordinal = isinstance(self, OrdinalGEEResultsWrapper)
        return self.cov_struct._drop_in.blank_results, (ordinal, True), vars(self)


class OrdinalGEEResultsWrapper(_Wrapper, sm_gee.OrdinalGEEResultsWrapper):
    """`OrdinalGEEResults` with pandas labels."""


class NominalGEEResultsWrapper(_Wrapper, sm_gee.NominalGEEResultsWrapper):
    """`NominalGEEResults` with pandas labels."""


def blank_results(ordinal: bool, wrapper: bool) -> Any:
    """Return an empty results object or wrapper, for a pickle to fill."""
    if wrapper:
        return object.__new__(
            OrdinalGEEResultsWrapper if ordinal else NominalGEEResultsWrapper
        )
    return object.__new__(OrdinalGEEResults if ordinal else NominalGEEResults)


def wrapped_results(
    model: GEE, native: MultinomialLORGEEResults, score_norm: float, options: dict[str, Any]
) -> Any:
    """Return ``native`` results in statsmodels' form, with ``options`` as attributes."""
    state = native._state
    # statsmodels calls every response "y", which would head its summary and tables.
    model.data.ynames = native.model.endog_names
    shown = {kind: state.shown(kind) for kind in state.covariances}
    dep_params = [model.cov_struct.dep_params] * len(state.history["params"])
    attributes = options | {
        "cov_struct": model.cov_struct,
        "cov_robust": shown["robust"],
        "cov_naive": shown.get("naive"),
        "cov_robust_bc": shown.get("bias_reduced"),
        "converged": state.converged,
        "maxiter": state.control.maxiter,
        "ctol": state.control.ctol,
        "fit_history": defaultdict(list, state.history, dep_params=dep_params),
        "score_norm": score_norm,
        "cov_type": state.cov_type,
        "cov_params_default": shown[state.cov_type],
        "_use_t": state.use_t,
        "_state": state.state() | {"refits": None},
        "_full": native,
    }
    arguments = model, state.params, shown[state.cov_type], 1.0, state.cov_type
    if isinstance(model, sm_gee.OrdinalGEE):
        wrap = OrdinalGEEResultsWrapper if state.use_t else sm_gee.OrdinalGEEResultsWrapper
        return wrap(OrdinalGEEResults(*arguments, attr_kwds=attributes))
    wrap = NominalGEEResultsWrapper if state.use_t else sm_gee.NominalGEEResultsWrapper
    return wrap(NominalGEEResults(*arguments, attr_kwds=attributes))
