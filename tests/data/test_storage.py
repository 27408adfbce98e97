"""Saving, loading, remove_data, and the members inherited from statsmodels."""

import inspect
import pickle
import pickletools
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.genmod.generalized_estimating_equations import GEE, GEEResults
from statsmodels.imputation.bayes_mi import MI, BayesGaussMI
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests.helpers import fit, simulated, slow

pytestmark = pytest.mark.statsmodels

FORMULA = "y ~ bs(x1, knots=knots, lower_bound=-9, upper_bound=9)"
FORMULA += " + center(x2) + site + np.sqrt(time)"


@pytest.fixture
def data():
    frame = simulated().assign(o=lambda d: 0.1 * d["x1"] ** 2)
    frame["y"] = pd.Categorical.from_codes(frame["y"] - 1, list("dcba"), ordered=True)
    frame["day"] = pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(
        frame["time"], "D"
    )
    return frame.set_index(["site", "id"], drop=False)


@pytest.fixture
def results(data):
    return fit(data, FORMULA, time="day", offset="o", eval_env={"knots": [0.0], "np": np})


@pytest.mark.parametrize("remove_data", [slow(False), True])
def test_a_new_process_summarises_and_predicts(results, data, tmp_path, remove_data):
    new = data[:3].reset_index(drop=True)
    expected = (
        f"{results.summary()}\n{results.get_prediction(new)}\n{results.wald_test_terms()}\n"
    )
    new.to_pickle(tmp_path / "new.pkl")
    results.save(tmp_path / "fit.pkl", remove_data=remove_data)
    program = (
        "import pandas, statsmodels_lor as lor\n"
        "r = lor.MultinomialLORGEEResults.load('fit.pkl')\n"
        "new = pandas.read_pickle('new.pkl')\n"
        "print(r.summary(), r.get_prediction(new), r.wald_test_terms(), sep='\\n')"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", program], cwd=tmp_path, text=True
    )
    assert printed == expected


def test_a_loaded_fit_is_whole(results):
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(results))))
    assert loaded.fittedvalues.index.tolist() == results.fittedvalues.index.tolist()
    assert loaded.cov_struct.pairs.tolist() == results.cov_struct.pairs.tolist()
    assert_allclose(loaded.resid, results.resid)
    assert_allclose(loaded.cov_robust_bc, results.cov_robust_bc)
    assert_allclose(loaded.model.fit().params, results.params, atol=1e-6)
    averages = [
        r.get_average_prediction({"x2": [0, 1]}, "site").se for r in (loaded, results)
    ]
    assert_allclose(*averages)


def test_the_format_names_only_public_classes(results):
    words = {
        arg
        for _, arg, _ in pickletools.genops(pickle.dumps(results))
        if isinstance(arg, str)
    }
    modules = {
        word for word in words if word.startswith(("statsmodels", "pandas", "patsy"))
    }
    assert modules == {"statsmodels_lor"}
    with pytest.raises(ValueError, match="format 99.*Upgrade"):
        results.__setstate__(results.__getstate__() | {"format": 99})


def test_remove_data_removes_it_from_those_results_alone():
    results = fit(simulated(3000))
    other = results.model.fit()
    results.remove_data()
    assert len(pickle.dumps(results)) < 10_000
    with pytest.raises(ValueError, match="remove_data"):
        results.predict()
    assert other.fittedvalues.shape == (9000, 4)


def test_a_function_that_cannot_be_saved(data):
    results = fit(data, "y ~ twice(x1)", eval_env={"twice": lambda x: 2 * x})
    with pytest.warns(ValueWarning, match="'twice'"):
        loaded = pickle.loads(pickle.dumps(results))
    assert str(loaded.summary()) == str(results.summary())
    with pytest.raises(ValueError, match="'twice'.*transform=False"):
        loaded.predict(data)


def test_pooling_over_imputations():
    data = simulated()[["id", "time", "y", "x1", "x2"]].astype(float)
    complete = fit(data)
    data.loc[::6, "x1"] = np.nan
    np.random.seed(0)  # noqa: NPY002 (the imputer of statsmodels 0.14 has no other seed)
    pooling = MI(
        BayesGaussMI(data),
        lor.MultinomialLORGEE,
        formula="y ~ x1 + x2",
        model_kwds_fn=lambda frame: {"data": frame, "groups": "id", "time": "time"},
        burn=20,
        nrep=8,
        skip=2,
    )
    pooled = pooling.fit(results_cb=lambda results: results)
    estimates = np.array([results.params for results in pooled.results])
    within = np.mean([results.cov_robust for results in pooled.results], axis=0)
    assert_allclose(pooled.params, estimates.mean(axis=0))
    assert_allclose(pooled.cov_params(), within + (1 + 1 / 8) * np.cov(estimates.T))
    assert np.abs((pooled.params - complete.params) / complete.bse).max() < 2
    assert "I(y<=1)" in str(pooled.summary())


# Inherited members that work. Each is checked for its value here or in another test.
WORKING = {
    GEE: "cached_means cluster_list compare_score_test endog_names estimate_scale "
    "exog_names "
    "exposure_name fit fit_constrained freq_weights_name from_formula initialize "
    "offset_name predict var_weights_name",
    GEEResults: "bse centered_resid conf_int cov_params deviance f_test fittedvalues "
    "get_margeff get_prediction load mu normalized_cov_params pearson_chi2 predict pvalues "
    "remove_data resid resid_centered resid_centered_split resid_deviance resid_pearson "
    "resid_response resid_split save split_centered_resid split_resid standard_errors "
    "summary t_test t_test_pairwise tvalues use_t wald_test wald_test_terms",
}


@pytest.mark.parametrize(
    ("base", "name"),
    [(base, name) for base in WORKING for name in dir(base) if name[0] != "_"],
)
def test_every_inherited_member_works_or_names_an_alternative(base, name):
    results = fit(simulated(40))
    target = results if base is GEEResults else results.model

    def use():
        member = getattr(target, name)
        return member() if callable(member) else member

    if name not in WORKING[base].split():
        with pytest.raises(NotImplementedError, match=r"\. Use "):
            use()
        with pytest.raises(AttributeError, match=r"\. Use "):
            use()
        return
    member = getattr(target, name)
    if callable(member):
        parameters = inspect.signature(member).parameters.values()
        if all(p.default is not p.empty for p in parameters):
            assert (use() is None) == (name in ("initialize", "remove_data"))
    else:
        assert (member is None) == name.endswith(("_name", "cached_means"))


def test_the_attributes_of_a_stock_model():
    data = simulated(40, gaps=0.2).sample(frac=1, random_state=0)
    built = fit(data).model
    assert "endog_li" not in vars(built)
    first = data[data["id"] == built.group_labels[0]].sort_values("time")
    assert_allclose(built.endog_li[0], first["y"])
    assert_allclose(built.exog_li[0], first[built.covariate_names])
    assert_allclose(built.time_li[0], first[["time"]])
    assert_allclose(built.groups, data["id"])
    assert (built.offset_li, built.num_group) == (None, data["id"].nunique())
