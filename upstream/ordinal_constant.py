"""Drop the constant from the design of OrdinalGEE."""

from typing import Any

import numpy as np


def _without_constant(exog: Any) -> Any:
    """
    Drop the column that the thresholds of an ordinal model make redundant.

    That is a constant, or else the first of the columns that add up to one, as
    those of a factor do in a formula without an intercept.
    """
    matrix = np.asarray(exog, dtype=np.float64)
    if not matrix.shape[1]:
        return exog
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), np.finfo(float).tiny)
    weights = np.linalg.lstsq(scaled, np.ones(len(matrix)), rcond=None)[0]
    if np.abs(scaled @ weights - 1).max() > 1e-10:
        return exog
    keep = np.arange(matrix.shape[1]) != np.argmax(np.abs(weights) > 1e-6)
    return exog.iloc[:, keep] if hasattr(exog, "iloc") else matrix[:, keep]
