"""Coverage on scales of 100 categories and more.

    python benchmarks/long_scales.py

It writes a table to ``docs/results``, as ``studies.py`` does.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from studies import main, repeat

import statsmodels_lor as lor

FORMULA, EFFECT, VISITS = "y ~ arm + baseline + time", 0.6, 4
QUANTITIES = "Coefficient", "Mean", "Difference of means", "Exceedance", "Win odds"


def pain(latent: np.ndarray) -> np.ndarray:
    return np.round(100 * special.expit(0.6 * latent - 0.3))


def days(latent: np.ndarray) -> np.ndarray:
    """About one in seven has none, and most of the others have over 60."""
    return np.clip(np.round(115 * special.expit(latent + 1.2) ** 2 - 24), 0, 90)


def laboratory(latent: np.ndarray) -> np.ndarray:
    """Log-logistic, with a long upper tail."""
    return np.round(50 * np.exp(0.3 * latent + 1))


class Design(NamedTuple):
    """Exceedance is of the ``threshold``. ``normal`` errors make the logit link wrong."""

    name: str
    patients: int
    scale: Callable[[np.ndarray], np.ndarray]
    threshold: float
    normal: bool = False
    leaving: bool = False

    def complete(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        person, time = np.indices((count, VISITS)).reshape(2, -1)
        lags = np.abs(np.subtract.outer(range(VISITS), range(VISITS)))
        noise = rng.multivariate_normal(
            np.zeros(VISITS), 0.3 + 0.7 * 0.5**lags, count
        ).ravel()
        arm, baseline = person % 2, rng.standard_normal(count)[person]
        error = 1.7 * noise if self.normal else special.logit(special.ndtr(noise))
        y = self.scale(error + EFFECT * arm + 0.5 * baseline - 0.2 * time)
        return pd.DataFrame(
            {"id": person, "time": time, "arm": arm, "baseline": baseline, "y": y}
        )

    def truth(self) -> list[float]:
        data = self.complete(3_000_000, np.random.default_rng(0))
        control, treated = (data["y"][data["arm"] == arm].to_numpy() for arm in (0, 1))
        below = [
            np.searchsorted(np.sort(control), treated, side) for side in ("left", "right")
        ]
        wins = np.mean(below) / len(control)
        means = control.mean(), treated.mean() - control.mean()
        above = np.mean(control > self.threshold)
        return [np.nan if self.normal else EFFECT, *means, above, wins / (1 - wins)]


DESIGNS = [
    Design("Pain from 0 to 100", 200, pain, 50),
    Design("Pain from 0 to 100", 50, pain, 50),
    Design("Days at home, 0 to 90", 200, days, 60),
    Design("A skewed laboratory value", 100, laboratory, 200),
    Design("Pain, with the wrong link", 200, pain, 50, normal=True),
    Design("Pain, with dropout imputed", 200, pain, 50, leaving=True),
]


def intervals(
    design: Design, results: lor.MultinomialLORGEEResults, values: np.ndarray
) -> list:
    """The estimate and the limits of each of the `QUANTITIES`."""
    asked, columns = {"arm": [0, 1]}, ["predicted", "ci_lower", "ci_upper"]
    means, above = (
        results.get_average_prediction(asked, which=which, unconditional=True)
        for which in ("mean_score", "exceedance")
    )
    last = np.searchsorted(values, design.threshold, "right") - 1
    found = [
        means.summary_frame().iloc[0],
        means.contrast("arm").summary_frame().iloc[0],
        above.summary_frame().iloc[last],
        results.win_odds("arm", unconditional=True).summary_frame().iloc[2],
    ]
    own = [results.params["arm"], *np.asarray(results.conf_int())[-3]]
    return [own, *(row[columns].tolist() for row in found)]


def analyses(design: Design, rng: np.random.Generator) -> list:
    data = design.complete(design.patients, rng)
    if design.leaving:
        chances = special.expit((data.groupby("id")["y"].shift() - 72) / 20)
        data = data[~(rng.random(len(data)) < chances).groupby(data["id"]).cummax()]
    values, found = np.unique(data["y"]), []
    for structure in lor.LORIndependence(), lor.SharedShift(fading=True):
        model = lor.ordinal_gee(FORMULA, "id", data, time="time", cov_struct=structure)
        if design.leaving:
            model = lor.impute(model, 10, by="arm", rng=np.random.default_rng(len(data)))
        found.append([*intervals(design, model.fit(ctol=1e-4), values), [len(values)] * 3])
    return found


def long_scales(samples: int = 1000) -> list[dict]:
    rows = []
    for design in DESIGNS:
        count = samples * 2 // 5 if design.leaving else samples
        found, truth = repeat(functools.partial(analyses, design), count), design.truth()
        for name, own in zip(
            ("Independence", "SharedShift"), found.swapaxes(0, 1), strict=True
        ):
            estimates, low, high = own[:, :-1].transpose(2, 0, 1)
            covered = 100 * ((low < truth) & (truth < high)).mean(axis=0)
            bias = np.nanmax(np.abs(estimates.mean(axis=0) - truth) / estimates.std(axis=0))
            cells = [
                "" if np.isnan(t) else f"{c:.1f}"
                for t, c in zip(truth, covered, strict=True)
            ]
            rows.append(
                {"Response": design.name, "Patients": design.patients}
                | {"Values": f"{own[:, -1, 0].mean():.0f}", "Structure": name}
                | dict(zip(QUANTITIES, cells, strict=True))
                | {"Largest bias": f"{bias:.2f}"}
            )
    return rows


if __name__ == "__main__":
    main([long_scales], __doc__)
