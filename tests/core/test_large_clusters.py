"""Weight matrices from features, against the whole ones."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from statsmodels_lor._core.equations import working_covariance
from statsmodels_lor._core.equations.low_rank import Features, LowRank, safe_low_rank
from statsmodels_lor._core.equations.matrices import Dense
from statsmodels_lor._core.equations.weight_matrix import FLOORS, safe_factor
from tests.helpers import (
    CLOSED_FORMS,
    LINKS,
    assert_same_fit,
    model,
    simulated,
    slow,
    slow_except,
)

POOLED = lor.LORUniform("pooled")
SCORED = lor.LORTimeExchangeable("pooled")


def schools(count=12, size=70, categories=3, correlation=0.3, **options):
    data = simulated(count, size, categories, correlation=correlation, **options)
    return data.assign(x2=data["id"] % 2)


def fit(data, formula="y ~ x1 + x2", how=None, **options):
    options = {"time": None, "cov_struct": POOLED} | options
    return model(data, formula, **options).fit(**{"ctol": 1e-9} | (how or {}))


def warns_of_few_clusters():
    """Expect a warning of few clusters, which keep the whole matrices affordable."""
    return pytest.warns(ValueWarning, match="(Too few|Few) clusters")


def kinds(results):
    view = results._view()
    return set(view.equations.map(lambda block: type(block.matrices), view.coords))


@pytest.fixture
def both(monkeypatch):
    """Run a function as the fit chooses, and then with whole matrices alone."""

    def run(function):
        chosen = function(LowRank)
        with monkeypatch.context() as patch:
            patch.setattr(working_covariance, "SERIES_SIZE", 10**9)
            return chosen, function(Dense)

    return run


def compare(both, data, *arguments, **options):
    def checked(kind):
        results = fit(data, *arguments, **options)
        assert kind in kinds(results)
        return results

    short, whole = both(checked)
    assert_same_fit(short, whole, 2e-7)
    assert short.n_shrunk == whole.n_shrunk
    return short


@pytest.mark.parametrize("strength", [0.02, 0.3])
@pytest.mark.parametrize("floor", FLOORS)
def test_the_algebra_on_random_features(strength, floor):
    rng, (rank, width, count, size) = np.random.default_rng(0), (5, 2, 6, 40)
    values = np.sqrt(strength) * rng.uniform(-0.5, 0.5, (rank, width, count, size))
    signs = np.array([-1.0, -1, 1, 1, 1])
    whole = np.einsum("r,rjna,rknb->ajbkn", signs, values, values)
    whole[np.arange(size), :, np.arange(size)] = np.eye(width)[..., None]
    factor, expected = safe_factor(
        whole.reshape(80, 80, count) * np.tri(80)[..., None], 2, floor
    )
    (short, shrunk), dense = safe_low_rank(Features(values, signs), floor), Dense(factor, 2)
    assert list(shrunk) == list(expected) == list(range(count if strength > 0.1 else 0))

    x = rng.standard_normal((3, 80, count))
    for measure in [
        lambda v: v.times(x),
        lambda v: v.solve(x),
        lambda v: np.einsum("pdn,qdn->pqn", v.whiten(x), v.whiten(x)),
        lambda v: v.log_determinants(),
        lambda v: v.inverse_blocks(size, width, count),
        lambda v: v.root(80, count),
    ]:
        assert_allclose(measure(short), measure(dense), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("link", slow_except(LINKS, "logit", "baseline"))
def test_each_link(both, link):
    nominal = link == "baseline"
    data = schools(8, 120 if nominal else 70, 4, 0.15 if nominal else 0.5)
    with warns_of_few_clusters():
        compare(both, data, link=link, cov_struct=SCORED if nominal else POOLED)


@pytest.mark.parametrize(
    ("odds_ratio", "link"), [(0.7, "logit"), slow(3, "continuation"), slow(0.9, "baseline")]
)
def test_indefinite_matrices_are_shrunk_alike(both, odds_ratio, link):
    data = schools(8, 130, 4 if link == "continuation" else 3)
    with warns_of_few_clusters():
        results = compare(both, data, link=link, cov_struct=lor.LORFixed(odds_ratio))
    assert results.n_shrunk > 0


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        slow({"offset": "w"}),
        slow({"reverse": True}),
        {"constraint": "x1 + x2 = 0.2"},
        slow({"nonparallel": ["x2"]}),
        {"how": {"firth": True}},
        slow({"cov_struct": SCORED}),
    ],
    ids=lambda options: next(iter(options)),
)
def test_with_each_feature_in_clusters_of_all_sizes(both, options):
    data = schools(12, 140, correlation=0.15).assign(w=lambda d: 1 + d["id"] % 3 / 2)
    sizes = np.array([1, 2, 5, 19, 20, 33, 60, 60, 99, 125, 140, 140])
    with warns_of_few_clusters():
        compare(both, data[data["time"] <= sizes[data["id"] - 1]], **options)


@pytest.mark.parametrize(
    ("formula", "link"),
    [("y ~ 1", "logit"), ("y ~ x2 + site", "baseline"), ("I(y > 1) ~ x1", "baseline")],
)
def test_rows_that_repeat_and_two_categories(both, formula, link):
    with warns_of_few_clusters():
        compare(both, schools(8, 110), formula, link=link, cov_struct=SCORED)


def test_an_outlying_covariate(both):
    data = schools(8, 200, correlation=0.1)
    data.loc[data["y"].idxmin(), "x1"] = 400
    with warns_of_few_clusters():
        compare(both, data)


def test_long_series_with_dropout(both):
    data = simulated(80, 30, 3, correlation=0.3)
    last = 3 + np.random.default_rng(0).geometric(0.02, 80)
    data["y"] = data["y"].mask(data["time"] > last[data["id"] - 1])
    options = {"time": "time", "cov_struct": lor.LORUniform(), "dropout": lor.Dropout("1")}
    compare(both, data, **options)


@pytest.mark.parametrize(
    "structure", [POOLED, slow(lor.LORFixed(0.8)), slow(lor.LORUniform())], ids=repr
)
def test_everything_after_the_fit(both, structure):
    data = schools(16, 50)
    how = {"cov_type": "kauermann_carroll", "df": "satterthwaite"}

    def measures(kind):
        results = fit(data, "y ~ x1 + x2", how, cov_struct=structure)
        smaller = fit(data, "y ~ x1", cov_struct=structure)
        influence = diagnostics.influence(results)
        assert kinds(results) == {kind}
        return [
            *(results.standard_errors(name) for name in CLOSED_FORMS),
            results.conf_int(),
            results.df_params,
            results.compare_score_test(smaller).statistic,
            results.get_average_prediction({"x2": [0, 1]})
            .summary_frame()
            .select_dtypes(float),
            diagnostics.criteria(results),
            diagnostics.goodness_of_fit(results),
            diagnostics.goodness_of_fit(results, "working"),
            diagnostics.residuals(results, "mahalanobis"),
            influence.dfbeta(),
            influence.dfbeta("observations"),
            influence.dfbeta(method="full", clusters=[3]),
            influence.cooks_distance(),
            influence.leverage("observations"),
            influence.local("total"),
            influence.local("total", "observation_weights"),
        ]

    for short, whole in zip(*both(measures), strict=True):
        assert_allclose(short, whole, rtol=2e-6, atol=2e-7)


def test_too_strong_an_association_takes_whole_matrices_or_says_so():
    structure = lor.LORFixed(1e6)
    with warns_of_few_clusters():
        assert kinds(fit(schools(8, 70, 2), "y ~ x2", cov_struct=structure)) == {Dense}
    with pytest.raises(ValueError, match="2,100 responses is too large.*LORIndependence"):
        fit(schools(4, 2100, 2), "y ~ x2", cov_struct=structure)


@pytest.mark.parametrize("structure", [None, lor.LORUniform("pooled")], ids=repr)
def test_a_cluster_of_any_size_takes_linear_memory(structure):
    data = schools(6, 8000, correlation=0.02)
    tracemalloc.start()
    try:
        with warns_of_few_clusters():
            results = fit(
                data, cov_struct=structure, how={"ctol": 1e-6, "df": "satterthwaite"}
            )
        # One whole matrix would take 2 GB.
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()
    assert results.converged and abs(results.params["x1"] - 0.6) < 0.04
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(
        loaded.standard_errors("jackknife"), results.standard_errors("jackknife")
    )
    assert ("pooled" if structure else "SharedShift()") in str(results.summary())


@pytest.mark.statsmodels
def test_the_drop_in_has_no_limit_either():
    data = schools(5, 2100, correlation=0.05)
    with warns_of_few_clusters():
        stock = smf.ordinal_gee("y ~ x1", "id", data, cov_struct=POOLED).fit()
        assert_same_fit(stock, fit(data, "y ~ x1", reverse=True), 1e-7)
    assert stock.cov_struct.n_shrunk == 0 and "OrdinalGEE" in str(stock.summary())
    assert np.isfinite(diagnostics.covariance(stock, "jackknife").to_numpy()).all()
    larger = smf.ordinal_gee("y ~ x1 + site", "id", data, cov_struct=POOLED)
    with (
        pytest.warns(pd.errors.PerformanceWarning, match="not linear"),
        pytest.raises(ValueError, match="2,100 responses, which is too large"),
    ):
        larger.compare_score_test(stock)


@pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning")
def test_a_measure_that_is_not_linear_says_so_first():
    with warns_of_few_clusters():
        influence = diagnostics.influence(fit(schools(8, 150)))
    with pytest.raises(pd.errors.PerformanceWarning, match="300 in all.*not linear"):
        influence.local(covariate="x1")
