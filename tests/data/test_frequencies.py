"""Tables of response patterns with counts."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from statsmodels_lor._core.covariance.estimators import COVARIANCES
from statsmodels_lor._core.equations.shared_covariates import Patterns
from statsmodels_lor._data import counted_clusters
from tests.helpers import assert_same_fit, model, simulated, slow


def table_and_subjects(dropout=False):
    subjects = simulated(300, 3, 3).assign(x1=lambda d: d["id"] % 5)
    if dropout:
        subjects["y"] = subjects["y"].mask(subjects["time"] > 1 + subjects["id"] % 7)
    wide = subjects.pivot(
        index=["id", "x1", "x2"], columns="time", values="y"
    ).reset_index()
    patterns = (
        wide.groupby(["x1", "x2", 1, 2, 3], dropna=False).size().reset_index(name="n")
    )
    table = patterns.rename_axis("id").reset_index()
    table = table.melt(["id", "x1", "x2", "n"], var_name="time", value_name="y")
    assert table["n"].max() > 3
    return table.astype({"time": int}), subjects


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    ("options", "how"),
    [
        ({}, {}),
        ({"time": None, "link": "baseline"}, {"cov_type": "morel"}),
        (
            {"weights": "w", "offset": "w"},
            {"cov_type": "kauermann_carroll", "df": "satterthwaite"},
        ),
        ({"cov_struct": lor.GlobalOddsRatioModel("x2")}, {"firth": True}),
        ({"dropout": lor.Dropout("previous + x2")}, {}),
    ],
)
def test_every_result_is_that_of_the_repeated_clusters(options, how):
    table, subjects = (
        d.eval("w = 1 + x1 / 4") for d in table_and_subjects("dropout" in options)
    )
    formula, before = "y ~ C(time) + bs(x1, df=4) + x2", table.copy()
    counted = model(table, formula, freq_weights="n", **options).fit(ctol=1e-9, **how)
    whole = model(subjects, formula, **options).fit(ctol=1e-9, **how)
    pd.testing.assert_frame_equal(table, before)
    counted = pickle.loads(pickle.dumps(counted))
    assert_same_fit(counted, whole, 1e-7)
    assert (counted.nobs, counted.model.num_group) == (whole.nobs, 300)
    measures = [
        lambda r: r.df_params,
        lambda r: r.get_average_prediction({"x2": [0, 1]}, unconditional=True).se,
        lambda r: r.marginal_means("time", weights="proportional").predicted,
    ]
    if not options:
        measures += [diagnostics.criteria, diagnostics.goodness_of_fit, diagnostics.anova]
        measures += [lambda r: np.sort(diagnostics.influence(r).cooks_distance())]
    for measure in measures:
        assert_allclose(measure(counted), measure(whole), rtol=1e-6)


def test_arrays_subsets_zeros_and_the_formula_functions():
    table, subjects = table_and_subjects()
    whole = model(subjects[subjects["x1"] > 0]).fit()
    zeroed, columns = table["n"] * (table["x1"] > 0), table[["y", "x1", "x2", "id", "time"]]
    y, x1, x2, ids, time = columns.to_numpy().T
    outside = table["x2"].to_numpy()  # noqa: F841
    for counted in [
        model(table, freq_weights="n", subset=table["x1"] > 0),
        lor.MultinomialLORGEE.from_formula(
            "y ~ x1 + outside", "id", table, freq_weights=zeroed
        ),
        lor.MultinomialLORGEE(y, np.c_[x1, x2], ids, time, freq_weights=list(zeroed)),
        lor.MultinomialLORGEE(table["y"], table[["x1", "x2"]], ids, freq_weights=zeroed),
    ]:
        assert_same_fit(counted.fit(), whole, 1e-6)
    assert (
        counted.fit()
        .fittedvalues.index.value_counts()
        .equals(pd.Series(table.index.repeat(zeroed)).value_counts())
    )
    assert counted.group_labels[0] == f"{table.loc[zeroed > 0, 'id'].min()} (1)"
    for build in (lor.ordinal_gee, lor.nominal_gee):
        counted = build("y ~ x1", "id", table, freq_weights="n").fit()
        assert_same_fit(counted, build("y ~ x1", "id", subjects).fit(), 1e-6)


@pytest.mark.statsmodels
def test_refusals():
    table, _ = table_and_subjects()
    for counts, message in [
        (table["n"] / 2, "whole numbers.*0.5.*weights="),
        (-table["n"], "zero or more"),
        (table["n"].mask(table["id"] == 3), "whole numbers.*nan"),
        (table["n"] + table["time"], "varies within cluster 0"),
        (table["n"] * 0, "stands for 0 responses"),
        (table["n"].iloc[1:].to_numpy(), "freq_weights has length"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(table, freq_weights=counts)
    with pytest.raises(ValueError, match="freq_weights.*ignores.*ordinal_gee"):
        smf.ordinal_gee(
            "y ~ x1", "id", table, freq_weights=table["n"], cov_struct=lor.LORUniform()
        )
    with pytest.raises(TypeError, match="does not take freq_weights.*when you build"):
        model(table).fit(freq_weights=table["n"])


def counted_and_repeated(categories=3):
    """A table with missed visits, zero counts and an unseen cluster, and its copies."""
    table = simulated(90, 4, categories, seed=3, gaps=0.1)
    table = table.eval("w = 1 + id % 3").eval("half = time // 3").eval("base = id % 7")
    table["y"] = table["y"].mask((table.index % 13 == 0) | (table["id"] == 6))
    table["n"] = (table["id"] * 7 % 5) ** 2
    rows = table.loc[table.index.repeat(table["n"])]
    copy = rows.groupby(level=0).cumcount()
    return table, rows.assign(id=rows["id"] * 100 + copy).reset_index(drop=True)


def averages(r):
    asked = {"x2": [0, 1]}
    return [
        r.get_average_prediction(
            asked, "time", population="observed", unconditional=True
        ).se,
        r.get_average_prediction(asked, weights="w").predicted,
        r.marginal_means("x2", weights="proportional").se,
        r.get_margeff().margeff_se,
        r.get_margeff("median").margeff,
    ]


MEASURES = [
    lambda r: [r.standard_errors(kind) for kind in COVARIANCES if kind != "bootstrap"],
    lambda r: [r.deviance, r.pearson_chi2, r.n_shrunk, r.df_resid, r.df_params],
    lambda r: [r.cov_struct.local_odds_ratios, r.wald_test_null()],
    lambda r: [diagnostics.criteria(r), diagnostics.anova(r, test="score")],
    lambda r: [diagnostics.anova(r, type=3)],
    averages,
]
STRUCTURES = [
    {},
    {"cov_struct": lor.LORUniform("pooled"), "weights": "w"},
    {"cov_struct": lor.SharedShift(True), "weights": "w", "offset": "w"},
    {"cov_struct": lor.LORDecay(), "link": "adjacent"},
    {"cov_struct": lor.LORFixed(0.05)},
    {"link": "baseline"},
]


def agree(first, second, measures):
    for measure in measures:
        for a, b in zip(measure(first), measure(second), strict=True):
            assert_allclose(a, b, rtol=2e-6, atol=1e-9)


def with_warnings(run):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        return run(), [str(one.message) for one in seen]


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    ("options", "categories"),
    [
        *(slow(one, 3, unless=one in STRUCTURES[:2]) for one in STRUCTURES),
        *(slow(one, 9) for one in STRUCTURES[:3]),
    ],
)
def test_a_table_gives_all_that_its_copies_do_without_being_written_out(
    monkeypatch, options, categories
):
    table, rows = counted_and_repeated(categories)
    formula = "y ~ standardize(x1) + x2 + time"
    whole, said = with_warnings(lambda: model(rows, formula, **options).fit(ctol=1e-10))
    monkeypatch.setattr(lor._model.problem, "expand_counted_clusters", None)
    counted, told = with_warnings(
        lambda: model(table, formula, freq_weights="n", **options).fit(ctol=1e-10)
    )
    assert told == said
    loaded, expected = pickle.loads(pickle.dumps(counted)).summary(), whole.summary()
    assert loaded.extra_txt == expected.extra_txt
    assert loaded.tables[0].data[:4] == expected.tables[0].data[:4]
    agree(counted, whole, MEASURES)


@pytest.mark.parametrize("weights", [None, "w"])
def test_few_clusters_in_a_table(weights):
    table, rows = counted_and_repeated()
    formula = "y ~ x1 + I(patient < 3) + I(patient == 3)"
    table, rows = table.assign(patient=table["id"]), rows.assign(patient=rows["id"] // 100)
    how = {"cov_type": "floored", "df": "satterthwaite", "firth": True, "ctol": 1e-10}
    with pytest.warns(ValueWarning, match="A single cluster decides"):
        counted = model(table, formula, freq_weights="n", weights=weights).fit(**how)
    with pytest.warns(ValueWarning, match="A single cluster decides"):
        whole = model(rows, formula, weights=weights).fit(**how)
    assert_same_fit(counted, whole, 1e-7)
    assert counted.bse.isna().sum() == 1
    assert "(cluster 3)" in counted.summary().extra_txt
    measures = [
        lambda r: [
            r.df_params,
            r._state.effective_df.df,
            r.standard_errors("bias_reduced"),
        ],
        lambda r: [r.wald_test(np.eye(5)[[0, 4]]).pvalue],
    ]
    with pytest.warns(ValueWarning, match="bias_reduced standard errors are far too small"):
        agree(counted, whole, measures)


# Copies of a cluster make a chance difference between structures look real.
@pytest.mark.filterwarnings("ignore:The estimates drift")
def test_what_needs_each_copy_gets_it():
    table, rows = counted_and_repeated()
    formula = "y ~ x2 + time + base"
    counted = model(table, formula, freq_weights="n").fit(ctol=1e-10)
    whole = model(rows, formula).fit(ctol=1e-10)

    def refits(r):
        structures = lor.SharedShift(nested="half"), lor.GlobalOddsRatioModel()
        chosen = diagnostics.select_structure(r, [lor.LORUniform(), *structures])
        return [chosen.table["SGPC"], diagnostics.stepwise(r).table["statistic"]]

    measures = [
        lambda r: [r.resid_pearson, r.predict(), r.get_margeff("all").margeff],
        lambda r: [
            diagnostics.influence(r).cooks_distance(),
            diagnostics.goodness_of_fit(r),
        ],
        lambda r: [r.model.fit(cov_type="bootstrap", n_resamples=12, rng=0).bse],
        lambda r: [lor.impute(r, 2, rng=0).fit().params],
        lambda r: [r.win_odds("x2", "time", population="enrolled", unconditional=True).se],
        lambda r: [diagnostics.proportional_odds_test(r)],
        refits,
    ]
    agree(counted, whole, measures)
    centred = "y ~ I(x1 - x1.mean()) + x2 + time + base"
    larger = model(table, centred, freq_weights="n").fit()
    expected = model(rows, centred).fit()
    assert_same_fit(larger, expected, 1e-6)
    assert_allclose(
        larger.compare_score_test(counted), expected.compare_score_test(whole), 1e-5
    )


def test_the_cost_does_not_depend_on_the_counts():
    table, _ = table_and_subjects()
    small = model(table, freq_weights="n").fit(ctol=1e-10)
    tracemalloc.start()
    try:
        with pytest.warns(EstimationWarning, match="The estimates drift"):
            large = model(table, freq_weights=table["n"] * 10**8).fit(ctol=1e-10)
        for measure in [*MEASURES[:3], lambda r: r.win_odds("x2", unconditional=True)]:
            measure(large)
        assert "90000000000" in str(pickle.loads(pickle.dumps(large)).summary())
        assert tracemalloc.get_traced_memory()[1] < 35e6  # Any pass reserves 30 MB.
    finally:
        tracemalloc.stop()
    assert_allclose(large.params, small.params, 1e-8)
    assert_allclose(large.bse * 10**4, small.bse, 1e-8)
    with pytest.raises(ValueError, match="90,000,000,000 responses.*20,000,000"):
        large.predict()
    assert large.predict(table).shape == (len(table), 3)


# Cluster 77 has a term of its own, which the nominal model warns of.
@pytest.mark.filterwarnings("ignore:The bias_reduced standard errors are far too small")
@pytest.mark.parametrize("options", STRUCTURES)
def test_identical_clusters_are_worked_on_once(monkeypatch, options):
    data = (
        simulated(2500, 3, 3, gaps=0.1)
        .eval("w = 1 + id % 2")
        .sample(frac=1, random_state=0)
    )
    formula = "y ~ x2 * time + I(id == 77)"
    data.loc[data["id"] == 77, "y"] = 2

    def run():
        built = model(data, formula, **options)
        return built.fit(
            ctol=1e-10, cov_type="kauermann_carroll", df="satterthwaite", firth=True
        )

    quick, told = with_warnings(run)
    assert len(quick._state.satterthwaite.own) < 500
    monkeypatch.setattr(counted_clusters, "_LEAST_ROWS", np.inf)
    plain, said = with_warnings(run)
    assert told == said
    assert_same_fit(quick, plain, 1e-7)
    agree(
        quick,
        plain,
        [lambda r: [r.df_params, r.n_shrunk, r.standard_errors("bias_reduced")]],
    )


@pytest.mark.parametrize("categories", [4, slow(9)])
@pytest.mark.parametrize(
    "options", [*STRUCTURES[:4], {"link": "baseline"}, {"freq_weights": "w"}]
)
def test_clusters_with_the_same_covariates_share_their_matrices(
    monkeypatch, options, categories
):
    data = simulated(1100, 6, categories).eval("w = 1 + id % 2")
    data = data[data["time"] <= 4 + data["id"] % 3].sample(frac=1, random_state=0)
    shared = []
    monkeypatch.setattr(
        counted_clusters, "Patterns", lambda *a: shared.append(a) or Patterns(*a)
    )

    def run():
        return model(data, "y ~ x2 * time", **options).fit(ctol=1e-10)

    quick, told = with_warnings(run)
    assert len(shared) == 1
    monkeypatch.setattr(counted_clusters, "_LEAST_ROWS", np.inf)
    plain, said = with_warnings(run)
    assert told == said
    assert_same_fit(quick, plain, 1e-7)
    assert_allclose(quick.cov_struct.dep_params, plain.cov_struct.dep_params, 1e-4)


@pytest.mark.slow
def test_refits_under_other_weights_share_nothing(monkeypatch):
    data = simulated(1300, 4).eval("psu = id % 16")
    design = lor.SurveyDesign(psu="psu", method="jk1")
    built = model(data, "y ~ x2 * time", design=design, cov_struct=lor.SharedShift())
    quick = built.fit(ctol=1e-10, df=100)
    monkeypatch.setattr(counted_clusters, "_LEAST_ROWS", np.inf)
    assert_same_fit(quick, built.fit(ctol=1e-10, df=100), 1e-6)


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    "formula",
    [
        "I(1 * (x1 > x1.median())) ~ x2",
        "pd.qcut(x1, 3) ~ x2",
        "I(y > 1) ~ bs(x1, knots=[x1.median()]) + center(x1.abs())",
    ],
)
def test_formulas_see_all_the_copies(formula):
    table, rows = counted_and_repeated()
    counted, whole = (
        lor.ordinal_gee(formula, "id", data, **options).fit()
        for data, options in [(table, {"freq_weights": "n"}), (rows, {})]
    )
    assert_same_fit(counted, whole, 1e-6)


def test_another_kind_of_structure_can_be_set():
    table, _ = table_and_subjects()
    built = model(table, freq_weights="n", cov_struct=lor.GlobalOddsRatioModel())
    built.fit()
    built.cov_struct = lor.LORUniform()
    assert_same_fit(
        built.fit(), model(table, freq_weights="n", cov_struct=lor.LORUniform()).fit()
    )
