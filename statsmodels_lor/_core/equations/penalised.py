"""Estimating equations with the SCAD penalty, as ``GEE.fit_regularized`` defines it."""

from typing import NamedTuple

import numpy as np

from ..._typing import FloatArray
from .blocks import Equations, InvalidMean, Totals

# A coefficient leaves zero only by a factor in each step, so early steps are small.
_LEAST_STEPS = 21
_LONGEST_STEP = 5.0
_HALVINGS = 30


class Scad(NamedTuple):
    """The SCAD penalty's weight and shape. ``eps`` keeps `ridge` finite at zero."""

    weight: float
    shape: float
    eps: float

    def ridge(self, params: FloatArray) -> FloatArray:
        """Return ``penalty'(|b|) / (eps + |b|)`` for each parameter b."""
        size = np.abs(params)
        tapered = np.maximum(self.shape * self.weight - size, 0) / (self.shape - 1)
        return np.asarray(np.minimum(self.weight, tapered) / (self.eps + size))


class Penalised(NamedTuple):
    """The iterates, the totals at the last, and the penalised information there."""

    iterates: list[FloatArray]
    totals: Totals
    information: FloatArray
    converged: bool


def solve_penalised(
    equations: Equations, params: FloatArray, penalty: Scad, maxiter: int, ctol: float
) -> Penalised:
    """Solve by scoring steps, each with a local quadratic approximation to the penalty."""
    basis, count = equations.coordinates.basis, equations.clusters.count
    totals, iterates = equations.totals(equations.locate(params)), [params]
    while True:
        ridge = count * penalty.ridge(params)
        information = totals.information + basis.T * ridge @ basis
        score = totals.score - basis.T @ (ridge * params)
        step = np.linalg.solve(information, score).astype(float)
        converged = len(iterates) > _LEAST_STEPS and np.linalg.norm(basis @ step) < ctol
        if converged or len(iterates) > maxiter:
            return Penalised(iterates, totals, information, bool(converged))
        step /= max(equations.step_size(step) / _LONGEST_STEP, 1)
        for _ in range(_HALVINGS):
            try:
                totals = equations.totals(equations.locate(params + basis @ step))
                break
            except InvalidMean:
                step /= 2
        else:
            return Penalised(iterates, totals, information, False)
        params = params + basis @ step
        iterates.append(params)
