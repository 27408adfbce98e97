"""Write the files that a release saved: ``python tests/saved/write_release.py``.

Run it with that release installed, under the oldest declared dependencies. There pandas
holds time zones in pytz objects. Never rewrite the files of an earlier release.
"""

import contextlib
import lzma
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from public_objects import public_objects, readings

import statsmodels_lor as lor
from statsmodels_lor.simulation import simulate_responses

warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
data = simulate_responses(
    rng.normal(size=(30, 3)), [-1, 1], [0.5], correlation=0.5, rng=rng
)
data["day"] = pd.Timestamp("2020-03-27", tz="Europe/Berlin") + pd.to_timedelta(
    data["time"], "D"
)
data["only"] = 1.0 * (data["id"] == data.groupby("id")["y"].nunique().idxmax())
y, x, groups = (data[names].to_numpy() for names in ("y", ["x1"], "id"))
leaving = data[data["time"] <= 1 + data["id"] % 4]


def full(formula, frame=data, time="time", **options):
    return lor.MultinomialLORGEE.from_formula(formula, "id", frame, time=time, **options)


def write(name, saved):
    path = Path(__file__).with_name(f"{lor.__version__}-{name}.pickle")
    if not path.exists():
        path.write_bytes(pickle.dumps(saved, protocol=4))


models = {
    "zones": {"dates": full("y ~ x1 + C(day)", data.set_index("day", drop=False), "day")},
    "fits": {
        "ordinal": sm.OrdinalGEE(y, x, groups, cov_struct=lor.LORUniform()),
        "nominal": sm.NominalGEE(
            y, sm.add_constant(x), groups, cov_struct=lor.LORTimeExchangeable()
        ),
        "single": sm.GEE(y, sm.add_constant(x), groups, cov_struct=lor.AutoregressiveM()),
        "lone": full("y ~ x1 + only"),
        "capped": full(
            "y ~ time", leaving, dropout=lor.Dropout("previous", max_weight=1.6)
        ),
        "curve": lor.NonlinearGEE(y, np.exp(x), groups, function="michaelis_menten"),
    },
}
for name, group in models.items():
    fits = {key: model.fit() for key, model in group.items()}
    saved = {key: (r, np.array(r.params), np.array(r.bse)) for key, r in fits.items()}
    if name == "fits":
        averages = fits["lone"].get_average_prediction({"x1": [0, 1]})
        saved["estimates"] = averages, averages.contrast("x1").se.to_numpy()
    write(name, saved)

results = full("y ~ x1 + C(time)").fit()
tables = results.get_margeff(), results.summary()
write("tables", (*tables, tables[0].summary_frame().to_numpy(), str(tables[1])))

if lor.__version__ != "0.1.0":
    data["w"], data["town"] = 1 + data["id"] % 3, data["id"] % 10
    advised = {"cov_type": "kauermann_carroll", "df": "satterthwaite"}
    fits = {
        "satterthwaite": full("y ~ x1").fit(**advised),
        "weighted": full("y ~ x1", weights="w").fit(**advised),
        "firth": full("y ~ x1").fit(firth=True),
        "design": full("y ~ x1", weights="w", design=lor.SurveyDesign(psu="town")).fit(),
        "decay": full("y ~ x1", cov_struct=lor.LORDecay()).fit(),
        "default": full("y ~ x1", data.assign(id=data["id"] % 9), None).fit(),
        "counts": full("y ~ x1", freq_weights="w").fit(),
    }
    at = {"x1": [0, 1]}
    saved = {
        key: (r, r.get_average_prediction(at).contrast("x1").summary_frame().to_numpy())
        for key, r in fits.items()
    }
    means = fits["satterthwaite"].marginal_means("x1", at=at)
    pooled = lor.pool(
        [full("y ~ x1", data.assign(x1=data["x1"] + k)).fit() for k in (0, 1)]
    )
    reports = [(one, one.summary_frame().to_numpy()) for one in (means, pooled)]
    plan = lor.planning.sample_size([0.2, 0.5, 0.3], 2, size=20, icc=0.05, reverse=False)
    write("options", {"fits": saved, "reports": reports, "plan": (plan, repr(plan))})

if lor.__version__ not in ("0.1.0", "0.2.0"):
    data["score"] = (40 * data["y"] + 9 * data["x1"]).round()
    replicates = lor.SurveyDesign(psu="town", method="jk1")
    fits = {
        "shift": full("y ~ x1", cov_struct=lor.SharedShift(fading=True)).fit(),
        "long": full("score ~ x1").fit(use_t=True),
        "table": full("y ~ x1", freq_weights=data["w"] * 10**8).fit(**advised),
        "replicates": full("y ~ x1", weights="w", design=replicates).fit(),
        "bootstrap": full("y ~ x1").fit(cov_type="bootstrap", n_resamples=20, rng=0),
        "imputed": lor.impute(full("y ~ time", leaving), 3, rng=0).fit(),
    }
    write("sampling", {key: (r, np.array(r.conf_int())) for key, r in fits.items()})

    # Each is a pickle of its own, and its readings are those that the release gives for it.
    pickled = {}
    for name, one in public_objects().items():
        # Release 0.3.0 could not pickle the influence measures of a single response.
        with contextlib.suppress(AttributeError):
            pickled[name] = pickle.dumps(one, protocol=4)
    saved = {name: (one, readings(pickle.loads(one))) for name, one in pickled.items()}
    write("objects", lzma.compress(pickle.dumps(saved, protocol=4)))

if lor.__version__ not in ("0.1.0", "0.2.0", "0.3.0"):
    dying = data.assign(y=data["y"].mask((data["y"] == 3).groupby(data["id"]).cummax(), 3))
    dying = dying[dying["time"] <= 1 + dying["id"] % 5]
    curved = lor.ordinal_gee("y ~ x1 + I(x1 ** 2)", "id", data).fit(cov_type="auto")
    objects = {
        "auto": curved,
        "observed": full("y ~ x1").fit(information="observed"),
        "crossed": lor.OrdinalGEE(y, x, groups).fit(crossed=np.arange(len(y)) % 7),
        "with a warning": full("y ~ x1 + only").fit(),
        "absorbing": lor.impute(full("y ~ time", dying), 3, absorbing=3, rng=0).fit(),
        "slope": curved.get_average_slope("x1"),
        "combined": lor.combine({"a": curved, "b": lor.pool([curved, curved])}, "x1"),
    }
    saved = {
        key: (one, np.array(one.conf_int()), [(n.kind, n.message) for n in one.notes])
        for key, one in objects.items()
    }
    write("inference", saved)
