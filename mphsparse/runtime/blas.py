"""Hold BLAS to one thread: its own pool competes with ours, and its sums depend on its thread count.

Some libraries have one limit for the process, as OpenBLAS has with its own threads. The last caller to leave restores
that. Others have one for each thread, as MKL and OpenBLAS on OpenMP have, and each caller restores its own. The kind
also depends on the version of threadpoolctl, so it is found by trial.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _Library:
    """One BLAS, by threadpoolctl's controller of it."""

    def __init__(self, controller: Any) -> None:
        self.controller = controller
        self.is_shared: bool | None = None  # whether the process has one limit; None until a limit has been lowered

    def set_limit(self, threads: int) -> None:
        self.controller.set_num_threads(threads)
        # Recent threadpoolctl ignores every thread but the one that last set OpenBLAS's limit, until that one lets go.
        if hasattr(self.controller, "clear_controlling_thread"):
            self.controller.clear_controlling_thread()

    def lower(self) -> int | None:
        """Set this thread's limit to one. Return the limit to restore, if it changed."""
        before = self.controller.get_num_threads()
        if before in (None, 1):
            return None
        if self.is_shared is not None:
            self.set_limit(1)
            return before

        elsewhere = self._limit_in_a_new_thread()
        self.set_limit(1)
        if self.controller.get_num_threads() != 1:  # another thread controls the library
            return None
        self.is_shared = elsewhere is None or self._limit_in_a_new_thread() != elsewhere
        return before

    def _limit_in_a_new_thread(self) -> int | None:
        """None if no thread can be started, as while the interpreter shuts down."""
        seen = []
        thread = threading.Thread(target=lambda: seen.append(self.controller.get_num_threads()))
        try:
            thread.start()
        except RuntimeError:
            return None
        thread.join()
        return seen[0]


class _Caller(threading.local):
    """What each thread has of its own."""

    def __init__(self) -> None:
        self.is_within = False  # of `serial_blas`
        self.to_restore: dict[_Library, int] = {}


class _State:
    """What the process shares. A forked child starts afresh, since threads and held locks do not survive a fork."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.libraries: dict[str, _Library] | None = None  # by file; found on first use
        self.callers: set[int] = set()  # the threads that are within `serial_blas`
        self.to_restore: dict[_Library, int] = {}
        self.caller = _Caller()

    def find_libraries(self) -> dict[str, _Library]:
        """Those that are loaded now. What is known of the earlier ones is kept."""
        found = {controller.filepath: _Library(controller) for controller in _loaded_controllers()}
        self.libraries = found | (self.libraries or {})
        return self.libraries

    def lower_limits(self) -> None:
        libraries = self.find_libraries() if self.libraries is None else self.libraries
        for library in libraries.values():
            before = library.lower()
            if before is not None:
                owner = self if library.is_shared else self.caller
                owner.to_restore.setdefault(library, before)


_state = _State()


def _reset() -> None:
    global _state
    _state = _State()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


def _loaded_controllers() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller sees it)
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread within the block. It may be nested, and entered by several threads at once."""
    state = _state  # a fork within the block replaces the global
    caller = state.caller
    if caller.is_within:
        yield
        return
    try:
        caller.is_within = True
        with state.lock:
            state.callers.add(threading.get_ident())
            state.lower_limits()
        yield
    finally:
        caller.is_within = False
        with state.lock:
            state.callers.discard(threading.get_ident())
            _restore(caller.to_restore)
            if not state.callers:
                _restore(state.to_restore)


def _restore(limits: dict[_Library, int]) -> None:
    while limits:
        library, threads = limits.popitem()
        library.set_limit(threads)


def limit_own_worker() -> None:
    """Lower the limits of one of the package's own threads, if a fit is running. Nobody needs those back."""
    state = _state
    with state.lock:
        if state.callers and state.libraries:
            for library in state.libraries.values():
                library.set_limit(1)


def notice_new_libraries() -> None:
    """Look again after an import that may have loaded another BLAS."""
    state = _state
    with state.lock:
        state.find_libraries()
        if state.caller.is_within:
            state.lower_limits()
