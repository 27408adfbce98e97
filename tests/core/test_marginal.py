"""Links, contrasts and batched linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from statsmodels_lor._core import stacks
from statsmodels_lor._core.marginal.coding import ResponseCoding
from statsmodels_lor._core.marginal.predictor import Slots, triangular_factor
from statsmodels_lor._data.link_argument import make_link
from tests import oracle
from tests.helpers import LINKS, jacobian

CASES = [
    (link, r) for link in LINKS for r in (False, True) if (link, r) != ("baseline", True)
]


@pytest.mark.parametrize("size", [2, 3, 6])
@pytest.mark.parametrize(("name", "reverse"), CASES)
def test_jacobian_and_inverse(name, reverse, size):
    link = make_link(name, size, reverse, reference=size // 2)
    cells = np.random.default_rng(size).dirichlet(np.full(size, 2.0))
    eta = link.linear_predictor(cells)
    fitted, derivative = link.evaluate(eta[:, None])
    assert_allclose(fitted[:, 0], cells, rtol=1e-10)
    numeric = jacobian(lambda e: link.evaluate(e[:, None])[0][:, 0], eta)
    assert_allclose(derivative[..., 0], numeric, atol=1e-8)


@pytest.mark.parametrize("name", LINKS)
def test_probabilities_follow_the_definitions(name):
    eta = np.sort(np.random.default_rng(1).normal(size=(20, 4)), axis=1)
    cells, _ = make_link(name, 5, False, 4).evaluate(eta.T)
    assert_allclose(cells.T, oracle.probabilities(name, eta), atol=1e-14)


def test_upper_tail_keeps_its_digits():
    cells, _ = make_link("probit", 3, False, 2).evaluate(np.array([[9.0], [10.0]]))
    tails = stats.norm.sf([9, 10])
    assert_allclose(cells[1:, 0], [tails[0] - tails[1], tails[1]], rtol=1e-12)


@pytest.mark.parametrize(
    "slots", [Slots.by_column(3, np.array([True, False, True])), Slots.by_category(3, 3)]
)
def test_chain_rule(slots):
    rng = np.random.default_rng(2)
    columns, params = rng.normal(size=(3, 7)), rng.normal(size=slots.n_params)
    link = make_link("adjacent", 4, False, 3)
    numeric = jacobian(
        lambda b: link.evaluate(slots.linear_predictor(b, columns))[0], params
    )
    slopes = link.evaluate(slots.linear_predictor(params, columns))[1].swapaxes(0, 1)
    derivative = slots.chain(slopes, columns[:, None])
    assert_allclose(derivative.transpose(1, 2, 0), numeric, atol=1e-8)


def test_contrasts_are_orthonormal():
    cells = np.array([1e-40, 0.3, 1e-12, 0.7 - 1e-12, 1e-80])
    values = ResponseCoding.at(cells[:, None]).apply(np.eye(5))
    assert_allclose(values * cells @ values.T, np.eye(4), atol=1e-12)
    assert_allclose(values @ cells, 0, atol=1e-12)


@pytest.mark.parametrize(("size", "count"), [(6, 200), (6, 2), (60, 70)])
def test_batched_linear_algebra(size, count):
    rng = np.random.default_rng(3)
    roots = rng.normal(size=(count, size, 2 * size))
    matrices, rhs = roots @ roots.swapaxes(1, 2), rng.normal(size=(3, size, count))
    factors = stacks.cholesky(matrices.transpose(1, 2, 0))
    assert_allclose(factors.transpose(2, 0, 1), np.linalg.cholesky(matrices), atol=1e-12)
    expected = np.linalg.solve(matrices, rhs.T).T
    assert_allclose(stacks.solve_factored(factors, rhs), expected, atol=1e-10)
    assert_allclose(stacks.gram(rhs), np.einsum("pdn,qdn->pq", rhs, rhs))
    wide = rng.normal(size=(24, size, count))
    assert_allclose(stacks.gram(wide), np.einsum("pdn,qdn->pq", wide, wide), atol=1e-9)
    matrices[1, 2, 2] = -1
    failed = np.isnan(stacks.cholesky(matrices.transpose(1, 2, 0))[-1, -1])
    assert np.flatnonzero(failed).tolist() == [1]


@pytest.mark.parametrize("rows", [3, 1001, 50_001])
def test_triangular_factor(rows):
    exog = np.random.default_rng(4).normal(size=(rows, 4))
    factor = triangular_factor(exog)
    assert_allclose(factor.T @ factor, exog.T @ exog, atol=1e-8)
