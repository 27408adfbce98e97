"""Choose the view that suits some results."""

from typing import Any

from statsmodels.genmod.generalized_estimating_equations import (
    GEEResults,
    NominalGEE,
    OrdinalGEE,
)

from .._inference.nested import warn_unless_converged
from .._inference.refits import Refits
from .._inference.results import BaseResults, view_of
from .._inference.view import FitView
from .._multinomial.refits import MultinomialRefits, twin_of
from .._multinomial.view import MultinomialFitView
from .._stock import internals
from .._univariate.refits import ModelRefits, StockRefits
from .._univariate.stock_view import StockFitView
from .._univariate.view import OwnFitView


def adapt(results: Any) -> FitView:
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
    if isinstance(inner, BaseResults):
        return view_of(inner)
    if isinstance(inner.model, OrdinalGEE | NominalGEE):
        return twin_of(inner)
    return StockFitView(results)


def refits(fit: FitView) -> Refits:
    """What fits the relatives of a fit."""
    if isinstance(fit, MultinomialFitView):
        return MultinomialRefits(fit)
    if isinstance(fit, StockFitView):
        return StockRefits(fit)
    assert isinstance(fit, OwnFitView)
    return ModelRefits(fit)
