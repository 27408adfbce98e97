"""The drop-in against ordinal_gee and nominal_gee: options of fit, reports, formulas."""

import copy
import io
import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula as sf
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.genmod import generalized_estimating_equations as gee
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from statsmodels_lor._compat import internals
from tests.helpers import simulated, slow, slow_except

pytestmark = pytest.mark.statsmodels

FORMULA = "y ~ x1 + C(x2) + site"
BUILDERS = {
    "ordinal": (smf.ordinal_gee, lor.ordinal_gee),
    "nominal": (smf.nominal_gee, lor.nominal_gee),
}
STRUCTURES = {
    "uniform": ("ordinal", lor.LORUniform),
    "shift": ("ordinal", lor.SharedShift),
    "fading": ("ordinal", lambda: lor.SharedShift(fading=True)),
    "nominal": ("nominal", lor.LORTimeExchangeable),
}
OPTIONS = [
    {},
    *({"cov_type": kind} for kind in ("naive", "bias_reduced", "jackknife", "morel")),
    {"cov_type": "df_adjusted", "use_t": True},
    {"cov_type": "floored", "df": 17},
    {"cov_type": "kauermann_carroll", "df": "satterthwaite"},
    {"firth": True},
    {"firth": True, "df": "satterthwaite"},
]
NEW = pd.DataFrame({"x1": [0.3, -1, np.nan], "x2": [1.0, 0, 1], "site": "west"}, [7, 5, 9])


@pytest.fixture(scope="module")
def data():
    return simulated(150, categories=3).sample(frac=1, random_state=0)


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request):
    if not hasattr(sf, "options"):
        yield "patsy" if request.param == "patsy" else pytest.skip("patsy alone")
        return
    before, sf.options.formula_engine = sf.options.formula_engine, request.param
    yield request.param
    sf.options.formula_engine = before


def both(data, structure="uniform", formula=FORMULA, fit=None, **options):
    kind, make = STRUCTURES[structure]
    stock, full = BUILDERS[kind]
    models = (
        stock(formula, "id", data, time=data[["time"]], cov_struct=make(), **options),
        full(formula, "id", data, time="time", cov_struct=make(), **options),
    )
    # The drop-in takes a few steps beyond ctol.
    return models[0].fit(**fit or {}), models[1].fit(ctol=1e-10, **fit or {})


def assert_same_table(first, second):
    frames = (t if hasattr(t, "columns") else t.summary_frame() for t in (first, second))
    assert_frame_equal(*frames, rtol=1e-7, atol=1e-10)


def reloaded(results, remove_data=False):
    file = io.BytesIO()
    results.save(file, remove_data=remove_data)
    assert b"statsmodels_lor._" not in file.getvalue()
    return pickle.loads(file.getvalue())


@pytest.mark.parametrize(
    ("options", "structure"),
    [
        slow(options, structure, unless=structure == "uniform" or not options)
        for options in OPTIONS
        for structure in STRUCTURES
    ],
    ids=str,
)
def test_every_option_of_fit(data, structure, options):
    ours, full = both(data, structure, fit=options)
    stock = gee.NominalGEEResults if structure == "nominal" else gee.OrdinalGEEResults
    assert isinstance(ours._results, stock)
    assert (ours.cov_type, ours.use_t) == (full.cov_type, full.use_t)
    rows = np.eye(len(full.params))[-3:]
    for results in (ours, reloaded(ours)):
        assert results.params.index.equals(full.params.index)
        for read in (
            lambda r: [r.params, r.bse, r.tvalues, r.pvalues, r.df_params],
            lambda r: r.conf_int(0.1),
            lambda r: r.conf_int(cov_type="floored"),
            lambda r: r.cov_params(),
            lambda r: r.t_test(rows).conf_int(),
            lambda r: r.t_test(rows, use_t=True).pvalue,
            lambda r: r.wald_test(rows, scalar=True).pvalue,
            lambda r: r.f_test(rows).pvalue,
            lambda r: r.cov_struct.dep_params,
        ):
            assert_allclose(read(results), read(full), rtol=1e-7, atol=1e-12)
    terms = ours.wald_test_terms(scalar=True).table
    assert_allclose(terms["pvalue"], full.pvalues, rtol=1e-6, atol=1e-12)
    shown, expected = ours.summary().tables[1].data, full.summary().tables[1].data
    assert [cell.strip() for cell in shown[0]] == expected[0]
    assert float(shown[-1][-1]) == pytest.approx(float(expected[-1][-1]), abs=1e-3)


REPORTS = {
    "odds_ratios": lambda r: r.odds_ratios(0.1),
    "marginal_means": lambda r: r.marginal_means("site").contrast("site"),
    "average": lambda r: r.get_average_prediction(
        {"x2": [0, 1]}, "site", unconditional=True
    ),
    "average of new data": lambda r: r.get_average_prediction(data=NEW),
    "margeff": lambda r: r.get_margeff(dummy=True),
    "pairwise": lambda r: r.t_test_pairwise("site").result_frame,
    "predict": lambda r: r.predict(NEW),
    "predict a dict": lambda r: r.predict(NEW.iloc[0].to_dict(), which="linear"),
    "predict the fit's rows": lambda r: r.predict(which="prob"),
    "get_prediction": lambda r: r.get_prediction(NEW),
    "type 3": lambda r: diagnostics.anova(r, type=3),
}


@pytest.mark.parametrize("structure", ["uniform", slow("shift"), slow("nominal")])
@pytest.mark.parametrize("options", [{}, slow(OPTIONS[7])], ids=str)
def test_reports(data, structure, options, engine):
    ours, full = both(data, structure, fit=options)
    for results in (ours, reloaded(ours), copy.deepcopy(ours)):
        for report in REPORTS.values():
            assert_same_table(report(results), report(full))
        if structure != "nominal":
            assert_same_table(results.win_odds("x2", "site"), full.win_odds("x2", "site"))
    assert_same_table(*(r.get_average_prediction(by="time") for r in (ours, full)))
    assert ours.wald_test_null().pvalue == pytest.approx(full.wald_test_null().pvalue)


def test_what_survives_remove_data(data):
    ours, full = both(data.assign(secret=123456.789), fit={"df": 12})
    loaded = reloaded(ours, remove_data=True)
    assert np.float64(data["x1"].iloc[0]).tobytes() not in pickle.dumps(loaded)
    for name in ("odds_ratios", "predict", "get_prediction", "pairwise"):
        assert_same_table(REPORTS[name](loaded), REPORTS[name](full))
    assert_allclose(loaded.conf_int(), full.conf_int())
    assert "12 degrees of freedom" in str(loaded.summary())


def test_pool(data):
    samples = [simulated(80, categories=3, seed=seed) for seed in range(3)]
    ours, full = zip(*(both(d, fit={"use_t": True}) for d in samples), strict=True)
    assert_same_table(lor.pool(ours), lor.pool(full))
    means = ([r.marginal_means("x2") for r in fits] for fits in (ours, full))
    assert_same_table(*map(lor.pool, means))
    with pytest.raises(ValueError, match="differ in their"):
        lor.pool([ours[0], both(samples[1], fit={"df": 5})[0]])


def test_an_offset_and_a_link(data):
    family = sm.families.Binomial(sm.families.links.CLogLog())
    data = data.assign(known=0.2 * data["time"])
    ours, full = both(data, offset="known", family=family)
    assert_same_table(*(r.predict(NEW.assign(known=1.0)) for r in (ours, full)))
    assert_same_table(*(r.get_prediction(NEW, offset=0.5) for r in (ours, full)))
    with pytest.raises(ValueError, match="exposure"):
        ours.get_prediction(NEW, exposure=2)


def test_firth_under_separation(data):
    data = data.assign(sure=1.0 * ((data["y"] == 3) & (data["id"] % 3 == 0)))
    for structure in ("uniform", "shift"):
        with pytest.raises(ValueError, match="firth=True"):
            both(data, structure, "y ~ x1 + sure")
        ours, full = both(data, structure, "y ~ x1 + sure", {"firth": True})
        assert_same_table(ours.odds_ratios(), full.odds_ratios())
        assert "separated by" in str(ours.summary())


def test_the_advice_for_few_clusters_can_be_followed():
    few = simulated(12, 8, categories=3)
    model = smf.ordinal_gee("y ~ x1 + x2", "id", few, cov_struct=lor.SharedShift())
    advice = 'Fit it with cov_type="auto"'
    with pytest.warns(ValueWarning, match=advice):
        model.fit()
    assert model.fit(cov_type="auto").df_params.max() < 12


@pytest.mark.parametrize("kind", BUILDERS)
@pytest.mark.parametrize("as_frame", [False, True])
def test_the_array_constructors(data, kind, as_frame):
    stock, link = (
        (sm.OrdinalGEE, "logit") if kind == "ordinal" else (sm.NominalGEE, "baseline")
    )
    exog = sm.add_constant(data[["x1", "x2"]])
    given = exog if as_frame else exog.to_numpy()
    options = {"cov_struct": lor.LORTimeExchangeable(), "time": data[["time"]]}
    ours = stock(data["y"], given, data["id"], **options).fit(df=20)
    full = lor.MultinomialLORGEE(
        data["y"], given, data["id"], link=link, reverse=kind == "ordinal", **options
    ).fit(df=20, ctol=1e-10)
    name = "x2" if as_frame else "x3"
    assert_allclose(ours.odds_ratios(), full.odds_ratios())
    assert set(ours.odds_ratios().index) < set(ours.params.index)
    assert_allclose(ours.predict(given[:3]), full.predict(given[:3]))
    assert_allclose(ours.get_margeff().margeff, full.get_margeff().margeff)
    assert_allclose(ours.marginal_means(name).se, full.marginal_means(name).se)
    assert_allclose(ours.t_test(f"{ours.params.index[0]} = 0").pvalue, ours.pvalues.iloc[0])
    assert_allclose(ours.predict(ours.model.exog[:4]), ours.fittedvalues[:4])
    if as_frame:  # As many columns as parameters do not make it a row of the design.
        wide = data[["x2", "x1"]].assign(
            **{f"z{k}": 1 for k in range(len(ours.params) - 2)}
        )
        assert_same_table(ours.predict(wide), full.predict(exog))


def halved(x):
    return x / 2


TERMS = {
    "patsy": [
        "C(site, Sum)",
        "Q('x 1') + standardize(age)",
        "cr(age, df=3, constraints='center')",
    ],
    "formulaic": ["C(site, contr.sum)", "I(`x 1`) + scale(age)", "poly(`x 1`, 2)"],
}


@pytest.mark.parametrize("kind", slow_except(BUILDERS, "ordinal"))
def test_new_data_go_through_the_engines_own_terms(data, engine, kind):
    ages = np.random.default_rng(0).uniform(20, 80, len(data))
    data = data.assign(age=ages, band=pd.cut(ages, [0, 40, 60, 99]), old=ages > 50)
    data["x 1"], power = data["x1"], 2  # noqa: F841
    shared = ["band * x1", "0 + band + x2", "site + band:x1", "site * C(x2)", "old + x1"]
    shared += ["bs(age, df=4)", "center(age) * x2", "1"]
    if not sm.__version__.startswith("0.14"):  # Its GEE does not see the caller's names.
        shared.append("halved(x1) + np.power(x1, power)")
    for terms in shared + TERMS[engine]:
        build, structure = BUILDERS[kind][0], lor.LORIndependence()
        results = build(f"y ~ {terms}", "id", data, cov_struct=structure).fit()
        which = "exceedance" if kind == "ordinal" else "prob"
        for fit in (results, reloaded(results)):
            found = fit.predict(data.iloc[3:8], which=which).iloc[:, :2]
            assert_allclose(found.stack(), results.fittedvalues[6:16], 1e-9, err_msg=terms)


def test_a_factor_of_intervals_is_one_term(data, engine):
    data = data.assign(band=pd.cut(data["x1"], [-9, -0.3, 0.3, 9]))
    plain = smf.gee("y ~ x2 + band:time", "id", data).fit()
    assert diagnostics.anova(plain)["df"].to_dict() == {"x2": 1, "band:time": 3}
    ours, full = both(data, formula="y ~ 0 + band + x2")
    assert_allclose(ours.params, full.params)
    assert diagnostics.anova(ours)["df"].to_dict() == {"band": 2, "x2": 1}
    assert_same_table(ours.marginal_means("band"), full.marginal_means("band"))
    dummies = pd.get_dummies(data["band"], dtype=float).rename(columns="band[{}]".format)
    arrays = sm.OrdinalGEE(data["y"], dummies, data["id"], cov_struct=lor.LORIndependence())
    assert diagnostics.anova(arrays.fit())["df"].to_dict() == {"band": 2}


def test_a_decorated_constructor(data, monkeypatch):
    plain = gee.OrdinalGEE.__init__

    def decorated(*args, **kwargs):
        return plain(*args, **kwargs)

    monkeypatch.setattr(gee.OrdinalGEE, "__init__", decorated)
    ours, full = both(data)
    assert_same_table(ours.predict(NEW), full.predict(NEW))
    with pytest.raises(ValueError, match="weights"):
        both(data, weights=data["time"])


def test_data_that_change(data):
    own = data.copy()
    model = smf.ordinal_gee(FORMULA, "id", own, cov_struct=lor.LORIndependence())
    before = model.fit()
    means = before.marginal_means("site")
    own["x1"] += 1
    assert_same_table(before.marginal_means("site"), means)
    after = model.fit()
    assert_same_table(after.odds_ratios(), before.odds_ratios())
    assert_same_table(after.predict(NEW), before.predict(NEW))
    units = SimpleNamespace(scale=1.0)
    formula = "y ~ I(x1 * units.scale)"
    names = internals.formula_environment({"units": units})
    model = smf.ordinal_gee(
        formula, "id", own, cov_struct=lor.LORIndependence(), eval_env=names
    )
    units.scale = 2.0
    with pytest.raises(ValueError, match="may have changed.*Build it again"):
        model.fit().predict(NEW)
    again = smf.ordinal_gee(FORMULA, "id", own, cov_struct=lor.LORIndependence()).fit()
    assert_allclose(again.predict(NEW.assign(x1=NEW["x1"] + 1)), before.predict(NEW), 1e-6)


def test_rows_that_the_formula_dropped(data):
    gaps = data.assign(x1=data["x1"].mask(data["id"] % 7 == 0))
    kept = gaps.dropna()
    options = {"time": kept[["time"]], "cov_struct": lor.LORUniform()}
    ours = smf.ordinal_gee(FORMULA, kept["id"], gaps, **options).fit()
    assert_same_table(*(REPORTS["average"](r) for r in (ours, both(kept)[1])))


def test_a_loaded_model_and_a_penalised_fit_predict(data):
    ours, full = both(data)
    assert_same_table(reloaded(ours).model.fit().predict(NEW), full.predict(NEW))
    penalised = ours.model.fit_regularized(0.05)
    found = penalised.predict(data.head(2), which="exceedance")
    assert_allclose(found.stack(), penalised.fittedvalues[:4])
    with pytest.raises(NotImplementedError, match="penalty"):
        penalised.odds_ratios()


def test_a_sweep_keeps_the_options(data):
    ours, full = both(data, "shift", fit={"cov_type": "morel", "df": 9})
    first, last = ours.params_sensitivity(0.0, ours.cov_struct.dep_params, 2)
    assert_allclose(last.conf_int(), full.conf_int(), 1e-5)
    independent = lor.ordinal_gee(FORMULA, "id", data).fit()
    assert_allclose(first.params, independent.params, 1e-5)


def test_plots_take_it(data, ax):
    ours, full = both(data)
    for draw in (
        lambda r: lor.graphics.plot_forest(r, ax=ax),
        lambda r: lor.graphics.plot_fitted_proportions(r, ax=ax),
    ):
        drawn = []
        for results in (ours, full):
            ax.clear()
            draw(results)
            drawn.append(np.concatenate([line.get_xydata() for line in ax.lines]))
        assert_allclose(*drawn)


@pytest.mark.parametrize(
    ("structure", "option"),
    [
        ("uniform", {"link": "probit"}),
        ("uniform", {"nonparallel": ["x1"]}),
        ("uniform", {"reverse": False}),
        ("uniform", {"categories": [3, 2, 1]}),
        ("nominal", {"reference": 1}),
        ("nominal", {"dropout": lor.Dropout("previous", "clusters")}),
    ],
)
def test_arguments_of_the_full_model_are_not_ignored(data, structure, option):
    kind, make = STRUCTURES[structure]
    rows = data[(data["time"] < 3) | (data["id"] % 4 > 0)]
    options = option | {"cov_struct": make(), "time": rows[["time"]]}
    stock, full = BUILDERS[kind]
    with pytest.raises(ValueError, match=f"ignores {next(iter(option))}=.*lor.{kind}_gee"):
        stock("y ~ x1", "id", rows, **options)
    assert full("y ~ x1", "id", rows, **options).fit().converged
