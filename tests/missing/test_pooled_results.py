"""Pooled results, against Rubin's rules by hand and against the fit that they repeat."""

import io
import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import simulated

FORMULA = "y ~ x1 * x2 + site"
NEW = {"x1": [0.3, 1], "x2": [1, 0], "site": ["west", "north"]}


def datasets():
    """Five versions of a sample, in which a fifth of x1 and of y is drawn anew."""
    data, rng = simulated(200), np.random.default_rng(0)
    return [
        data.assign(
            x1=data["x1"].mask(data.index % 5 == 0, rng.normal(size=600)),
            y=data["y"].mask(data.index % 5 == 1, rng.integers(1, 5, 600)),
        )
        for _ in range(5)
    ]


def fits(formula=FORMULA, **options):
    return [lor.ordinal_gee(formula, "id", one, **options).fit() for one in datasets()]


def rubin(values, errors):
    values, errors = np.array(values), np.array(errors)
    return values.mean(axis=0), np.sqrt(
        (errors**2).mean(axis=0) + 1.2 * values.var(axis=0, ddof=1)
    )


def d1(values, covariances):
    """Li, Raghunathan and Rubin's statistic and p-value."""
    (m, k), within = np.shape(values), np.mean(covariances, axis=0)
    r = (
        (1 + 1 / m)
        * np.trace(np.linalg.solve(within, np.atleast_2d(np.cov(np.transpose(values)))))
        / k
    )
    mean, t = np.mean(values, axis=0), k * (m - 1)
    statistic = mean @ np.linalg.solve(within, mean) / (1 + r)
    df = (
        4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
        if t > 4
        else t * (1 + 1 / k) * (1 + 1 / r) ** 2 / 2
    )
    return statistic, stats.f.sf(statistic / k, k, df)


def d1_of(each, rows):
    return d1(
        [rows @ f.params for f in each],
        [rows @ f.cov_params().to_numpy() @ rows.T for f in each],
    )


@pytest.mark.statsmodels
def test_coefficients_and_tests():
    each = fits()
    pooled = lor.pool(each)
    values, errors = rubin([f.params for f in each], [f.bse for f in each])
    assert_allclose(
        [pooled.params, pooled.bse, np.diag(pooled.cov_params()) ** 0.5],
        [values, errors, errors],
    )
    assert_allclose(pooled.pvalues, 2 * stats.t.sf(abs(values / errors), pooled.df))
    ratios = pooled.odds_ratios(0.1)
    assert ratios.index.equals(each[0].odds_ratios().index)
    assert_allclose(ratios[["ci_lower", "ci_upper"]], np.exp(pooled.conf_int(0.1)[3:]))
    tests = [f.t_test("x1 + x1:x2 = 0.5") for f in each]
    found = pooled.t_test("x1 + x1:x2 = 0.5")
    assert_allclose(
        [found.effect, found.sd], rubin([t.effect for t in tests], [t.sd[0] for t in tests])
    )
    assert_allclose(pooled.t_test(np.eye(8)).pvalue, pooled.pvalues)
    assert_allclose(
        pooled.t_test_pairwise("site").result_frame["P>|t|"].iloc[:2],
        pooled.pvalues.iloc[3:5],
    )
    expected = d1_of(each, np.eye(8)[3:5])
    assert_allclose(pooled.wald_test(np.eye(8)[3:5])[:2], expected)
    assert_allclose(pooled.wald_test_terms().table.loc["site", "pvalue"], expected[1])
    assert_allclose(pooled.wald_test_null()[:2], d1_of(each, np.eye(8)[3:]))
    text = str(pooled.summary())
    assert f"{values[5]:.4f}" in text and "favours higher" in text and "missing" in text


def test_type_three_and_nested_tests():
    each = fits()
    pooled, mean = lor.pool(each), np.mean([one["x1"] for one in datasets()])
    table, unit = diagnostics.anova(pooled, type=3), np.eye(8)
    for name, rows in {
        "site": unit[3:5],
        "x2": unit[[6]] + mean * unit[7],
        "x1": unit[[5]] + unit[7] / 2,
    }.items():
        assert_allclose(table.loc[name, ["statistic", "pvalue"]], d1_of(each, rows), 1e-6)
    smaller = lor.pool(fits("y ~ x1 * x2"))
    assert_allclose(diagnostics.anova(smaller, pooled).iloc[0], table.loc["site"], 1e-6)
    assert_allclose(diagnostics.anova(pooled).loc["x1:x2"], table.loc["x1:x2"], 1e-6)
    scores = diagnostics.anova(pooled, type=3, test="score")
    assert_allclose(scores.loc["site"], table.loc["site"], 0.05)
    with pytest.raises(TypeError, match="no pooled form"):
        diagnostics.criteria(pooled)


def test_proportional_odds():
    pooled, free = lor.pool(fits("y ~ x1 + x2")), fits("y ~ x1 + x2", nonparallel=["x1"])
    rows = np.diff(np.eye(7)[3:6], axis=0)
    wald = diagnostics.proportional_odds_test(pooled, "wald")
    assert_allclose(wald.loc["x1", ["statistic", "pvalue"]], d1_of(free, rows), 1e-5)
    assert_allclose(
        diagnostics.proportional_odds_test(pooled)["pvalue"], wald["pvalue"], atol=0.05
    )


def test_copies_of_one_fit_give_its_own_results():
    one = lor.ordinal_gee(FORMULA, "id", datasets()[0], cov_struct=lor.LORUniform()).fit()
    pooled = lor.pool([one] * 3)
    for report in (
        diagnostics.proportional_odds_test,
        lambda r: diagnostics.anova(r, test="score"),
        lambda r: diagnostics.anova(r, type=3),
        lambda r: r.odds_ratios(),
        lambda r: r.predict(NEW, which="category"),
        lambda r: r.predict(),
    ):
        assert_allclose(report(pooled), report(one), 1e-5, 1e-9)
    with pytest.warns(SpecificationWarning, match="get_margeff changes one column"):
        effects = [r.get_margeff(dummy=True).summary_frame() for r in (pooled, one)]
    assert_allclose(*(frame.iloc[:, :6] for frame in effects), 1e-5, 1e-9)


@pytest.mark.parametrize(
    "report",
    [
        lambda r: r.get_prediction(NEW),
        lambda r: r.get_average_prediction({"x2": [0, 1]}, unconditional=True).contrast(
            "x2"
        ),
        lambda r: r.marginal_means("site", which="mean_score"),
    ],
)
def test_predictions(report):
    each = fits()
    found, own = report(lor.pool(each)), [report(f) for f in each]
    assert_allclose(
        [found.predicted, found.se], rubin([e.predicted for e in own], [e.se for e in own])
    )


def test_win_odds_are_pooled_on_the_log_scale():
    each = [f.win_odds("x2").select(measure="win_odds") for f in fits()]
    value, error = rubin(
        [np.log(e.predicted) for e in each], [e.se / e.predicted for e in each]
    )
    found = lor.pool(fits()).win_odds("x2").select(measure="win_odds")
    assert_allclose([np.log(found.predicted), found.se / found.predicted], [value, error])


def test_marginal_effects():
    each = fits()
    with pytest.warns(SpecificationWarning, match="get_margeff changes one column"):
        found, own = lor.pool(each).get_margeff(), [f.get_margeff() for f in each]
    expected = rubin([e.margeff for e in own], [e.margeff_se for e in own])
    assert_allclose([found.margeff, found.margeff_se], expected)
    assert "x1" in str(found.summary())


@pytest.mark.parametrize("design", [False, True])
def test_a_subgroup_of_an_imputed_variable(design):
    def fit(one):
        inside = one["x1"] > 0.8
        if design:
            return lor.ordinal_gee(
                "y ~ x2", "id", one, design=lor.SurveyDesign(domain=inside)
            ).fit()
        return lor.ordinal_gee("y ~ x2", "id", one[inside]).fit()

    each = [fit(one) for one in datasets()]
    pooled = lor.pool(each)
    assert_allclose(
        [pooled.params, pooled.bse], rubin([f.params for f in each], [f.bse for f in each])
    )
    counts = [f.nobs for f in each]
    assert f"{min(counts)} to {max(counts)}" in str(pooled.summary())
    assert pooled.marginal_means("x2").predicted.shape == (2, 4)


@pytest.mark.statsmodels
def test_saving_and_other_models():
    each = fits()
    pooled, file = lor.pool(each), io.BytesIO()
    text, expected = str(pooled.summary()), pooled.get_prediction(NEW).se
    loaded = pickle.loads(pickle.dumps(pooled))
    assert_allclose(diagnostics.anova(loaded, type=3), diagnostics.anova(pooled, type=3))
    pooled.save(file, remove_data=True)
    assert len(file.getvalue()) < 60_000 and b"statsmodels_lor._" not in file.getvalue()
    file.seek(0)
    loaded = lor.PooledResults.load(file)
    assert str(loaded.summary()) == text and len(each[0].fittedvalues) == 600
    assert_allclose(loaded.get_prediction(NEW).se, expected)

    linear = [smf.ols("y ~ x1 + x2", one).fit() for one in datasets()]
    pooled = lor.pool(linear)
    assert_allclose(
        [pooled.params, pooled.bse],
        rubin([f.params for f in linear], [f.bse for f in linear]),
    )
    assert "x1" in str(pooled.summary()) and pooled.wald_test("x1 = 0, x2 = 0").df == 2
    with pytest.raises(NotImplementedError, match="this package's models"):
        pooled.odds_ratios()


def test_the_members_of_a_fit():
    each = fits()
    pooled, first = lor.pool(each), each[0]
    for name in "nobs", "df_model", "df_resid", "cov_type", "converged":
        assert getattr(pooled, name) == getattr(first, name)
    assert_allclose(2 * stats.t.sf(pooled.tvalues.abs(), pooled.df_params), pooled.pvalues)
    fewer = lor.ordinal_gee(FORMULA, "id", datasets()[0].query("id > 10")).fit()
    assert lor.pool([first, fewer]).nobs == 570


def test_parts_of_the_covariance():
    each = fits()
    pooled, params = lor.pool(each), np.array([fit.params for fit in each])
    total = np.mean([fit.cov_params() for fit in each], axis=0) + 1.2 * np.cov(params.T)
    names, rows = list(pooled.params.index), np.eye(8)[[3, 5]] - np.eye(8)[[4, 6]]
    assert_allclose(pooled.cov_params(), total)
    assert list(pooled.cov_params().index) == list(pooled.cov_params().columns) == names
    assert_allclose(pooled.cov_params(column=[5, 3]), total[np.ix_([5, 3], [5, 3])])
    assert_allclose(pooled.cov_params(column=names[5]), total[5, 5])
    assert_allclose(pooled.cov_params(rows), rows @ total @ rows.T)
    assert_allclose(pooled.cov_params(rows, other=np.eye(8)), rows @ total)
    assert_allclose(each[0].cov_params(column=["x1"]), each[0].bse["x1"] ** 2)
    with pytest.raises(ValueError, match="'x11' is not one of the parameters.*mean 'x1'"):
        pooled.cov_params(column="x11")


def test_labelled_intervals():
    pooled = lor.pool(fits())
    plain, table = pooled.conf_int(0.1), pooled.conf_int(0.1, labelled=True)
    assert isinstance(plain, np.ndarray) and list(table.columns) == [0, 1]
    reach = stats.t.isf(0.05, pooled.df["x1"]) * pooled.bse["x1"]
    assert_allclose(table.loc["x1"], pooled.params["x1"] + np.array([-reach, reach]))
    assert_allclose(pooled.conf_int(0.1, cols=["x2", "x1"]), table.loc[["x2", "x1"]])
    assert list(pooled.conf_int(cols="x1", labelled=True).index) == ["x1"]


def test_f_test_and_the_options_of_the_tests_of_terms():
    each, names = fits(), ["x1", "x1:x2"]
    pooled = lor.pool(each)
    test = pooled.f_test("x1 = 0, x1:x2 = 0")
    covariances = [fit.cov_params().loc[names, names] for fit in each]
    statistic, pvalue = d1(np.array([fit.params[names] for fit in each]), covariances)
    assert_allclose(
        [test.fvalue * test.df_num, test.pvalue], [statistic, pvalue], rtol=1e-5
    )
    assert "F test" in str(test)
    extra = [("both", "x1 = 0, x1:x2 = 0")]
    table = pooled.wald_test_terms(True, extra, ["x1"]).table
    assert list(table.index) == ["Intercept", "site", "x1", "both"]
    expected = [test.fvalue, test.pvalue, 2, test.df_denom]
    assert_allclose(table.loc[["x1", "both"]], [expected, expected])
