"""Small domains, whole strata, and the ways in which real files hold a design."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import SurveyDesign
from tests.helpers import assert_same_fit, fit, simulated

FAY = {"method": "fay", "rho": 0.5}


@pytest.fixture(scope="module")
def data():
    """64 strata of two units. The numbers marked R are from its survey package."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"st": np.repeat(np.arange(64), 40), "psu": np.tile(np.repeat([0, 1], 20), 64)}
    )
    data["x"], data["z"] = rng.normal(size=(2, len(data)))
    unit = rng.normal(0, 0.5, 128)[2 * data["st"] + data["psu"]]
    data["y"] = 1 * (0.6 * data["x"] + unit + rng.logistic(size=len(data)) > 0)
    return data.assign(w=rng.uniform(20, 80, len(data)))


def fitted(data, design, **options):
    return lor.ordinal_gee(
        "y ~ x + z", None, data, weights="w", design=design, **options
    ).fit()


def half_samples(data, rho=0.5):
    """Stratum 0 has the column of ones, so that its replicates are all alike."""
    signs = (1 - 2 * data[["psu"]].to_numpy()) * linalg.hadamard(64)[data["st"]]
    return data[["w"]].to_numpy() * (1 + (1 - rho) * signs)


def bootstrap(data, count=60, seed=0):
    drawn = np.random.default_rng(seed).integers(2, size=(64, count))[data["st"]]
    return data[["w"]].to_numpy() * 2 * (drawn == data[["psu"]].to_numpy())


def errors_by_glm(data, replicates, scale):
    exog = sm.add_constant(data[["x", "z"]]).to_numpy()
    whole, *others = (
        sm.GLM(
            data["y"][w > 0].to_numpy(),
            exog[w > 0],
            sm.families.Binomial(),
            var_weights=w[w > 0],
        )
        .fit()
        .params
        for w in (data["w"].to_numpy(), *replicates.T)
    )
    return np.sqrt(scale * np.sum((others - whole) ** 2, axis=0))


def test_a_small_domain_however_it_is_chosen(data):
    inside, replicates = data["st"] < 6, half_samples(data)
    design = SurveyDesign(replicates=replicates, **FAY)
    for results in (
        fitted(data, SurveyDesign(replicates=replicates, domain=inside, **FAY)),
        fitted(data, design, subset=inside),
        fitted(data.assign(y=data["y"].where(inside)), design),
        fitted(data.assign(w=data["w"] / 50), design, subset=inside),
        fitted(data[inside], SurveyDesign(replicates=replicates[inside], **FAY)),
    ):
        assert_allclose(results.bse["x"], 0.125621, atol=1e-6)  # R
        assert results.df_resid_inference == 5


@pytest.mark.parametrize(("n_strata", "rho"), [(4, 0.5), (5, 0), (8, 0.3), (12, 0.5)])
@pytest.mark.filterwarnings("ignore:.*[Ff]ew ")
def test_calibrated_half_samples_in_a_small_domain(data, n_strata, rho):
    data = data[
        (data["st"] < n_strata) & ((data["st"] > 0) | (data["psu"] == 0) | (rho > 0))
    ]
    replicates = half_samples(data, rho)
    replicates *= np.random.default_rng(0).normal(1, 0.02, replicates.shape)
    results = fitted(data, SurveyDesign(replicates=replicates, method="fay", rho=rho))
    expected = errors_by_glm(data, replicates, 1 / 64 / (1 - rho) ** 2)
    assert_allclose(results.bse, expected, 1e-4)


def test_a_bootstrap_with_rescaled_weights_in_a_small_domain(data):
    data = data[data["st"] < 4]
    for seed in range(40):
        design = SurveyDesign(replicates=bootstrap(data, seed=seed), method="bootstrap")
        lor.ordinal_gee("y ~ x", None, data, weights=data["w"] / 50, design=design)


def test_wrong_weights_are_still_refused_in_a_small_domain(data):
    design = SurveyDesign(replicates=half_samples(data), domain=data["st"] < 6, **FAY)
    for factor in (np.where(data["z"] > 0, 5, 1), np.where(data["st"] == 0, 0.2, 1)):
        with pytest.raises(ValueError, match="belong to these replicates"):
            fitted(data.assign(w=data["w"] * factor), design)


def jackknife(data):
    return (
        data[["w"]].to_numpy() * (data[["st"]].to_numpy() % 16 != np.arange(16)) * 16 / 15
    )


def differences(data):
    """The first of these successive differences is the full weight."""
    rows = linalg.hadamard(16)[1:]
    steps = (rows - np.roll(rows, 1, axis=0))[data.index % 15]
    return data[["w"]].to_numpy() * (1 + steps / 8**0.5)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (half_samples, FAY),
        (lambda data: half_samples(data, 0), {"method": "brr"}),
        (bootstrap, {"method": "bootstrap"}),
        (jackknife, {"method": "jk1"}),
        (differences, {"method": "sdr"}),
    ],
)
def test_the_full_weight_among_the_replicates(data, make, options):
    table = pd.DataFrame(make(data)).add_prefix("w")
    names = list(table)
    frame = data.join(table).assign(copy=data["w"].round(1), mean_one=data["w"] / 50)

    def build(replicates, weights="w", **more):
        design = SurveyDesign(replicates=replicates, **options, **more)
        return lor.ordinal_gee("y ~ x", None, frame, weights=weights, design=design)

    for replicates, weights in [
        (["w", *names], "w"),
        ([*names, "copy"], "w"),
        (["w", *names], "mean_one"),
        (frame[[*names, "w"]].to_numpy(), "w"),
    ]:
        with pytest.warns(
            ValueWarning, match="repeats the full-sample weight.*Leave it out"
        ):
            build(replicates, weights)
    build(names)
    build(names, domain=data["st"] < 6)


def test_a_full_weight_that_the_survey_counts(data):
    data = data[data["st"] < 16]
    replicates = np.c_[jackknife(data), data["w"]]
    results = fitted(
        data, SurveyDesign(replicates=replicates, method="other", scale=15 / 16)
    )
    assert_allclose(results.bse, errors_by_glm(data, jackknife(data), 15 / 16), 1e-4)


def test_whole_strata_have_no_degrees_of_freedom(data):
    fpc = np.where(data["st"] < 20, 2, 10)
    built = fitted(data, SurveyDesign("st", "psu", fpc, method="jkn"))
    assert built.df_resid_inference == 44  # R
    assert fitted(data, SurveyDesign("st", "psu", fpc)).df_resid_inference == 44
    same = data[["st"]].to_numpy() == np.arange(128) // 2
    multipliers = np.where(same, 2 * (data[["psu"]].to_numpy() != np.arange(128) % 2), 1)
    replicates, rscales = data[["w"]].to_numpy() * multipliers, 0.4 * (np.arange(128) >= 40)
    supplied = fitted(
        data, SurveyDesign(replicates=replicates, method="jkn", rscales=rscales)
    )
    assert supplied.df_resid_inference == 44
    assert_same_fit(supplied, built, 1e-6)
    for domain in (data["st"] >= 30, (data["psu"] == 0) | (data["st"] >= 20)):
        results = fitted(data, SurveyDesign("st", "psu", fpc, domain, method="jkn"))
        rank = np.linalg.matrix_rank(replicates[domain][:, 40:])
        assert results.df_resid_inference == rank - 1


def test_a_census(data):
    with pytest.raises(ValueError, match="For a census, leave out fpc="):
        fitted(data, SurveyDesign("st", "psu", 2, method="jkn"))
    assert fitted(data, SurveyDesign("st", "psu", method="jkn")).df_resid_inference == 64


@pytest.mark.parametrize("kind", [float, "float32", "Float64", object, str, "category"])
def test_an_infinite_population(data, kind):
    data = data.assign(N=pd.Series(np.where(data["st"] < 20, 4, np.inf)).astype(kind))
    results = fitted(data, SurveyDesign("st", "psu", "N"))
    assert_allclose(results.bse["x"], 0.044530, atol=1e-6)  # R


def test_no_correction_in_some_strata_or_all(data):
    plain = fitted(data, SurveyDesign("st", "psu"))
    assert_same_fit(fitted(data, SurveyDesign("st", "psu", np.inf)), plain)
    fpc = np.where(data["st"] < 20, 4, np.nan)
    with pytest.raises(ValueError, match="np.inf for no correction"):
        fitted(data, SurveyDesign("st", "psu", fpc))
    with pytest.raises(ValueError, match="fpc"):
        fitted(data, SurveyDesign("st", "psu", -np.inf))


HOLDERS = {
    "int8": lambda column: column.astype("int8"),
    "uint8": lambda column: column.astype("uint8"),
    "Int8": lambda column: column.astype("Int8"),
    "objects": lambda column: column.astype(object),
    "decimals": lambda column: column.map(Decimal),
}


@pytest.mark.parametrize("holder", [*HOLDERS, "text", "category"])
def test_a_design_in_any_type(data, holder):
    kinds = {"text": lambda c: c.astype(str), "category": lambda c: c.astype("category")}
    hold = (HOLDERS | kinds)[holder]
    data = data.assign(
        N=100 + data["st"] // 4, old=1 * (data["z"] > -1), w=2 * (1 + data["st"] % 30)
    )
    data["psu"] += 100
    columns = ["st", "psu", "N", "w"] + ["old"] * (holder != "text")
    held = data.assign(**{name: hold(data[name]) for name in columns})
    design = SurveyDesign("st", "psu", "N", "old")
    assert_same_fit(fitted(held, design), fitted(data, design))
    table = pd.DataFrame(half_samples(data.eval("psu = psu - 100")).astype(int))
    data, table = data[data["st"] < 16], table[data["st"] < 16].iloc[:, :16]
    given, expected = (
        SurveyDesign(replicates=t, **FAY) for t in (table.apply(hold), table)
    )
    assert_same_fit(fitted(data, given), fitted(data, expected))


def panel():
    data = simulated(200, 4).eval("age = 20 + id % 70").eval("day = 30 * time")
    left = np.random.default_rng(0).random(len(data)) < 0.15 * (data["time"] > 1)
    return data[~pd.Series(left, data.index).groupby(data["id"]).cummax()].eval(
        "y = 20 * y"
    )


@pytest.mark.parametrize("holder", HOLDERS)
def test_the_terms_of_a_dropout_model_in_any_type(holder):
    data = panel()
    held = data.assign(
        **{name: HOLDERS[holder](data[name]) for name in ("age", "day", "y")}
    )
    dropout = lor.Dropout("age + I(age ** 2) + I(day * day) + previous + I(previous ** 2)")
    found, expected = (
        fit(d, "y ~ I(age ** 2 / 1000) + I(day * 3)", dropout=dropout) for d in (held, data)
    )
    assert_same_fit(found, expected)
    pd.testing.assert_series_equal(found.dropout.params, expected.dropout.params)


def test_numbers_as_text_in_a_dropout_model():
    data = panel().eval("age = age % 12 + 0.5")
    text, dropout = data.assign(age=data["age"].astype(str)), lor.Dropout("age")
    with pytest.warns(ValueWarning, match="age.*became a factor"):
        results = fit(text, "y ~ x2", dropout=dropout)
    assert "numbers_as_factor" in [note.kind for note in results.notes]
    mended = text.assign(age=pd.to_numeric(text["age"]))
    assert_same_fit(*(fit(d, "y ~ x2", dropout=dropout) for d in (mended, data)))
