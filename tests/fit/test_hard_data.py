"""Sparse tables, indefinite weights, separation, pooled clusters and limits."""

import itertools
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    PerfectSeparationError,
    SingularMatrixWarning,
    ValueWarning,
)

import statsmodels_lor as lor
from statsmodels_lor._core.association.goodman import Scores, fit_association
from statsmodels_lor._core.equations import solver
from statsmodels_lor._core.equations.blocks import InvalidMean
from statsmodels_lor._core.equations.weight_matrix import FLOORS, safe_factor
from statsmodels_lor.simulation import touloumis_scenario
from tests.helpers import (
    LINKS,
    assert_same_fit,
    fit,
    load,
    model,
    nearly_singular,
    simulated,
    slow,
    slow_except,
)

ESTIMATED = [
    lor.LORUniform(),
    lor.LORUniform("2way"),
    lor.LORUniform("pooled"),
    lor.LORCategoryExchangeable(),
    lor.LORTimeExchangeable(),
    lor.LORTimeExchangeable("2way", homogeneous=False),
    lor.LORTimeExchangeable(monotone=True),
    lor.LORRowColumn(),
    lor.LORRowColumn(homogeneous=False, monotone=True),
]


def fit_sparse(data, formula, structure):
    """Fit, and check that a warning was given if the tables were smoothed or fragile."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        results = model(data, formula, cov_struct=structure).fit()
    assert results.converged
    assert len(caught) == (results.smoothed or isinstance(structure, lor.LORRowColumn))
    assert np.isfinite(np.log(results.cov_struct.local_odds_ratios)).all()
    independent = fit(data, formula, cov_struct=lor.LORIndependence())
    assert np.abs((results.params - independent.params) / independent.bse).max() < 3
    assert (results.bse < 1.5 * independent.bse).all()
    return results


@pytest.mark.parametrize("structure", ESTIMATED, ids=repr)
@pytest.mark.filterwarnings("ignore:Missing a visit depends")  # In this trial it does.
def test_pairs_seen_once_or_never(structure):
    results = fit_sparse(load("schizophrenia"), "y ~ drug * np.sqrt(time)", structure)
    assert results.smoothed == (structure._by_pair or structure.method == "2way")
    if not structure._scores.estimated:
        assert (0, 1) not in results.cov_struct.smoothed_pairs


@pytest.mark.parametrize("structure", ESTIMATED, ids=repr)
def test_a_category_absent_at_one_occasion(structure):
    data = simulated()
    data["first"] = data["time"] == 1
    rng = np.random.default_rng(0)
    data.loc[data["first"], "y"] = np.clip(data["y"] - rng.integers(1, 3, len(data)), 1, 3)
    results = fit_sparse(data, "y ~ x1 + x2 + first", structure)
    if not structure._scores.estimated:
        assert not results.smoothed


@pytest.mark.parametrize("structure", ESTIMATED, ids=repr)
def test_perfect_agreement(structure):
    data = simulated()
    data[["y", "x1"]] = data.groupby("id")[["y", "x1"]].transform("first")
    results = fit_sparse(data, "y ~ x1 + x2", structure)
    assert results.smoothed
    assert np.log(results.cov_struct.local_odds_ratios).sum(axis=(1, 2)).min() > 5


@pytest.mark.slow
def test_the_papers_hardest_design():
    for seed in range(60):
        data = touloumis_scenario(3, 100, 0.85, seed)
        assert model(data, "y ~ x1", link="probit").fit().converged


def test_indefinite_weight_matrices():
    data = simulated(400)
    structure = lor.LORFixed(np.array([8, 8, 1 / 8])[:, None, None] * np.ones((3, 3)))
    built = model(data, cov_struct=structure)
    results = built.fit(ctol=1e-9)
    assert results.n_shrunk > 300
    assert f"{results.n_shrunk} clusters were shrunk" in str(results.summary())
    assert np.abs((results.params - [-1.2, 0, 1.2, 0.6, -0.5]) / results.bse).max() < 3
    assert_same_fit(built.fit(start_params=[-1, 0, 1, 0, 0], ctol=1e-9), results)
    assert_same_fit(
        fit(
            data.assign(y=5 - data["y"], id=-data["id"]),
            cov_struct=structure,
            categories=[4, 3, 2, 1],
        ),
        results,
    )


def test_shrinking_is_continuous_and_leaves_safe_matrices_alone():
    rho = np.linspace(-0.9, 0.5, 2801)
    matrices = np.where(np.eye(3, dtype=bool)[..., None], 1.0, rho)
    factors, unsafe = safe_factor(matrices, 1)
    shrunk = np.einsum("ikn,jkn->nij", factors, factors)
    safe = 1 + 2 * rho > 0.0101
    assert len(unsafe) in (np.sum(~safe), np.sum(~safe) - 1)
    assert_allclose(shrunk[safe, 1, 0], rho[safe], atol=1e-14)
    assert np.linalg.eigvalsh(shrunk).min() > 0.01 - 1e-12
    assert np.abs(np.diff(shrunk[:, 1, 0])).max() < 1e-3


def fit_fragile(data, structure, **options):
    """The fit, and whether it warned that there may be other solutions."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("ignore", "LORRowColumn is too rich")
        warnings.filterwarnings("ignore", "Few clusters inform")
        warnings.filterwarnings("always", ".*other solutions", SingularMatrixWarning)
        results = model(data, cov_struct=structure).fit(**options)
    assert results.converged
    return results, bool(caught)


@pytest.mark.slow
def test_nearly_singular_weights_are_shrunk_further_until_the_fit_converges():
    floors = set()
    for seed in range(20, 28):
        data, structure = nearly_singular(seed), lor.LORFixed(0.05)
        # ctol bounds the step, so steep equations need a small one for a small score.
        assert fit_fragile(data, structure, ctol=1e-9)[0].score_norm < 1e-5
        results, warned = fit_fragile(data, structure)
        assert warned or results._floor == FLOORS[0]
        floors.add(results._floor)
    assert len(floors) > 1


def test_a_fit_that_rounding_can_move_says_so():
    cases = [(nearly_singular(seed), lor.LORFixed(0.05)) for seed in (9, 20, 47, 112, 264)]
    cases += [(simulated(30, 5, 4, s, 0.2), lor.LORRowColumn()) for s in range(48, 54)]
    quiet = 0
    for data, structure in cases:
        results, warned = fit_fragile(data, structure, ctol=1e-9)
        if not warned:
            quiet += 1
            relabelled, _ = fit_fragile(data.assign(id=-data["id"]), structure, ctol=1e-9)
            assert_same_fit(relabelled, results, 1e-6)
    assert 0 < quiet < len(cases)


@pytest.mark.parametrize("link", slow_except(LINKS, "logit", "baseline"))
def test_separation_names_the_terms(link):
    data = simulated()
    data["rare"] = ((data["y"] == 4) & (data["id"] < 20)).astype(int)
    with pytest.raises(PerfectSeparationError, match="separation by 'rare':"):
        fit(data, "y ~ x1 + rare + x2", link=link)
    data["score"] = data["y"] + 0.1 * np.tanh(data["x1"])
    with pytest.raises(ValueError, match="separation by 'score':"):
        fit(data, "y ~ x2 + score + site", link=link)


def test_separation_with_start_values_and_by_two_terms():
    data = simulated()
    data["top"], data["low"] = ((data["y"] == y) & (data["id"] < 30) for y in (4, 1))
    with pytest.raises(ValueError, match="'top.T.True.', 'low.T.True.':"):
        model(data, "y ~ top + low + x1").fit(start_params=[-1, 0, 1, 0, 0, 0])


@pytest.mark.parametrize("maxiter", [2, 100])
def test_a_late_singular_information_is_not_blamed_on_the_start(monkeypatch, maxiter):
    evaluate = solver._evaluate

    def singular_in_full(equations, working, accuracy):
        if equations.joint is not None and not accuracy:
            raise InvalidMean
        return evaluate(equations, working, accuracy)

    monkeypatch.setattr(solver, "_evaluate", singular_in_full)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not model(simulated()).fit(maxiter=maxiter).converged


def test_a_strong_effect_is_not_separation():
    data = simulated()
    data["score"] = data["y"] + 0.3 * np.random.default_rng(0).standard_normal(len(data))
    assert fit(data, "y ~ score").params["score"] < -8


def test_collinearity_names_the_terms():
    data = simulated().assign(both=lambda d: 1e6 * d["x1"] - d["x2"], none=0.0)
    with pytest.raises(ValueError, match="columns 'x1', 'x2', 'both' are collinear"):
        fit(data, "y ~ site + x1 + x2 + both")
    with pytest.raises(ValueError, match="'none' is zero"):
        fit(data, "y ~ x1 + none")


@pytest.mark.parametrize(("count", "message"), [(2, "singular"), (10, "auto")])
def test_too_few_clusters(count, message):
    data = simulated().assign(id=lambda d: d["id"] % count)
    with pytest.warns(ValueWarning, match=f"Too few clusters.*{message}"):
        results = fit(data, time=None, cov_struct=lor.LORIndependence())
    assert "Wald test" not in str(results.summary()) or count > 2


@pytest.mark.parametrize("kind", [lor.LORUniform, lor.LORTimeExchangeable])
def test_pooled_fits_one_symmetric_table(kind):
    data = simulated(60, 6, gaps=0.3)
    table = np.zeros((4, 4))
    for _, y in data.groupby("id")["y"]:
        for first, second in itertools.permutations(y, 2):
            table[first - 1, second - 1] += 1
    results = fit(data, time=None, cov_struct=kind("pooled"))
    expected, _ = fit_association(
        table[None, None], Scores(kind is lor.LORTimeExchangeable)
    )
    assert_allclose(np.log(results.cov_struct.local_odds_ratios), expected, atol=1e-9)
    shuffled = data.sample(frac=1, random_state=0)
    assert_same_fit(fit(shuffled, time=None, cov_struct=kind("pooled")), results)


@pytest.mark.parametrize("groups", ["classroom", slow("school")])
def test_pupils_in_classrooms_and_schools(groups):
    data = load("tvsfp").rename(columns={groups: "id"})
    options = {
        "formula": "y ~ thkspre + cc * tv",
        "time": None,
        "cov_struct": lor.LORUniform("pooled"),
    }
    results = fit(data, **options)
    assert results.cov_struct.dep_params > 0
    assert_same_fit(fit(data.sample(frac=1, random_state=0), **options), results)


@pytest.mark.parametrize("rows", [60, 200_000])
@pytest.mark.parametrize(("column", "message"), [("y", "pd.cut"), ("time", "visit number")])
def test_continuous_values_are_refused_before_any_large_allocation(rows, column, message):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "id": np.arange(rows) // 4,
            "time": np.arange(rows) % 4,
            "y": rng.integers(0, 3, rows),
        }
    )
    data[column] = rng.random(rows)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"continuous.*{message}"):
            model(data, "y ~ C(time)", **({"link": "adjacent"} if rows < 500 else {}))
        with pytest.raises(ValueError, match=f"continuous.*{message}"):
            model(data, "y ~ 1", cov_struct=lor.LORUniform())
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_limits_on_cluster_size():
    data = simulated(1500).assign(id=lambda d: d["id"] % 2)
    with pytest.raises(ValueError, match='limit is 100 occasions.*"pooled"'):
        model(data, time=None, cov_struct=lor.LORCategoryExchangeable())
    assert repr(model(data, time=None).cov_struct) == "SharedShift()"
    nominal = model(data, time=None, link="baseline")
    assert isinstance(nominal.cov_struct, lor.LORIndependence)
    with pytest.raises(ValueError, match="2250 responses.*SharedShift.*LORIndependence"):
        model(data, time=None, cov_struct=lor.LORDecay())
    assert (
        model(data, time=None, cov_struct=lor.LORIndependence())
        .fit(cov_type="naive")
        .converged
    )
