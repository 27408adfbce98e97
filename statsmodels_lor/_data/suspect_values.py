"""Signs that a column was misread: numbers as text, and codes for missing values."""

import itertools
import numbers
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._messages import listing
from .._typing import FloatArray, IntArray

#: Labels that stand for a missing value in any column.
BLANKS = ("", " ", ".", "..")
#: Labels of groups that stand for a missing value, with Stata's and SAS's ".a" to ".z".
BLANK = re.compile(r"\s*(\.{0,2}|-|\.[a-zA-Z])\s*")
# Codes for missing among numbers. Among words, "-" may be a result and "NA" a continent.
_MISSING = re.compile(r"[.?*_\u2013\u2014-]*|\.[a-z]|#?n/?a|n\.a\.|nan|null|<na>|missing")
_NUMBER = re.compile(
    r"""[(+\u2212-]? (?P<before>[$€£¥₹]|[A-Z]{3}\s)? \s? [+\u2212-]?
    (\d+ | \d{1,3}(,\d\d)*([,.'\u2019_\s]\d{3})+ | (?=[.,]\d)) ([.,]\d+)? ([eE][+-]?\d+)?
    \s? (?P<after>([^\W\d_]|[%‰$€£¥°/]).{0,20})? [)-]?""",
    re.VERBOSE,
)
# A column with at most this many levels may hold bands or doses, meant as a factor.
_FEW_LEVELS = 10
_BAND = re.compile(r"[<>≤≥]=?\s?\d|\d\s?[-\u2013+]|\d.*[a-z]{2}|[a-z]{2}\s\d")
_MAX_LEVELS_READ = 2000
_SENTINEL = re.compile(r"-[1-9]|[89]|-?(9+[5-9]|66+|77+|88+)")

# Labels for no answer, and for answers that may also stand in the middle of a scale.
_NO_ANSWER = re.compile(
    r"(refus(ed|al)|declined)( to answer)?|(prefers?|rather) not (to )?(say|answer)"
    r"|not (applicable|asked|answered|ascertained|stated|assessed|done)|inapplicable"
    r"|no (answer|response|data)|does not apply|missing( data| value)?|skipped"
    r"|n\.?a\.?|iap|rf"
)
_UNSURE = re.compile(
    r"(i )?(don'?t|do not|does not|doesn'?t) know|dk|unknown|not known|not sure|unsure"
    r"|undecided|no opinion|can'?t (choose|say|tell)|cannot (choose|say|tell)"
)
# Quarters or thirds belong to the scale if more than this share of the rows have them.
_INTENDED_FRACTION_SHARE = 0.05


class Misread(NamedTuple):
    """The evidence that a column was misread, and the remedy, as parts of a message."""

    evidence: str
    remedy: str
    #: Whether a level stands for a missing value.
    missing: bool = False
    #: Whether every level is a number as Python writes it, and a different one.
    plain: bool = False


def _is_finite_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def numbers_as_text(levels: Sequence[Any], declared: bool) -> Misread | None:
    """Return a `Misread` if a column's levels look like numbers read as text, or None.

    ``declared`` says that the user made the column a categorical.
    """
    if len(levels) > _MAX_LEVELS_READ:
        levels = [*levels[: _MAX_LEVELS_READ // 2], *levels[-_MAX_LEVELS_READ // 2 :]]
    texts = [level for level in levels if isinstance(level, str)]
    if not texts:
        return None
    coerce = 'Convert it with pd.to_numeric(..., errors="coerce")'
    if any(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in levels):
        remedy = "Replace the labels by numbers or NaN, or read it without value labels"
        return Misread(f"mixes numbers with labels, such as {listing(texts, 3)}", remedy)

    missing = [text for text in texts if _MISSING.fullmatch(text.strip().lower())]
    present = [text for text in texts if text not in missing]
    plain = [text for text in present if _is_finite_number(text)]
    rest = [text for text in present if not _is_finite_number(text)]
    styled = {text: m for text in rest if (m := _NUMBER.fullmatch(text.strip()))}
    unit = {
        text: (m["before"], (m["after"] or "").lower().replace("s", ""))
        for text, m in styled.items()
    }
    uses = Counter(unit.values())
    # What follows only one number is a label, as in "2nd" or "3 or more", and no unit.
    styled = {
        text: m for text, m in styled.items() if uses[unit[text]] > 1 or not m["after"]
    }
    units = {unit[text] for text in styled} - {(None, "")}
    few = len(levels) <= _FEW_LEVELS
    others = [text for text in rest if text not in styled]
    numeric = len(plain) + len(styled)
    if numeric <= len(others) or numeric + len(missing) < 2:
        blanks = [text for text in missing if text.strip() in BLANKS]
        evidence = f"has the level {listing(blanks)}, which looks like a missing value"
        return Misread(evidence, "Replace it by NaN") if blanks else None

    stored = "holds numbers stored as text"
    if missing:
        remedy = f"Read the file with na_values=[{listing(missing)}]"
        return Misread(
            f"{stored}, with {listing(missing)} for a missing value", remedy, True
        )
    banded = any(_BAND.search(text) for text in others)
    if few and (declared or banded or (units and others)):
        return None
    if styled:
        remedy = "Remove any units, and read the file with decimal= or thousands="
        return Misread(f"{stored}, such as {listing(list(styled)[:2])}", remedy)
    if others:
        return Misread(f"{stored}, and {listing(others, 3)} among them", coerce)
    distinct = len(set(map(float, plain))) == len(plain)
    return Misread(f"{stored}, such as {listing(plain[:2])}", coerce, plain=distinct)


def non_answers(levels: Sequence[Any], ordinal: bool) -> list[str]:
    """Return a response's levels that mean no answer: "Refused", or "Unsure" at an end."""

    def matches(level: Any, *patterns: re.Pattern[str]) -> bool:
        """Return whether a part of a label, such as "9. Refused/NA", fits a pattern."""
        text = str(level).lower().replace("\u2019", "'").replace("n/a", "na")
        words = re.sub(r"^[-(\[]*\d+[.):\]\s]+|\(vol\w*\.?\)|[()\[\]]", "", text)
        parts = [part.strip() for part in re.split(r"[/,;]| or ", words)]
        return any(pattern.fullmatch(part) for pattern in patterns for part in parts)

    evasive = [matches(level, _NO_ANSWER, _UNSURE) for level in levels]
    at_an_end = [all(evasive[: at + 1]) or all(evasive[at:]) for at in range(len(levels))]
    return [
        level
        for level, end in zip(levels, at_an_end, strict=True)
        if matches(level, _NO_ANSWER) or (ordinal and end)
    ]


def stray_fractions(values: FloatArray, counts: IntArray) -> list[float]:
    """Return the fractions among mostly whole ratings, which look imputed."""
    fractional = values % 1 != 0
    share, gaps = counts[fractional].sum() / counts.sum(), np.diff(np.sort(values))
    if not 0 < share < 0.5 or (~fractional).sum() < 2 or np.ptp(gaps) < 0.02:
        return []
    whole = counts[~fractional][np.argsort(values[~fractional])]
    many = fractional.sum() > max(len(whole), _FEW_LEVELS)
    binary = len(whole) == 2 and values.max() % 1 == 0 == values.min() % 1
    if many and not binary and 2 * whole[1:-1].sum() < counts[fractional].sum():
        return []  # A measurement with a floor or a ceiling.
    twelfths = 12 * values[fractional]
    on_grid = all(abs(v - round(v)) < 0.05 and np.gcd(round(v), 12) > 2 for v in twelfths)
    if on_grid and (
        share > _INTENDED_FRACTION_SHARE or 2 * fractional.sum() >= (~fractional).sum()
    ):
        return []
    return list(values[fractional].tolist())


def off_scale(values: Sequence[float], ordinal: bool, long: bool = False) -> list[float]:
    """Return the distinct values of a response that lie far from the rest, as -99 does.

    A ``long`` scale has gaps in its tails, and 99 may be one of its own values.
    """
    ordered = np.sort(np.array(values, dtype=float))
    gaps = np.diff(ordered)
    if len(gaps) < 2 or gaps.max() < 3 * gaps.min():
        return []
    is_sentinel = np.array([bool(_SENTINEL.fullmatch(f"{value:g}")) for value in ordered])
    is_stray = np.zeros(len(ordered), dtype=bool)
    # Try each run of values between wide gaps as the scale, with the rest as strays.
    half = len(gaps) // 2
    wide = gaps >= long * (ordered[half:] - ordered[:-half]).min() / 2
    starts = [0, *np.flatnonzero(wide[:-1] & (gaps[:-1] >= 3 * gaps[1:])) + 1]
    ends = [*np.flatnonzero(wide[1:] & (gaps[1:] >= 3 * gaps[:-1])) + 2, len(ordered)]
    for start, end in itertools.product(starts, ends):
        size = end - start
        min_size = len(ordered) / 2 if long else 2
        if not min_size <= size < len(ordered) or is_sentinel[start:end].all():
            continue
        scale = ordered[start:end]
        distance = np.maximum(scale[0] - ordered, ordered - scale[-1])
        far = is_sentinel & (
            distance >= max(3 * np.diff(scale).max(), long * np.ptp(scale) / 2)
        )
        if ordinal and 2 * size >= len(ordered):
            far |= distance >= 5 * np.ptp(scale)
        if far[distance > 0].all():
            is_stray |= far
    return ordered[is_stray].tolist()
