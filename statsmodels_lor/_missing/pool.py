"""Check that some fits are alike, and pool them."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._compat import internals
from .._results.base_results import BaseResults, view_of
from .._results.effects.estimates import Estimates
from .pooling import PooledResults
from .rubin import PooledEstimates, check_alike, facts_of


def _stock_facts(model: Any) -> dict[str, Any]:
    """Which weights and offsets another model has. Their values may be imputed."""
    facts = {}
    for name, neutral in [
        ("weights", 1),
        ("freq_weights", 1),
        ("var_weights", 1),
        ("offset", 0),
    ]:
        values = getattr(model, name, None)
        facts[name] = values is not None and bool(np.any(np.asarray(values) != neutral))
    return facts


def _facts(one: Any) -> dict[str, Any]:
    """What must be the same in every imputation."""
    if isinstance(one, PooledEstimates):
        raise ValueError("These are already pooled. Pool all the imputations in one call.")
    if isinstance(one, Estimates):
        return {"kind": "Estimates"} | facts_of(one)
    if not all(hasattr(one, name) for name in ("params", "cov_params", "model")):
        raise TypeError(f"pool takes results or Estimates, not {type(one).__name__}.")
    model, family = one.model, getattr(one.model, "family", None)
    return {
        "kind": type(model).__name__,
        "converged": getattr(one, "converged", True),
        "response": model.endog_names,
        "link": family and (type(family).__name__, type(family.link).__name__),
        **(
            view_of(one).definition()
            if isinstance(one, BaseResults)
            else _stock_facts(model)
        ),
        "parameters": list(model.exog_names),
        "cov_type": getattr(one, "cov_type", None),
    }


def pool(imputations: Iterable[Any]) -> PooledEstimates:
    r"""Combine the analyses of several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    imputations : list of results or of Estimates
        One for each imputation. Their rows may differ, as in a subgroup that an imputed
        variable defines.

    Returns
    -------
    PooledResults or PooledEstimates
        For results, the pooled coefficients, with a summary, tests and predictions. For
        estimates, the pooled ones, with every method of `Estimates`.

    Raises
    ------
    ValueError
        If the fits differ in their model, use of weights or covariance.

    See Also
    --------
    PooledResults : What this returns for results.
    impute : Imputes missed visits.

    Notes
    -----
    With m imputations, a mean variance W and a variance S between the estimates, the total
    is :math:`T = W + (1 + 1/m) S`. For :math:`\lambda = 1 - W / T` the degrees of freedom
    are :math:`(m - 1) / \lambda^2`. If the fits use t with v degrees of freedom, their
    inverse gains :math:`(v + 3) / (v (v + 1) (1 - \lambda))` (Barnard and Rubin). Ratios
    are pooled on the log scale.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> imputed = [lor.simulation.touloumis_scenario(2, 200, rng=k) for k in range(3)]
    >>> fits = [lor.ordinal_gee("y ~ x1", "id", data).fit() for data in imputed]
    >>> round(float(lor.pool(fits).params["x1"]), 1)
    -1.7
    """
    if isinstance(imputations, dict) or not np.iterable(imputations):
        raise TypeError("pool takes a list of results or Estimates.")
    members = [internals.full_results(one) for one in imputations]
    if len(members) < 2:
        raise ValueError(f"Pooling needs at least two imputations, not {len(members)}.")
    check_alike([_facts(one) for one in members])
    return (
        PooledEstimates(members)
        if isinstance(members[0], Estimates)
        else PooledResults(members)
    )
