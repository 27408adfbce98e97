"""Plackett's joint probabilities, from margins and global odds ratios."""

from dataclasses import dataclass

import numpy as np

from .._linalg import tail_sums
from .._typing import FloatArray, IntArray
from .joint import Joint, Memory
from .tables import pairs_of

_LARGEST_LOG_ODDS = 100.0


def cut_covariances(
    rows: FloatArray, columns: FloatArray, log_odds: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The (K, K, ...) covariances of ``Y_s <= j`` and ``Y_t <= k``, and their slopes.

    The margins are (J, ...), and the slopes are in the log odds ratios. Plackett's
    quadratic is solved for the covariance, not the joint probability, which keeps its
    digits in the tails and needs no special case at an odds ratio of one.
    """
    a, not_a = np.cumsum(rows[:-1], axis=0)[:, None], tail_sums(rows)[1:, None]
    b, not_b = np.cumsum(columns[:-1], axis=0), tail_sums(columns)[1:]
    ratio = np.exp(np.clip(log_odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
    product = a * not_a * b * not_b
    linear = ratio * (a * not_b + not_a * b) + a * b + not_a * not_b
    root = np.sqrt(np.maximum(linear**2 - 4 * (ratio - 1) ** 2 * product, 1e-300))
    covariance = 2 * (ratio - 1) * product / (linear + root)
    return covariance, (a * b + covariance) * (not_a * not_b + covariance) / root


def to_cells(at_cuts: FloatArray) -> FloatArray:
    """Difference (K, K, ...) values at the cuts into (J, J, ...) values of the cells."""
    padded = np.pad(at_cuts, [(1, 1), (1, 1)] + [(0, 0)] * (at_cuts.ndim - 2))
    return np.diff(np.diff(padded, axis=0), axis=1)


def cut_design(
    width: int, effects: bool, interaction: bool, symmetric: bool
) -> dict[str, FloatArray]:
    """(K, K) columns for the effects of the cuts, by name. The last cut is the reference.

    Names are templates in which ``{j}`` stands for cut j.
    """
    unit, ones, columns = np.eye(width), np.ones(width), {}
    for j in range(width - 1 if effects else 0):
        row = np.outer(unit[j], ones)
        if symmetric:
            columns[f"cut[{{{j}}}]"] = row + row.T
        else:
            columns |= {f"first_cut[{{{j}}}]": row, f"second_cut[{{{j}}}]": row.T}
    for j, k in np.ndindex(*[width - 1 if interaction else 0] * 2):
        cell = np.outer(unit[j], unit[k])
        if j <= k or not symmetric:
            columns[f"cuts[{{{j}}}, {{{k}}}]"] = (
                np.maximum(cell, cell.T) if symmetric else cell
            )
    return columns


@dataclass(frozen=True)
class PairDesign:
    """A linear model for the log global odds ratios.

    ``covariates`` (all pairs, q) lists the pairs cluster by cluster, and ``cuts`` is
    (K, K, c). The parameters are those of the covariates, then those of the cuts.
    """

    covariates: FloatArray
    cuts: FloatArray
    cluster: IntArray
    first_pair: IntArray

    def of(self, rows: IntArray) -> FloatArray:
        """The (pairs, n, q) covariates of a batch."""
        within = np.arange(len(pairs_of(len(rows))[0]))[:, None]
        return self.covariates[self.first_pair[self.cluster[rows[0]]] + within]

    def log_odds(self, params: FloatArray, rows: IntArray) -> FloatArray:
        """The (K, K, pairs, n) log odds ratios of a batch."""
        split = self.covariates.shape[1]
        return (self.cuts @ params[split:])[..., None, None] + self.of(rows) @ params[
            :split
        ]


@dataclass(frozen=True)
class PlackettJoint(Joint):
    """Tables with modelled global odds ratios. Their cells may be negative."""

    design: PairDesign
    params: FloatArray
    proper = False

    def tables(
        self,
        probabilities: FloatArray,
        rows: IntArray,
        accuracy: float = 0.0,
        memory: Memory | None = None,
    ) -> tuple[FloatArray, int]:
        first, second = (probabilities.take(side, axis=1) for side in pairs_of(len(rows)))
        covariance, _ = cut_covariances(
            first, second, self.design.log_odds(self.params, rows)
        )
        return first[:, None] * second + to_cells(covariance), 0
