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
BLOCK = 128  # patterns, whose products stay in the first-level cache
# A pattern's scaled probability must exceed this. A class that has 1e-80 of it is then still far from underflow.
_LEAST_TOTAL = 1e-200

_load, _filled = vectors.makers(CLASS_LANES)


@lean_kernel
def expect(packed: Ints, counts: Floats, factors: Floats, priors: Floats, scratch: Floats, out: Floats) -> float:
    """One E step, by products and without an exponential: divide each pattern's count among the classes.

    Parameters
    ----------
    packed : (n_patterns, n_groups), read
    counts : (n_patterns,), read
    factors : (n_rows, width), read
        The probability of each joint answer in each class, on any scale for each row. The `width` is a multiple of
        `CLASS_LANES`, and the padding is zero.
    priors : (n_patterns, width) or (0, width), updated
        A further factor for each pattern. It is replaced by the pattern's count in each class.
    scratch : (BLOCK * (width + 2),)
    out : (n_rows, width), updated
        The expected counts.

    Returns
    -------
    float
        The sum of the counts times the logs of the patterns' scaled probabilities; NaN if one is near underflow.
    """
    width = factors.shape[1]
    n_groups = packed.shape[1]
    has_priors = len(priors) > 0
    totals = BLOCK * width  # their place in the scratch, after the products
    weights = totals + BLOCK
    loglik = _filled(0.0)

    for start in range(0, len(packed), BLOCK):
        size = min(BLOCK, len(packed) - start)
        for i in range(BLOCK):
            scratch[totals + i] = 0.0 if i < size else 1.0
            scratch[weights + i] = counts[start + i] if i < size else 0.0

        for lane in range(0, width, CLASS_LANES):
            for i in range(size):
                n = start + i
                product = _load(priors, n * width + lane) if has_priors else _filled(1.0)
                for g in range(n_groups):
                    product = product * _load(factors, packed[n, g] * width + lane)
                vectors.store(scratch, i * width + lane, product)
                scratch[totals + i] += vectors.total(product)

        for i in range(0, BLOCK, CLASS_LANES):
            total = _load(scratch, totals + i)
            if vectors.any_less(total, _LEAST_TOTAL):
                return np.nan
            count = _load(scratch, weights + i)
            loglik = loglik + count * vectors.log(total)
            vectors.store(scratch, weights + i, count / total)

        for lane in range(0, width, CLASS_LANES):
            for i in range(size):
                n = start + i
                by_class = _load(scratch, i * width + lane) * scratch[weights + i]
                if has_priors:
                    vectors.store(priors, n * width + lane, by_class)
                for g in range(n_groups):
                    place = packed[n, g] * width + lane
                    vectors.store(out, place, _load(out, place) + by_class)
    return vectors.total(loglik)


@kernel
def add_rows(packed: Ints, table: Floats, n_classes: int, out: Floats, top: Floats) -> None:
    """Add each pattern's rows of the table to its row of `out`, and move that row's largest entry to `top`.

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
