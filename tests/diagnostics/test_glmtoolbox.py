"""Against glmtoolbox's stored output and the tables printed in its paper."""

import functools

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import load, reference, slow

pytestmark = pytest.mark.statsmodels

FITS = reference("glmtoolbox")["fits"]
STUDIES = {
    "spruces": ("tree", "visit", sm.families.Gamma(sm.families.links.Log())),
    "depression": ("subj", "wave", sm.families.Binomial()),
}
POLY = "np.column_stack([p1, p2, p3, p4])"


@functools.cache
def fitted(name, formula, structure="AR-M-dependent(1)"):
    groups, time, family = STUDIES[name]
    stock = getattr(sm.cov_struct, structure, None)
    working = stock() if stock else lor.AutoregressiveM(int(structure[-2]))
    model = smf.gee(
        formula, groups, load(name), time=time, family=family, cov_struct=working
    )
    return model.fit(scale="X2", ctol=1e-9)


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-4)


def name(case):
    return f"{case['data']}-{case['structure']}"


@pytest.mark.parametrize("case", FITS, ids=name)
def test_estimates_covariances_and_criteria(case):
    results = fitted(case["data"], case["formula"], case["structure"])
    close(results.params, case["params"])
    close(results.scale, case["scale"])
    longest = int(np.argmax([len(y) for y in results.model.endog_li]))
    matrix, _ = results.cov_struct.covariance_matrix(
        results.model.endog_li[longest], longest
    )
    close(matrix[0], case["corr_first_row"])
    for kind, errors in case["bse"].items():
        close(np.sqrt(np.diag(diagnostics.covariance(results, kind))), errors)
    close(
        diagnostics.criteria(results).iloc[0][list(case["criteria"])],
        list(case["criteria"].values()),
    )
    assert_allclose(diagnostics.estimating_equations(results), 0, atol=1e-6)


@pytest.mark.parametrize(
    "measure", [key for key in FITS[2]["influence"] if key != "cluster_order"]
)
@pytest.mark.parametrize("case", [case for case in FITS if "influence" in case], ids=name)
def test_influence_and_residuals(case, measure):
    results = fitted(case["data"], case["formula"], case["structure"])
    influence = diagnostics.influence(results)
    values = {
        "dfbeta_clusters": influence.dfbeta,
        "dfbeta_clusters_full": lambda: influence.dfbeta(method="full"),
        "dfbeta_observations_first20": lambda: influence.dfbeta("observations"),
        "cooks_clusters": influence.cooks_distance,
        "leverage_observations_first20": lambda: influence.leverage("observations"),
        "mahalanobis": lambda: diagnostics.residuals(results, "mahalanobis"),
        "pearson_first20": lambda: diagnostics.residuals(results, "pearson"),
        "deviance_first20": lambda: diagnostics.residuals(results, "deviance"),
        "local_dmax_abs_cw_clusters": lambda: influence.local(hessian="glmtoolbox").abs(),
    }[measure]()
    by_row = measure.endswith("20")
    values = (
        values[:20]
        if by_row
        else values.rename(str).loc[case["influence"]["cluster_order"]]
    )
    close(values, case["influence"][measure])


@pytest.mark.parametrize(
    ("study", "formula", "test", "statistics", "df"),
    [
        (
            "spruces",
            f"size ~ {POLY} * ozone",
            "wald",
            [1931.9813, 4.0597, 3.6641],
            [4, 1, 4],
        ),
        (
            "spruces",
            f"size ~ {POLY} * ozone",
            "score",
            [61.3028, 3.3687, 3.4665],
            [4, 1, 4],
        ),
        (
            "depression",
            "depressd ~ visit * C(oestrogen)",
            "wald",
            [88.1275, 10.6036, 2.2104],
            [1] * 3,
        ),
        (
            "depression",
            "depressd ~ visit * C(oestrogen)",
            "score",
            [39.9226, 10.9208, 2.3977],
            [1] * 3,
        ),
    ],
)
def test_printed_anova_tables(study, formula, test, statistics, df):
    table = diagnostics.anova(fitted(study, formula), test=test)
    close(table["statistic"], statistics)
    assert table["df"].tolist() == df


@pytest.mark.parametrize("direction", ["forward", slow("backward")])
@pytest.mark.parametrize("test", ["score", "wald"])
def test_printed_stepwise_path_for_spruces(direction, test):
    results = fitted("spruces", f"size ~ {POLY} + ozone")
    chosen, table = diagnostics.stepwise(
        results, direction, test=test, upper=f"{POLY} * ozone", enter=0.1
    )
    close(chosen.params, results.params)
    if (direction, test) == ("forward", "score"):
        assert table["term"][table["chosen"]].tolist() == ["", POLY, "ozone"]
        printed = table.iloc[:5]
        assert_allclose(
            printed["pvalue"][1:], [1.544e-12, 0.03618, 0.06645, 0.483], rtol=1e-3
        )
        close(printed["QIC"], [18998, 39944, 19534, 42086, 41815])
        assert_allclose(printed["SGPC"], [12367, 10941, 12360, 10957, 10980], atol=0.51)


@pytest.mark.parametrize("direction", [slow("forward"), "backward"])
@pytest.mark.parametrize("criterion", ["qic", "AGPC"])
def test_printed_stepwise_path_for_depression(direction, criterion):
    results = fitted("depression", "depressd ~ visit * oestrogen")
    chosen, table = diagnostics.stepwise(results, direction, criterion)
    assert chosen.model.formula == "depressd ~ visit + oestrogen"
    if (direction, criterion) == ("forward", "qic"):
        assert table["term"][table["chosen"]].tolist() == ["", "visit", "oestrogen"]
        assert_allclose(
            table["QIC"], [465.70, 413.89, 443.77, 358.24, 358.63, 443.77], atol=0.0051
        )
        assert_allclose(
            table["AGPC"], [385.09, 273.13, 366.77, 234.47, 234.60, 366.77], atol=0.0051
        )


def extreme(values, count):
    return set(values.abs().nlargest(count).index)


def test_the_trees_that_the_paper_names():
    results = fitted("spruces", FITS[2]["formula"])
    influence, named = diagnostics.influence(results), {"N1T02", "N1T07", "N2T07", "N1T10"}
    assert extreme(diagnostics.residuals(results, "mahalanobis"), 3) == {
        "O1T09",
        "O1T17",
        "O2T14",
    }
    assert extreme(influence.dfbeta(method="full")["ozone"], 4) == named
    assert extreme(influence.local("total", coefs="ozone"), 4) == named


def test_the_women_that_the_paper_names():
    results, data = fitted("depression", FITS[7]["formula"]), load("depression")
    influence = diagnostics.influence(results)
    assert extreme(diagnostics.residuals(results, "mahalanobis"), 3) == {10, 14, 20}
    assert extreme(influence.dfbeta(method="full")["oestrogen"], 6) == {
        5,
        18,
        26,
        31,
        39,
        51,
    }
    # The paper's four for local influence are those of the other two coefficients. For
    # the treatment it agrees with the deletions, as the derivative of a weight must.
    assert extreme(influence.local("total", coefs="oestrogen"), 6) == {
        5,
        18,
        26,
        31,
        39,
        51,
    }
    assert extreme(influence.local("total", coefs=["Intercept", "visit"]), 4) == {
        5,
        18,
        20,
        26,
    }
    rows = extreme(influence.local("total", "observation_weights", coefs="oestrogen"), 8)
    found = set(data.loc[list(rows), ["subj", "wave"]].itertuples(index=False, name=None))
    assert found >= {(10, 2), (14, 2), (26, 2), (18, 3), (5, 3)}


def test_glmtoolboxs_local_influence_depends_on_the_order_of_the_terms():
    first, second = (
        diagnostics.influence(fitted("depression", f"depressd ~ {terms}"))
        for terms in ("visit + oestrogen", "oestrogen + visit")
    )
    assert_allclose(first.local(), second.local(), atol=1e-6)
    moved = (
        first.local(hessian="glmtoolbox").abs() - second.local(hessian="glmtoolbox").abs()
    )
    assert moved.abs().max() > 0.01
