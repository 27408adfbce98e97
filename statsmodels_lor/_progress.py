"""Progress of slow work, at a terminal or in a notebook.

The outermost `task` owns the display. Inner code calls `count` as it goes, which advances
the task if their units match, and otherwise only refreshes the display.
"""

import importlib
import importlib.util
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

#: Seconds before anything is shown.
DELAY = 3.0
# Seconds between refreshes of the display.
_INTERVAL = 0.2
_VARIABLE = "STATSMODELS_LOR_PROGRESS"

_setting: bool | None = None
_current: ContextVar["_Task | None"] = ContextVar("task", default=None)


def show_progress(show: bool | None) -> bool | None:
    """Say whether slow fits and diagnostics show their progress.

    Parameters
    ----------
    show : bool or None
        False silences them, and `~statsmodels_lor.simulation.monte_carlo` too. True shows
        progress even in a log file. None, the default, shows it at a terminal or in a
        notebook, unless the environment variable ``STATSMODELS_LOR_PROGRESS`` is ``0``.

    Returns
    -------
    bool or None
        The setting until now.

    See Also
    --------
    MultinomialLORGEE.fit : The work that most often shows it.

    Notes
    -----
    Progress appears on standard error after three seconds: as a bar if tqdm is installed
    (the extra ``progress``), and otherwise as a count.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> before = lor.show_progress(False)
    >>> lor.show_progress(before)
    False
    """
    global _setting
    if not (show is None or isinstance(show, bool)):
        raise TypeError(f"show must be True, False or None, not {show!r}.")
    before, _setting = _setting, show
    return before


def _wanted(asked: bool) -> bool:
    """Return whether to show progress here; ``asked`` means that the call requested it."""
    if sys.stderr is None or _setting is False:
        return False
    if _setting is None and os.environ.get(_VARIABLE) == "0":
        return False
    if asked:
        return True
    main = threading.current_thread() is threading.main_thread()
    if not main or multiprocessing.parent_process() is not None:
        return False
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return bool(_setting or notebook or getattr(sys.stderr, "isatty", bool)())


class _Task:
    """The count of work done in one task, and its display on standard error."""

    def __init__(
        self, title: str, unit: str, total: int | None, asked: bool | None
    ) -> None:
        self.title, self.unit, self.total, self.asked = title, unit, total, asked
        self.done, self.shown = 0, False
        self.started = time.monotonic()
        self.due = self.started + (0 if asked else DELAY)
        self.bar: Any = None

    def show(self) -> None:
        """Draw the bar or the count, if progress is wanted, and set the next refresh."""
        if not self.shown:
            if self.asked is False or not _wanted(bool(self.asked)):
                self.due = float("inf")
                return
            self.shown, self.bar = True, self._new_bar()
        self.due = time.monotonic() + _INTERVAL
        if self.bar is None:
            total = "" if self.total is None else f"/{self.total}"
            line = f"\r{self.title}: {self.done}{total} {self.unit}"
            print(line, end="", file=sys.stderr, flush=True)
        else:
            self.bar.n = self.done
            self.bar.refresh()

    def _new_bar(self) -> Any:
        """Return a tqdm bar timed from the task's start, or None without tqdm."""
        if importlib.util.find_spec("tqdm") is None:
            return None
        # The bar for notebooks warns if it has no widgets to draw with.
        module = "tqdm.auto" if importlib.util.find_spec("ipywidgets") else "tqdm"
        bar = importlib.import_module(module).tqdm(
            desc=self.title, total=self.total, unit=f" {self.unit}", leave=bool(self.asked)
        )
        bar.start_t = time.time() - (time.monotonic() - self.started)
        return bar

    def close(self) -> None:
        """Draw the final count and end the display, if anything was shown."""
        if not self.shown:
            return
        self.show()
        if self.bar is None:
            print(file=sys.stderr, flush=True)
        else:
            self.bar.close()


@contextmanager
def task(
    title: str,
    unit: str,
    total: int | None = None,
    asked: bool | None = None,
    replaces: bool = False,
) -> Iterator[None]:
    """Show the progress of some work, unless it is part of another task.

    ``asked`` is the user's choice: True shows it from the start, False never, and None
    after `DELAY`. With ``replaces``, the task takes over the display of an enclosing single
    fit, of which it is the long part.
    """
    if (outer := _current.get()) is not None:
        if replaces and outer.unit == "passes":
            outer.close()
            outer.title, outer.unit, outer.total = title, unit, total
            outer.done, outer.shown, outer.bar = 0, False, None
        yield
        return
    current = _Task(title, unit, total, asked)
    token = _current.set(current)
    try:
        yield
    finally:
        _current.reset(token)
        current.close()


def count(unit: str = "", done: int = 1) -> None:
    """Advance the current task if it counts in this unit, and refresh its display."""
    if (current := _current.get()) is not None:
        current.done += done if unit == current.unit else 0
        if time.monotonic() >= current.due:
            current.show()
