"""How often a response under one value of a variable beats one under another."""

from typing import Any

import numpy as np
import pandas as pd

from ..._core.stacks import without_rounding
from ..._typing import FloatArray
from .contrasts import Arranged, find_pairs
from .estimate_info import RATIO, Scale
from .estimates import Estimates

_MEASURES = {
    "probability": Scale(0, 1, 0.5),
    "net_benefit": Scale(-1, 1, 0),
    "win_odds": RATIO,
    "win_ratio": RATIO,
}


def win_measures(
    cells: Estimates, variable: Any, reference: Any, higher: bool
) -> Estimates:
    """From averaged probabilities p and, at the reference, q.

    With ``wins = P(Y_p > Y_q)`` and ``losses = P(Y_p < Y_q)``, the net benefit is their
    difference and the win ratio their ratio. The other two follow from the net benefit.
    """
    arranged = Arranged.of(cells.predicted.index, variable, cells._info.orders)
    pairs = find_pairs(arranged, reference, "reference", "")
    (rows, bases), size = pairs.rows, cells.predicted.shape[1]
    beats = np.tri(size, k=-1) if higher else np.tri(size, k=-1).T
    forms, (p, q) = np.array([beats, beats.T]), cells._values[pairs.rows]
    by_p, by_q = q @ forms.swapaxes(1, 2), p @ forms
    wins, losses = np.einsum("nj,snj->sn", p, by_p)
    net = without_rounding((wins - losses)[:, None], wins[:, None])[:, 0]
    ratio = np.where(net == 0, 1.0, wins / losses)
    values = np.column_stack([(1 + net) / 2, net, (1 + net) / (1 - net), ratio])

    def derivative(moves: FloatArray) -> FloatArray:
        up, down = np.einsum("njr,snj->snr", moves[rows], by_p) + np.einsum(
            "njr,snj->snr", moves[bases], by_q
        )
        # Where the model makes the arms equal, the two move as one.
        sizes = np.abs(moves[rows]).max(axis=1)
        change, odds = without_rounding(up - down, sizes), 2 / (1 - net[:, None]) ** 2
        by_ratio = without_rounding(up - ratio[:, None] * down, sizes) / losses[:, None]
        return np.stack([change / 2, change, odds * change, by_ratio], axis=1)

    info = cells._info._replace(
        scales=tuple(_MEASURES.values()),
        quantity=f"{'higher' if higher else 'lower'} categories win",
        comparisons=((pairs.variable, "vs", pairs.reference),),
    )
    predicted = pd.DataFrame(values, pairs.labels, pd.Index(_MEASURES, name="measure"))
    return cells._derived(predicted, cells._error.mapped(derivative), info, None)
