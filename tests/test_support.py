"""Every pair of features works, or is refused as the support table says."""

import contextlib
import functools
import itertools
import re

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import statsmodels_lor as lor
from statsmodels_lor import diagnostics
from statsmodels_lor._support.features import REFUSALS
from statsmodels_lor._support.features import Feature as F
from tests.helpers import slow

FULL = lor.simulation.touloumis_scenario(2, 150, rng=3).assign(
    y=lambda d: d["y"].clip(2, 4),
    x1=lambda d: d.groupby("id")["x1"].transform("first"),
    w=lambda d: 1 + d["id"] % 3 / 2,
    count=lambda d: 1 + d["id"] % 2,
    region=lambda d: d["id"] % 3,
    town=lambda d: d["id"] % 12,
    rater=lambda d: (7 * d["id"] + 3 * d["time"]) % 41,
    half=lambda d: d["time"] > 2,
    good=lambda d: 1 * (d["y"] > 3),
)
DATA = FULL[FULL["time"] <= 2 + FULL["id"] % 5].reset_index(drop=True)
FORMULA = "y ~ x1 + time"
OPTIONS = {
    F.WEIGHTS: {"weights": "w"},
    F.FREQ_WEIGHTS: {"freq_weights": "count"},
    F.DROPOUT: {"dropout": lor.Dropout("previous")},
    F.CAPPED_WEIGHTS: {"dropout": lor.Dropout("previous", max_weight=1.2)},
    F.DESIGN: {"design": lor.SurveyDesign("region")},
    F.REPLICATES: {"design": lor.SurveyDesign("region", "town", method="jkn")},
    F.CONSTRAINT: {"constraint": "time = 0"},
    F.GLOBAL_ODDS: {"cov_struct": lor.GlobalOddsRatioModel()},
    F.NESTED: {"cov_struct": lor.SharedShift(nested="half")},
}
FIT_OPTIONS = {
    F.FIRTH: {"firth": True},
    F.CROSSED: {"crossed": "rater"},
    F.SATTERTHWAITE: {"df": "satterthwaite"},
    F.OBSERVED: {"information": "observed"},
    F.ROBUST: {"cov_type": "robust"},
    F.DF_ADJUSTED: {"cov_type": "df_adjusted"},
    F.KAUERMANN_CARROLL: {"cov_type": "kauermann_carroll"},
    F.FLOORED: {"cov_type": "floored"},
    F.BOOTSTRAP: {"cov_type": "bootstrap", "n_resamples": 10, "rng": 0},
    F.OTHER_COVARIANCE: {"cov_type": "morel"},
}
METHODS = {
    F.UNCONDITIONAL: lambda r: r.get_average_prediction(unconditional=True).se,
    F.SCORE_TEST: lambda r: diagnostics.anova(r, type=3, test="score"),
    F.PROPORTIONAL_ODDS: lambda r: diagnostics.proportional_odds_test(r, test="wald"),
    F.CRITERIA: lambda r: diagnostics.criteria(r)["QIC"],
    F.STEPWISE: lambda r: diagnostics.stepwise(r).results.params,
    F.INFLUENCE: lambda r: diagnostics.influence(r).dfbeta(),
    F.FULL_DELETION: lambda r: diagnostics.influence(r).dfbeta(
        method="full", clusters=r.model.group_labels[:2]
    ),
    F.GOODNESS_OF_FIT: lambda r: diagnostics.goodness_of_fit(r),
    F.MAHALANOBIS: lambda r: diagnostics.residuals(r, "mahalanobis"),
    F.TERM_REFITS: lambda r: diagnostics.anova(r),
    F.IMPUTATION: lambda r: lor.impute(r, 2, rng=0).fit().bse,
}
#: What cannot be asked for without asking for something else.
IMPLIES = {
    F.CAPPED_WEIGHTS: {F.DROPOUT},
    F.REPLICATES: {F.DESIGN},
    F.FULL_DELETION: {F.INFLUENCE},
    F.STEPWISE: {F.TERM_REFITS},
}
ARGUMENTS = OPTIONS | FIT_OPTIONS
PAIRS = [
    *(
        (a, b)
        for a, b in itertools.combinations(ARGUMENTS, 2)
        if not ARGUMENTS[a].keys() & ARGUMENTS[b].keys()
    ),
    *itertools.product([*OPTIONS, F.FIRTH, F.CROSSED, F.BOOTSTRAP, F.OBSERVED], METHODS),
]


@functools.cache
def fit(*features):
    options, fit_options = (
        {k: v for feature in features for k, v in table.get(feature, {}).items()}
        for table in (OPTIONS, FIT_OPTIONS)
    )
    options = {"cov_struct": lor.LORUniform()} | options
    return lor.ordinal_gee(FORMULA, "id", DATA, time="time", **options).fit(**fit_options)


def outcome(*features):
    """A context that expects one of the table's refusals of these features, if any."""
    has = set(features).union(*(IMPLIES.get(feature, ()) for feature in features))
    found = [r for r in REFUSALS if r.given in has and has & set(r.refused)]
    found = [r for r in found if r.unless not in has]
    if not found:
        return contextlib.nullcontext()
    words = "|".join(re.escape(f"{r.reason}. {r.way_out}") for r in found)
    return pytest.raises(tuple(r.error for r in found), match=words)


def is_quick(pair):
    """Whether the default run tries a pair: it has a refusal, or has a constraint."""
    return F.CONSTRAINT in pair or not isinstance(outcome(*pair), contextlib.nullcontext)


# The replicates come from 12 towns, which is few once they are weighted.
@pytest.mark.filterwarnings("ignore:Few clusters inform 'x1'")
@pytest.mark.parametrize(
    "pair",
    [slow(pair, unless=is_quick(pair)) for pair in PAIRS],
    ids=lambda pair: "-".join(f.name for f in pair),
)
def test_pairs_of_the_full_model(pair):
    with outcome(*pair):
        results = fit(*(feature for feature in pair if feature not in METHODS))
        found = METHODS.get(pair[1], lambda r: r.bse)(results)
        assert results.converged
        values = found.select_dtypes("number") if np.ndim(found) == 2 else found
        assert np.isfinite(np.asarray(values, float)).any(axis=0).all()


@pytest.mark.filterwarnings("ignore:Few clusters inform 'x1'")
@pytest.mark.parametrize("feature", [*OPTIONS, F.FIRTH], ids=lambda f: f.name)
def test_auto_serves_every_model_and_says_what_it_lacks(feature):
    options = {"cov_struct": lor.LORUniform()} | OPTIONS.get(feature, {})
    built = lor.ordinal_gee(FORMULA, "id", DATA, time="time", **options)
    results = built.fit(cov_type="auto", **FIT_OPTIONS.get(feature, {}))
    lacking = feature in (F.DROPOUT, F.CAPPED_WEIGHTS, F.REPLICATES, F.FIRTH)
    assert any(note.kind == "auto_covariance" for note in results.notes) == lacking
    assert results.use_t and 0 < results.wald_test_null().pvalue < 1
    assert np.isfinite(results.get_average_prediction().se.to_numpy()).all()


def stock(**options):
    return smf.gee("good ~ x1", "id", DATA, family=sm.families.Binomial(), **options).fit()


def weighted(structure, **options):
    dropout = lor.Dropout("previous")
    return lor.WeightedGEE.from_formula(
        "y ~ x1", "id", DATA, dropout=dropout, cov_struct=structure
    ).fit(**options)


def drop_in(**options):
    return smf.ordinal_gee(FORMULA, "id", DATA, cov_struct=lor.LORUniform(), **options)


STRUCTURES = sm.cov_struct
OTHER_MODELS = {
    (F.DROPOUT, F.STATSMODELS_CORRELATION): lambda: weighted(
        STRUCTURES.Stationary(grid=True)
    ),
    (F.SINGLE_RESPONSE, F.TERM_REFITS): lambda: diagnostics.anova(weighted(None)),
    (F.SINGLE_RESPONSE, F.BOOTSTRAP): lambda: weighted(None, cov_type="bootstrap"),
    (F.STATSMODELS_GEE, F.CONSTRAINT): lambda: diagnostics.criteria(
        stock(constraint=(np.eye(2)[1:], np.zeros(1)))
    ),
    (F.STATSMODELS_GEE, F.VARYING_WEIGHTS): lambda: diagnostics.criteria(
        stock(weights=DATA["time"], cov_struct=STRUCTURES.Exchangeable())
    ),
    (F.STATSMODELS_CORRELATION, F.FULL_DELETION): lambda: METHODS[F.FULL_DELETION](
        stock(cov_struct=STRUCTURES.Autoregressive(grid=True))
    ),
    (F.DEP_DATA, F.STEPWISE): lambda: diagnostics.stepwise(stock(dep_data="0 + half")),
    (F.DROP_IN, F.WEIGHTS): lambda: drop_in(weights=DATA["w"]),
    (F.DROP_IN, F.FREQ_WEIGHTS): lambda: drop_in(freq_weights=DATA["count"]),
    (F.DROP_IN, F.DESIGN): lambda: drop_in(design=lor.SurveyDesign("region")),
    (F.DROP_IN, F.CONSTRAINT): lambda: drop_in(constraint=np.eye(5)[4:]),
}


@pytest.mark.statsmodels
@pytest.mark.parametrize("pair", OTHER_MODELS, ids=lambda p: "-".join(f.name for f in p))
def test_pairs_of_stock_and_single_response_models(pair):
    expected = outcome(*pair)
    assert not isinstance(expected, contextlib.nullcontext)
    with expected:
        OTHER_MODELS[pair]()


def test_every_refusal_is_tried():
    tried = {frozenset(pair) for pair in [*PAIRS, *OTHER_MODELS]}
    assert {frozenset([r.given, f]) for r in REFUSALS for f in r.refused} <= tried
