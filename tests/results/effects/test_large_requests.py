"""Requests that are worked out in pieces, against the same request made whole."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from statsmodels_lor._data import limits
from tests.helpers import model, simulated


def sites(count=240):
    data = simulated(count).eval("site = id % 12").eval("w = 1 + id % 5")
    return data.eval("stratum = id % 4").eval("psu = id % 120").eval("o = x1 / 10")


def fitted(data, formula="y ~ x1 + x2", how=None, **options):
    return model(data, formula, cov_struct=lor.LORIndependence(), **options).fit(
        **how or {}
    )


@pytest.mark.parametrize(
    ("how", "design"),
    [
        ({}, None),
        ({}, lor.SurveyDesign(strata="stratum", psu="psu")),
        ({"cov_type": "bootstrap", "n_resamples": 10, "rng": 0}, None),
    ],
)
def test_averages_do_not_depend_on_the_size_of_the_pieces(monkeypatch, how, design):
    results = fitted(sites(), how=how, weights="w", offset="o", design=design)

    def found():
        average = results.get_average_prediction({"x2": [0, 1]}, "time", unconditional=True)
        return np.c_[average.predicted.to_numpy().ravel(), average.cov()]

    whole = found()
    monkeypatch.setattr(limits, "NUMBERS_AT_ONCE", 1000)
    assert_allclose(found(), whole, 1e-8, 1e-14)


@pytest.mark.parametrize("by", ["site", "time", "crossing"])
def test_unconditional_covariance_by_many_groups_written_out(by):
    data = sites().eval("crossing = (id * time) % 7")
    results = fitted(data)
    rows = results.get_prediction(which="mean_score").predicted
    fixed, found = (
        results.get_average_prediction(by=by, which="mean_score", unconditional=u)
        for u in (False, True)
    )
    member = np.eye(data[by].nunique())[data[by].rank(method="dense").astype(int) - 1]
    shares, step = member / member.sum(axis=0), 1e-6
    gradient = [
        shares.T
        @ (results.model.predict(results.params + step * unit, which="mean_score") - rows)
        / step
        for unit in np.eye(len(results.params))
    ]
    cluster = np.eye(240)[data["id"].rank(method="dense").astype(int) - 1]
    own = cluster.T @ (shares * (rows.to_numpy()[:, None] - fixed.predicted.to_numpy()))
    view = results._view()
    influence = own + view.cluster_steps() @ view.state.coordinates.basis.T @ gradient
    assert_allclose(found.cov(), influence.T @ influence, 1e-4, 1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w"},
        {"weights": "w", "design": lor.SurveyDesign(strata="stratum", psu="psu")},
    ],
)
def test_degrees_of_freedom_of_many_predictions_are_those_of_each(options):
    data, how = sites(), {"cov_type": "kauermann_carroll", "df": "satterthwaite"}
    results = fitted(data, how=how, **options)
    many, few = (
        results.get_prediction(rows).summary_frame()["df"] for rows in (data, data[:3])
    )
    assert_allclose(many[:12], few, 1e-9)


def test_too_many_means_are_refused_at_once():
    names = list("abcdefg")
    rng = np.random.default_rng(0)
    data = simulated(2000).assign(**{name: rng.integers(10, size=6000) for name in names})
    results = fitted(data, "y ~ " + " + ".join(f"C({name})" for name in names))
    with pytest.raises(ValueError, match=r"asks for 40,000,000 averages.*fewer variables"):
        results.marginal_means(names)
    assert len(results.marginal_means("a", weights="proportional").predicted) == 10


def test_clusters_within_sites_stay_within_a_limit_that_others_exceed(monkeypatch):
    data = sites(2400).eval("crossing = (id // 3 * time + id) % 12")
    results = fitted(data)
    monkeypatch.setattr(limits, "MAX_NUMBERS", 15_000)
    assert (results.win_odds("x2", "site", unconditional=True).se > 0).all(axis=None)
    with pytest.raises(ValueError, match="fewer groups or values at a time"):
        results.win_odds("x2", "crossing", unconditional=True)
