"""The studies behind the choice of a structure, in designs unlike the papers'.

    python benchmarks/designs.py             # every study
    python benchmarks/designs.py default     # only the named ones

Each writes a table to ``docs/results``, as ``studies.py`` does.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from studies import main, repeat

import statsmodels_lor as lor

SLOPE = 0.5
#: The latent correlation of two responses, from their lag.
ASSOCIATIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "steady": lambda lag: 0.5 + 0.5 * (lag == 0),
    "fading": lambda lag: 0.85**lag,
    "irregular": lambda lag: 0.85**lag,
    "unordered": lambda lag: 0.1 + 0.9 * (lag == 0),
    "fading to 0.3": lambda lag: 0.3 + 0.7 * 0.5**lag,
}


def categories(latent: np.ndarray, eta: np.ndarray, size: int = 4) -> np.ndarray:
    """Responses under a cumulative logit, from standard normal variables."""
    below = special.expit(np.linspace(-1.5, 1.5, size - 1) + eta[..., None])
    return (special.ndtr(latent)[..., None] > below).sum(axis=-1)


def sample(
    count: int, size: int, kind: str, rng: np.random.Generator, levels: int = 4
) -> pd.DataFrame:
    """``within`` is standard normal for each response, and ``between`` marks two arms."""
    time = np.tile(np.arange(float(size)), (count, 1))
    if kind == "irregular":
        time = np.sort(rng.uniform(0, size, (count, size)))
    correlation = ASSOCIATIONS[kind](np.abs(time[:, :, None] - time[:, None]))
    latent = np.linalg.cholesky(correlation) @ rng.standard_normal((count, size, 1))
    cluster, within = np.repeat(np.arange(count), size), rng.standard_normal(count * size)
    data = pd.DataFrame({"id": cluster, "within": within, "between": cluster % 2})
    data["y"] = categories(latent.ravel(), SLOPE * (within + cluster % 2), levels)
    return data if kind == "unordered" else data.assign(time=time.ravel())


def fit(data: pd.DataFrame, structure: Any) -> Any:
    exog, time = data[["within", "between"]], data.get("time")
    model = lor.MultinomialLORGEE(data["y"], exog, data["id"], time, cov_struct=structure)
    return model.fit(ctol=1e-4)


def errors(generate: Callable, structures: list, samples: int, truth: float = SLOPE) -> Any:
    """The (samples, structures, 2) errors of both slopes, and whether intervals cover."""

    def one(rng: np.random.Generator) -> list:
        data = generate(rng)
        fits = [fit(data, structure) for structure in structures]
        assert all(results.converged for results in fits)
        return [[results.params.iloc[-2:], results.bse.iloc[-2:]] for results in fits]

    estimates, spread = np.moveaxis(repeat(one, samples), 2, 0)
    return estimates - truth, np.abs(estimates - truth) < 1.96 * spread


def against_independence(
    generate: Callable, structure: Any, samples: int
) -> dict[str, str]:
    """Biases in standard deviations. The shift is paired, which makes it more precise."""
    error, covered = errors(generate, [lor.LORIndependence(), structure], samples)
    error /= error[:, 1].std(axis=0)
    shift = error[:, 1] - error[:, 0]
    mean, mcse = shift.mean(axis=0), shift.std(axis=0) / np.sqrt(samples)
    return {
        "Shift, within": f"{mean[0]:.2f} ({mcse[0]:.2f})",
        "Shift, between": f"{mean[1]:.2f} ({mcse[1]:.2f})",
        "Bias, within": "{1:.2f} *{0:.2f}*".format(*error[..., 0].mean(axis=0)),
        "Coverage, within": "{1:.1f} *{0:.1f}*".format(*100 * covered[..., 0].mean(axis=0)),
    }


def richness() -> list[dict]:
    pairwise, scored = lor.LORCategoryExchangeable(), lor.LORTimeExchangeable()
    shapes = [
        (300, 4),
        (100, 4),
        (200, 5),
        (60, 4),
        (1000, 10),
        (100, 6),
        (100, 8),
        (60, 12),
    ]
    cases = [("CE", pairwise, count, size, 4) for count, size in shapes]
    cases += [("RC", lor.LORRowColumn(), 300, size, 5) for size in (3, 4)]
    cases += [("TE", scored, count, 3, 11) for count in (100, 40)]
    rows = []
    for name, structure, count, size, levels in cases:
        generate = functools.partial(sample, count, size, "steady", levels=levels)
        params = {"CE": 1, "RC": levels - 1}.get(name, 0) * size * (size - 1) // 2
        params = params or levels - 1
        about = {"Structure": name, "Clusters": count, "Size": size, "P": params}
        about["P / √N"] = f"{params / np.sqrt(count * size):.2f}"
        rows.append(about | against_independence(generate, structure, 400))
    return rows


def default() -> list[dict]:
    rows = []
    for kind, count, size in itertools.product(
        list(ASSOCIATIONS)[:4], (30, 100, 300), (3, 4, 6, 12, 30)
    ):
        generate = functools.partial(sample, count, size, kind)
        chosen = fit(generate(np.random.default_rng(0)), None).cov_struct
        name = {"SharedShift()": "shift", "SharedShift(fading=True)": "fading shift"}
        about = {"Association": kind, "Clusters": count, "Size": size}
        about["Chosen"] = name.get(repr(chosen), "CE")
        samples = 1000 if count * size <= 400 else 400 if count * size <= 3000 else 200
        rows.append(about | against_independence(generate, None, samples))
    return rows


def efficiency() -> list[dict]:
    rows = []
    for kind, count, size in [
        ("fading", 100, 8),
        ("fading", 60, 12),
        ("fading", 60, 20),
        ("irregular", 100, 8),
        ("fading to 0.3", 100, 8),
        ("steady", 100, 8),
    ]:
        generate = functools.partial(sample, count, size, kind)
        regular = kind != "irregular"
        uniform = lor.LORUniform("3way" if regular else "pooled")
        structures = [uniform, lor.LORDecay(), lor.SharedShift(fading=True)]
        if regular:  # The most that odds ratios by pair of occasions can give.
            large = sample(20_000, size, kind, np.random.default_rng(0))
            known = fit(large, lor.LORCategoryExchangeable()).cov_struct.local_odds_ratios
            structures.append(lor.LORFixed(known))
        squares = errors(generate, structures, 1000)[0] ** 2
        ratio = squares[:, :1].mean(axis=0) / squares.mean(axis=0)
        mcse = (squares[:, :1] - ratio * squares).std(axis=0) / squares.mean(axis=0)
        shown = np.vectorize("{:.2f} ({:.2f})".format)(ratio, mcse / np.sqrt(1000))
        about = {"Association": kind, "Clusters": count, "Size": size}
        for name, (within, between) in [("Shift", shown[2]), ("Decay", shown[1])]:
            about |= {f"{name}, within": within, f"{name}, between": between}
        rows.append(about | {"Known ratios, within": shown[3, 0] if regular else ""})
    return rows


def conditions() -> list[dict]:
    """Two designs in which only independence is right. Neither covariate has an effect."""

    def reacting(rng: np.random.Generator) -> pd.DataFrame:
        """The covariate follows what was surprising in the last response."""
        level, noise = rng.standard_normal((300, 1)), rng.standard_normal((300, 5))
        y = categories((level + noise) / np.sqrt(2), np.zeros((300, 5)))
        data = sample(300, 5, "steady", rng).assign(y=y.ravel())
        reaction = np.column_stack([np.zeros(300), noise[:, :-1]]).ravel()
        return data.assign(within=data["within"] + reaction)

    def informative(rng: np.random.Generator) -> pd.DataFrame:
        """One arm has 2 or 8 responses by a cluster's level, and the other always 5.

        The levels are such that a typical response is alike in both arms.
        """
        data = sample(300, 8, "unordered", rng)
        arm, large = np.arange(300) % 2 == 1, rng.random(300) < 0.5
        high = np.where(arm, large, rng.random(300) < 0.8)
        latent = np.repeat(1.5 * (high - 0.8), 8) + rng.standard_normal(2400)
        sizes = np.where(arm, np.where(large, 8, 2), 5)
        data["y"] = categories(latent, np.zeros(2400))
        return data[(np.arange(8) < sizes[:, None]).ravel()]

    rows = []
    for name, generate, slope in [
        ("The covariate reacts to earlier responses", reacting, 0),
        ("Cluster size is informative", informative, 1),
    ]:
        structures = {
            "Independence": lor.LORIndependence(),
            "Uniform": lor.LORUniform("pooled"),
            "Shared shift": lor.SharedShift(),
        }
        error, covered = errors(generate, list(structures.values()), 1000, truth=0)
        for at, structure in enumerate(structures):
            rows.append(
                {"Design": name, "Structure": structure}
                | {"Mean estimate": f"{error[:, at, slope].mean():.3f}"}
                | {"SE": f"{error[:, at, slope].std():.3f}"}
                | {"Coverage": f"{100 * covered[:, at, slope].mean():.1f}"}
            )
    return rows


if __name__ == "__main__":
    main([conditions, efficiency, richness, default], __doc__)
