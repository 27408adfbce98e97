"""The differences between the coefficients of a factor's levels."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from statsmodels.stats.contrast import MultiCompResult
from statsmodels.stats.multitest import multipletests

from .._data.covariates import Columns
from .._messages import between, label
from .._typing import FloatArray, IntArray


class Coding(NamedTuple):
    """A factor's levels, their (levels, columns) codes, and the columns' parameters.

    ``positions`` has the parameters' positions for each linear predictor, by name suffix.
    """

    levels: list[Any]
    codes: FloatArray
    positions: dict[str, IntArray]

    @classmethod
    def of(cls, columns: Columns, name: str, positions: dict[str, IntArray]) -> "Coding":
        """Look up the coding of a term. Refuse one that is not a factor's main effect."""
        design = columns.design
        for term in [] if design is None else design.terms:
            if design and term.name == name and len(term.factors) == len(term.parts) == 1:
                ((factor, codes),) = term.parts[0]
                if codes is not None and (levels := design.factors[factor].levels):
                    kept = [columns.source[c] - term.start for c in columns.terms[name]]
                    return cls(levels, codes[:, kept], positions)
        raise ValueError(
            f"{name!r} is not the main effect of a factor in a formula. Use t_test, or "
            "take a contrast of marginal_means."
        )


def pairwise(
    results: Any, term: str, coding: Coding, method: Any, alpha: float, names: Any
) -> MultiCompResult:
    """Test each pair of a factor's levels, like statsmodels' ``t_test_pairwise``."""
    names = [label(level) for level in (coding.levels if names is None else names)]
    if len(names) != len(coding.levels):
        raise ValueError(
            f"factor_labels needs {len(coding.levels)} labels, not {len(names)}."
        )
    identity = np.eye(len(results.params))
    pairs = list(itertools.combinations(range(len(names)), 2))
    differences = np.array([coding.codes[b] - coding.codes[a] for a, b in pairs])
    contrasts = np.vstack(
        [differences @ identity[places] for places in coding.positions.values()]
    )
    labels = [
        f"{names[b]}-{names[a]}{suffix}" for suffix in coding.positions for a, b in pairs
    ]
    tests = results.t_test(contrasts)
    frame = tests.summary_frame(labels, between("alpha", alpha, 0, 1))
    pvalues = np.atleast_1d(tests.pvalue)
    # statsmodels' methods would spread the missing p-value of a lone cluster to others.
    tested = ~np.isnan(pvalues)
    for name in method if isinstance(method, list) else [method]:
        rejected, adjusted = np.zeros(len(tested), dtype=bool), np.full(len(tested), np.nan)
        if tested.any():
            rejected[tested], adjusted[tested] = multipletests(
                pvalues[tested], alpha, name
            )[:2]
        frame[f"pvalue-{name}"], frame[f"reject-{name}"] = adjusted, rejected
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=labels,
        term_encoding_matrix=coding.codes,
    )
