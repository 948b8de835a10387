"""Many short starts of a product model, of which the best are continued."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mphsparse.errors import ModelError, require_choice, require_count
from mphsparse.latent.product_model import Likelihood
from mphsparse.latent.solver import METHODS, RESOLUTION, Ascent
from mphsparse.optimize.multistart import Ending, keep_best, start_generator
from mphsparse.optimize.scale import unit_of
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
class SearchResult:
    """The best ascent; the distinct maxima, as (log-likelihood, how often reached); and the starts that failed."""

    best: Ascent
    optima: tuple[tuple[float, int], ...]
    n_failed: int


def _survivors(ascend: Callable[[Any], Ascent], starts: Sequence[Any], work: float) -> list[Ascent]:
    """The ascents that do not break down, the best first."""

    @np.errstate(all="ignore")
    def attempt(start: Any) -> Ascent | None:
        try:
            return ascend(start)
        except np.linalg.LinAlgError:
            return None

    if not (ascents := [ascent for ascent in run(attempt, starts, work) if ascent and np.isfinite(ascent.at.loglik)]):
        raise ModelError("The likelihood was not finite from any start.")
    return sorted(ascents, key=lambda ascent: -ascent.at.loglik)


def search(
    likelihood: Likelihood, options: Search, first: Floats | None = None, progress: Callable[[], Any] = bool
) -> SearchResult:
    """Ascend from `first`, if given, and from random starts."""
    simplices, counts = likelihood.simplices, likelihood.counts

    def begin(number: int) -> Ascent:
        rng = start_generator(options.seed, number)
        theta = None if number else first
        if theta is None:
            theta = simplices.maximize(
                simplices.gather(likelihood.random_counts(rng, number % _LOPSIDED == _LOPSIDED - 1))
            )
        return Ascent(likelihood, theta, options.method).run(min(_SHORT, options.max_iter), rough=True)

    def finish(ascent: Ascent) -> Ascent:
        try:
            return ascent.run(options.max_iter)
        finally:
            progress()

    short = _survivors(begin, range(options.starts), likelihood.work)
    reach = short[0].at.loglik - _WITHIN_REACH * counts.sum() / np.count_nonzero(counts)
    chosen = [ascent for rank, ascent in enumerate(short) if rank < _ALWAYS_CONTINUED or ascent.at.loglik > reach]
    endings = [_ending(ascent) for ascent in _survivors(finish, chosen, likelihood.work)]
    unit = unit_of(counts, RESOLUTION)
    choice = keep_best(endings, lambda loglik: _SAME * unit + 1e-12 * abs(loglik))
    n_broke_down = options.starts - len(short) + len(chosen) - len(endings)
    return SearchResult(choice.best, choice.optima, n_broke_down + choice.n_failed)


def _ending(ascent: Ascent) -> Ending[Ascent]:
    """Every iterate lies on the simplices, so it is feasible wherever it stopped."""
    is_maximum = ascent.converged and ascent.is_maximum is not False
    return Ending(ascent, ascent.at.loglik, feasible=True, is_maximum=is_maximum)
