"""The structures inside statsmodels' own OrdinalGEE and NominalGEE."""

import os
import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests import oracle
from tests.helpers import (
    ARTHRITIS,
    assert_same_fit,
    fit,
    jacobian,
    load,
    nearly_singular,
    simulated,
    slow,
)

pytestmark = pytest.mark.statsmodels


def ordinal(data, structure, formula="y ~ 0 + x1 + x2", **options):
    return smf.ordinal_gee(formula, "id", data, cov_struct=structure, **options)


def nominal(data, structure, **options):
    return smf.nominal_gee("y ~ x1 + x2", "id", data, cov_struct=structure, **options)


@pytest.mark.parametrize("own_start", [False, True])
@pytest.mark.parametrize(
    ("host", "link", "sign"), [(ordinal, "logit", -1), (nominal, "baseline", 1)]
)
def test_shuffled_rows_with_gaps_and_an_offset(host, link, sign, own_start):
    data = simulated(70, 4, gaps=0.2).sample(frac=1, random_state=0)
    structure = lor.LORFixed(np.exp(np.random.default_rng(0).uniform(0, 1, (6, 3, 3))))
    offset = 0.1 * data["x1"] ** 2
    expected = fit(data, link=link, cov_struct=structure, offset=sign * offset)
    built = host(data, structure, time=data[["time"]], offset=offset)
    start = 0.8 * sign * expected.params.to_numpy() if own_start else None
    results = built.fit(start_params=start, cov_type="bias_reduced")
    assert results.converged
    assert_allclose(results.params, sign * expected.params, atol=1e-7)
    assert_allclose(results.cov_robust, expected.cov_robust, atol=1e-7)
    assert_allclose(results.cov_robust_bc, expected.cov_robust_bc, atol=1e-7)
    assert "LORFixed" in str(results.summary())


@pytest.mark.parametrize("categories", [2, 4])
def test_one_more_argument(categories):
    data, structure = simulated(categories=categories), lor.LORUniform()
    results = ordinal(data, structure).fit()
    assert_allclose(
        results.params, -fit(data, cov_struct=lor.LORUniform()).params, atol=1e-7
    )
    assert_allclose(structure.local_odds_ratios, np.exp(results.cov_struct.dep_params))
    assert results.cov_struct.n_shrunk == 0


def test_the_nominal_jacobian_is_corrected_on_that_instance_alone():
    data = simulated(30)
    method = sm.NominalGEE.mean_deriv
    ours, stock = nominal(data, lor.LORIndependence()), nominal(data, None)
    exog, params = ours.exog_li[0], np.linspace(-1, 1, 9)
    numeric = jacobian(lambda b: ours.family.link.inverse(exog @ b), params)
    assert_allclose(ours.mean_deriv(exog, exog @ params), numeric, atol=1e-8)
    assert "mean_deriv" not in vars(stock)
    assert sm.NominalGEE.mean_deriv is method


def test_covariance_matrix():
    built = nominal(simulated(30), lor.LORFixed(2.0))
    cells = np.random.default_rng(0).dirichlet(np.ones(4), 3)
    matrix, is_correlation = built.cov_struct.covariance_matrix(cells[:, :-1].ravel(), 4)
    expected = oracle.weight_matrix(
        cells, lambda s, t: oracle.joint(np.full((3, 3), 2), cells[s], cells[t])
    )
    assert not is_correlation
    assert_allclose(matrix, expected, atol=1e-10)


def test_a_structure_can_serve_two_models():
    structure = lor.LORUniform()
    first = ordinal(simulated(60), structure)
    ordinal(simulated(80, seed=3, correlation=0.9), structure).fit()
    expected = ordinal(simulated(60), lor.LORUniform()).fit()
    assert_allclose(first.fit().params, expected.params)
    assert first.cov_struct.dep_params == expected.cov_struct.dep_params


def test_pickled_stock_results_refit_alike():
    results = nominal(simulated(60), lor.LORTimeExchangeable()).fit()
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.model.fit().bse, results.bse)


def test_sensitivity_params_uses_the_odds_ratios_it_sets():
    data = simulated(50)
    swept = ordinal(data, lor.LORUniform()).fit().sensitivity_params(0.0, 1.0, 2)
    for results, ratio in zip(swept, [1, np.e], strict=True):
        assert_allclose(
            results.params, -fit(data, cov_struct=lor.LORFixed(ratio)).params, atol=1e-6
        )


def test_smoothing_warns_once():
    data = simulated(40)
    data.loc[data["time"] == 2, "y"] = data.loc[data["time"] == 1, "y"].to_numpy()
    with pytest.warns(EstimationWarning) as caught:
        results = ordinal(data, lor.LORCategoryExchangeable()).fit()
    assert len(caught) == 1
    assert results.converged
    assert results.cov_struct.smoothed_pairs == [(1, 2)]


def test_groups_out_of_step():
    data = simulated(30)
    data.loc[4, "y"] = np.nan
    if statsmodels.__version__.startswith("0.14."):
        with pytest.raises(ValueError, match="out of step.*dropna"):
            ordinal(data, lor.LORUniform())
    else:
        # Later releases fail by themselves, before any structure is reached.
        for structure in (None, lor.LORUniform()):
            with pytest.raises(ValueError, match=r"zip\(\) argument"):
                ordinal(data, structure)
    # Our own check, on every release: the groups still have the row that was dropped.
    built = ordinal(data.dropna(), None)
    built.groups_orig = data["id"]
    with pytest.raises(ValueError, match="out of step.*dropna"):
        lor.LORUniform().initialize(built)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 1",
        "y ~ x1",
        "y ~ 0 + site + x1",
        "y ~ 0 + C(time):C(x2)",
        "y ~ C(time) * site",
        "y ~ 0 + cr(x1, df=3)",
    ],
)
def test_a_design_that_spans_a_constant(formula):
    data = simulated().replace({"site": {"west": "west[1]"}})
    results = ordinal(data, lor.LORUniform(), formula).fit()
    full = lor.ordinal_gee(formula, "id", data, cov_struct=lor.LORUniform()).fit(ctol=1e-9)
    if os.environ.get("SM_FORMULA_ENGINE") != "formulaic":
        assert results.params.index.equals(full.params.index)
        assert_same_fit(results, full)
    assert_allclose(
        results.fittedvalues, full.predict(which="exceedance").stack(), atol=1e-8
    )
    assert results.model.exog.shape[1] == len(results.params) == results.df_model + 1
    assert_allclose(diagnostics.criteria(results), diagnostics.criteria(full), rtol=1e-6)
    assert results.params.index[-1] in str(results.summary())


def test_the_vignettes_formula():
    trial = load("arthritis").dropna()
    results = smf.ordinal_gee(ARTHRITIS, "id", trial, cov_struct=lor.LORUniform()).fit()
    assert results.params["C(trt)[T.2]"] == pytest.approx(0.5121, abs=5e-5)
    assert results.bse["C(trt)[T.2]"] == pytest.approx(0.1680, abs=5e-5)


def test_a_constant_in_an_array_and_real_collinearity():
    data = simulated(60).assign(twice=lambda d: 2 * d["x1"], k=3.0)
    exog = sm.add_constant(data[["x1"]].to_numpy())
    results = sm.OrdinalGEE(data["y"], exog, data["id"], cov_struct=lor.LORUniform()).fit()
    assert_same_fit(results, ordinal(data, lor.LORUniform(), "y ~ x1").fit())
    with pytest.raises(ValueError, match="'x1', 'twice' are collinear"):
        ordinal(data, lor.LORUniform(), "y ~ x1 + twice")
    with pytest.warns(ValueWarning, match="'k' is constant"):
        ordinal(data, lor.LORUniform(), "y ~ x1 + k")


def caught_by(build):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = build().fit()
    return results, [(w.category, str(w.message)[:60]) for w in caught]


HARD = {
    "a rich structure": (lambda: simulated(40, 8), lor.LORCategoryExchangeable(), 1),
    "sorted rows": (lambda: simulated().sort_values("y"), lor.LORCategoryExchangeable(), 1),
    "nearly singular weights": (lambda: nearly_singular(23), lor.LORFixed(0.05), 1),
    "few clusters": (lambda: simulated(10, 8), lor.LORUniform(), 1),
    "a lone cluster": (
        lambda: simulated(40, 9).assign(x2=lambda d: 1 * (d["id"] == 3)),
        lor.LORUniform(),
        1,
    ),
    "large units": (
        lambda: simulated().assign(x1=lambda d: 1e9 * d["x1"]),
        lor.LORUniform(),
        0,
    ),
    "a stray code": (lambda: simulated().replace({"y": {4: 99}}), lor.LORUniform(), 1),
    "numbers as text": (
        lambda: simulated().assign(x2=lambda d: d["x2"].map({0: "1,5", 1: "2,5"})),
        lor.LORUniform(),
        1,
    ),
}


@pytest.mark.filterwarnings("ignore:Few clusters inform 'c[0-9]'")
@pytest.mark.parametrize(
    "case", [slow(case, unless=case != "nearly singular weights") for case in HARD]
)
def test_it_solves_and_warns_as_the_full_model_does(case):
    make, structure, least = HARD[case]
    (stock, said), (full, expected) = (
        caught_by(partial(build, "y ~ x1 + x2", "id", make(), cov_struct=structure))
        for build in (smf.ordinal_gee, lor.ordinal_gee)
    )
    assert said == expected
    assert len(said) >= least
    assert_same_fit(stock, full, 1e-4)
    tests = stock.t_test(np.eye(len(stock.params)))
    assert_allclose(tests.pvalue, full.pvalues, atol=1e-4)
    assert_allclose(
        stock.wald_test_terms(scalar=True).table["pvalue"], full.pvalues, atol=1e-4
    )


def test_dates_and_arguments_that_the_host_discards():
    data = simulated(60, 4)
    days = pd.to_datetime(data["time"] ** 2, unit="D").to_frame()
    dated = ordinal(data, lor.LORDecay(), time=days).fit()
    plain = ordinal(data, lor.LORDecay(), time=data[["time"]] ** 2).fit()
    assert_allclose(dated.cov_struct.dep_params, plain.cov_struct.dep_params, rtol=1e-5)
    days[data["id"] == 2] = pd.NaT
    with pytest.raises(ValueError, match="time has missing values"):
        ordinal(data, lor.LORDecay(), time=days)
    with pytest.raises(ValueError, match="offset is out of step"):
        ordinal(data[::-1], lor.LORUniform(), offset=data["x1"])
    with pytest.warns(ValueWarning, match="update_dep=False has no effect"):
        ordinal(data, lor.LORUniform(), update_dep=False)
    swept = plain.params_sensitivity([0, 0, np.inf], [0.5, 0.5, np.inf], 2)
    assert_same_fit(swept[1], ordinal(data, lor.LORFixed(np.exp(0.5))).fit())
    for host in (ordinal, nominal):
        with pytest.raises(ValueError, match="weights=.*ignores.*statsmodels_lor"):
            host(data, lor.LORIndependence(), weights=data["id"])


def test_other_refusals():
    data = simulated(30)
    with pytest.raises(ValueError, match="nominal"):
        nominal(data, lor.LORUniform())
    with pytest.raises(TypeError, match="MultinomialLORGEE"):
        smf.gee("y ~ x1", "id", data, cov_struct=lor.LORUniform())
    with pytest.raises(ValueError, match="two rows at time 1"):
        ordinal(data, lor.LORUniform(), time=data[["time"]] * 0 + 1)
    with pytest.raises(ValueError, match="missing values"):
        sm.OrdinalGEE(
            data["y"].mask(data.index == 3),
            data[["x1"]],
            data["id"],
            cov_struct=lor.LORUniform(),
        )
    with pytest.raises(ValueError, match="constraint"):
        sm.OrdinalGEE(
            data["y"],
            data[["x1"]],
            data["id"],
            cov_struct=lor.LORUniform(),
            constraint=(np.eye(4)[3:], np.zeros(1)),
        )


def test_a_subset_that_reorders_the_rows():
    data = simulated(30)
    with pytest.raises(ValueError, match="out of step"):
        ordinal(data, lor.LORUniform(), subset=data.sort_values("time").index)
