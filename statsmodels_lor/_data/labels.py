"""Number the categories, clusters and occasions that users name."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.equations.blocks import MAX_CATEGORIES
from .._messages import listing
from .._notes import warn_of
from .._typing import FloatArray, IntArray
from .columns import plain, refuse_infinite
from .limits import IMPUTED
from .suspect_values import BLANK, non_answers, numbers_as_text, off_scale, stray_fractions

_NUMBERED = re.compile(r"(\D*?)((?:(?<!\S)-)?\d+(?:\.\d+)?)(\D*)")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
#: These come before any numbered visit.
_FIRST = ["screening", "baseline"]

_HOUR = 1 / 24
_ROUNDING = 1e-13


def numbers_in(labels: Sequence[Any]) -> FloatArray | None:
    """The number in each of some texts that are otherwise alike, or else None.

    Dates, and spans of time in different units, are in days.
    """
    if not all(isinstance(text, str) for text in labels):
        return None
    if all(_ISO_DATE.fullmatch(text) for text in labels):
        return np.array(labels, dtype="datetime64[D]").astype(float)
    parts = [m for text in labels if (m := _NUMBERED.fullmatch(text.strip().lower()))]
    words = [(m[1] + m[3]).strip(" _-.").removesuffix("s") for m in parts]
    if len(parts) < len(labels) or not (len(set(words)) == 1 or set(words) <= set(_DAYS)):
        return None
    values = np.array([float(m[2]) for m in parts])
    values *= [_DAYS[word] for word in words] if len(set(words)) > 1 else 1
    return values if len(set(values)) == len(values) else None


def natural_order(labels: Sequence[Any]) -> IntArray | None:
    """The positions that put texts in order, or None if they have none."""
    names = [str(text).strip().lower() for text in labels]
    first = [names.index(name) for name in _FIRST if name in names]
    rest = np.setdiff1d(np.arange(len(labels)), first)
    values = numbers_in([labels[at] for at in rest])
    if values is None:
        return None
    return np.concatenate([first, rest[np.argsort(values)]]).astype(np.intp)


def as_reported(levels: Sequence[Any]) -> tuple[list[Any], bool]:
    """Some levels in the order in which to report them, and whether that order is real.

    Text in alphabetical order is taken to be so by default, and any other order as chosen.
    """
    levels = list(levels)
    if not all(isinstance(level, str) for level in levels) or levels != sorted(levels):
        return levels, True
    order = natural_order(levels)
    return (levels, False) if order is None else ([levels[at] for at in order], True)


class CodedLabels(NamedTuple):
    """``levels[codes]`` are the values. ``ordered`` is whether their order is real."""

    codes: IntArray
    levels: pd.Index
    ordered: bool


def _counted(values: pd.Series) -> CodedLabels | None:
    """Code whole numbers by counting, which is fastest if they are close together."""
    given = values.to_numpy()
    if not given.size or int(given.max()) - (least := int(given.min())) > 4 * len(given):
        return None
    seen = np.bincount(given - least) > 0
    levels = pd.Index(np.flatnonzero(seen) + least)
    return CodedLabels((np.cumsum(seen) - 1)[given - least], levels, True)


def code(values: pd.Series, role: str) -> CodedLabels:
    """Code a column with no missing values, keeping only the levels that occur.

    Numbers, dates, digits stored as text and ordered categoricals have an order.
    Other text is sorted, and an unordered categorical keeps the order of its levels.
    """
    if values.dtype == np.int64 and (counted := _counted(values)):
        return counted
    values = plain(values)
    try:
        codes, found = pd.factorize(values, sort=True)
    except TypeError:
        codes, found = pd.factorize(values)
    declared = isinstance(found, pd.CategoricalIndex)
    levels = pd.Index(found.tolist(), tupleize_cols=False) if declared else found
    if levels.dtype.kind == "f":
        refuse_infinite(levels.to_numpy(float), role)
    if levels.dtype.kind != "O":
        ordered = (declared and values.cat.ordered) or levels.is_monotonic_increasing
        return CodedLabels(codes, levels, bool(ordered))
    _warn_of_lookalikes(levels, role)
    if declared and values.cat.ordered:
        return CodedLabels(codes, levels, True)
    kind = pd.api.types.infer_dtype(levels)
    if kind in ("date", "datetime", "time", "timedelta", "period"):
        return CodedLabels(codes, levels, levels.is_monotonic_increasing)
    try:
        as_numbers = levels.to_numpy(object).astype(float)
    except (TypeError, ValueError):
        return CodedLabels(codes, levels, False)
    if not np.isfinite(as_numbers).all() or len(np.unique(as_numbers)) < len(levels):
        return CodedLabels(codes, levels, False)
    order = np.argsort(as_numbers)
    return CodedLabels(np.argsort(order)[codes], levels[order], True)


def _warn_of_lookalikes(levels: pd.Index, role: str) -> None:
    alike = levels.astype(str).str.strip().str.lower().duplicated(keep=False)
    if alike.any():
        warn_of(
            "labels",
            f"{role} has labels that differ only in case, type or surrounding spaces: "
            f"{listing(levels[alike])}. They are treated as different. If they are the "
            "same, clean them first, as with .str.strip().str.lower().",
        )


def _check_text(
    coded: CodedLabels, values: pd.Series, role: str, each: str, insist: str
) -> bool:
    """Stop at, or warn of, numbers that became labels, and say whether there were any.

    Plain digits are read as numbers.
    """
    if coded.levels.dtype.kind != "O":
        return False
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    found = numbers_as_text(coded.levels.tolist(), declared)
    if found is None or found.plain:
        return False
    name = role if values.name in (None, role) else f"{role} {values.name!r}"
    message = f"{name} {found.evidence}, and each would be {each}. {found.remedy}"
    if found.missing and not (declared and values.cat.ordered):
        raise ValueError(f"{message}.")
    warn_of("labels", f"{message}, or {insist} if that is meant.")
    return True


def _rounding_apart(values: FloatArray) -> FloatArray:
    """The distinct values that are all but equal to another, as differences can be."""
    ordered = np.sort(values)
    close = np.diff(ordered) < _ROUNDING * np.abs(ordered).max()
    return ordered[np.r_[close, False] | np.r_[False, close]]


def warn_of_stray_codes(
    levels: pd.Index, counts: IntArray, name: Any, ordinal: bool, insist: str
) -> None:
    """Warn of a response with a value such as -99, "Refused" or an imputed 3.2."""

    def tell(strays: list[Any], why: str, remedy: str) -> None:
        warn_of(
            "labels",
            f"The response{'' if name is None else f' {name!r}'} has {listing(strays)}, "
            f"{why}, and it was taken for a category. {remedy}. If not, {insist}.",
        )

    missing = "If it is a code for a missing value, replace it by NaN"
    try:
        values = levels.to_numpy(object).astype(float)
    except (TypeError, ValueError):
        if strays := non_answers(levels.tolist(), ordinal):
            tell(strays, "which is no place on its scale", missing)
        return
    if not np.isfinite(values).all():
        return
    long = len(values) > MAX_CATEGORIES
    if far := off_scale(values.tolist(), ordinal, long):
        tell(far, "far off its scale", missing)
    elif (twins := _rounding_apart(values)).size:
        warn_of(
            "labels",
            "The response has values that differ only by rounding error, such as "
            f"{twins[0]:.17g} and {twins[1]:.17g}, and each became a category. Round it, "
            f"as with .round(6). If they do differ, {insist}.",
        )
    elif (not long or np.sum(values % 1 == 0) == 2) and (
        fractions := stray_fractions(values, counts)
    ):
        tell([float(f"{v:.4g}") for v in fractions], "among whole numbers", IMPUTED)


def code_response(
    values: pd.Series, ordinal: bool, categories: Iterable[Any] | None = None
) -> CodedLabels:
    """Code a response, refusing to guess the order of an ordinal one."""
    codes, levels, ordered = coded = code(values, "The response")
    if categories is None and not str(values.name).startswith("C("):
        insist = "list the categories in categories="
        if not _check_text(coded, values, "The response", "a category", insist):
            warn_of_stray_codes(levels, np.bincount(codes), values.name, ordinal, insist)
    declared: Any = ()
    if categories is not None:
        declared = _declared(categories)
        position = declared.get_indexer(levels.astype(object))
        if (position < 0).any():
            raise ValueError(
                f"The response has values that are not in categories=: "
                f"{listing(levels[position < 0])}. List them, or make them NaN."
            )
        order = np.argsort(position)
        codes, levels, ordered = np.argsort(order)[codes], levels[order], True
    elif isinstance(values.dtype, pd.CategoricalDtype):
        declared = values.cat.categories
    if len(levels) < 2:
        raise ValueError(
            f"The response takes only the value {listing(levels)}. A model needs at "
            "least two categories."
        )
    if ordinal and not ordered:
        raise ValueError(
            f"The response's categories ({listing(levels)}) have no order, and an "
            "ordinal model needs one. Pass categories=[...] from lowest to highest, or "
            "use an ordered categorical. For a nominal response use nominal_gee, or "
            'link="baseline".'
        )
    seen = set(levels)
    if unused := [level for level in declared if level not in seen]:
        warn_of(
            "unused_categories",
            f"Dropped unused categories of the response: {listing(unused)}.",
        )
    if levels.dtype.kind == "f" and all(abs(v) < 2**53 and v % 1 == 0 for v in levels):
        levels = levels.astype(np.int64)
    return CodedLabels(codes, levels.rename(None), ordered)


def _declared(categories: Iterable[Any]) -> pd.Index:
    if isinstance(categories, str | set | frozenset) or not np.iterable(categories):
        raise TypeError("categories must be a list, from the lowest to the highest.")
    declared = pd.Index(list(categories), dtype=object, tupleize_cols=False)
    if not declared.is_unique:
        raise ValueError(f"categories repeats {listing(declared[declared.duplicated()])}.")
    return declared


def blank_labels(values: pd.Series | pd.Index) -> list[str]:
    """The labels that are only a blank, a dot or a dash."""
    texts = values.unique().tolist() if values.dtype.kind == "O" else []
    return [text for text in texts if isinstance(text, str) and BLANK.fullmatch(text)]


def code_groups(values: pd.Series, role: str = "groups") -> CodedLabels:
    """Code the labels of clusters, or of other groups."""
    coded = code(values, role)
    if blanks := blank_labels(coded.levels):
        warn_of(
            "labels",
            f"{role} has the label {listing(blanks)}, and its rows became one group. If it "
            "stands for a missing value, replace it by NaN.",
        )
    if coded.levels.dtype.kind == "f":
        floats = coded.levels.to_numpy()
        if np.abs(floats).max() >= 2.0 ** (np.finfo(floats.dtype).nmant + 1):
            raise ValueError(
                f"{role} holds floats too large to be exact, so different clusters may "
                'have merged. Read the identifiers as text or as "Int64".'
            )
    return coded


def code_occasions(values: pd.Series) -> CodedLabels:
    """Code the occasions."""
    coded = code(values, "time")
    _check_text(coded, values, "time", "an occasion", "use an ordered categorical of text")
    if not coded.ordered:
        # The labels still tell no lags, so a structure may not rely on this order.
        levels = coded.levels.tolist()
        order = coded.levels.get_indexer(as_reported(levels)[0])
        return CodedLabels(np.argsort(order)[coded.codes], coded.levels[order], False)
    return coded


def _by_the_clock(dates: pd.Index) -> pd.Index:
    """Dates by the local clock if they are more regular by that, and otherwise in UTC."""
    universal = pd.to_datetime(dates, utc=True)
    if getattr(dates, "tz", None) is None:
        return universal
    local = dates.tz_localize(None)
    regular = len(set(local.time)) < len(set(universal.time))
    return (
        local
        if regular and local.is_unique and local.is_monotonic_increasing
        else universal
    )


def elapsed(occasions: pd.Index) -> tuple[FloatArray, bool]:
    """The time from the first of some ordered occasions to each, and if it is in days.

    Labels that are neither rising numbers nor dates are one step apart.
    """
    kind, ranks = pd.api.types.infer_dtype(occasions), np.arange(float(len(occasions)))
    dated = kind.startswith(("date", "time", "period"))
    try:
        if kind == "period":
            occasions = pd.PeriodIndex(occasions).to_timestamp()
        elif kind == "time":
            occasions = pd.to_timedelta([str(moment) for moment in occasions])
        elif kind.startswith("date"):
            occasions = _by_the_clock(occasions)
        elif occasions.dtype.kind not in "ium":
            occasions = pd.Index(occasions.to_numpy(object).astype(float))
        since = occasions - occasions[0]
        times = np.asarray(since / pd.Timedelta(days=1) if dated else since, dtype=float)
    except (TypeError, ValueError):
        return ranks, False
    days = times.round()
    if dated and np.abs(times - days).max() < _HOUR * 1.001 and (np.diff(days) > 0).all():
        times = days  # Daily dates that daylight saving has moved, in any time zone.
    return (times, dated) if occasions.is_monotonic_increasing else (ranks, False)
