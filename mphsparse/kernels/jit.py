"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])

# LLVM may reorder sums, fuse a product with a sum, and ignore the sign of zero. It may not assume finite numbers.
_VECTOR_MATH = {"reassoc", "contract", "nsz"}


def _compile(function: F, **options: Any) -> F:
    # NumPy's error model makes a division by zero give infinity or NaN, where Python's would test for it and raise.
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # numba found no writable folder for its cache
        return numba.njit(**options)(function)


def kernel(function: F) -> F:
    """Compile on first call: serial, without the GIL, cached on disk where that is possible."""
    return _compile(function)


def vector_kernel(function: F) -> F:
    """As `kernel`, but sums may be reordered so that they vectorize. NaN and infinity keep their meaning."""
    return _compile(function, fastmath=set(_VECTOR_MATH))
