"""The full model that stands for a stock OrdinalGEE or NominalGEE."""

from dataclasses import replace

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEEResults

from .._data.covariates import ArrayCovariates
from .._fitting.driver import SolverOptions
from .._fitting.fit_options import FitOptions
from .._inference.refits import quietly
from .._stock.host_fit import host_of
from .._stock.host_input import given_labels, has_offset
from .._structures.local_base import LocalOddsRatio
from .model import MultinomialLORGEE
from .results import MultinomialLORGEEResults
from .view import LEAST_MAXITER, MultinomialFitView


def twin_of(results: GEEResults) -> MultinomialFitView:
    """Solve a stock fit's equations again in the full model, from its estimates."""
    host, structure = results.model, results.cov_struct
    if not isinstance(structure, LocalOddsRatio):
        raise TypeError(
            f"The diagnostics need {type(host).__name__} to have a local odds ratio "
            "structure. Refit it with cov_struct=LORIndependence() or another."
        )
    attached = host_of(structure)
    (regression, names), sample = attached.regression(), attached.sample
    panel, ordinal, index = sample.panel, regression.link.ordinal, given_labels(host)
    exog = pd.DataFrame(
        regression.exog, index if len(index) == len(sample.codes) else None, names
    )
    with quietly():
        model = MultinomialLORGEE(
            pd.Series(sample.categories[sample.codes], exog.index, name=host.endog_names),
            ArrayCovariates(exog, exog.index, stock=True),
            pd.Categorical.from_codes(panel.clusters.cluster, panel.groups, True),
            panel.occasions[panel.clusters.occasion] if panel.timed else None,
            link=host.family.link if ordinal else "baseline",
            reverse=ordinal,
            cov_struct=structure._for_rows(slice(None)),
            offset=regression.offset if has_offset(host) else None,
        )
        # The odds ratios may be those that a sensitivity sweep has set.
        fixed = replace(model._problem, structure=structure)
        fit_options = FitOptions(SolverOptions(LEAST_MAXITER, 1e-6), results.cov_type)
        outcome = fixed.solve(fit_options, np.asarray(results.params), fixed=True)
    twin = MultinomialLORGEEResults(model, outcome)
    return MultinomialFitView(twin, model._problem, outcome, host)
