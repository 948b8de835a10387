"""The matrix N = F (M W M') F' of Lang (1996), eq. 7.3, where it is H'D^-1 H, and its factorization."""

from operator import matmul
from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import ModelError
from mphsparse.kernels import csr
from mphsparse.linalg import dense
from mphsparse.linalg.cholesky import Factor, Lapack
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.factor_choice import DENSE_BYTES, sparse_factor
from mphsparse.linalg.margin_operator import Columns
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory
from mphsparse.runtime.workers import interruptibly

# The choice of a method. These are tuned for speed, and every method gives the same N.
_SMALL = 200  # rows up to which LAPACK wins on any pattern
_MOST_ROWS_PER_MARGIN = 4  # with more rows of F, a dense N is much larger than the S that it comes from
_DENSE_FILL = 3  # a pattern with more than one entry in this many is left to LAPACK
_MARGINS_PER_ROW = 20  # with more, F M takes fewer passes over the cells than S does
_MOST_SPREAD_ENTRIES = 2**24  # of that dense F M: 128 MB
_PASSES = 10  # the work for each entry of a large new array, whose memory the system must first provide

# The test of rank, on N scaled to a unit diagonal.
_CANCELLED = 1e-13  # a diagonal entry below this share of the size of its terms is the rounding error of a zero
_CLEAR_PIVOT = 1e-7  # if all the pivots are above this, no row is near enough to the others to need the ridges
_RIDGES = 1e-10, 1e-12  # both far above the rounding error of a matrix with unit diagonal
_DEPENDENT_RATIO = 30  # between the ridges a dependent row's pivot changes 100-fold, and an independent row's hardly

_SPARSE_BYTES = 40  # for an entry of a sparse product: its pattern, a sorted copy, its values and their scaled copy


class _SparseProduct:
    """H W H' for H = F M, on patterns that are found once. `pattern` is sorted, and holds the whole diagonal."""

    def __init__(self, F: Rows, M: Rows) -> None:
        self._M = M
        self._values_of_F: Any = None  # those that H has been computed from
        self._M_is_identity = _is_identity(M)
        self._H_by_column = F if self._M_is_identity else _product_pattern(F, M, "The Jacobian of the constraints")

        # The columns are renumbered in the order of their use. The cells of a stratum then lie together in memory.
        self._columns, self._H = _in_order_of_use(self._H_by_column)

        # Transposing the entries' own numbers shows where each entry of H' comes from.
        self._H_transposed = self._H.with_data(np.arange(len(self._H.data), dtype=float)).transposed()
        self._transposition = self._H_transposed.data.astype(np.intp)

        pattern = _product_pattern(self._H, self._H_transposed, "The matrix H'D^-1 H").to_scipy()
        if not self._H.lengths.all():  # an empty row of H leaves a gap in the diagonal
            pattern = pattern + sp.eye_array(len(F), format="csr")
        self.pattern = Rows.from_scipy(pattern).transposed()  # the same, sorted
        del pattern  # it can take gigabytes
        row_of_entry = np.repeat(np.arange(len(F), dtype=np.uint32), self.pattern.lengths)
        self.on_diagonal = np.flatnonzero(self.pattern.indices == row_of_entry)

    def values(self, F: Rows, weights: Floats) -> Floats:
        """The entries on `pattern`."""
        if not np.array_equal(F.data, self._values_of_F):  # linear constraints keep theirs
            self._values_of_F = F.data.copy()
            H = self._values_of_F
            if not self._M_is_identity:
                H = _product_on(self._H_by_column, F, np.ones(len(self._M)), self._M)
            self._H = self._H.with_data(H)
            self._H_transposed = self._H_transposed.with_data(H[self._transposition])
        return _product_on(self.pattern, self._H, weights[self._columns], self._H_transposed)


class NormalMatrix:
    """N for one pattern of F. `assemble` gives it values, `factorize` scales and shifts it, `solve` applies it.

    With few margins it goes through the dense S = M W M', and F M is never formed. Otherwise H = F M and H W H' are
    computed on patterns that are found once.

    Parameters
    ----------
    columns : Columns
        M.
    F : Rows, (size, n_margins)
        Only its pattern is read. Every later F must have the same.
    backend : {"auto", "lapack", "cholmod", "superlu"}
    gram : (n_margins, n_margins), optional
        S, if the weights are fixed and the caller has it.

    Attributes
    ----------
    size : int
        The number of rows of N.
    dense : bool
        Whether N is held and factorized as a dense matrix.
    factor : Factor
    """

    def __init__(self, columns: Columns, F: Rows, backend: str = "auto", gram: Floats | None = None) -> None:
        self._columns = columns
        self._gram = gram
        self.size = len(F)

        has_few_rows = self.size <= _MOST_ROWS_PER_MARGIN * max(_SMALL, F.width)
        through_gram = columns.dense and backend in ("auto", "lapack") and has_few_rows
        if through_gram or backend == "lapack":
            self._require_dense_room()  # before a pattern takes any
        self._product = None
        if not through_gram:
            most_work = _PASSES * self.size * (self.size + columns.n_columns)
            self._product = interruptibly(most_work, _SparseProduct, F, columns.by_margin)

        self.factor: Factor
        if self._product is None or _suits_lapack(self._product.pattern, backend):
            self._require_dense_room()
            self.dense = True
            self.factor = Lapack()
        else:
            self.dense = False
            self.factor = sparse_factor(self._product.pattern, backend)

    def _require_dense_room(self) -> None:
        require_memory(DENSE_BYTES * self.size**2, f"A dense system of {self.size:,} constraints")

    def assemble(self, F: Rows, weights: Floats) -> Floats:
        """Compute N for W = diag(weights), and return its diagonal."""
        if self._product is None:
            self._values = self._dense_product(F, weights)
            return self._values.diagonal()
        values = self._product.values(F, weights)
        self._values = self._product.pattern.with_data(values).to_dense() if self.dense else values
        return values[self._product.on_diagonal]

    def _dense_product(self, F: Rows, weights: Floats) -> Floats:
        """N as F S F'; or for very few rows, from F M."""
        if self._gram is not None:
            return F.times(F.times(self._gram).T)
        has_very_few_rows = _MARGINS_PER_ROW * len(F) < F.width
        if has_very_few_rows and len(F) * self._columns.n_columns < _MOST_SPREAD_ENTRIES:
            H = np.array([self._columns.spread(row) for row in F.to_scipy().toarray()])
            return dense.product(H * weights, H.T)
        return F.times(F.times(self._columns.gram(weights)).T)

    def factorize(self, scale: Floats, shift: Floats, negative: Bools | None = None) -> bool:
        """Factorize diag(scale) N diag(scale) + diag(shift).

        Return whether as many pivots are negative as `negative` marks rows, and the rest positive.
        """
        self._scale = scale
        if self._product is None or self.dense:
            values = interruptibly(self._values.size * _PASSES, _scaled, self._values, scale)
            diagonal = values.reshape(-1)[:: self.size + 1]  # a view
            diagonal += shift
        else:
            pattern = self._product.pattern
            values = csr.rescale(pattern.indptr, pattern.indices, self._values, scale, shift)
        return self.factor.factorize(values, negative)

    def solve(self, b: Floats) -> Floats:
        """(N + diag(shift / scale^2))^-1 b. Rows of scale zero are left out, and get zero."""
        scale = self._scale if b.ndim == 1 else self._scale[:, None]
        return scale * self.factor.solve(scale * b)

    def quadratic_forms(self, vectors: Any) -> Floats:
        """x' `solve`(x) for each row x of a dense or sparse matrix."""
        scaled = vectors @ sp.diags_array(self._scale) if sp.issparse(vectors) else vectors * self._scale
        return self.factor.quadratic_forms(scaled)

    def invert(self, F: Rows, weights: Floats) -> Bools:
        """Assemble and factorize N without the rows that depend on others, and return which rows are kept.

        A dependent row's pivot is proportional to a ridge on the diagonal, and an independent row's is not.
        """
        diagonal = self.assemble(F, weights)
        size_of_terms = F.with_data(F.data**2).dot(self._columns.magnitudes(weights))
        keep = diagonal > _CANCELLED * size_of_terms
        scale = unit_scale(np.where(keep, diagonal, 0.0))
        # A row is left out by a scale of zero, and a shift of one that makes it a row of the identity.
        if self.factorize(scale, 1.0 - keep) and self.factor.pivots().min(initial=1.0) > _CLEAR_PIVOT:
            return keep

        with_more_ridge, with_less_ridge = (self._pivots_with(ridge, scale, keep) for ridge in _RIDGES)
        keep &= with_more_ridge < _DEPENDENT_RATIO * with_less_ridge
        for ridge in (0.0, *reversed(_RIDGES)):  # the least that works
            if self.factorize(np.where(keep, scale, 0.0), ridge + 1.0 - keep):
                return keep
        raise ModelError("The constraints are too nearly dependent to be told apart.")

    def _pivots_with(self, ridge: float, scale: Floats, keep: Bools) -> Floats:
        """The pivots of the scaled N, with a ridge on its diagonal."""
        if not self.factorize(scale, ridge + 1.0 - keep):
            raise ModelError("The derivatives of the constraints are not finite, so their rank is undefined.")
        return self.factor.pivots()


def _scaled(matrix: Floats, scale: Floats) -> Floats:
    """diag(scale) matrix diag(scale)."""
    scaled = matrix * scale
    scaled *= scale[:, None]
    return scaled


def unit_scale(diagonal: Floats) -> Floats:
    """The scale that gives a matrix a unit diagonal; zero for a zero row."""
    return 1.0 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))


def independent_rows(columns: Columns, F: Rows, weights: Floats) -> Ints:
    """A largest set of linearly independent rows of F M."""
    if not len(F):
        return np.arange(0)
    is_square = columns.n_margins == columns.n_columns  # tested first, since `by_margin` may have to be built
    if is_square and _is_identity(columns.by_margin) and _is_echelon(F):
        return np.arange(len(F))
    return np.flatnonzero(NormalMatrix(columns, F).invert(F, weights))


def _suits_lapack(pattern: Rows, backend: str) -> bool:
    """Whether LAPACK was asked for, or the choice is free and the matrix is small or in fact dense."""
    if backend != "auto":
        return backend == "lapack"
    return len(pattern) <= _SMALL or len(pattern.data) > len(pattern) ** 2 / _DENSE_FILL


def _is_identity(M: Rows) -> bool:
    n = M.width
    if not len(M) == n == len(M.data):
        return False
    return bool((M.indices == np.arange(n)).all() and (M.data == 1).all() and (M.lengths == 1).all())


def _is_echelon(F: Rows) -> bool:
    """Whether each row ends, or each row begins, in a column of its own: a proof of full rank."""
    if not (F.lengths.all() and F.data.all()):
        return False
    for extreme in (np.maximum, np.minimum):
        end_of_row = extreme.reduceat(F.indices, F.indptr[:-1])
        if np.bincount(end_of_row).max() == 1:
            return True
    return False


def _in_order_of_use(H: Rows) -> tuple[Ints, Rows]:
    """The columns that have entries, by the last entry of each, and H on those columns."""
    entries = np.arange(len(H.indices), dtype=H.indptr.dtype)
    last_use = np.empty(H.width, entries.dtype)
    last_use[H.indices] = entries
    columns = H.indices[last_use[H.indices] == entries].astype(np.intp)
    place = np.empty(H.width, H.indices.dtype)
    place[columns] = np.arange(len(columns))
    return columns, Rows.of(H.indptr, place[H.indices], H.data, len(columns))


def _product_pattern(left: Rows, right: Rows, what: str) -> Rows:
    """The pattern of left @ right, refused by the name `what` if it might not fit in memory."""
    # With ones for entries, nothing can cancel and drop out of the pattern.
    left = left.with_data(np.ones(len(left.data)))
    right = right.with_data(np.ones(len(right.data)))
    most_entries = np.minimum(left.dot(right.lengths.astype(float)), right.width).sum()
    require_memory(int(_SPARSE_BYTES * most_entries), what, "State the model with fewer or more local constraints.")
    return Rows.from_scipy(interruptibly(_product_work(left, right), matmul, left.to_scipy(), right.to_scipy()))


def _product_on(pattern: Rows, left: Rows, weights: Floats, right: Rows) -> Floats:
    """The entries of left @ diag(weights) @ right, on a pattern that holds them all."""
    arrays = left.arrays, weights, right.arrays, pattern.indptr, pattern.indices, np.zeros(right.width)
    return interruptibly(_product_work(left, right), csr.product, *arrays)


def _product_work(left: Rows, right: Rows) -> float:
    """A bound on the multiplications in left @ right."""
    return len(left.data) * float(right.lengths.max(initial=0))
