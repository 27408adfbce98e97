"""The specification of a multinomial model: link, terms, constraint and names."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._core.equations.blocks import MAX_CATEGORIES
from .._core.marginal.links import MultinomialLink
from .._core.marginal.predictor import Slots
from .._messages import label, listing, suggestion
from .._typing import BoolArray, FloatArray, State
from . import storage
from .columns import by_parameter
from .covariates import Columns
from .formula import term_key
from .intercept import INTERCEPT
from .link_argument import LinkChoice, make_link


def linear_hypothesis(hypothesis: Any, names: list[str]) -> tuple[FloatArray, FloatArray]:
    """Return (L, R) of ``L @ params = R`` from any form that statsmodels' tests take."""
    if isinstance(hypothesis, str):
        hypothesis = hypothesis.replace("`", "")  # formulaic's way to quote a name
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2:
        lhs = np.atleast_2d(
            np.asarray(by_parameter(hypothesis[0], names, "The restriction"), float)
        )
        rhs = np.asarray(hypothesis[1], float).ravel()
        hypothesis = lhs, np.repeat(rhs, len(lhs)) if rhs.size == 1 else rhs
    elif hasattr(hypothesis, "to_numpy"):
        hypothesis = by_parameter(hypothesis, names, "The restriction").to_numpy()
    try:
        parsed = patsy.DesignInfo(names).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Cannot read the restriction: {error}\nGive text in the parameter names, a "
            f"matrix with {len(names)} columns, or a (matrix, values) pair. The "
            f"parameters are {', '.join(names)}."
        ) from None
    return parsed.coefs, parsed.constants[:, 0]


def reference_position(reference: Any, categories: pd.Index) -> int:
    """Return the position of the reference category. None means the last."""
    if reference is None:
        return len(categories) - 1
    if reference not in categories.tolist():
        raise ValueError(
            f"reference={reference!r} is not a category of the response. Choose one of "
            f"{listing(categories, 20)}."
        )
    return int(categories.tolist().index(reference))


def specific_columns(nonparallel: Any, columns: Columns) -> BoolArray:
    """Return a mask of the columns that have a coefficient for each linear predictor."""
    specific = np.array(columns.source) < 0
    if nonparallel is None or isinstance(nonparallel, bool | np.bool_):
        return specific | bool(nonparallel)
    choices = {name: [c] for c, name in enumerate(columns.names)} | columns.terms
    by_key = {term_key(name): positions for name, positions in choices.items()}
    wanted: Iterable[Any] = nonparallel
    if isinstance(nonparallel, str) or not np.iterable(nonparallel):
        wanted = [nonparallel]
    for name in wanted:
        if term_key(name) not in by_key:
            terms = [term for term in columns.terms if term != INTERCEPT]
            raise ValueError(
                f"nonparallel names {name!r}, which is not a term of the model. The terms "
                f"are {listing(terms, 20)}." + suggestion(name, terms)
            )
        specific[by_key[term_key(name)]] = True
    return specific


def check_constraint(constraint: Any, names: list[str]) -> tuple[FloatArray, FloatArray]:
    """Return (L, R) of a constraint. Raise unless L has full rank and leaves some free."""
    lhs, rhs = linear_hypothesis(constraint, names)
    if not (np.isfinite(lhs).all() and np.isfinite(rhs).all()):
        raise ValueError("The constraint must hold finite numbers.")
    if np.linalg.matrix_rank(lhs) < len(lhs):
        raise ValueError(
            "The rows of the constraint repeat or contradict each other. Drop one."
        )
    if len(lhs) == len(names):
        raise ValueError("The constraint fixes every parameter. Leave at least one free.")
    return lhs.copy(), rhs.copy()


@dataclass(frozen=True)
class Specification:
    """The marginal model, and the facts about its data that outlive ``remove_data``."""

    link_name: LinkChoice
    reverse: bool
    reference: int
    categories: pd.Index
    columns: Columns
    specific: BoolArray
    constraint: tuple[FloatArray, FloatArray] | None
    response: str
    formula: str | None
    #: Whether the parameters are named as in statsmodels' models.
    stock: bool
    #: Whether results carry pandas labels.
    labelled: bool
    has_offset: bool
    offset_column: Hashable
    weighted: bool
    #: How many clusters have 0, 1, 2, ... responses.
    size_counts: list[int]
    #: For each of ``weights`` and ``freq_weights`` that was given, its column or None.
    weight_columns: dict[str, Hashable]
    #: The categories' default scores. None, as in older files, means their values or 1 to
    #: J.
    scores: FloatArray | None = None

    @cached_property
    def link(self) -> MultinomialLink:
        return make_link(self.link_name, len(self.categories), self.reverse, self.reference)

    @cached_property
    def slots(self) -> Slots:
        """The position in the parameters of each column's coefficient in each predictor."""
        width = len(self.categories) - 1
        if self.link.ordinal:
            return Slots.by_column(width, self.specific)
        return Slots.by_category(width, len(self.specific))

    @cached_property
    def events(self) -> list[str]:
        """A label for the event that each linear predictor models, such as ``y<=2``."""
        labels = [label(value) for value in self.categories]
        if self.stock and self.categories.dtype.kind in "biuf":
            rounded = [f"{value:.1f}" for value in self.categories]
            labels = rounded if len(set(rounded)) == len(labels) else labels
        if len(set(labels)) < len(labels):
            labels = [repr(value) for value in self.categories]
        return self.link.events(labels)

    @cached_property
    def param_names(self) -> list[str]:
        names = [""] * self.slots.n_params
        for event, index in zip(self.events, self.slots.index, strict=True):
            for c, name in enumerate(self.columns.names):
                if self.link.ordinal and self.columns.source[c] < 0:
                    names[index[c]] = f"I({event})"
                elif self.link.ordinal and not self.specific[c]:
                    names[index[c]] = name
                else:
                    names[index[c]] = f"{name}[{event}]"
        return names

    @property
    def reference_label(self) -> str | None:
        """The label of a nominal model's reference category; None if there is none."""
        has_reference = self.link.directed and not self.link.ordinal
        return label(self.categories[self.reference]) if has_reference else None

    @property
    def folded(self) -> int:
        """The number of cut points that a summary hides: all on a long scale, else 0."""
        size = len(self.categories)
        return size - 1 if size > MAX_CATEGORIES and len(self.specific) > 1 else 0

    @property
    def equation(self) -> str:
        """The left-hand side of the model as text, with any reference category named."""
        return self.link.equation().replace("reference", self.reference_label or "")

    def lines(self) -> list[str]:
        """Describe the model's equation, categories and direction, for a summary."""
        specific, ordinal = self.specific[self.columns.covariates], self.link.ordinal
        present = {
            "a_j": self.columns.covariates.start,
            "x'b": ordinal and not specific.all(),
            "z'c_j": ordinal and specific.any(),
            "x'b_j": not ordinal and specific.size,
            "offset": self.has_offset,
        }
        terms = " + ".join(term for term, is_present in present.items() if is_present)
        labels = [label(category) for category in self.categories]
        if self.folded:
            labels = [*labels[:3], "...", *labels[-3:]]
        lines = [
            f"Model: {self.link.equation()} = {terms}",
            f"Categories: {(' < ' if ordinal else ', ').join(labels)}",
        ]
        if self.folded:
            lines.append(
                f"The table leaves out the {self.folded} cut points a_j; they are in "
                "params."
            )
        if self.link.directed and ordinal:
            favoured = "higher" if self.reverse else "lower"
            lines.append(f"A positive coefficient favours {favoured} categories.")
        elif self.link.directed:
            lines[-1] += f"; reference {labels[self.reference]}"
        return lines

    def params_of(self, columns: list[int] | slice) -> list[int]:
        """Return the positions of the parameters of some columns of the design."""
        return sorted(set(self.slots.index[:, columns].ravel().tolist()))

    @property
    def nobs(self) -> int:
        return sum(size * count for size, count in enumerate(self.size_counts))

    @property
    def n_clusters(self) -> int:
        return sum(self.size_counts)

    @property
    def n_free(self) -> int:
        fixed = 0 if self.constraint is None else len(self.constraint[0])
        return self.slots.n_params - fixed

    def state(self) -> State:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        state["columns"] = self.columns.state()
        state["categories"] = storage.pack(self.categories)
        return state

    @classmethod
    def from_state(cls, state: State) -> "Specification":
        columns = Columns.from_state(state["columns"])
        categories = storage.unpack(state["categories"])
        state = state | {"columns": columns, "categories": categories}
        state.setdefault("weight_columns", {"weights": None} if state["weighted"] else {})
        return cls(**state)
