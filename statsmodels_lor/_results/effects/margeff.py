"""Marginal effects of the design's columns on every category's probability."""

import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._core.marginal.links import CumulativeLink
from ..._data import storage
from ..._data.namespace import names_in
from ..._data.specification import Specification
from ..._fit.fit_state import FitState
from ..._messages import flag, listing, one_of, warn
from ..._notes import report
from ..._typing import DegreesOfFreedom, FloatArray, State
from ..p_values import critical_value, reference_distribution
from ..summary_tables import Report, Table, coefficient_table
from .prediction import ModelData, warn_of_linked_variables

_TITLES = {
    "dydx": "dy/dx",
    "eyex": "d(lny)/d(lnx)",
    "dyex": "dy/d(lnx)",
    "eydx": "d(lny)/dx",
}
# A central difference along a column moves no linear predictor by more than this.
_STEP = 1e-5


class MarginalEffects:
    """Marginal effects, as returned by `MultinomialLORGEEResults.get_margeff`.

    Attributes
    ----------
    margeff : ndarray
        The (columns, categories) effects, or (rows, columns, categories) for
        ``at="all"``.
    margeff_options : dict
        The ``at`` and ``method`` used.

    See Also
    --------
    MultinomialLORGEEResults.get_margeff : Computes these.
    Estimates : The effect of a variable that enters several columns.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> results.get_margeff().margeff[0].round(2).tolist()
    [0.16, 0.1, -0.01, -0.1, -0.16]
    """

    def __init__(
        self,
        spec: Specification,
        effects: FloatArray,
        influence: FloatArray | None,
        df: DegreesOfFreedom,
        **options: str,
    ) -> None:
        self.margeff = effects
        self.margeff_options = options
        self._known_influence = influence
        self._df = df
        self._spec = spec  # Pooling passes it on. It is not saved.
        self._response = spec.response
        self._categories = spec.categories
        self._names = spec.columns.names[spec.columns.covariates]

    def __getstate__(self) -> State:
        state = {name: value for name, value in vars(self).items() if name != "_spec"}
        return storage.stamp(**state | {"_categories": storage.pack(self._categories)})

    def __setstate__(self, state: State) -> None:
        vars(self).update(storage.unstamped(state))
        if "_spec" in state:  # Releases up to 0.3.0 saved the whole specification.
            spec = vars(self).pop("_spec")
            self._response, self._categories = spec.response, spec.categories
        self._categories = storage.unpack(self._categories)

    @property
    def _influence(self) -> FloatArray:
        """The (columns, categories, r) factor whose products give the covariance."""
        if self._known_influence is None:
            raise ValueError('at="all" gives no standard errors. Use at="overall".')
        return self._known_influence

    @property
    def margeff_cov(self) -> FloatArray:
        """The covariance of ``margeff.ravel(order="F")``, as for ``MNLogit``."""
        flat = self._influence.reshape(self.margeff.size, -1, order="F")
        return flat @ flat.T

    @property
    def margeff_se(self) -> FloatArray:
        """The delta-method standard errors."""
        return np.asarray(np.linalg.norm(self._influence, axis=-1))

    @property
    def tvalues(self) -> FloatArray:
        """The effects over their standard errors; NaN for one that is fixed."""
        errors = self.margeff_se
        return np.asarray(self.margeff / np.where(errors > 0, errors, np.nan))

    @property
    def pvalues(self) -> FloatArray:
        """The two-sided p-values."""
        return np.asarray(2 * reference_distribution(self._df).sf(np.abs(self.tvalues)))

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Compute confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            The (columns, 2, categories) limits, as for ``MNLogit``.
        """
        half_width = critical_value(alpha, self._df) * self.margeff_se
        return np.stack([self.margeff - half_width, self.margeff + half_width], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects by category and column.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            The effects, with their standard errors, tests and intervals.
        """
        lower, upper = self.conf_int(alpha).swapaxes(0, 1)
        columns = {
            _TITLES[self.margeff_options["method"]]: self.margeff,
            "Std. Err.": self.margeff_se,
            "z" if self._df is None else "t": self.tvalues,
            "Pr(>|z|)" if self._df is None else "Pr(>|t|)": self.pvalues,
            "Conf. Int. Low": lower,
            "Conf. Int. Hi.": upper,
        }
        if isinstance(self._df, np.ndarray):
            columns["df"] = np.where(np.isnan(self.margeff_se), np.nan, self._df)
        index = pd.MultiIndex.from_product(
            [self._categories, self._names], names=["endog", "exog"]
        )
        return pd.DataFrame({k: v.ravel(order="F") for k, v in columns.items()}, index)

    def summary(self, alpha: float = 0.05) -> Report:
        """Summarise the effects.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Tables that print as text, HTML or LaTeX.
        """
        options = self.margeff_options
        frame = self.summary_frame(alpha)
        about = [["Dep. Variable:", self._response]]
        about += [["Method:", options["method"]], ["At:", options["at"]]]
        names = [f"{self._response}={category}: {name}" for category, name in frame.index]
        df = frame.pop("df").to_numpy() if "df" in frame else self._df
        effects = coefficient_table(names, frame.to_numpy(), alpha, df, frame.columns[0])
        return Report("Marginal Effects", [Table(about, "lr"), effects], [])


def _covariate_position(key: Any, names: list[str]) -> int:
    """Return the position among the covariates of a key of ``atexog``."""
    if isinstance(key, str) and key in names:
        return names.index(key)
    if isinstance(key, int | np.integer) and 0 <= key < len(names):
        return int(key)
    raise ValueError(
        f"atexog names {key!r}, which is not a column. Use the names {listing(names, 20)}, "
        "or their positions in model.exog."
    )


def _evaluation_points(
    model: ModelData, at: str, atexog: Any
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the design, offset and weights of the points to average effects over."""
    columns = model.spec.columns
    exog = model.data.exog.copy()
    weights = model.population_weights
    offset = np.zeros(len(exog)) if model.data.offset is None else model.data.offset
    if atexog is not None and not isinstance(atexog, Mapping):
        exog = columns.new(atexog, transform=False)[0]
        offset = np.full(len(exog), np.average(offset, weights=weights))
        weights = np.ones(len(exog))
    if at in ("mean", "median", "zero"):
        with_offset = np.column_stack([exog, offset])
        point = np.average(with_offset, axis=0, weights=weights)
        if at == "median":
            point = np.array(
                [_weighted_median(column, weights) for column in with_offset.T]
            )
        elif at == "zero":
            point[columns.covariates] = 0
        exog, offset, weights = point[None, :-1], point[-1:], np.ones(1)
    if isinstance(atexog, Mapping):
        names = columns.names[columns.covariates]
        levels = _discrete_changes(model.spec, model.data.exog, dummy=True, count=False)
        for key, value in atexog.items():
            if np.ndim(value):
                raise ValueError(
                    f"atexog takes one number for {key!r}. Call once for each."
                )
            c = columns.covariates.start + _covariate_position(key, names)
            if value == 1:
                exog[:, levels.get(c) or [c]] = 0
            exog[:, c] = value
    return exog, offset, weights


def _weighted_median(values: FloatArray, weights: FloatArray) -> float:
    """Return the weighted median, midway between two values that tie for it."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    middle = [np.searchsorted(below, below[-1] / 2, side) for side in ("left", "right")]  # type: ignore[call-overload]
    return float(values[order][middle].mean())


def _warn_of_linked_columns(model: ModelData) -> None:
    """Warn when a variable enters columns that cannot change one at a time."""
    design = model.spec.columns.design
    if design is None:
        warn_of_linked_variables(model, model.spec.columns.supplied, together=False)
        return
    uses: Counter[str] = Counter()
    for term in design.terms:
        factors = [design.factors[i] for i in term.factors]
        numeric = any(factor.levels is None for factor in factors)
        for name in {name for f in factors for name in names_in(f.code)[0]}:
            uses[name] += term.stop - term.start if numeric else 1
    if linked := [name for name in design.variables if uses[name] > 1]:
        warn(
            f"get_margeff changes one column at a time, but {listing(linked)} enters "
            "several (an interaction, a polynomial or a spline). For the whole effect of "
            "a numeric variable, use get_average_slope(variable). For a factor, use "
            "get_average_prediction(at=...) and its contrast.",
            SpecificationWarning,
        )
    else:
        warn_of_linked_variables(model, design.variables, together=False)


def _discrete_changes(
    spec: Specification, exog: FloatArray, dummy: bool, count: bool
) -> dict[int, list[int] | None]:
    """Return the columns whose effect is a difference, in place of a slope.

    A dummy column maps to all the dummies of its factor, and a count column to None.
    """
    binary = ((exog == 0) | (exog == 1)).all(axis=0)
    whole = ((exog >= 0) & (exog % 1 == 0)).all(axis=0)
    changes: dict[int, list[int] | None] = {}
    for term in spec.columns.terms.values():
        exclusive = binary[term].all() and exog[:, term].sum(axis=1).max() <= 1
        for c in term:
            if dummy and binary[c]:
                changes[c] = term if exclusive else [c]
            elif count and whole[c] and not binary[c]:
                changes[c] = None
    return changes


class _Jacobian:
    """The e entries of a link's Jacobian that can be nonzero, or those of its log."""

    def __init__(self, spec: Specification, logs: bool) -> None:
        self._link, self._slots, self._logs = spec.link, spec.slots, logs
        entries = np.indices((len(spec.categories), len(spec.slots.index))).reshape(2, -1)
        if isinstance(spec.link, CumulativeLink):
            cuts = np.arange(len(spec.slots.index))
            entries = np.hstack([[cuts, cuts], [cuts + 1, cuts]])
        self._category, self._predictor = entries

    def at(self, eta: FloatArray) -> FloatArray:
        """Return the (e, points) entries at (K, points) linear predictors."""
        if isinstance(self._link, CumulativeLink):
            cells, density = self._link.with_density(eta)
            entries = np.vstack([density, -density])
        else:
            cells, jacobian = self._link.evaluate(eta)
            entries = jacobian.reshape(len(self._category), -1)
        return entries / cells[self._category] if self._logs else entries

    def gradient(self, sums: FloatArray) -> FloatArray:
        """Return a (J, p) gradient, from (e, q) sums of the entries times each column."""
        gradient = np.zeros((self._link.n_categories, self._slots.n_params))
        places = self._category[:, None], self._slots.index[self._predictor]
        np.add.at(gradient, places, sums)
        return gradient


def marginal_effects(
    model: ModelData,
    state: FitState,
    at: str,
    method: str,
    atexog: Any,
    dummy: bool,
    count: bool,
) -> MarginalEffects:
    """Compute the effects for ``get_margeff``, with errors by the delta method."""
    one_of("at", at, ["overall", "mean", "median", "zero", "all"])
    one_of("method", method, _TITLES)
    if (flag("dummy", dummy) | flag("count", count)) and method.endswith("ex"):
        raise ValueError(
            f'Discrete changes have no method="{method}". Use "dydx" or "eydx".'
        )
    spec = model.spec
    covariates = range(len(spec.specific))[spec.columns.covariates]
    if not covariates:
        raise ValueError("The model has no covariates, so it has no marginal effects.")
    _warn_of_linked_columns(model)
    changes = _discrete_changes(spec, model.data.exog, dummy, count)
    exog, offset, weights = _evaluation_points(model, at, atexog)

    params, logs, shares = state.params, method.startswith("ey"), weights / weights.sum()
    eta = spec.slots.linear_predictor(params, exog.T, offset)

    def checked(cells: FloatArray) -> FloatArray:
        """Return the probabilities, or raise if any is negative."""
        if cells.min() < 0:
            raise ValueError(
                "The cumulative probabilities cross at these covariates. Choose other "
                'values, or use link="adjacent" or "continuation".'
            )
        return cells

    checked(spec.link.probabilities(eta))
    jacobian = _Jacobian(spec, logs)
    at_points = jacobian.at(eta)

    def discrete_change(c: int) -> tuple[FloatArray, FloatArray]:
        """Return the effect of a dummy from 0 to 1, or of a unit of a count."""
        low, high = exog.copy(), exog.copy()
        if (levels := changes[c]) is None:
            low[:, c], high[:, c] = exog[:, c] - 1, exog[:, c] + 1
        else:
            low[:, levels], high[:, levels], high[:, c] = 0, 0, 1
        values, sums = [], []
        for design in low, high:
            moved = spec.slots.linear_predictor(params, design.T, offset)
            cells = checked(spec.link.probabilities(moved))
            values.append(np.log(cells) if logs else cells)
            sums.append(jacobian.at(moved) * shares @ design)
        distance = 2 if levels is None else 1
        return (values[1] - values[0]) / distance, (sums[1] - sums[0]) / distance

    def slope(c: int) -> tuple[FloatArray, FloatArray]:
        """Return the derivative in a column: the Jacobian times its coefficients."""
        coefficients = params[spec.slots.index[:, c]]
        cells, (slopes,) = spec.link.along(eta, coefficients[None])
        units = exog[:, c] if method.endswith("ex") else 1.0
        step = _STEP / (np.abs(coefficients).max() or 1)
        move = step * coefficients[:, None]
        change = (jacobian.at(eta + move) - jacobian.at(eta - move)) / (2 * step)
        sums = change * (shares * units) @ exog
        sums[:, c] += at_points @ (shares * units)
        return slopes * units / (cells if logs else 1), sums

    # Each column gives its (J, points) effects, and the sums for their average's gradient.
    effects, gradients = [], []
    for c in covariates:
        by_point, sums = discrete_change(c) if c in changes else slope(c)
        effects.append(by_point if at == "all" else by_point @ shares)
        gradients.append(jacobian.gradient(sums))
    if at == "all":
        values = np.transpose(effects, (2, 0, 1))
        return MarginalEffects(spec, values, None, None, at=at, method=method)
    gradient = state.coordinates.contrasts(np.array(gradients))
    error = state.sampling_error(gradient)
    names = [spec.columns.names[column] for column in covariates]
    report(error.notes(list(itertools.product(names, spec.categories))))
    df = state.df_of(gradient)
    return MarginalEffects(
        spec, np.array(effects), error.masked(), df, at=at, method=method
    )
