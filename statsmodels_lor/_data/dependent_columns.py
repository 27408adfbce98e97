"""Columns that cannot change one at a time, such as a product that was made by hand.

Each variable or term is a (rows, k) block of numbers.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._typing import FloatArray, IntArray

_FEW_VALUES = 12
# Links are sought in so many rows, and then confirmed in all.
_ROWS_TRIED = 2000
# Functions and products are sought only among so many blocks.
_MOST_BLOCKS = 30
# Two columns exclude each other by design if so many overlaps were to be expected.
_EXPECTED_OVERLAPS = 4


def as_block(column: pd.Series) -> FloatArray:
    """Numbers as they are, and labels as their codes."""
    numeric = column.dtype.kind in "iuf"
    values = column.to_numpy(float, na_value=np.nan) if numeric else pd.factorize(column)[0]
    return np.nan_to_num(np.asarray(values, dtype=float))[:, None]


def _levels(block: FloatArray) -> IntArray:
    marks = np.random.default_rng(0).uniform(1, 2, block.shape[1])
    return np.asarray(pd.factorize((block * marks).sum(axis=1))[0])


def _basis(block: FloatArray, degree: int = 1) -> FloatArray:
    """Any function of a block with few values, and else its powers."""
    levels = _levels(block)
    if levels.max() < _FEW_VALUES:
        return np.eye(levels.max() + 1)[levels]
    scaled = (block - block.mean(axis=0)) / (block.std(axis=0) + 1e-300)
    return np.column_stack(
        [np.ones(len(block)), *(scaled ** (k + 1) for k in range(degree))]
    )


def products(first: FloatArray, second: FloatArray) -> FloatArray:
    """Those of each column of one block with each of another."""
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _spanned(blocks: Mapping[str, FloatArray], basis: FloatArray) -> set[str]:
    """The blocks that lie in the span of a basis, to the precision of a stored number."""
    if not blocks:
        return set()
    centred = np.hstack(list(blocks.values()))
    centred = centred - centred.mean(axis=0)
    left = centred - basis @ np.linalg.lstsq(basis, centred, rcond=1e-10)[0]
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks.values()])
    error, total = (np.bincount(owner, (v**2).sum(axis=0)) for v in (left, centred))
    return {
        name for name, small in zip(blocks, error < 1e-10 * total, strict=True) if small
    }


def explained(block: FloatArray, basis: FloatArray) -> bool:
    """Whether one block does."""
    return bool(_spanned({"": block}, basis))


def _is_function(other: FloatArray, own: FloatArray) -> bool:
    """Whether a block is a function of another: any of few values, a cubic, or monotone."""
    if explained(other, _basis(own, 3)):
        return True
    if own.shape[1] > 1 or other.shape[1] > 1 or _levels(own).max() < _FEW_VALUES:
        return False
    order = np.argsort(own[:, 0])
    steps = np.diff(other[order, 0])
    ties = not steps[np.diff(own[order, 0]) == 0].any()
    return bool(ties and steps.any() and ((steps >= 0).all() or (steps <= 0).all()))


def _products_with(
    own: FloatArray, third: FloatArray, blocks: Mapping[str, FloatArray]
) -> set[str]:
    """The blocks that follow from two others together, and from neither alone."""
    first, second = _basis(own), _basis(third)
    if len(own) <= 3 * first.shape[1] * second.shape[1]:
        return set()
    both = {name: blocks[name] for name in _spanned(blocks, products(first, second))}
    return set(both) - _spanned(both, first) - _spanned(both, second)


def _excluded(other: FloatArray, level: IntArray, clusters: IntArray) -> bool:
    """Whether a column is zero at one of two levels, as other dummies of a factor are."""
    present = other.any(axis=1)
    if other.shape[1] > 1 or np.bincount(level, present).all():
        return False
    cells = np.unique(clusters * 4 + 2 * level + present) % 4
    table = np.bincount(cells, minlength=4).reshape(2, 2)
    expected = table.sum(axis=1) * table[:, 1].sum() / table.sum()
    return bool(((table[:, 1] == 0) & (expected >= _EXPECTED_OVERLAPS)).any())


def moving_with(
    name: str, blocks: Mapping[str, FloatArray], clusters: IntArray, curves: bool = True
) -> list[str]:
    """The blocks that cannot stay as they are when one changes.

    They are its products with a third, other dummies of its factor and, with ``curves``,
    its functions.
    """
    own, others = blocks[name], {key: b for key, b in blocks.items() if key != name}
    found, level = set(), _levels(own)
    if level.max() == 1:
        found = {key for key, block in others.items() if _excluded(block, level, clusters)}
    rows = np.random.default_rng(0).permutation(len(own))[:_ROWS_TRIED]
    few = {key: block[rows] for key, block in others.items()}
    for key in others if len(others) < _MOST_BLOCKS else ():
        if curves and _is_function(few[key], own[rows]) and _is_function(others[key], own):
            found.add(key)
        if likely := _products_with(own[rows], few[key], few):
            found |= _products_with(own, others[key], {k: others[k] for k in likely})
    return [key for key in others if key in found]
