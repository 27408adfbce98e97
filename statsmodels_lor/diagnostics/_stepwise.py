"""Choose the terms of a model, one at a time."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .. import _notes, _progress
from .._data.formula import BoundFormula, parse
from .._data.formula_design import learn_design
from .._data.namespace import caller_namespace
from .._messages import between, checks_keywords, one_of
from .._model.multinomial_view import MultinomialFitView
from .._results.fit_view import FitView
from .._support.features import Feature
from ._adapt import adapt
from ._criteria import measure
from ._selection import Selection, attempt, criterion_name, report
from ._tests import TESTS

_TERM_CRITERIA = ["QIC", "QICu", "AGPC", "SGPC"]

Term = frozenset[str]
Terms = frozenset[Term]


class _Stepwise:
    """The models within a scope, each fitted once and on the same rows."""

    def __init__(self, fit: FitView, lower: str, upper: str | None, eval_env: Any) -> None:
        self.fit = fit
        formula, frame = fit.source()
        description = parse(formula)
        self.namespace = caller_namespace(eval_env)
        self.left = " + ".join(term.name() for term in description.lhs_termlist)
        self.intercept = any(not term.factors for term in description.rhs_termlist)
        if isinstance(fit, MultinomialFitView):
            self.intercept = fit.problem.spec.columns.source[0] < 0
            self.namespace = {**self.namespace, **fit.known_names()}
        self.names: dict[Term, str] = {}
        self.upper = self._terms(formula if upper is None else upper)
        self.lower = self._terms(lower)
        if not self.lower <= self.upper:
            raise ValueError("Every term of lower must also be in upper.")
        bound = BoundFormula(self.formula(self.upper), frame, self.namespace)
        gaps = [np.zeros(len(frame), dtype=bool), *bound.gaps().values()]
        rows = np.flatnonzero(~np.logical_or.reduce(gaps))
        self.rows = rows[~np.isnan(learn_design(bound, rows)[2]).any(axis=1)]
        self.scale: float | None = None
        self.failures: dict[str, str] = {}
        self._fitted: dict[Terms, tuple[Any, dict[str, float]] | None] = {}

    def _terms(self, formula: str) -> Terms:
        """Return a formula's terms other than the intercept, and record their names."""
        terms = {
            frozenset(f.code for f in t.factors): t.name()
            for t in parse(formula).rhs_termlist
        }
        for term, name in terms.items():
            self.names.setdefault(term, name)
        return frozenset(term for term in terms if term)

    def ordered(self, terms: Iterable[Term]) -> list[Term]:
        return sorted(terms, key=lambda term: (len(term), list(self.names).index(term)))

    def formula(self, terms: Terms) -> str:
        names = [self.names[term] for term in self.ordered(terms)]
        return f"{self.left} ~ " + " + ".join(
            (names or ["1"]) if self.intercept else ["0", *names]
        )

    def fitted(self, terms: Terms) -> tuple[Any, dict[str, float]] | None:
        """Return a model's results and criteria, or None if it cannot be fitted."""
        if terms not in self._fitted:
            formula = self.formula(terms)
            fit = attempt(
                lambda: self.fit.with_formula(formula, self.rows, self.namespace),
                formula,
                self.failures,
            )
            self._fitted[terms] = (
                None if fit is None else (fit.results, measure(fit, self.scale))
            )
        return self._fitted[terms]

    def required(self, terms: Terms) -> tuple[Any, dict[str, float]]:
        """Return a model's results and criteria, or raise if it cannot be fitted."""
        formula = self.formula(terms)
        if not (terms or self.intercept):
            raise ValueError(
                "Without an intercept the smallest model is empty. Name its terms in "
                "lower=."
            )
        state = self.fitted(terms)
        if state is None:
            raise ValueError(f"Cannot fit the model {formula}: {self.failures[formula]}")
        return state

    def use_common_scale(self) -> None:
        """Judge every quasi-likelihood by the scale of the largest model."""
        self.scale = float(self.required(self.upper)[0].scale)
        self._fitted.clear()

    def moves(self, current: Terms) -> list[Term]:
        """Return the terms that can enter or leave without breaking the hierarchy."""
        absent = self.upper - current
        entering = [t for t in absent if not any(o < t for o in absent)]
        leaving = [t for t in current - self.lower if not any(t < o for o in current)]
        return self.ordered(entering) + self.ordered(leaving)


def _best_move(
    rows: list[dict[str, Any]], criterion: str, current: float, enter: float, remove: float
) -> Any:
    """Return the row of the best move, or None if no move improves the model."""
    if criterion != "pvalue":
        better = (r for r in rows if r[criterion] < current)
        return min(better, key=lambda r: r[criterion], default=None)
    # Far in the tail p-values tie at zero, and the statistics still differ.
    ranked = sorted(rows, key=lambda row: (row["pvalue"], -row["statistic"]))
    leaving = [
        r for r in ranked if r["action"] == "remove" and r["pvalue"] > max(enter, remove)
    ]
    entering = [r for r in ranked if r["action"] == "add" and r["pvalue"] < enter]
    return next(iter(leaving[::-1] + entering), None)


@checks_keywords
@_progress.task("Selecting terms", "models")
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
        What decides each step. If a family other than the binomial has an estimated
        scale, QIC and QICu use that of the largest model throughout.
    test : {"wald", "score", "rao_scott"}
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

    See Also
    --------
    anova : Test terms in a fixed order.

    Notes
    -----
    Tests and intervals of the final fit do not allow for the selection.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> table = lor.diagnostics.stepwise(results, "backward").table
    >>> table.loc[table["chosen"], "formula"].tolist()
    ['y ~ x1 + time', 'y ~ x1']
    """
    criterion = criterion_name(criterion, ["pvalue", *_TERM_CRITERIA])
    one_of("test", test, TESTS)
    enter, remove = between("enter", enter, 0, 1), between("remove", remove, 0, 1)
    forward = one_of("direction", direction, ["forward", "backward"]) == "forward"
    fit = adapt(results)
    fit.require(Feature.STEPWISE)
    search = _Stepwise(fit.with_counted_clusters(), lower, upper, eval_env)
    current = search.lower if forward else search.upper
    if criterion in ("QIC", "QICu") and fit.scale_fits_the_data:
        search.use_common_scale()
    state = search.required(current)

    def row(
        step: int, action: str, term: str, terms: Terms, values: dict[str, float]
    ) -> dict[str, Any]:
        formula = search.formula(terms)
        described = {"step": step, "action": action, "term": term, "formula": formula}
        return described | {name: values[name] for name in _TERM_CRITERIA}

    table = [row(0, "start", "", current, state[1]) | {"chosen": True}]
    visited = {current}
    unreliable: list[_notes.Note] = []
    while True:
        current_fit, rows, targets = adapt(state[0]), [], {}
        for term in search.moves(current):
            target = current ^ {term}
            other = None if target in visited else search.fitted(target)
            if other is None:
                continue
            adding = term in target
            target_fit = adapt(other[0])
            nested = (current_fit, target_fit) if adding else (target_fit, current_fit)
            try:
                with _notes.collect_notes(quiet=True) as notes:
                    outcome = TESTS[test](*nested)
                unreliable += notes
            except ValueError as error:
                search.failures[search.formula(target)] = str(error)
                continue
            action, name = "add" if adding else "remove", search.names[term]
            rows.append(
                row(len(visited), action, name, target, other[1]) | outcome._asdict()
            )
            targets[name] = target, other
        best = _best_move(rows, criterion, state[1].get(criterion, np.nan), enter, remove)
        table += [candidate | {"chosen": candidate is best} for candidate in rows]
        if best is None:
            break
        current, state = targets[best["term"]]
        visited.add(current)
    report(search.failures)
    _notes.report(unreliable if criterion == "pvalue" else [])
    columns = ["step", "action", "term", "df", "statistic", "pvalue"]
    columns += [*_TERM_CRITERIA, "chosen", "formula"]
    return Selection(state[0], pd.DataFrame(table, columns=columns))
