"""The estimate, covariances and notes of a fit, held apart from its model and data."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._core.covariance.effective_df import EffectiveDF
from .._core.covariance.estimators import COVARIANCES
from .._core.covariance.sandwich import cluster_df
from .._core.covariance.two_way import ContrastDF, pack_df, unpack_df
from .._core.equations.blocks import Coordinates
from .._core.stacks import row_space, square_root
from .._messages import warn
from .._notes import (
    Note,
    as_warning,
    note_from_message,
    pack_notes,
    report,
    unpack_notes,
    warnings_first,
)
from .._typing import DegreesOfFreedom, FloatArray, State
from .joint_reference import FReference, JointReference
from .resampling import BootstrapOptions
from .solving import SolverOptions


class FitLabels(NamedTuple):
    """The names of the parameters, the positions of the intercepts, and the clusters."""

    names: Sequence[str]
    intercepts: Sequence[int]
    clusters: pd.Index
    #: Fills the advice "Fit ... with cov_type=". A penalised fit lacks that option.
    to_fit: str = "it"


#: Given the (c, p) gradients of some estimates and their names, returns notes on them.
ContrastCheck = Callable[[FloatArray, Sequence[Any]], list[Note]]


class SamplingError(NamedTuple):
    """The sampling error of some functions of the parameters.

    Their covariances are inner products along the last axis of ``values``. ``gradient``
    is their (..., p) gradient in solver coordinates, or None unless from a single fit.
    """

    values: FloatArray
    gradient: FloatArray | None
    effective_df: EffectiveDF
    satterthwaite: ContrastDF | None = None
    joint: JointReference = JointReference()
    check: ContrastCheck | None = None

    def notes(self, names: Sequence[Any]) -> list[Note]:
        """Return a warning on the functions, named in order, that few clusters inform."""
        if self.check is None or self.gradient is None:
            return []
        return self.check(self.gradient.reshape(len(names), -1), names)

    def masked(self) -> FloatArray:
        """Return ``values``, with NaN for the functions that a single cluster decides."""
        if self.gradient is None or not self.effective_df.lone.size:
            return self.values
        return np.where(
            self.effective_df.loses(self.gradient)[..., None], np.nan, self.values
        )

    def errors(self) -> FloatArray:
        """Return the standard errors."""
        return np.asarray(np.linalg.norm(self.masked(), axis=-1))

    def contrasts(self, mixing: FloatArray) -> FloatArray | None:
        """Return the gradient of some combinations, if they span all of it; else None."""
        if self.gradient is None or len(row_space(self.gradient)) != len(mixing):
            return None
        return mixing @ self.gradient

    def mapped(self, linear: Callable[[FloatArray], FloatArray]) -> "SamplingError":
        """Return the error of functions whose derivatives are ``linear`` of these ones."""
        gradient = None if self.gradient is None else linear(self.gradient)
        return self._replace(values=linear(self.values), gradient=gradient)


@dataclass
class FitState:
    """An estimate in solver coordinates, with all that inference needs but the data."""

    coordinates: Coordinates
    coords: FloatArray
    n_clusters: int
    control: SolverOptions
    cov_type: str
    use_t: bool = False
    converged: bool = True
    scale: float = 1.0
    #: Covariances in solver coordinates by kind, as far as they have been computed.
    covariances: dict[str, FloatArray] = field(default_factory=dict)
    effective_df: EffectiveDF = field(default_factory=EffectiveDF)
    #: The notes from building the model, and from the checks of the fit.
    notes: list[Note] = field(default_factory=list)
    history: dict[str, list[FloatArray] | list[float]] = field(default_factory=dict)
    #: The option ``df`` of the fit, and the clusters' matrices if it is "satterthwaite".
    df: float | str | None = None
    satterthwaite: ContrastDF | None = None
    #: Whether the equations were adjusted for bias.
    firth: bool = False
    #: Under ``firth``, a phrase for the terms that may separate the categories, or "".
    separating: str = ""
    #: Whether the working association has moved a coefficient; see ``checks/drift.py``.
    drifted: bool = False
    bootstrap: BootstrapOptions | None = None
    #: The (sets, p) solver coordinates under replicate weights, or in resamples.
    refits: FloatArray | None = None
    #: How many parameters cost degrees of freedom. None means all the free ones.
    n_counted: int | None = None
    #: For the observed information A, the (p, p) matrix ``A^-1 I``. It turns the steps of a
    #: sandwich around the expected information I into those of one around A.
    to_observed: FloatArray | None = None
    joint: JointReference = field(default_factory=JointReference)
    #: Whether the inference was chosen by ``cov_type="auto"``.
    auto: bool = False
    #: Warns of contrasts that few clusters inform. It is not saved.
    contrast_check: ContrastCheck | None = None

    @property
    def params(self) -> FloatArray:
        return self.coordinates.params(self.coords)

    @property
    def information(self) -> str:
        """The information behind the covariances: "expected" or "observed"."""
        return "expected" if self.to_observed is None else "observed"

    def refit_options(self) -> dict[str, Any]:
        """Return the arguments of ``fit`` that give another fit the same inference."""
        return {
            "cov_type": "auto" if self.auto else self.cov_type,
            "information": self.information,
            "use_t": self.use_t,
            "df": self.df if self.use_t else None,
        }

    @property
    def common_df(self) -> float:
        """The degrees of freedom of t and F, where one number serves all contrasts."""
        if isinstance(self.df, float):
            return self.df
        return cluster_df(self.n_clusters, self.n_counted or len(self.coords))

    def t_df(self, contrasts: FloatArray) -> float | FloatArray:
        """Return the degrees of freedom of (..., p) contrasts in solver coordinates."""
        return self.satterthwaite.each(contrasts) if self.satterthwaite else self.common_df

    def df_of(self, contrasts: FloatArray) -> DegreesOfFreedom:
        """Return `t_df`, or None if the fit uses the normal distribution."""
        return self.t_df(contrasts) if self.use_t else None

    def f_reference(self, contrasts: FloatArray) -> FReference | None:
        """Return the F distribution for the Wald statistic of (q, p) contrasts."""
        df = None if self.satterthwaite else self.common_df
        return self.joint.f(len(row_space(contrasts)), df, self.satterthwaite, contrasts)

    def report(self, notes: list[Note], reported: Iterable[Note] = ()) -> None:
        """Warn of new notes, and keep them with any that were ``reported`` before."""
        report(notes)
        self.notes = warnings_first([*self.notes, *reported, *notes])

    @property
    def headlines(self) -> list[str]:
        """The line with which the text of a summary starts if the fit failed."""
        return [] if self.converged else ["THE FIT DID NOT CONVERGE."]

    def separation_notes(self, kind: str, terms: Sequence[str] = ()) -> list[Note]:
        """Return a warning if separation makes this kind of covariance far too small."""
        if not self.separating or kind in ("floored", "naive"):
            return []
        message = (
            f"The {kind} standard errors are far too small for {self.separating} separates "
            'the categories. Use cov_type="floored", the default with firth=True.'
        )
        return [as_warning("separation", message, terms)]

    def default_cov_type(self) -> str:
        """Return "robust" for ``standard_errors()``, warning if the fit's kind differs."""
        if self.cov_type != "robust" and not self.separating:
            warn(
                "standard_errors() without an argument gives the robust errors, as in "
                f"statsmodels, and not this fit's {self.cov_type} ones. Use bse for those, "
                'or pass "robust".',
                ValueWarning,
            )
        return "robust"

    def effective_df_of(self, kind: str | None = None) -> EffectiveDF:
        """Return `effective_df` if ``kind`` (or the fit's) is robust, else an empty one."""
        return (
            self.effective_df
            if COVARIANCES[kind or self.cov_type].robust
            else EffectiveDF()
        )

    def shown(self, kind: str) -> FloatArray:
        """Return a covariance of the user's parameters, NaN where one cluster decides."""
        matrix = self.coordinates.covariance(self.covariances[kind])
        return self.effective_df_of(kind).masked(matrix, self.coordinates.basis)

    def sampling_error(
        self, gradient: FloatArray, values: FloatArray | None = None
    ) -> SamplingError:
        """Return the error of functions with a (..., p) gradient in solver coordinates.

        ``values`` are its `SamplingError.values`, if the delta method does not give them.
        """
        if values is None:
            values = gradient @ square_root(self.covariances[self.cov_type])
        satterthwaite = self.satterthwaite if self.use_t else None
        inference = self.effective_df_of(), satterthwaite, self.joint, self.contrast_check
        return SamplingError(values, gradient, *inference)

    def check_rows(self, contrasts: FloatArray) -> None:
        """Warn of the rows of a (q, p) hypothesis that few clusters inform."""
        if self.contrast_check:
            names = [f"c{row}" for row in range(len(contrasts))]
            report(self.contrast_check(contrasts, names))

    def state(self) -> State:
        """Return the fields as plain values, for a pickle."""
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
            "support": self.effective_df.state(),
            "notes": pack_notes(self.notes),
            "df": self.df,
            "satterthwaite": pack_df(self.satterthwaite),
            "firth": self.firth,
            "separating": self.separating,
            "drifted": self.drifted,
            "bootstrap": self.bootstrap and asdict(self.bootstrap),
            "refits": self.refits,
            "n_counted": self.n_counted,
            "to_observed": self.to_observed,
            "joint": self.joint.state(),
            "auto": self.auto,
        }

    @classmethod
    def from_state(cls, state: State, n_clusters: int, names: Sequence[str]) -> "FitState":
        """Rebuild from `state`, as any release saved it. ``names`` are the parameters'."""
        satterthwaite, bootstrap = state.get("satterthwaite"), state.get("bootstrap")
        return cls(
            coordinates=Coordinates(state["basis"], state["origin"]),
            coords=state["working"],
            n_clusters=n_clusters,
            control=SolverOptions(**state["control"]),
            cov_type=state["cov_type"],
            use_t=state["use_t"],
            converged=state["converged"],
            scale=state.get("scale", 1.0),
            covariances=state["covariances"],
            effective_df=EffectiveDF(**state.get("support", {})),
            notes=_saved_notes(state, names),
            history=state["fit_history"],
            df=state.get("df"),
            satterthwaite=unpack_df(satterthwaite),
            firth=state.get("firth", False),
            separating=state.get("separating", ""),
            drifted=state.get("drifted", False),
            bootstrap=BootstrapOptions(**bootstrap) if bootstrap else None,
            refits=state.get("refits"),
            n_counted=state.get("n_counted"),
            to_observed=state.get("to_observed"),
            joint=JointReference.from_state(state.get("joint")),
            auto=state.get("auto", False),
        )


def _saved_notes(state: State, names: Sequence[str]) -> list[Note]:
    """Return a saved fit's notes. Up to release 0.3.0, files had only some messages."""
    if "notes" in state:
        return unpack_notes(state["notes"])
    notes = [
        note_from_message(message, severity, names)
        for key, severity in [("cautions", "warning"), ("remarks", "note")]
        for message in state.get(key, [])
    ]
    if not state["converged"]:
        notes.insert(0, as_warning("convergence", "The fit did not converge. Refit it."))
    return notes
