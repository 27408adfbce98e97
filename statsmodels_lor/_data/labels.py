"""Number the categories, clusters and occasions that users name."""

import contextlib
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
# A label that gives its own score, as in "0: none", "(2) mild" or "3 - severe".
_SCORED = re.compile(r"\s*[(\[]?([-+]?\d+(?:\.\d+)?)(?:[^\d+]*[^\W\d].*)?")
_RANGE = re.compile(r"\W*[\d.]+\s*(?:[-\u2013]|to|or)\s*\d")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_DAYS_IN = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365.25 / 12, "year": 365.25}
#: The labels of visits that come before any numbered one.
_FIRST_VISITS = ["screening", "baseline"]

_INVISIBLE = "[\u00ad\u200b-\u200d\u2060\ufeff]"

_HOUR = 1 / 24
_ROUNDING_ERROR = 1e-13


def numbers_in(labels: Sequence[Any]) -> FloatArray | None:
    """Return the number in each label, as in "week 2", or None unless they share a form.

    Dates, and spans of time in different units, are in days.
    """
    if not all(isinstance(text, str) for text in labels):
        return None
    if all(_ISO_DATE.fullmatch(text) for text in labels):
        return np.array(labels, dtype="datetime64[D]").astype(float)
    parts = [m for text in labels if (m := _NUMBERED.fullmatch(text.strip().lower()))]
    words = [(m[1] + m[3]).strip(" _-.").removesuffix("s") for m in parts]
    comparable = len(set(words)) == 1 or set(words) <= set(_DAYS_IN)
    if len(parts) < len(labels) or not comparable:
        return None
    values = np.array([float(m[2]) for m in parts])
    values *= [_DAYS_IN[word] for word in words] if len(set(words)) > 1 else 1
    return values if len(set(values)) == len(values) else None


def natural_order(labels: Sequence[Any]) -> IntArray | None:
    """Return the order that sorts labels such as "baseline" and "week 2", or None."""
    names = [str(text).strip().lower() for text in labels]
    first = [names.index(name) for name in _FIRST_VISITS if name in names]
    rest = np.setdiff1d(np.arange(len(labels)), first)
    values = numbers_in([labels[at] for at in rest])
    if values is None:
        return None
    return np.concatenate([first, rest[np.argsort(values)]]).astype(np.intp)


def as_reported(levels: Sequence[Any]) -> tuple[list[Any], bool]:
    """Return levels in the order for reports, and whether that order has a meaning.

    Alphabetical text gets any `natural_order`. Any other order is taken as the user's.
    """
    levels = list(levels)
    if not all(isinstance(level, str) for level in levels) or levels != sorted(levels):
        return levels, True
    order = natural_order(levels)
    return (levels, False) if order is None else ([levels[at] for at in order], True)


class CodedLabels(NamedTuple):
    """A column as ``levels[codes]``. ``ordered`` says that their order has a meaning."""

    codes: IntArray
    levels: pd.Index
    ordered: bool


def _code_by_counting(values: pd.Series) -> CodedLabels | None:
    """Code integers quickly by counting. Return None if their range is too wide."""
    ints = values.to_numpy()
    if not ints.size or int(ints.max()) - (least := int(ints.min())) > 4 * len(ints):
        return None
    occurs = np.bincount(ints - least) > 0
    levels = pd.Index(np.flatnonzero(occurs) + least)
    return CodedLabels((np.cumsum(occurs) - 1)[ints - least], levels, True)


def code(values: pd.Series, role: str) -> CodedLabels:
    """Code a column with no missing values, keeping only the levels that occur.

    Numbers, dates, digits stored as text and ordered categoricals have an order.
    Other text is sorted, and an unordered categorical keeps the order of its levels.
    """
    if values.dtype == np.int64 and (counted := _code_by_counting(values)):
        return counted
    values = plain(values)
    try:
        codes, distinct = pd.factorize(values, sort=True)
    except TypeError:
        codes, distinct = pd.factorize(values)
    declared = isinstance(distinct, pd.CategoricalIndex)
    levels = pd.Index(distinct.tolist(), tupleize_cols=False) if declared else distinct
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
    """Warn of labels that differ only in case, type, surrounding spaces or encoding."""
    texts = levels.astype(str)
    alike = texts.str.strip().str.lower().duplicated(keep=False)
    if alike.any():
        warn_of(
            "labels",
            f"{role} has labels that differ only in case, type or surrounding spaces: "
            f"{listing(levels[alike])}. They are treated as different. If they are the "
            "same, clean them first, as with .str.strip().str.lower().",
        )
    elif not "".join(texts.tolist()).isascii():
        spelled = texts.str.normalize("NFKC").str.replace(_INVISIBLE, "", regex=True)
        if (alike := spelled.str.strip().str.lower().duplicated(keep=False)).any():
            warn_of(
                "labels",
                f"{role} has labels that look alike but are different in Unicode: "
                f"{', '.join(map(ascii, levels[alike][:8]))}. They are treated as "
                "different. "
                'If they are the same, clean them first, as with .str.normalize("NFKC"), '
                "and remove any invisible characters.",
            )


def are_pandas_codes(values: FloatArray, dtype: Any = None) -> bool:
    """Return whether distinct numbers look like pandas' codes, with -1 for a missing value.

    A scale of -1, 0 and 1 does so only if it is stored as ``int8``, as those codes are.
    """
    ordered = np.sort(values)
    if len(ordered) < 3 or ordered[0] != -1 or (ordered % 1).any():
        return False
    if dtype == np.int8:
        return True
    return bool(ordered[-1] > 1 and ordered[-1] < 2 * len(ordered) and ordered[1] <= 1)


def _check_misread(
    coded: CodedLabels, values: pd.Series, role: str, level_noun: str, how_to_keep: str
) -> bool:
    """Raise or warn if numbers were read as labels. Return whether it warned.

    Plain digits pass, since `code` reads them as numbers.
    """
    if coded.levels.dtype.kind != "O":
        return False
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    misread = numbers_as_text(coded.levels.tolist(), declared)
    if misread is None or misread.plain:
        return False
    name = role if values.name in (None, role) else f"{role} {values.name!r}"
    message = f"{name} {misread.evidence}, and each would be {level_noun}. {misread.remedy}"
    if misread.missing and not (declared and values.cat.ordered):
        raise ValueError(f"{message}.")
    warn_of("labels", f"{message}, or {how_to_keep} if that is meant.")
    return True


def _nearly_equal_values(values: FloatArray) -> FloatArray:
    """Return the distinct values that differ from another only by rounding error."""
    ordered = np.sort(values)
    close = np.diff(ordered) < _ROUNDING_ERROR * np.abs(ordered).max()
    return ordered[np.r_[close, False] | np.r_[False, close]]


def warn_of_stray_codes(
    levels: pd.Index,
    counts: IntArray,
    name: Any,
    ordinal: bool,
    how_to_keep: str,
    dtype: Any = None,
) -> None:
    """Warn of a response with a value such as -99, "Refused" or an imputed 3.2."""

    def report(strays: list[Any], why: str, remedy: str) -> None:
        warn_of(
            "labels",
            f"The response{'' if name is None else f' {name!r}'} has {listing(strays)}, "
            f"{why}, and it was taken for a category. {remedy}. If not, {how_to_keep}.",
        )

    use_nan = "If it is a code for a missing value, replace it by NaN"
    try:
        values = levels.to_numpy(object).astype(float)
    except (TypeError, ValueError):
        if strays := non_answers(levels.tolist(), ordinal):
            report(strays, "which is no place on its scale", use_nan)
        return
    if not np.isfinite(values).all():
        return
    long = len(values) > MAX_CATEGORIES
    if far := off_scale(values.tolist(), ordinal, long):
        report(far, "far off its scale", use_nan)
    elif are_pandas_codes(values, dtype):
        why = "which pandas' .codes and factorize give to a missing value"
        report([-1], why, "If it is that, replace it by NaN, as with .mask(codes == -1)")
    elif (near := _nearly_equal_values(values)).size:
        warn_of(
            "labels",
            "The response has values that differ only by rounding error, such as "
            f"{near[0]:.17g} and {near[1]:.17g}, and each became a category. Round it, "
            f"as with .round(6). If they do differ, {how_to_keep}.",
        )
    elif (not long or np.sum(values % 1 == 0) == 2) and (
        fractions := stray_fractions(values, counts)
    ):
        report([float(f"{v:.4g}") for v in fractions], "among whole numbers", IMPUTED)


def code_response(
    values: pd.Series, ordinal: bool, categories: Iterable[Any] | None = None
) -> CodedLabels:
    """Code a response, refusing to guess the order of an ordinal one."""
    codes, levels, ordered = coded = code(values, "The response")
    if categories is None and not str(values.name).startswith("C("):
        how_to_keep = "list the categories in categories="
        if not _check_misread(coded, values, "The response", "a category", how_to_keep):
            warn_of_stray_codes(
                levels, np.bincount(codes), values.name, ordinal, how_to_keep, values.dtype
            )
    declared: Any = ()
    if categories is not None:
        declared = _check_categories(categories)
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
    observed = set(levels)
    if unused := [level for level in declared if level not in observed]:
        warn_of(
            "unused_categories",
            f"Dropped unused categories of the response: {listing(unused)}.",
        )
    if levels.dtype.kind == "f" and all(abs(v) < 2**53 and v % 1 == 0 for v in levels):
        levels = levels.astype(np.int64)
    return CodedLabels(codes, levels.rename(None), ordered)


def category_scores(categories: pd.Index, declared: Iterable[Any] | None) -> FloatArray:
    """Return the default scores of the categories that occur, for a mean score.

    They are the numbers that the labels are or begin with. Other labels get their places
    from 1 on the ``declared`` scale, in which an unused label keeps its place.
    """
    with contextlib.suppress(TypeError, ValueError):
        return np.asarray(categories.to_numpy(object).astype(float))
    scale = list(categories if declared is None else declared)
    matches = [
        isinstance(c, str) and not _RANGE.match(c) and _SCORED.fullmatch(c) for c in scale
    ]
    scores = np.array([float(match[1]) for match in matches if match])
    if len(set(scores)) < len(scale):
        scores = np.arange(1.0, len(scale) + 1)
    return np.asarray(scores[[scale.index(category) for category in categories]])


def _check_categories(categories: Iterable[Any]) -> pd.Index:
    """Return ``categories=`` as an index. Raise unless it is a list without repeats."""
    if isinstance(categories, str | set | frozenset) or not np.iterable(categories):
        raise TypeError("categories must be a list, from the lowest to the highest.")
    declared = pd.Index(list(categories), dtype=object, tupleize_cols=False)
    if not declared.is_unique:
        raise ValueError(f"categories repeats {listing(declared[declared.duplicated()])}.")
    return declared


def blank_labels(values: pd.Series | pd.Index) -> list[str]:
    """Return the labels that are only a blank, a dot or a dash."""
    texts = values.unique().tolist() if values.dtype.kind == "O" else []
    return [text for text in texts if isinstance(text, str) and BLANK.fullmatch(text)]


def code_groups(
    values: pd.Series, role: str = "groups", if_missing: str = "replace it by NaN"
) -> CodedLabels:
    """Code the labels of clusters or other groups. ``if_missing`` is advice on blanks."""
    coded = code(values, role)
    blanks: list[Any] = blank_labels(coded.levels)
    if coded.levels.dtype.kind in "if" and len(coded.levels) > 3:
        blanks = [-1] * are_pandas_codes(coded.levels.to_numpy(float))
    if blanks:
        warn_of(
            "labels",
            f"{role} has the label {listing(blanks)}, and its rows became one group. If it "
            f"stands for a missing value, {if_missing}.",
        )
    if coded.levels.dtype.kind == "f":
        floats = coded.levels.to_numpy()
        if np.abs(floats).max() >= 2.0 ** (np.finfo(floats.dtype).nmant + 1):
            raise ValueError(
                f"{role} holds floats too large to be exact, so different clusters may "
                'have merged. Read the identifiers as text or as "Int64".'
            )
    return coded


def _widened(times: pd.Index) -> pd.Index:
    """Return small integers as ``int64``, in which their differences cannot overflow."""
    small = times.dtype.kind in "iu" and times.dtype.itemsize < 8
    return times.astype(np.int64) if small else times


def code_occasions(values: pd.Series) -> CodedLabels:
    """Code the times, putting text labels in their `natural_order` if they have one."""
    coded = code(values, "time")
    how_to_keep = "use an ordered categorical of text"
    _check_misread(coded, values, "time", "an occasion", how_to_keep)
    coded = coded._replace(levels=_widened(coded.levels))
    if not coded.ordered:
        # This order is only for reports. Text gives no lags, so it stays unordered.
        levels = coded.levels.tolist()
        order = coded.levels.get_indexer(as_reported(levels)[0])
        return CodedLabels(np.argsort(order)[coded.codes], coded.levels[order], False)
    return coded


def _local_or_utc(dates: pd.Index) -> pd.Index:
    """Return dates in local time if that gives fewer times of day, and else in UTC."""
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
    """Return each occasion's time since the first, and whether the unit is days.

    Labels that are neither rising numbers nor dates are one step apart.
    """
    kind = pd.api.types.infer_dtype(occasions)
    ranks = np.arange(float(len(occasions)))
    dated = kind.startswith(("date", "time", "period"))
    try:
        if kind == "period":
            occasions = pd.PeriodIndex(occasions).to_timestamp()
        elif kind == "time":
            occasions = pd.to_timedelta([str(moment) for moment in occasions])
        elif kind.startswith("date"):
            occasions = _local_or_utc(occasions)
        elif occasions.dtype.kind not in "ium":
            occasions = pd.Index(occasions.to_numpy(object).astype(float))
        since = _widened(occasions) - occasions[0]
        times = np.asarray(since / pd.Timedelta(days=1) if dated else since, dtype=float)
    except (TypeError, ValueError):
        return ranks, False
    days = times.round()
    if dated and np.abs(times - days).max() < _HOUR * 1.001 and (np.diff(days) > 0).all():
        times = days  # Undo the hour by which daylight saving moves daily dates.
    return (times, dated) if occasions.is_monotonic_increasing else (ranks, False)
