"""Coverage of the cluster bootstrap, beside the sandwich and its corrections.

    python benchmarks/bootstrap.py

It writes a table to ``docs/results``, as ``studies.py`` does.
"""

import functools

import numpy as np
from calibration import ADVISED, percent
from scipy import special
from studies import main, repeat

import statsmodels_lor as lor
from statsmodels_lor.simulation import simulate_responses

VISITS, SLOPES, RESAMPLES = 4, np.array([0.5, 0.2]), 100


def covers(clusters: int, dropout: bool, rng: np.random.Generator) -> list:
    """Whether the intervals of an arm and of a trend cover, under three covariances."""
    exog = np.stack(np.meshgrid(np.arange(clusters) % 2, range(VISITS), indexing="ij"), -1)
    data = simulate_responses(exog, [-1.2, 0.2], SLOPES, correlation=0.6, rng=rng)
    options, corrected = {"time": "time", "reverse": False}, ADVISED
    if dropout:
        chance = special.expit(0.9 * data.groupby("id")["y"].shift() - 3.3)
        data = data[~(rng.random(len(data)) < chance).groupby(data["id"]).cummax()]
        options["dropout"] = lor.Dropout("previous")
        corrected = {"cov_type": "df_adjusted", "use_t": True}
    bootstrap = {
        "cov_type": "bootstrap",
        "n_resamples": RESAMPLES,
        "rng": rng,
        "use_t": True,
    }
    found = []
    for how in ({}, corrected, bootstrap):
        try:
            built = lor.ordinal_gee("y ~ x1 + x2", "id", data, **options)
            limits = built.fit(ctol=1e-3, **how).conf_int().to_numpy()[-2:]
            found.append((limits[:, 0] < SLOPES) & (limits[:, 1] > SLOPES))
        except ValueError:
            found.append(np.full(2, np.nan))
    return found


def bootstrap(samples: int = 500) -> list[dict]:
    rows = []
    for clusters, dropout in [(20, False), (30, True), (100, True)]:
        found = repeat(functools.partial(covers, clusters, dropout), samples).astype(float)
        found = found[~np.isnan(found).any(axis=(1, 2))]
        row = {"Clusters": clusters, "Dropout weights": "Yes" if dropout else "No"}
        row["Fitted"] = f"{100 * len(found) / samples:.0f}"
        for name, own in zip(
            ("Robust", "Corrected", "Bootstrap"), found.swapaxes(0, 1), strict=True
        ):
            row[f"{name}, arm"], row[f"{name}, trend"] = map(percent, own.T)
        rows.append(row)
    return rows


if __name__ == "__main__":
    main([bootstrap], __doc__)
