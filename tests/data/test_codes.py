"""Values of a response that are not ratings."""

import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.tools.sm_exceptions import ValueWarning

import statsmodels_lor as lor
from tests.helpers import assert_same_fit, fit, model, simulated

WORDS = ["poor", "fair", "good", "very good"]


def gappy():
    data = simulated(200)
    return data.assign(y=data["y"].mask(data.index % 30 == 0))


def stata(data, **options):
    file = io.BytesIO()
    data.to_stata(file, **options)
    file.seek(0)
    return file


@pytest.mark.parametrize("code", [9, -1])
@pytest.mark.parametrize(
    "word",
    [
        "Don't know",
        "Don\u2019t Know",
        "REFUSED",
        "9. Refused",
        "DK/NA",
        "Not applicable",
        "Can't choose",
        "(No answer)",
    ],
)
def test_a_labelled_missing_code(word, code):
    data, labels = gappy(), dict(enumerate(WORDS, 1)) | {code: word}
    coded = data.assign(y=data["y"].fillna(code).astype(int))
    read = pd.read_stata(stata(coded, value_labels={"y": labels}, version=118))
    with pytest.warns(ValueWarning, match=f"'y' has.*{re.escape(word)}.*replace it by NaN"):
        model(read)
    advised = read.assign(y=read["y"].cat.remove_categories([word]))
    assert_same_fit(fit(advised), fit(data), 1e-6)
    assert len(model(read, categories=read["y"].cat.categories).categories) == 5


@pytest.mark.parametrize(
    ("labels", "link"),
    [
        (["disagree", "don't know", "agree", "agree strongly"], "logit"),
        (["none", "not at all bad", "no change", "missing teeth"], "logit"),
        (["bus", "car", "train", "undecided"], "baseline"),
        ([0, 0.5, 1, 2], "logit"),
        ([0, 1 / 3, 2 / 3, 1], "logit"),
        ([0.4, 1, 1.7, 2.5], "logit"),
    ],
)
def test_real_categories_are_quiet(labels, link):
    data = simulated()
    values = pd.Categorical.from_codes(data["y"] - 1, labels, ordered=True)
    assert model(data.assign(y=values), link=link).categories.tolist() == labels


@pytest.mark.statsmodels
def test_imputed_fractions():
    data = gappy()
    noise = pd.Series(np.random.default_rng(0).normal(2.5, 1, len(data)))
    for values in (data["y"].mean(), 2.5, noise):
        filled = data.assign(y=data["y"].fillna(values))
        shown = f"{filled['y'][filled['y'] % 1 > 0].min():.4g}"
        with pytest.warns(ValueWarning, match=f"'y' has {shown}.*among whole.*imputed"):
            model(filled)
    with pytest.warns(ValueWarning, match="'y' has 2.5, among whole"):
        smf.ordinal_gee("y ~ x1", "id", data.fillna(2.5), cov_struct=lor.LORIndependence())
    with pytest.raises(ValueError, match="'y' has 120 fractions, such as.*imputed"):
        model(data.assign(y=data["y"].fillna(2).mask(data.index % 5 == 0, noise)))


def test_statas_own_missing_values():
    data = gappy().assign(x1=lambda d: d["x1"].shift())
    read = pd.read_stata(stata(data), convert_missing=True)
    for name, frame in [("y", read), ("x1", read.assign(y=data["y"]))]:
        with pytest.raises(ValueError, match=f"'{name}' holds Stata's.*convert_missing"):
            model(frame)
    assert_same_fit(fit(pd.read_stata(stata(data))), fit(data))


def test_counts_may_be_missing_only_with_the_response():
    data = gappy().assign(n=2.0)
    partly = data.assign(n=data["n"].mask(data["y"].isna()))
    assert_same_fit(fit(partly, freq_weights="n"), fit(data, freq_weights="n"))
    with pytest.raises(
        ValueError, match="freq_weights.*is missing .nan. in 3 rows.*cluster 2"
    ):
        fit(data.assign(n=data["n"].mask(data["id"] == 2)), freq_weights="n")
