"""Means, contrasts, adjustments and pooling against emmeans, beeca and mitools."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from statsmodels_lor._results.effects.estimate_info import UNBOUNDED, EstimateInfo
from tests.helpers import fit, load, reference, slow_except

CASES = {case["name"]: case for case in reference("reporting")}


def theirs(name):
    return CASES[name]["values"]


@pytest.fixture(scope="module")
def trial():
    formula = "y ~ C(time) * C(trt) + C(sex) + baseline"
    return fit(load("arthritis"), formula, cov_struct=lor.LORUniform())


@pytest.mark.parametrize(
    ("name", "variables", "options"),
    [
        ("link", ["trt", "time"], {"which": "linear"}),
        ("link_proportional", "trt", {"which": "linear", "weights": "proportional"}),
        ("prob", ["trt", "time"], {}),
    ],
)
def test_means(trial, name, variables, options):
    ours, expected = trial.marginal_means(variables, **options), theirs(f"emmeans_{name}")
    frame = ours.summary_frame()
    assert_allclose(
        frame["predicted"], expected.get("emmean") or expected["prob"], atol=1e-5
    )
    assert_allclose(frame["se"], expected["SE"], atol=1e-5)
    assert frame.index.get_level_values("trt").astype(str).tolist() == expected["trt"]
    if name != "prob":  # emmeans' limits for a probability are symmetric.
        assert_allclose(frame["ci_lower"], expected["asymp.LCL"], atol=1e-5)


FAMILIES = {
    "link_pairwise": lambda r: (
        r.marginal_means(["trt", "time"], which="linear")
        .select(predictor="y<=1")
        .contrast(["trt", "time"], pairs="all")
    ),
    "link_trt_at_each_time": lambda r: (
        r.marginal_means(["time", "trt"], which="linear")
        .contrast("trt")
        .select(predictor="y<=3")
    ),
    "prob5_pairwise": lambda r: (
        r.marginal_means("time", at={"trt": 2}).contrast("time", pairs="all").select(y=5)
    ),
}


@pytest.mark.parametrize("name", slow_except(FAMILIES, "link_pairwise"))
def test_contrasts_and_adjustments(trial, name):
    ours, expected = FAMILIES[name](trial), theirs(f"emmeans_{name}")
    sign = -1 if "pairwise" in name else 1  # emmeans takes the later from the earlier.
    assert_allclose(sign * ours.predicted.iloc[:, 0], expected["estimate"], atol=1e-5)
    assert_allclose(ours.se.iloc[:, 0], expected["SE"], atol=1e-5)
    for adjust in (None, "holm", "bonferroni", "tukey", "max_t"):
        key = "mvt" if adjust == "max_t" else adjust or "none"
        if f"p_{key}" not in expected:
            continue
        frame, single = ours.summary_frame(adjust=adjust), adjust == "max_t"
        pvalues = expected["p_mvt_precise" if single else f"p_{key}"]
        assert_allclose(frame["pvalue"], pvalues, atol=1e-3 if single else 1e-5)
        if critical := expected.get(f"critical_95_{key}"):
            reach = (frame["ci_upper"] - frame["predicted"]) / frame["se"]
            assert_allclose(reach, critical, atol=2e-2 if single else 1e-5)


def test_the_odds_ratio_at_each_visit(trial):
    ratios = trial.marginal_means(["time", "trt"], which="linear").contrast(
        "trt", scale="odds_ratio"
    )
    frame, expected = (
        ratios.summary_frame(adjust="holm"),
        theirs("emmeans_link_trt_at_each_time"),
    )
    assert_allclose(np.log(frame["predicted"]), expected["estimate"], atol=1e-5)
    assert_allclose(frame["pvalue"], expected["p_holm"], atol=1e-5)
    assert frame.columns.name == "odds ratio of P(Y <= j); trt: each / 1"
    assert repr(ratios).startswith(frame.columns.name)
    assert "P(Y &lt;= j)" in ratios._repr_html_()


def test_type_three(trial):
    table = lor.diagnostics.anova(trial, type=3)
    for name, expected in theirs("emmeans_type3").items():
        row = table.loc[":".join(f"C({part})" for part in name.split(":"))]
        assert_allclose(row, [expected[key] for key in ("chi2", "df", "p")], atol=1e-5)
    means = trial.marginal_means(["time", "trt"], which="linear")
    joint = means.contrast("trt").contrast("time", pairs="all").wald_test()
    assert_allclose(joint, table.loc["C(time):C(trt)", ["statistic", "pvalue", "df"]])


def test_a_standardised_risk_difference():
    data, expected = load("respiratory"), theirs("standardised_risk_difference_beeca")
    data = data[data["visit"] == 4].assign(id=lambda d: np.arange(len(d)))
    results = fit(data, "outcome ~ treat + baseline + age", time=None)
    fixed, sampled = (
        results.get_average_prediction({"treat": ["P", "A"]}, unconditional=flag).select(
            outcome=1
        )
        for flag in (False, True)
    )
    assert_allclose(fixed.predicted[1], expected["means"], atol=1e-5)
    found = fixed.contrast("treat").summary_frame().iloc[0, :2]
    assert_allclose(found, [expected["difference"], expected["se_Ge"]], atol=1e-5)
    # beeca's moment form agrees with the influence function only in large samples.
    assert_allclose(sampled.contrast("treat").se[1], expected["se_Ye"], rtol=0.02)
    assert_allclose(sampled.contrast("treat").se[1], 0.0847, atol=5e-5)


def test_rubins_rules():
    case = CASES["rubin_pooling"]
    pooled = lor.pool(
        lor.Estimates(
            pd.Series([value]), np.sqrt([variance]), EstimateInfo((UNBOUNDED,)), None
        )
        for value, variance in zip(
            *map(case["data"].get, ("estimates", "variances")), strict=True
        )
    )
    found = pooled.predicted, pooled.se**2, pooled.df, pooled.missing_information
    assert_allclose(np.ravel(found), list(case["values"].values()), rtol=1e-9)
