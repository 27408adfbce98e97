"""Plans against Whitehead's formula, and against the covariance of large fits."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import statsmodels_lor as lor
from statsmodels_lor import planning
from statsmodels_lor.planning._dependence import latent_tables
from statsmodels_lor.planning._two_arms import _intraclass
from statsmodels_lor.simulation import simulate_responses
from tests.helpers import fit, model, reference

# These plans have the default direction, whose warning test_direction.py checks.
pytestmark = pytest.mark.filterwarnings("ignore:reverse= was not given")

CONTROL = np.array([0.1, 0.2, 0.45, 0.25])
CUTS = special.logit(np.cumsum(CONTROL)[:-1])


def test_whitehead():
    (case,) = (c for c in reference("designs") if c["name"].startswith("power"))
    # His probabilities are those of both arms, so the control is half an effect away.
    below = special.expit(
        special.logit(np.cumsum(case["data"]["p"])[:-1]) - np.log(1.8) / 2
    )
    control, expected = np.diff(below, prepend=0, append=1), case["values"]
    plan = planning.sample_size(control, 1.8, power=0.9)
    assert_allclose(plan.n_clusters, expected["total_n_for_power_0.9"], rtol=0.05)
    assert_allclose(
        planning.power(control, 1.8, 300).power, expected["power_at_n_300"], atol=0.02
    )


def test_two_categories_have_the_textbook_design_effect():
    plan = planning.power([0.3, 0.7], 1.0, 30, size=25, icc=0.04, allocation=1 / 3)
    assert_allclose(plan.se**2, (1 + 24 * 0.04) / (25 * 0.21) * (1 / 10 + 1 / 20))
    assert_allclose(
        plan.df, (1 / 10 + 1 / 20) ** 2 / (1 / 900 + 1 / 7600), rtol=2e-3
    )  # Welch's
    assert_allclose(plan.power, 0.05)
    plan = planning.power([0.3, 0.7], 2, 12, size=25, icc=0.04)
    critical, shift = stats.t.isf(0.025, plan.df), np.log(2) / plan.se
    assert_allclose(
        plan.power,
        stats.nct.sf(critical, plan.df, shift) + stats.nct.cdf(-critical, plan.df, shift),
    )


def test_latent_tables():
    first, second = np.array([0.05, 0.6, 0.35]), np.array([0.5, 0.2, 0.3])
    for rho in (-0.7, 0.1, 0.98):
        table = latent_tables(first[:, None], second[:, None], np.array([rho]))[..., 0]
        normal = stats.multivariate_normal(cov=[[1, rho], [rho, 1]])
        corner = special.ndtri([0.65, 0.5])
        assert_allclose(table[:2, :1].sum(), normal.cdf(corner), atol=1e-5)
        assert_allclose([table.sum(axis=1), table.sum(axis=0)], [first, second])


def test_the_information_is_that_of_a_fit_with_the_same_clusters():
    """Three kinds of cluster, of two sizes, with repeated rows and an interaction."""
    kinds = [
        [[t // 2, arm, arm * (t // 2)] for t in range(m)]
        for arm, m in [(0, 6), (1, 6), (1, 3)]
    ]
    rng, exog = np.random.default_rng(0), np.array([kinds[0]] * 20 + [kinds[1]] * 40)
    data = simulate_responses(exog, CUTS, [0.2, 0.3, 0.4], link="probit", rng=rng)
    data = data[(data["id"] <= 50) | (data["time"] <= 3)]
    results = model(
        data.assign(n=7),
        "y ~ x1 + x2 + x3",
        link="probit",
        cov_struct=lor.LORFixed(1.6),
        freq_weights="n",
    ).fit(ctol=1e-10, df="satterthwaite")
    cuts, slopes = np.split(results.params.to_numpy(), [3])
    study = planning.Study(
        kinds, cuts, slopes, [0, 1, 2], shares=[2, 3, 1], association=1.6, link="probit"
    )
    plan, contrast = study.power(420), np.array([0, 0, 0, 0, 1, 2])
    # So many clusters get an odds ratio for each pair, and 60 a shared shift.
    few = study.power(60)
    assert "LORCategoryExchangeable()" in plan.call and "SharedShift()" in few.call
    assert 1 < few.se / plan.se / 7**0.5 < 1.01
    assert_allclose(plan.se**2, contrast @ results.cov_naive @ contrast, rtol=1e-7)
    assert_allclose(plan.df, results.t_test(contrast).df_denom, rtol=2e-3)  # By a line.
    assert plan.n_responses == pytest.approx(7 * len(data))


def test_a_latent_correlation_that_fades_with_dropout():
    fading, count = 0.7 ** np.abs(np.subtract.outer(range(4), range(4))), 30_000
    rng, arm = np.random.default_rng(0), np.repeat(np.arange(count)[:, None] % 2, 4, axis=1)
    data = simulate_responses(arm, CUTS, [np.log(1.7)], correlation=fading, rng=rng)
    data = data[data["time"] <= rng.geometric(0.2, count)[data["id"] - 1]]
    plan = planning.power(CONTROL, 1.7, count, size=4, correlation=fading, dropout=0.2)
    assert_allclose(plan.se, model(data, "y ~ x1").fit().bse["x1"], rtol=0.015)
    assert_allclose(plan.n_responses, len(data), rtol=0.01)
    shares = planning.power(
        CONTROL, 1.7, count, size=4, correlation=fading, dropout=1 - 0.8 ** np.arange(4)
    )
    assert_allclose(shares.se, plan.se)


def test_the_three_questions_agree():
    design = {"size": [5, 10, 40], "icc": 0.05, "allocation": 2 / 3}
    plan = planning.sample_size(CONTROL, 1.6, power=0.9, **design)
    assert plan.n_clusters % 3 == 0 and float(plan) == plan.n_clusters
    assert (
        planning.power(CONTROL, 1.6, plan.n_clusters - 3, **design).power
        < 0.9
        <= plan.power
    )
    found = planning.detectable_odds_ratio(
        CONTROL, plan.n_clusters, power=plan.power, **design
    )
    assert_allclose(float(found), 1.6)
    turned = planning.sample_size(CONTROL, 1 / 1.6, power=0.9, reverse=True, **design)
    assert_allclose(turned.power, plan.power)
    assert "1.6 for P(Y <= j)" in repr(plan) and "0.625 for P(Y > j)" in repr(turned)
    assert pickle.loads(pickle.dumps(plan)) == plan


def test_a_pilot_gives_back_its_own_precision():
    rng, arm = np.random.default_rng(0), np.repeat(np.arange(3000)[:, None] % 2, 8, axis=1)
    data = simulate_responses(arm, CUTS, [0.5], correlation=0.3, rng=rng)
    data = data[data["time"] <= 1 + data["id"] // 2 % 8]
    pilot = fit(data, "y ~ x1", cov_struct=lor.LORIndependence(), reverse=True)
    known = planning.assumptions(pilot, {"x1": 0})
    assert_allclose(known["probabilities"], CONTROL, atol=0.02)
    plan = planning.power(odds_ratio=np.exp(-0.5), n_clusters=3000, **known)
    assert_allclose(
        plan.se, fit(data, "y ~ x1", cov_struct=lor.LORUniform()).bse["x1"], rtol=0.03
    )
    with pytest.raises(ValueError, match="control must name one variable"):
        planning.assumptions(pilot, {"x1": 5})
    with pytest.raises(ValueError, match="differ within its clusters"):
        planning.assumptions(
            fit(data, "y ~ time", cov_struct=lor.LORUniform()), {"time": 1}
        )


def test_the_curve(ax):
    plan = planning.sample_size(CONTROL, 2, size=10, association=1.1)
    plan.plot(ax=ax)
    count, power = ax.lines[0].get_xydata()[10]
    assert_allclose(
        power, planning.power(CONTROL, 2, int(count), size=10, association=1.1).power
    )
    assert ax.lines[1].get_xydata().tolist() == [[plan.n_clusters, plan.power]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probabilities": [10, 20, 70]}, "sum to 100"),
        ({"probabilities": [0, 0.5, 0.5]}, "a positive number for each"),
        ({"odds_ratio": 1}, "no effect"),
        ({"odds_ratio": -0.4}, "odds_ratio must be a number above 0"),
        ({"size": 2.5}, "whole number"),
        ({"association": 2, "icc": 0.1}, "only one of association= and icc="),
        ({"correlation": 1.2}, "between -1 and 1"),
        ({"size": 30, "association": 0.5}, "No responses in clusters of this size"),
        ({"size": 3, "correlation": np.eye(4)}, "matrix for 4 responses"),
        ({"size": 3, "dropout": [0, 0.2, 0.1]}, "cannot fall"),
        ({"dropout": 0.2}, r"dropout=\[0.2\]"),
        ({"size": 4, "correlation": -0.36}, "not positive semidefinite"),
        ({"power": 80}, "power must be"),
        ({"allocation": 2}, "allocation must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        planning.sample_size(**{"probabilities": CONTROL, "odds_ratio": 2} | options)


def test_other_refusals():
    with pytest.raises(ValueError, match="No effect has a power of 0.8 with 4 clusters"):
        planning.detectable_odds_ratio(CONTROL, 4, size=3, icc=0.5)
    with pytest.raises(ValueError, match="collinear"):
        planning.Study([[[1, 0]], [[1, 1]]], CUTS, [0, 1], [0, 1])
    with pytest.raises(TypeError, match="Did you mean 'size'"):
        planning.power(CONTROL, 2, 20, sise=3)


@pytest.mark.parametrize(
    "design",
    [
        {"size": 200, "icc": 0.005, "allocation": 0.1},
        {"size": [10, 10, 10, 200], "icc": 0.01},
        {"size": [1] * 19 + [500]},
    ],
)
def test_power_rises_where_a_few_clusters_carry_the_study(design):
    plans = [planning.power(CONTROL, 3, count, **design) for count in range(4, 60, 2)]
    assert (np.diff([plan.power for plan in plans]) >= 0).all()
    assert all(plan.df < plan.n_clusters for plan in plans)
    assert (
        planning.sample_size(CONTROL, 9, **design).n_clusters
        * design.get("allocation", 0.5)
        >= 2
    )


def test_huge_clusters_have_the_usual_design_effect():
    plan = planning.power(CONTROL, 1, 100, size=1000, icc=0.05)
    usual = planning.power(CONTROL, 1, 100).se ** 2 * (1 + 999 * 0.05) / 1000
    assert_allclose(plan.se**2, usual, rtol=0.02)


def test_a_study_keeps_its_own_arguments_and_any_origin():
    def study(origin, slopes):
        arms = [[[t + origin, arm * t] for t in range(4)] for arm in (0, 1)]
        return planning.Study(arms, CUTS - 0.1 * origin, slopes, [0, 1], icc=0.5)

    slopes = np.array([0.1, 0.25])
    first, second = study(0, slopes), study(60, slopes)
    slopes[1] = 2
    assert_allclose(pickle.loads(pickle.dumps(second)).power(100).se, first.power(100).se)


def test_small_pilots_do_not_understate_the_icc():
    rng, arm = np.random.default_rng(0), np.repeat(np.arange(6)[:, None] % 2, 20, axis=1)
    cluster, found = np.repeat(np.arange(6), 20), []
    for _ in range(2000):
        scores = rng.normal(0, 0.05**0.5, 6)[cluster] + rng.normal(arm.ravel(), 0.95**0.5)
        found.append(_intraclass(scores, cluster, arm.ravel(), np.ones(120)))
    assert_allclose(np.mean(found), 0.05, atol=0.007)


def test_a_non_inferiority_margin():
    control = [0.010, 0.021, 0.099, 0.103, 0.384, 0.383]
    plan = planning.sample_size(control, 1, margin=1.33)
    assert_allclose(plan.n_clusters, 1314, rtol=0.003)  # White and others (2023), artcat
    assert "below 1.33 by a one-sided test at 0.025" in repr(plan)
    assert pickle.loads(pickle.dumps(plan)) == plan
    assert_allclose(planning.power(control, 1.33, 500, margin=1.33).power, 0.025)
    assert planning.power(control, 1.6, 2000, margin=1.33).power < 1e-3
    turned = planning.sample_size(control, 1, margin=1 / 1.33, reverse=True)
    assert turned.n_clusters == plan.n_clusters
    found = planning.detectable_odds_ratio(control, 1314, power=0.9, margin=1.33)
    assert found.odds_ratio < 1 and found.power == pytest.approx(0.9)
    with pytest.raises(ValueError, match="No study can rule out the margin 1.33"):
        planning.sample_size(control, 1.5, margin=1.33)


@pytest.mark.slow
def test_non_inferiority_against_simulated_trials():
    plan = planning.power(CONTROL, 1.1, 40, size=8, correlation=0.1, margin=2.2)
    arm = np.repeat(np.arange(40)[:, None] % 2, 8, axis=1)

    def shown(seed):
        data = simulate_responses(arm, CUTS, [np.log(1.1)], correlation=0.1, rng=seed)
        results = model(data, "y ~ x1", time=None).fit(ctol=1e-3, df="satterthwaite")
        return results.conf_int().loc["x1", 1] < np.log(2.2)

    assert_allclose(np.mean([shown(seed) for seed in range(300)]), plan.power, atol=0.07)
