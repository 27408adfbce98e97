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
from ..._data.missed_visits import carried
from ..._messages import listing, warn
from ..._typing import FloatArray, IntArray
from .contrasts import Key
from .estimate_info import Order
from .prediction import ModelData, variables

# These name the offset and the weights among the variables.
OFFSET, WEIGHTS = "the offset", "the weights"


class Population(NamedTuple):
    """Rows to average, each with a weight and a group, or -1. ``keys`` label the groups."""

    frame: pd.DataFrame
    weights: FloatArray
    offset: Any
    groups: IntArray
    keys: list[Key]
    orders: tuple[Order, ...] = ()
    #: The cluster of each row, if they are a sample. Those of the fit come first.
    clusters: IntArray | None = None
    #: Whether the rows are those of the fit, and whether they then have its weights.
    own_rows: bool = False
    own_weights: bool = False
    #: In a table, the copies of each of the ``clusters``, which the weights include.
    copies: FloatArray | None = None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        weights: FloatArray,
        offset: Any,
        by: list[Any],
        clusters: IntArray | None = None,
    ) -> "Population":
        kept, groups = np.isfinite(weights), np.full(len(frame), -1)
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
        keys = zip(*([order[1][i] for i in at] for order, at in places), strict=True)
        return cls(frame, weights, offset, groups, list(keys), orders, clusters)

    @property
    def by(self) -> list[Any]:
        return [name for name, _, _ in self.orders]


def order_of(column: pd.Series) -> Order:
    """The values of a column, in the order in which to report them."""
    levels = pd.factorize(column, sort=True)[1].tolist()
    declared = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    values, real = (levels, True) if declared else as_reported(levels)
    return column.name, tuple(values), real


def _checked(weights: FloatArray) -> FloatArray:
    if (weights < 0).any() or not (weights > 0).any():
        raise ValueError("weights must not be negative, and some must be positive.")
    return weights


def _column(values: Any, role: str, frame: pd.DataFrame) -> FloatArray:
    """A number for each row of a frame, from one number, a column's name, or the values."""
    if isinstance(values, str):
        values = named_column(frame, values, f"{role}=")
    values = np.full(len(frame), values) if np.ndim(values) == 0 else values
    return numbers(as_series(values, role, frame.index), role)


def observed(model: ModelData, by: list[Any], offset: Any, weights: Any) -> Population:
    """The rows of the fit, by default with their weights."""
    data = model.data
    frame = variables(model, [*by, weights] if isinstance(weights, str) else by)
    if weights is None:
        shares = model.population_weights
    elif np.ndim(weights) == 0:
        shares = _checked(_column(weights, "weights", frame))
    else:
        shares = _checked(numbers(data.used(weights, "weights"), "weights"))
    layout = data.sample.panel.clusters
    if weights is not None and layout.row_copies is not None:
        shares = shares * layout.row_copies
    rows = Population.of(frame, shares, offset, by, layout.cluster)
    return rows._replace(own_rows=True, own_weights=weights is None, copies=layout.copies)


def reweighted(model: ModelData, over: Population, multipliers: FloatArray) -> FloatArray:
    """The weights of a sampled population, if those of the fit's rows are multiplied so."""
    sample = model.data.sample
    if over.own_weights:
        weights = multipliers if sample.weights is None else multipliers * sample.weights
        return np.asarray(model.sampling.reweighted(weights).population_weights(weights))
    if over.own_rows:
        return over.weights * multipliers
    assert over.clusters is not None
    clusters = sample.panel.clusters
    by_cluster = np.ones(max(clusters.count, over.clusters.max() + 1))
    by_cluster[: clusters.count] = (
        np.bincount(clusters.cluster, multipliers) / clusters.sizes
    )
    return np.asarray(over.weights * by_cluster[over.clusters])


def _weights_of_the_fit(model: ModelData, frame: pd.DataFrame) -> FloatArray:
    """Those that new data have in the fit's own columns, with a warning if they do not."""
    weights, spec = np.ones(len(frame)), model.spec
    for role, name in spec.weight_columns.items():
        if name is not None and name in frame.columns:
            weights *= _column(named_column(frame, name, "data="), role, frame)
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
    """The rows of new data."""
    frame = as_frame(data)
    if weights is None:
        shares = _weights_of_the_fit(model, frame)
    else:
        shares = _column(weights, "weights", frame)
    offset = None if offset is None else _column(offset, "offset", frame)
    return Population.of(frame.reset_index(drop=True), _checked(shares), offset, by)


def listed_rows(
    model: ModelData, extra: Sequence[Any]
) -> tuple[pd.DataFrame, IntArray, IntArray]:
    """The variables, clusters and occasions of the fit's rows, and then of those missed."""
    data, missed = model.data, model.data.missed
    frame, layout = variables(model, extra), data.sample.panel.clusters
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
        own, more = frame[name], known.get(name)
        more = (
            own.iloc[:0]
            if more is None
            else pd.Series(more).reset_index(drop=True).dropna()
        )
        more.index = more.index + len(own)
        joined = pd.concat([own, more]) if len(more) else own
        columns[name] = joined.reindex(pd.RangeIndex(len(own) + len(missed.cluster)))
    both = np.r_[layout.cluster, missed.cluster], np.r_[layout.occasion, missed.occasion]
    return pd.DataFrame(columns), *both


def _visits(
    frame: pd.DataFrame, cluster: IntArray, first: Sequence[Any]
) -> IntArray | None:
    """Each row's visit by the first variable that numbers the rows of every cluster."""
    for name in dict.fromkeys([*first, *frame]):
        codes, values = pd.factorize(frame[name])
        if len(values) > 1 and not looks_continuous(len(values), len(codes), MAX_OCCASIONS):
            cells = (cluster * len(values) + codes)[codes >= 0]
            if len(np.unique(cells)) == len(cells) > cluster.max() + 1:
                return np.asarray(codes)
    return None


def enrolled(model: ModelData, by: list[Any], at: Sequence[Any], offset: Any) -> Population:
    """Every cluster at each visit. The variables ``at`` will be set, so need not be known.

    Under a survey design or dropout weights, the clusters are those that have a response.
    """
    if np.ndim(offset):
        raise ValueError(
            'With population="enrolled", offset is a number or a column\'s name.'
        )
    panel = model.data.sample.panel
    extra = [*by, offset] if isinstance(offset, str) else by
    frame, cluster, occasion = listed_rows(model, extra)
    visit = (
        occasion if panel.timed and panel.shared else _visits(frame, cluster, [*by, *at])
    )
    if visit is None and model.data.missed is None:
        raise ValueError(
            'population="enrolled" needs visits that the clusters share. Give the model '
            "the visit number as time=, or a row with no response for each missed visit."
        )
    if visit is None:  # Each row of the data then stands for itself, if it is complete.
        owner = cluster
        sources = {name: np.where(frame[name].isna(), -1, frame.index) for name in frame}
    else:
        row = np.full((cluster.max() + 1, visit.max() + 1), -1)
        listed = np.flatnonzero(visit >= 0)[::-1]  # So that a row with a response stays.
        row[cluster[listed], visit[listed]] = listed
        owner = np.repeat(np.arange(len(row)), row.shape[1])
        sources = {name: carried(row, frame[name]).ravel() for name in frame}
    # A column that the fit's own rows lack in places puts those rows in no group.
    needed = frame.columns[frame.iloc[: len(panel.clusters.cluster)].notna().all()]
    in_fit = owner < panel.clusters.count
    kept = in_fit | model.sampling.counts_unseen_clusters
    for name in (name for name in frame if name not in at):
        unknown = sources[name] < 0
        if (unknown & in_fit).any() and visit is not None and name in needed:
            raise ValueError(
                f'population="enrolled" needs {name!r} at the missed visits, as in cluster '
                f"{listing(panel.groups[np.unique(owner[unknown & in_fit])], 3)}. Add a "
                "row for each, with that value and a missing response, or pass data=."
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
    own_offset = filled.pop(OFFSET).to_numpy(float) if OFFSET in filled else None
    if offset is None and model.spec.offset_column not in at:
        offset = own_offset
    copies = panel.clusters.copies
    if copies is not None:
        missed = model.data.missed
        copies = copies if missed is None else missed.of_clusters(panel.clusters)
        weights = weights * copies[owner[kept]]
    return Population.of(filled, weights, offset, by, owner[kept])._replace(copies=copies)


def may_differ_from_enrolled(model: ModelData, own: Population, at: Sequence[Any]) -> bool:
    """Whether some visits were missed, and the averages are by visit."""
    panel, layout = model.data.sample.panel, model.data.sample.panel.clusters
    complete = layout.sizes.min() == layout.n_occasions and model.data.missed is None
    if complete or model.sampling.estimated:
        return False
    names = [*own.by, *at]
    if not (panel.timed and panel.shared):
        return _visits(own.frame[names], layout.cluster, names) is not None
    codes = (pd.factorize(own.frame[name])[0] for name in names)
    by_occasion = Clusters(layout.occasion, layout.cluster)
    return any(c.max() > 0 and not by_occasion.varies(c.astype(float)) for c in codes)
