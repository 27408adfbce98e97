"""Functions that help to choose or to fix a structure."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.association.joint import LocalOddsJoint
from .._data.columns import as_series, row_index
from .._data.groups import one_label
from .._data.sample import make_sample
from .._messages import checks_keywords, one_of
from .._notes import report
from .._typing import FloatArray
from .local import LORCategoryExchangeable, LORRowColumn, positive_squares


@checks_keywords
def intrinsic_parameters(
    endog: ArrayLike,
    groups: ArrayLike,
    time: ArrayLike | None = None,
    scale: str = "ordinal",
    *,
    add: float = 0.0,
    categories: Iterable[Any] | None = None,
) -> pd.Series:
    """Measure the strength of association at each pair of occasions.

    Parameters
    ----------
    endog : array_like
        The responses. Rows with a missing value are left out.
    groups : array_like
        The cluster of each row.
    time : array_like, optional
        The occasion of each row. By default, its position in its cluster.
    scale : {"ordinal", "nominal"}
        ``"ordinal"`` uses unit-spaced scores, so that the parameter is a log odds
        ratio. ``"nominal"`` estimates homogeneous scores, centred and with a sum of
        squares of one.
    add : float
        Added to every cell of every table when any cell is empty.
    categories : list, optional
        The categories, from the lowest to the highest.

    Returns
    -------
    Series
        The intrinsic parameters, indexed by the pair of occasions.

    See Also
    --------
    statsmodels_lor.diagnostics.select_structure : Compare structures by their fits.

    Notes
    -----
    Touloumis, Agresti and Kateri (2013) advise one set of odds ratios for all the
    pairs when the range of these values is below about 2.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> lor.intrinsic_parameters(data["y"], data["id"]).round(2).tolist()
    [1.14, 0.61, 0.38, 1.31, 0.7, 1.32]
    """
    ordinal = one_of("scale", scale, ["ordinal", "nominal"]) == "ordinal"
    index = row_index(endog)
    sample = make_sample(
        as_series(endog, "endog"),
        as_series(one_label(groups, "groups", index, None), "groups", index),
        None if time is None else as_series(time, "time", index),
        ordinal,
        categories,
    )
    structure = LORCategoryExchangeable(add) if ordinal else LORRowColumn(add)
    structure._check(sample, ordinal)
    fitted = structure._fitted(sample)
    report(fitted._notes())
    return pd.Series(fitted.dep_params, fitted.pairs, name="intrinsic")


def table_from_odds_ratios(matrix: ArrayLike) -> FloatArray:
    """Build a probability table with given local odds ratios.

    Parameters
    ----------
    matrix : array_like
        The (J - 1, J - 1) positive local odds ratios.

    Returns
    -------
    ndarray
        The (J, J) table that has those odds ratios and uniform margins.

    See Also
    --------
    LORFixed.from_tables : The odds ratios of a table, as a structure.

    Examples
    --------
    >>> from statsmodels_lor import table_from_odds_ratios
    >>> table_from_odds_ratios([[9.0]])
    array([[0.375, 0.125],
           [0.125, 0.375]])
    """
    ratios = np.atleast_2d(positive_squares(matrix, "matrix", "a square matrix"))
    if ratios.ndim != 2:
        raise ValueError(f"matrix must be one square matrix, but has shape {ratios.shape}.")
    size, pair = len(ratios) + 1, np.arange(2)
    joint = LocalOddsJoint(np.log(ratios)[None], pair, tolerance=1e-13)
    tables, _ = joint.tables(np.full((size, 2, 1), 1 / size), pair[:, None])
    return tables[:, :, 0, 0]
