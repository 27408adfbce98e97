"""Labelled numbers are matched by their labels, or refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from statsmodels_lor import planning
from tests.helpers import fit, simulated

# These plans have the default direction, whose warning test_direction.py checks.
pytestmark = pytest.mark.filterwarnings("ignore:reverse= was not given")

COUNTS, WORDS = [45, 5, 10, 40], ["none", "mild", "moderate", "severe"]


def clusters(probabilities, **options):
    options = {"size": 4, "association": 2} | options
    return planning.sample_size(probabilities, 1.8, **options).se


@pytest.mark.parametrize(
    "levels",
    [
        pd.Series([1, 2, 3, 10]),
        pd.Series(["grade 1", "grade 2", "grade 3", "grade 10"]),
        pd.Series(pd.Categorical(WORDS, WORDS, ordered=True)),
    ],
)
def test_probabilities(levels):
    shares = levels.repeat(COUNTS).value_counts(normalize=True)
    assert clusters(shares) == clusters(np.divide(COUNTS, 100))
    if levels.dtype != "category":
        assert clusters(shares.to_dict()) == clusters(shares)


def test_words_have_no_order():
    shares = pd.Series(WORDS).repeat(COUNTS).value_counts(normalize=True)
    with pytest.raises(ValueError, match="probabilities has the labels.*as a list"):
        clusters(shares)
    with pytest.warns(ValueWarning, match="taken in the order given"):
        given = clusters(shares[WORDS].to_dict())
    assert given == clusters(shares[WORDS].tolist())


def test_matrices_and_dropout():
    cells, lost = [0.2, 0.5, 0.3], pd.Series([0, 0.1, 0.4], ["w2", "w6", "w10"])
    values = np.array([[1, 0.7, 0.1], [0.7, 1, 0.3], [0.1, 0.3, 1]])
    matrix = pd.DataFrame(values, lost.index, lost.index).sort_index().iloc[:, ::-1]
    options = {"size": 3, "association": 1}
    assert clusters(cells, correlation=matrix, dropout=lost.sort_index(), **options) == (
        clusters(cells, correlation=values, dropout=lost.tolist(), **options)
    )


def test_covariates():
    arms = [pd.DataFrame({"v": range(4), "av": a * np.arange(4)}) for a in (0, 1)]
    slopes, cuts = pd.Series({"av": 0.26, "v": 0.1}), [-2, -1, 1]

    def se(*arguments, **options):
        return planning.Study(*arguments, correlation=0.5, **options).power(100).se

    expected = se([a.to_numpy() for a in arms], cuts, [0.1, 0.26], [0, 1], shares=[1, 2])
    shares = pd.Series([0, 1, 1]).value_counts()
    arms[1] = arms[1][["av", "v"]]
    for contrast in ({"av": 1}, pd.Series({"av": 1, "v": 0}), [0, 1]):
        assert se(arms, cuts, slopes, contrast, shares=shares) == expected
    with pytest.raises(ValueError, match="coefficients has the labels 'a', 'v'"):
        se(arms, cuts, slopes.rename({"av": "a"}), [0, 1])


def test_text_for_a_number():
    with pytest.raises(ValueError, match="icc must be numbers, such as 0.05 for 5%"):
        planning.sample_size([0.5, 0.5], 2, size=9, icc="5%")


def test_vectors_and_matrices_of_parameters():
    results = fit(simulated())
    contrast = pd.Series(np.arange(5.0), results.params.index)
    assert results.cov_params(contrast[::-1]) == results.cov_params(contrast.to_numpy())
    turned = results.cov_params().iloc[::-1, ::-1]
    assert_allclose(results.t_test("x1 = 0", cov_p=turned).sd, results.bse["x1"])
    assert_allclose(results.wald_test("x1 = 0", cov_p=turned).pvalue, results.pvalues["x1"])
    misnamed = results.params[::-1].rename({"x1": "age"})
    for use in (results.t_test, lambda start: results.model.fit(start_params=start)):
        with pytest.raises(ValueError, match="has the labels 'x2', 'age'"):
            use(misnamed)
