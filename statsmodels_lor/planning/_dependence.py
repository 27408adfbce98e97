"""The assumed association of two responses, in the terms that a planner has."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from .._association.ipf import fit_margins
from .._association.joint import IPF_MAXITER, IPF_TOLERANCE, uniform_kernel
from .._association.plackett import to_cells
from .._typing import FloatArray

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_STRONGEST = 0.999


def latent_tables(
    first: FloatArray, second: FloatArray, correlation: FloatArray
) -> FloatArray:
    """The (J, J, n) tables of (J, n) margins that cut normal pairs of some correlations.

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


def _latent_for(icc: float, cells: FloatArray) -> float:
    """The latent correlation at which the scores 1, ..., J of (J,) cells have this one."""
    scores = np.arange(len(cells)) - cells @ np.arange(len(cells))

    def excess(latent: float) -> float:
        table = latent_tables(cells[:, None], cells[:, None], np.array([latent]))[..., 0]
        return float(scores @ table @ scores / (cells @ scores**2) - icc)

    if not excess(-_STRONGEST) < 0 < excess(_STRONGEST):
        raise ValueError(
            f"These categories cannot have icc={icc:g}. Give one nearer to zero."
        )
    return float(optimize.brentq(excess, -_STRONGEST, _STRONGEST, xtol=1e-12))


class Dependence(NamedTuple):
    """One value for all pairs, or a matrix by position: ``latent`` or log odds ratios."""

    values: FloatArray
    latent: bool

    @classmethod
    def of(
        cls, association: Any, correlation: Any, icc: Any, cells: FloatArray
    ) -> "Dependence":
        """From a user's arguments. An ``icc`` is that at the (J,) probabilities."""
        given = {"association": association, "correlation": correlation, "icc": icc}
        if np.ndim(association) == 0 and association == 1:
            del given["association"]
        given = {name: value for name, value in given.items() if value is not None}
        if len(given) > 1:
            raise ValueError(f"Give only one of {' and '.join(f'{n}=' for n in given)}.")
        name, value = next(iter(given.items()), ("association", 1.0))
        values = np.array(value, dtype=float)
        if values.ndim == 2 and values.shape[0] == values.shape[1]:
            np.fill_diagonal(values, name == "association")
        low, high = (0, np.inf) if name == "association" else (-1, 1)
        square = (
            values.ndim == 2
            and values.shape == values.T.shape
            and np.allclose(values, values.T)
        )
        if not ((low < values) & (values < high)).all() or (values.ndim and not square):
            allowed = "positive" if name == "association" else "between -1 and 1"
            raise ValueError(
                f"{name} must be {allowed}: one number, or a symmetric matrix with a row "
                "for each response of a cluster."
            )
        if name == "icc":
            distinct, at = np.unique(values, return_inverse=True)
            values = np.array([_latent_for(v, cells) for v in distinct])[at].reshape(
                values.shape
            )
        return cls(
            np.log(values) if name == "association" else values, name != "association"
        )

    def check(self, size: int) -> None:
        """Refuse latent correlations that so many responses cannot have."""
        least = 1 + (size - 1) * self.values
        if self.values.ndim:
            least = np.linalg.eigvalsh(self.values + np.eye(size))[0]
        if self.latent and least < -1e-9:
            raise ValueError(
                f"No {size} variables have these latent correlations: their matrix is not "
                "positive semidefinite. Make them weaker, or more even."
            )

    def tables(self, cells: FloatArray) -> FloatArray:
        """The (J, J, g, g) tables of any two responses with (J, g) probabilities."""
        size, count = cells.shape
        values = (
            self.values[:count, :count]
            if self.values.ndim
            else np.full((count, count), self.values)
        )
        first, second = np.repeat(cells, count, axis=1), np.tile(cells, count)
        if self.latent:
            tables = latent_tables(first, second, values.ravel())
        else:
            kernel = uniform_kernel(values.reshape(1, -1), size)
            tables = fit_margins(
                kernel, first[:, None], second[:, None], IPF_TOLERANCE, IPF_MAXITER
            ).tables
        return tables.reshape(size, size, count, count)
