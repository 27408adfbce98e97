import inspect
import re

import pytest

# Our models inherit from statsmodels' classes, and these files test what they inherit.
INHERITED = re.compile(r"stock|test_(public|results|labels|storage|saved_formats)\.py")
CALLS = re.compile(r"\bsmf?\.|statsmodels\b|stock|host|drop_in|MICE|(Ordinal|Nominal)GEE")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests to repeat for each version of statsmodels and formula engine."""
    for item in items:
        if INHERITED.search(item.nodeid) or CALLS.search(inspect.getsource(item.function)):
            item.add_marker("statsmodels")


@pytest.fixture
def ax():
    """Axes that need no screen."""
    return pytest.importorskip("matplotlib.figure").Figure().subplots()
