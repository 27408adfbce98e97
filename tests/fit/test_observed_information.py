"""``information="observed"``: against peers, differences and a known truth."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import (
    CLOSED_FORMS,
    LINKS,
    jacobian,
    load,
    model,
    nearly_singular,
    reference,
    simulated,
    slow_except,
)

OBSERVED = {"information": "observed", "ctol": 1e-9}
INDEPENDENT = {"cov_struct": lor.LORIndependence()}


def unequal_spread(seed=0, count=300, ratio=2.0):
    """A fifth of the clusters have ``ratio`` times the spread."""
    rng = np.random.default_rng(seed)
    cluster, time = np.indices((count, 4)).reshape(2, -1)
    x = 1 * (cluster % 5 == 0)
    z = (rng.standard_normal(count)[cluster] + rng.standard_normal(len(cluster))) / 2**0.5
    y = np.digitize(0.5 * x + ratio**x * special.logit(special.ndtr(z)), [-1, 0, 1.5])
    return pd.DataFrame({"id": cluster, "time": time, "x": x, "y": y})


def assert_uses_the_derivative(built, tolerance=1e-5):
    """Compare with a sandwich around central differences of the clusters' total score."""
    results = built.fit(**OBSERVED)
    view = results._view()
    scores, basis = view.equations.scores(view.coords), view.coordinates.basis
    derivative = jacobian(lambda c: view.equations.totals(c).score, view.coords, 1e-4)
    steps = basis @ np.linalg.solve(derivative, view.sampling.design_scores(scores).T)
    assert_allclose(results.bse, np.linalg.norm(steps, axis=1), rtol=tolerance, atol=1e-12)
    return results


@pytest.mark.parametrize("name", ["arthritis", "verbagg"])
def test_against_clm_and_sandwich(name):
    expected = reference("observed_and_two_way")[name]
    data = load("arthritis").dropna() if name == "arthritis" else load("VerbAgg")
    if name == "verbagg":
        data["y"] = data["resp"].map({"no": 0, "perhaps": 1, "yes": 2})
        data["male"], data["self"] = (
            1 * (data["Gender"] == "M"),
            1 * (data["situ"] == "self"),
        )
        data["scold"], data["shout"] = (
            1 * (data["btype"] == b) for b in ("scold", "shout")
        )
    errors = pd.Series(expected["se_observed"])
    for build in lor.ordinal_gee, smf.ordinal_gee:
        results = build(expected["formula"], "id", data, **INDEPENDENT).fit(**OBSERVED)
        assert_allclose(results.bse[errors.index], errors, rtol=1e-6)
        assert "observed information" in str(results.summary())


@pytest.mark.statsmodels
def test_the_naive_covariance_is_the_inverse_hessian():
    data = unequal_spread()
    peer = OrderedModel(data["y"], data[["x"]], distr="probit").fit(method="newton", disp=0)
    results = model(data, "y ~ x", link="probit", **INDEPENDENT).fit(
        cov_type="naive", **OBSERVED
    )
    assert_allclose(results.bse["x"], peer.bse["x"], rtol=1e-4)


STRUCTURES = {
    "independence": lor.LORIndependence,
    "shift": lor.SharedShift,
    "fading": lambda: lor.SharedShift(fading=True),
    "nested": lambda: lor.SharedShift(nested="site"),
    "uniform": lor.LORUniform,
    "each pair": lor.LORCategoryExchangeable,
    "decay": lor.LORDecay,
    "scores": lor.LORTimeExchangeable,
    "global": lor.GlobalOddsRatioModel,
}


@pytest.mark.parametrize("link", slow_except(LINKS, "probit", "baseline"))
@pytest.mark.parametrize("name", STRUCTURES)
def test_every_link_and_structure_against_differences(link, name):
    if link == "baseline" and name not in ("independence", "scores"):
        link = "adjacent"
    data = simulated(200, 4, gaps=0.3).eval("w = 1 + id % 3").eval("shift = 0.1 * time")
    options = {"weights": "w", "offset": "shift", "cov_struct": STRUCTURES[name]()}
    assert_uses_the_derivative(model(data, link=link, **options))


@pytest.mark.parametrize("name", ["independence", "shift", "uniform"])
@pytest.mark.parametrize(
    "options",
    [
        {"nonparallel": ["x2"], "reverse": True},
        {"constraint": "x1 = 0.5"},
        {"design": lor.SurveyDesign("stratum", "psu")},
        {"dropout": lor.Dropout("previous"), "formula": "y ~ x2 + time"},
        {"freq_weights": "count"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_options_against_differences(name, options):
    data = simulated(300, 4).query("time <= 1 + id % 6")
    data = data.eval("psu = id % 100").eval("stratum = id % 4").eval("count = 1 + id % 2")
    assert_uses_the_derivative(model(data, cov_struct=STRUCTURES[name](), **options))


@pytest.mark.parametrize("name", ["independence", "shift", "fading"])
def test_a_long_scale_against_differences(name):
    data = simulated(150, 3, 60)
    assert_uses_the_derivative(model(data, cov_struct=STRUCTURES[name]()), 2e-4)


@pytest.mark.filterwarnings("ignore:The fit converged only with|Few clusters inform")
def test_shrunk_and_low_rank_matrices_against_differences():
    shrunk = model(nearly_singular(7), cov_struct=lor.LORFixed(0.05))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The observed information is not positive")
        assert assert_uses_the_derivative(shrunk, 1e-3).n_shrunk
    large = simulated(40, 120, 3, correlation=0.1)
    assert_uses_the_derivative(
        model(large, time=None, cov_struct=lor.LORUniform("pooled")), 1e-4
    )


def test_single_responses():
    """For a Gaussian response with a nonlinear mean, the derivative has a closed form."""
    data = simulated(100)
    x, y = data["x1"].to_numpy(), data["y"].to_numpy(float)
    results = lor.NonlinearGEE(
        y, x, data["id"], function=lambda b, x: np.exp(b[0] + b[1] * x), start_params=[1, 0]
    ).fit(information="observed")
    exog = sm.add_constant(x)
    mean = np.exp(exog @ results.params)
    scores = pd.DataFrame(exog * (mean * (y - mean))[:, None]).groupby(data["id"]).sum()
    steps = np.linalg.solve((exog.T * mean * (2 * mean - y)) @ exog, scores.T)
    assert_allclose(results.bse, np.linalg.norm(steps, axis=1), rtol=1e-5)


def test_every_covariance_follows_also_after_saving():
    built = model(unequal_spread(), "y ~ x", cov_struct=lor.LORUniform())
    results = pickle.loads(pickle.dumps(built.fit(information="observed")))
    with pytest.warns(ValueWarning, match="observed information"):
        expected = built.fit()
    gain = results.bse["x"] / expected.bse["x"]
    assert gain > 1.2
    for kind in set(CLOSED_FORMS) - {"naive"}:
        ratio = results.standard_errors(kind)[-1] / expected.standard_errors(kind)[-1]
        assert ratio == pytest.approx(gain, rel=0.03)
    contrast = results.marginal_means("x", at={"x": [0, 1]}, which="linear").contrast("x")
    assert_allclose(contrast.se, results.bse["x"])
    averages = [
        one.get_average_prediction({"x": [1]}, unconditional=unconditional).se
        for one, unconditional in [(results, True), (results, False)]
    ]
    assert_allclose(*averages, rtol=1e-6)  # With x set, the rows all predict the same.


def test_it_agrees_with_refits_where_the_expected_does_not():
    data = unequal_spread().eval("psu = id // 5")
    jackknife = lor.SurveyDesign(psu="psu", method="jk1")
    refitted = model(data, "y ~ x", design=jackknife, **INDEPENDENT)
    linearised = model(data, "y ~ x", design=lor.SurveyDesign(psu="psu"), **INDEPENDENT)
    error = refitted.fit().bse["x"]
    assert refitted.fit(information="observed").bse["x"] == error
    assert linearised.fit(information="observed").bse["x"] == pytest.approx(error, rel=0.03)
    with pytest.warns(ValueWarning, match="observed information"):
        assert linearised.fit().bse["x"] < 0.9 * error


def test_the_score_test_uses_the_derivative():
    data = unequal_spread().assign(z=lambda d: d["x"] * d["time"] + d["id"] % 2)
    small, large = (
        model(data, f, **INDEPENDENT).fit(**OBSERVED) for f in ("y ~ x", "y ~ x + z")
    )
    equations = large._view().equations
    coords = equations.locate(np.r_[small.params, 0])
    derivative = jacobian(lambda c: equations.totals(c).score, coords, 1e-4)
    steps = equations.coordinates.basis[-1] @ np.linalg.solve(
        derivative, equations.scores(coords).T
    )
    found = diagnostics.anova(small, large, test="score")["statistic"]
    assert_allclose(found, steps.sum() ** 2 / (steps @ steps), rtol=1e-5)


@pytest.mark.parametrize("name", ["independence", "shift", "uniform"])
def test_the_default_warns_and_its_advice_is_right(name):
    built = model(unequal_spread(), "y ~ x", cov_struct=STRUCTURES[name]())
    with pytest.warns(
        ValueWarning, match="observed information for 'x'.*\"auto\""
    ) as caught:
        built.fit()
    observed = built.fit(information="observed").bse["x"]
    assert f"against {observed:.3g})" in str(caught[0].message)
    assert built.fit(cov_type="auto").bse["x"] == pytest.approx(observed, rel=0.02)


def test_bad_values_and_unlike_fits_are_refused():
    built = model(simulated())
    with pytest.raises(ValueError, match="information must be.*mean 'observed'"):
        built.fit(information="observd")
    with pytest.raises(ValueError, match="differ in their information="):
        lor.pool([built.fit(), built.fit(information="observed")])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimates drift")  # The model is wrong.
def test_the_errors_match_the_spread_of_the_estimates():
    fits = [
        model(unequal_spread(seed), "y ~ x", cov_struct=lor.LORUniform()).fit(
            information="observed"
        )
        for seed in range(300)
    ]
    estimates, errors = np.transpose([(f.params["x"], f.bse["x"]) for f in fits])
    assert errors.mean() / estimates.std() == pytest.approx(1, abs=0.1)
