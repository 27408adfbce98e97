"""The Kauermann-Carroll, Morel and floored covariances."""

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
from tests.helpers import bacteria, model, reference, simulated

PEERS = reference("small_samples")
KINDS = {"KC": "kauermann_carroll", "MB": "morel", "MD": "bias_reduced", "SA": "robust"}
NEW = ["kauermann_carroll", "morel", "floored"]


@pytest.mark.statsmodels
@pytest.mark.parametrize("structure", ["independence", "exchangeable"])
@pytest.mark.parametrize("peer", KINDS)
def test_against_geessbin(structure, peer):
    expected, data = PEERS[f"small_binary_{structure}_geessbin"]["values"], bacteria()
    matrix = np.where(np.eye(5), 1, expected["correlation"])
    options = {"family": sm.families.Binomial(), "cov_struct": lor.FixedCorrelation(matrix)}
    stock = smf.gee("y ~ active + week", "ID", data, **options).fit(ctol=1e-10)
    ours = lor.NonlinearGEE(
        data["y"], stock.model.exog, data["ID"], function=lambda b, x: x @ b,
        start_params=np.zeros(3), **options,
    ).fit(cov_type=KINDS[peer])  # fmt: skip
    for found in (ours.cov_params(), diagnostics.covariance(stock, KINDS[peer])):
        assert_allclose(found, expected[peer]["cov"], rtol=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit", "adjacent", "baseline"])
def test_against_residuals_corrected_by_the_hat_matrix(link):
    data = simulated(30, 4, 3, gaps=0.15)
    results = model(data, link=link, cov_struct=lor.LORFixed(1.5)).fit(
        ctol=1e-10, cov_type="kauermann_carroll"
    )
    ratios = results.cov_struct.local_odds_ratios
    terms = oracle.cluster_terms(data, ["x1", "x2"], link, results.params, ratios)
    whitened = [np.linalg.solve(linalg.sqrtm(v), np.c_[d, r]) for d, v, r in terms]
    bread = np.linalg.inv(sum(x[:, :-1].T @ x[:, :-1] for x in whitened))
    steps = []
    for both in whitened:
        x, r = both[:, :-1], both[:, -1]
        root = linalg.sqrtm(np.eye(len(x)) - x @ bread @ x.T)
        steps.append(bread @ x.T @ np.linalg.solve(root, r))
    assert_allclose(results.cov_params(), np.real(np.transpose(steps) @ steps), atol=1e-7)


def test_the_floored_covariance_has_the_greater_variance_in_each_direction():
    results = model(simulated(30)).fit(ctol=1e-10)
    naive, corrected, floored = (
        diagnostics.covariance(results, k)
        for k in ("naive", "kauermann_carroll", "floored")
    )
    ratios, directions = linalg.eigh(corrected, naive)
    assert ratios.min() < 1 < ratios.max()
    expected = np.diag(np.maximum(ratios, 1))
    assert_allclose(directions.T @ floored @ directions, expected, atol=1e-8)


@pytest.mark.statsmodels
def test_two_arms_of_equal_clusters_give_welchs_standard_error():
    data = simulated(14, 5).assign(arm=lambda d: d["id"] <= 6)
    stock = smf.gee("x1 ~ arm", "id", data).fit()
    means = data.groupby(["arm", "id"])["x1"].mean().groupby("arm")
    found = diagnostics.covariance(stock, "kauermann_carroll").iloc[1, 1]
    assert found == pytest.approx((means.var() / means.size()).sum())


@pytest.mark.statsmodels
@pytest.mark.parametrize("kind", NEW)
@pytest.mark.parametrize("unit", [1e-3, 50])
def test_the_unit_of_the_weights_does_not_matter(kind, unit):
    data = simulated(40, correlation=0).assign(w=lambda d: 1 + d["id"] % 3)
    data["high"] = 1.0 * (data["y"] > 2)

    def errors(data):
        ours = model(data, weights="w", cov_struct=lor.LORFixed(2))
        binary = {"family": sm.families.Binomial(), "weights": data["w"].to_numpy(float)}
        found = [
            ours.fit(ctol=1e-10, cov_type=kind).bse,
            ours.fit(ctol=1e-10).standard_errors(kind),
        ]
        assert_allclose(*found)
        stock = smf.gee("high ~ x1", "id", data, **binary).fit()
        curve = lor.NonlinearGEE(
            data["high"], stock.model.exog, data["id"], function=lambda b, x: x @ b,
            start_params=np.zeros(2), **binary,
        ).fit(cov_type=kind)  # fmt: skip
        assert_allclose(curve.cov_params(), diagnostics.covariance(stock, kind), rtol=1e-4)
        return np.r_[found[0], curve.bse]

    assert_allclose(errors(data.assign(w=data["w"] * unit)), errors(data), rtol=1e-5)


@pytest.mark.statsmodels
@pytest.mark.parametrize("kind", NEW)
def test_the_unit_of_a_continuous_response_carries_over(kind):
    data = simulated(30)
    one, other = (
        diagnostics.covariance(smf.gee(f"I(x1 * {unit}) ~ x2", "id", data).fit(), kind)
        for unit in (1, 0.001)
    )
    assert_allclose(other * 1e6, one)


@pytest.mark.statsmodels
@pytest.mark.parametrize("kind", NEW)
def test_the_drop_in_agrees_with_the_full_model(kind):
    data = simulated(40)
    stock = smf.ordinal_gee("y ~ x1", "id", data, cov_struct=lor.LORUniform()).fit()
    full = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=lor.LORUniform())
    expected = full.fit(cov_type=kind).bse
    assert_allclose(np.diag(diagnostics.covariance(stock, kind)), expected**2, rtol=1e-4)


@pytest.mark.parametrize("kind", NEW)
def test_lone_clusters_and_dropout(kind):
    data = simulated(60, 8).assign(alone=lambda d: 1.0 * (d["id"] == 5))
    with pytest.warns(ValueWarning, match="single cluster decides 'alone'"):
        errors = model(data, "y ~ x1 + alone").fit(cov_type=kind).bse
    assert errors.index[errors.isna()].tolist() == ["alone"]
    leaving = data[data["time"] <= 3 + data["id"] % 7]
    with pytest.raises(NotImplementedError, match="dropout weights"):
        model(leaving, dropout=lor.Dropout("1", "clusters")).fit(cov_type=kind)


@pytest.mark.statsmodels
@pytest.mark.parametrize("kind", ["morel", "floored"])
def test_the_unit_of_the_weights_leaves_a_stock_gee_alone(kind):
    data = simulated(30, 4).eval("w = 1 + id % 3")
    small, large = (
        diagnostics.covariance(
            smf.gee("y ~ x1", "id", data, weights=data["w"] * unit).fit(), kind
        )
        for unit in (0.5, 10)
    )
    assert_allclose(large, small, rtol=1e-8)


@pytest.mark.statsmodels
@pytest.mark.parametrize(("n", "share"), [(5, 1 / 2), (12, 2 / 10)])
def test_morel_adds_at_most_half_of_the_model_based_covariance(n, share):
    data = simulated(n, 6)
    stock = smf.gee("y ~ x1", "id", data).fit()
    factor = (6 * n - 1) / (6 * n - 2) * n / (n - 1)
    robust, naive = factor * stock.cov_robust, stock.cov_naive
    design_effect = max(1, np.trace(np.linalg.solve(naive, robust)) / 2)
    expected = robust + share * design_effect * naive
    assert_allclose(diagnostics.covariance(stock, "morel"), expected, rtol=1e-7)


def test_many_clusters_give_welchs_test():
    """Each cluster's leverage is then so small that a power series corrects for it."""
    data = simulated(70, 3).assign(arm=lambda d: 1.0 * (d["id"] <= 30))
    results = lor.NonlinearGEE(
        data["x1"], data["arm"], data["id"], function=lambda b, x: b[0] + b[1] * x,
        jacobian=lambda b, x: np.column_stack([x**0, x]), start_params=[0, 0],
    ).fit(cov_type="kauermann_carroll", df="satterthwaite")  # fmt: skip
    means = data.groupby(["arm", "id"])["x1"].mean().groupby("arm")
    assert_allclose(results.bse.iloc[1] ** 2, (means.var() / means.size()).sum(), 1e-11)
    welch = (1 / 30 + 1 / 40) ** 2 / (1 / 30**2 / 29 + 1 / 40**2 / 39)
    assert_allclose(results.df_params, [39, welch], 1e-11)
