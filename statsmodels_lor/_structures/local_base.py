"""The base class of the local odds ratio structures."""

from abc import ABCMeta
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from .. import _progress
from .._core.association.goodman import Scores, intrinsic
from .._core.association.joint import (
    IPF_MAXITER,
    IPF_TOLERANCE,
    JointDistribution,
    LocalOddsJoint,
)
from .._core.association.pair_tables import pair_tables, pairs_of
from .._core.association.shift_correlations import Shift
from .._core.equations.multinomial import MultinomialEquations
from .._core.equations.solver import Solution
from .._core.equations.weight_matrix import FLOORS
from .._data import storage
from .._data.sample import Panel, Sample
from .._fit.checks.association_bias import SCORE_WEIGHT
from .._fit.solving import Task, solve_multinomial
from .._messages import label
from .._typing import FloatArray, IntArray, State
from .drop_in_base import DropInAssociation

S = TypeVar("S", bound="LocalOddsRatio")

_MOST_LINES = 24
_NOT_SETTABLE = (
    "dep_params can be set only on a structure that has estimated them. Use LORFixed to "
    "choose the odds ratios."
)


@dataclass(frozen=True)
class LocalOdds:
    """The (pairs or 1, K, K) log odds ratios, and the pairs whose tables were smoothed.

    ``occasions`` is empty if the clusters do not share theirs. ``empty_cells`` counts the
    pair tables' zeros, but only where they make a row-column estimate fragile.
    """

    log_odds: FloatArray
    occasions: pd.Index
    smoothed: IntArray = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    empty_cells: int = 0


def listed_occasions(panel: Panel) -> pd.Index:
    """Return the occasions for a `LocalOdds`: none if clusters have their own times."""
    return panel.occasions if panel.shared or not panel.timed else pd.Index([])


def occasion_tables(sample: Sample) -> FloatArray:
    """Return the (pairs, J, J) weighted counts of responses at each pair of occasions."""
    clusters, size = sample.panel.clusters, len(sample.categories)
    batches = (batch.rows for batch in clusters.batches())
    return pair_tables(
        batches, sample.codes, clusters.occasion, size, sample.counted_weights
    )


def pair_labels(occasions: pd.Index) -> pd.MultiIndex:
    """Return the pairs of occasions, in the order (1, 2), (1, 3), ..."""
    first, second = pairs_of(len(occasions))
    return pd.MultiIndex.from_arrays(
        [occasions[first], occasions[second]], names=["first", "second"]
    )


class LocalOddsRatio(DropInAssociation, metaclass=ABCMeta):
    r"""Base class of the working associations described by local odds ratios.

    Pass a subclass as ``cov_struct`` to `MultinomialLORGEE`, or to statsmodels'
    ``OrdinalGEE`` or ``NominalGEE``. Each fit works on its own copy, which is
    ``results.cov_struct``; the instance that you passed shows the latest estimate.

    See Also
    --------
    LORCustom : The base class for a structure of your own.

    Notes
    -----
    For the responses at occasions :math:`s < t`, the local odds ratios are

    .. math:: \theta_{jk} = \frac{p_{jk}\, p_{j+1,k+1}}{p_{j+1,k}\, p_{j,k+1}},
              \qquad p_{jk} = P(Y_s = j, Y_t = k).

    They are estimated once, before the regression, from the tables that
    cross-classify the responses at each pair of occasions [1]_.

    On statsmodels' own model the structure changes that one instance: it drops a constant
    that the cut points make redundant, fits by the solver of `MultinomialLORGEE`, and
    refuses the methods that would be wrong.

    References
    ----------
    .. [1] Touloumis, A., Agresti, A. and Kateri, M. (2013). GEE for multinomial
       responses using a local odds ratios parameterization. Biometrics 69, 633-640.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.LORUniform()
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=structure)
    >>> fitted = model.fit().cov_struct
    >>> fitted.pairs.tolist()
    [(1, 2), (1, 3), (1, 4), (2, 3), (2, 4), (3, 4)]
    """

    _title: ClassVar[str]
    _estimate_type: ClassVar[type[LocalOdds]] = LocalOdds
    _estimate: LocalOdds | None
    #: Whether each pair of occasions has odds ratios of its own.
    _by_pair = False
    _from_tables = True

    def __init__(self) -> None:
        if type(self) is LocalOddsRatio:
            raise TypeError("LocalOddsRatio is a base class. Use one such as LORUniform().")
        super().__init__()

    # The hooks that a subclass fills in.

    @property
    def _scores(self) -> Scores | None:
        """The scores of the association model, or None if nothing is estimated."""
        return None

    def _estimate_from(self, sample: Sample) -> LocalOdds:
        """Return the local odds ratios estimated from the responses of a sample."""
        raise TypeError("To define a structure, subclass statsmodels_lor.LORCustom.")

    # What a model calls.

    @_progress.task("Estimating the odds ratios", "steps")
    def _fitted(self: S, sample: Sample) -> S:
        """Return a copy that holds the estimate from a sample."""
        fitted = self._blank()
        fitted._estimate = self._estimate_from(sample)
        return fitted

    def _reweighted(
        self: S, sample: Sample, equations: MultinomialEquations, start: FloatArray
    ) -> S:
        return self._fitted(sample)

    def _for_statsmodels(self: S, sample: Sample) -> S:
        return self._fitted(sample)

    @property
    def _odds_ratios(self) -> "LocalOddsRatio":
        """The structure that holds the local odds ratios which this one reports."""
        return self

    def _solve(
        self: S, task: Task, observed: Sample | None, planned: Sample
    ) -> tuple[S, MultinomialEquations, Solution]:
        fitted = self._detached() if observed is None else self._fitted(observed)
        joint = fitted._joint(planned, task.control.ipf_tol, task.control.ipf_maxiter)
        return fitted, *solve_multinomial(task, joint, fitted._floor)

    def _joint(
        self, sample: Sample, tolerance: float = IPF_TOLERANCE, maxiter: int = IPF_MAXITER
    ) -> JointDistribution | Shift | None:
        if self._independent:
            return None
        occasions = sample.panel.clusters.occasion
        return LocalOddsJoint(self._result.log_odds, occasions, tolerance, maxiter)

    def _estimate_flaws(self) -> tuple[list[str], str]:
        advice = (
            "To choose the smoothing yourself pass add=, or use a structure with fewer "
            "parameters."
        )
        return self._sparseness_sentences(), advice if "add" in self._options else ""

    @property
    def _follows_occasions(self) -> bool:
        return self._by_pair or self._needs_order

    def _count_for(self, n_categories: int, n_occasions: int) -> int:
        """Return how many parameters the structure would estimate in data of this shape."""
        sets = n_occasions * (n_occasions - 1) // 2 if self._by_pair else 1
        return 0 if self._scores is None else sets * self._scores.n_params(n_categories - 1)

    @property
    def _n_params(self) -> int:
        estimate = self._result
        return self._count_for(estimate.log_odds.shape[1] + 1, len(estimate.occasions))

    def _count_in(self, sample: Sample) -> int:
        return self._count_for(len(sample.categories), len(sample.panel.occasions))

    def _effective_n_params(self, sample: Sample) -> float:
        scored = self._scores is not None and self._scores.estimated
        return self._count_in(sample) * (SCORE_WEIGHT if scored else 1.0)

    # What users read.

    @property
    def pairs(self) -> pd.Index:
        """The pairs of occasions that label `local_odds_ratios`."""
        if self._pooled or not len(self._result.occasions):
            return pd.Index(["pooled"])
        return pair_labels(self._result.occasions)

    @property
    def local_odds_ratios(self) -> FloatArray:
        """The read-only (pairs, J - 1, J - 1) local odds ratios.

        Pairs are ordered (1, 2), (1, 3), ..., with the earlier occasion in the rows.
        A pooled structure has one pair.
        """
        log_odds, size = self._result.log_odds, len(self._result.occasions)
        pairs = len(log_odds) if self._pooled or not size else size * (size - 1) // 2
        return np.broadcast_to(np.exp(log_odds), (pairs, *log_odds.shape[1:]))

    @property
    def dep_params(self) -> float | FloatArray | None:
        """The intrinsic parameter: one number, or an array with one for each pair.

        With unit-spaced scores it is the log local odds ratio. It is None before a
        fit, and for the structures that estimate nothing.
        """
        if self._estimate is None or self._scores is None:
            return None
        values = intrinsic(self._estimate.log_odds, self._scores)
        return values if self._by_pair else float(values[0])

    @dep_params.setter
    def dep_params(self, values: float | FloatArray) -> None:
        scores, old = self._scores, self._estimate_to_replace()
        if scores is None:
            raise ValueError(_NOT_SETTABLE)
        shape = np.ones(old.log_odds.shape)
        if scores.estimated:
            shape = old.log_odds / intrinsic(old.log_odds, scores)[:, None, None]
        log_odds = np.broadcast_to(values, len(shape))[:, None, None] * shape
        self._estimate = replace(old, log_odds=log_odds)
        self._indicator_rows = None

    def _estimate_to_replace(self) -> LocalOdds:
        if self._estimate is None:
            raise ValueError(_NOT_SETTABLE)
        return self._estimate

    @property
    def smoothed(self) -> bool:
        """Whether any table was smoothed because the estimate did not exist."""
        return bool(self._result.smoothed.size)

    @property
    def smoothed_pairs(self) -> list[Any]:
        """The pairs of occasions whose tables were smoothed."""
        return self.pairs[self._result.smoothed].tolist() if self.smoothed else []

    def _sparseness_sentences(self) -> list[str]:
        """Return a sentence if the pair tables were smoothed or have empty cells."""
        if self.smoothed:
            return [self._smoothing_sentence()]
        if not self._result.empty_cells:
            return []
        return [
            f"The tables are sparse, with {self._result.empty_cells} empty cells. The "
            "row-column odds ratios have a finite estimate, which is used as it is, but "
            "it may be unstable."
        ]

    def _smoothing_sentence(self) -> str:
        where = ""
        if len(self._result.smoothed) < len(self.pairs):
            names = [_pair_name(pair) for pair in self.smoothed_pairs]
            more = f" and {len(names) - 6} more" if len(names) > 6 else ""
            where = f" for the pairs of occasions {', '.join(names[:6])}{more}"
        return (
            f"The local odds ratios have no unique finite estimate{where}, because the "
            "tables are too sparse. They were estimated from smoothed tables."
        )

    def summary(self) -> str:
        """Describe the structure and its odds ratios.

        Returns
        -------
        str
            A few lines of text.
        """
        lines = [f"Local odds ratios: {self._title}, {self!r}"]
        if self._estimate is None:
            return f"{lines[0]}\nNot fitted yet."
        if len(self._estimate.occasions) == 1:
            return f"{lines[0]}\nNo cluster has two responses, so none is used."
        return "\n".join(lines + self._summary_lines() + self._sparseness_sentences())

    def _summary_lines(self) -> list[str]:
        """Return lines with the odds ratios, or with their range if there are too many."""
        ratios = np.exp(self._result.log_odds)
        constant = np.ptp(ratios, axis=(1, 2)) == 0
        if len(ratios) + np.sum(~constant) * ratios.shape[1] > _MOST_LINES:
            low, middle, high = np.quantile(ratios, [0, 0.5, 1])
            where = f"{len(ratios)} pairs of occasions" if len(ratios) > 1 else "All pairs"
            return [
                f"{where}: from {low:#.4g} to {high:#.4g}, median {middle:#.4g}. See "
                "cov_struct.local_odds_ratios."
            ]
        names, lines = ["All pairs"], []
        if len(ratios) > 1:
            names = [f"Occasions {_pair_name(pair)}" for pair in self.pairs]
        for name, matrix, same in zip(names, ratios, constant, strict=True):
            if same:
                lines.append(f"{name}: {matrix[0, 0]:#.4g}")
            else:
                lines.append(f"{name}:")
                lines += ["".join(f"{value:#11.4g}" for value in row) for row in matrix]
        return lines

    def __getstate__(self) -> State:
        estimate = self._estimate and vars(self._estimate)
        return storage.stamp(
            options=self._option_values(),
            estimate=estimate and {k: storage.pack(v) for k, v in estimate.items()},
            owned=self._owned,
            n_shrunk=self._n_shrunk,
            floor=self._floor,
            model=self.model if self._owned else None,
        )

    def __setstate__(self, state: State) -> None:
        state = storage.current(state)
        self._restore(state["options"])
        if estimate := state["estimate"]:
            values = {name: storage.unpack(value) for name, value in estimate.items()}
            self._estimate = self._estimate_type(**values)
        self._owned, self.model = state["owned"], state["model"]
        self._n_shrunk, self._floor = state["n_shrunk"], state.get("floor", FLOORS[0])
        if self.model is not None and "floor" not in state:
            self._drop_in.patch(self.model)  # Old files lack some patched methods.


def _pair_name(pair: tuple[object, object]) -> str:
    return f"({label(pair[0])}, {label(pair[1])})"
