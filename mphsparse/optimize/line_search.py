"""The line search of every solver: halve a step until it is acceptable."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

# Armijo's rule: a step must gain this share of what its slope promises. So small a share accepts nearly every full
# Newton step, and still rules out gains that dwindle to nothing.
SUFFICIENT_GAIN = 1e-4
# After 40 halvings a step is 1e-12 of its first length, and what it gains is lost in rounding.
_MOST_TRIALS = 40


@dataclass(frozen=True)
class Step(Generic[T]):
    """The last length that was tried, what `evaluate` gave there, and whether that was acceptable."""

    length: float
    trial: T
    accepted: bool


def backtrack(
    evaluate: Callable[[float], T],
    acceptable: Callable[[float, T], bool],
    length: float = 1.0,
    most_trials: int = _MOST_TRIALS,
) -> Step[T]:
    """Try `length`, then half of it, and so on, until `acceptable(length, evaluate(length))`.

    The search knows nothing of the direction or of the objective. If no trial is acceptable it returns the shortest,
    and the solver decides whether that is a stall.
    """
    for remaining in reversed(range(most_trials)):
        trial = evaluate(length)
        if acceptable(length, trial):
            return Step(length, trial, accepted=True)
        if remaining:
            length /= 2
    return Step(length, trial, accepted=False)
