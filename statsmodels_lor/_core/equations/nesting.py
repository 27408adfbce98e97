"""Place one linear model inside another, however each is parametrised."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._typing import FloatArray, IntArray
from ..marginal.predictor import triangular_factor
from .blocks import Coordinates


class LinearPredictor(NamedTuple):
    """Predictors ``exog @ params[slots].T + offset``, with rows in a standard order."""

    exog: FloatArray
    slots: IntArray
    offset: FloatArray
    coordinates: Coordinates


class Embedding(NamedTuple):
    """The smaller model's coordinates w are ``shift + matrix @ w`` in the larger."""

    shift: FloatArray
    matrix: FloatArray

    @property
    def contrast(self) -> FloatArray:
        """Rows C such that the smaller model is ``C @ (coords - shift) = 0``."""
        return np.asarray(linalg.null_space(self.matrix.T).T)


def embed(small: LinearPredictor, large: LinearPredictor) -> Embedding | None:
    """Express the smaller model in the larger's coordinates; None if it is not nested."""
    stacked = np.column_stack([large.exog, small.exog, small.offset - large.offset])
    # Distances between predictors are the same over these few rows as over the data.
    rows = triangular_factor(stacked) / np.sqrt(len(stacked))
    split = large.exog.shape[1]

    def predictors(model: LinearPredictor, exog: FloatArray) -> FloatArray:
        """Return the predictors at the origin, then their slope in each coordinate."""
        affine = np.column_stack([model.coordinates.origin, model.coordinates.basis])
        return (exog @ affine[model.slots]).reshape(-1, affine.shape[1])

    outer, inner = predictors(large, rows[:, :split]), predictors(small, rows[:, split:-1])
    inner[:, 0] += np.tile(rows[:, -1], len(small.slots)) - outer[:, 0]
    solution = np.asarray(np.linalg.lstsq(outer[:, 1:], inner, rcond=None)[0], float)
    if np.abs(outer[:, 1:] @ solution - inner).max() > 1e-6:
        return None
    return Embedding(solution[:, 0], solution[:, 1:])
