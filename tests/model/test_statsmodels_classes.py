"""``lor.OrdinalGEE`` and ``lor.NominalGEE`` in place of statsmodels' classes."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests.helpers import assert_same_fit, simulated

pytestmark = pytest.mark.statsmodels

DATA = simulated(80, 4, 3).assign(const=1.0, n=lambda d: 1 + d["id"] % 2)
COLUMNS = {"OrdinalGEE": ["x1", "x2"], "NominalGEE": ["const", "x1", "x2"]}
BOTH = pytest.mark.parametrize("name", COLUMNS)


def arguments(name, data=DATA, convert=lambda values: values):
    return [convert(data[c]) for c in ("y", COLUMNS[name], "id")]


@BOTH
def test_the_arguments_come_in_the_same_order(name):
    ours, theirs = getattr(lor, name), getattr(sm, name)
    assert list(inspect.signature(ours).parameters) == list(
        inspect.signature(theirs).parameters
    )


@BOTH
@pytest.mark.parametrize(
    "convert", [np.asarray, lambda values: values], ids=["arrays", "pandas"]
)
def test_names_signs_and_numbers_are_statsmodels(name, convert):
    given = arguments(name, convert=convert)
    ours = getattr(lor, name)(*given).fit()
    theirs = getattr(sm, name)(*given, cov_struct=lor.LORIndependence()).fit()
    assert ours.params.index.equals(theirs.params.index)
    assert_same_fit(ours, theirs, 1e-5)
    assert ours.wald_test_null() == pytest.approx(theirs.wald_test_null(), rel=1e-4)
    assert not ours.notes


def test_it_matches_statsmodels_own_solver_with_a_link_and_an_offset():
    given = *arguments("OrdinalGEE"), None, sm.families.Binomial(sm.families.links.Logit())
    offset = 0.3 * DATA["time"].to_numpy(float)
    theirs = sm.OrdinalGEE(*given, offset=offset).fit()
    assert_same_fit(lor.OrdinalGEE(*given, offset=offset).fit(), theirs, 1e-4)


@BOTH
def test_the_functions_build_these_classes(name):
    function = lor.ordinal_gee if name == "OrdinalGEE" else lor.nominal_gee
    built = function("y ~ x1 + x2", "id", DATA)
    assert type(built) is getattr(lor, name)
    by_class = getattr(lor, name).from_formula("y ~ x1 + x2", DATA, groups="id")
    assert_same_fit(by_class.fit(), built.fit())
    loaded = pickle.loads(pickle.dumps(built.fit()))
    assert type(loaded.model) is type(built)
    assert_allclose(loaded.params, getattr(lor, name)(*arguments(name)).fit().params)


@BOTH
@pytest.mark.parametrize(
    "convert", [np.asarray, lambda values: values], ids=["arrays", "pandas"]
)
def test_missing_values_labels_and_counts(name, convert):
    data = DATA.assign(
        id="p" + DATA["id"].astype(str), x1=DATA["x1"].mask(DATA.index % 9 == 0)
    )
    labelled = data.assign(y=data["y"].map({1: "low", 2: "mid", 3: "high"}))
    options = {"categories": ["low", "mid", "high"], "freq_weights": data["n"]}
    kind = getattr(lor, name)
    for more in {}, {"design": lor.SurveyDesign()}:
        results = kind(*arguments(name, labelled, convert), **options, **more).fit()
        complete = data.dropna()
        expected = kind(*arguments(name, complete), weights=complete["n"]).fit()
        assert_allclose(results.params, expected.params, atol=1e-6)


@BOTH
def test_auto_is_the_native_models_choice(name):
    results = getattr(lor, name)(*arguments(name), DATA["time"], cov_struct="auto").fit()
    link = "logit" if name == "OrdinalGEE" else "baseline"
    native = lor.MultinomialLORGEE(*arguments("OrdinalGEE"), DATA["time"], link=link).fit()
    assert type(results.cov_struct) is type(native.cov_struct) is not lor.LORIndependence
    assert_allclose(np.abs(results.params), np.abs(native.params), atol=1e-6)


def test_predictions_from_arrays():
    results = lor.NominalGEE(*arguments("NominalGEE", convert=np.asarray)).fit()
    rows = DATA[COLUMNS["NominalGEE"]].to_numpy()[:5]
    assert_allclose(results.predict(rows), results.fittedvalues[:5])


@pytest.mark.parametrize(
    ("name", "counterpart"),
    [("OrdinalGEE", lor.SharedShift()), ("NominalGEE", lor.LORTimeExchangeable("pooled"))],
)
def test_a_refusal_of_exchangeable_names_its_counterpart(name, counterpart):
    kind, given = getattr(lor, name), arguments(name)
    with pytest.raises(TypeError, match=f"counterpart is .*{type(counterpart).__name__}"):
        kind(*given, cov_struct=sm.cov_struct.Exchangeable())
    assert kind(*given, cov_struct=counterpart).fit().converged


def test_statsmodels_independence_differs_and_a_note_says_so():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(np.arange(46), 40), "x": np.tile([0.0, 1], 920)})
    logits = np.array([2.6, 1.2, 0.3, -0.9]) + np.outer(data["x"], [-0.5, -0.4, 0.0, 0.6])
    data["y"] = (rng.logistic(size=(1840, 1)) < logits).sum(axis=1)
    ours, theirs = (
        kind(
            data["y"], data[["x"]], data["id"], cov_struct=sm.cov_struct.Independence()
        ).fit()
        for kind in (lor.OrdinalGEE, sm.OrdinalGEE)
    )
    assert abs(ours.params["x"] - theirs.params["x"]) > 0.05
    assert [note.kind for note in ours.notes] == ["independence"]


def test_unknown_and_meaningless_arguments_are_refused():
    given = arguments("OrdinalGEE")
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        lor.OrdinalGEE(*given, weight=DATA["n"])
    with pytest.raises(ValueError, match="does not take dep_data="):
        lor.OrdinalGEE(*given, dep_data=DATA["n"])


def test_the_null_test_finds_a_nominal_intercept_wherever_it_is():
    expected = lor.nominal_gee("y ~ x1 + C(x2)", "id", DATA).fit().wald_test_null()
    last = DATA[["x1", "x2", "const"]]
    for built in (
        lor.NominalGEE(DATA["y"], last, DATA["id"]),
        sm.NominalGEE(DATA["y"], last, DATA["id"], cov_struct=lor.LORIndependence()),
        lor.nominal_gee("y ~ 0 + C(x2) + x1", "id", DATA),
    ):
        assert built.fit().wald_test_null() == pytest.approx(expected, rel=1e-4)
    assert lor.nominal_gee("y ~ 0 + x1", "id", DATA).fit().wald_test_null().df == 2


def test_a_covariate_that_is_all_ones_is_not_taken_for_the_constant():
    treated = DATA[DATA["x2"] == 1].rename(columns={"x2": "treated"})
    with pytest.warns(ValueWarning, match="'treated' is constant"):
        lor.OrdinalGEE(treated["y"], treated[["x1", "treated"]], treated["id"])
    assert not lor.OrdinalGEE(DATA["y"], DATA[["const", "x1"]], DATA["id"]).fit().notes
