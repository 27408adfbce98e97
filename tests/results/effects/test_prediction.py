"""Predictions, averaged predictions and marginal effects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import statsmodels_lor as lor
from tests import oracle
from tests.helpers import LINKS, fit, jacobian, simulated


def delta_se(results, function):
    gradient = jacobian(function, results.params, 1e-5)
    return np.sqrt(np.einsum("...p,pq,...q", gradient, results.cov_robust, gradient))


def test_every_kind_of_prediction():
    data = simulated().assign(y=lambda d: d["y"] ** 2)
    results, new = (
        fit(data),
        pd.DataFrame({"x1": [-2.0, 0, 3], "x2": [0, 1, 0]}, list("abb")),
    )
    eta = results.params[:3].to_numpy() + (new @ results.params[3:]).to_numpy()[:, None]
    cells = oracle.probabilities("logit", eta)
    expected = {
        "prob": cells,
        "cumulative": cells.cumsum(axis=1)[:, :-1],
        "exceedance": 1 - cells.cumsum(axis=1)[:, :-1],
        "linear": eta,
        "category": (cells.argmax(axis=1) + 1) ** 2,
        "mean_score": cells @ [1, 4, 9, 16],
    }
    for which, values in expected.items():
        predicted = results.predict(new, which=which)
        assert predicted.index.equals(new.index)
        assert_allclose(predicted, values)
    assert_allclose(
        results.predict(new, which="mean_score", scores={1: 0, 4: 0, 9: 1, 16: 1}),
        expected["exceedance"][:, 1],
    )
    assert_allclose(results.predict({"x1": 0, "x2": 1}), cells[1:2])
    assert_allclose(results.predict(new.iloc[0]), cells[:1])
    assert_allclose(results.predict(new.to_numpy(), transform=False), cells)
    assert results.predict(new[:0]).shape == (0, 4)


@pytest.mark.parametrize("link", LINKS)
def test_intervals(link):
    data = simulated()
    results = fit(data, link=link)
    new = pd.DataFrame({"x1": [-60.0, -4, 0, 4, 60], "x2": 1})
    kinds = ["prob", "linear"] + ["cumulative", "exceedance", "mean_score"] * (
        link != "baseline"
    )
    for which in kinds:
        found = results.get_prediction(new, which=which)
        expected = delta_se(
            results, lambda b, w=which: results.model.predict(b, new, which=w)
        )
        assert_allclose(found.se, expected, rtol=1e-5, atol=1e-9)
        table = found.summary_frame()
        assert (table["ci_lower"] <= table["predicted"]).all()
        assert (table["predicted"] <= table["ci_upper"]).all()
        if which != "linear":
            low, high = (1, 4) if which == "mean_score" else (0, 1)
            assert low <= table["ci_lower"].min() <= table["ci_upper"].max() <= high
    middle = results.get_prediction(new[2:3]).summary_frame()
    assert_allclose(
        middle["ci_upper"] - middle["ci_lower"], 2 * 1.96 * middle["se"], rtol=0.05
    )


@pytest.mark.statsmodels
def test_offsets_and_stateful_terms_carry_over():
    data = simulated().assign(o=lambda d: 0.3 * d["time"])
    formula = "y ~ bs(x1, df=4) + center(x2) + site"
    for offset in ("o", data["o"]):
        results = fit(data, formula, offset=offset)
        assert_allclose(results.predict(data[5:7]), results.fittedvalues[5:7])
    assert_allclose(
        results.predict(data[5:7].drop(columns="o"), offset=data["o"][5:7]),
        results.fittedvalues[5:7],
    )
    with pytest.raises(ValueError, match="column 'o' or offset="):
        results.predict(data.drop(columns="o"))
    with pytest.raises(ValueError, match="needs offset="):
        fit(data, offset=data["o"].to_numpy()).predict(data)


def test_incomplete_and_bad_new_data():
    data = simulated()
    results = fit(data, "y ~ x1 + C(x2) + site")
    new = data[:4].assign(site=[None, "west", "west", "north"], x1=[0, np.nan, 1, 1])
    assert results.predict(new).isna().all(axis=1).tolist() == [True, True, False, False]
    assert results.predict(new, which="category").isna().tolist() == [
        True,
        True,
        False,
        False,
    ]
    assert results.get_prediction(new).se.isna().all(axis=1).sum() == 2
    for bad, message in [
        (data.assign(site="east"), "site has a new level, 'east'"),
        (data.assign(x2=7), r"C\(x2\) has a new level, 7"),
        (data.assign(x1="a"), "x1 was numeric"),
        (data.assign(x1=np.inf), "infinite"),
        (data.drop(columns="x1"), "column 'x1'"),
        (np.zeros((2, 3)), "transform=False"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.predict(bad)
    with pytest.raises(ValueError, match="ordered categories"):
        fit(data, link="baseline").predict(which="cumulative")


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"at": "median", "method": "eydx"},
        {"at": "zero"},
    ],
    ids=str,
)
def test_marginal_effects_agree_with_mnlogit(options):
    data = simulated()
    ours = (
        lor.nominal_gee("y ~ x1 + x2", "id", data)
        .fit(cov_type="naive")
        .get_margeff(**options)
    )
    theirs = (
        sm.MNLogit(data["y"], sm.add_constant(data[["x1", "x2"]]))
        .fit(disp=0)
        .get_margeff(**options)
    )
    assert_allclose(ours.margeff, theirs.margeff, atol=1e-7)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=1e-4, atol=1e-9)
    assert_allclose(ours.conf_int(), theirs.conf_int(), atol=1e-5)
    assert_allclose(np.diag(ours.margeff_cov), ours.summary_frame()["Std. Err."] ** 2)


@pytest.mark.parametrize("link", LINKS)
def test_marginal_effects_against_finite_differences(link):
    data = simulated().assign(o=lambda d: 0.1 * d["x1"] ** 2)
    results = fit(data, "y ~ site + x1 + x2 + time", link=link, offset="o")
    exog = results.model.exog

    def mean(params, columns, values):
        changed = exog.copy()
        changed[:, columns] = values
        return results.model.predict(params, changed, offset=data["o"].to_numpy()).mean(
            axis=0
        )

    def effects(b):
        north = mean(b, [0, 1], [0, 0])
        return [
            mean(b, [0, 1], [1, 0]) - north,
            mean(b, [0, 1], [0, 1]) - north,
            (mean(b, 2, exog[:, 2] + 1e-4) - mean(b, 2, exog[:, 2] - 1e-4)) / 2e-4,
            mean(b, 3, 1) - mean(b, 3, 0),
            (mean(b, 4, exog[:, 4] + 1) - mean(b, 4, exog[:, 4] - 1)) / 2,
        ]

    found = results.get_margeff(dummy=True, count=True)
    assert_allclose(found.margeff, effects(results.params), atol=1e-8)
    assert_allclose(found.margeff_se, delta_se(results, effects), rtol=1e-4)
    assert_allclose(
        results.get_margeff("all", dummy=True, count=True).margeff.mean(axis=0),
        found.margeff,
    )


def test_marginal_effects_at_chosen_values():
    results = fit(simulated())
    point = results.get_margeff(atexog=np.array([0.5, 1.0]))
    assert_allclose(
        results.get_margeff("zero", atexog={"x1": 0.5, 1: 1}).margeff, point.margeff
    )
    assert_allclose(
        point.margeff,
        jacobian(lambda x: results.predict(x, False)[0], [0.5, 1]).T,
        atol=1e-8,
    )
    slopes, x, cells = (
        results.get_margeff("all").margeff,
        results.model.exog,
        results.predict(),
    )
    semi = slopes * x[..., None]
    assert_allclose(results.get_margeff(method="dyex").margeff, semi.mean(axis=0))
    elasticities = semi / cells.to_numpy()[:, None]
    assert_allclose(results.get_margeff(method="eyex").margeff, elasticities.mean(axis=0))
    with pytest.raises(ValueError, match="Discrete changes"):
        results.get_margeff(method="eyex", dummy=True)
    with pytest.warns(SpecificationWarning, match="'x1', 'x2' enters several"):
        fit(simulated(), "y ~ x1 * x2").get_margeff()


def test_averages_and_contrasts():
    data = simulated(gaps=0.2).assign(w=lambda d: 1 + d["id"] % 2)
    results = fit(data, "y ~ x1 + x2 * C(time)", weights="w")

    def by_time(params, arm):
        built = results.model._spec.columns.new(data.assign(x2=arm))[0]
        cells = pd.DataFrame(results.model.predict(params, built)).mul(data["w"], axis=0)
        return (
            cells.groupby(data["time"]).sum().div(data.groupby("time")["w"].sum(), axis=0)
        )

    averages = results.get_average_prediction(at={"x2": [0, 1]}, by="time")
    assert_allclose(averages.predicted.loc[1], by_time(results.params, 1))
    contrast = averages.contrast("x2")
    assert contrast.predicted.index.tolist() == [(1, 1), (1, 2), (1, 3)]
    assert_allclose(
        contrast.predicted, by_time(results.params, 1) - by_time(results.params, 0)
    )
    assert_allclose(
        contrast.se, delta_se(results, lambda b: by_time(b, 1) - by_time(b, 0)), rtol=1e-5
    )
    assert_allclose(averages.contrast("x2", 1).predicted, -contrast.predicted)
    assert contrast.contrast("time").predicted.shape == (2, 4)
    plain = results.get_average_prediction(
        by="site", data=data, which="mean_score", weights=1
    )
    assert_allclose(
        plain.predicted, results.predict(which="mean_score").groupby(data["site"]).mean()
    )
    assert results.get_average_prediction(by="site").predicted.shape == (3, 4)
    with pytest.raises(ValueError, match="at= needs"):
        results.get_average_prediction(at={"site": ["west"]})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimates drift")  # By chance, in a few samples.
def test_standard_errors_against_a_cluster_bootstrap():
    data, rng = simulated(250), np.random.default_rng(0)

    def estimates(frame):
        results = fit(frame, cov_struct=lor.LORUniform())
        contrast = results.get_average_prediction({"x2": [0, 1]}, "time").contrast("x2")
        effects = results.get_margeff(dummy=True)
        return np.r_[contrast.predicted, effects.margeff], np.r_[
            contrast.se, effects.margeff_se
        ]

    draws = []
    for _ in range(150):
        rows = (3 * rng.integers(0, 250, (250, 1)) + np.arange(3)).ravel()
        draws.append(estimates(data.iloc[rows].assign(id=data["id"].to_numpy()))[0])
    # 150 draws estimate a standard error to within about 6%.
    assert_allclose(np.std(draws, axis=0, ddof=1), estimates(data)[1], rtol=0.2)


def test_setting_a_level_or_the_offset_sets_all_that_goes_with_it():
    data = simulated()
    results = fit(data, "y ~ site + x2 + x1", offset="x1")
    held = results.get_margeff(atexog={"site[T.west]": 1}, dummy=True)
    contrast = results.get_average_prediction({"x2": [0, 1], "site": "west"}).contrast("x2")
    assert_allclose(held.margeff[2], contrast.predicted.iloc[0])
    average = results.get_average_prediction({"x1": 2.0}).predicted.iloc[0]
    assert_allclose(average, results.predict(data.assign(x1=2.0)).mean())
    assert_allclose(results.predict(offset="x1"), results.fittedvalues)
