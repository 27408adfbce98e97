"""Type III hypotheses: that a term is zero on average over the terms that contain it.

The design is written again with every main effect centred, and every interaction as the
product of those. A term's hypothesis is that its coefficients there are zero.
"""

import functools
import itertools
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._data.intercept import linked_columns
from .._messages import listing, warn
from .._typing import FloatArray
from .fit import TermDesign


def _factors(term: str) -> frozenset[str]:
    """The parts of a term's name, between the colons that no bracket or quote encloses."""
    parts, depth = [""], 0
    for piece in re.split(r"""('[^']*'|"[^"]*"|[][():])""", term):
        depth += (piece in ("(", "[")) - (piece in (")", "]"))
        if piece == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return frozenset(parts)


def _centred(name: str, columns: FloatArray, weights: FloatArray) -> FloatArray:
    """A basis for a main effect, with a mean of zero over its levels or else its rows."""
    centred = columns - np.average(columns, axis=0, weights=weights)
    levels = pd.DataFrame(columns).drop_duplicates().to_numpy()
    if len(levels) <= columns.shape[1] + 1 or name.startswith("C("):
        centred = columns - levels.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0) + 1e-300
    return np.asarray(linalg.orth(centred / lengths, 1e-11) * np.sqrt(len(columns)))


def _product(first: FloatArray, second: FloatArray) -> FloatArray:
    return (first[:, :, None] * second[:, None]).reshape(len(first), -1)


def _balanced(design: TermDesign) -> dict[str, FloatArray]:
    """The centred columns of each term."""
    keys = {name: _factors(name) for name in design.terms}
    for name, key in keys.items():
        margins = itertools.combinations(sorted(key), len(key) - 1)
        if absent := [
            ":".join(m) for m in margins if m and frozenset(m) not in keys.values()
        ]:
            raise ValueError(
                f"Type III tests need the terms that an interaction contains, and {name} "
                f"lacks {listing(absent)}. Write it with *, as in a * b."
            )
    mains = {
        name: _centred(name, design.exog[:, design.terms[name]], design.weights)
        for name, key in keys.items()
        if len(key) == 1
    }
    return {
        name: functools.reduce(_product, [mains[factor] for factor in sorted(key)])
        for name, key in keys.items()
    }


def warn_of_unnamed_links(design: TermDesign) -> None:
    """For a model from arrays, whose main effects may be dummies or products."""
    mains = {name: own for name, own in design.terms.items() if len(_factors(name)) == 1}
    for name, own in mains.items():
        others = [c for term in mains.values() if term is not own for c in term]
        if len(own) == 1 and linked_columns(design.exog, own[0], others):
            warn(
                f"{name!r} and another column look like dummies of one factor, or like "
                "parts "
                "of an interaction, but are tested as unrelated terms. Use a formula.",
                SpecificationWarning,
            )
            return


def hypotheses(design: TermDesign) -> dict[str, FloatArray]:
    """For each term, rows L with ``L @ params = 0``. They may repeat one another."""
    blocks, exog = _balanced(design), design.exog
    balanced = np.column_stack([*blocks.values(), np.ones(len(exog))])
    rows = np.linalg.lstsq(balanced, exog, rcond=None)[0]
    sizes = np.sqrt((exog**2).mean(axis=0))
    errors = np.abs(balanced @ rows - exog).max(axis=0) / sizes
    rows[np.abs(rows) < 1e-12 * sizes] = 0  # Rounding would bring in other parameters.
    if len(rows) == exog.shape[1] and errors.max() < 1e-7:
        ends = np.cumsum([block.shape[1] for block in blocks.values()])
        by_term = dict(zip(blocks, np.split(rows, ends), strict=False))
    elif all(len(_factors(name)) == 1 for name in blocks):
        by_term = {name: np.eye(exog.shape[1])[term] for name, term in design.terms.items()}
    else:
        raise ValueError(
            "Type III tests need an intercept, and interactions that are the products of "
            "their main effects. Fit the model from such a formula."
        )
    # Each linear predictor has its own copy of a term's rows.
    placing = np.eye(design.slots.max() + 1)[design.slots]
    return {name: np.vstack(list(own @ placing)) for name, own in by_term.items()}


class Restriction(NamedTuple):
    """Independent rows in the user's parameters, and the same in solver coordinates."""

    lhs: FloatArray
    contrast: FloatArray

    @classmethod
    def of(cls, lhs: FloatArray, basis: FloatArray) -> "Restriction":
        """What is left of a hypothesis, beside any constraint that gave this basis."""
        sizes = np.linalg.norm(np.abs(lhs) @ np.abs(basis), axis=1)
        lhs = lhs[sizes > 0] / sizes[sizes > 0, None]
        reach = np.linalg.norm(lhs @ basis, axis=1)
        if not (reach > 1e-9).any():
            return cls(lhs[:0], basis[:0])
        axes, lengths, span = np.linalg.svd(lhs @ basis, full_matrices=False)
        kept = lengths > 1e-9 * lengths[0]
        return cls((axes[:, kept] / lengths[kept]).T @ lhs, span[kept])
