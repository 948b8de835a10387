"""Each subject's likelihood, score and information, once the link eta = C log(M pi) has been inverted.

`link_sequential` and `link_newton` invert it. Subjects lie along the last axis of every array, `LANES` at a
time, so that each row is one of the `vectors`. The rows are those of M: the total, the sums under the logs, and then
the cells.

a : (n_rows, LANES)
    M pi.
da : (n_rows, n_predictors, LANES)
    Its derivative with respect to each linear predictor.
slope : (n_cells, LANES)
    The derivative of the log-likelihood with respect to each cell.
bend : (n_rows, LANES)
    Weights for which the observed information is the sum over the rows of bend da da'. Outcomes of several cells add
    terms of their own.
seen : (5, LANES)
    What `observe` finds of each subject, in the rows that are named below.

A symmetric matrix of the predictors is held by its n_pairs entries h <= g, with (g, h) at g (g + 1) / 2 + h.
"""

import numpy as np

from mphsparse.kernels.jit import lean_kernel, lean_part
from mphsparse.kernels.vectors import Vector, if_less, log, makers, store
from mphsparse.runtime.arrays import Floats, Ints

LANES = 16  # more than a register has, so that one lane's work hides the wait for another's
load, filled = makers(LANES)

# What was observed. An outcome is a set of cells: one cell, or several if an answer is missing.
#   ptr       (n_subjects + 1,)  subject i has the entries ptr[i]:ptr[i + 1] of `outcome` and `weight`
#   outcome   (n_entries,)       an outcome that the subject showed
#   weight    (n_entries,)       how often
#   set_ptr   (n_outcomes + 1,)  outcome k has the cells set_cell[set_ptr[k]:set_ptr[k + 1]]
#   set_cell  flat
#   tau       float              a count that is added to every cell of every subject
Data = tuple[Ints, Ints, Floats, Ints, Ints, float]

# What is computed, with the subjects padded to a multiple of `LANES`.
# An array that is not wanted has an axis of length zero: the first, or for `derivatives` the second.
#   loglik         (n_subjects,)
#   score          (n_predictors, n_subjects)
#   information    (2 n_pairs, n_subjects)              the expected information, and then the observed
#   probabilities  (n_cells, n_subjects)
#   derivatives    (n_cells, n_predictors, n_subjects)  of the probabilities
Out = tuple[Floats, Floats, Floats, Floats, Floats]
INFORMATION = 2  # its place in an `Out`

# The status of a subject.
SOLVED = 0
UNSURE = 1  # too few digits are left to tell
IMPOSSIBLE = 2  # no distribution has this eta

TINY = 1e-11  # differences of probabilities have no digits left below this
_LEAST_OBSERVED = 1e4 * TINY  # the log of an observed outcome's probability enters the likelihood, so it needs more
_SURELY_NEGATIVE = -100 * TINY  # a sum below this is no rounding error

# The rows of `seen`.
SIZE = 0  # the subject's weight, with the added counts
LEAST = 1  # the least probability of an outcome that it showed
_FIRST_PROBABILITY = 2  # of its first outcome; `report` takes the logs of all the lanes at once
_FIRST_WEIGHT = 3
OTHER_TERMS = 4  # of its log-likelihood
N_SEEN = 5


@lean_part
def status_of(least: Vector, least_observed: Vector) -> Vector:
    """From the least of the sums of cells that were found by differences, and the least probability of an outcome."""
    if_not_solved = if_less(least, _SURELY_NEGATIVE, float(IMPOSSIBLE), float(UNSURE))
    if_all_sums_hold = if_less(_LEAST_OBSERVED, least_observed, float(SOLVED), float(UNSURE))
    return if_less(TINY, least, if_all_sums_hold, if_not_solved)


@lean_part
def observe(data: Data, i: int, lane: int, a: Floats, slope: Floats, bend: Floats, seen: Floats) -> None:
    """The log-likelihood of subject i, and its first and minus its second derivative with respect to each cell.

    Parameters
    ----------
    data : Data, read
    i, lane : int
        The subject, and its lane.
    a : (n_rows, LANES), read
    slope : (n_cells, LANES), updated
    bend : (n_rows, LANES), updated in the cells
        The derivatives are added to them. The second derivatives of outcomes of several cells are left to `report`.
    seen : (5, LANES), written in the lane
    """
    ptr, outcome, weight, set_ptr, set_cell, tau = data
    first = np.uint64(len(a) - len(slope))  # the row of the first cell
    at = np.uint64(lane)
    value = 0.0
    size = tau * len(slope)
    least = 1.0
    seen[_FIRST_PROBABILITY, at] = 1.0
    for e in range(np.uint64(ptr[i]), np.uint64(ptr[i + 1])):
        begin = np.uint64(set_ptr[np.uint64(outcome[e])])
        end = np.uint64(set_ptr[np.uint64(outcome[e] + 1)])
        if end == begin + np.uint64(1):
            c = np.uint64(set_cell[begin])
            p = a[first + c, at]
            inverse = 1.0 / p
            slope[c, at] += weight[e] * inverse
            bend[first + c, at] += weight[e] * inverse * inverse
        else:
            p = 0.0
            for s in range(begin, end):
                p += a[first + np.uint64(set_cell[s]), at]
            for s in range(begin, end):
                slope[set_cell[s], at] += weight[e] / p
        if e == np.uint64(ptr[i]) and p > 0.0:
            seen[_FIRST_PROBABILITY, at] = p
            seen[_FIRST_WEIGHT, at] = weight[e]
        else:
            value += weight[e] * np.log(p)
        size += weight[e]
        least = min(least, p)
    for cell in range(len(slope) if tau > 0.0 else 0):
        p = a[first + np.uint64(cell), at]
        value += tau * np.log(p)
        slope[cell, at] += tau / p
        bend[first + np.uint64(cell), at] += tau / (p * p)
    seen[OTHER_TERMS, at] = value
    seen[SIZE, at] = size
    seen[LEAST, at] = least


@lean_part
def clear(array: Floats, begin: int, end: int) -> None:
    """Zero the vectors begin..end of an array."""
    for row in range(begin, end):
        store(array, row * LANES, filled(0.0))


@lean_part
def _add_outer(da: Floats, weights: Floats, first: int, uses: Ints, sums: Floats, place: int) -> None:
    """Add to some of the `sums` the sum over the rows from `first` on of weight da da'.

    Parameters
    ----------
    da : (n_rows, n_predictors, LANES), read
    weights : (n_rows, LANES), read
    first : int
    uses : (n_rows, n_predictors + 2), read
        The number of the predictors on which a row depends, and then those in rising order. The last column counts the
        rows from this one on that have the same.
    sums : (2 n_pairs, LANES), updated in n_pairs rows from `place` on
    place : int
    """
    r = da.shape[1]
    step = r * LANES  # from one row of da to the next
    row = first
    while row < len(da):
        own = np.uint64(row)
        n_uses = np.uint64(uses[own, 0])
        has_four = uses[own, np.uint64(r + 1)] >= 4  # alike, which then share each update of the sums
        for j in range(np.uint64(1), n_uses + np.uint64(1)):
            g = uses[own, j]
            pairs = place + (g * (g + 1) >> 1)
            at = (row * r + g) * LANES
            scaled0 = load(weights, row * LANES) * load(da, at)
            if not has_four:
                for k in range(np.uint64(1), j + np.uint64(1)):
                    h = uses[own, k]
                    into = (pairs + h) * LANES
                    store(sums, into, load(sums, into) + scaled0 * load(da, (row * r + h) * LANES))
                continue
            scaled1 = load(weights, (row + 1) * LANES) * load(da, at + step)
            scaled2 = load(weights, (row + 2) * LANES) * load(da, at + 2 * step)
            scaled3 = load(weights, (row + 3) * LANES) * load(da, at + 3 * step)
            for k in range(np.uint64(1), j + np.uint64(1)):
                h = uses[own, k]
                at = (row * r + h) * LANES
                into = (pairs + h) * LANES
                total = load(sums, into) + scaled0 * load(da, at) + scaled1 * load(da, at + step)
                store(sums, into, total + scaled2 * load(da, at + 2 * step) + scaled3 * load(da, at + 3 * step))
        row += 4 if has_four else 1


@lean_kernel
def _add_sets(data: Data, i: int, lane: int, a: Floats, da: Floats, first: int, sums: Floats) -> None:
    """Add to the observed information in `sums` what subject i's outcomes of several cells give."""
    ptr, outcome, weight, set_ptr, set_cell, _ = data
    for e in range(ptr[i], ptr[i + 1]):
        begin = set_ptr[outcome[e]]
        end = set_ptr[outcome[e] + 1]
        if end <= begin + 1:
            continue
        p = 0.0
        for s in range(begin, end):
            p += a[first + set_cell[s], lane]
        # The first half of the sums is not yet in use, and holds the derivative of p.
        for g in range(da.shape[1]):
            sums[g, lane] = 0.0
            for s in range(begin, end):
                sums[g, lane] += da[first + set_cell[s], g, lane]
            for h in range(g + 1):
                sums[len(sums) // 2 + g * (g + 1) // 2 + h, lane] += weight[e] * sums[g, lane] * sums[h, lane] / (p * p)


# What `report` reads: a, da, slope, bend and seen; and then `sums`, (2 n_pairs, LANES), which is scratch.
State = tuple[Floats, Floats, Floats, Floats, Floats, Floats]


@lean_part
def report(data: Data, subjects: Ints, start: int, state: State, uses: Ints, out: Out) -> None:
    """Write out the lanes: the score, the expected and the observed information, or the probabilities, as asked.

    Parameters
    ----------
    data : Data, read
    subjects : (n_subjects,), read
    start : int
        The lanes have the `subjects` from here on, as far as there are any.
    state : State
        `bend` is used as scratch once it is read.
    uses : (n_rows, n_predictors + 2), read
        As in `_add_outer`. Elsewhere da is zero.
    out : Out, written in `LANES` places from `start` on
    """
    a, da, slope, bend, seen, sums = state
    loglik, score, information, probabilities, derivatives = out
    r = da.shape[1]
    n = len(loglik)
    first = len(a) - len(slope)  # the row of the first cell
    of_first = load(seen, _FIRST_WEIGHT * LANES) * log(load(seen, _FIRST_PROBABILITY * LANES))
    store(loglik, start, of_first + load(seen, OTHER_TERMS * LANES))
    for c in range(len(probabilities)):
        store(probabilities, c * n + start, load(a, (first + c) * LANES))
        for g in range(derivatives.shape[1]):
            store(derivatives, (c * r + g) * n + start, load(da, ((first + c) * r + g) * LANES))

    for g in range(len(score)):
        line = filled(0.0)
        for c in range(len(slope)):
            line += load(slope, c * LANES) * load(da, ((first + c) * r + g) * LANES)
        store(score, g * n + start, line)
    if not len(information):
        return

    # The observed information, from every row but the constant total; then the expected, with weights size / pi.
    pairs = len(sums) // 2
    clear(sums, pairs, 2 * pairs)
    _add_outer(da, bend, 1, uses, sums, pairs)
    has_sets = len(data[3]) > len(slope) + 1  # as there are more outcomes than cells
    for lane in range(min(LANES, len(subjects) - start) if has_sets else 0):
        _add_sets(data, subjects[start + lane], lane, a, da, first, sums)
    clear(sums, 0, pairs)
    for row in range(first, len(a)):
        store(bend, row * LANES, load(seen, SIZE * LANES) / load(a, row * LANES))
    _add_outer(da, bend, first, uses, sums, 0)
    for pair in range(2 * pairs):
        store(information, pair * n + start, load(sums, pair * LANES))
