"""The results of a stock model with our structure: each member is right, or refused."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import generalized_estimating_equations as stock
from statsmodels.graphics.utils import create_mpl_ax

from .. import _compat
from .._data.tables import TextSummary
from .._estimation.support import Support
from .._messages import listing, whole
from .._typing import FloatArray
from .host_input import full_model, require_data
from .unsupported import NO_LIKELIHOOD, refusal, unsupported

_FULL = "Use statsmodels_lor.ordinal_gee or nominal_gee, whose results have it."
_REFUSED = {
    "llf llf_scaled llnull aic bic bic_deviance bic_llf info_criteria pseudo_rsquared "
    "qic null null_deviance": NO_LIKELIHOOD,
    "deviance pearson_chi2 get_margeff": _FULL,
    "get_influence get_hat_matrix_diag": "Use statsmodels_lor.diagnostics.influence.",
    "get_distribution": "Use fittedvalues for the means of the indicators.",
    "plot_added_variable plot_ceres_residuals plot_partial_residuals "
    "plot_isotropic_dependence": "Use statsmodels_lor.diagnostics.plot_residuals.",
    "t_test_pairwise": "Use t_test.",
    "score_test": "Use the larger model's compare_score_test.",
}
_NO_BINOMIAL = {
    "resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled resid_deviance "
    "resid_working": "Use statsmodels_lor.diagnostics.residuals.",
    "get_prediction": _FULL,
}


class Estimated(NamedTuple):
    """Covariances by kind, before lone clusters take their part, and the cautions."""

    covariances: dict[str, FloatArray]
    basis: FloatArray
    support: Support
    cautions: list[str]


class _Results(stock.GEEResults):
    """What the ordinal and the nominal results share. Rows are the host's indicators."""

    _covariances: dict[str, FloatArray]
    _basis: FloatArray
    _lone: dict[str, Any]
    _cautions: list[str]

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the structure, so that pickles name no private module.
        ordinal = isinstance(self, OrdinalGEEResults)
        return self.cov_struct._blank_results, (ordinal,), vars(self)

    def _test(
        self, name: str, hypothesis: Any, cov_p: Any, *args: Any, **kwargs: Any
    ) -> Any:
        """A stock test, with NaN where a lone cluster decides the hypothesis."""
        test, support = getattr(super(), name), Support(**self._lone)
        if cov_p is not None or self.cov_type == "naive" or not support.lone.size:
            return test(hypothesis, cov_p, *args, **kwargs)
        rows = _compat.linear_hypothesis(hypothesis, self.model.exog_names)[0] @ self._basis
        lost = (
            support.loses(rows) if name == "t_test" else np.array(support.loses_any(rows))
        )
        whole = self._covariances[self.cov_type]
        return _compat.blank_tests(test(hypothesis, whole, *args, **kwargs), lost)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """As statsmodels' own."""
        return self._test("t_test", r_matrix, cov_p, use_t)

    def wald_test(self, r_matrix: Any, cov_p: Any = None, *args: Any, **kwargs: Any) -> Any:
        """As statsmodels' own."""
        return self._test("wald_test", r_matrix, cov_p, *args, **kwargs)

    def _check_rows(self, name: str, exog: Any, transform: bool) -> None:
        """Refuse new data that are not rows of the host's expanded design."""
        if exog is None:
            require_data(self.model)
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
        return super().get_prediction(exog, exposure, offset, transform, *args, **kwargs)

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """As statsmodels' own, with the fit's warnings as notes."""
        require_data(self.model)
        notes = ["THE FIT DID NOT CONVERGE."] * (not self.converged) + self._cautions
        return TextSummary.of(super().summary(*args, **kwargs), notes)

    def remove_data(self) -> None:
        """Discard the data, keeping the estimates and tests."""
        _compat.remove_data(self)
        self.cov_struct: Any = copy.copy(self.cov_struct)
        self.cov_struct._host = None
        self.cov_struct._lend(self.model)

    def sensitivity_params(
        self, dep_params_first: Any, dep_params_last: Any, num_steps: int
    ) -> list[Any]:
        """Refit copies of the model at evenly spaced values of ``dep_params``."""
        if getattr(self, "regularized", False):
            raise refusal("sensitivity_params", "Use the results of fit.")
        steps = np.linspace(
            dep_params_first, dep_params_last, whole("num_steps", num_steps)
        )
        options = {"maxiter": self.maxiter, "ctol": self.ctol, "cov_type": self.cov_type}
        return [self.cov_struct._with_dep_params(step).fit(**options) for step in steps]

    params_sensitivity = sensitivity_params

    def plot_distribution(
        self, ax: Any = None, exog_values: Sequence[Mapping[str, float]] | None = None
    ) -> Any:
        """Plot the probabilities, with the columns at given values or at their means."""
        require_data(self.model)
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


@unsupported(_REFUSED)
class OrdinalGEEResults(_Results, stock.OrdinalGEEResults):
    """The results of ``OrdinalGEE`` with a local odds ratio structure."""


@unsupported(_REFUSED | _NO_BINOMIAL)
class NominalGEEResults(_Results, stock.NominalGEEResults):
    """The results of ``NominalGEE`` with a local odds ratio structure."""


def blank_results(ordinal: bool) -> Any:
    return object.__new__(OrdinalGEEResults if ordinal else NominalGEEResults)


def host_results(
    model: Any,
    params: FloatArray,
    estimated: Estimated,
    cov_type: str,
    attributes: dict[str, Any],
) -> Any:
    """Results in statsmodels' own wrapper."""
    support, basis = estimated.support, estimated.basis
    shown = {
        kind: matrix if kind == "naive" else support.masked(matrix, basis)
        for kind, matrix in estimated.covariances.items()
    }
    attributes = attributes | {
        "cov_struct": model.cov_struct,
        "cov_robust": shown["robust"],
        "cov_naive": shown.get("naive"),
        "cov_robust_bc": shown.get("bias_reduced"),
        "_covariances": estimated.covariances,
        "_basis": basis,
        "_lone": vars(support),
        "_cautions": estimated.cautions,
    }
    kind, wrapper = NominalGEEResults, stock.NominalGEEResultsWrapper
    if isinstance(model, stock.OrdinalGEE):
        kind, wrapper = OrdinalGEEResults, stock.OrdinalGEEResultsWrapper  # type: ignore[assignment]
    return wrapper(
        kind(model, params, shown[cov_type], 1.0, cov_type, attr_kwds=attributes)
    )
