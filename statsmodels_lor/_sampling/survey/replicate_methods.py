"""The ways of making replicate weights, and the scales that each gives its variance."""

from typing import Any

import numpy as np
import pandas as pd

from ..._messages import between, flag, listing, one_of
from ..._typing import FloatArray

METHODS = {
    "jk1": "the unstratified jackknife",
    "jk2": "the paired jackknife",
    "jkn": "the stratified jackknife",
    "brr": "balanced repeated replication",
    "fay": "Fay's method",
    "sdr": "successive differences",
    "bootstrap": "the bootstrap",
    "other": "the scales given",
}
# The methods whose replicates can be built from strata and sampling units.
_BUILT_METHODS = "jk1", "jkn"


def _refuse_unless(condition: object, message: str) -> None:
    if not condition:
        raise ValueError(message)


def check_arguments(design: Any) -> None:
    """Refuse arguments of a `SurveyDesign` that are missing, or would go unused."""
    method, supplied = design.method, design.replicates is not None
    scaled = design.scale is not None or design.rscales is not None
    flag("mse", design.mse)
    if method is None:
        _refuse_unless(
            not supplied,
            "Replicate weights need method=, which says how their spread becomes a "
            f"variance: one of {listing(METHODS, 8)}. The survey's guide names it. If it "
            'gives a formula, use "other" with scale=.',
        )
        _refuse_unless(
            design.rho is None and design.mse and not scaled,
            "rho, scale, rscales and mse are for replicate weights. Pass replicates= and "
            "method= too, or leave them out.",
        )
        return
    one_of("method", method, METHODS)
    if method == "fay":
        _refuse_unless(
            design.rho is not None,
            'method="fay" needs rho=, the share of its weight that an omitted unit keeps. '
            "The survey's guide gives it, often as 0.5 or 0.3.",
        )
        _refuse_unless(design.scale is None, "rho= sets the scale. Leave out scale=.")
        if design.rho != 0:
            between("rho", design.rho, 0, 1)
    else:
        _refuse_unless(
            design.rho is None or (method == "brr" and design.rho == 0),
            'rho= is for method="fay". Use that, or leave out rho=.',
        )
    if design.scale is not None:
        between("scale", design.scale)
    if supplied:
        _check_supplied(design, scaled)
    else:
        _check_built(design, scaled)


def _check_supplied(design: Any, scaled: bool) -> None:
    """Raise if a design with ``replicates=`` lacks an argument or has an unused one."""
    _refuse_unless(
        not isinstance(design.replicates, str),
        "replicates takes a list of columns, such as [f'rep{k}' for k in range(1, 81)], "
        "or an array with a column for each replicate.",
    )
    _refuse_unless(
        design.method != "other" or scaled,
        'method="other" needs scale=, which multiplies the sum of the squared deviations, '
        "or rscales=, with a number for each replicate.",
    )
    _refuse_unless(
        design.method != "jkn" or scaled,
        'Supplied replicates with method="jkn" need rscales=: for each, (n - 1) / n, where '
        "n counts the units of its stratum. Or leave out replicates=, and give strata= and "
        "psu= to build them.",
    )
    given = [name for name in ("strata", "psu", "fpc") if getattr(design, name) is not None]
    _refuse_unless(
        not given and design.single == "error",
        f"Replicate weights hold the whole design, so {listing(given or ['single'])} would "
        "not be used. Leave that out, or leave out replicates=.",
    )


def _check_built(design: Any, scaled: bool) -> None:
    """Raise unless a design without ``replicates=`` describes a jackknife to build."""
    _refuse_unless(
        design.method in _BUILT_METHODS,
        f"method={design.method!r} needs replicates=, the survey's replicate weights. Only "
        '"jk1" and "jkn" are built from strata= and psu=.',
    )
    _refuse_unless(
        not scaled,
        "A jackknife that is built has its own scales. Leave out scale and rscales.",
    )
    _refuse_unless(
        design.method == "jkn" or design.strata is None,
        'method="jk1" would ignore strata=. Use method="jkn".',
    )
    _refuse_unless(
        design.single != "center",
        'A jackknife cannot omit the only unit of a stratum. Use single="certainty", or '
        "merge it with a similar stratum.",
    )


def factors_of(design: Any, names: list[Any]) -> FloatArray:
    """Return ``scale * rscales``, the factor of each replicate's squared deviation."""
    count, rscales = len(names), design.rscales
    scale = design.scale or {
        "jk1": (count - 1) / count,
        "brr": 1 / count,
        "fay": 1 / (count * (1 - (design.rho or 0)) ** 2),
        "sdr": 4 / count,
        "bootstrap": 1 / (count - 1),
    }.get(design.method, 1.0)
    if isinstance(rscales, pd.Series | dict) and set(rscales.keys()) & set(names):
        if set(rscales.keys()) == set(names):
            rscales = [rscales[name] for name in names]
        elif isinstance(rscales, dict) or isinstance(names[0], str):
            raise ValueError("The labels of rscales must be those of the replicates.")
    try:
        scales = np.broadcast_to(
            np.asarray(1 if rscales is None else rscales, float), count
        )
    except (TypeError, ValueError):
        scales = np.full(count, np.nan)
    _refuse_unless(
        np.isfinite(scales).all() and scales.min() >= 0 and scales.any(),
        f"rscales must be {count} numbers, one for each replicate. None may be negative.",
    )
    return np.asarray(scale * scales)
