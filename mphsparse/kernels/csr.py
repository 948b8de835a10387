"""Loops over compressed sparse rows. Indices are trusted: `linalg.rows.Rows` is where they are checked."""

import numpy as np

from mphsparse.kernels.jit import kernel, vector_kernel
from mphsparse.runtime.arrays import Floats, Ints


@vector_kernel
def gather(indptr: Ints, indices: Ints, data: Floats, x: Floats, out: Floats, start: int, stop: int) -> None:
    """out = A x, for the rows start..stop."""
    for i in range(start, stop):
        total = 0.0
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total += data[p] * x[indices[p]]
        out[i] = total


@kernel
def scatter(indptr: Ints, indices: Ints, data: Floats, x: Floats, out: Floats) -> None:
    """out += A'x."""
    for i in range(len(x)):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[indices[p]] += data[p] * x[i]


@kernel
def gram(indptr: Ints, indices: Ints, data: Floats, weights: Floats, half: Floats, start: int, stop: int) -> None:
    """Add to `half` so that half + half' = A' diag(weights) A, over the rows start..stop."""
    one = np.uint64(1)
    for i in range(start, stop):
        last = np.uint64(indptr[i + 1])
        for p in range(np.uint64(indptr[i]), last):
            row, weight = half[indices[p]], weights[i] * data[p]
            row[indices[p]] += 0.5 * weight * data[p]
            for q in range(p + one, last):
                row[indices[q]] += weight * data[q]


@kernel
def times_dense(indptr: Ints, indices: Ints, data: Floats, dense: Floats) -> Floats:
    """A @ dense."""
    out = np.zeros((len(indptr) - 1, dense.shape[1]))
    for i in range(len(out)):
        for p in range(indptr[i], indptr[i + 1]):
            row, value = dense[indices[p]], data[p]
            for j in range(len(row)):
                out[i, j] += value * row[j]
    return out


@kernel
def product(
    left: tuple[Ints, Ints, Floats], weights: Floats, right: tuple[Ints, Ints, Floats], indptr: Ints, indices: Ints,
    work: Floats,
) -> Floats:  # fmt: skip
    """The entries of left @ diag(weights) @ right on a pattern that holds them all. `work` is zero, and stays so."""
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
    """The entries of diag(scale) A diag(scale) + diag(shift), for an A whose pattern holds its diagonal."""
    out = np.empty(len(data))
    for i in range(len(scale)):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            out[p] = scale[i] * data[p] * scale[indices[p]] + (shift[i] if indices[p] == i else 0.0)
    return out
