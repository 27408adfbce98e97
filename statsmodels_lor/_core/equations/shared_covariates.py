"""Clusters with the same covariates and times, which share their D and V.

A cluster's score is a sum with one term for each response. So the terms of every possible
response are found once for each pattern of covariates, and each cluster looks up its own.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import sparse

from ..._typing import FloatArray, IntArray
from ..clusters import Batch, Clusters
from ..marginal.coding import ResponseCoding
from ..stacks import gram
from .blocks import Block, InvalidMean, Totals


class Patterns:
    """The ``batches`` have the first cluster of each pattern, and count all as its copies.

    A table has an entry for each response that is possible in those, batch after batch.
    """

    def __init__(
        self,
        clusters: Clusters,
        pattern: IntArray,
        firsts: IntArray,
        codes: IntArray,
        n_categories: int,
    ) -> None:
        """From each cluster's ``pattern``, and the first cluster of each."""
        self.clusters, copies = (
            clusters,
            np.bincount(pattern, clusters.copies).astype(float),
        )
        self.batches = [
            replace(batch, copies=copies[pattern[batch.clusters]])
            for batch in clusters.batches(
                lambda size: (2 * size * n_categories) ** 2, firsts
            )
        ]
        #: For each row, where its possible responses begin in a table.
        starts, length = np.empty(len(codes), dtype=np.intp), 0
        for batch in self.batches:
            starts[batch.rows] = length + np.arange(batch.rows.size).reshape(
                batch.rows.shape
            )
            length += batch.rows.size
        ends = np.r_[0, np.cumsum(clusters.sizes)]
        moves = np.repeat(ends[firsts[pattern]] - ends[:-1], clusters.sizes)
        twins = clusters.order[np.arange(len(codes)) + moves]
        entries = starts[twins] * n_categories + codes[clusters.order]
        self._responses = sparse.csr_matrix(
            (np.ones(len(codes)), entries, ends), (clusters.count, length * n_categories)
        )
        #: Each row's entry in a table, and how many responses each entry has.
        self.entries = np.empty_like(entries)
        self.entries[clusters.order] = entries
        self._counts = np.bincount(self.entries, clusters.row_copies, length * n_categories)

    @staticmethod
    def lookup(parts: Iterable[FloatArray]) -> FloatArray:
        """The (entries, k) table of each batch's (k, J, m, n) values."""
        return np.vstack(
            [part.transpose(2, 3, 1, 0).reshape(-1, len(part)) for part in parts]
        )

    def totals(
        self,
        blocks: list[Block],
        cells: list[FloatArray],
        weights: FloatArray | None,
        least: float,
    ) -> tuple[Totals, FloatArray]:
        """Those of all the clusters and their (clusters, p) scores, from the patterns' own.

        ``cells`` are their (J, m, n) probabilities, of which ``least`` is as good as zero.
        """
        table = self.lookup(
            _terms(*own, weights) for own in zip(blocks, cells, strict=True)
        )
        if (table[self._counts > 0, -1] <= least).any():
            raise InvalidMean
        first, *rest = (Totals.with_scores(block)[0] for block in blocks)
        own, scores = sum(rest, first), self._responses @ table[:, :-2]
        return replace(
            own,
            score=self._counts @ table[:, :-2],
            meat=gram(np.ascontiguousarray(self.clusters.sqrt_weighted(scores).T)[:, None]),
            loglike=None if own.loglike is None else float(self._counts @ table[:, -2]),
        ), scores


def _terms(block: Block, cells: FloatArray, weights: FloatArray | None) -> FloatArray:
    """Each response's terms of the score and the log likelihood, and its probability."""
    (size, count), own = block.batch.rows.shape, _weights_of(block.batch, weights)
    coded = ResponseCoding.at(cells).apply(np.eye(len(cells))[..., None, None] + 0 * cells)
    weighted = block.weighted[:-1].reshape(-1, size, len(coded), count)
    scores = np.einsum("pmkn,kjmn->pjmn", weighted, coded) * np.sqrt(own)
    return np.concatenate([scores, [own * np.log(cells), cells]])


def _weights_of(batch: Batch, weights: FloatArray | None) -> FloatArray:
    return np.ones(batch.rows.shape) if weights is None else weights[batch.rows]
