"""`Estimates`: functions of the parameters, with delta-method intervals and joint tests."""

import html
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._core.covariance.effective_df import EffectiveDF
from ..._core.covariance.two_way import pack_df, unpack_df
from ..._core.stacks import without_rounding
from ..._data import storage
from ..._fit.checks.few_clusters import refuse_lone
from ..._fit.fit_state import SamplingError
from ..._fit.joint_reference import JointReference
from ..._messages import between, checks_keywords, listing, one_of, suggestion, warn
from ..._notes import Note, pack_notes, report, unpack_notes
from ..._typing import DegreesOfFreedom, FloatArray, IntArray, State
from ..joint_tests import ComparisonResult, joint_wald
from ..p_values import (
    TAILS,
    adjusted,
    adjustment_line,
    adjustment_named,
    hypothesis_text,
    t_statistics,
)
from ..summary_tables import Report, estimates_table
from .contrasts import ContrastLayout, find_combination, find_pairs, positions_of
from .estimate_info import UNBOUNDED, EstimateInfo, Scale, scale_within

# A joint test of nonlinear estimates warns if the correlation matrix of their gradients has
# a nonzero eigenvalue under this.
_NEARLY_DEPENDENT = 0.1
# The attributes of `Estimates` that are pandas objects, which are packed for saving.
_PANDAS_ATTRIBUTES = "predicted", "se"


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
        self._influence = influence  # Its values are (rows, columns, any).
        self._pairs = pairs  # For a contrast, the (2, rows) positions that it compared.

    def _table(self, values: Any) -> FloatArray:
        """Return one number, or values shaped like ``predicted``, as (rows, columns)."""
        full = np.broadcast_to(np.asarray(values, dtype=float), self.predicted.shape)
        return full.reshape(-1, len(self._info.scales))

    @property
    def _values(self) -> FloatArray:
        """The estimates as a (rows, columns) array."""
        return self._table(self.predicted)

    @property
    def _degrees(self) -> FloatArray:
        """The (rows, columns) degrees of freedom: infinite for a normal reference."""
        return self._table(np.inf if self._df is None else self._df)

    @property
    def _error(self) -> SamplingError:
        """The joint sampling error. This raises an error if it was not kept."""
        if self._influence is None:
            raise ValueError(
                "These predictions do not keep their covariances, since they are many or "
                "were saved by release 0.1.0. Predict again, for fewer rows."
            )
        return self._influence

    def _like(self, values: FloatArray, index: pd.Index, columns: Any = slice(None)) -> Any:
        """Label (rows, columns) values with an index and some ``predicted`` columns."""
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
        """Make `Estimates` of functions of these, with any Satterthwaite df renewed."""
        gradient, satterthwaite = error.gradient, error.satterthwaite
        df = (
            satterthwaite.each(gradient)
            if satterthwaite and gradient is not None
            else self._df
        )
        return Estimates(predicted, error.errors(), info, df, error, pairs)

    @property
    def description(self) -> str:
        """What is estimated, and which way any contrast points."""
        return self._info.text

    @property
    def notes(self) -> list[Note]:
        """The notes of the fit behind these estimates."""
        return list(self._info.notes)

    @property
    def _flat_index(self) -> pd.Index:
        """A label for each estimate, row by row, with any columns as the last level."""
        index = self.predicted.index
        if isinstance(self.predicted, pd.Series):
            return index
        columns = self.predicted.columns
        repeated = index.repeat(len(columns))
        levels = [repeated.get_level_values(i) for i in range(index.nlevels)]
        tiled = columns[np.tile(np.arange(len(columns)), len(index))]
        return pd.MultiIndex.from_arrays([*levels, tiled])

    def _columns_repeat(self) -> bool:
        """Tell whether all the columns have the same test statistics, for any data."""
        values = self._error.values
        unit = values / (np.linalg.norm(values, axis=-1, keepdims=True) + 1e-300)
        return bool((np.abs((unit * unit[:, :1]).sum(axis=-1)) > 1 - 1e-12).all())

    def _count_means(self) -> int:
        """Count the means for Tukey's method. Refuse unless these are all their pairs."""
        count = 0 if self._pairs is None else len(np.unique(self._pairs))
        if 2 * len(self.predicted) != count * (count - 1) or not self._columns_repeat():
            raise ValueError(
                "Tukey's method is for all the pairs of one set of means. Take a contrast "
                'with pairs="all", and select one column and one value of any other '
                'variable. Or use adjust="max_t", which suits any family.'
            )
        return count

    def _warn_of_few_clusters(self) -> None:
        """Warn of the estimates whose standard errors rest on few clusters."""
        if self._influence is not None:
            report(self._influence.notes(self._flat_index))

    def _pvalues_and_limits(
        self, alpha: float, adjust: str | None, null: Any, alternative: str
    ) -> tuple[FloatArray, FloatArray]:
        """Return the (rows, columns) p-values and (rows, columns, 2) confidence limits."""
        info = self._info
        values = self._values
        df = self._degrees
        tails = TAILS[one_of("alternative", alternative, TAILS)]
        between("alpha", alpha, 0, tails / 2)
        margins = info.margins(null, alternative)
        self._warn_of_few_clusters()
        working, slopes = info.forward(values)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            errors = self._table(self.se) * slopes
            # What the model fixes has no test, whether or not it is at the null value.
            positive = np.where(errors > 0, errors, np.nan)
            t = t_statistics(working, positive, margins, alternative)
        pvalues = tails * stats.t.sf(t, df)
        distinct_df = df if isinstance(self._df, np.ndarray) else df[:1, :1]
        critical = stats.t.isf(alpha / tails, distinct_df) + np.zeros(df.shape)
        if adjust is not None:
            method = adjustment_named(adjust, alternative)
            count = self._count_means() if method == "tukey" else 0
            if (tested := (errors > 0) & (df > 0)).any():
                influence = self._error.values[tested] if method == "max_t" else None
                family = t[tested], df[tested], alpha, tails, influence, count
                pvalues[tested], critical[tested] = adjusted(method, *family)
        unlimited = np.where(errors > 0, np.inf, errors)
        below = unlimited if alternative == "smaller" else critical * errors
        above = unlimited if alternative == "larger" else critical * errors
        lower = np.minimum(info.back(working - below), values)
        upper = np.maximum(info.back(working + above), values)
        return np.where(np.isnan(t), np.nan, pvalues), np.stack([lower, upper], axis=-1)

    def conf_int(
        self,
        alpha: float = 0.05,
        adjust: str | None = None,
        *,
        null: Any = None,
        alternative: str = "two-sided",
    ) -> FloatArray:
        """Compute confidence intervals.

        A bounded quantity has its intervals formed on the logit scale, so that they stay
        within its bounds. A ratio has them formed on the log scale.

        Parameters
        ----------
        alpha, adjust, null, alternative : optional
            As in `summary_frame`.

        Returns
        -------
        ndarray
            The shape of ``predicted``, with a last axis for the lower and upper limit.
        """
        limits = self._pvalues_and_limits(alpha, adjust, null, alternative)[1]
        return limits.reshape(*self.predicted.shape, 2)

    @checks_keywords
    def summary_frame(
        self,
        alpha: float = 0.05,
        adjust: str | None = None,
        *,
        null: Any = None,
        alternative: str = "two-sided",
    ) -> pd.DataFrame:
        """Tabulate the estimates, one in each row.

        Parameters
        ----------
        alpha : float
            The level of the tests, and one minus the confidence level.
        adjust : str, optional
            Adjust the p-values and intervals for all the rows of the table; use `select`
            for a smaller family. ``"max_t"`` is the single-step method, which uses the
            correlations. ``"tukey"`` is for all the pairs of one set of means. Any method
            of statsmodels' ``multipletests`` also serves, such as ``"holm"``, or
            ``"fdr_bh"`` (or ``"fdr"``) for the false discovery rate. Of those, only
            ``"sidak"`` has intervals of its own, and the rest give Bonferroni's.
        null : float or pair of floats, optional
            The value to test against, on the scale of the estimates: -0.05 for a
            difference, say, or 0.8 for a ratio. The default is no effect.
        alternative : {"two-sided", "larger", "smaller", "equivalence"}
            What a small p-value shows: that the true value differs from ``null``, is
            larger, is smaller, or lies between a pair of margins. The interval matches the
            test. It is one-sided for the middle two, and has the confidence level
            ``1 - 2 * alpha`` for equivalence.

        Returns
        -------
        DataFrame
            ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, and a ``pvalue`` if there
            is a null value. Where each row has its own degrees of freedom, they are in
            ``df``.
        """
        pvalues, limits = self._pvalues_and_limits(alpha, adjust, null, alternative)
        values = self._values.ravel()
        se = self.se.to_numpy().ravel()
        lower, upper = limits.reshape(-1, 2).T
        table = {"predicted": values, "se": se, "ci_lower": lower, "ci_upper": upper}
        if isinstance(self._df, np.ndarray):
            table["df"] = np.where(np.isnan(se), np.nan, self._df.ravel())
        if null is not None or not np.isnan(self._info.nulls).all():
            table["pvalue"] = pvalues.ravel()
        frame = pd.DataFrame(table, self._flat_index)
        if any(sign not in "-+" for _, sign, _ in self._info.comparisons):
            frame.columns.name = self.description
        return frame

    def _summary_lines(self, adjust: str | None, null: Any, alternative: str) -> list[str]:
        """Return the lines under a summary, which say what was tested and adjusted."""
        lines = [adjustment_line(adjust)] if adjust else []
        has_null = not np.isnan(self._info.nulls).all()
        if null is not None or (has_null and alternative != "two-sided"):
            lines.append(f"Alternative hypothesis: {hypothesis_text(null, alternative)}.")
        return lines

    @checks_keywords
    def summary(
        self,
        alpha: float = 0.05,
        adjust: str | None = None,
        *,
        null: Any = None,
        alternative: str = "two-sided",
    ) -> Report:
        """Tabulate the estimates for a report.

        Parameters
        ----------
        alpha, adjust, null, alternative : optional
            As in `summary_frame`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            A table whose ``as_text``, ``as_html``, ``as_latex`` and ``as_csv`` keep your
            labels as text. A data frame's own exports do not.
        """
        frame = self.summary_frame(alpha, adjust, null=null, alternative=alternative)
        table = estimates_table(frame, alpha, alternative)
        lines = self._summary_lines(adjust, null, alternative)
        return Report(self.description, [table], lines)

    def cov(self) -> pd.DataFrame:
        """Return the covariance of the estimates, labelled like `summary_frame`'s rows."""
        values = self._error.masked()
        index = self._flat_index
        flat = values.reshape(len(index), -1) + 0 * self._values.reshape(-1, 1)
        return pd.DataFrame(flat @ flat.T, index, index)

    def _against_null(self) -> tuple[FloatArray, SamplingError]:
        """Return the working values less their null values, and their error, flattened."""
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
        self._warn_of_few_clusters()
        influence, df = (
            mixing @ error.values,
            None if self._df is None else self._degrees.min(),
        )
        rest = error.joint, df, error.satterthwaite, error.contrasts(mixing)
        return joint_wald(mixing @ values, influence @ influence.T, *rest).test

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
        if len(conflict := [name for name, value in given.items() if value]) > 1:
            raise ValueError(f"{conflict[0]} has no part in {conflict[1]}. Leave one out.")
        layout = ContrastLayout.of(self.predicted.index, variable, self._info.orders)
        working_scale, info = self._info.compared_on(scale)
        compared = None
        if pairs == "trend" or weights is not None:
            sign = "+" if scale == "difference" else "*"
            words: str | None
            matrix, labels, name, words = find_combination(layout, weights)
            row_weights = sparse.csr_matrix(matrix)
        else:
            sign = "-" if scale == "difference" else "/"
            compared, labels, name, words = find_pairs(layout, reference, pairs, sign)
            identity = sparse.identity(len(self.predicted), format="csr")
            row_weights = identity[compared[0]] - identity[compared[1]]
        info = info._replace(comparisons=(*info.comparisons, (name, sign, words)))
        working, slopes = working_scale.forward(self._values)

        def contrasted(values: FloatArray) -> FloatArray:
            """Contrast the rows of (rows, columns, any) values, and zero mere rounding."""
            flat = values.reshape(len(values), -1)
            shape = (-1, *values.shape[1:])
            sizes = (abs(row_weights) @ np.abs(flat)).reshape(shape)
            return without_rounding((row_weights @ flat).reshape(shape), sizes)

        values = info.back(contrasted(working[..., None])[..., 0])
        back_slopes = (1 if scale == "difference" else values[..., None]) + np.zeros(
            (1, 1, 1)
        )
        error = self._error.mapped(
            lambda v: contrasted(v * slopes[..., None]) * back_slopes
        )
        result = self._derived(self._like(values, labels), error, info, compared)
        return (
            result._merge_equal_columns()
            if working_scale == UNBOUNDED and scale == "odds_ratio"
            else result
        )

    def _merge_equal_columns(self) -> "Estimates":
        """Return a single column ``"all"`` if the model makes the columns equal."""
        values = self._values
        error = self._error.values
        if values.shape[1] == 1 or not all(
            np.allclose(v, v[:, :1], rtol=0, atol=1e-9 * np.abs(v).max())
            for v in (values, error)
        ):
            return self
        merged = self._take(np.arange(len(values)), np.arange(1))
        merged.predicted.columns = merged.se.columns = pd.Index(["all"], name="predictor")
        return merged

    def _take(self, rows: IntArray, columns: IntArray) -> "Estimates":
        """Return the estimates at these row and column positions."""
        cells = np.ix_(rows, columns)
        info = self._info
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
            Labels given as keywords, as in ``select(time=[3, 5], y=4)``.

        Returns
        -------
        Estimates
            The estimates that have these labels.
        """
        index = self.predicted.index
        column_labels = getattr(self.predicted, "columns", None)
        rows = np.arange(len(index))
        columns = np.arange(len(self._info.scales))
        for name, wanted in {**(labels or {}), **named}.items():
            if name in index.names:
                rows = np.intersect1d(
                    rows, positions_of(index.get_level_values(name), wanted)
                )
            # Programs may call the response of statsmodels' model "y", as statsmodels does.
            elif column_labels is not None and name in (column_labels.name, "y"):
                columns = positions_of(column_labels, wanted)
            else:
                known = [level for level in self._flat_index.names if level is not None]
                raise ValueError(
                    f"These estimates are labelled by {listing(known) or 'no variable'}, "
                    f"and not by {name!r}." + suggestion(name, known)
                )
        if not rows.size:
            raise ValueError("No estimate has all these labels.")
        return self._take(rows, columns)

    def __getstate__(self) -> State:
        scales = [tuple(scale) for scale in self._info.scales]
        orders = [
            (name, tuple(map(storage.portable, values)), ordered)
            for name, values, ordered in self._info.orders
        ]
        info = self._info._asdict() | {"scales": scales, "orders": tuple(orders)}
        info["notes"] = pack_notes(self._info.notes)
        packed = {
            name: storage.pack_labelled(vars(self)[name]) for name in _PANDAS_ATTRIBUTES
        }
        attributes = {name: value for name, value in vars(self).items() if name != "_info"}
        state = storage.stamp(**attributes | packed | {"_meaning": info})
        if self._influence is None:
            return state
        values, gradient, effective_df, satterthwaite, joint, _ = self._influence
        state["_joint"] = joint.state()
        state |= {"_influence": values, "_own_df": pack_df(satterthwaite)}
        return state | {"_gradient": gradient, "_support": effective_df.state()}

    def __setstate__(self, state: State) -> None:
        if "format" in state:  # Earlier releases pickled the pandas objects.
            state = {k: v for k, v in storage.current(state).items() if k != "format"}
            state |= {
                name: storage.unpack_labelled(state[name]) for name in _PANDAS_ATTRIBUTES
            }
        vars(self).update({"_pairs": None} | state)
        gradient, effective_df, satterthwaite, bounds = (
            vars(self).pop(k, None) for k in ("_gradient", "_support", "_own_df", "_bounds")
        )
        width = 1 if self.predicted.ndim == 1 else self.predicted.shape[1]
        info = vars(self).pop("_meaning", {"scales": [scale_within(bounds)] * width})
        scales = tuple(Scale(*scale) for scale in info["scales"])
        notes = tuple(unpack_notes(info.get("notes", ())))
        self._info = EstimateInfo(**info | {"scales": scales, "notes": notes})
        if state["_influence"] is not None:
            self._influence = SamplingError(
                state["_influence"],
                gradient,
                EffectiveDF(**effective_df or {}),
                unpack_df(satterthwaite),
                JointReference.from_state(vars(self).pop("_joint", None)),
            )

    def _title_and_frame(self) -> tuple[str, pd.DataFrame]:
        """Return the title, which may be empty, and the data frame to display."""
        title = self.description if self._info.origin or self._info.comparisons else ""
        return title, self.summary_frame().rename_axis(columns=None)

    def __repr__(self) -> str:
        title, frame = self._title_and_frame()
        return f"{title}\n{frame!r}" if title else repr(frame)

    def _repr_html_(self) -> str:
        title, frame = self._title_and_frame()
        return (title and f"<p>{html.escape(title)}</p>\n") + str(
            frame.to_html(max_rows=60)
        )


def info_of(estimates: Estimates) -> EstimateInfo:
    """Return the scales of some estimates, and the description of what they estimate."""
    return estimates._info


class Restrictions(NamedTuple):
    """The (q, n) weights of q independent combinations of n estimates, for a joint test."""

    mixing: FloatArray

    @classmethod
    def of(cls, gradient: FloatArray, linear: bool) -> "Restrictions":
        """Find the combinations from the (n, any) gradient of the estimates.

        Estimates that cannot vary get no weight. Unless the estimates are ``linear`` in the
        parameters, warn if some nearly repeat others.
        """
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
        vectors, singular, _ = np.linalg.svd(
            gradient / lengths[:, None], full_matrices=False
        )
        kept = singular > 1e-8
        if not linear and singular[kept][-1] ** 2 < _NEARLY_DEPENDENT:
            warn(
                "Some of these estimates nearly repeat others, as when one coefficient "
                "moves them all. The test then counts too many restrictions. Test on the "
                'scale which="linear", or pick fewer with select.',
                ValueWarning,
            )
        return cls((vectors[:, kept] / singular[kept]).T / lengths)
