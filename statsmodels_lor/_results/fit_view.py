"""The view of a fit that tests and diagnostics take, whatever model made it."""

import contextlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from .._compat.formula_engines import terms_of
from .._core.clusters import Batch
from .._core.covariance.estimators import CovarianceInputs
from .._core.equations.blocks import Coordinates, Equations, Totals
from .._core.equations.nesting import LinearPredictor
from .._fit.fit_state import FitState
from .._fit.resampling import Resampling
from .._fit.sampling_scheme import SamplingScheme
from .._notes import report
from .._support.features import Feature, Features, features, refusal_of, require
from .._typing import FloatArray, IntArray

V = TypeVar("V", bound="ModelView")


class Terms(NamedTuple):
    """The constant columns of a design, and the columns of each other term."""

    constant: list[int]
    others: dict[str, list[int]]

    @classmethod
    def of(cls, names: list[str], exog: FloatArray, description: Any = None) -> "Terms":
        """From a formula engine's description of the columns, or else their names."""
        constant = np.flatnonzero(np.ptp(exog, axis=0) == 0).tolist()
        found = terms_of(description, names)
        varying = {
            name: [c for c in term if c not in constant] for name, term in found.items()
        }
        return cls(constant, {name: term for name, term in varying.items() if term})


def no_terms() -> Exception:
    return refusal_of(features(Feature.SINGLE_RESPONSE), Feature.TERM_REFITS)


def no_formula() -> ValueError:
    return ValueError(
        "This needs the formula and the data frame of the fit. Build the model with "
        "from_formula, and use the results as they were fitted, not loaded."
    )


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of a refit, whose convergence the caller checks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


class NestingKey(NamedTuple):
    """The rows of a model in a standard order, and its kind. Nested models share both."""

    rows: list[NDArray[Any] | pd.Index]
    kind: object


class TermDesign(NamedTuple):
    """The design of the observed rows, with its terms other than the intercept.

    ``params[slots]`` are the (predictors, columns) coefficients.
    """

    exog: FloatArray
    slots: IntArray
    terms: dict[str, list[int]]
    weights: FloatArray


class ModelView(ABC):
    """A model's estimating equations, solved or not: all that a score test needs of it."""

    sampling = SamplingScheme()

    @property
    @abstractmethod
    def features(self) -> Features:
        """What the support table knows this model by."""

    def require(self, wanted: Feature) -> None:
        """Stop if the model does not support something."""
        require(self.features, wanted)

    @property
    def has_counted_clusters(self) -> bool:
        """Whether the clusters that this view shows each stand for several."""
        return False

    def with_counted_clusters(self: V) -> V:
        """The same, for a reader that counts the copies of a table's clusters."""
        return self

    @abstractmethod
    def build_equations(self) -> Equations:
        """The equations, built from the data."""

    @cached_property
    def equations(self) -> Equations:
        return self.build_equations()

    @property
    def coordinates(self) -> Coordinates:
        return self.equations.coordinates

    @abstractmethod
    def identity(self) -> NestingKey: ...

    def linear(self) -> LinearPredictor:
        """The linear predictor."""
        raise no_terms()

    def equations_under(self, smaller: "FitView") -> Equations:
        """The equations with the association of a smaller fit of the same `identity`."""
        raise no_terms()


class FitView(ModelView):
    """Solved equations, with the user's labels.

    A view is cheap to make and reads the data only on demand. It caches what it builds,
    so results make a new one for each use.
    """

    #: The user's results.
    results: GEEResults
    state: FitState
    names: list[str]
    #: The fitted association.
    structure: CovStruct
    #: Whether the response is continuous.
    continuous = False
    estimated_scale = False
    #: Whether the estimated scale absorbs the lack of fit that QIC should measure.
    scale_fits_the_data = False

    @property
    def coords(self) -> FloatArray:
        return self.state.coords

    @property
    def coordinates(self) -> Coordinates:
        return self.state.coordinates

    @property
    def structure_name(self) -> str:
        return type(self.structure).__name__

    @property
    def scale(self) -> float:
        return self.state.scale

    @cached_property
    def totals(self) -> Totals:
        return self.equations.totals(self.coords)

    def covariance(self, kind: str | None = None) -> FloatArray:
        """A covariance in solver coordinates, by default that of the fit."""
        known, kind = self.state.covariances, kind or self.state.cov_type
        if kind not in known:
            self.sampling.check_covariance(kind)
            known[kind] = self.sampling.covariance(
                kind, self.with_counted_clusters()._evaluated()
            )
        return known[kind]

    def _evaluated(self) -> CovarianceInputs:
        effective_df, estimated = self.state.effective_df, self.estimated_scale
        at = CovarianceInputs(
            self.equations, self.coords, self.totals, effective_df, self.scale, estimated
        )
        if self.resampling is None or self.state.refits is None:
            return at
        return at._replace(
            deviations=self.resampling.deviations(self.state.refits, self.coords)
        )

    @property
    def resampling(self) -> Resampling | None:
        """The weights under which the fit was repeated, if it was."""
        return None

    def cluster_steps(self) -> FloatArray:
        """The `Covariance.steps` of the fit's own covariance."""
        return self.sampling.steps(self.state.cov_type, self._evaluated())

    def shown_covariance(self, kind: str) -> FloatArray:
        """A covariance of the user's parameters, with NaN for those it cannot measure."""
        self.covariance(kind)
        if kind != self.state.cov_type:
            report(self.state.separation_notes(kind))
        return self.state.shown(kind)

    @property
    def formula(self) -> str | None:
        return getattr(self.results.model, "formula", None)

    @property
    def formula_variables(self) -> Collection[str]:
        """The names that the terms of a formula may take from the data."""
        return ()

    @property
    def aligned(self) -> bool:
        """Whether the occasions mean the same in every cluster."""
        return True

    @property
    def dispersion(self) -> float:
        """The scale, with the weights as sampling weights."""
        return self._evaluated().dispersion

    @property
    @abstractmethod
    def n_association(self) -> int:
        """How many parameters the association has."""

    @property
    @abstractmethod
    def cluster_labels(self) -> pd.Index: ...

    @property
    @abstractmethod
    def row_labels(self) -> pd.Index: ...

    @property
    @abstractmethod
    def row_clusters(self) -> IntArray:
        """The cluster of each row that has a response."""

    @property
    def folded(self) -> int:
        """How many of the first parameters a summary leaves out."""
        return 0

    def model_lines(self) -> list[str]:
        """Lines that say what the coefficients mean."""
        return []

    def definition(self) -> dict[str, Any]:
        """What gives the parameters their meaning, beyond their names."""
        return self.sampling.definition() | {"firth=": self.state.firth}

    @abstractmethod
    def term_design(self) -> TermDesign: ...

    @abstractmethod
    def bias_reasons(self) -> list[str]:
        """Return sentences on why the association may bias the coefficients."""

    def drifted(self) -> bool:
        """Whether the association has moved a coefficient by more than chance allows."""
        return self.state.drifted

    @abstractmethod
    def roots(self, batch: Batch) -> FloatArray:
        """(m, K, K, n) matrices that undo the standardising of a block's residuals."""

    @abstractmethod
    def indicator_means(self) -> FloatArray:
        """The (rows, K) fitted probabilities of a categorical response, unweighted."""

    @abstractmethod
    def quasi_likelihood(self) -> float:
        """The quasi-likelihood under independence, for a scale of one."""

    @abstractmethod
    def residuals(self, kind: str) -> FloatArray | pd.DataFrame:
        """Each row's residual, standardised by the scale and any weights."""

    @abstractmethod
    def deleted_steps(self, clusters: IntArray) -> FloatArray:
        """Scoring steps without each cluster, with the association estimated anew."""

    @abstractmethod
    def covariate(self, name: str) -> FloatArray:
        """The values of a covariate."""

    @abstractmethod
    def perturbed(self, name: str, amounts: FloatArray) -> Equations:
        """The equations with an amount added to a covariate in each row."""

    # Related fits, with the options of this one.

    @abstractmethod
    def with_structure(self, structure: CovStruct) -> GEEResults:
        """The results under another structure."""

    def terms(self) -> Terms:
        raise no_terms()

    def with_columns(self, columns: list[int]) -> GEEResults:
        """The results for some of the columns."""
        raise no_terms()

    def restricted(self, lhs: FloatArray) -> GEEResults:
        """The results with ``lhs @ params = 0``."""
        raise no_terms()

    def source(self) -> tuple[str, pd.DataFrame]:
        """The formula, and the rows of the data frame that the fit used."""
        raise no_terms()

    def with_formula(
        self, formula: str, rows: IntArray, namespace: Mapping[str, object]
    ) -> GEEResults:
        """The results for another formula, on some of the rows of `source`."""
        raise no_terms()
