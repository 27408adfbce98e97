"""ordinal_gee and nominal_gee: statsmodels' conventions, without its faults."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import assert_same_fit, load, simulated

pytestmark = pytest.mark.statsmodels


@pytest.fixture(scope="module")
def trial():
    return load("arthritis")


def ordinal(data, formula="y ~ 0 + trt + baseline", **options):
    return lor.ordinal_gee(formula, "id", data, **options).fit(ctol=1e-9)


def test_ordinal_signs_names_and_default():
    data = simulated(60)
    ours, stock = (
        f("y ~ 0 + x1 + x2", "id", data).fit() for f in (lor.ordinal_gee, smf.ordinal_gee)
    )
    assert isinstance(ours.model, lor.MultinomialLORGEE)
    assert ours.params.index.equals(stock.params.index)
    assert_same_fit(ours, stock, 1e-6)


@pytest.mark.parametrize("formula", ["y ~ x1 + site", "y ~ 0 + site", "y ~ 0 + x1"])
def test_nominal_signs_names_and_default(formula):
    data = simulated(60)
    ours = lor.nominal_gee(formula, "id", data).fit()
    stock = smf.nominal_gee(formula, "id", data, cov_struct=lor.LORIndependence()).fit()
    assert ours.params.index.equals(stock.params.index)
    assert_same_fit(ours, stock, 1e-6)


def test_the_nominal_standard_error_on_housing():
    results = lor.nominal_gee("y ~ sec + time", "id", load("housing")).fit()
    assert results.converged
    assert results.bse["sec[0.0]"] == pytest.approx(0.214, abs=5e-4)


def test_missing_rows_and_time_by_name(trial):
    complete, structure = trial.dropna(), lor.LORCategoryExchangeable()
    stock = smf.ordinal_gee(
        "y ~ 0 + trt + baseline",
        "id",
        complete,
        time=complete[["time"]],
        cov_struct=structure,
    )
    for time in ("time", trial[["time"]], None):
        assert_same_fit(ordinal(trial, time=time, cov_struct=structure), stock.fit(), 1e-6)


def test_designs_that_span_a_constant(trial):
    expected = ordinal(trial.assign(trt=trial["trt"] - 1), "y ~ 0 + trt")
    for formula in ("y ~ C(trt)", "y ~ 0 + C(trt)", "y ~ I(trt - 1)"):
        assert_same_fit(ordinal(trial, formula), expected)


def test_weights_constraint_and_categorical_response(trial):
    doubled = pd.concat([trial, trial[trial["sex"] == 2].assign(id=lambda d: -d["id"])])
    assert_allclose(
        ordinal(trial, weights=trial["sex"]).params, ordinal(doubled).params, atol=1e-8
    )
    held = ordinal(trial, constraint=(np.eye(6)[[4]], np.zeros(1)))
    assert_allclose(
        held.params.drop("trt"), ordinal(trial, "y ~ baseline").params, atol=1e-8
    )
    assert_same_fit(ordinal(trial.assign(y=pd.Categorical(trial["y"]))), ordinal(trial))


def test_probit_and_prediction(trial):
    results = ordinal(trial, family=sm.families.Binomial(sm.families.links.Probit()))
    plain = lor.MultinomialLORGEE.from_formula(
        "y ~ trt + baseline", "id", trial, link="probit", cov_struct=lor.LORIndependence()
    ).fit()
    assert_allclose(results.params, -plain.params, atol=1e-6)
    assert_allclose(results.predict(trial[:4]), plain.fittedvalues[:4], atol=1e-6)


def test_arguments(trial):
    assert_same_fit(
        ordinal(trial, cov_struct=sm.cov_struct.OrdinalIndependence()), ordinal(trial)
    )
    for options in [
        {"exposure": trial["age"]},
        {"dep_data": "age"},
        {"family": sm.families.Poisson()},
        {"cov_struct": sm.cov_struct.GlobalOddsRatio("ordinal")},
        {"wieghts": "sex"},
    ]:
        with pytest.raises((ValueError, TypeError), match=next(iter(options))):
            ordinal(trial, **options)


@pytest.mark.parametrize("build", [lor.ordinal_gee, lor.nominal_gee])
def test_every_argument_of_the_namesakes_is_taken_or_explained(build):
    data = simulated(60)
    expected = build("y ~ x1", "id", data).fit()
    harmless = {"update_dep": False, "missing": "drop", "eval_env": None, "dep_data": None}
    assert_same_fit(build("y ~ x1", "id", data, **harmless).fit(), expected)
    structure = {"cov_struct": lor.LORTimeExchangeable()}
    assert build("y ~ x1", "id", data, update_dep=True, **structure).fit().converged
    for options, reason in [
        ({"update_dep": False, **structure}, "LORFixed"),
        ({"drop_cols": ["x1"]}, "out of the formula"),
        ({"hasconst": True}, "by itself"),
    ]:
        with pytest.raises(ValueError, match=f"{next(iter(options))}.*{reason}"):
            build("y ~ x1", "id", data, **options)
    assert not hasattr(expected, "aic")


def test_eval_env_reaches_every_formula():
    data = simulated(150).rename(columns={"x2": "the arm"})
    names = {"root": np.sqrt, "column": "the arm", "outcomes": ["y"]}
    results = lor.ordinal_gee(
        "Q(outcomes[0]) ~ Q(column) + root(time)", "id", data, time="time", eval_env=names,
        cov_struct=lor.GlobalOddsRatioModel("root(lag) + Q(column)"),
    ).fit()  # fmt: skip
    written = lor.ordinal_gee(
        "y ~ Q('the arm') + np.sqrt(time)", "id", data, time="time",
        cov_struct=lor.GlobalOddsRatioModel("np.sqrt(lag) + Q('the arm')"),
    ).fit()  # fmt: skip
    assert_same_fit(results, written)
    assert "Q(column)" in results.params
    assert_allclose(results.predict(data[:3]), written.predict(data[:3]))
    assert diagnostics.anova(results).index.tolist() == ["Q(column)", "root(time)"]
    assert (
        "Q(column)" in diagnostics.stepwise(results, eval_env=names).table["term"].tolist()
    )

    leaving = data[data["time"] <= 1 + data["id"] % 5]
    for build in (lor.ordinal_gee, lor.WeightedGEE.from_formula):
        one, other = (
            build(
                "y ~ time", "id", leaving, eval_env=names, dropout=lor.Dropout(terms)
            ).fit()
            for terms in ("root(previous) + Q(column)", "I(previous ** 0.5) + Q('the arm')")
        )
        assert_same_fit(one, other)
