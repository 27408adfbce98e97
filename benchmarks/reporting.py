"""The coverage of ratios, win odds and averages, and the family-wise error.

    python benchmarks/reporting.py              # every study
    python benchmarks/reporting.py families     # only the named ones

Each writes a table to ``docs/results``, as ``studies.py`` does.
"""

import functools
from typing import Any

import numpy as np
from calibration import ADVISED, percent
from scipy import special
from studies import main, repeat

import statsmodels_lor as lor
from statsmodels_lor.simulation import simulate_responses

CUTS, VISITS = np.array([-1.5, 0, 1.5]), 3
STRONG, EFFECT = 2.0, -0.8
#: The clusters, the options of the fit, and whether patients drop out.
TRIALS = {
    "300 patients": (300, {}, False),
    "300 patients, a third drop out": (300, {}, True),
    "30 patients, advised call": (30, ADVISED, False),
}


def truth() -> list[float]:
    """The values in the population, over which the covariate is standard normal."""
    x, weights = np.polynomial.hermite_e.hermegauss(80)
    eta = CUTS + STRONG * x[:, None] + EFFECT * np.arange(2)[:, None, None]
    control, treated = np.diff(
        weights @ special.expit(eta) / weights.sum(), prepend=0, append=1
    )
    wins, losses = (
        np.tri(4, k=-1) @ b @ a for a, b in [(treated, control), (control, treated)]
    )
    high = treated[2:].sum(), control[2:].sum()
    net = wins - losses
    return [
        high[0],
        high[0] - high[1],
        high[0] / high[1],
        (1 + net) / (1 - net),
        wins / losses,
    ]


def covers(count: int, how: dict[str, Any], leave: bool, rng: np.random.Generator) -> Any:
    exog = np.column_stack([rng.standard_normal(count), np.arange(count) % 2])
    exog = np.repeat(exog[:, None], VISITS, axis=1)
    data = simulate_responses(exog, CUTS, [STRONG, EFFECT], correlation=0.5, rng=rng)
    options = {"time": "time", "cov_struct": lor.LORUniform()}
    if leave:
        stays = rng.random(len(data)) < special.expit(0.3 + 0.5 * data["y"])
        data = data[
            stays.groupby(data["id"]).shift(fill_value=True).groupby(data["id"]).cummin()
        ]
        options["dropout"] = lor.Dropout("previous")
    try:
        results = lor.MultinomialLORGEE.from_formula(
            "y ~ x1 + x2", "id", data, **options
        ).fit(ctol=1e-3, **how)
    except ValueError:
        return np.full((2, 5), np.nan)
    found = []
    for sampled in (False, True):
        high = results.get_average_prediction(
            {"x2": [0, 1]}, which="exceedance", unconditional=sampled
        ).select(y=2)
        parts = [high.select(x2=1), high.contrast("x2"), high.contrast("x2", scale="ratio")]
        parts.append(
            results.win_odds("x2", unconditional=sampled).select(
                measure=["win_odds", "win_ratio"]
            )
        )
        low, up = np.vstack([part.conf_int()[0] for part in parts]).T
        found.append((low < truth()) & (up > truth()))
    return np.array(found, dtype=float)


def estimands(samples: int = 1000) -> list[dict]:
    rows, names = [], ["Risk", "Risk difference", "Risk ratio", "Win odds", "Win ratio"]
    for title, trial in TRIALS.items():
        found = repeat(functools.partial(covers, *trial), samples)
        found = found[~np.isnan(found).any(axis=(1, 2))]
        for sampled, covered in zip((False, True), found.swapaxes(0, 1), strict=True):
            cells = dict(zip(names, map(percent, covered.T), strict=True))
            rows.append({"Trial": title, "unconditional": sampled} | cells)
    return rows


ADJUSTMENTS = (None, "holm", "tukey", "max_t")


def rejects(count: int, how: dict[str, Any], rng: np.random.Generator) -> list[bool]:
    """Whether any two of four like arms differ, or one from the first at any visit."""
    data = simulate_responses(
        np.zeros((count, VISITS)), CUTS, [0], correlation=0.5, rng=rng
    )
    results = lor.MultinomialLORGEE.from_formula(
        "y ~ C(arm) * C(time)", "id", data.eval("arm = id % 4"), cov_struct=lor.LORUniform()
    ).fit(ctol=1e-3, **how)
    means = results.marginal_means("arm", which="linear")
    pairs = means.contrast("arm", pairs="all", scale="odds_ratio")
    visits = results.marginal_means(["time", "arm"], which="mean_score").contrast("arm")
    tests = [(pairs, method) for method in ADJUSTMENTS]
    tests += [(visits, method) for method in ADJUSTMENTS if method != "tukey"]
    return [family.summary_frame(adjust=m)["pvalue"].min() < 0.05 for family, m in tests]


def families(samples: int = 1000) -> list[dict]:
    rows, names = [], ["None", "Holm", "Tukey", "Single step"]
    for title, count, how in [("400", 400, {}), ("60, advised call", 60, ADVISED)]:
        rates = [*map(percent, repeat(functools.partial(rejects, count, how), samples).T)]
        for family, own in [
            ("6 pairs of arms", rates[:4]),
            ("3 arms against control at 3 visits", [*rates[4:6], "", rates[6]]),
        ]:
            rows.append(
                {"Patients": title, "Family": family} | dict(zip(names, own, strict=True))
            )
    return rows


if __name__ == "__main__":
    main([estimands, families], __doc__)
