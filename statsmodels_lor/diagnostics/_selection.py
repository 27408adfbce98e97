"""Choose a working association, with the helpers that `stepwise` shares."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod.cov_struct import Exchangeable, Independence
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .. import _progress
from .._messages import checks_keywords, listing, one_of, warn
from .._model.multinomial_view import MultinomialFitView
from .._results.fit_view import FitView, quietly
from .._single.correlations import AutoregressiveM
from .._structures import local as lor
from .._structures.decay import LORDecay
from .._structures.shared_shift import SharedShift
from .._support.features import Feature
from ._adapt import adapt
from ._criteria import CRITERIA, distinct, measure

# Touloumis, Agresti and Kateri call a smaller range "nearly exchangeable".
_SMALL_RANGE = 2.0
_DRIFTED = (
    "The estimates drift with the working association. Add independence to the candidates "
    "and, for an ordinal response, SharedShift()."
)


class Selection(NamedTuple):
    """The outcome of `stepwise` or `select_structure`.

    See Also
    --------
    stepwise, select_structure : The functions that return this.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> chosen, table = lor.diagnostics.stepwise(results)
    >>> chosen.model.formula
    'y ~ x1'
    """

    #: The chosen fit.
    results: Any
    #: Every candidate, with a column ``chosen``.
    table: pd.DataFrame


def criterion_name(name: Any, choices: list[str]) -> str:
    """Return the choice that a name spells, ignoring case and hyphens, or raise."""
    known = {choice.lower(): choice for choice in choices}
    return known.get(str(name).lower().replace("-", "")) or one_of(
        "criterion", name, choices
    )


def attempt(run: Any, name: str, failures: dict[str, str]) -> FitView | None:
    """Return the fit from ``run()``, or put the reason in ``failures`` and return None."""
    try:
        with quietly():
            results = run()
            if results is not None and results.converged:
                return adapt(results)
        failures[name] = "it did not converge"
    except (ValueError, ArithmeticError, NotImplementedError) as error:
        failures[name] = str(error)
    finally:
        _progress.count("models")
    return None


def report(failures: dict[str, str]) -> None:
    """Warn of the candidates that could not be fitted."""
    if failures:
        name, reason = next(iter(failures.items()))
        warn(
            f"Left out {listing(failures)}, which could not be fitted. For {name!r}: "
            f"{reason}",
            ConvergenceWarning,
        )


def _default_structures(fit: FitView) -> list[Any]:
    """Return the candidate structures that suit a fit's response and occasions."""
    if not isinstance(fit, MultinomialFitView):
        return [Independence(), Exchangeable(), AutoregressiveM(1), AutoregressiveM(2)]
    panel = fit.sample.panel
    method = "3way" if fit.aligned else "pooled"
    candidates: list[Any] = [lor.LORIndependence()]
    if fit.problem.spec.link.ordinal:
        candidates.append(SharedShift())
        # A pooled fit says that the rows have no order, unless it was given times.
        fades = panel.ordered and len(panel.occasions) > 2 and (panel.timed or fit.aligned)
        fades = fades and not panel.tied
        if fades:
            candidates.append(SharedShift(fading=True))
        candidates.append(lor.LORUniform(method))
        if fades:
            candidates.append(LORDecay())
        if fit.aligned:
            candidates.append(lor.LORCategoryExchangeable())
    candidates.append(lor.LORTimeExchangeable(method))
    if fit.aligned:
        candidates.append(lor.LORRowColumn())
    current = fit.problem.structure
    if fit.sample.long:
        candidates = [one for one in candidates if one._takes_long_scales]
    if current._nested or type(current) not in map(type, candidates):
        candidates.append(current)
    return candidates


def _papers_rule(fit: MultinomialFitView) -> tuple[float, type]:
    """Return the intrinsic parameters' range, and Touloumis et al.'s choice for it."""
    shared: type = lor.LORTimeExchangeable
    separate: type = lor.LORRowColumn
    if fit.problem.spec.link.ordinal:
        shared, separate = lor.LORUniform, lor.LORCategoryExchangeable
    fitted = separate()._fitted(fit.sample)
    # A smoothed pair says more about the smoothing than about the data.
    values = np.delete(fitted.dep_params, fitted._result.smoothed)
    span = float(np.ptp(values)) if values.size else np.nan
    return span, separate if span >= _SMALL_RANGE else shared


@checks_keywords
def select_structure(
    results: Any, structures: Iterable[Any] | None = None, criterion: str = "SGPC"
) -> Selection:
    """Fit a model under several working associations, and compare them.

    Parameters
    ----------
    results : results
        A fit of the model under any structure.
    structures : list, optional
        The candidates. The default is the fit's own, and every local odds ratio structure
        and shared shift that suits the model or, for single responses, independence,
        exchangeability and the autoregressions of orders 1 and 2.
    criterion : str
        The column of `criteria` that decides.

    Returns
    -------
    Selection
        The best fit, and a row of criteria for each candidate. One that is too rich for
        the data, that follows rows sorted by the response, or whose estimates have
        ``drifted`` from those of a safer structure, is marked ``unsafe`` and never
        chosen. For a multinomial model with occasions, ``intrinsic_range`` is the range of
        the intrinsic parameters, and ``papers_rule`` marks the structure that it points to
        (Touloumis, Agresti and Kateri 2013): one set of odds ratios for all pairs if it is
        below 2.

    See Also
    --------
    criteria : The criteria of fits that you have made.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> results = lor.ordinal_gee("y ~ x1 + time", "id", data).fit()
    >>> lor.diagnostics.select_structure(results).results.cov_struct
    LORDecay()
    """
    criterion = criterion_name(criterion, CRITERIA)
    fit = adapt(results).with_counted_clusters()
    fit.require(Feature.CRITERIA)
    candidates = _default_structures(fit) if structures is None else list(structures)
    with_options = AutoregressiveM, SharedShift
    names = [
        repr(s) if isinstance(s, with_options) else type(s).__name__ for s in candidates
    ]
    names = [name.removesuffix("()") for name in names]
    names = distinct(names)
    failures: dict[str, str] = {}
    with _progress.task("Comparing structures", "models", len(names)):
        fits = {
            name: attempt(lambda s=structure: fit.with_structure(s), name, failures)
            for name, structure in zip(names, candidates, strict=True)
        }
        rows = [{} if one is None else measure(one) for one in fits.values()]
    table = pd.DataFrame(rows, names, CRITERIA, dtype=float)
    report(failures)
    bias_reasons = [[] if one is None else one.bias_reasons() for one in fits.values()]
    drifted = np.array([one is not None and one.drifted() for one in fits.values()])
    unsafe = np.array([bool(reasons) for reasons in bias_reasons]) | drifted
    eligible = table[criterion].mask(unsafe)
    if eligible.isna().all():
        cause = _DRIFTED if drifted.any() else "Choose others."
        cause = next((reasons[0] for reasons in bias_reasons if reasons), cause)
        raise ValueError(f"No candidate is safe and has a value of {criterion}. {cause}")
    best = eligible.idxmin()
    table["chosen"] = table.index == best
    if isinstance(fit, MultinomialFitView):
        table["smoothed"] = [
            one is not None and one.results.smoothed for one in fits.values()
        ]
        if fit.aligned and len(fit.sample.panel.occasions) > 1 and not fit.sample.long:
            table["intrinsic_range"], advised = _papers_rule(fit)
            table["papers_rule"] = [type(structure) is advised for structure in candidates]
    table["drifted"], table["unsafe"] = drifted, unsafe
    chosen = fits[best]
    assert chosen is not None
    return Selection(chosen.results, table)
