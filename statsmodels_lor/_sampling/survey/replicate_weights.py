"""Replicate weights: read from the data or built by the jackknife, and used in a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._core.clusters import Clusters
from ..._core.covariance.estimators import CovarianceInputs
from ..._core.covariance.rao_scott import RaoScott
from ..._core.equations.blocks import Equations, Totals
from ..._core.equations.multinomial import Regression
from ..._data.columns import (
    as_frame,
    as_series,
    check_rows,
    is_dataframe,
    named_column,
    numbers,
    take,
)
from ..._data.intake import SelectedRows
from ..._data.sample import Sample
from ..._fit.fit_state import FitState
from ..._fit.resampling import Resampling
from ..._fit.sampling_scheme import SamplingScheme
from ..._messages import label, listing, require_data
from ..._notes import Note, as_warning, warn_of
from ..._support.features import Feature
from ..._typing import BoolArray, FloatArray, IntArray, State
from .linearisation import SurveyScheme
from .replicate_methods import METHODS, factors_of
from .survey_design import SamplingUnits, SurveyDesign

# R replicates are off centre if their squared mean deviation is more than the share
# max(_OFF_CENTRE, _OFF_CENTRE_REPLICATES / R) of their mean squared deviation.
_OFF_CENTRE, _OFF_CENTRE_REPLICATES = 0.3, 16

_MAX_JACKKNIFE_UNITS = 5_000
# A column counts toward the rank if this share of its length is new.
_RANK_TOLERANCE = 1e-5
# Under the right method, replicates give one row's weight a relative variance of one.
_MIN_VARIANCE, _MAX_VARIANCE = 0.6, 1.6
# The mean of a row's replicates may be this many standard errors from its full weight.
_MAX_STANDARD_ERRORS = 3.0
# A row's replicates hardly vary if they have under this share of the usual variance.
_NO_VARIANCE = 0.05
# At most this share of the variance of the multipliers should lie within clusters.
_MAX_WITHIN_SHARE = 0.1


@dataclass(frozen=True)
class SuppliedReplicates(Resampling):
    """A survey's replicate weights, as (replicates, rows) ratios to its full weights."""

    ratios: FloatArray
    names: list[str]
    factors: FloatArray
    mse: bool

    def multipliers(self, index: int) -> FloatArray:
        return np.asarray(self.ratios[index])

    def name(self, index: int) -> str:
        return f"the replicate {self.names[index]}"


@dataclass(frozen=True)
class JackknifeReplicates(Resampling):
    """Each replicate omits one unit, and gives its weight to the rest of its stratum.

    ``unit`` is that of each row, and ``stratum`` and ``names`` are those of each unit.
    """

    unit: IntArray
    stratum: IntArray
    names: list[str]
    factors: FloatArray
    mse: bool

    def multipliers(self, index: int) -> FloatArray:
        same_stratum = self.stratum == self.stratum[index]
        by_unit = np.where(same_stratum, same_stratum.sum() / (same_stratum.sum() - 1), 1.0)
        by_unit[index] = 0
        return np.asarray(by_unit[self.unit])

    def name(self, index: int) -> str:
        return f"the replicate that omits unit {self.names[index]}"

    def rank(self) -> int:
        """Return the rank of the matrix of replicate weights, without building it.

        A stratum that adds variance gives a dimension for each unit with rows, less one if
        all have rows. The full weights add one, unless those dimensions already span them.
        """
        counts = np.bincount(self.stratum)
        varies = np.bincount(self.stratum, self.factors) > 0
        used = np.bincount(self.stratum[np.unique(self.unit)], minlength=len(counts))
        complete = np.where(varies, used == counts, used > 0)
        return int(np.sum((used - complete)[varies]) + complete.any())


@dataclass(frozen=True)
class ReplicateScheme(SamplingScheme):
    """The sampling scheme whose variance comes from refits under replicate weights.

    ``inner`` weights the rows, as for dropout. ``cluster`` and ``weights`` are by row and,
    like ``resampling``, None after ``remove_data``. ``units`` is a jackknife's design.
    """

    resampling: SuppliedReplicates | JackknifeReplicates | None = field()
    cluster: IntArray | None
    weights: FloatArray | None
    design_df: int
    description: str
    units: SurveyScheme | None = None
    inner: SamplingScheme = field(default_factory=SamplingScheme)

    counts_unseen_clusters = False

    def __post_init__(self) -> None:
        features = self.inner.features | {Feature.DESIGN, Feature.REPLICATES}
        labels = None if self.units is None else self.units.labels
        vars(self).update(features=features, estimated=self.inner.estimated, labels=labels)

    @property
    def df(self) -> float:
        return float(self.design_df)

    # The variance.

    def _expected_steps(self, kind: str, at: CovarianceInputs) -> FloatArray:
        return require_data(at.deviations)

    def design_scores(self, sums: FloatArray) -> FloatArray:
        """Return how far each replicate moves the total of some (clusters, k) sums."""
        resampling, cluster = require_data(self.resampling), require_data(self.cluster)
        weights = np.ones(len(cluster)) if self.weights is None else self.weights
        shares = weights / np.bincount(cluster, weights)[cluster]
        totals = np.full((len(resampling.factors), sums.shape[1]), np.nan)
        for index in np.flatnonzero(resampling.factors > 0).tolist():
            multipliers = np.bincount(cluster, shares * resampling.multipliers(index))
            totals[index] = multipliers @ sums
        return resampling.deviations(totals, sums.sum(axis=0), resampling.factors > 0)

    def rao_scott(self, at: CovarianceInputs, steps: FloatArray) -> RaoScott:
        return super().rao_scott(at, steps)._replace(wishart_df=self.df)

    def adjusted(self, at: CovarianceInputs) -> CovarianceInputs:
        return at.with_scores(self.design_scores(at.equations.scores(at.coords)))

    def by_sampling_unit(
        self, equations: Equations, coords: FloatArray, totals: Totals
    ) -> tuple[Equations, Totals]:
        if self.units is None:
            return equations, totals
        return self.units.by_sampling_unit(equations, coords, totals)

    def check(self, state: FitState, names: Sequence[str]) -> list[Note]:
        """Return the notes of the dropout weights and units, and on off-centre refits."""
        notes = self.inner.check(state, names)
        if self.units is not None:
            notes += self.units.check(state, names)
        return notes + self._off_centre_notes(state, names)

    def _off_centre_notes(self, state: FitState, names: Sequence[str]) -> list[Note]:
        """Return a warning if the replicates' estimates lie to one side of the fit's.

        That happens when they belong to other full-sample weights. It also happens, by
        design, in proportion to the share of the rows that are `_one_sided`.
        """
        resampling, basis = require_data(self.resampling), state.coordinates.basis
        if not isinstance(resampling, SuppliedReplicates):
            return []
        used = resampling.factors > 0
        moves = (require_data(state.refits)[used] - state.coords) @ basis.T
        one_sided = np.average(_one_sided(resampling.ratios), weights=self.weights)
        allowed = max(_OFF_CENTRE, _OFF_CENTRE_REPLICATES * max(1 / used.sum(), one_sided))
        off = moves.mean(axis=0) ** 2 > allowed * (moves**2).mean(axis=0) + 1e-20
        if not off.any():
            return []
        terms = [name for name, is_off in zip(names, off, strict=True) if is_off]
        message = (
            f"The replicates' estimates of {listing(terms)} lie to one side of the full "
            "sample's, so the standard errors are wrong. Check "
            "that weights= is the full-sample weight that belongs to these replicates, and "
            "that they are whole weights, not multipliers. Too few responses in some level "
            "can also cause this."
        )
        return [as_warning("replicate_weights", message, terms)]

    def identity(self) -> list[FloatArray | IntArray]:
        resampling = require_data(self.resampling)
        sums = np.arange(1.0, require_data(self.cluster).max() + 2)[:, None] ** -0.5
        moves = self.design_scores(sums) / sums.sum()
        return [resampling.factors, moves.round(9)]

    # The weighting of the rows.

    @property
    def weighting(self) -> SamplingScheme:
        return self.inner

    def reweighted(self, weights: FloatArray) -> SamplingScheme:
        return self.inner.reweighted(weights)

    @property
    def residual_weights(self) -> FloatArray | None:
        return self.inner.residual_weights

    def clusters(self, observed: Clusters) -> Clusters:
        return self.inner.clusters(observed)

    def regression(self, observed: Regression) -> Regression:
        return self.inner.regression(observed)

    def population_weights(self, weights: FloatArray | None) -> FloatArray | None:
        return self.inner.population_weights(weights)

    def for_columns(self, columns: list[int]) -> "ReplicateScheme":
        return replace(self, inner=self.inner.for_columns(columns))

    def for_rows(self, rows: IntArray) -> "ReplicateScheme":
        replicates, weights = require_data(self.resampling), self.weights
        if isinstance(replicates, SuppliedReplicates):
            replicates = replace(replicates, ratios=replicates.ratios[:, rows])
        else:
            replicates = replace(replicates, unit=replicates.unit[rows])
        cluster = require_data(self.cluster)[rows]
        weights = None if weights is None else weights[rows]
        return replace(self, resampling=replicates, cluster=cluster, weights=weights)

    def summary_lines(self) -> list[str]:
        design = [] if self.units is None else self.units.summary_lines()
        return [*design, self.description, *self.inner.summary_lines()]

    # Storage.

    def without_data(self) -> "ReplicateScheme":
        units = self.units and self.units.without_data()
        words = self.design_df, self.description
        return ReplicateScheme(None, None, None, *words, units, self.inner.without_data())

    def state(self) -> State:
        return {
            "replicates": self.resampling and vars(self.resampling),
            "rows": (self.cluster, self.weights),
            "words": (self.design_df, self.description),
            "units": self.units and self.units.state(),
        }


def survey_from_state(state: State, inner: SamplingScheme) -> SamplingScheme:
    """Rebuild a saved design's scheme, with ``inner`` as its weighting of the rows."""
    if "replicates" not in state:
        return SurveyScheme.from_state(state)
    saved = state["replicates"]
    kind: Any = SuppliedReplicates if saved and "ratios" in saved else JackknifeReplicates
    (cluster, weights), (df, description) = state["rows"], state["words"]
    units = state["units"] and SurveyScheme.from_state(state["units"])
    return ReplicateScheme(
        saved and kind(**saved), cluster, weights, df, description, units, inner
    )


def replicate_columns(
    replicates: Any, index: pd.Index, frame: pd.DataFrame | None
) -> dict[Any, pd.Series]:
    """Return the columns of ``replicates=`` by name, or numbered from one."""
    is_sequence = isinstance(replicates, list | tuple | pd.Index | np.ndarray)
    listed = is_sequence and len(replicates)
    if listed and all(isinstance(name, str) for name in replicates):
        if frame is None:
            raise ValueError("replicates names columns, which works only with a formula.")
        role = "The design's replicates="
        pairs = [(name, named_column(frame, name, role)) for name in replicates]
    else:
        if isinstance(replicates, list | tuple) and len(replicates) not in (0, len(index)):
            parts = [as_series(r, "A replicate", index).set_axis(index) for r in replicates]
            replicates = pd.concat(parts, axis=1).set_axis(range(1, len(parts) + 1), axis=1)
        is_frame = is_dataframe(replicates)
        if not is_frame and np.ndim(replicates) != 2:
            raise ValueError("replicates must have a column for each replicate.")
        given: Any = as_frame(replicates) if is_frame else np.asarray(replicates)
        check_rows(given, "replicates, with a column for each replicate,", index)
        if not is_frame:
            given = pd.DataFrame(given, None, range(1, given.shape[1] + 1), copy=False)
        pairs = list(given.items())
    columns = {name: as_series(column, f"The replicate {name!r}") for name, column in pairs}
    if len(columns) < max(len(pairs), 2):
        raise ValueError("replicates needs two or more columns, with different names.")
    return columns


def _weight_ratios(columns: dict[Any, pd.Series], data: SelectedRows) -> FloatArray:
    """Return the (replicates, rows) ratios of the replicate weights to the full weights."""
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
        warn_of(
            "replicate_weights",
            f"{ignored} or more rows have a weight of zero but a replicate weight that is "
            "not, and are left out of both. Check that weights= is the full-sample weight "
            "that belongs to these replicates.",
        )
    return ratios


def _one_sided(ratios: FloatArray) -> BoolArray:
    """Mark the rows whose weight every replicate moves the same way, by the usual amount.

    Half-samples do that to the stratum that has the Hadamard matrix's column of ones. Its
    replicate weights are valid, although they do not average the full weights.
    """
    means = ratios.mean(axis=0)
    squares = np.einsum("rn,rn->n", ratios, ratios) / len(ratios)
    variances = squares - means**2
    # Unlike the variances, these do not depend on the full weights.
    shares = variances / (squares + 1e-300)
    steady = shares < _NO_VARIANCE * np.quantile(shares, 0.9, method="higher")
    if steady.all():
        return ~steady
    moves = (means - np.median(means[~steady])) ** 2
    usual = np.median(variances[~steady])
    return np.asarray(steady & (usual / 2.5 < moves) & (moves < 2.5 * usual))


def _check_full_weights(
    ratios: FloatArray, full: FloatArray, rank: int, weighted: bool
) -> None:
    """Raise unless each row's replicate weights average about its ``full`` weight."""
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
    # The mean of R replicates has the standard error sd / sqrt(R).
    ratio_sd = np.sqrt(np.mean([np.mean((ratio - relative) ** 2) for ratio in ratios]))
    # In a domain of few units, the spread of those means is itself uncertain.
    by_few_units = np.sqrt(special.chdtri(rank, 0.001) / rank)
    n_errors = max(_MAX_STANDARD_ERRORS if on_scale else 1.5, by_few_units)
    chance = n_errors * ratio_sd / np.sqrt(len(ratios))
    if relative.std() > max(chance, 0.05 * level):
        given = "weights= differs" if weighted else "the model has no weights="
        raise ValueError(
            f"A row's replicate weights should average its full weight, but {given}. "
            "Pass the full-sample weights that belong to these replicates."
        )


def _warn_of_full_weights(
    design: SurveyDesign,
    columns: dict[Any, pd.Series],
    data: SelectedRows,
    ratios: FloatArray,
) -> None:
    """Warn if a replicate is the full weight, where the scale counts the replicates."""
    # One of a proper set of successive differences may be the full weight.
    proper = design.method == "sdr" and len(ratios) % 4 == 0
    if proper or design.scale is not None or design.method in ("jk2", "jkn", "other"):
        return
    full = np.ones(len(data.index)) if data.weights is None else data.weights
    # A jackknife's replicate is near the full weight in all but the unit that it omits.
    nearness = 0.5 / len(ratios) if design.method == "jk1" else 0.1
    copies = []
    for ratio, (name, column) in zip(ratios, columns.items(), strict=True):
        if np.abs(ratio - 1).max() < nearness:
            # In a small domain that may be chance, so look at every row of the data.
            values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
            known = (full > 0) & np.isfinite(values)
            everywhere = values[known] / full[known]
            if everywhere.std() < 0.01 * everywhere.mean():
                copies.append(name)
    if copies:
        warn_of(
            "replicate_weights",
            f"The replicate {listing(copies)} repeats the full-sample weight, and counts "
            "as one more replicate, so the standard errors are wrong. Leave it out of "
            "replicates=. If the survey does count it, give the scale of its guide with "
            'method="other" and scale=.',
        )


def _warn_of_wrong_method(
    design: SurveyDesign, ratios: FloatArray, factors: FloatArray
) -> None:
    """Warn if the replicates vary more or less than the design's method implies."""
    if design.scale is not None or design.rscales is not None:
        return
    ratios = ratios[:, :: max(ratios.shape[1] // 2000, 1)]
    variances = factors @ (ratios - 1) ** 2
    # The rows of units that were sure to be drawn hardly vary.
    variance = np.median(variances[variances >= _NO_VARIANCE * variances.max()])
    if _MIN_VARIANCE < variance < _MAX_VARIANCE:
        return
    rho, hint = 1 - np.sqrt(variance / factors.sum()), ""
    if 0.05 < rho < 0.8 and design.method in ("brr", "fay"):
        hint = f' They look like those of method="fay" with rho={rho:.1f}.'
    given = f"method={design.method!r}" + (f" with rho={design.rho}" if design.rho else "")
    warn_of(
        "replicate_weights",
        f"These replicate weights do not vary as those of {given} do: the standard errors "
        f"may be {np.sqrt(variance):.2g} times what they should be.{hint} Check the "
        'survey\'s guide. If the scale is right, give it with method="other" and scale=.',
    )


def _check_clusters(ratios: FloatArray, sample: Sample, dropout: bool) -> None:
    """Warn, or with dropout raise, if a replicate's ratios vary within clusters."""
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
    if within > _MAX_WITHIN_SHARE * total:
        warn_of(
            "replicate_weights",
            "The replicate weights treat the rows of one cluster differently, so the "
            "standard errors do not allow for the clusters of groups=. Check that the "
            "replicates are in the order of the rows. If the survey drew the rows one by "
            "one, pass groups=None.",
        )


def _rank(ratios: FloatArray, weights: FloatArray, used: BoolArray) -> int:
    """Return the numerical rank of the weights of the replicates that are ``used``."""
    products = np.zeros((len(ratios), len(ratios)))
    for rows in np.array_split(np.arange(ratios.shape[1]), ratios.size // 1_000_000 + 1):
        part = ratios[:, rows] * weights[rows]
        products += part @ part.T
    products = products[np.ix_(used, used)]
    lengths = np.sqrt(np.diag(products)) + 1e-300
    values = np.linalg.eigvalsh(products / lengths / lengths[:, None])
    return int(np.sum(values > _RANK_TOLERANCE**2))


def _build_scheme(
    replicates: SuppliedReplicates | JackknifeReplicates,
    rank: int,
    design: SurveyDesign,
    sample: Sample,
    units: SurveyScheme | None,
) -> ReplicateScheme:
    """Build a scheme with ``rank - 1`` degrees of freedom, and its line in summaries."""
    if rank < 2:
        raise ValueError(
            "The replicates all weight the rows of the fit alike, so they give no "
            "variance. Check their columns, or widen the domain."
        )
    how = METHODS[str(design.method)] + (f" with rho = {design.rho}" if design.rho else "")
    factors = replicates.factors
    count = len(factors) if units is None else np.count_nonzero(factors)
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
    """Check the replicate weights from `replicate_columns`, and build their scheme."""
    factors, ratios = factors_of(design, list(columns)), _weight_ratios(columns, data)
    full = np.ones(ratios.shape[1]) if sample.weights is None else sample.weights
    rank = _rank(ratios, full, factors > 0)
    balanced = np.flatnonzero(~_one_sided(ratios))
    weighted = sample.weights is not None
    _check_full_weights(take(ratios.T, balanced).T, full[balanced], rank, weighted)
    # The full weights may have been rescaled, as to a mean of one, without the replicates.
    ratios /= np.average(
        ((factors > 0) @ ratios)[balanced], weights=full[balanced]
    ) / np.count_nonzero(factors)
    names = [listing([name]) for name in columns]
    replicates = SuppliedReplicates(ratios, names, factors, bool(design.mse))
    scheme = _build_scheme(replicates, rank, design, sample, None)
    _warn_of_full_weights(design, columns, data, ratios)
    _warn_of_wrong_method(design, ratios, factors)
    _check_clusters(ratios, sample, dropout)
    return scheme


def jackknife_scheme(
    design: SurveyDesign, units: SamplingUnits, linearised: SurveyScheme, sample: Sample
) -> ReplicateScheme:
    """Build the scheme of the jackknife that omits one sampling unit at a time."""
    if len(units.stratum) > _MAX_JACKKNIFE_UNITS:
        raise ValueError(
            f"A jackknife would fit the model once for each of {len(units.stratum):,} "
            "units. Leave out method=: with so many, the linearised variance is the same. "
            "Or join the units of each stratum into random groups, and pass those as psu=."
        )
    if not units.factors.any():
        raise ValueError(
            "Every stratum was sampled whole, so a jackknife has no unit to omit. For a "
            "census, leave out fpc=."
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
    return _build_scheme(replicates, replicates.rank(), design, sample, linearised)
