"""Which rows an average is over, and with which weights."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests.helpers import fit, model, simulated, slow

AT = {"x2": [1]}


@pytest.fixture(scope="module")
def weighted():
    data = simulated().sample(frac=1, random_state=0)
    return data.assign(w=np.where(data.groupby("id")["x1"].transform("mean") > 0, 6, 1))


@pytest.mark.parametrize("role", ["weights", "freq_weights"])
def test_data_keep_the_weights_of_the_fit(weighted, role):
    results = fit(weighted, **{role: "w"})
    cells = results.predict(weighted.assign(x2=1))
    expected = np.average(cells, axis=0, weights=weighted["w"])
    results.remove_data()
    results, other = (
        pickle.loads(pickle.dumps(results)),
        weighted.rename(columns={"w": "v"}),
    )
    for data, weights in [(weighted, None), (other, "v"), (other, weighted["w"])]:
        found = results.get_average_prediction(AT, data=data, weights=weights)
        assert_allclose(found.predicted.iloc[0], expected)
    with pytest.warns(ValueWarning, match=f"has {role}=.*no column 'w'.*weights=1"):
        warned = results.get_average_prediction(AT, data=other)
    plain = results.get_average_prediction(AT, data=weighted, weights=1)
    assert_allclose([warned.predicted.iloc[0], plain.predicted.iloc[0]], [cells.mean()] * 2)


def test_offset_may_name_a_column_of_the_fit(weighted):
    results = fit(weighted.assign(o=weighted["id"] % 2 / 4), offset="o")
    found = results.get_average_prediction(offset="o")
    assert_allclose(found.predicted.iloc[0], results.predict().mean())


def test_weights_that_are_no_column_are_never_taken_for_one(weighted):
    results = fit(weighted, weights=1 / weighted["w"])
    with pytest.warns(ValueWarning, match="averaged without them"):
        results.get_average_prediction(data=weighted)
    with pytest.raises(ValueError, match="in another order"):
        results.get_average_prediction(data=weighted, weights=weighted["w"].sort_index())
    with pytest.raises(ValueError, match="in another order"):
        results.get_average_prediction(
            data=weighted, weights=1, offset=weighted["w"].sort_index()
        )
    with pytest.raises(ValueError, match="must not be negative"):
        results.get_average_prediction(data=weighted, weights=-1)


def test_other_weights_for_the_rows_of_the_fit(weighted):
    data = weighted.assign(y=weighted["y"].mask(weighted["id"] < 5))
    results, used = fit(data), data.dropna()
    expected = results.get_average_prediction(AT, data=used, weights="w").predicted
    for weights in ("w", data["w"]):
        assert_allclose(
            results.get_average_prediction(AT, weights=weights).predicted, expected
        )


def leaving(count=1500, seed=0, slope=1.0):
    """Leaving depends on a baseline covariate alone, so the fit is unbiased."""
    rng = np.random.default_rng(seed)
    cluster, time = np.indices((count, 4)).reshape(2, -1)
    x = rng.standard_normal(count)[cluster]
    latent = (rng.standard_normal(count)[cluster] + rng.standard_normal(len(x))) / 2**0.5
    data = pd.DataFrame({"id": cluster, "time": time, "arm": cluster % 2, "x": x})
    eta = (0.2 * time + 0.2 * time * data["arm"] + x).to_numpy()[:, None] + [-1.2, 0, 1.2]
    y = 1 + (special.ndtr(latent)[:, None] > special.expit(eta)).sum(axis=1)
    leaves = (rng.random(len(x)) < special.expit(-2 - slope * x)) & (data["time"] > 0)
    return data.assign(y=np.where(leaves.groupby(cluster).cummax(), np.nan, y))


FORMULA, ARM = "y ~ arm * time + x", {"arm": [0, 1]}


@pytest.mark.parametrize("rows", ["with missing responses", slow("absent")])
@pytest.mark.parametrize(
    "options",
    [{}, {"time": None}, {"weights": "w", "offset": "shift"}, {"freq_weights": "w"}],
    ids=str,
)
def test_enrolled_is_every_cluster_at_each_visit(rows, options):
    data = leaving().eval("w = 1 + id % 3").eval("shift = time ** 2 / 20")
    results = fit(data.dropna() if rows == "absent" else data, FORMULA, **options)
    expected = results.get_average_prediction(ARM, "time", data=data).summary_frame()
    for one in (results, pickle.loads(pickle.dumps(results))):
        found = one.get_average_prediction(ARM, "time", population="enrolled")
        assert_allclose(found.summary_frame(), expected)
    with pytest.warns(ValueWarning, match='seen at each visit.*time=3.*"enrolled"'):
        default = results.win_odds("arm", "time")
    assert default.predicted.equals(
        results.win_odds("arm", "time", population="observed").predicted
    )
    wins = results.win_odds("arm", "time", population="enrolled").select(time=3)
    control, treated = expected["predicted"].xs(3, level="time").to_numpy().reshape(2, -1)
    assert_allclose(
        wins.predicted["net_benefit"],
        treated @ np.sign(np.subtract.outer(range(4), range(4))) @ control,
    )


def test_clusters_that_were_never_seen_and_covariates_that_vary():
    data = leaving(300)
    data["y"] = data["y"].mask(data["x"] < -1.5)
    data["z"], data["site"] = (
        np.random.default_rng(0).normal(size=len(data)),
        data["id"] % 2,
    )
    results = fit(data, FORMULA + " + z")
    found = results.get_average_prediction(by=["site", "time"], population="enrolled")
    assert_allclose(
        found.predicted,
        results.get_average_prediction(by=["site", "time"], data=data).predicted,
    )
    with pytest.raises(ValueError, match="needs 'z' at the missed visits.*Add a row"):
        fit(data.dropna(), FORMULA + " + z").get_average_prediction(population="enrolled")
    with pytest.raises(ValueError, match="Leave out it or data="):
        results.get_average_prediction(data=data, population="enrolled")
    with pytest.raises(ValueError, match="visits that the clusters share"):
        fit(data.dropna(), "y ~ x", time=None).get_average_prediction(population="enrolled")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"dropout": lor.Dropout("x")}, {"design": lor.SurveyDesign(psu="town")}],
    ids=["plain", "dropout", "survey"],
)
def test_unconditional_errors_of_the_enrolled_against_simulation(options):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    truth = weights @ special.expit(0.6 + nodes) / weights.sum()

    def one(seed):
        data = leaving(200, seed).eval("town = id // 2")
        results = model(data, FORMULA, cov_struct=lor.LORIndependence(), **options).fit(
            ctol=1e-3
        )
        found = results.get_average_prediction(
            {"arm": [0]},
            "time",
            which="cumulative",
            population="enrolled",
            unconditional=True,
        ).select(time=3, y=2)
        return found.predicted.iloc[0, 0] - truth, found.se.iloc[0, 0]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The dropout weights are extreme|Few clusters")
        errors, reported = np.transpose([one(seed) for seed in range(80)])
    assert abs(errors.mean()) < 3 * errors.std() / 80**0.5
    assert_allclose(reported.mean(), errors.std(), rtol=0.2)


def test_visits_missed_at_random_are_quiet():
    for seed in range(10):
        results = fit(
            leaving(150, seed, slope=0), FORMULA, cov_struct=lor.LORIndependence()
        )
        assert len(results.win_odds("arm", "time").predicted) == 4


def test_the_observed_rows_as_data_under_dropout_weights():
    data = leaving(300)
    results = fit(data, FORMULA, dropout=lor.Dropout("previous"))
    with pytest.warns(ValueWarning, match="without the dropout weights"):
        results.get_average_prediction(data=data.dropna())
    everyone = results.get_average_prediction(population="enrolled").predicted
    assert_allclose(results.get_average_prediction(data=data).predicted, everyone)
