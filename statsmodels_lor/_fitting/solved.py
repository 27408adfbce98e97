"""What a fit was asked for and what it found, apart from its model and its data."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._estimation.blocks import Coordinates, Equations
from .._estimation.covariances import COVARIANCES, Evaluated
from .._estimation.sandwich import advised, cluster_df
from .._estimation.satterthwaite import MOST_NUMBERS, Satterthwaite
from .._estimation.solver import Solution
from .._estimation.support import Support, find_support
from .._messages import between, flag, warn
from .._typing import DegreesOfFreedom, FloatArray, State
from .driver import Control
from .few_clusters import Sandwich, basis_parameters
from .weighting import Weighting


@dataclass(frozen=True)
class Request:
    """The options of ``fit`` that all the models share."""

    control: Control
    cov_type: str = "robust"
    use_t: bool = False
    df: float | str | None = None
    firth: bool = False

    def check(self, n_clusters: int, n_params: int, weighting: Weighting) -> None:
        """Refuse, before any work, inference that the model cannot give."""
        if self.firth and weighting.estimated:
            raise NotImplementedError(
                "firth=True would take the dropout weights as known, so it is not valid "
                "for this fit. Leave it out, and merge rare levels or categories."
            )
        weighting.check_covariance(self.cov_type)
        COVARIANCES[self.cov_type].check(n_clusters, n_params)
        if flag("use_t", self.use_t) and self.df is None:
            cluster_df(n_clusters, n_params)
        if isinstance(self.df, str | bool):
            self._check_satterthwaite(n_clusters, n_params, weighting)
        elif self.df is not None:
            between("df", self.df)

    def _check_satterthwaite(
        self, n_clusters: int, n_params: int, weighting: Weighting
    ) -> None:
        if self.df != "satterthwaite":
            raise ValueError(f'df must be "satterthwaite" or a number, not {self.df!r}.')
        if weighting.estimated:
            raise NotImplementedError(
                'df="satterthwaite" would take the dropout weights as known, so it is not '
                "valid for this fit. Use use_t=True, or give df a number."
            )
        if not COVARIANCES[self.cov_type].robust:
            raise ValueError(
                f'df="satterthwaite" measures the noise in a robust covariance, which '
                f"{self.cov_type!r} is not. Use {advised(self.firth)}."
            )
        if n_clusters * n_params**2 > MOST_NUMBERS:
            raise ValueError(
                f'df="satterthwaite" keeps a matrix for each cluster, and {n_clusters:,} '
                f"clusters with {n_params} parameters are too many. Leave df out: the fit "
                "then warns of any term that rests on few clusters."
            )


class Labels(NamedTuple):
    """The names of the parameters, the positions of the intercepts, and the clusters."""

    names: Sequence[str]
    intercepts: Sequence[int]
    clusters: pd.Index
    #: The function whose model has our options of ``fit``, if this model lacks them.
    full_model: str | None = None


class FReference(NamedTuple):
    """The Wald statistic of q restrictions, times ``factor`` over q, is F(q, ``df``)."""

    df: float
    factor: float = 1.0


class SamplingError(NamedTuple):
    """The sampling error of some functions of the parameters.

    Their covariances are inner products of the last axis of ``values``. If a lone cluster
    may decide some of them, or each has its own degrees of freedom, ``gradient`` is theirs
    in solver coordinates.
    """

    values: FloatArray
    gradient: FloatArray | None
    support: Support
    satterthwaite: Satterthwaite | None = None

    def masked(self) -> FloatArray:
        """``values``, with NaN for the functions that have no sandwich."""
        if self.gradient is None:
            return self.values
        return np.where(self.support.loses(self.gradient)[..., None], np.nan, self.values)

    def errors(self) -> FloatArray:
        return np.asarray(np.linalg.norm(self.masked(), axis=-1))

    def differences(self, rows: list[int], bases: list[int]) -> "SamplingError":
        gradient = self.gradient
        return self._replace(
            values=self.values[rows] - self.values[bases],
            gradient=None if gradient is None else gradient[rows] - gradient[bases],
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
    #: The option ``df`` of the fit, and what it takes if that is "satterthwaite".
    df: float | str | None = None
    satterthwaite: Satterthwaite | None = None
    #: What the summary adds that is not worth a warning.
    remarks: list[str] = field(default_factory=list)
    #: Whether the equations were adjusted for bias.
    firth: bool = False
    #: For such a fit, words for what may separate the categories.
    separating: str = ""

    @property
    def params(self) -> FloatArray:
        return self.coordinates.params(self.coords)

    @property
    def common_df(self) -> float:
        """The degrees of freedom of t and F, where one number serves all contrasts."""
        if isinstance(self.df, float):
            return self.df
        return cluster_df(self.n_clusters, len(self.coords))

    def t_df(self, contrasts: FloatArray) -> float | FloatArray:
        """The degrees of freedom of (..., p) contrasts in solver coordinates."""
        return self.satterthwaite.each(contrasts) if self.satterthwaite else self.common_df

    def df_of(self, contrasts: FloatArray) -> DegreesOfFreedom:
        """`t_df`, or None if the fit uses the normal distribution."""
        return self.t_df(contrasts) if self.use_t else None

    def f_reference(self, contrasts: FloatArray) -> FReference:
        """How to refer the Wald statistic of (q, p) contrasts to an F distribution."""
        if self.satterthwaite is None:
            return FReference(self.common_df)
        wishart, q = self.satterthwaite.joint(contrasts)
        if not wishart > q - 1:
            raise ValueError(
                f"Too few clusters to test these {q} restrictions together: they leave no "
                "degrees of freedom. Test fewer at a time."
            )
        return FReference(wishart - q + 1, 1 - (q - 1) / wishart)

    def notes(self) -> list[str]:
        """What a summary must say before anything else."""
        failed = [] if self.converged else ["THE FIT DID NOT CONVERGE."]
        return [*failed, *self.cautions, *self.remarks]

    def warn_if_separated(self, kind: str) -> list[str]:
        """Warn of a covariance that separation spoils, and return what was said."""
        if not self.separating or kind in ("floored", "naive"):
            return []
        caution = (
            f"The {kind} standard errors are far too small for {self.separating} separates "
            'the categories. Use cov_type="floored", the default with firth=True.'
        )
        warn(caution, ValueWarning)
        return [caution]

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
        own_df = self.satterthwaite if self.use_t else None
        kept = gradient if support.lone.size or own_df else None
        return SamplingError(gradient @ root, kept, support, own_df)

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
            "df": self.df,
            "satterthwaite": self.satterthwaite and tuple(self.satterthwaite),
            "remarks": self.remarks,
            "firth": self.firth,
            "separating": self.separating,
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
            state.get("df"),
            Satterthwaite(*state["satterthwaite"]) if state.get("satterthwaite") else None,
            state.get("remarks", []),
            state.get("firth", False),
            state.get("separating", ""),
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
        bool(request.use_t) or request.df is not None,
        converged,
        scale,
        df=request.df if isinstance(request.df, str | None) else float(request.df),
        firth=request.firth,
    )
    if request.df == "satterthwaite":
        solved.satterthwaite = Satterthwaite.of(equations, coords, totals.information)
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
    own_df = solved.satterthwaite is not None
    asked = Sandwich(
        COVARIANCES[request.cov_type],
        solved.n_clusters,
        solved.common_df if solved.use_t and not own_df else None,
        own_df,
        weighting.estimated,
        labels.full_model,
        firth=request.firth,
    )
    solved.remarks = asked.remarks(
        solved.support, coordinates.basis, labels.names, labels.intercepts
    )
    solved.cautions = asked.notes(
        solved.support, coordinates.basis, labels.names, labels.intercepts, labels.clusters
    )
    weighting.warn()
    for caution in solved.cautions:
        warn(caution, ValueWarning)
    return solved


def note_separation(solved: Solved, columns: str | None) -> None:
    """Say that a fit is adjusted, and whether it rests on that. None is for not known."""
    solved.separating = (
        "any term that" if columns is None else columns and f"{columns}, which"
    )
    solved.remarks.append("The estimates are bias-reduced (firth=True).")
    if columns:
        solved.remarks.append(
            f"The categories are separated by {columns}. Only the adjustment keeps those "
            "coefficients finite: the data bound them on one side, so trust the limit of "
            "an interval that is nearer to zero."
        )
    solved.cautions += solved.warn_if_separated(solved.cov_type)
