"""The diagnostics' view of a multinomial fit."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._cov_struct.base import LocalOddsRatio
from .._data.columns import take
from .._data.formula import term_key
from .._data.namespace import caller_namespace
from .._data.sample import Sample
from .._estimation.clusters import Batch, Clusters
from .._estimation.multinomial import SMALLEST_PROBABILITY, MultinomialEquations
from .._estimation.nesting import Linear
from .._estimation.sandwich import steps_without_each
from .._marginal.contrasts import Contrasts
from .._messages import listing
from .._models import comparison
from .._models.covariates import ArrayCovariates
from .._models.intake import formula_arguments
from .._models.multinomial import MultinomialLORGEE
from .._models.results import MultinomialLORGEEResults
from .._typing import FloatArray, IntArray
from ._fit import Fit, no_formula, quietly, split_terms


class MultinomialFit(Fit):
    """Results of `MultinomialLORGEE`, which may stand for those of a stock ``host``."""

    equations: MultinomialEquations

    def __init__(self, results: MultinomialLORGEEResults, host: Any = None) -> None:
        self.results, self.model, self.host = results, results.model, host
        self.equations, self.working = results._equations(), results._working
        self.sample: Sample = self.model._data.sample
        self.names = list((host or self.model).exog_names)
        self.cluster_labels, self.row_labels = (
            self.sample.panel.groups,
            self.model._data.index,
        )
        structure = results.cov_struct
        self.structure_name, self.n_association = (
            type(structure).__name__,
            structure._n_params,
        )
        self.aligned = not structure._pooled and self.sample.panel.shared
        self.df_denom, self.weight_unit = results._df_denom, self.sample.mean_weight

    @classmethod
    def from_host(cls, results: Any) -> "MultinomialFit":
        """Solve a stock fit's equations again in the full model, from its estimates."""
        host, structure = results.model, results.cov_struct
        if not isinstance(structure, LocalOddsRatio):
            raise TypeError(
                f"The diagnostics need {type(host).__name__} to have a local odds ratio "
                "structure. Refit it with cov_struct=LORIndependence() or another."
            )
        attached = structure._attached()
        (regression, names), sample = attached.regression(), attached.sample
        panel, ordinal = sample.panel, regression.link.ordinal
        index = getattr(host.endog_orig, "index", ())
        exog = pd.DataFrame(
            regression.exog, index if len(index) == len(sample.codes) else None, names
        )
        groups = pd.Categorical.from_codes(panel.clusters.cluster, panel.groups, True)
        with quietly():
            model = MultinomialLORGEE(
                pd.Series(
                    sample.categories[sample.codes], exog.index, name=host.endog_names
                ),
                ArrayCovariates(exog, exog.index, stock=True),
                groups,
                panel.occasions[panel.clusters.occasion] if panel.timed else None,
                link=host.family.link if ordinal else "baseline",
                reverse=ordinal,
                cov_struct=structure,
                offset=None if host.offset_orig is None else regression.offset,
            )
            model._held = copy.copy(structure)
            model._held.model = model._held._host = None
            twin = model.fit(
                start_params=np.asarray(results.params), cov_type=results.cov_type
            )
        return cls(twin, host)

    def objections(self) -> list[str]:
        return self.model._objections(self.results.cov_struct)

    @cached_property
    def _cells(self) -> FloatArray:
        return np.maximum(np.asarray(self.results.predict()).T, SMALLEST_PROBABILITY)

    @property
    def row_clusters(self) -> IntArray:
        return self.sample.panel.clusters.cluster

    @property
    def formula(self) -> str | None:
        return getattr(self.host or self.model, "formula", None)

    def roots(self, batch: Batch) -> FloatArray:
        cells = self._cells.take(batch.rows, axis=1)
        # The covariance of the indicators with the contrasts.
        unit = np.eye(len(cells))[:, :-1, None, None]
        roots = Contrasts.at(cells).apply(unit) * cells[:-1]
        if self.sample.weights is not None:
            roots /= np.sqrt(self.sample.weights[batch.rows])
        return roots.transpose(2, 1, 0, 3)

    def indicator_means(self) -> FloatArray:
        if self.sample.weights is not None:
            raise NotImplementedError("This test needs a fit without weights.")
        return self._cells[:-1].T

    def quasi_likelihood(self) -> float:
        logs = np.log(np.take_along_axis(self._cells, self.sample.codes[None], 0)[0])
        return float(
            logs.sum() if self.sample.weights is None else logs @ self.sample.weights
        )

    def residuals(self, kind: str) -> FloatArray | pd.DataFrame:
        values = np.asarray(getattr(self.results, f"resid_{kind}"))
        if self.sample.weights is not None:
            values = (values.T * np.sqrt(self.sample.weights)).T
        if values.ndim == 1:
            return values
        return pd.DataFrame(values, self.row_labels, self.model.categories)

    def deleted_steps(self, clusters: IntArray) -> FloatArray:
        sample, layout = self.sample, self.equations.clusters
        structure = self.results.cov_struct
        if not isinstance(structure, LocalOddsRatio):
            raise NotImplementedError(
                'method="full" needs a local odds ratio structure. Use "preisser_qaqish".'
            )
        weights = np.ones(len(sample.codes)) if sample.weights is None else sample.weights
        record = np.column_stack([layout.occasion, sample.codes, weights])[layout.order]
        records = np.split(record, np.cumsum(layout.sizes)[:-1])
        # Clusters with the same responses leave the same tables behind.
        alike: dict[bytes, list[int]] = {}
        for at, cluster in enumerate(clusters):
            alike.setdefault(records[cluster].tobytes(), []).append(at)
        steps = np.empty((len(clusters), len(self.working)))
        for members in alike.values():
            kept = weights * (layout.cluster != clusters[members[0]])
            fitted = structure._fitted(replace(sample, weights=kept))
            equations = self.equations.with_joint(fitted._joint(sample))
            steps[members] = steps_without_each(equations, self.working)[clusters[members]]
        return steps

    def covariate(self, name: str) -> FloatArray:
        columns = self.model._spec.columns
        if name not in columns.names[columns.covariates]:
            raise ValueError(
                "covariate must be one of "
                f"{listing(columns.names[columns.covariates], 20)}."
            )
        return self.model._data.exog[:, columns.names.index(name)]

    def perturbed(self, name: str, amounts: FloatArray) -> MultinomialEquations:
        return self.equations.shifted(self.model._spec.columns.names.index(name), amounts)

    def identity(self) -> tuple[list[Any], Any]:
        return comparison.identity(self.model)

    def linear(self) -> Linear:
        return comparison.linear(self.model, self.equations.coordinates)

    def equations_under(self, smaller: Any) -> MultinomialEquations:
        return comparison.equations_under(self.model, self.equations, smaller.results)

    def terms(self) -> tuple[list[int], dict[str, list[int]]]:
        columns = self.model._spec.columns
        if columns.design is None:
            return split_terms(columns.names, self.model._data.exog)
        terms = dict(columns.terms)
        return terms.pop("Intercept", []), terms

    def _fit(self, model: MultinomialLORGEE) -> MultinomialLORGEEResults:
        options = vars(self.results._control) | {"maxiter": max(self.results.maxiter, 100)}
        return model.fit(cov_type=self.cov_type, use_t=self.results.use_t, **options)

    def _refuse_constraint(self) -> None:
        if self.model.constraint is not None:
            raise NotImplementedError(
                "A constraint cannot follow a model whose terms change. Fit the models "
                "yourself, and pass them to anova."
            )

    def refit(self, columns: list[int] | None = None, structure: Any = None) -> Any:
        spec, data = self.model._spec, self.model._data
        model = self.model._variant()
        if columns is not None:
            self._refuse_constraint()
            source = [spec.columns.source[c] for c in columns]
            part = replace(spec.columns, source=source, terms={})
            model = self.model._variant(columns=part, specific=spec.specific[columns])
            model._observations = replace(data, exog=data.exog[:, columns])
            if model.dropout is not None:
                model.dropout = model.dropout._for_columns(columns)
        if structure is not None:
            design = spec.columns.design
            known = {} if design is None or design.stored else design.namespace
            model._use_structure(structure, {**caller_namespace(), **known})
        return self._fit(model)

    def source(self) -> tuple[str, pd.DataFrame]:
        if self.host is not None:
            if not hasattr(self.host, "formula"):
                raise no_formula()
            return self.host.formula, self.host.data.frame
        data = self.model._data
        if data.frame is None or data.rows is None:
            raise no_formula()
        self._refuse_constraint()
        return self.model.formula, take(data.frame, data.rows)

    def fit_formula(
        self, formula: str, rows: IntArray, namespace: Mapping[str, Any]
    ) -> Any:
        spec, data, panel = self.model._spec, self.model._data, self.sample.panel
        layout: Clusters = panel.clusters
        columns = {
            "groups": pd.Categorical.from_codes(layout.cluster, panel.groups, True),
            "time": pd.Categorical.from_codes(
                layout.occasion, panel.occasions, panel.ordered
            ),
            "offset": data.offset,
            "weights": self.sample.weights,
        }
        columns = {k: None if v is None else v[rows] for k, v in columns.items()}
        structure = self.results.cov_struct
        if not panel.timed and (structure._pooled or structure._independent):
            columns["time"] = None
        columns["offset"] = spec.offset_column or columns["offset"]
        frame = take(self.source()[1], rows)
        arguments = formula_arguments(formula, frame, None, namespace, **columns)
        arguments["exog"].stock = spec.stock
        options: dict[str, Any] = {"link": spec.link_name, "categories": spec.categories}
        if spec.link.ordinal:
            present = [
                term.name() for term in arguments["exog"].formula.description.rhs_termlist
            ]
            own = {
                term_key(k) for k, c in spec.columns.terms.items() if spec.specific[c].all()
            }
            options["nonparallel"] = [name for name in present if term_key(name) in own]
            options["reverse"] = spec.reverse
        else:
            options["reference"] = spec.categories[spec.reference]
        model = MultinomialLORGEE(**arguments | options, cov_struct=structure)
        model._choice = self.model._choice
        return self._fit(model)
