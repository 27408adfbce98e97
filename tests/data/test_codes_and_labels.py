"""Codes and labels that could be misread in silence, and the advice of their messages."""

import pickle
import unicodedata

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests.helpers import assert_same_fit, diary, fit, model, simulated

DATA = simulated(90)
GAP = DATA.index % 11 == 0
LABELS = ["none", "slight", "mild", "moderate", "severe"]


@pytest.mark.statsmodels
@pytest.mark.parametrize("build", [lor.ordinal_gee, lor.nominal_gee, smf.ordinal_gee])
@pytest.mark.parametrize("dtype", ["int8", "int64", "float"])
def test_minus_one_in_the_response_is_pandas_code_for_missing(build, dtype):
    codes = pd.Series(pd.Categorical(DATA["y"].mask(GAP)).codes).astype(dtype)
    options = {"cov_struct": lor.LORIndependence()}
    with pytest.warns(ValueWarning, match=r"has -1, which pandas.*mask\(codes == -1\)"):
        build("y ~ x1", "id", DATA.assign(y=codes), **options)
    mended = DATA.assign(y=codes.mask(codes == -1)).dropna()
    expected = build("y ~ x1", "id", DATA[~GAP], **options).fit()
    assert_allclose(build("y ~ x1", "id", mended, **options).fit().bse, expected.bse)


def test_a_scale_around_zero_is_no_code():
    five = simulated(90, categories=5)
    for y in five["y"] - 3, np.sign(five["y"] - 3), 2 * (five["y"] > 3) - 1:
        assert not model(five.assign(y=y)).fit().notes
    with pytest.warns(ValueWarning, match="has -1"):
        model(five.assign(y=pd.Categorical((five["y"] > 3).mask(GAP)).codes))


def test_minus_one_among_the_clusters():
    codes = pd.factorize(DATA["id"].mask(DATA["id"] <= 3))[0]
    with pytest.warns(ValueWarning, match="groups has the label -1.*replace it by NaN"):
        lor.ordinal_gee("y ~ x1", codes, DATA)


def mean_score(y, **options):
    results = lor.ordinal_gee("y ~ x1", "id", DATA.assign(y=y), **options).fit()
    loaded = pickle.loads(pickle.dumps(results))
    return loaded.get_average_prediction(which="mean_score").predicted.item()


@pytest.mark.parametrize("unused", [0, 2])
def test_an_unused_label_keeps_its_place(unused):
    places = DATA["y"] - (DATA["y"] <= unused)
    labelled = pd.Categorical.from_codes(places, LABELS, ordered=True)
    for y, options in (labelled, {}), (np.asarray(labelled), {"categories": iter(LABELS)}):
        with pytest.warns(ValueWarning, match="Dropped unused"):
            assert mean_score(y, **options) == pytest.approx(mean_score(places + 1))


@pytest.mark.parametrize(
    "form", ["{}: {}", "{} - {}", "({}) {}", "{}={}", "{}. {}", "{} {}"]
)
def test_labels_that_begin_with_a_number_use_it(form):
    numbers = np.array([-2, 0, 1, 5])
    labels = [form.format(*pair) for pair in zip(numbers, LABELS, strict=False)]
    y = pd.Categorical.from_codes(DATA["y"] - 1, labels, ordered=True)
    assert mean_score(y) == pytest.approx(mean_score(numbers[DATA["y"] - 1]))


def test_labels_that_are_ranges_warn():
    y = pd.Categorical.from_codes(DATA["y"] - 1, ["0", "1-2", "3-5", "6+"], ordered=True)
    with pytest.warns(ValueWarning, match="the scores 1, 2, 3, 4, and not the numbers"):
        assert mean_score(y) == pytest.approx(mean_score(DATA["y"]))


@pytest.mark.parametrize("dtype", ["int8", "Int8", "category"])
@pytest.mark.parametrize(
    "structure",
    [lor.SharedShift(fading=True), lor.LORDecay(), lor.GlobalOddsRatioModel("lag")],
    ids=repr,
)
def test_small_integer_times_do_not_overflow(structure, dtype):
    data = diary(80, 4).eval("time = 60 * time - 150")
    small = data["time"].astype("int8").astype(dtype)
    assert_same_fit(
        *(fit(d, "y ~ x1", cov_struct=structure) for d in (data.assign(time=small), data))
    )


def test_two_unicode_spellings_of_a_label():
    name = "José" + DATA["id"].astype(str)
    split = name.mask(DATA["time"] > 1, name.map(lambda s: unicodedata.normalize("NFD", s)))
    with pytest.warns(ValueWarning, match="different in Unicode.*NFKC"):
        lor.ordinal_gee("y ~ x1", split, DATA)
    with pytest.warns(ValueWarning, match="nested column.*different in Unicode"):
        model(DATA.assign(room=split), cov_struct=lor.SharedShift(nested="room"))
    mended = lor.ordinal_gee("y ~ x1", split.str.normalize("NFKC"), DATA).fit()
    assert_same_fit(mended, lor.ordinal_gee("y ~ x1", "id", DATA).fit())


def test_the_advice_on_a_blank_nested_label_works():
    data = simulated(90, 6).eval("room = time // 4")
    blank = data.index % 5 == 0
    options = {"cov_struct": lor.SharedShift(nested="room")}
    with pytest.warns(ValueWarning, match="a label of its own, or drop those rows"):
        model(data.assign(room=data["room"].astype(str).mask(blank, "")), **options)
    assert fit(
        data.assign(room=data["room"].mask(blank, 10 + data.index.to_series())), **options
    ).converged


def test_a_table_of_counts_without_groups():
    table = DATA.value_counts(["y", "x2"]).rename("n").reset_index()
    with pytest.raises(ValueError, match=r"groups is required.*groups=np.arange"):
        lor.nominal_gee("y ~ x2", None, table, freq_weights="n")
    counted = lor.nominal_gee(
        "y ~ x2", np.arange(len(table)), table, freq_weights="n"
    ).fit()
    assert_same_fit(counted, lor.nominal_gee("y ~ x2", np.arange(len(DATA)), DATA).fit())


def test_the_bootstrap_of_a_constrained_long_scale_advises_an_offset():
    data = DATA.assign(y=(DATA["y"] + np.random.default_rng(0).random(len(DATA))).round(2))
    options = {"cov_type": "bootstrap", "n_resamples": 30, "rng": 0}
    constrained = lor.ordinal_gee("y ~ x1 + x2", "id", data, constraint="x1 = -0.5")
    with pytest.raises(ValueError, match="Under a constraint.*as an offset"):
        constrained.fit(**options)
    advised = lor.ordinal_gee("y ~ x2", "id", data, offset=-0.5 * data["x1"]).fit(**options)
    expected = constrained.fit()
    assert advised.params["x2"] == pytest.approx(expected.params["x2"], abs=1e-5)
    assert advised.bse["x2"] == pytest.approx(expected.bse["x2"], rel=0.35)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(DATA).fit(cov_type="bootstrap", rng=-1), "rng must be"),
        (lambda: lor.simulation.touloumis_scenario(1, 10, rng="a"), "rng must be"),
        (lambda: lor.SharedShift(nested={"room"}), "nested must be a column's name"),
        (lambda: lor.SharedShift(nested=3), "nested must be a column's name"),
        (lambda: model(DATA, freq_weights=2), "freq_weights must be one column.*not int"),
    ],
)
def test_a_wrong_type_names_its_argument(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
