"""Fitting a model again with other terms or another structure, for the diagnostics."""

import contextlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import CovStruct
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from .._data.intercept import terms_by_name
from .._support.features import Feature, features, refusal_of
from .._typing import FloatArray, IntArray


class Terms(NamedTuple):
    """The constant columns of a design, and the columns of each other term."""

    constant: list[int]
    others: dict[str, list[int]]

    @classmethod
    def by_name(cls, names: list[str], exog: FloatArray) -> "Terms":
        constant = np.flatnonzero(np.ptp(exog, axis=0) == 0).tolist()
        found = terms_by_name(names)
        varying = {
            name: [c for c in term if c not in constant] for name, term in found.items()
        }
        return cls(constant, {name: term for name, term in varying.items() if term})


class Refits(ABC):
    """Makes the results of a fit's relatives, with the options of that fit."""

    @abstractmethod
    def with_structure(self, structure: CovStruct) -> GEEResults:
        """The results under another structure."""

    def terms(self) -> Terms:
        raise no_terms()

    def with_columns(self, columns: list[int]) -> GEEResults:
        """The results for some of the columns."""
        raise no_terms()

    def restricted(self, lhs: FloatArray) -> GEEResults:
        """The results with ``lhs @ params = 0``."""
        raise no_terms()

    def source(self) -> tuple[str, pd.DataFrame]:
        """The formula, and the rows of the data frame that the fit used."""
        raise no_terms()

    def with_formula(
        self, formula: str, rows: IntArray, namespace: Mapping[str, object]
    ) -> GEEResults:
        """The results for another formula, on some of the rows of `source`."""
        raise no_terms()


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
