"""Choose the view that suits some results."""

from typing import Any

from statsmodels.genmod.generalized_estimating_equations import (
    GEEResults,
    NominalGEE,
    OrdinalGEE,
)

from .._compat import internals
from .._dropin.adapter import native_view
from .._missing.pooling import PooledResults
from .._results.base_results import BaseResults, view_of
from .._results.fit_view import FitView
from .._results.nested_tests import warn_unless_converged
from .._single.statsmodels_view import StatsmodelsFitView


def adapt(results: Any) -> FitView:
    """Return the view of any supported results, with a warning if they did not converge."""
    inner = internals.unwrap(results)
    if isinstance(inner, PooledResults):
        raise TypeError(
            "This diagnostic has no pooled form. Use it on each of the results' fits."
        )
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
        return native_view(inner)
    return StatsmodelsFitView(results)


def with_counted_clusters(results: Any) -> FitView:
    """Return the results' view, listing each cluster with ``freq_weights`` only once."""
    return adapt(results).with_counted_clusters()
