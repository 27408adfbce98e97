"""How often a response under one value of a variable beats one under another."""

from typing import Any

import numpy as np
import pandas as pd

from ..._core.stacks import without_rounding
from ..._typing import FloatArray
from .contrasts import ContrastLayout, find_pairs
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
    """Compute the win probability, net benefit, win odds and win ratio of each value.

    ``cells`` has the average probabilities: p at a value of ``variable``, and q at the
    reference. If ``higher`` categories win, ``wins = P(Y_p > Y_q)`` and
    ``losses = P(Y_p < Y_q)``. The net benefit is their difference, and the win ratio their
    ratio. The other two follow from the net benefit.
    """
    layout = ContrastLayout.of(cells.predicted.index, variable, cells._info.orders)
    pairs = find_pairs(layout, reference, "reference", "")
    rows, bases = pairs.rows
    size = cells.predicted.shape[1]
    beats = np.tri(size, k=-1) if higher else np.tri(size, k=-1).T
    forms = np.array([beats, beats.T])
    p, q = cells._values[pairs.rows]
    # The derivatives of the wins and the losses in p, and in q.
    by_p, by_q = q @ forms.swapaxes(1, 2), p @ forms
    wins, losses = np.einsum("nj,snj->sn", p, by_p)
    net = without_rounding((wins - losses)[:, None], wins[:, None])[:, 0]
    ratio = np.where(net == 0, 1.0, wins / losses)
    values = np.column_stack([(1 + net) / 2, net, (1 + net) / (1 - net), ratio])

    def derivative(d_cells: FloatArray) -> FloatArray:
        """Map derivatives of the probabilities to (pairs, 4, any) ones of the measures."""
        d_wins, d_losses = np.einsum("njr,snj->snr", d_cells[rows], by_p) + np.einsum(
            "njr,snj->snr", d_cells[bases], by_q
        )
        # Where the model makes the arms equal, the two move as one.
        sizes = np.abs(d_cells[rows]).max(axis=1)
        d_net = without_rounding(d_wins - d_losses, sizes)
        odds_slope = 2 / (1 - net[:, None]) ** 2
        d_ratio = (
            without_rounding(d_wins - ratio[:, None] * d_losses, sizes) / losses[:, None]
        )
        return np.stack([d_net / 2, d_net, odds_slope * d_net, d_ratio], axis=1)

    info = cells._info._replace(
        scales=tuple(_MEASURES.values()),
        quantity=f"{'higher' if higher else 'lower'} categories win",
        comparisons=((pairs.variable, "vs", pairs.reference),),
    )
    predicted = pd.DataFrame(values, pairs.labels, pd.Index(_MEASURES, name="measure"))
    return cells._derived(predicted, cells._error.mapped(derivative), info, None)
