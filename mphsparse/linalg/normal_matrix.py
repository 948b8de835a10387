"""The matrix N = F (M W M') F' of Lang (1996), eq. 7.3, where it is H'D^-1 H, and its factorization."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import ModelError
from mphsparse.kernels import csr
from mphsparse.linalg.cholesky import Factor, Lapack, sparse_factor
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import Columns
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

_SMALL = 200  # rows up to which LAPACK wins on any pattern
_RIDGES = 1e-10, 1e-12  # both far above the rounding error of a matrix with unit diagonal


class NormalMatrix:
    """N for one pattern of F. `assemble` gives it values, `factorize` scales and shifts it, `solve` applies it.

    With few margins it goes through the dense S = M W M', and F M is never formed. Otherwise H = F M and H W H' are
    computed on patterns that are found once. `gram` is S, if the weights are fixed and the caller has it.
    """

    def __init__(self, columns: Columns, F: Rows, backend: str = "auto", gram: Floats | None = None) -> None:
        self._columns, self.size, self._gram = columns, len(F), gram
        self._pattern: Rows | None = None
        self._through_gram = columns.dense and backend in ("auto", "lapack") and len(F) <= 4 * max(_SMALL, F.width)
        if not self._through_gram:
            self._pattern = pattern = self._analyze(F)
            if backend == "auto" and (len(F) <= _SMALL or len(pattern.data) > len(F) ** 2 / 3):
                backend = "lapack"
        self.dense = self._pattern is None or backend == "lapack"
        if self.dense:
            require_memory(32 * len(F) ** 2, f"A dense system of {len(F):,} constraints")
        self.factor: Factor = Lapack() if self._pattern is None or self.dense else sparse_factor(self._pattern, backend)

    def _analyze(self, F: Rows) -> Rows:
        M = self._columns.by_margin
        self._H = F if _is_identity(M) else _product_pattern(F, M, "The Jacobian of the constraints")
        self._identity = self._H is F
        self._H_transposed = self._H.with_data(np.arange(len(self._H.data), dtype=float)).transposed()
        self._transposition = self._H_transposed.data.astype(np.intp)
        pattern = _product_pattern(self._H, self._H_transposed, "The matrix H'D^-1 H").to_scipy()
        if not self._H.lengths.all():
            pattern = pattern + sp.eye_array(len(F), format="csr")
        pattern = Rows.from_scipy(pattern).transposed()  # the same, sorted
        self._on_diagonal = np.flatnonzero(pattern.indices == np.repeat(np.arange(len(F)), pattern.lengths))
        return pattern

    def assemble(self, F: Rows, weights: Floats) -> Floats:
        """Compute N, and return its diagonal."""
        if (
            self._pattern is None
            and self._gram is None
            and 20 * len(F) < F.width
            and len(F) * self._columns.n_columns < 2**24
        ):
            rows = np.array([self._columns.spread(row) for row in F.to_scipy().toarray()])  # fewer passes than S needs
            self._values = rows * weights @ rows.T
            return self._values.diagonal()
        if self._pattern is None:
            self._values = F.times(F.times(self._columns.gram(weights) if self._gram is None else self._gram).T)
            return self._values.diagonal()
        H, pattern, M = F, self._pattern, self._columns.by_margin
        if not self._identity:
            data = csr.product(F.arrays, np.ones(len(M)), M.arrays, *self._H.arrays[:2], np.zeros(M.width))
            H = self._H.with_data(data)
        right = self._H_transposed.with_data(H.data[self._transposition])
        values = csr.product(H.arrays, weights, right.arrays, *pattern.arrays[:2], np.zeros(self.size))
        self._values = pattern.with_data(values).to_scipy().toarray() if self.dense else values
        return values[self._on_diagonal]

    def factorize(self, scale: Floats, shift: Floats, negative: Bools | None = None) -> bool:
        """Factorize diag(scale) N diag(scale) + diag(shift). See `Factor.factorize`."""
        self._scale = scale
        if self._pattern is None or self.dense:
            values = self._values * scale
            values *= scale[:, None]
            values.reshape(-1)[:: self.size + 1] += shift
        else:
            values = csr.rescale(*self._pattern.arrays[:2], self._values, scale, shift)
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
        # Against the size of its terms, a diagonal entry that is rounding error is seen to be zero.
        terms = F.with_data(F.data**2).dot(self._columns.magnitudes(weights))
        keep = diagonal > 1e-13 * terms
        scale = unit_scale(np.where(keep, diagonal, 0.0))
        if self.factorize(scale, 1.0 - keep) and self.factor.pivots().min(initial=1.0) > 1e-7:
            return keep
        pivots = []
        for ridge in _RIDGES:
            if not self.factorize(scale, ridge + 1.0 - keep):
                raise ModelError("The derivatives of the constraints are not finite, so their rank is undefined.")
            pivots.append(self.factor.pivots())
        keep &= pivots[0] < 30 * pivots[1]
        if not any(self.factorize(scale * keep, ridge + 1.0 - keep) for ridge in (0.0, *_RIDGES[::-1])):
            raise ModelError("The constraints are too nearly dependent to be told apart.")
        return keep


def unit_scale(diagonal: Floats) -> Floats:
    """The scale that gives a matrix a unit diagonal; zero for a zero row."""
    return 1.0 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))


def independent_rows(columns: Columns, F: Rows, weights: Floats) -> Ints:
    """A largest set of linearly independent rows of F M."""
    if not len(F) or (columns.n_margins == columns.n_columns and _is_identity(columns.by_margin) and _is_echelon(F)):
        return np.arange(len(F))
    return np.flatnonzero(NormalMatrix(columns, F).invert(F, weights))


def _is_identity(M: Rows) -> bool:
    n = M.width
    if not len(M) == n == len(M.data):
        return False
    return bool((M.indices == np.arange(n)).all() and (M.data == 1).all() and (M.lengths == 1).all())


def _is_echelon(F: Rows) -> bool:
    """Whether each row ends, or each row begins, in a column of its own: a proof of full rank."""
    if not (F.lengths.all() and F.data.all()):
        return False
    return any(np.bincount(end.reduceat(F.indices, F.indptr[:-1])).max() == 1 for end in (np.maximum, np.minimum))


def _product_pattern(left: Rows, right: Rows, what: str) -> Rows:
    left, right = (matrix.with_data(np.ones(len(matrix.data))) for matrix in (left, right))
    bound = np.minimum(left.dot(right.lengths.astype(float)), right.width).sum()
    require_memory(int(24 * bound), what, "State the model with fewer or more local constraints.")
    return Rows.from_scipy(left.to_scipy() @ right.to_scipy())
