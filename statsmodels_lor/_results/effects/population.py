"""The rows that an average is over: those of the fit, everyone enrolled, or new data."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._core.clusters import Clusters
from ..._data.columns import as_frame, as_series, named_column, numbers
from ..._data.labels import as_reported
from ..._data.limits import MAX_OCCASIONS, looks_continuous
from ..._data.missed_visits import cell_rows, source_rows
from ..._messages import listing, warn
from ..._typing import FloatArray, IntArray
from .contrasts import Key
from .estimate_info import Order
from .prediction import ModelData, variables

# The columns that hold the offset and the weights in a frame of variables.
OFFSET = "the offset"
WEIGHTS = "the weights"


class Population(NamedTuple):
    """The rows to average: their variables, weights, offset and groups of ``by=``."""

    frame: pd.DataFrame
    weights: FloatArray
    offset: Any
    #: Each row's position in ``keys``, which label the groups, or -1 if it is left out.
    groups: IntArray
    keys: list[Key]
    orders: tuple[Order, ...] = ()
    #: The cluster of each row, if the rows are a sample. The fit's clusters come first.
    clusters: IntArray | None = None
    #: Whether the rows are those of the fit, and whether they then have its weights.
    has_fit_rows: bool = False
    has_fit_weights: bool = False
    #: For counted clusters, how many copies each stands for. The weights include these.
    copies: FloatArray | None = None
    #: The rows' labels in the user's data, if they are all there.
    row_labels: pd.Index | None = None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        weights: FloatArray,
        offset: Any,
        by: list[Any],
        clusters: IntArray | None = None,
    ) -> "Population":
        """Group rows by the columns ``by``, leaving out any that lack those or a weight."""
        kept = np.isfinite(weights)
        groups = np.full(len(frame), -1)
        if not by:
            return cls(frame, weights, offset, groups + kept, [()], (), clusters)
        orders = tuple(order_of(named_column(frame, name, "by=")) for name in by)
        ranks = [
            pd.Index(values, dtype=object).get_indexer(frame[name].astype(object))
            for name, values, _ in orders
        ]
        kept &= np.min(ranks, axis=0) >= 0
        shape = [max(len(values), 1) for _, values, _ in orders]
        cells, groups[kept] = np.unique(
            np.ravel_multi_index([rank[kept] for rank in ranks], shape), return_inverse=True
        )
        places = zip(orders, np.unravel_index(cells, shape), strict=True)
        keys = zip(
            *([order[1][i] for i in positions] for order, positions in places), strict=True
        )
        return cls(frame, weights, offset, groups, list(keys), orders, clusters)

    @property
    def by(self) -> list[Any]:
        """The names of the variables that define the groups."""
        return [name for name, _, _ in self.orders]


def order_of(column: pd.Series) -> Order:
    """Return the `Order` in which to report the distinct values of a column."""
    levels = pd.factorize(column, sort=True)[1].tolist()
    declared = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    values, ordered = (levels, True) if declared else as_reported(levels)
    return column.name, tuple(values), ordered


def _checked_weights(weights: FloatArray) -> FloatArray:
    """Return the weights, after refusing any that are negative or all zero."""
    if (weights < 0).any() or not (weights > 0).any():
        raise ValueError("weights must not be negative, and some must be positive.")
    return weights


def _number_per_row(values: Any, role: str, frame: pd.DataFrame) -> FloatArray:
    """Return a number for each row, from one number, a column's name or values."""
    if isinstance(values, str):
        values = named_column(frame, values, f"{role}=")
    values = np.full(len(frame), values) if np.ndim(values) == 0 else values
    return numbers(as_series(values, role, frame.index), role)


def observed(model: ModelData, by: list[Any], offset: Any, weights: Any) -> Population:
    """Return the rows of the fit as a population, by default with the fit's weights."""
    data = model.data
    named = [given for given in (weights, offset) if isinstance(given, str)]
    frame = variables(model, [*by, *named])
    if weights is None:
        shares = model.population_weights
    elif np.ndim(weights) == 0:
        shares = _checked_weights(_number_per_row(weights, "weights", frame))
    else:
        shares = _checked_weights(numbers(data.used(weights, "weights"), "weights"))
    layout = data.sample.panel.clusters
    if weights is not None and layout.row_copies is not None:
        shares = shares * layout.row_copies
    rows = Population.of(frame, shares, offset, by, layout.cluster)
    return rows._replace(
        has_fit_rows=True,
        has_fit_weights=weights is None,
        copies=layout.copies,
        row_labels=data.index,
    )


def reweighted(model: ModelData, over: Population, multipliers: FloatArray) -> FloatArray:
    """Return a population's weights in a resample, given the fit's row multipliers."""
    sample = model.data.sample
    if over.has_fit_weights:
        weights = multipliers if sample.weights is None else multipliers * sample.weights
        return np.asarray(model.sampling.reweighted(weights).population_weights(weights))
    if over.has_fit_rows:
        return over.weights * multipliers
    assert over.clusters is not None
    clusters = sample.panel.clusters
    by_cluster = np.ones(max(clusters.count, over.clusters.max() + 1))
    by_cluster[: clusters.count] = (
        np.bincount(clusters.cluster, multipliers) / clusters.sizes
    )
    return np.asarray(over.weights * by_cluster[over.clusters])


def _weights_from_fit_columns(model: ModelData, frame: pd.DataFrame) -> FloatArray:
    """Multiply the columns of new data that the fit took as weights. Warn of any absent."""
    weights = np.ones(len(frame))
    spec = model.spec
    for role, name in spec.weight_columns.items():
        if name is not None and name in frame.columns:
            weights *= _number_per_row(named_column(frame, name, "data="), role, frame)
        else:
            lacks = "" if name is None else f" and data= has no column {name!r},"
            warn(
                f"The fit has {role}=,{lacks} so the rows of data= were averaged without "
                "them. Pass weights=, or weights=1 if the rows count equally.",
                ValueWarning,
            )
    if model.sampling.estimated and len(frame) == spec.nobs:
        warn(
            "data= has only as many rows as were observed, and they were averaged without "
            "the dropout weights. Leave out data=, or pass weights=1 if that is meant.",
            ValueWarning,
        )
    return weights


def of_data(
    model: ModelData, data: Any, by: list[Any], offset: Any, weights: Any
) -> Population:
    """Return new data as a population, by default weighted by the fit's weight columns."""
    frame = as_frame(data)
    if weights is None:
        shares = _weights_from_fit_columns(model, frame)
    else:
        shares = _number_per_row(weights, "weights", frame)
    offset = None if offset is None else _number_per_row(offset, "offset", frame)
    rows = Population.of(frame.reset_index(drop=True), _checked_weights(shares), offset, by)
    return rows._replace(row_labels=frame.index)


def listed_rows(
    model: ModelData, extra: Sequence[Any]
) -> tuple[pd.DataFrame, IntArray, IntArray]:
    """Return the variables, clusters and occasions of the fit's rows and the missed visits.

    The missed visits come last. The variables include the ``extra`` columns, and any
    `OFFSET` and `WEIGHTS`. Values that are not known are missing.
    """
    data = model.data
    missed = model.data.missed
    frame = variables(model, extra)
    layout = data.sample.panel.clusters
    for name, values in [(OFFSET, data.offset), (WEIGHTS, data.sample.weights)]:
        if values is not None:
            frame[name] = values
    if missed is None:
        return frame, layout.cluster, layout.occasion
    known: dict[Any, Any] = missed.variables | {
        OFFSET: missed.offset,
        WEIGHTS: missed.weights,
    }
    if data.frame is not None and missed.rows is not None:
        for name in set(frame) & set(data.frame) - set(known):
            known[name] = as_series(data.frame[name], name).iloc[missed.rows]
    columns = {}
    for name in frame:
        fitted = frame[name]
        added = known.get(name)
        added = (
            fitted.iloc[:0]
            if added is None
            else pd.Series(added).reset_index(drop=True).dropna()
        )
        added.index = added.index + len(fitted)
        joined = pd.concat([fitted, added]) if len(added) else fitted
        columns[name] = joined.reindex(pd.RangeIndex(len(fitted) + len(missed.cluster)))
    cluster = np.r_[layout.cluster, missed.cluster]
    occasion = np.r_[layout.occasion, missed.occasion]
    return pd.DataFrame(columns), cluster, occasion


def _infer_visits(
    frame: pd.DataFrame, cluster: IntArray, preferred: Sequence[Any]
) -> IntArray | None:
    """Number each row's visit by a discrete variable that never repeats within a cluster.

    The variables ``preferred`` are tried first. Return None if no variable serves.
    """
    for name in dict.fromkeys([*preferred, *frame]):
        codes, values = pd.factorize(frame[name])
        if len(values) > 1 and not looks_continuous(len(values), len(codes), MAX_OCCASIONS):
            cells = (cluster * len(values) + codes)[codes >= 0]
            if len(np.unique(cells)) == len(cells) > cluster.max() + 1:
                return np.asarray(codes)
    return None


def enrolled(
    model: ModelData, by: list[Any], to_set: Sequence[Any], offset: Any
) -> Population:
    """Return the population of every cluster at each visit, whether seen or missed.

    The variables ``to_set`` will be given values, so need not be known. Under a survey
    design or dropout weights, the clusters are those that have a response.
    """
    if np.ndim(offset):
        raise ValueError(
            'With population="enrolled", offset is a number or a column\'s name.'
        )
    panel = model.data.sample.panel
    extra = [*by, offset] if isinstance(offset, str) else by
    frame, cluster, occasion = listed_rows(model, extra)
    visit = (
        occasion
        if panel.timed and panel.shared
        else _infer_visits(frame, cluster, [*by, *to_set])
    )
    if visit is None and model.data.missed is None:
        raise ValueError(
            'population="enrolled" needs visits that the clusters share. Give the model '
            "the visit number as time=, or a row with no response for each missed visit."
        )
    if visit is None:  # Each row of the data then stands for itself, if it is complete.
        row_cluster = cluster
        sources = {name: np.where(frame[name].isna(), -1, frame.index) for name in frame}
    else:
        row = cell_rows(cluster, visit)
        row_cluster = np.repeat(np.arange(len(row)), row.shape[1])
        sources = {name: source_rows(row, frame[name]).ravel() for name in frame}
    # A column that the fit's own rows lack in places puts those rows in no group.
    needed = frame.columns[frame.iloc[: len(panel.clusters.cluster)].notna().all()]
    in_fit = row_cluster < panel.clusters.count
    kept = in_fit | model.sampling.counts_unseen_clusters
    for name in (name for name in frame if name not in to_set):
        unknown = sources[name] < 0
        if (unknown & in_fit).any() and visit is not None and name in needed:
            raise ValueError(
                f'population="enrolled" needs {name!r} at the missed visits, as in cluster '
                f"{listing(panel.groups[np.unique(row_cluster[unknown & in_fit])], 3)}. "
                "Add a row for each, with that value and a missing response, or pass data=."
            )
        kept &= ~unknown
    filled = pd.DataFrame(
        {
            name: frame[name].array.take(rows[kept], allow_fill=True)
            for name, rows in sources.items()
        },
        pd.RangeIndex(kept.sum()),
    )
    weights = (
        filled.pop(WEIGHTS).to_numpy(float) if WEIGHTS in filled else np.ones(len(filled))
    )
    listed_offset = filled.pop(OFFSET).to_numpy(float) if OFFSET in filled else None
    if offset is None and model.spec.offset_column not in to_set:
        offset = listed_offset
    copies = panel.clusters.copies
    if copies is not None:
        missed = model.data.missed
        copies = copies if missed is None else missed.of_clusters(panel.clusters)
        weights = weights * copies[row_cluster[kept]]
    return Population.of(filled, weights, offset, by, row_cluster[kept])._replace(
        copies=copies
    )


def may_differ_from_enrolled(
    model: ModelData, seen: Population, to_set: Sequence[Any]
) -> bool:
    """Tell whether the averages are by visit, with missed visits and no dropout weights."""
    panel = model.data.sample.panel
    layout = model.data.sample.panel.clusters
    complete = layout.sizes.min() == layout.n_occasions and model.data.missed is None
    if complete or model.sampling.estimated:
        return False
    names = [*seen.by, *to_set]
    if not (panel.timed and panel.shared):
        return _infer_visits(seen.frame[names], layout.cluster, names) is not None
    codes = (pd.factorize(seen.frame[name])[0] for name in names)
    by_occasion = Clusters(layout.occasion, layout.cluster)
    return any(c.max() > 0 and not by_occasion.varies(c.astype(float)) for c in codes)
