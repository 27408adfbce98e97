"""Tables of models, as the real maketables and ``summary_col`` make them."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

import statsmodels_lor as lor

maketables = pytest.importorskip("maketables")
pytestmark = [
    pytest.mark.statsmodels,
    # It depends on the sample, and the tables are the same with it.
    pytest.mark.filterwarnings("ignore:.*effective degrees of freedom"),
]
FORMULA = "rating ~ x + C(arm)"


def sample(seed=0):
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(150), 3)
    data = pd.DataFrame({"id": ids, "time": np.tile([1, 2, 3], 150), "arm": ids % 2})
    data["x"] = rng.normal(size=450)
    latent = data["x"] + rng.normal(size=150)[ids] + rng.logistic(size=450)
    data["rating"] = 1 + np.digitize(latent, [-1, 1])
    return data.assign(
        high=1 * (latent > 0), two=2, town=ids % 50, item=np.arange(450) % 41
    )


def native(data, formula=FORMULA, **options):
    return lor.MultinomialLORGEE.from_formula(formula, "id", data, time="time", **options)


def drop_in(data, make=smf.ordinal_gee, structure=lor.LORUniform):
    return make(FORMULA, "id", data, time=data[["time"]], cov_struct=structure())


def nominal_drop_in(data):
    return drop_in(data, smf.nominal_gee, lor.LORTimeExchangeable)


def weighted(data, link=sm.families.links.Logit):
    data = data[data["time"] <= 1 + data["id"] % 5]
    return lor.WeightedGEE.from_formula(
        "high ~ arm", "id", data, dropout=lor.Dropout("previous"),
        family=sm.families.Binomial(link()),
    ).fit()  # fmt: skip


def growth(b, x):
    return b[0] * np.exp(b[1] * x)


def nonlinear(data):
    return lor.NonlinearGEE(
        data["rating"], data["x"], data["id"], start_params={"level": 2, "x": 0},
        function=growth,
    ).fit()  # fmt: skip


def plain(data):
    family, structure = sm.families.Binomial(), lor.AutoregressiveM()
    return smf.gee("high ~ x", "id", data, family=family, cov_struct=structure).fit()


def pooled(fit):
    return lambda _: lor.pool([fit(sample(seed)) for seed in range(3)])


def stock_ordinal(data):
    return smf.ordinal_gee("rating ~ 0 + x", "id", data).fit()


KINDS = {
    "ordinal": lambda d: native(d).fit(),
    "nominal": lambda d: native(d, link="baseline", reference=2).fit(),
    "satterthwaite": lambda d: native(d).fit(cov_type="auto"),
    "drop-in": lambda d: drop_in(d).fit(),
    "drop-in with t": lambda d: drop_in(d).fit(df=7),
    "nominal drop-in": lambda d: nominal_drop_in(d).fit(),
    "function": lambda d: lor.ordinal_gee(FORMULA, "id", d, time="time").fit(),
    "class": lambda d: lor.OrdinalGEE(d["rating"], d[["x"]], d["id"], d["time"]).fit(),
    "survey": lambda d: native(d, weights="two", design=lor.SurveyDesign(psu="town")).fit(),
    "frequencies": lambda d: native(d, freq_weights="two").fit(),
    "crossed": lambda d: native(d, cov_struct=lor.LORIndependence()).fit(crossed="item"),
    "weighted": weighted,
    "nonlinear": nonlinear,
    "pooled": pooled(lambda d: drop_in(d).fit()),
    "pooled nominal": pooled(lambda d: nominal_drop_in(d).fit()),
    "pooled plain": pooled(plain),
}
COUNTS = {"frequencies": ("900", "300"), "weighted": ("360", "150")}


def column(fit, **options):
    return maketables.ETable([fit], **options).df.iloc[:, 0]


def numbers(fit, *tokens):
    cells = column(fit, coef_fmt=" ".join(f"{t}:.12e" for t in tokens))["coef"]
    rows = [[np.nan if v == "-" else float(v) for v in cell.split()] for cell in cells]
    return pd.DataFrame(rows, cells.index, tokens)


@pytest.mark.filterwarnings('ignore:With df="satterthwaite" the results keep')
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_fresh_and_saved_without_data(kind):
    fit = KINDS[kind](sample())
    outcome = "high" if kind in ("weighted", "pooled plain") else "rating"
    counts = COUNTS.get(kind, ("450", "150"))
    expected = np.column_stack([fit.params, fit.bse, fit.pvalues, fit.conf_int(alpha=0.05)])
    if "Intercept" in fit.model.exog_names:  # maketables puts it last.
        expected = np.roll(expected, -1, axis=0)
    loaded = pickle.loads(pickle.dumps(fit))
    stripped = pickle.loads(pickle.dumps(fit))
    stripped.remove_data()
    for one in fit, loaded, pickle.loads(pickle.dumps(stripped)):
        made = column(one)
        assert made.name[0] == outcome
        assert (made["stats", "Observations"], made["stats", "Clusters"]) == counts
        found = numbers(one, "b", "se", "p", "ci95l", "ci95u")
        np.testing.assert_allclose(found, expected, rtol=1e-9)
        if kind != "nonlinear":
            ratios = numbers(one, "OR", "OR95l", "OR95u").to_numpy()
            slopes = ~found.index.str.match(r"I\(y|Intercept")
            np.testing.assert_allclose(
                ratios[slopes], np.exp(expected[slopes][:, [0, 3, 4]])
            )
            assert np.isnan(ratios[~slopes]).all()
        made = summary_col([one]).tables[0][outcome]
        assert (made["Observations"], made["Clusters"]) == counts
        assert made.iloc[0] == f"{np.asarray(fit.params)[0]:.4f}"


def test_odds_ratios_have_the_direction_that_the_table_states():
    up, down = drop_in(sample()).fit(), native(sample()).fit()
    assert numbers(up, "OR")["OR"]["x"] > 1.5 > 0.67 > numbers(down, "OR")["OR"]["x"]
    assert column(up)["stats", "Model"] == "logit P(Y > j)"
    assert column(down)["stats", "Model"] == "logit P(Y <= j)"


@pytest.mark.parametrize("form", ["OR", "OR:.2f", "OR95l:d"])
def test_odds_ratios_are_refused_where_there_are_none(form):
    data = sample()
    probit = native(data, link="probit").fit()
    for fit in (
        probit,
        lor.pool([probit, native(sample(1), link="probit").fit()]),
        weighted(data, sm.families.links.Probit),
        nonlinear(data),
        drop_in(data).fit_regularized(0.01),
    ):
        assert column(fit)["stats", "Clusters"] == "150"
        with pytest.raises(ValueError, match="has no odds ratios"):
            maketables.ETable([native(data).fit(), fit], coef_fmt=form)


def test_names_of_coefficients_for_one_category_or_cut_point():
    data, labels = sample(), {"x": "Dose", "rating": "Pain"}
    rows = column(nominal_drop_in(data).fit(), labels=labels)["coef"].index
    terms = "Intercept", "arm=1", "Dose"
    assert set(rows) == {f"{term} × Pain={j} vs 3" for term in terms for j in (1, 2)}  # noqa: RUF001
    rows = column(native(data, nonparallel="C(arm)").fit())["coef"].index
    assert {"I(y<=1)", "x", "arm=1 × I(y<=2)"} < set(rows)  # noqa: RUF001


def test_fits_with_other_references_share_no_row():
    fits = [native(sample(), link="baseline", reference=r).fit() for r in (2, 3)]
    assert ((maketables.ETable(fits).df.loc["coef"] != "").sum(axis=1) == 1).all()
    assert summary_col(fits).tables[0].loc["Reference category"].tolist() == ["2", "3"]


def test_further_rows():
    assert column(KINDS["crossed"](sample()))["stats", "Crossed clusters"] == "41"
    fits = [native(sample(seed).iloc[3 * seed :]).fit() for seed in range(2)]
    made = column(lor.pool(fits))["stats"]
    assert made[["Observations", "Imputations"]].tolist() == ["447 to 450", "2"]


def test_the_recipe_counts_responses_and_nobs_stays():
    data = sample()
    fit = drop_in(data).fit()
    fits = [fit, stock_ordinal(data), plain(data), smf.ols("x ~ arm", data).fit()]
    made = summary_col(fits, info_dict={"N": fit.default_model_infos["Observations"]})
    assert made.tables[0].loc["N"].tolist() == ["450"] * 4
    assert fit.nobs == 900
    assert summary_col(fits).tables[0].loc["Observations"].tolist() == ["450", "", "", ""]


def test_pooled_fits_of_statsmodels_own_ordinal_model():
    fit = pooled(stock_ordinal)(None)
    for _ in range(2):
        assert column(fit)["stats", "Observations"] == "450"
        assert numbers(fit, "OR")["OR"].notna().tolist() == [False, False, True]
        fit.remove_data()


def test_labels_stay_text():
    data = sample()
    data["rating"] = data["rating"].map({1: "<i>a: 5%", 2: "T.b", 3: "c<u>"})
    maketables.set_var_labels(data, {"x": "Dose"})
    fit = native(data, link="baseline", reference="c<u>").fit()
    table = maketables.ETable(fit)
    assert "Dose × rating=T.b vs c<u>" in table.df.loc["coef"].index  # noqa: RUF001
    for page in table.make("gt").as_raw_html(), summary_col(fit).tables[0].to_html():
        assert "&lt;i&gt;a: 5%" in page and "<i>a" not in page and "<u>" not in page
    pytest.importorskip("jinja2")  # pandas writes LaTeX with it.
    assert r"a: 5\%" in table.df.to_latex(escape=True)


@pytest.mark.parametrize("kind", ["nominal", "nominal drop-in", "pooled nominal"])
def test_nominal_tables_name_the_reference(kind):
    file, reference = io.BytesIO(), 2 if kind == "nominal" else 3
    fresh = KINDS[kind](sample())
    KINDS[kind](sample()).save(file, remove_data=True)
    for fit in fresh, pickle.loads(file.getvalue()):
        assert f"reference {reference}" in str(fit.summary())
        assert f"Reference category: {reference}" in str(fit.odds_ratios())
        assert fit.odds_ratios().index.name == "log(P(Y = j) / P(Y = reference))"


def test_a_penalised_nominal_summary_names_the_reference():
    fit = nominal_drop_in(sample()).fit_regularized(0.01)
    assert "Reference category: 3" in str(fit.summary())


@pytest.mark.parametrize("link", ["logit", "baseline"])
def test_a_survey_of_single_rows_says_nothing_of_the_association(link):
    data = sample()
    options = {"weights": "two", "design": lor.SurveyDesign(psu="town"), "link": link}
    single = str(native(data[data["time"] == 1], **options).fit().summary())
    repeated = str(native(data, **options).fit().summary())
    for words in "Structure", "Local odds ratios", "chosen by default":
        assert words in repeated and words not in single
    assert "Survey design: 50 units" in single
