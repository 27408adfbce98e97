"""The full model: its equations, options and invariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.genmod.families import links
from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    IterationLimitWarning,
    ValueWarning,
)

import statsmodels_lor as lor
from statsmodels_lor._core import clusters
from tests import oracle
from tests.helpers import LINKS, assert_same_fit, fit, model, simulated, slow_except

STRUCTURES = [
    lor.LORIndependence(),
    lor.LORUniform(),
    lor.LORUniform("2way"),
    lor.LORUniform("pooled"),
    lor.LORCategoryExchangeable(),
    lor.LORTimeExchangeable(),
    lor.LORTimeExchangeable("2way", 0.5, homogeneous=False, monotone=True),
    lor.LORRowColumn(0.5),
    lor.LORFixed(2.0),
]


def check_against_oracle(data, results, link):
    ratios = results.cov_struct.local_odds_ratios
    ratios = np.repeat(ratios, 10, axis=0) if len(ratios) == 1 else ratios
    terms = oracle.cluster_terms(data, ["x1", "x2"], link, results.params, ratios)
    step, robust, naive = oracle.step_and_covariances(terms)
    assert results.converged
    assert_allclose(step, 0, atol=1e-7)
    assert_allclose(results.cov_robust, robust, atol=1e-7)
    assert_allclose(results.cov_naive, naive, atol=1e-7)


@pytest.mark.parametrize("link", LINKS)
def test_solves_the_papers_equations(link):
    data = simulated(60, 4, gaps=0.3)
    ratios = np.exp(np.random.default_rng(1).uniform(0, 0.8, (6, 3, 3)))
    results = fit(data, link=link, cov_struct=lor.LORFixed(ratios))
    assert data.groupby("id").size().min() == 1
    check_against_oracle(data, results, link)


@pytest.mark.parametrize(
    "structure", slow_except(STRUCTURES, STRUCTURES[1], STRUCTURES[5]), ids=repr
)
@pytest.mark.parametrize(("occasions", "categories"), [(2, 3), (3, 2)])
def test_two_occasions_and_binary_responses(structure, occasions, categories):
    data = simulated(90, occasions, categories, seed=1, gaps=0.1)
    check_against_oracle(data, fit(data, cov_struct=structure), "logit")


@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
def test_clusters_of_one(structure):
    data = simulated().assign(id=lambda d: d.index)
    results = fit(data, time=None, cov_struct=structure)
    assert_same_fit(results, fit(data, time=None, cov_struct=lor.LORIndependence()))
    assert "No cluster has two responses" in str(results.summary())


@pytest.mark.parametrize("structure", STRUCTURES, ids=repr)
def test_row_order_and_cluster_labels_change_nothing(structure):
    data = simulated(gaps=0.1)
    expected = fit(data, cov_struct=structure)
    other = data.sample(frac=1, random_state=1).assign(
        id=lambda d: "p" + (d["id"] * 37 % 151).astype(str)
    )
    results = fit(other, cov_struct=structure)
    assert_same_fit(results, expected)
    assert_allclose(results.fittedvalues, expected.fittedvalues.loc[other.index], atol=1e-9)
    assert results.fittedvalues.index.equals(other.index)


@pytest.mark.parametrize("link", ["probit", "baseline"])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_a_covariate_changes_only_its_coefficient(link, scale):
    data = simulated()
    plain = model(data, link=link).fit()
    scaled = model(data.assign(x1=data["x1"] * scale), link=link).fit()
    units = np.where(plain.params.index.str.startswith("x1"), scale, 1)
    assert_allclose(scaled.params * units, plain.params, rtol=1e-8)
    assert_allclose(scaled.bse * units, plain.bse, rtol=1e-8)
    assert_allclose(
        scaled.fit_history["step_size"], plain.fit_history["step_size"], rtol=1e-4
    )
    assert_allclose(scaled.wald_test_null(), plain.wald_test_null(), rtol=1e-7)
    everything = np.eye(len(units))
    assert scaled.wald_test(everything).statistic == pytest.approx(
        plain.wald_test(everything).statistic
    )


def test_a_covariate_far_from_zero():
    data = simulated()
    far, near = fit(data.assign(x1=data["x1"] + 1e7)), fit(data)
    assert_allclose(far.params[3:], near.params[3:], rtol=1e-7)
    assert_allclose(far.bse[3:], near.bse[3:], rtol=1e-7)


def test_the_stopping_rule_ignores_the_sample_size():
    data = simulated(80)
    many = pd.concat([data.assign(id=data["id"] + 100 * k) for k in range(20)])
    small, large = model(data).fit(), model(many).fit()
    assert_allclose(
        large.fit_history["step_size"], small.fit_history["step_size"], rtol=0.2
    )
    assert_allclose(large.params, small.params, atol=1e-8)


def test_batches_and_threads_change_nothing(monkeypatch):
    data = simulated(600, 4, gaps=0.15)
    whole = fit(data)
    monkeypatch.setattr(clusters, "_BATCH_NUMBERS", 20_000)
    one, three = (model(data).fit(ctol=1e-9, n_threads=n) for n in (1, 3))
    assert_array_equal(one.params, three.params)
    assert_array_equal(one.cov_robust, three.cov_robust)
    assert_same_fit(one, whole)


@pytest.mark.statsmodels
def test_classes_names_and_defaults():
    data = simulated()
    ordinal, nominal = fit(data), fit(data, "y ~ x1", link="baseline")
    assert isinstance(ordinal, GEEResults)
    assert isinstance(ordinal.model, GEE)
    assert ordinal.params.index.tolist() == ["I(y<=1)", "I(y<=2)", "I(y<=3)", "x1", "x2"]
    assert nominal.params.index.tolist()[:3] == ["Intercept[1]", "x1[1]", "Intercept[2]"]
    assert isinstance(ordinal.cov_struct, lor.LORCategoryExchangeable)
    assert isinstance(nominal.cov_struct, lor.LORTimeExchangeable)
    assert (ordinal.nobs, ordinal.df_model, ordinal.df_resid) == (450, 2, 445)


@pytest.mark.statsmodels
def test_arrays_and_constant_columns():
    data = simulated()
    expected, columns = fit(data), data[["x1", "x2"]]
    for exog in (columns, columns.assign(k=1.0), sm.add_constant(columns.to_numpy())):
        results = lor.MultinomialLORGEE(data["y"].to_numpy(), exog, list(data["id"])).fit(
            ctol=1e-9
        )
        assert_same_fit(results, expected)
        assert isinstance(results.params, pd.Series) == isinstance(exog, pd.DataFrame)
        assert_allclose(results.predict(exog[:5]), expected.fittedvalues[:5], atol=1e-9)
        assert_allclose(
            results.predict(results.model.exog), expected.fittedvalues, atol=1e-9
        )
    assert_same_fit(
        lor.MultinomialLORGEE(data["y"], None, data["id"]).fit(ctol=1e-9),
        fit(data, "y ~ 1"),
    )
    assert_same_fit(fit(data, "y ~ 0 + x1 + x2"), expected)
    assert_same_fit(fit(data, "y ~ 0 + site + x1"), fit(data, "y ~ site + x1"))
    with pytest.warns(ValueWarning, match="'k' is constant"):
        assert_same_fit(fit(data.assign(k=2), "y ~ x1 + k + x2"), expected)


@pytest.mark.parametrize("link", ["logit", "probit", "cauchit", "adjacent", "continuation"])
def test_reverse_turns_the_signs(link):
    data = simulated()
    plain, turned = fit(data, link=link), fit(data, link=link, reverse=True)
    assert_allclose(turned.params, -plain.params, atol=1e-8)
    assert_allclose(turned.fittedvalues, plain.fittedvalues, atol=1e-8)
    assert set(turned.params.index[:3]).isdisjoint(plain.params.index)
    assert "favours higher" in str(turned.summary())


def test_reversed_cloglog_is_the_mirror_of_loglog():
    data = simulated()
    turned = fit(data, link="cloglog", reverse=True)
    assert turned.params.index[0] == "I(y>1)"
    assert_allclose(turned.params, -fit(data, link="loglog").params, atol=1e-8)


def test_reference_category():
    data = simulated()
    last, second = fit(data, link="baseline"), fit(data, link="baseline", reference=2)
    assert_allclose(second.fittedvalues, last.fittedvalues, atol=1e-8)
    assert second.params["x1[4]"] == pytest.approx(-last.params["x1[2]"])
    assert second.params["x1[1]"] == pytest.approx(
        last.params["x1[1]"] - last.params["x1[2]"]
    )


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    ("link", "name"),
    [
        (links.Probit(), "probit"),
        (links.CLogLog(), "cloglog"),
        (links.CDFLink(stats.logistic), "logit"),
    ],
)
def test_statsmodels_links(link, name):
    assert_same_fit(fit(simulated(), link=link), fit(simulated(), link=name))


@pytest.mark.parametrize("link", LINKS)
def test_offset_moves_only_its_coefficient(link):
    data = simulated().assign(known=lambda d: 4 * d["x1"])
    plain, shifted = fit(data, link=link), fit(data, link=link, offset="known")
    assert_allclose(
        plain.params - shifted.params,
        4 * plain.params.index.str.startswith("x1"),
        atol=1e-8,
    )
    assert_allclose(shifted.fittedvalues, plain.fittedvalues, atol=1e-8)


def test_positions_are_counted_before_rows_are_dropped():
    data = simulated()
    data.loc[::4, "y"] = np.nan
    assert_same_fit(fit(data, time=None), fit(data.dropna()))
    assert not np.allclose(
        fit(data.dropna(), time=None).params, fit(data).params, atol=1e-4
    )


def test_one_step_estimator():
    data = simulated(60)
    start = fit(data, cov_struct=lor.LORIndependence()).params
    with pytest.warns(IterationLimitWarning, match="one-step"):
        results = model(data).fit(maxiter=1)
    ratios = results.cov_struct.local_odds_ratios
    step, *_ = oracle.step_and_covariances(
        oracle.cluster_terms(data, ["x1", "x2"], "logit", start, ratios)
    )
    assert_allclose(results.params, start + step, atol=1e-7)
    terms = oracle.cluster_terms(data, ["x1", "x2"], "logit", results.params, ratios)
    assert_allclose(results.cov_robust, oracle.step_and_covariances(terms)[1], atol=1e-7)
    assert not results.converged
    assert len(results.fit_history["params"]) == 1
    assert "DID NOT CONVERGE" in str(results.summary())


def test_start_values_history_and_tolerances():
    built = model(simulated())
    expected = built.fit(ctol=1e-10)
    start = np.array([-6.0, -5.9, 4.0, -3.0, 3.0])
    assert_same_fit(built.fit(start_params=start, ctol=1e-10), expected)
    assert start.tolist() == [-6.0, -5.9, 4.0, -3.0, 3.0]
    assert len(built.fit(start_params=expected.params[::-1]).fit_history["params"]) == 1
    history = expected.fit_history
    assert_allclose(history["params"][-1], expected.params)
    assert history["step_size"][-1] < 1e-10 <= history["step_size"][-2]
    assert np.abs(history["score"][0]).max() > 0.1
    assert expected.score_norm < 1e-7
    assert len(built.fit(ctol=1e-2).fit_history["params"]) < len(history["params"])
    loose = built.fit(ipf_tol=1e-2, ctol=1e-4)
    assert 1e-9 < np.abs(loose.params - expected.params).max() < 1e-2
    with pytest.warns(ConvergenceWarning, match="IPF"):
        assert not built.fit(ipf_maxiter=1, ipf_tol=1e-15, ctol=1e-3).converged


def test_a_structure_can_be_reused():
    structure = lor.LORUniform()
    first = fit(simulated(), cov_struct=structure)
    before = first.cov_struct.dep_params, str(first.summary())
    assert structure.dep_params == before[0]
    for used in (structure, first.cov_struct, first.model.cov_struct):
        second = fit(simulated(seed=5, correlation=0.9), cov_struct=used)
        assert second.cov_struct.dep_params > before[0] + 0.5
        assert (first.cov_struct.dep_params, str(first.summary())) == before
        assert first.model.cov_struct.dep_params == before[0]


def test_fixed_structure_in_every_form():
    data = simulated()
    estimated = fit(data, cov_struct=lor.LORRowColumn(0.5, homogeneous=False))
    ratios = estimated.cov_struct.local_odds_ratios
    tables = [lor.table_from_odds_ratios(matrix) for matrix in ratios]
    assert_same_fit(fit(data, cov_struct=lor.LORFixed(ratios)), estimated)
    assert_same_fit(fit(data, cov_struct=lor.LORFixed.from_tables(tables)), estimated)
    scalar = fit(data, cov_struct=lor.LORFixed(2))
    assert_same_fit(fit(data, cov_struct=lor.LORFixed(np.full((3, 3), 2))), scalar)
    assert_same_fit(
        fit(data, cov_struct=lor.LORFixed(1)), fit(data, cov_struct=lor.LORIndependence())
    )


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "baseline", "cov_struct": lor.LORUniform()}, "nominal"),
        ({"link": "baseline", "cov_struct": lor.LORCategoryExchangeable()}, "nominal"),
        ({"link": "baseline", "cov_struct": lor.LORRowColumn(monotone=True)}, "nominal"),
        ({"link": "baseline", "reverse": True}, "reference="),
        ({"link": "baseline", "reference": 9}, "not a category"),
        ({"link": "baseline", "nonparallel": True}, "ordinal links"),
        ({"reference": 1}, "baseline"),
        ({"link": "probbit"}, "Did you mean 'probit'"),
        ({"link": "acl"}, "adjacent"),
        ({"link": links.Log()}, "link must be"),
        ({"cov_strcut": None}, "Did you mean 'cov_struct'"),
        ({"cov_struct": lor.LORUniform}, "instance"),
        ({"cov_struct": sm.cov_struct.Exchangeable()}, "LORUniform"),
        ({"cov_struct": lor.LORFixed(np.ones((4, 4)))}, r"\(3, 3\)"),
        ({"nonparallel": ["x3"]}, "not a term"),
        ({"constraint": "x9 = 0"}, "parameters are"),
        ({"constraint": "x1 = 0, x1 = 1"}, "contradict"),
        ({"missing": "omit"}, "missing must be"),
        ({"time": "tiem"}, "Did you mean 'time'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(simulated(20), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 3}, "Did you mean 'maxiter'"),
        ({"cov_type": "HC1"}, "cov_type must be"),
        ({"ctol": 0}, "ctol"),
        ({"maxiter": 2.5}, "whole number"),
        ({"start_params": [0.0]}, "5 finite numbers"),
        ({"start_params": [1.0, 0.0, -1.0, 0.0, 0.0]}, "must increase"),
    ],
)
def test_bad_fit_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model(simulated()).fit(**options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lor.LORUniform("4way"),
        lambda: lor.LORUniform(add=-1),
        lambda: lor.LORRowColumn(restricted=True),
        lambda: lor.LORTimeExchangeable("pooled", homogeneous=False),
        lambda: lor.LORFixed(0),
        lambda: lor.LORFixed([1, 2]),
        lambda: lor.LORFixed.from_tables(np.ones((3, 25))),
        lor.LocalOddsRatio,
    ],
)
def test_bad_structures(make):
    with pytest.raises((ValueError, TypeError)):
        make()
