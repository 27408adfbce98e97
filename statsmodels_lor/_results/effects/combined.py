"""`combine`: one table of the coefficients or contrasts of several fits."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._fit.fit_state import SamplingError
from ..._messages import checks_keywords, label, listing, one_of, warn
from ..._notes import Note, collect_notes, report, warnings_first
from ..._typing import IntArray, State
from ..parameter_results import ParameterResults
from .coefficients import coefficients_of
from .contrasts import names_of
from .estimate_info import EstimateInfo
from .estimates import Estimates

#: The name of the index level that holds the user's labels.
FIT = "fit"
# Descriptions of quantities that grow when responses rise, and of those that shrink.
_RISING = re.compile(r"P\(Y > j|j\+1\) (/|against)|higher categories win")
_FALLING = re.compile(r"Y <= j|(/|against) P\(Y = j\+1|Y = j \||lower categories win")


def _named(name: Any, note: Note) -> Note:
    """Return a note whose message starts with the label of its fit."""
    return replace(note, message=f"{label(name)}: {note.message}")


def _stacked_index(members: Mapping[Any, Estimates]) -> pd.MultiIndex:
    """Label the estimates of all the members, with "" for a variable that one lacks."""
    columns = {
        getattr(one.predicted, "columns", pd.Index([])).name for one in members.values()
    }
    responses = columns - {None, "predictor", "measure"}
    rows = []
    for fit, one in members.items():
        index = one._flat_index
        names = list(index.names)
        if len(responses) > 1 and one.predicted.ndim > 1 and names[-1] in responses:
            names[-1] = "category"
        if FIT in names or len(set(names)) < len(names):
            raise ValueError(
                f"The estimates of {fit!r} are labelled by {listing(names)}. Each needs a "
                f"name of its own other than {FIT!r}. Combine all the fits in one call, or "
                "rename that variable."
            )
        keys = index if isinstance(index, pd.MultiIndex) else zip(index)
        rows += [{FIT: fit, **dict(zip(names, key, strict=True))} for key in keys]
    # Variables that only some members have, such as their subgroups, come first.
    names = list(dict.fromkeys(name for row in rows for name in row))
    names[1:] = sorted(names[1:], key=lambda name: all(name in row for row in rows))
    levels = [pd.Index([row.get(name, "") for row in rows]) for name in names]
    return pd.MultiIndex.from_arrays(levels, names=names)


def _shared_info(infos: list[EstimateInfo]) -> EstimateInfo:
    """Describe the estimates of several members, in words that hold for all of them."""
    first = infos[0]
    words = first.quantity
    if any(info.quantity != words for info in infos):
        kinds = "odds ratio", "ratio", "coefficient"
        shared = (k for k in kinds if all(info.quantity.startswith(k) for info in infos))
        words = next(shared, "estimate")
    alike = all(info.comparisons == first.comparisons for info in infos)
    signs = {sign for info in infos for _, sign, _ in info.comparisons}
    if not alike and signs <= {"-", "+"}:
        words = f"{'difference in' if signs == {'-'} else 'contrast of'} {words}"
    return EstimateInfo(
        (), words, comparisons=first.comparisons if alike else (), orders=first.orders
    )


class CombinedEstimates(Estimates):
    """The estimates of several fits in one Series, with no covariance between them.

    Each row may have its own range, so the private tables of `Estimates` are laid out as
    one row with a column for each estimate.
    """

    def __init__(self, members: Mapping[Any, Estimates]) -> None:
        self._members = dict(members)
        each = list(members.values())
        values = np.concatenate([one._values.ravel() for one in each])
        se = np.concatenate([one.se.to_numpy().ravel() for one in each])
        df = np.concatenate([one._degrees.ravel() for one in each])
        scales = [s for one in each for s in one._info.scales * len(one.predicted)]
        notes = [_named(name, note) for name, one in members.items() for note in one.notes]
        info = _shared_info([one._info for one in each])._replace(
            scales=tuple(scales), notes=tuple(warnings_first(notes + self._row_notes()))
        )
        predicted = pd.Series(values, _stacked_index(members))
        super().__init__(predicted, se, info, df if np.isfinite(df).any() else None)

    def _row_notes(self) -> list[Note]:
        """Return the members' warnings of estimates that rest on few clusters."""
        notes = []
        for name, one in self._members.items():
            with collect_notes(quiet=True) as collected:
                one._warn_of_few_clusters()
            notes += [_named(name, note) for note in collected]
        return notes

    def _warn_of_few_clusters(self) -> None:
        report(self._row_notes())

    @property
    def _error(self) -> SamplingError:
        raise ValueError(
            "This needs the covariance between the fits, which a combined table does not "
            'know. To adjust, use adjust="holm" or "fdr_bh". To compare subgroups or test '
            "them together, fit one model with an interaction."
        )

    def _count_means(self) -> int:
        return len(self._error.values)  # This refuses Tukey's method.

    @checks_keywords
    def contrast(
        self,
        variable: Any,
        reference: Any = None,
        *,
        pairs: str = "reference",
        scale: str = "difference",
        weights: Any = None,
    ) -> Estimates:
        """Take the `Estimates.contrast` within each fit. None is known between them."""
        if FIT in names_of(variable) or not all(
            m._influence for m in self._members.values()
        ):
            _ = self._error
        options: dict[str, Any] = {"pairs": pairs, "scale": scale, "weights": weights}
        return CombinedEstimates(
            {
                name: one.contrast(variable, reference, **options)
                for name, one in self._members.items()
            }
        )

    def _take(self, rows: IntArray, columns: IntArray) -> Estimates:
        members = {}
        for name, one in self._members.items():
            kept = rows[(rows >= 0) & (rows < one._values.size)]
            rows = rows - one._values.size
            if kept.size:
                members[name] = one._take(
                    *map(np.unique, np.divmod(kept, len(one._info.scales)))
                )
        return CombinedEstimates(members)

    def _summary_lines(self, adjust: str | None, null: Any, alternative: str) -> list[str]:
        descriptions = {name: one.description for name, one in self._members.items()}
        lines = super()._summary_lines(adjust, null, alternative)
        if len(set(descriptions.values())) > 1:
            lines += [f"{label(name)}: {text}." for name, text in descriptions.items()]
        return lines + [note.message for note in self.notes]

    def _title_and_frame(self) -> tuple[str, pd.DataFrame]:
        title = self.description
        if count := sum(note.severity == "warning" for note in self.notes):
            title += f" ({count} of the fits' notes {'warn' if count > 1 else 'warns'})"
        return title, super()._title_and_frame()[1]

    def __getstate__(self) -> State:
        return {"members": self._members}

    def __setstate__(self, state: State) -> None:
        CombinedEstimates.__init__(self, state["members"])


def _references(info: EstimateInfo) -> dict[str, Any]:
    """Return what some coefficients or contrasts compare with."""
    contrasted = {
        f"the reference level of {variable}": base
        for variable, sign, base in info.comparisons
        if base is not None and sign not in "+*"
    }
    of_coefficients: Any = dict(info.origin).get("references", {})
    return of_coefficients | contrasted


def _check_comparable(members: Mapping[Any, Estimates]) -> None:
    """Refuse estimates of different kinds, and warn of ones that point different ways."""
    texts = {name: one.description for name, one in members.items()}
    described = " ".join(f"{label(name)}: {text}." for name, text in texts.items())
    infos = {name: one._info for name, one in members.items()}
    kinds = {
        (bool(info.comparisons), frozenset(scale.is_ratio for scale in info.scales))
        for info in infos.values()
    }
    if len(kinds) > 1:
        raise ValueError(
            "One table cannot mix ratios, differences and the values themselves. "
            f"{described} Give each a contrast with the same scale=, or make two tables."
        )
    conflicts = []
    if all(any(map(way.search, texts.values())) for way in (_RISING, _FALLING)):
        conflicts.append(described)
    references = pd.DataFrame([_references(info) for info in infos.values()], list(infos))
    for subject, bases in references.items():
        if bases.nunique() > 1:
            each = (f"{base} in {label(name)}" for name, base in bases.dropna().items())
            conflicts.append(f"They differ in {subject}: {'; '.join(each)}.")
    if conflicts:
        warn(
            f"These estimates do not all point the same way. {' '.join(conflicts)} To "
            "compare them, give them the same direction and the same reference.",
            ValueWarning,
        )


@checks_keywords
def combine(
    items: Mapping[Any, Any], terms: Any = None, *, scale: str | None = None
) -> Estimates:
    """Put the coefficients or contrasts of several fits into one table.

    The fits may be of several outcomes, subgroups or sensitivity analyses. Each row keeps
    the standard error and degrees of freedom of its own fit.

    Parameters
    ----------
    items : dict
        A label for each fit's results, pooled or not. Or a label for each of several
        `Estimates`, such as contrasts. The parts of a tuple are joined into one label.
    terms : str or list of str, optional
        For results, the terms of the formula or the single coefficients to show. Every fit
        must have them. The default is each fit's coefficients but the intercepts.
    scale : {"coefficient", "odds_ratio"}, optional
        For results, whether to show the coefficients, as by default, or their odds ratios.

    Returns
    -------
    Estimates
        One row for each estimate, with the labels in the index level ``"fit"``. Its
        ``summary_frame`` and ``summary`` adjust over all the rows, and its ``notes`` are
        those of all the fits. It does not know the covariance between the fits, so it
        refuses contrasts between them, ``cov``, ``wald_test``, ``"max_t"`` and ``"tukey"``.

    See Also
    --------
    statsmodels_lor.graphics.plot_forest : Plots the table.
    pool : Merges the fits to several imputations into one result.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> formulas = {"crude": "y ~ x1", "adjusted": "y ~ x1 + C(time)"}
    >>> fits = {k: lor.ordinal_gee(f, "id", data).fit() for k, f in formulas.items()}
    >>> table = lor.combine(fits, "x1", scale="odds_ratio")
    >>> table.summary_frame(adjust="holm")["predicted"].round(1).to_dict()
    {('crude', 'x1'): 0.2, ('adjusted', 'x1'): 0.2}
    """
    if not isinstance(items, Mapping) or not items:
        raise TypeError(
            'combine takes a dict of labelled results or Estimates, as in {"pain": first, '
            '"sleep": second}.'
        )
    are_fits = {
        isinstance(item, ParameterResults) or not isinstance(item, Estimates)
        for item in items.values()
    }
    if len(are_fits) > 1:
        raise TypeError("Give combine either results or Estimates, and not some of each.")
    if are_fits == {False} and (terms is not None or scale is not None):
        raise ValueError(
            "terms= and scale= are for results. Pick among Estimates with select, and give "
            "scale= to their contrast."
        )
    scale = one_of("scale", scale or "coefficient", ["coefficient", "odds_ratio"])
    members = {}
    for name, item in items.items():
        key = ", ".join(map(label, name)) if isinstance(name, tuple) else name
        if key in members:
            raise ValueError(f"Two labels both read {key!r}. Give each fit its own.")
        if are_fits == {False}:
            members[key] = item
        elif not all(hasattr(item, part) for part in ("params", "cov_params")):
            raise TypeError(
                f"combine takes results or Estimates, but {name!r} is a "
                f"{type(item).__name__}."
            )
        else:
            try:
                members[key] = coefficients_of(item, terms, scale == "odds_ratio")
            except ValueError as error:
                raise ValueError(f"In the fit {name!r}: {error}") from None
    _check_comparable(members)
    return CombinedEstimates(members)
