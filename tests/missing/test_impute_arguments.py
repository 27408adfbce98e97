"""``reference`` and ``affected``, the columns that imputation reads, and the way to it."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests.missing.test_impute import built, imputed_shares, markov, shares


def responses(model, **options):
    return np.array([one["y"] for one in lor.impute(model, 2, rng=0, **options).datasets])


def with_baseline(count=600):
    data = markov(count).assign(control=lambda d: 1 * (d["arm"] == "placebo"))
    noise = np.random.default_rng(1).normal(size=count).repeat(4)
    data["base"] = 5 + data.groupby("id")["full"].transform("mean") + noise
    data["cb"], data["db"] = data.eval("control * base"), data.eval("(1 - control) * base")
    return data.assign(treatment=data["arm"], sb=data["cb"] - data["db"])


@pytest.mark.parametrize(
    "formula",
    [
        "arm / base",
        "treatment / base",
        "control * base",
        "control + cb + base",
        "control + base + cb",
        "control + db + base",
        "0 + treatment + treatment:base",
    ],
)
def test_the_reference_does_not_depend_on_the_spelling(formula):
    data, options = with_baseline(), {"by": "arm", "reference": "placebo"}
    # Each arm has its own regressions, so this formula, with no arm, has the same ones.
    expected = responses(built(data, "y ~ base"), **options)
    assert (responses(built(data, f"y ~ {formula}"), **options) == expected).all()


@pytest.mark.parametrize("formula", ["control + cb + db", "control + sb + base"])
def test_a_product_that_cannot_be_undone_is_named(formula):
    data, options = with_baseline(), {"by": "arm", "reference": "placebo"}
    with pytest.warns(ValueWarning, match="seems to depend on the arm.*arm:x"):
        imputed = lor.impute(built(data, f"y ~ {formula}"), 2, **options)
    assert "imputation" in [note.kind for note in imputed.fit().notes]
    responses(built(data, "y ~ control + arm:base"), **options)


def test_copy_reference_keeps_the_benefit_in_the_earlier_responses():
    data = markov(8000, copy=True)
    last = (data["time"] == 6) & data["y"].isna()
    found = responses(built(data), by="arm", reference="placebo").mean(axis=0)
    means = pd.Series(found)[last].groupby(data["arm"]).mean()
    assert_allclose(means, data["full"][last].groupby(data["arm"]).mean(), atol=0.08)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("option", [{"delta": {"drug": -1}}, {"reference": "placebo"}])
def test_only_the_affected_depart_from_missing_at_random(option, long):
    data = markov(400, gaps=0.2).eval("chosen = id % 3 == 0")
    if long:
        data["y"] = 10 * data["y"] + np.random.default_rng(0).integers(0, 10, len(data))
    # The reason for leaving is not known of those who stayed.
    left = data["y"].isna().groupby(data["id"]).transform("last")
    model = built(data.assign(reason=data["chosen"].astype(object).where(left)))
    everyone, nobody = responses(model, by="arm", **option), responses(model, by="arm")
    found = responses(model, by="arm", affected="reason", **option)
    assert (found == np.where(data["chosen"], everyone, nobody)).all()
    assert (found != everyone).any() and (found != nobody).any()


def test_a_shift_for_one_reason_of_leaving_is_recovered():
    data = (
        pd.concat(
            [markov(8000, delta=-2).assign(why=1), markov(8000, seed=1).assign(why=0)],
            ignore_index=True,
        )
        .eval("id = id + 10000 * why")
        .sort_values(["id", "time"], ignore_index=True)
    )
    options = {"by": "arm", "affected": "why", "rng": 0}
    imputed = lor.impute(built(data), 2, delta={"drug": -2}, **options)
    assert_allclose(imputed_shares(imputed), shares(data, "full"), atol=0.012)


def test_a_tipping_point_shifts_only_the_affected():
    model = built(markov(200).eval("why = id % 3 == 0"), "y ~ time")
    table = lor.impute(model, 2, affected="why", rng=0).tipping_point("time", [0, 1]).table
    shifted = lor.impute(model, 2, affected="why", delta=1, rng=0).fit()
    assert_allclose(table.loc[1, "estimate"], shifted.params["time"])


def test_bad_columns_of_the_affected():
    data = markov(100).assign(no=False, unknown=np.nan).eval("varies = time > 2")
    for name, words in [
        ("arm", r"data\['arm'\] == 'placebo'"),
        ("unknown", "which left"),
        ("varies", "changes within"),
    ]:
        with pytest.raises(ValueError, match=words):
            lor.impute(built(data), delta=1, affected=name)
    responses(built(data.assign(p=data["arm"] == "placebo")), delta=1, affected="p")
    with pytest.warns(ValueWarning, match="changes nothing"):
        responses(built(data), delta=1, affected="no")


def test_auxiliary_columns_are_read_as_a_formula_reads_them():
    data = with_baseline(90).assign(k=lambda d: d["base"].round(1))
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta((10 * data["k"]).round(), "D")

    def given(column):
        return responses(built(data.assign(k=column)), auxiliary="k")

    expected, text = given(data["k"]), data["k"].astype(str)
    for column in (data["k"].astype(object), data["k"].astype("Float64"), days.dt.date):
        assert (given(column) == expected).all()
    with pytest.warns(ValueWarning, match="'k' holds numbers stored as text.*to_numeric"):
        given(text)
    assert (given(pd.to_numeric(text, errors="coerce")) == expected).all()
    given(text.astype("category"))


@pytest.mark.parametrize("role", ["by", "auxiliary"])
def test_labels_that_look_alike_and_repeated_names(role):
    data = markov(300)
    data["k"] = data["arm"].mask(data["id"] % 4 == 1, "Drug ")
    with pytest.warns(ValueWarning, match="differ only in case"):
        responses(built(data), **{role: "k"})
    responses(built(data.assign(k=data["k"].str.strip().str.lower())), **{role: "k"})
    with pytest.raises(ValueError, match="two columns named 'k'"):
        responses(built(pd.concat([data, data["k"]], axis=1)), **{role: "k"})


@pytest.mark.parametrize("unit", ["cluster", "visit"])
@pytest.mark.parametrize("role", ["formula", "by", "auxiliary"])
def test_a_typo_is_blamed_on_its_own_cluster(role, unit):
    data = markov(200).dropna()
    data["z"] = 1.0 * (data["id"] % 2 if unit == "cluster" else data["time"])
    culprit = data.groupby("id").size().idxmax()
    data.loc[data.index[data["id"] == culprit][1], "z"] += 0.1
    model = built(data, "y ~ z" if role == "formula" else "y ~ time")
    with pytest.raises(ValueError, match=f"'z' .* each {unit}, except .*ers {culprit}, so"):
        lor.impute(model, **({} if role == "formula" else {role: "z"}))


def test_arguments_of_the_wrong_type_are_named():
    model = built(markov(100))
    with pytest.raises(ValueError, match="rng must be"):
        lor.impute(model, rng=-1)
    with pytest.raises(TypeError, match="conclusion must be a parameter's name"):
        lor.impute(model, 2, rng=0).tipping_point(3, [0, 1])


def advice(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        notes = model.fit().notes
    return next(note.message for note in notes if note.kind == "missed_visits")


@pytest.mark.parametrize(
    ("rows", "formula", "options", "step"),
    [
        ("seen", "y ~ arm", {"time": "day"}, "give the model the planned visit as time="),
        ("seen", "y ~ time", {}, "give the model the visit as time="),
        ("seen", "y ~ dose", {"time": "time"}, "give each missed visit a row with 'dose'"),
        ("all", "y ~ holes", {"time": "time"}, "fill in the covariates"),
        ("all", "y ~ arm", {"time": "time", "subset": "kept"}, "build the model on all"),
    ],
)
def test_the_note_on_missed_visits_says_what_to_do_first(rows, formula, options, step):
    data, rng = markov(500), np.random.default_rng(0)
    data["day"] = data["time"] + rng.uniform(-0.5, 0.5, len(data))
    data["dose"] = rng.normal(size=len(data))
    data["holes"] = data["dose"].mask(data.index % 200 == 0)
    if "subset" in options:
        options = options | {"subset": data.index % 37 > 0}
    model = lor.ordinal_gee(
        formula, "id", data.dropna(subset="y") if rows == "seen" else data, **options
    )
    assert f"First {step}" in advice(model)
    with pytest.raises(ValueError):
        lor.impute(model)
    # Each step leads to these data: all the rows, with their covariates and planned visits.
    mended = built(data.assign(holes=data["dose"]), formula)
    assert "First" not in advice(mended)
    assert lor.impute(mended, 2, rng=0).fit().params.notna().all()
    weighted = built(
        data.assign(holes=data["dose"]), formula, dropout=lor.Dropout("previous")
    )
    assert weighted.fit().converged
