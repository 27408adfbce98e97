"""What some estimates are: their range, their null value, and words for them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..._messages import between
from ..._notes import Note
from ..._typing import FloatArray

#: A variable, its values in order, and whether that order is more than alphabetical.
Order = tuple[Any, tuple[Any, ...], bool]


class Scale(NamedTuple):
    """The range of a quantity, and its null value, which is NaN if it has no test.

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
        """Return values on the working scale, and the derivative of that transform."""
        if self.low == -np.inf:
            return values, np.ones(np.shape(values))
        if self.is_ratio:
            positive = np.maximum(values, 1e-300)
            return np.log(positive), 1 / positive
        width = self.high - self.low
        share = np.clip((values - self.low) / width, 1e-300, 1 - 1e-16)
        return special.logit(share), 1 / (width * share * (1 - share))

    def back(self, working: FloatArray) -> FloatArray:
        """Transform values from the working scale back to the scale of the quantity."""
        if self.low == -np.inf:
            return working
        with np.errstate(over="ignore"):
            if self.is_ratio:
                return np.exp(working)
        return np.asarray(self.low + (self.high - self.low) * special.expit(working))


UNBOUNDED = Scale()
RATIO = Scale(0, np.inf, 1)
PROBABILITY = Scale(0, 1, np.nan)


def scale_within(bounds: tuple[float, float] | None) -> Scale:
    """Return the scale of a prediction: bounded with no test, or unbounded for None."""
    return UNBOUNDED if bounds is None else Scale(*bounds, np.nan)


def odds_of(equation: str) -> str:
    """Return words for the event whose log odds a link's equation gives."""
    if equation.startswith("log("):
        return equation[4:-1].replace(" / ", " against ")
    return equation.removeprefix("logit ")


class EstimateInfo(NamedTuple):
    """The scale of each column of some estimates, and what they estimate."""

    scales: tuple[Scale, ...]
    quantity: str = "estimate"
    #: Whether the working values are linear in the parameters.
    linear: bool = False
    #: Whether the estimates are log odds.
    log_odds: bool = False
    #: For each comparison so far: its variable, its sign, and any one reference value. A
    #: weighted sum has the sign "+", or "*" on a log scale, and words for its weights.
    comparisons: tuple[tuple[str, str, str | None], ...] = ()
    #: Whether the errors allow for the sampling of the covariates.
    unconditional: bool = False
    #: Whether the categories have an order.
    ordered: bool = True
    #: Facts of the fit and the method, by name, which imputations must share.
    origin: tuple[tuple[str, object], ...] = ()
    #: The order of the values of each variable that labels the rows.
    orders: tuple[Order, ...] = ()
    #: The notes of the fit.
    notes: tuple[Note, ...] = ()

    @property
    def text(self) -> str:
        """Words for the quantity, and for which way each comparison points."""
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
        """Return (rows, columns) values on their working scales, and the derivatives."""
        parts = [s.forward(v) for s, v in zip(self.scales, values.T, strict=True)]
        working, slopes = np.transpose(parts, (1, 2, 0))
        return working, slopes

    def back(self, working: FloatArray) -> FloatArray:
        """Transform (rows, columns) values back from their working scales."""
        return np.transpose(
            [s.back(w) for s, w in zip(self.scales, working.T, strict=True)]
        )

    @property
    def nulls(self) -> FloatArray:
        """The (columns,) null values, on the working scale."""
        return self.forward(np.array([[scale.null for scale in self.scales]]))[0][0]

    def margins(self, null: Any, alternative: str) -> FloatArray:
        """Return a user's ``null`` on the working scale, or by default the usual `nulls`.

        For equivalence it is a pair, which is returned with the shape (2, 1, 1).
        """
        if (alternative == "equivalence") != (np.shape(null) == (2,)):
            raise ValueError(
                'alternative="equivalence" needs two margins, as in null=(-0.1, 0.1) for a '
                "difference or null=(0.8, 1.25) for a ratio. The others take one number."
            )
        if null is None:
            return self.nulls
        scale, *others = {Scale(one.low, one.high) for one in self.scales}
        if others:
            raise ValueError(
                "These estimates have different scales, so no one null= suits them all. "
                "Pick some with select."
            )
        name = f"null, on the scale of the estimates ({self.quantity}),"
        given = list(null) if alternative == "equivalence" else [null]
        values = np.array([between(name, one, scale.low, scale.high) for one in given])
        if alternative != "equivalence":
            return scale.forward(values)[0]
        if values[0] >= values[1]:
            raise ValueError(f"null must have the lower margin first, not {null!r}.")
        return scale.forward(values)[0].reshape(2, 1, 1)

    def compared_on(self, scale: str) -> tuple[Scale, "EstimateInfo"]:
        """Return the `Scale` whose working values a contrast subtracts, and its new info.

        ``scale`` is "difference", "ratio" or "odds_ratio". A ratio that has no meaning for
        these estimates is refused.
        """
        width = len(self.scales)
        if scale == "difference":
            linear = self.linear and self.scales[0] == UNBOUNDED
            return UNBOUNDED, self._replace(scales=(UNBOUNDED,) * width, linear=linear)
        ratios = self._replace(
            scales=(RATIO,) * width,
            quantity=f"{scale.replace('_', ' ')} of {self.quantity}",
            log_odds=False,
        )
        if scale == "ratio" and all(column.low >= 0 for column in self.scales):
            return RATIO, ratios
        if scale == "odds_ratio" and self.log_odds:
            return UNBOUNDED, ratios._replace(
                quantity=f"odds ratio of {odds_of(self.quantity)}"
            )
        if scale == "odds_ratio" and all(column.is_probability for column in self.scales):
            return PROBABILITY, ratios
        raise ValueError(self._no_ratio_message(scale))

    def _no_ratio_message(self, scale: str) -> str:
        """Say why these estimates have no ratio or odds ratio, and what to use."""
        if len(set(self.scales)) > 1:
            return f'scale="{scale}" does not suit every column. Pick one with select.'
        if scale == "odds_ratio":
            instead = "ratio" if self.scales[0].is_ratio else "difference"
            return (
                f"An odds ratio needs probabilities or log odds, which these are not "
                f'({self.text}). Use which="prob" or "cumulative", or scale="{instead}".'
            )
        kind = "linear predictors" if self.linear else "values that can be negative"
        advice = 'scale="odds_ratio"' if self.log_odds else 'scale="difference"'
        return (
            f"A ratio of {kind} has no meaning. Use {advice}, or take the ratio of "
            'probabilities, as with which="prob" or "exceedance".'
        )
