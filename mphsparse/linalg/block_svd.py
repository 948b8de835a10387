"""The pseudo-inverse and the left null space of a sparse matrix that falls into small independent blocks."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from mphsparse.linalg import dense
from mphsparse.runtime.arrays import Bools, Floats, Ints
from mphsparse.runtime.memory import require_memory

_BYTES_PER_ENTRY = 40  # five floats for each entry of the matrices of the decomposition
_ALWAYS_WHOLE = 10_000  # entries up to which looking for blocks costs more than it saves


class Inverted(NamedTuple):
    """Both matrices are dense if the matrix was decomposed whole, and otherwise sparse."""

    inverse: Any  # columns x rows
    null: Any  # its rows are an orthonormal basis of the combinations of rows that are zero


def invert(matrix: sp.csr_array, negligible: float, what: str) -> Inverted:
    """By singular value decompositions, in which values up to `negligible` count as zero. No row may be empty."""
    from scipy.sparse.csgraph import connected_components

    n_rows, n_columns = matrix.shape
    n_blocks = 1
    if n_rows * n_columns > _ALWAYS_WHOLE:
        graph = sp.block_array([[None, matrix], [sp.csr_array((n_columns, n_rows)), None]], format="csr")
        _, labels = connected_components(graph, directed=False)
        n_blocks = len(np.unique(labels[:n_rows]))
    if n_blocks == 1:
        require_memory(_BYTES_PER_ENTRY * n_rows * (n_rows + n_columns), what)
        inverse, null, is_null = _of_stack(matrix.toarray()[None], negligible)
        return Inverted(inverse[0], null[is_null])

    # Blocks of one shape are decomposed together.
    rows = _Members.of(labels[:n_rows], labels.max() + 1)
    columns = _Members.of(labels[n_rows:], labels.max() + 1)
    shapes = rows.sizes * (n_columns + 1) + columns.sizes
    inverses = sp.csr_array((n_columns, n_rows))
    nulls = []
    for shape in np.unique(shapes[rows.sizes > 0]):
        blocks = np.flatnonzero(shapes == shape)
        own_rows = rows.in_blocks(blocks)
        own_columns = columns.in_blocks(blocks)
        require_memory(_BYTES_PER_ENTRY * own_rows.size * (own_rows.shape[1] + own_columns.shape[1]), what)

        i, j = np.broadcast_arrays(own_rows[:, :, None], own_columns[:, None, :])
        inverse, null, is_null = _of_stack(np.asarray(matrix[i.ravel(), j.ravel()]).reshape(i.shape), negligible)
        inverses += sp.csr_array((inverse.transpose(0, 2, 1).ravel(), (j.ravel(), i.ravel())), inverses.shape)

        null_rows = np.broadcast_to(own_rows[:, None, :], null.shape)[is_null]
        indptr = np.arange(len(null_rows) + 1) * own_rows.shape[1]
        nulls.append(sp.csr_array((null[is_null].ravel(), null_rows.ravel(), indptr), (len(null_rows), n_rows)))
    return Inverted(inverses, sp.vstack(nulls, format="csr"))


class _Members(NamedTuple):
    """The rows, or the columns, in the order of their blocks; and how many each block has."""

    order: Ints
    sizes: Ints

    @classmethod
    def of(cls, labels: Ints, n_blocks: int) -> "_Members":
        return cls(np.argsort(labels, kind="stable"), np.bincount(labels, minlength=n_blocks))

    def in_blocks(self, blocks: Ints) -> Ints:
        """Blocks x members, for blocks of one size."""
        starts = np.cumsum(self.sizes) - self.sizes
        return self.order[starts[blocks, None] + np.arange(self.sizes[blocks[0]])]


def _of_stack(stack: Floats, negligible: float) -> tuple[Floats, Floats, Bools]:
    """For each matrix: its pseudo-inverse, all its left singular vectors as rows, and which of those are null."""
    _, n_rows, n_columns = stack.shape
    U, s, Vt = dense.decompose(np.linalg.svd, stack, full_matrices=n_rows > n_columns)  # so that U is square
    U_transposed = U.transpose(0, 2, 1)
    reciprocals = 1 / np.where(s > negligible, s, np.inf)
    inverse = (Vt.transpose(0, 2, 1) * reciprocals[:, None, :]) @ U_transposed[:, : s.shape[1]]
    rank = (s > negligible).sum(axis=1)
    return inverse, U_transposed, np.arange(U.shape[2]) >= rank[:, None]
