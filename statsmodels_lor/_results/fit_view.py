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
from .._core.marginal.coding import ResponseRoots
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
        """Group the columns by a formula's ``description``, or by name if it is None."""
        constant = np.flatnonzero(np.ptp(exog, axis=0) == 0).tolist()
        terms = terms_of(description, names)
        varying = {
            name: [c for c in term if c not in constant] for name, term in terms.items()
        }
        return cls(constant, {name: term for name, term in varying.items() if term})


def no_term_refits() -> Exception:
    """Return the error for a model that cannot be refitted with other terms."""
    return refusal_of(features(Feature.SINGLE_RESPONSE), Feature.TERM_REFITS)


def no_formula_error() -> ValueError:
    """Return the error for a fit that lacks its formula or its data frame."""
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
        """The features of this model, which decide what is supported for it."""

    def require(self, wanted: Feature) -> None:
        """Raise if this model does not support the ``wanted`` feature."""
        require(self.features, wanted)

    @property
    def has_counted_clusters(self) -> bool:
        """Whether each cluster in this view stands for a number of identical copies."""
        return False

    def with_counted_clusters(self: V) -> V:
        """Return a view that lists a cluster with ``freq_weights`` once, with its count."""
        return self

    @abstractmethod
    def build_equations(self) -> Equations:
        """Build the estimating equations from the data."""

    @cached_property
    def equations(self) -> Equations:
        return self.build_equations()

    @property
    def coordinates(self) -> Coordinates:
        return self.equations.coordinates

    @abstractmethod
    def identity(self) -> NestingKey:
        """Return the rows and the kind of model, which nested models must share."""

    def linear(self) -> LinearPredictor:
        """Return the design and offset of the linear predictor, to check for nesting."""
        raise no_term_refits()

    def equations_under(self, smaller: "FitView") -> Equations:
        """Return this model's equations under the association of a nested, smaller fit."""
        raise no_term_refits()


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
        """Return a covariance in solver coordinates; None means the fit's ``cov_type``."""
        cache, kind = self.state.covariances, kind or self.state.cov_type
        if kind not in cache:
            self.sampling.check_covariance(kind)
            cache[kind] = self.sampling.covariance(
                kind, self.with_counted_clusters()._covariance_inputs()
            )
        return cache[kind]

    def _covariance_inputs(self) -> CovarianceInputs:
        effective_df, is_estimated = self.state.effective_df, self.estimated_scale
        inputs = CovarianceInputs(
            self.equations, self.coords, self.totals, effective_df, self.scale, is_estimated
        )._replace(to_observed=self.state.to_observed)
        if self.resampling is None or self.state.refits is None:
            return inputs
        return inputs._replace(
            deviations=self.resampling.deviations(self.state.refits, self.coords)
        )

    @property
    def resampling(self) -> Resampling | None:
        """The bootstrap or replicate weights of the refits, or None if there are none."""
        return None

    def cluster_steps(self) -> FloatArray:
        """Return each cluster's share of the error in the estimate: `Covariance.steps`."""
        return self.sampling.steps(self.state.cov_type, self._covariance_inputs())

    def shown_covariance(self, kind: str) -> FloatArray:
        """Return a covariance of the user's parameters, with NaN where it is unknown."""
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
        return self._covariance_inputs().dispersion

    @property
    @abstractmethod
    def n_association(self) -> int:
        """The number of parameters of the association."""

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
        """The number of leading parameters, all cut points, that a summary leaves out."""
        return 0

    def model_lines(self) -> list[str]:
        """Return lines for a summary that say what the coefficients mean."""
        return []

    def definition(self) -> dict[str, Any]:
        """Return the settings that define the parameters, which pooled fits must share."""
        return self.sampling.definition() | {
            "firth=": self.state.firth,
            "information=": "auto" if self.state.auto else self.state.information,
        }

    @abstractmethod
    def term_design(self) -> TermDesign:
        """Return the design matrix of the observed rows, with its terms and weights."""

    @abstractmethod
    def bias_reasons(self) -> list[str]:
        """Return sentences on why the association may bias the coefficients."""

    def drifted(self) -> bool:
        """Return whether the association moved a coefficient more than chance allows."""
        return self.state.drifted

    @abstractmethod
    def roots(self, batch: Batch) -> ResponseRoots:
        """Return the matrices that unstandardise the residuals of a batch."""

    @abstractmethod
    def indicator_means(self) -> FloatArray:
        """Return the (rows, K) unweighted fitted probabilities of the categories."""

    @abstractmethod
    def quasi_likelihood(self) -> float:
        """Return the quasi-likelihood under independence, for a scale of one."""

    @abstractmethod
    def residuals(self, kind: str) -> FloatArray | pd.DataFrame:
        """Return each row's residual, standardised by the scale and any weights."""

    @abstractmethod
    def deleted_steps(self, clusters: IntArray) -> FloatArray:
        """Return a scoring step without each cluster, re-estimating the association."""

    @abstractmethod
    def covariate(self, name: str) -> FloatArray:
        """Return the value of a covariate in each row."""

    @abstractmethod
    def perturbed(self, name: str, amounts: FloatArray) -> Equations:
        """Return the equations with ``amounts`` added to a covariate, row by row."""

    # Related fits, with the options of this one.

    @abstractmethod
    def with_structure(self, structure: CovStruct) -> GEEResults:
        """Refit under another association structure."""

    def terms(self) -> Terms:
        """Return the columns of the design, grouped by term."""
        raise no_term_refits()

    def with_columns(self, columns: list[int]) -> GEEResults:
        """Refit with only these columns of the design."""
        raise no_term_refits()

    def restricted(self, lhs: FloatArray) -> GEEResults:
        """Refit under the constraint ``lhs @ params = 0``."""
        raise no_term_refits()

    def source(self) -> tuple[str, pd.DataFrame]:
        """Return the formula, and the rows of the data frame that the fit used."""
        raise no_term_refits()

    def with_formula(
        self, formula: str, rows: IntArray, namespace: Mapping[str, object]
    ) -> GEEResults:
        """Refit with another formula, on some rows of the data frame of `source`."""
        raise no_term_refits()
