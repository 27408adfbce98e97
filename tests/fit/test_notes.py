"""``results.notes``: every warning and every piece of advice, as data."""

import functools
import io
import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.genmod.cov_struct import Independence

import statsmodels_lor as lor
from statsmodels_lor._notes import KINDS
from tests.fit.test_drift import trial
from tests.fit.test_observed_information import unequal_spread
from tests.fit.test_time_varying import gradual
from tests.helpers import ROOT, diary, model, nearly_singular, simulated
from tests.sampling.test_crossed import ratings

pytestmark = pytest.mark.statsmodels

DATA = simulated(120)
UNIFORM = lor.LORUniform


def native(data=DATA, formula="y ~ x1 + x2", fit=None, **options):
    return lambda: model(data, formula, **options).fit(**fit or {})


def drop_in(data=DATA, formula="y ~ x1 + x2", fit=None, structure=UNIFORM, **options):
    return lambda: smf.ordinal_gee(
        formula, "id", data, cov_struct=structure(), **options
    ).fit(**fit or {})


def single(data, formula="y ~ time", dropout="1", **options):
    return lambda: lor.WeightedGEE.from_formula(
        formula, "id", data, time="time", dropout=lor.Dropout(dropout), **options
    ).fit()


def leaving(strength, n=400):
    """Clusters that leave after high responses, more surely the greater ``strength``."""
    data = simulated(n, 4, correlation=0.7)
    chance = 1 / (1 + np.exp(-strength * (data["y"] - 3)))
    leaves = (np.random.default_rng(0).random(len(data)) < chance).astype(int)
    return data[leaves.groupby(data["id"]).cumsum() - leaves == 0]


def replicated():
    """Bootstrap replicates that are declared to be those of a jackknife."""
    counts = np.random.default_rng(0).poisson(1, (120, 40))[DATA["id"] - 1]
    design = lor.SurveyDesign(replicates=counts, method="jk1")
    return model(DATA, design=design, cov_struct=lor.LORIndependence()).fit()


def census():
    """The domain has a stratum that was sampled whole, and one unit of another."""
    data = DATA.assign(stratum=DATA["id"] <= 12).eval("size = 108 + 9000 * stratum")
    design = lor.SurveyDesign(strata="stratum", fpc="size", domain=data["id"] >= 12)
    return model(data, design=design).fit()


def exponential(params, x):
    return params[0] * np.exp(params[1] * x)


def imputed(data, **options):
    built = lor.ordinal_gee("y ~ x2 + time", "id", data, time="time")
    return lambda: lor.impute(built, 3, rng=0, **options).fit()


STRAY = DATA.assign(y=DATA["y"].mask(DATA.index % 20 == 0, 99))
TEXT = DATA.assign(dose=(DATA.index % 3).astype(str)).replace({"dose": {"2": "."}})
SEPARATED = DATA.assign(top=1.0 * ((DATA["y"] == 4) & (DATA["id"] % 2 == 0)))
LONE = DATA.assign(lone=1.0 * (DATA["id"] == 2))
SOME_LEAVE = DATA[DATA["time"] <= 1 + DATA["id"] % 5]
SPLIT = DATA.assign(id=DATA["id"].astype(str).mask(DATA.index == 0, "1 "))

#: The kind, severity and terms that each fit must report. None is for any terms.
CASES = {
    "stray code": ("labels", "warning", (), native(STRAY)),
    "split cluster": ("labels", "warning", (), native(SPLIT)),
    "unused": ("unused_categories", "warning", (), native(categories=[1, 2, 3, 4, 5])),
    "text": ("numbers_as_factor", "warning", ("dose",), native(TEXT, "y ~ dose")),
    "constant": ("constant_column", "warning", ("c",), native(DATA.assign(c=2), "y ~ c")),
    "update option": ("ignored_argument", "warning", (), native(fit={"params_niter": 3})),
    "ipf": ("convergence", "warning", (), native(fit={"ipf_maxiter": 1, "maxiter": 3})),
    "one step": ("iteration_limit", "warning", (), native(fit={"maxiter": 1})),
    "firth": ("firth", "note", (), native(fit={"firth": True})),
    "separated": (
        "separation", "note", ("top",), native(SEPARATED, "y ~ top", {"firth": True}),
    ),
    "separated, robust": (
        "separation", "warning", ("top",),
        native(SEPARATED, "y ~ top", {"firth": True, "cov_type": "robust"}),
    ),
    "counts": (
        "count_weights", "warning", (),
        native(SEPARATED.eval("w = 50 + id % 9"), "y ~ top", {"firth": True}, weights="w"),
    ),
    "diary": ("default_structure", "note", (), native(diary(40, 12))),
    "too rich": (
        "association_bias", "warning", (),
        native(diary(40, 12), cov_struct=lor.LORCategoryExchangeable()),
    ),
    "sparse": (
        "association_estimate", "warning", (),
        native(DATA.assign(y=DATA["id"] % 3), "y ~ x1", cov_struct=UNIFORM()),
    ),
    "shrunk": (
        "shrinkage", "note", (), native(nearly_singular(0), cov_struct=lor.LORFixed(0.05)),
    ),
    "unstable": (
        "unstable_solution", "warning", (),
        native(nearly_singular(0), cov_struct=lor.LORFixed(0.05)),
    ),
    "drift": (
        "drift", "warning", ("arm",),
        native(trial(), "y ~ arm", cov_struct=UNIFORM("pooled"), time=None),
    ),
    "few": ("few_clusters", "warning", None, native(simulated(10))),
    "fairly few": ("few_clusters", "note", None, native(simulated(30))),
    "lone": ("lone_cluster", "warning", ("lone",), native(LONE, "y ~ x1 + lone")),
    "bootstrap": (
        "bootstrap", "note", (),
        native(fit={"cov_type": "bootstrap", "n_resamples": 10, "rng": 0}),
    ),
    "spread": ("information", "warning", ("x",), native(unequal_spread(), "y ~ x")),
    "auto": (
        "auto_covariance", "note", (),
        native(SOME_LEAVE, "y ~ time", {"cov_type": "auto"}, dropout=lor.Dropout("1")),
    ),
    "gradual": (
        "gradual_effect", "note", ("on",),
        native(gradual(), "y ~ time + on", cov_struct=lor.SharedShift(fading=True)),
    ),
    "many terms": ("joint_test", "note", (), native(simulated(60), "y ~ x1 * x2 * site")),
    "weights": ("varying_weights", "warning", (), native(weights="time")),
    "census": ("design_df", "warning", (), census),
    "replicates": ("replicate_weights", "warning", (), replicated),
    "missed": (
        "missed_visits", "warning", (),
        native(leaving(1), cov_struct=lor.LORIndependence()),
    ),
    "missed, correlated": ("missed_visits", "note", (), native(leaving(1))),
    "never seen": (
        "dropout", "warning", (),
        native(
            SOME_LEAVE.assign(y=SOME_LEAVE["y"].mask(SOME_LEAVE["id"] == 3)), "y ~ time",
            dropout=lor.Dropout("1"),
        ),
    ),
    "extreme": (
        "extreme_weights", "warning", (),
        native(leaving(1.5), "y ~ time", dropout=lor.Dropout("previous")),
    ),
    "rare visit": (
        "imputation", "warning", (), imputed(DATA.query("time < 3 or id % 10 == 0")),
    ),
    "never left": (
        "absorbing", "warning", (),
        imputed(DATA[(DATA["y"] == 1).groupby(DATA["id"]).shift(fill_value=False)
                     .groupby(DATA["id"]).cumsum() == 0]),
    ),
    "idle delta": (
        "ignored_argument", "warning", (),
        imputed(DATA.query("time != 2 or id % 4 > 0"), delta=1),
    ),
    "imputed stray code": (
        "labels", "warning", (), lambda: imputed(STRAY.query("time < 3 or id % 4 > 0"))(),
    ),
    "no time": ("row_order", "note", (), drop_in()),
    "tied times": (
        "tied_times", "note", (),
        native(DATA.eval("time = time // 2"), cov_struct=lor.SharedShift()),
    ),
    "two columns": (
        "combined_labels", "warning", (),
        lambda: lor.ordinal_gee("y ~ x1", ["id", "time"], DATA).fit(),
    ),
    "statsmodels' independence": (
        "independence", "note", (),
        lambda: lor.ordinal_gee("y ~ x1", "id", DATA, cov_struct=Independence()).fit(),
    ),
    "negative variance": (
        "crossed", "warning", (),
        lambda: lor.ordinal_gee("y ~ system + length", "id", ratings(6, 7, 1, sd=0)).fit(
            crossed="item", cov_type="robust"
        ),
    ),
    "drop-in, stray code": ("labels", "warning", (), drop_in(STRAY)),
    "drop-in, shift": ("labels", "warning", (), drop_in(STRAY, structure=lor.SharedShift)),
    "drop-in, text": ("numbers_as_factor", "warning", ("dose",), drop_in(TEXT, "y ~ dose")),
    "drop-in, update_dep": ("ignored_argument", "warning", (), drop_in(update_dep=False)),
    "drop-in, lone": ("lone_cluster", "warning", ("lone",), drop_in(LONE, "y ~ x1 + lone")),
    "drop-in, one step": ("iteration_limit", "warning", (), drop_in(fit={"maxiter": 1})),
    "drop-in, nominal": (
        "few_clusters", "warning", None,
        lambda: smf.nominal_gee(
            "y ~ x1", "id", simulated(12, 6, 3), cov_struct=lor.LORIndependence()
        ).fit(),
    ),
    "drop-in, penalised": (
        "labels", "warning", (),
        lambda: smf.ordinal_gee(
            "y ~ x1", "id", STRAY, cov_struct=UNIFORM()
        ).fit_regularized(0.01),
    ),
    "single, few": ("few_clusters", "warning", None, single(SOME_LEAVE.query("id < 12"))),
    "single, extreme": (
        "extreme_weights", "warning", (), single(leaving(1.5), dropout="previous"),
    ),
    "single, text": (
        "numbers_as_factor", "warning", ("dose",),
        single(TEXT.loc[SOME_LEAVE.index], "y ~ dose"),
    ),
    "nonlinear, split cluster": (
        "labels", "warning", (),
        lambda: lor.NonlinearGEE(
            SPLIT["y"], SPLIT["x1"], SPLIT["id"], start_params=[2.0, 0.0],
            function=exponential,
        ).fit(),
    ),
}  # fmt: skip


def recorded(call):
    """The value of a call, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(), caught


@functools.cache
def outcome(case):
    return recorded(CASES[case][-1])


def squeezed(text):
    return re.sub(r"\s", "", str(text))


@pytest.mark.parametrize("case", CASES)
def test_the_warnings_are_the_notes_and_the_summary_has_them(case):
    (kind, severity, terms, _), (results, caught) = CASES[case], outcome(case)
    notes = results.notes
    assert type(notes) is list and all(type(note) is lor.Note for note in notes)
    (note,) = [n for n in notes if (n.kind, n.severity) == (kind, severity)]
    assert (
        set(note.terms) <= set(results.params.index)
        if terms is None
        else note.terms == terms
    )
    warned = [(n.message, KINDS[n.kind]) for n in notes if n.severity == "warning"]
    assert sorted((str(w.message), w.category) for w in caught) == sorted(warned)
    assert {w.filename for w in caught} <= {__file__, str(ROOT / "tests" / "helpers.py")}
    assert [n.severity for n in notes] == sorted((n.severity for n in notes), reverse=True)
    summary = squeezed(results.summary())
    assert [summary.count(squeezed(n.message)) for n in notes] == [1] * len(notes)


@pytest.mark.parametrize("case", CASES)
def test_notes_survive_saving_and_remove_data(case):
    results = outcome(case)[0]
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.notes == results.notes
    file = io.BytesIO()
    loaded.save(file, remove_data=True)
    assert loaded.notes == results.notes == pickle.loads(file.getvalue()).notes


def test_every_kind_has_a_case_and_a_row_in_the_manual():
    page = (ROOT / "docs" / "notes.md").read_text()
    assert {case[0] for case in CASES.values()} == set(KINDS)
    assert sorted(
        re.findall(r"^\| `(\w+)` \| (?:warning|note|either) \|", page, re.M)
    ) == sorted(KINDS)


@pytest.mark.parametrize(
    "clean",
    [
        native(simulated(300)),
        native(simulated(300), link="baseline"),
        drop_in(simulated(300), time=simulated(300)[["time"]]),
        single(simulated(300).query("time <= 1 + id % 5")),
        imputed(simulated(300).query("time <= 1 + id % 5")),
    ],
)
def test_a_clean_fit_has_no_notes(clean):
    assert clean().notes == []


def test_the_list_is_the_callers_own():
    for case in "lone", "drop-in, lone", "rare visit":
        results = outcome(case)[0]
        results.notes.clear()
        assert results.notes


@pytest.mark.parametrize(
    "build", [model, functools.partial(smf.ordinal_gee, "y ~ x1", "id")]
)
def test_every_fit_of_a_model_repeats_its_notes_without_warning_again(build):
    with pytest.warns(match="far off its scale"):
        built = build(STRAY, cov_struct=lor.LORIndependence())
    for one in built, built, pickle.loads(pickle.dumps(built)):
        assert [note.kind for note in one.fit().notes if note.severity == "warning"] == [
            "labels"
        ]


def test_notes_on_a_structure_go_with_it():
    with pytest.warns(match="weights vary within clusters"):
        built = model(diary(100, 12), weights="time")
    kinds = {note.kind for note in built.fit().notes}
    assert kinds == {"default_structure", "varying_weights"}
    built.cov_struct = lor.LORIndependence()
    assert built.fit().notes == []


def test_a_failed_build_leaves_no_notes_for_the_next():
    with (
        pytest.warns(match="far off its scale"),
        pytest.raises(ValueError, match="nonparallel"),
    ):
        model(STRAY, nonparallel=["unknown"])
    assert model(simulated(300)).fit().notes == []


def test_dropout_results_list_their_extreme_weights():
    results = outcome("extreme")[0]
    (note,) = results.dropout.notes
    assert note.kind == "extreme_weights" and note in results.notes


# Pooling.


def fit_with_rare(name, build=lor.ordinal_gee, **options):
    """A fit in which few clusters inform the named covariate, if any."""
    data = simulated(200).eval("a = id % 2").eval("b = id // 2 % 2")
    if name:
        data[name] = 1 * (data["id"] <= 4)
    options["time"] = data[["time"]]
    return recorded(lambda: build("y ~ x1 + a + b", "id", data, **options).fit())[0]


@pytest.mark.parametrize("position", range(3))
@pytest.mark.parametrize("build", [lor.ordinal_gee, smf.ordinal_gee])
def test_pool_keeps_the_note_of_any_one_fit(position, build):
    names = [None, None]
    names.insert(position, "a")
    fits = [fit_with_rare(name, build, cov_struct=UNIFORM()) for name in names]
    (own,), pooled = fits[position].notes, lor.pool(fits)
    assert pooled.notes == [replace(own, message=f"In 1 of the fits: {own.message}")]
    assert squeezed(own.message) in squeezed(pooled.summary())


def test_pool_merges_like_notes_and_their_terms():
    fits = [fit_with_rare(name) for name in ("a", "a", "b", None)]
    (note,) = lor.pool(fits).notes
    assert (note.kind, note.severity, note.terms) == ("few_clusters", "warning", ("a", "b"))
    assert note.message.startswith(fits[0].notes[0].message)
    assert "3 of the 4 fits" in note.message and "Other fits say so of 'b'" in note.message


def test_pool_merges_a_note_that_names_terms_in_only_some_fits():
    few = [simulated(14).assign(x2=lambda d, k=k: 1 * (d["id"] <= k)) for k in (7, 3)]
    fits = [recorded(native(data, "y ~ x2"))[0] for data in few]
    assert [fit.notes[0].terms for fit in fits] == [(), ("x2",)]
    (note,) = [note for note in lor.pool(fits).notes if note.severity == "warning"]
    assert note.terms == ("x2",) and "2 of the 2 fits" in note.message


def test_pool_keeps_unlike_notes_of_one_kind_apart():
    fits = [
        outcome("split cluster")[0],
        recorded(native(DATA.replace({"id": {1: "-"}})))[0],
    ]
    messages = [note.message for note in lor.pool(fits).notes]
    assert len(messages) == 2
    assert "surrounding spaces" in messages[0] and "became one group" in messages[1]


def test_the_drift_of_a_shared_shift_reaches_the_pooled_summary():
    """The effect of x is 0 within clusters and 1 between them."""
    rng = np.random.default_rng(0)
    level = rng.standard_normal((150, 1))
    x = level + rng.standard_normal((150, 12))
    latent = level + rng.standard_normal((150, 1)) + rng.logistic(size=x.shape)
    data = pd.DataFrame({"x": x.ravel(), "y": np.digitize(latent, [-1, 0, 1]).ravel()})
    data["id"], data["time"] = np.divmod(data.index, 12)
    data["y"] = data["y"].mask(data.index % 7 == 3)
    built = lor.ordinal_gee("y ~ x", "id", data, time="time", cov_struct=lor.SharedShift())
    with pytest.warns(match="The estimates drift") as caught:
        pooled = lor.impute(built, 3, rng=0).fit()
    assert len(caught) == 1
    assert all([note.kind for note in fit.notes] == ["drift"] for fit in pooled.fits)
    for results in pooled, lor.pool(pooled.fits):
        (note,) = results.notes
        assert (note.kind, note.severity, note.terms) == ("drift", "warning", ("x",))
        assert "3 of the 3 fits" in note.message
        assert squeezed(note.message) in squeezed(results.summary())


def test_pooled_fits_of_other_packages_have_no_notes():
    fits = [sm.OLS.from_formula("y ~ x1", simulated(seed=k)).fit() for k in range(2)]
    assert lor.pool(fits).notes == []


# Files from before there were notes.


@pytest.mark.parametrize(
    "case",
    [
        "drift", "lone", "few", "fairly few", "missed", "missed, correlated", "too rich",
        "counts", "separated", "separated, robust", "bootstrap",
    ],
)  # fmt: skip
def test_the_messages_in_an_older_file_become_notes(case):
    results = outcome(case)[0]
    state = results.__getstate__()
    for key, level in ("cautions", "warning"), ("remarks", "note"):
        state[key] = [note.message for note in results.notes if note.severity == level]
    del state["notes"]
    loaded = object.__new__(type(results))
    loaded.__setstate__(state)
    kind, severity, terms, _ = CASES[case]
    (expected,) = [n for n in results.notes if (n.kind, n.severity) == (kind, severity)]
    (note,) = [n for n in loaded.notes if n.message == expected.message]
    assert (note.kind, note.severity) == (kind, severity)
    assert not terms or set(note.terms) == set(terms)


@pytest.mark.parametrize("digits", [1, 6])
def test_missed_visits_are_checked_when_time_holds_the_actual_dates(digits):
    data = leaving(1)
    jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(data)).round(digits)
    jitter[data["time"] == 1] = 0
    dated = data.assign(
        time=pd.Timestamp("2020") + pd.to_timedelta(data["time"] + jitter, "D")
    )
    with pytest.warns(match="Missing a visit depends on the previous response"):
        results = model(
            dated.sample(frac=1, random_state=0), cov_struct=lor.LORIndependence()
        ).fit()
    (note,), (planned,) = results.notes, outcome("missed")[0].notes
    step = "First give the model the planned visit as time=, not the actual time; and"
    assert note.message == planned.message.replace("First", step)
