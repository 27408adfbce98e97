"""Counted clusters: each stands for several copies, by ``freq_weights`` or by search."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.clusters import Clusters
from .._core.equations.shared_covariates import Patterns
from .._messages import label, listing
from .._typing import BoolArray, FloatArray, IntArray
from .columns import as_frame, as_series, check_rows, is_dataframe, numbers
from .covariates import ArrayCovariates, FormulaCovariates
from .intake import Observations, all_rows
from .labels import CodedLabels, code_groups
from .limits import LARGE_CLUSTER, copied_rows
from .namespace import names_in, variable_copies

# Floats count exactly up to here.
_MAX_RESPONSES = 2**53
_COPIES_TRIED = 20_000
# With fewer rows than this, a search for identical clusters costs more than it saves.
_LEAST_ROWS = 5_000
_ROWS_TRIED = 2_000
# Counting saves time if at most this share of the clusters are distinct.
_MAX_DISTINCT_SHARE = 0.25
# Patterns of covariates save time if they average this many clusters for each category.
_MIN_CLUSTERS_PER_PATTERN = 2


def _taken(values: Any, rows: IntArray) -> Any:
    return values.iloc[rows] if hasattr(values, "iloc") else np.asanyarray(values)[rows]


def _column(values: Any, role: str, index: pd.Index, rows: IntArray) -> Any:
    """Return some rows of a column, as a Series only if it was a pandas object."""
    role = "The response" if role == "endog" else role
    column = as_series(values, role, index).iloc[rows]
    return column.set_axis(index[rows]) if hasattr(values, "iloc") else column.array


def _counts(
    values: pd.Series, answered: BoolArray, cluster: IntArray, names: pd.Index
) -> FloatArray:
    """Check the rows' ``freq_weights``, and return one count for each cluster."""
    given, counts = numbers(values, "freq_weights"), np.zeros(len(names))
    if (gaps := np.isnan(given) & answered).any():
        raise ValueError(
            "freq_weights must be whole numbers, but is missing (nan) in "
            f"{gaps.sum()} rows with a response, as in cluster "
            f"{label(names[cluster[gaps.argmax()]])}. Fill in the counts, or drop those "
            "rows."
        )
    given, cluster = given[~np.isnan(given)], cluster[~np.isnan(given)]
    if (wrong := ~((given >= 0) & (given % 1 == 0))).any():
        raise ValueError(
            f"freq_weights must be whole numbers, zero or more, but has "
            f"{listing(np.unique(given[wrong]), 3)}. For sampling weights use weights=."
        )
    counts[cluster] = given
    if (differs := counts[cluster] != given).any():
        raise ValueError(
            f"freq_weights counts whole clusters, but varies within cluster "
            f"{label(names[cluster[differs][0]])}. If it counts the responses within a "
            "cluster, such as the pups of a litter, keep groups= as it is, repeat each "
            "row, as with data.loc[data.index.repeat(counts)], and leave out freq_weights. "
            "If it counts independent clusters with the same responses, give each such "
            "pattern one label and one count."
        )
    if not 0 < given.sum() <= _MAX_RESPONSES:
        raise ValueError(
            f"freq_weights stands for {given.sum():,.0f} responses. Check the counts."
        )
    return counts


def _read(
    frequencies: Any, endog: Any, exog: Any, groups: Any
) -> tuple[CodedLabels, FloatArray]:
    """Return the coded clusters of the chosen rows, and each cluster's count."""
    index, chosen = all_rows(endog, exog)
    labels = as_series(groups, "groups", index).iloc[chosen]
    if labels.isna().any():
        raise ValueError(
            "groups has missing values. With freq_weights, drop those rows first."
        )
    coded = code_groups(labels)
    answered = as_series(endog, "The response", index).notna().to_numpy()[chosen]
    values = as_series(frequencies, "freq_weights", index).iloc[chosen]
    return coded, _counts(values, answered, coded.codes, coded.levels)


def copies_of_rows(frequencies: Any, endog: Any, exog: Any, groups: Any) -> FloatArray:
    """Return the count of each row's cluster, or zero for a row outside the subset."""
    index, chosen = all_rows(endog, exog)
    coded, counts = _read(frequencies, endog, exog, groups)
    copies = np.zeros(len(index))
    copies[chosen] = counts[coded.codes]
    return copies


def counted_response(frequencies: Any, endog: Any, exog: Any) -> Any:
    """Return a formula's response, evaluated on all the copies if that changes it.

    A response such as ``I(y > y.median())`` must take its median from the copies.
    """
    if not isinstance(exog, FormulaCovariates) or endog.name in exog.formula.variables:
        return endog
    formula, index = exog.formula, exog.frame.index
    given = numbers(as_series(frequencies, "freq_weights", index), "freq_weights")
    counts = np.floor(np.where(given > 0, given, 0))
    positive = np.flatnonzero(counts)
    if not (positive.size and np.isfinite(counts.sum())):
        return endog
    names = [name for name in names_in(str(endog.name))[0] if name in formula.variables]

    def from_copies(copies: FloatArray) -> pd.Series:
        rows = copied_rows(copies, f"The response {endog.name}")
        variables = variable_copies(formula.variables, names, rows)
        values = formula.with_variables(variables, pd.RangeIndex(len(rows))).response()[0]
        return values.iloc[np.searchsorted(rows, positive)].set_axis(positive)

    trial = from_copies(np.ceil(counts * min(1, _COPIES_TRIED / counts.sum())))
    if trial.astype(object).equals(endog.iloc[positive].astype(object).set_axis(positive)):
        return endog
    return from_copies(counts).reindex(range(len(index))).set_axis(endog.index)


def _copies(cluster: IntArray, counts: FloatArray, need: str) -> tuple[IntArray, IntArray]:
    """Repeat the rows. Return each new row's source row and its new cluster's number."""
    row_copies, firsts = counts[cluster], np.cumsum(counts) - counts
    rows = copied_rows(row_copies, need)
    starts = (firsts[cluster] - np.cumsum(row_copies) + row_copies).astype(np.intp)
    return rows, np.arange(len(rows)) + starts[rows]


def _labels(names: pd.Index, counts: FloatArray) -> list[str]:
    """Return a label for each copy of each cluster, such as ``"17 (2)"``."""
    texts = [label(name) for name in names]
    texts = texts if len(set(texts)) == len(texts) else [repr(name) for name in names]
    pairs = zip(texts, counts.astype(np.intp).tolist(), strict=True)
    return [f"{text} ({k + 1})" for text, n in pairs for k in range(n)]


def expand_counted_clusters(data: Observations) -> Observations:
    """Expand counted clusters, so that each copy is a cluster with its own rows."""
    panel, counted, missed = data.sample.panel, data.sample.panel.clusters, data.missed
    assert counted.copies is not None and counted.firsts is not None
    need = "This result, which works on the clusters one by one,"
    rows, cluster = _copies(counted.cluster, counted.copies, need)
    groups = pd.Index(_labels(panel.groups, counted.copies), name=panel.groups.name)
    expanded = Clusters(cluster, counted.occasion[rows])
    panel = replace(panel, clusters=expanded, groups=groups)
    if missed is not None:
        sources, new_cluster = _copies(missed.cluster, missed.of_clusters(counted), need)
        missed = replace(missed.taken(sources), cluster=new_cluster, copies=None)
    excluded = data.excluded
    if excluded is not None:
        owner, occasion = np.divmod(excluded, counted.n_occasions)
        sources, new_cluster = _copies(owner, counted.copies, need)
        excluded = new_cluster * counted.n_occasions + occasion[sources]
    return replace(data.taken(rows, panel), missed=missed, excluded=excluded)


def repeat_clusters(frequencies: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the ``given`` endog, exog, groups and so on, with each cluster repeated."""
    exog = given["exog"]
    index, chosen = all_rows(given["endog"], exog)
    coded, counts = _read(frequencies, given["endog"], exog, given["groups"])
    need = "A model with dropout=, design= or a term that depends on all the rows"
    rows, copies = _copies(coded.codes, counts, need)
    rows, labels = chosen[rows], _labels(coded.levels, counts)
    expanded = {
        role: _column(values, role, index, rows)
        for role, values in given.items()
        if role not in ("exog", "groups") and np.ndim(values)
    }
    expanded["groups"] = pd.Series(
        pd.Categorical.from_codes(copies, labels, ordered=True),
        index[rows],
        name=getattr(given["groups"], "name", None),
    )
    if isinstance(exog, FormulaCovariates):
        formula = exog.formula.with_variables(
            {name: _taken(v, rows) for name, v in exog.formula.variables.items()},
            index[rows],
        )
        frame, everything = exog.frame.iloc[rows], np.arange(len(rows))
        expanded["exog"] = replace(exog, formula=formula, frame=frame, chosen=everything)
    elif isinstance(exog, ArrayCovariates):
        expanded["exog"] = exog.taken(rows)
    elif exog is not None:
        exog = as_frame(exog) if is_dataframe(exog) else exog
        check_rows(exog, "exog", index)
        expanded["exog"] = _taken(exog, rows)
        if hasattr(exog, "design_info") and not hasattr(exog, "iloc"):
            expanded["exog"] = pd.DataFrame(
                expanded["exog"], index[rows], exog.design_info.column_names
            )
    return {**given, **expanded}


def _row_kinds(columns: list[FloatArray]) -> IntArray:
    """Number the distinct rows by a random projection, which may rarely merge two."""
    rng = np.random.default_rng(0)
    sums = sum(np.einsum("nq,q->n", c, rng.random(c.shape[1])) for c in columns)
    return np.asarray(pd.factorize(sums)[0])


def group_identical_clusters(
    clusters: Clusters, kinds: IntArray
) -> tuple[IntArray, IntArray] | None:
    """Group the clusters whose rows have the same ``kinds`` at the same occasions.

    Return each cluster's group and each group's first cluster, or None if hashes collide.
    """
    keys = pd.factorize(kinds * clusters.n_occasions + clusters.occasion)[0][clusters.order]
    starts = np.cumsum(clusters.sizes) - clusters.sizes
    hashes = np.random.PCG64(0).random_raw(keys.max() + 1)
    number = pd.factorize(np.add.reduceat(hashes[keys], starts))[0]
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))
    if (clusters.sizes != clusters.sizes[firsts[number]]).any():
        return None
    counterparts = np.arange(len(keys)) + np.repeat(
        starts[firsts[number]] - starts, clusters.sizes
    )
    return (number, firsts) if (keys == keys[counterparts]).all() else None


def _repeats(rows: FloatArray, one: IntArray, kinds: IntArray) -> bool:
    """Return whether every row equals ``rows[one[kind]]``, the example of its kind."""
    distinct, starts = rows[one], range(0, len(rows), _ROWS_TRIED)
    parts = (slice(start, start + _ROWS_TRIED) for start in starts)
    return all((distinct.take(kinds[part], 0) == rows[part]).all() for part in parts)


def covariate_kinds(exog: FloatArray, *further: FloatArray | None) -> IntArray | None:
    """Number the distinct rows of the covariates. Return None if that would not pay."""
    if len(exog) < _LEAST_ROWS:
        return None
    columns = [exog, *(values[:, None] for values in further if values is not None)]
    tried = np.random.default_rng(0).integers(len(exog), size=_ROWS_TRIED)
    if _row_kinds([c[tried] for c in columns]).max() > _ROWS_TRIED / 2:
        return None
    kinds = _row_kinds(columns)
    example = np.empty(kinds.max() + 1, dtype=np.intp)
    example[kinds] = np.arange(len(kinds))
    return kinds if all(_repeats(c, example, kinds) for c in columns) else None


def count_identical_clusters(data: Observations) -> Observations | None:
    """Merge identical clusters into counted ones. Return None if that saves too little."""
    sample, panel, clusters = data.sample, data.sample.panel, data.sample.panel.clusters
    if clusters.copies is not None or data.excluded is not None:
        return None
    if (kinds := covariate_kinds(data.exog, data.offset, sample.weights)) is None:
        return None
    grouping = group_identical_clusters(
        clusters, kinds * len(sample.categories) + sample.codes
    )
    if grouping is None or len(grouping[1]) > _MAX_DISTINCT_SHARE * clusters.count:
        return None
    number, firsts = grouping
    rows = np.flatnonzero((firsts[number] == np.arange(clusters.count))[clusters.cluster])
    counted = Clusters(
        number[clusters.cluster[rows]],
        clusters.occasion[rows],
        np.bincount(number).astype(float),
        firsts,
    )
    panel = replace(panel, clusters=counted, groups=panel.groups[firsts])
    return replace(data.taken(rows, panel), missed=data.missed)


def covariate_patterns(data: Observations) -> Patterns | None:
    """Group clusters with identical covariates. Return None if that would not save time."""
    sample, clusters = data.sample, data.sample.panel.clusters
    if clusters.sizes.max() > LARGE_CLUSTER:
        return None
    kinds = covariate_kinds(data.exog, data.offset, sample.weights)
    n_categories = len(sample.categories)
    grouping = None if kinds is None else group_identical_clusters(clusters, kinds)
    min_clusters = _MIN_CLUSTERS_PER_PATTERN * n_categories
    if grouping is None or min_clusters * len(grouping[1]) > clusters.count:
        return None
    return Patterns(clusters, *grouping, sample.codes, n_categories)
