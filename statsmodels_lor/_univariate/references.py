"""The safer equations with which a fit of single responses is compared for drift."""

from .._estimation.ordinary import OrdinaryEquations
from .._fitting.drift import NOT_INDEPENDENCE, Reference


def references(equations: OrdinaryEquations, timed: bool) -> list[Reference]:
    """Independence, for equations with a correlation. ``timed`` rows are visits."""
    sizes = equations.clusters.sizes
    if equations.correlation is None or sizes.max() < 2:
        return []
    # Where visits are missed, it may well be independence that is biased.
    missed = timed and sizes.min() < sizes.max()
    advice = NOT_INDEPENDENCE.format("Independence()")
    return [
        Reference("independence", equations.changed(correlation=None), advice, not missed)
    ]
