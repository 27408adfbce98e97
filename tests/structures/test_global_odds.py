"""The model for global odds ratios, and the tests of fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from statsmodels_lor._core.association.plackett import cut_covariances, sides
from statsmodels_lor.simulation import simulate_responses
from tests import oracle
from tests.helpers import LINKS, assert_same_fit, fit, jacobian, load, model, simulated


def plackett_table(first, second, ratios):
    """The paper's equation (3), differenced into cells."""
    a, b = np.cumsum(first)[:-1, None], np.cumsum(second)[:-1]
    s = 1 + (a + b) * (ratios - 1)
    joint = np.zeros((len(first) + 1, len(first) + 1))
    joint[1:-1, 1:-1] = (s - np.sqrt(s**2 + 4 * ratios * (1 - ratios) * a * b)) / (
        2 * (ratios - 1)
    )
    joint[1:, -1], joint[-1, 1:] = np.cumsum(first), np.cumsum(second)
    return np.diff(np.diff(joint, axis=0), axis=1)


def plackett_pairs(n, log_odds, seed=0):
    """Two occasions, with (K, K) log odds ratios that depend on the arm x2."""
    rng, rows = np.random.default_rng(seed), []
    for i in range(n):
        x1, x2 = rng.uniform(-1, 1, 2), i % 2
        cells = oracle.probabilities(
            "logit", np.array([-0.7, 0.7]) + (0.6 * x1 - 0.4 * x2)[:, None]
        )
        y = divmod(rng.choice(9, p=plackett_table(*cells, np.exp(log_odds(x2))).ravel()), 3)
        rows += [(i, t + 1, x1[t], x2, y[t] + 1) for t in range(2)]
    return pd.DataFrame(rows, columns=["id", "time", "x1", "x2", "y"])


def test_plackett_formula_and_its_slope():
    rng = np.random.default_rng(0)
    first, second, log_odds = *rng.dirichlet(np.ones(4), 2), rng.normal(0, 2, (3, 3))
    covariance, slope = cut_covariances(sides(first), sides(second), log_odds)
    joint = (
        plackett_table(first, second, np.exp(log_odds))
        .cumsum(axis=0)
        .cumsum(axis=1)[:-1, :-1]
    )
    assert_allclose(
        covariance, joint - np.outer(first.cumsum(), second.cumsum())[:-1, :-1], atol=1e-12
    )
    numeric = jacobian(
        lambda shift: cut_covariances(sides(first), sides(second), log_odds + shift)[0],
        [0.0],
    )
    assert_allclose(slope, numeric[..., 0], atol=1e-9)


def test_known_parameters_are_recovered():
    shape = np.array([[0.8, 0.2], [0.2, 0.0]])
    data = plackett_pairs(6000, lambda arm: 1.0 + 0.7 * arm + shape)
    structure = fit(
        data, cov_struct=lor.GlobalOddsRatioModel("x2", interaction=True)
    ).cov_struct
    assert structure.params.index.tolist() == ["Intercept", "x2", "cut[1]", "cuts[1, 1]"]
    assert np.abs((structure.params - [1.0, 0.7, 0.2, 0.4]) / structure.bse).max() < 3
    assert structure.bse.max() < 0.15


def test_both_sets_of_equations_written_out():
    data = simulated(60, 3, 3, gaps=0.15)
    results = fit(data, cov_struct=lor.GlobalOddsRatioModel("lag"))
    clusters = [
        (g[["x1", "x2"]].to_numpy(), g["time"].to_numpy(), g["y"].to_numpy() - 1)
        for _, g in data.groupby("id")
    ]

    def cells(x, beta):
        return oracle.probabilities("logit", beta[:2] + (x @ beta[2:])[:, None])

    def table(p, time, alpha, s, t):
        return plackett_table(p[s], p[t], np.exp(alpha[0] + alpha[1] * (time[t] - time[s])))

    def pairwise(alpha):
        return -sum(
            np.log(table(cells(x, beta), time, alpha, s, t)[y[s], y[t]])
            for x, time, y in clusters
            for s, t in zip(*np.triu_indices(len(y), 1), strict=True)
        )

    beta, alpha = results.params.to_numpy(), results.cov_struct.dep_params
    assert_allclose(optimize.minimize(pairwise, alpha + 0.1).x, alpha, atol=1e-4)
    terms = [
        (
            jacobian(lambda b, x=x: cells(x, b)[:, :-1].ravel(), beta),
            oracle.weight_matrix(
                cells(x, beta),
                lambda s, t, x=x, time=time: table(cells(x, beta), time, alpha, s, t),
            ),
            (np.eye(3)[y] - cells(x, beta))[:, :-1].ravel(),
        )
        for x, time, y in clusters
    ]
    step, robust, _ = oracle.step_and_covariances(terms)
    assert_allclose(step, 0, atol=1e-7)
    assert_allclose(results.cov_robust, robust, atol=1e-7)


def test_a_binary_response_agrees_with_fixed_local_odds_ratios():
    data = simulated(categories=2, gaps=0.1)
    results = fit(data, cov_struct=lor.GlobalOddsRatioModel())
    assert_same_fit(
        results,
        fit(data, cov_struct=lor.LORFixed(np.exp(results.cov_struct.params.iloc[0]))),
    )


def test_pair_variables_row_order_weights_and_storage():
    data = simulated(120, gaps=0.1).assign(w=lambda d: 1 + d["id"] % 2)
    structure = lor.GlobalOddsRatioModel("I(abs(x1_second - x1_first)) + C(first)")
    results = fit(data, cov_struct=structure)
    assert_allclose(structure.params, results.cov_struct.params)
    shuffled = fit(data.sample(frac=1, random_state=0), cov_struct=structure)
    assert_same_fit(shuffled, results)
    assert_allclose(shuffled.cov_struct.bse, results.cov_struct.bse, rtol=1e-6)
    doubled = pd.concat([data, data[data["w"] == 2].assign(id=lambda d: -d["id"])])
    assert_allclose(
        fit(data, cov_struct=structure, weights="w").params,
        fit(doubled, cov_struct=structure).params,
        atol=1e-7,
    )
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(diagnostics.criteria(loaded), diagnostics.criteria(results))
    assert diagnostics.anova(loaded, test="score")["pvalue"].iloc[0] < 0.01
    loaded.remove_data()
    assert str(pickle.loads(pickle.dumps(loaded)).summary()) == str(results.summary())
    assert "C(first)[T.2]" in str(results.summary())


def test_negative_cells_are_reported():
    # Hardly anyone moves between the two lowest categories.
    data = simulated(500, 2, 3)
    before = data.groupby("id")["y"].shift()
    moved = (before + data["y"] == 3) & (data["id"] % 10 > 0)
    data.loc[moved, "y"] = before[moved].astype(int)
    with pytest.warns(EstimationWarning, match="negative probability") as caught:
        results = fit(data, cov_struct=lor.GlobalOddsRatioModel(interaction=True))
    assert len(caught) == 1
    assert results.converged
    assert f"for {results.cov_struct.n_negative} pairs" in str(results.summary())


@pytest.mark.statsmodels
def test_refusals():
    data = simulated(30)
    for formula, options, message in [
        ("1", {"link": "baseline"}, "ordered categories"),
        ("x1", {}, "x1_first and x1_second"),
        ("lagg", {}, "neither a column"),
        ("lag + I(2 * lag)", {}, "collinear"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(data, cov_struct=lor.GlobalOddsRatioModel(formula), **options)
    with pytest.raises(TypeError, match="ordinal_gee"):
        smf.ordinal_gee("y ~ 0 + x1", "id", data, cov_struct=lor.GlobalOddsRatioModel())


@pytest.mark.parametrize("link", LINKS)
def test_goodness_of_fit_written_out(link):
    data = simulated(40, 3, 3, gaps=0.15)
    results = fit(data, link=link, cov_struct=lor.LORFixed(2))
    d, v, r = zip(
        *oracle.cluster_terms(
            data, ["x1", "x2"], link, results.params, results.cov_struct.local_odds_ratios
        ),
        strict=True,
    )
    covariances = {
        "working": linalg.block_diag(*v),
        "empirical": linalg.block_diag(*map(np.outer, r, r)),
    }
    d, r, p = (
        np.vstack(d),
        np.concatenate(r),
        results.fittedvalues.to_numpy()[:, :-1].ravel(),
    )
    residual_maker = np.eye(len(r)) - d @ results.cov_naive @ d.T @ np.linalg.inv(
        covariances["working"]
    )
    independent = linalg.block_diag(
        *(np.diag(q) - np.outer(q, q) for q in p.reshape(-1, 2))
    )
    unclustered = linalg.block_diag(*(np.outer(e, e) for e in r.reshape(-1, 2)))
    for kind, matrix in (covariances | {"mixed": covariances["empirical"]}).items():
        table = diagnostics.goodness_of_fit(results, kind)
        for name, scale in [("pearson", p * (1 - p)), ("unweighted", 1)]:
            c = (1 - 2 * p) / scale @ residual_maker
            expected = [np.sum(r**2 / scale), np.sum(p * (1 - p) / scale), c @ matrix @ c]
            if kind == "mixed":
                expected[2] *= (c @ independent @ c) / (c @ unclustered @ c)
            z = (expected[0] - expected[1]) / np.sqrt(expected[2])
            assert_allclose(
                table.loc[name], [*expected, z, 2 * stats.norm.sf(abs(z))], rtol=1e-5
            )


@pytest.mark.statsmodels
def test_pans_tests_for_a_binary_stock_fit():
    data = simulated(categories=2).assign(y=lambda d: d["y"] - 1)
    stock = smf.gee("y ~ x1 + x2", "id", data, family=sm.families.Binomial()).fit()
    table = diagnostics.goodness_of_fit(stock)
    assert table.loc["pearson", "statistic"] == pytest.approx(
        np.sum(stock.resid_pearson**2)
    )
    assert_allclose(
        table,
        diagnostics.goodness_of_fit(fit(data, cov_struct=lor.LORIndependence())),
        rtol=1e-5,
    )
    with pytest.raises(ValueError, match="binary and multinomial"):
        diagnostics.goodness_of_fit(smf.gee("y ~ x1", "id", data).fit())


@pytest.mark.slow
def test_the_default_test_of_fit_holds_its_size_with_rare_categories():
    def pvalues(seed):
        rng = np.random.default_rng(seed)
        x = rng.standard_normal((150, 3))
        data = simulate_responses(x, [-2, 0, 2], [3], correlation=0.5, rng=rng)
        results = lor.MultinomialLORGEE(
            data["y"], data["x1"], data["id"], cov_struct=lor.LORIndependence()
        ).fit()
        default = diagnostics.goodness_of_fit(results)["pvalue"]
        return *default, diagnostics.goodness_of_fit(results, "empirical")["pvalue"].iloc[0]

    *default, empirical = np.mean(np.less([pvalues(s) for s in range(200)], 0.05), axis=0)
    assert max(default) < 0.08 < 0.12 < empirical


def test_a_wrong_link_is_detected():
    rng = np.random.default_rng(0)
    data = simulate_responses(
        rng.uniform(-2, 2, (6000, 3)),
        special.logit([0.3, 0.6]),
        [1.5],
        link="cloglog",
        correlation=0.5,
        rng=rng,
    )
    right, wrong = (
        diagnostics.goodness_of_fit(fit(data, "y ~ x1", link=link))
        for link in ("cloglog", "cauchit")
    )
    assert right.loc["unweighted", "pvalue"] > 0.01 > wrong["pvalue"].min()


@pytest.mark.parametrize(
    "options", [{"formula": "y ~ 1"}, {"formula": "y ~ x2", "link": "baseline"}], ids=str
)
def test_a_saturated_design_gets_no_p_value(options):
    with pytest.warns(ValueWarning, match="degenerate"):
        table = diagnostics.goodness_of_fit(
            fit(simulated(), cov_struct=lor.LORIndependence(), **options)
        )
    assert table["pvalue"].isna().all()


def test_marijuana_under_independence():
    results = fit(load("marijuana"), "y ~ female + time", cov_struct=lor.LORIndependence())
    assert_allclose(results.params[2:], [0.617, -0.475], atol=5e-4)
