"""The one way in which kernels are compiled."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.resources import files
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# LLVM may reorder sums, fuse a product with a sum, and ignore the sign of zero. It may not assume finite numbers.
_VECTOR_MATH = {"reassoc", "contract", "nsz"}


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


def _compile(function: F, **options: Any) -> F:
    # NumPy's error model makes a division by zero give infinity or NaN, where Python's would test for it and raise.
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if compiled is function:  # NUMBA_DISABLE_JIT
        return function
    # The kernel goes without a cache if no folder is writable, the source cannot be read, or numba's cache has changed.
    with suppress(RuntimeError, OSError, AttributeError):
        compiled._cache = _PackageCache(function)
    return compiled


def kernel(function: F) -> F:
    """Compile on first call: serial, without the GIL, cached on disk where that is possible."""
    return _compile(function)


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
    """A part of a `lean_kernel` that is called very often. LLVM copies it in, which spares passing its arrays."""
    return _compile(function, _nrt=False, forceinline=True)
