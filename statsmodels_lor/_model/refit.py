"""A multinomial model, fitted again under other weights."""

import contextlib
from dataclasses import replace

import numpy as np

from .._core.covariance.leverage import inverse_root
from .._core.equations.blocks import InvalidMean
from .._core.equations.long_scale import has_many_cut_points
from .._core.equations.multinomial import Regression
from .._core.marginal.links import CumulativeLink
from .._core.marginal.predictor import Collinear, Slots, orthonormaliser
from .._data.sample import Sample
from .._fit import solving
from .._fit.checks.estimability import build_equations, column_listing, separating
from .._fit.resampling import FailedRefit
from .._messages import listing
from .._structures.base import Association
from .._typing import BoolArray, FloatArray
from .fit_checks import SolvedModel

# With less than this share of the whole sample's information, a direction is not estimated.
_LOST_INFORMATION = 1e-6
# A predicted start is not used if it moves a linear predictor by this much.
_LONGEST_STEP = 1.0
# With this many rows, ctol grows to _CTOL_FACTOR * ctol times the predicted move.
_MANY_ROWS, _CTOL_FACTOR = 10_000, 1e3
# Cut points that meet stay this far apart, or rounding could make them cross.
_LEAST_GAP = 1e-10
_FIRTH_ADVICE = "or fit with firth=True"


def _merge_absent_categories(rows: Regression, present: BoolArray) -> Regression:
    """Return a parallel cumulative regression without the categories not ``present``."""
    link, size = rows.link, int(present.sum())
    assert isinstance(link, CumulativeLink)
    return replace(
        rows,
        link=CumulativeLink(size, link.distribution, link.reverse),
        slots=Slots.by_column(size - 1, ~rows.slots.shared),
        codes=np.maximum(np.cumsum(present) - 1, 0)[rows.codes],
    )


class Refit:
    """A function from multipliers of the rows' weights to estimates in solver coordinates.

    The association and any model for dropout are estimated again. The refits share the
    design of the whole sample's ``fit``, and start one scoring step from its solution,
    which takes no further pass over the data. ``structure`` is the one to estimate.
    """

    def __init__(self, fit: SolvedModel, structure: Association, firth: bool) -> None:
        task, equations, solution = fit.task, fit.equations, fit.solution
        start = task.independent.coordinates.params(solution.coords)
        control = task.control.for_refit()
        self._task = task._replace(start=start, control=control, design_scores=np.asarray)
        self._information = solution.point.totals.information
        self._root = inverse_root(self._information)
        self._coords = solution.coords
        self._steps = equations.scores(solution.point.coords) @ self._root @ self._root.T
        self._structure = structure
        self._sample, self._planned = fit.data.sample, fit.planned
        self._sampling = fit.sampling
        self._firth = firth

    def __call__(self, multipliers: FloatArray) -> FloatArray:
        task, sample = self._task, self._sample
        weights = multipliers if sample.weights is None else multipliers * sample.weights
        # A negative weight has no square root. Its sign goes on the residual, which leaves
        # the equations exact, and the association does without that row.
        positive = np.maximum(weights, 0)
        signs = np.sign(weights) if weights.min() < 0 else None
        present = self._present_categories(weights)
        rows = replace(task.observed.regression, weights=positive)
        sample = replace(sample, weights=positive)
        if not present.all():
            rows = _merge_absent_categories(rows, present)
            sample = replace(
                sample, codes=rows.codes, categories=sample.categories[present]
            )
        signed = replace(rows, weights=np.abs(weights), residual_weights=signs)
        planned = self._sampling.reweighted(weights).regression(signed)
        if not present.all():
            return self._with_fewer_categories(rows, planned, sample, present, multipliers)
        task = task._replace(
            observed=task.observed.reweighted(rows),
            independent=task.independent.reweighted(planned),
        )
        return self._first_solution(
            [*self._warm_start(task, multipliers), task], sample, self._root
        )

    def _first_solution(
        self, attempts: list[solving.Task], sample: Sample, root: FloatArray
    ) -> FloatArray:
        """Return the first attempt's solution that converges and keeps its information.

        ``root`` is the inverse root of the whole sample's information, the yardstick.
        """
        for task in attempts:
            task.observed.threads = task.independent.threads = 1
            with contextlib.suppress(ValueError, InvalidMean):
                _, _, solution = self._structure._solve(task, sample, self._planned)
                totals = solution.point.totals
                shares = np.linalg.eigvalsh(root.T @ totals.information @ root)
                informed = shares[0] > _LOST_INFORMATION * shares[-1]
                if informed and solution.converged and not totals.n_unsolved:
                    return solution.coords
        raise self._failure(attempts[-1].observed.regression)

    def _with_fewer_categories(
        self,
        rows: Regression,
        planned: Regression,
        sample: Sample,
        present: BoolArray,
        multipliers: FloatArray,
    ) -> FloatArray:
        """Return the estimate on a long scale of which only some categories are present.

        The cut points around an absent category meet. Those beyond the last present one
        are infinite, and take the spacing that the clusters' scores predict instead.
        """
        task = self._task
        n_cuts, n_params = len(present) - 1, len(self._coords)
        cuts = np.flatnonzero(present)[:-1]
        kept = np.r_[cuts, n_cuts:n_params]
        place = np.cumsum(present)[:-1] - 1
        nearest = np.clip(place, 0, len(cuts) - 1)
        widen = np.eye(len(kept))[np.r_[nearest, len(cuts) : len(kept)]]
        coordinates = task.independent.coordinates
        start = coordinates.params(self._coords)[kept]
        reduced_task = task._replace(
            observed=build_equations(rows, task.names),
            independent=build_equations(planned, task.names),
            start=start,
        )
        root = inverse_root(widen.T @ self._information @ widen)
        params = widen @ reduced_task.independent.coordinates.params(
            self._first_solution([reduced_task], sample, root)
        )
        predicted = coordinates.params(self._coords + self._predicted_step(multipliers))[
            :n_cuts
        ]
        sign = np.sign(start[1] - start[0])
        beyond = (place != nearest)[:-1] | (place != nearest)[1:]
        gaps = np.where(beyond, np.diff(predicted), np.diff(params[:n_cuts]))
        spaced = sign * np.r_[0, np.maximum(sign * gaps, _LEAST_GAP).cumsum()]
        params[:n_cuts] = spaced - spaced[cuts[0]] + params[cuts[0]]
        return task.independent.locate(params)

    def _predicted_step(self, multipliers: FloatArray) -> FloatArray:
        """Return the move of the estimate that the clusters' scores predict."""
        clusters = self._sample.panel.clusters
        by_cluster = np.bincount(clusters.cluster, multipliers) / clusters.sizes
        return np.asarray((by_cluster / np.abs(by_cluster).mean() - 1) @ self._steps)

    def _warm_start(
        self, task: solving.Task, multipliers: FloatArray
    ) -> list[solving.Task]:
        """Return ``[task]`` with the predicted start, or ``[]`` if that is too far."""
        equations, step = task.independent, self._predicted_step(multipliers)
        if not (size := equations.step_size(step)) < _LONGEST_STEP:
            return []
        control = task.control
        if len(multipliers) >= _MANY_ROWS:  # Each pass then gains two digits.
            control = replace(control, ctol=control.ctol * max(1, _CTOL_FACTOR * size))
        start = equations.coordinates.params(self._coords + step)
        return [task._replace(start=start, control=control)]

    def _present_categories(self, weights: FloatArray) -> BoolArray:
        """Flag the categories to fit. Raise if one has no weight and cannot be merged."""
        sample, rows = self._sample, self._task.observed.regression
        size = len(sample.categories)
        present = np.bincount(sample.codes, weights, size) > 0
        if not present.any():
            raise FailedRefit("no row of the fit has weight", "Widen the domain.")
        if self._firth or present.all():
            return np.ones(size, dtype=bool)
        can_merge = (
            has_many_cut_points(rows) and rows.constraint is None and present.sum() > 2
        )
        if (
            not (can_merge and self._structure._takes_long_scales)
            or weights[~present[sample.codes]].any()
        ):
            advice = f"Merge it with another, {_FIRTH_ADVICE}."
            if has_many_cut_points(rows) and rows.constraint is not None:
                advice = (
                    "Under a constraint, every category of a long scale must occur. Leave "
                    "out constraint=, and give a fixed coefficient as an offset. Or round "
                    "the response."
                )
            raise FailedRefit(
                f"the category {listing(sample.categories[~present])} has no weight", advice
            )
        return present

    def _failure(self, rows: Regression) -> FailedRefit:
        """Return the error that says why the rows with weight give no estimate."""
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
        if not self._firth and rows.link.directed and (separated := separating(rows)):
            return FailedRefit(
                f"the categories are separated by {column_listing(separated, names)}",
                f"Merge rare levels or categories, {_FIRTH_ADVICE}.",
            )
        advice = "Use a simpler structure, such as LORIndependence(), or fewer terms."
        if self._structure._independent:
            advice = "Merge rare levels or categories, or use fewer terms."
        return FailedRefit("the fit did not converge", advice)
