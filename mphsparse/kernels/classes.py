"""The loops of latent class models. A row of `packed` holds a pattern's row in each of some stacked tables."""

import numpy as np

from mphsparse.arrays import Floats, Ints
from mphsparse.kernels.compile import vector_kernel


@vector_kernel
def add_rows(packed: Ints, table: Floats, out: Floats) -> None:
    """Add each pattern's rows of the table to its column of `out`, and take out each column's largest entry, which
    goes to the last row."""
    n_classes = table.shape[1]
    for k in range(n_classes):
        column, own = np.ascontiguousarray(table[:, k]), out[k]
        for n in range(len(packed)):
            total = own[n]
            for g in range(packed.shape[1]):
                total += column[packed[n, g]]
            own[n] = total
    top = out[n_classes]
    top[:] = -np.inf
    for k in range(n_classes):
        for n in range(len(top)):
            top[n] = max(top[n], out[k, n])
    for k in range(n_classes):
        for n in range(len(top)):
            out[k, n] -= top[n]


@vector_kernel
def scatter(packed: Ints, values: Floats, weights: Floats, size: int) -> Floats:
    """For each row of the tables, the weighted sums of its patterns' columns of `values`."""
    out = np.zeros((len(values), size))
    for k in range(len(values)):
        own = out[k]
        for n in range(len(packed)):
            value = values[k, n] * weights[n]
            for g in range(packed.shape[1]):
                own[packed[n, g]] += value
    return out


@vector_kernel
def add_pairs(packed: Ints, values: Floats, first: int, out: Floats) -> None:
    """Add each pattern's row of `values` to out[a, b], for its row a of table `first` and each b from there on."""
    width = np.uint64(values.shape[1])
    flat, source, size = out.reshape(-1), values.reshape(-1), np.uint64(out.shape[1])
    for n in range(len(packed)):
        origin, row = np.uint64(n) * width, np.uint64(packed[n, first]) * size
        for g in range(first, packed.shape[1]):
            place = (row + np.uint64(packed[n, g])) * width
            for j in range(width):
                flat[place + j] += source[origin + j]
