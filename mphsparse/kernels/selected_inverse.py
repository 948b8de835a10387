"""Selected entries of the inverse of a sparse matrix, from its factor L D L' (Takahashi's recurrence).

The strict lower triangles of L and of the inverse Z are held by columns on one pattern: column j has the entries
`indptr[j]:indptr[j + 1]`, whose `rows` are sorted. The matrix is (n, n).
"""

import numpy as np

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Floats, Ints


@kernel
def filled(indptr: Ints, indices: Ints, data: Floats) -> tuple[Ints, Ints, Floats]:
    """A strictly lower triangular matrix, with the explicit zeros that close its pattern under fill.

    The recurrence needs entry (i, k) wherever a column has both rows i and k. A back end may have dropped such an
    entry from L because it was zero. A column's parent is its first row, and must hold the column's other rows.

    Parameters
    ----------
    indptr : (n + 1,), read
    indices, data : (n_entries,), read
        The matrix by columns, with sorted rows.

    Returns
    -------
    indptr : (n + 1,)
    rows, values : (n_filled,)
        The same matrix on the closed pattern.
    """
    n = len(indptr) - 1
    new_ptr = np.zeros(n + 1, np.int64)
    rows = np.empty(len(data) + n, np.int64)
    values = np.empty(len(data) + n)
    child = np.full(n, -1)  # the latest column whose parent this is
    sibling = np.full(n, -1)  # the previous column with the same parent
    seen = np.full(n, -1)  # the latest column that has this row
    work = np.zeros(n)  # the current column, dense
    for j in range(n):
        begin = end = new_ptr[j]
        if end + n - j > len(rows):  # a full column might not fit
            rows = np.concatenate((rows, rows))
            values = np.concatenate((values, values))
        for p in range(indptr[j], indptr[j + 1]):
            rows[end] = indices[p]
            seen[indices[p]] = j
            work[indices[p]] = data[p]
            end += 1
        c = child[j]
        while c >= 0:
            for p in range(new_ptr[c] + 1, new_ptr[c + 1]):
                if seen[rows[p]] != j:
                    rows[end] = rows[p]
                    seen[rows[p]] = j
                    work[rows[p]] = 0.0
                    # Sort by insertion: the input is sorted, and such additions are rare.
                    q = end
                    while q > begin and rows[q - 1] > rows[q]:
                        rows[q - 1], rows[q] = rows[q], rows[q - 1]
                        q -= 1
                    end += 1
            c = sibling[c]
        for p in range(begin, end):
            values[p] = work[rows[p]]
        if end > begin:
            sibling[j] = child[rows[begin]]
            child[rows[begin]] = j
        new_ptr[j + 1] = end
    return new_ptr, rows[: new_ptr[n]], values[: new_ptr[n]]


@kernel
def invert(
    indptr: Ints, rows: Ints, L: Floats, pivots: Floats, below: Floats, diagonal: Floats, start: int, stop: int
) -> None:
    """Columns stop-1 down to start of the inverse Z, on the pattern of L, given the later columns.

    Below the diagonal Z[:, j] = -Z L[:, j], and Z[j, j] = 1 / D[j] - L[:, j]'Z[:, j], with the strict triangle of L.

    Parameters
    ----------
    indptr : (n + 1,), read
    rows, L : (n_filled,), read
        The strict triangle of L, from `filled`.
    pivots : (n,), read
        The diagonal of D.
    below : (n_filled,), written in the columns start..stop and read in the later ones
        The strict triangle of Z.
    diagonal : (n,), likewise
        The diagonal of Z.
    start, stop : int
    """
    place = np.full(len(pivots), -1)  # where each row lies in column j, if it does
    for j in range(stop - 1, start - 1, -1):
        begin = indptr[j]
        end = indptr[j + 1]
        for p in range(begin, end):
            place[rows[p]] = p
            below[p] = 0.0
        for p in range(begin, end):
            k = rows[p]
            total = diagonal[k] * L[p]
            for q in range(indptr[k], indptr[k + 1]):
                if rows[q] > rows[end - 1]:
                    break
                r = place[rows[q]]
                if r >= 0:  # the entry of Z serves for both triangles
                    below[r] -= below[q] * L[p]
                    total += below[q] * L[r]
            below[p] -= total
        diagonal[j] = 1.0 / pivots[j]
        for p in range(begin, end):
            diagonal[j] -= L[p] * below[p]
            place[rows[p]] = -1


@kernel
def quadratic_forms(
    indptr: Ints, rows: Ints, below: Floats, diagonal: Floats, x_ptr: Ints, x_index: Ints, x_data: Floats
) -> Floats:
    """x'Z x for each row x of a sparse matrix; NaN where that needs an entry of Z outside the pattern.

    Parameters
    ----------
    indptr : (n + 1,), read
    rows, below : (n_filled,), read
    diagonal : (n,), read
        The inverse Z, from `invert`.
    x_ptr, x_index, x_data : CSR, read
        The vectors, as a matrix (n_vectors, n) with sorted indices.

    Returns
    -------
    (n_vectors,)
    """
    out = np.zeros(len(x_ptr) - 1)
    for i in range(len(out)):
        for p in range(x_ptr[i], x_ptr[i + 1]):
            j = x_index[p]
            out[i] += x_data[p] ** 2 * diagonal[j]
            at = indptr[j]
            for q in range(p + 1, x_ptr[i + 1]):
                while at < indptr[j + 1] and rows[at] < x_index[q]:
                    at += 1
                if at == indptr[j + 1] or rows[at] != x_index[q]:
                    out[i] = np.nan
                    break
                out[i] += 2.0 * x_data[p] * x_data[q] * below[at]
            if np.isnan(out[i]):
                break
    return out
