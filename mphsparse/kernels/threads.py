"""The thread pool. Work is cut into tasks by its size alone, so results do not depend on the thread count."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from mphsparse.errors import MphError, require_count

T = TypeVar("T")
R = TypeVar("R")

_WORTH_THREADS = 400_000  # operations below which handing out tasks costs more than it saves
_NAME = "mphsparse"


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
    """`function` of each task, in order. `work` is the rough number of operations in all."""
    if work < _WORTH_THREADS or len(tasks) < 2 or get_num_threads() == 1 or in_worker():
        return [function(task) for task in tasks]
    with _state.lock:
        pool = _state.pool = _state.pool or ThreadPoolExecutor(get_num_threads(), thread_name_prefix=_NAME)
    return list(pool.map(function, tasks))  # Ctrl-C cancels the tasks that have not begun


def in_worker() -> bool:
    """Whether this thread belongs to the pool."""
    return threading.current_thread().name.startswith(_NAME)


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
        state.blas_users += 1
    try:
        yield
    finally:
        with state.lock:
            state.blas_users -= 1
            if state.blas_users == 0:
                state.blas_limit.restore_original_limits()
