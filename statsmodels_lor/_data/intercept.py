"""The terms of a design, and the columns that a model's own intercepts absorb."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from .._messages import listing
from .._notes import warn_of
from .._typing import FloatArray

INTERCEPT = "Intercept"
_INTERCEPT_NAME = re.compile(
    r"(?i).*(cons|interc).*|ones?|bias|unit|int|icpt|..?|x?\d+|beta_?0"
)
# A level in brackets: one of a treatment coding, an interval, or any with paired brackets.
_LEVEL = re.compile(r"\[(?:T\..*?|[(\[][^][()]*[)\]]|(?:[^][]|\[[^][]*\])*)\](?=:|$)")
# The reference level in a term's name, as in C(arm, Treatment(reference="placebo")).
_REFERENCE = re.compile(r"""[Tt]reatment\((?:\w+ ?= ?)?(?:(['"])(.*?)\1|([^)]+))\)""")


def terms_by_name(names: Sequence[str]) -> dict[str, list[int]]:
    """Group the columns of a matrix that has no formula by names like ``C(a)[T.2]:x``."""
    terms: dict[str, list[int]] = {}
    for c, name in enumerate(names):
        term = _LEVEL.sub("", name)
        terms.setdefault(term, []).append(c)
    return terms


def _reference_by_name(term: str, names: Sequence[str]) -> int | None:
    """Return which of a term's columns is for the reference levels in the term's name."""
    levels = [text or number for _, text, number in _REFERENCE.findall(term)]
    for position, name in enumerate(names):
        if all(f"[{level}]" in name or f"[{level}.0]" in name for level in levels):
            return position
    return None


def absorbed_columns(
    matrix: FloatArray,
    names: Sequence[str],
    terms: Mapping[str, Sequence[int]],
    formula: bool,
    reference_of: Callable[[str], int | None] | None,
    add_intercept: bool = True,
) -> list[int]:
    """Return the columns that an intercept replaces. Warn if one was a covariate.

    Unless ``add_intercept``, the only such column is a formula's own intercept.
    ``reference_of(term)`` is as in `Design.reference_column`. Without it the columns' names
    must tell the reference level.
    """
    absorbed = constant = [
        c for c, x in enumerate(matrix.T) if x[0] and x[0] == x[-1] and (x == x[0]).all()
    ]
    if not add_intercept:
        absorbed = [c for c in absorbed if (c, names[c]) == (0, INTERCEPT)]
    elif not absorbed:
        # Without an intercept patsy codes a factor in full; drop its reference level.
        for term, span in terms.items():
            if len(span) > 1 and np.allclose(matrix[:, span].sum(axis=1), 1, 0, 1e-12):
                position = (
                    reference_of(term)
                    if reference_of
                    else _reference_by_name(term, [names[c] for c in span])
                )
                absorbed = [span[position or 0]]
                if position is None:
                    warn_of(
                        "constant_column",
                        f"{term} has a column for every level, so {names[span[0]]!r} was "
                        "absorbed into the intercepts, and the other coefficients compare "
                        "with it. To get the coding that you wrote, keep the formula's "
                        "intercept.",
                        [term],
                    )
                break
    # A column of ones is meant as the intercept, unless it is named like a covariate.
    named = re.compile(INTERCEPT) if formula else _INTERCEPT_NAME
    ones = [c for c in constant if matrix[0, c] == 1 and named.fullmatch(names[c])]
    if lost := [names[c] for c in constant if c in absorbed and c not in ones[:1]]:
        warn_of(
            "constant_column",
            f"{listing(lost)} is constant in the rows used, so it is collinear with the "
            "intercepts and was absorbed into them.",
            lost,
        )
    return absorbed


def linked_columns(matrix: FloatArray, column: int, others: Sequence[int]) -> list[int]:
    """Return the ``others`` that cannot be held fixed while a 0/1 column changes.

    They are zero wherever it is one, like a factor's other dummies, or wherever it is zero.
    """
    x = matrix[:, column]
    if not np.isin(x, [0, 1]).all():
        return []
    return [c for c in others if not (matrix[x == 0, c].any() and matrix[x == 1, c].any())]
