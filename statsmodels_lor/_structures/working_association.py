"""A multinomial structure as the rest of the package sees it."""

from collections.abc import Mapping
from dataclasses import dataclass

from .._association.joint import JointDistribution
from .._association.shift import Shift
from .._data.sample import Sample
from .._estimation.multinomial import MultinomialEquations
from .._estimation.solver import Solution
from .._fitting.drift import DriftReference
from .._fitting.driver import SolverOptions, Task
from .._typing import FloatArray, IntArray
from .association import Association, Lookup
from .decay import DecayOdds
from .local_base import LocalOdds, LocalOddsRatio
from .objections import objections
from .references import references
from .shift import SharedShift


@dataclass(frozen=True)
class WorkingAssociation:
    """The inner interface of a structure, whose own hooks are private to this folder.

    If ``fixed``, a fit uses the estimate that the structure already has.
    """

    structure: Association
    fixed: bool = False

    @classmethod
    def of(cls, structure: object) -> "WorkingAssociation":
        """From a user's ``cov_struct``."""
        if not isinstance(structure, Association):
            raise TypeError(
                "cov_struct must be an instance of a local odds ratio structure, such as "
                "LORUniform() or LORIndependence(), or SharedShift() or "
                f"GlobalOddsRatioModel(); not {structure!r}."
            )
        return cls(structure)

    @property
    def independent(self) -> bool:
        return self.structure._independent

    @property
    def pooled(self) -> bool:
        """Whether the clusters have no order."""
        return self.structure._pooled

    @property
    def nested(self) -> bool:
        """Whether it has groups within the clusters."""
        return self.structure._nested

    @property
    def needs_shared_times(self) -> bool:
        return self.structure._needs_shared_times

    @property
    def local(self) -> bool:
        """Whether it has local odds ratios, which are estimated before the regression."""
        return isinstance(self.structure, LocalOddsRatio)

    @property
    def n_params(self) -> int:
        return self.structure._n_params

    @property
    def n_shrunk(self) -> int:
        return self.structure._n_shrunk

    @property
    def local_odds(self) -> LocalOdds | DecayOdds:
        """The estimate of a `local` structure."""
        return self.odds_ratios._result

    def for_model(
        self, sample: Sample, ordinal: bool, lookup: Lookup, namespace: Mapping[str, object]
    ) -> "WorkingAssociation":
        """A model's own copy, if the structure suits it."""
        self.structure._check(sample, ordinal)
        return WorkingAssociation(self.structure._prepared(sample, lookup, namespace))

    def for_rows(self, rows: IntArray | slice) -> Association:
        """A model's copy as the ``cov_struct`` of a model for some of the same rows."""
        own = self.structure
        return own._for_rows(rows) if isinstance(own, SharedShift) else own

    def blank(self) -> "WorkingAssociation":
        return WorkingAssociation(self.structure._blank())

    def without_data(self) -> "WorkingAssociation":
        return WorkingAssociation(self.structure._without_data())

    @property
    def odds_ratios(self) -> LocalOddsRatio:
        """The structure that holds the local odds ratios which a `local` one reports."""
        structure = self.structure
        assert isinstance(structure, LocalOddsRatio)
        return structure._odds_ratios if isinstance(structure, SharedShift) else structure

    def estimated(self, sample: Sample) -> "WorkingAssociation":
        """A copy of a `local` structure that holds the estimate from a sample."""
        assert isinstance(self.structure, LocalOddsRatio)
        return WorkingAssociation(self.structure._fitted(sample))

    def reweighted(
        self, sample: Sample, independent: MultinomialEquations, start: FloatArray
    ) -> "WorkingAssociation":
        """`estimated`, for the sample of some equations under other weights."""
        if not isinstance(self.structure, SharedShift):
            return self.estimated(sample)
        return WorkingAssociation(self.structure._reweighted(sample, independent, start))

    @property
    def from_tables(self) -> bool:
        """Whether the estimate depends on the responses alone, and not on a regression."""
        return self.local and not isinstance(self.structure, SharedShift)

    def solve(
        self, task: Task, observed: Sample, planned: Sample
    ) -> tuple["WorkingAssociation", MultinomialEquations, Solution]:
        """The fitted structure, the equations under it, and their solution.

        The structure is estimated from the ``observed`` rows. The equations have the
        ``planned`` ones, which under dropout weights are more.
        """
        fitted, equations, solution = self.structure._solve(
            task, None if self.fixed else observed, planned
        )
        fitted._n_shrunk = solution.point.totals.n_shrunk
        return WorkingAssociation(fitted), equations, solution

    def joint(
        self, planned: Sample, control: SolverOptions
    ) -> JointDistribution | Shift | None:
        """What makes the weight matrices under the estimate, or None for independence."""
        return self.structure._joint(planned, control.ipf_tol, control.ipf_maxiter)

    def objections(self, sample: Sample, ordinal: bool, exog: FloatArray) -> list[str]:
        """Why the fitted structure may bias the coefficients."""
        return objections(self.structure, sample, ordinal, exog)

    def references(
        self, task: Task, observed: Sample, planned: Sample, coords: FloatArray
    ) -> list[DriftReference]:
        """The safer equations with which to compare a solution."""
        return references(self.structure, task, observed, planned, coords)

    def warn(self, objections: list[str]) -> None:
        self.structure._warn_about_estimate(objections)

    def show_on(
        self, model: "WorkingAssociation", given: "WorkingAssociation | None"
    ) -> None:
        """Show this estimate on a model's copy, and on the instance that the user gave."""
        model.structure._estimate = self.structure._estimate
        if given is not None:
            given.structure._show(self.structure)
