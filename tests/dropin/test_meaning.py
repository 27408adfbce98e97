"""The drop-in fits what the user wrote, on the data as they were when it was built."""

import io
import pickle
from functools import partial

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor._compat import internals
from tests.helpers import assert_same_fit, simulated

pytestmark = pytest.mark.statsmodels

KINDS = {
    "ordinal": (smf.ordinal_gee, lor.ordinal_gee, sm.OrdinalGEE, lor.OrdinalGEE),
    "nominal": (smf.nominal_gee, lor.nominal_gee, sm.NominalGEE, lor.NominalGEE),
}
both_kinds = pytest.mark.parametrize("kind", KINDS)


def build(function, formula, data, **options):
    options.setdefault("cov_struct", lor.LORTimeExchangeable())
    return function(formula, "id", data, **options)


def uses_formulaic():
    description = internals.description_of(smf.ols("y ~ x1", simulated(10)))
    return not isinstance(description, patsy.DesignInfo)


# The reference level.


@pytest.mark.parametrize(
    "function",
    [
        smf.ordinal_gee,
        lor.ordinal_gee,
        partial(lor.MultinomialLORGEE.from_formula, link="baseline"),
    ],
)
@pytest.mark.parametrize(
    "factor",
    [
        'C(site, Treatment("south"))',
        'C(site, Treatment(reference="west"))',
        "C(time, Treatment(2))",
        "C(site, Treatment(chosen))",
        'C(site, levels=["west", "north", "south"])',
    ],
)
def test_the_chosen_reference_level_is_dropped(function, factor):
    data, chosen = simulated(), "south"
    options = {"groups": "id", "data": data, "cov_struct": lor.LORIndependence()}
    options["eval_env"] = internals.formula_environment({"chosen": chosen})
    without = function(f"y ~ 0 + {factor} + x1", **options).fit()
    usual = function(f"y ~ {factor} + x1", **options).fit()
    assert_same_fit(without, usual)
    levels = [[n.replace("[T.", "[") for n in r.params.index] for r in (without, usual)]
    assert levels[0] == levels[1]
    variable = factor[2:6]
    assert_allclose(*(r.marginal_means(variable).predicted for r in (without, usual)))
    assert_allclose(*(r.predict(data.head()) for r in (without, usual)))


@pytest.mark.parametrize("function", KINDS["ordinal"][:2])
def test_the_reference_cell_of_an_interaction_and_pairwise_tests(function):
    data, factor = simulated(), 'C(site, Treatment("south"))'
    cells = build(function, f"y ~ 0 + {factor}:C(x2, Treatment(1))", data).fit()
    data["cell"] = data["site"] + data["x2"].astype(str)
    usual = build(function, 'y ~ C(cell, Treatment("south1.0"))', data).fit()
    assert_allclose(np.sort(cells.params), np.sort(usual.params), atol=1e-7)
    fits = [build(function, f"y ~ {start} {factor}", data).fit() for start in ("0 +", "")]
    term = next(name for name in fits[0].params.index if "site" in name).partition("[")[0]
    assert_allclose(*(r.t_test_pairwise(term).result_frame["coef"] for r in fits))


def test_the_reference_level_in_the_names_of_a_design_matrix():
    data, factor = simulated(), 'C(site, Treatment("south"))'
    exog = patsy.dmatrix(f"0 + {factor} + x1", data, return_type="dataframe")
    structure = lor.LORTimeExchangeable()
    results = sm.OrdinalGEE(data["y"], exog, data["id"], cov_struct=structure).fit()
    assert_same_fit(
        results, build(lor.ordinal_gee, f"y ~ {factor} + x1", data).fit(ctol=1e-10)
    )
    exog.columns = exog.columns.str.replace('"south"', "chosen")
    with pytest.warns(ValueWarning, match=r"\[north\]' was absorbed"):
        sm.OrdinalGEE(data["y"], exog, data["id"], cov_struct=structure)


@pytest.mark.parametrize("function", KINDS["ordinal"][:2])
def test_a_reference_level_that_does_not_exist(function):
    with pytest.raises(ValueError, match="'east'.* not "):
        build(function, 'y ~ 0 + C(site, Treatment("east"))', simulated())


def test_the_codings_of_formulaic():
    if not uses_formulaic():
        pytest.skip("statsmodels is using patsy")
    data = simulated()
    for coding in ('contr.treatment("south")', "contr.SAS"):
        formulas = (f"y ~ {start} C(site, {coding})" for start in ("0 +", ""))
        assert_same_fit(*(build(smf.ordinal_gee, f, data).fit() for f in formulas))
    with pytest.warns(ValueWarning, match="keep the formula's intercept"):
        build(smf.ordinal_gee, "y ~ 0 + C(site, contr.sum)", data)
    summed = build(smf.ordinal_gee, "y ~ C(site, contr.sum)", data).fit()
    assert_same_fit(
        summed, build(lor.ordinal_gee, "y ~ C(site, Sum)", data).fit(ctol=1e-10)
    )


@both_kinds
@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("formula", ["y ~ site", "y ~ 0 + C(site) + x1"])
def test_an_empty_level_is_named(kind, place, formula):
    levels = ["north", "south", "west"]
    levels.insert(place, "east")
    data = simulated().astype({"site": pd.CategoricalDtype(levels)})
    expected = build(KINDS[kind][1], formula, data).fit(ctol=1e-10)
    with pytest.raises(ValueError, match="no rows at the level 'east'.*remove_unused"):
        build(KINDS[kind][0], formula, data)
    data["site"] = data["site"].cat.remove_unused_categories()
    assert_same_fit(build(KINDS[kind][0], formula, data).fit(), expected)


# Offsets and positions.


@both_kinds
def test_every_fitted_value_has_the_offset(kind):
    data = simulated().eval("shift = 1 + x1 * x1 / 4")
    results = build(KINDS[kind][0], "y ~ x1", data, offset="shift").fit()
    model = results.model
    linear = model.exog @ results.params.to_numpy() + np.repeat(data["shift"].to_numpy(), 3)
    means = special.expit(linear)
    if kind == "nominal":
        with_last = np.column_stack([linear.reshape(-1, 3), np.zeros(len(data))])
        probs = special.softmax(with_last, axis=1)
        means = probs[:, :3].ravel()
        assert_allclose(results.get_prediction().predicted, probs)
    else:
        assert_allclose(results.get_prediction().predicted, means)
        assert_allclose(results.get_prediction(which="mean").predicted, means)
        assert_allclose(results.get_prediction(which="linear").predicted, linear)
        average = results.get_prediction(which="mean", average=True)
        assert_allclose(average.predicted, means.mean())
        errors = np.sqrt(np.sum(model.exog @ results.cov_robust * model.exog, axis=1))
        assert_allclose(results.get_prediction().se, errors * means * (1 - means))
    for values in (results.predict(), results.fittedvalues, results.mu):
        assert_allclose(values, means)
    for values in (results.resid, results.resid_response):
        assert_allclose(values, model.endog - means)


@both_kinds
def test_the_plotted_distribution_has_the_mean_offset(kind):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    data = simulated().eval("shift = 1 + x1 * x1 / 4")
    results = build(KINDS[kind][0], "y ~ x1", data, offset="shift").fit()
    results.plot_distribution(figure.subplots())
    expected = results.predict(data[["x1", "shift"]].mean().to_frame().T)
    assert_allclose(figure.axes[0].lines[0].get_ydata(), expected.iloc[0])


@both_kinds
@pytest.mark.parametrize("categories", [2, 4])
def test_atexog_counts_the_columns_of_exog(kind, categories):
    data = simulated(categories=categories)
    results, native = (build(f, "y ~ x1 + x2 + time", data).fit() for f in KINDS[kind][:2])
    for position, name in enumerate(results.model.exog_names):
        if name.startswith("I"):
            with pytest.raises(ValueError, match="not that of a covariate.*'x1'"):
                results.get_margeff(atexog={position: 3.0})
            continue
        expected = native.get_margeff("mean", atexog={name.partition("[")[0]: 3.0})
        actual = results.get_margeff("mean", atexog={position: 3.0})
        assert_allclose(actual.margeff, expected.margeff, atol=1e-8)


@pytest.mark.parametrize("categories", [2, 4])
def test_atexog_as_rows_of_exog(categories):
    formula = 'y ~ 0 + C(site, Treatment("west")) + x1'
    results = build(smf.ordinal_gee, formula, simulated(categories=categories)).fit()
    at_rows = results.get_margeff(atexog=results.model.exog)
    assert_allclose(at_rows.margeff, results.get_margeff().margeff)


# Keywords.


@both_kinds
def test_keywords_that_statsmodels_would_swallow(kind):
    data = simulated()
    drop_in = partial(build, KINDS[kind][0], "y ~ x1", data)
    with pytest.raises(TypeError, match="'weight'.*Did you mean 'weights'"):
        drop_in(weight=data["id"])
    with pytest.raises(TypeError, match="'var_weights'"):
        KINDS[kind][2](
            data["y"],
            data[["x1"]],
            data["id"],
            cov_struct=lor.LORIndependence(),
            var_weights=1,
        )
    for option in ({"firth": True}, {"cov_type": "bias_reduced"}, {"use_t": True}):
        with pytest.raises(TypeError, match=r"Pass it to fit\(\)"):
            drop_in(**option)
        expected = build(KINDS[kind][1], "y ~ x1", data).fit(**option)
        assert_same_fit(drop_in().fit(**option), expected)
    for option in ({"maxiter": 200}, {"cov_type": "robust"}, {"firth": False}):
        with pytest.warns(ValueWarning, match=r"Pass it to fit\(\)"):
            drop_in(**option)
    assert_same_fit(drop_in(var_weights=None, hasconst=True).fit(), drop_in().fit())


@both_kinds
def test_keywords_that_cannot_be_read(kind, monkeypatch):
    data = simulated()
    checked = build(KINDS[kind][0], "y ~ x1", data)
    monkeypatch.setattr(internals, "_constructor_arguments", lambda *_: {})
    with pytest.warns(ValueWarning, match=f"could not be read.*{kind}_gee"):
        results = build(KINDS[kind][0], "y ~ x1", data, weights=data["id"]).fit()
    assert results.notes[0].kind == "ignored_argument"
    checked.cov_struct = lor.LORIndependence()
    assert not checked.fit().notes


# Missing values.


@both_kinds
@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("gap", ["x1", "shift", "id"])
def test_arrays_with_missing_values(kind, timed, labelled, gap):
    data = (
        simulated()
        .eval("shift = x2 * x1 / 4")
        .assign(const=1.0, item=lambda d: d.index % 41)
    )
    data.index = data.index[::-1] // 2
    data[gap] = data[gap].mask(np.isin(np.arange(len(data)), [0, 4, 6, 7, 8, 50]))
    columns = [data["y"], data[["const", "x1"]], data["id"], data[["time"]], data["shift"]]
    *arrays, time, offset = (c if labelled else c.to_numpy() for c in columns)
    options = {"time": time if timed else None, "offset": offset, "missing": "drop"}
    structure = lor.LORFixed(np.exp(np.random.default_rng(0).uniform(0, 1, (3, 3, 3))))
    results, expected = (
        cls(*arrays, cov_struct=structure, **options).fit() for cls in KINDS[kind][2:]
    )
    assert_same_fit(results, expected)
    assert_allclose(results.predict(which="prob"), expected.predict())
    assert results.predict(which="prob").index.equals(expected.predict().index)
    assert_same_fit(pickle.loads(pickle.dumps(results)).model.fit(), expected)
    crossed = {"crossed": data["item"].to_numpy(), "cov_type": "robust"}
    if gap == "x1" and timed:
        assert_same_fit(results.model.fit(**crossed), expected.model.fit(**crossed))


@pytest.mark.parametrize("gap", ["time", "shift"])
def test_a_formula_with_missing_times_or_offsets(gap):
    data = simulated(80, 4).eval("shift = x2 * x1 / 4").assign(room=lambda d: d["time"] > 2)
    data[gap] = data[gap].mask(data.index % 37 == 0)
    for nested in ("room", data["room"].to_numpy()):
        options = {"cov_struct": lor.SharedShift(nested=nested), "offset": "shift"}
        results = build(smf.ordinal_gee, "y ~ x1", data, time=data[["time"]], **options)
        expected = build(lor.ordinal_gee, "y ~ x1", data, time="time", **options)
        assert_same_fit(results.fit(), expected.fit())
    with pytest.raises(ValueError, match="offset has missing"):
        sm.OrdinalGEE(
            data["y"],
            data[["x1"]],
            data["id"],
            offset=data[gap],
            cov_struct=lor.LORUniform(),
        )


def test_lists_for_the_response_and_the_groups():
    data = simulated()
    columns = data["y"].tolist(), data[["x1"]], [f"c{k}" for k in data["id"]]
    results = sm.OrdinalGEE(*columns, cov_struct=lor.LORTimeExchangeable()).fit()
    assert_same_fit(results, build(smf.ordinal_gee, "y ~ x1", data).fit())


# Names.


@both_kinds
def test_the_name_of_the_response(kind):
    data = simulated().rename(columns={"y": "rating"}).assign(y=7)
    results, native = (build(f, "rating ~ x2", data).fit() for f in KINDS[kind][:2])
    assert results.model.endog_names == "rating"
    assert "rating" in str(results.summary())
    means, expected = (r.marginal_means("x2") for r in (results, native))
    pd.testing.assert_frame_equal(means.summary_frame(), expected.summary_frame())
    for name in ("rating", "y"):
        assert_allclose(means.select({name: 3}).predicted, expected.predicted[[3]])


@both_kinds
def test_categories_that_round_alike_get_different_names(kind):
    data = simulated()
    expected = build(KINDS[kind][0], "y ~ x1", data).fit()
    data["y"] = data["y"].map({1: 0.11, 2: 0.12, 3: 0.13, 4: 0.14})
    results, native = (build(f, "y ~ x1", data).fit() for f in KINDS[kind][:2])
    assert results.params.index.equals(native.params.index)
    assert results.cov_params().columns.equals(native.params.index)
    name = results.params.index[1]
    assert_allclose(results.t_test(f"{name} = 0").pvalue, expected.pvalues.iloc[1])
    assert name in str(results.summary())


def test_the_covariance_as_second_argument_of_conf_int():
    results = build(lor.ordinal_gee, "y ~ x1", simulated()).fit()
    margin = special.ndtri(0.975) * np.sqrt(np.diag(results.cov_naive))
    assert_allclose(results.conf_int(0.05, "naive")[1], results.params + margin)


@pytest.mark.parametrize("structure", [lor.SharedShift(), lor.LORUniform()])
def test_the_advice_on_labels_that_restart(structure):
    data = pd.concat(
        [simulated(60, seed=k).assign(centre=k) for k in (0, 1)], ignore_index=True
    )
    options = {"data": data, "time": data[["time"]], "cov_struct": structure}
    try:
        (advice,) = (
            n.message for n in smf.ordinal_gee("y ~ x1", "id", **options).fit().notes
        )
    except ValueError as error:
        advice = str(error)
    assert "groups=data.groupby(['centre', 'id']).ngroup()." in advice
    results = smf.ordinal_gee("y ~ x1", data.groupby(["centre", "id"]).ngroup(), **options)
    expected = lor.ordinal_gee("y ~ x1", ["centre", "id"], **options)
    assert_same_fit(results.fit(), expected.fit())


# A model keeps its data.


def scramble(data):
    """Edit a frame in place, both within its columns and by replacing one."""
    data.loc[data["id"] < 30, ["x1", "x2", "item"]] = 1
    data["room"] = data["room"].sample(frac=1, random_state=0).to_numpy()


@pytest.mark.parametrize("function", KINDS["ordinal"][:2])
@pytest.mark.parametrize("fitted_first", [True, False])
def test_later_edits_to_the_frame_change_nothing(function, fitted_first):
    data = simulated(80, 4).assign(
        room=lambda d: d["time"] > 2, item=lambda d: d.index % 41
    )
    model, untouched = (
        build(function, "y ~ x1 + site", frame, cov_struct=lor.SharedShift(nested="room"))
        for frame in (data, data.copy())
    )
    results = model.fit() if fitted_first else None
    scramble(data)
    fits = results or model.fit(), untouched.fit()
    assert_same_fit(*fits)
    assert_same_fit(model.fit(crossed="item"), untouched.fit(crossed="item"))
    assert_allclose(
        *(r.get_average_prediction({"x1": [0, 1]}, "x2").predicted for r in fits)
    )


@pytest.mark.parametrize("function", KINDS["ordinal"][:2])
def test_later_edits_to_a_formulas_constants_change_nothing(function):
    data, scales = simulated(), {"x1": 2.0}
    formula = "y ~ I((x1 - data.x1.mean()) / scales['x1'])"
    names = internals.formula_environment({"data": data, "scales": scales})
    options = {"cov_struct": lor.LORIndependence(), "eval_env": names}
    results = function(formula, "id", data, **options).fit()
    new, expected = data.head().copy(), results.predict(which="prob").head()
    data["x1"] += 1
    scales["x1"] = 5.0
    assert_allclose(results.predict(new), expected)


def test_later_edits_to_a_constraint_change_nothing():
    lhs, rhs = np.eye(4)[3:], np.array([0.5])
    model = build(lor.ordinal_gee, "y ~ x1", simulated(), constraint=(lhs, rhs))
    lhs[0, 3] = rhs[0] = 2
    assert model.fit().params["x1"] == pytest.approx(0.5)


def saved_without_data(results):
    file = io.BytesIO()
    results.save(file, remove_data=True)
    return file.getvalue()


@pytest.mark.parametrize(
    "fit_to",
    [
        lambda d: smf.gee("y ~ x1", "id", d, cov_struct=sm.cov_struct.Exchangeable()).fit(),
        lambda d: smf.ols("y ~ x1", d).fit(),
        lambda d: smf.glm("x2 ~ x1", d, family=sm.families.Binomial()).fit(),
        lambda d: sm.OLS(d["y"].to_numpy(), d[["x1", "x2"]].to_numpy()).fit(),
        lambda d: build(smf.ordinal_gee, "y ~ x1", d).fit(),
        lambda d: build(smf.ordinal_gee, "y ~ x1", d).fit_regularized(0.0),
    ],
)
def test_pooled_fits_are_saved_without_rows_and_left_whole(fit_to):
    frames = [simulated(seed=k).assign(name="Jane Doe") for k in range(2)]
    fits = [fit_to(frame) for frame in frames]
    pooled, residuals = lor.pool(fits), np.array(fits[0].resid_pearson)
    tables, test = pooled.summary().tables, pooled.wald_test("x1 = 0")
    pooled.remove_data()
    content = saved_without_data(pooled)
    assert b"Jane Doe" not in content
    assert frames[0]["x1"].to_numpy()[5].tobytes() not in content
    assert b"statsmodels_lor._" not in content
    loaded = pickle.loads(content)
    assert [str(t) for t in loaded.summary().tables] == [str(t) for t in tables]
    assert loaded.wald_test("x1 = 0").pvalue == pytest.approx(test.pvalue)
    assert_allclose(loaded.fits[0].bse, fits[0].bse)
    assert_allclose(fits[0].resid_pearson, residuals)
    assert fits[0].model.exog is not None


@pytest.mark.parametrize("function", KINDS["ordinal"][:2])
def test_a_stripped_long_scale_says_that_it_keeps_the_values(function):
    data = simulated(40)
    data["y"] += np.random.default_rng(0).random(len(data))
    results = build(function, "y ~ x1", data, cov_struct=lor.SharedShift()).fit()
    with pytest.warns(ValueWarning, match="keep all 120 values.*a few bands"):
        assert data["y"].to_numpy()[5].tobytes() in saved_without_data(results)
    banded = data.assign(y=data["y"].round())
    results = build(function, "y ~ x1", banded, cov_struct=lor.SharedShift()).fit()
    assert data["y"].to_numpy()[5].tobytes() not in saved_without_data(results)
