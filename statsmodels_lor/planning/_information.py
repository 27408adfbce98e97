"""The expected information of the kinds of cluster in a planned study."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._estimation.sandwich import sandwich
from .._estimation.satterthwaite import degrees, spread
from .._estimation.shares import Shares, inverse_root
from .._marginal.contrasts import Contrasts
from .._marginal.links import MultinomialLink
from .._typing import FloatArray, IntArray
from ._dependence import Dependence

_MOST_ROWS = 150


def lengths_of(sizes: IntArray, dropout: Any) -> tuple[IntArray, FloatArray]:
    """The numbers of responses that clusters end with, and their shares.

    Each of the planned ``sizes`` is equally likely.
    """
    most, lost = int(sizes.max()), np.array(dropout, dtype=float)
    if most == 1 and lost.ndim == 0 and lost:
        raise ValueError(
            "dropout is the chance of leaving after the first response, and there is only "
            f"one. For the share that gives none, pass dropout=[{float(lost):g}]."
        )
    valid = ((lost >= 0) & (lost < 1)).all()
    if valid and lost.ndim == 0:
        lost = 1 - (1 - lost) ** np.arange(most)
    if not valid or lost.shape != (most,) or (np.diff(lost) < 0).any():
        raise ValueError(
            "dropout must be the chance of leaving before each further response, or the "
            f"{most} shares that have left by each response, which cannot fall. Both are "
            "at least 0 and under 1."
        )
    planned = 1 - np.cumsum(np.bincount(sizes))[:most] / len(sizes)
    shares = -np.diff(planned * (1 - lost), prepend=1, append=0)
    lengths = np.flatnonzero(shares > 1e-14)
    return lengths, shares[lengths]


class Kind(NamedTuple):
    """Clusters with the same (g, q) distinct rows of covariates.

    They come in patterns, each with its ``counts`` (patterns, g) of responses in those rows
    and its share of all the clusters.
    """

    exog: FloatArray
    counts: FloatArray
    shares: FloatArray

    @classmethod
    def of(
        cls, exog: FloatArray, lengths: IntArray, shares: FloatArray, by_position: bool
    ) -> "Kind":
        """From the (m, q) covariates of a whole cluster. Equal rows merge if they can."""
        row = np.arange(len(exog))
        if not by_position:
            row = pd.DataFrame(exog).groupby(list(range(exog.shape[1]))).ngroup().to_numpy()
        first = np.unique(row, return_index=True)[1]
        if len(first) > _MOST_ROWS:
            raise ValueError(
                f"A cluster has {len(first)} different rows, and may have {_MOST_ROWS}. "
                "Round its covariates to fewer values, and give one association for all "
                "pairs."
            )
        counts = np.cumsum(
            np.vstack([np.zeros(len(first)), np.eye(len(first))[row]]), axis=0
        )
        return cls(exog[first], counts[lengths], shares)

    def system(
        self, link: MultinomialLink, params: FloatArray, dependence: Dependence
    ) -> "System":
        """The terms of the estimating equations, with the n responses in a row as one."""
        width, count = link.n_categories - 1, len(self.exog)
        cells, jacobian = link.evaluate(params[:width, None] + self.exog @ params[width:])
        if not cells.min() > 1e-12:
            raise ValueError(
                "Some category has no probability. The intercepts must increase (decrease, "
                "with reverse=True), and the effects must be of a plausible size."
            )
        codes = Contrasts.at(cells).apply(np.eye(width + 1)[..., None])  # (K, J, g)
        slopes = np.einsum("kjg,jlg->gkl", codes, jacobian)
        derivative = np.dstack([slopes, slopes.sum(axis=2)[..., None] * self.exog[:, None]])
        half = np.einsum("kia,ijab->kjab", codes, dependence.tables(cells))
        roots = np.repeat(np.sqrt(self.counts), width, axis=1)[..., None]
        blocks = np.einsum("kjab,ljb->akbl", half, codes)
        return System(roots * derivative.reshape(count * width, -1), roots, blocks)


class System(NamedTuple):
    """Each pattern's (d, p) derivative and (d, 1) roots of its counts, for d = g K.

    The n responses in a row count as their sum over the root of n. With C the (g, K, g, K)
    ``blocks`` of two responses, the variance of that is ``I + (n - 1) C``.
    """

    derivative: FloatArray
    roots: FloatArray
    blocks: FloatArray

    def variances(self, blocks: FloatArray) -> FloatArray:
        size = self.roots.shape[1]
        own = np.einsum("akal,ab->akbl", blocks, np.eye(len(blocks))).reshape(size, size)
        matrices = self.roots * blocks.reshape(size, size) * self.roots.swapaxes(1, 2)
        return np.asarray(matrices + np.eye(size) - own)

    def information(self) -> FloatArray:
        """That of each pattern, if the working association is the true one."""
        try:
            factors = np.linalg.cholesky(self.variances(self.blocks))
        except np.linalg.LinAlgError:
            raise ValueError(
                "No responses in clusters of this size can have this association. Make it "
                "weaker, or give it as a latent correlation that is not negative."
            ) from None
        whitened = np.linalg.solve(factors, self.derivative)
        return np.asarray(whitened.swapaxes(1, 2) @ whitened)

    def plain_sandwich(self) -> FloatArray:
        """The (2, patterns, p, p) bread and meat, with one correlation throughout."""
        count, width = self.blocks.shape[:2]
        strength = np.clip(np.linalg.eigvalsh(self.blocks[0, :, 0])[-1], 0, 0.99)
        plain = strength * np.ones((count, 1, count, 1)) * np.eye(width)[:, None]
        weights = np.linalg.solve(self.variances(plain), self.derivative).swapaxes(1, 2)
        meat = weights @ self.variances(self.blocks) @ weights.swapaxes(1, 2)
        return np.array([weights @ self.derivative, meat])


class Precision(NamedTuple):
    """A contrast's ``variance`` from one cluster. From n its df are ``gain n - loss``."""

    variance: float
    gain: float
    loss: float

    @classmethod
    def of(
        cls, systems: Sequence[System], shares: FloatArray, contrast: FloatArray
    ) -> "Precision":
        each = np.concatenate([system.information() for system in systems])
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
            Shares(np.maximum(values, 0), vectors.swapaxes(1, 2)),
            contrast @ root,
        )
        # Satterthwaite's are all but linear in n. The line also serves where n is so small
        # that some pattern would have less than one cluster.
        many = 1e4 * values.max()
        first, second = (_degrees(parts, shares, direction, n) for n in (many, 2 * many))
        return cls(
            float(direction @ direction), (second - first) / many, second - 2 * first
        )

    def se(self, n_clusters: float) -> float:
        return float(np.sqrt(self.variance / n_clusters))

    def df(self, n_clusters: float) -> float:
        return max(self.gain * n_clusters - self.loss, 0.0)


def _degrees(
    parts: Shares, shares: FloatArray, direction: FloatArray, count: float
) -> float:
    """Satterthwaite's, if each pattern has its share of so many clusters."""
    parts, copies = parts._replace(values=parts.values / count), shares * count
    s, h = (
        v[..., 0] * np.sqrt(copies)[:, None] for v in parts.corrected(direction[:, None])
    )
    own, vectors = (s * h).sum(axis=1), np.einsum("nrp,nr->pn", parts.vectors, h)
    squares = np.sum((own**2 - 2 * own * (h**2).sum(axis=1)) / copies, keepdims=True)
    outer = spread(own[None], vectors[None])[1]
    return float(degrees(np.array([np.sum((s - h) * h)]), squares, outer)[0])


def plain_variance(
    systems: Sequence[System], shares: FloatArray, contrast: FloatArray
) -> float:
    """A contrast's variance if the analysis uses the association's strength alone."""
    each = np.concatenate([system.plain_sandwich() for system in systems], axis=1)
    bread, meat = np.tensordot(shares, each, (0, 1))
    return float(contrast @ sandwich(bread, meat) @ contrast)
