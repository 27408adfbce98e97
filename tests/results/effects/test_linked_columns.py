"""Columns that move together: right where a formula shows it, and otherwise a warning."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import ARTHRITIS, fit, load, simulated

INDEPENDENT = {"cov_struct": lor.LORIndependence()}


@pytest.fixture(scope="module")
def data():
    data = simulated(occasions=4).rename(columns={"x2": "trt"})
    age = np.random.default_rng(0).uniform(20, 70, 151)[data["id"]]
    return data.assign(
        t=data["time"] - 1,
        arm=data["trt"].map({0: "placebo", 1: "drug"}),
        code=data["trt"] + 1,
        age=age,
        trt_t=lambda d: d["trt"] * d["t"],
        code_t=lambda d: d["code"] * d["t"],
        centred=lambda d: (d["trt"] - 0.5) * (d["t"] - 1.5),
        age_x1=lambda d: (d["age"] * d["x1"]).astype("float32"),
        late=lambda d: d["trt"] * (d["t"] > 1),
        age2=lambda d: (d["age"] - 45) ** 2,
        log_age=lambda d: np.log(d["age"]),
        low=lambda d: 1 * (d["id"] % 3 == 1),
        high=lambda d: 1 * (d["id"] % 3 == 2),
    )


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    ("written", "starred"),
    [
        ("trt + t + I(trt * t)", "trt * t"),
        ("C(code, Sum) + t + I((code == 2) * t)", "C(code) * t"),
        ("arm + t + np.multiply(arm == 'drug', t - 7)", "arm * t"),
        ("age + x1 + I(age * x1)", "age * x1"),
    ],
)
def test_a_product_in_the_formula_is_an_interaction(data, written, starred):
    found, expected = (fit(data, f"y ~ {terms}") for terms in (written, starred))
    for test in ("wald", "score"):
        tables = [diagnostics.anova(one, type=3, test=test) for one in (found, expected)]
        assert_allclose(*(np.sort(table["statistic"]) for table in tables), rtol=1e-5)
    if "trt" in written:
        assert_allclose(
            *(one.win_odds("trt", "t").predicted for one in (found, expected)), 1e-6
        )
        for build in (smf.gee, lambda *a: smf.ordinal_gee(*a, **INDEPENDENT)):
            stock = [
                build(f"y ~ {terms}", "id", data).fit() for terms in (written, starred)
            ]
            assert_allclose(
                *(diagnostics.anova(one, type=3)["pvalue"] for one in stock), 1e-6
            )


def test_part_of_an_interaction_is_averaged_over_the_visits(data):
    results = fit(data, "y ~ C(t) + trt + I(trt * t)")
    expected = results.t_test([0, 0, 0, 0, 0, 0, 1, 1.5]).pvalue
    assert_allclose(diagnostics.anova(results, type=3).loc["trt", "pvalue"], expected)
    with pytest.warns(SpecificationWarning, match="shares a variable.*not their product"):
        diagnostics.anova(fit(data, "y ~ trt + t + I(trt * t ** 2)"), type=3)


@pytest.mark.parametrize(
    ("terms", "changed", "other"),
    [
        ("trt + t + trt_t", "trt", "trt_t"),
        ("trt + t + trt_t", "t", "trt_t"),
        ("C(code) + C(t) + code_t", "code", "code_t"),
        ("arm + t + centred", "arm", "centred"),
        ("arm + C(t) + late", "arm", "late"),
        ("age + x1 + age_x1", "age", "age_x1"),
        ("low + high + t", "low", "high"),
        ("age + age2", "age", "age2"),
        ("age + log_age", "age", "log_age"),
    ],
)
def test_a_column_made_by_hand_warns(data, terms, changed, other):
    results = fit(data, f"y ~ {terms}", **INDEPENDENT)
    at = {changed: data[changed].drop_duplicates().tolist()[:2]}
    for ask in (
        lambda: results.win_odds(changed, at=at),
        lambda: results.get_average_prediction(at),
        lambda: results.marginal_means(changed, at=at),
    ):
        with pytest.warns(
            SpecificationWarning, match=f"'{other}'.* change with '{changed}'"
        ):
            ask()
    with pytest.warns(SpecificationWarning, match="should change with"):
        results.get_margeff()
    if not terms.startswith("age +") or "x1" in terms:
        with pytest.warns(SpecificationWarning, match="tested as unrelated"):
            diagnostics.anova(results, type=3)


def test_columns_that_are_set_together_and_clean_data_are_quiet(data):
    by_hand, starred = fit(data, "y ~ low + high"), fit(data.eval("k = id % 3"), "y ~ C(k)")
    assert_allclose(
        by_hand.get_average_prediction({"low": [1], "high": [0]}).predicted,
        starred.get_average_prediction({"k": [1]}).predicted,
        rtol=1e-6,
    )
    results = fit(load("arthritis"), ARTHRITIS + " + age + sex")
    assert len(diagnostics.anova(results, type=3)) == 5
    assert results.get_margeff().margeff.shape == (9, 5)
    assert len(results.win_odds("trt", "time").predicted) == 3
    assert len(diagnostics.anova(fit(data, "y ~ age + I(age ** 2) + trt"), type=3)) == 3


def crossover(sequences):
    """A trial in which each patient takes the drugs in one of some orders."""
    data = simulated(240, occasions=len(sequences[0]))
    data["seq"] = np.array(sequences)[data["id"] % len(sequences)]
    data["drug"] = [seq[at - 1] for seq, at in zip(data["seq"], data["time"], strict=True)]
    return data.assign(
        b=1 * (data["drug"] == "B"), first=1 * (data["seq"] == "AB"), late=data["time"] - 1
    )


@pytest.mark.parametrize(
    ("sequences", "terms"),
    [
        ("AB BA", "b + C(time) + first"),
        ("AB BA", "b + late + first"),
        ("AB BA", "drug + time + seq"),
        ("AB BA", "C(drug, Sum) + C(time, Sum) + C(seq, Sum)"),
        ("ABB BAA", "drug + C(time) + seq"),
        ("AB BA AA BB", "drug + C(time) + seq"),
        ("AB BC CA", "drug + C(time) + seq"),
        ("ABC BCA CAB", "drug + C(time) + seq"),
        ("ABC BCA CAB ACB BAC CBA", "drug + C(time) + seq"),
    ],
)
def test_a_crossover_is_quiet(sequences, terms):
    results = fit(crossover(sequences.split()), f"y ~ {terms}", **INDEPENDENT)
    table = diagnostics.anova(results, type=3)
    expected = results.wald_test_terms().table.loc[table.index, "pvalue"]
    assert_allclose(table["pvalue"], expected.astype(float), 1e-6)
    results.marginal_means("b" if terms.startswith("b") else "drug")
    results.marginal_means("late" if "late" in terms else "time")
    results.get_margeff()


def test_a_crossover_from_arrays_is_quiet():
    data = crossover(["AB", "BA"])
    built = lor.MultinomialLORGEE(data["y"], data[["b", "late", "first"]], data["id"])
    results = built.fit()
    assert_allclose(diagnostics.anova(results, type=3)["pvalue"], results.pvalues[-3:])
    results.get_average_prediction({"b": [0, 1]})


def test_products_that_resemble_a_crossover_warn():
    data = crossover(["AB", "BA"]).eval("signs = (2 * first - 1) * (2 * late - 1)")
    results = fit(data, "y ~ first + late + signs", **INDEPENDENT)
    with pytest.warns(SpecificationWarning, match="'signs' should change with 'late'"):
        results.get_average_prediction({"late": [0, 1]})
    data = crossover(["ABB", "BAA"]).eval("b_time = b * time")
    results = fit(data, "y ~ b + C(time) + seq + b_time", **INDEPENDENT)
    with pytest.warns(SpecificationWarning, match="^'b_time' should change with 'b'"):
        results.get_average_prediction({"b": [0, 1]})
