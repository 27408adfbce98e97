"""The summary of a multinomial fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._data.tables import Report, facts_table
from .._messages import label
from .specification import Specification

if TYPE_CHECKING:
    from .results import MultinomialLORGEEResults


def _equation(spec: Specification) -> list[str]:
    covariates = spec.specific[spec.columns.covariates]
    terms = ["a_j"] * spec.columns.covariates.start
    if spec.link.ordinal:
        terms += ["x'b"] * (not covariates.all()) + ["z'c_j"] * bool(covariates.any())
    else:
        terms += ["x'b_j"] * bool(covariates.size)
    terms += ["offset"] * spec.has_offset
    lines = [f"Model: {spec.link.equation()} = {' + '.join(terms)}"]
    labels = [label(category) for category in spec.categories]
    if not spec.link.ordinal:
        return [
            *lines,
            f"Categories: {', '.join(labels)}; reference {labels[spec.reference]}",
        ]
    favoured = "higher" if spec.reverse else "lower"
    return [
        *lines,
        f"Categories: {' < '.join(labels)}",
        f"A positive coefficient favours {favoured} categories.",
    ]


def _null_test(results: "MultinomialLORGEEResults") -> list[str]:
    try:
        test = results.wald_test_null()
    except ValueError:
        return []
    statistic = f"chi2({test.df}) = {test.statistic:.3f}"
    if results.use_t:
        statistic = f"F({test.df}, {results._df_denom}) = {test.statistic / test.df:.3f}"
    return [f"Wald test that no covariate matters: {statistic}, p = {test.pvalue:.3g}"]


def summarise(
    results: "MultinomialLORGEEResults",
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
) -> Report:
    spec: Specification = results.model._spec
    structure = results.cov_struct
    sizes = np.flatnonzero(spec.size_counts)
    link = spec.link_name
    facts = facts_table(
        {
            "Dep. Variable": yname or spec.response,
            "Link": link if isinstance(link, str) else type(link).__name__,
            "Structure": type(structure).__name__,
            "Covariance type": results.cov_type,
            "Converged": results.converged,
        },
        {
            "No. Observations": spec.nobs,
            "No. clusters": spec.n_clusters,
            "Cluster size": " to ".join(map(str, sorted({sizes[0], sizes[-1]}))),
            "Mean cluster size": f"{spec.nobs / spec.n_clusters:.1f}",
            "Num. iterations": len(results.fit_history["params"]),
        },
    )
    notes = [*_equation(spec), *_null_test(results), structure.summary()]
    if results.model._choice:
        notes.append(results.model._choice)
    if results.n_shrunk:
        notes.append(
            f"The weight matrices of {results.n_shrunk} clusters were shrunk toward "
            "independence to keep them positive definite."
        )
    if spec.constraint is not None:
        notes.append(
            f"The parameters obey {spec.slots.n_params - spec.n_free} linear constraint(s)."
        )
    if spec.weighted:
        kind = "frequencies" if results.cov_type == "naive" else "sampling weights"
        notes.append(f"The standard errors treat the weights as {kind}.")
    title = title or "MultinomialLORGEE Regression Results"
    return results._report(title, facts, notes, xname, alpha)
