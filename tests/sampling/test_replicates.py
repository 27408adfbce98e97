"""Replicate weights, against fits under each column, and with real files' mistakes."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor import SurveyDesign, diagnostics
from tests.helpers import (
    LINKS,
    assert_same_fit,
    model,
    simulated,
    slow,
    slow_except,
)

NAMES = [f"r{k}" for k in range(16)]
FAY = SurveyDesign(replicates=NAMES, method="fay", rho=0.5)
BRR = SurveyDesign(replicates=NAMES, method="brr")


def halves(data):
    """Plus or minus one for each row and replicate: 15 strata of two units."""
    psu = data["psu"].to_numpy()
    return (1 - 2 * (psu[:, None] % 2)) * linalg.hadamard(16)[psu // 2 + 1]


def survey(rho=0.5, count=300, **options):
    data = simulated(count, **{"categories": 3} | options).eval("psu = id % 30")
    data = data.eval("stratum = psu // 2").eval("w = 40 + 30 * (id % 7)")
    weights = data[["w"]].to_numpy() * (1 + (1 - rho) * halves(data))
    return data.assign(**dict(zip(NAMES, weights.T, strict=True)))


def fitted(data, design=FAY, formula="y ~ x1 + x2", fit=None, **options):
    options = {"cov_struct": lor.LORIndependence(), "weights": "w"} | options
    return model(data, formula, design=design, **options).fit(**fit or {})


def by_hand(statistic, data, factor=1 / 4, **options):
    """The covariance of a statistic, from plain weighted fits."""
    options = {"cov_struct": lor.LORIndependence()} | options
    whole, *others = (
        np.ravel(statistic(model(data, weights=name, **options).fit(ctol=1e-9)))
        for name in ["w", *NAMES]
    )
    return factor * (others - whole).T @ (others - whole)


@pytest.mark.parametrize("link", slow_except(LINKS, "logit", "baseline"))
def test_every_link(link):
    data, options = survey(), {"link": link, "cov_struct": lor.LORTimeExchangeable()}
    expected = by_hand(lambda r: r.params, data, **options)
    assert_allclose(fitted(data, **options).cov_params(), expected, 1e-4, 1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"cov_struct": lor.LORCategoryExchangeable()},
        slow({"cov_struct": lor.LORUniform("pooled"), "nonparallel": ["x2"]}),
        slow({"cov_struct": lor.LORDecay(), "constraint": "x1 = -x2"}),
        slow({"cov_struct": lor.SharedShift()}),
        slow({"cov_struct": lor.SharedShift(fading=True)}),
        {"cov_struct": lor.SharedShift(nested="late")},
        slow({"cov_struct": lor.GlobalOddsRatioModel()}),
    ],
    ids=lambda options: repr(options["cov_struct"]),
)
def test_every_structure_with_zeros(options):
    data = survey(0, occasions=4, gaps=0.1).eval("late = time > 2")
    expected = by_hand(lambda r: r.params, data, 1 / 16, **options)
    assert_allclose(fitted(data, BRR, **options).cov_params(), expected, 1e-3, 1e-7)


def test_reports_follow_the_design():
    data = survey()
    results = fitted(data, formula="y ~ x1 + x2 + site")
    assert results.df_resid_inference == 15 and "16 replicates" in str(results.summary())
    means = results.marginal_means("x2", which="linear").contrast("x2")
    assert_allclose(means.se.iloc[0], results.bse["x2"])
    for estimates in (means, results.win_odds("x2"), results.get_prediction(data.head(1))):
        assert (estimates._degrees == 15).all()
    site = np.eye(6)[2:4]
    values = site @ results.params
    statistic = values @ np.linalg.solve(site @ results.cov_params() @ site.T, values) / 2
    found = diagnostics.anova(results, type=3).loc["site", "pvalue"]
    assert_allclose(found, stats.f.sf(statistic * 14 / 15, 2, 14))
    others = [
        fitted(d.assign(y=np.roll(d["y"], k)), formula="y ~ x2")
        for k, d in enumerate([data] * 3)
    ]
    within = np.mean([r.bse["x2"] ** 2 for r in others])
    between = np.var([r.params["x2"] for r in others], ddof=1)
    assert_allclose(lor.pool(others).bse["x2"] ** 2, within + 4 / 3 * between)
    with pytest.raises(ValueError, match="replicate weights"):
        lor.pool([others[0], fitted(data, SurveyDesign("stratum", "psu"), "y ~ x2")])


def test_score_tests_agree_with_linearisation():
    # With two units in each stratum, the half-samples give the variance of a total exactly.
    data = survey()
    tests = [
        diagnostics.proportional_odds_test(fitted(data, design), test="score")
        for design in (
            FAY,
            SurveyDesign("stratum", "psu"),
            SurveyDesign("stratum", "psu", method="jkn"),
        )
    ]
    for other in tests[1:]:
        assert_allclose(tests[0]["statistic"], other["statistic"], rtol=1e-6)


@pytest.mark.parametrize("population", ["observed", "enrolled"])
def test_an_unconditional_average_is_computed_again(population):
    data = survey().assign(x1=lambda d: d.groupby("id")["x1"].transform("first"))
    data = data[(data["time"] == 1) | (data.index % 9 > 0)]

    def average(results, **options):
        return results.get_average_prediction(
            {"x2": [0, 1]}, "time", population=population, **options
        )

    found = average(fitted(data), unconditional=True)
    expected = by_hand(lambda r: average(r).predicted, data)
    assert_allclose(found.cov(), expected, 1e-4, 1e-10)
    assert not np.allclose(found.se, average(fitted(data)).se, 0.01)


def test_a_group_that_a_replicate_empties():
    results = fitted(survey(0).assign(part=lambda d: d["psu"] == 3), BRR)
    with pytest.warns(ValueWarning, match="replicate 'r0'.*no standard error"):
        errors = results.get_average_prediction(by="part", unconditional=True).se
    assert errors.loc[True].isna().all() and errors.loc[False].notna().all()


def test_saving():
    results = fitted(survey())
    expected = results.get_average_prediction(unconditional=True).se
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(loaded.get_average_prediction(unconditional=True).se, expected)
    assert_same_fit(loaded.model.fit(), results)
    for design in (FAY, SurveyDesign("stratum", "psu", method="jkn")):
        results, file = fitted(survey(), design), io.BytesIO()
        text = str(results.summary())
        results.save(file, remove_data=True)
        assert len(file.getvalue()) < 8000 and b"statsmodels_lor._" not in file.getvalue()
        assert str(pickle.loads(file.getvalue()).summary()) == text


def test_the_forms_of_the_columns():
    data = survey().sample(frac=1, random_state=0)
    expected = fitted(data)
    columns = data[NAMES]
    for given in (columns, columns.to_numpy(), columns.columns, [data[n] for n in NAMES]):
        design = SurveyDesign(replicates=given, method="other", scale=0.25)
        assert_same_fit(fitted(data, design), expected)
    rscales = pd.Series(np.linspace(0.5, 1.5, 16), NAMES)
    fits = [
        fitted(data, SurveyDesign(replicates=NAMES, method="sdr", rscales=own))
        for own in (rscales[::-1], rscales.to_numpy())
    ]
    assert_same_fit(*fits)
    with pytest.raises(ValueError, match="another order"):
        fitted(data, SurveyDesign(replicates=columns.sort_index(), method="sdr"))


def test_the_number_of_threads_changes_nothing():
    one, two = (
        fitted(survey(), cov_struct=lor.LORUniform(), fit={"n_threads": n}) for n in (1, 2)
    )
    assert one.cov_params().equals(two.cov_params())


def test_a_cross_section_needs_no_groups():
    data = survey(occasions=1)
    for design in (FAY, SurveyDesign("stratum", "psu"), SurveyDesign()):
        options = {"weights": "w", "design": design}
        expected = lor.ordinal_gee("y ~ x1", "id", data, **options).fit()
        assert_same_fit(lor.ordinal_gee("y ~ x1", None, data, **options).fit(), expected)
        default = lor.MultinomialLORGEE.from_formula(
            "y ~ x1", None, data, reverse=True, **options
        )
        assert_same_fit(default.fit(), expected, 1e-6)
    with pytest.raises(ValueError, match="groups is required.*design="):
        lor.ordinal_gee("y ~ x1", None, data)
    with pytest.raises(ValueError, match="For a panel"):
        lor.ordinal_gee("y ~ x1", None, survey(), time="time", **options)


def test_negative_weights():
    data = survey(count=600, occasions=1, categories=2)
    data.loc[::25, NAMES[::2]] *= -0.4
    exog, upper = np.c_[np.ones(600), data["x1"]], data["y"] - 1

    def root(name):
        def score(params):
            return (data[name] * (upper - special.expit(exog @ params))) @ exog / 1e5

        return optimize.root(score, np.zeros(2), tol=1e-12).x

    changes = np.array([root(name) for name in NAMES]) - root("w")
    results = fitted(data, formula="y ~ x1")
    assert_allclose(results.cov_params(), changes.T @ changes / 4, 1e-4)
    panel = survey()
    panel.loc[panel["id"] % 25 == 0, NAMES[::2]] *= -0.4
    ratios = fitted(panel, cov_struct=lor.LORUniform()).bse / fitted(panel).bse
    assert ratios.between(0.6, 1.3).all()


def test_a_replicate_that_empties_a_category():
    data = survey(0)
    data.loc[(data["psu"] == 3) & (data["x1"] > 0), "y"] = 4
    with pytest.raises(ValueError, match="replicate 'r0'.*category 4 has no weight.*firth"):
        fitted(data, BRR)
    merged = data.assign(y=data["y"].clip(upper=3))
    expected = by_hand(lambda r: r.params, merged, 1 / 16)
    assert_allclose(fitted(merged, BRR).cov_params(), expected, 1e-4, 1e-8)
    adjusted = fitted(data, BRR, fit={"firth": True})
    assert_allclose(adjusted.bse["x1"], expected[2, 2] ** 0.5, 0.25)


@pytest.mark.parametrize(
    ("rare", "cause"),
    [
        (lambda d: d["psu"] == 3, "cannot estimate 'rare'"),
        (
            lambda d: (d["psu"] == 3) | ((d["psu"] == 6) & (d["y"] == 1)),
            "separated by 'rare'",
        ),
    ],
)
def test_a_replicate_that_empties_or_separates_a_level(rare, cause):
    data = survey().assign(rare=lambda d: 1.0 * rare(d))
    with pytest.raises(ValueError, match=f"omits unit 3 of stratum 1.*{cause}"):
        fitted(data, SurveyDesign("stratum", "psu", method="jkn"), "y ~ x1 + rare")


def test_multipliers_and_forgotten_weights():
    data = survey()
    expected = fitted(data)
    for unit in (1, data["w"].mean()):
        wrong = data.assign(**{n: data[n] / data["w"] for n in NAMES}, w=data["w"] / unit)
        with pytest.raises(ValueError, match="multipliers"):
            fitted(wrong)
        wrong[NAMES] = wrong[NAMES].mul(wrong["w"], axis=0)
        assert_same_fit(fitted(wrong), expected, 1e-6)
    for unit in (1, data["w"].mean()):
        with pytest.raises(ValueError, match="no weights="):
            fitted(data.assign(**{n: data[n] / unit for n in NAMES}), weights=None)
    with pytest.raises(ValueError, match="belong"):
        fitted(data.assign(w=data["w"] * np.where(data["id"] % 2, 3, 1)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "brr"}, 'may be 0.5 times.*method="fay" with rho=0.5'),
        ({"method": "fay", "rho": 0.3}, "may be 0.71 times.*rho=0.5"),
        ({"method": "jk1"}, "may be 1.9 times"),
    ],
)
def test_the_wrong_method(options, words):
    with pytest.warns(ValueWarning, match=words):
        fitted(survey(), SurveyDesign(replicates=NAMES, **options))


def test_missing_replicate_weights():
    data = survey(0)
    blanks = data.assign(**{name: data[name].replace(0, np.nan) for name in NAMES})
    with pytest.raises(ValueError, match=r"'r0' is missing in 450 rows.*fillna\(0\)"):
        fitted(blanks, BRR)
    assert_same_fit(fitted(blanks.fillna(0), BRR), fitted(data, BRR))
    unused = data.assign(
        **{name: data[name].mask(data["id"] < 9) for name in ["y", *NAMES]}
    )
    assert_same_fit(fitted(unused, BRR), fitted(data[data["id"] >= 9], BRR))
    with pytest.warns(ValueWarning, match="weight of zero but a replicate weight"):
        fitted(data.assign(w=data["w"] * (data["id"] > 3)), BRR)


def test_replicates_that_split_the_clusters():
    data = survey().assign(w=1.0)
    data[NAMES] = np.random.default_rng(0).permutation(1 + halves(data) / 2)
    with pytest.warns(ValueWarning, match="rows of one cluster differently"):
        fitted(data)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"replicates": NAMES}, "need method="),
        ({"replicates": NAMES, "method": "fay"}, "needs rho="),
        ({"replicates": NAMES, "method": "fay", "rho": 50}, "rho must be"),
        ({"replicates": NAMES, "method": "brr", "rho": 0.5}, 'is for method="fay"'),
        ({"replicates": NAMES, "method": "jackknife"}, "jk1"),
        ({"replicates": NAMES, "method": "other"}, "needs scale="),
        ({"replicates": NAMES, "method": "jkn"}, "need rscales="),
        ({"replicates": NAMES, "method": "jkn", "rscales": [1, 2]}, "must be 16 numbers"),
        ({"replicates": NAMES, "method": "sdr", "psu": "psu"}, "'psu' would not be used"),
        ({"replicates": "r[0-9]+", "method": "sdr"}, "list of columns"),
        ({"replicates": ["r0", "r99"], "method": "sdr"}, "r99"),
        ({"replicates": ["r0", "r0"], "method": "sdr"}, "different names"),
        ({"replicates": np.ones((16, 900)), "method": "sdr"}, "has length 16"),
        ({"method": "brr", "psu": "psu"}, "needs replicates="),
        ({"method": "jk1", "strata": "stratum"}, "would ignore strata"),
        ({"method": "jkn", "scale": 2}, "its own scales"),
        ({"method": "jkn", "single": "center"}, "only unit"),
        ({"mse": False}, "are for replicate weights"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ValueError, match=words):
        fitted(survey(), SurveyDesign(**options))


@pytest.mark.parametrize("lone", [False, True])
def test_the_rank_of_a_jackknife_in_a_domain(lone):
    data = survey().eval("stratum = psu // 5")
    data.loc[data["psu"] == 0, "stratum"] = -1 if lone else 0
    for domain in (data["psu"] > 6, data["psu"] % 5 > 0, data["psu"] % 5 < 3):
        design = SurveyDesign(
            "stratum", "psu", None, domain, single="certainty", method="jkn"
        )
        built = model(data, design=design)._problem.sampling
        counted = np.flatnonzero(built.resampling.factors)
        columns = [built.resampling.multipliers(at) for at in counted]
        assert built.df == np.linalg.matrix_rank(columns) - 1


# With dropout.


def attrition(rho=0.5):
    data = survey(rho, 600).assign(x1=lambda d: d.groupby("id")["x1"].transform("first"))
    last = data.groupby("id")["y"].shift()
    leaves = np.random.default_rng(1).random(len(data)) < 0.08 * last
    return data[~leaves.groupby(data["id"]).cummax()].assign(w=lambda d: d["w"])


@pytest.mark.parametrize("level", ["observations", slow("clusters")])
@pytest.mark.parametrize("structure", [slow(lor.LORIndependence), lor.LORUniform])
def test_dropout_is_estimated_again(level, structure):
    data = attrition(0).assign(w=lambda d: 1 + d["id"] % 2)
    data[NAMES] = data[["w"]].to_numpy() * (1 + halves(data))
    options = {"dropout": lor.Dropout("previous + x2", level), "cov_struct": structure()}
    results = fitted(data, BRR, "y ~ x2 + time", **options)

    def repeated(name):
        fit = model(data, "y ~ x2 + time", freq_weights=name, **options).fit(ctol=1e-9)
        average = fit.get_average_prediction(by="time", which="mean_score").predicted
        return np.r_[fit.params, average, fit.dropout.params]

    whole, *others = map(repeated, ["w", *NAMES])
    errors = np.sqrt(np.mean((others - whole) ** 2, axis=0))
    averages = results.get_average_prediction(
        by="time", which="mean_score", unconditional=True
    )
    assert_allclose(
        np.r_[results.params, averages.predicted, results.dropout.params], whole, 1e-5
    )
    assert_allclose(np.r_[results.bse, averages.se], errors[:-3], 1e-4)
    assert_allclose(results.dropout.bse, errors[-3:], 0.06)
    assert_same_fit(pickle.loads(pickle.dumps(results)).model.fit(), results)


def test_dropout_needs_replicates_and_one_weight_for_a_cluster():
    data, options = attrition(), {"dropout": lor.Dropout("previous")}
    with pytest.raises(ValueError, match='method="jkn" to build them'):
        fitted(data, SurveyDesign("stratum", "psu"), **options)
    jackknife = fitted(data, SurveyDesign("stratum", "psu", method="jkn"), **options)
    assert_allclose(jackknife.bse, fitted(data, **options).bse, 0.03)
    with pytest.raises(ValueError, match="same in all the rows of a cluster"):
        fitted(
            data.eval("w = w * time"),
            SurveyDesign("stratum", "psu", method="jkn"),
            **options,
        )


def test_leaving_a_domain_is_not_taken_for_dropout():
    data, options = attrition(), {"dropout": lor.Dropout("previous")}
    inside = (data["id"] % 4 > 0) & ((data["id"] % 5 > 0) | (data["time"] < 2))

    def params(data, domain):
        design = SurveyDesign("stratum", "psu", domain=domain, method="jkn")
        return fitted(data, design, **options).params

    with pytest.raises(ValueError, match="leave the domain or subset"):
        params(data, inside)
    at_first = inside.groupby(data["id"]).transform("first")
    assert_allclose(params(data, at_first), params(data[at_first], None), 1e-6)
    dropped_out = params(data.assign(y=data["y"].where(inside)), at_first)
    assert_allclose(dropped_out, params(data[inside], None), 1e-6)


def test_large_surveys_stop_sooner_at_no_cost():
    data = survey(count=12_000, occasions=1).eval("x1 = x1 ** 3 / 3")  # The wrong curve
    expected = by_hand(lambda r: r.params, data)
    assert_allclose(fitted(data).bse, np.diag(expected) ** 0.5, 1e-4)


@pytest.mark.parametrize("factor", [1 / 130, slow(1.1)])
def test_full_weights_may_be_rescaled_without_their_replicates(factor):
    def measures(data):
        results = fitted(data)
        association = fitted(data, cov_struct=lor.GlobalOddsRatioModel()).cov_struct
        staying = fitted(
            data.assign(y=data["y"].where(data["time"] <= 2 + data["id"] % 7)),
            dropout=lor.Dropout("previous"),
        )
        return np.r_[
            results.bse,
            diagnostics.anova(results, test="score")["statistic"],
            diagnostics.proportional_odds_test(results)["statistic"],
            association.bse,
            staying.dropout.bse,
        ]

    data = survey()
    assert_allclose(measures(data.assign(w=factor * data["w"])), measures(data), 1e-6)
