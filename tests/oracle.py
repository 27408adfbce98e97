"""A slow, direct implementation of the paper's equations, sharing no code with ours.

It works one cluster at a time in the cell coding, with numerical derivatives. The tables
and the weight matrices are those of the candidate for statsmodels.
"""

import itertools

import numpy as np
from scipy import special, stats

from tests.helpers import jacobian
from upstream.local_odds_ratio import fit_margins as joint
from upstream.local_odds_ratio import indicator_covariance as weight_matrix

CDFS = {
    "logit": special.expit,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
    "loglog": stats.gumbel_r.cdf,
    "cauchit": stats.cauchy.cdf,
}


def probabilities(link, eta):
    """(rows, J) probabilities from (rows, K) linear predictors."""
    if link in CDFS:
        return np.diff(CDFS[link](eta), prepend=0, append=1)
    if link == "continuation":
        stop = np.c_[special.expit(eta), np.ones(len(eta))]
        return stop * np.c_[np.ones(len(eta)), np.cumprod(1 - stop[:, :-1], axis=1)]
    if link == "adjacent":
        eta = np.cumsum(eta[:, ::-1], axis=1)[:, ::-1]
    return special.softmax(np.c_[eta, np.zeros(len(eta))], axis=1)


def cluster_terms(data, columns, link, params, odds_ratios):
    """Each cluster's D, V and r. ``y`` and ``time`` count from one."""
    width = data["y"].max() - 1
    pairs = list(itertools.combinations(range(1, data["time"].max() + 1), 2))
    for _, rows in data.sort_values("time").groupby("id"):
        x, time = rows[columns].to_numpy(), rows["time"].tolist()

        def cells(b, x=x):
            if link == "baseline":
                return probabilities(
                    link, np.c_[np.ones(len(x)), x] @ b.reshape(width, -1).T
                )
            return probabilities(link, b[:width] + (x @ b[width:])[:, None])

        p = cells(np.asarray(params))

        def table_of(s, t, p=p, time=time):
            return joint(odds_ratios[pairs.index((time[s], time[t]))], p[s], p[t])

        derivative = jacobian(lambda b, cells=cells: cells(b)[:, :-1].ravel(), params)
        residual = (np.eye(width + 1)[rows["y"] - 1] - p)[:, :-1].ravel()
        yield derivative, weight_matrix(p, table_of), residual


def step_and_covariances(terms):
    """The scoring step, and the robust and naive covariances."""
    terms = list(terms)
    naive = np.linalg.inv(sum(d.T @ np.linalg.solve(v, d) for d, v, _ in terms))
    scores = np.array([d.T @ np.linalg.solve(v, r) for d, v, r in terms])
    return naive @ scores.sum(axis=0), naive @ scores.T @ scores @ naive, naive
