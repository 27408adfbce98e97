"""The power that ``planning`` predicts, against that of simulated trials.

    python benchmarks/power.py

It writes tables to ``docs/results``, as ``studies.py`` does.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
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
    "20 visits, fading": (
        40,
        0.8,
        {
            "size": 20,
            "correlation": 0.85 ** np.abs(np.subtract.outer(range(20), range(20))),
        },
    ),
    "3 visits, correlation 0.6": (500, 0.8, {"size": 3, "correlation": 0.6}),
}


def rejects(plan: planning.Plan, data: Any, term: str) -> bool:
    """Whether the call that a plan prints does. A fit that fails does not."""
    call = plan.call.replace(".fit(", ".fit(ctol=1e-3, ")
    try:
        return bool(eval(call, {"lor": lor, "data": data}).pvalues[term] < 0.05)
    except ValueError:
        return False


def two_arms(plan: planning.Plan, design: dict[str, Any], rng: np.random.Generator) -> bool:
    count, effect = plan.n_clusters, plan.effect
    sizes = np.resize(design["size"], count)
    treated = np.arange(count) < round(count * design.get("allocation", 0.5))
    exog = np.repeat(treated[:, None], sizes.max(), axis=1)
    data = simulate_responses(
        exog, CUTS, [effect], correlation=design["correlation"], rng=rng
    )
    if "dropout" in design:
        sizes = rng.geometric(design["dropout"], count)
    data = data[data["time"] <= sizes[data["id"] - 1]]
    return rejects(plan, data.rename(columns={"x1": "arm"}), "arm")


TRENDS = np.array([[[time, arm * time] for time in range(4)] for arm in (0, 1)])


def trends(plan: planning.Plan, rng: np.random.Generator) -> bool:
    exog = np.repeat(TRENDS, 30, axis=0)
    data = simulate_responses(exog, CUTS, [0.1, plan.effect], correlation=FADING, rng=rng)
    return rejects(plan, data, "x2")


class Wedge(NamedTuple):
    """A stepped wedge of five periods. Its latent correlations may fade with the lag."""

    size: int
    within_period: float
    between_periods: float
    within_person: float | None = None
    fading: tuple[float, float] = (1, 1)

    @property
    def layout(self) -> np.ndarray:
        return np.indices((5, self.size)).reshape(2, -1)

    @property
    def matrix(self) -> np.ndarray:
        period, person = self.layout
        lag = np.abs(period[:, None] - period)
        matrix = np.where(
            lag, self.between_periods * self.fading[0] ** lag, self.within_period
        )
        if self.within_person is not None:
            own = (self.within_person - self.between_periods) * self.fading[1] ** lag
            matrix += (person[:, None] == person) * own
        np.fill_diagonal(matrix, 1)
        return matrix

    @property
    def exog(self) -> np.ndarray:
        period = self.layout[0]
        return np.array([np.c_[period > step, np.eye(5)[period, 1:]] for step in range(4)])

    def study(self, nested: bool) -> planning.Study:
        if not nested:
            effect = np.eye(5)[0]
            return planning.Study(self.exog, CUTS, effect, effect, correlation=self.matrix)
        names = "within_period", "between_periods", "within_person"
        options = {name: getattr(self, name) for name in names}
        return planning.stepped_wedge(
            CONTROL, 2, 4, self.size, latent=True, reverse=False, **options
        )

    def sample(
        self, count: int, effect: float, root: np.ndarray, rng: np.random.Generator
    ) -> pd.DataFrame:
        """``root`` is that of the `matrix`."""
        period, person = self.layout
        exog = self.exog[np.arange(count) % 4].reshape(-1, 5)
        data = pd.DataFrame(exog, columns=[f"x{at}" for at in range(1, 6)])
        latent = (rng.standard_normal((count, len(root))) @ root.T).reshape(-1, 1)
        below = special.expit(CUTS + effect * exog[:, :1])
        return data.assign(
            y=(special.ndtr(latent) > below).sum(axis=1),
            id=np.repeat(np.arange(count), len(root)),
            period=np.tile(period, count),
            person=np.tile(person, count),
            treated=data["x1"],
        )

    def trial(
        self, plan: planning.Plan, root: np.ndarray, rng: np.random.Generator
    ) -> bool:
        data = self.sample(plan.n_clusters, plan.effect, root, rng)
        return rejects(plan, data, "treated" if "treated" in plan.call else "x1")


#: The clusters, the design, and whether the analysis is nested.
WEDGES = {
    "Stepped wedge, 100 a period, nested": (16, Wedge(100, 0.08, 0.02), True),
    "The same from a matrix, with the default": (16, Wedge(100, 0.08, 0.02), False),
    "Stepped wedge, cohorts of 10, nested": (24, Wedge(10, 0.1, 0.05, 0.5), True),
    "Cohorts of 10 that fade, from a matrix": (
        24,
        Wedge(10, 0.05, 0.05, 0.9, (0.7, 0.85)),
        False,
    ),
}


def power(samples: int = 2000) -> list[dict]:
    cases = {}
    for name, (count, wanted, design) in TRIALS.items():
        plan = planning.detectable_odds_ratio(
            CONTROL, count, power=wanted, reverse=False, **design
        )
        cases[name] = plan, functools.partial(two_arms, plan, design)
    plan = planning.Study(TRENDS, CUTS, [0.1, 1], [0, 1], correlation=FADING).detectable(60)
    cases["A difference in trend over 4 visits"] = plan, functools.partial(trends, plan)
    same = np.equal.outer(*[np.arange(60) // 20] * 2)
    design = {"size": 60, "correlation": np.where(same, 0.15, 0.03) + 0.85 * np.eye(60)}
    plan = planning.detectable_odds_ratio(CONTROL, 20, reverse=False, **design)
    cases["3 classes of 20, from a matrix"] = (
        plan,
        functools.partial(two_arms, plan, design),
    )
    for name, (count, wedge, nested) in WEDGES.items():
        plan, root = wedge.study(nested).detectable(count), np.linalg.cholesky(wedge.matrix)
        cases[name] = plan, functools.partial(wedge.trial, plan, root)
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


def wedge_errors(wedge: Wedge, root: np.ndarray, rng: np.random.Generator) -> list:
    """The error of each structure in 24 clusters, and whether its interval covers."""
    data, found = wedge.sample(24, 0.4, root, rng), []
    for nested in (None, ["period", "person"][: 1 + bool(wedge.within_person)]):
        results = lor.MultinomialLORGEE.from_formula(
            "y ~ treated + C(period)", "id", data, cov_struct=lor.SharedShift(nested=nested)
        ).fit(ctol=1e-3, **ADVISED)
        low, high = results.conf_int().loc["treated"]
        found.append([results.params["treated"] - 0.4, low < 0.4 < high])
    return found


def nesting(samples: int = 1000) -> list[dict]:
    """What the nested structure gains over the exchangeable one."""
    rows = []
    for wedge in (Wedge(50, 0.08, 0.02), Wedge(50, 0.05, 0.04), Wedge(10, 0.1, 0.05, 0.5)):
        trial = functools.partial(wedge_errors, wedge, np.linalg.cholesky(wedge.matrix))
        errors, covered = repeat(trial, samples).T
        ratio = np.mean(errors[0] ** 2) / np.mean(errors[1] ** 2)
        mcse = np.std(errors[0] ** 2 - ratio * errors[1] ** 2) / np.mean(errors[1] ** 2)
        rows.append(
            {
                "People a period": wedge.size,
                "Within a period": wedge.within_period,
                "Between periods": wedge.between_periods,
                "Within a person": wedge.within_person or "",
                "Efficiency": f"{ratio:.2f} ({mcse / samples**0.5:.2f})",
                "Coverage, exchangeable": percent(covered[0]),
                "Coverage, nested": percent(covered[1]),
            }
        )
    return rows


if __name__ == "__main__":
    main([power, nesting], __doc__)
