"""The arguments of OrdinalGEE and NominalGEE, against fits to data prepared by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal
from statsmodels.genmod import generalized_estimating_equations as gee

both_models = pytest.mark.parametrize("model", [gee.OrdinalGEE, gee.NominalGEE])


def simulated():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.repeat(np.arange(40), 3), "visit": [1, 2, 4] * 40})
    frame["x"], frame["z"], frame["known"] = rng.normal(size=(3, 120))
    frame["arm"] = np.array(["a", "b"])[frame["id"] % 2]
    latent = frame["x"] + rng.normal(size=40)[frame["id"]] + rng.logistic(size=120)
    return frame.assign(y=1.0 * np.digitize(latent, [-1, 1]))


def assert_same_fit(first, second):
    assert_allclose(first.params, second.params, atol=1e-6)
    assert_allclose(first.bse, second.bse, atol=1e-6)


@both_models
def test_time_by_name(model):
    data = simulated()
    built = model.from_formula("y ~ 0 + x", "id", data, time="visit")
    assert_equal(built.time[:, 0], np.repeat(data["visit"].to_numpy(), 2))
