"""The power that ``planning`` predicts, against that of simulated trials.

    python benchmarks/power.py

It writes a table to ``docs/results``, as ``studies.py`` does.
"""

import functools
from typing import Any

import numpy as np
from calibration import ADVISED, percent
from scipy import special
from studies import main, repeat

import statsmodels_lor as lor
from statsmodels_lor import planning
from statsmodels_lor.simulation import simulate_responses

CONTROL = np.array([0.1, 0.2, 0.45, 0.25])
CUTS = special.logit(np.cumsum(CONTROL)[:-1])
FADING = 0.7 ** np.abs(np.subtract.outer(range(4), range(4)))
#: The clusters, the power to plan for, and the design.
TRIALS: dict[str, tuple[int, float, dict[str, Any]]] = {
    "30 responses, correlation 0.05": (12, 0.8, {"size": 30, "correlation": 0.05}),
    "10 responses, correlation 0.2": (12, 0.5, {"size": 10, "correlation": 0.2}),
    "4, 12 or 40 responses, correlation 0.1": (
        24,
        0.8,
        {"size": [4, 12, 40], "correlation": 0.1},
    ),
    "10 responses, two thirds treated": (
        45,
        0.9,
        {"size": 10, "correlation": 0.1, "allocation": 2 / 3},
    ),
    "4 visits, fading, 15% leave at each": (
        100,
        0.8,
        {"size": 4, "correlation": FADING, "dropout": 0.15},
    ),
    "3 visits, correlation 0.6": (500, 0.8, {"size": 3, "correlation": 0.6}),
}


def rejects(data: Any, formula: str, structure: Any) -> bool:
    """Whether the advised test of the last coefficient does. A fit that fails does not."""
    model = lor.MultinomialLORGEE.from_formula(formula, "id", data, cov_struct=structure)
    try:
        return bool(model.fit(ctol=1e-3, **ADVISED).pvalues.iloc[-1] < 0.05)
    except ValueError:
        return False


def two_arms(
    count: int, effect: float, design: dict[str, Any], rng: np.random.Generator
) -> bool:
    sizes = np.resize(design["size"], count)
    treated = np.arange(count) < round(count * design.get("allocation", 0.5))
    exog = np.repeat(treated[:, None], sizes.max(), axis=1)
    data = simulate_responses(
        exog, CUTS, [effect], correlation=design["correlation"], rng=rng
    )
    if "dropout" in design:
        sizes = rng.geometric(design["dropout"], count)
    structure = (
        lor.LORDecay() if np.ndim(design["correlation"]) else lor.LORUniform("pooled")
    )
    return rejects(data[data["time"] <= sizes[data["id"] - 1]], "y ~ x1", structure)


TRENDS = np.array([[[time, arm * time] for time in range(4)] for arm in (0, 1)])


def trends(effect: float, rng: np.random.Generator) -> bool:
    exog = np.repeat(TRENDS, 30, axis=0)
    data = simulate_responses(exog, CUTS, [0.1, effect], correlation=FADING, rng=rng)
    return rejects(data, "y ~ x1 + x2", lor.LORDecay())


def power(samples: int = 2000) -> list[dict]:
    cases = {}
    for name, (count, wanted, design) in TRIALS.items():
        plan = planning.detectable_odds_ratio(CONTROL, count, power=wanted, **design)
        cases[name] = plan, functools.partial(two_arms, count, plan.effect, design)
    plan = planning.Study(TRENDS, CUTS, [0.1, 1], [0, 1], correlation=FADING).detectable(60)
    cases["A difference in trend over 4 visits"] = (
        plan,
        functools.partial(trends, plan.effect),
    )
    return [
        {
            "Design": name,
            "Clusters": plan.n_clusters,
            "Odds ratio": f"{plan.odds_ratio:.2f}",
        }
        | {
            "Predicted": f"{100 * plan.power:.0f}",
            "Simulated": percent(repeat(trial, samples)),
        }
        for name, (plan, trial) in cases.items()
    ]


if __name__ == "__main__":
    main([power], __doc__)
