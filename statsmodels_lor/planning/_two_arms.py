"""Plans for a trial with two arms, and their assumptions from a pilot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._compat import internals
from .._messages import between, checks_keywords
from .._model.multinomial_view import MultinomialFitView
from .._model.results import MultinomialLORGEEResults
from .._results.base_results import view_of
from .._results.effects.prediction import variables
from .._results.nested_tests import warn_unless_converged
from .._support.features import Feature
from .._typing import FloatArray, IntArray
from ._labelled_input import floats, in_label_order
from ._study import Plan, Study, study_of

#: The most responses in a cluster of a trial with two arms.
LARGEST_SIZE = 100_000


def control_cuts(probabilities: ArrayLike, reverse: bool | None) -> FloatArray:
    """Return the cumulative logit's intercepts for the control arm's probabilities."""
    cells = in_label_order(probabilities, "probabilities")
    if (
        cells.ndim != 1
        or len(cells) < 2
        or not (cells.min() > 0 and abs(cells.sum() - 1) < 0.021)
    ):
        raise ValueError(
            "probabilities must be the control arm's: a positive number for each category, "
            f"with a sum of one. The least is {cells.min():g}, and they sum to "
            f"{cells.sum():g}."
        )
    cuts = special.logit(np.cumsum(cells / cells.sum())[:-1])
    return np.asarray(-cuts if reverse else cuts)


@checks_keywords
def trial(
    probabilities: ArrayLike,
    odds_ratio: float,
    size: ArrayLike = 1,
    association: Any = 1.0,
    correlation: Any = None,
    icc: Any = None,
    allocation: float = 0.5,
    dropout: ArrayLike = 0.0,
    reverse: bool | None = None,
    nested: Mapping[str, ArrayLike] | None = None,
    time: ArrayLike | None = None,
) -> Study:
    """Make the `Study` of two arms: one covariate, which is 0 or 1 throughout a cluster."""
    cuts = control_cuts(probabilities, reverse)
    sizes = np.atleast_1d(floats(size, "size"))
    if (
        sizes.ndim != 1
        or not sizes.size
        or not ((sizes >= 1) & (sizes <= LARGEST_SIZE) & (sizes % 1 == 0)).all()
    ):
        raise ValueError(
            f"size must be a whole number of responses from 1 to {LARGEST_SIZE:,}, or a "
            "list of the sizes that clusters have."
        )
    treated = between("allocation", allocation, 0, 1)
    return study_of(
        exog=[np.full(int(sizes.max()), arm) for arm in (0.0, 1.0)],
        intercepts=cuts,
        coefficients=float(np.log(between("odds_ratio", odds_ratio))),
        contrast=1,
        shares=[1 - treated, treated],
        sizes=sizes.astype(np.intp),
        association=association,
        correlation=correlation,
        icc=icc,
        dropout=dropout,
        reverse=reverse,
        nested=nested,
        time=time,
        formula="y ~ arm",
        from_probabilities=True,
    )


@checks_keywords
def sample_size(
    probabilities: ArrayLike,
    odds_ratio: float,
    *,
    size: ArrayLike = 1,
    association: ArrayLike = 1.0,
    power: float = 0.8,
    alpha: float = 0.05,
    correlation: ArrayLike | None = None,
    icc: ArrayLike | None = None,
    allocation: float = 0.5,
    dropout: ArrayLike = 0.0,
    reverse: bool | None = None,
    nested: Mapping[str, ArrayLike] | None = None,
    time: ArrayLike | None = None,
    margin: float | None = None,
) -> Plan:
    """Find how many clusters a trial with two arms needs, under proportional odds.

    A cluster is a patient with repeated ratings, or a practice or school.

    Parameters
    ----------
    probabilities : array_like
        The control arm's probability of each category, from the lowest to the highest. A
        Series or a dict is put in the order of its labels.
    odds_ratio : float
        The treated arm's odds of P(Y <= j) over the control arm's. Above one it favours
        lower categories, as in `~statsmodels_lor.MultinomialLORGEE`.
    size : int or list of int
        The responses in a cluster, or a list of equally likely sizes.
    association : float or array_like
        The local odds ratio of any two responses of a cluster, or a matrix of them.
    power : float
        The power wanted.
    alpha : float
        The level of the two-sided test.
    correlation, icc : float or array_like, optional
        The association as a latent correlation, or as the intraclass correlation of the
        scores 1, ..., J in the control arm.
    allocation : float
        The share of the clusters that is treated.
    dropout : float or array_like
        As in `Study`.
    reverse : bool, optional
        Whether the odds ratio is of P(Y > j) instead, as in `~statsmodels_lor.ordinal_gee`.
        If it is left out it is false, with a warning where that changes the answer.
    nested : dict, optional
        Groups within a cluster, such as classes in a school, as in `Study`.
    time : array_like, optional
        The times of the visits that a matrix is for. By default they are evenly spaced.
    margin : float, optional
        For a non-inferiority trial, the odds ratio that the interval at the level
        ``1 - alpha`` must rule out, on its side of one. ``odds_ratio`` is then usually 1.

    Returns
    -------
    Plan
        The plan, with ``n_clusters`` in all.

    See Also
    --------
    power, detectable_odds_ratio : For a given number of clusters.
    assumptions : The first arguments, from a pilot.
    Study : Any other design.

    Examples
    --------
    >>> from statsmodels_lor import planning
    >>> plan = planning.sample_size([0.2, 0.5, 0.3], 2, size=20, icc=0.05, reverse=True)
    >>> plan.n_clusters
    26
    """
    design = size, association, correlation, icc, allocation, dropout, reverse, nested, time
    return trial(probabilities, odds_ratio, *design).sample_size(
        power=power, alpha=alpha, margin=margin
    )


def power(
    probabilities: ArrayLike,
    odds_ratio: float,
    n_clusters: int,
    *,
    alpha: float = 0.05,
    margin: float | None = None,
    **design: Any,
) -> Plan:
    """Compute the power of a trial with two arms.

    Parameters
    ----------
    probabilities, odds_ratio, alpha, margin
        As in `sample_size`.
    n_clusters : int
        The clusters in all.
    **design
        ``size``, ``association``, ``correlation``, ``icc``, ``allocation``, ``dropout``,
        ``reverse``, ``nested`` and ``time``, as in `sample_size`.

    Returns
    -------
    Plan
        The plan, with its ``power``.

    See Also
    --------
    sample_size : The clusters for a given power.

    Examples
    --------
    >>> from statsmodels_lor import planning
    >>> plan = planning.power([0.2, 0.5, 0.3], 2, 16, size=20, icc=0.05, reverse=True)
    >>> round(plan.power, 2)
    0.58
    """
    return trial(probabilities, odds_ratio, **design).power(
        n_clusters, alpha=alpha, margin=margin
    )


def detectable_odds_ratio(
    probabilities: ArrayLike,
    n_clusters: int,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    margin: float | None = None,
    **design: Any,
) -> Plan:
    """Find the smallest odds ratio above one that a trial with two arms can detect.

    Parameters
    ----------
    probabilities, power, alpha, margin
        As in `sample_size`. With a margin, the odds ratio is the one nearest to it.
    n_clusters : int
        The clusters in all.
    **design
        As in `power`. With ``reverse=True`` the effect is toward higher categories.

    Returns
    -------
    Plan
        The plan, with its ``odds_ratio``.

    See Also
    --------
    sample_size : The clusters for a given odds ratio.

    Examples
    --------
    >>> from statsmodels_lor import planning
    >>> design = {"size": 20, "icc": 0.05, "reverse": True}
    >>> plan = planning.detectable_odds_ratio([0.2, 0.5, 0.3], 16, **design)
    >>> round(plan.odds_ratio, 1)
    2.5
    """
    return trial(probabilities, 1.0, **design).detectable(
        n_clusters, power=power, alpha=alpha, margin=margin
    )


def _intraclass(
    scores: IntArray, cluster: IntArray, arm: IntArray, weights: FloatArray
) -> float:
    """Estimate the intraclass correlation by weighted ANOVA, of clusters within arms."""
    weights = weights / weights.mean()
    n_clusters = cluster.max() + 1
    if n_clusters == len(scores):
        return 0.0
    if (df := n_clusters - arm.max() - 1) < 1:
        raise ValueError(
            "The pilot needs more clusters than arms, to show how clusters vary."
        )
    cluster_weight, arm_weight = (np.bincount(g, weights)[g] for g in (cluster, arm))
    by_cluster, by_arm = (np.bincount(g, weights * scores)[g] for g in (cluster, arm))
    between = weights @ (by_cluster / cluster_weight - by_arm / arm_weight) ** 2 / df
    within = (
        weights @ (scores - by_cluster / cluster_weight) ** 2 / (len(scores) - n_clusters)
    )
    size = weights @ (1 - cluster_weight / arm_weight) / df
    return float((between - within) / (between + (size - 1) * within))


@checks_keywords
def assumptions(
    pilot: MultinomialLORGEEResults, control: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Take the assumptions of a trial with two arms from the fit of a pilot.

    Parameters
    ----------
    pilot : MultinomialLORGEEResults
        The fit of an ordinal model, under any structure.
    control : dict, optional
        The value of the variable that marks the control arm, such as ``{"trt": 0}``. Leave
        it out if the pilot had one arm.

    Returns
    -------
    dict
        The ``probabilities``, ``size``, ``icc`` and ``reverse`` to pass on, or to change
        first. They are the control arm's average probabilities, the sizes of the pilot's
        clusters, and the correlation of two scores of a cluster, about the mean of their
        arm.

    See Also
    --------
    sample_size : Takes these.

    Notes
    -----
    The odds ratio to plan for is then that between the arms as a whole, not adjusted for
    the pilot's other covariates.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 60, rng=0).eval("arm = id % 2")
    >>> pilot = lor.ordinal_gee("y ~ arm", "id", data).fit()
    >>> known = lor.planning.assumptions(pilot, {"arm": 0})
    >>> lor.planning.sample_size(odds_ratio=1.5, **known).n_clusters
    462
    """
    pilot = internals.native_results(pilot)
    if not isinstance(pilot, MultinomialLORGEEResults):
        raise TypeError(
            "pilot must be the results of MultinomialLORGEE or lor.ordinal_gee."
        )
    fit = view_of(pilot)
    assert isinstance(fit, MultinomialFitView)
    if Feature.CROSSED in fit.features:
        raise ValueError(
            "Planning is for one clustering, and would leave out the pilot's crossed "
            "clusters. Simulate the study, or to plan for these very items, pass the fit "
            "without crossed=."
        )
    problem = fit.problem
    clusters = fit.sample.panel.clusters
    if not problem.spec.link.ordinal:
        raise ValueError(
            "Planning is for ordinal responses. Fit the pilot with such a link."
        )
    warn_unless_converged(pilot.converged)
    arm = np.zeros(len(clusters.cluster), dtype=np.intp)
    if control:
        column = variables(problem).get(next(iter(control)))
        value = next(iter(control.values()))
        if (
            len(control) > 1
            or column is None
            or np.ndim(value)
            or value not in column.tolist()
        ):
            raise ValueError(
                "control must name one variable of the model, and the value that it has in "
                'the control arm, as in {"trt": 0}.'
            )
        arm = pd.factorize(column, use_na_sentinel=False)[0]
        if clusters.varies(arm.astype(float)):
            raise ValueError(
                "The pilot's arms differ within its clusters, so it is not a trial of "
                "whole clusters. Describe the design with Study."
            )
    cells = pilot.get_average_prediction(control, population="observed").predicted
    icc = _intraclass(fit.sample.codes, clusters.cluster, arm, problem.population_weights)
    return {
        "probabilities": cells.iloc[0].to_numpy(),
        "size": clusters.sizes.copy(),
        # A negative estimate is noise, and would promise too much.
        "icc": max(float(icc), 0.0),
        "reverse": problem.spec.reverse,
    }
