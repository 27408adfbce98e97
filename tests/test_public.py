"""The public names: their signatures, their source and their examples."""

import ast
import doctest
import inspect
import re

import pytest

from statsmodels_lor._structures.base import Structure
from tests import signatures
from tests.helpers import RELEASES, ROOT

pytestmark = pytest.mark.statsmodels

PUBLIC = dict(signatures.public())
# Defaults that a release has changed, each as a pattern and what replaces it. None now
# stands for the old default, so that an argument which contradicts another can be told.
CORRECTED = {
    r"(goodness_of_fit\(results, covariance=)'empirical'": r"\1'mixed'",
    r"(MultinomialLORGEE\.fit\(.*cov_type=)'robust'": r"\1None",
    r"(proportional_odds_test\(results, test=)'score'": r"\1'rao_scott'",
    r"(standard_errors\(self, cov_type=)'robust'": r"\1None",
    r"(\.fit\(.*use_t=)False": r"\1None",
    r"(planning\..*reverse=)False": r"\1None",
}


def parameters(line):
    """A signature's name, its positional parameters, and its keyword-only ones."""
    name, _, rest = line.partition("(")
    arguments = ast.parse(f"def f({rest or ')'}: pass").body[0].args
    text = ast.unparse(arguments).split(", ")
    keywords = len(arguments.kwonlyargs) + bool(arguments.kwarg)
    split = len(text) - keywords
    return name, [part for part in text[:split] if part not in ("*", "")], set(text[split:])


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_signatures_stand(release):
    """Each call that a release took has the same meaning. Optional arguments may be new."""
    released = (ROOT / "tests" / "saved" / f"{release}.txt").read_text().splitlines()
    assert len(released) > 300
    listed = {name: rest for name, *rest in map(parameters, signatures.listing())}
    for line in released:
        for old, new in CORRECTED.items():
            line = re.sub(old, new, line)
        name, positional, keywords = parameters(line)
        now, now_keywords = listed[name]
        assert now[: len(positional)] == positional and keywords <= now_keywords, line
        added = [*now[len(positional) :], *(now_keywords - keywords)]
        assert all("=" in part for part in added), line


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
