"""The base class of the structures that statsmodels' own models take as ``cov_struct``."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from statsmodels.genmod.generalized_estimating_equations import GEE

from .._core.equations.weight_matrix import FLOORS
from .._data.sample import Sample
from .._typing import FloatArray
from .base import Association

S = TypeVar("S", bound="DropInAssociation")


def _drop_in_method(name: str) -> Any:
    """Return a property that gives the method of this name of a structure's `DropIn`."""
    return property(lambda self: getattr(self._drop_in, name))


class DropInAssociation(Association):
    """An association that also serves statsmodels' ``OrdinalGEE`` and ``NominalGEE``.

    This class has the methods of statsmodels' ``CovStruct``. The work is done by the
    `DropIn` of ``_dropin/adapter.py``.
    """

    #: The `IndicatorRows` of statsmodels' model, while they agree with the estimate.
    _indicator_rows: Any = None
    #: The least eigenvalue that a weight matrix may have before it is shrunk.
    _floor = FLOORS[0]

    # Models saved by release 0.3.0 and before look for the drop-in's methods here.
    _fit_host = _drop_in_method("fit")
    _fit_host_regularized = _drop_in_method("fit_regularized")
    _compare_host = _drop_in_method("compare_score_test")
    _refuse_host = _drop_in_method("refuse")
    _start_host = _drop_in_method("starting_params")
    _nominal_mean_deriv = _drop_in_method("mean_deriv")
    _blank_results = _drop_in_method("blank_results")

    @property
    def _drop_in(self) -> Any:
        """The `DropIn` that fits statsmodels' model with this structure."""
        # The drop-in is built on the native model, which in turn imports the structures.
        from .._dropin.adapter import DropIn

        return DropIn(self)

    @property
    def _keeps_estimate(self) -> bool:
        """Whether a fit of statsmodels' model uses the estimate as it stands."""
        return True

    def _reset(self) -> None:
        super()._reset()
        self._indicator_rows, self._floor = None, FLOORS[0]

    def _for_statsmodels(self: S, sample: Sample) -> S:
        """Return the copy for a statsmodels model being built, fitted if possible."""
        raise NotImplementedError

    def _detached(self: S) -> S:
        """Return a copy with the same estimate, and no model."""
        other = self._blank()
        other._estimate, other._floor = self._estimate, self._floor
        return other

    def _without_data(self: S) -> S:
        other = copy.copy(self)
        other._indicator_rows = None
        return other

    def _show(self: S, fitted: S) -> None:
        super()._show(fitted)
        if not self._owned:
            self._indicator_rows = fitted._indicator_rows

    def _adopt(self: S, fitted: S) -> None:
        """Copy the outcome of the drop-in's fit from the native model's structure."""
        self._n_shrunk = fitted._n_shrunk

    @property
    def n_shrunk(self) -> int:
        """How many clusters' weight matrices were shrunk to be positive definite."""
        return int(self._drop_in.n_shrunk())

    def initialize(self, model: GEE) -> None:
        """Give statsmodels' model its own copy of the structure, and this package's solver.

        Parameters
        ----------
        model : OrdinalGEE or NominalGEE
            The model, which calls this method itself.
        """
        self._drop_in.attach(model)

    def update(self, params: FloatArray) -> None:
        """Do nothing, since the association is estimated only once.

        Parameters
        ----------
        params : ndarray
            The current regression parameters.
        """

    def covariance_matrix(
        self, endog_expval: FloatArray, index: int
    ) -> tuple[FloatArray, bool]:
        """Return the weight matrix of one cluster of statsmodels' model.

        Parameters
        ----------
        endog_expval : ndarray
            The means of the cluster's indicators.
        index : int
            The cluster's position.

        Returns
        -------
        matrix : ndarray
            The covariance of the indicators.
        is_cor : bool
            False.
        """
        return self._drop_in.rows().covariance(np.asarray(endog_expval), index), False

    def covariance_matrix_solve(
        self, expval: FloatArray, index: int, stdev: FloatArray, rhs: Sequence[FloatArray]
    ) -> list[FloatArray]:
        """Solve with the weight matrix of one cluster of statsmodels' model.

        Parameters
        ----------
        expval : ndarray
            The means of the cluster's indicators.
        index : int
            The cluster's position.
        stdev : ndarray
            Their standard deviations, which the means imply.
        rhs : sequence of ndarray
            The right-hand sides.

        Returns
        -------
        list of ndarray
            The solutions.
        """
        root = self._drop_in.rows().inverse_root(expval, index)
        return [root.T @ (root @ x) for x in rhs]
