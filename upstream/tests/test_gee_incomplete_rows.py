"""Missing values in OrdinalGEE and NominalGEE, against fits to the complete rows."""

import numpy as np
import pytest
from numpy.testing import assert_equal
from statsmodels.genmod.tests.test_gee_arguments import (
    assert_same_fit,
    both_models,
    simulated,
)
from statsmodels.tools.sm_exceptions import MissingDataError


@both_models
@pytest.mark.parametrize("column", ["y", "x", "id", "visit", "known"])
def test_incomplete_rows(model, column):
    data = simulated()
    data[column] = data[column].mask(data.index % 7 == 0)
    rest = data.dropna()
    expected = model(
        rest["y"], rest[["x"]], rest["id"], rest[["visit"]], offset=rest["known"]
    )
    arrays = [data[name].to_numpy() for name in ("y", ["x"], "id", "visit")]
    for built in (
        model.from_formula("y ~ 0 + x", "id", data, time="visit", offset="known"),
        model(*arrays, offset=data["known"].to_numpy(), missing="drop"),
    ):
        assert_equal(built.groups, expected.groups)
        assert_equal(built.time, expected.time)
        assert_same_fit(built.fit(), expected.fit())
    with pytest.raises(MissingDataError, match="drop"):
        model(*arrays, offset=data["known"])


@both_models
def test_responses_keep_their_occasions(model):
    data = simulated()
    data.loc[1, "y"] = np.nan
    built = model.from_formula("y ~ 0 + x", "id", data)
    assert_equal(built.time_li[0][::2, 0], [0, 2])


@both_models
def test_lengths_that_differ(model):
    data = simulated()
    with pytest.raises(ValueError, match="groups has 120 rows, but needs 80"):
        model.from_formula("y ~ 0 + x", "id", data, subset=data["visit"] < 4)
