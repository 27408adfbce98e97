"""What the summary of a multinomial fit says besides its coefficients."""

import numpy as np

from .._results.nested_tests import Wald
from .._results.summary_tables import Table, facts_table
from .._support.features import Feature
from .multinomial_view import MultinomialFitView


def _null_test(wald: Wald) -> str:
    test, f = wald
    name = f"F({test.df}, {round(f.df, 1):.12g})" if f else f"chi2({test.df})"
    statistic = f"{name} = {wald.statistic:.3f}"
    return f"Wald test that no covariate matters: {statistic}, p = {test.pvalue:.3g}"


def describe(
    fit: MultinomialFitView, yname: str | None, null_test: Wald | None
) -> tuple[Table, list[str]]:
    """The table of facts, and the notes."""
    spec, state = fit.problem.spec, fit.state
    sizes, link = np.flatnonzero(spec.size_counts), spec.link_name
    facts = facts_table(
        {
            "Dep. Variable": yname or spec.response,
            "Link": link if isinstance(link, str) else type(link).__name__,
            "Structure": fit.structure_name,
            "Covariance type": state.cov_type,
            "Converged": state.converged,
        },
        {
            "No. Observations": spec.nobs,
            "No. clusters": spec.n_clusters,
            "Cluster size": " to ".join(map(str, sorted({sizes[0], sizes[-1]}))),
            "Mean cluster size": f"{spec.nobs / spec.n_clusters:.1f}",
            "Num. iterations": len(state.history["params"]),
        },
    )
    notes = spec.lines()
    if null_test is not None:
        notes.append(_null_test(null_test))
    notes.append(fit.structure.summary())
    if fit.problem.choice:
        notes.append(fit.problem.choice)
    if fit.structure._n_shrunk:
        notes.append(
            f"The weight matrices of {fit.structure._n_shrunk} clusters were shrunk "
            "toward independence to keep them positive definite."
        )
    if spec.constraint is not None:
        notes.append(
            f"The parameters obey {spec.slots.n_params - spec.n_free} linear constraint(s)."
        )
    if spec.weighted and Feature.DESIGN not in fit.features:
        kind = "frequencies" if state.cov_type == "naive" else "sampling weights"
        notes.append(f"The standard errors treat the weights as {kind}.")
    return facts, notes
