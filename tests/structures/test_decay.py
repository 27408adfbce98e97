"""LORDecay: its estimate, its invariances, and its use with the other features."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tools.sm_exceptions import EstimationWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics, graphics
from statsmodels_lor._core.association.decay_curve import lag_tables
from tests import oracle
from tests.helpers import (
    ORDINAL_LINKS,
    assert_same_fit,
    diary,
    fit,
    model,
    simulated,
    slow_except,
)


def decay(data, formula="y ~ x1 + x2", **options):
    return fit(data, formula, cov_struct=lor.LORDecay(), **options)


def test_it_maximises_the_likelihood_of_the_pair_tables():
    data = diary(150, 4).assign(time=lambda d: d["time"] ** 2)
    wide = data.pivot(index="id", columns="time", values="y")
    tables = {
        t - s: pd.crosstab(wide[s], wide[t]).to_numpy(float)
        for s, t in itertools.combinations(wide, 2)
    }

    def loss(theta):
        total = 0.0
        for lag, table in tables.items():
            phi = theta[1] + (theta[0] - theta[1]) * 2 ** (-(lag - 3) / theta[2])
            margins = table.sum(axis=1) / 150, table.sum(axis=0) / 150
            fitted = oracle.joint(np.full((3, 3), np.exp(phi)), *margins)
            total -= np.sum(table * np.log(fitted))
        return total

    bounds = [(0, 3), (0, 3), (0.5, 100)]
    best = optimize.minimize(loss, [1, 0.2, 5], bounds=bounds, tol=1e-12)
    estimate = decay(data).cov_struct.dep_params
    assert loss(estimate) <= best.fun + 1e-7
    assert_allclose(estimate, best.x, rtol=2e-3, atol=2e-4)


@pytest.mark.parametrize("link", slow_except(ORDINAL_LINKS, "logit", "continuation"))
def test_the_equations_at_irregular_times(link):
    data = diary(40, 4, irregular=True).sample(frac=0.9, random_state=0)
    results = decay(data, link=link)
    terms = []
    for _, rows in data.sort_values("time").groupby("id"):
        lags = [t - s for s, t in itertools.combinations(rows["time"], 2)]
        ratios = results.cov_struct.at_lag(lags)[:, None, None] * np.ones((3, 3))
        # A second cluster shows the oracle how many categories there are.
        rows = rows.assign(time=np.arange(1, len(rows) + 1), id=0)
        both = pd.concat([rows, rows[:1].assign(id=1, y=4)])
        found = oracle.cluster_terms(both, ["x1", "x2"], link, results.params, ratios)
        terms.append(next(found))
    step, robust, _ = oracle.step_and_covariances(terms)
    assert_allclose(step, 0, atol=1e-7)
    assert_allclose(results.cov_robust, robust, atol=1e-7)


def test_it_is_uniform_where_nothing_fades():
    rising = np.array([[1, 0.3, 0.7], [0.3, 1, 0.3], [0.7, 0.3, 1]])
    for data in (simulated(occasions=2), simulated(correlation=rising)):
        results, uniform = decay(data), fit(data, cov_struct=lor.LORUniform())
        assert_same_fit(results, uniform)
        assert_allclose(
            results.cov_struct.local_odds_ratios, uniform.cov_struct.local_odds_ratios
        )
        assert "nothing fades" in str(results.summary())
    assert np.ptp(np.log(decay(simulated(2000, 6)).cov_struct.local_odds_ratios)) < 0.05


START = pd.Timestamp("2021-03-20")
TIMES = {
    "another unit": lambda t: 1e9 + 3600 * t,
    "tenths": lambda t: t / 10,
    "dates": lambda t: START + pd.to_timedelta(t, "D"),
    "zones": lambda t: START.tz_localize("Europe/Paris") + pd.to_timedelta(t, "D"),
    "durations": lambda t: pd.to_timedelta(t, "h"),
    "digits": lambda t: t.astype(str),
}


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize("kind", TIMES)
def test_the_unit_of_time_and_the_order_of_rows_do_not_matter(kind, irregular):
    data = diary(irregular=irregular)
    other = data.assign(time=TIMES[kind](data["time"])).sample(frac=1, random_state=0)
    assert_same_fit(decay(other), decay(data), 1e-6)


def test_dates_labels_and_positions():
    data = diary()
    dates = START + pd.to_timedelta(7 * data["time"], "D")
    words = pd.Categorical.from_codes(data["time"].astype(int) - 1, list("hgfedcba"), True)
    expected = decay(data)
    for time in (dates.dt.date, dates.dt.to_period("W"), words, None):
        assert_same_fit(decay(data, time=time), expected, 1e-6)
    weekly = decay(data, time=dates).cov_struct
    assert_allclose(weekly.at_lag([7, 21]), expected.cov_struct.at_lag([1, 3]), 1e-6)
    assert_allclose(weekly.at_lag(pd.to_timedelta(["7D"])), weekly.at_lag([7]))
    assert "at a lag of 7 day" in weekly.summary()


def test_staggered_entry_estimates_the_same_curve():
    data = diary(400)
    staggered = decay(data.assign(time=data["time"] + 0.37 * data["id"])).cov_struct
    assert_allclose(staggered.pairs, np.arange(1, 8))
    assert_allclose(
        staggered.local_odds_ratios[:, 0, 0],
        decay(data).cov_struct.at_lag(np.arange(1, 8)),
        rtol=0.02,
    )


@pytest.mark.slow
def test_a_series_of_more_than_a_hundred_times():
    results = model(diary(30, 110), cov_struct=lor.LORDecay()).fit()
    assert abs(results.params["x1"] - 0.5) < 3 * results.bse["x1"] < 0.1
    assert len(str(results.summary()).splitlines()) < 30


def test_it_is_more_efficient_than_uniform():
    data = diary(1000, 12, fading=0.85)
    ratio = fit(data, cov_struct=lor.LORUniform()).bse / decay(data).bse
    assert ratio["x1"] ** 2 > 1.3


def test_perfect_agreement_is_smoothed():
    data = diary(irregular=True)
    data[["y", "x1"]] = data.groupby("id")[["y", "x1"]].transform("first")
    with pytest.warns(EstimationWarning, match="smoothed"):
        results = decay(data)
    assert results.converged and results.smoothed


def test_weights():
    data = diary(100, 4).assign(w=lambda d: 1 + d["id"] % 2)
    twice = pd.concat([data, data[data["w"] == 2].assign(id=lambda d: -d["id"])])
    assert_allclose(decay(data, weights="w").params, decay(twice).params, atol=1e-6)
    data["time"] += np.random.default_rng(0).random(len(data))
    assert_same_fit(decay(data, weights=data["w"] / 7), decay(data, weights="w"), 1e-6)


@pytest.mark.statsmodels
@pytest.mark.parametrize("irregular", [False, True])
def test_the_drop_in_diagnostics_plots_and_storage(irregular, ax):
    data = diary(irregular=irregular)
    results = decay(data)
    stock = smf.ordinal_gee(
        "y ~ 0 + x1 + x2", "id", data, time=data[["time"]], cov_struct=lor.LORDecay()
    ).fit()
    assert_allclose(stock.params, -results.params, atol=1e-7)
    assert_allclose(diagnostics.criteria(stock), diagnostics.criteria(results), rtol=1e-6)
    criteria = diagnostics.criteria(results).iloc[0]
    assert criteria["SGPC"] - criteria["AGPC"] == pytest.approx(8 * (np.log(60) - 2))
    assert np.isnan(criteria["GHYC"]) == irregular

    fall = diagnostics.influence(results).dfbeta(method="full", clusters=[3]).iloc[0]
    assert_allclose(fall, results.params - decay(data[data["id"] != 3]).params, atol=3e-3)
    chosen, table = diagnostics.select_structure(results)
    assert isinstance(chosen.cov_struct, lor.LORDecay)
    assert ("LORCategoryExchangeable" in table.index) != irregular
    assert diagnostics.stepwise(results).results.cov_struct.dep_params.shape == (3,)

    lags, ratios = (
        graphics.plot_local_odds_ratios(results, ax=ax).axes[0].lines[1].get_data()
    )
    assert_allclose(ratios, results.cov_struct.at_lag(lags))
    ax.clear()
    graphics.plot_fitted_proportions(results, ax=ax)
    assert len(ax.lines[0].get_xdata()) == 8

    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.cov_robust_bc, results.cov_robust_bc)
    loaded.remove_data()
    assert str(pickle.loads(pickle.dumps(loaded)).summary()) == str(results.summary())


def test_dropout_weights():
    data = diary(300, 4)
    data = data[data["time"] <= 1 + data["id"] % 5]
    options = {"formula": "y ~ x2 + time", "dropout": lor.Dropout("previous")}
    results = decay(data, **options)
    fixed = lor.LORFixed(results.cov_struct.local_odds_ratios)
    assert_same_fit(fit(data, cov_struct=fixed, **options), results)
    with pytest.raises(ValueError, match="dropout weights need.*visit number"):
        decay(data.assign(time=data["time"] + data["id"] / 1000), **options)


def test_refusals():
    data = diary()
    with pytest.raises(ValueError, match="nominal.*pooled"):
        decay(data, link="baseline")
    with pytest.raises(ValueError, match="time holds text"):
        decay(data.assign(time="day " + data["time"].astype(str)))


# Copies of a cluster make a chance difference between structures look real.
@pytest.mark.filterwarnings("ignore:The estimates drift")
def test_weights_at_irregular_times_count_as_repeated_clusters():
    data = diary(150, 6, irregular=True).eval("w = 1 + 3 * (id % 3)")
    weighted, repeated = decay(data, weights="w"), decay(data, freq_weights="w")
    lags = [0.5, 1, 2, 4]
    assert_allclose(
        weighted.cov_struct.at_lag(lags), repeated.cov_struct.at_lag(lags), 1e-5
    )


def test_the_origin_of_the_times_does_not_change_the_classes_of_lags():
    data = diary(irregular=True)
    times, codes = data["time"].to_numpy(), data["y"].to_numpy() - 1
    rows = [np.arange(len(data)).reshape(-1, 8).T]
    first, second = (
        lag_tables(rows, codes, times + origin, 4, np.ones(len(data)))
        for origin in (0, 2000)
    )
    assert_allclose(first[0], second[0])
    assert_allclose(first[1], second[1])
