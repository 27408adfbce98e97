"""How the time and memory of each call after a fit grow with the number of clusters.

    python benchmarks/growth.py

Run it under a cap on memory, such as ``ulimit -v 3000000``. It writes a table to
``docs/results``, as ``studies.py`` does.
"""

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
from studies import main

import statsmodels_lor as lor
from statsmodels_lor import diagnostics, graphics

SIZES, FORMULA = (3_000, 30_000), "y ~ x1 + C(time) + C(arm)"


def trial(clusters: int) -> pd.DataFrame:
    """Four visits, of which a fifth of the patients miss the last."""
    data = lor.simulation.touloumis_scenario(2, clusters, rng=0)
    data = data.eval("arm = id % 2").eval("site = id // 2 % 100").eval("w = 1 + id % 3")
    return data.assign(y=data["y"].mask((data["id"] % 5 == 0) & (data["time"] == 4)))


def model(data: pd.DataFrame, formula: str = FORMULA, **options: Any) -> Any:
    return lor.MultinomialLORGEE.from_formula(formula, "id", data, time="time", **options)


def calls(data: pd.DataFrame) -> dict[str, Callable[[], Any]]:
    fit = model(data).fit()
    small = model(data).fit(cov_type="kauermann_carroll", df="satterthwaite")
    design = lor.SurveyDesign(strata="site")
    survey, restricted = (
        model(data, weights="w", design=design).fit(),
        model(data, "y ~ x1").fit(),
    )

    nominal, pilot = model(data, link="baseline").fit(), model(data, "y ~ arm").fit()
    spread = 20 * data["y"] + data["id"] % 20
    long, rows = model(data.assign(y=spread)).fit(), data.dropna()
    ordinary = smf.gee(FORMULA, "id", rows).fit(maxiter=2)

    def curve(b: Any, x: Any) -> Any:
        return b[0] * np.exp(b[1] * x)

    def influence() -> Any:
        return diagnostics.influence(fit)

    def drawn(plot: Callable[..., Any], *args: Any) -> Callable[[], Any]:
        return lambda: (plot(*args), plt.close("all"))

    return {
        "fit": lambda: model(data).fit(),
        "fit, with dropout weights": lambda: model(
            data, dropout=lor.Dropout("previous")
        ).fit(),
        "fit, under a design": lambda: model(data, weights="w", design=design).fit(),
        "fit, nominal": lambda: model(data, link="baseline").fit(),
        "fit, 100 categories": lambda: model(data.assign(y=spread)).fit(),
        "fit, bootstrap of 20": lambda: model(data).fit(
            cov_type="bootstrap", n_resamples=20, rng=0
        ),
        "fit, WeightedGEE": lambda: lor.WeightedGEE.from_formula(
            "y ~ time + arm", "id", data, dropout=lor.Dropout("previous")
        ).fit(),
        "fit, NonlinearGEE": lambda: lor.NonlinearGEE(
            rows["y"], rows["x1"], rows["id"], function=curve, start_params=[3, 0]
        ).fit(),
        "summary": lambda: str(small.summary()),
        "save and load": lambda: pickle.loads(pickle.dumps(fit)),
        "diagnostics.covariance": lambda: diagnostics.covariance(
            model(data).fit(), "bias_reduced"
        ),
        "compare_score_test": lambda: fit.compare_score_test(restricted),
        "predict": lambda: fit.predict(data, which="category"),
        "get_prediction": lambda: fit.get_prediction().summary_frame(),
        "get_prediction, with Satterthwaite": lambda: (
            small.get_prediction().summary_frame()
        ),
        "get_margeff": lambda: fit.get_margeff(dummy=True),
        "get_margeff, nominal": lambda: nominal.get_margeff(),
        "marginal_means": lambda: fit.marginal_means(["arm", "time"]),
        "win_odds of all enrolled": lambda: fit.win_odds(
            "arm", "time", unconditional=True, population="enrolled"
        ),
        "win_odds by 100 sites, unconditional": lambda: fit.win_odds(
            "arm", "site", unconditional=True
        ),
        "The same under a design": lambda: survey.win_odds(
            "arm", "site", unconditional=True
        ),
        "win_odds, 100 categories": lambda: long.win_odds("arm", unconditional=True),
        "anova": lambda: diagnostics.anova(fit, test="score"),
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
        "cooks_distance": lambda: influence().cooks_distance(),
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
    }


def measured(call: Callable[[], Any]) -> tuple[float, float]:
    """The seconds of processor time, and the peak of new memory in megabytes."""
    tracemalloc.start()
    start = time.process_time()
    try:
        call()
        return time.process_time() - start, tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def growth() -> list[dict]:
    warnings.simplefilter("ignore")
    few, many = (calls(trial(size)) for size in SIZES)
    rows = []
    for name in few:
        (before, _), (seconds, peak) = measured(few[name]), measured(many[name])
        rows.append(
            {
                "Call": name,
                "Times as long": f"{seconds / before:.0f}",
                "Peak MB": f"{peak:.0f}",
            }
        )
    return rows


if __name__ == "__main__":
    main([growth], __doc__)
