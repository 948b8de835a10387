"""The size of a sparse factor L D L' before it is computed, and solves with one that has been."""

import numpy as np

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Floats, Ints


@kernel
def column_counts(indptr: Ints, indices: Ints, order: Ints, place: Ints) -> Ints:
    """The number of entries in each column of L, with the diagonal.

    Row k of L has an entry in each column on the paths up the elimination tree from the entries of row k of the
    matrix. A column's parent in that tree is the first row to reach it.

    Parameters
    ----------
    indptr, indices : CSR pattern, read
        The symmetric matrix, of shape (n, n), with both triangles.
    order : (n,), read
        Its rows in the order of elimination.
    place : (n,), read
        The inverse of that permutation.
    """
    n = len(order)
    counts = np.ones(n, np.int64)
    parent = np.full(n, -1)
    reached_by = np.full(n, -1)  # the latest row to have an entry in this column
    for k in range(n):
        for p in range(indptr[order[k]], indptr[order[k] + 1]):
            j = place[indices[p]]
            while j < k and reached_by[j] != k:
                reached_by[j] = k
                counts[j] += 1
                if parent[j] < 0:
                    parent[j] = k
                j = parent[j]
    return counts


@kernel
def solve(indptr: Ints, rows: Ints, L: Floats, pivots: Floats, x: Floats) -> None:
    """x = (L D L')^-1 x.

    Parameters
    ----------
    indptr : (n + 1,), read
    rows, L : (n_entries,), read
        The unit lower triangle by columns. Entries on the diagonal are passed over.
    pivots : (n,), read
        The diagonal of D.
    x : (n_vectors, n), updated
        One right-hand side a row.
    """
    n = len(pivots)
    for vector in x:
        for j in range(n):
            known = vector[j]
            for p in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1] if known != 0.0 else indptr[j])):
                if rows[p] != j:
                    vector[rows[p]] -= L[p] * known
        for j in range(n - 1, -1, -1):
            total = vector[j] / pivots[j]
            for p in range(np.uint64(indptr[j]), np.uint64(indptr[j + 1])):
                if rows[p] != j:
                    total -= L[p] * vector[rows[p]]
            vector[j] = total
