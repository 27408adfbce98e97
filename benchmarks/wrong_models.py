"""What each structure estimates when the model is only roughly true.

    python benchmarks/wrong_models.py           # every study
    python benchmarks/wrong_models.py drift     # only the named ones

Each writes a table to ``docs/results``, as ``studies.py`` does.
"""

import functools
import itertools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from calibration import ADVISED
from scipy import signal, special, stats
from studies import main, repeat

import statsmodels_lor as lor

CUTS, EFFECT = np.array([0.0, 1.0, 2.0]), 0.25
UNEQUAL = np.array([0.1, 0.25, 0.4])
FAULTS = ("unequal cuts", "wrong link", "unequal spread", "omitted curve")
CDFS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": stats.gumbel_l.cdf,
    "loglog": stats.gumbel_r.cdf,
    "cauchit": stats.cauchy.cdf,
}
LINKS = (*CDFS, "adjacent", "continuation")
#: Brings each link's predictors to about the spread of the logit's.
SCALES = {"probit": 0.6, "cloglog": 0.5, "loglog": 0.8}


def cumulative(link: str, eta: np.ndarray) -> np.ndarray:
    """The (rows, 3) chances of a category up to j."""
    if link in CDFS:
        return CDFS[link](eta)
    if link == "continuation":
        return 1 - np.cumprod(special.expit(-eta), axis=1)
    # Adjacent logits, of which baseline logits are a wider model.
    logits = np.cumsum(eta[:, ::-1], axis=1)[:, ::-1]
    return np.cumsum(special.softmax(np.c_[logits, 0 * eta[:, 0]], axis=1), axis=1)[:, :-1]


class Design(NamedTuple):
    """Clusters whose latent correlation is ``steady``, plus ``fading`` times 0.5 ** lag.

    ``between`` marks two arms, and ``within`` is 0 or 1 at random for each response. Both
    have the fault. ``x`` is standard normal, with a slope of 0.5.
    """

    count: int
    size: int
    steady: float
    fading: float = 0.0
    fault: str = "none"
    link: str = "logit"
    #: If given, the sizes run from this to ``size``.
    smallest: int | None = None

    @property
    def name(self) -> str:
        kind = "diaries" if self.fading and self.size > 4 else "clusters"
        sizes = f"{self.smallest} to {self.size}" if self.smallest else f"{self.size:,}"
        return f"{self.count} {kind} of {sizes}, {self.steady + self.fading / 2:g}"

    def uniforms(self, rng: np.random.Generator) -> np.ndarray:
        shape = self.count, self.size
        shocks = rng.standard_normal(shape)
        shocks[:, 1:] *= np.sqrt(0.75)
        latent = np.sqrt(self.steady) * rng.standard_normal((self.count, 1))
        latent = latent + np.sqrt(self.fading) * signal.lfilter([1], [1, -0.5], shocks)
        latent += np.sqrt(1 - self.steady - self.fading) * rng.standard_normal(shape)
        return special.ndtr(latent).reshape(-1, 1)

    def covariates(self, rng: np.random.Generator) -> pd.DataFrame:
        cluster, time = np.indices((self.count, self.size)).reshape(2, -1)
        columns = {"id": cluster, "time": time, "x": rng.standard_normal(len(time))}
        return pd.DataFrame(
            columns | {"within": rng.integers(0, 2, len(time)), "between": cluster % 2}
        )

    def below(self, data: pd.DataFrame) -> np.ndarray:
        x, treated = data[["x"]].to_numpy(), data[["within", "between"]].sum(axis=1)
        treated, link = treated.to_numpy()[:, None], self.link
        effect = UNEQUAL if self.fault == "unequal cuts" else EFFECT
        eta = CUTS + 0.5 * x + effect * treated
        if self.fault == "unequal spread":
            eta /= 1.15**treated
        if self.fault == "omitted curve":
            eta -= 0.2 * (x**2 - 1)
        if self.fault == "omitted interaction":
            eta += 0.2 * x * data[["between"]].to_numpy()
        if self.fault == "wrong link":
            link = "logit" if link == "probit" else "probit"
        if link not in CDFS:
            eta -= CUTS  # These links need no rising intercepts.
        return cumulative(link, SCALES.get(link, 1) * eta)

    def samples(self, rng: np.random.Generator) -> list[pd.DataFrame]:
        """A sample, and its mirror image in the latent variables.

        Most of the noise in a difference between two estimates cancels over the pair.
        """
        data, uniforms = self.covariates(rng), self.uniforms(rng)
        sizes = np.geomspace(self.smallest or self.size, self.size, self.count).round()
        below, kept = self.below(data), data["time"] < sizes[data["id"]]
        return [
            data.assign(y=(u > below).sum(axis=1))[kept] for u in (uniforms, 1 - uniforms)
        ]

    def model(self, data: pd.DataFrame, structure: Any = None, **options: Any) -> Any:
        time = data["time"] if self.fading else None
        return lor.MultinomialLORGEE(
            data["y"],
            data[["x", "within", "between"]],
            data["id"],
            time,
            link=self.link,
            cov_struct=structure,
            **options,
        )

    @property
    def odds_ratios(self) -> Any:
        """The local odds ratios that suit the design."""
        if self.size == 4 and self.count > 80:
            return lor.LORCategoryExchangeable()
        return lor.LORDecay() if self.fading else lor.LORUniform("pooled")


def watched(model: Any, **options: Any) -> tuple[Any, bool]:
    """A fit, and whether it warned of drift."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        results = model.fit(ctol=1e-4, **options)
    return results, any("drift" in str(one.message) for one in seen)


TERMS = ("x", "within", "between")
SHAPES = [
    Design(300, 4, 0.3, 0.4),
    Design(60, 4, 0.3, 0.4),
    Design(100, 20, 0.3),
    Design(100, 60, 0.4, 0.6),
    Design(60, 200, 0.05),
    Design(60, 200, 0.5),
    Design(30, 1000, 0.3),
]


def fits(
    design: Design, structures: list, rng: np.random.Generator, **options: Any
) -> list:
    """For both `samples` and each structure: the estimates, errors and any warning."""
    found = []
    for data in design.samples(rng):
        for structure in structures:
            results, warned = watched(design.model(data, structure), **options)
            at = [n for n in results.params.index if n.partition("[")[0] in TERMS]
            values = results.params[at], results.bse[at], [warned] * len(at)
            found.append(np.where(results.converged, values, np.nan))
    return np.reshape(found, (2, len(structures), 3, -1)).tolist()


def run(design: Design, structures: list, pairs: int, **options: Any) -> np.ndarray:
    """The (samples, structures, terms) estimates, errors and warnings of converged fits."""
    found = repeat(functools.partial(fits, design, structures, **options), pairs)
    found = found.reshape(-1, *found.shape[2:])
    return np.moveaxis(found[~np.isnan(found).any(axis=(1, 2, 3))], 2, 0)


def shifts(estimates: np.ndarray) -> np.ndarray:
    """Each structure's mean distance from the first, in its own standard deviations."""
    return (estimates - estimates[:, :1]).mean(axis=0) / estimates.std(axis=0)


def each(values: np.ndarray) -> str:
    return " / ".join(f"{round(value, 2) + 0.0:.2f}" for value in values)


@functools.cache
def logit_fits(design: Design) -> np.ndarray:
    shift = lor.SharedShift(fading=bool(design.fading))
    structures = [lor.LORIndependence(), shift, design.odds_ratios]
    return run(design, structures, 50 if design.size * design.count > 5000 else 100)


def wrong_models() -> list[dict]:
    rows = []
    for shape, fault in itertools.product(SHAPES, FAULTS):
        _, shift, odds = shifts(logit_fits(shape._replace(fault=fault))[0])
        about = {"Design": shape.name, "Fault": fault}
        rows.append(about | {"Shared shift": each(shift), "Local odds ratios": each(odds)})
    return rows


def wrong_links() -> list[dict]:
    """The default, over every design and fault."""
    rows = []
    for link in LINKS:
        found, effects = {True: [], False: []}, []
        for shape, fault in itertools.product(SHAPES, FAULTS):
            design = shape._replace(fault=fault, link=link)
            estimates = run(design, [lor.LORIndependence(), None], 40)[0]
            short = isinstance(design.odds_ratios, lor.LORCategoryExchangeable)
            found[short].append(np.abs(shifts(estimates)[1]))
            if fault == "unequal cuts" and not short:
                effects += list(estimates[:, 1, 1:].mean(axis=0) / SCALES.get(link, 1))
        rows.append(
            {
                "Link": link,
                "Shared shift": each(np.max(found[False], axis=0)),
                "Effect under unequal cuts": f"{min(effects):.2f} to {max(effects):.2f}",
                "Short panel": each(np.max(found[True], axis=0)),
            }
        )
    return rows


def drift() -> list[dict]:
    """The warning of a fit with local odds ratios."""
    rows = []
    for shape in [*SHAPES, Design(3000, 4, 0.3, 0.4), Design(200, 500, 0.05)]:
        wrong = [logit_fits(shape._replace(fault=fault)) for fault in FAULTS]
        pairs = 100 if shape.size * shape.count > 20_000 else 250
        exact = run(shape, [lor.SharedShift(bool(shape.fading)), shape.odds_ratios], pairs)
        row = {"Design": shape.name}
        for name, (estimates, errors, warned), sizes in [
            ("Exact", exact, [1]),
            ("Wrong", np.concatenate(wrong, axis=1), [1, 1.5]),
        ]:
            gaps = (np.abs(estimates[:, -1] - estimates[:, -2]) / errors[:, -1]).max(axis=1)
            if name == "Exact":
                row["Exact: over 1"] = f"{100 * np.mean(gaps > 1):.1f}"
                row["Exact: warned"] = f"{100 * warned[:, -1, 0].mean():.1f}"
                continue
            for size in sizes:
                told = warned[gaps > size, -1, 0]
                shown = f"{100 * told.mean():.0f} of {len(told)}" if len(told) else "none"
                row[f"Wrong, over {size}: warned"] = shown
        rows.append(row)
    return rows


def exact_fits(design: Design, rng: np.random.Generator) -> list:
    """The errors under the default, independence and odds ratios, and the coverage."""
    data, truth = design.samples(rng)[0], np.array([0.5, EFFECT, EFFECT])
    default = design.model(data).fit(ctol=1e-4, **ADVISED)
    low, high = default.conf_int().iloc[-3:].to_numpy().T
    others = lor.LORIndependence(), design.odds_ratios if design.size <= 200 else None
    results = [default, *(design.model(data, s).fit(ctol=1e-3) for s in others if s)]
    errors = [one.params.iloc[-3:] - truth for one in results]
    return [(low < truth) & (truth < high), *errors]


def exact_models(samples: int = 1000) -> list[dict]:
    rows = []
    for design in [
        Design(40, 4, 0.3, 0.4),
        Design(20, 10, 0.5),
        Design(80, 20, 0.4, 0.6),
        Design(100, 20, 0.3),
        Design(12, 100, 0.1),
        Design(48, 200, 0.2, smallest=5),
        Design(60, 200, 0.05),
        Design(40, 200, 0.5),
        Design(30, 1000, 0.5),
    ]:
        covered, *errors = repeat(functools.partial(exact_fits, design), samples).swapaxes(
            0, 1
        )
        own, *others = (np.mean(error**2, axis=0) for error in errors)
        rows.append(
            {
                "Design": design.name,
                "Against independence": each(others[0] / own),
                "Against local odds ratios": each(others[1] / own) if others[1:] else "",
                "Coverage": " / ".join(f"{100 * c:.1f}" for c in covered.mean(axis=0)),
            }
        )
    return rows


def binary_fits(design: Design, rng: np.random.Generator) -> list:
    """`fits` for a single response, under independence and exchangeability."""
    found = []
    for data, structure in itertools.product(
        design.samples(rng), (sm.cov_struct.Independence(), sm.cov_struct.Exchangeable())
    ):
        model = lor.NonlinearGEE(
            data["y"].clip(upper=1),
            data[list(TERMS)].to_numpy(),
            data["id"],
            function=lambda b, x: b[0] + x @ b[1:],
            start_params=np.zeros(4),
            family=sm.families.Binomial(),
            cov_struct=structure,
        )
        results, warned = watched(model, maxiter=12)
        values = np.asarray(results.params)[1:], np.asarray(results.bse)[1:], [warned] * 3
        found.append(np.where(results.converged, values, np.nan))
    return np.reshape(found, (2, 2, 3, 3)).tolist()


def other_models() -> list[dict]:
    """Nominal responses, Firth's estimates, and single binary responses."""
    rows, independence = [], lor.LORIndependence()

    def add(model: str, design: Design, found: np.ndarray, at: int = 1) -> None:
        estimates, errors, warned = found
        far = (np.abs(estimates[:, at] - estimates[:, 0]) > errors[:, at]).any(axis=1)
        row = {"Model": model, "Design": design.name, "Fault": design.fault}
        row["Converged"] = len(estimates)
        row["Largest drift"] = f"{np.abs(shifts(estimates)[at]).max():.2f}"
        row["Over 1"] = f"{100 * far.mean():.0f}"
        rows.append(row | {"Warned": f"{100 * warned[:, at, 0].mean():.0f}"})

    shapes = [Design(300, 4, 0.5), Design(100, 20, 0.3), Design(60, 200, 0.3)]
    faults = ("none", "omitted curve", "omitted interaction")
    for shape, fault in itertools.product(shapes, faults):
        design = shape._replace(fault=fault, link="baseline")
        add("Nominal, default", design, run(design, [independence, None], 50))
    for fault in faults:  # The default here is independence.
        design = Design(30, 500, 0.3, fault=fault, link="baseline")
        found = run(design, [independence, lor.LORTimeExchangeable("pooled")], 50)
        add("Nominal, pooled", design, found)
    for shape, fault in itertools.product([shapes[1], Design(60, 100, 0.3)], faults):
        design = shape._replace(fault=fault)
        found = repeat(functools.partial(binary_fits, design), 50).reshape(-1, 2, 3, 3)
        found = found[~np.isnan(found).any(axis=(1, 2, 3))]
        add("Binary, exchangeable", design, np.moveaxis(found, 2, 0))
    design = Design(60, 200, 0.05, fault="unequal cuts")
    found = run(design, [independence, None, design.odds_ratios], 50, firth=True)
    add("Firth, default", design, found)
    add("Firth, local odds ratios", design, found, 2)
    return rows


if __name__ == "__main__":
    main([exact_models, other_models, wrong_models, drift, wrong_links], __doc__)
