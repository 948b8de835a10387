"""The package's own threads, and the way in which they let Ctrl-C through.

Python answers a signal only in the main thread, and only between two native calls. So a long call that releases the
GIL is left to a worker, for which the main thread waits. After Ctrl-C the job is *abandoned*: its native call runs to
its end in the background, and the job stops at the next `stop_if_abandoned`.

The threads are daemons. Those of `ThreadPoolExecutor` are not: it takes no job once the main thread has ended, and
it makes an interrupted program wait for them.
"""

import atexit
import os
import sys
import threading
import time
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from functools import partial
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from mphsparse.runtime.blas import limit_own_worker

R = TypeVar("R")

# Operations, of the kind that a plain loop does about 1e9 of in a second. Fewer are over soon enough on any machine,
# and with more the hand-over to a worker is lost in the time that they take.
LONG_WORK = 1e8
_WAKE_UP = 0.1  # seconds. A signal that was delivered to another thread does not end a wait.

_jobs: ContextVar[tuple["Job[Any]", ...]] = ContextVar("jobs", default=())  # this thread's job, and those it serves


class _Abandoned(BaseException):
    """Ends a job whose result nobody waits for. It is no `Exception`, so that no solver takes it for a failed step."""


class Job(Generic[R]):
    """A call for a worker. It runs in a copy of its maker's context, which carries NumPy's error state."""

    def __init__(self, function: Callable[[], R]) -> None:
        self.is_abandoned = False
        self._function: Callable[[], R] | None = function
        self._context = copy_context()
        self._claim = threading.Lock()  # whoever takes it first decides whether the job runs
        self._unfinished = threading.Lock()  # an Event would do, but Ctrl-C can leave that one's inner lock held
        self._unfinished.acquire()
        self._error: BaseException | None = None

    def withdraw(self) -> bool:
        """Keep the job from starting. False if it is too late."""
        return self._claim.acquire(blocking=False)

    def result(self) -> R:
        """Wait for the job, and return its value or raise its error. It can be asked once."""
        while not self._unfinished.acquire(timeout=_WAKE_UP):
            stop_if_abandoned()
        if self._error is not None:
            raise self._error
        return self._value

    def run(self) -> None:
        """Make the call in this thread, unless the job has been withdrawn."""
        function = self._function
        self._function = None  # so that its arrays are freed with the call
        if function is None or not self._claim.acquire(blocking=False):
            return
        try:
            self._value = self._context.run(self._call, function)
        except BaseException as error:
            self._error = error

    def announce_end(self) -> None:
        """Wake the thread that waits for the result."""
        self._unfinished.release()

    def _call(self, function: Callable[[], R]) -> R:
        _jobs.set((*_jobs.get(), self))
        stop_if_abandoned()
        limit_own_worker()
        return function()


class _Pool:
    """Workers that are started when none is idle, so that an abandoned job holds up no later one."""

    def __init__(self) -> None:
        self.running: set[Job[Any]] = set()
        self._idle: list[SimpleQueue[Job[Any]]] = []  # the inbox of each idle worker

    def start(self, job: Job[Any]) -> bool:
        try:
            inbox = self._idle.pop()
        except IndexError:
            inbox = SimpleQueue()
            try:
                threading.Thread(target=self._serve, args=(inbox,), name="mphsparse", daemon=True).start()
            except RuntimeError:  # the system has no more threads, or the interpreter is shutting down
                return False
        inbox.put(job)
        return True

    def _serve(self, inbox: SimpleQueue[Job[Any]]) -> None:
        while True:
            job = inbox.get()
            self.running.add(job)
            job.run()
            self.running.discard(job)
            self._idle.append(inbox)  # before the end is known, so that the maker's next job finds this worker
            job.announce_end()
            del job


_pool = _Pool()


def _reset() -> None:
    global _pool
    _pool = _Pool()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)  # threads do not survive a fork


def start(job: Job[Any]) -> bool:
    """Give a job to a worker. False if there can be none, and the caller must do the work."""
    return not sys.is_finalizing() and _pool.start(job)


def stop_if_abandoned() -> None:
    """End this thread's job if nobody waits for it any more. Loops over blocks of work call it."""
    for job in _jobs.get():
        if job.is_abandoned:
            raise _Abandoned


def interruptibly(work: float, function: Callable[..., R], /, *arguments: Any, **options: Any) -> R:
    """`function(*arguments, **options)`, such that Ctrl-C is answered at once. `work` is its rough operation count.

    The function must release the GIL in its long calls, as kernels, `numpy.linalg` and matrix products do. It may
    outlive an interrupt, so it must write to nothing that is read after one.
    """
    stop_if_abandoned()
    if work < LONG_WORK or threading.current_thread() is not threading.main_thread():
        return function(*arguments, **options)
    job = Job(partial(function, *arguments, **options))
    try:
        return job.result() if start(job) else function(*arguments, **options)
    finally:
        job.is_abandoned = True


@atexit.register
def _wait_for_abandoned_jobs() -> None:
    """At a normal exit OpenBLAS frees its buffers, which would crash a call that still uses them.

    A script that Ctrl-C has ended does not exit normally: Python kills it by that signal. So it need not wait.
    """
    is_interactive = hasattr(sys, "ps1")
    if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not is_interactive:
        return
    while any(job.is_abandoned for job in list(_pool.running)):
        time.sleep(_WAKE_UP)
