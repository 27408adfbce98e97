"""Links between K = J - 1 linear predictors and J category probabilities.

The category axis comes first, and any axes may follow it. To add a link, subclass
`MultinomialLink` and enter it in `LINKS`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from ..._typing import FloatArray
from ..stacks import mix, tail_sums

#: F(x), 1 - F(x) and the density. Each tail is computed directly, to keep its digits.
Tails = tuple[FloatArray, FloatArray, FloatArray]

_MAX_EXPONENT = 700.0


@dataclass(frozen=True)
class Distribution:
    """A named distribution: ``tails(x)`` gives F(x), 1 - F(x) and the density."""

    name: str
    tails: Callable[[FloatArray], Tails]
    quantile: Callable[[FloatArray], FloatArray]


def _logistic(x: FloatArray) -> Tails:
    odds = np.exp(np.minimum(x, _MAX_EXPONENT))
    upper = 1 / (1 + odds)
    lower = odds * upper
    return lower, upper, lower * upper


def _normal(x: FloatArray) -> Tails:
    tail = special.ndtr(-np.abs(x))
    density = np.exp(-0.5 * x * x) / np.sqrt(2 * np.pi)
    return np.where(x < 0, tail, 1 - tail), np.where(x < 0, 1 - tail, tail), density


def _smallest_extreme(x: FloatArray) -> Tails:
    hazard = np.exp(np.minimum(x, _MAX_EXPONENT))
    upper = np.exp(-hazard)
    return -np.expm1(-hazard), upper, hazard * upper


def _largest_extreme(x: FloatArray) -> Tails:
    upper, lower, density = _smallest_extreme(-x)
    return lower, upper, density


def _cauchy(x: FloatArray) -> Tails:
    density = 1 / (np.pi * (1 + x * x))
    return np.arctan2(1, -x) / np.pi, np.arctan2(1, x) / np.pi, density


DISTRIBUTIONS = {
    distribution.name: distribution
    for distribution in (
        Distribution("logit", _logistic, special.logit),
        Distribution("probit", _normal, special.ndtri),
        Distribution("cloglog", _smallest_extreme, lambda p: np.log(-np.log1p(-p))),
        Distribution("loglog", _largest_extreme, lambda p: -np.log(-np.log(p))),
        Distribution("cauchit", _cauchy, lambda p: np.tan(np.pi * (p - 0.5))),
    )
}


class MultinomialLink(ABC):
    """A multinomial link for a given number of categories."""

    ordinal = True
    #: Whether the linear predictors are log odds.
    log_odds = True
    #: Whether `favouring` and `events` say which way a coefficient points.
    directed = True

    def __init__(self, n_categories: int, reverse: bool = False) -> None:
        self.n_categories = n_categories
        self.reverse = reverse
        self._sign = -1.0 if reverse else 1.0

    @abstractmethod
    def evaluate(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the (J, ...) probabilities and (J, K, ...) Jacobian at (K, ...) eta."""

    def probabilities(self, eta: FloatArray) -> FloatArray:
        """Return the (J, ...) probabilities at (K, ...) eta."""
        return self.evaluate(eta)[0]

    def along(
        self, eta: FloatArray, directions: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the probabilities, and (d, J, ...) slopes along (d, K) moves of eta."""
        cells, jacobian = self.evaluate(eta)
        return cells, np.tensordot(directions, jacobian, (1, 1))

    @abstractmethod
    def linear_predictor(self, probabilities: FloatArray) -> FloatArray:
        """Return the (K,) predictors that give the (J,) probabilities."""

    @abstractmethod
    def favouring(self, category: int) -> FloatArray:
        """Return rows M such that a move e of eta favours a category if ``M @ e >= 0``."""

    @abstractmethod
    def equation(self) -> str:
        """Return the left-hand side of the model, as text."""

    @abstractmethod
    def events(self, labels: Sequence[str]) -> list[str]:
        """Name the event that each linear predictor models, from the categories' labels."""


class CumulativeLink(MultinomialLink):
    """``P(Y <= j) = F(eta_j)``, or ``P(Y > j) = F(eta_j)`` when reversed."""

    def __init__(
        self, n_categories: int, distribution: Distribution, reverse: bool = False
    ) -> None:
        super().__init__(n_categories, reverse)
        self.distribution = distribution
        self.log_odds = distribution.name == "logit"
        self._relation = ">" if reverse else "<="

    def with_density(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the probabilities, and the (K, ...) slopes of ``P(Y <= j)`` in eta_j."""
        below, above, density = self.distribution.tails(eta)
        if self.reverse:
            below, above, density = above, below, -density
        cells = np.empty((self.n_categories, *eta.shape[1:]))
        cells[0], cells[-1] = below[0], above[-1]
        np.subtract(above[:-1], above[1:], out=cells[1:-1])
        np.subtract(below[1:], below[:-1], out=cells[1:-1], where=below[:-1] < 0.5)
        return cells, density

    def probabilities(self, eta: FloatArray) -> FloatArray:
        return self.with_density(eta)[0]

    def along(
        self, eta: FloatArray, directions: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        cells, density = self.with_density(eta)
        moves = np.einsum("dk,k...->dk...", directions, density)
        return cells, np.diff(moves, axis=1, prepend=0, append=0)

    def evaluate(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        cells, density = self.with_density(eta)
        jacobian = np.zeros((self.n_categories, *eta.shape))
        for j in range(len(eta)):
            jacobian[j, j], jacobian[j + 1, j] = density[j], -density[j]
        return cells, jacobian

    def linear_predictor(self, probabilities: FloatArray) -> FloatArray:
        below = np.cumsum(probabilities)[:-1]
        return self.distribution.quantile(1 - below if self.reverse else below)

    def favouring(self, category: int) -> FloatArray:
        unit = self._sign * np.eye(self.n_categories - 1)
        cut_below = unit[max(category - 1, 0) : category]
        return np.vstack([unit[category : category + 1], -cut_below])

    def equation(self) -> str:
        return f"{self.distribution.name} P(Y {self._relation} j)"

    def events(self, labels: Sequence[str]) -> list[str]:
        return [f"y{self._relation}{label}" for label in labels[:-1]]


class _SoftmaxLink(MultinomialLink):
    """A link whose log probabilities equal ``_coding @ eta``, up to a constant."""

    _coding: FloatArray

    def evaluate(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        logits = mix(self._coding, eta)
        cells = np.exp(logits - logits.max(axis=0))
        cells /= cells.sum(axis=0)
        coding = self._coding.reshape(self._coding.shape + (1,) * (eta.ndim - 1))
        jacobian = coding - mix(self._coding.T, cells)
        jacobian *= cells[:, None]
        return cells, jacobian

    def linear_predictor(self, probabilities: FloatArray) -> FloatArray:
        logits = np.log(probabilities / probabilities[-1])[:-1]
        return np.linalg.inv(self._coding[:-1] - self._coding[-1]) @ logits

    def favouring(self, category: int) -> FloatArray:
        return np.delete(self._coding[category] - self._coding, category, axis=0)


class AdjacentLink(_SoftmaxLink):
    """``log(p_j / p_{j+1}) = eta_j``, or the inverse ratio when reversed."""

    def __init__(self, n_categories: int, reverse: bool = False) -> None:
        super().__init__(n_categories, reverse)
        self._coding = self._sign * np.triu(np.ones((n_categories, n_categories - 1)))

    def equation(self) -> str:
        top, bottom = ("j+1", "j") if self.reverse else ("j", "j+1")
        return f"log(P(Y = {top}) / P(Y = {bottom}))"

    def events(self, labels: Sequence[str]) -> list[str]:
        low, high = labels[:-1], labels[1:]
        pairs = zip(*((high, low) if self.reverse else (low, high)), strict=True)
        return [f"y={top} vs {bottom}" for top, bottom in pairs]


class BaselineLink(_SoftmaxLink):
    """``log(p_j / p_reference) = eta_j`` for every category but the reference."""

    ordinal = False

    def __init__(self, n_categories: int, reference: int) -> None:
        super().__init__(n_categories)
        self.reference = reference
        self._coding = np.delete(np.eye(n_categories), reference, axis=1)

    def equation(self) -> str:
        return "log(P(Y = j) / P(Y = reference))"

    def events(self, labels: Sequence[str]) -> list[str]:
        return [label for j, label in enumerate(labels) if j != self.reference]


class ContinuationLink(MultinomialLink):
    """``logit P(Y = j | Y >= j) = eta_j``, or of ``P(Y > j | Y >= j)`` if reversed."""

    def evaluate(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        stop, go, _ = DISTRIBUTIONS["logit"].tails(self._sign * eta)
        cells = np.ones((self.n_categories, *eta.shape[1:]))
        cells[1:] = np.cumprod(go, axis=0)
        cells[:-1] *= stop
        jacobian = np.zeros((self.n_categories, *eta.shape))
        for j in range(len(eta)):
            jacobian[j, j] = self._sign * cells[j] * go[j]
            jacobian[j + 1 :, j] = -self._sign * cells[j + 1 :] * stop[j]
        return cells, jacobian

    def linear_predictor(self, probabilities: FloatArray) -> FloatArray:
        return self._sign * np.log(probabilities[:-1] / tail_sums(probabilities)[1:])

    def favouring(self, category: int) -> FloatArray:
        unit = self._sign * np.eye(self.n_categories - 1)
        return np.vstack([unit[category : category + 1], -unit[:category]])

    def equation(self) -> str:
        return f"logit P(Y {'>' if self.reverse else '='} j | Y >= j)"

    def events(self, labels: Sequence[str]) -> list[str]:
        relation = ">" if self.reverse else "="
        return [f"y{relation}{label}|y>={label}" for label in labels[:-1]]


class RowLink(Protocol):
    """The protocol of a user's link, whose arrays have one row for each response."""

    ordinal: bool
    log_odds: bool

    def probabilities(self, eta: FloatArray) -> FloatArray: ...
    def predictors(self, probabilities: FloatArray) -> FloatArray: ...
    def jacobian(self, eta: FloatArray) -> FloatArray: ...


class GivenLink(MultinomialLink):
    """An adapter from a user's `RowLink` to arrays with the category axis first."""

    directed = False

    def __init__(self, n_categories: int, given: RowLink) -> None:
        super().__init__(n_categories)
        self.given, self.ordinal, self.log_odds = given, given.ordinal, given.log_odds

    def evaluate(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        rows = eta.reshape(len(eta), -1).T
        with np.errstate(all="ignore"):
            cells = np.array(self.given.probabilities(rows.copy()), dtype=float).T
            jacobian = np.moveaxis(self.given.jacobian(rows.copy()), 0, -1)
        return cells.reshape(len(cells), *eta.shape[1:]), jacobian.reshape(
            len(cells), *eta.shape
        )

    def linear_predictor(self, probabilities: FloatArray) -> FloatArray:
        return np.asarray(self.given.predictors(probabilities), dtype=float)

    def favouring(self, category: int) -> FloatArray:
        return np.zeros((0, self.n_categories - 1))

    def equation(self) -> str:
        return f"{self.given!r}_j"

    def events(self, labels: Sequence[str]) -> list[str]:
        return [f"eta{j}" for j in range(1, len(labels))]


#: Makes a link from the number of categories, ``reverse``, and the reference's position.
Maker = Callable[[int, bool, int], MultinomialLink]


def _cumulative(distribution: Distribution) -> Maker:
    return lambda size, reverse, _: CumulativeLink(size, distribution, reverse)


LINKS: dict[str, Maker] = {
    **{name: _cumulative(distribution) for name, distribution in DISTRIBUTIONS.items()},
    "adjacent": lambda size, reverse, _: AdjacentLink(size, reverse),
    "continuation": lambda size, reverse, _: ContinuationLink(size, reverse),
    "baseline": lambda size, _, reference: BaselineLink(size, reference),
}
