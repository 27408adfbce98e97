"""Corrections for few sampling units, against the formulas with whole matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import SurveyDesign
from tests.helpers import assert_same_fit, simulated

ADVISED = {"cov_type": "kauermann_carroll", "df": "satterthwaite"}
FORMULA = "y ~ x1 + x2"


def survey(uneven=True):
    """Strata of two, three, five and eight units, with a covariate by unit."""
    data = simulated(144, 2, 2).eval("psu = id % 18")
    data["stratum"] = np.digitize(data["psu"], [2, 5, 10])
    data["x2"] = np.random.default_rng(0).normal(size=18)[data["psu"]]
    return data.assign(w=1.0 + uneven * (data["id"] % 5) ** 2, N=12 + data["stratum"])


def written_out(results, data, inside, contrasts):
    """The covariance, and the matrices whose traces give the degrees of freedom."""
    exog = np.c_[np.ones(len(data)), data[["x1", "x2"]]]
    mean, w = special.expit(exog @ results.params), (data["w"] * inside).to_numpy()
    rows = [(data["psu"] == k).to_numpy() for k in range(18)]
    scores = [(w * (data["y"] - 1 - mean))[r] @ exog[r] for r in rows]
    own, noise = (
        [(exog[r].T * (w**power * mean * (1 - mean))[r]) @ exog[r] for r in rows]
        for power in (1, 2)
    )
    bread = np.linalg.inv(sum(own))
    root = linalg.sqrtm(bread)
    maps = [
        root @ np.linalg.inv(linalg.sqrtm(np.eye(3) - root @ i @ root)) @ root for i in own
    ]
    centring = linalg.block_diag(
        *(
            (1 - n / (12 + h)) * n / (n - 1) * (np.eye(n) - 1 / n)
            for h, n in enumerate([2, 3, 5, 8])
        )
    )
    steps = np.array([m @ u for m, u in zip(maps, scores, strict=True)])
    # The steps are linear in the units' true scores, which are independent.
    residual = np.eye(54) - np.vstack([i @ bread for i in own]) @ np.hstack(
        [np.eye(3)] * 18
    )
    linear = [linalg.block_diag(*(c @ m for m in maps)) @ residual for c in contrasts]
    forms = [
        [centring @ a @ linalg.block_diag(*noise) @ b.T for b in linear] for a in linear
    ]
    return steps.T @ centring @ steps, forms


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("domain", [False, True])
@pytest.mark.parametrize("groups", ["id", "psu"])
def test_against_whole_matrices(uneven, domain, groups):
    data = survey(uneven).sample(frac=1, random_state=0)
    data = data[(data["psu"] % 4 > 0) | (data["id"] > 40)]
    inside = ~data["psu"].isin([3, 11, 12] if domain else [])
    design = SurveyDesign("stratum", "psu", "N", inside)
    results = lor.ordinal_gee(FORMULA, groups, data, weights="w", design=design).fit(
        ctol=1e-10, **ADVISED
    )
    covariance, forms = written_out(results, data, inside, np.eye(3))
    assert_allclose(results.cov_params(), covariance, 1e-7)
    expected = [
        np.trace(forms[k][k]) ** 2 / np.trace(forms[k][k] @ forms[k][k]) for k in range(3)
    ]
    assert_allclose(results.df_params, expected, 1e-7)

    # Hotelling's degrees of freedom match the total variance of the scaled covariance.
    mean = np.array([[np.trace(forms[a][b]) for b in (1, 2)] for a in (1, 2)])
    _, f = written_out(
        results, data, inside, np.linalg.inv(linalg.sqrtm(mean)) @ np.eye(3)[1:]
    )
    total = sum(
        np.trace(f[a][a] @ f[b][b]) + np.trace(f[a][b] @ f[a][b])
        for a, b in np.ndindex(2, 2)
    )
    assert_allclose(results.wald_test("x1 = 0, x2 = 0").df_denom, 6 / total - 1, 1e-7)
    assert_allclose(pickle.loads(pickle.dumps(results)).conf_int(), results.conf_int())


def test_the_advice_can_be_followed():
    design = SurveyDesign("stratum", "psu")
    built = lor.ordinal_gee(FORMULA, "id", survey(False), design=design)
    advice = 'sampling units. Fit it with cov_type="auto"'
    with pytest.warns(ValueWarning, match=advice):
        plain = built.fit()
    corrected = built.fit(cov_type="auto")
    assert (np.ptp(corrected.conf_int(), axis=1) > np.ptp(plain.conf_int(), axis=1)).all()
    average = corrected.get_average_prediction(unconditional=True)
    assert 3 < average.summary_frame()["df"].iloc[0] < 14


@pytest.mark.filterwarnings("ignore:Few clusters")
def test_firth_under_a_design():
    data = survey().assign(
        w=lambda d: d["w"] / 3, sure=lambda d: 1.0 * ((d["y"] == 2) & (d["id"] % 5 == 1))
    )
    options = {"weights": "w", "design": SurveyDesign("stratum", "psu")}
    results = lor.ordinal_gee("y ~ x1 + sure", "id", data, **options).fit(firth=True)
    plain = lor.ordinal_gee("y ~ x1 + sure", "id", data, weights="w").fit(firth=True)
    assert_allclose(results.params, plain.params)
    assert results.cov_type == "floored" and results.df_resid_inference == 14
    assert results.bse["sure"] >= 0.99 * (plain.cov_naive[2, 2] * data["w"].mean()) ** 0.5
    regular = lor.ordinal_gee("y ~ x1", "id", data, **options)
    kind = {"cov_type": "kauermann_carroll"}
    assert_allclose(regular.fit(firth=True, **kind).bse, regular.fit(**kind).bse, 0.03)


@pytest.mark.filterwarnings("ignore:Few clusters", "ignore:Too few clusters")
@pytest.mark.parametrize(
    "design",
    [
        lambda d: SurveyDesign("stratum", "psu", "N"),
        lambda d: SurveyDesign(d["stratum"].to_numpy(), domain=d["x1"] > -1),
        lambda d: SurveyDesign(["stratum"], d["psu"], method="jkn"),
        lambda d: SurveyDesign(
            replicates=d[["w"]].to_numpy()
            * (d[["psu"]].to_numpy() != np.arange(18))
            * 18
            / 17,
            method="jk1",
        ),
    ],
)
def test_frequencies_are_repeated_clusters(design):
    data = survey().eval("n = 1 + id % 4")
    copies = [data[data["n"] > k].eval(f"id = id + 1000 * {k}") for k in range(4)]
    whole, fits = pd.concat(copies, ignore_index=True), []
    for rows, more in [(data, {"freq_weights": "n"}), (whole, {})]:
        options = {"weights": "w", "design": design(rows), "subset": rows["psu"] != 7}
        structure = lor.LORUniform()
        fits.append(
            lor.ordinal_gee(
                FORMULA, "id", rows, cov_struct=structure, **options, **more
            ).fit()
        )
    assert_same_fit(*fits, 1e-6)
    assert fits[0].df_resid_inference == fits[1].df_resid_inference
