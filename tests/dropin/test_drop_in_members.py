"""Every public member of a stock model with our structure, and of its results.

Each is checked against the full model or an identity, or must refuse with a way out.
"""

import copy
import functools
import io
import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.genmod import generalized_estimating_equations as gee

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import assert_same_fit, fit, jacobian, simulated

pytestmark = pytest.mark.statsmodels

FORMULA = "y ~ x1 + C(x2)"
PROBIT = {"family": sm.families.Binomial(sm.families.links.Probit())}
HOSTS = {
    "ordinal": (smf.ordinal_gee, lor.ordinal_gee, PROBIT),
    "nominal": (smf.nominal_gee, lor.nominal_gee, {}),
}


def build(function, kind, formula=FORMULA):
    """Return a new model, made by statsmodels' ``function`` or by ours."""
    options = HOSTS[kind][2] | {"cov_struct": lor.LORTimeExchangeable()}
    return function(formula, "id", simulated(80, categories=3), **options)


@functools.cache
def native_fit(kind):
    """Return the native model's results, which the checks only read."""
    return build(HOSTS[kind][1], kind).fit(ctol=1e-10)


def case(kind):
    """Return a new drop-in fit, the native fit, and the latter's indicator rows."""
    full, model = native_fit(kind), build(HOSTS[kind][0], kind)
    means = full.predict(which="exceedance" if kind == "ordinal" else "prob")
    means = means.to_numpy()[:, :2].ravel()
    resid = model.endog - means
    return SimpleNamespace(
        kind=kind, model=model, results=model.fit(), full=full, means=means, resid=resid,
        centred=(resid.reshape(80, 6).T - resid.reshape(80, 6).mean(axis=1)).T.ravel(),
        params=full.params.to_numpy(copy=True), eye=np.eye(len(full.params)),
    )  # fmt: skip


def score_tested(c):
    drop_in, native = (build(f, c.kind, "y ~ x1").fit() for f in HOSTS[c.kind][:2])
    return (
        c.model.compare_score_test(drop_in)["statistic"],
        c.full.compare_score_test(native).statistic,
    )


def same(name, call=lambda member, c: member):
    """A member that the full model's results have too."""
    return lambda c: [call(getattr(r, name), c) for r in (c.results, c.full)]


def saved(c):
    file = io.BytesIO()
    c.results.save(file)
    file.seek(0)
    loaded = c.results.load(file)
    assert b"statsmodels_lor._" not in file.getvalue()
    assert not hasattr(loaded, "aic")
    return loaded.model.fit().bse, c.full.bse


def removed(c):
    whole = len(pickle.dumps(c.results))
    c.results.remove_data()
    assert len(pickle.dumps(c.results)) < whole / 5
    assert_same_fit(c.model.fit(), c.full)
    loaded = pickle.loads(pickle.dumps(c.results))
    assert loaded.conf_int().index.equals(c.full.params.index)
    for call in (loaded.predict, loaded.model.fit):
        with pytest.raises(ValueError, match="remove_data"):
            call()
    return loaded.pvalues, c.full.pvalues


def plotted(c):
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    c.results.plot_distribution(ax, [{"x1": 0.5, "C(x2)[T.1.0]": 1}])
    return ax.lines[0].get_ydata(), c.full.predict({"x1": 0.5, "x2": 1}).iloc[0]


def predicted(c):
    new = {"x1": [0.5], "x2": [1]}
    assert_allclose(c.results.predict(new), c.full.predict(new))
    assert_allclose(c.results.predict(c.model.exog[:4], transform=False), c.means[:4])
    return c.results.predict(), c.means


def swept(c):
    first, last = c.results.params_sensitivity(0.0, c.results.cov_struct.dep_params, 2)
    assert_same_fit(c.model.fit(), c.full)
    assert_allclose(first.cov_struct.local_odds_ratios, 1)
    assert_allclose(diagnostics.covariance(first), first.cov_params(), atol=1e-8)
    return last.bse, c.full.bse


def refreshed(c):
    c.model.update_cached_means(c.params)
    return np.concatenate([mean for mean, _ in c.model.cached_means]), c.means


def derivative(c):
    exog = c.model.exog_li[0]
    numeric = jacobian(lambda b: c.model.predict(b, exog), c.params)
    return c.model.mean_deriv(exog, exog @ c.params), numeric


def derivative_in_exog(c):
    row = c.model.exog[:1]
    numeric = jacobian(lambda x: c.model.predict(c.params, x[None]), row[0])
    return c.model.mean_deriv_exog(row, c.params), numeric


def restarted(c):
    c.model.initialize()
    return c.model.fit().params, c.params


def summarised(name):
    def check(c):
        text = str(getattr(c.results, name)())
        return [f"{value:.4f}" in text for value in c.params], True

    return check


MODEL = {
    "cached_means update_cached_means": refreshed,
    "cluster_list": lambda c: (c.model.cluster_list(c.means)[1], c.means[6:12]),
    "compare_score_test": score_tested,
    "endog_names exog_names": lambda c: (
        [c.model.endog_names, *c.model.exog_names] == ["y", *c.full.params.index],
        True,
    ),
    "estimate_scale": lambda c: (c.model.estimate_scale(), 1),
    # statsmodels 0.14 has none of these.
    "exposure_name freq_weights_name var_weights_name offset_name": lambda c: (
        [getattr(c.model, f"{n}_name", None) is None for n in ("exposure", "var_weights")],
        True,
    ),
    "fit from_formula setup_ordinal setup_nominal": lambda c: (
        c.model.fit(cov_type="bias_reduced").bse,
        c.full.standard_errors("bias_reduced"),
    ),
    "fit_regularized": lambda c: (
        [(r := c.model.fit_regularized(1e-9)).params, r.bse],
        [c.params, c.full.bse],
    ),
    "initialize": restarted,
    "mean_deriv": derivative,
    "predict": lambda c: (c.model.predict(c.params), c.means),
}
RESULTS = {
    **{name: same(name) for name in ("bse", "pvalues", "tvalues", "use_t")},
    **{name: same(name) for name in ("deviance", "pearson_chi2")},
    "get_margeff": same("get_margeff", lambda f, c: f().margeff_se),
    "t_test_pairwise": same("t_test_pairwise", lambda f, c: f("C(x2)").result_frame["z"]),
    **{name: same(name, lambda f, c: f()) for name in ("conf_int", "cov_params")},
    "normalized_cov_params": same("normalized_cov_params"),
    "standard_errors": same("standard_errors", lambda f, c: f("naive")),
    "t_test": same("t_test", lambda f, c: f(c.eye).pvalue),
    "f_test": same("f_test", lambda f, c: f(c.eye[-2:]).fvalue),
    "wald_test": same("wald_test", lambda f, c: f(c.eye[-2:], scalar=True).pvalue),
    "wald_test_terms": lambda c: (
        c.results.wald_test_terms(scalar=True).table["pvalue"],
        c.full.pvalues,
    ),
    "fittedvalues mu": lambda c: ([c.results.fittedvalues, c.results.mu], [c.means] * 2),
    "resid resid_response resid_split split_resid": lambda c: (
        [c.results.resid, c.results.resid_response, np.ravel(c.results.split_resid)],
        [c.resid] * 3,
    ),
    "centered_resid resid_centered resid_centered_split split_centered_resid": lambda c: (
        [c.results.centered_resid, np.ravel(c.results.split_centered_resid)],
        [c.centred] * 2,
    ),
    "resid_pearson": lambda c: (
        c.results.resid_pearson,
        c.resid / np.sqrt(c.means * (1 - c.means)),
    ),
    "initialize": lambda c: (c.results.params, c.params),
    "load save": saved,
    "remove_data": removed,
    "plot_distribution": plotted,
    "predict": predicted,
    "params_sensitivity sensitivity_params": swept,
    "summary": summarised("summary"),
    "summary2": summarised("summary2"),
}
# An indicator of an ordinal response is an ordinary binary one.
BINOMIAL = sm.families.Binomial()
ORDINAL_MODEL = {"mean_deriv_exog": derivative_in_exog}
ORDINAL_RESULTS = {
    "get_prediction": lambda c: (
        c.results.get_prediction().se_mean,
        c.full.get_prediction(which="exceedance").se.stack(),
    ),
    "resid_deviance": lambda c: (
        c.results.resid_deviance,
        BINOMIAL.resid_dev(c.model.endog, c.means),
    ),
    "resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled": lambda c: (
        [c.results.resid_anscombe_scaled, c.results.resid_anscombe_unscaled],
        [BINOMIAL.resid_anscombe(c.model.endog, c.means)] * 2,
    ),
    "resid_working": lambda c: (
        c.results.resid_working,
        c.resid * c.model.family.link.deriv(c.means),
    ),
}
NOMINAL_RESULTS = {"get_prediction": same("get_prediction", lambda f, c: f().se)}
CLASSES = {
    ("ordinal", "model"): (gee.OrdinalGEE, MODEL | ORDINAL_MODEL),
    ("ordinal", "results"): (gee.OrdinalGEEResults, RESULTS | ORDINAL_RESULTS),
    ("nominal", "model"): (gee.NominalGEE, MODEL),
    ("nominal", "results"): (gee.NominalGEEResults, RESULTS | NOMINAL_RESULTS),
}


@pytest.mark.parametrize(
    ("kind", "part", "names"),
    [(*key, names) for key, (_, checks) in CLASSES.items() for names in checks],
)
def test_members_that_work(kind, part, names):
    assert_allclose(*CLASSES[kind, part][1][names](case(kind)), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("kind", "part"), CLASSES)
def test_every_other_member_is_refused(kind, part):
    stock, checks = CLASSES[kind, part]
    target = getattr(case(kind), part)
    others = {name for name in dir(stock) if name[0] != "_"} - set(" ".join(checks).split())
    assert len(others) > 10
    for name in others:
        with pytest.raises(NotImplementedError, match=rf"{name} does not apply.*\. Use "):
            getattr(target, name)()


def test_other_stock_models_are_untouched():
    data = simulated(30)
    smf.ordinal_gee("y ~ x1", "id", data, cov_struct=lor.LORUniform()).fit()
    other = smf.ordinal_gee("y ~ x1", "id", data)
    assert "Intercept" in other.exog_names
    assert not {"fit", "qic"} & set(vars(other))


@pytest.mark.parametrize("weight", [0.01, 0.05, 0.2])
def test_the_penalty_is_that_of_statsmodels(weight):
    data = simulated(categories=2).assign(y=lambda d: d["y"] - 1)
    options = {"cov_struct": lor.LORIndependence()}
    ours = smf.ordinal_gee("y ~ x1 + x2 + time", "id", data, **options)
    stock = smf.gee("y ~ x1 + x2 + time", "id", data, family=sm.families.Binomial())
    results, expected = (m.fit_regularized(weight, maxiter=500) for m in (ours, stock))
    assert_same_fit(results, expected, 1e-6)
    with pytest.raises(TypeError, match="penalty"):
        diagnostics.criteria(results)


def test_a_penalty_drops_noise_from_an_ordinal_model():
    data = simulated(400)
    built = smf.ordinal_gee("y ~ x1 + site", "id", data, cov_struct=lor.LORUniform())
    params = built.fit_regularized(0.05).params
    assert (params.filter(like="site") == 0).all()
    assert params["x1"] == pytest.approx(built.fit().params["x1"], abs=0.02)


def test_copies_subclasses_and_a_replaced_structure():
    class Mine(sm.OrdinalGEE):
        def fit(self):
            return super().fit(cov_type="naive")

    data = simulated(60)
    arguments = data["y"], data[["x1", "x2"]], data["id"]
    expected = fit(data, reverse=True, cov_struct=lor.LORUniform())
    mine = Mine(*arguments, cov_struct=lor.LORUniform()).fit()
    assert_allclose(mine.bse, expected.standard_errors("naive"), rtol=1e-7)
    built = copy.deepcopy(sm.OrdinalGEE(*arguments, cov_struct=lor.LORIndependence()))
    assert built.fit().model is built
    built.cov_struct = lor.LORUniform()
    assert_same_fit(built.fit(), expected)


def test_labels_stay_text_in_the_summary():
    data = simulated().replace({"site": {"west": "x<b>,1"}})
    summary = (
        smf.ordinal_gee("y ~ site", "id", data, cov_struct=lor.LORUniform()).fit().summary()
    )
    assert "<b>" not in summary.as_html() + summary.tables[1].as_html() + summary.as_latex()
    assert '"site[T.x<b>,1]"' in summary.as_csv()


def test_a_sweep_of_a_working_correlation():
    data = simulated(80, 4)

    def built(structure):
        return smf.gee("y ~ x1", "id", data, time="time", cov_struct=structure)

    model = built(lor.AutoregressiveM(1))
    results = model.fit()
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    for swept, rho in zip(results.params_sensitivity(0.1, 0.8, 2), [0.1, 0.8], strict=True):
        assert_same_fit(swept, built(lor.FixedCorrelation(rho**lags)).fit(), 1e-6)
    assert_same_fit(model.fit(), results, 1e-6)
    with pytest.raises(ValueError, match="cannot be set.*FixedCorrelation"):
        built(lor.NonStationaryM(1)).fit().params_sensitivity(0.1, 0.3, 2)
