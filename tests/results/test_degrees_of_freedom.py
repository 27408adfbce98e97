"""The option ``df``: Satterthwaite's degrees of freedom, or a number."""

import io
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from statsmodels_lor.simulation import simulate_responses
from tests import oracle
from tests.helpers import bacteria, jacobian, model, reference, simulated, slow

ADVISED = {"cov_type": "kauermann_carroll", "df": "satterthwaite"}
CALL = 'cov_type="auto"'


@pytest.fixture(scope="module")
def data():
    return simulated(24, 5, 3, gaps=0.15)


@pytest.fixture(scope="module")
def results(data):
    return model(data, cov_struct=lor.LORFixed(1.5)).fit(ctol=1e-10, **ADVISED)


def reloaded(results, remove_data=False):
    file = io.BytesIO()
    results.save(file)
    copy = type(results).load(io.BytesIO(file.getvalue()))
    if remove_data:
        with pytest.warns(ValueWarning, match="keep a matrix for each cluster"):
            copy.remove_data()
        return reloaded(copy)
    return copy


def wishart_df(data, results, contrasts, link="logit"):
    """From the whole hat matrix: the variance of each entry of the estimated covariance."""
    ratios = results.cov_struct.local_odds_ratios
    terms = oracle.cluster_terms(data, ["x1", "x2"], link, results.params, ratios)
    rows = [np.linalg.solve(np.linalg.cholesky(v), d) for d, v, _ in terms]
    design, contrasts = np.vstack(rows), np.atleast_2d(contrasts)
    bread = np.linalg.inv(design.T @ design)
    maker = np.eye(len(design)) - design @ bread @ design.T
    contrasts = np.linalg.solve(
        np.linalg.cholesky(contrasts @ bread @ contrasts.T), contrasts
    )
    roots = [np.real(linalg.sqrtm(np.eye(len(x)) - x @ bread @ x.T)) for x in rows]
    loadings = [
        linalg.block_diag(
            *(np.linalg.solve(r, x @ bread @ c) for r, x in zip(roots, rows, strict=True))
        )
        @ maker
        for c in contrasts
    ]
    forms = [a.T @ b + b.T @ a for a in loadings for b in loadings]
    return len(contrasts) * (len(contrasts) + 1) / sum(np.sum(f**2) / 2 for f in forms)


@pytest.mark.statsmodels
@pytest.mark.parametrize("kind", ["multinomial", "ordinary"])
def test_against_clubsandwich(kind):
    peer = reference("small_samples")["small_binary_independence_KC_BM_whitened"]["values"]
    data = bacteria()
    exog = sm.add_constant(data[["active", "week"]])
    if kind == "multinomial":
        built = lor.ordinal_gee(
            "y ~ active + week", "ID", data, cov_struct=lor.LORIndependence()
        )
    else:
        built = lor.NonlinearGEE(
            data["y"], exog.to_numpy(), data["ID"], function=lambda b, x: x @ b,
            start_params=np.zeros(3), family=sm.families.Binomial(),
        )  # fmt: skip
    results = built.fit(ctol=1e-10, **ADVISED)
    assert_allclose(results.bse, peer["se"], rtol=1e-6)
    assert_allclose(results.df_params, peer["df"], rtol=1e-6)
    assert_allclose(results.pvalues, peer["p"], rtol=1e-6)
    test = results.wald_test(np.eye(3)[1:])
    assert_allclose(
        [test.fvalue, test.df_num, test.df_denom, test.pvalue],
        [peer["HTZ"][name] for name in ("F", "df_num", "df_denom", "p")],
        rtol=1e-6,
    )


@pytest.mark.parametrize("link", ["logit", "continuation", slow("baseline")])
def test_against_the_hat_matrix(data, link):
    results = model(data, link=link, cov_struct=lor.LORFixed(1.5)).fit(
        ctol=1e-10, **ADVISED
    )
    unit = np.eye(len(results.params))
    expected = np.array([wishart_df(data, results, row, link) for row in unit])
    assert_allclose(results.df_params, expected, rtol=1e-6)
    reach = stats.t(expected).isf(0.05) * results.bse
    assert_allclose(results.conf_int(0.1)[1], results.params + reach, atol=1e-6)
    contrasts = np.random.default_rng(0).normal(size=(3, len(unit)))
    wishart, test = wishart_df(data, results, contrasts, link), results.wald_test(contrasts)
    with pytest.warns(ValueWarning, match="p-value is too small"):
        chi2 = results.wald_test(contrasts, use_f=False).statistic
    assert test.df_denom == pytest.approx(wishart - 2, rel=1e-6)
    assert test.fvalue == pytest.approx(chi2 * (wishart - 2) / wishart / 3, rel=1e-6)


@pytest.mark.statsmodels
def test_every_table_agrees(data, results):
    tests = results.t_test(np.eye(4))
    assert_allclose(tests.pvalue, results.pvalues)
    assert_allclose(tests.conf_int(), results.conf_int())
    assert "P>|t|" in str(tests.summary())
    assert_allclose(results.t_test("x2").conf_int(), results.conf_int().loc[["x2"]])
    assert_allclose(np.log(results.odds_ratios()["ci_upper"]), results.conf_int()[1][2:])
    terms = results.wald_test_terms(extra_constraints=[("both", "x1, x2")]).table
    assert_allclose(terms.loc[["x1", "x2"], "df_denom"], results.df_params[2:])
    assert_allclose(terms.loc[["x1", "x2"], "pvalue"], results.pvalues[2:])
    assert results.wald_test_null().pvalue == pytest.approx(terms.loc["both", "pvalue"])
    smaller = model(data, "y ~ x1", cov_struct=lor.LORFixed(1.5)).fit(ctol=1e-10, **ADVISED)
    expected = [smaller.pvalues["x1"], results.pvalues["x2"]]
    assert_allclose(diagnostics.anova(results)["pvalue"], expected, rtol=1e-6)
    summary, both = results.summary(), terms.loc["both"]
    assert f"F(2, {both['df_denom']:.1f}) = {both['statistic']:.3f}" in summary.extra_txt
    (row,) = (line for line in str(summary).splitlines() if line.startswith("x2"))
    assert row.split()[4] == f"{results.df_params['x2']:.1f}"
    assert not hasattr(results, "df_resid_inference")


def test_predictions_and_effects_have_the_df_of_their_gradients(data, results):
    def probabilities(params, x1, x2):
        below = stats.logistic.cdf(params[:2] + (params[2] * x1 + params[3] * x2)[:, None])
        return np.diff(below, prepend=0, append=1)

    def check(frame, function, estimate="predicted", error="se", upper="ci_upper"):
        gradients = jacobian(lambda b: function(b).ravel(), results.params.to_numpy())
        df = [wishart_df(data, results, gradient) for gradient in gradients]
        assert_allclose(frame["df"], df, rtol=1e-4)
        if upper:
            reach = stats.t(df).isf(0.025) * frame[error]
            assert_allclose(frame[upper], frame[estimate] + reach, atol=1e-5)

    x1, x2 = data["x1"].to_numpy(), data["x2"].to_numpy()
    rows = results.get_prediction(data[:2]).summary_frame()
    check(rows, lambda b: probabilities(b, x1[:2], x2[:2]), upper=None)

    def change(b):
        return (probabilities(b, x1, 1) - probabilities(b, x1, 0)).mean(axis=0)

    averages = results.get_average_prediction({"x2": [0, 1]})
    check(averages.contrast("x2").summary_frame(), change)
    scores = results.get_average_prediction({"x2": [0, 1]}, which="mean_score")
    scores = type(results).load(io.BytesIO(pickle.dumps(scores)))
    check(scores.contrast("x2").summary_frame(), lambda b: change(b) @ np.c_[[1, 2, 3]])
    effects = results.get_margeff(dummy=True)
    frame = effects.summary_frame().xs("x2", level="exog")
    check(frame, change, "dy/dx", "Std. Err.", "Conf. Int. Hi.")
    assert f"{frame['df'].iloc[-1]:.1f}" in str(effects.summary()).splitlines()[-2].split()


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(data, results, remove_data):
    copy = reloaded(results, remove_data)
    assert str(copy.summary()) == str(results.summary())
    assert copy.t_test("x1 = x2").df_denom == results.t_test("x1 = x2").df_denom
    assert_allclose(*(r.get_prediction(data).conf_int() for r in (copy, results)))


@pytest.mark.statsmodels
def test_more_cut_points_than_clusters():
    """Two arms of six equal clusters have the 10 degrees of freedom of a t test."""
    exog = np.repeat(np.arange(12) % 2, 40).reshape(12, 40, 1)
    data = simulate_responses(
        exog, np.linspace(-2.5, 2.5, 14), [0], correlation=0.05, rng=0
    )
    built = lor.ordinal_gee("y ~ x1", "id", data)
    results = built.fit(**ADVISED)
    assert results.df_params["x1"] == pytest.approx(10, abs=0.1)
    table = results.wald_test_terms().table
    assert table["pvalue"].isna().tolist() == [True, False]
    with pytest.raises(ValueError, match="Test fewer"):
        results.wald_test(np.eye(15))
    with pytest.warns(ValueWarning, match=CALL):
        assert built.fit(use_t=True).df_resid_inference == 12 - (6 + 1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"link": "baseline", "cov_struct": lor.LORTimeExchangeable("pooled")},
        {"nonparallel": ["x1"]},
        {"weights": "w"},
        {"offset": "shift"},
        {"cov_struct": lor.LORDecay()},
        {"cov_struct": lor.GlobalOddsRatioModel()},
    ],
    ids=str,
)
def test_the_coding_of_a_covariate_does_not_matter(options):
    data = simulated(30, 5, 3).assign(
        w=lambda d: 1 + d["id"] % 2, shift=lambda d: d["time"] / 9
    )
    options = {"cov_struct": lor.LORUniform()} | options
    other = data.assign(x1=1e4 * data["x1"] + 7, x2=1 - data["x2"], w=data["w"] / 100)
    first, second = (model(d, **options).fit(ctol=1e-9, **ADVISED) for d in (data, other))
    assert_allclose(*(r.df_params.filter(like="x") for r in (first, second)), rtol=1e-5)
    assert first.wald_test_null().pvalue == pytest.approx(
        second.wald_test_null().pvalue, 1e-4
    )


def test_a_constraint_is_the_same_as_an_offset(data):
    fixed = model(data, constraint="x1 = 0.5", cov_struct=lor.LORFixed(2)).fit(**ADVISED)
    moved = model(data, "y ~ x2", offset=data["x1"] / 2, cov_struct=lor.LORFixed(2))
    assert_allclose(fixed.conf_int().drop("x1"), moved.fit(**ADVISED).conf_int(), atol=1e-5)
    assert_allclose(fixed.conf_int().loc["x1"], 0.5)
    assert fixed.wald_test_null().pvalue == pytest.approx(fixed.pvalues["x2"])


def test_a_lone_cluster_has_no_degrees_of_freedom():
    data = simulated(60, 8, 3).assign(alone=lambda d: 1.0 * (d["id"] == 5))
    with pytest.warns(ValueWarning, match="single cluster decides"):
        results = model(data, "y ~ x1 + alone").fit(**ADVISED)
    assert results.df_params.isna().tolist() == [False, False, False, True]
    assert 30 < results.df_params["x1"] < 59


def test_a_number(data):
    built = model(data)
    rule, given = built.fit(use_t=True), reloaded(built.fit(df=np.int64(20)))
    assert given.use_t and given.df_resid_inference == 20 == rule.df_resid_inference
    assert str(given.summary()) == str(rule.summary())
    results = built.fit(df=12.5, use_t=True)
    assert_allclose(results.pvalues, 2 * stats.t(12.5).sf(results.tvalues.abs()))
    assert diagnostics.anova(results)["pvalue"]["x2"] == pytest.approx(
        results.pvalues["x2"]
    )
    assert (results.df_params == 12.5).all() and np.isinf(built.fit().df_params).all()


@pytest.mark.parametrize("df", ["kenward", 0, -1, np.nan, True, [3, 4]])
def test_bad_values(data, df):
    with pytest.raises(ValueError, match="df must be"):
        model(data).fit(df=df)


def test_what_is_refused(data):
    with pytest.raises(ValueError, match=CALL):
        model(data).fit(cov_type="naive", df="satterthwaite")
    leaving = simulated(60, 4).query("time <= 1 + id % 4")
    with pytest.raises(NotImplementedError, match="dropout weights"):
        model(leaving, dropout=lor.Dropout("1", "clusters")).fit(df="satterthwaite")
    with pytest.raises(ValueError, match="too many"):
        model(simulated(3000), "y ~ C(id % 90)").fit(**ADVISED)


@pytest.mark.statsmodels
def test_what_the_summary_and_the_warnings_advise(data, results):
    notes = model(data, cov_struct=lor.LORFixed(1.5)).fit().summary().extra_txt
    assert f"'x2' ({results.df_params['x2']:.1f} df)" in notes and CALL in notes
    assert "Under 30" in notes
    for ample in (results, model(simulated()).fit()):
        assert "Under 30" not in ample.summary().extra_txt
    few = data[data["id"] <= 12]
    with pytest.warns(ValueWarning, match=f"Fit it with {CALL}"):
        smf.ordinal_gee("y ~ x1", "id", few, cov_struct=lor.LORUniform()).fit()
    with pytest.warns(ValueWarning, match=CALL):
        model(few).fit(df="satterthwaite")
    with pytest.warns(ValueWarning, match="Few clusters inform 'I.*rough"):
        model(data, "y ~ I(id <= 3)").fit(**ADVISED)
