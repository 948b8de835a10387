"""Solve from many starts, and keep the best."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

T = TypeVar("T")
Optima = tuple[tuple[float, int], ...]  # the height of each distinct maximum, and how many starts reached it


@dataclass(frozen=True)
class Ending(Generic[T]):
    """Where one start ended.

    `height` is the log-likelihood, or anything that rises with it. It counts only if the point is `feasible`: one that
    breaks the constraints can be higher than any maximum. `is_maximum` is false for a saddle, and for an iteration that
    stopped short. `convex` says that the problem has one maximum, so that another start cannot do better.
    """

    solution: T
    height: float
    feasible: bool
    is_maximum: bool
    convex: bool = False


@dataclass(frozen=True)
class Choice(Generic[T]):
    """The solution to report, the distinct maxima from the highest down, and how many starts reached none."""

    best: T
    optima: Optima
    n_failed: int


def start_generator(seed: int, number: int) -> np.random.Generator:
    """The random numbers of one start. They do not depend on the other starts, or on the thread that runs it."""
    return np.random.default_rng([seed, number])


def run_starts(solve: Callable[[int, np.random.Generator], Ending[T]], n_starts: int, seed: int) -> list[Ending[T]]:
    """`solve(number, rng)` for each start in turn; for the first alone, if the problem is convex."""
    endings = []
    for number in range(n_starts):
        endings.append(solve(number, start_generator(seed, number)))
        if endings[-1].convex:
            break
    return endings


def keep_best(endings: Sequence[Ending[T]], tolerance: Callable[[float], float]) -> Choice[T]:
    """Choose the highest maximum. Two heights are the same if they differ by at most `tolerance(highest)`.

    If a feasible point that is no maximum lies clearly higher, every maximum found is known to be local. That point is
    then chosen, so that the fit warns rather than pass off a lower one. If no point is feasible, the first is chosen.
    """
    feasible = [ending for ending in endings if ending.feasible]
    if not feasible:
        return Choice(endings[0].solution, (), len(endings))

    feasible.sort(key=lambda ending: -ending.height)
    highest = feasible[0]
    same = tolerance(highest.height)
    maxima = [ending for ending in feasible if ending.is_maximum]
    none_is_higher = bool(maxima) and maxima[0].height >= highest.height - same
    best = maxima[0] if none_is_higher else highest
    optima = _distinct((ending.height for ending in maxima), same)
    return Choice(best.solution, optima, len(endings) - len(maxima))


def _distinct(heights: Iterable[float], same: float) -> Optima:
    """Sorted heights, with those that are within `same` of the first of their run merged and counted."""
    optima: list[tuple[float, int]] = []
    for height in heights:
        if optima and abs(height - optima[-1][0]) <= same:
            first, reached = optima.pop()
            optima.append((first, reached + 1))
        else:
            optima.append((height, 1))
    return tuple(optima)
