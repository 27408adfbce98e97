"""The data generators and the Monte Carlo runner."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import statsmodels_lor as lor
from statsmodels_lor._core.clusters import Batch
from statsmodels_lor.simulation import monte_carlo, simulate_responses, touloumis_scenario
from tests import oracle
from tests.helpers import LINKS, fit, model, simulated


@pytest.mark.parametrize("link", LINKS)
def test_margins_are_those_of_the_model(link):
    x, cuts = np.array([-1.0, 0.0, 1.0]), np.array([-0.8, 0.1, 0.9])
    slopes = np.array([[0.7], [0.5], [0.4]])
    data = simulate_responses(
        np.tile(x, (40_000, 1)), cuts, slopes, link=link, correlation=0.7, rng=1
    )
    expected = 40_000 * oracle.probabilities(link, cuts + x[:, None] * slopes.T)
    assert (
        stats.chisquare(pd.crosstab(data["time"], data["y"]), expected, axis=1).pvalue.min()
        > 1e-3
    )
    wide = data["y"].to_numpy().reshape(-1, 3)
    assert np.mean(wide[:, 0] == wide[:, 1]) > expected[0] @ expected[1] / 40_000**2 + 0.08


def test_the_latent_correlation_is_the_one_given():
    matrix = np.array([[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]])
    data = simulate_responses(
        np.zeros((50_000, 3)), [0.0], [0.0], correlation=matrix, rng=2
    )
    observed = np.corrcoef(data["y"].to_numpy().reshape(-1, 3).T)
    assert_allclose(observed, 2 / np.pi * np.arcsin(matrix), atol=0.015)


def test_seeds_offsets_and_reverse():
    x = np.random.default_rng(0).normal(size=(50, 3))
    plain = simulate_responses(x, [-1, 1], [1.0], rng=np.random.default_rng(3))
    assert plain.equals(simulate_responses(x, [-1, 1], [0.0], offset=x, rng=3))
    assert plain.equals(simulate_responses(x, [1, -1], [-1.0], reverse=True, rng=3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"intercepts": [1, 0]}, "must increase"),
        ({"correlation": -0.9}, "semidefinite"),
        ({"coefficients": [1, 2]}, "shape"),
        ({"link": "baseline"}, r"\(2, 1\)"),
    ],
)
def test_bad_models(options, message):
    with pytest.raises(ValueError, match=message):
        simulate_responses(
            np.zeros((5, 3)), **{"intercepts": [0, 1], "coefficients": [1]} | options
        )


def test_the_papers_scenarios():
    stationary, varying = (
        touloumis_scenario(3, 8000, rng=0),
        touloumis_scenario(2, 8000, rng=0),
    )
    assert stationary.groupby("id")["x1"].std().max() < 1e-12
    assert_allclose(
        stationary.groupby("id").size().value_counts(normalize=True), 0.25, atol=0.02
    )
    assert_allclose(
        np.corrcoef(varying["x1"].to_numpy().reshape(-1, 4).T)[0, 1:], 0.8, atol=0.02
    )
    results = model(varying, "y ~ x1", link="probit").fit()
    assert np.abs((results.params - [-1.5, -0.5, 0.5, 1.5, 1]) / results.bse).max() < 3


def location(statistic, error):
    def estimate(sample):
        if statistic is np.median and sample[0] > stats.norm.ppf(0.9):
            raise ValueError("refused")
        value = statistic(sample[1:])
        limits = [[value - 1.96 * error, value + 1.96 * error]]
        return SimpleNamespace(
            params={"m": value}, bse=[error], conf_int=lambda alpha: limits
        )

    return estimate


def test_measures_match_the_theory_of_the_mean_and_the_median(capsys):
    estimators = {"mean": location(np.mean, 0.1), "median": location(np.median, 0.1)}
    study = monte_carlo(
        lambda rng: rng.normal(size=101), estimators, {"m": 0.0}, 3000, seed=1, n_jobs=1
    )
    mean, median = study.table.loc["mean", "m"], study.table.loc["median", "m"]
    assert "3000/3000" in capsys.readouterr().err
    assert abs(mean["bias"]) < 3 * mean["bias_mcse"]
    assert_allclose(
        mean[["se", "bias_mcse", "se_mcse"]],
        [0.1, 0.1 / 3000**0.5, 0.1 / 6000**0.5],
        rtol=0.08,
    )
    assert abs(mean["coverage"] - 0.95) < 3 * mean["coverage_mcse"] < 0.015
    assert abs(median["efficiency"] - 2 / np.pi) < 3 * median["efficiency_mcse"] < 0.06
    assert (mean["efficiency"], mean["convergence"]) == (1, 1)
    assert median["convergence"] == pytest.approx(0.9, abs=0.02)
    assert set(study.samples["error"].dropna()) == {"ValueError: refused"}
    with pytest.raises(ValueError, match="every sample.*'mu' is not in"):
        monte_carlo(lambda rng: rng.normal(size=5), estimators, {"mu": 0}, 4, n_jobs=1)


def small_study(n_jobs):
    def estimate(data):
        built = lor.MultinomialLORGEE.from_formula("y ~ x1", "id", data, link="probit")
        return built.fit()

    return monte_carlo(
        lambda rng: touloumis_scenario(2, 60, rng=rng), {"ce": estimate}, {"x1": 1}, 12,
        seed=7, n_jobs=n_jobs, progress=False,
    ).samples  # fmt: skip


def test_workers_change_nothing():
    pytest.importorskip("joblib")
    pd.testing.assert_frame_equal(small_study(2), small_study(1), check_exact=True)


@pytest.mark.slow
# Dask warns of these on a machine that is busy, offline or has another cluster running.
@pytest.mark.filterwarnings(
    "ignore:Creating scratch directories is taking a surprisingly long time",
    "ignore:Couldn't detect a suitable IP address",
    r"ignore:Port \d+ is already in use",
)
def test_a_local_dask_cluster_changes_nothing():
    joblib, distributed = pytest.importorskip("joblib"), pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        distributed.LocalCluster(n_workers=2, **settings) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        spread = small_study(None)
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(executed.values()) > 0
    pd.testing.assert_frame_equal(spread, small_study(1), check_exact=True)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_a_fit_in_a_worker_starts_no_threads_of_its_own(backend):
    joblib = pytest.importorskip("joblib")

    def threads_used():
        results = fit(simulated(40), cov_struct=lor.LORIndependence())
        equations = results._view().equations
        # As many batches as would otherwise make threads worth their while.
        equations.batches = [Batch(np.arange(1000), None)] * 100
        return equations._useful_threads()

    options = {"inner_max_num_threads": 1} if backend == "loky" else {}
    with joblib.parallel_config(backend=backend, n_jobs=2, **options):
        assert joblib.Parallel()([joblib.delayed(threads_used)()] * 2) == [1, 1]
