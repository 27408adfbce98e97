"""The description of a survey's design, and its reading against the data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.columns import as_series, named_column, numbers
from ..._data.groups import FEW_ROWS_EACH, one_label, parts_of
from ..._data.labels import blank_labels, code, code_groups
from ..._messages import checks_keywords, label, listing, one_of
from ..._notes import warn_of
from ..._typing import BoolArray, FloatArray, IntArray
from .replicate_methods import check_arguments


def _is_short(value: Any) -> bool:
    """Return whether an argument is short enough for a repr: a scalar or a few names."""
    if isinstance(value, list | tuple):
        return len(value) < 10 and all(isinstance(part, str) for part in value)
    return bool(np.ndim(value) == 0)


class SurveyDesign:
    r"""A survey's strata and sampling units, or its replicate weights.

    Pass it as ``design`` to `MultinomialLORGEE`, with the survey's ``weights``. Give the
    model every row of the survey: rows outside the ``domain`` or ``subset``, or with
    missing values, are left out of the fit but still count in the design.

    Parameters
    ----------
    strata : str, list of str or array_like, optional
        The stratum of each row, or the name of that column. Several columns make one label.
    psu : str, list of str or array_like, optional
        The primary sampling unit of each row. Labels may restart in each stratum. The
        default is the model's ``groups``. Each cluster must lie within one unit.
    fpc : str or array_like, optional
        The number of units in the population of the row's stratum. Without it, or where
        it is ``np.inf``, units are taken as drawn with replacement.
    domain : str or array_like, optional
        True for the rows to analyse.
    single : {"error", "certainty", "center"}
        What to do with a stratum that has one unit. ``"certainty"`` takes the unit as sure
        to be drawn, so that it adds no variance. ``"center"`` measures its total from the
        mean of all the units, which errs on the large side.
    replicates : list of str or array_like, optional
        The replicate weights, as whole weights and not as multipliers: the names of their
        columns, or a table with a column for each. They take the place of ``strata``,
        ``psu`` and ``fpc``.
    method : str, optional
        How the replicates were made: ``"jk1"``, ``"jk2"``, ``"jkn"``, ``"brr"``, ``"fay"``,
        ``"sdr"``, ``"bootstrap"`` or ``"other"``. Without ``replicates``, ``"jk1"`` and
        ``"jkn"`` build a jackknife from ``strata`` and ``psu``.
    rho : float, optional
        For ``"fay"``, the share of its weight that an omitted unit keeps.
    scale : float, optional
        What multiplies the sum of the squared deviations, in place of the method's number.
    rscales : array_like, optional
        What multiplies each replicate's squared deviation, besides ``scale``.
    mse : bool
        Whether the deviations are from the estimate of the full sample, or else from the
        mean of the replicates' estimates.

    See Also
    --------
    MultinomialLORGEE : The model that takes this.

    Notes
    -----
    With :math:`t_{hk}` the total of the weighted scores in unit k of stratum h, which has
    :math:`n_h` units out of :math:`N_h`, the middle of the sandwich is

    .. math:: \sum_h \left(1 - \frac{n_h}{N_h}\right) \frac{n_h}{n_h - 1}
              \sum_k (t_{hk} - \bar t_h)(t_{hk} - \bar t_h)'.

    Tests and intervals use t and F. Their degrees of freedom are the number of sampling
    units minus the number of strata, counting only those that have rows in the fit. Strata
    that were sampled whole add no variance, and do not count.

    With replicates the model is fitted again under each, which gives :math:`t_r`, and the
    covariance is :math:`\text{scale} \sum_r \text{rscale}_r (t_r - t)(t_r - t)'`. The
    degrees of freedom are the rank of the replicate weights in the fit's rows, minus one.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> data = data.eval("region = id % 4").eval("town = id % 40").eval("w = 1 + region")
    >>> design = lor.SurveyDesign(strata="region", psu="town")
    >>> results = lor.ordinal_gee("y ~ x1", "id", data, weights="w", design=design).fit()
    >>> results.df_resid_inference
    36.0
    """

    # For designs that were pickled without these.
    replicates: Any = None
    method: str | None = None
    rho: float | None = None
    scale: float | None = None
    rscales: Any = None
    mse = True

    @checks_keywords
    def __init__(
        self,
        strata: Any = None,
        psu: Any = None,
        fpc: Any = None,
        domain: Any = None,
        *,
        single: str = "error",
        replicates: Any = None,
        method: str | None = None,
        rho: float | None = None,
        scale: float | None = None,
        rscales: Any = None,
        mse: bool = True,
    ) -> None:
        self.strata, self.psu, self.fpc, self.domain = strata, psu, fpc, domain
        self.single = one_of("single", single, ["error", "certainty", "center"])
        self.replicates, self.method = replicates, method and str(method).lower()
        self.rho, self.scale, self.rscales, self.mse = rho, scale, rscales, mse
        check_arguments(self)

    def __repr__(self) -> str:
        given = (
            f"{name}={value!r}" if _is_short(value) else f"{name}=<array>"
            for name, value in vars(self).items()
            if value is not None and not (name == "mse" and value)
        )
        return f"SurveyDesign({', '.join(given)})"


class SamplingUnits(NamedTuple):
    """A design read from all the rows of the data. ``of_row`` is -1 without a unit."""

    of_row: IntArray
    #: Each unit's stratum, and its own label within that.
    stratum: IntArray
    labels: pd.Index
    strata: pd.Index | None
    #: The factor (1 - n / N) n / (n - 1) of each stratum's sum of squares.
    factors: FloatArray
    #: The model's groups, with labels that no longer restart if they are the units.
    groups: pd.Series
    #: Phrases, for an error message, on the blank labels that were taken as missing.
    blanks: list[str]

    def names(self, units: IntArray) -> list[str]:
        """Return labels for some units, such as ``"3 of stratum 2"``."""
        texts = [label(value) for value in self.labels[units]]
        if self.strata is None:
            return texts
        strata = self.strata[self.stratum[units]]
        return [
            f"{unit} of stratum {label(h)}" for unit, h in zip(texts, strata, strict=True)
        ]


def _column(values: Any, role: str, index: pd.Index, frame: pd.DataFrame | None) -> Any:
    """Return a design's argument as a column, looking up a name. None stays None."""
    if isinstance(values, str) and frame is not None:
        values = named_column(frame, values, f"The design's {role}=")
    elif role == "fpc" and np.ndim(values) == 0 and not isinstance(values, str | None):
        values = np.full(len(index), values)
    return None if values is None else as_series(values, role, index)


def read_domain(
    design: SurveyDesign, index: pd.Index, frame: pd.DataFrame | None
) -> BoolArray | None:
    """Return the mask of the rows to analyse, or None for all."""
    if (values := _column(design.domain, "domain", index, frame)) is None:
        return None
    distinct = values.dropna().unique().tolist()
    if others := [value for value in distinct if value not in (0, 1)]:
        raise ValueError(
            f"domain must be True or False in each row, but has {listing(others, 3)}. Pass "
            'a mask, such as data["age"] >= 65.'
        )
    inside = np.asarray(values.astype(object).where(values.notna(), False), dtype=bool)
    if not inside.any():
        raise ValueError("No row is in the domain. Check its mask.")
    return inside


def _population_sizes(
    fpc: pd.Series, stratum: IntArray, counts: IntArray, names: Any
) -> FloatArray:
    """Return each stratum's number of units in the population, from ``fpc`` by row."""
    endless = (pd.to_numeric(fpc.astype(object), errors="coerce") == np.inf).to_numpy()
    given = np.where(endless, np.inf, numbers(fpc.mask(endless), "fpc"))
    sizes = np.full(len(counts), np.nan)
    known = ~np.isnan(given)
    sizes[stratum[known]] = given[known]
    varying = stratum[known & (sizes[stratum] != given)]
    if (wrong := np.union1d(varying, np.flatnonzero(np.isnan(sizes)))).size:
        raise ValueError(
            f"fpc must have one value in each stratum, and does not in {names(wrong[0])}. "
            "It is the number of units in the stratum's population, or np.inf for no "
            "correction."
        )
    if (short := np.flatnonzero(sizes < counts)).size:
        h = short[0]
        raise ValueError(
            f"fpc gives {names(h)} a population of {label(sizes[h])} units, but the sample "
            f"has {counts[h]}. Give the number of units in the population, not a fraction."
        )
    return sizes


def _read_labels(
    values: Any, role: str, index: pd.Index, frame: pd.DataFrame | None, blanks: list[str]
) -> pd.Series | None:
    """Return each row's stratum or unit, NaN if blank. Describe those in ``blanks``."""
    if values is None:
        return None
    is_name = isinstance(values, str) and frame is not None
    parts = parts_of([values] if is_name else values, role, frame)
    columns = []
    for part in parts or [values]:
        column = as_series(part, role, index)
        if blank := blank_labels(column):
            name = role if column.name is None else f"{role} {column.name!r}"
            blanks.append(
                f"{name} has the label {listing(blank)}, which is taken as missing"
            )
            column = column.mask(column.isin(blank))
        columns.append(column.set_axis(index))
    return as_series(one_label(pd.concat(columns, axis=1), role, index, None), role)


def _warn_of_stages(
    parts: list[Any], index: pd.Index, placed: BoolArray, stratum: IntArray
) -> None:
    """Warn if ``psu``, whose units have about one cluster each, lists several stages.

    Columns that only repeat the strata are no stage.
    """
    columns = [as_series(part, "psu", index)[placed] for part in parts]
    stages = [c for c in columns if c.groupby(stratum).nunique().max() > 1]
    if len(stages) > 1:
        first = repr(stages[0].name) if isinstance(stages[0].name, str) else "that column"
        warn_of(
            "combined_labels",
            "psu= makes a sampling unit of each combination of its columns, which leaves "
            "about one respondent in each. It does not describe stages, so the standard "
            "errors may be far too small. Give the units of the first stage alone, as in "
            f"psu={first}: their variance includes that of the later stages.",
        )


def read_design(
    design: SurveyDesign, groups: Any, index: pd.Index, frame: pd.DataFrame | None
) -> SamplingUnits:
    """Number the strata and units, before any row is dropped."""
    blanks: list[str] = []
    groups = as_series(groups, "groups", index)
    strata = _read_labels(design.strata, "strata", index, frame, blanks)
    psu = _read_labels(design.psu, "psu", index, frame, blanks)
    unit_ids = groups if psu is None else psu
    has_stratum = True if strata is None else strata.notna().to_numpy()
    placed = unit_ids.notna().to_numpy() & has_stratum
    if not placed.any():
        raise ValueError("No row has both a stratum and a sampling unit. Check the design.")
    label_codes, labels, _ = code_groups(
        unit_ids[placed], "groups" if psu is None else "psu"
    )
    stratum, levels = np.zeros(len(label_codes), dtype=np.intp), None
    if strata is not None:
        stratum, levels, _ = code(strata[placed], "strata")
    unit, keys = pd.factorize(stratum * len(labels) + label_codes, sort=True)
    unit_strata, unit_codes = np.divmod(keys, len(labels))
    counts = np.bincount(unit_strata)

    def names(h: int) -> str:
        return "the sample" if levels is None else f"stratum {listing(levels[[h]])}"

    sampled = np.zeros(len(counts))
    if (fpc := _column(design.fpc, "fpc", index, frame)) is not None:
        sampled = counts / _population_sizes(fpc[placed], stratum, counts, names)
    single = (counts == 1) & (sampled < 1)
    if single.any() and design.single == "error":
        more = f", as have {single.sum() - 1} more" if single.sum() > 1 else ""
        raise ValueError(
            f"There is one sampling unit in {names(int(single.argmax()))}{more}, which "
            "gives no variance. Merge it with a similar stratum, or pass "
            'single="certainty" or "center" to SurveyDesign. If you removed rows, keep '
            "them and use domain=."
        )
    factors = (1 - sampled) * np.where(
        counts > 1, counts / np.maximum(counts - 1, 1), design.single == "center"
    )
    of_row = np.full(len(index), -1)
    of_row[placed] = unit
    units = SamplingUnits(
        of_row, unit_strata, labels[unit_codes], levels, factors, groups, blanks
    )
    stages = parts_of(design.psu, "psu", frame) or []
    if len(stages) > 1 and groups[placed].nunique() < FEW_ROWS_EACH * len(keys):
        _warn_of_stages(stages, index, placed, stratum)
    restart = len(keys) > len(labels)
    if restart and psu is not None and psu.array.equals(groups.array):
        nested = pd.Categorical.from_codes(of_row, units.names(np.arange(len(keys))), True)
        return units._replace(groups=pd.Series(nested, groups.index, name=groups.name))
    return units
