"""A pass over the data, chunk by chunk, on the thread pool."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeVar

import numpy as np

from mphsparse.runtime import threads

T = TypeVar("T")

_TASKS = 32  # the most that a round is cut into; it does not depend on the thread count, so neither do the sums
_CHUNKS_PER_ROUND = 8 * _TASKS  # Ctrl-C is answered between rounds


def over_ranges(
    ranges: Sequence[tuple[int, int]], function: Callable[[int, int], T], combine: Callable[[T, T], T], work: float
) -> T | None:
    """Combine `function(start, stop)` over the ranges in a fixed order. `work` is the rough number of operations."""

    def task(own: Sequence[tuple[int, int]]) -> T:
        with np.errstate(all="ignore"):
            return reduce(combine, (function(start, stop) for start, stop in own))

    total = None
    for first in range(0, len(ranges), _CHUNKS_PER_ROUND):
        this_round = ranges[first : first + _CHUNKS_PER_ROUND]
        tasks = [this_round[begin:end] for begin, end in threads.chunks(len(this_round), work, _TASKS)]
        with threads.serial_blas():
            part = reduce(combine, threads.run(task, tasks, work))
        total = part if total is None else combine(total, part)
    return total
