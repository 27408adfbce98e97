"""Choose the terms of a model, or its working association."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import Exchangeable, Independence
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._cov_struct import structures as lor
from .._cov_struct.correlation import AutoregressiveM
from .._data.formula import BoundFormula, parse
from .._data.limits import MAX_OCCASIONS
from .._data.namespace import caller_namespace
from .._messages import between, checks_keywords, listing, one_of, warn
from ._adapt import adapt
from ._criteria import CRITERIA, distinct, measure
from ._fit import Fit, quietly
from ._multinomial_fit import MultinomialFit
from ._tests import TESTS, nested_test

_FOR_TERMS = ["QIC", "QICu", "AGPC", "SGPC"]
# Touloumis, Agresti and Kateri call a smaller range "nearly exchangeable".
_SMALL_RANGE = 2.0

Term = frozenset[str]
Terms = frozenset[Term]


class Selection(NamedTuple):
    """The outcome of `stepwise` or `select_structure`."""

    #: The chosen fit.
    results: Any
    #: Every candidate, with a column ``chosen``.
    table: pd.DataFrame


def _criterion(name: Any, choices: list[str]) -> str:
    known = {choice.lower(): choice for choice in choices}
    return known.get(str(name).lower().replace("-", "")) or one_of(
        "criterion", name, choices
    )


def _attempt(run: Any, name: str, failures: dict[str, str]) -> Fit | None:
    """A candidate's fit, or None with the reason noted."""
    try:
        with quietly():
            results = run()
            if results is not None and results.converged:
                return adapt(results)
        failures[name] = "it did not converge"
    except (ValueError, ArithmeticError) as error:
        failures[name] = str(error)
    return None


def _report(failures: dict[str, str]) -> None:
    if failures:
        name, reason = next(iter(failures.items()))
        warn(
            f"Left out {listing(failures)}, which could not be fitted. For {name!r}: {reason}",
            ConvergenceWarning,
        )


def _default_structures(fit: Fit) -> list[Any]:
    if not isinstance(fit, MultinomialFit):
        return [Independence(), Exchangeable(), AutoregressiveM(1), AutoregressiveM(2)]
    method = "3way" if fit.aligned else "pooled"
    ordered = [lor.LORUniform(method)] + [lor.LORCategoryExchangeable()] * fit.aligned
    scored = [lor.LORTimeExchangeable(method)] + [lor.LORRowColumn()] * fit.aligned
    return [lor.LORIndependence(), *ordered * fit.model._spec.link.ordinal, *scored]


def _papers_rule(fit: MultinomialFit) -> tuple[float, type]:
    """The range of the intrinsic parameters, and the structure that it points to."""
    pair: tuple[type, type] = lor.LORTimeExchangeable, lor.LORRowColumn
    if fit.model._spec.link.ordinal:
        pair = lor.LORUniform, lor.LORCategoryExchangeable
    fitted = pair[1]()._fitted(fit.sample)
    # A smoothed pair says more about the smoothing than about the data.
    values = np.delete(fitted.dep_params, fitted._result.smoothed)
    spread = float(np.ptp(values)) if values.size else np.nan
    return spread, pair[spread >= _SMALL_RANGE]


@checks_keywords
def select_structure(
    results: Any, structures: Iterable[Any] | None = None, criterion: str = "CIC"
) -> Selection:
    """Fit a model under several working associations, and compare them.

    Parameters
    ----------
    results : results
        A fit of the model under any structure.
    structures : list, optional
        The candidates. The default is every local odds ratio structure that suits the
        model or, for single responses, independence, exchangeability and the
        autoregressions of orders 1 and 2.
    criterion : str
        The column of `criteria` that decides.

    Returns
    -------
    Selection
        The best fit, and a row of criteria for each candidate. For a multinomial model
        with occasions, ``intrinsic_range`` is the range of the intrinsic parameters,
        and ``papers_rule`` marks the structure that it points to (Touloumis, Agresti
        and Kateri 2013): one set of odds ratios for all pairs if it is below 2.
    """
    criterion, fit = _criterion(criterion, CRITERIA), adapt(results)
    fit.refuse_dropout("An information criterion")
    candidates = _default_structures(fit) if structures is None else list(structures)
    names = [
        repr(s) if isinstance(s, AutoregressiveM) else type(s).__name__ for s in candidates
    ]
    names = distinct(names)
    failures: dict[str, str] = {}
    fits = {
        name: _attempt(lambda s=structure: fit.refit(structure=s), name, failures)
        for name, structure in zip(names, candidates, strict=True)
    }
    rows = [{} if one is None else measure(one) for one in fits.values()]
    table = pd.DataFrame(rows, names, CRITERIA, dtype=float)
    _report(failures)
    if table[criterion].isna().all():
        raise ValueError(f"No candidate has a value of {criterion}. Choose others.")
    best = table[criterion].idxmin()
    table["chosen"] = table.index == best
    if isinstance(fit, MultinomialFit):
        table["smoothed"] = [
            one is not None and one.results.smoothed for one in fits.values()
        ]
        if fit.aligned and 1 < fit.equations.clusters.n_occasions <= MAX_OCCASIONS:
            table["intrinsic_range"], advised = _papers_rule(fit)
            table["papers_rule"] = [type(structure) is advised for structure in candidates]
    chosen = fits[best]
    assert chosen is not None
    return Selection(chosen.results, table)


class _Search:
    """The models within a scope, each fitted once and on the same rows."""

    def __init__(self, fit: Fit, lower: str, upper: str | None, eval_env: Any) -> None:
        formula, frame = fit.source()
        description = parse(formula)
        self.fit, self.namespace = fit, caller_namespace(eval_env)
        self.left = description.lhs_termlist[0].name()
        self.intercept = any(not term.factors for term in description.rhs_termlist)
        if isinstance(fit, MultinomialFit):
            self.intercept = fit.model._spec.columns.source[0] < 0
            design = fit.model._spec.columns.design
            self.namespace = {**self.namespace, **(design.namespace if design else {})}
        self.names: dict[Term, str] = {}
        self.upper = self._terms(formula if upper is None else upper)
        self.lower = self._terms(lower)
        if not self.lower <= self.upper:
            raise ValueError("Every term of lower must also be in upper.")
        bound = BoundFormula(self.formula(self.upper), frame, self.namespace)
        gaps = [np.zeros(len(frame), dtype=bool), *bound.gaps().values()]
        rows = np.flatnonzero(~np.logical_or.reduce(gaps))
        self.rows = rows[~np.isnan(bound.learn(rows)[2]).any(axis=1)]
        self.failures: dict[str, str] = {}
        self._fitted: dict[Terms, tuple[Any, dict[str, float]] | None] = {}

    def _terms(self, formula: str) -> Terms:
        terms = {
            frozenset(f.code for f in t.factors): t.name()
            for t in parse(formula).rhs_termlist
        }
        self.names = self.names | {
            term: name for term, name in terms.items() if term not in self.names
        }
        return frozenset(term for term in terms if term)

    def ordered(self, terms: Iterable[Term]) -> list[Term]:
        return sorted(terms, key=lambda term: (len(term), list(self.names).index(term)))

    def formula(self, terms: Terms) -> str:
        names = [self.names[term] for term in self.ordered(terms)]
        return f"{self.left} ~ " + " + ".join(
            (names or ["1"]) if self.intercept else ["0", *names]
        )

    def fitted(self, terms: Terms) -> tuple[Any, dict[str, float]] | None:
        """A model's results and criteria, or None if it cannot be fitted."""
        if terms not in self._fitted:
            formula = self.formula(terms)
            fit = _attempt(
                lambda: self.fit.fit_formula(formula, self.rows, self.namespace),
                formula,
                self.failures,
            )
            self._fitted[terms] = fit and (fit.results, measure(fit))
        return self._fitted[terms]

    def moves(self, current: Terms) -> list[Term]:
        """The terms that can enter or leave while every term keeps its margins."""
        entering = [
            t for t in self.upper - current if not any(o < t for o in self.upper - current)
        ]
        leaving = [t for t in current - self.lower if not any(t < o for o in current)]
        return self.ordered(entering) + self.ordered(leaving)


def _choose(
    rows: list[dict[str, Any]], criterion: str, now: float, enter: float, remove: float
) -> Any:
    """The row of the move to make, or None."""
    if criterion != "pvalue":
        return min(
            (r for r in rows if r[criterion] < now),
            key=lambda r: r[criterion],
            default=None,
        )
    # Far in the tail p-values tie at zero, and the statistics still differ.
    ranked = sorted(rows, key=lambda row: (row["pvalue"], -row["statistic"]))
    leaving = [
        r for r in ranked if r["action"] == "remove" and r["pvalue"] > max(enter, remove)
    ]
    entering = [r for r in ranked if r["action"] == "add" and r["pvalue"] < enter]
    return next(iter(leaving[::-1] + entering), None)


@checks_keywords
def stepwise(
    results: Any,
    direction: str = "forward",
    criterion: str = "pvalue",
    *,
    test: str = "wald",
    lower: str = "1",
    upper: str | None = None,
    enter: float = 0.05,
    remove: float = 0.05,
    eval_env: int | Mapping[str, Any] = 0,
) -> Selection:
    """Select terms by adding and removing one at a time.

    A term enters only after, and leaves only before, the terms that it contains. Every
    candidate is fitted on the rows of the fit that are complete for ``upper``. No model
    is visited twice, so the search ends.

    Parameters
    ----------
    results : results
        A fit from a formula, which supplies the data and everything but the terms.
    direction : {"forward", "backward"}
        Whether to start from ``lower`` or from ``upper``. Terms may then go either way.
    criterion : {"pvalue", "QIC", "QICu", "AGPC", "SGPC"}
        What decides each step.
    test : {"wald", "score"}
        The test behind the p-values.
    lower, upper : str, optional
        The terms of the smallest and the largest model, as in ``"a * b"``. The default
        ``upper`` is the fit's own formula.
    enter, remove : float
        A term enters with a p-value below ``enter``, and leaves with one above both.
    eval_env : int or dict
        Where the formulas find names that are not columns, as in ``from_formula``.

    Returns
    -------
    Selection
        The final fit, and a row for each candidate at each step.

    Notes
    -----
    Tests and intervals of the final fit do not allow for the selection.
    """
    criterion = _criterion(criterion, ["pvalue", *_FOR_TERMS])
    one_of("test", test, TESTS)
    enter, remove = between("enter", enter, 0, 1), between("remove", remove, 0, 1)
    forward = one_of("direction", direction, ["forward", "backward"]) == "forward"
    fit = adapt(results)
    fit.refuse_dropout("Stepwise selection")
    search = _Search(fit, lower, upper, eval_env)
    current = search.lower if forward else search.upper
    state = search.fitted(current)
    if state is None:
        formula = search.formula(current)
        raise ValueError(
            f"Cannot fit the first model, {formula}: {search.failures[formula]}"
        )

    def row(
        step: int, action: str, term: str, terms: Terms, values: dict[str, float]
    ) -> dict[str, Any]:
        described = {
            "step": step,
            "action": action,
            "term": term,
            "formula": search.formula(terms),
        }
        return described | {name: values[name] for name in _FOR_TERMS}

    table = [row(0, "start", "", current, state[1]) | {"chosen": True}]
    visited = {current}
    while True:
        here, rows, targets = adapt(state[0]), [], {}
        for term in search.moves(current):
            target = current ^ {term}
            other = None if target in visited else search.fitted(target)
            if other is None:
                continue
            adding = term in target
            pair = (here, adapt(other[0]))[:: 1 if adding else -1]
            try:
                outcome = nested_test(pair[0], pair[1], test)
            except ValueError as error:
                search.failures[search.formula(target)] = str(error)
                continue
            action, name = "add" if adding else "remove", search.names[term]
            rows.append(
                row(len(visited), action, name, target, other[1]) | outcome._asdict()
            )
            targets[name] = target, other
        best = _choose(rows, criterion, state[1].get(criterion, np.nan), enter, remove)
        table += [candidate | {"chosen": candidate is best} for candidate in rows]
        if best is None:
            break
        current, state = targets[best["term"]]
        visited.add(current)
    _report(search.failures)
    columns = [
        "step",
        "action",
        "term",
        "df",
        "statistic",
        "pvalue",
        *_FOR_TERMS,
        "chosen",
        "formula",
    ]
    return Selection(state[0], pd.DataFrame(table, columns=columns))
