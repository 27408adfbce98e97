"""A multinomial model as the rest of the package sees it: data, association, weights."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

from .. import _progress
from .._core.equations.blocks import MOST_THREADS, allowed_threads
from .._core.equations.multinomial import MultinomialEquations, Regression
from .._core.equations.solver import Solution, solve
from .._data.counted_clusters import (
    count_identical_clusters,
    covariate_patterns,
    written_out,
)
from .._data.intake import Observations
from .._data.intercept import INTERCEPT
from .._data.sample import Sample
from .._data.specification import Specification
from .._fit import solving
from .._fit.checks.drift import check_drift
from .._fit.checks.estimability import build_equations, separating
from .._fit.checks.missingness import missed_visits_note
from .._fit.conclusion import FitLabels, conclude, note_separation, warn_if_counts
from .._fit.fit_options import FitOptions
from .._fit.fit_state import FitState
from .._fit.resampling import BootstrapOptions, ClusterBootstrap, Resampling
from .._fit.sampling_scheme import SamplingScheme
from .._messages import require_data, warn
from .._results.effects import prediction
from .._structures.base import Association
from .._structures.local_base import LocalOddsRatio
from .._support.features import Feature, Features, features, require
from .._typing import FloatArray
from .fit_checks import objections, references
from .refit import Refit

_FINISHING_STEPS, _FINISHED = 8, 1e-10
# On fewer rows a refit is mostly Python, which threads cannot share.
_THREADED_ROWS = 5_000


class FittedProblem(NamedTuple):
    """A fitted structure, the floor of its weight matrices, and the estimate."""

    structure: Association
    floor: float
    state: FitState


@dataclass(frozen=True)
class Problem:
    """The inner interface of `MultinomialLORGEE`, with its own copy of the structure."""

    spec: Specification
    observations: Observations | None
    structure: Association
    sampling: SamplingScheme
    #: Why the structure was chosen, if the user gave none.
    choice: str | None = None
    #: Whether a fit keeps the estimate that the structure has.
    fixed: bool = False
    #: Whether a converged fit takes a few more steps. A stock model's ``ctol`` bounds the
    #: score, which asks for a more exact solution than the same bound on a step does.
    finish: bool = False
    #: Whether `data` may be a table, which only code that counts the copies can read.
    reads_counts: bool = False

    @property
    def _kept(self) -> Observations:
        return require_data(self.observations, "Pass new data, or fit the model again.")

    @cached_property
    def data(self) -> Observations:
        """The rows, with any counted clusters repeated in full unless `reads_counts`."""
        data = self._kept
        counted = data.sample.panel.clusters.copies is not None
        return written_out(data) if counted and not self.reads_counts else data

    def with_counted_clusters(self) -> "Problem":
        """The same, with any table of ``freq_weights`` as its `data`."""
        return replace(self, reads_counts=True)

    def _with_fewest_rows(self) -> "Problem":
        """The same as a table, in which identical clusters are worked on once."""
        alone = not (self.sampling.features or self.structure._has_row_data)
        table = count_identical_clusters(self._kept) if alone else None
        return replace(self, observations=table or self._kept, reads_counts=True)

    @property
    def has_data(self) -> bool:
        return self.observations is not None

    @property
    def features(self) -> Features:
        """What the support table knows this model by."""
        return self.sampling.features | features(
            weights=self.spec.weighted,
            constraint=self.spec.constraint is not None,
            global_odds=not isinstance(self.structure, LocalOddsRatio),
            nested=self.structure._nested,
        )

    @property
    def population_weights(self) -> FloatArray:
        sample = self.data.sample
        weights = self.sampling.population_weights(sample.weights)
        weights = sample.panel.clusters.counted(weights)
        return np.ones(len(sample.codes)) if weights is None else weights

    # Other problems with the same rows.

    def variant(self, **changes: Any) -> "Problem":
        """With some fields of the specification changed, and no estimate."""
        spec = replace(self.spec, **changes)
        return replace(self, spec=spec, structure=self.structure._blank())

    def with_columns(self, columns: list[int]) -> "Problem":
        spec, data = self.spec, self._kept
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
        """With a copy of a structure, if that suits the model."""
        data = replace(self, reads_counts=not given._has_row_data).data
        problem, sample = (
            replace(self, observations=data).with_counted_clusters(),
            data.sample,
        )
        require(replace(self, structure=given).features)
        given._check(sample, self.spec.link.ordinal)
        own = given._prepared(sample, problem._variable, namespace)
        weights, clusters = sample.weights, sample.panel.clusters
        if weights is not None and not own._independent and clusters.varies(weights):
            warn(
                "weights vary within clusters. Under this structure that is valid only if "
                "they depend on the covariates alone. For weights that correct for "
                "non-response, use LORIndependence() or dropout=.",
                SpecificationWarning,
            )
        return replace(self, observations=data, structure=own, choice=None)

    def without_data(self, structure: Association) -> "Problem":
        sampling = self.sampling.without_data()
        return Problem(self.spec, None, structure, sampling, self.choice)

    def _variable(self, name: str, values: Any = None) -> pd.Series | None:
        if values is not None:
            return self.data.used(values, name)
        columns = self.spec.columns
        if columns.design is None and name in columns.names:
            return pd.Series(self.data.exog[:, columns.names.index(name)])
        return self.data.column(name)

    # Its equations.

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

    def _equations_of(self, regression: Regression, firth: bool) -> MultinomialEquations:
        return build_equations(regression, self.spec.columns.names, firth)

    def independent_equations(self, firth: bool = False) -> MultinomialEquations:
        return self._equations_of(self.sampling.regression(self._regression()), firth)

    @property
    def planned(self) -> Sample:
        """The sample, laid out as the rows of the equations are."""
        sample = self.data.sample
        clusters = self.sampling.clusters(sample.panel.clusters)
        return replace(sample, panel=replace(sample.panel, clusters=clusters))

    def objections(self, fitted: Association) -> list[str]:
        """Why a fitted structure may bias the coefficients."""
        return objections(fitted, self.data.sample, self.spec.link.ordinal, self.data.exog)

    def _task(
        self, fit_options: FitOptions, start: FloatArray | None, threads: int | None
    ) -> solving.Task:
        rows, firth = self._regression(), fit_options.firth
        observed = independent = self._equations_of(rows, firth)
        if (planned := self.sampling.regression(rows)) is not rows:
            independent = self._equations_of(planned, firth)
        observed.threads = independent.threads = threads
        if not self.structure._has_row_data and (patterns := covariate_patterns(self.data)):
            observed.share(patterns)
        names, design_scores = self.spec.columns.names, self.sampling.design_scores
        return solving.Task(
            observed, independent, names, start, fit_options.control, design_scores
        )

    def _check_missed_visits(self, state: FitState, independent: bool) -> None:
        def probabilities() -> FloatArray:
            rows = prediction.rows_for(self, None, True, None)
            return np.asarray(
                prediction.predict(self.spec, state.params, rows, "prob", None)
            )

        ordinal = self.spec.link.ordinal
        if note := missed_visits_note(
            self.data, probabilities, self.sampling, ordinal, independent
        ):
            (state.cautions if independent else state.remarks).append(note)
            if independent:
                warn(note, EstimationWarning)

    def resampling(self, bootstrap: BootstrapOptions | None) -> Resampling | None:
        """The weights under which a fit with these options is repeated."""
        if bootstrap is None:
            return self.sampling.resampling
        return ClusterBootstrap(bootstrap, self.data.sample.panel.clusters)

    def _refits(
        self,
        resampling: Resampling,
        solved: tuple[solving.Task, MultinomialEquations, Solution],
        firth: bool,
        threads: int | None,
    ) -> tuple[FloatArray, list[str]]:
        count, size = len(resampling.factors), solved[1].n_counted
        if isinstance(resampling, ClusterBootstrap) and count <= size:
            raise ValueError(
                f"{count} resamples cannot give a covariance of {size} parameters. Use "
                "many more, such as n_resamples=500."
            )
        samples = self.data.sample, self.planned
        refit = Refit(*solved, self.structure, samples, self.sampling, firth)
        if threads is None:
            large = len(samples[0].codes) >= _THREADED_ROWS
            threads = min(allowed_threads(), MOST_THREADS) if large else 1
        return resampling.estimates(refit, len(solved[2].coords), threads)

    @_progress.task("Fitting", "passes")
    def solve(
        self,
        fit_options: FitOptions,
        start: FloatArray | None = None,
        threads: int | None = None,
    ) -> FittedProblem:
        """Estimate the association, solve the equations, and warn of whatever is wrong."""
        # A resample draws the clusters one by one.
        problem = self if fit_options.bootstrap else self._with_fewest_rows()
        return problem._solve(fit_options, start, threads)

    def _solve(
        self, fit_options: FitOptions, start: FloatArray | None, threads: int | None
    ) -> FittedProblem:
        spec, sample = self.spec, self.data.sample
        task = self._task(fit_options, start, threads)
        fitted, equations, solution = self.structure._solve(
            task, None if self.fixed else sample, self.planned
        )
        fitted._n_shrunk = solution.point.totals.n_shrunk
        objected = self.objections(fitted)
        fitted._warn_about_estimate(objected)
        converged = solving.report_multinomial(equations, solution, fit_options.control)
        if converged and self.finish:
            tolerance = min(fit_options.control.ctol, _FINISHED)
            last = solve(equations, solution.coords, _FINISHING_STEPS, tolerance)
            solution = Solution.continued(solution, last) if last.converged else solution
        intercepts = spec.params_of(spec.columns.terms.get(INTERCEPT, []))
        labels = FitLabels(spec.param_names, intercepts, sample.panel.groups)
        refits, deviations, failures = None, None, list[str]()
        if (resampling := self.resampling(fit_options.bootstrap)) is not None:
            if not converged:
                raise ValueError(
                    f"The fit did not converge, so it cannot be repeated for each "
                    f"{resampling.noun}. Follow its warning first."
                )
            solved, firth = (task, equations, solution), fit_options.firth
            refits, failures = self._refits(resampling, solved, firth, threads)
            deviations = resampling.deviations(refits, solution.coords)
        state = conclude(
            equations,
            solution,
            converged,
            fit_options,
            labels,
            self.sampling,
            deviations=deviations,
        )
        state.refits = refits
        state.cautions += failures + self.sampling.check_refits(state, labels.names)
        state.cautions += objected
        if fit_options.firth:
            rows = task.observed.regression
            columns = separating(rows, spec.columns.names) if spec.link.directed else None
            note_separation(state, columns)
            if Feature.DESIGN not in self.features:
                warn_if_counts(state, equations, solution.point, sample.weights)
        if converged:
            self._check_missed_visits(state, fitted._independent)
        # The size of a separated coefficient comes from the adjustment, not from the data.
        if converged and not (objected or state.separating):
            point = solution.point
            safer = references(fitted, task, sample, self.planned, point.coords)
            check_drift(equations, point, state, labels, self.sampling, safer)
        return FittedProblem(fitted, equations.floor, state)
