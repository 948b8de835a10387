"""Many short starts of a product model, of which the best are continued."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mphsparse.arrays import Floats
from mphsparse.errors import ModelError, require_choice, require_count
from mphsparse.kernels.threads import run
from mphsparse.models.product import Likelihood
from mphsparse.solvers.product import METHODS, Climb

_SHORT = 12  # iterations
_ALWAYS_CONTINUED = 5
_WITHIN_REACH = 10.0  # of the best short run, in log-likelihood at one unit of weight a subject
_SAME = 1e-5  # relative to a subject's weight


@dataclass(frozen=True)
class Search:
    """The caller's options."""

    starts: int
    seed: int
    method: str
    max_iter: int

    def __post_init__(self) -> None:
        require_count("starts", self.starts)
        require_count("seed", self.seed, 0)
        require_count("max_iter", self.max_iter)
        require_choice("method", self.method, METHODS)


@dataclass(frozen=True, eq=False)
class Found:
    """The best climb; the distinct maxima, as (log-likelihood, how often reached); and the starts that failed."""

    best: Climb
    optima: tuple[tuple[float, int], ...]
    n_failed: int


def distinct_optima(values: Iterable[float], tolerance: float) -> tuple[tuple[float, int], ...]:
    """Sorted values, with those that are near the one before merged and counted."""
    optima: list[tuple[float, int]] = []
    for value in values:
        if optima and abs(value - optima[-1][0]) <= tolerance:
            optima[-1] = optima[-1][0], optima[-1][1] + 1
        else:
            optima.append((value, 1))
    return tuple(optima)


def search(
    likelihood: Likelihood, options: Search, first: Floats | None = None, progress: Callable[[], Any] = bool
) -> Found:
    """Climb from `first`, if given, and from random starts."""
    simplices, counts = likelihood.simplices, likelihood.counts

    @np.errstate(all="ignore")
    def begin(number: int) -> Climb:
        rng = np.random.default_rng([options.seed, number])
        theta = (
            first
            if first is not None and not number
            else simplices.maximize(simplices.gather(likelihood.random_counts(rng)))
        )
        return Climb(likelihood, theta, options.method).run(min(_SHORT, options.max_iter), rough=True)

    @np.errstate(all="ignore")
    def finish(climb: Climb) -> Climb | None:
        try:
            return climb.run(options.max_iter) if np.isfinite(climb.at.loglik) else None
        except np.linalg.LinAlgError:
            return None
        finally:
            progress()

    unit = float(counts[counts > 0].min())
    short = sorted(
        run(begin, range(options.starts), likelihood.work),
        key=lambda climb: np.nan_to_num(-climb.at.loglik, nan=np.inf),
    )
    reach = short[0].at.loglik - _WITHIN_REACH * counts.sum() / np.count_nonzero(counts)
    chosen = [climb for rank, climb in enumerate(short) if rank < _ALWAYS_CONTINUED or climb.at.loglik > reach]
    ended = [climb for climb in run(finish, chosen, likelihood.work) if climb and np.isfinite(climb.at.loglik)]
    if not ended:
        raise ModelError("The likelihood was not finite from any start.")
    ended.sort(key=lambda climb: -climb.at.loglik)
    good = [climb for climb in ended if climb.converged and climb.is_maximum is not False]
    same = _SAME * unit + 1e-12 * abs(ended[0].at.loglik)
    best = good[0] if good and good[0].at.loglik > ended[0].at.loglik - same else ended[0]
    return Found(best, distinct_optima((climb.at.loglik for climb in good), same), len(chosen) - len(good))
