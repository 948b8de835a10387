"""Seeded replicates of a statistic, here or on an executor."""

from collections.abc import Callable
from concurrent.futures import Executor, as_completed
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np

from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.errors import DataError, MphError, require_count
from mphsparse.runtime import threads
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
    statistic: Callable[[np.random.Generator], Any],
    count: int,
    seed: int,
    executor: Any,
    progress: bool | None,
    work: float = 0.0,
) -> Floats:
    """`statistic` of `count` generators, one a row. Each has its own seed, so the executor changes nothing.

    Without an executor they run on the thread pool, if the `work` of one is worth that.
    """
    require_count("replicates", count)
    require_count("seed", seed, 0)
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if executor is not None and not hasattr(executor, "submit"):
        raise MphError(f"executor= must be a concurrent.futures executor or a Dask client, not {executor!r}.")

    with Progress("bootstrap", progress, count) as bar:
        if executor is None:
            rows = threads.run(partial(_one, statistic, seed, bar), range(count), work)
        else:
            rows = _on_executor(statistic, count, seed, executor, bar)
    return np.array(rows, dtype=float)


def _one(statistic: Callable[[np.random.Generator], Any], seed: int, bar: Progress, number: int) -> Any:
    found = _batch(statistic, seed, range(number, number + 1))[number]
    bar()
    return found


def _on_executor(
    statistic: Callable[[np.random.Generator], Any], count: int, seed: int, executor: Executor, bar: Progress
) -> list[Any]:
    batches = [range(start, min(count, start + _BATCH)) for start in range(0, count, _BATCH)]
    futures = [executor.submit(_batch, statistic, seed, batch) for batch in batches]
    found: dict[int, Any] = {}
    try:
        for future in as_completed(futures):
            found.update(future.result())
            for _ in future.result():
                bar()
    finally:  # after an error or Ctrl-C, the batches that have not begun are withdrawn
        for future in futures:
            future.cancel()
    return [found[number] for number in range(count)]


def _batch(statistic: Callable[[np.random.Generator], Any], seed: int, numbers: range) -> dict[int, Any]:
    with serial_blas(), np.errstate(all="ignore"):
        return {n: statistic(np.random.default_rng([seed, n])) for n in numbers}


def are_whole(totals: Floats) -> bool:
    """Whether samples of these sizes can be drawn."""
    return bool(np.abs(totals - np.round(totals)).max(initial=0.0) <= _WHOLE)


def sample_sizes(totals: Floats) -> Ints:
    """Whole sample sizes."""
    if not are_whole(totals):
        raise DataError("A bootstrap draws whole subjects, but a fixed sample size is fractional.")
    return np.round(totals).astype(np.int64)


def draw(fitted: Table, plan: Plan, rng: np.random.Generator) -> Table | None:
    """A table from the fitted counts, under the sampling plan; None if a Poisson sample has no subject."""
    strata = plan.strata(fitted.codes, fitted.shape)
    counts = rng.poisson(fitted.counts).astype(float)  # those of the fixed strata are replaced below
    order = np.argsort(strata, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(strata))[:-1])
    for stratum, size in zip(np.flatnonzero(plan.fixed), sample_sizes(plan.totals[plan.fixed]), strict=True):
        m = fitted.counts[members[stratum]]
        counts[members[stratum]] = rng.multinomial(size, m / m.sum())
    return Table.from_codes(fitted.variables, fitted.codes, counts) if counts.any() else None


def tail_probabilities(observed: Floats, replicates: Floats) -> Floats:
    """(1 + the replicates at least as large) / (1 + the replicates), among those that did not fail; NaN if all did."""
    larger = (replicates >= observed - _TIE * np.maximum(1.0, observed)).sum(axis=0)
    fitted = (~np.isnan(replicates)).sum(axis=0)
    return np.where(fitted > 0, (1 + larger) / (1 + fitted), np.nan)
