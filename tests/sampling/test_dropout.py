"""Fits weighted for dropout."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests import oracle
from tests.helpers import assert_same_fit, fit, load, model, reference, simulated

FORMULA = "y ~ time + x2"
STAYING = "previous + x2"


def amenorrhea(level="observations", formula="t1 + t2 + high + previous", **options):
    return lor.WeightedGEE.from_formula(
        "amenorrhea ~ p1 + p2 + high",
        "ID",
        load("amenorrhea"),
        time="Time",
        family=sm.families.Binomial(),
        cov_struct=lor.AutoregressiveM(1),
        dropout=lor.Dropout(formula, level, **options),
    ).fit()


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    ("level", "bread"),
    [("observations", "expected"), ("observations", "weighted"), ("clusters", "expected")],
)
def test_amenorrhea(level, bread):
    results, expected = (
        amenorrhea(level, bread=bread),
        reference("glmtoolbox")["weighted_amenorrhea"][level],
    )
    assert results.converged
    assert_allclose(results.params, expected["params"], rtol=1e-6)
    assert_allclose(results.cov_struct.dep_params, expected["rho"], rtol=1e-6)
    assert_allclose(results.dropout.params, expected["dropout_params"], rtol=1e-6)

    # The paper's sandwich, written out.
    data = load("amenorrhea")
    seen = data["amenorrhea"].notna().to_numpy().reshape(-1, 4)
    x, z = (
        sm.add_constant(data[names].fillna(0)).to_numpy().reshape(len(seen), 4, -1)
        for names in (["p1", "p2", "high"], ["t1", "t2", "high", "ylag1"])
    )
    mean, surprise = (
        special.expit(x @ expected["params"]),
        seen - special.expit(z @ expected["dropout_params"]),
    )
    spread, weights = (
        np.sqrt(mean * (1 - mean)),
        results.dropout.weights.reindex(data.index).fillna(0).to_numpy().reshape(-1, 4),
    )
    residuals = np.nan_to_num(data["amenorrhea"].to_numpy().reshape(-1, 4) - mean) / spread
    matrix, sizes = (
        results.cov_struct.correlation,
        seen.sum(axis=1) if level == "clusters" else np.full(len(seen), 4),
    )
    inverses = np.array([np.pad(np.linalg.inv(matrix[:k, :k]), (0, 4 - k)) for k in sizes])
    left = np.einsum("ntp,nts->nsp", x * spread[..., None], inverses)
    scores = np.einsum("nsp,ns->np", left, weights * residuals)
    outer = weights if (level, bread) != ("observations", "expected") else 1
    inverse = np.linalg.inv(np.einsum("nsp,nsq->pq", left, x * (spread * outer)[..., None]))
    known = np.einsum("ntq,nt->nq", z[:, 1:], surprise[:, 1:] * seen[:, :-1])

    def errors(middle):
        adjusted = scores - known @ np.linalg.solve(middle.T @ middle, known.T @ scores)
        return np.linalg.norm(adjusted @ inverse.T, axis=0)

    assert_allclose(results.bse, errors(known), rtol=1e-6)
    if bread == "expected":
        # glmtoolbox adds a score for the first occasion, in the middle factor alone.
        assert_allclose(
            errors(known + z[:, 0] * surprise[:, :1]), expected["bse"], rtol=1e-6
        )
        assert_allclose(results.bse, expected["bse"], rtol=5e-4)


@pytest.mark.statsmodels
def test_the_papers_table():
    results = amenorrhea()
    assert_allclose(results.params, [-0.6835, 40.7447, -4.6883, 0.2437], atol=5e-5)
    assert_allclose(results.bse, [0.0750, 2.2598, 1.9528, 0.1061], atol=5e-5)
    assert_allclose(
        results.dropout.bse, [0.1401, 0.1438, 0.1469, 0.1049, 0.1122], atol=5e-5
    )
    assert results.dropout.patterns.tolist() == [198, 155, 84, 714]
    assert_same_fit(amenorrhea(formula="C(Time) + high + ylag1"), results)
    for part in ["previous", "0: 198", "Weights: min 1.00", "0.414"]:
        assert part in str(results.summary())


def with_dropout(n=150, seed=0, categories=3, slope=-0.7):
    """Complete data, and the same with dropout that depends on the last response."""
    complete = simulated(n, 3, categories, seed, correlation=0.8)
    y = complete["y"].to_numpy().reshape(-1, 3)
    stays = np.random.default_rng(seed).random((n, 2)) < special.expit(
        1.2 + slope * (y[:, :2] - 2)
    )
    seen = np.cumprod(np.c_[np.ones(n), stays], axis=1).ravel() == 1
    return complete, complete.assign(y=complete["y"].where(seen))


@pytest.mark.parametrize("level", ["observations", "clusters"])
@pytest.mark.parametrize("link", ["logit", "baseline"])
def test_weighting_removes_the_bias(link, level):
    complete, data = with_dropout(6000)
    truth = fit(complete, FORMULA, link=link)
    with pytest.warns(match="Missing a visit depends on the previous response"):
        plain = fit(data, FORMULA, link=link, cov_struct=lor.LORIndependence())
    weighted = fit(data, FORMULA, link=link, dropout=lor.Dropout(STAYING, level))
    assert np.abs((plain.params - truth.params) / plain.bse).max() > 4
    assert np.abs((weighted.params - truth.params) / weighted.bse).max() < 2.5
    assert weighted.nobs == len(weighted.fittedvalues) == data["y"].count()
    averages = [r.get_average_prediction().predicted for r in (weighted, truth)]
    assert_allclose(*averages, atol=0.015)


@pytest.mark.statsmodels
def test_the_multinomial_equations_written_out():
    complete, data = with_dropout(80)
    results = fit(
        data.assign(x1=data["time"]),
        cov_struct=lor.LORUniform(),
        dropout=lor.Dropout(STAYING),
    )
    previous = data.groupby("id")["y"].shift()
    staying = sm.Logit(
        data["y"].notna()[previous.notna()],
        np.c_[np.ones(240), previous, data["x2"]][previous.notna()],
    ).fit(disp=0)
    chance = (
        pd.Series(staying.predict(), previous.dropna().index).reindex(data.index).fillna(1)
    )
    weights = data["y"].notna() / chance.groupby(data["id"]).cumprod()
    assert_allclose(results.dropout.weights, weights[weights > 0], rtol=1e-7)
    terms = oracle.cluster_terms(
        complete.assign(x1=data["time"]),
        ["x1", "x2"],
        "logit",
        results.params,
        results.cov_struct.local_odds_ratios,
    )
    pairs = zip(terms, weights.to_numpy().reshape(-1, 3), strict=True)
    step, unadjusted, _ = oracle.step_and_covariances(
        (d, v, r * np.repeat(w, 2)) for (d, v, r), w in pairs
    )
    assert_allclose(step, 0, atol=1e-7)
    assert np.linalg.eigvalsh(unadjusted - results.cov_robust).min() > -1e-9
    assert np.trace(results.cov_robust) < 0.99 * np.trace(unadjusted)


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    "options", [{}, {"level": "clusters"}, {"bread": "weighted"}], ids=str
)
def test_a_binary_response_agrees_with_weighted_gee(options):
    data = with_dropout(categories=2)[1].assign(y=lambda d: d["y"] - 1)
    dropout = lor.Dropout(STAYING, **options)
    ordinary = lor.WeightedGEE.from_formula(
        FORMULA, "id", data, time="time", family=sm.families.Binomial(), dropout=dropout
    ).fit()
    assert_same_fit(
        fit(data, FORMULA, reverse=True, cov_struct=lor.LORIndependence(), dropout=dropout),
        ordinary,
        1e-7,
    )
    exog = sm.add_constant(data[["time", "x2"]])
    arrays = lor.WeightedGEE(
        data["y"], exog, data["id"], family=sm.families.Binomial(), dropout=dropout
    ).fit()
    assert_same_fit(arrays, ordinary)
    assert_allclose(
        ordinary.predict(data).loc[ordinary.fittedvalues.index], ordinary.fittedvalues
    )


def test_absent_rows_and_row_order():
    data, dropout = with_dropout()[1], lor.Dropout("C(time) + C(previous)")
    expected = fit(data, FORMULA, dropout=dropout)
    assert_same_fit(
        fit(data.dropna().sample(frac=1, random_state=0), FORMULA, dropout=dropout),
        expected,
    )
    assert_same_fit(fit(data, FORMULA, time=None, dropout=dropout), expected)
    with pytest.raises(ValueError, match="'x1' is not known.*covariates after dropout"):
        fit(data.dropna(), dropout=dropout)
    assert_same_fit(
        *(fit(d, dropout=lor.Dropout(STAYING, "clusters")) for d in (data, data.dropna()))
    )


def test_extreme_weights_warn_and_can_be_capped():
    data = with_dropout(2000, slope=-2.6)[1]
    with pytest.warns(EstimationWarning, match="extreme.*max_weight"):
        fit(data, FORMULA, dropout=lor.Dropout(STAYING))
    capped = fit(data, FORMULA, dropout=lor.Dropout(STAYING, max_weight=8))
    assert capped.dropout.spread["max"] == 8
    assert f"{capped.dropout.n_capped} capped" in capped.dropout.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("level", "cap", "structure", "bread"),
    [
        ("observations", 1.6, lor.LORFixed(2), "expected"),
        ("observations", 1.6, lor.LORIndependence(), "weighted"),
        ("clusters", 3, lor.LORFixed(2), "expected"),
    ],
    ids=repr,
)
# Capped weights leave some bias, which differs between structures.
@pytest.mark.filterwarnings("ignore:The estimates drift")
def test_capped_weights_against_the_jackknife(level, cap, structure, bread):
    """The jackknife refits the dropout model too, and assumes nothing about the weights."""
    data = with_dropout(3000)[1].dropna()

    def capped(rows):
        dropout = lor.Dropout(STAYING, level, max_weight=cap, bread=bread)
        return model(rows, FORMULA, cov_struct=structure, dropout=dropout).fit()

    results = capped(data)
    assert results.dropout.n_capped > 0.05 * len(data)
    # Clusters with the same arm and responses move the estimate alike.
    kinds = data.groupby("id")[["x2", "y"]].agg(tuple).reset_index()
    kinds = kinds.groupby(["x2", "y"])["id"].agg(["first", "size"])
    falls = np.array(
        [results.params - capped(data[data["id"] != i]).params for i in kinds["first"]]
    )
    assert_allclose(results.bse, np.sqrt(kinds["size"] @ falls**2), rtol=0.02)
    assert_allclose(pickle.loads(pickle.dumps(results)).model.fit().bse, results.bse)


def test_refusals():
    complete, data = with_dropout()
    gappy = complete.drop([13, 30])
    for frame, options, message in [
        (gappy, {}, "clusters 5, 11 have an intermittent gap"),
        (complete, {}, "No cluster drops out"),
        (data, {"weights": "time"}, "cannot be combined"),
        (data.assign(previous=1), {}, "Rename"),
        (data, {"cov_struct": lor.GlobalOddsRatioModel()}, "not weighted"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(
                frame,
                FORMULA,
                dropout=lor.Dropout(STAYING),
                **{"cov_struct": lor.LORIndependence()} | options,
            )
    with pytest.raises(ValueError, match="'y' is not known"):
        model(data, FORMULA, dropout=lor.Dropout("y"))


@pytest.mark.parametrize("ordinary", [False, True])
def test_diagnostics_are_valid_or_refused(ordinary):
    data, dropout = with_dropout()[1], lor.Dropout(STAYING)
    kind = lor.WeightedGEE if ordinary else lor.MultinomialLORGEE
    results = kind.from_formula(FORMULA, "id", data, time="time", dropout=dropout).fit()
    assert_allclose(diagnostics.covariance(results), results.cov_params())
    assert_allclose(diagnostics.estimating_equations(results), 0, atol=1e-4)
    assert diagnostics.residuals(results, "deviance").index.equals(data.dropna().index)
    for call in [
        diagnostics.criteria,
        diagnostics.influence,
        diagnostics.goodness_of_fit,
        diagnostics.stepwise,
        lambda r: diagnostics.covariance(r, "naive"),
        lambda r: r.model.fit(cov_type="jackknife"),
        lambda r: diagnostics.anova(r, test="score"),
    ]:
        with pytest.raises(NotImplementedError, match="dropout"):
            call(results)
    if not ordinary:
        assert diagnostics.anova(results).loc["x2", "statistic"] == pytest.approx(
            results.tvalues["x2"] ** 2
        )
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(
        loaded.standard_errors("df_adjusted"), results.standard_errors("df_adjusted")
    )
    loaded.remove_data()
    loaded = pickle.loads(pickle.dumps(loaded))
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.predict(data), results.predict(data))


def late_dropout(n=1500):
    """Nobody leaves before the last occasion."""
    complete, data = with_dropout(n)
    lost = data["y"].isna() & (data["time"] == 3)
    return complete, complete.assign(y=complete["y"].mask(lost))


def test_an_occasion_at_which_nobody_leaves():
    complete, data = late_dropout()
    dropout = lor.Dropout("C(time) + previous")
    results = lor.WeightedGEE.from_formula("y ~ C(time)", "id", data, dropout=dropout).fit()
    # The fully observed first occasion gains nothing from a score that is zero.
    assert results.bse.iloc[0] == pytest.approx(data["y"][::3].sem(), rel=0.01)
    weighted = fit(data, FORMULA, dropout=lor.Dropout("C(time) + previous", "clusters"))
    assert_allclose(
        weighted.get_average_prediction(at={"x2": 0}).predicted.iloc[0],
        weighted.predict(complete.assign(x2=0)).mean(),
        atol=0.003,
    )


def test_cluster_weights_do_not_inflate_the_scale():
    complete, data = with_dropout(2000)
    results = lor.WeightedGEE.from_formula(
        "y ~ 1", "id", data, dropout=lor.Dropout(STAYING, "clusters")
    ).fit()
    assert results.scale == pytest.approx(complete["y"].var(), rel=0.05)


def test_a_cluster_without_responses_is_reported():
    data = with_dropout()[1]
    with pytest.warns(ValueWarning, match="clusters 4 have no complete response"):
        model(
            data.assign(y=data["y"].mask(data["id"] == 4)),
            FORMULA,
            dropout=lor.Dropout(STAYING),
        )


@pytest.mark.parametrize("time", ["time", None])
@pytest.mark.parametrize("ordinary", [False, True])
def test_a_subset_that_cuts_clusters_short_is_reported(time, ordinary):
    data = lor.simulation.touloumis_scenario(2, 300, rng=0)
    data["y"] = data["y"].where(data["time"] <= 2 + data["id"] % 7)
    build = (lor.WeightedGEE if ordinary else lor.MultinomialLORGEE).from_formula

    def params(data, **options):
        dropout = lor.Dropout("previous")
        return (
            build("y ~ time", "id", data, time=time, dropout=dropout, **options)
            .fit()
            .params
        )

    treated = (data["id"] % 10 > 0) | (data["time"] < 2)
    with pytest.warns(ValueWarning, match="nobody leaves the subset"):
        chosen = params(data, subset=treated)
    assert_allclose(params(data[treated]), chosen)
    # Whole clusters, whole visits and the rows without a response may all be left out.
    whole = data["id"] % 10 > 0, data["time"].between(2, 3), data["time"] < 4
    for subset in (*whole, data["y"].notna()):
        assert_allclose(params(data, subset=subset), params(data[subset]))
