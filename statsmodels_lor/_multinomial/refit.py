"""A multinomial model, fitted again under other weights."""

import contextlib
from dataclasses import replace

import numpy as np

from .._data.sample import Sample
from .._estimation.blocks import InvalidMean
from .._estimation.leverage import inverse_root
from .._estimation.multinomial import MultinomialEquations, Regression
from .._estimation.solver import Solution
from .._fitting import driver
from .._fitting.checks import separating
from .._fitting.resampling import FailedRefit
from .._fitting.sampling_scheme import SamplingScheme
from .._marginal.predictor import Collinear, orthonormaliser
from .._messages import listing
from .._structures.association import Association
from .._typing import FloatArray

# With less than this share of the whole sample's information, a direction is not estimated.
_LOST_INFORMATION = 1e-6
_LEAST_MAXITER, _LONGEST_STEP = 100, 1.0
# From so many rows on, a refit stops at a step of _RELATIVE * ctol times its whole move.
_LARGE, _RELATIVE = 10_000, 1e3
_FIRTH = "or fit with firth=True"


class Refit:
    """Takes multipliers of the rows' weights, and gives the estimate in solver coordinates.

    The association and any model for dropout are estimated again. The refits share the
    design of the whole sample's ``task``, and start one scoring step from its ``solution``,
    which its ``equations`` give without another pass over the data.
    """

    def __init__(
        self,
        task: driver.Task,
        equations: MultinomialEquations,
        solution: Solution,
        structure: Association,
        samples: tuple[Sample, Sample],
        sampling: SamplingScheme,
        firth: bool,
    ) -> None:
        start = task.independent.coordinates.params(solution.coords)
        control = replace(task.control, maxiter=max(task.control.maxiter, _LEAST_MAXITER))
        self._task = task._replace(start=start, control=control, allowed_for=np.asarray)
        self._root = inverse_root(solution.point.totals.information)
        self._coords = solution.coords
        self._steps = equations.scores(solution.point.coords) @ self._root @ self._root.T
        self._structure, (self._sample, self._planned) = structure, samples
        self._sampling, self._firth = sampling, firth

    def __call__(self, multipliers: FloatArray) -> FloatArray:
        task, sample = self._task, self._sample
        weights = multipliers if sample.weights is None else multipliers * sample.weights
        # A negative weight has no square root. Its sign goes on the residual, which leaves
        # the equations exact, and the association does without that row.
        positive, signs = (
            np.maximum(weights, 0),
            np.sign(weights) if weights.min() < 0 else None,
        )
        self._check_categories(weights)
        rows = replace(task.observed.regression, weights=positive)
        signed = replace(rows, weights=np.abs(weights), residual_weights=signs)
        planned = self._sampling.reweighted(weights).regression(signed)
        task = task._replace(
            observed=task.observed.reweighted(rows),
            independent=task.independent.reweighted(planned),
        )
        task.observed.threads = task.independent.threads = 1
        sample = replace(sample, weights=positive)
        for attempt in [*self._nearer(task, multipliers), task]:
            with contextlib.suppress(ValueError, InvalidMean):
                _, _, solution = self._structure._solve(attempt, sample, self._planned)
                if self._is_estimate(solution):
                    return solution.coords
        raise self._failure(rows)

    def _nearer(self, task: driver.Task, multipliers: FloatArray) -> list[driver.Task]:
        """The task from the start that the clusters' scores predict, unless that is far."""
        clusters, equations = self._sample.panel.clusters, task.independent
        times = np.bincount(clusters.cluster, multipliers) / clusters.sizes
        step = (times / np.abs(times).mean() - 1) @ self._steps
        if not (size := equations.step_size(step)) < _LONGEST_STEP:
            return []
        control = task.control
        if len(multipliers) >= _LARGE:  # Each pass then gains two digits.
            control = replace(control, ctol=control.ctol * max(1, _RELATIVE * size))
        start = equations.coordinates.params(self._coords + step)
        return [task._replace(start=start, control=control)]

    def _is_estimate(self, solution: Solution) -> bool:
        totals = solution.point.totals
        shares = np.linalg.eigvalsh(self._root.T @ totals.information @ self._root)
        informed = shares[0] > _LOST_INFORMATION * shares[-1]
        return bool(informed and solution.converged and not totals.n_unsolved)

    def _check_categories(self, weights: FloatArray) -> None:
        categories = self._sample.categories
        totals = np.bincount(self._sample.codes, weights, len(categories))
        if not (totals > 0).any():
            raise FailedRefit("no row of the fit has weight", "Widen the domain.")
        if (totals <= 0).any() and not self._firth:
            raise FailedRefit(
                f"the category {listing(categories[totals <= 0])} has no weight",
                f"Merge it with another, {_FIRTH}.",
            )

    def _failure(self, rows: Regression) -> FailedRefit:
        """Why the rows that have weight give no estimate."""
        assert rows.weights is not None
        names, kept = self._task.names, rows.weights > 0
        rows = replace(rows, exog=rows.exog[kept], codes=rows.codes[kept])
        try:
            orthonormaliser(rows.exog, rows.slots)
        except Collinear as error:
            columns = listing([names[c] for c in error.columns])
            return FailedRefit(
                f"the rows with weight cannot estimate {columns}, as when all the rows of "
                "a level are left out",
                "Merge that level with another, or drop the term.",
            )
        if not self._firth and rows.link.directed and (columns := separating(rows, names)):
            return FailedRefit(
                f"the categories are separated by {columns}",
                f"Merge rare levels or categories, {_FIRTH}.",
            )
        return FailedRefit(
            "the fit did not converge",
            "Use a simpler structure, such as LORIndependence(), or fewer terms.",
        )
