"""Type III tests, and the pairs of a factor's levels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import statsmodels_lor as lor
from statsmodels_lor.diagnostics import anova
from tests.helpers import fit, model, simulated, slow

pytestmark = pytest.mark.statsmodels

UNIFORM = {"cov_struct": lor.LORUniform()}
DATA = simulated(200, gaps=0.1).assign(centred=lambda d: d["x1"] - d["x1"].mean())


@pytest.mark.parametrize(
    "options",
    [{}, {"link": "baseline"}, {"nonparallel": True, "link": "adjacent"}, {"offset": "x1"}],
    ids=str,
)
def test_wald_tests_are_those_of_sum_coding(options):
    ours = anova(fit(DATA, "y ~ C(time) * x2 * x1", **options), type=3)
    coded = fit(
        DATA, "y ~ C(time, Sum) * I(x2 - 0.5) * centred", **options
    ).wald_test_terms()
    assert_allclose(ours, coded.table.iloc[1:, [0, 2, 1]].astype(float), rtol=1e-6)


@pytest.mark.parametrize("test", ["wald", "score"])
def test_no_coding_matters(test):
    formulas = [
        "y ~ C(time) * site + x1",
        "y ~ C(time, Treatment(3)) * C(site, Helmert) + I(1e6 * x1 + 1e7)",
        "y ~ 0 + C(time) * C(site, Poly) + x1",
    ]
    tables = [anova(fit(DATA, f, **UNIFORM), type=3, test=test) for f in formulas]
    stock = smf.ordinal_gee(formulas[0], "id", DATA, time=DATA[["time"]], **UNIFORM).fit()
    for table in [*tables[1:], anova(stock, type="III", test=test)]:
        assert_allclose(table, tables[0], rtol=1e-4)


def test_the_score_test_is_that_of_the_constrained_fit():
    coded = model(DATA, "y ~ C(time, Sum) * C(x2, Sum)", **UNIFORM)
    rows = np.eye(8)[[name.count("C(time") > name.count(":") for name in coded.exog_names]]
    expected = coded.fit_constrained((rows, 0), ctol=1e-9).score_test()
    found = anova(fit(DATA, "y ~ C(time) * C(x2)", **UNIFORM), type=3, test="score")
    assert_allclose(found.loc["C(time)"], list(expected.values()), rtol=1e-6)


def test_single_responses():
    def stock(formula):
        return smf.gee(formula, "id", DATA, cov_struct=sm.cov_struct.Exchangeable()).fit()

    coded = stock("y ~ C(time, Sum) * C(x2, Sum)")
    expected = coded.wald_test_terms(scalar=True).table["statistic"].iloc[1:]
    assert_allclose(
        anova(stock("y ~ C(time) * C(x2)"), type=3)["statistic"], expected, rtol=1e-5
    )
    found = anova(stock("y ~ C(time) * C(x2)"), type=3, test="score")
    assert_allclose(
        found.iloc[-1],
        anova(stock("y ~ C(time) + C(x2)"), coded, test="score").iloc[0],
        rtol=1e-5,
    )

    data, dropout = simulated().query("time <= 1 + id % 7"), lor.Dropout("previous")
    plain, coded = (
        lor.WeightedGEE.from_formula(formula, "id", data, dropout=dropout).fit()
        for formula in ("y ~ C(time) * C(x2)", "y ~ C(time, Sum) * C(x2, Sum)")
    )
    assert_allclose(
        anova(plain, type=3)["pvalue"], coded.wald_test_terms().table["pvalue"][1:]
    )
    assert (
        plain.t_test_pairwise("C(time)").result_frame["coef"]["3-1"] == plain.params.iloc[2]
    )
    with pytest.raises(NotImplementedError, match="dropout"):
        anova(plain, type=3, test="score")


def test_constraints_and_degrees_of_freedom():
    how = {"cov_type": "kauermann_carroll", "df": "satterthwaite"}
    results = model(
        DATA, "y ~ C(time) + x1 + x2", constraint="x1 = 0.5, C(time)[T.2] = 0"
    ).fit(**how)
    table = anova(results, type=3)
    assert table["df"].tolist() == [1, 0, 1] and np.isnan(table.loc["x1", "pvalue"])
    assert_allclose(table["pvalue"].iloc[[0, 2]], results.pvalues[["C(time)[T.3]", "x2"]])


def test_refusals():
    results = fit(DATA, "y ~ C(time) + C(time):x2")
    with pytest.raises(ValueError, match=r"C\(time\):x2 lacks 'x2'"):
        anova(results, type=3)
    for fits, kind in [([results], 2), ([results, results], 3)]:
        with pytest.raises(ValueError, match="type must be 1, or 3"):
            anova(*fits, type=kind)


@pytest.mark.parametrize("term", ["site", slow("C(site, Sum)"), slow("0 + site")])
def test_pairs_of_levels_are_those_of_statsmodels(term):
    data = DATA.assign(y=1 * (DATA["y"] > 2))
    theirs = smf.gee("y ~ site", "id", data, family=sm.families.Binomial()).fit()
    results = fit(data, f"y ~ {term}", reverse=True, cov_struct=lor.LORIndependence())
    ours = results.t_test_pairwise(term.removeprefix("0 + "), ["hs", "holm"]).result_frame
    expected = theirs.t_test_pairwise("site", ["hs", "holm"]).result_frame
    assert ours.index.equals(expected.index) and ours.columns.equals(expected.columns)
    assert_allclose(ours.astype(float), expected.astype(float), rtol=1e-5)


def test_pairs_for_each_category():
    results = model(DATA, "y ~ site + x1", link="baseline").fit(df="satterthwaite")
    frame = results.t_test_pairwise("site", factor_labels="NSW").result_frame
    assert len(frame) == 9
    assert_allclose(frame.loc["W-N[2]", "P>|t|"], results.pvalues["site[T.west][2]"])
    for term, message in [
        ("x1", "not the main effect of a factor"),
        ("sit", "Did you mean"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.t_test_pairwise(term)


def test_brackets_and_colons_in_labels():
    data = DATA.assign(arm=DATA["x2"].map({0: "1) a:b", 1: "2) c"}))
    odd = anova(fit(data, "y ~ C(arm, Treatment('1) a:b')) * C(time)"), type=3)
    assert_allclose(odd, anova(fit(data, "y ~ C(x2) * C(time)"), type=3))


def test_arrays_whose_columns_are_linked():
    exog = DATA[["x2"]].assign(late=DATA["time"] // 3, both=lambda d: d["x2"] * d["late"])
    results = lor.MultinomialLORGEE(DATA["y"], exog, DATA["id"], DATA["time"]).fit()
    for use in (lambda: anova(results, type=3), lambda: results.win_odds("x2")):
        with pytest.warns(SpecificationWarning, match="interaction.*Use a formula"):
            use()
