"""A log-linear model for the global odds ratios of ordinal responses."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.genmod.generalized_estimating_equations import GEE

from .._core.association.joint import IPF_MAXITER, IPF_TOLERANCE
from .._core.association.pair_tables import pairs_of
from .._core.association.plackett import PairDesign, PlackettJoint, cut_design
from .._core.equations.multinomial import MultinomialEquations
from .._core.equations.solver import Solution
from .._core.marginal.predictor import Slots, orthonormaliser
from .._data import limits, storage
from .._data.formula import BoundFormula, parse, resolve, right_names
from .._data.formula_design import learn_design
from .._data.sample import Sample
from .._fit.checks.estimability import naming_collinear
from .._fit.solving import Task, solve_global
from .._messages import between, checks_keywords, flag, label, listing
from .._notes import Note, as_warning
from .._typing import FloatArray, IntArray, State
from .base import Association, Lookup


@dataclass(frozen=True)
class _GlobalOdds:
    """The fitted coefficients of the log global odds ratio, with their covariance."""

    params: FloatArray
    covariance: FloatArray
    n_negative: int
    names: list[str]


def _all_pairs(sample: Sample) -> tuple[IntArray, IntArray]:
    """Return the (2, pairs) rows of all pairs, and the first pair of each cluster."""
    clusters = sample.panel.clusters
    counts = clusters.sizes * (clusters.sizes - 1) // 2
    starts, rows = np.cumsum(counts) - counts, np.empty((2, counts.sum()), dtype=np.intp)
    for batch in clusters.batches():
        sides = np.array(pairs_of(len(batch.rows)))
        positions = starts[batch.clusters] + np.arange(sides.shape[1])[:, None]
        rows[:, positions] = batch.rows[sides]
    return rows, starts


def _pair_variable(name: str, sample: Sample, rows: IntArray, lookup: Lookup) -> Any:
    """Return a formula variable's value for each pair, or None for an unknown name."""
    occasions, occasion = sample.panel.occasions, sample.panel.clusters.occasion
    if name == "lag":
        numeric = occasions.dtype.kind in "iuf"
        first, second = (occasions.to_numpy(float)[occasion] if numeric else occasion)[rows]
        return np.abs(second - first)
    if name in ("first", "second"):
        return occasions[occasion[rows[int(name == "second")]]]
    stem, _, side = name.rpartition("_")
    column = lookup(name)
    if column is None:
        column = lookup(stem) if side in ("first", "second") else None
        return None if column is None else column.array[rows[int(side == "second")]]
    if sample.panel.clusters.varies(pd.factorize(column)[0]):
        raise ValueError(
            f"{name!r} varies within clusters, so a pair has two values of it. Use "
            f"{name}_first and {name}_second, as in I(abs({name}_second - {name}_first))."
        )
    return column.array[rows[0]]


class GlobalOddsRatioModel(Association):
    r"""Global odds ratios that follow a log-linear model, for ordinal responses.

    Pass it as ``cov_struct`` to `MultinomialLORGEE`. Unlike local odds ratios, these
    describe the association given the covariates, and have standard errors.

    Parameters
    ----------
    formula : str
        The terms for a pair of responses. It may use ``lag``, the time between them
        (in occasions, unless time is numeric); ``first`` and ``second``, their
        occasions; columns that are constant within a cluster; and ``x_first`` and
        ``x_second`` for any column ``x``.
    cut_effects : bool
        Whether the log odds ratio has an effect for each cut point but the last.
    interaction : bool
        Whether it also has one for each two cut points. This implies ``cut_effects``.
    symmetric : bool
        Whether the earlier and the later response share those effects.

    See Also
    --------
    LORDecay : Local odds ratios that fade with the lag.

    Notes
    -----
    The global odds ratio :math:`\psi_{jk}` is that of the events :math:`Y_s \le j` and
    :math:`Y_t \le k`, and

    .. math:: \log \psi_{jk} = z_{st}'\gamma + \Delta_j + \Delta_k + \Delta_{jk}.

    Plackett's formula gives the joint probabilities. The parameters solve a second set
    of estimating equations [1]_, in turn with those of the regression. Odds ratios that
    differ between cut points can imply negative probabilities: the equations stay
    unbiased, and `n_negative` counts such pairs.

    References
    ----------
    .. [1] Lin, K.-C. and Chen, Y.-J. Assessing GEE models with longitudinal ordinal
       data by global odds ratio.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> data = lor.simulation.touloumis_scenario(2, 200, rng=0)
    >>> structure = lor.GlobalOddsRatioModel("lag")
    >>> model = lor.ordinal_gee("y ~ x1", "id", data, cov_struct=structure)
    >>> fitted = model.fit().cov_struct
    >>> fitted.params.round(1).to_dict()
    {'Intercept': 4.8, 'lag': -1.5}
    """

    _options = ("formula", "cut_effects", "interaction", "symmetric")
    _design: PairDesign | None = None
    _names: list[str]
    #: What the formula took from outside the data, which a model's copy keeps for refits.
    _namespace: Mapping[str, object] = MappingProxyType({})
    smoothed = False

    @checks_keywords
    def __init__(
        self,
        formula: str = "1",
        cut_effects: bool = False,
        interaction: bool = False,
        symmetric: bool = True,
    ) -> None:
        super().__init__()
        if parse(formula).lhs_termlist:
            raise ValueError('The formula has no left-hand side. Write terms, as in "lag".')
        self.formula, self.interaction = formula, flag("interaction", interaction)
        self.cut_effects = flag("cut_effects", cut_effects) or self.interaction
        self.symmetric = flag("symmetric", symmetric)
        self._used = right_names(formula)

    @property
    def _needs_order(self) -> bool:
        return not self.symmetric or any(
            name == "lag" or name.endswith(("first", "second")) for name in self._used
        )

    @property
    def _has_row_data(self) -> bool:
        return True

    def _check(self, sample: Sample, ordinal: bool) -> None:
        if not ordinal:
            raise ValueError(
                "Global odds ratios need ordered categories. For a nominal response use "
                "LORTimeExchangeable()."
            )
        panel = sample.panel
        if panel.timed and "lag" in self._used and panel.occasions.dtype.kind not in "iuf":
            # The lag then counts occasions.
            limits.check_occasions(len(panel.occasions), len(sample.codes))
        if panel.clusters.sizes.max() < 2:
            raise ValueError("No cluster has two responses. Use LORIndependence().")
        super()._check(sample, ordinal)

    def _prepared(
        self, sample: Sample, lookup: Lookup, namespace: Mapping[str, object]
    ) -> "GlobalOddsRatioModel":
        rows, starts = _all_pairs(sample)
        namespace = {**namespace, **self._namespace}
        used = right_names(resolve(self.formula, namespace))
        variables = {name: _pair_variable(name, sample, rows, lookup) for name in used}
        frame = pd.DataFrame(
            {name: values for name, values in variables.items() if values is not None},
            pd.RangeIndex(rows.shape[1]),
        )
        bound = BoundFormula(self.formula, frame, namespace)
        design, _, covariates = learn_design(bound, np.arange(len(frame)))
        if not design.columns or not np.isfinite(covariates).all():
            raise ValueError(
                f"The association's formula {self.formula!r} needs at least one term, with "
                "a finite value for every pair. Drop the rows where its columns are "
                "missing."
            )
        with naming_collinear(design.columns):
            orthonormaliser(covariates, Slots.by_category(1, len(design.columns)))
        width = len(sample.categories) - 1
        cuts = cut_design(width, self.cut_effects, self.interaction, self.symmetric)
        stacked = np.array(list(cuts.values())).reshape(-1, width, width).transpose(1, 2, 0)
        prepared = self._blank()
        prepared._namespace = bound.namespace
        prepared._design = PairDesign(
            covariates, stacked, sample.panel.clusters.cluster, starts
        )
        labels = [label(category) for category in sample.categories]
        prepared._names = design.columns + [name.format(*labels) for name in cuts]
        return prepared

    def _without_data(self) -> "GlobalOddsRatioModel":
        stripped = copy.copy(self)
        stripped._design = None
        return stripped

    def _solve(
        self, task: Task, observed: Sample | None, planned: Sample
    ) -> tuple["GlobalOddsRatioModel", MultinomialEquations, Solution]:
        assert self._design is not None
        outcome = solve_global(task, self._design, repr(self))
        fitted = self._blank()
        fitted._estimate = _GlobalOdds(
            outcome.params, outcome.covariance, outcome.n_negative, self._names
        )
        return fitted, outcome.equations, outcome.solution

    def _joint(
        self, sample: Sample, tolerance: float = IPF_TOLERANCE, maxiter: int = IPF_MAXITER
    ) -> PlackettJoint:
        assert self._design is not None
        design = replace(self._design, cluster=sample.panel.clusters.cluster)
        return PlackettJoint(design, self._result.params)

    def _estimate_flaws(self) -> tuple[list[str], str]:
        flaw = (
            f"The global odds ratios imply a negative probability for {self.n_negative} "
            "pairs of responses, so they describe no distribution there."
        )
        return [flaw] if self.n_negative else [], "Without cut_effects this cannot happen."

    def _notes(self, bias_reasons: Sequence[str] = ()) -> list[Note]:
        notes, lost = super()._notes(bias_reasons), self.bse.isna()
        if lost.any() and not lost.all():
            message = (
                f"A single cluster decides {listing(lost.index[lost])} in the association, "
                "so there is no standard error there. Merge that level, or drop the term."
            )
            notes.append(as_warning("lone_cluster", message))
        return notes

    @property
    def _n_params(self) -> int:
        return len(self._result.params)

    def _effective_n_params(self, sample: Sample) -> float:
        return 0 if self._design is None else int(self._design.covariates.shape[1])

    @property
    def params(self) -> pd.Series:
        """The coefficients of the log global odds ratio."""
        return pd.Series(self._result.params, self._result.names, copy=True)

    @property
    def dep_params(self) -> FloatArray | None:
        """`params` as an array, or None before a fit."""
        return None if self._estimate is None else self._estimate.params.copy()

    @property
    def bse(self) -> pd.Series:
        """Robust standard errors, which allow for the estimated regression."""
        return pd.Series(np.sqrt(np.diag(self._result.covariance)), self._result.names)

    @property
    def n_negative(self) -> int:
        """How many pairs of responses have a table with a negative cell."""
        return int(self._result.n_negative)

    def cov_params(self) -> pd.DataFrame:
        """Return the robust covariance of `params`."""
        names = self._result.names
        return pd.DataFrame(self._result.covariance, names, names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald intervals for `params`, at the level ``1 - alpha``."""
        half_width = stats.norm.isf(between("alpha", alpha, 0, 1) / 2) * self.bse
        return pd.concat([self.params - half_width, self.params + half_width], axis=1)

    def summary(self) -> str:
        """Return a table of the coefficients, as text."""
        title = f"Log global odds ratios: {self!r}"
        if self._estimate is None:
            return f"{title}\nNot fitted yet."
        z = self.params / self.bse
        columns = {"coef": self.params, "std err": self.bse, "z": z}
        table = pd.DataFrame(columns | {"P>|z|": 2 * stats.norm.sf(z.abs())})
        lines = table.to_string(float_format="{:.4f}".format).splitlines()
        return "\n".join(
            [title, *(f"  {line}" for line in lines), *self._estimate_flaws()[0]]
        )

    def initialize(self, model: GEE) -> None:
        """Refuse statsmodels' model, which cannot solve the second set of equations."""
        raise TypeError(
            "GlobalOddsRatioModel needs MultinomialLORGEE or statsmodels_lor.ordinal_gee."
        )

    def __getstate__(self) -> State:
        return storage.stamp(
            options=self._option_values(),
            estimate=self._estimate and vars(self._estimate),
            design=self._design and vars(self._design),
            names=vars(self).get("_names"),
            owned=self._owned,
            n_shrunk=self._n_shrunk,
        )

    def __setstate__(self, state: State) -> None:
        self._restore(storage.current(state)["options"])
        self._estimate = state["estimate"] and _GlobalOdds(**state["estimate"])
        self._design = state["design"] and PairDesign(**state["design"])
        self._names, self._owned = state["names"], state["owned"]
        self._n_shrunk = state["n_shrunk"]
