"""The changes to statsmodels, as edits that find their place by name."""

from collections.abc import Callable

from upstream.edits import Tree

GEE = "statsmodels/genmod/generalized_estimating_equations.py"
COV_STRUCT = "statsmodels/genmod/cov_struct.py"
TESTS = "statsmodels/genmod/tests"
MANUAL = "docs/source/gee.rst"
RELEASE = "docs/source/release/version0.16.0.rst"

# tests/test_gee_nominal.py derives these without statsmodels' Jacobian.
NOMINAL_VALUES = {
    "cf1": "0.449448, 0.455700, -0.920071, -0.467667",
    "se1": "0.09801821, 0.07718842, 0.13229421, 0.08544553",
    "cf2": "0.454482, 0.419456, -0.920089, -0.504858",
    "se2": "0.09632274, 0.07433944, 0.13264646, 0.09117680",
}

RELEASE_TITLE = """\
:orphan:

==============
Release 0.16.0
==============
"""
JACOBIAN_NOTE = """
Corrected estimates in NominalGEE
=================================

:class:`~statsmodels.genmod.generalized_estimating_equations.NominalGEE` left the
terms between categories out of the derivative of the probabilities. With more than
two categories its standard errors were wrong, often too small, and the fit could
fail to converge. Estimates and standard errors change. Under the default structure
they now equal those of ``MNLogit`` with a cluster-robust covariance.
"""
ARGUMENTS_NOTE = """
Times in OrdinalGEE and NominalGEE
==================================

``time`` may be one-dimensional, or the name of a column.
"""
INCOMPLETE_ROWS_NOTE = """
Missing values in OrdinalGEE and NominalGEE
===========================================

Rows with missing values are dropped from ``groups``, ``time`` and ``offset`` too, and
raise an error unless ``missing="drop"``, which is the default with a formula. Without
``time``, the responses after a dropped row keep their positions in their cluster.
Fits to incomplete data may change.
"""
KEYWORDS_NOTE = """
Keywords of OrdinalGEE and NominalGEE
=====================================

``weights``, ``constraint``, ``dep_data`` and ``update_dep`` were ignored or raised an
error, and now reach the model. Fits that pass them change.
"""
CONSTANT_NOTE = """
The constant in OrdinalGEE
==========================

``OrdinalGEE`` drops a constant, or the first level of a fully coded factor, which made
its design singular. Such fits have one parameter fewer, and other thresholds.
"""
STRUCTURE_NOTE = """
Local odds ratios for GEE
=========================

:class:`~statsmodels.genmod.cov_struct.LocalOddsRatio` is a dependence structure for
``OrdinalGEE`` and ``NominalGEE``, after Touloumis, Agresti and Kateri (2013). It gives
the estimates of the R package multgee.
"""
REFERENCE = """\
* A Touloumis, A Agresti and M Kateri (2013). "GEE for multinomial responses using a
  local odds ratios parameterization". Biometrics 69 (3): 633-640.
"""

INTERCEPT_DOC = '''\
_gee_nointercept = """
    An ordinal model has its own intercepts, one for each threshold, so a
    constant in exog is dropped.  A nominal model has only those that come
    from a constant in exog.
"""
'''
COMPLETE_ROWS = """\
endog, exog, columns = _complete_rows(
    endog,
    exog,
    missing,
    kwargs.pop("missing_idx", None),
    groups=groups,
    time=time,
    offset=offset,
    dep_data=dep_data,
    weights=kwargs.get("weights"),
)
groups, time, offset = columns["groups"], columns["time"], columns["offset"]
dep_data, kwargs["weights"] = columns["dep_data"], columns["weights"]
"""
BY_KEYWORD = """\
ncut = len(self.endog_values) - 1
super().__init__(
    endog,
    exog,
    groups,
    time=time,
    family=family,
    cov_struct=cov_struct,
    missing=missing,
    offset=offset,
    dep_data=_for_indicators(dep_data, ncut),
    constraint=constraint,
    weights=_for_indicators(kwargs.get("weights"), ncut),
    update_dep=kwargs.get("update_dep", True),
)
"""
# Each constructor, and its statement that expands the responses into indicators.
CONSTRUCTORS = {
    "OrdinalGEE.__init__": "setup_ordinal",
    "NominalGEE.__init__": "setup_nominal",
}


def nominal_jacobian(tree: Tree) -> None:
    """BUG: Use the full multinomial Jacobian in NominalGEE"""
    method = "NominalGEE.mean_deriv"
    tree.replace(GEE, method, tree.our_definition("nominal_jacobian.py", method))
    for name, values in NOMINAL_VALUES.items():
        place = f"TestGEE.test_nominal.{name}"
        tree.replace(f"{TESTS}/test_gee.py", place, f"{name} = np.r_[{values}]\n")
    tree.add("tests/test_gee_nominal.py", TESTS)
    tree.append(RELEASE, RELEASE_TITLE + JACOBIAN_NOTE)


def arguments(tree: Tree) -> None:
    """BUG: Accept one-dimensional times in OrdinalGEE and NominalGEE"""
    tree.insert_module(GEE, "OrdinalGEE", "arguments.py")
    for constructor, setup in CONSTRUCTORS.items():
        tree.insert(GEE, f"{constructor}.{setup}", "time = _as_column(time)\n")
    tree.add("tests/test_gee_arguments.py", TESTS)
    tree.append(RELEASE, ARGUMENTS_NOTE)


def incomplete_rows(tree: Tree) -> None:
    """BUG: Drop incomplete rows from all arguments of OrdinalGEE and NominalGEE"""
    tree.insert_module(GEE, "OrdinalGEE", "incomplete_rows.py")
    for constructor, setup in CONSTRUCTORS.items():
        tree.insert(GEE, f"{constructor}.{setup}", COMPLETE_ROWS + "\n")
    tree.add("tests/test_gee_incomplete_rows.py", TESTS)
    tree.append(RELEASE, INCOMPLETE_ROWS_NOTE)


def keywords(tree: Tree) -> None:
    """BUG: Pass on weights, constraint and other keywords in categorical GEE"""
    tree.insert_module(GEE, "OrdinalGEE", "keywords.py")
    for constructor in CONSTRUCTORS:
        tree.replace(GEE, f"{constructor}.super", BY_KEYWORD)
    tree.add("tests/test_gee_keywords.py", TESTS)
    tree.append(RELEASE, KEYWORDS_NOTE)


def ordinal_constant(tree: Tree) -> None:
    """BUG: Drop the constant that the thresholds of OrdinalGEE make redundant"""
    tree.insert_module(GEE, "OrdinalGEE", "ordinal_constant.py")
    tree.replace(GEE, "_gee_nointercept", INTERCEPT_DOC)
    place = "OrdinalGEE.__init__.setup_ordinal"
    tree.insert(GEE, place, "exog = _without_constant(exog)\n")
    tree.add("tests/test_gee_ordinal_constant.py", TESTS)
    tree.append(RELEASE, CONSTANT_NOTE)


def local_odds_ratio(tree: Tree) -> None:
    """ENH: Add the LocalOddsRatio dependence structure"""
    tree.insert_module(COV_STRUCT, "OrdinalIndependence", "local_odds_ratio.py")
    tree.add("tests/test_local_odds_ratio.py", TESTS)
    tree.insert_line(MANUAL, r"\s+Nested$", "   LocalOddsRatio\n")
    tree.insert_line(MANUAL, r"\* LA Mancl", REFERENCE)
    tree.append(RELEASE, STRUCTURE_NOTE)


CHANGES: list[Callable[[Tree], None]] = [
    nominal_jacobian,
    arguments,
    incomplete_rows,
    keywords,
    ordinal_constant,
    local_odds_ratio,
]
