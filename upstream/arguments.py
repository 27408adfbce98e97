"""Give the times of OrdinalGEE and NominalGEE the shape that they need."""

from typing import Any

import numpy as np


def _as_column(time: Any) -> Any:
    """Give one-dimensional times a second axis. Return anything else as it is."""
    return np.asarray(time)[:, None] if np.ndim(time) == 1 else time
