"""A new way of sampling needs only a subclass of the scheme: here, a jackknife."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from statsmodels_lor._fitting.sampling_scheme import SamplingScheme
from tests.helpers import model, simulated

GROUPS = 6


class Jackknife(SamplingScheme):
    """Leaves out each of some groups of clusters in turn."""

    def __init__(self, data):
        self.of_row = data["id"].to_numpy() % GROUPS

    def steps(self, kind, at):
        refits = [at.refit(1.0 * (self.of_row != g)) for g in range(GROUPS)]
        return (np.array(refits) - at.coords) * np.sqrt(1 - 1 / GROUPS)

    def covariance(self, kind, at):
        steps = self.steps(kind, at)
        return steps.T @ steps


@pytest.mark.parametrize(
    "structure",
    [lor.LORIndependence, lor.LORUniform, lor.SharedShift, lor.GlobalOddsRatioModel],
)
def test_a_scheme_that_refits_agrees_with_fits_to_the_other_rows(structure):
    data = simulated(90)
    built = model(data, cov_struct=structure())
    built._problem = replace(built._problem, sampling=Jackknife(data))
    results = built.fit(ctol=1e-9)
    others = [
        model(data[data["id"] % GROUPS != g], cov_struct=structure()).fit(ctol=1e-9).params
        for g in range(GROUPS)
    ]
    changes = np.array(others) - results.params.to_numpy()
    expected = changes.T @ changes * (1 - 1 / GROUPS)
    assert_allclose(results.cov_params(), expected, rtol=1e-4, atol=1e-8)
    assert_allclose(results.standard_errors("morel") ** 2, np.diag(expected), rtol=1e-4)
