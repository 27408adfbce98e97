"""From the ``link`` argument to a link: a name, a statsmodels link, or a user's own."""

from abc import ABC, abstractmethod
from typing import Any, TypeAlias

import numpy as np
from statsmodels.genmod.families import links

from .._core.marginal.links import (
    DISTRIBUTIONS,
    LINKS,
    CumulativeLink,
    Distribution,
    GivenLink,
    MultinomialLink,
    Tails,
)
from .._messages import flag, one_of
from .._typing import FloatArray

_MULTGEE_NAMES = {"acl": "adjacent", "bcl": "baseline"}
_DIFFERENCE_STEP = 1e-5


def link_distribution(link: Any) -> Distribution:
    """Return the distribution whose CDF is the inverse of a statsmodels link."""
    for kind, name in [
        (links.Probit, "probit"),
        (links.Cauchy, "cauchit"),
        (links.CLogLog, "cloglog"),
        (links.LogLog, "loglog"),
        (links.Logit, "logit"),
    ]:
        if isinstance(link, kind) and type(link).inverse is kind.inverse:
            return DISTRIBUTIONS[name]
    frozen = getattr(link, "dbn", None)

    def tails(x: FloatArray) -> Tails:
        lower = link.inverse(x)
        upper = 1 - lower if frozen is None else frozen.sf(x)
        return lower, upper, link.inverse_deriv(x)

    name = getattr(getattr(frozen, "dist", frozen), "name", type(link).__name__)
    return Distribution(f"inverse {name}", tails, link)


class Link(ABC):
    """Base class of a link of your own, from J - 1 linear predictors to J probabilities.

    Override `probabilities` and `predictors`, and pass an instance as ``link``. For a
    cumulative link with another distribution, statsmodels' ``CDFLink`` is enough.

    Attributes
    ----------
    ordinal : bool
        If True, the default, a covariate has one coefficient in all the predictors unless
        it is ``nonparallel``. If False, it has one in each.
    log_odds : bool
        Whether the predictors are log odds, so that ``odds_ratios`` applies.

    See Also
    --------
    MultinomialLORGEE : The model, and the links that it has by name.
    LORCustom : The same for a structure.

    Notes
    -----
    Separation is not detected under such a link: the fit then fails to converge.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_lor as lor
    >>> class Hazards(lor.Link):
    ...     '''Complementary log-log for P(Y = j | Y >= j).'''
    ...     def probabilities(self, eta):
    ...         beyond = np.exp(-np.cumsum(np.exp(eta), axis=1))
    ...         return -np.diff(beyond, prepend=1, append=0)
    ...     def predictors(self, probabilities):
    ...         beyond = 1 - np.cumsum(probabilities[:-1])
    ...         return np.log(-np.diff(np.log(beyond), prepend=0))
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> model = lor.MultinomialLORGEE.from_formula("y ~ x1", "id", data, link=Hazards())
    >>> print(round(model.fit().params["x1"], 2))
    0.95
    """

    ordinal = True
    log_odds = False

    @abstractmethod
    def probabilities(self, eta: FloatArray) -> FloatArray:
        """Map (rows, J - 1) linear predictors to (rows, J) probabilities."""

    @abstractmethod
    def predictors(self, probabilities: FloatArray) -> FloatArray:
        """Map one row of J probabilities back to its J - 1 predictors, for a start."""

    def jacobian(self, eta: FloatArray) -> FloatArray:
        """Return the (rows, J, J - 1) derivative. The default is by central differences."""
        steps = _DIFFERENCE_STEP * np.eye(eta.shape[1])
        changes = [self.probabilities(eta + h) - self.probabilities(eta - h) for h in steps]
        return np.stack(changes, axis=-1) / (2 * _DIFFERENCE_STEP)

    def __repr__(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({options})"


#: The name of one of `LINKS`, a statsmodels link that has none, or a user's link.
LinkChoice: TypeAlias = "str | links.Logit | Link"


def is_ordinal(link: LinkChoice) -> bool:
    if isinstance(link, str):
        return make_link(link, 2, False, 1).ordinal
    return link.ordinal if isinstance(link, Link) else True


def is_cumulative(link: LinkChoice) -> bool:
    return link in DISTRIBUTIONS if isinstance(link, str) else not isinstance(link, Link)


def check_link(
    link: object, reverse: object, reference: object, nonparallel: object
) -> LinkChoice:
    """Check a link against the other options. Return its name if it has one, else it."""
    if isinstance(link, type) and issubclass(link, links.Logit | Link):
        link = link()
    chosen: LinkChoice
    if isinstance(link, Link):
        chosen = link
        if reverse or reference is not None:
            raise ValueError(
                f"{link!r} defines its own direction. Leave out reverse= and reference=."
            )
    elif isinstance(link, links.Logit):
        name = link_distribution(link).name
        chosen = name if name in DISTRIBUTIONS else link
    elif isinstance(link, str) and link in _MULTGEE_NAMES:
        raise ValueError(f"multgee's link {link!r} is link={_MULTGEE_NAMES[link]!r} here.")
    else:
        chosen = one_of("link", link, LINKS)
    flag("reverse", reverse)
    if is_ordinal(chosen):
        if reference is not None:
            raise ValueError(
                'reference= is for link="baseline". Ordinal links take reverse=.'
            )
    elif reverse:
        raise ValueError(
            "reverse= is for ordinal links. Use reference= to choose the category that the "
            "others are compared with."
        )
    elif nonparallel is not None and nonparallel is not False:
        raise ValueError(
            "nonparallel= is for ordinal links. A nominal model already has coefficients "
            "for each category."
        )
    return chosen


def make_link(
    link: LinkChoice, size: int, reverse: bool, reference: int
) -> MultinomialLink:
    """Build the link for ``size`` categories from what `check_link` returned."""
    if isinstance(link, str):
        return LINKS[link](size, reverse, reference)
    if isinstance(link, Link):
        _check_user_link(link, size)
        return GivenLink(size, link)
    return CumulativeLink(size, link_distribution(link), reverse)


def _check_user_link(link: Link, size: int) -> None:
    """Raise if a user's link has an inverse or a Jacobian that is wrong at a test point."""
    cells = np.arange(2.0, size + 2) / np.arange(2, size + 2).sum()
    eta = np.asarray(link.predictors(cells), dtype=float)[None]
    back = link.probabilities(eta) if eta.shape == (1, size - 1) else None
    if back is None or np.shape(back) != (1, size) or not np.allclose(back, cells):
        raise ValueError(
            f"The methods of {link!r} disagree: predictors must map {size} probabilities "
            f"to {size - 1} numbers, and probabilities must map rows of those back."
        )
    given, numeric = np.asarray(link.jacobian(eta)), Link.jacobian(link, eta)
    if given.shape != numeric.shape or not np.allclose(given, numeric, atol=1e-6):
        raise ValueError(
            f"The jacobian of {link!r} is not the (rows, J, J - 1) derivative of its "
            "probabilities. Correct it, or leave it out to use finite differences."
        )
