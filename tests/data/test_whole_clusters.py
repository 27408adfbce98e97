"""Input and advice that would split clusters, and rows that have no time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

import statsmodels_lor as lor
from tests.helpers import assert_same_fit
from tests.sampling.test_crossed import ratings


def grid(seed=0, **sizes):
    """Every combination of some numbers, with a response that clusters by the first."""
    rng = np.random.default_rng(seed)
    ranges = map(range, sizes.values())
    data = pd.MultiIndex.from_product(list(ranges), names=list(sizes)).to_frame(index=False)
    first = data.iloc[:, 0]
    latent = rng.standard_normal(first.max() + 1)[first] + rng.logistic(size=len(data))
    return data.assign(x=first % 2, y=np.digitize(latent + 0.4 * (first % 2), [-1, 0, 1]))


def kinds(results):
    return [(note.kind, note.severity) for note in results.notes]


def test_a_list_that_leaves_one_row_each_warns_and_names_crossed():
    data = grid(id=40, item=40)
    with pytest.warns(ValueWarning, match="groups='id' and fit with crossed='item'"):
        split = lor.ordinal_gee("y ~ x", ["id", "item"], data).fit()
    assert kinds(split) == [("combined_labels", "warning")]
    with pytest.warns(ValueWarning, match="not two-way clustering"):
        lor.OrdinalGEE(data["y"], data[["x"]], data[["id", "item"]].to_numpy())
    model = lor.ordinal_gee("y ~ x", "id", data)
    assert model.fit(crossed="item").bse["x"] == pytest.approx(
        model.fit().bse["x"], rel=0.1
    )
    assert model.fit().bse["x"] > 2 * split.bse["x"]


def test_a_list_warns_if_the_response_differs_by_both_columns():
    with pytest.warns(ValueWarning, match="with 2.0 rows on average.*far too small"):
        lor.ordinal_gee("y ~ system", ["id", "item"], ratings(rated=1))


def test_a_list_of_restarting_labels_does_not_warn():
    data = grid(centre=40, id=4, visit=2)
    assert not lor.ordinal_gee("y ~ x", ["centre", "id"], data, time="visit").fit().notes
    untimed = lor.ordinal_gee("y ~ x", ["centre", "id"], data).fit()
    assert kinds(untimed) == [("combined_labels", "note")]


@pytest.mark.parametrize("waves", [1, 3])
def test_a_list_of_stages_warns_and_names_the_first(waves):
    data = grid(town=40, person=10, wave=waves).eval("id = 10 * town + person")

    def survey(*design):
        groups = None if waves == 1 else "id"
        return lor.ordinal_gee(
            "y ~ x", groups, data, design=lor.SurveyDesign(*design)
        ).fit()

    with pytest.warns(ValueWarning, match="first stage alone, as in psu='town'"):
        survey(None, ["town", "person"])
    by_town = lor.ordinal_gee("y ~ x", "town", data).fit()
    assert survey(None, "town").bse["x"] == pytest.approx(
        by_town.bse["x"] * (40 / 39) ** 0.5
    )
    assert not survey("town", ["town", "person"]).notes


@pytest.mark.statsmodels
@pytest.mark.parametrize("structure", [lor.LORIndependence(), lor.SharedShift()], ids=repr)
def test_tied_times_keep_the_clusters_whole(structure):
    data = grid(patient=60, tooth=6, visit=3)
    with pytest.raises(
        ValueError, match=r"keep it whole.*LORIndependence.*SharedShift"
    ) as error:
        lor.ordinal_gee("y ~ x", "patient", data, time="visit", cov_struct=lor.LORUniform())
    assert "tooth" not in str(error.value)
    untimed = lor.ordinal_gee("y ~ x", "patient", data, cov_struct=structure).fit()
    for build, time in (lor.ordinal_gee, "visit"), (smf.ordinal_gee, data[["visit"]]):
        results = build("y ~ x", "patient", data, time=time, cov_struct=structure).fit()
        assert_same_fit(results, untimed, 1e-6)
        assert kinds(results) == [("tied_times", "note")]
        assert_allclose(
            lor.diagnostics.anova(results), lor.diagnostics.anova(untimed), 1e-4
        )
        assert len(lor.diagnostics.select_structure(results).table) > 2


def test_missed_visits_need_one_row_at_each_time():
    data, options = grid(patient=60, tooth=2, visit=3), {"time": "visit"}
    with pytest.raises(ValueError, match="two rows at time 0.*leave out dropout="):
        lor.ordinal_gee(
            "y ~ x", "patient", data, dropout=lor.Dropout("previous"), **options
        )
    with pytest.raises(ValueError, match="two rows at one time"):
        lor.impute(lor.ordinal_gee("y ~ x", "patient", data, **options))


def test_counts_within_a_cluster_are_advised_to_be_repeated():
    pups = grid(litter=60, pup=8)
    data = pups.value_counts(["litter", "x", "y"]).rename("n").reset_index()
    with pytest.raises(
        ValueError, match=r"keep groups= as it is.*data.index.repeat\(counts\)"
    ):
        lor.ordinal_gee("y ~ x", "litter", data, freq_weights="n")
    repeated = data.loc[data.index.repeat(data["n"])]
    assert_same_fit(
        *(lor.ordinal_gee("y ~ x", "litter", d).fit() for d in (repeated, pups))
    )


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    ("build", "kind"),
    [
        (smf.ordinal_gee, lor.LORUniform),
        (lor.ordinal_gee, lor.LORUniform),
        (smf.nominal_gee, lor.LORTimeExchangeable),
    ],
)
def test_large_clusters_without_time_get_the_pooled_estimate(build, kind):
    data, given = grid(id=36, row=101), kind()
    results = build("y ~ x", "id", data, cov_struct=given).fit()
    assert_same_fit(results, build("y ~ x", "id", data, cov_struct=kind("pooled")).fit())
    assert ("row_order", "note") in kinds(results) and "pooled" in str(results.summary())
    assert given.method == "3way" and given.dep_params == results.cov_struct.dep_params


def test_the_order_of_the_rows_is_noted_unless_there_is_a_time():
    data = grid(id=100, row=4)
    options = {"cov_struct": lor.LORUniform()}
    assert kinds(lor.ordinal_gee("y ~ x", "id", data, **options).fit()) == [
        ("row_order", "note")
    ]
    assert not lor.ordinal_gee("y ~ x", "id", data, time="row", **options).fit().notes


@pytest.mark.filterwarnings("ignore:The estimates drift", "ignore:The standard errors are")
def test_an_order_that_matters_brings_a_warning():
    rng = np.random.default_rng(2)
    data = grid(id=46, system=5, question=9)
    logits = np.array([2.6, 1.6, 0.8, -0.2]) + np.outer(data["x"], [2, 1, 0.1, 0.02])
    logits += np.array([0, 1, 2, -2, -3])[data["system"], None]
    noise = 1.5 * rng.standard_normal(46)[data["id"]] + rng.logistic(size=len(data))
    data["y"] = (noise[:, None] < logits).sum(axis=1)

    def fitted(rows, structure):
        return lor.ordinal_gee("y ~ x + C(system)", "id", rows, cov_struct=structure).fit()

    with pytest.warns(EstimationWarning, match=r"order matters.*use SharedShift\(\)"):
        fitted(data, lor.LORUniform())
    shuffled = data.sample(frac=1, random_state=0)
    assert_same_fit(
        fitted(shuffled, lor.SharedShift()), fitted(data, lor.SharedShift()), 1e-5
    )
