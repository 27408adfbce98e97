"""GEE with nonlinear predictors."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import assert_same_fit, load, simulated, slow


def growth(b, data):
    x = data["x"]
    return (b[0] + b[3] * x) / (
        1 + np.exp(-(data["Time"] - b[1] - b[4] * x) / (b[2] + b[5] * x))
    )


# Each variety has eight plots.
@pytest.mark.statsmodels
@pytest.mark.filterwarnings(r"ignore:Few clusters inform .*\(7\.\d df")
def test_soybean():
    data = (
        load("Soybean").query("Year == 1989").assign(x=lambda d: 1 * (d["Variety"] == "P"))
    )
    family = sm.families.Gamma(sm.families.links.Identity())
    start = lor.NonlinearGEE(
        data["weight"], data["Time"], data["Plot"], function="logistic", family=family
    ).fit()
    assert_allclose(start.params, [14.185637, 51.453724, 7.086697], rtol=1e-5)
    structures = [
        sm.cov_struct.Independence(),
        sm.cov_struct.Exchangeable(),
        *map(lor.AutoregressiveM, [1, 2, 3, 4]),
    ]
    fits = [
        lor.NonlinearGEE(
            data["weight"], data[["Time", "x"]], data["Plot"], function=growth,
            start_params=[*start.params, 0, 0, 0], family=family, cov_struct=structure,
        ).fit()
        for structure in structures
    ]  # fmt: skip
    printed = [
        [6.951, 6163.648, 8.126, 0.9847, 90.5844, 95.2200],
        [6.951, 6163.648, 7.552, 0.9785, 86.8152, 92.2233],
        [6.795, 6098.876, 6.640, 0.9753, 86.1055, 91.5136],
        [6.713, 6095.808, 6.622, 0.9737, 87.7812, 93.9619],
        [6.708, 6094.956, 6.621, 0.9736, 89.7920, 96.7453],
        [6.752, 6115.573, 6.673, 0.9741, 91.3912, 99.1171],
    ]
    assert_allclose(
        diagnostics.criteria(*fits)[["CIC", "QIC", "GHYC", "PAC", "AGPC", "SGPC"]],
        printed,
        rtol=1e-4,
    )
    assert_allclose(
        fits[4].params, [10.58794, 52.08512, 7.01786, 7.48960, -0.77453, 0.09913], atol=1e-4
    )
    assert_allclose(
        fits[4].bse, [0.54866, 0.99860, 0.19565, 0.88795, 1.29528, 0.24511], atol=2e-5
    )
    assert fits[4].scale == pytest.approx(0.05686, abs=5e-6)
    assert_allclose(
        fits[4].cov_struct.correlation[0, 1:5], [0.253, 0.151, 0.053, 0.025], atol=5e-4
    )


def linear(params, exog):
    return exog @ params


@pytest.mark.statsmodels
@pytest.mark.parametrize(
    "family",
    [slow(sm.families.Gaussian()), sm.families.Poisson()],
    ids=["normal", "poisson"],
)
@pytest.mark.parametrize(
    "structure",
    [
        sm.cov_struct.Independence,
        sm.cov_struct.Exchangeable,
        sm.cov_struct.Unstructured,
        lambda: sm.cov_struct.Autoregressive(grid=True),
        lambda: lor.StationaryM(1),
    ],
    ids=["independence", "exchangeable", "unstructured", "autoregressive", "stationary"],
)
def test_a_linear_function_is_stock_gee(structure, family):
    data = simulated(60, gaps=0.1)
    exog = sm.add_constant(data[["x1", "x2"]])
    shared = data["y"], exog, data["id"], data["time"].to_numpy() - 1
    stock = sm.GEE(*shared, family=family, cov_struct=structure()).fit(
        ctol=1e-10, scale="X2"
    )
    ours = lor.NonlinearGEE(
        *shared,
        function=linear,
        start_params=dict.fromkeys(exog, 0.0),
        family=family,
        cov_struct=structure(),
    ).fit(scale="X2")
    assert_same_fit(ours, stock, 1e-6)
    assert_allclose(ours.cov_naive, stock.cov_naive, atol=1e-7)
    assert_allclose(ours.fittedvalues, stock.fittedvalues, atol=1e-6)
    assert_allclose(ours.resid_pearson, stock.resid_pearson, atol=1e-6)
    assert_allclose(diagnostics.criteria(ours), diagnostics.criteria(stock), rtol=1e-5)
    mine, theirs = map(diagnostics.influence, (ours, stock))
    assert_allclose(mine.dfbeta(), theirs.dfbeta(), atol=1e-6)
    assert_allclose(
        mine.local("total", covariate="x1"),
        theirs.local("total", covariate="x1"),
        atol=1e-5,
    )
    # statsmodels' Autoregressive holds a local function, and so cannot be pickled.
    if not isinstance(ours.cov_struct, sm.cov_struct.Autoregressive):
        saved = pickle.dumps(ours)
        assert b"statsmodels_lor._" not in saved
        assert_allclose(
            diagnostics.criteria(pickle.loads(saved)), diagnostics.criteria(ours)
        )


CURVES = {
    "asymptotic": (lambda x, a, r, k: a + (r - a) * np.exp(-np.exp(k) * x), [10, 2, -1]),
    "asymptotic_offset": (
        lambda x, a, k, c: a * (1 - np.exp(-np.exp(k) * (x - c))),
        [10, -1, -1],
    ),
    "asymptotic_origin": (lambda x, a, k: a * (1 - np.exp(-np.exp(k) * x)), [10, -1]),
    "biexponential": (
        lambda x, a, k, b, m: a * np.exp(-np.exp(k) * x) + b * np.exp(-np.exp(m) * x),
        [8, 0.3, 4, -2],
    ),
    "first_order": (
        lambda x, e, a, c: (
            4
            * np.exp(e + a - c)
            * (np.exp(-np.exp(e) * x) - np.exp(-np.exp(a) * x))
            / (np.exp(a) - np.exp(e))
        ),
        [-2, 0.4, -3],
    ),
    "four_parameter_logistic": (
        lambda x, a, b, m, s: a + (b - a) / (1 + np.exp((m - x) / s)),
        [9, 2, 5, 1],
    ),
    "gompertz": (lambda x, a, b, c: a * np.exp(-b * c**x), [10, 4, 0.6]),
    "logistic": (lambda x, a, m, s: a / (1 + np.exp((m - x) / s)), [10, 4, -1.5]),
    "michaelis_menten": (lambda x, v, k: v * x / (k + x), [10, 2]),
    "weibull": (lambda x, a, d, k, p: a - d * np.exp(-np.exp(k) * x**p), [10, 7, -3, 2]),
}


@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize("name", CURVES)
def test_self_starting_curves(name, unit):
    curve, truth = CURVES[name]
    x = np.tile(np.linspace(0.25, 12, 12), 20)
    y = curve(x, *truth) + np.random.default_rng(0).normal(0, 0.2, len(x))
    exog = np.c_[unit * x, np.full(len(x), 4)] if name == "first_order" else unit * x
    results = lor.NonlinearGEE(y, exog, np.arange(len(x)) // 12, function=name).fit()
    expected, _ = optimize.curve_fit(curve, x, y, truth, xtol=1e-13, ftol=1e-13)
    assert results.converged
    assert_allclose(results.fittedvalues, curve(x, *expected), atol=1e-5)
    if unit == 1:
        assert_allclose(results.params, expected, rtol=1e-4)


@pytest.fixture
def decay():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": np.arange(150) // 5, "t": np.tile(np.arange(5) * 1e6, 30)})
    data["y"] = 1e-4 * np.exp(-3e-7 * data["t"]) * (1 + 0.1 * rng.standard_normal(150))
    data.loc[3, "y"] = np.nan
    options = {
        "function": lambda b, t: b[0] * np.exp(-b[1] * t),
        "start_params": {"top": 5e-4, "rate": 0.0},
    }
    return lambda **more: lor.NonlinearGEE(
        data["y"], data["t"], data["id"], **options | more
    )


def test_a_jacobian_and_awkward_units(decay):
    def jacobian(b, t):
        return np.exp(-b[1] * t.to_numpy())[:, None] * np.c_[np.ones(len(t)), -b[0] * t]

    numeric, given = decay().fit(), decay(jacobian=jacobian).fit()
    assert_allclose(numeric.params, [1e-4, 3e-7], rtol=0.1)
    assert_allclose(
        np.c_[numeric.params, numeric.bse], np.c_[given.params, given.bse], rtol=1e-6
    )
    assert numeric.nobs == 149
    assert "rate" in str(numeric.summary())
    assert_allclose(numeric.predict(pd.Series([0.0])), numeric.params["top"])
    assert_allclose(numeric.predict({"other": [5.0], "t": [0.0]}), numeric.params["top"])
    assert len(diagnostics.select_structure(numeric).table) == 4
    with pytest.raises(ValueError, match="disagrees with function for 'rate'"):
        decay(jacobian=lambda b, t: jacobian(b, t) * [1, -1]).fit()
    with pytest.raises(NotImplementedError, match="wald_test"):
        diagnostics.anova(numeric)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start_params": None}, "needs start_params.*'gompertz'"),
        ({"function": "logistc"}, "Did you mean 'logistic'"),
        ({"function": lambda b, t: b}, "one value for each"),
        ({"function": lambda b, t: np.log(-t - 1)}, "not finite"),
        ({"function": lambda b, t: (b[0] + b[1]) * t}, "'top', 'rate' are collinear"),
        ({"cov_struct": lor.LORUniform()}, "single responses"),
    ],
)
def test_refusals(decay, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        decay(**options).fit()
