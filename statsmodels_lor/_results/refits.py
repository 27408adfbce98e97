"""What every view needs to fit its model again: the terms, two refusals, and silence."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._compat.formula_engines import terms_of
from .._support.features import Feature, features, refusal_of
from .._typing import FloatArray


class Terms(NamedTuple):
    """The constant columns of a design, and the columns of each other term."""

    constant: list[int]
    others: dict[str, list[int]]

    @classmethod
    def of(cls, names: list[str], exog: FloatArray, description: Any = None) -> "Terms":
        """From a formula engine's description of the columns, or else their names."""
        constant = np.flatnonzero(np.ptp(exog, axis=0) == 0).tolist()
        found = terms_of(description, names)
        varying = {
            name: [c for c in term if c not in constant] for name, term in found.items()
        }
        return cls(constant, {name: term for name, term in varying.items() if term})


def no_terms() -> Exception:
    return refusal_of(features(Feature.SINGLE_RESPONSE), Feature.TERM_REFITS)


def no_formula() -> ValueError:
    return ValueError(
        "This needs the formula and the data frame of the fit. Build the model with "
        "from_formula, and use the results as they were fitted, not loaded."
    )


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence the warnings of a refit, whose convergence the caller checks."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
