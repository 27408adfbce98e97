"""Clusters that each stand for several identical ones, given as counts or found alike."""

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
from .covariates import FormulaCovariates
from .intake import Observations, all_rows
from .labels import CodedLabels, code_groups
from .limits import LARGE_CLUSTER, copied_rows
from .namespace import names_in, variable_copies

# Floats count exactly up to here.
_MOST_RESPONSES = 2**53
_COPIES_TRIED = 20_000

# Fewer rows cost less to fit than to compare.
_LEAST_ROWS = 5_000
_ROWS_TRIED = 2_000
# A table pays if it has at most this share of the clusters.
_WORTHWHILE = 0.25
# Patterns of covariates pay if they have on average so many clusters for each category.
_CLUSTERS_IN_A_PATTERN = 2


def _taken(values: Any, rows: IntArray) -> Any:
    return values.iloc[rows] if hasattr(values, "iloc") else np.asanyarray(values)[rows]


def _column(values: Any, role: str, index: pd.Index, rows: IntArray) -> Any:
    """Some rows of a column, with labels only if it had them."""
    column = as_series(values, "The response" if role == "endog" else role, index).iloc[
        rows
    ]
    return column.set_axis(index[rows]) if hasattr(values, "iloc") else column.array


def _counts(
    values: pd.Series, answered: BoolArray, cluster: IntArray, names: pd.Index
) -> FloatArray:
    """Each cluster's count, from those of its rows. One with no response needs none."""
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
            f"{label(names[cluster[differs][0]])}. Give each pattern of responses its own "
            "label in groups=, and its count in all its rows."
        )
    if not 0 < given.sum() <= _MOST_RESPONSES:
        raise ValueError(
            f"freq_weights stands for {given.sum():,.0f} responses. Check the counts."
        )
    return counts


def _read(
    frequencies: Any, endog: Any, exog: Any, groups: Any
) -> tuple[CodedLabels, FloatArray]:
    """The clusters of the chosen rows, and their counts."""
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
    """For each row of the data, the count of its cluster; zero outside any subset."""
    (index, chosen), (coded, counts) = (
        all_rows(endog, exog),
        _read(frequencies, endog, exog, groups),
    )
    copies = np.zeros(len(index))
    copies[chosen] = counts[coded.codes]
    return copies


def counted_response(frequencies: Any, endog: Any, exog: Any) -> Any:
    """The response of a formula, worked out again if it depends on all the rows.

    One such as ``I(y > y.median())`` must take its median from the copies.
    """
    if not isinstance(exog, FormulaCovariates) or endog.name in exog.formula.variables:
        return endog
    formula, index = exog.formula, exog.frame.index
    given = numbers(as_series(frequencies, "freq_weights", index), "freq_weights")
    counts = np.floor(np.where(given > 0, given, 0))
    there = np.flatnonzero(counts)
    if not (there.size and np.isfinite(counts.sum())):
        return endog
    names = [name for name in names_in(str(endog.name))[0] if name in formula.variables]

    def from_copies(copies: FloatArray) -> pd.Series:
        rows = copied_rows(copies, f"The response {endog.name}")
        table = variable_copies(formula.variables, names, rows)
        values = formula.with_variables(table, pd.RangeIndex(len(rows))).response()[0]
        return values.iloc[np.searchsorted(rows, there)].set_axis(there)

    tried = from_copies(np.ceil(counts * min(1, _COPIES_TRIED / counts.sum())))
    if tried.astype(object).equals(endog.iloc[there].astype(object).set_axis(there)):
        return endog
    return from_copies(counts).reindex(range(len(index))).set_axis(endog.index)


def _copies(cluster: IntArray, counts: FloatArray, need: str) -> tuple[IntArray, IntArray]:
    """For each copy of each row, the row and the number of the cluster's copy."""
    each, firsts = counts[cluster], np.cumsum(counts) - counts
    rows = copied_rows(each, need)
    starts = (firsts[cluster] - np.cumsum(each) + each).astype(np.intp)
    return rows, np.arange(len(rows)) + starts[rows]


def _labels(names: pd.Index, counts: FloatArray) -> list[str]:
    texts = [label(name) for name in names]
    texts = texts if len(set(texts)) == len(texts) else [repr(name) for name in names]
    pairs = zip(texts, counts.astype(np.intp).tolist(), strict=True)
    return [f"{text} ({k + 1})" for text, n in pairs for k in range(n)]


def written_out(data: Observations) -> Observations:
    """The rows of a table, each once for every copy of its cluster."""
    panel, table, missed = data.sample.panel, data.sample.panel.clusters, data.missed
    assert table.copies is not None and table.firsts is not None
    need = "This result, which works on the clusters one by one,"
    rows, cluster = _copies(table.cluster, table.copies, need)
    groups = pd.Index(_labels(panel.groups, table.copies), name=panel.groups.name)
    panel = replace(panel, clusters=Clusters(cluster, table.occasion[rows]), groups=groups)
    if missed is not None:
        own, numbers = _copies(missed.cluster, missed.of_clusters(table), need)
        missed = replace(missed.taken(own), cluster=numbers, copies=None)
    excluded = data.excluded
    if excluded is not None:
        owner, occasion = np.divmod(excluded, table.n_occasions)
        own, numbers = _copies(owner, table.copies, need)
        excluded = numbers * table.n_occasions + occasion[own]
    return replace(data.taken(rows, panel), missed=missed, excluded=excluded)


def repeated(frequencies: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """The ``given`` endog, exog, groups and other columns, with each cluster repeated."""
    exog = given["exog"]
    index, chosen = all_rows(given["endog"], exog)
    coded, counts = _read(frequencies, given["endog"], exog, given["groups"])
    need = "A model with dropout=, design= or a term that depends on all the rows"
    rows, copies = _copies(coded.codes, counts, need)
    rows, labels = chosen[rows], _labels(coded.levels, counts)
    found = {
        role: _column(values, role, index, rows)
        for role, values in given.items()
        if role not in ("exog", "groups") and np.ndim(values)
    }
    found["groups"] = pd.Series(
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
        found["exog"] = replace(exog, formula=formula, frame=frame, chosen=everything)
    elif exog is not None:
        exog = as_frame(exog) if is_dataframe(exog) else exog
        check_rows(exog, "exog", index)
        found["exog"] = _taken(exog, rows)
        if hasattr(exog, "design_info") and not hasattr(exog, "iloc"):
            found["exog"] = pd.DataFrame(
                found["exog"], index[rows], exog.design_info.column_names
            )
    return {**given, **found}


def _row_kinds(columns: list[FloatArray]) -> IntArray:
    """Number rows so that equal ones have one number. Unequal ones seldom do."""
    rng = np.random.default_rng(0)
    sums = sum(np.einsum("nq,q->n", c, rng.random(c.shape[1])) for c in columns)
    return np.asarray(pd.factorize(sums)[0])


def alike(clusters: Clusters, kinds: IntArray) -> tuple[IntArray, IntArray] | None:
    """Number the clusters by the ``kinds`` of their rows at each occasion.

    This also gives the first cluster of each number, or None if the hashes collide.
    """
    keys = pd.factorize(kinds * clusters.n_occasions + clusters.occasion)[0][clusters.order]
    starts = np.cumsum(clusters.sizes) - clusters.sizes
    hashes = np.random.PCG64(0).random_raw(keys.max() + 1)
    number = pd.factorize(np.add.reduceat(hashes[keys], starts))[0]
    firsts = np.flatnonzero(np.diff(np.maximum.accumulate(number), prepend=-1))
    if (clusters.sizes != clusters.sizes[firsts[number]]).any():
        return None
    twins = np.arange(len(keys)) + np.repeat(
        starts[firsts[number]] - starts, clusters.sizes
    )
    return (number, firsts) if (keys == keys[twins]).all() else None


def _repeats(rows: FloatArray, one: IntArray, kinds: IntArray) -> bool:
    """Whether each row is the ``one`` of its kind."""
    distinct, starts = rows[one], range(0, len(rows), _ROWS_TRIED)
    parts = (slice(start, start + _ROWS_TRIED) for start in starts)
    return all((distinct.take(kinds[part], 0) == rows[part]).all() for part in parts)


def covariate_kinds(exog: FloatArray, *further: FloatArray | None) -> IntArray | None:
    """Number the rows by their design and further columns, if many rows have the same."""
    if len(exog) < _LEAST_ROWS:
        return None
    columns = [exog, *(values[:, None] for values in further if values is not None)]
    tried = np.random.default_rng(0).integers(len(exog), size=_ROWS_TRIED)
    if _row_kinds([c[tried] for c in columns]).max() > _ROWS_TRIED / 2:
        return None
    kinds = _row_kinds(columns)
    one = np.empty(kinds.max() + 1, dtype=np.intp)
    one[kinds] = np.arange(len(kinds))
    return kinds if all(_repeats(c, one, kinds) for c in columns) else None


def count_identical_clusters(data: Observations) -> Observations | None:
    """One of each set of identical clusters with its count, if that saves enough."""
    sample, panel, clusters = data.sample, data.sample.panel, data.sample.panel.clusters
    if clusters.copies is not None or data.excluded is not None:
        return None
    if (kinds := covariate_kinds(data.exog, data.offset, sample.weights)) is None:
        return None
    found = alike(clusters, kinds * len(sample.categories) + sample.codes)
    if found is None or len(found[1]) > _WORTHWHILE * clusters.count:
        return None
    number, firsts = found
    rows = np.flatnonzero((firsts[number] == np.arange(clusters.count))[clusters.cluster])
    table = Clusters(
        number[clusters.cluster[rows]],
        clusters.occasion[rows],
        np.bincount(number).astype(float),
        firsts,
    )
    panel = replace(panel, clusters=table, groups=panel.groups[firsts])
    return replace(data.taken(rows, panel), missed=data.missed)


def covariate_patterns(data: Observations) -> Patterns | None:
    """Those of the clusters, if there are few."""
    sample, clusters = data.sample, data.sample.panel.clusters
    if clusters.sizes.max() > LARGE_CLUSTER:
        return None
    kinds, size = (
        covariate_kinds(data.exog, data.offset, sample.weights),
        len(sample.categories),
    )
    found = None if kinds is None else alike(clusters, kinds)
    if found is None or _CLUSTERS_IN_A_PATTERN * size * len(found[1]) > clusters.count:
        return None
    return Patterns(clusters, *found, sample.codes, size)
