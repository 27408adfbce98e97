"""Each pair of features gives the same answer for the same data recoded, or is refused."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from tests.helpers import model, simulated, slow_except

# Each feature's options for the model, and for the fit.
FEATURES = {
    "probit": ({"link": "probit"}, {}),
    "continuation": ({"link": "continuation"}, {}),
    "baseline": ({"link": "baseline"}, {}),
    "decay": ({"cov_struct": lor.LORDecay()}, {}),
    "row_column": ({"cov_struct": lor.LORRowColumn()}, {}),
    "global": ({"cov_struct": lor.GlobalOddsRatioModel()}, {}),
    "weights": ({"weights": "w"}, {}),
    "offset": ({"offset": "shift"}, {}),
    "constraint": ({"constraint": True}, {}),
    "nonparallel": ({"nonparallel": ["x2"]}, {}),
    "dropout": ({"dropout": lor.Dropout("previous", "clusters")}, {}),
    "kauermann_carroll": ({}, {"cov_type": "kauermann_carroll"}),
    "morel": ({}, {"cov_type": "morel"}),
    "satterthwaite": ({}, {"df": "satterthwaite"}),
    "firth": ({}, {"firth": True}),
}
REFUSED = {
    ("baseline", "decay"): "nominal",
    ("baseline", "global"): "ordinal|nominal",
    ("baseline", "nonparallel"): "nonparallel",
    ("global", "dropout"): "dropout",
    ("weights", "dropout"): "weights",
    ("dropout", "kauermann_carroll"): "dropout weights",
    ("dropout", "morel"): "dropout weights",
    ("dropout", "satterthwaite"): "dropout weights",
    ("dropout", "firth"): "dropout weights",
}
PAIRS = [
    (a, b)
    for a, b in itertools.combinations(FEATURES, 2)
    if not any(set(x) & set(y) for x, y in zip(FEATURES[a], FEATURES[b], strict=True))
]
# The default run has the refusals, and every feature in at least one pair that works.
QUICK = [
    *REFUSED,
    ("probit", "dropout"),
    ("continuation", "nonparallel"),
    ("baseline", "constraint"),
    ("decay", "offset"),
    ("row_column", "morel"),
    ("global", "weights"),
    ("kauermann_carroll", "satterthwaite"),
    ("weights", "firth"),
]


@pytest.fixture(scope="module")
def both():
    """Data, and the same with other rows, labels, units, codes and offset."""
    data, rng = simulated(300, 3, 3, seed=1, correlation=0.3), np.random.default_rng(0)
    data = data[data["time"] <= 1 + data["id"] % 7]
    data = data.assign(
        w=1 + data["id"] % 3, shift=data["time"] / 5, z=rng.normal(size=len(data))
    )
    other = data.sample(frac=1, random_state=0).assign(
        id=lambda d: (1000 - d["id"]).astype(str).radd("site "),
        shift=lambda d: d["shift"] + 0.4 * d["x1"] - 1,
        x1=lambda d: 100 * d["x1"] + 30,
        x2=lambda d: 1 - d["x2"],
        w=lambda d: d["w"] / 50,
    )
    return data, other


def answers(data, pair):
    first, second = (FEATURES[name] for name in pair)
    options = {"cov_struct": lor.LORTimeExchangeable()} | first[0] | second[0]
    if "constraint" in options:
        options["constraint"] = "z[1] = 0.1" if "baseline" in pair else "z = 0.1"
    results = model(data, "y ~ x1 + x2 + z", **options).fit(
        ctol=1e-9, **first[1] | second[1]
    )
    assert results.converged
    limits = results.get_prediction().summary_frame().sort_index()
    return limits, results.wald_test_terms().table.loc["x2", "pvalue"]


@pytest.mark.parametrize("pair", slow_except(PAIRS, *QUICK), ids="-".join)
def test_pair(both, pair):
    if pair in REFUSED:
        with pytest.raises((ValueError, NotImplementedError), match=REFUSED[pair]):
            answers(both[0], pair)
        return
    for found, expected in zip(*(answers(data, pair) for data in both), strict=True):
        assert np.isfinite(found).all(axis=None)
        assert_allclose(found, expected, rtol=1e-4)
