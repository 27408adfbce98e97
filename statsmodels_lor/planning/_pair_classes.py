"""The responses of a planned cluster in classes of alike ones, and their pairs.

Responses are alike if they have the same covariates, and the same relations to each class.
The estimating equations then weight them equally, so that only each class's sum matters. A
stepped wedge of any size has one class for each period.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.association.shift_correlations import exactly_shared, shared_cells
from .._typing import BoolArray, FloatArray, IntArray
from ._dependence import Dependence

# Limits on the classes of a cluster, and on its lengths times the square of that.
_MOST_CLASSES, _MOST_PAIRS = 1000, 4_000_000
_MOST_LENGTHS = 150


def lengths_of(sizes: IntArray, dropout: Any) -> tuple[IntArray, FloatArray]:
    """The numbers of responses that clusters end with, and their shares.

    Each of the planned ``sizes`` is equally likely.
    """
    most, lost = int(sizes.max()), np.array(dropout, dtype=float)
    if most == 1 and lost.ndim == 0 and lost:
        raise ValueError(
            "dropout is the chance of leaving after the first response, and there is only "
            f"one. For the share that gives none, pass dropout=[{float(lost):g}]."
        )
    valid = ((lost >= 0) & (lost < 1)).all()
    if valid and lost.ndim == 0:
        lost = 1 - (1 - lost) ** np.arange(most)
    if not valid or lost.shape != (most,) or (np.diff(lost) < 0).any():
        raise ValueError(
            "dropout must be the chance of leaving before each further response, or the "
            f"{most} shares that have left by each response, which cannot fall. Both are "
            "at least 0 and under 1."
        )
    planned = 1 - np.cumsum(np.bincount(sizes))[:most] / len(sizes)
    shares = -np.diff(planned * (1 - lost), prepend=1, append=0)
    lengths = np.flatnonzero(shares > 1e-14)
    return lengths, shares[lengths]


class PairClasses(NamedTuple):
    """Sorts of ordered pairs of responses, by their two classes and their association.

    ``shared`` (levels, sorts) are the groups that the analysis sees them share, and
    ``counts`` (patterns, sorts) how many such pairs a cluster has.
    """

    first: IntArray
    second: IntArray
    values: FloatArray
    shared: BoolArray
    counts: FloatArray


class ClusterType(NamedTuple):
    """Clusters with the same (g, q) covariates in their classes of responses.

    They come in patterns, each with its ``counts`` (patterns, g) of responses by class
    and its share of all the clusters.
    """

    exog: FloatArray
    counts: FloatArray
    shares: FloatArray
    pairs: PairClasses


def _numbered(*columns: FloatArray | IntArray) -> IntArray:
    """Number the distinct rows of some columns."""
    frame = pd.DataFrame(np.column_stack(columns))
    return np.asarray(frame.groupby(list(frame), sort=False).ngroup())


def _refined(classes: IntArray, relations: Callable[[FloatArray], FloatArray]) -> IntArray:
    """Split classes until their members have the same relations to all the classes.

    Each class gets a large whole number, so that sums of those tell sets of classes apart.
    """
    rng = np.random.default_rng(0)
    while True:
        marks = rng.integers(1, 2**19, (len(classes), 2)).astype(float)[classes]
        finer = _numbered(classes, relations(marks))
        if finer.max() == classes.max():
            return finer
        classes = finer


def _check_size(n_classes: int, n_lengths: int) -> None:
    if n_classes > _MOST_CLASSES or n_lengths * n_classes**2 > _MOST_PAIRS:
        raise _too_many(n_classes, n_lengths)


def _too_many(n_classes: int, n_lengths: int) -> ValueError:
    return ValueError(
        f"A cluster has {n_classes:,} kinds of response, and ends at {n_lengths:,} "
        "length(s), which is too many. Leave out dropout= and plan the sizes that remain, "
        "or round the covariates and correlations to fewer values."
    )


def _by_position(exog: FloatArray, lengths: IntArray, dependence: Dependence) -> Any:
    """A class for each response or, if all pairs are alike, for each distinct row."""
    alike = dependence.values.size == 1
    classes = _numbered(exog) if alike else np.arange(len(exog))
    size = int(classes.max()) + 1
    _check_size(size, len(lengths))
    counts = np.array(
        [np.searchsorted(np.flatnonzero(classes == g), lengths) for g in range(size)]
    )
    first, second = np.indices((size, size)).reshape(2, -1)
    pairs = 1.0 * (counts[first] * (counts[second] - (first == second)[:, None])).T
    values, shared = dependence.between(*((0 * first,) * 2 if alike else (first, second)))
    return classes, 1.0 * counts.T, PairClasses(first, second, values, shared, pairs)


def _by_matrix(exog: FloatArray, dependence: Dependence) -> tuple[IntArray, PairClasses]:
    size = len(exog)
    sorts, values = pd.factorize(dependence.values[:size, :size].round(12).ravel())
    sorts = sorts.reshape(size, size)
    marks = np.random.default_rng(1).integers(1, 2**19, len(values)).astype(float)[sorts]
    np.fill_diagonal(marks, 0)
    classes = _refined(_numbered(exog), lambda own: marks @ own)
    count = int(classes.max()) + 1
    _check_size(count, 1)
    keys = (classes[:, None] * count + classes) * len(values) + sorts
    keys, counts = np.unique(keys[~np.eye(size, dtype=bool)], return_counts=True)
    first, second, sort = np.unravel_index(keys, (count, count, len(values)))
    shared = np.ones((1, len(keys)), dtype=bool)
    return classes, PairClasses(
        first, second, values[sort], shared, counts[None].astype(float)
    )


def _by_groups(exog: FloatArray, dependence: Dependence) -> tuple[IntArray, PairClasses]:
    cells = shared_cells(dependence.groups[:, : len(exog)])

    def relations(marks: FloatArray) -> FloatArray:
        return np.column_stack([np.bincount(c, m)[c] for c in cells for m in marks.T])

    classes = _refined(_numbered(exog), relations)
    _check_size(int(classes.max()) + 1, 1)
    members = [sparse.csr_matrix((np.ones(len(exog)), (c, classes))) for c in cells]
    at_least = np.array([(m.T @ m).toarray() for m in members])
    patterns, counts = exactly_shared(at_least - np.diag(np.bincount(classes)))
    pattern, first, second = np.nonzero(counts)
    shared = patterns[:, pattern]
    pairs = counts[pattern, first, second][None]
    return classes, PairClasses(first, second, dependence.values @ shared, shared, pairs)


def kinds_of(
    exog: FloatArray, lengths: IntArray, shares: FloatArray, dependence: Dependence
) -> list[ClusterType]:
    """From the (m, q) covariates of a whole cluster, and the lengths at which it ends."""

    def rows(classes: IntArray) -> FloatArray:
        return exog[np.unique(classes, return_index=True)[1]]

    many = len(lengths) > 1 and len(exog) <= _MOST_LENGTHS
    if dependence.values.size == 1 or dependence.times is not None or many:
        classes, counts, pairs = _by_position(exog, lengths, dependence)
        return [ClusterType(rows(classes), counts, shares, pairs)]
    if len(lengths) > _MOST_LENGTHS:
        raise _too_many(len(exog), len(lengths))
    kinds = []
    for length, share in zip(lengths, shares, strict=True):
        if length:
            split = _by_matrix if dependence.values.ndim == 2 else _by_groups
            classes, pairs = split(exog[:length], dependence)
            counts = np.bincount(classes)[None].astype(float)
            kinds.append(ClusterType(rows(classes), counts, np.array([share]), pairs))
    return kinds
