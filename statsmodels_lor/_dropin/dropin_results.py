"""The results of a stock model with our structure: each member is right, or refused.

They are statsmodels' own, and hand what those cannot do to the full model's results.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from statsmodels.genmod import generalized_estimating_equations as stock
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.graphics.utils import create_mpl_ax

from .._compat import internals
from .._compat.text_tables import TextSummary, restyled
from .._data import specification
from .._fit.fit_state import FitState
from .._messages import listing, require_data, whole
from .._model.results import MultinomialLORGEEResults
from .._notes import Note, summary_text
from .._support import members
from .._support.members import refusal, unsupported
from .input_checks import column_names

_NO_VARIABLES = (
    "{} needs the variables of the formula, but they no longer give the columns of this "
    "model. The data frame may have changed since the model was built. Build it again, and "
    "fit it."
)
#: The values of ``which`` for statsmodels' indicator rows.
_STOCK_WHICH = (None, "mean", "linear", "var_unscaled")


def _by_name(method: Callable[..., Any], *args: Any, **kwargs: Any) -> dict[str, Any]:
    """The arguments of a stock method, whose order depends on statsmodels' version."""
    return dict(inspect.signature(method).bind(*args, **kwargs).arguments)


def _of_native(name: str, variables: bool = False) -> Any:
    """A method of the full model's results, which may need the formula's ``variables``."""

    def method(self: "_Results", *args: Any, **kwargs: Any) -> Any:
        full = self._with_variables(name) if variables else self._native(name)
        return getattr(full, name)(*args, **kwargs)

    method.__name__ = name
    method.__doc__ = f"See ``statsmodels_lor.MultinomialLORGEEResults.{name}``."
    return method


def _attribute_of_native(name: str) -> Any:
    doc = f"See ``statsmodels_lor.MultinomialLORGEEResults.{name}``."
    return property(lambda self: getattr(self._native(name), name), doc=doc)


class _Results(stock.GEEResults):
    """What the ordinal and the nominal results share. Rows are the host's indicators."""

    #: The state of the `FitState` behind the results, so that pickles hold plain values.
    _state: dict[str, Any]
    #: The native model's results, under their saved name. Files of format 1 lack them.
    _full: Any = None
    regularized = False

    odds_ratios = _of_native("odds_ratios")
    get_margeff = _of_native("get_margeff")
    wald_test_null = _of_native("wald_test_null")
    compare_wald_test = _of_native("compare_wald_test")
    compare_score_test = _of_native("compare_score_test")
    marginal_means = _of_native("marginal_means", variables=True)
    get_average_prediction = _of_native("get_average_prediction", variables=True)
    win_odds = _of_native("win_odds", variables=True)
    t_test_pairwise = _of_native("t_test_pairwise", variables=True)
    df_params = _attribute_of_native("df_params")
    deviance = _attribute_of_native("deviance")
    pearson_chi2 = _attribute_of_native("pearson_chi2")

    @property
    def _fit_state(self) -> FitState:
        return FitState.from_state(self._state, self.model.num_group, self.model.exog_names)

    @property
    def notes(self) -> list[Note]:
        """Everything that the model and the fit have to say, with the warnings first."""
        return self._fit_state.notes

    def _native(self, name: str) -> Any:
        """The full model's results, for the member of this name."""
        if self.regularized and (name != "predict" or self._full is None):
            raise members.Unsupported(
                f"{name} does not allow for a penalty. Use the results of fit()."
            )
        if self._full is None:
            self._full = self.cov_struct._drop_in.native_results(self)
        return self._full

    def _as_native(self) -> Any:
        """The full model's results if they can stand for these, and otherwise None."""
        lost = self._full is None and self.model.exog is None
        return None if self.regularized or lost else self._native("")

    def _with_variables(self, name: str) -> Any:
        full = self._native(name)
        if hasattr(self.model, "formula") and not hasattr(full.model, "formula"):
            raise ValueError(_NO_VARIABLES.format(name))
        return full

    @property
    def _delegates(self) -> bool:
        """Whether the full model's inference is at hand, and is that of this fit."""
        return self._full is not None and not self.regularized

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the structure, so that pickles name no private module.
        ordinal = isinstance(self, OrdinalGEEResults)
        return self.cov_struct._drop_in.blank_results, (ordinal,), vars(self)

    # Inference. statsmodels' own knows three covariances, and no degrees of freedom.

    def _test(self, name: str, hypothesis: Any, cov_p: Any, **options: Any) -> Any:
        """A test, with NaN where a lone cluster decides the hypothesis."""
        state, single = self._fit_state, name == "t_test"
        use_t = options.get("use_t" if single else "use_f")
        by_t = self._delegates and (self.use_t if use_t is None else use_t)
        effective_df, coordinates = state.effective_df_of(), state.coordinates
        lone = cov_p is None and effective_df.lone.size
        if not (lone or by_t):
            return getattr(super(), name)(hypothesis, cov_p, **options)
        hypothesis = specification.linear_hypothesis(hypothesis, self.model.exog_names)
        rows = hypothesis[0] @ coordinates.basis
        lost = np.array((effective_df.loses if single else effective_df.loses_any)(rows))
        if by_t and (single or not (lone and lost)):
            options["use_t" if single else "use_f"] = True
            return getattr(self._full, name)(hypothesis, cov_p, **options)
        whole = coordinates.covariance(state.covariances[self.cov_type])
        test = getattr(super(), name)(hypothesis, whole, **options)
        return internals.blank_tests(test, lost)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """As statsmodels' own, with the degrees of freedom of the fit."""
        return self._test("t_test", r_matrix, cov_p, use_t=use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, *args: Any, **kwargs: Any) -> Any:
        """As statsmodels' own, with the degrees of freedom of the fit."""
        options = _by_name(super().wald_test, r_matrix, cov_p, *args, **kwargs)
        del options["r_matrix"], options["cov_p"]
        return self._test("wald_test", r_matrix, cov_p, **options)

    def standard_errors(self, cov_type: str | None = None) -> Any:
        """As statsmodels' own, for any ``cov_type`` that ``fit`` takes."""
        if self._delegates:
            return self._full.standard_errors(cov_type and cov_type.lower())
        return super().standard_errors(cov_type or self._fit_state.default_errors())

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
        """As statsmodels' own, with the degrees of freedom of the fit."""
        if not self._has_df:
            return super().conf_int(*args, **kwargs)
        return np.asarray(
            self._full.conf_int(**_by_name(super().conf_int, *args, **kwargs))
        )

    # Predictions.

    def _for_indicators(self, exog: Any, transform: bool, options: dict[str, Any]) -> bool:
        """Whether a prediction is statsmodels' own, for rows like those of its design."""
        if options.get("which") not in _STOCK_WHICH or "scores" in options:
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

    def _predicted(self, name: str, exog: Any, transform: bool, **options: Any) -> Any:
        """The full model's prediction, which has a column for each category."""
        full = (
            self._with_variables(name)
            if exog is not None and transform
            else self._native(name)
        )
        if options.pop("exposure", None) is not None:
            raise ValueError("exposure= is for counts. Leave it out, or use offset=.")
        if options.get("which", "") in (None, "mean"):
            del options["which"]
        return getattr(full, name)(exog, transform, **options)

    def predict(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """Predict for new data, as ``statsmodels_lor.MultinomialLORGEEResults`` does.

        Without data, or for rows like those of ``model.exog``, it gives the means of
        statsmodels' indicator rows. Pass ``which="prob"`` for the fit's own rows with a
        column for each category.
        """
        if self._for_indicators(exog, transform, kwargs):
            return super().predict(exog, transform, *args, **kwargs)
        if args:
            raise TypeError("Give predict its other arguments by name, as in offset=.")
        return self._predicted("predict", exog, transform, **kwargs)

    def get_prediction(
        self, exog: Any = None, exposure: Any = None, offset: Any = None,
        transform: bool = True, *args: Any, **kwargs: Any,
    ) -> Any:  # fmt: skip
        """As `predict`, with standard errors and confidence intervals."""
        indicators = args or self._for_indicators(exog, transform, kwargs)
        ordinal = isinstance(self, OrdinalGEEResults)
        if not indicators or (exog is None and not ordinal):
            options = kwargs | {"exposure": exposure, "offset": offset}
            return self._predicted("get_prediction", exog, transform, **options)
        if not ordinal or self._has_df or self._fit_state.effective_df_of().lone.size:
            raise refusal(
                "get_prediction for statsmodels' indicator rows",
                'Use a frame of new data, or which="prob".',
            )
        return super().get_prediction(exog, exposure, offset, transform, *args, **kwargs)

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """As statsmodels' own, with the notes of the full model's.

        Once the data are removed, it is the full model's.
        """
        if not self._delegates:
            require_data(self.model.exog)
            text = self._fit_state.headlines + summary_text(self.notes)
            return TextSummary.of(super().summary(*args, **kwargs), text)
        full = self._full.summary(*args, **kwargs)
        if self.model.exog is None:
            return full
        summary, width = super().summary(*args, **kwargs), len(self.model.endog_values) - 1
        if self._has_df or len(full.tables[1]) < len(summary.tables[1]):
            summary.tables[1] = restyled(summary.tables[1], full.tables[1])
        counted = (
            f"The observations are statsmodels' indicator rows, {width} for each of "
            f"{self._full.nobs} responses."
        )
        notes = full.extra_txt.splitlines()
        return TextSummary.of(summary, [*notes, counted] if width > 1 else notes)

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
        options = {"maxiter": self.maxiter, "ctol": self.ctol, "cov_type": self.cov_type}
        options |= {name: self._state.get(name) for name in ("use_t", "df")}
        options["rng"] = self._fit_state.bootstrap
        options["firth"] = self._state.get("firth", False)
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
        for values in exog_values or [{}]:
            point = problem.data.exog.mean(axis=0)
            for name, value in values.items():
                if name not in names:
                    raise ValueError(f"{name!r} is not one of {listing(names, 20)}.")
                point[names.index(name)] = value
            eta = spec.slots.linear_predictor(self.params, point[:, None])
            ax.plot(self.model.endog_values, spec.link.evaluate(eta)[0][:, 0], "o-")
        ax.set(xlabel="Response value", ylabel="Probability", ylim=(0, 1))
        ax.set_xticks(self.model.endog_values)
        return figure


@unsupported(members.ORDINAL_DROP_IN_RESULTS)
class OrdinalGEEResults(_Results, stock.OrdinalGEEResults):
    """The results of ``OrdinalGEE`` with a local odds ratio structure."""


@unsupported(members.NOMINAL_DROP_IN_RESULTS)
class NominalGEEResults(_Results, stock.NominalGEEResults):
    """The results of ``NominalGEE`` with a local odds ratio structure."""


class _Wrapper(stock.GEEResultsWrapper):
    """For a fit with t tests: statsmodels' wrapper always gives normal intervals."""

    def conf_int(self, *args: Any, **kwargs: Any) -> Any:
        """As statsmodels' own, with the degrees of freedom of the fit."""
        limits = internals.unwrap(self).conf_int(*args, **kwargs)
        return self.model.data.wrap_output(limits, how="columns")

    def __reduce__(self) -> tuple[Any, ...]:
        ordinal = isinstance(self, OrdinalGEEResultsWrapper)
        return self.cov_struct._drop_in.blank_results, (ordinal, True), vars(self)


class OrdinalGEEResultsWrapper(_Wrapper, stock.OrdinalGEEResultsWrapper):
    """`OrdinalGEEResults` with pandas labels."""


class NominalGEEResultsWrapper(_Wrapper, stock.NominalGEEResultsWrapper):
    """`NominalGEEResults` with pandas labels."""


def blank_results(ordinal: bool, wrapper: bool) -> Any:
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
    if isinstance(model, stock.OrdinalGEE):
        wrap = OrdinalGEEResultsWrapper if state.use_t else stock.OrdinalGEEResultsWrapper
        return wrap(OrdinalGEEResults(*arguments, attr_kwds=attributes))
    wrap = NominalGEEResultsWrapper if state.use_t else stock.NominalGEEResultsWrapper
    return wrap(NominalGEEResults(*arguments, attr_kwds=attributes))
