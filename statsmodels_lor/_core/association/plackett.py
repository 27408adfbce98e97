"""Plackett's joint probabilities, from margins and global odds ratios."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._typing import FloatArray, IntArray
from ..stacks import tail_sums
from .joint import JointDistribution, WarmStart
from .pair_tables import pairs_of

_LARGEST_LOG_ODDS = 100.0


def sides(cells: FloatArray) -> FloatArray:
    """Return ``P(Y <= j)`` and ``P(Y > j)`` as (2, K, ...), from (J, ...) probabilities."""
    return np.array([tail_sums(cells[::-1])[:0:-1], tail_sums(cells)[1:]])


def around(cells: FloatArray, codes: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the `sides` at the two cuts around each response, and its probability.

    The sides are (2, 2, ...): the side, and then the cut below or above the response.
    """
    flat_index = codes * codes.size + np.arange(codes.size).reshape(codes.shape)
    padded = np.empty((2, len(cells) + 1, *codes.shape))
    padded[:, 1:-1], padded[0, 0], padded[1, -1] = sides(cells), 0, 0
    padded[0, -1] = padded[1, 0] = 1
    return padded.reshape(2, -1).take(
        [flat_index, flat_index + codes.size], axis=1
    ), cells.take(flat_index)


def cut_covariances(
    rows: FloatArray, columns: FloatArray, log_odds: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the (K, K, ...) covariances of ``Y_s <= j`` and ``Y_t <= k``, and slopes.

    The margins are the `sides` of the cuts, and the slopes are in the log odds ratios.
    Plackett's quadratic is solved for the covariance, not the joint probability, which
    keeps its digits in the tails and needs no special case at an odds ratio of one.
    """
    (a, not_a), (b, not_b) = rows[:, :, None], columns
    ratio = np.exp(np.clip(log_odds, -_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
    both, neither, excess = a * b, not_a * not_b, 2 * (ratio - 1)
    linear = a * (ratio * not_b + b)
    linear += not_a * (ratio * b + not_b)
    covariance = both * neither * excess
    root = linear**2 - excess * covariance
    np.sqrt(np.maximum(root, 1e-300, out=root), out=root)
    covariance /= np.add(linear, root, out=linear)
    both += covariance
    both *= np.add(neither, covariance, out=neither)
    return covariance, np.divide(both, root, out=both)


def to_cells(at_cuts: FloatArray) -> FloatArray:
    """Difference (K, K, ...) values at the cuts into (J, J, ...) values of the cells."""
    for _ in range(2):
        steps = np.empty((len(at_cuts) + 1, *at_cuts.shape[1:]))
        steps[0], steps[-1] = at_cuts[0], -at_cuts[-1]
        np.subtract(at_cuts[1:], at_cuts[:-1], out=steps[1:-1])
        at_cuts = steps.swapaxes(0, 1)
    return at_cuts


class ResponsePairs(NamedTuple):
    """Each pair's `sides`, earlier and later, and its (J, J) table under independence."""

    sides: tuple[FloatArray, FloatArray]
    independent: FloatArray

    @classmethod
    def of(cls, cells: FloatArray) -> "ResponsePairs":
        """Build all the pairs of a batch from its (J, m, n) probabilities."""
        (first, second), cuts = pairs_of(cells.shape[1]), sides(cells)
        tables = cells.take(first, axis=1)[:, None] * cells.take(second, axis=1)
        return cls((cuts.take(first, axis=2), cuts.take(second, axis=2)), tables)


def cut_design(
    width: int, effects: bool, interaction: bool, symmetric: bool
) -> dict[str, FloatArray]:
    """Return (K, K) design columns for the cuts' effects on the log odds ratio, by name.

    The last cut is the reference. Names are templates in which ``{j}`` stands for cut j.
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
    ``cluster`` has each row's cluster, and ``first_pair`` each cluster's first pair.
    """

    covariates: FloatArray
    cuts: FloatArray
    cluster: IntArray
    first_pair: IntArray

    def of(self, rows: IntArray) -> FloatArray:
        """Return the (pairs, n, q) covariates of the pairs among (m, n) rows."""
        within = np.arange(len(pairs_of(len(rows))[0]))[:, None]
        return self.covariates[self.first_pair[self.cluster[rows[0]]] + within]

    def log_odds(self, params: FloatArray, rows: IntArray) -> FloatArray:
        """Return the (K or 1, K or 1, pairs, n) log odds ratios among (m, n) rows."""
        split = self.covariates.shape[1]
        by_cut = self.cuts @ params[split:] if self.cuts.size else np.zeros((1, 1))
        return by_cut[..., None, None] + np.dot(self.of(rows), params[:split])


@dataclass(frozen=True)
class PlackettJoint(JointDistribution):
    """Tables with modelled global odds ratios. Their cells may be negative."""

    design: PairDesign
    params: FloatArray
    proper = False

    def tables(
        self,
        probabilities: FloatArray,
        rows: IntArray,
        accuracy: float = 0.0,
        warm_start: WarmStart | None = None,
    ) -> tuple[FloatArray, int]:
        pairs = ResponsePairs.of(probabilities)
        covariance, _ = cut_covariances(
            *pairs.sides, self.design.log_odds(self.params, rows)
        )
        return pairs.independent + to_cells(covariance), 0
