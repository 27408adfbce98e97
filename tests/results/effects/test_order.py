"""The order of labels in reports, and the contrasts that depend on it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import graphics
from tests.helpers import fit, simulated, slow

SCORE = {"which": "mean_score"}


def visits(labels, kind=None):
    data = simulated()
    names = data["time"].map(dict(enumerate(labels, 1)))
    return data.assign(visit=names if kind is None else names.astype(kind))


@pytest.mark.parametrize("kind", [None, slow("category")])
@pytest.mark.parametrize(
    "labels",
    [
        ["2", "6", "10"],
        ["Week 2", "Week 6", "Week 10"],
        ["V1", "V9", "V12"],
        ["Screening", "Baseline", "Day 14"],
        ["Day -7", "Day -1", "Day 3"],
        ["3 days", "1 week", "2 months"],
    ],
)
@pytest.mark.filterwarnings("ignore:visit holds numbers stored as text")
def test_text_visits_have_their_natural_order(labels, kind, ax):
    data = visits(labels, kind)
    results = fit(data, "y ~ visit + x2", time="visit")
    numeric = fit(data, "y ~ C(time) + x2")
    for ask in (
        lambda r, name: r.marginal_means(name, **SCORE),
        lambda r, name: r.get_average_prediction(by=name, **SCORE),
    ):
        means, expected = ask(results, "visit"), ask(numeric, "time")
        assert means.predicted.index.tolist() == labels
        for pairs in ("reference", "consecutive"):
            found = means.contrast("visit", pairs=pairs).predicted
            assert_allclose(found, expected.contrast("time", pairs=pairs).predicted, 1e-5)
    for draw in (
        lambda: graphics.plot_means(means, ax=ax),
        lambda: graphics.plot_probabilities(results, "visit", ax=ax),
        lambda: graphics.plot_fitted_proportions(results, ax=ax),
    ):
        ax.clear()
        draw()
        assert [tick.get_text() for tick in ax.get_xticklabels()] == labels


def test_text_without_an_order_says_so_and_the_advice_mends_it(ax):
    labels = ["start", "middle", "end"]
    results = fit(visits(labels), "y ~ visit + x2")
    means = results.marginal_means("visit", **SCORE)
    for options in ({"pairs": "consecutive"}, {"weights": [-1, 0, 1]}):
        with pytest.warns(ValueWarning, match="no order.*'end', 'middle', 'start'.*at="):
            means.contrast("visit", **options)
    with pytest.raises(ValueError, match="no order"):
        means.contrast("visit", pairs="trend")
    graphics.plot_means(means, ax=ax)
    assert ax.lines[0].get_linestyle() == "None"
    listed = results.marginal_means("visit", at={"visit": labels}, **SCORE)
    ordered = fit(visits(labels, pd.CategoricalDtype(labels, True)), "y ~ visit + x2")
    for estimates in (listed, ordered.marginal_means("visit", **SCORE)):
        found = estimates.contrast("visit", pairs="consecutive").predicted
        assert found.index.tolist() == ["middle - start", "end - middle"]
        trend = estimates.contrast("visit", pairs="trend")
        assert_allclose(trend.predicted, found.mean(), 1e-6)
        assert "each step" in trend.description


def test_an_incomplete_grid_keeps_the_order_of_its_values(ax):
    data = visits(["w1", "w2", "w10"]).query("not (x2 == 0 and time == 1)")
    results = fit(data, "y ~ x2 + C(time)")
    for name, values in [("time", [1, 2, 3]), ("visit", ["w1", "w2", "w10"])]:
        means = results.get_average_prediction(by=["x2", name], **SCORE)
        steps = means.contrast(name, pairs="consecutive").predicted.loc[1]
        assert steps.index.tolist() == [f"{values[k + 1]} - {values[k]}" for k in (0, 1)]
        assert_allclose(steps, np.diff(means.predicted.loc[1]))
        assert means.contrast(name).description.endswith(f"each - {values[0]}")
        graphics.plot_means(means, name, ax=ax)
        assert [tick.get_text() for tick in ax.get_xticklabels()] == list(map(str, values))


def test_proportional_means_refuse_a_value_that_has_no_rows():
    results = fit(simulated(), "y ~ C(time) + C(x2)")
    with pytest.raises(ValueError, match="No row has time=7.*Leave it out"):
        results.marginal_means("x2", at={"time": [1, 7]}, weights="proportional")


@pytest.mark.parametrize(
    "labels",
    [[0, 6, 20], ["Week 0", "Week 6", "Week 20"], pd.to_datetime([0, 6, 20], unit="D")],
)
def test_a_trend_is_the_slope_over_the_values(labels):
    data = visits(labels).assign(month=lambda d: d["time"].map({1: 0, 2: 6, 3: 20}))
    means = fit(data, "y ~ C(visit) * C(x2)").marginal_means(["x2", "visit"], **SCORE)
    trend, slopes = (
        means.contrast("visit", pairs="trend"),
        np.linalg.pinv(np.c_[[0, 6, 20], [1] * 3])[0],
    )
    sums = np.kron(np.eye(2), slopes)
    assert_allclose(trend.predicted, sums @ means.predicted)
    assert_allclose(trend.cov(), sums @ means.cov() @ sums.T)
    assert trend.contrast("x2").predicted.index.tolist() == [(1, "trend")]

    linear = fit(data, "y ~ month + x2")
    ratios = linear.marginal_means("month", which="linear").contrast(
        "month", pairs="trend", scale="odds_ratio"
    )
    expected = linear.odds_ratios().loc["month"]
    assert_allclose(ratios.summary_frame().iloc[0].drop("se"), expected)


def test_weights_of_ones_own(ax):
    fits = [fit(simulated(seed=seed), "y ~ C(time) + x1") for seed in range(2)]
    means = [results.marginal_means("time") for results in fits]
    for estimates in (means[0], lor.pool(means)):
        expected = estimates.contrast("time").select(time=3).summary_frame()
        for weights in ([-1, 0, 1], {3: 1, 1: -1}, pd.Series([1, 0, -1], [3, 2, 1])):
            found = estimates.contrast("time", weights=weights)
            assert_allclose(found.summary_frame(), expected)
    assert found.description.endswith("time: weights -1, 0, 1")
    graphics.plot_forest(found, ax=ax)
    for options, message in [
        ({"weights": [1, -1]}, "3 numbers"),
        ({"weights": {4: 1}}, "label 4"),
        ({"weights": [1, 0, -1], "pairs": "all"}, "Leave one out"),
        ({"reference": [1, 0, -1]}, "pass weights="),
    ]:
        with pytest.raises(ValueError, match=message):
            means[0].contrast("time", **options)


def test_a_summary_keeps_labels_as_text():
    data = simulated().assign(arm=lambda d: d["x2"].map({0: "5% & <b>", 1: "=SUM(A1)"}))
    means = fit(data, "y ~ arm + C(time)").marginal_means(["time", "arm"], **SCORE)
    summary = means.summary()
    assert "=SUM(A1)" in summary.as_text() and "'=SUM(A1)" in summary.as_csv()
    assert ",=SUM" not in summary.as_csv().replace(" ", "")
    assert r"5\% \&" in summary.as_latex() and "&lt;b&gt;" in summary.as_html()
    assert f"{means.predicted.iloc[0]:.4f}" in str(summary)
    changes = means.contrast("arm")
    adjusted = changes.summary_frame(adjust="holm")["pvalue"].iloc[0]
    assert f"{adjusted:.3g}" in str(changes.summary(adjust="holm"))
    assert "each - 5% &amp; &lt;b&gt;" in changes.summary().as_html()
