"""Results saved in every format still open whole.

``python -m tests.data.test_saved_formats`` writes the file for the current format. Never
rewrite the file of a format that has been released.
"""

import functools
import inspect
import io
import itertools
import lzma
import pickle
import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor._data.storage import FORMAT
from tests.helpers import RELEASES, ROOT, fit, model, simulated
from tests.saved.public_objects import public_objects, readings

pytestmark = pytest.mark.statsmodels

FOLDER = ROOT / "tests" / "saved"
PRIVATE_MODULE = re.compile(rb"statsmodels_lor(\.\w+)?\._")
NEW = {"x1": [0.0, 0.5], "x2": [0, 1], "site": ["west", "north"], "time": [1, 2]}


def numbers(results):
    values = results.params, results.bse, results.predict(NEW), results.resid
    return [value.to_numpy() for value in (*values, results.estimating_equations)]


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_saved_results_open(version):
    saved = pickle.loads((FOLDER / f"format{version}.pickle").read_bytes())
    assert len(saved) >= 4
    for results, expected in saved:
        for actual, values in zip(numbers(results), expected, strict=True):
            assert_allclose(actual, values, atol=1e-6)
        assert_allclose(results.model.fit().params, results.params, atol=1e-5)
        assert "Regression Results" in str(results.summary())


def saved_by(release, name):
    """What ``saved/write_release.py`` wrote with a release, under pandas 2.2."""
    return lor.MultinomialLORGEEResults.load(FOLDER / f"{release}-{name}.pickle")


@pytest.fixture(params=RELEASES)
def released(request):
    return functools.partial(saved_by, request.param)


def test_dates_saved_with_pytz_open_without_it(monkeypatch, released):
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
def test_released_fits_refit_alike(name, released):
    results, params, errors = released("fits")[name]
    assert_allclose(results.bse, errors)
    assert_allclose(results.model.fit().params, params, atol=1e-6)


@pytest.mark.parametrize("name", ["lone", "capped"])
def test_released_fits_keep_their_numbers_until_they_are_refitted(name):
    results, params, errors = saved_by("0.1.0", "fits")[name]
    assert_allclose(results.bse, errors)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A single cluster decides 'only'")
        again = results.model.fit()
    assert_allclose(again.params, params, atol=1e-6)
    assert not np.allclose(again.bse, errors, rtol=0.01)


def test_released_effects_and_summaries_open(released):
    effects, summary, frame, text = released("tables")
    assert_allclose(effects.summary_frame(), frame)
    assert "y=3: x1" in str(effects.summary())
    assert str(summary) == text


def test_released_estimates_still_contrast(released):
    averages, errors = released("fits")["estimates"]
    assert_allclose(averages.contrast("x1").se, errors)


def test_the_options_of_the_second_release_survive():
    saved = saved_by("0.2.0", "options")
    for results, expected in saved["fits"].values():
        found = results.get_average_prediction({"x1": [0, 1]}).contrast("x1")
        assert_allclose(found.summary_frame(), expected, rtol=1e-7)
        again = pickle.loads(pickle.dumps(results))
        assert str(again.summary()) == str(results.summary())
    assert repr(saved["fits"]["default"][0].cov_struct) == repr(lor.LORUniform("pooled"))
    with pytest.warns(ValueWarning, match="averaged without them"):
        saved["fits"]["design"][0].get_average_prediction(data={"x1": [0, 1]})
    for estimates, expected in saved["reports"]:
        assert_allclose(estimates.summary_frame(), expected, rtol=1e-7)
    assert len(saved["reports"][0][0].contrast("x1", pairs="trend").summary().tables) == 1
    plan, text = saved["plan"]
    assert repr(plan) == text and plan.margin is None


def test_the_version_is_that_of_the_last_files():
    assert lor.__version__ == RELEASES[-1]
    assert f"version: {lor.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {lor.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_the_options_of_the_third_release_survive():
    saved = saved_by("0.3.0", "sampling")
    for results, limits in saved.values():
        # The oldest SciPy has quantiles of t to about nine digits.
        assert_allclose(results.conf_int(), limits, rtol=1e-7)
        assert str(pickle.loads(pickle.dumps(results)).summary()) == str(results.summary())
    long, table = saved["long"][0], saved["table"][0]
    assert len(long.params) > 50 and long.df_resid_inference == 28
    assert table.nobs == 18 * 10**9
    assert_allclose(table.standard_errors("bias_reduced"), table.bse, rtol=1e-6)
    for results, expected in saved_by("0.3.0", "options")["fits"].values():
        found = results.get_average_prediction({"x1": [0, 1]}).contrast("x1")
        assert_allclose(found.summary_frame(), expected, rtol=1e-7)


def test_the_options_of_the_fourth_release_survive():
    for name, (one, limits, notes) in saved_by("0.4.0", "inference").items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Few clusters inform")
            assert_allclose(one.conf_int(), limits, rtol=1e-7, err_msg=name)
        assert [(note.kind, note.message) for note in one.notes] == notes, name


@functools.cache
def released_objects(release):
    """By name, a release's pickle of each kind of object, and its readings."""
    return pickle.loads(lzma.decompress(saved_by(release, "objects")))


def assert_same_readings(loaded, expected):
    for actual, values in zip(readings(loaded), expected, strict=True):
        if isinstance(values, str):
            assert actual == values
        else:
            assert_allclose(actual, values, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in RELEASES[2:] for name in released_objects(r)]
)
def test_every_kind_of_released_object_opens_and_saves_again(release, name):
    pickled, expected = released_objects(release)[name]
    again = pickle.dumps(pickle.loads(pickled))
    assert not PRIVATE_MODULE.search(again)
    assert_same_readings(pickle.loads(again), expected)


def test_a_former_module_is_found_before_the_package_is_imported():
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    pickled, (text, *_) = released_objects("0.3.0")["summary"]
    assert b"statsmodels_lor._inference.tables" in pickled
    run = subprocess.run(
        [sys.executable, "-c", program], input=pickled, capture_output=True, cwd=ROOT
    )
    assert run.stdout.decode().splitlines() == text.splitlines()


@pytest.fixture(scope="module")
def new_objects():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Few clusters inform")
        # The Monte Carlo study is tiny, and its estimates do not vary.
        warnings.filterwarnings("ignore", "invalid value encountered in scalar divide")
        return public_objects()


def test_new_files_name_no_private_module_and_open_whole(new_objects):
    for name, one in new_objects.items():
        pickled = pickle.dumps(one)
        assert not PRIVATE_MODULE.search(pickled), name
        assert_same_readings(pickle.loads(pickled), readings(one))


def test_every_public_name_is_pickled_under_a_public_module(new_objects):
    pickled = pickle.dumps([new_objects, new_objects["survey"].notes])
    bases = lor.Link, lor.LocalOddsRatio, lor.LORCustom
    for package in lor, lor.diagnostics, lor.graphics, lor.planning, lor.simulation:
        for name in package.__all__:
            member = getattr(package, name)
            if inspect.isfunction(member):
                assert not PRIVATE_MODULE.search(pickle.dumps(member)), name
            elif inspect.isclass(member) and member not in bases:
                # Add an instance of a new public class to public_objects.
                assert name.encode() in pickled


def test_new_files_have_a_format_that_earlier_releases_refuse():
    results = fit(simulated(40))
    states = results, results.model, results.cov_struct, results.marginal_means(None)
    assert all(one.__getstate__()["format"] == FORMAT > 1 for one in states)


def test_reports_need_no_pyarrow_or_pandas_internals():
    data = simulated(60).assign(y=lambda d: d["y"].map(dict(enumerate("abcd", 1))))
    fits = [
        fit(d, "y ~ site + x1", link="baseline")
        for d in (data, data.assign(x1=-data["x1"]))
    ]
    means = fits[0].marginal_means("site")
    rows = fits[0].get_prediction(data.head().set_axis(list("vwxyz")))
    for report in (
        means,
        means.contrast("site", pairs="all"),
        rows,
        lor.pool(fits),
        fits[0].get_margeff(),
    ):
        saved = pickle.dumps(report)
        assert b"pyarrow" not in saved and b"pandas" not in saved
        assert pickle.loads(saved).summary_frame().equals(report.summary_frame())


def test_what_stays_after_remove_data_and_the_advice():
    built = model(simulated(400))
    with pytest.warns(ValueWarning, match="covariates can be recovered") as caught:
        built.fit(df="satterthwaite").save(kept := io.BytesIO(), remove_data=True)
    df = float(re.search(r"such as df=([\d.]+)", str(caught[0].message))[1])
    built.fit(df=df).save(shared := io.BytesIO(), remove_data=True)
    assert len(shared.getvalue()) < 8000 < len(kept.getvalue()) / 10


if __name__ == "__main__":
    data = simulated(40, categories=3)
    leaving, dropout = data[data["time"] <= 1 + data["id"] % 4], lor.Dropout("previous")
    fits = [
        fit(data, "y ~ cr(x1, df=3, constraints='center') + site", link="baseline"),
        fit(data, cov_struct=lor.GlobalOddsRatioModel("lag"), constraint="x2 = 0"),
        fit(leaving, "y ~ x2 + time", cov_struct=lor.LORUniform(), dropout=dropout),
        fit(data, cov_struct=lor.SharedShift(fading=True, nested="site")),
        lor.WeightedGEE.from_formula(
            "y ~ x2", "id", leaving, cov_struct=lor.AutoregressiveM(), dropout=dropout
        ).fit(),
    ]
    fits.append(model(data, cov_struct=lor.LORUniform()).fit(cov_type="auto"))
    saved = [(results, numbers(results)) for results in fits]
    (FOLDER / f"format{FORMAT}.pickle").write_bytes(pickle.dumps(saved, protocol=4))
