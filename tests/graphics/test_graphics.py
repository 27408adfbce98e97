"""The plots draw the numbers that they claim to."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from statsmodels_lor import graphics
from tests.helpers import fit, simulated


def test_probabilities_along_a_covariate(ax):
    data = simulated()
    results = fit(data)
    assert graphics.plot_probabilities(results, "x1", at={"x2": 1}, ax=ax) is ax.figure
    x = ax.lines[0].get_xdata()
    expected = results.get_prediction({"x1": x, "x2": np.ones(len(x))})
    assert_allclose([line.get_ydata() for line in ax.lines], expected.predicted.T)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx(expected.conf_int()[:, 0].max())
    assert (x[0], x[-1]) == (data["x1"].min(), data["x1"].max())


def test_probabilities_by_level_with_awkward_labels(ax):
    data = simulated().assign(y=lambda d: "_$\\bad" + d["y"].astype(str) + "$")
    graphics.plot_probabilities(fit(data, "y ~ site", link="baseline"), "site", ax=ax)
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_xticklabels()] == [
        "north",
        "south",
        "west",
    ]
    assert len(ax.get_legend().get_texts()) == 4


def test_fitted_proportions(ax):
    data = simulated(gaps=0.2)
    results = fit(data)
    assert graphics.plot_fitted_proportions(results, ax=ax) is ax.figure
    drawn = np.array([line.get_ydata() for line in ax.lines])
    assert_allclose(drawn[0::2].T, results.fittedvalues.groupby(data["time"]).mean())
    assert_allclose(drawn[1::2].T, pd.crosstab(data["time"], data["y"], normalize="index"))


@pytest.mark.parametrize(
    "structure", [lor.LORUniform(), lor.LORRowColumn(0.5, False)], ids=repr
)
def test_local_odds_ratios(ax, structure):
    results = fit(simulated(), cov_struct=structure)
    assert graphics.plot_local_odds_ratios(results, ax=ax) is ax.figure
    assert_allclose(
        np.exp(ax.images[0].get_array()[:3, -3:]), structure.local_odds_ratios[1]
    )


def test_bad_plots(ax):
    with pytest.raises(ValueError, match="Did you mean 'x1'"):
        graphics.plot_probabilities(fit(simulated()), "x11", ax=ax)
    with pytest.raises(TypeError, match="MultinomialLORGEE"):
        graphics.plot_fitted_proportions(object(), ax=ax)
