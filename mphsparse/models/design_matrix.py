"""Check a caller's matrices, and state eta = X beta as constraints."""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from mphsparse.autodiff.tape import Nodes
from mphsparse.errors import ModelError
from mphsparse.linalg.complement import complement
from mphsparse.linalg.csr import Rows
from mphsparse.linalg.least_squares import dependent_columns
from mphsparse.linalg.whitening import require_full_rank
from mphsparse.models.block import Block
from mphsparse.quantities.by_label import Keys
from mphsparse.runtime.arrays import Ints

ParameterNames: TypeAlias = Collection[Hashable]  # one for each column of X

# What is left of a unit column after the earlier ones are projected out, below which it counts as nearly collinear.
# X'X squares this, and then keeps only half the digits of a float.
_COLLINEAR = 1e-4


def _checked_copy(matrix: Any) -> Any:
    """A copy of a sparse matrix whose indices are in range. SciPy's own conversions trust them, and could crash."""
    matrix = matrix.copy()
    if matrix.format in ("csr", "csc", "bsr"):
        matrix.check_format(full_check=True)
    elif matrix.format == "coo":  # the constructor checks the indices
        matrix = sp.coo_array((matrix.data, matrix.coords), shape=matrix.shape)
    return matrix


def as_sparse(matrix: Any, name: str, vector_is_column: bool = False) -> sp.csr_array:
    """A finite float CSR copy in canonical form, whatever the format and state of the caller's matrix."""
    try:
        if np.iscomplexobj(matrix):
            raise TypeError("it is complex")
        matrix = _checked_copy(matrix) if sp.issparse(matrix) else np.asarray(matrix, dtype=float)
        if matrix.ndim == 1:
            matrix = matrix.reshape((-1, 1) if vector_is_column else (1, -1))
        if matrix.ndim != 2:
            raise ValueError(f"it has the shape {matrix.shape}")
        matrix = sp.csr_array(matrix.astype(float, copy=False))
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} is not a valid matrix of real numbers: {error}.") from None
    if not np.isfinite(matrix.data).all():
        raise ModelError(f"{name} holds NaN or an infinite value.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """A sparse design matrix of full column rank, and the names of its columns.

    If `collinear`, X'X has too few digits to tell the columns apart. `rows` are the labels of a data frame's rows.
    """

    X: sp.csr_array
    names: tuple[Any, ...]
    collinear: bool = False
    rows: Keys | None = None

    @classmethod
    def of(cls, X: Any, names: ParameterNames | None = None) -> "DesignMatrix":
        """Check X. The names default to a data frame's columns, else to x0, x1, ..."""
        matrix = as_sparse(X, "X", vector_is_column=True)
        if names is None:
            names = list(X.columns) if isinstance(X, pd.DataFrame) else [f"x{j}" for j in range(matrix.shape[1])]
        if isinstance(names, str) or len(names) != matrix.shape[1]:
            raise ModelError(f"names= must be a list of {matrix.shape[1]} names, one for each column of X.")
        collinear = len(dependent_columns(matrix, _COLLINEAR)) > 0
        if collinear:
            require_full_rank(matrix, list(names), "X is rank deficient")
        rows = Keys.of_index(X.index) if isinstance(X, pd.DataFrame | pd.Series) else None
        return cls(matrix, tuple(names), collinear, rows)

    def with_rows(self, order: Ints) -> "DesignMatrix":
        """The matrix with its rows in another order."""
        return replace(self, X=self.X[order], rows=None)

    def block(self, eta: Nodes, labels: Callable[[], Sequence[str]]) -> Block:
        """The restriction eta = X beta."""
        if self.X.shape[0] != len(eta):
            raise ModelError(f"X has {self.X.shape[0]} rows, but there are {len(eta)} values to model.")
        contrasts = Rows.from_scipy(complement(self.X))
        return Block(eta, labels, contrasts, design=self.columns)

    def columns(self) -> tuple[sp.csr_array, tuple[Any, ...]]:
        """X and the names."""
        return self.X, self.names
