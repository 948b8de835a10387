"""The rank and the left inverse of a design matrix: by QR where it is small, else by a sparse Cholesky of X'X."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.linalg import dense
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import SparseColumns
from mphsparse.linalg.normal_matrix import NormalMatrix
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

_DENSE_ENTRIES = 2_000_000  # of X, up to which QR is used; X'X is cheaper, but has the square of its condition number
_BYTES_PER_ENTRY = 32  # a dense X, with its factors and its left inverse
NEGLIGIBLE = 1e-9  # of a unit column, what must be left after the earlier columns are projected out


def _is_large(X: Any) -> bool:
    return bool(X.shape[0] * X.shape[1] > _DENSE_ENTRIES)


def _normal_equations(X: Any) -> tuple[NormalMatrix, Bools]:
    """X'X, factorized without its dependent columns, and which columns are kept."""
    n = X.shape[0]
    identity = Rows.regular(np.arange(n)[:, None], n)
    transposed = Rows.from_scipy(X.T)
    normal = NormalMatrix(SparseColumns(identity, identity), transposed)
    return normal, normal.invert(transposed, np.ones(n))


def dependent_columns(X: Any, negligible: float = NEGLIGIBLE) -> Ints:
    """The columns of a dense or SciPy matrix that are combinations of others; of earlier ones, if X is small."""
    if sp.issparse(X):
        if _is_large(X):
            _, kept = _normal_equations(X)
            return np.flatnonzero(~kept)
        X = X.toarray()
    lengths = np.linalg.norm(X, axis=0)
    R: Any = dense.decompose(np.linalg.qr, X / np.where(lengths > 0, lengths, 1.0), mode="r")
    has_full_rank = len(R) == X.shape[1] and (np.abs(R.diagonal()) > negligible).all()
    if has_full_rank:
        return np.arange(0)
    # After the first dependent column the diagonal of R no longer tells, but its columns keep the angles of X's.
    return _dependent_on_earlier(R, negligible)


def _dependent_on_earlier(R: Floats, negligible: float) -> Ints:
    """The columns, each of length one or zero, that lie in the span of the earlier ones; by Gram-Schmidt."""
    basis = np.zeros((len(R), 0))
    dependent = []
    for j, column in enumerate(R.T):
        for _ in range(2):  # the second projection removes what rounding left of the first
            column = column - basis @ (basis.T @ column)
        length = np.linalg.norm(column)
        if length > negligible:
            basis = np.column_stack([basis, column / length])
        else:
            dependent.append(j)
    return np.array(dependent, dtype=int)


def left_inverse(X: Any) -> Any:
    """(X'X)^-1 X' for a CSR matrix of full column rank; sparse if each row of X has at most one entry."""
    gram_is_diagonal = np.diff(X.indptr).max(initial=0) <= 1
    if gram_is_diagonal:
        return sp.csr_array(sp.diags_array(1.0 / X.power(2).sum(axis=0)) @ X.T)
    require_memory(_BYTES_PER_ENTRY * X.shape[0] * X.shape[1], f"The estimates of {X.shape[1]:,} parameters")
    if _is_large(X):
        normal, _ = _normal_equations(X)
        return normal.solve(X.T.toarray())
    Q, R = dense.decompose(np.linalg.qr, X.toarray())
    return dense.solve_triangular(R, Q.T)
