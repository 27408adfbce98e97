"""What to say of robust standard errors that too few clusters stand behind."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._estimation.covariances import Covariance
from .._estimation.support import FEW_DF, Support
from .._messages import listing
from .._typing import FloatArray

_FEW_CLUSTERS = 15
LONE_HYPOTHESIS = (
    "A single cluster decides part of this hypothesis, so it has no robust test. Test the "
    "other terms, or merge the level that only that cluster has."
)


class LoneClusterError(ValueError):
    """A test involves a direction that one cluster decides."""

    df = 0


def refuse_lone(support: Support, contrasts: FloatArray) -> None:
    if support.loses_any(contrasts):
        error = LoneClusterError(LONE_HYPOTHESIS)
        error.df = len(contrasts)
        raise error


def basis_parameters(names: Sequence[str]) -> list[list[int]]:
    """The positions of the parameters of each basis, named as in ``bs(x, df=3)[0]``."""
    groups: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        parts = [re.sub(r"^(?![CQI]\()(.*\))\[\d+\]", r"\1", p) for p in name.split(":")]
        groups.setdefault(":".join(parts), []).append(at)
    return [members for members in groups.values() if len(members) > 1]


def lone_notes(
    support: Support, basis: FloatArray, names: Sequence[str], clusters: pd.Index
) -> list[str]:
    """A sentence on the parameters without a sandwich, if any. ``clusters`` are labels."""
    lost = np.flatnonzero(support.loses(basis))
    if not lost.size:
        return []
    # The intercepts come first, and matter least.
    named = [names[at] for at in (lost[::-1] if len(lost) > 12 else lost)]
    return [
        f"A single cluster decides {listing(named, 12)} (cluster "
        f"{listing(clusters[np.unique(support.lone)])}), so there is no robust standard "
        "error or p-value there. Merge the level that only that cluster has, or drop the "
        "term."
    ]


@dataclass(frozen=True)
class Sandwich:
    """A robust covariance as the user asked for it, and what else the model offers."""

    kind: Covariance
    n_clusters: int
    #: The degrees of freedom of t, or None for the normal distribution.
    df: int | None = None
    #: Whether clusters can be left out in turn, which dropout weights forbid.
    deletable: bool = True
    #: How to ask for the t distribution, if the model has it.
    use_t: str | None = "use_t=True"

    def _advice(self) -> str:
        wanted = []
        if not self.kind.corrected:
            wanted.append(
                f'cov_type="{"bias_reduced" if self.deletable else "df_adjusted"}"'
            )
        if self.df is None and self.use_t:
            wanted.append(self.use_t)
        return " and ".join(wanted)

    def notes(
        self,
        support: Support,
        basis: FloatArray,
        names: Sequence[str],
        intercepts: Sequence[int],
        clusters: pd.Index,
    ) -> list[str]:
        """Sentences on the standard errors that cannot be trusted."""
        if not self.kind.robust:
            return []
        lone = lone_notes(support, basis, names, clusters)
        return lone + self.few_notes(support, basis, names, intercepts)

    def few_notes(
        self,
        support: Support,
        basis: FloatArray,
        names: Sequence[str],
        intercepts: Sequence[int],
    ) -> list[str]:
        """A note on too few clusters, in all or for some terms, or none."""
        count, size, parts = self.n_clusters, basis.shape[1], []
        if count <= size:
            parts.append(
                f"Too few clusters for a robust covariance: {count} clusters for {size} "
                "parameters make it singular, and its standard errors and tests are not "
                "valid. Fit fewer parameters, or use more clusters."
            )
        elif count < _FEW_CLUSTERS and not self.kind.corrected:
            parts.append(
                f"Too few clusters for a robust covariance: with {count} clusters its "
                f"standard errors tend to be too small. Use {self._advice()}."
            )
        if weak := self._weak(support, basis, names, intercepts):
            advice = "" if parts else self._advice()
            parts.append(
                f"Few clusters inform {weak}: with so few effective degrees of freedom, "
                "robust intervals are too short and p-values too small. Merge rare levels, "
                "or simplify these terms."
            )
            if advice:
                parts.append(f"It helps in part to use {advice}.")
        return [" ".join(parts)] if parts else []

    def _weak(
        self,
        support: Support,
        basis: FloatArray,
        names: Sequence[str],
        intercepts: Sequence[int],
    ) -> str:
        """The coefficients with fewer degrees of freedom than the inference allows for."""
        if support.df is None:
            return ""
        corrected = self.df is not None and self.kind.corrected
        least = min(FEW_DF, (self.df or 0) - 0.5) if corrected else FEW_DF
        weak = (support.df < least) & ~support.loses(basis)
        weak[list(intercepts)] = False
        order = np.flatnonzero(weak)[np.argsort(support.df[weak].round(1), kind="stable")]
        shown = ", ".join(f"{names[at]!r} ({support.df[at]:.1f} df)" for at in order[:12])
        return f"{shown} and {len(order) - 12} more" if len(order) > 12 else shown
