"""A plan whose direction was not given warns if, and only if, that changes its answer."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_lor import planning
from tests.helpers import jacobian

SKEWED = np.array([0.6, 0.2, 0.1, 0.1])
WEDGE = {"within_period": 0.05, "between_periods": 0.02}
QUESTIONS = {
    "sample_size": lambda p, **k: planning.sample_size(p, 2, **k),
    "power": lambda p, **k: planning.power(p, 2, 200, **k),
    "detectable": lambda p, **k: planning.detectable_odds_ratio(p, 200, **k),
    "margin": lambda p, **k: planning.sample_size(p, 0.7, margin=1.2, **k),
    "wedge": lambda p, **k: planning.stepped_wedge(p, 2, 3, 5, **WEDGE, **k).power(12),
}


def by_likelihood(control, odds_ratio):
    """The patients that give a z test a power of 80%, with odds of P(Y <= j)."""
    params = np.r_[special.logit(np.cumsum(control)[:-1]), np.log(odds_ratio)]

    def cells(params):
        below = special.expit(params[:-1] + np.array([[0], [params[-1]]]))
        return np.diff(below, prepend=0, append=1).ravel() / 2

    slopes = jacobian(cells, params)
    variance = np.linalg.inv(slopes.T / cells(params) @ slopes)[-1, -1]
    return variance * ((stats.norm.isf(0.025) + stats.norm.isf(0.2)) / params[-1]) ** 2


def test_the_warning_gives_both_answers_and_its_advice_works():
    with pytest.warns(
        ValueWarning, match="302 clusters.*242 clusters.*reverse=True"
    ) as said:
        planning.sample_size(SKEWED, 2)
    assert [warning.filename for warning in said] == [__file__]
    for reverse, ratio in [(False, 2), (True, 1 / 2)]:
        plan = planning.sample_size(SKEWED, 2, reverse=reverse)
        # The t test costs about two patients, and equal arms up to two more.
        assert 1 < plan.n_clusters - by_likelihood(SKEWED, ratio) < 4.5


@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_every_question(ask):
    with pytest.warns(ValueWarning, match="reverse= was not given"):
        plan = ask(SKEWED)
    assert plan == ask(SKEWED, reverse=False)
    assert_allclose(float(ask(SKEWED[::-1], reverse=True)), float(plan), 1e-6)
    ask([0.2, 0.3, 0.3, 0.2])  # A symmetric scale has one answer.


def test_no_effect_has_no_direction():
    planning.sample_size(SKEWED, 1, margin=1.5)


def test_a_study_warns_unless_its_intercepts_show_the_direction():
    arguments = [[0], [1]], [0.5, 1.5], [0.7], [1]
    planning.Study(*arguments).sample_size()
    with pytest.raises(ValueError, match="reverse=True"):
        planning.Study(*arguments, reverse=True)
    study = planning.Study([[0], [1]], [-1, 2, 0], [0.7], [1], link="adjacent")
    with pytest.warns(ValueWarning, match="reverse= was not given"):
        pickle.loads(pickle.dumps(study)).power(30)
    with pytest.raises(TypeError, match="reverse must be True or False"):
        planning.sample_size(SKEWED, 2, reverse="yes")
