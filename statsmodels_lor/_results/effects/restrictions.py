"""The Wald test of several estimates together, some of which may repeat others."""

from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._messages import warn
from ..._typing import FloatArray

_NEARLY_DEPENDENT = 0.1


class Restrictions(NamedTuple):
    """The (q, n) independent combinations of n estimates."""

    mixing: FloatArray

    @classmethod
    def of(cls, gradient: FloatArray, linear: bool) -> "Restrictions":
        """From the (n, any) gradient. Estimates that cannot vary are left out."""
        lengths = np.linalg.norm(gradient, axis=1)
        if not np.isfinite(lengths).all():
            raise ValueError(
                "Some estimates have no value or no standard error. Pick the others with "
                "select."
            )
        if not lengths.any():
            raise ValueError(
                "The model fixes these estimates, so there is nothing to test."
            )
        lengths[lengths == 0] = np.inf
        axes, sizes, _ = np.linalg.svd(gradient / lengths[:, None], full_matrices=False)
        kept = sizes > 1e-8
        if not linear and sizes[kept][-1] ** 2 < _NEARLY_DEPENDENT:
            warn(
                "Some of these estimates nearly repeat others, as when one coefficient "
                "moves them all. The test then counts too many restrictions. Test on the "
                'scale which="linear", or pick fewer with select.',
                ValueWarning,
            )
        return cls((axes[:, kept] / sizes[kept]).T / lengths)
