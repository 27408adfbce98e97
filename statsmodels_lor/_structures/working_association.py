"""A multinomial structure as the rest of the package sees it."""

from collections.abc import Mapping
from dataclasses import dataclass

from .._association.joint import Joint
from .._data.sample import Sample
from .._estimation.multinomial import MultinomialEquations
from .._estimation.solver import Solution
from .._fitting.driver import Control, Task
from .._typing import FloatArray
from .association import Association, Lookup
from .decay import DecayOdds
from .local_base import LocalOdds, LocalOddsRatio
from .objections import objections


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
                "LORUniform() or LORIndependence(), or GlobalOddsRatioModel(); not "
                f"{structure!r}."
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
        return self.structure._result

    def for_model(
        self, sample: Sample, ordinal: bool, lookup: Lookup, namespace: Mapping[str, object]
    ) -> "WorkingAssociation":
        """A model's own copy, if the structure suits it."""
        self.structure._check(sample, ordinal)
        return WorkingAssociation(self.structure._prepared(sample, lookup, namespace))

    def blank(self) -> "WorkingAssociation":
        return WorkingAssociation(self.structure._blank())

    def without_data(self) -> "WorkingAssociation":
        return WorkingAssociation(self.structure._without_data())

    def estimated(self, sample: Sample) -> "WorkingAssociation":
        """A copy of a `local` structure that holds the estimate from a sample."""
        assert isinstance(self.structure, LocalOddsRatio)
        return WorkingAssociation(self.structure._fitted(sample))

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

    def joint(self, planned: Sample, control: Control) -> Joint | None:
        """The joint probabilities under the estimate, or None for independence."""
        return self.structure._joint(planned, control.ipf_tol, control.ipf_maxiter)

    def objections(self, sample: Sample, ordinal: bool, exog: FloatArray) -> list[str]:
        """Why the fitted structure may bias the coefficients."""
        return objections(self.structure, sample, ordinal, exog)

    def warn(self, objections: list[str]) -> None:
        self.structure._warn_about_estimate(objections)

    def show_on(
        self, model: "WorkingAssociation", given: "WorkingAssociation | None"
    ) -> None:
        """Show this estimate on a model's copy, and on the instance that the user gave."""
        model.structure._estimate = self.structure._estimate
        if given is not None:
            given.structure._show(self.structure)
