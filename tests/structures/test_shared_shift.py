"""SharedShift, against a direct implementation of its equations, and known truths."""

import io
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special

import statsmodels_lor as lor
from statsmodels_lor import diagnostics, graphics
from tests import oracle
from tests.helpers import (
    CLOSED_FORMS,
    ORDINAL_LINKS,
    assert_same_fit,
    diary,
    fit,
    jacobian,
    load,
    model,
    simulated,
    slow,
    slow_except,
)

# The options of each kind of structure, and of the data that suit it.
KINDS = {
    "exchangeable": ({}, {}),
    "fading": ({"fading": True}, {"people": 1, "periods": 7}),
    "classes": ({"nested": "period"}, {}),
    "cohort": ({"nested": ["person", "period"]}, {}),
    "three levels": ({"nested": ["person", "half", "period"]}, {}),
    "eyes": ({"nested": ["person", "period"]}, {"people": 2}),
    "fading cohort": ({"fading": True, "nested": ["person", "period"]}, {}),
}


def cohort(count=24, people=10, periods=4, seed=0, gaps=0.1):
    """People seen in several periods. Each level adds to the latent correlation."""
    rng, shape = np.random.default_rng(seed), (count, people, periods)
    cluster, person, period = np.indices(shape).reshape(3, -1)
    steps = rng.standard_normal((count, people, periods + 3))
    latent = (
        0.15**0.5 * rng.standard_normal(count)[cluster]
        + 0.1**0.5 * rng.standard_normal((count, periods))[cluster, period]
        + 0.1**0.5 * rng.standard_normal((count, 2))[cluster, person % 2]
        + 0.2**0.5 * rng.standard_normal(shape[:2])[cluster, person]
        + 0.1**0.5 * (steps[..., :periods] + steps[..., 1 : periods + 1]).ravel()
        + 0.25**0.5 * rng.standard_normal(len(cluster))
    )
    data = pd.DataFrame({"id": cluster, "person": person, "period": period})
    data = data.assign(half=person % 2, x1=rng.standard_normal(len(data)), x2=cluster % 2)
    eta = 0.5 * (data["x1"] + data["x2"]).to_numpy()[:, None] + [-1.5, 0, 1.5]
    data["y"] = 1 + (special.ndtr(latent)[:, None] > special.expit(eta)).sum(axis=1)
    return data[rng.random(len(data)) >= gaps].reset_index(drop=True)


def case(kind, **changes):
    """The data and the model's options."""
    options, shape = KINDS[kind]
    time = "period" if options else None
    return cohort(**shape | changes), {
        "cov_struct": lor.SharedShift(**options),
        "time": time,
    }


def pieces(rows, link, params):
    """Probabilities, their derivatives in the parameters and the shift, and indicators."""
    x, params = rows[["x1", "x2"]].to_numpy(), np.asarray(params)

    def cells(b, shift=0.0):
        return oracle.probabilities(link, b[:3] + (x @ b[3:] + shift)[:, None])

    moved = jacobian(lambda s: cells(params, s[0]), [0.0])[..., 0]
    return cells(params), jacobian(cells, params), moved, np.eye(4)[rows["y"] - 1]


def scores_and_information(data, link, params):
    p, _, d, y = pieces(data, link, params)
    information = (d**2 / p).sum(axis=1)
    return (y * d / p).sum(axis=1) / np.sqrt(information), information


def direct_terms(data, link, results):
    """Each cluster's D, V and r in the plain coding, with V written out block by block."""
    structure = results.cov_struct
    start = fit(data, link=link, time=None, cov_struct=lor.LORIndependence()).params
    mean, parts = (
        scores_and_information(data, link, start)[1].mean(),
        structure.correlations,
    )
    for _, rows in data.groupby("id"):
        p, derivative, d, y = pieces(rows, link, results.params)
        v, times = (d**2 / p).sum(axis=1), rows["period"].to_numpy()
        scores = -parts.sum() * np.eye(len(rows))
        for name in ["cluster", *(structure.nested or [])]:
            labels = rows["id" if name == "cluster" else name].to_numpy()
            same = labels[:, None] == labels
            scores += same * parts[name] * np.sqrt(np.outer(v, v)) / mean
            if structure.fading:
                left = 0.5 ** (np.abs(times[:, None] - times) / structure.dep_params[-1])
                scores += same * parts[f"{name}, fading"] * left
        along = linalg.block_diag(*(d / np.sqrt(v)[:, None])[:, :-1, None])
        own = linalg.block_diag(*[np.diag(q) - np.outer(q, q) for q in p[:, :-1]])
        flat = derivative[:, :-1].reshape(-1, 5)
        yield flat, own + along @ scores @ along.T, (y - p)[:, :-1].ravel()


@pytest.mark.parametrize(
    ("kind", "link"),
    [(kind, "logit") for kind in KINDS]
    + [slow("cohort", link) for link in ORDINAL_LINKS[1:]],
)
def test_it_solves_the_equations_written_out(kind, link):
    data, options = case(kind)
    results = fit(data, link=link, **options)
    terms = list(direct_terms(data, link, results))
    step, robust, naive = oracle.step_and_covariances(terms)
    assert np.abs(step).max() < 1e-6
    assert_allclose(results.cov_robust, robust, rtol=1e-5, atol=1e-8)
    assert_allclose(results.cov_naive, naive, rtol=1e-5, atol=1e-8)
    assert results.cov_struct.correlations.iloc[1:].sum() > 0.1 or kind == "exchangeable"


@pytest.mark.parametrize("kind", slow_except(KINDS, "exchangeable", "fading cohort"))
def test_diagnostics_against_the_matrices_written_out(kind):
    data, options = case(kind)
    results = fit(data, **options)
    terms = list(direct_terms(data, "logit", results))
    distances = np.array([r @ np.linalg.solve(v, r) for _, v, r in terms])
    entries = np.array([len(r) for *_, r in terms])
    found = diagnostics.residuals(results, "mahalanobis")
    assert_allclose(found, distances / entries, rtol=1e-5)
    gaussian = distances.sum() + sum(
        np.linalg.slogdet(2 * np.pi * v)[1] for _, v, _ in terms
    )
    count = 5 + np.size(results.cov_struct.dep_params)
    assert_allclose(diagnostics.criteria(results)["AGPC"], gaussian + 2 * count, rtol=1e-7)

    derivative, matrix, residual = terms[0]
    kept = np.r_[0:6, 9 : len(residual)]
    rest = derivative[kept], matrix[np.ix_(kept, kept)], residual[kept]
    step = oracle.step_and_covariances([rest, *terms[1:]])[0]
    deleted = diagnostics.influence(results).dfbeta("observations")
    assert_allclose(deleted.iloc[2], -step, atol=1e-6)


@pytest.mark.parametrize("kind", slow_except(KINDS, "exchangeable", "fading cohort"))
def test_the_correlations_are_a_regression_of_all_the_products(kind):
    data, options = case(kind, count=60)
    data["w"] = np.random.default_rng(0).uniform(0.5, 3, 60)[data["id"]]
    structure = fit(data, weights="w", **options).cov_struct
    start = fit(data, weights="w", time=None, cov_struct=lor.LORIndependence()).params
    e, v = scores_and_information(data, "logit", start)
    data = data.assign(e=e, h=np.sqrt(v / np.average(v, weights=data["w"])), row=data.index)
    data["w"] /= data.groupby("id")["y"].transform("size") - 1
    pairs = data.merge(data, on="id").query("row_x < row_y")
    same = [pairs[f"{n}_x"] == pairs[f"{n}_y"] for n in structure.nested or []]
    design = np.column_stack([np.ones(len(pairs)), *same])
    lags, roots = np.abs(pairs["period_x"] - pairs["period_y"]), np.sqrt(pairs["w_x"])

    def regression(half_life):
        columns = design
        if structure.fading:
            left = 0.5 ** (lags.to_numpy()[:, None] / half_life)
            columns = np.hstack([design, left * design[:, :2]])  # A period has no lags.
        scales = (roots * pairs["h_x"] * pairs["h_y"]).to_numpy()[:, None]
        columns, target = scales * columns, (roots * pairs["e_x"] * pairs["e_y"]).to_numpy()
        found = optimize.nnls(columns, target)[0]
        if found.sum() > 0.95:  # The last is then what the others leave.
            last = columns[:, -1]
            found = optimize.nnls(columns[:, :-1] - last[:, None], target - 0.95 * last)[0]
            found = np.append(found, 0.95 - found.sum())
        return found, np.linalg.norm(columns @ found - target)

    half_life = np.ravel(structure.dep_params)[-1]
    expected, loss = regression(half_life)
    assert_allclose(structure.correlations[: len(expected)], expected, atol=1e-6)
    if structure.fading:
        assert all(loss <= regression(h)[1] + 1e-9 for h in np.geomspace(0.3, 3, 9))


def test_the_order_of_rows_labels_and_categories_does_not_matter():
    data, options = case("three levels", gaps=0.4)
    other = data.sample(frac=1, random_state=0).assign(
        person=lambda d: (d["id"] * 100 - d["person"]).astype(str), y=lambda d: 5 - d["y"]
    )
    turned, expected = fit(other, **options), fit(data, **options)
    assert_allclose(turned.params[["x1", "x2"]], -expected.params[["x1", "x2"]], atol=1e-7)
    assert_allclose(turned.cov_struct.dep_params, expected.cov_struct.dep_params, atol=1e-7)


def test_the_half_life_is_in_the_unit_of_time():
    data, structure = diary(80, 12, irregular=True), lor.SharedShift(fading=True)
    days = fit(data, cov_struct=structure)
    dated = data.assign(time=pd.to_datetime(data["time"] * 7, unit="D"))
    weeks = fit(dated, cov_struct=structure)
    assert_same_fit(weeks, days, 1e-6)
    expected = days.cov_struct.dep_params * [1, 1, 7]
    assert_allclose(weeks.cov_struct.dep_params, expected, rtol=1e-5)
    apart = data.assign(time=data["time"] + 1e8 * data["id"])
    assert_same_fit(fit(apart, cov_struct=structure), days, 1e-5)
    assert f"half-life of {expected[2]:.3g} day(s)" in weeks.cov_struct.summary()


@pytest.mark.parametrize("days", [1, 2, 3])
def test_few_lags(days):
    results = fit(diary(200, days), cov_struct=lor.SharedShift(fading=True))
    steady, fading, half_life = results.cov_struct.dep_params
    if days == 3:
        assert half_life == 1 and fading > 0.2
    else:
        assert fading == 0 and (steady > 0.5) == (days == 2)
        assert_same_fit(results, fit(diary(200, days), cov_struct=lor.SharedShift()))
    assert ("No cluster has two" in results.cov_struct.summary()) == (days == 1)


def test_correlations_stay_in_their_range():
    data, structure = simulated(correlation=-0.4), lor.SharedShift()
    assert_same_fit(
        fit(data, cov_struct=structure), fit(data, cov_struct=lor.LORIndependence())
    )
    assert structure.dep_params == 0
    data[["y", "x1"]] = data.groupby("id")[["y", "x1"]].transform("first")
    results = fit(data, cov_struct=lor.SharedShift(fading=True))
    assert results.converged
    assert results.cov_struct.correlations.sum() == pytest.approx(0.95)


def unequal_cuts(latent, arm):
    logits = np.array([0, 1, 2]) + arm[:, None] * np.array([0.1, 0.25, 0.4])
    return 1 + (special.ndtr(latent)[:, None] > special.expit(logits)).sum(axis=1)


@pytest.mark.parametrize("time", [None, "time"])
def test_the_default_stays_between_the_cuts(time):
    """Both arms have the same draws, so the effects at the cuts are all but exact."""
    rng, (count, size) = np.random.default_rng(1), (100, 60) if time else (40, 500)
    lags = np.abs(np.subtract.outer(range(size), range(size)))
    root = np.linalg.cholesky(0.4 + 0.6 * 0.5**lags if time else 0.05 + 0.95 * (lags == 0))
    latent = np.tile((rng.standard_normal((count, size)) @ root.T).ravel(), 2)
    cluster, occasion = np.indices((2 * count, size)).reshape(2, -1)
    data = pd.DataFrame({"id": cluster, "time": occasion, "arm": cluster // count})
    data["y"] = unequal_cuts(latent, data["arm"].to_numpy())
    results = fit(data, "y ~ arm", time=time)
    independent = fit(data, "y ~ arm", cov_struct=lor.LORIndependence())
    assert 0.1 < results.params["arm"] < 0.4
    assert abs(results.params - independent.params)["arm"] < 0.1 * results.bse["arm"]


def test_weights_that_vary_do_not_inform_an_effect_between_clusters():
    data = cohort(30, 100, 1)
    data["w"] = np.random.default_rng(0).lognormal(0, 1, len(data))
    data["w"] /= data.groupby("id")["w"].transform("sum")
    data = data.assign(y=data["y"].mask((data["w"] > 0.03) & (data["x2"] == 1), 4))
    options = {"formula": "y ~ x2", "weights": "w", "time": None}
    with pytest.warns(match="weights vary within clusters"):
        results = fit(data, **options)
    independent = fit(data, cov_struct=lor.LORIndependence(), **options)
    assert abs(results.params - independent.params)["x2"] < 0.1 * results.bse["x2"]


def test_nesting_gains_in_a_stepped_wedge():
    rng = np.random.default_rng(0)
    cluster, period, _ = np.indices((400, 5, 30)).reshape(3, -1)
    latent = 0.02**0.5 * rng.standard_normal(400)[cluster]
    latent += 0.1**0.5 * rng.standard_normal((400, 5))[cluster, period]
    latent += 0.88**0.5 * rng.standard_normal(len(latent))
    data = pd.DataFrame({"id": cluster, "period": period, "x": 1 * (period > cluster % 4)})
    data["y"] = np.digitize(latent, [-0.5, 0.5])
    nested, plain = (
        fit(
            data, "y ~ x + C(period)", time=None, cov_struct=lor.SharedShift(nested=columns)
        )
        for columns in ("period", None)
    )
    assert nested.bse["x"] < 0.95 * plain.bse["x"]


@pytest.mark.parametrize("kind", ["exchangeable", "fading", "cohort"])
def test_whole_weights_and_frequencies_repeat_clusters(kind):
    data, options = case(kind, count=40)
    data["n"] = 1 + data["id"] % 3
    copies = [
        data[data["n"] > k].assign(id=lambda d, k=k: d["id"] + 100 * k) for k in range(3)
    ]
    expected = fit(pd.concat(copies), **options)
    assert_same_fit(fit(data, freq_weights="n", **options), expected, 1e-6)
    assert_allclose(fit(data, weights="n", **options).params, expected.params, atol=1e-6)


# The counts copy clusters, which makes a chance difference look significant.
@pytest.mark.filterwarnings("ignore:The estimates drift")
def test_every_way_to_give_the_groups():
    data = cohort(gaps=0).set_axis(np.arange(960)[::-1])
    data = data.assign(y=data["y"].mask(data["x1"] > 1.5), n=1 + data["id"] % 2)
    data["person"] = data["person"].mask(data["y"].isna())
    options = {"time": None, "freq_weights": "n", "subset": data["id"] > 1}
    expected = fit(data, cov_struct=lor.SharedShift(nested=["person", "period"]), **options)
    for nested in (
        [data["person"], "period"],
        (data["person"].to_numpy(), data["period"].tolist()),
        data[["person", "period"]],
        {"cluster": data["person"], "period": None},
        [data["person"], data["period"].astype(str).tolist()],
    ):
        structure = pickle.loads(pickle.dumps(lor.SharedShift(nested=nested)))
        assert_same_fit(fit(data, cov_struct=structure, **options), expected)
    used, structure = (
        data.dropna(),
        lor.SharedShift(nested=data.dropna()["period"].astype(str).tolist()),
    )
    arrays = used["y"].to_numpy(), used[["x1", "x2"]].to_numpy(), used["id"].to_numpy()
    assert_same_fit(
        lor.MultinomialLORGEE(*arrays, cov_struct=structure).fit(ctol=1e-9),
        fit(data, time=None, cov_struct=lor.SharedShift(nested="period")),
    )


@pytest.mark.parametrize(
    ("structure", "options", "message"),
    [
        ({"nested": "room"}, {}, "column 'room', which is not in the data"),
        ({"nested": "x2"}, {}, "one value in each cluster.*largest unit"),
        ({"nested": "x1"}, {}, "No two rows.*'x1'.*Leave it out"),
        ({"nested": ["period", "again"]}, {}, "mark the same groups"),
        ({"nested": ["period", "period"]}, {}, "different names"),
        ({"nested": "gappy"}, {}, "'gappy' is missing in"),
        ({"nested": [1, 2, 3]}, {}, "length 3"),
        ({"nested": pd.Series(0, np.arange(960)[::-1])}, {}, "in another order"),
        ({}, {"link": "baseline"}, "nominal"),
        ({"fading": True}, {"time": "period"}, "two rows at time 0.*SharedShift.nested="),
        ({"fading": True, "nested": "half"}, {"time": "x2"}, "Leave out fading"),
        ({"fading": True, "nested": "half"}, {"time": "again"}, "time holds text"),
        ({"nested": "half"}, {"dropout": lor.Dropout("previous")}, "Leave out nested="),
    ],
)
def test_refusals(structure, options, message):
    data = cohort(gaps=0)
    data["again"], data["gappy"] = "p" + data["period"].astype(str), data["half"].shift()
    with pytest.raises(ValueError, match=message):
        model(data, cov_struct=lor.SharedShift(**structure), **{"time": None} | options)


@pytest.mark.statsmodels
def test_groups_are_never_matched_to_other_rows_by_position():
    data = cohort()
    shuffled, by_name = (
        data.sample(frac=1, random_state=0),
        lor.SharedShift(nested="period"),
    )
    expected = fit(data, time=None, cov_struct=by_name)
    with pytest.raises(ValueError, match="'period', which is not in the data"):
        fit(shuffled.drop(columns="period"), time=None, cov_struct=expected.cov_struct)
    copied = pickle.loads(pickle.dumps(lor.SharedShift(nested=data["period"])))
    with pytest.raises(ValueError, match="in another order"):
        fit(shuffled, time=None, cov_struct=copied)
    stock = smf.ordinal_gee("y ~ x1 + x2", "id", data, cov_struct=by_name)
    with warnings.catch_warnings():
        # pandas 3.1 deprecates this way to reorder the very frame that the model was given.
        warnings.filterwarnings("ignore", "The inplace keyword", DeprecationWarning)
        data.sort_values("x1", inplace=True)
    assert_allclose(stock.fit().cov_struct.dep_params, expected.cov_struct.dep_params, 1e-6)


def test_tied_times_stay_with_structures_that_can_take_them():
    data, options = case("fading cohort")
    built = model(data, **options)
    with pytest.raises(ValueError, match="two rows at time"):
        built.cov_struct = lor.LORDecay()
    chosen, table = diagnostics.select_structure(built.fit())
    assert repr(chosen.cov_struct) == repr(options["cov_struct"])
    assert table["SGPC"].notna().all()


@pytest.mark.parametrize("kind", [slow("exchangeable"), slow("fading"), "cohort"])
def test_every_covariance_and_diagnostic(kind, ax):
    data, options = case(kind, count=80 if kind == "fading" else 30)
    results = fit(data, **options)
    for name in set(CLOSED_FORMS) - {"naive"}:
        assert_allclose(results.standard_errors(name), results.bse, rtol=0.35)
    wald, score = (diagnostics.anova(results, test=t)["pvalue"] for t in ("wald", "score"))
    assert wald["x1"] < 1e-4 and score["x1"] < 1e-3
    assert diagnostics.proportional_odds_test(results)["pvalue"].min() > 0.001
    assert diagnostics.goodness_of_fit(results)["pvalue"].min() > 0.001
    larger = fit(data.assign(z=data["x1"].shift()), "y ~ x1 + z", **options)
    chosen = diagnostics.stepwise(larger).results
    assert "x1" in chosen.params and repr(chosen.cov_struct) == repr(results.cov_struct)

    influence = diagnostics.influence(results)
    with pytest.warns(match="one-step"):
        without = model(data[data["id"] != 3], **options).fit(
            1, start_params=results.params
        )
    full = influence.dfbeta(method="full")
    assert_allclose(full.loc[3], results.params - without.params, atol=1e-6)
    assert_allclose(influence.leverage("observations").sum(), 5)
    graphics.plot_fitted_proportions(results, ax=ax)


@pytest.mark.parametrize("kind", ["exchangeable", "fading", "cohort"])
def test_the_local_odds_ratios_are_those_of_the_data(kind, ax):
    data, options = case(kind)
    results = fit(data, **options)
    twin = lor.LORDecay() if kind == "fading" else lor.LORUniform("pooled")
    with pytest.warns(match="Iteration limit"):
        model(data, cov_struct=twin, time="period" if kind == "fading" else None).fit(0)
    structure = results.cov_struct
    assert_allclose(structure.local_odds_ratios, twin.local_odds_ratios)
    assert structure.pairs.equals(twin.pairs)
    assert_allclose(structure.at_lag([1]), twin.local_odds_ratios[0, 0, 0])
    assert (results.smoothed, structure.smoothed_pairs, results.n_shrunk) == (False, [], 0)
    graphics.plot_local_odds_ratios(results, ax=ax)
    assert ax.get_xlabel().startswith("Lag" if kind == "fading" else "Neighbouring")
    summary = " ".join(str(results.summary()).split())
    assert all(f"{value:.4f}" in summary for value in structure.correlations)


@pytest.mark.parametrize("kind", slow_except(KINDS, "exchangeable", "fading cohort"))
def test_saving(kind):
    data, options = case(kind)
    if kind == "classes":
        options["cov_struct"] = lor.SharedShift(nested=data["period"])
    results = fit(data, **options)
    saved = pickle.dumps(results)
    assert b"statsmodels_lor._" not in saved
    loaded = pickle.loads(saved)
    assert_allclose(
        loaded.standard_errors("jackknife"), results.standard_errors("jackknife")
    )
    assert_same_fit(loaded.model.fit(ctol=1e-9), results)
    assert diagnostics.select_structure(loaded).table["SGPC"].notna().all()
    file, summary = io.BytesIO(), results.summary().extra_txt
    results.save(file, remove_data=True)
    assert len(file.getvalue()) < 20_000
    file.seek(0)
    assert lor.MultinomialLORGEEResults.load(file).summary().extra_txt == summary


@pytest.mark.statsmodels
@pytest.mark.parametrize("kind", slow_except(KINDS, "exchangeable", "fading cohort"))
def test_the_drop_in(kind):
    data, options = case(kind)
    time, structure = options["time"] and data[["period"]], options["cov_struct"]
    expected = lor.ordinal_gee("y ~ x1 + x2", "id", data, **options).fit(ctol=1e-10)
    results = smf.ordinal_gee(
        "y ~ x1 + x2", "id", data, time=time, cov_struct=structure
    ).fit()
    assert_same_fit(results, expected, 1e-6)
    assert_allclose(structure.dep_params, expected.cov_struct.dep_params, rtol=1e-5)
    loaded = pickle.loads(pickle.dumps(results))
    assert_allclose(diagnostics.criteria(loaded), diagnostics.criteria(expected), rtol=1e-5)
    # statsmodels' own solver reads the matrices cluster by cluster.
    own = sm.GEE.fit(results.model, start_params=results.params, maxiter=2)
    assert_allclose(own.params, results.params, atol=1e-6)
    assert_allclose(own.bse, results.bse, rtol=1e-5)
    results.remove_data()
    assert len(pickle.dumps(results)) < 20_000


@pytest.mark.statsmodels
def test_the_drop_in_from_arrays_and_its_sensitivity():
    data = cohort()
    structure = lor.SharedShift(nested=data["period"].to_numpy())
    arrays = data["y"].to_numpy(), data[["x1", "x2"]].to_numpy(), data["id"].to_numpy()
    results = sm.OrdinalGEE(*arrays, cov_struct=structure).fit()
    expected = lor.ordinal_gee("y ~ x1 + x2", "id", data, cov_struct=structure).fit(
        ctol=1e-9
    )
    assert_same_fit(results, expected, 1e-6)
    independent = lor.ordinal_gee("y ~ x1 + x2", "id", data).fit(ctol=1e-9)
    first, last = results.sensitivity_params([0, 0], results.cov_struct.dep_params, 2)
    assert_same_fit(first, independent, 1e-6)
    assert_same_fit(last, results, 1e-6)
    with pytest.raises(ValueError, match="add up to less than one"):
        results.cov_struct.dep_params = [0.6, 0.6]


@pytest.mark.slow
def test_nested_clusters_of_any_size_take_linear_memory():
    data = cohort(12, 1500, 4)
    options = {"time": None, "cov_struct": lor.SharedShift(nested=["person", "period"])}
    tracemalloc.start()
    try:
        results = model(data, **options).fit(
            cov_type="kauermann_carroll", df="satterthwaite"
        )
        diagnostics.influence(results).dfbeta("observations")
        # One whole matrix of scores would take 230 MB.
        assert tracemalloc.get_traced_memory()[1] < 120e6
    finally:
        tracemalloc.stop()
    assert abs(results.params["x1"] - 0.5) < 0.06
    options["cov_struct"] = lor.SharedShift(fading=True)
    with pytest.raises(ValueError, match="limit is 2000.*without fading"):
        model(data, **options)


def test_pupils_in_classes_in_schools():
    structure = lor.SharedShift(nested="classroom")
    data = load("tvsfp")
    results = lor.MultinomialLORGEE.from_formula(
        "y ~ thkspre + cc * tv", "school", data, cov_struct=structure
    ).fit(cov_type="kauermann_carroll", df="satterthwaite")
    assert results.converged and 0.005 < structure.correlations.min() < 0.05


def test_it_passes_for_a_local_odds_ratio_structure_without_being_built_on_one():
    class Mine(lor.SharedShift):
        pass

    assert isinstance(lor.SharedShift(), lor.LocalOddsRatio)
    assert issubclass(Mine, lor.LocalOddsRatio)
    assert lor.LocalOddsRatio not in lor.SharedShift.__mro__
    members = {name for name in dir(lor.LocalOddsRatio) if not name.startswith("_")}
    assert members <= set(dir(lor.SharedShift))
