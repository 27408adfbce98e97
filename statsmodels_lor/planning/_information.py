"""The precision of a planned study, under the structure that its analysis will have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.association.shift_correlations import Correlations, PairSums, fit_correlations
from .._core.covariance.leverage import Leverages, inverse_root
from .._core.covariance.satterthwaite import degrees, square_terms, sum_of_squares
from .._core.equations.shift_matrices import shift_direction
from .._core.marginal.coding import ResponseCoding
from .._core.marginal.links import MultinomialLink
from .._core.stacks import group_sums
from .._typing import FloatArray
from ._dependence import Dependence
from ._pair_classes import ClusterType


class ExpectedEquations(NamedTuple):
    """The expected terms of the estimating equations for one `ClusterType`.

    Each response is coded as K = J - 1 numbers of unit variance. The n responses of each of
    g classes count as their sum over the root of n. So each pattern has d = g K entries,
    and a (d, p) ``derivative``.
    """

    kind: ClusterType
    derivative: FloatArray
    #: The true (pairs, K, K) covariances of the `PairClasses`, and their (pairs,) lags.
    blocks: FloatArray
    lags: FloatArray
    #: Each class's (g, K) direction of a shift, and its (g,) information about it.
    direction: FloatArray
    information: FloatArray

    @classmethod
    def of(
        cls,
        kind: ClusterType,
        link: MultinomialLink,
        params: FloatArray,
        dependence: Dependence,
    ) -> "ExpectedEquations":
        """Evaluate the terms at the assumed parameters and association."""
        width = link.n_categories - 1
        pairs = kind.pairs
        exog, row = np.unique(kind.exog, axis=0, return_inverse=True)
        cells, jacobian = link.evaluate(params[:width, None] + exog @ params[width:])
        if not cells.min() > 1e-12:
            raise ValueError(
                "Some category has no probability. The intercepts must increase (decrease, "
                "with reverse=True), and the effects must be of a plausible size."
            )
        codes = ResponseCoding.at(cells).apply(np.eye(width + 1)[..., None])  # (K, J, rows)
        row = row.ravel()
        slopes = np.einsum("kjg,jlg->gkl", codes, jacobian)[row]
        derivative = np.dstack([slopes, slopes.sum(axis=2)[..., None] * kind.exog[:, None]])
        roots = np.repeat(np.sqrt(kind.counts), width, axis=1)[..., None]

        values, value = np.unique(pairs.values, return_inverse=True)
        shape = len(exog), len(exog), max(len(values), 1)
        keys = np.ravel_multi_index((row[pairs.first], row[pairs.second], value), shape)
        keys, inverse = np.unique(keys, return_inverse=True)
        a, b, value = np.unravel_index(keys, shape)
        tables = dependence.tables(cells[:, a], cells[:, b], values[value])
        half = np.einsum("kis,ijs->kjs", codes[..., a], tables)
        blocks = np.einsum("kjs,ljs->skl", half, codes[..., b])[inverse]
        times = np.zeros(len(row)) if dependence.times is None else dependence.times
        lags = np.abs(times[pairs.first] - times[pairs.second])
        direction, information = shift_direction(slopes.transpose(2, 0, 1)[..., None])
        flat = derivative.reshape(roots.shape[1], -1)
        return cls(kind, roots * flat, blocks, lags, direction[..., 0], information[:, 0])

    def variances(
        self, blocks: FloatArray, diagonal: FloatArray | None = None
    ) -> FloatArray:
        """Assemble the (patterns, d, d) covariances from the (pairs, K, K) ``blocks``.

        A response's own covariance is the identity, plus any (g, K, K) ``diagonal``.
        """
        pairs = self.kind.pairs
        counts = np.maximum(self.kind.counts, 1)
        size, width = self.direction.shape
        factors = pairs.counts / np.sqrt(counts[:, pairs.first] * counts[:, pairs.second])
        terms = factors.T[..., None, None] * blocks[:, None]
        sums = group_sums(terms, pairs.first * size + pairs.second, size * size)
        sums[:: size + 1] += np.eye(width) + (0 if diagonal is None else diagonal[:, None])
        matrices = sums.reshape(size, size, -1, width, width).transpose(2, 0, 3, 1, 4)
        return matrices.reshape(-1, size * width, size * width)

    def pair_sums(self, mean_information: float) -> PairSums:
        """Return this type's share of the expected `PairSums` of one cluster."""
        kind = self.kind
        pairs = self.kind.pairs
        weights = kind.shares / np.maximum(kind.counts.sum(axis=1) - 1, 1) @ pairs.counts
        first = self.direction[pairs.first]
        second = self.direction[pairs.second]
        scores = np.einsum("sk,skl,sl->s", first, self.blocks, second)
        loadings = self._loadings(mean_information)
        return PairSums(
            pairs.shared, self.lags, weights * loadings * scores, weights * loadings**2
        )

    def _loadings(self, mean_information: float) -> FloatArray:
        """Return each pair's geometric mean information about a shift, over the mean."""
        pairs = self.kind.pairs
        information = self.information
        return (
            np.sqrt(information[pairs.first] * information[pairs.second]) / mean_information
        )

    def under_shift(
        self, correlations: Correlations, mean_information: float
    ) -> FloatArray:
        """Return the (patterns, d, d) working covariances of a shared shift."""
        pairs = self.kind.pairs
        unit = self.direction
        between = correlations.between(
            pairs.shared, self.lags, self._loadings(mean_information)
        )
        diagonal = correlations.steady.sum() * (self.information / mean_information - 1)
        return self.variances(
            np.einsum("s,sk,sl->skl", between, unit[pairs.first], unit[pairs.second]),
            np.einsum("g,gk,gl->gkl", diagonal, unit, unit),
        )

    def bread_and_meat(self, working: FloatArray | None) -> FloatArray:
        """Return ``D'V^-1 D`` and ``D'V^-1 S V^-1 D``, stacked as (2, patterns, p, p).

        S is the true covariance. V is the ``working`` one, or S if that is None.
        """
        true = self.variances(self.blocks)
        try:
            np.linalg.cholesky(true)
        except np.linalg.LinAlgError:
            raise ValueError(
                "No responses in clusters of this size can have this association. Make it "
                "weaker, or give it as a latent correlation that is not negative."
            ) from None
        weights = np.linalg.solve(true if working is None else working, self.derivative)
        return np.asarray(
            weights.swapaxes(1, 2) @ np.array([self.derivative, true @ weights])
        )


def shift_variances(systems: Sequence[ExpectedEquations]) -> list[FloatArray]:
    """Return each type's working covariances under a shift fitted to a very large study."""
    counts = [system.kind.shares @ system.kind.counts for system in systems]
    information = np.concatenate([system.information for system in systems])
    mean = float(np.average(information, weights=np.concatenate(counts)))
    sums = zip(*(system.pair_sums(mean) for system in systems), strict=True)
    shared, lags, *totals = (np.concatenate(part, axis=-1) for part in sums)
    ranks = np.unique(lags, return_inverse=True)[1]
    keys = ranks * 2 ** len(shared) + 2 ** np.arange(len(shared)) @ shared
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    merged = (group_sums(total, inverse, len(first)) for total in totals)
    correlations = fit_correlations(PairSums(shared[:, first], lags[first], *merged))
    return [system.under_shift(correlations, mean) for system in systems]


class Precision(NamedTuple):
    """A contrast's ``variance`` from one cluster. With n, its df are ``gain n - loss``."""

    variance: float
    gain: float
    loss: float

    @classmethod
    def of(
        cls, systems: Sequence[ExpectedEquations], contrast: FloatArray, shift: bool
    ) -> "Precision":
        """Compute a contrast's precision under a shared shift or the true covariance."""
        workings = shift_variances(systems) if shift else [None] * len(systems)
        shares = np.concatenate([system.kind.shares for system in systems])
        breads, meats = np.concatenate(
            list(map(ExpectedEquations.bread_and_meat, systems, workings)), 1
        )
        bread = np.tensordot(shares, breads, 1)
        scales = np.sqrt(np.diag(bread)) + 1e-150
        bread /= np.outer(scales, scales)
        if np.linalg.eigvalsh(bread)[0] < 1e-10:
            raise ValueError(
                "The covariates are collinear, or one is constant. Leave out any column of "
                "ones, since the study has its own intercepts."
            )
        root = inverse_root(bread) / scales[:, None]
        values, vectors = np.linalg.eigh(root.T @ breads @ root)
        leverages = Leverages(np.maximum(values, 0), vectors.swapaxes(1, 2))
        direction = contrast @ root
        # Satterthwaite's df are all but linear in n. The line also serves where n is so
        # small that some pattern would have less than one cluster.
        many = 1e4 * values.max()
        first, second = (
            _satterthwaite_df(leverages, shares, direction, n) for n in (many, 2 * many)
        )
        weights = root @ direction
        variance = float(weights @ np.tensordot(shares, meats, 1) @ weights)
        return cls(variance, (second - first) / many, second - 2 * first)

    def se(self, n_clusters: float) -> float:
        """Return the standard error of the contrast from so many clusters."""
        return float(np.sqrt(self.variance / n_clusters))

    def df(self, n_clusters: float) -> float:
        """Return Satterthwaite's degrees of freedom for so many clusters, at least zero."""
        return max(self.gain * n_clusters - self.loss, 0.0)


def _satterthwaite_df(
    leverages: Leverages, shares: FloatArray, direction: FloatArray, n_clusters: float
) -> float:
    """Return Satterthwaite's df, if each pattern has its share of so many clusters."""
    leverages = leverages._replace(values=leverages.values / n_clusters)
    copies = shares * n_clusters
    s, h = (
        v[..., 0] * np.sqrt(copies)[:, None]
        for v in leverages.corrected(direction[:, None])
    )
    d = (s * h).sum(axis=1)
    vectors = np.einsum("nrp,nr->pn", leverages.vectors, h)
    squares = np.sum((d**2 - 2 * d * (h**2).sum(axis=1)) / copies, keepdims=True)
    outer = square_terms(d[None], vectors[None])[1]
    return float(
        degrees(np.array([np.sum((s - h) * h)]), sum_of_squares(squares, outer))[0]
    )
