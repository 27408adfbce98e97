"""What effects need of a model: its specification, and the rows that it used."""

from typing import Protocol

from .._data.intake import Observations
from .._fitting.weighting import Weighting
from .._specification.specification import Specification
from .._typing import FloatArray


class Marginal(Protocol):
    @property
    def spec(self) -> Specification: ...

    @property
    def data(self) -> Observations:
        """The rows. This raises an error if they have been removed."""

    @property
    def has_data(self) -> bool: ...

    @property
    def weighting(self) -> Weighting: ...

    @property
    def population_weights(self) -> FloatArray:
        """Weights under which the rows stand for the population."""
