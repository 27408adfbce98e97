"""Tables of response patterns with counts."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from tests.helpers import assert_same_fit, model, simulated


def table_and_subjects(dropout=False):
    subjects = simulated(300, 3, 3).assign(x1=lambda d: d["id"] % 5)
    if dropout:
        subjects["y"] = subjects["y"].mask(subjects["time"] > 1 + subjects["id"] % 7)
    wide = subjects.pivot(
        index=["id", "x1", "x2"], columns="time", values="y"
    ).reset_index()
    patterns = (
        wide.groupby(["x1", "x2", 1, 2, 3], dropna=False).size().reset_index(name="n")
    )
    table = patterns.rename_axis("id").reset_index()
    table = table.melt(["id", "x1", "x2", "n"], var_name="time", value_name="y")
    assert table["n"].max() > 3
    return table.astype({"time": int}), subjects


@pytest.mark.parametrize(
    ("options", "how"),
    [
        ({}, {}),
        ({"time": None, "link": "baseline"}, {"cov_type": "morel"}),
        (
            {"weights": "w", "offset": "w"},
            {"cov_type": "kauermann_carroll", "df": "satterthwaite"},
        ),
        ({"cov_struct": lor.GlobalOddsRatioModel("x2")}, {"firth": True}),
        ({"dropout": lor.Dropout("previous + x2")}, {}),
    ],
)
def test_every_result_is_that_of_the_repeated_clusters(options, how):
    table, subjects = (
        d.eval("w = 1 + x1 / 4") for d in table_and_subjects("dropout" in options)
    )
    formula, before = "y ~ C(time) + bs(x1, df=4) + x2", table.copy()
    counted = model(table, formula, freq_weights="n", **options).fit(ctol=1e-9, **how)
    whole = model(subjects, formula, **options).fit(ctol=1e-9, **how)
    pd.testing.assert_frame_equal(table, before)
    counted = pickle.loads(pickle.dumps(counted))
    assert_same_fit(counted, whole, 1e-7)
    assert (counted.nobs, counted.model.num_group) == (whole.nobs, 300)
    measures = [
        lambda r: r.df_params,
        lambda r: r.get_average_prediction({"x2": [0, 1]}, unconditional=True).se,
        lambda r: r.marginal_means("time", weights="proportional").predicted,
    ]
    if not options:
        measures += [diagnostics.criteria, diagnostics.goodness_of_fit, diagnostics.anova]
        measures += [lambda r: np.sort(diagnostics.influence(r).cooks_distance())]
    for measure in measures:
        assert_allclose(measure(counted), measure(whole), rtol=1e-6)


def test_arrays_subsets_zeros_and_the_formula_functions():
    table, subjects = table_and_subjects()
    whole = model(subjects[subjects["x1"] > 0]).fit()
    zeroed, columns = table["n"] * (table["x1"] > 0), table[["y", "x1", "x2", "id", "time"]]
    y, x1, x2, ids, time = columns.to_numpy().T
    outside = table["x2"].to_numpy()  # noqa: F841
    for counted in [
        model(table, freq_weights="n", subset=table["x1"] > 0),
        lor.MultinomialLORGEE.from_formula(
            "y ~ x1 + outside", "id", table, freq_weights=zeroed
        ),
        lor.MultinomialLORGEE(y, np.c_[x1, x2], ids, time, freq_weights=list(zeroed)),
        lor.MultinomialLORGEE(table["y"], table[["x1", "x2"]], ids, freq_weights=zeroed),
    ]:
        assert_same_fit(counted.fit(), whole, 1e-6)
    assert (
        counted.fit()
        .fittedvalues.index.value_counts()
        .equals(pd.Series(table.index.repeat(zeroed)).value_counts())
    )
    assert counted.group_labels[0] == f"{table.loc[zeroed > 0, 'id'].min()} (1)"
    for build in (lor.ordinal_gee, lor.nominal_gee):
        counted = build("y ~ x1", "id", table, freq_weights="n").fit()
        assert_same_fit(counted, build("y ~ x1", "id", subjects).fit(), 1e-6)


def test_refusals():
    table, _ = table_and_subjects()
    for counts, message in [
        (table["n"] / 2, "whole numbers.*0.5.*weights="),
        (-table["n"], "zero or more"),
        (table["n"].mask(table["id"] == 3), "whole numbers.*nan"),
        (table["n"] + table["time"], "varies within cluster 0"),
        (table["n"] * 10**6, "900,000,000 responses"),
        (table["n"] * 0, "stands for 0 responses"),
        (table["n"].iloc[1:].to_numpy(), "freq_weights has length"),
    ]:
        with pytest.raises(ValueError, match=message):
            model(table, freq_weights=counts)
    with pytest.raises(ValueError, match="freq_weights.*ignores.*ordinal_gee"):
        smf.ordinal_gee(
            "y ~ x1", "id", table, freq_weights=table["n"], cov_struct=lor.LORUniform()
        )
    with pytest.raises(TypeError, match="does not take freq_weights.*when you build"):
        model(table).fit(freq_weights=table["n"])
