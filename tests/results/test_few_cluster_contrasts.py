"""Contrasts and subgroups that rest on fewer clusters than any coefficient does."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests.helpers import simulated

FEW = "Few clusters inform"
FORMULA = "y ~ C(site) + x1"


def sites(categories=3, seed=0):
    """Three sites of seven clusters: 12 df for a difference, and 6 for a site's mean."""
    data = simulated(21, 12, categories, seed, correlation=0.1)
    return data.assign(site=data["id"] % 3, w=1 + data["id"] % 4 / 4)


def fitted(data, fit_options=(), **options):
    options = {"cov_struct": lor.LORIndependence()} | options
    return lor.ordinal_gee(FORMULA, "id", data, **options).fit(**dict(fit_options))


def means(results):
    return results.marginal_means("site", which="mean_score")


def warned_df(read):
    with pytest.warns(ValueWarning, match=FEW) as caught:
        read()
    return [float(df) for df in re.findall(r"\(([\d.]+) df\)", str(caught[0].message))]


@pytest.mark.parametrize(
    "options", [{}, {"weights": "w"}, {"cov_struct": lor.SharedShift()}], ids=str
)
@pytest.mark.parametrize("categories", [3, 12])
def test_the_warning_gives_satterthwaites_df_and_its_advice_is_quiet(categories, options):
    data = sites(categories)
    shown = warned_df(means(fitted(data, **options)).summary_frame)
    exact = means(fitted(data, {"df": "satterthwaite", "cov_type": "floored"}, **options))
    assert shown == pytest.approx(sorted(exact.summary_frame()["df"]), abs=0.25)
    advised = means(fitted(data, {"cov_type": "auto"}, **options)).summary_frame()
    assert advised["df"].between(5, 6.5).all()


def test_every_way_to_read_warns_and_ample_contrasts_do_not():
    results = fitted(sites())
    estimates, mean_of_first = means(results), np.eye(5)[0]
    for read in (
        estimates.conf_int,
        estimates.summary,
        estimates.__repr__,
        results.get_prediction(pd.DataFrame({"site": [1], "x1": 0})).summary_frame,
        lambda: results.t_test(mean_of_first),
        lambda: results.wald_test(mean_of_first),
        lambda: means(lor.pool([results, fitted(sites(seed=1))])).summary_frame(),
    ):
        assert max(warned_df(read)) < 9.5
    assert len(estimates.contrast("site").summary_frame()) == 2
    assert results.t_test("x1 = 0").pvalue > 0


def test_the_warning_names_only_the_small_subgroup():
    data = simulated(200, 4, 3).eval("site = (id > 6) * (1 + id % 2)")
    with pytest.warns(ValueWarning, match=FEW):
        estimates = means(fitted(data))
    with pytest.warns(ValueWarning, match=rf"{FEW} '0' \(\d\.\d df\): "):
        estimates.summary_frame()
    assert len(estimates.select(site=[1, 2]).summary_frame()) == 2


@pytest.mark.statsmodels
def test_the_drop_in_warns_too():
    model = smf.ordinal_gee("y ~ C(site) + x1", "id", sites(), cov_struct=lor.SharedShift())
    results = model.fit()
    assert len(warned_df(means(results).summary_frame)) == 3
    assert len(warned_df(lambda: results.t_test(np.eye(5)[0]))) == 1


def test_the_clusters_matrices_are_not_saved():
    results = fitted(sites())
    share = results._state.effective_df.heavy[0].shares[0, 0].tobytes()
    assert share not in pickle.dumps(results) + pickle.dumps(means(results))


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "df_adjusted", "use_t": True},
        {"cov_type": "morel"},
        {"cov_type": "floored"},
    ],
    ids=str,
)
def test_one_more_category_never_changes_the_inference_much(options):
    rng, data = np.random.default_rng(0), pd.DataFrame({"id": np.repeat(np.arange(60), 20)})
    data["arm"] = data["id"] % 2
    latent = (
        0.3 * data["arm"] + 0.4 * rng.normal(size=60)[data["id"]] + rng.logistic(size=1200)
    )

    def width(categories):
        data["y"] = pd.qcut(latent, categories, labels=False)
        results = lor.ordinal_gee("y ~ arm", "id", data).fit(**options)
        return np.ptp(results.conf_int().loc["arm"])

    for categories in 11, 19, 50:
        assert width(categories + 1) == pytest.approx(width(categories), rel=0.03)
    assert width(50) == pytest.approx(width(11), rel=0.15)
