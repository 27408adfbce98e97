"""Every pair of features that is refused, with the reason and the way out.

Other modules call `require` or `supports`, and keep no such rules themselves. The manual's
support table is made from `REFUSALS`, and ``tests/test_support.py`` tries every pair.
"""

from collections.abc import Collection, Iterator
from enum import Enum
from typing import NamedTuple


class Feature(Enum):
    """Something that a model has or is asked for. The value is its name in messages."""

    WEIGHTS = "weights="
    FREQ_WEIGHTS = "freq_weights="
    DROPOUT = "dropout="
    CAPPED_WEIGHTS = "Dropout(max_weight=)"
    DESIGN = "a survey design"
    REPLICATES = "replicate weights"
    CROSSED = "crossed="
    CONSTRAINT = "constraint="
    GLOBAL_ODDS = "GlobalOddsRatioModel"
    NESTED = "SharedShift(nested=)"
    FIRTH = "firth=True"
    DROP_IN = "statsmodels' OrdinalGEE or NominalGEE"
    STATSMODELS_GEE = "statsmodels' GEE"
    VARYING_WEIGHTS = "weights that vary within a cluster, under a correlated structure"
    DEP_DATA = "dep_data="
    STATSMODELS_CORRELATION = "a statsmodels correlation other than Exchangeable"
    SINGLE_RESPONSE = "WeightedGEE or NonlinearGEE"

    SATTERTHWAITE = 'df="satterthwaite"'
    OBSERVED = 'information="observed"'
    ROBUST = "the robust covariance"
    DF_ADJUSTED = "the df_adjusted covariance"
    KAUERMANN_CARROLL = "the kauermann_carroll covariance"
    FLOORED = "the floored covariance"
    BOOTSTRAP = "the bootstrap covariance"
    OTHER_COVARIANCE = "the naive, bias_reduced, jackknife or morel covariance"
    UNCONDITIONAL = "unconditional=True"
    SCORE_TEST = "the score test"
    PROPORTIONAL_ODDS = "the test of proportional odds"
    CRITERIA = "an information criterion"
    STEPWISE = "stepwise selection"
    INFLUENCE = "an influence measure"
    FULL_DELETION = 'dfbeta(method="full")'
    GOODNESS_OF_FIT = "the test of fit"
    MAHALANOBIS = "the Mahalanobis residual"
    TERM_REFITS = "a refit term by term"
    IMPUTATION = "impute"


F = Feature
Features = frozenset[Feature]
_DIAGNOSTICS = F.CRITERIA, F.STEPWISE, F.INFLUENCE, F.GOODNESS_OF_FIT


class Refusal(NamedTuple):
    """A rule that none of the ``refused`` features works with the ``given`` one."""

    given: Feature
    refused: tuple[Feature, ...]
    reason: str
    way_out: str
    #: The exception to raise. Users' code catches it, so it must not change once released.
    error: type[Exception] = NotImplementedError
    #: A feature that lifts the refusal.
    unless: Feature | None = None


_WEIGHTS_AS_KNOWN = "it would take the dropout weights as known"
_IGNORES_DESIGN = "it would ignore the survey design"
_IGNORES_CROSSING = "it would ignore the crossed clusters"
_MERGE_LEVELS = "Leave it out, and merge rare levels or categories."
_GIVE_DF = "Use use_t=True, or give df a number."

REFUSALS = (
    Refusal(
        F.DROPOUT,
        (F.WEIGHTS,),
        "the standard errors would not allow for both",
        "Leave one out. For a survey, give its design with replicate weights, or with "
        'method="jkn" to build them.',
        ValueError,
        unless=F.REPLICATES,
    ),
    Refusal(
        F.DROPOUT,
        (F.GLOBAL_ODDS,),
        "its equations are not weighted for dropout",
        "Use a local odds ratio structure with dropout=.",
        ValueError,
    ),
    Refusal(
        F.DROPOUT,
        (F.NESTED,),
        "dropout is for clusters that give one response at each visit until they leave",
        "Leave out nested=, and make each person a cluster.",
        ValueError,
    ),
    Refusal(
        F.DROPOUT,
        (F.STATSMODELS_CORRELATION,),
        "it cannot be estimated with dropout weights",
        "Use Independence, Exchangeable, AutoregressiveM, StationaryM, NonStationaryM or "
        "FixedCorrelation.",
        TypeError,
    ),
    Refusal(F.DROPOUT, (F.FIRTH,), _WEIGHTS_AS_KNOWN, _MERGE_LEVELS),
    Refusal(F.DROPOUT, (F.SATTERTHWAITE,), _WEIGHTS_AS_KNOWN, _GIVE_DF),
    Refusal(
        F.DROPOUT,
        (F.KAUERMANN_CARROLL, F.FLOORED, F.OTHER_COVARIANCE),
        _WEIGHTS_AS_KNOWN,
        "Use 'robust' or 'df_adjusted', or for a multinomial model 'bootstrap'.",
    ),
    Refusal(
        F.DROPOUT,
        (F.SCORE_TEST, *_DIAGNOSTICS, F.MAHALANOBIS),
        f"{_WEIGHTS_AS_KNOWN} and the observed responses as typical",
        "Use Wald tests and the robust covariance, or diagnose the unweighted fit.",
    ),
    Refusal(
        F.DROPOUT,
        (F.IMPUTATION,),
        "each corrects for the missed visits, and completed data have no dropout",
        "Build the model without dropout=.",
        ValueError,
    ),
    Refusal(
        F.NESTED,
        (F.IMPUTATION,),
        "it needs clusters that give one response at each visit",
        "Impute with each person as a cluster, fit the nested model to each of the "
        "datasets, and pool the fits.",
        ValueError,
    ),
    Refusal(
        F.CAPPED_WEIGHTS,
        (F.UNCONDITIONAL,),
        "under capped dropout weights the rows do not stand for the population",
        "Leave out max_weight= or unconditional=True.",
    ),
    Refusal(
        F.DESIGN,
        (F.DROPOUT,),
        "only replicate weights can estimate the model for dropout again",
        'Give SurveyDesign replicate weights, or method="jkn" to build them. Or give the '
        "survey's weights, with its correction for attrition, as weights=.",
        ValueError,
        unless=F.REPLICATES,
    ),
    Refusal(
        F.DESIGN,
        (F.DF_ADJUSTED, F.BOOTSTRAP, F.OTHER_COVARIANCE),
        _IGNORES_DESIGN,
        "Use 'robust', or without replicate weights 'kauermann_carroll'.",
    ),
    Refusal(
        F.REPLICATES,
        (F.KAUERMANN_CARROLL, F.SATTERTHWAITE),
        "it corrects the linearised variance, which replicates do not use",
        "Leave it out, or describe the design by strata= and psu=, with no method=.",
    ),
    Refusal(
        F.DESIGN,
        (*_DIAGNOSTICS, F.MAHALANOBIS),
        "it would take the clusters as independent draws",
        "Use Wald or score tests, or diagnose the fit without design=.",
    ),
    Refusal(
        F.CROSSED,
        (F.DESIGN, F.DROPOUT),
        "their variances are for one clustering",
        "Leave one out. Sampling weights can be given as weights=.",
        ValueError,
    ),
    Refusal(
        F.CROSSED,
        (F.FREQ_WEIGHTS,),
        "the copies of a cluster would share their crossed clusters",
        "Give one row for each response.",
        ValueError,
    ),
    Refusal(
        F.CROSSED,
        (F.DF_ADJUSTED, F.BOOTSTRAP, F.OTHER_COVARIANCE),
        _IGNORES_CROSSING,
        "Leave out cov_type=, or use 'robust' for the plain two-way formula.",
    ),
    Refusal(
        F.CROSSED,
        (*_DIAGNOSTICS, F.UNCONDITIONAL, F.IMPUTATION),
        _IGNORES_CROSSING,
        "Do without it, or use it on the fit without crossed= as a rough guide.",
    ),
    Refusal(
        F.FIRTH,
        (F.SCORE_TEST, *_DIAGNOSTICS),
        "it takes the estimates to solve the plain equations",
        "Use Wald tests, or diagnose the plain fit.",
    ),
    Refusal(
        F.FIRTH,
        (F.OBSERVED,),
        "the observed information of a separated term is near zero",
        "Leave out information=.",
    ),
    Refusal(
        F.WEIGHTS,
        (F.GOODNESS_OF_FIT,),
        "it compares counts",
        "This test needs a fit without weights.",
    ),
    Refusal(
        F.CONSTRAINT,
        (F.TERM_REFITS,),
        "a constraint cannot follow a model whose terms change",
        "Fit the models yourself, and pass them to anova.",
    ),
    Refusal(
        F.CONSTRAINT,
        (F.PROPORTIONAL_ODDS,),
        "the larger model has other parameters",
        "Test the fit that has no constraint.",
        ValueError,
    ),
    Refusal(
        F.GLOBAL_ODDS,
        (F.FULL_DELETION,),
        "it needs a local odds ratio structure",
        'Use method="preisser_qaqish".',
    ),
    Refusal(
        F.SINGLE_RESPONSE,
        (F.TERM_REFITS,),
        "the nesting of nonlinear models is unknown, and dropout weights belong to one fit",
        "Use wald_test or wald_test_terms on the larger fit.",
    ),
    Refusal(
        F.SINGLE_RESPONSE,
        (F.BOOTSTRAP,),
        "only the multinomial models can be fitted again to resamples",
        "Use 'df_adjusted'. A binary response can also go to MultinomialLORGEE.",
    ),
    Refusal(
        F.STATSMODELS_GEE,
        (F.CONSTRAINT,),
        "the diagnostics do not take such a fit",
        "Fit the smaller model that the constraint describes.",
    ),
    Refusal(
        F.STATSMODELS_GEE,
        (F.VARYING_WEIGHTS,),
        "the equations have no weight matrix to diagnose",
        "Use weights by cluster, or Independence().",
    ),
    Refusal(
        F.STATSMODELS_CORRELATION,
        (F.FULL_DELETION,),
        "it cannot estimate that correlation again",
        'Use method="preisser_qaqish", or a structure such as AutoregressiveM.',
    ),
    Refusal(
        F.DEP_DATA,
        (F.STEPWISE,),
        "such a model cannot be refitted by formula",
        "Fit the models yourself, and pass them to anova.",
    ),
    Refusal(
        F.DROP_IN,
        (F.WEIGHTS, F.FREQ_WEIGHTS, F.DESIGN, F.CONSTRAINT),
        "statsmodels ignores or misplaces that argument",
        "Leave it out, or use statsmodels_lor.ordinal_gee or nominal_gee.",
        ValueError,
    ),
)


def features(*always: Feature, **present: object) -> Features:
    """Return a set of features: those listed, and keywords such as ``firth=True``.

    A keyword is a feature's name in lower case, and counts if its value is true.
    """
    return frozenset(
        [*always, *(Feature[name.upper()] for name, value in present.items() if value)]
    )


def _conflicts(together: Collection[Feature]) -> Iterator[tuple[Refusal, Feature]]:
    """Yield each rule that these features break, with the feature that it refuses."""
    for refusal in REFUSALS:
        if refusal.given in together and refusal.unless not in together:
            yield from (
                (refusal, feature) for feature in refusal.refused if feature in together
            )


def supports(has: Features, wanted: Feature) -> bool:
    """Return whether ``wanted`` and the features that a fit ``has`` all work together."""
    return not any(_conflicts(has | {wanted}))


def refusal_of(has: Features, *wanted: Feature, called: str | None = None) -> Exception:
    """Return the error for the first conflict among these features, which must have one.

    ``called`` replaces the name of a refused ``wanted`` feature in the message.
    """
    refusal, refused = next(_conflicts(has.union(wanted)))
    name = called if called and refused in wanted else refused.value
    name = (
        name[0].upper() + name[1:]
        if name.startswith(("a ", "an ", "the ", "step"))
        else name
    )
    verb = "is not valid" if refusal.error is NotImplementedError else "cannot be combined"
    return refusal.error(
        f"{name} {verb} with {refusal.given.value}: {refusal.reason}. {refusal.way_out}"
    )


def require(has: Features, *wanted: Feature, called: str | None = None) -> None:
    """Raise the error from `refusal_of` unless all these features work together."""
    if any(_conflicts(has.union(wanted))):
        raise refusal_of(has, *wanted, called=called)
