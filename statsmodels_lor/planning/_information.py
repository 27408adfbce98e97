"""The expected information of the kinds of cluster in a planned study."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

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

    def information(
        self, link: MultinomialLink, params: FloatArray, dependence: Dependence
    ) -> FloatArray:
        """That of each pattern, (patterns, p, p), if the working association is true.

        The n responses in one row count as their sum over the root of n. With C the block
        of two responses, its variance is ``I + (n - 1) C``.
        """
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
        blocks = np.einsum(
            "kia,ijab,ljb->akbl", codes, dependence.tables(cells), codes, optimize=True
        )
        own = np.einsum("akal,ab->akbl", blocks, np.eye(count)).reshape(count * width, -1)
        roots = np.repeat(np.sqrt(self.counts), width, axis=1)[..., None]
        matrices = roots * blocks.reshape(own.shape) * roots.swapaxes(1, 2)
        matrices += np.eye(len(own)) - own
        try:
            factors = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            raise ValueError(
                "No responses in clusters of this size can have this association. Make it "
                "weaker, or give it as a latent correlation that is not negative."
            ) from None
        whitened = np.linalg.solve(factors, roots * derivative.reshape(len(own), -1))
        return np.asarray(whitened.swapaxes(1, 2) @ whitened)


class Precision(NamedTuple):
    """How well one cluster, on average, determines a contrast.

    ``parts`` are each pattern's information relative to the average, and ``direction`` is
    the contrast in those terms.
    """

    direction: FloatArray
    parts: Shares
    shares: FloatArray

    @classmethod
    def of(
        cls,
        kinds: Sequence[Kind],
        link: MultinomialLink,
        params: FloatArray,
        dependence: Dependence,
        contrast: FloatArray,
    ) -> "Precision":
        each = np.concatenate(
            [kind.information(link, params, dependence) for kind in kinds]
        )
        shares = np.concatenate([kind.shares for kind in kinds])
        mean = np.tensordot(shares, each, 1)
        scales = np.sqrt(np.diag(mean)) + 1e-300
        mean /= np.outer(scales, scales)
        if np.linalg.eigvalsh(mean)[0] < 1e-10:
            raise ValueError(
                "The covariates are collinear, or one is constant. Leave out any column of "
                "ones, since the study has its own intercepts."
            )
        root = inverse_root(mean) / scales[:, None]
        values, vectors = np.linalg.eigh(root.T @ each @ root)
        parts = Shares(np.maximum(values, 0), vectors.swapaxes(1, 2))
        return cls(contrast @ root, parts, shares)

    def se(self, n_clusters: float) -> float:
        return float(np.linalg.norm(self.direction) / np.sqrt(n_clusters))

    def df(self, n_clusters: float) -> float:
        """Satterthwaite's, if each pattern has its share of the clusters."""
        parts, copies = (
            self.parts._replace(values=self.parts.values / n_clusters),
            self.shares * n_clusters,
        )
        s, h = (
            v[..., 0] * np.sqrt(copies)[:, None]
            for v in parts.corrected(self.direction[:, None])
        )
        own, vectors = (s * h).sum(axis=1), np.einsum("nrp,nr->pn", parts.vectors, h)
        squares = np.sum((own**2 - 2 * own * (h**2).sum(axis=1)) / copies, keepdims=True)
        outer = spread(own[None], vectors[None])[1]
        return float(degrees(np.array([np.sum((s - h) * h)]), squares, outer)[0])
