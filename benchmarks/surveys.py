"""Coverage under a survey design, by repeated sampling from a finite population.

    python benchmarks/surveys.py               # every study
    python benchmarks/surveys.py replicates    # only the named ones

Each writes a table to ``docs/results``, as ``studies.py`` does.
"""

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd
from calibration import ADVISED, percent
from scipy import linalg, special
from studies import main, repeat
from towns import UNITS, population

import statsmodels_lor as lor

TERMS = ["town", "person", "wave"]


def model(data: pd.DataFrame, **options: Any) -> Any:
    options = {"cov_struct": lor.LORUniform()} | options
    return lor.ordinal_gee(f"y ~ {' + '.join(TERMS)}", "id", data, **options)


def draw(counts: np.ndarray, uneven: bool, rng: np.random.Generator) -> pd.DataFrame:
    """Some towns of each stratum. If ``uneven``, people then have very unequal chances."""
    drawn = [UNITS * h + rng.choice(UNITS, n, replace=False) for h, n in enumerate(counts)]
    data = population(len(counts)).loc[lambda d: d["psu"].isin(np.concatenate(drawn))]
    data = data.assign(w=UNITS / counts[data["stratum"]])
    if not uneven:
        return data
    chance = np.array([1, 1, 1 / 4, 1 / 16])[data["id"] % 4]
    kept = rng.random(data["id"].max() + 1)[data["id"]] < chance
    # Those who were not drawn keep their town in the design.
    return data.assign(w=data["w"] / chance, y=data["y"].where(kept))


def covered(results: Any, truth: pd.Series) -> pd.Series:
    limits = results.conf_int().loc[truth.index]
    return (limits[0] < truth) & (truth < limits[1])


def covers(
    counts: np.ndarray, people: str, truth: pd.Series, rng: np.random.Generator
) -> list:
    """Whether each interval covers: with the weights alone, the design, and corrected."""
    data, domain = (
        draw(counts, people == "Uneven", rng),
        "chosen" if people == "30%" else None,
    )
    # A population size would leave out the variance of drawing the people.
    design = lor.SurveyDesign("stratum", "psu", None if people == "Uneven" else "N", domain)
    designed = model(data, weights="w", design=design)
    fits = (
        model(data, weights="w", subset=domain and data[domain]).fit(ctol=1e-4),
        designed.fit(ctol=1e-4),
        designed.fit(ctol=1e-4, **ADVISED),
    )
    return [covered(results, truth) for results in fits]


def by_term(found: np.ndarray) -> dict:
    return {f"Effect by {t}": percent(c) for t, c in zip(TERMS, found.T, strict=True)}


def surveys(samples: int = 1000) -> list[dict]:
    rows, many = [], np.arange(8, 24, 2)
    few, fewest = np.tile([4, 6], 4), np.full(8, 2)
    plans = [(np.tile(many, 4), "All"), (fewest, "All")]
    plans += itertools.product([many, few], ["All", "30%", "Uneven"])
    for counts, people in sorted(plans, key=lambda plan: -plan[0].sum()):
        everyone = population(len(counts))
        subset = everyone["chosen"] if people == "30%" else None
        census = model(everyone, subset=subset).fit().params[TERMS]
        found = repeat(functools.partial(covers, counts, people, census), samples)
        names = "Weights alone", "Design", "Design, corrected"
        for name, own in zip(names, found.swapaxes(0, 1), strict=True):
            towns = f"{counts.sum()} of {UNITS * len(counts)}"
            rows.append({"Towns": towns, "People": people, "Fit": name} | by_term(own))
    return rows


def half_samples(data: pd.DataFrame, rho: float) -> lor.SurveyDesign:
    """Balanced replicates of a sample with two towns in each stratum."""
    stratum = data["stratum"].to_numpy()
    first = data["psu"] == data.groupby("stratum")["psu"].transform("min")
    signs = linalg.hadamard(2 ** int(stratum.max() + 1).bit_length())[stratum + 1]
    ratios = 1 + (1 - rho) * np.where(first, 1, -1)[:, None] * signs
    return lor.SurveyDesign(
        replicates=data[["w"]].to_numpy() * ratios, method="fay", rho=rho
    )


def replicated(strata: int, truth: pd.Series, rng: np.random.Generator) -> list:
    data = draw(np.full(strata, 2), False, rng)
    designs = [lor.SurveyDesign("stratum", "psu", method="jkn"), half_samples(data, 0.5)]
    options = {"weights": "w", "cov_struct": lor.LORIndependence()}
    return [
        covered(model(data, design=d, **options).fit(ctol=1e-4), truth) for d in designs
    ]


def replicates(samples: int = 600) -> list[dict]:
    rows = []
    for strata in (30, 7):
        census = model(population(strata), cov_struct=lor.LORIndependence()).fit()
        found = repeat(functools.partial(replicated, strata, census.params[TERMS]), samples)
        for name, own in zip(("Jackknife", "Fay"), found.swapaxes(0, 1), strict=True):
            rows.append(
                {"Towns": f"{2 * strata} of {UNITS * strata}", "Fit": name} | by_term(own)
            )
    return rows


def attrition(truth: pd.Series, rng: np.random.Generator) -> list:
    """A panel of 60 towns, which people leave after a high response."""
    data = draw(np.full(30, 2), False, rng)
    data = data.assign(
        time=data.groupby("id").cumcount(), w=data["w"] * (1 + data["stratum"] % 2)
    )
    leaves = rng.random(len(data)) < special.expit(
        0.7 * data.groupby("id")["y"].shift() - 2.5
    )
    data = data.assign(y=data["y"].mask(leaves.groupby(data["id"]).cummax()))
    options = {"weights": "w", "design": half_samples(data, 0.5), "time": "time"}
    formula = "y ~ town + person + time"
    return [
        covered(
            lor.ordinal_gee(formula, "id", data, dropout=own, **options).fit(ctol=1e-4),
            truth,
        )
        for own in (None, lor.Dropout("previous"))
    ]


def panel(samples: int = 500) -> list[dict]:
    everyone = population(30).assign(time=lambda d: d.groupby("id").cumcount())
    weights = 1 + everyone["stratum"] % 2
    census = lor.ordinal_gee(
        "y ~ town + person + time", "id", everyone, weights=weights
    ).fit()
    found = repeat(functools.partial(attrition, census.params.iloc[-3:]), samples)
    names = "Replicates alone", "Replicates and dropout weights"
    return [
        {"Fit": name}
        | dict(
            zip(
                ["Effect by town", "Effect by person", "Trend"],
                map(percent, own.T),
                strict=True,
            )
        )
        for name, own in zip(names, found.swapaxes(0, 1), strict=True)
    ]


if __name__ == "__main__":
    main([surveys, replicates, panel], __doc__)
