"""From a design and the rows of a fit to its replicates, checked for the usual mistakes."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._data.columns import (
    as_frame,
    as_series,
    check_rows,
    is_table,
    named_column,
    numbers,
)
from ..._data.intake import SelectedRows
from ..._data.sample import Sample
from ..._messages import label, listing, warn
from ..._typing import FloatArray
from .linearisation import SurveyScheme
from .replicate_methods import METHODS, factors_of
from .replicate_weights import JackknifeReplicates, ReplicateScheme, SuppliedReplicates
from .survey_design import SamplingUnits, SurveyDesign

_MOST_BUILT = 5_000
# A column counts toward the rank if this share of its length is new.
_RANK_TOLERANCE = 1e-5
# Under the right method, replicates give one row's weight a relative variance of one.
_LEAST_VARIANCE, _MOST_VARIANCE = 0.6, 1.6
# The mean of a row's replicates may stray so many times as far as chance would take it.
_STRAYING = 3.0
# Of the variance of the multipliers, so much may lie within the clusters.
_WITHIN_CLUSTERS = 0.1


def replicate_columns(
    replicates: Any, index: pd.Index, frame: pd.DataFrame | None
) -> dict[Any, pd.Series]:
    """Each replicate's column, by its name or its number."""
    listed = isinstance(replicates, list | tuple | pd.Index | np.ndarray) and len(
        replicates
    )
    if listed and all(isinstance(name, str) for name in replicates):
        if frame is None:
            raise ValueError("replicates names columns, which works only with a formula.")
        pairs = [
            (n, named_column(frame, n, "The design's replicates=")) for n in replicates
        ]
    else:
        if (
            isinstance(replicates, list | tuple)
            and listed
            and len(replicates) != len(index)
        ):
            replicates = pd.concat(
                [
                    as_series(one, "A replicate", index).set_axis(index)
                    for one in replicates
                ],
                axis=1,
            ).set_axis(range(1, len(replicates) + 1), axis=1)
        table = is_table(replicates)
        if not table and np.ndim(replicates) != 2:
            raise ValueError("replicates must have a column for each replicate.")
        given: Any = as_frame(replicates) if table else np.asarray(replicates)
        check_rows(given, "replicates, with a column for each replicate,", index)
        if not table:
            given = pd.DataFrame(given, None, range(1, given.shape[1] + 1), copy=False)
        pairs = list(given.items())
    columns = {name: as_series(column, f"The replicate {name!r}") for name, column in pairs}
    if len(columns) < max(len(pairs), 2):
        raise ValueError("replicates needs two or more columns, with different names.")
    return columns


def _ratios(columns: dict[Any, pd.Series], data: SelectedRows) -> FloatArray:
    """The (replicates, rows) weights over the full ones."""
    ratios, rows = np.empty((len(columns), len(data.rows))), data.rows
    full = np.ones(len(data.index)) if data.weights is None else data.weights
    unweighted, ignored = data.chosen[full[data.chosen] == 0], 0
    for ratio, (name, column) in zip(ratios, columns.items(), strict=True):
        role = f"The replicate {name!r}"
        ratio[:] = numbers(column.iloc[rows], role) / full[rows]
        if (gaps := np.isnan(ratio)).any():
            raise ValueError(
                f"{role} is missing in {gaps.sum()} rows of the fit, as in row "
                f"{label(data.labels[gaps.argmax()])}. If that means a weight of zero, use "
                "fillna(0). If those rows were not surveyed, leave them out with domain=."
            )
        if unweighted.size:
            others = np.nan_to_num(numbers(column.iloc[unweighted], role))
            answered = data.response.iloc[unweighted].notna().to_numpy()
            ignored = max(ignored, int(np.count_nonzero(others[answered])))
    if ignored:
        warn(
            f"{ignored} or more rows have a weight of zero but a replicate weight that is "
            "not, and are left out of both. Check that weights= is the full-sample weight "
            "that belongs to these replicates.",
            ValueWarning,
        )
    return ratios


def _refuse_other_weights(ratios: FloatArray, weights: FloatArray | None) -> None:
    """The mean of a row's replicate weights is about its full weight."""
    full = np.ones(ratios.shape[1]) if weights is None else weights
    relative = ratios.mean(axis=0)
    means = relative * full
    if not means.mean() > 0:
        raise ValueError("The replicate weights are zero in the rows of the fit.")
    level = means.mean() / full.mean()
    from_full, from_even = (
        np.sqrt(np.mean((means / means.mean() - other) ** 2))
        for other in (full / full.mean(), 1)
    )
    on_scale = abs(np.log(level)) < 0.25
    about_one = abs(np.log(means.mean())) < 0.25
    if about_one and from_full > 1e-3 and from_even < from_full * (0.5 if on_scale else 1):
        raise ValueError(
            f"The replicates average {means.mean():.3g} in every row, whatever its weight, "
            "so they look like multipliers. replicates= takes whole weights: multiply each "
            "column by the full-sample weights, as in data[columns].mul(data['w'], axis=0)."
        )
    # By chance, the mean of R replicates strays by their spread over the root of R.
    spread = np.sqrt(np.mean([np.mean((ratio - relative) ** 2) for ratio in ratios]))
    chance = spread / np.sqrt(len(ratios)) * (_STRAYING if on_scale else 1.5)
    if relative.std() > max(chance, 0.05 * level):
        given = "the model has no weights=" if weights is None else "weights= differs"
        raise ValueError(
            f"A row's replicate weights should average its full weight, but {given}. "
            "Pass the full-sample weights that belong to these replicates."
        )


def _warn_of_method(design: SurveyDesign, ratios: FloatArray, factors: FloatArray) -> None:
    if design.scale is not None or design.rscales is not None:
        return
    ratios = ratios[:, :: max(ratios.shape[1] // 2000, 1)]
    variances = factors @ (ratios / ratios.mean() - 1) ** 2
    # The rows of units that were sure to be drawn hardly vary.
    variance = np.median(variances[variances >= 0.05 * variances.max()])
    if _LEAST_VARIANCE < variance < _MOST_VARIANCE:
        return
    rho, hint = 1 - np.sqrt(variance / factors.sum()), ""
    if 0.05 < rho < 0.8 and design.method in ("brr", "fay"):
        hint = f' They look like those of method="fay" with rho={rho:.1f}.'
    given = f"method={design.method!r}" + (f" with rho={design.rho}" if design.rho else "")
    warn(
        f"These replicate weights do not vary as those of {given} do: the standard errors "
        f"may be {np.sqrt(variance):.2g} times what they should be.{hint} Check the "
        'survey\'s guide. If the scale is right, give it with method="other" and scale=.',
        ValueWarning,
    )


def _check_clusters(ratios: FloatArray, sample: Sample, dropout: bool) -> None:
    """A replicate should treat the rows of a cluster alike."""
    clusters, within, total = sample.panel.clusters, 0.0, 0.0
    if clusters.count == ratios.shape[1]:
        return
    for ratio in ratios:
        means = np.bincount(clusters.cluster, ratio) / clusters.sizes
        within += np.mean((ratio - means[clusters.cluster]) ** 2)
        total += ratio.var()
    if dropout and within > 1e-6 * total:
        raise ValueError(
            "With dropout=, each replicate weight must be the same in all the rows of a "
            "cluster. Give every row its cluster's replicate weights at the first wave."
        )
    if within > _WITHIN_CLUSTERS * total:
        warn(
            "The replicate weights treat the rows of one cluster differently, so the "
            "standard errors do not allow for the clusters of groups=. Check that the "
            "replicates are in the order of the rows. If the survey drew the rows one by "
            "one, pass groups=None.",
            ValueWarning,
        )


def _rank(ratios: FloatArray, weights: FloatArray | None) -> int:
    products = np.zeros((len(ratios), len(ratios)))
    for rows in np.array_split(np.arange(ratios.shape[1]), ratios.size // 1_000_000 + 1):
        part = ratios[:, rows] * (1 if weights is None else weights[rows])
        products += part @ part.T
    lengths = np.sqrt(np.diag(products)) + 1e-300
    values = np.linalg.eigvalsh(products / lengths / lengths[:, None])
    return int(np.sum(values > _RANK_TOLERANCE**2))


def _scheme(
    replicates: SuppliedReplicates | JackknifeReplicates,
    rank: int,
    design: SurveyDesign,
    sample: Sample,
    units: SurveyScheme | None,
) -> ReplicateScheme:
    if rank < 2:
        raise ValueError(
            "The replicates all weight the rows of the fit alike, so they give no "
            "variance. Check their columns, or widen the domain."
        )
    how = METHODS[str(design.method)] + (f" with rho = {design.rho}" if design.rho else "")
    count = (
        len(replicates.factors) if units is None else np.count_nonzero(replicates.factors)
    )
    words = f"Variance from {count:,} replicates, by {how}"
    words += "." if design.mse else ", about their own mean."
    cluster = sample.panel.clusters.cluster
    return ReplicateScheme(replicates, cluster, sample.weights, rank - 1, words, units)


def supplied_scheme(
    design: SurveyDesign,
    columns: dict[Any, pd.Series],
    data: SelectedRows,
    sample: Sample,
    dropout: bool,
) -> ReplicateScheme:
    """The scheme of the replicate weights in some `replicate_columns`."""
    factors, ratios = factors_of(design, list(columns)), _ratios(columns, data)
    _refuse_other_weights(ratios, sample.weights)
    # The full weights may have been rescaled, as to a mean of one, without the replicates.
    ratios /= np.average(ratios, axis=1, weights=sample.weights)[factors > 0].mean()
    names = [listing([name]) for name in columns]
    replicates = SuppliedReplicates(ratios, names, factors, bool(design.mse))
    scheme = _scheme(replicates, _rank(ratios, sample.weights), design, sample, None)
    _warn_of_method(design, ratios, factors)
    _check_clusters(ratios, sample, dropout)
    return scheme


def jackknife_scheme(
    design: SurveyDesign, units: SamplingUnits, linearised: SurveyScheme, sample: Sample
) -> ReplicateScheme:
    """The scheme of the jackknife over a design's units."""
    if len(units.stratum) > _MOST_BUILT:
        raise ValueError(
            f"A jackknife would fit the model once for each of {len(units.stratum):,} "
            "units. Leave out method=: with so many, the linearised variance is the same. "
            "Or join the units of each stratum into random groups, and pass those as psu=."
        )
    counts, cluster = np.bincount(units.stratum), sample.panel.clusters.cluster
    assert linearised.unit is not None
    replicates = JackknifeReplicates(
        linearised.unit[cluster],
        units.stratum,
        units.names(np.arange(len(units.stratum))),
        (units.factors * (1 - 1 / counts) ** 2)[units.stratum],
        bool(design.mse),
    )
    return _scheme(replicates, replicates.rank(), design, sample, linearised)
