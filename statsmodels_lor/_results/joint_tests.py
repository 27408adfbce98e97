"""The result of a joint test, and the Wald and Rao-Scott tests of some estimates."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from .._core.covariance.rao_scott import RaoScottTerms
from .._core.covariance.sandwich import quadratic_form
from .._core.covariance.two_way import ContrastDF
from .._fit.joint_reference import FReference, JointReference
from .._notes import report
from .._typing import FloatArray


class ComparisonResult(NamedTuple):
    """A test of several restrictions together, as between nested models.

    The p-value refers ``statistic`` to chi-squared on ``df`` degrees of freedom. If the fit
    has t tests, a Wald test instead refers ``statistic / df`` to an F distribution. Under a
    survey design, ``df="satterthwaite"`` or ``cov_type="auto"`` that ratio is first shrunk,
    as in Hotelling's test. Other tests use F only under a survey design.

    See Also
    --------
    MultinomialLORGEEResults.compare_wald_test : Test against a smaller fit.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> statistic, pvalue, df = results.wald_test_null()
    >>> df
    2
    """

    #: The chi-squared statistic.
    statistic: float
    #: The p-value.
    pvalue: float
    #: The number of restrictions. Rao and Scott's test has fewer, and not a whole number.
    df: float


def comparison(
    statistic: float, df: float, f: FReference | None = None
) -> ComparisonResult:
    """Return the test of a statistic: by F if ``f`` is given, otherwise by chi-squared."""
    if np.isnan(statistic):
        raise ValueError(
            f"The covariance of the {df} restrictions is singular, so they cannot be "
            "tested together. There are too few clusters for so many restrictions. "
            'Test fewer at a time, or fit with cov_type="auto".'
        )
    if f is None:
        return ComparisonResult(statistic, float(stats.chi2.sf(statistic, df)), df)
    pvalue = stats.f.sf(statistic * f.factor / df, df, f.df)
    return ComparisonResult(statistic, float(pvalue), df)


class Wald(NamedTuple):
    """A Wald test, with the F distribution that its p-value comes from, if any."""

    test: ComparisonResult
    f: FReference | None

    @property
    def statistic(self) -> float:
        """The F statistic if the test refers to F, and otherwise the chi-squared one."""
        return self.test.statistic * (self.f.factor / self.test.df if self.f else 1)

    def in_statsmodels_form(self) -> ContrastResults:
        """Return an F test as the object that statsmodels' ``f_test`` gives."""
        assert self.f is not None
        return ContrastResults(F=self.statistic, df_num=self.test.df, df_denom=self.f.df)


def rao_scott(terms: RaoScottTerms, df: float | None) -> Wald:
    """Return Rao and Scott's test: by F if its covariance has ``df``, else by chi2."""
    f = None if df is None else FReference(min(terms.nu * df, 1e9))
    return Wald(comparison(terms.nu * terms.ratio, terms.nu, f), f)


def joint_wald(
    values: FloatArray,
    covariance: FloatArray,
    joint: JointReference,
    df: float | None,
    satterthwaite: ContrastDF | None,
    contrasts: FloatArray | None,
) -> Wald:
    """Test that (q,) estimates are zero, and warn if the p-value cannot be trusted.

    The other arguments are those of `JointReference.f`. Under ``cov_type="auto"``, a
    covariance that is too noisy to invert gives Rao and Scott's test.
    """
    if wishart_df := joint.rao_scott_df(satterthwaite, contrasts):
        assert joint.rao_scott is not None and contrasts is not None
        return rao_scott(joint.rao_scott.terms(contrasts, values, covariance), wishart_df)
    f = joint.f(len(values), df, satterthwaite, contrasts)
    test = comparison(quadratic_form(values, covariance), len(values), f)
    report(joint.notes(len(values), f))
    return Wald(test, f)
