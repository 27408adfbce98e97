"""The plots of estimates, and what must not overprint."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from statsmodels_lor import diagnostics, graphics
from tests.helpers import fit, simulated


@pytest.fixture(scope="module")
def results():
    data = simulated().assign(arm=lambda d: d["x2"].map({0: "control", 1: "drug $5$"}))
    return fit(data, "y ~ C(time) * arm + x1")


def spans(ax, axis):
    return np.vstack([np.array(c.get_segments())[..., axis] for c in ax.collections])


def words(labels):
    return [label.get_text() for label in labels]


def test_forest_of_a_fit(results, ax):
    graphics.plot_forest(results, alpha=0.1, ax=ax)
    assert_allclose(spans(ax, 0), results.odds_ratios(0.1)[["ci_lower", "ci_upper"]])
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "odds ratio of P(Y <= j)")


def test_forest_of_contrasts(results, ax):
    means = results.marginal_means(["time", "arm"], which="exceedance")
    contrasts = means.contrast("arm").select(y=2)
    graphics.plot_forest(contrasts, adjust="max_t", ax=ax).draw_without_rendering()
    assert_allclose(spans(ax, 0), contrasts.conf_int(adjust="max_t")[:, 0])
    assert words(ax.get_yticklabels()) == ["time 1", "time 2", "time 3"]
    assert ax.get_xlabel() == "difference in P(Y > 2)\ndrug \\$5\\$ - control"


def test_means(results, ax):
    means = results.marginal_means(["arm", "time"], which="mean_score")
    graphics.plot_means(means, "time", ax=ax)
    assert_allclose(spans(ax, 1), means.conf_int())
    assert_allclose([line.get_ydata() for line in ax.lines], means.predicted.unstack())
    assert words(ax.get_legend().get_texts()) == ["control", "drug \\$5\\$"]


def test_categories(results, ax):
    shares = results.get_average_prediction({"time": [1, 3]}, by="arm")
    graphics.plot_categories(shares, ax=ax)
    assert_allclose([bar.get_width() for bar in ax.patches], np.ravel(shares.predicted.T))
    assert words(ax.get_yticklabels())[2] == "time 3, control"


def test_legends_stay_in_their_panel_and_off_the_data(results):
    figure = pytest.importorskip("matplotlib.figure").Figure(figsize=(8, 6))
    panels = figure.subplots(2, 2).ravel()
    graphics.plot_probabilities(results, "x1", ax=panels[0])
    graphics.plot_fitted_proportions(results, ax=panels[1])
    graphics.plot_means(results.marginal_means(["time", "arm"]).select(y=1), ax=panels[2])
    graphics.plot_categories(results.marginal_means(["time", "arm"]), ax=panels[3])
    figure.draw_without_rendering()
    for ax in panels:
        box = ax.get_legend().get_window_extent()
        assert ax.get_window_extent().count_contains(box.corners()) == 4
        assert box.y0 > ax.transData.transform(ax.dataLim.max)[1]


@pytest.mark.parametrize("level", ["clusters", "observations"])
def test_the_names_of_close_points_do_not_overprint(results, ax, level):
    diagnostics.influence(results, level).plot_leverage(identify=15, ax=ax)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()]
    assert len(boxes) == 15
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_refusals(results, ax):
    means = results.marginal_means(["time", "arm"])
    for draw, error, message in [
        (lambda: graphics.plot_means(results, ax=ax), TypeError, "takes Estimates"),
        (lambda: graphics.plot_means(means, ax=ax), ValueError, r"select\(\{'y': 4\}\)"),
        (
            lambda: graphics.plot_means(means.select(y=1), "x1", ax=ax),
            ValueError,
            "x must be",
        ),
        (lambda: graphics.plot_categories(means.select(y=1), ax=ax), ValueError, "all the"),
        (
            lambda: graphics.plot_forest(results.win_odds("arm"), ax=ax),
            ValueError,
            "scales",
        ),
        (lambda: graphics.plot_forest(3, ax=ax), TypeError, "takes Estimates"),
    ]:
        with pytest.raises(error, match=message):
            draw()


@pytest.fixture
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    yield pyplot
    pyplot.close("all")


def assert_legible(figure):
    """Every piece of text of the axes is within the figure, and clear of the others."""
    figure.draw_without_rendering()
    texts = [
        text
        for ax in figure.axes
        for text in (*ax.texts, ax.title, ax.xaxis.label, ax.yaxis.label)
    ]
    texts += [t for ax in figure.axes if ax.texts for t in ax.get_yticklabels()]
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert all(figure.bbox.padded(1).count_contains(box.corners()) == 4 for box in boxes)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


LONG = "The sensitivity analysis of everybody who came to at least one of the visits"


def test_forest_of_a_combined_table_prints_its_numbers(results, pyplot):
    table = lor.combine({"main": results, LONG: results}, scale="odds_ratio")
    figure = graphics.plot_forest(table, adjust="holm", annotate=True)
    (ax,), frame = figure.axes, table.summary_frame(adjust="holm")
    assert_allclose(spans(ax, 0), frame[["ci_lower", "ci_upper"]])
    row, printed = frame.iloc[1], words(ax.texts)
    assert printed[1] == f"{row.predicted:.2f} ({row.ci_lower:.2f} to {row.ci_upper:.2f})"
    assert printed[len(frame)] == "Estimate (adjusted 95% CI)"
    assert printed[len(frame) + 2] == f"{row.pvalue:.3f}"
    assert words(ax.get_yticklabels())[0] == "main, C(time)[T.2]"
    assert_legible(figure)


def test_a_narrow_interval_gets_more_decimals(ax):
    results = fit(simulated().eval("x1 = 1000 * x1"))
    graphics.plot_forest(results, annotate=True, ax=ax)
    shown = [
        float(part.strip("()")) for part in ax.texts[0].get_text().split() if part != "to"
    ]
    assert_allclose(np.log(shown), np.log(results.odds_ratios().iloc[0, :3]), rtol=0.05)


def test_forest_of_a_one_sided_test_shows_the_margin(results, ax):
    test = {"null": 0.8, "alternative": "larger"}
    ratios = results.marginal_means(["time", "arm"], which="linear").contrast(
        "arm", scale="odds_ratio"
    )
    graphics.plot_forest(ratios, ax=ax, **test)
    assert_allclose(spans(ax, 0)[:, 0], ratios.summary_frame(**test)["ci_lower"])
    assert_allclose(spans(ax, 0)[:, 1], ax.get_xlim()[1])
    assert [line.get_xdata()[0] for line in ax.lines[:2]] == [1, 0.8]


def test_means_have_a_panel_for_each_category(results, pyplot):
    means = results.marginal_means(["time", "arm"])
    figure = graphics.plot_means(means, adjust="bonferroni")
    assert [ax.get_title() for ax in figure.axes] == [f"j = {j}" for j in (1, 2, 3, 4)]
    limits = means.conf_int(adjust="bonferroni").reshape(3, 2, 4, 2)
    for j, ax in enumerate(figure.axes):
        assert_allclose(spans(ax, 1), limits[:, :, j].swapaxes(0, 1).reshape(-1, 2))
    assert_legible(figure)
    given = pyplot.subplots(2, 2)[1]
    graphics.plot_means(means, ax=given)
    assert_allclose(given[1, 0].lines[0].get_ydata(), means.predicted[3].iloc[::2])


def test_nominal_plots_name_the_reference(pyplot):
    data = simulated().assign(y=lambda d: d["y"].map(dict(enumerate([LONG, *"bcd"], 1))))
    nominal = fit(data, "y ~ C(time) + x1", link="baseline", reference="c")
    forest = graphics.plot_forest(nominal, annotate=True)
    assert forest.axes[0].get_xlabel() == "odds ratio of P(Y = j) against P(Y = c)"
    means = graphics.plot_means(nominal.marginal_means("time", which="linear"))
    assert "P(Y = c)" in means.axes[0].get_ylabel()
    assert_legible(forest)
    assert_legible(means)
