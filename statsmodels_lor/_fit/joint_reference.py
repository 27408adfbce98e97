"""The distribution to which a fit refers a joint test, and whether it can be trusted."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from .._core.covariance.rao_scott import RaoScott
from .._core.covariance.two_way import ContrastDF
from .._notes import Note, as_warning
from .._typing import FloatArray

# A Wald test at 5% brings a warning if it is expected to reject more often than this.
_GREATEST_SIZE = 0.09
# With this many degrees of freedom for each restriction, a covariance is safe to invert.
_AMPLE_DF = 20


class FReference(NamedTuple):
    """The Wald statistic of q restrictions, times ``factor`` over q, is F(q, ``df``)."""

    df: float
    factor: float = 1.0

    @classmethod
    def hotelling(cls, wishart_df: float, q: int) -> "FReference":
        """Return the F of Hotelling's test, for a covariance on ``wishart_df``.

        For a survey's degrees of freedom this is known as the adjusted F.
        """
        if not wishart_df > q - 1:
            raise ValueError(
                f"Too few clusters to test these {q} restrictions together: they leave no "
                "degrees of freedom. Test fewer at a time, or use anova with "
                'test="rao_scott".'
            )
        return cls(wishart_df - q + 1, 1 - (q - 1) / wishart_df)


class JointReference(NamedTuple):
    """How a fit tests several restrictions. The default is for a known covariance."""

    #: The degrees of freedom of its robust covariance: independent units less one.
    covariance_df: float = np.inf
    #: Whether an F test allows for the number of restrictions, as the adjusted F does.
    adjusted: bool = False
    #: Under ``cov_type="auto"``, what Rao and Scott's test needs.
    rao_scott: RaoScott | None = None

    def f(
        self,
        q: int,
        df: float | None,
        satterthwaite: ContrastDF | None = None,
        contrasts: FloatArray | None = None,
    ) -> FReference | None:
        """Return the F for a Wald test of q restrictions, or None for chi-squared.

        It comes from ``satterthwaite`` if that and the (q, p) contrasts are given, and
        otherwise from the fit's ``df``.
        """
        if satterthwaite and contrasts is not None:
            return FReference.hotelling(*satterthwaite.joint(contrasts))
        if df is None or df == np.inf:
            return None if df is None else FReference(df)
        return FReference.hotelling(df, q) if self.adjusted else FReference(df)

    def rao_scott_df(
        self, satterthwaite: ContrastDF | None, contrasts: FloatArray | None
    ) -> float | None:
        """Return the df of the contrasts' covariance if it needs Rao and Scott's test."""
        if not (self.rao_scott and satterthwaite) or contrasts is None:
            return None
        wishart_df, q = satterthwaite.joint(contrasts)
        return (
            wishart_df if 1 < q == len(contrasts) and wishart_df < _AMPLE_DF * q else None
        )

    def notes(self, q: int, f: FReference | None, test: str = "This test") -> list[Note]:
        """Return a warning if a Wald test would reject far too many true hypotheses.

        Its size is reckoned as if the covariance were Wishart on `covariance_df`.
        """
        df = self.covariance_df
        if q < 2 or df == np.inf or (f is not None and f.factor < 1):
            return []
        critical = stats.chi2.isf(0.05, q) if f is None else q * stats.f.isf(0.05, q, f.df)
        size = (
            stats.f.sf(critical * (df - q + 1) / (df * q), q, df - q + 1) if df >= q else 1
        )
        if not size > _GREATEST_SIZE:
            return []
        message = (
            f"{test} has too many restrictions ({q}) for a covariance on {df:g} degrees of "
            f"freedom, so its p-value is too small: at 5% it rejects about {size:.0%} of "
            'true hypotheses. Fit with cov_type="auto", or use anova with test="rao_scott".'
        )
        return [as_warning("joint_test", message)]

    def state(self) -> tuple[Any, ...]:
        """Return the fields as plain values, for a pickle."""
        return self.covariance_df, self.adjusted, self.rao_scott and tuple(self.rao_scott)

    @classmethod
    def from_state(cls, state: tuple[Any, ...] | None) -> "JointReference":
        """Rebuild from `state`. Files before format 3 have none, and keep their tests."""
        if state is None:
            return cls()
        covariance_df, adjusted, rao_scott = state
        return cls(covariance_df, adjusted, rao_scott and RaoScott(*rao_scott))
