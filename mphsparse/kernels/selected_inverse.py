"""Selected entries of the inverse of a sparse matrix, from its factor L D L' (Takahashi's recurrence)."""

import numpy as np

from mphsparse.kernels.jit import kernel
from mphsparse.runtime.arrays import Floats, Ints


@kernel
def filled(indptr: Ints, indices: Ints, data: Floats) -> tuple[Ints, Ints, Floats]:
    """A strictly lower triangular matrix, by columns, with the explicit zeros that close its pattern under fill."""
    n = len(indptr) - 1
    new_ptr, rows, values = np.zeros(n + 1, np.int64), np.empty(len(data) + n, np.int64), np.empty(len(data) + n)
    child, sibling, seen, work = np.full(n, -1), np.full(n, -1), np.full(n, -1), np.zeros(n)
    for j in range(n):
        begin = end = new_ptr[j]
        if end + n - j > len(rows):
            rows, values = np.concatenate((rows, rows)), np.concatenate((values, values))
        for p in range(indptr[j], indptr[j + 1]):
            rows[end], seen[indices[p]], work[indices[p]] = indices[p], j, data[p]
            end += 1
        c = child[j]
        while c >= 0:
            for p in range(new_ptr[c] + 1, new_ptr[c + 1]):
                if seen[rows[p]] != j:
                    rows[end], seen[rows[p]], work[rows[p]] = rows[p], j, 0.0
                    q = end  # the input is sorted, and such additions are rare
                    while q > begin and rows[q - 1] > rows[q]:
                        rows[q - 1], rows[q] = rows[q], rows[q - 1]
                        q -= 1
                    end += 1
            c = sibling[c]
        for p in range(begin, end):
            values[p] = work[rows[p]]
        if end > begin:
            sibling[j], child[rows[begin]] = child[rows[begin]], j
        new_ptr[j + 1] = end
    return new_ptr, rows[: new_ptr[n]], values[: new_ptr[n]]


@kernel
def invert(
    indptr: Ints, rows: Ints, L: Floats, pivots: Floats, below: Floats, diagonal: Floats, start: int, stop: int
) -> None:
    """Columns stop-1 down to start of the inverse, on the pattern of L, given the later ones."""
    place = np.full(len(pivots), -1)
    for j in range(stop - 1, start - 1, -1):
        begin, end = indptr[j], indptr[j + 1]
        for p in range(begin, end):
            place[rows[p]], below[p] = p, 0.0
        for p in range(begin, end):
            k = rows[p]
            total = diagonal[k] * L[p]
            for q in range(indptr[k], indptr[k + 1]):
                if rows[q] > rows[end - 1]:
                    break
                r = place[rows[q]]
                if r >= 0:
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
    """x' inverse x for each sparse row x with sorted indices; NaN where that needs an entry outside the pattern."""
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
