"""The results of the models for single responses."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import CovStruct

from .._compat import internals
from .._fit.fit_state import FitState
from .._messages import checks_keywords, one_of
from .._results.base_results import BaseResults
from .._results.pairwise import Coding
from .._results.summary_tables import facts_table
from .._support.members import SINGLE_RESPONSE_RESULTS, unsupported
from .._typing import State
from .single_view import NativeFitView


@unsupported(SINGLE_RESPONSE_RESULTS)
class OrdinaryGEEResults(BaseResults):
    """The results of `WeightedGEE` and `NonlinearGEE`.

    Attributes
    ----------
    model : WeightedGEE or NonlinearGEE
        The model.
    cov_struct : CovStruct
        The fitted working correlation.
    converged : bool
        Whether the estimating equations were solved.
    scale : float
        The scale.

    See Also
    --------
    WeightedGEE, NonlinearGEE : The models.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> data = data[data["time"] <= 1 + data["id"] % 6]
    >>> model = lor.WeightedGEE.from_formula(
    ...     "y ~ time", "id", data, dropout=lor.Dropout("previous")
    ... )
    >>> model.fit().predict({"time": [1, 4]}).round(2).tolist()
    [3.0, 3.02]
    """

    def __init__(
        self,
        model: Any,
        structure: CovStruct,
        state: FitState,
        known_scale: float | None,
    ) -> None:
        super().__init__(model, structure, state)
        self._known_scale = known_scale

    def _coding(self, term: str) -> Coding:
        columns = getattr(self.model, "_columns", None)
        if columns is None:
            return super()._coding(term)
        return Coding.of(columns, term, {"": np.array(columns.terms[term])})

    def _view(self) -> NativeFitView:
        return NativeFitView(self, self._state, self._known_scale)

    @property
    def _terms(self) -> dict[str, list[int]]:
        return self.model._terms

    @property
    def _log_odds_ratios(self) -> list[int] | None:
        is_linear = hasattr(self.model, "_columns")
        return internals.logistic_slopes(self) if is_linear else None

    @property
    def family(self) -> Any:
        """The family."""
        return self.model.family

    @property
    def df_model(self) -> int:
        """The number of parameters less one."""
        return len(self._state.coords) - 1

    @checks_keywords
    def predict(
        self, exog: Any = None, *, which: str = "mean", offset: Any = None
    ) -> pd.Series:
        """Predict for each row of the data.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data. By default, the rows with a response.
        which : {"mean", "linear"}
            The mean, or the predictor on the scale of the link.
        offset : array_like, optional
            The offset of new data, for a model that has one.

        Returns
        -------
        Series
            The predictions.
        """
        eta, index = self.model._predictor_for(self._state.params, exog, offset)
        linear = one_of("which", which, ["mean", "linear"]) == "linear"
        return pd.Series(eta if linear else self.family.link.inverse(eta), index)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        """The responses less their fitted means."""
        return self.model._data.endog - self.predict()

    mu, resid = fittedvalues, resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid_response` over the standard deviation at a scale of one."""
        return pd.Series(self._view().unscaled_residuals("pearson"), self.model._data.index)

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed roots of the unit deviances."""
        return pd.Series(
            self._view().unscaled_residuals("deviance"), self.model._data.index
        )

    @checks_keywords
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Summarise the fit, as `MultinomialLORGEEResults.summary` does."""
        model, name = self.model, type(self.cov_struct).__name__
        link = type(self.family.link).__name__
        facts = facts_table(
            {
                "Dep. Variable": yname or model.endog_names,
                "Family": f"{type(self.family).__name__} ({link})",
                "Structure": name,
                "Covariance type": self.cov_type,
            },
            {
                "No. Observations": self.nobs,
                "No. clusters": model.num_group,
                "Scale": f"{self.scale:.4g}",
                "Converged": self.converged,
            },
        )
        lines = [str(self.cov_struct.summary())]
        return self._report(
            title or f"{type(model).__name__} Regression Results",
            facts,
            lines,
            xname,
            alpha,
        )

    def remove_data(self) -> None:
        """Discard the data, keeping what summaries, tests and predictions need."""
        self._warn_if_data_remain()
        self.model, self.cov_struct = self.model._without_data(), copy.copy(self.cov_struct)
        self.cov_struct.model = None

    def __getstate__(self) -> State:
        return super().__getstate__() | {
            "scale": self.scale,
            "known_scale": self._known_scale,
        }

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state)
        self._known_scale = state["known_scale"]
