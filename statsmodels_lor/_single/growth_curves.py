"""Growth and decay curves that find their own starting values.

Each is linear in some of its parameters. A grid over the others, with the linear ones
solved by least squares, is followed by a local search.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from .._typing import FloatArray

_ROWS_SAMPLED = 2000
_SEARCHES = 3


def _log_rates(x: FloatArray) -> FloatArray:
    """Return trial log rates, from 0.1 to 100 over the largest absolute x."""
    return np.log(np.geomspace(0.1, 100, 16) / np.abs(x).max())


def _locations(x: FloatArray) -> FloatArray:
    return np.linspace(x.min(), x.max(), 9)


def _scales(x: FloatArray) -> FloatArray:
    return np.ptp(x) * np.outer([1, -1], np.geomspace(0.02, 1, 6)).ravel()


@dataclass(frozen=True)
class GrowthCurve:
    """A curve ``formula(x, *params)`` that is linear in the parameters at ``linear``.

    ``grid(x)`` lists trial values of the others. With ``dose``, x has a second column that
    multiplies the curve, and the one linear parameter is minus the logarithm of a factor.
    """

    names: tuple[str, ...]
    linear: tuple[int, ...]
    formula: Callable[..., FloatArray]
    grid: Callable[[FloatArray], list[tuple[float, ...]]]
    dose: bool = False

    def __call__(self, params: FloatArray, exog: FloatArray) -> FloatArray:
        values = self.formula(exog[:, 0], *params)
        return values * exog[:, 1] if self.dose else values

    def start(self, exog: FloatArray, target: FloatArray) -> FloatArray:
        """Return starting values that fit ``target`` by least squares."""
        rows = np.lexsort([target, exog[:, 0]])[:: len(target) // _ROWS_SAMPLED + 1]
        exog, target = exog[rows], target[rows]
        linear = list(self.linear)
        others = [i for i in range(len(self.names)) if i not in linear]

        def solve_linear(nonlinear: FloatArray) -> tuple[FloatArray, FloatArray]:
            """Return all the parameters given the nonlinear ones, and the residuals."""
            units = np.eye(len(self.names))[linear] * (not self.dose)
            units[:, others] = nonlinear
            with np.errstate(all="ignore"):
                basis = np.column_stack([self(unit, exog) for unit in units])
                basis = basis if np.isfinite(basis**2).all() else np.zeros(basis.shape)
                coefficients = np.linalg.lstsq(basis, target, rcond=None)[0]
                units[0, linear] = -np.log(coefficients) if self.dose else coefficients
            return units[0], (target - basis @ coefficients) / np.abs(target).max()

        trials = np.array(self.grid(exog[:, 0]))
        costs = [np.sum(solve_linear(trial)[1] ** 2) for trial in trials]
        best = np.argsort(costs)[:_SEARCHES]
        searches = [
            optimize.least_squares(lambda t: solve_linear(t)[1], trial, x_scale="jac")
            for trial in trials[best]
        ]
        return solve_linear(min(searches, key=lambda search: round(search.cost, 9)).x)[0]


def _product(*axes: FloatArray) -> list[tuple[float, ...]]:
    return list(itertools.product(*axes))


def _decay(x: FloatArray, log_rate: float) -> FloatArray:
    return np.exp(-np.exp(log_rate) * x)


def _compartment(x: FloatArray, lke: float, lka: float, lcl: float) -> FloatArray:
    """Return the one-compartment curve, from log elimination, absorption and clearance."""
    return (
        np.exp(lke + lka - lcl)
        * (_decay(x, lke) - _decay(x, lka))
        / (np.exp(lka) - np.exp(lke))
    )


def _gompertz_grid(x: FloatArray) -> list[tuple[float, ...]]:
    trials = _product(_locations(x), _scales(x))
    return [
        (np.exp(np.clip(middle / s, -300, 300)), np.exp(-1 / s)) for middle, s in trials
    ]


def _weibull_grid(x: FloatArray) -> list[tuple[float, ...]]:
    trials = _product(_log_rates(x), np.array([0.5, 1, 2, 4, 8]))
    return [(power * rate, power) for rate, power in trials]


CURVES = {
    "asymptotic": GrowthCurve(
        ("Asym", "R0", "lrc"),
        (0, 1),
        lambda x, top, start, lrc: top + (start - top) * _decay(x, lrc),
        lambda x: _product(_log_rates(x)),
    ),
    "asymptotic_offset": GrowthCurve(
        ("Asym", "lrc", "c0"),
        (0,),
        lambda x, top, lrc, root: top * (1 - _decay(x - root, lrc)),
        lambda x: _product(_log_rates(x - x.min()), _locations(x) - np.ptp(x) / 2),
    ),
    "asymptotic_origin": GrowthCurve(
        ("Asym", "lrc"),
        (0,),
        lambda x, top, lrc: top * (1 - _decay(x, lrc)),
        lambda x: _product(_log_rates(x)),
    ),
    "biexponential": GrowthCurve(
        ("A1", "lrc1", "A2", "lrc2"),
        (0, 2),
        lambda x, a, fast, b, slow: a * _decay(x, fast) + b * _decay(x, slow),
        lambda x: list(itertools.combinations(_log_rates(x)[::-1], 2)),
    ),
    "first_order": GrowthCurve(
        ("lKe", "lKa", "lCl"),
        (2,),
        _compartment,
        lambda x: list(itertools.combinations(_log_rates(x), 2)),
        dose=True,
    ),
    "four_parameter_logistic": GrowthCurve(
        ("A", "B", "xmid", "scal"),
        (0, 1),
        lambda x, a, b, middle, scale: a + (b - a) * special.expit((x - middle) / scale),
        lambda x: _product(_locations(x), _scales(x)[:6]),
    ),
    "gompertz": GrowthCurve(
        ("Asym", "b2", "b3"),
        (0,),
        lambda x, top, b2, b3: top * np.exp(-b2 * b3**x),
        _gompertz_grid,
    ),
    "logistic": GrowthCurve(
        ("Asym", "xmid", "scal"),
        (0,),
        lambda x, top, middle, scale: top * special.expit((x - middle) / scale),
        lambda x: _product(_locations(x), _scales(x)),
    ),
    "michaelis_menten": GrowthCurve(
        ("Vm", "K"),
        (0,),
        lambda x, top, half: top * x / (half + x),
        lambda x: _product(np.exp(-_log_rates(x))),
    ),
    "weibull": GrowthCurve(
        ("Asym", "Drop", "lrc", "pwr"),
        (0, 1),
        lambda x, top, drop, lrc, power: top - drop * _decay(x**power, lrc),
        _weibull_grid,
    ),
}
