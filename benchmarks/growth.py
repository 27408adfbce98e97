"""How the time of each call grows with the clusters, categories, parameters and visits.

    python benchmarks/growth.py [clusters] [categories] [parameters] [visits]

Each dimension in turn is made ten times as large:

    dimension   from    to      clusters  categories  parameters  visits
    clusters    3,000   30,000  -         5           9           4
    categories  50      500     150       -           54 to 504   4
    parameters  20      200     600       5           -           4
    visits      4       40      300       5           7           -

The default structure changes beyond 50 categories, so that dimension names `SharedShift`.
Run it under a cap on memory, such as ``ulimit -v 3000000``. It writes two tables to
``docs/results``: ``growth.csv`` for clusters, and ``growth_others.csv`` for the rest. A
call that the package refuses at either size is marked "refused".
"""

import argparse
import pickle
import time
import tracemalloc
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from studies import RESULTS

import statsmodels_lor as lor
from statsmodels_lor import diagnostics, graphics

FORMULA = "y ~ x1 + C(time) + C(arm)"
Calls = dict[str, Callable[[], Any]]


def trial(
    clusters: int, categories: int = 5, covariates: int = 1, visits: int = 4
) -> pd.DataFrame:
    """Two arms, in which a fifth of the patients drop out and a few more miss a visit."""
    rng = np.random.default_rng(0)
    person, visit = np.indices((clusters, visits)).reshape(2, -1)
    x = {f"x{k + 1}": rng.standard_normal(len(person)) for k in range(covariates)}
    data = pd.DataFrame({"id": person, "time": visit + 1, **x})
    data = data.eval("arm = id % 2").eval("site = id // 2 % 100").eval("w = 1 + id % 3")
    latent = rng.standard_normal(clusters)[person] + rng.logistic(size=len(person))
    latent += (x["x1"] + data["arm"]) / 2
    left = (person % 5 == 0) & (visit >= rng.integers(1, visits, clusters)[person])
    return data.assign(
        y=pd.qcut(latent.mask(left), categories, labels=False),
        gap=(rng.random(len(person)) < 0.05) & (visit > 0),
        rater=rng.integers(30, size=len(person)),
    )


def with_parameters(count: int) -> tuple[pd.DataFrame, str]:
    """A trial and a formula with that many parameters, most of them in one term."""
    others = ", ".join(f"x{k}" for k in range(2, count - 7))
    return trial(600, covariates=count - 8), f"{FORMULA} + np.column_stack([{others}])"


#: For each dimension, its two sizes and what makes the data and the formula of a size.
DIMENSIONS: dict[str, tuple[tuple[int, int], Callable[[int], tuple[pd.DataFrame, str]]]] = {
    "clusters": ((3_000, 30_000), lambda size: (trial(size), FORMULA)),
    "categories": ((50, 500), lambda size: (trial(150, categories=size), FORMULA)),
    "parameters": ((20, 200), with_parameters),
    "visits": ((4, 40), lambda size: (trial(300, visits=size), "y ~ x1 + time + C(arm)")),
}


def calls(data: pd.DataFrame, formula: str, dimension: str) -> Calls:
    """Return the calls to time, by name. The fits that they start from are made here."""

    def model(data: pd.DataFrame = data, formula: str = formula, **options: Any) -> Any:
        if dimension == "categories":
            options["cov_struct"] = lor.SharedShift()
        return lor.MultinomialLORGEE.from_formula(
            formula, "id", data, time="time", **options
        )

    fit, rows = model().fit(), data.dropna()
    small = model().fit(cov_type="auto")
    design = lor.SurveyDesign(strata="site")
    survey = model(weights="w", design=design).fit()
    restricted, pilot = model(formula="y ~ x1").fit(), model(formula="y ~ arm").fit()
    ordinary = smf.gee(formula, "id", rows).fit(maxiter=2)
    with_gaps = model(data.assign(y=data["y"].mask(data["gap"])))
    top = data["y"].max()
    died = data["y"].eq(top).groupby(data["id"]).cummax()
    with_deaths = model(data.assign(y=data["y"].mask(died, top)))
    arms = fit.get_average_prediction(at={"arm": [0, 1]}, which="exceedance")

    def curve(b: Any, x: Any) -> Any:
        return b[0] * np.exp(b[1] * x)

    def influence() -> Any:
        return diagnostics.influence(fit)

    def drawn(plot: Callable[..., Any], *args: Any) -> Callable[[], Any]:
        return lambda: (plot(*args), plt.close("all"))

    common = {
        "fit": lambda: model().fit(),
        "fit, with dropout weights": lambda: model(dropout=lor.Dropout("previous")).fit(),
        "fit, under a design": lambda: model(weights="w", design=design).fit(),
        'fit, cov_type="auto"': lambda: model().fit(cov_type="auto"),
        'fit, information="observed"': lambda: model().fit(information="observed"),
        "fit, crossed=": lambda: model().fit(crossed="rater"),
        "fit, bootstrap of 20": lambda: model().fit(
            cov_type="bootstrap", n_resamples=20, rng=0
        ),
        "fit, WeightedGEE": lambda: lor.WeightedGEE.from_formula(
            formula, "id", data, dropout=lor.Dropout("previous")
        ).fit(),
        "fit, NonlinearGEE": lambda: lor.NonlinearGEE(
            rows["y"], rows["x1"], rows["id"], function=curve, start_params=[3, 0]
        ).fit(),
        "summary": lambda: str(small.summary()),
        "save and load": lambda: pickle.loads(pickle.dumps(fit)),
        "diagnostics.covariance": lambda: diagnostics.covariance(
            model().fit(), "bias_reduced"
        ),
        "compare_score_test": lambda: fit.compare_score_test(restricted),
        "predict": lambda: fit.predict(data, which="category"),
        "get_prediction": lambda: fit.get_prediction().summary_frame(),
        "get_prediction, with Satterthwaite": lambda: (
            small.get_prediction().summary_frame()
        ),
        "get_margeff": lambda: fit.get_margeff(dummy=True),
        "get_average_slope": lambda: fit.get_average_slope("x1", "arm"),
        "summary_frame, with a margin": lambda: arms.contrast("arm").summary_frame(
            null=0.1, alternative="smaller"
        ),
        "summary_frame, adjusted": lambda: arms.contrast("arm").summary_frame(
            adjust="max_t"
        ),
        "combine": lambda: lor.combine({"a": fit, "b": small}, "x1").summary_frame(),
        "marginal_means": lambda: fit.marginal_means("arm"),
        "win_odds of all enrolled": lambda: fit.win_odds(
            "arm", "time", unconditional=True, population="enrolled"
        ),
        "win_odds by 100 sites, unconditional": lambda: fit.win_odds(
            "arm", "site", unconditional=True
        ),
        "The same under a design": lambda: survey.win_odds(
            "arm", "site", unconditional=True
        ),
        "anova": lambda: diagnostics.anova(fit, test="score"),
        "anova, Rao-Scott": lambda: diagnostics.anova(small, test="rao_scott"),
        "proportional_odds_test": lambda: diagnostics.proportional_odds_test(fit),
        "goodness_of_fit": lambda: diagnostics.goodness_of_fit(fit),
        "criteria": lambda: diagnostics.criteria(fit),
        "criteria, of statsmodels' GEE": lambda: diagnostics.criteria(ordinary),
        "select_structure": lambda: diagnostics.select_structure(fit),
        "stepwise": lambda: diagnostics.stepwise(fit),
        "residuals": lambda: diagnostics.residuals(fit, "mahalanobis"),
        "dfbeta": lambda: influence().dfbeta("observations"),
        "dfbeta, in full for 20 clusters": lambda: influence().dfbeta(
            method="full", clusters=range(1, 21)
        ),
        "cooks_distance": lambda: influence().cooks_distance(cov_type="naive"),
        "leverage": lambda: influence().leverage("observations"),
        "local": lambda: influence().local(),
        "local, of a covariate": lambda: influence().local(
            "total", "covariate", covariate="x1"
        ),
        "plot_residuals": drawn(diagnostics.plot_residuals, fit),
        "plot_fitted_proportions": drawn(graphics.plot_fitted_proportions, fit),
        "plot_probabilities": drawn(graphics.plot_probabilities, fit, "x1"),
        "planning.assumptions": lambda: lor.planning.assumptions(pilot, {"arm": 0}),
        "intrinsic_parameters": lambda: lor.intrinsic_parameters(rows["y"], rows["id"]),
        "missing_patterns": lambda: lor.missing_patterns(fit, by="arm"),
        "impute, twice": lambda: lor.impute(fit, 2, by="arm", rng=0).fit(),
        "impute, with gaps": lambda: lor.impute(with_gaps, 2, by="arm", rng=0),
        "impute, absorbing=": lambda: lor.impute(with_deaths, 2, absorbing=top, rng=0),
    }
    if dimension == "categories":
        return common
    if dimension == "parameters":  # It needs more resamples than there are parameters.
        del common["fit, bootstrap of 20"]
    nominal = model(link="baseline").fit()
    common |= {
        "fit, nominal": lambda: model(link="baseline").fit(),
        "get_margeff, nominal": lambda: nominal.get_margeff(dummy=True),
    }
    if dimension != "clusters":
        return common
    spread = data.assign(y=20 * data["y"] + data["id"] % 20)
    long = model(spread).fit()
    return common | {
        "fit, 100 categories": lambda: model(spread).fit(),
        "win_odds, 100 categories": lambda: long.win_odds("arm", unconditional=True),
    }


def measured(call: Callable[[], Any], traced: bool) -> tuple[float, float]:
    """The seconds of processor time, or NaN if refused, and any peak in megabytes."""
    if traced:
        tracemalloc.start()
    start = time.process_time()
    try:
        call()
        return time.process_time() - start, tracemalloc.get_traced_memory()[1] / 1e6
    except ValueError as error:
        print(f"  refused after {time.process_time() - start:.1f} s: {error}")
        return np.nan, np.nan
    finally:
        tracemalloc.stop()


def growth(dimension: str) -> pd.DataFrame:
    """Time each call at both sizes. Give its memory for clusters, or else its seconds."""
    sizes, make = DIMENSIONS[dimension]
    few, many = (calls(*make(size), dimension) for size in sizes)
    traced, table = dimension == "clusters", {}
    for name in few:
        before, _ = measured(few[name], traced)
        seconds, peak = measured(many[name], traced)
        print(f"{dimension}, {name}: {before:.2f} s, then {seconds:.2f} s", flush=True)
        cells = [f"{seconds / before:.0f}", f"{peak:.0f}" if traced else f"{seconds:.2f}"]
        table[name] = ["refused", ""] if np.isnan(seconds + before) else cells
    columns = [f"{dimension.capitalize()}: {what}" for what in ("times as long", "seconds")]
    columns = ["Times as long", "Peak MB"] if traced else columns
    return pd.DataFrame.from_dict(table, "index", columns=columns).rename_axis("Call")


def main() -> None:
    """Measure the dimensions that the command line names, and replace their columns."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("dimensions", nargs="*", help=f"any of {', '.join(DIMENSIONS)}")
    chosen = parser.parse_args().dimensions or list(DIMENSIONS)
    if unknown := set(chosen) - set(DIMENSIONS):
        parser.error(f"unknown dimensions: {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    for dimension in chosen:
        table = growth(dimension)
        path = RESULTS / ("growth.csv" if dimension == "clusters" else "growth_others.csv")
        if dimension != "clusters" and path.exists():
            others = pd.read_csv(path, index_col="Call", dtype=str)
            others = others.drop(columns=table.columns, errors="ignore").dropna(how="all")
            table = pd.concat([table, others], axis=1)
            table = table[sorted(table, key=lambda column: column.partition(":")[0])]
        table.to_csv(path)


if __name__ == "__main__":
    main()
