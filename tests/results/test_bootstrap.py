"""The cluster bootstrap, against fits to data that are resampled by hand."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import model, simulated, slow


def bootstrap(built, count=12, rng=0, **options):
    return built.fit(cov_type="bootstrap", n_resamples=count, rng=rng, **options)


def with_dropout():
    data = simulated(300, categories=3).assign(x1=lambda d: d["time"])
    leaves = (
        np.random.default_rng(1).random(len(data)) < 0.08 * data.groupby("id")["y"].shift()
    )
    return data[~leaves.groupby(data["id"]).cummax()]


@pytest.mark.parametrize(
    "options",
    [
        {"cov_struct": lor.LORCategoryExchangeable()},
        slow({"cov_struct": lor.SharedShift(fading=True)}),
        slow({"cov_struct": lor.GlobalOddsRatioModel()}),
        {"cov_struct": lor.LORTimeExchangeable(), "link": "baseline"},
        slow(
            {"cov_struct": lor.LORUniform(), "dropout": lor.Dropout("previous + C(time)")}
        ),
        slow(
            {"cov_struct": lor.LORUniform(), "dropout": lor.Dropout("previous", "clusters")}
        ),
        {
            "cov_struct": lor.SharedShift(),
            "dropout": lor.Dropout("previous", max_weight=1.4),
        },
    ],
    ids=str,
)
def test_each_resample_is_a_whole_new_fit(options):
    data = with_dropout()
    results = bootstrap(model(data, **options))
    resampling, found = results._view().resampling, []
    capped = (
        "max_weight" in vars(options.get("dropout", results)) and results.dropout.n_capped
    )
    for index in range(12):
        counts = resampling.multipliers(index)
        assert counts[data["time"] == 1].sum() == 300
        fit = model(data, freq_weights=counts, **options).fit(ctol=1e-9)
        mean = fit.get_average_prediction(which="prob", population="observed").predicted
        found.append(np.r_[fit.params, mean.iloc[0]])
    expected, size = np.cov(np.transpose(found)), len(results.params)
    assert_allclose(results.cov_params(), expected[:size, :size], 1e-3, 1e-7)
    if not capped:
        average = results.get_average_prediction(unconditional=True)
        assert_allclose(average.cov(), expected[size:, size:], 1e-3, 1e-9)


@pytest.mark.slow
def test_it_agrees_with_the_sandwich_in_a_large_sample():
    built = model(simulated(400), cov_struct=lor.LORIndependence())
    results = bootstrap(built, 600)
    assert_allclose(results.bse, built.fit().bse, 0.1)
    assert_allclose(results.standard_errors("robust"), built.fit().bse)
    assert "600 resamples" in str(results.summary())


@pytest.mark.statsmodels
def test_seeds_threads_files_and_the_drop_in():
    data = simulated()
    built = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=lor.LORUniform())
    results = bootstrap(built)
    assert results.bse.equals(
        bootstrap(built, rng=np.random.default_rng(0), n_threads=2).bse
    )
    assert not np.allclose(results.bse, bootstrap(built, rng=1).bse, 0.01)
    unseeded = bootstrap(built, rng=None)
    loaded = pickle.loads(pickle.dumps(unseeded))
    assert_allclose(
        *(
            r.win_odds("x1", at={"x1": [0, 1]}, unconditional=True).se
            for r in (unseeded, loaded)
        )
    )
    stock = smf.ordinal_gee("y ~ x1", "id", data, cov_struct=lor.LORUniform())
    assert_allclose(bootstrap(stock, use_t=True).bse, results.bse, 1e-5)
    statistic = diagnostics.anova(results).loc["x1", "statistic"]
    assert_allclose(statistic, results.tvalues["x1"] ** 2, 1e-5)


@pytest.mark.filterwarnings("ignore:Few clusters")
def test_resamples_that_fail_are_never_silent():
    def rare(count):
        data = simulated(100, categories=2)
        return model(data.assign(rare=1.0 * (data["id"] <= count)), "y ~ x1 + rare")

    with pytest.raises(ValueError, match="over 10% of the 100 resamples.*'rare'"):
        bootstrap(rare(2), 100)
    with pytest.warns(EstimationWarning, match=r"no estimate in \d of the 100.*'rare'"):
        results = bootstrap(rare(6), 100)
    assert "were left out" in " ".join(str(results.summary()).split())
    assert np.isfinite(results.get_average_prediction(unconditional=True).se).all(axis=None)


@pytest.mark.filterwarnings("ignore:Few clusters inform 'rare'")
def test_a_resample_that_fails_leaves_the_covariance_as_it_was():
    """One seed gives the same first resamples, however many are asked for."""
    data = simulated(100, categories=2)
    built = model(data.assign(rare=1.0 * (data["id"] <= 6)), "y ~ x1 + rare")
    with pytest.warns(EstimationWarning, match="no estimate in 1 of the 32.*resample 32,"):
        with_failure = bootstrap(built, 32)
    assert_allclose(with_failure.cov_params(), bootstrap(built, 31).cov_params(), 1e-10)


def test_bad_options():
    built = model(simulated())
    with pytest.raises(ValueError, match='are for cov_type="bootstrap"'):
        built.fit(n_resamples=100)
    with pytest.raises(ValueError, match="at least 2"):
        bootstrap(built, 1)
    with pytest.raises(ValueError, match='with cov_type="bootstrap"'):
        built.fit().standard_errors("bootstrap")
    with pytest.raises(ValueError, match="did not converge"), pytest.warns(match="limit"):
        bootstrap(built, maxiter=1)


def test_there_must_be_more_resamples_than_parameters():
    data = lor.simulation.touloumis_scenario(2, 100, rng=0)
    with pytest.raises(ValueError, match="4 resamples cannot give a covariance of 5"):
        lor.ordinal_gee("y ~ x1", "id", data).fit(cov_type="bootstrap", n_resamples=4)
