"""Against multgee's stored output, its vignette, and the cases where it is wrong."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.genmod.families import links
from statsmodels.tools.sm_exceptions import EstimationWarning

import statsmodels_lor as lor
from tests.helpers import ARTHRITIS, assert_same_fit, fit, load, model, reference, slow

STRUCTURES = {
    "independence": lor.LORIndependence,
    "uniform": lor.LORUniform,
    "category.exch": lor.LORCategoryExchangeable,
    "time.exch": lor.LORTimeExchangeable,
    "RC": lor.LORRowColumn,
}
# OrdinalGEE models the upper tail, where the complementary log-log becomes the log-log.
MIRRORED = {
    "logit": links.Logit,
    "probit": links.Probit,
    "cloglog": links.LogLog,
    "cauchit": links.Cauchy,
}
FITS = reference("multgee")


def name(case):
    return "-".join(
        map(str, [case["data"], case["link"], case["structure"], *case["options"].values()])
    )


def check(results, case, sign=1):
    assert results.converged
    assert_allclose(sign * results.params, case["params"], rtol=0, atol=1e-5)
    assert_allclose(results.bse, case["bse_robust"], rtol=0, atol=1e-5)
    assert_allclose(results.standard_errors("naive"), case["bse_naive"], rtol=0, atol=1e-5)
    if case["structure"] != "independence":
        ratios = results.cov_struct.local_odds_ratios
        assert_allclose(ratios, case["local_odds_ratios"], rtol=1e-5)


@pytest.mark.parametrize("case", FITS, ids=name)
def test_full_model(case):
    structure = STRUCTURES[case["structure"]](**case["options"])
    data = load(case["data"])
    results = model(data, case["formula"], link=case["link"], cov_struct=structure).fit()
    check(results, case)
    assert results.nobs == case["nobs"]
    assert not results.smoothed
    assert results.n_shrunk == 0
    if case["link"] != "baseline":
        assert results.model.exog_names[data["y"].nunique() - 1 :] == case["columns"]


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    "case",
    [
        slow(case, unless=case["structure"] in ("uniform", "time.exch"))
        for case in FITS
        if case["link"] != "adjacent"
    ],
    ids=name,
)
def test_drop_in(case):
    data = load(case["data"]).dropna()
    exog = patsy.dmatrix(case["formula"].split("~")[1], data, return_type="dataframe")
    shared = {
        "groups": data["id"],
        "time": data[["time"]],
        "cov_struct": STRUCTURES[case["structure"]](**case["options"]),
    }
    if case["link"] == "baseline":
        check(sm.NominalGEE(data["y"], exog, **shared).fit(), case)
    else:
        family = sm.families.Binomial(MIRRORED[case["link"]]())
        check(
            sm.OrdinalGEE(data["y"], exog.iloc[:, 1:], family=family, **shared).fit(),
            case,
            -1,
        )


def test_there_are_42_fits():
    assert len(FITS) == 42


def test_vignette():
    data = load("arthritis")
    intrinsic = lor.intrinsic_parameters(data["y"], data["id"], data["time"])
    assert_allclose(intrinsic, [0.6517843, 0.9097341, 0.9022272], rtol=0, atol=1e-7)
    assert intrinsic.index.tolist() == [(1, 3), (1, 5), (3, 5)]

    results = model(data, ARTHRITIS, cov_struct=lor.LORUniform()).fit()
    assert_allclose(results.cov_struct.local_odds_ratios, 2.257, atol=5e-4)
    printed = [
        (-1.84315, 0.38929), (0.26692, 0.35013), (2.23132, 0.36625), (4.52542, 0.42123),
        (0.00140, 0.12183), (-0.36172, 0.11395), (-0.51212, 0.16799), (-0.66963, 0.38036),
        (-1.26070, 0.35252), (-2.64373, 0.41282), (-3.96613, 0.53164),
    ]  # fmt: skip
    # The vignette stopped its solver at a tolerance of 1e-3.
    assert_allclose(np.c_[results.params, results.bse], printed, rtol=0, atol=1e-4)
    assert_allclose(results.conf_int().iloc[6], [-0.8413778, -0.18287050], atol=1e-4)
    residuals = results.resid.iloc[:, :-1].to_numpy()
    assert_allclose([residuals.min(), residuals.max()], [-0.5161111, 0.9932912], atol=1e-5)
    assert results.wald_test_null().pvalue < 1e-4
    assert results.deviance == pytest.approx(2238.273, abs=1e-3)

    larger = model(data, f"{ARTHRITIS} + C(sex) + age", cov_struct=lor.LORUniform()).fit()
    test = larger.compare_wald_test(results)
    assert (test.statistic, test.df, test.pvalue) == pytest.approx(
        (3.9554, 2, 0.1384), abs=2e-4
    )


def test_nominal_intrinsic_parameters():
    data = load("housing")
    values = lor.intrinsic_parameters(data["y"], data["id"], data["time"], "nominal")
    expected = [1.064436, 0.874824, 0.617156, 2.582152, 1.652193, 3.675221]
    assert_allclose(values, expected, rtol=0, atol=1e-6)


def test_first_cluster_out_of_time_order():
    data = load("arthritis")
    moved = fit(pd.concat([data.iloc[[2, 0, 1]], data.iloc[3:]]), ARTHRITIS)
    assert moved.params["C(trt)[T.2]"] == pytest.approx(-0.5046, abs=5e-5)
    assert_same_fit(moved, fit(data, ARTHRITIS))


def test_heterogeneous_scores_keep_the_earlier_occasion_in_the_rows():
    data = load("arthritis")
    data = data[data["time"] < 5]
    shared, own = (
        fit(data, "y ~ 1", cov_struct=kind(homogeneous=False, add=0.5)).cov_struct
        for kind in (lor.LORTimeExchangeable, lor.LORRowColumn)
    )
    ratios = shared.local_odds_ratios[0]
    assert_allclose(ratios, own.local_odds_ratios[0])
    assert not np.allclose(ratios, ratios.T, rtol=0.05)


def test_adjacent_offset():
    data = load("arthritis")
    plain = fit(data, "y ~ C(time) + trt", link="adjacent")
    shifted = fit(data, "y ~ C(time) + trt", link="adjacent", offset=0.5 * data["trt"])
    assert_allclose(shifted.params - plain.params, [0] * 6 + [-0.5], atol=1e-9)
    assert_allclose(shifted.bse, plain.bse, rtol=1e-8)
    assert_allclose(shifted.fittedvalues, plain.fittedvalues, atol=1e-9)


def test_monotone_scores_on_arthritis():
    data = load("arthritis")
    free, held = (
        fit(data, ARTHRITIS, cov_struct=lor.LORTimeExchangeable(monotone=monotone))
        for monotone in (False, True)
    )
    assert_same_fit(held, free)


@pytest.mark.parametrize("homogeneous", [True, False])
def test_row_column_on_arthritis_is_finite_and_warns(homogeneous):
    """The maximum exists: it is the limit as the constant added goes to zero."""
    structure = lor.LORRowColumn(homogeneous=homogeneous)
    with pytest.warns(EstimationWarning, match="11 empty cells") as caught:
        results = fit(load("arthritis"), ARTHRITIS, cov_struct=structure)
    assert len(caught) == 1
    assert results.converged
    assert not results.smoothed
    assert "sparse" in str(results.summary())
    limit = fit(
        load("arthritis"), ARTHRITIS, cov_struct=lor.LORRowColumn(1e-8, homogeneous)
    )
    assert_allclose(
        structure.local_odds_ratios, limit.cov_struct.local_odds_ratios, rtol=1e-5
    )
