"""Sampling units that each hold several clusters, and their strata."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._typing import FloatArray, IntArray
from ..clusters import Batch, Clusters
from ..equations.blocks import Block, Equations, Totals
from ..stacks import group_sums, mix, square_root
from .leverage import inverse_root


@dataclass
class _UnitBlock(Block):
    """A block of sampling units: roots of their information as D, and given scores."""

    unit_scores: FloatArray = field(kw_only=True)

    def scores(self) -> FloatArray:
        return self.unit_scores


class _UnitEquations(Equations):
    """Equations with one block, whose "clusters" are the sampling units.

    They ignore any coordinates but those they were made at, and serve only for leverages.
    """

    def __init__(self, equations: Equations, coords: FloatArray, unit: IntArray) -> None:
        self._equations, self._coords, self._unit = equations.compact(), coords, unit
        numbers = np.arange(unit.max() + 1)
        self.clusters, self.coordinates = (
            Clusters(numbers, 0 * numbers),
            equations.coordinates,
        )
        self.batches, self.threads = [Batch(numbers, numbers[None])], 1
        self._block: Block | None = None

    def _roots(self, weights: FloatArray | None) -> FloatArray:
        """Return (p, p, units) roots of each unit's information, with row weights."""
        size = self.coordinates.basis.shape[1]
        total = np.zeros((self.clusters.count, size, size))
        for index, batch in enumerate(self._equations.batches):
            order = np.argsort(self._unit[batch.clusters], kind="stable")
            rows = self._equations.block(index, self._coords).derivatives(weights).T[order]
            units, starts = np.unique(self._unit[batch.clusters[order]], return_index=True)
            for unit, unit_rows in zip(units, np.split(rows, starts[1:]), strict=True):
                flat = unit_rows.reshape(-1, size)
                total[unit] += flat.T @ flat
        return square_root(total).transpose(1, 2, 0)

    @property
    def sampling_weights(self) -> FloatArray | None:
        return self._equations.sampling_weights

    @cached_property
    def _score_roots(self) -> FloatArray:
        """The (p, p, units) square roots of the model variance of each unit's score."""
        return self._roots(self.sampling_weights)

    def score_rows(self, block: Block) -> FloatArray:
        return self._score_roots

    def block(self, index: int, coords: FloatArray, accuracy: float = 0.0) -> Block:
        """Return the one block of all the units, whatever the arguments."""
        if self._block is None:
            roots = self._roots(None)
            system, count = np.concatenate([roots, 0 * roots[:1]]), self.clusters.count
            scores = group_sums(self._equations.scores(self._coords), self._unit, count)
            self._block = _UnitBlock(self.batches[0], system, unit_scores=scores.T)
        return self._block

    def step_size(self, step: FloatArray) -> float:
        return self._equations.step_size(step)

    def locate(self, params: FloatArray) -> FloatArray:
        return self._equations.locate(params)


def over_units(
    equations: Equations, coords: FloatArray, totals: Totals, unit: IntArray
) -> tuple[Equations, Totals]:
    """Return equations and totals in which each sampling ``unit`` is one cluster.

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


class Strata(NamedTuple):
    """Each sampling unit's stratum, and what multiplies each stratum's sum of squares.

    The equations have a cluster for each of the units that are ``used``. The others have no
    rows in the fit, and totals of zero.
    """

    of_unit: IntArray
    factors: FloatArray
    used: IntArray

    @property
    def counts(self) -> IntArray:
        """The number of sampling units in each stratum."""
        return np.bincount(self.of_unit)

    def of_all(self, values: FloatArray) -> FloatArray:
        """Expand (used, ...) values to all sampling units, with zeros for the unused."""
        expanded = np.zeros((len(self.of_unit), *values.shape[1:]))
        expanded[self.used] = values
        return expanded

    def centred(self, totals: FloatArray) -> FloatArray:
        """Centre (units, k) totals by stratum, scaled so their squares sum to the variance.

        That is the design variance of their sum. A unit that is alone in its stratum is
        measured from the mean of all units.
        """
        counts = self.counts[:, None]
        means = group_sums(totals, self.of_unit, len(counts)) / counts
        means = np.where(counts > 1, means, totals.mean(axis=0))
        roots = np.sqrt(self.factors[self.of_unit, None])
        return np.asarray((totals - means[self.of_unit]) * roots)
