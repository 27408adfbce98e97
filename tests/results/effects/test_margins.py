"""Tests against a margin, and the adjustments of statsmodels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats.multitest import multipletests, multitest_alias

import statsmodels_lor as lor
from tests.helpers import fit, load, simulated

FORMULA = "y ~ C(time) * C(x2) + x1"


@pytest.fixture(scope="module", params=[{}, {"cov_type": "auto"}], ids=["normal", "t"])
def results(request):
    model = lor.ordinal_gee(FORMULA, "id", simulated(), time="time")
    return model.fit(**request.param)


def risks(results):
    return results.marginal_means(["time", "x2"], which="exceedance").select(y=2)


def test_non_inferiority_in_the_arthritis_trial():
    data = load("arthritis")
    results = fit(data, "y ~ C(trt) + baseline")
    averages = results.get_average_prediction({"trt": [1, 2]}, which="exceedance")
    gain = averages.select(y=3).contrast("trt")
    row = gain.summary_frame(null=-0.05, alternative="larger").iloc[0]
    assert_allclose(row.pvalue, stats.norm.sf((row.predicted + 0.05) / row.se))
    assert_allclose(row.ci_lower, row.predicted - 1.644854 * row.se, rtol=1e-5)
    assert row.ci_upper == np.inf


@pytest.mark.parametrize(
    ("scale", "margins", "transform", "bounds"),
    [
        ("difference", (-0.3, 0.2), lambda v: v, (-np.inf, np.inf)),
        ("ratio", (0.5, 1.6), np.log, (0, np.inf)),
        (None, (0.2, 0.7), special.logit, (0, 1)),
    ],
)
def test_each_alternative_by_hand(results, scale, margins, transform, bounds):
    estimates = risks(results).contrast("x2", scale=scale) if scale else risks(results)
    usual = estimates.summary_frame(0.1)
    t = stats.t(usual["df"]) if "df" in usual else stats.norm
    centre = transform(usual["predicted"])
    se = (transform(usual["ci_upper"]) - centre) / t.isf(0.05)
    above, below = (
        t.sf(s * (centre - transform(m)) / se)
        for s, m in zip((1, -1), margins, strict=True)
    )
    larger = estimates.summary_frame(null=margins[0], alternative="larger")
    smaller = estimates.summary_frame(null=margins[1], alternative="smaller")
    within = estimates.summary_frame(null=margins, alternative="equivalence")
    either = estimates.summary_frame(null=margins[0])
    assert_allclose(larger["pvalue"], above)
    assert_allclose(smaller["pvalue"], below)
    assert_allclose(within["pvalue"], np.maximum(above, below))
    assert_allclose(either["pvalue"], 2 * np.minimum(above, 1 - above))
    assert_allclose([larger["ci_lower"], within["ci_lower"]], [usual["ci_lower"]] * 2)
    assert_allclose([smaller["ci_upper"], within["ci_upper"]], [usual["ci_upper"]] * 2)
    assert (set(smaller["ci_lower"]), set(larger["ci_upper"])) == ({bounds[0]}, {bounds[1]})


@pytest.mark.parametrize("adjust", [None, "bonferroni", "sidak", "max_t"])
@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
def test_a_limit_taken_as_the_margin_has_the_level_as_its_p_value(
    results, adjust, alternative
):
    ratios = risks(results).contrast("x2", scale="odds_ratio")
    limits = ratios.conf_int(0.03, adjust, alternative=alternative)
    limit = limits[1, 0, int(alternative == "smaller")]
    frame = ratios.summary_frame(adjust=adjust, null=limit, alternative=alternative)
    assert_allclose(frame["pvalue"].iloc[1], 0.03, rtol=1e-6)


@pytest.mark.parametrize("null", [-0.3, -0.1, 0.1])
def test_one_sided_max_t_against_draws(null):
    differences = risks(fit(simulated(), FORMULA)).contrast("x2")
    frame = differences.summary_frame(adjust="max_t", null=null, alternative="larger")
    draws = np.random.default_rng(0).multivariate_normal(
        np.zeros(3), differences.cov(), 400_000
    )
    largest = (draws / frame["se"].to_numpy()).max(axis=1)
    z = (frame["predicted"] - null) / frame["se"]
    assert_allclose(frame["pvalue"], [np.mean(largest > one) for one in z], atol=0.003)


@pytest.mark.statsmodels
def test_every_method_of_multipletests(results):
    pairs = risks(results).contrast(["time", "x2"], pairs="all")
    plain = pairs.summary_frame()["pvalue"]
    for name, method in {"fdr": "fdr_bh", **multitest_alias}.items():
        expected = multipletests(plain, 0.1, method)[1]
        assert_allclose(pairs.summary_frame(0.1, name)["pvalue"], expected)
    assert "by fdr_bh, and intervals by bonferroni" in str(pairs.summary(adjust="fdr_bh"))


def test_a_summary_states_the_hypothesis_and_the_tails(results):
    differences = risks(results).contrast("x2")
    text = str(differences.summary(0.025, null=-0.1, alternative="larger"))
    assert "larger than -0.1." in text and "[0.025" in text and " 1]" in text
    text = str(differences.summary(null=(-0.1, 0.1), alternative="equivalence"))
    assert "between -0.1 and 0.1." in text and "[0.05" in text and "0.95]" in text


def test_pooled_coefficients_against_a_margin():
    pooled = lor.pool([fit(simulated(seed=k)) for k in range(3)])
    test = {"null": 0.2, "alternative": "smaller"}
    expected = stats.t.cdf((pooled.params - 0.2) / pooled.bse, pooled.df)
    assert_allclose(pooled.summary_frame(**test)["pvalue"], expected)
    assert_allclose(pooled.conf_int(**test)[:, 1], pooled.conf_int(0.1)[:, 1])
    assert "smaller than 0.2" in str(pooled.summary(**test))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"null": -0.05}, r"scale of the estimates \(ratio of .* above 0"),
        ({"null": np.nan}, "must be a number"),
        ({"null": (0.8, 1.25)}, "take one number"),
        ({"null": 0.8, "alternative": "equivalence"}, "needs two margins"),
        ({"null": (2, 1), "alternative": "equivalence"}, "lower margin first"),
        ({"alternative": "greater"}, "must be one of"),
        ({"alternative": "larger", "alpha": 0.95}, "below 0.5"),
        ({"alternative": "larger", "adjust": "tukey"}, 'Use adjust="max_t"'),
        ({"null": (1, 2), "alternative": "equivalence", "adjust": "max_t"}, "holm"),
        ({"adjust": "fdr_hb"}, "Did you mean"),
    ],
)
def test_refusals(results, options, message):
    with pytest.raises(ValueError, match=message):
        risks(results).contrast("x2", scale="ratio").summary_frame(**options)


def test_one_margin_cannot_serve_several_scales(results):
    measures = results.win_odds("x2")
    with pytest.raises(ValueError, match="Pick some with select"):
        measures.summary_frame(null=0.9)
    odds = measures.select(measure="win_odds").summary_frame(null=0.9).iloc[0]
    t = stats.t(odds["df"]) if "df" in odds else stats.norm
    statistic = np.log(odds.predicted / 0.9) * odds.predicted / odds.se
    assert_allclose(odds.pvalue, 2 * t.sf(abs(statistic)))
