"""A Monte Carlo runner whose results do not depend on the number of workers."""

import importlib.util
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .. import _progress
from .._messages import between, checks_keywords, listing, whole

_SAMPLES_PER_TASK = 5
# Progress is reported after each round, in which a worker gets so many tasks.
_TASKS_PER_WORKER = 4
_MEASURES = ["estimate", "std_err", "ci_lower", "ci_upper"]

Record = dict[str, Any]


@dataclass(frozen=True, repr=False)
class MonteCarloResults:
    """What `monte_carlo` found.

    Attributes
    ----------
    table : DataFrame
        A row for each estimator and parameter. Over the converged fits: ``bias``,
        ``se`` (the standard deviation of the estimates), ``mean_std_err`` (the average
        reported one) and ``coverage``. ``efficiency`` is the first estimator's mean
        squared error over this one's, on the samples where both converged.
        ``convergence`` is the share of all samples. Columns that end in ``_mcse`` are
        Monte Carlo standard errors.
    samples : DataFrame
        A row for each sample, estimator and parameter, with any ``error`` raised.

    See Also
    --------
    monte_carlo : Runs the study.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> study = lor.simulation.monte_carlo(
    ...     lambda rng: lor.simulation.touloumis_scenario(2, 50, rng=rng),
    ...     {"logit": lambda data: lor.ordinal_gee("y ~ x1", "id", data).fit()},
    ...     {"x1": -1.8}, n_samples=5, seed=0, progress=False,
    ... )
    >>> study.samples["estimate"].round(1).tolist()
    [-2.1, -2.0, -2.7, -1.7, -1.3]
    """

    table: pd.DataFrame
    samples: pd.DataFrame

    def __repr__(self) -> str:
        return str(self.table.to_string(float_format="{:.4f}".format))


@dataclass(frozen=True)
class _Study:
    """What a worker needs to generate samples and fit each estimator to them."""

    generate: Callable[[np.random.Generator], Any]
    estimators: Mapping[str, Callable[[Any], Any]]
    parameters: list[Any]
    alpha: float

    def run(self, seeds: list[tuple[int, np.random.SeedSequence]]) -> list[Record]:
        """Return a record for each estimator and parameter, for some numbered seeds."""
        records = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for sample, seed in seeds:
                data = self.generate(np.random.default_rng(seed))
                for name, estimator in self.estimators.items():
                    key = {"sample": sample, "estimator": name}
                    records += [key | row for row in self._fit(estimator, data)]
        return records

    def _fit(self, estimator: Callable[[Any], Any], data: Any) -> list[Record]:
        """Fit an estimator to one sample, and return a record for each parameter."""
        try:
            fit = estimator(data)
        except (ValueError, ArithmeticError) as error:
            return [
                _failed_record(name, f"{type(error).__name__}: {error}")
                for name in self.parameters
            ]
        params = pd.Series(fit.params)
        values = np.column_stack([params, fit.bse, fit.conf_int(self.alpha)])
        records = []
        for name in self.parameters:
            if name not in params.index:
                records.append(
                    _failed_record(name, f"{name!r} is not in {listing(params.index, 20)}")
                )
                continue
            row = values[params.index.get_loc(name)]
            converged = bool(getattr(fit, "converged", True) and np.isfinite(row).all())
            measures = dict(zip(_MEASURES, row, strict=True))
            records.append(
                {"parameter": name, "error": None, **measures, "converged": converged}
            )
        return records


def _failed_record(parameter: Any, error: str) -> Record:
    """Return the record of a parameter that a fit failed to estimate."""
    measures = dict.fromkeys(_MEASURES, np.nan)
    return {"parameter": parameter, "error": error, **measures, "converged": False}


def _run_tasks(
    study: _Study, tasks: list[Any], n_jobs: int | None
) -> Iterator[list[Record]]:
    """Yield each task's records in order, running a few tasks per worker at a time."""
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        yield from map(study.run, tasks)
        return
    if importlib.util.find_spec("joblib") is None:
        raise ImportError(
            "n_jobs needs joblib. Install it, or the extra statsmodels-lor[parallel]."
        )
    import joblib

    with joblib.Parallel(n_jobs=n_jobs) as parallel:
        length = _TASKS_PER_WORKER * max(joblib.effective_n_jobs(n_jobs), 1)
        for start in range(0, len(tasks), length):
            yield from parallel(
                map(joblib.delayed(study.run), tasks[start : start + length])
            )


def _summarise(
    fits: pd.DataFrame, baseline: pd.DataFrame, truth: float
) -> dict[str, float]:
    """Measure one estimator of a parameter: its bias, efficiency, coverage and so on.

    ``baseline`` has the first estimator's fits. Both frames are indexed by sample.
    """
    good = fits[fits["converged"]]
    both = fits["converged"] & baseline["converged"]
    errors = good["estimate"] - truth
    covered = (good["ci_lower"] <= truth) & (truth <= good["ci_upper"])
    squared, base_squared = (
        (frame["estimate"][both] - truth) ** 2 for frame in (fits, baseline)
    )
    efficiency = base_squared.mean() / squared.mean()
    return {
        "bias": errors.mean(),
        "bias_mcse": errors.sem(),
        "se": errors.std(),
        "se_mcse": ((errors - errors.mean()) ** 2).sem() / (2 * errors.std()),
        "mean_std_err": good["std_err"].mean(),
        "efficiency": efficiency,
        "efficiency_mcse": (base_squared - efficiency * squared).sem() / squared.mean(),
        "coverage": covered.mean(),
        "coverage_mcse": covered.sem(),
        "convergence": fits["converged"].mean(),
    }


@checks_keywords
def monte_carlo(
    generate: Callable[[np.random.Generator], Any],
    estimators: Mapping[str, Callable[[Any], Any]],
    truth: Mapping[Any, float],
    n_samples: int = 1000,
    *,
    seed: int | None = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    progress: bool = True,
) -> MonteCarloResults:
    """Measure estimators over simulated samples.

    Parameters
    ----------
    generate : callable
        Takes a NumPy generator, and returns one sample.
    estimators : dict of callable
        Each takes a sample and returns fitted results. The first is the baseline for
        the relative efficiency. A ``ValueError`` or ``ArithmeticError`` counts as a
        failure to converge, and warnings are not shown.
    truth : dict
        The true values of the parameters to study, by name.
    n_samples : int
        The number of samples.
    seed : int, optional
        Each sample has its own stream from this seed, so the results are the same for
        any number of workers.
    alpha : float
        One minus the confidence level.
    n_jobs : int, optional
        joblib's number of workers. The default follows ``joblib.parallel_config``,
        which can also choose a Dask cluster.
    progress : bool
        Whether to show the finished samples on standard error, with tqdm if it is there.

    Returns
    -------
    MonteCarloResults
        The measures and the single fits.

    See Also
    --------
    MonteCarloResults : What this returns.
    simulate_responses : Draws samples.

    Examples
    --------
    >>> import statsmodels_lor as lor
    >>> def probit(data):
    ...     return lor.MultinomialLORGEE.from_formula(
    ...         "y ~ x1", "id", data, link="probit", cov_struct=lor.LORUniform()
    ...     ).fit()
    >>> study = lor.simulation.monte_carlo(
    ...     lambda rng: lor.simulation.touloumis_scenario(2, 100, rng=rng),
    ...     {"uniform": probit}, {"x1": 1}, n_samples=10, seed=0, progress=False,
    ... )
    >>> study.table["bias"].round(2).tolist()
    [0.03]
    """
    truth = dict(truth)
    if not estimators or not truth:
        raise ValueError("Give at least one estimator and one true value.")
    study = _Study(generate, dict(estimators), list(truth), between("alpha", alpha, 0, 1))
    streams = np.random.SeedSequence(seed).spawn(whole("n_samples", n_samples, 2))
    seeds = list(enumerate(streams))
    tasks = [
        seeds[i : i + _SAMPLES_PER_TASK] for i in range(0, n_samples, _SAMPLES_PER_TASK)
    ]
    records: list[Record] = []
    shown = _progress.task("Simulating", "samples", n_samples, bool(progress))
    # Workers that are threads share the warning filters, and restore them out of order.
    with warnings.catch_warnings(), shown:
        warnings.simplefilter("ignore")
        for seeds, part in zip(tasks, _run_tasks(study, tasks, n_jobs), strict=True):
            records += part
            _progress.count("samples", len(seeds))

    samples = pd.DataFrame(records)
    fits = dict(
        iter(samples.set_index("sample").groupby(["estimator", "parameter"], sort=False))
    )
    rows = {}
    for (name, parameter), frame in fits.items():
        if frame["error"].notna().all():
            raise ValueError(
                f"The estimator {name!r} failed on every sample: {frame['error'].iloc[0]}"
            )
        baseline = fits[next(iter(estimators)), parameter]
        rows[name, parameter] = _summarise(frame, baseline, truth[parameter])
    table = pd.DataFrame.from_dict(rows, orient="index")
    return MonteCarloResults(table.rename_axis(["estimator", "parameter"]), samples)
