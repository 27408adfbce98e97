"""What a fit was asked for and what it found, apart from its model and its data."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._estimation.blocks import Coordinates, Equations
from .._estimation.covariances import COVARIANCES, Evaluated
from .._estimation.sandwich import cluster_df
from .._estimation.solver import Solution
from .._estimation.support import Support, find_support
from .._messages import flag, warn
from .._typing import FloatArray, State
from .driver import Control
from .few_clusters import Sandwich, basis_parameters
from .weighting import Weighting


@dataclass(frozen=True)
class Request:
    """The options of ``fit`` that all the models share."""

    control: Control
    cov_type: str = "robust"
    use_t: bool = False

    def check(self, n_clusters: int, n_params: int, weighting: Weighting) -> None:
        """Refuse, before any work, inference that the model cannot give."""
        weighting.check_covariance(self.cov_type)
        COVARIANCES[self.cov_type].check(n_clusters, n_params)
        if flag("use_t", self.use_t):
            cluster_df(n_clusters, n_params)


class Labels(NamedTuple):
    """The names of the parameters, the positions of the intercepts, and the clusters."""

    names: Sequence[str]
    intercepts: Sequence[int]
    clusters: pd.Index
    #: How the user of this model asks for the t distribution.
    use_t: str = "use_t=True"


class SamplingError(NamedTuple):
    """The sampling error of some functions of the parameters.

    Their covariances are inner products of the last axis of ``values``. If a lone cluster
    may decide some of them, ``gradient`` is theirs in solver coordinates.
    """

    values: FloatArray
    gradient: FloatArray | None
    support: Support

    def masked(self) -> FloatArray:
        """``values``, with NaN for the functions that have no sandwich."""
        if self.gradient is None:
            return self.values
        return np.where(self.support.loses(self.gradient)[..., None], np.nan, self.values)

    def errors(self) -> FloatArray:
        return np.asarray(np.linalg.norm(self.masked(), axis=-1))

    def differences(self, rows: list[int], bases: list[int]) -> "SamplingError":
        gradient = self.gradient
        return SamplingError(
            self.values[rows] - self.values[bases],
            None if gradient is None else gradient[rows] - gradient[bases],
            self.support,
        )


@dataclass
class Solved:
    """An estimate in solver coordinates, with all that inference needs but the data."""

    coordinates: Coordinates
    coords: FloatArray
    n_clusters: int
    control: Control
    cov_type: str
    use_t: bool = False
    converged: bool = True
    scale: float = 1.0
    #: Covariances in solver coordinates by kind, as far as they have been computed.
    covariances: dict[str, FloatArray] = field(default_factory=dict)
    support: Support = field(default_factory=Support)
    #: Why some results cannot be trusted, as the fit's warnings said.
    cautions: list[str] = field(default_factory=list)
    history: dict[str, list[FloatArray] | list[float]] = field(default_factory=dict)

    @property
    def params(self) -> FloatArray:
        return self.coordinates.params(self.coords)

    @property
    def df(self) -> int | None:
        """The degrees of freedom of t and F, or None for the normal distribution."""
        return cluster_df(self.n_clusters, len(self.coords)) if self.use_t else None

    def notes(self) -> list[str]:
        """What a summary must say before anything else."""
        return (
            self.cautions
            if self.converged
            else ["THE FIT DID NOT CONVERGE.", *self.cautions]
        )

    def support_of(self, kind: str | None = None) -> Support:
        """What lone clusters take from a covariance, by default that of the fit."""
        return self.support if COVARIANCES[kind or self.cov_type].robust else Support()

    def shown(self, kind: str) -> FloatArray:
        """A covariance of the user's parameters, with NaN for those it cannot measure."""
        matrix = self.coordinates.covariance(self.covariances[kind])
        return self.support_of(kind).masked(matrix, self.coordinates.basis)

    def sampling_error(self, gradient: FloatArray) -> SamplingError:
        """That of functions with a (..., p) gradient in solver coordinates."""
        values, vectors = np.linalg.eigh(self.covariances[self.cov_type])
        root, support = vectors * np.sqrt(np.maximum(values, 0)), self.support_of()
        return SamplingError(
            gradient @ root, gradient if support.lone.size else None, support
        )

    def state(self) -> State:
        """Plain values, for a pickle."""
        return {
            "converged": self.converged,
            "cov_type": self.cov_type,
            "use_t": self.use_t,
            "control": asdict(self.control),
            "basis": self.coordinates.basis,
            "origin": self.coordinates.origin,
            "working": self.coords,
            "covariances": self.covariances,
            "fit_history": self.history,
            "support": vars(self.support),
            "cautions": self.cautions,
        }

    @classmethod
    def from_state(cls, state: State, n_clusters: int) -> "Solved":
        return cls(
            Coordinates(state["basis"], state["origin"]),
            state["working"],
            n_clusters,
            Control(**state["control"]),
            state["cov_type"],
            state["use_t"],
            state["converged"],
            state.get("scale", 1.0),
            state["covariances"],
            Support(**state.get("support", {})),
            state.get("cautions", []),
            state["fit_history"],
        )


def conclude(
    equations: Equations,
    solution: Solution,
    converged: bool,
    request: Request,
    labels: Labels,
    weighting: Weighting,
    scale: float = 1.0,
    weight_unit: float = 1.0,
) -> Solved:
    """The last step of every fit: its covariances, and whether they can be trusted."""
    coordinates, coords, totals = (
        equations.coordinates,
        solution.coords,
        solution.point.totals,
    )
    solved = Solved(
        coordinates,
        coords,
        len(labels.clusters),
        request.control,
        request.cov_type,
        bool(request.use_t),
        converged,
        scale,
    )
    bases = basis_parameters(labels.names)
    solved.support = find_support(
        equations, coords, totals, weighting.residual_weights, bases
    )
    # These survive remove_data.
    for kind in {"robust", "naive", request.cov_type} & set(weighting.covariances):
        at = Evaluated(equations, coords, totals, solved.support, scale, weight_unit)
        solved.covariances[kind] = weighting.covariance(kind, at)
    solved.history = {
        "params": [coordinates.params(iterate) for iterate in solution.iterates],
        "score": [coordinates.score(score) for score in solution.scores],
        "step_size": solution.step_sizes,
    }
    deletable = "bias_reduced" in weighting.covariances
    asked = Sandwich(
        COVARIANCES[request.cov_type], solved.n_clusters, solved.df, deletable, labels.use_t
    )
    solved.cautions = asked.notes(
        solved.support, coordinates.basis, labels.names, labels.intercepts, labels.clusters
    )
    weighting.warn()
    for caution in solved.cautions:
        warn(caution, ValueWarning)
    return solved
