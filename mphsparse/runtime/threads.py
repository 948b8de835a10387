"""The thread pool. Work is cut into tasks by its size alone, so results do not depend on the thread count."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from mphsparse.errors import MphError, require_count

T = TypeVar("T")
R = TypeVar("R")
F = TypeVar("F", bound=Callable[..., Any])

_WORTH_THREADS = 400_000  # operations below which handing out tasks costs more than it saves
_MOST_CHUNKS = 16  # by default; more would share the work out more evenly, but each is a task to hand out
_busy = ContextVar("busy", default=False)  # whether this thread is within a task of `run`


class _State:
    """What the process shares. A forked child starts afresh, since threads and held locks do not survive a fork."""

    def __init__(self, threads: int | None) -> None:
        self.threads = threads  # as set by the caller, or None for the default
        self.pool: ThreadPoolExecutor | None = None  # made on first use
        self.lock = threading.Lock()
        self.blas: Any = None  # threadpoolctl's controller of the BLAS libraries, made on first use
        self.blas_limit: Any = None  # what restores their thread counts
        self.blas_users = 0  # the callers that are within `serial_blas`


_state = _State(None)


def _reset() -> None:
    global _state
    _state = _State(_state.threads)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


def get_num_threads() -> int:
    """Give the number of threads that fits may use.

    Returns
    -------
    int
        The number set by `set_num_threads`; else that in the environment variable `MPHSPARSE_NUM_THREADS`; else the
        number of cores that the process may run on.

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
    if _state.threads is not None:
        return _state.threads
    text = os.environ.get("MPHSPARSE_NUM_THREADS")
    if text:
        if not text.isdigit() or int(text) < 1:
            raise MphError(f"MPHSPARSE_NUM_THREADS must be a whole number of at least 1, not {text!r}.")
        return int(text)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def set_num_threads(threads: int | None) -> None:
    """Set the number of threads for later fits in this process. Results do not depend on it.

    Parameters
    ----------
    threads : int or None
        The number of threads, at least 1. None restores the default, which is the environment variable
        `MPHSPARSE_NUM_THREADS`, or else one thread a core.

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
    if threads is not None:
        require_count("threads", threads)
    with _state.lock:
        _state.threads = threads
        _state.pool = None  # the next use makes one of the new size


def _pool(n_workers: int) -> ThreadPoolExecutor:
    """The process's pool. `n_workers` is its size, if it has yet to be made."""
    with _state.lock:
        if _state.pool is None:
            _state.pool = ThreadPoolExecutor(n_workers, thread_name_prefix="mphsparse")
        return _state.pool


def run(function: Callable[[T], R], tasks: Sequence[T], work: float) -> list[R]:
    """`function` of each task, in order. `work` is the rough number of operations in all.

    The caller takes tasks too: if it slept, the scheduler would start short jobs on one core. Nested calls are serial.
    """
    worth_sharing = work >= _WORTH_THREADS and len(tasks) > 1
    threads = get_num_threads() if worth_sharing else 1
    if threads == 1 or _busy.get():
        return [function(task) for task in tasks]
    waiting = deque(enumerate(tasks))
    results: list[Any] = [None] * len(tasks)

    def take_tasks() -> None:
        _busy.set(True)
        try:
            while True:
                try:
                    place, task = waiting.popleft()
                except IndexError:
                    return
                results[place] = function(task)
        finally:
            waiting.clear()  # after an error or Ctrl-C, no further task begins

    # Each thread runs in a copy of the caller's context, which carries NumPy's error state and keeps `_busy` local.
    pool = _pool(threads - 1)
    n_workers = min(threads, len(tasks)) - 1
    workers = [pool.submit(copy_context().run, take_tasks) for _ in range(n_workers)]
    copy_context().run(take_tasks)
    for worker in workers:
        has_started = not worker.cancel()
        if has_started:
            worker.result()  # waits for its last task, and raises its error
    return results


def chunks(length: int, work: float, most: int = _MOST_CHUNKS) -> list[tuple[int, int]]:
    """Cut range(length) into a power of two of (start, stop) pieces, each worth a task."""
    most_worthwhile = 2 * work / _WORTH_THREADS  # work that is just worth threads is cut in two
    count = 1
    while count * 2 <= min(most, length, most_worthwhile):
        count *= 2
    return [(length * i // count, length * (i + 1) // count) for i in range(count)]


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: its own pool competes with ours, and its sums depend on its thread count."""
    state = _state  # a fork within the block replaces the global
    with state.lock:
        if state.blas is None:
            import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
            from threadpoolctl import ThreadpoolController

            state.blas = ThreadpoolController().select(user_api="blas")
        if state.blas_users == 0:
            state.blas_limit = state.blas.limit(limits=1)
            _release_control(state.blas)
        state.blas_users += 1
    try:
        yield
    finally:
        with state.lock:
            state.blas_users -= 1
            if state.blas_users == 0:
                state.blas_limit.restore_original_limits()
                _release_control(state.blas)


def _release_control(blas: Any) -> None:
    """Recent threadpoolctl ignores every thread but the one that last set OpenBLAS's limit, until that one lets go."""
    for library in blas.lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


def serial_and_quiet(function: F) -> F:
    """Run with BLAS on one thread, and without NumPy's warnings: a NaN is reported with its reason instead."""

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Any:
        with serial_blas(), np.errstate(all="ignore"):
            return function(*arguments, **options)

    return wrapper  # type: ignore[return-value]
