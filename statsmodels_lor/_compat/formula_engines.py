"""Read a model's terms from statsmodels' formula engine, patsy or formulaic.

A *description* is the engine's record of a design: a ``DesignInfo`` or a ``ModelSpec``.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._data import library_internals
from .._data.formula import BoundFormula
from .._data.formula_design import Design, Factor, Term, learn_design
from .._data.intercept import INTERCEPT, terms_by_name
from .._data.namespace import Variables, caller_namespace, names_in, variable_rows
from .._typing import FloatArray, IntArray


def description_in(names: Mapping[str, Any]) -> Any:
    """Return the description among a model's keywords or data attributes, or None."""
    return names.get("model_spec", names.get("design_info"))


def _term_name(term: Any) -> str:
    """Return the name of a formulaic term, with the intercept named as in patsy."""
    return INTERCEPT if str(term) == "1" else str(term)


def terms_of(description: Any, names: list[str]) -> dict[str, list[int]]:
    """Map each term to its columns' positions, by ``names`` if no description matches."""
    if description is None or list(description.column_names) != names:
        return terms_by_name(names)
    if isinstance(description, patsy.DesignInfo):
        spans = description.term_name_slices
        return {name: list(range(span.start, span.stop)) for name, span in spans.items()}
    return {
        _term_name(term): list(columns)
        for term, columns in description.term_indices.items()
    }


def _formulaic_factor(factor: Any, spec: Any) -> Factor:
    """Convert a formulaic factor to a `Factor`, with its levels and transforms' state."""
    coding = spec.factor_contrasts.get(factor)
    levels = None if coding is None else list(coding.levels)
    if factor.eval_method.value == "lookup":
        name = factor.expr
        return Factor(name if name.isidentifier() else f"Q({name!r})", {}, levels)
    # The code serves to find the variables, so it quotes their names as patsy does.
    code = re.sub("`(.*?)`", lambda match: f"Q({match[1]!r})", factor.expr)
    learned = {"code": factor.expr, "state": spec.transform_state}
    if coding is not None:
        reduced = coding.get_coding_matrix(True)
        learned["reference"] = library_internals.reference_level(reduced)
    return Factor(code, {library_internals.FORMULAIC: learned}, levels)


def _formulaic_design(spec: Any) -> Design:
    """Convert a formulaic ``ModelSpec`` to a `Design`."""
    scoped = (
        f for row in spec.structure for part in row.scoped_terms for f in part.factors
    )
    distinct = list(dict.fromkeys(f.factor.factor for f in scoped))

    def coded(scoped_factor: Any) -> tuple[int, FloatArray | None]:
        """Return a scoped factor's position and its contrast matrix; None if numeric."""
        coding = spec.factor_contrasts.get(scoped_factor.factor.factor)
        matrix = coding and np.asarray(
            coding.get_coding_matrix(scoped_factor.reduced), float
        )
        return distinct.index(scoped_factor.factor.factor), matrix

    terms, start = [], 0
    for row in spec.structure:
        parts = [
            [coded(scoped_factor) for scoped_factor in part.factors]
            for part in row.scoped_terms
        ]
        members = [distinct.index(f) for f in row.term.factors if f in distinct]
        stop = start + len(row.columns)
        terms.append(Term(_term_name(row.term), start, stop, members, parts))
        start = stop
    factors = [_formulaic_factor(factor, spec) for factor in distinct]
    used = {n for f in factors for n in names_in(f.code)[0]}
    namespace = library_internals.snapshots(caller_namespace(), used)
    return Design(list(spec.column_names), terms, factors, [], namespace)


@dataclass(frozen=True)
class LearnedFormula:
    """The design of a formula, captured while statsmodels' model is being built.

    The model does not yet have its data frame then, so `bound` attaches the variables
    later. This object is pickled as an empty tuple: results hold their own design, and a
    loaded model reads its formula again.
    """

    design: Design
    #: The functions that the engine provides to formulas, which need not be saved.
    built_in: Mapping[str, Any]

    @classmethod
    def of(cls, description: Any) -> "LearnedFormula | None":
        """Build one from a description. Return None if that is absent or unreadable."""
        try:
            if isinstance(description, patsy.DesignInfo):
                namespace = library_internals.patsy_namespace(description)
                return cls(Design.of_info(description, {}, namespace), {})
            return cls(
                _formulaic_design(description), library_internals.formulaic_transforms()
            )
        except (AttributeError, KeyError, TypeError, ValueError):
            return None

    def bound(self, frame: pd.DataFrame, rows: IntArray) -> tuple[Design, Variables]:
        """Return the design with its variables named, and their values in ``rows``."""
        design, built_in = self.design, self.built_in
        terms = [patsy.Term([patsy.EvalFactor(f.code)]) for f in design.factors]
        namespace = {**built_in, **design.namespace}
        formula = BoundFormula(patsy.ModelDesc([], terms), frame, namespace)
        columns = formula.variables.keys() - formula.namespace.keys()
        design = replace(
            design,
            factors=[replace(factor) for factor in design.factors],
            variables=list(formula.variables),
            namespace={k: v for k, v in design.namespace.items() if k not in columns},
        )
        variables = variable_rows(formula.variables, rows)
        design.find_rowwise(variables, len(rows))
        return design, variables

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, ()

    def __deepcopy__(self, memo: object) -> "LearnedFormula":
        return self


def design_of(
    learned: object, formula: Any, frame: pd.DataFrame, rows: IntArray, matrix: FloatArray
) -> tuple[Design, Variables] | None:
    """Recover the design and variables of statsmodels' model from its formula.

    ``learned`` is used if it is a `LearnedFormula`; otherwise the formula is evaluated
    again. Return None if that fails, or does not reproduce the model's design ``matrix``.
    """
    try:
        if isinstance(learned, LearnedFormula):
            design, variables = learned.bound(frame, rows)
            rebuilt = design.matrix(variables, len(rows))
        else:
            bound = BoundFormula(formula, frame, caller_namespace())
            design, variables, rebuilt = learn_design(bound, rows)
    except (ValueError, TypeError, KeyError, NameError):
        return None
    tolerance = 1e-9 * np.abs(matrix).max(axis=0)
    same = rebuilt.shape == matrix.shape and (np.abs(rebuilt - matrix) <= tolerance).all()
    return (design, variables) if same else None
