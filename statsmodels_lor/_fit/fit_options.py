"""The options of ``fit``, and the checks that a model can honour them."""

from dataclasses import dataclass, replace
from typing import Any

from .._core.covariance.estimators import COVARIANCES
from .._core.covariance.sandwich import cluster_df
from .._core.covariance.satterthwaite import MOST_NUMBERS
from .._messages import as_generator, between, flag, one_of, whole
from .._notes import Note, as_warning
from .._support.features import Feature, features, require, supports
from .resampling import BootstrapOptions
from .sampling_scheme import SamplingScheme
from .solving import SolverOptions

_DEFAULT_RESAMPLES, _LEAST_RESAMPLES = 500, 2
_INFORMATION = ("expected", "observed")


def bootstrap_options(cov_type: str, n_resamples: Any, rng: Any) -> BootstrapOptions | None:
    """Check the bootstrap's arguments to ``fit``. Return None for another ``cov_type``."""
    if cov_type != "bootstrap":
        if n_resamples is not None or rng is not None:
            raise ValueError(
                'n_resamples and rng are for cov_type="bootstrap". Pass that too, or leave '
                "them out."
            )
        return None
    if isinstance(rng, BootstrapOptions):  # A refit passes the options of the first fit.
        return rng
    count = _DEFAULT_RESAMPLES if n_resamples is None else n_resamples
    seed = int(as_generator(rng).integers(2**63))
    return BootstrapOptions(whole("n_resamples", count, _LEAST_RESAMPLES), seed)


def update_option_notes(params_niter: int, first_dep_update: int) -> list[Note]:
    """Return a warning if these two options of ``GEE.fit`` differ from their defaults."""
    if (params_niter, first_dep_update) == (1, 0):
        return []
    message = (
        "params_niter and first_dep_update have no effect: the association is not updated "
        "during the iteration. Leave them out."
    )
    return [as_warning("ignored_argument", message)]


@dataclass(frozen=True)
class FitOptions:
    """The options of ``fit`` that all the models share."""

    control: SolverOptions
    cov_type: str = "robust"
    use_t: bool | None = None
    df: float | str | None = None
    firth: bool = False
    bootstrap: BootstrapOptions | None = None
    #: None is "expected", or under ``auto`` "observed" if that is positive definite.
    information: str | None = None
    #: Whether the user asked for ``cov_type="auto"``, which `checked` has replaced.
    auto: bool = False

    def checked(
        self,
        n_clusters: int,
        n_distinct: int,
        n_params: int,
        n_counted: int,
        sampling: SamplingScheme,
    ) -> "FitOptions":
        """Fill in the defaults, and refuse before any work what the model cannot give.

        The model has ``n_distinct`` clusters without their copies. Of its ``n_params``
        parameters, ``n_counted`` cost degrees of freedom.
        """
        n_stored = sampling.n_units(n_distinct)
        options = self._resolved(n_clusters, n_stored, n_params, n_counted, sampling)
        options._check(n_clusters, n_counted, sampling)
        options._check_size(n_stored, n_params)
        return options

    def _resolved(
        self,
        n_clusters: int,
        n_stored: int,
        n_params: int,
        n_counted: int,
        sampling: SamplingScheme,
    ) -> "FitOptions":
        """Return the options with ``cov_type="auto"`` and the design's df filled in."""
        options = self
        wants_df = self.df is None and (self.use_t is None or bool(self.use_t))
        if self.cov_type == "auto":
            fits = n_stored * n_params**2 <= MOST_NUMBERS
            options = replace(
                self,
                cov_type=self._best_covariance(sampling, fits or n_counted == n_params),
                auto=True,
            )
            if options.cov_type == "df_adjusted" and n_clusters <= n_counted:
                options = replace(options, cov_type="robust")
            elif wants_df and fits and supports(sampling.features, Feature.SATTERTHWAITE):
                options = replace(options, df="satterthwaite")
            elif wants_df and n_clusters > n_counted:
                options = replace(options, use_t=True)
        return (
            replace(options, df=sampling.df) if wants_df and options.df is None else options
        )

    def _best_covariance(self, sampling: SamplingScheme, leverages: bool) -> str:
        """Return the most corrected covariance, with ``leverages`` if affordable."""
        if self.firth:
            return "floored"
        best = ["kauermann_carroll"] if leverages else []
        return next(
            kind
            for kind in [*best, "df_adjusted", "robust"]
            if kind in sampling.covariances
        )

    @property
    def wants_observed(self) -> bool:
        """Whether to compute the observed information."""
        if self.information is None:
            return self.auto and not self.firth
        return one_of("information", self.information, _INFORMATION) == "observed"

    def _check(self, n_clusters: int, n_params: int, sampling: SamplingScheme) -> None:
        """Refuse, before any work, inference that the model cannot give."""
        require(
            sampling.features | features(firth=self.firth, observed=self.wants_observed)
        )
        sampling.check_covariance(one_of("cov_type", self.cov_type, [*COVARIANCES, "auto"]))
        COVARIANCES[self.cov_type].check(n_clusters, n_params)
        if self.use_t is not None and flag("use_t", self.use_t) and self.df is None:
            cluster_df(n_clusters, n_params)
        if self.use_t is not None and not self.use_t and self.df is not None:
            raise ValueError(
                f"df={self.df!r} asks for t and F tests, and use_t=False for normal ones. "
                "Leave one of them out."
            )
        if isinstance(self.df, str | bool):
            self._check_satterthwaite(sampling)
        elif self.df is not None:
            between("df", self.df)

    def _check_satterthwaite(self, sampling: SamplingScheme) -> None:
        if self.df != "satterthwaite":
            raise ValueError(f'df must be "satterthwaite" or a number, not {self.df!r}.')
        require(sampling.features, Feature.SATTERTHWAITE)
        if not COVARIANCES[self.cov_type].robust:
            raise ValueError(
                f'df="satterthwaite" measures the noise in a robust covariance, which '
                f'{self.cov_type!r} is not. Use cov_type="auto".'
            )

    def _check_size(self, n_clusters: int, n_params: int) -> None:
        """Raise if Satterthwaite's (p, p) matrix for each cluster would not fit."""
        if self.df == "satterthwaite" and n_clusters * n_params**2 > MOST_NUMBERS:
            raise ValueError(
                f'df="satterthwaite" keeps a matrix for each cluster, and {n_clusters:,} '
                f"clusters with {n_params} parameters are too many. Leave df out: the fit "
                "then warns of any term that rests on few clusters."
            )
