"""Bias-reduced estimates, and separation."""

import pickle
import re
import warnings
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests import oracle
from tests.helpers import LINKS, load, model, reference, simulated, slow, slow_except

PEERS = reference("firth")


def wine():
    data = load("wine")
    return data.assign(
        warm=1 * (data["temp"] == "warm"), yes=1 * (data["contact"] == "yes")
    )


def separated(seed=0, n=40):
    """Every response with x2 = 1 is in the highest category."""
    data = simulated(n, 3, 3, seed=seed)
    return data.assign(y=data["y"].where(data["x2"] == 0, 3))


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("baseline", {"link": "baseline"}),
        ("adjacent_parallel", {"link": "adjacent"}),
        ("adjacent_nonparallel", {"link": "adjacent", "nonparallel": True}),
    ],
)
def test_against_brglm2(case, options):
    expected = PEERS[f"firth_wine_{case}_AS_mean"]["values"]
    results = lor.MultinomialLORGEE.from_formula(
        "rating ~ warm + yes", "judge", wine(), cov_struct=lor.LORIndependence(), **options
    ).fit(firth=True, cov_type="naive")
    assert_allclose(results.params, expected["params"], atol=1e-6)
    assert_allclose(results.bse, expected["se"], atol=1e-6)


@pytest.mark.parametrize(("case", "more"), [("regular", ""), ("separated", "+ act:fem")])
def test_against_geer(case, more):
    expected = PEERS[f"geer_{case}_logit_exchangeable_brgee-naive"]["values"]
    data = load("respiratory").query("center == 2")
    data = data.assign(act=1 * (data["treat"] == "A"), fem=1 * (data["sex"] == "F"))
    results = lor.MultinomialLORGEE.from_formula(
        f"outcome ~ baseline + act + fem + age {more}", "id", data, time="visit",
        reverse=True, cov_struct=lor.LORFixed(expected["odds_ratios"][0]),
    ).fit(firth=True, df="satterthwaite")  # fmt: skip
    assert_allclose(results.params, expected["params"], atol=1e-6)
    assert_allclose(results.standard_errors("naive"), expected["se_naive"], atol=1e-6)
    with pytest.warns(ValueWarning, match="far too small") if more else nullcontext():
        assert_allclose(results.standard_errors("robust"), expected["se_robust"], atol=1e-6)


def test_the_wine_ratings_clustered_by_judge():
    built = lor.MultinomialLORGEE.from_formula(
        "rating ~ warm + yes", "judge", wine(), link="baseline"
    )
    with pytest.raises(ValueError, match=r"separation by 'warm'.*firth=True"):
        built.fit()
    results = built.fit(firth=True, df="satterthwaite")
    assert results.converged and results.params.abs().max() < 10
    assert results.cov_type == "floored"
    assert (results.bse >= results.standard_errors("naive")).all()
    assert "separated by 'warm'" in results.summary().extra_txt


def test_cut_points_alone_add_a_half_to_each_side():
    counts = np.array([3, 9, 1, 7])
    data = pd.DataFrame({"y": np.repeat(range(4), counts), "id": range(20)})
    below = np.cumsum(counts)[:-1]
    results = lor.ordinal_gee("y ~ 1", "id", data).fit(firth=True)
    assert_allclose(results.params, np.log((20 - below + 0.5) / (below + 0.5)), atol=1e-7)


@pytest.mark.parametrize("link", slow_except(LINKS, "logit", "continuation", "baseline"))
def test_the_adjusted_equations_by_finite_differences(link):
    data = separated(n=24)
    built = model(data, link=link, cov_struct=lor.LORFixed(1.8))
    results = built.fit(ctol=1e-9, firth=True, cov_type="naive")
    params, ratios = results.params.to_numpy(), results.cov_struct.local_odds_ratios
    terms = list(oracle.cluster_terms(data, ["x1", "x2"], link, params, ratios))
    root = np.linalg.cholesky(
        np.linalg.inv(sum(d.T @ np.linalg.solve(v, d) for d, v, _ in terms))
    )
    moved = [
        list(oracle.cluster_terms(data, ["x1", "x2"], link, params + 1e-3 * step, ratios))
        for step in (*root.T, *-root.T)
    ]
    score = 0
    for i, (d, v, r) in enumerate(terms):
        added = sum(r - other[i][2] for other in moved) / 2e-6
        score += d.T @ np.linalg.solve(v, r + added)
    assert results.converged
    assert_allclose(root.T @ score, 0, atol=2e-5)
    assert results.score_norm < 1e-6 > diagnostics.estimating_equations(results).abs().max()


STRUCTURES = [
    lor.LORIndependence(),
    lor.LORUniform(),
    lor.LORUniform("pooled"),
    lor.LORCategoryExchangeable(),
    lor.LORTimeExchangeable(),
    lor.LORDecay(),
    lor.GlobalOddsRatioModel(),
]


@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
@pytest.mark.parametrize("link", ["logit", slow("probit"), slow("adjacent")])
def test_reversing_the_scale_reverses_the_effects(structure, link):
    data = separated(n=80)
    first, second = (
        model(d, link=link, cov_struct=structure).fit(firth=True, ctol=1e-8)
        for d in (data, data.assign(y=4 - data["y"]))
    )
    assert first.converged and -12 < first.params["x2"] < -2
    assert_allclose(first.params[2:], -second.params[2:], rtol=1e-5)
    assert_allclose(first.bse[2:], second.bse[2:], rtol=1e-5)


def test_weights_offsets_and_constraints():
    data, options = separated(n=60), {"cov_struct": lor.LORFixed(2)}
    plain = model(data, **options).fit(firth=True, ctol=1e-9)
    heavy = model(data, weights=np.full(len(data), 40), **options).fit(
        firth=True, ctol=1e-9
    )
    assert_allclose(heavy.conf_int(), plain.conf_int(), rtol=1e-6)
    fixed = model(data, **options).fit_constrained("x1 = 0.3", firth=True, ctol=1e-9)
    moved = model(data, "y ~ x2", offset=0.3 * data["x1"], **options)
    expected = moved.fit(firth=True, ctol=1e-9).conf_int()
    assert_allclose(fixed.conf_int().drop("x1"), expected, rtol=1e-6)


def test_unequal_weights_with_a_mean_of_one_count_as_frequencies():
    """In a saturated logit, each cell then gains half a response."""
    data = pd.DataFrame(
        {"x": np.repeat([0, 1], 20), "y": [0] * 8 + [1] * 32, "id": range(40)}
    )
    data["w"] = np.where(data["x"], 0.5, 1.5)
    results = lor.MultinomialLORGEE.from_formula("y ~ x", "id", data, weights="w").fit(
        firth=True
    )
    logits = np.log([12.5 / 18.5, 0.5 / 10.5])
    assert_allclose(results.params, [logits[0], logits[1] - logits[0]], atol=1e-6)


@pytest.mark.parametrize("link", ["logit", slow("continuation"), slow("baseline")])
def test_separated_samples_have_finite_estimates(link):
    for seed in range(15):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Few clusters|.*tables are too sparse")
            results = model(separated(seed, 24), link=link).fit(firth=True)
        assert results.converged and results.params.abs().max() < 15


def test_cumulative_probabilities_that_must_meet_are_no_solution():
    data = simulated(60, 3, 3)
    data["y"] = data["y"].mask((data["x2"] == 1) & (data["y"] == 2), 3)
    built = model(data, "y ~ x2", nonparallel=True, cov_struct=lor.LORIndependence())
    with pytest.warns(ConvergenceWarning, match="cross, or meet"):
        assert not built.fit(firth=True, cov_type="naive").converged


def test_a_sandwich_under_separation_warns():
    with pytest.warns(ValueWarning, match="far too small for 'x2'"):
        model(separated(n=80)).fit(firth=True, cov_type="robust")
    assert model(simulated()).fit(firth=True, cov_type="robust").converged
    results = pickle.loads(pickle.dumps(model(separated(n=80)).fit(firth=True)))
    with pytest.warns(ValueWarning, match="far too small"):
        results.conf_int(cov_type="robust")
    with pytest.warns(ValueWarning, match="far too small"):
        diagnostics.covariance(results, "morel")
    few = model(separated(n=12), cov_struct=lor.LORIndependence())
    with pytest.warns(ValueWarning) as caught:
        few.fit(firth=True, cov_type="robust")
    advice = [re.findall('cov_type="(.*?)"', str(w.message)) for w in caught]
    assert advice == [["auto"], ["floored"]]


class Logits(lor.Link):
    def probabilities(self, eta):
        return np.diff(special.expit(eta), prepend=0, append=1)

    def predictors(self, probabilities):
        return special.logit(np.cumsum(probabilities)[:-1])


def test_a_users_link_under_which_separation_is_not_seen():
    data = separated(n=80)
    built = model(data, link=Logits())
    assert_allclose(
        built.fit(firth=True).conf_int(), model(data).fit(firth=True).conf_int(), atol=1e-4
    )
    with pytest.warns(ValueWarning, match="any term that separates"):
        built.fit(firth=True, cov_type="kauermann_carroll")


def test_diagnostics_follow_the_adjustment_or_refuse():
    data, options = separated(n=80), {"cov_struct": lor.LORFixed(2)}
    results = pickle.loads(pickle.dumps(model(data, **options).fit(firth=True)))
    small = model(data, "y ~ x2", **options).fit(firth=True)
    assert results.score_norm < 1e-4 and "firth=True" in results.summary().extra_txt
    table = diagnostics.anova(model(data, "y ~ x2 + x1", **options).fit(firth=True))
    assert_allclose(
        table["pvalue"], [small.pvalues["x2"], results.pvalues["x1"]], rtol=1e-4
    )
    assert_allclose(diagnostics.residuals(results), results.resid_pearson)
    for call in (
        diagnostics.criteria,
        diagnostics.influence,
        diagnostics.goodness_of_fit,
        diagnostics.select_structure,
        diagnostics.stepwise,
        diagnostics.proportional_odds_test,
        lambda large: large.compare_score_test(small),
    ):
        with pytest.raises(NotImplementedError, match="firth=True"):
            call(results)


def test_bad_options():
    data = simulated(60, 4).query("time <= 1 + id % 4")
    with pytest.raises(NotImplementedError, match="dropout weights"):
        model(data, dropout=lor.Dropout("1", "clusters")).fit(firth=True)
    with pytest.raises((TypeError, ValueError), match="firth"):
        model(data).fit(firth="no")


def test_a_large_separated_arm_is_not_overshot():
    rng, lags = np.random.default_rng([2, 317]), 0.5 + 0.5 * np.eye(3)
    data = pd.DataFrame({"id": np.repeat(range(100), 3), "x": rng.standard_normal(300)})
    latent = (rng.standard_normal((100, 3)) @ np.linalg.cholesky(lags).T).ravel()
    data["arm"] = data["id"] % 2
    eta = (0.5 * data["x"] + 6 * data["arm"]).to_numpy()[:, None]
    below = special.expit(eta + np.log([0.5, 2]))
    data["y"] = (special.ndtr(latent)[:, None] > below).sum(axis=1)
    results = lor.MultinomialLORGEE.from_formula("y ~ x + arm", "id", data).fit(firth=True)
    assert results.converged and 5 < results.params["arm"] < 8
