"""Fit Lin and Chen's model of marijuana use, and set it beside their Table 2.

    python benchmarks/marijuana.py marijuana.csv

The file has the columns id, time (1 to 5), female and y. The table goes to
``docs/results``.
"""

import sys
from pathlib import Path

import pandas as pd

import statsmodels_lor as lor

PUBLISHED = {
    "I(y<=1)": "3.112 (0.302)",
    "I(y<=2)": "4.213 (0.329)",
    "boy": "-0.850 (0.287)",
    "time": "-0.493 (0.059)",
    "Association: Intercept": "-5.514 (0.259)",
    "Association: cut[1]": "2.951 (0.178)",
    "Association: cut[2]": "1.199 (0.128)",
    "Association: lag": "-0.041 (0.007)",
    "p-value: pearson": "0.924",
    "p-value: unweighted": "0.673",
}

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    data = pd.read_csv(sys.argv[1]).assign(boy=lambda d: 1 - d["female"])
    structure = lor.GlobalOddsRatioModel("lag", cut_effects=True)
    results = lor.MultinomialLORGEE.from_formula(
        "y ~ boy + time", "id", data, time="time", cov_struct=structure
    ).fit()
    ours = {
        prefix + name: f"{value:.3f} ({fit.bse[name]:.3f})"
        for prefix, fit in [("", results), ("Association: ", results.cov_struct)]
        for name, value in fit.params.items()
    }
    tests = lor.diagnostics.goodness_of_fit(results, "working")["pvalue"]
    ours |= {f"p-value: {name}": f"{value:.3f}" for name, value in tests.items()}
    table = pd.DataFrame({"Published": PUBLISHED, "Here": ours}).fillna("reference")
    table.rename_axis("Term").to_csv(
        Path(__file__).parents[1] / "docs/results/marijuana.csv"
    )
    print(table)
