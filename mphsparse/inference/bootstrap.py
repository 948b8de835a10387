"""Seeded replicates of a statistic, here or on an executor."""

from collections.abc import Callable
from concurrent.futures import Executor, as_completed
from typing import Any, Protocol, TypeAlias

import numpy as np

from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.errors import DataError, MphError, require_count
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.progress import Progress
from mphsparse.runtime.threads import serial_blas

_BATCH = 10  # replicates in a task: enough to outweigh sending the model, and few enough to share out evenly
_WHOLE = 1e-6  # a sum of fractional counts that is this near a whole number is that number
_TIE = 1e-7  # relative: statistics of equal tables differ by the solver's tolerance


class DaskClient(Protocol):
    """What is needed of a `distributed.Client`."""

    def get_executor(self) -> Executor: ...


Workers: TypeAlias = Executor | DaskClient


def replicate(
    statistic: Callable[[np.random.Generator], Any], count: int, seed: int, executor: Any, progress: bool | None
) -> Floats:
    """`statistic` of `count` generators, one a row. Each has its own seed, so the executor changes nothing."""
    require_count("replicates", count)
    require_count("seed", seed, 0)
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise MphError(f"executor= must be a concurrent.futures executor or a Dask client, not {executor!r}.")

    batches = [range(start, min(count, start + _BATCH)) for start in range(0, count, _BATCH)]
    if executor is None:
        futures = []
        results = (_batch(statistic, seed, batch) for batch in batches)
    else:
        futures = [executor.submit(_batch, statistic, seed, batch) for batch in batches]
        results = (future.result() for future in as_completed(futures))

    found: dict[int, Any] = {}
    try:
        with Progress("bootstrap", progress, count) as bar:
            for result in results:
                found.update(result)
                for _ in result:
                    bar()
    finally:  # after an error or Ctrl-C, the batches that have not begun are withdrawn
        for future in futures:
            future.cancel()
    return np.array([found[number] for number in range(count)], dtype=float)


def _batch(statistic: Callable[[np.random.Generator], Any], seed: int, numbers: range) -> dict[int, Any]:
    with serial_blas(), np.errstate(all="ignore"):
        return {n: statistic(np.random.default_rng([seed, n])) for n in numbers}


def sample_sizes(totals: Floats) -> Ints:
    """Whole sample sizes."""
    if np.abs(totals - np.round(totals)).max(initial=0.0) > _WHOLE:
        raise DataError("A bootstrap draws whole subjects, but a fixed sample size is fractional.")
    return np.round(totals).astype(np.int64)


def draw(fitted: Table, plan: Plan, rng: np.random.Generator) -> Table:
    """A table from the fitted counts, under the sampling plan."""
    strata = plan.strata(fitted.codes, fitted.shape)
    counts = rng.poisson(fitted.counts).astype(float)  # those of the fixed strata are replaced below
    order = np.argsort(strata, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(strata))[:-1])
    for stratum, size in zip(np.flatnonzero(plan.fixed), sample_sizes(plan.totals[plan.fixed]), strict=True):
        m = fitted.counts[members[stratum]]
        counts[members[stratum]] = rng.multinomial(size, m / m.sum())
    return Table.from_codes(fitted.variables, fitted.codes, counts)


def tail_probabilities(observed: Floats, replicates: Floats) -> Floats:
    """(1 + the replicates at least as large) / (1 + the replicates), among those that did not fail; NaN if all did."""
    larger = (replicates >= observed - _TIE * np.maximum(1.0, observed)).sum(axis=0)
    fitted = (~np.isnan(replicates)).sum(axis=0)
    return np.where(fitted > 0, (1 + larger) / (1 + fitted), np.nan)
