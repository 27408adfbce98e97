"""A model's data on the grid of all clusters and visits, and its completed versions."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import NominalGEE, OrdinalGEE

from .._compat import internals
from .._core.clusters import Clusters
from .._data.columns import as_series, named_column
from .._data.intake import Observations
from .._data.missed_visits import VisitGrid, cell_rows, source_rows
from .._data.namespace import names_in
from .._data.sample import Panel, Sample
from .._dropin.adapter import DropIn
from .._messages import listing
from .._model.attributes import ModelAttributes
from .._model.problem import Problem
from .._model.results import MultinomialLORGEEResults
from .._notes import collect_notes
from .._results.effects.population import OFFSET, WEIGHTS, listed_rows
from .._structures.default import default_structure
from .._structures.drop_in_base import DropInAssociation
from .._support.features import Feature, require
from .._typing import FloatArray, IntArray

_WEIGHTS_ADVICE = "Give all the rows of a cluster its weight at the first visit."


def _native_model(model: Any) -> ModelAttributes:
    """Return the native model behind a user's model or results, or behind the drop-in."""
    native = internals.native_results(model)
    native = native.model if isinstance(native, MultinomialLORGEEResults) else native
    if isinstance(native, OrdinalGEE | NominalGEE) and isinstance(
        native.cov_struct, DropInAssociation
    ):
        native = DropIn(native.cov_struct).native_model()
    if not isinstance(native, ModelAttributes):
        raise TypeError(
            "Expected a model from ordinal_gee, nominal_gee or MultinomialLORGEE, not "
            f"{type(model).__name__}."
        )
    return native


def _occasions(problem: Problem, cluster: IntArray, occasion: IntArray) -> IntArray:
    """Return the visit of each listed row. Raise if the missed visits cannot be told."""
    panel, excluded = problem.data.sample.panel, problem.data.excluded
    if not panel.timed:
        if np.bincount(cluster).max() > 1:
            raise ValueError(
                "The model has no time=, so it is not known which visits were missed. "
                "Build it with the visit as time=. For statsmodels' own models, write "
                'that as time=data[["visit"]].'
            )
        return np.zeros_like(occasion)
    if excluded is not None:
        names = panel.groups[np.unique(excluded // len(panel.occasions))]
        raise ValueError(
            "subset=, domain= or a weight of zero leaves out some of the visits of the "
            f"clusters {listing(names)}, and those are not missed visits. Impute in a "
            "model of all the visits, fit the chosen rows of each of its datasets, and "
            "pool those fits. If the visits were indeed missed, drop their rows from the "
            "data."
        )
    if not panel.shared:
        cause = "have two rows at one time" if panel.tied else "do not share their times"
        raise ValueError(
            f"The clusters {cause}, so it is not known which visits were missed. Give the "
            "model the planned visit as time=, with one row for each cluster and visit. "
            "The actual time can stay in the formula, if you fill it in for the missed "
            "visits."
        )
    if not panel.ordered:
        raise ValueError("time holds text. Use numbers, dates or an ordered categorical.")
    if (occasion < 0).any():
        raise ValueError(
            f"{np.sum(occasion < 0)} rows have no time, or one at which nobody has a "
            f"response. There are responses at {listing(panel.occasions, 12)}. Fill in "
            "the time of those rows, or drop them."
        )
    return occasion


@dataclass(frozen=True)
class ModelVisits(VisitGrid):
    """The grid of a model's visits, from which its completed data and models are made.

    ``row`` counts among the `listed_rows`: those of the fit, and then the missed visits.
    """

    model: ModelAttributes

    @classmethod
    def read(cls, model: Any, imputed: bool = False) -> "ModelVisits":
        """Lay out a user's model or results on the grid.

        With ``imputed``, check that the model supports imputation, and drop the clusters
        that have no response unless its sampling scheme counts them.
        """
        model = _native_model(model)
        problem = model._problem
        if imputed:
            require(problem.features, Feature.IMPUTATION)
        _, cluster, occasion = listed_rows(problem, ())
        row = cell_rows(cluster, _occasions(problem, cluster, occasion))
        panel = problem.data.sample.panel
        if imputed and not problem.sampling.counts_unseen_clusters:
            row = row[: panel.clusters.count]
        return cls(**vars(VisitGrid.of(panel, row)), model=model)

    @property
    def problem(self) -> Problem:
        return self.model._problem

    @cached_property
    def codes(self) -> IntArray:
        """The (clusters, visits) responses, with -1 for those missed."""
        codes = np.full(self.row.shape, -1)
        codes[self.observed] = self.problem.data.sample.codes[self.row[self.observed]]
        return codes

    def _listed(self, names: Sequence[Any], role: str) -> pd.DataFrame:
        """Return the model's variables and the named columns in the `listed_rows`."""
        data = self.problem.data
        for name in names:
            if not isinstance(name, Hashable):
                raise TypeError(
                    f"{role} takes a column's name, not its values. Put them in the data."
                )
            if data.frame is not None and name not in data.variables:
                named_column(data.frame, name, role)
        frame = listed_rows(self.problem, names)[0]
        for name in names:
            named_column(frame, name, role)
        return frame

    def of_clusters(self, name: Any, role: str) -> pd.Series:
        """Return a column's one value for each cluster, missing if none of its rows has "
        "it."""
        column = self._listed([name], role)[name]
        codes = np.where(self.row >= 0, pd.factorize(column)[0][self.row], -1)
        varies = ((codes >= 0) & (codes != codes.max(axis=1, keepdims=True))).any(axis=1)
        if varies.any():
            raise ValueError(
                f"{role}{name!r} changes within the clusters "
                f"{listing(self.groups[varies])}. Give each cluster one value."
            )
        source = np.where(codes >= 0, self.row, -1).max(axis=1)
        return column.reindex(source).reset_index(drop=True)

    def columns(self, names: Sequence[Any], role: str, advice: str) -> pd.DataFrame:
        """Return the named columns, or if none the model's variables, in every cell.

        In errors, ``role`` names what needs a column and ``advice`` says how to supply it.
        """
        frame, filled = self._listed(names, role), {}
        for name in names or frame:
            problem = f"{name!r} is not known at some visits of the"
            remedy = _WEIGHTS_ADVICE if name == WEIGHTS else advice
            filled[name] = self.values(frame[name], problem, remedy).array
        return pd.DataFrame(filled, pd.RangeIndex(self.row.size))

    @cached_property
    def variables(self) -> pd.DataFrame:
        """The model's variables in every cell, with any offset and weights."""
        missed = self.problem.data.missed
        if missed is not None and missed.n_answered:
            raise ValueError(
                f"{missed.n_answered} rows have a response, but lack a covariate, a weight "
                "or a time. Only responses are imputed here. Fill those in, or drop their "
                "clusters. To impute covariates, use another imputer, and then pool."
            )
        return self.columns(
            (),
            "The model",
            "A covariate is filled in only if it depends on the cluster alone, or on the "
            "visit alone. Add a row for each missed visit, with that value and a missing "
            "response, or use its value at the first visit in the formula.",
        )

    def exog(self, values: Mapping[Any, Any] | None = None) -> FloatArray:
        """Return the (cells, q) design, with any variables in ``values`` set to those."""
        known = {name: v for name, v in (values or {}).items() if name in self.variables}
        frame = self.variables.drop(columns=[OFFSET, WEIGHTS], errors="ignore")
        exog = self.problem.spec.columns.new(frame.assign(**known))[0]
        if np.isnan(exog).any():
            raise ValueError("A term of the formula is undefined at some missed visit.")
        return exog

    def numbers(self, name: str) -> FloatArray | None:
        """Return the `OFFSET` or `WEIGHTS` in every cell, or None if the model has none."""
        return self.variables[name].to_numpy(float) if name in self.variables else None

    # The completed data.

    @cached_property
    def _frame(self) -> pd.DataFrame:
        """Every column of the user's data, as far as it is known in each cell."""
        data, panel = self.problem.data, self.problem.data.sample.panel
        variables = self.variables.drop(columns=[OFFSET, WEIGHTS], errors="ignore")
        columns: dict[Any, Any] = {}
        if data.frame is not None and data.rows is not None:
            rows = data.rows if data.missed is None else np.r_[data.rows, data.missed.rows]
            for name, column in data.frame.iloc[rows].items():
                try:
                    source = source_rows(self.row, column)
                except TypeError:  # Its values cannot be compared.
                    source = self.row
                columns[name] = column.array.take(source.ravel(), allow_fill=True)
        cluster, occasion = np.indices(self.row.shape).reshape(2, -1)
        for name, values in [
            (panel.groups.name or "group", self.groups[cluster]),
            (self.occasions.name or "time", self.occasions[occasion]),
            *variables.items(),
        ]:
            columns.setdefault(name, as_series(values, name).array)
        counts = self.problem.spec.weight_columns.get("freq_weights", False)
        if counts is not False:
            # Each copy of a cluster is imputed by itself, and then stands for one.
            columns[panel.groups.name or "group"] = np.asarray(self.groups)[cluster]
            columns |= {} if counts is None else {counts: np.ones(len(cluster), dtype=int)}
        return pd.DataFrame(columns)

    def dataset(self, codes: IntArray) -> pd.DataFrame:
        """Return the data in long form, completed by (clusters, visits) response codes."""
        spec, data = self.problem.spec, self.problem.data
        name, values, used = spec.response, spec.categories.array, []
        if data.frame is not None and data.rows is not None and spec.formula is not None:
            # The response may be written as C(y, levels=...), or Q("the rating").
            used = [n for n in names_in(name)[0] if n in data.frame]
            column = data.frame[used[0]].iloc[data.rows] if len(used) == 1 else None
            firsts = np.unique(data.sample.codes, return_index=True)[1]
            if column is not None and len(firsts) < len(values):
                # The model has gained an absorbing category that no row records.
                if set(values) <= set(getattr(column.dtype, "categories", [])):
                    name, values = used[0], pd.Categorical(values, dtype=column.dtype)
            elif column is not None and column.nunique() == len(values):
                name, values = used[0], column.array.take(firsts)
        # A column that the response was worked out from has not been completed.
        frame = self._frame.drop(
            columns=[n for n in used if n != name and n not in data.variables]
        )
        frame[name] = values.take(codes.ravel())
        return frame

    def _completed_problem(self, codes: IntArray) -> Problem:
        """Return the `Problem` of the full grid, with (clusters, visits) response codes."""
        problem, (count, size) = self.problem, self.row.shape
        data, spec, old_panel = problem.data, problem.spec, problem.data.sample.panel
        cluster, occasion = np.indices(self.row.shape).reshape(2, -1)
        panel = Panel(
            Clusters(cluster, occasion), self.groups, self.occasions, True, old_panel.timed
        )
        sample = Sample(codes.ravel(), spec.categories, panel, self.numbers(WEIGHTS))
        index, rows = pd.RangeIndex(self.row.size), np.arange(self.row.size)
        variables = {name: self.variables[name] for name in data.variables}
        completed = Observations(
            sample,
            self.exog(),
            self.numbers(OFFSET),
            index,
            variables,
            self._frame,
            rows,
            (index, rows),
        )
        # For the sampling scheme, a missed visit copies an observed row of its cluster.
        source = np.where(self.codes >= 0, self.row, -1)
        source = np.where(source >= 0, source, source.max(axis=1, keepdims=True))
        spec = replace(spec, size_counts=[*[0] * size, count])
        structure, choice = problem.structure, problem.choice
        with collect_notes() as notes:
            if choice is not None:
                structure, choice = default_structure(
                    sample, spec.link.ordinal, completed.exog
                )
        sampling = problem.sampling.for_rows(source.ravel())
        blank = Problem(spec, completed, structure, sampling, notes=problem.notes)
        return replace(blank.with_structure(structure, {}), choice=choice).with_notes(notes)

    def models(self, completed: Sequence[IntArray]) -> list[Any]:
        """Return a model for each set of completed responses. They share the design."""
        first = self._completed_problem(completed[0])
        models = []
        for codes in completed:
            sample = replace(first.data.sample, codes=codes.ravel())
            observations = replace(first.data, sample=sample, frame=self.dataset(codes))
            models.append(
                self.model._with(replace(first.variant(), observations=observations))
            )
        return models
