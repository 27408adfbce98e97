"""Give the arguments of OrdinalGEE and NominalGEE the shapes that GEE needs."""

from typing import Any

import numpy as np


def _as_column(time: Any) -> Any:
    """Give one-dimensional times a second axis. Return anything else as it is."""
    return np.asarray(time)[:, None] if np.ndim(time) == 1 else time


def _for_indicators(values: Any, ncut: int) -> Any:
    """Repeat each row for the `ncut` indicators of its response. None stays None."""
    return None if values is None else np.repeat(np.asarray(values), ncut, axis=0)
