"""Means, contrasts and win odds: their errors, families, labels and refusals."""

import copy
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from statsmodels_lor._results.p_values import MaxT
from tests.helpers import CLOSED_FORMS, fit, jacobian, model, simulated, slow, slow_except

FORMULA = "y ~ C(time) * C(x2) + x1"
UNIFORM = {"cov_struct": lor.LORUniform()}


def trial(n=150, **options):
    data = simulated(n, **options)
    return data.assign(w=1 + data["id"] % 3, shift=0.3 * np.sin(data["id"]))


def leaving(data):
    return data[data["time"] <= 1 + data["id"] % 7].assign(x1=lambda d: np.cos(d["id"]))


FITS = {
    "plain": lambda: fit(trial(), FORMULA, **UNIFORM),
    "weights": lambda: fit(trial(), FORMULA, weights="w", **UNIFORM),
    "offset": lambda: fit(trial(), FORMULA, offset="shift"),
    "spline": lambda: fit(trial(), "y ~ C(time) * C(x2) + bs(x1, df=4) + site"),
    "reverse": lambda: fit(trial(), FORMULA, reverse=True, link="adjacent"),
    "nonparallel": lambda: fit(trial(), FORMULA, nonparallel=["C(x2)"]),
    "constraint": lambda: fit(trial(), FORMULA, constraint="x1 + C(time)[T.2] = 0.5"),
    "dropout": lambda: fit(leaving(trial()), FORMULA, dropout=lor.Dropout("previous")),
}


def quantities(results):
    cells = results.marginal_means(["time", "x2"], which="exceedance")
    averages = results.get_average_prediction({"x2": [0, 1]}, "time", which="mean_score")
    linear = results.marginal_means(["time", "x2"], which="linear", weights="proportional")
    return [
        cells,
        results.marginal_means(None),
        cells.contrast("x2", scale="ratio").contrast("time", pairs="all", scale="ratio"),
        cells.contrast("time", pairs="consecutive", scale="odds_ratio").contrast("x2"),
        linear.contrast("x2", scale="odds_ratio"),
        averages.contrast("x2", 1, scale="ratio"),
        results.win_odds("x2", "time"),
        results.win_odds("x2", "time", better="lower").contrast("time"),
    ]


def moved(results, coords):
    other = copy.copy(results)
    other._state = copy.copy(results._state)
    other._state.coords = coords
    return other


@pytest.mark.parametrize("name", slow_except(FITS, "plain"))
def test_every_covariance_against_finite_differences(name):
    results = FITS[name]()
    state, found = results._state, quantities(results)

    def values(coords):
        return np.concatenate(
            [np.ravel(q.predicted) for q in quantities(moved(results, coords))]
        )

    gradient = jacobian(values, state.coords, 1e-5)
    parts = np.split(gradient, np.cumsum([q.predicted.size for q in found])[:-1])
    for estimates, part in zip(found, parts, strict=True):
        expected = part @ state.covariances["robust"] @ part.T
        assert_allclose(estimates.cov(), expected, rtol=1e-5, atol=1e-9)
        assert_allclose(
            np.ravel(estimates.se) ** 2, np.diag(expected), rtol=1e-5, atol=1e-12
        )
        assert estimates.cov().index.equals(estimates.summary_frame().index)


def test_means_by_hand():
    data = trial().assign(old=lambda d: np.abs(d["x1"]))
    results = fit(data, "y ~ C(time) + site + I(old > 1) + x1", offset="shift", weights="w")
    mean = {name: np.average(data[name], weights=data["w"]) for name in ("x1", "shift")}
    grid = itertools.product([1, 2, 3], ["north", "south", "west"], [0, 2])
    cells = pd.DataFrame(grid, columns=["time", "site", "old"]).assign(**mean)
    equal = results.predict(cells).groupby(cells["site"]).mean()
    assert_allclose(results.marginal_means("site").predicted, equal)

    rows = data.assign(site="west", **mean)
    shares = np.average(results.predict(rows), axis=0, weights=data["w"])
    found = results.marginal_means("site", weights="proportional")
    assert_allclose(found.predicted.loc["west"], shares)

    cells = cells[cells["time"] > 1].assign(x1=1.5, shift=0)
    found = results.marginal_means(["x1"], at={"time": [2, 3], "x1": 1.5}, offset=0)
    assert_allclose(found.predicted.loc[1.5], results.predict(cells).mean())


def test_the_order_and_labels_of_rows():
    results = fit(trial(), "y ~ C(time) * C(site, levels=['west', 'north', 'south']) + x2")
    means = results.marginal_means(["site", "time"], which="mean_score")
    assert means.predicted.index[:4].tolist() == [
        ("west", 1),
        ("west", 2),
        ("west", 3),
        ("north", 1),
    ]
    steps = means.contrast("time", pairs="consecutive").predicted
    assert steps.index[:3].tolist() == [
        ("west", "2 - 1"),
        ("west", "3 - 2"),
        ("north", "2 - 1"),
    ]
    assert (
        steps["north", "3 - 2"] == means.predicted["north", 3] - means.predicted["north", 2]
    )
    ratios = means.contrast("site", pairs="all", scale="ratio").predicted
    assert ratios.index[2:4].tolist() == [("north / west", 3), ("south / west", 1)]
    assert_allclose(
        ratios["south / north"], means.predicted["south"] / means.predicted["north"]
    )
    both = means.contrast(["site", "time"], ("north", 2)).predicted
    assert both["west", 1] == means.predicted["west", 1] - means.predicted["north", 2]
    assert results.marginal_means("x2").predicted.index.tolist() == [0, 1]


def test_ratios_have_intervals_on_the_log_scale():
    means = FITS["plain"]().marginal_means("x2")
    frame = means.contrast("x2", scale="ratio").summary_frame(0.1)
    spread = frame["se"] / frame["predicted"]
    assert_allclose(
        frame["ci_lower"], frame["predicted"] * np.exp(-stats.norm.isf(0.05) * spread)
    )
    assert_allclose(
        frame["pvalue"], 2 * stats.norm.sf(np.abs(np.log(frame["predicted"])) / spread)
    )


def test_win_odds_by_counting_pairs():
    data = trial()
    results = fit(data, "y ~ x2", nonparallel=True, cov_struct=lor.LORIndependence())
    treated, control = (data.loc[data["x2"] == arm, "y"].to_numpy() for arm in (1, 0))
    signs = np.sign(treated[:, None] - control)
    chance = stats.mannwhitneyu(treated, control).statistic / signs.size
    expected = [
        chance,
        signs.mean(),
        chance / (1 - chance),
        (signs > 0).sum() / (signs < 0).sum(),
    ]
    found = results.win_odds("x2")
    assert found.predicted.columns.tolist() == [
        "probability",
        "net_benefit",
        "win_odds",
        "win_ratio",
    ]
    assert_allclose(found.predicted.loc[1], expected, rtol=1e-7)
    limits = found.conf_int()[0]
    assert_allclose(limits[1:3], [2 * limits[0] - 1, limits[0] / (1 - limits[0])])
    assert np.ptp(found.summary_frame()["pvalue"].iloc[:3]) < 1e-12
    for options in ({"reference": 1}, {"better": "lower"}):
        assert_allclose(
            results.win_odds("x2", **options).predicted["win_odds"], 1 / expected[2]
        )
    turned = fit(
        data, "y ~ x2", nonparallel=True, reverse=True, cov_struct=lor.LORIndependence()
    )
    assert_allclose(turned.win_odds("x2").predicted, found.predicted, rtol=1e-7)


@pytest.mark.slow
def test_unconditional_errors_by_perturbing_each_cluster():
    data = trial(40).assign(w=lambda d: d["w"] * 1.0)

    def estimates(weights, unconditional=False):
        # Near a saturated independence fit the information is minus the score's derivative.
        results = fit(
            data.assign(w=weights), "y ~ x1 + x2", weights="w", link="adjacent",
            cov_struct=lor.LORIndependence(),
        )  # fmt: skip
        options = {"by": "time", "unconditional": unconditional}
        averages = results.get_average_prediction({"x2": [0, 1]}, **options)
        return [
            averages,
            averages.contrast("x2", scale="ratio"),
            results.win_odds("x2", **options),
        ]

    def values(change):
        found = estimates(data["w"] * (1 + change[data["id"] - 1]))
        return np.concatenate([np.ravel(one.predicted) for one in found])

    expected = np.linalg.norm(jacobian(values, np.zeros(40), 1e-4), axis=1)
    found = np.concatenate([np.ravel(one.se) for one in estimates(data["w"], True)])
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("kind", CLOSED_FORMS)
def test_unconditional_adds_nothing_where_no_covariate_is_averaged(kind):
    results = model(trial(), "y ~ C(x2) + C(time)").fit(cov_type=kind, ctol=1e-10)
    at = {"x2": [0, 1], "time": [1, 3]}
    fixed, sampled = (
        results.get_average_prediction(at, unconditional=u) for u in (False, True)
    )
    assert_allclose(sampled.cov(), fixed.cov(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("level", ["observations", "clusters"])
def test_unconditional_with_dropout_that_depends_on_the_covariate(level):
    """Weights from a saturated model restore the first visit's mix, at every visit."""
    data = trial(300)
    data = data[data["time"] <= 1 + data["id"] % (3 + 4 * data["x2"].astype(int))]
    dropout = lor.Dropout("C(time) * x2", level)
    results = fit(data, "y ~ x2", dropout=dropout)
    found = results.get_average_prediction(
        by="time", which="mean_score", unconditional=True
    )
    assert_allclose(found.predicted, found.predicted.iloc[0], rtol=1e-8)
    assert_allclose(found.se, found.se.iloc[0], rtol=1e-6)


@pytest.mark.statsmodels
def test_degrees_of_freedom_reach_every_quantity():
    options = {"cov_type": "kauermann_carroll", "df": "satterthwaite"}
    results = model(trial(24), FORMULA, **UNIFORM).fit(**options)
    linear = results.marginal_means(["time", "x2"], which="linear")
    ratios = linear.contrast("x2", scale="odds_ratio")
    name = "C(x2)[T.1.0]"
    expected = [*results.odds_ratios().loc[name], results.df_params[name]]
    columns = ["predicted", "ci_lower", "ci_upper", "pvalue", "df"]
    assert_allclose(ratios.summary_frame()[columns].iloc[0], expected)
    joint = ratios.contrast("time", scale="ratio").wald_test()
    assert_allclose(
        joint.pvalue, results.wald_test_terms().table.loc["C(time):C(x2)", "pvalue"]
    )
    wins = results.win_odds("x2", "time", unconditional=True)
    assert wins.summary_frame(adjust="max_t")["df"].between(10, 24).all()
    loaded = pickle.loads(pickle.dumps(wins))
    pd.testing.assert_frame_equal(
        *(one.contrast("time").summary_frame(adjust="holm") for one in (loaded, wins))
    )


@pytest.mark.parametrize("df", [np.inf, slow(7)])
def test_the_greatest_statistic_where_its_distribution_is_known(df):
    sizes, unit = np.array([0.5, 1.5, 2.5, 3.5]), np.eye(6)
    pairs = MaxT.of(np.array([b - a for a, b in itertools.combinations(unit, 2)]))
    expected = stats.studentized_range.sf(np.sqrt(2) * sizes, 6, df)
    assert_allclose([pairs.sf(size, df) for size in sizes], expected, atol=3e-4)
    assert_allclose(MaxT.of(np.ones((3, 2))).sf(2, df), 2 * stats.t.sf(2, df))
    independent = [MaxT.of(np.eye(40)).sf(size, np.inf) for size in sizes]
    assert_allclose(independent, 1 - (1 - 2 * stats.norm.sf(sizes)) ** 40, atol=1e-3)


@pytest.mark.slow
@pytest.mark.statsmodels
def test_adjustments_are_over_all_the_rows_and_repeat():
    contrasts = FITS["plain"]().marginal_means(["time", "x2"]).contrast("x2")
    plain, single = contrasts.summary_frame(), contrasts.summary_frame(adjust="max_t")
    for method in ("holm", "bonferroni"):
        frame = contrasts.summary_frame(adjust=method)
        assert_allclose(frame["pvalue"], multipletests(plain["pvalue"], method=method)[1])
        assert_allclose(contrasts.conf_int(adjust=method), contrasts.conf_int(0.05 / 12))
    assert single["pvalue"].between(plain["pvalue"], frame["pvalue"]).all()
    assert (
        (single["pvalue"] < 0.05) == (single["ci_lower"] * single["ci_upper"] > 0)
    ).all()
    pd.testing.assert_frame_equal(
        single, contrasts.summary_frame(adjust="max_t"), check_exact=True
    )


def test_what_the_model_fixes_has_no_test():
    results = fit(trial(), "y ~ C(time) + C(x2)")
    means = results.marginal_means(["time", "x2"], which="linear")
    twice = means.contrast("x2").contrast("time")
    frame = twice.summary_frame(adjust="max_t")
    assert not frame[["predicted", "se"]].any(axis=None) and frame["pvalue"].isna().all()
    with pytest.raises(ValueError, match="nothing to test"):
        twice.wald_test()
    assert_allclose(
        means.contrast("x2").wald_test(),
        [results.tvalues.iloc[-1] ** 2, results.pvalues.iloc[-1], 1],
    )
    with pytest.warns(ValueWarning, match='nearly repeat others.*which="linear"'):
        results.marginal_means("x2").contrast("x2").wald_test()


@pytest.mark.statsmodels
def test_a_lone_cluster_spoils_only_its_own_contrasts():
    data = trial(60, occasions=8).assign(
        site=lambda d: np.where(d["id"] == 3, "z", d["x2"])
    )
    with pytest.warns(ValueWarning, match="single cluster"):
        results = fit(data, "y ~ C(site)", **UNIFORM)
    contrasts = results.marginal_means("site", which="mean_score").contrast("site")
    for adjust in ("holm", "max_t"):
        pvalues = contrasts.summary_frame(adjust=adjust)["pvalue"]
        assert_allclose(pvalues, contrasts.summary_frame()["pvalue"])
        assert pvalues.isna().tolist() == [False, True]
    assert contrasts.cov().isna().to_numpy().sum() == 3
    with pytest.raises(ValueError, match="single cluster"):
        contrasts.wald_test()
    frame = results.t_test_pairwise("C(site)").result_frame
    assert frame["pvalue-hs"].isna().tolist() == [False, True, True]


def test_predictions_have_a_covariance_too():
    results, rows = FITS["plain"](), trial().iloc[:4]
    found = results.get_prediction(rows, which="linear").select(predictor="y<=1")
    design = np.c_[np.tile([1, 0, 0], (4, 1)), results.model.exog[:4]]
    assert_allclose(found.cov(), design @ results.cov_robust @ design.T)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.marginal_means("tme"), "'tme' is not a variable.*Did you mean 'time'"),
        (lambda r: r.marginal_means("C(time)"), "not a variable of the model, which has"),
        (lambda r: r.marginal_means("x1"), "450 values.*at="),
        (lambda r: r.marginal_means("x2", at={"age": 1}), "at= needs values"),
        (lambda r: r.marginal_means("x2", at={"time": 9}), "new level"),
        (lambda r: r.marginal_means("x2", weights="cells"), "weights must be one of"),
        (lambda r: r.marginal_means("x2", which="category"), "no interval"),
        (lambda r: r.marginal_means("x2").contrast("time"), "'time' is not one"),
        (lambda r: r.marginal_means("x2").contrast("x2", 7), "Nothing can be compared"),
        (lambda r: r.marginal_means("x2").contrast("x2", 0, pairs="all"), "no part in"),
        (lambda r: r.marginal_means("x2").select(y=9), "no value 9"),
        (lambda r: r.marginal_means("x2").select(arm=1), "not by 'arm'"),
        (lambda r: r.marginal_means("x2").wald_test(), "Take a contrast first"),
        (
            lambda r: r.marginal_means("x2").summary_frame(adjust="scheffe"),
            "adjust must be",
        ),
        (
            lambda r: r.marginal_means("x2", which="linear").contrast("x2", scale="ratio"),
            'ratio of linear predictors.*scale="odds_ratio"',
        ),
        (
            lambda r: (
                r.marginal_means(["x2", "time"])
                .contrast("x2")
                .contrast("time", scale="ratio")
            ),
            "can be negative",
        ),
        (
            lambda r: r.marginal_means("x2", which="mean_score").contrast(
                "x2", scale="odds_ratio"
            ),
            "needs probabilities",
        ),
        (lambda r: r.win_odds("x2", "time").contrast("time", scale="ratio"), "Pick one"),
        (lambda r: r.win_odds("x2", "x2"), "cannot be in by="),
        (lambda r: r.win_odds("arm"), "not a variable"),
        (lambda r: r.get_average_prediction(data=trial(), unconditional=True), "own rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(FITS["plain"]())


def test_tukey_is_for_all_the_pairs_of_one_set():
    results = FITS["plain"]()
    scores = results.marginal_means(["x2", "time"], which="mean_score")
    pairs = scores.contrast("time", pairs="all")
    for family in [
        scores,
        pairs,
        scores.select(x2=0).contrast("time"),
        scores.select(x2=0).contrast("time", pairs="consecutive"),
        results.marginal_means("time").contrast("time", pairs="all"),
    ]:
        with pytest.raises(ValueError, match='all the pairs of one set.*"max_t"'):
            family.summary_frame(adjust="tukey")
    for family in [
        pairs.select(x2=0),
        results.marginal_means("time", which="linear").contrast("time", pairs="all"),
    ]:
        z = np.abs(np.ravel(family.predicted / family.se))
        expected = stats.studentized_range.sf(np.sqrt(2) * z, 3, np.inf)
        assert_allclose(family.summary_frame(adjust="tukey")["pvalue"], expected)


def test_refusals_that_depend_on_the_model():
    nominal = fit(trial(), link="baseline")
    with pytest.raises(ValueError, match="Win odds need ordered categories"):
        nominal.win_odds("x2")
    ratios = nominal.marginal_means("x2", which="linear").contrast("x2", scale="odds_ratio")
    assert_allclose(ratios.predicted.iloc[0], np.exp(nominal.params.filter(like="x2")))
    with pytest.raises(ValueError, match="needs probabilities or log odds"):
        fit(trial(), link="probit").marginal_means("x2", which="linear").contrast(
            "x2", scale="odds_ratio"
        )
    capped = fit(leaving(trial()), dropout=lor.Dropout("previous", max_weight=1.2))
    with pytest.raises(NotImplementedError, match="capped"):
        capped.win_odds("x2", unconditional=True)


def test_a_joint_test_counts_what_the_sampled_covariates_add():
    results = fit(trial(), "y ~ x1")
    groups = results.get_average_prediction(by="site", which="linear", unconditional=True)
    contrasts = groups.select(predictor="y<=1").contrast("site")
    values = np.ravel(contrasts.predicted)
    statistic, _, df = contrasts.wald_test()
    assert_allclose([statistic, df], [values @ np.linalg.solve(contrasts.cov(), values), 2])


def test_dates_as_text():
    data = trial().assign(
        day=lambda d: pd.to_datetime("2020-01-01") + pd.to_timedelta(d["time"], "D")
    )
    means = fit(data, "y ~ C(day)").marginal_means("day", which="mean_score")
    found = means.contrast("day", "2020-01-03").select(day="2020-01-04").predicted
    assert found.tolist() == [means.predicted.iloc[2] - means.predicted.iloc[1]]
