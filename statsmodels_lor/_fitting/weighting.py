"""The one seam through which dropout weights reach a fit."""

from .._estimation.clusters import Clusters
from .._estimation.covariances import COVARIANCES, Evaluated
from .._estimation.multinomial import Regression
from .._messages import listing, one_of
from .._typing import FloatArray


class Weighting:
    """How a fit allows for dropout. This base does not; see ``_dropout`` for the other."""

    #: Whether the fit has estimated weights, which most measures would take as known.
    estimated = False

    def require_known(self, what: str) -> None:
        """Stop where something is not valid with estimated weights."""
        if self.estimated:
            raise NotImplementedError(
                f"{what} is not valid for a fit weighted for dropout: it would take the "
                "estimated weights as known and the observed responses as typical. Use "
                "Wald tests and the robust covariance, or diagnose the unweighted fit."
            )

    @property
    def covariances(self) -> list[str]:
        """The covariances that are valid."""
        return [k for k, c in COVARIANCES.items() if c.from_totals or not self.estimated]

    def check_covariance(self, kind: str, option: str = "cov_type") -> None:
        if one_of(option, kind, COVARIANCES) not in self.covariances:
            raise NotImplementedError(
                f"The {kind} covariance would take the dropout weights as known, so it is "
                f"not valid for this fit. Use one of {listing(self.covariances)}."
            )

    def covariance(self, kind: str, at: Evaluated) -> FloatArray:
        """A covariance that allows for the weights."""
        self.check_covariance(kind)
        return COVARIANCES[kind].compute(self.adjusted(at))

    def adjusted(self, at: Evaluated) -> Evaluated:
        """The totals and scores whose sandwich allows for the weights."""
        return at

    def allowed_for(self, sums: FloatArray) -> FloatArray:
        """The influence of (clusters, k) sums, less what estimating the weights undoes."""
        return sums

    @property
    def residual_weights(self) -> FloatArray | None:
        """Weights that multiply the residuals alone: zero in the rows after dropout."""
        return None

    def clusters(self, observed: Clusters) -> Clusters:
        """The layout of the rows of the equations."""
        return observed

    def regression(self, observed: Regression) -> Regression:
        """A multinomial regression on the rows of the equations."""
        return observed

    def representing(self, weights: FloatArray | None) -> FloatArray | None:
        """Weights under which the observed rows stand for the population."""
        return weights

    def for_columns(self, columns: list[int]) -> "Weighting":
        """The same weights, for a model with some of the design's columns."""
        return self

    def without_data(self) -> "Weighting":
        return self

    def warn(self) -> None:
        """Warn of weights that may spoil the fit."""

    def notes(self) -> list[str]:
        """Lines for the summary."""
        return []
