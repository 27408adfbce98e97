"""Coverage under a survey design, by repeated sampling from a finite population.

    python benchmarks/surveys.py

It writes a table to ``docs/results``, as ``studies.py`` does.
"""

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd
from calibration import percent
from scipy import special
from studies import main, repeat

import statsmodels_lor as lor

UNITS, WAVES = 40, 3
TERMS = ["town", "person", "wave"]


@functools.cache
def population(strata: int) -> pd.DataFrame:
    """Towns of people, with a covariate at each level. One effect varies by stratum."""
    rng = np.random.default_rng(0)
    psu = np.repeat(np.arange(strata * UNITS), rng.integers(4, 16, strata * UNITS))
    person = np.repeat(np.arange(len(psu)), WAVES)
    levels = {"town": psu[person], "person": person, "wave": np.arange(len(person))}
    data = pd.DataFrame({k: rng.standard_normal(v.max() + 1)[v] for k, v in levels.items()})
    data = data.assign(id=person, psu=psu[person], stratum=psu[person] // UNITS, N=UNITS)
    latent = sum(
        np.sqrt(share) * rng.standard_normal(level.max() + 1)[level]
        for share, level in zip((0.15, 0.35, 0.5), levels.values(), strict=True)
    )
    slope = data["stratum"] % 8 / 7
    eta = 0.3 * data["town"] + slope * data["person"] + 0.3 * data["wave"]
    y = np.digitize(special.logit(special.ndtr(latent)) + eta, [-1.5, 0, 1.5])
    return data.assign(y=y, chosen=(rng.random(len(psu)) < 0.3)[person])


def fit(data: pd.DataFrame, **options: Any) -> Any:
    return lor.MultinomialLORGEE.from_formula(
        f"y ~ {' + '.join(TERMS)}", "id", data, cov_struct=lor.LORUniform(), **options
    ).fit(ctol=1e-4)


def covers(
    counts: np.ndarray, domain: Any, truth: pd.Series, rng: np.random.Generator
) -> list:
    """Whether each interval covers, with the design and with the weights alone."""
    drawn = [UNITS * h + rng.choice(UNITS, n, replace=False) for h, n in enumerate(counts)]
    data = population(len(counts)).loc[lambda d: d["psu"].isin(np.concatenate(drawn))]
    data = data.assign(w=UNITS / counts[data["stratum"]])
    fits = (
        fit(data, weights="w", design=lor.SurveyDesign("stratum", "psu", "N", domain)),
        fit(data, weights="w", subset=domain and data[domain]),
    )
    limits = [results.conf_int().loc[TERMS] for results in fits]
    return [(own[0] < truth) & (truth < own[1]) for own in limits]


def surveys(samples: int = 1000) -> list[dict]:
    rows, many = [], np.arange(8, 24, 2)
    plans = itertools.product([np.tile(many, 4), many], [None, "chosen"])
    for counts, domain in [*plans, (np.tile([4, 6], 4), None)]:
        everyone = population(len(counts))
        census = fit(everyone, subset=domain and everyone[domain]).params[TERMS]
        found = repeat(functools.partial(covers, counts, domain, census), samples)
        for name, covered in zip(
            ("Design", "Weights alone"), found.swapaxes(0, 1), strict=True
        ):
            row = {"Towns": f"{counts.sum()} of {UNITS * len(counts)}"}
            row |= {"People": "30%" if domain else "All", "Fit": name}
            rows.append(
                row
                | {
                    f"Effect by {t}": percent(c)
                    for t, c in zip(TERMS, covered.T, strict=True)
                }
            )
    return rows


if __name__ == "__main__":
    main([surveys], __doc__)
