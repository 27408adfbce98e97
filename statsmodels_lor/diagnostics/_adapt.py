"""Choose the view that suits some results."""

from typing import Any

from statsmodels.genmod.generalized_estimating_equations import (
    GEEResults,
    NominalGEE,
    OrdinalGEE,
)

from .. import _compat
from .._models.comparison import warn_unless_converged
from .._models.ordinary_results import OrdinaryGEEResults
from .._models.results import MultinomialLORGEEResults
from ._fit import Fit
from ._model_fit import ModelFit
from ._multinomial_fit import MultinomialFit
from ._stock_fit import StockFit


def adapt(results: Any) -> Fit:
    """The view of any supported results, with a warning if they did not converge."""
    inner = _compat.unwrap(results)
    if not isinstance(inner, GEEResults) or not hasattr(inner, "converged"):
        raise TypeError(
            f"Expected the results of a GEE model's fit(), not {type(results).__name__}."
        )
    if getattr(inner, "regularized", False):
        raise TypeError(
            "The diagnostics do not allow for a penalty. Use the results of fit()."
        )
    warn_unless_converged(inner)
    if isinstance(inner, MultinomialLORGEEResults):
        return MultinomialFit(inner)
    if isinstance(inner, OrdinaryGEEResults):
        return ModelFit(inner)
    if isinstance(inner.model, OrdinalGEE | NominalGEE):
        return MultinomialFit.from_host(inner)
    return StockFit(results)
