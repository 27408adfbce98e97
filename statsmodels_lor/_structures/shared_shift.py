"""The structure in which the responses of a cluster share a shift of their predictors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.association.joint import IPF_MAXITER, IPF_TOLERANCE
from .._core.association.shift_correlations import Correlations, Shift
from .._core.equations.blocks import MAX_CATEGORIES
from .._core.equations.multinomial import MultinomialEquations
from .._core.equations.solver import Solution, solve
from .._core.equations.weight_matrix import largest_whole
from .._data import storage
from .._data.sample import Sample, shift_layout
from .._fit import solving
from .._messages import checks_keywords, flag
from .._typing import FloatArray, IntArray, State
from .base import Lookup
from .decay import LORDecay
from .drop_in_base import DropInAssociation
from .local import LORUniform
from .local_base import LocalOddsRatio
from .nested_groups import code_nested, named_columns, pack_columns, unpack_columns

_BANDS = 10


@dataclass(frozen=True)
class ShiftEstimate:
    """The correlations, and a fitted structure with the local odds ratios of the data."""

    correlations: Correlations
    mean_information: float
    odds_ratios: LocalOddsRatio
    #: Whether the odds ratios are between bands of a long scale, not its categories.
    banded: bool = False


# SharedShift has the public members of a LocalOddsRatio, so isinstance accepts it as one.
@LocalOddsRatio.register
class SharedShift(DropInAssociation):
    r"""Responses that are alike because they share a shift up or down the scale (ordinal).

    Local and global odds ratios let a large cluster lean on the exact form of the model, so
    a small departure from proportional odds can move a coefficient far, and even change its
    sign. This structure weights the cut points as independence does. It gains its precision
    only from the overall level of the responses.

    Parameters
    ----------
    fading : bool
        Whether part of the correlation fades with the distance in ``time``, which is read
        as for `LORDecay`. It limits a cluster to 2,000 responses.
    nested : str, array_like, or a list or dict of those, optional
        Columns that each mark groups within a cluster, such as the classes of a school. Two
        responses of one group are more alike. The groups of different columns may cross, as
        people and periods do in a stepped wedge, and their labels may restart in each
        cluster. Rows of a cluster may have the same ``time``; with ``fading``, that needs
        ``nested``.

    See Also
    --------
    LORCategoryExchangeable : For a few visits of many clusters.
    LORIndependence : For covariates that react to earlier responses.

    Notes
    -----
    Let :math:`e_a` be the score of response :math:`a` for a shift of all its linear
    predictors, scaled to a variance of one, and :math:`h_a^2` its information about that
    shift, over the mean of all responses. For two responses a lag :math:`d` apart,

    .. math:: \operatorname{cov}(e_a, e_b) = \sum_k (\rho_k h_a h_b + c_k\, 2^{-d / \tau}),

    where the sum is over the cluster and each nested group that has both. The parameters
    are fitted once, to the products :math:`e_a e_b` under independence. None is negative,
    and the :math:`\rho_k` and :math:`c_k` add up to at most 0.95.

    `local_odds_ratios`, `pairs` and `at_lag` describe the data, and take no part in the
    fit. They are those of ``LORUniform(method="pooled")``, or with fading of `LORDecay`.
    A scale of more than 50 categories is first cut into tenths, by its quantiles.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_lor as lor
    >>> room = np.arange(30) // 10
    >>> pupils = lor.simulation.simulate_responses(
    ...     np.zeros((200, 30)), [-1, 0, 1], [0], rng=0,
    ...     correlation=0.1 + 0.2 * (room[:, None] == room) + 0.7 * np.eye(30),
    ... ).eval("room = (time - 1) // 10").eval("arm = id % 2")
    >>> results = lor.MultinomialLORGEE.from_formula(
    ...     "y ~ arm", "id", pupils, cov_struct=lor.SharedShift(nested="room")
    ... ).fit()
    >>> results.cov_struct.correlations.round(1).to_dict()
    {'cluster': 0.1, 'room': 0.2}
    """

    _options = ("fading", "nested")
    _sensitive_to_misspecification = False
    _estimate: ShiftEstimate | None
    #: The (columns, rows) nested groups, in a model's copy.
    _groups: IntArray | None = None
    #: The instance that the user passed, on which the drop-in shows its estimate.
    _given: "SharedShift | None" = None
    #: Whether the user has set the correlations, which the drop-in's fit then keeps.
    _chosen = False

    @checks_keywords
    def __init__(self, fading: bool = False, nested: Any = None) -> None:
        super().__init__()
        self.fading, self._columns = flag("fading", fading), named_columns(nested)
        self._nested = bool(self._columns)

    @property
    def nested(self) -> list[str] | None:
        """The names of the nested columns."""
        return list(self._columns) or None

    @property
    def _pooled(self) -> bool:
        return not self.fading

    @property
    def _needs_order(self) -> bool:
        return self.fading

    @property
    def _takes_ties(self) -> bool:
        return self._nested or not self.fading

    @property
    def _inner_groups(self) -> list[IntArray]:
        return [] if self._groups is None else list(self._groups)

    def _largest_cluster(self, sample: Sample) -> int:
        return largest_whole(2)  # Each response has one entry in the matrix.

    def _check(self, sample: Sample, ordinal: bool) -> None:
        if not ordinal:
            raise ValueError(
                "SharedShift() moves the responses up or down a scale, which a nominal "
                "response does not have. Use LORIndependence() or LORTimeExchangeable()."
            )
        super()._check(sample, ordinal)
        clusters = sample.panel.clusters
        if (
            self.fading
            and sample.panel.tied
            and not clusters.varies(clusters.occasion.astype(float))
        ):
            raise ValueError("No cluster has two different times. Leave out fading=True.")

    def _prepared(
        self, sample: Sample, lookup: Lookup, namespace: Mapping[str, object]
    ) -> "SharedShift":
        prepared = self._blank()
        if self._nested:
            prepared._groups = code_nested(self._columns, sample.panel, lookup)
        return prepared

    def _for_rows(self, rows: IntArray | slice) -> "SharedShift":
        if self._groups is None:
            return self
        columns = dict(zip(self._columns, self._groups[:, rows], strict=True))
        return SharedShift(self.fading, columns)

    def _without_data(self) -> "SharedShift":
        stripped = super()._without_data()
        stripped._groups = stripped._given = None
        stripped._columns = dict.fromkeys(self._columns)
        return stripped

    # The estimate.

    def _estimate_at(
        self, sample: Sample, independent: MultinomialEquations, coords: FloatArray
    ) -> ShiftEstimate:
        """Estimate the correlations from the scores at ``coords``, under independence."""
        layout = shift_layout(sample, self.fading, self._groups)
        shift = independent.estimate_shift(coords, layout)
        descriptive = LORDecay() if self.fading else LORUniform("pooled")
        banded = len(sample.categories) > MAX_CATEGORIES
        odds = descriptive._fitted(sample.in_bands(_BANDS) if banded else sample)
        return ShiftEstimate(shift.correlations, shift.mean_information, odds, banded)

    def _reweighted(
        self, sample: Sample, equations: MultinomialEquations, start: FloatArray
    ) -> "SharedShift":
        independent = type(equations)(replace(equations.regression, weights=sample.weights))
        control = solving.PRECISE
        # If a category has no weight left, one more step would make its cut points cross.
        coords = solve(independent, start, control.maxiter, control.ctol).point.coords
        fitted = self._blank()
        fitted._estimate = self._estimate_at(sample, independent, coords)
        return fitted

    def _solve(
        self, task: solving.Task, observed: Sample | None, planned: Sample
    ) -> tuple["SharedShift", MultinomialEquations, Solution]:
        fitted = self._detached()
        if observed is not None:
            coords = solving.independence_estimate(task)
            fitted._estimate = self._estimate_at(observed, task.observed, coords)
            if task.start is None:
                task = task._replace(start=task.observed.coordinates.params(coords))
        return fitted, *solving.solve_multinomial(task, fitted._joint(planned))

    def _joint(
        self, sample: Sample, tolerance: float = IPF_TOLERANCE, maxiter: int = IPF_MAXITER
    ) -> Shift:
        layout, estimate = shift_layout(sample, self.fading, self._groups), self._result
        return Shift(estimate.correlations, layout, estimate.mean_information)

    @property
    def _n_params(self) -> int:
        levels = 1 + len(self._columns)
        return 2 * levels + 1 if self.fading else levels

    def _effective_n_params(self, sample: Sample) -> float:
        return 0.0

    # What users read.

    @property
    def correlations(self) -> pd.Series:
        """What the cluster, and each nested group, adds to the correlation of two scores.

        With ``fading=True``, each also has a part that fades, given at a lag of zero.
        """
        cluster_name = "whole cluster" if "cluster" in self._columns else "cluster"
        parts, names = self._result.correlations, [cluster_name, *self._columns]
        if not self.fading:
            return pd.Series(parts.steady, names, name="correlation", copy=True)
        names += [f"{name}, fading" for name in names]
        return pd.Series(np.r_[parts.steady, parts.fading], names, name="correlation")

    @property
    def dep_params(self) -> float | FloatArray | None:
        """The `correlations`, and then any half-life. A lone correlation is a number."""
        if self._estimate is None:
            return None
        values = self.correlations.to_numpy(copy=True)
        if self.fading:
            return np.append(values, self._estimate.correlations.half_life)
        return values if self._nested else float(values[0])

    @dep_params.setter
    def dep_params(self, values: ArrayLike) -> None:
        if self._estimate is None:
            raise ValueError("dep_params can be set only after a fit has estimated them.")
        given, levels = np.array(values, dtype=float, ndmin=1), 1 + len(self._columns)
        full = given if self.fading else np.r_[given.ravel(), np.zeros(levels), np.inf]
        if given.shape != (self._n_params,) or not (
            full[:-1].min() >= 0 and full[:-1].sum() < 1 and full[-1] > 0
        ):
            raise ValueError(
                f"The dep_params of {self!r} are {len(self.correlations)} correlation(s), "
                "which are not negative and add up to less than one"
                + (", and then a positive half-life." if self.fading else ".")
            )
        parts = Correlations(full[:levels], full[levels:-1], float(full[-1]))
        self._estimate = replace(self._estimate, correlations=parts)
        self._indicator_rows = None
        self._chosen = True

    @property
    def _odds_ratios(self) -> LocalOddsRatio:
        estimate: ShiftEstimate = self._result
        return estimate.odds_ratios

    @property
    def pairs(self) -> pd.Index:
        """The pairs of occasions, or the lags, that label `local_odds_ratios`."""
        return self._odds_ratios.pairs

    @property
    def local_odds_ratios(self) -> FloatArray:
        """The read-only (pairs, J - 1, J - 1) local odds ratios of the data."""
        return self._odds_ratios.local_odds_ratios

    def at_lag(self, lags: ArrayLike) -> FloatArray:
        """Evaluate the local odds ratio of the data.

        Parameters
        ----------
        lags : array_like
            Distances in time, in days if ``time`` holds dates.

        Returns
        -------
        ndarray
            The local odds ratio at each, which without fading is the same at all.
        """
        if isinstance(self._odds_ratios, LORDecay):
            return self._odds_ratios.at_lag(lags)
        return np.full(np.shape(lags), self.local_odds_ratios[0, 0, 0])

    @property
    def smoothed(self) -> bool:
        """Whether the tables behind `local_odds_ratios` were smoothed."""
        return self._odds_ratios.smoothed

    @property
    def smoothed_pairs(self) -> list[Any]:
        """The pairs of occasions whose tables were smoothed."""
        return self._odds_ratios.smoothed_pairs

    def summary(self) -> str:
        """Describe the structure, its correlations, and the odds ratio of the data.

        Returns
        -------
        str
            A few lines of text.
        """
        title = f"Working association: a shared shift, {self!r}"
        if self._estimate is None:
            return f"{title}\nNot fitted yet."
        parts, odds = self._estimate.correlations, self._odds_ratios
        if len(odds._result.occasions) == 1 and odds.local_odds_ratios.max(initial=1) == 1:
            return f"{title}\nNo cluster has two responses, so none is used."
        unit = " day(s)" if getattr(odds._result, "in_days", False) else ""
        starts = ["Correlation within a cluster"]
        starts += [f"Added for the same {name}" for name in self._columns]
        lines = [title]
        for start, steady, fading in zip(starts, parts.steady, parts.fading, strict=True):
            lines.append(f"{start}: {steady:.4f}")
            if fading:
                half_life = f"{parts.half_life:.3g}{unit}"
                lines[-1] += (
                    f", and {fading:.4f} that fades with a half-life of {half_life}"
                )
        if self.fading and not parts.fading.any():
            lines.append("No part of it fades.")
        described = odds._summary_lines()[0].removeprefix("All pairs: ")
        source = "the data, in tenths of the scale" if self._estimate.banded else "the data"
        return "\n".join([*lines, f"Local odds ratio of {source}: {described}"])

    def __repr__(self) -> str:
        options = ["fading=True"] if self.fading else []
        if names := self.nested:
            options.append(f"nested={names if len(names) > 1 else names[0]!r}")
        return f"SharedShift({', '.join(options)})"

    # statsmodels' models get their data frame only after they are built, so the estimate
    # waits for the fit.

    def _for_statsmodels(self, sample: Sample) -> "SharedShift":
        attached = self._blank()
        attached._given, attached._groups = self, None
        return attached

    def _reset(self) -> None:
        super()._reset()
        self._given, self._chosen = None, False

    @property
    def _keeps_estimate(self) -> bool:
        return self._chosen

    def _adopt(self, fitted: "SharedShift") -> None:
        self._estimate, self._groups = fitted._estimate, fitted._groups
        self._indicator_rows = None
        if self._given is not None and self._given.model is self.model:
            self._given._show(self)

    @property
    def n_shrunk(self) -> int:
        """Zero, since the weight matrices of a shared shift never need shrinking."""
        return 0

    def __getstate__(self) -> State:
        estimate = self._estimate
        return storage.stamp(
            options={"fading": self.fading, "nested": pack_columns(self._columns)},
            estimate=estimate
            and vars(estimate) | {"correlations": tuple(estimate.correlations)},
            groups=self._groups,
            chosen=self._chosen,
            owned=self._owned,
            model=self.model if self._owned else None,
        )

    def __setstate__(self, state: State) -> None:
        options = storage.current(state)["options"]
        self._restore(options | {"nested": unpack_columns(options["nested"])})
        if saved := state["estimate"]:
            parts = Correlations(*saved["correlations"])
            self._estimate = ShiftEstimate(**saved | {"correlations": parts})
        self._groups, self._owned = state["groups"], state["owned"]
        self.model, self._chosen = state["model"], state.get("chosen", False)
