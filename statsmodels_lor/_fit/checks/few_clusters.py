"""What to say of robust standard errors that too few clusters stand behind."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core.covariance.effective_df import ENOUGH_DF, EffectiveDF
from ..._core.covariance.estimators import Covariance, KauermannCarroll
from ..._core.covariance.sandwich import advised
from ..._messages import listing
from ..._support.features import Feature, Features, supports
from ..._typing import FloatArray

_FEW_CLUSTERS = 15
_FEW_DF = 9.5
# Below this, Satterthwaite's approximation is itself rough.
_LEAST_OWN_DF = 3.95
LONE_HYPOTHESIS = (
    "A single cluster decides part of this hypothesis, so it has no robust test. Test the "
    "other terms, or merge the level that only that cluster has."
)


class LoneClusterError(ValueError):
    """A test involves a direction that one cluster decides."""

    df = 0


def refuse_lone(effective_df: EffectiveDF, contrasts: FloatArray) -> None:
    if effective_df.loses_any(contrasts):
        error = LoneClusterError(LONE_HYPOTHESIS)
        error.df = len(contrasts)
        raise error


def basis_parameters(names: Sequence[str]) -> list[list[int]]:
    """The positions of the parameters of each basis, named as in ``bs(x, df=3)[0]``."""
    groups: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        if ")[" not in name:
            continue
        parts = [re.sub(r"^(?![CQI]\()(.*\))\[\d+\]", r"\1", p) for p in name.split(":")]
        groups.setdefault(":".join(parts), []).append(at)
    return [members for members in groups.values() if len(members) > 1]


def lone_notes(
    effective_df: EffectiveDF, basis: FloatArray, names: Sequence[str], clusters: pd.Index
) -> list[str]:
    """A sentence on the parameters without a sandwich, if any. ``clusters`` are labels."""
    lost = np.flatnonzero(effective_df.loses(basis))
    if not lost.size:
        return []
    # The intercepts come first, and matter least.
    named = [names[at] for at in (lost[::-1] if len(lost) > 12 else lost)]
    return [
        f"A single cluster decides {listing(named, 12)} (cluster "
        f"{listing(clusters[np.unique(effective_df.lone)])}), so there is no robust "
        "standard error or p-value there. Merge the level that only that cluster has, or "
        "drop the term."
    ]


@dataclass(frozen=True)
class FewClusterAdvice:
    """A robust covariance as the user asked for it, and what else the model offers."""

    kind: Covariance
    n_clusters: int
    #: The degrees of freedom of t, if one number serves all contrasts.
    df: float | None = None
    #: Whether each contrast has Satterthwaite's.
    own_df: bool = False
    features: Features = frozenset()
    #: As in `FitLabels`.
    to_fit: str = "it"
    #: `Equations.n_counted`, if that may not be all the parameters.
    n_counted: int | None = None

    @property
    def _corrected(self) -> bool:
        """Refits under replicate weights are not shrunk as residuals are."""
        return self.kind.corrected or Feature.REPLICATES in self.features

    @property
    def _is_corrected(self) -> bool:
        """Whether the inference allows for few clusters, term by term."""
        return self.own_df and self.kind.corrected

    def _advice(self) -> str:
        """A sentence on the call that does best with few clusters, unless this is it."""
        if self._is_corrected:
            return ""
        if Feature.DESIGN in self.features:
            words = "Under the survey design, the clusters here are its sampling units."
            if Feature.REPLICATES in self.features:
                return words
            plain = replace(self, features=self.features - {Feature.DESIGN})
            return f"{words} {plain._advice()}"
        if Feature.STATSMODELS_GEE in self.features:
            return 'It helps in part to use cov_type="bias_reduced".'
        if isinstance(self.kind, KauermannCarroll):
            return 'Fit it with df="satterthwaite".'
        if supports(self.features, Feature.SATTERTHWAITE):
            firth = Feature.FIRTH in self.features
            return f"Fit {self.to_fit} with {advised(firth)}."
        if self.kind.corrected and self.df is not None:
            return ""
        return 'It helps in part to use cov_type="df_adjusted" and use_t=True.'

    def _least_df(self) -> float:
        """The effective degrees of freedom under which a coefficient brings a warning."""
        if self._is_corrected:
            return _LEAST_OWN_DF
        if self.df is not None and self._corrected:
            return min(_FEW_DF, self.df - 0.5)
        return _FEW_DF

    def remarks(
        self,
        effective_df: EffectiveDF,
        basis: FloatArray,
        names: Sequence[str],
        intercepts: Sequence[int],
    ) -> list[str]:
        """A note on the coefficients that are thin, but not enough so for a warning."""
        thin = _between(self._least_df(), ENOUGH_DF, effective_df, basis, names, intercepts)
        if not thin or not self.kind.robust or self._is_corrected:
            return []
        return [
            f"Under 30 effective degrees of freedom: {thin}. Robust intervals may be "
            f"somewhat short there. {self._advice()}".strip()
        ]

    def notes(
        self,
        effective_df: EffectiveDF,
        basis: FloatArray,
        names: Sequence[str],
        intercepts: Sequence[int],
        clusters: pd.Index,
    ) -> list[str]:
        """Sentences on the standard errors that cannot be trusted."""
        if not self.kind.robust:
            return []
        lone = lone_notes(effective_df, basis, names, clusters)
        return lone + self.few_notes(effective_df, basis, names, intercepts)

    def few_notes(
        self,
        effective_df: EffectiveDF,
        basis: FloatArray,
        names: Sequence[str],
        intercepts: Sequence[int],
    ) -> list[str]:
        """A note on too few clusters, in all or for some terms, or none."""
        count, size, parts = self.n_clusters, self.n_counted or basis.shape[1], []
        if count <= size and not self._is_corrected:
            parts.append(
                f"Too few clusters for a robust covariance: {count} clusters for {size} "
                "parameters make it singular, and its standard errors and tests are not "
                "valid. Fit fewer parameters, or use more clusters."
            )
        elif count < _FEW_CLUSTERS and not self._corrected:
            parts.append(
                f"Too few clusters for a robust covariance: with {count} clusters its "
                "standard errors tend to be too small."
            )
        if weak := _between(-1, self._least_df(), effective_df, basis, names, intercepts):
            harm = "robust intervals are too short and p-values too small"
            if self._is_corrected:
                harm = "even corrected intervals and p-values are rough"
            parts.append(
                f"Few clusters inform {weak}: with so few effective degrees of freedom, "
                f"{harm}. Merge rare levels, or simplify these terms."
            )
        hopeless = count <= size and self.features & {
            Feature.DROPOUT,
            Feature.STATSMODELS_GEE,
        }
        return (
            [" ".join([*parts, "" if hopeless else self._advice()]).strip()]
            if parts
            else []
        )


def _between(
    low: float,
    high: float,
    effective_df: EffectiveDF,
    basis: FloatArray,
    names: Sequence[str],
    intercepts: Sequence[int],
) -> str:
    """The coefficients whose degrees of freedom are in a range, the fewest first."""
    if effective_df.df is None:
        return ""
    found = (low <= effective_df.df) & (effective_df.df < high) & ~effective_df.loses(basis)
    found[list(intercepts)] = False
    order = np.flatnonzero(found)[
        np.argsort(effective_df.df[found].round(1), kind="stable")
    ]
    shown = ", ".join(f"{names[at]!r} ({effective_df.df[at]:.1f} df)" for at in order[:12])
    return f"{shown} and {len(order) - 12} more" if len(order) > 12 else shown
