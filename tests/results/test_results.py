"""Tests, intervals and summaries of a fit."""

import html.parser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import statsmodels_lor as lor
from tests.helpers import fit, model, simulated

pytestmark = pytest.mark.statsmodels

FORMULA = "y ~ x1 + x2 + site"


@pytest.fixture(scope="module", params=["logit", "baseline"])
def results(request):
    return fit(simulated(), FORMULA, link=request.param)


def wald(results, chosen):
    values = results.params[chosen]
    return values @ np.linalg.solve(
        results.cov_params().loc[values.index, values.index], values
    )


# The nominal model has 15 parameters for its 150 clusters.
@pytest.mark.filterwarnings("ignore:This test has too many restrictions")
def test_wald_tests_by_term(results):
    table = results.wald_test_terms(
        combine_terms=["x"], extra_constraints=[("all", np.eye(len(results.params)))]
    ).table
    names = results.params.index
    assert table.index.tolist() == ["Intercept", "site", "x1", "x2", "x", "all"]
    for term in ["site", "x1", "x"]:
        chosen = names.str.startswith(term)
        statistic, df = wald(results, chosen), chosen.sum()
        assert_allclose(table.loc[term], [statistic, stats.chi2.sf(statistic, df), df])
    assert results.wald_test_null().statistic == pytest.approx(
        wald(results, ~names.str.startswith("I"))
    )
    assert ("x1" in results.wald_test_terms(skip_single=True).table.index) == (
        "x1" not in names
    )


def test_hypotheses_as_text_and_matrices(results):
    first, last = results.params.index[[0, -1]]
    row = np.eye(len(results.params))[0] - np.eye(len(results.params))[-1]
    z = (row @ results.params - 0.5) / np.sqrt(row @ results.cov_robust @ row)
    for hypothesis in (f"{first} - {last} = 0.5", (row, 0.5)):
        assert_allclose(results.t_test(hypothesis).tvalue, z)
        assert results.wald_test(hypothesis, scalar=True).statistic == pytest.approx(z**2)
    assert results.f_test((row, 0.5)).fvalue == pytest.approx(z**2)
    assert_allclose(results.t_test(np.eye(len(row))).pvalue, results.pvalues)
    assert_allclose(results.cov_params(row), row @ results.cov_robust @ row)


def test_intervals_and_covariance_types(results):
    reach = stats.norm.ppf(0.95) * results.bse
    assert_allclose(
        results.conf_int(0.1), np.c_[results.params - reach, results.params + reach]
    )
    naive = results.model.fit(cov_type="naive", ctol=1e-9)
    assert_allclose(naive.cov_params(), results.cov_naive)
    assert_allclose(naive.conf_int(), results.conf_int(cov_type="naive"))


def test_t_and_f_use_the_number_of_clusters():
    results = model(simulated(20), cov_struct=lor.LORUniform()).fit(use_t=True)
    assert results.df_resid_inference == 15
    assert_allclose(results.pvalues, 2 * stats.t.sf(np.abs(results.tvalues), 15))
    assert_allclose(
        results.conf_int()[1], results.params + stats.t.ppf(0.975, 15) * results.bse
    )
    assert_allclose(results.t_test("x1").pvalue, results.pvalues["x1"])
    joint = results.wald_test("x1, x2")
    assert joint.pvalue == pytest.approx(stats.f.sf(wald(results, ["x1", "x2"]) / 2, 2, 15))
    assert results.wald_test_null().pvalue == pytest.approx(joint.pvalue)
    assert results.wald_test_terms().table.loc["x1", "pvalue"] == pytest.approx(
        results.pvalues["x1"]
    )
    assert "P>|t|" in str(results.summary())


def test_compare_wald_test(results):
    data, link = simulated(), results.model.link
    smaller = fit(data.sample(frac=1, random_state=0), "y ~ I(3 * x2 - 1) + x1", link=link)
    test = results.compare_wald_test(smaller)
    assert_allclose(test, results.wald_test_terms().table.loc["site"])
    for other, message in [
        (fit(data, "y ~ I(x1 ** 2)", link=link), "not nested"),
        (fit(data, "y ~ x1", link="probit"), "differ in link"),
        (fit(data[3:], "y ~ x1", link=link), "same rows"),
        (
            fit(
                data.assign(y=data["y"][::-1].to_numpy()),
                "y ~ x1",
                link=link,
                cov_struct=lor.LORFixed(2),
            ),
            "same rows",
        ),
        (fit(data, "y ~ x1", link=link, offset=0.1 * data["x1"] ** 2), "not nested"),
        (results, "the same"),
    ]:
        with pytest.raises(ValueError, match=message):
            results.compare_wald_test(other)
    with pytest.raises(ValueError, match="Swap"):
        smaller.compare_wald_test(results)


def test_nesting_through_a_combination_or_an_offset():
    data = simulated()
    large = fit(data)
    equal = large.compare_wald_test(fit(data, "y ~ I(x1 + x2)"))
    assert equal.statistic == pytest.approx(large.wald_test("x1 = x2").statistic)
    known = large.compare_wald_test(fit(data, "y ~ x2", offset=0.5 * data["x1"]))
    assert known.statistic == pytest.approx(large.wald_test("x1 = 0.5").statistic)


def test_residuals(results):
    fitted, observed = results.fittedvalues, pd.get_dummies(simulated()["y"]).astype(float)
    assert fitted.columns.tolist() == [1, 2, 3, 4]
    assert_allclose(results.resid, observed - fitted)
    assert_allclose(
        results.resid_pearson, (observed - fitted) / np.sqrt(fitted * (1 - fitted))
    )
    assert_allclose(results.resid_deviance**2, -2 * np.log((observed * fitted).sum(axis=1)))
    assert results.pearson_chi2 == pytest.approx(
        ((observed - fitted) ** 2 / fitted).sum().sum()
    )
    assert_allclose(results.resid_split[1], results.resid[3:6])
    assert_allclose(
        results.resid_centered_split[1], results.resid[3:6] - results.resid[3:6].mean()
    )


def test_summary_says_what_was_fitted():
    results = fit(simulated(), cov_struct=lor.LORUniform())
    text = str(results.summary())
    ratio, test = np.exp(results.cov_struct.dep_params), results.wald_test_null()
    for part in [
        "logit P(Y <= j) = a_j + x'b",
        "uniform",
        f"{ratio:.3f}",
        f"chi2(2) = {test.statistic:.3f}",
    ]:
        assert part in text
    assert f"{results.params['x1']:.4f}" in text
    assert "Wald" not in str(fit(simulated(), "y ~ 1").summary())
    assert "I(y<=1)" in results.summary().as_csv()
    assert results.summary(alpha=0.1).tables[1].data[0][-2:] == ["[0.05", "0.95]"]


def test_labels_stay_text():
    labels = {1: "<b>low</b>", 2: "a_b & 5%", 3: r"\input{x}", 4: "$^~#"}
    data = simulated().assign(
        y=lambda d: d["y"].map(labels), site=lambda d: "<i>" + d["site"]
    )
    results = fit(data, FORMULA, categories=list(labels.values()))
    for summary in (results.summary(title="<script>"), results.get_margeff().summary()):
        tags, text = set(), []
        parser = html.parser.HTMLParser()
        parser.handle_starttag = lambda tag, _, tags=tags: tags.add(tag)
        parser.handle_data = text.append
        parser.feed(summary._repr_html_())
        assert tags <= {"table", "caption", "tr", "th", "td", "pre"}
        assert all(label in "".join(text) for label in labels.values())
        latex = summary.as_latex()
        assert r"a\_b \& 5\%" in latex
        assert r"\textbackslash{}input\{x\}" in latex
        assert not set("<>^~") & set(latex)


def test_odds_ratios():
    results = fit(simulated())
    table = results.odds_ratios(0.1)
    assert table.index.tolist() == ["x1", "x2"]
    assert_allclose(
        np.log(table.iloc[:, :3]), np.c_[results.params, results.conf_int(0.1)][3:]
    )
    with pytest.raises(ValueError, match="not log odds ratios"):
        fit(simulated(), link="probit").odds_ratios()


def test_summary_col():
    small, large = fit(simulated(), "y ~ x1"), fit(simulated())
    text = str(summary_col([small, large], stars=True, info_dict={"N": lambda r: r.nobs}))
    for part in [
        f"{small.params['x1']:.4f}***",
        f"({large.bse['x2']:.4f})",
        "I(y<=3)",
        "450",
    ]:
        assert part in text


def test_labelled_hypotheses_are_read_by_name(results):
    last = results.params.index[-1]
    row = pd.Series(0.0, results.params.index[::-1])
    row[last] = 1
    assert_allclose(results.t_test(row).effect, results.params[last])
    assert_allclose(results.t_test((row.to_frame().T, [0])).effect, results.params[last])
    assert_allclose(results.conf_int(cols=[last]), results.conf_int()[-1:])
