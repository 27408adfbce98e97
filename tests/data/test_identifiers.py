"""Labels made from several columns, and labels that are blank."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from tests.helpers import assert_same_fit, fit, simulated

M = lor.MultinomialLORGEE


@pytest.fixture(scope="module")
def data():
    data = simulated(160).sample(frac=1, random_state=0)
    centre = (data["id"] - 1) // 40
    return data.assign(
        centre=centre.map("c{}".format), number=data["id"] % 40, h=centre % 2
    )


def test_labels_that_restart_get_the_right_advice(data):
    with pytest.raises(ValueError, match="two rows.*restart in each centre") as error:
        M.from_formula("y ~ x1 + x2", "number", data, time="time")
    groups = eval(re.search(r"groups=(\[.*?\])", str(error.value))[1])
    results = M.from_formula("y ~ x1 + x2", groups, data, time="time").fit(ctol=1e-9)
    assert_same_fit(results, fit(data))
    assert pickle.loads(pickle.dumps(results)).model.group_labels[:2].tolist() == [
        "c0 / 0",
        "c0 / 1",
    ]


def test_every_model_takes_several_columns(data):
    both, expected = data[["centre", "number"]], fit(data)
    arrays = data["y"], data[["x1", "x2"]]
    for groups in (both, both.to_numpy(), [data["centre"], data["number"].to_numpy()]):
        assert_same_fit(M(*arrays, groups, data["time"]).fit(ctol=1e-9), expected)
    assert_allclose(
        lor.intrinsic_parameters(data["y"], both, data["time"]),
        lor.intrinsic_parameters(data["y"], data["id"], data["time"]),
    )
    leaving = data[data["time"] <= 1 + data["id"] % 4].assign(n=2)
    for build in (
        lambda groups: lor.nominal_gee("y ~ x2", groups, leaving, freq_weights="n"),
        lambda groups: lor.WeightedGEE.from_formula(
            "y ~ x2", groups, leaving, time="time", dropout=lor.Dropout("previous")
        ),
    ):
        assert_same_fit(build(["centre", "number"]).fit(), build(["id"]).fit(), 1e-6)
    with pytest.raises(ValueError, match="groups= needs the column 'center'.*'centre'"):
        lor.ordinal_gee("y ~ x2", ["center", "number"], data)


def test_labels_that_would_read_alike_stay_apart_and_gaps_are_dropped(data):
    first = data["id"].map({1: "a / b", 2: "a"}).fillna("z").mask(data["id"] == 3)
    second = data["id"].map({1: "c", 2: "b / c"}).fillna(data["id"].astype(str))
    built = M.from_formula("y ~ x1", [first, second], data, time="time")
    assert built.num_group == 159


def test_strata_and_units_from_several_columns(data):
    data = data.assign(
        town=data["number"] % 5, unit=data["centre"] + (data["number"] % 5).astype(str)
    )
    data = data.assign(
        half=data["centre"] > "c1", town2=data["town"] % 2, town3=data["town"] // 2
    )
    expected = fit(data, design=lor.SurveyDesign("centre", "unit"))
    design = lor.SurveyDesign(["h", "half"], ["town2", "town3"])
    found = fit(data, design=design)
    assert_same_fit(found, expected)
    assert found.df_resid_inference == 16 and "strata=['h', 'half']" in repr(design)
    first = data[data["time"] == 1]
    with pytest.raises(ValueError, match=r"spans.*restart.*groups=\["):
        lor.ordinal_gee(
            "y ~ x1", "number", first, design=lor.SurveyDesign("centre", "unit")
        )


@pytest.mark.parametrize("blank", ["", " ", ".", "  ", ".a"])
@pytest.mark.parametrize("kind", [None, "category"])
@pytest.mark.parametrize(("role", "name"), [("strata", "centre"), ("psu", "town")])
def test_a_blank_stratum_or_unit_is_missing(data, role, name, kind, blank):
    data = data.assign(town=(data["number"] % 5).astype(str))
    lost, design = data["id"] % 25 == 0, lor.SurveyDesign("centre", "town")
    column = data[name].mask(lost, blank)
    data = data.assign(**{name: column if kind is None else column.astype(kind)})
    with pytest.raises(ValueError, match=f"{role} '{name}' has the label '{blank}'"):
        fit(data, design=design)
    unused = fit(data.assign(y=np.where(lost, np.nan, data["y"])), design=design)
    assert unused.df_resid_inference == 16
    assert isinstance(unused.params, pd.Series)
