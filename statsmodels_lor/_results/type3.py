"""Type III hypotheses: that a term is zero on average over the terms that contain it.

The design is written again with every main effect centred, and every interaction as the
product of those. A term's hypothesis is that its coefficients there are zero.
"""

import functools
import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._data.dependent_columns import explained, moving_with, products
from .._data.intercept import linked_columns
from .._data.namespace import names_in
from .._messages import listing, warn
from .._typing import FloatArray, IntArray
from .fit_view import TermDesign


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


def _variables(term: str, known: Collection[str]) -> frozenset[str]:
    """The variables in a term that is one expression of a formula."""
    try:
        return frozenset(names_in(term)[0]) & frozenset(known)
    except ValueError:
        return frozenset()


def _as_interaction(columns: FloatArray, margins: list[FloatArray]) -> FloatArray | None:
    """What some columns have beyond two or more centred blocks and their lower products.

    It is None unless that lies within the product of all the blocks.
    """
    parts = [np.ones((len(columns), 1))]
    for margin in margins:
        parts += [products(part, margin) for part in parts]
    if not explained(columns, whole := np.hstack(parts)):
        return None
    top = np.linalg.lstsq(whole, columns, rcond=None)[0][-parts[-1].shape[1] :]
    found = parts[-1] @ top
    spread = np.linalg.norm(columns - columns.mean(axis=0))
    return found if np.linalg.norm(found) > 1e-7 * spread else None


def _with_written_products(
    design: TermDesign, mains: dict[str, FloatArray], known: Collection[str]
) -> dict[str, FloatArray]:
    """The centred main effects, with those such as ``I(a * b)`` as interactions."""
    uses, found = {name: _variables(name, known) for name in mains}, dict(mains)
    for name, used in uses.items():
        own = [[mains[m] for m in mains if uses[m] == {v}] for v in sorted(used)]
        if len(used) < 2 or not any(own):
            continue
        columns = design.exog[:, design.terms[name]]
        part = _as_interaction(columns, list(map(np.hstack, own))) if all(own) else None
        if part is None:
            warn(
                f"{name!r} shares a variable with other terms, but is not their product, "
                "so the tests of those hold it fixed. Write an interaction with *, as in a "
                "* b.",
                SpecificationWarning,
            )
        else:
            found[name] = part / np.sqrt((part**2).mean(axis=0))
    return found


def _balanced(design: TermDesign, known: Collection[str]) -> dict[str, FloatArray]:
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
    mains = _with_written_products(design, mains, known)
    return {
        name: functools.reduce(products, [mains[factor] for factor in sorted(key)])
        for name, key in keys.items()
    }


def warn_of_unnamed_links(
    design: TermDesign, known: Collection[str], clusters: IntArray
) -> None:
    """Warn of main effects that are dummies or products, where no formula shows it."""
    mains = {name: own for name, own in design.terms.items() if len(_factors(name)) == 1}
    blocks = {name: design.exog[:, own] for name, own in mains.items()}
    for name, own in mains.items():
        used, others = _variables(name, known), [o for o in mains if o != name]
        apart = {o: blocks[o] for o in others if not used & _variables(o, known)}
        linked = moving_with(name, apart | {name: blocks[name]}, clusters, curves=False)
        if not known and len(own) == 1:
            linked += [o for o in others if linked_columns(design.exog, own[0], mains[o])]
        if linked:
            warn(
                f"{name!r} and {linked[0]!r} look like dummies of one factor, or like "
                "parts of an interaction, but are tested as unrelated terms. Use a formula "
                "that shows the link, with terms such as C(arm) or arm * t.",
                SpecificationWarning,
            )
            return


def hypotheses(design: TermDesign, known: Collection[str] = ()) -> dict[str, FloatArray]:
    """For each term, rows L with ``L @ params = 0``. They may repeat one another.

    ``known`` are the variables that the names of the terms may contain.
    """
    blocks, exog = _balanced(design, known), design.exog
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
