"""What the diagnostics need to know about a fit, whatever made it."""

import contextlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.intercept import terms_by_name
from .._estimation.blocks import Equations, Totals
from .._estimation.clusters import Batch
from .._estimation.nesting import Linear
from .._estimation.sandwich import covariance
from .._estimation.support import Support, find_support
from .._typing import FloatArray, IntArray


class Fit(ABC):
    """A solution of estimating equations, with the user's labels."""

    results: Any
    equations: Equations
    working: FloatArray
    names: list[str]
    cluster_labels: pd.Index
    row_labels: pd.Index
    #: A name for the association, and how many parameters it estimated.
    structure_name: str
    n_association: int
    scale = 1.0
    #: The scale over the one that the results report, for criteria that are free of the
    #: unit of the weights: their mean, unless the reported scale has absorbed it.
    weight_unit = 1.0
    #: Whether the occasions mean the same in every cluster.
    aligned = True
    df_denom: int | None = None

    @cached_property
    def totals(self) -> Totals:
        return self.equations.totals(self.working)

    @property
    def cov_type(self) -> str:
        return str(self.results.cov_type)

    @property
    def row_clusters(self) -> IntArray:
        """The cluster of each row that has a response."""
        return self.equations.clusters.cluster

    def covariance(self, kind: str) -> FloatArray:
        """A covariance in working coordinates."""
        if hasattr(self.results, "_working_covariance"):
            return self.results._working_covariance(kind)
        matrix = covariance(kind, self.equations, self.working, self.totals)
        return matrix * self.scale if kind == "naive" else matrix

    def support(self, kind: str) -> Support:
        """What lone clusters take from a covariance."""
        if hasattr(self.results, "_support_of"):
            return self.results._support_of(kind)
        if kind == "naive":
            return Support()
        return find_support(self.equations, self.working, self.totals)

    def objections(self) -> list[str]:
        """Why the association may bias the coefficients."""
        return []

    def refuse_dropout(self, what: str) -> None:
        """Stop where a measure is not valid for a fit weighted for dropout."""
        if getattr(self.results, "dropout", None) is not None:
            raise NotImplementedError(
                f"{what} is not valid for a fit weighted for dropout: it would take the "
                "estimated weights as known and the observed responses as typical. Use "
                "Wald tests and the robust covariance, or diagnose the unweighted fit."
            )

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
        """Each row's ``"pearson"`` or ``"deviance"`` residual."""

    @abstractmethod
    def deleted_steps(self, clusters: IntArray) -> FloatArray:
        """Scoring steps without each cluster, with the association estimated anew."""

    @abstractmethod
    def covariate(self, name: str) -> FloatArray:
        """The values of a covariate."""

    @abstractmethod
    def perturbed(self, name: str, amounts: FloatArray) -> Equations:
        """The equations with an amount added to a covariate in each row."""

    @property
    def continuous(self) -> bool:
        """Whether the response is continuous."""
        return False

    @property
    def scale_fits_the_data(self) -> bool:
        """Whether the estimated scale absorbs the lack of fit that QIC should measure."""
        return False

    @property
    def formula(self) -> str | None:
        return getattr(self.results.model, "formula", None)

    # Comparing and refitting.

    @abstractmethod
    def identity(self) -> tuple[list[Any], Any]:
        """The rows, and the kind of model: both must agree between nested fits."""

    @abstractmethod
    def linear(self) -> Linear:
        """The linear predictor."""

    @abstractmethod
    def equations_under(self, smaller: Any) -> Equations:
        """The equations with the association of a smaller fit."""

    @abstractmethod
    def terms(self) -> tuple[list[int], dict[str, list[int]]]:
        """The constant columns of the design, and the columns of each other term."""

    @abstractmethod
    def refit(self, columns: list[int] | None = None, structure: Any = None) -> Any:
        """Results for some of the columns, or for another structure."""

    @abstractmethod
    def source(self) -> tuple[str, pd.DataFrame]:
        """The formula, and the rows of the data frame that the fit used."""

    @abstractmethod
    def fit_formula(
        self, formula: str, rows: IntArray, namespace: Mapping[str, Any]
    ) -> Any:
        """Results for another formula, on some of the rows of `source`."""


def split_terms(
    names: list[str], exog: FloatArray
) -> tuple[list[int], dict[str, list[int]]]:
    """The constant columns, and the other columns of each term that the names show."""
    constant = np.flatnonzero(np.ptp(exog, axis=0) == 0).tolist()
    terms = {
        k: [c for c in v if c not in constant] for k, v in terms_by_name(names).items()
    }
    return constant, {name: columns for name, columns in terms.items() if columns}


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
