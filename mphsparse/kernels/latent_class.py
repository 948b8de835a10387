"""The loops of latent class models.

A pattern is a distinct row of answers. The items are packed into a few groups, each with a table that has a row for
every joint answer to its items, and those tables are stacked. `packed[n, g]` is the row of pattern n in the table of
group g, counted from the top of the stack, so that one addition serves all the items of a group.

An axis of length `width` is padded by `simd.padded`, and its array is C-contiguous.
"""

import numpy as np

from mphsparse.kernels import vectors
from mphsparse.kernels.jit import kernel, lean_kernel
from mphsparse.kernels.simd import LANES, add_lanes
from mphsparse.runtime.arrays import Floats, Ints

CLASS_LANES = 8  # the classes of a pattern that `expect` takes at once
BLOCK = 64  # patterns, whose products stay in the first-level cache
# A pattern's scaled probability must exceed this. A class that has 1e-80 of it is then still far from underflow.
_LEAST_TOTAL = 1e-200
_LEAST_LOG = -690.0  # below which a probability is taken as zero, since arithmetic near underflow is slow

_load, _filled = vectors.makers(CLASS_LANES)
_load_lanes, _ = vectors.makers(LANES)


def scratch_size(n_rows: int, width: int) -> int:
    """For `expect`."""
    return BLOCK * (width + 2) + 2 * n_rows * width


@lean_kernel
def expect(
    packed: Ints, counts: Floats, ptr: Ints, slots: Ints, of_slots: Floats, priors: Floats, scratch: Floats, out: Floats
) -> float:
    """One E step, by products and without an exponential: divide each pattern's count among the classes.

    Parameters
    ----------
    packed : (n_patterns, n_groups), read
    counts : (n_patterns,), read
    ptr, slots : CSR pattern, read
        The single answers that each row of the tables joins.
    of_slots : (n_slots, width), read
        The probability of each answer in each class, on any scale for each answer. The `width` is a multiple of
        `CLASS_LANES`, and the padding is zero.
    priors : (n_patterns, width) or (0, width), updated
        A further factor for each pattern. It is replaced by the pattern's count in each class.
    scratch : (`scratch_size`,)
    out : (n_slots, width), updated
        The expected counts.

    Returns
    -------
    float
        The sum of the counts times the logs of the patterns' scaled probabilities; NaN if one is near underflow.
    """
    width = of_slots.shape[1]
    n_rows = len(ptr) - 1
    factors = BLOCK * (width + 2)  # the place in the scratch of the probabilities by row,
    by_row = factors + n_rows * width  # and of the counts by row
    for row in range(n_rows):
        for lane in range(0, width, CLASS_LANES):
            product = _filled(1.0)
            for p in range(ptr[row], ptr[row + 1]):
                product = product * _load(of_slots, slots[p] * width + lane)
            vectors.store(scratch, factors + row * width + lane, product)
            vectors.store(scratch, by_row + row * width + lane, _filled(0.0))

    n_groups = packed.shape[1]
    has_priors = len(priors) > 0
    totals = BLOCK * width  # their place in the scratch, after the products
    weights = totals + BLOCK
    loglik = _filled(0.0)

    # Two patterns at a time share the cost of each short loop. An odd last one is taken twice, once without a count.
    for start in range(0, len(packed), BLOCK):
        size = min(BLOCK, len(packed) - start)
        for i in range(BLOCK):
            scratch[np.uint64(totals + i)] = 0.0 if i < size else 1.0
            scratch[np.uint64(weights + i)] = counts[np.uint64(start + i)] if i < size else 0.0

        for lane in range(0, width, CLASS_LANES):
            for i in range(0, size, 2):
                m, n = start + i, start + min(i + 1, size - 1)
                first = _load(priors, m * width + lane) if has_priors else _filled(1.0)
                second = _load(priors, n * width + lane) if has_priors else _filled(1.0)
                for g in range(np.uint64(n_groups)):
                    first = first * _load(scratch, factors + lane + packed[np.uint64(m), g] * width)
                    second = second * _load(scratch, factors + lane + packed[np.uint64(n), g] * width)
                vectors.store(scratch, i * width + lane, first)
                vectors.store(scratch, (i + 1) * width + lane, second)
                scratch[np.uint64(totals + i)] += vectors.total(first)
                scratch[np.uint64(totals + i + 1)] += vectors.total(second)

        for i in range(0, BLOCK, CLASS_LANES):
            total = _load(scratch, totals + i)
            if vectors.any_less(total, _LEAST_TOTAL):
                return np.nan
            count = _load(scratch, weights + i)
            loglik = loglik + count * vectors.log(total)
            vectors.store(scratch, weights + i, count / total)

        for lane in range(0, width, CLASS_LANES):
            for i in range(0, size, 2):
                m, n = start + i, start + min(i + 1, size - 1)
                first = _load(scratch, i * width + lane) * scratch[np.uint64(weights + i)]
                second = _load(scratch, (i + 1) * width + lane) * scratch[np.uint64(weights + i + 1)]
                if has_priors:
                    vectors.store(priors, n * width + lane, second)
                    vectors.store(priors, m * width + lane, first)
                for g in range(np.uint64(n_groups)):
                    place = by_row + lane + packed[np.uint64(m), g] * width
                    vectors.store(scratch, place, _load(scratch, place) + first)
                    place = by_row + lane + packed[np.uint64(n), g] * width
                    vectors.store(scratch, place, _load(scratch, place) + second)

    for row in range(n_rows):
        for lane in range(0, width, CLASS_LANES):
            for p in range(ptr[row], ptr[row + 1]):
                place = slots[p] * width + lane
                vectors.store(out, place, _load(out, place) + _load(scratch, by_row + row * width + lane))
    return vectors.total(loglik)


@kernel
def add_rows(packed: Ints, table: Floats, n_classes: int, out: Floats, top: Floats) -> None:
    """Add each pattern's rows of the table to its row of `out`, move the largest entry to `top`, and exponentiate.

    The rows are logs. With a largest entry of zero, their exponentials cannot all underflow.

    Parameters
    ----------
    packed : (n_patterns, n_groups), read
    table : (n_rows, width), read
        The log probability of each joint answer in each class.
    n_classes : int
        The columns that are not padding.
    out : (n_patterns, width), updated
    top : (n_patterns,), written
        What was subtracted from each row of `out`.
    """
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
    for at in range(0, out.size, LANES):
        logs = _load_lanes(out, at)
        vectors.store(out, at, vectors.if_less(logs, _LEAST_LOG, 0.0, vectors.exp(logs)))


@kernel
def scatter(packed: Ints, values: Floats, weights: Floats, out: Floats) -> None:
    """Add each pattern's weighted row of `values` to its rows of `out`.

    Parameters
    ----------
    packed : (n_patterns, n_groups), read
    values : (n_patterns, width), read
    weights : (n_patterns,), read
    out : (n_rows, width), updated
    """
    width = values.shape[1]
    for lane in range(0, width, LANES):
        for n in range(len(packed)):
            for g in range(packed.shape[1]):
                add_lanes(out, packed[n, g] * width + lane, values, n * width + lane, weights[n])


@kernel
def pair_weights(posterior: Floats, weights: Floats, first: Ints, second: Ints, out: Floats) -> None:
    """For each pattern, its weight times the posterior probabilities of each listed pair of classes.

    Parameters
    ----------
    posterior : (n_patterns, n_classes), read
    weights : (n_patterns,), read
    first, second : (n_pairs,), read
        The two classes of each pair.
    out : (n_patterns, width), written in its first n_pairs columns
    """
    for n in range(len(posterior)):
        for pair in range(len(first)):
            out[n, pair] = weights[n] * posterior[n, first[pair]] * posterior[n, second[pair]]


@kernel
def add_pairs(packed: Ints, values: Floats, first: int, out: Floats) -> None:
    """Add each pattern's row of `values` to out[a, b], for its row a in group `first` and b in each from there on.

    Parameters
    ----------
    packed : (n_patterns, n_groups), read
    values : (n_patterns, width), read
    first : int
        A group. Calls for different groups write to different rows a, so they can run at once.
    out : (n_rows, n_rows, width), updated
    """
    width = values.shape[1]
    for n in range(len(packed)):
        row = packed[n, first] * out.shape[1]
        for g in range(first, packed.shape[1]):
            place = (row + packed[n, g]) * width
            for lane in range(0, width, LANES):
                add_lanes(out, place + lane, values, n * width + lane, 1.0)
