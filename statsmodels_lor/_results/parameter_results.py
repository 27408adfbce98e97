"""The members that the results of one fit and pooled results have in common."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from .._compat import internals
from .._data import pickles
from .._data.columns import by_parameter
from .._messages import listing, suggestion
from .._support.members import Unsupported
from .._typing import FloatArray
from .joint_tests import Wald
from .model_tables import ModelTables
from .pairwise import Coding, pairwise


class ParameterResults(ModelTables):
    """The covariance, the tests of terms, and saving, for any set of named coefficients.

    A subclass has ``params``, ``use_t``, ``cov_params_default``, ``t_test``, ``wald_test``,
    ``f_test`` and ``remove_data``, and fills in the hooks that raise here.
    """

    params: Any
    use_t: Any
    cov_params_default: Any
    wald_test: Any
    f_test: Any
    remove_data: Any

    @property
    def _names(self) -> list[str]:
        """The names of the parameters."""
        raise NotImplementedError

    @property
    def _terms(self) -> dict[str, list[int]]:
        """The positions of each term's parameters."""
        raise NotImplementedError

    @property
    def _labelled(self) -> bool:
        """Whether values are returned as pandas objects."""
        return True

    @property
    def _shared_df(self) -> float:
        """The degrees of freedom of every F test, or NaN if each has its own."""
        return np.nan

    def _covariance_of(self, contrasts: FloatArray) -> FloatArray:
        """Return the covariance of (q, p) combinations of the parameters."""
        raise NotImplementedError

    def _test_zero(self, positions: list[int]) -> Wald:
        """Test that the parameters at these positions are all zero."""
        raise NotImplementedError

    def _positions(self, wanted: Any) -> list[int]:
        """Return the positions of parameters that a user gave by name or by position."""
        names, wanted = self._names, np.atleast_1d(wanted).tolist()
        for name in wanted:
            if isinstance(name, str) and name not in names:
                raise ValueError(
                    f"{name!r} is not one of the parameters {listing(names, 20)}."
                    + suggestion(name, names)
                )
        return [names.index(one) if one in names else one for one in wanted]

    def _in_order(self, values: Any, role: str) -> Any:
        """Return a user's vector or matrix as an array, in the order of the parameters."""
        if values is None:
            return None
        return np.asarray(by_parameter(values, self._names, role))

    def _by_param(self, values: FloatArray, square: bool = False) -> Any:
        """Label values by parameter if `_labelled`; ``square`` labels the columns too."""
        names = self._names
        if not self._labelled:
            return values
        if values.ndim == 1:
            return pd.Series(values, names)
        return pd.DataFrame(values, names, names if square else None)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Return the covariance of the parameters, or of combinations of them.

        Parameters
        ----------
        r_matrix, column, scale, cov_p, other : optional
            As in statsmodels' results. ``column`` may also hold names.

        Returns
        -------
        DataFrame or ndarray
            The covariance behind the standard errors.
        """
        r_matrix = self._in_order(r_matrix, "r_matrix")
        other = self._in_order(other, "other")
        if r_matrix is not None and all(a is None for a in (column, scale, cov_p, other)):
            rows = np.asarray(r_matrix, dtype=float)
            matrix = self._covariance_of(np.atleast_2d(rows))
            return matrix if rows.ndim == 2 else matrix[0, 0]
        params = np.asarray(self.params)
        bare = internals.bare_results(params, self.cov_params_default, False, 0)
        if column is not None:
            positions = self._positions(column)
            column = positions if np.ndim(column) else positions[0]
        cov_p = self._in_order(cov_p, "cov_p")
        matrix = bare.cov_params(r_matrix, column, scale, cov_p, other)
        whole = r_matrix is None and column is None
        return self._by_param(matrix, square=True) if whole else matrix

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term of the model, over all its parameters.

        Beside an interaction, a term is tested at the reference levels of the other
        factors, and at zero of other covariates, so the test depends on those. The tests of
        ``diagnostics.anova(results, type=3)`` do not.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms that have one parameter.
        extra_constraints : list of (str, hypothesis), optional
            Further tests, each as in `wald_test`.
        combine_terms : list of str, optional
            For each, test together the terms whose names contain it.
        scalar : bool
            As in statsmodels; the table always holds numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            The tests, in ``.table``. A term that cannot be tested has NaN.
        """
        tests = [(k, v) for k, v in self._terms.items() if len(v) > 1 or not skip_single]
        for part in combine_terms or []:
            matched = [
                i for name, term in self._terms.items() if part in name for i in term
            ]
            if not matched:
                raise ValueError(
                    f"No term of {listing(self._terms, 20)} contains {part!r}."
                )
            tests.append((part, matched))
        rows = []
        for _, positions in tests:
            try:
                wald = self._test_zero(positions)
            except ValueError:
                rows.append([np.nan, np.nan, len(positions), self._shared_df])
            else:
                test, f = wald
                rows.append([wald.statistic, test.pvalue, test.df, f.df if f else np.nan])
        for name, hypothesis in extra_constraints or []:
            extra = self.f_test(hypothesis) if self.use_t else self.wald_test(hypothesis)
            df = extra.df_num if self.use_t else extra.df_denom
            rows.append(
                [float(extra.statistic), float(extra.pvalue), int(df), extra.df_denom]
            )
            tests.append((name, []))
        names = [name for name, _ in tests]
        table = pd.DataFrame(
            rows, names, ["statistic", "pvalue", "df_constraint", "df_denom"]
        )
        if not self.use_t:
            del table["df_denom"]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _coding(self, term: str) -> Coding:
        """Return how a term is coded, if it is the main effect of a factor."""
        raise Unsupported("This model has no factors to compare. Use t_test.")

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Any = None,
    ) -> Any:
        """Test the differences between the coefficients of all the levels of a factor.

        Beside an interaction these are the differences at the other factors' reference
        levels. For those on average, take a contrast of ``marginal_means``.

        Parameters
        ----------
        term_name : str
            The term, such as ``"C(time)"``.
        method : str or list of str
            The adjustment, as in statsmodels' ``multipletests``.
        alpha : float
            The level of the tests.
        factor_labels : list of str, optional
            Other labels for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            The tests, in ``.result_frame``. A term with coefficients for each category or
            cut point has rows for each.
        """
        coding = coding_of(self, term_name)
        return pairwise(self, term_name, coding, method, alpha, factor_labels)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results, in a form that other versions of NumPy and pandas can load.

        Parameters
        ----------
        fname : path or file
            Where to write.
        remove_data : bool
            Whether to call `remove_data` first.
        """
        if remove_data:
            self.remove_data()
        pickles.save(self, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Load saved results. As with any pickle, load only files that you trust.

        Parameters
        ----------
        fname : path or file
            Where to read.

        Returns
        -------
        results
            The results.
        """
        return pickles.load(fname)


def terms_of_results(results: ParameterResults) -> dict[str, list[int]]:
    """Return the positions of each term's parameters."""
    return results._terms


def coding_of(results: ParameterResults, term: str) -> Coding:
    """Return how the main effect of a factor is coded. Raise for an unknown term."""
    if term not in results._terms:
        raise ValueError(
            f"{term!r} is not one of the terms {listing(results._terms, 20)}."
            + suggestion(term, results._terms)
        )
    return results._coding(term)
