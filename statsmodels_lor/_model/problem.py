"""A multinomial model as the rest of the package sees it: data, association, weights."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _progress
from .._core.equations.blocks import MOST_THREADS, allowed_threads
from .._core.equations.multinomial import MultinomialEquations, Regression
from .._core.equations.solver import Solution, solve
from .._data.counted_clusters import (
    count_identical_clusters,
    covariate_patterns,
    expand_counted_clusters,
)
from .._data.intake import Observations
from .._data.sample import Sample
from .._data.specification import Specification
from .._fit import solving
from .._fit.checks.convergence import convergence_notes, has_converged
from .._fit.checks.estimability import build_equations
from .._fit.conclusion import conclude
from .._fit.fit_options import FitOptions
from .._fit.fit_state import FitState
from .._fit.resampling import BootstrapOptions, ClusterBootstrap, Resampling
from .._fit.sampling_scheme import SamplingScheme
from .._messages import require_data
from .._notes import Note, collect_notes, report, warn_of, warnings_first
from .._structures.base import Association
from .._structures.global_odds import GlobalOddsRatioModel
from .._support.features import Features, features, require
from .._typing import FloatArray
from .fit_checks import SolvedModel, check_fit
from .refit import Refit

_FINISHING_STEPS, _FINISHING_CTOL = 8, 1e-10
# On fewer rows a refit is mostly Python, which threads cannot share.
_THREADED_ROWS = 5_000
#: The kinds of note from building a model that lapse when its structure is replaced.
_STRUCTURE_NOTE_KINDS = (
    "default_structure",
    "independence",
    "tied_times",
    "varying_weights",
)


class FittedProblem(NamedTuple):
    """A fit's structure, the eigenvalue floor of its weight matrices, and its state."""

    structure: Association
    floor: float
    state: FitState


@dataclass(frozen=True)
class Problem:
    """The specification, data, structure and sampling scheme of a native model.

    ``observations`` is None after ``remove_data``. ``structure`` is the model's own copy.
    """

    spec: Specification
    observations: Observations | None
    structure: Association
    sampling: SamplingScheme
    #: Why the structure was chosen, if the user gave none.
    choice: str | None = None
    #: Whether a fit keeps the estimate that the structure has.
    fixed: bool = False
    #: Whether a converged fit takes a few more steps. statsmodels' ``ctol`` bounds the
    #: score, which asks for a more exact solution than the same bound on a step does.
    finish: bool = False
    #: Whether `data` may hold counted clusters, whose ``copies`` the reader must apply.
    reads_counts: bool = False
    #: The notes from building the model. Every fit repeats them among its own.
    notes: tuple[Note, ...] = ()

    @property
    def _stored_data(self) -> Observations:
        return require_data(self.observations, "Pass new data, or fit the model again.")

    @cached_property
    def data(self) -> Observations:
        """The rows, with any counted clusters repeated in full unless `reads_counts`."""
        data = self._stored_data
        counted = data.sample.panel.clusters.copies is not None
        return expand_counted_clusters(data) if counted and not self.reads_counts else data

    def with_counted_clusters(self) -> "Problem":
        """Return the problem with ``freq_weights`` left as counts in its `data`."""
        return replace(self, reads_counts=True)

    def _with_fewest_rows(self) -> "Problem":
        """Return the problem with identical clusters merged and counted, if possible."""
        can_merge = not (self.sampling.features or self.structure._has_row_data)
        counted = count_identical_clusters(self._stored_data) if can_merge else None
        return replace(self, observations=counted or self._stored_data, reads_counts=True)

    @property
    def has_data(self) -> bool:
        return self.observations is not None

    @property
    def features(self) -> Features:
        """The model's features, by which unsupported combinations are refused."""
        return self.sampling.features | features(
            weights=self.spec.weighted,
            constraint=self.spec.constraint is not None,
            global_odds=isinstance(self.structure, GlobalOddsRatioModel),
            nested=self.structure._nested,
        )

    @property
    def population_weights(self) -> FloatArray:
        """The (rows,) weights under which the observed rows stand for the population."""
        sample = self.data.sample
        weights = self.sampling.population_weights(sample.weights)
        weights = sample.panel.clusters.counted(weights)
        return np.ones(len(sample.codes)) if weights is None else weights

    # Other problems with the same rows.

    def variant(self, **changes: Any) -> "Problem":
        """Return the problem with these fields of ``spec`` changed, and no estimate."""
        spec = replace(self.spec, **changes)
        return replace(self, spec=spec, structure=self.structure._blank())

    def with_columns(self, columns: list[int]) -> "Problem":
        """Return the problem with only these columns of the design."""
        spec, data = self.spec, self._stored_data
        part = replace(
            spec.columns, source=[spec.columns.source[c] for c in columns], terms={}
        )
        return replace(
            self.variant(columns=part, specific=spec.specific[columns]),
            observations=replace(data, exog=data.exog[:, columns]),
            sampling=self.sampling.for_columns(columns),
        )

    def with_structure(
        self, given: Association, namespace: Mapping[str, object]
    ) -> "Problem":
        """Return the problem with a copy of ``given``. Raise if that does not suit it."""
        data = replace(self, reads_counts=not given._has_row_data).data
        problem = replace(self, observations=data).with_counted_clusters()
        sample = data.sample
        require(replace(self, structure=given).features)
        weights, clusters = sample.weights, sample.panel.clusters
        with collect_notes() as notes:
            given = given._suited_to(sample)
            given._check(sample, self.spec.link.ordinal)
            report(given._tie_notes(sample))
            prepared = given._prepared(sample, problem._lookup, namespace)
            if weights is not None and not given._independent and clusters.varies(weights):
                warn_of(
                    "varying_weights",
                    "weights vary within clusters. Under this structure that is valid only "
                    "if they depend on the covariates alone. For weights that correct for "
                    "non-response, use LORIndependence() or dropout=.",
                )
        kept = (note for note in self.notes if note.kind not in _STRUCTURE_NOTE_KINDS)
        return replace(
            self, observations=data, structure=prepared, choice=None, notes=(*kept, *notes)
        )

    def with_notes(self, notes: Iterable[Note]) -> "Problem":
        """Return the problem with further notes from building its model."""
        return replace(self, notes=tuple(warnings_first([*self.notes, *notes])))

    def without_data(self, structure: Association) -> "Problem":
        """Return the problem with no rows, and with this fitted structure."""
        sampling = self.sampling.without_data()
        return Problem(self.spec, None, structure, sampling, self.choice, notes=self.notes)

    def _lookup(self, name: str, values: Any = None) -> pd.Series | None:
        """Return a named column or given values in the rows used, as a `Lookup` does."""
        if values is not None:
            return self.data.used(values, name)
        columns = self.spec.columns
        if columns.design is None and name in columns.names:
            return pd.Series(self.data.exog[:, columns.names.index(name)])
        return self.data.column(name)

    # The estimating equations.

    def _regression(self) -> Regression:
        spec, data = self.spec, self.data
        return Regression(
            spec.link,
            spec.slots,
            data.exog,
            data.sample.codes,
            data.sample.panel.clusters,
            data.offset,
            data.sample.weights,
            spec.constraint,
        )

    def _build_equations(self, regression: Regression, firth: bool) -> MultinomialEquations:
        return build_equations(regression, self.spec.columns.names, firth)

    def independent_equations(self, firth: bool = False) -> MultinomialEquations:
        """Return the equations under independence, with any dropout weights."""
        return self._build_equations(self.sampling.regression(self._regression()), firth)

    @property
    def planned(self) -> Sample:
        """The sample as the equations lay it out: under dropout, with missed visits."""
        sample = self.data.sample
        clusters = self.sampling.clusters(sample.panel.clusters)
        return replace(sample, panel=replace(sample.panel, clusters=clusters))

    def _task(
        self, fit_options: FitOptions, start: FloatArray | None, threads: int | None
    ) -> solving.Task:
        """Return the solver's input: the equations under independence, and the options."""
        rows, firth = self._regression(), fit_options.firth
        observed = independent = self._build_equations(rows, firth)
        if (planned := self.sampling.regression(rows)) is not rows:
            independent = self._build_equations(planned, firth)
        observed.threads = independent.threads = threads
        if not self.structure._has_row_data and (patterns := covariate_patterns(self.data)):
            observed.share(patterns)
        names, design_scores = self.spec.columns.names, self.sampling.design_scores
        return solving.Task(
            observed, independent, names, start, fit_options.control, design_scores
        )

    def resampling(self, bootstrap: BootstrapOptions | None) -> Resampling | None:
        """Return the bootstrap or replicate weights to refit under, or None if neither."""
        if bootstrap is None:
            return self.sampling.resampling
        return ClusterBootstrap(bootstrap, self.data.sample.panel.clusters)

    def _refits(
        self, resampling: Resampling, fit: SolvedModel, firth: bool, threads: int | None
    ) -> tuple[FloatArray, list[Note]]:
        """Return the (sets, p) estimates under other weights, and notes on any failures."""
        if not has_converged(fit.solution):
            report(convergence_notes(fit.equations, fit.solution, fit.task.control))
            raise ValueError(
                f"The fit did not converge, so it cannot be repeated for each "
                f"{resampling.noun}. Follow its warning first."
            )
        count, size = len(resampling.factors), fit.equations.n_counted
        if isinstance(resampling, ClusterBootstrap) and count <= size:
            raise ValueError(
                f"{count} resamples cannot give a covariance of {size} parameters. Use "
                "many more, such as n_resamples=500."
            )
        if threads is None:
            large = len(fit.data.sample.codes) >= _THREADED_ROWS
            threads = min(allowed_threads(), MOST_THREADS) if large else 1
        refit = Refit(fit, self.structure, firth)
        return resampling.estimates(refit, len(fit.solution.coords), threads)

    @_progress.task("Fitting", "passes")
    def solve(
        self,
        fit_options: FitOptions,
        start: FloatArray | None = None,
        threads: int | None = None,
    ) -> FittedProblem:
        """Estimate the association, solve the equations, and warn of whatever is wrong."""
        # A resample draws the clusters one by one, so identical ones must stay apart.
        problem = self if fit_options.bootstrap else self._with_fewest_rows()
        return problem._solve(fit_options, start, threads)

    def _solve(
        self, options: FitOptions, start: FloatArray | None, threads: int | None
    ) -> FittedProblem:
        """Fit the rows as they are laid out: solve, refit if need be, conclude, check."""
        data, planned, sampling = self.data, self.planned, self.sampling
        task = self._task(options, start, threads)
        observed = None if self.fixed else data.sample
        structure, equations, solution = self.structure._solve(task, observed, planned)
        structure._n_shrunk = solution.point.totals.n_shrunk
        converged = has_converged(solution)
        if converged and self.finish:
            solution = _finished(equations, solution, options.control.ctol)
        fit = SolvedModel(
            self.spec, data, planned, sampling, task, structure, equations, solution
        )

        refits, deviations, failures = None, None, list[Note]()
        if resampling := self.resampling(options.bootstrap):
            refits, failures = self._refits(resampling, fit, options.firth, threads)
            deviations = resampling.deviations(refits, solution.coords)
        state = conclude(
            equations,
            solution,
            converged,
            options,
            fit.labels,
            sampling,
            deviations=deviations,
        )
        state.refits = refits

        state.report(failures + check_fit(fit, state), self.notes)
        return FittedProblem(structure, equations.floor, state)


def _finished(equations: MultinomialEquations, solution: Solution, ctol: float) -> Solution:
    """Return a converged solution after a few more steps, toward machine precision."""
    last = solve(equations, solution.coords, _FINISHING_STEPS, min(ctol, _FINISHING_CTOL))
    return Solution.continued(solution, last) if last.converged else solution
