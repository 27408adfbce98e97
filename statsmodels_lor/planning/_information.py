"""The precision of a planned study, under the structure that its analysis will have."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.association.shift_correlations import Correlations, PairSums, fit_correlations
from .._core.covariance.leverage import Leverages, inverse_root
from .._core.covariance.satterthwaite import degrees, spread, sum_of_squares
from .._core.equations.shift_matrices import shift_direction
from .._core.marginal.coding import ResponseCoding
from .._core.marginal.links import MultinomialLink
from .._core.stacks import group_sums
from .._typing import FloatArray
from ._dependence import Dependence
from ._pair_classes import ClusterType


class ExpectedEquations(NamedTuple):
    """The terms of the estimating equations for one `ClusterType` of cluster.

    The n responses of a class count as their sum over the root of n. So each pattern has
    d = g K entries, and a (d, p) derivative.
    """

    kind: ClusterType
    derivative: FloatArray
    #: The true (sorts, K, K) covariances of the pairs, and their (sorts,) lags.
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
        width, pairs = link.n_categories - 1, kind.pairs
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
        keys, sort = np.unique(keys, return_inverse=True)
        a, b, value = np.unravel_index(keys, shape)
        tables = dependence.tables(cells[:, a], cells[:, b], values[value])
        half = np.einsum("kis,ijs->kjs", codes[..., a], tables)
        blocks = np.einsum("kjs,ljs->skl", half, codes[..., b])[sort]
        times = np.zeros(len(row)) if dependence.times is None else dependence.times
        lags = np.abs(times[pairs.first] - times[pairs.second])
        direction, information = shift_direction(slopes.transpose(2, 0, 1)[..., None])
        flat = derivative.reshape(roots.shape[1], -1)
        return cls(kind, roots * flat, blocks, lags, direction[..., 0], information[:, 0])

    def variances(self, blocks: FloatArray, own: FloatArray | None = None) -> FloatArray:
        """The (patterns, d, d) matrices, from the pairs' blocks and (g, K, K) additions."""
        pairs, counts = self.kind.pairs, np.maximum(self.kind.counts, 1)
        size, width = self.direction.shape
        factors = pairs.counts / np.sqrt(counts[:, pairs.first] * counts[:, pairs.second])
        terms = factors.T[..., None, None] * blocks[:, None]
        sums = group_sums(terms, pairs.first * size + pairs.second, size * size)
        sums[:: size + 1] += np.eye(width) + (0 if own is None else own[:, None])
        matrices = sums.reshape(size, size, -1, width, width).transpose(2, 0, 3, 1, 4)
        return matrices.reshape(-1, size * width, size * width)

    def pair_sums(self, mean: float) -> PairSums:
        """What one cluster of the study is expected to add to those of a shared shift."""
        kind, pairs = self.kind, self.kind.pairs
        weights = kind.shares / np.maximum(kind.counts.sum(axis=1) - 1, 1) @ pairs.counts
        first, second = self.direction[pairs.first], self.direction[pairs.second]
        scores = np.einsum("sk,skl,sl->s", first, self.blocks, second)
        loadings = self._loadings(mean)
        return PairSums(
            pairs.shared, self.lags, weights * loadings * scores, weights * loadings**2
        )

    def _loadings(self, mean: float) -> FloatArray:
        pairs, information = self.kind.pairs, self.information
        return np.sqrt(information[pairs.first] * information[pairs.second]) / mean

    def under_shift(self, parts: Correlations, mean: float) -> FloatArray:
        """The working `variances` of a shared shift."""
        pairs, unit = self.kind.pairs, self.direction
        between = parts.between(pairs.shared, self.lags, self._loadings(mean))
        own = parts.steady.sum() * (self.information / mean - 1)
        return self.variances(
            np.einsum("s,sk,sl->skl", between, unit[pairs.first], unit[pairs.second]),
            np.einsum("g,gk,gl->gkl", own, unit, unit),
        )

    def bread_and_meat(self, working: FloatArray | None) -> FloatArray:
        """(2, patterns, p, p), under some working variances or else the true ones."""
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
    """Each system's working variances, at the correlations of a very large study."""
    counts = [system.kind.shares @ system.kind.counts for system in systems]
    information = np.concatenate([system.information for system in systems])
    mean = float(np.average(information, weights=np.concatenate(counts)))
    sums = zip(*(system.pair_sums(mean) for system in systems), strict=True)
    shared, lags, *totals = (np.concatenate(part, axis=-1) for part in sums)
    ranks = np.unique(lags, return_inverse=True)[1]
    keys = ranks * 2 ** len(shared) + 2 ** np.arange(len(shared)) @ shared
    _, one, sort = np.unique(keys, return_index=True, return_inverse=True)
    merged = (group_sums(total, sort, len(one)) for total in totals)
    parts = fit_correlations(PairSums(shared[:, one], lags[one], *merged))
    return [system.under_shift(parts, mean) for system in systems]


class Precision(NamedTuple):
    """A contrast's ``variance`` from one cluster. From n its df are ``gain n - loss``."""

    variance: float
    gain: float
    loss: float

    @classmethod
    def of(
        cls, systems: Sequence[ExpectedEquations], contrast: FloatArray, shift: bool
    ) -> "Precision":
        """Under a shared ``shift``, or else under a structure that is about right."""
        workings = shift_variances(systems) if shift else [None] * len(systems)
        shares = np.concatenate([system.kind.shares for system in systems])
        each, meats = np.concatenate(
            list(map(ExpectedEquations.bread_and_meat, systems, workings)), 1
        )
        mean = np.tensordot(shares, each, 1)
        scales = np.sqrt(np.diag(mean)) + 1e-150
        mean /= np.outer(scales, scales)
        if np.linalg.eigvalsh(mean)[0] < 1e-10:
            raise ValueError(
                "The covariates are collinear, or one is constant. Leave out any column of "
                "ones, since the study has its own intercepts."
            )
        root = inverse_root(mean) / scales[:, None]
        values, vectors = np.linalg.eigh(root.T @ each @ root)
        parts, direction = (
            Leverages(np.maximum(values, 0), vectors.swapaxes(1, 2)),
            contrast @ root,
        )
        # Satterthwaite's are all but linear in n. The line also serves where n is so small
        # that some pattern would have less than one cluster.
        many = 1e4 * values.max()
        first, second = (_degrees(parts, shares, direction, n) for n in (many, 2 * many))
        weights = root @ direction
        variance = float(weights @ np.tensordot(shares, meats, 1) @ weights)
        return cls(variance, (second - first) / many, second - 2 * first)

    def se(self, n_clusters: float) -> float:
        return float(np.sqrt(self.variance / n_clusters))

    def df(self, n_clusters: float) -> float:
        return max(self.gain * n_clusters - self.loss, 0.0)


def _degrees(
    parts: Leverages, shares: FloatArray, direction: FloatArray, count: float
) -> float:
    """Satterthwaite's, if each pattern has its share of so many clusters."""
    parts, copies = parts._replace(values=parts.values / count), shares * count
    s, h = (
        v[..., 0] * np.sqrt(copies)[:, None] for v in parts.corrected(direction[:, None])
    )
    own, vectors = (s * h).sum(axis=1), np.einsum("nrp,nr->pn", parts.vectors, h)
    squares = np.sum((own**2 - 2 * own * (h**2).sum(axis=1)) / copies, keepdims=True)
    outer = spread(own[None], vectors[None])[1]
    return float(
        degrees(np.array([np.sum((s - h) * h)]), sum_of_squares(squares, outer))[0]
    )
