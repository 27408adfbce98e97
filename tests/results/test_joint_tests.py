"""Rao and Scott's test, the adjusted F, ``cov_type="auto"``, and warnings on such tests."""

import itertools
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import model, simulated

INDEPENDENT = {"cov_struct": lor.LORIndependence()}
SPELLED_OUT = {
    "cov_type": "kauermann_carroll",
    "df": "satterthwaite",
    "information": "observed",
}


def choices(count=40, size=10, seed=0):
    """A nominal response, and a factor ``a`` that has no effect on it."""
    data = simulated(count, size, 3, seed)
    data["a"] = np.random.default_rng(seed).integers(4, size=len(data))
    return data.eval("stratum = (id - 1) // 2")


def efficient_scores(data):
    """For C(a) in a baseline logit model: each cluster's L I^-1 U, and L I^-1 L'."""
    shares = np.eye(3)[data["y"] - 1].mean(axis=0)[:2]
    exog = np.eye(4)[data["a"]]
    exog[:, 0] = 1
    residuals = np.eye(3)[data["y"] - 1][:, :2] - shares
    rows = (exog[:, :, None] * residuals[:, None]).reshape(len(data), -1)
    scores = np.array([rows[data["id"] == k].sum(axis=0) for k in data["id"].unique()])
    inverse = np.linalg.inv(
        np.kron(exog.T @ exog, np.diag(shares) - np.outer(shares, shares))
    )
    return scores @ inverse[:, 2:], inverse[2:, 2:]


def by_hand(total, parts, model_based):
    """X / t and nu, from the independent parts of the robust covariance."""
    root = linalg.inv(linalg.sqrtm(model_based))
    parts = [root @ part @ root for part in parts]
    pairs = list(itertools.permutations(parts, 2))
    nu = sum(np.trace(a) * np.trace(b) for a, b in pairs) / sum(
        np.trace(a @ b) for a, b in pairs
    )
    return np.sum((root @ total) ** 2) / np.trace(sum(parts)), np.clip(nu, 1, len(total))


def test_rao_scott_against_its_formula():
    data = choices()
    steps, model_based = efficient_scores(data)
    ratio, nu = by_hand(steps.sum(axis=0), [np.outer(s, s) for s in steps], model_based)
    results = lor.nominal_gee("y ~ C(a)", "id", data).fit(ctol=1e-10)
    for kind in 1, 3:
        table = diagnostics.anova(results, test="rao_scott", type=kind)
        assert_allclose(
            table.iloc[0], [nu * ratio, nu, stats.chi2.sf(nu * ratio, nu)], rtol=1e-6
        )


def test_under_a_design_against_the_formulas():
    data = choices()
    steps, model_based = efficient_scores(data)
    parts = [np.outer(gap, gap) for gap in steps[::2] - steps[1::2]]
    total, design = steps.sum(axis=0), lor.SurveyDesign("stratum", "id")
    results = lor.nominal_gee("y ~ C(a)", None, data, design=design).fit(ctol=1e-10)

    def pvalue(test):
        return diagnostics.anova(results, test=test, type=3)["pvalue"].item()

    ratio, nu = by_hand(total, parts, model_based)
    assert pvalue("rao_scott") == pytest.approx(stats.f.sf(ratio, nu, 20 * nu), rel=1e-6)
    score = total @ np.linalg.solve(sum(parts), total)
    assert pvalue("score") == pytest.approx(stats.f.sf(score * 15 / 120, 6, 15), rel=1e-6)
    tested = results.params.index.str.startswith("C(a)")
    values, covariance = results.params[tested], results.cov_params().loc[tested, tested]
    adjusted = stats.f.sf(values @ np.linalg.solve(covariance, values) * 15 / 120, 6, 15)
    contrasts = results.marginal_means("a", which="linear").contrast("a")
    assert_allclose(
        [
            pvalue("wald"),
            results.wald_test(np.eye(8)[tested]).pvalue,
            results.wald_test_terms().table.loc["C(a)", "pvalue"],
            results.wald_test_null().pvalue,
            contrasts.wald_test().pvalue,
            pickle.loads(pickle.dumps(contrasts)).wald_test().pvalue,
        ],
        adjusted,
    )
    assert "F(6, 15)" in str(results.summary())
    # Barnard and Rubin's degrees of freedom are a little under the design's.
    assert lor.pool([results] * 3).wald_test_null().pvalue == pytest.approx(
        adjusted, rel=0.05
    )


def test_the_default_of_the_test_of_proportional_odds():
    data = simulated(60, 4).eval("count = 1 + id % 2")
    counted = model(data, freq_weights="count", **INDEPENDENT).fit()
    repeated = data.loc[data.index.repeat(data["count"])]
    repeated = repeated.assign(id=2 * repeated["id"] + repeated.groupby(level=0).cumcount())
    table = diagnostics.proportional_odds_test(counted)
    expected = diagnostics.proportional_odds_test(
        model(repeated, **INDEPENDENT).fit(), "rao_scott"
    )
    assert_allclose(table, expected, rtol=1e-5)
    assert_allclose(table["pvalue"], stats.chi2.sf(table["statistic"], table["df"]))
    assert_allclose(
        diagnostics.proportional_odds_test(lor.pool([counted] * 3)), table, rtol=1e-5
    )


def test_one_restriction_gives_the_score_test():
    results = model(simulated()).fit()
    tables = [diagnostics.anova(results, test=test) for test in ("score", "rao_scott")]
    assert_allclose(*tables)
    chosen = diagnostics.stepwise(
        model(simulated(), "y ~ x1 + site").fit(), test="rao_scott"
    )
    assert chosen.results.model.formula == "y ~ x1"


# cov_type="auto"


@pytest.mark.statsmodels
@pytest.mark.parametrize("build", [lor.ordinal_gee, smf.ordinal_gee])
def test_auto_has_the_three_corrections(build):
    built = build("y ~ x1 + C(a)", "id", choices(20), cov_struct=lor.SharedShift())
    results, expected = built.fit(cov_type="auto"), built.fit(**SPELLED_OUT)
    assert results.notes == [] and results.cov_type == "kauermann_carroll"
    assert_allclose(results.conf_int(), expected.conf_int())
    assert_allclose(results.wald_test("x1 = 0", scalar=True).pvalue, results.pvalues["x1"])
    text = " ".join(str(results.summary()).split())
    for words in '"auto"', "observed information", "Satterthwaite", "Rao-Scott test":
        assert words in text
    assert built.fit(cov_type="auto", df=7).df_resid_inference == 7


def test_every_route_to_a_joint_test_under_auto_agrees():
    data = choices(20)
    results = lor.nominal_gee("y ~ C(a)", "id", data).fit(cov_type="auto", ctol=1e-10)
    small = lor.nominal_gee("y ~ 1", "id", data).fit(cov_type="auto")
    tested = results.params.index.str.startswith("C(a)")
    test = results.wald_test(np.eye(8)[tested])
    values, covariance = results.params[tested], results.cov_params().loc[tested, tested]
    inverse = np.linalg.inv(results.cov_naive[tested][:, tested])
    assert test.fvalue == pytest.approx(
        values @ inverse @ values / np.trace(inverse @ covariance)
    )
    assert 1 < test.df_num <= 6 and "F test" in str(test)
    contrasts = results.marginal_means("a", which="linear").contrast("a", pairs="all")
    stripped = pickle.loads(pickle.dumps(results))
    with pytest.warns(ValueWarning, match="keep a matrix for each cluster"):
        stripped.remove_data()
    assert_allclose(
        [
            results.f_test(np.eye(8)[tested][[0, 1, 2, 3, 4, 5, 0]]).pvalue,
            results.wald_test_terms().table.loc["C(a)", "pvalue"],
            results.compare_wald_test(small).pvalue,
            diagnostics.anova(results, type=3)["pvalue"].item(),
            stripped.wald_test_null().pvalue,
            pickle.loads(pickle.dumps(contrasts)).wald_test().pvalue,
        ],
        test.pvalue,
        rtol=1e-6,
    )
    assert lor.pool([results] * 3).wald_test_null().pvalue == pytest.approx(
        test.pvalue, rel=0.05
    )


def test_auto_with_many_clusters_is_the_wald_test():
    built = model(simulated(400))
    tests = [
        built.fit(**how).wald_test_null() for how in ({"cov_type": "auto"}, SPELLED_OUT)
    ]
    assert tests[0] == tests[1]


def test_auto_does_without_what_is_too_large_and_says_so():
    results = model(simulated(500, 2, 300), **INDEPENDENT).fit(cov_type="auto")
    (note,) = results.notes
    assert note.kind == "auto_covariance" and "too much memory" in note.message
    assert results.use_t and "observed information" in str(results.summary())


# Warnings.


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    "test",
    [
        lambda r: r.wald_test(np.eye(8)[2:], scalar=True),
        lambda r: r.wald_test_terms(combine_terms=["C(a)"], scalar=True),
        lambda r: r.wald_test_null(),
        lambda r: r.marginal_means("a", which="linear").contrast("a").wald_test(),
        lambda r: diagnostics.anova(r, type=3),
        lambda r: diagnostics.stepwise(r),
        lambda r: lor.pool([r, r]).wald_test_null(),
    ],
)
@pytest.mark.parametrize("build", [lor.nominal_gee, smf.nominal_gee])
def test_a_liberal_wald_test_warns_and_its_advice_is_quiet(build, test):
    built = build("y ~ C(a)", "id", choices(), **INDEPENDENT)
    results = built.fit()
    with pytest.warns(ValueWarning, match='too many restrictions.*cov_type="auto"'):
        test(results)
    assert "joint_test" in [note.kind for note in results.notes]
    assert "too many restrictions" in " ".join(str(results.summary()).split())
    test(built.fit(cov_type="auto"))


def rare_cells(seed):
    data = simulated(234, 3, 5, seed).eval("arm = id % 3")
    rng = np.random.default_rng(seed)
    z = rng.standard_normal(234)[data["id"] - 1] + rng.standard_normal(len(data))
    return data.assign(y=np.digitize(special.ndtr(z / 2**0.5), [0.015, 0.2, 0.7, 0.97]))


def test_an_unreliable_score_test_warns():
    sparse = model(rare_cells(0), "y ~ C(arm) * C(time)", **INDEPENDENT).fit()
    with pytest.warns(ValueWarning, match="nearly empty cells.*rao_scott"):
        diagnostics.proportional_odds_test(sparse, "score")
    few = model(choices(20, 30), "y ~ C(a)", link="baseline", **INDEPENDENT).fit()
    with pytest.warns(ValueWarning, match="almost no power.*rao_scott"):
        diagnostics.anova(few, test="score")


def test_a_design_with_few_degrees_of_freedom_does_not_call_its_errors_invalid():
    design = lor.SurveyDesign("stratum", "id")
    built = lor.nominal_gee("y ~ C(a) * site", None, choices(32, 60), design=design)
    results = built.fit(cov_type="kauermann_carroll")
    (note,) = [note for note in results.notes if note.kind == "design_df"]
    assert (
        note.severity == "note"
        and "16 degrees of freedom for 24 parameters" in note.message
    )
    assert "not valid" not in str(results.summary())
    with pytest.raises(ValueError, match='Too few clusters.*test="rao_scott"'):
        results.wald_test_null()
    small = lor.nominal_gee("y ~ 1", None, choices(32, 60), design=design).fit()
    test = diagnostics.anova(small, results, test="rao_scott").iloc[0]
    assert 16 < test["df"] <= 22
    expected = stats.f.sf(test["statistic"] / test["df"], test["df"], 16 * test["df"])
    assert test["pvalue"] == pytest.approx(expected)


@pytest.mark.slow
def test_the_size_with_few_clusters():
    pvalues = []
    for seed in range(400):
        built = lor.nominal_gee("y ~ C(a)", "id", choices(20, 15, seed))
        results = built.fit(cov_type="auto", ctol=1e-3)
        score = diagnostics.anova(results, test="rao_scott")["pvalue"].item()
        pvalues.append([results.wald_test_null().pvalue, score])
    assert_allclose(np.mean(np.array(pvalues) < 0.05, axis=0), 0.05, atol=0.03)
