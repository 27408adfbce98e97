"""`combine`: each row is its own fit's, and what needs more is refused."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests.helpers import fit, simulated

DATA = simulated().assign(high=lambda d: 1 * (d["y"] > 2), three=lambda d: d["y"].clip(2))
NUMBERS = ["predicted", "se", "ci_lower", "ci_upper", "pvalue"]


def ordinal(formula="y ~ x1 + C(x2)", data=DATA, **options):
    return lor.ordinal_gee(formula, "id", data, time="time").fit(**options)


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **kwargs)


@pytest.mark.statsmodels
def test_each_row_is_that_of_its_own_fit():
    binomial = {"family": sm.families.Binomial()}
    stripped = ordinal()
    stripped.remove_data()
    fits = {
        "auto": ordinal(cov_type="auto"),
        "drop-in": smf.ordinal_gee(
            "y ~ 0 + x1", "id", DATA, cov_struct=lor.LORUniform()
        ).fit(),
        "native": fit(DATA, reverse=True),
        "stripped": pickle.loads(pickle.dumps(stripped)),
        "pooled": lor.pool([ordinal(data=simulated(seed=k)) for k in range(3)]),
        "statsmodels": smf.gee("high ~ x1", "id", DATA, **binomial).fit(),
        "single": lor.WeightedGEE.from_formula(
            "high ~ x1",
            "id",
            DATA.query("time <= 1 + id % 5"),
            time="time",
            dropout=lor.Dropout("1", level="clusters"),
            **binomial,
        ).fit(),
    }
    frame = lor.combine(fits, "x1").summary_frame(0.1)
    ratios = lor.combine(fits, ["x1"], scale="odds_ratio").summary_frame(0.1)
    assert frame.index.tolist() == [(name, "x1") for name in fits]
    for name, one in fits.items():
        at = list(one.params.index).index("x1")
        limits = np.asarray(one.conf_int(0.1))[at]
        expected = [one.params["x1"], one.bse["x1"], *limits, one.pvalues["x1"]]
        assert_allclose(frame.loc[(name, "x1"), NUMBERS], expected, rtol=1e-6)
    on_log_scale = ["predicted", "ci_lower", "ci_upper"]
    assert_allclose(ratios[on_log_scale], np.exp(frame[on_log_scale]))
    assert_allclose(ratios["pvalue"], frame["pvalue"])
    adjusted = lor.combine(fits, "x1").summary_frame(adjust="fdr_bh")["pvalue"]
    assert_allclose(adjusted, multipletests(frame["pvalue"], method="fdr_bh")[1])


def test_terms_are_those_of_the_formula_or_single_coefficients():
    nominal = fit(DATA, "three ~ x1 + C(time)", link="baseline", reference=2)
    fits = {"a": ordinal("y ~ x1 + C(time)"), ("b", 2): nominal}
    assert len(lor.combine(fits).predicted) == 3 + 6
    table = lor.combine(fits, "C(time)")
    assert table.predicted["a"].index.tolist() == ["C(time)[T.2]", "C(time)[T.3]"]
    assert_allclose(table.predicted["b, 2"], nominal.params.filter(like="time"))
    assert "b, 2: coefficient in log(P(Y = j) / P(Y = 2))" in str(table.summary())
    with pytest.raises(ValueError, match=r"In the fit \('b', 2\): 'C.time..T.2.' is not"):
        lor.combine(fits, "C(time)[T.2]")


def test_estimates_keep_their_own_scales_and_labels():
    four, three = ordinal(), ordinal("three ~ x1 + C(x2)", cov_type="auto")
    for make in (
        lambda r: r.marginal_means("x2", which="mean_score"),
        lambda r: r.marginal_means("x2"),
        lambda r: r.win_odds("x2"),
    ):
        parts = {"four": make(four), "three": make(three)}
        frame = lor.combine(parts).summary_frame()
        expected = pd.concat([one.summary_frame() for one in parts.values()])
        assert_allclose(frame, expected.fillna({"df": np.inf})[frame.columns])
    table = lor.combine(
        {"four": four.marginal_means("x2"), "three": three.marginal_means("x2")}
    )
    chosen = table.select(category=4).contrast("x2", scale="ratio")
    expected = three.marginal_means("x2").select(three=4).contrast("x2", scale="ratio")
    assert chosen.predicted.index.tolist() == [("four", 1, 4), ("three", 1, 4)]
    assert_allclose(chosen.select(fit="three").conf_int(), expected.conf_int()[0])


def test_subgroups_of_different_variables():
    def ratios(by):
        means = ordinal(f"y ~ C(x2) * C({by})").marginal_means([by, "x2"], which="linear")
        return means.contrast("x2", scale="odds_ratio")

    parts = {by: ratios(by) for by in ("time", "site")}
    table = pickle.loads(pickle.dumps(lor.combine(parts)))
    assert table.predicted.index.names[:4] == ["fit", "time", "site", "x2"]
    assert_allclose(
        table.conf_int(), np.vstack([p.conf_int()[:, 0] for p in parts.values()])
    )


def test_the_notes_of_the_fits_are_carried():
    small = quietly(ordinal, data=simulated(12))
    pooled = lor.pool([small, quietly(ordinal, data=simulated(12, seed=1))])
    for one in (small, pooled):
        for item in (one, one.marginal_means("x2")):
            table = lor.combine({"<small>": pickle.loads(pickle.dumps(item))})
            messages = [note.message for note in table.notes]
            assert one.notes and all(f"<small>: {n.message}" in messages for n in one.notes)
            page = quietly(table.summary).as_html()
            assert "&lt;small&gt;: " in page and "<small>" not in page
            assert "of the fits' notes warn" in quietly(repr, table)


def test_opposite_directions_warn_until_they_agree():
    with pytest.warns(ValueWarning, match="do not all point the same way"):
        lor.combine({"a": ordinal(), "b": fit(DATA)}, "x1")
    reverse = fit(DATA, reverse=True, cov_struct=lor.LORIndependence())
    same = lor.combine({"a": ordinal(), "b": reverse}, "x1").predicted
    assert_allclose(same.iloc[0], same.iloc[1], rtol=1e-6)
    means = ordinal().marginal_means("x2", which="mean_score")
    with pytest.warns(ValueWarning, match="same reference"):
        lor.combine({"a": means.contrast("x2"), "b": means.contrast("x2", 1)})


def test_what_needs_the_covariance_between_fits_is_refused():
    table = lor.combine({"a": ordinal(), "b": ordinal("y ~ x1")}, "x1")
    for call in (
        table.cov,
        table.wald_test,
        lambda: table.contrast("fit"),
        lambda: table.summary_frame(adjust="max_t"),
        lambda: table.summary(adjust="tukey"),
    ):
        with pytest.raises(ValueError, match="covariance between the fits"):
            call()
    with pytest.raises(ValueError, match="and then combine"):
        lor.pool([table, table])


def test_bad_input():
    results = ordinal()
    means = results.marginal_means("x2", which="mean_score")
    mixed = {"a": means.contrast("x2"), "b": means.contrast("x2", scale="ratio")}
    for call, error, message in [
        (lambda: lor.combine([results]), TypeError, "takes a dict"),
        (lambda: lor.combine({"a": results, "b": means}), TypeError, "some of each"),
        (lambda: lor.combine({"a": results.model}), TypeError, "'a' is a"),
        (lambda: lor.combine({"a": means}, "x1"), ValueError, "are for results"),
        (lambda: lor.combine(mixed), ValueError, "cannot mix ratios"),
        (lambda: lor.combine({"a": lor.combine({"b": results})}), ValueError, "one call"),
        (
            lambda: lor.combine({"a": fit(DATA, link="probit")}, scale="odds_ratio"),
            ValueError,
            "not log odds",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()


def test_different_references_warn():
    data = DATA.assign(g=np.array(list("ABC"))[DATA["id"] % 3])
    parts = {"all": data, "some": data.query("g != 'A'")}
    with pytest.warns(ValueWarning, match="level of g: 'A' in all; 'B' in some"):
        lor.combine({k: ordinal("y ~ g", part) for k, part in parts.items()}, "g[T.C]")
    lor.combine({k: ordinal("y ~ g + x1", part) for k, part in parts.items()}, "x1")
    nominal = {k: fit(DATA, link="baseline", reference=k) for k in (1, 4)}
    with pytest.warns(ValueWarning, match="reference category of y: 1 in 1; 4 in 4"):
        lor.combine(nominal, "x1")
    backwards = DATA.assign(y=pd.Categorical(DATA["y"], [4, 3, 2, 1], ordered=True))
    with pytest.warns(ValueWarning, match="4 < 3 < 2 < 1 in b"):
        lor.combine({"a": ordinal(), "b": ordinal(data=backwards)})


@pytest.mark.statsmodels
def test_only_log_odds_ratios_become_odds_ratios():
    model = smf.ordinal_gee("y ~ 0 + x1 + x2", "id", DATA, cov_struct=lor.LORUniform())
    for one, terms in [
        (quietly(model.fit_regularized, 0.05), None),
        (ordinal(), "Intercept"),
    ]:
        with pytest.raises(ValueError, match="not log odds ratios"):
            lor.combine({"a": one}, terms, scale="odds_ratio")
    plain = smf.ordinal_gee("y ~ 0 + x1", "id", DATA).fit()
    with pytest.warns(ValueWarning, match="same way"):
        table = lor.combine({"a": plain, "b": fit(DATA, "y ~ x1")}, scale="odds_ratio")
    assert table.predicted.index.tolist() == [("a", "x1"), ("b", "x1")]


def test_different_contrasts_are_still_called_contrasts():
    means = ordinal("y ~ C(time) + C(x2)").marginal_means(
        ["time", "x2"], which="mean_score"
    )
    table = lor.combine({"time": means.contrast("time"), "x2": means.contrast("x2")})
    assert table.description == "difference in mean score"
    assert table.summary().as_csv().startswith("fit,time,x2,estimate")
    with pytest.raises(ValueError, match="the values themselves"):
        lor.combine({"means": means, "differences": means.contrast("x2")})
