"""Distribution functions for cumulative links, accurate in both tails."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import FloatArray

Tails = tuple[FloatArray, FloatArray, FloatArray]

_MAX_EXPONENT = 700.0


@dataclass(frozen=True)
class Distribution:
    """A named distribution: ``tails(x)`` gives F(x), 1 - F(x) and the density."""

    name: str
    tails: Callable[[FloatArray], Tails]
    quantile: Callable[[FloatArray], FloatArray]


def _logistic(x: FloatArray) -> Tails:
    odds = np.exp(np.minimum(x, _MAX_EXPONENT))
    upper = 1 / (1 + odds)
    lower = odds * upper
    return lower, upper, lower * upper


def _normal(x: FloatArray) -> Tails:
    tail = special.ndtr(-np.abs(x))
    density = np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)
    return np.where(x < 0, tail, 1 - tail), np.where(x < 0, 1 - tail, tail), density


def _smallest_extreme(x: FloatArray) -> Tails:
    hazard = np.exp(np.minimum(x, _MAX_EXPONENT))
    upper = np.exp(-hazard)
    return -np.expm1(-hazard), upper, hazard * upper


def _largest_extreme(x: FloatArray) -> Tails:
    upper, lower, density = _smallest_extreme(-x)
    return lower, upper, density


def _cauchy(x: FloatArray) -> Tails:
    density = 1 / (np.pi * (1 + x * x))
    return np.arctan2(1, -x) / np.pi, np.arctan2(1, x) / np.pi, density


DISTRIBUTIONS = {
    distribution.name: distribution
    for distribution in (
        Distribution("logit", _logistic, special.logit),
        Distribution("probit", _normal, special.ndtri),
        Distribution("cloglog", _smallest_extreme, lambda p: np.log(-np.log1p(-p))),
        Distribution("loglog", _largest_extreme, lambda p: -np.log(-np.log(p))),
        Distribution("cauchit", _cauchy, lambda p: np.tan(np.pi * (p - 0.5))),
    )
}
