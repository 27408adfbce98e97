"""The results of a stock model with our structure: each member is right, or refused."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from statsmodels.genmod import generalized_estimating_equations as stock
from statsmodels.genmod.generalized_estimating_equations import GEE
from statsmodels.graphics.utils import create_mpl_ax

from .._fitting.fit_state import FitState
from .._messages import listing, undiscarded, whole
from .._support import members
from .._support.members import refusal, unsupported
from .._typing import FloatArray
from . import internals
from .host_input import full_model
from .tables import TextSummary


class _Results(stock.GEEResults):
    """What the ordinal and the nominal results share. Rows are the host's indicators."""

    #: The state of the `FitState` behind the results, so that pickles hold plain values.
    _state: dict[str, Any]

    @property
    def _fit_state(self) -> FitState:
        return FitState.from_state(self._state, self.model.num_group)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the structure, so that pickles name no private module.
        ordinal = isinstance(self, OrdinalGEEResults)
        return self.cov_struct._blank_results, (ordinal,), vars(self)

    def _test(
        self, name: str, hypothesis: Any, cov_p: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """A stock test, with NaN where a lone cluster decides the hypothesis."""
        test, state = getattr(super(), name), self._fit_state
        effective_df, coordinates = state.effective_df_of(), state.coordinates
        if cov_p is not None or not effective_df.lone.size:
            return test(hypothesis, cov_p, *args, **kwargs)
        rows = (
            internals.linear_hypothesis(hypothesis, self.model.exog_names)[0]
            @ coordinates.basis
        )
        lost = (
            effective_df.loses(rows)
            if name == "t_test"
            else np.array(effective_df.loses_any(rows))
        )
        whole = coordinates.covariance(state.covariances[self.cov_type])
        return internals.blank_tests(test(hypothesis, whole, *args, **kwargs), lost)

    def standard_errors(self, cov_type: str | None = None) -> Any:
        """As statsmodels' own, with a warning if the default is not the fit's."""
        return super().standard_errors(cov_type or self._fit_state.default_errors())

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """As statsmodels' own."""
        return self._test("t_test", r_matrix, cov_p, use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, *args: Any, **kwargs: Any) -> Any:
        """As statsmodels' own."""
        return self._test("wald_test", r_matrix, cov_p, *args, **kwargs)

    def _check_rows(self, name: str, exog: Any, transform: bool) -> None:
        """Refuse new data that are not rows of the host's expanded design."""
        if exog is None:
            undiscarded(self.model.exog)
        elif np.shape(exog)[-1:] != self.params.shape or (
            transform and hasattr(self.model, "formula")
        ):
            raise refusal(
                f"{name} from new data",
                f"Use {full_model(self.model)}, or pass rows like those of model.exog with "
                "transform=False.",
            )

    def predict(
        self, exog: Any = None, transform: bool = True, *args: Any, **kwargs: Any
    ) -> Any:
        """As statsmodels' own, for rows like those of ``model.exog``."""
        self._check_rows("predict", exog, transform)
        return super().predict(exog, transform, *args, **kwargs)

    def get_prediction(
        self, exog: Any = None, exposure: Any = None, offset: Any = None,
        transform: bool = True, *args: Any, **kwargs: Any,
    ) -> Any:  # fmt: skip
        """As statsmodels' own, for rows like those of ``model.exog``."""
        self._check_rows("get_prediction", exog, transform)
        if self._fit_state.effective_df_of().lone.size:
            raise refusal(
                "get_prediction, with a term that one cluster decides,",
                members.USE_FULL_MODEL,
            )
        return super().get_prediction(exog, exposure, offset, transform, *args, **kwargs)

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """As statsmodels' own, with the fit's warnings as notes."""
        undiscarded(self.model.exog)
        notes = self._fit_state.notes()
        return TextSummary.of(super().summary(*args, **kwargs), notes)

    def remove_data(self) -> None:
        """Discard the data, keeping the estimates and tests."""
        internals.remove_data(self)
        self.cov_struct: Any = self.cov_struct._without_host()
        self.cov_struct._lend(self.model)

    def sensitivity_params(
        self, dep_params_first: Any, dep_params_last: Any, num_steps: int
    ) -> list[Any]:
        """Refit copies of the model at evenly spaced values of ``dep_params``."""
        if getattr(self, "regularized", False):
            raise refusal("sensitivity_params", "Use the results of fit.")
        # The half-life of an association that does not fade is infinite, and arbitrary.
        ends = np.array(np.broadcast_arrays(dep_params_first, dep_params_last), dtype=float)
        ends = np.nan_to_num(
            np.where(np.isposinf(ends), ends[::-1], ends), nan=np.nan, posinf=1.0
        )
        steps = np.linspace(ends[0], ends[1], whole("num_steps", num_steps))
        options = {"maxiter": self.maxiter, "ctol": self.ctol, "cov_type": self.cov_type}
        return [self.cov_struct._with_dep_params(step).fit(**options) for step in steps]

    params_sensitivity = sensitivity_params

    def plot_distribution(
        self, ax: Any = None, exog_values: Sequence[Mapping[str, float]] | None = None
    ) -> Any:
        """Plot the probabilities, with the columns at given values or at their means."""
        undiscarded(self.model.exog)
        regression, names = self.cov_struct._attached().regression()
        figure, ax = create_mpl_ax(ax)
        for values in exog_values or [{}]:
            point = regression.exog.mean(axis=0)
            for name, value in values.items():
                if name not in names:
                    raise ValueError(f"{name!r} is not one of {listing(names, 20)}.")
                point[names.index(name)] = value
            eta = regression.slots.linear_predictor(self.params, point[:, None])
            ax.plot(self.model.endog_values, regression.link.evaluate(eta)[0][:, 0], "o-")
        ax.set(xlabel="Response value", ylabel="Probability", ylim=(0, 1))
        ax.set_xticks(self.model.endog_values)
        return figure


@unsupported(members.ORDINAL_DROP_IN_RESULTS)
class OrdinalGEEResults(_Results, stock.OrdinalGEEResults):
    """The results of ``OrdinalGEE`` with a local odds ratio structure."""


@unsupported(members.NOMINAL_DROP_IN_RESULTS)
class NominalGEEResults(_Results, stock.NominalGEEResults):
    """The results of ``NominalGEE`` with a local odds ratio structure."""


def blank_results(ordinal: bool) -> Any:
    return object.__new__(OrdinalGEEResults if ordinal else NominalGEEResults)


def host_results(
    model: GEE, state: FitState, score: FloatArray, options: dict[str, Any]
) -> Any:
    """Results in statsmodels' own wrapper, with some ``options`` as further attributes."""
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
        "score_norm": float(np.linalg.norm(state.coordinates.score(score))),
        "_state": state.state(),
    }
    arguments = model, state.params, shown[state.cov_type], 1.0, state.cov_type
    if isinstance(model, stock.OrdinalGEE):
        ordinal = OrdinalGEEResults(*arguments, attr_kwds=attributes)
        return stock.OrdinalGEEResultsWrapper(ordinal)
    return stock.NominalGEEResultsWrapper(
        NominalGEEResults(*arguments, attr_kwds=attributes)
    )
