"""Functions of the parameters, with delta-method standard errors and intervals."""

import html
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._core.covariance.effective_df import EffectiveDF
from ..._core.covariance.sandwich import quadratic_form
from ..._core.covariance.satterthwaite import Satterthwaite
from ..._core.stacks import row_space, without_rounding
from ..._data import storage
from ..._fit.checks.few_clusters import refuse_lone
from ..._fit.fit_state import FReference, SamplingError
from ..._messages import between, checks_keywords, listing, one_of, suggestion, warn
from ..._typing import DegreesOfFreedom, FloatArray, IntArray, State
from ..nested_tests import ComparisonResult, comparison
from ..p_values import ADJUSTMENTS, adjusted
from ..summary_tables import Report, estimates_table
from .contrasts import Arranged, chosen, find_combination, find_pairs
from .estimate_info import UNBOUNDED, EstimateInfo, Scale, scale_within

_NEARLY_DEPENDENT = 0.1


_TABLES = "predicted", "se"


class Restrictions(NamedTuple):
    """The (q, n) independent combinations of n estimates."""

    mixing: FloatArray

    @classmethod
    def of(cls, gradient: FloatArray, linear: bool) -> "Restrictions":
        """From the (n, any) gradient. Estimates that cannot vary are left out."""
        lengths = np.linalg.norm(gradient, axis=1)
        if not np.isfinite(lengths).all():
            raise ValueError(
                "Some estimates have no value or no standard error. Pick the others with "
                "select."
            )
        if not lengths.any():
            raise ValueError(
                "The model fixes these estimates, so there is nothing to test."
            )
        lengths[lengths == 0] = np.inf
        axes, sizes, _ = np.linalg.svd(gradient / lengths[:, None], full_matrices=False)
        kept = sizes > 1e-8
        if not linear and sizes[kept][-1] ** 2 < _NEARLY_DEPENDENT:
            warn(
                "Some of these estimates nearly repeat others, as when one coefficient "
                "moves them all. The test then counts too many restrictions. Test on the "
                'scale which="linear", or pick fewer with select.',
                ValueWarning,
            )
        return cls((axes[:, kept] / sizes[kept]).T / lengths)


class Estimates:
    """Predictions, means or contrasts, with their covariance.

    The methods of `MultinomialLORGEEResults` return these; they are not built directly.
    They take the covariance and the degrees of freedom of the fit.

    Attributes
    ----------
    predicted : DataFrame or Series
        The estimates: one row for each case, and one column for each category.
    se : DataFrame or Series
        Their delta-method standard errors.

    See Also
    --------
    MultinomialLORGEEResults.get_prediction : Predictions for rows.
    MultinomialLORGEEResults.get_average_prediction : Their averages.
    MultinomialLORGEEResults.marginal_means : Averages over a balanced grid.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> averages = results.get_average_prediction({"x1": [0, 1]}, which="mean_score")
    >>> averages.contrast("x1").predicted.round(2).to_dict()
    {1: -0.91}
    """

    def __init__(
        self,
        predicted: pd.DataFrame | pd.Series,
        se: FloatArray,
        info: EstimateInfo,
        df: DegreesOfFreedom,
        influence: SamplingError | None = None,
        pairs: IntArray | None = None,
    ) -> None:
        self.predicted = predicted
        self.se = predicted * 0.0 + se.reshape(predicted.shape)
        self._info = info
        self._df = df.reshape(predicted.shape) if isinstance(df, np.ndarray) else df
        self._influence = influence  # (rows, columns, any)
        self._pairs = pairs  # The (2, rows) rows that a contrast compared.

    def _table(self, values: Any) -> FloatArray:
        """Values in the shape of ``predicted``, or one number, as (rows, columns)."""
        full = np.broadcast_to(np.asarray(values, dtype=float), self.predicted.shape)
        return full.reshape(len(full), len(self._info.scales))

    @property
    def _values(self) -> FloatArray:
        return self._table(self.predicted)

    @property
    def _degrees(self) -> FloatArray:
        return self._table(np.inf if self._df is None else self._df)

    @property
    def _error(self) -> SamplingError:
        if self._influence is None:
            raise ValueError(
                "These predictions do not keep their covariances, since they are many or "
                "were saved by release 0.1.0. Predict again, for fewer rows."
            )
        return self._influence

    def _like(self, values: FloatArray, index: pd.Index, columns: Any = slice(None)) -> Any:
        """(rows, columns) values with the labels of some of these columns."""
        if isinstance(self.predicted, pd.Series):
            return pd.Series(values[:, 0], index, name=self.predicted.name)
        return pd.DataFrame(values, index, self.predicted.columns[columns])

    def _derived(
        self,
        predicted: Any,
        error: SamplingError,
        info: EstimateInfo,
        pairs: IntArray | None,
    ) -> "Estimates":
        """Functions of these estimates, with their own degrees of freedom."""
        _, gradient, _, own_df = error
        df = own_df.each(gradient) if own_df and gradient is not None else self._df
        return Estimates(predicted, error.errors(), info, df, error, pairs)

    @property
    def description(self) -> str:
        """What is estimated, and which way any contrast points."""
        return self._info.text

    @property
    def _flat_index(self) -> pd.Index:
        index = self.predicted.index
        if isinstance(self.predicted, pd.Series):
            return index
        columns = self.predicted.columns
        repeated = index.repeat(len(columns))
        levels = [repeated.get_level_values(i) for i in range(index.nlevels)]
        tiled = columns[np.tile(np.arange(len(columns)), len(index))]
        return pd.MultiIndex.from_arrays([*levels, tiled])

    def _columns_repeat(self) -> bool:
        """Whether every column has the same test statistics as the first, for any data."""
        values = self._error.values
        unit = values / (np.linalg.norm(values, axis=-1, keepdims=True) + 1e-300)
        return bool((np.abs((unit * unit[:, :1]).sum(axis=-1)) > 1 - 1e-12).all())

    def _count_means(self) -> int:
        """How many means there are, if these are all their pairs."""
        count = 0 if self._pairs is None else len(np.unique(self._pairs))
        if 2 * len(self.predicted) != count * (count - 1) or not self._columns_repeat():
            raise ValueError(
                "Tukey's method is for all the pairs of one set of means. Take a contrast "
                'with pairs="all", and select one column and one value of any other '
                'variable. Or use adjust="max_t", which suits any family.'
            )
        return count

    def _inference(self, alpha: float, adjust: str | None) -> tuple[FloatArray, FloatArray]:
        """The (rows, columns) p-values, and the (rows, columns, 2) limits."""
        info, values, df = self._info, self._values, self._degrees
        working, slopes = info.forward(values)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            errors = self._table(self.se) * slopes
            # What the model fixes has no test, whether or not it is at the null value.
            sizes = np.abs(working - info.nulls) / np.where(errors > 0, errors, np.nan)
        pvalues = 2 * stats.t.sf(sizes, df)
        each = df if isinstance(self._df, np.ndarray) else df[:1, :1]
        critical = stats.t.isf(between("alpha", alpha, 0, 1) / 2, each) + np.zeros(df.shape)
        if adjust is not None:
            one_of("adjust", adjust, ADJUSTMENTS)
            count = self._count_means() if adjust == "tukey" else 0
            if (tested := (errors > 0) & (df > 0)).any():
                influence = self._error.values[tested] if adjust == "max_t" else None
                family = np.nan_to_num(sizes[tested]), df[tested], alpha, influence, count
                pvalues[tested], critical[tested] = adjusted(adjust, *family)
        lower, upper = (info.back(working + s * critical * errors) for s in (-1, 1))
        limits = np.stack([np.minimum(lower, values), np.maximum(upper, values)], axis=-1)
        return np.where(np.isnan(sizes), np.nan, pvalues), limits

    def conf_int(self, alpha: float = 0.05, adjust: str | None = None) -> FloatArray:
        """Compute confidence intervals.

        Those of a bounded quantity are formed on the logit scale, and so stay within
        its bounds. Those of a ratio are formed on the log scale.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        adjust : str, optional
            Make the intervals simultaneous, as in `summary_frame`.

        Returns
        -------
        ndarray
            The shape of ``predicted``, with a last axis for the lower and upper limit.
        """
        return self._inference(alpha, adjust)[1].reshape(*self.predicted.shape, 2)

    def summary_frame(self, alpha: float = 0.05, adjust: str | None = None) -> pd.DataFrame:
        """Tabulate the estimates, one in each row.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        adjust : {"holm", "bonferroni", "tukey", "max_t"}, optional
            Adjust the p-values and intervals for all the rows of the table; use `select`
            for a smaller family. ``"max_t"`` is the single-step method, which uses the
            correlations. ``"tukey"`` is for all the pairs of one set of means. Holm's
            method has no intervals, and gives Bonferroni's.

        Returns
        -------
        DataFrame
            ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``. Unbounded quantities add
            the ``pvalue`` of a test of zero, and ratios that of one. Where each row has
            its own degrees of freedom, they are in ``df``.
        """
        pvalues, limits = self._inference(alpha, adjust)
        values, se = self._values.ravel(), self.se.to_numpy().ravel()
        lower, upper = limits.reshape(-1, 2).T
        table = {"predicted": values, "se": se, "ci_lower": lower, "ci_upper": upper}
        if isinstance(self._df, np.ndarray):
            table["df"] = np.where(np.isnan(se), np.nan, self._df.ravel())
        if not np.isnan(self._info.nulls).all():
            table["pvalue"] = pvalues.ravel()
        frame = pd.DataFrame(table, self._flat_index)
        if any(sign not in "-+" for _, sign, _ in self._info.comparisons):
            frame.columns.name = self.description
        return frame

    def summary(self, alpha: float = 0.05, adjust: str | None = None) -> Report:
        """Tabulate the estimates for a report.

        Parameters
        ----------
        alpha, adjust : optional
            As in `summary_frame`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            A table whose ``as_text``, ``as_html``, ``as_latex`` and ``as_csv`` keep your
            labels as text. A data frame's own exports do not.
        """
        table = estimates_table(self.summary_frame(alpha, adjust), alpha)
        notes = [f"P-values and intervals are adjusted by {adjust}."] if adjust else []
        return Report(self.description, [table], notes)

    def cov(self) -> pd.DataFrame:
        """Return their covariance, labelled as the rows of `summary_frame` are."""
        values, index = self._error.masked(), self._flat_index
        flat = values.reshape(len(index), -1) + 0 * self._values.reshape(-1, 1)
        return pd.DataFrame(flat @ flat.T, index, index)

    def _against_null(self) -> tuple[FloatArray, SamplingError]:
        """The flat working values less their null values, and their error."""
        if np.isnan(self._info.nulls).any():
            raise ValueError("These estimates have no null value. Take a contrast first.")
        working, slopes = self._info.forward(self._values)
        flat = self._error.mapped(
            lambda v: (v * slopes[..., None]).reshape(slopes.size, -1)
        )
        return (working - self._info.nulls).ravel(), flat

    def wald_test(self) -> ComparisonResult:
        """Test that all the differences are zero, or all the ratios one.

        Returns
        -------
        ComparisonResult
            The test. Estimates that follow from the others do not count in its ``df``.
        """
        values, error = self._against_null()
        gradient = error.values if error.gradient is None else error.gradient
        spanning = error.values if self._info.unconditional else gradient
        (mixing,) = Restrictions.of(spanning + 0 * values[:, None], self._info.linear)
        refuse_lone(error.effective_df, mixing @ gradient)
        f = None
        if error.satterthwaite and len(row_space(gradient)) == len(mixing):
            f = FReference.hotelling(error.satterthwaite, mixing @ gradient)
        elif self._df is not None:
            f = FReference(float(self._degrees.min()))
        spread = mixing @ error.values
        return comparison(
            quadratic_form(mixing @ values, spread @ spread.T), len(mixing), f
        )

    @checks_keywords
    def contrast(
        self,
        variable: Any,
        reference: Any = None,
        *,
        pairs: str = "reference",
        scale: str = "difference",
        weights: Any = None,
    ) -> "Estimates":
        """Compare the estimates at different values of a variable.

        The result can be contrasted again, along another variable.

        Parameters
        ----------
        variable : str or list of str
            A variable of the index; the others are held equal. For a list, the values
            are the combinations.
        reference : scalar or tuple, optional
            The value to compare with. The default is the first, whatever the coding.
        pairs : {"reference", "all", "consecutive", "trend"}
            Compare each value with the reference, with each earlier value, or with the
            one before it. The first keeps the values as labels, and the others have
            labels such as ``"3 - 1"``. ``"trend"`` gives the least-squares slope over the
            variable's values: numbers, days, the numbers in labels such as ``"Week 2"``, or
            else steps of one.
        scale : {"difference", "ratio", "odds_ratio"}
            Odds ratios are of probabilities, or of linear predictors that are log odds.
            If those are the same at every cut point, there is one column for all.
        weights : list or dict, optional
            Instead of pairs, a weight for each value of the variable: in their order, or by
            label. On a ratio scale the weights apply to the logarithms.

        Returns
        -------
        Estimates
            The contrasts. Their `description` says which way they point.
        """
        one_of("scale", scale, ["difference", "ratio", "odds_ratio"])
        one_of("pairs", pairs, ["reference", "all", "consecutive", "trend"])
        given = {"reference=": reference is not None, "weights=": weights is not None}
        given[f'pairs="{pairs}"'] = pairs != "reference"
        if len(both := [name for name, value in given.items() if value]) > 1:
            raise ValueError(f"{both[0]} has no part in {both[1]}. Leave one out.")
        arranged = Arranged.of(self.predicted.index, variable, self._info.orders)
        (inner, info), compared = self._info.compared_on(scale), None
        if pairs == "trend" or weights is not None:
            sign = "+" if scale == "difference" else "*"
            words: str | None
            matrix, labels, name, words = find_combination(arranged, weights)
            sums = sparse.csr_matrix(matrix)
        else:
            sign = "-" if scale == "difference" else "/"
            compared, labels, name, words = find_pairs(arranged, reference, pairs, sign)
            unit = sparse.identity(len(self.predicted), format="csr")
            sums = unit[compared[0]] - unit[compared[1]]
        info = info._replace(comparisons=(*info.comparisons, (name, sign, words)))
        working, slopes = inner.forward(self._values)

        def combined(values: FloatArray) -> FloatArray:
            """For (rows, columns, any) values. What the model fixes at zero is zero."""
            flat, shape = values.reshape(len(values), -1), (-1, *values.shape[1:])
            sizes = (abs(sums) @ np.abs(flat)).reshape(shape)
            return without_rounding((sums @ flat).reshape(shape), sizes)

        values = info.back(combined(working[..., None])[..., 0])
        outer = (1 if scale == "difference" else values[..., None]) + np.zeros((1, 1, 1))
        error = self._error.mapped(lambda v: combined(v * slopes[..., None]) * outer)
        result = self._derived(self._like(values, labels), error, info, compared)
        return result._merged() if inner == UNBOUNDED and scale == "odds_ratio" else result

    def _merged(self) -> "Estimates":
        """With one column for all, if the model makes them equal."""
        values, error = self._values, self._error.values
        if values.shape[1] == 1 or not all(
            np.allclose(v, v[:, :1], rtol=0, atol=1e-9 * np.abs(v).max())
            for v in (values, error)
        ):
            return self
        merged = self._part(np.arange(len(values)), np.arange(1))
        merged.predicted.columns = merged.se.columns = pd.Index(["all"], name="predictor")
        return merged

    def _part(self, rows: IntArray, columns: IntArray) -> "Estimates":
        cells, info = np.ix_(rows, columns), self._info
        return Estimates(
            self._like(self._values[cells], self.predicted.index[rows], columns),
            self._table(self.se)[cells],
            info._replace(scales=tuple(info.scales[j] for j in columns)),
            self._degrees[cells] if isinstance(self._df, np.ndarray) else self._df,
            self._influence and self._influence.mapped(lambda values: values[cells]),
            None if self._pairs is None else self._pairs[:, rows],
        )

    def select(
        self, labels: Mapping[Any, Any] | None = None, /, **named: Any
    ) -> "Estimates":
        """Keep some of the estimates, as for a smaller family of tests or for a plot.

        Parameters
        ----------
        labels : dict, optional
            For levels of the index of `summary_frame`, the value or values to keep.
        **named
            The same, as in ``select(time=[3, 5], y=4)``.

        Returns
        -------
        Estimates
            Those estimates.
        """
        index, across = self.predicted.index, getattr(self.predicted, "columns", None)
        rows, columns = np.arange(len(index)), np.arange(len(self._info.scales))
        for name, wanted in {**(labels or {}), **named}.items():
            if name in index.names:
                rows = np.intersect1d(rows, chosen(index.get_level_values(name), wanted))
            elif across is not None and name == across.name:
                columns = chosen(across, wanted)
            else:
                known = [level for level in self._flat_index.names if level is not None]
                raise ValueError(
                    f"These estimates are labelled by {listing(known) or 'no variable'}, "
                    f"and not by {name!r}." + suggestion(name, known)
                )
        if not rows.size:
            raise ValueError("No estimate has all these labels.")
        return self._part(rows, columns)

    def __getstate__(self) -> State:
        scales = [tuple(scale) for scale in self._info.scales]
        orders = [
            (name, tuple(map(storage.portable, values)), real)
            for name, values, real in self._info.orders
        ]
        info = self._info._asdict() | {"scales": scales, "orders": tuple(orders)}
        tables = {name: storage.pack_labelled(vars(self)[name]) for name in _TABLES}
        own = {name: value for name, value in vars(self).items() if name != "_info"}
        state = storage.stamp(**own | tables | {"_meaning": info})
        if self._influence is None:
            return state
        values, gradient, effective_df, own_df = self._influence
        lone = {"_gradient": gradient, "_support": vars(effective_df)}
        return state | {"_influence": values, "_own_df": own_df and tuple(own_df)} | lone

    def __setstate__(self, state: State) -> None:
        if "format" in state:  # Earlier releases pickled the tables as they were.
            state = {k: v for k, v in storage.current(state).items() if k != "format"}
            state |= {name: storage.unpack_labelled(state[name]) for name in _TABLES}
        vars(self).update({"_pairs": None} | state)
        gradient, effective_df, own_df, bounds = (
            vars(self).pop(k, None) for k in ("_gradient", "_support", "_own_df", "_bounds")
        )
        width = 1 if self.predicted.ndim == 1 else self.predicted.shape[1]
        info = vars(self).pop("_meaning", {"scales": [scale_within(bounds)] * width})
        scales = tuple(Scale(*scale) for scale in info["scales"])
        self._info = EstimateInfo(**info | {"scales": scales})
        if state["_influence"] is not None:
            self._influence = SamplingError(
                state["_influence"],
                gradient,
                EffectiveDF(**effective_df or {}),
                own_df and Satterthwaite(*own_df),
            )

    def _shown(self) -> tuple[str, pd.DataFrame]:
        title = self.description if self._info.origin or self._info.comparisons else ""
        return title, self.summary_frame().rename_axis(columns=None)

    def __repr__(self) -> str:
        title, frame = self._shown()
        return f"{title}\n{frame!r}" if title else repr(frame)

    def _repr_html_(self) -> str:
        title, frame = self._shown()
        return (title and f"<p>{html.escape(title)}</p>\n") + str(
            frame.to_html(max_rows=60)
        )


def info_of(estimates: Estimates) -> EstimateInfo:
    """What some estimates are."""
    return estimates._info
