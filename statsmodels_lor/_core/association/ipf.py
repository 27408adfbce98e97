"""Tables with given margins and local odds ratios, by iterative proportional fitting.

A table is ``u[:, None] * kernel * v``. Margins are (J, pairs, n), and kernels are
(J, J, pairs or 1, n or 1). Tolerances bound the relative error of every margin.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import BoolArray, FloatArray
from ..stacks import cholesky, diagonals, solve_factored

# Finishing a table by Newton's method costs about as much as this many sweeps, and
# starting the method at all as much as this many tables.
_NEWTON_COST = 100
_NEWTON_OVERHEAD = 100


class Kernel(NamedTuple):
    """A table with the wanted odds ratios but any margins, and its logarithm."""

    values: FloatArray
    logs: FloatArray

    def times(self, vectors: FloatArray, transpose: bool = False) -> FloatArray:
        """Multiply each (J,) vector by its kernel."""
        values = self.values.swapaxes(0, 1) if transpose else self.values
        if values.shape[3] > 1:
            return np.asarray(np.einsum("jkpn,kpn->jpn", values, vectors))
        if values.shape[2] == 1:
            flat = values[:, :, 0, 0] @ vectors.reshape(len(vectors), -1)
            return flat.reshape(vectors.shape)
        product = np.empty(vectors.shape)
        matrices = np.ascontiguousarray(values[..., 0].transpose(2, 0, 1))
        np.matmul(matrices, vectors.swapaxes(0, 1), out=product.swapaxes(0, 1))
        return product


class FittedTables(NamedTuple):
    """(J, J, pairs, n) tables, their column scaling v, and how many miss their margins."""

    tables: FloatArray
    scaling: FloatArray
    unsolved: int


def fit_margins(
    kernel: Kernel,
    rows: FloatArray,
    columns: FloatArray,
    tolerance: float,
    maxiter: int,
    start: FloatArray | None = None,
) -> FittedTables:
    """Scale kernels to tables with the margins ``rows`` and ``columns``.

    ``maxiter`` bounds the sweeps and Newton steps together. ``start`` is a guess at v.
    """
    with np.errstate(all="ignore"):
        v, pending, n_sweeps = _sweep(
            kernel, rows, columns, columns if start is None else start, tolerance, maxiter
        )
        tables = kernel.values * v
        tables *= (rows / kernel.times(v))[:, None]
        if pending is None:
            return FittedTables(tables, v, 0)
        guess = np.log(v[:, pending])
        guess[:, ~np.isfinite(guess).all(axis=0)] = 0
        logs = np.broadcast_to(kernel.logs, tables.shape)[:, :, pending]
        tables[:, :, pending], log_v, unsolved = _newton(
            logs,
            rows[:, pending],
            columns[:, pending],
            guess,
            tolerance,
            maxiter - n_sweeps,
        )
        v[:, pending] = np.exp(log_v)
    return FittedTables(tables, v, unsolved)


def _sweep(
    kernel: Kernel,
    rows: FloatArray,
    columns: FloatArray,
    v: FloatArray,
    tolerance: float,
    maxiter: int,
) -> tuple[FloatArray, BoolArray | None, int]:
    """Alternate the two scalings for as long as that is cheaper than Newton's method.

    Return v, which tables still miss the tolerance (None if none), and the sweeps made.
    """
    n_sweeps, planned, previous_worst = 0, min(2, maxiter), None
    while True:
        for _ in range(planned):
            u = kernel.times(v)
            np.divide(rows, u, out=u)
            previous, v = v, kernel.times(u, transpose=True)
            np.divide(columns, v, out=v)
        n_sweeps += planned
        ratio = np.divide(previous, v, out=u)
        worst = max(ratio.max() - 1, 1 - ratio.min())
        if worst <= tolerance:
            return v, None, n_sweeps
        needed = 2.0
        if previous_worst is not None:
            needed = planned * np.log(worst / tolerance) / np.log(previous_worst / worst)
        half_spent = 2 * n_sweeps >= maxiter
        if half_spent or not 0 < needed < _NEWTON_COST * _NEWTON_OVERHEAD / ratio[0].size:
            pending = ~(np.abs(ratio - 1).max(axis=0) <= tolerance)
            newton_cost = _NEWTON_COST * (np.count_nonzero(pending) + _NEWTON_OVERHEAD)
            if half_spent or not 0 < needed < newton_cost / pending.size:
                return v, pending, n_sweeps
        planned, previous_worst = (
            min(int(needed) + 1, n_sweeps + 2, maxiter - n_sweeps),
            worst,
        )


def _newton(
    log_kernel: FloatArray,
    rows: FloatArray,
    columns: FloatArray,
    log_v: FloatArray,
    tolerance: float,
    maxiter: int,
) -> tuple[FloatArray, FloatArray, int]:
    """Fit (J, J, n) tables by Newton's method in log v, keeping the row margins exact.

    Return the tables, log v, and how many tables still miss the tolerance.
    """
    tables = np.empty(log_kernel.shape)
    todo = np.arange(rows.shape[1])
    for iteration in range(maxiter + 1):
        r, c = rows.take(todo, axis=1), columns.take(todo, axis=1)
        logits = log_kernel.take(todo, axis=2) + log_v.take(todo, axis=1)
        given_row = np.exp(logits - logits.max(axis=1, keepdims=True))
        given_row /= given_row.sum(axis=1, keepdims=True)
        joint = r[:, None] * given_row
        fitted = np.maximum(joint.sum(axis=0), 1e-300)
        ratio = c / fitted
        missed = ~(np.abs(ratio - 1).max(axis=0) <= tolerance)
        tables[:, :, todo] = joint
        if iteration == maxiter or not missed.any():
            break

        hessian = -np.einsum("jkn,jln->kln", joint, given_row)
        diagonals(hessian)[:] = 0
        diagonals(hessian)[:] = 1e-12 * fitted - hessian.sum(axis=0)
        step = solve_factored(cholesky(hessian), (c - fitted)[None])[0]
        step -= (c * step).sum(axis=0)
        # The objective is a log-sum-exp, which this damping is certain to lower.
        step_range = np.ptp(step, axis=0) + 1e-300
        step *= np.log1p(step_range) / step_range
        # Newton's method is slow on a margin that is off by a large factor.
        log_ratio = np.log(ratio)
        rescale = (np.abs(log_ratio).max(axis=0) > 1) & (iteration % 2 == 0)
        step = np.where(rescale | ~np.isfinite(step_range), log_ratio, step)
        todo = todo[missed]
        log_v[:, todo] += step[:, missed]
    return tables, log_v, int(missed.sum())
