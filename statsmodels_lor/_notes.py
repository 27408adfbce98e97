"""`Note`, the one form in which a model or a fit tells the user about a problem.

A check returns notes, and `report` issues the warnings among them. While a model is being
built, the checks lie deep in the reading of the data, so they call `warn_of`, and the
constructor gathers their notes with `records_notes`.
"""

import functools
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import astuple, dataclass, replace
from typing import Any, TypeVar, cast

from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    IterationLimitWarning,
    SingularMatrixWarning,
    SpecificationWarning,
    ValueWarning,
)

from ._messages import listing, warn

F = TypeVar("F", bound=Callable[..., None])

#: Every kind of note, with the class of its warning. docs/notes.md describes each.
KINDS: dict[str, type[Warning]] = {
    # The data and the arguments.
    "labels": ValueWarning,
    "unused_categories": ValueWarning,
    "numbers_as_factor": ValueWarning,
    "constant_column": ValueWarning,
    "combined_labels": ValueWarning,
    "tied_times": ValueWarning,
    "ignored_argument": ValueWarning,
    # The solution.
    "convergence": ConvergenceWarning,
    "iteration_limit": IterationLimitWarning,
    "unstable_solution": SingularMatrixWarning,
    "firth": ValueWarning,
    "separation": ValueWarning,
    # The working association.
    "default_structure": SpecificationWarning,
    "independence": SpecificationWarning,
    "row_order": EstimationWarning,
    "association_bias": EstimationWarning,
    "association_estimate": EstimationWarning,
    "shrinkage": SingularMatrixWarning,
    "gradual_effect": EstimationWarning,
    "drift": EstimationWarning,
    # The standard errors.
    "few_clusters": ValueWarning,
    "lone_cluster": ValueWarning,
    "crossed": ValueWarning,
    "information": ValueWarning,
    "auto_covariance": ValueWarning,
    "joint_test": ValueWarning,
    "bootstrap": EstimationWarning,
    # Weights, surveys and missing responses.
    "varying_weights": SpecificationWarning,
    "count_weights": ValueWarning,
    "design_df": ValueWarning,
    "replicate_weights": ValueWarning,
    "missed_visits": EstimationWarning,
    "dropout": ValueWarning,
    "extreme_weights": EstimationWarning,
    "imputation": ValueWarning,
    "absorbing": ValueWarning,
}


@dataclass(frozen=True)
class Note:
    """One thing that a fit has to say, as listed in ``results.notes``.

    Every warning of building or fitting a model is also a note, and so is every piece of
    advice in its summary. A script can therefore silence the warnings, and still check
    each fit.

    Attributes
    ----------
    kind : str
        A fixed word for the subject, such as ``"drift"``; see :doc:`notes`.
    severity : {"warning", "note"}
        ``"warning"`` if some results may be wrong. A ``"note"`` only adds a line to the
        summary.
    terms : tuple of str
        The coefficients concerned, named as in ``params``, or for a problem in the data the
        formula's term. It is empty if the note is about the whole fit.
    message : str
        What was found, and what to do about it. The wording may change between releases.

    See Also
    --------
    MultinomialLORGEEResults : Has the list, as ``notes``.
    pool : Merges the notes of several fits.

    Examples
    --------
    >>> import warnings
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 12, rng=0)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore")
    ...     results = lor.ordinal_gee("y ~ x1", "id", data).fit()
    >>> [(note.kind, note.severity, note.terms) for note in results.notes]
    [('few_clusters', 'warning', ('x1',))]
    """

    kind: str
    severity: str
    terms: tuple[str, ...]
    message: str

    def __str__(self) -> str:
        return self.message


def as_warning(kind: str, message: str, terms: Iterable[object] = ()) -> Note:
    """Return a note that some results may be wrong."""
    return replace(as_note(kind, message, terms), severity="warning")


def as_note(kind: str, message: str, terms: Iterable[object] = ()) -> Note:
    """Return a note for the summary, which is not worth a warning."""
    assert kind in KINDS, kind
    return Note(kind, "note", tuple(dict.fromkeys(map(str, terms))), message)


# Reporting.

#: The list of the innermost `collect_notes`, and whether it holds the warnings back.
_COLLECTOR: ContextVar[tuple[list[Note], bool]] = ContextVar("collector")


@contextmanager
def collect_notes(quiet: bool = False) -> Iterator[list[Note]]:
    """Give a list of the notes reported within the block. If ``quiet``, none is issued."""
    collected: list[Note] = []
    token = _COLLECTOR.set((collected, quiet))
    try:
        yield collected
    finally:
        _COLLECTOR.reset(token)


def records_notes(constructor: F) -> F:
    """Make a model's constructor pass the notes that it reports to ``self._keep_notes``."""

    @functools.wraps(constructor)
    def recording(self: Any, *args: Any, **kwargs: Any) -> None:
        with collect_notes() as notes:
            constructor(self, *args, **kwargs)
        self._keep_notes(notes)

    return cast(F, recording)


def report(notes: Iterable[Note]) -> None:
    """Issue the warnings among some notes, and hand all to any open `collect_notes`."""
    collected, quiet = _COLLECTOR.get(([], False))
    for note in notes:
        if note not in collected:
            collected.append(note)
            if note.severity == "warning" and not quiet:
                warn(note.message, KINDS[note.kind])


def warn_of(kind: str, message: str, terms: Iterable[object] = ()) -> None:
    """Report one note that some results may be wrong."""
    report([as_warning(kind, message, terms)])


def warnings_first(notes: Iterable[Note]) -> list[Note]:
    """Return the distinct notes, with those that are warnings before the others."""
    return sorted(dict.fromkeys(notes), key=lambda note: note.severity != "warning")


def summary_text(notes: Sequence[Note], description: Iterable[str] = ()) -> list[str]:
    """Return the text under a summary's tables: the notes, then the lines of description.

    A line is left out if a note already contains it.
    """
    messages = [note.message for note in notes]
    lines = (line for text in description for line in text.splitlines())
    said = " ".join(messages)
    return messages + [line for line in lines if not (line.endswith(".") and line in said)]


# Pooling.


def merge_notes(per_fit: Sequence[Sequence[Note]]) -> dict[Note, int]:
    """Merge the notes of several fits, and count the fits behind each merged note.

    Notes are merged if they have the same kind and severity. If no such note names terms,
    they must also have the same words. The merged note has all their terms, and the first
    one's figures.
    """
    naming_terms = {(n.kind, n.severity) for notes in per_fit for n in notes if n.terms}
    groups: dict[Any, list[Note]] = defaultdict(list)
    for notes in per_fit:
        repeats = Counter[Any]()
        for note in notes:
            by_words = (note.kind, note.severity) not in naming_terms
            words = re.sub(r"[\W\d]", "", note.message) if by_words else None
            topic = note.kind, note.severity, words
            repeats[topic] += 1
            groups[topic, repeats[topic]].append(note)
    return {_merged(group, len(per_fit)): len(group) for group in groups.values()}


def _merged(group: list[Note], n_fits: int) -> Note:
    """Return one note for the like notes of several fits, which says how many gave it."""
    first = group[0]
    if len(group) == n_fits and len(set(group)) == 1:
        return first
    terms = tuple(dict.fromkeys(term for note in group for term in note.terms))
    others = terms[len(first.terms) :]
    also = f" Other fits say so of {listing(others, 12)}." if others else ""
    if 2 * len(group) < n_fits:
        message = f"In {len(group)} of the fits: {first.message}"
    else:
        message = (
            f"{first.message} (In {len(group)} of the {n_fits} fits; this is the first.)"
        )
    return replace(first, terms=terms, message=message + also)


# Storage.

#: Releases up to 0.3.0 saved only the messages. These phrases tell their kinds.
_KINDS_BY_PHRASE = {
    "The estimates drift": "drift",
    "A single cluster decides": "lone_cluster",
    "Missing a visit depends": "missed_visits",
    "is too rich for these data|takes the order of the rows": "association_bias",
    "The weights are whole numbers": "count_weights",
    "The estimates are bias-reduced": "firth",
    "separates the categories|The categories are separated": "separation",
    "resamples": "bootstrap",
    "The replicates' estimates": "replicate_weights",
}


def pack_notes(notes: Iterable[Note]) -> list[tuple[Any, ...]]:
    """Return notes as plain tuples, for a saved file."""
    return [astuple(note) for note in notes]


def unpack_notes(packed: Iterable[tuple[Any, ...]]) -> list[Note]:
    """Return the notes that `pack_notes` saved."""
    return [Note(*fields) for fields in packed]


def note_from_message(message: str, severity: str, names: Sequence[str]) -> Note:
    """Rebuild a note of an older file from its message and the parameters' names."""
    starts = {
        match.start(): kind
        for phrase, kind in _KINDS_BY_PHRASE.items()
        if (match := re.search(phrase, message))
    }
    kind = starts[min(starts)] if starts else "few_clusters"
    terms = tuple(name for name in names if repr(name) in message)
    return Note(kind, severity, terms, message)
