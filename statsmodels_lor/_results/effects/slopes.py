"""The derivative of a prediction in a variable, as a quantity that can be averaged.

The chain rule has two steps: the derivative of the design in the variable, which goes
through the formula, and that of the prediction along this direction of the design.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._data.dependent_columns import as_block, moving_with
from ..._fit.fit_state import FitState
from ..._messages import warn
from ..._typing import FloatArray
from ..fit_view import quietly
from .estimate_info import UNBOUNDED, EstimateInfo
from .marginal_means import require_variable
from .prediction import ModelData, Quantity, Rows, variables, warn_of_linked_variables

# The steps in the variable, as shares of its range. Each row takes the first one whose
# difference quotient the next confirms, to within the tolerance.
_STEPS = 2.0 ** -np.arange(17, 81, 4)
_TOLERANCE = 1e-6
# The step along the design moves no linear predictor by more than this.
_PREDICTOR_STEP = 1e-4


@dataclass(frozen=True)
class _MovingRows(Rows):
    """Rows, with the derivatives of their design and offset in the variable."""

    velocity: Rows


def _no_slope(name: str, cause: str) -> ValueError:
    return ValueError(
        f"{name!r} has no slope: {cause}. Compare its values with get_average_prediction, "
        f"as in at={{{name!r}: [first, second]}}, and take the contrast."
    )


def _as_floats(column: pd.Series) -> FloatArray:
    """Return a variable's values, after refusing one that does not hold numbers."""
    if column.infer_objects().dtype.kind not in "iuf":
        raise _no_slope(str(column.name), f"it holds {column.dtype} values, not numbers")
    return np.asarray(column.to_numpy(float, na_value=np.nan))


class Slope(Quantity):
    """The derivative of a `Quantity` in one variable. ``offset`` is the user's argument."""

    def __init__(
        self, model: ModelData, name: str, which: str, scores: Any, offset: Any
    ) -> None:
        if which == "category":
            raise ValueError('The most likely category has no slope. Use which="prob".')
        self.level = Quantity(model.spec, which, scores)
        vars(self).update(vars(self.level))  # The slopes have its labels.
        if not pd.api.types.is_hashable(name):
            raise TypeError("get_average_slope takes one variable. Call it once for each.")
        require_variable(model, name)
        self.name = name
        self.design = model.spec.columns.design
        for factor in self.design.factors_of(name) if self.design else []:
            if factor.levels is not None:
                raise _no_slope(name, f"the term {factor.code} is categorical")
        source = model.spec.offset_column if offset is None else offset
        self.is_offset = isinstance(source, str) and source == name
        # The variable's range and the columns' sizes in the fit, if its rows are at hand.
        self.range = 0.0
        self.sizes: FloatArray = np.zeros(1)
        if model.has_data:
            frame = variables(model)
            if name not in frame:
                raise _no_slope(name, "it is constant")
            values = _as_floats(frame[name])
            self.range = float(np.nanmax(values) - np.nanmin(values))
            self.sizes = np.abs(model.data.exog).mean(axis=0)
            self._refuse_steps(frame, values)
            warn_of_linked_variables(model, [name])
            if offset is None and not self.is_offset:
                self._warn_of_linked_offset(model, frame[name])

    def _refuse_steps(self, frame: pd.DataFrame, values: FloatArray) -> None:
        """Refuse a numeric term that is flat beside every row, as a step function is."""
        if self.design is None or not self.range:
            return
        inward = 1e-6 * (np.nanmean(values) - values)
        nearby = [dict(frame.assign(**{self.name: values + k * inward})) for k in (1, 2)]
        for factor in self.design.factors_of(self.name):
            near, far = (self.design.values(factor, v, len(frame)) for v in nearby)
            if np.array_equal(near, far):
                raise _no_slope(self.name, f"the term {factor.code} changes in steps")

    def _warn_of_linked_offset(self, model: ModelData, column: pd.Series) -> None:
        """Warn if the fit's offset was computed from the variable."""
        data = model.data
        if data.offset is None:
            return
        blocks = {"variable": as_block(column), "offset": as_block(pd.Series(data.offset))}
        if moving_with("variable", blocks, data.sample.panel.clusters.cluster):
            warn(
                f"The offset seems to be a function of {self.name!r}, but the slope holds "
                "it as it is. If that is meant, pass it as offset=.",
                SpecificationWarning,
            )

    def info(self, state: FitState, method: str) -> EstimateInfo:
        info = super().info(state, method)
        return info._replace(
            scales=(UNBOUNDED,) * len(info.scales),
            quantity=f"slope of {info.quantity} in {self.name}",
            log_odds=False,
        )

    def prepared(self, frame: pd.DataFrame, rows: Rows) -> Rows:
        if self.design is None or not len(frame):
            is_variable = [name == self.name for name in self.spec.columns.names]
            slopes = np.zeros(rows.exog.shape) + is_variable
        else:
            slopes = self._design_slopes(frame, rows.exog)
        velocity = Rows(slopes, np.full(len(slopes), float(self.is_offset)), None)
        return _MovingRows(rows.exog, rows.offset, None, velocity)

    def _design_slopes(self, frame: pd.DataFrame, exog: FloatArray) -> FloatArray:
        """Return the (rows, columns) derivative of the design, or refuse if it has none."""
        x = _as_floats(frame[self.name])
        size = np.abs(x).max()
        spread = max(self.range or np.ptp(x) or size or 1.0, 1e-7 * size)
        spread = 2.0 ** np.round(np.log2(spread))  # So that most steps are exact.
        typical = np.maximum(self.sizes, np.abs(exog).mean(axis=0)) / spread
        slopes = np.full(exog.shape, np.nan)
        left = np.arange(len(x))
        for step in spread * _STEPS:
            part = frame.iloc[left], x[left], exog[left]
            with np.errstate(all="ignore"), quietly():
                (high, above), (low, below) = (
                    self._beside(*part, h) for h in (step, -step)
                )
                finer = (above - below) / (high - low)[:, None]
                close = np.abs(finer - slopes[left]) <= _TOLERANCE * (abs(finer) + typical)
            unsettled = ~close.all(axis=1)
            left = left[unsettled]
            slopes[left] = finer[unsettled]
            if not left.size:
                return slopes
        cause = f"the formula jumps or is infinitely steep at {x[left[0]]:g}"
        raise _no_slope(self.name, cause)

    def _beside(
        self, frame: pd.DataFrame, x: FloatArray, exog: FloatArray, step: float
    ) -> tuple[FloatArray, FloatArray]:
        """Return the variable and the design a step away.

        A row stays where it is if the formula is undefined there, as it is beyond the
        boundary knot of a spline. Its difference is then one-sided.
        """
        assert self.design is not None
        for moved in (x + step, np.clip(x + step, x.min(), x.max())):
            with contextlib.suppress(ValueError, NotImplementedError):
                given = self.design.variables_in(frame.assign(**{self.name: moved}))
                design = self.spec.columns.select(self.design.apply(given, len(x)))
                defined = np.asarray(np.isfinite(design).all(axis=1))
                return np.where(defined, moved, x), np.where(defined[:, None], design, exog)
        return x, exog

    def _stencil(self, params: FloatArray, rows: Rows) -> list[tuple[Rows, FloatArray]]:
        """Return sets of rows, with weights that sum their predictions to the slopes."""
        assert isinstance(rows, _MovingRows)
        velocity = rows.velocity
        if self.which == "linear":
            return [(velocity, np.ones(len(rows.exog)))]
        speed = self.spec.slots.linear_predictor(
            np.abs(params), np.abs(velocity.exog).T, velocity.offset
        ).max(axis=0)
        step = _PREDICTOR_STEP / np.where(speed > 0, speed, _PREDICTOR_STEP)
        moves = velocity.exog.any(axis=1) | self.is_offset
        stencil = []
        for h in (step, -step):
            exog = rows.exog + h[:, None] * velocity.exog
            offset = rows.offset + h * velocity.offset
            stencil.append((Rows(exog, offset, None), moves / (2 * h)))
        return stencil

    def evaluate(
        self, params: FloatArray, rows: Rows
    ) -> Iterator[tuple[slice, FloatArray]]:
        """Yield each chunk of n rows and its (c, n) slopes."""
        sets, weights = zip(*self._stencil(params, rows), strict=True)
        for parts in zip(*(self.level.evaluate(params, r) for r in sets), strict=True):
            chunk = parts[0][0]
            terms = [p[1] * w[chunk] for p, w in zip(parts, weights, strict=True)]
            yield chunk, np.sum(terms, axis=0)

    def gradient_sums(
        self,
        params: FloatArray,
        rows: Rows,
        add_up: Callable[[FloatArray, slice], FloatArray],
    ) -> FloatArray:
        def weighted(moved: Rows, weights: FloatArray) -> FloatArray:
            return self.level.gradient_sums(
                params,
                moved,
                lambda v, chunk: add_up(v * weights[chunk, None, None], chunk),
            )

        return np.asarray(sum(weighted(*point) for point in self._stencil(params, rows)))
