"""Check that some fits are alike, and pool them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._effects.estimate_info import UNBOUNDED, EstimateInfo
from .._effects.estimates import Estimates
from .._estimation.effective_df import EffectiveDF
from .._fitting.fit_state import SamplingError
from .._inference.results import BaseResults, view_of
from .._linalg import square_root
from .._stock import internals
from .rubin import PooledEstimates, facts_of


def _coefficients(results: Any) -> Estimates:
    covariance = np.asarray(results.cov_params(), dtype=float)
    se = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(se > 0, se, np.inf)
    root = se[:, None] * square_root(np.nan_to_num(covariance / np.outer(unit, unit)))
    df = getattr(results, "df_params", None)
    if df is None:
        df = results.df_resid if getattr(results, "use_t", False) else np.inf
    return Estimates(
        pd.Series(
            np.asarray(results.params),
            pd.Index(results.model.exog_names, name="name"),
            name="coefficient",
        ),
        se,
        EstimateInfo((UNBOUNDED,), "coefficient", linear=True),
        np.asarray(df) + np.zeros(len(se)),
        SamplingError(root[:, None], None, EffectiveDF()),
    )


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
        "number of responses": getattr(one, "nobs", None),
        "number of clusters": getattr(model, "num_group", None),
        "cov_type": getattr(one, "cov_type", None),
    }


def _same(first: Any, second: Any) -> bool:
    try:
        np.testing.assert_equal(first, second)
    except AssertionError:
        return False
    return True


def pool(imputations: Iterable[Any]) -> PooledEstimates:
    r"""Combine the analyses of several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    imputations : list of results or of Estimates
        One for each imputation. Results give their coefficients.

    Returns
    -------
    PooledEstimates
        The pooled estimates, with every method of `Estimates`.

    Raises
    ------
    ValueError
        If the fits differ in their model, rows, use of weights or covariance.

    See Also
    --------
    PooledEstimates : What this returns.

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
    first, *rest = map(_facts, members)
    if not all(facts.get("converged", True) for facts in (first, *rest)):
        raise ValueError("One of the fits did not converge. Refit it before pooling.")
    for number, other in enumerate(rest, 2):
        for name in first:
            if not _same(first[name], other.get(name)):
                shown = (str(facts.get(name))[:120] for facts in (first, other))
                raise ValueError(
                    f"Imputations 1 and {number} differ in their {name}, so they cannot be "
                    f"pooled: {' against '.join(shown)}. Analyse each in the same way, "
                    "with the same categories, levels, knots and centres."
                )
    return PooledEstimates(
        [one if isinstance(one, Estimates) else _coefficients(one) for one in members]
    )
