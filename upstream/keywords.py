"""Expand the arguments that OrdinalGEE and NominalGEE pass on to GEE."""

from typing import Any

import numpy as np


def _for_indicators(values: Any, ncut: int) -> Any:
    """Repeat each row for the `ncut` indicators of its response. None stays None."""
    return None if values is None else np.repeat(np.asarray(values), ncut, axis=0)
