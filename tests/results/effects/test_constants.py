"""What the model fixes has an error of zero, no p-value, and no part in tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import statsmodels_lor as lor
from tests.helpers import fit, model, simulated, slow

LATER = {"time": [2, 3]}


def trial(seed=0):
    return simulated(seed=seed).eval("t = time - 1").assign(arm=lambda d: d["x2"] == 1)


@pytest.mark.parametrize("unconditional", [slow(False), True])
@pytest.mark.parametrize("how", [{}, slow({"cov_type": "morel", "df": "satterthwaite"})])
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ t + t:arm + x1"},
        slow({"formula": "y ~ C(time) * arm + x1", "constraint": "arm[T.True] = 0"}),
    ],
)
def test_win_odds_where_the_arms_are_equal(options, how, unconditional):
    results = model(trial(), **options).fit(**how)
    wins = results.win_odds("arm", by="time", unconditional=unconditional)
    first = wins.select(time=1).summary_frame()
    assert first["predicted"].tolist() == [0.5, 0, 1, 1]
    assert (first["se"] == 0).all() and first["pvalue"].isna().all()
    odds = wins.select(measure="win_odds")
    for adjust in ("holm", "max_t"):
        whole, later = (e.summary_frame(adjust=adjust) for e in (odds, odds.select(LATER)))
        assert_allclose(whole.iloc[1:], later)
    if "constraint" in options:
        assert_allclose(odds.wald_test(), odds.select(LATER).wald_test())


@pytest.mark.statsmodels
@pytest.mark.parametrize("value", [0, 0.3])
def test_a_constrained_contrast_in_every_table(value):
    constraint = f"C(site)[T.south] - C(site)[T.west] = {value}"
    fits = [fit(trial(s), "y ~ C(site) + x1", constraint=constraint) for s in range(3)]
    results, fixed = fits[0], "C(site)[T.south] = C(site)[T.west]"
    test = results.t_test(f"{fixed}, x1 = 0")
    assert test.sd[0] == 0 and np.isnan(test.pvalue[0]) and test.pvalue[1] < 0.01
    together, alone = results.wald_test(f"{fixed}, x1 = 0"), results.wald_test("x1 = 0")
    assert_allclose([together.statistic, together.pvalue], [alone.statistic, alone.pvalue])
    with pytest.raises(ValueError, match="model fixes"):
        results.wald_test(fixed)
    both = results.wald_test(f"C(site)[T.south] = {value}, C(site)[T.west] = 0")
    assert_allclose(both.pvalue, results.pvalues["C(site)[T.west]"])

    pairs = results.t_test_pairwise("C(site)", "bonferroni").result_frame
    assert np.isnan(pairs.loc["west-south", "pvalue-bonferroni"])
    assert_allclose(pairs["pvalue-bonferroni"][:2], np.minimum(2 * pairs["P>|z|"][:2], 1))
    means = [one.marginal_means("site", which="linear") for one in fits]
    for estimates in (means[0], lor.pool(means)):
        table = estimates.contrast("site", "south").select(site="west").summary_frame()
        assert (table["se"] == 0).all() and table["pvalue"].isna().all()
        assert_allclose(table[["predicted", "ci_lower", "ci_upper"]], -value, atol=1e-12)


def test_a_coefficient_fixed_at_zero():
    fits = [fit(trial(s), "y ~ x1 + x2 + time", constraint="x2 = 0") for s in range(3)]
    assert fits[0].params["x2"] == 0
    for dummy in (False, True):
        effects = fits[0].get_margeff(dummy=dummy)
        assert not effects.margeff[1].any() and np.isnan(effects.pvalues[1]).all()
    pooled = lor.pool(fits).summary_frame().loc["x2"]
    assert pooled["se"] == 0 and np.isnan(pooled["pvalue"])
