"""Covariances, and Wald and score tests between nested fits."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .. import _notes
from .._core.covariance.estimators import COVARIANCES
from .._data.formula import parse, term_key
from .._fit.checks.few_clusters import LoneClusterError, lone_cluster_notes
from .._messages import checks_keywords, one_of, warn
from .._missing import rubin
from .._missing.pooling import PooledResults
from .._model.multinomial_view import MultinomialFitView, MultinomialModelView
from .._results import type3
from .._results.fit_view import FitView, quietly
from .._results.joint_tests import ComparisonResult
from .._results.nested_tests import rao_scott_test, restriction, score_test, wald, wald_test
from .._support.features import Feature
from .._typing import FloatArray
from ._adapt import adapt, with_counted_clusters

#: The tests between nested fits. Each takes the smaller fit and then the larger.
TESTS: dict[str, Callable[[FitView, FitView], ComparisonResult]] = {
    "wald": wald_test,
    "score": score_test,
    "rao_scott": rao_scott_test,
}


def covariance(results: Any, kind: str = "robust") -> pd.DataFrame:
    r"""Estimate the covariance of a fit's parameters.

    Parameters
    ----------
    results : results
        The fit.
    kind : str
        The estimator: ``"robust"``, ``"naive"``, or a correction in the notes.

    Returns
    -------
    DataFrame
        The covariance. A robust one is NaN, with a warning, for a parameter that a
        single cluster decides.

    See Also
    --------
    influence : The deletion steps behind the corrections.

    Notes
    -----
    ``"df_adjusted"`` multiplies the robust covariance by :math:`n / (n - p)`, for
    :math:`n` clusters. With :math:`d_i` the one-step change in the estimate when cluster
    :math:`i` is left out, ``"bias_reduced"`` (Mancl and DeRouen) is
    :math:`\sum d_i d_i'`, and ``"jackknife"`` is the same sum about the mean.

    With :math:`RR'` the inverse information :math:`B`, and :math:`I_i` and :math:`U_i` a
    cluster's information and score, ``"kauermann_carroll"`` is :math:`\sum z_i z_i'` for
    :math:`z_i = R (1 - R' I_i R)^{-1/2} R' U_i`. The power -1 would give :math:`d_i`.

    ``"morel"`` (Morel, Bokossa and Neerchal) is :math:`BMB + \delta \xi B`. Here :math:`M`
    is the sum of the squared centred scores times :math:`n (N - 1) / ((n - 1)(N - p))`,
    for :math:`N` responses, :math:`\delta = \min(1/2, p / (n - p))`, and :math:`\xi` is
    the greater of the scale and :math:`\operatorname{tr}(BM) / p`, with any weights
    scaled to a mean of one.

    ``"floored"`` raises the eigenvalues of the Kauermann-Carroll covariance, relative to
    the model-based one, to at least one. No contrast then has a variance below either.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> lor.diagnostics.covariance(results, "bias_reduced").shape
    (6, 6)
    """
    one_of("kind", kind, COVARIANCES)
    fit = with_counted_clusters(results)
    matrix, effective_df = fit.shown_covariance(kind), fit.state.effective_df_of(kind)
    if effective_df.lone.size and fit.has_counted_clusters:
        lone = fit.equations.clusters.among_counted(effective_df.lone)
        effective_df = replace(effective_df, lone=lone)
    basis = fit.coordinates.basis
    _notes.report(lone_cluster_notes(effective_df, basis, fit.names, fit.cluster_labels))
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

    See Also
    --------
    covariance : The covariance of the solution.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> bool(lor.diagnostics.estimating_equations(results).abs().max() < 1e-3)
    True
    """
    fit = with_counted_clusters(results)
    coords = fit.equations.locate(np.asarray(results.params))
    score = fit.equations.coordinates.score(fit.equations.totals(coords).score)
    return pd.Series(score / fit.scale, fit.names)


#: Tests by name, each to be run by a call.
Tests = dict[str, Callable[[], ComparisonResult]]
#: By name, a smaller fit and a larger model, which need not be fitted for a score test.
#: What makes the smaller and the larger fit of each test. Not all of them fit in memory.
Pairs = dict[str, Callable[[], tuple[FitView, Any]]]


def _views(results: Any) -> list[FitView]:
    """Return a view of each imputation's fit, or of the one fit if it is not pooled."""
    fits = results.fits if isinstance(results, PooledResults) else [results]
    return [adapt(fit) for fit in fits]


def _compare(pairs: Sequence[tuple[FitView, Any]], test: str) -> ComparisonResult:
    """Test a (smaller, larger) pair of fits, or pool the test over several imputations."""
    if len(pairs) == 1:
        return TESTS[test](*pairs[0])
    if test != "wald":
        return rubin.pooled_score_test(pairs, by_rao_scott=test == "rao_scott")
    (lhs, rhs), *_ = [restriction(*pair) for pair in pairs]
    return rubin.joint_test([large.results for _, large in pairs], lhs, rhs).test


def _tests_of_pairs(pairs: Sequence[Pairs], test: str) -> Tests:
    """Return a test, not yet run, for each name. ``pairs`` has an item per imputation."""

    def run(name: str) -> ComparisonResult:
        return _compare([of_one[name]() for of_one in pairs], test)

    return {name: partial(run, name) for name in pairs[0]}


def _run_tests(tests: Tests) -> pd.DataFrame:
    """Run the tests into a table. One that a lone cluster spoils gets NaN and a warning."""
    rows: list[Any] = []
    for name, run in tests.items():
        try:
            with _notes.collect_notes(quiet=True) as notes:
                rows.append(run())
            _notes.report(replace(n, message=f"{name!r}: {n.message}") for n in notes)
        except LoneClusterError as error:
            warn(f"{name!r}: {error}", ValueWarning)
            rows.append((np.nan, np.nan, error.df))
    table = pd.DataFrame(map(tuple, rows), list(tests), ComparisonResult._fields)
    return table[["statistic", "df", "pvalue"]]


def _sequential_pairs(fit: FitView) -> Pairs:
    """Return, for each term in turn, the fits before and after it is added."""
    columns, terms = fit.terms()
    if not terms:
        raise ValueError("The model has no terms to test. Pass two nested fits instead.")
    written = [term_key(t.name()) for t in parse(fit.formula or "1").rhs_termlist]

    def place(term: str) -> tuple[int, int]:
        """Sort main effects first, and otherwise in the order of the formula."""
        key = term_key(term)
        return len(key), written.index(key) if key in written else len(written)

    names = sorted(terms, key=place)
    sets = list(itertools.accumulate([terms[name] for name in names], initial=columns))
    if not columns:
        # There is no fit without columns, so the first term cannot be tested.
        names, sets = names[1:], sets[1:]

    @lru_cache(maxsize=1)
    def fit_of(count: int) -> FitView:
        """Return the fit with the first ``count`` terms."""
        if count == len(names):
            return fit
        with quietly(), _notes.collect_notes(quiet=True):  # They are not the test's notes.
            smaller = fit.with_columns(sorted(sets[count]))
        return adapt(smaller)

    def pair(count: int) -> tuple[FitView, FitView]:
        return fit_of(count), fit_of(count + 1)

    return {name: partial(pair, count) for count, name in enumerate(names)}


def _sequential(fits: list[FitView], test: str) -> Tests:
    return _tests_of_pairs([_sequential_pairs(fit) for fit in fits], test)


def _type_three(fits: list[FitView], test: str) -> Tests:
    """Return the Type III test of each term, pooled if there are several imputations."""
    fit, designs = fits[0], [one.with_counted_clusters().term_design() for one in fits]
    design = designs[0]
    if not all(np.array_equal(one.exog, design.exog) for one in designs[1:]):
        # Imputed covariates are averaged over all the imputations.
        exog, weights = zip(*((one.exog, one.weights) for one in designs), strict=True)
        design = design._replace(exog=np.vstack(exog), weights=np.concatenate(weights))
    if not design.terms:
        raise ValueError("The model has no terms to test.")
    hypotheses = type3.hypotheses(design, fit.formula_variables)
    clusters = fit.with_counted_clusters().row_clusters
    type3.warn_of_unnamed_links(designs[0], fit.formula_variables, clusters)
    if test != "wald":
        fit.require(Feature.SCORE_TEST)

    def run(name: str, rows: FloatArray) -> ComparisonResult:
        lhs, contrast = type3.Restriction.of(rows, fit.coordinates.basis)
        if not len(lhs):  # The model's constraint has settled it.
            return ComparisonResult(np.nan, np.nan, 0)
        if test == "wald" and len(fits) == 1:
            return wald(fit, contrast, lhs @ fit.state.params).test
        if test == "wald":
            return rubin.joint_test([one.results for one in fits], lhs, 0 * lhs[:, 0]).test
        with quietly():
            smaller = [one.restricted(lhs) for one in fits]
        if not all(one.converged for one in smaller):
            raise ValueError(f'The fit without {name} did not converge. Use test="wald".')
        return _compare(list(zip(map(adapt, smaller), fits, strict=True)), test)

    return {name: partial(run, name, rows) for name, rows in hypotheses.items()}


_TYPES = {1: _sequential, "I": _sequential, 3: _type_three, "III": _type_three}


def anova(*results: Any, test: str = "wald", type: int | str = 1) -> pd.DataFrame:
    """Test the terms of a model, or nested models against each other.

    Parameters
    ----------
    *results : results
        Nested fits to the same rows, each tested against the next larger. For a
        single fit, its terms are added one at a time, main effects first. They may be
        `~statsmodels_lor.PooledResults`.
    test : {"wald", "score", "rao_scott"}
        The Wald test uses the larger fit and its covariance. The generalised score
        test uses the smaller fit and its association. So does Rao and Scott's, which also
        holds with few clusters or nearly empty cells; its ``df`` is not a whole number.
    type : {1, 3}
        For a single fit, 3 tests each term beside all the others, on average over the
        terms that it interacts with. These tests do not depend on the reference levels.

    Returns
    -------
    DataFrame
        ``statistic``, ``df`` and ``pvalue``, with a row for each term or pair of fits.

    See Also
    --------
    stepwise : Select terms by such tests.

    Notes
    -----
    A Type III test averages with equal weights over the levels of a factor, or of a
    variable with two values, and over the rows for other terms, which for a linear one is
    its mean. It equals ``wald_test_terms`` under ``Sum`` coding, with those terms centred.
    A term such as ``I(trt * t)`` counts as the interaction that it is.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> lor.diagnostics.anova(results)["pvalue"].round(2).to_dict()
    {'x1': 0.0, 'time': 0.97}
    """
    one_of("test", test, TESTS)
    if not results:
        raise TypeError("anova needs at least one fit.")
    if type not in _TYPES or (_TYPES[type] is _type_three and len(results) > 1):
        raise ValueError(
            f"type must be 1, or 3 for the terms of a single fit; got {type!r} for "
            f"{len(results)} fit(s)."
        )
    fits = [_views(one) for one in results]
    if len(fits) == 1:
        return _run_tests(_TYPES[type](fits[0], test))
    if len({len(views) for views in fits}) > 1:
        raise ValueError(
            "Pooled results can be compared only with those of the same imputations."
        )
    order = sorted(range(len(fits)), key=lambda i: len(fits[i][0].coords))
    tests: Tests = {
        f"{a + 1} vs {b + 1}": partial(
            _compare, [*zip(fits[a], fits[b], strict=True)], test
        )
        for a, b in itertools.pairwise(order)
    }
    return _run_tests(tests)


@checks_keywords
def proportional_odds_test(results: Any, test: str = "rao_scott") -> pd.DataFrame:
    """Test that each term has the same coefficient at every cut point.

    Parameters
    ----------
    results : results
        A fit with an ordinal link and at least three categories, or pooled fits.
    test : {"rao_scott", "score", "wald"}
        Rao and Scott's test holds with few clusters or rare categories; its ``df`` is not a
        whole number. Like the generalised score test, it needs no other fit. The Wald test
        fits each nonparallel model, which can fail when cumulative probabilities cross.

    Returns
    -------
    DataFrame
        ``statistic``, ``df`` and ``pvalue``. The row ``overall`` frees all the parallel
        terms, and each other row frees one.

    See Also
    --------
    goodness_of_fit : A test with no stated alternative.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> lor.diagnostics.proportional_odds_test(results)["pvalue"].round(2).to_dict()
    {'overall': 0.54, 'x1': 0.37, 'time': 0.6}
    """
    one_of("test", test, TESTS)
    pairs = [_nonparallel_pairs(fit, test) for fit in _views(results)]
    return _run_tests(_tests_of_pairs(pairs, test))


def _nonparallel_pairs(fit: FitView, test: str) -> Pairs:
    """Pair a fit with models in which all its terms, and then each, are nonparallel."""
    if not isinstance(fit, MultinomialFitView) or not fit.problem.spec.link.ordinal:
        raise ValueError("The test of proportional odds needs an ordinal model.")
    spec = fit.problem.spec
    terms = {k: c for k, c in fit.terms().others.items() if not spec.specific[c].all()}
    fit.require(Feature.PROPORTIONAL_ODDS)
    if len(spec.categories) < 3 or not terms:
        raise ValueError(
            "The test of proportional odds needs three or more categories and a parallel "
            "term."
        )
    if spec.folded:
        raise ValueError(
            f"The test would give each term {spec.folded} coefficients, one for each cut "
            "point. Cut the response into about five groups, as with pd.qcut(y, 5, "
            'duplicates="drop"), and '
            "test a fit to those: if the model holds, it holds for the groups."
        )

    def pair(name: str, columns: list[int]) -> tuple[FitView, Any]:
        specific = spec.specific.copy()
        specific[columns] = True
        larger = fit.problem.variant(specific=specific)
        if test != "wald":
            return fit, MultinomialModelView(larger)
        with quietly(), _notes.collect_notes(quiet=True):
            free = fit.solve(larger)
        if not free.converged:
            other = 'link="adjacent"' if fit.state.firth else 'test="rao_scott"'
            raise ValueError(
                f"The nonparallel model for {name!r} did not converge, perhaps because "
                f"its cumulative probabilities cross. Use {other}."
            )
        return fit, adapt(free)

    freed = {"overall": list(range(len(spec.specific))), **terms}
    return {name: partial(pair, name, columns) for name, columns in freed.items()}
