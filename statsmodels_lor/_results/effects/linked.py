"""The warning that a variable was changed while others that follow from it were not."""

from collections.abc import Collection
from typing import Any

from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._data.dependent_columns import as_block, moving_with
from ..._data.intercept import linked_columns
from ..._messages import listing, warn
from .prediction import ModelData, variables


def _by_name_or_zeros(model: ModelData, name: str) -> list[str]:
    """In a model from arrays, the columns whose names or zeros show a link."""
    names = model.spec.columns.names
    others = [c for c, other in enumerate(names) if other != name]
    linked = linked_columns(model.data.exog, names.index(name), others)
    return [names[c] for c in others if c in linked or name in names[c].split(":")]


def warn_of_linked_variables(
    model: ModelData, changed: Collection[Any], together: bool = True
) -> None:
    """For variables that are set ``together``, or else one at a time."""
    columns = model.spec.columns
    if not (changed and model.has_data):
        return
    if columns.design and any(values.ndim != 1 for values in model.data.table.values()):
        return
    blocks = {name: as_block(column) for name, column in variables(model).items()}
    for name in (name for name in changed if name in blocks):
        found = moving_with(name, blocks, model.data.sample.panel.clusters.cluster)
        if columns.design is None:
            found = list(dict.fromkeys(_by_name_or_zeros(model, name) + found))
        if linked := [other for other in found if not (together and other in changed)]:
            warn(
                f"{listing(linked)} should change with {name!r}, as another dummy, a "
                "function of it or an interaction, but the model cannot know that and "
                "holds it as it is. Use a formula that shows the link, with terms such as "
                "C(arm), I(t ** 2) or arm * t.",
                SpecificationWarning,
            )
            return
