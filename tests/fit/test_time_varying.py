"""The previous response as a covariate, and treatments that start within a cluster."""

import numpy as np
import pandas as pd
import pytest
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

import statsmodels_lor as lor
from tests.helpers import diary, model, simulated


def transitions(count=400, seed=0):
    """Each response depends on the one before it, with a coefficient of 1.2."""
    rng = np.random.default_rng(seed)
    y = [rng.integers(4, size=count)]
    for _ in range(6):
        y.append(np.digitize(1.2 * y[-1] + rng.logistic(size=count), [0.5, 1.8, 3.1]))
    data = pd.DataFrame({"y": np.ravel(y[1:], "F"), "before": np.ravel(y[:-1], "F")})
    data["id"], data["time"] = np.divmod(data.index, 6)
    return data


@pytest.mark.parametrize("term", ["before", "C(before)", "I(before > 1)", "before * time"])
def test_the_previous_response_gets_independence_by_default(term):
    data = transitions().sample(frac=0.97, random_state=0)
    results = model(data, f"y ~ {term}", reverse=True).fit()
    assert isinstance(results.cov_struct, lor.LORIndependence)
    assert "previous response" in results.notes[-1].message
    if term == "before":
        assert abs(results.params[term] - 1.2) < 2 * results.bse[term]


def test_another_structure_warns_and_is_indeed_biased():
    structure = lor.LORUniform()
    with pytest.warns(EstimationWarning, match="previous response.*LORIndependence"):
        results = model(
            transitions(), "y ~ before", reverse=True, cov_struct=structure
        ).fit()
    assert results.params["before"] < 1.2 - 5 * results.bse["before"]


def test_a_baseline_is_not_taken_for_the_previous_response():
    data = simulated(400, 2, correlation=0.99)
    data["base"] = data.groupby("id")["y"].transform("first")
    data["y"] = data["y"].sample(frac=1, random_state=0).to_numpy()
    for formula in "y ~ base + time", "y ~ x1 * C(time)":
        assert not isinstance(model(data, formula).cov_struct, lor.LORIndependence)


def gradual(seed=0):
    """A diary in which half start a treatment on day 7. Its effect builds up to 0.8."""
    data, rng = diary(120, 24, seed), np.random.default_rng(seed)
    days = np.maximum(data["time"] - 6, 0) * data["x2"]
    lags = np.abs(np.subtract.outer(range(24), range(24)))
    z = rng.multivariate_normal(np.zeros(24), 0.4 + 0.6 * 0.8**lags, 120, method="cholesky")
    latent = 0.8 * (1 - 2 ** (-days / 3)) + special.logit(special.ndtr(z.ravel()))
    return data.assign(on=1 * (days > 0), y=np.digitize(latent, [-1.5, 0, 1.5]))


def wedge(seed=0):
    data = simulated(24, 60, seed=seed, correlation=0.1).eval("period = (time - 1) // 10")
    return data.assign(on=1 * (data["period"] > data["id"] % 5)).sample(
        frac=1, random_state=0
    )


def note_on(built):
    return [
        note for note in built.fit(cov_type="auto").notes if note.kind == "gradual_effect"
    ]


@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        (gradual(), "y ~ time + on", {"cov_struct": lor.SharedShift(fading=True)}),
        (gradual(), "y ~ time + on", {"cov_struct": lor.LORDecay()}),
        (
            wedge(),
            "y ~ C(period) + on",
            {"cov_struct": lor.SharedShift(nested="period"), "time": None},
        ),
    ],
)
def test_a_treatment_that_starts_gets_a_note_with_the_estimate_under_independence(
    data, formula, options
):
    (note,) = note_on(model(data, formula, **options))
    independent = model(data, formula, cov_struct=lor.LORIndependence()).fit(
        cov_type="auto"
    )
    assert note.terms == ("on",) and note.severity == "note"
    assert f"{independent.params['on']:.3g} under independence" in note.message


@pytest.mark.parametrize(
    ("formula", "structure"),
    [
        ("y ~ time + on", lor.SharedShift()),
        ("y ~ x2 * I(time % 3 == 0) + I(time > 6)", lor.SharedShift(fading=True)),
        ("y ~ x2 * I(time == 24) + I(x1 > 0)", lor.SharedShift(fading=True)),
    ],
)
def test_other_terms_and_structures_get_none(formula, structure):
    assert not note_on(model(gradual(), formula, cov_struct=structure))
