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

# The most classes of responses in a cluster.
_MOST_CLASSES = 1000
# The most that a cluster's number of lengths times the square of its classes may be.
_MOST_PAIRS = 4_000_000
# The most lengths that are put in classes one by one. Shorter clusters need no such search.
_MOST_LENGTHS = 150


def cluster_lengths(sizes: IntArray, dropout: Any) -> tuple[IntArray, FloatArray]:
    """Return the numbers of responses that clusters have after dropout, and their shares.

    Each of the planned ``sizes`` is equally likely.
    """
    most = int(sizes.max())
    lost = np.array(dropout, dtype=float)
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
    """Classes of ordered pairs of responses, by their two classes and their association.

    ``shared`` (levels, pairs) marks the groups that the analysis sees them share, and
    ``counts`` (patterns, pairs) how many such pairs a cluster has.
    """

    first: IntArray
    second: IntArray
    values: FloatArray
    shared: BoolArray
    counts: FloatArray


class ClusterType(NamedTuple):
    """Clusters with the same (g, q) covariates in their g classes of responses.

    They come in *patterns*, one for each length, with ``counts`` (patterns, g) of responses
    by class and ``shares`` of all the clusters.
    """

    exog: FloatArray
    counts: FloatArray
    shares: FloatArray
    pairs: PairClasses


def _number_rows(*columns: FloatArray | IntArray) -> IntArray:
    """Number the distinct rows of some columns."""
    frame = pd.DataFrame(np.column_stack(columns))
    return np.asarray(frame.groupby(list(frame), sort=False).ngroup())


def _refine_classes(
    classes: IntArray, relations: Callable[[FloatArray], FloatArray]
) -> IntArray:
    """Split classes until their members have the same relations to all the classes.

    Each class is marked by large whole numbers, whose sums tell sets of classes apart.
    ``relations`` sums, for each response, the marks of those related to it.
    """
    rng = np.random.default_rng(0)
    while True:
        marks = rng.integers(1, 2**19, (len(classes), 2)).astype(float)[classes]
        finer = _number_rows(classes, relations(marks))
        if finer.max() == classes.max():
            return finer
        classes = finer


def _check_size(n_classes: int, n_lengths: int) -> None:
    """Refuse a cluster with too many classes and lengths to compute."""
    if n_classes > _MOST_CLASSES or n_lengths * n_classes**2 > _MOST_PAIRS:
        raise _too_many_error(n_classes, n_lengths)


def _too_many_error(n_classes: int, n_lengths: int) -> ValueError:
    """Make the error for a cluster with too many classes or lengths."""
    return ValueError(
        f"A cluster has {n_classes:,} kinds of response, and ends at {n_lengths:,} "
        "length(s), which is too many. Leave out dropout= and plan the sizes that remain, "
        "or round the covariates and correlations to fewer values."
    )


def _classes_by_position(
    exog: FloatArray, lengths: IntArray, dependence: Dependence
) -> Any:
    """Return the responses' classes, their (lengths, g) counts, and the `PairClasses`.

    Each response is a class or, if all pairs are alike, each distinct row of covariates.
    """
    alike = dependence.values.size == 1
    classes = _number_rows(exog) if alike else np.arange(len(exog))
    size = int(classes.max()) + 1
    _check_size(size, len(lengths))
    counts = np.array(
        [np.searchsorted(np.flatnonzero(classes == g), lengths) for g in range(size)]
    )
    first, second = np.indices((size, size)).reshape(2, -1)
    pairs = 1.0 * (counts[first] * (counts[second] - (first == second)[:, None])).T
    values, shared = dependence.between(*((0 * first,) * 2 if alike else (first, second)))
    return classes, 1.0 * counts.T, PairClasses(first, second, values, shared, pairs)


def _classes_by_matrix(
    exog: FloatArray, dependence: Dependence
) -> tuple[IntArray, PairClasses]:
    """Find the classes of responses and of pairs, under a matrix of associations."""
    size = len(exog)
    codes, values = pd.factorize(dependence.values[:size, :size].round(12).ravel())
    codes = codes.reshape(size, size)
    marks = np.random.default_rng(1).integers(1, 2**19, len(values)).astype(float)[codes]
    np.fill_diagonal(marks, 0)
    classes = _refine_classes(_number_rows(exog), lambda class_marks: marks @ class_marks)
    n_classes = int(classes.max()) + 1
    _check_size(n_classes, 1)
    keys = (classes[:, None] * n_classes + classes) * len(values) + codes
    keys, counts = np.unique(keys[~np.eye(size, dtype=bool)], return_counts=True)
    first, second, code = np.unravel_index(keys, (n_classes, n_classes, len(values)))
    shared = np.ones((1, len(keys)), dtype=bool)
    return classes, PairClasses(
        first, second, values[code], shared, counts[None].astype(float)
    )


def _classes_by_groups(
    exog: FloatArray, dependence: Dependence
) -> tuple[IntArray, PairClasses]:
    """Find the classes of responses and of pairs, under associations by nested group."""
    cells = shared_cells(dependence.groups[:, : len(exog)])

    def relations(marks: FloatArray) -> FloatArray:
        return np.column_stack([np.bincount(c, m)[c] for c in cells for m in marks.T])

    classes = _refine_classes(_number_rows(exog), relations)
    _check_size(int(classes.max()) + 1, 1)
    members = [sparse.csr_matrix((np.ones(len(exog)), (c, classes))) for c in cells]
    at_least = np.array([(m.T @ m).toarray() for m in members])
    patterns, counts = exactly_shared(at_least - np.diag(np.bincount(classes)))
    pattern, first, second = np.nonzero(counts)
    shared = patterns[:, pattern]
    pairs = counts[pattern, first, second][None]
    return classes, PairClasses(first, second, dependence.values @ shared, shared, pairs)


def cluster_types(
    exog: FloatArray, lengths: IntArray, shares: FloatArray, dependence: Dependence
) -> list[ClusterType]:
    """Build the types for (m, q) covariates cut to these lengths, in these shares."""

    def rows(classes: IntArray) -> FloatArray:
        return exog[np.unique(classes, return_index=True)[1]]

    short_with_dropout = len(lengths) > 1 and len(exog) <= _MOST_LENGTHS
    if dependence.values.size == 1 or dependence.times is not None or short_with_dropout:
        classes, counts, pairs = _classes_by_position(exog, lengths, dependence)
        return [ClusterType(rows(classes), counts, shares, pairs)]
    if len(lengths) > _MOST_LENGTHS:
        raise _too_many_error(len(exog), len(lengths))
    kinds = []
    for length, share in zip(lengths, shares, strict=True):
        if length:
            split = (
                _classes_by_matrix if dependence.values.ndim == 2 else _classes_by_groups
            )
            classes, pairs = split(exog[:length], dependence)
            counts = np.bincount(classes)[None].astype(float)
            kinds.append(ClusterType(rows(classes), counts, np.array([share]), pairs))
    return kinds
