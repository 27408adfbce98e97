"""Covariances, and Wald and score tests between nested fits."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._cov_struct.few_clusters import LoneClusterError, lone_notes, refuse_lone
from .._data.formula import parse, term_key
from .._estimation.sandwich import COVARIANCES, quadratic_form
from .._messages import checks_keywords, one_of, warn
from .._models.comparison import (
    ComparisonResult,
    check_same_kind,
    comparison,
    score_comparison,
    score_test,
    strictly_inside,
)
from ._adapt import adapt
from ._fit import Fit, quietly
from ._multinomial_fit import MultinomialFit

TESTS = ("wald", "score")


def covariance(results: Any, kind: str = "robust") -> pd.DataFrame:
    r"""Estimate the covariance of a fit's parameters.

    Parameters
    ----------
    results : results
        The fit.
    kind : {"robust", "naive", "df_adjusted", "bias_reduced", "jackknife"}
        The estimator.

    Returns
    -------
    DataFrame
        The covariance. A robust one is NaN, with a warning, for a parameter that a
        single cluster decides.

    Notes
    -----
    ``"df_adjusted"`` multiplies the robust covariance by :math:`n / (n - p)`, for
    :math:`n` clusters. With :math:`d_i` the one-step change in the estimate when cluster
    :math:`i` is left out, ``"bias_reduced"`` (Mancl and DeRouen) is
    :math:`\sum d_i d_i'`, and ``"jackknife"`` is the same sum about the mean.
    """
    one_of("kind", kind, COVARIANCES)
    fit = adapt(results)
    coordinates, support = fit.equations.coordinates, fit.support(kind)
    matrix = support.masked(coordinates.covariance(fit.covariance(kind)), coordinates.basis)
    for note in lone_notes(support, coordinates.basis, fit.names, fit.cluster_labels):
        warn(note, ValueWarning)
    return pd.DataFrame(matrix, fit.names, fit.names)


def estimating_equations(results: Any) -> pd.Series:
    """Evaluate the estimating equations at a fit's estimates.

    Parameters
    ----------
    results : results
        The fit.

    Returns
    -------
    Series
        The score over the scale, which is zero at a solution.
    """
    fit = adapt(results)
    working = fit.equations.working(np.asarray(results.params))
    score = fit.equations.coordinates.score(fit.equations.totals(working).score)
    return pd.Series(score / fit.scale, fit.names)


def nested_test(small: Fit, large: Fit, test: str) -> ComparisonResult:
    """The Wald test from the larger fit, or the score test at the smaller."""
    check_same_kind(small.identity(), large.identity())
    embedding = strictly_inside(small.linear(), large.linear())
    contrast = embedding.contrast
    if test == "score":
        large.refuse_dropout("The score test")
        return score_comparison(large.equations_under(small), embedding, small.working)
    refuse_lone(large.support(large.cov_type), contrast)
    spread = contrast @ large.covariance(large.cov_type) @ contrast.T
    statistic = quadratic_form(contrast @ (large.working - embedding.shift), spread)
    return comparison(statistic, len(contrast), large.df_denom)


#: Tests by name, each to be run by a call.
Tests = dict[str, Callable[[], ComparisonResult]]


def _table(tests: Tests) -> pd.DataFrame:
    """Run some tests. One that a lone cluster spoils gets NaN, and the others stand."""
    rows: list[Any] = []
    for name, run in tests.items():
        try:
            rows.append(run())
        except LoneClusterError as error:
            warn(f"{name!r}: {error}", ValueWarning)
            rows.append((np.nan, np.nan, error.df))
    table = pd.DataFrame(map(tuple, rows), list(tests), ComparisonResult._fields)
    return table[["statistic", "df", "pvalue"]]


def _sequential(fit: Fit, test: str) -> Tests:
    columns, terms = fit.terms()
    if not terms:
        raise ValueError("The model has no terms to test. Pass two nested fits instead.")
    written = [term_key(t.name()) for t in parse(fit.formula or "1").rhs_termlist]

    def place(term: str) -> tuple[int, int]:
        """Main effects come first, and otherwise terms come as they were written."""
        key = term_key(term)
        return len(key), written.index(key) if key in written else len(written)

    names = sorted(terms, key=place)
    sets = list(itertools.accumulate([terms[name] for name in names], initial=columns))
    if not columns:
        # There is no fit without columns, so the first term cannot be tested.
        names, sets = names[1:], sets[1:]
    with quietly():
        smaller = [fit.refit(sorted(chosen)) for chosen in sets[:-1]]
    pairs = itertools.pairwise([*map(adapt, smaller), fit])
    return {
        name: partial(nested_test, *pair, test)
        for name, pair in zip(names, pairs, strict=True)
    }


def anova(*results: Any, test: str = "wald") -> pd.DataFrame:
    """Test nested models against each other.

    Parameters
    ----------
    *results : results
        Nested fits to the same rows, each tested against the next larger. For a
        single fit, its terms are added one at a time, main effects first.
    test : {"wald", "score"}
        The Wald test uses the larger fit and its covariance. The generalised score
        test uses the smaller fit and its association.

    Returns
    -------
    DataFrame
        ``statistic``, ``df`` and ``pvalue``, with a row for each term or pair of fits.
    """
    one_of("test", test, TESTS)
    if not results:
        raise TypeError("anova needs at least one fit.")
    fits = [adapt(one) for one in results]
    if len(fits) == 1:
        return _table(_sequential(fits[0], test))
    order = sorted(range(len(fits)), key=lambda i: len(fits[i].working))
    return _table(
        {
            f"{a + 1} vs {b + 1}": partial(nested_test, fits[a], fits[b], test)
            for a, b in itertools.pairwise(order)
        }
    )


@checks_keywords
def proportional_odds_test(results: Any, test: str = "score") -> pd.DataFrame:
    """Test that each term has the same coefficient at every cut point.

    Parameters
    ----------
    results : results
        A fit with an ordinal link and at least three categories.
    test : {"score", "wald"}
        The generalised score test needs no other fit. The Wald test fits each
        nonparallel model, which can fail when cumulative probabilities cross.

    Returns
    -------
    DataFrame
        ``statistic``, ``df`` and ``pvalue``. The row ``overall`` frees all the parallel
        terms, and each other row frees one.
    """
    one_of("test", test, TESTS)
    fit = adapt(results)
    if not isinstance(fit, MultinomialFit) or not fit.model._spec.link.ordinal:
        raise ValueError("The test of proportional odds needs an ordinal model.")
    spec = fit.model._spec
    terms = {k: c for k, c in fit.terms()[1].items() if not spec.specific[c].all()}
    if len(spec.categories) < 3 or not terms or spec.constraint is not None:
        raise ValueError(
            "The test of proportional odds needs three or more categories, a parallel "
            "term, and no constraint."
        )
    tests: Tests = {}
    for name, columns in {"overall": list(range(len(spec.specific))), **terms}.items():
        specific = spec.specific.copy()
        specific[columns] = True
        model = fit.model._variant(specific=specific)
        if test == "score":
            tests[name] = partial(score_test, model, fit.results)
            continue
        with quietly():
            free = fit._fit(model)
        if not free.converged:
            raise ValueError(
                f"The nonparallel model for {name!r} did not converge, perhaps because "
                'its cumulative probabilities cross. Use test="score".'
            )
        tests[name] = partial(free.compare_wald_test, fit.results)
    return _table(tests)
