"""The attributes that users and tools expect of a statsmodels GEE model."""

from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEE

from .._compat import internals
from .._data.intake import Observations
from .._data.namespace import caller_namespace
from .._data.specification import Specification
from .._sampling.dropout.dropout_model import DropoutResults, dropout_of
from .._structures.base import Association, check_structure
from .._support.members import NATIVE_MODEL, unsupported
from .._typing import FloatArray, IntArray
from .problem import Problem

M = TypeVar("M", bound="ModelAttributes")


@unsupported(NATIVE_MODEL)
class ModelAttributes(GEE):
    """Read-only views of a model's specification and data, made on demand."""

    _problem: Problem
    missing: str
    #: The structure that the user passed, on which each fit shows its estimate.
    _given: Association | None = None

    # statsmodels' tools look up these attributes of a GLM, which have no meaning here.
    family = exposure = dep_data = freq_weights = var_weights = scaletype = None
    _exposure_name = _freq_weights_name = _var_weights_name = None
    k_constant = 1
    update_dep = False

    def _with(self: M, problem: Problem) -> M:
        """Return a model of this class for another problem, bypassing the constructor."""
        model = object.__new__(type(self))
        model._problem, model.missing = replace(problem, reads_counts=False), self.missing
        return model

    @property
    def _spec(self) -> Specification:
        return self._problem.spec

    @property
    def _data(self) -> Observations:
        return self._problem.data

    @property
    def cov_struct(self) -> Association:
        """The model's own copy of the structure."""
        return self._problem.structure

    @cov_struct.setter
    def cov_struct(self, structure: Association) -> None:
        given = check_structure(structure, self._spec.link.ordinal)
        self._problem = self._problem.with_structure(given, caller_namespace())
        self._given = given

    @property
    def dropout(self) -> DropoutResults | None:
        """The fitted dropout model, or None."""
        return dropout_of(self._problem.sampling)

    @cached_property
    def data(self) -> Any:
        """The names and labels that statsmodels' tools look up."""
        problem, data = self._problem, self._problem.observations
        return internals.model_data(
            lambda: None if data is None else problem.data.index,
            xnames=list(self._spec.param_names),
            ynames=self._spec.response,
            frame=None if data is None else data.frame,
        )

    @property
    def formula(self) -> str:
        """The formula, for a model that has one."""
        if self._spec.formula is None:
            raise AttributeError("This model was built from arrays, and has no formula.")
        return self._spec.formula

    @property
    def link(self) -> Any:
        """The link's name, or the statsmodels link if it has none."""
        return self._spec.link_name

    @property
    def categories(self) -> pd.Index:
        """The categories of the response, in order."""
        return self._spec.categories

    @property
    def endog_values(self) -> Any:
        """The categories as an array, as in ``OrdinalGEE``."""
        return self.categories.to_numpy(copy=True)

    @property
    def constraint(self) -> tuple[FloatArray, FloatArray] | None:
        """The pair (L, R) of ``L @ params = R``, or None."""
        return self._spec.constraint

    @property
    def nobs(self) -> int:
        """The number of responses."""
        return self._spec.nobs

    @property
    def num_group(self) -> int:
        """The number of clusters."""
        return self._spec.n_clusters

    @property
    def df_resid(self) -> int:
        """The number of responses less the number of free parameters."""
        return self.nobs - self._spec.n_free

    @property
    def df_model(self) -> int:
        """The number of free parameters besides the intercepts."""
        intercepts = (len(self.categories) - 1) * self._spec.columns.covariates.start
        return int(max(self._spec.n_free - intercepts, 0))

    @property
    def _offset_name(self) -> Any:
        return self._spec.offset_column or ("offset" if self._spec.has_offset else None)

    @property
    def endog(self) -> Any:
        """The responses used."""
        return self.endog_values[self._data.sample.codes]

    @property
    def exog(self) -> FloatArray:
        """The covariates of the rows used, which `covariate_names` names."""
        return self._data.exog[:, self._spec.columns.covariates]

    @property
    def covariate_names(self) -> list[str]:
        """The names of the columns of ``exog``, which has no intercept.

        As in statsmodels' ``OrderedModel``, ``exog_names`` names the parameters.
        """
        return self._spec.columns.names[self._spec.columns.covariates]

    @property
    def group_labels(self) -> Any:
        """The clusters' labels, sorted."""
        return self._data.sample.panel.groups.to_numpy(copy=True)

    @property
    def groups(self) -> Any:
        """The cluster of each row used."""
        return self.group_labels[self._data.sample.panel.clusters.cluster]

    @property
    def time(self) -> Any:
        """The occasion of each row used, as one column."""
        panel = self._data.sample.panel
        return panel.occasions.to_numpy()[panel.clusters.occasion, None]

    @property
    def offset(self) -> FloatArray | None:
        """The offset of the rows used, or None."""
        return self._data.offset

    @property
    def weights(self) -> FloatArray | None:
        """The weights of the rows used, or None."""
        return self._data.sample.weights

    @cached_property
    def group_indices(self) -> dict[Any, IntArray]:
        """The rows of each cluster, in time order."""
        clusters = self._data.sample.panel.clusters
        rows = np.split(clusters.order, np.cumsum(clusters.sizes)[:-1])
        return dict(zip(self.group_labels, rows, strict=True))

    def cluster_list(self, array: Any) -> list[Any]:
        """Split values, one for each row used, by cluster.

        Parameters
        ----------
        array : array_like
            The values.

        Returns
        -------
        list of ndarray
            Each cluster's values, in time order.
        """
        values = np.asarray(array)
        return [values[rows] for rows in self.group_indices.values()]

    def __getattr__(self, name: str) -> Any:
        """Compute and cache statsmodels' lists by cluster, such as ``endog_li``."""
        if name not in ("endog_li", "exog_li", "time_li", "offset_li", "weights_li"):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.")
        values = getattr(self, name.removesuffix("_li"))
        self.__dict__[name] = None if values is None else self.cluster_list(values)
        return vars(self)[name]
