"""Coverage with few clusters, and under separation.

    python benchmarks/calibration.py                # every study
    python benchmarks/calibration.py separation     # only the named ones

Each writes a table to ``docs/results``, as ``studies.py`` does. The figure needs
the extra ``plot``.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from designs import ASSOCIATIONS, SLOPE
from matplotlib.figure import Figure
from scipy import special, stats
from studies import RESULTS, main, repeat

import statsmodels_lor as lor

ADVISED = {"cov_type": "kauermann_carroll", "df": "satterthwaite"}
#: The probabilities of the categories where the covariates are zero.
SCALES = {
    "3": np.full(3, 1 / 3),
    "5, one rare": np.array([0.04, 0.16, 0.3, 0.3, 0.2]),
    "11": np.full(11, 1 / 11),
    "3 nominal": np.array([0.3, 0.3, 0.4]),
    "4 nominal, one rare": np.array([0.3, 0.05, 0.25, 0.4]),
}


class Design(NamedTuple):
    """Clusters in two arms. Unequal ones run from 2 responses to twice ``size`` or so."""

    count: int
    size: int
    unequal: bool
    scale: str
    association: str

    @property
    def sizes(self) -> np.ndarray:
        if not self.unequal:
            return np.full(self.count, self.size)
        return np.geomspace(2, self.size, self.count).round().astype(int)

    def sample(self, rng: np.random.Generator, effect: float = SLOPE) -> pd.DataFrame:
        """The effects are on every cumulative logit, or on the first category's logit."""
        time, base = np.arange(self.size), SCALES[self.scale]
        root = np.linalg.cholesky(
            ASSOCIATIONS[self.association](np.abs(time[:, None] - time))
        )
        cluster, time = np.nonzero(time < self.sizes[:, None])
        within = rng.standard_normal(len(time))
        eta = SLOPE * within + effect * (cluster % 2)

        def uniform() -> np.ndarray:
            latent = rng.standard_normal((self.count, self.size)) @ root.T
            return special.ndtr(latent[cluster, time])

        if "nominal" in self.scale:
            utility = np.log(base) - np.log(
                -np.log(np.transpose([uniform() for _ in base]))
            )
            utility[:, 0] += eta
            y = utility.argmax(axis=1)
        else:
            below = special.expit(special.logit(np.cumsum(base)[:-1]) + eta[:, None])
            y = (uniform()[:, None] > below).sum(axis=1)
        data = pd.DataFrame(
            {"y": y, "within": within, "between": cluster % 2, "id": cluster}
        )
        return data if self.association == "unordered" else data.assign(time=time)

    def model(self, data: pd.DataFrame, structure: Any = None) -> Any:
        return lor.MultinomialLORGEE(
            data["y"],
            data[["within", "between"]],
            data["id"],
            data.get("time"),
            link="baseline" if "nominal" in self.scale else "logit",
            cov_struct=structure,
        )


def effects(results: Any) -> list[int]:
    """The positions of the two effects."""
    names = list(results.params.index)
    return [next(i for i, n in enumerate(names) if x in n) for x in ("within", "between")]


#: The structure and the options of each call. A structure of None is the default.
CALLS: dict[str, tuple[Any, dict[str, str]]] = {
    "Default": (None, {}),
    "Auto": (None, {"cov_type": "auto"}),
    "Auto, independence": (lor.LORIndependence(), {"cov_type": "auto"}),
    "Auto, shared shift": (lor.SharedShift(), {"cov_type": "auto"}),
}


def calls_of(design: Design) -> list[str]:
    """A shared shift needs ordered categories."""
    return list(CALLS)[: 3 if "nominal" in design.scale else 4]


def each_call(design: Design, rng: np.random.Generator) -> np.ndarray:
    """For each call, the two errors, whether their intervals cover, whether a joint test
    rejects the true effects, and whether the fit had a note or a warning.

    A fit that is refused, or does not converge, has NaN.
    """
    calls, data, start = calls_of(design), design.sample(rng), None
    found = np.full((len(calls), 6), np.nan)
    for row, (structure, options) in zip(found, map(CALLS.get, calls), strict=True):
        try:
            model = design.model(data, structure)
            results = model.fit(ctol=1e-3, start_params=start, **options)
            at, start = effects(results), results.params
            unit, tested = np.eye(len(start)), start.index.str.contains("within|between")
            truth = SLOPE * unit[at].sum(axis=0)
            test = results.wald_test((unit[tested], truth[tested]))
        except ValueError:
            break
        if results.converged:
            low, high = results.conf_int().iloc[at].T.to_numpy()
            row[:] = (
                *results.params.iloc[at] - SLOPE,
                *(low < SLOPE) & (high > SLOPE),
                test.pvalue < 0.05,
                bool(results.notes),
            )
    return found


def percent(values: np.ndarray) -> str:
    return f"{100 * values.mean():.1f} ({100 * stats.sem(values):.1f})"


GRID = [
    (2, False, "3", "steady"),
    (4, False, "5, one rare", "steady"),
    (10, False, "5, one rare", "fading"),
    (8, False, "11", "steady"),
    (20, False, "3", "unordered"),
    (100, True, "3", "unordered"),
    (8, False, "3 nominal", "fading"),
    (30, True, "4 nominal, one rare", "unordered"),
]


def calibration() -> list[dict]:
    rows = []
    for count, shape in itertools.product((8, 12, 20, 40, 300), GRID):
        design, samples = Design(count, *shape), 1000 if count <= 20 else 400
        found = repeat(functools.partial(each_call, design), samples)
        found = found[~np.isnan(found).any(axis=(1, 2))]
        error = found[:, 0, :2] / found[:, 0, :2].std(axis=0)
        row = {
            "Clusters": count,
            "Size": f"2 to {design.size}" if design.unequal else design.size,
            "Categories": design.scale,
            "Association": design.association,
            "Fitted": f"{100 * len(found) / samples:.0f}",
        }
        for j, effect in enumerate(("within", "between")):
            row[f"Bias {effect}"] = (
                f"{error[:, j].mean():.2f} ({stats.sem(error[:, j]):.2f})"
            )
        row["Default told"] = f"{100 * found[:, 0, 5].mean():.0f}"
        for call, values in zip(calls_of(design), found.swapaxes(0, 1), strict=True):
            titles = f"{call} within", f"{call} between", f"{call} size"
            row |= dict(zip(titles, map(percent, values[:, 2:5].T), strict=True))
        rows.append(row)
    return rows


def draw() -> None:
    """The coverage in every cell of the stored table."""
    table = pd.read_csv(RESULTS / "calibration.csv")
    counts = table["Clusters"].unique()
    place = (
        counts.searchsorted(table["Clusters"])
        + table.groupby("Clusters").cumcount() / 14
        - 0.25
    )
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True)
    for ax, call in zip(axes, ("Default", "Auto"), strict=True):
        ax.axhspan(93, 97, color="0.92")
        for effect, marker in [("within", "o"), ("between", "^")]:
            coverage = table[f"{call} {effect}"].str.split().str[0].astype(float)
            ax.plot(
                place, coverage, marker, markersize=4, label=f"Effect {effect} clusters"
            )
        ax.set_xticks(range(len(counts)), counts)
        ax.set(
            title="fit()" if call == "Default" else 'fit(cov_type="auto")',
            xlabel="Clusters",
        )
    axes[0].set_ylabel("Coverage of 95% intervals")
    axes[1].legend(loc="lower right")
    figure.savefig(RESULTS / "calibration.png", dpi=100)


KINDS = ("robust", "kauermann_carroll", "morel", "naive", "floored")


def with_firth(
    design: Design, structure: Any, effect: float, rng: np.random.Generator
) -> list:
    """The errors of the plain and the adjusted fit, and whether each interval covers."""
    model = design.model(design.sample(rng, effect), structure)
    results = model.fit(ctol=1e-4, firth=True)
    at = effects(results)[1]
    try:
        plain = model.fit(ctol=1e-4).params.iloc[at] - effect
    except ValueError:
        plain = np.nan
    error = results.params.iloc[at] - effect
    covers = [abs(error) < 1.96 * results.standard_errors(kind)[at] for kind in KINDS]
    return [results.converged, plain, error, *covers]


def separation(samples: int = 500) -> list[dict]:
    rows = []
    for design, effect in [
        (Design(30, 3, False, "3", "steady"), 1.5),
        (Design(30, 3, False, "3", "steady"), 4),
        (Design(100, 3, False, "3", "steady"), 6),
        (Design(30, 4, False, "3 nominal", "steady"), -3),
    ]:
        for name, structure in [("default", None), ("independence", lor.LORIndependence())]:
            found = repeat(
                functools.partial(with_firth, design, structure, effect), samples
            )
            converged, plain, error, *covers = found.T
            rows.append(
                {
                    "Clusters": design.count,
                    "Categories": design.scale,
                    "Effect": effect,
                    "Structure": name,
                    "Separated": f"{100 * np.isnan(plain).mean():.0f}",
                    "Converged": f"{100 * converged.mean():.1f}",
                    "Plain bias": "infinite"
                    if np.isnan(plain).any()
                    else f"{plain.mean():.2f}",
                    "Bias": f"{error.mean():.2f} ({stats.sem(error):.2f})",
                }
                | {
                    kind: f"{100 * c.mean():.1f}"
                    for kind, c in zip(KINDS, covers, strict=True)
                }
            )
    return rows


def both_errors(design: Design, structure: Any, rng: np.random.Generator) -> np.ndarray:
    """The errors in the two effects, of the plain fit and then of the adjusted one."""
    model = design.model(design.sample(rng, 2 * SLOPE), structure)
    try:
        fits = [model.fit(ctol=1e-3), model.fit(ctol=1e-3, firth=True)]
    except ValueError:
        return np.full((2, 2), np.nan)
    return np.array([r.params.iloc[effects(r)] for r in fits]) - [SLOPE, 2 * SLOPE]


def adjusted_bias(samples: int = 1000) -> list[dict]:
    rows = []
    for design in [
        Design(12, 4, False, "5, one rare", "steady"),
        Design(20, 2, False, "3", "steady"),
        Design(20, 4, False, "3 nominal", "steady"),
    ]:
        for name, structure in [("default", None), ("independence", lor.LORIndependence())]:
            found = repeat(functools.partial(both_errors, design, structure), samples)
            found = found[~np.isnan(found).any(axis=(1, 2))]
            row = {"Clusters": design.count, "Size": design.size}
            row |= {"Categories": design.scale, "Structure": name}
            for j, effect in enumerate(("within", "between")):
                for fit, error in zip(("Plain", "Firth"), found[:, :, j].T, strict=True):
                    row[f"{fit} {effect}"] = f"{error.mean():.3f} ({stats.sem(error):.3f})"
            rows.append(row)
    return rows


LINKS = ("logit", "probit", "cloglog", "cauchit", "adjacent", "continuation", "baseline")


def separated_fit(link: str, rng: np.random.Generator) -> list:
    """One arm has only the highest category, or for a nominal response lacks the lowest."""
    design = Design(
        rng.integers(10, 41), rng.integers(2, 7), False, "5, one rare", "steady"
    )
    data = design.sample(rng)
    arm, low, high = data["between"] == 1, data["y"].min(), data["y"].max()
    data.loc[arm & (data["y"] == low) if link == "baseline" else arm, "y"] = high
    data.loc[0, "y"] = low
    model = lor.MultinomialLORGEE.from_formula(
        "y ~ within + between", "id", data, time="time", link=link
    )
    results = model.fit(ctol=1e-4, firth=True)
    assert "separated by" in results.summary().extra_txt
    return [results.converged, results.params.abs().max()]


def finite(samples: int = 150) -> list[dict]:
    rows = []
    for link in LINKS:
        converged, largest = repeat(functools.partial(separated_fit, link), samples).T
        rows.append(
            {"Link": link, "Samples": samples, "Converged": int(converged.sum())}
            | {"Largest coefficient": f"{largest.max():.1f}"}
        )
    return rows


if __name__ == "__main__":
    main([calibration, separation, adjusted_bias, finite], __doc__)
    draw()
