"""Rubin's rules, over the fits to several imputations."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.covariance.effective_df import EffectiveDF
from .._core.covariance.rao_scott import RaoScottTerms
from .._core.covariance.sandwich import quadratic_form
from .._fit.checks.few_clusters import refuse_lone
from .._fit.fit_state import SamplingError
from .._fit.joint_reference import FReference, JointReference
from .._messages import checks_keywords
from .._notes import merge_notes, report, warnings_first
from .._results.base_results import BaseResults, view_of
from .._results.effects.coefficients import (
    as_estimates,
    estimates_of_covariance,
    estimates_of_fit,
)
from .._results.effects.estimate_info import UNBOUNDED
from .._results.effects.estimates import Estimates, Restrictions
from .._results.effects.margeff import MarginalEffects
from .._results.fit_view import FitView, ModelView
from .._results.joint_tests import ComparisonResult, Wald, comparison, rao_scott
from .._results.nested_tests import ScoreStep, restriction
from .._typing import FloatArray, State


def _barnard_rubin_df(df: Any, complete_df: Any, missing: Any) -> Any:
    """Combine Rubin's ``df`` with ``complete_df``, given the share of variance missing."""
    with np.errstate(divide="ignore"):
        observed = complete_df * (1 - missing) * (1 - 2 / (complete_df + 3))
        return 1 / (1 / df + 1 / observed)


class PooledEstimates(Estimates):
    """Estimates pooled over imputations, as returned by `pool`.

    They have every method of `Estimates`. A contrast is taken in each imputation, and then
    pooled.

    Attributes
    ----------
    df : DataFrame or Series
        The degrees of freedom of each estimate.
    missing_information : DataFrame or Series
        The fraction of its information that is missing.

    See Also
    --------
    pool : Makes these.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> imputed = [lor.simulation.touloumis_scenario(2, 200, rng=k) for k in range(3)]
    >>> pooled = lor.pool([lor.ordinal_gee("y ~ x1", "id", d).fit() for d in imputed])
    >>> pooled.summary_frame().columns.tolist()
    ['predicted', 'se', 'ci_lower', 'ci_upper', 'df', 'pvalue']
    """

    def __init__(self, members: Sequence[Estimates]) -> None:
        self._members, first, count = list(members), members[0], len(members)
        # Whatever is tested is pooled on the scale of its test: a ratio on the log scale.
        scales = (UNBOUNDED if np.isnan(s.null) else s for s in first._info.scales)
        info = first._info._replace(scales=tuple(scales))
        working, slopes = np.stack([info.forward(one._values) for one in members], axis=1)
        mean = working.mean(axis=0)
        errors = [one._table(one.se) for one in members]
        deviations = (working - mean) * np.sqrt((1 + 1 / count) / (count - 1))
        fixed = ~np.any(errors, axis=0) & np.isclose(working, mean, 1e-9, 1e-12).all(axis=0)
        deviations[:, fixed] = 0  # They differ by rounding alone.
        between = (deviations**2).sum(axis=0)
        total = ((errors * slopes) ** 2).mean(axis=0) + between
        missing = between / np.maximum(total, 1e-300)
        with np.errstate(divide="ignore"):
            df = (count - 1) / missing**2
        complete_df = np.mean([one._degrees for one in members], axis=0)
        df = _barnard_rubin_df(df, complete_df, missing)

        values, index, error = info.back(mean), first.predicted.index, None
        slope = info.forward(values)[1]
        if all(one._influence for one in members):
            within = [
                one._error.masked() * member_slope[..., None] / np.sqrt(count)
                for one, member_slope in zip(members, slopes, strict=True)
            ]
            parts = np.concatenate([*within, np.moveaxis(deviations, 0, -1)], axis=-1)
            error = SamplingError(parts / slope[..., None], None, EffectiveDF())
        predicted, se = first._like(values, index), np.sqrt(total) / slope
        notes = warnings_first(merge_notes([one.notes for one in members]))
        info = first._info._replace(notes=tuple(notes))
        super().__init__(predicted, se, info, df, error, first._pairs)
        self.df = first._like(df, index)
        self.missing_information = first._like(
            missing + 2 * (1 - missing) / (df + 3), index
        )

    @property
    def params(self) -> Any:
        """``predicted``, under the name that results use."""
        return self.predicted

    @property
    def bse(self) -> Any:
        """``se``, under the name that results use."""
        return self.se

    def _warn_of_few_clusters(self) -> None:
        self._members[0]._warn_of_few_clusters()

    @checks_keywords
    def contrast(
        self,
        variable: Any,
        reference: Any = None,
        *,
        pairs: str = "reference",
        scale: str = "difference",
        weights: Any = None,
    ) -> "PooledEstimates":
        """Pool the `Estimates.contrast` of each imputation."""
        return PooledEstimates(
            [
                e.contrast(variable, reference, pairs=pairs, scale=scale, weights=weights)
                for e in self._members
            ]
        )

    def select(
        self, labels: Mapping[Any, Any] | None = None, /, **named: Any
    ) -> "PooledEstimates":
        """Keep some of the estimates, as `Estimates.select` does."""
        return PooledEstimates([one.select(labels, **named) for one in self._members])

    def wald_test(self) -> ComparisonResult:
        """Test all the estimates together, by the F test of Li, Raghunathan and Rubin.

        Returns
        -------
        ComparisonResult
            The test. Its p-value refers ``statistic / df`` to F.
        """
        self._warn_of_few_clusters()
        return self._wald().test

    def _wald(self) -> Wald:
        """Return Li, Raghunathan and Rubin's test, with Barnard and Rubin's adjustment."""
        values, errors = zip(*(one._against_null() for one in self._members), strict=True)
        first, count = errors[0], len(values)
        by_values = first.gradient is None or self._info.unconditional
        gradient: Any = first.masked() if by_values else first.gradient
        nan_if_lost = 0 * self._table(self.se).reshape(-1, 1)
        (mixing,) = Restrictions.of(gradient + nan_if_lost, self._info.linear)
        contrasts: FloatArray = np.array(values) @ mixing.T
        gradients = [error.contrasts(mixing) for error in errors]
        wishart_dfs = [
            e.joint.rao_scott_df(e.satterthwaite, g)
            for e, g in zip(errors, gradients, strict=True)
        ]
        if all(wishart_dfs):
            roots = [mixing @ error.masked() for error in errors]
            terms = [
                error.joint.rao_scott.terms(gradient, row, root @ root.T)
                for error, gradient, row, root in zip(
                    errors, gradients, contrasts, roots, strict=True
                )
            ]
            return pooled_rao_scott(terms, float(np.mean(np.array(wishart_dfs))))
        root = mixing @ np.hstack([error.masked() for error in errors])
        within, size = root @ root.T / count, len(mixing)
        mean = contrasts.mean(axis=0)
        increase = sum(quadratic_form(row - mean, within) for row in contrasts)
        increase *= (1 + 1 / count) / (t := size * (count - 1))
        inverse = 1 / max(increase, 1e-12)
        df = t * (1 + 1 / size) * (1 + inverse) ** 2 / 2
        if t > 4:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) * inverse) ** 2
        complete = np.nanmin(np.mean([one._degrees for one in self._members], axis=0))
        references = [
            error.joint.f(size, complete, error.satterthwaite, gradient)
            for error, gradient in zip(errors, gradients, strict=True)
        ]
        complete, factor = np.mean(references, axis=0).tolist()
        df = _barnard_rubin_df(df, complete, 1 / (1 + inverse))
        statistic = quadratic_form(mean, within) / (1 + increase)
        f = FReference(min(df, 1e9), factor)
        test = comparison(statistic, size, f)
        report(first.joint.notes(size, FReference(min(complete, 1e9), factor)))
        return Wald(test, f)

    def __getstate__(self) -> State:
        return {"members": self._members}

    def __setstate__(self, state: State) -> None:
        PooledEstimates.__init__(self, state["members"])


def pooled_rao_scott(terms: Sequence[RaoScottTerms], df: float | None) -> Wald:
    """Pool Rao and Scott's test. ``df`` is that of each covariance, or None."""
    count, values = len(terms), np.array([one.values for one in terms])
    between = (1 + 1 / count) * np.atleast_2d(np.cov(values.T))
    pooled = RaoScottTerms(
        values.mean(axis=0),
        np.mean([one.model_based for one in terms], axis=0),
        np.mean([one.covariance for one in terms], axis=0) + between,
        float(np.mean([one.nu for one in terms])),
    )
    missing = max(pooled.trace(between) / pooled.trace(pooled.covariance), 1e-12)
    return rao_scott(
        pooled, _barnard_rubin_df((count - 1) / missing**2, df or np.inf, missing)
    )


def pooled_score_test(
    pairs: Sequence[tuple[FitView, ModelView]], by_rao_scott: bool
) -> ComparisonResult:
    """Pool the score test, or Rao and Scott's, over each imputation's pair of models."""
    (lhs, rhs), *_ = [restriction(*pair) for pair in pairs]
    scores, terms = [ScoreStep.of(*pair) for pair in pairs], []
    for score, (_, large) in zip(scores, pairs, strict=True):
        values = lhs @ large.coordinates.params(score.start + score.step) - rhs
        terms.append(score.variance.terms(large.coordinates.contrasts(lhs), values))
    first = scores[0]
    if by_rao_scott:
        return pooled_rao_scott(terms, first.df).test
    unit, joint = np.eye(len(lhs)), JointReference(adjusted=first.joint.adjusted)
    each = [
        estimates_of_covariance(
            one.values, one.covariance, unit, 0 * rhs, first.df, joint=joint
        )
        for one in terms
    ]
    report(first.notes())
    return PooledEstimates(each).wald_test()


def definition_of(estimates: Estimates) -> dict[str, Any]:
    """Return the settings that estimates must share to be pooled, by name."""
    return {
        "quantity": estimates.description,
        "range": [scale[:2] for scale in estimates._info.scales],
        "unconditional=": estimates._info.unconditional,
        "labels": pd.Index(estimates._flat_index).tolist(),
        "variables": list(estimates._flat_index.names),
        **dict(estimates._info.origin),
    }


def _same(first: Any, second: Any) -> bool:
    try:
        np.testing.assert_equal(first, second)
    except AssertionError:
        return False
    return True


def check_same_definition(definitions: Sequence[Mapping[str, Any]]) -> None:
    """Raise unless every imputation converged and was analysed with the same settings.

    They may differ in their rows, as a subgroup does that an imputed variable defines.
    """
    first, *rest = definitions
    if not all(fit.get("converged", True) for fit in definitions):
        raise ValueError("One of the fits did not converge. Refit it before pooling.")
    for number, other in enumerate(rest, 2):
        for name in first:
            # A survey design's degrees of freedom depend on the rows, so they may differ.
            both_numbers = all(isinstance(fit.get(name), float) for fit in (first, other))
            may_differ = (
                name == "design or df=" and both_numbers and first.get("survey design")
            )
            is_count = name.startswith("number of")  # Older saved files list counts.
            if not (may_differ or is_count or _same(first[name], other.get(name))):
                shown = (str(fit.get(name))[:120] for fit in (first, other))
                raise ValueError(
                    f"Imputations 1 and {number} differ in their {name}, so they cannot be "
                    f"pooled: {' against '.join(shown)}. Analyse each in the same way, "
                    "with the same categories, levels, knots and centres."
                )


def estimates_of_effects(effects: MarginalEffects) -> Estimates:
    """Return marginal effects as one column of `Estimates`."""
    values, df = effects.margeff.ravel(), effects._df
    error = SamplingError(effects._influence.reshape(len(values), -1), None, EffectiveDF())
    return as_estimates(
        values, error, df.ravel() if isinstance(df, np.ndarray) else df, None
    )


def joint_test(fits: Sequence[Any], lhs: FloatArray, rhs: FloatArray) -> Wald:
    """Return the pooled Wald test of ``lhs @ params = rhs``."""
    for state in (view_of(fit).state for fit in fits if isinstance(fit, BaseResults)):
        refuse_lone(state.effective_df_of(), state.coordinates.contrasts(lhs))
    return PooledEstimates([estimates_of_fit(fit, lhs, rhs) for fit in fits])._wald()
