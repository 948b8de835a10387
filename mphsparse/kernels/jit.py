"""The one way in which kernels are compiled."""

import hashlib
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from importlib.resources import files
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# LLVM may reorder sums, fuse a product with a sum, and ignore the sign of zero. It may not assume finite numbers.
_VECTOR_MATH = {"reassoc", "contract", "nsz"}

# How long a `light_kernel` runs as Python in one process, and on how large arguments. Compiling takes 0.1 to 1 s.
_MOST_SECONDS_IN_PYTHON = 0.06
_MOST_NUMBERS_IN_PYTHON = 40_000


@cache
def _source_digest() -> str:
    """A hash of the source of all the kernels. They take their helpers and constants from this package alone."""
    sources = [file for file in files("mphsparse.kernels").iterdir() if file.name.endswith(".py")]
    if not sources:
        raise FileNotFoundError("The kernels are installed without their source.")
    digest = hashlib.sha256()
    for file in sorted(sources, key=lambda file: file.name):
        digest.update(file.name.encode())
        digest.update(file.read_bytes())
    return digest.hexdigest()


class _PackageCache(FunctionCache):
    """numba's cache on disk, which goes stale when any kernel's source changes.

    numba looks only at a kernel's own file, though the machine code holds the helpers and constants of other files.
    The digest joins the stamp in the cache's index, so that stale code is overwritten and does not pile up.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        index = self._cache_file
        index._source_stamp = (index._source_stamp, _source_digest())

    def has_code(self) -> bool:
        """Whether the cache has machine code of the present source."""
        try:
            return bool(self._cache_file._load_index())
        except (OSError, AttributeError):
            return False


def _dispatcher(function: F, fastmath: set[str] | bool = False, **options: Any) -> Any:
    # Without a `fastmath` of its own, a helper would take that of the first kernel to call it, and keep it for all.
    # NumPy's error model makes a division by zero give infinity or NaN, where Python's would test for it and raise.
    return numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, fastmath=fastmath, **options)(function)


def _compile(function: F, **options: Any) -> F:
    compiled = _dispatcher(function, **options)
    if compiled is function:  # NUMBA_DISABLE_JIT
        return function
    # The kernel goes without a cache if no folder is writable, the source cannot be read, or numba's cache has changed.
    with suppress(RuntimeError, OSError, AttributeError):
        compiled._cache = _PackageCache(function)
    return compiled


class _PythonFirst:
    """Stands in for the method by which a dispatcher gets machine code for some arguments when it has none."""

    def __init__(self, dispatcher: Any) -> None:
        self._function = dispatcher.py_func
        self._compile_for_args = dispatcher._compile_for_args
        self._cache = dispatcher._cache
        self._seconds = 0.0

    @cached_property
    def _is_on_disk(self) -> bool:
        return isinstance(self._cache, _PackageCache) and self._cache.has_code()

    def __call__(self, *arguments: Any) -> Callable[..., Any]:
        is_small = sum(np.size(argument) for argument in arguments) <= _MOST_NUMBERS_IN_PYTHON
        if is_small and self._seconds < _MOST_SECONDS_IN_PYTHON and not self._is_on_disk:
            return self._run
        return self._compile_for_args(*arguments)

    def _run(self, *arguments: Any) -> Any:
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            result = self._function(*arguments)
        self._seconds += time.perf_counter() - start
        return result


def kernel(function: F) -> F:
    """Compile on first call: serial, without the GIL, cached on disk where that is possible."""
    return _compile(function)


def light_kernel(function: F) -> F:
    """As `kernel`, but it runs as Python until that has taken a fraction of the time that compiling would.

    Its work must be about in proportion to its arrays. It must give the same bits either way, so it takes log and exp
    from `math`, which calls the library that the machine code does.
    """
    compiled: Any = _compile(function)
    with suppress(AttributeError):  # without the compiler, or if numba's dispatcher has changed
        compiled._compile_for_args = _PythonFirst(compiled)
    return compiled


def vector_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered so that they vectorize. NaN and infinity keep their meaning."""
    return _compile(function, fastmath=set(_VECTOR_MATH))


def inlined_kernel(function: F) -> F:
    """A part of a kernel, which numba copies into it. The shapes of its scratch arrays are then known constants."""
    return _compile(function, fastmath=set(_VECTOR_MATH), inline="always")


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing, so that its arrays need no reference counts, which are slow in a short loop."""
    return _compile(function, _nrt=False)


def lean_part(function: F) -> F:
    """A part of a `lean_kernel`, which Python cannot call. LLVM copies it in, which spares passing its arrays."""
    return _dispatcher(function, _nrt=False, forceinline=True, no_cpython_wrapper=True)
