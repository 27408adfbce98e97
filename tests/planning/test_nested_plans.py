"""Plans with groups within clusters, against textbook formulas and the fits they print."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_lor as lor
from statsmodels_lor import planning
from statsmodels_lor.simulation import simulate_responses
from tests.helpers import slow

# These plans have the default direction, whose warning test_direction.py checks.
pytestmark = pytest.mark.filterwarnings("ignore:reverse= was not given")

CONTROL = np.array([0.1, 0.2, 0.45, 0.25])
CUTS = special.logit(np.cumsum(CONTROL)[:-1])
EFFECT = np.eye(5)[0]


def wedge(size):
    """The period, the person and each sequence's covariates, over five periods."""
    period, person = np.indices((5, size)).reshape(2, -1)
    exog = [np.c_[period > step, np.eye(5)[period, 1:]] for step in range(4)]
    return period, person, np.array(exog)


def same(labels):
    return labels[:, None] == labels


def printed_fit(plan, exog, correlation, **columns):
    """The fit that a plan prints, to a study of that size."""
    exog = np.resize(exog, (plan.n_clusters, *exog.shape[1:]))
    np.fill_diagonal(correlation, 1)
    slopes = plan.effect * np.eye(exog.shape[2])[0]
    data = simulate_responses(exog, CUTS, slopes, correlation=correlation, rng=0)
    data = data.assign(**{k: np.tile(v, plan.n_clusters) for k, v in columns.items()})
    data["treated"] = data["arm"] = data["x1"]
    return eval(plan.call, {"lor": lor, "data": data}), data


@pytest.mark.parametrize("within_person", [None, 0.4])
@pytest.mark.parametrize("size", [3, 20, 5000])
def test_two_categories_have_the_variance_of_cluster_period_means(size, within_person):
    options = {
        "within_period": 0.06,
        "between_periods": 0.02,
        "within_person": within_person,
    }
    plan = planning.stepped_wedge([0.3, 0.7], 1, 4, size, **options).power(40)
    own = 0 if within_person is None else within_person - 0.02
    means = 0.02 + own / size + (0.04 + (0.94 - own) / size) * np.eye(5)
    designs = [np.c_[np.arange(5) > step, np.eye(5)] for step in range(4)]
    information = 10 * 0.21 * sum(x.T @ np.linalg.solve(means, x) for x in designs)
    assert_allclose(plan.se**2, np.linalg.inv(information)[0, 0], rtol=1e-6)


@pytest.mark.parametrize("size", [4, slow(60)])
def test_a_matrix_plans_for_the_default_fit(size):
    period, person, exog = wedge(size)
    lag = np.abs(period[:, None] - period)
    matrix = 0.1 * 0.5**lag + 0.7 * same(person) * 0.85**lag
    study = planning.Study(exog, CUTS, 0.3 * EFFECT, EFFECT, correlation=matrix)
    plan = study.power(2000 if size == 4 else 800)
    results, data = printed_fit(plan, exog, matrix)
    default = lor.MultinomialLORGEE.from_formula("y ~ x1", "id", data).cov_struct
    assert repr(default) == repr(results.cov_struct) == "SharedShift()"
    assert_allclose(plan.se, results.bse["x1"], rtol=0.05)
    assert_allclose(plan.df, results.df_params["x1"], rtol=0.02)
    assert plan.call in repr(plan)


@pytest.mark.slow
def test_a_nested_cohort_against_its_fit_and_its_matrix():
    period, person, exog = wedge(8)
    options = {"within_period": 0.15, "between_periods": 0.03, "within_person": 0.5}
    plan = planning.stepped_wedge(CONTROL, 1.4, 4, 8, latent=True, **options).power(2000)
    matrix = 0.03 + 0.12 * same(period) + 0.47 * same(person)
    results, _ = printed_fit(plan, exog, matrix, period=period, person=person)
    assert results.cov_struct.nested == ["period", "person"]
    assert_allclose(plan.se, results.bse["treated"], rtol=0.04)
    default = planning.Study(exog, CUTS, plan.effect * EFFECT, EFFECT, correlation=matrix)
    assert default.power(2000).se > plan.se
    assert pickle.loads(pickle.dumps(plan)).call == plan.call


def test_a_diary_plans_for_a_fading_shift():
    matrix = 0.2 + 0.6 * 0.7 ** np.abs(np.subtract.outer(range(15), range(15)))
    exog = np.array([np.c_[arm * np.arange(15) / 7, np.arange(15)] for arm in (0, 1)])
    plan = planning.Study(exog, CUTS, [0.3, 0], [1, 0], correlation=matrix).power(3000)
    results, data = printed_fit(plan, exog, matrix)
    default = lor.MultinomialLORGEE.from_formula("y ~ x1", "id", data, time="time")
    assert (
        repr(default.cov_struct) == repr(results.cov_struct) == "SharedShift(fading=True)"
    )
    assert_allclose(plan.se, results.bse["x1"], rtol=0.03)


def test_visits_that_are_unevenly_spaced():
    days = np.array([0, 1, 2, 3, 4, 5, 6, 7, 30, 60, 90, 180, 360])
    matrix = 0.7 * 0.98 ** np.abs(days[:, None] - days)
    options = {"size": 13, "correlation": matrix}
    plan = planning.power(CONTROL, 1.5, 3000, time=days, **options)
    exog = np.repeat([[[0]], [[1]]], 13, axis=1)
    results, _ = printed_fit(plan, exog, matrix, time=days)
    assert_allclose(plan.se, results.bse["arm"], rtol=0.025)
    assert "evenly spaced" in planning.power(CONTROL, 1.5, 3000, **options).call


def test_every_sequence_gets_as_many_clusters():
    study = planning.stepped_wedge(
        CONTROL, 2, 12, 50, within_period=0.05, between_periods=0
    )
    assert study.sample_size().n_clusters == 12
    with pytest.raises(ValueError, match="at least 12"):
        study.power(5)


@pytest.mark.parametrize("visits", [2, 3, 4, 6])
def test_the_plan_changes_structure_where_the_default_does(visits):
    for count in (26, 27, 80, 81, 337, 338):
        data = simulate_responses(np.zeros((count, visits)), CUTS, [0], rng=0)
        default = lor.MultinomialLORGEE.from_formula("y ~ 1", "id", data).cov_struct
        call = planning.power(CONTROL, 2, count, size=visits, icc=0.3).call
        assert f"lor.{type(default).__name__}()" in call


def test_a_hierarchy_is_the_same_by_groups_and_by_a_matrix():
    pupil, room = np.arange(240) // 2, np.arange(240) // 40
    values = {"room": 0.1, "pupil": 0.5, "cluster": 0.04}
    matrix = np.where(same(pupil), 0.5, np.where(same(room), 0.1, 0.04))
    nested = {"pupil": pupil, "room": room}
    by_groups = planning.power(CONTROL, 1.5, 30, size=240, nested=nested, icc=values)
    assert_allclose(
        by_groups.se, planning.power(CONTROL, 1.5, 30, size=240, icc=matrix).se, 1e-4
    )
    # Unequal clusters, by classes of alike responses and then response by response.
    options = {"size": [80, 120], "nested": {"room": room[:120]}}
    few = planning.power(CONTROL, 1.5, 30, icc={"cluster": 0.04, "room": 0.1}, **options)
    kinds = [np.full(size, arm) for arm in (0, 1) for size in (80, 120)]
    study = planning.Study(
        kinds,
        CUTS,
        np.log(1.5),
        1,
        nested=options["nested"],
        icc={"cluster": 0.04, "room": 0.1},
    )
    assert_allclose([few.se, few.df], [study.power(30).se, study.power(30).df], rtol=1e-6)


def test_a_crossover_by_its_schedule():
    options = {"within_period": 0.05, "between_periods": 0.05}
    plan = planning.stepped_wedge([0.3, 0.7], 1, [[0, 1], [1, 0]], 50, **options).power(20)
    assert_allclose(plan.se**2, 0.95 * 2 / (0.21 * 50 * 20))


ROOMS = {"room": [0, 0, 1, 1]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"nested": ROOMS, "icc": 0.1},
            "icc must be a dict with the keys 'cluster', 'room'",
        ),
        ({"nested": ROOMS}, "must be a dict"),
        ({"icc": {"cluster": 0.1, "room": 0.2}}, "keys 'cluster':"),
        ({"nested": ROOMS, "icc": {"cluster": 0.2, "room": 0.1}}, "'room' is too weak"),
        ({"nested": {"room": [0, 1]}, "icc": {"cluster": 0, "room": 0}}, "each of the 4"),
        (
            {
                "nested": ROOMS | {"b": ["a", "a", "b", "b"]},
                "icc": {"cluster": 0, "room": 0, "b": 0},
            },
            "same groups",
        ),
        (
            {
                "nested": ROOMS | {"b": [0, 1, 0, 1]},
                "correlation": {"cluster": 0, "room": 0.6, "b": 0.6},
            },
            "not positive semidefinite",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        planning.power(CONTROL, 2, 20, size=4, **options)


def test_what_is_too_large_is_refused_without_advice_to_flatten_it():
    matrix = 0.9 ** np.abs(np.subtract.outer(range(300), range(300)))
    with pytest.raises(ValueError, match="too many.*Leave out dropout="):
        planning.power(CONTROL, 2, 20, size=300, correlation=matrix, dropout=0.01)
    with pytest.raises(ValueError, match="matrix of 0 and 1"):
        planning.stepped_wedge(CONTROL, 2, [0, 1], 10, within_period=0.1, between_periods=0)
