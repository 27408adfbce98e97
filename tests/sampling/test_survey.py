"""Design-based covariances: against svyVGAM, by hand, and with every other feature."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import SurveyDesign, diagnostics
from statsmodels_lor._core.equations.blocks import Block
from tests.helpers import LINKS, assert_same_fit, fit, load, model, reference, simulated

CASES = {case["name"]: case["values"] for case in reference("designs")}
INDEPENDENT = {"cov_struct": lor.LORIndependence()}
DESIGN = SurveyDesign("stratum", "psu", "N")


def assert_matches(results, name, order=slice(None)):
    expected = CASES[f"survey_{name}_svyVGAM"]
    assert_allclose(results.params.iloc[order], expected["params"], atol=1e-5)
    assert_allclose(results.bse.iloc[order], expected["se"], atol=1e-5)
    assert_allclose(results.cov_params().iloc[order, order], expected["cov"], atol=1e-5)
    assert results.df_resid_inference == expected["design_df"]


@pytest.mark.parametrize(
    "name",
    [
        "unstratified_cumulative",
        "strata_psu_cumulative",
        "strata_psu_baseline",
        "fpc_cumulative",
        "domain_cumulative",
    ],
)
def test_against_svyvgam(name):
    data = load("arthritis").dropna().eval("psu = (id - 1) // 10").eval("stratum = psu % 4")
    data = data.eval("w = 1 + (id % 7) / 2").eval("N = 20 + 10 * stratum")
    design = {
        "unstratified": SurveyDesign(),
        "strata": SurveyDesign("stratum", "psu"),
        "fpc": DESIGN,
        "domain": SurveyDesign(
            "stratum", "psu", domain=data.eval("sex == 1 and age >= 45")
        ),
    }[name.split("_")[0]]
    nominal = name.endswith("baseline")
    options = {"weights": "w", "design": design, "link": "baseline" if nominal else "logit"}
    results = fit(data, "y ~ C(time) + C(trt) + baseline", **options, **INDEPENDENT)
    assert_matches(
        results, name, np.arange(20).reshape(4, 5).T.ravel() if nominal else slice(None)
    )


def test_svyolr_has_the_observed_information():
    data = load("arthritis").dropna().eval("psu = (id - 1) // 10").eval("stratum = psu % 4")
    survey = lor.ordinal_gee(
        "y ~ C(time) + C(trt) + baseline", "id", data.eval("w = 1 + (id % 7) / 2"),
        weights="w", design=SurveyDesign("stratum", "psu"),
    )  # fmt: skip
    expected = CASES["survey_strata_psu_cumulative_svyolr"]
    observed = survey.fit(information="observed")
    assert_allclose(observed.params.iloc[4:], expected["params"], atol=1e-5)
    assert_allclose(observed.bse.iloc[4:], expected["se"], atol=1e-5)
    assert not np.allclose(survey.fit().bse.iloc[4:], expected["se"], atol=1e-3)


def test_a_real_stratified_sample():
    results = lor.MultinomialLORGEE.from_formula(
        "importance ~ gender + urban + abortion", "rownames", load("CES11"),
        weights="weight", categories=["not", "notvery", "somewhat", "very"],
        design=SurveyDesign("province", fpc="population"),
    ).fit(ctol=1e-9)  # fmt: skip
    assert_matches(results, "CES11_cumulative")


def survey(count=360):
    """Six strata of ten units, whose numbers restart."""
    data = simulated(count).eval("stratum = id % 6").eval("psu = (id // 6) % 10")
    return data.eval("w = 1 + stratum / 2 + id % 2").eval("N = 15 + 5 * stratum")


def by_hand(influence, data):
    """The variance of a total, from the (clusters, k) influence of clusters 1, 2, ..."""
    people, total = data.drop_duplicates("id"), 0
    totals = (
        pd.DataFrame(influence)
        .groupby([people[c].to_numpy() for c in ("stratum", "psu")])
        .sum()
    )
    for stratum, units in totals.groupby(level=0):
        total += (1 - len(units) / (15 + 5 * stratum)) * len(units) * units.cov()
    return total


def influence_of(results):
    view = results._view()
    scores = view.equations.by_cluster(view.equations.map(Block.scores, view.coords))
    return scores @ np.linalg.inv(view.totals.information) @ view.coordinates.basis.T


@pytest.mark.parametrize(
    "options",
    [
        *({"link": link} for link in LINKS),
        *(
            {"cov_struct": s}
            for s in (lor.LORDecay(), lor.LORUniform("pooled"), lor.GlobalOddsRatioModel())
        ),
        {"nonparallel": ["x2"], "reverse": True},
        {"constraint": "x1 = 0.5", "offset": "w"},
    ],
    ids=str,
)
def test_every_link_and_structure_by_hand(options):
    data = survey()
    plain = fit(data, weights="w", **options)
    results = fit(
        data.sample(frac=1, random_state=0), weights="w", design=DESIGN, **options
    )
    assert_allclose(results.params, plain.params, atol=1e-8)
    assert_allclose(results.cov_params(), by_hand(influence_of(plain), data), atol=1e-9)
    assert_allclose(results.pvalues, 2 * stats.t.sf(results.tvalues.abs(), 54))


def test_rows_that_are_lost_are_a_domain():
    data = survey()
    inside = (data["psu"] > 2) | (data["stratum"] == 0)
    expected = fit(data, weights="w", design=SurveyDesign("stratum", "psu", "N", inside))
    assert expected.df_resid_inference == 45 - 6
    assert "60 units in 6 strata, of which 45 in 6 have rows" in str(expected.summary())
    for frame, options in [
        (data, {"subset": inside}),
        (data.assign(y=data["y"].where(inside)), {}),
        (data.assign(x1=data["x1"].where(inside)), {}),
        (data.assign(w=data["w"] * inside), {}),
    ]:
        assert_same_fit(fit(frame, weights="w", design=DESIGN, **options), expected)
    assert not np.allclose(
        fit(data[inside], weights="w", design=DESIGN).bse, expected.bse, 0.01
    )
    y, x1, x2, ids, time, w, *parts = (
        data.eval("inside = @inside")[
            ["y", "x1", "x2", "id", "time", "w", "stratum", "psu", "N", "inside"]
        ]
        .to_numpy(float)
        .T
    )
    arrays = lor.MultinomialLORGEE(
        y, np.c_[x1, x2], ids, time, weights=w, design=SurveyDesign(*parts)
    )
    assert_same_fit(arrays.fit(ctol=1e-9), expected)


def test_the_units_can_be_the_clusters():
    data = survey().eval("unit = 10 * stratum + psu")
    options = {"weights": "stratum_weight", "cov_struct": lor.LORUniform("pooled")}
    data["stratum_weight"] = 1 + data["stratum"]
    unique, restarting = (
        lor.ordinal_gee(
            "y ~ x1", groups, data, design=SurveyDesign("stratum", psu), **options
        ).fit()
        for groups, psu in [("unit", None), ("psu", "psu")]
    )
    assert_same_fit(restarting, unique)
    with pytest.raises(ValueError, match="Cluster 0 spans.*pass that column as psu="):
        lor.ordinal_gee("y ~ x1", "psu", data, design=SurveyDesign("stratum"))


@pytest.mark.statsmodels
def test_the_design_carries_through_and_survives_saving():
    data = survey()
    results = fit(data, "y ~ C(time) * C(x2) + x1", weights="w", design=DESIGN)
    smaller = fit(data, "y ~ C(time) + C(x2) + x1", weights="w", design=DESIGN)
    table = results.wald_test_terms().table
    assert (table["df_denom"] == 54 - table["df_constraint"] + 1).all()
    twice = (
        results.marginal_means(["time", "x2"], which="linear")
        .contrast("x2")
        .contrast("time")
    )
    for pvalue in [
        twice.wald_test().pvalue,
        results.compare_wald_test(smaller).pvalue,
        diagnostics.anova(results, type=3).loc["C(time):C(x2)", "pvalue"],
    ]:
        assert_allclose(pvalue, table.loc["C(time):C(x2)", "pvalue"], rtol=1e-6)
    assert_allclose(
        diagnostics.anova(results).loc["C(time):C(x2)"].iloc[-1], pvalue, rtol=1e-6
    )
    with pytest.raises(ValueError, match="design"):
        results.compare_wald_test(fit(data, "y ~ x1", weights="w"))

    for remove in (False, True):
        results.save(file := io.BytesIO(), remove_data=remove)
        loaded = results.load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(results.summary())
        assert_allclose(*(r.get_prediction(data[:2]).conf_int() for r in (loaded, results)))
        if not remove:
            assert_same_fit(loaded.model.fit(ctol=1e-9), results)
    assert "finite population correction" in str(loaded.summary())


def test_score_tests_use_the_design():
    """Where a census halves every variance, it doubles the statistic."""
    data = survey().assign(N=20)
    half, whole = (
        fit(data, weights="w", design=SurveyDesign("stratum", "psu", n))
        for n in ("N", None)
    )
    for test in (
        diagnostics.proportional_odds_test,
        lambda r: diagnostics.anova(r, type=3, test="score"),
    ):
        assert_allclose(test(half)["statistic"], 2 * test(whole)["statistic"])
    plain, simple = (
        diagnostics.proportional_odds_test(fit(data, design=d))
        for d in (None, SurveyDesign())
    )
    assert_allclose(simple["statistic"], plain["statistic"], rtol=0.03)


def test_unconditional_averages_are_survey_means():
    data = survey().query("time == 1")
    results = fit(data, "y ~ x2", weights="w", design=DESIGN, link="baseline")
    found = results.get_average_prediction(unconditional=True)
    shares, indicators = data["w"].to_numpy() / data["w"].sum(), np.eye(4)[data["y"] - 1]
    assert_allclose(found.predicted.iloc[0], shares @ indicators)
    influence = shares[:, None] * (indicators - shares @ indicators)
    assert_allclose(found.cov(), by_hand(influence, data), atol=1e-12)


def test_terms_that_rest_on_few_units_say_so():
    data = survey(1200).eval("unit = 10 * stratum + psu")
    with pytest.warns(
        ValueWarning, match=r"single cluster decides 'I.*cluster '3 of stratum 1'"
    ):
        results = fit(data, "y ~ x1 + I(unit == 13)", design=DESIGN)
    assert results.bse.isna().sum() == 1
    with pytest.warns(
        ValueWarning, match=r"Few clusters inform 'I.*\(2\.\d df\).*sampling units"
    ):
        fit(data, "y ~ x1 + I(unit < 3)", design=DESIGN)


def test_a_stratum_with_one_unit():
    data = survey().query("stratum > 0 or psu == 4")
    with pytest.raises(
        ValueError, match='one sampling unit in stratum 0.*single="certainty"'
    ):
        model(data, design=DESIGN)
    certain, centred = (
        fit(data, design=SurveyDesign("stratum", "psu", single=s))
        for s in ("certainty", "center")
    )
    own = influence_of(certain)[
        (data.drop_duplicates("id")["stratum"] == 0).to_numpy()
    ].sum(axis=0)
    assert_allclose(
        centred.cov_params() - certain.cov_params(), np.outer(own, own), atol=1e-10
    )
    assert certain.df_resid_inference == 45 and "taken as certain" in str(certain.summary())
    census = data.assign(N=np.where(data["stratum"] == 0, 1, 1e12))
    assert_same_fit(fit(census, design=DESIGN), certain)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            {"psu": lambda d: d["psu"] + d["time"] // 3},
            {},
            "Cluster 1 spans the sampling units",
        ),
        (
            {"N": lambda d: d["N"] - 7},
            {},
            "stratum 0 a population of 8 units.*sample has 10",
        ),
        ({"N": 0.1}, {}, "not a fraction"),
        ({"N": lambda d: d["N"] + d["psu"]}, {}, "one value in each stratum"),
        ({"psu": lambda d: d["psu"].mask(d["id"] == 7)}, {}, "3 rows, as in cluster 7"),
        ({}, {"design": SurveyDesign("stratun")}, "strata=.*Did you mean 'stratum'"),
        ({}, {"design": SurveyDesign(domain="stratum")}, "domain must be True or False"),
        ({"y": lambda d: d["y"].where(d["psu"] == 1)}, {}, "no degrees of freedom"),
        ({}, {"dropout": lor.Dropout("1")}, "cannot be combined"),
    ],
)
def test_bad_designs(change, options, message):
    with pytest.raises(ValueError, match=message):
        model(survey().assign(**change), **{"design": DESIGN} | options)


def test_what_would_ignore_the_design_is_refused():
    built = model(survey(), weights="w", design=DESIGN)
    results = built.fit()
    for use in [
        lambda: built.fit(cov_type="bias_reduced"),
        lambda: built.fit(cov_type="bootstrap"),
        lambda: results.cov_naive,
        lambda: diagnostics.covariance(results, "jackknife"),
        lambda: diagnostics.residuals(results, "mahalanobis"),
        *(
            lambda name=name: getattr(diagnostics, name)(results)
            for name in (
                "criteria",
                "influence",
                "goodness_of_fit",
                "stepwise",
                "select_structure",
            )
        ),
    ]:
        with pytest.raises(NotImplementedError, match="survey design"):
            use()
    assert built.fit(df=7).df_resid_inference == 7


def test_the_errors_of_global_odds_ratios_follow_the_design():
    data, structure = survey().assign(N=20), {"cov_struct": lor.GlobalOddsRatioModel("lag")}
    designs = None, SurveyDesign(), SurveyDesign("stratum", "psu"), DESIGN
    plain, simple, whole, half = (
        fit(data, design=d, **structure).cov_struct.bse for d in designs
    )
    assert_allclose(simple, plain * np.sqrt(360 / 359))
    assert_allclose(half, whole / np.sqrt(2))


def test_strata_that_were_sampled_whole():
    data = survey().assign(N=lambda d: np.where(d["stratum"] > 0, 10, 40))
    with pytest.warns(ValueWarning, match="the design has 9 degrees of freedom"):
        results = fit(data, design=DESIGN)
    assert results.df_resid_inference == 9 and "sampled whole" in str(results.summary())
    with pytest.raises(ValueError, match="differ in their survey design"):
        lor.pool([results, fit(data)])
    with pytest.warns(ValueWarning, match="Too few clusters"):
        fewer = results.model.fit(df=20)
    # A design's degrees of freedom may differ, as they do in an imputed domain.
    alone = [lor.pool([one, one]).df.iloc[0] for one in (results, fewer)]
    assert min(alone) < lor.pool([results, fewer]).df.iloc[0] < max(alone)
    with pytest.raises(ValueError, match="their design or df="):
        lor.pool([fit(data), model(data).fit(df=20)])


def test_a_stratum_outside_the_domain_changes_nothing():
    data = simulated(240).eval("psu = id % 80").eval("stratum = psu % 4")
    inside = data["stratum"] > 0
    domain = fit(data, design=SurveyDesign("stratum", "psu", domain=inside))
    assert_same_fit(domain, fit(data[inside], design=SurveyDesign("stratum", "psu")))
    assert domain.df_resid_inference == 60 - 3
