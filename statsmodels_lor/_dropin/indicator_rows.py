"""A stock OrdinalGEE or NominalGEE, seen as multinomial responses.

The host expands each response into K indicator rows, ``Y > j`` or ``Y == j``, and
asks for one cluster's matrix at a time, as in its score test. Here they are all computed
in batches at the first request after the host has changed its means.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_estimating_equations import GEE, OrdinalGEE

from .._core.association.joint import JointDistribution
from .._core.association.shift_correlations import Shift
from .._core.equations.multinomial import MultinomialEquations, Regression
from .._core.equations.shift_matrices import shift_matrices
from .._core.equations.weight_matrix import FLOORS, correlation, largest_whole, safe_factor
from .._core.marginal.coding import ResponseCoding
from .._core.marginal.links import BaselineLink, CumulativeLink, MultinomialLink
from .._core.marginal.predictor import Slots
from .._core.stacks import solve_lower
from .._data import link_argument
from .._data.sample import Sample, make_sample
from .._fit.checks.estimability import build_equations
from .._typing import FloatArray, IntArray
from .input_checks import check_input, column_names, given_time, prepare, refuse

# The host subtracts means from indicators, so a probability below this is noise.
_RESOLUTION = 1e-15


class Host:
    """The sample and the marginal model of a stock fit, and its weight matrices."""

    def __init__(self, model: GEE, ties: bool = False) -> None:
        check_input(model)
        self.model = model
        self.joint: JointDistribution | Shift | None = None
        self.floor = FLOORS[0]
        self._ordinal = isinstance(model, OrdinalGEE)
        self._width = width = len(model.endog_values) - 1
        self.sample = self._sample(ties)
        # Cell probabilities are recoding @ means, plus one in a single cell.
        self._recoding = np.eye(width + 1, width)
        self.link: MultinomialLink
        if self._ordinal:
            distribution = link_argument.link_distribution(model.family.link)
            self.link = CumulativeLink(width + 1, distribution, reverse=True)
            self._recoding = np.eye(width + 1, width, -1) - self._recoding
        else:
            if not hasattr(model.family, "ncut"):
                raise ValueError("Leave out family=: a nominal model is multinomial.")
            self.link = BaselineLink(width + 1, width)
            self._recoding[-1] = -1
        self._means: Any = None
        self._roots: list[FloatArray] = []
        self._n_shrunk = 0

    @classmethod
    def adopting(cls, model: GEE, ties: bool = False) -> "Host":
        """The view of a model that is being built, once its input is checked and mended."""
        prepare(model)
        return cls(model, ties)

    def _sample(self, ties: bool) -> Sample:
        model, width = self.model, self._width
        if width < 1:
            raise ValueError("The response takes only one value. A model needs two.")
        indicators = model.endog.reshape(-1, width)
        if self._ordinal:
            codes = indicators.sum(axis=1)
        else:
            codes = np.where(indicators.any(axis=1), indicators.argmax(axis=1), width)
        if len(np.unique(codes)) <= width:
            raise refuse(
                "A category is left only in rows with missing values. Drop those rows "
                "first, as with data.dropna().",
                model,
            )
        endog = pd.Series(model.endog_values[codes.astype(int)])
        cluster = np.searchsorted(model.group_labels, model.groups[::width])
        groups = pd.Categorical.from_codes(cluster, model.group_labels, ordered=True)
        return make_sample(
            endog, pd.Series(groups), given_time(model), True, model.endog_values, ties
        )

    def regression(self) -> tuple[Regression, list[str]]:
        """The same model without the expansion, and the names of its columns."""
        model, width = self.model, self._width
        first, names = model.exog[::width], column_names(model)
        if self._ordinal:
            exog = np.delete(first, np.arange(1, width), axis=1)
            slots = Slots.by_column(width, np.arange(exog.shape[1]) == 0)
            names = ["Intercept", *names]
        else:
            exog = first[:, : len(names)]
            slots = Slots.by_category(width, exog.shape[1])
        offset = np.asarray(model.offset)[::width]
        codes, clusters = self.sample.codes, self.sample.panel.clusters
        return Regression(self.link, slots, exog, codes, clusters, offset), names

    def equations(self) -> MultinomialEquations:
        """The model's estimating equations under independence."""
        return build_equations(*self.regression())

    def under(self, joint: JointDistribution | Shift | None, floor: float) -> "Host":
        """The same model under a working association."""
        other = copy.copy(self)
        other.joint, other.floor, other._means = joint, floor, None
        return other

    def nominal_mean_deriv(self, exog: FloatArray, lin_pred: FloatArray) -> FloatArray:
        """The derivative of one cluster's means, with the terms between categories."""
        _, jacobian = self.link.evaluate(lin_pred.reshape(-1, self._width).T)
        rows = exog.reshape(-1, self._width, exog.shape[1])
        return np.asarray(jacobian[:-1].transpose(2, 0, 1) @ rows).reshape(exog.shape)

    def _inverse_roots(self, means: FloatArray, rows: IntArray) -> tuple[FloatArray, int]:
        """(n, d, d) matrices W with ``W' W = V^-1``, and how many V were shrunk.

        ``means`` (K, m, n) and ``rows`` (m, n) are in time order, and the columns of
        W in the host's order.
        """
        width, size, count = means.shape
        if size > largest_whole(width + 1):
            raise refuse(
                f"This method of statsmodels needs the whole weight matrix of a cluster of "
                f"{size:,} responses, which is too large.",
                self.model,
            )
        cells = np.tensordot(self._recoding, means, 1)
        cells[0 if self._ordinal else -1] += 1
        if not cells.min() > -1e-12:
            raise refuse(
                "statsmodels' solver reached invalid probabilities. Leave out "
                "start_params, or give better ones.",
                self.model,
            )
        cells = np.maximum(cells, _RESOLUTION)
        contrasts = ResponseCoding.at(cells)
        recoded = contrasts.apply(self._recoding[:, :, None, None])
        columns = np.zeros((size, width, size, width, count))
        place = np.argsort(np.argsort(rows, axis=0), axis=0)
        at = place, slice(None), np.arange(size)[:, None], slice(None), np.arange(count)
        columns[at] = recoded.transpose(2, 3, 1, 0)
        roots, n_shrunk = columns.reshape(size * width, size * width, count), 0
        if isinstance(self.joint, Shift):
            assert isinstance(self.link, CumulativeLink)
            eta = self.link.distribution.quantile(np.clip(means, 1e-300, 1 - _RESOLUTION))
            slopes = contrasts.apply(self.link.evaluate(eta)[1]).transpose(1, 2, 0, 3)
            matrices = shift_matrices(self.joint, rows, slopes)
            roots = solve_lower(matrices.root(size * width, count), roots)
        elif self.joint is not None and size > 1:
            tables, _ = self.joint.tables(cells, rows)
            factors, shrunk = safe_factor(correlation(tables, contrasts), width, self.floor)
            roots, n_shrunk = solve_lower(factors, roots, width), len(shrunk)
        return np.ascontiguousarray(roots.transpose(2, 1, 0)), n_shrunk

    def _refresh(self) -> None:
        """Compute every cluster's matrix, unless the host's means are unchanged."""
        cached = self.model.cached_means
        if cached is self._means:
            return
        clusters = self.sample.panel.clusters
        means = np.empty((len(clusters.cluster), self._width))
        stacked = np.concatenate([mean for mean, _ in cached]).reshape(means.shape)
        means[np.argsort(clusters.cluster, kind="stable")] = stacked
        found: dict[int, FloatArray] = {}
        self._n_shrunk = 0
        for batch in clusters.batches(lambda m: 3 * (m * self._width) ** 2):
            roots, n_shrunk = self._inverse_roots(means.T[:, batch.rows], batch.rows)
            found.update(zip(batch.clusters.tolist(), roots, strict=True))
            self._n_shrunk += n_shrunk
        self._means, self._roots = cached, [found[i] for i in range(clusters.count)]

    def n_shrunk(self) -> int:
        self._refresh()
        return self._n_shrunk

    def inverse_root(self, means: FloatArray, index: int) -> FloatArray:
        """W with ``W' W = V^-1`` for one cluster."""
        cached = self.model.cached_means
        if cached is not None and means is cached[index][0]:
            self._refresh()
            return self._roots[index]
        clusters = self.sample.panel.clusters
        rows = np.flatnonzero(clusters.cluster == index)
        order = np.argsort(clusters.occasion[rows])
        ordered = means.reshape(-1, self._width)[order].T
        return self._inverse_roots(ordered[..., None], rows[order, None])[0][0]

    def covariance(self, means: FloatArray, index: int) -> FloatArray:
        """V for one cluster."""
        root = np.linalg.inv(self.inverse_root(means, index))
        return root @ root.T
