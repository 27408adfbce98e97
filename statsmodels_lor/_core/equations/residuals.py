"""Pearson and deviance residuals."""

import numpy as np

from ..._single.ordinary_equations import Family
from ..._typing import FloatArray, IntArray

KINDS = ("pearson", "deviance")


def multinomial_residuals(
    kind: str, codes: IntArray, fitted: FloatArray, ordered: bool
) -> FloatArray:
    """From (rows, J) probabilities: (rows, J) Pearson or (rows,) deviance residuals."""
    size = fitted.shape[1]
    observed = np.eye(size)[codes]
    if kind == "pearson":
        others = fitted @ (1 - np.eye(size))  # This is 1 - p, free of cancellation.
        return (observed - fitted) / np.sqrt(np.maximum(fitted * others, 1e-300))
    roots = np.sqrt(-2 * np.log((observed * fitted).sum(axis=1)))
    if not ordered and size > 2:
        return roots
    side = np.sign(codes[:, None] - np.arange(size))
    return np.copysign(roots, (side * fitted).sum(axis=1))


def ordinary_residuals(
    kind: str,
    family: Family,
    endog: FloatArray,
    mean: FloatArray,
    weights: FloatArray | None,
) -> FloatArray:
    """The residuals of single responses, for a scale of one."""
    if kind == "pearson":
        unweighted = (endog - mean) / np.sqrt(family.variance(mean))
    else:
        unweighted = family.resid_dev(endog, mean)
    return unweighted if weights is None else unweighted * np.sqrt(weights)
