"""Working correlations for single responses that statsmodels lacks."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod.cov_struct import CovStruct, Exchangeable
from statsmodels.genmod.generalized_estimating_equations import GEE

from .._compat import internals
from .._core.association import moments as moment
from .._core.association.moments import Moments, TooFewPairs
from .._core.clusters import positions
from .._core.equations.weight_matrix import shrinkage
from .._data import storage
from .._fit.checks.association_bias import (
    is_too_rich,
    sorted_responses,
    sorted_rows_message,
    too_rich_message,
)
from .._messages import listing, whole
from .._notes import Note, as_warning, report
from .._structures.base import Structure
from .._typing import FloatArray, IntArray, State
from .ordinary_equations import check_response
from .statsmodels_gee import current_rows, few_cluster_notes, times_by_cluster

MAX_VISITS = 2000
_LEAST_EIGENVALUE = 1e-4
_VISITS_SHOWN = 12


def too_many_correlations(name: str, n_params: int, sizes: IntArray) -> list[str]:
    """Return a sentence if clusters of these sizes are too few for so many correlations."""
    paired, simple = float(sizes[sizes > 1].sum()), "Exchangeable() or AutoregressiveM(1)"
    return (
        [too_rich_message(name, n_params, paired, simple)]
        if is_too_rich(n_params, paired)
        else []
    )


class VisitCorrelation(Structure):
    """A correlation matrix over visits, estimated from moments of Pearson residuals."""

    #: The correlation matrix of all the visits, once there is one.
    correlation: FloatArray
    #: Whether the estimate had to be shrunk to be positive definite.
    shrunk = False
    #: The notes that were reported to a statsmodels model, which updates it many times.
    _reported: tuple[Note, ...] = ()
    #: Whether the correlations depend on the order of the visits.
    _follows_visits = True
    #: Whether statsmodels' model was given ``time``, and whether its terms were checked.
    _timed, _checked_terms = True, False
    #: The ``dep_params`` from which `correlation` was built.
    _matrix_params: FloatArray = np.zeros(0)
    #: The user's instance, if this is its working copy. `_show` copies estimates to it.
    _origin: "VisitCorrelation | None" = None
    _cluster_visits: list[IntArray] | None = None

    def _from_moments(
        self, moments: Moments, n_params: int
    ) -> tuple[FloatArray | float, FloatArray]:
        """Return the parameters and the matrix, from moments divided by the scale."""
        raise NotImplementedError

    @property
    def _n_params(self) -> int:
        return int(np.size(self.dep_params))

    def _visits(self, time: FloatArray, cluster: IntArray) -> IntArray:
        """Return each row's visit from zero, in the largest step that fits the times."""
        if time.dtype.kind not in "iuf" or not np.all(time % 1 == 0):
            raise ValueError(f"{self!r} needs whole visit numbers as time=.")
        steps = (time - time.min()).astype(np.intp)
        return self._checked_visits(steps // max(int(np.gcd.reduce(steps)), 1), cluster)

    def _checked_visits(self, visits: IntArray, cluster: IntArray) -> IntArray:
        """Return ``visits``. Raise if there are too many, or a cluster repeats one."""
        if visits.max() >= MAX_VISITS:
            raise ValueError(
                f"time spans {visits.max() + 1} visits, and the limit is {MAX_VISITS}. "
                "Pass the visit number as time=."
            )
        if len(np.unique(cluster * MAX_VISITS + visits)) < len(visits):
            raise ValueError(
                "A cluster has two rows at the same time. Drop one, or use Exchangeable()."
            )
        return visits

    def _estimate(self, moments: Moments, n_params: int) -> None:
        """Estimate ``dep_params`` and the matrix. ``n_params`` counts the coefficients."""
        try:
            self.dep_params, matrix = self._from_moments(moments, n_params)
        except TooFewPairs as error:
            apart = "" if error.lag is None else f" {error.lag} visit(s) apart"
            raise ValueError(
                f"{self!r} has too few pairs of responses{apart} for their correlation: it "
                f"needs more than {n_params}. Check that time= is the visit number, or "
                "use fewer lags."
            ) from None
        self._set_matrix(matrix)

    def _from_params(self, params: FloatArray) -> FloatArray:
        """Return the matrix for values of ``dep_params`` that a user has set."""
        raise ValueError(
            f"The dep_params of {self!r} cannot be set. Fit the model with a "
            "FixedCorrelation for each matrix."
        )

    def _follow_dep_params(self) -> None:
        """Rebuild the matrix if ``dep_params`` were set, as in a sensitivity sweep."""
        if not np.array_equal(self.dep_params, self._matrix_params):
            given = np.asarray(self.dep_params, dtype=float)
            given = np.broadcast_to(given, np.shape(self._matrix_params))
            self._set_matrix(self._from_params(given))
            sizes = np.array([len(visits) for visits in self._visits_by_cluster()])
            self._report_once(self._notes(sizes))

    def _set_matrix(self, matrix: FloatArray) -> None:
        """Set `correlation`, shrunk toward the identity if not positive definite."""
        self._matrix_params = np.copy(self.dep_params)
        least = np.linalg.eigvalsh(matrix)[:1].astype(float)
        self.shrunk = bool(least[0] < _LEAST_EIGENVALUE)
        if self.shrunk:
            matrix = matrix * shrinkage(least, _LEAST_EIGENVALUE)
            np.fill_diagonal(matrix, 1)
        self.correlation = matrix

    def _report_once(self, notes: list[Note]) -> None:
        """Report the notes that this structure has not reported before."""
        new = [note for note in notes if note not in self._reported]
        self._reported = (*self._reported, *new)
        report(new)

    def _notes(self, sizes: IntArray) -> list[Note]:
        """Return warnings on an estimate from clusters of these sizes."""
        reasons = too_many_correlations(repr(self), self._n_params, sizes)
        notes = [as_warning("association_bias", reason) for reason in reasons]
        if self.shrunk:
            message = (
                f"The estimate of {self!r} is not positive definite, and was shrunk toward "
                "independence. Another structure may be more efficient."
            )
            notes.append(as_warning("shrinkage", message))
        return notes

    def _sorting_notes(
        self, endog: FloatArray, residuals: FloatArray, cluster: IntArray
    ) -> list[Note]:
        """Return a warning if rows that stand for time are sorted by the response.

        The arguments list the rows cluster by cluster.
        """
        if not (self._follows_visits and sorted_responses(endog, residuals, cluster)):
            return []
        return [
            as_warning(
                "association_bias", sorted_rows_message(repr(self), "Exchangeable()")
            )
        ]

    def _reset(self) -> None:
        for name in (
            "correlation",
            "shrunk",
            "_reported",
            "_origin",
            "_cluster_visits",
            "_checked_terms",
        ):
            self.__dict__.pop(name, None)
        self._restore(self._option_values())
        super()._reset()

    def initialize(self, model: GEE) -> None:
        """Attach a copy of the structure to statsmodels' model.

        Parameters
        ----------
        model : GEE
            The model, which calls this method itself.
        """
        if hasattr(model, "endog_values"):
            raise TypeError(
                f"{self!r} is for single responses. Use a local odds ratio structure."
            )
        if type(model.family).__module__.startswith("statsmodels."):
            check_response(model.family, model.endog)
        working = self._blank()
        working.model, model.cov_struct = model, working
        working._timed = internals.was_given_time(model)
        size = int(np.concatenate(working._visits_by_cluster()).max()) + 1
        working._start(size)
        working._matrix_params = np.copy(working.dep_params)
        if self.model is None:
            working._origin = self
            working._show()

    def _start(self, size: int) -> None:
        self.correlation = np.eye(size)

    def _show(self) -> None:
        """Copy the estimates to the instance that the user passed to the model."""
        if self._origin is not None:
            for name in ("dep_params", "correlation", "shrunk"):
                setattr(self._origin, name, getattr(self, name))

    def _visits_by_cluster(self) -> list[IntArray]:
        if self._cluster_visits is None:
            time, cluster = times_by_cluster(self.model)
            if time.shape[1] != 1:
                raise ValueError(f"{self!r} needs one column as time=.")
            visits = self._visits(time[:, 0], cluster)
            self._cluster_visits = np.split(visits, np.cumsum(np.bincount(cluster))[:-1])
        return self._cluster_visits

    def update(self, params: FloatArray) -> None:
        """Estimate the correlations from the model's current residuals.

        Parameters
        ----------
        params : ndarray
            The current regression parameters.
        """
        visits = self._visits_by_cluster()
        endog, residuals, ddof = current_rows(self.model)
        cluster = np.repeat(np.arange(len(visits)), [len(part) for part in visits])
        moments = Moments.of(residuals, cluster, np.concatenate(visits))
        self._estimate(moments.standardised(moments.scale(ddof)), ddof)
        self._report_once(self._notes(np.bincount(cluster)))
        if not self._timed:
            self._report_once(self._sorting_notes(endog, residuals, cluster))
        if not self._checked_terms:
            self._checked_terms = True
            report(few_cluster_notes(self.model, params))
        self._show()

    def covariance_matrix(
        self, endog_expval: FloatArray, index: int
    ) -> tuple[FloatArray, bool]:
        """Return the working correlation of one cluster.

        Parameters
        ----------
        endog_expval : ndarray
            The cluster's means.
        index : int
            The cluster's position.

        Returns
        -------
        matrix : ndarray
            The correlations between the visits that the cluster has.
        is_cor : bool
            True.
        """
        self._follow_dep_params()
        visits = self._visits_by_cluster()[index]
        return self.correlation[visits[:, None], visits], True

    def summary(self) -> str:
        """Describe the structure.

        Returns
        -------
        str
            Its name and its correlation matrix.
        """
        if not hasattr(self, "correlation"):
            return f"Working correlation: {self!r}\nNot fitted yet."
        shown = self.correlation[:_VISITS_SHOWN, :_VISITS_SHOWN]
        rows = [" " + " ".join(f"{value:6.3f}" for value in row) for row in shown]
        if len(shown) < len(self.correlation):
            rows.append(f"These are the first of {len(self.correlation)} visits.")
        return "\n".join([f"Working correlation: {self!r}", *rows])

    def __repr__(self) -> str:
        values = self._option_values().values()
        shown = ", ".join(f"<{v.shape}>" if np.ndim(v) else repr(v) for v in values)
        return f"{type(self).__name__.lstrip('_')}({shown})"

    def __getstate__(self) -> State:
        kept = ("dep_params", "correlation", "shrunk", "model")
        return storage.stamp(
            options=self._option_values(),
            fitted={name: value for name, value in vars(self).items() if name in kept},
        )

    def __setstate__(self, state: State) -> None:
        self._restore(storage.current(state)["options"])
        self.__dict__.update(state["fitted"])
        self._matrix_params = np.copy(self.dep_params)

    def __deepcopy__(self, memo: dict[int, Any]) -> "VisitCorrelation":
        """Return a copy that shares the model, unless the model is being copied too.

        A sensitivity sweep leaves such a copy on the model, whose means it must read.
        """
        memo[id(self)] = other = object.__new__(type(self))
        model = memo.get(id(self.model), self.model)
        state = copy.deepcopy(self.__getstate__(), {id(self.model): model})
        other.__setstate__(state)
        return other


class AutoregressiveM(VisitCorrelation):
    """The correlations of an autoregressive process, for statsmodels' ``GEE``.

    Give the model whole visit numbers as ``time``, so that a skipped visit counts as a
    step. ``dep_params`` holds the correlations at the first ``order`` lags, and
    ``correlation`` the whole matrix.

    Parameters
    ----------
    order : int
        The order of the process.

    See Also
    --------
    StationaryM : No correlation after some lag.
    LORDecay : The counterpart for an ordinal response.

    Notes
    -----
    The correlation at a lag is the sum of the products of the standardised residuals
    that far apart, over their number less the number of regression parameters. Later
    lags follow from the Yule-Walker equations.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.AutoregressiveM(1)
    >>> model = smf.gee("y ~ x1", "id", data, time="time", cov_struct=structure)
    >>> model.fit().cov_struct.correlation[0].round(2).tolist()
    [1.0, 0.75, 0.56, 0.42]
    """

    _options = ("order",)

    def __init__(self, order: int = 1) -> None:
        super().__init__()
        self.order = whole("order", order)
        self.dep_params = np.zeros(order)

    def _from_moments(
        self, moments: Moments, n_params: int
    ) -> tuple[FloatArray | float, FloatArray]:
        first = moment.by_lag(moments, n_params, self.order)
        return first, moment.autoregressive_matrix(first, len(moments.counts))

    def _from_params(self, params: FloatArray) -> FloatArray:
        return moment.autoregressive_matrix(params, len(self.correlation))


class StationaryM(VisitCorrelation):
    """One correlation for each of the first lags and none after, for ``GEE``.

    Visits and estimates are as in `AutoregressiveM`.

    Parameters
    ----------
    max_lag : int
        The longest lag with a correlation.

    See Also
    --------
    NonStationaryM : A correlation for each pair of visits.
    AutoregressiveM : Correlations at every lag.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.StationaryM(3)
    >>> model = smf.gee("y ~ x1", "id", data, time="time", cov_struct=structure)
    >>> model.fit().cov_struct.dep_params.round(2).tolist()
    [0.75, 0.45, 0.15]
    """

    _options = ("max_lag",)

    def __init__(self, max_lag: int = 1) -> None:
        super().__init__()
        self.max_lag = whole("max_lag", max_lag)
        self.dep_params = np.zeros(max_lag)

    def _from_moments(
        self, moments: Moments, n_params: int
    ) -> tuple[FloatArray | float, FloatArray]:
        first = moment.by_lag(moments, n_params, self.max_lag)
        return first, moment.stationary_matrix(first, len(moments.counts))

    def _from_params(self, params: FloatArray) -> FloatArray:
        return moment.stationary_matrix(params, len(self.correlation))


class NonStationaryM(VisitCorrelation):
    """One correlation for each two visits up to a lag apart, for ``GEE``.

    Visits are as in `AutoregressiveM`. ``dep_params`` holds the correlations of the
    pairs that occur, row by row.

    Parameters
    ----------
    max_lag : int
        The longest lag with a correlation.

    See Also
    --------
    StationaryM : One correlation for each lag.

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.NonStationaryM(3)
    >>> model = smf.gee("y ~ x1", "id", data, time="time", cov_struct=structure)
    >>> model.fit().cov_struct.dep_params.round(2).tolist()
    [0.76, 0.44, 0.15, 0.78, 0.47, 0.73]
    """

    _options = ("max_lag",)

    def __init__(self, max_lag: int = 1) -> None:
        super().__init__()
        self.max_lag = whole("max_lag", max_lag)
        self.dep_params = np.zeros(0)

    def _from_moments(
        self, moments: Moments, n_params: int
    ) -> tuple[FloatArray | float, FloatArray]:
        matrix = moment.by_pair(moments, n_params, self.max_lag)
        return matrix[np.tril(np.triu(moments.counts > 0, 1), self.max_lag)], matrix


class FixedCorrelation(VisitCorrelation):
    """A working correlation that you supply, for ``GEE``.

    Parameters
    ----------
    matrix : array_like
        The correlation matrix, with a row for each distinct ``time`` in order, or for
        each visit number from the first on.

    See Also
    --------
    LORFixed : The counterpart for a multinomial response.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels.formula.api as smf
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.FixedCorrelation(0.5 + 0.5 * np.eye(4))
    >>> model = smf.gee("y ~ x1", "id", data, time="time", cov_struct=structure)
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': 2.97, 'x1': -0.82}
    """

    _options = ("matrix",)

    def __init__(self, matrix: ArrayLike) -> None:
        super().__init__()
        values = np.array(matrix, dtype=float)
        if not (
            values.ndim == 2
            and len(values) == values.shape[1] > 0
            and np.allclose(values, values.T)
            and np.allclose(np.diag(values), 1)
            and np.linalg.eigvalsh(values)[0] > 1e-12
        ):
            raise ValueError(
                "matrix must be a correlation matrix: square, symmetric, positive definite "
                "and with a unit diagonal."
            )
        self.matrix = self.correlation = values
        self.dep_params = np.zeros(0)

    def _visits(self, time: FloatArray, cluster: IntArray) -> IntArray:
        times, rank = np.unique(time, return_inverse=True)
        if len(times) == len(self.matrix):
            return self._checked_visits(rank, cluster)
        if times.dtype.kind in "iuf" and np.all(times % 1 == 0):
            spare = len(self.matrix) - 1 - (times[-1] - times[0])
            if spare == 0 or (spare > 0 and times[0] in (0, 1)):
                return self._checked_visits((time - times[0]).astype(np.intp), cluster)
        raise ValueError(
            f"The matrix has {len(self.matrix)} rows, which do not match the times "
            f"{listing(times)}. Give it one row for each time."
        )

    def _start(self, size: int) -> None:
        """Keep the given matrix."""

    def _estimate(self, moments: Moments, n_params: int) -> None:
        """Keep the given matrix."""


class _Exchangeable(VisitCorrelation):
    """statsmodels' ``Exchangeable``, estimated from `Moments` like the other structures."""

    _follows_visits = False

    def __init__(self) -> None:
        super().__init__()
        self.dep_params = 0.0

    def _visits(self, time: FloatArray, cluster: IntArray) -> IntArray:
        visits = positions(cluster)
        if visits.max() >= MAX_VISITS:
            raise ValueError(
                f"A cluster has {visits.max() + 1} rows, and the limit for Exchangeable is "
                f"{MAX_VISITS} here. Use Independence()."
            )
        return visits

    def _from_moments(
        self, moments: Moments, n_params: int
    ) -> tuple[FloatArray | float, FloatArray]:
        value = moment.exchangeable(moments, n_params)
        return value, moment.exchangeable_matrix(value, len(moments.counts))


def moment_structure(structure: CovStruct) -> VisitCorrelation | None:
    """Return an unfitted `VisitCorrelation` equivalent to ``structure``, or None."""
    if isinstance(structure, VisitCorrelation):
        return structure._blank()
    return _Exchangeable() if type(structure) is Exchangeable else None
