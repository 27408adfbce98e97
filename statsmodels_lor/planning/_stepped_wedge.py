"""The plan of a stepped-wedge trial, or of any cluster trial over several periods."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._messages import between, checks_keywords, flag, whole
from ._study import Study, study_of
from ._two_arms import LARGEST_SIZE, control_cuts


def _schedule(sequences: Any) -> Any:
    """Return the 0/1 (sequences, periods) treatments, from a count or a matrix."""
    if np.ndim(sequences) == 0:
        steps = whole("sequences", sequences, 2)
        return np.triu(np.ones((steps, steps + 1)), 1)
    try:
        schedule = np.array(sequences, dtype=float)
    except ValueError:
        schedule = np.zeros(0)
    if schedule.ndim != 2 or min(schedule.shape) < 2 or not np.isin(schedule, (0, 1)).all():
        raise ValueError(
            "sequences must be their number, or a matrix of 0 and 1 with a row for each of "
            "two or more sequences and a column for each of two or more periods."
        )
    return schedule


@checks_keywords
def stepped_wedge(
    probabilities: ArrayLike,
    odds_ratio: float,
    sequences: int | ArrayLike,
    size: int,
    *,
    within_period: float,
    between_periods: float,
    within_person: float | None = None,
    latent: bool = False,
    shares: ArrayLike | None = None,
    reverse: bool | None = None,
) -> Study:
    """Describe a trial in which clusters start the treatment at different times.

    The analysis has an effect for each period, and nests the periods in the clusters.

    Parameters
    ----------
    probabilities, odds_ratio, reverse
        As in `sample_size`. The probabilities are those without treatment, in all periods.
    sequences : int or array_like
        The number of sequences, of which one starts the treatment after each period, so
        that there is one period more. Or a (sequences, periods) matrix with a one where the
        treatment is given, which also describes a cluster crossover.
    size : int
        The people in a cluster in each period.
    within_period : float
        The intraclass correlation of two people of a cluster in the same period.
    between_periods : float
        The intraclass correlation of two people of a cluster in different periods.
    within_person : float, optional
        The correlation of one person's responses in different periods, if the same cohort
        is seen in each. By default each period has new people.
    latent : bool
        Whether these are correlations of latent normal variables, and not of the scores
        1, ..., J.
    shares : array_like, optional
        The relative numbers of clusters in the sequences. By default they are equal.

    Returns
    -------
    Study
        The study, whose methods give the power, the clusters or the detectable effect.

    See Also
    --------
    sample_size : For two parallel arms.
    Study : For trends over the periods, other covariates, or unequal clusters.

    Examples
    --------
    >>> from statsmodels_lor import planning
    >>> study = planning.stepped_wedge(
    ...     [0.2, 0.5, 0.3], 1.5, 4, 50,
    ...     within_period=0.05, between_periods=0.025, reverse=True,
    ... )
    >>> study.sample_size().n_clusters
    20
    """
    schedule = _schedule(sequences)
    size = whole("size", size)
    between("within_period", within_period, -1, 1)
    between("between_periods", between_periods, -1, 1)
    periods = schedule.shape[1]
    if size * periods > 10 * LARGEST_SIZE:
        raise ValueError(f"A cluster may have {10 * LARGEST_SIZE:,} responses. Lower size.")
    period, person = np.indices((periods, size)).reshape(2, -1)
    levels = {"period": (period, within_period), "person": (person, within_person)}
    if size == 1:  # A period is then one response, and a person is the cluster.
        levels = {}
        between_periods = between_periods if within_person is None else within_person
    levels = {name: level for name, level in levels.items() if level[1] is not None}
    values = {"cluster": between_periods} | {name: v for name, (_, v) in levels.items()}
    effects = np.zeros(periods)
    period_dummies = np.eye(periods)[period, 1:]
    effects[0] = np.log(between("odds_ratio", odds_ratio))
    dependence: dict[str, Any] = {"correlation": None, "icc": None}
    dependence["correlation" if flag("latent", latent) else "icc"] = values
    return study_of(
        exog=[np.column_stack([treated[period], period_dummies]) for treated in schedule],
        intercepts=control_cuts(probabilities, reverse),
        coefficients=effects,
        contrast=np.eye(periods)[0],
        shares=shares,
        reverse=reverse,
        nested={name: labels for name, (labels, _) in levels.items()},
        whole_kinds=True,
        from_probabilities=True,
        formula="y ~ treated + C(period)",
        **dependence,
    )
