"""What statsmodels' formula engine, patsy or formulaic, has learned of a model's terms."""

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
    """The engine's description of the design, among a model's keywords or its data's."""
    return names.get("model_spec", names.get("design_info"))


def _term_name(term: Any) -> str:
    return INTERCEPT if str(term) == "1" else str(term)


def terms_of(description: Any, names: list[str]) -> dict[str, list[int]]:
    """The positions of each term's columns, by their names if there is no description."""
    if description is None or list(description.column_names) != names:
        return terms_by_name(names)
    if isinstance(description, patsy.DesignInfo):
        spans = description.term_name_slices
        return {name: list(range(span.start, span.stop)) for name, span in spans.items()}
    return {_term_name(term): list(at) for term, at in description.term_indices.items()}


def _formulaic_factor(factor: Any, spec: Any) -> Factor:
    coding = spec.factor_contrasts.get(factor)
    levels = None if coding is None else list(coding.levels)
    if factor.eval_method.value == "lookup":
        name = factor.expr
        return Factor(name if name.isidentifier() else f"Q({name!r})", {}, levels)
    # The code serves to find the variables, so it quotes their names as patsy does.
    code = re.sub("`(.*?)`", lambda found: f"Q({found[1]!r})", factor.expr)
    learned = {"code": factor.expr, "state": spec.transform_state}
    return Factor(code, {library_internals.FORMULAIC: learned}, levels)


def _formulaic_design(spec: Any) -> Design:
    """The design that a formulaic ``ModelSpec`` describes."""
    scoped = (
        f for row in spec.structure for part in row.scoped_terms for f in part.factors
    )
    found = list(dict.fromkeys(f.factor.factor for f in scoped))

    def coded(one: Any) -> tuple[int, FloatArray | None]:
        coding = spec.factor_contrasts.get(one.factor.factor)
        matrix = coding and np.asarray(coding.get_coding_matrix(one.reduced), float)
        return found.index(one.factor.factor), matrix

    terms, start = [], 0
    for row in spec.structure:
        parts = [[coded(one) for one in part.factors] for part in row.scoped_terms]
        members = [found.index(f) for f in row.term.factors if f in found]
        stop = start + len(row.columns)
        terms.append(Term(_term_name(row.term), start, stop, members, parts))
        start = stop
    factors = [_formulaic_factor(factor, spec) for factor in found]
    used, known = {n for f in factors for n in names_in(f.code)[0]}, caller_namespace()
    namespace = {name: known[name] for name in used if name in known}
    return Design(list(spec.column_names), terms, factors, [], namespace)


@dataclass(frozen=True)
class LearnedFormula:
    """A design from the time when its model was built, and did not yet have its data.

    It is not saved: results hold their own design, and a loaded model reads its formula
    again.
    """

    design: Design
    #: The engine's own functions, which the design finds by itself.
    built_in: Mapping[str, Any]

    @classmethod
    def of(cls, description: Any) -> "LearnedFormula | None":
        """None if there is no description, or one of a form that is not known here."""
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
        """The design with its variables named, and their values in some rows."""
        design, built_in = self.design, self.built_in
        terms = [patsy.Term([patsy.EvalFactor(f.code)]) for f in design.factors]
        known = {**built_in, **design.namespace}
        formula = BoundFormula(patsy.ModelDesc([], terms), frame, known)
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
    """A stock model's design and variables, if they still give the model's own matrix."""
    try:
        if isinstance(learned, LearnedFormula):
            design, variables = learned.bound(frame, rows)
            found = design.matrix(variables, len(rows))
        else:
            bound = BoundFormula(formula, frame, caller_namespace())
            design, variables, found = learn_design(bound, rows)
    except (ValueError, TypeError, KeyError, NameError):
        return None
    slack = 1e-9 * np.abs(matrix).max(axis=0)
    same = found.shape == matrix.shape and (np.abs(found - matrix) <= slack).all()
    return (design, variables) if same else None
