"""Limit the threads of BLAS, and leave the slow tests out unless they are asked for."""

import os
import re

import pytest

# On the tests' small matrices, BLAS threads only spin. BLAS reads these variables when
# NumPy is imported. OMP_NUM_THREADS stays unset: it would stop the package's own threads.
for library in ("OPENBLAS", "MKL", "BLIS"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def leaves_out_slow(config):
    """Whether the command has neither ``--slow`` nor a ``-m`` that mentions the mark."""
    return not (config.option.slow or re.search(r"\bslow\b", config.option.markexpr))


def pytest_collection_modifyitems(config, items):
    if leaves_out_slow(config):
        slow = [item for item in items if item.get_closest_marker("slow")]
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)


def pytest_terminal_summary(terminalreporter, config):
    if leaves_out_slow(config):
        terminalreporter.write_line(
            "Any slow tests were left out. Add --slow to include them, "
            "or -m slow to run only them."
        )


@pytest.fixture
def ax():
    """Axes that need no screen."""
    return pytest.importorskip("matplotlib.figure").Figure().subplots()
