"""Many short starts of a product model, of which the best are continued."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np

from mphsparse.errors import ModelError, require_choice, require_count
from mphsparse.latent.likelihood import Likelihood
from mphsparse.latent.objective import RESOLUTION
from mphsparse.latent.solver import METHODS, Ascent
from mphsparse.optimize.multistart import Ending, Optima, keep_best, start_generator
from mphsparse.optimize.scale import unit_of
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import run

T = TypeVar("T")
RandomFree: TypeAlias = Callable[[np.random.Generator], Floats]

# These four are tuned. They trade the time of a search against the chance of missing the highest maximum.
_SHORT_RUN = 12  # the steps after which the starts are compared
_LOPSIDED_EVERY = 3  # one start in so many is near the boundary
_ALWAYS_CONTINUED = 5  # the best so many
_WITHIN_REACH = 10.0  # and all within this of the best, in log-likelihood over the mean count of an occupied cell

# Two maxima are the same if their log-likelihoods differ by this many subjects' worth, which is what negligible
# probabilities can account for, and by this share of their size, for rounding.
_SAME_IN_SUBJECTS = 1e-5
_SAME_SHARE = 1e-12


@dataclass(frozen=True)
class Search:
    """The caller's options, checked."""

    starts: int
    seed: int
    method: str
    max_iter: int  # for each start

    def __post_init__(self) -> None:
        require_count("starts", self.starts)
        require_count("seed", self.seed, least=0)
        require_count("max_iter", self.max_iter)
        require_choice("method", self.method, METHODS)


@dataclass(frozen=True, eq=False)
class SearchResult:
    """What a search found."""

    best: Ascent
    optima: Optima  # the distinct maxima, as (log-likelihood, how often reached)
    n_failed: int  # the starts that broke down, or were continued and reached no maximum


def report_nothing() -> None:
    """The progress of a search that the user does not see."""


def search(
    likelihood: Likelihood,
    options: Search,
    first: Floats | None = None,
    progress: Callable[[], object] = report_nothing,
    random_free: RandomFree | None = None,
) -> SearchResult:
    """Ascend from `first`, if given, and from random starts. `progress` is called as each one is finished.

    A start is theta, and then the free numbers, which are zero where it lacks them. `random_free` draws those.
    """

    def begin(number: int) -> Ascent:
        is_given = number == 0 and first is not None
        x = first if is_given else _random_start(likelihood, options.seed, number, random_free)
        theta, free = np.split(np.asarray(x), [likelihood.simplices.size])
        ascent = Ascent(likelihood, theta, options.method, free if len(free) else None)
        return ascent.run(min(_SHORT_RUN, options.max_iter), rough=True)

    def finish(ascent: Ascent) -> Ascent:
        try:
            return ascent.run(options.max_iter)
        finally:
            progress()

    begun = _survivors(begin, range(options.starts), likelihood.work)
    promising = _promising(begun, likelihood.counts)
    finished = _survivors(finish, promising, likelihood.work)

    unit = unit_of(likelihood.counts, RESOLUTION)
    choice = keep_best(
        [_ending(ascent) for ascent in finished],
        tolerance=lambda loglik: _SAME_IN_SUBJECTS * unit + _SAME_SHARE * abs(loglik),
    )
    n_broke_down = (options.starts - len(begun)) + (len(promising) - len(finished))
    return SearchResult(choice.best, choice.optima, n_broke_down + choice.n_failed)


def _random_start(likelihood: Likelihood, seed: int, number: int, random_free: RandomFree | None) -> Floats:
    """The theta of one start, and any free numbers that are drawn."""
    lopsided = (number + 1) % _LOPSIDED_EVERY == 0
    rng = start_generator(seed, number)
    counts = likelihood.random_counts(rng, lopsided)
    theta = likelihood.simplices.maximize(likelihood.simplices.gather(counts))
    return theta if random_free is None else np.append(theta, random_free(rng))


def _survivors(ascend: Callable[[T], Ascent], starts: Sequence[T], work: float) -> list[Ascent]:
    """The ascents that do not break down, the best first. They run on threads."""

    @np.errstate(all="ignore")
    def attempt(start: T) -> Ascent | None:
        try:
            ascent = ascend(start)
        except np.linalg.LinAlgError:
            return None
        return ascent if np.isfinite(ascent.at.loglik) else None

    ascents = [ascent for ascent in run(attempt, starts, work) if ascent is not None]
    if not ascents:
        raise ModelError("The likelihood was not finite from any start.")
    return sorted(ascents, key=lambda ascent: -ascent.at.loglik)


def _promising(ranked: list[Ascent], counts: Floats) -> list[Ascent]:
    """The short runs that are worth continuing."""
    least_loglik = ranked[0].at.loglik - _WITHIN_REACH * counts.sum() / np.count_nonzero(counts)
    within_reach = [ascent for ascent in ranked[_ALWAYS_CONTINUED:] if ascent.at.loglik > least_loglik]
    return ranked[:_ALWAYS_CONTINUED] + within_reach


def _ending(ascent: Ascent) -> Ending[Ascent]:
    """Every iterate lies on the simplices, so it is feasible wherever it stopped."""
    is_maximum = ascent.converged and ascent.is_maximum is not False
    return Ending(ascent, ascent.at.loglik, feasible=True, is_maximum=is_maximum)
