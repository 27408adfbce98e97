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
    """Clusters grouped by their pattern of covariates, so that D and V are found once.

    ``batches`` hold the first cluster of each pattern, with the others as its copies. A
    `lookup` has an entry for each category of each row in them, batch after batch.
    """

    def __init__(
        self,
        clusters: Clusters,
        pattern: IntArray,
        firsts: IntArray,
        codes: IntArray,
        n_categories: int,
    ) -> None:
        """Index the rows, given each cluster's pattern and each pattern's first cluster."""
        self.clusters = clusters
        copies = np.bincount(pattern, clusters.copies).astype(float)
        self.batches = [
            replace(batch, copies=copies[pattern[batch.clusters]])
            for batch in clusters.batches(
                lambda size: (2 * size * n_categories) ** 2, firsts
            )
        ]
        # Number the rows of the batches in the order that a lookup has them.
        starts, length = np.empty(len(codes), dtype=np.intp), 0
        for batch in self.batches:
            starts[batch.rows] = length + np.arange(batch.rows.size).reshape(
                batch.rows.shape
            )
            length += batch.rows.size
        # Match each row to the one at the same position in its pattern's first cluster.
        ends = np.r_[0, np.cumsum(clusters.sizes)]
        moves = np.repeat(ends[firsts[pattern]] - ends[:-1], clusters.sizes)
        matches = clusters.order[np.arange(len(codes)) + moves]
        entries = starts[matches] * n_categories + codes[clusters.order]
        self._responses = sparse.csr_matrix(
            (np.ones(len(codes)), entries, ends), (clusters.count, length * n_categories)
        )
        #: Each row's entry in a lookup, and how many responses each entry has.
        self.entries = np.empty_like(entries)
        self.entries[clusters.order] = entries
        self._counts = np.bincount(self.entries, clusters.row_copies, length * n_categories)

    @staticmethod
    def lookup(parts: Iterable[FloatArray]) -> FloatArray:
        """Stack each batch's (k, J, m, n) values into one (entries, k) lookup."""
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
        """Return the totals and (clusters, p) scores of all clusters, from the patterns.

        ``blocks`` and (J, m, n) probabilities ``cells`` are those of ``batches``. Raise
        `InvalidMean` if an observed response has a probability of ``least`` or less.
        """
        terms = self.lookup(
            _terms(*pair, weights) for pair in zip(blocks, cells, strict=True)
        )
        if (terms[self._counts > 0, -1] <= least).any():
            raise InvalidMean
        first, *rest = (Totals.with_scores(block)[0] for block in blocks)
        totals = sum(rest, first)
        scores = self._responses @ terms[:, :-2]
        return replace(
            totals,
            score=self._counts @ terms[:, :-2],
            meat=gram(np.ascontiguousarray(self.clusters.sqrt_weighted(scores).T)[:, None]),
            loglike=None if totals.loglike is None else float(self._counts @ terms[:, -2]),
        ), scores


def _terms(block: Block, cells: FloatArray, weights: FloatArray | None) -> FloatArray:
    """Return (p + 2, J, m, n): each possible response's score, loglike and probability."""
    size, count = block.batch.rows.shape
    row_weights = _weights_of(block.batch, weights)
    coded = ResponseCoding.at(cells).apply(np.eye(len(cells))[..., None, None] + 0 * cells)
    weighted = block.weighted[:-1].reshape(-1, size, len(coded), count)
    scores = np.einsum("pmkn,kjmn->pjmn", weighted, coded) * np.sqrt(row_weights)
    return np.concatenate([scores, [row_weights * np.log(cells), cells]])


def _weights_of(batch: Batch, weights: FloatArray | None) -> FloatArray:
    """Return the (m, n) weights of a batch's rows, or ones without weights."""
    return np.ones(batch.rows.shape) if weights is None else weights[batch.rows]
