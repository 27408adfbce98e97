"""Members inherited from GLM and GEE that have no meaning for a model."""

from collections.abc import Callable
from typing import Any, TypeVar

C = TypeVar("C", bound=type)


class Unsupported(NotImplementedError, AttributeError):
    """A member does not apply. As an AttributeError, it makes ``hasattr`` false."""


def refusal(name: str, alternative: str) -> Unsupported:
    """Return the error for a member that does not apply, with what to use instead."""
    return Unsupported(f"{name} does not apply to this model. {alternative}")


def unsupported(alternatives: dict[str, str]) -> Callable[[C], C]:
    """Return a class decorator that makes inherited members raise `Unsupported`.

    ``alternatives`` maps names, separated by spaces, to advice on what to use instead.
    Names that the class does not have are skipped.
    """

    def decorate(cls: C) -> C:
        for names, alternative in alternatives.items():
            for name in names.split():
                owner = next((base for base in cls.__mro__ if name in vars(base)), None)
                if owner is not None:
                    member = _raiser(name, alternative)
                    is_method = callable(vars(owner)[name])
                    setattr(cls, name, member if is_method else property(member))
        return cls

    return decorate


def _raiser(name: str, alternative: str) -> Callable[..., Any]:
    """Return a method that always raises the `refusal` for this member."""

    def member(self: Any, *args: Any, **kwargs: Any) -> Any:
        raise refusal(name, alternative)

    member.__doc__ = f"Not available. {alternative}"
    return member


_NO_LIKELIHOOD = (
    "A GEE fit has no likelihood. Use statsmodels_lor.diagnostics.criteria or anova to "
    "compare fits."
)
_RESIDUALS = "Use statsmodels_lor.diagnostics.residuals."
_ANSCOMBE = "resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled resid_working"

# Each dict is an argument for `unsupported`: members' names, and what to use instead.
_MODELS = {
    "loglike loglike_mu hessian hessian_factor information qic": _NO_LIKELIHOOD,
    "score score_obs score_factor": "Use statsmodels_lor.diagnostics.estimating_equations.",
    "score_test": "Use compare_score_test.",
    "estimate_tweedie_power": "Use statsmodels' GLM for a Tweedie response.",
    "get_distribution": "Use results.predict.",
}
NATIVE_MODEL = _MODELS | {
    "fit_regularized": "Use statsmodels_lor.diagnostics.stepwise to select terms.",
    "update_cached_means": "Use predict for the probabilities.",
    "mean_deriv mean_deriv_exog": "Use results.get_margeff for derivatives.",
}
ORDINAL_DROP_IN = _MODELS | {
    "fit_constrained": "Use statsmodels_lor.ordinal_gee or nominal_gee with constraint=."
}
NOMINAL_DROP_IN = ORDINAL_DROP_IN | {"mean_deriv_exog": "Use results.get_margeff."}

_RESULTS = {
    "llf llf_scaled llnull aic bic bic_deviance bic_llf info_criteria pseudo_rsquared "
    "qic": _NO_LIKELIHOOD,
    "null null_deviance": 'Use wald_test, or fit "y ~ 1".',
    "get_influence get_hat_matrix_diag": "Use statsmodels_lor.diagnostics.influence.",
    "get_distribution": "Use predict.",
    "plot_added_variable plot_ceres_residuals plot_partial_residuals "
    "plot_isotropic_dependence": "Use statsmodels_lor.diagnostics.plot_residuals.",
}
NATIVE_RESULTS = _RESULTS | {
    _ANSCOMBE: "Use resid_response, resid_pearson or resid_deviance.",
    "sensitivity_params params_sensitivity": (
        "Use LORFixed or FixedCorrelation to refit the model at each value."
    ),
    "summary2": "Use summary, or statsmodels' summary_col for several fits.",
    "initialize": "Use a model's fit to make results.",
}
SINGLE_RESPONSE_RESULTS = NATIVE_RESULTS | {
    "get_prediction get_margeff": "Use predict, with cov_params for the delta method.",
    "deviance pearson_chi2 resid_centered resid_centered_split resid_split centered_resid "
    "split_resid split_centered_resid": "Use resid_response or resid_deviance.",
    "score_test": "Use wald_test, or statsmodels_lor.diagnostics.anova.",
}
ORDINAL_DROP_IN_RESULTS = _RESULTS | {
    "score_test": "Use the larger model's compare_score_test.",
}
NOMINAL_DROP_IN_RESULTS = ORDINAL_DROP_IN_RESULTS | {
    f"{_ANSCOMBE} resid_deviance": _RESIDUALS,
}
