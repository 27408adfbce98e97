"""The warning that a working association has moved a coefficient."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import fit, model, simulated, slow

POOLED = lor.LORUniform("pooled")
UNEQUAL = np.array([0.0, 0.3, 0.6])


def trial(count=100, size=200, effects=UNEQUAL, correlation=0.05, seed=0):
    """Two arms, which differ by ``effects`` at the three cuts."""
    rng = np.random.default_rng(seed)
    cluster, time = np.indices((count, size)).reshape(2, -1)
    latent = correlation**0.5 * rng.standard_normal(count)[cluster]
    latent += (1 - correlation) ** 0.5 * rng.standard_normal(len(cluster))
    below = special.expit(np.array([0, 1, 2]) + np.outer(cluster % 2, effects))
    data = pd.DataFrame({"id": cluster, "time": time, "arm": cluster % 2})
    return data.assign(y=1 + (special.ndtr(latent)[:, None] > below).sum(axis=1))


def follow(message):
    """The structure that a warning advises."""
    return eval(re.search(r"cov_struct=(\w+\(.*?\))", str(message))[1], vars(lor))


@pytest.mark.parametrize(
    ("structure", "shape", "options", "how"),
    [
        (POOLED, {}, {"time": None}, {}),
        slow(POOLED, {}, {"time": None, "link": "probit"}, {"firth": True}),
        (POOLED, {}, {"time": None, "design": lor.SurveyDesign(psu="town")}, {}),
        slow(lor.LORFixed(1.05), {}, {"time": None, "weights": "w"}, {}),
        (lor.LORDecay(), {"count": 300, "size": 30, "correlation": 0.3}, {}, {}),
        slow(
            lor.GlobalOddsRatioModel(),
            {"count": 3000, "size": 16, "correlation": 0.4},
            {},
            {},
        ),
        (None, {"count": 6000, "size": 4, "correlation": 0.5}, {}, {}),
    ],
)
def test_unequal_cuts_warn_and_the_advice_is_right(structure, shape, options, how):
    data = trial(**shape).eval("w = 1 + id % 3").eval("town = id // 2")
    with pytest.warns(EstimationWarning, match="drift.*'arm'.*not proportional") as caught:
        results = model(data, "y ~ arm", cov_struct=structure, **options).fit(**how)
    assert len(caught) == 1
    saved = pickle.loads(pickle.dumps(results))
    assert "The estimates drift" in saved.summary().extra_txt
    advised = fit(data, "y ~ arm", cov_struct=follow(caught[0].message), **options)
    independent = fit(data, "y ~ arm", cov_struct=lor.LORIndependence(), **options)
    assert abs(advised.params - independent.params)["arm"] < 0.1 * advised.bse["arm"]
    quoted = float(re.search(r"but (\S+) under", str(caught[0].message))[1])
    assert_allclose(quoted, advised.params["arm"], atol=0.01)


@pytest.mark.statsmodels
def test_the_drop_in_warns():
    data = trial()
    with pytest.warns(EstimationWarning, match="drift.*'arm'.*SharedShift") as caught:
        results = smf.ordinal_gee("y ~ arm", "id", data, cov_struct=POOLED).fit()
    assert "The estimates drift" in str(results.summary())
    advised = smf.ordinal_gee("y ~ arm", "id", data, cov_struct=follow(caught[0].message))
    assert -0.6 < advised.fit().params["arm"] < 0


@pytest.mark.slow
def test_how_often_it_warns():
    def warned(effects, seed):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = trial(60, 100, effects, seed=seed)
            model(data, "y ~ arm", time=None, cov_struct=POOLED).fit(ctol=1e-3)
        return bool(caught)

    assert sum(warned(np.full(3, 0.3), seed) for seed in range(100)) <= 4
    assert sum(warned(UNEQUAL, seed) for seed in range(20)) >= 18


def test_selection_passes_over_what_drifts():
    results = fit(trial(), "y ~ arm", time=None)
    chosen, table = diagnostics.select_structure(results, criterion="RJC")
    assert table.loc["LORUniform", "drifted"] and table.loc["LORUniform", "unsafe"]
    assert table.loc[table["RJC"].idxmin(), "drifted"]
    assert 0 < chosen.params["arm"] < 0.6
    with pytest.raises(ValueError, match="No candidate is safe.*drift.*SharedShift"):
        diagnostics.select_structure(results, [POOLED])


def reacting(count=600):
    """A covariate with no effect, which follows the surprise in the last response."""
    rng = np.random.default_rng(0)
    level, noise = rng.standard_normal((count, 1)), rng.standard_normal((count, 4))
    x = rng.standard_normal((count, 4)) + np.c_[np.zeros(count), noise[:, :-1]]
    cluster, time = np.indices((count, 4)).reshape(2, -1)
    y = np.digitize((level + noise).ravel(), [-1, 1])
    return pd.DataFrame({"id": cluster, "time": time, "x": x.ravel(), "y": y})


@pytest.mark.parametrize("link", ["logit", "baseline"])
def test_a_covariate_that_reacts_points_to_independence(link):
    data = reacting().sample(frac=0.9, random_state=0)
    with pytest.warns(EstimationWarning, match="drift.*'x.*reacts to earlier") as caught:
        results = fit(data, "y ~ x", link=link, cov_struct=lor.LORTimeExchangeable())
    advised = fit(data, "y ~ x", link=link, cov_struct=follow(caught[0].message))
    assert advised.wald_test_null().pvalue > 0.05 > 0.01 > results.wald_test_null().pvalue
    assert (
        repr(diagnostics.select_structure(advised).results.cov_struct)
        == "LORIndependence()"
    )


def test_a_drift_from_both_references_names_both():
    """The effect of x differs within and between clusters, and so do the odds."""
    data, rng = trial(), np.random.default_rng(0)
    level = data.groupby("id")["y"].transform("mean")
    data["x"] = rng.standard_normal(len(data)) + 3 * level
    with pytest.warns(
        EstimationWarning, match="'arm'.*shared shift.*Besides.*'x'.*independ"
    ):
        fit(data, "y ~ arm + x", time=None, cov_struct=POOLED)


def test_a_shared_shift_warns_of_a_clear_difference_from_independence():
    with pytest.warns(EstimationWarning, match="drift"):
        results = fit(reacting(), "y ~ x", cov_struct=lor.SharedShift())
    assert "under independence" in " ".join(results.summary().extra_txt.split())
    clean = fit(simulated(), cov_struct=lor.SharedShift())
    assert "drift" not in clean.summary().extra_txt


def test_dropout_that_biases_independence_is_a_note_and_not_a_warning():
    data = simulated(400, 4, 3, correlation=0.6)
    leaves = np.random.default_rng(0).random(len(data)) < 0.25 * (data["y"] - 1)
    gone = leaves.groupby(data["id"]).cumsum() > leaves
    results = fit(data[~gone], "y ~ x1 + time")
    assert abs(results.params["time"]) < 2.5 * results.bse["time"]
    assert "independence is the biased one" in " ".join(results.summary().extra_txt.split())
    assert not diagnostics.select_structure(results).table.loc["LORUniform", "drifted"]


@pytest.mark.statsmodels
def test_single_responses():
    data = reacting().eval("y = 1.0 * (y > 0)")
    options = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
    curve = lor.NonlinearGEE(
        data["y"], data["x"], data["id"], function=lambda b, x: b[0] + b[1] * x,
        start_params=[0, 0], **options,
    )  # fmt: skip
    with pytest.warns(EstimationWarning, match=r"drift.*cov_struct=Independence\(\)"):
        curve.fit()
    stock = smf.gee("y ~ x", "id", data, time="time", **options).fit()
    chosen, table = diagnostics.select_structure(stock)
    assert table["drifted"].tolist() == [False, True, True, True]
    assert chosen.pvalues["x"] > 0.05 > stock.pvalues["x"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
@pytest.mark.filterwarnings("ignore:The standard errors are smaller")
def test_no_rating_study_moves_by_a_standard_error_in_silence():
    """An arm helps at every cut point, but unequally, in 46 clusters of 45."""
    moved = silent = 0
    data = pd.DataFrame({"id": np.arange(2070) // 45, "system": np.arange(2070) % 45 // 9})
    data["arm"] = data["id"] % 2
    logits = np.array([2.6, 1.6, 0.8, -0.2]) + np.outer(data["arm"], [2, 1, 0.1, 0.02])
    logits += np.array([0, 0, 0.2, -1.3, -2.5])[data["system"], None]
    for rng in map(np.random.default_rng, range(100, 140)):
        z = 0.35**0.5 * rng.normal(size=46)[data["id"]] + 0.65**0.5 * rng.normal(size=2070)
        data["y"] = (special.ndtr(z)[:, None] < special.expit(logits)).sum(axis=1)
        uniform, safe = (
            lor.ordinal_gee("y ~ arm + C(system)", "id", data, cov_struct=structure).fit()
            for structure in (lor.LORUniform(), None)
        )
        if abs(uniform.params["arm"] - safe.params["arm"]) > safe.bse["arm"]:
            moved += 1
            silent += "drift" not in [note.kind for note in uniform.notes]
    assert moved > 15 and silent == 0
