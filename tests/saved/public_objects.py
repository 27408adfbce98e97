"""One of every kind of public object, and what its public members give.

This uses only the public interface, so that a release can run it to write its files.
"""

import contextlib

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.iolib.summary import Summary

import statsmodels_lor as lor
from statsmodels_lor import diagnostics, planning, simulation


def simulated_trial():
    """Forty clusters in two arms, with five visits and a response of three categories."""
    rng = np.random.default_rng(0)
    data = simulation.simulate_responses(
        rng.normal(size=(40, 5)), [-1, 1], [0.5], correlation=0.5, rng=rng
    )
    data["arm"] = np.where(data["id"] % 2, "drug", "placebo")
    data["w"] = 1 + data["id"] % 3
    data["town"] = data["id"] % 10
    data["score"] = (6 * data["y"] + 3 * data["x1"]).round()
    return data


def public_objects():
    """Return the objects by name. Building them gives warnings of small samples."""
    data = simulated_trial()
    leaving = data[data["time"] <= 2 + data["id"] // 2 % 5]
    gaps = leaving.drop(index=leaving.index[5::17])

    def model(formula="y ~ x1 + arm", frame=data, **options):
        return lor.MultinomialLORGEE.from_formula(
            formula, "id", frame, time="time", **options
        )

    def dropin(build, structure, **options):
        return build("y ~ x1", "id", data, cov_struct=structure).fit(**options)

    dropout = lor.Dropout("previous")
    design = lor.SurveyDesign(psu="town", method="jk1")
    fits = {
        "ordinal": model().fit(),
        "global odds": model(cov_struct=lor.GlobalOddsRatioModel()).fit(),
        "shift": model(link="probit", cov_struct=lor.SharedShift()).fit(df="satterthwaite"),
        "dropout": model("y ~ time + arm", leaving, dropout=dropout).fit(),
        "survey": model(weights="w", design=design).fit(),
        "ordinal drop-in": dropin(smf.ordinal_gee, lor.LORUniform()),
        "nominal drop-in": dropin(smf.nominal_gee, lor.LORTimeExchangeable(), use_t=True),
        "statsmodels": sm.GEE(
            data["score"], sm.add_constant(data["x1"]), data["id"],
            cov_struct=lor.AutoregressiveM(),
        ).fit(),
        "weighted": lor.WeightedGEE.from_formula(
            "score ~ time", "id", leaving, dropout=dropout, cov_struct=lor.StationaryM()
        ).fit(),
        "nonlinear": lor.NonlinearGEE(
            data["score"], np.exp(data["x1"]), data["id"], function="michaelis_menten",
            cov_struct=sm.cov_struct.Exchangeable(),
        ).fit(),
    }  # fmt: skip
    objects = dict(fits)
    for name in sorted(fits.keys() - {"dropout", "survey", "weighted"}):
        objects[f"{name} influence"] = diagnostics.influence(fits[name], "observations")
        readings(objects[f"{name} influence"])  # A used object holds more than a new one.

    stripped = model(frame=data.assign(y=data["y"].mask(data.index % 7 == 0))).fit()
    objects["influence after remove_data"] = diagnostics.influence(stripped)
    stripped.remove_data()

    imputations = {
        "by arm": lor.impute(model(frame=gaps.assign(x1=gaps["w"])), 2, by="arm", rng=0),
        "reference": lor.impute(
            model("y ~ time", gaps), 2, by="arm", reference="placebo", delta=0.5, rng=0
        ),
        "nominal": lor.impute(model("y ~ time", gaps, link="baseline"), 2, rng=0),
        "bands": lor.impute(model("score ~ time", gaps), 2, auxiliary="w", rng=0),
    }
    objects |= {f"imputations, {name}": one for name, one in imputations.items()}
    readings(imputations["by arm"])

    results = fits["ordinal"]
    pooled = imputations["reference"].fit()
    study = planning.stepped_wedge(
        [0.2, 0.5, 0.3], 2, 3, 5, within_period=0.1, between_periods=0.05, reverse=False
    )
    return objects | {
        "model": model(),
        "function": planning.stepped_wedge,
        "other function": lor.ordinal_gee,
        "dropout model": dropout,
        "dropout results": fits["dropout"].dropout,
        "design": design,
        "structures": [
            lor.FixedCorrelation(np.eye(2)),
            lor.LORCategoryExchangeable(),
            lor.LORDecay(),
            lor.LORFixed(2.0),
            lor.LORIndependence(),
            lor.LORRowColumn(),
            lor.NonStationaryM(),
        ],
        "effects": fits["shift"].get_margeff(),
        "means": results.marginal_means("arm"),
        "comparison": results.wald_test_null(),
        "summary": results.summary(),
        "summary table": results.summary().tables[1],
        "drop-in summary": fits["ordinal drop-in"].summary(),
        "pooled": pooled,
        "pooled means": pooled.marginal_means("time", at={"time": [1, 2]}),
        "tipping point": imputations["reference"].tipping_point("time", [0, 1]),
        "selection": diagnostics.stepwise(results),
        "study": study,
        "plan": study.power(12),
        "monte carlo": simulation.monte_carlo(
            lambda rng: data, {"a": lambda _: results}, {"x1": 0.5}, 2, progress=False
        ),
    }


def readings(saved):
    """Return a list of the text and the arrays that an object's public members give."""
    if isinstance(saved, diagnostics.Influence):
        measures = saved.dfbeta(), saved.cooks_distance("clusters"), saved.leverage()
        values = *measures, saved.local()
        with contextlib.suppress(NotImplementedError):  # Global odds ratios have none.
            values = (
                *values,
                saved.dfbeta("clusters", "full", clusters=measures[1].index[:1]),
            )
    elif isinstance(saved, lor.Imputations):
        responses = [frame.select_dtypes("number") for frame in saved.datasets]
        values = repr(saved), saved.imputed, *responses, saved.fit().summary_frame()
        if "left follow" in repr(saved):
            name = saved.fit().params.index[-1]
            values = *values, saved.tipping_point(name, {"drug": [-2, 2]}).table
    elif isinstance(saved, lor.MarginalEffects):
        values = saved.summary_frame(), saved.margeff_cov, str(saved.summary())
    elif isinstance(saved, lor.Estimates):
        values = (saved.summary_frame(),)
    elif isinstance(saved, Summary):
        values = saved.as_text(), saved.as_html(), saved.as_latex(), saved.as_csv()
    elif isinstance(saved, sm.iolib.SimpleTable):
        values = saved.as_text(), saved.as_html(), saved.as_csv()
    elif isinstance(saved, lor.TippingPoint | simulation.MonteCarloResults):
        values = (saved.table,)
    elif isinstance(saved, diagnostics.Selection):
        values = saved.results.params, saved.table["chosen"]
    elif isinstance(saved, planning.Study):
        values = (saved.power(15).power,)
    elif isinstance(saved, lor.MultinomialLORGEE):
        values = (saved.fit().params,)
    elif isinstance(saved, lor.DropoutResults | lor.ComparisonResult):
        values = (getattr(saved, "params", saved),)
    elif callable(saved):
        values = (saved.__name__,)
    elif hasattr(saved, "bse"):
        values = saved.params, saved.bse
    else:
        values = (repr(saved),)
    return [v if isinstance(v, str) else np.array(v, dtype=float) for v in values]
