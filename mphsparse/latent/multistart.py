"""Many short starts of a product model, of which the best are continued."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mphsparse.errors import ModelError, require_choice, require_count
from mphsparse.latent.product_model import Likelihood
from mphsparse.latent.solver import METHODS, Climb
from mphsparse.optimize.multistart import distinct_optima
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import run

_SHORT = 12  # iterations
_LOPSIDED = 3  # one start in so many is near the boundary
_ALWAYS_CONTINUED = 5
_WITHIN_REACH = 10.0  # of the best short run, in log-likelihood over the mean count of an occupied cell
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


def _survivors(climbing: Callable[[Any], Climb], starts: Sequence[Any], work: float) -> list[Climb]:
    """The climbs that do not break down, the best first."""

    @np.errstate(all="ignore")
    def attempt(start: Any) -> Climb | None:
        try:
            return climbing(start)
        except np.linalg.LinAlgError:
            return None

    if not (climbs := [climb for climb in run(attempt, starts, work) if climb and np.isfinite(climb.at.loglik)]):
        raise ModelError("The likelihood was not finite from any start.")
    return sorted(climbs, key=lambda climb: -climb.at.loglik)


def search(
    likelihood: Likelihood, options: Search, first: Floats | None = None, progress: Callable[[], Any] = bool
) -> Found:
    """Climb from `first`, if given, and from random starts."""
    simplices, counts = likelihood.simplices, likelihood.counts

    def begin(number: int) -> Climb:
        rng = np.random.default_rng([options.seed, number])
        theta = None if number else first
        if theta is None:
            theta = simplices.maximize(
                simplices.gather(likelihood.random_counts(rng, number % _LOPSIDED == _LOPSIDED - 1))
            )
        return Climb(likelihood, theta, options.method).run(min(_SHORT, options.max_iter), rough=True)

    def finish(climb: Climb) -> Climb:
        try:
            return climb.run(options.max_iter)
        finally:
            progress()

    unit, short = float(counts[counts > 0].min()), _survivors(begin, range(options.starts), likelihood.work)
    reach = short[0].at.loglik - _WITHIN_REACH * counts.sum() / np.count_nonzero(counts)
    chosen = [climb for rank, climb in enumerate(short) if rank < _ALWAYS_CONTINUED or climb.at.loglik > reach]
    ended = _survivors(finish, chosen, likelihood.work)
    good = [climb for climb in ended if climb.converged and climb.is_maximum is not False]
    same = _SAME * unit + 1e-12 * abs(ended[0].at.loglik)
    best = good[0] if good and good[0].at.loglik > ended[0].at.loglik - same else ended[0]
    return Found(
        best,
        distinct_optima((climb.at.loglik for climb in good), same),
        options.starts - len(short) + len(chosen) - len(good),
    )
