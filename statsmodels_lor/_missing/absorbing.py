"""A category that is never left, such as death: who is known to be in it, and when."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._data.columns import numbers as as_numbers
from .._data.columns import plain
from .._data.labels import category_scores
from .._data.missed_visits import never_left
from .._data.namespace import names_in
from .._messages import label, listing, suggestion
from .._notes import Note, as_warning
from .._typing import BoolArray, FloatArray, IntArray
from .completed_data import ModelVisits

# Entries after a missed visit suggest that those who left were traced, if there are this
# many, this many times as many as expected, and the excess is significant at this level.
_LEAST_TRACED, _TRACED_RATIO, _TRACED_LEVEL = 5, 1.5, 0.01


@dataclass(frozen=True)
class Absorption:
    """The absorbing category's code, and the (clusters, visits) cells known to be in it.

    If ``traced``, no other cell is in it, and the regressions are for the other categories
    alone. Otherwise they also impute who enters it. ``category`` is None if there is none.
    """

    category: int | None
    known: BoolArray
    traced: bool = False

    @classmethod
    def absent(cls, visits: ModelVisits) -> "Absorption":
        return cls(None, np.zeros(visits.row.shape, dtype=bool))

    @property
    def imputed_category(self) -> int | None:
        """The absorbing category's code if the regressions impute it, and else None."""
        return None if self.traced else self.category

    def for_regressions(self, codes: IntArray) -> IntArray:
        """Carry the state forward in the responses or, if ``traced``, take it out."""
        if self.category is None:
            return codes
        if self.traced:
            return np.where(self.known, -1, codes - (codes > self.category))
        return np.where(self.known, self.category, codes)

    def restored(self, codes: IntArray) -> IntArray:
        """Return the model's responses, given those that the regressions completed."""
        if self.category is None or not self.traced:
            return codes
        return np.where(self.known, self.category, codes + (codes >= self.category))

    @property
    def predictors(self) -> FloatArray:
        """The (clusters, visits, k) columns that tell how near a ``traced`` entry is.

        They are whether a cluster enters at a later visit, and one over the visits to go.
        """
        if not self.traced:
            return np.zeros((*self.known.shape, 0))
        later = self.known[:, -1:] & ~self.known
        to_go = (~self.known).sum(axis=1, keepdims=True) - np.arange(later.shape[1])
        return np.stack([later, later / np.maximum(to_go, 1)], axis=-1)


def _with_category(visits: ModelVisits, absorbing: Any) -> ModelVisits:
    """Return the visits of a model that also has a category which no row records."""
    problem = visits.problem
    spec, data = problem.spec, problem.data
    old = spec.categories.tolist()
    columns = [data.column(name) for name in names_in(spec.response)[0]]
    declared = getattr(getattr(columns and columns[-1], "dtype", None), "categories", [])
    if {absorbing, *old} <= set(declared):
        new = [value for value in declared if value in (absorbing, *old)]
    elif isinstance(absorbing, numbers.Real) and spec.categories.dtype.kind in "iuf":
        new = sorted([*old, absorbing])
    else:
        new = old if spec.link.ordinal else [*old, absorbing]
    if absorbing not in new or [value for value in new if value != absorbing] != old:
        raise ValueError(
            f"No response is {absorbing!r}, so its place on the scale is not known. Make "
            "the response an ordered categorical that lists it."
            + suggestion(absorbing, old)
        )
    if spec.constraint is not None:
        raise ValueError(
            f"No response is {absorbing!r}, so constraint= lacks its parameters. Give each "
            "cluster that entered it a row with that response, at the next visit."
        )
    categories = pd.Index(new)
    moved = categories.get_indexer(old)
    spec = replace(
        spec,
        categories=categories,
        reference=int(moved[spec.reference]) if not spec.link.ordinal else len(old),
        scores=category_scores(categories, declared if absorbing in declared else None),
    )
    sample = replace(data.sample, codes=moved[data.sample.codes], categories=categories)
    notes = problem.notes
    if len(declared) == len(new):
        notes = tuple(note for note in notes if note.kind != "unused_categories")
    data = replace(data, sample=sample)
    problem = replace(problem, spec=spec, observations=data, notes=notes)
    return replace(visits, model=visits.model._with(problem))


def _first_visits(visits: ModelVisits, absorbed_at: Any) -> IntArray:
    """Return each cluster's first visit at or after its time, or else the visits' count."""
    column = visits.of_clusters(absorbed_at, "absorbed_at=")
    times, occasions = plain(column.dropna()), visits.occasions
    found = occasions.astype(object).get_indexer(pd.Index(times, dtype=object))
    fits = times.dtype.kind != "b"
    if fits and (found < 0).any():
        kind = pd.api.types.infer_dtype(occasions)
        fits = occasions.is_monotonic_increasing and kind != "string"
        if fits and occasions.dtype.kind in "iuf":
            found = occasions.searchsorted(as_numbers(times, "absorbed_at"))
        elif fits:
            convert = pd.to_datetime if kind.startswith("date") else pd.Index
            try:
                found = convert(occasions).searchsorted(convert(times))
                fits = times.dtype.kind not in "iuf"
            except (TypeError, ValueError):
                fits = False
    if not fits:
        raise ValueError(
            f"absorbed_at={absorbed_at!r} must hold times like the model's, which are "
            f"{listing(occasions)}, or NaN. It holds {listing(times.unique(), 4)}."
        )
    first = np.full(len(column), len(occasions))
    first[column.notna().to_numpy()] = found
    return first


def read_absorption(
    visits: ModelVisits, absorbing: Any, absorbed_at: Any
) -> tuple[ModelVisits, Absorption]:
    """Check the two arguments against the responses. The model may gain the category."""
    if absorbing is None:
        if absorbed_at is not None:
            raise ValueError("absorbed_at= needs absorbing=, the category that is entered.")
        return visits, Absorption.absent(visits)
    if pd.api.types.is_list_like(absorbing):
        raise TypeError("absorbing= is one category. Merge several into one first.")
    categories = visits.problem.spec.categories.tolist()
    if absorbing not in categories:
        if absorbed_at is None:
            raise ValueError(
                f"absorbing={absorbing!r} is not among the responses, which are "
                f"{listing(categories, 12)}.{suggestion(absorbing, categories)} If no row "
                "records it, give the times of entering it as absorbed_at=."
            )
        visits = _with_category(visits, absorbing)
        categories = visits.problem.spec.categories.tolist()
    category, codes = categories.index(absorbing), visits.codes
    recorded = np.cumsum(codes == category, axis=1) > 0
    elsewhere = (codes >= 0) & (codes != category)
    if (leaves := (recorded & elsewhere).any(axis=1)).any():
        raise ValueError(
            f"absorbing={absorbing!r} is a category that is never left, but the clusters "
            f"{listing(visits.groups[leaves])} have another response after it. Correct "
            "those responses, or leave out absorbing=."
        )
    if absorbed_at is None:
        return visits, Absorption(category, recorded)
    known = np.arange(codes.shape[1]) >= _first_visits(visits, absorbed_at)[:, None]
    units = f"It must be in the units of the model's times, {listing(visits.occasions)}."
    for wrong, what in [
        (known & elsewhere, "have another response at or after that time"),
        (recorded & ~known, f"have the response {absorbing!r} earlier, or have no time"),
    ]:
        if wrong.any():
            raise ValueError(
                f"absorbed_at={absorbed_at!r} is the time of entering {absorbing!r}, but "
                f"the clusters {listing(visits.groups[wrong.any(axis=1)])} {what}. {units} "
                "Correct the times or the responses."
            )
    if not known.any():
        raise ValueError(
            f"By absorbed_at={absorbed_at!r}, nobody entered {absorbing!r} by the last "
            f"visit. {units} If that is so, leave out absorbing= and absorbed_at=."
        )
    if len(categories) == 2:
        raise ValueError(
            "With two categories, absorbed_at= decides every response, so there is nothing "
            "to impute. Fill them in, and fit the model."
        )
    return visits, Absorption(category, known, traced=True)


def _traced_entries(codes: IntArray, category: int) -> int:
    """Count the entries into a category that follow a missed visit, if they are too many.

    The number expected comes from the risk between adjacent visits, after each response.
    """
    cluster, visit = np.nonzero(codes >= 0)
    seen = codes[cluster, visit]
    at_risk = (np.diff(cluster) == 0) & (seen[:-1] != category)
    before, enters = seen[:-1][at_risk], seen[1:][at_risk] == category
    steps = np.diff(visit)[at_risk]
    if (count := int(enters[steps > 1].sum())) < _LEAST_TRACED:
        return 0
    adjacent = np.bincount(before, steps == 1)
    risk = np.bincount(before, enters & (steps == 1)) / np.maximum(adjacent, 1)
    chances = (1 - (1 - risk[before]) ** steps)[steps > 1]
    unlikely = stats.binom.sf(count - 1, len(chances), chances.mean()) < _TRACED_LEVEL
    return count if unlikely and count > _TRACED_RATIO * chances.sum() else 0


def absorption_notes(visits: ModelVisits, absorption: Absorption) -> list[Note]:
    """Warn of a category that looks absorbing, and of entries that look traced."""
    categories, codes = visits.problem.spec.categories.tolist(), visits.codes
    messages = []
    for category in never_left(codes):
        if category != absorption.category:
            name = listing([categories[category]])
            remedy = (
                f"pass absorbing={name}"
                if absorption.category is None
                else "merge it with the absorbing category, as there can be only one"
            )
            messages.append(
                f"No cluster has another response after {name}, but the imputed ones may. "
                f"If it cannot be left, as death cannot, {remedy}."
            )
    imputed = absorption.imputed_category
    if imputed is not None and (count := _traced_entries(codes, imputed)):
        messages.append(
            f"{count} clusters are next heard of in the category "
            f"{label(categories[imputed])} after missing a visit, which is more than its "
            "risk explains. If you know of everyone who entered it, as from a register of "
            "deaths, too many more are imputed. Give the times of entering it as "
            "absorbed_at=."
        )
    return [as_warning("absorbing", message) for message in messages]
