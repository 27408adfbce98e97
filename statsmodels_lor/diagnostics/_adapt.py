"""Choose the view that suits some results."""

from typing import Any

from statsmodels.genmod.generalized_estimating_equations import (
    GEEResults,
    NominalGEE,
    OrdinalGEE,
)

from .._inference.fit import Fit
from .._inference.nested import warn_unless_converged
from .._inference.refits import Refits
from .._inference.results import Inference, view_of
from .._multinomial.fit import MultinomialFit
from .._multinomial.refits import MultinomialRefits, twin_of
from .._stock import internals
from .._univariate.fit import ModelFit
from .._univariate.refits import ModelRefits, StockRefits
from .._univariate.stock_fit import StockFit


def adapt(results: Any) -> Fit:
    """The view of any supported results, with a warning if they did not converge."""
    inner = internals.unwrap(results)
    if not isinstance(inner, GEEResults) or not hasattr(inner, "converged"):
        raise TypeError(
            f"Expected the results of a GEE model's fit(), not {type(results).__name__}."
        )
    if getattr(inner, "regularized", False):
        raise TypeError(
            "The diagnostics do not allow for a penalty. Use the results of fit()."
        )
    warn_unless_converged(inner.converged)
    if isinstance(inner, Inference):
        return view_of(inner)
    if isinstance(inner.model, OrdinalGEE | NominalGEE):
        return twin_of(inner)
    return StockFit(results)


def refits(fit: Fit) -> Refits:
    """What fits the relatives of a fit."""
    if isinstance(fit, MultinomialFit):
        return MultinomialRefits(fit)
    if isinstance(fit, StockFit):
        return StockRefits(fit)
    assert isinstance(fit, ModelFit)
    return ModelRefits(fit)
