"""The native model with the classes, functions and conventions of statsmodels."""

from dataclasses import replace
from typing import Any, TypeVar

from numpy.typing import ArrayLike
from statsmodels.genmod import cov_struct as sm_structures
from statsmodels.genmod import families

from .._data.covariates import ArrayCovariates, FormulaCovariates
from .._data.intake import all_rows, data_may_come_second, formula_arguments
from .._data.link_argument import Link, check_link, is_ordinal
from .._notes import as_note
from .._structures.local import LORFixed, LORIndependence
from .model import MultinomialLORGEE

M = TypeVar("M", bound="_StatsmodelsConventions")

#: Arguments of statsmodels' models that have no meaning here, and why.
_REFUSED_ARGUMENTS = {
    "exposure": "it is for counts. Leave it out, or use offset=.",
    "dep_data": "no structure here reads it. Use time=, or GlobalOddsRatioModel's formula.",
    "drop_cols": "take those terms out of the formula. A constant is absorbed anyway.",
    "hasconst": "the model finds constant columns by itself. Leave it out.",
}
_INDEPENDENCE = (
    sm_structures.OrdinalIndependence,
    sm_structures.NominalIndependence,
    sm_structures.Independence,
)
_OTHER_INDEPENDENCE = (
    "Independence() is taken as LORIndependence(): the responses are independent, as in "
    "statsmodels' default. In statsmodels' own model, Independence() also treats the "
    "binary indicators of one response as independent, which they are not. So its "
    "estimates differ from these, most where the model does not fit exactly."
)


class _StatsmodelsConventions(MultinomialLORGEE):
    """The constructor and ``from_formula`` that `OrdinalGEE` and `NominalGEE` share."""

    def __init__(
        self,
        endog: ArrayLike,
        exog: Any,
        groups: ArrayLike,
        time: ArrayLike | None = None,
        family: Any = None,
        cov_struct: Any = None,
        missing: str = "drop",
        offset: ArrayLike | None = None,
        dep_data: None = None,
        constraint: Any = None,
        **kwargs: Any,
    ) -> None:
        kwargs = self._with_link(family, kwargs | {"dep_data": dep_data})
        for name, reason in _REFUSED_ARGUMENTS.items():
            if kwargs.pop(name, None) is not None:
                raise ValueError(f"This model does not take {name}=: {reason}")
        independent = cov_struct is None or isinstance(cov_struct, _INDEPENDENCE)
        structure = LORIndependence() if independent else cov_struct
        estimated = not isinstance(structure, LORIndependence | LORFixed)
        if not kwargs.pop("update_dep", True) and estimated:
            raise ValueError(
                "update_dep=False asks for an association that is not estimated. Give it "
                "as cov_struct=LORFixed(odds_ratios), or leave out update_dep."
            )
        if isinstance(exog, FormulaCovariates):
            covariates: Any = replace(exog, stock=True)
        else:
            covariates = ArrayCovariates(exog, all_rows(endog, exog)[0], stock=True)
        kwargs |= {"missing": missing, "offset": offset, "constraint": constraint}
        super().__init__(endog, covariates, groups, time, cov_struct=structure, **kwargs)
        split = self._spec.link.ordinal and len(self.categories) > 2
        if type(cov_struct) is sm_structures.Independence and split:
            self._keep_notes([as_note("independence", _OTHER_INDEPENDENCE)])

    @staticmethod
    def _with_link(family: Any, options: dict[str, Any]) -> dict[str, Any]:
        """Return the native model's options, with the link that ``family`` stands for."""
        raise NotImplementedError

    @classmethod
    @data_may_come_second
    def from_formula(  # type: ignore[override]
        cls: type[M],
        formula: str,
        groups: Any,
        data: Any,
        subset: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: None = None,
        **kwargs: Any,
    ) -> M:
        """Build a model from a formula and a data frame.

        Parameters
        ----------
        formula, groups, data, subset, time, offset
            As in `MultinomialLORGEE.from_formula`.
        exposure : None
            Must be left out.
        **kwargs
            The constructor's other arguments. ``weights`` and ``freq_weights`` may be the
            names of columns.

        Returns
        -------
        OrdinalGEE or NominalGEE
            The model.
        """
        columns = {"groups": groups, "time": time, "offset": offset}
        columns |= {name: kwargs.pop(name, None) for name in ("weights", "freq_weights")}
        eval_env = kwargs.pop("eval_env", 0)
        arguments = formula_arguments(formula, data, subset, eval_env, **columns)
        return cls(**arguments | kwargs, exposure=exposure)


class OrdinalGEE(_StatsmodelsConventions):
    """A cumulative model, with the arguments, signs and names of statsmodels' class.

    It models P(Y > j), and assumes independence by default. Import it in place of
    ``statsmodels.api.OrdinalGEE`` to get everything that `MultinomialLORGEE` has.

    Parameters
    ----------
    endog, exog, groups, time
        As in `MultinomialLORGEE`.
    family : statsmodels.genmod.families.Binomial, optional
        Its link is used. The default is the logit.
    cov_struct : LocalOddsRatio, SharedShift, GlobalOddsRatioModel or "auto", optional
        The working association. ``"auto"`` is the one that `MultinomialLORGEE` would
        choose. The default, and any of statsmodels' three kinds of independence, is
        `LORIndependence`.
    missing, offset
        As in `MultinomialLORGEE`. Rows with missing values are dropped by default.
    dep_data : None
        Must be left out.
    constraint : tuple or str, optional
        As in `MultinomialLORGEE`.
    **kwargs
        Other arguments of `MultinomialLORGEE`, such as ``weights`` and ``categories``.

    See Also
    --------
    ordinal_gee : Builds this model from a formula.
    NominalGEE : The counterpart for a nominal response.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> model = lor.OrdinalGEE(data["y"], data[["x1"]], data["id"], data["time"])
    >>> model.fit().params.index.tolist()
    ['I(y>1.0)', 'I(y>2.0)', 'I(y>3.0)', 'I(y>4.0)', 'x1']
    """

    @staticmethod
    def _with_link(family: Any, options: dict[str, Any]) -> dict[str, Any]:
        if family is not None:
            if not isinstance(family, families.Binomial) or "link" in options:
                raise ValueError("family must be Binomial(link=...), given without link=.")
            options = options | {"link": family.link}
        link = check_link(options.get("link", "logit"), False, None, None)
        if not is_ordinal(link):
            raise ValueError("ordinal_gee fits ordinal links. Use nominal_gee.")
        # A user's own link has its own direction.
        return {"reverse": not isinstance(link, Link)} | options


class NominalGEE(_StatsmodelsConventions):
    """A baseline-category model, with the arguments and names of statsmodels' class.

    As there, it has intercepts only if ``exog`` or the formula has a constant. It
    assumes independence by default.

    Parameters
    ----------
    endog, exog, groups, time
        As in `MultinomialLORGEE`.
    family : None
        Must be left out.
    cov_struct, missing, offset, dep_data, constraint
        As in `OrdinalGEE`.
    **kwargs
        Other arguments of `MultinomialLORGEE`, such as ``weights`` and ``reference``.

    See Also
    --------
    nominal_gee : Builds this model from a formula.
    OrdinalGEE : The counterpart for an ordinal response.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0).assign(const=1)
    >>> model = lor.NominalGEE(data["y"], data[["const", "x1"]], data["id"])
    >>> model.fit().params.index[:3].tolist()
    ['const[1.0]', 'x1[1.0]', 'const[2.0]']
    """

    @staticmethod
    def _with_link(family: Any, options: dict[str, Any]) -> dict[str, Any]:
        link = check_link(options.get("link", "baseline"), False, None, None)
        if family is not None or is_ordinal(link):
            raise ValueError(
                "nominal_gee fits baseline-category logits. Leave out family= and link=."
            )
        return options | {"link": link}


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
) -> OrdinalGEE:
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
        Other arguments of `OrdinalGEE`, such as ``cov_struct``, which may be ``"auto"``,
        ``weights`` and ``constraint``.

    Returns
    -------
    OrdinalGEE
        The model.

    See Also
    --------
    nominal_gee : The counterpart for a nominal response.
    OrdinalGEE : The model that this builds.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=lor.LORUniform())
    >>> model.fit().params.round(2).tolist()
    [2.53, 0.79, -0.93, -2.65, -1.68]
    """
    arguments = formula, groups, data, subset, time, offset, exposure
    return OrdinalGEE.from_formula(*arguments, family=family, **kwargs)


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
) -> NominalGEE:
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
        Other arguments of `NominalGEE`, such as ``cov_struct``, which may be ``"auto"``,
        ``weights`` and ``reference``.

    Returns
    -------
    NominalGEE
        The model.

    See Also
    --------
    ordinal_gee : The counterpart for an ordinal response.
    NominalGEE : The model that this builds.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> params = lor.nominal_gee("y ~ x1", "id", data).fit().params
    >>> params.filter(like="x1").round(1).tolist()
    [4.3, 3.1, 2.3, 1.4]
    """
    arguments = formula, groups, data, subset, time, offset, exposure
    return NominalGEE.from_formula(*arguments, family=family, **kwargs)
