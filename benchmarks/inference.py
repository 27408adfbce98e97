"""Coverage and the size of joint tests, by default and with ``cov_type="auto"``.

    python benchmarks/inference.py               # every study
    python benchmarks/inference.py auto          # only the named ones

Most designs have a model that is slightly wrong. The truth is then the estimate's value in
a sample 150 times as large. Each study writes a table to ``docs/results``.
"""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from studies import main, repeat

import statsmodels_lor as lor

Generator = np.random.Generator
CUTS = (-1.5, 0.0, 1.5)
LARGE = 150


def layout(sizes: Any, rng: Generator) -> pd.DataFrame:
    """Clusters of these sizes, with covariates of the cluster and of the response."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"id": cluster, "arm": cluster % 2, "group": cluster // 2 % 4})
    data["t"] = data.groupby("id").cumcount()
    data["x"] = rng.standard_normal(len(data))
    data["kind"] = rng.integers(6, size=len(data))
    return data.assign(stratum=cluster // 2)


def latent(data: pd.DataFrame, rng: Generator, steady: float, fading: float = 0) -> Any:
    """Standard normal values that share a part in each cluster, and a part that fades."""
    shape = data["id"].max() + 1, data["t"].max() + 1
    noise = rng.standard_normal(shape)
    for t in range(1, shape[1]) if fading else ():
        noise[:, t] = fading * noise[:, t - 1] + np.sqrt(1 - fading**2) * noise[:, t]
    values = steady**0.5 * rng.standard_normal((shape[0], 1)) + (1 - steady) ** 0.5 * noise
    return values[data["id"], data["t"]]


def ordinal(data: pd.DataFrame, z: Any, mean: Any, sd: Any = 1, cuts: Any = CUTS) -> Any:
    """Add a response that cuts a logistic variable with this location and scale."""
    return data.assign(y=np.digitize(mean + sd * special.logit(special.ndtr(z)), cuts))


def nominal(data: pd.DataFrame, rng: Generator, base: Any, first: Any = 0) -> Any:
    """Add a choice among categories, for each of which a cluster has its own liking."""
    liking = 0.7 * rng.standard_normal((data["id"].max() + 1, len(base)))[data["id"]]
    utility = np.log(base) + liking + rng.gumbel(size=liking.shape)
    utility[:, 0] += first
    return data.assign(y=utility.argmax(axis=1))


def spread(rng: Generator, count: int = 300, ratio: float = 2) -> pd.DataFrame:
    data = layout([4] * count, rng).eval("arm = 1 * (id % 5 == 0)")
    mean = 0.5 * data["arm"] + 0.1 * data["t"]
    return ordinal(data, latent(data, rng, 0.5), mean, ratio ** data["arm"], (-1, 0, 1.5))


def death(rng: Generator) -> pd.DataFrame:
    data, state = layout([4] * 300, rng), rng.choice([1, 2, 3], 300, p=[0.4, 0.4, 0.2])
    data["base"], path = np.repeat(state, 4), []
    for _ in range(4):
        mean = np.array([-3.5, 0, 2, 4, 0])[state] - 0.5 * (np.arange(300) % 2)
        moved = np.digitize(mean + rng.logistic(size=300), [-1, 1.3, 3.3, 5.3])
        path.append(state := np.where(state == 4, 4, moved))
    return data.assign(y=np.transpose(path).ravel())


def visits(rng: Generator, count: int, size: int) -> pd.DataFrame:
    data = layout([size] * count, rng)
    return ordinal(data, latent(data, rng, 0.3, 0.7), 0.1 * data["t"])


def unequal(rng: Generator, count: int, sizes: tuple[int, int], ratio: float) -> Any:
    data = layout(np.geomspace(*sizes, count).round().astype(int), rng)
    mean = 0.4 * data["arm"] + 0.3 * data["x"] + 0.2 * (data["kind"] == 1)
    return ordinal(data, latent(data, rng, 0.15), mean, ratio ** data["arm"])


def rare_ends(rng: Generator) -> pd.DataFrame:
    data = layout([3] * 100, rng)
    mean = 0.5 * data["arm"] + 0.4 * data["x"]
    return ordinal(data, latent(data, rng, 0.45), mean, cuts=(-3.8, -1.4, 0.9, 3.8))


def curved(rng: Generator) -> pd.DataFrame:
    data = layout([6] * 40, rng)
    mean = 0.5 * data["arm"] + 0.5 * data["x"] + 0.3 * data["x"] ** 2
    return ordinal(data, latent(data, rng, 0.4), mean)


def growing_spread(rng: Generator) -> pd.DataFrame:
    data = layout([5] * 60, rng)
    mean, sd = 0.2 * data["t"] * data["arm"], 1 + 0.25 * data["t"]
    return ordinal(data, latent(data, rng, 0.3, 0.6), mean, sd, np.linspace(-3, 3, 6))


def choices(rng: Generator, sizes: Any, base: Any) -> pd.DataFrame:
    data = layout(sizes, rng)
    return nominal(data, rng, base, 0.5 * data["arm"] + 0.4 * np.abs(data["x"]))


def weighted(rng: Generator, count: int, strata: int) -> pd.DataFrame:
    data = unequal(rng, count, (20, 60), 1.5)
    return data.assign(w=rng.lognormal(0, 0.6, len(data)), stratum=data["id"] % strata)


class Design(NamedTuple):
    """How to draw a sample, its model, and a term to test jointly."""

    name: str
    draw: Callable[[Generator], pd.DataFrame]
    formula: str
    joint: str
    nominal: bool = False
    timed: bool = False
    survey: dict[str, Any] | None = None

    def structures(self) -> dict[str, Any]:
        """The structures to try. Respondents in a survey are clusters of one."""
        structures = {"Independence": lor.LORIndependence()}
        if self.survey is None and self.nominal:
            structures["Odds ratios"] = lor.LORTimeExchangeable("pooled")
        elif self.survey is None:
            structures["Shared shift"] = lor.SharedShift()
            if self.timed:
                structures["Odds ratios"] = lor.LORUniform("pooled")
        return structures

    def model(self, data: pd.DataFrame, structure: Any, large: bool = False) -> Any:
        build = lor.nominal_gee if self.nominal else lor.ordinal_gee
        options: dict[str, Any] = {"cov_struct": structure}
        if "w" in data:
            options["weights"] = "w"
        if self.survey is None or large:
            return build(
                self.formula, "id", data, time="t" if self.timed else None, **options
            )
        design = lor.SurveyDesign("stratum", "id", **self.survey)
        return build(self.formula, None, data, design=design, **options)


p = functools.partial
FOUR, RARE = (0.25,) * 4, (0.3, 0.06, 0.24, 0.4)
DESIGNS = [
    Design(
        "A fifth have twice the spread, 300 x 4",
        spread,
        "y ~ arm + C(t)",
        "C(t)",
        timed=True,
    ),
    Design(
        "Recovery and death, 300 x 4", death, "y ~ t * arm + C(base)", "C(base)", timed=True
    ),
    Design(
        "Arm by visit, 80 x 12", p(visits, count=80, size=12), "y ~ arm * C(t)", "arm:C(t)"
    ),
    Design(
        "Nominal survey, 15 strata of 2",
        p(choices, sizes=[60] * 30, base=FOUR),
        "y ~ C(group) + x",
        "C(group)",
        True,
        survey={},
    ),
    Design(
        "A fifth have twice the spread, 80 x 4",
        p(spread, count=80),
        "y ~ arm + C(t)",
        "C(t)",
        timed=True,
    ),
    Design(
        "A fifth have half the spread, 80 x 4",
        p(spread, count=80, ratio=0.5),
        "y ~ arm + C(t)",
        "C(t)",
        timed=True,
    ),
    Design(
        "Arm by visit, 36 x 21", p(visits, count=36, size=21), "y ~ arm * C(t)", "arm:C(t)"
    ),
    Design(
        "14 clusters of 8 to 90, unequal spread",
        p(unequal, count=14, sizes=(8, 90), ratio=1.5),
        "y ~ arm + x + C(kind)",
        "C(kind)",
    ),
    Design(
        "32 clusters of 4 to 60, unequal spread",
        p(unequal, count=32, sizes=(4, 60), ratio=1.8),
        "y ~ arm + x + C(group)",
        "C(group)",
    ),
    Design(
        "Rare end categories, 100 x 3",
        rare_ends,
        "y ~ arm + x + C(kind)",
        "C(kind)",
        timed=True,
    ),
    Design(
        "An omitted curve, 40 x 6", curved, "y ~ arm + x + C(group)", "C(group)", timed=True
    ),
    Design(
        "Spread that grows, 60 x 5",
        growing_spread,
        "y ~ arm * C(t)",
        "arm:C(t)",
        timed=True,
    ),
    Design(
        "Nominal, omitted curve, 28 x 15",
        p(choices, sizes=[15] * 28, base=FOUR[:3]),
        "y ~ arm + x + C(kind)",
        "C(kind)",
        True,
    ),
    Design(
        "Nominal, rare category, 48 of 5 to 30",
        p(choices, sizes=np.linspace(5, 30, 48).astype(int), base=RARE),
        "y ~ arm + x",
        "arm",
        True,
    ),
    Design(
        "Weighted survey, 3 strata of 8",
        p(weighted, count=24, strata=3),
        "y ~ arm + x + C(kind)",
        "C(kind)",
        survey={},
    ),
    Design(
        "The same by the jackknife",
        p(weighted, count=24, strata=3),
        "y ~ arm + x + C(kind)",
        "C(kind)",
        survey={"method": "jkn"},
    ),
]


def truth_of(design: Design, structure: Any) -> pd.Series:
    """The estimate in many samples together."""
    rng = np.random.default_rng(1)
    parts = [design.draw(rng) for _ in range(LARGE)]
    data = pd.concat([d.assign(id=d["id"] + 1000 * k) for k, d in enumerate(parts)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return design.model(data.reset_index(drop=True), structure, True).fit().params


def one_sample(design: Design, truths: dict[str, pd.Series], rng: Generator) -> np.ndarray:
    """For each structure and call: the coverage, the test, any note, and the test's q."""
    data, outcomes = design.draw(rng), np.full((len(truths), 2, 5), np.nan)
    for rows, (name, structure) in zip(outcomes, design.structures().items(), strict=True):
        truth, start = truths[name], None
        names = truth.index.str.replace(r"\[[^]]*\]", "", regex=True)
        slopes, tested = ~names.str.match(r"I\(|Intercept"), names == design.joint
        key = [*np.flatnonzero(names.str.endswith("arm"))[::-1], slopes.argmax()][0]
        try:
            model = design.model(data, structure)
            for row, cov_type in zip(rows, ("robust", "auto"), strict=True):
                results = model.fit(ctol=1e-3, start_params=start, cov_type=cov_type)
                start, (low, high) = results.params, results.conf_int().to_numpy().T
                covers = ((low < truth) & (truth < high)).to_numpy()
                with warnings.catch_warnings(record=True) as warned:
                    warnings.simplefilter("always")
                    test = results.wald_test(
                        (np.eye(len(truth))[tested], truth[tested].to_numpy())
                    )
                kinds = {note.kind for note in results.notes}
                said = bool(kinds - {"auto_covariance"} or warned)
                row[:] = (
                    covers[key],
                    covers[slopes].mean(),
                    test.pvalue < 0.05,
                    said,
                    tested.sum(),
                )
        except ValueError:
            continue
    return outcomes


def auto(samples: int = 600) -> list[dict]:
    rows = []
    for design in DESIGNS:
        truths = {name: truth_of(design, s) for name, s in design.structures().items()}
        outcomes = repeat(functools.partial(one_sample, design, truths), samples)
        for name, values in zip(truths, outcomes.swapaxes(0, 1), strict=True):
            default, chosen = 100 * values[~np.isnan(values).any(axis=(1, 2))].mean(axis=0)
            row = {"Design": design.name, "Structure": name, "q": round(default[4] / 100)}
            for call, means in ("Default", default), ("Auto", chosen):
                titles = f"{call}: arm", f"{call}: all", f"{call}: size"
                row |= {t: f"{value:.1f}" for t, value in zip(titles, means, strict=False)}
                row |= {"Default: told": f"{default[3]:.0f}"}
            rows.append(row)
            print(*row.values(), sep="  ", flush=True)
    return rows


def information_warning(
    draw: Callable, formula: str, structure: Any, rng: Generator
) -> bool:
    results = lor.ordinal_gee(formula, "id", draw(rng), time="t", cov_struct=structure)
    return "information" in [note.kind for note in results.fit(ctol=1e-3).notes]


def information_check(samples: int = 300) -> list[dict]:
    """How often the default fit warns that the observed information would matter."""
    rows = []
    for name, draw, formula in [
        ("Exact, 300 x 4", p(spread, ratio=1), "y ~ arm + t"),
        ("Exact, 50 x 4", p(spread, count=50, ratio=1), "y ~ arm + C(t) + C(kind)"),
        ("Exact, rare end categories, 100 x 3", rare_ends, "y ~ arm + x + C(kind)"),
        ("A fifth have twice the spread, 300 x 4", spread, "y ~ arm + t"),
        ("Recovery and death, 300 x 4", death, "y ~ t * arm + base"),
    ]:
        row = {"Design": name}
        for title, structure in DESIGNS[0].structures().items():
            warned = repeat(p(information_warning, draw, formula, structure), samples)
            row[title] = f"{100 * warned.mean():.1f}"
        rows.append(row)
    return rows


def odds_tests(design: Design, term: str, imputed: bool, rng: Generator) -> list[bool]:
    """Whether each test of proportional odds rejects, and whether the score test warned."""
    data = design.draw(rng)
    if imputed:
        data = data[(data["t"] == 0) | (rng.random(len(data)) > 0.25)]
    model = design.model(data, lor.SharedShift() if design.survey is None else None)
    results = (
        lor.impute(model, 5, rng=rng).fit(ctol=1e-3) if imputed else model.fit(ctol=1e-3)
    )
    outcome = [lor.diagnostics.proportional_odds_test(results).pvalue[term] < 0.05]
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        try:
            pvalue = lor.diagnostics.proportional_odds_test(results, "score").pvalue[term]
        except ValueError:
            return [*outcome, False, True]
    return [*outcome, pvalue < 0.05, any(repr(term) in str(w.message) for w in warned)]


def rare_cells(rng: Generator) -> pd.DataFrame:
    data = layout([3] * 234, rng).eval("arm = id % 3")
    return ordinal(
        data, latent(data, rng, 0.45), 0, cuts=special.logit([0.015, 0.2, 0.7, 0.97])
    )


def rao_scott(samples: int = 400) -> list[dict]:
    """The size of the tests of proportional odds, under an exact model."""
    exact, rows = p(unequal, count=30, sizes=(20, 60), ratio=1), []
    formula = "y ~ arm + x + C(kind)"
    for design, imputed in [
        (
            Design(
                "End categories of 1.5% and 3%, 234 x 3",
                rare_cells,
                "y ~ C(arm) * C(t)",
                "C(arm):C(t)",
            ),
            False,
        ),
        (Design("30 clusters of 20 to 60", exact, formula, "overall"), False),
        (Design("The same as 15 strata of 2", exact, formula, "overall", survey={}), False),
        (
            Design(
                "The same as one stratum",
                lambda rng: exact(rng).assign(stratum=0),
                formula,
                "overall",
                survey={},
            ),
            False,
        ),
        (
            Design(
                "15 strata, by the jackknife",
                exact,
                formula,
                "overall",
                survey={"method": "jkn"},
            ),
            False,
        ),
        (
            Design(
                "Five imputations, 120 x 4",
                p(spread, count=120, ratio=1),
                "y ~ arm + t",
                "overall",
                timed=True,
            ),
            True,
        ),
    ]:
        outcomes = 100 * repeat(p(odds_tests, design, design.joint, imputed), samples).mean(
            axis=0
        )
        titles = "Rao and Scott", "Score", "Score test warned"
        rows.append(
            {"Design": design.name}
            | {t: f"{v:.1f}" for t, v in zip(titles, outcomes, strict=True)}
        )
    return rows


def cost() -> list[dict]:
    """The time of the observed information and of its check, in plain fits."""
    from statsmodels_lor._fit.checks import observed_information

    def best(call: Callable[[], Any]) -> float:
        times = []
        for _ in range(9):
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
        return min(times)

    rng, rows, check = (
        np.random.default_rng(0),
        [],
        observed_information._spread_varies,
    )
    tables = [lor.LORIndependence(), lor.SharedShift(), lor.LORUniform("pooled")]
    for count, size, categories in (300, 3, 5), (5000, 4, 5), (300, 4, 200), (100, 100, 4):
        data = layout([size] * count, rng)
        data[list("abcd")] = rng.standard_normal((len(data), 4))
        cuts = special.logit(np.arange(1, categories) / categories)
        data = ordinal(data, latent(data, rng, 0.3), 0.5 * data["x"], cuts=cuts)
        for structure in tables[: 2 if categories > 50 else 3]:
            model = lor.ordinal_gee(
                "y ~ x + a + b + c + d", "id", data, cov_struct=structure
            )
            spent = []

            def timed_check(*args: Any, spent: list = spent) -> Any:
                start, columns = time.perf_counter(), check(*args)
                spent.append(time.perf_counter() - start)
                return columns

            observed_information._spread_varies = timed_check
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                plain = best(model.fit) - min(spent)
                observed = best(p(model.fit, information="observed"))
            rows.append(
                {"Clusters": count, "Size": size, "Categories": categories}
                | {"Structure": type(structure).__name__, "Fit (ms)": f"{1000 * plain:.0f}"}
                | {
                    "Observed": f"{observed / plain - 1:.2f}",
                    "Check": f"{min(spent) / plain:.2f}",
                }
            )
    observed_information._spread_varies = check
    return rows


if __name__ == "__main__":
    main([auto, information_check, rao_scott, cost], __doc__)
