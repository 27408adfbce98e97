"""
The derivative of NominalGEE's probabilities, and the fits that rest on it.

Nothing here takes a reference value from NominalGEE itself.
"""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from statsmodels.discrete.discrete_model import MNLogit
from statsmodels.genmod import cov_struct
from statsmodels.genmod import generalized_estimating_equations as gee
from statsmodels.tools.numdiff import approx_fprime_cs

DATA = np.loadtxt(
    Path(__file__).parent / "results" / "gee_nominal_1.csv", delimiter=","
)
GROUPS, ENDOG, EXOG = DATA[:, 0], DATA[:, 1], DATA[:, 2:]


def probabilities(params, exog=EXOG):
    """Those of the first two categories, one response after another."""
    odds = np.exp(exog @ params.reshape(2, -1).T)
    return (odds / (1 + odds.sum(axis=1, keepdims=True))).ravel()


def solved_directly(covariance):
    """Liang and Zeger's estimate and sandwich, with a numerical derivative."""
    indicators = (ENDOG[:, None] == [0, 1]).ravel()
    clusters = [np.repeat(label == GROUPS, 2) for label in np.unique(GROUPS)]

    def terms(params):
        means, deriv = probabilities(params), approx_fprime_cs(params, probabilities)
        scores, information = [], 0
        for index, rows in enumerate(clusters):
            weighted = linalg.solve(covariance(means[rows], index), deriv[rows]).T
            scores.append(weighted @ (indicators[rows] - means[rows]))
            information += weighted @ deriv[rows]
        return np.array(scores), information

    root = optimize.root(lambda params: terms(params)[0].sum(axis=0), np.zeros(4))
    assert root.success
    scores, information = terms(root.x)
    return root.x, np.linalg.norm(linalg.solve(information, scores.T), axis=1)


def test_mean_deriv():
    model = gee.NominalGEE(ENDOG, EXOG, GROUPS)
    params = np.array([0.3, -0.5, 1.0, 0.2])
    found = model.mean_deriv(model.exog, model.exog @ params)
    assert_allclose(found, approx_fprime_cs(params, probabilities), atol=1e-12)


def test_default_structure_is_maximum_likelihood():
    # MNLogit takes its first category as the reference, and NominalGEE its last.
    keywords = {"groups": GROUPS, "use_correction": False}
    expected = MNLogit((ENDOG + 1) % 3, EXOG).fit(
        disp=0, cov_type="cluster", cov_kwds=keywords
    )
    results = gee.NominalGEE(ENDOG, EXOG, GROUPS).fit()
    assert_allclose(results.params, expected.params.T.ravel(), rtol=1e-6)
    assert_allclose(results.bse, expected.bse.T.ravel(), rtol=1e-6)


@pytest.mark.parametrize("name", ["independence", "global odds ratio"])
def test_values_of_test_nominal(name):
    # The two fits whose results TestGEE.test_nominal records.
    independent = name == "independence"
    structure = (
        cov_struct.Independence()
        if independent
        else cov_struct.GlobalOddsRatio("nominal")
    )
    results = gee.NominalGEE(ENDOG, EXOG, GROUPS, cov_struct=structure).fit()

    def covariance(means, index):
        if independent:
            return np.diag(means * (1 - means))
        return structure.covariance_matrix(means, index)[0]

    params, errors = solved_directly(covariance)
    assert_allclose(results.params, params, rtol=1e-6)
    assert_allclose(results.bse, errors, rtol=1e-6)


def test_standard_errors_against_the_jackknife():
    # Refits without each cluster measure the variance with no formula for it.
    indicators = ENDOG[:, None] == [0, 1]

    def score(params, rows):
        means = probabilities(params, EXOG[rows]).reshape(-1, 2)
        resid = (indicators[rows] - means) / (1 - means)
        return ((resid - means * resid.sum(axis=1)[:, None]).T @ EXOG[rows]).ravel()

    structure = cov_struct.Independence()
    results = gee.NominalGEE(ENDOG, EXOG, GROUPS, cov_struct=structure).fit()
    refits = [
        optimize.root(score, results.params, args=(label != GROUPS,)).x
        for label in np.unique(GROUPS)
    ]
    errors = np.sqrt((len(refits) - 1) * np.var(refits, axis=0))
    assert_allclose(results.bse, errors, rtol=0.03)
