"""Loops over compressed sparse rows. Indices are trusted: `linalg.csr.Rows` gives them their types."""

import numpy as np

from mphsparse.kernels.jit import kernel, light_kernel, vector_kernel
from mphsparse.runtime.arrays import Floats, Ints


@vector_kernel
def gather(indptr: Ints, indices: Ints, data: Floats, x: Floats, out: Floats, start: int, stop: int) -> None:
    """out = A x, for the rows start..stop.

    Parameters
    ----------
    indptr, indices, data : CSR, read
        The matrix A, of shape (n_rows, n_columns).
    x : (n_columns,), read
    out : (n_rows,), written in start..stop
    start, stop : int
    """
    for i in range(start, stop):
        total = 0.0
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total += data[p] * x[indices[p]]
        out[i] = total


@light_kernel
def scatter(indptr: Ints, indices: Ints, data: Floats, x: Floats, out: Floats) -> None:
    """out += A'x.

    Parameters
    ----------
    indptr, indices, data : CSR, read
        The matrix A, of shape (n_rows, n_columns).
    x : (n_rows,), read
    out : (n_columns,), updated
    """
    for i in range(len(x)):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[indices[p]] += data[p] * x[i]


@light_kernel
def gram(indptr: Ints, indices: Ints, data: Floats, weights: Floats, half: Floats, start: int, stop: int) -> None:
    """Add to `half` so that half + half' gains A' diag(weights) A, over the rows start..stop.

    Each pair of entries of a row is visited once, and a diagonal term is halved.

    Parameters
    ----------
    indptr, indices, data : CSR, read
        The matrix A, of shape (n_rows, n_columns).
    weights : (n_rows,), read
    half : (n_columns, n_columns), updated
        It is triangular only if the indices are sorted.
    start, stop : int
    """
    one = np.uint64(1)  # so that p + one stays unsigned
    for i in range(start, stop):
        last = np.uint64(indptr[i + 1])
        for p in range(np.uint64(indptr[i]), last):
            row = half[indices[p]]
            weight = weights[i] * data[p]
            row[indices[p]] += 0.5 * weight * data[p]
            for q in range(p + one, last):
                row[indices[q]] += weight * data[q]


@light_kernel
def times_dense(indptr: Ints, indices: Ints, data: Floats, dense: Floats, out: Floats) -> None:
    """out += A @ dense.

    Parameters
    ----------
    indptr, indices, data : CSR, read
        The matrix A, of shape (n_rows, n_columns).
    dense : (n_columns, k), read
    out : (n_rows, k), updated
    """
    for i in range(len(out)):
        for p in range(indptr[i], indptr[i + 1]):
            row = indices[p]
            value = data[p]
            for j in range(dense.shape[1]):
                out[i, j] += value * dense[row, j]


@kernel
def product(
    left: tuple[Ints, Ints, Floats],
    weights: Floats,
    right: tuple[Ints, Ints, Floats],
    indptr: Ints,
    indices: Ints,
    work: Floats,
) -> Floats:
    """The entries of left @ diag(weights) @ right, as the `data` of a given pattern.

    Parameters
    ----------
    left : (indptr, indices, data), read
        A CSR matrix of shape (n_rows, n_inner).
    weights : (n_inner,), read
    right : (indptr, indices, data), read
        A CSR matrix of shape (n_inner, n_columns).
    indptr, indices : CSR pattern, read
        It must hold every entry of the product. One outside it would stay in `work` and spoil a later row.
    work : (n_columns,), scratch
        One dense row of the product. It must be zero, and is left so.
    """
    left_ptr, left_index, left_data = left
    right_ptr, right_index, right_data = right
    out = np.empty(len(indices))
    for i in range(len(indptr) - 1):
        for p in range(np.uint64(left_ptr[i]), np.uint64(left_ptr[i + 1])):
            j = left_index[p]
            value = left_data[p] * weights[j]
            for q in range(np.uint64(right_ptr[j]), np.uint64(right_ptr[j + 1])):
                work[right_index[q]] += value * right_data[q]
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[p] = work[indices[p]]
            work[indices[p]] = 0.0
    return out


@kernel
def rescale(indptr: Ints, indices: Ints, data: Floats, scale: Floats, shift: Floats) -> Floats:
    """The entries of diag(scale) A diag(scale) + diag(shift), as a new `data` for the pattern of A.

    Parameters
    ----------
    indptr, indices, data : CSR, read
        The matrix A, of shape (n, n). Its pattern must hold the diagonal.
    scale, shift : (n,), read
    """
    out = np.empty(len(data))
    for i in range(len(scale)):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[p] = scale[i] * data[p] * scale[indices[p]] + (shift[i] if indices[p] == i else 0.0)
    return out
