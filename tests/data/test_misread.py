"""Numbers that arrive as text, codes for missing values, and models that are too large."""

import datetime
import decimal
import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests.helpers import assert_same_fit, fit, model, simulated


@pytest.fixture
def data():
    return simulated(120)


def cycled(data, levels):
    return pd.Series(levels).iloc[data["id"] % len(levels)].set_axis(data.index)


@pytest.mark.parametrize(
    ("levels", "shown"),
    [
        (["24,05", "25,1", "26"], "'24,05'.*decimal="),
        (["950", "1,200", "12,500.5"], "'1,200'.*thousands="),
        (["1.200,5", "2\xa0300", "1'000"], "1'000"),
        (["12%", "15%", "20%"], "'12%'.*units"),
        (["70 kg", "81.5 kg"], "'70 kg'"),
        (["24.1 kg/m2", "27 kg/m2"], "kg/m2"),
        (["60 mL/min/1.73m2", "75 mL/min/1.73m2"], "mL/min"),
        (["60 years old", "61 years old", "1 year old"], "years old"),
        (["1", "2", "3", "#DIV/0!"], "DIV"),
        (["1", "2", "3", "3?"], r"'3\?' among"),
        ([datetime.date(2020, 1, day) for day in (1, 2)], "date objects"),
        (["$5", "$1,000"], r"'\$1,000'"),
        (["\u22121.5", "2", "(3)"], r"'\(3\)'"),
        (["1", "2", "."], r"'\.' for a missing value.*na_values"),
        (["1", "-"], "'-' for a missing"),
        (["1", "2", " "], "' ' for a missing"),
        (["1", "2", "3", "refused"], "'refused' among them"),
        (["1", "2"], "'1', '2'.*to_numeric"),
        ([*map(str, range(5, 20)), "<5"], "'<5' among them"),
        (["north", "south", "."], r"the level '\.'"),
        (pd.Categorical([21, 34, "refused"], ordered=True), "mixes numbers.*'refused'"),
        (pd.Categorical(["1", "2", "."]), "for a missing value"),
    ],
    ids=str,
)
def test_a_covariate_of_numbers_as_text(data, levels, shown):
    data["dose"] = cycled(data, levels)
    with pytest.warns(ValueWarning, match=rf"^dose .*{shown}.*C\(dose\)"):
        model(data, "y ~ x1 * dose")
    assert len(model(data, "y ~ C(dose)").exog_names) == len(levels) + 2


@pytest.mark.parametrize(
    "levels",
    [
        ["0", "1", "2", "3+"],
        ["0", "1", "2", "3 or more"],
        ["18-24", "25-34", "35 or more"],
        ["placebo", "10 mg", "20 mg"],
        ["1st", "2nd", "3rd"],
        ["1 poor", "2 fair", "3 good"],
        ["+", "-"],
        ["NA", "EU", "AS"],
        [f"site {i}" for i in range(12)],
        pd.Categorical(["1", "2", "3"]),
        pd.Categorical([10, 20, 30]),
    ],
    ids=str,
)
def test_real_factors_stay_quiet(data, levels):
    built = model(data.assign(arm=cycled(data, levels)), "y ~ arm")
    assert len(built.exog_names) == len(levels) + 2


def test_the_other_places_that_read_numbers(data):
    data["dose"] = cycled(data, ["1,5", "2,5"])
    leaving = data[data["time"] <= 1 + data["id"] % 5]
    for build in (
        lambda: model(leaving, "y ~ x2", dropout=lor.Dropout("dose")),
        lambda: model(data, cov_struct=lor.GlobalOddsRatioModel("dose")),
        lambda: lor.WeightedGEE.from_formula(
            "y ~ dose", "id", leaving, dropout=lor.Dropout("1")
        ),
    ):
        with pytest.warns(ValueWarning, match="dose holds numbers stored as text"):
            build()
    data["w"] = data["time"].astype(str).mask(data.index == 200, ".")
    with pytest.raises(ValueError, match=r"weights must be numeric.*'\.'.*na_values"):
        model(data, weights="w")
    with pytest.raises(ValueError, match="'dose' of exog must be numeric.*'1,5'"):
        lor.MultinomialLORGEE(data["y"], data[["dose"]], data["id"])


@pytest.mark.parametrize("link", ["logit", "baseline"])
@pytest.mark.parametrize("column", ["y", "time"])
@pytest.mark.parametrize("marker", [".", "-", "NA"])
def test_a_missing_marker_is_no_category_or_occasion(data, link, column, marker):
    data[column] = data[column].astype(str).mask(data.index % 50 == 0, marker)
    with pytest.raises(ValueError, match=f"{column}.*'{marker}' for a missing.*na_values"):
        model(data, link=link)


def test_partly_labelled_responses_times_and_groups(data):
    levels = [1, 2, 3, "refused"]
    labelled = data.assign(y=pd.Categorical.from_codes(data["y"] - 1, levels, True))
    with pytest.warns(ValueWarning, match="'y' mixes numbers.*'refused'.*categories="):
        model(labelled)
    assert_same_fit(fit(labelled, categories=levels), fit(data))
    assert_same_fit(fit(labelled, "C(y) ~ x1 + x2"), fit(data))
    with pytest.warns(ValueWarning, match="time holds numbers.*'1,5'.*an occasion"):
        model(data.assign(time=data["time"].astype(str) + ",5"))
    with pytest.warns(ValueWarning, match=r"groups has the label '\.'"):
        model(data.assign(id=data["id"].astype(str).replace("7", ".")))


@pytest.mark.parametrize(
    ("values", "strays"),
    [
        ([-99, 1, 2, 3], "-99"),
        ([1, 2, 3, 999], "999"),
        ([1, 2, 3, 9], "9"),
        ([1, 2, 98, 99], "98, 99"),
        ([-9, -8, 1, 2], "-9, -8"),
        ([1, 2, 3, 45], "45"),
        (["1", "2", "3", "99"], "99"),
        ([0, 25, 50, 100], None),
        ([-3, -1, 1, 3], None),
        ([1, 3, 6, 9], None),
        ([1, 2, 5, 10], None),
        ([96, 97, 98, 99], None),
    ],
    ids=str,
)
def test_a_code_far_off_the_scale(data, values, strays):
    data["y"] = np.array(values)[data["y"] - 1]
    assert model(data, categories=values).categories.tolist() == values
    if strays is None:
        assert len(model(data).categories) == 4
        return
    with pytest.warns(ValueWarning, match=f"'y' has {strays}, far off.*NaN"):
        model(data)


@pytest.mark.parametrize(
    ("scale", "strays"),
    [([0, 1], [97, 98, 99]), ([1, 2, 3, 4, 5], [8, 9]), ([1, 2, 3], [-99, -98, -97, 999])],
)
def test_several_codes_do_not_hide_each_other(data, scale, strays):
    with pytest.warns(ValueWarning, match=f"has {str(strays)[1:-1]}, far off"):
        model(data.assign(y=cycled(data, scale + strays)))


@pytest.mark.statsmodels
def test_the_drop_in_reports_misread_columns_too(data):
    data["the dose"] = cycled(data, ["1,5", "2,5"])
    data["price"] = cycled(data, [decimal.Decimal("1.5"), decimal.Decimal(2)])
    for term, shown in [("Q('the dose')", "'1,5'"), ("price", "decimal objects")]:
        built = smf.ordinal_gee(f"y ~ {term}", "id", data, cov_struct=lor.LORUniform())
        with pytest.warns(ValueWarning, match=f"{shown}.*became a factor"):
            built.fit()


def test_a_stata_file_with_one_value_label(data):
    file = io.BytesIO()
    data.assign(age=20 + data["id"] % 30).replace({"age": {25: 999}}).to_stata(
        file, value_labels={"age": {999: "refused"}}
    )
    file.seek(0)
    with pytest.warns(ValueWarning, match="age mixes numbers with labels.*'refused'"):
        model(pd.read_stata(file), "y ~ age")


@pytest.mark.parametrize("source", ["objects", "polars", "arrow"])
@pytest.mark.filterwarnings("ignore:Downcasting object")  # pandas 2, of fillna
def test_decimal_and_nullable_columns_stay_numeric(data, source):
    data = data.assign(x1=data["x1"].round(2).mask(data.index == 4), k=data["id"] % 7)
    data["k"] = data["k"].mask(data.index % 9 == 0)

    def decimals(values):
        return [None if pd.isna(v) else decimal.Decimal(str(v)) for v in values]

    columns = {
        "y": decimals(data["y"]),
        "x1": decimals(data["x1"]),
        "id": decimals(data["id"] + 2**62),
        "time": decimals(data["time"] / 2),
        "k": [None if pd.isna(v) else int(v) for v in data["k"]],
    }
    if source == "objects":
        frame = pd.DataFrame(columns, dtype=object)
    elif source == "polars":
        frame = pytest.importorskip("polars").DataFrame(columns)
    else:
        frame = (
            pytest.importorskip("pyarrow")
            .table(columns)
            .to_pandas(types_mapper=pd.ArrowDtype)
        )
    for formula in ("y ~ x1 + k", "y ~ np.abs(x1) + I(2 * k.fillna(3))"):
        results, expected = fit(frame, formula), fit(data, formula)
        assert_same_fit(results, expected)
        assert_allclose(results.predict(frame), expected.predict(data), atol=1e-8)


@pytest.mark.statsmodels
def test_a_binary_response_coded_one_and_two(data):
    with pytest.raises(ValueError, match="must be 0 or 1"):
        smf.gee(
            "I(1 + (y > 2)) ~ x1", "id", data, time="time",
            family=sm.families.Binomial(), cov_struct=lor.AutoregressiveM(1),
        )  # fmt: skip


@pytest.mark.parametrize(
    ("formula", "options", "term"),
    [
        ("y ~ C(id)", {}, r"C\(id\)"),
        ("y ~ C(a) * C(b)", {}, r"C\(a\):C\(b\)"),
        ("y ~ C(a):C(b):C(id % 200)", {}, r"C\(a\):C\(b\)"),
        ("y ~ text", {}, "text.*stored as text"),
        ("y ~ x + C(id % 400)", {"link": "baseline"}, r"C\(id % 400\)"),
        ("y ~ x + C(id % 400)", {"nonparallel": True}, r"C\(id % 400\)"),
        ("y ~ x", {"cov_struct": lor.GlobalOddsRatioModel("C(id)")}, r"C\(id\)"),
    ],
)
def test_too_many_parameters_are_refused_before_any_large_allocation(
    formula, options, term
):
    rng, rows = np.random.default_rng(0), np.arange(30_000)
    frame = pd.DataFrame({"id": rows // 3, "time": rows % 3, "x": rng.random(len(rows))})
    frame[["a", "b"]], frame["y"] = rng.integers(300, size=(len(rows), 2)), rows % 4
    frame["text"] = frame["x"].astype(str).str.replace(".", ",")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"parameters.* for {term}") as error:
            model(frame, formula, **options)
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
    assert "limit is 1,000" in str(error.value)
