"""Weights and update_dep in OrdinalGEE and NominalGEE."""

import pandas as pd
from numpy.testing import assert_allclose
from statsmodels.genmod.tests.test_gee_arguments import both_models, simulated


@both_models
def test_weights_are_repeated_clusters(model):
    data = simulated()
    twice = data[data["id"] < 15]
    repeated = pd.concat([data, twice.assign(id=twice["id"] + 40)], ignore_index=True)
    weights = 1 + (data["id"] < 15)
    weighted = model.from_formula("y ~ 0 + x", "id", data, weights=weights).fit()
    expected = model.from_formula("y ~ 0 + x", "id", repeated).fit()
    assert_allclose(weighted.params, expected.params, atol=1e-6)


@both_models
def test_update_dep_reaches_the_model(model):
    built = model.from_formula("y ~ 0 + x", "id", simulated(), update_dep=False)
    assert not built.update_dep
