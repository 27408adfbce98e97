"""The public names: their signatures, their source and their examples."""

import doctest
import inspect
import re

import pytest

from statsmodels_lor._structures.options import Structure
from tests import signatures
from tests.helpers import ROOT

PUBLIC = dict(signatures.public())
# A corrected default, with the signature that replaces the released one.
CORRECTED = {
    "diagnostics.goodness_of_fit(results, covariance='empirical')": (
        "diagnostics.goodness_of_fit(results, covariance='mixed')"
    )
}
FIT_DEFAULT = re.compile(r"(MultinomialLORGEE\.fit\(.*cov_type=)'robust'")
# Optional arguments that the release lacked, by the functions that gained them.
ADDED = {
    ".fit(": ", df=None|, firth=False",
    "MultinomialLORGEE": ", freq_weights=None|, design=None",
    "get_average_prediction(": ", unconditional=False",
    "Estimates.": r", adjust=None|, \*, pairs='reference', scale='difference'",
    "anova(": ", type=1",
}


def test_the_released_signatures_stand():
    released = (ROOT / "tests" / "saved" / "0.1.0.txt").read_text().splitlines()
    assert len(released) > 300
    # The default covariance now depends on firth, and is still "robust" without it.
    released = [FIT_DEFAULT.sub(r"\1None", line) for line in released]
    listed = set(signatures.listing())
    for where, added in ADDED.items():
        listed = {re.sub(added, "", line) if where in line else line for line in listed}
    assert {CORRECTED.get(line, line) for line in released} <= listed


def test_every_argument_of_a_structure_is_saved():
    kinds = [c for c in PUBLIC.values() if inspect.isclass(c) and issubclass(c, Structure)]
    assert len(kinds) > 10
    for kind in kinds:
        assert tuple(inspect.signature(kind).parameters) == kind._options, kind


@pytest.mark.parametrize("name", PUBLIC)
def test_the_source_can_be_found(name):
    assert name.split(".")[1] in inspect.getsource(PUBLIC[name])


@pytest.mark.parametrize("name", PUBLIC)
def test_each_has_an_example_that_runs(name):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    text = inspect.getdoc(PUBLIC[name])
    assert "See Also\n" in text
    example = doctest.DocTestParser().get_doctest(
        text, {"__name__": "example"}, name, None, 0
    )
    outcome = doctest.DocTestRunner().run(example)
    pyplot.close("all")
    assert outcome.attempted > 0 == outcome.failed
