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
    """Split a term's name at the colons that no bracket or quote encloses."""
    parts = [""]
    depth = 0
    for piece in re.split(r"""('[^']*'|"[^"]*"|[][():])""", term):
        depth += (piece in ("(", "[")) - (piece in (")", "]"))
        if piece == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return frozenset(parts)


def _centred_basis(name: str, columns: FloatArray, weights: FloatArray) -> FloatArray:
    """Return a basis for a main effect, centred over a factor's levels or else rows."""
    centred = columns - np.average(columns, axis=0, weights=weights)
    levels = pd.DataFrame(columns).drop_duplicates().to_numpy()
    if len(levels) <= columns.shape[1] + 1 or name.startswith("C("):
        centred = columns - levels.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0) + 1e-300
    return np.asarray(linalg.orth(centred / lengths, 1e-11) * np.sqrt(len(columns)))


def _variables_in(term: str, variables: Collection[str]) -> frozenset[str]:
    """Return the ``variables`` that a term uses, or none if it is not one expression."""
    try:
        return frozenset(names_in(term)[0]) & frozenset(variables)
    except ValueError:
        return frozenset()


def _as_interaction(columns: FloatArray, margins: list[FloatArray]) -> FloatArray | None:
    """Return the part of ``columns`` that is a product of all the centred ``margins``.

    For the column of ``I(a * b)``, that is what remains without the main effects of a and
    b. Return None if nothing does, or if products of the margins do not span the columns.
    """
    parts = [np.ones((len(columns), 1))]
    for margin in margins:
        parts += [products(part, margin) for part in parts]
    if not explained(columns, all_products := np.hstack(parts)):
        return None
    coefficients = np.linalg.lstsq(all_products, columns, rcond=None)[0][
        -parts[-1].shape[1] :
    ]
    interaction = parts[-1] @ coefficients
    size = np.linalg.norm(columns - columns.mean(axis=0))
    return interaction if np.linalg.norm(interaction) > 1e-7 * size else None


def _with_written_products(
    design: TermDesign, mains: dict[str, FloatArray], variables: Collection[str]
) -> dict[str, FloatArray]:
    """Return the centred main effects, with any such as ``I(a * b)`` made interactions."""
    uses = {name: _variables_in(name, variables) for name in mains}
    result = dict(mains)
    for name, used in uses.items():
        margins = [[mains[m] for m in mains if uses[m] == {v}] for v in sorted(used)]
        if len(used) < 2 or not any(margins):
            continue
        columns = design.exog[:, design.terms[name]]
        part = (
            _as_interaction(columns, list(map(np.hstack, margins)))
            if all(margins)
            else None
        )
        if part is None:
            warn(
                f"{name!r} shares a variable with other terms, but is not their product, "
                "so the tests of those hold it fixed. Write an interaction with *, as in a "
                "* b.",
                SpecificationWarning,
            )
        else:
            result[name] = part / np.sqrt((part**2).mean(axis=0))
    return result


def _centred_terms(design: TermDesign, variables: Collection[str]) -> dict[str, FloatArray]:
    """Return each term's columns: centred main effects, and their products."""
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
        name: _centred_basis(name, design.exog[:, design.terms[name]], design.weights)
        for name, key in keys.items()
        if len(key) == 1
    }
    mains = _with_written_products(design, mains, variables)
    return {
        name: functools.reduce(products, [mains[factor] for factor in sorted(key)])
        for name, key in keys.items()
    }


def warn_of_unnamed_links(
    design: TermDesign, variables: Collection[str], clusters: IntArray
) -> None:
    """Warn of main effects that are dummies or products, where no formula shows it."""
    mains = {
        name: columns for name, columns in design.terms.items() if len(_factors(name)) == 1
    }
    blocks = {name: design.exog[:, columns] for name, columns in mains.items()}
    for name, columns in mains.items():
        used = _variables_in(name, variables)
        others = [o for o in mains if o != name]
        unrelated = {o: blocks[o] for o in others if not used & _variables_in(o, variables)}
        linked = moving_with(name, unrelated | {name: blocks[name]}, clusters, curves=False)
        if not variables and len(columns) == 1:
            linked += [
                o for o in others if linked_columns(design.exog, columns[0], mains[o])
            ]
        if linked:
            warn(
                f"{name!r} and {linked[0]!r} look like dummies of one factor, or like "
                "parts of an interaction, but are tested as unrelated terms. Use a formula "
                "that shows the link, with terms such as C(arm) or arm * t.",
                SpecificationWarning,
            )
            return


def hypotheses(
    design: TermDesign, variables: Collection[str] = ()
) -> dict[str, FloatArray]:
    """Return for each term the rows L of its hypothesis ``L @ params = 0``.

    Rows may repeat one another. The names of the terms may contain the ``variables``.
    """
    blocks = _centred_terms(design, variables)
    exog = design.exog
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
    return {
        name: np.vstack(list(term_rows @ placing)) for name, term_rows in by_term.items()
    }


class Restriction(NamedTuple):
    """A hypothesis as independent rows, in the user's parameters and solver coordinates."""

    lhs: FloatArray
    contrast: FloatArray

    @classmethod
    def of(cls, lhs: FloatArray, basis: FloatArray) -> "Restriction":
        """Reduce a hypothesis to the rows that the model's constraint leaves to test.

        ``basis`` maps solver coordinates to the parameters. There may be no rows left.
        """
        sizes = np.linalg.norm(np.abs(lhs) @ np.abs(basis), axis=1)
        lhs = lhs[sizes > 0] / sizes[sizes > 0, None]
        reach = np.linalg.norm(lhs @ basis, axis=1)
        if not (reach > 1e-9).any():
            return cls(lhs[:0], basis[:0])
        vectors, singular, span = np.linalg.svd(lhs @ basis, full_matrices=False)
        kept = singular > 1e-9 * singular[0]
        return cls((vectors[:, kept] / singular[kept]).T @ lhs, span[kept])
