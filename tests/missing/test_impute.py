"""Imputation of missed visits, against known truths and against the data themselves."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.sm_exceptions import EstimationWarning, ValueWarning

import statsmodels_lor as lor
from statsmodels_lor._missing.sequential_regression import VisitRegression
from tests.helpers import simulated, slow

FORMULA = "y ~ arm * C(time)"
CUTS = np.array([-1.2, 0.0, 1.2])


def markov(count, visits=4, leaving=0.5, gaps=0.0, delta=0.0, copy=False, seed=0):
    """A trial whose ratings follow the last one, with ``full`` for what was never seen.

    After leaving, the drug arm's log odds move by ``delta``, or it ``copy``s placebo.
    """
    rng, arm = np.random.default_rng(seed), np.arange(count) % 2
    full, gone = np.zeros((count, visits), int), np.zeros((count, visits), bool)
    for t in range(visits):
        eta = 0.0
        if t:
            last = full[:, t - 1] - 1.5
            leaves = rng.random(count) < leaving * special.expit(-1 - 1.2 * last)
            gone[:, t] = gone[:, t - 1] | leaves
            eta = 1.1 * last + arm * (0.8 * ~(copy & gone[:, t]) + delta * gone[:, t])
        full[:, t] = np.digitize(eta + rng.logistic(size=count), CUTS)
    skipped = np.zeros((count, visits), bool)
    skipped[:, 1] = rng.random(count) < gaps * (1 + full[:, 0]) / 4
    person, time = np.indices(full.shape).reshape(2, -1)
    data = pd.DataFrame({"id": person + 100, "time": 2 * time, "full": full.ravel() + 1})
    data["arm"] = np.array(["placebo", "drug"])[arm[person]]
    return data.assign(y=data["full"].mask((gone | skipped).ravel()))


def built(data, formula=FORMULA, build=lor.ordinal_gee, **options):
    return build(formula, "id", data, time="time", **options)


def shares(data, name):
    return pd.crosstab(
        [data["arm"], data["time"]], data[name], normalize="index"
    ).to_numpy()


def imputed_shares(imputed):
    return np.mean([shares(one, "y") for one in imputed.datasets], axis=0)


@pytest.mark.parametrize("build", [lor.ordinal_gee, slow(lor.nominal_gee)])
@pytest.mark.parametrize("by", ["arm", slow(None)])
def test_it_recovers_what_was_missed_at_random(build, by):
    data = markov(20_000, gaps=0.3)
    truth = shares(data, "full")
    assert np.abs(shares(data, "y") - truth).max() > 0.04
    imputed = lor.impute(built(data.dropna(), build=build), 3, by=by, rng=0)
    assert_allclose(imputed_shares(imputed), truth, atol=0.012)


@pytest.mark.slow
def test_a_gap_agrees_with_the_visits_on_both_sides():
    data = markov(20_000, 3, leaving=0, gaps=0.6)
    completed = lor.impute(built(data), 2, by="arm", rng=0).datasets[1]
    missed = data["y"].isna().to_numpy().reshape(-1, 3)[:, 1]
    found, truth = (
        np.corrcoef(values.to_numpy().reshape(-1, 3)[missed].T)
        for values in (completed["y"], data["full"])
    )
    assert_allclose(found, truth, atol=0.03)


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        slow({"delta": -1.5}, {"delta": {"drug": -1.5}}),
        slow({"copy": True}, {"reference": "placebo"}),
        ({"copy": True, "delta": 1.0}, {"reference": "placebo", "delta": {"drug": 1}}),
    ],
)
def test_a_known_departure_is_recovered(truth, options):
    data = markov(20_000, **truth)
    model, expected = built(data), shares(data, "full")
    if len(options) == 1:
        at_random = imputed_shares(lor.impute(model, 2, by="arm", rng=0))
        assert np.abs(at_random - expected).max() > 0.03
    imputed = lor.impute(model, 3, by="arm", rng=0, **options)
    assert_allclose(imputed_shares(imputed), expected, atol=0.012)


def test_an_auxiliary_column_removes_a_bias():
    rng = np.random.default_rng(0)
    frail = rng.integers(0, 2, 8000).repeat(2)
    data = pd.DataFrame({"id": np.arange(16_000) // 2, "time": np.arange(16_000) % 2})
    data["full"] = np.digitize(rng.logistic(size=16_000) - 2 * frail * data["time"], CUTS)
    missed = (data["time"] * frail == 1) & (rng.random(16_000) < 0.7)
    data = data.assign(y=data["full"].mask(missed), frail=np.array(["no", "yes"])[frail])
    truth = built(data, "full ~ time").fit().params["time"]
    model = built(data.dropna(), "y ~ time")
    plain, helped = (
        lor.impute(model, 4, auxiliary=a, rng=0).fit() for a in (None, "frail")
    )
    assert abs(plain.params["time"] - truth) > 0.3
    assert abs(helped.params["time"] - truth) < 0.06


@pytest.mark.statsmodels
@pytest.mark.parametrize("proportional", [True, False])
def test_the_regression_is_maximum_likelihood_in_a_large_sample(proportional):
    data = simulated(3000, 1)
    exog, codes = data[["x1", "x2"]], data["y"].to_numpy() - 1
    regression = VisitRegression(np.full(4, 0.25), np.full(2, 2.5), proportional)
    columns = np.vstack([np.ones(3000), exog.T])
    found = regression.fit(columns, codes, None)
    if proportional:
        peer = OrderedModel(codes, exog, distr="logit").fit(method="newton", disp=0)
        errors, at = peer.bse.iloc[:2], [3, 4]
    else:
        peer = smf.mnlogit("y ~ x1 + x2", data.assign(y=(codes + 1) % 4)).fit(disp=0)
        errors, at = peer.bse.T.to_numpy().ravel(), slice(None)
    assert_allclose(
        regression.probabilities(found.mode, columns).T,
        np.roll(peer.predict(), -(not proportional), 1),
        atol=0.005,
    )
    rng = np.random.default_rng(0)
    draws = np.array([regression.draw(found, rng) for _ in range(4000)])
    assert_allclose(draws.std(axis=0)[at], errors, 0.05)


def test_the_datasets():
    data = markov(200, gaps=0.3).assign(note=lambda d: [f"n{k}" for k in range(len(d))])
    words = pd.CategoricalDtype(["poor", "fair", "good", "fine"], ordered=True)
    data["y"] = pd.Categorical.from_codes(
        (data["y"].fillna(0) - 1).astype(int), dtype=words
    )
    given = data[data["y"].notna() | (data["id"] % 2 == 0)].sample(frac=1, random_state=0)
    before = given.copy()
    imputed = lor.impute(built(given), 3, by="arm", rng=1)
    assert_frame_equal(given, before)
    seen = data["y"].notna()
    assert (imputed.imputed == ~seen).all() and "after leaving" in repr(imputed)
    for one in imputed.datasets:
        assert_frame_equal(one[seen], data[seen].astype({"full": float}))
        assert one["y"].notna().all() and one[["id", "time", "arm"]].equals(
            data[["id", "time", "arm"]]
        )
        assert one["note"].isna().sum() == len(data) - len(given)
    assert not imputed.datasets[0].equals(imputed.datasets[1])
    for rows in (given, data, data.dropna()):  # However the missed visits are written.
        again = lor.impute(built(rows), 3, by="arm", rng=np.random.default_rng(1))
        assert again.datasets[2]["y"].equals(imputed.datasets[2]["y"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cov_struct": lor.LORUniform(), "link": "probit", "offset": "known"},
        slow({"cov_struct": lor.SharedShift(fading=True), "nonparallel": ["arm"]}),
        slow({"cov_struct": lor.GlobalOddsRatioModel(), "weights": "w"}),
        {"weights": "w", "design": lor.SurveyDesign(psu="town")},
        slow({"weights": "w", "design": lor.SurveyDesign(psu="town", method="jk1")}),
        {"build": lor.MultinomialLORGEE.from_formula},
        {"build": lor.nominal_gee, "constraint": "time[1.0] = time[2.0]"},
    ],
)
def test_fit_pools_the_fits_to_the_datasets(options):
    data = (
        markov(240, gaps=0.2)
        .eval("known = time / 20")
        .eval("w = 1 + id % 3")
        .eval("town = id % 19")
    )
    imputed = lor.impute(
        built(data.dropna(), "y ~ arm + time", **options), 3, by="arm", rng=0
    )
    pooled = imputed.fit(use_t=True)
    fits = [
        built(one, "y ~ arm + time", **options).fit(use_t=True) for one in imputed.datasets
    ]
    assert_frame_equal(pooled.summary_frame(), lor.pool(fits).summary_frame(), rtol=1e-5)
    assert "separately by arm" in str(pooled.summary())
    loaded = pickle.loads(pickle.dumps(imputed))
    assert_allclose(loaded.fit(use_t=True).bse, pooled.bse)


@pytest.mark.statsmodels
def test_other_ways_to_build_the_model():
    data = markov(200).assign(drug=lambda d: 1.0 * (d["arm"] == "drug"))
    rest, formula = data.dropna(), "y ~ drug + time"
    expected = lor.impute(built(data, formula), 3, by="drug", rng=0).fit().params
    structure = lor.LORIndependence()
    for model in (
        pickle.loads(pickle.dumps(built(data, formula))),
        smf.ordinal_gee(formula, "id", rest, time=rest[["time"]], cov_struct=structure),
        lor.MultinomialLORGEE(
            data["y"], data[["drug", "time"]], data["id"], data["time"],
            reverse=True, cov_struct=structure,
        ),
    ):  # fmt: skip
        imputed = lor.impute(model, 3, by="drug", rng=0)
        assert_allclose(imputed.fit().params, expected, 1e-6)
        assert {"id", "time", "drug", "y"} <= set(imputed.datasets[0])
    counted = lor.impute(built(data.assign(n=2), formula, freq_weights="n"), 3, rng=0)
    assert counted.fit().fits[0].nobs == 1600


def test_clusters_that_were_never_seen_are_imputed():
    data = markov(200)
    data = data.assign(y=data["y"].mask(data["id"] < 110))
    imputed = lor.impute(built(data), 2, by="arm", rng=0)
    assert set(imputed.datasets[0].dropna(subset="y")["id"]) == set(data["id"])
    assert imputed.fit().fits[0].model.num_group == 200


@pytest.mark.slow
@pytest.mark.parametrize("build", [lor.ordinal_gee, lor.nominal_gee])
def test_twenty_visits_and_a_sparse_category(build):
    data = markov(120, 20, leaving=0.08)
    data["y"] = data["y"].mask((data.index % 11 == 0) & (data["time"] > 0))
    data.loc[data.dropna().index[[5, 300, 900]], "y"] = 5
    imputed = lor.impute(built(data, "y ~ time", build), 4, by="arm", rng=0)
    filled = pd.concat([one.loc[imputed.imputed, "y"] for one in imputed.datasets])
    assert (filled == 5).mean() < 0.008
    assert abs(filled.mean() - data.loc[data["y"].isna(), "full"].mean()) < 0.15


def test_covariates_that_cannot_be_known():
    data = markov(200).assign(dose=np.random.default_rng(0).normal(size=800))
    with pytest.raises(ValueError, match="'dose' is not known.*Add a row for each missed"):
        lor.impute(built(data.dropna(), "y ~ dose"))
    assert len(lor.impute(built(data, "y ~ dose"), 2).datasets[0].dropna()) == 800
    with pytest.raises(ValueError, match="'dose' is not known.*one value for each cluster"):
        lor.impute(built(data.dropna()), auxiliary=["dose"])
    with pytest.raises(ValueError, match="4 rows have a response, but lack a covariate"):
        lor.impute(
            built(data.assign(dose=data["dose"].mask(data.index % 200 == 0)), "y ~ dose")
        )
    actual = data.dropna().assign(
        visit=lambda d: d["time"], time=lambda d: d["time"] + d["dose"] / 9
    )
    with pytest.raises(
        ValueError, match="do not share their times.*planned visit as time="
    ):
        lor.impute(built(actual, "y ~ arm"))
    planned = lor.ordinal_gee("y ~ arm", "id", actual, time="visit")
    assert len(lor.impute(planned, 2).datasets[0]) == 800
    with pytest.raises(ValueError, match="no time="):
        lor.impute(lor.ordinal_gee("y ~ arm", "id", actual))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_imputations": 1}, "at least 2"),
        ({"by": "arms"}, "Did you mean 'arm'"),
        ({"by": "time"}, "changes within"),
        ({"delta": {"drug": 1}}, "needs by="),
        ({"reference": "placebo"}, "needs by="),
        ({"by": "arm", "delta": {"Drug": 1}}, "'Drug', which is not an arm"),
        ({"by": "arm", "delta": {"drug": np.nan}}, "must be a number"),
        ({"by": "arm", "reference": 0}, "not an arm"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        lor.impute(built(markov(100)), **options)


def test_other_refusals_and_a_visit_that_few_attend():
    data = markov(200)
    with pytest.raises(ValueError, match="nominal response has none"):
        lor.impute(built(data, build=lor.nominal_gee), delta=1)
    with pytest.raises(ValueError, match="nothing to impute"):
        lor.impute(built(data, "full ~ arm"))
    with pytest.raises(TypeError, match="Expected a model"):
        lor.impute(data)
    few = data[(data["time"] != 2) | (data["id"] % 20 == 0)]
    with pytest.raises(
        ValueError, match="Nobody in the arm 'drug' has a response at the time 2"
    ):
        lor.impute(built(few, "y ~ arm"), by="arm")
    with pytest.warns(ValueWarning, match="Under 15%.*time 2.*drop its rows"):
        lor.impute(built(few, "y ~ arm"), 2)


# A large shift piles the imputed ratings at one end, which changes their spread.
@pytest.mark.filterwarnings("ignore:The standard errors are smaller than with the observed")
def test_a_tipping_point(ax):
    model = built(markov(400, leaving=0.9), "y ~ arm * time")
    imputed, name = lor.impute(model, 5, by="arm", rng=0), "arm[T.placebo]:time"
    found = imputed.tipping_point(name, {"drug": np.arange(0, -6.5, -1.5)})
    table = found.table
    assert table["estimate"].is_monotonic_decreasing and table["significant"].iloc[-1]
    for shift in (0, -3):
        again = lor.impute(model, 5, by="arm", delta={"drug": shift}, rng=0).fit()
        assert_allclose(
            table.loc[shift, ["estimate", "pvalue"]].astype(float),
            [again.params[name], again.pvalues[name]],
        )
    at_point = lor.impute(model, 5, by="arm", delta={"drug": found.point}, rng=0).fit()
    assert 0.02 < at_point.pvalues[name] < 0.1
    assert f"{found.point:.2f}" in repr(found)
    found.plot(ax=ax)
    assert ax.lines[-1].get_xdata()[0] == found.point

    def wins(results):
        return results.win_odds("arm", "time").select(time=6, measure="win_odds")

    both = imputed.tipping_point(wins, {"drug": [-6, -3, -1.5, 0], "placebo": [-0.5, 0]})
    assert both.table.loc[(0, 0), "estimate"] == wins(imputed.fit()).predicted.iloc[0, 0]
    assert both.point[-0.5] < both.point[0] < 0
    ax.clear()
    both.plot(ax=ax)
    assert sum(len(points.get_offsets()) for points in ax.collections) == 8
    with pytest.raises(ValueError, match="must be one test"):
        imputed.tipping_point(lambda r: r.win_odds("arm", "time"), [0, 1])


# Noticing, and the patterns.


# Such dropout biases each structure differently, which the nominal fits notice.
@pytest.mark.filterwarnings("ignore:The estimates drift")
@pytest.mark.parametrize("build", [lor.ordinal_gee, lor.nominal_gee])
@pytest.mark.parametrize("timed", [True, False])
def test_missing_that_follows_the_responses_is_noticed(build, timed):
    data, options = markov(300).dropna(), {"time": "time"} if timed else {}
    with pytest.warns(EstimationWarning, match="depends on the previous response.*impute"):
        build("y ~ arm * time", "id", data, **options).fit()
    model = build(
        "y ~ arm * time", "id", data, cov_struct=lor.LORTimeExchangeable(), **options
    )
    assert "depends on the previous response" in model.fit().summary().extra_txt
    assert "previous response" not in str(
        build("y ~ arm", "id", data, dropout=lor.Dropout("previous"), **options)
        .fit()
        .summary()
    )


@pytest.mark.parametrize(("seed", "by_arm"), list(itertools.product(range(8), [0, 1])))
def test_missing_at_random_or_by_a_covariate_stays_quiet(seed, by_arm):
    data = markov(600, leaving=0, seed=seed)
    chance = 0.1 + 0.3 * by_arm * (data["arm"] == "drug")
    kept = data[np.random.default_rng(seed).random(len(data)) > chance]
    assert "previous response" not in str(built(kept).fit().summary())


def test_the_patterns(ax):
    data = markov(300, gaps=0.3)
    data = data.assign(y=data["y"].mask(data["id"] == 100))
    table = lor.missing_patterns(built(data), by="arm")
    seen = data.pivot(index="id", columns="time", values="y").notna()
    assert (
        table.set_index([0, 2, 4, 6])["clusters"].to_dict() == seen.value_counts().to_dict()
    )
    assert (table["arm = drug"] + table["arm = placebo"]).equals(table["clusters"])
    kinds = table.set_index([0, 2, 4, 6])["kind"].to_dict()
    assert (
        kinds[True, False, True, False] == "gap"
        and kinds[True, True, False, False] == "dropout"
    )
    assert kinds[(False,) * 4] == "never seen" and kinds[(True,) * 4] == "complete"
    lor.plot_missing_patterns(built(data), ax=ax)
    assert_allclose(ax.collections[0].get_array().reshape(-1, 4), table[[0, 2, 4, 6]])


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("side", ["higher", "lower"])
def test_the_warning_says_after_which_responses_visits_are_missed(side, reverse):
    data = markov(400, leaving=0)
    previous = data.groupby("id")["y"].shift()
    prone = previous - 1 if side == "higher" else 4 - previous
    leaves = np.random.default_rng(0).random(len(data)) < 0.08 + 0.06 * prone
    stayed = data[~leaves.groupby(data["id"]).cummax()]
    options = {"cov_struct": lor.LORIndependence(), "reverse": reverse}
    model = built(stayed, build=lor.MultinomialLORGEE.from_formula, **options)
    with pytest.warns(EstimationWarning, match=f"more are missed after {side} ones"):
        model.fit()


def test_leaving_in_opposite_directions_by_arm_is_noticed():
    data = markov(400, leaving=0)
    high = data.groupby("id")["y"].shift() > 2.5
    prone = (high == (data["arm"] == "placebo")) & (data["time"] > 0)
    leaves = np.random.default_rng(0).random(len(data)) < 0.3 * prone
    with pytest.warns(EstimationWarning, match="differs between groups"):
        built(data[~leaves.groupby(data["id"]).cummax()]).fit()


@pytest.mark.parametrize("how", ["subset", "domain", "weights"])
def test_visits_that_were_left_out_on_purpose_are_not_missed(how):
    data = markov(600, leaving=0).assign(w=1.0)
    data["chosen"] = ~(data.groupby("id")["y"].shift() < 2)
    options = {
        "subset": {"subset": data["chosen"]},
        "domain": {"design": lor.SurveyDesign(domain="chosen")},
        "weights": {"weights": data["w"] * data["chosen"]},
    }[how]
    results = built(data, **options).fit()  # With no warning of missed visits.
    for one in (results, pickle.loads(pickle.dumps(results))):
        for use in (lor.impute, lor.missing_patterns):
            with pytest.raises(ValueError, match="those are not missed visits"):
                use(one)


def test_the_advice_for_chosen_visits_gives_their_fit():
    data = markov(3000).eval("chosen = (id // 2 + time // 2) % 3 > 0")
    imputed = lor.impute(built(data), 5, by="arm", rng=0)
    pooled = lor.pool([built(one, subset=one["chosen"]).fit() for one in imputed.datasets])
    truth = built(data.assign(y=data["full"]), subset=data["chosen"]).fit()
    assert np.abs((pooled.params - truth.params).dropna() / pooled.bse).max() < 2


def test_the_order_of_the_rows_never_stands_for_time():
    with pytest.raises(ValueError, match="no time="):
        lor.impute(lor.ordinal_gee(FORMULA, "id", markov(100)))


@pytest.mark.parametrize("option", [{"delta": 1}, {"reference": "placebo"}])
def test_an_assumption_about_leaving_warns_if_nobody_left(option):
    with pytest.warns(ValueWarning, match="changes nothing"):
        lor.impute(built(markov(100, leaving=0, gaps=0.3)), 2, by="arm", **option)


def test_clusters_never_seen_under_a_design_are_counted_and_not_imputed():
    data = markov(100, leaving=0)
    model = built(
        data.assign(y=data["y"].mask(data["id"] < 110)), design=lor.SurveyDesign()
    )
    counts = lor.missing_patterns(model).set_index("kind")["clusters"]
    assert counts.to_dict() == {"complete": 90, "never seen": 10}
    with pytest.raises(ValueError, match="under a design those are not imputed"):
        lor.impute(model)


def test_the_datasets_of_counted_clusters_can_be_fitted_again():
    imputed = lor.impute(built(markov(100).assign(n=2), freq_weights="n"), 2, rng=0)
    again = lor.pool([built(one, freq_weights="n").fit() for one in imputed.datasets])
    assert_allclose(again.bse, imputed.fit().bse, 1e-6)


def test_the_datasets_lack_a_column_that_was_not_completed():
    data = markov(100)
    model = lor.ordinal_gee(
        "np.minimum(y, 3) ~ arm",
        "id",
        data.drop(columns="time"),
        time=data["time"].to_numpy(),
    )
    imputed = lor.impute(model, 2, rng=0)
    assert list(imputed.datasets[0]) == ["id", "full", "arm", "time", "np.minimum(y, 3)"]
    assert lor.diagnostics.anova(imputed.fit())["df"].iloc[-1] == 1


def test_an_auxiliary_date_is_a_number():
    data = markov(200).eval("day = id % 80")
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["day"], "D")
    first, second = (
        lor.impute(built(data), 2, auxiliary=n, rng=0) for n in ("day", "date")
    )
    assert_frame_equal(first.datasets[1], second.datasets[1])


@pytest.mark.parametrize("proportional", [True, False])
def test_draws_of_the_parameters_do_not_even_out_the_probabilities(proportional):
    rng = np.random.default_rng(0)
    columns = np.vstack([np.ones(120), rng.standard_normal((6, 120))])
    codes = np.digitize(1.5 * columns[1] + rng.logistic(size=120), [-1, 1])
    regression = VisitRegression(np.full(3, 1 / 3), np.full(6, 2.5), proportional)
    posterior = regression.fit(columns, codes, None)
    posterior = regression.fit(columns, codes, posterior.mode)

    def trend(params):
        return regression.probabilities(params, columns)[2] @ columns[1]

    draws = np.array([regression.draw(posterior, rng) for _ in range(2000)])
    noise = np.vstack([draws - posterior.mean, posterior.mean - draws])
    centred, at_mode = (
        np.mean([trend(centre + one) for one in noise]) - trend(posterior.mode)
        for centre in (posterior.mean, posterior.mode)
    )
    assert at_mode < -0.5 and abs(centred) < 0.2 * abs(at_mode)


def test_draws_from_few_responses_vary_as_much_as_the_fit_does():
    rng = np.random.default_rng(0)
    regression = VisitRegression(np.full(4, 0.25), np.full(5, 2.5), True)
    unseen = np.vstack([np.ones(50), rng.standard_normal((5, 50))])
    unseen[1] -= 1
    means = np.empty((500, 20))
    for sample in means:
        columns = np.vstack([np.ones(30), rng.standard_normal((5, 30))])
        codes = np.digitize(1.2 * columns[1] + rng.logistic(size=30), CUTS)
        posterior = regression.fit(columns, codes, None)
        for k in range(20):
            cells = regression.probabilities(regression.draw(posterior, rng), unseen)
            sample[k] = np.arange(4) @ cells.mean(axis=1)
    between = means.var(axis=1, ddof=1).mean() * (1 + 1 / 20)
    assert 0.85 < between / means.mean(axis=1).var() < 1.2


def test_a_regression_recovers_from_a_start_whose_cut_points_have_met():
    rng = np.random.default_rng(0)
    columns = np.vstack([np.ones(25), rng.standard_normal((3, 25))])
    codes = np.repeat([0, 2, 3, 4], [1, 7, 12, 5])
    regression = VisitRegression(np.full(5, 0.2), np.full(3, 2.5), True)
    fresh = regression.fit(columns, codes, None)
    for gap in np.geomspace(1e-13, 1e-10, 10):
        start = fresh.mode.copy()
        start[1] = start[0] + gap
        found = regression.fit(columns, codes, start)
        assert_allclose(
            regression.probabilities(found.mode, columns),
            regression.probabilities(fresh.mode, columns),
            atol=0.05,
        )
