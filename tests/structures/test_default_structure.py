"""The structure that a model gets by default, and structures too rich for the data."""

import pickle
import re
import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import EstimationWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import ARTHRITIS, assert_same_fit, diary, fit, load, model, simulated

PAIRWISE, POOLED = lor.LORCategoryExchangeable(), lor.LORUniform("pooled")
SHIFT, FADING = lor.SharedShift(), lor.SharedShift(fading=True)
SCORED, SCORED_POOLED = lor.LORTimeExchangeable(), lor.LORTimeExchangeable("pooled")
NOMINAL = {"link": "baseline"}


@pytest.mark.parametrize(
    ("make", "options", "expected", "reason"),
    [
        (lambda: load("arthritis"), {"formula": ARTHRITIS}, PAIRWISE, "suffice for its 3"),
        (lambda: diary(100, 4), {}, PAIRWISE, "suffice for its 6"),
        (lambda: diary(100, 4), {"time": None}, PAIRWISE, "suffice for its 6"),
        (lambda: diary(60, 20), {}, FADING, "190 odds ratios"),
        (lambda: diary(24, 20), {"time": None}, SHIFT, "190 odds ratios.*with time="),
        (lambda: diary(irregular=True), {}, FADING, "distinct occasions"),
        (
            lambda: diary().assign(time=lambda d: "day " + d["time"].astype(str)),
            {},
            SHIFT,
            "numbers or dates",
        ),
        (diary, NOMINAL, SCORED, "suffice for its 3"),
        (lambda: diary(30, 201), NOMINAL, lor.LORIndependence(), "slightly wrong model"),
        (lambda: diary(irregular=True), NOMINAL, SCORED_POOLED, "distinct occasions"),
        (
            lambda: diary(60, 40).sample(frac=0.2, random_state=0),
            NOMINAL,
            SCORED_POOLED,
            "too few clusters share",
        ),
    ],
)
def test_the_choice_and_its_reason(make, options, expected, reason):
    data = make()
    results = fit(data, **options)
    assert repr(results.cov_struct) == repr(expected)
    given = fit(data, cov_struct=expected, **options)
    assert_same_fit(results, given)
    results.remove_data()
    summary = pickle.loads(pickle.dumps(results)).summary().extra_txt
    assert re.search(f"chosen by default.*{reason}", summary)
    assert "chosen" not in str(given.summary())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clusters", "size", "correlation", "time", "term", "truth"),
    [(60, 20, 0.6, "time", "x1", 0.6), (30, 20, 0.1, None, "x2", -0.5)],
)
def test_a_diary_and_a_cluster_trial_are_unbiased(
    clusters, size, correlation, time, term, truth
):
    def one(seed):
        data = simulated(clusters, size, seed=seed, correlation=correlation)
        results = model(data, time=time).fit(ctol=1e-3)
        return results.params[term] - truth, results.bse[term]

    errors, spread = np.transpose([one(seed) for seed in range(30)])
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(30)
    assert np.mean(np.abs(errors) < 1.96 * spread) > 0.8


SORTS = {
    "up": lambda d: d.sort_values(["id", "y"]),
    "down": lambda d: d.sort_values("y", ascending=False),
    "by label": lambda d: d.sort_values("y", key=lambda y: y.map({1: 2, 2: 0, 3: 3, 4: 1})),
    "all but a few rows": lambda d: d.iloc[np.lexsort([d["y"], d.index % 97 == 0])],
    "within a covariate": lambda d: d.sort_values(["id", "site", "y"]),
}


@pytest.mark.parametrize("order", SORTS)
def test_rows_sorted_by_the_response(order):
    data, options = simulated(400, 5), {"formula": "y ~ x1 + site", "time": None}
    ordered = SORTS[order](data)
    results = fit(ordered, **options)
    assert_same_fit(results, fit(data, cov_struct=SHIFT, **options))
    assert "sorted by the response" in results.summary().extra_txt
    assert fit(ordered, link="baseline", **options).cov_struct.method == "pooled"
    assert repr(model(ordered).cov_struct) == repr(PAIRWISE)
    for structure in (PAIRWISE, lor.LORDecay(), FADING):
        with pytest.warns(EstimationWarning, match=r"sorted by the response.*Shift\(\)"):
            fit(ordered, cov_struct=structure, **options)


@pytest.mark.statsmodels
def test_a_working_correlation_on_sorted_rows():
    data = simulated(200, 5)
    ordered, options = data.sort_values(["id", "y"]), {"cov_struct": lor.AutoregressiveM()}

    def curve(rows, *time):
        return lor.NonlinearGEE(
            rows["y"], rows["x1"], rows["id"], *time, start_params=[2, 0],
            function=lambda b, x: b[0] + b[1] * x, **options,
        )  # fmt: skip

    for built in (smf.gee("y ~ x1", "id", ordered, **options), curve(ordered)):
        with pytest.warns(EstimationWarning, match="sorted by the response.*Exchangeable"):
            built.fit()
    expected = smf.gee("y ~ x1", "id", data, **options).fit()
    assert_same_fit(curve(ordered, ordered["time"]).fit(), expected, 1e-5)
    assert_same_fit(
        smf.gee("y ~ x1", "id", ordered, time="time", **options).fit(), expected
    )
    growing = data.assign(y=data["y"] + 5 * data["time"])
    assert smf.gee("y ~ time", "id", growing, **options).fit().converged


def test_a_trend_is_not_taken_for_sorting():
    built = model(load("marijuana"), "y ~ female + time", time=None)
    assert repr(built.cov_struct) == repr(PAIRWISE)


@pytest.mark.parametrize(
    ("structure", "options", "alternative"),
    [
        (PAIRWISE, {}, "SharedShift.fading=True"),
        (PAIRWISE, {"time": None}, r"SharedShift\(\)"),
        (lor.LORRowColumn(0.5), NOMINAL, "LORTimeExchangeable"),
        (lor.GlobalOddsRatioModel("C(first) + C(second) + C(lag > 1)"), {}, "SharedShift"),
    ],
)
def test_a_rich_structure_is_kept_with_a_warning(structure, options, alternative):
    with pytest.warns(EstimationWarning, match=f"too rich.*Use {alternative}") as caught:
        results = model(diary(60, 9, fading=0.5), cov_struct=structure, **options).fit()
    assert len(caught) == 1
    assert type(results.cov_struct) is type(structure)
    assert len(str(results.summary()).splitlines()) < 50


@pytest.mark.statsmodels
def test_a_rich_working_correlation_warns():
    data = diary(40, 15)
    built = smf.gee("y ~ x1", "id", data, time="time", cov_struct=lor.NonStationaryM(2))
    with pytest.warns(EstimationWarning, match="too rich.*AutoregressiveM") as caught:
        warnings.filterwarnings("ignore", ".*positive definite")
        results = built.fit()
    assert len(caught) == 1
    assert len(results.cov_struct.summary().splitlines()) < 15


def test_selection_passes_over_a_rich_structure():
    results = fit(diary(60, 10), cov_struct=lor.LORUniform())
    chosen, table = diagnostics.select_structure(
        results, [lor.LORUniform(), PAIRWISE], "CIC"
    )
    assert table["CIC"].idxmin() == table["unsafe"].idxmax() == "LORCategoryExchangeable"
    assert isinstance(chosen.cov_struct, lor.LORUniform)
    with pytest.raises(ValueError, match="No candidate is safe.*SharedShift"):
        diagnostics.select_structure(results, [PAIRWISE])


@pytest.mark.parametrize(
    "structure",
    [
        lor.LORIndependence(),
        POOLED,
        SHIFT,
        lor.LORFixed(2),
        lor.GlobalOddsRatioModel("lag"),
    ],
    ids=repr,
)
def test_structures_that_need_no_shared_occasions(structure):
    data = diary(irregular=True)
    results = fit(data, cov_struct=structure)
    if isinstance(structure, lor.GlobalOddsRatioModel):
        assert results.cov_struct.params["lag"] < -3 * results.cov_struct.bse["lag"]
    else:
        assert_same_fit(results, fit(data, time=None, cov_struct=structure))
        assert results.cov_struct.local_odds_ratios.shape == (1, 3, 3)
    assert len(str(results.summary()).splitlines()) < 30
