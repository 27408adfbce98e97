"""Sampling weights are neither precisions nor counts."""

import itertools
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests import oracle
from tests.helpers import model, simulated, slow

ADVISED = {"cov_type": "kauermann_carroll", "df": "satterthwaite"}


def uneven(count, spread, seed=0):
    data = simulated(count, categories=3, seed=seed)
    return data.assign(
        w=np.random.default_rng(seed).lognormal(0, spread, count + 1)[data["id"]]
    )


def quadratic_forms(data, results, ratio, contrasts, unit="id"):
    """Each unit's corrected step, as a linear function of all the standardised errors."""
    ratios = np.full((3, 2, 2), ratio)
    terms = list(oracle.cluster_terms(data, ["x1", "x2"], "logit", results.params, ratios))
    design = np.vstack([np.linalg.solve(np.linalg.cholesky(v), d) for d, v, _ in terms])
    roots, owner = (
        np.repeat(data["w"].to_numpy() ** 0.5, 2),
        np.repeat(data[unit].to_numpy(), 2),
    )
    design = design * roots[:, None]
    bread = np.linalg.inv(design.T @ design)
    residuals = (np.eye(len(design)) - design @ bread @ design.T) * roots
    steps = []
    for own in (owner == label for label in np.unique(owner)):
        rest = linalg.inv(
            linalg.sqrtm(np.eye(own.sum()) - design[own] @ bread @ design[own].T)
        )
        steps.append(contrasts @ bread @ design[own].T @ rest.real @ residuals[own])
    return np.array(steps)


@pytest.mark.parametrize(("count", "spread"), [(30, 1.0), slow(500, 0.5)])
def test_degrees_of_freedom_against_the_quadratic_form(count, spread):
    data = uneven(count, spread)
    results = model(data, weights="w", cov_struct=lor.LORFixed(2)).fit(
        ctol=1e-10, **ADVISED
    )
    results = pickle.loads(pickle.dumps(results))
    steps = quadratic_forms(data, results, 2, np.eye(4)[2:])
    forms = np.einsum("iad,jcd->acij", steps, steps)
    expected = [np.trace(forms[a, a]) ** 2 / np.sum(forms[a, a] ** 2) for a in (0, 1)]
    assert_allclose(results.df_params[2:], expected, rtol=1e-6)
    if count < 100:
        assert_allclose(results._state.effective_df.df[2:], expected, rtol=1e-6)

    whiten = linalg.inv(linalg.sqrtm(np.einsum("acii->ac", forms)))
    forms = np.einsum("ab,bdij,dc->acij", whiten, forms, whiten)
    total = sum(
        np.sum(forms[a, c] * forms[a, c].T + forms[a, a] * forms[c, c])
        for a, c in itertools.product((0, 1), repeat=2)
    )
    assert_allclose(results.wald_test(np.eye(4)[2:]).df_denom, 6 / total - 1, rtol=1e-6)


def test_the_units_of_a_survey_have_the_same():
    data = uneven(100, 1.0).eval("town = (id - 1) // 4")
    options = {"cov_struct": lor.LORIndependence(), "design": lor.SurveyDesign(psu="town")}
    with pytest.warns(ValueWarning, match="Few clusters inform"):
        results = model(data, weights="w", **options).fit(ctol=1e-10)
    steps = quadratic_forms(data, results, 1, np.eye(4)[3:], "town")[:, 0]
    form = steps @ steps.T
    assert_allclose(
        results._state.effective_df.df[3], np.trace(form) ** 2 / np.sum(form**2), 1e-6
    )


@pytest.mark.slow
def test_very_uneven_weights_are_not_silent_and_the_advice_covers():
    def one(seed):
        built = model(uneven(200, 1.5, seed), weights="w", cov_struct=lor.LORIndependence())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            plain = built.fit(ctol=1e-3)
            told = any('cov_type="auto"' in str(w.message) for w in caught)
            low, high = built.fit(ctol=1e-3, cov_type="auto").conf_int().loc["x2"]
        return told, "effective degrees" in plain.summary().extra_txt, low < -0.5 < high

    warned, noted, covered = np.mean([one(seed) for seed in range(120)], axis=0)
    assert warned > 0.6 and noted == 1 and covered > 0.91


def test_counts_as_weights_with_firth():
    table = pd.DataFrame({"id": range(6), "x": [0, 0, 0, 1, 1, 1], "y": [1, 2, 3] * 2})
    table["n"] = [20, 15, 10, 0, 12, 30]
    with pytest.warns(ValueWarning, match="If they are counts.*freq_weights="):
        lor.nominal_gee("y ~ x", "id", table, weights="n").fit(firth=True, cov_type="naive")
    advised = lor.nominal_gee("y ~ x", "id", table, freq_weights="n").fit(firth=True)
    assert_allclose(advised.params.iloc[1], np.log(0.5 / 30.5 * 10.5 / 20.5), atol=1e-4)
