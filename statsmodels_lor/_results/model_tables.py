"""What maketables and statsmodels' ``summary_col`` read to set fits side by side."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._compat import internals
from .._data.specification import Specification
from .._messages import label


class ModelTables:
    """The members by which maketables and ``summary_col`` read any of our results."""

    @property
    def _table_spec(self) -> Specification | None:
        """The specification of a multinomial model; None for any other."""
        return None

    @property
    def _table_facts(self) -> dict[str, Any]:
        """The rows for the foot of a table, by title."""
        raise NotImplementedError

    @property
    def _log_odds_ratios(self) -> list[int] | None:
        """The positions of the log odds ratios; None if the model has no such scale."""
        spec = self._table_spec
        if spec is None or not spec.link.log_odds:
            return None
        return spec.params_of(spec.columns.covariates)

    @property
    def default_model_infos(self) -> dict[str, Callable[[Any], Any]]:
        """The rows that ``summary_col`` adds by default, in the form of ``info_dict``."""
        return {title: _fact_reader(title) for title in self._table_facts}

    def to_list(self) -> list[Any]:
        """Return the fit as a list of one table column. maketables calls this itself."""
        # maketables reads whatever has params, bse and pvalues as statsmodels' results, and
        # ignores its plug-in members. So those belong to another object.
        return [_TableColumn(self)]


def table_facts(fit: Any) -> dict[str, Any]:
    """Return the counts and the model's equation for any results, ours or not."""
    results = internals.unwrap(fit)
    return results._table_facts if isinstance(results, ModelTables) else basic_facts(fit)


def basic_facts(fit: Any, spec: Specification | None = None) -> dict[str, Any]:
    """Return the numbers of responses and clusters, and what the coefficients model."""
    facts = {
        "Observations": internals.n_responses(fit) if spec is None else spec.nobs,
        "Clusters": getattr(fit.model, "num_group", None),
        "Model": spec and spec.link.equation(),
        "Reference category": spec and spec.reference_label,
    }
    return {title: value for title, value in facts.items() if value not in (None, "")}


def _fact_reader(title: str) -> Callable[[Any], str]:
    return lambda fit: str(table_facts(fit).get(title, ""))


def _row_names(spec: Specification) -> list[str]:
    """Name the parameters so that maketables can parse and relabel them.

    It would read the last brackets of ``x[2]`` as a level of x. So a coefficient of one
    category or cut point is written as an interaction with it: ``x:y[2 vs 5]``.
    """
    names, events = list(spec.param_names), [f"I({event})" for event in spec.events]
    if spec.reference_label is not None:
        labels = [label(category) for category in spec.categories]
        distinct = len(set(labels)) == len(labels)
        compared = spec.link.events(labels) if distinct else spec.events
        # maketables strips one "T.", which must not be the start of a user's label.
        events = [f"{spec.response}[T.{c} vs {spec.reference_label}]" for c in compared]
    for event, positions in zip(events, spec.slots.index, strict=True):
        for at, column in zip(positions, spec.columns.names, strict=True):
            if names[at] != column and names[at] != event:
                names[at] = f"{column}:{event}"
    return names


class _NoOddsRatio:
    """A cell that raises if it is printed, since maketables does not say what it needs."""

    def _refuse(self, *args: Any) -> NoReturn:
        raise ValueError(
            "A model in this table has no odds ratios, which need a linear model of log "
            "odds without a penalty. Leave it out, or use b in place of OR in coef_fmt."
        )

    __format__ = __abs__ = __round__ = _refuse


class _TableColumn:
    """One fit, in maketables' plug-in format."""

    def __init__(self, fit: Any) -> None:
        self._fit = fit
        keys = {"Observations": "N", "Clusters": "n_clusters"}
        self._facts = {keys.get(title, title): v for title, v in fit._table_facts.items()}
        spec = fit._table_spec
        self._row_names = fit.model.exog_names if spec is None else _row_names(spec)
        self.__maketables_depvar__ = str(spec.response if spec else fit.model.endog_names)
        # The rows' names already give the reference category.
        self.__maketables_default_stat_keys__ = [
            key for key in self._facts if key != "Reference category"
        ]

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        fit = self._fit
        columns = [fit.params, fit.bse, fit.tvalues, fit.pvalues]
        columns += [fit.conf_int(alpha=0.05), fit.conf_int(alpha=0.1)]
        titles = ["b", "se", "t", "p", "ci95l", "ci95u", "ci90l", "ci90u"]
        table = pd.DataFrame(np.column_stack(columns), self._row_names, titles)
        slopes = fit._log_odds_ratios
        for title in "b", *titles[4:]:
            ratios: Any = _NoOddsRatio()
            if slopes is not None:
                ratios = np.full(len(table), np.nan)
                with np.errstate(over="ignore"):
                    ratios[slopes] = np.exp(table[title].to_numpy()[slopes])
            table["OR" + title[2:]] = ratios
        return table

    def __maketables_stat__(self, key: str) -> Any:
        if key in ("se_type", "df_model", "df_resid", "deviance"):
            return getattr(self._fit, "cov_type" if key == "se_type" else key, None)
        return self._facts.get(key)

    @property
    def __maketables_var_labels__(self) -> dict[str, str] | None:
        from maketables import get_var_labels

        frame = getattr(getattr(self._fit.model, "data", None), "frame", None)
        return get_var_labels(frame) if isinstance(frame, pd.DataFrame) else None
