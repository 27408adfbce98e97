"""Designs of OrdinalGEE that span a constant, against those that do not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from statsmodels.genmod import cov_struct
from statsmodels.genmod import generalized_estimating_equations as gee
from statsmodels.genmod.tests.test_gee_arguments import assert_same_fit, simulated


@pytest.mark.parametrize("formula", ["y ~ arm + x", "y ~ 0 + arm + x"])
def test_ordinal_design_that_spans_a_constant(formula):
    data = simulated()
    exog = np.column_stack([data["arm"] == "b", data["x"]])
    structure = cov_struct.GlobalOddsRatio
    expected = gee.OrdinalGEE(
        data["y"], exog, data["id"], cov_struct=structure("ordinal")
    )
    for built in (
        gee.OrdinalGEE.from_formula(
            formula, "id", data, cov_struct=structure("ordinal")
        ),
        gee.OrdinalGEE(
            data["y"],
            np.c_[exog, np.full(120, 3)],
            data["id"],
            None,
            None,
            structure("ordinal"),
        ),
    ):
        assert_equal(built.exog, expected.exog)
    assert_same_fit(built.fit(), expected.fit())


def test_thresholds_alone():
    data = simulated()
    shares = [(data["y"] > cut).mean() for cut in (0, 1)]
    for built in (
        gee.OrdinalGEE.from_formula("y ~ 1", "id", data),
        gee.OrdinalGEE(data["y"], data[[]], data["id"]),
    ):
        assert_allclose(built.family.link.inverse(built.fit().params), shares)
