"""What the models for single responses share, apart from the fit."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.cov_struct import CategoricalCovStruct, CovStruct, Independence

from .._data import storage
from .._dropout.results import DropoutResults
from .._dropout.scheme import dropout_of, scheme_of
from .._estimation.ordinary import OrdinaryEquations, Predictor
from .._fitting.checks import check_response, mean_bounds, naming_collinear
from .._fitting.sampling_scheme import SamplingScheme
from .._stock import internals
from .._structures.working_correlation import WorkingCorrelation
from .._typing import FloatArray, State
from .responses import Responses

UNIT_SCALE = families.Binomial, families.Poisson, families.NegativeBinomial


class OrdinaryBase(ABC):
    """A marginal model for one response at each occasion.

    A subclass sets the attributes below. ``_rows`` is None after ``remove_data``.
    """

    exog_names: list[str]
    endog_names: str
    nobs: int
    num_group: int
    family: families.Family
    cov_struct: CovStruct
    dropout: DropoutResults | None = None
    _rows: Responses | None

    def _configure(self, family: Any, cov_struct: Any, endog: FloatArray) -> None:
        self.family = families.Gaussian() if family is None else family
        self.cov_struct = Independence() if cov_struct is None else cov_struct
        if not isinstance(self.family, families.Family):
            raise TypeError("family must be an instance such as sm.families.Binomial().")
        if not isinstance(self.cov_struct, CovStruct) or isinstance(
            self.cov_struct, CategoricalCovStruct
        ):
            raise TypeError(
                "cov_struct must be a working correlation for single responses, such as "
                "Exchangeable() or AutoregressiveM(1)."
            )
        check_response(self.family, endog)

    @property
    def _bounds(self) -> tuple[float, float]:
        return mean_bounds(self.family)

    @property
    def _data(self) -> Responses:
        if self._rows is None:
            raise ValueError("This needs the data, which remove_data has discarded.")
        return self._rows

    @property
    def _sampling(self) -> SamplingScheme:
        return scheme_of(self.dropout)

    @property
    def data(self) -> Any:
        """The names that statsmodels' tools look up."""
        return internals.model_data(xnames=self.exog_names, ynames=self.endog_names)

    @abstractmethod
    def _start(self) -> FloatArray:
        """Default starting values."""

    @abstractmethod
    def _independent_equations(self, params: FloatArray) -> OrdinaryEquations:
        """The equations under independence, with coordinates that suit ``params``."""

    @abstractmethod
    def _correlation(self, structure: CovStruct) -> WorkingCorrelation:
        """A structure bound to the rows of the equations."""

    @abstractmethod
    def _predictor_for(
        self, params: FloatArray, exog: Any, offset: Any
    ) -> tuple[FloatArray, pd.Index | None]:
        """The predictor and the labels of new data, or by default of the rows used."""

    @property
    def _terms(self) -> dict[str, list[int]]:
        return {name: [i] for i, name in enumerate(self.exog_names)}

    def _equations_at(self, params: FloatArray) -> OrdinaryEquations:
        with naming_collinear(self.exog_names):
            equations = self._independent_equations(params)
        equations.bounds = self._bounds
        return equations

    def _predictor(self, params: FloatArray, exog: Any) -> Predictor:
        """The predictor for other covariates of the same rows, checked at ``params``."""
        raise NotImplementedError

    def _without_data(self) -> "OrdinaryBase":
        stripped = copy.copy(self)
        stripped._rows, stripped.dropout = None, dropout_of(self._sampling.without_data())
        return stripped

    def __copy__(self) -> "OrdinaryBase":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> State:
        return storage.stamp(**vars(self) | {"_rows": self._rows and self._rows.state()})

    def __setstate__(self, state: State) -> None:
        state = {k: v for k, v in storage.current(state).items() if k != "format"}
        rows = state["_rows"]
        vars(self).update(state, _rows=rows and Responses.from_state(rows))
