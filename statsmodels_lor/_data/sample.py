"""The rows that a model uses: their clusters, occasions and weights."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from statsmodels.tools.sm_exceptions import MissingDataError

from .._core.association.shift_correlations import ShiftLayout
from .._core.clusters import Clusters, positions
from .._messages import label, one_of
from .._notes import Note, as_note
from .._typing import BoolArray, FloatArray, IntArray
from .columns import missing_rows, take
from .labels import code_groups, code_occasions, code_response, elapsed
from .limits import (
    MAX_OCCASIONS,
    ONLY_CUMULATIVE,
    check_categories,
    is_long,
    looks_continuous,
)

# A contingency table with fewer pairs of responses than this has inflated odds ratios.
_MIN_PAIRS_PER_TABLE = 5
_TAKE_TIES = (
    "keep it whole, and use cov_struct=LORIndependence() or, for an ordinal response, "
    "SharedShift(). With SharedShift(nested=...) you can also name those members."
)


@dataclass(frozen=True)
class Panel:
    """Clusters and occasions, with their labels.

    ``ordered`` is false when the occasions are text, whose order is unknown. ``timed`` is
    false when they are only the positions of the rows in their clusters.
    ``combines_groups`` is false for statsmodels' models, which take only one column as
    ``groups``.
    """

    clusters: Clusters
    groups: pd.Index
    occasions: pd.Index
    ordered: bool = True
    timed: bool = True
    combines_groups: bool = True

    @cached_property
    def _tied_rows(self) -> IntArray:
        """The rows that have the same cluster and occasion as an earlier row."""
        cluster = self.clusters.cluster
        occasion = self.clusters.occasion
        order = self.clusters.order
        return order[1:][(np.diff(cluster[order]) == 0) & (np.diff(occasion[order]) == 0)]

    @property
    def tied(self) -> bool:
        """Whether some cluster has two rows at one time, as nested groups may."""
        return bool(self._tied_rows.size)

    def _first_tie(self) -> str:
        """Return a sentence that names a cluster with two rows at one time."""
        row, clusters = self._tied_rows[0], self.clusters
        return (
            f"Cluster {label(self.groups[clusters.cluster[row]])} has two rows at time "
            f"{label(self.occasions[clusters.occasion[row]])}."
        )

    def _mistakes_behind_ties(self) -> str:
        """Return advice on the two mistakes in the data that give tied times."""
        columns = ["centre", self.groups.name or "id"]
        groups = columns if self.combines_groups else f"data.groupby({columns}).ngroup()"
        return (
            "If a row is repeated by mistake, drop it. If unrelated clusters share a "
            "label, as when patients' numbers restart in each centre, pass "
            f"groups={groups}."
        )

    def refuse_ties(self, way_out: str = _TAKE_TIES) -> None:
        """Raise if a cluster has two rows at one time. ``way_out`` is for true ties."""
        if self.tied:
            raise ValueError(
                f"{self._first_tie()} If a cluster does have several people, eyes or teeth "
                f"at each time, {way_out} {self._mistakes_behind_ties()}"
            )

    def tie_notes(self) -> list[Note]:
        """Return a note if a cluster has two rows at one time."""
        if not self.tied:
            return []
        message = (
            f"{self._first_tie()} That is right if it has several people, eyes or teeth. "
            + self._mistakes_behind_ties()
        )
        return [as_note("tied_times", message)]

    @property
    def shared(self) -> bool:
        """Whether the clusters share a few occasions, with at most one row at each."""
        rows = self.clusters.n_responses
        return not (self.tied or looks_continuous(len(self.occasions), rows, MAX_OCCASIONS))

    @property
    def fills_its_tables(self) -> bool:
        """Whether each pair of occasions has, on average, enough pairs of responses."""
        sizes = self.clusters.sizes
        n_occasions = len(self.occasions)
        n_pairs = self.clusters.total(sizes * (sizes - 1)) / 2
        n_tables = n_occasions * (n_occasions - 1) // 2
        return self.shared and n_pairs >= _MIN_PAIRS_PER_TABLE * n_tables


@dataclass(frozen=True)
class Sample:
    """Coded responses on a panel: all that the association depends on."""

    codes: IntArray
    categories: pd.Index
    panel: Panel
    weights: FloatArray | None = None

    @property
    def mean_weight(self) -> float:
        """The mean weight of a response, or one without weights."""
        return self.panel.clusters.mean_weight(self.weights)

    @property
    def counted_weights(self) -> FloatArray | None:
        """Each row's weight times its copies, or None if there are neither."""
        return self.panel.clusters.counted(self.weights)

    @property
    def long(self) -> bool:
        """Whether the scale has too many categories for contingency tables."""
        return is_long(len(self.categories), self.panel.clusters.n_responses)

    def in_bands(self, count: int) -> "Sample":
        """Return the sample with its categories merged into at most ``count`` bands."""
        band = bands_of(self.codes, count, self.panel.clusters.row_copies)
        return replace(self, codes=band[self.codes], categories=pd.RangeIndex(band[-1] + 1))

    @cached_property
    def n_paired(self) -> float:
        """The number of responses in clusters of two or more (Kish's effective number)."""
        clusters = self.panel.clusters
        paired = clusters.sizes > 1
        if self.weights is None or not paired.any():
            return clusters.total(clusters.sizes * paired)
        weights = paired[clusters.cluster] * self.weights / self.mean_weight
        return (
            clusters.n_responses * clusters.mean(weights) ** 2 / clusters.mean(weights**2)
        )


def bands_of(codes: IntArray, count: int, copies: FloatArray | None = None) -> IntArray:
    """Return each category's band, of up to ``count`` with about equally many responses."""
    sizes = np.bincount(codes, copies)
    middles = (np.cumsum(sizes) - sizes / 2) / sizes.sum()
    return np.unique((middles * count).astype(np.intp), return_inverse=True)[1]


def complete_rows(
    gaps: Mapping[str, BoolArray], missing: str, chosen: IntArray
) -> IntArray:
    """Return the ``chosen`` rows that no mask in ``gaps`` marks. Raise unless "drop"."""
    one_of("missing", missing, ["drop", "raise", "none"])
    masks = {name: take(gap, chosen) for name, gap in gaps.items() if gap.any()}
    masks = {name: gap for name, gap in masks.items() if gap.any()}
    where = ", ".join(f"{name} ({gap.sum()} rows)" for name, gap in masks.items())
    if masks and missing != "drop":
        raise MissingDataError(
            f'There are missing values in {where}. Pass missing="drop" to leave those '
            "rows out."
        )
    rows = chosen[~np.logical_or.reduce(list(masks.values()))] if masks else chosen
    if not rows.size:
        cause = f": there are missing values in {where}" if masks else ""
        raise ValueError(f"No complete rows are left to fit{cause}. Check the data.")
    return rows


def make_panel(
    groups: pd.Series,
    time: pd.Series | None,
    rows: IntArray,
    chosen: IntArray,
    ties: bool = False,
    copies: FloatArray | None = None,
) -> Panel:
    """Code the clusters and occasions of ``rows``.

    Without ``time``, a row's occasion is its position among its cluster's ``chosen`` rows.
    Two rows of a cluster may have the same time only with ``ties``. With counted clusters,
    ``copies`` has the count for each row of the data.
    """
    cluster, names, _ = code_groups(take(groups, rows))
    if time is not None:
        occasion, occasions, ordered = code_occasions(take(time, rows))
    else:
        if len(rows) == len(chosen):
            position = positions(cluster)
        else:
            chosen_cluster = pd.factorize(take(groups, chosen), use_na_sentinel=False)[0]
            position = positions(chosen_cluster)[np.searchsorted(chosen, rows)]
        occasion, used_positions = pd.factorize(position, sort=True)
        occasions, ordered = pd.Index(used_positions + 1), True
    clusters, names = Clusters(cluster, occasion), names.rename(groups.name)
    if copies is not None:
        cluster_copies = np.empty(clusters.count)
        cluster_copies[cluster] = copies[rows]
        clusters = Clusters.with_counts(cluster, occasion, cluster_copies)
    panel = Panel(clusters, names, occasions, ordered, time is not None)
    if not ties:
        panel.refuse_ties()
    return panel


def make_sample(
    endog: pd.Series,
    groups: pd.Series,
    time: pd.Series | None,
    ordinal: bool,
    categories: Iterable[Any] | None = None,
    ties: bool = False,
) -> Sample:
    """Code the rows that have a response, a cluster and an occasion."""
    columns = {"the response": endog, "groups": groups, "time": time}
    gaps = {name: missing_rows(c) for name, c in columns.items() if c is not None}
    chosen = np.arange(len(endog))
    rows = complete_rows(gaps, "drop", chosen)
    check_categories(take(endog, rows), obstacle="" if ordinal else ONLY_CUMULATIVE)
    codes, levels, _ = code_response(take(endog, rows), ordinal, categories)
    return Sample(codes, levels, make_panel(groups, time, rows, chosen, ties))


def layout_of(cluster: IntArray, time: NDArray[Any]) -> Clusters:
    """Return clusters with times as occasions, or ranks if the times are not shared."""
    times, occasion = np.unique(time, return_inverse=True)
    repeats = len(np.unique(cluster * len(times) + occasion)) < len(cluster)
    if repeats or len(times) > min(MAX_OCCASIONS, len(cluster) / 2):
        order = np.argsort(occasion, kind="stable")
        occasion[order] = positions(cluster[order])
    return Clusters(cluster, occasion)


def shift_layout(
    sample: Sample, fading: bool, groups: IntArray | None = None
) -> ShiftLayout:
    """Return a shared shift's layout: clusters, nested groups, and times if fading."""
    clusters = sample.panel.clusters
    levels = (
        clusters.cluster[None] if groups is None else np.vstack([clusters.cluster, groups])
    )
    times = elapsed(sample.panel.occasions)[0][clusters.occasion] if fading else None
    return ShiftLayout(levels, times)
