"""The base classes of all structures: what a model asks of its working association."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Protocol, TypeVar

import pandas as pd
from statsmodels.genmod.cov_struct import CategoricalCovStruct, CovStruct

from .._compat import internals
from .._core.association.joint import IPF_MAXITER, IPF_TOLERANCE, JointDistribution
from .._core.association.shift_correlations import Shift
from .._core.equations.multinomial import MultinomialEquations
from .._core.equations.solver import Solution
from .._core.equations.weight_matrix import largest_whole
from .._data import limits
from .._data.sample import Sample
from .._fit.checks.association_bias import (
    is_too_rich,
    simple_structure,
    sorted_by_response,
    sorted_rows_message,
    too_rich_message,
)
from .._fit.checks.time_varying import has_previous_response
from .._fit.solving import Task
from .._messages import label
from .._notes import Note, as_note, as_warning, report
from .._typing import FloatArray, IntArray

S = TypeVar("S", bound="Structure")
A = TypeVar("A", bound="Association")

LONGER_SCALES = "A scale may be longer under SharedShift() or LORIndependence()."


class Structure(CovStruct):
    """A structure of which each model and each fit holds its own copy."""

    #: The constructor's arguments, which are attributes of the same names.
    _options: ClassVar[tuple[str, ...]] = ()
    model: Any = None
    cov_adjust: list[int]

    def _option_values(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._options}

    def _restore(self, options: dict[str, Any]) -> None:
        """Initialise an instance that is being unpickled, from its `_option_values`."""
        type(self).__init__(self, **options)

    def _reset(self) -> None:
        """Forget any estimate and any model."""
        self.model, self.cov_adjust = None, []

    def _blank(self: S) -> S:
        """Return a copy with the same options and no estimate."""
        blank = copy.copy(self)
        blank._reset()
        return blank

    def _refuse_overrides(self, way_out: str) -> None:
        """Raise if a subclass overrides a method that our batched solver never calls."""
        for name in ("update", "covariance_matrix", "covariance_matrix_solve"):
            package = getattr(self, name).__module__.partition(".")[0]
            if package not in ("statsmodels_lor", "statsmodels"):
                raise TypeError(
                    f"{type(self).__name__} overrides {name}, which this model would "
                    f"ignore. {way_out}"
                )

    def __copy__(self: S) -> S:
        other = object.__new__(type(self))
        other.__dict__.update(vars(self))
        return other


def unfitted(structure: CovStruct) -> CovStruct:
    """Return a copy of any structure, ours or not, without its estimate or model."""
    if isinstance(structure, Structure):
        return structure._blank()
    return internals.unfitted(structure)


class Lookup(Protocol):
    def __call__(self, name: str, values: Any = None) -> pd.Series | None:
        """Return a named column in the rows of a sample, or None if the data have none.

        If ``values`` are given, one for each row of the user's data, they are the column.
        """


class Association(Structure, CategoricalCovStruct):
    """A working association between multinomial responses.

    The members with an underscore are the hooks that a new structure fills in and that the
    models call. The underscore keeps them from users, who hold these objects.
    """

    #: Whether this is the copy that belongs to one model or fit.
    _owned = False
    _estimate: Any = None
    #: How many clusters' weight matrices the fit shrank to be positive definite.
    _n_shrunk = 0
    _independent = False
    #: Whether it has groups within the clusters, whose rows may then share a time.
    _nested = False
    #: Whether it reweights the cut points, so that a slightly wrong model can be biased.
    _sensitive_to_misspecification = True
    #: Whether the estimate comes from the pair tables alone, and not from a regression.
    _from_tables = False

    def __init__(self) -> None:
        self.cov_adjust: list[int] = []
        self.cov_nearest_method = "clipped"

    @property
    def _pooled(self) -> bool:
        """Whether all pairs of a cluster's responses are pooled, whatever their times."""
        return False

    @property
    def _needs_order(self) -> bool:
        """Whether the estimate depends on which occasion is the earlier."""
        return False

    @property
    def _follows_occasions(self) -> bool:
        """Whether the odds ratios of a pair of responses depend on their occasions."""
        return self._needs_order

    @property
    def _inner_groups(self) -> list[IntArray]:
        """Each nested column's numbers for the groups of the rows, in a model's copy."""
        return []

    @property
    def _needs_shared_times(self) -> bool:
        """Whether the clusters must share their occasions, to tabulate each pair."""
        return False

    @property
    def _takes_any_size(self) -> bool:
        """Whether all pairs are alike, so that no weight matrix need be formed whole."""
        return self._independent or self._pooled

    @property
    def _takes_ties(self) -> bool:
        """Whether a cluster may have several rows at one time."""
        return self._nested or self._independent

    @property
    def _has_row_data(self) -> bool:
        """Whether a model's copy holds values by row, which rules out counted clusters."""
        return self._nested

    @property
    def _takes_long_scales(self) -> bool:
        """Whether the response may have over 50 categories: no (J, J) table is needed."""
        return not self._sensitive_to_misspecification or self._independent

    def _pooled_form(self: A) -> A | None:
        """Return an unfitted copy that pools all pairs, if the structure has one."""
        return None

    def _suited_to(self: A, sample: Sample) -> A:
        """Return the structure, or its pooled form if rows cannot stand for occasions."""
        panel, pooled = sample.panel, self._pooled_form()
        if pooled is None or panel.timed or len(panel.occasions) <= limits.MAX_OCCASIONS:
            return self
        message = (
            f"There is no time=, and a cluster has {len(panel.occasions)} rows, which are "
            f"too many to take as occasions. So the structure is {pooled!r}, which treats "
            "all pairs of a cluster's responses alike."
        )
        report([as_note("row_order", message)])
        return pooled

    def _tie_notes(self, sample: Sample) -> list[Note]:
        """Return a note on rows that share a time, unless nested groups explain them."""
        return [] if self._nested else sample.panel.tie_notes()

    def _check(self, sample: Sample, ordinal: bool) -> None:
        """Refuse a model that the structure does not suit."""
        self._refuse_overrides("To define a structure, subclass statsmodels_lor.LORCustom.")
        panel = sample.panel
        if sample.long and not self._takes_long_scales:
            raise limits.too_long(len(sample.categories), LONGER_SCALES)
        if not (self._nested or self._takes_any_size):
            panel.refuse_ties()
        if self._needs_shared_times and panel.timed:
            limits.check_occasions(len(panel.occasions), panel.clusters.n_responses)
        if self._needs_order and not panel.ordered:
            raise ValueError(
                f"{self!r} depends on which occasion is earlier, but time holds text. "
                "Use numbers, dates or an ordered categorical."
            )
        if not self._takes_any_size:
            largest = int(panel.clusters.sizes.argmax())
            size = int(panel.clusters.sizes[largest])
            name = label(panel.groups[largest])
            limits.check_cluster_size(name, size, self._largest_cluster(sample), ordinal)

    def _largest_cluster(self, sample: Sample) -> int:
        """Return the largest size of cluster whose weight matrix can be formed whole."""
        return largest_whole(len(sample.categories))

    def _reset(self) -> None:
        super()._reset()
        self._estimate, self._owned, self._n_shrunk = None, True, 0

    def _prepared(
        self: A, sample: Sample, lookup: Lookup, namespace: Mapping[str, object]
    ) -> A:
        """Return an unfitted copy that holds whatever it needs from a model's data."""
        return self._blank()

    def _for_rows(self: A, rows: IntArray | slice) -> A:
        """Return the ``cov_struct`` for a model of some of this model's rows."""
        return self

    def _without_data(self: A) -> A:
        return self

    def _show(self: A, fitted: A) -> None:
        """Copy a fit's estimate to the user's instance, unless a model or fit owns it."""
        if not self._owned:
            self._estimate, self._n_shrunk = fitted._estimate, fitted._n_shrunk
            self.model = fitted.model

    def _solve(
        self: A, task: Task, observed: Sample | None, planned: Sample
    ) -> tuple[A, MultinomialEquations, Solution]:
        """Return the fitted structure, the equations under it, and their solution.

        The structure is estimated from ``observed``, or keeps its estimate if that is None.
        The equations have the ``planned`` rows, which include visits lost to dropout.
        """
        raise NotImplementedError

    def _reweighted(
        self: A, sample: Sample, equations: MultinomialEquations, start: FloatArray
    ) -> A:
        """Return a copy estimated from ``sample``: the equations' rows, reweighted."""
        raise NotImplementedError

    def _joint(
        self, sample: Sample, tolerance: float = IPF_TOLERANCE, maxiter: int = IPF_MAXITER
    ) -> JointDistribution | Shift | None:
        """Return the fitted source of the weight matrices, or None for independence."""
        raise NotImplementedError

    def _estimate_flaws(self) -> tuple[list[str], str]:
        """Return sentences on flaws that cost only efficiency, and advice about them."""
        return [], ""

    def _bias_reasons(self, sample: Sample, ordinal: bool, exog: FloatArray) -> list[str]:
        """Return why this fitted structure may bias the coefficients, with advice."""
        name, simple = type(self).__name__, simple_structure(sample, ordinal)
        reasons = []
        if not self._independent and has_previous_response(sample, exog):
            reasons.append(
                f"A covariate is the previous response, so {name} can bias the "
                "coefficients badly. Use LORIndependence()."
            )
        if is_too_rich(self._effective_n_params(sample), sample.n_paired):
            reasons.append(too_rich_message(name, self._n_params, sample.n_paired, simple))
        if self._follows_occasions and sorted_by_response(sample, exog):
            reasons.append(sorted_rows_message(name, simple))
        return reasons

    def _notes(self, bias_reasons: Sequence[str] = ()) -> list[Note]:
        """Return the notes on the estimate. Its flaws and ``bias_reasons`` share one."""
        flaws, advice = self._estimate_flaws()
        notes = []
        if bias_reasons:
            notes.append(as_warning("association_bias", " ".join([*bias_reasons, *flaws])))
        elif flaws:
            sentences = [*flaws, "This alone does not bias the coefficients.", advice]
            notes.append(as_warning("association_estimate", " ".join(sentences).strip()))
        return notes + self._shrinkage_notes()

    def _shrinkage_notes(self) -> list[Note]:
        """Return a note on any weight matrices that were shrunk in the fit."""
        message = (
            f"The weight matrices of {self._n_shrunk} clusters were shrunk toward "
            "independence to keep them positive definite."
        )
        return [as_note("shrinkage", message)] if self._n_shrunk else []

    @property
    def _n_params(self) -> int:
        """How many parameters were estimated."""
        raise NotImplementedError

    def _effective_n_params(self, sample: Sample) -> float:
        """Return how many plain odds ratios would bias a fit as much as this structure."""
        raise NotImplementedError

    @property
    def _result(self) -> Any:
        """The estimate. Before a fit, this raises an AttributeError that says so."""
        if self._estimate is None:
            raise AttributeError(
                f"{self!r} has not been fitted. Fit a model, and use results.cov_struct."
            )
        return self._estimate

    def __repr__(self) -> str:
        options = ", ".join(f"{k}={v!r}" for k, v in self._option_values().items())
        return f"{type(self).__name__}({options})"


#: statsmodels' structures, each with the nearest of ours for ordinal and nominal responses.
_COUNTERPARTS = {
    "Exchangeable": (
        'SharedShift(), or LORUniform(method="pooled")',
        'LORTimeExchangeable(method="pooled")',
    ),
    "GlobalOddsRatio": ("GlobalOddsRatioModel()", 'LORTimeExchangeable(method="pooled")'),
    "Autoregressive": ("SharedShift(fading=True)", "LORTimeExchangeable()"),
    "Stationary": ("SharedShift(fading=True)", "LORTimeExchangeable()"),
    "Unstructured": ("LORCategoryExchangeable()", "LORRowColumn()"),
    "Nested": ("SharedShift(nested=...)", 'LORTimeExchangeable(method="pooled")'),
    "Independence": ("LORIndependence()", "LORIndependence()"),
}


def check_structure(structure: object, ordinal: bool = True) -> Association:
    """Return a user's ``cov_struct``, or raise unless it suits multinomial responses."""
    if isinstance(structure, Association):
        return structure
    name = type(structure).__name__
    if isinstance(structure, CovStruct) and name in _COUNTERPARTS:
        counterpart = _COUNTERPARTS[name][not ordinal]
        raise TypeError(
            "cov_struct must be one of this package's structures, not statsmodels' "
            f"{name}, which is for the binary indicators into which statsmodels splits a "
            f"response. Its counterpart is statsmodels_lor.{counterpart}."
        )
    raise TypeError(
        "cov_struct must be an instance of a local odds ratio structure, such as "
        "LORUniform() or LORIndependence(), or SharedShift() or "
        f"GlobalOddsRatioModel(); not {structure!r}."
    )
