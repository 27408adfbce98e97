"""Two-way clustering: ``fit(crossed=...)``."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests import oracle
from tests.helpers import assert_same_fit, load, reference

FORMULA = "y ~ C(system) + expert + length"


def ratings(raters=20, items=24, rated=0.7, seed=0, sd=0.7, cuts=(-1, 1)):
    """Raters and items each have a level, and a taste for each of two systems."""
    rng = np.random.default_rng(seed)
    id_, item = np.nonzero(rng.random((raters, items)) < rated)
    data = pd.DataFrame({"id": id_, "item": item}).merge(
        pd.DataFrame({"system": [0, 1]}), how="cross"
    )
    latent = rng.logistic(size=len(data))
    for column, count in ("id", raters), ("item", items):
        latent += sd * rng.standard_normal((count, 2))[data[column], data["system"]]
    return data.assign(
        y=1 + np.digitize(latent, cuts),
        expert=data["id"] % 2,
        length=np.sin(data["item"]),
        w=1 + data["id"] % 3 / 2,
        time=data.groupby("id").cumcount() + 1,
    )


DATA = ratings()


def fitted(data=DATA, formula=FORMULA, fit_options=(), build=lor.ordinal_gee, **options):
    return build(formula, "id", data, **options).fit(
        **{"crossed": "item"} | dict(fit_options)
    )


def test_the_plain_formula_matches_r():
    case = reference("observed_and_two_way")["verbagg"]
    data = load("VerbAgg")
    data = data.assign(
        y=data["resp"].map({"no": 1, "perhaps": 2, "yes": 3}),
        male=1 * (data["Gender"] == "M"),
        **{kind: 1 * (data["btype"] == kind) for kind in ("scold", "shout")},
    )
    data["self"] = 1 * (data["situ"] == "self")
    options = {"cov_type": "robust", "information": "observed"}
    expected = pd.Series(case["se_observed_two_way"])
    assert_allclose(
        fitted(data, case["formula"], options).bse[expected.index], expected, 1e-5
    )


@pytest.mark.filterwarnings("ignore:Few clusters inform")
@pytest.mark.parametrize("build", [lor.ordinal_gee, lor.nominal_gee])
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_plain_formula_is_the_sum_of_three_fits(build, weights):
    data = ratings(40, 40).eval("cell = 100 * id + item")
    first, second, cells = (
        build("y ~ system", groups, data, weights=weights).fit()
        for groups in ("id", "item", "cell")
    )
    both = fitted(data, "y ~ system", {"cov_type": "robust"}, build, weights=weights)
    assert_allclose(both.params, first.params)
    expected = first.cov_params() + second.cov_params() - cells.cov_params()
    assert_allclose(both.cov_params(), expected, atol=1e-9)


def test_a_structure_splits_each_score_by_residual():
    data = ratings(40, 30, 0.2, sd=1.2).eval("cell = 100 * id + item")
    options = {"cov_type": "robust", "ctol": 1e-10}
    model = lor.MultinomialLORGEE.from_formula(
        "y ~ system", "id", data, time="time", cov_struct=lor.LORFixed(1.5)
    )
    results = model.fit(crossed="item", **options)
    ratios = results.cov_struct.local_odds_ratios
    terms = list(oracle.cluster_terms(data, ["system"], "logit", results.params, ratios))
    inverse = np.linalg.inv(sum(d.T @ np.linalg.solve(v, d) for d, v, _ in terms))
    rows = np.vstack([np.linalg.solve(v, d) * r[:, None] for d, v, r in terms])
    steps = pd.DataFrame(rows.reshape(len(data), 2, -1).sum(axis=1) @ inverse)
    sums = (steps.groupby(data[by]).sum().to_numpy() for by in ("id", "item", "cell"))
    first, second, cells = (s.T @ s for s in sums)
    assert_allclose(results.cov_params(), first + second - cells, atol=1e-8)


def test_under_independence_the_two_clusterings_can_swap():
    results = fitted()
    swapped = lor.ordinal_gee(FORMULA, "item", DATA.sample(frac=1, random_state=0))
    swapped = swapped.fit(crossed="id")
    assert_same_fit(swapped, results, 1e-6)
    assert_allclose(swapped.df_params, results.df_params, 1e-5)
    assert swapped.wald_test_null() == pytest.approx(results.wald_test_null(), rel=1e-5)


def test_the_coding_of_the_covariates_does_not_matter():
    other = fitted(formula="y ~ C(system, Sum) + I(5 - expert) + I(1000 * length + 3)")
    assert_allclose(other.pvalues[2:], fitted().pvalues[2:], 1e-5)


def test_a_crossing_within_the_clusters_changes_little():
    one_way = lor.ordinal_gee(FORMULA, "id", DATA).fit(cov_type="auto")
    nested = fitted(fit_options={"crossed": 100 * DATA["id"] + DATA["item"]})
    names = ["expert", "C(system)[T.1]"]
    assert_allclose(nested.bse[names], one_way.bse[names], 0.03)
    assert_allclose(nested.df_params[names], one_way.df_params[names], 0.15)


@pytest.mark.parametrize("seed", range(5))
def test_no_variance_is_negative(seed):
    data = ratings(6, 7, 1, seed, sd=0)
    with pytest.warns(ValueWarning) as caught:
        plain = fitted(data, fit_options={"cov_type": "robust"})
    assert any("negative variance" in str(w.message) for w in caught)
    assert "crossed" in [note.kind for note in plain.notes]
    with lor._notes.collect_notes(quiet=True):
        corrected = fitted(data)
    for results in plain, corrected:
        assert np.linalg.eigvalsh(results.cov_params())[0] > 0


@pytest.mark.parametrize(
    "structure",
    [
        lor.SharedShift(),
        lor.SharedShift(nested="system"),
        lor.SharedShift(fading=True),
        lor.LORUniform("pooled"),
        lor.LORDecay(),
        lor.GlobalOddsRatioModel(),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:The estimates drift")
def test_in_a_complete_design_every_structure_has_about_the_same_errors(structure):
    data = ratings(20, 10, 1, seed=1)
    results = fitted(data, time="time", cov_struct=structure)
    assert_allclose(results.bse[2:], fitted(data).bse[2:], 0.2)


def test_everything_derived_follows_it_and_is_saved():
    results = fitted()
    name, stripped = "C(system)[T.1]", fitted()
    with pytest.warns(ValueWarning, match="matrix for each cluster"):
        stripped.remove_data()
    for one in results, *pickle.loads(pickle.dumps([results, stripped])):
        assert "24 crossed clusters of item" in str(one.summary())
        new = pd.DataFrame({"system": [0, 1], "expert": 0, "length": 0}).rename_axis("row")
        predictions = pickle.loads(pickle.dumps(one.get_prediction(new, which="linear")))
        row = predictions.contrast("row").summary_frame().iloc[0]
        expected = [results.bse[name], results.df_params[name], results.pvalues[name]]
        assert_allclose(row[["se", "df", "pvalue"]], expected)
        assert one.t_test(f"{name} = 0").pvalue == pytest.approx(results.pvalues[name])
        assert one.wald_test_null() == results.wald_test_null()
    means = results.marginal_means("system", which="linear").contrast("system")
    assert_allclose(means.se, results.bse[name])
    table = diagnostics.anova(results, type=3)
    assert table.loc["C(system)", "pvalue"] == pytest.approx(results.pvalues[name])
    assert diagnostics.anova(results).loc["length", "pvalue"] == pytest.approx(
        results.pvalues["length"], rel=1e-4
    )
    assert_same_fit(results.model.fit(), lor.ordinal_gee(FORMULA, "id", DATA).fit())


def test_score_tests_follow_it():
    results = fitted(ratings(60, 40, 0.4), fit_options={"cov_type": "robust"})
    for test in "score", "rao_scott":
        table = diagnostics.anova(results, type=3, test=test)
        assert_allclose(table["statistic"], results.tvalues[2:] ** 2, 0.15, 0.02)


def test_pooled_fits_must_agree_on_it():
    fits = [fitted(ratings(seed=0)), fitted(ratings(seed=0))]
    assert_allclose(lor.pool(fits).bse, fits[0].bse)
    with pytest.raises(ValueError, match="differ in their"):
        lor.pool([fits[0], fits[1].model.fit(cov_type="auto")])
    with pytest.raises(ValueError, match="crossed="):
        fits[0].compare_wald_test(lor.ordinal_gee("y ~ expert", "id", DATA).fit())
    with pytest.raises(NotImplementedError, match="ignore the crossed clusters"):
        lor.impute(
            lor.ordinal_gee("y ~ 1", "id", DATA.query("time < 3 + id % 2"), time="time"), 2
        ).fit(crossed="item")


@pytest.mark.statsmodels
def test_the_drop_in_and_arrays():
    data = DATA.assign(item="q" + DATA["item"].astype(str))
    expected = fitted(data, cov_struct=lor.SharedShift())
    for crossed in "item", data["item"], data["item"].tolist():
        drop_in = smf.ordinal_gee(FORMULA, "id", data, cov_struct=lor.SharedShift())
        results = pickle.loads(pickle.dumps(drop_in.fit(crossed=crossed)))
        assert_same_fit(results, expected, 1e-5)
        assert_allclose(results.conf_int(), expected.conf_int(), atol=1e-5)
        assert "crossed clusters" in str(results.summary())
        assert_allclose(diagnostics.anova(results), diagnostics.anova(expected), 1e-3)
    y = data["y"].mask(data.index % 7 == 0)
    arrays = (np.asarray(v) for v in (y, data[["system", "expert", "length"]], data["id"]))
    results = lor.OrdinalGEE(*arrays).fit(crossed=data["item"].to_numpy())
    assert_allclose(results.bse, fitted(data[y.notna()]).bse)


def test_a_plan_cannot_allow_for_it():
    with pytest.raises(ValueError, match="Planning is for one clustering"):
        lor.planning.assumptions(fitted())


def test_a_long_scale_and_firth():
    data = ratings(cuts=np.linspace(-3, 3, 59))
    assert_allclose(fitted(data).bse[-3:], fitted().bse[-3:], 0.2)
    assert_allclose(fitted(fit_options={"firth": True}).bse[2:], fitted().bse[2:], 0.15)


def test_a_term_that_one_item_decides_has_no_standard_error():
    data = DATA.assign(odd=1 * (DATA["item"] == 3))
    with pytest.warns(ValueWarning, match="A single cluster decides 'odd'.*item 3"):
        results = fitted(data, "y ~ system + odd")
    assert results.bse.isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("crossed", "message"),
    [
        ("items", "Did you mean 'item'"),
        (["item", "system"], "takes one column"),
        (np.ones(len(DATA)), "has one value"),
        (np.arange(5), "has length 5"),
        (DATA["item"].mask(DATA.index == 2), "missing in 1 of the rows"),
        (DATA["item"][::-1], "in another order"),
    ],
)
def test_bad_input(crossed, message):
    with pytest.raises(ValueError, match=message):
        fitted(fit_options={"crossed": crossed})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Few clusters inform")
def test_coverage_with_eight_raters():
    pvalues = [fitted(ratings(8, 30, 0.8, seed)).pvalues[2:] for seed in range(300)]
    rejected = (np.array(pvalues) < 0.05).mean(axis=0)
    assert rejected.max() < 0.08 and rejected.mean() > 0.02
