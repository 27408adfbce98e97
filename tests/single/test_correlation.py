"""The working correlations for statsmodels' GEE."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.sm_exceptions import IterationLimitWarning, SingularMatrixWarning
from statsmodels.tsa.arima_process import arma_acf

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import slow

pytestmark = pytest.mark.statsmodels


def gaussian(matrix, n=300, gaps=0.3):
    rng, size = np.random.default_rng(0), len(matrix)
    data = pd.DataFrame(
        {"id": np.repeat(np.arange(n), size), "time": np.tile(np.arange(size), n) + 1}
    )
    data["x"] = rng.standard_normal(len(data))
    data["y"] = data["x"] + rng.multivariate_normal(np.zeros(size), matrix, n).ravel()
    return data[rng.random(len(data)) >= gaps].sample(frac=1, random_state=0)


def fit(data, structure, **options):
    return smf.gee("y ~ x", "id", data, time="time", cov_struct=structure).fit(
        ctol=1e-10, **options
    )


@pytest.mark.parametrize(
    ("structure", "truth"),
    [
        (lor.AutoregressiveM(2), arma_acf([1, -0.4, -0.3], [1], 5)),
        slow(lor.StationaryM(2), [1, 0.4, 0.2, 0, 0]),
        slow(lor.NonStationaryM(1), [1, 0.4, 0, 0, 0]),
    ],
    ids=repr,
)
def test_skipped_visits(structure, truth):
    data = gaussian(linalg.toeplitz(truth), 1500)
    results = fit(data, structure)
    matrix = results.cov_struct.correlation
    assert_allclose(matrix, linalg.toeplitz(truth), atol=0.08)
    assert_allclose(structure.correlation, matrix)
    wide = data.assign(r=results.resid / np.sqrt(results.scale)).pivot(
        index="id", columns="time", values="r"
    )
    products = (wide * wide.shift(-1, axis=1)).to_numpy()
    products = products[:, :1] if isinstance(structure, lor.NonStationaryM) else products
    assert matrix[0, 1] == pytest.approx(
        np.nansum(products) / (np.isfinite(products).sum() - 2)
    )
    if isinstance(structure, lor.AutoregressiveM):
        a = np.linalg.solve(matrix[:2, :2], matrix[0, 1:3])
        assert_allclose(matrix[0], arma_acf([1, *-a], [1], 5))


def test_fixed_correlation_is_generalised_least_squares():
    matrix = linalg.toeplitz([1, 0.6, 0.1, -0.2])
    for data in (gaussian(matrix, 50), gaussian(matrix, 50).query("time != 2")):
        visit, cluster = data["time"].to_numpy() - 1, data["id"].to_numpy()
        sigma = matrix[visit[:, None], visit] * (cluster[:, None] == cluster)
        assert_allclose(
            fit(data, lor.FixedCorrelation(matrix)).params,
            smf.gls("y ~ x", data, sigma=sigma).fit().params,
        )


def test_evenly_spaced_times_reuse_and_pickling():
    data, structure = gaussian(linalg.toeplitz([1, 0.5, 0.25])), lor.AutoregressiveM(1)
    first = fit(data, structure)
    before = first.cov_struct.dep_params.copy()
    assert_allclose(fit(data.assign(time=6 * data["time"]), structure).params, first.params)
    fit(gaussian(np.eye(3)), structure)
    assert_allclose(first.cov_struct.dep_params, before)
    loaded = pickle.loads(pickle.dumps(first))
    assert_allclose(diagnostics.criteria(loaded), diagnostics.criteria(first))


def test_full_deletion_is_one_iteration_without_the_cluster():
    data = gaussian(linalg.toeplitz([1, 0.5, 0.2, 0]), 60)
    results = fit(data, lor.NonStationaryM(2))
    rest = smf.gee(
        "y ~ x", "id", data[data["id"] != 9], time="time", cov_struct=lor.NonStationaryM(2)
    )
    rest.ddof_scale = 2
    rest.update_cached_means(results.params.to_numpy())
    rest.cov_struct.update(results.params)
    with pytest.warns(IterationLimitWarning):
        expected = results.params - rest.fit(maxiter=1, start_params=results.params).params
    assert_allclose(diagnostics.influence(results).dfbeta(method="full").loc[9], expected)


def test_an_indefinite_estimate_is_shrunk_with_one_warning():
    with pytest.warns(SingularMatrixWarning, match="shrunk") as caught:
        results = fit(gaussian(0.2 * np.eye(5) + 0.8), lor.StationaryM(1))
    assert len(caught) == 1
    assert results.converged
    assert np.linalg.eigvalsh(results.cov_struct.correlation)[0] > 0


def test_refusals():
    data = gaussian(np.eye(4), 40)
    for frame, structure, message in [
        (data.assign(time=data["time"] / 3), lor.AutoregressiveM(), "whole visit numbers"),
        (data.assign(time=data["time"] ** 3), lor.AutoregressiveM(), "visit number"),
        (data.assign(time=1), lor.StationaryM(), "same time"),
        (data, lor.StationaryM(4), "4 visit.s. apart"),
        (data, lor.FixedCorrelation(np.eye(3)), "3 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(frame, structure)
    with pytest.raises(ValueError, match="positive definite"):
        lor.FixedCorrelation([[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="at least 1"):
        lor.AutoregressiveM(0)
