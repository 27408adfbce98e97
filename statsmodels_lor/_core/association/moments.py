"""Moment estimates of working correlations for single responses."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._typing import FloatArray, IntArray


class TooFewPairs(Exception):
    """Too few pairs of responses to estimate the correlation at ``lag`` (None: pooled)."""

    def __init__(self, lag: int | None) -> None:
        self.lag = lag


class Moments(NamedTuple):
    """(T, T) sums of products of residuals, and counts of pairs, for T occasions."""

    products: FloatArray
    counts: FloatArray

    @classmethod
    def of(cls, residuals: FloatArray, cluster: IntArray, visit: IntArray) -> "Moments":
        """Sum the products of Pearson residuals, given each row's cluster and occasion."""
        wide = np.zeros((2, cluster.max() + 1, visit.max() + 1))
        wide[0, cluster, visit], wide[1, cluster, visit] = residuals, 1
        return cls(*(wide.swapaxes(1, 2) @ wide))

    def scale(self, n_params: int) -> float:
        """Return Pearson's estimate of the scale, ``sum(r^2) / (rows - n_params)``."""
        return float(np.trace(self.products) / (np.trace(self.counts) - n_params))

    def standardised(self, scale: float) -> "Moments":
        """Return the moments with the products divided by the scale."""
        return Moments(self.products / scale, self.counts)


def _mean(
    total: FloatArray, count: FloatArray, n_params: int, lag: int | None
) -> FloatArray:
    """Return ``total / (count - n_params)``, or raise `TooFewPairs` for this lag."""
    if np.any(count <= n_params):
        raise TooFewPairs(lag)
    return total / (count - n_params)


def exchangeable(moments: Moments, n_params: int) -> float:
    """Estimate the correlation common to all pairs; zero if there are no pairs."""
    total, count = (np.triu(matrix, 1).sum() for matrix in moments)
    return float(_mean(total, count, n_params, None)) if count else 0.0


def by_lag(moments: Moments, n_params: int, max_lag: int) -> FloatArray:
    """Estimate the correlations at lags 1 to ``max_lag``."""
    products, counts = moments
    lags = range(1, max_lag + 1)
    return np.array([_mean(products.trace(k), counts.trace(k), n_params, k) for k in lags])


def by_pair(moments: Moments, n_params: int, max_lag: int) -> FloatArray:
    """Estimate a (T, T) correlation matrix, which is zero beyond ``max_lag``."""
    matrix = np.eye(len(moments.counts))
    for lag in range(1, max_lag + 1):
        (first,) = np.nonzero(np.diagonal(moments.counts, lag))
        total, count = (np.diagonal(m, lag)[first] for m in moments)
        matrix[first, first + lag] = matrix[first + lag, first] = _mean(
            total, count, n_params, lag
        )
    return matrix


def exchangeable_matrix(value: float, size: int) -> FloatArray:
    """Return the (size, size) correlation matrix with ``value`` off the diagonal."""
    return np.where(np.eye(size, dtype=bool), 1.0, value)


def stationary_matrix(first: FloatArray, size: int) -> FloatArray:
    """Return the (size, size) matrix with these first autocorrelations, then zeros."""
    return linalg.toeplitz(np.r_[1.0, first, np.zeros(size)][:size])


def autoregressive_matrix(first: FloatArray, size: int) -> FloatArray:
    """Return the (size, size) matrix that extends autocorrelations by Yule-Walker."""
    order, lags = len(first), list(first)
    coefficients = np.linalg.solve(stationary_matrix(first, order), first)
    while len(lags) < size - 1:
        lags.append(coefficients[::-1] @ lags[-order:])
    return stationary_matrix(np.array(lags), size)
