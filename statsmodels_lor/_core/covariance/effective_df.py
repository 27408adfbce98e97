"""How many clusters stand behind each robust standard error.

A cluster is *lone* if it alone decides some direction of the parameters. A contrast that
depends on such a direction is *lost*: no sandwich can estimate its variance. The notation
is that of the modules ``leverage`` and ``satterthwaite``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._typing import BoolArray, FloatArray, IntArray
from ..equations.blocks import Block, Equations, Totals
from ..stacks import gram, mix, row_space, square_root
from .leverage import ALONE, Leverages, inverse_root, series
from .satterthwaite import (
    degrees,
    signs_of,
    square_terms,
    sum_of_squares,
    total_variance,
    weighted_terms,
)

#: Degrees of freedom are computed only as far as it takes to show that they exceed this.
ENOUGH_DF = 29.5
# A contrast is lost when lone clusters hold this share of its model-based variance.
_LOST_SHARE = 0.05
# Exact degrees of freedom are found for at most this many contrasts, divided by p^2.
_MOST_NUMBERS = 2_000_000
# A cluster is heavy if the trace of its G is over this. Lighter ones add next to nothing
# to the noise in a variance on under ten degrees of freedom.
_HEAVY = 0.02
# The most products of numbers that `HeavyClusters.df` spends, which is about a second.
_MOST_WORK = 500_000_000
# Under this trace of every G, a series corrects a few contrasts faster than eigenvectors.
_SERIES_SHARE = 0.25


@dataclass(frozen=True)
class HeavyClusters:
    """The clusters that can leave some contrast with few degrees of freedom.

    ``shares`` are their (n, r, r) matrices G, for contrasts multiplied by the (p, r)
    ``root``. Under sampling weights, ``variances`` are their P, and ``total`` is the sum of
    every cluster's P.
    """

    root: FloatArray
    shares: FloatArray
    copies: FloatArray
    variances: FloatArray | None
    total: FloatArray | None

    def df(self, contrasts: FloatArray) -> FloatArray:
        """Return Satterthwaite's df of (c, p) contrasts, if it is small.

        It is infinite for a contrast that is zero, and for all if they are very many.
        """
        df, c = np.full(len(contrasts), np.inf), np.nan_to_num(contrasts @ self.root).T
        if not 0 < len(contrasts) * self.shares.size <= _MOST_WORK:
            return df
        rows, score_roots = (
            None if stack is None else square_root(stack).transpose(1, 2, 0)
            for stack in (self.shares, self.variances)
        )
        assert rows is not None
        leverages = Leverages.of(rows)
        heavy = self.shares if self.variances is None else self.variances
        light = np.eye(len(c)) if self.total is None else self.total
        light = light - np.tensordot(self.copies, heavy, 1)
        lengths = np.linalg.norm(c, axis=0)
        wanted = np.flatnonzero(lengths > 0)
        size = max(_MOST_NUMBERS // (len(c) * max(len(c), len(heavy))), 1)
        for start in range(0, len(wanted), size):
            part = wanted[start : start + size]
            unit = c[:, part] / lengths[part]
            trace, *squares = _satterthwaite_sums(
                *leverages.corrected_in_full(unit), self.copies, score_roots, self.total
            )
            trace += np.einsum("pc,pq,qc->c", unit, light, unit)
            df[part] = degrees(trace, sum_of_squares(*squares))
        return df


@dataclass(frozen=True)
class EffectiveDF:
    """The degrees of freedom of the parameters, and the directions of lone clusters.

    ``df`` is Satterthwaite's where it is under `ENOUGH_DF`, and otherwise a lower bound.
    ``root`` is a (p, p) root of the inverse information in solver coordinates, whose
    first columns are the directions that the ``lone`` clusters decide, one for each.
    ``df`` is None if a bound shows that all are ample, or if the information is singular.
    """

    df: FloatArray | None = None
    root: FloatArray | None = None
    lone: IntArray = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    #: What gives the df of other contrasts. It reveals covariates, so it is never saved.
    heavy: tuple[HeavyClusters, ...] = ()

    def state(self) -> dict[str, Any]:
        """Return the fields that are saved."""
        return {"df": self.df, "root": self.root, "lone": self.lone}

    def loses(self, contrasts: FloatArray) -> BoolArray:
        """Flag the (..., p) contrasts in solver coordinates that rest on lone clusters."""
        if self.root is None:
            return np.zeros(contrasts.shape[:-1], dtype=bool)
        squares = (contrasts @ self.root) ** 2
        unseen = squares[..., : len(self.lone)].sum(axis=-1)
        return np.asarray(unseen > _LOST_SHARE * squares.sum(axis=-1))

    def loses_any(self, contrasts: FloatArray) -> bool:
        """Return whether any combination of (q, p) contrasts rests on lone clusters."""
        if self.root is None:
            return False
        unseen = row_space(contrasts @ self.root)[:, : len(self.lone)]
        return bool(unseen.size and np.linalg.norm(unseen, 2) ** 2 > _LOST_SHARE)

    def lifted(self, embedding: FloatArray, information: FloatArray) -> "EffectiveDF":
        """Convert from `Equations.reduced` to the full equations with this information."""
        heavy = tuple(replace(way, root=embedding @ way.root) for way in self.heavy)
        if self.root is None:
            return replace(self, heavy=heavy)
        root = inverse_root(information)
        alone = root.T @ information @ embedding @ self.root[:, : len(self.lone)]
        rotation = np.linalg.qr(alone, mode="complete")[0]
        return EffectiveDF(self.df, root @ rotation, self.lone, heavy)

    def with_crossed(self, other: "EffectiveDF", information: FloatArray) -> "EffectiveDF":
        """Return the lesser df of two clusterings, and the lone clusters of both."""
        both = self, other
        known = [way.df for way in both if way.df is not None]
        df, heavy = np.min(known, axis=0) if known else None, self.heavy + other.heavy
        alone = [way.root[:, : len(way.lone)] for way in both if way.root is not None]
        if not alone:
            return EffectiveDF(df, heavy=heavy)
        directions = row_space(np.hstack(alone).T).T
        lone = np.r_[self.lone, other.lone][: directions.shape[1]]
        united = EffectiveDF(df, directions, lone, heavy)
        return united.lifted(np.eye(len(information)), information)

    def masked(self, covariance: FloatArray, contrasts: FloatArray) -> FloatArray:
        """Put NaN in the covariance of (q, p) contrasts that rest on lone clusters."""
        lost = self.loses(contrasts)
        return np.where(lost | lost[:, None], np.nan, covariance)


def _squares(rows: FloatArray) -> FloatArray:
    """Return the (p, n) sums of squares of a (p, d, n) array over its middle axis."""
    return np.asarray(np.einsum("pdn,pdn->pn", rows, rows))


def _products(rows: FloatArray) -> FloatArray:
    """Return each cluster's ``A A'`` as (n, p, p), given the (p, d, n) stack of A."""
    stacked = np.ascontiguousarray(rows.transpose(2, 0, 1))
    return np.asarray(stacked @ stacked.swapaxes(1, 2))


def _corrected(rows: FloatArray, contrasts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return `Leverages.corrected_in_full` for a (p, d, n) stack of A, the faster way."""
    small = max(contrasts.shape[1], len(rows) / 2) <= rows.shape[1]
    if not (small and (coefficients := series(rows, 0.5, _SERIES_SHARE))):
        return Leverages.of(rows).corrected_in_full(contrasts)
    shares, h = _products(rows), np.zeros((rows.shape[2], *contrasts.shape))
    for coefficient in reversed(coefficients):
        s = h + coefficient * contrasts
        h = shares @ s
    return s, h


def _satterthwaite_sums(
    s: FloatArray,
    h: FloatArray,
    copies: FloatArray | float,
    score_roots: FloatArray | None,
    total: FloatArray | None,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return some clusters' terms of ``tr(Q)``, and their two sums for ``sum(Q^2)``.

    s and h are (n, p, c). The last two arguments are those of `weighted_terms`, or None
    without sampling weights.
    """
    if total is None or score_roots is None:
        d, trace = (s * h).sum(axis=1).T, (((s - h) * h).T * copies).sum(axis=(1, 2))
        return trace, *square_terms(d, h.T * np.sqrt(copies), None, copies)
    variance_s, h = weighted_terms(s, h, score_roots, total)
    d, signs = (s * variance_s).sum(axis=1).T, signs_of(h.shape[1], len(total))
    h = h.T * np.sqrt(copies)
    trace = (d * copies).sum(axis=1) - np.einsum("cpn,p->c", h**2, signs)
    return trace, *square_terms(d, h, signs, copies)


def _satterthwaite(
    equations: Equations,
    coords: FloatArray,
    weights: FloatArray | None,
    root: FloatArray,
    total: FloatArray | None,
    contrasts: FloatArray,
) -> FloatArray:
    """Return Satterthwaite's df of (p, c) contrasts ``R'c``, one batch at a time."""

    def sums(block: Block) -> tuple[FloatArray, FloatArray, FloatArray]:
        s, h = _corrected(mix(root.T, block.derivatives(weights)), contrasts)
        copies = 1.0 if block.batch.copies is None else block.batch.copies
        score_roots = None if total is None else mix(root.T, equations.score_rows(block))
        return _satterthwaite_sums(s, h, copies, score_roots, total)

    parts = zip(*equations.map(sums, coords), strict=True)
    trace, squares, outer = (np.sum(part, axis=0) for part in parts)
    return degrees(trace, sum_of_squares(squares, outer))


def find_effective_df(
    equations: Equations,
    coords: FloatArray,
    totals: Totals,
    weights: FloatArray | None = None,
    bases: Sequence[list[int]] = (),
) -> EffectiveDF:
    """Find the parameters' degrees of freedom, and the lone clusters, at a solution.

    ``weights`` say how far each row was observed. The parameters in each of ``bases``, such
    as a spline's, mean nothing one by one. They all get the degrees of freedom of their
    best-determined combination.
    """
    information = totals.information
    if weights is not None:
        parts = equations.map(lambda block: gram(block.derivatives(weights)), coords)
        information = np.sum(parts, axis=0)
    values = np.linalg.eigvalsh(information)
    # No contrast has fewer than (1 - g) / g degrees of freedom, if every G_i is below g.
    # Sampling weights lower that bound by no more than their range.
    uneven = equations.sampling_weights
    heaviest = totals.heaviest * (1 if uneven is None else uneven.max() / uneven.min())
    if not values[0] > 0 or (weights is None and values[0] > (ENOUGH_DF + 1) * heaviest):
        return EffectiveDF()
    root = inverse_root(information)
    contrasts = (equations.coordinates.basis @ root).T
    for members in bases:
        directions, lengths, _ = np.linalg.svd(contrasts[:, members], full_matrices=False)
        contrasts[:, members] = directions[:, [np.sum(lengths > 1e-10 * lengths[0]) - 1]]
    contrasts /= np.linalg.norm(contrasts, axis=0) + 1e-300
    total = None if uneven is None else total_variance(equations, coords, root)
    # The traces sum to p, so this also limits the size of the heavy clusters' matrices.
    least_heavy = max(_HEAVY, len(root) ** 3 / (2 * _MOST_NUMBERS))

    def bounds(block: Block) -> tuple[FloatArray, FloatArray, IntArray, list[FloatArray]]:
        """Return a block's bounds on ``sum(Q^2)``, and its lone and heavy clusters."""
        rows = mix(root.T, block.derivatives(weights))
        share = _squares(mix(contrasts.T, rows))  # (c, n)
        leverage = _squares(rows).sum(axis=0)
        d = share / (1 - np.minimum(leverage, 0.5))
        dominant, is_heavy = np.flatnonzero(leverage > 0.5), leverage > least_heavy
        directions, clusters = np.zeros((0, len(root))), dominant
        if dominant.size:
            leverages = Leverages.of(rows[..., dominant])
            d[:, dominant] = np.multiply(*leverages.corrected(contrasts)).sum(axis=1).T
            alone = leverages.values >= ALONE
            directions = leverages.vectors[alone]
            clusters = block.batch.clusters[dominant[np.nonzero(alone)[0]]]
        copies = block.batch.counted(np.ones(len(leverage)))
        variance, heavy = share, [copies[is_heavy], _products(rows[..., is_heavy])]
        if uneven is not None:
            score_rows = equations.score_rows(block)
            variance = _squares(mix((root @ contrasts).T, score_rows))
            d = d * variance / (share + 1e-300)
            heavy.append(root.T @ _products(score_rows[..., is_heavy]) @ root)
        sums = block.batch.counted(np.array([d**2, d * variance, variance])).sum(axis=2)
        return sums, directions, clusters, heavy

    sums, alone, clusters, stacks = zip(*equations.map(bounds, coords), strict=True)
    copies, shares, *variances = map(np.concatenate, zip(*stacks, strict=True))
    heavy = (HeavyClusters(root, shares, copies, next(iter(variances), None), total),)
    *squares, variance = np.sum(sums, axis=0)
    lower_bound, rough = np.maximum(variance**2, 1e-150) / np.maximum(squares, 1e-300)
    df = np.where(lower_bound < ENOUGH_DF, rough, lower_bound)
    # The rough value is exact in balanced designs. It stands where more costs too much.
    doubtful = np.argsort(lower_bound)[: np.count_nonzero(lower_bound < ENOUGH_DF)]
    doubtful = doubtful[: max(_MOST_NUMBERS // len(root) ** 2, 1)]
    if doubtful.size:
        df[doubtful] = _satterthwaite(
            equations, coords, weights, root, total, contrasts[:, doubtful]
        )
    lone = equations.clusters.among_all(np.concatenate(clusters))
    if not lone.size:
        return EffectiveDF(df, heavy=heavy)
    rotation = np.linalg.qr(np.vstack(alone).T, mode="complete")[0]
    return EffectiveDF(df, root @ rotation, lone, heavy)
