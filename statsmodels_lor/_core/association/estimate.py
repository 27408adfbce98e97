"""Local odds ratios from pair tables, smoothed only where no estimate exists."""

from typing import Literal

import numpy as np

from ..._typing import BoolArray, FloatArray
from .goodman import Scores, fit_association

Sharing = Literal["separate", "joint", "average"]


def estimate_log_odds(
    tables: FloatArray,
    scores: Scores,
    sharing: Sharing,
    add: float = 0.0,
    unit: float = 1.0,
) -> tuple[FloatArray, BoolArray]:
    """Log odds ratios from (L, J, J) tables, and which of the tables were smoothed.

    ``"separate"`` gives (L, K, K). ``"joint"`` fits one set to all the tables and
    ``"average"`` averages the separate fits; both give (1, K, K). ``unit`` is the
    weight of one pseudo-observation in smoothing.
    """
    if not tables.all():
        tables = tables + add
    if sharing == "joint":
        seen = tables.any(axis=(1, 2))
        counts = tables[seen if seen.any() else slice(1)][None]
    else:
        counts = tables[:, None]
    log_odds, exists = fit_association(counts, scores)
    if not exists.all():
        smoothed = counts[~exists] + unit * pseudo_counts(tables)
        log_odds[~exists] = fit_association(smoothed, scores)[0]
    if sharing == "average":
        log_odds = log_odds.mean(axis=0, keepdims=True)
    return log_odds, np.broadcast_to(~exists, len(tables)).copy()


def pseudo_counts(tables: FloatArray) -> FloatArray:
    """J pairs spread like those of all the tables together, and one spread evenly.

    The even pair makes the estimate exist. The others draw a thin table toward the
    rest, not toward independence, which would make weight matrices indefinite.
    """
    size = tables.shape[-1]
    overall = tables.sum(axis=0)
    return np.asarray(size * overall / (overall.sum() or 1.0) + 1 / size**2)
