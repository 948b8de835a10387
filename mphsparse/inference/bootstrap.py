"""Seeded replicates of a statistic, here or on an executor."""

from collections.abc import Callable
from concurrent.futures import as_completed
from typing import Any

import numpy as np

from mphsparse.data.sampling import Plan
from mphsparse.data.table import Table
from mphsparse.errors import DataError, MphError, require_count
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.progress import Progress
from mphsparse.runtime.threads import serial_blas

_BATCH = 10


def replicate(
    statistic: Callable[[np.random.Generator], Any], count: int, seed: int, executor: Any, progress: bool | None
) -> Floats:
    """`statistic` of `count` generators, one a row. Each has its own seed, so the executor does not change the
    result."""
    require_count("replicates", count)
    require_count("seed", seed, 0)
    batches = [range(start, min(count, start + _BATCH)) for start in range(0, count, _BATCH)]
    found: dict[int, Any] = {}
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor  # a Dask client
    if executor is not None and not hasattr(executor, "submit"):
        raise MphError(f"executor= must be a concurrent.futures executor or a Dask client, not {executor!r}.")
    futures = [executor.submit(_batch, statistic, seed, batch) for batch in batches] if executor else []
    results = (f.result() for f in as_completed(futures)) if executor else (_batch(statistic, seed, b) for b in batches)
    try:
        with Progress("bootstrap", progress, count) as bar:
            for result in results:
                found.update(result)
                for _ in result:
                    bar()
    finally:
        for future in futures:
            future.cancel()
    return np.array([found[n] for n in range(count)], dtype=float)


def _batch(statistic: Callable[[np.random.Generator], Any], seed: int, numbers: range) -> dict[int, Any]:
    with serial_blas(), np.errstate(all="ignore"):
        return {n: statistic(np.random.default_rng([seed, n])) for n in numbers}


def sample_sizes(totals: Floats) -> Ints:
    """Whole sample sizes."""
    if np.abs(totals - np.round(totals)).max(initial=0.0) > 1e-6:
        raise DataError("A bootstrap draws whole subjects, but a fixed sample size is fractional.")
    return np.round(totals).astype(np.int64)


def draw(fitted: Table, plan: Plan, rng: np.random.Generator) -> Table:
    """A table from the fitted counts, under the sampling plan."""
    strata = plan.strata(fitted.codes, fitted.shape)
    counts, order = rng.poisson(fitted.counts).astype(float), np.argsort(strata, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(strata))[:-1])
    for stratum, size in zip(np.flatnonzero(plan.fixed), sample_sizes(plan.totals[plan.fixed]), strict=True):
        m = fitted.counts[members[stratum]]
        counts[members[stratum]] = rng.multinomial(size, m / m.sum())
    return Table.from_codes(fitted.variables, fitted.codes, counts)


def tail_probabilities(observed: Floats, replicates: Floats) -> Floats:
    """(1 + the replicates at least as large) / (1 + the replicates), among those that did not fail; NaN if all did."""
    larger = (replicates >= observed - 1e-7 * np.maximum(1.0, observed)).sum(axis=0)
    fitted = (~np.isnan(replicates)).sum(axis=0)
    return np.where(fitted > 0, (1 + larger) / (1 + fitted), np.nan)
