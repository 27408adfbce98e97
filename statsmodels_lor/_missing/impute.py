"""Multiple imputation of the responses at missed visits."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .. import _progress
from .._messages import as_generator, checks_keywords, label, listing, whole
from .._notes import Note, as_warning, collect_notes, merge_notes, report
from .._support.features import Feature, features, require
from .._typing import BoolArray, FloatArray, IntArray, State
from .absorbing import Absorption, absorption_notes, read_absorption
from .arms import Arms, covariates_of, read_affected
from .bands import Bands
from .completed_data import ModelVisits
from .pooling import PooledResults
from .reference_arm import as_in_reference
from .saved_imputations import attributes_from, state_of
from .sequential_regression import ArmModel, Draw, ImputedScale, draw_forward, last_seen
from .tipping_point import TippingPoint, tipping_point

# Warn if under this share of an arm attended a visit, as the rest are imputed from them.
_LOW_SHARE = 0.15


@dataclass(frozen=True)
class _Drawn:
    """All that is random: a `Draw` for each imputation and arm, and the uniforms."""

    models: list[ArmModel]
    #: For each arm, the arm that its dropouts follow, and its fixed columns in that model.
    follows: list[tuple[int, list[FloatArray]]]
    draws: list[list[Draw]]
    uniforms: FloatArray
    bands: Bands
    #: Further uniforms, which choose the values within bands that have several.
    within: FloatArray | None
    absorption: Absorption
    #: The clusters to which the shifts and the reference arm apply.
    affected: BoolArray
    #: The warnings from reading the arguments, which hold under any shift.
    notes: list[Note]

    def completed(self, arms: Arms, shifts: Sequence[float]) -> list[IntArray]:
        """Return each imputation's (clusters, visits) responses, given each arm's shift."""
        completed = []
        for draws, uniforms in zip(self.draws, self.uniforms, strict=True):
            codes = np.empty(uniforms.shape, dtype=np.intp)
            for arm, rows in enumerate(arms.members):
                other, fixed = self.follows[arm]
                model, params = self.models[other], draws[other].params
                codes[rows] = draw_forward(
                    model, params, fixed, draws[arm].codes, uniforms[rows], shifts[arm]
                )
                if not (affected := self.affected[rows]).all():
                    model, (start, params) = self.models[arm], draws[arm]
                    at_random = draw_forward(
                        model, params, model.fixed, start, uniforms[rows], 0
                    )
                    codes[rows[~affected]] = at_random[~affected]
            completed.append(codes)
        return [self.absorption.restored(codes) for codes in self._values(arms, completed)]

    def _values(self, arms: Arms, completed: list[IntArray]) -> list[IntArray]:
        """Return each imputation's categories, given its ``completed`` bands."""
        if self.within is None:
            return completed
        observed = self.bands.codes
        own_arm = np.empty(len(observed), dtype=np.intp)
        for position, rows in enumerate(arms.members):
            own_arm[rows] = position
        left = np.arange(observed.shape[1]) > last_seen(observed)[:, None]
        left &= self.affected[:, None]
        arm_after = np.array([other for other, _ in self.follows])[own_arm]
        followed = np.where(left, arm_after[:, None], own_arm[:, None])
        pairs = zip(completed, self.within, strict=True)
        return [
            self.bands.values(codes, own_arm, followed, within) for codes, within in pairs
        ]


class Imputations:
    """Several completed versions of a model's data, as returned by `impute`.

    Attributes
    ----------
    n_imputations : int
        How many there are.

    See Also
    --------
    impute : Makes these.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0).drop(index=range(2, 800, 7))
    >>> imputed = lor.impute(lor.ordinal_gee("y ~ time", "id", data, time="time"), 5, rng=0)
    >>> [len(one) for one in imputed.datasets]
    [800, 800, 800, 800, 800]
    """

    def __init__(
        self,
        visits: ModelVisits,
        arms: Arms,
        drawn: _Drawn,
        shifts: list[float],
        reference: Any,
    ) -> None:
        self._visits, self._arms, self._drawn = visits, arms, drawn
        self._shifts, self._reference = shifts, reference
        self.n_imputations = len(drawn.draws)

    @cached_property
    def _completed(self) -> list[IntArray]:
        return self._drawn.completed(self._arms, self._shifts)

    @cached_property
    def datasets(self) -> list[pd.DataFrame]:
        """The completed data frames, each with a row for every cluster and visit.

        In a row that was added, a column is filled in if it depends on the cluster alone or
        on the visit alone, and is otherwise missing. A response such as ``I(y > 2)`` gets
        a column of that name, in place of ``y``.
        """
        return [self._visits.dataset(codes) for codes in self._completed]

    @property
    def imputed(self) -> pd.Series:
        """Whether the response in each row of the `datasets` is an imputed one."""
        return pd.Series(self._visits.codes.ravel() < 0, name="imputed")

    def _description(self) -> str:
        """Return a few sentences on what was imputed, and under which assumption."""
        codes, arms = self._visits.codes, self._arms
        absorption, affected = self._drawn.absorption, self._drawn.affected
        after_leaving = _after_leaving(self._visits, absorption)
        after = int(after_leaving.sum())
        missed = int(((codes < 0) & ~absorption.known).sum())
        text = (
            f"{missed:,} of {codes.size:,} responses were imputed {self.n_imputations} "
            "times"
            + ("" if arms.name is None else f", separately by {arms.name}")
            + f": {after:,} after leaving, and {missed - after:,} in gaps."
        )
        if self._reference is not None:
            text += f" Those who left follow the arm {label(self._reference)}."
        if any(self._shifts):
            shifts = arms.describe_shifts(self._shifts)
            text += f" After leaving, the log odds of higher categories move by {shifts}."
        if self._reference is None and not any(self._shifts):
            text += " They are taken as missing at random."
        elif not affected[left := after_leaving.any(axis=1)].all():
            text += (
                f" That applies to {affected[left].sum():,} of the {left.sum():,} clusters "
                "that left, and the others are taken as missing at random."
            )
        if absorption.category is not None:
            name = label(self._visits.problem.spec.categories[absorption.category])
            text += (
                f" The category {name} is never left, which gives "
                f"{(absorption.known & (codes < 0)).sum():,} more responses. Who entered "
                + ("it is known." if absorption.traced else "it unseen is imputed.")
            )
        return text

    def __repr__(self) -> str:
        return f"Imputations: {self._description()}"

    def __getstate__(self) -> State:
        return state_of(self)

    def __setstate__(self, state: State) -> None:
        vars(self).update(attributes_from(state, _Drawn))

    def fit(self, **options: Any) -> PooledResults:
        """Fit the model to each completed data set, and pool the fits.

        Parameters
        ----------
        **options
            The arguments of `MultinomialLORGEE.fit`.

        Returns
        -------
        PooledResults
            The pooled results, whose ``notes`` merge those of all the fits. A warning is
            issued once, and only if at least half the fits give it.
        """
        require(features(crossed=options.get("crossed") is not None), Feature.IMPUTATION)
        fits = []
        with _progress.task("Fitting the imputations", "fits", self.n_imputations):
            for model in self._visits.models(self._completed):
                with collect_notes(quiet=True):
                    fits.append(fit := model.fit(**options))
                if not fit.converged:
                    causes = (
                        note.message for note in fit.notes if note.severity == "warning"
                    )
                    raise ValueError(
                        f"The fit to imputation {len(fits)} did not converge, so the fits "
                        f"cannot be pooled. {' '.join(causes)}"
                    )
                _progress.count("fits")
        # The notes from building the model were reported then.
        built = self._visits.problem.notes
        counts = merge_notes([fit.notes for fit in fits])
        report(
            n for n, count in counts.items() if 2 * count >= len(fits) and n not in built
        )
        drawn = self._drawn
        notes = _imputation_notes(
            self._visits,
            self._arms,
            drawn.absorption,
            drawn.affected,
            self._shifts,
            self._reference,
        )
        return PooledResults(fits, [self._description(), *drawn.notes, *notes])

    def tipping_point(
        self,
        conclusion: str | Callable[[PooledResults], Any],
        deltas: Mapping[Any, Sequence[float]] | Sequence[float],
        *,
        alpha: float = 0.05,
        **options: Any,
    ) -> TippingPoint:
        """Repeat the analysis under shifts among those who left, to see where it changes.

        Every shift uses the same random numbers, so the estimates change smoothly.

        Parameters
        ----------
        conclusion : str or callable
            What to test: a parameter's name, or a hypothesis such as ``"arm + 3 arm:t =
            0"``. Or a function that takes the `PooledResults` and returns one estimate,
            such as a contrast of ``marginal_means``.
        deltas : dict or list
            For one arm or two, the shifts to try; see ``delta`` in `impute`. The other arms
            keep the shifts that they have. A list shifts every arm alike.
        alpha : float
            The level of the test.
        **options
            The arguments of `MultinomialLORGEE.fit`.

        Returns
        -------
        TippingPoint
            The table, the point at which the conclusion changes, and a plot.
        """

        def analyse(delta: Any) -> PooledResults:
            shifts = self._arms.shifts(delta, self._shifts)
            other = Imputations(
                self._visits, self._arms, self._drawn, shifts, self._reference
            )
            return other.fit(**options)

        return tipping_point(analyse, conclusion, deltas, self._arms.name, alpha)


def _after_leaving(visits: ModelVisits, absorption: Absorption) -> BoolArray:
    """Mark the (clusters, visits) cells that are imputed after a cluster has left."""
    last = last_seen(absorption.for_regressions(visits.codes))
    return (np.arange(visits.row.shape[1]) > last[:, None]) & ~absorption.known


def _attendance(
    visits: ModelVisits, arms: Arms, absorption: Absorption
) -> Iterator[tuple[str, FloatArray]]:
    """Yield a phrase that names each arm, and the share of it seen at each visit.

    Clusters that are known to be in an absorbing category do not count.
    """
    for name, rows in zip(arms.labels, arms.members, strict=True):
        where = "" if arms.name is None else f" in the arm {listing([name])}"
        due = ~absorption.known[rows]
        missed = (due & (visits.codes[rows] < 0)).sum(axis=0)
        yield where, 1 - missed / np.maximum(due.sum(axis=0), 1)


def _refuse_empty_visits(visits: ModelVisits, arms: Arms, absorption: Absorption) -> None:
    """Raise if an arm has no response at some visit."""
    for where, share in _attendance(visits, arms, absorption):
        if (share == 0).any():
            raise ValueError(
                f"Nobody{where} has a response at the time "
                f"{listing(visits.occasions[share == 0])}, so there is nothing to impute "
                "it from. Drop that visit, or leave out by=."
            )


def _imputation_notes(
    visits: ModelVisits,
    arms: Arms,
    absorption: Absorption,
    affected: BoolArray,
    shifts: Sequence[float],
    reference: Any,
) -> list[Note]:
    """Return warnings on visits that few attended, and on options that change nothing."""
    notes = absorption_notes(visits, absorption)
    for where, share in _attendance(visits, arms, absorption):
        if (rare := share < _LOW_SHARE).any():
            message = (
                f"Under {_LOW_SHARE:.0%} of the clusters{where} have a response at the "
                f"time {listing(visits.occasions[rare])}, and all the others are imputed "
                "from those few. If the visit was not planned for everyone, drop its rows."
            )
            notes.append(as_warning("imputation", message))
    left = _after_leaving(visits, absorption).any(axis=1) & affected
    has_dropouts = [left[rows].any() for rows in arms.members]
    followed = None if reference is None else arms.position(reference, "reference=")
    ignored = {
        "delta": any(shifts) and not np.any(np.multiply(shifts, has_dropouts)),
        "reference": followed is not None and not np.delete(has_dropouts, followed).any(),
    }
    for name in (name for name, is_ignored in ignored.items() if is_ignored):
        message = (
            f"{name}= changes nothing: it acts after a cluster has left, and none that "
            "it applies to has left."
        )
        notes.append(as_warning("ignored_argument", message))
    return notes


@checks_keywords
def impute(
    model: Any,
    n_imputations: int = 20,
    *,
    by: Any = None,
    auxiliary: Any = None,
    delta: Mapping[Any, float] | float | None = None,
    reference: Any = None,
    affected: Any = None,
    absorbing: Any = None,
    absorbed_at: Any = None,
    rng: np.random.Generator | int | None = None,
) -> Imputations:
    """Impute the responses at a model's missed visits, several times.

    A missed visit is an absent row, or a row with no response. It may lie between two
    visits that took place. By default the responses are taken as missing at random: whether
    a visit is missed may depend on the responses that were seen.

    Parameters
    ----------
    model : model
        From `ordinal_gee`, `nominal_gee` or `MultinomialLORGEE`, with the visit as
        ``time``.
    n_imputations : int
        How many completed data sets to make.
    by : str, optional
        The column of the arm. Each arm then has its own imputation model.
    auxiliary : str or list of str, optional
        Other columns that help to predict the responses, or who leaves.
    delta : dict or float, optional
        For each arm, or for all, a shift in the log odds of a higher category. It applies
        at every visit after a cluster has left, given the responses before it.
    reference : label, optional
        The arm whose model everyone follows after leaving, given their own earlier
        responses ("copy reference"). A benefit that those show carries over.
    affected : str, optional
        A true-or-false column of the clusters to which ``delta`` and ``reference`` apply,
        such as those who left for lack of effect. The others are missing at random.
    absorbing : label, optional
        A category that is never left, such as death. The data may repeat it at the later
        visits, or stop at it. Those who left may be imputed to enter it.
    absorbed_at : str, optional
        A column with the time at which each cluster entered ``absorbing``, in the units of
        ``time``, or NaN if it never did. Nobody else is then imputed to enter it, so this
        must be known for those who left too. No row need record the category.
    rng : numpy.random.Generator or int, optional
        The source of random numbers, or a seed.

    Returns
    -------
    Imputations
        With the ``datasets``, ``fit`` and ``tipping_point``.

    See Also
    --------
    Imputations : What this returns.
    Dropout : Weights for dropout, instead.
    pool : Combines the fits to data that were imputed in another way.

    Notes
    -----
    Each visit's response has a regression on the earlier responses, the covariates and the
    auxiliary columns. It has cumulative logits, or baseline logits if the model is nominal
    or has nonparallel terms. Each imputation draws its parameters from their approximate
    posterior, under a weak prior that keeps sparse categories finite. Gaps are drawn given
    the later responses too, and are always taken as missing at random. On a scale of more
    than 20 categories, the regressions are for up to 15 bands of values, and the value
    is then drawn from the responses that were seen in its band, arm and visit.

    The risk of entering an ``absorbing`` category has a logistic regression of its own.
    With ``absorbed_at``, the other responses are imputed given the time of entering it.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0).drop(index=range(2, 800, 7))
    >>> model = lor.ordinal_gee("y ~ time", "id", data, time="time")
    >>> results = lor.impute(model, 5, rng=0).fit()
    >>> bool(results.pvalues["time"] > 0.05)
    True
    """
    count = whole("n_imputations", n_imputations, 2)
    generator = as_generator(rng)
    visits = ModelVisits.read(model, imputed=True)
    visits, absorption = read_absorption(visits, absorbing, absorbed_at)
    with collect_notes(quiet=True) as notes:
        arms = Arms.of(visits, by)
        shifts = arms.shifts(delta, [0.0] * len(arms.members))
        followed = None if reference is None else arms.position(reference, "reference=")
        covariates = as_reference = covariates_of(visits, auxiliary)
        if followed is not None:
            as_reference = as_in_reference(visits, arms, followed, covariates)
    chosen = read_affected(visits, affected, _after_leaving(visits, absorption))
    if (visits.codes >= 0).all():
        if len(ModelVisits.read(model).row) > len(visits.codes):
            raise ValueError(
                "Only clusters with no response at all missed a visit, and under a design "
                "those are not imputed. Adjust the weights for them, or use another "
                "imputer and then pool."
            )
        raise ValueError(
            "No visit was missed, so there is nothing to impute. Use model.fit()."
        )
    _refuse_empty_visits(visits, arms, absorption)
    report(notes + _imputation_notes(visits, arms, absorption, chosen, shifts, reference))

    spec, codes = visits.problem.spec, absorption.for_regressions(visits.codes)
    proportional = spec.link.ordinal and not spec.specific[spec.columns.covariates].any()
    n_categories, apart = (
        len(spec.categories) - absorption.traced,
        absorption.imputed_category,
    )
    bands = Bands.of(codes, n_categories, proportional, len(arms.members), apart)
    scale = ImputedScale(bands.count, spec.link.ordinal, proportional, bands.band_of(apart))
    nearness = absorption.predictors
    covariates = np.dstack([covariates, nearness])
    models = [
        ArmModel.of(covariates[rows], bands.banded[rows], scale, nearness.shape[2])
        for rows in arms.members
    ]
    follows = [(arm, arm_model.fixed) for arm, arm_model in enumerate(models)]
    if followed is not None:
        as_reference = np.dstack([as_reference, nearness])
        visit_models = models[followed].visits
        follows = [
            (followed, [visit.fixed(as_reference[rows]) for visit in visit_models])
            for rows in arms.members
        ]
    chains = [arm_model.draws(codes.min(axis=0) < 0, generator) for arm_model in models]
    draws = []
    with _progress.task("Imputing", "imputations", count):
        for by_arm in itertools.islice(zip(*chains, strict=True), count):
            draws.append(list(by_arm))
            _progress.count("imputations")
    uniforms = generator.random((count, *codes.shape))
    within = generator.random(uniforms.shape) if bands.merges_categories else None
    drawn = _Drawn(
        models, follows, draws, uniforms, bands, within, absorption, chosen, notes
    )
    return Imputations(visits, arms, drawn, shifts, reference)
