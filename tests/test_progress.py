"""When progress is shown, and how it is silenced."""

import importlib.util
import io
import sys

import pytest

import statsmodels_lor as lor
from statsmodels_lor import _progress, diagnostics
from tests.helpers import fit, simulated


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.fixture
def shown(monkeypatch):
    """What some work prints on a stream, if all work counts as slow."""
    monkeypatch.setattr(_progress, "_setting", None)
    monkeypatch.setattr(_progress, "_INTERVAL", 0)
    monkeypatch.delenv("STATSMODELS_LOR_PROGRESS", raising=False)

    def run(work, stream=Terminal, delay=0):
        with monkeypatch.context() as patch:
            patch.setattr(_progress, "DELAY", delay)
            patch.setattr(sys, "stderr", stream())
            work()
            return sys.stderr.getvalue()

    return run


def one_fit():
    return fit(simulated(60))


def study(**options):
    estimators = {"fit": lambda data: fit(data)}
    lor.simulation.monte_carlo(
        lambda rng: simulated(60, seed=rng), estimators, {"x1": 0.6}, 6, **options
    )


@pytest.mark.parametrize("with_tqdm", [True, False])
def test_slow_work_shows_one_display(shown, monkeypatch, with_tqdm):
    if with_tqdm:
        pytest.importorskip("tqdm")
    else:
        find = importlib.util.find_spec
        monkeypatch.setattr(
            importlib.util, "find_spec", lambda n: None if n == "tqdm" else find(n)
        )
    results = one_fit()
    influence = diagnostics.influence(results)
    gappy = lor.ordinal_gee("y ~ x2", "id", simulated(60, gaps=0.1), time="time")
    for work, expected in [
        (one_fit, ["Fitting", "3 passes"]),
        (lambda: diagnostics.stepwise(results), ["Selecting terms", "2 models"]),
        (lambda: diagnostics.select_structure(results), ["Comparing structures", "8/8"]),
        (lambda: influence.dfbeta(method="full"), ["Leaving out", "60/60"]),
        (study, ["Simulating", "6/6"]),
        (lambda: lor.impute(gappy, 3, rng=0), ["Imputing", "3/3"]),
    ]:
        text = shown(work)
        assert all(part in text for part in expected)
        assert ("Fitting" in text) == (work is one_fit)
        assert ("[00:" in text) == with_tqdm


def test_only_at_a_terminal_or_in_a_notebook_and_after_a_while(shown):
    assert "Fitting" in shown(one_fit, Notebook)
    assert shown(one_fit, io.StringIO) == shown(one_fit, delay=3600) == ""
    assert "6/6" in shown(study, io.StringIO, 3600)
    assert lor.show_progress(True) is None
    assert "Fitting" in shown(one_fit, io.StringIO)


def test_it_can_be_silenced(shown, monkeypatch):
    assert shown(lambda: study(progress=False)) == ""
    lor.show_progress(False)
    assert shown(one_fit) == shown(study) == ""
    assert lor.show_progress(None) is False
    monkeypatch.setenv("STATSMODELS_LOR_PROGRESS", "0")
    assert shown(one_fit) == ""
    with pytest.raises(TypeError, match="True, False or None"):
        lor.show_progress("no")


def test_warnings_still_point_at_the_caller():
    with pytest.warns(UserWarning, match="Too few clusters") as caught:
        lor.ordinal_gee("y ~ x1", "id", simulated(10, 6), cov_struct=lor.LORUniform()).fit()
    assert {warning.filename for warning in caught} == {__file__}


def test_an_error_ends_the_display(shown):
    def failing():
        with pytest.raises(ValueError, match="separation"):
            fit(simulated(60).assign(x1=lambda d: d["y"]))

    shown(failing)
    assert "Fitting" in shown(one_fit)
