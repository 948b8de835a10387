"""Many short starts of a product model, of which the best are continued."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias, TypeVar

import numpy as np

from mphsparse.errors import ModelError, require_choice, require_count
from mphsparse.latent.likelihood import Likelihood
from mphsparse.latent.objective import FLAT, RESOLUTION, Iterate
from mphsparse.latent.solver import METHODS, Ascent
from mphsparse.optimize.multistart import Ending, Optima, keep_best, start_generator
from mphsparse.optimize.scale import unit_of
from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.threads import run

T = TypeVar("T")
Draw: TypeAlias = Callable[[np.random.Generator], Floats]

# These are tuned. They trade the time of a search against the chance of missing the highest maximum.
_SHORT_RUN = 12  # the steps after which the starts are compared
_LOPSIDED_EVERY = 3  # one start in so many is near the boundary
_ALWAYS_CONTINUED = 5  # the best so many
_WITHIN_REACH = 10.0  # and all within this of the best, in log-likelihood over the mean count of an occupied cell
_LEAST_STARTS_TO_REGROW = 4  # from so many on, half as many more are drawn from the best maximum
# Those take the place of the second half of the random ones, if the first half has so many, and this share of them
# reach the best maximum.
_LEAST_TO_AGREE = 8
_AGREEMENT = 0.8
_HOPE = 3  # a regrown start is given up if so many steps like its last would not bring it within reach

# Two maxima are the same if their log-likelihoods differ by this many subjects' worth, which is what negligible
# probabilities can account for, and by this share of their size, for rounding.
_SAME_IN_SUBJECTS = 1e-5
_SAME_SHARE = 1e-12
# A start has joined a maximum once it is within this log-likelihood of it, in subjects' worth, and as near in the
# metric of the information. No estimate is then more than 0.05 standard errors away.
_JOINED = 1e-3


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
    optima: Optima  # the distinct maxima, as (log-likelihood, how many random starts reached it)
    n_random: int  # the starts that were drawn independently, with the caller's own
    n_failed: int  # the starts that broke down, or were continued and reached no maximum


def report_nothing() -> None:
    """The progress of a search that the user does not see."""


def search(
    likelihood: Likelihood,
    options: Search,
    first: Floats | None = None,
    progress: Callable[[], object] = report_nothing,
    random_free: Draw | None = None,
    regrowth: Callable[[Floats], Draw] | None = None,
) -> SearchResult:
    """Ascend from `first`, if given, and from random starts. `progress` is called as each one is finished.

    A start is theta, and then the free numbers, which are zero where it lacks them. `random_free` draws those.
    Given the x of a maximum, `regrowth` draws the counts of further starts. Those tend to fall back to where they came
    from, so they are no evidence for a maximum: one that only they reach counts as reached once.
    """
    starts = _Starts(likelihood, options, progress)

    def begin(number: int) -> Ascent:
        is_given = number == 0 and first is not None
        x = first if is_given else _random_start(likelihood, options.seed, number, random_free)
        theta, free = np.split(np.asarray(x), [likelihood.simplices.size])
        ascent = Ascent(likelihood, theta, options.method, free if len(free) else None)
        return ascent.run(min(_SHORT_RUN, options.max_iter), rough=True)

    n_regrown = options.starts // 2 if regrowth and options.starts >= _LEAST_STARTS_TO_REGROW else 0
    n_random = options.starts - n_regrown if n_regrown >= _LEAST_TO_AGREE else options.starts
    starts.add_random(begin, range(n_random))
    if n_random < options.starts and starts.n_at_the_best < _AGREEMENT * n_random:
        starts.add_random(begin, range(n_random, options.starts))
        n_random = options.starts
    if not starts.ended:
        raise ModelError("The likelihood was not finite from any start.")

    if regrowth and n_regrown:
        best = starts.ended[0]
        starts.add_regrown(regrowth(best.parameters(best.at.x)), range(n_random, n_random + n_regrown))

    choice = keep_best([_ending(ascent) for ascent in starts.ended], starts.tolerance)
    return SearchResult(choice.best, choice.optima, n_random, starts.n_broke_down + choice.n_failed)


class _Starts:
    """The starts of one search that have `ended`, the best first."""

    def __init__(self, likelihood: Likelihood, options: Search, progress: Callable[[], object]) -> None:
        self._likelihood = likelihood
        self._options = options
        self._progress = progress
        self._unit = unit_of(likelihood.counts, RESOLUTION)
        self._reach = _WITHIN_REACH * likelihood.counts.sum() / np.count_nonzero(likelihood.counts)
        self.ended: list[Ascent] = []
        self.n_broke_down = 0

    def tolerance(self, loglik: float) -> float:
        """Within which two maxima are the same."""
        return _SAME_IN_SUBJECTS * self._unit + _SAME_SHARE * abs(loglik)

    def _n_level_with(self, ascent: Ascent) -> int:
        loglik = ascent.at.loglik
        return sum(own.converged and abs(own.at.loglik - loglik) <= self.tolerance(loglik) for own in self.ended)

    @property
    def n_at_the_best(self) -> int:
        """How many have converged at the highest point."""
        return self._n_level_with(self.ended[0]) if self.ended else 0

    def add_random(self, begin: Callable[[int], Ascent], numbers: range) -> None:
        """Make the short runs, and continue the best of them."""
        begun = _survivors(begin, numbers, self._likelihood.work)
        promising = begun[:_ALWAYS_CONTINUED]
        if begun:
            promising += _above(begun[0].at.loglik - self._reach, begun[_ALWAYS_CONTINUED:])
        finished = self._finished(promising)
        self.n_broke_down += (len(numbers) - len(begun)) + (len(promising) - len(finished))
        self.ended = _ranked(self.ended + finished)

    def add_regrown(self, draw: Draw, numbers: range) -> None:
        """Keep those that reach a new maximum, or that get higher than any."""
        best = self.ended[0].at.loglik
        floor = best - self._reach
        begun = _survivors(
            partial(_regrown, self._likelihood, self._options, draw, floor), numbers, self._likelihood.work
        )
        for ascent in self._finished(_above(floor, begun)):
            if not self._n_level_with(ascent) and (ascent.converged or ascent.at.loglik > best):
                self.ended = _ranked([*self.ended, ascent])

    def _finished(self, begun: list[Ascent]) -> list[Ascent]:
        """Until some start has ended, the best goes first, since most of the others will end where it does."""
        work = self._likelihood.work
        n_first = 0 if self.ended else 1
        first = _survivors(self._finish, begun[:n_first], work)
        leaders = [ascent for ascent in (self.ended or first)[:1] if _is_isolated(ascent)]
        known = _KnownMaximum(leaders[0], self._unit) if leaders else None
        return first + _survivors(partial(self._finish, known=known), begun[n_first:], work)

    def _finish(self, ascent: Ascent, known: "_KnownMaximum | None" = None) -> Ascent:
        max_iter = self._options.max_iter
        try:
            return ascent.run(max_iter) if known is None else known.end_of(ascent, max_iter)
        finally:
            self._progress()


def _random_start(likelihood: Likelihood, seed: int, number: int, random_free: Draw | None) -> Floats:
    """The theta of one start, and any free numbers that are drawn."""
    lopsided = (number + 1) % _LOPSIDED_EVERY == 0
    rng = start_generator(seed, number)
    counts = likelihood.random_counts(rng, lopsided)
    theta = likelihood.simplices.maximize(likelihood.simplices.gather(counts))
    return theta if random_free is None else np.append(theta, random_free(rng))


def _regrown(likelihood: Likelihood, options: Search, draw: Draw, floor: float, number: int) -> Ascent:
    """The short run from one regrown start. It ends early if it has no hope of reaching the log-likelihood `floor`."""
    simplices = likelihood.simplices
    theta = simplices.maximize(simplices.gather(draw(start_generator(options.seed, number))))
    before = -np.inf

    def is_hopeless(at: Iterate) -> bool:
        nonlocal before
        gain, before = at.loglik - before, at.loglik
        return at.loglik + _HOPE * gain < floor

    return Ascent(likelihood, theta, options.method).run(min(_SHORT_RUN, options.max_iter), True, is_hopeless)


def _survivors(ascend: Callable[[T], Ascent], starts: Sequence[T], work: float) -> list[Ascent]:
    """The ascents that do not break down, the best first. They run on threads."""

    @np.errstate(all="ignore")
    def attempt(start: T) -> Ascent | None:
        try:
            ascent = ascend(start)
        except np.linalg.LinAlgError:
            return None
        return ascent if np.isfinite(ascent.at.loglik) else None

    return _ranked([ascent for ascent in run(attempt, starts, work) if ascent is not None])


def _ranked(ascents: list[Ascent]) -> list[Ascent]:
    return sorted(ascents, key=lambda ascent: -ascent.at.loglik)


def _is_isolated(ascent: Ascent) -> bool:
    """Whether it has a maximum with no flat direction. Along one, the same distribution could also be a saddle."""
    return ascent.converged and ascent.observed is not None and bool(ascent.observed.values.min(initial=1) > FLAT)


@dataclass(frozen=True, eq=False)
class _KnownMaximum:
    """An isolated maximum. `unit` is one subject's weight."""

    ascent: Ascent
    unit: float

    def end_of(self, other: Ascent, max_iter: int) -> Ascent:
        """Continue another ascent. If it comes very near, it ends here, and is spared its last steps and its test."""
        has_joined = False

        def joins(at: Iterate) -> bool:
            nonlocal has_joined
            has_joined = self._is_near(at)
            return has_joined

        other.run(max_iter, until=joins)
        return self.ascent if has_joined else other

    @cached_property
    def _logs(self) -> Floats:
        return self._logs_at(self.ascent.at)

    def _logs_at(self, at: Iterate) -> Floats:
        likelihood = self.ascent.likelihood
        return np.where(likelihood.counts > 0, likelihood.log_fitted(self.ascent.parameters(at.x)), 0.0)

    def _is_near(self, at: Iterate) -> bool:
        """By the fitted counts, which are the same in any order of the classes."""
        below = self.ascent.at.loglik - at.loglik
        if not -_SAME_IN_SUBJECTS * self.unit < below < _JOINED * self.unit:
            return False
        distance = self.ascent.likelihood.counts @ (self._logs_at(at) - self._logs) ** 2
        return bool(distance < 2 * _JOINED * self.unit)


def _above(floor: float, ascents: list[Ascent]) -> list[Ascent]:
    return [ascent for ascent in ascents if ascent.at.loglik > floor]


def _ending(ascent: Ascent) -> Ending[Ascent]:
    """Every iterate lies on the simplices, so it is feasible wherever it stopped."""
    is_maximum = ascent.converged and ascent.is_maximum is not False
    return Ending(ascent, ascent.at.loglik, feasible=True, is_maximum=is_maximum)
