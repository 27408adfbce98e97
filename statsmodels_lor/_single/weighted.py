"""GEE for single responses, weighted for dropout."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.cov_struct import CovStruct

from .._data.columns import numbers, take
from .._data.covariates import Columns, term_spans
from .._data.intake import formula_arguments, select
from .._data.sample import make_panel
from .._messages import checks_keywords
from .._notes import records_notes
from .._results.effects.prediction import new_rows
from .._sampling.dropout.dropout_model import Dropout, DropoutScheme, PlannedRows
from .._sampling.dropout.fit_dropout import fit_dropout
from .._typing import FloatArray, State
from .ordinary_equations import OrdinaryEquations, linear_predictor
from .single_model import OrdinaryModel
from .single_view import Responses
from .statsmodels_gee import is_independence
from .working_correlation import WorkingCorrelation


class WeightedGEE(OrdinaryModel):
    """GEE for an ordinary family, weighted to correct for dropout.

    Parameters
    ----------
    endog : array_like
        The response, with NaN or no row at the occasions after dropout.
    exog : array_like
        The covariates, including any constant.
    groups : array_like
        The cluster of each row.
    time : array_like, optional
        The planned occasion of each row. By default, its position in its cluster.
    dropout : Dropout
        The model for dropout. Without a formula, it can use the columns of ``exog``,
        ``time`` and ``previous``.
    family : statsmodels family, optional
        The default is Gaussian.
    cov_struct : CovStruct, optional
        ``Independence`` (the default), ``ExchangeableOdds``, `AutoregressiveM`,
        `StationaryM`, `NonStationaryM` or `FixedCorrelation`.
    offset : array_like, optional
        Added to the linear predictor.

    See Also
    --------
    Dropout : The model for dropout.
    MultinomialLORGEE : The same weights for ordinal and nominal responses.

    Notes
    -----
    With observation weights the correlation is estimated from the observed residuals
    as they are, and with cluster weights from residuals that carry the weights.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> data = data[data["time"] <= 1 + data["id"] % 6]
    >>> model = lor.WeightedGEE.from_formula(
    ...     "y ~ time", "id", data, dropout=lor.Dropout("previous")
    ... )
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': 2.99, 'time': 0.01}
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
        dropout: Dropout,
        family: Any = None,
        cov_struct: Any = None,
        offset: ArrayLike | None = None,
    ) -> None:
        data = select(endog, exog, groups, time, offset, None, "drop", categorical=False)
        response = numbers(take(data.response, data.rows), "The response")
        self._configure(family, cov_struct, response)
        built = data.built
        terms = {name: list(span) for name, span in term_spans(built).items()}
        columns = Columns(built.names, list(range(len(built.names))), terms, built.design)
        panel = make_panel(data.groups, data.time, data.rows, data.chosen)
        independent = is_independence(self.cov_struct)
        self.dropout = fit_dropout(
            dropout, data, panel, pd.Series(response), columns, built.matrix, independent
        )
        self.exog_names, self.endog_names = built.names, str(data.response.name or "y")
        self.nobs, self.num_group = len(response), panel.clusters.count
        self._columns = columns
        self._offset_column = getattr(exog, "offset_column", None)
        self._has_offset = offset is not None
        numeric = panel.occasions.dtype.kind in "iuf"
        self._rows = Responses(
            response,
            built.matrix,
            panel.clusters,
            panel.groups,
            data.labels,
            offset=np.zeros(self.nobs) if data.offset is None else data.offset[data.rows],
            timed=panel.timed,
            times=panel.occasions.to_numpy()
            if numeric
            else np.arange(len(panel.occasions)),
        )
        self._correlation(self.cov_struct)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        groups: Any,
        data: Any,
        subset: Any = None,
        time: Any = None,
        offset: Any = None,
        *,
        eval_env: Any = 0,
        **kwargs: Any,
    ) -> "WeightedGEE":
        """Build a model from a formula, as `MultinomialLORGEE.from_formula` does."""
        columns = {"groups": groups, "time": time, "offset": offset}
        return cls(**formula_arguments(formula, data, subset, eval_env, **columns) | kwargs)

    @property
    def _planned(self) -> PlannedRows:
        assert self.dropout is not None
        return DropoutScheme(self.dropout).planned

    @property
    def _terms(self) -> dict[str, list[int]]:
        return self._columns.terms

    def _start(self) -> FloatArray:
        target = self.family.link(self.family.starting_mu(self._data.endog))
        flat = self.family.link(self._data.endog.mean()) * np.ones(self.nobs)
        # A constant mean is valid under every link, where a regression need not be.
        exog, offset = self._data.exog, self._data.offset
        constant = np.linalg.lstsq(exog, flat - offset, rcond=None)[0]
        # That start is a constant mean only if the columns span a constant.
        spans = np.allclose(
            exog @ np.linalg.lstsq(exog, np.ones(self.nobs), rcond=None)[0], 1
        )
        return constant if spans else np.linalg.lstsq(exog, target - offset, rcond=None)[0]

    def _independent_equations(self, params: FloatArray) -> OrdinaryEquations:
        planned = self._planned
        offset = np.zeros(len(planned.exog)) if planned.offset is None else planned.offset
        return OrdinaryEquations(
            self._data.endog[planned.source],
            linear_predictor(planned.exog, offset),
            self.family,
            planned.clusters,
            params,
            planned.weights,
            planned.residual_weights,
        )

    def _correlation(self, structure: CovStruct) -> WorkingCorrelation:
        planned = self._planned
        time = np.asarray(self._data.times)[planned.occasion]
        return WorkingCorrelation(structure, planned.clusters, time, planned.source >= 0)

    def _predictor_for(
        self, params: FloatArray, exog: Any, offset: Any
    ) -> tuple[FloatArray, pd.Index | None]:
        if exog is None:
            shift = self._data.offset if offset is None else np.asarray(offset, float)
            return self._data.exog @ params + shift, self._data.index
        rows = new_rows(
            self._columns, exog, True, offset, self._has_offset, self._offset_column
        )
        return rows.exog @ params + rows.offset, rows.index

    def __getstate__(self) -> State:
        return super().__getstate__() | {"_columns": self._columns.state()}

    def __setstate__(self, state: State) -> None:
        super().__setstate__(state | {"_columns": Columns.from_state(state["_columns"])})
