"""A root of the generalized inverse of a symmetric matrix that is dense, or sparse in independent blocks."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from mphsparse.errors import TooLargeError
from mphsparse.linalg import dense
from mphsparse.runtime.arrays import Floats, Ints
from mphsparse.runtime.memory import require_memory

LARGEST_BLOCK = 5000  # rows that are decomposed together; the time is their cube
# An eigenvalue of a matrix with a unit diagonal, below which a direction is taken to be dependent on the others.
_DEPENDENT = 1e-9
# Of the largest diagonal entry of a block: a row with less is zero but for rounding, and scaling it up would be noise.
_NEGLIGIBLE_ROW = 1e-14
_BYTES_PER_ENTRY = 48  # of a block: its scaled copy, its eigenvectors, and their sparse form


def inverse_root(N: Any) -> Any:
    """A square W, dense or sparse as N is, for which W'N W is an identity but for a zero column for each lost rank."""
    if not sp.issparse(N):
        return _of_stack(np.asarray(N)[None])[0]
    from scipy.sparse.csgraph import connected_components

    N = sp.coo_array(N)
    _, block_of_row = connected_components(N, directed=False)
    sizes = np.bincount(block_of_row)
    _require_small(int(sizes.max(initial=0)))  # before the smaller blocks take any time
    order = np.argsort(block_of_row, kind="stable")
    place_in_block = np.empty(len(order), int)
    place_in_block[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)

    W = sp.csr_array(N.shape)
    for size in np.unique(sizes).tolist():  # blocks of one size are decomposed in one call
        members = order[sizes[block_of_row[order]] == size].reshape(-1, size)
        number_in_stack = np.cumsum(sizes == size) - 1
        own = sizes[block_of_row[N.row]] == size
        rows, columns = N.row[own], N.col[own]
        require_memory(_BYTES_PER_ENTRY * len(members) * size**2, f"The inverse of {N.shape[0]:,} constraints")
        stack = np.zeros((len(members), size, size))
        stack[number_in_stack[block_of_row[rows]], place_in_block[rows], place_in_block[columns]] = N.data[own]
        W = W + _scattered(_of_stack(stack), members, N.shape)
    return W


def _of_stack(stack: Floats) -> Floats:
    """`inverse_root` of each matrix of a stack."""
    _require_small(stack.shape[1])
    diagonal = stack.diagonal(axis1=1, axis2=2)
    real = diagonal > _NEGLIGIBLE_ROW * diagonal.max(axis=1, keepdims=True, initial=0.0)
    scale = 1 / np.sqrt(np.where(real, diagonal, np.inf))
    values, vectors = dense.decompose(np.linalg.eigh, stack * scale[:, :, None] * scale[:, None, :])
    return scale[:, :, None] * vectors / np.sqrt(np.where(values > _DEPENDENT, values, np.inf))[:, None, :]


def _scattered(stack: Floats, members: Ints, shape: tuple[int, int]) -> sp.csr_array:
    """The sparse matrix that has each block of a stack in the rows and columns of its `members`."""
    rows = np.broadcast_to(members[:, :, None], stack.shape).ravel()
    columns = np.broadcast_to(members[:, None, :], stack.shape).ravel()
    return sp.csr_array((stack.ravel(), (rows, columns)), shape=shape)


def _require_small(size: int) -> None:
    if size > LARGEST_BLOCK:
        raise TooLargeError(f"This takes at most {LARGEST_BLOCK:,} interlinked constraints, and there are {size:,}.")


def squared_lengths(rows: Any) -> Floats:
    """The sum of squares of each row of a dense or sparse matrix."""
    return np.asarray((rows * rows).sum(axis=1)).ravel()
