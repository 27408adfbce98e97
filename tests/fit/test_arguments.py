"""Arguments that contradict each other, or that a result would ignore."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests.helpers import assert_same_fit, diary, fit, model, simulated


@pytest.mark.statsmodels
def test_standard_errors_without_an_argument():
    data = simulated()
    stock = smf.ordinal_gee("y ~ x1", "id", data, cov_struct=lor.LORUniform())
    for built in (model(data), stock):
        plain, corrected = built.fit(), built.fit(cov_type="bias_reduced")
        assert_allclose(plain.standard_errors(), plain.bse)
        with pytest.warns(ValueWarning, match="not this fit's bias_reduced.*Use bse"):
            assert_allclose(corrected.standard_errors(), plain.bse)
        assert_allclose(corrected.standard_errors("robust"), plain.bse)


def test_df_and_use_t():
    data = simulated()
    curve = lor.NonlinearGEE(
        data["y"],
        data["x1"],
        data["id"],
        function=lambda b, x: b[0] + b[1] * x,
        start_params=[2, 0],
    )
    for built in (model(data), curve):
        for df in (5, "satterthwaite"):
            with pytest.raises(ValueError, match="use_t=False for normal.*Leave one"):
                built.fit(df=df, use_t=False)
        assert built.fit(df=5).use_t and not built.fit().use_t
    survey = model(data, design=lor.SurveyDesign())
    assert survey.fit().use_t and not survey.fit(use_t=False).use_t


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"weights": "w"}, "weights"),
        ({"offset": "w"}, "offset"),
        ({"dropout": lor.Dropout("previous")}, "dropout weights"),
        ({"design": lor.SurveyDesign()}, "design"),
    ],
)
def test_pooling_unlike_fits(options, name):
    data = simulated().query("time <= 1 + id % 4").eval("w = 1 + id % 2")
    fits = [fit(data, "y ~ x2", **own) for own in ({}, options)]
    for members in (fits, [one.marginal_means("x2") for one in fits]):
        with pytest.raises(ValueError, match=f"differ in their.*{name}"):
            lor.pool(members)
    if name == "weights":
        stock = [smf.gee("y ~ x2", "id", data, weights=w).fit() for w in (None, data["w"])]
        with pytest.raises(ValueError, match="differ in their weights"):
            lor.pool(stock)


@pytest.mark.parametrize(
    "structure", [lor.LORDecay(), lor.SharedShift(fading=True)], ids=repr
)
@pytest.mark.parametrize(("hours", "zone"), [(24, None), (24, "UTC"), (12, None)])
def test_daylight_saving_changes_no_lag(structure, hours, zone):
    data = diary(80, 8)
    clock = pd.Timestamp("2020-03-26 08:00") + pd.to_timedelta(hours * data["time"], "h")
    dates = clock.dt.tz_localize("Europe/Berlin")
    dates = dates if zone is None else dates.dt.tz_convert(zone)
    assert np.ptp(np.diff(dates.unique())) == pd.Timedelta(hours=1)
    expected = fit(data.assign(time=clock), cov_struct=structure)
    found = fit(data.assign(time=dates), cov_struct=structure)
    assert_same_fit(found, expected)
    assert_allclose(found.cov_struct.dep_params, expected.cov_struct.dep_params)
