"""``ordinal_gee`` and ``nominal_gee``: the native model, with statsmodels' conventions."""

from typing import Any

from statsmodels.genmod import cov_struct, families

from .._data.intake import formula_arguments
from .._data.link_argument import Link, check_link, is_ordinal
from .._structures.local import LORFixed, LORIndependence
from .model import MultinomialLORGEE

#: Arguments of statsmodels' two functions that have no meaning here, and why.
_REFUSED_ARGUMENTS = {
    "exposure": "it is for counts. Leave it out, or use offset=.",
    "dep_data": "no structure here reads it. Use time=, or GlobalOddsRatioModel's formula.",
    "drop_cols": "take those terms out of the formula. A constant is absorbed anyway.",
    "hasconst": "the model finds constant columns by itself. Leave it out.",
}


def _build_model(
    formula: str, data: Any, subset: Any, kwargs: dict[str, Any], **columns: Any
) -> MultinomialLORGEE:
    """Build the native model from the arguments of statsmodels' formula functions."""
    for name, reason in _REFUSED_ARGUMENTS.items():
        if kwargs.pop(name, None) is not None:
            raise ValueError(f"This model does not take {name}=: {reason}")
    structure = kwargs.get("cov_struct")
    independent = (
        cov_struct.OrdinalIndependence,
        cov_struct.NominalIndependence,
        cov_struct.Independence,
    )
    if structure is None or isinstance(structure, independent):
        structure = kwargs["cov_struct"] = LORIndependence()
    if not kwargs.pop("update_dep", True) and not isinstance(
        structure, LORIndependence | LORFixed
    ):
        raise ValueError(
            "update_dep=False asks for an association that is not estimated. Give it as "
            "cov_struct=LORFixed(odds_ratios), or leave out update_dep."
        )
    columns |= {name: kwargs.pop(name, None) for name in ("weights", "freq_weights")}
    arguments = formula_arguments(
        formula, data, subset, kwargs.pop("eval_env", 0), **columns
    )
    arguments["exog"].stock = True
    return MultinomialLORGEE(**arguments | kwargs)


def ordinal_gee(
    formula: str,
    groups: Any,
    data: Any,
    subset: Any = None,
    time: Any = None,
    offset: Any = None,
    exposure: None = None,
    *,
    family: Any = None,
    **kwargs: Any,
) -> MultinomialLORGEE:
    """Build a cumulative model as ``statsmodels.formula.api.ordinal_gee`` does.

    It keeps that function's signs (it models P(Y > j)), its parameter names and its
    default of independence.

    Parameters
    ----------
    formula, groups, data, subset, time, offset
        As in `MultinomialLORGEE.from_formula`.
    exposure : None
        Must be left out.
    family : statsmodels.genmod.families.Binomial, optional
        Its link is used. The default is the logit.
    **kwargs
        Other arguments of `MultinomialLORGEE`, such as ``cov_struct``, ``weights`` and
        ``constraint``.

    Returns
    -------
    MultinomialLORGEE
        The model.

    See Also
    --------
    nominal_gee : The counterpart for a nominal response.
    MultinomialLORGEE : The model that this builds.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=lor.LORUniform())
    >>> model.fit().params.round(2).tolist()
    [2.53, 0.79, -0.93, -2.65, -1.68]
    """
    if family is not None:
        if not isinstance(family, families.Binomial) or "link" in kwargs:
            raise ValueError("family must be Binomial(link=...), given without link=.")
        kwargs["link"] = family.link
    link = check_link(kwargs.get("link", "logit"), False, None, None)
    if not is_ordinal(link):
        raise ValueError("ordinal_gee fits ordinal links. Use nominal_gee.")
    # A user's own link has its own direction.
    kwargs = {"reverse": not isinstance(link, Link), "exposure": exposure} | kwargs
    return _build_model(
        formula, data, subset, kwargs, groups=groups, time=time, offset=offset
    )


def nominal_gee(
    formula: str,
    groups: Any,
    data: Any,
    subset: Any = None,
    time: Any = None,
    offset: Any = None,
    exposure: None = None,
    *,
    family: None = None,
    **kwargs: Any,
) -> MultinomialLORGEE:
    """Build a baseline-category model as ``statsmodels.formula.api.nominal_gee`` does.

    It keeps that function's parameter names and its default of independence. As
    there, a formula without an intercept gets none.

    Parameters
    ----------
    formula, groups, data, subset, time, offset
        As in `MultinomialLORGEE.from_formula`.
    exposure, family : None
        Must be left out.
    **kwargs
        Other arguments of `MultinomialLORGEE`, such as ``cov_struct``, ``weights`` and
        ``reference``.

    Returns
    -------
    MultinomialLORGEE
        The model.

    See Also
    --------
    ordinal_gee : The counterpart for an ordinal response.
    MultinomialLORGEE : The model that this builds.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> params = lor.nominal_gee("y ~ x1", "id", data).fit().params
    >>> params.filter(like="x1").round(1).tolist()
    [4.3, 3.1, 2.3, 1.4]
    """
    link = check_link(kwargs.get("link", "baseline"), False, None, None)
    if family is not None or is_ordinal(link):
        raise ValueError(
            "nominal_gee fits baseline-category logits. Leave out family= and link=."
        )
    kwargs |= {"link": link, "exposure": exposure}
    return _build_model(
        formula, data, subset, kwargs, groups=groups, time=time, offset=offset
    )
