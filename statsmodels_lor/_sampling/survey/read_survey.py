"""Read a model's ``design`` argument into the sampling scheme of its fit."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data.columns import as_series, is_dataframe
from ..._data.groups import one_label
from ..._data.intake import SelectedRows
from ..._data.sample import Sample
from ..._fit.sampling_scheme import SamplingScheme
from ..._support.features import Feature, Features, features
from ..._typing import BoolArray, IntArray
from .linearisation import SurveyScheme
from .replicate_weights import jackknife_scheme, replicate_columns, supplied_scheme
from .survey_design import SamplingUnits, SurveyDesign, read_design, read_domain


def check_design(design: object) -> Features:
    """Return the features that a ``design`` uses. Raise unless it is a `SurveyDesign`."""
    if not isinstance(design, SurveyDesign):
        raise TypeError('design must be a SurveyDesign, such as SurveyDesign("stratum").')
    return features(Feature.DESIGN, replicates=design.method is not None)


def one_cluster_per_row(index: pd.Index, time: Any) -> pd.Series:
    """Return groups that make each row its own cluster, for ``groups=None``."""
    if time is not None:
        raise ValueError(
            "groups=None makes each row a respondent of its own, but there is a time=. For "
            "a panel, pass the respondents' labels as groups. Otherwise leave out time=."
        )
    use_index = index.is_unique and index.dtype.kind in "iu"
    return pd.Series(index if use_index else np.arange(len(index)), index, name="row")


def repeated_design(
    design: SurveyDesign, rows: IntArray, index: pd.Index, frame: pd.DataFrame | None
) -> SurveyDesign:
    """Return a copy of a design with its arrays taken at ``rows``, which may repeat."""
    other = copy.copy(design)
    for role in ("strata", "psu", "fpc", "domain"):
        values = getattr(design, role)
        if np.ndim(values) == 0 and not is_dataframe(values):
            continue
        named = isinstance(values, list | tuple) and len(values) < len(index)
        if not (named and all(isinstance(part, str) for part in values)):
            column = as_series(one_label(values, role, index, frame), role, index)
            setattr(other, role, column.array[rows])
    if design.replicates is not None:
        columns = replicate_columns(design.replicates, index, frame)
        taken = {name: column.array[rows] for name, column in columns.items()}
        other.replicates = pd.DataFrame(taken, index[rows])
    return other


@dataclass(frozen=True)
class Survey:
    """A design read from every row of the data: its units, or its replicates' columns."""

    design: SurveyDesign
    groups: pd.Series
    within: BoolArray | None
    units: SamplingUnits | None = None
    columns: dict[Any, pd.Series] | None = None

    @classmethod
    def read(
        cls, design: SurveyDesign, groups: Any, index: pd.Index, frame: pd.DataFrame | None
    ) -> "Survey":
        """Read a design's domain, and its units or replicates, from the whole data."""
        within = read_domain(design, index, frame)
        if design.replicates is None:
            units = read_design(design, groups, index, frame)
            return cls(design, units.groups, within, units)
        columns = replicate_columns(design.replicates, index, frame)
        return cls(design, groups, within, columns=columns)

    def scheme(self, data: SelectedRows, sample: Sample, dropout: bool) -> SamplingScheme:
        """Build the sampling scheme for the rows that a model uses."""
        if self.columns is not None:
            return supplied_scheme(self.design, self.columns, data, sample, dropout)
        assert self.units is not None
        linearised = SurveyScheme.of(self.units, sample.panel, data.rows)
        if self.design.method is None:
            return linearised
        return jackknife_scheme(self.design, self.units, linearised, sample)
