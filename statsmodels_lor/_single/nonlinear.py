"""GEE with a predictor that is any smooth function of the parameters."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.clusters import positions
from .._data.columns import (
    as_frame,
    check_rows,
    is_dataframe,
    missing_rows,
    named_column,
    numbers,
    row_index,
    take,
)
from .._data.intake import CheckedColumns, check_columns
from .._data.labels import code_groups, code_occasions
from .._data.sample import layout_of
from .._fit.solving import parameter_vector
from .._messages import checks_keywords, listing, one_of
from .._notes import records_notes
from .._typing import BoolArray, FloatArray
from .growth_curves import CURVES
from .ordinary_equations import OrdinaryEquations, Predictor, numeric_jacobian
from .single_model import OrdinaryModel
from .single_view import Responses
from .working_correlation import WorkingCorrelation

Function = Callable[[FloatArray, Any], ArrayLike]


def _as_exog(exog: Any) -> Any:
    """Copy the covariates, as a frame or a Series if they have labels, else as an array."""
    if isinstance(exog, pd.Series):
        return exog.copy()
    return as_frame(exog).copy() if is_dataframe(exog) else np.array(exog, ndmin=1)


class _Exog(NamedTuple):
    """Covariates that are passed to the user's function as they are."""

    values: Any

    def gaps(self) -> dict[str, BoolArray]:
        return {"exog": missing_rows(self.values)}


def _times(data: CheckedColumns) -> FloatArray:
    """Return each row's time as a number: by default, its position before any drops."""
    if data.time is None:
        return np.asarray(
            positions(pd.factorize(data.groups, use_na_sentinel=False)[0])[data.rows]
        )
    rank, levels, ordered = code_occasions(take(data.time, data.rows))
    if not ordered:
        raise ValueError("time must be numbers, dates or an ordered categorical.")
    return np.asarray(levels.to_numpy()[rank] if levels.dtype.kind in "iuf" else rank)


class NonlinearGEE(OrdinaryModel):
    r"""GEE whose predictor is a nonlinear function of the parameters.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : DataFrame, Series or ndarray
        The data that the function needs. A row with a missing value in any of its
        columns is dropped, so pass no others.
    groups : array_like
        The cluster of each row.
    time : array_like, optional
        The time of each row, for the working correlation. By default, its position in
        its cluster, counted before missing rows are dropped.
    function : callable or str
        ``function(params, exog)`` returns the predictor of each row. Or the name of a
        curve that needs no starting values: ``"asymptotic"``, ``"asymptotic_offset"``,
        ``"asymptotic_origin"``, ``"biexponential"``, ``"first_order"``,
        ``"four_parameter_logistic"``, ``"gompertz"``, ``"logistic"``,
        ``"michaelis_menten"`` or ``"weibull"``. A curve takes one column, except that
        ``"first_order"`` takes the time and the dose.
    start_params : dict, Series or array_like, optional
        Starting values, which a function needs. Their keys name the parameters.
    jacobian : callable, optional
        ``jacobian(params, exog)`` returns the (rows, parameters) derivatives. It is
        checked against finite differences, which are the default.
    family : statsmodels family, optional
        The default is Gaussian.
    cov_struct : CovStruct, optional
        Any working correlation for single responses. The default is independence.
    weights : array_like, optional
        Positive weights, which divide the variances.
    missing : {"drop", "raise", "none"}
        Whether to drop rows with a missing value.

    See Also
    --------
    OrdinaryGEEResults : What ``fit`` returns.

    Notes
    -----
    The model is :math:`g(\mu) = \eta(\beta, x)`, for the family's link :math:`g`
    (Vanegas, Rondón and Paula 2023, section 4.1).

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> model = lor.NonlinearGEE(
    ...     data["y"], data["x1"], data["id"], start_params={"level": 3, "rate": 0},
    ...     function=lambda b, x: b[0] * np.exp(b[1] * x),
    ... )
    >>> model.fit().params.round(2).to_dict()
    {'level': 2.88, 'rate': -0.25}
    """

    @checks_keywords
    @records_notes
    def __init__(
        self,
        endog: ArrayLike,
        exog: Any,
        groups: ArrayLike,
        time: ArrayLike | None = None,
        *,
        function: Function | str,
        start_params: Mapping[str, float] | Sequence[float] | pd.Series | None = None,
        jacobian: Function | None = None,
        family: Any = None,
        cov_struct: Any = None,
        weights: ArrayLike | None = None,
        missing: str = "drop",
    ) -> None:
        self.function, self.jacobian = function, jacobian
        self._set_names_and_start(start_params)
        index, exog = row_index(endog, exog), _as_exog(exog)
        check_rows(exog, "exog", index)
        self._one_column = isinstance(exog, pd.Series)
        named = [exog.name] if self._one_column else getattr(exog, "columns", [])
        self._exog_columns = [name for name in named if name is not None]
        given = {"endog": endog, "groups": groups, "time": time, "weights": weights}
        data = check_columns(given, _Exog(exog), index, np.arange(len(index)), missing)
        rows = data.rows
        response = numbers(take(data.response, rows), "The response")
        self._configure(family, cov_struct, response)
        prior = None if data.weights is None else data.weights[rows]
        if prior is not None and prior.min() <= 0:
            raise ValueError("weights must be positive. Drop the other rows.")
        cluster, names, _ = code_groups(take(data.groups, rows))
        times, exog = _times(data), take(exog, rows)
        self.endog_names = str(data.response.name or "y")
        self.nobs, self.num_group = len(rows), len(names)
        self._rows = Responses(
            response,
            exog.reset_index(drop=True) if hasattr(exog, "iloc") else exog,
            layout_of(cluster, times),
            names,
            data.labels,
            weights=prior,
            time=times,
            timed=time is not None,
        )
        self._correlation(self.cov_struct)

    def _set_names_and_start(self, start: Any) -> None:
        if isinstance(self.function, str):
            self.exog_names = list(CURVES[one_of("function", self.function, CURVES)].names)
        elif not callable(self.function):
            raise TypeError(
                "function must be function(params, exog), or the name of a curve."
            )
        elif start is None:
            raise ValueError(
                "A function needs start_params, such as {'top': 10, 'rate': 0.1}. Only "
                f"these curves find their own: {listing(CURVES, 10)}."
            )
        elif isinstance(start, Mapping | pd.Series):
            self.exog_names = [str(name) for name in dict(start)]
        else:
            self.exog_names = [f"b{i + 1}" for i in range(len(start))]
        start = pd.Series(start) if isinstance(start, Mapping) else start
        self._given_start = (
            None
            if start is None
            else parameter_vector(start, self.exog_names, "start_params")
        )

    @property
    def _exog(self) -> Any:
        return self._data.exog

    def _curve_columns(self, exog: Any) -> FloatArray:
        """Return ``exog`` as a matrix. Raise unless it has the columns the curve takes."""
        matrix = np.asarray(exog, dtype=float).reshape(len(exog), -1)
        dose = CURVES[str(self.function)].dose
        if matrix.shape[1] != 1 + dose:
            wanted = "the time and the dose" if dose else "one column"
            raise ValueError(f"The curve {self.function!r} takes {wanted} as exog.")
        return matrix

    def _evaluate(self, params: FloatArray, exog: Any) -> FloatArray:
        """Return each row's predictor, from the named curve or the user's function."""
        with np.errstate(all="ignore"):
            if isinstance(self.function, str):
                return CURVES[self.function](params, self._curve_columns(exog))
            values = np.asarray(self.function(params.copy(), exog.copy()), dtype=float)
        if values.shape not in [(len(exog),), (len(exog), 1)]:
            raise ValueError(
                f"function must return one value for each of the {len(exog)} rows, not an "
                f"array of shape {values.shape}."
            )
        return values.ravel()

    def _predictor(self, params: FloatArray, exog: Any) -> Predictor:
        if not np.isfinite(self._evaluate(params, exog)).all():
            raise ValueError(
                f"The predictor is not finite at the parameters {listing(params)}. Check "
                "exog, or give other start_params."
            )
        differences = numeric_jacobian(lambda at: self._evaluate(at, exog), params)
        if self.jacobian is None:
            return lambda at: (self._evaluate(at, exog), differences(at))
        jacobian = self.jacobian

        def given(at: FloatArray) -> FloatArray:
            return np.asarray(jacobian(at.copy(), exog.copy()), dtype=float)

        claimed, numeric = given(params), differences(params)
        if claimed.shape != numeric.shape:
            raise ValueError(
                f"jacobian must return shape {numeric.shape}, not {claimed.shape}."
            )
        wrong = ~(
            np.abs(claimed - numeric).max(axis=0)
            <= 1e-4 * np.abs(numeric).max(axis=0) + 1e-12
        )
        if wrong.any():
            raise ValueError(
                "jacobian disagrees with function for "
                f"{listing(np.array(self.exog_names)[wrong])}. "
                "Correct it, or leave it out to use finite differences."
            )
        return lambda at: (self._evaluate(at, exog), given(at))

    def _start(self) -> FloatArray:
        if self._given_start is not None:
            return self._given_start
        endog = self._data.endog
        low, high = self._bounds
        inside = endog.min() > low and endog.max() < high
        target = self.family.link(endog if inside else self.family.starting_mu(endog))
        start = CURVES[str(self.function)].start(self._curve_columns(self._exog), target)
        if not np.isfinite(start).all():
            raise ValueError(
                f"No {self.function!r} curve comes near the data. Pass start_params."
            )
        return start

    def _independent_equations(self, params: FloatArray) -> OrdinaryEquations:
        data, predictor = self._data, self._predictor(params, self._exog)
        return OrdinaryEquations(
            data.endog, predictor, self.family, data.clusters, params, data.weights
        )

    def _correlation(self, structure: Any) -> WorkingCorrelation:
        return WorkingCorrelation(
            structure, self._data.clusters, np.asarray(self._data.time)
        )

    def _predictor_for(
        self, params: FloatArray, exog: Any, offset: Any
    ) -> tuple[FloatArray, pd.Index | None]:
        if offset is not None:
            raise ValueError("A nonlinear model has no offset. Put it in the function.")
        if exog is None:
            return self._evaluate(params, self._exog), self._data.index
        exog = _as_exog(exog)
        if isinstance(exog, pd.DataFrame) and self._exog_columns:
            exog = pd.concat(
                [named_column(exog, c, "The model") for c in self._exog_columns], axis=1
            )
            exog = exog.iloc[:, 0] if self._one_column else exog
        return self._evaluate(params, exog), getattr(exog, "index", None)
