"""Continuation ratios, nonparallel terms, constraints and weights, by equivalences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    SpecificationWarning,
    ValueWarning,
)

import statsmodels_lor as lor
from tests.helpers import assert_same_fit, fit, model, simulated

INDEPENDENCE = lor.LORIndependence()


@pytest.mark.statsmodels
def test_baseline_is_mnlogit():
    data = simulated()
    ours = fit(data, link="baseline", reference=1, cov_struct=INDEPENDENCE)
    theirs = sm.MNLogit(data["y"], sm.add_constant(data[["x1", "x2"]])).fit(disp=0)
    assert_allclose(ours.params, np.ravel(theirs.params, order="F"), atol=1e-8)
    assert_allclose(ours.cov_naive, theirs.cov_params(), atol=1e-8)
    assert ours.deviance == pytest.approx(-2 * theirs.llf)


@pytest.mark.statsmodels
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_cumulative_is_ordered_model(link):
    data = simulated()
    ours = fit(data, link=link, cov_struct=INDEPENDENCE)
    theirs = OrderedModel(data["y"], data[["x1", "x2"]], distr=link).fit(
        method="newton", disp=0
    )
    assert_allclose(ours.params[3:], -theirs.params[:2], atol=1e-5)
    assert_allclose(ours.fittedvalues, theirs.predict(), atol=1e-5)


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    ("nonparallel", "terms"), [(None, "x1 + x2"), (["x1"], "C(cut):x1 + x2")]
)
def test_continuation_is_a_binary_logit_on_the_risk_sets(nonparallel, terms):
    data = simulated()
    at_risk = pd.concat(
        [data[data["y"] >= j].assign(cut=j) for j in (1, 2, 3)], ignore_index=True
    )
    at_risk["stop"] = (at_risk["y"] == at_risk["cut"]).astype(int)
    theirs = sm.Logit.from_formula(f"stop ~ 0 + C(cut) + {terms}", at_risk).fit(disp=0)
    ours = fit(data, link="continuation", cov_struct=INDEPENDENCE, nonparallel=nonparallel)
    assert_allclose(ours.params, theirs.params, atol=1e-8)


def test_a_fully_nonparallel_adjacent_model_is_the_baseline_model():
    data, structure = simulated(), lor.LORTimeExchangeable()
    adjacent = fit(data, link="adjacent", nonparallel=True, cov_struct=structure)
    baseline = fit(data, link="baseline", cov_struct=structure)
    assert_allclose(adjacent.fittedvalues, baseline.fittedvalues, atol=1e-8)
    assert adjacent.params["x1[y=1 vs 2]"] == pytest.approx(
        baseline.params["x1[1]"] - baseline.params["x1[2]"]
    )
    assert_allclose(adjacent.wald_test_null(), baseline.wald_test_null(), rtol=1e-6)


def test_occasion_specific_intercepts_fit_each_occasions_proportions():
    data = simulated()
    results = fit(data, "y ~ C(time)", nonparallel=["C(time)"])
    observed = pd.crosstab(data["time"], data["y"], normalize="index")
    assert_allclose(results.fittedvalues[:3], observed, atol=1e-8)
    assert "C(time)[T.2][y<=1]" in results.params


@pytest.mark.statsmodels
def test_a_nonparallel_term_constrained_to_be_parallel():
    data = simulated()
    equal = "x2[y<=1] = x2[y<=2], x2[y<=2] = x2[y<=3]"
    held, parallel = fit(data, nonparallel="x2", constraint=equal), fit(data)
    assert_allclose(held.params[:5], parallel.params, atol=1e-8)
    assert_allclose(held.bse[:5], parallel.bse, atol=1e-8)
    assert_allclose(
        held.wald_test_terms().table, parallel.wald_test_terms().table, rtol=1e-6
    )
    free = fit(data, nonparallel="x2")
    assert free.compare_wald_test(parallel).statistic == pytest.approx(
        free.wald_test(equal).statistic
    )
    assert held.score_test()["statistic"] == pytest.approx(
        free.compare_score_test(parallel).statistic
    )


def test_crossing_is_reported_in_prediction():
    results = fit(simulated(), nonparallel=["x1"])
    with pytest.warns(ValueWarning, match="cross in"):
        predicted = results.predict({"x1": [0.0, 300, -300], "x2": [0, 0, 0]})
    assert predicted.iloc[0].notna().all()
    assert predicted.isna().any().all()


def test_crossing_is_reported_in_the_fit():
    data = simulated()
    data.loc[(data["y"] == 2) & (data["x1"] > 0), "y"] = 3
    with pytest.warns(ConvergenceWarning, match="cross"):
        results = fit(data, nonparallel=["x1"])
    assert not results.converged
    assert (results.fittedvalues >= 0).all().all()


@pytest.mark.parametrize("link", ["logit", "adjacent"])
def test_a_constraint_is_an_offset_or_a_merged_column(link):
    data = simulated()
    held = fit(data, link=link, constraint=(np.eye(5)[[3]], [0.4]))
    offset = fit(data, "y ~ x2", link=link, offset=0.4 * data["x1"])
    assert_allclose(held.params.drop("x1"), offset.params, atol=1e-8)
    assert_allclose(held.bse.drop("x1"), offset.bse, atol=1e-8)
    assert (held.params["x1"], held.bse["x1"]) == (pytest.approx(0.4), 0)
    assert "constraint" in str(held.summary())
    tied = model(data, link=link).fit_constrained("x1 + x2 = 0", ctol=1e-9)
    assert_allclose(tied.bse[:4], fit(data, "y ~ I(x1 - x2)", link=link).bse, atol=1e-8)


@pytest.mark.parametrize(
    "structure",
    [
        INDEPENDENCE,
        lor.LORUniform("pooled"),
        lor.LORCategoryExchangeable(),
        lor.LORRowColumn(0.5),
    ],
    ids=repr,
)
def test_whole_weights_are_repeated_clusters(structure):
    data = simulated(60, gaps=0.1).assign(w=lambda d: d["id"] % 4)
    copies = [data[data["w"] > k].assign(copy=k) for k in range(3)]
    repeated = fit(
        pd.concat(copies).assign(id=lambda d: d["id"] + 100 * d["copy"]),
        cov_struct=structure,
    )
    weighted = fit(data, weights="w", cov_struct=structure)
    assert_allclose(weighted.params, repeated.params, atol=1e-8)
    assert_allclose(
        weighted.cov_struct.local_odds_ratios, repeated.cov_struct.local_odds_ratios
    )
    assert_allclose(weighted.cov_naive, repeated.cov_naive, atol=1e-9)


def test_robust_errors_treat_weights_as_sampling_weights():
    data = simulated(60).assign(w=lambda d: 1 + d["id"] % 3)
    assert_same_fit(fit(data, weights=data["w"] / 1000), fit(data, weights="w"))
    # Under independence, a weight repeats a row within its own cluster.
    data["w"] = 1 + data.index % 2
    rows = fit(data.loc[data.index.repeat(data["w"])], time=None, cov_struct=INDEPENDENCE)
    assert_same_fit(fit(data, weights="w", cov_struct=INDEPENDENCE), rows)
    with pytest.warns(SpecificationWarning, match="vary within clusters"):
        model(data, weights="w")
