"""What some estimates are: their range, their null value, and words for them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._typing import FloatArray

#: A variable, its values in order, and whether that order is more than alphabetical.
Order = tuple[Any, tuple[Any, ...], bool]


class Scale(NamedTuple):
    """The range of a quantity, and the value that its test is of, or NaN.

    Intervals and tests are formed on a *working* scale without bounds: the logarithm for a
    ratio, and the logit of its place in the range for a quantity with two bounds.
    """

    low: float = -np.inf
    high: float = np.inf
    null: float = 0.0

    @property
    def is_ratio(self) -> bool:
        return (self.low, self.high) == (0, np.inf)

    @property
    def is_probability(self) -> bool:
        return (self.low, self.high) == (0, 1)

    def forward(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The working values, and their derivative."""
        if self.low == -np.inf:
            return values, np.ones(np.shape(values))
        if self.is_ratio:
            positive = np.maximum(values, 1e-300)
            return np.log(positive), 1 / positive
        width = self.high - self.low
        share = np.clip((values - self.low) / width, 1e-300, 1 - 1e-16)
        return special.logit(share), 1 / (width * share * (1 - share))

    def back(self, working: FloatArray) -> FloatArray:
        """The inverse of `forward`."""
        if self.low == -np.inf:
            return working
        with np.errstate(over="ignore"):
            if self.is_ratio:
                return np.exp(working)
        return np.asarray(self.low + (self.high - self.low) * special.expit(working))


UNBOUNDED, RATIO, PROBABILITY = Scale(), Scale(0, np.inf, 1), Scale(0, 1, np.nan)


def scale_within(bounds: tuple[float, float] | None) -> Scale:
    """That of a prediction."""
    return UNBOUNDED if bounds is None else Scale(*bounds, np.nan)


def odds_of(equation: str) -> str:
    """The event whose log odds a link's equation gives."""
    if equation.startswith("log("):
        return equation[4:-1].replace(" / ", " against ")
    return equation.removeprefix("logit ")


class EstimateInfo(NamedTuple):
    """The scale of each column of some estimates, and what they estimate."""

    scales: tuple[Scale, ...]
    quantity: str = "estimate"
    #: Whether the working values are linear in the parameters, and whether log odds.
    linear: bool = False
    log_odds: bool = False
    #: For each comparison so far: its variable, its sign, and any one reference value. A
    #: weighted sum has the sign "+", or "*" on a log scale, and words for its weights.
    comparisons: tuple[tuple[str, str, str | None], ...] = ()
    unconditional: bool = False
    #: Whether the categories have an order.
    ordered: bool = True
    #: Facts of the fit and the method, by name, which imputations must share.
    origin: tuple[tuple[str, object], ...] = ()
    #: Those of the variables that label the rows.
    orders: tuple[Order, ...] = ()

    @property
    def text(self) -> str:
        """Words that say which way the estimates point."""
        parts = [
            f"{variable}: later {sign} earlier"
            if reference is None
            else f"{variable}: {reference}"
            if sign in "+*"
            else f"{variable}: each {sign} {reference}"
            for variable, sign, reference in self.comparisons
        ]
        return "; ".join([self.quantity, *parts])

    def forward(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """`Scale.forward` for (rows, columns) values."""
        parts = [s.forward(v) for s, v in zip(self.scales, values.T, strict=True)]
        working, slopes = np.transpose(parts, (1, 2, 0))
        return working, slopes

    def back(self, working: FloatArray) -> FloatArray:
        """`Scale.back` for (rows, columns) values."""
        return np.transpose(
            [s.back(w) for s, w in zip(self.scales, working.T, strict=True)]
        )

    @property
    def nulls(self) -> FloatArray:
        """The (columns,) null values, on the working scale."""
        return self.forward(np.array([[scale.null for scale in self.scales]]))[0][0]

    def compared_on(self, scale: str) -> tuple[Scale, "EstimateInfo"]:
        """The scale on which a contrast subtracts, and the meaning of the result."""
        width = len(self.scales)
        if scale == "difference":
            linear = self.linear and self.scales[0] == UNBOUNDED
            return UNBOUNDED, self._replace(scales=(UNBOUNDED,) * width, linear=linear)
        ratios = self._replace(
            scales=(RATIO,) * width,
            quantity=f"{scale.replace('_', ' ')} of {self.quantity}",
            log_odds=False,
        )
        if scale == "ratio" and all(own.low >= 0 for own in self.scales):
            return RATIO, ratios
        if scale == "odds_ratio" and self.log_odds:
            return UNBOUNDED, ratios._replace(
                quantity=f"odds ratio of {odds_of(self.quantity)}"
            )
        if scale == "odds_ratio" and all(own.is_probability for own in self.scales):
            return PROBABILITY, ratios
        raise ValueError(self._no_ratio(scale))

    def _no_ratio(self, scale: str) -> str:
        if len(set(self.scales)) > 1:
            return f'scale="{scale}" does not suit every column. Pick one with select.'
        if scale == "odds_ratio":
            other = "ratio" if self.scales[0].is_ratio else "difference"
            return (
                f"An odds ratio needs probabilities or log odds, which these are not "
                f'({self.text}). Use which="prob" or "cumulative", or scale="{other}".'
            )
        kind = "linear predictors" if self.linear else "values that can be negative"
        advice = 'scale="odds_ratio"' if self.log_odds else 'scale="difference"'
        return (
            f"A ratio of {kind} has no meaning. Use {advice}, or take the ratio of "
            'probabilities, as with which="prob" or "exceedance".'
        )
