"""``fit(crossed=...)``: a second clustering, such as items, that crosses the clusters."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from .._core.clusters import Clusters, positions
from .._core.covariance.effective_df import EffectiveDF
from .._core.covariance.estimators import COVARIANCES, CovarianceInputs
from .._core.covariance.leverage import corrected_steps, inverse_root
from .._core.covariance.rao_scott import RaoScott
from .._core.covariance.satterthwaite import MOST_NUMBERS
from .._core.covariance.two_way import TwoWay, TwoWayDF, response_scores
from .._core.equations.blocks import Equations, Totals
from .._core.equations.multinomial import MultinomialEquations
from .._core.stacks import group_sums, square_root
from .._data import storage
from .._data.columns import missing_rows
from .._data.groups import parts_of
from .._data.intake import Observations
from .._data.labels import code_groups
from .._fit.sampling_scheme import SamplingScheme
from .._messages import require_data, suggestion
from .._notes import Note, as_warning
from .._support.features import Feature
from .._typing import FloatArray, IntArray, State

_NEGATIVE = (
    "The plain two-way covariance gives some combination of the coefficients a negative "
    "variance, which was replaced by the greater one-way variance. Other standard errors "
    "may be too small. Leave out cov_type=, which gives the corrected covariance."
)


class _Solved(NamedTuple):
    """What the two-way covariances of some equations need, at one point."""

    coords: bytes
    #: The equations under independence with the crossed clusters as clusters, and totals.
    regrouped: Equations
    totals: Totals
    #: The (clusters, p) steps ``I^-1 U`` by cluster, by crossed cluster and by cell.
    steps: list[FloatArray]
    #: The first two of those after Kauermann and Carroll's correction, once it is made.
    corrected: list[FloatArray]


@dataclass(frozen=True)
class CrossedClusters(SamplingScheme):
    """The scheme in which two responses are dependent if they share either cluster.

    The leverages of the crossed clusters are those under independence: the working
    association is within the clusters of ``groups``, and has no matrix for a crossed one.
    """

    #: Each row's crossed cluster, or None after ``remove_data``.
    crossed: IntArray | None
    name: str
    count: int
    #: Labels for the clusters and then for the crossed ones.
    labels: pd.Index | None = None
    _solved: "WeakKeyDictionary[Equations, _Solved]" = field(
        default_factory=WeakKeyDictionary, init=False, repr=False, compare=False
    )

    features = frozenset([Feature.CROSSED])

    @classmethod
    def read(cls, given: Any, data: Observations) -> "CrossedClusters":
        """Read the argument ``crossed``: a column's name, or a value for each row."""
        if isinstance(given, cls):  # A refit passes the scheme of the first fit.
            return given
        column = _crossed_column(given, data)
        if (blank := missing_rows(column)).any():
            raise ValueError(
                f"crossed= is missing in {blank.sum()} of the rows that the model uses. "
                "Fill them in, or drop those rows and build the model again."
            )
        codes, labels, _ = code_groups(column, "crossed")
        if len(labels) < 2:
            raise ValueError(
                "crossed= has one value, so it has no variance to estimate. Leave it out."
            )
        name = "crossed=" if column.name is None else str(column.name)
        named = [f"{name} {label}" for label in labels]
        both = pd.Index([*data.sample.panel.groups, *named], dtype=object)
        return cls(codes, name, len(labels), both)

    def independent_units(self, n_clusters: int) -> int:
        return min(n_clusters, self.count)

    def n_units(self, n_clusters: int) -> int:
        """Return the lesser count: only that clustering must have Satterthwaite's df."""
        return min(n_clusters, self.count)

    def _at(self, equations: Equations, coords: FloatArray, totals: Totals) -> _Solved:
        """Return the `_Solved` of these equations, which is kept as long as they are."""
        known = self._solved.get(equations)
        if known is not None and known.coords == coords.tobytes():
            return known
        assert isinstance(equations, MultinomialEquations)
        crossed, cluster = require_data(self.crossed), equations.clusters.cluster
        regrouped = equations.regrouped(Clusters(crossed, positions(crossed)))
        cell = pd.factorize(cluster * self.count + crossed)[0]
        scores, inverse = (
            response_scores(equations, coords),
            np.linalg.inv(totals.information),
        )
        steps = [
            group_sums(scores, by, by.max() + 1) @ inverse
            for by in (cluster, crossed, cell)
        ]
        # Only the information is read, which under independence is known already.
        independent = equations.joint is None
        totals = (
            replace(totals, heaviest=np.inf) if independent else regrouped.totals(coords)
        )
        solved = _Solved(coords.tobytes(), regrouped, totals, steps, [])
        self._solved[equations] = solved
        return solved

    def _three_steps(self, kind: str, at: CovarianceInputs) -> list[FloatArray]:
        """Return the steps by cluster, by crossed cluster and by cell."""
        solved = self._at(at.equations, at.coords, at.totals)
        if kind == "robust":
            return solved.steps
        if not solved.corrected:
            information = solved.totals.information
            root, scores = inverse_root(information), solved.steps[1] @ information
            second = corrected_steps(solved.regrouped, at.coords, root, 0.5, scores=scores)
            solved.corrected.extend([COVARIANCES[kind].steps(at), second])
        return [*solved.corrected, solved.steps[2]]

    def _sandwiches(self, kind: str, at: CovarianceInputs) -> TwoWay:
        first, second, cells = (steps.T @ steps for steps in self._three_steps(kind, at))
        return TwoWay(first, second, cells, at.totals.information)

    def _expected_covariance(self, kind: str, at: CovarianceInputs) -> FloatArray:
        sandwiches = self._sandwiches(kind, at)
        if kind == "robust":
            return sandwiches.plain()[0]
        return COVARIANCES[kind].from_steps(square_root(sandwiches.floored()).T, at)

    def _expected_steps(self, kind: str, at: CovarianceInputs) -> FloatArray:
        """Return the steps of both clusterings, whose squares sum to ``V1 + V2``."""
        return np.vstack(self._three_steps(kind, at)[:2])

    def score_variance(self, at: CovarianceInputs) -> RaoScott:
        cells = self._sandwiches("robust", at).cells
        if at.to_observed is not None:
            cells = COVARIANCES["robust"].observed(cells, at.to_observed)
        return self.rao_scott(at, self.steps("robust", at))._replace(cells=cells)

    def contrast_df(self, kind: str, at: CovarianceInputs) -> TwoWayDF:
        solved, each_way = self._at(at.equations, at.coords, at.totals), list[Any]()
        for way in at, at._replace(equations=solved.regrouped, totals=solved.totals):
            count = way.clusters.count
            fits = count * len(at.coords) ** 2 <= MOST_NUMBERS
            each_way.append(
                SamplingScheme().contrast_df(kind, way) if fits else count - 1.0
            )
        parts = np.array(self._sandwiches(kind, at)[:2])
        if at.to_observed is not None:
            parts = COVARIANCES[kind].observed(parts, at.to_observed)
        return TwoWayDF(self.covariance(kind, at), parts, tuple(each_way))

    def effective_df(
        self,
        equations: Equations,
        coords: FloatArray,
        totals: Totals,
        bases: Sequence[list[int]] = (),
    ) -> EffectiveDF:
        solved = self._at(equations, coords, totals)
        first = super().effective_df(equations, coords, totals, bases)
        second = super().effective_df(solved.regrouped, coords, solved.totals, bases)
        second = replace(second, lone=second.lone + equations.clusters.count)
        return first.with_crossed(second, totals.information)

    def covariance_notes(self, kind: str, at: CovarianceInputs) -> list[Note]:
        mended = kind == "robust" and self._sandwiches(kind, at).plain()[1]
        return [as_warning("crossed", _NEGATIVE)] if mended else []

    def identity(self) -> list[FloatArray | IntArray]:
        return [require_data(self.crossed)]

    def without_data(self) -> "CrossedClusters":
        return replace(self, crossed=None, labels=None)

    def summary_lines(self) -> list[str]:
        return [
            f"The standard errors also allow for the {self.count:,} crossed clusters of "
            f"{self.name}."
        ]

    def state(self) -> State:
        labels = storage.pack(self.labels)
        return {
            "crossed": self.crossed,
            "name": self.name,
            "count": self.count,
            "labels": labels,
        }

    @classmethod
    def from_state(cls, state: State) -> "CrossedClusters":
        return cls(**state | {"labels": storage.unpack(state["labels"])})


def _crossed_column(given: Any, data: Observations) -> pd.Series:
    """Return the argument ``crossed`` in the rows that a model uses."""
    if isinstance(given, str):
        if (column := data.column(given)) is None:
            known = [] if data.frame is None else data.frame.columns
            raise ValueError(
                f"crossed={given!r} is not a column of the model's data, or those data "
                "were arrays or were not saved. Pass the values, one for each row."
                + suggestion(given, known)
            )
        return column.rename(given)
    parts = parts_of(given, "crossed", data.frame)
    if parts is not None and len(parts) > 1:
        raise ValueError(
            "crossed= takes one column: the standard errors allow for groups and one more "
            "clustering. If several columns make one label, combine them first. For a "
            "third clustering with few levels, add it to the formula as a factor."
        )
    return data.used(given if parts is None else parts[0], "crossed")
