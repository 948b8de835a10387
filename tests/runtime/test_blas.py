"""The limits of BLAS, on mock libraries of both kinds."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from mphsparse.runtime import blas
from mphsparse.runtime import threads as pool

DEFAULT = 8
PATIENCE = 60  # seconds; only so that a fault fails a test rather than hang it


class Library:
    """As threadpoolctl's controller of a library."""

    def __init__(self, per_thread, default=DEFAULT):
        self.filepath = f"libmock{id(self)}.so"
        self.store = threading.local() if per_thread else SimpleNamespace()
        self.default = default

    def get_num_threads(self):
        return getattr(self.store, "limit", self.default)

    def set_num_threads(self, limit):
        self.store.limit = limit


@pytest.fixture
def libraries(monkeypatch):
    """One with a limit for each thread, and one with a limit for the process."""
    loaded = [Library(per_thread=True), Library(per_thread=False)]
    monkeypatch.setattr(blas, "_state", blas._State())
    monkeypatch.setattr(blas, "_loaded_controllers", lambda: loaded)
    return loaded


def limits(libraries):
    return [library.get_num_threads() for library in libraries]


def test_the_workers_are_limited_too(libraries, threads):
    threads(3)
    together = threading.Barrier(3, timeout=PATIENCE)

    def task(_):
        together.wait()
        return limits(libraries)

    with blas.serial_blas():
        assert pool.run(task, range(3), 1e6) == [[1, 1]] * 3
    assert limits(libraries) == [DEFAULT, DEFAULT]


@pytest.mark.parametrize("default", [DEFAULT, 1])
def test_callers_that_overlap_get_their_own_limits_back(libraries, default):
    own = libraries[0]
    own.default = default
    own.set_num_threads(4)
    second = blas.serial_blas()
    with ThreadPoolExecutor(1) as other:

        def there(function, *arguments):
            return other.submit(function, *arguments).result()

        there(own.set_num_threads, 6)
        with blas.serial_blas():
            there(second.__enter__)
            assert limits(libraries) == there(limits, libraries) == [1, 1]
        assert (limits(libraries), there(limits, libraries)) == ([4, 1], [1, 1])
        there(second.__exit__, None, None, None)
        assert (limits(libraries), there(limits, libraries)) == ([4, DEFAULT], [6, DEFAULT])


def test_nesting_an_error_and_a_library_that_comes_late(libraries):
    def failing_fit():
        with blas.serial_blas():
            with blas.serial_blas():
                libraries.append(Library(per_thread=False))
                blas.notice_new_libraries()
            raise ValueError(limits(libraries))

    with pytest.raises(ValueError, match=r"\[1, 1, 1\]"):
        failing_fit()
    assert limits(libraries) == [DEFAULT] * 3
