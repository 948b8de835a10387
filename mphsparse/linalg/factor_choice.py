"""The choice of a back end for a sparse pattern.

CHOLMOD is the fastest on most, but scikit-sparse holds the GIL while it runs, so nothing can answer Ctrl-C. Unless it
was asked for by name, a factorization that would keep it for more than about a second goes to another back end.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np

from mphsparse.linalg import cholesky
from mphsparse.linalg.cholesky import Cholmod, Factor, Lapack, SuperLU
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Bools, Floats
from mphsparse.runtime.memory import memory_limit

DENSE_BYTES = 32  # for an entry of a dense system: the matrix, its scaled copy, and the blocks of its factor

# The flops that CHOLMOD does in about a second.
_BRIEF = 2.5e9  # column by column, or on the reference BLAS
_BRIEF_ON_TUNED_BLAS = 2e10
_TUNED_BLAS_SYMBOLS = ("openblas_get_num_threads", "MKL_Get_Max_Threads", "flexiblas_get_num_threads")
_DENSE_ADVANTAGE = 15  # LAPACK does about so many flops while SuperLU does the work of one of CHOLMOD's


def sparse_factor(pattern: Rows, backend: str) -> Factor:
    """The sparse back end that was asked for; by default CHOLMOD where it imports."""
    if backend == "cholmod":
        return Cholmod(pattern)
    if backend != "auto" or cholesky.cholmod_module() is None:
        return SuperLU(pattern)
    is_brief_even_if_full = len(pattern) ** 3 / 3 <= _BRIEF
    return Cholmod(pattern) if is_brief_even_if_full else _ChosenByWork(pattern)


class _ChosenByWork(Factor):
    """CHOLMOD, unless its analysis for the first factorization shows that it would be long."""

    def __init__(self, pattern: Rows) -> None:
        self._pattern = pattern
        self._chosen: Factor | None = None
        self.name = Cholmod.name

    def factorize(self, values: Floats, negative: Bools | None = None) -> bool:
        if self._chosen is None:
            self._chosen = self._choose(definite=negative is None)
            self.name = self._chosen.name
        if isinstance(self._chosen, Lapack):
            values = self._pattern.with_data(values).to_dense()
        return self._chosen.factorize(values, negative)

    def _choose(self, definite: bool) -> Factor:
        cholmod = Cholmod(self._pattern)
        flops = float(np.square(cholmod.column_counts(definite), dtype=float).sum())
        if flops <= (_BRIEF_ON_TUNED_BLAS if definite and _has_tuned_blas() else _BRIEF):
            return cholmod
        n = len(self._pattern)
        dense_is_faster = n**3 / 3 <= _DENSE_ADVANTAGE * flops
        if dense_is_faster and DENSE_BYTES * n**2 <= memory_limit():
            return Lapack()
        return SuperLU(self._pattern)

    @property
    def _factor(self) -> Factor:
        assert self._chosen is not None
        return self._chosen

    def solve(self, b: Floats) -> Floats:
        return self._factor.solve(b)

    def pivots(self) -> Floats:
        return self._factor.pivots()

    def quadratic_forms(self, vectors: Any) -> Floats:
        return self._factor.quadratic_forms(vectors)


@cache
def _has_tuned_blas() -> bool:
    """Whether CHOLMOD is linked to a fast BLAS. The search for a symbol covers the libraries that a module needs."""
    try:
        library = ctypes.CDLL(cholesky.cholmod_module().__file__)
    except OSError:
        return False
    return any(hasattr(library, symbol) for symbol in _TUNED_BLAS_SYMBOLS)
