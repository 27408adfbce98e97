"""The solver's judgement of a step, where rounding has spoilt the information."""

import numpy as np

from statsmodels_lor._core.equations.blocks import Totals
from statsmodels_lor._core.equations.solver import Point, _progress


def test_no_progress_from_a_point_whose_score_has_no_length():
    """A start from a few small clusters can run off until the score underflows."""
    totals = Totals(np.zeros(2), np.eye(2), np.eye(2), 0, 0, 0.0, 1.0)
    point = Point(np.zeros(2), totals, np.ones(2), 0.0)
    assert not _progress(point, point, scoring=True)
