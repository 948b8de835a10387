"""Three back ends for the factorization L D L' of a symmetric matrix with a known number of negative pivots.

With none it is Cholesky's. `factorize` checks the pivots itself, since CHOLMOD and SuperLU accept indefinite
matrices and NaN. A sparse back end is built for one pattern, and analyzes it once.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from mphsparse.errors import MphError, TooLargeError, require_choice
from mphsparse.kernels import selected_inverse, sparse_factor
from mphsparse.linalg import dense
from mphsparse.linalg.csr import Rows
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.blas import notice_new_libraries
from mphsparse.runtime.memory import require_memory
from mphsparse.runtime.workers import interruptibly, stop_if_abandoned

BACKENDS = ("auto", "lapack", "cholmod", "superlu")
_SOLVE_BLOCK = 2**22  # entries of a dense right-hand side that are solved at once: 32 MB
_FEW_VECTORS = 100  # the selected inverse has a large cost of its own, so with fewer vectors each is solved for
_COLUMNS_AT_ONCE = 1000  # of the selected inverse, so that an abandoned call of the kernel soon ends
_LONG_ROWS = 1500  # with fewer, SuperLU takes under a second even if the factor is full
_BYTES_PER_ENTRY = 24  # of a sparse factor: its value and its row, and as much again to work in
_SPARSE_FLOP = dense.FLOPS_PER_OPERATION  # a flop of a sparse solve takes as long as this many dense ones
_FEWER_CONSTRAINTS = "State the model with fewer or more local constraints."
_CHOLMOD_SIZE_ERRORS = ("CholmodOutOfMemoryError", "CholmodTooLargeError", "CholmodOverflowError")


@cache
def cholmod_module() -> Any:
    """scikit-sparse's CHOLMOD module, or None where it does not import."""
    try:
        module = import_module("sksparse.cholmod")
    except ImportError:
        return None
    notice_new_libraries()  # CHOLMOD brings the system's BLAS
    return module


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
            self._L, definite = dense.cholesky(values.T)
            return definite

        plus = np.flatnonzero(~negative)
        minus = np.flatnonzero(negative)
        self._order = plus, minus
        self._L, definite = dense.cholesky(values[plus].take(plus, 1).T)
        if not definite:
            return False
        lower = values[minus]
        forward = partial(blas.dtrsm, 1.0, self._L, lower=1, overwrite_b=1)
        self._T = dense.by_columns(forward, lower.take(plus, 1).T, self._L.size)
        schur = dense.product(self._T.T, self._T).T
        schur -= lower.take(minus, 1).T
        self._schur, definite = dense.cholesky(schur)
        return definite

    def solve(self, b: Floats) -> Floats:
        if not b.size:
            return b.copy()
        return dense.by_columns(self._solve, b, 2 * len(b) ** 2)

    def _solve(self, b: Floats) -> Floats:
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
        rows = Rows.from_scipy(permuted)
        work = np.square(rows.lengths, dtype=float).sum()
        out = interruptibly(work, selected_inverse.quadratic_forms, *self._selected_inverse(), *rows.arrays)
        outside = np.flatnonzero(np.isnan(out))  # these need entries that the selected inverse lacks
        out[outside] = super().quadratic_forms(vectors[outside])
        return out

    def _selected_inverse(self) -> _SelectedInverse:
        """Computed on first use, and kept until the next factorization."""
        if self._inverse is None:
            lower = self._lower()
            most_work = float(lower.nnz) * len(self._pivots)
            self._inverse = interruptibly(most_work, _invert_on_pattern, lower, self._pivots)
        return self._inverse


def _invert_on_pattern(lower: Any, pivots: Floats) -> _SelectedInverse:
    strict = sp.csc_array(sp.tril(lower, -1)).sorted_indices()
    indptr, rows, L = selected_inverse.filled(*Rows.from_scipy(strict.T).arrays)
    below = np.empty_like(L)
    diagonal = np.empty_like(pivots)
    for stop in range(len(diagonal), 0, -_COLUMNS_AT_ONCE):
        stop_if_abandoned()
        selected_inverse.invert(indptr, rows, L, pivots, below, diagonal, max(0, stop - _COLUMNS_AT_ONCE), stop)
    return _SelectedInverse(indptr, rows, below, diagonal)


class Cholmod(SparseFactor):
    """CHOLMOD through scikit-sparse 0.4 or 0.5. Both triangles are passed, since the two read different ones."""

    name = "cholmod"

    def __init__(self, pattern: Rows) -> None:
        super().__init__(pattern)
        self._pattern = pattern
        self._counts: Ints | None = None

    def column_counts(self, definite: bool) -> Ints:
        """The number of entries in each column of the factor, which is not computed for that."""
        if self._counts is None:
            self._analyze(definite)
            order = self._elimination_order().astype(np.int64)
            arrays = self._pattern.indptr, self._pattern.indices, order, np.argsort(order)
            self._counts = interruptibly(len(order) ** 2 / 2, sparse_factor.column_counts, *arrays)
            what = f"The Cholesky factor of {len(order):,} constraints"
            require_memory(_BYTES_PER_ENTRY * int(self._counts.sum()), what, _FEWER_CONSTRAINTS)
        return self._counts

    def _analyze(self, definite: bool) -> None:
        """Choose the order of elimination, once."""
        if self._factor is not None:
            return
        cholmod = cholmod_module()
        mode = "auto" if definite else "simplicial"  # the supernodal code has no D
        with self._refusing_too_large():
            if hasattr(cholmod, "cho_factor"):  # scikit-sparse 0.5
                self._factor = cholmod.CholeskyFactor(self._matrix, lower=True, supernodal_mode=mode)
            else:
                self._factor = cholmod.analyze(self._matrix, mode=mode)

    def _factorize(self, definite: bool) -> Floats | None:
        cholmod = cholmod_module()
        self._analyze(definite)
        if len(self._pattern) >= _LONG_ROWS:
            self.column_counts(definite)  # refuses a factor that would not fit
        with self._refusing_too_large(), suppress(cholmod.CholmodNotPositiveDefiniteError):
            if hasattr(cholmod, "cho_factor"):
                self._factor.factorize(self._matrix, ldl=True)
                return self._factor.get_factor(kind="LDL", lower=True)[1].diagonal()
            self._factor.cholesky_inplace(self._matrix)
            return self._factor.D().copy()
        return None

    @contextmanager
    def _refusing_too_large(self) -> Iterator[None]:
        try:
            yield
        except cholmod_module().CholmodError as error:
            if type(error).__name__ in _CHOLMOD_SIZE_ERRORS:  # by name, since a version may lack some of them
                raise _too_large(self._matrix) from error
            raise

    def solve(self, b: Floats) -> Floats:
        solve = self._factor.solve if hasattr(self._factor, "solve") else self._factor.solve_A
        n_entries = len(b) ** 2 / 2 if self._counts is None else self._counts.sum()
        return dense.by_columns(solve, b, 4 * _SPARSE_FLOP * n_entries)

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
        n = self._matrix.shape[0]
        self._factor = None  # frees the last one before the next is made
        if n < _LONG_ROWS:
            found = _symmetric_lu(self._matrix, detach=False)
        else:
            found = interruptibly(n**3 / 3, _symmetric_lu, self._matrix.copy(), detach=True)
        if found is None:
            return None
        self._factor, pivots = found
        return pivots

    def solve(self, b: Floats) -> Floats:
        return dense.by_columns(self._factor.solve, b, 4 * _SPARSE_FLOP * self._factor.nnz)

    def _elimination_order(self) -> Ints:
        return np.argsort(self._factor.perm_c)

    def _lower(self) -> Any:
        return self._factor.L


class _DetachedLU:
    """What is used of SciPy's `SuperLU` object, in plain arrays.

    SciPy frees that object's memory only in the thread that made it, so one from a worker would leak.
    """

    def __init__(self, lu: Any, pivots: Floats) -> None:
        self.L = lu.L
        self.nnz = self.L.nnz
        self.perm_c = lu.perm_c.copy()  # SciPy's is a view, which would keep the object alive
        self._order = np.argsort(self.perm_c)
        self._columns = Rows.from_scipy(self.L.T)
        self._pivots = pivots

    def solve(self, b: Floats) -> Floats:
        """The inverse times a vector or a matrix."""
        x = np.ascontiguousarray(np.atleast_2d(b[self._order].T), dtype=float)
        sparse_factor.solve(*self._columns.arrays, self._pivots, x)
        return x.T[self.perm_c].reshape(b.shape)


def _symmetric_lu(matrix: Any, detach: bool) -> tuple[Any, Floats] | None:
    """SuperLU's factor and its pivots, or None on a breakdown."""
    from scipy.sparse.linalg import splu

    try:
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        if not np.array_equal(lu.perm_r, lu.perm_c):  # it pivoted off the diagonal, so U is not D L'
            return None
        pivots = lu.U.diagonal()
        return _DetachedLU(lu, pivots) if detach else lu, pivots
    except (MemoryError, SystemError) as error:  # the second, if the count of the bytes that it lacked overflows
        raise _too_large(matrix) from error
    except RuntimeError as error:  # only the text tells a zero pivot from a failed allocation
        if re.search("alloc|memory", str(error), re.IGNORECASE):
            raise _too_large(matrix) from error
        return None


def _too_large(matrix: Any) -> TooLargeError:
    n = matrix.shape[0]
    return TooLargeError(f"The Cholesky factor of {n:,} constraints does not fit in memory. {_FEWER_CONSTRAINTS}")
