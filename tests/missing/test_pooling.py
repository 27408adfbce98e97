"""Rubin's rules, and the recipes for statsmodels' MICE."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.imputation import mice

import statsmodels_lor as lor
from tests.helpers import fit, model, simulated

FORMULA = "y ~ C(time) * C(x2) + x1"


def imputed(count=4):
    """One sample, in which a fifth of the responses are drawn anew each time."""
    data, rng = simulated(), np.random.default_rng(0)
    gaps = rng.random(len(data)) < 0.2
    return [
        data.assign(y=data["y"].mask(gaps, rng.integers(1, 5, len(data))))
        for _ in range(count)
    ]


def rubin(values, covariances):
    between = (1 + 1 / len(values)) * np.cov(np.transpose(values))
    total = np.mean(covariances, axis=0) + between
    return np.mean(values, axis=0), total, np.diag(between) / np.diag(total)


@pytest.mark.parametrize("how", [{}, {"use_t": True}, {"df": "satterthwaite"}], ids=str)
def test_coefficients(how):
    fits = [model(data, FORMULA).fit(**how) for data in imputed()]
    mean, total, missing = rubin([r.params for r in fits], [r.cov_params() for r in fits])
    inverse = missing**2 / 3
    if how:
        v = np.mean([r.df_params for r in fits], axis=0)
        inverse += (v + 3) / (v * (v + 1) * (1 - missing))
    pooled = pickle.loads(pickle.dumps(lor.pool(fits)))
    assert pooled.params.index.equals(fits[0].params.index)
    assert_allclose(pooled.params, mean)
    assert pooled.select(name=["C(time)[T.2]", "C(time)[T.3]"]).wald_test().df == 2
    assert_allclose(pooled.cov(), total, atol=1e-12)
    assert_allclose(pooled.df, 1 / inverse)
    assert_allclose(
        pooled.conf_int()[:, 1], mean + stats.t.isf(0.025, 1 / inverse) * pooled.bse
    )


def test_contrasts_are_taken_first_and_ratios_pooled_as_logs():
    means = [fit(data, FORMULA).marginal_means(["time", "x2"]) for data in imputed()]
    pooled = lor.pool(means)
    assert_allclose(pooled.predicted, np.mean([one.predicted for one in means], axis=0))
    ratios = [one.contrast("x2", scale="ratio") for one in means]
    values = [np.ravel(one.predicted) for one in ratios]
    covariances = [
        one.cov() / np.outer(v, v) for one, v in zip(ratios, values, strict=True)
    ]
    mean, total, missing = rubin(np.log(values), covariances)
    for found in (pooled.contrast("x2", scale="ratio"), lor.pool(ratios)):
        frame = found.summary_frame()
        assert_allclose(np.log(frame["predicted"]), mean)
        assert_allclose(found.cov(), total * np.exp(np.add.outer(mean, mean)), atol=1e-12)
        size = np.abs(mean) / np.sqrt(np.diag(total))
        assert_allclose(frame["pvalue"], 2 * stats.t.sf(size, 3 / missing**2))
    assert (found.summary_frame(adjust="max_t")["pvalue"] >= frame["pvalue"]).all()
    one = found.select(time=2, y=1)
    assert_allclose(one.wald_test().pvalue, one.summary_frame()["pvalue"])


def test_identical_imputations_change_nothing():
    results = fit(simulated(), FORMULA)
    wins = results.win_odds("x2", "time", unconditional=True)
    pooled = lor.pool([wins] * 3).summary_frame().drop(columns="df")
    pd.testing.assert_frame_equal(pooled, wins.summary_frame())
    contrasts = results.marginal_means("time", which="linear").contrast("time", pairs="all")
    assert_allclose(lor.pool([contrasts] * 5).wald_test(), contrasts.wald_test(), rtol=1e-6)


@pytest.mark.statsmodels
def test_stock_fits():
    fits = [smf.gee("y ~ x1", "id", data).fit() for data in imputed()]
    total = rubin([r.params for r in fits], [r.cov_params() for r in fits])[1]
    assert_allclose(lor.pool(fits).cov(), total)


@pytest.mark.statsmodels
def test_unlike_fits_are_refused():
    data = simulated()
    first, other = fit(data), data.assign(x1=data["x1"] ** 3)
    splines = [fit(d, "y ~ bs(x1, df=4)") for d in (data, other)]
    for pair, message in [
        ((first, fit(data, "y ~ x1")), "their parameters"),
        ((first, fit(data, link="probit")), "their model.*logit.*against probit"),
        ((first, fit(data, reverse=True)), "their model"),
        ((first, model(data).fit(cov_type="naive")), "their cov_type"),
        (splines, "their knots or centres"),
        ((first, first.marginal_means("x2")), "their kind"),
        (
            [first.marginal_means("x2", which=w) for w in ("cumulative", "exceedance")],
            "quantity",
        ),
        ([first.marginal_means("x1", at={"x1": v}) for v in (0, 1)], "their labels"),
        ([first.win_odds("x2", unconditional=u) for u in (True, False)], "unconditional"),
        ([first.marginal_means("x2", at={"x1": v}) for v in (0, 1)], "their method"),
        ([r.win_odds("x2") for r in (first, fit(data, link="probit"))], "their model"),
        ([first], "at least two"),
        ([lor.pool([first, first])] * 2, "already pooled"),
    ]:
        with pytest.raises(ValueError, match=message):
            lor.pool(pair)
    with pytest.raises(TypeError, match="takes a list"):
        lor.pool(first)


@pytest.mark.statsmodels
def test_mice_calls_the_model_directly():
    data = simulated().drop(columns="site")
    data["x1"] = data["x1"].mask(np.arange(len(data)) % 7 == 0)
    options = {"groups": "id", "time": "time", "cov_struct": lor.LORUniform()}
    imputer = mice.MICE(
        "y ~ x1 + x2", lor.MultinomialLORGEE, mice.MICEData(data), 0, options
    )
    theirs, ours = imputer.fit(1, 3), lor.pool(imputer.results_list)
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.bse, theirs.bse)
    assert ours.missing_information["x1"] > 0
    assert "MultinomialLORGEE" in str(theirs.summary())


@pytest.mark.parametrize("count", [3, 8])
@pytest.mark.parametrize("complete", [None, 20])
def test_the_joint_test_is_that_of_li_raghunathan_and_rubin(count, complete):
    fits = [model(data, FORMULA).fit(df=complete) for data in imputed(count)]
    names = ["C(time)[T.2]", "C(time)[T.3]"]
    values = np.array([r.params[names] for r in fits])
    within = np.mean([r.cov_params().loc[names, names] for r in fits], axis=0)
    r = (1 + 1 / count) * np.trace(np.linalg.solve(within, np.cov(values.T))) / 2
    mean, t = values.mean(axis=0), 2 * (count - 1)
    f = mean @ np.linalg.solve(within, mean) / (2 * (1 + r))
    df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2 if t > 4 else 0.75 * t * (1 + 1 / r) ** 2
    if complete:  # Barnard and Rubin's, with r / (1 + r) of the information missing.
        df = 1 / (1 / df + (1 + r) * (complete + 3) / (complete * (complete + 1)))
    test = lor.pool(fits).select(name=names).wald_test()
    assert_allclose([test.statistic / 2, test.pvalue], [f, stats.f.sf(f, 2, df)], 1e-9)
