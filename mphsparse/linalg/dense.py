"""Dense linear algebra that answers Ctrl-C, however large the matrix.

SciPy's wrappers of LAPACK hold the GIL, so their work is cut into blocks. NumPy's release it, so the main thread can
wait for them. A small problem is one plain call. The blocks depend on the size alone.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from mphsparse.runtime.arrays import Floats
from mphsparse.runtime.workers import interruptibly, stop_if_abandoned

R = TypeVar("R")

FLOPS_PER_OPERATION = 10  # BLAS does at least so many while a plain loop does one operation
_BLOCK_FLOPS = 5e9  # of one call: half a second at that speed, and about 0.1 s on a recent core
_WIDEST_PANEL = 512  # columns of a Cholesky factor that are found together; wider ones are no faster
_NARROWEST_PANEL = 64  # with fewer, the products would be bound by the speed of the memory


def decompose(function: Callable[..., R], matrix: Any, /, *arguments: Any, **options: Any) -> R:
    """`function(matrix, ...)` for a routine of cubic cost that releases the GIL. `matrix` may be a stack.

    Those of `numpy.linalg` do, and `scipy.linalg.qr`. SciPy's `eigh` and `svd` do not, nor what is built on them.
    """
    return interruptibly(matrix.size * min(matrix.shape[-2:]), function, matrix, *arguments, **options)


def product(A: Floats, B: Floats) -> Floats:
    """A @ B, for matrices or stacks of them."""
    flops = 2 * max(A.size * B.shape[-1], B.size * A.shape[-2])
    return interruptibly(flops / FLOPS_PER_OPERATION, np.matmul, A, B)


def cholesky(matrix: Floats) -> tuple[Floats, bool]:
    """The lower factor, and whether the matrix is finite and positive definite.

    Only the lower triangles of the matrix and of the factor have a meaning. A matrix in Fortran order is overwritten.
    """
    n = len(matrix)
    if n**3 / 3 <= _BLOCK_FLOPS:
        L, info = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        return L, info == 0 and bool(np.isfinite(L.diagonal().sum()))

    L = np.asfortranarray(matrix)
    width = int(np.clip(2 * _BLOCK_FLOPS / n**2, _NARROWEST_PANEL, _WIDEST_PANEL))  # the middle panel costs the most
    for start in range(0, n, width):
        stop_if_abandoned()
        own = slice(start, start + width)
        below = slice(start + width, n)
        L[start:, own] -= (L[own, :start] @ L[start:, :start].T).T  # transposed, to come out in Fortran order
        corner, info = lapack.dpotrf(L[own, own], lower=1, clean=0)
        if info != 0:
            return L, False
        L[own, own] = corner
        if start + width < n:
            L[below, own] = blas.dtrsm(1.0, corner, L[below, own], side=1, lower=1, trans_a=1)
    return L, bool(np.isfinite(L.diagonal().sum()))


def by_columns(solve: Callable[[Floats], Floats], b: Floats, flops_per_column: float) -> Floats:
    """`solve(b)`, for a few columns of b at a time if that would be long. The result has the shape of b."""
    if b.ndim == 1 or flops_per_column * b.shape[1] <= _BLOCK_FLOPS:
        return solve(b)
    width = max(1, int(_BLOCK_FLOPS / flops_per_column))
    x = np.empty(b.shape, order="F")
    for start in range(0, b.shape[1], width):
        stop_if_abandoned()
        x[:, start : start + width] = solve(b[:, start : start + width])
    return x


def solve_triangular(triangle: Floats, b: Floats, **options: Any) -> Floats:
    """As `scipy.linalg.solve_triangular`."""
    if not triangle.flags.forc:
        triangle = np.ascontiguousarray(triangle)  # once, rather than for each block
    return by_columns(lambda block: scipy.linalg.solve_triangular(triangle, block, **options), b, triangle.size)


def null_space(A: Floats, negligible: float) -> Floats:
    """An orthonormal basis of the x with A x = 0. A singular value counts as zero at this share of the largest."""
    _, values, Vt = interruptibly(max(A.shape) * A.size, np.linalg.svd, A, full_matrices=len(A) < A.shape[1])
    rank = np.count_nonzero(values > negligible * values.max(initial=0.0))
    return Vt[rank:].T
