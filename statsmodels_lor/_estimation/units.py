"""The information of sampling units that each hold several clusters."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._linalg import mix, square_root
from .._typing import FloatArray, IntArray
from .blocks import Block, Equations, Totals
from .clusters import Batch, Clusters
from .leverage import inverse_root


class _UnitEquations(Equations):
    """One block, whose "clusters" are the units, with their information and no residual.

    It stays at the point where it was made, and serves only to find the `EffectiveDF`.
    """

    def __init__(self, equations: Equations, coords: FloatArray, unit: IntArray) -> None:
        self._equations, self._coords, self._unit = equations, coords, unit
        numbers = np.arange(unit.max() + 1)
        self.clusters, self.coordinates = (
            Clusters(numbers, 0 * numbers),
            equations.coordinates,
        )
        self.batches, self.threads = [Batch(numbers, numbers[None])], 1
        self._block: Block | None = None

    def _roots(self, weights: FloatArray | None) -> FloatArray:
        """(p, p, units) roots of the information, with each row weighted."""
        size = len(self._coords)
        total = np.zeros((self.clusters.count, size, size))
        for index, batch in enumerate(self._equations.batches):
            order = np.argsort(self._unit[batch.clusters], kind="stable")
            rows = self._equations.block(index, self._coords).derivatives(weights).T[order]
            units, starts = np.unique(self._unit[batch.clusters[order]], return_index=True)
            for unit, own in zip(units, np.split(rows, starts[1:]), strict=True):
                flat = own.reshape(-1, size)
                total[unit] += flat.T @ flat
        return square_root(total).transpose(1, 2, 0)

    @property
    def sampling_weights(self) -> FloatArray | None:
        return self._equations.sampling_weights

    @cached_property
    def _score_roots(self) -> FloatArray:
        return self._roots(self.sampling_weights)

    def score_rows(self, block: Block) -> FloatArray:
        return self._score_roots

    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        if self._block is None:
            roots = self._roots(None)
            self._block = Block(self.batches[0], np.concatenate([roots, 0 * roots[:1]]))
        return self._block

    def step_size(self, step: FloatArray) -> float:
        return self._equations.step_size(step)

    def locate(self, params: FloatArray) -> FloatArray:
        return self._equations.locate(params)


def over_units(
    equations: Equations, coords: FloatArray, totals: Totals, unit: IntArray
) -> tuple[Equations, Totals]:
    """Equations and totals in which the clusters of each ``unit`` count as one.

    `find_effective_df` reads ``heaviest`` over the least eigenvalue as a bound on leverage.
    One pass gives that exactly, and spares large surveys the units' own information.
    """
    least = np.linalg.eigvalsh(totals.information)[0]
    if least > 0:
        root = inverse_root(totals.information)
        parts = equations.map(
            lambda block: np.sum(mix(root.T, block.whitened[:-1]) ** 2, axis=(0, 1)), coords
        )
        leverage = np.bincount(unit, equations.by_cluster(parts)).max()
        totals = replace(totals, heaviest=float(least * leverage))
    return _UnitEquations(equations, coords, unit), totals
