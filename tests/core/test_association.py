"""Goodman models and IPF, against general-purpose optimisers."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

import statsmodels_lor as lor
from statsmodels_lor._core.association.goodman import (
    Scores,
    estimate_log_odds,
    fit_association,
)
from statsmodels_lor._core.association.joint import LocalOddsJoint
from statsmodels_lor._core.association.pair_tables import local_log_odds
from tests import oracle
from tests.helpers import slow_except


def profile_loglike(table, log_odds):
    margins = table.sum(axis=1) / table.sum(), table.sum(axis=0) / table.sum()
    return np.sum(
        table * np.log(oracle.joint(np.exp(log_odds), *margins) / margins[0][:, None])
    )


def brute_force(table, scores, rng):
    """The best log likelihood of many random starts of L-BFGS-B."""
    size = len(table)
    free = (size - 1) * (1 if scores.homogeneous else 2)

    def loss(theta, sign):
        a, b = (
            np.r_[0, np.cumsum(s)]
            for s in (theta[: size - 1], theta[free - size + 1 : free])
        )
        logits = sign * np.outer(a - a.mean(), b - b.mean()) + theta[free:]
        return -np.sum(table * special.log_softmax(logits, axis=1))

    bounds = [(0 if scores.monotone else None, None)] * free + [(None, None)] * size
    starts = [(np.r_[rng.normal(size=free), np.zeros(size)], s) for s in (1, -1) * 4]
    return -min(
        optimize.minimize(loss, x, (s,), bounds=bounds, tol=1e-13).fun for x, s in starts
    )


@pytest.mark.parametrize("monotone", [False, True])
@pytest.mark.parametrize("homogeneous", [True, False])
@pytest.mark.parametrize("seed", slow_except(range(3), 2))
def test_row_column_models_reach_the_global_maximum(seed, homogeneous, monotone):
    rng = np.random.default_rng(seed)
    table = 1.0 + rng.poisson(8 * np.exp(rng.normal(size=(4, 4))))
    scores = Scores(True, homogeneous, monotone)
    (log_odds,), exists = fit_association(table[None, None], scores)
    assert exists.all()
    assert profile_loglike(table, log_odds) >= brute_force(table, scores, rng) - 1e-6
    assert np.linalg.matrix_rank(log_odds, 1e-8) <= 1
    if monotone:
        assert (log_odds >= 0).all() or (log_odds <= 0).all()
    if homogeneous:
        assert_allclose(log_odds, log_odds.T, atol=1e-12)


@pytest.mark.statsmodels
def test_linear_by_linear_is_a_poisson_regression():
    tables = np.random.default_rng(0).poisson(1 + 5 * np.eye(4), (3, 4, 4)).astype(float)
    tables[1, 2] = 0
    pair, row, column = np.indices(tables.shape).reshape(3, -1)
    used = (pair != 1) | (row != 2)
    margins = (
        np.eye(12)[4 * pair + row],
        np.eye(12)[4 * pair + column][:, np.arange(12) % 4 > 0],
    )
    design = np.c_[row * column, margins[0], margins[1]][used]
    poisson = sm.GLM(
        tables.ravel()[used], design[:, design.any(axis=0)], sm.families.Poisson()
    )
    log_odds, smoothed = estimate_log_odds(tables, Scores(), "joint")
    assert not smoothed.any()
    assert_allclose(log_odds, poisson.fit(tol=1e-12).params[0], rtol=1e-8)


def test_negative_homogeneous_association_is_recovered():
    log_odds = -np.outer([0.9, -0.4, 0.7], [0.9, -0.4, 0.7])
    table = 500 * lor.table_from_odds_ratios(np.exp(log_odds))
    assert_allclose(
        fit_association(table[None, None], Scores(True))[0][0], log_odds, atol=1e-8
    )


@pytest.mark.parametrize(
    ("table", "scores", "exists"),
    [
        (np.eye(3), Scores(), False),
        ([[5, 2, 0], [0, 4, 1], [0, 0, 3]], Scores(), False),
        ([[500, 2, 0], [1, 400, 0], [0, 0, 300]], Scores(), True),
        ([[5, 2, 0], [1, 4, 0], [0, 0, 0]], Scores(), True),
        ([[5, 2, 0], [1, 4, 0], [0, 0, 0]], Scores(True), False),
        ([[5, 2, 0], [1, 4, 0], [0, 0, 3]], Scores(True), False),
        ([[9, 3, 0], [3, 9, 3], [1, 3, 9]], Scores(True), True),
        ([[9, 3, 1], [3, 9, 3], [0, 0, 0]], Scores(True, False), False),
        (np.ones((3, 3)), Scores(True, False), True),
    ],
)
def test_smoothing_happens_only_where_no_estimate_exists(table, scores, exists):
    tables = np.array([table, 3 + 4 * np.eye(3)], float)
    log_odds, smoothed = estimate_log_odds(tables, scores, "separate")
    assert smoothed.tolist() == [not exists, False]
    assert np.abs(log_odds).max() < 20
    assert_allclose(
        log_odds[1], estimate_log_odds(tables[1:], scores, "separate")[0][0], atol=1e-9
    )


def test_add_needs_an_empty_cell_and_then_goes_everywhere():
    full = np.array([3 + 4 * np.eye(3), 2 + 6 * np.eye(3)])

    def estimate(tables, add):
        return estimate_log_odds(tables, Scores(), "separate", add)[0]

    assert_allclose(estimate(full, 0.5), estimate(full, 0))
    full[1, 0, 2] = 0
    assert_allclose(estimate(full, 0.5), estimate(full + 0.5, 0))


@pytest.mark.parametrize("strength", [0.0, 0.8, -3.0, 6.0, 12.0])
def test_ipf_meets_the_margins_and_keeps_the_odds_ratios(strength):
    rng = np.random.default_rng(5)
    cells = special.softmax(rng.normal(0, 5, (5, 3, 200)), axis=0)
    log_odds = strength * rng.uniform(0.5, 1, (6, 4, 4))
    occasions = np.sort(rng.permuted(np.tile(np.arange(4), (200, 1)), axis=1)[:, :3])
    rows = np.arange(600).reshape(200, 3).T
    tables, unsolved = LocalOddsJoint(log_odds, occasions.ravel()).tables(cells, rows)
    assert unsolved == 0
    assert_allclose(tables.sum(axis=1), cells[:, [0, 0, 1]], rtol=1e-9)
    assert_allclose(tables.sum(axis=0), cells[:, [1, 2, 2]], rtol=1e-9)
    pairs = list(zip(*np.triu_indices(4, 1), strict=True))
    expected = log_odds[[pairs.index((s, t)) for s, _, t in occasions]]
    assert_allclose(
        local_log_odds(np.log(tables[:, :, 1].transpose(2, 0, 1))), expected, atol=1e-8
    )


def test_table_from_odds_ratios():
    ratios = np.array([[2.0, 0.5, 1.0], [7.0, 1.5, 3.0], [0.1, 4.0, 30.0]])
    table = lor.table_from_odds_ratios(ratios)
    assert_allclose(
        table[:-1, :-1] * table[1:, 1:] / table[1:, :-1] / table[:-1, 1:], ratios
    )
    assert_allclose([table.sum(axis=0), table.sum(axis=1)], 0.25)
    for bad in ([[1.0, 2.0]], [[0.0]], [[np.nan]]):
        with pytest.raises(ValueError, match="matrix"):
            lor.table_from_odds_ratios(bad)
