"""The rank and the left inverse of a design matrix: by QR where it is small, else by a sparse Cholesky of X'X."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from mphsparse.linalg.csr import Rows
from mphsparse.linalg.margin_operator import SparseColumns
from mphsparse.linalg.normal_matrix import NormalMatrix
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory

_DENSE_ENTRIES = 2_000_000
NEGLIGIBLE = 1e-9  # of a unit column, what must be left after the earlier columns are projected out


def _normal_equations(X: Any) -> tuple[NormalMatrix, Any]:
    identity = Rows.regular(np.arange(X.shape[0])[:, None], X.shape[0])
    transposed = Rows.from_scipy(X.T)
    normal = NormalMatrix(SparseColumns(identity, identity), transposed)
    return normal, normal.invert(transposed, np.ones(X.shape[0]))


def dependent_columns(X: Any, negligible: float = NEGLIGIBLE) -> Ints:
    """The columns of a dense or SciPy matrix that are combinations of others; of earlier ones, if X is small."""
    if sp.issparse(X) and X.shape[0] * X.shape[1] > _DENSE_ENTRIES:
        return np.flatnonzero(~_normal_equations(X)[1])
    X = X.toarray() if sp.issparse(X) else X
    lengths = np.linalg.norm(X, axis=0)
    R: Any = np.linalg.qr(X / np.where(lengths > 0, lengths, 1.0), mode="r")
    if len(R) == X.shape[1] and (np.abs(R.diagonal()) > negligible).all():
        return np.arange(0)
    basis, dependent = np.zeros((len(R), 0)), []
    for j, column in enumerate(R.T):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > negligible:
            basis = np.column_stack([basis, column / length])
        else:
            dependent.append(j)
    return np.array(dependent, dtype=int)


def left_inverse(X: Any) -> Any:
    """(X'X)^-1 X' for a SciPy matrix of full column rank; sparse if each row of X has one entry."""
    if np.diff(X.indptr).max(initial=0) <= 1:
        return sp.csr_array(sp.diags_array(1.0 / X.power(2).sum(axis=0)) @ X.T)
    require_memory(32 * X.shape[0] * X.shape[1], f"The estimates of {X.shape[1]:,} parameters")
    if X.shape[0] * X.shape[1] > _DENSE_ENTRIES:
        inverse: Floats = _normal_equations(X)[0].solve(X.T.toarray())
        return inverse
    Q, R = np.linalg.qr(X.toarray())
    return scipy.linalg.solve_triangular(R, Q.T)
