"""A link that a user defines."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from statsmodels_lor.simulation import simulate_responses
from tests.helpers import assert_same_fit, fit, simulated


class Hazards(lor.Link):
    """This is the cumulative complementary log-log model, with other intercepts."""

    def probabilities(self, eta):
        return -np.diff(np.exp(-np.cumsum(np.exp(eta), axis=1)), prepend=1, append=0)

    def predictors(self, probabilities):
        return np.log(-np.diff(np.log(1 - np.cumsum(probabilities[:-1])), prepend=0))


class Softmax(lor.Link):
    ordinal, log_odds = False, True

    def probabilities(self, eta):
        return special.softmax(np.c_[eta, np.zeros(len(eta))], axis=1)

    def predictors(self, probabilities):
        return np.log(probabilities[:-1] / probabilities[-1])


class Laplace(sm.families.links.CDFLink):
    def __init__(self):
        super().__init__(stats.laplace)


@pytest.mark.statsmodels
def test_an_ordinal_link_against_its_equivalent():
    data = simulated()
    results, expected = (fit(data, link=link) for link in (Hazards(), "cloglog"))
    for one in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(one.params[3:], expected.params[3:], atol=1e-7)
        assert_allclose(one.bse[3:], expected.bse[3:], atol=1e-7)
        assert_allclose(one.get_prediction().se, expected.get_prediction().se, atol=1e-7)
        assert_allclose(diagnostics.criteria(one), diagnostics.criteria(expected), 1e-6)
        assert "Hazards" in str(one.summary()) and "favours" not in str(one.summary())
    assert_allclose(diagnostics.anova(results), diagnostics.anova(expected), 1e-4)
    assert_allclose(
        diagnostics.stepwise(results, lower="x1 + x2").results.params, results.params, 1e-5
    )
    stock_names = lor.ordinal_gee("y ~ x1 + x2", "id", data, link=Hazards).fit()
    assert_same_fit(
        stock_names, fit(data, link=Hazards, cov_struct=lor.LORIndependence()), 1e-5
    )
    with pytest.raises(ValueError, match="not log odds"):
        results.odds_ratios()


def test_a_nominal_link_against_its_equivalent():
    data = simulated()
    results, expected = (fit(data, link=link) for link in (Softmax(), "baseline"))
    assert_same_fit(results, expected, 1e-7)
    assert_allclose(results.odds_ratios(), expected.odds_ratios(), 1e-6)
    assert_allclose(
        diagnostics.stepwise(results, lower="x1 + x2").results.params,
        results.params,
        atol=1e-5,
    )
    draws = [
        simulate_responses(np.ones((50, 2)), [0, 1], [[1], [2]], link=link, rng=0)
        for link in (Softmax(), "baseline")
    ]
    assert draws[0].equals(draws[1])


@pytest.mark.statsmodels
def test_a_new_distribution_also_works_in_the_drop_in():
    data, structure = simulated(), lor.LORUniform()
    family = sm.families.Binomial(Laplace())
    stock = smf.ordinal_gee("y ~ x1 + x2", "id", data, family=family, cov_struct=structure)
    results = pickle.loads(pickle.dumps(stock.fit()))
    expected = fit(data, link=Laplace(), reverse=True, cov_struct=structure)
    assert_same_fit(results, expected, 1e-7)
    assert_allclose(diagnostics.criteria(results), diagnostics.criteria(expected), 1e-6)


def test_slips_are_caught():
    class NoInverse(Hazards):
        def predictors(self, probabilities):
            return special.logit(np.cumsum(probabilities[:-1]))

    class WrongJacobian(Hazards):
        def jacobian(self, eta):
            return -super().jacobian(eta)

    data = simulated(40)
    for options, message in [
        ({"link": NoInverse()}, "disagree"),
        ({"link": WrongJacobian()}, "jacobian"),
        ({"link": Hazards(), "reverse": True}, "own direction"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(data, **options)
