"""The second set of estimating equations, for a model of the global odds ratios.

The responses are the cells of each pair's table. Their working covariance is
multinomial within a pair and zero between pairs, so the score is that of the pairwise
likelihood wherever all the cells are comfortably positive.
"""

from dataclasses import dataclass

import numpy as np

from .._association.plackett import PairDesign, PlackettJoint, cut_covariances, to_cells
from .._association.tables import pairs_of
from .._typing import FloatArray
from .blocks import Block, Coordinates, Equations
from .multinomial import MultinomialEquations
from .solver import Solution, solve
from .support import find_support

# A cell's variance is kept above this share of its value under a uniform odds ratio.
_LEAST_SHARE = 0.05
_STEP = 1e-5


class PairEquations(Equations):
    """The equations for the association's parameters, at a fixed regression."""

    def __init__(
        self, marginal: MultinomialEquations, design: PairDesign, coords: FloatArray
    ) -> None:
        self.marginal, self.design, self.regression = marginal, design, coords
        self.clusters, self.batches, self.threads = marginal.clusters, marginal.batches, 1
        self._reach = np.r_[
            np.abs(design.covariates).max(axis=0), np.ones(design.cuts.shape[2])
        ]
        self.coordinates = Coordinates(np.eye(len(self._reach)), np.zeros(len(self._reach)))

    def locate(self, params: FloatArray) -> FloatArray:
        return params

    def step_size(self, step: FloatArray) -> float:
        """The largest change that one parameter makes in a log odds ratio."""
        return float(np.abs(step * self._reach).max())

    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        batch, data = self.batches[index], self.marginal.regression
        rows, sides = batch.rows, pairs_of(len(batch.rows))
        cells, _ = self.marginal.marginal(index, self.regression)
        first, second = (cells.take(side, axis=1) for side in sides)
        log_odds, independent = self.design.log_odds(coords, rows), first[:, None] * second
        covariance, slope = cut_covariances(first, second, log_odds)
        table = independent + to_cells(covariance)
        uniform = cut_covariances(first, second, log_odds.mean(axis=(0, 1)))[0]
        floor = _LEAST_SHARE * np.maximum(
            independent + to_cells(uniform), 1e-12 * independent
        )
        # Any positive variance leaves the equations unbiased, and this one has no jumps.
        variance = floor + np.abs(table - floor)

        levels = np.arange(len(cells))[:, None, None]
        earlier, later = (data.codes[rows[side]] == levels for side in sides)
        by_pair = np.moveaxis(self.design.of(rows), -1, 0)[:, None, None] * to_cells(slope)
        by_cut = [
            to_cells(slope * cut[..., None, None])
            for cut in np.moveaxis(self.design.cuts, -1, 0)
        ]
        system = np.array(
            [*by_pair, *by_cut, (earlier[:, None] & later) - table]
        ) / np.sqrt(variance)
        if data.weights is not None:
            system *= (data.weights[rows[sides[0]]] * data.weights[rows[sides[1]]]) ** 0.25
        system = system.reshape(len(system), len(cells) ** 2 * len(sides[0]), rows.shape[1])
        negative = (table < -1e-12).any(axis=(0, 1))
        return Block(batch, system, None, n_shrunk=int(negative.sum()))


@dataclass(frozen=True)
class JointSolution:
    """Both sets of estimates, and how many pairs' tables have a negative cell."""

    equations: MultinomialEquations
    solution: Solution
    params: FloatArray
    covariance: FloatArray
    n_negative: int


def solve_both(
    marginal: MultinomialEquations,
    design: PairDesign,
    start: FloatArray,
    maxiter: int,
    ctol: float,
) -> JointSolution:
    """Solve each set in turn until neither moves."""
    params = np.zeros(design.covariates.shape[1] + design.cuts.shape[2])
    coords, history = start, None
    for _ in range(max(maxiter, 1)):
        association = solve(PairEquations(marginal, design, coords), params, 50, ctol)
        params = association.coords
        equations = marginal.with_joint(PlackettJoint(design, params))
        latest = solve(equations, coords, min(maxiter, 20), ctol)
        settled = len(association.iterates) == len(latest.iterates) == 1
        coords, history = latest.coords, Solution.continued(history, latest)
        history.converged = settled and association.converged and latest.converged
        if history.converged or not association.converged or latest.at_boundary:
            break
    assert history is not None
    return JointSolution(
        equations, history, params, *_covariance(equations, design, history, params)
    )


def _covariance(
    equations: MultinomialEquations,
    design: PairDesign,
    solution: Solution,
    params: FloatArray,
) -> tuple[FloatArray, int]:
    """The sandwich of the stacked equations, which allows for the estimated regression."""
    coords = solution.coords

    def pairs(at: FloatArray) -> PairEquations:
        return PairEquations(equations, design, at)

    totals = pairs(coords).totals(params)
    if not solution.converged:
        return np.full(totals.information.shape, np.nan), totals.n_shrunk
    sensitivity = np.column_stack(
        [
            pairs(coords + step).totals(params).score
            - pairs(coords - step).totals(params).score
            for step in _STEP * np.eye(len(coords))
        ]
    ) / (2 * _STEP)
    first = equations.by_cluster(equations.map(Block.scores, coords))
    second = equations.by_cluster(pairs(coords).map(Block.scores, params))
    moved = np.linalg.solve(solution.point.totals.information, first.T)
    influence = np.linalg.solve(totals.information, second.T + sensitivity @ moved)
    support = find_support(pairs(coords), params, totals)
    return support.masked(influence @ influence.T, np.eye(len(params))), totals.n_shrunk
