"""Untidy data gives the clean result, or an error that names the cause."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import MissingDataError, ValueWarning

import statsmodels_lor as lor
from tests.helpers import assert_same_fit, fit, model, simulated, slow

FORMULA = "y ~ x1 + C(x2) + site"
WORDS = ["none", "mild", "bad", "awful"]
# Under this structure the order of the occasions matters.
ORIENTED = lor.LORTimeExchangeable(add=0.5, homogeneous=False)


@pytest.fixture
def data():
    return simulated(80, gaps=0.1).assign(
        o=lambda d: 0.1 * d["x1"] ** 2, w=lambda d: 1 + d["id"] % 3
    )


def check(untidy, clean, formula=FORMULA, **options):
    before = untidy.copy() if isinstance(untidy, pd.DataFrame) else None
    results = fit(untidy, formula, cov_struct=ORIENTED, **options)
    options.pop("categories", None), options.pop("subset", None)
    assert_same_fit(results, fit(clean, formula, cov_struct=ORIENTED, **options))
    if before is not None:
        pd.testing.assert_frame_equal(untidy, before)
    return results


def words(y):
    return y.map(dict(enumerate(WORDS, 1)))


def arrow(kind):
    def convert(values):
        pytest.importorskip("pyarrow")
        return values.astype(f"{kind}[pyarrow]")

    return convert


def arrow_dictionary(y):
    pa = pytest.importorskip("pyarrow")
    array = pa.array(pd.Categorical(words(y), WORDS, ordered=True))
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


def dates(time):
    return pd.Timestamp("2020-11-20") + pd.to_timedelta(30 * time, "D")


CONVERSIONS = {
    "y with gaps": lambda y: y**3 - 5,
    "y as floats": lambda y: y / 4,
    "y as digits": lambda y: (y + 7).astype(str),
    "y as objects": lambda y: y.astype(object),
    "y as a numeric categorical": lambda y: y.astype("category"),
    "y as an ordered categorical": lambda y: pd.Categorical(words(y), WORDS, ordered=True),
    "y as falling numbers in order": lambda y: pd.Categorical(
        -y, [-1, -2, -3, -4], ordered=True
    ),
    "y nullable": lambda y: y.astype("Int64"),
    "y in Arrow": arrow("int8"),
    "y as an Arrow dictionary": arrow_dictionary,
    "id as text": lambda i: "p" + i.astype(str),
    "id as a categorical": lambda i: pd.Categorical(i, range(200, 0, -1)),
    "id as large integers": lambda i: i + 2**62,
    "id as unsigned integers": lambda i: i.astype("uint64") + np.uint64(2**63),
    "id of mixed types": lambda i: i.astype(object).where(i % 2 == 0, "p" + i.astype(str)),
    "time as floats": lambda t: t / 10 - 5,
    "time as digits": lambda t: (t + 7).astype(str),
    "time as dates": dates,
    "time with a zone": lambda t: dates(t).dt.tz_localize("UTC"),
    "time as date objects": lambda t: dates(t).dt.date,
    "time as a categorical": lambda t: pd.Categorical(words(t), WORDS, ordered=True),
    "x1 nullable": lambda x: x.astype("Float64"),
    "x1 in Arrow": arrow("double"),
    "x1 as objects": lambda x: x.astype(object),
    "x2 nullable": lambda x: x.astype("boolean"),
    "site as objects": lambda s: s.astype(object),
    "site in Arrow": arrow("string"),
    "site with an unused level": lambda s: pd.Categorical(
        s, ["east", "north", "south", "west"]
    ),
}


@pytest.mark.parametrize("case", CONVERSIONS)
def test_types(data, case):
    name = case.split()[0]
    check(data.assign(**{name: CONVERSIONS[case](data[name])}), data)


def test_labels_of_the_response(data):
    digits = fit(data.assign(y=(data["y"] + 7).astype(str)))
    assert digits.fittedvalues.columns.tolist() == ["8", "9", "10", "11"]
    named = check(data.assign(y=words(data["y"])), data, categories=WORDS)
    assert named.params.index[1] == "I(y<=mild)"
    assert_same_fit(
        fit(
            data.assign(y=words(data["y"])),
            "C(y, levels=WORDS) ~ x1",
            eval_env={"WORDS": WORDS},
        ),
        fit(data, "y ~ x1"),
    )
    check(data.assign(y=data["y"] > 2), data.assign(y=(data["y"] > 2) + 1))
    text = fit(data.assign(y=words(data["y"])), link="baseline", reference="awful")
    assert_allclose(
        text.fittedvalues[WORDS], fit(data, link="baseline").fittedvalues, atol=1e-8
    )
    assert "x1[mild]" in text.params


def test_unused_categories_are_dropped_with_a_notice(data):
    levels = ["none", "slight", *WORDS[1:]]
    with pytest.warns(ValueWarning, match="unused.*'slight'"):
        check(data.assign(y=pd.Categorical(words(data["y"]), levels, ordered=True)), data)
    with pytest.warns(ValueWarning, match="unused.*5"):
        check(data, data, categories=[1, 2, 3, 4, 5])


@pytest.mark.parametrize("marker", [np.nan, slow(None), pd.NA])
@pytest.mark.parametrize("column", ["y", "x1", "x2", "site", "id", "time", "o", "w"])
def test_missing_values_in_any_column(data, column, marker):
    lost = (data.index % 11 == 0) | data["id"].isin([1, 40, 80])
    untidy = data.astype({column: object})
    untidy.loc[lost, column] = marker
    untidy.index = untidy.index % 7
    results = check(untidy, data[~lost], offset="o", weights="w")
    assert results.fittedvalues.index.equals(untidy.index[~lost])
    assert results.model.num_group == data["id"][~lost].nunique()
    with pytest.raises(MissingDataError, match="missing values in"):
        model(untidy, FORMULA, offset="o", weights="w", missing="raise")


def test_missing_values_in_nullable_columns_and_arrays(data):
    lost = data.index % 9 == 0
    untidy = data.convert_dtypes().assign(id=lambda d: d["id"] + 2**62, unused=np.nan)
    for column in ["y", "id", "x1", "site"]:
        check(untidy.assign(**{column: untidy[column].mask(lost)}), data[~lost])
    ids = [None if gone else 2**62 + i for gone, i in zip(lost, data["id"], strict=True)]
    results = lor.MultinomialLORGEE(data["y"], data[["x1", "x2"]], ids, data["time"]).fit(
        ctol=1e-9
    )
    assert_same_fit(results, fit(data[~lost]))


@pytest.mark.statsmodels
def test_stateful_terms_and_levels_come_from_the_rows_used(data):
    untidy = data.assign(x1=data["x1"].mask(data["site"] == "west"))
    check(untidy, data[data["site"] != "west"], "y ~ center(x1) + site")


def test_terms_that_make_or_handle_missing_values(data):
    check(data, data[data["x1"] > -1.5], "y ~ np.log(x1 + 1.5)")
    gappy = data.assign(x1=data["x1"].mask(data["x1"] > 1))
    check(gappy, gappy.fillna(0), "y ~ I(x1.fillna(0))")
    gappy = data.assign(y=data["y"].mask(data.index % 5 == 0))
    check(gappy, gappy.dropna(), "I(y > 2) ~ x1")


def test_subset_index_and_values_from_the_caller(data):
    chosen = data["id"] > 20
    shuffled = data.sample(frac=1, random_state=0)
    check(shuffled, data[chosen], subset=shuffled["id"] > 20)
    check(shuffled, data[chosen], subset=data.index[chosen])
    check(
        data.set_index(["site", "id"], drop=False), data[chosen], subset=chosen.to_numpy()
    )
    outside, power = data["x1"].to_numpy(), 1
    built = lor.MultinomialLORGEE.from_formula(
        "y ~ I(outside ** power) + x2", data["id"].to_numpy(), data, chosen, data[["time"]]
    )
    assert_same_fit(
        built.fit(ctol=1e-9), fit(data[chosen].assign(x1=(outside**power)[chosen]))
    )


def test_polars_frames_and_dicts(data):
    pl = pytest.importorskip("polars")
    columns = {name: data[name].tolist() for name in data}
    check(columns, data)
    columns["id"] = [None, *(2**62 + data["id"][1:]).tolist()]
    frame = pl.DataFrame(columns).with_columns(
        pl.Series("y", words(data["y"]).tolist(), pl.Enum(WORDS))
    )
    results = check(frame, data[1:])
    assert_allclose(results.predict(frame)[1:], results.fittedvalues)
    arrays = lor.MultinomialLORGEE(
        frame["y"], frame[["x1", "x2"]], frame["id"], frame["time"]
    )
    assert_same_fit(arrays.fit(ctol=1e-9), fit(data[1:]))


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    "terms",
    [
        "C(time) * site + x1:site",
        "bs(x1, df=4) * C(x2, Sum) + C(time, Poly)",
        "cr(x1, df=3, constraints='center') + C(site, Treatment('west')):standardize(o)",
        "I(x1 > 0) + Q('x2') + C(time, levels=[3, 2, 1]) + pd.cut(o, [-1, 0.05, 9])",
    ],
)
def test_the_design_is_patsys(data, terms):
    data = data.astype({"site": object})
    built = model(data, f"y ~ {terms}", eval_env={"pd": pd})
    expected = patsy.dmatrix(terms, data)
    assert built.exog_names[3:] == expected.design_info.column_names[1:]
    assert_allclose(built.exog, np.asarray(expected)[:, 1:], atol=1e-14)


def test_later_edits_of_the_data_do_not_reach_the_model(data):
    built = model(data, offset="o", weights="w")
    before = built.fit()
    average = before.get_average_prediction({"x2": [0, 1]}).predicted
    data.loc[:, ["x1", "o", "w", "y"]] = 1
    assert_same_fit(built.fit(), before)
    assert_allclose(before.get_average_prediction({"x2": [0, 1]}).predicted, average)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"y": words(d["y"])}, "no order.*categories="),
        (lambda d: {"y": words(d["y"]).astype("category")}, "no order.*categories="),
        (lambda d: {"y": 1}, "only the value 1"),
        (lambda d: {"y": np.nan}, "No complete rows.*the response"),
        (lambda d: {"y": d["y"].replace(4, np.inf)}, "response has 1 infinite"),
        (lambda d: {"x1": d["x1"].mask(d.index == 3, np.inf)}, "x1 has 1 infinite"),
        (lambda d: {"o": -np.inf}, "offset has .* infinite"),
        (lambda d: {"w": np.inf}, "weights has .* infinite"),
        (lambda d: {"w": -1}, "not be negative"),
        (
            lambda d: {"time": d["time"].mask(d["id"] == 17, 3)},
            "Cluster 17 has two rows at time 3",
        ),
        (lambda d: {"time": words(d["time"])}, "time holds text"),
        (lambda d: {"id": d["id"] + 2.0**60}, "too large"),
        (lambda d: {"x1": dates(d["time"])}, "x1 holds dates"),
    ],
)
def test_bad_data(data, change, message):
    with pytest.raises(ValueError, match=message):
        model(data.assign(**change(data)), offset="o", weights="w", cov_struct=ORIENTED)


def test_bad_arguments(data):
    for options, message in [
        ({"categories": [1, 2, 3]}, "not in categories=: 4"),
        ({"offset": np.zeros(5)}, "offset has length 5"),
        ({"weights": data["w"][::-1]}, "another order"),
        ({"subset": [10_000]}, "not in the data's index"),
        ({"formula": "y ~ x11"}, "Did you mean 'x1'"),
        ({"formula": "y ~ offset(o)"}, "Pass offset="),
        ({"formula": "x1 + x2"}, "one response"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(data, **options)
    with pytest.raises(ValueError, match="groups has length"):
        lor.MultinomialLORGEE(data["y"], data["x1"], data["id"][1:])
    with pytest.raises(ValueError, match="exog has length"):
        lor.MultinomialLORGEE(data["y"], np.ones((5, 2)), data["id"])
    with pytest.raises(ValueError, match="'site' of exog must be numeric"):
        lor.MultinomialLORGEE(data["y"], data[["site"]], data["id"])


@pytest.mark.parametrize("column", ["y", "id", "site"])
@pytest.mark.parametrize("mangle", [str.upper, " {}".format])
def test_labels_that_look_alike(data, column, mangle):
    data[column] = "a" + data[column].astype(str)
    data.loc[4, column] = mangle(data.loc[4, column])
    with pytest.warns(ValueWarning, match="differ only in case"):
        model(data, FORMULA, link="baseline")


@pytest.mark.parametrize(
    "term", ["I(x1 - x1.mean())", "I(x1 > x1.median())", "I(x1 / x1.max())"]
)
def test_a_term_that_depends_on_all_the_rows_cannot_predict(data, term):
    results = fit(data, f"y ~ {term}")
    assert results.fittedvalues.shape == (len(data), 4)
    for call in (
        lambda: results.predict(data[:3]),
        lambda: results.get_average_prediction({"x1": [0, 1]}),
    ):
        with pytest.raises(ValueError, match="depends on all the rows.*center"):
            call()


def test_a_formula_that_names_the_frame(data):
    frame = data.assign(unused=np.nan)
    outside = {"eval_env": {"frame": frame}}
    assert_same_fit(fit(frame, "frame.y ~ frame.x1", **outside), fit(data, "y ~ x1"))
    centred = fit(frame, "y ~ I(x1 - frame.x1.mean())", **outside)
    assert_allclose(
        centred.predict(data[:2]), fit(data, "y ~ x1").fittedvalues[:2], atol=1e-8
    )


def test_small_integers_do_not_overflow(data):
    data["age"] = (50 + 10 * data["x1"]).astype(int)
    small = data.astype({"age": "int8"})
    results = check(small, data, "y ~ age + I(age ** 2)")
    assert_allclose(results.predict(small), results.fittedvalues)


def test_filling_one_variable_does_not_excuse_another(data):
    gappy = data.assign(x2=data["x2"].mask(data["id"] < 9))
    check(gappy, gappy.dropna(), "y ~ I((x2 == 1) * x1.fillna(0))")


def test_numbers_stored_as_text_and_lost_covariates_warn(data):
    with pytest.warns(ValueWarning, match="x1 holds numbers stored as text"):
        model(data.assign(x1=data["x1"].round(1).astype(str).mask(data["id"] == 3, ".")))
    with pytest.warns(ValueWarning, match="'x2' is constant"):
        model(data, "y ~ 0 + x2 + x1", subset=data["x2"] == 1)
    with pytest.warns(ValueWarning, match="'k' is constant"):
        lor.MultinomialLORGEE(data["y"], data[["x1"]].assign(k=2), data["id"])


@pytest.mark.parametrize(
    ("levels", "options"),
    [(999, {}), (400, {"link": "baseline"}), (400, {"nonparallel": True})],
)
def test_the_categories_count_toward_the_limit_before_the_design_is_built(
    monkeypatch, levels, options
):
    data = simulated(2000).eval(f"site = id % {levels}")
    monkeypatch.delattr("statsmodels_lor._data.formula_design.Design.matrix")
    with pytest.raises(ValueError, match=r"of them for C\(site\); the limit is 1,000"):
        model(data, "y ~ C(site)", **options)
