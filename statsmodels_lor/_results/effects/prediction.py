"""Predictions for rows of data, and the model's variables that a prediction may set."""

import contextlib
import re
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from ..._core.marginal.links import CumulativeLink
from ..._core.marginal.predictor import Slots
from ..._core.stacks import tail_sums
from ..._data import limits
from ..._data.columns import as_frame, as_series, is_dataframe, named_column, numbers
from ..._data.covariates import Columns
from ..._data.dependent_columns import as_block, moving_with
from ..._data.intake import Observations
from ..._data.intercept import linked_columns
from ..._data.specification import Specification
from ..._fit.fit_state import FitState, SamplingError
from ..._fit.sampling_scheme import SamplingScheme
from ..._messages import listing, one_of, warn
from ..._typing import BoolArray, FloatArray, IntArray
from .estimate_info import EstimateInfo, scale_within
from .estimates import Estimates

QUANTITIES = ("prob", "cumulative", "exceedance", "linear", "category", "mean_score")
# The names that statsmodels' GLM and OrderedModel use.
_SYNONYMS = {"mean": "prob", "cumprob": "cumulative", "linpred": "linear"}
# So many rows are predicted at once, unless their gradient would be too large.
_ROWS_AT_ONCE = 20_000
# Predictions keep their covariances if their gradient has no more numbers than this.
_KEPT_NUMBERS = 2_000_000


class ModelData(Protocol):
    """What predictions need of a model: its specification, and the rows that it used."""

    @property
    def spec(self) -> Specification: ...

    @property
    def data(self) -> Observations:
        """The rows. This raises an error if they have been removed."""

    @property
    def has_data(self) -> bool: ...

    @property
    def sampling(self) -> SamplingScheme: ...

    @property
    def population_weights(self) -> FloatArray:
        """Weights under which the rows stand for the population."""


def variables(model: ModelData, extra: Sequence[Any] = ()) -> pd.DataFrame:
    """Return the variables in the fit's rows, with any ``extra`` columns of its data."""
    spec = model.spec
    data = model.data
    if spec.columns.design is None:
        covariates = spec.columns.covariates
        return pd.DataFrame(
            data.exog[:, covariates], columns=spec.columns.names[covariates]
        )
    matrices = [name for name, values in data.variables.items() if np.ndim(values) != 1]
    if matrices:
        raise ValueError(f"{listing(matrices)} is not a column. Put it in the data frame.")
    frame = pd.DataFrame(data.variables, pd.RangeIndex(len(data.exog)))
    for name in extra:
        if (column := data.column(name)) is not None:
            frame[name] = column
    return frame


def _linked_by_name_or_zeros(model: ModelData, name: str) -> list[str]:
    """Name the columns tied to one column, in a model that was built from arrays.

    They are its interactions by name, as ``a:b`` is of ``a``, or its `linked_columns`.
    """
    names = model.spec.columns.names
    others = [c for c, other_name in enumerate(names) if other_name != name]
    linked = linked_columns(model.data.exog, names.index(name), others)
    return [names[c] for c in others if c in linked or name in names[c].split(":")]


def warn_of_linked_variables(
    model: ModelData, changed: Collection[Any], together: bool = True
) -> None:
    """Warn if a variable is ``changed`` while others that depend on it are held fixed.

    If the variables are set ``together``, and not one at a time, ties among them are fine.
    """
    columns = model.spec.columns
    if not (changed and model.has_data):
        return
    if columns.design and any(values.ndim != 1 for values in model.data.variables.values()):
        return
    blocks = {name: as_block(column) for name, column in variables(model).items()}
    for name in (name for name in changed if name in blocks):
        dependent = moving_with(name, blocks, model.data.sample.panel.clusters.cluster)
        if columns.design is None:
            dependent = list(
                dict.fromkeys(_linked_by_name_or_zeros(model, name) + dependent)
            )
        if linked := [other for other in dependent if not (together and other in changed)]:
            warn(
                f"{listing(linked)} should change with {name!r}, as another dummy, a "
                "function of it or an interaction, but the model cannot know that and "
                "holds it as it is. Use a formula that shows the link, with terms such as "
                "C(arm), I(t ** 2) or arm * t.",
                SpecificationWarning,
            )
            return


@dataclass(frozen=True)
class Rows:
    """The design and offset to predict at. ``index`` is None for unlabelled rows."""

    exog: FloatArray
    offset: FloatArray
    index: pd.Index | None

    @property
    def complete(self) -> BoolArray:
        """Whether each row has all its columns and its offset."""
        return np.asarray(np.isfinite(self.exog).all(axis=1) & np.isfinite(self.offset))


def rows_for(model: ModelData, data: Any, transform: bool, offset: Any) -> Rows:
    """Return the design and offset of new data or, if that is None, of the fit's rows."""
    spec = model.spec
    if data is not None:
        return new_rows(
            spec.columns, data, transform, offset, spec.has_offset, spec.offset_column
        )
    fitted = model.data
    if isinstance(offset, str):
        offset = named_column(variables(model, [offset]), offset, "offset=").to_numpy()
    return _with_offset(
        fitted.exog,
        fitted.offset if offset is None else offset,
        fitted.index if spec.labelled else None,
    )


def new_rows(
    columns: Columns,
    data: Any,
    transform: bool,
    offset: Any,
    has_offset: bool,
    offset_column: Hashable,
) -> Rows:
    """Build the design of new data. A model's offset must be given, or be in its column."""
    exog, index = columns.new(data, transform)
    if offset is None and has_offset:
        offset = offset_column
        if offset is None or not is_dataframe(data) or offset not in as_frame(data):
            column = "" if offset is None else f"a column {offset!r} or "
            raise ValueError(
                f"The model has an offset, so new data needs {column}offset=. Pass "
                "offset=0 to predict without it."
            )
    if isinstance(offset, str):
        offset = named_column(as_frame(data), offset, "offset=")
    return _with_offset(exog, offset, index)


def _with_offset(exog: FloatArray, offset: Any, index: pd.Index | None) -> Rows:
    """Join a design to an offset, which is None for zero, a number, or one for each row."""
    if np.ndim(offset) == 0:
        offset = np.full(len(exog), 0.0 if offset is None else offset)
    values = as_series(offset, "offset", index)
    if len(values) != len(exog):
        raise ValueError(
            f"offset has length {len(values)}, but there are {len(exog)} rows."
        )
    return Rows(exog, numbers(values, "offset"), index)


def _default_scores(spec: Specification) -> FloatArray:
    """Return the categories' own scores. Warn if their labels suggest other ones."""
    categories = spec.categories
    with contextlib.suppress(TypeError, ValueError):
        return np.asarray(categories.to_numpy(object).astype(float))
    scores = np.arange(1.0, len(categories) + 1) if spec.scores is None else spec.scores
    leading = [re.match(r"\W*?(-?\d+(\.\d+)?)", str(label)) for label in categories]
    numbers = [float(match[1]) for match in leading if match]
    if 2 * len(numbers) > len(categories) and numbers != scores.tolist():
        warn(
            f"The mean score gives the categories {listing(categories)} the scores "
            f"{listing(scores)}, and not the numbers in their labels. Pass scores= to "
            "choose them.",
            ValueWarning,
        )
    return scores


class Quantity:
    """What to predict: the linear predictors, or weighted sums of the probabilities.

    It has c values for each row. ``weights`` (c, J) make the sums, ``bounds`` is their
    range, and ``columns`` labels them, or is None for a mean score.
    """

    def __init__(self, spec: Specification, which: str, scores: Any = None) -> None:
        which = one_of("which", _SYNONYMS.get(which, which), QUANTITIES)
        if not spec.link.ordinal and which in ("cumulative", "exceedance"):
            raise ValueError(f'which="{which}" needs ordered categories. Use which="prob".')
        if scores is not None and which != "mean_score":
            raise ValueError('scores= is for which="mean_score".')
        self.spec, self.which = spec, which
        categories = spec.categories.rename(spec.response)
        size = len(spec.categories)
        self.bounds: tuple[float, float] | None = (0.0, 1.0)
        self.columns: pd.Index | None = categories
        self.weights = np.eye(size)
        if which == "linear":
            self.bounds = None
            self.columns = pd.Index(spec.events, name="predictor")
        elif which == "mean_score":
            self.weights = self._scores(scores)[None]
            self.columns = None
            self.bounds = float(self.weights.min()), float(self.weights.max())
        elif which in ("cumulative", "exceedance"):
            above = tail_sums(self.weights)[1:]
            self.weights = above if which == "exceedance" else 1 - above
            self.columns = categories[:-1]

    @property
    def width(self) -> int:
        """The number c of values for each row."""
        return 1 if self.columns is None else len(self.columns)

    def info(self, state: FitState, method: str) -> EstimateInfo:
        """Describe estimates of this quantity from a fit. ``method`` names their kind."""
        origin = {
            "method": method,
            "model": self.spec.link.equation(),
            "parameters": self.spec.param_names,
            "weights": sorted(self.spec.weight_columns),
            "offset": self.spec.has_offset,
            "firth=": state.firth,
            "cov_type": state.cov_type,
            "design or df=": state.df,
            "information=": "auto" if state.auto else state.information,
            "converged": bool(state.converged),
        }
        link = self.spec.link
        linear = self.which == "linear"
        relation = {"prob": "=", "cumulative": "<=", "exceedance": ">"}.get(self.which)
        words = self.spec.equation if linear else "mean score"
        return EstimateInfo(
            (scale_within(self.bounds),) * self.width,
            f"P(Y {relation} j)" if relation else words,
            linear,
            linear and link.log_odds,
            ordered=link.ordinal,
            origin=tuple(origin.items()),
            notes=tuple(state.notes),
        )

    def _scores(self, scores: Any) -> FloatArray:
        """Return the categories' scores: the user's, or else the model's defaults."""
        categories = self.spec.categories
        if scores is None:
            if not self.spec.link.ordinal:
                raise ValueError("The mean score of a nominal response needs scores=.")
            return _default_scores(self.spec)
        if isinstance(scores, Mapping | pd.Series):
            scores = [scores.get(category, np.nan) for category in categories]
        values = np.array(scores, dtype=float)
        if values.shape != categories.shape or not 0 < np.ptp(values) < np.inf:
            raise ValueError(
                f"scores must be one finite number for each of {listing(categories, 20)}, "
                "and not all the same."
            )
        return values

    def prepared(self, frame: pd.DataFrame, rows: Rows) -> Rows:
        """Return rows with whatever else the quantity needs of their variables."""
        return rows

    def _chunks(self, n_rows: int, extra: int) -> Iterator[slice]:
        """Slice the rows into chunks that fit in memory, with ``extra`` numbers a row."""
        size = len(self.spec.categories)
        per_row = size * (4 if isinstance(self.spec.link, CumulativeLink) else size) + extra
        length = min(_ROWS_AT_ONCE, limits.NUMBERS_AT_ONCE // per_row + 1)
        return (slice(start, start + length) for start in range(0, max(n_rows, 1), length))

    def gradient_sums(
        self,
        params: FloatArray,
        rows: Rows,
        add_up: Callable[[FloatArray, slice], FloatArray],
    ) -> FloatArray:
        """Return the (groups, c, p) gradient of the predictions, summed within groups.

        ``add_up(values, chunk)`` sums a chunk's (n, ...) values by group. Under a
        cumulative link the rows are summed first, so none needs its own gradient.
        """
        slots = self.spec.slots
        link = self.spec.link
        total: FloatArray = np.zeros((1, 1, 1))
        if self.which == "linear" or not isinstance(link, CumulativeLink):
            for chunk, column, touched, gradient in self.gradients(params, rows):
                sums = add_up(gradient[:, None], chunk)[:, 0]
                if chunk.start == column == 0:
                    total = np.zeros((len(sums), self.width, len(params)))
                total[:, column, touched] += sums
            return total
        for chunk in self._chunks(len(rows.exog), slots.index.size):
            columns = rows.exog[chunk]
            eta = slots.linear_predictor(params, columns.T, rows.offset[chunk])
            density = link.with_density(eta)[1].T
            total = total + add_up(density[:, :, None] * columns[:, None], chunk)
        weight_steps = -np.diff(self.weights)
        result = np.empty((len(total), len(weight_steps), len(params)))
        for sums, places, shared in zip(total.T, slots.index.T, slots.shared, strict=True):
            if shared:
                result[..., places[0]] = (weight_steps @ sums).T
            else:
                result[..., places] = sums.T[:, None] * weight_steps
        return result

    def gradients(
        self, params: FloatArray, rows: Rows
    ) -> Iterator[tuple[slice, int, IntArray, FloatArray]]:
        """Yield the gradient of each of the c values in turn, for each chunk of n rows.

        Each is the chunk, the value's position, the s parameters that it depends on, and
        the (n, s) gradient in those. On a long scale they are few.
        """
        link, slots = self.spec.link, self.spec.slots
        steps = np.eye(self.width) if self.which == "linear" else -np.diff(self.weights)
        banded = self.which == "linear" or isinstance(link, CumulativeLink)
        for chunk in self._chunks(len(rows.exog), 2 * len(params)):
            columns = rows.exog[chunk].T
            eta = slots.linear_predictor(params, columns, rows.offset[chunk])
            if self.which == "linear":
                slopes = np.ones(eta.shape)
            elif isinstance(link, CumulativeLink):
                slopes = link.with_density(eta)[1]
            else:
                slopes = np.tensordot(self.weights, link.evaluate(eta)[1], 1)
            for column, step in enumerate(steps):
                used = np.flatnonzero(step) if banded else np.arange(len(eta))
                in_eta = step[used, None] * slopes[used] if banded else slopes[column]
                touched, places = np.unique(slots.index[used], return_inverse=True)
                gradient = Slots(places.reshape(len(used), -1)).chain(in_eta, columns)
                yield chunk, column, touched, gradient.T

    def evaluate(
        self, params: FloatArray, rows: Rows
    ) -> Iterator[tuple[slice, FloatArray]]:
        """Yield each chunk of n rows, and its (c, n) values.

        Rows whose cumulative probabilities cross get NaN, with a warning.
        """
        spec = self.spec
        n_crossing = 0
        for chunk in self._chunks(len(rows.exog), 0):
            columns = rows.exog[chunk].T
            values = spec.slots.linear_predictor(params, columns, rows.offset[chunk])
            if self.which != "linear":
                cells = spec.link.probabilities(values)
                invalid = (cells < 0).any(axis=0)
                n_crossing += int(invalid.sum())
                values = (
                    cells if self.which in ("prob", "category") else self.weights @ cells
                )
                values = np.where(invalid, np.nan, values)
                values = np.clip(values, *self.bounds or (None, None))
            yield chunk, values
        if n_crossing:
            warn(
                f"The cumulative probabilities cross in {n_crossing} rows, where a "
                "category would have a negative probability. Their predictions are NaN. "
                'Stay within the range of the data, or use link="adjacent" or '
                '"continuation".',
                ValueWarning,
            )

    def labelled(self, values: FloatArray, index: pd.Index | None) -> Any:
        """Return (n, c) values as a data frame, or as a Series for a mean score."""
        if self.columns is None:
            return pd.Series(values[:, 0], index, name=self.which)
        return pd.DataFrame(values, index, self.columns)


def predict(
    spec: Specification, params: FloatArray, rows: Rows, which: str, scores: Any
) -> Any:
    """Return point predictions: a pandas object if the rows have labels, else an array."""
    quantity = Quantity(spec, which, scores)
    values = np.hstack([v for _, v in quantity.evaluate(params, rows)]).T
    if quantity.which == "category":
        codes = np.where(np.isnan(values).any(axis=1), -1, values.argmax(axis=1))
        best = pd.Categorical.from_codes(codes, spec.categories, spec.link.ordinal)
        result = pd.Series(np.asarray(best), rows.index, name=spec.response)
    else:
        result = quantity.labelled(values, rows.index)
    return result.to_numpy() if rows.index is None else result


def with_intervals(spec: Specification, which: str, scores: Any) -> Quantity:
    """Return the `Quantity` named ``which``, after refusing one that has no interval."""
    if which == "category":
        raise ValueError('The most likely category has no interval. Use which="prob".')
    return Quantity(spec, which, scores)


def get_prediction(
    spec: Specification, state: FitState, rows: Rows, which: str, scores: Any
) -> Estimates:
    """Predict each row with its standard error, keeping covariances unless too many."""
    quantity = with_intervals(spec, which, scores)
    values = np.hstack([v for _, v in quantity.evaluate(state.params, rows)]).T
    size, coordinates = len(state.coords), state.coordinates
    whole = state.sampling_error(np.eye(size))
    errors = np.empty(values.shape)
    common_df = state.common_df if state.use_t and not whole.satterthwaite else None
    each_df = np.empty(values.shape) if whole.satterthwaite else None
    kept = np.zeros((*values.shape, size)) if values.size * size <= _KEPT_NUMBERS else None
    for chunk, column, touched, gradient in quantity.gradients(state.params, rows):
        used = np.flatnonzero(coordinates.basis[touched].any(axis=0))
        in_used = coordinates.contrasts(gradient, np.ix_(touched, used))
        errors[chunk, column] = _errors(whole, in_used, used)
        if kept is not None:
            kept[chunk, column, used] = in_used
        if each_df is not None:
            in_coords = np.zeros((len(in_used), size))
            in_coords[:, used] = in_used
            each_df[chunk, column] = state.t_df(in_coords)
    return Estimates(
        quantity.labelled(values, rows.index),
        errors,
        quantity.info(state, "predictions"),
        common_df if each_df is None else each_df,
        None if kept is None else state.sampling_error(kept),
    )


def _errors(whole: SamplingError, gradient: FloatArray, used: IntArray) -> FloatArray:
    """Return standard errors, for an (n, s) gradient in only the ``used`` coordinates.

    ``whole`` is the error of all the solver coordinates.
    """
    root = np.asarray(np.linalg.qr(whole.values[used].T, mode="r")).T
    effective_df = whole.effective_df
    if effective_df.root is not None:
        effective_df = replace(effective_df, root=effective_df.root[used])
    return SamplingError(gradient @ root, gradient, effective_df).errors()
