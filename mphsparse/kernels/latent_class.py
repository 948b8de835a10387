"""The loops of latent class models. A row of `packed` holds a pattern's row in each of some stacked tables.

The last axis of the other arrays is `lanes.padded`.
"""

from mphsparse.kernels.jit import kernel
from mphsparse.kernels.simd import LANES, add_lanes
from mphsparse.runtime.arrays import Floats, Ints


@kernel
def add_rows(packed: Ints, table: Floats, n_classes: int, out: Floats, top: Floats) -> None:
    """Add each pattern's rows of the table to its row of `out`, and move that row's largest entry to `top`."""
    width = table.shape[1]
    for lane in range(0, width, LANES):
        for n in range(len(packed)):
            for g in range(packed.shape[1]):
                add_lanes(out, n * width + lane, table, packed[n, g] * width + lane, 1.0)
    for n in range(len(packed)):
        largest = out[n, 0]
        for k in range(1, n_classes):
            largest = max(largest, out[n, k])
        for k in range(n_classes):
            out[n, k] -= largest
        top[n] = largest


@kernel
def scatter(packed: Ints, values: Floats, weights: Floats, out: Floats) -> None:
    """Add each pattern's weighted row of `values` to its rows of `out`."""
    width = values.shape[1]
    for lane in range(0, width, LANES):
        for n in range(len(packed)):
            for g in range(packed.shape[1]):
                add_lanes(out, packed[n, g] * width + lane, values, n * width + lane, weights[n])


@kernel
def pair_weights(posterior: Floats, weights: Floats, first: Ints, second: Ints, out: Floats) -> None:
    """For each pattern and each pair of classes j and k, w r_j r_k."""
    for n in range(len(posterior)):
        for pair in range(len(first)):
            out[n, pair] = weights[n] * posterior[n, first[pair]] * posterior[n, second[pair]]


@kernel
def add_pairs(packed: Ints, values: Floats, first: int, out: Floats) -> None:
    """Add each pattern's row of `values` to out[a, b], for its row a of table `first` and each b from there on."""
    width = values.shape[1]
    for n in range(len(packed)):
        row = packed[n, first] * out.shape[1]
        for g in range(first, packed.shape[1]):
            place = (row + packed[n, g]) * width
            for lane in range(0, width, LANES):
                add_lanes(out, place + lane, values, n * width + lane, 1.0)
