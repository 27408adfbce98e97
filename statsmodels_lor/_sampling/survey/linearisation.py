"""The linearised (Taylor series) variance for a survey's strata and sampling units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._core.covariance.estimators import COVARIANCES, CovarianceInputs, KauermannCarroll
from ..._core.covariance.rao_scott import RaoScott
from ..._core.covariance.sampling_units import Strata, over_units
from ..._core.equations.blocks import Equations, Totals
from ..._core.stacks import group_sums
from ..._data import storage
from ..._data.sample import Panel
from ..._fit.fit_state import FitState
from ..._fit.sampling_scheme import SamplingScheme
from ..._messages import label, listing, require_data
from ..._notes import Note, as_warning
from ..._support.features import Feature
from ..._typing import FloatArray, IntArray, State
from .survey_design import SamplingUnits

_FEW_DF = 30
# The most units of a stratum that Rao and Scott's test takes as one group, and the fewest
# groups from whose products it estimates its degrees of freedom.
_SMALL_STRATUM = 5
_FEWEST_GROUPS = 4


def _degrees_of_freedom(stratum: IntArray, factors: FloatArray) -> int:
    """Count units minus strata, given each unit's stratum, where those add variance."""
    stratum = stratum[factors[stratum] > 0]
    return len(stratum) - len(np.unique(stratum))


@dataclass(frozen=True)
class SurveyScheme(SamplingScheme):
    """The sampling scheme of a stratified design, with a linearised variance.

    ``unit`` is by cluster, and None after ``remove_data``. ``stratum`` is by unit, and the
    ``factors`` of the sums of squares by stratum. ``labels`` name the units with rows, or
    are None if those are the clusters.
    """

    unit: IntArray | None
    stratum: IntArray
    factors: FloatArray
    design_df: int
    description: str
    labels: pd.Index | None = None

    features = frozenset([Feature.DESIGN])
    counts_unseen_clusters = False

    @classmethod
    def of(cls, units: SamplingUnits, panel: Panel, rows: IntArray) -> "SurveyScheme":
        """Build the scheme for a model's ``rows``. Raise if a cluster spans two units."""
        of_row, cluster = units.of_row[rows], panel.clusters.cluster
        if (of_row < 0).any():
            raise ValueError(
                f"The design has no stratum or unit for {np.sum(of_row < 0)} rows, as in "
                f"cluster {label(panel.groups[cluster[of_row.argmin()]])}. Fill them in."
                + "".join(f" The design's {words}." for words in units.blanks)
            )
        unit = np.empty(panel.clusters.count, dtype=np.intp)
        unit[cluster] = of_row
        if (spans := unit[cluster] != of_row).any():
            row = int(spans.argmax())
            pair = " and ".join(units.names(np.array([of_row[row], unit[cluster[row]]])))
            raise ValueError(
                f"Cluster {listing(panel.groups[[cluster[row]]])} spans the sampling units "
                f"{pair}, and must lie within one. If the labels of groups restart in each "
                "unit, list both columns, as in groups=['town', 'id']. If the clusters are "
                "the units, pass that column as psu= too."
            )
        used = np.flatnonzero(np.bincount(unit))
        n_strata = len(np.unique(units.stratum[used]))
        if len(used) == n_strata:
            raise ValueError(
                "No stratum has rows from two sampling units, so the design has no degrees "
                "of freedom. Merge strata, or widen the domain."
            )
        counts = np.bincount(units.stratum)
        words = f"Survey design: {len(units.stratum):,} units in {len(counts):,} strata"
        words = words.replace(" 1 strata", " one stratum")
        if len(used) < len(units.stratum):
            words += f", of which {len(used):,} in {n_strata:,} have rows in this fit"
        if (units.factors * (counts - 1) < counts)[counts > 1].any():
            words += "; with a finite population correction"
        if whole := np.count_nonzero((counts > 1) & (units.factors == 0)):
            words += f"; {whole} sampled whole"
        if single := np.count_nonzero((counts == 1) & (units.factors == 0)):
            words += f"; {single} with one unit, taken as certain"
        elif single := np.count_nonzero(counts == 1):
            words += f"; {single} with one unit, centred on the mean of all"
        labels = pd.Index(units.names(used)) if len(used) < len(unit) else None
        # A census has none, and gets a warning from `check`.
        df = _degrees_of_freedom(units.stratum[used], units.factors) or len(used) - n_strata
        return cls(unit, units.stratum, units.factors, df, words + ".", labels)

    @property
    def df(self) -> float:
        return float(self.design_df)

    @property
    def _unit(self) -> IntArray:
        return require_data(self.unit)

    @property
    def strata(self) -> Strata:
        used = np.flatnonzero(np.bincount(self._unit))
        return Strata(
            self.stratum, self.factors, self._unit if self.labels is None else used
        )

    def n_units(self, n_clusters: int) -> int:
        return len(self.stratum)

    def design_scores(self, sums: FloatArray) -> FloatArray:
        """Return a row for each unit, whose sum of squares is the total's variance."""
        return self.strata.centred(group_sums(sums, self._unit, len(self.stratum)))

    def _expected_steps(self, kind: str, at: CovarianceInputs) -> FloatArray:
        if not isinstance(COVARIANCES[kind], KauermannCarroll):
            return super()._expected_steps(kind, at)
        units = self.by_sampling_unit(at.equations, at.coords, at.totals)[0]
        strata = self.strata
        steps = COVARIANCES[kind].steps(at._replace(equations=units))
        return strata.centred(strata.of_all(steps))

    def rao_scott(self, at: CovarianceInputs, steps: FloatArray) -> RaoScott:
        """Group the units of each small stratum, which centring has tied together."""
        small = np.bincount(self.stratum)[self.stratum] <= _SMALL_STRATUM
        alone = self.stratum.max() + 1 + np.arange(len(small))
        groups, plain = np.where(small, self.stratum, alone), super().rao_scott(at, steps)
        if len(np.unique(groups[steps.any(axis=1)])) < _FEWEST_GROUPS:
            return plain._replace(wishart_df=self.df)
        return plain._replace(groups=groups)

    def adjusted(self, at: CovarianceInputs) -> CovarianceInputs:
        return at.with_scores(self.design_scores(at.equations.scores(at.coords)))

    def by_sampling_unit(
        self, equations: Equations, coords: FloatArray, totals: Totals
    ) -> tuple[Equations, Totals]:
        if self.labels is None:
            return equations, totals
        unit = np.unique(self._unit, return_inverse=True)[1]
        return over_units(equations, coords, totals, unit)

    def identity(self) -> list[FloatArray | IntArray]:
        return [self._unit, self.stratum, self.factors]

    def without_data(self) -> "SurveyScheme":
        return replace(self, unit=None, labels=None)

    def check(self, state: FitState, names: Sequence[str]) -> list[Note]:
        """Return a warning if strata sampled whole inflate the degrees of freedom.

        They do so only if no others are left, or in a model that an older release saved.
        """
        strata = self.stratum[np.flatnonzero(np.bincount(self._unit))]
        df = _degrees_of_freedom(strata, self.factors)
        if df >= min(self.design_df / 2, _FEW_DF):
            return []
        message = (
            f"Strata that were sampled whole add no variance, and the others have {df} "
            f"degrees of freedom, not the design's {self.design_df}. "
            + (f"Fit with df={df}." if df else "For a census, leave out fpc=.")
        )
        return [as_warning("design_df", message)]

    def summary_lines(self) -> list[str]:
        return [self.description]

    def state(self) -> State:
        return vars(self) | {"labels": storage.pack(self.labels)}

    @classmethod
    def from_state(cls, state: State) -> "SurveyScheme":
        return cls(**state | {"labels": storage.unpack(state["labels"])})
