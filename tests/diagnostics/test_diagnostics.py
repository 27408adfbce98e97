"""Diagnostics of multinomial fits, against refits, finite differences and binary GEE."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.sm_exceptions import IterationLimitWarning, ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from statsmodels_lor._core.covariance import sandwich
from statsmodels_lor.simulation import simulate_responses
from tests import oracle
from tests.helpers import fit, jacobian, model, simulated, slow

KINDS = [
    "robust",
    "naive",
    "df_adjusted",
    "bias_reduced",
    "jackknife",
    "kauermann_carroll",
    "morel",
    "floored",
]


def measures(results):
    """Everything that is free of the parametrisation, by name."""
    influence = diagnostics.influence(results)
    found = {
        "criteria": diagnostics.criteria(results).iloc[0],
        "mahalanobis": diagnostics.residuals(results, "mahalanobis"),
        "deviance": diagnostics.residuals(results, "deviance").abs(),
        "full": influence.cooks_distance(method="full"),
        "covariate": influence.local("total", covariate="x1"),
    }
    for level in ("clusters", "observations"):
        influence = diagnostics.influence(results, level)
        found |= {
            f"cook {level}": influence.cooks_distance(),
            f"leverage {level}": influence.leverage(),
            f"local {level}": influence.local(),
            f"total {level}": influence.local("total"),
        }
    for test in ("wald", "score"):
        found[test] = diagnostics.anova(results, test=test)["statistic"]
    return found


def assert_same_measures(first, second, skip=()):
    theirs = measures(second)
    for name, values in measures(first).items():
        if name not in skip:
            assert_allclose(
                values, theirs[name][values.index], rtol=1e-5, atol=1e-6, err_msg=name
            )


@pytest.fixture(scope="module")
def data():
    return simulated(50, 3, 3, gaps=0.15)


@pytest.mark.slow
def test_nothing_depends_on_the_category_left_out(data):
    options = {"link": "baseline", "cov_struct": lor.LORTimeExchangeable(add=0.5)}
    plain = fit(data, **options)
    assert_same_measures(fit(data, reference=1, **options), plain)
    assert_same_measures(fit(data, categories=[3, 1, 2], **options), plain)


@pytest.mark.statsmodels
def test_nothing_depends_on_the_order_of_the_rows(data):
    shuffled = data.sample(frac=1, random_state=0)
    assert_same_measures(fit(shuffled), fit(data))
    stock = [
        smf.gee("y ~ x1 + x2", "id", d, time="time", cov_struct=lor.AutoregressiveM(2)).fit(
            ctol=1e-10
        )
        for d in (shuffled, data)
    ]
    assert_same_measures(*stock)


@pytest.mark.statsmodels
@pytest.mark.parametrize("link", ["logit", slow("baseline")])
def test_stock_hosts_give_the_full_models_answers(data, link):
    host, formula = (
        (smf.ordinal_gee, "y ~ 0 + x1 + x2")
        if link == "logit"
        else (smf.nominal_gee, "y ~ x1 + x2")
    )
    structure = lor.LORTimeExchangeable(add=0.5)
    stock = host(formula, "id", data, time=data[["time"]], cov_struct=structure).fit(
        cov_type="bias_reduced"
    )
    assert_same_measures(
        stock, model(data, link=link, cov_struct=structure).fit(cov_type="bias_reduced")
    )
    assert_allclose(
        diagnostics.covariance(stock, "bias_reduced"), stock.cov_robust_bc, atol=1e-7
    )
    assert diagnostics.influence(stock).dfbeta().columns.equals(stock.params.index)
    assert_allclose(diagnostics.estimating_equations(stock), 0, atol=1e-6)
    assert (
        diagnostics.stepwise(stock, "backward").results.params.index[0]
        == stock.params.index[0]
    )


@pytest.mark.statsmodels
def test_a_binary_response_gives_the_ordinary_answers():
    data = simulated(50, 3, 2, gaps=0.15).assign(y=lambda d: d["y"] - 1)
    ours = fit(data, reverse=True, cov_struct=lor.LORIndependence())
    stock = smf.gee(
        "y ~ x1 + x2", "id", data, time="time", family=sm.families.Binomial()
    ).fit(ctol=1e-10)
    assert_same_measures(ours, stock)
    for kind in KINDS:
        assert_allclose(
            diagnostics.covariance(ours, kind),
            diagnostics.covariance(stock, kind),
            rtol=1e-6,
        )
    assert_allclose(diagnostics.residuals(ours)[1], diagnostics.residuals(stock))
    assert_allclose(
        diagnostics.residuals(ours, "deviance"), diagnostics.residuals(stock, "deviance")
    )


@pytest.mark.statsmodels
def test_a_binary_response_with_association():
    """With a covariate for each arm alone, a common odds ratio is a correlation matrix."""
    data = simulated(60, 2, 2).assign(y=lambda d: d["y"] - 1)
    ours = fit(data, "y ~ C(time)", reverse=True, cov_struct=lor.LORUniform())
    rho = np.corrcoef(data["y"].to_numpy().reshape(-1, 2).T)
    stock = smf.gee(
        "y ~ C(time)",
        "id",
        data,
        time="time",
        family=sm.families.Binomial(),
        cov_struct=lor.FixedCorrelation(rho),
    ).fit()
    table = diagnostics.criteria(ours, stock)
    assert_allclose(table.iloc[0] - table.iloc[1], [0] * 6 + [2, np.log(60)], atol=1e-6)
    assert_allclose(
        *(diagnostics.influence(r).dfbeta("observations") for r in (ours, stock)), atol=1e-7
    )


def test_against_the_dense_formulas(data):
    results = fit(data)
    terms = list(
        oracle.cluster_terms(
            data,
            ["x1", "x2"],
            "logit",
            results.params,
            results.cov_struct.local_odds_ratios,
        )
    )
    naive, steps, traces, gaussian = results.cov_naive, [], [], 0.0
    for d, v, r in terms:
        hat = d @ naive @ d.T @ np.linalg.inv(v)
        steps.append(
            naive @ d.T @ np.linalg.solve(v, np.linalg.solve(np.eye(len(r)) - hat, r))
        )
        traces.append(np.trace(hat) / (len(r) / 2))
        gaussian += np.linalg.slogdet(2 * np.pi * v)[1] + r @ np.linalg.solve(v, r)
    steps, influence = np.array(steps), diagnostics.influence(results)
    assert_allclose(influence.dfbeta(), steps, atol=1e-7)
    assert_allclose(influence.leverage(), traces, atol=1e-7)
    assert influence.leverage("observations").sum() == pytest.approx(4)
    expected = {
        "bias_reduced": steps.T @ steps,
        "jackknife": np.cov(steps.T) * (len(steps) - 1),
    }
    expected["df_adjusted"] = results.cov_robust * len(steps) / (len(steps) - 4)
    for kind, matrix in expected.items():
        assert_allclose(diagnostics.covariance(results, kind), matrix, atol=1e-7)
        assert_allclose(results.model.fit(cov_type=kind).cov_params(), matrix, atol=1e-6)
    criteria = diagnostics.criteria(results).iloc[0]
    assert criteria["AGPC"] == pytest.approx(gaussian + 2 * (4 + 3))
    blocks = [
        (d[i : i + 2], v[i : i + 2, i : i + 2])
        for d, v, _ in terms
        for i in range(0, len(d), 2)
    ]
    cic = np.trace(sum(d.T @ np.linalg.solve(v, d) for d, v in blocks) @ results.cov_robust)
    assert_allclose(criteria[["CIC", "QIC"]], [cic, results.deviance + 2 * cic], rtol=1e-6)


@pytest.mark.parametrize("link", ["probit", "baseline"])
def test_deletions_against_refits(link):
    data = simulated(200, gaps=0.1)
    results = fit(data, link=link)
    influence, fixed = (
        diagnostics.influence(results),
        lor.LORFixed(results.cov_struct.local_odds_ratios),
    )

    def one_step(rows, structure):
        with pytest.warns(IterationLimitWarning):
            refit = model(rows, link=link, cov_struct=structure).fit(
                1, start_params=results.params
            )
        return results.params - refit.params

    for cluster in influence.cooks_distance().nlargest(3).index:
        rest = data[data["id"] != cluster]
        assert_allclose(influence.dfbeta().loc[cluster], one_step(rest, fixed), atol=1e-8)
        full = influence.dfbeta(method="full", clusters=[cluster]).loc[cluster]
        assert_allclose(full, one_step(rest, None), atol=1e-8)
        exact = results.params - fit(rest, link=link).params
        assert np.linalg.norm(full - exact) < 0.15 * np.linalg.norm(exact)
    for row in (0, 7, 100):
        assert_allclose(
            influence.dfbeta("observations").loc[row],
            one_step(data.drop(row), fixed),
            atol=1e-8,
        )


def check_local(results, influence, derivatives, rows, **options):
    """``derivatives`` are those of the refitted parameters, so C = J' (-Q) J."""
    params = np.asarray(results.params)
    fit = influence._fit
    observed = -jacobian(
        lambda b: fit.equations.coordinates.score(
            fit.equations.totals(fit.equations.locate(b)).score
        ),
        params,
        1e-5,
    )
    derivatives = np.array(derivatives)
    total = np.einsum("ip,qp,iq->i", derivatives, observed, derivatives)
    assert_allclose(influence.local("total", **options)[rows], total, rtol=1e-4)
    return derivatives @ observed.T @ derivatives.T


@pytest.mark.parametrize("link", ["cloglog", "baseline"])
def test_local_influence_against_refits(link):
    data, structure = simulated(20, 3, 3, seed=2), lor.LORFixed(2.5)

    def params(frame, **options):
        return (
            model(frame, link=link, cov_struct=structure, **options).fit(ctol=1e-12).params
        )

    results = fit(data, link=link, cov_struct=structure)
    influence = diagnostics.influence(results)
    by_weight = jacobian(
        lambda w: params(data, weights=w[data["id"] - 1]), np.ones(20), 1e-4
    ).T
    matrix = check_local(results, influence, by_weight, list(range(1, 21)))
    values, vectors = linalg.eig(matrix)
    assert_allclose(
        influence.local().abs(), np.abs(vectors[:, np.argmax(values.real)]), atol=1e-5
    )

    def moved(u):
        return params(
            data.assign(x1=data["x1"] + data["x1"].std() * np.r_[u, np.zeros(56)])
        )

    check_local(
        results,
        influence,
        jacobian(moved, np.zeros(4), 1e-4).T,
        [0, 1, 2, 3],
        covariate="x1",
    )


@pytest.mark.statsmodels
def test_local_influence_of_a_response_and_of_a_subset():
    data = simulated(30).assign(z=lambda d: np.exp(d["y"] / 3 + d["x1"] / 5))
    options = {"family": sm.families.Gamma(sm.families.links.Log()), "time": "time"}

    def refit(frame):
        structure = lor.FixedCorrelation(linalg.toeplitz([1, 0.5, 0.2]))
        return smf.gee("z ~ x1 + x2", "id", frame, cov_struct=structure, **options).fit(
            ctol=1e-12
        )

    results = refit(data)
    influence, spread = (
        diagnostics.influence(results),
        np.sqrt(results.scale) * results.fittedvalues,
    )
    moved = jacobian(
        lambda u: refit(data.assign(z=data["z"] + spread * np.r_[u, np.zeros(87)])).params,
        np.zeros(3),
        1e-4,
    )
    check_local(results, influence, moved.T, [0, 1, 2], perturbation="response")

    linear = smf.gee("z ~ x1 + x2", "id", data).fit()
    exog = linear.model.exog
    inverse = np.linalg.inv(exog.T @ exog)
    change = (exog * linear.resid.to_numpy()[:, None] @ inverse)[:, 1]
    subset = diagnostics.influence(linear, "observations").local("total", coefs="x1")
    assert_allclose(subset, change**2 / inverse[1, 1], rtol=1e-6)


def test_score_tests(data):
    small, large = fit(data, "y ~ x2"), fit(data)
    at = np.insert(small.params.to_numpy(), 2, 0)
    step, robust, _ = oracle.step_and_covariances(
        oracle.cluster_terms(
            data, ["x1", "x2"], "logit", at, small.cov_struct.local_odds_ratios
        )
    )
    expected = step[2] ** 2 / robust[2, 2]
    assert large.model.compare_score_test(small)["statistic"] == pytest.approx(expected)
    assert large.compare_score_test(small).statistic == pytest.approx(expected)
    assert diagnostics.anova(large, small, test="score").iloc[0].tolist()[
        :2
    ] == pytest.approx([expected, 1])
    sequential = diagnostics.anova(fit(data, "y ~ x2 + x1 + site"), test="score")
    assert sequential.index.tolist() == ["x2", "x1", "site"]
    assert sequential.loc["x1", "statistic"] == pytest.approx(expected)


@pytest.mark.statsmodels
def test_nested_stock_fits_in_another_row_order():
    data = simulated(60, gaps=0.1)

    def stock(formula, frame):
        return smf.gee(
            formula, "id", frame, time="time", cov_struct=sm.cov_struct.Exchangeable()
        ).fit(ctol=1e-10)

    small, large = stock("y ~ x1", data), stock("y ~ x1 + x2", data)
    expected = large.model.compare_score_test(small)["statistic"]
    shuffled = stock("y ~ x1", data.sample(frac=1, random_state=0))
    assert diagnostics.anova(shuffled, large, test="score")["statistic"].iloc[
        0
    ] == pytest.approx(expected)
    with pytest.raises(ValueError, match="same rows"):
        diagnostics.anova(stock("y ~ x1", data[5:]), large)


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    "family",
    [
        sm.families.Gaussian(),
        sm.families.Poisson(),
        sm.families.NegativeBinomial(alpha=0.5),
        sm.families.InverseGaussian(sm.families.links.Log()),
        sm.families.Tweedie(var_power=1.5),
    ],
    ids=lambda family: type(family).__name__,
)
def test_quasi_likelihood_differences_are_deviances(family):
    data = simulated(60)
    fits = [
        smf.gee(f, "id", data, family=family, offset=data["x2"] / 9).fit(scale=1.0)
        for f in ("y ~ 1", "y ~ x1")
    ]
    deviances = [family.deviance(r.model.endog, r.fittedvalues.to_numpy()) for r in fits]
    assert np.diff(diagnostics.criteria(*fits)["QICu"]) == pytest.approx(
        np.diff(deviances) + 2
    )


def test_proportional_odds_test():
    rng = np.random.default_rng(0)
    exog = rng.uniform(-1, 1, (400, 3, 2))
    data = simulate_responses(
        exog, [-1, 0, 1], [[0.9, 0.5], [0.5, 0.5], [0.1, 0.5]], correlation=0.5, rng=rng
    )
    results = fit(data)
    for test in ("score", "wald"):
        table = diagnostics.proportional_odds_test(results, test)
        assert table["df"].to_dict() == {"overall": 4, "x1": 2, "x2": 2}
        assert (table["pvalue"] < 0.01).tolist() == [True, True, False]
    free = fit(data, nonparallel="x1")
    equal = free.wald_test("x1[y<=1] = x1[y<=2] = x1[y<=3]")
    assert table.loc["x1", "statistic"] == pytest.approx(equal.statistic, rel=1e-5)
    assert diagnostics.proportional_odds_test(free).index.tolist() == ["overall", "x2"]
    with pytest.raises(ValueError, match="ordinal"):
        diagnostics.proportional_odds_test(fit(data, link="baseline"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The estimates drift")  # By chance, in a few samples.
def test_proportional_odds_test_keeps_its_size():
    tables = [
        diagnostics.proportional_odds_test(fit(simulated(150, seed=seed)))
        for seed in range(120)
    ]
    statistics = np.array([table["statistic"] for table in tables])
    assert_allclose(statistics.mean(axis=0), [4, 2, 2], atol=0.7)
    assert np.mean([table["pvalue"] < 0.05 for table in tables]) < 0.09


@pytest.mark.statsmodels
def test_select_structure():
    correlation = linalg.toeplitz([1, 0.85, 0.5, 0.15])
    data = simulated(400, 4, 3, correlation=correlation)
    chosen, table = diagnostics.select_structure(
        fit(data, cov_struct=lor.LORIndependence())
    )
    intrinsic = lor.intrinsic_parameters(data["y"], data["id"], data["time"])
    assert len(table) == 8
    assert (
        type(chosen.cov_struct).__name__
        == table["SGPC"].idxmin()
        == table["chosen"].idxmax()
    )
    assert isinstance(chosen.cov_struct, lor.LORDecay | lor.LORCategoryExchangeable)
    assert table["intrinsic_range"].iloc[0] == pytest.approx(np.ptp(intrinsic))
    assert table["papers_rule"].idxmax() == (
        "LORUniform" if np.ptp(intrinsic) < 2 else "LORCategoryExchangeable"
    )
    assert_allclose(
        table.loc["LORUniform"][:8].astype(float),
        diagnostics.criteria(fit(data, cov_struct=lor.LORUniform())).iloc[0],
    )
    ordinary = diagnostics.select_structure(
        smf.gee("y ~ x1", "id", data, time="time").fit(), criterion="AGPC"
    )
    assert isinstance(ordinary.results.cov_struct, lor.AutoregressiveM)


@pytest.mark.parametrize("direction", ["forward", "backward"])
@pytest.mark.parametrize("criterion", ["pvalue", "QIC", "QICu", "SGPC"])
def test_stepwise_keeps_margins_and_rows(direction, criterion):
    rng = np.random.default_rng(1)
    exog = rng.standard_normal((200, 3, 3))
    data = simulate_responses(
        exog,
        [-1, 1],
        [0.5, 0, 0],
        offset=exog[..., 0] * exog[..., 1],
        correlation=0.4,
        rng=rng,
    )
    data.loc[::10, "x3"] = np.nan
    start = fit(data, "y ~ 1", cov_struct=lor.LORUniform())
    chosen, table = diagnostics.stepwise(
        start,
        direction,
        criterion,
        upper="x1 * x2 + x3",
        enter=0.99 if direction == "forward" and criterion == "pvalue" else 0.05,
    )
    assert chosen.nobs == 540
    path = table[table["chosen"]]
    assert path["formula"].is_unique
    for formula in table["formula"]:
        terms = formula.split(" ~ ")[1].split(" + ")
        assert "x1:x2" not in terms or {"x1", "x2"} <= set(terms)
    if direction == "backward" or criterion == "pvalue":
        assert "x1:x2" in chosen.params
    assert_allclose(
        chosen.params,
        fit(data.dropna(), chosen.model.formula, cov_struct=lor.LORUniform()).params,
        atol=1e-6,
    )
    if criterion != "pvalue":
        assert path[criterion].is_monotonic_decreasing


def test_stepwise_scope_and_failed_candidates(data):
    results = fit(
        data.assign(copy=data["x1"]), "y ~ x2", nonparallel=["x2"], link="adjacent"
    )
    with pytest.warns(Warning, match="Left out.*collinear"):
        chosen, _ = diagnostics.stepwise(results, lower="x2", upper="x2 + x1 + copy")
    assert chosen.params.index.tolist()[2:] == ["x2[y=1 vs 2]", "x2[y=2 vs 3]", "x1"]
    with pytest.raises(ValueError, match="lower must also be in upper"):
        diagnostics.stepwise(results, lower="site")


def test_plots_name_the_extreme_clusters(data, ax):
    results = fit(data.assign(id="p" + data["id"].astype(str)))
    influence = diagnostics.influence(results)
    for plot, values in [
        (lambda: influence.plot_dfbeta("x1", ax=ax), influence.dfbeta()["x1"]),
        (lambda: influence.plot_cooks_distance(ax=ax), influence.cooks_distance()),
        (lambda: influence.plot_leverage(ax=ax), influence.leverage()),
        (lambda: influence.plot_local("total", ax=ax), influence.local("total")),
        (
            lambda: diagnostics.plot_residuals(results, ax=ax),
            diagnostics.residuals(results, "mahalanobis"),
        ),
    ]:
        ax.clear()
        assert plot() is ax.figure
        assert [text.get_text() for text in ax.texts] == values.abs().nlargest(
            3
        ).index.tolist()
    ax.clear()
    influence.plot_local(covariate="x1", identify=1, ax=ax)
    row = influence.local(covariate="x1").idxmax()
    assert ax.texts[0].get_text() == f"p{data.loc[row, 'id']} (row {row})"


@pytest.mark.statsmodels
def test_a_cluster_that_alone_determines_a_parameter():
    data = simulated(40).assign(only=lambda d: d["id"] == 7)
    results = smf.gee("y ~ x1 + only", "id", data).fit()
    with pytest.warns(ValueWarning, match="Without 7 "):
        assert diagnostics.influence(results).dfbeta().isna().any(axis=1).sum() == 1
    with pytest.raises(ValueError, match="one cluster"):
        diagnostics.covariance(results, "jackknife")


@pytest.mark.statsmodels
def with_many_covariates(count):
    data = simulated(200)
    noise = np.random.default_rng(0).standard_normal((len(data), count))
    noise = pd.DataFrame(noise).add_prefix("z")
    return data.join(noise), " + ".join(["y ~ x1", *noise])


@pytest.mark.filterwarnings("ignore:.*single cluster")
@pytest.mark.parametrize("level", ["clusters", "observations"])
def test_deletions_by_leverages_are_those_by_the_information(monkeypatch, level):
    data, formula = with_many_covariates(40)
    influence = diagnostics.influence(
        fit(data.eval("lone = index == 5"), f"{formula} + lone")
    )
    found = []
    for few in 40, 99:
        monkeypatch.setattr(sandwich, "_FEW_PARAMETERS", few)
        with pytest.warns(ValueWarning, match="some parameter cannot be estimated"):
            found.append(influence.dfbeta(level))
    assert found[0].isna().any(axis=1).sum() == 1
    assert_allclose(*found, 1e-7, 1e-10)


def test_sequential_tests_keep_few_fits_at_a_time():
    results = fit(*with_many_covariates(25))
    peaks = []
    for call in results.model.fit, lambda: diagnostics.anova(results, test="score"):
        tracemalloc.start()
        try:
            call()
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[1] < 5 * peaks[0]


def test_refusals(data):
    results, shared = fit(data), sm.cov_struct.Exchangeable()
    first = smf.gee("y ~ x1", "id", data, cov_struct=shared).fit()
    smf.gee("y ~ x2", "id", data, cov_struct=shared).fit()
    for call, message in [
        (lambda: diagnostics.criteria(first), "used in another model"),
        (lambda: diagnostics.criteria(smf.ols("y ~ x1", data).fit()), "GEE"),
        (
            lambda: diagnostics.criteria(smf.ordinal_gee("y ~ 0 + x1", "id", data).fit()),
            "local odds ratio",
        ),
        (lambda: diagnostics.covariance(results, "HC3"), "kind must be"),
        (
            lambda: diagnostics.influence(results).local(perturbation="response"),
            "continuous",
        ),
        (lambda: diagnostics.influence(results).local(covariate="x2"), "two values"),
        (lambda: diagnostics.influence(results).local(coefs="x9"), "coefficients"),
        (lambda: diagnostics.influence(results).dfbeta("observations", "full"), "clusters"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    with pytest.warns(ValueWarning, match="different rows"):
        diagnostics.criteria(results, fit(data[5:]))
    pooled = diagnostics.criteria(fit(data, time=None, cov_struct=lor.LORUniform("pooled")))
    assert pd.isna(pooled).iloc[0].to_dict() == {
        name: name in ("GHYC", "PAC") for name in pooled
    }


def exchangeable(formula, data, **options):
    return smf.gee(
        formula, "id", data, cov_struct=sm.cov_struct.Exchangeable(), **options
    ).fit()


@pytest.mark.statsmodels
def test_the_size_of_stock_weights_changes_nothing(data):
    weighted = exchangeable("y ~ x1", data, weights=np.full(len(data), 100.0))
    plain = exchangeable("y ~ x1", data)
    assert_allclose(diagnostics.criteria(weighted), diagnostics.criteria(plain), rtol=1e-6)
    assert_allclose(
        diagnostics.residuals(weighted), diagnostics.residuals(plain), atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.statsmodels
@pytest.mark.parametrize("unit", [1e-3, 50])
def test_the_unit_of_the_weights_changes_no_criterion(unit):
    data = simulated(80).assign(good=lambda d: 1 * (d["y"] > 2))
    # The first two visits agree, so that their table is smoothed.
    data.loc[data["time"] == 2, "y"] = data.loc[data["time"] == 1, "y"].to_numpy()

    def tables(weights):
        ours = fit(data, weights=weights, cov_struct=lor.LORUniform())
        binary = exchangeable(
            "good ~ x1 + x2", data, weights=weights, family=sm.families.Binomial()
        )
        linear = exchangeable("y ~ x1 + x2", data, weights=weights)
        curves = [
            lor.NonlinearGEE(
                data["y"], data["x1"], data["id"], weights=weights, start_params=[2, -0.1],
                function=lambda b, x: b[0] * np.exp(b[1] * x),
            ).fit(scale=scale)
            for scale in (1.0, "X2")
        ]  # fmt: skip
        yield diagnostics.select_structure(ours).table
        yield diagnostics.criteria(*curves)
        yield diagnostics.criteria(linear, scale=linear.scale)
        for results in (ours, binary, linear):
            yield diagnostics.stepwise(results, criterion="QIC").table.select_dtypes(
                "number"
            )

    weights = 1.0 + data["id"] % 3
    for scaled, plain in zip(tables(unit * weights), tables(weights), strict=True):
        assert_allclose(scaled.astype(float), plain.astype(float), rtol=1e-4)


@pytest.mark.statsmodels
def test_qic_compares_terms_at_one_scale():
    data = simulated()
    small, large = (exchangeable(f, data) for f in ("y ~ 1", "y ~ x1 + site"))
    assert "x1" in diagnostics.stepwise(large, criterion="QICu").results.params
    with pytest.warns(ValueWarning, match="own scale"):
        diagnostics.criteria(small, large)
    squares = [np.sum(r.resid**2) / large.scale + 2 * len(r.params) for r in (small, large)]
    assert_allclose(diagnostics.criteria(small, large, scale=large.scale)["QICu"], squares)


@pytest.mark.statsmodels
def test_sequential_tests_follow_the_formula(data):
    data = data.assign(ax1=data["time"])
    for results in (
        exchangeable("I(y > 1) ~ ax1 + site + x1", data, family=sm.families.Binomial()),
        smf.nominal_gee(
            "y ~ ax1 + site + x1", "id", data, cov_struct=lor.LORIndependence()
        ).fit(),
    ):
        assert diagnostics.anova(results).index.tolist() == ["ax1", "site", "x1"]


@pytest.mark.statsmodels
def test_refits_of_a_stock_model_are_the_same_model(data):
    gappy = data.assign(y=data["y"].mask(data["x1"] > 0.8))
    results = exchangeable("y ~ center(x1)", gappy)
    chosen, _ = diagnostics.select_structure(results, [sm.cov_struct.Exchangeable()])
    assert_allclose(chosen.params, results.params)
    assert_allclose(chosen.predict(data), results.predict(data))
    structure = sm.cov_struct.Exchangeable()
    structure.dep_params = 0.1
    fixed = smf.gee("y ~ x1", "id", data, cov_struct=structure, update_dep=False).fit()
    assert diagnostics.stepwise(fixed).results.cov_struct.dep_params == 0.1
