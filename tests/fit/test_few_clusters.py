"""Standard errors that rest on a handful of clusters, or on one."""

import pickle
import re
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests import oracle
from tests.helpers import fit, model, simulated

LONE = "single cluster decides"
W, S = "region[T.W]", "region[T.S]"


def regions(lone="W", n=60):
    data = simulated(n, 8, 3, correlation=0.2)
    region = np.where(data["id"] % 2, "N", "S")
    return data.assign(region=np.where(data["id"] == 5, lone, region))


def lone_fit(data, formula="y ~ x1 + region", **options):
    with pytest.warns(ValueWarning, match=rf"{LONE} .*region.*\(cluster 5\)") as caught:
        results = fit(data, formula, **options)
    assert len(caught) == 1
    return results


@pytest.mark.parametrize("link", ["logit", "baseline"])
def test_degrees_of_freedom_against_the_hat_matrix(link):
    data = simulated(40, 4, 3, gaps=0.15).assign(few=lambda d: 1.0 * (d["id"] <= 6))
    with pytest.warns(ValueWarning, match="Few clusters inform 'few") as caught:
        results = fit(data, "y ~ x1 + few", link=link, cov_struct=lor.LORFixed(1.5))
    ratios = results.cov_struct.local_odds_ratios
    terms = oracle.cluster_terms(data, ["x1", "few"], link, results.params, ratios)
    rows = [np.linalg.solve(np.linalg.cholesky(v), d) for d, v, _ in terms]
    design = np.vstack(rows)
    inverse = np.linalg.inv(design.T @ design)
    residual_maker = np.eye(len(design)) - design @ inverse @ design.T
    adjusted = [
        np.linalg.solve(linalg.sqrtm(np.eye(len(x)) - x @ inverse @ x.T), x @ inverse[-1])
        for x in rows
    ]
    loadings = linalg.block_diag(*adjusted)
    q = loadings @ residual_maker @ loadings.T
    df = np.real(np.trace(q) ** 2 / np.sum(q**2))
    assert results._state.effective_df.df[-1] == pytest.approx(df, rel=1e-6)
    message = str(caught[0].message)
    assert f"{results.params.index[-1]!r} ({df:.1f} df)" in message
    assert "x1" not in message
    assert message in results.summary().extra_txt


@pytest.mark.statsmodels
def test_what_stays_quiet():
    data = simulated(24, 5).assign(x2=lambda d: d["id"] % 2)
    assert fit(data).bse.notna().all()
    assert fit(simulated(), "y ~ bs(x1, df=4)").converged
    assert model(data[data["id"] <= 8]).fit(cov_type="naive").converged
    assert model(data[data["id"] <= 10]).fit(cov_type="bias_reduced", use_t=True).converged


def test_a_correction_does_not_excuse_a_rare_level():
    data = simulated(100, 6).assign(few=lambda d: d["id"] <= 3)
    with pytest.warns(ValueWarning, match="Few clusters inform 'few") as caught:
        model(data, "y ~ x1 + few").fit(cov_type="bias_reduced", use_t=True)
    assert "bias_reduced" not in str(caught[0].message)


@pytest.mark.statsmodels
def test_a_spline_of_a_variable_that_few_clusters_carry():
    data = simulated(100, 6).assign(z=lambda d: d["x1"].abs() * (d["id"] <= 5))
    with pytest.warns(ValueWarning, match=r"Few clusters inform 'bs\(z"):
        fit(data, "y ~ bs(z, df=2, degree=2)")


def test_a_lone_cluster_takes_only_its_own_term():
    data = regions()
    results = lone_fit(data, cov_struct=lor.LORFixed(1.2))
    ratios, dummies = results.cov_struct.local_odds_ratios, data["region"].str.get_dummies()
    columns = [name.removeprefix("region[T.")[:2].strip("]") for name in results.bse.index]
    terms = oracle.cluster_terms(
        data.join(dummies), columns[2:], "logit", results.params, ratios
    )
    expected = np.sqrt(np.diag(oracle.step_and_covariances(terms)[1]))
    expected[results.params.index == W] = np.nan
    for one in (results, pickle.loads(pickle.dumps(results))):
        assert_allclose(one.bse, expected, rtol=1e-6)
        assert_allclose(np.sqrt(np.diag(one.cov_params())), expected, rtol=1e-6)
        assert_allclose(one.t_test(np.eye(5)).sd, expected, rtol=1e-6)
        assert one.pvalues.isna().equals(one.bse.isna())
        assert one.odds_ratios().loc[W].isna().tolist() == [False, True, True, True]
        assert LONE in one.summary().extra_txt
        assert "Wald test" not in one.summary().extra_txt
    assert np.isfinite(results.cov_naive).all()
    assert np.isnan(results.t_test(W).pvalue)
    assert results.wald_test(S).pvalue == pytest.approx(results.pvalues[S])


def test_a_lone_reference_level_leaves_the_other_contrasts():
    results, expected = lone_fit(regions("A")), lone_fit(regions())
    assert results.bse.notna().tolist() == [False] * 4 + [True]
    contrast = f"{S} = region[T.N]"
    assert results.t_test(contrast).sd.item() == pytest.approx(expected.bse[S], rel=1e-6)
    assert results.cov_params([0, 0, -1, 1, 0]) == pytest.approx(expected.bse[S] ** 2)


@pytest.mark.statsmodels
def test_tests_and_predictions_that_involve_a_lone_cluster():
    data = regions()
    results, small = lone_fit(data), fit(data, "y ~ x1")
    assert results.wald_test_terms().table["pvalue"].isna().tolist() == [False, True, False]
    for call in (
        lambda: results.wald_test(W),
        results.wald_test_null,
        lambda: results.compare_wald_test(small),
        lambda: results.compare_score_test(small),
    ):
        with pytest.raises(ValueError, match=LONE):
            call()
    for table in (
        lambda: diagnostics.anova(results),
        lambda: diagnostics.anova(results, test="score"),
        lambda: diagnostics.proportional_odds_test(results),
    ):
        with pytest.warns(ValueWarning, match=LONE):
            missing = table()["pvalue"].isna()
        assert missing["region"] and not missing["x1"]

    new = {"x1": [0, 0, 0], "region": ["N", "S", "W"]}
    assert results.get_prediction(new).se[1].isna().tolist() == [False, False, True]
    averages = pickle.loads(pickle.dumps(results.get_average_prediction(new | {"x1": 0})))
    assert averages.contrast("region").se[1].isna().tolist() == [False, True]
    assert results.get_average_prediction().se.notna().all(axis=None)
    assert np.isnan(results.get_margeff().margeff_se[:, 0]).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "options",
    [
        {"link": "baseline"},
        {"nonparallel": ["x1"]},
        {"constraint": "x1 = 0.5"},
        {"weights": "id"},
        {"cov_struct": lor.GlobalOddsRatioModel()},
        {"cov_struct": lor.LORIndependence()},
    ],
    ids=str,
)
def test_a_lone_cluster_with_other_features(options):
    errors = lone_fit(regions(), **options).bse
    assert errors.isna().tolist() == [W in name for name in errors.index]


@pytest.mark.statsmodels
def test_a_lone_cluster_in_the_other_models():
    data = regions()
    stock = smf.gee("y ~ x1 + region", "id", data).fit()
    with pytest.warns(ValueWarning, match=LONE):
        errors = np.sqrt(np.diag(diagnostics.covariance(stock)))
    assert_allclose(errors, stock.bse.mask(stock.bse.index == W))
    with pytest.warns(ValueWarning, match=f"{LONE} 'b3'"):
        linear = lor.NonlinearGEE(
            data["y"], stock.model.exog, data["id"], function=lambda b, x: x @ b,
            start_params=np.ones(4),
        ).fit()  # fmt: skip
    assert_allclose(linear.bse, errors, rtol=1e-5)
    with pytest.warns(ValueWarning, match=f"{LONE} 'region.T.W.' in the association"):
        pairs = fit(data, cov_struct=lor.GlobalOddsRatioModel("region")).cov_struct
    assert pairs.bse.isna().tolist() == [False, False, True]


@pytest.mark.statsmodels
@pytest.mark.parametrize("seed", range(4))
def test_the_bias_reduced_covariance_beside_a_lone_cluster(seed):
    """The lone level absorbs its cluster, so a linear model is as if that were absent."""
    data = regions().assign(
        y=lambda d: np.random.default_rng(seed).integers(3, size=len(d))
    )
    with pytest.warns(ValueWarning, match=LONE):
        errors = np.diag(
            diagnostics.covariance(smf.gee("y ~ region", "id", data).fit(), "bias_reduced")
        )
    rest = smf.gee("y ~ region", "id", data[data["id"] != 5]).fit(cov_type="bias_reduced")
    assert_allclose(np.sqrt(errors), [*rest.bse, np.nan])
    with pytest.warns(ValueWarning, match=LONE):
        results = model(data, "y ~ x1 + region").fit(cov_type="bias_reduced")
    assert results.bse.isna().tolist() == [W in name for name in results.bse.index]
    assert_allclose(results.bse, results.standard_errors("robust"), rtol=0.1)


@pytest.mark.statsmodels
def test_thin_terms_in_stock_models_with_our_structures():
    data = regions().assign(few=lambda d: d["id"].isin([1, 2, 3]))
    with pytest.warns(ValueWarning) as caught:
        smf.gee("y ~ region + few", "id", data, cov_struct=lor.AutoregressiveM()).fit()
    lone, few = (str(warning.message) for warning in caught)
    assert lone.startswith(f"A {LONE} '{W}'") and few.startswith("Few clusters inform 'few")
    small, large = (
        smf.ordinal_gee(formula, "id", data, cov_struct=lor.LORUniform())
        for formula in ("y ~ 1", "y ~ region")
    )
    with pytest.raises(ValueError, match=LONE):
        large.compare_score_test(small.fit())
    with (
        pytest.warns(ValueWarning, match=LONE),
        pytest.raises(NotImplementedError, match="Use"),
    ):
        large.fit().get_prediction()


@pytest.mark.statsmodels
def test_a_visit_that_one_cluster_reached():
    data = simulated(100, 4)
    data = data[(data["time"] <= 1 + data["id"] % 3) | (data["id"] == 5)]
    with pytest.warns(ValueWarning, match=f"{LONE} 'C.time..T.4.'"):
        results = lor.WeightedGEE.from_formula(
            "y ~ C(time)", "id", data, time="time", cov_struct=sm.cov_struct.Exchangeable(),
            dropout=lor.Dropout("1"),
        ).fit()  # fmt: skip
    assert results.bse.isna().tolist() == [False] * 3 + [True]


@pytest.mark.parametrize("case", ["plain", "lone", "dropout"])
def test_the_covariance_that_a_warning_recommends_exists(case):
    data, options = regions(n=12), {"cov_struct": lor.LORIndependence()}
    if case == "dropout":
        data = data[data["time"] <= 3 + data["id"] % 7]
        options |= {"dropout": lor.Dropout("1", "clusters")}
    built = model(data, "y ~ x1 + region" if case == "lone" else "y ~ x1", **options)
    with pytest.warns(ValueWarning) as caught:
        results = built.fit()
    (kind,) = re.findall('cov_type="(.*?)"', " ".join(str(w.message) for w in caught))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A single cluster decides|Few clusters inform")
        advised = built.fit(cov_type=kind)
    assert advised.cov_type == ("df_adjusted" if case == "dropout" else "kauermann_carroll")
    assert np.ptp(advised.conf_int().iloc[-1]) > np.ptp(results.conf_int().iloc[-1])
    if case == "lone":
        with pytest.raises(ValueError, match="alone determines") as error:
            results.standard_errors("jackknife")
        assert "robust" not in str(error.value)
