"""The safer equations with which a fit of single responses is compared for drift."""

from .._fit.checks.drift import NOT_INDEPENDENCE, DriftReference, may_be_dropout
from .ordinary_equations import OrdinaryEquations


def references(equations: OrdinaryEquations, timed: bool) -> list[DriftReference]:
    """Independence, for equations with a correlation. ``timed`` rows are visits."""
    sizes = equations.clusters.sizes
    if equations.correlation is None or sizes.max() < 2:
        return []
    missed = timed and may_be_dropout(equations.clusters, equations.endog)
    advice = NOT_INDEPENDENCE.format("Independence()")
    return [
        DriftReference(
            "independence", equations.changed(correlation=None), advice, not missed
        )
    ]
