"""The simulation studies whose results the documentation reports.

    python benchmarks/studies.py             # every study
    python benchmarks/studies.py table1      # only the named ones

Each writes a table to ``docs/results``. Every sample is seeded, so the tables do not
depend on the number of workers. It needs the extra ``parallel``.
"""

import argparse
import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import special

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from statsmodels_lor.simulation import monte_carlo, simulate_responses, touloumis_scenario

RESULTS = Path(__file__).parents[1] / "docs" / "results"
SAMPLES = 1000
COVARIANCES = ("mixed", "empirical", "working")
STRUCTURES = {
    "I": lor.LORIndependence(),
    "U": lor.LORUniform(),
    "CE": lor.LORCategoryExchangeable(),
    "TE": lor.LORTimeExchangeable(),
    "RC": lor.LORRowColumn(),
}
# Touloumis, Agresti and Kateri (2013), Table 1: bias, SE, efficiency, coverage and
# convergence of each structure above, by scenario and number of clusters.
TABLE_1 = {
    (1, 100): """0.0145 0.1087 1.00 93.95 100.00; 0.0140 0.1088 0.98 93.87 97.78;
        0.0092 0.1022 1.12 94.00 97.42; 0.0044 0.1086 1.00 93.89 98.09""",
    (1, 500): """0.0029 0.0472 1.00 95.09 100.00; 0.0027 0.0479 0.97 94.78 97.82;
        0.0018 0.0448 1.11 94.95 97.65; 0.0010 0.0476 0.98 94.80 97.90;
        -0.0014 0.0447 1.12 94.93 97.20""",
    (2, 100): """0.0153 0.1019 1.00 94.28 100.00; 0.0107 0.0891 1.30 94.48 98.54;
        0.0024 0.0813 1.59 93.92 98.91; 0.0036 0.0895 1.31 94.22 98.58""",
    (2, 500): """0.0033 0.0451 1.00 94.86 100.00; 0.0026 0.0397 1.28 95.28 98.88;
        0.0009 0.0359 1.58 95.32 98.84; 0.0012 0.0397 1.29 95.15 98.71;
        -0.0045 0.0359 1.56 94.69 98.69""",
    (3, 100): """0.0196 0.1270 1.00 93.89 100.00; 0.0171 0.1224 1.06 94.25 98.46;
        0.0104 0.1198 1.12 94.04 89.06; 0.0082 0.1221 1.08 94.20 97.79""",
    (3, 500): """0.0044 0.0551 1.00 94.92 100.00; 0.0037 0.0536 1.06 94.80 98.89;
        0.0024 0.0520 1.13 94.96 98.80; 0.0020 0.0535 1.06 94.77 98.80;
        -0.0023 0.0522 1.11 94.72 94.45""",
    (4, 100): """0.0183 0.1202 1.00 93.93 100.00; 0.0122 0.1058 1.28 94.29 98.82;
        -0.0035 0.1012 1.41 92.98 98.40; 0.0031 0.1062 1.29 93.67 98.97""",
    (4, 500): """0.0038 0.0531 1.00 94.90 100.00; 0.0027 0.0472 1.26 94.60 99.27;
        0.0002 0.0445 1.42 94.44 99.15; 0.0010 0.0472 1.27 94.43 99.37;
        -0.0082 0.0447 1.36 93.16 98.80""",
}
# Their Web Table 3, for independence and category exchangeability at 0.85 and N = 100.
WEB_TABLE_3 = "0.0227 0.1381 1.00 93.35 100.00; 0.0130 0.1282 1.14 94.30 87.50"
# Lin and Chen, Table 1, n = 500: Pearson and unweighted, for interactions 0 to 5.
LIN_CHEN = {
    "independence": ["5.5 51.2 61.2 76.4 82.1 89.7", "6.1 79.5 88.7 96.7 99.4 100"],
    "global": ["5.1 82.1 88.7 91.0 94.2 97.3", "4.7 94.8 98.0 99.8 100 100"],
}


def estimator(formula: str, fit: dict[str, Any] | None = None, **options: Any) -> Callable:
    def estimate(data: pd.DataFrame) -> Any:
        model = lor.MultinomialLORGEE.from_formula(
            formula, "id", data, time="time", **options
        )
        return model.fit(**fit or {})

    return estimate


def study(
    generate: Callable, estimators: dict, truth: dict, samples: int = SAMPLES, seed: int = 1
) -> pd.DataFrame:
    return monte_carlo(
        generate, estimators, truth, samples, seed=seed, n_jobs=-1, progress=False
    ).table


def repeat(function: Callable, samples: int = SAMPLES) -> np.ndarray:
    def one(seed: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return function(np.random.default_rng([2, seed]))

    return np.array(joblib.Parallel(-1)(map(joblib.delayed(one), range(samples))))


def with_error(row: pd.Series, name: str, digits: int, scale: int = 1) -> str:
    return f"{scale * row[name]:.{digits}f} ({scale * row[f'{name}_mcse']:.{digits}f})"


def beside_the_paper(table: pd.DataFrame, printed: str, **labels: Any) -> list[dict]:
    rows = []
    for ((name, _), row), theirs in zip(table.iterrows(), printed.split(";"), strict=True):
        ours = [
            with_error(row, "bias", 4),
            with_error(row, "se", 4),
            with_error(row, "efficiency", 2),
        ]
        ours += [with_error(row, "coverage", 1, 100), f"{100 * row['convergence']:.1f}"]
        titles = ["Bias", "SE", "Efficiency", "Coverage", "Converged"]
        cells = {
            t: f"{a} *{b}*" for t, a, b in zip(titles, ours, theirs.split(), strict=True)
        }
        rows.append(labels | {"Structure": name} | cells)
    return rows


def probit_fits(names: list[str]) -> dict[str, Callable]:
    return {n: estimator("y ~ x1", link="probit", cov_struct=STRUCTURES[n]) for n in names}


def table1() -> list[dict]:
    rows = []
    for seed, ((scenario, count), printed) in enumerate(TABLE_1.items()):
        names = list(STRUCTURES)[: printed.count(";") + 1]
        generate = functools.partial(touloumis_scenario, scenario, count, None)
        table = study(generate, probit_fits(names), {"x1": 1}, seed=seed)
        rows += beside_the_paper(table, printed, Scenario=scenario, N=count)
    return rows


def hardest() -> list[dict]:
    fits = probit_fits(["I", "CE"])

    def unsmoothed(data: pd.DataFrame) -> Any:
        """Fail where the paper's estimate of the association does not exist."""
        results = probit_fits(["CE"])["CE"](data)
        results.converged &= not results.smoothed
        return results

    generate = functools.partial(touloumis_scenario, 3, 100, 0.85)
    table = study(generate, fits | {"CE, unsmoothed": unsmoothed}, {"x1": 1}, 10_000)
    return beside_the_paper(table, f"{WEB_TABLE_3};{WEB_TABLE_3.split(';')[1]}")


def two_covariates(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """x1 varies within clusters, and x2 marks one of two equal arms."""
    exog = rng.uniform(-1, 1, (count, size, 2))
    exog[..., 1] = np.arange(count)[:, None] % 2
    return exog


def proportional_odds() -> list[dict]:
    def rejects(spread: float, rng: np.random.Generator) -> np.ndarray:
        slopes = np.column_stack([0.5 + spread * np.array([1, 0, -1]), np.full(3, 0.5)])
        data = simulate_responses(
            two_covariates(rng, 300, 3), [-1, 0, 1], slopes, correlation=0.5, rng=rng
        )
        results = estimator("y ~ x1 + x2", cov_struct=lor.LORUniform())(data)
        return diagnostics.proportional_odds_test(results)["pvalue"].to_numpy() < 0.05

    rows = []
    for spread in (0.0, 0.1, 0.2, 0.3):
        rates = 100 * repeat(functools.partial(rejects, spread)).mean(axis=0)
        rows.append(
            {"Step in x1": spread}
            | dict(zip(["Overall", "x1", "x2"], rates.round(1), strict=True))
        )
    return rows


def dropout() -> list[dict]:
    def generate(link: str, rng: np.random.Generator) -> pd.DataFrame:
        exog = two_covariates(rng, 500, 4)
        exog[..., 0] = np.arange(4)
        cuts, slopes = (
            ([-0.7, 0.7], [0.2, 0.5])
            if link == "logit"
            else ([0, 0], [[0.2, 0.5], [0.1, 0.2]])
        )
        data = simulate_responses(exog, cuts, slopes, link=link, correlation=0.6, rng=rng)
        y = data["y"].to_numpy().reshape(-1, 4)
        stays = rng.random((500, 3)) < special.expit(1.6 - 0.8 * (y[:, :3] - 2))
        return data[np.cumprod(np.c_[np.ones(500), stays], axis=1).ravel() == 1]

    rows = []
    for link, name in [("logit", "x1"), ("baseline", "x1[1]")]:
        build = functools.partial(estimator, "y ~ x1 + x2", link=link)
        fits = {
            "Unweighted, independence": build(cov_struct=lor.LORIndependence()),
            "Unweighted, default structure": build(),
            "Observation weights": build(dropout=lor.Dropout("previous")),
            "Observation weights, weighted bread": build(
                dropout=lor.Dropout("previous", bread="weighted")
            ),
            "Observation weights, capped at 3": build(
                dropout=lor.Dropout("previous", max_weight=3)
            ),
            "Cluster weights": build(dropout=lor.Dropout("previous", "clusters")),
        }
        table = study(functools.partial(generate, link), fits, {name: 0.2})
        rows += [
            {"Link": link, "Fit": fit} | accuracy(row) for (fit, _), row in table.iterrows()
        ]
    return rows


def accuracy(row: pd.Series) -> dict[str, str]:
    return {
        "Bias": with_error(row, "bias", 4),
        "SE": f"{row['se']:.4f}",
        "Mean reported SE": f"{row['mean_std_err']:.4f}",
        "Coverage": with_error(row, "coverage", 1, 100),
    }


def global_odds() -> list[dict]:
    def generate(rng: np.random.Generator) -> pd.DataFrame:
        """Pairs from Plackett's distribution, by the formula of Lin and Chen."""
        exog = two_covariates(rng, 500, 2)
        below = special.expit(np.array([-0.7, 0.7]) + (exog @ [0.6, -0.4])[..., None])
        a, b = below[:, 0, :, None], below[:, 1, None]
        psi = np.exp(1.2 + 0.6 * exog[:, :1, 1:] + 0.3 * np.array([[2, 1], [1, 0]]))
        s, joint = 1 + (a + b) * (psi - 1), np.zeros((500, 4, 4))
        joint[:, 1:3, 1:3] = (s - np.sqrt(s**2 + 4 * psi * (1 - psi) * a * b)) / (
            2 * psi - 2
        )
        joint[:, 1:3, 3], joint[:, 3, 1:3], joint[:, 3, 3] = below[:, 0], below[:, 1], 1
        cells = np.diff(np.diff(joint, axis=1), axis=2).reshape(500, 9)
        cell = (rng.random((500, 1)) > cells.cumsum(axis=1)[:, :-1]).sum(axis=1)
        data = simulate_responses(exog, [0], [0, 0], rng=rng)
        return data.assign(y=np.column_stack(divmod(cell, 3)).ravel() + 1)

    def association(data: pd.DataFrame) -> Any:
        results = estimator(
            "y ~ x1 + x2", cov_struct=lor.GlobalOddsRatioModel("x2", cut_effects=True)
        )(data)
        fitted = results.cov_struct
        return SimpleNamespace(
            params=fitted.params,
            bse=fitted.bse,
            conf_int=fitted.conf_int,
            converged=results.converged,
        )

    truth = {"Intercept": 1.2, "x2": 0.6, "cut[1]": 0.3}
    return [
        {"Parameter": name, "Truth": truth[name]}
        | accuracy(row)
        | {"Converged": f"{100 * row['convergence']:.1f}"}
        for (_, name), row in study(generate, {"global": association}, truth).iterrows()
    ]


def goodness() -> list[dict]:
    structures = {
        "independence": lor.LORIndependence(),
        "local": lor.LORUniform(),
        "global": lor.GlobalOddsRatioModel(),
    }
    values, vectors = np.linalg.eigh(0.5 + 0.5 * np.eye(3))

    def rejects(interaction: float, rng: np.random.Generator) -> list:
        exog = two_covariates(rng, 500, 3)
        exog[..., 0] = exog[..., 0] @ (vectors * np.sqrt(values)) @ vectors.T
        offset = interaction * exog[..., 0] * exog[..., 1]
        data = simulate_responses(
            exog, [-0.5, 0, 0.5], [1.5, 0.25], offset=offset, correlation=0.5, rng=rng
        )
        fits = [estimator("y ~ x1 + x2", cov_struct=s)(data) for s in structures.values()]
        return [
            [
                diagnostics.goodness_of_fit(fit, kind)["pvalue"] < 0.05
                for kind in COVARIANCES
            ]
            for fit in fits
        ]

    rates = 100 * np.array(
        [repeat(functools.partial(rejects, b)).mean(axis=0) for b in range(6)]
    )
    rows = []
    for s, structure in enumerate(structures):
        for t, test in enumerate(["Pearson", "unweighted"]):
            lines = {
                kind: [f"{rate:.1f}" for rate in rates[:, s, k, t]]
                for k, kind in enumerate(COVARIANCES)
            }
            if structure in LIN_CHEN:
                lines["*published*"] = [
                    f"*{rate}*" for rate in LIN_CHEN[structure][t].split()
                ]
            labels = {"Association": structure, "Test": test}
            rows += [
                labels | {"Covariance": kind} | dict(enumerate(line))
                for kind, line in lines.items()
            ]
    return rows


def rare_categories() -> list[dict]:
    def rejects(slope: float, cut: float, rng: np.random.Generator) -> list:
        exog = two_covariates(rng, 300, 3)
        exog[..., 0] = rng.standard_normal((300, 3))
        cuts, slopes = [-cut, 0, cut], [slope, 0.5]
        data = simulate_responses(exog, cuts, slopes, correlation=0.5, rng=rng)
        fit = estimator("y ~ x1 + x2", cov_struct=lor.LORIndependence())(data)
        return [diagnostics.goodness_of_fit(fit, k)["pvalue"] < 0.05 for k in COVARIANCES]

    rows = []
    for slope, cut in [(1, 4), (2, 2), (3, 2)]:
        rates = 100 * repeat(functools.partial(rejects, slope, cut)).mean(axis=0)
        rows.append(
            {"Slope": slope, "Outer cut points": f"±{cut}"}
            | {
                k: "{:.1f}, {:.1f}".format(*r)
                for k, r in zip(COVARIANCES, rates, strict=True)
            }
        )
    return rows


def main(studies: list[Callable[[], list[dict]]], description: str) -> None:
    """Run the studies that the command line names, and write their tables."""
    known = {function.__name__: function for function in studies}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(known)}")
    chosen = parser.parse_args().studies or list(known)
    if unknown := set(chosen) - set(known):
        parser.error(f"unknown studies: {', '.join(unknown)}")
    for name in chosen:
        result = pd.DataFrame(known[name]())
        result.to_csv(RESULTS / f"{name}.csv", index=False)
        print(result.to_string(index=False), end="\n\n", flush=True)


if __name__ == "__main__":
    checks = [proportional_odds, goodness, rare_categories]
    main([table1, hardest, dropout, global_odds, *checks], __doc__)
