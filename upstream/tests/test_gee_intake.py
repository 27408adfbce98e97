"""The input of OrdinalGEE and NominalGEE, against fits to data prepared by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from statsmodels.genmod import cov_struct
from statsmodels.genmod import generalized_estimating_equations as gee
from statsmodels.tools.sm_exceptions import MissingDataError

both_models = pytest.mark.parametrize("model", [gee.OrdinalGEE, gee.NominalGEE])


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(40), 3), "visit": [1, 2, 4] * 40})
    frame["x"], frame["z"], frame["known"] = rng.normal(size=(3, 120))
    frame["arm"] = np.array(["a", "b"])[frame["id"] % 2]
    latent = frame["x"] + rng.normal(size=40)[frame["id"]] + rng.logistic(size=120)
    return frame.assign(y=1.0 * np.digitize(latent, [-1, 1]))


def assert_same_fit(first, second):
    assert_allclose(first.params, second.params, atol=1e-6)
    assert_allclose(first.bse, second.bse, atol=1e-6)


@both_models
@pytest.mark.parametrize("column", ["y", "x", "id", "visit", "known"])
def test_incomplete_rows(model, column, data):
    data[column] = data[column].mask(data.index % 7 == 0)
    rest = data.dropna()
    expected = model(
        rest["y"], rest[["x"]], rest["id"], rest[["visit"]], offset=rest["known"]
    )
    arrays = [data[name].to_numpy() for name in ("y", ["x"], "id", "visit")]
    for built in (
        model.from_formula("y ~ 0 + x", "id", data, time="visit", offset="known"),
        model(*arrays, offset=data["known"].to_numpy(), missing="drop"),
    ):
        assert_equal(built.groups, expected.groups)
        assert_equal(built.time, expected.time)
        assert_same_fit(built.fit(), expected.fit())
    with pytest.raises(MissingDataError, match="drop"):
        model(*arrays, offset=data["known"])


@both_models
def test_responses_keep_their_occasions(model, data):
    data.loc[1, "y"] = np.nan
    built = model.from_formula("y ~ 0 + x", "id", data)
    assert_equal(built.time_li[0][::2, 0], [0, 2])


@both_models
def test_lengths_that_differ(model, data):
    with pytest.raises(ValueError, match="groups has 120 rows, but needs 80"):
        model.from_formula("y ~ 0 + x", "id", data, subset=data["visit"] < 4)


@both_models
def test_weights_are_repeated_clusters(model, data):
    twice = data[data["id"] < 15]
    repeated = pd.concat([data, twice.assign(id=twice["id"] + 40)], ignore_index=True)
    weights = 1 + (data["id"] < 15)
    weighted = model.from_formula("y ~ x", "id", data, weights=weights).fit()
    expected = model.from_formula("y ~ x", "id", repeated).fit()
    assert_allclose(weighted.params, expected.params, atol=1e-6)


@both_models
def test_constraint_is_the_smaller_model(model, data):
    names = model.from_formula("y ~ x + z", "id", data).exog_names
    fixed = np.array([name.startswith("z") for name in names])
    constraint = np.eye(len(names))[fixed], np.zeros(fixed.sum())
    results = model.from_formula("y ~ x + z", "id", data, constraint=constraint).fit()
    expected = model.from_formula("y ~ x", "id", data).fit()
    assert_allclose(results.params[~fixed], expected.params, atol=1e-6)
    assert_allclose(results.bse[~fixed], expected.bse, atol=1e-6)


@both_models
def test_other_keywords_reach_the_model(model, data):
    built = model.from_formula("y ~ x", "id", data, dep_data=["z"], update_dep=False)
    assert_equal(built.dep_data[:, 0], np.repeat(data["z"].to_numpy(), 2))
    assert not built.update_dep


@pytest.mark.parametrize("formula", ["y ~ arm + x", "y ~ 0 + arm + x"])
def test_ordinal_design_that_spans_a_constant(formula, data):
    exog = np.column_stack([data["arm"] == "b", data["x"]])
    structure = cov_struct.GlobalOddsRatio
    expected = gee.OrdinalGEE(
        data["y"], exog, data["id"], cov_struct=structure("ordinal")
    )
    for built in (
        gee.OrdinalGEE.from_formula(
            formula, "id", data, cov_struct=structure("ordinal")
        ),
        gee.OrdinalGEE(
            data["y"],
            np.c_[exog, np.full(120, 3)],
            data["id"],
            None,
            None,
            structure("ordinal"),
        ),
    ):
        assert_equal(built.exog, expected.exog)
    assert_same_fit(built.fit(), expected.fit())


def test_thresholds_alone(data):
    shares = [(data["y"] > cut).mean() for cut in (0, 1)]
    for built in (
        gee.OrdinalGEE.from_formula("y ~ 1", "id", data),
        gee.OrdinalGEE(data["y"], data[[]], data["id"]),
    ):
        assert_allclose(built.family.link.inverse(built.fit().params), shares)
