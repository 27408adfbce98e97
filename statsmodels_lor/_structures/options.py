"""What all this package's structures share: options, copies, and a closed protocol."""

import copy
from typing import Any, ClassVar, TypeVar

from statsmodels.genmod.cov_struct import CovStruct

from .._compat import internals

S = TypeVar("S", bound="Structure")


class Structure(CovStruct):
    """A structure of which each model and each fit holds its own copy."""

    #: The constructor's arguments, which are attributes of the same names.
    _options: ClassVar[tuple[str, ...]] = ()
    model: Any = None
    cov_adjust: list[int]

    def _option_values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._options}

    def _restore(self, options: dict[str, Any]) -> None:
        """Build a loaded instance from `_option_values`."""
        type(self).__init__(self, **options)

    def _reset(self) -> None:
        """Forget any estimate and any model."""
        self.model, self.cov_adjust = None, []

    def _blank(self: S) -> S:
        """A copy with the same options and no estimate."""
        blank = copy.copy(self)
        blank._reset()
        return blank

    def _refuse_overrides(self, way_out: str) -> None:
        """Our solver works on batches, so it would never call a subclass's own methods."""
        for name in ("update", "covariance_matrix", "covariance_matrix_solve"):
            package = getattr(self, name).__module__.partition(".")[0]
            if package not in ("statsmodels_lor", "statsmodels"):
                raise TypeError(
                    f"{type(self).__name__} overrides {name}, which this model would "
                    f"ignore. {way_out}"
                )

    def __copy__(self: S) -> S:
        other = object.__new__(type(self))
        other.__dict__.update(vars(self))
        return other


def unfitted(structure: CovStruct) -> CovStruct:
    """A copy of any structure, ours or not, for another model."""
    if isinstance(structure, Structure):
        return structure._blank()
    return internals.unfitted(structure)
