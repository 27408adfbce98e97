"""Aliases for arrays, and for saved states."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]
#: What a pickle holds: plain values and arrays by name.
State = dict[str, Any]
#: One number, one for each contrast, or None for the normal distribution.
DegreesOfFreedom = float | FloatArray | None
