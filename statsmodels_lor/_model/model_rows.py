"""Choose the rows of a model, under any ``freq_weights`` and survey design."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.counted_clusters import copies_of_rows, counted_response, repeat_clusters
from .._data.covariates import FormulaCovariates
from .._data.groups import one_label
from .._data.intake import SelectedRows, all_rows, require_groups
from .._sampling.survey.read_survey import Survey, one_cluster_per_row, repeated_design
from .._sampling.survey.survey_design import SurveyDesign
from .._typing import IntArray


class DataArguments(NamedTuple):
    """The arguments of a model that have a value for each row, as the user gave them."""

    endog: Any
    exog: Any
    groups: Any
    time: Any
    offset: Any
    weights: Any

    @property
    def formula(self) -> FormulaCovariates | None:
        """The covariates if they come from a formula, and otherwise None."""
        return self.exog if isinstance(self.exog, FormulaCovariates) else None

    @property
    def frame(self) -> pd.DataFrame | None:
        """The data frame of the formula, if there is one."""
        return None if self.formula is None else self.formula.frame

    @property
    def labelled(self) -> bool:
        """Whether the response or the covariates have labels, so that results get them."""
        pandas = hasattr(self.endog, "iloc") or hasattr(self.exog, "iloc")
        return pandas or hasattr(self.exog, "columns")


class ModelRows(NamedTuple):
    """The rows that a model uses."""

    #: The arguments, with each cluster repeated if their counts could not be kept.
    given: DataArguments
    selected: SelectedRows
    survey: Survey | None = None
    #: If clusters were repeated, the data's index and each selected row's position in it.
    origin: tuple[pd.Index, IntArray] | None = None


def choose_rows(
    given: DataArguments,
    select: Callable[..., SelectedRows],
    freq_weights: Any,
    design: SurveyDesign | None,
    dropout: bool,
) -> ModelRows:
    """Return the complete rows within any subset and domain.

    ``select`` is `intake.select` with the model's options. ``freq_weights`` are kept as
    counts where possible. With a design, ``dropout`` or a term that depends on all the
    rows, each cluster is repeated as often as its count says.
    """
    index, chosen = all_rows(given.endog, given.exog)
    groups = one_label(given.groups, "groups", index, given.frame)
    if design is not None and groups is None:
        groups = one_cluster_per_row(index, given.time)
    given = given._replace(groups=require_groups(groups))

    masks, positions = [], None
    if freq_weights is not None:
        given = given._replace(
            endog=counted_response(freq_weights, given.endog, given.exog)
        )
        if design is None and not dropout:
            copies = copies_of_rows(freq_weights, given.endog, given.exog, groups)
            selected = select(*given, within=copies > 0, copies=copies)
            if not (selected.built.design and selected.built.design.depends_on_all_rows):
                return ModelRows(given, selected)
        frame = given.frame
        given, positions = _expand_by_counts(given, freq_weights, design is not None)
        if design is not None:
            design = repeated_design(design, positions, index, frame)
            masks.append(np.isin(positions, chosen))

    survey = None
    if design is not None:
        every_row = all_rows(given.endog, given.exog)[0]
        survey = Survey.read(design, given.groups, every_row, given.frame)
        given = given._replace(groups=survey.groups)
        masks += [] if survey.within is None else [survey.within]
    selected = select(*given, within=np.all(masks, axis=0) if masks else None)
    origin = None if positions is None else (index, positions[selected.rows])
    return ModelRows(given, selected, survey, origin)


def _expand_by_counts(
    given: DataArguments, freq_weights: Any, whole_design: bool
) -> tuple[DataArguments, IntArray]:
    """Repeat each cluster by its count, and return each new row's position in the data.

    With ``whole_design`` the rows outside a subset are kept, since a survey needs them.
    """
    positions = np.arange(len(all_rows(given.endog, given.exog)[0]))
    if whole_design and given.formula is not None:
        given = given._replace(exog=replace(given.formula, chosen=positions))
    columns = repeat_clusters(freq_weights, given._asdict() | {"row": positions})
    positions = np.asarray(columns.pop("row"))
    return DataArguments(**columns), positions
