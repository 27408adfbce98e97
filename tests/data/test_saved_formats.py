"""Results saved in every format still open whole.

``python -m tests.data.test_saved_formats`` writes the file for the current format. Never
rewrite the file of a format that has been released.
"""

import io
import itertools
import pickle
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import statsmodels_lor as lor
from statsmodels_lor._data.storage import FORMAT
from tests.helpers import ROOT, fit, simulated

FOLDER = ROOT / "tests" / "saved"
NEW = {"x1": [0.0, 0.5], "x2": [0, 1], "site": ["west", "north"], "time": [1, 2]}


def numbers(results):
    values = results.params, results.bse, results.predict(NEW), results.resid
    return [value.to_numpy() for value in (*values, results.estimating_equations)]


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_saved_results_open(version):
    saved = pickle.loads((FOLDER / f"format{version}.pickle").read_bytes())
    assert len(saved) == 4
    for results, expected in saved:
        for actual, values in zip(numbers(results), expected, strict=True):
            assert_allclose(actual, values, atol=1e-6)
        assert_allclose(results.model.fit().params, results.params, atol=1e-5)
        assert "Regression Results" in str(results.summary())


def released(name):
    """What ``saved/write_release.py`` wrote with 0.1.0, under pandas 2.2."""
    return lor.MultinomialLORGEEResults.load(FOLDER / f"0.1.0-{name}.pickle")


def test_dates_saved_with_pytz_open_without_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pytz", None)
    results, params, errors = released("zones")["dates"]
    assert_allclose(results.bse, errors)
    days = pd.date_range("2020-03-27 23:00", periods=3, tz="UTC")
    assert results.cov_struct.pairs.tolist() == list(itertools.combinations(days, 2))
    assert str(results.fittedvalues.index.tz) == "Europe/Berlin"
    new = {"x1": 0.0, "day": days[0].tz_convert("Europe/Berlin")}
    assert results.predict(new).iloc[0, 0] == pytest.approx(special.expit(params[0]))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC", "+01:30"])
@pytest.mark.parametrize("kind", [None, object, "category"])
def test_saved_dates_name_no_pytz(zone, kind):
    data = simulated(40, categories=3)
    day = pd.to_datetime(data["time"], unit="D", utc=True).dt.tz_convert(zone)
    data["day"] = day if kind is None else day.astype(kind)
    results = fit(data.set_index(day), "y ~ x1 + C(day)", time="day")
    saved = pickle.dumps(results)
    assert b"pytz" not in saved
    assert_allclose(pickle.loads(saved).predict(data), results.fittedvalues)


def test_save_uses_a_protocol_that_numpy_1_reads():
    file = io.BytesIO()
    fit(simulated(40)).save(file)
    assert b"_frombuffer" not in file.getvalue()


@pytest.mark.parametrize("name", ["ordinal", "nominal", "single", "curve"])
@pytest.mark.filterwarnings("ignore:Few clusters inform 'K'")
def test_released_fits_refit_alike(name):
    results, params, errors = released("fits")[name]
    assert_allclose(results.bse, errors)
    assert_allclose(results.model.fit().params, params, atol=1e-6)


@pytest.mark.parametrize("name", ["lone", "capped"])
def test_released_fits_keep_their_numbers_until_they_are_refitted(name):
    results, params, errors = released("fits")[name]
    assert_allclose(results.bse, errors)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A single cluster decides 'only'")
        again = results.model.fit()
    assert_allclose(again.params, params, atol=1e-6)
    assert not np.allclose(again.bse, errors, rtol=0.01)


def test_released_effects_and_summaries_open():
    effects, summary, frame, text = released("tables")
    assert_allclose(effects.summary_frame(), frame)
    assert "y=3: x1" in str(effects.summary())
    assert str(summary) == text


def test_released_estimates_still_contrast():
    averages, errors = released("fits")["estimates"]
    assert_allclose(averages.contrast("x1").se, errors)


if __name__ == "__main__":
    data = simulated(40, categories=3)
    leaving, dropout = data[data["time"] <= 1 + data["id"] % 4], lor.Dropout("previous")
    fits = [
        fit(data, "y ~ cr(x1, df=3, constraints='center') + site", link="baseline"),
        fit(data, cov_struct=lor.GlobalOddsRatioModel("lag"), constraint="x2 = 0"),
        fit(leaving, "y ~ x2 + time", cov_struct=lor.LORUniform(), dropout=dropout),
        lor.WeightedGEE.from_formula(
            "y ~ x2", "id", leaving, cov_struct=lor.AutoregressiveM(), dropout=dropout
        ).fit(),
    ]
    saved = [(results, numbers(results)) for results in fits]
    (FOLDER / f"format{FORMAT}.pickle").write_bytes(pickle.dumps(saved, protocol=4))
