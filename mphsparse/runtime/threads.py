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
_busy = ContextVar("busy", default=False)


class _State:
    """What the process shares. A forked child starts afresh, since threads and held locks do not survive a fork."""

    def __init__(self, threads: int | None) -> None:
        self.threads = threads
        self.pool: ThreadPoolExecutor | None = None
        self.lock = threading.Lock()
        self.blas: Any = None
        self.blas_limit: Any = None
        self.blas_users = 0


_state = _State(None)


def _reset() -> None:
    global _state
    _state = _State(_state.threads)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


def get_num_threads() -> int:
    """The threads in use: as set by `set_num_threads`, else `MPHSPARSE_NUM_THREADS`, else one a core."""
    if _state.threads is not None:
        return _state.threads
    if text := os.environ.get("MPHSPARSE_NUM_THREADS"):
        if not text.isdigit() or int(text) < 1:
            raise MphError(f"MPHSPARSE_NUM_THREADS must be a whole number of at least 1, not {text!r}.")
        return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def set_num_threads(threads: int | None) -> None:
    """Set the number of threads for later fits; `None` restores the default. Results do not depend on it."""
    if threads is not None:
        require_count("threads", threads)
    with _state.lock:
        _state.threads, _state.pool = threads, None


def run(function: Callable[[T], R], tasks: Sequence[T], work: float) -> list[R]:
    """`function` of each task, in order. `work` is the rough number of operations in all.

    The caller takes tasks too: if it slept, the scheduler would start short jobs on one core. Nested calls are serial.
    """
    if work < _WORTH_THREADS or len(tasks) < 2 or (threads := get_num_threads()) == 1 or _busy.get():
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

    with _state.lock:
        pool = _state.pool = _state.pool or ThreadPoolExecutor(threads - 1, thread_name_prefix="mphsparse")
    helpers = [pool.submit(copy_context().run, take_tasks) for _ in range(min(threads, len(tasks)) - 1)]
    copy_context().run(take_tasks)
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results


def chunks(length: int, work: float, most: int = 16) -> list[tuple[int, int]]:
    """Cut range(length) into a power of two of (start, stop) pieces, each worth a task."""
    count = 1
    while count * 2 <= min(most, length, 2 * work / _WORTH_THREADS):
        count *= 2
    return [(length * i // count, length * (i + 1) // count) for i in range(count)]


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: its own pool competes with ours, and its sums depend on its thread count."""
    state = _state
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
