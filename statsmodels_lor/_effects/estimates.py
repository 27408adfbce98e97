"""Functions of the parameters, with delta-method standard errors and intervals."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._estimation.satterthwaite import Satterthwaite
from .._estimation.support import Support
from .._fitting.solved import SamplingError
from .._inference.distributions import critical_value, reference_distribution
from .._messages import listing
from .._typing import DegreesOfFreedom, FloatArray, State


class Estimates:
    """Predictions or contrasts with their standard errors.

    The methods of `MultinomialLORGEEResults` return these; they are not built directly.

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
        bounds: tuple[float, float] | None,
        df: DegreesOfFreedom,
        influence: SamplingError | None = None,
    ) -> None:
        self.predicted = predicted
        self.se = predicted * 0.0 + se.reshape(predicted.shape)
        self._bounds = bounds
        self._df = df.reshape(predicted.shape) if isinstance(df, np.ndarray) else df
        self._influence = influence  # (rows, columns, p)

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Compute confidence intervals.

        Those of a bounded quantity are formed on the logit scale, and so stay within
        its bounds.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            The shape of ``predicted``, with a last axis for the lower and upper limit.
        """
        values = self.predicted.to_numpy()[..., None]
        reach = (self.se.to_numpy() * critical_value(alpha, self._df))[..., None] * [-1, 1]
        if self._bounds is None:
            return np.asarray(values + reach)
        low, high = self._bounds
        share = np.clip((values - low) / (high - low), 1e-300, 1 - 1e-16)
        logits = special.logit(share) + reach / (high - low) / (share * (1 - share))
        limits = low + (high - low) * special.expit(logits)
        lower, upper = limits[..., :1], limits[..., 1:]
        return np.concatenate([np.minimum(lower, values), np.maximum(upper, values)], -1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the estimates, one in each row.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``, and for unbounded
            quantities such as contrasts, the ``pvalue`` of a test of zero. A fit with
            ``df="satterthwaite"`` adds each row's ``df``.
        """
        index = self.predicted.index
        if isinstance(self.predicted, pd.DataFrame):
            columns = self.predicted.columns
            repeated = index.repeat(len(columns))
            levels = [repeated.get_level_values(i) for i in range(index.nlevels)]
            tiled = columns[np.tile(np.arange(len(columns)), len(index))]
            index = pd.MultiIndex.from_arrays([*levels, tiled])
        values, se = self.predicted.to_numpy().ravel(), self.se.to_numpy().ravel()
        lower, upper = self.conf_int(alpha).reshape(-1, 2).T
        table = {"predicted": values, "se": se, "ci_lower": lower, "ci_upper": upper}
        df = self._df
        if isinstance(df, np.ndarray):
            table["df"] = df = np.where(np.isnan(se), np.nan, df.ravel())
        if self._bounds is None:
            with np.errstate(invalid="ignore", divide="ignore"):
                table["pvalue"] = 2 * reference_distribution(df).sf(np.abs(values / se))
        return pd.DataFrame(table, index)

    def contrast(self, variable: Hashable, reference: Any = None) -> "Estimates":
        """Subtract the averaged predictions at one value of a variable from the others.

        Parameters
        ----------
        variable : str
            One of the variables in ``at`` or ``by``. The others are held equal.
        reference : scalar, optional
            The value to compare with. The default is the first.

        Returns
        -------
        Estimates
            The differences.
        """
        index = self.predicted.index
        if self._influence is None or variable not in index.names:
            raise ValueError(
                f"contrast needs a variable given in at= or by= of "
                f"get_average_prediction, and {variable!r} is not one."
            )
        position = index.names.index(variable)
        keys = [list(key) if index.nlevels > 1 else [key] for key in index]
        values = [key.pop(position) for key in keys]
        reference = values[0] if reference is None else reference
        base = {tuple(keys[i]): i for i, value in enumerate(values) if value == reference}
        rows = [
            i for i, v in enumerate(values) if v != reference and tuple(keys[i]) in base
        ]
        if not rows:
            raise ValueError(
                f"Nothing can be compared with {variable}={reference!r}. Its values are "
                f"{listing(dict.fromkeys(values))}."
            )
        bases = [base[tuple(keys[i])] for i in rows]
        difference = self.predicted.iloc[rows] - self.predicted.to_numpy()[bases]
        influence = self._influence.differences(rows, bases)
        _, gradient, _, own_df = influence
        df = own_df.each(gradient) if own_df and gradient is not None else self._df
        return Estimates(difference, influence.errors(), None, df, influence)

    def __getstate__(self) -> State:
        if self._influence is None:
            return vars(self)
        values, gradient, support, own_df = self._influence
        lone = {"_gradient": gradient, "_support": vars(support)}
        return (
            vars(self) | {"_influence": values, "_own_df": own_df and tuple(own_df)} | lone
        )

    def __setstate__(self, state: State) -> None:
        vars(self).update(state)
        gradient, support, own_df = (
            vars(self).pop(k, None) for k in ("_gradient", "_support", "_own_df")
        )
        if state["_influence"] is not None:
            self._influence = SamplingError(
                state["_influence"],
                gradient,
                Support(**support or {}),
                own_df and Satterthwaite(*own_df),
            )

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame().to_html(max_rows=60)
