"""Average slopes, and functions in ``at=``, against differences of ``predict``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

import statsmodels_lor as lor
from statsmodels_lor._data import limits

CURVED = "y ~ arm * age + I(age**2) + t"


def trial(seed=0, n=120):
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n), 3)
    age = rng.integers(20, 80, n)[ids]
    eta = (age - 50) / 20 + ids % 2 + rng.normal(size=n)[ids] + rng.logistic(size=3 * n)
    data = pd.DataFrame({"id": ids, "t": np.tile([0, 1, 2], n), "age": age})
    return data.assign(
        y=np.digitize(eta, [-1, 0.5, 2]),
        arm=np.array(["a", "b"])[ids % 2],
        z=rng.normal(size=3 * n),
        dose=np.exp(rng.uniform(-18, 5, 3 * n)),
        w=1 + ids % 3,
        psu=ids // 4,
    )


DATA = trial()


def fit(formula=CURVED, data=DATA, options=None, **arguments):
    return lor.ordinal_gee(formula, "id", data, **arguments).fit(**options or {})


def row_slopes(results, data=DATA, name="age", step=1e-4, limit=False, **options):
    x = data[name]
    high, low = (x + h for h in (step, -step))
    if limit:
        high, low = high.clip(upper=x.max()), low.clip(lower=x.min())
    up, down = (results.predict(data.assign(**{name: v}), **options) for v in (high, low))
    return (up - down).div(high - low, axis=0)


@pytest.mark.parametrize("which", ["prob", "exceedance", "linear", "mean_score"])
@pytest.mark.parametrize(
    "terms",
    [
        "arm * age + I(age**2)",
        "bs(age, df=4)",
        "arm * standardize(age) + I(center(age)**3)",
        "age + np.maximum(age - 50, 0)",
    ],
)
@pytest.mark.statsmodels
def test_slopes_match_differences_of_predict(terms, which):
    results = fit(f"y ~ {terms}")
    expected = row_slopes(results, limit=True, which=which).groupby(DATA["arm"]).mean()
    found = results.get_average_slope("age", "arm", which=which)
    assert_allclose(found.predicted, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("build", [lor.ordinal_gee, lor.nominal_gee])
def test_linear_terms_match_get_margeff(build):
    results = build("y ~ age + z", "id", DATA, weights="w").fit(cov_type="auto")
    found = results.get_average_slope("age").summary_frame()
    expected = results.get_margeff().summary_frame().xs("age", level="exog")
    columns = ["dy/dx", "Std. Err.", "Pr(>|t|)", "df"]
    assert_allclose(found[["predicted", "se", "pvalue", "df"]], expected[columns], 1e-5)


def test_errors_match_a_numerical_jacobian():
    results = fit("y ~ age + I(age**2)")
    age = DATA["age"].to_numpy(float)

    def slope(p):
        eta = p[:3, None] + p[3] * age + p[4] * age**2
        density = special.expit(eta) * special.expit(-eta)
        return (density * (p[3] + 2 * p[4] * age)).mean(axis=1)

    p = results.params.to_numpy()
    steps = 1e-5 * results.bse.to_numpy()
    jacobian = (
        np.transpose([slope(p + h) - slope(p - h) for h in np.diag(steps)]) / steps / 2
    )
    found = results.get_average_slope("age", which="exceedance")
    assert_allclose(found.predicted.iloc[0], slope(p), 1e-7)
    assert_allclose(
        found.cov(), jacobian @ results.cov_params().to_numpy() @ jacobian.T, 1e-6
    )


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ({}, {}),
        ({"freq_weights": "w"}, {}),
        ({"weights": "w", "design": lor.SurveyDesign(psu="psu")}, {}),
        ({"design": lor.SurveyDesign(psu="psu", method="jk1")}, {}),
        ({}, {"cov_type": "auto"}),
    ],
)
def test_unconditional_errors_match_a_small_shift(arguments, options):
    results = fit(options=options, **arguments)
    shifts = {"age": [lambda a: a - 0.005, lambda a: a + 0.005]}
    expected = results.get_average_prediction(shifts, "arm", unconditional=True)
    expected = expected.contrast("age")
    found = results.get_average_slope("age", "arm", unconditional=True)
    assert_allclose(found.predicted, 100 * expected.predicted, 1e-5)
    assert_allclose(found.se, 100 * expected.se, 1e-5)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1.7e9)])
def test_units_do_not_matter(scale, shift):
    formula = "y ~ standardize(age) + I(standardize(age)**2)"
    expected = fit(formula).get_average_slope("age")
    data = DATA.assign(age=DATA["age"] * scale + shift)
    found = fit(formula, data).get_average_slope("age")
    assert_allclose(found.predicted * scale, expected.predicted, 1e-5)
    assert_allclose(found.se * scale, expected.se, 1e-5)


@pytest.mark.parametrize("link", ["logit", "adjacent", "continuation"])
def test_terms_that_differ_by_cut_point(link):
    build = lor.MultinomialLORGEE.from_formula
    results = build(CURVED, "id", DATA, link=link, nonparallel=["age"]).fit()
    found = results.get_average_slope("age")
    assert_allclose(found.predicted.iloc[0], row_slopes(results).mean(), 1e-6)
    shifts = {"age": [lambda a: a - 0.005, lambda a: a + 0.005]}
    expected = results.get_average_prediction(shifts).contrast("age")
    assert_allclose(found.se, 100 * expected.se, 1e-5)


def test_logarithm_near_zero():
    results = fit("y ~ np.log(dose)")
    expected = row_slopes(results, name="dose", step=DATA["dose"] * 1e-4).mean()
    assert_allclose(results.get_average_slope("dose").predicted.iloc[0], expected, 1e-5)


def test_slopes_at_the_boundary_knots():
    results = fit("y ~ bs(age, df=4)")
    ends = DATA.loc[[DATA["age"].idxmin(), DATA["age"].idxmax()]]
    found = results.get_average_slope("age", at={"age": ends["age"]})
    expected = row_slopes(results, ends, step=1e-6, limit=True)
    assert_allclose(found.predicted, expected, 1e-4)


@pytest.mark.parametrize("term", ["age", "center(age)", "standardize(age)", "I(age / 7)"])
def test_slopes_that_the_model_makes_equal_have_no_test(term):
    slopes = fit(f"y ~ arm + {term}").get_average_slope("age", "arm", which="linear")
    assert slopes.contrast("arm").summary_frame()["pvalue"].isna().all()


def test_contrast_of_linear_slopes_is_the_interaction():
    results = fit("y ~ arm * age")
    found = results.get_average_slope("age", "arm", which="linear").contrast("arm")
    assert_allclose(found.summary_frame()["pvalue"], results.pvalues.iloc[-1])


@pytest.mark.parametrize(
    ("terms", "name", "cause"),
    [
        ("arm", "arm", "categorical"),
        ("age + I(age > 50)", "age", "categorical"),
        ("age + np.floor(age / 10.01)", "age", "in steps"),
        ("I(t * (t > 1))", "t", "jumps .* at 1"),
        ("np.sqrt(t)", "t", "steep at 0"),
        ("age", "z", "not a variable"),
    ],
)
def test_variables_with_no_slope_are_refused(terms, name, cause):
    with pytest.raises(ValueError, match=cause):
        fit(f"y ~ {terms}").get_average_slope(name)


def test_offset_moves_only_if_it_is_the_variable():
    results = fit("y ~ z + age", offset="z", time="t")
    found = results.get_average_slope("z").predicted.iloc[0]
    assert_allclose(found, row_slopes(results, name="z").mean(), 1e-6)
    for population in ("observed", "enrolled"):
        shifted = results.get_average_prediction({"z": np.abs}, population=population)
        expected = results.predict(DATA.assign(z=DATA["z"].abs())).mean()
        assert_allclose(shifted.predicted.iloc[0], expected)
    results = fit("y ~ age", DATA.assign(o=np.log(DATA["age"])), offset="o")
    with pytest.warns(SpecificationWarning, match="offset seems to be a function"):
        results.get_average_slope("age")
    results.get_average_slope("age", offset="o")


@pytest.mark.statsmodels
def test_drop_in_arrays_saved_and_pooled_results():
    results = smf.ordinal_gee(CURVED, "id", DATA, cov_struct=lor.LORIndependence()).fit()
    native = fit(cov_struct=lor.LORIndependence())
    expected = row_slopes(native).mean()
    assert_allclose(results.get_average_slope("age").predicted.iloc[0], expected, 1e-4)
    native.remove_data()
    found = pickle.loads(pickle.dumps(native)).get_average_slope("age", data=DATA)
    assert_allclose(pickle.loads(pickle.dumps(found)).predicted.iloc[0], expected, 1e-6)
    arrays = lor.MultinomialLORGEE(DATA["y"], DATA[["age", "z"]], DATA["id"]).fit()
    found = arrays.get_average_slope("z").predicted.iloc[0]
    assert_allclose(found, arrays.get_margeff().margeff[1], 1e-6)
    fits = [fit(data=DATA.assign(y=trial(seed)["y"])) for seed in range(3)]
    each = np.array([f.get_average_slope("age").predicted for f in fits])
    within = np.mean([f.get_average_slope("age").se ** 2 for f in fits], axis=0)
    pooled = lor.pool(fits).get_average_slope("age")
    assert_allclose(pooled.predicted, each.mean(axis=0))
    assert_allclose(pooled.se**2, within + 4 / 3 * each.var(axis=0, ddof=1))


def test_advice_of_get_margeff_can_be_followed():
    results = fit()
    with pytest.warns(SpecificationWarning, match=r"get_average_slope\(variable\)"):
        results.get_margeff()
    found = results.get_average_slope("age").predicted.iloc[0]
    assert_allclose(found, row_slopes(results).mean(), 1e-6)


def test_column_in_at_is_refused_and_the_advice_works():
    results = fit()
    column = DATA["age"] + 1
    for values in (column, column.to_numpy(), column.tolist()):
        with pytest.raises(ValueError, match=r"lambda x: x \+ 1.*get_average_slope"):
            results.get_average_prediction({"age": values})
    with pytest.raises(ValueError, match="look like a column"):
        results.marginal_means("arm", at={"age": column})
    found = results.get_average_prediction({"age": lambda x: x + 1}).predicted
    assert_allclose(found.loc["f(age)"], results.predict(DATA.assign(age=column)).mean())
    for grid in (column[:3], column.unique(), np.linspace(20, 80, 40)):
        found = results.get_average_prediction({"age": grid}, data=DATA[:40])
        assert len(found.predicted) == len(grid)


def test_functions_see_the_whole_column_and_have_labels(monkeypatch):
    results = fit(data=DATA.astype({"age": "int8"}))
    monkeypatch.setattr(limits, "NUMBERS_AT_ONCE", 700)
    found = results.get_average_prediction({"age": [50, np.mean, lambda a: a + 60]})
    assert found.predicted.index.tolist() == [50, "mean(age)", "g(age)"]
    ages = 50, DATA["age"].mean(), DATA["age"] + 60
    expected = [results.predict(DATA.assign(age=age)).mean() for age in ages]
    assert_allclose(pickle.loads(pickle.dumps(found)).predicted, expected)
    at = {"age": {"young": 30, "older": lambda a: a + 10}}
    assert results.win_odds("age", at=at).predicted.index.tolist() == ["older"]
    with pytest.raises(ValueError, match="use get_average_prediction"):
        results.marginal_means("arm", at=at)


@pytest.mark.filterwarnings("ignore:invalid value encountered in log")
@pytest.mark.parametrize(
    "change", [lambda a: a - 30.5, lambda a: a.where(a > 30), np.unique]
)
def test_functions_may_not_lose_rows(change):
    with pytest.raises(ValueError, match="The function for 'age'"):
        fit("y ~ np.log(age)").get_average_prediction({"age": change})


@pytest.mark.statsmodels
@pytest.mark.parametrize("how", ["native", "drop-in", "data="])
def test_a_function_may_use_other_columns_of_the_users_frame(how):
    data = DATA.sample(frac=1, random_state=0).iloc[20:]
    if how == "drop-in":
        results = smf.ordinal_gee(
            CURVED, "id", data, cov_struct=lor.LORIndependence()
        ).fit()
    else:
        results = fit(data=data)
    rows = {"data": data} if how == "data=" else {}
    for change in (
        lambda a: a.where(data["arm"] == "a", a + 20),
        lambda a: a + 9 * DATA["z"],
    ):
        found = results.get_average_prediction({"age": change}, by="arm", **rows).predicted
        predicted = results.predict(data.assign(age=change(data["age"])), which="prob")
        assert_allclose(found, predicted.groupby(data["arm"]).mean())


def test_the_users_columns_cannot_be_matched_with_the_enrolled_rows():
    data = DATA.iloc[::-1].iloc[1:]
    results = fit(data=data, time="t")
    at = {"age": lambda a: a.where(data["arm"] == "a", a + 20)}
    with pytest.raises(ValueError, match="cannot join"):
        results.get_average_prediction(at, population="enrolled")


def test_a_dict_labels_plain_values_too():
    results = fit()
    labelled = results.get_average_prediction({"age": {1: 40, 2: 60}}).predicted
    assert labelled.index.tolist() == [1, 2]
    assert_allclose(labelled, results.get_average_prediction({"age": [40, 60]}).predicted)
