"""Bias and coverage when visits are missed, under each way of dealing with that.

    python benchmarks/missing.py            # every study
    python benchmarks/missing.py shifted    # only the named ones

Each writes a table to ``docs/results``, as ``studies.py`` does.
"""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from calibration import percent
from scipy import special
from studies import main, repeat

import statsmodels_lor as lor
from statsmodels_lor.simulation import simulate_responses

FORMULA, IMPUTATIONS = "y ~ t + arm + arm:t", 20


class Trial(NamedTuple):
    """Two arms that differ in their trend. ``leaving`` is the log odds of it at a visit."""

    name: str
    patients: int
    visits: int
    cuts: list[float] | None
    leaving: float
    gaps: float

    def complete(self, count: int, rng: np.random.Generator) -> pd.DataFrame:
        arm, t = np.meshgrid(
            np.arange(count) % 2, np.linspace(0, 1, self.visits), indexing="ij"
        )
        if self.cuts is None:
            return self._nominal(arm, t, rng)
        lags = np.abs(np.subtract.outer(t[0], t[0]))
        exog, alike = (
            np.stack([t, arm * t], -1),
            0.4 + 0.35 * 0.1**lags + 0.25 * (lags == 0),
        )
        data = simulate_responses(exog, self.cuts, [-0.4, -0.8], correlation=alike, rng=rng)
        return data.assign(t=t.ravel(), arm=arm.ravel())

    @staticmethod
    def _nominal(arm: np.ndarray, t: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        """Each patient has a lasting taste for each of three categories."""
        normal = 0.8 * rng.standard_normal((len(t), 1, 3)) + 0.6 * rng.standard_normal(
            (*t.shape, 3)
        )
        eta = np.stack([0.4 * t + 0.8 * arm * t, -0.3 * arm * t, 0 * t], -1)
        y = 1 + (eta - np.log(-special.log_ndtr(normal))).argmax(axis=-1)
        person, time = np.indices(t.shape).reshape(2, -1)
        columns = {
            "id": person,
            "time": time,
            "y": y.ravel(),
            "t": t.ravel(),
            "arm": arm.ravel(),
        }
        return pd.DataFrame(columns)

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        """Placebo patients leave more, and in both arms mostly after a low response."""
        data = self.complete(self.patients, rng)
        last = data.groupby("id")["y"].shift()
        low = (last.mean() - last) / last.std()
        # A gap follows a response that was seen, and so does leaving, so both are at
        # random.
        draws, missed = rng.random((2, len(data))), np.zeros(len(data), dtype=bool)
        chances = special.expit(self.leaving + 0.9 * low - 0.7 * data["arm"])
        gone = np.zeros(self.patients, dtype=bool)
        for visit in range(1, self.visits):
            rows = np.arange(visit, len(data), self.visits)
            seen = ~missed[rows - 1]
            gone |= seen & (draws[0, rows] < chances.iloc[rows]).to_numpy()
            gap = 2 * self.gaps * special.expit(low.iloc[rows].to_numpy())
            missed[rows] = gone | (seen & (draws[1, rows] < gap))
        return data.assign(full=data["y"], y=data["y"].mask(missed))

    def model(self, data: pd.DataFrame, **options: Any) -> Any:
        build = lor.nominal_gee if self.cuts is None else lor.ordinal_gee
        return build(FORMULA, "id", data, time="time", **options)

    @property
    def truth(self) -> np.ndarray:
        return np.array([0.4, 0.8])


TRIALS = [
    Trial("Ordinal", 240, 5, [-1.2, 0, 1.2], -1.0, 0.1),
    Trial("Ordinal, no gaps", 240, 5, [-1.2, 0, 1.2], -1.3, 0),
    Trial("Nominal", 300, 4, None, -0.9, 0.1),
    Trial("Ordinal, a rare category", 100, 10, [-4, -1, 0.3, 1.8], -2.3, 0.08),
]
METHODS = (
    "Independence",
    "The default structure",
    "Dropout weights",
    "Imputation",
    "Had none been missed",
)


def found_by(results: Any, truth: np.ndarray) -> list[float]:
    """The errors of the trend and of its difference by arm, and whether each is covered."""
    names = [name.partition("[")[0] for name in results.params.index]
    at = [names.index("t"), names.index("arm:t")]
    low, high = np.asarray(results.conf_int())[at].T
    return [*np.asarray(results.params)[at] - truth, *(low < truth) & (truth < high)]


def analyses(trial: Trial, rng: np.random.Generator) -> list:
    data, link = (
        trial.sample(rng),
        {"link": "baseline"} if trial.cuts is None else {"reverse": True},
    )
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        plain = trial.model(data).fit(ctol=1e-3)
    default = lor.MultinomialLORGEE.from_formula(FORMULA, "id", data, time="time", **link)
    # Weights need the responses after a gap removed.
    monotone = data[~data["y"].isna().groupby(data["id"]).cummax()]
    weighted = trial.model(monotone, dropout=lor.Dropout("previous + arm"))
    imputed = lor.impute(trial.model(data), IMPUTATIONS, by="arm", rng=rng)
    complete = trial.model(data.assign(y=data["full"]))
    fits = [plain, *(one.fit(ctol=1e-3) for one in (default, weighted, imputed, complete))]
    noticed = any("previous response" in str(one.message) for one in seen)
    return [[*found_by(one, trial.truth), data["y"].isna().mean(), noticed] for one in fits]


def row_of(found: np.ndarray) -> dict:
    row = {}
    for j, name in enumerate(("Trend", "Arm by time")):
        row[f"{name}: bias"] = f"{found[:, j].mean() / found[:, j].std():.2f}"
        row[f"{name}: coverage"] = percent(found[:, 2 + j])
    return row | {"Arm by time: SD": f"{found[:, 1].std():.2f}"}


def missed_visits(samples: int = 1500) -> list[dict]:
    rows = []
    for trial in TRIALS:
        found = repeat(functools.partial(analyses, trial), samples)
        missed, noticed = found[:, 0, 4:].mean(axis=0)
        about = {"Trial": f"{trial.name}, {trial.patients} at {trial.visits} visits"}
        about |= {"Missed": f"{missed:.0%}", "Noticed": f"{noticed:.0%}"}
        for name, own in zip(METHODS, found.swapaxes(0, 1), strict=True):
            rows.append(about | {"Analysis": name} | row_of(own))
    return rows


def with_shift(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Ratings that follow the last. On the drug, leaving lowers the log odds by one."""
    arm, y, gone = (
        np.arange(count) % 2,
        np.zeros((count, 4), int),
        np.zeros((count, 4), bool),
    )
    for t in range(4):
        eta = np.zeros(count)
        if t:
            last = y[:, t - 1] - 1.5
            gone[:, t] = gone[:, t - 1] | (
                rng.random(count) < special.expit(-1.7 - 0.7 * last)
            )
            eta = last + arm * (0.6 - gone[:, t])
        y[:, t] = np.digitize(eta + rng.logistic(size=count), [-1.2, 0, 1.2])
    person, time = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"id": person, "time": time, "full": y.ravel(), "arm": arm[person]})
    return data.assign(y=data["full"].mask(gone.ravel()), t=time / 3)


def under_shifts(truth: np.ndarray, rng: np.random.Generator) -> list:
    model = lor.ordinal_gee(FORMULA, "id", with_shift(300, rng), time="time")
    imputed = (
        lor.impute(model, IMPUTATIONS, by="arm", delta={1: d}, rng=rng) for d in (0, -1)
    )
    return [found_by(one.fit(ctol=1e-3), truth) for one in imputed]


def shifted(samples: int = 500) -> list[dict]:
    everyone = with_shift(500_000, np.random.default_rng(0)).assign(y=lambda d: d["full"])
    truth = lor.ordinal_gee(FORMULA, "id", everyone).fit().params[["t", "arm:t"]].to_numpy()
    found = repeat(functools.partial(under_shifts, truth), samples)
    names = "Missing at random", "The true shift"
    return [
        {"Imputation": name} | row_of(own)
        for name, own in zip(names, found.swapaxes(0, 1), strict=True)
    ]


if __name__ == "__main__":
    main([missed_visits, shifted], __doc__)
