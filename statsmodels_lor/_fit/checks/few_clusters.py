"""Notes on robust standard errors that rest on too few clusters, or on a single one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.clusters import Clusters
from ..._core.covariance.effective_df import ENOUGH_DF, EffectiveDF
from ..._core.covariance.estimators import COVARIANCES, Covariance
from ..._core.covariance.two_way import TwoWayDF
from ..._messages import label, listing
from ..._notes import Note, as_note, as_warning
from ..._support.features import Feature, Features, features
from ..._typing import FloatArray
from ..fit_state import FitLabels, FitState
from ..sampling_scheme import SamplingScheme

_FEW_CLUSTERS = 15
_FEW_DF = 9.5
_MOST_NAMED = 12
# Below this, Satterthwaite's approximation is itself rough.
_LEAST_SATTERTHWAITE_DF = 3.95
LONE_HYPOTHESIS = (
    "A single cluster decides part of this hypothesis, so it has no robust test. Test the "
    "other terms, or merge the level that only that cluster has."
)


class LoneClusterError(ValueError):
    """A test involves a direction that one cluster decides."""

    df = 0


def refuse_lone(effective_df: EffectiveDF, contrasts: FloatArray) -> None:
    """Raise if a single cluster decides any combination of the (q, p) contrasts."""
    if effective_df.loses_any(contrasts):
        error = LoneClusterError(LONE_HYPOTHESIS)
        error.df = len(contrasts)
        raise error


def basis_parameters(names: Sequence[str]) -> list[list[int]]:
    """Return the parameters' positions for each basis, named as in ``bs(x, df=3)[0]``."""
    groups: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        if ")[" not in name:
            continue
        parts = [re.sub(r"^(?![CQI]\()(.*\))\[\d+\]", r"\1", p) for p in name.split(":")]
        groups.setdefault(":".join(parts), []).append(at)
    return [members for members in groups.values() if len(members) > 1]


def covariance_notes(
    state: FitState, clusters: Clusters, labels: FitLabels, sampling: SamplingScheme
) -> list[Note]:
    """Return the notes on a fit's standard errors, which every kind of model shares.

    They cover lone clusters, few clusters, the sampling scheme and the bootstrap.
    """
    notes, basis, names = [], state.coordinates.basis, labels.names
    if COVARIANCES[state.cov_type].robust:
        advice = FewClusterAdvice.of(state, labels, sampling)
        units = labels.clusters if sampling.labels is None else sampling.labels
        lone = clusters.among_counted(state.effective_df.lone)
        effective_df = replace(state.effective_df, lone=lone)
        if isinstance(state.satterthwaite, TwoWayDF) and effective_df.df is not None:
            df = np.maximum(effective_df.df, state.satterthwaite.each(basis))
            effective_df = replace(effective_df, df=df)
        notes += lone_cluster_notes(effective_df, basis, names, units)
        notes += advice.warnings(effective_df, basis, names, labels.intercepts)
        notes += advice.milder_notes(effective_df, basis, names, labels.intercepts)
    notes += sampling.check(state, names) + _auto_notes(state, sampling)
    if state.bootstrap is not None:
        count = state.bootstrap.n_resamples
        message = f"The covariance is that of {count} resamples of the clusters."
        notes.append(as_note("bootstrap", message))
    return notes


def _auto_notes(state: FitState, sampling: SamplingScheme) -> list[Note]:
    """Return a note on what ``cov_type="auto"`` had to do without, and why."""
    if not state.auto:
        return []
    lacks = []
    if state.firth:
        lacks.append("the observed information, which firth=True does not allow")
    elif state.to_observed is None:
        lacks.append(
            "the observed information, which was declined or not positive definite"
        )
    if state.satterthwaite is None or state.cov_type not in (
        "kauermann_carroll",
        "floored",
    ):
        lost = "Satterthwaite's degrees of freedom"
        if state.cov_type not in ("kauermann_carroll", "floored"):
            lost = f"Kauermann and Carroll's correction and {lost}"
        cause = "which were declined or would take too much memory"
        if Feature.REPLICATES in sampling.features:
            cause = "which are not defined for replicate weights"
        elif sampling.estimated:
            cause = "which are not defined for dropout weights"
        lacks.append(f"{lost}, {cause}")
    message = (
        f'cov_type="auto" took the {state.cov_type} covariance, without '
        f"{'; and without '.join(lacks)}."
    )
    return [as_note("auto_covariance", message)] if lacks else []


def lone_cluster_notes(
    effective_df: EffectiveDF, basis: FloatArray, names: Sequence[str], clusters: pd.Index
) -> list[Note]:
    """Return a warning on any parameters that one cluster decides, so have no sandwich."""
    terms = [names[at] for at in np.flatnonzero(effective_df.loses(basis)).tolist()]
    if not terms:
        return []
    # The intercepts come first, and matter least.
    named = terms[::-1] if len(terms) > _MOST_NAMED else terms
    message = (
        f"A single cluster decides {listing(named, _MOST_NAMED)} (cluster "
        f"{listing(clusters[np.unique(effective_df.lone)])}), so there is no robust "
        "standard error or p-value there. Merge the level that only that cluster has, or "
        "drop the term."
    )
    return [as_warning("lone_cluster", message, terms)]


@dataclass(frozen=True)
class FewClusterAdvice:
    """Writes the notes on few clusters, for one fit's covariance and degrees of freedom."""

    kind: Covariance
    n_clusters: int
    #: The degrees of freedom of t, if one number serves all contrasts.
    df: float | None = None
    #: Whether each contrast has Satterthwaite's degrees of freedom.
    satterthwaite: bool = False
    features: Features = frozenset()
    #: As in `FitLabels`.
    to_fit: str = "it"
    #: `Equations.n_counted`, if that may not be all the parameters.
    n_counted: int | None = None
    #: Whether the fit has ``cov_type="auto"`` already.
    auto: bool = False

    @classmethod
    def of(
        cls, state: FitState, labels: FitLabels, sampling: SamplingScheme
    ) -> "FewClusterAdvice":
        """Return the advice for a fit with a robust covariance."""
        satterthwaite = state.satterthwaite is not None
        return cls(
            COVARIANCES[state.cov_type],
            sampling.independent_units(state.n_clusters),
            state.common_df if state.use_t and not satterthwaite else None,
            satterthwaite,
            sampling.features | features(firth=state.firth),
            labels.to_fit,
            state.n_counted,
            state.auto,
        )

    @property
    def _covariance_corrected(self) -> bool:
        """Whether the covariance allows for few clusters, as one from replicates does."""
        return self.kind.corrected or Feature.REPLICATES in self.features

    @property
    def _fully_corrected(self) -> bool:
        """Whether the covariance is corrected, and each term has Satterthwaite's df."""
        return self.satterthwaite and self.kind.corrected

    def _advice(self) -> str:
        """Return advice on the best options for few clusters, or "" if they are in use."""
        if Feature.STATSMODELS_GEE in self.features:
            return 'It helps in part to use cov_type="bias_reduced".'
        advice = []
        if Feature.DESIGN in self.features:
            advice.append(
                "Under the survey design, the clusters here are its sampling units."
            )
        if not (self._fully_corrected or self.auto or Feature.REPLICATES in self.features):
            advice.append(f'Fit {self.to_fit} with cov_type="auto".')
        return " ".join(advice)

    def _least_df(self) -> float:
        """Return the effective df under which a coefficient brings a warning."""
        if self._fully_corrected:
            return _LEAST_SATTERTHWAITE_DF
        if self.df is not None and self._covariance_corrected:
            return min(_FEW_DF, self.df - 0.5)
        return _FEW_DF

    def _few_inform(self, df: dict[int, float], names: Any) -> str:
        """Return a sentence on estimates that have these few degrees of freedom."""
        harm = "robust intervals are too short and p-values too small"
        if self._fully_corrected:
            harm = "even corrected intervals and p-values are rough"
        return (
            f"Few clusters inform {_with_df(df, names)}: with so few effective degrees of "
            f"freedom, {harm}."
        )

    def contrast_warnings(
        self, effective_df: EffectiveDF, contrasts: FloatArray, names: Sequence[Any]
    ) -> list[Note]:
        """Return a warning on any of the (c, p) contrasts that few clusters inform."""
        if not effective_df.heavy:
            return []
        df = np.min([way.df(contrasts) for way in effective_df.heavy], axis=0)
        of_contrasts = replace(effective_df, df=df)
        if not (weak := _df_between(-1, self._least_df(), of_contrasts, contrasts, [])):
            return []
        levels = {
            at: names[at] if isinstance(names[at], tuple) else [names[at]] for at in weak
        }
        named = {at: ", ".join(map(label, values)) for at, values in levels.items()}
        message = f"{self._few_inform(weak, named)} {self._advice()}"
        return [as_warning("few_clusters", message.strip())]

    def milder_notes(
        self,
        effective_df: EffectiveDF,
        basis: FloatArray,
        names: Sequence[str],
        intercepts: Sequence[int],
    ) -> list[Note]:
        """Return a note on coefficients with under 30 effective df, but no warning."""
        thin = _df_between(self._least_df(), ENOUGH_DF, effective_df, basis, intercepts)
        if not thin or self._fully_corrected:
            return []
        message = (
            f"Under 30 effective degrees of freedom: {_with_df(thin, names)}. Robust "
            f"intervals may be somewhat short there. {self._advice()}"
        )
        return [as_note("few_clusters", message.strip(), (names[at] for at in thin))]

    def warnings(
        self,
        effective_df: EffectiveDF,
        basis: FloatArray,
        names: Sequence[str],
        intercepts: Sequence[int],
    ) -> list[Note]:
        """Return a warning if there are too few clusters, in all or for some terms."""
        count = self.n_clusters
        size = self.n_counted or basis.shape[1]
        parts, notes = [], []
        if Feature.DESIGN in self.features:
            design = f"design has {count - 1} degrees of freedom"
            if count <= size and not self._fully_corrected:
                message = (
                    f"The survey {design} for {size} parameters. Each has a standard "
                    f"error, but a Wald or score test takes at most {count - 1} together."
                )
                notes.append(as_note("design_df", message))
            if count < _FEW_CLUSTERS and not self._covariance_corrected:
                parts.append(
                    f"Too few clusters for a robust covariance: the {design}, so its "
                    "standard errors tend to be too small."
                )
        elif count <= size and not self._fully_corrected:
            parts.append(
                f"Too few clusters for a robust covariance: {count} clusters for {size} "
                "parameters make it singular, and its standard errors and tests are not "
                "valid. Fit fewer parameters, or use more clusters."
            )
        elif count < _FEW_CLUSTERS and not self._covariance_corrected:
            parts.append(
                f"Too few clusters for a robust covariance: with {count} clusters its "
                "standard errors tend to be too small."
            )
        if weak := _df_between(-1, self._least_df(), effective_df, basis, intercepts):
            remedy = "Merge rare levels, or simplify these terms."
            parts.append(f"{self._few_inform(weak, names)} {remedy}")
        if not parts:
            return notes
        # These fits have no correction that helps with fewer clusters than parameters.
        if count > size or not self.features & {Feature.DROPOUT, Feature.STATSMODELS_GEE}:
            parts.append(self._advice())
        terms = (names[at] for at in weak)
        return [as_warning("few_clusters", " ".join(parts).strip(), terms), *notes]


def _df_between(
    low: float,
    high: float,
    effective_df: EffectiveDF,
    basis: FloatArray,
    intercepts: Sequence[int],
) -> dict[int, float]:
    """Return the effective df in a range, by coefficient's position, the fewest first.

    Intercepts are left out, and so are the coefficients that one cluster decides.
    """
    if (df := effective_df.df) is None:
        return {}
    chosen = (low <= df) & (df < high) & ~effective_df.loses(basis)
    chosen[list(intercepts)] = False
    order = np.flatnonzero(chosen)[np.argsort(df[chosen].round(1), kind="stable")]
    return {at: df[at] for at in order.tolist()}


def _with_df(df: dict[int, float], names: Sequence[str] | dict[int, str]) -> str:
    """Return the first few coefficients as text, each with its degrees of freedom."""
    shown = [f"{names[at]!r} ({value:.1f} df)" for at, value in df.items()]
    more = f" and {len(df) - _MOST_NAMED} more" if len(df) > _MOST_NAMED else ""
    return ", ".join(shown[:_MOST_NAMED]) + more
