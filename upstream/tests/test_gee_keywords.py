"""The keywords that OrdinalGEE and NominalGEE pass on to GEE."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_equal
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


@both_models
def test_constraint_is_the_smaller_model(model):
    data = simulated()
    names = model.from_formula("y ~ 0 + x + z", "id", data).exog_names
    fixed = np.array([name.startswith("z") for name in names])
    constraint = np.eye(len(names))[fixed], np.zeros(fixed.sum())
    results = model.from_formula(
        "y ~ 0 + x + z", "id", data, constraint=constraint
    ).fit()
    expected = model.from_formula("y ~ 0 + x", "id", data).fit()
    assert_allclose(results.params[~fixed], expected.params, atol=1e-6)
    assert_allclose(results.bse[~fixed], expected.bse, atol=1e-6)


@both_models
def test_dep_data_reaches_the_model(model):
    data = simulated()
    built = model.from_formula("y ~ 0 + x", "id", data, dep_data=["z"])
    assert_equal(built.dep_data[:, 0], np.repeat(data["z"].to_numpy(), 2))
