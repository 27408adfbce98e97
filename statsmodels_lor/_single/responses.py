"""The rows of a model for single responses."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from .._core.clusters import Clusters
from .._data import storage
from .._typing import FloatArray, State


@dataclass(frozen=True)
class Responses:
    """The rows that have a response.

    ``exog`` is a design matrix, or whatever a nonlinear predictor takes. Such a model has
    a ``time`` for each row, and one with dropout weights ``times`` for its occasions.
    """

    endog: FloatArray
    exog: Any
    clusters: Clusters
    groups: pd.Index
    index: pd.Index
    offset: FloatArray | None = None
    weights: FloatArray | None = None
    time: NDArray[Any] | None = None
    times: NDArray[Any] | None = None
    #: Whether the user gave the times.
    timed: bool = True

    def state(self) -> State:
        layout = {"cluster": self.clusters.cluster, "occasion": self.clusters.occasion}
        others = {k: storage.pack(v) for k, v in vars(self).items() if k != "clusters"}
        return layout | others

    @classmethod
    def from_state(cls, state: State) -> "Responses":
        values = {name: storage.unpack(value) for name, value in state.items()}
        return cls(
            clusters=Clusters(values.pop("cluster"), values.pop("occasion")), **values
        )
