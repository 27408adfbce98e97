"""A structure that a user defines, and subclasses that override the stock protocol."""

import pickle
import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics, graphics
from tests.helpers import ARTHRITIS, ROOT, assert_same_fit, fit, load, model, simulated


class Separate(lor.LORCustom):
    """With ``power=1`` this is LORCategoryExchangeable."""

    def __init__(self, power):
        self.power = power

    def estimate(self, tables, pairs):
        return [self.uniform(table[None]) ** self.power for table in tables]

    def count_params(self, n_categories, n_occasions):
        return n_occasions * (n_occasions - 1) // 2


@pytest.mark.statsmodels
def test_it_works_wherever_its_twin_does(ax):
    data = simulated(100, 4, gaps=0.1).assign(w=lambda d: 1 + d["id"] % 2)
    own, twin = Separate(1), lor.LORCategoryExchangeable()
    results, expected = (fit(data, cov_struct=s, weights="w") for s in (own, twin))
    loaded = pickle.loads(pickle.dumps(results))
    assert_same_fit(loaded.model.fit(ctol=1e-9), expected)
    assert_allclose(own.local_odds_ratios, twin.local_odds_ratios)
    assert_allclose(diagnostics.criteria(loaded), diagnostics.criteria(expected))
    assert "Separate(power=1)" in str(loaded.summary())
    falls = (
        diagnostics.influence(r).dfbeta(method="full", clusters=[3])
        for r in (results, expected)
    )
    assert_allclose(*falls, atol=1e-9)
    assert diagnostics.select_structure(results, [own, Separate(0)]).table["chosen"].iloc[0]
    assert graphics.plot_local_odds_ratios(results, ax=ax).axes[0].images

    stock, expected = (
        smf.ordinal_gee("y ~ x1", "id", data, time=data[["time"]], cov_struct=s).fit()
        for s in (Separate(1), twin)
    )
    loaded = pickle.loads(pickle.dumps(stock))
    assert_same_fit(loaded.model.fit(), expected)
    assert_allclose(diagnostics.criteria(loaded), diagnostics.criteria(expected))


@pytest.mark.parametrize(
    "ratios", [2.0, [2, 2, 2], np.full((2, 2), 2), np.full((3, 2, 2), 2)]
)
def test_every_shape_of_estimate(ratios):
    class Given(Separate):
        ordinal = False

        def estimate(self, tables, pairs):
            assert pairs.tolist() == [(1, 2), (1, 3), (2, 3)]
            return ratios

    data = simulated(categories=3)
    assert_same_fit(
        *(fit(data, link="baseline", cov_struct=s) for s in (Given(1), lor.LORFixed(2)))
    )


def test_its_checks():
    with pytest.warns(EstimationWarning, match="Separate is too rich.*28"):
        fit(simulated(40, 8), cov_struct=Separate(1))
    with pytest.raises(ValueError, match="needs an ordinal response"):
        model(simulated(), link="baseline", cov_struct=Separate(1))
    with pytest.raises(ValueError, match="Separate.estimate must return positive"):
        fit(simulated(), cov_struct=Separate(np.nan))


@pytest.mark.statsmodels
@pytest.mark.parametrize("name", ["update", "covariance_matrix", "covariance_matrix_solve"])
def test_an_override_that_would_be_ignored_is_refused(name):
    def overriding(base):
        return type("Mine", (base,), {name: lambda self, *args: None})()

    data = simulated(40)
    for build in (lor.ordinal_gee, smf.ordinal_gee):
        with pytest.raises(TypeError, match=f"overrides {name}.*LORCustom"):
            build("y ~ x1", "id", data, cov_struct=overriding(lor.LORUniform))
    with pytest.raises(TypeError, match=f"overrides {name}.*CovStruct"):
        lor.NonlinearGEE(
            data["y"], data["time"], data["id"], function="michaelis_menten",
            cov_struct=overriding(lor.AutoregressiveM),
        )  # fmt: skip


@pytest.mark.statsmodels
def test_an_override_of_a_stock_structure_is_honoured():
    class Halves(sm.cov_struct.Independence):
        def covariance_matrix(self, expval, index):
            return 0.5 + 0.5 * np.eye(len(expval)), True

    data = simulated(60)
    own, expected = (
        lor.NonlinearGEE(
            data["y"], data["x1"], data["id"], function=lambda b, x: b[0] + b[1] * x,
            start_params=[2, 0], cov_struct=structure,
        ).fit()
        for structure in (Halves(), lor.FixedCorrelation(0.5 + 0.5 * np.eye(3)))
    )  # fmt: skip
    assert_same_fit(own, expected, 1e-6)


def documented():
    """The class of the manual's example."""
    text = (ROOT / "docs" / "extending.md").read_text()
    code = re.search(r"class LORNeighbours.*?return 2\n", text, re.S)[0]
    exec(code, names := {"lor": lor, "np": np})
    return names["LORNeighbours"]()


def test_the_manuals_example_on_the_arthritis_trial():
    results = fit(load("arthritis"), ARTHRITIS, cov_struct=documented())
    pairwise = fit(load("arthritis"), ARTHRITIS).cov_struct.local_odds_ratios[:, 0, 0]
    near, far, last = results.cov_struct.local_odds_ratios[:, 0, 0]
    assert near == last and pairwise[0] < near < pairwise[2]
    assert_allclose(far, pairwise[1])
    assert diagnostics.select_structure(results).table.loc["LORNeighbours", "SGPC"] > 0
    with pytest.raises(ValueError, match="uniform needs one or more.*picks some"):
        fit(simulated(occasions=2), cov_struct=documented())


@pytest.mark.filterwarnings("ignore:The estimates drift")  # By chance, in 40 clusters.
def test_smoothing_is_reported_as_by_its_twin():
    data = simulated(40)
    data.loc[data["time"] == 2, "y"] = data.loc[data["time"] == 1, "y"].to_numpy()
    for structure in (Separate(1), lor.LORCategoryExchangeable()):
        with pytest.warns(EstimationWarning, match=r"\(1, 2\), because the tables are too"):
            results = fit(data, cov_struct=structure)
        assert results.smoothed and results.cov_struct.smoothed_pairs == [(1, 2)]
