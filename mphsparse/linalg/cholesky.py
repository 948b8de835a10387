"""Three back ends for the factorization L D L' of a symmetric matrix with a known number of negative pivots.

With none it is Cholesky's. `factorize` checks the pivots itself, since CHOLMOD and SuperLU accept indefinite
matrices and NaN. A sparse back end is built for one pattern, and analyzes it once.
"""

from abc import ABC, abstractmethod
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from mphsparse.errors import MphError, TooLargeError, require_choice
from mphsparse.kernels import selected_inverse
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Bools, Floats, Ints

BACKENDS = ("auto", "lapack", "cholmod", "superlu")
_SOLVE_BLOCK = 2**22  # entries of a dense right-hand side that are solved at once: 32 MB
_FEW_VECTORS = 100  # the selected inverse has a large cost of its own, so with fewer vectors each is solved for
_COLUMNS_AT_ONCE = 1000  # of the selected inverse; Ctrl-C is answered only between two calls of a kernel
_CHOLMOD_SIZE_ERRORS = ("CholmodOutOfMemoryError", "CholmodTooLargeError", "CholmodOverflowError")


@cache
def cholmod_module() -> Any:
    """scikit-sparse's CHOLMOD module, or None where it does not import."""
    try:
        return import_module("sksparse.cholmod")
    except ImportError:
        return None


def check_backend(backend: str) -> None:
    """Refuse a back end that is unknown or not installed."""
    require_choice("backend", backend, BACKENDS)
    if backend == "cholmod" and cholmod_module() is None:
        raise MphError("backend='cholmod' needs scikit-sparse. Install the extra 'cholmod', or use backend='superlu'.")


class Factor(ABC):
    """A factorization that can be renewed with other values."""

    name: str

    @abstractmethod
    def factorize(self, values: Floats, negative: Bools | None = None) -> bool:
        """Factorize, and say whether the pivots have the signs that were expected.

        Parameters
        ----------
        values : array
            The matrix: (n, n) for `Lapack`, which may overwrite it, or else the entries on the pattern.
        negative : (n,) of bool, optional
            The rows of a negative definite block. By default there are none.

        Returns
        -------
        bool
            Whether as many pivots are negative as `negative` marks rows, and the rest positive. If not, the factor
            must not be used.
        """

    @abstractmethod
    def solve(self, b: Floats) -> Floats:
        """The inverse times a vector or a matrix."""

    @abstractmethod
    def pivots(self) -> Floats:
        """The diagonal of D for a positive definite matrix, by the rows of the matrix."""

    def quadratic_forms(self, vectors: Any) -> Floats:
        """x' inverse x for each row x of a dense or sparse matrix."""
        out = np.empty(vectors.shape[0])
        step = max(1, _SOLVE_BLOCK // max(1, vectors.shape[1]))
        for start in range(0, len(out), step):
            block = vectors[start : start + step]
            block = (block.toarray() if sp.issparse(block) else block).T
            out[start : start + step] = np.einsum("ij,ij->j", block, self.solve(block))
        return out


class Lapack(Factor):
    """Dense: Cholesky of the positive rows, then of minus the Schur complement of the negative ones.

    With the positive rows first the matrix is [[A, B'], [B, C]]. Then A = L L' and T = L^-1 B', and T'T - C has the
    second Cholesky factor. Matrices are passed transposed, which gives LAPACK its Fortran order without a copy.
    """

    name = "lapack"

    def factorize(self, values: Floats, negative: Bools | None = None) -> bool:
        self._order: tuple[Ints, Ints] | None = None
        if negative is None or not negative.any():
            self._L, definite = _cholesky(values.T)
            return definite

        plus = np.flatnonzero(~negative)
        minus = np.flatnonzero(negative)
        self._order = plus, minus
        self._L, definite = _cholesky(values[plus].take(plus, 1).T)
        if not definite:
            return False
        lower = values[minus]
        self._T = blas.dtrsm(1.0, self._L, lower.take(plus, 1).T, lower=1, overwrite_b=1)
        schur = blas.dsyrk(1.0, self._T, -1.0, lower.take(minus, 1).T, trans=1, lower=1, overwrite_c=1)
        self._schur, definite = _cholesky(schur)
        return definite

    def solve(self, b: Floats) -> Floats:
        if not b.size:
            return b.copy()
        if self._order is None:
            return lapack.dpotrs(self._L, b, lower=1)[0]

        plus, minus = self._order
        forward = lapack.dtrtrs(self._L, b[plus], lower=1)[0]
        tail = lapack.dpotrs(self._schur, self._T.T @ forward - b[minus], lower=1)[0]
        x = np.empty_like(b)
        x[minus] = tail
        x[plus] = lapack.dtrtrs(self._L, forward - self._T @ tail, lower=1, trans=1)[0]
        return x

    def pivots(self) -> Floats:
        return self._L.diagonal() ** 2


class _SelectedInverse(NamedTuple):
    """The inverse on the pattern of L, in elimination order, as `kernels.selected_inverse` holds it."""

    indptr: Ints
    rows: Ints
    below: Floats
    diagonal: Floats


class SparseFactor(Factor):
    """What CHOLMOD and SuperLU share. `pattern` is symmetric, holds its diagonal, and has sorted indices."""

    def __init__(self, pattern: Rows) -> None:
        template = pattern.to_scipy()
        # By symmetry the rows are also the columns, which is the form that both libraries take.
        self._matrix = sp.csc_matrix((template.data, template.indices, template.indptr), shape=template.shape)
        self._factor: Any = None
        self._inverse: _SelectedInverse | None = None

    @abstractmethod
    def _factorize(self, definite: bool) -> Floats | None:
        """Factorize `_matrix`; return the pivots in elimination order, or None on a breakdown."""

    @abstractmethod
    def _elimination_order(self) -> Ints:
        """The row of the matrix that each pivot belongs to."""

    @abstractmethod
    def _lower(self) -> Any:
        """A sparse matrix whose strict lower triangle is that of the unit triangular L."""

    def factorize(self, values: Floats, negative: Bools | None = None) -> bool:
        assert values.shape == self._matrix.indices.shape  # another pattern would be misread in silence
        self._matrix.data = values
        self._inverse = None
        if not np.isfinite(values.sum()):
            return False
        pivots = self._factorize(definite=negative is None)
        if pivots is None or not np.isfinite(pivots).all() or not pivots.all():
            return False
        self._pivots = pivots
        n_negative = 0 if negative is None else int(negative.sum())
        return int((pivots < 0).sum()) == n_negative

    def pivots(self) -> Floats:
        out = np.empty_like(self._pivots)
        out[self._elimination_order()] = self._pivots
        return out

    def quadratic_forms(self, vectors: Any) -> Floats:
        if not sp.issparse(vectors) or vectors.shape[0] < _FEW_VECTORS:
            return super().quadratic_forms(vectors)
        vectors = sp.csr_array(vectors)
        permuted = vectors[:, self._elimination_order()].sorted_indices()
        out = selected_inverse.quadratic_forms(*self._selected_inverse(), *Rows.from_scipy(permuted).arrays)
        outside = np.flatnonzero(np.isnan(out))  # these need entries that the selected inverse lacks
        out[outside] = super().quadratic_forms(vectors[outside])
        return out

    def _selected_inverse(self) -> _SelectedInverse:
        """Computed on first use, and kept until the next factorization."""
        if self._inverse is None:
            strict = sp.csc_array(sp.tril(self._lower(), -1)).sorted_indices()
            indptr, rows, L = selected_inverse.filled(*Rows.from_scipy(strict.T).arrays)
            below = np.empty_like(L)
            diagonal = np.empty_like(self._pivots)
            for stop in range(len(diagonal), 0, -_COLUMNS_AT_ONCE):
                start = max(0, stop - _COLUMNS_AT_ONCE)
                selected_inverse.invert(indptr, rows, L, self._pivots, below, diagonal, start, stop)
            self._inverse = _SelectedInverse(indptr, rows, below, diagonal)
        return self._inverse


class Cholmod(SparseFactor):
    """CHOLMOD through scikit-sparse 0.4 or 0.5. Both triangles are passed, since the two read different ones."""

    name = "cholmod"

    def _factorize(self, definite: bool) -> Floats | None:
        cholmod = cholmod_module()
        matrix = self._matrix
        mode = "auto" if definite else "simplicial"  # the supernodal code has no D
        try:
            if hasattr(cholmod, "cho_factor"):  # scikit-sparse 0.5
                self._factor = self._factor or cholmod.CholeskyFactor(matrix, lower=True, supernodal_mode=mode)
                self._factor.factorize(matrix, ldl=True)
                return self._factor.get_factor(kind="LDL", lower=True)[1].diagonal()
            self._factor = self._factor or cholmod.analyze(matrix, mode=mode)
            self._factor.cholesky_inplace(matrix)
            return self._factor.D().copy()
        except cholmod.CholmodNotPositiveDefiniteError:
            return None
        except cholmod.CholmodError as error:
            if type(error).__name__ in _CHOLMOD_SIZE_ERRORS:  # by name, since a version may lack some of them
                raise _too_large(matrix) from error
            raise

    def solve(self, b: Floats) -> Floats:
        return self._factor.solve(b) if hasattr(self._factor, "solve") else self._factor.solve_A(b)

    def _elimination_order(self) -> Ints:
        return np.array(self._factor.perm if hasattr(self._factor, "perm") else self._factor.P())

    def _lower(self) -> Any:
        if hasattr(self._factor, "get_factor"):
            return self._factor.get_factor(kind="LDL", lower=True)[0]
        return self._factor.copy().LD()


class SuperLU(SparseFactor):
    """SciPy's SuperLU in symmetric mode without pivoting, where U = D L'."""

    name = "superlu"

    def _factorize(self, definite: bool) -> Floats | None:
        from scipy.sparse.linalg import splu

        try:
            lu = splu(self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except MemoryError as error:
            raise _too_large(self._matrix) from error
        except RuntimeError:  # an exact zero pivot
            return None
        self._factor = lu
        pivoted_on_the_diagonal = np.array_equal(lu.perm_r, lu.perm_c)  # otherwise U is not D L'
        return lu.U.diagonal() if pivoted_on_the_diagonal else None

    def solve(self, b: Floats) -> Floats:
        return self._factor.solve(b)

    def _elimination_order(self) -> Ints:
        return np.argsort(self._factor.perm_c)

    def _lower(self) -> Any:
        return self._factor.L


def sparse_factor(pattern: Rows, backend: str) -> SparseFactor:
    """The sparse back end that was asked for; by default CHOLMOD where it imports."""
    use_cholmod = backend == "cholmod" or (backend == "auto" and cholmod_module() is not None)
    return Cholmod(pattern) if use_cholmod else SuperLU(pattern)


def _cholesky(matrix: Floats) -> tuple[Floats, bool]:
    """The lower factor, in place where LAPACK can, and whether the matrix is finite and positive definite."""
    L, info = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
    return L, info == 0 and bool(np.isfinite(L.diagonal().sum()))


def _too_large(matrix: Any) -> TooLargeError:
    return TooLargeError(f"The Cholesky factor of {matrix.shape[0]:,} constraints does not fit in memory.")
