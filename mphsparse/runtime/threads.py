"""Tasks on several threads. Work is cut into tasks by its size alone, so results do not depend on the thread count."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from mphsparse.errors import MphError, require_count
from mphsparse.runtime import cgroups, workers
from mphsparse.runtime.blas import serial_blas

T = TypeVar("T")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

_WORTH_THREADS = 400_000  # operations below which handing out tasks costs more than it saves
_MOST_CHUNKS = 16  # by default; more would share the work out more evenly, but each is a task to hand out
_busy = ContextVar("busy", default=False)  # whether this thread is within a task of `run`
_threads: int | None = None  # as set by the caller, or None for the default


def get_num_threads() -> int:
    """Give the number of threads that fits may use.

    Returns
    -------
    int
        The number set by `set_num_threads`; else that in the environment variable `MPHSPARSE_NUM_THREADS`; else the
        number of cores that the process may run on, or its container's CPU quota if that is less.

    Raises
    ------
    MphError
        If the environment variable is used, and is not a whole number of at least 1.

    Examples
    --------
    >>> import mphsparse as mph
    >>> mph.get_num_threads() >= 1
    True
    """
    if _threads is not None:
        return _threads
    text = os.environ.get("MPHSPARSE_NUM_THREADS")
    if text:
        if not text.isdigit() or int(text) < 1:
            raise MphError(f"MPHSPARSE_NUM_THREADS must be a whole number of at least 1, not {text!r}.")
        return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, cgroups.cpu_cores() or cores)


def set_num_threads(threads: int | None) -> None:
    """Set the number of threads for later fits in this process. Results do not depend on it.

    Parameters
    ----------
    threads : int or None
        The number of threads, at least 1. None restores the default, which is the environment variable
        `MPHSPARSE_NUM_THREADS`, or else one thread for each core that the process may use.

    Raises
    ------
    MphError
        If `threads` is neither None nor a whole number of at least 1.

    Examples
    --------
    >>> import mphsparse as mph
    >>> mph.set_num_threads(1)
    >>> mph.get_num_threads()
    1
    >>> mph.set_num_threads(None)
    """
    global _threads
    if threads is not None:
        require_count("threads", threads)
    _threads = threads


def run(function: Callable[[T], R], tasks: Sequence[T], work: float) -> list[R]:
    """`function` of each task, in order. `work` is the rough number of operations in all.

    The caller takes tasks too: if it slept, the scheduler would start short jobs on one core. But where one task is
    long, the main thread only waits, so that it can answer Ctrl-C. Nested calls are serial.
    """
    if work < _WORTH_THREADS or not tasks:
        workers.stop_if_abandoned()
        return [function(task) for task in tasks]
    n_threads = 1 if _busy.get() else min(get_num_threads(), len(tasks))
    return workers.interruptibly(work / len(tasks), _share_out, function, tasks, n_threads)


def _share_out(function: Callable[[T], R], tasks: Sequence[T], n_threads: int) -> list[R]:
    """Run the tasks on this thread and on n_threads - 1 workers."""
    waiting = deque(enumerate(tasks))
    results: list[Any] = [None] * len(tasks)

    def take_tasks() -> None:
        if n_threads > 1:
            _busy.set(True)
        try:
            while True:
                workers.stop_if_abandoned()
                try:
                    place, task = waiting.popleft()
                except IndexError:
                    return
                results[place] = function(task)
        finally:
            waiting.clear()  # after an error or Ctrl-C, no further task begins

    jobs = [workers.Job(take_tasks) for _ in range(n_threads - 1)]
    try:
        for job in jobs:
            workers.start(job)  # if it cannot start, this thread does its share
        copy_context().run(take_tasks)  # the copy keeps `_busy` to this call
        for job in jobs:
            if not job.withdraw():
                job.result()  # waits for its last task, and raises its error
    except BaseException:
        for job in jobs:
            job.is_abandoned = True
        raise
    return results


def chunks(length: int, work: float, most: int = _MOST_CHUNKS) -> list[tuple[int, int]]:
    """Cut range(length) into a power of two of (start, stop) pieces, each worth a task."""
    most_worthwhile = 2 * work / _WORTH_THREADS  # work that is just worth threads is cut in two
    count = 1
    while count * 2 <= min(most, length, most_worthwhile):
        count *= 2
    return [(length * i // count, length * (i + 1) // count) for i in range(count)]


def serial_and_quiet(function: F) -> F:
    """Run with BLAS on one thread, and without NumPy's warnings: a NaN is reported with its reason instead."""

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        with serial_blas(), np.errstate(all="ignore"):
            return function(*arguments, **options)

    return wrapper  # type: ignore[return-value]
