"""The second set of estimating equations, for a model of the global odds ratios.

The responses are the cells of each pair's table. Their working covariance is
multinomial within a pair and zero between pairs, so the score is that of the pairwise
likelihood wherever all the cells are comfortably positive.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._typing import FloatArray, IntArray
from ..association.pair_tables import pairs_of
from ..association.plackett import (
    PairDesign,
    PlackettJoint,
    ResponsePairs,
    around,
    cut_covariances,
    to_cells,
)
from ..covariance.effective_df import find_effective_df
from .blocks import Block, Coordinates, Equations, Totals
from .multinomial import MultinomialEquations
from .solver import Solution, solve

# A cell's variance is kept above this share of its value under a uniform odds ratio.
_LEAST_SHARE = 0.05
# In that floor, a cell counts as at least this share of its value under independence.
_LEAST_RATIO = 1e-12
# Above this share of its value under independence, a cell is unaffected by the floor.
_CLEAR_RATIO = 1e-6
_STEP = 1e-5
# Solving one set exactly is wasted while the other still moves. So the first round has a
# loose tolerance, and later ones a share of the latest move.
_FIRST_TOLERANCE, _NEXT_TOLERANCE = 0.05, 0.01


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
        """Return the largest change that one parameter makes in a log odds ratio."""
        return float(np.abs(step * self._reach).max())

    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        batch, data = self.batches[index], self.marginal.regression
        rows, (first, second) = batch.rows, pairs_of(len(batch.rows))
        pairs = ResponsePairs.of(self.marginal.marginal(index, self.regression).cells)
        log_odds = self.design.log_odds(coords, rows)
        covariance, slope = cut_covariances(*pairs.sides, log_odds)
        uniform = table = pairs.independent + to_cells(covariance)
        if self.design.cuts.size:
            covariance = cut_covariances(*pairs.sides, log_odds.mean(axis=(0, 1)))[0]
            uniform = pairs.independent + to_cells(covariance)
        floor = _LEAST_SHARE * np.maximum(uniform, _LEAST_RATIO * pairs.independent)
        # Any positive variance leaves the equations unbiased, and this one has no jumps.
        scale = np.sqrt(self._weights(rows) / (floor + np.abs(table - floor)))

        split = self.design.covariates.shape[1]
        system = np.empty((len(coords) + 1, *table.shape))
        covariates = np.moveaxis(self.design.of(rows), -1, 0)[:, None, None]
        np.multiply(covariates, to_cells(slope), out=system[:split])
        for position, cut in enumerate(np.moveaxis(self.design.cuts, -1, 0), split):
            system[position] = to_cells(slope * cut[..., None, None])
        levels = np.arange(len(table))[:, None, None]
        earlier, later = (data.codes[rows[side]] == levels for side in (first, second))
        np.subtract(earlier[:, None] & later, table, out=system[-1])
        system *= scale
        n_negative = int((table.min(axis=(0, 1)) < -1e-12).sum())
        entries = len(table) ** 2 * len(first)
        return Block(
            batch, system.reshape(len(system), entries, rows.shape[1]), n_shrunk=n_negative
        )

    def _weights(self, rows: IntArray) -> FloatArray | float:
        """Return each pair's weight, the geometric mean of its rows', as (pairs, n)."""
        weights, (first, second) = self.marginal.regression.weights, pairs_of(len(rows))
        return (
            1.0
            if weights is None
            else np.sqrt(weights[rows[first]] * weights[rows[second]])
        )

    def sensitivity(self, coords: FloatArray) -> FloatArray:
        """Return the score's derivative in the regression, by central differences."""
        steps = _STEP * np.eye(len(self.regression))
        points = self.regression + np.concatenate([steps, -steps])
        scores = None if self.design.cuts.size else self._likelihood_scores(coords, points)
        if scores is None:
            perturbed = (
                PairEquations(self.marginal, self.design, point) for point in points
            )
            scores = np.array([equations.totals(coords).score for equations in perturbed])
        return (scores[: len(steps)] - scores[len(steps) :]).T / (2 * _STEP)

    def _likelihood_scores(
        self, coords: FloatArray, points: FloatArray
    ) -> FloatArray | None:
        """Return the score at each of several regressions, from the observed cells alone.

        This needs one odds ratio for all cuts. Return None if an observed cell is near 0.
        """
        scores = np.zeros((len(points), len(coords)))
        for index, batch in enumerate(self.batches):
            rows, (first, second) = batch.rows, pairs_of(len(batch.rows))
            codes = self.marginal.regression.codes[rows]
            log_odds = self.design.log_odds(coords, rows)
            covariates = self.design.of(rows) * np.expand_dims(self._weights(rows), -1)
            for score, point in zip(scores, points, strict=True):
                cuts, observed = around(self.marginal.marginal(index, point).cells, codes)
                margins = cuts.take(first, axis=2), cuts.take(second, axis=2)
                covariance, slope = (
                    v[1, 1] - v[1, 0] - v[0, 1] + v[0, 0]
                    for v in cut_covariances(*margins, log_odds)
                )
                independent = observed[first] * observed[second]
                if (independent + covariance < _CLEAR_RATIO * independent).any():
                    return None
                score += np.tensordot(slope / (independent + covariance), covariates)
        return scores


@dataclass(frozen=True)
class JointSolution:
    """The regression's solution, and the association's ``params`` and ``covariance``.

    ``n_negative`` counts the pairs whose joint table has a negative cell.
    """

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
    design_scores: Callable[[FloatArray], FloatArray],
) -> JointSolution:
    """Solve for the odds ratios and the regression in turn, until neither moves.

    ``design_scores`` takes the clusters' influence to rows whose squares are its variance.
    """
    params = np.zeros(design.covariates.shape[1] + design.cuts.shape[2])
    # With effects of the cuts the equations have kinks, which a rough start can end in.
    tolerance = 0.0 if design.cuts.size else _FIRST_TOLERANCE
    coords, history = start, None
    equations = marginal.with_joint(PlackettJoint(design, params))
    for rounds_left in reversed(range(max(maxiter, 1))):
        tolerance = max(tolerance, ctol) if rounds_left else ctol
        association = solve(PairEquations(equations, design, coords), params, 50, tolerance)
        params = association.coords
        equations = equations.with_joint(PlackettJoint(design, params))
        latest = solve(equations, coords, min(maxiter, 20), tolerance)
        largest_step = max([*association.step_sizes, *latest.step_sizes], default=np.inf)
        tolerance = min(_NEXT_TOLERANCE * largest_step, tolerance / 2)
        coords, history = latest.coords, Solution.continued(history, latest)
        history.converged = (
            largest_step < ctol and association.converged and latest.converged
        )
        if history.converged or not association.converged or latest.at_boundary:
            break
    assert history is not None
    return JointSolution(
        equations,
        history,
        params,
        *_covariance(equations, design, history, params, design_scores),
    )


def _covariance(
    equations: MultinomialEquations,
    design: PairDesign,
    solution: Solution,
    params: FloatArray,
    design_scores: Callable[[FloatArray], FloatArray],
) -> tuple[FloatArray, int]:
    """Return the association's sandwich, and the number of tables with a negative cell.

    Both sets of equations are stacked, which allows for the estimated regression.
    """
    coords = solution.coords
    pairs = PairEquations(equations, design, coords)
    parts = pairs.map(Totals.with_scores, params)
    totals = sum((part for part, _ in parts[1:]), parts[0][0])
    if not solution.converged:
        return np.full(totals.information.shape, np.nan), totals.n_shrunk
    regression_scores = equations.scores(solution.point.coords)
    pair_scores = equations.by_cluster([s for _, s in parts])
    sensitivity = pairs.sensitivity(params)
    steps = np.linalg.solve(solution.point.totals.information, regression_scores.T)
    influence = np.linalg.solve(totals.information, pair_scores.T + sensitivity @ steps)
    influence = design_scores(influence.T.astype(float)).T
    effective_df = find_effective_df(pairs, params, totals)
    return effective_df.masked(
        influence @ influence.T, np.eye(len(params))
    ), totals.n_shrunk
