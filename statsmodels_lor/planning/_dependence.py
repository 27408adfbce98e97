"""The assumed association of two responses, in the terms that a planner has."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special
from scipy.linalg import lapack

from .._core.association.ipf import fit_margins
from .._core.association.joint import IPF_MAXITER, IPF_TOLERANCE, uniform_kernel
from .._core.association.plackett import to_cells
from .._core.association.shift_correlations import ShiftLayout, intersect
from .._data.columns import as_series
from .._messages import listing
from .._typing import BoolArray, FloatArray, IntArray
from ._labelled_input import in_label_order

# The quadrature rule of `latent_tables`.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_MAX_LATENT_CORRELATION = 0.999


def latent_tables(
    first: FloatArray, second: FloatArray, correlation: FloatArray
) -> FloatArray:
    """Return the (J, J, n) tables of n correlated normal pairs, cut to (J, n) margins.

    The covariance of the events at two cuts is the integral of the normal density there
    over the correlation. With the correlation as a sine, that is smooth.
    """
    h, k = (
        special.ndtri(np.clip(np.cumsum(p[:-1], 0), 1e-300, 1 - 1e-16))
        for p in (first, second)
    )
    angle, total = np.arcsin(correlation), np.zeros((len(h), *k.shape))
    for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
        form = h[:, None] ** 2 + k**2 - 2 * np.sin(node * angle) * h[:, None] * k
        total += weight * np.exp(-form / (2 * np.cos(node * angle) ** 2))
    return first[:, None] * second + to_cells(total * angle / (2 * np.pi))


def _latent_for_icc(icc: float, probabilities: FloatArray) -> float:
    """Find the latent correlation that gives the scores 1, ..., J this correlation."""
    scores = np.arange(len(probabilities)) - probabilities @ np.arange(len(probabilities))

    def excess(latent: float) -> float:
        table = latent_tables(
            probabilities[:, None], probabilities[:, None], np.array([latent])
        )[..., 0]
        return float(scores @ table @ scores / (probabilities @ scores**2) - icc)

    if not excess(-_MAX_LATENT_CORRELATION) < 0 < excess(_MAX_LATENT_CORRELATION):
        raise ValueError(
            f"These categories cannot have icc={icc:g}. Give one nearer to zero."
        )
    return float(
        optimize.brentq(
            excess, -_MAX_LATENT_CORRELATION, _MAX_LATENT_CORRELATION, xtol=1e-12
        )
    )


def _nested_groups(nested: Any, size: int) -> tuple[list[str], IntArray]:
    """Return the nested levels' names and (levels, size) groups, the cluster's first."""
    if not isinstance(nested, Mapping | pd.DataFrame | None):
        raise TypeError(
            "nested must map a name to the group of each response of a cluster, as in "
            '{"period": [1, 1, 2, 2]}.'
        )
    levels = {} if nested is None else {str(k): v for k, v in nested.items()}
    if "cluster" in levels:
        raise ValueError(
            '"cluster" stands for the whole cluster. Rename that nested level.'
        )
    groups = [np.zeros(size, dtype=np.intp)]
    for name, labels in levels.items():
        codes = pd.factorize(as_series(labels, f"nested[{name!r}]"))[0]
        if len(codes) != size or codes.min() < 0 or not 0 < codes.max() < size - 1:
            raise ValueError(
                f"nested[{name!r}] must have a label for each of the {size} responses "
                "of the largest cluster, in two or more groups of several."
            )
        groups.append(codes)
    return list(levels), np.array(groups)


def _level_increments(values: FloatArray, groups: IntArray, names: list[str]) -> FloatArray:
    """Solve for what each level adds, from the values of pairs that share no finer one."""
    counts = groups.max(axis=1)
    lies_in = [
        [intersect(groups[[k, j]]).max() == counts[k] for j in range(len(groups))]
        for k in range(len(groups))
    ]
    if np.linalg.matrix_rank(lies_in) < len(groups):
        raise ValueError("Two of the nested levels mark the same groups. Leave one out.")
    added = np.asarray(np.linalg.solve(lies_in, values), dtype=float)
    if added.min() < -1e-12:
        name = names[added.argmin()]
        raise ValueError(
            f"The association for {name!r} is too weak. Responses that share a group must "
            "be at least as alike as those that share only a wider one, and the cluster's "
            "association must not be negative."
        )
    return added


def _fades_with_position(matrix: FloatArray) -> bool:
    """Tell whether a matrix is one of visits: it falls with the lag, and has no blocks."""
    size = len(matrix)
    later = np.triu(np.ones((size, size), dtype=bool), 1)
    steps = np.diff(matrix, axis=1)
    falls = (steps[later[:, :-1]] < 1e-12).all() and (steps[later.T[:, 1:]] > -1e-12).all()
    others = later[:, :-1] | later.T[:, 1:]
    return bool(falls and ((np.abs(steps) > 1e-12) & others).any(axis=0).mean() > 0.75)


class Dependence(NamedTuple):
    """``latent`` correlations, or log odds ratios, of the pairs in the largest cluster.

    ``values`` are a matrix by position, or what each level of the (levels, m) ``groups``
    adds for the pairs that share it. The first level is the cluster.
    """

    values: FloatArray
    latent: bool
    groups: IntArray
    #: The names of the other levels.
    nested: list[str]
    #: The times of the responses, if they are visits between which the association fades.
    times: FloatArray | None = None

    @classmethod
    def of(
        cls, cells: FloatArray, size: int, nested: Any, time: Any, **given: Any
    ) -> "Dependence":
        """Read an association, a correlation, or an icc at the (J,) ``cells``."""
        if isinstance(given["association"], numbers.Real) and given["association"] == 1:
            del given["association"]
        given = {name: value for name, value in given.items() if value is not None}
        if len(given) > 1:
            raise ValueError(f"Give only one of {' and '.join(f'{n}=' for n in given)}.")
        name, value = next(iter((given or {"association": 1.0}).items()))
        names, groups = _nested_groups(nested, size)
        levels = ["cluster", *names]
        labelled = isinstance(value, Mapping) or (
            bool(names) and isinstance(value, pd.Series)
        )
        if (labelled or names) and not (
            labelled and sorted(map(str, value.keys())) == sorted(levels)
        ):
            raise ValueError(
                f"With these nested= groups, {name} must be a dict with the keys "
                f"{listing(levels)}: the value for two responses that share that group and "
                "no smaller one."
            )
        if labelled:
            value = [{str(k): v for k, v in value.items()}[level] for level in levels]
        values = _to_latent_or_log_odds(name, in_label_order(value, name), labelled, cells)
        latent = name != "association"
        if values.ndim < 2:
            if time is not None:
                raise ValueError(f"time= is for a matrix of {name} by visit. Leave it out.")
            added = (
                _level_increments(values, groups, levels) if names else values.reshape(1)
            )
            return cls(added, latent, groups, names)._checked(size)
        if len(values) != size:
            raise ValueError(
                f"The association is a matrix for {len(values)} responses, but the largest "
                f"cluster has {size}."
            )
        if time is None and size > 2 and _fades_with_position(values):
            time = np.arange(size)
        times = None if time is None else in_label_order(time, "time")
        if times is not None and not (
            times.shape == (size,) and (np.diff(times) > 0).all()
        ):
            raise ValueError(f"time must be {size} rising numbers, one for each visit.")
        return cls(values, latent, groups, names, times)._checked(size)

    def _checked(self, size: int) -> "Dependence":
        """Return self, unless ``size`` responses cannot have these latent correlations."""
        if not self.latent:
            return self
        if self.values.ndim == 2:
            valid = not lapack.dpotrf(self.values + (1 + 1e-9) * np.eye(size))[1]
        else:
            valid = self.values.sum() < 1 and (size - 1) * self.values[0] > -1 - 1e-9
        if not valid:
            raise ValueError(
                f"No {size} variables have these latent correlations: their matrix is not "
                "positive semidefinite. Make them weaker, or more even."
            )
        return self

    def between(self, first: IntArray, second: IntArray) -> tuple[FloatArray, BoolArray]:
        """Return pairs' associations, and a (levels, pairs) mask of shared groups."""
        shared = ShiftLayout(self.groups).between(first, second)[0]
        if self.values.ndim == 2:
            return self.values[first, second], shared
        return self.values @ shared, shared

    def tables(
        self, first: FloatArray, second: FloatArray, values: FloatArray
    ) -> FloatArray:
        """Return (J, J, n) tables of pairs from (J, n) margins and (n,) associations."""
        if self.latent or not values.size:
            return latent_tables(first, second, values)
        kernel = uniform_kernel(values[None], len(first))
        fitted = fit_margins(
            kernel, first[:, None], second[:, None], IPF_TOLERANCE, IPF_MAXITER
        )
        return fitted.tables[:, :, 0]


def _to_latent_or_log_odds(
    name: str, values: FloatArray, by_level: bool, cells: FloatArray
) -> FloatArray:
    """Check an association argument, and return latent correlations or log odds ratios."""
    if values.ndim == 2 and values.shape[0] == values.shape[1]:
        np.fill_diagonal(values, name == "association")
    low, high = (0, np.inf) if name == "association" else (-1, 1)
    square = (
        values.ndim == 2
        and values.shape == values.T.shape
        and np.allclose(values, values.T)
    )
    shaped = values.ndim == 1 if by_level else square or not values.ndim
    if not (shaped and ((low < values) & (values < high)).all()):
        allowed = "positive" if name == "association" else "between -1 and 1"
        raise ValueError(
            f"{name} must be {allowed}: one number, a symmetric matrix with a row for each "
            "response of a cluster, or with nested= a number for each level."
        )
    if name == "icc":
        distinct, inverse = np.unique(values, return_inverse=True)
        return np.array([_latent_for_icc(v, cells) for v in distinct])[inverse].reshape(
            values.shape
        )
    return np.log(values) if name == "association" else values
