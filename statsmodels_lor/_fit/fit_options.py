"""The options of ``fit``, and the checks that a model can honour them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.covariance.estimators import COVARIANCES
from .._core.covariance.sandwich import advised, cluster_df
from .._core.covariance.satterthwaite import MOST_NUMBERS
from .._messages import between, flag, whole
from .._notes import Note, as_warning
from .._support.features import Feature, features, require
from .resampling import BootstrapOptions
from .sampling_scheme import SamplingScheme
from .solving import SolverOptions

_DEFAULT_RESAMPLES, _LEAST_RESAMPLES = 500, 2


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
    seed = int(np.random.default_rng(rng).integers(2**63))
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

    def check(self, n_clusters: int, n_params: int, sampling: SamplingScheme) -> None:
        """Refuse, before any work, inference that the model cannot give."""
        require(sampling.features | features(firth=self.firth))
        sampling.check_covariance(self.cov_type)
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
                f"{self.cov_type!r} is not. Use {advised(self.firth)}."
            )

    def check_size(self, n_clusters: int, n_params: int) -> None:
        """Raise if Satterthwaite's (p, p) matrix for each cluster would not fit."""
        if self.df == "satterthwaite" and n_clusters * n_params**2 > MOST_NUMBERS:
            raise ValueError(
                f'df="satterthwaite" keeps a matrix for each cluster, and {n_clusters:,} '
                f"clusters with {n_params} parameters are too many. Leave df out: the fit "
                "then warns of any term that rests on few clusters."
            )
