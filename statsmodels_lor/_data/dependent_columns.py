"""Find columns that cannot change one at a time, such as a product made by hand.

A "block" is the (rows, k) numbers of one variable or term.
"""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._typing import FloatArray, IntArray

_FEW_VALUES = 12
# Dependence is sought in a sample of this many rows, and then confirmed in all.
_ROWS_SAMPLED = 2000
# With this many other blocks, the search for functions and products is skipped.
_MAX_BLOCKS = 30
# Two dummies that never overlap are exclusive if chance would give this many overlaps.
_EXPECTED_OVERLAPS = 4


def as_block(column: pd.Series) -> FloatArray:
    """Return a column as a (rows, 1) block, with labels replaced by their codes."""
    numeric = column.dtype.kind in "iuf"
    values = column.to_numpy(float, na_value=np.nan) if numeric else pd.factorize(column)[0]
    return np.nan_to_num(np.asarray(values, dtype=float))[:, None]


def _row_codes(block: FloatArray) -> IntArray:
    """Number the distinct rows of a block."""
    projection = np.random.default_rng(0).uniform(1, 2, block.shape[1])
    return np.asarray(pd.factorize((block * projection).sum(axis=1))[0])


def _basis(block: FloatArray, degree: int = 1) -> FloatArray:
    """Return a basis for functions of a block: dummies for few values, or else powers."""
    levels = _row_codes(block)
    if levels.max() < _FEW_VALUES:
        return np.eye(levels.max() + 1)[levels]
    scaled = (block - block.mean(axis=0)) / (block.std(axis=0) + 1e-300)
    return np.column_stack(
        [np.ones(len(block)), *(scaled ** (k + 1) for k in range(degree))]
    )


def products(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the product of each column of one block with each column of another."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _spanned(blocks: Mapping[str, FloatArray], basis: FloatArray) -> set[str]:
    """Return the names of the blocks that, once centred, lie in the span of a basis."""
    if not blocks:
        return set()
    centred = np.hstack(list(blocks.values()))
    centred = centred - centred.mean(axis=0)
    residuals = centred - basis @ np.linalg.lstsq(basis, centred, rcond=1e-10)[0]
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks.values()])
    error, total = (np.bincount(owner, (v**2).sum(axis=0)) for v in (residuals, centred))
    return {
        name for name, small in zip(blocks, error < 1e-10 * total, strict=True) if small
    }


def explained(block: FloatArray, basis: FloatArray) -> bool:
    """Return whether a block, once centred, lies in the span of a basis."""
    return bool(_spanned({"": block}, basis))


def _is_function(y: FloatArray, x: FloatArray) -> bool:
    """Return whether y is a function of x: any of few values, a cubic, or monotone."""
    if explained(y, _basis(x, 3)):
        return True
    if x.shape[1] > 1 or y.shape[1] > 1 or _row_codes(x).max() < _FEW_VALUES:
        return False
    order = np.argsort(x[:, 0])
    steps = np.diff(y[order, 0])
    agrees_at_ties = not steps[np.diff(x[order, 0]) == 0].any()
    monotone = (steps >= 0).all() or (steps <= 0).all()
    return bool(agrees_at_ties and steps.any() and monotone)


def _products_with(
    changed: FloatArray, third: FloatArray, blocks: Mapping[str, FloatArray]
) -> set[str]:
    """Name the blocks that follow from two blocks together, but from neither alone."""
    first, second = _basis(changed), _basis(third)
    if len(changed) <= 3 * first.shape[1] * second.shape[1]:
        return set()
    both = {name: blocks[name] for name in _spanned(blocks, products(first, second))}
    return set(both) - _spanned(both, first) - _spanned(both, second)


def _is_crossover(
    block: FloatArray, changed: FloatArray, third: FloatArray, allow_signs: bool
) -> bool:
    """Return whether three blocks are arranged as a crossover's drug, period and sequence.

    Two of those decide the third by design. Unlike a product and its parts, two of them
    take all their values at each level of the other, the period. A product of centred
    columns can do that too, so a ``block`` with negative values passes only with
    ``allow_signs``, and only if the three form a Latin square.
    """
    codes = [_row_codes(part) for part in (block, changed, third)]
    if max(part.max() for part in codes) >= _FEW_VALUES:
        return False
    n_crossed_pairs = sum(
        len(np.unique(a * _FEW_VALUES + b)) == (a.max() + 1) * (b.max() + 1)
        for a, b in itertools.combinations(codes, 2)
    )
    if block.min() < 0:
        return allow_signs and n_crossed_pairs == 3
    return n_crossed_pairs >= 2


def _is_exclusive(other: FloatArray, level: IntArray, clusters: IntArray) -> bool:
    """Return whether a column is always zero at one of two levels, and not by chance."""
    present = other.any(axis=1)
    if other.shape[1] > 1 or np.bincount(level, present).all():
        return False
    cells = np.unique(clusters * 4 + 2 * level + present) % 4
    counts = np.bincount(cells, minlength=4).reshape(2, 2)
    expected = counts.sum(axis=1) * counts[:, 1].sum() / counts.sum()
    return bool(((counts[:, 1] == 0) & (expected >= _EXPECTED_OVERLAPS)).any())


def moving_with(
    name: str, blocks: Mapping[str, FloatArray], clusters: IntArray, curves: bool = True
) -> list[str]:
    """Name the blocks that cannot be held fixed while the block ``name`` changes.

    They are its products with a third, other dummies of its factor and, with ``curves``,
    its functions.
    """
    x, others = blocks[name], {key: b for key, b in blocks.items() if key != name}
    dependent, level = set(), _row_codes(x)
    if level.max() == 1:
        dependent = {key for key in others if _is_exclusive(others[key], level, clusters)}
    rows = np.random.default_rng(0).permutation(len(x))[:_ROWS_SAMPLED]
    sampled = {key: block[rows] for key, block in others.items()}
    for key in others if len(others) < _MAX_BLOCKS else ():
        if curves and _is_function(sampled[key], x[rows]) and _is_function(others[key], x):
            dependent.add(key)
        if likely := _products_with(x[rows], sampled[key], sampled):
            suspects = {
                k: others[k]
                for k in likely
                if not _is_crossover(others[k], x, others[key], not curves)
            }
            dependent |= _products_with(x, others[key], suspects)
    return [key for key in others if key in dependent]
