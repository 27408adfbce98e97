import pytest


@pytest.fixture
def ax():
    """Axes that need no screen."""
    return pytest.importorskip("matplotlib.figure").Figure().subplots()
