"""Results saved in every format still open whole.

``python -m tests.test_saved_formats`` writes the file for the current format. Never
rewrite the file of a format that has been released.
"""

import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from statsmodels_lor._data.storage import FORMAT

from .helpers import fit, simulated

FOLDER = Path(__file__).parent / "saved"
NEW = {"x1": [0.0, 0.5], "x2": [0, 1], "site": ["west", "north"], "time": [1, 2]}


def numbers(results):
    values = results.params, results.bse, results.predict(NEW), results.resid
    return [value.to_numpy() for value in (*values, results.estimating_equations)]


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_saved_results_open(version):
    saved = pickle.loads((FOLDER / f"format{version}.pickle").read_bytes())
    assert len(saved) == 4
    for results, expected in saved:
        for actual, values in zip(numbers(results), expected, strict=True):
            assert_allclose(actual, values, atol=1e-6)
        assert_allclose(results.model.fit().params, results.params, atol=1e-5)
        assert "Regression Results" in str(results.summary())


if __name__ == "__main__":
    data = simulated(40, categories=3)
    leaving, dropout = data[data["time"] <= 1 + data["id"] % 4], lor.Dropout("previous")
    fits = [
        fit(data, "y ~ cr(x1, df=3, constraints='center') + site", link="baseline"),
        fit(data, cov_struct=lor.GlobalOddsRatioModel("lag"), constraint="x2 = 0"),
        fit(leaving, "y ~ x2 + time", cov_struct=lor.LORUniform(), dropout=dropout),
        lor.WeightedGEE.from_formula(
            "y ~ x2", "id", leaving, cov_struct=lor.AutoregressiveM(), dropout=dropout
        ).fit(),
    ]
    saved = [(results, numbers(results)) for results in fits]
    (FOLDER / f"format{FORMAT}.pickle").write_bytes(pickle.dumps(saved, protocol=4))
